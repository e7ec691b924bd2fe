"""Runs each notebook at a small size, and keeps the result for the site.

The tests store their runs too. So ``make docs`` after ``make test`` runs no notebook again.
"""

import hashlib
import os
import subprocess
import sys
import tempfile
from functools import cache
from importlib.util import find_spec
from pathlib import Path

from toolkit.cli import STUDIES
from toolkit.files import write_atomically

ROOT = Path(__file__).parents[2]
NOTEBOOK_DIRECTORY = ROOT / "notebooks"
CACHE = ROOT / "docs" / "_build" / "executed"

_LOAD_STEPS = "[{type: LoadStep, bus: 6, mw: 10, at: 1}, {type: LoadStep, bus: 6, mw: 30, at: 1}]"
_FEW_UNCERTAIN_VALUES = "{'SM[23].*': 0, SM2.gen.H: 0.1}"
_SMALL_SETTINGS = {
    "andes_black_box": {"start": "{K: 76, TE: 0.105}"},
    "design_experiment": {
        "events": _LOAD_STEPS,
        "durations": "[20]",
        "sample_rates": "[10]",
        "uncertainty": _FEW_UNCERTAIN_VALUES,
        "realizations": "4",
    },
    "engine_comparison": {"window": "[0, 8]", "parameters": "{SM1.avr.K: 19}"},
    "posterior": {"snr_db": "80", "ess": "100"},
    "variance_sweep": {
        "snr_db": "[60, 80]",
        "sample_rate": "[10, 20]",
        "settings": "{parameters: {SM1.avr.K: 19}, realizations: 8}",
    },
    "where_to_measure": {
        "duration": "20",
        "trials": "0",
        "realizations": "4",
    },
    "your_own_study": {"other_snr_db": "[80]"},
}
SMALL_RUN_ARGUMENTS = {
    f"{name}.ipynb": [word for setting in settings.items() for word in ("-p", *setting)]
    for name, settings in _SMALL_SETTINGS.items()
}
"""The arguments of ``nfim run`` that make a notebook quick."""

REQUIRED_PACKAGES = {"andes_black_box.ipynb": "andes"}


def list_files(directory: Path) -> list[Path]:
    """Return the files under `directory`, except hidden ones, caches, results and the site."""
    return [
        path
        for path in sorted(directory.rglob("*"))
        if path.is_file()
        and not any(
            part.startswith((".", "__pycache__")) or part in ("results", "_build", "_site")
            for part in path.relative_to(directory).parts
        )
    ]


def list_notebooks() -> list[str]:
    """Return each notebook's path within the notebooks' directory."""
    return [
        p.relative_to(NOTEBOOK_DIRECTORY).as_posix()
        for p in list_files(NOTEBOOK_DIRECTORY)
        if p.suffix == ".ipynb"
    ]


def find_missing_package(name: str) -> str | None:
    """Return the package that the notebook needs and that is not installed."""
    return (
        REQUIRED_PACKAGES[name]
        if name in REQUIRED_PACKAGES and not find_spec(REQUIRED_PACKAGES[name])
        else None
    )


@cache
def _hash_shared_inputs() -> bytes:
    digest = hashlib.sha256()
    for directory in ("toolkit", "params", "notebooks"):
        for path in list_files(ROOT / directory):
            if path.suffix != ".ipynb" or path.name in {f"{study}.ipynb" for study in STUDIES}:
                digest.update(path.read_bytes())  # a sweep runs a study's notebook
    return digest.digest()


def get_cache_path(name: str) -> Path:
    """Return where the executed notebook is kept. The path changes with any of its inputs."""
    inputs = (
        _hash_shared_inputs()
        + (NOTEBOOK_DIRECTORY / name).read_bytes()
        + repr(SMALL_RUN_ARGUMENTS.get(name)).encode()
    )
    return CACHE / name.removesuffix(".ipynb") / f"{hashlib.sha256(inputs).hexdigest()[:16]}.ipynb"


def build_arguments(name: str) -> list[str]:
    """Return the arguments of ``nfim`` that run a notebook at its small size."""
    return ["run", str(NOTEBOOK_DIRECTORY / name), *SMALL_RUN_ARGUMENTS.get(name, [])]


def store_notebook(name: str, directory: Path) -> None:
    """Keep the notebook that ``nfim`` wrote to `directory`, when given `build_arguments`."""
    for old in set(get_cache_path(name).parent.glob("*.ipynb")) - {get_cache_path(name)}:
        old.unlink(missing_ok=True)
    write_atomically(get_cache_path(name), (directory / "notebook.ipynb").read_bytes())


def run_notebook(name: str) -> None:
    """Run a notebook in an empty directory, and keep it."""
    with tempfile.TemporaryDirectory() as scratch:
        command = [sys.executable, "-m", "toolkit.cli", *build_arguments(name)]
        # Notebooks run side by side, so each takes one core.
        environment = os.environ | {"NFIM_CORES": "1", "JUPYTER_DATA_DIR": scratch}
        process = subprocess.run(command, cwd=scratch, env=environment, capture_output=True)
        if process.returncode:
            raise SystemExit(f"{name} failed:\n{process.stderr.decode(errors='replace')[-2000:]}")
        store_notebook(name, Path(scratch, "results", Path(name).stem))
    print(f"Ran {name}", flush=True)
