"""Further tests: each is new, and does determine the values that it is recommended for."""

import numpy as np
import pandas as pd
import pytest

import toolkit as tk
from toolkit.calibration.analysis.recommendations import RecommendationCode, recommend_tests

pytestmark = [
    pytest.mark.filterwarnings("ignore::toolkit.TrustWarning"),
    pytest.mark.xdist_group("recommendations"),
    pytest.mark.slow,
]
SETTINGS = {"case": "data/staged/plant.yaml", "parameters": "all", "diagnose": False}
SETTINGS["uncertainty"] = {"G1.pss.T*": 0}  # so that one test can determine the stabiliser's gain
STEP = {"type": "ReferenceStep", "machine": "G1", "size": 0.02, "at": 4}
OPEN_CIRCUIT = {
    "recording": "data/staged/open_circuit.csv",
    "offline": True,
    "events": [STEP],
    "channels": {"G1.v": "V"},
}


def recommend_codes(*tests):
    outcome = tk.Calibration(**SETTINGS, tests=list(tests)).run()
    return outcome, {name: advice.code for name, advice in recommend_tests(outcome).items()}


@pytest.fixture(scope="module")
def open_circuit():
    return recommend_codes(OPEN_CIRCUIT)


@pytest.mark.slow
def test_recommended_test_determines_its_values_and_is_not_recommended_again(
    open_circuit, tmp_path
):
    outcome, codes = open_circuit
    assert codes["G1.gov.R"] is RecommendationCode.SPEED_STEP
    assert codes["G1.gov.Vmax"] is RecommendationCode.REACH_LIMIT
    assert codes["G1.gen.H"] is RecommendationCode.VOLTAGE_STEP

    # Make that test, at the noise that the manual states, and fit it with the first.
    case = outcome.job.grid_case.with_parameters(outcome.delivered)
    model = tk.GridModel(case, [tk.ReferenceStep("G1", 0.02, 1.0)])
    std = {"G1.v": 1e-4, "G1.p": 0.08, "G1.q": 0.08, "G1.efd": 5e-3, "G1.ifd": 2e-3}
    data = tk.add_noise(tk.simulate(model, np.arange(450) / 30, list(std)), std=std, seed=0)
    table = pd.DataFrame({name: data[name].values.ravel() for name in ["time", *std]})
    table.to_csv(tmp_path / "step.csv", index=False)
    voltage_step = {
        "recording": str(tmp_path / "step.csv"),
        "events": [STEP | {"at": 1}],
        "channels": {name: {"channel": name, "scale": 1} for name in std},
    }
    outcome, next_codes = recommend_codes(OPEN_CIRCUIT, voltage_step)
    for name, code in codes.items():
        shrinkage = outcome.results["shrinkage"].sel(parameter=name).item()
        assert shrinkage < 0.5 or code is not RecommendationCode.VOLTAGE_STEP, name
        assert shrinkage > 0.5 or code is not RecommendationCode.NO_TEST, name
    assert RecommendationCode.VOLTAGE_STEP not in next_codes.values()


def test_experiment_made_with_fewer_signals_is_not_recommended(open_circuit):
    assert RecommendationCode.OPEN_CIRCUIT_STEP not in open_circuit[1].values()


def test_step_without_the_stabiliser_is_recommended_again_only_for_the_stabiliser():
    step = {"recording": "data/staged/step_without_pss.csv", "events": [STEP], "without": ["pss"]}
    _, codes = recommend_codes(step | {"channels": {"G1.v": "V"}}, OPEN_CIRCUIT)
    names = [name for name, code in codes.items() if code is RecommendationCode.VOLTAGE_STEP]
    assert names and all(name.startswith("G1.pss.") for name in names)


def test_open_breaker_is_not_recommended_for_the_stabiliser_or_the_line():
    step = {"recording": "data/staged/step.csv", "events": [STEP], "channels": {"G1.v": "V"}}
    _, codes = recommend_codes(step)
    offline_codes = (RecommendationCode.OPEN_CIRCUIT_STEP, RecommendationCode.LOAD_REJECTION)
    names = [name for name, code in codes.items() if code in offline_codes]
    assert any(name.startswith("G1.pss.") for name in codes)
    assert names and not [name for name in names if name.startswith(("G1.pss.", "line"))]
