"""The yardstick: ANDES on the 9-bus network, the load step, 90 s at a 10 ms step, on one core."""

import dataclasses
import functools
import logging
import statistics
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

import toolkit as tk


def nine_bus(engine="phasor"):
    return tk.GridModel(tk.ieee9(), [tk.LoadStep(bus=6, mw=15, at=1.0)], engine)


def median_seconds(work, repeats, clock=time.perf_counter):
    spent = []
    for _ in range(repeats):
        start = clock()
        work()
        spent.append(clock() - start)
    return statistics.median(spent)


@functools.cache
def andes_seconds():
    """Return the median of three runs, counting the time stepping alone."""
    with tempfile.TemporaryDirectory() as directory, threadpool_limits(1):
        return statistics.median(_run(Path(directory)) for _ in range(3))


def _run(directory):
    import andes

    logging.getLogger("andes").setLevel(logging.CRITICAL)
    raw = tk.find_file("data/ninebus.raw")
    case = tk.read_psse(raw, raw.with_suffix(".dyr"), swing="power")  # the form that ANDES has
    machines = [dataclasses.replace(m, gov=tk.TGOV1(Vmin=0)) for m in case.machines]  # no IEEEG3
    case = dataclasses.replace(case, machines=machines)
    with warnings.catch_warnings(action="ignore", category=tk.TrustWarning):  # about that form
        tk.write_dyr(directory / "nine.dyr", case)
    system = andes.load(
        str(raw),
        addfile=str(directory / "nine.dyr"),
        setup=False,
        no_output=True,
        default_config=True,
    )
    size = 0.15 / abs(tk.power_flow(case).voltage[case.bus_index(6)]) ** 2
    system.add("Shunt", {"idx": "step", "bus": 6, "Vn": 230, "g": size, "u": 0})
    system.add("Toggle", {"model": "Shunt", "dev": "step", "t": 1.0})
    system.setup()
    assert system.PFlow.run()
    vars(system.TDS.config).update(tf=90, tstep=0.01, no_tqdm=1, criteria=0)
    system.TDS.init()
    start = time.perf_counter()
    assert system.TDS.run()
    spent = time.perf_counter() - start

    # The peer must have done the same job.
    stamps = np.array(system.dae.ts.t)
    first = system.GENROU.bus.v.index(1)
    theirs = system.dae.ts.x[:, system.GENROU.omega.a[first]]
    ours = tk.simulate(tk.GridModel(case, [tk.LoadStep(6, 15, 1.0)]), stamps, "G1_1.omega")
    assert len(stamps) >= 9000
    assert abs(theirs - ours["G1_1.omega"].values).max() < 0.05 * np.ptp(theirs)
    return spent
