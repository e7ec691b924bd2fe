"""OdeModel's interface: signals, inputs, batches, pickling and errors."""

import math
import pickle
from types import SimpleNamespace

import numpy as np
import pytest
import xarray as xr
from scipy.signal import lsim

import toolkit as tk
from tests.assertions import assert_error
from tests.models.systems import measure_error
from toolkit.errors import ErrorCode
from toolkit.models.fingerprint import compute_model_fingerprint

TIME = np.linspace(0, 10, 201)


def compute_lag_rates(t, x, p):
    return {"v": (np.where(t > p.at, 1.0, 0.0) - x.v) / p.T}


def build_lag(**options):
    return tk.OdeModel(compute_lag_rates, {"v": 0}, {"T": 2.0, "at": 1.0}, **options)


def build_driven_lag(time, samples, outputs=None, start_time=0.0, **attributes):
    inputs = xr.Dataset({"u": ("time", samples, attributes)}, {"time": time})
    return tk.OdeModel(
        lambda t, x, p: {"y": (p.K * x.u - x.y) / p.T},
        {"y": 0},
        {"K": 2.0, "T": 0.5},
        outputs,
        inputs=inputs,
        start_time=start_time,
    )


def test_a_run_does_not_depend_on_the_others_in_its_batch():
    model, lags = build_lag(), [2.0, 1e-3, 0.0, 50.0, 1e-9]
    with pytest.warns(tk.TrustWarning):
        batch = tk.simulate(model, TIME, "v", {"T": lags})
    assert batch["diverged"].values.tolist() == [False, False, True, False, False]
    for run in (0, 1, 3, 4):
        alone = tk.simulate(model, TIME, "v", {"T": lags[run]})["v"].values
        assert np.array_equal(batch["v"][run], alone)
        assert measure_error(alone, 1 - np.exp(-np.maximum(TIME - 1, 0) / lags[run])) < 1e-9


def test_fisher_matrix_matches_the_closed_form_also_for_the_time_of_a_step():
    model, elapsed = build_lag(), np.maximum(TIME - 1.02, 0)
    data = tk.add_noise(tk.simulate(model, TIME, "v", {"at": 1.02}), std={"v": 0.01}, seed=0)
    decay = np.exp(-elapsed / 2)
    jacobian = np.array([-elapsed / 4 * decay, -decay / 2 * (elapsed > 0)]) / 0.01
    information = tk.fisher(model, data, {"T": 2.0, "at": 1.02})["fim"].values
    assert information == pytest.approx(jacobian @ jacobian.T, rel=1e-5)


def test_outputs_match_numpy():
    def compute_outputs(t, x, p):
        u = t / 5.5 - 0.903
        names = "tan arctan arcsin arccos sinh cosh tanh floor ceil deg2rad rad2deg fabs"
        return {name: getattr(np, name)(u) for name in names.split()} | {
            "arctan2": np.arctan2(np.sin(t), np.cos(t)),
            "log10": np.log10(t + 1),
            "powers": u**3 + u**6 + (t + 1) ** -2 + t**1.5,
            "small tanh": 1e15 * np.tanh(1e-15 * u),
            "mod": (t - 4) % 3,
            "clip": np.clip(u, None, 0.2) + np.clip(u, a_min=0.1, a_max=0.3),
            "step": np.heaviside(t - 5, 0.5),
            "logic": 1.0 * (~np.logical_or(t < 2, t > 7) & (t != 5)),
            "table": np.interp(t, [1, 2, 4, 9], [3, -1, 0, 2]),
            "nested tables": np.interp(np.interp(t, [0, 10], [5, -5]), [-1, 1], [0, 1]),
            "table of parameters": np.interp(t, [1, p.T, 5], [p.T, 0, 1]),
            "constant": p.T,
        }

    model = build_lag(outputs=compute_outputs)
    result = tk.simulate(model, TIME, list(model.signals))
    for name, expected in compute_outputs(TIME, None, SimpleNamespace(T=2.0)).items():
        assert result[name].values == pytest.approx(expected, abs=1e-12), name


def test_outputs_follow_the_states_and_parameters_of_each_run():
    model = tk.OdeModel(
        lambda t, x, p: {"unused": 1, "v": -x.v / p["RC.T"]},
        lambda p: {"unused": 0, "v": p.v0 if p.v0 > 0 else 0},
        {"RC.T": 2.0, "v0": tk.Parameter(1.0, "V")},
        lambda t, x, p: {"i": x.v / p["RC.T"]},
        {"v": "V", "i": "A", "RC.T": "s"},
    )
    assert model.signals == {"unused": "", "v": "V", "i": "A"}
    assert [parameter.unit for parameter in model.parameters.values()] == ["s", "V"]
    lags, starts = np.linspace(1, 3, 9)[:, None], np.linspace(1, 2, 9)[:, None]
    result = tk.simulate(model, TIME, ["i", "v"], {"RC.T": lags[:, 0], "v0": starts[:, 0]})
    assert measure_error(result["v"].values, starts * np.exp(-TIME / lags)) < 1e-9
    assert measure_error(result["i"].values, starts * np.exp(-TIME / lags) / lags) < 1e-9
    assert tk.simulate(model, [0], "i")["i"].item() == 0.5


@pytest.mark.parametrize("start_time", [-3.0, 1.7e9])
def test_run_starts_at_start_time(start_time):
    model = build_lag(start_time=start_time)
    result = tk.simulate(model, start_time + TIME, "v", {"at": start_time + 1})
    assert measure_error(result["v"].values, 1 - np.exp(-np.maximum(TIME - 1, 0) / 2)) < 1e-5
    with assert_error(ErrorCode.INVALID_TIME, "start_time"):
        tk.simulate(model, start_time - 1 + TIME, "v")


@pytest.mark.parametrize("time_constant", [0.5, 1e-7])
def test_measured_input_is_interpolated_linearly(time_constant):
    time = np.arange(2000) / 100
    samples = np.random.default_rng(0).normal(size=time.size).cumsum()
    samples -= samples[0]
    model = build_driven_lag(time, samples, lambda t, x, p: {"echo": x.u})
    result = tk.simulate(model, time, ["y", "echo"], {"T": time_constant})
    _, expected, _ = lsim(([2], [time_constant, 1]), samples, time)
    assert measure_error(result["y"].values, expected) < 1e-9
    np.testing.assert_allclose(result["echo"], samples, atol=1e-12)


def test_input_bridges_missing_samples_and_must_cover_the_run():
    model = build_driven_lag([0, 1, 2, 3], [0, np.nan, 2, 3], lambda t, x, p: {"echo": x.u})
    assert tk.simulate(model, [1.0], "echo")["echo"].item() == pytest.approx(1)
    with assert_error(ErrorCode.INVALID_TIME, "'u'"):
        tk.simulate(model, [1.0, 4.0], "y")
    with assert_error(ErrorCode.INVALID_TIME, "start_time"):
        build_driven_lag([5, 6], [0, 1])


@pytest.mark.parametrize("start_time", [0.0, 2.0])
def test_standard_error_includes_the_noise_of_an_input(start_time):
    time = start_time + np.arange(0, 8, 0.02)
    samples = np.sin(time - start_time) * (time - start_time > np.pi)
    exact = build_driven_lag(time, samples, start_time=start_time, noise_std=0)
    noisy = build_driven_lag(time, samples, start_time=start_time, noise_std=0.02)
    assert exact.disturbances is None

    # The estimate of K is linear in the noise, so its variance has a closed form.
    clean = tk.simulate(exact, time, "y")
    sensitivity = clean["y"].values / 2
    _, response, _ = lsim(([2], [0.5, 1]), np.eye(len(time))[1], time - start_time)
    weights = np.correlate(sensitivity, response[1:], "full")[len(time) - 2 :]
    expected = 0.02 * np.hypot(np.linalg.norm(weights), np.linalg.norm(sensitivity))
    data = tk.add_noise(clean, std={"y": 0.02}, seed=0)
    std = tk.fisher(noisy, data, {"K": 2.0})["std"].item()
    assert std == pytest.approx(expected / (sensitivity @ sensitivity), rel=0.05)


def test_run_that_blows_up_or_cannot_start_is_flagged():
    model = tk.OdeModel(
        lambda t, x, p: {"y": x.y**2}, lambda p: {"y": math.sqrt(p.a)}, {"a": 0.0025}
    )
    values, failures = model.run(TIME, ["y"], {"a": np.array([0.0025, 0.09, -1])})
    assert measure_error(values[0, 0], 1 / (20 - TIME)) < 1e-9
    is_before_pole = TIME < 1 / 0.3
    assert np.isnan(values[1, 0, ~is_before_pole]).all()
    assert measure_error(values[1, 0, is_before_pole], 1 / (1 / 0.3 - TIME[is_before_pole])) < 1e-8
    assert list(failures) == [2]


@pytest.mark.parametrize(
    ("options", "expression", "time"),
    [
        ({"rates": lambda t, x, p: {"h": -1, "y": np.sqrt(x.h - p.a)}}, "sqrt(x.h - p.a)", "3.5 s"),
        ({"rates": lambda t, x, p: {"h": -1, "y": np.log(x.h)}}, "log(x.h)", "4 s"),
        ({"rates": lambda t, x, p: {"h": 0, "y": np.sqrt(-p.a)}}, "sqrt(-p.a)", "0 s"),
        (
            {"outputs": lambda t, x, p: {"z": (x.h + 0.02) ** p.a}},
            "power(x.h + 0.02, p.a)",
            "4.05 s",
        ),
    ],
)
def test_nan_is_reported_with_its_expression_and_time(options, expression, time):
    options = {"rates": lambda t, x, p: {"h": -1, "y": 0}} | options
    model = tk.OdeModel(initial={"h": 4, "y": 0}, parameters={"a": 0.5}, **options)
    with assert_error(ErrorCode.NOT_FINITE, expression, f"t = {time}"):
        tk.simulate(model, TIME, list(model.signals))


def test_run_with_too_many_steps_is_refused():
    model = tk.OdeModel(lambda t, x, p: {"y": np.sin(1e7 * t)}, {"y": 0}, {})
    with assert_error(ErrorCode.LIMIT_EXCEEDED, "10 s"):
        tk.simulate(model, TIME, "y")


def test_pickle_keeps_the_traced_equations_and_the_fingerprint_follows_them():
    gain = [1.0]

    def build_model():
        return tk.OdeModel(lambda t, x, p: {"y": -gain[0] * x.y}, lambda p: {"y": p.a}, {"a": 2})

    model, equal_model = build_model(), build_model()
    expected = tk.simulate(model, TIME, "y")
    gain[0] = 2.0
    restored = pickle.loads(pickle.dumps(model))
    assert tk.simulate(restored, TIME, "y").equals(expected)
    assert (
        compute_model_fingerprint(restored)
        == compute_model_fingerprint(model)
        == compute_model_fingerprint(equal_model)
    )
    assert compute_model_fingerprint(model) != compute_model_fingerprint(build_model())


def test_fingerprint_follows_the_inputs_and_the_precision():
    models = [
        build_driven_lag([0, 1], [0, 1]),
        build_driven_lag([0, 1], [0, 2]),
        build_driven_lag([0, 1], [0, 1], noise_std=0.1),
        build_lag(),
        build_lag(precision=1e-6),
    ]
    assert len(set(map(compute_model_fingerprint, models))) == len(models)


def compute_branching_rates(t, x, p):
    if x.v > 1:
        return {"v": 0}
    return {"v": 1}


@pytest.mark.parametrize(
    ("change", "code", "detail"),
    [
        ({"rates": compute_branching_rates}, "UNSUPPORTED", "(if x.v > 1:)"),
        ({"rates": lambda t, x, p: {"v": math.exp(x.v)}}, "UNSUPPORTED", "np.sqrt"),
        ({"rates": lambda t, x, p: {"v": np.cbrt(x.v)}}, "UNSUPPORTED", "np.cbrt"),
        ({"rates": lambda t, x, p: {"v": x.v(t - 1)}}, "UNSUPPORTED", "n / delay"),
        ({"rates": lambda t, x, p: {"v": x(t - 1).v}}, "UNSUPPORTED", "n / delay"),
        ({"rates": lambda t, x, p: {"dv": 1}}, "INVALID_MODEL", "'dv'"),
        ({"rates": lambda t, x, p: [1]}, "INVALID_TYPE", "list"),
        ({"rates": lambda t, x, p: {"v": [1, 2]}}, "INVALID_TYPE", "'v'"),
        ({"rates": lambda t, x, p: {"v": x.V}}, "UNKNOWN_NAME", "'V'"),
        ({"rates": lambda t, x, p: {"v": p.R}}, "UNKNOWN_NAME", "'R'"),
        ({"rates": lambda t, x: {}}, "INVALID_TYPE", "rates(t, x, p)"),
        (
            {"outputs": lambda t, x, p: {"y": np.interp(t, [0, 2, 1], [0, 1, 2])}},
            "INVALID_VALUE",
            "2 to 1",
        ),
        (
            {"outputs": lambda t, x, p: {"y": np.interp(t, [0, 1], [0, np.nan])}},
            "INVALID_VALUE",
            "NaN",
        ),
        (
            {"rates": lambda t, x, p: {"v": np.interp(t, [0, 3 * p.at, 2], [0, 1, 2])}},
            "INVALID_VALUE",
            "3 to 2",
        ),
        ({"outputs": lambda t, x, p: {"y": np.interp(t, [0, 1], [0])}}, "SHAPE_MISMATCH", "(1,)"),
        ({"outputs": lambda t, x, p: {"v": 1}}, "DUPLICATE_NAME", "'v'"),
        ({"outputs": lambda t, x, p: {"time": 1}}, "DUPLICATE_NAME", "'time'"),
        ({"constraints": lambda t, x, p: {"v": x.v}}, "DUPLICATE_NAME", "'v'"),
        ({"constraints": lambda t, x, p: {"z": x.v}}, "INVALID_MODEL", "'z'"),
        (
            {"inputs": xr.Dataset({"v": ("time", [0, 1])}, {"time": [0, 1]})},
            "DUPLICATE_NAME",
            "'v'",
        ),
        (
            {"inputs": xr.Dataset({"u": ("time", [0, 1])}, {"time": [1, 0]})},
            "INVALID_TIME",
            "input u",
        ),
        ({"inputs": {"u": [0, 1]}}, "INVALID_TYPE", "dict"),
        ({"initial": [0]}, "INVALID_TYPE", "initial"),
        ({"initial": {"v": np.nan}}, "INVALID_VALUE", "value of v"),
        ({"units": {"w": "V"}}, "UNKNOWN_NAME", "'w'"),
        ({"step": 0}, "OUT_OF_RANGE", "step"),
        ({"precision": 1e-20}, "OUT_OF_RANGE", "precision"),
    ],
)
def test_invalid_arguments_are_named(change, code, detail):
    arguments = {"rates": compute_lag_rates, "initial": {"v": 0}, "parameters": {"T": 2, "at": 1}}
    with assert_error(ErrorCode[code], detail):
        tk.OdeModel(**(arguments | change))


@pytest.mark.parametrize("signal", ["v", "y"])
def test_table_of_arrays_with_parameters_fails_only_where_its_abscissae_decrease(signal):
    def interpolate(t, p):
        return np.interp(t, np.array([0, 0, 2]) + p.a * np.array([0, 3, 0]), p.a * np.ones(3))

    model = tk.OdeModel(
        lambda t, x, p: {"v": interpolate(t, p) if signal == "v" else 1},
        {"v": 0},
        {"a": 0.5},
        lambda t, x, p: {"y": t * interpolate(t, p)},
    )
    values, failures = model.run(TIME, [signal], {"a": np.array([0.5, 1.0])})
    np.testing.assert_allclose(values[0, 0], 0.5 * TIME, atol=1e-9)
    assert list(failures) == [1]
    assert failures[1].code == ErrorCode.INVALID_VALUE
    assert "3 to 2" in failures[1]
