"""Seeded recordings of the staged example's unit, each with a fault that the calibration lacks."""

import numpy as np

import toolkit as tk
from tests.calibration.plants import (
    CASE,
    NOISE_STDS,
    PLANT,
    SIMULATED_PLAY_IN,
    STEP,
    simulate_signals,
    with_finite_grid,
    write_recording,
)

FAULTS = {  # the event, what is different in the real plant, and in its model
    "right, played in": ("dip", {}, {}),
    "right, voltage step": ("step", {}, {}),
    "deadband": ("dip", {"G1.gov.db": 6e-4}, {}),
    "missing stabiliser": ("step", {"G1.pss.Ks": 10}, {"pss": None}),
    "60 ms clock offset": ("dip", {}, {}),
    "offline, entered as online": ("offline", {}, {"terminal": {"p": 0, "q": 0, "v": 1}}),
    "exciter ceiling reached": ("step", {"G1.avr.Emax": 2.33}, {}),
    "P scaled by 1.1": ("dip", {}, {}),
    "line reactance 20 % off": ("step", {"line1-2.x": 0.3}, {}),
    # The fitted values absorb nearly all of these.
    "faint: a weak stabiliser missing": ("step", {"G1.pss.Ks": 4}, {"pss": None}),
    "faint: saturation understated": ("step", {"G1.gen.S10": 0.15, "G1.gen.S12": 0.55}, {}),
}
_LISTED_NAMES = {
    "dip": ["G1.gov.R", "G1.gov.T3", "G1.gen.H", "G1.avr.K"],
    "step": ["G1.avr.K", "G1.avr.Ta", "G1.gen.Td0p"],
    "offline": ["G1.avr.K", "G1.avr.Ta"],
}


def build_faulty_calibration(fault, seed, directory, **changes):
    """Return the calibration and the truth of its listed values. Odd seeds have colored noise."""
    test, real_values, model_changes = FAULTS[fault]
    random = np.random.default_rng(seed)
    truth = {k: CASE.parameters[k].value * random.uniform(0.75, 1.3) for k in _LISTED_NAMES[test]}
    case, event = CASE.with_parameters(truth | real_values), tk.ReferenceStep("G1", 0.02, 5.0)
    settings = {"events": [STEP], "channels": {name: name for name in ("G1.v", "G1.p", "G1.q")}}
    if test == "dip":
        case, event = with_finite_grid(case), tk.LoadStep(2, 400, random.uniform(5, 5.1), 60)
        settings = dict(SIMULATED_PLAY_IN)
    elif test == "offline":
        case, settings["channels"] = case.offline("G1", 1.0), {"G1.v": "G1.v"}
    clean = simulate_signals(case, [event], np.arange(0, 25, 0.02))
    if "clock" in fault:
        for name in ("G1.p", "G1.q"):
            clean[name][3:] = clean[name].values[:-3].copy()
    if "scaled" in fault:
        clean["G1.p"][:] *= 1.1
    noisy = tk.add_noise(clean, std=NOISE_STDS, seed=seed, correlation=(0, 0.9, 0, 0.5)[seed % 4])
    settings |= {"case": PLANT | model_changes, "parameters": [*truth], "starts": 1}
    settings |= {"recording": write_recording(directory / "recording.nc", noisy), "diagnose": False}
    return tk.Calibration(**settings | changes), truth


def build_high_rate_calibration(duration, directory, seed=0, **changes):
    """Return the calibration of a right model through a load step, at 1,000 samples a second."""
    truth = {"G1.gov.R": 0.05, "G1.gen.H": 4.0, "G1.avr.K": 100.0}
    case, events = with_finite_grid(CASE.with_parameters(truth)), [tk.LoadStep(2, 400, 5.0004, 60)]
    clean = simulate_signals(case, events, np.arange(0, duration, 0.001), step=0.001)
    noisy = tk.add_noise(clean, std=NOISE_STDS, seed=seed)
    settings = {"case": PLANT, "recording": write_recording(directory / f"{duration} s.nc", noisy)}
    return tk.Calibration(
        **settings | SIMULATED_PLAY_IN | {"parameters": [*truth]} | changes
    ), truth
