"""Bad samples: Hampel's filter, dropouts in a steady stretch, and the Huber loss."""

import numpy as np
import xarray as xr
from numpy.lib.stride_tricks import sliding_window_view
from scipy.ndimage import convolve1d, median_filter
from scipy.special import ndtri

from toolkit.estimation.noise.steady import compute_robust_std, estimate_fast_noise
from toolkit.models.protocol import Array

HUBER_THRESHOLD = 1.345
"""Beyond this many σn, the Huber loss grows linearly. It keeps 95 % of the efficiency."""

_WINDOW_SIZE = 9  # samples; the median of a window ignores a run of up to three bad ones
_OUTLIER_FACTOR = 8.0  # times the noise, and times the movement of the neighbours
_CUBIC_DEVIATION = np.array([1, -4, 6, -4, 1]) / 6  # a sample less the cubic through its neighbours
_MIN_DEPARTURE = 0.02  # of a signal's range: a smaller departure from its steady level is harmless


def apply_huber_loss(whitened: Array) -> tuple[Array, Array]:
    """Return the signed square root of the Huber loss, and its derivative."""
    magnitude = np.maximum(abs(whitened), HUBER_THRESHOLD)
    root = np.sqrt(HUBER_THRESHOLD * (2 * magnitude - HUBER_THRESHOLD))
    return whitened * (root / magnitude), HUBER_THRESHOLD / root


def compute_huber_efficiency(whitened: Array) -> float:
    """Return ``E[ψ′]/√E[ψ²]``: a least-squares standard error over that of the Huber loss."""
    score = np.sqrt(np.mean(np.minimum(whitened**2, HUBER_THRESHOLD**2)))
    return float(np.mean(abs(whitened) <= HUBER_THRESHOLD) / max(score, 0.8))


def winsorize(residual: Array) -> Array:
    """Return `residual` clipped at the Huber threshold. Refitting to it minimizes that loss."""
    limit = HUBER_THRESHOLD * compute_robust_std(residual[np.isfinite(residual)])
    return np.clip(residual, -limit, limit)


def remove_spikes(residual: Array) -> Array:
    """Return `residual` with each spike replaced by the median of its neighbours."""
    trend = median_filter(residual, 7, mode="mirror")
    is_spike = abs(residual - trend) > 5 * compute_robust_std(np.diff(residual))
    return np.where(is_spike, trend, residual)


def find_outliers(samples: Array) -> Array:
    """Return which `samples` are far from their neighbours, while those agree with each other.

    NaN marks a missing sample. A step or a fast transient is no outlier, because the samples on
    its two sides differ. On a ramp, as of an angle, the neighbours agree if they lie on a cubic.
    """
    is_valid = np.isfinite(samples)
    is_outlier, values = np.zeros(len(samples), bool), samples[is_valid]
    if len(values) < 2 * _WINDOW_SIZE:
        return is_outlier
    steps = abs(np.diff(median_filter(values, _WINDOW_SIZE, mode="mirror")))
    resolution = steps[steps > 0].min(initial=np.inf)  # a coarse recorder flickers by this much
    noise_std = estimate_fast_noise(values).std or (resolution if np.isfinite(resolution) else 0)
    is_outlier[is_valid] = _apply_hampel_filter(values, noise_std) | _find_spikes(values, noise_std)
    return is_outlier


def _apply_hampel_filter(values: Array, noise_std: float) -> Array:
    medians = median_filter(values, _WINDOW_SIZE, mode="mirror")
    deviations = abs(values - medians)
    candidates = np.flatnonzero(deviations > _OUTLIER_FACTOR * noise_std)
    padded = np.pad(values, _WINDOW_SIZE // 2, "reflect")
    windows = sliding_window_view(padded, _WINDOW_SIZE)[candidates]
    movement = np.sort(abs(windows - medians[candidates, None]), axis=1)[:, _WINDOW_SIZE - 4]
    confirmed = candidates[deviations[candidates] > _OUTLIER_FACTOR * movement]
    return np.isin(np.arange(len(values)), confirmed)


def _find_spikes(values: Array, noise_std: float) -> Array:
    """Return which single samples are far from the cubic through their neighbours.

    The curve must be smooth without them, which it is not at a jump or a corner.
    """
    deviations = convolve1d(values, _CUBIC_DEVIATION, mode="nearest")
    deviations[:2] = deviations[-2:] = 0
    local_std = median_filter(abs(deviations), 3 * _WINDOW_SIZE, mode="mirror") / ndtri(0.75)
    limits = _OUTLIER_FACTOR * np.maximum(local_std, noise_std)
    candidates = np.flatnonzero(abs(deviations) > limits)
    windows = sliding_window_view(np.pad(deviations, 2), len(_CUBIC_DEVIATION))[candidates]
    unexplained = abs(windows - np.outer(deviations[candidates], _CUBIC_DEVIATION)).max(axis=1)
    confirmed = candidates[_OUTLIER_FACTOR * unexplained < abs(deviations[candidates])]
    return np.isin(np.arange(len(values)), confirmed)


def _measure_departures(
    time: Array, samples: Array, steady_until: float
) -> tuple[Array, Array, float]:
    """Return the steady samples' indices, their distances from their median, and a limit on those.

    The limit rests on the median distance, so the samples beyond it cannot widen it.
    """
    indices = np.flatnonzero(np.isfinite(samples) & (time <= steady_until))
    if len(indices) < 2 * _WINDOW_SIZE:
        return indices[:0], samples[:0], np.inf
    distances = abs(samples[indices] - np.median(samples[indices]))
    values = samples[np.isfinite(samples)]
    steps = abs(np.diff(values))
    resolution = float(steps[steps > 0].min(initial=np.ptp(values)))
    std = max(compute_robust_std(distances), resolution)
    return indices, distances, max(_OUTLIER_FACTOR * std, _MIN_DEPARTURE * np.ptp(values))


def find_dropouts(time: Array, samples: Array, steady_until: float) -> Array:
    """Return which steady `samples` jump far from the steady level and back.

    After `steady_until`, such a run of samples may be a fault in the grid.
    """
    indices, distances, limit = _measure_departures(time, samples, steady_until)
    is_dropout = np.zeros(len(samples), bool)
    edges = np.flatnonzero(np.diff(np.r_[False, distances > limit, False]))
    for first, end in edges.reshape(-1, 2):
        if end < len(indices):
            outside = max(distances[first - 1] if first else 0, distances[end])
            if outside < distances[first:end].min() / _OUTLIER_FACTOR:
                is_dropout[indices[first:end]] = True
    return is_dropout


def find_steady_end(data: xr.Dataset, steady_until: float) -> float:
    """Return `steady_until`, or an earlier time if a signal is already responding by then.

    A response that is taken for noise would excuse any misfit.
    """
    time, ends = data["time"].values, [steady_until]
    for signal in data.values():
        samples = np.asarray(signal.values, float)
        indices, distances, limit = _measure_departures(time, samples, steady_until)
        far = np.flatnonzero(distances > limit)
        # An oscillation passes through the steady level, so its last samples need not be far.
        if len(far) > 1 and 2 * far[0] > len(indices) and 2 * len(far) > len(indices) - far[0]:
            near = np.flatnonzero(distances[: far[0]] <= limit / _OUTLIER_FACTOR)
            ends.append(float(time[indices[near[-1]]]))
    return min(ends)


def remove_outliers(
    data: xr.Dataset, steady_until: float = -np.inf
) -> tuple[xr.Dataset, dict[str, Array]]:
    """Return `data` with NaN for outliers and dropouts, and their times in each affected signal."""
    time, masks = data["time"].values, {}
    for name, signal in data.items():
        samples = np.asarray(signal.values, float)
        if (mask := find_outliers(samples) | find_dropouts(time, samples, steady_until)).any():
            masks[str(name)] = mask
    cleaned = {k: data[k].copy(data=np.where(mask, np.nan, data[k])) for k, mask in masks.items()}
    return data.assign(cleaned), {name: time[mask] for name, mask in masks.items()}
