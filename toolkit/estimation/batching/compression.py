"""Fit a long record at the cost of the model's own time grid, exactly.

With ``y = B·g`` and ``BᵀB = L·Lᵀ``, the sum of squares is ``|Lᵀg − c|² + |z|² − |c|²``, where
``c = L⁻¹Bᵀz``. The data enter only through c and |z|², and L has four diagonals.
"""

import copy
import hashlib
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.linalg import cholesky_banded, lapack

from toolkit.compute import compile_with_numba
from toolkit.models.interpolation import compute_interpolation_weights
from toolkit.models.protocol import Array

_BLOCK_SIZE = 2**15  # samples, whose weights fit in the processor's cache

_cache: list[Compression] = []


class MissingSamplesError(Exception):
    """A record with missing samples cannot be compressed."""


class Compression:
    """The factor L for one grid and one set of sample times.

    Attributes
    ----------
    knots : numpy.ndarray
        The times to simulate.
    is_observed : numpy.ndarray
        Which coefficients depend on the samples. The others, as in a gap, are zero.
    key : str
        A hash of the grid and of L.
    """

    def __init__(self, pieces: Sequence[Array], time: Array) -> None:
        self.knots, self._time = np.concatenate(pieces), time
        self.sample_count, self.time_range = len(time), time[[0, -1]]
        gram, self._counts = np.zeros((4, len(self.knots))), np.zeros(len(self.knots), int)
        for start in range(0, len(time), _BLOCK_SIZE):
            first_knots, weights = compute_interpolation_weights(
                pieces, time[start : start + _BLOCK_SIZE]
            )
            _accumulate_gram(first_knots, weights, gram, self._counts)
        # Knots without samples of their own, at the ends and in gaps, would leave BᵀB singular.
        gram[0] += 1e-13 * gram[0].max()
        self._factor = np.ascontiguousarray(cholesky_banded(gram, lower=True))
        self.is_observed = self._factor[0] ** 2 > 1e-10 * gram[0].max()
        self.key = hashlib.sha256(self.knots.tobytes() + self._factor.tobytes()).hexdigest()

    def project(self, values: Array) -> Array:
        """Return ``Lᵀg`` for each g along the last axis of `values`."""
        rows = np.require(values.reshape(-1, values.shape[-1]), requirements=["C", "W"])
        return _multiply_banded(self._factor, rows).reshape(values.shape)

    def reduce(self, samples: Array) -> CompressedSignal:
        """Return the sufficient statistics of `samples`, which must all be finite."""
        # Subtracting a typical value keeps |z|² − |c|² from cancelling.
        offset = float(samples[len(samples) // 2])
        moments, total = _compute_moments(self.knots, self._counts, self._time, samples, offset)
        coefficients = lapack.dtbtrs(self._factor, moments, uplo="L")[0].ravel()
        if not np.isfinite(coefficients).all():
            raise MissingSamplesError
        remainder = max(total - float(coefficients @ coefficients), 0.0)
        peak = float(abs(samples[::50]).max())
        return CompressedSignal(self, offset, coefficients, remainder, peak)

    def drop_samples(self) -> Compression:
        """Return a copy that is small enough to send with every chunk. It cannot `reduce`."""
        small = copy.copy(self)
        del small._time, small._counts
        return small


@dataclass(frozen=True, eq=False)
class CompressedSignal:
    """The `coefficients` c and the `remainder` ``|z|² − |c|²`` of ``z = samples − offset``."""

    compression: Compression
    offset: float
    coefficients: Array
    remainder: float
    peak: float

    def __repr__(self) -> str:
        return f"<{self.compression.sample_count:,} samples on {len(self.coefficients):,} knots>"


def get_compression(pieces: Sequence[Array], time: Array) -> Compression:
    """Return the `Compression`. The last one is cached, as a study needs it for every chunk."""
    knots = np.concatenate(pieces)
    for cached in list(_cache):
        if np.array_equal(cached.knots, knots) and np.array_equal(cached._time, time):
            return cached
    compression = Compression(pieces, time.copy())
    _cache[:] = [compression]
    return compression


def clear_compression_cache() -> None:
    """Free the memory of the cached `Compression`."""
    _cache.clear()


@compile_with_numba
def _accumulate_gram(first_knots: Array, weights: Array, bands: Array, counts: Array) -> None:
    """Add these rows of B to the `bands` of BᵀB, and count the samples by their first knot."""
    for sample in range(len(first_knots)):
        counts[first_knots[sample]] += 1
        for i in range(4):
            for j in range(i, 4):
                bands[j - i, first_knots[sample] + i] += weights[sample, i] * weights[sample, j]


@partial(compile_with_numba, any_order=True)
def _compute_moments(
    knots: Array, counts: Array, time: Array, samples: Array, offset: float
) -> tuple[Array, float]:
    """Return Bᵀz and |z|². Recomputing the Lagrange weights is faster than loading them."""
    moments, total, start = np.zeros(len(knots)), 0.0, 0
    for first in np.flatnonzero(counts):
        k0, k1, k2, k3 = knots[first : first + 4]
        times, values = time[start : start + counts[first]], samples[start:]
        a = b = c = d = squares = 0.0
        for n in range(len(times)):
            t, z = times[n], values[n] - offset
            early, late = (t - k0) * (t - k1) * z, (t - k2) * (t - k3) * z
            a += (t - k1) * late
            b += (t - k0) * late
            c += (t - k3) * early
            d += (t - k2) * early
            squares += z * z
        moments[first] += a / ((k0 - k1) * (k0 - k2) * (k0 - k3))
        moments[first + 1] += b / ((k1 - k0) * (k1 - k2) * (k1 - k3))
        moments[first + 2] += c / ((k2 - k0) * (k2 - k1) * (k2 - k3))
        moments[first + 3] += d / ((k3 - k0) * (k3 - k1) * (k3 - k2))
        total += squares
        start += len(times)
    return moments, total


@compile_with_numba
def _multiply_banded(bands: Array, values: Array) -> Array:
    products = np.empty(values.shape)
    size, (p, q, r, s) = values.shape[1], (bands[0], bands[1], bands[2], bands[3])
    for row in range(len(values)):
        a, product = values[row], products[row]
        b, c, d = a[1:], a[2:], a[3:]
        for k in range(size - 3):
            product[k] = p[k] * a[k] + q[k] * b[k] + r[k] * c[k] + s[k] * d[k]
        for k in range(size - 3, size):
            product[k] = (bands[: size - k, k] * a[k:]).sum()
    return products
