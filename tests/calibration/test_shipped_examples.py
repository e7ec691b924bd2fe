"""The shipped examples, and other people's recordings, through ``nfim run``."""

import io
import runpy

import numpy as np
import pandas as pd
import pytest

import toolkit as tk
from tests.calibration.plants import read_data_sheet
from tests.notebook_runs import run_calibration_once, run_once
from toolkit.io.yaml import read_yaml

pytestmark = [pytest.mark.filterwarnings("ignore::toolkit.TrustWarning"), pytest.mark.slow]
DATA = tk.find_file("data/ninebus.raw").parent
GENERATOR = runpy.run_path(str(DATA / "make_ninebus_event.py"))


def test_the_shipped_recording_is_what_its_script_generates():
    expected = pd.read_csv(io.StringIO(GENERATOR["recording_text"]()), skiprows=1)
    shipped = pd.read_csv(DATA / "ninebus_event.csv", skiprows=1)
    np.testing.assert_allclose(shipped, expected, atol=1.1e-3)


def test_the_staged_recordings_are_what_their_script_generates():
    generator = runpy.run_path(str(DATA / "make_staged_tests.py"))
    for name, text in generator["recording_texts"]().items():
        files = (io.StringIO(text), DATA / "staged" / name)
        expected, shipped = (pd.read_csv(file, skiprows=1) for file in files)
        assert (abs(expected - shipped).max() <= 0.01 * np.ptp(shipped, axis=0)).all()


def assert_example_recovers_truth(directory):
    """Assert that the example's results in `directory` hold the truth, and only that in the dyr."""
    results, truth = tk.read_results(directory), GENERATOR["TRUTH"]
    assert results["verdict"] == "sound" and results["held"].values.tolist() == ["G1_1.gov.Kg"]
    rows = results.sel(parameter=list(truth))
    assert (abs(rows["estimate"] - list(truth.values())) < 3 * rows["std"]).all()
    np.testing.assert_allclose(rows["delivered"], list(truth.values()), rtol=0.05)
    old, new = (
        {name: p.value for name, p in tk.read_psse(DATA / "ninebus.raw", dyr).parameters.items()}
        for dyr in (DATA / "ninebus.dyr", directory / "calibrated.dyr")
    )
    assert new == pytest.approx(old | tk.by_name(rows["delivered"]), rel=1e-5)
    case = {"raw": str(DATA / "ninebus.raw"), "dyr": str(directory / "calibrated.dyr")}
    settings = read_yaml(tk.find_file("../params/calibrate_plant.yaml"))
    validation = tk.Calibration(**settings | {"case": case, "parameters": []}).run()
    assert validation.verdict == "sound"


@pytest.mark.parametrize("name", ["01_sensing", "02_deadband"])
def test_a_plant_with_an_imperfection_gets_its_report_and_results(reference, tmp_path, name):
    """`bench_command_line` runs all sixteen plants, and Dynawo's fault."""
    job, truth = read_data_sheet(reference / "datasheets" / name, parameters="all")
    path = job.write(tmp_path / "job.yaml")
    directory = run_once("run", "calibrate_plant", "-f", str(path)) / "results/calibrate_plant"
    results = tk.read_results(directory)
    is_corrected = (results["role"] == "imperfection") & (results["status"] == "corrected")
    expected = {"01_sensing": "G1.comp.lag", "02_deadband": "G1.gov.db"}[name]
    assert expected in results["parameter"][is_corrected] and results["verdict"] == "approximate"
    assert expected in (directory / "report.html").read_text("utf-8")
    rows, true_values = results.sel(parameter=list(truth)), list(truth.values())
    assert ((rows["low"] <= true_values) & (rows["high"] >= true_values)).sum() >= 6


def test_the_mostar_field_test_is_followed_closely():
    results = tk.read_results(run_calibration_once("mostar"))
    assert results["verdict"] == "approximate"
    assert results["channel"].values.tolist() == ["G1.q", "G1.efd", "G1.v"]
    assert (results["rms_share_after"] < 0.025).all()
    line = results.sel(parameter="line1-2.x")
    assert line["std_colored"] > 1.2 * line["std_white"]  # the other values' priors set the rest


def test_dynawos_fault_is_followed_within_the_tolerance():
    results = tk.read_results(run_calibration_once("dynawo"))
    assert results["verdict"] == "approximate" and (results["rms_share_after"] < 0.05).all()


def test_no_advice_undoes_earlier_advice_on_dynawos_fault_without_its_stabiliser(reference):
    job = tk.Calibration.read(reference / "field/dynawo/calibrate.yaml")
    outcome = job.model_copy(update={"parameters": "all"}).run()
    assert outcome.verdict == "rejected"
    assert len({cause.line.partition(":")[0] for cause in outcome.causes}) == len(outcome.causes)
    for cause in (cause for cause in outcome.causes if cause.verdict):
        assert tk.Calibration(**cause.settings | {"diagnose": False}).run().verdict == cause.verdict


def test_itaipu_with_its_guessed_data_is_rejected(reference):
    job = tk.Calibration.read(reference / "field/itaipu/calibrate.yaml")
    outcome = job.model_copy(update={"diagnose": False, "starts": 1}).run()
    assert outcome.verdict == "rejected" and not outcome.delivered
    assert (
        outcome.results["rms_share_after"].sum() < 0.8 * outcome.results["rms_share_before"].sum()
    )
