"""Calibration as one estimation problem: what is delivered, and its intervals."""

import sys

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.signal import lfilter

import toolkit as tk
from tests.calibration.faults import build_high_rate_calibration
from tests.calibration.fleet import build_fleet_calibration
from tests.calibration.plants import (
    CASE,
    NOISE_STDS,
    PLANT,
    SIMULATED_PLAY_IN,
    STEP,
    build_steam_settings,
    build_true_plant,
    get_findings,
    read_data_sheet,
    score_outcome,
    simulate_signals,
    with_finite_grid,
    write_recording,
)
from toolkit import calibration
from toolkit.calibration.findings import FindingKind
from toolkit.calibration.progress import Stopped

pytestmark = pytest.mark.filterwarnings("ignore::toolkit.TrustWarning")


def run_step(parameters, recording="step", changes=None, **wrong_values):
    settings = build_steam_settings(recording, **wrong_values) | {"diagnose": False}
    return tk.Calibration(**settings | (changes or {}), parameters=parameters).run()


def assert_delivered_within_intervals(outcome):
    rows = outcome.results.sel(parameter=list(outcome.delivered))
    assert (rows["status"] == "corrected").all()
    assert ((rows["low"] <= rows["delivered"]) & (rows["delivered"] <= rows["high"])).all()


@pytest.mark.slow
def test_a_list_and_all_give_one_estimate_that_covers_the_truth(reference):
    """`bench_data_sheets` has all sixteen plants."""
    job, truth = read_data_sheet(reference / "datasheets/02_deadband", diagnose=False, starts=1)
    listed, everything = job.run(), job.model_copy(update={"parameters": "all"}).run()
    assert (
        listed.delivered.keys()
        <= truth.keys()
        < everything.fit["parameter"].to_series().to_dict().keys()
    )
    first, second = (outcome.results.sel(parameter=list(truth)) for outcome in (listed, everything))
    assert (abs(first["estimate"] - second["estimate"]) < 0.3 * second["std"]).all()
    np.testing.assert_allclose(first["std"], second["std"], rtol=0.15)
    for outcome in (listed, everything):
        assert_delivered_within_intervals(outcome)
        covered, file_errors, _, errors, widths = score_outcome(outcome, truth)
        assert covered.sum() >= 6 and np.median(widths) < 0.05
        assert np.linalg.norm(errors) < 0.6 * np.linalg.norm(file_errors)


@pytest.mark.slow
def test_intervals_cover_the_truth_with_faults_that_the_estimator_lacks(tmp_path):
    """`bench_fleet` has 60 such plants."""
    covered = []
    for seed in (2000, 2001):
        job, truth, _ = build_fleet_calibration(seed, tmp_path)
        covered += [*score_outcome(job.run(), truth)[0]]
    assert np.mean(covered) >= 0.8


def test_all_changes_only_what_is_wrong_and_says_what_was_tested():
    outcome = run_step("all", avr_Ta=0.8, gen_H=4.5)
    status = outcome.results["status"].to_series()
    assert outcome.verdict == "sound" and (outcome.results["widening"] == 1).all()
    assert outcome.delivered == pytest.approx({"G1.avr.Ta": 1.3, "G1.gen.H": 3.6}, rel=0.03)
    assert (status["line1-2.x"], status["G1.avr.Emax"]) == ("confirmed", "untested")
    ceiling = outcome.results.sel(parameter="G1.avr.Emax")
    assert [ceiling["low"], ceiling["high"]] == pytest.approx(5.5 * np.exp([-0.49, 0.49]), rel=1e-3)


def test_a_listed_value_that_is_right_stays_as_on_file():
    outcome = run_step(["G1.avr.K", "G1.gen.H"], gen_H=4.5)
    assert outcome.verdict == "sound"
    assert outcome.delivered == pytest.approx({"G1.gen.H": 3.6}, rel=0.03)


def test_listed_values_do_not_compensate_for_one_that_is_not_listed():
    """Only K·Ta/T'd0 acts at first, so a least-squares fit of the list takes T'd0 far off."""
    changes = {"offline": True, "channels": {"G1.v": "V"}}
    wrong_values = {"avr_Ta": 1.85, "avr_K": 100, "gen_Td0p": 7.6}
    outcome = run_step(["G1.avr.K", "G1.gen.Td0p"], "open_circuit", changes, **wrong_values)
    rows = outcome.results.sel(parameter=["G1.avr.K", "G1.gen.Td0p"])
    assert (abs(rows["delivered"] - [120, 6.4]) <= abs(rows["old"] - [120, 6.4])).all()
    (finding,) = get_findings(outcome, FindingKind.ANOTHER_VALUE)
    assert finding.parameters == ("G1.avr.Ta",) and outcome.verdict == "approximate"
    assert outcome.results["status"].sel(parameter="G1.avr.Ta") == "contradicted"


@pytest.mark.slow
def test_a_listed_value_far_outside_its_prior_is_recovered_and_covered():
    outcome = run_step(["G1.avr.K"], avr_K=40)
    assert outcome.verdict == "sound"
    assert outcome.delivered == pytest.approx({"G1.avr.K": 120}, rel=0.03)
    assert_delivered_within_intervals(outcome)
    assert get_findings(outcome, FindingKind.FAR_FROM_PRIOR)[0].parameters == ("G1.avr.K",)


def test_the_intervals_allow_for_a_listed_value_that_is_held():
    changes = {"offline": True, "channels": {"G1.v": "V"}, "accuracy": 0.01}
    outcome = run_step(["G1.avr.K", "G1.avr.Tb"], "open_circuit", changes, avr_Tb=9.5)
    row = outcome.results.sel(parameter="G1.avr.K")
    assert "G1.avr.Tb" in outcome.held and abs(row["delivered"] / 120 - 1) > 0.05
    assert row["low"] < 120 < row["high"]


def test_a_value_far_from_its_prior_gets_a_finding_and_an_exact_one_is_not_estimated():
    findings = get_findings(run_step("all", gen_H=5.4), FindingKind.FAR_FROM_PRIOR)
    assert ("G1.gen.H",) in [finding.parameters for finding in findings]
    changes = {"uncertainty": {"G1.pss.*": 0, "G1.gen.H": 0.5}}
    results = run_step("all", "step", changes, gen_H=5.4).results
    assert not [name for name in results["parameter"].values if ".pss." in name]
    assert abs(results["z_score"].sel(parameter="G1.gen.H")) < 1


@pytest.mark.slow
def test_tests_that_disagree_with_each_other_and_the_file_widen_the_interval(tmp_path):
    """The inertia is 3.6 s in one recording and 3.9 s in the other, and both have damping."""
    tests = []
    for seed, inertia in enumerate((3.6, 3.9)):
        case = tk.read_plant(PLANT).with_parameters({"G1.gen.H": inertia, "G1.gen.D": 8})
        clean = simulate_signals(case, [tk.LoadStep(1, 20, 2.01)], np.arange(300) / 50, ["G1.p"])
        path = write_recording(tmp_path / f"{seed}.nc", tk.add_noise(clean, std=0.02, seed=seed))
        tests.append({"name": str(inertia), "recording": path})
    uncertainty = {"*": 0, "G1.gen.H": 0.08}
    outcome = tk.Calibration(
        case=PLANT,
        events=[{"type": "LoadStep", "bus": 1, "mw": 20, "at": 2.01}],
        channels={"G1.p": "G1.p"},
        tests=tests,
        parameters="all",
        uncertainty=uncertainty,
        diagnose=False,
    ).run()
    row = outcome.results.sel(parameter="G1.gen.H")
    without_first, without_second = row["leave_one_out"].values
    assert without_first > without_second and row["widening"] > 1.2
    log_width = np.log(row["high"].item() / row["low"].item())
    assert log_width / (2 * 1.96 * 0.08) == pytest.approx(row["shrinkage"].item(), rel=1e-3)


@pytest.mark.slow
def test_the_search_escapes_a_gross_misfit(tmp_path):
    """An inverter's voltage filter is 1 s, where the file has 20 ms."""
    time, random = np.arange(200) / 10, np.random.default_rng(0)
    drop = np.clip((time - 7) * 5, 0, 1) * 0.06
    fine = np.arange(0, 20, 0.001)
    filtered = lfilter([0.001], [1, -0.999], np.interp(fine, time, drop))[::100]
    q = 2 * np.maximum(filtered - 0.02, 0) * (1 - drop)  # Kqv beyond the deadband, times V
    table = {"V [pu]": 1 - drop, "Angle [deg]": 0 * time, "Q [Mvar]": random.normal(q, 2e-4)}
    pd.DataFrame(table, time).to_csv(tmp_path / "step.csv", index_label="Time [s]")
    inverter = {"model": "REECB1", "dbd1": -0.02, "dbd2": 0.02, "Kqv": 2}
    outcome = tk.Calibration(
        case={"mva": 1, "kv": 0.6, "frequency": 60, "gen": {"model": "REGCA1"}, "inv": inverter},
        recording=str(tmp_path / "step.csv"),
        play_in={"machine": "G1", "v": "V", "angle": "Angle", "p0": 0.1},
        channels={"G1.q": "Q"},
        parameters="all",
        diagnose=False,
    ).run()
    assert outcome.results["rms_share_before"] > 0.3 and outcome.results["rms_share_after"] < 0.02
    assert outcome.delivered["G1.inv.Trv"] == pytest.approx(1, rel=0.15)


def test_a_true_model_without_a_stated_swing_equation_is_not_corrected():
    case = build_true_plant("staged")
    del case["swing"]
    assert not run_step("all", "dip", {"case": case}).delivered


@pytest.mark.slow
def test_a_shared_transducer_gets_its_true_scale():
    tests = [{}, {"recording": "data/staged/open_circuit.csv", "offline": True}]
    changes = {"channels": {"G1.v": "V", "G1.efd": "Vf"}, "gains": ["G1.efd"], "tests": tests}
    outcome = run_step("all", "step", changes)
    for experiment in outcome.setup.experiments:
        volts = (experiment.raw["Vf"] / experiment.data["G1.efd"]).mean().item()
        assert volts * outcome.values["G1.efd.gain"] == pytest.approx(118, rel=0.01)


def test_bounds_may_name_a_value_that_a_check_lacks():
    check = {"recording": "data/staged/step_without_pss.csv", "without": ["pss"], "use": "check"}
    changes = {"bounds": {"G1.pss.Ks": [1, 20]}, "tests": [{}, check | {"gains": ["G1.q"]}]}
    assert run_step(["G1.pss.Ks"], "step", changes).verdict == "sound"


@pytest.mark.slow
def test_only_the_best_signal_of_one_named_test_is_fitted():
    changes = {"tests": [{"name": "one"}], "fit_on": "best"}
    outcome = run_step(["G1.avr.Ta"], "step", changes, avr_Ta=1.6)
    assert outcome.results["signal"].values.tolist() == [outcome.results["chosen"].item()]
    assert outcome.delivered["G1.avr.Ta"] == pytest.approx(1.3, rel=0.05)


LAG_PROGRAM = """
import math, sys
vref, tau = map(float, open(sys.argv[1]).read().split())
rows = [f"{k / 20},{vref * -math.expm1(-max(k / 20 - 3, 0) / tau)!r}" for k in range(200)]
open("out.csv", "w").write("\\n".join(["time,y", *rows, ""]))
"""


@pytest.mark.slow
def test_a_simulator_may_have_any_parameter_names(tmp_path):
    """They have no dots, and one is that of a played-in plant's reference."""
    (tmp_path / "lag.py").write_text(LAG_PROGRAM, "utf-8")
    (tmp_path / "in.txt").write_text("@{vref}@ @{tau}@", "utf-8")
    t = np.arange(200) / 20
    y = 1.5 * -np.expm1(-np.maximum(t - 3, 0) / 0.8) + np.random.default_rng(0).normal(0, 0.01, 200)
    np.savetxt(tmp_path / "y.csv", np.c_[t, y], "%.6f", ",", header="time,y", comments="")
    program = {"type": "CommandModel", "folder": str(tmp_path), "template": "in.txt"}
    program |= {"command": [sys.executable, "-S", str(tmp_path / "lag.py"), "in.txt"]}
    program |= {"output": "out.csv", "parameters": {"vref": 1.0, "tau": 1.0}, "signals": {"y": "y"}}
    settings = {"recording": str(tmp_path / "y.csv"), "channels": {"y": "y"}, "steady_until": 3}
    outcome = tk.Calibration(simulator=program, parameters=["vref", "tau"], **settings).run()
    assert outcome.delivered == pytest.approx({"vref": 1.5, "tau": 0.8}, rel=0.02)
    assert get_findings(outcome, FindingKind.EXACT)


@pytest.mark.slow
def test_a_local_minimum_that_fits_as_well_is_reported(tmp_path):
    """The stabiliser's two lead times are interchangeable."""
    case = tk.read_plant(PLANT).with_parameters(
        {"G1.pss.T1": 0.1, "G1.pss.T3": 0.8, "G1.pss.Ks": 10}
    )
    clean = simulate_signals(
        case, [tk.ReferenceStep("G1", 0.02, 5.0)], np.arange(600) / 50, ["G1.efd"]
    )
    outcome = tk.Calibration(
        case=PLANT | {"pss": PLANT["pss"] | {"Ks": 10}},
        recording=write_recording(tmp_path / "efd.nc", tk.add_noise(clean, std=1e-4, seed=0)),
        events=[STEP],
        channels={"G1.efd": "G1.efd"},
        parameters={"G1.pss.T1": 0.25, "G1.pss.T3": 0.3},
        diagnose=False,
    ).run()
    assert outcome.verdict == "approximate" and get_findings(outcome, FindingKind.LOCAL_MINIMUM)


@pytest.mark.slow
def test_a_right_model_is_sound_through_a_jump_of_phase_at_a_high_rate(tmp_path):
    """`bench_verdicts` has recordings of 250 s."""
    job, truth = build_high_rate_calibration(12, tmp_path, starts=1)
    outcome = job.run()
    assert outcome.verdict == "sound" and outcome.delivered == pytest.approx(truth, rel=0.02)


@pytest.mark.slow
def test_the_four_steps_give_the_outcome_of_run():
    job = tk.Calibration(**build_steam_settings("step", avr_K=80), parameters=["G1.avr.K"])
    outcome = calibration.diagnose(
        calibration.assess(calibration.estimate(calibration.prepare(job)))
    )
    stages = []
    xr.testing.assert_identical(outcome.results, job.run(stages.append).results)
    assert len(stages) == len(set(stages)) >= 4
    monitor = calibration.Monitor(lambda stage: stage == stages[2] and monitor.stop())
    with pytest.raises(Stopped):
        job.run(monitor)


@pytest.mark.slow
def test_the_noise_of_a_long_quiet_play_in_changes_no_value(tmp_path):
    """The noise has the spectral density of a PMU's at 1,000 samples a second."""
    truth = {"G1.gov.R": 0.05, "G1.gen.H": 4.0, "G1.avr.K": 100.0}
    case = with_finite_grid(CASE.with_parameters(truth))
    clean = simulate_signals(case, [tk.LoadStep(2, 400, 5.0004, 60)], np.arange(0, 200, 0.01))
    noisy = tk.add_noise(clean, std={k: std / 10**0.5 for k, std in NOISE_STDS.items()}, seed=1)
    settings = {"case": PLANT, "recording": write_recording(tmp_path / "long.nc", noisy)}
    outcome = tk.Calibration(**settings | SIMULATED_PLAY_IN, parameters="all").run()
    assert outcome.verdict == "sound"
    assert outcome.delivered == pytest.approx(truth, rel=0.02)
