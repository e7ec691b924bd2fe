"""The sample interval of a record, and piecewise cubic interpolation as y = B·y_grid."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from toolkit.compute import compile_with_numba
from toolkit.models.protocol import Array

TIME_TOLERANCE = 1e-9
"""Times this close, in seconds, are one instant."""


def estimate_sample_interval(time: Array) -> float:
    """Return the sample interval over most of a record's duration, despite gaps and bursts."""
    intervals = np.sort(np.diff(time))
    # Take the median weighted by duration. The 10 longest intervals may be gaps, so cap them.
    durations = np.cumsum(np.minimum(intervals, intervals[-min(10, len(intervals))]))
    median = intervals[np.searchsorted(durations, durations[-1] / 2)]
    # The mean of the intervals near it removes the rounding of the timestamps.
    return float(intervals[abs(intervals - median) <= median / 4].mean())


def compute_interpolation_weights(pieces: Sequence[Array], time: Array) -> tuple[Array, Array]:
    """Return the first of the four knots around each time, and the weights of the four.

    `pieces` are consecutive sorted grids of at least four knots each, and knots are counted along
    them joined end to end. No cubic spans two pieces, so the signal may jump between them. A time
    at the end of a piece belongs to that piece.
    """
    ends = np.cumsum([len(piece) for piece in pieces])
    first_knots, weights = np.empty(len(time), np.uint32), np.empty((len(time), 4))
    _fill_lagrange_weights(np.concatenate(pieces), ends, time, first_knots, weights)
    return first_knots, weights


def build_interpolation_matrix(pieces: Sequence[Array], time: Array) -> sparse.csr_array:
    """Return the `compute_interpolation_weights` as the matrix B, of shape (samples, knots)."""
    first_knots, weights = compute_interpolation_weights(pieces, time)
    columns = first_knots.astype(np.int32)[:, None] + np.arange(4, dtype=np.int32)
    rows = np.arange(0, weights.size + 1, 4, dtype=np.int32)
    shape = len(time), sum(map(len, pieces))
    return sparse.csr_array((weights.ravel(), columns.ravel(), rows), shape)


@compile_with_numba
def _fill_lagrange_weights(
    knots: Array, ends: Array, time: Array, first_knots: Array, weights: Array
) -> None:
    piece = begin = first = 0
    for sample in range(len(time)):
        t = time[sample]
        while piece < len(ends) - 1 and t > knots[ends[piece] - 1] + TIME_TOLERANCE:
            begin = ends[piece]
            piece += 1
        first = max(first, begin)
        while first < ends[piece] - 4 and t >= knots[first + 2]:
            first += 1
        first_knots[sample] = first
        for j in range(first, first + 4):
            numerator = denominator = 1.0
            for k in range(first, first + 4):
                if k != j:
                    numerator *= t - knots[k]
                    denominator *= knots[j] - knots[k]
            weights[sample, j - first] = numerator / denominator


@compile_with_numba
def apply_interpolation_weights(
    first_knots: Array, weights: Array, values: Array, factors: Array, out: Array, rows: Array
) -> None:
    """Set ``out[rows[lane], k] = factors[k]·B·values[:, k, lane]``, from B's weights."""
    for start in range(0, len(first_knots), 128):  # a block that stays in the cache for every lane
        indices, w = first_knots[start : start + 128], weights[start : start + 128]
        for k in range(out.shape[1]):
            for lane in range(len(rows)):
                a = values[:, k, lane]
                b, c, d, factor = a[1:], a[2:], a[3:], factors[k]
                target = out[rows[lane], k, start:]
                for n in range(len(indices)):
                    j = indices[n]
                    total = w[n, 0] * a[j] + w[n, 1] * b[j] + (w[n, 2] * c[j] + w[n, 3] * d[j])
                    target[n] = factor * total
