"""Noise on played-in signals. `bench_playin` has the coverage at full size."""

import numpy as np
import pytest
import xarray as xr

import toolkit as tk
from tests.estimation.play_in import TRUTH, make_recording, score_fits
from toolkit.models.disturbances import Disturbances, InputNoiseTerm, Recorded

pytestmark = pytest.mark.filterwarnings("ignore::toolkit.TrustWarning")


@pytest.mark.parametrize(("level", "noise"), [(0.1, "white"), (3, "auto")])
@pytest.mark.slow
def test_errors_match_the_reported_std(level, noise):
    errors, _ = score_fits(range(8), noise, level=level, end=30)
    assert 0.7 < np.sqrt(np.mean(errors**2)) < 1.3
    assert abs(errors).max() < 3.5


def test_fisher_includes_input_noise():
    model, data = make_recording(0, stated=True, end=30)
    result, predicted = tk.fit(model, data, TRUTH), tk.fisher(model, data, TRUTH)
    np.testing.assert_allclose(predicted["std"], result["std"], rtol=0.1)
    assert result["white"].all() and result["consistent"].all()
    model.disturbances = None
    assert tk.fisher(model, data, TRUTH, noise="white")["std"][0] < result["std"][0] / 4


@pytest.mark.parametrize("seed", [1, 2])
def test_large_bias_on_a_reactance_is_corrected(seed):
    truth = {"SM1.avr.K": 20, "SM1.gen.Xdp": tk.ieee9().machine("SM1").gen.Xdp}
    model, data = make_recording(seed, level=3, end=30)
    result = tk.fit(model, data, truth)
    assert (abs(result["estimate"] - list(truth.values())) < 3 * result["std"]).all()
    model.disturbances = None
    assert tk.fit(model, data, truth, noise="white")["estimate"][1] > 1.3 * truth["SM1.gen.Xdp"]


class Gain:
    """y = k·u, for a recorded u."""

    signals, parameters = {"y": ""}, {"k": tk.Parameter(2.0)}

    def __init__(self, u, std=None):
        self.u = u
        if std:
            pulse = Gain(u + 1e-4 * (np.arange(len(u)) == 1))
            inputs = {"u": Recorded(np.arange(len(u), dtype=float), u, std, False)}
            errors = [InputNoiseTerm("sample", "u", pulse, 1e-4, 1.0)]
            self.disturbances = Disturbances(inputs, errors, 1.0, 0.0)

    def run(self, time, signals, parameters):
        return tk.Batch(parameters["k"][:, None, None] * self.u[np.rint(time).astype(int)])


@pytest.mark.slow
@pytest.mark.parametrize(("noise", "flagged"), [(0.25, False), (0.7, True)])
def test_regression_attenuation_is_corrected(noise, flagged):
    rng, time = np.random.default_rng(0), np.arange(20_000.0)
    u = np.sin(time / 50)
    data = xr.Dataset({"y": ("time", rng.normal(2 * u, 0.1), {"noise_std": 0.1})}, {"time": time})
    noisy = rng.normal(u, noise)
    plain, result = (
        tk.fit(Gain(noisy, std), data, {"k": 1.0}, noise=kind)
        for std, kind in [(None, "white"), (noise, "auto")]
    )
    assert plain["estimate"].item() == pytest.approx(2 / (1 + 2 * noise**2), rel=0.02)
    assert result["noisy_inputs"].item() == flagged
    assert abs(result["estimate"] - 2) < 3 * result["std"] < 0.1


def test_ambient_variation_is_not_taken_for_noise():
    model, data = make_recording(0, end=30)
    time, voltage = data["time"].drop_attrs(), model.disturbances.inputs
    v = time.copy(data=voltage["v"].samples)
    angle = time.copy(data=voltage["angle"].samples)
    start = {"p0": 56.5, "q0": 26.2, "steady_until": 4.99}
    clean = make_recording(0, level=1e-6, end=30)[0].disturbances.inputs
    wander = 0.1 * np.sin(np.pi * time / 2.495) ** 4 * np.sign(np.sin(np.pi * time / 2.495))
    inputs = {"v": v.copy(data=clean["v"].samples), "angle": clean["angle"].samples + wander}
    real = tk.PlayInModel(tk.ieee9(), "SM1", **inputs, **start)
    data = tk.add_noise(tk.simulate(real, time, list(data)), std=0.05, seed=1)
    moving = tk.PlayInModel(tk.ieee9(), "SM1", v=v, angle=angle + wander, **start)
    result, steady = tk.fit(moving, data, TRUTH), tk.fit(model, make_recording(0, end=30)[1], TRUTH)
    np.testing.assert_allclose(result["noise_std"], steady["noise_std"], rtol=0.3)
