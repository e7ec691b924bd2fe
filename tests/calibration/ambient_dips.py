"""Seeded recordings of a dip, on a grid whose frequency has long been varying at random."""

import numpy as np
from scipy.signal import lfilter

import toolkit as tk
from tests.calibration.plants import (
    NOISE_STDS,
    PLANT,
    SIMULATED_PLAY_IN,
    simulate_signals,
    with_finite_grid,
    write_recording,
)

UNITS = {  # the devices in which each differs from the steam unit, and what is fitted
    "steam": ({}, ["gov.R", "gov.T3", "gen.H", "avr.K"]),
    "gas": (
        {"avr": {"model": "ESST4B", "Kpr": 4, "Kir": 3}, "gov": {"model": "GGOV1"}},
        ["gov.R", "gov.Kpgov", "gen.H", "avr.Kpr"],
    ),
    "hydro": ({"gov": {"model": "HYGOV"}}, ["gov.r", "gov.Tw", "gen.H", "avr.K"]),
}
DIP_FAULTS = {
    "a deadband": {"G1.gov.db": 6e-4},
    "a stabiliser that was off": {"G1.pss.Ks": 0},
    "a valve's time constant of twice the model's": {"G1.gov.T1": 0.6},
}


def record_dip(unit, ambient_mhz, seed, fault=None):
    """Return the recording and the truth. It starts 90 s into the variation."""
    (devices, names), random = UNITS[unit], np.random.default_rng(seed)
    case = tk.read_plant(PLANT | devices)
    truth = {f"G1.{k}": case.parameters[f"G1.{k}"].value * random.uniform(0.75, 1.3) for k in names}
    case = with_finite_grid(case.with_parameters(truth | DIP_FAULTS.get(fault, {})))
    knots, pole = np.arange(0, 140, 0.5), np.exp(-0.5 / 15)
    ambient = lfilter([np.sqrt(1 - pole**2)], [1, -pole], random.normal(size=len(knots)))
    events = [
        tk.RecordedReference("grid", knots, np.r_[0, ambient[1:]] * ambient_mhz / 50_000, "speed"),
        tk.LoadStep(2, 400, 100 + random.uniform(0, 0.1), 60),
    ]
    time = np.arange(1200) / 30
    clean = simulate_signals(case, events, 90 + time).assign_coords(time=time)
    return tk.add_noise(clean, std=NOISE_STDS, seed=seed, correlation=(0, 0.5)[seed % 2]), truth


def build_dip_fit(unit, ambient_mhz, seed):
    """Return the played-in model, the data and the start for `fit`, and the truth."""
    noisy, truth = record_dip(unit, ambient_mhz, seed)
    case, steady = tk.read_plant(PLANT | UNITS[unit][0]), noisy.sel(time=slice(9.9)).mean()
    inputs = {"v": noisy["G1.v"], "angle": noisy["bus1.angle"], "steady_until": 9.9}
    model = tk.PlayInModel(case, "G1", p0=steady["G1.p"].item(), q0=steady["G1.q"].item(), **inputs)
    return model, noisy[["G1.p", "G1.q"]], {k: case.parameters[k].value for k in truth}, truth


def build_dip_calibration(unit, ambient_mhz, seed, directory, fault=None, **changes):
    """Return the calibration and the truth."""
    noisy, truth = record_dip(unit, ambient_mhz, seed, fault)
    settings = {
        "case": PLANT | UNITS[unit][0],
        "recording": write_recording(directory / "dip.nc", noisy),
    }
    settings |= {"parameters": [*truth], "starts": 1, "diagnose": False}
    return tk.Calibration(**settings | SIMULATED_PLAY_IN | changes), truth
