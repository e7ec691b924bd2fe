"""A Model made from any program that reads a text file and writes a table."""

import functools
import os
import shutil
import sys
import threading
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pydantic
import xarray as xr

from toolkit.errors import ErrorCode, InputError, TrustWarning, check_names
from toolkit.external.base import (
    ExternalModel,
    ExternalSettings,
    ParameterSet,
    UserPath,
    build_parameter,
    validate_arguments,
)
from toolkit.external.output import RunOutput, describe_missing_range, estimate_rounding_error
from toolkit.external.process import ProgramFailure, RunDirectory
from toolkit.external.template import InputTemplate, fill_placeholders, find_placeholders
from toolkit.files import PathLike, compute_checksum, compute_file_checksum, explain_write_errors
from toolkit.io.channels import find_channel, map_channels
from toolkit.io.recordings.reader import read_recording
from toolkit.io.recordings.table import ReadOptions
from toolkit.io.text import read_bytes
from toolkit.models.protocol import Array, Parameter

_PYTHON = "@{python}@"
_WARNINGS_LOCK = threading.Lock()  # the warning filters belong to the whole process


class _SignalMapping(pydantic.BaseModel, allow_inf_nan=False, coerce_numbers_to_str=True):
    channel: str
    unit: str = ""
    scale: float | None = None
    offset: float = 0.0


class _CommandSettings(ExternalSettings, coerce_numbers_to_str=True):
    command: list[str] = pydantic.Field(min_length=1)
    template: list[UserPath]
    parameters: dict[str, Any]
    output: str
    signals: dict[str, Any] = pydantic.Field(min_length=1)
    files: list[UserPath]
    logs: list[str]
    read_options: dict[str, Any]


class CommandModel(ExternalModel):
    """A model that runs another program, which reads text files and writes a table.

    Each run has an empty, temporary working directory and uses no shell. The input files are read
    once, when the model is made. See docs/guides/external-simulators.md.

    Parameters
    ----------
    command : list of str
        The program and its arguments. ``@{python}@`` stands for the running Python. The arguments
        may hold the placeholders of parameters too.
    template : path or list of path
        The program's input files. Each is written to the working directory with every
        ``@{K}@`` replaced by the value of K. It keeps its name, its encoding and its line ends.
    parameters : dict
        Each parameter's default value, in the unit that the program expects. In place of a number,
        give a `Parameter`, or a dict of ``value``, ``unit``, ``limits``, ``typical``,
        ``description`` and ``symbol``.
    output : str
        The file that the program writes in the working directory. `read_recording` reads it.
    signals : list of str, or dict
        The channels of `output` to use. A dict maps each signal's name to a channel, or to a dict
        of ``channel``, ``unit``, ``scale`` and ``offset``. Then signal = scale · channel + offset.
    files : path or list of path
        Other files and directories to copy in. Files that the command names are copied anyway.
    logs : str or list of str
        Files in which the program writes its messages. They are quoted when a run fails.
    read_options : dict, optional
        Options of `read_recording`, such as ``{"decimal": ","}``.
    folder : path
        The directory from which relative paths start.
    timeout : float or None
        The time limit of one run, in seconds. None means no limit.
    retries : int
        How often a failed run is tried again.
    max_parallel : int, optional
        The most runs of this program at once, over all of this user's processes. Set it to the
        number of licences. By default there is one run a core.
    cache : path or bool
        The directory that keeps the output of past runs. True means the user's cache directory,
        and False keeps nothing. Before stored runs are reused, one of them is repeated as a check.
    precision : float, optional
        The RMS error of the output, as a fraction of the signal's standard deviation over time. It
        sets the finite-difference steps. By default it is measured on first use, in six runs.

    Examples
    --------
    >>> import toolkit as tk
    >>> script = "print('time,y', '0,0', '1,@{K}@', sep=chr(10), file=open('out.csv', 'w'))"
    >>> model = tk.CommandModel(
    ...     ["@{python}@", "-c", script], parameters={"K": 2.0}, output="out.csv", signals=["y"]
    ... )
    >>> tk.simulate(model, [0, 0.5, 1], "y", {"K": 3.0})["y"].values.tolist()
    [0.0, 1.5, 3.0]
    """

    def __init__(
        self,
        command: Sequence[PathLike],
        *,
        template: PathLike | Sequence[PathLike] = (),
        parameters: Mapping[str, float | Parameter | Mapping[str, Any]],
        output: str,
        signals: Sequence[str] | Mapping[str, str | Mapping[str, Any]],
        files: PathLike | Sequence[PathLike] = (),
        logs: str | Sequence[str] = (),
        read_options: Mapping[str, Any] | None = None,
        folder: PathLike = ".",
        timeout: float | None = 3600.0,
        retries: int = 0,
        max_parallel: int | None = None,
        cache: PathLike | bool = True,
        precision: float | None = None,
    ) -> None:
        if isinstance(command, str):
            raise InputError(
                f"`command` must be a list of arguments, as no shell is used: {command.split()}.",
                ErrorCode.INVALID_TYPE,
            )
        arguments = {
            "command": [
                os.fspath(a) if isinstance(a, os.PathLike) else a for a in _to_list(command)
            ],
            "template": _to_list(template),
            "parameters": parameters,
            "output": output,
            "signals": signals
            if isinstance(signals, Mapping)
            else {s: s for s in _to_list(signals)},
            "files": _to_list(files),
            "logs": _to_list(logs),
            "read_options": read_options or {},
            "folder": folder,
            "timeout": timeout,
            "retries": retries,
            "max_parallel": max_parallel,
            "cache": cache,
            "precision": precision,
        }
        settings = validate_arguments(_CommandSettings, arguments, "CommandModel")
        program = settings.command[0]
        super().__init__("python" if program == _PYTHON else Path(program).name, settings)
        self.parameters = {n: build_parameter(n, p) for n, p in settings.parameters.items()}
        self._channels = {
            name: _parse_signal(name, entry) for name, entry in settings.signals.items()
        }
        self.signals = {name: signal.unit for name, signal in self._channels.items()}
        self._output = settings.output.replace("\\", "/")
        self._log_names = [log.replace("\\", "/") for log in settings.logs]
        if not _is_inside(Path(self._output)):
            raise InputError(
                f"`output` is {self._output!r}. Give a name inside the working directory, such as "
                "'out.csv', and let the program write there: runs must not share a file."
            )
        self._read_options = settings.read_options
        check_names("option of read_recording", self._read_options, ReadOptions.model_fields)
        validate_arguments(ReadOptions, self._read_options, "`read_options`")
        self._files: dict[str, bytes] = {}
        self._executables: set[str] = set()
        self._templates: dict[str, InputTemplate] = {}
        self._command = list(settings.command)
        self._load_files(settings)
        self._load_argument_files(settings)
        self._check_placeholders()
        on_path = Path(program).name == program and shutil.which(program)
        if program != _PYTHON and not on_path:
            self._command[0] = shutil.which(settings.resolve_path(program)) or program
        self._find_program()

    def _compute_identity(self) -> str:
        """Return a hash of the command, the program, the files and the way the output is read."""
        arguments = [_PYTHON if self._command[0] == _PYTHON else self._find_program()]
        return compute_checksum(
            [_identify_argument(argument) for argument in arguments + self._command[1:]],
            sorted(self._files.items()),
            sorted(self._templates),
            self._output,
            self._read_options,
            [(name, signal.model_dump()) for name, signal in self._channels.items()],
        )

    def _find_program(self) -> str:
        """Find the program on the current machine, which may be a worker of a cluster."""
        name = self._command[0]
        path = sys.executable if name == _PYTHON else shutil.which(name)
        if not path:
            raise InputError(
                f"Cannot find a program {name!r} that can be run. Give its full path, or add its "
                f"directory to PATH. For a Python script, begin the command with {_PYTHON!r}.",
                ErrorCode.FILE_NOT_FOUND,
            )
        return str(Path(path).absolute())

    def _load_files(self, settings: _CommandSettings) -> None:
        for path in settings.template:
            source = settings.resolve_path(path)
            name = self._add_file(source, _get_destination(path))
            self._templates[name] = InputTemplate(self._files[name], str(source), self.parameters)
        for path in settings.files:
            source = settings.resolve_path(path)
            for file in sorted(source.rglob("*")) if source.is_dir() else [source]:
                destination = _get_destination(path) / file.relative_to(source)
                is_generated = destination == Path(self._output) or "__pycache__" in file.parts
                if not (is_generated or file.is_dir()):
                    self._add_file(file, destination)

    def _load_argument_files(self, settings: _CommandSettings) -> None:
        """Make each file that the command names reachable from the working directory."""
        template_names = {
            settings.resolve_path(p): _get_destination(p).as_posix() for p in settings.template
        }
        provided_paths = {Path(name) for name in (*self._files, self._output, *self._log_names)}
        for index, argument in enumerate(self._command[1:], 1):
            option, text = _split_option(argument)
            source = settings.resolve_path(".") / text
            if Path(text) in provided_paths or not _is_file(source):
                continue
            if source in template_names:
                self._command[index] = option + template_names[source]
            elif _is_inside(Path(text)):
                self._add_file(source, Path(text))
            else:
                self._command[index] = option + str(source)

    def _add_file(self, source: Path, destination: Path) -> str:
        name, content = destination.as_posix(), read_bytes(source)
        if destination == Path(self._output):
            raise InputError(
                f"{source} has the name of the `output`. Rename one of them.",
                ErrorCode.DUPLICATE_NAME,
            )
        if self._files.setdefault(name, content) != content:
            raise InputError(
                f"Two different files would be copied as {name!r}. Rename {source}.",
                ErrorCode.DUPLICATE_NAME,
            )
        if os.access(source, os.X_OK):
            self._executables.add(name)
        return name

    def _check_placeholders(self) -> None:
        if "python" in self.parameters:
            raise InputError(
                f"{_PYTHON} stands for Python itself. Rename the parameter 'python'.",
                ErrorCode.DUPLICATE_NAME,
            )
        used_names = find_placeholders(
            " ".join(self._command), "`command`", [*self.parameters, "python"]
        )
        used_names = used_names.union(*(template.names for template in self._templates.values()))
        for name in self.parameters:
            if name not in used_names:
                raise InputError(
                    f"The parameter {name!r} is in neither the template nor the command. "
                    f"Write @{{{name}}}@ where its value belongs.",
                    ErrorCode.INVALID_MODEL,
                )

    def _simulate(
        self, directory: RunDirectory, point: ParameterSet, time: Array | None
    ) -> RunOutput:
        for name, content in self._files.items():
            path = directory.path / name
            with explain_write_errors(path):
                path.parent.mkdir(parents=True, exist_ok=True)
                template = self._templates.get(name)
                path.write_bytes(template.fill(point) if template else content)
                if name in self._executables:
                    path.chmod(0o700)
        (directory.path / self._output).parent.mkdir(parents=True, exist_ok=True)
        values: dict[str, float | str] = {**point, "python": sys.executable}
        arguments = [fill_placeholders(argument, values) for argument in self._command[1:]]
        directory.execute([self._find_program(), *arguments], self._settings.timeout)
        recording, notes = self._read_output(directory.path)
        if problem := describe_missing_range(recording["time"].to_numpy(), time):
            raise ProgramFailure(" ".join([f"wrote {self._output}, but it {problem}.", *notes]))
        try:
            columns = [
                _extract_signal(recording, name, signal) for name, signal in self._channels.items()
            ]
        except InputError as error:
            raise InputError(
                f"In {self._output}, as {self.name} wrote it: {error}", error.code
            ) from None
        signals, rounding = map(np.array, zip(*columns, strict=True))
        return RunOutput(recording["time"].to_numpy(), signals, rounding, np.array(notes, str))

    def _read_output(self, directory: Path) -> tuple[xr.Dataset, list[str]]:
        path = directory / self._output
        if not path.is_file():
            other_names = sorted({p.name for p in directory.iterdir()} - set(self._files))[:10]
            raise ProgramFailure(
                f"wrote no {self._output}{f', but {other_names}' if other_names else ''}."
            )
        prefix = f"{directory}{os.sep}"
        try:
            with _WARNINGS_LOCK, warnings.catch_warnings(action="ignore", category=TrustWarning):
                recording = read_recording(path, **self._read_options)
        except InputError as error:
            message = str(error).replace(prefix, "")
            raise ProgramFailure(f"wrote a file that cannot be read: {message}") from None
        notes = recording.attrs.get("warnings", "").replace(prefix, "").splitlines()
        if any("without a line break" in note for note in notes):
            recording = recording.isel(time=slice(-1))  # its last number may be half written
        return recording, notes


def _to_list(value: Any) -> list[Any]:
    if value is None:
        return []
    return list(value) if isinstance(value, list | tuple) else [value]


def _parse_signal(name: str, entry: Any) -> _SignalMapping:
    fields = {"channel": name, **entry} if isinstance(entry, Mapping) else {"channel": entry}
    check_names(f"key of the signal {name!r}:", fields, _SignalMapping.model_fields)
    return validate_arguments(_SignalMapping, fields, f"the signal {name!r}")


def _extract_signal(
    recording: xr.Dataset, name: str, signal: _SignalMapping
) -> tuple[Array, float]:
    """Return a signal, and its RMS rounding error."""
    channel = find_channel(recording, signal.channel)
    convert = signal.unit and channel.attrs["units"] and signal.scale is None
    mapping = {name: signal.model_dump(exclude={"unit"})}
    values = map_channels(recording, mapping, {name: signal.unit} if convert else None)[name]
    peak = float(abs(channel).max())
    # The mapping scales the channel's rounding error by the same factor as its values.
    gain = float(abs(values - signal.offset).max()) / peak if peak > 0 else 0.0
    return values.to_numpy(), gain * estimate_rounding_error(channel.to_numpy())


def _is_inside(path: Path) -> bool:
    return bool(path.parts) and not path.anchor and not {"..", "~"} & set(path.parts)


def _get_destination(path: Path) -> Path:
    return path if _is_inside(path) else Path(path.name)


def _is_file(path: Path) -> bool:
    try:
        return path.is_file()
    except OSError:  # an argument too long to be a name
        return False


def _split_option(argument: str) -> tuple[str, str]:
    """Split ``--case=a.raw`` into the option and what may be a path."""
    option, equals, value = argument.partition("=")
    return (option + equals, value) if equals and not _is_file(Path(argument)) else ("", argument)


def _identify_argument(argument: str) -> object:
    """Return what identifies `argument`: for a file that is used in place, its name and content."""
    option, text = _split_option(argument)
    path = Path(text)
    if not (path.is_absolute() and _is_file(path)):
        return argument
    status = path.stat()
    return option, path.name, _get_file_checksum(path, status.st_size, status.st_mtime_ns)


@functools.lru_cache(maxsize=64)
def _get_file_checksum(path: Path, size: int, modified: int) -> str:
    """Return the checksum of `path`, cached by its `size` and the time it was `modified`."""
    # A program may be executable and yet not readable.
    return compute_file_checksum(path) or f"{size} {modified}"
