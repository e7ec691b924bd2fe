"""Runs of ``nfim`` that several tests read. Each is made once in a session, by any xdist worker."""

import hashlib
import os
import subprocess
import sys
from pathlib import Path

import pytest
from filelock import FileLock

from docs._site import executed

# The recordings of these params files are other people's data, under NFIM_REFERENCE_DATA.
REFERENCE_RECORDINGS = {"mostar": "mostar/reference.csv", "dynawo": "field/dynawo/recording.csv"}


def run_once(*arguments):
    """Run ``nfim`` unless it has run with these arguments, and return its working directory.

    That holds ``results/``, ``stdout.txt`` and ``stderr.txt``. A test must not change them.
    """
    key = hashlib.sha256(repr(arguments).encode()).hexdigest()[:16]
    directory = Path(os.environ["NFIM_TEST_RUNS"], key)
    directory.mkdir(parents=True, exist_ok=True)
    status_file = directory / "status.txt"
    with FileLock(directory / "lock"):
        if not status_file.exists():
            with (
                (directory / "stdout.txt").open("wb") as stdout,
                (directory / "stderr.txt").open("wb") as stderr,
            ):
                command = [sys.executable, "-m", "toolkit.cli", *arguments]
                # The other cores run other tests, so starting workers pays only for the paper.
                cores = {} if arguments[0] == "paper" else {"NFIM_CORES": "1"}
                status = subprocess.call(
                    command, cwd=directory, env=os.environ | cores, stdout=stdout, stderr=stderr
                )
            status_file.write_text(str(status), "utf-8")
    error_text = (directory / "stderr.txt").read_text("utf-8", errors="replace")
    assert status_file.read_text("utf-8") == "0", error_text[-3000:]
    return directory


def run_notebook_once(name):
    """Return the output directory of a notebook, such as "posterior.ipynb". The site reuses it.

    The paper's three studies come from one ``nfim paper``, at full size.
    """
    if package := executed.find_missing_package(name):
        pytest.skip(f"{name} needs the package {package}")
    is_study = Path(name).stem in executed.STUDIES
    arguments = ["paper"] if is_study else executed.build_arguments(name)
    output_directory = run_once(*arguments) / "results" / Path(name).stem
    executed.store_notebook(name, output_directory)
    return output_directory


def run_calibration_once(params_name):
    """Return the output directory of a shipped calibration, such as "staged_tests"."""
    if params_name == "calibrate_plant":  # the notebook's default
        return run_notebook_once("calibrate_plant.ipynb")
    arguments = ["run", "calibrate_plant", "-f", params_name]
    if params_name in REFERENCE_RECORDINGS:
        if not (reference := os.environ.get("NFIM_REFERENCE_DATA")):
            pytest.skip("set NFIM_REFERENCE_DATA to the directory of reference data")
        arguments += ["-p", "recording", str(Path(reference, REFERENCE_RECORDINGS[params_name]))]
    return run_once(*arguments) / "results" / "calibrate_plant"
