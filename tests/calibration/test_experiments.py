"""Each kind of test on a whole unit, and several tests together."""

import numpy as np
import pandas as pd
import pytest
from filelock import FileLock

import toolkit as tk
from tests.calibration.plants import (
    CASE,
    NOISE_STDS,
    PLANT,
    PLAY_IN,
    POWERS,
    STEP,
    list_warning_kinds,
    simulate_signals,
    with_finite_grid,
)
from tests.calibration.unit_parts import STAGED_STARTS, build_staged_day_settings
from toolkit.calibration.findings import FindingKind

pytestmark = pytest.mark.filterwarnings("ignore::toolkit.TrustWarning")
COLUMNS = {"G1.v": "V [pu]", "bus1.angle": "Angle [deg]", "G1.p": "P [MW]", "G1.q": "Q [Mvar]"}
TRUE_CASE = CASE.with_parameters({"G1.avr.K": 110})
UP, DOWN = tk.ReferenceStep("G1", 0.02, 5.013), tk.ReferenceStep("G1", -0.02, 15.7)


def write_test(directory, case, events, edit_table=lambda table: table, columns=COLUMNS):
    """Write a recording of `case`, and return settings that fit the regulator's gain to it."""
    clean = simulate_signals(case, events, np.arange(0, 25, 0.02), columns)
    stds = {name: {"v": 1e-4, "p": 0.05, "q": 0.05}.get(name[-1], 5e-4) for name in columns}
    table = edit_table(tk.add_noise(clean, std=stds, seed=0).to_pandas().rename(columns=columns))
    table.to_csv(directory / "test.csv", index_label="Time [s]")
    settings = {"case": PLANT, "recording": str(directory / "test.csv"), "starts": 1}
    return settings | {"parameters": ["G1.avr.K"], "diagnose": False}


def run_sound_calibration(settings):
    outcome = tk.Calibration(**settings).run()
    assert outcome.verdict == "sound", outcome.notes
    return outcome.values


@pytest.mark.slow
def test_a_day_of_tests_gives_the_truth(reference):
    outcome = tk.Calibration(**build_staged_day_settings(reference / "staged"), starts=1).run()
    results = outcome.results
    rows = results.sel(parameter=list(STAGED_STARTS))
    np.testing.assert_allclose(rows["delivered"], rows["old"], rtol=0.02)  # the case is the truth
    assert (abs(rows["estimate"] - rows["old"]) < 3 * rows["std"]).all()
    gains = [outcome.values[f"open_circuit:G1.{key}.gain"] for key in ("efd", "ifd")]
    assert np.divide(gains, [0.008, 0.003]) == pytest.approx([92, 410], rel=0.01)
    delays = [outcome.values[f"dip_late_powers:{name}.delay"] for name in POWERS]
    assert delays == pytest.approx([0.06, 0.06], abs=0.005)
    assert results["verdict"] == "sound"
    assert results["test_use"].values.tolist() == ["fit"] * 4 + ["check"]
    assert "second_dip:G1.p" in results["channel"] and "second_dip:G1.p" not in results["signal"]
    assert results["leave_one_out"].sel(test="second_dip").isnull().all()


@pytest.mark.parametrize(("name", "is_sound"), [("dip", True), ("dip_deadband", False)])
def test_a_model_can_be_validated_without_a_fit(reference, name, is_sound):
    files = {"case": "true_plant.yaml", "recording": f"{name}.csv"}
    files = {key: str(reference / "staged" / file) for key, file in files.items()}
    outcome = tk.Calibration(**files, play_in=PLAY_IN, channels=POWERS, diagnose=False).run()
    assert (outcome.verdict == "sound") == is_sound
    assert outcome.results.sizes["parameter"] == 0
    assert 4.5 < outcome.results["steady_until"].item() < 5.02


@pytest.mark.slow
def test_a_load_rejection_from_andes_gives_the_machine(tmp_path, tmp_path_factory):
    andes = pytest.importorskip("andes")
    with FileLock(tmp_path_factory.getbasetemp().parent / "andes.lock"):
        system = andes.System(default_config=True, no_output=True)
    for bus in (1, 2, 3):
        system.add("Bus", {"idx": bus, "Vn": 110})
    system.add("Line", {"bus1": 1, "bus2": 2, "x": 1e-4})  # ANDES freezes an isolated bus
    system.add("Line", {"idx": "breaker", "bus1": 2, "bus2": 3, "x": 0.2})
    system.add("PV", {"idx": "unit", "bus": 1, "p0": 0.1, "v0": 0.96})
    system.add("Slack", {"idx": "grid", "bus": 3, "v0": 1.0})
    rotor = {"xd": 1.9, "xq": 1.7, "xd1": 0.31, "xq1": 0.5, "xd2": 0.21, "xq2": 0.21, "xl": 0.14}
    rotor |= {"Td10": 6.5, "Td20": 0.04, "Tq10": 0.7, "Tq20": 0.06, "M": 7.6, "S10": 0, "S12": 1}
    system.add("GENROU", {"bus": 1, "gen": "unit", **rotor})
    system.add("GENCLS", {"bus": 3, "gen": "grid", "M": 1e7, "xd1": 1e-4})
    system.add("Toggle", {"model": "Line", "dev": "breaker", "t": 2.0})
    system.setup()
    assert system.PFlow.run()
    vars(system.TDS.config).update(tf=10, tstep=0.02, no_tqdm=1, criteria=0)
    assert system.TDS.run()
    stamps, time = np.array(system.dae.ts.t), np.arange(0.01, 10, 0.02)
    signals = system.dae.ts.y[:, system.Bus.v.a[0]], system.dae.ts.x[:, system.GENROU.omega.a[0]]
    random = np.random.default_rng(0)
    v, speed = (random.normal(np.interp(time, stamps, signal), 1e-4) for signal in signals)
    table = pd.DataFrame({"Time [s]": time, "V [pu]": v, "Speed [pu]": speed})
    table.to_csv(tmp_path / "rejection.csv", index=False)

    gen = {"model": "GENROU", "Xd": 1.75, "Xq": 1.7, "Xdp": 0.25, "Xqp": 0.5, "Xdpp": 0.21}
    gen |= {"Xl": 0.14, "Td0p": 9, "Td0pp": 0.04, "Tq0p": 0.7, "Tq0pp": 0.06, "H": 5}
    plant = {"mva": 100, "kv": 110, "frequency": 60, "swing": "power", "line": {"x": 0.2}}
    truth = {"G1.gen.Xd": 1.9, "G1.gen.Xdp": 0.31, "G1.gen.Td0p": 6.5, "G1.gen.H": 3.8}
    outcome = tk.Calibration(
        case=plant | {"gen": gen, "terminal": {"p": 80, "q": 0, "v": 1}},
        terminal={"p": 10, "q": 100 * float(system.PV.q.v[0] or system.GENROU.q0.v[0]), "v": 0.96},
        recording=str(tmp_path / "rejection.csv"),
        events=[{"type": "GeneratorTrip", "machine": "G1", "at": 2.0}],
        channels={"G1.v": "V", "G1.omega": "Speed"},
        parameters=list(truth),
        starts=1,
        diagnose=False,
    ).run()
    assert outcome.delivered == pytest.approx(truth, rel=0.02)


@pytest.mark.slow
def test_identical_units_behind_one_meter_are_played_in_with_a_step(tmp_path):
    settings = write_test(tmp_path, TRUE_CASE, [UP], lambda table: table * [1, 1, 3, 3])
    settings |= {
        "play_in": PLAY_IN,
        "channels": POWERS,
        "events": [STEP | {"at": UP.at}],
        "units": 3,
    }
    assert run_sound_calibration(settings)["G1.avr.K"] == pytest.approx(110, rel=0.02)


def test_a_frequency_alone_is_played_in(tmp_path):
    case = with_finite_grid(CASE.with_parameters({"G1.gov.R": 0.045}))
    columns = {"bus1.f": "F [Hz]", "G1.p": "P [MW]"}
    settings = write_test(tmp_path, case, [tk.LoadStep(2, 250, 5.0)], columns=columns)
    settings |= {"play_in": {"machine": "G1", "f": "F"}, "channels": {"G1.p": "P"}}
    outcome = tk.Calibration(**settings | {"parameters": ["G1.gov.R"], "ignore": [(5, 8)]}).run()
    assert outcome.delivered["G1.gov.R"] == pytest.approx(0.045, rel=0.05)


@pytest.mark.slow
def test_rounded_time_stamps_are_restored_on_a_grid_with_ambient_variation(tmp_path):
    plant = PLANT | {"avr": {"model": "ESST4B", "Kpr": 4, "Kir": 3}}  # which integrates
    case = with_finite_grid(tk.read_plant(plant).with_parameters({"G1.gov.R": 0.045}))
    knots, time = np.arange(0, 70, 0.1), np.arange(900) / 30
    ambient = tk.RecordedReference("grid", knots, 8e-5 * np.sin(0.6 * knots), "speed")
    clean = simulate_signals(case, [ambient, tk.LoadStep(2, 300, 38.013, mvar=150)], 30 + time)
    table = tk.add_noise(clean, std=NOISE_STDS, seed=0).to_pandas().rename(columns=COLUMNS)
    table.set_axis(time.round(3)).to_csv(tmp_path / "event.csv", index_label="Time [s]")
    settings = {"case": plant, "recording": str(tmp_path / "event.csv"), "starts": 1}
    outcome = tk.Calibration(
        **settings, play_in=PLAY_IN, channels=POWERS, parameters=["G1.gov.R"], diagnose=False
    ).run()
    (check,) = outcome.checks
    assert outcome.delivered["G1.gov.R"] == pytest.approx(0.045, abs=0.002)
    assert 7.5 < check.trial.steady_until < 8.02
    assert abs(check.after["G1.p"] - check.trial.data["G1.p"])[:30].max() < 0.5
    np.testing.assert_allclose(check.trial.data["time"], time, atol=1e-5)


def test_a_recorded_reference_is_followed(tmp_path):
    def add_reference(table):
        return table.assign(Vref=102 + 2.0 * (table.index > 5.01))

    settings = write_test(tmp_path, TRUE_CASE, [tk.ReferenceStep("G1", 0.02, 5.01)], add_reference)
    event = {"type": "RecordedReference", "machine": "G1", "channel": "Vref", "scale": 0.01}
    values = run_sound_calibration(settings | {"events": [event], "channels": {"G1.q": "Q"}})
    assert values["G1.avr.K"] == pytest.approx(110, rel=0.02)


@pytest.mark.slow
def test_the_times_of_two_steps_are_fitted(tmp_path):
    events = [{"type": "ReferenceStep", "machine": "G1", "size": size} for size in (0.02, -0.02)]
    settings = write_test(tmp_path, TRUE_CASE, [UP, DOWN]) | {"events": events}
    values = run_sound_calibration(settings | {"channels": {"G1.v": "V", "G1.q": "Q"}})
    assert [values["event1.at"], values["event2.at"]] == pytest.approx([UP.at, DOWN.at], abs=0.005)


@pytest.mark.slow
def test_a_stated_operating_point_may_be_off_only_by_a_usual_offset(tmp_path):
    settings = write_test(tmp_path, TRUE_CASE, [UP])
    settings |= {"events": [STEP | {"at": UP.at}], "channels": {"G1.q": "Q"}}
    values = run_sound_calibration(settings | {"terminal": {"q": 25.08}})
    level = values["G1.q.gain"] * 25.08 + values["G1.q.offset"]
    assert level == pytest.approx(25, abs=0.01)
    assert tk.Calibration(**settings, terminal={"q": 32}).run().verdict != "sound"


def test_an_offline_test_needs_no_line_and_zero_power_is_not_offline(tmp_path):
    settings = write_test(tmp_path, TRUE_CASE.offline("G1", 0.97), [UP])
    settings |= {"events": [STEP | {"at": UP.at}], "channels": {"G1.v": "V"}}
    unit = {key: value for key, value in PLANT.items() if key not in ("line", "terminal")}
    values = run_sound_calibration(settings | {"case": unit, "offline": True})
    assert values["G1.avr.K"] == pytest.approx(110, rel=0.01)
    online = settings | {"terminal": {"p": 0, "q": 0, "v": 0.97}}
    assert FindingKind.ZERO_POWER in list_warning_kinds(online)


@pytest.mark.slow
def test_three_phase_waveforms_are_played_in(tmp_path):
    names = [f"SM1.{kind}{phase}" for kind in "vi" for phase in "abc"]
    time, events = np.arange(0, 3, 1 / 1920), [tk.LoadStep(6, 15, 0.5)]
    simulate_signals(tk.ieee9(), events, time, names, engine="emt").to_netcdf(tmp_path / "w.nc")
    (experiment,) = tk.Calibration(
        case="ieee9",
        recording=str(tmp_path / "w.nc"),
        waveforms={"voltages": names[:3], "currents": names[3:], "base_kv": 16.5, "rate": 60},
        play_in={"machine": "SM1", "v": "v", "angle": "angle"},
        channels={"SM1.p": "p", "SM1.q": "q"},
        ignore=[(2, 2.5)],
    ).trials
    assert experiment.inputs["v"][0] == pytest.approx(1.04, abs=1e-4)
    assert experiment.data["SM1.p"][0] == pytest.approx(56.53, abs=0.01)
    assert experiment.data["SM1.q"].sel(time=slice(2, 2.5)).isnull().all()
