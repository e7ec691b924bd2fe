import numpy as np
import pytest

import toolkit as tk
from tests.assertions import assert_error, assert_warning
from tests.estimation.linear import MODEL, STD, TIME, TRUTH, build_design_matrix, make_recordings
from toolkit import ErrorCode
from toolkit.studies.paper import START


@pytest.mark.parametrize("stated", [True, False])
def test_profile_equals_the_fisher_interval_of_a_linear_model(stated):
    data = make_recordings(stated=stated)
    result, plain = tk.profile(MODEL, data, TRUTH), tk.fit(MODEL, data, TRUTH)
    for end in ("low", "high"):
        assert (abs(result[end] - plain[end]) < 1e-3 * plain["std"]).all()
        np.testing.assert_allclose(result[f"fisher_{end}"], plain[end])


def test_profile_follows_a_change_of_variable():
    model = tk.FunctionModel(lambda p, t: {"y": t / p["T"]}, {"T": 2.0})
    data = tk.add_noise(tk.simulate(model, TIME, "y"), std=10, seed=2)
    rate, error = data["y"].values @ TIME / (TIME @ TIME), 1.959964 * 10 / np.linalg.norm(TIME)
    result = tk.profile(model, data, {"T": 2.0})
    np.testing.assert_allclose(
        [result["low"], result["high"]], 1 / np.c_[[rate + error, rate - error]], rtol=1e-3
    )


@pytest.mark.filterwarnings("ignore::toolkit.TrustWarning")
@pytest.mark.parametrize("bounds", [None, {"SM1.gov.Kg": (2.5, 7.5)}])
@pytest.mark.slow
def test_profile_is_unbounded_along_a_null_direction(ninebus, pmu, bounds):
    data = tk.add_noise(pmu[["SM1.p"]].sel(time=slice(40)), 80, seed=0)
    result = tk.profile(ninebus, data, START | {"SM1.gov.Kg": 5.0}, bounds)
    null = np.array([False, True, True, True, False, True])
    np.testing.assert_array_equal(result["low"] == -np.inf, null)
    np.testing.assert_array_equal(result["high"] == np.inf, null)
    width = (result["high"] - result["low"])[~null]
    np.testing.assert_allclose(width, 2 * 1.96 * result["std"][~null], rtol=0.03)


def test_multistart_lists_each_minimum_once():
    model = tk.FunctionModel(lambda p, t: {"y": p["k"] ** 2 * t + p["c"]}, {"k": 1.5, "c": 1.0})
    data = tk.add_noise(tk.simulate(model, TIME, "y"), std=0.1, seed=0)
    with assert_warning(ErrorCode.NONLINEAR):
        result = tk.multistart(model, data, {"k": 1.0, "c": 0.5}, {"k": (-3, 3)}, count=12)
    np.testing.assert_allclose(np.sort(result["estimate"][:, 0]), [-1.5, 1.5], atol=0.01)
    assert result["hits"].sum() == 12


def test_multistart_finds_the_global_minimum():
    model = tk.FunctionModel(lambda p, t: {"y": np.sin(p["w"] * t)}, {"w": 3.0})
    data = tk.add_noise(tk.simulate(model, TIME, "y"), std=0.1, seed=0)
    result = tk.multistart(model, data, {"w": 1.0}, {"w": (0.5, 5)})
    assert result["estimate"][0].item() == pytest.approx(3, abs=0.01)
    assert result.sizes["minimum"] > 2
    assert result["excess_chi2"][1] > 1000


@pytest.mark.slow
def test_events_add_their_information():
    events = [tk.LoadStep(6, 15, 1), tk.ReferenceStep("SM1", 0.02, 1), tk.LineTrip(5, 7, 1)]
    models = [tk.GridModel(tk.ieee9(), [event]) for event in events]
    data = [
        tk.add_noise(tk.simulate(model, np.arange(0, 30, gap), signal), 80, seed=0)
        for model, gap, signal in zip(
            models, (0.02, 0.05, 0.02), ("SM1.p", "SM1.q", "SM1.p"), strict=True
        )
    ]
    result = tk.fit(models[:2], data[:2], START)
    estimate = tk.by_name(result["estimate"])
    total = sum(tk.fisher(models[k], data[k], estimate)["fim"].values for k in (0, 1))
    np.testing.assert_allclose(result["covariance"], np.linalg.inv(total), rtol=2e-3)
    assert result["signal"].values.tolist() == ["1:SM1.p", "2:SM1.q"]
    good, bad = (tk.validate(models[2], data[2], values) for values in (result["estimate"], START))
    assert good["consistent"].all()
    assert not bad["consistent"].any()
    assert not bad["white"].any()
    assert good["rms"].item() == pytest.approx(data[2]["SM1.p"].attrs["noise_std"], rel=0.1)


def test_fit_in_turns_is_gauss_seidel():
    data, start = make_recordings(), {"a": 4.0, "b": 0.0, "c": 1.0}
    with assert_warning(ErrorCode.NOT_CONVERGED):
        rough = tk.fit_in_turns(MODEL, data, start, [["a"], ["b", "c"]], rounds=1, polish=False)
    a = (data["y"].values - np.sin(TIME)).mean()
    rest = np.linalg.lstsq(build_design_matrix()[:, 1:], data["y"].values - a)[0]
    np.testing.assert_allclose(rough["estimate"], [a, *rest], rtol=1e-6)
    joint = STD * np.sqrt(np.diag(np.linalg.inv(build_design_matrix().T @ build_design_matrix())))
    np.testing.assert_allclose(rough["std"], joint, rtol=1e-6)
    polished = tk.fit_in_turns(MODEL, data, start, [["a"], ["b", "c"]])
    np.testing.assert_allclose(
        polished["estimate"], np.linalg.lstsq(build_design_matrix(), data["y"])[0], rtol=1e-6
    )


def test_realizations_are_refused():
    for function in (tk.profile, tk.multistart, tk.validate):
        with assert_error(ErrorCode.SHAPE_MISMATCH):
            function(MODEL, make_recordings(2), TRUTH)


@pytest.mark.filterwarnings("error")
def test_converged_turns_give_no_warning():
    result = tk.fit_in_turns(
        MODEL, make_recordings(), {"a": 4, "c": 1}, [["a"], ["c"]], rounds=6, polish=False
    )
    assert result["converged"]


@pytest.mark.parametrize("function", [tk.fit, tk.profile, tk.multistart])
def test_entry_points_raise_the_same_flags(function):
    with assert_warning(ErrorCode.MODEL_MISFIT, "y"):
        result = function(MODEL, make_recordings(), {"a": 4.0, "b": 0.0}, fixed={"c": 1.0})
    assert result["model_error"].values.flat[0] and not result["consistent"].values.flat[0]
    assert result["std"].values.flat[0] > 20 * STD / np.sqrt(len(TIME))


@pytest.mark.parametrize("function", [tk.profile, tk.multistart, tk.identify, tk.fisher])
def test_entry_points_share_their_arguments(function):
    data = make_recordings(correlation=0.7)
    arguments = {"priors": {"a": (5.0, 0.01)}, "fixed": {"c": 2.0}, "noise_std": STD}
    expected = tk.fit(MODEL, data, {"a": 5.0, "b": -0.3}, **arguments)
    result = function(MODEL, data, {"a": 5.0, "b": -0.3}, **arguments)
    assert result["noise_model"].item() == expected["noise_model"].item() == "colored"
    np.testing.assert_allclose(result["std"].squeeze(), expected["std"], rtol=1e-3)
