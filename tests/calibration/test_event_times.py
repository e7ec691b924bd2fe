"""Event times that the settings leave out. `bench_unit_parts` has the rates at full size."""

import numpy as np
import pytest

import toolkit as tk
from tests.assertions import assert_error
from tests.calibration.ambient_steps import (
    STEP_NOISE_STDS,
    build_step_calibration,
    compute_time_error,
    detect_times,
    simulate_steps,
)
from tests.calibration.plants import CASE, NOISE_STDS, STEP
from toolkit.calibration.findings import FindingKind
from toolkit.errors import ErrorCode
from toolkit.studies.system import make_event

pytestmark = pytest.mark.filterwarnings("ignore::toolkit.TrustWarning")


@pytest.mark.slow
def test_steps_are_found_within_20_ms_though_p_varies_as_much_without_them(tmp_path):
    errors = np.array([compute_time_error(seed, tmp_path) for seed in range(2000, 2010)])
    assert (abs(errors) < 0.02).sum() >= 9 and abs(errors).max() < 0.05


def test_a_jump_of_p_far_larger_than_its_response_is_not_taken_for_the_step(tmp_path):
    data, sizes, times = simulate_steps(0, steady_duration=40)
    data["G1.p"].values[data["time"].values > 35.8] += 10
    job = build_step_calibration(tmp_path, data, sizes)
    assert detect_times(job) == pytest.approx(times, abs=0.02)
    assert 39.8 < job.trials[0].steady_until < 40


def test_a_wrong_sign_is_reported_at_the_right_time(tmp_path):
    data, sizes, times = simulate_steps(2, steady_duration=10)
    job = build_step_calibration(tmp_path, data, [-sizes[0]])
    assert detect_times(job) == pytest.approx(times, abs=0.03)
    assert tk.calibration.prepare(job).hints[0].kind is FindingKind.SIGN


def test_the_step_back_is_found_after_a_step_whose_time_is_given(tmp_path):
    data, sizes, times = simulate_steps(1, steady_duration=10)
    first, second = build_step_calibration(tmp_path, data, sizes).events
    job = build_step_calibration(tmp_path, data, sizes, events=[first | {"at": 10}, second])
    assert detect_times(job) == pytest.approx(times, abs=0.02)
    assert [name for name in tk.calibration.prepare(job).start if name.endswith(".at")] == [
        "event2.at"
    ]


@pytest.mark.parametrize(
    ("event", "signals", "rate", "at", "noise"),
    [
        ({"type": "Fault", "bus": 1, "duration": 0.1, "x": 0.3}, ["G1.v", "G1.p"], 50, 7.013, 1),
        ({"type": "LoadStep", "bus": 1, "mw": 10}, ["G1.p", "G1.q"], 30, 7.013, 1),
        ({"type": "GeneratorTrip", "machine": "G1"}, ["G1.v", "G1.omega"], 50, 7.013, 1),
        (STEP | {"kind": "speed", "size": 0.004}, ["G1.p"], 50, 7.013, 1),
        (STEP, ["G1.v", "G1.q"], 5000, 3.013, 1),
        (STEP, ["G1.v", "G1.q"], 50, 7.013, 0),
        (STEP, ["G1.v", "G1.efd"], 100, 0.113, 1),
    ],
    ids=["fault", "load", "trip", "governor", "fast recorder", "no noise", "early"],
)
def test_other_events_and_recorders(tmp_path, event, signals, rate, at, noise):
    stated = {key: value for key, value in event.items() if key != "at"}
    case = CASE.with_parameters({"G1.avr.K": 100, "G1.gen.H": 4, "G1.gov.R": 0.05})
    model = tk.GridModel(case, [make_event(stated | {"at": at}, "event")])
    data = tk.simulate(model, np.arange(0, 14, 1 / rate), signals).drop_vars("diverged")
    if noise:
        data = tk.add_noise(data, std={k: STEP_NOISE_STDS.get(k, 1e-5) for k in signals}, seed=0)
    job = build_step_calibration(
        tmp_path, data.drop_attrs(deep=False), [], signals, events=[stated]
    )
    assert detect_times(job) == pytest.approx([at], abs=0.02)


def test_a_step_in_a_gap_gets_no_time(tmp_path):
    data, sizes, _ = simulate_steps(0, steady_duration=10)
    data = data.isel(time=((data["time"] < 9.5) | (data["time"] > 12)).values)
    with assert_error(ErrorCode.INSUFFICIENT_DATA, "events[1]"):
        detect_times(build_step_calibration(tmp_path, data, sizes))


def test_a_step_is_found_while_the_grid_is_played_in(tmp_path):
    model = tk.GridModel(CASE, [tk.ReferenceStep("G1", 0.02, 7.013), tk.LoadStep(1, 10, 3.01)])
    run = tk.simulate(model, np.arange(0, 14, 0.02), list(NOISE_STDS)).drop_vars("diverged")
    data = tk.add_noise(run, std=NOISE_STDS, seed=0).drop_attrs(deep=False)
    play = {"machine": "G1", "v": "G1.v", "angle": "bus1.angle"}
    job = build_step_calibration(tmp_path, data, [0.02], ["G1.p", "G1.q"], play_in=play)
    assert (
        detect_times(job) == pytest.approx([7.013], abs=0.03) and job.trials[0].steady_until < 3.01
    )


@pytest.mark.parametrize(
    ("true_sizes", "stated", "code", "event"),
    [
        ([], [0.03], ErrorCode.INSUFFICIENT_DATA, "events[1]"),
        ([0.03, 0.03], [0.03], ErrorCode.AMBIGUOUS_INPUT, "events[1]"),
        ([0.03], [0.03, 0.03], ErrorCode.IMPLAUSIBLE_VALUE, "events[2]"),
        ([0.03], [3], ErrorCode.IMPLAUSIBLE_VALUE, "events[1]"),
    ],
)
def test_an_event_that_the_data_do_not_show_once_is_refused(
    tmp_path, true_sizes, stated, code, event
):
    data, _, _ = simulate_steps(4, true_sizes, steady_duration=20)
    with assert_error(code, event):
        detect_times(build_step_calibration(tmp_path, data, stated))
