"""The usual causes of a calibration that is not sound, and what each suggestion really gives."""

import pandas as pd
import pytest
import yaml

import toolkit as tk
from tests.calibration.plants import (
    PLAY_IN,
    POWERS,
    STEP,
    build_steam_settings,
    build_true_plant,
    get_findings,
    list_warning_kinds,
)
from toolkit.calibration.findings import FindingKind
from toolkit.calibration.hypotheses import CauseKind
from toolkit.io.yaml import read_yaml

pytestmark = [pytest.mark.filterwarnings("ignore::toolkit.TrustWarning"), pytest.mark.slow]


def apply_line(settings, cause):
    """Return `settings` after a user has typed the suggested line into the file."""
    if "under parameters" not in cause.where:
        return settings | yaml.safe_load(cause.line)
    text = yaml.safe_dump(settings["parameters"], sort_keys=False) + cause.line
    return settings | {"parameters": yaml.safe_load(text)}


def find_only_cause(settings):
    """Return the one cause, which must make the calibration sound, and `settings` with its line."""
    outcome = tk.Calibration(**settings).run()
    (cause,) = outcome.causes
    assert outcome.verdict != "sound" and cause.verdict == "sound"
    assert list(outcome.results["cause_line"].values) == [cause.line]
    corrected = apply_line(settings, cause)
    assert tk.Calibration(**corrected).model_dump() == tk.Calibration(**cause.settings).model_dump()
    return cause, corrected


def read_shipped_table(name):
    return pd.read_csv(tk.find_file(f"data/staged/{name}.csv"), skiprows=1)


@pytest.mark.parametrize(
    ("name", "line"),
    [
        ("dip_deadband", "- G1.gov.db: 0.000"),
        ("dip_late_powers", "delays: [G1.p, G1.q]"),
        ("open_circuit", "offline: true"),
        ("step_without_pss", "without: [pss]"),
    ],
)
def test_a_fault_in_another_programs_recording_is_named(reference, name, line):
    plant = read_yaml(reference / "staged/true_plant.yaml")
    settings = {"case": plant, "recording": str(reference / f"staged/{name}.csv"), "starts": 1}
    if name.startswith("dip"):
        plant["gov"]["R"] = 0.04
        settings |= {"play_in": PLAY_IN, "channels": POWERS, "parameters": ["G1.gov.R"]}
    else:
        settings |= {
            "events": [STEP],
            "channels": {"G1.v": "V"} | POWERS,
            "parameters": ["G1.avr.K"],
        }
    if name == "open_circuit":
        plant["terminal"] = {"p": 0, "q": 0, "v": 1}
        settings |= {"events": [STEP | {"size": 0.03}], "channels": {"G1.v": "V"}}
    cause, corrected = find_only_cause(settings)
    assert cause.line.startswith(line)
    outcome = tk.Calibration(**corrected).run()
    assert outcome.verdict == "sound" and not outcome.causes
    truth = {"G1.gov.R": 0.05, "G1.gov.db": 0.0006, "G1.avr.K": 150, "G1.p.delay": 0.06}
    for key in truth.keys() & outcome.setup.start.keys():
        assert outcome.results["delivered"].sel(parameter=key) == pytest.approx(
            truth[key], rel=0.05
        )


@pytest.mark.parametrize("parameters", ["all", ["G1.avr.K", "G1.pss.Ks"]])
def test_a_stabiliser_that_was_off_is_not_delivered_as_changed_values(parameters):
    settings = build_steam_settings("step_without_pss") | {"parameters": parameters}
    cause, _ = find_only_cause(settings)
    assert cause.line == "without: [pss]"
    outcome = tk.Calibration(**settings, diagnose=False).run()
    assert outcome.verdict == "approximate" and get_findings(outcome, FindingKind.ALTERNATIVE_CAUSE)


@pytest.mark.parametrize("at", [3.9, 2])
def test_an_early_time_is_not_taken_for_the_clocks(at):
    settings = build_steam_settings("step") | {"events": [STEP | {"at": at}], "parameters": "all"}
    _, corrected = find_only_cause(settings)
    assert corrected["events"][0]["at"] == pytest.approx(4, abs=0.02)


def test_a_voltage_step_that_is_set_up_as_a_disturbance_is_named(reference):
    files = {"case": "true_plant.yaml", "recording": "step.csv"}
    settings = {key: str(reference / "staged" / name) for key, name in files.items()}
    settings |= {"play_in": PLAY_IN, "channels": POWERS}
    assert list_warning_kinds(settings) == [FindingKind.MISSING_STEP]
    _, corrected = find_only_cause(settings)
    (event,) = corrected["events"]
    assert (event["size"], event["at"]) == pytest.approx((0.02, 5), rel=0.01)


def test_powers_under_swapped_headings_are_named(tmp_path):
    table = read_shipped_table("step").rename(columns={"P [MW]": "Q [Mvar]", "Q [Mvar]": "P [MW]"})
    table.to_csv(tmp_path / "step.csv", index=False)
    settings = build_steam_settings("step") | {"recording": str(tmp_path / "step.csv")}
    _, corrected = find_only_cause(settings)
    assert corrected["channels"]["G1.p"] == {"channel": "Q", "unit": "MW"}
    assert list_warning_kinds(settings) == [FindingKind.SWAPPED_POWERS]


@pytest.mark.parametrize("event", [{"size": 2, "at": 4}, {"size": -0.02, "at": 4}, {"size": 0.025}])
def test_a_step_of_another_size_is_named(event):
    events = [{"type": "ReferenceStep", "machine": "G1"} | event]
    settings = build_steam_settings("step") | {"events": events, "parameters": ["G1.avr.K"]}
    _, corrected = find_only_cause(settings)
    assert corrected["parameters"][1]["event1.size"] == pytest.approx(0.02, rel=0.02)


def test_a_deadband_of_a_solar_plant_is_named():
    settings = {"case": build_true_plant("solar", ppc_fdbd1=0, ppc_fdbd2=0), "starts": 1}
    settings |= {"recording": "data/solar/frequency_event.csv", "steady_until": 2.95}
    settings |= {"play_in": PLAY_IN | {"bus": 3}, "channels": {"bus3.p": "P", "bus3.q": "Q"}}
    cause, _ = find_only_cause(settings | {"parameters": ["G1.ppc.Dup"]})
    assert cause.line.startswith("- G1.ppc.fdbd")


def test_two_causes_in_two_tests_are_named():
    tests = [
        {"name": "on", "channels": {"G1.v": {"channel": "V", "scale": 1.03}} | POWERS},
        {"name": "off", "recording": "data/staged/step_without_pss.csv", "use": "check"},
    ]
    causes = tk.Calibration(**build_steam_settings("step"), tests=tests).run().causes
    lines = {cause.test: cause.line for cause in causes}
    assert lines == {"on": "gains: [G1.v]", "off": "without: [pss]"}
    for cause in causes:
        assert tk.Calibration(**cause.settings | {"diagnose": False}).run().verdict == cause.verdict
    assert causes[-1].verdict == "sound"


@pytest.mark.parametrize("scale", [-1, 3**0.5])
def test_a_played_in_power_with_the_wrong_sign_or_scale_is_named(scale):
    channels = POWERS | {"G1.q": {"channel": "Q", "scale": scale}}
    _, corrected = find_only_cause(build_steam_settings("dip") | {"channels": channels})
    assert corrected["channels"]["G1.q"]["scale"] == 1


def test_a_scale_that_an_offset_and_the_saturation_could_absorb_is_named():
    channels = {"G1.v": "V", "G1.efd": {"channel": "Vf", "scale": 0.0075}}  # it is 1/118
    settings = build_steam_settings("open_circuit") | {"offline": True, "channels": channels}
    cause, _ = find_only_cause(settings | {"parameters": ["G1.avr.K", "G1.gen.Td0p"]})
    assert cause.line == "gains: [G1.efd]"


def test_a_limit_that_the_plant_exceeded_is_named():
    (cause,) = tk.Calibration(**build_steam_settings("dip", gov_Vmax=0.76)).run().causes
    assert yaml.safe_load(cause.line)["Vmax"] > 0.78 and cause.share > 0.9 and not cause.settings


def test_a_wrong_value_that_is_not_listed_is_named():
    cause, _ = find_only_cause(
        build_steam_settings("step", gen_H=4.5) | {"parameters": ["G1.avr.K"]}
    )
    assert "G1.gen.H" in cause.label and cause.line == "- all"


def test_only_causes_that_apply_are_listed_as_tried(tmp_path):
    table = read_shipped_table("step")
    table.loc[248:272, "P [MW]"] += 0.5  # a neighbouring load starts and stops
    table.to_csv(tmp_path / "step.csv", index=False)
    settings = build_steam_settings("step") | {"recording": str(tmp_path / "step.csv")}
    outcome = tk.Calibration(**settings, parameters=["G1.avr.K"]).run()
    assert outcome.verdict != "sound" and not outcome.causes and CauseKind.LIMIT in outcome.tried
    assert not {CauseKind.OFFLINE, CauseKind.MISSING_STEP} & set(outcome.tried)
    assert not tk.Calibration(**settings, diagnose=False).run().tried
