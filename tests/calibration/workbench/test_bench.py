"""The workbench, operated through its controls without a browser."""

import copy
import re
import runpy
import shutil
import threading

import pytest
import yaml

import toolkit as tk
from tests.assertions import assert_error
from toolkit.calibration import CalibrationWorkbench, prepare
from toolkit.calibration.workbench.checks import list_remarks
from toolkit.errors import ErrorCode
from toolkit.io.yaml import read_yaml
from toolkit.studies.paths import get_bundled_directory

pytestmark = pytest.mark.filterwarnings("ignore::toolkit.TrustWarning")
DATA = get_bundled_directory("notebooks") / "data"
TRUTH = runpy.run_path(str(DATA / "make_staged_tests.py"))["TRUTH"]


@pytest.fixture
def directory(tmp_path, monkeypatch):
    for name in ("staged", "solar"):
        shutil.copytree(DATA / name, tmp_path / name)
    for path in DATA.glob("ninebus*"):
        shutil.copy(path, tmp_path)
    monkeypatch.chdir(tmp_path)
    return tmp_path


def join_messages(bench):
    return " ".join(text for _, text in bench.messages)


def is_ready(bench):
    return bench.messages[0][0] is True


def save_and_read(bench, path="saved.yaml"):
    return read_yaml(bench.save(path, replace=True))


def start_bench(model, recording):
    bench = CalibrationWorkbench()
    bench.plant.model.value = model
    bench.tests.recording.value = recording
    return bench


@pytest.mark.slow
def test_dyr_alone_and_two_tests_give_the_true_values(directory):
    governor = {name: value for name, value in TRUTH.items() if ".gov." in name}  # not fitted here
    tk.write_dyr("unit.dyr", tk.read_plant("staged/plant.yaml"), governor)
    bench = start_bench("unit.dyr", "staged/open_circuit.csv")
    assert not bench.tests.recording.value and bench.plant.ratings[
        "mva"
    ].description in join_messages(bench)
    plant, tests = bench.plant, bench.tests
    for key, text in {"mva": "160", "kv": "15.75", "frequency": "50"}.items():
        plant.ratings[key].value = text
    tests.recording.value = "staged/open_circuit.csv"
    assert tests.mode.value == "offline" and tests.sensors["Vf", "gains"].value
    bench.fit_button.click()
    assert bench.wait() is None and "Size (%)" in join_messages(bench)
    tests.conditions.events[0]["size"].value = "2"
    tests.add_button.click()
    tests.recording.value = "staged/step_without_pss.csv"
    tests.conditions.events[0]["size"].value = "2"
    tests.conditions.off_checkboxes["pss"].value = True
    assert "step_without_pss" in join_messages(bench) and plant.ratings[
        "x"
    ].description in join_messages(bench)
    plant.ratings["x"].value = "0.25"
    truth = {name: TRUTH[f"G1.{name}"] for name in ("avr.K", "avr.Ta", "gen.Td0p", "gen.H")}
    assert save_and_read(bench)["parameters"] == "all" and is_ready(bench)
    for name in truth:
        bench.parameters.ticks[f"G1_1.{name}"].value = True
    bench.fit_button.click()
    expected = {f"G1_1.{name}": value for name, value in truth.items()}
    assert bench.wait().delivered == pytest.approx(expected, 0.02)
    bench.keep_button.click()
    assert "Verdict: sound" in (directory / "results/workbench/report.html").read_text("utf-8")
    assert tk.read_results("results/workbench")["verdict"] == "sound"
    assert tk.Calibration.read(bench.save("mine.yaml")).listed == bench.outcome.job.listed


@pytest.mark.slow
@pytest.mark.parametrize("name", ["calibrate_plant", "staged_tests", "solar_plant", "mostar"])
def test_shipped_file_is_saved_as_it_was_read(directory, name):
    bench = CalibrationWorkbench(name)
    for index in range(len(bench.tests.test.options)):
        bench.tests.test.value = index
        assert is_ready(bench) or "reference.csv" in join_messages(bench)
    original, saved = (
        read_yaml(get_bundled_directory("params") / f"{name}.yaml"),
        save_and_read(bench),
    )
    if name == "mostar":  # its recording is not shipped
        assert saved.pop("recording").endswith(original.pop("recording"))
    assert saved == original


def test_unit_keeps_its_ratings_and_the_file_its_options(directory):
    ratings = {"mva": 192, "kv": 18, "frequency": 60, "poles": 12}
    case = {"dyr": "ninebus.dyr", "name": "G2_1", "swing": "power"} | ratings
    (directory / "alone.yaml").write_text(yaml.safe_dump({"case": case}), "utf-8")
    bench = CalibrationWorkbench("alone.yaml")
    bench.plant.unit.value = "G3_1"
    assert save_and_read(bench)["case"] == {"dyr": "ninebus.dyr", "name": "G3_1", "swing": "power"}
    bench.plant.unit.value = "G2_1"
    assert save_and_read(bench)["case"] == case
    bench.plant.raw.value = "ninebus.raw"
    assert save_and_read(bench)["case"] == {
        "raw": "ninebus.raw",
        "dyr": "ninebus.dyr",
        "swing": "power",
    }
    bench.plant.raw.value = ""
    assert save_and_read(bench)["case"] == case
    bench.plant.ratings["mva"].value = "200"
    bench.plant.model.value = "staged/plant.yaml"
    bench.plant.model.value = "ninebus.dyr"
    bench.plant.raw.value = ""
    bench.plant.unit.value = "G2_1"
    assert bench.plant.ratings["mva"].value == "200"


@pytest.mark.slow
def test_edits_keep_what_has_no_control_and_paths_follow_the_file(directory):
    original = {
        "case": {"raw": "ninebus.raw", "dyr": "ninebus.dyr", "swing": "power"},
        "recording": [{"file": "ninebus_event.csv", "shift": 1.0}],
        "play_in": {"machine": "G1_1", "v": "V", "angle": "Angle", "q0": 26.2},
        "channels": {"G1_1.p": {"channel": "P [MW]", "noise_std": 0.01}, "G1_1.q": "Q"},
        "offsets": ["G1_1.p"],
        "ignore": [[3, 4]],
        "parameters": {"G1_1.avr.K": 25, "G1_1.p.offset": 0.1, "G1_1.avr.Tb": None},
        "bounds": {
            "G1_1.avr.K": [1, float("inf")],
            "G1_1.p.offset": [-1, 1],
            "G1_1.avr.Tb": [1, 20],
        },
        "loss": "huber",
    }
    (directory / "old.yaml").write_text(yaml.safe_dump(original, sort_keys=False), "utf-8")
    bench = CalibrationWorkbench("old.yaml")
    bench.tests.scales["P"].value = "1.01"
    bench.tests.window.value = (1.0, 40.0312)
    bench.parameters.ticks["G1_1.avr.Tb"].value = False
    bench.parameters.ticks["G1_1.gov.Tr"].value = True
    original["channels"]["G1_1.p"]["scale"], original["window"] = 1.01, [1.0, 40.0]
    del original["parameters"]["G1_1.avr.Tb"], original["bounds"]["G1_1.avr.Tb"]
    original["parameters"]["G1_1.gov.Tr"] = None
    assert save_and_read(bench) == original
    moved = save_and_read(bench, "deeper/new.yaml")
    assert moved["case"]["dyr"] == "../ninebus.dyr"
    assert moved["recording"] == [{"file": "../ninebus_event.csv", "shift": 1.0}]

    bench.tests.add_button.click()  # the first test's settings must not leak into the second
    bench.tests.recording.value = "ninebus_event.csv"
    bench.tests.test.value = 0
    bench.tests.name.value = "first"
    job = bench.calibration()
    setup = prepare(job)
    assert [experiment.settings.ignore for experiment in setup.experiments] == [[(3, 4)], []]
    assert setup.start["first:G1_1.p.offset"] == 0.1 and "first:G1_1.p.offset" in job.bounds
    bench.tests.remove_button.click()
    bench.discard_button.click()
    assert list(bench.calibration().listed) == ["G1_1.avr.K", "G1_1.gov.Tr"]


@pytest.mark.slow
def test_mapping_follows_the_unit_the_meter_and_the_mode(directory):
    bench = start_bench("ninebus.dyr", "ninebus_event.csv")
    tests = bench.tests
    tests.sensors["Q", "delays"].value = True
    bench.parameters.ticks["G1_1.avr.K"].value = True
    bench.plant.unit.value = "G2_1"
    tests.meter.value = 7
    saved = save_and_read(bench)
    assert saved["play_in"] == {"machine": "G2_1", "bus": 7, "v": "V", "angle": "Angle"}
    assert (saved["channels"], saved["delays"]) == ({"bus7.p": "P", "bus7.q": "Q"}, ["bus7.q"])
    assert saved["parameters"] == ["all", "G2_1.avr.K"]
    tests.mode.value = "offline"
    saved = save_and_read(bench)
    assert saved["channels"] == {"G2_1.v": "V"} and not {"play_in", "delays"} & set(saved)
    tests.mode.value = "played"
    tests.roles["Q"].value = "G2_1.p"  # which P then gives up
    assert tests.roles["P"].value == "" and save_and_read(bench)["channels"] == {"G2_1.p": "Q"}
    assert "events" not in save_and_read(bench)


@pytest.mark.slow
def test_names_mix_with_starts_and_auto_becomes_all(directory):
    bench = start_bench("ninebus.dyr", "ninebus_event.csv")
    bench.parameters.all_checkbox.value = False
    assert save_and_read(bench)["parameters"] == [] and is_ready(bench)
    mixed = save_and_read(bench) | {
        "parameters": ["auto", {"G1_1.gov.db": 0.0006}, {"G1_1.avr.K": 20}]
    }
    (directory / "mixed.yaml").write_text(yaml.safe_dump(mixed), "utf-8")
    bench.params_file.value = "mixed.yaml"
    assert bench.parameters.all_checkbox.value and bench.parameters.ticks["G1_1.gov.db"].value
    bench.parameters.all_checkbox.value = bench.parameters.ticks["G1_1.avr.K"].value = False
    bench.parameters.ticks["G1_1.gen.H"].value = True
    assert save_and_read(bench)["parameters"] == [{"G1_1.gov.db": 0.0006}, "G1_1.gen.H"]


@pytest.mark.slow
def test_suggested_cause_can_be_taken(directory):
    bench = start_bench("staged/plant.yaml", "staged/open_circuit.csv")
    tests = bench.tests
    tests.conditions.events[0]["size"].value = "2"
    tests.roles["If"].value = ""
    tests.scales["Vf"].value, tests.sensors["Vf", "gains"].value = "-0.008475", False
    before = save_and_read(bench)
    bench.fit_button.click()
    assert bench.wait().verdict != "sound" and list(before["channels"]) == ["G1.v", "G1.efd"]
    bench.suggestion_button.click()
    before["channels"]["G1.efd"]["scale"] *= -1
    assert tests.scales["Vf"].value == "0.008475" and save_and_read(bench) == before


def test_simulators_file_opens_and_its_directory_follows(directory):
    program = {
        "type": "CommandModel",
        "command": ["@{python}@", "run.py", "@{T}@@{K}@"],
        "cache": False,
    }
    program |= {"parameters": {"T": 1.0, "K": 2.0}, "output": "out.csv", "signals": ["V"]}
    (directory / "run.py").write_text(
        "print('time,V\\n0,1\\n20,1', file=open('out.csv', 'w'))", "utf-8"
    )
    original = {"simulator": program, "parameters": ["T"]}
    (directory / "own.yaml").write_text(yaml.safe_dump(original), "utf-8")
    bench = CalibrationWorkbench("own.yaml")
    assert save_and_read(bench) == original and list(bench.parameters.ticks) == ["K", "T"]
    bench.tests.recording.value = "staged/step.csv"
    bench.tests.scales["V"].value = "1"
    assert is_ready(bench)
    assert save_and_read(bench, "deeper/own.yaml")["simulator"] == program | {"folder": ".."}


def test_inverter_plant_is_metered_at_its_point_of_connection(directory):
    bench = start_bench("solar/plant.yaml", "solar/voltage_step.csv")
    bench.tests.conditions.add_step_button.click()
    bench.tests.conditions.events[0]["size"].value = "2"
    assert is_ready(bench) and save_and_read(bench)["play_in"]["bus"] == 3
    assert save_and_read(bench)["events"][0]["kind"] == "voltage"
    assert "G1.ppc.Kp" in bench.parameters.ticks
    assert not [name for name in bench.parameters.ticks if name.lower().endswith("flag")]


@pytest.mark.slow
def test_clock_runs_during_a_stage_and_stop_ends_the_fit(directory):
    bench = start_bench("ninebus.dyr", "ninebus_event.csv")
    lines, is_held, has_ticked, is_stop_pressed = (
        [],
        threading.Event(),
        threading.Event(),
        threading.Event(),
    )

    def hold_stage(change):
        lines.append(change.new)
        if threading.current_thread() is bench._fit and "Estimating" in change.new:
            is_held.set()
            is_stop_pressed.wait(60)  # as a long batch of simulations would
        elif is_held.is_set():
            has_ticked.set()

    bench.progress_text.observe(hold_stage, "value")
    bench.fit_button.click()
    assert is_held.wait(60) and bench.plant.unit.disabled and not bench.stop_button.disabled
    assert has_ticked.wait(60) and 0.1 < bench.progress_bar.value < 0.7
    bench.stop_button.click()
    is_stop_pressed.set()
    assert bench.wait() is None and bench.messages[0][0] is None
    assert "Estimating" in lines[-2] and not bench.plant.unit.disabled


def read_shipped_test(name):
    """Return a test of the shipped example, as the workbench would name its file."""
    tests = read_yaml(get_bundled_directory("params") / "staged_tests.yaml")["tests"]
    test = next(test for test in tests if test.pop("name") == name)
    return test | {"recording": test["recording"].removeprefix("data/")}


def get_test_settings(bench):
    return {
        k: v for k, v in save_and_read(bench).items() if k not in ("format", "case", "parameters")
    }


@pytest.mark.slow
def test_field_voltage_is_played_in_and_follows_the_mode(directory):
    bench = start_bench("staged/plant.yaml", "staged/manual_step.csv")
    tests = bench.tests
    tests.roles["Vf"].value, tests.roles["P"].value = "play_in.efd", ""
    saved = get_test_settings(bench)
    assert saved.pop("terminal") == pytest.approx({"p": 120, "q": 25, "v": 1.02}, 0.002)
    assert saved == read_shipped_test("step in manual mode") | {"gains": ["G1.ifd", "G1.efd"]}
    assert is_ready(bench) and tests.mode.value == "grid"
    tests.mode.value = "offline"
    assert save_and_read(bench)["play_in"] == saved["play_in"] and "events" not in save_and_read(
        bench
    )
    tests.roles["Vf"].value = "G1.efd"
    assert "play_in" not in save_and_read(bench) and tests.mode.value == "offline"


def test_controller_alone_gets_the_inputs_that_it_reads(directory):
    bench = start_bench("staged/plant.yaml", "staged/step_down.csv")
    tests = bench.tests
    tests.mode.value = "avr"
    step = tests.conditions.events[0]
    step["size"].value, step["at"].value = "-2", "2"
    assert "G1.pss (IEEEST) needs" in join_messages(bench)
    tests.conditions.off_checkboxes["pss"].value = True
    expected = read_shipped_test("exciter alone") | {"offline": True, "gains": ["G1.efd"]}
    expected["events"][0]["kind"] = "voltage"
    assert get_test_settings(bench) == expected and is_ready(bench)
    tests.mode.value = "gov"
    bench.discard_button.click()  # the step that was typed
    assert "controller's output" in join_messages(bench) and "events" not in save_and_read(bench)
    tests.mode.value = "offline"
    assert save_and_read(bench)["channels"] == {"G1.v": "V", "G1.efd": "Vf"}
    assert not {"only", "play_in"} & save_and_read(bench).keys()


def test_table_without_times_is_taken_for_a_curve(directory):
    bench = start_bench("staged/plant.yaml", "staged/saturation.csv")
    assert bench.tests.mode.value == "table" and is_ready(bench)
    assert get_test_settings(bench) == read_shipped_test("open-circuit curve") | {
        "gains": ["G1.ifd"]
    }
    bench = start_bench("staged/plant.yaml", "staged/open_circuit.csv")
    bench.tests.mode.value = "build-up"
    assert get_test_settings(bench).keys() == {"recording", "curve", "channels", "gains"}
    assert save_and_read(bench)["channels"] == {"G1.v": "V", "G1.ifd": "If"}


@pytest.mark.slow
def test_shared_transducer_takes_its_scale_from_the_first_test(directory):
    bench = CalibrationWorkbench("staged_tests")
    bench.tests.test.value = [test.name for test in bench.calibration().resolved_tests].index(
        "exciter alone"
    )
    assert is_ready(bench) and "scale of Vf" not in " ".join(list_remarks(bench._draft))
    bench.tests.sensors["Vf", "own_sensors"].value = True
    assert "'exciter alone'" in join_messages(bench) and "“scale”" in join_messages(bench)


@pytest.mark.slow
def test_priors_and_tolerances_of_a_file_follow_the_unit(directory):
    original = save_and_read(start_bench("ninebus.dyr", "ninebus_event.csv"))
    for uncertainty, moved in [(0, 0), ({"G1_1.avr.*": 0.1}, {"G2_1.avr.*": 0.1})]:
        extra = {
            "uncertainty": uncertainty,
            "tolerance": {"G1_1.q": 0.1},
            "own_sensors": ["G1_1.p"],
        }
        (directory / "own.yaml").write_text(yaml.safe_dump(original | extra), "utf-8")
        bench = CalibrationWorkbench("own.yaml")
        bench.parameters.ticks["G1_1.avr.K"].value = True
        bench.parameters.ticks["G1_1.avr.K"].value = False
        assert save_and_read(bench) == original | extra
        bench.plant.unit.value = "G2_1"
        assert [save_and_read(bench)[key] for key in extra] == [moved, {"G2_1.q": 0.1}, ["G2_1.p"]]


def test_bad_input_is_explained_and_changes_nothing(directory):
    bench = start_bench("ninebus.dyr", "ninebus_event.csv")
    before, tests = save_and_read(bench), bench.tests
    (directory / "typo.yaml").write_text("window: [3]", "utf-8")
    for control, text, message in [
        (tests.recording, "<b>none.csv", "<b>none.csv"),
        (tests.scales["P"], "1,5", "“scale”"),
        (tests.window_ends[0], "70", "“From (s)”"),
        (bench.params_file, "quick", "quick.yaml"),
        (bench.params_file, "typo.yaml", "window"),
    ]:
        old, control.value = control.value, text
        assert (
            message in join_messages(bench)
            and control.value == old
            and save_and_read(bench) == before
        )
    tests.scales["Q"].value = "-1"
    assert bench.messages[-1][0] is False and "G1_1.q" in join_messages(bench)
    for name, message in [("saved.yaml", "“replace”"), ("ninebus.dyr", "“Params file”")]:
        bench.file.value = name
        bench.save_button.click()
        assert message in join_messages(bench)
    assert read_yaml("saved.yaml") == before


def test_unknown_models_and_unclear_files_are_fixed_from_the_controls(directory):
    dyr = (directory / "ninebus.dyr").read_text("utf-8") + "\n1 'MAXEX2' 1 1 2 3 /\n"
    for name in ("ninebus.dyr", "alone.dyr"):
        (directory / name).write_text(dyr, "utf-8")
    for name in ("alone.dyr", "ninebus.dyr"):
        bench = CalibrationWorkbench()
        bench.plant.model.value = name
        assert "MAXEX2" in join_messages(bench)
        bench.plant.drop.value = True
        assert "MAXEX2" not in join_messages(bench)
    rows = (directory / "ninebus_event.csv").read_text("utf-8").splitlines()[1:]
    rows = [row.partition(",")[2].replace("Angle", "<b>Angle") for row in rows]
    (directory / "timeless.csv").write_text("\n".join(rows), "utf-8")
    bench.tests.recording.value = "timeless.csv"
    assert "sample_rate" in join_messages(bench)
    bench.tests.options.value = "sample_rate: 50"
    assert is_ready(bench) and save_and_read(bench)["play_in"]["angle"] == "<b>Angle"
    assert "<b>&lt;b&gt;Angle</b>" in str(
        [getattr(w, "value", "") for w in iterate_descendants(bench.controls)]
    )


def iterate_descendants(widget):
    yield widget
    for child in getattr(widget, "children", ()):
        yield from iterate_descendants(child)


@pytest.fixture
def validated(directory):
    """A workbench with one test, whose model has been checked as it stands."""
    bench = start_bench("staged/plant.yaml", "staged/open_circuit.csv")
    bench.tests.conditions.events[0]["size"].value = "2"
    bench.parameters.all_checkbox.value = False
    bench._draft.settings["diagnose"] = False
    bench.fit_button.click()
    assert bench.wait() is not None
    return bench


def is_visible(widget):
    return widget.layout.display != "none"


@pytest.mark.slow
def test_result_stays_until_a_finished_fit_replaces_it(validated, monkeypatch):
    bench, outcome, report = validated, validated.outcome, validated.report.value
    assert report and not bench.is_out_of_date and not is_visible(bench.out_of_date_note)
    bench.plant.title.value = "Unit 2"
    assert (bench.outcome, bench.report.value) == (outcome, report)
    assert bench.is_out_of_date and is_visible(bench.out_of_date_note)
    with monkeypatch.context() as patch:
        patch.setattr(tk.Calibration, "run", lambda *_: 1 / 0)
        bench.fit_button.click()
        assert bench.wait() is None and bench.outcome is outcome
    bench.open("calibrate_plant", discard=True)
    assert (bench.outcome, bench.report.value) == (outcome, report) and bench.is_out_of_date
    bench.keep_button.click()
    assert tk.read_results("results/workbench")["verdict"] == outcome.verdict


@pytest.mark.slow
def test_failing_report_keeps_the_outcome(validated, monkeypatch):
    bench, old_outcome = validated, validated.outcome
    monkeypatch.setattr("toolkit.calibration.workbench.bench.render_report_page", lambda *_: 1 / 0)
    bench.fit_button.click()
    assert bench.wait() not in (None, old_outcome) and "ZeroDivisionError" in join_messages(bench)
    bench.keep_button.click()
    assert tk.read_results("results/workbench")["verdict"] == bench.outcome.verdict


@pytest.mark.slow
@pytest.mark.parametrize(
    "edit",
    [
        lambda bench: setattr(bench.params_file, "value", "calibrate_plant"),
        lambda bench: bench.tests.remove_button.click(),
        lambda bench: setattr(bench.tests.mode, "value", "build-up"),
        lambda bench: setattr(bench.tests.recording, "value", "staged/governor_step.csv"),
    ],
    ids=["open", "remove the test", "another kind of test", "a recording with other channels"],
)
def test_unsaved_input_is_dropped_only_after_confirmation(directory, edit):
    def build_bench():
        bench = start_bench("staged/plant.yaml", "staged/step.csv")
        bench.tests.add_button.click()
        bench.tests.recording.value = "staged/open_circuit.csv"
        bench.tests.conditions.events[0]["size"].value = "2"
        bench.tests.window_ends[1].value = "10"
        return bench

    bench = build_bench()
    settings = copy.deepcopy(bench._draft.settings)
    for button in ("cancel_button", "discard_button"):
        edit(bench)
        assert bench._draft.settings == settings and bench.messages[0][0] is False
        getattr(bench, button).click()
    confirmed_settings = bench._draft.settings
    assert confirmed_settings != settings
    bench = build_bench()
    bench.save("saved.yaml")
    edit(bench)  # nothing is unsaved, so nothing is asked
    assert bench._draft.settings == confirmed_settings


def test_typed_ratings_of_an_inline_case_are_dropped_only_after_confirmation(directory):
    case = read_yaml("staged/plant.yaml")
    (directory / "inline.yaml").write_text(yaml.safe_dump({"case": case}), "utf-8")
    bench = CalibrationWorkbench("inline.yaml")
    bench.plant.ratings["mva"].value, bench.plant.ratings["x"].value = "170", "0.3"
    for button, unit, rating in [
        (bench.cancel_button, "G1", "170"),
        (bench.discard_button, "G1_1", ""),
    ]:
        bench.plant.model.value = "ninebus.dyr"
        assert bench.plant.ratings["x"].value == "0.3"
        button.click()
        assert (bench.plant.unit.value, bench.plant.ratings["mva"].value) == (unit, rating)


def test_typed_scale_is_dropped_with_its_role_only_after_confirmation(directory):
    bench = start_bench("staged/plant.yaml", "staged/step.csv")
    tests = bench.tests
    for role in ("", "G1.p", ""):  # a role alone is changed without a question
        tests.roles["P"].value = role
        assert tests.roles["P"].value == role
    tests.scales["Q"].value, tests.sensors["Q", "gains"].value = "1.1", True
    tests.roles["P"].value = "G1.q"
    assert (tests.scales["Q"].value, tests.sensors["Q", "gains"].value) == ("1.1", True)
    bench.discard_button.click()
    assert (tests.roles["P"].value, tests.roles["Q"].value) == ("G1.q", "")


def test_calibrated_sensor_keeps_its_scale(directory):
    sensors = {"Vf": {"signal": "G1.efd", "scale": 0.0085}}
    case = read_yaml("staged/plant.yaml") | {
        "sensors": sensors,
        "extra_values": {"G1.comp.lag": 0.02},
    }
    (directory / "calibrated.yaml").write_text(yaml.safe_dump(case), "utf-8")
    bench = start_bench("calibrated.yaml", "staged/open_circuit.csv")
    bench.tests.roles["Vf"].value = "play_in.efd"
    for mode in ("offline", "avr"):
        bench.tests.mode.value = mode
        assert bench.tests.mode.value == mode and bench.tests.scales["Vf"].value == "0.0085"
        assert not bench.tests.sensors["Vf", "gains"].value


def test_offline_power_and_short_window_errors_name_their_controls(directory):
    bench = start_bench("staged/plant.yaml", "staged/open_circuit.csv")
    tests, point = bench.tests, bench.tests.conditions.operating_point
    tests.conditions.events[0]["size"].value = "2"
    point["p"].value = "10"
    assert f"“{point['v'].description}”" in join_messages(bench)
    point["p"].value = ""
    tests.conditions.events[0]["at"].value = "4"
    tests.window_ends[1].value = "4.05"
    assert f"“{tests.window_ends[1].description}”" in join_messages(bench)


def test_open_refuses_to_drop_unsaved_edits(directory):
    bench = start_bench("ninebus.dyr", "ninebus_event.csv")
    with assert_error(ErrorCode.CONFLICTING_VALUES, "discard"):
        bench.open("staged_tests")


@pytest.mark.slow
def test_messages_name_the_controls_and_not_the_settings(directory):
    bench = start_bench("staged/plant.yaml", "staged/step.csv")
    tests, step = bench.tests, bench.tests.conditions.events[0]
    step["size"].value = "2"
    setting_name = re.compile(r"in pu|per unit|'at'|'at:|steady_until|terminal|\bgains|events\[|`")
    for control, texts in [
        (step["size"], ["0.02", "70", "200", "two"]),
        (step["at"], ["-5", "9", "900"]),
        (tests.steady_until, ["900", "9"]),
        (tests.conditions.operating_point["p"], ["12", "1e6"]),
        (tests.conditions.operating_point["v"], ["15.75"]),
        (tests.conditions.unit_count, ["0", "1.5"]),
        (tests.scales["Q"], ["-1"]),
    ]:
        for text in texts:
            old_text, control.value = control.value, text
            assert f"“{control.description}”" in join_messages(bench) or text in ("9", "70"), (
                join_messages(bench)
            )
            assert not setting_name.search(join_messages(bench)), join_messages(bench)
            control.value = old_text
