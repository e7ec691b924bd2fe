"""Store a run's files: atomically, and without losing an earlier result or a user's file.

A run writes to a staging directory, and `publish` moves its files to the output directory. The
previous run is first archived unless the new files reproduce it. That is decided by comparing the
files, so it does not matter why they differ. A manifest records which files belong to the run,
and their checksums.
"""

import itertools
import json
import shutil
import time
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

from filelock import FileLock, Timeout

from toolkit.errors import ErrorCode, InputError
from toolkit.files import (
    compute_checksum,
    compute_file_checksum,
    explain_write_errors,
    list_files,
    move_files_atomically,
    write_atomically,
)
from toolkit.studies.findings import FINDINGS_FILE
from toolkit.studies.paths import get_output_directory, is_staged

RESULTS_FILE = "results.nc"
NOTEBOOK_FILE = "notebook.ipynb"
MANIFEST_FILE = ".manifest.json"
MANIFEST_FORMAT = 1
ARCHIVE_DIRECTORY = "earlier"

EXECUTION_SETTINGS = ("workers", "scheduler", "format")
"""The settings that do not change the results."""

_PAGE_FILES = ("report.html", "notebook.html")
_STANDARD_FILES = (RESULTS_FILE, NOTEBOOK_FILE, FINDINGS_FILE, "calibrated.dyr", *_PAGE_FILES)
_NOT_ARCHIVED = (ARCHIVE_DIRECTORY, "runs", "index.html")  # the last two belong to a sweep


class Manifest(NamedTuple):
    """The `checksums` of a run's files by relative path, and the `provenance` of a sweep's run."""

    checksums: dict[str, str]
    provenance: dict[str, Any]


def read_manifest(directory: Path) -> Manifest:
    """Return the manifest in `directory`. It is empty if the file is absent or corrupt."""
    with suppress(OSError, ValueError, KeyError, TypeError):
        document = json.loads((directory / MANIFEST_FILE).read_bytes())
        checksums = {
            name: checksum
            for name, checksum in dict(document["checksums"]).items()
            if not Path(name).anchor and ".." not in Path(name).parts  # these files get deleted
        }
        return Manifest(checksums, dict(document["provenance"]))
    return Manifest({}, {})


def write_manifest(directory: Path, manifest: Manifest) -> None:
    """Write `manifest` in `directory`."""
    document = {"format": MANIFEST_FORMAT} | manifest._asdict()
    write_atomically(directory / MANIFEST_FILE, json.dumps(document, indent=1))


def is_intact(directory: Path) -> bool:
    """Return whether every file in the manifest of `directory` still has its checksum."""
    checksums = read_manifest(directory).checksums
    return all(compute_file_checksum(directory / name) == checksums[name] for name in checksums)


def list_run_files(directory: Path) -> set[str]:
    """Return the files in `directory` that a run wrote. All others are the user's."""
    names = set(read_manifest(directory).checksums)
    if not names and (directory / RESULTS_FILE).is_file():  # written before there were manifests
        names = {
            f"{subdirectory}/{name}"
            for subdirectory in ("figures", "tables")
            for name in list_files(directory / subdirectory)
        }
    return {name for name in names.union(_STANDARD_FILES) if (directory / name).is_file()}


def read_stored_settings(directory: Path) -> dict[str, Any]:
    """Return the settings in the ``results.nc`` of `directory`, or {} if there are none."""
    import h5netcdf

    with (
        suppress(OSError, ValueError, KeyError),
        h5netcdf.File(directory / RESULTS_FILE, "r") as file,
    ):
        return json.loads(file.attrs["settings"])
    return {}


def normalize_settings(settings: Mapping[str, Any]) -> list[tuple[str, Any]]:
    """Return `settings` in a canonical form: sorted, without `EXECUTION_SETTINGS`, 60.0 as 60."""

    def normalize(value: Any) -> Any:
        if isinstance(value, dict):  # its order is kept: that of `parameters` orders the results
            return {key: normalize(item) for key, item in value.items()}
        if isinstance(value, list | tuple):
            return [normalize(item) for item in value]
        return int(value) if isinstance(value, float) and value.is_integer() else value

    names = sorted((name for name in settings if name not in EXECUTION_SETTINGS), key=str)
    return [(name, normalize(settings[name])) for name in names]


def compute_results_checksum(directory: Path) -> str:
    """Return a hash of the variables, attributes and settings in ``results.nc``; "" without one.

    HDF5 can store the same content as different bytes, so the file's own checksum does not serve.
    """
    import h5netcdf  # xarray takes a second longer to import

    def read_group(group: Any) -> list[Any]:
        attributes = dict(group.attrs)
        if "settings" in attributes:
            attributes["settings"] = normalize_settings(json.loads(attributes["settings"]))
        variables = [
            (name, variable.dimensions, sorted(variable.attrs.items()), variable[...])
            for name, variable in sorted(group.variables.items())
        ]
        subgroups = [(name, read_group(child)) for name, child in sorted(group.groups.items())]
        return [sorted(attributes.items()), variables, subgroups]

    path = directory / RESULTS_FILE
    try:
        with h5netcdf.File(path, "r") as file:
            return compute_checksum(read_group(file))
    except OSError, ValueError, KeyError, TypeError, AttributeError, RuntimeError:
        return compute_file_checksum(path)


def _read_cell_sources(path: Path) -> object:
    """Return the sources of a notebook's cells, without those that override its parameters."""
    with suppress(OSError, ValueError, KeyError, TypeError):
        return [
            cell["source"]
            for cell in json.loads(path.read_bytes())["cells"]
            if "injected-parameters" not in cell["metadata"].get("tags", ())
        ]
    return compute_file_checksum(path)


def _is_reproduced(name: str, stage: Path, target: Path, manifest: Manifest) -> bool:
    """Return whether nothing is lost if the file `name` in `stage` replaces that in `target`."""
    if not (stage / name).is_file():
        return False
    checksum = compute_file_checksum(target / name)
    if checksum == compute_file_checksum(stage / name):
        return True
    if name == RESULTS_FILE:
        return compute_results_checksum(stage) == compute_results_checksum(target)
    # Notebooks and pages hold times and random identifiers, so their bytes always differ. They
    # follow from the code and results.nc, unless there is no such file or the user edited them.
    if checksum != manifest.checksums.get(name) or not (target / RESULTS_FILE).is_file():
        return False
    if name == NOTEBOOK_FILE:
        return _read_cell_sources(stage / name) == _read_cell_sources(target / name)
    return name in _PAGE_FILES


def archive_run(directory: Path, names: Collection[str]) -> Path | None:
    """Copy `directory` to a subdirectory of ``earlier``, named by the time and content of `names`.

    Returns the copy, or None if there are no such files or they are archived already.
    """
    paths = [directory / name for name in sorted(names)]
    if not paths:
        return None
    modified = time.localtime(max(path.stat().st_mtime for path in paths))
    checksum = compute_checksum([compute_file_checksum(path) for path in paths])
    name = f"{time.strftime('%Y-%m-%d_%H%M%S', modified)}_{checksum[:8]}"
    archive, partial_copy = directory / ARCHIVE_DIRECTORY / name, directory / ".earlier.part"
    if archive.exists():
        return None

    def select_ignored(parent: str, children: list[str]) -> list[str]:
        if Path(parent) != directory:
            return []
        return [child for child in children if child.startswith(".") or child in _NOT_ARCHIVED]

    with explain_write_errors(archive):
        try:
            shutil.copytree(
                directory, partial_copy, symlinks=True, ignore=select_ignored, dirs_exist_ok=True
            )
            archive.parent.mkdir(exist_ok=True)
            partial_copy.rename(archive)
        finally:
            shutil.rmtree(partial_copy, ignore_errors=True)
    return archive


def announce_archive(archive: Path | None) -> None:
    """Print where the earlier results went, if `archive` is not None."""
    if archive:
        print(f"The earlier results are kept in {archive}")


def publish(
    stage: Path,
    target: Path,
    provenance: Mapping[str, Any] | None = None,
    extend: bool = False,
) -> Path | None:
    """Move all files from `stage` to `target`, and return the archive of the previous run, if any.

    The previous run's other files are deleted, unless `extend` is true. If a file cannot be
    replaced, none is, and `stage` is kept beside `target`.
    """
    archive = None
    try:
        new_names = set(list_files(stage)) - {MANIFEST_FILE}
        overwritten_names = {name for name in new_names if (target / name).is_file()}
        previous_names = list_run_files(target) | overwritten_names
        retained_names = previous_names - new_names if extend else set()
        manifest = read_manifest(target)
        lost_names = previous_names - retained_names
        if not all(_is_reproduced(name, stage, target, manifest) for name in lost_names):
            archive = archive_run(target, previous_names)
        checksums = {name: manifest.checksums.get(name, "") for name in sorted(retained_names)}
        checksums |= {name: compute_file_checksum(stage / name) for name in sorted(new_names)}
        write_manifest(stage, Manifest(checksums, dict(provenance or {})))
        move_files_atomically(stage, target, lost_names)
    except OSError as error:
        if archive:  # the original is still in place
            shutil.rmtree(archive, ignore_errors=True)
            with suppress(OSError):
                archive.parent.rmdir()
        suffixes = (f"-{number}" if number > 1 else "" for number in itertools.count(1))
        candidates = (target.with_name(f"{target.name}.finished{suffix}") for suffix in suffixes)
        fallback = next(candidate for candidate in candidates if not candidate.exists())
        shutil.move(stage, fallback)
        raise OSError(
            error.errno,
            f"{error.strerror} Nothing in {target} was replaced. The new run is in {fallback}.",
        ) from None
    return archive


@contextmanager
def open_stage(target: Path, purpose: str = "running", wait: bool = False) -> Iterator[Path]:
    """Yield an empty staging directory for `target`, locked against other processes.

    If another process holds the lock, this waits if `wait` is true, and else raises `InputError`.
    """
    stage = target.with_name(f".{target.name}.{purpose}")
    lock_path = stage.with_name(f"{stage.name}.lock")
    lock = FileLock(lock_path)
    with explain_write_errors(target.parent):
        target.parent.mkdir(parents=True, exist_ok=True)
        try:
            lock.acquire(timeout=-1 if wait else 0)
        except Timeout:
            raise InputError(
                f"{target.name} is already running into {target.parent}. Wait, or use another -o.",
                ErrorCode.FILE_EXISTS,
            ) from None
    try:
        if (stage / RESULTS_FILE).is_file():  # a run was killed after it had saved its results
            publish(stage, target)
        shutil.rmtree(stage, ignore_errors=True)
        with explain_write_errors(stage):
            stage.mkdir(exist_ok=True)
        yield stage
    finally:
        if not (stage / RESULTS_FILE).is_file():  # else publishing was interrupted: see above
            shutil.rmtree(stage, ignore_errors=True)
        lock.release()
        with suppress(OSError):
            lock_path.unlink()


@contextmanager
def stage_outputs(notebook: str) -> Iterator[Path]:
    """Yield the directory in which a cell writes output files of `notebook`.

    Under ``nfim run`` that is the runner's staging directory. Otherwise the files are published
    when the block ends. A different ``results.nc`` starts a new run; other files extend the run.
    """
    target = get_output_directory(notebook)
    if is_staged():
        yield target
        return
    with open_stage(target, "saving", wait=True) as stage:
        yield stage
        checksums = compute_results_checksum(stage), compute_results_checksum(target)
        is_new_run = all(checksums) and checksums[0] != checksums[1]
        announce_archive(publish(stage, target, extend=not is_new_run))
