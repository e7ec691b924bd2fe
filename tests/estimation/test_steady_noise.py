import numpy as np
import pytest
from scipy.signal import lfilter

from toolkit.estimation.noise.steady import estimate_noise_above_ambient

TIME = np.arange(300) / 30


def make_samples(seed, correlation):
    """Return AR(1) noise of variance 1, on a drift and oscillations that are far larger."""
    rng = np.random.default_rng(seed)
    noise = lfilter([np.sqrt(1 - correlation**2)], [1, -correlation], rng.normal(size=400))
    modes = [(2000, 0.05), (100, 0.3), (10, 0.7)]
    movement = sum(a * np.sin(2 * np.pi * (f * TIME + rng.uniform())) for a, f in modes)
    return noise[100:] + movement


@pytest.mark.parametrize("correlation", [0, 0.5])
def test_noise_spectrum_is_estimated_under_ambient_variation(correlation):
    true = (1 - correlation**2) / abs(1 - correlation * np.exp(2j * np.pi * 1.5 / 30)) ** 2
    noises = [
        estimate_noise_above_ambient(TIME, make_samples(seed, correlation)) for seed in range(100)
    ]
    ratios = np.array([noise.compute_spectrum(np.array(1.5), 1 / 30) for noise in noises]) / true
    assert 0.85 < np.median(ratios) < 1.25
    assert np.mean((ratios > 0.5) & (ratios < 2)) >= 0.85


def test_white_noise_keeps_its_stated_level():
    noises = [estimate_noise_above_ambient(TIME, make_samples(seed, 0), 1.1) for seed in range(100)]
    assert np.mean([noise.std == 1.1 and not noise.colored for noise in noises]) >= 0.9
