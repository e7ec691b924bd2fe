import numpy as np
import xarray as xr

from toolkit.estimation.noise.outliers import find_dropouts, find_outliers, find_steady_end

TIME = np.arange(0, 20, 0.02)
AFTER = np.maximum(TIME - 5, 0)


def test_outliers_are_detected_but_not_steps_or_fast_peaks():
    rng = np.random.default_rng(0)
    clean = (TIME > 5) * (1 + 3 * np.exp(-AFTER / 0.05)) + np.sin(8 * AFTER)
    samples = clean + rng.normal(0, 0.01, len(TIME))
    assert not find_outliers(samples).any()
    samples[[0, 100, 600, 601, 999]] = [-9, 0.3, 50, 50, 7]
    samples[300] = np.nan
    assert np.flatnonzero(find_outliers(samples)).tolist() == [0, 100, 600, 601, 999]


def test_outlier_is_detected_on_a_steep_ramp():
    time = np.arange(0, 20, 0.02)
    angle = -8 * time**2 + np.random.default_rng(0).normal(0, 0.005, len(time))
    assert not find_outliers(angle).any()
    angle[600] += 1  # the angle falls by 4 in each step there
    assert np.flatnonzero(find_outliers(angle)).tolist() == [600]


def test_oscillation_or_jump_on_a_ramp_is_no_outlier():
    time, rng = np.arange(0, 20, 0.02), np.random.default_rng(0)
    for _ in range(200):
        swing = rng.uniform(0.2, 2) * np.sin(rng.uniform(3, 12) * time) * np.exp(-time / 3)
        swing -= 0.02 * (time > 10) + rng.uniform(0, 0.5) * np.exp(10 - time) * (time > 10)
        assert not find_outliers(swing - time**2 + rng.normal(0, 0.005, len(time))).any()


def test_dropout_counts_only_in_the_steady_stretch():
    time = np.arange(0, 10, 0.02)
    v = 1 + np.random.default_rng(0).normal(0, 1e-4, len(time))
    v[100:108] = v[300:308] = 0.2  # the second may be a fault
    assert np.flatnonzero(find_dropouts(time, v, 5)).tolist() == list(range(100, 108))


def test_ambient_variation_is_rarely_a_dropout_or_an_early_response():
    time, rng = np.arange(0, 10, 0.02), np.random.default_rng(0)
    walks = rng.normal(size=(300, len(time))).cumsum(axis=1)
    assert not any(find_dropouts(time, walk, 5).any() for walk in walks)
    ends = [find_steady_end(xr.Dataset({"p": ("time", walk)}, {"time": time}), 5) for walk in walks]
    assert np.mean(np.array(ends) < 5) < 0.02
