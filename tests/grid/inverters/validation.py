"""The comparisons with PSS/E and ANDES, shared by the tests and by the benchmark."""

import warnings

import numpy as np
import xarray as xr
from scipy.signal import lfilter

import toolkit as tk
from tests.grid.inverters.andes_peer import AndesInverterRun
from tests.grid.inverters.plants import build_small_grid_case, simulate_signals

RENA = {
    "DEFAULT_FLAG": "DEFAULT_FLAGS",
    "FREQ_FLAG": "FREQ_FLAG",
    "NOFREQFLAG_with_REF_FLAG": "NOFREQ_REF_FLAG",
}
FLEET = {"hawaii40": 23, "wecc240": 2408}  # and the bus of a bolted fault, at or next to a plant


def call_quietly(function, *args, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", tk.TrustWarning)
        return function(*args, **options)


def _read_psse_table(path):
    """Return PSS/E's times, its traces, and the position of the last sample before the event."""
    table = np.genfromtxt(path, delimiter=",", encoding="utf-8-sig")
    table = table[np.isfinite(table[:, 0])]
    seconds = np.round(table[:, 0] / 0.005) * 0.005
    seconds[1:][np.diff(seconds) == 0] += 1e-6
    return seconds, table[:, 1:].T, np.searchsorted(seconds, 1.0)


def compute_sample_errors(actual, expected, event=None):
    """Return the error of each sample as a fraction of the swing, but 0 at the `event`'s two."""
    shares = abs(actual - expected) / np.ptp(expected, axis=-1, keepdims=True)
    if event is not None:
        shares[..., event : event + 2] = 0
    return shares


def compare_solar_plant(reference, name):
    """Return the errors by signal. The "lagging" powers are ours as PSS/E would report them.

    It multiplies the current by a voltage that closes only half of its gap in each step.
    """
    directory = reference / "psse_more" / "rena"
    files = directory / "ThreeBusRenewable.raw", directory / f"ThreeBus_REN_A_{name}.dyr"
    seconds, traces, event = _read_psse_table(directory / f"TEST_RENA_{RENA[name]}.csv")
    signals = ["G103_1.p", "G103_1.q", "bus103.v", "bus103.angle", "bus102.angle"]
    trip = [tk.LineTrip(101, 103, 1.0)]
    p, q, v, angle, far = simulate_signals(
        call_quietly(tk.read_psse, *files), trip, seconds, signals
    )
    errors = {"V": compute_sample_errors(v, traces[-1], event)}
    if len(traces) == 2:
        return errors | {"angle": compute_sample_errors(angle - far, traces[0], event)}
    lagging = v[0] + lfilter([0.5], [1, -0.5], v - v[0])
    for label, actual, expected in (("P", p / 100, traces[0]), ("Q", q / 100, traces[1])):
        errors[label] = compute_sample_errors(actual, expected, event)
        errors[f"{label} lagging"] = compute_sample_errors(actual * lagging / v, expected)
    return errors


def compare_solar_trip(reference):
    """Return the errors of each power, speed and voltage, as one solar plant trips."""
    directory = reference / "psse_more" / "multigen"
    case = call_quietly(
        tk.read_psse, directory / "FourBusMulti.raw", directory / "FourBus_multigen.dyr"
    )
    seconds, traces, event = _read_psse_table(directory / "gen_trip_results.csv")
    model, expected = tk.GridModel(case, [tk.GeneratorTrip("G102_SW", 1.0)]), {}
    labels = (directory / "columns.txt").read_text(encoding="utf-8").splitlines()[1:]
    for label, trace in zip(labels, traces, strict=True):
        kind, bus = label.split()[0], label.split()[1][:3]
        unit = f"G{bus}_{label.rpartition(']')[2].strip()}"
        names = {"POWR": f"{unit}.p", "VARS": f"{unit}.q", "SPD": f"{unit}.omega"}
        if (name := (names | {"VOLT": f"bus{bus}.v"}).get(kind)) in model.signals:
            expected[name] = {"SPD": trace + 1, "VOLT": trace}.get(kind, 100 * trace)
    actual = tk.simulate(model, seconds, list(expected))
    return {
        name: compute_sample_errors(actual[name].values, trace, event)
        for name, trace in expected.items()
    }


def simulate_public_case(reference, name, end):
    """Return the plants' V, P and Q in pu, every 10 ms, through a fault at 0.5 s."""
    directory = reference / "fleet" / name
    case = call_quietly(tk.read_psse, directory / f"{name}.raw", directory / f"{name}.dyr")
    plants = [machine for machine in case.machines if machine.is_inverter]
    signals = [f"{plant.name}.{key}" for key in "vpq" for plant in plants]
    values = call_quietly(
        simulate_signals, case, [tk.Fault(FLEET[name], 0.5)], np.arange(0, end, 0.01), signals
    )
    values = values.reshape(3, len(plants), -1)
    values[1:] /= np.array([plant.mva for plant in plants])[:, None]
    return values


class _AsInAndes(tk.REECA1):
    """With Trv = 0 here, only the voltage for Kqv is filtered: ANDES divides by the bare one."""

    def _compute_support_current(self, m, b, v):
        return super()._compute_support_current(m, b, b.lag("filter", v, 0.02))


FAULTS = {
    "REECA1, Q priority": {"inv": tk.REECA1(Trv=0, Imax=1)},
    "REECA1, P priority": {"inv": tk.REECA1(Trv=0, Imax=1.3, PQFlag=1)},
    "REECB1, Q priority": {"inv": tk.REECB1(Trv=0, Imax=1)},
    "REGCA1, Rrpwr and Khv": {"inv": tk.REECA1(Trv=0, Imax=1), "gen": tk.REGCA1(Rrpwr=1, Khv=0.7)},
    "REECA1, Trv": {"inv": tk.REECA1(Imax=1)},
}


def compare_fault(name, step=0.001, end=1.2):
    """Return the largest errors of P, Q and V against ANDES, for the plant and for variants."""
    case = build_small_grid_case(ppc=tk.REPCA1(Vfrz=0), **FAULTS[name])
    events, control = [tk.Fault(3, 0.1, 0.15, r=0, x=0.12)], case.machine("G1").inv
    peer = AndesInverterRun(case, events, end, step)
    variants = {
        "as it is": case,
        "with no dip logic": case.with_parameters({"G1.inv.Vdip": 0}),
        "with no current limit": case.with_parameters({"G1.inv.Imax": 9}),
    }
    if "gen" in FAULTS[name]:  # ANDES limits Tg times the rate
        variants["with Rrpwr/Tg"] = case.with_parameters({"G1.gen.Rrpwr": 1 / 0.02})
    if control.Trv:
        andes_like = _AsInAndes(**vars(control) | {"Trv": 0})
        variants["dividing as ANDES does"] = case.with_machine("G1", inv=andes_like)
    return {
        label: compute_sample_errors(
            simulate_signals(c, events, peer.time, ["G1.p", "G1.q", "G1.v"]),
            peer.get_terminal_signals(),
        ).max(1)
        for label, c in variants.items()
    }


EVENTS = {  # the event, the length of the record and ANDES's step
    "voltage step": (tk.LoadStep(2, 0, 1.0, mvar=60), 6, 0.01),
    "frequency event": (tk.LoadStep(2, 60, 1.0), 8, 0.02),
    "dip": (tk.Fault(2, 1.005, 0.25, r=0, x=0.06), 2, 0.005),
}
GAINS = [*(f"G1.ppc.{name}" for name in ("Kp", "Ki", "Kc", "Kpg", "Kig", "Dup")), "G1.inv.Kqv"]


def record_in_andes(case, *lags):
    """Return the time, V, its angle, P and Q at the point of connection, for each of `EVENTS`."""
    records = []
    for event, end, step in EVENTS.values():
        peer = AndesInverterRun(case, [event], end, step, *lags)
        v, far = peer.get_voltage(3), peer.get_voltage(2)
        power = 100 * v * np.conj((v - far) / 0.15j)
        records.append(
            [peer.time, abs(v), np.degrees(np.unwrap(np.angle(v))), power.real, power.imag]
        )
    return records


def fit_gains(case, records, seed, rate=60):
    """Return the relative error of each of `GAINS`, fitted by play-in from 30 to 40 % off."""
    random, models, data = np.random.default_rng(seed), [], []
    for stamps, *clean in records:
        time = np.arange(0, stamps[-1], 1 / rate)
        v, angle, p, q = (
            xr.DataArray(
                random.normal(np.interp(time, stamps, x), std), {"time": time}
            ).assign_attrs(noise_std=std)
            for x, std in zip(clean, (1e-4, 0.005, 0.05, 0.05), strict=True)
        )
        start = {"p0": p[time < 0.95].mean().item(), "q0": q[time < 0.95].mean().item()}
        models.append(
            tk.PlayInModel(case, "G1", v=v, angle=angle, bus=3, steady_until=0.95, **start)
        )
        data.append(xr.Dataset({"bus3.p": p, "bus3.q": q}))
    truth = np.array([case.parameters[name].value for name in GAINS])
    guess = dict(zip(GAINS, truth * np.resize([1.4, 0.7], len(GAINS)), strict=True))
    return call_quietly(tk.fit, models, data, guess)["estimate"].values / truth - 1
