import numpy as np
import pytest
import xarray as xr
from scipy import stats

import toolkit as tk
from tests.analysis import decay
from tests.assertions import assert_error, assert_warning
from tests.estimation import linear, play_in
from toolkit import ErrorCode

NO_PROGRESS = {"progress": False}


def compute_monte_carlo_errors(result):
    """The Monte Carlo errors of the mean, and the relative one of the deviation."""
    return (result["std"] / np.sqrt(result["ess"])).values, 1 / np.sqrt(2 * result["ess"].values)


def test_linear_model_matches_its_closed_form(capsys):
    data, prior = linear.make_recordings(), (1.99, 0.004)
    result = tk.sample(linear.MODEL, data, linear.TRUTH, priors={"c": prior})
    assert "sample: " in capsys.readouterr().err
    rows = np.vstack([linear.build_design_matrix() / linear.STD, [0, 0, 1 / prior[1]]])
    mean = np.linalg.lstsq(rows, np.r_[data["y"] / linear.STD, prior[0] / prior[1]])[0]
    covariance = np.linalg.inv(rows.T @ rows)
    assert result["draws"].dims == ("chain", "draw", "parameter")
    assert result["mixed"].all() and (result["ess"] >= 1000).all() and (result["rhat"] < 1.05).all()
    of_mean, of_std = compute_monte_carlo_errors(result)
    assert (abs(result["draws"].mean(["chain", "draw"]) - mean) < 3.5 * of_mean).all()
    assert (abs(result["std"] / np.sqrt(np.diag(covariance)) - 1) < 3.5 * of_std).all()
    flat = result["draws"].values.reshape(-1, 3)
    assert np.corrcoef(flat.T)[0, 1] == pytest.approx(
        covariance[0, 1] / np.sqrt(covariance[0, 0] * covariance[1, 1]), abs=0.03
    )


def test_unstated_noise_gives_students_t():
    time = np.linspace(0, 10, 9)
    data = linear.make_recordings(time=time, stated=False)
    result = tk.sample(linear.MODEL, data, linear.TRUTH, ess=2000, **NO_PROGRESS)
    basis = linear.build_design_matrix(time)
    best, sse = np.linalg.lstsq(basis, data["y"].values)[:2]
    scale = np.sqrt(sse / 6 * np.diag(np.linalg.inv(basis.T @ basis)))
    for end, share in (("low", 0.05), ("high", 0.95)):  # a Gaussian's would hold 7.5 % outside
        assert np.allclose(stats.t(6).cdf((result[end] - best) / scale), share, atol=0.016)


def test_nonlinear_model_matches_quadrature():
    data = decay.make_recording({"a": 1.0, "tau": 2.0}, seed=3)
    result = tk.sample(decay.MODEL, data, decay.START, decay.BOUNDS, **NO_PROGRESS)
    mean, std = decay.integrate_posterior(data)
    of_mean, of_std = compute_monte_carlo_errors(result)
    assert (abs(result["draws"].mean(["chain", "draw"]) - mean) < 3.5 * of_mean).all()
    assert (abs(result["std"] / std - 1) < 6 * of_std).all()  # the tail is heavy
    assert abs(result["estimate"][1] - mean[1]) > 8 * of_mean[1]  # the Gaussian would not pass


@pytest.mark.slow
def test_intervals_cover_values_drawn_from_the_prior():
    assert 0.3 <= decay.check_coverage(range(12), ess=60, level=0.5).mean() <= 0.7


def test_colored_noise_widens_the_posterior():
    data = linear.make_recordings(correlation=0.9)
    result = tk.sample(linear.MODEL, data, linear.TRUTH, ess=400, **NO_PROGRESS)
    lags = abs(np.subtract.outer(range(400), range(400)))
    exact = linear.build_design_matrix().T @ np.linalg.solve(
        linear.STD**2 * 0.9**lags, linear.build_design_matrix()
    )
    assert np.allclose(result["std"], np.sqrt(np.diag(np.linalg.inv(exact))), rtol=0.35)
    with assert_warning(ErrorCode.NOISE_MISMATCH):
        tk.sample(linear.MODEL, data, linear.TRUTH, noise="white", ess=100, **NO_PROGRESS)


@pytest.mark.slow
def test_input_noise_widens_the_posterior():
    model, data = play_in.make_recording(0, end=15)
    start = {"SM1.avr.K": 20.0}
    result = tk.sample(model, data, start, ess=200, **NO_PROGRESS)
    exact = tk.AdjustedModel(model)
    exact.disturbances = None
    with assert_warning(ErrorCode.NOISE_MISMATCH):
        narrow = tk.fit(exact, data, start, noise="white")["std"].item()
    assert result["std"].item() == pytest.approx(tk.fit(model, data, start)["std"].item(), rel=0.2)
    assert result["std"].item() > 1.5 * narrow


def test_seed_fixes_the_draws_and_runs_are_batched():
    sizes = []

    class Counted(decay.Decay):
        def run(self, time, signals, parameters):
            sizes.append(len(parameters["a"]))
            return super().run(time, signals, parameters)

    data = decay.make_recording(decay.START, seed=0)
    a, b, c = (
        tk.sample(Counted(), data, decay.START, decay.BOUNDS, seed=seed, ess=100, **NO_PROGRESS)[
            "draws"
        ]
        for seed in (1, 1, 2)
    )
    assert a.equals(b) and not a.equals(c)
    assert np.median(sizes) >= 10


def test_unmixed_chain_is_flagged():
    with assert_warning(ErrorCode.NOT_CONVERGED, "a, b and c"):
        result = tk.sample(
            linear.MODEL, linear.make_recordings(), linear.TRUTH, max_runs=600, **NO_PROGRESS
        )
    assert not result["mixed"].any() and result.attrs["runs"] <= 600


def test_improper_direction_is_refused():
    model = tk.FunctionModel(
        lambda p, t: {"y": p["a"] + p["twin"] + p["b"] * t + 2 * np.sin(t)},
        {"a": 4.0, "twin": 1.0, "b": -0.3, "idle": 1.0},
    )
    data = linear.make_recordings()
    with assert_error(ErrorCode.UNIDENTIFIABLE, "idle"):
        tk.sample(model, data, {"b": -0.3, "idle": 1}, **NO_PROGRESS)
    with assert_error(ErrorCode.UNIDENTIFIABLE, "'a'"):
        tk.sample(model, data, {"b": -0.3, "a": 4, "twin": 1}, **NO_PROGRESS)
    # A bound on one of the two closes both.
    result = tk.sample(model, data, {"a": 4, "twin": 1}, {"twin": (0, 3)}, ess=300, **NO_PROGRESS)
    assert np.allclose(result["std"], 3 / np.sqrt(12), rtol=0.1) and result["mixed"].all()


def test_plateau_is_refused_despite_a_regular_fisher_matrix():
    data = decay.make_recording({"a": 0.5, "tau": 6.0}, seed=0)
    assert np.isfinite(tk.fit(decay.MODEL, data, decay.START)["std"]).all()
    with assert_error(ErrorCode.UNIDENTIFIABLE, "upper", "tau"):
        tk.sample(decay.MODEL, data, decay.START, {"a": (0, 3)}, **NO_PROGRESS)


@pytest.mark.parametrize("wrong", [{"level": 90}, {"ess": 0}, {"seed": -1}, {"noise": "pink"}])
def test_invalid_settings_are_refused(wrong):
    with pytest.raises(tk.InputError, match=next(iter(wrong))):
        tk.sample(linear.MODEL, linear.make_recordings(), linear.TRUTH, **wrong)


def test_prediction_band_matches_its_closed_form(tmp_path):
    result = tk.sample(linear.MODEL, linear.make_recordings(), linear.TRUTH, **NO_PROGRESS)
    tk.write_results(tmp_path / "results.nc", result)
    xr.testing.assert_equal(tk.read_results(tmp_path / "results.nc")["draws"], result["draws"])
    later = np.linspace(10, 20, 5)
    band = tk.predict(linear.MODEL, later, "y", result, count=1500)["y"]
    inverse = np.linalg.inv(linear.build_design_matrix().T @ linear.build_design_matrix())
    std = linear.STD * np.sqrt(
        np.diag(linear.build_design_matrix(later) @ inverse @ linear.build_design_matrix(later).T)
    )
    assert np.allclose(band.sel(band="high") - band.sel(band="low"), 3.29 * std, rtol=0.1)
    assert band.attrs["units"] == "V"
    with assert_error(ErrorCode.UNKNOWN_NAME):
        tk.predict(tk.FunctionModel(lambda p, t: {"y": t}, {"x": 1}), later, "y", result)


def test_prediction_keeps_the_fixed_values(tmp_path):
    def evaluate_line(p, t):
        return {"y": p["a"] + p["b"] * t}

    model = tk.FunctionModel(evaluate_line, {"a": 0.0, "b": 1.0})
    clean = tk.simulate(model, np.linspace(0, 1, 51), "y", {"a": 5.0, "b": 2.0})
    data = tk.add_noise(clean, std=0.01, seed=0)
    fixed = {"a": np.float32(5), "b": 9.0}  # b is sampled, which overrides this
    result = tk.sample(model, data, {"b": 1.0}, fixed=fixed, ess=50, progress=False)
    tk.write_results(tmp_path / "results.nc", result)
    for posterior in (result, tk.read_results(tmp_path / "results.nc")):
        band = tk.predict(model, [0, 2], "y", posterior)["y"]
        assert np.allclose(band, [5, 9], atol=0.03)
    without_a = tk.FunctionModel(lambda p, t: {"y": p["b"] * t}, {"b": 1.0})
    assert np.allclose(tk.predict(without_a, [0, 2], "y", result)["y"], [0, 4], atol=0.03)
