"""Gas units with planted faults, and a PMU's recordings of a voltage step and a frequency dip."""

from typing import NamedTuple

import numpy as np
import xarray as xr

import toolkit as tk

NOISE = {"G1.v": 1e-4, "G1.p": 0.05, "G1.q": 0.05, "bus1.v": 1e-4, "bus1.angle": 0.005}
DEVICES = {
    "gen": (
        "GENROU",
        "H 4.5 Xd 1.8 Xq 1.7 Xdp 0.3 Xqp 0.55 Xdpp 0.2 Xl 0.07 Td0p 6.5 Td0pp 0.04 Tq0p 0.6 "
        "Tq0pp 0.06 S10 0.08 S12 0.4",
    ),
    "avr": ("ESST4B", "Tr 0.03 Kp 6.5 Kc 0.08 Kpr 5 Kir 4 Ta 0.03 Kpm 1"),
    "gov": ("GGOV1", "R 0.045 Tpelec 1 Kpgov 8 Kigov 1.6 Tact 0.45 Kturb 1.5 Wfnl 0.18 Tb 0.3"),
    "pss": (
        "PSS2A",
        "Tw1 2 Tw2 2 Tw3 2 T7 2 Ks2 0.22 Ks3 1 T9 0.1 Ks1 8 T1 0.16 T2 0.04 T3 0.16 T4 0.04",
    ),
}
NOMINAL = {
    f"G1.{role}.{name}": float(value)
    for role, (_, text) in DEVICES.items()
    for name, value in zip(text.split()[::2], text.split()[1::2], strict=True)
}
NAMES = list(NOMINAL)
_TIED = ("Xq", "Xd", "Tw1", "Tw2", "Tw3", "T7", "Ks2", "Ks3", "T9", "H", "Kpm")  # by design


class FaultyPlant(NamedTuple):
    models: list
    data: list
    faults: dict


def build_case(rng):
    """A unit whose values lie within 15 % of the nominal ones, at a load of its own."""
    devices = {role: {"model": kind} for role, (kind, _) in DEVICES.items()}
    for name, value in NOMINAL.items():
        _, role, key = name.split(".")
        devices[role][key] = value * (1 if key in _TIED else rng.uniform(0.85, 1.15))
    terminal = {"p": rng.uniform(55, 80), "q": rng.uniform(0, 25), "v": 1.02}
    ratings = {"mva": 100, "kv": 15, "frequency": 60}
    return tk.read_plant(ratings | {"terminal": terminal, "line": {"x": 0.2}} | devices)


def build_grid_signals(time):
    """Beyond the line: from 5 s the frequency dips and swings, and the voltage sags."""
    t = np.maximum(time - 5, 0)
    swing = np.exp(-t / 3) * np.sin(2 * np.pi * 0.7 * t) * (1 - np.exp(-t / 0.3))
    f = -0.12 * t / 4 * np.exp(1 - t / 4) - 0.04 * (1 - np.exp(-t / 8)) + 0.02 * swing
    signals = {
        "v": 1 - 0.008 * (1 - np.exp(-((t / 0.8) ** 2))) + 0.003 * swing,
        "angle": 360 * np.cumsum(f) * (time[1] - time[0]),
    }
    return xr.Dataset({key: ("time", values) for key, values in signals.items()}, {"time": time})


def build_plant(seed, count=None, correlation=0.0, faults=None):
    """The models as filed, and recordings of a unit with `count` values off by 20 to 60 %."""
    rng = np.random.default_rng(seed)
    unit, inputs = build_case(rng), build_grid_signals(np.arange(0, 30, 1 / 30))
    step = tk.GridModel(unit, [tk.ReferenceStep("G1", 0.02, at=5.0)])
    dip = tk.PlayInModel(unit, "G1", **inputs, p0=unit.machine("G1").mw, q0=0, bus=2)
    tests = [(step, np.arange(0, 15, 1 / 30), ["G1.v", "G1.p", "G1.q"])]
    tests += [(dip, inputs["time"].values, ["bus1.v", "bus1.angle", "G1.p", "G1.q"])]
    count, stated_factors = rng.integers(1, 4) if count is None else count, faults
    while True:  # until the faulty unit is one that can run
        names = rng.choice(NAMES, count, replace=False).tolist()
        factors = 1 + rng.choice([-1, 1], count) * rng.uniform(0.2, 0.6, count)
        factors = stated_factors or dict(zip(names, factors, strict=True))
        faults = {name: step.parameters[name].value * f for name, f in factors.items()}
        columns = {name: np.array([value]) for name, value in faults.items()}
        runs = [model.run(time, signals, columns).values for model, time, signals in tests]
        if stated_factors or all(np.ptp(run[0, -2, -90:]) < 2 for run in runs):
            break
    stepped, dipped = (
        tk.add_noise(
            tk.simulate(*test, faults),
            std={name: NOISE[name] for name in test[2]},
            seed=2 * seed + n,
            correlation=correlation,
        ).drop_attrs()
        for n, test in enumerate(tests)
    )
    played = {key: dipped[f"bus1.{key}"] for key in ("v", "angle")}
    steady = {f"{k}0": dipped[f"G1.{k}"].sel(time=slice(4.9)).mean().item() for k in "pq"}
    dip = tk.PlayInModel(unit, "G1", **played, **steady, steady_until=4.9)
    return FaultyPlant([step, dip], [stepped, dipped[["G1.p", "G1.q"]]], faults)


def find_detectable_faults(unit, noise="auto"):
    """The faults of over 4 standard errors, by the Fisher matrix of the faulty values together."""
    if not unit.faults:
        return []
    std = tk.by_name(tk.fisher(unit.models, unit.data, unit.faults, noise=noise)["std"])
    filed = unit.models[0].parameters
    return [k for k, value in unit.faults.items() if abs(value - filed[k].value) > 4 * std[k]]


def score_suspects(unit, noise="auto"):
    """Count what `suspects` gets right and wrong on one plant."""
    result = tk.suspects(unit.models, unit.data, NAMES, noise=noise)
    chosen = result["parameter"].values[result["chosen"].values].tolist()
    groups = {
        k: {k, *result["parameter_2"].values[result["stand_in"].sel(parameter=k).values]}
        for k in chosen
    }
    detectable, named = find_detectable_faults(unit, noise), set().union(*groups.values())
    return {
        "detectable": len(detectable),
        "named": len(named & set(detectable)),
        "chosen outright": len(set(chosen) & set(detectable)),
        "chosen": len(chosen),
        "false": sum(not group & set(unit.faults) for group in groups.values()),
        "not a fault": len(set(chosen) - set(unit.faults)),
        "stand-ins": len(named) - len(chosen),
        "in doubt": int(result["structure_in_doubt"]),
    }
