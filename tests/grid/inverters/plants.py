"""A plant behind a transformer, a collector and another transformer, on grids of several kinds."""

from dataclasses import replace

import numpy as np
import xarray as xr

import toolkit as tk

LINKS = [{"r": 0.005, "x": 0.06}, {"r": 0.01, "x": 0.02, "b": 0.02}, {"r": 0.002, "x": 0.08}]


def build_plant(p=70, q=5, x=0.15, collector=LINKS, **devices):
    """Return a plant of 100 MVA on an infinite bus. A collector meets the line at bus 3."""
    content = {"mva": 100, "kv": 115, "frequency": 60, "gen": {"model": "REGCA1"}}
    content |= {"terminal": {"p": p, "q": q, "v": 1.0}, "line": {"x": x}, "collector": collector}
    meter = tk.Meter(3, 3, 2) if collector and "ppc" in devices else None
    return tk.read_plant(content).with_machine("G1", **({"meter": meter} | devices))


def build_small_grid_case(**devices):
    """Return that plant with a steam unit and a load at bus 2, so that the frequency can move."""
    devices = {"gen": tk.REGCA1(), "inv": tk.REECA1(), "ppc": tk.REPCA1()} | devices
    case = build_plant(
        **devices, meter=tk.Meter(3, 1, 5)
    )  # ANDES meters only a branch at the terminals
    voltages = dict(zip([b.number for b in case.buses], tk.power_flow(case).voltage, strict=True))
    kinds = {1: "pv", 2: "slack"}
    buses = [
        tk.Bus(n, 115, kinds.get(n, "pq"), abs(v), np.angle(v / voltages[2], deg=True))
        for n, v in voltages.items()
    ]
    rotor, governor = tk.GENCLS(H=4, Xdpp=0.25), tk.TGOV1(T1=0.3, T2=2, T3=6)
    steam = tk.Machine("G2", 2, 1000, rotor, gov=governor, swing="power")
    return replace(
        case, buses=buses, machines=[case.machines[0], steam], loads=[tk.Load(2, 600, 50)]
    )


def simulate_signals(case, events, time, signals, parameters=None, **options):
    actual = tk.simulate(tk.GridModel(case, events, **options), time, signals, parameters)
    return actual.to_dataarray().values if isinstance(signals, list) else actual[signals].values


def build_played_plant(
    v=((0, 1), (60, 1)), f=((0, 60), (60, 60)), p=70, q=5, rate=200, steady=None, **devices
):
    """Return a plant whose terminal voltage and frequency go through the given (time, value)."""
    time = np.arange(0, min(v[-1][0], f[-1][0]) + 1e-9, 1 / rate)
    v, f = (xr.DataArray(np.interp(time, *np.transpose(x)), {"time": time}) for x in (v, f))
    return tk.PlayInModel(
        build_plant(collector=None, **devices), "G1", v=v, f=f, p0=p, q0=q, steady_until=steady
    )


def build_dip(depth, end=1.5):
    """Return a voltage that is `depth` from 1 s to `end`, for `played`."""
    return [(0, 1), (0.995, 1), (1, depth), (end - 0.005, depth), (end, 1), (4, 1)]


def simulate_at(model, time, signals, **parameters):
    """Return the plant's `signals`, such as "ip iq", as (signal, time)."""
    values = {f"G1.{name.replace('_', '.')}": x for name, x in parameters.items()}
    actual = tk.simulate(model, np.atleast_1d(time), [f"G1.{s}" for s in signals.split()], values)
    return actual.to_dataarray().values.squeeze()
