"""A problem linearized at a point: its covariance, marginal information and score tests."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from toolkit.estimation.batching.pooling import Task, run_task
from toolkit.estimation.decomposition import (
    FisherDecomposition,
    compute_gram_factor,
    compute_qr_factor,
)
from toolkit.estimation.experiment import split_by_channel
from toolkit.estimation.jacobian import (
    DifferenceMethod,
    LinearBlock,
    compute_jacobian,
    expand_rows,
)
from toolkit.estimation.noise.base import NoiseModel
from toolkit.estimation.noise.outliers import apply_huber_loss, compute_huber_efficiency
from toolkit.estimation.problem import Problem, is_finite
from toolkit.models.protocol import Array

Z95 = float(special.ndtri(0.975))
"""The half-width of a 95 % interval, in standard deviations."""


class Iterate(NamedTuple):
    """A point that a search accepted, its χ², and the SSE of each channel."""

    point: Array
    chi2: float
    sse: Array


@dataclass(eq=False)
class LinearizedProblem:
    """A `problem` at a `point`, with its residuals and Jacobians in `blocks`, and a `noise` model.

    Every vector and matrix is in the coordinates of ``problem.space``. A solver returns its last
    linearization, and sets `converged` and `history`.
    """

    problem: Problem
    point: Array
    blocks: list[LinearBlock]
    noise: NoiseModel
    converged: bool = False
    history: list[Iterate] = field(default_factory=list)

    @property
    def values(self) -> dict[str, float]:
        """The free parameters' values by name."""
        return self.problem.space.to_dict(self.point)

    @property
    def residuals(self) -> list[Array]:
        """Each experiment's residual vector."""
        return [block.residual for block in self.blocks]

    @property
    def outputs(self) -> list[Array]:
        """Each experiment's simulation."""
        return [block.output for block in self.blocks]

    def with_noise(self, noise: NoiseModel, update: bool = True) -> LinearizedProblem:
        """Return this point under another `noise` model, by default updated from its residuals."""
        noise = noise.update(self.problem, self.point, self.blocks) if update else noise
        return replace(self, noise=noise)

    # The least-squares problem

    def whiten_residuals(self, residuals: Sequence[Array]) -> list[Array]:
        """Return `residuals` in standard deviations, such that their squares sum to the loss."""
        with np.errstate(all="ignore"):  # a run may have diverged
            whitened = self.noise.whiten_residuals(residuals)
            if self.problem.loss == "huber":
                return [apply_huber_loss(residual)[0] for residual in whitened]
        return whitened

    @cached_property
    def whitened_residuals(self) -> list[Array]:
        """`whiten_residuals` of this point's residuals."""
        return self.whiten_residuals(self.residuals)

    @cached_property
    def whitened_jacobians(self) -> list[Array]:
        """The derivatives of `whitened_residuals`, with a row for each of a block's columns."""
        jacobians = self.noise.whiten([block.jacobian for block in self.blocks])
        if self.problem.loss == "huber":
            pairs = zip(jacobians, self.noise.whiten_residuals(self.residuals), strict=True)
            return [jacobian * apply_huber_loss(residual)[1] for jacobian, residual in pairs]
        return jacobians

    @property
    def whitened_jacobian(self) -> Array:
        """All of `whitened_jacobians` as one array, with a row for every parameter."""
        return np.hstack(self._expand(self.whitened_jacobians))

    @cached_property
    def chi2(self) -> float:
        """χ² of the residuals and the priors. Of a compressed record, a constant is missing."""
        return float(self._sum_squares(self.point, self.whitened_residuals))

    @cached_property
    def gradient(self) -> Array:
        """Half the gradient of `chi2`."""
        return self._sum_gradients(self.point, self.whitened_residuals)

    @cached_property
    def information(self) -> Array:
        """``JᵀΣ⁻¹J`` with the priors' precision: half the Gauss-Newton Hessian of `chi2`."""
        total = np.diag(self.problem.space.compute_prior_precision(self.point))
        for block, rows in zip(self.blocks, self.whitened_jacobians, strict=True):
            total[np.ix_(block.columns, block.columns)] += rows @ rows.T
        return total

    @property
    def iterate(self) -> Iterate:
        """This point as an entry of `history`."""
        residuals = split_by_channel(self.problem.experiments, self.residuals)
        pairs = zip(residuals, self.problem.channels, strict=True)
        return Iterate(self.point, self.chi2, np.array([r @ r + c.remainder for r, c in pairs]))

    def compute_chi2(self, points: Array, residuals: Sequence[Array]) -> Any:
        """Return χ² of other `points` with their `residuals`, under this noise; ∞ for a failure."""
        return self._sum_squares(points, self.whiten_residuals(residuals))

    def compute_gradient(self, points: Array, residuals: Sequence[Array]) -> Array:
        """Return half the gradient of `compute_chi2`, by this point's Jacobian."""
        return self._sum_gradients(points, self.whiten_residuals(residuals))

    def _sum_squares(self, points: Array, whitened: Sequence[Array]) -> Any:
        with np.errstate(all="ignore"):
            total = sum(np.vecdot(residual, residual) for residual in whitened)
            total = total + self.problem.space.compute_prior_penalty(points)
        return np.where(np.isfinite(total), total, np.inf)[()]

    def _sum_gradients(self, points: Array, whitened: Sequence[Array]) -> Array:
        batch_shape = np.broadcast_shapes(*(residual.shape[:-1] for residual in whitened))
        total = np.zeros((*batch_shape, len(self.point)))
        total += self.problem.space.compute_prior_gradient(points)
        for block, rows, residual in zip(
            self.blocks, self.whitened_jacobians, whitened, strict=True
        ):
            total[..., block.columns] += residual @ rows.T
        return total

    def _expand(self, jacobians: Sequence[Array]) -> list[Array]:
        pairs = zip(jacobians, self.blocks, strict=True)
        return [expand_rows(rows, block.columns, len(self.point)) for rows, block in pairs]

    # Uncertainty

    @cached_property
    def decomposition(self) -> FisherDecomposition:
        """The Fisher matrix with the priors, split by what the Jacobian's error lets it resolve."""
        jacobians = self.whitened_jacobians
        errors = [rows[:, :0] for rows in jacobians]
        if estimates := [block.error for block in self.blocks if block.error is not None]:
            errors = self.noise.whiten(estimates)
        if self.problem.loss == "huber":
            efficiencies = self._compute_huber_efficiencies()
            jacobians = self.noise.whiten([block.jacobian for block in self.blocks])
            jacobians = list(map(np.multiply, jacobians, efficiencies, strict=True))
        prior = np.diag(np.sqrt(self.problem.space.compute_prior_precision(self.point)))
        factor = compute_qr_factor([*self._expand(jacobians), prior])
        return FisherDecomposition(factor, compute_gram_factor(self._expand(errors)))

    def _compute_huber_efficiencies(self) -> list[Array]:
        whitened = self.noise.whiten_residuals(self.residuals)
        return [
            np.concatenate(
                [np.full(len(r), compute_huber_efficiency(r)) for r in one.split(joined)]
            )
            for one, joined in zip(self.problem.experiments, whitened, strict=True)
        ]

    @cached_property
    def covariance(self) -> Array:
        """The covariance of the estimate, by Laplace's approximation."""
        space = self.problem.space
        if space.is_standardized:  # the priors bound every variance, whatever the Jacobian's error
            min_precision = space.compute_prior_precision(self.point).min(initial=1)
            precisions, axes = np.linalg.eigh(self.information)
            return axes / np.maximum(precisions, min_precision) @ axes.T
        return self.compute_effective_decomposition().covariance

    def compute_effective_decomposition(self) -> FisherDecomposition:
        """Return the decomposition whose inverse is `covariance`, also if that is a sandwich."""
        decomposition = self.decomposition
        gradient_covariance = self.noise.compute_gradient_covariance(self.whitened_jacobians)
        if gradient_covariance is None:
            return decomposition
        prior = np.diag(self.problem.space.compute_prior_precision(self.point))
        return decomposition.apply_sandwich(gradient_covariance + prior)

    @property
    def std(self) -> Array:
        """The standard errors. In z-scores, each is the posterior's over the prior's."""
        return np.sqrt(np.diag(self.covariance))

    @property
    def std_inflation(self) -> Array:
        """`std` over the standard errors that the curvature of χ² implies: 1 but for a sandwich."""
        is_finite_std = np.isfinite(self.std)
        ones = np.ones(len(self.point))
        return np.divide(self.std, self.decomposition.std, out=ones, where=is_finite_std)

    @cached_property
    def degrees_of_freedom(self) -> Array:
        """Those of each standard error, from its channels' by the Welch-Satterthwaite equation."""
        by_channel = np.array(self.noise.get_degrees_of_freedom() or [np.inf])
        if len(by_channel) == 1 or np.isinf(by_channel).all():
            return np.full(len(self.point), by_channel[0])
        inverse = self.decomposition.axes @ self.decomposition.axes.T
        jacobians = split_by_channel(self.problem.experiments, self.whitened_jacobians)
        variances = np.array([((inverse @ rows) ** 2).sum(axis=1) for rows in jacobians])
        fractions = variances / (np.diag(inverse) + 1e-300)
        with np.errstate(divide="ignore"):
            return np.maximum(1 / (fractions.T**2 @ (1 / by_channel)), by_channel.min())

    def compute_quantiles(self, level: float = 0.95) -> Array:
        """Return each confidence interval's half-width at `level`, in standard errors."""
        return special.stdtrit(self.degrees_of_freedom, (1 + level) / 2)

    @property
    def interval(self) -> Array:
        """The lower and the upper ends of the 95 % intervals, as values."""
        ends = self.point + np.outer([-1, 1], self.compute_quantiles() * self.std)
        space = self.problem.space
        return np.sort(space.to_values(ends), axis=0) if space.is_standardized else ends

    # Nuisance parameters and score tests

    def marginalize(self, nuisances: Collection[int]) -> tuple[Array, Array]:
        """Return the gradient and the information of the parameters other than `nuisances`.

        Both are those that remain when the nuisance parameters follow to their best values. The
        information is the Schur complement.
        """
        is_nuisance = np.isin(range(len(self.point)), list(nuisances))
        inner = self.information[np.ix_(is_nuisance, is_nuisance)]
        coupling = self.information[np.ix_(is_nuisance, ~is_nuisance)]
        response = np.linalg.solve(inner + np.diag(1e-15 * np.diag(inner) + 1e-100), coupling)
        return (
            self.gradient[~is_nuisance] - self.gradient[is_nuisance] @ response,
            self.information[np.ix_(~is_nuisance, ~is_nuisance)] - coupling.T @ response,
        )

    def compute_scores(self, free: Collection[int]) -> Array:
        """Return how far each parameter would move if it alone were freed, in standard errors.

        The parameters at the indices `free` follow it, and score zero themselves. The square of a
        score is the χ² that freeing the parameter gains.
        """
        space = self.problem.space
        is_fixed = ~np.isin(range(len(self.point)), list(free))
        gradient, information = self.marginalize(free)
        floor = 1 if space.is_standardized else 1e-11 * np.diag(self.information)[is_fixed] + 1e-100
        precisions = np.maximum(np.diag(information), floor)
        limits = (space.low - self.point)[is_fixed], (space.high - self.point)[is_fixed]
        scores = np.zeros(len(self.point))
        scores[is_fixed] = abs(np.clip(-gradient / precisions, *limits)) * np.sqrt(precisions)
        return scores

    def compute_refitted_chi2(self, residuals: Sequence[Array]) -> Any:
        """Return χ² of other `residuals`, less what a linear refit of the parameters gains."""
        gradient = self.compute_gradient(self.point, residuals)
        with np.errstate(all="ignore"):
            if self.problem.space.is_standardized:
                gain = np.vecdot(gradient @ self.covariance, gradient)
            else:
                gain = ((gradient @ self.decomposition.axes) ** 2).sum(axis=-1)
            chi2 = self.compute_chi2(self.point, residuals) - gain
        return np.where(np.isfinite(chi2), chi2, np.inf)[()]


def request_linearization(
    problem: Problem,
    point: Array,
    noise: NoiseModel,
    method: DifferenceMethod = "forward",
    *,
    update_noise: bool = True,
    outputs: Sequence[Array] | None = None,
    secants: Collection[str] = (),
) -> Task[LinearizedProblem | None]:
    """Return `problem` linearized at `point`, or None if a simulation fails there.

    See `compute_jacobian` for `method`, `outputs` and `secants`.
    """
    blocks = yield from compute_jacobian(problem, point, method, outputs, secants)
    if not is_finite(block.residual for block in blocks):
        return None
    linearized = LinearizedProblem(problem, point, blocks, noise)
    linearized = linearized.with_noise(noise, update_noise)
    if method != "adaptive":
        return linearized
    decomposition = linearized.decomposition
    if decomposition.rank < decomposition.factor.any(axis=0).sum():
        # The upper bound on the Jacobian's error may be all that hides a direction.
        blocks = yield from compute_jacobian(problem, point, "thorough", linearized.outputs)
        return replace(linearized, blocks=blocks)
    return linearized


def linearize(
    problem: Problem,
    point: Array,
    noise: NoiseModel,
    method: DifferenceMethod = "forward",
    *,
    update_noise: bool = True,
    secants: Collection[str] = (),
) -> LinearizedProblem:
    """Return what `request_linearization` does at once, or raise `SimulationError`."""
    linearized = run_task(
        request_linearization(
            problem, point, noise, method, update_noise=update_noise, secants=secants
        )
    )
    if linearized is None:
        raise problem.build_simulation_error(point)
    return linearized
