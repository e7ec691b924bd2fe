"""The default noise model, and the stated noise level. `bench_default_coverage` has more cases."""

import numpy as np
import pytest
import xarray as xr
from scipy import stats

import toolkit as tk
from tests.assertions import assert_warning
from tests.estimation.linear import MODEL, STD, TIME, TRUTH, build_design_matrix, make_recordings
from tests.estimation.noises import NOISES, compute_coverage, make_noisy_dataset
from toolkit import ErrorCode

DECAY_VALUES = {"a": 10.0, "k": 0.5}
DECAY = tk.FunctionModel(lambda p, t: {"y": p["a"] * np.exp(-p["k"] * t)}, DECAY_VALUES)
WHITE_STD = np.sqrt(np.diag(np.linalg.inv(build_design_matrix().T @ build_design_matrix())))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::toolkit.TrustWarning")
@pytest.mark.parametrize(
    ("name", "model_name", "min_selection_rate"),
    [
        ("AR(1), 0.9", "colored", 0.8),
        ("white with a slow drift", "colored", 0.75),
        ("proportional", "proportional", 0.8),
        ("five times larger in the first fifth", "time-varying", 0.8),
    ],
)
def test_default_intervals_cover(name, model_name, min_selection_rate):
    clean = tk.simulate(DECAY, np.linspace(0, 10, 300), "y")
    result = tk.fit(DECAY, make_noisy_dataset(clean, NOISES[name], 0.1, 80), DECAY_VALUES)
    assert 0.88 <= compute_coverage(result, DECAY_VALUES).mean() <= 0.99
    assert (result["noise_model"] == model_name).mean() > min_selection_rate


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("stated", [True, False])
def test_white_noise_gives_the_white_result(stated):
    data = make_recordings(60, stated=stated).compute()
    result, white = tk.fit(MODEL, data, TRUTH), tk.fit(MODEL, data, TRUTH, noise="white")
    is_white = (result["noise_model"] == "white").all("signal").values
    assert is_white.sum() >= 58
    for name in ("estimate", "low", "high"):
        np.testing.assert_array_equal(result[name][is_white], white[name][is_white])


@pytest.mark.parametrize(("correlation", "model_name"), [(0, "white"), (0.3, "band-limited")])
def test_compressed_record_allows_for_correlated_noise(ninebus, correlation, model_name):
    clean, start = tk.simulate(ninebus, np.arange(0, 10, 2e-4), "SM1.p"), {"SM1.avr.K": 19}
    data = tk.add_noise(clean, 80, seed=0, correlation=correlation)
    result = tk.fit(ninebus, tk.compress(ninebus, data, start), start)
    white = tk.fisher(ninebus, data, tk.by_name(result["estimate"]), noise="white")
    assert result["noise_model"].item() == model_name
    inflation = np.sqrt((1 + correlation) / (1 - correlation))
    assert result["std"].item() == pytest.approx(inflation * white["std"].item(), rel=0.06)


def test_compressed_record_allows_for_slow_noise(ninebus):
    clean, start = tk.simulate(ninebus, np.arange(0, 20, 1e-3), "SM1.p"), {"SM1.avr.K": 19}
    data = tk.add_noise(clean, 80, seed=0, correlation=0.97)
    compressed, exact = (tk.fit(ninebus, data, start, compress=flag) for flag in (True, False))
    assert compressed["noise_model"] == exact["noise_model"] == "colored"
    assert compressed["std"].item() == pytest.approx(exact["std"].item(), rel=0.2)


def test_each_signal_has_its_own_degrees_of_freedom():
    """Only the three samples of z determine b, so its interval is that of their mean."""
    model = tk.FunctionModel(lambda p, t: {"y": p["a"] * t, "z": p["b"] + 0 * t}, {"a": 1, "b": 1})
    data = tk.add_noise(tk.simulate(model, TIME, ["y", "z"]), std=0.1, seed=0).drop_attrs()
    data["z"][3:] = np.nan
    result = tk.fit(model, data, {"a": 0.5, "b": 0.5}).sel(parameter="b")
    samples = data["z"].values[:3]
    expected = stats.t(2, samples.mean(), stats.sem(samples)).interval(0.95)
    np.testing.assert_allclose([result["low"], result["high"]], expected, rtol=1e-6)


def test_single_sample_cannot_give_its_own_noise_level():
    model = tk.FunctionModel(lambda p, t: {"y": p["a"] * t, "z": p["b"] + 0 * t}, {"a": 1, "b": 1})
    data = tk.add_noise(tk.simulate(model, TIME, ["y", "z"]), std=0.1, seed=0).drop_attrs()
    data["z"][1:] = np.nan
    with assert_warning(ErrorCode.UNIDENTIFIABLE, "b"):
        result = tk.fit(model, data, {"a": 0.5, "b": 0.5})
    assert np.isfinite(result["std"]).values.tolist() == [True, False]


def test_noise_std_for_each_sample_gives_weighted_least_squares():
    std = STD * np.geomspace(0.1, 10, len(TIME))
    data = tk.simulate(MODEL, TIME, "y") + np.random.default_rng(1).normal(0, std)
    data["y"][5], std[5] = np.nan, np.nan
    design = np.delete(build_design_matrix() / std[:, None], 5, axis=0)
    expected = np.linalg.lstsq(design, np.delete(data["y"].values / std, 5))[0]
    result = tk.fit(MODEL, data, TRUTH, noise_std={"y": std})
    assert result["noise_model"] == "per-sample"
    np.testing.assert_allclose(result["estimate"], expected, rtol=1e-8)
    np.testing.assert_allclose(result["covariance"], np.linalg.inv(design.T @ design), rtol=1e-6)


@pytest.mark.parametrize("function", [tk.fit, tk.fisher])
def test_attribute_that_survived_averaging_is_not_used(function):
    data = make_recordings(25).mean("realization", keep_attrs=True).compute()
    np.testing.assert_allclose(function(MODEL, data, TRUTH)["std"], STD / 5 * WHITE_STD, rtol=0.1)
    result = function(MODEL, data, TRUTH, noise_std=STD)
    np.testing.assert_allclose(result["std"], STD * WHITE_STD, rtol=1e-6)


def test_understated_attribute_is_replaced_and_flagged():
    data = make_recordings()
    data["y"].attrs["noise_std"] = STD / 2
    with assert_warning(ErrorCode.MODEL_MISFIT, "y"):
        result = tk.fit(MODEL, data, TRUTH)
    assert not result["consistent"].any()
    np.testing.assert_allclose(result["std"], STD * WHITE_STD, rtol=0.1)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("function", [tk.fit, tk.fisher])
def test_noise_free_record_keeps_its_stated_level(function):
    data = tk.simulate(MODEL, TIME, "y")
    data["y"].attrs["noise_std"] = STD
    np.testing.assert_allclose(function(MODEL, data, TRUTH)["std"], STD * WHITE_STD, rtol=1e-6)


def test_wrong_model_is_not_taken_for_colored_noise():
    with assert_warning(ErrorCode.MODEL_MISFIT):
        result = tk.fit(MODEL, make_recordings(stated=False), {"a": 5.0}, fixed={"c": 1.9})
    assert result["model_error"]


@pytest.mark.parametrize(
    "time",
    [
        np.geomspace(1e-4, 10, 200),
        np.r_[np.zeros(150), np.linspace(0, 10, 50)],
        np.sort(np.r_[TIME, 5.001 + 1e-6 * np.arange(2000)]),
    ],
    ids=["log-spaced", "replicates", "burst"],
)
def test_every_sample_is_used(time):
    data, design = make_recordings(time=time, stated=False), build_design_matrix(time)
    expected, (sse,) = np.linalg.lstsq(design, data["y"].values)[:2]
    result = tk.fit(MODEL, data, TRUTH)
    np.testing.assert_allclose(result["estimate"], expected, rtol=1e-7)
    covariance = sse / (len(time) - 3) * np.linalg.inv(design.T @ design)
    np.testing.assert_allclose(result["covariance"], covariance, rtol=1e-5)


@pytest.mark.slow
def test_common_error_of_crowded_samples_does_not_outweigh_the_rest():
    time = np.sort(np.r_[TIME, 5.001 + 1e-6 * np.arange(2000)])
    data = make_recordings(time=time, stated=False)
    data["y"][(time > 5) & (time < 5.004)] += 0.2  # as a variable-step solver's at a switching
    result = tk.fit(MODEL, data, TRUTH)
    assert (abs(result["estimate"] - list(TRUTH.values())) < 3 * result["std"]).all()
    np.testing.assert_allclose(result["std"], STD * WHITE_STD, rtol=0.3)


@pytest.mark.filterwarnings("error")
def test_output_may_be_undefined_at_a_missing_sample():
    model = tk.FunctionModel(lambda p, t: {"y": p["a"] * np.log(t)}, {"a": 2.0})
    samples = np.r_[np.nan, np.random.default_rng(1).normal(2 * np.log(TIME[1:]), 0.01)]
    result = tk.fit(model, xr.Dataset({"y": ("time", samples)}, {"time": TIME}), {"a": 1.0})
    assert abs(result["estimate"].item() - 2) < 3 * result["std"].item() < 0.01
