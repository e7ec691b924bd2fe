"""What users stored with a release opens in every later one. Never edit a sample in formats/."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import toolkit as tk
from tests.estimation.linear import MODEL, TRUTH, make_recordings
from toolkit.estimation.batching import checkpoints
from toolkit.studies import storage
from toolkit.studies.findings import read_findings

STORED = Path(__file__).with_name("formats")


def test_params_format_1_opens():
    study = tk.Study.read(STORED / "params-1.yaml")
    assert (study.realizations, study.bounds, len(study.time)) == (4, {"SM1.avr.K": (10, 30)}, 500)


def test_case_format_1_opens():
    case = tk.read_plant(STORED / "plant-1.yaml")
    assert case.parameters["G1.avr.K"].value == 120
    assert tk.power_flow(case).generation[0] == pytest.approx(40 + 10j)


def test_results_format_1_opens_whole():
    results = tk.read_results(STORED / "results-1.nc")
    assert results["estimate"].dims == ("parameter", "realization")
    np.testing.assert_allclose(results["estimate"], 20, rtol=0.01)
    assert results["converged"].dtype == bool
    assert tk.Study(**json.loads(results.attrs["settings"])).realizations == 4


def test_a_calibration_of_several_tests_opens_from_its_three_files(monkeypatch):
    monkeypatch.chdir(STORED)
    job = tk.Calibration.read("params-1-tests.yaml")
    assert [(trial.name, trial.use) for trial in job.trials] == [("open", "fit"), ("dip", "check")]
    results = tk.read_results("results-1-calibration.nc")
    assert results["test_verdict"].values.tolist() == ["sound", "rejected"]
    assert results["estimate"].sel(parameter="G1.avr.K") == pytest.approx(120, rel=0.02)
    assert tk.Calibration(**json.loads(results.attrs["settings"])).listed == job.listed


@pytest.mark.filterwarnings("ignore::toolkit.TrustWarning")
def test_a_unit_of_a_dyr_file_alone_opens_as_it_does_with_its_raw_file():
    alone = tk.Calibration.read(STORED / "params-1-dyr.yaml").grid_case.machine("G1_1")
    with_raw = tk.Calibration.read("calibrate_plant").grid_case.machine("G1_1")
    assert (alone.devices, alone.mva, alone.swing) == (
        with_raw.devices,
        with_raw.mva,
        with_raw.swing,
    )


def test_a_calibration_of_every_value_opens_from_its_two_files():
    job = tk.Calibration.read(STORED / "params-1-all.yaml")
    assert job.fits_all and [test.settings.only for test in job.resolved_tests] == [
        None,
        "avr",
        None,
    ]
    results = tk.read_results(STORED / "results-1-all.nc")
    gain = results.sel(parameter="G1.avr.K")
    assert gain["status"] == "corrected" and gain["low"] < 120 < gain["high"]
    assert tk.Calibration(**json.loads(results.attrs["settings"])).listed == job.listed


def test_an_inverter_plant_opens():
    case = tk.read_plant(STORED / "plant-1-inverter.yaml")
    assert (case.parameters["G1.inv.Kqv"].value, len(case.buses)) == (2, 3)


def test_a_sweep_opens_whole():
    results = tk.read_results(STORED / "results-1-sweep.nc")
    assert not results["failed"].any()
    precise, noisy = results["crlb"].sel(snr_db=[80, 60]).values.ravel()
    assert noisy == pytest.approx(100 * precise)


@pytest.mark.parametrize("sample", ["checkpoint-1.nc", "checkpoint-1-classic.nc"])
def test_checkpoint_format_1_resumes(tmp_path, sample):
    tk.fit(MODEL, make_recordings(1), TRUTH, checkpoint=tmp_path)
    (chunk,) = tmp_path.glob("*/chunk-*.nc")
    shutil.copy(STORED / sample, chunk)  # it holds a fit of other data
    resumed = tk.fit(MODEL, make_recordings(1), TRUTH, checkpoint=tmp_path)
    np.testing.assert_array_equal(resumed["estimate"], xr.load_dataset(chunk)["estimate"])
    assert set(resumed) == set(tk.fit(MODEL, make_recordings(1), TRUTH))


def test_checkpoint_format_2_opens(tmp_path):
    shutil.copy(STORED / "checkpoint-2.nc", tmp_path / "chunk-000000.nc")
    assert checkpoints.ChunkStore(tmp_path).load(0)["estimate"].values.tolist() == [[20.0]]


def test_manifest_and_findings_format_1_open(tmp_path):
    shutil.copy(STORED / "findings-1.json", tmp_path / "findings.json")
    shutil.copy(STORED / "manifest-1.json", tmp_path / storage.MANIFEST_FILE)
    assert [(f.code, f.holds) for f in read_findings(tmp_path)] == [("convergence", True)]
    assert list(storage.read_manifest(tmp_path).checksums) == ["findings.json"]
    assert storage.is_intact(tmp_path)


def test_files_from_a_newer_release_are_refused(tmp_path, monkeypatch):
    xr.Dataset(attrs={"results_format": 2}).to_netcdf(tmp_path / "results.nc")
    with pytest.raises(tk.InputError, match="Upgrade"):
        tk.read_results(tmp_path)
    with monkeypatch.context() as patch:
        patch.setattr(checkpoints, "CHECKPOINT_FORMAT", checkpoints.CHECKPOINT_FORMAT + 1)
        tk.fit(MODEL, make_recordings(1), TRUTH, checkpoint=tmp_path)
    with pytest.raises(tk.InputError, match="newer"):
        tk.fit(MODEL, make_recordings(1), TRUTH, checkpoint=tmp_path)


def test_each_plant_format_keeps_its_default_swing_equation():
    cases = [tk.read_plant(STORED / f"plant-{version}.yaml") for version in (1, 2)]
    assert [case.machine("G1").swing for case in cases] == ["full", "torque"]
