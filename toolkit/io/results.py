"""Read and write results.nc: a study's Dataset, with its settings and package versions."""

import json
import platform
from collections.abc import Mapping
from importlib.metadata import version
from pathlib import Path
from typing import Any

import xarray as xr

from toolkit.errors import ErrorCode, InputError
from toolkit.files import PathLike, write_atomically

RESULTS_FORMAT = 1
_PACKAGES = ("nfim-toolkit", "numpy", "scipy", "xarray", "numba", "llvmlite", "dask")


def get_package_versions() -> dict[str, str]:
    """Return the versions of Python and of the packages that results depend on."""
    return {name: version(name) for name in _PACKAGES} | {"python": platform.python_version()}


def write_results(
    path: PathLike, results: xr.Dataset, settings: Mapping[str, Any] | None = None
) -> Path:
    """Write a study's results as a netCDF file, with the settings and versions that made them.

    The file is written atomically.

    Parameters
    ----------
    path : path
        The file to write, usually ``results.nc``.
    results : xarray.Dataset
        The results.
    settings : dict, optional
        The study's settings. They are stored as JSON in the attribute ``settings``. The attribute
        ``versions`` has the versions of the packages, and ``results_format`` numbers the layout.

    Returns
    -------
    pathlib.Path
        The file that was written.

    See Also
    --------
    read_results
    """
    attrs = {
        "results_format": RESULTS_FORMAT,
        "settings": json.dumps(settings or {}, default=str),
        "versions": json.dumps(get_package_versions()),
    }
    if settings and settings.get("seed") is not None:
        attrs["seed"] = settings["seed"]
    return write_atomically(path, results.assign_attrs(attrs).to_netcdf(engine="h5netcdf"))


def read_results(path: PathLike) -> xr.Dataset:
    """Read the results that a study or `write_results` saved.

    Parameters
    ----------
    path : path
        A ``results.nc`` file, or the directory that contains one.

    Returns
    -------
    xarray.Dataset
        The results, loaded into memory. ``attrs["settings"]`` and ``attrs["versions"]`` are JSON.

    Examples
    --------
    >>> import xarray as xr
    >>> import toolkit as tk
    >>> path = tk.write_results("results.nc", xr.Dataset({"gain": 20.0}), {"seed": 7})
    >>> tk.read_results(path).attrs["settings"]
    '{"seed": 7}'
    """
    file = Path(path) / "results.nc" if Path(path).is_dir() else Path(path)
    if not file.is_file():
        raise InputError(
            f"There is no file {file}. Run the study first, or correct the path.",
            ErrorCode.FILE_NOT_FOUND,
        )
    try:
        # Open it in Python, where a sweep records its inputs. HDF5 would open a path in C.
        with file.open("rb") as stream:
            results = xr.load_dataset(stream, engine="h5netcdf", decode_timedelta=False)
    except (OSError, ValueError, KeyError, RuntimeError) as error:
        raise InputError(
            f"{file} is damaged, or not netCDF ({error}). Run the study again.",
            ErrorCode.MALFORMED_FILE,
        ) from None
    file_format = results.attrs.get("results_format")
    if file_format is None:
        raise InputError(
            f"{file} is not a study's results. For a recording, use read_recording.",
            ErrorCode.MALFORMED_FILE,
        )
    if file_format != RESULTS_FORMAT:
        raise InputError(
            f"{file} has the results format {file_format}. Upgrade nfim-toolkit to read it.",
            ErrorCode.NEWER_FORMAT,
        )
    return results.drop_encoding()
