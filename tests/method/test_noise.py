import numpy as np
import pytest
import xarray as xr

import toolkit as tk
from tests.assertions import assert_error
from toolkit import ErrorCode
from toolkit.estimation.batching.lazy import draw_standard_normal
from toolkit.method.noise import draw_noisy_signal


def test_snr_sets_the_papers_noise_level(pmu):
    data = tk.add_noise(pmu, snr_db=80, realizations=20, seed=0)
    assert data["SM1.speed"].attrs["noise_std"] == pytest.approx(0.0063, abs=5e-5)
    noise = (data - pmu).compute()
    for name in pmu:
        assert noise[name].std() == pytest.approx(data[name].attrs["noise_std"], rel=0.01)
    assert abs(xr.corr(noise["SM1.speed"], noise["SM1.p"])) < 0.02


def test_realization_depends_only_on_seed_signal_and_index(pmu):
    many = tk.add_noise(pmu, 80, realizations=2000, seed=3)
    assert many["SM1.p"].chunks is not None
    few = tk.add_noise(pmu[["SM1.p"]], 80, realizations=40, seed=3).compute()
    np.testing.assert_array_equal(many["SM1.p"][37], few["SM1.p"][37])
    np.testing.assert_array_equal(tk.add_noise(pmu, 80, seed=3)["SM1.p"], few["SM1.p"][0])
    assert not np.array_equal(tk.add_noise(pmu, 80, seed=4)["SM1.p"], few["SM1.p"][0])


def test_missing_seed_is_drawn_and_recorded(pmu):
    first = tk.add_noise(pmu, 80)
    assert first.identical(tk.add_noise(pmu, 80, seed=first.attrs["seed"]))
    assert not first.equals(tk.add_noise(pmu, 80))


def test_correlated_noise_is_stationary_ar1():
    draws = [draw_noisy_signal(np.zeros(3), 2, 0.9, 0, "y", k) for k in range(3000)]
    covariance = np.cov(np.transpose(draws))
    np.testing.assert_allclose(covariance, 4 * 0.9 ** abs(np.arange(3) - np.c_[:3]), rtol=0.08)


def test_compiled_generator_matches_numpy():
    ours, numpy = (np.random.Generator(np.random.SFC64(7)) for _ in range(2))
    np.testing.assert_allclose(
        draw_standard_normal(ours, 300_000), numpy.standard_normal(300_000), 1e-15
    )


@pytest.mark.parametrize(
    ("options", "code", "value"),
    [
        ({}, ErrorCode.MISSING_VALUE, "SM1.speed"),
        ({"snr_db": 80, "std": 1}, ErrorCode.CONFLICTING_VALUES, "snr_db"),
        ({"std": -1}, ErrorCode.OUT_OF_RANGE, "-1"),
        ({"std": {"SM1.P": 1}}, ErrorCode.UNKNOWN_NAME, "'SM1.p'"),
        ({"snr_db": 80, "realizations": 0}, ErrorCode.INVALID_VALUE, "realizations"),
        ({"snr_db": 80, "seed": -1}, ErrorCode.INVALID_VALUE, "seed"),
    ],
)
def test_invalid_arguments_are_refused(pmu, options, code, value):
    with assert_error(code, value):
        tk.add_noise(pmu, **options)


@pytest.mark.parametrize("offset", [0, 0.05])
def test_snr_on_a_mean_near_zero_asks_for_noise_std(pmu, offset):
    with assert_error(ErrorCode.MISSING_VALUE, "SM1.speed", "noise_std"):
        tk.add_noise(pmu - pmu.mean() + offset * pmu.std(), 80)
