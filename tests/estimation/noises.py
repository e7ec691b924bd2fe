"""Generators of noise, by name. Each takes a random generator, the clean signal and a shape."""

import numpy as np
import xarray as xr
from scipy.signal import lfilter

_BURN_IN = 500


def draw_filtered(rng, shape, numerator, denominator):
    """Return stationary filtered noise with a variance of 1."""
    noise = lfilter(numerator, denominator, rng.normal(size=(shape[0], shape[1] + _BURN_IN)))
    impulse_response = lfilter(numerator, denominator, np.eye(1, 5000)[0])
    return noise[:, _BURN_IN:] / np.linalg.norm(impulse_response)


def get_relative_level(clean):
    return abs(clean) / np.sqrt(np.mean(clean**2))


NOISES = {
    "white": lambda rng, y, shape: rng.normal(size=shape),
    "AR(1), 0.5": lambda rng, y, shape: draw_filtered(rng, shape, [1], [1, -0.5]),
    "AR(1), 0.9": lambda rng, y, shape: draw_filtered(rng, shape, [1], [1, -0.9]),
    "proportional": lambda rng, y, shape: get_relative_level(y) * rng.normal(size=shape),
    "five times larger in the first fifth": lambda rng, y, shape: (
        np.where(np.arange(len(y)) < len(y) / 5, 2.5, 0.5) * rng.normal(size=shape)
    ),
    "Student's t, 3 degrees of freedom": lambda rng, y, shape: rng.standard_t(3, shape) / 3**0.5,
    "white with a slow drift": lambda rng, y, shape: (
        rng.normal(size=shape) + 0.5 * draw_filtered(rng, shape, [1], [1, -0.95])
    ),
}


def make_noisy_dataset(clean, noise, std, count, seed=0):
    """Return `count` realizations of the one signal in `clean`, without a stated level."""
    ((name, signal),) = clean.items()
    shape = count, len(signal)
    samples = signal.values + std * noise(np.random.default_rng(seed), signal.values, shape)
    return xr.Dataset({name: (("realization", "time"), samples)}, {"time": clean["time"].values})


def compute_coverage(result, true_values):
    """Return the fraction of the intervals that hold the true value, for each parameter."""
    values = np.array(list(true_values.values()))
    return ((result["low"] <= values) & (values <= result["high"])).mean("realization").values
