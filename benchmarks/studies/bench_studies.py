"""The three studies at the paper's size, from the command line, beside ANDES."""

import contextlib
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import psutil

import toolkit as tk
from benchmarks.peer import andes_seconds


def run_measured(*arguments, output="results/benchmark"):
    """Run nfim, and return its seconds and the peak of its processes' summed resident GB."""
    shutil.rmtree(Path(output, ".checkpoints"), ignore_errors=True)
    with tempfile.TemporaryFile() as log:
        command = [sys.executable, "-m", "toolkit.cli", *arguments, "-o", output]
        start, peak = time.perf_counter(), 0
        process = psutil.Popen(command, stdout=subprocess.DEVNULL, stderr=log)
        while process.poll() is None:
            with contextlib.suppress(psutil.Error):
                processes = [process, *process.children(recursive=True)]
                peak = max(peak, sum(member.memory_info().rss for member in processes))
            time.sleep(0.1)
        log.seek(0)
        assert process.returncode == 0, log.read().decode()[-500:]
        return time.perf_counter() - start, peak / 1e9


def measure():
    run_measured("paper", "-f", "quick")  # compiles, if this is the first use
    peer, (seconds, memory) = (
        andes_seconds(),
        run_measured("paper", output="results/benchmark-paper"),
    )
    yield "`nfim paper`", f"{seconds:.1f} s, {seconds / peer:.1f} ANDES runs, {memory:.2f} GB"
    seconds = run_measured("run", "perturbation_study", "-f", "quick")[0]
    yield (
        "a small notebook, mostly start-up and report",
        f"{seconds:.1f} s, {seconds / peer:.2f} of a run",
    )

    study, differences = tk.Study(), []
    data = tk.add_noise(tk.simulate(study.model, study.time, study.signals), 80, seed=0)
    for name in study.signals:
        arguments = study.model, data[[name]], study.parameters, study.fit_bounds
        compressed, plain = tk.fit(*arguments), tk.fit(*arguments, compress=False)
        differences.append(
            abs((compressed["estimate"] - plain["estimate"]) / plain["std"]).max().item()
        )
    yield (
        "compressed fit against the plain one",
        f"{100 * np.max(differences):.2f} % of a standard error",
    )
