"""Record the files that a sweep's run reads. They are part of that run's fingerprint.

Python reports every file that it opens to an audit hook. So no reader has to declare its files,
and the user's own code is covered too. Only kernels and workers that a sweep starts get the hook.
"""

import json
import os
import site
import sys
import sysconfig
import threading
from collections.abc import Mapping
from contextlib import suppress
from importlib.util import source_from_cache
from pathlib import Path
from typing import Any

from toolkit.files import compute_file_checksum, get_cache_directory
from toolkit.studies.paths import CHECKPOINT_DIRECTORY_VARIABLE, STAGE_DIRECTORY_VARIABLE

INPUT_LOG_VARIABLE = "NFIM_RUN_READS"
"""The environment variable that names the log to which a kernel and its workers append."""

_WRITTEN = "written"  # logged in place of a checksum
_SYSTEM_DIRECTORIES = ("/proc", "/sys", "/dev", "/etc", "/usr/share")  # differ between nodes


def start_tracking() -> None:
    """Log each file that this process opens from now on, if `INPUT_LOG_VARIABLE` is set."""
    if not (log_name := os.environ.get(INPUT_LOG_VARIABLE)):
        return
    log_path = Path(log_name)
    ignored_prefixes = _list_ignored_prefixes(log_path.parent)
    logged: set[tuple[str, bool]] = set()
    thread_state = threading.local()

    def log_access(name: str, is_write: bool) -> None:
        if Path(name).parent.name == "__pycache__":  # an import, which need not open its source
            name, is_write = source_from_cache(name), False
        if (name, is_write) not in logged:
            logged.add((name, is_write))
            line = json.dumps([name, _WRITTEN if is_write else compute_file_checksum(Path(name))])
            with log_path.open("a", encoding="utf-8") as stream:
                stream.write(line + "\n")

    def handle_event(event: str, arguments: tuple[Any, ...]) -> None:
        if event != "open" or isinstance(arguments[0], int):
            return
        if getattr(thread_state, "in_hook", False):  # computing a checksum opens the file again
            return
        thread_state.in_hook = True
        try:
            name = os.path.abspath(os.fsdecode(arguments[0]))  # noqa: PTH100
            if not name.startswith(ignored_prefixes):
                log_access(name, bool(arguments[2] & (os.O_WRONLY | os.O_CREAT)))
        except OSError, ValueError, TypeError:  # the audited call reports its own error
            pass
        finally:
            thread_state.in_hook = False

    sys.addaudithook(handle_event)


def _list_ignored_prefixes(log_directory: Path) -> tuple[str, ...]:
    """Return the directories of installed code, of caches, and of the run's own files."""
    run_variables = {STAGE_DIRECTORY_VARIABLE, CHECKPOINT_DIRECTORY_VARIABLE} & os.environ.keys()
    directories = [
        *(sysconfig.get_path(name) for name in ("stdlib", "platstdlib", "purelib", "platlib")),
        *site.getsitepackages(),
        site.getusersitepackages(),
        Path(__file__).parents[1],
        *_SYSTEM_DIRECTORIES,
        get_cache_directory().absolute(),
        *(Path.home() / name for name in (".cache", ".matplotlib", ".ipython")),
        log_directory,
        *(os.environ[name] for name in run_variables),
    ]
    return tuple(str(directory).rstrip(os.sep) + os.sep for directory in directories)


def read_input_checksums(log_path: Path, input_directory: Path) -> dict[str, str]:
    """Return the checksum of each logged file that the run read and did not write.

    A file in `input_directory` or the working directory gets a path relative to `input_directory`,
    so that a project can be moved. If it was missing, its checksum is "": the run is out of date
    once it appears.
    """
    logged: dict[str, str] = {}
    for line in log_path.read_text(encoding="utf-8").splitlines() if log_path.exists() else ():
        with suppress(ValueError):  # a worker was killed while it wrote this line
            name, checksum = json.loads(line)
            logged[name] = checksum if checksum == _WRITTEN else logged.get(name, checksum)
    base, checksums = input_directory.resolve(), {}
    for name, checksum in logged.items():
        path = Path(name)
        if checksum == _WRITTEN or (checksum and not path.exists()):  # a temporary file
            continue
        if path.is_relative_to(base) or path.is_relative_to(Path.cwd()):
            with suppress(ValueError):  # it is on another drive
                name = os.path.relpath(path, base)
        elif not checksum:
            continue
        checksums[name] = checksum
    return checksums


def are_inputs_unchanged(checksums: Mapping[str, str], input_directory: Path) -> bool:
    """Return whether the files from `read_input_checksums` still have their `checksums`."""
    base = input_directory.resolve()
    return all(compute_file_checksum(base / name) == checksums[name] for name in checksums)
