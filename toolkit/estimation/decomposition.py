"""The rank and the inverse of a Fisher matrix, allowing for the error of its Jacobian."""

import copy
from collections.abc import Sequence
from contextlib import suppress

import numpy as np
from scipy.linalg import qr

from toolkit.models.protocol import Array

ERROR_MARGIN = 3.0
"""A direction is identifiable if its effect is this many times the error of that effect."""

_MIN_SINGULAR_VALUE = 1e-9  # of a Jacobian with unit columns
_MIN_GRAM_EIGENVALUE = 1e-5  # down to which a Gram matrix with a unit diagonal keeps ten digits


def compute_qr_factor(blocks: Sequence[Array]) -> Array:
    """Return the triangular R with ``RᵀR = Σ A·Aᵀ``, for arrays A of shape (parameters, any)."""
    count = len(blocks[0])
    gram = np.sum([block @ block.T for block in blocks], axis=0)
    norms = np.sqrt(np.diag(gram))
    with suppress(np.linalg.LinAlgError), np.errstate(all="ignore"):
        # Cholesky is several times faster, but it squares the condition number.
        if count and np.linalg.eigvalsh(gram / np.outer(norms, norms))[0] > _MIN_GRAM_EIGENVALUE:
            return np.linalg.cholesky(gram).T
    joined = np.concatenate([*blocks, np.zeros((count, count))], axis=1)
    return np.triu(qr(joined.T, mode="raw", overwrite_a=True, check_finite=False)[0][0][:count])


def compute_gram_factor(blocks: Sequence[Array]) -> Array:
    """Return a square R with ``RᵀR = Σ A·Aᵀ`` to about eight digits, which suits an error."""
    gram = np.sum([block @ block.T for block in blocks], axis=0)
    norms = np.sqrt(np.diag(gram)) + 1e-150
    eigenvalues, vectors = np.linalg.eigh(gram / np.outer(norms, norms))
    return (vectors * np.sqrt(np.maximum(eigenvalues, 0))).T * norms


class FisherDecomposition:
    """The Fisher matrix ``F = RᵀR``, split into identifiable directions and null directions.

    Parameters
    ----------
    factor : numpy.ndarray
        R.
    error : numpy.ndarray
        The same factor of the Jacobian's finite-difference error. A direction whose effect on the
        output is not well above that error is null.

    Attributes
    ----------
    rank : int
    axes : numpy.ndarray
        A column for each identifiable direction, one standard error long.
    is_identifiable : numpy.ndarray
        Which parameters have no part in a null direction.
    covariance, std : numpy.ndarray
        F⁻¹ and the root of its diagonal. A parameter that is not identifiable has an infinite
        variance, and NaN covariances.
    """

    def __init__(self, factor: Array, error: Array) -> None:
        self.factor, self.error = factor, error
        identity = np.eye(factor.shape[1])
        norms = np.linalg.norm(factor, axis=0)
        self.has_effect = norms > ERROR_MARGIN * np.linalg.norm(error, axis=0)
        normalizer = identity[:, self.has_effect] / norms[self.has_effect]
        singular_values, vectors = np.linalg.svd(factor @ normalizer, full_matrices=False)[1:]
        directions = normalizer @ vectors.T
        thresholds = ERROR_MARGIN * np.linalg.norm(error @ directions, axis=0)
        thresholds = np.maximum(thresholds, _MIN_SINGULAR_VALUE)
        is_resolved = singular_values > thresholds
        self.rank = int(is_resolved.sum())
        self.axes = directions[:, is_resolved] / singular_values[is_resolved]
        inverse = self.axes @ self.axes.T
        # Give each null direction the most information that the error could hide. A parameter is
        # unidentifiable if those directions still dominate its variance.
        null_variances = ((directions[:, ~is_resolved] / thresholds[~is_resolved]) ** 2).sum(axis=1)
        self.is_identifiable = self.has_effect & (null_variances <= np.diag(inverse))
        self._null_basis = np.hstack([directions[:, ~is_resolved], identity[:, ~self.has_effect]])
        self.covariance = self._mask_unidentifiable(inverse)
        self.std = np.sqrt(np.diag(self.covariance))

    def _mask_unidentifiable(self, matrix: Array) -> Array:
        masked = np.where(np.outer(self.is_identifiable, self.is_identifiable), matrix, np.nan)
        masked[~self.is_identifiable, ~self.is_identifiable] = np.inf
        return masked

    def apply_sandwich(self, gradient_covariance: Array) -> FisherDecomposition:
        """Return the decomposition of ``F·G⁻¹·F``: that of a fit with other weights than its noise.

        G is the covariance of the gradient. The rank stays as it is.
        """
        variances, rotation = np.linalg.eigh(self.axes.T @ gradient_covariance @ self.axes)
        stds = np.sqrt(np.maximum(variances, 1e-12))
        result = copy.copy(self)
        result.axes = self.axes @ rotation * stds
        result.covariance = self._mask_unidentifiable(result.axes @ result.axes.T)
        result.std = np.sqrt(np.diag(result.covariance))
        left_vectors = self.factor @ self.axes @ rotation
        rescaling = np.eye(len(self.factor)) + left_vectors * (1 / stds - 1) @ left_vectors.T
        result.factor, result.error = rescaling @ self.factor, self.error / stds.max(initial=1)
        return result

    def find_rough(self, sizes: Array) -> Array:
        """Return which parameters change the output, but too unevenly to give a sensitivity."""
        return ~self.has_effect & (np.linalg.norm(self.error, axis=0) * abs(sizes) > 0.1)

    def select(self, indices: Sequence[int] | Array) -> FisherDecomposition:
        """Return the decomposition with only the parameters at `indices` free."""
        return FisherDecomposition(self.factor[:, indices], self.error[:, indices])

    def compute_eigenvalues(self, units: Array) -> Array:
        """Return the eigenvalues of F for parameters measured in `units`; zero where null."""
        eigenvalues = np.linalg.svd(self.factor * units, compute_uv=False) ** 2
        eigenvalues[self.rank :] = 0
        return eigenvalues

    def compute_null_directions(self, sizes: Array) -> Array:
        """Return unit rows that span the null space in relative units, as sparse as possible."""
        basis = (self._null_basis / sizes[:, None]).T
        if not len(basis):
            return basis
        basis = basis / np.linalg.norm(basis, axis=1, keepdims=True)
        pivots = np.sort(qr(basis, mode="r", pivoting=True)[1][: len(basis)])
        basis = np.linalg.solve(basis[:, pivots], basis)
        basis /= np.linalg.norm(basis, axis=1, keepdims=True)
        return basis * np.where(basis.sum(axis=1, keepdims=True) < -1e-3, -1, 1)
