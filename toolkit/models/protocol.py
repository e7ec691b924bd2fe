"""The `Model` protocol, which is all that estimation needs from a model, and its input checks."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol, Self, runtime_checkable

import numpy as np
from numpy.typing import ArrayLike, NDArray

from toolkit.errors import ErrorCode, InputError, check_names
from toolkit.models.units import get_conversion_factor

Array = NDArray[Any]

DEFAULT_PRECISION = 1e-14
"""Relative error of a model's output, unless the model states its own `precision`."""


@dataclass(frozen=True)
class Parameter:
    """A value that a model lets you change.

    Parameters
    ----------
    value : float
        The default value, in `unit`.
    unit : str
        The unit, such as ``"s"`` or ``"pu"``.
    description : str
        What the parameter means, in a few words.
    typical : tuple of float, optional
        The usual range, which sliders span.
    limits : tuple of float
        The physical range. No run or fit goes outside it.
    symbol : str
        The label in plots, such as ``"σ"``.
    least : float
        The model takes any value under this one as zero, so a fit keeps above it.
    uncertainty : float
        The standard deviation of the logarithm of the value on a data sheet: 0.2 is about 20 %.
        A calibration takes it as the prior. 0 means that the value is exact, or has no such prior.
    owner : str
        The name of the plant whose device has the parameter, such as ``"G1"``. Otherwise empty.
    device : str
        The role of that device, such as ``"gen"`` or ``"avr"``. It is ``"event"`` for an event's
        parameter, ``"start"`` for one that shifts the initial state, ``"input"`` for the gain of a
        played-in signal, and otherwise empty.
    below : tuple of str
        The full names of the parameters that this one must not exceed.
    moves_time : bool
        Whether the parameter moves the instant of an event.
    """

    value: float
    unit: str = ""
    description: str = ""
    typical: tuple[float, float] | None = None
    limits: tuple[float, float] = (-math.inf, math.inf)
    symbol: str = ""
    least: float = -math.inf
    uncertainty: float = 0.0
    owner: str = ""
    device: str = ""
    below: tuple[str, ...] = ()
    moves_time: bool = False


class RunFailure(str):
    """An entry of `Batch.failures` that also has the `code` which `simulate` raises it with."""

    code: ErrorCode

    def __new__(cls, message: str, code: ErrorCode = ErrorCode.RUN_FAILED) -> Self:
        """Return `message` with the attribute `code`."""
        failure = super().__new__(cls, message)
        failure.code = code
        return failure


class Batch(NamedTuple):
    """The output of `Model.run`.

    Parameters
    ----------
    values : numpy.ndarray
        The signals, of shape (runs, signals, time). A run that diverged holds NaN from there on.
    failures : dict of int to str
        The reason for each run that could not be made at all, by its index. Such a run holds NaN.
    """

    values: Array
    failures: Mapping[int, str] = {}


@runtime_checkable
class Model(Protocol):
    """Anything that turns parameter sets into signals. It keeps no state and can be pickled.

    A model may also have:

    - ``precision``: the relative error of its output, which sizes finite-difference steps.
    - ``lanes``: how many runs it makes for the price of one. Fits then pool their runs.
    - ``any_order``: true if `run` also takes times that are not sorted.
    - ``disturbances``: the `Disturbances` of the recordings that drive it. Fits allow for them.
    - ``fingerprint()``: text that changes whenever the model does. Checkpoints compare it.
    - ``knots(time, signals, names)``: pieces of a time grid, such that the output at any time is
      given by `compute_interpolation_weights` and the output on that grid, whatever the values of
      the parameters `names`; or None. Long records are then fitted on the grid, exactly.
    """

    @property
    def parameters(self) -> Mapping[str, Parameter]:
        """The parameters by name, with their default values."""

    @property
    def signals(self) -> Mapping[str, str]:
        """The unit of each signal, by name. Empty if the names are known only after a run."""

    def run(self, time: Array, signals: Sequence[str], parameters: Mapping[str, Array]) -> Batch:
        """Simulate once for each set of parameters.

        A run that fails must not affect the others.

        Parameters
        ----------
        time : numpy.ndarray
            The sorted times of the samples, in seconds.
        signals : sequence of str
            The names of the signals to return.
        parameters : dict of str to numpy.ndarray
            The values for each run. All the arrays have one length, which is the number of runs.
            With none, there is one run. Parameters left out keep their defaults.

        Returns
        -------
        Batch
            The signals of every run, and the reasons for those that failed.
        """


def count_runs(parameters: Mapping[str, Array]) -> int:
    """Return the number of runs that `Model.run` is asked for."""
    return max((len(values) for values in parameters.values()), default=1)


def build_parameter_sets(model: Model, parameters: Mapping[str, Array]) -> list[dict[str, float]]:
    """Return every parameter's value for each run, the defaults filled in."""
    defaults = {name: parameter.value for name, parameter in model.parameters.items()}
    return [
        defaults | {name: float(values[run]) for name, values in parameters.items()}
        for run in range(count_runs(parameters))
    ]


def as_parameters(defaults: Mapping[str, float | Parameter]) -> dict[str, Parameter]:
    """Return `defaults` with each plain number wrapped in a `Parameter`."""
    return {
        name: value if isinstance(value, Parameter) else Parameter(as_number(name, value))
        for name, value in defaults.items()
    }


def as_number(name: str, value: Any) -> float:
    """Return `value` as a finite float, or raise an error that names it."""
    try:
        number = math.nan if isinstance(value, str | bool) else float(value)
    except TypeError, ValueError:
        number = math.nan
    if not math.isfinite(number):
        raise InputError(f"{name} must be one finite number, got {value!r}.")
    return number


def check_integer(name: str, value: Any, minimum: int, maximum: int | None = None) -> int:
    """Return `value` if it is an integer within the limits, or raise an error that names it."""
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < minimum:
        raise InputError(f"{name} must be an integer >= {minimum}, got {value!r}.")
    if maximum is not None and value > maximum:
        raise InputError(
            f"{name} must be at most {maximum:,}, got {value:,}. Lower it.",
            ErrorCode.LIMIT_EXCEEDED,
        )
    return int(value)


def check_limits(name: str, parameter: Parameter, values: ArrayLike) -> None:
    """Raise `InputError` if any of `values` is not finite or breaks the physical limits."""
    low, high = parameter.limits
    values = np.ravel(values)
    invalid_values = values[~(np.isfinite(values) & (values >= low) & (values <= high))]
    if len(invalid_values):
        raise InputError(
            f"{name} = {invalid_values[0]:g} is not physical. Give a finite value from {low:g} to "
            f"{high:g}{' ' + parameter.unit if parameter.unit else ''}.",
            ErrorCode.OUT_OF_RANGE,
        )


def check_signals(model: Model, signals: Sequence[str]) -> None:
    """Raise `InputError` unless `signals` names at least one signal, and only the model's."""
    if not signals:
        raise InputError("No signal was given. Name at least one.", ErrorCode.MISSING_VALUE)
    if model.signals:
        check_names("signal", signals, model.signals)


def get_time_factor(time: ArrayLike) -> float:
    """Return the seconds in one unit of `time`: by its attribute ``units``, or else 1."""
    unit = str(getattr(time, "attrs", {}).get("units") or "s")
    if (factor := get_conversion_factor(unit, "s")) is None:
        raise InputError(
            f"time is in {unit}, which cannot be converted to s. Correct its attribute units.",
            ErrorCode.INCOMPATIBLE_UNITS,
        )
    return factor


def check_time(time: ArrayLike, any_order: bool = False) -> Array:
    """Return `time` in seconds, after checking that it is a sorted, finite list of numbers.

    A DataArray is converted from its attribute ``units``. Anything else is in seconds already.
    """
    array = np.asarray(time)
    if array.dtype.kind not in "fiu":
        raise InputError(
            f"time must hold seconds as numbers, not values of type {array.dtype}.",
            ErrorCode.INVALID_TIME,
        )
    if array.ndim != 1 or array.size == 0:
        raise InputError(
            "time must be a one-dimensional array with at least one sample, "
            f"got the shape {array.shape}.",
            ErrorCode.INVALID_TIME,
        )
    seconds = np.ascontiguousarray(array, dtype=float)
    if (factor := get_time_factor(time)) != 1:
        seconds = seconds * factor
    if not np.isfinite(seconds).all() or not (any_order or (seconds[1:] >= seconds[:-1]).all()):
        raise InputError(
            "time must be finite and must not decrease. Sort the samples by time.",
            ErrorCode.INVALID_TIME,
        )
    return seconds
