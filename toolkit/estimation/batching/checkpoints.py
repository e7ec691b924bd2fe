"""Checkpoints: finished chunks of realizations, stored so that an interrupted study resumes."""

import hashlib
import io
import warnings
from collections.abc import Iterable
from importlib.metadata import version
from pathlib import Path
from typing import Any, NamedTuple

import xarray as xr

from toolkit.errors import ErrorCode, InputError, TrustWarning
from toolkit.files import PathLike, write_atomically
from toolkit.models.fingerprint import Probe

CHECKPOINT_FORMAT = 2
"""Format 1 is a netCDF file. Format 2 appends a checksum of that file, which readers ignore."""

_CHECKSUM_MARKER = b"\nnfim-sha256:"
_WIDENED_TYPES = {"i": int, "O": str}  # classic netCDF stores 32-bit integers and characters


class ChunkStore(NamedTuple):
    """The chunks of one call. Each is identified by the index of its first realization."""

    directory: Path

    def _get_path(self, first_index: int) -> Path:
        return self.directory / f"chunk-{first_index:06d}.nc"

    def load(self, first_index: int) -> xr.Dataset | None:
        """Return a stored chunk, or None if it is absent or corrupt."""
        path = self._get_path(first_index)
        if not path.exists():
            return None
        try:
            chunk = _decode_chunk(path.read_bytes())
        except OSError, ValueError, LookupError, TypeError, RuntimeError:
            message = f"{path} is damaged. That chunk is computed again."
            warnings.warn(TrustWarning(message, ErrorCode.MALFORMED_FILE), stacklevel=2)
            return None
        if chunk.attrs.pop("checkpoint_format") > CHECKPOINT_FORMAT:
            raise InputError(
                f"{path} comes from a newer nfim-toolkit. Upgrade, or delete the file.",
                ErrorCode.NEWER_FORMAT,
            )
        widened = {
            name: variable.astype(_WIDENED_TYPES[variable.dtype.kind])
            for name, variable in chunk.variables.items()
            if variable.dtype.kind in _WIDENED_TYPES
        }
        return chunk.assign(widened).drop_encoding()

    def save(self, first_index: int, chunk: xr.Dataset) -> None:
        """Store a chunk atomically, as classic netCDF: HDF5 takes 20 times as long."""
        labelled = chunk.assign_attrs(checkpoint_format=CHECKPOINT_FORMAT)
        content = bytes(labelled.to_netcdf(engine="scipy"))
        write_atomically(self._get_path(first_index), content + _build_trailer(content))


def _build_trailer(content: bytes) -> bytes:
    return _CHECKSUM_MARKER + hashlib.sha256(content).hexdigest().encode()


def _decode_chunk(stored: bytes) -> xr.Dataset:
    """Return the Dataset in a chunk file. Raises `ValueError` if its checksum does not match."""
    content = stored.rpartition(_CHECKSUM_MARKER)[0]
    if content and content + _build_trailer(content) != stored:
        raise ValueError("checksum mismatch")
    engine = "scipy" if stored.startswith(b"CDF") else "h5netcdf"
    chunk = xr.load_dataset(io.BytesIO(content or stored), engine=engine, decode_timedelta=False)
    if chunk.attrs["checkpoint_format"] != 1 and not content:
        raise ValueError("checksum missing")
    return chunk


class CheckpointStore:
    """The directory `root`, with a subdirectory for each call of a study."""

    def __init__(self, root: PathLike) -> None:
        self.root = Path(root)
        self._seen_directories: set[Path] = set()

    def open_chunks(
        self, probes: Iterable[Probe], data: Iterable[bytes], settings: Any
    ) -> ChunkStore:
        """Return the chunks that were computed with the same models, `data` and `settings`.

        `probes` has simulations of each model. Their outputs are part of the subdirectory's
        name, so chunks of a model that now behaves differently are not found.
        """
        checksums = [probe.compute_checksum() for probe in probes]
        digest = hashlib.sha256(repr((version("nfim-toolkit"), checksums, settings)).encode())
        for content in data:
            digest.update(content)
        directory = self.root / digest.hexdigest()[:16]
        self._seen_directories.add(directory)
        # A rerun makes its calls in the same order. So when a call finds no directory, any
        # directory that has not been opened yet belongs to another study.
        unused = {path.parent for path in self.root.glob("*/chunk-*.nc")} - self._seen_directories
        if unused and not directory.exists():
            self._seen_directories |= unused
            message = (
                f"{self.root} holds a checkpoint of another model, other data or other settings. "
                "It is kept, and not used."
            )
            warnings.warn(TrustWarning(message, ErrorCode.DATA_IGNORED), stacklevel=2)
        return ChunkStore(directory)
