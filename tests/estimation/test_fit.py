import re
import threading

import numpy as np
import pytest
import xarray as xr

import toolkit as tk
from tests.assertions import assert_error, assert_warning
from tests.estimation.linear import MODEL, STD, TIME, TRUTH, build_design_matrix, make_recordings
from toolkit import ErrorCode
from toolkit.studies.paper import START

pytestmark = pytest.mark.filterwarnings("error::toolkit.TrustWarning")
GUESS = {"a": 1.0, "b": 0.0, "c": -1.0}
NIST = {
    "Misra1a": lambda b, x: b[0] * (1 - np.exp(-b[1] * x)),
    "Chwirut2": lambda b, x: np.exp(-b[0] * x) / (b[1] + b[2] * x),
    "MGH09": lambda b, x: b[0] * (x**2 + x * b[1]) / (x**2 + x * b[2] + b[3]),
    "Thurber": lambda b, x: np.polyval(b[3::-1], x) / np.polyval([*b[:3:-1], 1], x),
}


@pytest.mark.parametrize("start", [0, 1])
@pytest.mark.parametrize("name", NIST)
def test_nist_certified_values(reference, name, start):
    lines = (reference / "nist" / f"{name}.dat").read_text(encoding="ascii").splitlines()
    table = np.array([line.split()[2:] for line in lines if re.match(r"\s*b\d =", line)], float)
    y, x = np.loadtxt(lines[60:]).T
    guess = {f"b{k}": value for k, value in enumerate(table[:, start])}
    model = tk.FunctionModel(lambda p, t: {"y": NIST[name](list(p.values()), t)}, guess)
    result = tk.fit(model, xr.Dataset({"y": ("time", y)}, {"time": x}), guess)
    assert result["converged"]
    np.testing.assert_allclose([result["estimate"], result["std"]], table[:, 2:].T, rtol=2e-4)


VALLEYS = {  # the forms, distant_start starts and answers of NIST's Bennett5, MGH10 and Eckerle4
    "power": (lambda b, x: b[0] * (b[1] + x) ** (-1 / b[2]), (7.5, 12.3, 154), 2e-3,
              [-2000, 50, 0.8], [-2523.5, 46.737, 0.93218]),
    "exponential": (lambda b, x: b[0] * np.exp(b[1] / (x + b[2])), (50, 125, 16), 2.6,
                    [2, 4e5, 25000], [5.6096e-3, 6181.3, 345.22]),
    "peak": (lambda b, x: b[0] / b[1] * np.exp(-0.5 * ((x - b[2]) / b[1]) ** 2), (400, 500, 35),
             7e-4, [1, 10, 500], [1.5544, 4.0888, 451.54]),
}  # fmt: skip


@pytest.mark.parametrize("name", VALLEYS)
def test_long_curved_valley_is_followed(name):
    form, span, noise, distant_start, truth = VALLEYS[name]
    guess = dict(zip("abc", distant_start, strict=True))
    model = tk.FunctionModel(lambda p, t: {"y": form(list(p.values()), t)}, guess)
    x = np.linspace(*span)
    y = form(truth, x) + noise * np.random.default_rng(0).standard_normal(len(x))
    result = tk.fit(model, xr.Dataset({"y": ("time", y)}, {"time": x}), guess)
    assert result["converged"]
    assert (abs(result["estimate"] - truth) < 4 * result["std"]).all()


def test_missing_and_uneven_samples_give_ordinary_least_squares():
    time = np.sort(np.random.default_rng(0).uniform(0, 10, 300))
    data = make_recordings(time=time, stated=False)
    data["y"][40:90] = np.nan
    is_valid = np.isfinite(data["y"].values)
    design = build_design_matrix(time)[is_valid]
    exact, (sse,) = np.linalg.lstsq(design, data["y"].values[is_valid])[:2]
    result = tk.fit(MODEL, data, GUESS)
    np.testing.assert_allclose(result["estimate"], exact, rtol=1e-6)
    np.testing.assert_allclose(
        result["covariance"], sse / 247 * np.linalg.inv(design.T @ design), rtol=1e-6
    )
    assert result["sse"] == pytest.approx(sse) == result["sse_history"][-1]
    assert (np.diff(result["sse_history"]) <= 0).all()


def test_priors_give_the_posterior_mean():
    data = make_recordings()
    matrix = build_design_matrix().T @ build_design_matrix() / STD**2 + np.diag([0, 0, 1e6])
    exact = np.linalg.solve(
        matrix, build_design_matrix().T @ data["y"].values / STD**2 + np.array([0, 0, 2.005e6])
    )
    result = tk.fit(MODEL, data, GUESS, priors={"c": (2.005, 1e-3)})
    np.testing.assert_allclose(result["estimate"], exact, rtol=1e-7)


def test_noise_free_data_give_the_true_values(ninebus, pmu):
    result = tk.fit(ninebus, pmu, START)
    assert result["converged"]
    np.testing.assert_allclose(result["estimate"], [20, 0.04, 0.8, 1.5, 2.4], rtol=1e-7)


def test_only_an_estimate_at_a_bound_is_flagged():
    with assert_warning(ErrorCode.AT_BOUND, "c"):
        result = tk.fit(
            MODEL, make_recordings(), {"a": 4.0, "b": 0.0, "c": 1.0}, {"a": (4, 9), "c": (0, 1.99)}
        )
    assert result["converged"]
    assert result["at_bound"].values.tolist() == [False, False, True]


@pytest.mark.slow
def test_unidentifiable_parameters_converge_with_infinite_std(ninebus, pmu):
    with assert_warning(ErrorCode.UNIDENTIFIABLE, "SM1.gov.Kg"):
        result = tk.fit(ninebus, tk.add_noise(pmu, 80, seed=0), START | {"SM1.gov.Kg": 4.6})
    assert result["converged"]
    assert np.isinf(result["std"]).values.tolist() == [False, True, True, True, False, True]
    assert result["estimate"][3] * result["estimate"][5] == pytest.approx(7.5, rel=0.02)


def test_time_constant_is_fitted_from_zero(ninebus):
    clean = tk.simulate(ninebus, np.arange(0, 10, 0.02), "SM1.q")
    result = tk.fit(ninebus, tk.add_noise(clean, 100, seed=0), {"SM1.avr.Te": 0})
    assert result["estimate"].item() == pytest.approx(0.04, rel=0.05)


@pytest.mark.parametrize("noise", ["auto", "white", "colored"])
def test_reversed_sign_is_flagged_without_a_noise_level(noise):
    data = make_recordings(stated=False)
    data["y"][:] = 10 - data["y"]
    with assert_warning(ErrorCode.MODEL_MISFIT, "y"):
        result = tk.fit(MODEL, data, {"a": 5.0}, noise=noise)
    assert not result["consistent"].any()


def test_by_name_refuses_several_realizations():
    with assert_error(ErrorCode.SHAPE_MISMATCH):
        tk.by_name(tk.fit(MODEL, make_recordings(3), GUESS)["estimate"])


def test_search_retreats_from_failed_simulations():
    def evaluate_root(p, t):
        return {"y": np.sqrt(p["k"]) * t}

    model = tk.FunctionModel(evaluate_root, {"k": 0.01})
    data = tk.add_noise(tk.simulate(model, TIME, "y"), std=0.01, seed=0)
    assert tk.fit(model, data, {"k": 3.0})["estimate"].item() == pytest.approx(0.01, rel=0.01)
    with assert_error(ErrorCode.DIVERGED, "k = -1"):
        tk.fit(model, data, {"k": -1.0})


@pytest.mark.slow
def test_huber_loss_resists_spikes():
    data = make_recordings(120, stated=False).compute()
    data["y"][:, 5::20] += 3
    result = tk.fit(MODEL, data, GUESS, loss="huber")
    errors = (result["estimate"] - list(TRUTH.values())).values
    np.testing.assert_allclose(errors.std(axis=0), result["std"].mean("realization"), rtol=0.2)
    plain = np.linalg.lstsq(build_design_matrix(), data["y"][0])[0] - list(TRUTH.values())
    assert abs(errors[:, 0].mean()) < 0.01 < 0.1 < abs(plain[0])


@pytest.mark.parametrize("window", [(0, 20), (0.995, 20), (5, 25)])
@pytest.mark.slow
def test_compressed_fit_equals_the_uncompressed_one(ninebus, window):
    time = np.arange(*window, 1e-3)
    time = time[(time < 12) | (time > 13)]
    data = tk.add_noise(tk.simulate(ninebus, time, ["SM1.speed", "SM1.p"]), 80, seed=0)
    quick, plain = (tk.fit(ninebus, data, START, compress=flag) for flag in (True, False))
    assert (abs(quick["estimate"] - plain["estimate"]) < 0.01 * plain["std"]).all()
    np.testing.assert_allclose(quick["std"], plain["std"], rtol=1e-3)
    np.testing.assert_allclose(quick["rms"], plain["rms"], rtol=1e-6)


@pytest.mark.slow
def test_fit_is_independent_of_its_pool(ninebus, pmu):
    data = tk.add_noise(pmu[["SM1.p"]], 80, realizations=10, seed=0)
    together, alone = tk.fit(ninebus, data, START), tk.fit(ninebus, data.isel(realization=3), START)
    np.testing.assert_array_equal(together["estimate"][3], alone["estimate"])


def test_error_in_a_pooled_simulation_is_raised():
    class Flaky(tk.FunctionModel):
        lanes, calls = 8, 0

        def run(self, *arguments):
            self.calls += 1
            if self.calls == 2:
                raise KeyError("broken")
            return super().run(*arguments)

    with pytest.raises(KeyError, match="broken"):
        tk.fit(Flaky(MODEL.function, TRUTH), make_recordings(5), GUESS)


def test_event_time_size_and_sensor_offset_are_fitted(ninebus):
    model = tk.AdjustedModel(ninebus, offsets=["SM1.p"])
    truth = {"event1.at": 1.013, "event1.mw": 12.0, "SM1.p.offset": 0.7, "SM1.gov.Tn": -1.5}
    clean = tk.simulate(model, np.arange(0, 20, 0.02), ["SM1.speed", "SM1.p"], truth)
    start = {name: model.parameters[name].value for name in truth} | {"event1.at": 0.93}
    result = tk.fit(model, tk.add_noise(clean, 80, seed=0), start)
    assert (abs(result["estimate"] - list(truth.values())) < 4 * result["std"]).all()
    assert result["std"][0] < 1e-3


@pytest.mark.parametrize(
    ("change", "code", "value"),
    [
        ({"start": {"d": 1}}, ErrorCode.UNKNOWN_NAME, "'d'"),
        ({"start": {}}, ErrorCode.MISSING_VALUE, "parameters"),
        ({"start": {"a": "1"}}, ErrorCode.INVALID_VALUE, "'1'"),
        ({"bounds": {"a": (2, 3)}}, ErrorCode.OUT_OF_RANGE, "(2, 3)"),
        ({"bounds": {"a": (3, 0)}}, ErrorCode.INVALID_VALUE, "(3, 0)"),
        ({"bounds": {"a": 3}}, ErrorCode.INVALID_TYPE, "3"),
        ({"noise": "coloured"}, ErrorCode.UNKNOWN_NAME, "'colored'"),
        ({"priors": {"a": (1, 0)}}, ErrorCode.INVALID_VALUE, "(1, 0)"),
        ({"noise_std": 0}, ErrorCode.OUT_OF_RANGE, "y"),
        ({"noise_std": "1"}, ErrorCode.INVALID_TYPE, "y"),
        ({"noise_std": {"z": 1}}, ErrorCode.UNKNOWN_NAME, "'z'"),
        ({"noise_std": {"y": [1, 2]}}, ErrorCode.SHAPE_MISMATCH, "(2,)"),
        ({"data": make_recordings()["y"]}, ErrorCode.INVALID_TYPE, "Dataset"),
        (
            {"data": make_recordings(stated=False).isel(time=slice(3))},
            ErrorCode.INSUFFICIENT_DATA,
            "3",
        ),
        ({"data": make_recordings().where(False)}, ErrorCode.INSUFFICIENT_DATA, "y"),
        (
            {"data": make_recordings().isel(time=slice(3)), "noise": "colored"},
            ErrorCode.INSUFFICIENT_DATA,
            "23",
        ),
        ({"model": MODEL.function}, ErrorCode.INVALID_TYPE, "FunctionModel"),
    ],
)
def test_invalid_arguments_are_refused(change, code, value):
    with assert_error(code, value):
        tk.fit(**({"model": MODEL, "data": make_recordings(), "start": GUESS} | change))


def test_iteration_limit_is_flagged():
    with pytest.warns(tk.TrustWarning) as records:
        result = tk.fit(MODEL, make_recordings(), GUESS, max_iterations=1)
    assert not result["converged"]
    assert records[0].message.code == ErrorCode.NOT_CONVERGED
    assert records[0].filename == __file__


@pytest.mark.parametrize("stated", [True, False])
def test_papers_optimizer_agrees_with_levenberg_marquardt(stated):
    clean = tk.simulate(MODEL, TIME, ["y", "slope"])
    data = tk.add_noise(clean, std={"y": STD, "slope": 0.01}, seed=0)
    data = data if stated else data.drop_attrs()
    arguments = {"priors": {"c": (2.005, 0.002)}, "bounds": {"a": (0, 9)}}
    expected, result = (tk.fit(MODEL, data, GUESS, stop=k, **arguments) for k in ("std", "paper"))
    assert result["converged"]
    assert (abs(result["estimate"] - expected["estimate"]) < 0.01 * expected["std"]).all()
    np.testing.assert_allclose(result["std"], expected["std"], rtol=1e-3)


def test_ordering_constraint_holds_and_is_flagged():
    model = tk.FunctionModel(MODEL.function, TRUTH | {"a": tk.Parameter(1.0, below=("c",))})
    with assert_warning(ErrorCode.AT_BOUND, "a", "c"):
        result = tk.fit(model, make_recordings(), {"a": 1.0, "b": 0.0, "c": 2.0}, noise="white")
    a, _, c = result["estimate"].values
    assert a <= c == pytest.approx(a, rel=2e-3)


def test_pooled_fits_start_no_threads(ninebus, pmu, monkeypatch):
    data = tk.add_noise(pmu[["SM1.p"]].sel(time=slice(10)), 80, realizations=4, seed=0).compute()
    monkeypatch.delattr(threading.Thread, "start")
    assert tk.fit(ninebus, data, {"SM1.avr.K": 19})["converged"].all()
