"""The comparisons with PSS/E and ANDES, shared by the tests and by the benchmarks."""

import logging
import time
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np

import toolkit as tk
from toolkit.grid.devices.catalogue import BUILT_IN, get_role
from toolkit.io.psse import dyr_records, read_psse

NINEBUS = Path(__file__).parents[3] / "notebooks" / "data" / "ninebus.raw"


class PsseStudy(NamedTuple):
    """A directory of PSS/E results: its files, and the signal in each column after the time."""

    directory: str
    dyr: str
    results: str
    signals: list[str]
    trip: tuple[int, int] = (101, 102)


ANGLE, EFD, V = "G102_1.angle", "G102_1.efd", "bus102.v"
FLOWS = ["line101-103.p", "line101-103.q", "line103-101.p", "line103-101.q"]
STUDIES = {
    "GENCLS": PsseStudy("gencls", "*.dyr", "*.csv", [ANGLE]),
    "GENROU": PsseStudy("genrou", "*GENROU.dyr", "*GENROU.csv", [ANGLE]),
    "GENROU unsaturated": PsseStudy("genrou", "*NO_SAT.dyr", "*NO_SAT.csv", [ANGLE]),
    "GENSAL": PsseStudy("gensal", "*.dyr", "*.csv", [ANGLE]),
    "SEXS": PsseStudy("sexs", "*.dyr", "*.csv", [V, *FLOWS, EFD, "G102_1.pm"]),
    "ESAC1A": PsseStudy("esac1a", "*.dyr", "*.csv", [ANGLE, V]),
    "EXST1": PsseStudy(
        "exst1",
        "*.dyr",
        "*.csv",
        ["bus1.v", "bus2.v", "bus3.v", "bus4.v", "G2_1.omega", "G2_1.efd"],
        (1, 4),
    ),
    "TGOV1": PsseStudy("tgov1", "*.dyr", "*.csv", [ANGLE, EFD]),
    "HYGOV": PsseStudy("hygov", "*.dyr", "*.csv", [V, ANGLE, "G102_1.omega"]),
    "IEEEST": PsseStudy("ieeest", "*.dyr", "*.csv", [EFD, V]),
    "constant-power loads": PsseStudy(
        "load", "*.dyr", "*.csv", [V, "bus102.angle", "bus103.v", "bus103.angle"]
    ),
}


def find_study_files(reference, study):
    directory = reference / "psse" / study.directory
    return [next(directory.glob(pattern)) for pattern in ("*.raw", study.dyr, study.results)]


def read_psse_traces(reference, study):
    """Return PSS/E's times and traces, in the toolkit's units."""
    table = np.loadtxt(find_study_files(reference, study)[2], delimiter=",")
    # PSS/E sums its 5 ms steps in single precision, and is 0.4 ms behind by the end.
    seconds = np.round(table[:, 0] / 0.005) * 0.005
    seconds[1:][np.diff(seconds) == 0] += 1e-6  # the second row at the event is after it
    traces = dict(zip(study.signals, table[:, 1:].T, strict=True))
    for name in traces:
        traces[name] = {"omega": traces[name] + 1, "pm": traces[name] * 100}.get(
            name.rpartition(".")[2], traces[name]
        )
    return seconds, traces


def read_psse_quietly(raw, dyr, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", tk.TrustWarning)
        return read_psse(raw, dyr, **options)


def run_study(reference, study, seconds, **options):
    case = read_psse_quietly(*find_study_files(reference, study)[:2], **options)
    if study.directory == "load":
        case = case.with_zip_loads((0, 0, 1))
    return simulate_signals(case, [tk.LineTrip(*study.trip, at=1.0)], seconds, study.signals)


def simulate_signals(case, events, seconds, signals):
    result = tk.simulate(tk.GridModel(case, events), seconds, signals)
    return {name: result[name].values for name in signals}


def compute_range_error(actual, expected):
    """Return the largest difference as a fraction of the swing, max − min, of `expected`."""
    return np.abs(actual - expected).max() / np.ptp(expected)


class AndesFileRun:
    """A run of ANDES on a raw and a dyr file, through the toolkit's events."""

    def __init__(self, raw, dyr, events, end, step=0.005, power_loads=False, infinite_bus=None):
        import andes

        logging.getLogger("andes").setLevel(logging.CRITICAL)
        system = andes.load(
            str(raw), addfile=str(dyr), setup=False, no_output=True, default_config=True
        )
        self.system = system
        system.Toggle.u.v = [0] * system.Toggle.n  # the events in ANDES's own dyr files
        if infinite_bus:  # ANDES would replace its H = 0 by a default
            system.GENCLS.M.v[system.GENCLS.bus.v.index(infinite_bus)] = 1e10
        for event in events:
            self._add_event(event)
        fraction = float(power_loads)
        vars(system.PQ.config).update(
            p2p=fraction, q2q=fraction, p2z=1 - fraction, q2z=1 - fraction, pq2z=0
        )
        system.setup()
        assert system.PFlow.run()
        vars(system.TDS.config).update(tf=end, tstep=step, no_tqdm=1, criteria=0)
        start = time.process_time()
        self.finished = system.TDS.run()
        self.seconds = time.process_time() - start
        self.time = np.array(system.dae.ts.t)

    def _add_event(self, event):
        system = self.system
        if isinstance(event, tk.Fault):
            times = {"tf": event.at, "tc": event.at + event.duration}
            system.add("Fault", {"bus": event.bus, "rf": event.r, "xf": event.x} | times)
            return
        if isinstance(event, tk.GeneratorTrip):
            at = system.GENROU.bus.v.index(int(event.machine[1:].split("_")[0]))
            system.add("Toggle", {"model": "GENROU", "dev": system.GENROU.idx.v[at], "t": event.at})
            return
        lines = zip(system.Line.idx.v, system.Line.bus1.v, system.Line.bus2.v, strict=True)
        line = next(idx for idx, *ends in lines if set(ends) == {event.from_bus, event.to_bus})
        system.add("Toggle", {"model": "Line", "dev": line, "t": event.at})

    def _get_history(self, variable, position):
        series = self.system.dae.ts
        return (series.x if variable.v_code == "x" else series.y)[:, variable.a[position]]

    def _get_voltage(self, bus):
        buses = self.system.Bus
        at = buses.idx2uid(int(bus))
        return self._get_history(buses.v, at), self._get_history(buses.a, at)

    def get_signal(self, name):
        """Return a signal, named and scaled as the toolkit's, at ANDES's own times."""
        system = self.system
        owner, key = name.split(".")
        if owner.startswith("bus"):
            v, angle = self._get_voltage(owner[3:])
            return v if key == "v" else np.degrees(angle)
        if owner.startswith("line"):  # a line without charging
            ends = [int(bus) for bus in owner[4:].split("-")]
            near, far = (v * np.exp(1j * angle) for v, angle in map(self._get_voltage, ends))
            pairs = [set(pair) for pair in zip(system.Line.bus1.v, system.Line.bus2.v, strict=True)]
            at = pairs.index(set(ends))
            power = near * np.conj((near - far) / complex(system.Line.r.v[at], system.Line.x.v[at]))
            return (power.real if key == "p" else power.imag) * system.config.mva
        bus, unit = owner[1:].split("_")
        units = [
            (generator, model, at)
            for model in (system.GENCLS, system.GENROU)
            for at, generator in enumerate(model.gen.v)
            if model.bus.v[at] == int(bus)
        ]
        model, at = next(
            (model, at)
            for generator, model, at in units
            if system.StaticGen.get("subidx", generator) == int(unit)
        )
        variable, scale = {
            "angle": ("delta", 180 / np.pi),
            "omega": ("omega", 1),
            "efd": ("vf", 1),
            "v": ("v", 1),
            "p": ("Pe", system.config.mva),
            "q": ("Qe", system.config.mva),
            "pm": ("tm", system.config.mva),
        }[key]
        return self._get_history(getattr(model, variable), at) * scale


SYSTEMS = {
    "Kundur": ("kundur/kundur.raw", "kundur/kundur_full.dyr", tk.LineTrip(8, 9, at=1.0)),
    "NPCC 140": ("npcc/npcc.raw", "npcc/npcc_full.dyr", tk.LineTrip(1, 2, at=1.0)),
}


def read_andes_case(name, **options):
    """Return one of the cases that ANDES installs, its two files, and its line trip."""
    import andes

    raw, dyr, trip = SYSTEMS[name]
    paths = andes.get_case(raw), andes.get_case(dyr)
    return read_psse_quietly(*paths, drop="Toggle", **options), paths, trip


def list_machine_signals(case):
    """Return the speed, voltage, powers and controller outputs of every machine."""
    return [
        f"{m.name}.{key}"
        for m in case.machines
        for key in ["omega", "v", "p", "q"] + ["efd"] * bool(m.avr) + ["pm"] * bool(m.gov)
    ]


def measure_drift(case):
    """Return the largest change of any machine's signal in 20 s without an event, in pu."""
    traces = simulate_signals(case, [], np.linspace(0, 20, 201), list_machine_signals(case))
    return max(
        np.ptp(trace) / (case.base_mva if name.endswith((".p", ".q", ".pm")) else 1)
        for name, trace in traces.items()
    )


def compare_with_peer(peer, case, events, signals):
    actual = simulate_signals(case, events, peer.time, signals)
    return {name: compute_range_error(actual[name], peer.get_signal(name)) for name in signals}


FAULT = tk.Fault(7, at=0.5, duration=0.08, r=0.0, x=0.05)
LOSS = tk.GeneratorTrip("G3_1", at=0.5)
SATURATION = {"E1": 2.0, "SE1": 0.05, "E2": 3.0, "SE2": 0.3}
WIDE = {"Vrmax": 999, "Vrmin": -999}
DC = {"Ka": 100} | SATURATION | WIDE
UNLIMITED = {"Vamax": 999, "Vamin": -999}
COMPOUND = {"Ki": 1, "Xl": 0.08, "Kc": 0.3}
TWO_INPUTS = {"K1": 20, "mode2": 3, "K2": -0.1, "T1": 0.02, "T2": 0.1, "T9": 0.1, "T10": 0.05}

# By model: the event, the other values, and the limits that the event reaches. Where ANDES's
# limiter does not follow the closed form, the tests in devices/ check ours.
LARGE_EVENTS = {
    "SEXS": (FAULT, {"K": 100, "Ta": 2, "Tb": 10, "Te": 0.3}, {"Emax": 3, "Emin": 1.5}),
    "IEEET1": (FAULT, DC, {}),
    "IEEEX1": (FAULT, DC | {"Tb": 1, "Tc": 0.5}, {}),
    "EXDC2": (FAULT, DC | {"Tb": 1, "Tc": 0.5}, {}),
    "EXST1": (FAULT, {"Tb": 5, "Tc": 2, "Vrmax": 99}, {"Vimax": 0.1, "Vimin": -0.1}),
    "IEEEST": (FAULT, {"Ks": 20, "A1": 0.02, "A2": 0.0004}, {"Lsmax": 0.02, "Lsmin": -0.02}),
    "ESST3A": (FAULT, COMPOUND | {"thetap": 10}, {"Vimax": 0.1, "Vimin": -0.1, "Vmmax": 0.6}),
    "ESST4B": (FAULT, COMPOUND | WIDE | {"Kg": 0.2, "Kim": 2, "Vmmax": 99, "Vmmin": -99}, {}),
    "ESDC2A": (FAULT, DC | {"Tr": 0}, {}),
    "EXAC1": (FAULT, DC | {"Tr": 0, "Tb": 1, "Tc": 0.5}, {}),
    "EXAC2": (
        FAULT,
        SATURATION | WIDE | {"Tr": 0, "Kh": 1, "Kl": 1, "Kb": 8} | UNLIMITED,
        {"Vlr": 4.5},
    ),
    "ST2CUT": (FAULT, TWO_INPUTS, {"Lsmax": 0.02, "Lsmin": -0.02}),
    "GAST": (LOSS, {"Dturb": 0.3}, {"At": 0.95, "Vmax": 1.05}),
    "IEESGO": (LOSS, {"T2": 0.05}, {"Pmax": 0.95}),
    "TGOV1": (LOSS, {"Dt": 0.3}, {"Vmax": 0.95}),
    "IEEEG1": (LOSS, {"T1": 0.2, "T2": 0.1}, {"Uo": 0.05, "Pmax": 0.95}),
    "HYGOV": (LOSS, {"r": 0.25, "Tr": 4, "Gmax": 2, "Velm": 9}, {}),
}


def compare_large_event(model, directory):
    """Put `model` on machine 2 of the 9-bus case, and compare its output with ANDES's.

    Returns the error as a fraction of the swing, and then, if it has limits, the error with them
    lifted. ANDES reads a dyr file that the toolkit writes.
    """
    event, values, limits = LARGE_EVENTS[model]
    # ANDES takes some governor values on the system's base, so give the machine that base.
    raw = Path(directory) / "ninebus.raw"
    raw.write_bytes(NINEBUS.read_bytes().replace(b"192.0", b"100.0").replace(b"163.000", b"85.0"))
    case, role = read_psse_quietly(raw, NINEBUS.with_suffix(".dyr"), swing="power"), get_role(model)
    for machine in case.machines:
        rotor = {"Xqp": 0.2, "Tq0p": 0.5} | vars(machine.gen)  # ANDES has no GENSAL or IEEEG3
        case = case.with_machine(machine.name, gen=tk.GENROU(**rotor), gov=BUILT_IN["TGOV1"]())
    case = case.with_machine("G2_1", **{role: BUILT_IN[model](**values | limits)})
    dyr = Path(directory) / f"{model}.dyr"
    dyr.write_text("".join(dyr_records(case, m.name) for m in case.machines), encoding="utf-8")
    peer = AndesFileRun(raw, dyr, [event], *((12, 0.01) if event is LOSS else (2, 0.002)))
    assert peer.finished
    signal = "G2_1.pm" if role == "gov" else "G2_1.efd"
    lifted = {f"G2_1.{role}.{name}": -99 if "min" in name else 99 for name in limits}
    variants = [case, case.with_parameters(lifted)] if limits else [case]
    return [compare_with_peer(peer, variant, [event], [signal])[signal] for variant in variants]
