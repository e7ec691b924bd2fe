"""The calibrated case: it loads again, and validates the delivered model on further tests."""

import numpy as np
import pandas as pd
import pytest
import yaml

import toolkit as tk
from tests.assertions import assert_error
from tests.notebook_runs import run_calibration_once
from toolkit import calibration
from toolkit.calibration.calibrated_case import apply_calibrated_case, write_calibrated_case
from toolkit.calibration.report.page import render_report_page
from toolkit.errors import ErrorCode
from toolkit.io.yaml import read_yaml

pytestmark = pytest.mark.filterwarnings("ignore::toolkit.TrustWarning")
STEP = {"type": "ReferenceStep", "machine": "G1", "size": 0.02, "at": 4}
VOLTS_PER_UNIT = 118  # of the field, as in make_staged_tests.py


def record_step(case, path):
    """Write a voltage step of `case` as the plant's own meters would."""
    std = {"G1.v": 1e-4, "G1.p": 0.05, "G1.q": 0.05, "G1.efd": 2e-3}
    model = tk.GridModel(case, [tk.ReferenceStep("G1", 0.02, 4.0)])
    data = tk.add_noise(tk.simulate(model, np.arange(400) / 25, list(std)), std=std, seed=0)
    columns = {"Time [s]": "time", "V [pu]": "G1.v", "P [MW]": "G1.p", "Q [Mvar]": "G1.q"}
    table = pd.DataFrame({label: data[name].values.ravel() for label, name in columns.items()})
    table["Vf [V]"] = VOLTS_PER_UNIT * data["G1.efd"].values.ravel()
    table.to_csv(path, index=False)
    return str(path)


@pytest.mark.slow
def test_delivered_model_is_validated_from_a_recording_and_its_step_alone(tmp_path):
    path = run_calibration_once("staged_tests") / "calibrated.yaml"
    results = tk.read_results(path.parent)
    plant = read_yaml(path)
    assert plant["sensors"]["Vf"]["scale"] == pytest.approx(1 / VOLTS_PER_UNIT, rel=0.005)
    for name, parameter in tk.read_plant(path).parameters.items():
        if name in results["parameter"]:
            assert parameter.value == results["delivered"].sel(parameter=name).item()

    # Two later tests at another load. Before the second, somebody halved the regulator's gain.
    later = tk.read_plant(plant | {"terminal": {"p": 60, "q": -10, "v": 0.99}})
    cases = {"same": later, "retuned": later.with_parameters({"G1.avr.K": 60})}
    outcome = tk.Calibration(
        case=str(path),
        events=[STEP],
        channels={"G1.v": "V", "G1.efd": "Vf"},
        tests=[
            {"name": name, "recording": record_step(case, tmp_path / f"{name}.csv")}
            for name, case in cases.items()
        ],
        diagnose=False,
    ).run()
    assert outcome.results["test_passed"].values.tolist() == [True, False]
    assert outcome.checks[0].verdict == "sound" and outcome.delivered == {}
    point = outcome.checks[0].trial.settings.terminal
    assert [point.p, point.q, point.v] == pytest.approx([60, -10, 0.99], rel=0.005)
    cells = render_report_page(outcome).split('<td class="result"><b>')[1:]
    assert [cell[:4] for cell in cells] == ["pass", "fail"]


def write_case(directory, values, **settings):
    """Write the calibrated case of `settings` with `values`, and return the job that loads it."""
    setup = calibration.prepare(tk.Calibration(**settings))
    source = settings["case"].get("dyr") if "raw" in settings["case"] else None
    if source:
        device_values = {k: x for k, x in values.items() if k in setup.job.grid_case.parameters}
        path, source = directory / "calibrated.dyr", tk.find_file(source)
        tk.write_dyr(path, setup.job.grid_case, device_values, source=source)
    write_calibrated_case(directory, setup.job, setup.experiments, values, values)
    return apply_calibrated_case(
        tk.Calibration(**settings | {"case": str(directory / "calibrated.yaml")})
    )


def read_example(name):
    return read_yaml(tk.find_file(f"../params/{name}.yaml")) | {"parameters": []}


@pytest.mark.parametrize(
    "case",
    [
        {"raw": "data/ninebus.raw", "dyr": "data/ninebus.dyr"},
        {"dyr": "data/ninebus.dyr", "name": "G1_1", "mva": 247.5, "kv": 16.5, "frequency": 60},
    ],
    ids=["grid", "dyr alone"],
)
def test_psse_case_loads_again_with_its_names(tmp_path, case):
    settings = read_example("calibrate_plant") | {"case": case}
    extra_values = {"G1_1.comp.lag": 0.02, "G1_1.comp.Xc": -0.03, "G1_1.gov.db": 3e-4}
    job = write_case(tmp_path, {"G1_1.avr.K": 31.5} | extra_values, **settings)
    expected = tk.Calibration(**settings).grid_case.with_parameters(
        {"G1_1.avr.K": 31.5, "G1_1.gov.db": 3e-4}
    )
    assert job.grid_case.machines == expected.machines
    # The diagnosis builds a job from these settings, so they must keep the values.
    setup = calibration.prepare(tk.Calibration(**job.model_dump(exclude_unset=True)))
    assert {name: setup.known[name].value for name in extra_values} == extra_values
    second_directory = tmp_path / "second"
    second_directory.mkdir()
    tk.write_dyr(second_directory / "calibrated.dyr", expected)
    write_calibrated_case(second_directory, setup.job, setup.experiments, {}, {})
    assert read_yaml(second_directory / "calibrated.yaml")["extra_values"]["G1_1.comp.lag"] == 0.02
    assert str(tk.find_file("data")) not in (tmp_path / "calibrated.yaml").read_text("utf-8")


def test_line_and_collector_values_load_again(tmp_path):
    settings = read_example("solar_plant")
    settings["case"] = read_yaml(tk.find_file(settings["case"]))
    branches = tk.read_plant(settings["case"]).branches
    values = {f"{branch.label()}.x": 1.1 * branch.x for branch in branches} | {"G1.ppc.Ki": 7.0}
    loaded = write_case(tmp_path, values, **settings).grid_case
    assert {name: loaded.parameters[name].value for name in values} == values
    assert "extra_values" not in read_yaml(tmp_path / "calibrated.yaml")


def build_step_job(tmp_path, extra_values):
    plant = read_yaml(tk.find_file("data/staged/plant.yaml"))
    path = tmp_path / "calibrated.yaml"
    path.write_text(yaml.safe_dump(plant | {"extra_values": extra_values, "sensors": {}}), "utf-8")
    settings = {"recording": str(tmp_path / "step.csv"), "channels": {"G1.v": "V", "G1.q": "Q"}}
    return tk.Calibration(case=str(path), events=[STEP], terminal=plant["terminal"], **settings)


@pytest.mark.slow
@pytest.mark.filterwarnings("error::toolkit.TrustWarning")
def test_validation_simulates_the_extra_values_and_read_plant_warns(tmp_path, monkeypatch):
    values = {"G1.comp.lag": 0.05, "G1.comp.Xc": 0.04}
    job = build_step_job(tmp_path, values)
    with pytest.warns(tk.TrustWarning) as caught:
        case, _ = tk.with_imperfections(tk.read_plant(job.case), "G1")
    assert [warning.message.code for warning in caught] == [ErrorCode.DATA_IGNORED]
    record_step(case.with_parameters(values), tmp_path / "step.csv")
    estimate = calibration.Estimate(calibration.prepare(job))  # nothing is fitted
    outcome = calibration.assess(estimate)
    assert outcome.verdict == "sound"
    assert {name for finding in outcome.findings for name in finding.parameters} == values.keys()
    # A failure of the trial dyr file adds a finding, and keeps the outcome.
    monkeypatch.setattr("toolkit.calibration.outcome.write_dyr", lambda *_, **__: 1 / 0)
    second_outcome = calibration.assess(estimate)
    assert second_outcome.verdict == "sound"
    assert len(second_outcome.findings) == len(outcome.findings) + 1


@pytest.mark.parametrize(
    ("extra_values", "code"),
    [
        ([0.02], ErrorCode.MALFORMED_FILE),
        ({"G1.comp.lag": "long"}, ErrorCode.INVALID_VALUE),
        ({"G1.comp.delay": 0.02}, ErrorCode.UNKNOWN_NAME),
        ({"G1.comp.lag": -1}, ErrorCode.OUT_OF_RANGE),
    ],
)
def test_invalid_extra_values_are_refused(tmp_path, extra_values, code):
    with assert_error(code):
        apply_calibrated_case(build_step_job(tmp_path, extra_values))


def test_stated_scale_and_operating_point_override_the_calibrated_case(tmp_path):
    plant = read_yaml(tk.find_file("data/staged/plant.yaml"))
    sensors = {"Vf": {"signal": "G1.efd", "scale": 0.5}, "V": {"signal": "G1.q", "scale": 9}}
    path = tmp_path / "calibrated.yaml"
    path.write_text(yaml.safe_dump(plant | {"sensors": sensors}), "utf-8")
    channels = {"G1.v": "V", "G1.efd": {"channel": "Vf", "scale": 0.01}}
    settings = {"recording": "data/staged/step.csv", "events": [STEP], "terminal": {"p": 100}}
    job = tk.Calibration(case=str(path), channels=channels, **settings)
    completed = apply_calibrated_case(job)
    assert (completed.channels, completed.terminal) == (channels, job.terminal)
    path.write_text(yaml.safe_dump(plant | {"sensors": {"Vf": 0.5}}), "utf-8")
    with assert_error(ErrorCode.MALFORMED_FILE, path):
        apply_calibrated_case(job)
