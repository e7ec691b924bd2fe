"""Seeded plants whose data sheets are wrong, and which have faults that the estimator lacks.

The method was tuned on the seeds under 1000, which draw from `TUNING_FAULTS`. The others draw from
`UNSEEN_FAULTS`. `bench_fleet` measures on those.
"""

import copy
import warnings

import numpy as np
from scipy.signal import lfilter

import toolkit as tk
from tests.calibration.plants import NOISE_STDS, simulate_signals, with_finite_grid, write_recording

SAMPLE_RATE = 25
SATURATION = {"S10": 0.1, "S12": 0.35}
DEVICES = {  # by role: each device, and its main values, which are scored
    "gen": [
        ({"model": "GENROU", "H": 4.5, "Xq": 1.6} | SATURATION, ["H", "Td0p"]),
        ({"model": "GENSAL", "H": 3.5, "Xd": 1.1, "Xq": 0.7} | SATURATION, ["H", "Td0p"]),
    ],
    "avr": [
        ({"model": "ESST1A", "Tc": 2}, ["Ka", "Tc"]),
        ({"model": "ESST4B"}, ["Kpr", "Kir"]),
        ({"model": "IEEET1"}, ["Ka", "Kf"]),
        ({"model": "ESAC1A", "Ka": 100}, ["Ka", "Kf"]),
    ],
    "gov": [
        ({"model": "HYGOV"}, ["r", "Tw"]),
        ({"model": "GGOV1"}, ["R", "Kpgov"]),
        ({"model": "IEEEG1"}, ["K", "T5"]),
        ({"model": "GAST"}, ["R", "T1"]),
    ],
    "pss": [({"model": "PSS2A", "Ks1": 5, "Ks2": 0.25}, ["Ks1"]), ({"model": "STAB1"}, ["Ks"])],
}
TUNING_FAULTS = ["damping", "a slow meter", "a finite grid"]
UNSEEN_FAULTS = [
    *("another saturation law", "stator resistance", "line resistance", "a load at the terminals"),
    *("a meter that is not linear", "a clock that runs fast", "a historian's deadband"),
    *("ambient load", "a slow valve"),
]


def _draw_true_plant(random):
    """Return a plant's data, and the names of its main values."""
    terminal = {"p": random.uniform(50, 70), "q": random.uniform(0, 25), "v": 1.02}
    plant = {"mva": 100, "kv": 15, "frequency": 60, "swing": "torque", "terminal": terminal}
    plant["line"], main = {"x": random.uniform(0.12, 0.25)}, []
    for role, choices in DEVICES.items():
        device, names = choices[random.integers(len(choices))]
        plant[role] = dict(device)
        main += [f"G1.{role}.{name}" for name in names]
    return _perturb_values(plant, random, lambda name, parameter: 0.1 * (name in main)), main


def _perturb_values(plant, random, get_std):
    """Return `plant` with each value times a log-normal factor, in an order that is physical."""
    parameters = tk.read_plant(plant).parameters
    while True:
        values = {
            name: parameter.value * np.exp(get_std(name, parameter) * random.normal())
            for name, parameter in parameters.items()
            if parameter.owner == "G1" and parameter.kind == "value"
        }
        if all(v <= values.get(k, np.inf) for n, v in values.items() for k in parameters[n].below):
            break
    other = copy.deepcopy(plant)
    for name, value in values.items():
        other[name.split(".")[1]][name.split(".")[2]] = float(value)
    return other


def _build_real_case(plant, faults):
    plant = copy.deepcopy(plant)
    if "another saturation law" in faults:
        plant["gen"]["model"] = {"GENROU": "GENROE", "GENSAL": "GENSAE"}[plant["gen"]["model"]]
    plant["gen"] |= {"D": 1.0} if "damping" in faults else {}
    plant["gen"] |= {"Ra": 0.005} if "stator resistance" in faults else {}
    plant["line"] |= {"r": 0.15 * plant["line"]["x"]} if "line resistance" in faults else {}
    if "a slow valve" in faults:
        rates = {"HYGOV": {"Velm": 0.002}, "GGOV1": {"Ropen": 0.01}, "IEEEG1": {"Uo": 0.008}}
        plant["gov"] |= rates.get(plant["gov"]["model"], {"Dturb": 0.5})
    return tk.read_plant(plant)


def _simulate_tests(case, faults, random):
    """Yield each test's name, its signals without noise, and its settings."""
    step = tk.ReferenceStep("G1", 0.02, 4.0)
    step_settings = {
        "events": [{"type": "ReferenceStep", "machine": "G1", "size": 0.02, "at": 4.0}]
    }
    grid, extra = case, []
    if "a finite grid" in faults:
        grid = with_finite_grid(case, 5000)
    if "a load at the terminals" in faults:
        extra.append(tk.LoadStep(1, 3, -60, mvar=2))
    if "ambient load" in faults:
        extra += [tk.LoadStep(1, random.normal(0, 0.04), at) for at in np.arange(0.3, 12, 0.7)]
    dip = with_finite_grid(case), [tk.LoadStep(2, 300, 4.02, mvar=400)]
    dip_settings = {
        "play_in": {"machine": "G1", "v": "G1.v", "angle": "bus1.angle"},
        "steady_until": 3.9,
    }
    tests = {
        "open": (case.offline("G1", 1.0), [step], 10, ["G1.v"], step_settings | {"offline": True}),
        "step": (grid, [step, *extra], 12, ["G1.v", "G1.p", "G1.q"], step_settings),
        "dip": (*dip, 26, ["G1.p", "G1.q"], dip_settings),
    }
    for name, (system, events, end, fitted, settings) in tests.items():
        time = np.arange(end * SAMPLE_RATE) / SAMPLE_RATE
        true = 4 + (time - 4) * (0.995 if "a clock that runs fast" in faults else 1)
        run = simulate_signals(system, events, true)
        yield name, run.assign_coords(time=time), settings | {"channels": {k: k for k in fitted}}


def _apply_meter(run, faults, seed):
    for name in ("G1.p", "G1.q"):
        first, change = run[name].values[0], run[name].values - run[name].values[0]
        if "a slow meter" in faults:
            change = lfilter([0.4], [1, -0.6], change)
        if "a meter that is not linear" in faults:
            change = change * (1 + change / 400)
        run[name][:] = first + change
    noisy = tk.add_noise(run, std=NOISE_STDS, seed=seed, correlation=(0, 0.5)[seed % 2])
    for name in ("G1.p", "G1.q") if "a historian's deadband" in faults else ():
        values = noisy[name].values
        for k in range(1, len(values)):
            values[k] = values[k] if abs(values[k] - values[k - 1]) > 0.1 else values[k - 1]
    return noisy


def build_fleet_calibration(seed, directory, test_name=None, **settings):
    """Return the calibration of a plant, the truth of its main values, and its two faults.

    With `test_name`, it has only that one of the tests "open", "step" and "dip".
    """
    random = np.random.default_rng(seed)
    faults = random.choice(
        TUNING_FAULTS if seed < 1000 else UNSEEN_FAULTS, 2, replace=False
    ).tolist()
    true, main = _draw_true_plant(random)

    def get_error_std(name, parameter):  # as in a real data sheet, and not as the priors have it
        return 0.2 if name in main else min(parameter.uncertainty / 2, 0.12) * 1.2

    tests = []
    with warnings.catch_warnings(action="ignore", category=tk.TrustWarning):
        for k, (name, run, test_settings) in enumerate(
            _simulate_tests(_build_real_case(true, faults), faults, random)
        ):
            recorded = _apply_meter(run, faults, 6 * seed + 2 * k + seed % 2)
            path = write_recording(directory / f"{name}.nc", recorded)
            tests += (
                [{"name": name, "recording": path} | test_settings]
                if test_name in (None, name)
                else []
            )
    defaults = {
        "case": _perturb_values(true, random, get_error_std),
        "parameters": "all",
        "diagnose": False,
    }
    truth = {name: true[name.split(".")[1]][name.split(".")[2]] for name in main}
    return tk.Calibration(**defaults | settings, tests=tests), truth, faults
