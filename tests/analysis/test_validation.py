import numpy as np
import pytest

import toolkit as tk
from tests.assertions import assert_error
from toolkit import ErrorCode

TIME = np.arange(0, 30, 0.02)
VALUES = {"k": 1.0, "T": 3.0}
MODEL = tk.FunctionModel(
    lambda p, t: {"y": p["k"] * -np.expm1(-np.maximum(t - 5, 0) / p["T"])}, VALUES
)


def make_recording(seed=0, extra=0.0, correlation=0.0):
    clean = tk.simulate(MODEL, TIME, "y")
    data = tk.add_noise(clean + extra, std=0.002, seed=seed, correlation=correlation)
    return data.drop_attrs()


@pytest.mark.slow
@pytest.mark.parametrize("correlation", [0, 0.9])
def test_right_model_is_sound(correlation):
    verdicts = [
        tk.judge(MODEL, make_recording(seed, 0, correlation), VALUES, 4.9)["verdict"].item()
        for seed in range(15)
    ]
    assert verdicts.count("sound") >= 14


def test_slow_pattern_below_the_noise_is_located():
    bump = 0.002 * np.exp(-(((TIME - 17) / 1.5) ** 2))
    result = tk.judge(MODEL, make_recording(0, bump), VALUES, 4.9)
    assert result["verdict"] == "approximate"
    assert result["rms"] < 1.2 * 0.002
    assert result["miss_time"].item() == pytest.approx(17, abs=1.5)
    assert result["miss"] > 0
    early = tk.judge(MODEL, make_recording(0, 0.02 * (TIME < 4.9)), VALUES, 4.9)
    assert early["miss_time"].item() < 4.9


def test_tolerance_separates_approximate_from_rejected():
    wrong = {"k": 1.1}
    share = tk.judge(MODEL, make_recording(), wrong, 4.9)["rms_share"].item()
    assert share == pytest.approx(0.1, rel=0.05)  # where it is worst, and not over the whole record
    verdicts = [
        tk.judge(MODEL, make_recording(), wrong, 4.9, f * share)["verdict"] for f in (1.1, 0.9)
    ]
    assert verdicts == ["approximate", "rejected"]


def test_short_steady_stretch_needs_a_stated_level():
    data = make_recording().sel(time=slice(4.7, None))
    result = tk.judge(MODEL, data, VALUES, 4.9)
    assert result["verdict"] == "approximate"
    assert not result["pattern"].item()
    assert tk.judge(MODEL, data, VALUES, 4.9, noise_std=0.002)["verdict"] == "sound"


@pytest.mark.parametrize(("std", "verdict"), [(0.03, "sound"), (0.15, "approximate")])
def test_check_allows_for_the_estimates_covariance(std, verdict):
    poor = tk.fit(MODEL, tk.add_noise(tk.simulate(MODEL, TIME, "y"), std=std, seed=1), VALUES)
    options = {"steady_until": 4.9, "tolerance": 0.003}
    assert tk.judge(MODEL, make_recording(), poor["estimate"], **options)["verdict"] != "sound"
    result = tk.judge(
        MODEL, make_recording(), poor["estimate"], **options, covariance=poor["covariance"]
    )
    assert result["verdict"] == verdict


def test_validate_accepts_other_events_names_but_no_typo(ninebus, pmu):
    joint = {"SM1.avr.K": 20, "SM1.pss.Ks": 5, "dip:SM1.p.delay": 0.06}
    assert tk.validate(ninebus, pmu, joint)["rms"].max() < 1e-9
    with assert_error(ErrorCode.UNKNOWN_NAME, "'SM1.avr.K'"):
        tk.validate(ninebus, pmu, joint | {"SM1.avr.k": 20})


def test_estimate_carries_its_fixed_values():
    data = tk.add_noise(tk.simulate(MODEL, TIME, "y", {"T": 6}), std=0.002, seed=0)
    estimate = tk.fit(MODEL, data, {"k": 0.8}, fixed={"T": 6})["estimate"]
    assert tk.validate(MODEL, data, estimate)["rms"] < 0.0022
    assert tk.judge(MODEL, data, estimate, 4.9)["verdict"] == "sound"
