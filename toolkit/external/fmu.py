"""A Model made from a Functional Mock-up Unit (FMI 2 or 3), through FMPy."""

import json
import math
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Literal

import numpy as np
import pydantic
from scipy.signal import find_peaks, peak_widths

from toolkit.errors import ErrorCode, InputError, TrustWarning, check_names
from toolkit.external.base import (
    ExternalModel,
    ExternalSettings,
    ParameterSet,
    UserPath,
    build_parameter,
    validate_arguments,
)
from toolkit.external.output import RunOutput, describe_missing_range
from toolkit.external.process import ProgramFailure, RunDirectory, build_script_command
from toolkit.files import PathLike, compute_checksum, explain_write_errors
from toolkit.io.channels import map_channels
from toolkit.io.recordings.reader import read_recording
from toolkit.io.text import read_bytes
from toolkit.models.protocol import Array, Parameter

_REAL_TYPES = ("Real", "Float64", "Float32")
_DEFAULT_STEP = 0.01
_DEFAULT_TOLERANCE = 1e-8
_DEFAULT_DURATION = 10.0
_STEPS_PER_PULSE = 25
_MAX_STEP_DIVISOR = 100


class _FmuSettings(ExternalSettings):
    path: UserPath
    parameters: dict[str, Any]
    signals: list[str] | None
    start_values: dict[str, bool | int | float | str | list[float]]
    inputs: UserPath | None
    interface: Literal["CoSimulation", "ModelExchange"] | None
    step: pydantic.PositiveFloat | None
    stop_time: float | None
    tolerance: pydantic.PositiveFloat | None


class FmuModel(ExternalModel):
    """A model that runs a Functional Mock-up Unit (FMU) of FMI 2 or 3.

    The FMU's real, scalar parameters and its outputs become the model's. Their values, units,
    limits and descriptions come from its model description. It needs the extra ``fmu``. See
    docs/guides/external-simulators.md.

    Parameters
    ----------
    path : path
        The ``.fmu`` file. It is a program: run only one that you trust.
    parameters : dict, optional
        New default values, in the FMU's units. A dict in place of a number replaces those fields of
        the `Parameter`.
    signals : list of str, optional
        The variables to record, which may be local ones. By default they are the outputs.
    start_values : dict, optional
        Fixed values of other variables: switches, text, constant inputs, and parameters that must
        not be fitted.
    inputs : path, optional
        A recording. It needs a channel named as each input that is not in `start_values`.
    interface : {"CoSimulation", "ModelExchange"}, optional
        Co-simulation uses the FMU's own solver, and is the first choice. Model exchange uses CVode.
    step : float, optional
        The communication and output step, in seconds. The default is the FMU's own, or else 0.01,
        divided by up to 100 until 25 steps span the shortest pulse in `inputs`.
    stop_time : float, optional
        Each run lasts at least until this time, in seconds. `precision` is measured up to it, so it
        must lie past the event. That measurement ends by default with `inputs`, at the FMU's own
        stop time, or after 10 s.
    tolerance : float, optional
        The solver's relative tolerance. The default is the FMU's own, or else 1e-8.
    folder, timeout, retries, max_parallel, cache, precision : optional
        As in `CommandModel`. `timeout` is in seconds.
    """

    def __init__(
        self,
        path: PathLike,
        *,
        parameters: Mapping[str, float | Parameter | Mapping[str, Any]] | None = None,
        signals: Sequence[str] | None = None,
        start_values: Mapping[str, Any] | None = None,
        inputs: PathLike | None = None,
        interface: str | None = None,
        step: float | None = None,
        stop_time: float | None = None,
        tolerance: float | None = None,
        folder: PathLike = ".",
        timeout: float | None = 3600.0,
        retries: int = 0,
        max_parallel: int | None = None,
        cache: PathLike | bool = True,
        precision: float | None = None,
    ) -> None:
        arguments = {
            "path": path,
            "parameters": parameters or {},
            "signals": [signals] if isinstance(signals, str) else signals,
            "start_values": start_values or {},
            "inputs": inputs,
            "interface": interface,
            "step": step,
            "stop_time": stop_time,
            "tolerance": tolerance,
            "folder": folder,
            "timeout": timeout,
            "retries": retries,
            "max_parallel": max_parallel,
            "cache": cache,
            "precision": precision,
        }
        settings = validate_arguments(_FmuSettings, arguments, "FmuModel")
        file = settings.resolve_path(settings.path)
        super().__init__(file.name, settings)
        self._content = read_bytes(file)
        description = _read_description(file)
        variables = {variable.name: variable for variable in description.modelVariables}
        self.parameters = _build_parameters(variables, settings)
        self.signals = _select_signals(variables, settings.signals, file)
        self._input_table = _load_inputs(variables, settings)
        self._start_values = settings.start_values
        pulse = math.inf if self._input_table is None else find_shortest_pulse(self._input_table)
        self._request = _build_request(description, settings, file, pulse)
        self._stop_time = settings.stop_time
        start = self._request["start_time"]
        if self._stop_time is not None and self._stop_time <= start:
            raise InputError(
                f"`stop_time` must be after the FMU's start time, {start:g} s.",
                ErrorCode.OUT_OF_RANGE,
            )
        stop_times = (
            self._stop_time,
            None if self._input_table is None else self._input_table["time"][-1],
            getattr(description.defaultExperiment, "stopTime", None),
            start + _DEFAULT_DURATION,
        )
        self._default_stop_time = float(next(end for end in stop_times if end is not None))
        input_content = self._input_table is not None and (
            self._input_table.dtype.names,
            self._input_table.tobytes(),
        )
        self._hash = compute_checksum(
            self._content,
            self._request,
            self._start_values,
            list(self.signals),
            input_content,
            self._stop_time,
        )

    def _compute_identity(self) -> str:
        """Return a hash of the FMU, its inputs and the settings of its solver."""
        return self._hash

    def _compute_stop_time(self, time: Array | None) -> float:
        """Return the end of a run, on a whole step: some FMUs take no shorter one."""
        start, step = self._request["start_time"], self._request["output_interval"]
        if time is not None and time[0] < start:
            raise InputError(
                f"{self.name} starts at {start:g} s, after the time {time[0]:g} s.",
                ErrorCode.INVALID_TIME,
            )
        end = self._default_stop_time if time is None else float(time[-1])
        if self._input_table is not None and (
            problem := describe_missing_range(self._input_table["time"], np.array([start, end]))
        ):
            raise InputError(
                f"The recording `inputs` of {self.name} {problem}.", ErrorCode.INSUFFICIENT_DATA
            )
        end = end if self._stop_time is None else max(end, self._stop_time)
        return start + step * max(1, math.ceil((end - start) / step * (1 - 1e-12)))

    def _get_run_inputs(self, point: ParameterSet, time: Array | None) -> object:
        return super()._get_run_inputs(point, time), self._compute_stop_time(time)

    def _simulate(
        self, directory: RunDirectory, point: ParameterSet, time: Array | None
    ) -> RunOutput:
        end = self._compute_stop_time(time)
        request = self._request | {
            "stop_time": end,
            "start_values": self._start_values | point,
            "output": list(self.signals),
        }
        with explain_write_errors(directory.path):
            (directory.path / "model.fmu").write_bytes(self._content)
            (directory.path / "request.json").write_text(json.dumps(request), encoding="utf-8")
            if self._input_table is not None:
                np.save(directory.path / "inputs.npy", self._input_table)
        directory.execute(build_script_command("run_fmu.py"), self._settings.timeout)
        try:
            table = np.load(directory.path / "result.npy")
        except OSError, ValueError, EOFError:
            raise ProgramFailure("ended its process before the run was over.") from None
        if problem := describe_missing_range(table[0], time):
            raise ProgramFailure(f"ended the run early: its output {problem}.")
        return RunOutput(table[0], table[1:], np.zeros(len(self.signals)), np.array([], str))


def _read_description(file: Path) -> Any:
    try:
        import fmpy
    except ImportError:
        raise InputError(
            'FmuModel needs FMPy, from the extra "fmu". In a clone, run: pip install ".[fmu]"',
            ErrorCode.MISSING_DEPENDENCY,
        ) from None
    try:
        # Many exporters violate the schema in harmless ways.
        description = fmpy.read_model_description(file, validate=False)
        platforms = fmpy.supported_platforms(file)
    except Exception as error:  # FMPy raises plain exceptions
        raise InputError(
            f"{file} is not a readable FMU ({error}). Export it again.", ErrorCode.MALFORMED_FILE
        ) from None
    if description.fmiVersion.startswith("1"):
        raise InputError(f"{file} follows FMI 1. Export it for FMI 2 or 3.", ErrorCode.UNSUPPORTED)
    if fmpy.platform not in platforms:
        raise InputError(
            f"{file} holds code for {', '.join(platforms) or 'no platform'}, and this computer is "
            f"{fmpy.platform}. Export it for {fmpy.platform}; `fmpy compile` builds c-code.",
            ErrorCode.UNSUPPORTED,
        )
    return description


def _build_request(
    description: Any, settings: _FmuSettings, file: Path, pulse: float
) -> dict[str, Any]:
    """Return the arguments of `fmpy.simulate_fmu` that all runs share."""
    interfaces = {
        "CoSimulation": description.coSimulation,
        "ModelExchange": description.modelExchange,
    }
    available = [name for name, kind in interfaces.items() if kind is not None]
    interface = settings.interface or (available[0] if available else "CoSimulation")
    if interface not in available:
        raise InputError(
            f"{file} has no {interface} interface. It offers {available or 'neither'}.",
            ErrorCode.UNSUPPORTED,
        )

    def get_number(name: str, source: Any = description.defaultExperiment) -> float:
        return float(getattr(source, name, None) or 0)

    fixed = settings.step or get_number("fixedInternalStepSize", interfaces[interface])
    request = {
        "fmi_type": interface,
        "start_time": get_number("startTime"),
        "output_interval": fixed or get_number("stepSize") or _DEFAULT_STEP,
        "relative_tolerance": settings.tolerance or get_number("tolerance") or _DEFAULT_TOLERANCE,
    }
    return _resolve_pulse(request, pulse, bool(fixed), file.name)


def _get_attribute(variable: Any, name: str, default: Any) -> Any:
    """Return an attribute of `variable`, or else of its declared type, or else `default`."""
    values = (getattr(source, name, None) for source in (variable, variable.declaredType))
    return next((value for value in values if value is not None), default)


def _build_parameters(variables: Mapping[str, Any], settings: _FmuSettings) -> dict[str, Parameter]:
    settable = {n: v for n, v in variables.items() if v.start is not None}
    check_names("variable with a start value", settings.start_values, settable)
    parameters = {
        name: Parameter(
            float(variable.start),
            _get_attribute(variable, "unit", ""),
            variable.description or "",
            limits=(
                float(_get_attribute(variable, "min", -math.inf)),
                float(_get_attribute(variable, "max", math.inf)),
            ),
        )
        for name, variable in settable.items()
        if variable.causality == "parameter"
        and variable.type in _REAL_TYPES
        and not variable.dimensions
        and name not in settings.start_values
    }
    check_names("real parameter", settings.parameters, parameters)
    return parameters | {
        n: build_parameter(n, p, parameters[n]) for n, p in settings.parameters.items()
    }


def _select_signals(
    variables: Mapping[str, Any], selected_names: list[str] | None, file: Path
) -> dict[str, str]:
    numeric = {
        name: variable
        for name, variable in variables.items()
        if variable.type not in ("String", "Binary", "Clock")
        and not variable.dimensions
        and name != "time"
    }
    names = selected_names or [name for name, v in numeric.items() if v.causality == "output"]
    if not names:
        raise InputError(
            f"{file} has no scalar output. Name some of its variables in `signals`.",
            ErrorCode.MISSING_VALUE,
        )
    check_names("scalar variable", names, numeric)
    return {name: _get_attribute(numeric[name], "unit", "") for name in names}


def _load_inputs(variables: Mapping[str, Any], settings: _FmuSettings) -> Array | None:
    """Return the table that drives the FMU's inputs, in their own units."""
    if settings.inputs is None:
        return None
    units = {
        name: _get_attribute(variable, "unit", "")
        for name, variable in variables.items()
        if variable.causality == "input" and name not in settings.start_values
    }
    return _read_input_table(settings.resolve_path(settings.inputs), units)


def _read_input_table(file: Path, units: Mapping[str, str]) -> Array:
    """Return the table that drives the inputs named in `units`, in those units."""
    if not units:
        raise InputError(
            f"The FMU has no free input for {file} to drive. Omit `inputs`.",
            ErrorCode.CONFLICTING_VALUES,
        )
    recording = read_recording(file)
    columns = {"time": recording["time"].to_numpy()}
    for name, unit in units.items():
        convert = unit and name in recording and recording[name].attrs["units"]
        try:
            channel = map_channels(recording, {name: name}, {name: unit} if convert else None)
        except InputError as error:
            raise InputError(
                f"{file} cannot drive the input {name!r}. Correct the file, or set the input in "
                f"`start_values`. {error}",
                error.code,
            ) from None
        columns[name] = channel[name].to_numpy()
        if channel[name].count() < len(columns["time"]):
            raise InputError(
                f"{file}: the input {name!r} has missing values. Fill them in.",
                ErrorCode.MISSING_VALUE,
            )
    return np.rec.fromarrays(list(columns.values()), dtype=[(name, float) for name in columns])


def find_shortest_pulse(table: Array) -> float:
    """Return the least width in seconds, at half height, of a pulse or a dip in the inputs.

    A pulse counts if it reaches a tenth of its input's range. Without any, the width is infinite.
    """
    time, shortest = table["time"], math.inf
    names = (table.dtype.names or ())[1:]
    for values in (sign * table[name] for name in names for sign in (1, -1)):
        peaks, _ = find_peaks(values, prominence=0.1 * np.ptp(values))
        edges = np.interp(peak_widths(values, peaks)[2:], np.arange(len(time)), time)
        widths = edges[1] - edges[0]
        shortest = min(shortest, float(widths[widths > 0].min(initial=math.inf)))
    return shortest


def _resolve_pulse(request: dict[str, Any], pulse: float, fixed: bool, name: str) -> dict[str, Any]:
    """Return the `request` with steps that resolve a `pulse` of that width, in seconds.

    The output step is divided unless it is `fixed`. CVode samples the inputs only at its own
    steps, so those are limited to the output step, and to half the pulse.
    """
    step, is_model_exchange = request["output_interval"], request["fmi_type"] == "ModelExchange"
    if not fixed:
        step /= min(max(math.ceil(_STEPS_PER_PULSE * step / pulse - 1e-9), 1), _MAX_STEP_DIVISOR)
    if step > (pulse if is_model_exchange else pulse / 4) * (1 + 1e-9):
        message = (
            f"The inputs of {name} hold an event of {pulse:.3g} s, which steps of {step:.3g} s "
            f"may miss or distort. Set `step` to {pulse / _STEPS_PER_PULSE:.1g} or less."
        )
        warnings.warn(TrustWarning(message, ErrorCode.LOW_PRECISION), stacklevel=4)
    solver_options = (
        {"max_step": min(step, max(pulse / 2, step / _MAX_STEP_DIVISOR))}
        if is_model_exchange
        else {}
    )
    return request | {"output_interval": step} | solver_options
