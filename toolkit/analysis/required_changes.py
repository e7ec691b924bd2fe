"""Which parameters the data require to change, by the linearized posterior of a MAP fit."""

from collections.abc import Collection, Sequence

import numpy as np
from scipy import special

from toolkit.estimation.linearization import Z95, LinearizedProblem
from toolkit.estimation.noise.discrepancy import DiscrepancyNoise
from toolkit.models.protocol import Array

MIN_TERM_SCORE = 3.0
"""The standard errors from which the data require a term that the model on file lacks."""

_SIGNIFICANCE = 0.05  # at which fixing values that are right raises χ² past the limit
_TIE_TOLERANCE = 0.02  # relative: costs that differ by less are equal but for round-off
_INTERVAL_MARGIN = 0.9  # of an interval; the linearization may be off by the rest
_INFORMATIVE_PRECISION = 2.0  # of a z-score, at which the data weigh as much as the prior


def select_required_parameters(
    solution: LinearizedProblem,
    origin: Array,
    candidates: Sequence[int],
    optional: Collection[int] = (),
) -> list[int]:
    """Return those of the `candidates` that cannot stay at their `origin`, a point of z-scores.

    This is backward elimination. The value whose return costs the least χ² goes back first, and
    the others follow it. A value stays changed if its return would take any candidate out of its
    95 % interval, or raise χ² by more than chance would. Of two values that cost the same, the one
    that is first in `candidates` goes back. Those that are `optional` add a term to the model, and
    go back before all others unless that costs `MIN_TERM_SCORE` standard errors.
    """
    changed, half_widths = list(candidates), Z95 * solution.std
    point, covariance = solution.point.copy(), solution.covariance.copy()
    total_cost = degrees_of_freedom = 0.0
    for index in sorted(optional, key=lambda k: abs(origin[k] - point[k]) / half_widths[k]):
        gap, variance = origin[index] - point[index], covariance[index, index]
        if gap**2 < MIN_TERM_SCORE**2 * variance:
            point += covariance[index] * gap / variance
            covariance -= np.outer(covariance[index], covariance[index]) / variance
            changed.remove(index)
    checked = changed.copy()
    while changed:
        variances = np.maximum(np.diag(covariance)[changed], 1e-30)
        gaps = (origin - point)[changed]
        costs = gaps**2 / variances
        margins = np.where(np.isin(range(len(point)), changed), _INTERVAL_MARGIN, 1)
        for position in np.argsort(costs * np.linspace(1, 1 + _TIE_TOLERANCE, len(changed))):
            index, variance = changed[position], variances[position]
            moved = point + covariance[index] * gaps[position] / variance
            is_within = abs(moved - solution.point) <= half_widths * margins
            is_within[index] = abs(origin[index] - solution.point[index]) <= half_widths[index]
            # A value that only its prior determines adds no degree of freedom.
            new_total = degrees_of_freedom + 1 - min(variance, 1)
            is_affordable = total_cost + costs[position] <= compute_chi2_limit(new_total)
            if is_affordable and is_within[checked].all():
                covariance -= np.outer(covariance[index], covariance[index]) / variance
                point, degrees_of_freedom = moved, new_total
                total_cost += costs[position]
                changed.pop(position)
                break
        else:
            break
    return sorted(changed)


def compute_chi2_limit(degrees_of_freedom: float) -> float:
    """Return the rise in χ² that chance allows when values that are right are fixed."""
    return float(special.chdtri(max(degrees_of_freedom, 1), _SIGNIFICANCE))


def compute_joint_p_value(linearized: LinearizedProblem, free: Collection[int]) -> float:
    """Return the p-value of the χ² gain from freeing all the parameters that are not `free`.

    With noisy inputs, χ² falls for any change that lets less of their noise through. That bias
    outweighs chance along the directions that the data hardly determine, so those are left out.
    """
    noise = linearized.noise
    assert isinstance(noise, DiscrepancyNoise)
    gradient, information = linearized.marginalize(free)
    precisions, axes = np.linalg.eigh(information)
    is_used = precisions > (_INFORMATIVE_PRECISION if noise.has_input_noise else 1)
    gain = np.sum((gradient @ axes[:, is_used]) ** 2 / precisions[is_used])
    degrees_of_freedom = max(np.sum(1 - 1 / precisions[is_used]), 1)
    # As in an F-test, a residual that stays above the noise shows that this was put too low.
    remaining = sum(residual @ residual for residual in linearized.whitened_residuals) - gain
    used_count = sum(sum(weights.used_counts) for weights in noise.weights)
    residual_count = max(used_count - len(free) - degrees_of_freedom, 1)
    return float(special.chdtrc(degrees_of_freedom, gain / max(remaining / residual_count, 1)))
