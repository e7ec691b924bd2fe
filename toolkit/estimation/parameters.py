"""The free parameters of a problem: their bounds, ordering constraints, scales and priors."""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from toolkit.errors import ErrorCode, InputError, check_names
from toolkit.models.protocol import Array, Parameter, as_number, check_limits

type Values = Mapping[str, float]
type Bounds = Mapping[str, tuple[float, float]]
type Priors = Mapping[str, tuple[float, float]]

_ORDERING_MARGIN = 1e-3  # relative distance that a value keeps below its upper neighbour
_HEAVY_TAIL_START = 2.0  # z-score
_MAX_EXPONENT = 50.0  # keeps exp() finite
_MAX_RELATIVE_STEP = 0.05  # of a finite difference
# Finite-difference steps in z-scores. A larger one averages over the kinks of a limiter.
_MIN_STEP, _MIN_KINKED_STEP, _MAX_STEP = 1e-4, 0.02, 0.25


@dataclass(frozen=True)
class FreeParameter:
    """A parameter to estimate, with a flat, normal or log-normal prior.

    Attributes
    ----------
    name : str
    center : float
        The prior's median, in the parameter's unit.
    std : float
        The prior's standard deviation: of the logarithm if `log`, and otherwise in the parameter's
        unit. Infinity is a flat prior.
    log : bool
        Whether the prior is log-normal. The value then keeps the sign of `center`.
    low, high : float
        The bounds.
    below : tuple of str
        The parameters that this one must stay below.
    kinked : bool
        Whether the output has corners in this parameter, as it has in a limit or a deadband.
    heavy_tailed : bool
        Whether the prior decays only as a power beyond two standard deviations. That suits an
        error that is usually small and sometimes gross. A normal prior would shrink a gross error,
        and so bias the other estimates.
    """

    name: str
    center: float
    std: float
    log: bool = False
    low: float = -math.inf
    high: float = math.inf
    below: tuple[str, ...] = ()
    kinked: bool = False
    heavy_tailed: bool = False


class ParameterSpace:
    """The free parameters, and the coordinates in which a solver moves them.

    A *point* is a vector in those coordinates. By default the space `is_standardized`: a point
    holds z-scores, in which every prior is standard normal. With `start`, as from
    `build_parameter_space`, a point holds the values themselves, and priors may be flat.

    Attributes
    ----------
    names : list of str
    start, low, high : numpy.ndarray
        The starting point and the bounds, as points.
    parameters : list of Parameter
        The model's declaration of each parameter, if it was passed.
    """

    def __init__(
        self,
        free_parameters: Sequence[FreeParameter],
        start: Array | None = None,
        parameters: Sequence[Parameter] = (),
    ) -> None:
        self.free_parameters, self.parameters = list(free_parameters), list(parameters)
        self.names = [parameter.name for parameter in free_parameters]
        self.is_standardized = start is None
        table = [(p.center, p.std, p.low, p.high, p.log, p.heavy_tailed) for p in free_parameters]
        center, std, low, high, is_log, is_heavy = np.array(table, float).reshape(-1, 6).T
        self._value_bounds, self._is_log, self._is_heavy = (low, high), is_log > 0, is_heavy > 0
        zeros, ones = np.zeros(len(center)), np.ones(len(center))
        if start is None:
            self._origin, self._unit, self._prior_mean, self._prior_std = center, std, zeros, ones
            self._default_size = self._min_scale = ones
        else:
            self._origin, self._unit, self._prior_mean, self._prior_std = zeros, ones, center, std
            self._default_size, self._min_scale = _choose_sizes(self.parameters, start)
        self.low, self.high = np.sort(self.to_point(np.array([low, high])), axis=0)
        self.start = np.clip(zeros, self.low, self.high) if start is None else start
        self._ordered_pairs = [
            (index, self.names.index(name))
            for index, parameter in enumerate(free_parameters)
            for name in parameter.below
            if name in self.names
        ]

    # Coordinates

    def to_values(self, points: Array) -> Array:
        """Return the parameters' values at `points`, along the last axis, within the bounds."""
        values = points
        if self.is_standardized:
            shift = points * self._unit
            factors = np.exp(np.clip(shift, -_MAX_EXPONENT, _MAX_EXPONENT))
            values = np.where(self._is_log, self._origin * factors, self._origin + shift)
        return np.clip(values, *self._value_bounds)

    def to_point(self, values: Array) -> Array:
        """Return the coordinates of `values`. On a log scale, a value of the wrong sign is −∞."""
        with np.errstate(divide="ignore", invalid="ignore"):
            logarithms = np.log(np.maximum(values / self._origin, 0))
        return np.where(self._is_log, logarithms, values - self._origin) / self._unit

    def to_dict(self, point: Array) -> dict[str, float]:
        """Return the values at one point, by name."""
        return dict(zip(self.names, self.to_values(point).tolist(), strict=True))

    def build_point(self, values: Values) -> Array:
        """Return the point that has these `values`, and the start's for the other parameters."""
        merged = self.to_dict(self.start) | dict(values)
        point = self.to_point(np.array([merged[name] for name in self.names], float))
        return np.clip(np.nan_to_num(point, neginf=0), self.low, self.high)

    def compute_derivatives(self, point: Array) -> Array:
        """Return the derivative of each value by its coordinate."""
        return self._unit * np.where(self._is_log, self.to_values(point), 1)

    # Scales

    def get_sizes(self, values: Array) -> Array:
        """Return the unit of relative errors: each value, or a typical size where that is zero."""
        return np.where(values == 0, self._default_size, values)

    def get_scales(self, point: Array) -> Array:
        """Return the positive length of a large step in each coordinate."""
        return self._min_scale if self.is_standardized else np.maximum(abs(point), self._min_scale)

    def compute_steps(
        self, point: Array, relative_step: float, secants: Collection[str] = ()
    ) -> Array:
        """Return finite-difference steps. Those of `secants` span a prior standard deviation."""
        if not self.is_standardized:
            steps = min(relative_step, _MAX_RELATIVE_STEP) * self.get_scales(point)
            return np.minimum(steps, (self.high - self.low) / 10)
        sizes = np.maximum(abs(self.to_values(point) / self.compute_derivatives(point)), 1)
        min_steps = [_MIN_KINKED_STEP if p.kinked else _MIN_STEP for p in self.free_parameters]
        steps = np.clip(relative_step * sizes, min_steps, _MAX_STEP)
        steps = np.where([name in secants for name in self.names], 1, steps)
        return np.minimum(steps, (self.high - self.low) / 2)

    # Priors

    def compute_prior_precision(self, points: Array) -> Array:
        """Return each prior's inverse variance at `points`. It is smaller in a heavy tail."""
        return self._compute_tail_weights(points) / self._prior_std**2

    def compute_prior_gradient(self, point: Array) -> Array:
        """Return half the gradient of `compute_prior_penalty`."""
        return self.compute_prior_precision(point) * (point - self._prior_mean)

    def compute_prior_penalty(self, points: Array) -> Array:
        """Return the priors' χ² along the last axis: Σ z², or a logarithm in a heavy tail."""
        weights = self._compute_tail_weights(points)
        squares = ((points - self._prior_mean) / self._prior_std) ** 2
        return np.sum(weights * squares - _HEAVY_TAIL_START**2 * np.log(weights), axis=-1)

    def _compute_tail_weights(self, points: Array) -> Array | float:
        if not self._is_heavy.any():
            return 1.0
        z_scores = abs(points - self._prior_mean) / self._prior_std
        weights = (_HEAVY_TAIL_START / np.maximum(z_scores, _HEAVY_TAIL_START)) ** 2
        return np.where(self._is_heavy, weights, 1.0)

    # Constraints

    def is_ordered(self, point: Array) -> bool:
        """Return whether `point` meets every ordering constraint."""
        values = self.to_values(point)
        return all(values[lower] <= values[upper] for lower, upper in self._ordered_pairs)

    def find_tied(self, point: Array) -> Array:
        """Return which parameters are pressed against an ordering constraint."""
        values, is_tied = self.to_values(point), np.zeros(len(point), bool)
        for pair in self._ordered_pairs:
            lower, upper = values[list(pair)]
            is_tied[list(pair)] |= 0 < lower <= upper < lower * (1 + 1.5 * _ORDERING_MARGIN)
        return is_tied

    def build_constraints(self, point: Array) -> tuple[Array, Array]:
        """Return G and h, such that a step δ with ``G·δ ≤ h`` keeps the bounds and the order."""
        identity = np.eye(len(point))
        rows, slacks = [identity, -identity], [self.high - point, point - self.low]
        if self._ordered_pairs:
            values, derivatives = self.to_values(point), self.compute_derivatives(point)
        for lower, upper in self._ordered_pairs:
            if min(values[lower], values[upper]) > 0:  # linearize log(lower) ≤ log(upper)
                row = np.zeros((1, len(point)))
                row[0, lower] = derivatives[lower] / values[lower]
                row[0, upper] = -derivatives[upper] / values[upper]
                slack = max(np.log(values[upper] / values[lower]) - _ORDERING_MARGIN, 0)
                rows.append(row)
                slacks.append(np.array([slack]))
        matrix, limits = np.vstack(rows), np.concatenate(slacks)
        return matrix[np.isfinite(limits)], limits[np.isfinite(limits)]

    def select(self, start: Values) -> ParameterSpace:
        """Return the space of the parameters in `start`, with their bounds and priors."""
        bounds = {p.name: (p.low, p.high) for p in self.free_parameters}
        priors = {
            p.name: (p.center, p.std)
            for p in self.free_parameters
            if p.name in start and p.std < math.inf
        }
        declared = dict(zip(self.names, self.parameters, strict=True))
        return build_parameter_space(declared, start, bounds, priors, activate=True)


def build_parameter_space(
    parameters: Mapping[str, Parameter],
    start: Values,
    bounds: Bounds | None = None,
    priors: Priors | None = None,
    *,
    activate: bool = False,
) -> ParameterSpace:
    """Validate a user's arguments, and return the space of the parameters in `start`.

    A model may treat a value under a threshold as zero, so that its sensitivity vanishes. With
    `activate`, such a start is raised to the threshold.
    """
    if not isinstance(start, Mapping) or not start:
        raise InputError(
            "Give the parameters as a dict of names and values, with at least one.",
            ErrorCode.MISSING_VALUE,
        )
    bounds, priors = bounds or {}, priors or {}
    check_names("parameter", start, parameters)
    check_names("parameter in bounds", bounds, parameters)
    check_names("free parameter in priors", priors, start)
    free_parameters, values = [], []
    for name in start:
        parameter, value = parameters[name], as_number(name, start[name])
        check_limits(name, parameter, value)
        low, high = _check_bounds(name, bounds.get(name, parameter.limits), value)
        low, high = max(low, parameter.limits[0]), min(high, parameter.limits[1])
        if activate and parameter.least < high:
            value = max(value, parameter.least)
        if value >= parameter.least:
            low = max(low, parameter.least)
        center, std = _check_prior(name, priors[name]) if name in priors else (0.0, math.inf)
        free_parameters.append(FreeParameter(name, center, std, False, low, high, parameter.below))
        values.append(value)
    return ParameterSpace(free_parameters, np.array(values), [parameters[name] for name in start])


def _choose_sizes(parameters: Sequence[Parameter], start: Array) -> tuple[Array, Array]:
    """Return each parameter's typical size, and the lower limit of its scale."""
    declared = [abs(p.value) or (np.ptp(p.typical) / 10 if p.typical else 0) for p in parameters]
    sizes = np.where(declared, declared, np.where(start, abs(start), 1.0))
    # Near zero, a relative finite-difference step is smaller than the round-off error.
    is_near_zero = (start == 0) | np.array([p.value == 0 for p in parameters], bool)
    return sizes, np.where(is_near_zero, sizes, 1e-3 * abs(start))


def _check_bounds(name: str, bounds: Sequence[float], value: float) -> tuple[float, float]:
    try:
        low, high = (float(bound) for bound in bounds)
    except TypeError, ValueError:
        raise InputError(
            f"The bounds of {name} must be (low, high), got {bounds!r}.", ErrorCode.INVALID_TYPE
        ) from None
    if not low < high:
        raise InputError(f"The bounds of {name} must have low < high, got ({low:g}, {high:g}).")
    if not low <= value <= high:
        raise InputError(
            f"{name} starts at {value:g}, outside its bounds ({low:g}, {high:g}). "
            "Move the start or widen the bounds.",
            ErrorCode.OUT_OF_RANGE,
        )
    return low, high


def _check_prior(name: str, prior: tuple[float, float]) -> tuple[float, float]:
    if np.shape(prior) != (2,) or not as_number(f"The prior std of {name}", prior[1]) > 0:
        raise InputError(f"The prior of {name} must be (mean, std > 0), got {prior!r}.")
    return as_number(f"The prior mean of {name}", prior[0]), float(prior[1])
