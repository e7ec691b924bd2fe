"""Helpers for the tests that start the nfim command or write notebooks."""

import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

import nbformat
import psutil
from nbformat import v4

from toolkit.files import list_files

NFIM = [sys.executable, "-m", "toolkit.cli"]

# Writes results.nc as save_results does, without the second that importing xarray takes.
SAVE_FUNCTION = """
import os, h5netcdf
def save(size):
    with h5netcdf.File(os.environ["NFIM_RUN_STAGE"] + "/results.nc", "w") as file:
        file.attrs["results_format"] = 1
        file.create_variable("size", (), float, data=size)
"""


def run_nfim(*arguments, **options):
    command = [*NFIM, *map(str, arguments)]
    return subprocess.run(
        command, capture_output=True, encoding="utf-8", errors="replace", **options
    )


def write_notebook(path, parameter_cells, *code_cells):
    """Write a notebook with one parameters cell, or a list of them, and then `code_cells`."""
    sources = [parameter_cells] if isinstance(parameter_cells, str) else parameter_cells
    cells = [v4.new_code_cell(source, metadata={"tags": ["parameters"]}) for source in sources]
    nbformat.write(v4.new_notebook(cells=[*cells, *map(v4.new_code_cell, code_cells)]), path)


def write_text(path, text):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    Path(path).write_text(text, "utf-8")


def read_files(directory):
    """Return the content of each file by relative path, without the manifest and the archives."""
    names = [name for name in list_files(directory) if not name.startswith((".", "earlier/"))]
    return {name: (directory / name).read_bytes() for name in names}


def wait_until(condition, timeout=120):
    deadline = time.monotonic() + timeout
    while not condition():
        assert time.monotonic() < deadline, "timed out"
        time.sleep(0.01)


def is_running(process):
    with suppress(psutil.NoSuchProcess):
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    return False
