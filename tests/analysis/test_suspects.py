from collections import Counter

import numpy as np
import pytest

import toolkit as tk
from tests.analysis import plants
from tests.assertions import assert_error, assert_warning
from toolkit import ErrorCode

TIME = np.linspace(0, 12, 600)


def build_shapes(t):
    t = np.maximum(t - 2, 0)
    return {f"c{k}": np.sin(0.7 * (k + 1) * t) * np.exp(-t / 6) for k in range(10)} | {"ramp": t}


def evaluate_series(p, t):
    """Steady until 2 s, and linear in all but `twin`, which multiplies `ramp`."""
    terms = [p[name] * shape for name, shape in build_shapes(t).items()]
    return {"y": sum(terms[:-1]) + p["twin"] * terms[-1] / 10 + p["level"]}


VALUES = dict.fromkeys([*build_shapes(TIME), "twin", "idle"], 1.0)
MODEL = tk.FunctionModel(evaluate_series, VALUES | {"level": 0.0})


def make_recording(faults, seed=0, extra=0.0, **noise):
    clean = tk.simulate(MODEL, TIME, "y", faults) + extra
    return tk.add_noise(clean, std=0.05, seed=seed, **noise)


def get_chosen(result):
    return set(result["parameter"].values[result["chosen"].values])


def test_scores_match_the_closed_form_and_faults_are_chosen():
    data = make_recording({"c2": 1.4, "c7": 0.8})
    result = tk.suspects(MODEL, data, list(VALUES))
    residual = (data - tk.simulate(MODEL, TIME, "y"))["y"].values / 0.05
    for name, shape in build_shapes(TIME).items():
        exact = (shape @ residual) ** 2 / (shape @ shape)
        assert result["score_chi2"].sel(parameter=name) == pytest.approx(exact, rel=1e-4)
    assert list(result["parameter"][:2]) == ["c2", "c7"] and get_chosen(result) == {"c2", "c7"}
    assert np.allclose(result["explained"][:2], [0.8, 0.2], atol=0.05)
    assert (abs(result["estimate"][:2] - [1.4, 0.8]) < 3 * result["std"][:2]).all()
    assert result["estimate"][2:].isnull().all() and result["score_chi2"].sel(parameter="idle") == 0
    assert not result["stand_in"].any() and not result["structure_in_doubt"]


def test_confounded_parameter_is_listed():
    result = tk.suspects(MODEL, make_recording({"ramp": 1.5, "c0": 0.7}), ["c*", "ramp", "twin"])
    (name,) = get_chosen(result) - {"c0"}
    (other,) = {"ramp", "twin"} - {name}
    assert result["stand_in"].sum() == 1
    assert f"{name} is confounded with {other}" in result.attrs["summary"]
    value = result["stand_in_value"].sel(parameter=name, parameter_2=other)
    assert value == pytest.approx(1.5, abs=0.02)


def test_best_single_score_need_not_be_chosen():
    def evaluate_with_decoy(p, t):
        a, b, c = (build_shapes(t)[name] for name in ("c0", "c1", "c2"))
        return {"y": p["a"] * a + p["b"] * b + p["decoy"] * (a + b + 0.3 * c)}

    model = tk.FunctionModel(evaluate_with_decoy, {"a": 1, "b": 1, "decoy": 1})
    data = tk.add_noise(tk.simulate(model, TIME, "y", {"a": 1.4, "b": 1.4}), std=0.05, seed=1)
    result = tk.suspects(model, data, "*")
    assert result["parameter"][0] == "decoy" and get_chosen(result) == {"a", "b"}


def test_free_parameters_are_fitted_but_not_listed():
    data = make_recording({"c3": 1.3, "c4": 2.0, "level": 0.2})
    result = tk.suspects(MODEL, data, "c*", free={"level": 0}, fixed={"c4": 2.0})
    assert get_chosen(result) == {"c3"} and "level" not in result["parameter"]


@pytest.mark.parametrize("noise", ["white", "auto"])
def test_unexplained_misfit_flags_the_structure(noise):
    data = make_recording({"c2": 1.5}, extra=0.3 * np.exp(-((TIME - 7) ** 2) / 0.1))
    with assert_warning(ErrorCode.MODEL_MISFIT):
        result = tk.suspects(MODEL, data.drop_attrs(), list(VALUES), noise=noise)
    assert result["structure_in_doubt"] and get_chosen(result) == {"c2"}


def test_too_many_faults_flag_the_structure():
    with assert_warning(ErrorCode.MODEL_MISFIT):
        tk.suspects(MODEL, make_recording({"c1": 1.5, "c4": 1.5, "c6": 1.5}), "c*", most=2)


@pytest.mark.filterwarnings("ignore::toolkit.TrustWarning")
@pytest.mark.slow
def test_colored_noise_causes_false_alarms_only_if_taken_as_white():
    wrong = Counter()
    for seed in range(4):
        data = make_recording({"c2": 1.6}, seed, correlation=0.8).drop_attrs()
        for noise in ("white", "auto"):
            result = tk.suspects(MODEL, data, "c*", noise=noise)
            assert "c2" in get_chosen(result)
            wrong[noise] += len(get_chosen(result)) - 1
    assert wrong["auto"] == 0 and wrong["white"] >= 4


def test_colored_noise_without_a_steady_stretch_is_untestable():
    data = make_recording({}, correlation=0.8).drop_attrs().sel(time=slice(2, None))
    with assert_warning(ErrorCode.INSUFFICIENT_DATA, "y"):
        tk.suspects(MODEL, data, "c*", noise="colored")


@pytest.mark.filterwarnings("ignore::toolkit.TrustWarning")
@pytest.mark.slow
def test_planted_faults_in_gas_units_are_detected():
    total = Counter()
    for seed in (2, 16):
        total.update(plants.score_suspects(plants.build_plant(seed)))
    assert total["named"] == total["detectable"] >= 3 and total["false"] == 0
    assert plants.score_suspects(plants.build_plant(100, count=0))["chosen"] == 0


@pytest.mark.parametrize(
    ("change", "code", "value"),
    [
        ({"names": ["c11"]}, ErrorCode.UNKNOWN_NAME, "'c11'"),
        ({"names": ["x*"]}, ErrorCode.UNKNOWN_NAME, "'x*'"),
        ({"names": []}, ErrorCode.MISSING_VALUE, "free"),
        ({"most": 0}, ErrorCode.INVALID_VALUE, "most"),
        ({"false_alarm": 5}, ErrorCode.OUT_OF_RANGE, "false_alarm"),
        ({"model": evaluate_series}, ErrorCode.INVALID_TYPE, "Model"),
        ({"data": make_recording({}, realizations=2)}, ErrorCode.SHAPE_MISMATCH, "realization"),
    ],
)
def test_invalid_arguments_are_refused(change, code, value):
    with assert_error(code, value):
        tk.suspects(**{"model": MODEL, "data": make_recording({}), "names": "c*"} | change)
