"""Where a notebook finds its input files and writes its output files.

``nfim run`` sets these directories through environment variables. Without it, they are relative
to the working directory.
"""

import copy
import os
import sys
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from toolkit.errors import ErrorCode, InputError
from toolkit.files import PathLike, to_native_path

INPUT_DIRECTORY_VARIABLE = "NFIM_RUN_INPUTS"
STAGE_DIRECTORY_VARIABLE = "NFIM_RUN_STAGE"
CHECKPOINT_DIRECTORY_VARIABLE = "NFIM_RUN_CHECKPOINTS"
KERNEL_PID_VARIABLE = "NFIM_RUN_KERNEL"  # the process for which those directories were set
MORE_NOTEBOOKS_VARIABLE = "NFIM_RUN_MORE_NOTEBOOKS"  # not empty if the kernel will be reused

DECLARED_SETTINGS_GLOBAL = "__nfim_settings__"
"""The global variable in which the runner lists the names of the parameters cells."""


def get_bundled_directory(name: str) -> Path:
    """Return the directory "notebooks", "params" or "docs" that ships with the package."""
    package_directory = Path(__file__).parents[1]
    installed = package_directory / "bundled" / name
    return installed if installed.is_dir() else package_directory.parent / name


def find_file(path: PathLike) -> Path:
    """Return the path of an input file, found as the notebooks find theirs.

    The search covers the params file's directory, then the working directory, and then the
    examples that ship with the notebooks, under ``data/``. A recording, case or model that a
    params file names is never taken from the working directory: ``nfim run`` refuses that.

    Parameters
    ----------
    path : str or Path
        The file's name, with any directories. Backslashes are understood on every system.

    Returns
    -------
    Path
        The first candidate that exists. If none does, the code that reads the file reports it.
    """
    return _search(path, os.environ.get(INPUT_DIRECTORY_VARIABLE, "."), "")


def resolve_input_path(name: PathLike, params_directory: Path) -> Path:
    """Return the absolute path that `name` stands for in a params file in `params_directory`."""
    return Path(os.path.normpath(_search(name, params_directory).absolute()))


def _search(path: PathLike, *directories: PathLike) -> Path:
    """Return `path` in the first of `directories`, or of the bundled examples, that has it."""
    if str(path).startswith("~"):
        path = to_native_path(path).expanduser()
    search_path = (*directories, get_bundled_directory("notebooks"))
    candidates = [to_native_path(path, directory) for directory in search_path]
    return next((candidate for candidate in candidates if candidate.exists()), candidates[0])


def check_input_paths(settings: Mapping[str, Any], params_file: Path) -> None:
    """Raise `InputError` if a path in `params_file` exists only in the working directory.

    A file of the same name there may belong to another plant.
    """

    def check_path(name: str) -> str:
        expected = resolve_input_path(name, params_file.parent)
        if not os.path.exists(expected) and os.path.exists(to_native_path(name)):  # noqa: PTH110
            raise InputError(
                f"{params_file} names {name}, but {expected} does not exist. A path in a params "
                "file starts at that file's directory, not at the working directory. Correct the "
                "path, or move the file.",
                ErrorCode.FILE_NOT_FOUND,
            )
        return name

    map_paths(dict(settings), check_path)


def split_model_reference(text: str) -> tuple[str, str]:
    """Split ``FILE.py:NAME`` into the file and the name. Any other text gives ``(text, "")``."""
    file, _, name = text.rpartition(":")
    return (file, name) if file.lower().endswith(".py") and name.isidentifier() else (text, "")


def map_paths(settings: dict[str, Any], transform: Callable[[str], str]) -> dict[str, Any]:
    """Return a copy of `settings` with `transform` applied to each file and directory name."""

    def map_files(value: Any) -> Any:
        if isinstance(value, list):
            return [map_files(item) for item in value]
        if isinstance(value, dict):
            return value | {key: map_files(value[key]) for key in {"file", "raw", "dyr"} & {*value}}
        return transform(value) if isinstance(value, str) and value != "ieee9" else value

    def map_models(model: Any) -> Any:
        if isinstance(model, dict):
            return {label: map_models(item) for label, item in model.items()}
        file, name = split_model_reference(model) if isinstance(model, str) else ("", "")
        return f"{transform(file)}:{name}" if name else model

    mapped = {
        name: map_models(value) if name == "model" else copy.deepcopy(value)
        for name, value in settings.items()
    }
    tests = mapped["tests"] if isinstance(mapped.get("tests"), list) else []
    for section in (mapped, *(test for test in tests if isinstance(test, dict))):
        for key in {"case", "devices", "recording"} & {*section}:
            section[key] = map_files(section[key])
        if isinstance(simulator := section.get("simulator"), dict):
            simulator["folder"] = transform(str(simulator.get("folder", ".")))
            if simulator["folder"] == ".":
                del simulator["folder"]
    return mapped


def find_recording(recording: Any) -> Any:
    """Return the argument of `read_recording`, with `find_file` applied to each file in it."""
    if isinstance(recording, list | tuple):
        return [find_recording(item) for item in recording]
    if isinstance(recording, dict) and "file" in recording:
        return recording | {"file": find_recording(recording["file"])}
    return find_file(recording) if isinstance(recording, str | os.PathLike) else recording


def find_params_file(name: PathLike) -> Path:
    """Return the params file at the path `name`, or else of that name in ./params or bundled."""
    directories = Path("params"), get_bundled_directory("params")
    candidates = [Path(name), *(directory / f"{name}.yaml" for directory in directories)]
    return next((candidate for candidate in candidates if candidate.is_file()), candidates[0])


def is_staged() -> bool:
    """Return whether the runner will publish this notebook's files.

    A notebook that a cell starts through papermill inherits the environment, but is a separate run.
    """
    pid = str(os.getpid())
    in_kernel = "get_ipython" in vars(sys.modules["__main__"])
    is_nested = in_kernel and os.environ.get(KERNEL_PID_VARIABLE, pid) != pid
    return bool(os.environ.get(STAGE_DIRECTORY_VARIABLE)) and not is_nested


def get_output_directory(notebook: str) -> Path:
    """Return the directory for a notebook's files: under ``nfim run``, its staging directory."""
    return Path(os.environ[STAGE_DIRECTORY_VARIABLE]) if is_staged() else Path("results", notebook)


def get_checkpoint_directory(notebook: str) -> Path:
    """Return the directory in which a notebook keeps its checkpoints until it finishes."""
    override = os.environ.get(CHECKPOINT_DIRECTORY_VARIABLE) if is_staged() else None
    return Path(override or Path("results", ".checkpoints", notebook))
