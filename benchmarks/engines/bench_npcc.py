"""NPCC 140 through a line trip: the CPU time of a trajectory, beside ANDES's."""

import time

import numpy as np

import toolkit as tk
from tests.grid.validation import peers

END, RUNS = 20.0, 64


def measure():
    case, paths, trip = peers.read_andes_case("NPCC 140")
    signals = [f"{machine.name}.omega" for machine in case.machines]
    seconds = np.arange(0, END, 1 / 30)
    start = time.process_time()
    model = tk.GridModel(case, [trip])
    tk.simulate(model, seconds, signals)
    yield "first run, with compiling", f"{time.process_time() - start:.1f} s"
    gains = {"G21_1.avr.Ka": np.linspace(40, 60, RUNS)}
    spent = []
    for _ in range(3):
        start = time.process_time()
        tk.simulate(model, seconds, signals, gains)
        spent.append((time.process_time() - start) / RUNS)
    toolkit_seconds = float(np.median(spent))
    yield (
        f"{END:g} s at a step of {model.step * 1e3:g} ms, a run of {RUNS}",
        f"{toolkit_seconds * 1e3:.1f} ms",
    )
    for label, step in (("the same step", model.step), ("its default step of 1/30 s", 1 / 30)):
        peer_seconds = peers.AndesFileRun(*paths, [trip], END, step).seconds
        yield (
            f"ANDES at {label}, time stepping only",
            f"{peer_seconds:.1f} s, {peer_seconds / toolkit_seconds:.0f} times",
        )
