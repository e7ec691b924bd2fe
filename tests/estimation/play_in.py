"""The 9-bus load step as a PMU at SM1's terminals records it, with noise on every channel."""

import functools

import numpy as np

import toolkit as tk

NOISE = {"bus1.v": 1e-4, "bus1.angle": 0.005, "SM1.p": 0.05, "SM1.q": 0.05}
TRUTH = {
    "SM1.avr.K": 20.0,
    "SM1.avr.Tb": 12.0,
    "SM1.gov.sigma": 0.04,
    "SM1.gov.delta": 0.8,
    "SM1.gov.Td": 2.4,
    "SM1.gen.H": tk.ieee9().machine("SM1").gen.H,
}


@functools.cache
def simulate_grid(at, end):
    """The angle jumps between two samples, where play-in cannot know."""
    model = tk.GridModel(tk.ieee9(), [tk.LoadStep(6, 15, at)])
    return tk.simulate(model, np.arange(0, end, 1 / 30), list(NOISE))


def make_recording(seed, level=1.0, stated=False, at=5.005, end=60, correlation=0.0):
    std = {name: level * value for name, value in NOISE.items()}
    run = tk.add_noise(simulate_grid(at, end), std=std, seed=seed, correlation=correlation)
    for signal in () if stated else run.values():
        del signal.attrs["noise_std"]
    data, steady_until = run[["SM1.p", "SM1.q"]], at - 0.01
    p0, q0 = (signal.sel(time=slice(steady_until)).mean().item() for signal in data.values())
    inputs = {"v": run["bus1.v"], "angle": run["bus1.angle"], "steady_until": steady_until}
    return tk.PlayInModel(tk.ieee9(), "SM1", **inputs, p0=p0, q0=q0), data


def score_fits(seeds, noise="auto", **options):
    """Return each fit's errors over its std, and whether each interval holds the truth."""
    truth, errors, is_covered = np.array(list(TRUTH.values())), [], []
    for seed in seeds:
        result = tk.fit(*make_recording(seed, **options), TRUTH, noise=noise)
        errors.append((result["estimate"].values - truth) / result["std"].values)
        is_covered.append((result["low"].values < truth) & (truth < result["high"].values))
    return np.array(errors), np.array(is_covered)
