"""Choose a signal's noise model from its residual.

Cheap score tests screen the residual first, so white noise costs next to nothing. A test counts
only if its effect is both significant and large enough to change an interval. A varying variance is
then fitted as a sum of components, and a correlation as `ColoredNoise`.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy import fft, special

from toolkit.errors import ErrorCode, InputError
from toolkit.estimation.channel import Channel
from toolkit.estimation.noise.colored import (
    MIN_SAMPLE_COUNT,
    compute_orthonormal_basis,
    fit_colored_noise,
)
from toolkit.estimation.noise.outliers import remove_spikes
from toolkit.estimation.noise.residual import NOISE_FREE_RATIO, compare_level, compute_block_means
from toolkit.estimation.noise.signal import NoiseProfile, SignalNoise, compute_noise_floor
from toolkit.models.protocol import Array

_SIGNIFICANCE = 0.002  # of each screening test
_MIN_LAG_ONE_SCORE = 2.4  # standard errors; the likelihood then decides
_MIN_EVIDENCE = 4.5  # for a correlation, in AIC: white noise has more in 1 record of 100
_STRONG_EVIDENCE = 10.0  # against a stated level, among outliers, or for a model error
_MIN_DRIFT_GAIN = 5.5  # in −2·log(likelihood), for the exact likelihood to be fitted
_MAX_SLOW_COUNT = 256  # of block means, whose cosine coefficients are screened for a drift
_DRIFT_SPECTRA = np.array(  # of those coefficients, relative to white noise
    [
        1 + power / (1 + (np.arange(_MAX_SLOW_COUNT) / corner) ** 2)
        for power in (1, 3, 10, 30)
        for corner in (1, 2, 4, 8, 16, 32, 128)
    ]
)
_MIN_CORRELATION = 0.07  # a smaller one changes a standard error by under 7 %
_MIN_STD_VARIATION = 0.1  # relative
_MIN_RISING_FRACTION = 0.8  # of the steps in time
_MAX_LAG = 10
_BLOCK_COUNT = 8  # of the test for a varying variance
_PREWHITENING_ORDER = 4
_REWEIGHTING_COUNT = 3
_MAX_CELL_COUNT = 2000  # to which squares are averaged for the fit of a variance
_MIN_SAMPLES_PER_COMPONENT = 8
_VARIANCE_FLOOR = 1e-6  # relative to the mean; it bounds the weight of a sample
_SLOW_DURATION = 1 / 20  # of the record
_MIN_SLOW_FRACTION = 0.02  # of the variance


class NoiseSelection(NamedTuple):
    """A signal's `noise`, or None if the white noise so far holds, and two findings.

    `exceeds_stated_level` means that the residual is clearly larger than ``noise_std``.
    `is_systematic` means that it has the shape of a model error: it is correlated, and either
    slow beside the length of the record or concentrated in time.
    """

    noise: SignalNoise | None = None
    exceeds_stated_level: bool = False
    is_systematic: bool = False


class _Fit(NamedTuple):
    """A `residual` after a linear weighted fit, and the orthonormal `basis` of its Jacobian."""

    residual: Array
    basis: Array

    @property
    def degrees_of_freedom(self) -> int:
        return len(self.residual) - len(self.basis)

    @property
    def leverage(self) -> Array:
        return np.minimum(np.einsum("ki,ki->i", self.basis, self.basis), 0.99)


def select_noise(
    channel: Channel,
    white: SignalNoise,
    output: Array,
    residual: Array,
    jacobian: Array,
    precision: float,
    *,
    is_colored: bool = False,
    is_robust: bool = False,
) -> NoiseSelection:
    """Return the simplest noise model that explains a channel's residual.

    Parameters
    ----------
    channel : Channel
    white : SignalNoise
        The uncorrelated noise so far, stated or estimated.
    output, residual, jacobian : numpy.ndarray
        The simulation, and the linearization, which need not be at the minimum exactly.
    precision : float
        The model's relative error.
    is_colored : bool
        Whether to fit a correlation in any case, with a constant variance.
    is_robust : bool
        Whether to ignore spikes.
    """
    time, simulated, is_sequence = channel.time, channel.project(output), True
    if compression := channel.compression:
        # The coefficients are local in time, so they show the noise as coarser samples would.
        observed = compression.is_observed
        first, last = compression.time_range
        time = np.linspace(first, last, len(observed))[observed]
        simulated, residual, jacobian = output[observed], residual[observed], jacobian[:, observed]
    elif is_colored:
        check_colored_record(channel, len(jacobian))
    elif not _is_sorted(time):
        # Repeated sweeps are correlated in their order of recording. Scattered points have none.
        is_sequence = int(np.sum(time[1:] > time[:-1])) > _MIN_RISING_FRACTION * len(time)
        time = np.arange(len(time), dtype=float)
    has_enough_samples = len(residual) >= MIN_SAMPLE_COUNT + len(jacobian)
    if is_robust and has_enough_samples:
        residual = remove_spikes(residual)
    fit = _fit_linearly(residual, jacobian, white.relative_std)
    if 2 * fit.degrees_of_freedom <= len(residual):  # a short signal, which others must support
        fit = _fit_linearly(residual, jacobian[:0], white.relative_std)
    std = np.sqrt(fit.residual @ fit.residual / fit.degrees_of_freedom)
    floor = max(compute_noise_floor(channel, precision), precision * channel.peak)
    if std <= max(floor, NOISE_FREE_RATIO * (channel.rms_noise_std or 0)):
        return NoiseSelection()  # a noise-free record with a stated level is a prediction

    noise, is_correlated = white, is_colored
    if has_enough_samples and not is_colored:
        is_correlated = is_sequence and _is_correlated(fit)
        if not white.profile and _is_heteroscedastic(fit, simulated, is_correlated):
            noise, fit = _fit_variance(fit, simulated, residual, jacobian, is_correlated)
            is_correlated = is_sequence and _is_correlated(fit)
    if is_correlated:
        colored = fit_colored_noise(time, fit.residual, fit.basis, allow_faint=not is_colored)
        needs_strong_evidence = is_robust or channel.noise_std is not None
        min_evidence = _STRONG_EVIDENCE if needs_strong_evidence else _MIN_EVIDENCE
        if is_colored or colored.evidence > min_evidence:
            noise = replace(noise, std=colored.std, degrees_of_freedom=np.inf, colored=colored)
    if is_colored:
        return NoiseSelection(noise)
    if compression and noise is white:
        # Noise that is correlated within one step of the grid shows only in its level.
        total_std = np.sqrt((channel.remainder + residual @ residual) / channel.count)
        if compare_level(std**2, total_std, fit.degrees_of_freedom):
            noise = SignalNoise(std, fit.degrees_of_freedom, profile="band-limited")

    is_systematic = bool(noise.colored) and noise.profile == "time-varying"
    if noise.colored and noise.colored.evidence > _STRONG_EVIDENCE:
        slow_fraction = noise.colored.compute_slow_fraction(_SLOW_DURATION * np.ptp(time))
        is_systematic |= slow_fraction > _MIN_SLOW_FRACTION
    if channel.rms_noise_std is None:
        return NoiseSelection(None if noise is white else noise, False, is_systematic)
    # A stated level stays, unless it is only an attribute and the residual contradicts it.
    comparison = _compare_with_stated_level(channel, noise, residual, fit, is_correlated)
    if comparison < 0 and is_systematic:
        return NoiseSelection()  # a small smooth error in a record that has no noise
    if comparison and noise is white and not channel.is_noise_exact:
        noise = replace(white, std=std, degrees_of_freedom=fit.degrees_of_freedom)
    return NoiseSelection(None if noise is white else noise, comparison > 0, is_systematic)


def check_colored_record(channel: Channel, parameter_count: int) -> None:
    """Raise `InputError` unless the channel can give a noise model besides the parameters."""
    if not can_fit_colored_noise(channel, parameter_count):
        raise InputError(
            f"noise='colored' needs at least {MIN_SAMPLE_COUNT + parameter_count} samples of "
            f"{channel.name}, sorted by time. Use noise='auto'.",
            ErrorCode.INSUFFICIENT_DATA,
        )


def can_fit_colored_noise(channel: Channel, parameter_count: int) -> bool:
    """Return whether the channel has enough sorted samples for a model of their correlation."""
    return channel.count >= MIN_SAMPLE_COUNT + parameter_count and _is_sorted(channel.time)


def _is_sorted(time: Array) -> bool:
    return bool((time[1:] >= time[:-1]).all() and time[-1] > time[0])


def _fit_linearly(residual: Array, jacobian: Array, relative_std: Any) -> _Fit:
    if np.ndim(relative_std):
        residual, jacobian = residual / relative_std, jacobian / relative_std
    basis = compute_orthonormal_basis(jacobian)
    return _Fit(residual - (basis @ residual) @ basis, basis)


def _compare_with_stated_level(
    channel: Channel, noise: SignalNoise, residual: Array, fit: _Fit, is_correlated: bool
) -> int:
    """Return `compare_level` for the residual, with fewer degrees of freedom if it is not white."""
    assert channel.rms_noise_std
    energy, count = float(fit.residual @ fit.residual), float(fit.degrees_of_freedom)
    variance = energy / count
    if channel.compression:
        variance = (channel.remainder + residual @ residual) / channel.count
        count *= channel.count / len(residual)
    if is_correlated:
        correlation = fit.residual[1:] @ fit.residual[:-1] / energy
        count *= (1 - correlation**2) / (1 + correlation**2)
    if noise.profile != "per-sample":
        count /= np.mean(noise.relative_std**4)
    return compare_level(variance, channel.rms_noise_std, max(count, 1.0))


def _is_correlated(fit: _Fit) -> bool:
    """Screen the first lag, the first ten together (Ljung-Box), and the slow components."""
    residual, count = fit.residual, len(fit.residual)
    lags = np.arange(1, min(_MAX_LAG, count // 5) + 1)
    energy = residual @ residual
    correlations = np.array([residual[lag:] @ residual[:-lag] for lag in lags]) / energy
    # A fit absorbs the slow part of white noise, which biases these by about −P/N.
    absorbed = np.einsum("ki,ki", fit.basis[:, 1:], fit.basis[:, :-1])
    correlations += absorbed / fit.degrees_of_freedom
    if abs(correlations).max() > _MIN_CORRELATION:
        statistic = count * (count + 2) * (correlations**2 / (count - lags)).sum()
        if abs(correlations[0]) * np.sqrt(count) > _MIN_LAG_ONE_SCORE:
            return True
        if special.chdtrc(len(lags), statistic) < _SIGNIFICANCE:
            return True
    return _has_drift(fit)


def _has_drift(fit: _Fit) -> bool:
    """Return whether a drift is likelier than white noise alone, by Whittle's approximation."""
    size = -(-len(fit.residual) // _MAX_SLOW_COUNT)
    rows = fft.dct(compute_block_means(np.vstack(fit), size), norm="ortho") ** 2 * size
    powers = rows[0] * fit.degrees_of_freedom / (fit.residual @ fit.residual)
    counts = 1 - rows[1:].sum(axis=0)  # what the fit leaves of each coefficient
    spectra = _DRIFT_SPECTRA[:, : len(powers)]
    gains = (1 - 1 / spectra) @ powers - np.log(spectra) @ counts
    return bool(gains.max() > _MIN_DRIFT_GAIN)


def _compute_innovations(fit: _Fit, is_correlated: bool) -> Array:
    """Return the residual, corrected for its leverage, or less its autoregressive prediction."""
    if not is_correlated:
        return fit.residual / np.sqrt(1 - fit.leverage)
    # The first samples have no past, so they are predicted backward in time.
    padded = np.pad(fit.residual, (_PREWHITENING_ORDER, 0), "reflect")
    past = np.array([padded[k : k + len(fit.residual)] for k in range(_PREWHITENING_ORDER)]).T
    return fit.residual - past @ np.linalg.lstsq(past, fit.residual)[0]


def _is_heteroscedastic(fit: _Fit, simulated: Array, is_correlated: bool) -> bool:
    """Regress the residual's magnitude on the `simulated` signal, on the leverage and on time."""
    magnitudes = abs(_compute_innovations(fit, is_correlated))
    # Clipping and studentizing keep heavy tails from passing for a varying variance.
    magnitudes = np.minimum(magnitudes / magnitudes.mean(), 4.0)
    magnitudes -= magnitudes.mean()
    count, variance = len(magnitudes), float(np.mean(magnitudes**2))
    block_size = count // _BLOCK_COUNT
    means = compute_block_means(magnitudes, block_size)
    tests = [(block_size * (means @ means), len(means) - 1)]
    for regressor in (abs(simulated), fit.leverage):
        regressor = regressor - regressor.mean()
        tests.append(((regressor @ magnitudes) ** 2 / (regressor @ regressor + 1e-300), 1))
    return any(
        explained > _MIN_STD_VARIATION**2 * count
        and special.chdtrc(degrees_of_freedom, explained / variance) < _SIGNIFICANCE
        for explained, degrees_of_freedom in tests
    )


def _fit_variance(
    fit: _Fit, simulated: Array, residual: Array, jacobian: Array, is_correlated: bool
) -> tuple[SignalNoise, _Fit]:
    """Return uncorrelated noise of varying size, and the fit that is weighted by it.

    An unweighted fit's error hides the noise where that is small, so the two are iterated.
    """
    relative_std = np.ones(len(simulated))
    for _ in range(_REWEIGHTING_COUNT):
        squares = (_compute_innovations(fit, is_correlated) * relative_std) ** 2
        variances, profile, component_count = _select_variance_model(squares, simulated)
        relative_std = np.sqrt(np.maximum(variances / variances.mean(), _VARIANCE_FLOOR))
        fit = _fit_linearly(residual, jacobian, relative_std)
        is_correlated = is_correlated and _is_correlated(fit)
    # Estimated weights add to the variance of a weighted fit, and make it look smaller.
    inflation = 1 + 4 * (component_count - 1) / fit.degrees_of_freedom
    std = np.sqrt(inflation * (fit.residual @ fit.residual) / fit.degrees_of_freedom)
    return SignalNoise(
        std, fit.degrees_of_freedom / component_count, None, relative_std, profile
    ), fit


def _select_variance_model(squares: Array, simulated: Array) -> tuple[Array, NoiseProfile, int]:
    """Return the variances of the model with the best BIC, its name and its size.

    Each candidate is a sum of non-negative components: a constant and a power of the `simulated`
    signal, or a piecewise linear or piecewise constant function of the sample index.
    """
    count = len(squares)
    cell_size = -(-count // _MAX_CELL_COUNT)
    cell_squares = compute_block_means(squares, cell_size)
    cell_count = len(cell_squares)
    fits: list[tuple[float, Array, NoiseProfile, int]] = []

    def fit_components(components: Array) -> tuple[float, Array]:
        """Return the BIC and the weights, by multiplicative updates of the likelihood."""
        weights = cell_squares.mean() / len(components) / (components.mean(axis=1) + 1e-300)
        for _ in range(30):
            inverse = 1 / (weights @ components + 1e-12 * cell_squares.mean())
            factors = components @ (cell_squares * inverse**2) / (components @ inverse + 1e-300)
            if abs(factors - 1).max() < 0.02:
                break
            weights = weights * factors
        deviance = cell_size * np.sum(cell_squares * inverse - np.log(inverse))
        return deviance + len(components) * np.log(count), weights

    for power in (2, 1):
        component = abs(simulated) ** power
        components = np.array([np.ones(cell_count), compute_block_means(component, cell_size)])
        criterion, weights = fit_components(components)
        fits.append((criterion, weights[0] + weights[1] * component, "proportional", 2))
    cell_positions, positions = (np.arange(cell_count) + 0.5) * cell_size, np.arange(count) + 0.5
    for segment_count in (1, 2, 3, 4, 6, 8, 12, 16, 32):
        if count < _MIN_SAMPLES_PER_COMPONENT * (segment_count + 1):
            break
        knots = np.linspace(0, count, segment_count + 1)
        hats = np.array([np.interp(cell_positions, knots, row) for row in np.eye(len(knots))])
        criterion, weights = fit_components(hats)
        fits.append((criterion, np.interp(positions, knots, weights), "time-varying", len(knots)))
        if segment_count > 1:
            segments = np.searchsorted(knots, cell_positions) - 1
            criterion, weights = fit_components(np.eye(segment_count)[:, segments])
            variances = weights[np.searchsorted(knots, positions) - 1]
            fits.append((criterion, variances, "time-varying", segment_count))
    return min(fits, key=lambda fit: fit[0])[1:]
