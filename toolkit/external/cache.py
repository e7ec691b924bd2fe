"""A disk cache for the outputs of external runs."""

import io
import json
import os
import random
import threading
import warnings
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np

from toolkit.errors import ErrorCode, TrustWarning
from toolkit.external.output import RunOutput
from toolkit.files import compute_checksum, get_cache_directory, write_atomically
from toolkit.models.fingerprint import Stamp

CACHE_FORMAT = 2
MAX_CACHE_BYTES = 5_000_000_000

_REFERENCE_SUFFIX = ".reference.json"
_REFERENCE_LOCK = threading.Lock()


class CacheEntry(NamedTuple):
    """A stored `output`, and the `stamp` with which a probe validates it."""

    output: RunOutput
    stamp: Stamp


class ReferenceRun(NamedTuple):
    """A generation's second probe: the run's inputs, and the `checksum` of its output."""

    point: dict[str, float]
    time_range: list[float] | None
    checksum: str

    def count_nonzero_values(self) -> int:
        """Return the number of parameters that are not 0."""
        return sum(value != 0 for value in self.point.values())


class RunCache:
    """A directory with a file for each run and each generation. Processes may share it.

    `location` is a directory, True for ``runs`` in the user's cache directory, or False to store
    nothing. Above `MAX_CACHE_BYTES`, the least recently used runs are deleted.
    """

    def __init__(self, location: Path | bool) -> None:
        self._location = location

    @property
    def directory(self) -> Path | None:
        """The directory on the current machine, or None if the cache is disabled."""
        return get_cache_directory() / "runs" if self._location is True else self._location or None

    def load(self, key: str) -> CacheEntry | None:
        """Return the entry stored under `key`, or None if it is absent or corrupt."""
        if self.directory is None:
            return None
        path = self.directory / _get_file_name(key)
        try:
            with path.open("rb") as stream, np.load(stream, allow_pickle=False) as arrays:
                output = RunOutput(*(arrays[field] for field in RunOutput._fields))
                stamp = Stamp(str(arrays["generation"]), output.compute_checksum())
                if arrays["checksum"] != compute_checksum(key, stamp):
                    return None
        except Exception:  # zipfile and NumPy raise many kinds of error on a corrupt file
            return None
        with suppress(OSError):
            os.utime(path)  # marks it as recently used
        return CacheEntry(output, stamp)

    def store(self, key: str, output: RunOutput, generation: str) -> None:
        """Store `output`. A write error gives only a warning, as the run itself succeeded."""
        if self.directory is None:
            return
        checksum = compute_checksum(key, Stamp(generation, output.compute_checksum()))
        content = io.BytesIO()
        np.savez(content, checksum=checksum, generation=generation, **output._asdict())
        try:
            write_atomically(self.directory / _get_file_name(key), content.getbuffer())
        except OSError as error:
            cause = os.strerror(error.errno) if error.errno else "it cannot be written"
            message = f"Runs are not being cached in {self.directory}: {cause}. Set `cache`."
            warnings.warn(TrustWarning(message, ErrorCode.DATA_IGNORED), stacklevel=2)
            return
        # Listing the directory is slow, so it is done about once per 2 % of the limit written.
        if random.Random(key).random() < 50 * content.getbuffer().nbytes / MAX_CACHE_BYTES:
            _evict_least_recently_used(self.directory)

    def load_reference(self, generation: str) -> ReferenceRun | None:
        """Return the reference run of `generation`, or None if it is absent or corrupt."""
        if self.directory is None:
            return None
        path = self.directory / f"{generation}{_REFERENCE_SUFFIX}"
        with suppress(OSError, ValueError, TypeError):
            checksum, fields = json.loads(path.read_bytes())
            if checksum == compute_checksum(generation, fields):
                with suppress(OSError):
                    os.utime(path)
                return ReferenceRun(*fields)
        return None

    def update_reference(self, generation: str, run: ReferenceRun) -> None:
        """Make `run` the reference run of `generation`, unless it has more parameters at 0.

        A fit's latest run is near its estimate, whereas a 0 can remove a term from the output.
        """
        if self.directory is None:
            return
        content = json.dumps([compute_checksum(generation, run), run]).encode()
        with _REFERENCE_LOCK, suppress(OSError):  # `store` warns of a write error
            current = self.load_reference(generation)
            if current is None or run.count_nonzero_values() >= current.count_nonzero_values():
                write_atomically(self.directory / f"{generation}{_REFERENCE_SUFFIX}", content)


def _get_file_name(key: str) -> str:
    return f"{key}.run{CACHE_FORMAT}.npz"


def _evict_least_recently_used(directory: Path) -> None:
    entries = []
    runs = directory.glob("*.run[0-9].npz")  # entries of earlier formats too
    for path in (*runs, *directory.glob(f"*{_REFERENCE_SUFFIX}")):
        with suppress(OSError):  # another process may be evicting too
            status = path.stat()
            entries.append((status.st_mtime, status.st_size, path))
    total_bytes = 0
    for _, size, path in sorted(entries, reverse=True):
        total_bytes += size
        if total_bytes > MAX_CACHE_BYTES:
            with suppress(OSError):
                path.unlink()
