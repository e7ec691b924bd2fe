"""List the runs of a sweep, check their settings, and compute their fingerprints."""

import ast
import glob
import json
import math
import os
import re
import warnings
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from importlib.metadata import version
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

from nbformat import NotebookNode

from toolkit.errors import ErrorCode, InputError
from toolkit.files import PathLike, compute_checksum, compute_file_checksum
from toolkit.io.yaml import read_yaml
from toolkit.models.protocol import Model
from toolkit.studies import paths
from toolkit.studies.parameters import to_plain_data
from toolkit.studies.report import has_tag
from toolkit.studies.runner import check_declared_names
from toolkit.studies.storage import normalize_settings

MAX_RUN_COUNT = 10_000
_MAX_LISTED_ERRORS = 10

type Axes = dict[str, list[Any]]
"""The labels along each dimension of a sweep."""

type RunIndex = tuple[int, ...]
"""A run's position on each of the `Axes`."""


class SweepRun(NamedTuple):
    """One run. `name` is that of its directory, and its paths start at `input_directory`."""

    position: RunIndex
    name: str
    settings: dict[str, Any]
    input_directory: Path


def plan_runs(
    over: Mapping[str, Sequence[Any]], files: Sequence[PathLike], settings: Mapping[str, Any]
) -> tuple[Axes, list[SweepRun]]:
    """Return the axes of the sweep, and a run for every combination of their labels."""
    params_files = _find_params_files(files)
    axes = _build_axes(over, params_files, settings)
    bases = []
    for path in params_files:
        values = read_yaml(path)
        paths.check_input_paths({k: values[k] for k in values.keys() - {*over, *settings}}, path)
        bases.append((values, path.parent.absolute()))
    positions = list(product(*(range(len(labels)) for labels in axes.values())))
    runs = []
    for position, name in zip(positions, _build_directory_names(axes, positions), strict=True):
        base, directory = bases[position[0] if len(bases) > 1 else 0] if bases else ({}, Path.cwd())
        indices = dict(zip(axes, position, strict=True))
        swept = {key: values[indices[key]] for key, values in over.items()}
        runs.append(SweepRun(position, name, base | _to_literal({**settings, **swept}), directory))
    return axes, runs


def _build_axes(
    over: Mapping[str, Sequence[Any]], params_files: list[Path], settings: Mapping[str, Any]
) -> Axes:
    if "run" in over and len(params_files) > 1:
        raise InputError(
            "With several files, 'run' is their dimension. Rename that setting.",
            ErrorCode.DUPLICATE_NAME,
        )
    for name in over.keys() & settings.keys():
        raise InputError(
            f"{name} is both set and swept over. Keep one.", ErrorCode.CONFLICTING_VALUES
        )
    axes = {"run": _build_file_labels(params_files)} if len(params_files) > 1 else {}
    axes |= {name: _build_labels(name, values) for name, values in over.items()}
    if not axes:
        raise InputError(
            "There is nothing to sweep. Give --over NAME VALUES, or several -f FILE.",
            ErrorCode.MISSING_VALUE,
        )
    if (run_count := math.prod(map(len, axes.values()))) > MAX_RUN_COUNT:
        raise InputError(
            f"This sweep has {run_count:,} runs, and the limit is {MAX_RUN_COUNT:,}. Split it.",
            ErrorCode.LIMIT_EXCEEDED,
        )
    return axes


def _to_literal(value: Any) -> Any:
    """Return `value` as plain data, which can be written into a cell."""
    if isinstance(value, Model):
        raise InputError(
            "A sweep cannot send a Model to its runs. Move its code to a file, and give the "
            "setting model as 'FILE.py:NAME'.",
            ErrorCode.UNSUPPORTED,
        )
    if isinstance(value, Mapping):
        return to_plain_data({key: _to_literal(item) for key, item in value.items()})
    if isinstance(value, list | tuple):
        return [_to_literal(item) for item in value]
    return to_plain_data(value)


def _find_params_files(files: Sequence[PathLike]) -> list[Path]:
    params_files: list[Path] = []
    for name in [files] if isinstance(files, str | os.PathLike) else files:
        path = paths.find_params_file(name)
        # A Windows shell does not expand patterns.
        matches = [] if path.is_file() else sorted(glob.glob(os.fspath(name)))  # noqa: PTH207
        params_files += [*map(Path, matches)] or [path]
    for path, count in Counter(path.resolve() for path in params_files).items():
        if count > 1:
            raise InputError(f"{path} is given twice. Remove one.", ErrorCode.DUPLICATE_NAME)
    return params_files


def _build_file_labels(params_files: list[Path]) -> list[str]:
    """Return each file's name, with as many parent directories as make all names unique."""
    components = [path.absolute().with_suffix("").parts for path in params_files]
    for depth in range(1, max(map(len, components)) + 1):
        labels = ["/".join(parts[-depth:]) for parts in components]
        if len(set(labels)) == len(labels):
            return labels
    return [path.as_posix() for path in params_files]


def _build_labels(name: str, values: Sequence[Any]) -> list[Any]:
    """Return the coordinate for `values`: themselves if all are numbers, and else text."""
    if isinstance(values, str | Mapping) or not hasattr(values, "__len__") or not len(values):
        raise InputError(
            f"The values of {name} are {values!r}. Give a list with at least one.",
            ErrorCode.MISSING_VALUE,
        )
    labels = _to_literal(list(values))
    if not all(type(label) in (int, float) for label in labels):
        labels = [
            label if isinstance(label, str) else json.dumps(label, ensure_ascii=False)
            for label in labels
        ]
    if len(set(labels)) < len(labels):
        raise InputError(
            f"The values of {name} hold one twice: {labels}. Remove it.", ErrorCode.DUPLICATE_NAME
        )
    return labels


def _build_directory_names(axes: Axes, positions: list[RunIndex]) -> Iterator[str]:
    """Yield a readable name for each run, unique also on a case-insensitive file system."""

    def format_label(axis: str, label: Any) -> str:
        value = int(label) if isinstance(label, float) and label.is_integer() else label
        return str(value) if axis == "run" else f"{axis}={value}"

    names = [
        ",".join(format_label(axis, axes[axis][i]) for axis, i in zip(axes, position, strict=True))
        for position in positions
    ]
    counts = Counter(name.casefold() for name in names)
    for name in names:
        safe_name = re.sub(r"[^\w=,+.-]+", "_", name)[:60].strip("._")
        is_unique = safe_name == name and counts[name.casefold()] == 1
        yield safe_name if is_unique else f"{safe_name}-{compute_checksum(name)[:8]}"


def compute_run_fingerprint(notebook: NotebookNode, run: SweepRun) -> str:
    """Return a hash of the notebook's code, the settings, and the files that those name."""
    code = [cell.source for cell in notebook.cells if cell.cell_type == "code"]
    file_checksums = [compute_file_checksum(path) for path in _find_named_files(run)]
    settings = repr(normalize_settings(run.settings))
    return compute_checksum(version("nfim-toolkit"), code, settings, file_checksums)


def _iterate_strings(value: Any) -> Iterator[str]:
    if isinstance(value, dict | list):
        for item in value.values() if isinstance(value, dict) else value:
            yield from _iterate_strings(item)
    elif isinstance(value, str) and value:
        yield value


def _find_named_files(run: SweepRun) -> list[Path]:
    """Return the files that the settings name. Another program may open them, and not Python."""
    names = [paths.split_model_reference(text)[0] for text in _iterate_strings(run.settings)]
    with _set_environment({paths.INPUT_DIRECTORY_VARIABLE: str(run.input_directory)}):
        candidates = [paths.find_file(name) for name in names]
    # A simulator's files are relative to its directory. os.path accepts text that is no path.
    directories = list(filter(os.path.isdir, candidates))
    candidates += [directory / name for directory in directories for name in names]
    return list(filter(os.path.isfile, candidates))


def check_runs(notebook: NotebookNode, path: Path, runs: Sequence[SweepRun], output: Path) -> None:
    """Raise one `InputError` for all of `runs` whose settings are invalid.

    The notebook's own code checks them: it is executed here, up to its call of ``from_notebook``.
    """
    statements = _extract_setup_statements(notebook)
    names_by_message: dict[str, list[str]] = {}
    codes = []
    for run in runs:
        try:
            check_declared_names(notebook, path, run.settings)
            _execute_setup(statements, run, output)
        except InputError as error:
            names_by_message.setdefault(str(error), []).append(run.name)
            codes.append(error.code)
    if not codes:
        return
    lines = [f"No run was started. The settings are wrong in {len(codes)} of {len(runs)}:"]
    for message, (name, *others) in list(names_by_message.items())[:_MAX_LISTED_ERRORS]:
        lines.append(f"  {name}{f' and {len(others)} more' if others else ''}: {message}")
    if len(names_by_message) > _MAX_LISTED_ERRORS:
        lines.append("  …")
    raise InputError("\n".join(lines), codes[0])


def _extract_setup_statements(notebook: NotebookNode) -> list[tuple[str, bool]]:
    """Return each statement up to ``from_notebook``, and whether it is in a parameters cell."""
    statements = []
    for cell in notebook.cells:
        with suppress(SyntaxError):  # a cell with IPython's magics
            for node in ast.parse(cell.source).body if cell.cell_type == "code" else ():
                statements.append((ast.unparse(node), has_tag(cell, "parameters")))
                if ".from_notebook(" in statements[-1][0]:
                    return statements
    return []


def _execute_setup(statements: list[tuple[str, bool]], run: SweepRun, output: Path) -> None:
    environment = {
        paths.INPUT_DIRECTORY_VARIABLE: str(run.input_directory),
        paths.STAGE_DIRECTORY_VARIABLE: str(output),
    }
    namespace: dict[str, Any] = {"__name__": "__main__"}
    with _set_environment(environment), warnings.catch_warnings(action="ignore"):
        try:
            for source, is_parameter in statements:
                exec(source, namespace)
                if is_parameter:
                    namespace |= run.settings
        except InputError:
            raise
        except Exception:  # not a wrong setting: the run reports it as its own failure
            pass


@contextmanager
def _set_environment(variables: Mapping[str, str]) -> Iterator[None]:
    previous = {name: os.environ[name] for name in variables if name in os.environ}
    os.environ.update(variables)
    try:
        yield
    finally:
        for name in variables:
            del os.environ[name]
        os.environ.update(previous)
