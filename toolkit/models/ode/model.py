"""A Model made from differential and algebraic equations, which run as compiled code."""

import copy
import hashlib
import inspect
import math
import pickle
import traceback
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, lru_cache
from numbers import Real
from typing import Any, NoReturn, Self

import cloudpickle
import numpy as np
import xarray as xr

from toolkit.errors import (
    ErrorCode,
    InputError,
    TrustWarning,
    build_unknown_name_error,
    check_names,
)
from toolkit.models.compiler.expression import Expr, Slot, TableLookup, build_delay_error
from toolkit.models.compiler.program import LANES
from toolkit.models.disturbances import Disturbances, InputNoiseTerm, Recorded
from toolkit.models.fingerprint import compute_code_fingerprint
from toolkit.models.interpolation import estimate_sample_interval
from toolkit.models.ode.solver import OdeSolver, OdeSystem, pack_tables
from toolkit.models.ode.stepping import PackedTables
from toolkit.models.ode.tape import Node, Tape
from toolkit.models.protocol import (
    Array,
    Batch,
    Parameter,
    RunFailure,
    as_number,
    as_parameters,
    count_runs,
)
from toolkit.models.recorded import check_covered, read_recorded_signal

type Equations = Callable[[Any, Any, Any], Mapping[str, Any]]

_MIN_PRECISION, _MAX_PRECISION = 1e-13, 1e-3
_SLIDING_MESSAGE = (
    "A switch in the equations flips back and forth without end (a sliding mode). The solution is "
    "then accurate to about 1e-4 of its range only, and its sensitivities are rough. Smooth the "
    "switch, as with np.tanh(x / 0.001) in place of np.sign(x)."
)


class OdeModel:
    """A Model from the differential equations dx/dt = f(t, x, p), with optional constraints.

    The equations are compiled to machine code that runs eight parameter sets side by side. Each run
    selects its own steps and method: a Taylor series, or Rodas5P if it is stiff or has constraints.

    Parameters
    ----------
    rates : callable
        ``rates(t, x, p)`` returns a dict with the derivative of each state, per second. ``t`` is
        the time in seconds, ``x.v`` is the state ``v``, and ``p.R`` or ``p["R"]`` is a parameter.
        Use arithmetic and NumPy's functions. Write a choice as ``np.where(t > 1, a, b)``, and a
        limit with ``np.clip``: ``if`` cannot be compiled. The function is called once, here.
    initial : dict or callable
        The value of each state at `start_time`, and a first guess of each algebraic variable. It
        may be a function ``initial(p)`` that returns such a dict. That function is ordinary
        Python, and is called for every run.
    parameters : dict
        The default value of each parameter: a number, or a `Parameter` with a unit and limits.
    outputs : callable, optional
        ``outputs(t, x, p)`` returns a dict of further signals, under the same rules as `rates`.
        Every state and algebraic variable is a signal already.
    units : dict, optional
        The unit of any signal or parameter, by name.
    step : float, optional
        The longest step in seconds. Give it if the equations have a smooth pulse that is shorter
        than a hundredth of the record. A pulse from a comparison of ``t`` is found without it.
    constraints : callable, optional
        ``constraints(t, x, p)`` returns, under each algebraic variable's name, a residual that is
        held at zero. Together they must determine those variables (index 1).
    inputs : xarray.Dataset, optional
        Measured signals on ``time``. Each is interpolated linearly, and read as ``x.NAME``. Fits
        allow for its noise: the attribute ``noise_std``, or else an estimate from its samples. With
        a ``noise_std`` of 0, it is exact.
    start_time : float
        The time of `initial`, in seconds.
    precision : float
        The error allowed in a step, as a fraction of each variable's peak-to-peak range so far.
        From 1e-13 to 1e-3. Fits size their finite differences by it.

    Attributes
    ----------
    parameters : dict of str to Parameter
        The parameters, with their default values.
    signals : dict of str to str
        The unit of each state, algebraic variable and output.

    Raises
    ------
    InputError
        If the equations branch on a value, use a function that cannot be compiled, return the wrong
        names, or have an index above 1.

    See Also
    --------
    FunctionModel : a Model from any Python function.

    Examples
    --------
    >>> import numpy as np
    >>> import toolkit as tk
    >>> def rates(t, x, p):
    ...     source = np.where(t > 1, 10.0, 0.0)
    ...     return {"v": (source - x.v) / (p.R * p.C)}
    >>> model = tk.OdeModel(rates, {"v": 0}, {"R": 2.0, "C": 0.5}, units={"v": "V"})
    >>> tk.simulate(model, [0, 1, 2, 3], "v")["v"].values.round(4)
    array([0.    , 0.    , 6.3212, 8.6466])
    """

    lanes = LANES

    def __init__(
        self,
        rates: Equations,
        initial: Mapping[str, float] | Callable[[Any], Mapping[str, float]],
        parameters: Mapping[str, float | Parameter],
        outputs: Equations | None = None,
        units: Mapping[str, str] | None = None,
        step: float | None = None,
        *,
        constraints: Equations | None = None,
        inputs: xr.Dataset | None = None,
        start_time: float = 0.0,
        precision: float = 1e-10,
    ) -> None:
        if not isinstance(parameters, Mapping):
            raise InputError(
                f"parameters must be a dict, such as {{'R': 2.0}}, got {parameters!r}.",
                ErrorCode.INVALID_TYPE,
            )
        if step is not None and not as_number("step", step) > 0:
            raise InputError(f"step must be > 0 or None, got {step}.", ErrorCode.OUT_OF_RANGE)
        if not _MIN_PRECISION <= as_number("precision", precision) <= _MAX_PRECISION:
            raise InputError(
                f"precision must be from {_MIN_PRECISION:g} to {_MAX_PRECISION:g}, "
                f"got {precision}.",
                ErrorCode.OUT_OF_RANGE,
            )
        self.parameters, self.step, self.precision = (
            as_parameters(parameters),
            step,
            float(precision),
        )
        self.start_time = as_number("start_time", start_time)
        defaults = {name: parameter.value for name, parameter in self.parameters.items()}
        initial_values = _evaluate_initial(initial, defaults)
        self._initial_function = initial if callable(initial) else None

        recordings = _read_inputs(inputs)
        functions = {"rates": rates, "constraints": constraints, "outputs": outputs}
        system = _trace(functions, list(initial_values), list(defaults), recordings)
        self._default_column = np.array(
            [*defaults.values(), *map(initial_values.get, system.variable_names)]
        )
        self._solver = OdeSolver(system, self.start_time, self._default_column)
        used_inputs = system.equations.input_tables | system.outputs.input_tables
        self._inputs = {
            name: recording for name, recording in recordings.items() if name in used_inputs
        }
        self._check_inputs_cover(self.start_time)
        self._pack_tables()

        # The variables that each signal is computed from. One is always needed, to show a failure.
        self._signal_variables = {
            name: [system.variable_names.index(name)] for name in initial_values
        }
        for name, root in zip(system.output_names, system.outputs.roots, strict=True):
            self._signal_variables[name] = sorted(system.outputs.find_variables(root)) or [0]
        units = dict(units or {})
        check_names("name in units", units, [*self._signal_variables, *self.parameters])
        self.signals = {name: units.get(name, "") for name in self._signal_variables}
        for name in units.keys() & self.parameters.keys():
            self.parameters[name] = replace(self.parameters[name], unit=units[name])
        tapes = [(tape.nodes, tape.roots) for tape in (system.equations, system.outputs)]
        settings = [
            initial_values,
            self.signals,
            [*defaults],
            step,
            self.start_time,
            self.precision,
        ]
        self._code_fingerprint = compute_code_fingerprint(
            [repr(tapes), system.variable_names, self._initial_function, settings]
        )

    def __repr__(self) -> str:
        return f"OdeModel(signals={list(self.signals)}, parameters={list(self.parameters)})"

    def __getstate__(self) -> dict[str, Any]:
        state = vars(self) | {
            name: cloudpickle.dumps(getattr(self, name)) for name in _PICKLED_APART
        }
        state.pop("disturbances", None)
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state | {name: _unpickle_once(state[name]) for name in _PICKLED_APART})

    def __copy__(self) -> Self:
        duplicate = object.__new__(type(self))
        vars(duplicate).update(vars(self))
        return duplicate

    def fingerprint(self) -> str:
        """Return text that changes whenever the equations, the inputs or the initial values do.

        Returns
        -------
        str
            A hash, which checkpoints compare.
        """
        noise_stds = [recording.std for recording in self._inputs.values()]
        digest = hashlib.sha256(repr((self._code_fingerprint, noise_stds)).encode())
        for array in (*self._equation_tables, *self._output_tables):
            digest.update(array.tobytes())
        return digest.hexdigest()

    @cached_property
    def disturbances(self) -> Disturbances | None:
        """This model with a small error in one sample of each noisy input. See `Model`."""
        noisy = {name: recording for name, recording in self._inputs.items() if recording.std != 0}
        if not noisy:
            return None
        intervals = {
            name: estimate_sample_interval(recording.time) for name, recording in noisy.items()
        }
        spacing = min(intervals.values())
        corners = self.start_time + spacing * np.arange(3)
        terms = []
        for name, recording in noisy.items():
            # Small enough for a linear response, and far above the integration error.
            size = (
                np.sqrt(self.precision)
                * 10
                * (np.ptp(recording.samples) or abs(recording.samples[0]) or 1.0)
            )
            knots = np.union1d(recording.time, corners)
            samples = np.interp(knots, recording.time, recording.samples)
            samples += np.interp(knots, corners, [0.0, size, 0.0])
            perturbed = copy.copy(self)
            perturbed._inputs = self._inputs | {
                name: recording._replace(time=knots, samples=samples)
            }
            perturbed._pack_tables()
            # A fit sums the noise on the finest input's grid, where each sample counts for less.
            scaled_size = size * np.sqrt(spacing / intervals[name])
            terms.append(InputNoiseTerm("sample", name, perturbed, scaled_size, corners[1]))
        return Disturbances(noisy, terms, spacing, -np.inf)

    def run(self, time: Array, signals: Sequence[str], parameters: Mapping[str, Array]) -> Batch:
        """Solve the equations once for each parameter set. `simulate` is the usual way to do so.

        Parameters
        ----------
        time : ndarray
            The sample times in seconds, sorted, and none before `start_time`.
        signals : sequence of str
            The variables and outputs to return.
        parameters : dict of str to ndarray
            A value for each run. Parameters that are left out keep their defaults.

        Returns
        -------
        Batch
            The values, of shape (runs, signals, time), and the reason for each run that failed.
        """
        check_names("signal", signals, self.signals)
        check_names("parameter", parameters, self.parameters)
        time = np.require(time, float, ["C", "W"])  # numba compiles again for a read-only array
        if time[0] < self.start_time:
            raise InputError(
                f"The samples start at {time[0]:g} s, before start_time = {self.start_time:g} s. "
                "Lower start_time, or cut the samples.",
                ErrorCode.INVALID_TIME,
            )
        self._check_inputs_cover(time[-1])
        columns, failures = self._build_columns(parameters)

        # Without outputs among the signals, the variables are written straight into the result.
        output_names = self._solver.system.output_names
        outputs = [output_names.index(name) for name in signals if name in output_names]
        variables = [index for name in signals for index in self._signal_variables[name]]
        recorded = np.array(sorted(set(variables)) if outputs else variables, np.int64)
        max_step_size = float(self.step or math.inf)
        values, reports, final_values, _ = self._solver.solve(
            columns, self._equation_tables, time, recorded, self.precision, max_step_size
        )
        for run in set(np.flatnonzero(reports["status"]).tolist()) - failures.keys():
            if failure := self._solver.explain_failure(
                columns[:, run], reports[run], final_values[run], time[-1]
            ):
                failures[run] = failure
        if outputs:
            results = self._solver.evaluate_outputs(
                columns, self._output_tables, time, recorded, values, outputs
            )
            failures = (
                self._find_output_failures(columns, time, recorded, values, outputs, results)
                | failures
            )
            rows = {
                self._solver.system.variable_names[k]: values[:, j] for j, k in enumerate(recorded)
            }
            rows |= {output_names[k]: results[:, j] for j, k in enumerate(outputs)}
            values = np.stack([rows[name] for name in signals], axis=1)
        if reports["is_sliding"].any():
            warnings.warn(TrustWarning(_SLIDING_MESSAGE, ErrorCode.LOW_PRECISION), stacklevel=1)
        if failures:
            values[list(failures)] = np.nan
        return Batch(values, failures)

    def _pack_tables(self) -> None:
        """Gather the tables of the equations and of the outputs, with the current `_inputs`."""

        def pack(tape: Tape) -> PackedTables:
            inputs = {index: self._inputs[name][:2] for name, index in tape.input_tables.items()}
            return pack_tables([inputs.get(k, table) for k, table in enumerate(tape.tables)])

        self._equation_tables, self._output_tables = (
            pack(self._solver.system.equations),
            pack(self._solver.system.outputs),
        )

    def _check_inputs_cover(self, last_time: float) -> None:
        for name, recording in self._inputs.items():
            try:
                check_covered(np.array([self.start_time, last_time]), *recording.time[[0, -1]])
            except InputError as error:
                raise InputError(
                    f"Input {name!r}: {error} The run begins at start_time.", error.code
                ) from None

    def _build_columns(self, parameters: Mapping[str, Array]) -> tuple[Array, dict[int, str]]:
        """Return a column of parameters and initial values for each run, and the runs that fail."""
        columns = np.repeat(self._default_column[:, None], count_runs(parameters), axis=1)
        for index, name in enumerate(self.parameters):
            columns[index] = parameters.get(name, self.parameters[name].value)
        failures: dict[int, str] = {}
        if self._initial_function is None:
            return columns, failures
        parameter_rows, initial_rows = np.split(columns, [len(self.parameters)])
        names = self._solver.system.variable_names
        with np.errstate(all="ignore"):
            for run, column in enumerate(parameter_rows.T):
                try:
                    values = self._initial_function(
                        _Parameters(zip(self.parameters, column, strict=True))
                    )
                    initial_rows[:, run] = [values[name] for name in names]
                except (ArithmeticError, ValueError) as error:
                    initial_rows[:, run], failures[run] = np.nan, f"initial raised {error!r}."
        for index, run in np.argwhere(~np.isfinite(initial_rows)).tolist():
            message = (
                f"initial gives {names[index]} = {initial_rows[index, run]} for these parameters."
            )
            failures.setdefault(run, RunFailure(message, ErrorCode.NOT_FINITE))
        return columns, failures

    def _find_output_failures(
        self,
        columns: Array,
        time: Array,
        recorded: Array,
        solution: Array,
        outputs: Sequence[int],
        results: Array,
    ) -> dict[int, str]:
        """Return the runs in which an output leaves the domain of sqrt, log, a power or a table."""
        tape, failures = self._solver.system.outputs, {}
        roots = [tape.roots[index] for index in outputs]
        for run in np.flatnonzero(np.isnan(results.sum(axis=(1, 2)))).tolist():
            sample = np.isnan(results[run]).any(axis=0).argmax()
            variables = np.zeros(len(self._solver.system.variable_names))
            variables[recorded] = solution[run, :, sample]
            if failure := self._solver.find_domain_error(
                tape, roots, columns[:, run], time[sample], variables
            ):
                failures[run] = failure
        return dict(failures)


_PICKLED_APART = ("_solver", "_initial_function")


@lru_cache(maxsize=16)  # a worker receives the model with every chunk, and loads its code once
def _unpickle_once(content: bytes) -> Any:
    return pickle.loads(content)


class _Namespace:
    """Values that are read as ``x.v`` or as ``x["v"]``, or unpacked in their order."""

    _kind = ""

    def __init__(self, values: Any) -> None:
        vars(self).update(values)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)
        raise build_unknown_name_error(self._kind, name, vars(self))

    def __getitem__(self, name: str) -> Any:
        check_names(self._kind, [name], vars(self))
        return vars(self)[name]

    def __iter__(self) -> Iterator[Any]:
        return iter(vars(self).values())


class _Variables(_Namespace):
    _kind = "state"

    def __call__(self, *args: Any) -> NoReturn:
        raise build_delay_error()


class _Parameters(_Namespace):
    _kind = "parameter"


def _evaluate_initial(initial: Any, defaults: Mapping[str, float]) -> dict[str, float]:
    """Return the initial values for the default parameters."""
    values = (
        _call_user_function("initial", initial, p=_Parameters(defaults))
        if callable(initial)
        else initial
    )
    if not (
        isinstance(values, Mapping) and values and all(isinstance(name, str) for name in values)
    ):
        raise InputError(
            f"initial gives {values!r}. Give a dict with each state's value at start_time, such as "
            "{'v': 0.0}, or a function of p that returns one.",
            ErrorCode.INVALID_TYPE,
        )
    return {
        name: as_number(f"The initial value of {name}", value) for name, value in values.items()
    }


def _read_inputs(inputs: Any) -> dict[str, Recorded]:
    """Return the valid samples of each variable of `inputs`. An exact one has a `std` of 0."""
    if inputs is None:
        return {}
    if not isinstance(inputs, xr.Dataset):
        raise InputError(
            f"inputs must be an xarray.Dataset on time, such as recording[['u']], got a "
            f"{type(inputs).__name__}.",
            ErrorCode.INVALID_TYPE,
        )
    recordings = {}
    for name, signal in inputs.data_vars.items():
        if np.array_equal(signal.attrs.get("noise_std", np.nan), 0):
            exact = read_recorded_signal(f"input {name}", signal.assign_attrs(noise_std=None))
            recordings[str(name)] = exact._replace(std=0.0)
        else:
            recordings[str(name)] = read_recorded_signal(f"input {name}", signal)
    return recordings


def _trace(
    functions: Mapping[str, Equations | None],
    names: list[str],
    parameter_names: list[str],
    recordings: Mapping[str, Recorded],
) -> OdeSystem:
    """Call the user's `functions` on symbolic values, and return their record.

    `names` are the states and algebraic variables, in the user's order.
    """
    time = Slot(0, invariant=False)
    variables = {name: Slot(0, invariant=False) for name in names}
    parameters = {name: Slot(0, invariant=True) for name in parameter_names}
    inputs = {name: TableLookup(time, *recording[:2]) for name, recording in recordings.items()}
    arguments = {"t": time, "x": _Variables(variables | inputs), "p": _Parameters(parameters)}
    rates, constraints, outputs = (
        _check_returned_values(role, _call_user_function(role, function, **arguments))
        if function is not None or role == "rates"
        else {}
        for role, function in functions.items()
    )
    _check_returned_names(names, list(inputs), rates, constraints, outputs)

    states = [name for name in names if name in rates]
    ordered_names = states + [name for name in names if name in constraints]
    leaves = {id(time): Node("time")}
    leaves |= {
        id(variables[name]): Node("variable", data=k) for k, name in enumerate(ordered_names)
    }
    leaves |= {id(slot): Node("parameter", data=k) for k, slot in enumerate(parameters.values())}
    equations = Tape(map((rates | constraints).get, ordered_names), leaves, inputs)
    output_tape = Tape(outputs.values(), leaves, inputs)
    return OdeSystem(
        equations, output_tape, parameter_names, ordered_names, list(outputs), len(states)
    )


def _call_user_function(role: str, function: Any, **arguments: Any) -> Any:
    """Return the result of the user's `function`. An error in it is reported with its line."""
    try:
        inspect.signature(function).bind(*arguments.values())
    except TypeError, ValueError:
        message = f"{role} must be a function {role}({', '.join(arguments)})."
        raise InputError(message, ErrorCode.INVALID_TYPE) from None
    try:
        return function(*arguments.values())
    except Exception as error:
        frames = traceback.extract_tb(error.__traceback__)[1:]
        location = f"In {role}"
        for frame in [frame for frame in frames if frame.filename == frames[0].filename][-1:]:
            location += f", line {frame.lineno}" + (f" ({frame.line})" if frame.line else "")
        if isinstance(error, InputError):
            raise InputError(f"{location}: {error}", error.code) from error
        raise InputError(
            f"{location}: {type(error).__name__}: {error}", ErrorCode.INVALID_MODEL
        ) from error


def _check_returned_values(role: str, returned: Any) -> dict[str, Any]:
    """Return `returned`, after checking that it maps names to single real values."""
    if not isinstance(returned, Mapping):
        raise InputError(
            f"{role} must return a dict, such as {{'y': …}}, not a value of type "
            f"{type(returned).__name__}.",
            ErrorCode.INVALID_TYPE,
        )
    for name, value in returned.items():
        if not (
            isinstance(value, Expr | Real) or (isinstance(value, np.ndarray) and not value.ndim)
        ):
            raise InputError(
                f"{role} gives {name!r} a value of type {type(value).__name__}. Give one real "
                "number for each name.",
                ErrorCode.INVALID_TYPE,
            )
    return dict(returned)


def _check_returned_names(
    names: list[str],
    input_names: list[str],
    rates: Mapping[str, Any],
    constraints: Mapping[str, Any],
    outputs: Mapping[str, Any],
) -> None:
    """Raise `InputError` unless each of `names` has one equation, and no name has two meanings."""
    for first, second, conflict in (
        (rates, constraints, "has both a rate and a constraint. Give it one of them"),
        (outputs, names, "is both an output and a state. Rename the output"),
        (input_names, names, "is both an input and a state. Rename one of them"),
        (["time"], [*names, *outputs], "is the name of the time axis. Rename the state or output"),
    ):
        for name in first:
            if name in second:
                raise InputError(f"{name!r} {conflict}.", ErrorCode.DUPLICATE_NAME)
    problems = [f"{name!r} has no equation" for name in names if name not in (*rates, *constraints)]
    problems += [
        f"{name!r} is not in initial" for name in (*rates, *constraints) if name not in names
    ]
    if problems:
        raise InputError(
            f"The equations do not match initial: {'; '.join(problems)}. Return each state's "
            "derivative from rates, and each algebraic variable's residual from constraints, under "
            "its name in initial. Other signals go in outputs.",
            ErrorCode.INVALID_MODEL,
        )
