import numpy as np
import pytest

import toolkit as tk
from tests.assertions import assert_error, assert_warning
from tests.estimation import linear, play_in
from toolkit import ErrorCode


def evaluate_polynomial(p, t):
    return {"y": p["a"] + p["b"] * t + p["c"] * np.sin(t) + p["d"] * t**2}


MODEL = tk.FunctionModel(evaluate_polynomial, {"a": 1, "b": 0, "c": 0, "d": 0})
NESTED = {names: (MODEL, dict.fromkeys(names, 1.0)) for names in ("ab", "abcd", "abc")}


@pytest.mark.filterwarnings("ignore::toolkit.TrustWarning")
def test_bic_matches_the_closed_form_and_selects_the_true_terms():
    data = linear.make_recordings()
    result = tk.compare(NESTED, data)
    assert result["best"] == "abc" and list(result["structure"]) == ["abc", "abcd", "ab"]
    columns = np.column_stack([linear.build_design_matrix(), linear.TIME**2])
    for names in NESTED:
        sse = np.linalg.lstsq(columns[:, : len(names)], data["y"])[1].item()
        exact = sse / linear.STD**2 + len(names) * np.log(400)
        assert result["bic"].sel(structure=names) == pytest.approx(exact, abs=0.05)
    assert list(result["adequate"]) == [True, True, False]
    assert np.isnan(result["estimate"].sel(structure="abc", parameter="d"))
    assert list(result["parameter"]) == list("abcd")


def test_colored_noise_does_not_hide_a_wrong_structure():
    data = linear.make_recordings(stated=False, correlation=0.9)
    result = tk.compare({k: NESTED[k] for k in ("ab", "abc")}, data, noise="colored")
    assert result["best"] == "abc" and result["excess"][1] > 100


@pytest.mark.filterwarnings("ignore::toolkit.TrustWarning")
@pytest.mark.slow
def test_colored_noise_is_not_taken_for_another_term():
    recordings = linear.make_recordings(8, correlation=0.95).drop_attrs()
    pair = {k: NESTED[k] for k in ("abc", "abcd")}
    right = {
        noise: sum(
            tk.compare(pair, recordings.isel(realization=k), noise=noise)["best"] == "abc"
            for k in range(8)
        )
        for noise in ("white", "auto")
    }
    assert right["auto"] >= 7 and right["white"] <= 5


@pytest.mark.filterwarnings("ignore::toolkit.TrustWarning")  # the check has the fit's error in it
def test_check_separates_what_the_fitted_event_cannot():
    def build_model(shape):
        return tk.FunctionModel(lambda p, t: {"y": p["k"] * shape(t)}, {"k": 2.0})

    line, sine = build_model(lambda t: t), build_model(np.sin)
    small, large = (
        tk.add_noise(tk.simulate(sine, np.linspace(0, end, 100), "y"), std=0.02, seed=k)
        for k, end in enumerate((0.1, 1.5))
    )
    with assert_warning(ErrorCode.AMBIGUOUS_INPUT, "line", "sine"):
        tk.compare({"line": (line, {"k": 1}), "sine": (sine, {"k": 1})}, small)
    structures = {"line": ([line] * 2, {"k": 1}), "sine": ([sine] * 2, {"k": 1})}
    result = tk.compare(structures, [small, large], check=[1])
    assert (
        result["best"] == "sine" and result["excess"][1] > 1000 and np.ptp(result["bic"].values) < 1
    )


def test_failed_structure_is_listed():
    def raise_key_error(p, t):
        raise KeyError("no such block")

    structures = {
        "raises": (tk.FunctionModel(raise_key_error, {"k": 1}), {"k": 1}),
        "diverges": (tk.FunctionModel(lambda p, t: {"y": t * np.nan}, {"k": 1}), {"k": 1}),
        "as it is": (linear.MODEL, {}),
        "ab": NESTED["ab"],
    }
    with assert_warning(ErrorCode.RUN_FAILED, "raises", "KeyError", "diverges"):
        result = tk.compare(structures, linear.make_recordings())
    assert list(result["structure"]) == ["as it is", "ab", "raises", "diverges"]
    assert list(result["failed"]) == [False, False, True, True]
    assert list(result["fitted"][:2]) == [0, 2] and result["bic"][2:].isnull().all()
    with assert_error(ErrorCode.RUN_FAILED, "raises", "diverges"):
        tk.compare({k: structures[k] for k in ("raises", "diverges")}, linear.make_recordings())


def test_best_wrong_structure_is_flagged():
    with assert_warning(ErrorCode.MODEL_MISFIT, "ab"):
        tk.compare({"ab": NESTED["ab"], "a": (MODEL, {"a": 1})}, linear.make_recordings())


@pytest.mark.filterwarnings("ignore::toolkit.TrustWarning")
@pytest.mark.slow
def test_input_noise_is_not_taken_for_a_fault():
    model, data = play_in.make_recording(0, level=3, end=30)
    start = {"SM1.avr.K": 20.0}
    structures = {"K": (model, start)}
    for name in ("SM1.gen.H", "SM1.gen.Xdp"):  # a larger X'd passes less of the noise
        structures[name] = (model, start | {name: model.parameters[name].value})
    result = tk.compare(structures, data)
    assert result["best"] == "K" and result["adequate"][0]


@pytest.mark.parametrize(
    ("change", "code", "value"),
    [
        ({"structures": {"ab": NESTED["ab"]}}, ErrorCode.MISSING_VALUE, "structures"),
        ({"structures": NESTED | {"bare": MODEL}}, ErrorCode.INVALID_TYPE, "'bare'"),
        ({"structures": NESTED | {"typo": (MODEL, {"aa": 1})}}, ErrorCode.UNKNOWN_NAME, "'typo'"),
        ({"check": [0]}, ErrorCode.OUT_OF_RANGE, "[0]"),
        ({"check": [3]}, ErrorCode.OUT_OF_RANGE, "[3]"),
        ({"bounds": {"z": (0, 1)}}, ErrorCode.UNKNOWN_NAME, "z"),
        ({"fixed": {"z": 1}}, ErrorCode.UNKNOWN_NAME, "fixed"),
    ],
)
def test_invalid_arguments_are_refused(change, code, value):
    with assert_error(code, value):
        tk.compare(**({"structures": NESTED, "data": linear.make_recordings()} | change))
