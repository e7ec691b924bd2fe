"""The machine alone, driven by its field voltage, and each controller alone."""

import numpy as np
import pandas as pd
import pytest

import toolkit as tk
from tests.assertions import assert_error
from tests.calibration import unit_parts
from tests.calibration.plants import CASE, PLANT, STEP, with_finite_grid
from tests.grid.parts import VOLTS
from toolkit.io.yaml import read_yaml

pytestmark = pytest.mark.filterwarnings("ignore::toolkit.TrustWarning")
STEP_DOWN = {
    "case": PLANT,
    "recording": "data/staged/step_down.csv",
    "only": "avr",
    "offline": True,
    "without": ["pss"],
    "play_in": {"machine": "G1", "v": "V"},
    "events": [STEP | {"size": -0.02, "at": 2}],
    "channels": {"G1.efd": {"channel": "Vf", "scale": 1 / 118}},
    "diagnose": False,
}


@pytest.mark.slow
@pytest.mark.parametrize("name", unit_parts.FIELD_TESTS)
def test_the_field_voltage_gives_the_machine_though_the_exciter_is_wrong(reference, name):
    job = unit_parts.build_machine_calibration(reference, name)
    outcome = job.run()
    assert outcome.verdict == "sound"
    assert outcome.delivered == pytest.approx({"G1.gen.Td0p": 7}, rel=0.02)
    assert unit_parts.compute_channel_base(outcome, "G1.efd") == pytest.approx(VOLTS, rel=0.01)


@pytest.mark.parametrize("name", unit_parts.EXCITER_TESTS)
def test_the_exciter_alone_is_found_though_the_machine_is_wrong(reference, name):
    outcome = unit_parts.build_exciter_calibration(reference, name).run()
    assert outcome.verdict == "sound"
    assert outcome.delivered == pytest.approx({"G1.avr.K": 150, "G1.avr.Ta": 1.5}, rel=0.03)


def test_an_exciter_at_its_limits_follows_dynawo(reference):
    assert unit_parts.compute_esac6a_error(reference) < 0.02


def test_the_time_of_a_step_is_found_for_a_controller_alone():
    untimed = [{"type": "ReferenceStep", "machine": "G1", "size": -0.02}]
    (event,) = tk.Calibration(**STEP_DOWN | {"events": untimed}).trials[0].events
    assert event.at == pytest.approx(2, abs=0.02)


def test_a_guessed_scale_of_the_output_is_not_taken_as_known():
    """The guess from the machine on file is 11 % off. With K known, the response corrects it."""
    plant = PLANT | {"gen": PLANT["gen"] | {"S10": 0.2, "S12": 0.5}}
    plant["avr"] = PLANT["avr"] | {"K": 120, "Ta": 1.3}
    changes = {"case": plant, "channels": {"G1.efd": "Vf"}, "gains": ["G1.efd"]}
    job = tk.Calibration(**STEP_DOWN | changes)
    outcome = job.run()
    assert 1 / job.trials[0].guessed_scales["G1.efd"] < 107 and outcome.verdict == "sound"
    assert unit_parts.compute_channel_base(outcome, "G1.efd") == pytest.approx(118, rel=0.02)


def write_dip_recording(directory, truth):
    """Write a frequency dip of the unit with the values `truth`, and its controllers' signals."""
    case, time = with_finite_grid(CASE.with_parameters(truth)), np.arange(1000) / 50
    signals = ["G1.omega", "G1.pm", "G1.v", "G1.efd"]
    run = tk.simulate(tk.GridModel(case, [tk.LoadStep(2, 250, 4.01)]), time, signals)
    speed = run["G1.omega"].drop_attrs()
    alone = tk.ControllerModel(case, "G1", "pss", {"omega": speed})
    columns = {
        "W [pu]": (speed, 2e-6),
        "F [Hz]": (50 * speed, 1e-4),
        "Pm [MW]": (run["G1.pm"], 0.02),
        "V [pu]": (run["G1.v"], 2e-5),
        "Efd [pu]": (run["G1.efd"], 5e-4),
        "Vs [pu]": (tk.simulate(alone, time, "G1.vs")["G1.vs"], 2e-5),
    }
    random = np.random.default_rng(0)
    table = pd.DataFrame({k: random.normal(*pair) for k, pair in columns.items()}, time)
    table.to_csv(directory / "dip.csv", index_label="Time [s]")
    return str(directory / "dip.csv")


@pytest.mark.parametrize(
    ("role", "inputs", "channels", "truth"),
    [
        ("gov", {"f": "F"}, {"G1.pm": "Pm"}, {"G1.gov.R": 0.045, "G1.gov.T3": 6.5}),
        ("pss", {"omega": "W"}, {"G1.vs": "Vs"}, {"G1.pss.Ks": 6}),
        ("avr", {"v": "V", "omega": "W"}, {"G1.efd": "Efd"}, {"G1.pss.Ks": 6}),
        ("avr", {"v": "V", "vs": "Vs"}, {"G1.efd": "Efd"}, {"G1.avr.K": 120}),
    ],
)
def test_each_controller_is_found_alone(tmp_path, role, inputs, channels, truth):
    outcome = tk.Calibration(
        case=PLANT | {"gen": PLANT["gen"] | {"H": 8, "Td0p": 4}},
        recording=write_dip_recording(tmp_path, truth),
        only=role,
        play_in={"machine": "G1"} | inputs,
        channels=channels,
        parameters=list(truth),
        starts=1,
        diagnose=False,
    ).run()
    assert outcome.verdict == "sound", outcome.notes
    assert outcome.delivered == pytest.approx(truth, rel=0.02)


def test_an_input_that_stayed_constant_is_a_number():
    constant = {"without": [], "play_in": {"machine": "G1", "v": "V", "vs": 0}}
    actual, expected = (
        tk.Calibration(**STEP_DOWN | changes).run().checks[0].after for changes in (constant, {})
    )
    np.testing.assert_allclose(actual["G1.efd"], expected["G1.efd"], atol=1e-4)


def test_the_field_voltage_goes_with_a_step_of_the_governor_but_not_of_the_exciter():
    settings = {
        "case": PLANT,
        "recording": "data/staged/manual_step.csv",
        "play_in": {"machine": "G1", "efd": "Vf"},
        "channels": {"G1.v": "V"},
    }
    governor = tk.Calibration(**settings, events=[STEP | {"kind": "speed", "size": 1e-4}])
    assert {"G1.gov.R", "G1.efd.gain"} <= set(tk.calibration.prepare(governor).known)
    assert "G1.avr.K" not in governor.trials[0].model.parameters
    with pytest.raises(tk.InputError, match="field voltage"):
        tk.Calibration(**settings, events=[STEP]).run()


@pytest.mark.parametrize(
    ("changes", "name"),
    [
        ({"without": []}, "G1.pss"),
        ({"play_in": {"machine": "G1"}}, "G1.avr"),
        ({"only": "gov", "events": [], "channels": {"G1.pm": "V"}}, "G1.gov"),
        ({"only": "pss"}, "pss"),
        ({"only": None, "offline": False}, "angle"),
        ({"channels": {"G1.q": "V"}}, "G1.efd"),
        ({"channels": {"G1.efd": "Vf"}}, "scale"),
        ({"play_in": {"machine": "G1", "v": "V", "efd": "Vf"}}, "efd"),
        ({"play_in": {"machine": "G1", "v": "V", "angle": "V"}}, "angle"),
    ],
)
def test_an_error_names_the_missing_or_invalid_input(changes, name):
    with pytest.raises(tk.InputError, match=name):
        tk.Calibration(**STEP_DOWN | changes).run()


@pytest.mark.slow
def test_a_played_in_field_voltage_may_have_its_own_clock_and_zero(reference, tmp_path):
    table = pd.read_csv(reference / "staged" / "step.csv")
    table["Vf [V]"] = table["Vf [V]"].shift(5).bfill() + 20
    table.to_csv(tmp_path / "late.csv", index=False)
    plant = read_yaml(reference / "staged" / "true_plant.yaml")
    outcome = tk.Calibration(
        case=plant | {"gen": plant["gen"] | {"Td0p": 5.5}},
        recording=str(tmp_path / "late.csv"),
        play_in={"machine": "G1", "efd": "Vf"},
        channels={"G1.v": "V", "G1.q": "Q"},
        parameters=["G1.gen.Td0p"],
        delays=["G1.efd"],
        offsets=["G1.efd"],
    ).run()
    assert outcome.verdict == "sound" and outcome.values["field.at"] == pytest.approx(
        -0.1, abs=0.01
    )
    assert outcome.delivered == pytest.approx({"G1.gen.Td0p": 7}, rel=0.02)


def test_the_clock_of_a_controllers_input_is_refused():
    with assert_error(tk.ErrorCode.UNSUPPORTED, "delays", "G1.v"):
        tk.Calibration(**STEP_DOWN, delays=["G1.v"])


def test_the_noise_of_a_controllers_input_is_not_taken_for_a_sensing_lag(reference):
    plant, lags = read_yaml(reference / "staged" / "true_plant.yaml"), []
    for directory in sorted((reference / "datasheets").glob("*_right"))[:2]:
        changes = {
            "case": plant,
            "recording": str(directory / "open_circuit.csv"),
            "events": [STEP | {"size": 0.03}],
            "channels": {"G1.efd": {"channel": "Vf", "scale": 1 / VOLTS}},
        }
        outcome = tk.Calibration(**STEP_DOWN | changes, parameters="all").run()
        lags.append(outcome.values.get("G1.comp.lag", 0))
    assert lags == [0] * 2
