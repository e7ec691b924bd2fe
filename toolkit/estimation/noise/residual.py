"""The one test of whether a residual is only noise."""

from typing import Any, NamedTuple

import numpy as np
from scipy import fft, special

from toolkit.estimation.channel import Channel
from toolkit.models.protocol import Array

FALSE_ALARM_RATE = 2e-4
"""That of each comparison. `check_residual` makes up to about ten of them."""

NOISE_FREE_RATIO = 0.01
"""The fraction of a stated level under which a record counts as free of noise."""

_MIN_BAND_RATIO = 1.6  # of variances: real noise is not steadier from one minute to the next
_LEVEL_MARGIN = 1.1  # of standard deviations
_BLOCK_SIZES = (10, 50, 250)  # samples
_MAX_DEGREES_OF_FREEDOM = 1e6  # SciPy's F quantile takes no infinity


class ResidualCheck(NamedTuple):
    """The result of `check_residual`. `excess` is the largest amplitude over its limit."""

    excess: float

    @property
    def is_noise(self) -> bool:
        """Whether the residual passed."""
        return not self.excess > 1


def check_residual(
    coefficients: Array, variance: Any = 1.0, degrees_of_freedom: Any = np.inf
) -> ResidualCheck:
    """Test whether a residual is no more than its noise, at any frequency and at any time.

    Ever wider bands from zero frequency up get an F-test. Then the whitened residual goes back to
    the time domain, where the largest of its block means gets a t-test, which finds a brief misfit.

    Parameters
    ----------
    coefficients : numpy.ndarray
        The residual's orthonormal discrete cosine transform.
    variance, degrees_of_freedom : float or numpy.ndarray
        The variance that noise gives to each coefficient, and how well that is known.
    """
    count = len(coefficients)
    standardized = coefficients / np.sqrt(variance)
    degrees_of_freedom = np.minimum(degrees_of_freedom, _MAX_DEGREES_OF_FREEDOM)
    excesses = []
    for end in {min(4**power, count) for power in range(1, 8)}:
        ratio, limit = compare_band(standardized, degrees_of_freedom, slice(end), FALSE_ALARM_RATE)
        excesses.append(np.sqrt(ratio / max(limit, _MIN_BAND_RATIO)))
    whitened = fft.idct(standardized, norm="ortho")
    for size in (size for size in _BLOCK_SIZES if 4 * size <= count):
        means = compute_block_means(whitened, size) * np.sqrt(size)
        at_block_rate = np.broadcast_to(degrees_of_freedom, count)[count // size // 2]
        limit = special.stdtrit(at_block_rate, 1 - FALSE_ALARM_RATE / (2 * len(means)))
        excesses.append(abs(means).max() / (_LEVEL_MARGIN * limit))
    return ResidualCheck(float(max(excesses)))


def is_white(residual: Array, variance: float) -> bool:
    """Return whether the samples in `residual` pass `check_residual` as white noise."""
    return check_residual(fft.dct(residual, norm="ortho"), variance).is_noise


def compare_band(
    standardized: Array, degrees_of_freedom: Any, band: slice, false_alarm_rate: float
) -> tuple[float, float]:
    """Return a band's mean square, and the limit that noise exceeds at `false_alarm_rate`."""
    coefficients = standardized[band]
    if np.ndim(degrees_of_freedom):
        degrees_of_freedom = np.median(degrees_of_freedom[band])
    denominator_count = min(degrees_of_freedom, _MAX_DEGREES_OF_FREEDOM)
    limit = special.fdtri(len(coefficients), denominator_count, 1 - false_alarm_rate)
    return float(coefficients @ coefficients) / len(coefficients), float(limit)


def compare_level(variance: float, stated_std: float, degrees_of_freedom: float) -> int:
    """Return 1 if a residual's `variance` is clearly above a stated level, −1 if below, else 0.

    It must differ by 10 % in the standard deviation, and beyond that by more than chance.
    """
    chi2 = degrees_of_freedom * variance / stated_std**2
    if special.chdtrc(degrees_of_freedom, chi2 / _LEVEL_MARGIN**2) < FALSE_ALARM_RATE:
        return 1
    return -int(special.chdtr(degrees_of_freedom, chi2 * _LEVEL_MARGIN**2) < FALSE_ALARM_RATE)


def is_overstated(channel: Channel, std: float, degrees_of_freedom: float) -> bool:
    """Return whether a channel's attribute ``noise_std`` is clearly above its observed `std`.

    A record with next to no noise is a prediction, which contradicts no level.
    """
    stated_std = channel.rms_noise_std
    if stated_std is None or channel.is_noise_exact or not std > NOISE_FREE_RATIO * stated_std:
        return False
    return compare_level(std**2, stated_std, degrees_of_freedom) < 0


def compute_block_means(values: Array, size: int) -> Array:
    """Return the means of successive blocks of `size` samples. A last, short block is dropped."""
    count = values.shape[-1] // size
    return values[..., : count * size].reshape(*values.shape[:-1], count, size).mean(axis=-1)
