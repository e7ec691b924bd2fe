"""The noise that a signal shows while the system is at rest, or moves only slowly."""

from functools import lru_cache

import numpy as np
from scipy import fft, special

from toolkit.estimation.noise.colored import ColoredNoise, compute_t_inflation, fit_colored_noise
from toolkit.estimation.noise.signal import SignalNoise
from toolkit.models.interpolation import estimate_sample_interval
from toolkit.models.protocol import Array

MIN_STEADY_COUNT = 10
"""With fewer steady samples than this, the noise is taken from differences over the record."""

_MAX_MODE_FREQUENCY = 2.0  # Hz: a grid's electromechanical oscillations are slower
_MAX_CORRELATION_TIME = 0.3  # s: above that frequency, slower noise looks like a random walk
_MIN_LIKELIHOOD_GAIN = 4.0  # in −2·log(likelihood), for noise to count as correlated
_MIN_PERIODOGRAM_SAMPLE_COUNT = 60
_TAPER_FRACTION = 0.1  # of the record at each end, so that slow movement does not leak upward


def compute_robust_std(values: Array) -> float:
    """Return the standard deviation of the zero-mean Gaussian with the same median magnitude."""
    return float(np.median(abs(values)) / special.ndtri(0.75))


def estimate_fast_noise(samples: Array) -> SignalNoise:
    """Return the white noise that third differences show. Slow movement adds little to those."""
    if len(samples) < MIN_STEADY_COUNT:
        return SignalNoise(0.0)
    return SignalNoise(compute_robust_std(np.diff(samples, 3)) / 20**0.5, len(samples) / 4)


def estimate_steady_noise(
    time: Array,
    samples: Array,
    steady_until: float,
    stated_std: float | None = None,
    has_drift: bool = False,
) -> SignalNoise:
    """Return the noise of the steady samples about their mean or, with `has_drift`, about a line.

    It is white, at `stated_std` if there is one, unless neighbouring samples are correlated.
    """
    is_steady = time <= steady_until
    if is_steady.sum() < MIN_STEADY_COUNT:
        return SignalNoise(stated_std) if stated_std else estimate_fast_noise(samples)
    time, samples = np.asarray(time[is_steady], float), samples[is_steady]
    trend = np.vander(time - time.mean(), 1 + has_drift)
    residual = samples - trend @ np.linalg.lstsq(trend, samples)[0]
    count, energy = len(residual), float(residual @ residual)
    degrees_of_freedom = count - 1 - has_drift
    white = SignalNoise(np.sqrt(energy / degrees_of_freedom), degrees_of_freedom)
    if count >= 25 and white.std > 1e-12 * abs(samples).max():
        lags = np.arange(1, min(10, count // 8) + 1)
        sums = np.cumsum([residual[lag:] @ residual[:-lag] / energy for lag in lags])
        if (sums * np.sqrt(count / lags)).max() > 2.5:  # standard errors
            colored = _fit_steady_noise(time.tobytes(), residual.tobytes(), has_drift)
            if not stated_std or colored.std < 3 * stated_std:  # more is ambient variation
                return SignalNoise(colored.std, colored.degrees_of_freedom, colored)
    return SignalNoise(stated_std) if stated_std else white


@lru_cache(32)  # each step of a calibration needs the noise of the same samples
def _fit_steady_noise(time: bytes, residual: bytes, has_drift: bool) -> ColoredNoise:
    seconds = np.frombuffer(time)
    trend = np.vander(seconds - seconds.mean(), 1 + has_drift)
    return fit_colored_noise(seconds, np.frombuffer(residual), trend.T)


def remove_ambient_variation(time: Array, samples: Array) -> Array:
    """Return `samples` less their slow part: a polynomial with a term for each second."""
    if len(time) < MIN_STEADY_COUNT:
        return samples
    degree = min(int(np.ptp(time)) + 1, len(time) // 10, 40)
    return samples - np.polynomial.Legendre.fit(time, samples, degree)(time)


def estimate_noise_above_ambient(
    time: Array, samples: Array, stated_std: float | None = None
) -> SignalNoise:
    """Return the noise of `samples`, from the frequencies above a grid's ambient variation.

    Below them, the signal alone cannot separate noise from real movement. So white or AR(1) noise
    is fitted to the periodogram above, by Whittle's likelihood, and is extrapolated downward. White
    noise has `stated_std`, if there is one.
    """
    white = SignalNoise(stated_std) if stated_std else estimate_fast_noise(samples)
    if len(samples) < _MIN_PERIODOGRAM_SAMPLE_COUNT or not white.std:
        return white
    spacing, position = estimate_sample_interval(time), np.linspace(0, 1, len(samples))
    edge_distance = np.minimum(position, 1 - position)
    taper = np.sin(np.pi / 2 * np.minimum(edge_distance / _TAPER_FRACTION, 1)) ** 2
    power = abs(fft.rfft(remove_ambient_variation(time, samples) * taper)) ** 2 / (taper @ taper)
    frequencies = fft.rfftfreq(len(samples))  # cycles per sample
    is_fast = frequencies > min(_MAX_MODE_FREQUENCY * spacing, 1 / 6)
    power, frequencies = power[is_fast], frequencies[is_fast]

    poles = np.linspace(0, np.exp(-spacing / _MAX_CORRELATION_TIME), 200)[:, None]
    spectra = (1 - poles**2) / (1 - 2 * poles * np.cos(2 * np.pi * frequencies) + poles**2)
    variances = (power / spectra).mean(axis=1)
    effective_count = 2 * len(power) * np.mean(taper**2) ** 2 / np.mean(taper**4)
    costs = effective_count * (np.log(variances) + np.log(spectra).mean(axis=1))
    best = int(costs.argmin())
    if costs[0] - costs[best] < _MIN_LIKELIHOOD_GAIN:
        return white

    # The spread of the power at 0 Hz over the likely poles gives the degrees of freedom.
    log_powers = np.log(variances * ((1 + poles) / (1 - poles))[:, 0])
    log_variance = np.cov(log_powers, aweights=np.exp((costs[best] - costs) / 2), ddof=0)
    degrees_of_freedom = max(2 / float(log_variance + 2 / effective_count), 2.0)
    std, shape = float(np.sqrt(variances[best])), np.log(-spacing / np.log(poles[best]))
    scale = std * compute_t_inflation(degrees_of_freedom)
    colored = ColoredNoise(time, shape, scale, std, degrees_of_freedom)
    return SignalNoise(std, degrees_of_freedom, colored)


def compute_band_power(coefficients: Array) -> Array:
    """Return the mean square of cosine `coefficients`, over about an octave around each."""
    order = np.arange(len(coefficients))
    first, last = order * 3 // 4, np.minimum(order * 4 // 3 + 2, len(order))
    tails = np.r_[np.cumsum(coefficients[::-1] ** 2)[::-1], 0]
    return (tails[first] - tails[last]) / (last - first)
