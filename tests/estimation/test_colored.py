import numpy as np
import pytest
from scipy.linalg import solve_triangular

import toolkit as tk
from tests.assertions import assert_warning
from tests.estimation.linear import MODEL, STD, TRUTH, build_design_matrix, make_recordings
from toolkit import ErrorCode
from toolkit.estimation.noise.colored import ColoredNoise

VALUES = np.array(list(TRUTH.values()))
LONG = np.linspace(0, 40, 2000)


def compute_coverage(result):
    return ((result["low"] <= VALUES) & (result["high"] >= VALUES)).mean("realization").values


def test_kalman_filter_matches_dense_linear_algebra():
    rng = np.random.default_rng(0)
    time, rows = np.sort(rng.uniform(0, 5, 60)), rng.normal(size=(2, 60))
    noise = ColoredNoise(time, np.log([0.7, 0.1, 2.0, 1.5, 6.0]), scale=3.0, std=np.nan)
    lag = abs(time - time[:, None])
    dense = 9 * (np.exp(-lag / 0.7) + 0.1 * np.eye(60) + 2 * np.exp(-lag / 1.5) * np.cos(6 * lag))
    expected = solve_triangular(np.linalg.cholesky(dense), rows.T, lower=True).T
    np.testing.assert_allclose(noise.whiten(rows), expected, atol=1e-9)
    np.testing.assert_allclose(noise.compute_covariance(rows), rows @ dense @ rows.T, rtol=1e-9)


def test_white_fit_of_colored_noise_warns():
    with assert_warning(ErrorCode.NOISE_MISMATCH, "y", "50 of 50"):
        result = tk.fit(
            MODEL, make_recordings(50, LONG, stated=False, correlation=0.9), TRUTH, noise="white"
        )
    assert (compute_coverage(result) < 0.6).all()


@pytest.mark.filterwarnings("error::toolkit.TrustWarning")
@pytest.mark.slow
def test_gaps_and_uneven_samples_give_generalized_least_squares():
    data = make_recordings(12, LONG, correlation=0.9).compute()
    indices = np.flatnonzero(np.random.default_rng(0).random(2000) < 0.6)
    data = data.isel(time=indices)
    data["y"][:, 300:400] = np.nan
    indices = np.delete(indices, np.s_[300:400])
    weight = np.linalg.inv(STD**2 * 0.9 ** abs(indices - indices[:, None]))
    design = build_design_matrix(LONG[indices])
    covariance = np.linalg.inv(design.T @ weight @ design)
    exact = data["y"].dropna("time").values @ weight @ design @ covariance
    result = tk.fit(MODEL, data, TRUTH, noise="colored")
    assert (abs(result["estimate"] - exact) < 0.1 * result["std"]).all()
    np.testing.assert_allclose(
        result["std"].mean("realization"), np.sqrt(np.diag(covariance)), rtol=0.1
    )
    assert result["correlation_time"].mean() == pytest.approx(-0.02 / np.log(0.9), rel=0.1)


@pytest.mark.filterwarnings("error::toolkit.TrustWarning")
def test_oscillating_noise_is_modelled():
    from scipy.signal import lfilter

    data = make_recordings(time=LONG)
    drive = np.random.default_rng(0).normal(size=2000)
    data["y"] += 0.005 * lfilter([1], [1, -2 * 0.99 * np.cos(0.15), 0.99**2], drive)
    assert tk.fit(MODEL, data, TRUTH, noise="colored")["white"].all()


@pytest.mark.filterwarnings("ignore::toolkit.TrustWarning")
def test_huber_loss_ignores_spikes_on_colored_noise():
    data = make_recordings(time=LONG, correlation=0.9)
    clean_fit = tk.fit(MODEL, data, TRUTH, noise="colored")
    data["y"][7::100] += 5
    result = tk.fit(MODEL, data, TRUTH, noise="colored", loss="huber")
    assert (abs(result["estimate"] - clean_fit["estimate"]) < 0.5 * clean_fit["std"]).all()
    np.testing.assert_allclose(result["std"], clean_fit["std"], rtol=0.25)


@pytest.mark.parametrize("noise", ["auto", "colored"])
def test_model_error_is_not_weighted_as_noise(noise):
    def evaluate_step(p, t):
        return {"y": p["k"] * (1 - np.exp(-np.maximum(t - 1, 0) / p["T"]))}

    time = np.linspace(0, 10, 1000)
    model, start = tk.FunctionModel(evaluate_step, {"k": 1, "T": 1}), {"k": 1, "T": 1}
    clean = tk.simulate(model, time, "y")
    clean["y"] += 0.1 * tk.simulate(model, time, "y", {"T": 0.03})["y"]  # a part that it lacks
    data = tk.add_noise(clean, std=1e-4, seed=0).drop_attrs()
    with assert_warning(ErrorCode.NOISE_MISMATCH):
        white = tk.fit(model, data, start, noise="white")
    with assert_warning(ErrorCode.MODEL_MISFIT):
        colored = tk.fit(model, data, start, noise=noise)
    assert colored["model_error"]
    assert colored["rms"].item() == pytest.approx(white["rms"].item(), rel=1e-3)
    assert (colored["std"] > 5 * white["std"]).all()
