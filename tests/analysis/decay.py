"""y = a·exp(−t/τ), so noisy that the posterior is far from Gaussian. Quadrature gives it."""

import warnings

import numpy as np

import toolkit as tk

TIME = np.linspace(0, 3, 16)
STD = 0.2
START = {"a": 1.0, "tau": 2.0}
BOUNDS = {"a": (0.2, 2.0), "tau": (0.3, 8.0)}


def evaluate_decay(a, tau, time=TIME):
    return np.multiply(a, np.ones_like(tau))[..., None] * np.exp(-time / np.asarray(tau)[..., None])


class Decay:
    def __init__(self):
        self.parameters = {k: tk.Parameter(v, limits=(1e-3, np.inf)) for k, v in START.items()}
        self.signals = {"y": ""}

    def run(self, time, signals, parameters):
        return tk.Batch(evaluate_decay(parameters["a"], parameters["tau"], time)[:, None])


MODEL = Decay()


def make_recording(truth, seed):
    return tk.add_noise(tk.simulate(MODEL, TIME, "y", truth), std=STD, seed=seed)


def integrate_posterior(data):
    """The posterior's mean and deviation within BOUNDS, by the midpoint rule."""
    midpoints = (np.arange(300) + 0.5) / 300
    grids = np.meshgrid(*(low + (high - low) * midpoints for low, high in BOUNDS.values()))
    weights = np.exp(-(((evaluate_decay(*grids) - data["y"].values) / STD) ** 2).sum(axis=-1) / 2)
    mean = np.array([np.average(grid, weights=weights) for grid in grids])
    squares = np.array([np.average(grid**2, weights=weights) for grid in grids])
    return mean, np.sqrt(squares - mean**2)


def check_coverage(seeds, **options):
    """Whether each interval holds its truth, for a truth from the prior for each seed."""
    is_covered = []
    for seed in seeds:
        truth = np.random.default_rng([1, seed]).uniform(*np.transpose(list(BOUNDS.values())))
        data = make_recording(dict(zip(START, truth, strict=True)), seed)
        with warnings.catch_warnings(action="ignore", category=tk.TrustWarning):
            result = tk.sample(MODEL, data, START, BOUNDS, seed=seed, progress=False, **options)
        is_covered.append((result["low"].values < truth) & (truth < result["high"].values))
    return np.array(is_covered)
