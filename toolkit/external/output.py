"""The output of one external run, and the estimate of its numerical precision."""

import math
from collections.abc import Mapping, Sequence
from decimal import Decimal
from typing import NamedTuple

import numpy as np

from toolkit.files import compute_checksum
from toolkit.models.protocol import DEFAULT_PRECISION, Array, Parameter

PRECISION_RUN_COUNT = 6

_RELATIVE_TIME_TOLERANCE = 1e-9
_RELATIVE_SPACING = 1e-3  # between the parameter sets of the precision runs
_SAMPLE_COUNT = 2000
_MAX_PRECISION = 1e-2


class RunOutput(NamedTuple):
    """`values` (signal, time), each signal's RMS `rounding` error, and the reader's `notes`."""

    time: Array
    values: Array
    rounding: Array
    notes: Array

    def compute_checksum(self) -> str:
        """Return a hash of all fields."""
        return compute_checksum(*self)

    def interpolate(self, time: Array) -> Array:
        """Interpolate linearly to `time`, and never across a repeated timestamp.

        At such a timestamp the value is the one after the event. If `time` repeats it too, the
        first is the value before. A signal is NaN from its first missing sample on.
        """
        timestamps, tolerance = self.time, _compute_time_tolerance(self.time)
        is_first_of_pair = np.append(time[1:] == time[:-1], False)
        is_first_of_pair[1:] &= time[1:] != time[:-1]
        # `left` is the last sample at or before each time, or the first of a repeated pair.
        last_match = np.searchsorted(timestamps, time + tolerance, side="right") - 1
        first_match = np.searchsorted(timestamps, time - tolerance)
        left = np.where(is_first_of_pair, np.minimum(first_match, last_match), last_match).clip(0)
        right = np.minimum(left + 1, len(timestamps) - 1)
        offset = time - timestamps[left]
        right = np.where(offset > tolerance, right, left)
        width = timestamps[right] - timestamps[left]
        weight = np.divide(offset, width, out=np.zeros(len(time)), where=width > 0)
        values = np.where(
            np.logical_and.accumulate(np.isfinite(self.values), 1), self.values, np.nan
        )
        return values[:, left] + weight * (values[:, right] - values[:, left])


def describe_missing_range(timestamps: Array, time: Array | None) -> str:
    """Describe the part of `time` that `timestamps` do not cover; "" if they cover it."""
    if len(timestamps) < 2:
        return "holds fewer than two samples"
    if time is None:
        return ""
    if time[-1] > timestamps[-1] + _compute_time_tolerance(timestamps):
        return f"stops at {timestamps[-1]:.10g} s, and {time[-1]:.10g} s is needed"
    if time[0] < timestamps[0] - _compute_time_tolerance(timestamps):
        return f"starts at {timestamps[0]:.10g} s, and {time[0]:.10g} s is needed"
    return ""


def _compute_time_tolerance(timestamps: Array) -> float:
    """Return the round-off error of a clock that accumulates its steps."""
    return _RELATIVE_TIME_TOLERANCE * float(timestamps[-1] - timestamps[0])


def estimate_rounding_error(values: Array) -> float:
    """Return the RMS error of printing `values`: q/√12, where q is one unit in the last digit.

    Both a fixed count of decimals and a fixed count of significant digits are recognised.
    """
    sample = values[:: len(values) // _SAMPLE_COUNT + 1]
    sample = sample[np.isfinite(sample) & (sample != 0)]
    if not sample.size:
        return 0.0
    # Fifteen digits hide the last bit, which a fast text parser may get wrong.
    printed = [Decimal(f"{value:.15g}").normalize() for value in sample]
    first_exponents = np.array([number.adjusted() for number in printed])
    last_exponents = np.array([number.as_tuple().exponent for number in printed])
    exponents = np.maximum(
        last_exponents.min(), first_exponents - (first_exponents - last_exponents).max()
    )
    quantum = 10.0 ** exponents.astype(float)
    if (np.abs(sample) < 1e38).all() and (sample.astype(np.float32) == sample).all():
        quantum = np.maximum(quantum, np.spacing(np.abs(sample).astype(np.float32)))
    return float(quantum.max() * _compute_rms(quantum / quantum.max())) / math.sqrt(12)


def build_precision_points(parameters: Mapping[str, Parameter]) -> list[dict[str, float]]:
    """Return evenly spaced parameter sets on a short line from the defaults, inside the limits."""
    steps = {}
    for number, (name, parameter) in enumerate(parameters.items(), 1):
        # The steps are unequal, so that ratios of parameters change too. They are irrational, so
        # that the output does not appear to have few digits.
        step = parameter.value * _RELATIVE_SPACING * (0.5 + number * (math.sqrt(5) - 1) / 2 % 1)
        low, high = parameter.limits
        feasible_steps = [
            s for s in (step, -step) if low <= parameter.value + PRECISION_RUN_COUNT * s <= high
        ]
        steps[name] = feasible_steps[0] if feasible_steps else 0.0
    return [
        {name: parameters[name].value + k * step for name, step in steps.items()}
        for k in range(PRECISION_RUN_COUNT)
    ]


def estimate_relative_error(outputs: Sequence[RunOutput]) -> float:
    """Return the largest RMS error of a signal over its standard deviation in time.

    `outputs` are the runs at `build_precision_points`. A difference of order n across them removes
    what is smooth in the parameters, and leaves noise with C(2n, n) times its variance (Moré and
    Wild's estimate of computational noise). The signal's variation is the scale, because its
    steady level says nothing about a parameter's effect.
    """
    start, end = max(run.time[0] for run in outputs), min(run.time[-1] for run in outputs)
    time = np.linspace(start, end, _SAMPLE_COUNT)
    runs = np.array([output.interpolate(time) for output in outputs])
    order = len(outputs) - 1
    differences = np.abs(np.diff(runs, order, axis=0)[0]) / math.sqrt(math.comb(2 * order, order))
    # A jump that moves with a parameter is not noise. Dropping the top 1 % removes it.
    noise = _compute_rms(np.sort(differences)[:, : int(0.99 * _SAMPLE_COUNT)])
    error = np.maximum(noise, outputs[-1].rounding)
    level = _compute_rms(runs[0])
    variation = runs[0].std(axis=1)
    is_varying = variation > np.maximum(3 * error, 1e-10 * level)
    # With no signal that moves, the parameters can act only on the levels.
    scale = np.where(is_varying, variation, 0) if is_varying.any() else level
    max_error = (error[scale > 0] / scale[scale > 0]).max(initial=DEFAULT_PRECISION)
    return float(f"{min(max_error, _MAX_PRECISION):.1e}")


def _compute_rms(values: Array) -> Array:
    return np.sqrt(np.mean(values**2, axis=-1))
