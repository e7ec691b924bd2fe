"""Five public cases, shared by the tests and the benchmarks."""

import warnings
from collections import Counter

import numpy as np

import toolkit as tk
from toolkit.grid.devices.generators import Generator
from toolkit.io.psse.dyr import parse_dyr

LOADS = ["IEELAL", "IEELBL", "CIM6BL"]
RELAYS = ["UFLSBL", "PUFLSBL"]
WIND = ["WT3G2", "WT3G0", "AERD0", "WT3T0", "WT3E0", "WT3P0", "WTRLY0", "FILEWIND"]
MAY_DROP = {*LOADS, *RELAYS, *WIND, "CDC4T"}
CASES = ["ieee39_steps", "sd133", "hawaii40", "wecc240", "activsg2000"]


def read_case(reference, name):
    """Return a case, and the models of its dyr file that it lacks."""
    raw, dyr = (reference / "fleet" / name / f"{name}.{ending}" for ending in ("raw", "dyr"))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", tk.TrustWarning)
        case = tk.read_psse(raw, dyr, drop="all")
    records = list(parse_dyr(dyr.read_text(encoding="latin-1").split("\n"), name))
    modelled = {(m.name, type(d).__name__) for m in case.machines for d in m.devices.values()}
    out_of_service = {r.machine for r in records if r.model in ("GENROU", "GENSAL")}
    out_of_service -= {machine.name for machine in case.machines}
    dropped = [
        r
        for r in records
        if (r.machine, r.model) not in modelled and r.machine not in out_of_service
    ]
    assert out_of_service.isdisjoint(find_units_in_service(raw)), "a synchronous unit became a load"
    return case, Counter(record.model for record in dropped)


def find_units_in_service(raw):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", tk.TrustWarning)
        return {machine.name for machine in tk.read_psse(raw, drop="all").machines}


def find_most_loaded_line(case):
    """Return the line with the largest current, of those that run beside another."""
    voltage = tk.power_flow(case).voltage
    count = Counter(frozenset((b.from_bus, b.to_bus)) for b in case.branches)
    meshed = [b for b in case.branches if count[frozenset((b.from_bus, b.to_bus))] > 1]
    lines = [b for b in meshed or case.branches if b.b > 0]

    def compute_current(line):
        ends = voltage[[case.bus_index(line.from_bus), case.bus_index(line.to_bus)]]
        return abs((ends[0] - ends[1]) / complex(line.r, line.x))

    return max(lines, key=compute_current)


def simulate_line_trip(case, trip_time=2.0, duration=10.0):
    """Return the drift before a line trips, the largest slip after it, and that at the end, in pu.

    The drift is the worst of every synchronous unit's signals, on its own base. A slip is a speed
    less the median of all.
    """
    line = find_most_loaded_line(case)
    trip = tk.LineTrip(line.from_bus, line.to_bus, at=trip_time, circuit=line.circuit)
    units = [m for m in case.machines if isinstance(m.gen, Generator)]
    keys = ["omega", "v", "efd", "p", "q", "pm"]
    time = np.arange(0.05, trip_time + duration, 0.1)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", tk.TrustWarning)
        model = tk.GridModel(case, [trip])
    values = model.run(time, [f"{m.name}.{key}" for m in units for key in keys], {}).values
    values = values.reshape(len(units), len(keys), -1)
    values[:, 3:] /= np.array([m.mva for m in units])[:, None, None]
    speeds = values[:, 0] - 1
    slips = abs(speeds - np.median(speeds, axis=0)).max(axis=0)
    return np.ptp(values[:, :, time < trip_time], axis=2).max(), slips.max(), slips[-10:].max()
