"""File system helpers: atomic writes, checksums and the cache directory."""

import hashlib
import json
import os
import shutil
import tempfile
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import platformdirs

PathLike = str | os.PathLike[str]

# A Windows path in a double-quoted string has its backslashes turned into control characters.
_WINDOWS_SEPARATORS = str.maketrans(
    {"\\": "/"}
    | {code: f"/{letter}" for code, letter in zip("\0\a\b\t\n\v\f\r\x1b", "0abtnvfre", strict=True)}
)


def get_cache_directory() -> Path:
    """Return ``NFIM_CACHE``, or else the user's cache directory."""
    override = os.environ.get("NFIM_CACHE")
    return Path(override) if override else platformdirs.user_cache_path("nfim-toolkit", False)


def to_native_path(path: PathLike, directory: PathLike = "") -> Path:
    """Return `path` relative to `directory`, also if it was written for Windows.

    A backslash separates directories, unless a file has exactly that name. So does the control
    character that an escape sequence produces, as the tab in ``"data\\test.csv"``.
    """
    literal_path = Path(directory, path)
    if os.path.lexists(literal_path):
        return literal_path
    return Path(directory, os.fspath(path).translate(_WINDOWS_SEPARATORS))


def compute_checksum(*values: object) -> str:
    """Return the SHA-256 of `values`: JSON data, bytes and NumPy arrays, nested in any way."""

    def encode(value: Any) -> object:
        if isinstance(value, bytes):
            return hashlib.sha256(value).hexdigest()
        if value.dtype.hasobject:  # its bytes are pointers
            return value.tolist()
        return str(value.dtype), value.shape, value.tobytes()

    return hashlib.sha256(json.dumps(values, default=encode).encode()).hexdigest()


def compute_file_checksum(path: Path) -> str:
    """Return the SHA-256 of a file's content, or "" if `path` is not a readable file."""
    with suppress(OSError):
        if path.is_file():
            with path.open("rb") as stream:
                return hashlib.file_digest(stream, "sha256").hexdigest()
    return ""


def write_atomically(path: PathLike, content: bytes | memoryview | str) -> Path:
    """Write `content` (text as UTF-8). After a failure, `path` keeps its previous content."""
    target = Path(path)
    with explain_write_errors(target):
        target.parent.mkdir(parents=True, exist_ok=True)
        temporary_path = target.with_name(f".{target.name}.{uuid.uuid4().hex[:8]}.part")
        try:
            with temporary_path.open("wb") as stream:
                stream.write(content.encode("utf-8") if isinstance(content, str) else content)
                stream.flush()
                os.fsync(stream.fileno())
            temporary_path.replace(target)
        finally:
            with suppress(OSError):
                temporary_path.unlink()
    return target


def check_writable(directory: Path) -> None:
    """Raise `OSError` unless files can be created in `directory`, which need not exist yet."""
    with explain_write_errors(directory):
        ancestor = next(p for p in (directory, *directory.absolute().parents) if p.exists())
        test_file = ancestor / f".{uuid.uuid4().hex[:8]}.part"
        test_file.touch()  # tempfile would retry for hours on Windows
        test_file.unlink()


def list_files(directory: Path) -> list[str]:
    """Return the sorted relative paths of all files under `directory`, with forward slashes."""
    paths = (path for path in directory.rglob("*") if not path.is_dir())
    return sorted(path.relative_to(directory).as_posix() for path in paths)


def move_files_atomically(source: Path, target: Path, obsolete_names: Iterable[str] = ()) -> None:
    """Move all files under `source` to `target`, and delete its files `obsolete_names`.

    If one file cannot be replaced, all changes are rolled back, and an `OSError` names that file.
    """
    new_names = list_files(source)
    deleted_names = sorted(set(obsolete_names).difference(new_names))
    with explain_write_errors(target):
        target.mkdir(parents=True, exist_ok=True)
        backup_directory = Path(tempfile.mkdtemp(prefix=".replacing-", dir=source))
    undo_log = []
    try:
        for index, name in enumerate([*deleted_names, *new_names]):
            destination, backup = target / name, backup_directory / f"{index}.old"
            with explain_write_errors(destination):
                destination.parent.mkdir(parents=True, exist_ok=True)
                if destination.exists():
                    _link_or_copy_file(destination, backup)
                if index < len(deleted_names):
                    destination.unlink(missing_ok=True)
                else:  # `source` stays complete until every file has been replaced
                    replacement = backup.with_suffix(".new")
                    _link_or_copy_file(source / name, replacement)
                    replacement.replace(destination)
            undo_log.append((backup, destination))
    except BaseException:
        for backup, destination in undo_log:
            if backup.exists():
                backup.replace(destination)
            else:
                destination.unlink(missing_ok=True)
        raise
    finally:
        shutil.rmtree(backup_directory, ignore_errors=True)
    shutil.rmtree(source, ignore_errors=True)
    parents = {parent for name in deleted_names for parent in Path(name).parents[:-1]}
    for parent in sorted(parents, reverse=True):
        with suppress(OSError):  # it is not empty
            (target / parent).rmdir()


def _link_or_copy_file(source: Path, destination: Path) -> None:
    try:
        destination.hardlink_to(source)
    except OSError:  # FAT and some network file systems have no hard links
        shutil.copy2(source, destination)


@contextmanager
def explain_write_errors(target: Path) -> Iterator[None]:
    """Re-raise an `OSError` with a message that names `target` and the remedy."""
    try:
        yield
    except OSError as error:
        raise OSError(
            error.errno,
            f"Cannot write {target}: {error.strerror or error}. Free some disk space, close any "
            "program that has the file open, or choose another directory.",
        ) from None
