"""The settings of a calibration: their errors, their priors, and what a copy does."""

import os

import pytest
import yaml

import toolkit as tk
from tests.assertions import assert_error
from tests.calibration.plants import build_steam_settings
from toolkit.calibration import prepare
from toolkit.errors import ErrorCode
from toolkit.io.yaml import read_yaml

pytestmark = pytest.mark.filterwarnings("ignore::toolkit.TrustWarning")
EXAMPLE = read_yaml(tk.find_file("../params/calibrate_plant.yaml"))
PLAY_IN = EXAMPLE["play_in"]


@pytest.mark.parametrize(
    ("change", "code", "name"),
    [
        ({"recording": None}, ErrorCode.MISSING_VALUE, "recording"),
        ({"play_in": None}, ErrorCode.MISSING_VALUE, "play_in"),
        ({"play_in": PLAY_IN | {"v": "U"}}, ErrorCode.UNKNOWN_NAME, "'U'"),
        ({"channels": {"G1_1.p": "P"}}, ErrorCode.MISSING_VALUE, "q0"),
        ({"parameters": ["G2_1.avr.K"]}, ErrorCode.UNKNOWN_NAME, "G2_1.avr.K"),
        ({"parameters": {"G1_1.avr.K": "high"}}, ErrorCode.INVALID_TYPE, "high"),
        ({"parameters": "automatic"}, ErrorCode.INVALID_VALUE, "automatic"),
        ({"parameters": ["all", 3]}, ErrorCode.INVALID_VALUE, "parameters"),
        ({"window": (70, 80)}, ErrorCode.INSUFFICIENT_DATA, "70 to 80"),
        ({"tests": [{"use": "check"}]}, ErrorCode.CONFLICTING_VALUES, "check"),
        ({"parameters": "all", "uncertainty": 0}, ErrorCode.CONFLICTING_VALUES, "uncertainty"),
        ({"bounds": {"G1_1.avr.Kk": [1, 2]}}, ErrorCode.UNKNOWN_NAME, "G1_1.avr.Kk"),
        ({"uncertainty": {"G1_1.gen.Xdd": 0.1}}, ErrorCode.UNKNOWN_NAME, "G1_1.gen.Xdd"),
        ({"tolerance": {"G1_1.efd": 0.1}}, ErrorCode.UNKNOWN_NAME, "tolerance"),
        ({"own_sensors": ["G1_1.ifd"]}, ErrorCode.UNKNOWN_NAME, "own_sensors"),
        ({"parameters": {"G1_1.gen.Xq": 9}}, ErrorCode.CONFLICTING_VALUES, "G1_1.gen.Xq"),
    ],
)
def test_an_error_has_its_code_and_names_the_setting(change, code, name):
    with assert_error(code, name):
        prepare(tk.Calibration(**EXAMPLE | change))


@pytest.mark.parametrize(
    ("change", "name"),
    [
        ({"play_in": PLAY_IN | {"angel": "Angle"}}, "angel"),
        ({"bounds": {"G1_1.avr.K": (30, 40)}}, "G1_1.avr.K"),
        ({"tolerance": 5}, "tolerance"),
        ({"tolerance": {"G1_1.p": 5}}, "tolerance"),
        ({"uncertainty": {"G1_1.gen.Xd": 10}}, "uncertainty.*G1_1.gen.Xd"),
        ({"uncertainty": -1}, "uncertainty"),
        ({"read_options": {"decimals": ","}}, "decimal"),
    ],
)
def test_a_value_out_of_range_is_named(change, name):
    with pytest.raises(tk.InputError, match=name):
        prepare(tk.Calibration(**EXAMPLE | change))


@pytest.mark.parametrize(
    ("change", "code", "name"),
    [
        ({"without": ["psss"]}, ErrorCode.UNKNOWN_NAME, "'pss'"),
        ({"gains": ["G1.ifd"]}, ErrorCode.UNKNOWN_NAME, "gains"),
        ({"use": "verify"}, ErrorCode.UNKNOWN_NAME, "verify"),
        ({"ofline": True}, ErrorCode.UNKNOWN_NAME, "'offline'"),
        ({"parameters": []}, ErrorCode.UNKNOWN_NAME, "parameters"),
        ({"recording": "absent.csv"}, ErrorCode.FILE_NOT_FOUND, "absent.csv"),
        ({"steady_until": 99}, ErrorCode.INVALID_TIME, "steady_until"),
        ({"offline": True, "terminal": {"p": 5}}, ErrorCode.CONFLICTING_VALUES, "terminal"),
    ],
)
def test_an_error_in_a_test_names_that_test(change, code, name):
    with assert_error(code, "'voltage step'", name):
        tests = [{"name": "voltage step"} | change]
        prepare(tk.Calibration(**build_steam_settings("step"), tests=tests))


@pytest.mark.parametrize(
    ("stored", "migrated"),
    [
        ("auto", "all"),
        (["auto", {"G1_1.gov.db": 5e-4}], ["all", {"G1_1.gov.db": 5e-4}]),
        ({"auto": None, "G1_1.avr.K": 30}, {"all": None, "G1_1.avr.K": 30}),
    ],
)
def test_a_stored_auto_migrates_to_all(stored, migrated, tmp_path):
    (tmp_path / "job.yaml").write_text(yaml.safe_dump(EXAMPLE | {"parameters": stored}), "utf-8")
    job = tk.Calibration.read(tmp_path / "job.yaml")
    assert job.parameters == migrated and job.fits_all


def test_a_calibration_builds_no_model_until_it_runs(monkeypatch):
    monkeypatch.setattr(tk.GridModel, "__init__", lambda *_, **__: pytest.fail("a model was made"))
    assert tk.Calibration.read("staged_tests").model_copy(update={"title": None}).title == ""


def test_a_copy_fits_its_own_parameters():
    settings = build_steam_settings("step", avr_K=80) | {"diagnose": False}
    job = tk.Calibration(**settings, parameters=["G1.gen.H"])
    assert job.trials[0].machine == "G1"  # which caches the setup
    assert list(job.model_copy(update={"parameters": ["G1.avr.K"]}).run().delivered) == ["G1.avr.K"]


def test_a_name_in_uncertainty_overrides_a_pattern():
    uncertainty = {"G1.avr.K": 0.3, "G1.avr.*": 0}
    job = tk.Calibration(**build_steam_settings("step"), parameters="all", uncertainty=uncertainty)
    entries = prepare(job).entries
    assert entries["G1.avr.K"].prior.std == 0.3 and "G1.avr.Ta" not in entries


@pytest.mark.parametrize(
    ("parameters", "std"),
    [("all", 0.2), (["G1.avr.K"], 0.2), (["all", "G1.avr.K"], 0.6), ({"G1.avr.K": 90}, 0.6)],
)
def test_only_a_guess_gets_a_wide_prior(parameters, std):
    setup = prepare(tk.Calibration(**build_steam_settings("step"), parameters=parameters))
    assert setup.entries["G1.avr.K"].prior.std == std


@pytest.mark.parametrize("parameters", ["all", ["G1.avr.K"], []])
def test_tests_share_a_transducer_unless_one_has_its_own(parameters):
    tests = [{"name": "on"}, {"name": "off", "recording": "data/staged/open_circuit.csv"}]
    tests[1]["offline"] = True
    settings = build_steam_settings("step") | {"channels": {"G1.v": "V", "G1.efd": "Vf"}}
    settings |= {"gains": ["G1.efd"], "parameters": parameters, "tests": tests}

    def list_gains():
        return [name for name in prepare(tk.Calibration(**settings)).start if "efd.gain" in name]

    assert list_gains() == ["G1.efd.gain"]
    tests[1]["own_sensors"] = ["G1.efd"]
    assert list_gains() == ["on:G1.efd.gain", "off:G1.efd.gain"]


@pytest.mark.slow
def test_a_dyr_alone_is_read_beside_its_params_file_and_copied(tmp_path, monkeypatch):
    settings = build_steam_settings("dip", gen_H=4.5) | {"parameters": ["G1.gen.H"]}
    records = tk.dyr_records(tk.read_plant(settings["case"]), "G1")
    text = "/ as filed\n" + records + records.replace("1 '", "7 '") + "7 'MAXEX2' 1 1 2 /\n"
    (tmp_path / "filed.dyr").write_text(text, "utf-8")
    settings = yaml.safe_load(yaml.safe_dump(settings).replace("G1", "G7_1"))

    def read_job(**changes):
        case = {"dyr": "filed.dyr", "mva": 160, "kv": 15.75, "frequency": 50} | changes
        (tmp_path / "unit.yaml").write_text(yaml.safe_dump(settings | {"case": case}), "utf-8")
        return tk.Calibration.read(f"{os.pardir}/unit.yaml")

    (tmp_path / "elsewhere").mkdir()
    monkeypatch.chdir(tmp_path / "elsewhere")
    for changes, name in [
        ({}, "2 units"),
        ({"name": "G7"}, "'G7_1'"),
        ({"name": "G7_1"}, "MAXEX2"),
        ({"name": "G1_1", "kv": None}, "kv"),
    ]:
        with pytest.raises(tk.InputError, match=name):
            read_job(**changes).run()
    read_job(name="G7_1", drop=["maxex2"]).run().write_dyr("new.dyr")
    new_text = (tmp_path / "elsewhere" / "new.dyr").read_text("utf-8")
    ((old, new),) = [(a, b) for a, b in zip(text.split(), new_text.split(), strict=True) if a != b]
    assert (float(old), float(new)) == pytest.approx((4.5, 3.6), rel=0.02)


def test_noise_auto_allows_for_a_correlation():
    settings = {"case": "ieee9", "recording": "step.csv", "channels": {"SM1.v": "V"}}
    settings["events"] = [{"type": "ReferenceStep", "machine": "SM1", "size": 0.02}]
    kinds = [tk.Calibration(**settings, noise=kind).noise for kind in ("auto", "colored", "white")]
    assert kinds == ["colored", "colored", "white"]
