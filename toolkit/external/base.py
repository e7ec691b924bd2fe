"""The base class of models that run another program: batches, retries, caching and precision."""

import dataclasses
import threading
import warnings
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import pydantic

from toolkit.compute import get_core_count
from toolkit.errors import ErrorCode, InputError, SimulationError, TrustWarning, check_names
from toolkit.external.cache import ReferenceRun, RunCache
from toolkit.external.output import (
    RunOutput,
    build_precision_points,
    describe_missing_range,
    estimate_relative_error,
)
from toolkit.external.process import (
    ProgramFailure,
    RunDirectory,
    acquire_slot,
    create_run_directory,
)
from toolkit.files import compute_checksum, to_native_path
from toolkit.models.fingerprint import Stamp, get_validator, share_probes
from toolkit.models.protocol import (
    Array,
    Batch,
    Parameter,
    as_number,
    build_parameter_sets,
    check_limits,
    check_signals,
)

_FALLBACK_PRECISION = 1e-4

UserPath = Annotated[Path, pydantic.AfterValidator(to_native_path)]

type ParameterSet = dict[str, float]


class ExternalSettings(pydantic.BaseModel, allow_inf_nan=False):
    """The arguments that every `ExternalModel` takes."""

    folder: UserPath
    timeout: pydantic.PositiveFloat | None
    retries: pydantic.NonNegativeInt
    max_parallel: pydantic.PositiveInt | None
    cache: bool | Path
    precision: float | None = pydantic.Field(gt=0, lt=1)

    def resolve_path(self, path: Path | str) -> Path:
        """Return `path` as an absolute path. A relative one starts at `folder`."""
        return (self.folder.expanduser() / Path(path).expanduser()).absolute()


class ExternalModel(ABC):
    """A Model whose every run is a process of its own. `name` is the program's, for messages."""

    parameters: dict[str, Parameter]
    signals: dict[str, str]
    _log_names: Sequence[str] = ()

    def __init__(self, name: str, settings: ExternalSettings) -> None:
        self.name = name
        self._settings = settings
        self._precision = settings.precision
        cache = settings.cache
        self._cache = RunCache(cache if isinstance(cache, bool) else settings.resolve_path(cache))
        self._reported_notes: set[str] = set()

    @abstractmethod
    def _compute_identity(self) -> str:
        """Return a hash of everything known to turn a parameter set into an output."""

    @abstractmethod
    def _simulate(
        self, directory: RunDirectory, point: ParameterSet, time: Array | None
    ) -> RunOutput:
        """Return an output that covers `time`, or raise `ProgramFailure`."""

    def _get_run_inputs(self, point: ParameterSet, time: Array | None) -> object:
        """Return everything that a run's output depends on, besides the model."""
        return sorted(point.items())

    def __repr__(self) -> str:
        counts = f"{len(self.parameters)} parameters, {len(self.signals)} signals"
        return f"<{type(self).__name__} {self.name}: {counts}>"

    def fingerprint(self) -> str:
        """Return text that changes with the model, its defaults, its limits or its precision."""
        defaults = [(name, repr(p.value), repr(p.limits)) for name, p in self.parameters.items()]
        return compute_checksum(self._compute_identity(), defaults, self._settings.precision)

    @property
    def precision(self) -> float:
        """The output's RMS error over its standard deviation: as given, or measured in six runs."""
        if self._precision is None:
            self._precision = self._measure_precision()
        return self._precision

    def run(self, time: Array, signals: Sequence[str], parameters: Mapping[str, Array]) -> Batch:
        """Run the program once for each parameter set that is not in the cache. See `Model.run`."""
        check_signals(self, signals)
        check_names("parameter", parameters, self.parameters)
        rows = [list(self.signals).index(name) for name in signals]
        results = self._run_all(build_parameter_sets(self, parameters), time)
        values = np.full((len(results), len(signals), len(time)), np.nan)
        failures = {}
        for run, result in enumerate(results):
            if isinstance(result, str):
                failures[run] = result
            else:
                values[run] = result.values[rows]
        return Batch(values, failures)

    @share_probes()
    def _measure_precision(self) -> float:
        default, *others = build_precision_points(self.parameters)
        results = self._run_all([default], None)
        if isinstance(results[0], str):
            raise SimulationError(results[0])
        results += self._run_all(others, None)
        outputs = [r for r in results if isinstance(r, RunOutput) and np.isfinite(r.values).all()]
        if len(outputs) == len(results):
            return estimate_relative_error(outputs)
        message = (
            f"The precision of {self.name} could not be measured, as a run near the default "
            f"parameters failed or diverged. {_FALLBACK_PRECISION:g} is assumed: set `precision`. "
        )
        message += next((result for result in results if isinstance(result, str)), "")
        warnings.warn(TrustWarning(message, ErrorCode.LOW_PRECISION), stacklevel=4)
        return _FALLBACK_PRECISION

    def _run_all(self, points: list[ParameterSet], time: Array | None) -> list[RunOutput | str]:
        """Return each run's output, on `time` if that is given, or its error message.

        A cached output is used only after two probes have confirmed its generation: the first of
        `points` in that generation, and the generation's reference run.
        """
        identity = self._compute_identity()
        keys = [compute_checksum(identity, self._get_run_inputs(point, time)) for point in points]
        points_by_key = dict(zip(keys, points, strict=True))
        validator = get_validator(identity)
        results: dict[str, RunOutput | str] = {}
        cached_outputs, stamps = {}, {}
        for key in points_by_key:
            entry = self._cache.load(key)
            if entry and not describe_missing_range(entry.output.time, time):
                cached_outputs[key], stamps[key] = _resample(entry.output, time), entry.stamp

        probes = {key: points_by_key[key] for key in validator.select_probes(stamps)}
        probe_results = self._run_concurrently(probes, time, None)
        for key, result in probe_results.items():
            is_current = self._confirm_generation(stamps[key], probes[key], result)
            validator.record_probe(stamps[key], stamps[key].checksum if is_current else None)
        for key, result in probe_results.items():
            # A run that was only repeated must not replace the reference run.
            new_point = None if validator.is_valid(stamps[key]) else probes[key]
            results[key] = self._store_and_resample(
                key, result, time, validator.generation, new_point
            )

        for key, output in cached_outputs.items():
            if validator.is_valid(stamps[key]):
                results.setdefault(key, output)
        pending = {key: point for key, point in points_by_key.items() if key not in results}
        results |= self._run_concurrently(pending, time, validator.generation)
        self._report_notes([result for result in results.values() if not isinstance(result, str)])
        return [results[key] for key in keys]

    def _confirm_generation(
        self, stamp: Stamp, point: ParameterSet, result: RunOutput | str
    ) -> bool:
        """Return whether `result` at `point` matches `stamp`, and the reference run repeats too."""
        reference = self._cache.load_reference(stamp.generation)
        if reference is None or not _has_checksum(result, stamp.checksum):
            return False
        if (reference.point, reference.checksum) == (point, stamp.checksum):
            return True
        time = None if reference.time_range is None else np.array(reference.time_range)
        (repeated,) = self._run_concurrently({"": reference.point}, time, None).values()
        return _has_checksum(repeated, reference.checksum)

    def _store_and_resample(
        self,
        key: str,
        result: RunOutput | str,
        time: Array | None,
        generation: str,
        new_point: ParameterSet | None,
    ) -> RunOutput | str:
        if isinstance(result, str):
            return result
        if np.isfinite(result.values).all():
            if new_point is not None:
                time_range = None if time is None else [float(time[0]), float(time[-1])]
                run = ReferenceRun(new_point, time_range, result.compute_checksum())
                self._cache.update_reference(generation, run)
            self._cache.store(key, result, generation)
        return _resample(result, time)

    def _run_concurrently(
        self, points: Mapping[str, ParameterSet], time: Array | None, generation: str | None
    ) -> dict[str, RunOutput | str]:
        """Run `points`. With a `generation`, each output is cached and resampled as it arrives."""
        cancelled = threading.Event()

        def run_point(key: str) -> RunOutput | str:
            try:
                result = self._run_with_retries(points[key], time, cancelled)
            except BaseException:
                cancelled.set()
                raise
            if generation is None:
                return result
            return self._store_and_resample(key, result, time, generation, points[key])

        with ThreadPoolExecutor(get_core_count()) as pool:
            try:
                futures = {key: pool.submit(run_point, key) for key in points}
                while wait(futures.values(), 0.2).not_done:  # Windows cannot interrupt a long wait
                    pass
            finally:
                cancelled.set()
        return {key: future.result() for key, future in futures.items()}

    def _run_with_retries(
        self, point: ParameterSet, time: Array | None, cancelled: threading.Event
    ) -> RunOutput | str:
        reason, attempt_count = "was interrupted.", 1 + self._settings.retries
        for attempt in range(attempt_count):
            # Exponential backoff gives a licence server time to release the licence.
            if cancelled.wait(min(0.25 * (2**attempt - 1), 30)):
                break
            with create_run_directory(cancelled) as directory:
                try:
                    with acquire_slot(self.name, self._settings.max_parallel, cancelled):
                        return self._simulate(directory, point, time)
                except ProgramFailure as failure:
                    reason = f"{failure} {directory.quote_logs(self._log_names)}"
        changes = [
            f"{name} = {value:.8g}"
            for name, value in point.items()
            if value != self.parameters[name].value
        ]
        attempts = f", on the last of {attempt_count} tries" if attempt_count > 1 else ""
        return (
            f"With {', '.join(changes) or 'the default parameters'}{attempts}, {self.name} {reason}"
        )

    def _report_notes(self, outputs: list[RunOutput]) -> None:
        """Warn once of each repair that the reader made to an output file."""
        notes = {str(note) for output in outputs for note in output.notes}
        for note in sorted(notes - self._reported_notes):
            message = f"The output of {self.name}: {note}"
            warnings.warn(TrustWarning(message, ErrorCode.DATA_REPAIRED), stacklevel=4)
        self._reported_notes |= notes


def _has_checksum(result: RunOutput | str, checksum: str) -> bool:
    return not isinstance(result, str) and result.compute_checksum() == checksum


def _resample(output: RunOutput, time: Array | None) -> RunOutput:
    return output if time is None else output._replace(time=time, values=output.interpolate(time))


def validate_arguments[T](target_type: type[T], values: Mapping[str, Any], context: str) -> T:
    """Convert `values` to `target_type`, or raise an `InputError` that names the invalid one."""
    try:
        return pydantic.TypeAdapter(target_type).validate_python(values)
    except pydantic.ValidationError as error:
        details = error.errors()[0]
        name = f"`{details['loc'][0]}`" if details["loc"] else "the value"
        if details["type"] == "missing":
            raise InputError(f"In {context}, {name} is missing.", ErrorCode.MISSING_VALUE) from None
        raise InputError(
            f"In {context}, {name} cannot be {details['input']!r}. {details['msg']}."
        ) from None


def build_parameter(name: str, parameter: Any, base: Parameter | None = None) -> Parameter:
    """Return a `Parameter` from a number or a dict of its fields, which replace those of `base`."""
    if not isinstance(parameter, Parameter):
        fields = dict(parameter) if isinstance(parameter, Mapping) else {"value": parameter}
        field_names = [field.name for field in dataclasses.fields(Parameter)]
        check_names(f"key of the parameter {name!r}:", fields, field_names)
        fields = (dataclasses.asdict(base) if base else {}) | fields
        fields["value"] = as_number(name, fields.get("value"))
        parameter = validate_arguments(Parameter, fields, f"the parameter {name!r}")
    for key, interval in (("typical", parameter.typical), ("limits", parameter.limits)):
        if interval and not interval[0] <= interval[1]:
            raise InputError(f"`{key}` of {name!r} is {list(interval)}. Give the lower end first.")
    check_limits(name, parameter, parameter.value)
    return parameter
