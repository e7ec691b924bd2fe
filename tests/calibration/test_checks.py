"""Stated conditions that the recording contradicts: signs, scales, units, times and the load."""

import numpy as np
import pandas as pd
import pytest
import yaml

import toolkit as tk
from tests.assertions import assert_error, assert_warning
from tests.calibration.plants import (
    PLANT,
    POWERS,
    STEP,
    build_steam_settings,
    get_findings,
    list_warning_kinds,
)
from toolkit.calibration.findings import FindingKind
from toolkit.errors import ErrorCode

pytestmark = pytest.mark.filterwarnings("ignore::toolkit.TrustWarning")
UNIT = {key: value for key, value in PLANT.items() if key not in ("line", "terminal", "gov")}
POINT = {"p": 20, "q": -10, "v": 0.99}


@pytest.mark.parametrize(
    ("changes", "kinds"),
    [
        ({}, []),
        ({"channels": {"G1.q": {"channel": "Q", "scale": -1}}}, [FindingKind.SIGN]),
        ({"channels": {"G1.q": {"channel": "Q", "scale": 10}}}, [FindingKind.SCALE]),
        ({"channels": {"G1.q": {"channel": "Q", "offset": 8}}}, [FindingKind.LEVEL]),
        ({"events": [STEP | {"at": 4.5}]}, [FindingKind.EVENT_TIME]),
        ({"events": [STEP | {"at": 4}, STEP | {"at": 400}]}, [FindingKind.EVENT_TIME]),
    ],
)
def test_a_mistake_is_reported_before_the_fit(changes, kinds):
    assert list_warning_kinds(build_steam_settings("step") | changes) == kinds


def test_a_step_in_percent_is_reported_with_its_size_in_per_unit():
    job = tk.Calibration(**build_steam_settings("step") | {"events": [STEP | {"size": 2, "at": 4}]})
    with assert_warning(ErrorCode.IMPLAUSIBLE_VALUE, 0.02):
        assert tk.calibration.prepare(job).hints[0].kind is FindingKind.STEP_SIZE


def test_a_reversed_q_in_a_disturbance_is_not_taken_for_a_missing_step():
    channels = POWERS | {"G1.q": {"channel": "Q", "scale": -1}}
    assert FindingKind.MISSING_STEP not in list_warning_kinds(
        build_steam_settings("dip") | {"channels": channels}
    )


def test_swapped_channels_are_refused_by_their_units():
    with assert_error(ErrorCode.INCOMPATIBLE_UNITS, "G1.p", "'Q'", "swapped"):
        list_warning_kinds(build_steam_settings("step") | {"channels": {"G1.p": "Q", "G1.q": "P"}})


@pytest.mark.parametrize("recording", ["step", "dip"])
@pytest.mark.parametrize(("base", "unit"), [(15.75, "kV"), (15750 / 3**0.5, "V to ground")])
def test_a_voltage_that_is_not_in_pu_is_refused_with_its_scale(tmp_path, recording, base, unit):
    table = pd.read_csv(tk.find_file(f"data/staged/{recording}.csv"), skiprows=1)
    table.assign(**{"V [pu]": base * table["V [pu]"]}).to_csv(tmp_path / "kv.csv", index=False)
    with assert_error(ErrorCode.IMPLAUSIBLE_VALUE, unit, f"scale: {1 / base:.6g}"):
        list_warning_kinds(
            build_steam_settings(recording) | {"recording": str(tmp_path / "kv.csv")}
        )


@pytest.mark.parametrize("at", [-3, 4000])
def test_a_time_outside_the_recording_is_refused(at):
    with assert_error(ErrorCode.INVALID_TIME, "events[1]", at):
        list_warning_kinds(build_steam_settings("step") | {"events": [STEP | {"at": at}]})


@pytest.fixture
def rejection(tmp_path):
    """A unit of H = 3.6 s rejects 20 MW. Its speed is the closed form, 2H·ω·dω/dt = P."""
    time, random = np.arange(0, 4, 0.02), np.random.default_rng(0)
    speed = np.sqrt(1 + 20 / 160 / 3.6 * np.maximum(time - 2, 0))
    columns = [time, speed, 20 * (time <= 2), -10 * (time <= 2)]
    rows = np.transpose(columns) + random.normal(size=(200, 4)) * [0, 5e-5, 0.05, 0.05]
    np.savetxt(tmp_path / "trip.csv", rows, "%.6f", ",", header="t,w [pu],MW,MVAR", comments="")
    return {
        "case": UNIT,
        "recording": str(tmp_path / "trip.csv"),
        "events": [{"type": "GeneratorTrip", "machine": "G1", "at": 2}],
        "terminal": POINT,
        "channels": {"G1.omega": "w"},
        "parameters": ["G1.gen.H"],
        "starts": 1,
    }


def test_a_load_rejection_needs_no_line(rejection):
    outcome = tk.Calibration(**rejection).run()
    assert outcome.verdict == "sound" and not outcome.setup.hints
    assert outcome.delivered["G1.gen.H"] == pytest.approx(3.6, rel=0.003)


@pytest.mark.slow
def test_a_stated_power_that_the_recording_contradicts_is_not_sound(rejection):
    outcome = tk.Calibration(**rejection | {"terminal": POINT | {"p": 20.6}}).run()
    assert (outcome.checks[0].verdict, outcome.verdict) == ("sound", "approximate")
    assert outcome.delivered["G1.gen.H"] == pytest.approx(3.6 * 1.03, rel=0.003)
    assert get_findings(outcome, FindingKind.CONDITIONS)


def test_the_interval_allows_for_the_usual_error_of_a_stated_power(rejection):
    outcome = tk.Calibration(**rejection | {"terminal": POINT | {"p": 20.3}}).run()
    row = outcome.results.sel(parameter="G1.gen.H")
    assert outcome.verdict == "sound" and row["delivered"] == pytest.approx(3.6 * 1.015, rel=0.003)
    assert 3.4 < row["low"] < 3.6


@pytest.mark.slow
def test_a_fitted_power_shows_a_wrong_operating_point_before_a_wrong_scale(rejection):
    channels = rejection["channels"] | {"G1.p": "MW", "G1.q": "MVAR"}
    changes = {"channels": channels, "events": [{"type": "GeneratorTrip", "machine": "G1"}]}
    (cause,) = tk.Calibration(**rejection | changes | {"terminal": POINT | {"p": 25}}).run().causes
    assert cause.settings["terminal"]["p"] == pytest.approx(20, abs=0.02)
    assert cause.verdict == "sound"


@pytest.mark.slow
def test_a_rejection_without_its_load_is_not_taken_for_an_open_circuit(rejection):
    settings = rejection | {"case": UNIT | {"terminal": {"p": 0, "q": 0, "v": 1}}, "terminal": None}
    outcome = tk.Calibration(**settings).run()
    kinds = [finding.kind for finding in outcome.setup.hints]
    assert kinds[0] is FindingKind.OPERATING_POINT and FindingKind.ZERO_POWER not in kinds
    (cause,) = outcome.causes
    assert yaml.safe_load(cause.line)["terminal"] == pytest.approx({"p": 20, "q": -10}, abs=0.02)
    assert cause.verdict == "sound"
