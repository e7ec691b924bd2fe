"""Play-in from a grid that is never at rest. `bench_wander` has the rates at full size."""

import warnings

import numpy as np
import pandas as pd
import pytest
from filelock import FileLock

import toolkit as tk
from tests.calibration.ambient_dips import UNITS, build_dip_calibration, build_dip_fit
from tests.calibration.plants import compute_errors

pytestmark = [pytest.mark.filterwarnings("ignore::toolkit.TrustWarning"), pytest.mark.slow]
TRUTH = {"G2_1.gen.H": 6.5, "G2_1.avr.Ka": 20, "G2_1.gov.R": 0.05, "G2_1.gov.T3": 7}


def find_kundur_files():
    andes = pytest.importorskip("andes")
    return [andes.get_case(f"kundur/{name}") for name in ("kundur.raw", "kundur_full.dyr")]


@pytest.fixture(scope="module")
def recording(tmp_path_factory):
    """Kundur's second unit, from 8 s before a load of 200 MW is lost. The loads vary at random."""
    andes, (raw, dyr) = pytest.importorskip("andes"), find_kundur_files()
    with FileLock(tmp_path_factory.getbasetemp().parent / "andes.lock"):
        system = andes.load(raw, addfile=dyr, default_config=True, no_output=True)
    system.Toggle.u.v[:] = 0
    assert system.PFlow.run()
    config, random = system.TDS.config, np.random.default_rng(0)
    vars(config).update(no_tqdm=1, tol=1e-7, criteria=0)
    system.TDS.init()
    loads, load_changes = system.PQ.Req.v.copy(), np.zeros(2)
    for end in [*np.arange(0.504, 28, 0.5), 28.21, 48]:
        vars(config).update(tf=end, tstep=1 / 120 if end > 19 else 1 / 30)
        assert system.TDS.run(no_summary=True)
        load_changes = (
            load_changes - [2, 0] if end > 28 else 0.97 * load_changes + random.normal(0, 0.012, 2)
        )
        system.PQ.Req.v[:] = loads + load_changes
    stored, unit, time = system.dae.ts, system.GENROU, 20 + np.arange(830) / 30
    channels = {"V [pu]": (unit.v, 1, 1e-4), "Angle [deg]": (unit.a, 180 / np.pi, 0.005)}
    channels |= {"P [MW]": (unit.Pe, 100, 0.2), "Q [Mvar]": (unit.Qe, 100, 0.2)}
    table = {
        name: scale * np.interp(time, stored.t, stored.y[:, x.a[1]]) + random.normal(0, std, 830)
        for name, (x, scale, std) in channels.items()
    }
    path = tmp_path_factory.mktemp("ambient") / "event.csv"
    pd.DataFrame(table, pd.Index(time - 20, name="Time [s]")).to_csv(path)
    return path


def calibrate_kundur(recording, factors, parameters):
    wrong = {name: TRUTH[name] * factor for name, factor in factors.items()}
    case = tk.read_psse(*find_kundur_files(), drop="all")
    tk.write_dyr(dyr := recording.with_name("filed.dyr"), case, wrong)
    return tk.Calibration(
        case={"dyr": str(dyr), "name": "G2_1", "mva": 900, "kv": 20, "frequency": 60}
        | {"swing": "power"},
        recording=str(recording),
        play_in={"machine": "G2_1", "v": "V", "angle": "Angle"},
        channels={"G2_1.p": "P", "G2_1.q": "Q"},
        parameters=parameters,
        starts=1,
        diagnose=False,
    ).run()


def test_wrong_values_are_corrected_and_each_alone_is_detected_in_a_run_of_andes(recording):
    outcome = calibrate_kundur(
        recording, dict(zip(TRUTH, (0.77, 1.25, 1.24, 0.8), strict=True)), [*TRUTH]
    )
    assert outcome.verdict == "sound" and outcome.checks[0].trial.has_ambient_start
    assert outcome.delivered == pytest.approx(TRUTH, rel=0.02)
    rows = outcome.fit.sel(parameter=list(TRUTH))
    assert (abs(rows["estimate"] - list(TRUTH.values())) < 3 * rows["std"]).all()
    assert (outcome.checks[0].judged["noise_std"] < 0.6).all()  # the swings are not taken for noise

    assert calibrate_kundur(recording, {}, []).verdict == "sound"
    assert calibrate_kundur(recording, {"G2_1.gen.H": 0.77}, []).verdict != "sound"
    for name in ("G2_1.avr.Ka", "G2_1.gov.R"):
        (check,) = calibrate_kundur(recording, {name: 1.25}, []).checks
        miss = (check.after - check.trial.data).sel(time=slice(0, 8)).to_dataarray()
        assert check.verdict == "rejected" and miss.std("time").max() < 0.6


@pytest.mark.parametrize("unit", UNITS)
def test_a_right_model_is_sound_though_it_did_not_start_at_rest(unit, tmp_path):
    job, truth = build_dip_calibration(unit, 15, 2, tmp_path)
    outcome = job.run()
    assert outcome.verdict == "sound" and not outcome.setup.hints and not outcome.held
    rows = outcome.results.sel(parameter=list(truth))
    np.testing.assert_allclose(rows["delivered"], list(truth.values()), rtol=0.03)
    assert abs(compute_errors(outcome, truth)[1]).max() < 3
    assert 9.5 < outcome.results["steady_until"].item() < 10.1


def test_right_models_are_sound_in_correlated_noise(tmp_path):
    """Odd seeds have correlated noise, which is the hardest to tell from the grid's movement."""
    cases = [("steam", 1), ("gas", 7), ("gas", 9), ("hydro", 1), ("hydro", 9)]
    outcomes = [build_dip_calibration(unit, 15, seed, tmp_path)[0].run() for unit, seed in cases]
    assert np.mean([outcome.verdict == "sound" for outcome in outcomes]) >= 0.8
    assert all(outcome.results["converged"] for outcome in outcomes)
    # The reference of a regulator that integrates lies within its prior.
    assert abs(outcomes[1].results["z_score"].sel(parameter="vref.size")) < 3


def test_a_response_of_q_that_the_plant_lacks_rejects_the_model(tmp_path):
    job, _ = build_dip_calibration(
        "steam", 15, 1, tmp_path, "a stabiliser that was off", diagnose=True
    )
    outcome = job.run()
    assert outcome.verdict == "rejected" and 1 <= outcome.checks[0].tolerance["G1.q"] < np.inf
    assert outcome.causes[0].line == "without: [pss]" and outcome.causes[0].verdict != "rejected"


def test_a_deadband_is_estimated_though_a_narrow_one_would_have_no_effect(tmp_path):
    job, truth = build_dip_calibration("steam", 15, 0, tmp_path, "a deadband")  # starts off nominal
    outcome = job.run()
    assert outcome.estimate.joint["G1.gov.db"] == pytest.approx(6e-4, rel=0.25)
    assert outcome.verdict != "sound" and abs(compute_errors(outcome, truth)[1]).max() < 2


def test_a_start_that_is_taken_as_at_rest_is_not_sound(tmp_path):
    assert (
        build_dip_calibration("steam", 15, 2, tmp_path, fit_start=False)[0].run().verdict != "sound"
    )


def test_the_fitted_start_does_not_absorb_a_slow_valve(tmp_path):
    fault = "a valve's time constant of twice the model's"
    assert build_dip_calibration("steam", 15, 0, tmp_path, fault)[0].run().verdict != "sound"


def test_a_regulator_that_integrates_is_sound_on_a_grid_at_rest_too(tmp_path):
    job, _ = build_dip_calibration("gas", 0, 0, tmp_path)
    assert not job.trials[0].has_ambient_start and job.run().verdict == "sound"


def test_the_dip_is_told_from_ambient_variation_that_exceeds_the_noise(tmp_path):
    for seed in range(3):
        job, _ = build_dip_calibration("gas", 30, seed, tmp_path)
        assert 9.5 < job.trials[0].steady_until < 10.1


def test_an_initial_offset_of_a_state_decays_with_its_time_constant(tmp_path):
    model = build_dip_calibration("steam", 15, 0, tmp_path)[0].trials[0].model
    time, values = (
        np.arange(0, 20, 0.5),
        {"start.gov.2": [0, 0.01], "G1.gov.R": 1e9, "G1.gov.T2": 0},
    )
    pm = tk.simulate(model, time, "G1.pm", values)["G1.pm"].values
    np.testing.assert_allclose(pm[1] - pm[0], 1.6 * np.exp(-time / 8), rtol=1e-4)


@pytest.mark.slow
def test_fit_allows_for_a_start_that_is_not_at_rest():
    errors, scores = [], []
    for seed, unit in enumerate(UNITS):
        model, data, start, truth = build_dip_fit(unit, 15, seed)
        with warnings.catch_warnings(action="error", category=tk.TrustWarning):
            result = tk.fit(model, data, start)
        errors += [*(result["estimate"].values / [*truth.values()] - 1)]
        scores += [*((result["estimate"] - [*truth.values()]) / result["std"]).values]
    assert np.abs(errors).max() < 0.03
    assert np.mean(np.abs(scores) < 2) >= 0.8 and np.abs(scores).max() > 0.5
