"""`nfim run` with ``parameters: all`` on the reference data's sixteen plants and Dynawo fault."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import toolkit as tk
from benchmarks.calibration.bench_data_sheets import list_data_sheets


def measure():
    for source in [*list_data_sheets(), Path(os.environ["NFIM_REFERENCE_DATA"], "field/dynawo")]:
        job = tk.Calibration.read(source / "calibrate.yaml").model_copy(
            update={"parameters": "all"}
        )
        with tempfile.TemporaryDirectory() as directory:
            path = job.write(Path(directory, "job.yaml"))
            command = [sys.executable, "-m", "toolkit.cli", "run", "calibrate_plant", "-f", path]
            subprocess.run(command, cwd=directory, check=True, capture_output=True)
            output_directory = Path(directory, "results/calibrate_plant")
            verdict = tk.read_results(output_directory)["verdict"].item()
            size = (output_directory / "report.html").stat().st_size
        yield source.name, f"{verdict} in results.nc; a report of {size // 1000} kB"
