"""The fastest peer: RAMSES on the 9-bus network, the load step, 90 s at a 10 ms step, one core.

RAMSES ends its process on an error, so it runs in one of its own, in a directory of its own.
"""

import dataclasses
import math
import re
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

import toolkit as tk

STEP = tk.LoadStep(bus=6, mw=15, at=1.0)
_RUN = """
import sys, time, numpy as np, stepss
spent = []
for _ in range(int(sys.argv[1])):
    begin = time.process_time()
    case, simulator = stepss.cfg(), stepss.sim()
    case.addData("case.dat"), case.addDst("events.dst"), case.addOut("log.txt")
    case.addObs("observed.dat"), case.addTrj("run.trj")
    simulator.execSim(case, 0.0)
    start = time.process_time()
    simulator.contSim(simulator.getInfTime())
    stop = time.process_time()
    run = stepss.extractor("run.trj")
    unit = run.getSync("SM1")
    spent.append((stop - start, time.process_time() - begin))
traces = {"p": unit.P, "q": unit.Q, "omega": unit.S, "v": run.getBus("1").mag}
np.savez("run.npz", spent=spent, time=unit.P.time, **{k: v.value for k, v in traces.items()})
"""


def build_common_case(damping=0.0, swing="full"):
    """Return the 9-bus case with what RAMSES has too.

    It has no IEEEG3, and its D acts on the speed less that of the centre of inertia.
    """
    case = tk.ieee9()
    machines = [
        dataclasses.replace(m, gen=m.gen.replace(D=damping), gov=tk.TGOV1(Vmin=0), swing=swing)
        for m in case.machines
    ]
    return dataclasses.replace(case, machines=machines)


def run(case, end=90.0, repeats=1, as_data_sheet=False, method="TR"):
    """Return the times and SM1's traces, by the trapezoidal rule, "BD" (BDF2) or "BE" (Euler).

    "spent" holds the CPU seconds of each repeat: stepping alone, and from the files to the traces.
    """
    with tempfile.TemporaryDirectory() as name:
        directory = Path(name)
        text = "".join(f"{record} ;\n" for record in _iter_records(case, as_data_sheet))
        text = re.sub(r"(\.\d{13})\d+", r"\1", text)  # a field has 20 letters at most
        (directory / "case.dat").write_text(text)
        (directory / "observed.dat").write_text("SYNC SM1\nBUS 1\n")
        fraction = 100 * STEP.mw / next(load.mw for load in case.loads if load.bus == STEP.bus)
        (directory / "events.dst").write_text(
            f"0.0 CONTINUE SOLVER {method} 0.01 0.0001 0.0 ALL\n"
            f"{STEP.at} CHGPRM INJ L{STEP.bus} P0 +{fraction} % 0.0\n{end} STOP\n"
        )
        done = subprocess.run(
            [sys.executable, "-c", _RUN, str(repeats)],
            cwd=directory,
            capture_output=True,
            text=True,
        )
        log = directory / "log.txt"
        assert (directory / "run.npz").exists(), done.stderr + log.read_text()[-2000:]
        with np.load(directory / "run.npz") as saved:
            return dict(saved)


def compute_differences(case, peer):
    """Return the largest difference from our run in each trace, as a fraction of its swing."""
    keep = abs(peer["time"] - STEP.at) > 0.015  # RAMSES changes the load within a step
    names = {key: f"SM1.{key}" for key in ("p", "q", "omega", "v")}
    ours = tk.simulate(tk.GridModel(case, [STEP]), peer["time"][keep], list(names.values()))
    return {
        key: abs(ours[name].values - peer[key][keep]).max() / np.ptp(ours[name].values)
        for key, name in names.items()
    }


def _iter_records(case, as_data_sheet):
    """Every bus is at 100 kV, where 1 pu is 100 Ω, so the transformers are lines."""
    yield f"FNOM {case.frequency}"
    yield from ["$NB_THREADS 1", "$PLOT_STEP 0.001"]
    for bus, voltage in zip(case.buses, tk.power_flow(case).voltage, strict=True):
        yield f"BUS {bus.number} 100."
        yield f"LFRESV {bus.number} {abs(voltage)} {np.angle(voltage)}"
    for b in case.branches:
        yield f"LINE {b.label()} {b.from_bus} {b.to_bus} {100 * b.r} {100 * b.x} {5e3 * b.b} 0. 1"
    yield f"INJEC LOAD L{STEP.bus} {STEP.bus} 1. 1. 0. 0. 0. 1. 2. 0. 2. 2. 0. 1. 2. 0. 2. 2."
    for load in case.loads:
        if load.bus != STEP.bus:
            yield f"IMPLOAD L{load.bus} {load.bus} 1. 1. 0. 0."
    for m in case.machines:
        gen, avr, gov = m.gen, m.avr, m.gov
        windings = (
            _format_data_sheet(gen) if as_data_sheet else _format_circuit(gen, case.frequency)
        )
        yield (
            f"SYNC_MACH {m.name} {m.bus} 1. 1. 0. 0. {m.mva} {m.mva} {gen.H} {gen.D} "
            f"{gen.Xd - gen.Xl}\n{windings}\n"
            f"EXC SEXS {avr.Ta} {avr.Tb} {avr.K} {avr.Te} {avr.Emin} {avr.Emax}\n"
            f"TOR TGOV1 {gov.R} {gov.T1} {gov.Vmax} {gov.Vmin} {gov.T2} {gov.T3} {gov.Dt}"
        )


def _format_data_sheet(gen):
    """RAMSES takes these times as the exact poles of the open machine, and PSS/E does not."""
    xqp, tqp = getattr(gen, "Xqp", "*"), getattr(gen, "Tq0p", "*")
    reactances = f"{gen.Xl} {gen.Xd} {gen.Xdp} {gen.Xdpp} {gen.Xq} {xqp} {gen.Xdpp}"
    return f"XT {reactances} 0. 0. {gen.Ra} {gen.Td0p} {gen.Td0pp} {tqp} {gen.Tq0pp}"


def _format_circuit(gen, frequency):
    """Return the windings' inductances and resistances that PSS/E's definitions give."""

    def compute_winding(
        before, after, time
    ):  # it takes the reactance from `before` down to `after`
        leakage = (before - gen.Xl) * (after - gen.Xl) / (before - after)
        return leakage, (leakage + before - gen.Xl) / (2 * math.pi * frequency * time)

    d = [compute_winding(gen.Xd, gen.Xdp, gen.Td0p), compute_winding(gen.Xdp, gen.Xdpp, gen.Td0pp)]
    if isinstance(gen, tk.GENROU):
        q = [
            compute_winding(gen.Xq, gen.Xqp, gen.Tq0p),
            compute_winding(gen.Xqp, gen.Xdpp, gen.Tq0pp),
        ]
    else:
        q = [("*", "*"), compute_winding(gen.Xq, gen.Xdpp, gen.Tq0pp)]
    inductances = [gen.Xl, gen.Xd - gen.Xl, d[0][0], d[1][0], gen.Xq - gen.Xl, q[0][0], q[1][0]]
    fields = [*inductances, 0.0, 0.0, gen.Ra, *(resistance for _, resistance in d + q)]
    return "RL " + " ".join(map(str, fields))
