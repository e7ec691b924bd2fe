"""Seeded voltage steps at unknown times, on a unit whose P varies as much without them."""

import warnings

import numpy as np
import xarray as xr
from scipy.signal import lfilter

import toolkit as tk
from tests.calibration.plants import (
    CASE,
    PLANT,
    simulate_signals,
    with_finite_grid,
    write_recording,
)

STEP_NOISE_STDS = {"G1.v": 1e-4, "G1.p": 0.05, "G1.q": 0.05, "G1.efd": 1e-3}
CHANNELS = (["G1.v", "G1.p", "G1.q"], ["G1.p", "G1.q"], ["G1.v", "G1.p"], [*STEP_NOISE_STDS])
USUAL_SIZES, FAINT_SIZES = (0.02, 0.05), (0.01, 0.02)  # the sizes of a step, in pu
_WRONG_KEYS = {"avr": ["K", "Ta", "Tb", "Te"], "gen": ["H", "Td0p"], "pss": ["Ks"]}  # by about 20 %


def simulate_steps(seed, sizes=None, steady_duration=None, size_range=USUAL_SIZES):
    """Return a recording, the sizes of its steps, and their times. Odd seeds step up and back.

    The grid's frequency and voltage vary. The variation of P before the step has the same
    peak-to-peak range as P's response to the step.
    """
    random = np.random.default_rng(seed)
    names = [f"G1.{role}.{key}" for role, keys in _WRONG_KEYS.items() for key in keys]
    case = CASE.with_parameters(
        {name: CASE.parameters[name].value * random.lognormal(0, 0.2) for name in names}
    )
    size = random.choice([-1, 1]) * random.uniform(*size_range)
    sizes = [size, -size][: 1 + seed % 2] if sizes is None else sizes
    first = random.uniform(5, 90) if steady_duration is None else steady_duration
    times = first + random.uniform(4, 10) * np.arange(max(len(sizes), 1))
    time = np.arange(0, times[-1] + 10, 1 / random.choice([25, 30, 50, 60, 100]))

    def simulate_events(events):
        return simulate_signals(with_finite_grid(case), events, time, STEP_NOISE_STDS)

    knots = np.arange(0, time[-1] + 1, 0.1)

    def draw_drift(time_constant, std):
        pole = np.exp(-0.1 / time_constant)
        shocks = np.r_[0, random.normal(0, std, len(knots) - 1)]
        return lfilter([np.sqrt(1 - pole**2)], [1, -pole], shocks)

    steps = [tk.ReferenceStep("G1", x, at) for x, at in zip(sizes, times, strict=False)]
    stepped = simulate_events(steps)
    response = np.ptp(
        (stepped if steps else simulate_events([tk.ReferenceStep("G1", size, first)]))[
            "G1.p"
        ].values
    )
    ambient = simulate_events([tk.RecordedReference("grid", knots, draw_drift(3, 1e-3), "speed")])
    ambient = ambient - ambient.isel(time=0, drop=True)
    ambient = ambient * response / np.ptp(ambient["G1.p"].values[time < first])
    sag = np.interp(time, knots, draw_drift(10, 2e-4))  # of the grid's voltage, which Q opposes
    ambient = ambient.assign({"G1.v": ambient["G1.v"] + sag, "G1.q": ambient["G1.q"] - 500 * sag})
    signals = {
        name: ("time", random.normal((stepped + ambient)[name], std), stepped[name].attrs)
        for name, std in STEP_NOISE_STDS.items()
    }
    return xr.Dataset(signals, {"time": time}), list(sizes), times


def build_step_calibration(directory, data, sizes, channels=CHANNELS[0], **settings):
    """Return a calibration of `data` that is told the `sizes` of the steps, but no time."""
    defaults = {
        "case": PLANT,
        "recording": write_recording(directory / "steps.nc", data),
        "events": [{"type": "ReferenceStep", "machine": "G1", "size": float(x)} for x in sizes],
        "channels": {name: name for name in channels},
        "diagnose": False,
    }
    return tk.Calibration(**defaults | settings)


def detect_times(job):
    """Return the times of the first test's events, as they are before any fit."""
    with warnings.catch_warnings(action="ignore", category=tk.TrustWarning):
        return np.array([event.at for event in job.trials[0].events])


def compute_time_error(seed, directory, size_range=USUAL_SIZES):
    """Return the largest error of a case's times in seconds, or infinity if it is refused."""
    data, sizes, times = simulate_steps(seed, size_range=size_range)
    job = build_step_calibration(directory, data, sizes, CHANNELS[seed // 2 % len(CHANNELS)])
    try:
        errors = detect_times(job) - times
    except tk.InputError:
        return np.inf
    return errors[abs(errors).argmax()]
