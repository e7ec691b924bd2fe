"""Sensitivities against closed forms, wherever a parameter's origin is and whatever its scale."""

import numpy as np
import pytest

import toolkit as tk
from tests.assertions import assert_warning
from toolkit import ErrorCode

TIME = np.linspace(0, 10, 400)


def assert_close(actual, expected, tolerance=1e-3):
    assert np.linalg.norm(actual - expected) < tolerance * np.linalg.norm(expected)


def test_sensitivities_are_labelled():
    parameters = {"a": tk.Parameter(3.0, "V"), "k": tk.Parameter(0.5, "1/s", limits=(0, 0.5))}
    model = tk.FunctionModel(
        lambda p, t: {"y": p["a"] * np.exp(-p["k"] * t), "z": p["a"] * t},
        parameters,
        units={"y": "V", "z": "A"},
    )
    result = tk.compute_sensitivities(model, TIME, ["y", "z"], {"a": 2.0, "k": 0.5})
    assert result["y"].dims == ("parameter", "time")
    assert (result["z"].attrs["signal_unit"], list(result["unit"])) == ("A", ["V", "1/s"])
    assert_close(result["y"], np.exp(-0.5 * TIME) * [np.ones(400), -2 * TIME], 1e-8)
    assert_close(result["z"], np.array([TIME, 0 * TIME]), 1e-8)


@pytest.mark.parametrize("precision", [1e-14, 1e-10])
@pytest.mark.parametrize("origin", [0.0, 600.0, 1e6, 1.7e9])
def test_pulse_time_may_have_any_origin(origin, precision):
    model = tk.FunctionModel(
        lambda p, t: {"y": p["a"] * np.exp(-((t - p["at"]) ** 2))},
        {"a": 1.0, "at": origin + 5},
        precision=precision,
    )
    time, values = origin + TIME, {"a": 1.0, "at": origin + 5}
    result = tk.compute_sensitivities(model, time, "y", values)
    lag = time - values["at"]
    assert_close(result["y"].sel(parameter="at"), 2 * lag * np.exp(-(lag**2)))
    data = tk.add_noise(tk.simulate(model, time, "y"), std=0.01, seed=1)
    fitted = tk.fit(model, data, {"a": 0.8, "at": origin + 5.4})
    assert fitted["converged"]
    assert (abs(fitted["estimate"] - list(values.values())) < 4 * fitted["std"]).all()


@pytest.mark.parametrize("scale", [1e-12, 1e-4, 1e9])
def test_rate_at_zero_may_have_any_scale(scale):
    model = tk.FunctionModel(lambda p, t: {"y": np.exp(-p["k"] * t / scale)}, {"k": 0.0})
    assert_close(tk.compute_sensitivities(model, TIME, "y", {"k": 0})["y"][0], -TIME / scale)
    data = tk.add_noise(tk.simulate(model, TIME, "y", {"k": 0.2 * scale}), std=0.01, seed=1)
    result = tk.fit(model, data, {"k": 0})
    assert abs(result["estimate"].item() - 0.2 * scale) < 4 * result["std"].item() < 0.01 * scale


def test_tiny_offset_on_a_large_signal():
    model = tk.FunctionModel(lambda p, t: {"y": 1e3 * np.cos(t) + p["offset"]}, {"offset": 1e-12})
    result = tk.compute_sensitivities(model, TIME, "y", {"offset": 1e-12})
    assert_close(result["y"][0], np.ones(len(TIME)))


def test_frequency_of_a_long_wave():
    model = tk.FunctionModel(
        lambda p, t: {"y": np.sin(2 * np.pi * p["f"] * t)}, {"f": 50.0}, precision=1e-10
    )
    result = tk.compute_sensitivities(model, TIME, "y", {"f": 50.0})
    assert_close(result["y"][0], 2 * np.pi * TIME * np.cos(100 * np.pi * TIME))


def test_rough_output_is_distinguished_from_no_effect():
    def evaluate_with_jitter(p, t):
        jitter = np.random.default_rng(abs(hash(p["k"]))).normal(0, 0.3, len(t))
        return {"y": p["k"] * t + jitter + p["c"]}

    values = {"k": 1.0, "c": 1.0, "unused": 1.0}
    model = tk.FunctionModel(evaluate_with_jitter, values)
    result = tk.fisher(model, tk.add_noise(tk.simulate(model, TIME, "y"), std=0.1, seed=0), values)
    assert result["rough"].values.tolist() == [True, False, False]
    assert np.isinf(result["std"]).values.tolist() == [True, False, True]
    with assert_warning(ErrorCode.LOW_PRECISION, " k "):
        tk.compute_sensitivities(model, TIME, "y", values)
