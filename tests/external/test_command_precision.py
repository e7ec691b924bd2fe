"""RunOutput with few digits or with a solver's noise: its precision, and fits on it."""

import numpy as np
import pytest

import toolkit as tk
from tests.assertions import assert_warning
from tests.external.programs import TIME, compute_lag, make_lag_model, read_log
from toolkit.errors import ErrorCode
from toolkit.external.output import (
    PRECISION_RUN_COUNT,
    RunOutput,
    build_precision_points,
    estimate_relative_error,
    estimate_rounding_error,
)

TRUTH, START = {"K": 2.6, "T": 0.5}, {"K": 2.0, "T": 0.7}
# Heun's method with Euler's as its error estimate. Each step is halved or doubled.
VARIABLE_STEP = """
rows, h = [(0.0, 0.0)], 0.01
while rows[-1][0] < 4:
    t, y = rows[-1]
    a = (K - y) / T
    b = (K - y - h * a) / T
    error = abs(b - a) * h / 2
    if error < 3e-4:
        rows.append((t + h, y + h * (a + b) / 2))
    h *= 0.5 if error >= 3e-4 else 2 if error < 1e-4 else 1
text = "time,y\\n" + "".join(f"{t!r},{y!r}\\n" for t, y in rows)
"""


@pytest.mark.parametrize("form", ["{:.3f}", "{:.4g}", "{:.4e}", "{:.0f}", "{:.9e}", "single"])
def test_the_rounding_error_is_that_of_the_digits_printed(form):
    exact = np.random.default_rng(0).uniform(-200, 200, 2000)
    printed = [np.float32(x) if form == "single" else form.format(x) for x in exact]
    values = np.array(printed, float)
    assert estimate_rounding_error(values) == pytest.approx(np.std(values - exact), rel=0.1)


@pytest.mark.parametrize("noise", [1e-9, 1e-6, 1e-3])
def test_noise_is_distinguished_from_smooth_change_from_a_moving_jump_and_from_flat_signals(noise):
    time, random = np.linspace(0, 4, 2000), np.random.default_rng(0)
    defaults = {"K": tk.Parameter(2), "T": tk.Parameter(0.7), "at": tk.Parameter(2)}
    outputs = []
    for p in build_precision_points(defaults):
        y = 100 + compute_lag(time, p["K"], p["T"]) + (time > p["at"])
        values = np.array([y, 0 * time, 1 + 0 * time]) + random.normal(0, noise, (3, 2000))
        outputs.append(RunOutput(time, values, np.zeros(3), np.array([])))
    assert estimate_relative_error(outputs) == pytest.approx(noise / y.std(), rel=0.15)


def test_precision_points_stay_inside_the_limits():
    limits = {"top": (0, 1), "bottom": (1, 2), "pinned": (1, 1)}
    points = build_precision_points(
        {name: tk.Parameter(1, limits=pair) for name, pair in limits.items()}
    )
    assert all(p["top"] < 1 < p["bottom"] and p["pinned"] == 1 for p in points[1:])


@pytest.mark.slow
def test_precision_is_cached_and_an_explicit_one_costs_no_run(tmp_path):
    assert make_lag_model(tmp_path, precision=1e-5).precision == 1e-5
    assert not read_log(tmp_path, "runs")
    assert make_lag_model(tmp_path).precision == make_lag_model(tmp_path).precision < 1e-12
    assert len(read_log(tmp_path, "runs")) - PRECISION_RUN_COUNT in (1, 2)  # the probes


@pytest.mark.slow
def test_a_precision_that_cannot_be_measured_is_flagged(tmp_path):
    with assert_warning(ErrorCode.LOW_PRECISION, "`precision`", "whole numbers"):
        assert make_lag_model(tmp_path, "if K % 1: sys.exit('whole numbers')").precision == 1e-4
    with pytest.raises(tk.SimulationError, match="no licence"):
        _ = make_lag_model(tmp_path, "sys.exit('no licence')").precision


@pytest.mark.parametrize(
    ("before", "after", "level"),
    [
        ("form = '{:.4g}'", "", 0),
        ("form, level = '{:.5g}', 100", "", 100),
        ("", VARIABLE_STEP, 0),
    ],
    ids=["4 digits", "5 digits, 3 of them spent on the level", "variable step"],
)
@pytest.mark.slow
def test_a_fit_on_rough_output_agrees_with_one_on_the_formula(tmp_path, before, after, level):
    exact = tk.FunctionModel(lambda p, time: {"y": level + compute_lag(time, **p)}, TRUTH)
    data = tk.add_noise(tk.simulate(exact, TIME, "y"), std=0.02, seed=0)
    best = tk.fit(exact, data, START)
    result = tk.fit(make_lag_model(tmp_path, before, after), data, START)
    assert result.converged
    assert (abs(result.estimate - best.estimate) < 0.5 * best["std"]).all()
    np.testing.assert_allclose(result["std"], best["std"], rtol=0.1)
