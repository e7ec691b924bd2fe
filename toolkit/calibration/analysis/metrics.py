"""Response metrics of one signal, each with its error or the reason why it is missing.

Times are in seconds. Samples may be unevenly spaced, and NaN is skipped.
"""

from enum import StrEnum
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from toolkit.estimation.noise.residual import compute_block_means
from toolkit.estimation.noise.steady import estimate_fast_noise
from toolkit.models.protocol import Array

SETTLING_BAND = 0.05
"""A step has settled once it stays within this fraction of its size from its final value."""

_MIN_MODE_FREQUENCY, _MAX_MODE_FREQUENCY = 0.1, 3.0  # Hz: electromechanical modes
_MAX_DAMPING_RATIO = 0.4
_MAX_SAMPLE_COUNT = 4000
_SMOOTHED_NOISE_STD = 0.003  # of the step's size: smoothing aims at this level


class MissingReason(StrEnum):
    """Why a metric has no value. The report quotes the text."""

    TOO_FEW_SAMPLES = "there are too few samples around the event"
    NOT_STATIONARY = "it is still moving at the end"
    RETURNS_TO_START = "it returns to near where it began"
    STEP_BELOW_NOISE = "the step is too small for the noise"
    RISE_UNRESOLVED = "it rises within two samples"
    BAND_BELOW_NOISE = f"the noise is too large for a band of {100 * SETTLING_BAND:g} %"
    NOT_SETTLED = "it has not settled by the end"
    NO_OSCILLATION = "no oscillation stands out"
    SEVERAL_MODES = "the oscillation is not one clear mode"
    RECORD_TOO_SHORT = "it needs a steady start, and 10 s after the event"
    NO_FREQUENCY_CHANGE = "the frequency shows no lasting change"
    DIVERGED = "the model diverges"


class Metric(NamedTuple):
    """A `value` with its `error`, two standard errors from the noise; or why it is `missing`."""

    value: float = np.nan
    error: float = 0.0
    missing: MissingReason | None = None


class MeasurementWindow(NamedTuple):
    """The times between which a change is averaged, and their `description`; or why it has none."""

    start: float = np.nan
    end: float = np.nan
    description: str = ""
    missing: MissingReason | None = None


def compute_step_metrics(time: Array, values: Array, step_time: float) -> tuple[Metric, ...]:
    """Return the rise time, the overshoot and the settling time of a step response.

    The step goes from the mean before `step_time` to the final value. The rise time is from 10 to
    90 % of it, and the overshoot in % of it. The settling time counts from `step_time`.
    """
    time, values = _resample_evenly(time, values)
    before, after = values[time <= step_time], values[time > step_time]
    if len(before) < 1 or len(after) < 20:
        return (Metric(missing=MissingReason.TOO_FEW_SAMPLES),) * 3
    white_std = max(estimate_fast_noise(values).std, 1e-12 * abs(values).max())
    # Correlated noise averages out more slowly: use the white level that acts alike on means.
    block_std = compute_block_means(before, 10).std() * 10**0.5 if len(before) >= 50 else 0.0
    effective_std = block_std if block_std > 1.5 * white_std else white_std

    final_value, final_std = _estimate_final_value(after, effective_std)
    step_size = final_value - before.mean()
    step_std = np.hypot(final_std, effective_std / len(before) ** 0.5)
    if not abs(step_size) > max(20 * step_std, 4 * white_std, 0.2 * np.ptp(after)):
        reason = MissingReason.STEP_BELOW_NOISE
        if np.isnan(step_size):
            reason = MissingReason.NOT_STATIONARY
        elif np.ptp(after) > 10 * white_std and abs(step_size) < 0.2 * np.ptp(after):
            reason = MissingReason.RETURNS_TO_START
        return (Metric(missing=reason),) * 3

    # From here on the response goes from 0 to 1, and the time counts from the step.
    response = (np.r_[before[-1], after] - before.mean()) / step_size
    time = np.r_[0, time[time > step_time] - step_time]
    white_std, effective_std, step_std = np.divide(
        [white_std, effective_std, step_std], abs(step_size)
    )
    sample_interval = time[-1] - time[-2]

    def smooth_response(max_width: float) -> tuple[Array, float]:
        """Return the response smoothed over at most `max_width` seconds, and its standard error."""
        needed_count = (effective_std / _SMOOTHED_NOISE_STD) ** 2
        half_width = int(min(needed_count, max_width / 2 / sample_interval, len(time) / 8))
        weights = _compute_savitzky_golay_weights(half_width)
        padded = np.pad(response, half_width, "mean", stat_length=((1, half_width + 1),))
        noise_std = (effective_std if half_width > 1 else white_std) * np.linalg.norm(weights)
        return np.convolve(padded, weights, "valid"), float(np.hypot(noise_std, step_std))

    # A rough rise time sets how much smoothing the response can bear.
    rough_rise_time = _measure_rise_time(time, *smooth_response(time[-1] / 30)).value
    rise_time = _measure_rise_time(time, *smooth_response(rough_rise_time / 2))
    if rise_time.value < 2 * sample_interval:
        rise_time = Metric(missing=MissingReason.RISE_UNRESOLVED)
    smoothed, std = smooth_response(1.5 * rough_rise_time)
    if np.ptp(smoothed[-len(smoothed) // 5 :]) > max(0.5, 8 * std):
        return (Metric(missing=MissingReason.NOT_STATIONARY),) * 3
    excess = _estimate_peak(response, smoothed, std) - 1
    overshoot = Metric(100 * excess, 200 * std) if excess > 3 * std else Metric(0, 300 * std)
    return rise_time, overshoot, _measure_settling_time(time, smoothed, std)


def _resample_evenly(time: Array, values: Array) -> tuple[Array, Array]:
    """Return at most about `_MAX_SAMPLE_COUNT` evenly spaced samples, without isolated spikes."""
    time, values = time[np.isfinite(values)], values[np.isfinite(values)]
    if len(time) < 10 or time[-1] == time[0]:
        return time[:0], values[:0]
    medians = np.median(sliding_window_view(np.pad(values, 1, "edge"), 3), 1)
    spike_threshold = np.maximum(6 * estimate_fast_noise(values).std, 3 * abs(np.gradient(medians)))
    values = np.where(abs(values - medians) > spike_threshold, medians, values)
    intervals = np.diff(time)
    count = min(round(np.ptp(time) / np.median(intervals[intervals > 0])) + 1, 4 * len(time))
    even_time, block_size = np.linspace(time[0], time[-1], count), -(-count // _MAX_SAMPLE_COUNT)
    even_values = np.interp(even_time, time, values)
    return compute_block_means(even_time, block_size), compute_block_means(even_values, block_size)


def _compute_savitzky_golay_weights(half_width: int) -> Array:
    """Return the weights that give the middle of a parabola fitted to 2·half_width + 1 samples."""
    offsets = np.arange(-half_width, half_width + 1)
    weights = 3 * half_width**2 + 3 * half_width - 1 - 5.0 * offsets**2
    return np.asarray(weights / weights.sum())


def _estimate_final_value(response: Array, noise_std: float) -> tuple[float, float]:
    """Return the final value and its standard error, or NaN if the response is still moving.

    A tail that converges geometrically is extrapolated, by up to 5 % of the response's range.
    """
    block_size = len(response) // 5
    window = np.hanning(block_size + 2)[1:-1]  # an oscillation leaks less than into a plain mean
    window /= window.sum()
    first, second, last = response[-3 * block_size :].reshape(3, block_size) @ window
    std, response_range = noise_std * float(np.linalg.norm(window)), np.ptp(response)
    early_change, late_change = second - first, last - second
    if abs(late_change) <= max(4 * std, 0.002 * response_range):
        return last, std
    ratio = late_change / early_change if early_change else np.inf
    if 0 < ratio < 0.8:
        remainder = late_change * ratio / (1 - ratio)
        if abs(remainder) < 0.05 * response_range:
            return last + remainder, std * np.sqrt(1 + 4 * ratio**2 + ratio**4) / (1 - ratio) ** 2
    if abs(late_change) < 0.02 * response_range:
        return last, abs(late_change) / 2
    return np.nan, np.nan


def _measure_rise_time(time: Array, response: Array, std: float) -> Metric:
    def find_crossing(level: float) -> float:
        index = max(int(np.argmax(response >= min(level, response.max()))), 1)
        return float(np.interp(level, response[index - 1 : index + 1], time[index - 1 : index + 1]))

    spreads = [find_crossing(y + 2 * std) - find_crossing(y - 2 * std) for y in (0.1, 0.9)]
    return Metric(find_crossing(0.9) - find_crossing(0.1), float(np.linalg.norm(spreads)) / 2)


def _estimate_peak(response: Array, smoothed: Array, std: float) -> float:
    """Return the maximum of a cubic fitted around the peak. Noise biases the highest sample."""
    peak_index = int(smoothed.argmax())
    indices = _find_run(smoothed >= smoothed[peak_index] - 10 * std, peak_index)
    if len(indices) < 8:
        return float(smoothed[peak_index])
    cubic = np.polynomial.Polynomial.fit(indices, response[indices], 3)
    return float(min(cubic(indices).max(), smoothed[peak_index]))


def _find_run(mask: Array, index: int) -> Array:
    """Return the indices of the run of true values in `mask` around `index`."""
    breaks = np.r_[-1, np.flatnonzero(~mask), len(mask)]
    return np.arange(breaks[breaks < index].max() + 1, breaks[breaks > index].min())


def _measure_settling_time(time: Array, response: Array, std: float) -> Metric:
    distance = abs(response - 1)

    def find_last_entry(band: float) -> float:
        index = max(np.flatnonzero(distance > band), default=0)
        return float(np.interp(-band, -distance[index : index + 2], time[index : index + 2]))

    if std > SETTLING_BAND / 4:
        return Metric(missing=MissingReason.BAND_BELOW_NOISE)
    settling_time = find_last_entry(SETTLING_BAND)
    if settling_time > 0.85 * time[-1]:
        return Metric(missing=MissingReason.NOT_SETTLED)
    errors = [abs(find_last_entry(SETTLING_BAND + z * std) - settling_time) for z in (-2, 2)]
    return Metric(settling_time, max(errors))


def compute_oscillation_metrics(
    time: Array, values: Array, start_time: float
) -> tuple[Metric, ...]:
    """Return the frequency in Hz, and the damping ratio in %, of the dominant mode.

    The 15 s after `start_time`, or else 5 s, are fitted as a sum of modes ``exp(λ·t)`` by the
    matrix pencil. For λ = −σ + jω, the frequency is ω / 2π and the damping ratio σ / |λ|.
    """
    time, values = _resample_evenly(time, values)
    metrics = _measure_dominant_mode(time, values, start_time, 15)
    if metrics[0].missing:
        short_metrics = _measure_dominant_mode(time, values, start_time, 5)
        return metrics if short_metrics[0].missing else short_metrics
    return metrics


def _measure_dominant_mode(
    time: Array, values: Array, start_time: float, duration: float
) -> tuple[Metric, ...]:
    in_window = (time > start_time) & (time <= start_time + duration)
    if in_window.sum() < 30:
        return (Metric(missing=MissingReason.TOO_FEW_SAMPLES),) * 2
    block_size = -(-int(in_window.sum()) // 200)  # bounds the size of the SVD
    noise_std = estimate_fast_noise(values).std / block_size**0.5
    time, values = (compute_block_means(array[in_window], block_size) for array in (time, values))
    time, values = time - time[0], values - values.mean()

    exponents, amplitudes, errors, residual_rms = _fit_modes(time, values, noise_std)
    frequencies = exponents.imag / (2 * np.pi)
    damping_ratios = -exponents.real / np.maximum(abs(exponents), 1e-300)
    with np.errstate(all="ignore"):  # a real mode has no half cycle
        second_peaks = 2 * abs(amplitudes) * np.exp(exponents.real / frequencies / 2)
    is_oscillation = (
        (frequencies > max(_MIN_MODE_FREQUENCY, 1.5 / time[-1]))
        & (frequencies < _MAX_MODE_FREQUENCY)
        & (abs(damping_ratios) < _MAX_DAMPING_RATIO)
        & (second_peaks > max(2 * noise_std, 0.02 * np.ptp(values)))
    )
    if not is_oscillation.any():
        return (Metric(missing=MissingReason.NO_OSCILLATION),) * 2

    envelopes = np.exp(np.outer(time[time > time[-1] / 30], exponents.real))
    strengths = is_oscillation * abs(amplitudes) * np.linalg.norm(envelopes, axis=0)
    index = int(strengths.argmax())
    relative_error = 2 * errors[index] / abs(exponents[index])
    is_dominant = np.delete(strengths, index).max(initial=0) <= 0.6 * strengths[index]
    fits_well = residual_rms <= max(2 * noise_std, 0.3 * second_peaks[index])
    if not (is_dominant and fits_well and relative_error < 0.1):
        return (Metric(missing=MissingReason.SEVERAL_MODES),) * 2
    return (
        Metric(frequencies[index], relative_error * frequencies[index]),
        Metric(100 * damping_ratios[index], 100 * relative_error),
    )


def _fit_modes(time: Array, values: Array, noise_std: float) -> tuple[Array, Array, Array, float]:
    """Return the modes' exponents λ, amplitudes and standard errors of λ, and the RMS residual."""
    hankel = sliding_window_view(values, len(values) // 3)
    _, singular_values, right_vectors = np.linalg.svd(hankel, full_matrices=False)
    noise_floor = max(1.6 * noise_std * np.sqrt(hankel.shape).sum(), 1e-4 * singular_values[0])
    order = np.clip((singular_values > noise_floor).sum(), 1, min(12, len(right_vectors) - 2))
    basis = right_vectors[:order].T
    poles = np.linalg.eigvals(np.linalg.lstsq(basis[:-1], basis[1:])[0]).astype(complex)
    poles = np.clip(abs(poles), 1e-6, np.exp(20 / len(time))) * np.exp(1j * np.angle(poles))
    exponents = np.log(poles) / time[1]
    modes = np.exp(np.outer(time, exponents))
    amplitudes = np.linalg.lstsq(modes, values)[0]

    # A short transient below the noise would pass for damping, so one Gauss-Newton step refines the
    # exponents with two such transients as nuisance terms.
    transients = np.exp(np.outer(time, [-1.5, -5]))
    jacobian = np.hstack([modes * amplitudes * time[:, None], modes, transients])
    inverse = np.linalg.pinv(jacobian, 1e-12)[: len(exponents)]
    residual = values - modes @ amplitudes
    residual_rms, steps = float(np.sqrt(np.mean(abs(residual) ** 2))), inverse @ residual
    errors = np.hypot(residual_rms * np.linalg.norm(inverse, axis=1) / 2**0.5, abs(steps) / 2)
    exponents = exponents + np.where(abs(steps) < 0.2 * abs(exponents), steps, 0)
    return exponents, amplitudes, errors, residual_rms


def find_frequency_window(time: Array, frequency: Array, event_time: float) -> MeasurementWindow:
    """Return where to measure a change of `frequency`, in Hz, that begins at `event_time`.

    That is 20 to 52 s later, or the last third of a shorter record, if the frequency has settled
    there. Otherwise it is where the deviation is within a tenth of its extreme.
    """
    time, frequency = _resample_evenly(time, frequency)
    if not len(time) or time[-1] - event_time < 10 or time[0] > event_time:
        return MeasurementWindow(missing=MissingReason.RECORD_TOO_SHORT)
    block_size = max(round(0.5 / (time[1] - time[0])), 1)
    is_after = time > event_time
    block_times = compute_block_means(time[is_after], block_size)
    deviation = compute_block_means(frequency[is_after] - frequency[~is_after].mean(), block_size)
    min_deviation = max(0.01, 5 * estimate_fast_noise(deviation).std)
    extreme_index = int(abs(deviation).argmax())
    extreme = deviation[extreme_index]

    start = event_time + min(20, (time[-1] - event_time) * 2 / 3)
    end = min(event_time + 52, time[-1])
    late = deviation[(block_times >= start) & (block_times <= end)]
    if abs(late.mean()) > max(min_deviation, 0.15 * abs(extreme), 4 * late.std()):
        return MeasurementWindow(start, end, "once settled")
    start, end = block_times[_find_run(deviation / (extreme or 1) >= 0.9, extreme_index)[[0, -1]]]
    if abs(extreme) < min_deviation or end - start < 0.9:
        return MeasurementWindow(missing=MissingReason.NO_FREQUENCY_CHANGE)
    return MeasurementWindow(start, end, "at its lowest" if extreme < 0 else "at its highest")


def compute_droop_gain(
    time: Array, response: Array, cause: Array, event_time: float, window: MeasurementWindow
) -> Metric:
    """Return ``−Δresponse / Δcause``: each is the mean in `window` less that before the event."""
    is_valid = np.isfinite(response + cause)
    before = is_valid & (time <= event_time)
    during = is_valid & (time >= window.start) & (time <= window.end)
    if min(before.sum(), during.sum()) < 3:
        return Metric(missing=window.missing or MissingReason.TOO_FEW_SAMPLES)

    def measure_change(values: Array) -> tuple[float, float]:
        std = estimate_fast_noise(values[is_valid]).std * np.sqrt(
            1 / before.sum() + 1 / during.sum()
        )
        return values[during].mean() - values[before].mean(), std

    response_change, response_std = measure_change(response)
    cause_change, cause_std = measure_change(cause)
    gain = -response_change / cause_change
    return Metric(gain, 2 * float(np.hypot(response_std, gain * cause_std) / abs(cause_change)))


def compute_frequency_deviation(time: Array, angle: Array, duration: float = 0.2) -> Array:
    """Return the rate of an `angle` in degrees, in Hz, as a difference over `duration` seconds."""
    is_valid = np.isfinite(angle)
    ends = np.clip([time - duration / 2, time + duration / 2], *time[is_valid][[0, -1]])
    early, late = np.interp(ends, time[is_valid], angle[is_valid])
    with np.errstate(invalid="ignore"):
        return np.where(is_valid, (late - early) / (ends[1] - ends[0]) / 360, np.nan)
