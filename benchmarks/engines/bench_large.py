"""A 2,000-bus case from the command, and how the time of a step grows with the machines."""

import os
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np

import toolkit as tk
from benchmarks.peer import andes_seconds
from tests.grid.phasor.kernels import get_kernel, measure_step_time, prepare_workspace, tile_case
from toolkit.models.compiler.program import LANES

RUN = """
import sys, numpy as np, toolkit as tk
case = tk.read_psse(sys.argv[1] + ".raw", sys.argv[1] + ".dyr", drop="all")
assert len(case.machines) == 334
bus = max(case.loads, key=lambda load: load.mw).bus
model = tk.GridModel(case, [tk.LoadStep(bus, 100, 1.0)])
signals = [f"{machine.name}.omega" for machine in case.machines] + [f"bus{bus}.v"]
run = tk.simulate(model, np.arange(0, 11, 1 / 30), signals)
assert not run["diverged"] and run[signals[0]][-1] < 1 - 1e-5
"""


def measure():
    yield from _measure_scaling(
        "copies of the 9-bus case", [tile_case(tk.ieee9(), n) for n in (10, 33, 111)]
    )
    if not (reference := os.environ.get("NFIM_REFERENCE_DATA")):
        yield "the public cases", "not run: set NFIM_REFERENCE_DATA"
        return
    stems = [Path(reference, "fleet", name, name) for name in ("hawaii40", "activsg2000")]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", tk.TrustWarning)
        cases = [tk.read_psse(f"{stem}.raw", f"{stem}.dyr", drop="all") for stem in stems]
        yield from _measure_scaling("Hawaii 40 and ACTIVSg2000", cases)
    peer = andes_seconds()
    with tempfile.TemporaryDirectory() as empty:
        caches = os.environ | {"NFIM_CACHE": empty, "NUMBA_CACHE_DIR": empty}
        for label in "empty caches", "again":
            start = time.perf_counter()
            command = [sys.executable, "-W", "ignore", "-c", RUN, str(stems[1])]
            subprocess.run(command, env=caches, check=True)
            spent = time.perf_counter() - start
            figure = f"{spent:.1f} s, {spent / peer:.2f} ANDES runs of the 9-bus case"
            yield f"ACTIVSg2000, 10 s after a load step, from the command: {label}", figure


def _measure_scaling(label, cases):
    models = [tk.GridModel(case) for case in cases]
    sizes = [len(case.machines) for case in cases]
    for what, lanes in ("alone", 1), (f"{LANES} at once", LANES):
        spent = measure_step_time(
            [(get_kernel(m), prepare_workspace(m, lanes)) for m in models], 20
        )
        power = np.log(spent[-1] / spent[0]) / np.log(sizes[-1] / sizes[0])
        times = ", ".join(f"{seconds / lanes * 1e6:.1f}" for seconds in spent)
        yield f"a step of {label}, with {sizes} machines, {what}", f"{times} µs: power {power:.2f}"
