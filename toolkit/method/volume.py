"""The volume Ve of the confidence ellipsoid, and the ranking of candidates by it."""

import math
from collections.abc import Mapping
from typing import Literal

import numpy as np

from toolkit.errors import ErrorCode, InputError
from toolkit.estimation.decomposition import FisherDecomposition
from toolkit.estimation.parameters import ParameterSpace
from toolkit.models.protocol import Array, as_number

type Scale = Literal["relative"] | Mapping[str, float] | None


def compute_ellipsoid_volume(eigenvalues: Array, count: int) -> float:
    """Return ``Ve = 2·π^(P/2) / (P·Γ(P/2)) · Π λ^(−1/2)``, with P = `count`."""
    log_unit_ball = math.log(2 / count) + count / 2 * math.log(math.pi) - math.lgamma(count / 2)
    with np.errstate(divide="ignore", over="ignore"):
        return float(np.exp(log_unit_ball - np.log(eigenvalues).sum() / 2))


def get_volume_units(space: ParameterSpace, point: Array, scale: Scale) -> Array:
    """Return the unit in which each parameter enters a volume."""
    if scale == "relative":
        return abs(space.get_sizes(point))
    if not isinstance(scale, Mapping | None):
        raise InputError(
            f"scale must be 'relative', a dict of units or None, got {scale!r}.",
            ErrorCode.INVALID_TYPE,
        )
    units = np.array([as_number(f"The scale of {k}", (scale or {}).get(k, 1)) for k in space.names])
    if not (units > 0).all():
        raise InputError(f"Every scale must be > 0, got {scale}.", ErrorCode.OUT_OF_RANGE)
    return units


def rank_candidates(candidates: Mapping[str, FisherDecomposition], sizes: Array) -> list[str]:
    """Return the names of the `candidates`, the most informative first. Their order is irrelevant.

    One that identifies more directions is better. At the same rank, the smaller ellipsoid over the
    identifiable directions wins, with each parameter relative to its entry in `sizes`. At full rank
    that is the order of Ve. Below it, Ve is infinite and could decide nothing.
    """
    spectra = {name: one.compute_eigenvalues(sizes)[: one.rank] for name, one in candidates.items()}
    return sorted(spectra, key=lambda k: (-len(spectra[k]), -np.log(spectra[k]).sum(), k))
