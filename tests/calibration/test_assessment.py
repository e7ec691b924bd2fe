"""A wrong calibration must not be sound. `bench_verdicts` has the rates at full size."""

import numpy as np
import pytest

import toolkit as tk
from tests.calibration.faults import FAULTS, build_faulty_calibration
from tests.calibration.plants import (
    CASE,
    NOISE_STDS,
    PLANT,
    STEP,
    compute_errors,
    get_findings,
    simulate_signals,
    write_recording,
)
from toolkit.calibration.findings import FindingKind

pytestmark = pytest.mark.filterwarnings("ignore::toolkit.TrustWarning")


def simulate_step(start, end, signals=("G1.v", "G1.q"), case=CASE, size=0.02, **true_values):
    case = case.with_parameters({f"G1.{k.replace('_', '.')}": x for k, x in true_values.items()})
    events, time = [tk.ReferenceStep("G1", size, 5.0)], np.arange(start, end, 0.02)
    stds = {name: NOISE_STDS.get(name, 1e-3) for name in signals}
    return tk.add_noise(simulate_signals(case, events, time, signals), std=stds, seed=0)


@pytest.fixture
def calibrate(tmp_path):
    def run_calibration(signals, **changes):
        settings = {"case": PLANT, "events": [STEP], "channels": {name: name for name in signals}}
        settings |= {"recording": write_recording(tmp_path / "step.nc", signals), "starts": 1}
        return tk.Calibration(**settings | changes, diagnose=False).run()

    return run_calibration


@pytest.mark.slow
def test_right_models_are_sound_and_wrong_ones_are_not(tmp_path):
    """Odd seeds have correlated noise, in which a fault is hardest to detect."""
    is_sound = {True: [], False: []}
    for fault in (fault for fault in FAULTS if "faint" not in fault):
        is_right = fault.startswith("right")
        for seed in range(4) if is_right else [1]:
            job, truth = build_faulty_calibration(fault, seed, tmp_path)
            outcome = job.run()
            is_sound[is_right].append(outcome.verdict == "sound")
            assert outcome.verdict != "sound" or abs(compute_errors(outcome, truth)[1]).max() < 4
    assert np.mean(is_sound[True]) >= 0.85 and np.mean(is_sound[False]) <= 0.15


@pytest.mark.slow
def test_a_fault_within_the_noise_is_detected_along_its_sensitivity(tmp_path):
    outcomes = [
        build_faulty_calibration("missing stabiliser", k, tmp_path)[0].run() for k in (1, 5, 9)
    ]
    hidden = [outcome for outcome in outcomes if outcome.checks[0].verdict == "sound"]
    assert hidden and all(get_findings(outcome, FindingKind.ANOTHER_VALUE) for outcome in hidden)


def test_an_open_circuit_that_other_values_imitate_on_the_grid_is_not_sound():
    outcome = tk.Calibration(
        case=PLANT | {"terminal": {"p": 0, "q": 0, "v": 1}},
        recording="data/staged/open_circuit.csv",
        events=[STEP | {"at": 4}],
        channels={"G1.v": "V"},
        parameters={"G1.avr.K": 600, "G1.avr.Ta": None, "G1.gen.Td0p": None},
        starts=1,
        diagnose=False,
    ).run()
    assert outcome.verdict != "sound" and get_findings(outcome, FindingKind.CONDITIONS)


def test_the_dyr_states_its_verdict(calibrate, tmp_path):
    texts = {}
    for factor in (1, 1.05, 2):
        outcome = calibrate(simulate_step(0, 15, avr_K=factor * PLANT["avr"]["K"]))
        outcome.write_dyr(tmp_path / "out.dyr")
        texts[outcome.verdict] = (tmp_path / "out.dyr").read_text(encoding="utf-8")
        assert outcome.results["test_passed"].item() == (outcome.verdict != "rejected")
    assert texts["sound"].startswith("1 'GENROU'") and "GENCLS" not in texts["sound"]
    assert texts["approximate"].startswith("/ APPROXIMATE") and "'SEXS'" in texts["approximate"]
    assert texts["rejected"].startswith("/ REJECTED") and "SEXS" not in texts["rejected"]


def test_a_value_that_a_dyr_cannot_hold_is_reported(calibrate, tmp_path):
    case = tk.with_imperfections(CASE, "G1")[0]
    outcome = calibrate(
        simulate_step(3, 12, ("G1.v", "G1.efd"), case, comp_lag=0.05),
        parameters="all",
        uncertainty={"*": 0, "G1.comp.lag": 0.02},
    )
    assert outcome.write_dyr(tmp_path / "out.dyr") == pytest.approx({"G1.comp.lag": 0.05}, rel=0.2)
    (finding,) = get_findings(outcome, FindingKind.PORTABILITY)
    assert (finding.parameters, outcome.verdict) == (("G1.comp.lag",), "approximate")


def test_the_reactances_keep_their_order_unless_the_user_gives_bounds(calibrate):
    signals = simulate_step(3, 15, ["G1.p"])  # the plant's Xq is 1.85
    settings = {"case": PLANT | {"gen": PLANT["gen"] | {"Xd": 1.2, "Xq": 1.1}}, "uncertainty": 0}
    settings |= {"parameters": ["G1.gen.Xq"], "accuracy": None}
    outcome = calibrate(signals, **settings)
    assert outcome.values["G1.gen.Xq"] == pytest.approx(1.2) and outcome.verdict != "sound"
    assert get_findings(outcome, FindingKind.AT_BOUND)[0].parameters == ("G1.gen.Xq",)
    assert calibrate(signals, **settings, bounds={"G1.gen.Xq": [0.5, 9]}).values["G1.gen.Xq"] > 1.2


def test_a_value_that_ends_on_a_bound_is_not_confirmed(calibrate):
    settings = {"parameters": ["G1.avr.K"], "bounds": {"G1.avr.K": [50, 85]}}
    outcome = calibrate(simulate_step(3, 15, avr_K=100), **settings)
    row = outcome.results.sel(parameter="G1.avr.K")
    assert row["at_bound"] and row["status"] == "corrected" and outcome.verdict != "sound"


@pytest.mark.slow
def test_neither_an_outlier_nor_a_longer_recording_improves_a_verdict(calibrate):
    plain = calibrate(simulate_step(3, 15, avr_K=130))
    with_outliers = simulate_step(3, 15, avr_K=130)
    with_outliers["G1.v"][400] = with_outliers["G1.q"][30] = 0
    others = [with_outliers, simulate_step(-100, 15, avr_K=130), simulate_step(3, 120, avr_K=130)]
    outcomes = [calibrate(signals) for signals in others]
    assert [outcome.verdict for outcome in (plain, *outcomes)] == ["rejected"] * 4
    for outcome in outcomes:
        assert (outcome.results["rms_share_after"] > 0.85 * plain.results["rms_share_after"]).all()
    assert outcomes[0].results["outliers"].values.tolist() == [1, 1]
    assert "11.00" in get_findings(outcomes[0], FindingKind.OUTLIERS)[0].text


def test_neither_a_late_time_nor_a_dropout_counts_as_noise(calibrate):
    signals = simulate_step(0, 15, avr_K=130)
    for at in (5.15, 6):
        late = calibrate(signals, events=[STEP | {"at": at}])
        assert late.verdict == "rejected" and get_findings(late, FindingKind.EVENT_TIME)
        assert late.results["steady_until"].item() == pytest.approx(5, abs=0.05)
    signals["G1.v"][100:106] = signals["G1.q"][100:106] = 0
    outcome = calibrate(signals)
    assert outcome.verdict == "rejected" and outcome.results["outliers"].values.tolist() == [6, 6]
    assert not get_findings(outcome, FindingKind.EVENT_TIME)


def test_a_stuck_channel_is_reported(calibrate):
    signals = simulate_step(3, 15)
    signals["G1.v"][:] = 1.02
    outcome = calibrate(signals)
    assert get_findings(outcome, FindingKind.STUCK_CHANNEL)[0].parameters == ("G1.v",)
    assert "nan" not in outcome.results.attrs["notes"]


def test_a_field_signal_rejects_only_if_the_user_asks(calibrate):
    signals = simulate_step(3, 15, ("G1.v", "G1.efd"))
    signals["G1.efd"].values[150:] += 0.2
    assert calibrate(signals).verdict == "approximate"
    assert calibrate(signals, tolerance={"G1.efd": 0.05}).verdict == "rejected"
    assert calibrate(signals[["G1.efd"]]).verdict == "rejected"  # no other signal can decide


def test_the_model_on_file_is_scored_with_its_own_best_sensors(calibrate):
    signals = simulate_step(3, 15, ("G1.v", "G1.ifd"), gen_Xd=2.7)
    fitted, validated = (
        calibrate(signals, gains=["G1.ifd"], parameters=names, uncertainty=0).results
        for names in (["G1.gen.Xd"], [])
    )
    np.testing.assert_allclose(fitted["rms_share_before"], validated["rms_share_after"], rtol=0.15)


@pytest.mark.parametrize(("size", "reaches_limit"), [(0.005, False), (0.08, True)])
def test_a_pi_regulator_on_its_limit_gets_a_finding(calibrate, size, reaches_limit):
    plant = PLANT | {"avr": {"model": "ESST4B", "Kpr": 20, "Kir": 4}}
    signals = simulate_step(0, 10, ["G1.v"], tk.read_plant(plant), size)
    outcome = calibrate(signals, case=plant, events=[STEP | {"size": size}])
    assert bool(get_findings(outcome, FindingKind.PORTABILITY)) == reaches_limit
