"""The one optimizer: Levenberg-Marquardt, with bounds and ordering constraints.

It sees only χ², its gradient and its Gauss-Newton Hessian, through a `LinearizedProblem`. It is a
`Task`: it asks for simulations and is told their outputs, so many searches can share batches.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import linalg, optimize

from toolkit.estimation.batching.pooling import Task
from toolkit.estimation.jacobian import DifferenceMethod, LinearBlock, compute_jacobian
from toolkit.estimation.linearization import Iterate, LinearizedProblem
from toolkit.models.protocol import Array

FINAL_STEP_GAIN = 0.1**2
"""The χ² of a step that is short enough for the linearization to be trusted without a check."""

_MAX_TRIAL_COUNT = 12  # of one step, each with more damping
_MAX_CORRECTION_COUNT = 3
_CYCLE_RATIO = 0.25  # a step that ends this near the last but one point has undone the last step
_PRIOR_RADIUS = 2.0  # the longest step in z-scores
_MIN_RELATIVE_RADIUS = 0.1
_SAME_SIGN_RADIUS = 0.9  # relative; only a nearly linear model takes longer steps
_MIN_RIDGE = 1e-13  # relative; it covers the round-off of the Hessian


@dataclass(frozen=True)
class SolverOptions:
    """The settings of `minimize`.

    Attributes
    ----------
    tolerance : float
        The search has converged when a full step predicts a smaller gain in χ² than this.
    max_iterations : int
    stall_tolerance : float
        The same, for a search that no step can advance, as at a kink or at round-off.
    min_trial_gain : float
        A failed step is not retried with more damping if it predicted less than this.
    update_noise : bool
        Whether the noise model is estimated again at each new point.
    method : str
        That of `compute_jacobian`.
    radius : float
        The longest first step, relative to each value. By default it cannot change a sign. In a
        standardized space the priors set the radius instead.
    min_damping : float
        The χ² that the damping gives to a step of each value's own size, at least.
    """

    tolerance: float
    max_iterations: int
    stall_tolerance: float = 0.3**2
    min_trial_gain: float = 0.01**2
    update_noise: bool = True
    method: DifferenceMethod = "forward"
    radius: float = _SAME_SIGN_RADIUS
    min_damping: float = 0.0


class _Trial(NamedTuple):
    """A simulated point. `blocks` has its linearization, if that came at no extra cost."""

    point: Array
    chi2: float
    residuals: list[Array]
    outputs: list[Array] | None = None
    blocks: list[LinearBlock] | None = None


def minimize(start: LinearizedProblem, options: SolverOptions) -> Task[LinearizedProblem]:
    """Descend from `start`, and return the last linearization with `converged` and `history`."""
    current, search = start, _Search(start, options)
    history = [*start.history[:-1], start.iterate]
    first_index, update_noise = len(history) - 1, options.update_noise
    converged, is_stalled, previous_gain = not len(start.point), False, np.inf
    for iteration in range(0 if converged else options.max_iterations + 1):
        model = QuadraticModel(current, options.method)
        if not model.is_finite:
            break
        predicted_gain = model.predict_gain(options.min_damping)
        # The caller takes a last short step without a simulation. If the steps shrink fast, it is
        # the step after that one which must be within the tolerance.
        is_shrinking = predicted_gain < FINAL_STEP_GAIN / 4 < previous_gain < np.inf
        shrinkage = predicted_gain / previous_gain if is_shrinking else 1
        if converged := predicted_gain * shrinkage < options.tolerance:
            break
        if is_stalled:
            converged = search.is_close_enough(model, predicted_gain)
            break
        if iteration == options.max_iterations:
            converged = search.is_standardized and predicted_gain < 1
            break
        trial = yield from search.find_step(model)
        gain = (current.chi2 - trial.chi2) / model.misfit if trial else 0.0
        if trial:
            current = yield from _move_to(current, trial, options.method, update_noise)
            history.append(current.iterate)
            previous_gain = predicted_gain
        if search.is_standardized and _is_cycling(history[first_index:]):
            update_noise = False
        is_stalled = not trial or (gain < options.tolerance and not search.control.is_expanding)
    result = replace(current) if current is start else current
    result.converged, result.history = bool(converged), history
    return result


def _move_to(
    current: LinearizedProblem, trial: _Trial, method: DifferenceMethod, update_noise: bool
) -> Task[LinearizedProblem]:
    problem, blocks = current.problem, trial.blocks
    if blocks is None:
        blocks = yield from compute_jacobian(problem, trial.point, method, trial.outputs)
    moved = LinearizedProblem(problem, trial.point, blocks, current.noise)
    return moved.with_noise(current.noise, update_noise)


def _is_cycling(history: list[Iterate]) -> bool:
    """Return whether a search goes back and forth, and is now at the lower of its two χ².

    The weights can jump with the point, so that a step and a reweighting undo each other.
    """
    if len(history) < 3:
        return False
    start, turn, end = history[-3:]
    return_distance, step = abs(end.point - start.point).max(), abs(end.point - turn.point).max()
    return bool(return_distance < _CYCLE_RATIO * step and end.chi2 <= turn.chi2)


class QuadraticModel:
    """The Gauss-Newton model of χ² about a linearization, with steps in units of `scales`.

    Gains are divided by `misfit`, the mean square of the whitened residual if that is over 1: a
    standard error means little where the noise is understated.
    """

    def __init__(self, linearized: LinearizedProblem, method: DifferenceMethod = "forward") -> None:
        self.linearized, problem = linearized, linearized.problem
        self.space, self.point = problem.space, linearized.point
        self.scales = self.space.get_scales(self.point)
        self._weights, self.misfit = self.scales, 1.0
        relative_ridge = np.full(len(self.point), _MIN_RIDGE)
        if not self.space.is_standardized:
            size = sum(map(len, linearized.residuals))
            self.misfit = max(linearized.chi2 / size, 1.0)
            # Along a null direction the Jacobian is only finite-difference error, so damp that.
            # A parameter with a prior has no part in one.
            error = 30 * problem.precision ** (1 / 2 if method == "forward" else 2 / 3)
            is_flat = self.space.compute_prior_precision(self.point) == 0
            relative_ridge[is_flat] = max(min(error, 1e-3) ** 2, _MIN_RIDGE)
            if method != "forward":
                self._weights = self.scales * linearized.decomposition.has_effect
        with np.errstate(all="ignore"):
            self.hessian = linearized.information * np.outer(self._weights, self._weights)
            self.gradient = linearized.gradient * self._weights
        self.is_finite = bool(np.isfinite(self.hessian).all() and np.isfinite(self.gradient).all())
        diagonal = np.diag(self.hessian)
        self._ridge = relative_ridge * diagonal + 1e-24 * diagonal.max(initial=0) + 1e-200

    def compute_step(self, damping: Array | float) -> Array:
        """Return the damped Gauss-Newton step that keeps the bounds and the order."""
        return self._solve(self.point, self.gradient, damping)

    def compute_correction(self, trial: _Trial, damping: Array | float) -> Array:
        """Return another such step from a `trial`, with the same Jacobian and the same origin."""
        gradient = self.linearized.compute_gradient(trial.point, trial.residuals) * self._weights
        displacement = (trial.point - self.point) / self.scales
        return self._solve(trial.point, gradient + damping * displacement, damping)

    def compute_gain(self, step: Array) -> float:
        """Return the reduction of χ² that the model predicts for `step`."""
        return float(-step @ (2 * self.gradient + self.hessian @ step)) / self.misfit

    def predict_gain(self, damping: Array | float = 0.0) -> float:
        """Return `compute_gain` of `compute_step`."""
        return self.compute_gain(self.compute_step(damping))

    def _solve(self, point: Array, gradient: Array, damping: Array | float) -> Array:
        """Solve the least-distance problem by non-negative least squares (Lawson and Hanson)."""
        size = len(point)
        factor = np.linalg.cholesky(self.hessian + np.diag(damping + self._ridge))
        step = -linalg.cho_solve((factor, True), gradient, check_finite=False)
        rows, slacks = self.space.build_constraints(point)
        rows = rows * self.scales
        if not ((violations := rows @ step - slacks) > 0).any():
            return step
        system = np.vstack([-linalg.solve_triangular(factor, rows.T, lower=True), violations])
        system /= np.linalg.norm(system[:size], axis=0)
        largest = system[size].max()
        system[size] /= largest
        target = np.r_[np.zeros(size), 1.0]
        residual = system @ optimize.nnls(system, target, maxiter=50 * len(rows))[0] - target
        if not residual[size] < 0:  # no step meets all the constraints
            return np.zeros(size)
        return step + linalg.solve_triangular(factor.T, -largest * residual[:size] / residual[size])


class _PriorDamping:
    """The damping in a standardized space, where the priors give a natural length of step.

    The radius is fixed, and the damping follows the success of the steps.
    """

    is_expanding = False

    def __init__(self) -> None:
        self.damping = 0.0

    def choose_step(self, model: QuadraticModel) -> Array:
        while abs(step := model.compute_step(self.damping)).max() > _PRIOR_RADIUS:
            self.damping = 4 * self.damping + 1
        return step

    def adapt(self, model: QuadraticModel, step: Array, gain_ratio: float) -> None:
        if gain_ratio <= 0:
            self.damping = 8 * self.damping + 4
        else:
            self.damping = self.damping / 8 if gain_ratio > 0.5 else 2 * self.damping + 1


class _TrustRegion:
    """The damping under flat priors: whatever keeps a step within two radii.

    One is relative to each value, so that a weakly determined parameter cannot leap. The other is
    Marquardt's: it limits each parameter's effect on the residual, whatever its origin and scale.
    That one applies once a step has failed.
    """

    def __init__(self, options: SolverOptions) -> None:
        self.min_damping, self.relative_radius = options.min_damping, options.radius
        self.effect_radius, self.is_expanding = np.inf, False
        self.damping: Array | float = 0.0
        self._is_limited = False

    def choose_step(self, model: QuadraticModel) -> Array:
        effects = _compute_effects(model) / self.effect_radius
        metric = self.relative_radius**-2 + effects**2

        def measure(step: Array) -> float:
            return max(abs(step).max() / self.relative_radius, np.linalg.norm(effects * step))

        self.damping = self.min_damping
        step = model.compute_step(self.damping)
        self._is_limited = measure(step) > 1
        if not self._is_limited:
            return step
        # Bisect on the logarithm. The upper end keeps even a steepest-descent step inside.
        high = float(np.linalg.norm(model.gradient / np.sqrt(metric)))
        low = 1e-20 * high
        for _ in range(10):
            middle = np.sqrt(low) * np.sqrt(high)
            length = measure(model.compute_step(self.min_damping + middle * metric))
            low, high = (middle, high) if length > 1 else (low, middle)
            if 0.7 < length <= 1:
                break
        self.damping = self.min_damping + high * metric
        return model.compute_step(self.damping)

    def adapt(self, model: QuadraticModel, step: Array, gain_ratio: float) -> None:
        self.is_expanding = self._is_limited and gain_ratio > 0.5
        if self.is_expanding:
            # The model's error counts against the lesser of what the step removed and left.
            predicted = model.compute_gain(step)
            remaining = model.linearized.chi2 / model.misfit - predicted
            error = abs(gain_ratio - 1) * predicted / max(min(predicted, remaining), 1e-100)
            growth = 30 if error < 1e-3 else 2
            self.effect_radius *= growth
            if abs(step).max() > self.relative_radius / 2:
                limit = np.inf if error < 0.05 else max(self.relative_radius, _SAME_SIGN_RADIUS)
                self.relative_radius = min(growth * self.relative_radius, limit)
        elif gain_ratio < 0.25:
            divisor = 4 if gain_ratio <= 0 else 2
            self.effect_radius = np.linalg.norm(_compute_effects(model) * step) / divisor
            self.relative_radius = max(abs(step).max() / divisor, _MIN_RELATIVE_RADIUS)


def _compute_effects(model: QuadraticModel) -> Array:
    """Return the change in the residual for a unit step in each parameter, over the residual."""
    return np.sqrt(np.diag(model.hessian) / (model.linearized.chi2 + 1e-300))


class _Search:
    """Finds each step of one search."""

    def __init__(self, start: LinearizedProblem, options: SolverOptions) -> None:
        self.problem, self.options = start.problem, options
        self.is_standardized = start.problem.space.is_standardized
        self.control = _PriorDamping() if self.is_standardized else _TrustRegion(options)

    def is_close_enough(self, model: QuadraticModel, predicted_gain: float) -> bool:
        """Return whether a search that has stalled counts as converged."""
        if self.is_standardized:
            return model.predict_gain(1 + self.control.damping) < self.options.stall_tolerance
        is_at_roundoff = abs(model.compute_step(0)).max() < np.sqrt(self.problem.precision)
        return bool(predicted_gain < self.options.stall_tolerance or is_at_roundoff)

    def find_step(self, model: QuadraticModel) -> Task[_Trial | None]:
        """Return a trial with a lower χ², if there is one."""
        for attempt in range(_MAX_TRIAL_COUNT):
            step = self.control.choose_step(model)
            predicted_gain = model.compute_gain(step)
            trial = yield from self._try_step(model, step, predicted_gain, attempt == 0)
            gain = (model.linearized.chi2 - trial.chi2) / model.misfit
            if gain <= 0 and predicted_gain < self.options.min_trial_gain:
                break
            self.control.adapt(model, step, gain / max(predicted_gain, 1e-100))
            if gain > 0:
                return trial
        return None

    def _try_step(
        self, model: QuadraticModel, step: Array, predicted_gain: float, is_first: bool
    ) -> Task[_Trial]:
        """Return the best of the step's end and its second-order corrections."""
        current = model.linearized
        # A model with lanes runs a point's neighbours along with it, at little extra cost.
        speculate = is_first and self.problem.lanes > 1 and not self.is_standardized
        best = yield from self._evaluate(current, current.point + step * model.scales, speculate)
        for _ in range(_MAX_CORRECTION_COUNT):
            if (
                current.chi2 - best.chi2
            ) / model.misfit > predicted_gain / 2 or best.chi2 == np.inf:
                break
            # The valley curves away from the straight step. Go back to it with the same Jacobian.
            correction = model.compute_correction(best, self.control.damping)
            is_useless = predicted_gain < self.options.min_trial_gain
            if not self.is_standardized and (is_useless or abs(correction).max() > abs(step).max()):
                break
            trial = yield from self._evaluate(current, best.point + correction * model.scales)
            if not trial.chi2 < best.chi2:
                break
            best = trial
        return best

    def _evaluate(
        self, current: LinearizedProblem, point: Array, speculate: bool = False
    ) -> Task[_Trial]:
        problem, blocks, outputs = self.problem, None, None
        point = np.clip(point, problem.space.low, problem.space.high)
        if speculate and self.options.method == "forward":
            blocks = yield from compute_jacobian(problem, point, "forward")
            residuals = [block.residual for block in blocks]
        else:
            outputs = [batch[0] for batch in (yield from problem.request_outputs(point[None]))]
            pairs = zip(problem.experiments, outputs, strict=True)
            residuals = [experiment.compute_residual(output) for experiment, output in pairs]
        return _Trial(point, current.compute_chi2(point, residuals), residuals, outputs, blocks)
