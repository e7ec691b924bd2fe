"""Unwrap a recorded angle, also across gaps."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.ndimage import maximum_filter1d, minimum_filter1d

from toolkit.models.protocol import Array

_NEIGHBOR_COUNT = 5  # the intervals on each side of a gap that give its rate
_MAX_FREQUENCY_DRIFT = 0.02  # Hz: how far a grid's frequency may drift unobserved within a gap
_MAX_PREDICTION_ERROR = 0.35  # turns: a less certain prediction leaves the turn count ambiguous


def unwrap_angle(time: Array, angle: Array, period: float = 360.0) -> tuple[Array, list[str]]:
    """Return `angle` with whole turns added to make it continuous, and warnings about its gaps.

    `time` (s) is sorted, and NaN marks a missing sample. From one sample to the next, the angle
    changes by under half a turn. Across a gap of Δt, with the rates r₁ before it and r₂ after it,
    it takes the change nearest to (r₁ + r₂)/2 · Δt. That turn count is ambiguous if the rates near
    the gap, or 0.02 Hz more, would give another. An angle that wraps nowhere else then crosses the
    gap as it was stored.
    """
    result, is_valid = np.array(angle, float), np.isfinite(angle)
    time, changes = np.asarray(time, float)[is_valid], np.diff(result[is_valid]) / period
    if not changes.size:
        return result, []
    intervals, added_turns = np.diff(time), -np.round(changes)
    is_gap = _find_gaps(intervals)
    is_regular = ~is_gap & (intervals > 0)
    rates = np.divide(
        changes + added_turns, intervals, out=np.zeros_like(intervals), where=is_regular
    )
    is_wrapped = added_turns[~is_gap].any()
    if not is_wrapped and np.ptp(result[is_valid]) > 1.01 * period:  # it was stored unwrapped
        added_turns[:] = 0

    # Only a gap in which the angle may have moved far needs a prediction.
    max_rates = maximum_filter1d(np.abs(rates), 2 * _NEIGHBOR_COUNT + 1) + _MAX_FREQUENCY_DRIFT
    max_errors = max_rates * intervals + np.abs(changes + added_turns)
    messages = []
    for gap in np.flatnonzero(is_gap & (max_errors > _MAX_PREDICTION_ERROR)):
        predicted, margin = _predict_gap_change(time, rates, is_regular, int(gap))
        best_turns = np.round(predicted - changes[gap])
        mismatch = abs(changes[gap] + best_turns - predicted)
        is_certain = mismatch + margin < 0.5 and margin < _MAX_PREDICTION_ERROR
        if is_certain or (is_wrapped and np.isfinite(margin)):
            added_turns[gap] = best_turns
        if not is_certain:
            messages.append(
                f"the number of turns in the gap from {time[gap]:g} s to {time[gap + 1]:g} s is "
                "ambiguous: the angle was taken to change by "
                f"{360 * (changes[gap] + added_turns[gap]):.0f}°. Use the recording on one side of "
                "the gap only."
            )
    result[is_valid] += period * np.append(0.0, np.cumsum(added_turns))
    if len(messages) > 3:
        messages[2:] = [f"the number of turns is ambiguous in {len(messages) - 2} later gaps too."]
    return result, messages


def _find_gaps(intervals: Array) -> Array:
    """Return which `intervals` are over 1.5 times the median of their neighbours."""
    window_length = 2 * _NEIGHBOR_COUNT + 1
    # The minimum is a cheap lower bound, so that few medians are needed.
    is_gap = intervals > 1.5 * minimum_filter1d(intervals, window_length)
    windows = sliding_window_view(np.pad(intervals, _NEIGHBOR_COUNT, mode="reflect"), window_length)
    is_gap[is_gap] = intervals[is_gap] > 1.5 * np.median(windows[is_gap], axis=1)
    return is_gap


def _predict_gap_change(
    time: Array, rates: Array, is_regular: Array, gap: int
) -> tuple[float, float]:
    """Return the change in turns over the interval `gap` that the rates predict, and its margin."""
    length = time[gap + 1] - time[gap]
    # Use as much time on each side as the gap lasts, ordered from the gap outward.
    first = max(min(int(np.searchsorted(time, time[gap] - length)), gap - _NEIGHBOR_COUNT), 0)
    last = max(int(np.searchsorted(time, time[gap + 1] + length)), gap + 1 + _NEIGHBOR_COUNT)
    sides = [np.arange(gap - 1, first - 1, -1), np.arange(gap + 1, min(last, len(rates)))]
    sides = [side[is_regular[side]] for side in sides if is_regular[side].any()]
    if sum((time[side + 1] - time[side]).sum() for side in sides) < 0.1 * length:
        return 0.0, np.inf  # too little data, as with timestamps that come in bursts
    rate = np.mean(
        [np.median(rates[side[: max(_NEIGHBOR_COUNT, len(side) // 8)]]) for side in sides]
    )
    segments = [
        part for side in sides for part in np.array_split(side, min(8, len(side) // 3 or 1))
    ]
    deviations = np.array([np.median(rates[segment]) - rate for segment in segments])
    rate_margin = np.sqrt(np.mean(deviations**2)) + _MAX_FREQUENCY_DRIFT
    return float(rate * length), float(rate_margin * length)
