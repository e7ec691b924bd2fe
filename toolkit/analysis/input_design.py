"""Design the reference signal that determines the parameters best."""

from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike
from scipy import optimize
from scipy.linalg import cho_factor, cho_solve

from toolkit.analysis.design_problem import (
    CRITERIA,
    DIMENSIONS,
    MAX_TRIAL_COUNT,
    Criterion,
    DesignProblem,
    Prediction,
    build_design_problem,
    check_positive,
    check_spread,
    compute_criteria,
)
from toolkit.analysis.uncertainty import Uncertainty
from toolkit.errors import ErrorCode, InputError, check_names
from toolkit.estimation.parameters import Values
from toolkit.models.protocol import Array, Model, as_number, check_integer, check_time

MAX_SEGMENT_COUNT = 200
MAX_SURROGATE_SIZE = 200_000_000  # numbers in the sensitivities to all segments, for all plants
_SCREENED_COUNT, _START_COUNT = 12, 4
_TARGET_PRIOR_PRECISION = 1e-4  # keeps the criterion finite for an input that shows nothing
_CONSTRAINTS_PER_SEGMENT = 4

type ModelBuilder = Callable[[Array, Array], Model]


def optimize_input(
    build_model: ModelBuilder,
    time: ArrayLike,
    parameters: Values,
    noise_std: Values,
    *,
    max_size: float,
    limits: Values | None = None,
    steady_until: float | None = None,
    segments: int = 30,
    criterion: Criterion = "D",
    uncertainty: Uncertainty = None,
    spread: float = 0.1,
    trials: int = 4,
    seed: int = 0,
) -> xr.Dataset:
    """Find the change of a reference that determines the parameters best, within limits.

    The input is a staircase. Its levels minimise the geometric mean of the criterion over the
    model and `trials` plants drawn from the priors, and keep all of those within `limits`.

    The search superposes step responses, so it needs few simulations. Its answers are then
    simulated in full, shrunk if they pass a limit, and compared with the best plain step. So the
    result holds for a nonlinear model too, though it may then fall short of the optimum.

    Parameters
    ----------
    build_model : callable
        ``build_model(time, values)`` returns the Model under that input. The model must be at rest
        under an input of zero. See the example.
    time : array_like
        The evenly spaced times of the samples, in seconds.
    parameters : dict of str to float
        The parameters to determine, at their expected values, each in its own unit.
    noise_std : dict of str to float
        The recorded signals, each with the standard deviation of its white noise in its own unit.
    max_size : float
        The largest absolute value of the input.
    limits : dict of str to float, optional
        How far the input may move a signal from its initial value, in the signal's unit.
    steady_until : float, optional
        The input is zero until this time, in seconds. By default it starts after the first sample.
    segments : int
        The number of levels of the staircase, up to 200. They share the rest of the record.
    criterion : {"D", "A", "E"}
        What to minimise. See `rank_designs`.
    uncertainty : float or dict of str to float, optional
        The priors of the model's other values, as in `rank_designs`. 0 takes them as exact.
    spread : float
        How wrong `parameters` may be, as a fraction.
    trials : int
        The number of plants that are drawn: `parameters` within `spread`, and the other values
        from their priors.
    seed : int
        The seed of those draws, and of the search's starts.

    Returns
    -------
    xarray.Dataset
        - ``input``, on ``time``: the values to give to `build_model`.
        - ``D``, ``A``, ``E``, ``relative_std``, ``weak``, ``gain_if_exact``: as in `rank_designs`.
        - ``excursion``: each limited signal's largest departure, over all the plants.
        - ``step_size``, ``step_criterion``: the best step within those limits, and its criterion.

    See Also
    --------
    rank_designs, select_signals

    Examples
    --------
    >>> import numpy as np
    >>> import toolkit as tk
    >>> def build_model(time, values):
    ...     return tk.GridModel(tk.ieee9(), [tk.RecordedReference("SM1", time, values)])
    >>> design = tk.optimize_input(
    ...     build_model, np.arange(0, 10, 0.1), {"SM1.avr.Te": 0.05}, {"SM1.q": 0.1},
    ...     max_size=0.02, limits={"bus1.v": 0.01}, uncertainty=0, trials=0,
    ... )
    >>> bool(design["D"] < design["step_criterion"] / 2)
    True
    """
    check_names("criterion", [criterion], CRITERIA)
    limits, time = dict(limits or {}), check_time(time)
    check_positive("noise_std", noise_std)
    check_positive("limits", limits)
    check_positive("max_size", {"the input": max_size})
    check_spread(spread)
    if not noise_std:
        raise InputError("noise_std is empty. Give each recorded signal.", ErrorCode.MISSING_VALUE)
    edges = _find_segment_edges(time, steady_until, segments)
    random = np.random.default_rng(check_integer("seed", seed, 0))
    task = _InputProblem(build_model, time, parameters, noise_std, limits, uncertainty, criterion)
    task.draw_plants(check_integer("trials", trials, 0, MAX_TRIAL_COUNT), spread, random)

    shape = (np.arange(len(time)) >= edges[0]).astype(float)
    steps = [task.rate(sign * max_size * shape) for sign in (1, -1)]
    best_step = min(steps, key=lambda rating: rating.score)
    surrogate = _LinearSurrogate(task, best_step.values, edges, max_size)
    optima = [surrogate.minimize(start) for start in surrogate.choose_starts(random)]
    ratings = [task.rate(values) for _, values in sorted(optima, key=lambda pair: pair[0])[:2]]
    best = min([*ratings, best_step], key=lambda rating: rating.score)

    problem, record = task.build_problem(best.values), task.summarize(best.values)
    variables = {name: (DIMENSIONS.get(name, ()), value) for name, value in record.items()} | {
        "input": ("time", best.values),
        "excursion": ("limited", best.excursions),
        "step_size": ((), best_step.values[-1]),
        "step_criterion": ((), task.summarize(best_step.values)[criterion]),
    }
    result = problem.build_result(
        variables,
        parameters=parameters,
        noise_std=noise_std,
        limits=limits,
        max_size=max_size,
        segments=segments,
        steady_until=float(time[edges[0] - 1]),
        criterion=criterion,
        uncertainty=uncertainty,
        spread=spread,
        trials=trials,
        seed=seed,
    )
    return result.assign_coords(
        time=("time", time, {"units": "s"}), limited=np.array([*limits], str)
    )


def _find_segment_edges(time: Array, steady_until: float | None, segment_count: int) -> Array:
    """Return the index of the first sample of each segment of the staircase."""
    spacings = np.diff(time)
    if len(time) < 3 or np.ptp(spacings) > 1e-6 * spacings.mean():
        raise InputError(
            "time must hold 3 or more evenly spaced samples, such as np.arange(0, 30, 0.1).",
            ErrorCode.INVALID_TIME,
        )
    if check_integer("segments", segment_count, 1) > MAX_SEGMENT_COUNT:
        raise InputError(
            f"segments must be at most {MAX_SEGMENT_COUNT}, got {segment_count}.",
            ErrorCode.LIMIT_EXCEEDED,
        )
    start = time[0] if steady_until is None else as_number("steady_until", steady_until)
    first = np.searchsorted(time, start, "right")
    if not 0 < first < len(time):
        raise InputError(
            f"steady_until must be from {time[0]:g} s to before {time[-1]:g} s, got {start:g}.",
            ErrorCode.OUT_OF_RANGE,
        )
    return np.unique(np.linspace(first, len(time), segment_count, endpoint=False).astype(int))


class _Rating(NamedTuple):
    """An input within the limits, as full simulations rate it."""

    values: Array
    excursions: Array
    score: float  # the mean logarithm of the criterion over the plants


class _InputProblem:
    """The plants that an input must suit, and their full simulation."""

    def __init__(
        self,
        build_model: ModelBuilder,
        time: Array,
        parameters: Values,
        noise_std: Values,
        limits: Values,
        uncertainty: Uncertainty,
        criterion: str,
    ) -> None:
        self._build_model, self.time, self.criterion = build_model, time, criterion
        self._parameters, self._uncertainty = parameters, uncertainty
        self._signals = list(dict.fromkeys([*noise_std, *limits]))
        self._noise_std = np.array([*noise_std.values()], float)[:, None]
        self.limits = np.array([*limits.values()], float)
        self.limited = [self._signals.index(name) for name in limits]
        self.at_rest = self.build_problem(np.zeros(len(time)))
        self.plants = self.at_rest.point[None]

    def build_problem(self, values: Array) -> DesignProblem:
        """Return the design problem under the input `values`."""
        model = self._build_model(self.time, values)
        if not isinstance(model, Model):
            raise InputError(
                f"build_model must return a Model, got {type(model).__name__}.",
                ErrorCode.INVALID_TYPE,
            )
        return build_design_problem(
            model, self.time, self._signals, self._parameters, self._uncertainty
        )

    def draw_plants(self, count: int, spread: float, random: np.random.Generator) -> None:
        """Add `count` plants from the priors."""
        if not np.isfinite(self.at_rest.simulate(self.plants)).all():
            raise self.at_rest.targets.build_simulation_error(self.at_rest.targets.space.start)
        self.plants = np.vstack([self.plants, self.at_rest.draw_plants(count, random, spread)])

    def summarize(self, values: Array) -> dict[str, Any]:
        """Return the result variables of the input `values`."""
        problem = self.build_problem(values)
        output, jacobian, error = problem.linearize(problem.point)
        linearization = output, self.whiten(jacobian), self.whiten(error)
        (drawn_stds,) = problem.predict_drawn_stds([self.whiten])
        return problem.summarize(self.criterion, linearization, self.whiten, drawn_stds)

    def whiten(self, runs: Array) -> Array:
        """Return the recorded samples of `runs`, in units of their noise."""
        runs = self.at_rest.split_signals(runs)
        return (runs[:, : len(self._noise_std)] / self._noise_std).reshape(len(runs), -1)

    def rate(self, values: Array) -> _Rating:
        """Shrink the input `values` until every plant keeps within the limits, and rate it."""
        for _ in range(30):
            problem = self.build_problem(values)
            runs = problem.simulate(self.plants)
            excursions = abs(runs - runs[..., :1])[:, self.limited].max(axis=(0, 2))
            overshoot = (
                np.max(excursions / self.limits, initial=0) if np.isfinite(runs).all() else 2
            )
            if overshoot <= 1:
                break
            values = values / (1.001 * overshoot)
        else:
            raise InputError(
                "The model passes the limits even under a vanishing input. Remove the other events "
                "from build_model, or raise limits.",
                ErrorCode.CONFLICTING_VALUES,
            )
        criteria = []
        for point in self.plants:
            jacobian, error = map(self.whiten, problem.linearize(point)[1:])
            prediction = Prediction(jacobian, error)
            criteria.append(prediction.criteria[CRITERIA.index(self.criterion)])
        return _Rating(values, excursions, np.log(criteria).mean())


class _LinearSurrogate:
    """The criterion and the excursions as functions of a staircase's levels, by superposition.

    In a linear, time-invariant plant each segment adds a delayed copy of one pulse response, to the
    output and to its Jacobian. The pulse responses come from the response to `step`. A level is a
    fraction of `max_size`.
    """

    def __init__(self, task: _InputProblem, step: Array, edges: Array, max_size: float) -> None:
        self._edges, self._sample_count, self._max_size = edges, len(step), max_size
        scale = max_size / step[-1]
        self._target_count, self._criterion = task.at_rest.target_count, task.criterion
        stepped = task.build_problem(step)
        self._offsets: list[Array] = []
        self._pulses: list[Array] = []
        constraints = []
        for point in task.plants:
            rest_output, rest_jacobian, _ = task.at_rest.linearize(point)
            self._offsets.append(task.whiten(rest_jacobian))
            _check_size(self._offsets[0].size * len(edges) * len(task.plants))
            output, jacobian, _ = stepped.linearize(point)
            pulses = self._split_into_pulses(
                stepped.split_signals(jacobian - rest_jacobian) * scale
            )
            self._pulses.append(np.array([task.whiten(pulse) for pulse in pulses]))
            departure = (output - rest_output)[task.limited] / task.limits[:, None] * scale
            # The last rating checks every sample, so the search can do with some of them.
            stride = max(1, len(step) // (_CONSTRAINTS_PER_SEGMENT * len(edges)))
            rows = np.array(self._split_into_pulses(departure))[
                ..., (edges[0] - 1) % stride :: stride
            ]
            constraints.append(rows.reshape(len(edges), -1).T)
        self._constraints = np.vstack(constraints)
        self._prior = np.ones(len(task.at_rest.names))
        self._prior[: self._target_count] = _TARGET_PRIOR_PRECISION

    def _split_into_pulses(self, step_response: Array) -> Sequence[Array]:
        """Return the response to a unit level in each segment. Time is the last axis."""
        delayed = [np.zeros_like(step_response) for _ in range(len(self._edges) + 1)]
        for response, delay in zip(delayed, self._edges - self._edges[0], strict=False):
            response[..., delay:] = step_response[..., : self._sample_count - delay]
        return [on - off for on, off in pairwise(delayed)]

    def compute_cost(self, levels: Array) -> tuple[float, Array]:
        """Return the mean logarithm of the criterion over the plants, and its gradient."""
        costs, gradients = [], []
        for offset, pulses in zip(self._offsets, self._pulses, strict=True):
            jacobian = offset + np.tensordot(levels, pulses, 1)
            information = jacobian @ jacobian.T + np.diag(self._prior)
            information *= 1 + 1e-13 * np.eye(len(information))  # stays definite despite round-off
            columns = cho_solve(
                cho_factor(information), np.eye(len(information), self._target_count)
            )
            variances, axes = np.linalg.eigh(columns[: self._target_count])
            costs.append(np.log(compute_criteria(variances)[CRITERIA.index(self._criterion)]))
            # With the covariance C, d(cost) = Σ weight·d(variance)/2 and dC = −C·d(J·Jᵀ)·C.
            weights = {
                "D": 1 / (len(variances) * variances),
                "A": np.full(len(variances), 1 / variances.sum()),
                "E": (variances == variances[-1]) / variances[-1],
            }[self._criterion]
            directions = columns @ axes
            gradients.append(
                -np.tensordot(pulses, (directions * weights) @ (directions.T @ jacobian), 2)
            )
        return float(np.mean(costs)), np.mean(gradients, axis=0)

    def choose_starts(self, random: np.random.Generator) -> list[Array]:
        """Return the best few of a step, square waves and random binary sequences.

        The cost has many local minima, because an input and its negative are equally good.
        """
        indices = np.arange(len(self._edges))
        half_periods = np.unique(np.geomspace(1, len(indices), _SCREENED_COUNT).round())
        square_waves = (-1.0) ** (indices // half_periods[:, None])
        sequences = random.choice([-1.0, 1.0], (_SCREENED_COUNT, len(indices)))
        starts = [
            levels / np.max(abs(self._constraints @ levels), initial=1)
            for levels in (*square_waves, *sequences)
        ]
        return sorted(starts, key=lambda levels: self.compute_cost(levels)[0])[:_START_COUNT]

    def minimize(self, start: Array) -> tuple[float, Array]:
        """Return the cost of the local minimum near `start`, and its input by sample."""
        limits = (
            [optimize.LinearConstraint(self._constraints, -1, 1)] if len(self._constraints) else []
        )
        solution = optimize.minimize(
            self.compute_cost,
            start,
            jac=True,
            method="SLSQP",
            bounds=optimize.Bounds(-1, 1),
            constraints=limits,
            options={"ftol": 1e-4, "maxiter": 60},
        )
        lengths = np.diff([0, *self._edges, self._sample_count])
        return solution.fun, np.repeat([0, *np.clip(solution.x, -1, 1) * self._max_size], lengths)


def _check_size(size: int) -> None:
    if size > MAX_SURROGATE_SIZE:
        raise InputError(
            f"The search would hold {size:,} values, and the limit is {MAX_SURROGATE_SIZE:,}. "
            "Give fewer samples, signals, segments or trials, or take more values as exact with "
            "uncertainty.",
            ErrorCode.LIMIT_EXCEEDED,
        )
