"""How often the default 95 % intervals hold the true values, for many kinds of noise."""

import warnings

import numpy as np
from scipy import linalg

import toolkit as tk
from tests.estimation.noises import (
    NOISES,
    compute_coverage,
    draw_filtered,
    get_relative_level,
    make_noisy_dataset,
)

REALIZATION_COUNT = 200

# These kinds, and all the models but the decay, were chosen after the design was fixed.
LATER_NOISES = {
    "a moving average of 5 samples": lambda rng, y, shape: draw_filtered(rng, shape, [1] * 5, [1]),
    "a resonance": lambda rng, y, shape: draw_filtered(rng, shape, [1], [1, -1.6, 0.9]),
    "variance proportional to the value": lambda rng, y, shape: (
        np.sqrt(get_relative_level(y)) * rng.normal(size=shape)
    ),
    "proportional and AR(1), 0.7": lambda rng, y, shape: (
        get_relative_level(y) * draw_filtered(rng, shape, [1], [1, -0.7])
    ),
}


def evaluate_decay(p, t):
    return {"y": p["a"] * np.exp(-p["k"] * t)}


def evaluate_swing(p, t):
    return {"y": p["c"] + p["a"] * np.exp(-p["d"] * t) * np.sin(p["w"] * t)}


def evaluate_logistic(p, t):
    return {"y": p["K"] / (1 + np.exp(-p["r"] * (t - p["t0"])))}


# name: (function, true values, sample count, noise level)
MODELS = {
    "decay": (evaluate_decay, {"a": 10.0, "k": 0.5}, 300, 0.1),
    "swing": (evaluate_swing, {"c": 1.0, "a": 0.8, "d": 0.3, "w": 4.0}, 500, 0.02),
    "logistic": (evaluate_logistic, {"K": 5.0, "r": 1.2, "t0": 4.0}, 200, 0.05),
}


def compute_best_detection_rate(function, values, sample_count):
    """Return how often the test that knows the drift's spectrum detects it, at 1 % false alarms."""
    model, time = tk.FunctionModel(function, values), np.linspace(0, 10, sample_count)
    basis = linalg.null_space(tk.compute_sensitivities(model, time, ["y"], values)["y"].values)
    drift = 0.5**2 * linalg.toeplitz(0.95 ** np.arange(sample_count))
    variances = 1 + np.linalg.eigvalsh(basis.T @ drift @ basis)
    white = np.random.default_rng(0).normal(size=(20_000, len(variances))) ** 2
    null, alternative = (x.sum(axis=1) / (x @ (1 / variances)) for x in (white, white * variances))
    return np.mean(alternative > np.quantile(null, 0.99))


def measure():
    warnings.simplefilter("ignore", tk.TrustWarning)
    rates = [f"{k} {100 * compute_best_detection_rate(*x[:3]):.0f} %" for k, x in MODELS.items()]
    yield "records in which the most powerful test detects the drift", "; ".join(rates)
    for seed, (noise_name, noise) in enumerate((NOISES | LATER_NOISES).items()):
        figures = []
        for name, (function, values, sample_count, std) in MODELS.items():
            model = tk.FunctionModel(function, values)
            clean = tk.simulate(model, np.linspace(0, 10, sample_count), "y")
            data = make_noisy_dataset(clean, noise, std, REALIZATION_COUNT, seed)
            result, white = (tk.fit(model, data, values, noise=k) for k in ("auto", "white"))
            auto, plain = (100 * compute_coverage(r, values).mean() for r in (result, white))
            figures.append(f"{name} {auto:.1f} % ({plain:.0f} % as white)")
            figures[-1] += f", not white in {100 * (result['noise_model'] != 'white').mean():.0f} %"
            if noise_name == "white":
                widths = [(r["high"] - r["low"]).mean("realization") for r in (result, white)]
                figures[-1] += f", width × {(widths[0] / widths[1]).max():.3f}"
        yield noise_name, "; ".join(figures)
