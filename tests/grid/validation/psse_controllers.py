"""Controllers against the traces of PSS/E and PSLF, shared by the tests and the benchmarks."""

from dataclasses import replace

import numpy as np

import toolkit as tk
from tests.grid.validation import peers

TRIP = tk.LineTrip(1, 4, at=1.0)
UNITS = ["EG", "ND", "RG", "SG", "SH", "WG"]
STUDIES = {  # the directory, the event, and the signal in each column after the time
    "ESST1A": ("esst1a", TRIP, ["bus2.v", "bus3.v", "G2_1.omega", "G2_1.efd"]),
    "EXAC1": ("exac1", TRIP, ["bus1.v", "bus2.v", "bus3.v", "bus4.v", "G2_1.omega"]),
    "PSS2A": ("pss2a", tk.ReferenceStep("G1_1", 0.025378, 1.0), ["G1_1.p", "bus1.v", "G1_1.omega"]),
    "STAB1": (
        "stab1",
        tk.ReferenceStep("G1_1", 0.027325, 1.0),
        ["bus1.v", "G1_1.omega", "G1_1.angle"],
    ),
    "GAST": ("multigen", tk.GeneratorTrip("G102_SW", 1.0), None),
}


def _round_times(times, step):
    """Undo single precision. The second row at a switching is after it."""
    seconds = np.round(times / step) * step
    again = np.flatnonzero(np.diff(seconds) == 0)
    seconds[again] -= 1e-9
    seconds[again + 1] += 1e-6
    return seconds


def _iter_column_signals(directory):
    """Return the signals in columns.txt: the machines' P, Q and speed, and the voltages."""
    for line in (directory / "columns.txt").read_text(encoding="utf-8").splitlines()[1:]:
        kind, unit = line[:4], line.rpartition("]")[2].strip()
        key = {"POWR": "p", "VARS": "q", "SPD ": "omega"}.get(kind)
        bus = line[4:].strip()[:3]
        if kind == "VOLT":
            yield f"bus{bus}.v"
        else:
            yield f"G{bus}_{unit}.{key}" if key and unit in ["1", *UNITS] else None


def _remove_model(case, model):
    machines = [
        replace(m, **{role: None for role, d in m.devices.items() if type(d).__name__ == model})
        for m in case.machines
    ]
    return replace(case, machines=machines)


def compare_with_psse(reference, model):
    """Return the worst error as a fraction of the swing, with `model` and with it dropped."""
    name, event, signals = STUDIES[model]
    directory = reference / "psse_more" / name
    raw, dyr, results = (next(directory.glob(f"*.{ending}")) for ending in ("raw", "dyr", "csv"))
    table = np.loadtxt(results, delimiter=",", encoding="utf-8-sig")
    expected = {}
    for signal, trace in zip(signals or _iter_column_signals(directory), table.T[1:], strict=False):
        if signal and signal.endswith("omega"):
            expected[signal] = trace + (trace[0] < 0.5)
        elif signal:
            expected[signal] = trace * (100 if signal.endswith((".p", ".q")) else 1)
    case, seconds = peers.read_psse_quietly(raw, dyr), _round_times(table[:, 0], 0.005)
    runs = [
        peers.simulate_signals(c, [event], seconds, list(expected))
        for c in (case, _remove_model(case, model))
    ]
    return [
        max(peers.compute_range_error(run[signal], expected[signal]) for signal in run)
        for run in runs
    ]


def compare_islanded_machine(reference, **options):
    """Return the error of each signal of a machine that feeds a load alone, through a fault."""
    directory = reference / "islanded"
    table = np.loadtxt(directory / "2bus_GENROU.csv", delimiter=",")[:, 3:]
    case = peers.read_psse_quietly(directory / "2bus_33.raw", directory / "GENROU.dyr", **options)
    expected = {"bus1.v": table[1], "bus2.v": table[3], "G1_1.omega": 1 + table[9]}
    fault = tk.Fault(2, at=0.25, duration=0.15, r=1.0, x=0.0)
    actual = peers.simulate_signals(case, [fault], _round_times(table[0], 1 / 120), list(expected))
    return {
        name: peers.compute_range_error(actual[name], trace) for name, trace in expected.items()
    }


def fit_damping(reference, **options):
    """Return D and H from a fit to PSS/E's rotor angle, which was computed with 0.05 and 6.175."""
    study = peers.STUDIES["GENROU"]
    seconds, traces = peers.read_psse_traces(reference, study)
    case = peers.read_psse_quietly(*peers.find_study_files(reference, study)[:2], **options)
    model = tk.GridModel(case, [tk.LineTrip(*study.trip, at=1.0)])
    data = tk.simulate(model, seconds, peers.ANGLE)
    data[peers.ANGLE].values = traces[peers.ANGLE]
    return tk.by_name(tk.fit(model, data, {"G102_1.gen.D": 1, "G102_1.gen.H": 5})["estimate"])
