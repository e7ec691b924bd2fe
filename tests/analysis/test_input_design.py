"""optimize_input, on a first-order lag that SciPy simulates."""

import numpy as np
import pytest
from scipy.signal import lfilter

import toolkit as tk
from tests.assertions import assert_error

TIME = np.arange(0, 20, 0.1)
NOISE_STD = {"y": 0.01}


def simulate_lag(values, gain, time_constant):
    pole = np.exp(-0.1 / time_constant)
    return lfilter([gain * (1 - pole)], [1, -pole], values)


def build_lag(time, values, distort=lambda output: output):
    parameters = {"K": tk.Parameter(2.0, uncertainty=0.2), "T": 1.0}
    return tk.FunctionModel(
        lambda p, t: {"y": distort(simulate_lag(values, p["K"], p["T"]))}, parameters
    )


def compute_relative_std(values):
    """Return the relative error of T, with K exact."""
    sensitivity = (simulate_lag(values, 2, 1 + 1e-6) - simulate_lag(values, 2, 1 - 1e-6)) / 2e-6
    return 0.01 / np.linalg.norm(sensitivity)


def test_a_time_constant_gets_the_best_square_wave():
    design = tk.optimize_input(
        build_lag, TIME, {"T": 1}, NOISE_STD, max_size=0.5, uncertainty=0, trials=0, segments=40
    )
    square_waves = [0.5 * np.sign(np.sin(np.pi * TIME / half)) for half in np.arange(1, 6, 0.25)]
    assert design["D"] == pytest.approx(compute_relative_std(design["input"].values), rel=1e-4)
    assert design["D"] < 1.05 * min(map(compute_relative_std, square_waves))
    assert design["step_criterion"] == pytest.approx(
        compute_relative_std(0.5 * (TIME > 0)), rel=1e-4
    )
    assert abs(design["input"]).max() == pytest.approx(0.5)


def test_a_gain_is_best_shown_by_the_step_itself():
    design = tk.optimize_input(
        build_lag, TIME, {"K": 2}, NOISE_STD, max_size=0.5, steady_until=2, trials=0
    )
    np.testing.assert_allclose(abs(design["input"]), 0.5 * (TIME > 2), atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("criterion", ["D", "A", "E"])
def test_limits_hold_for_a_nonlinear_model(criterion):
    def distort(output):
        return output + 2 * output**3

    design = tk.optimize_input(
        lambda time, values: build_lag(time, values, distort),
        TIME,
        {"K": 2, "T": 1},
        NOISE_STD,
        max_size=1,
        limits={"y": 0.5},
        criterion=criterion,
        trials=0,
    )
    excursion = abs(distort(simulate_lag(design["input"].values, 2, 1))).max()
    assert design["excursion"].item() == pytest.approx(excursion)
    assert 0.4 < excursion <= 0.5
    assert design[criterion] < 0.6 * design["step_criterion"]


@pytest.mark.slow
def test_drawn_plants_leave_a_margin_below_the_limit():
    design = tk.optimize_input(
        build_lag, TIME, {"T": 1}, NOISE_STD, max_size=1, limits={"y": 0.5}, trials=8
    )
    assert 0.45 < design["excursion"].item() <= 0.5
    assert abs(simulate_lag(design["input"].values, 2, 1)).max() < 0.45


@pytest.mark.parametrize(
    ("changes", "code"),
    [
        ({"time": TIME**2}, "invalid_time"),
        ({"segments": 10**9}, "limit_exceeded"),
        ({"steady_until": 30}, "out_of_range"),
        ({"max_size": 0}, "out_of_range"),
        ({"build_model": lambda time, values: None}, "invalid_type"),
        (
            {"build_model": lambda t, values: build_lag(t, values + 1), "limits": {"y": 0.1}},
            "conflicting_values",
        ),
    ],
)
def test_invalid_arguments_are_refused(changes, code):
    arguments = {"build_model": build_lag, "time": TIME, "max_size": 1} | changes
    with assert_error(code):
        tk.optimize_input(parameters={"T": 1}, noise_std=NOISE_STD, **arguments)
