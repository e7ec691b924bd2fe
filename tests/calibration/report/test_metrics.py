"""The response metrics, against closed forms."""

import numpy as np
import pytest
from scipy.optimize import brentq

from toolkit.calibration.analysis.metrics import (
    MissingReason,
    compute_droop_gain,
    compute_oscillation_metrics,
    compute_step_metrics,
    find_frequency_window,
)

TIME, STEP_TIME = np.arange(0, 14, 0.04), 2.01
ELAPSED = np.maximum(TIME - STEP_TIME, 0)


def simulate_second_order(t, zeta=0.3, natural_frequency=3.0):
    angle = natural_frequency * np.sqrt(1 - zeta**2) * t + np.arccos(zeta)
    return 1 - np.exp(-zeta * natural_frequency * t) * np.sin(angle) / np.sqrt(1 - zeta**2)


def simulate_oscillation(zeta, frequency=1.2):
    omega = 2 * np.pi * frequency
    decay = zeta * omega / np.sqrt(1 - zeta**2)
    return np.exp(-decay * ELAPSED) * np.sin(omega * ELAPSED) + 0.5 * (1 - np.exp(-ELAPSED / 2))


def get_values(metrics):
    assert not any(metric.missing for metric in metrics), metrics
    return [metric.value for metric in metrics]


def measure_noisy_copies(compute_metrics, clean, std, count=30):
    noise = np.random.default_rng(1).normal(0, std, (count, len(clean)))
    return np.array(
        [[metric[:2] for metric in compute_metrics(TIME, clean + row, STEP_TIME)] for row in noise]
    ).T


@pytest.mark.parametrize("lag", [0.3, 1, 3])  # the slowest has 2 % to go at the end
@pytest.mark.parametrize("size", [0.02, -40])
def test_first_order_step(lag, size):
    actual = compute_step_metrics(TIME, 7 + size * (1 - np.exp(-ELAPSED / lag)), STEP_TIME)
    assert get_values(actual) == pytest.approx([lag * np.log(9), 0, lag * np.log(20)], 0.01, 0.01)


def test_second_order_step_on_uneven_samples_with_a_gap_and_a_spike():
    time = np.sort(np.random.default_rng(0).uniform(0, 14, 3000))
    curve = simulate_second_order(np.maximum(time - STEP_TIME, 0))
    curve[2000:2050], curve[2500] = np.nan, 3
    rise = np.diff(
        [brentq(lambda t, y=y: simulate_second_order(t) - y, 0, 1) for y in (0.1, 0.9)]
    ).item()
    overshoot = 100 * np.exp(-np.pi * 0.3 / np.sqrt(1 - 0.3**2))
    settling = brentq(lambda t: simulate_second_order(t) - 1.05, 3 * np.pi / 3 / np.sqrt(0.91), 4)
    assert get_values(compute_step_metrics(time, curve, STEP_TIME)) == pytest.approx(
        [rise, overshoot, settling], 0.01
    )


def test_noise_neither_biases_a_step_nor_passes_for_overshoot():
    actual, errors = measure_noisy_copies(compute_step_metrics, 1 - np.exp(-ELAPSED), 0.02)
    truth = np.array([np.log(9), 0, np.log(20)])
    assert actual.mean(axis=1) == pytest.approx(truth, 0.03, 0.1)  # the raw peak is 6 % over
    assert ((abs(actual.T - truth) <= errors.T).mean(axis=0) >= 0.9).all()
    assert (errors[[0, 2]].mean(axis=1) < 0.12 * truth[[0, 2]]).all()
    for zeta, natural_frequency in [(0.3, 3), (0.6, 1.5)]:  # a sharp peak, and a broad one
        actual = measure_noisy_copies(
            compute_step_metrics, simulate_second_order(ELAPSED, zeta, natural_frequency), 0.005
        )[0, 1]
        truth = 100 * np.exp(-np.pi * zeta / np.sqrt(1 - zeta**2))
        assert actual.mean() == pytest.approx(truth, abs=0.25)


@pytest.mark.parametrize(
    ("curve", "reasons"),
    [
        (1 - np.exp(-ELAPSED / 8), [MissingReason.NOT_STATIONARY] * 3),
        (ELAPSED * np.exp(-2 * ELAPSED), [MissingReason.RETURNS_TO_START] * 3),
        (np.random.default_rng(0).normal(ELAPSED > 0, 0.5), [MissingReason.STEP_BELOW_NOISE] * 3),
        (
            np.random.default_rng(0).normal(simulate_second_order(ELAPSED), 0.06),
            [None, None, MissingReason.BAND_BELOW_NOISE],
        ),
        (1.0 * (ELAPSED > 0), [MissingReason.RISE_UNRESOLVED, None, None]),
        (simulate_second_order(ELAPSED, 0.03, 6), [None, None, MissingReason.NOT_SETTLED]),
        (simulate_second_order(ELAPSED, -0.005, 6), [MissingReason.NOT_STATIONARY] * 3),
        (np.nan * TIME, [MissingReason.TOO_FEW_SAMPLES] * 3),
        (0 * TIME, [MissingReason.STEP_BELOW_NOISE] * 3),
    ],
)
def test_unmeasurable_step_has_a_reason(curve, reasons):
    for metric, reason in zip(compute_step_metrics(TIME, curve, STEP_TIME), reasons, strict=True):
        assert metric.missing is reason and np.isnan(metric.value) == bool(reason)


@pytest.mark.parametrize("zeta", [-0.01, 0.03, 0.1, 0.25])
def test_oscillation_on_a_drifting_level(zeta):
    truth = np.array([1.2, 100 * zeta])
    assert get_values(
        compute_oscillation_metrics(TIME, simulate_oscillation(zeta), STEP_TIME)
    ) == pytest.approx(truth, 0.01)
    actual, errors = measure_noisy_copies(
        compute_oscillation_metrics, simulate_oscillation(zeta), 0.03, 12
    )
    assert actual.mean(axis=1) == pytest.approx(truth, 0.04)
    assert ((abs(actual.T - truth) <= errors.T).mean(axis=0) >= 0.75).all()


def test_only_a_dominant_mode_is_measured():
    actual = compute_oscillation_metrics(
        TIME, simulate_oscillation(0.05) + 0.15 * simulate_oscillation(0.1, 0.5), STEP_TIME
    )
    assert get_values(actual) == pytest.approx([1.2, 5], 0.02)
    assert (
        compute_oscillation_metrics(
            TIME, simulate_oscillation(0.05) + simulate_oscillation(0.04, 1.5), STEP_TIME
        )[0].missing
        is MissingReason.SEVERAL_MODES
    )


@pytest.mark.parametrize(
    "curve", [1 - np.exp(-ELAPSED), 0 * TIME, simulate_second_order(ELAPSED, 0.8)]
)
def test_noise_and_lags_are_no_oscillation(curve):
    assert np.isnan(measure_noisy_copies(compute_oscillation_metrics, curve, 0.02, 8)[0]).all()


LONG_TIME = np.arange(0, 70, 0.04)
LONG_ELAPSED = np.maximum(LONG_TIME - 5, 0)


def measure_frequency_response(frequency, power, time=LONG_TIME):
    random = np.random.default_rng(2)
    frequency, power = random.normal(50 + frequency, 0.002), random.normal(80 + power, 0.2)
    window = find_frequency_window(time, frequency, 5)
    return window, compute_droop_gain(time, power, frequency / 0.1, 5, window)


@pytest.mark.parametrize("change", [-0.1, 0.05])
def test_settled_dip_gives_the_droop(change):
    gain = 200 / 0.04 / 50  # MW/Hz of 200 MVA at a droop of 4 %
    window, actual = measure_frequency_response(
        change * (1 - np.exp(-LONG_ELAPSED)), -gain * change * (1 - np.exp(-LONG_ELAPSED / 3))
    )
    assert window[:3] == (25, 57, "once settled")
    assert abs(actual.value - gain / 10) < 1.5 * actual.error < 0.3


def test_transient_dip_is_measured_at_its_lowest():
    frequency = -0.2 * LONG_ELAPSED / 4 * np.exp(1 - LONG_ELAPSED / 4)
    window, actual = measure_frequency_response(frequency, -30 * frequency)
    assert window.description == "at its lowest" and 7 < window.start < 9 < window.end < 12
    assert actual.value == pytest.approx(3, 0.03)


def test_missing_dip_and_short_record_have_a_reason():
    assert (
        measure_frequency_response(0 * LONG_TIME, LONG_ELAPSED)[1].missing
        is MissingReason.NO_FREQUENCY_CHANGE
    )
    assert (
        measure_frequency_response(-0.01 * LONG_ELAPSED[:300], LONG_ELAPSED[:300], LONG_TIME[:300])[
            1
        ].missing
        is MissingReason.RECORD_TOO_SHORT
    )
