"""How large a misfit is, measured where the recording responds."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy.ndimage import median_filter, uniform_filter1d

from toolkit.estimation.channel import Channel, build_channel
from toolkit.estimation.noise.steady import estimate_fast_noise
from toolkit.models.protocol import Array

_SETTLING_BAND = 0.02  # of the range: a signal this near its first or last level is at rest
_NOISE_MARGIN = 8.0  # standard deviations of smoothed noise, which chance never reaches
_SMOOTHING_SIZE = 9  # samples
_MIN_WINDOW_SIZE = 10  # samples; over fewer, an RMS is mostly chance
_MIN_RESPONSE_RATIO = 3.0  # of a response to the signal's movement before the event


class SignalExcursion(NamedTuple):
    """How a recorded signal moves.

    `range` is its peak-to-peak range, which no single sample can widen. `duration` is the time in
    seconds from its first movement until it has settled. It is `ambient` if it moved nearly as
    much before the event.
    """

    range: float
    duration: float
    ambient: bool


def measure_excursion(channel: Channel, steady_until: float) -> SignalExcursion:
    """Return the excursion of a channel whose event follows `steady_until`, in seconds."""
    samples = median_filter(channel.measured, 3, mode="mirror")
    size, smooth = (
        float(np.ptp(samples)),
        uniform_filter1d(samples, _SMOOTHING_SIZE, mode="reflect"),
    )
    steady = smooth[channel.time <= steady_until][: -_SMOOTHING_SIZE // 2]
    noise_range = _NOISE_MARGIN * estimate_fast_noise(samples).std / np.sqrt(_SMOOTHING_SIZE)
    steady_range = max(float(np.ptp(steady)) if len(steady) else 0.0, noise_range)
    band = max(_SETTLING_BAND * size, 1.5 * steady_range)
    initial, final = (
        np.median(steady) if len(steady) else smooth[0],
        np.median(smooth[-_SMOOTHING_SIZE:]),
    )
    moved, unsettled = (channel.time[abs(smooth - level) > band] for level in (initial, final))
    duration = max(unsettled[-1] - moved[0], 0) if len(moved) and len(unsettled) else 0.0
    is_ambient = bool(np.ptp(smooth) < _MIN_RESPONSE_RATIO * steady_range)
    return SignalExcursion(size, float(duration), is_ambient)


def get_response_duration(excursions: Sequence[SignalExcursion]) -> float:
    """Return the seconds over which an experiment's misfit is taken; ∞ if nothing responds."""
    return max((one.duration for one in excursions if not one.ambient), default=0.0) or np.inf


def compute_max_mean_square(time: Array, residual: Array, duration: float) -> float:
    """Return the largest mean square of `residual` over any window of `duration` seconds.

    More recording can only add windows, so a long steady stretch cannot dilute a misfit.
    """
    sums = np.r_[0, np.cumsum(residual**2)]
    starts = np.arange(len(time))
    ends = np.maximum(np.searchsorted(time, time + duration, "right"), starts + _MIN_WINDOW_SIZE)
    is_complete = (time + duration <= time[-1]) & (ends <= len(time))
    if not is_complete.any():
        return float(sums[-1] / len(time))
    starts, ends = starts[is_complete], ends[is_complete]
    return float(((sums[ends] - sums[starts]) / (ends - starts)).max())


def measure_signal_excursion(signal: xr.DataArray, steady_until: float) -> SignalExcursion:
    """Return `measure_excursion` of a signal on ``time``."""
    return measure_excursion(_to_channel(signal), steady_until)


def compute_relative_misfits(
    data: xr.Dataset, simulated: xr.Dataset, steady_until: float
) -> list[float]:
    """Return each signal's RMS misfit where the response is, over its range, as in `judge`."""
    channels = [_to_channel(signal) for signal in data.values()]
    excursions = [measure_excursion(channel, steady_until) for channel in channels]
    duration, misfits = get_response_duration(excursions), []
    for channel, excursion in zip(channels, excursions, strict=True):
        residual = channel.compute_residual(simulated[channel.name].values)
        rms = np.sqrt(compute_max_mean_square(channel.time, residual, duration))
        misfits.append(rms / (excursion.range or np.nan))
    return misfits


def _to_channel(signal: xr.DataArray) -> Channel:
    return build_channel(str(signal.name), signal.attrs, signal["time"].values, signal.values)
