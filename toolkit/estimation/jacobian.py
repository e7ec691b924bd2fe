"""The Jacobian of a problem's residuals, by finite differences."""

from collections.abc import Collection, Sequence
from typing import Literal, NamedTuple

import numpy as np

from toolkit.estimation.batching.pooling import Task
from toolkit.estimation.experiment import Experiment
from toolkit.estimation.problem import Problem
from toolkit.models.protocol import Array

type DifferenceMethod = Literal["forward", "central", "adaptive", "thorough"]

_STENCILS = np.array([[1.0, -1.0], [1.0, 2.0], [-1.0, -2.0]])  # central, forward, backward
_TOLERANCE = 1e-3  # relative error of a sensitivity, above which its step is adapted
_MAX_CURVATURE = 0.01  # relative, over one step. A central difference errs by about its square
_ROUGH_ERROR = 1 / 30  # relative error above which the output may be discontinuous
_WIDE_STEP = 0.01  # relative: it averages over small discontinuities
_CENTRAL_STEP = 1e-3  # relative: well above round-off, with a truncation error near 1e-7
_ANY_CURVATURE = 1e6
_SHRINK_FACTOR, _MAX_SHRINK_COUNT = 30.0, 10
_GROWTH_FACTOR, _MAX_GROWTH_COUNT = 1e3, 4
_MIN_RELATIVE_STEP = 1e-14
_MIN_SIGNAL_TO_ROUNDOFF = 1e3  # of the output's change over one step
_MAX_FORWARD_CHANGE = 0.01  # of the output
_MAX_JUMP_COUNT = 4  # samples that an event may cross within one step


class LinearBlock(NamedTuple):
    """One experiment, linearized at a point.

    Attributes
    ----------
    output : numpy.ndarray
        The simulation, of shape (signals, time).
    residual : numpy.ndarray
        The residual vector. It is not finite if the simulation failed.
    jacobian : numpy.ndarray
        Its derivatives, with a row for each of `columns`. One that cannot be computed is zero.
    columns : numpy.ndarray
        The indices of those parameters. A standardized space lists only those that the model has,
        because a large calibration is block sparse. Any other lists all.
    error : numpy.ndarray or None
        An estimate of the error in `jacobian`. Forward differences have none.
    """

    output: Array
    residual: Array
    jacobian: Array
    columns: Array
    error: Array | None = None


def compute_jacobian(
    problem: Problem,
    point: Array,
    method: DifferenceMethod = "thorough",
    outputs: Sequence[Array] | None = None,
    secants: Collection[str] = (),
) -> Task[list[LinearBlock]]:
    """Return each experiment's residual and Jacobian at `point`.

    The `method` is one of:

    - "forward": one run for each parameter, which is enough to find a descent direction. The
      parameters in `secants` take a step of one prior standard deviation.
    - "central": two runs for each parameter, at one moderate step. It suits a parameter with a
      prior, whose sensitivity need not be accurate where it is small.
    - "thorough": central differences at two step sizes, whose gap estimates the error. A step
      shrinks or grows until that error is small, so the result does not depend on a parameter's
      origin or scale.
    - "adaptive": the same, but the second step size is skipped for each parameter in which the
      first shows a nearly linear output. Its error is then an upper bound.

    `outputs` has each experiment's simulation at `point`, if it is known.
    """
    blocks = []
    for index, experiment in enumerate(problem.experiments):
        differences = _Differences(problem, experiment, point, outputs[index] if outputs else None)
        columns = np.flatnonzero([k in experiment.model.parameters for k in problem.space.names])
        error = None
        if method == "forward":
            jacobian = yield from differences.compute_forward(columns, secants)
        elif method == "central":
            jacobian, error = yield from differences.compute_central(columns)
        else:
            jacobian, error = yield from differences.compute_adaptive(columns, method == "adaptive")
        if len(columns) < len(point) and not problem.space.is_standardized:
            jacobian = expand_rows(jacobian, columns, len(point))
            error = None if error is None else expand_rows(error, columns, len(point))
            columns = np.arange(len(point))
        output = differences.output
        residual = experiment.compute_residual(output)
        blocks.append(LinearBlock(output, residual, jacobian, columns, error))
    return blocks


def is_step_too_coarse(problem: Problem, point: Array, blocks: Sequence[LinearBlock]) -> bool:
    """Return whether a forward difference in `blocks` changed the output too much to be linear.

    That happens where a parameter's value says nothing of its scale.
    """
    relative_step = np.sqrt(problem.precision)
    steps = problem.space.compute_steps(point, relative_step)
    return any(
        (_compute_norms(experiment, block.output, block.jacobian) * steps[block.columns]).max(
            initial=0
        )
        > max(_MAX_FORWARD_CHANGE, 30 * relative_step)
        for experiment, block in zip(problem.experiments, blocks, strict=True)
    )


def expand_rows(rows: Array, indices: Array, row_count: int) -> Array:
    """Return an array of `row_count` rows that has `rows` at `indices`, and is zero elsewhere."""
    if len(indices) == row_count:
        return rows
    expanded = np.zeros((row_count, rows.shape[1]))
    expanded[indices] = rows
    return expanded


class _Derivatives(NamedTuple):
    """A row of the `jacobian` and of its `error` for each parameter, and their norms' ratio."""

    jacobian: Array
    error: Array
    relative_error: Array


class _Differences:
    """Finite differences of one experiment's residual about `point`."""

    output: Array

    def __init__(
        self, problem: Problem, experiment: Experiment, point: Array, output: Array | None
    ) -> None:
        self.problem, self.space, self.experiment = problem, problem.space, experiment
        self.point, self._needs_base_run = point, output is None
        if output is not None:
            self.output = output

    def _request_changes(self, columns: Array, offsets: Array) -> Task[Array]:
        """Return the change in the residual when each of `columns` alone moves by its offset."""
        points = np.tile(self.point, (len(columns), 1))
        points[np.arange(len(columns)), columns] += offsets
        if self._needs_base_run:
            points = np.vstack([self.point, points])
        changes = [np.empty((0, self.experiment.slices[-1].stop))]
        for request in self.problem.build_requests(self.experiment, points) if len(points) else ():
            (outputs,) = yield [request]
            if self._needs_base_run:
                self.output, outputs, self._needs_base_run = outputs[0].copy(), outputs[1:], False
            with np.errstate(all="ignore"):
                changes.append(self.experiment.project(outputs - self.output))
        return changes[1] if len(changes) == 2 else np.vstack(changes)

    def _round_offsets(self, columns: Array, offsets: Array) -> Array:
        """Return the offsets that floating-point addition really gives."""
        return (self.point[columns] + offsets) - self.point[columns]

    def _is_feasible(self, columns: Array, offsets: Array) -> Array:
        moved = self.point[columns] + offsets
        return (moved >= self.space.low[columns]) & (moved <= self.space.high[columns])

    def _has_output(self) -> bool:
        return bool(np.isfinite(self.experiment.compute_residual(self.output)).all())

    def compute_forward(self, columns: Array, secants: Collection[str]) -> Task[Array]:
        """Return forward differences, or backward ones at a bound or where the model fails."""
        relative_step = np.sqrt(self.experiment.precision)
        steps = self.space.compute_steps(self.point, relative_step, secants)[columns]
        steps = np.where(self._is_feasible(columns, steps), steps, -steps)
        steps = self._round_offsets(columns, steps)
        jacobian = yield from self._request_changes(columns, steps)
        with np.errstate(all="ignore"):
            jacobian /= steps[:, None]
        failed = ~_is_row_finite(jacobian)
        if failed.any():
            retry = failed & self._is_feasible(columns, -steps) & self._has_output()
            changes = yield from self._request_changes(columns[retry], -steps[retry])
            jacobian[retry] = changes / -steps[retry, None]
            jacobian[~_is_row_finite(jacobian)] = 0
        return jacobian

    def compute_central(self, columns: Array) -> Task[tuple[Array, Array]]:
        """Return second-order differences at one step, and an upper bound on their errors."""
        relative_step = max(self.experiment.precision ** (1 / 3), _CENTRAL_STEP)
        steps = self.space.compute_steps(self.point, relative_step)[columns]
        jacobian, error, _ = yield from self._differentiate(columns, steps, _ANY_CURVATURE)
        return jacobian, error

    def compute_adaptive(
        self, columns: Array, may_skip_second_step: bool
    ) -> Task[tuple[Array, Array]]:
        """Return second-order differences and their errors, each at a step that suits it."""
        precision = self.experiment.precision
        steps = self.space.compute_steps(self.point, precision ** (1 / 3))[columns]
        jacobian, error, ratios = yield from self._differentiate(
            columns, steps, _MAX_CURVATURE if may_skip_second_step else 0.0
        )
        if (ratios <= _TOLERANCE).all():
            return jacobian, error
        roundoff = _MIN_SIGNAL_TO_ROUNDOFF * precision

        def try_steps(rows: Array, trial_steps: Array, max_ratio: float) -> Task[Array]:
            """Keep each trial that is more accurate. Return the output's relative changes."""
            trial = yield from self._differentiate(columns[rows], trial_steps[rows])
            is_better = trial.relative_error < np.minimum(ratios[rows], max_ratio)
            for current, new in zip((jacobian, error, ratios), trial, strict=True):
                current[rows[is_better]] = new[is_better]
            return self._compute_norms(abs(trial.jacobian) + abs(trial.error)) * trial_steps[rows]

        changes = self._compute_norms(abs(jacobian) + abs(error)) * steps
        is_measurable = (changes > roundoff) & self._has_output()
        max_steps = (self.space.high - self.space.low)[columns] / 10

        # A limiter makes the output jump a little as it engages one time step sooner. The trend
        # over many such jumps is the useful sensitivity, so a wide step comes first.
        wide_steps = np.minimum(_WIDE_STEP * self.space.get_scales(self.point)[columns], max_steps)
        rows = np.flatnonzero((ratios > _ROUGH_ERROR) & (changes > 0) & (wide_steps > 3 * steps))
        previous_ratios = ratios.copy()
        if len(rows):
            yield from try_steps(rows[is_measurable[rows]], wide_steps, np.inf)
        is_averaged = (ratios < previous_ratios) & (ratios < 3 * _ROUGH_ERROR)

        # Truncation error, as for an event time far from zero: shrink the step down to round-off.
        is_active, trial_steps = is_measurable & ~is_averaged, steps
        for _ in range(_MAX_SHRINK_COUNT):
            trial_steps = trial_steps / _SHRINK_FACTOR
            is_active &= trial_steps > _MIN_RELATIVE_STEP * abs(self.point[columns])
            if not len(rows := np.flatnonzero(is_active & (ratios > _TOLERANCE))):
                break
            trial_changes = yield from try_steps(rows, trial_steps, _ROUGH_ERROR)
            is_active[rows] = trial_changes > _SHRINK_FACTOR * roundoff

        # Round-off error: the value of a parameter that can change sign says nothing of its scale.
        is_signed = (self.space.low[columns] < 0) & (self.space.high[columns] > 0)
        for row, column in enumerate(columns if self.space.parameters else ()):
            if typical := self.space.parameters[column].typical:  # a declared range does
                max_steps[row] = min(max_steps[row], np.ptp(typical) / 10)
        is_active, trial_steps = (changes <= roundoff) & is_signed & self._has_output(), steps
        for _ in range(_MAX_GROWTH_COUNT):
            trial_steps = trial_steps * _GROWTH_FACTOR
            is_active &= trial_steps <= max_steps
            if not len(rows := np.flatnonzero(is_active & (ratios > _TOLERANCE))):
                break
            trial_changes = yield from try_steps(rows, trial_steps, _TOLERANCE)
            # A step that dwarfs both the value and 1 without any effect shows that there is none.
            is_plausible = trial_steps[rows] < 1e-3 * np.maximum(abs(self.point[columns[rows]]), 1)
            is_active[rows] = (trial_changes <= roundoff) & (is_plausible | (trial_changes > 0))
        return jacobian, error

    def _differentiate(
        self, columns: Array, steps: Array, max_curvature: float = 0.0
    ) -> Task[_Derivatives]:
        """Return the derivatives at these `steps`. Their error is the gap to those at twice that.

        Each parameter takes the first stencil that stays in the bounds and that the model can run.
        The second step size is skipped where the relative curvature is under `max_curvature`.
        """
        is_untried = np.array(
            [self._is_feasible(columns, 2 * steps * s[:, None]).all(axis=0) for s in _STENCILS]
        )
        shape = len(columns), self.experiment.slices[-1].stop
        jacobian, error, ratios = np.zeros(shape), np.zeros(shape), np.full(len(columns), np.inf)
        rows, is_first_pass = np.arange(len(columns)), True
        while len(rows) or self._needs_base_run:
            choice = is_untried[:, rows].argmax(axis=0)
            is_untried[choice, rows] = False
            offsets = _STENCILS[choice].T * steps[rows]
            fine, curvature = yield from self._fit_parabolas(columns[rows], offsets)
            norms, curvature_norms = self._compute_norms(fine), self._compute_norms(curvature)
            if max_curvature and is_first_pass:  # the curvature then bounds the error
                is_nearly_linear, is_first_pass = curvature_norms < max_curvature * norms, False
                if is_nearly_linear.all():
                    return _Derivatives(fine, curvature, np.zeros(len(rows)))
                jacobian[rows[is_nearly_linear]] = fine[is_nearly_linear]
                error[rows[is_nearly_linear]] = curvature[is_nearly_linear]
                is_inert = (norms == 0) & (curvature_norms == 0)  # as a limit that is not reached
                ratios[rows[is_nearly_linear]] = 0
                is_open = ~(is_nearly_linear | is_inert)
                rows, choice, offsets = rows[is_open], choice[is_open], offsets[:, is_open]
                fine, curvature = fine[is_open], curvature[is_open]
                norms, curvature_norms = norms[is_open], curvature_norms[is_open]
            coarse, _ = yield from self._fit_parabolas(columns[rows], 2 * offsets)
            with np.errstate(all="ignore"):
                gap = fine - coarse
                is_usable = _is_row_finite(gap)
                for k in np.flatnonzero(is_usable & (choice == 0)):
                    _remove_jumps(fine[k], curvature[k], gap[k])
            # A step that leaps over a whole peak gives a zero slope at both sizes.
            is_overshot = curvature_norms > 2 * norms
            gap_norms = np.where(is_overshot, curvature_norms, self._compute_norms(gap))
            gap[is_overshot & (norms == 0)] = curvature[is_overshot & (norms == 0)]
            jacobian[rows[is_usable]], error[rows[is_usable]] = fine[is_usable], gap[is_usable]
            with np.errstate(all="ignore"):
                ratios[rows] = np.where(norms > 0, gap_norms / self._compute_norms(fine), np.inf)
            ratios[rows[~is_usable]] = np.inf
            rows = rows[~is_usable & is_untried[:, rows].any(axis=0)]
            if len(rows) and not self._has_output():
                break
        return _Derivatives(jacobian, error, ratios)

    def _fit_parabolas(self, columns: Array, offsets: Array) -> Task[tuple[Array, Array]]:
        """Return the slope of the parabola through two `offsets`, and the first secant less it."""
        a, b = self._round_offsets(columns, offsets)[:, :, None]
        changes = yield from self._request_changes(np.tile(columns, 2), np.r_[a, b].ravel())
        first, second = changes[: len(columns)], changes[len(columns) :]
        with np.errstate(all="ignore"):  # in place, because a long record's arrays are large
            first *= 1 / a
            second *= -1 / b
            second += first
            second *= a / (a - b)
            first -= second
        return first, second

    def _compute_norms(self, rows: Array) -> Array:
        return _compute_norms(self.experiment, self.output, rows)


def _compute_norms(experiment: Experiment, output: Array, rows: Array) -> Array:
    """Return the RMS of each row, with each signal relative to the size of its `output`."""
    squares = np.zeros(len(rows))
    with np.errstate(all="ignore"):
        sizes = np.fmax.reduce(abs(output), axis=1)
        for channel, part, size in zip(
            experiment.channels, experiment.split(rows), sizes, strict=True
        ):
            size = size if 0 < size < np.inf else channel.peak or 1.0
            squares += np.vecdot(part, part) / (size**2 * channel.count)
    return np.sqrt(squares)


def _is_row_finite(rows: Array) -> Array:
    with np.errstate(all="ignore"):
        return np.isfinite(rows.sum(axis=-1))


def _remove_jumps(derivative: Array, curvature: Array, error: Array) -> None:
    """Use a one-sided difference, in place, at each sample that an event crosses within the step.

    Such a sample jumps on one side. The other side has its true derivative.
    """
    if error @ error <= 0.01 * (derivative @ derivative):
        return
    is_jump = abs(error) > 100 * np.quantile(abs(derivative), 0.99)
    if is_jump.sum() <= _MAX_JUMP_COUNT:
        forward, backward = (derivative[is_jump] + sign * curvature[is_jump] for sign in (1, -1))
        derivative[is_jump] = np.where(abs(forward) < abs(backward), forward, backward)
        error[is_jump] = 0
