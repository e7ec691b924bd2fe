import numpy as np
import pytest

from tests.io.recording_files import read_with_warnings, save_text
from toolkit.errors import ErrorCode
from toolkit.models.angles import unwrap_angle

TIME = np.arange(0, 40, 0.02)


def wrap_angle(angle, period=360):
    return (angle + period / 2) % period - period / 2


def remove_gaps(*gaps):
    return TIME[~np.any([(begin < TIME) & (end > TIME) for begin, end in gaps], axis=0)]


@pytest.mark.parametrize("stored", [wrap_angle, np.array])
@pytest.mark.parametrize("gaps", [[(8, 9)], [(4, 8)], [(5, 7), (7.2, 9), (30, 33)], [(0.01, 2)]])
@pytest.mark.parametrize("hertz", [-0.6, -0.2, 0, 0.31, 1.5])
def test_gap_is_crossed_at_the_rate_around_it(hertz, gaps, stored):
    time = remove_gaps(*gaps)
    angle = 360 * (hertz * time + 0.002 * time**2)
    angle += np.random.default_rng(0).normal(0, 0.02, time.size)
    unwrapped, messages = unwrap_angle(time, stored(angle))
    np.testing.assert_allclose(unwrapped, angle, atol=1e-9)
    assert not messages


def test_missing_samples_are_a_gap_in_any_unit():
    angle = np.where((TIME > 3) & (TIME < 6), np.nan, -2.0 * TIME)
    unwrapped, messages = unwrap_angle(TIME, wrap_angle(angle, 2 * np.pi), 2 * np.pi)
    np.testing.assert_allclose(unwrapped, angle, atol=1e-9)
    assert not messages


@pytest.mark.parametrize(
    ("gap", "turns"),
    [
        ((5, 35), lambda t: 0.1 * t),  # long enough to hide anything
        ((8, 12), lambda t: -0.5 * np.maximum(t - 8.5, 0)),  # the frequency changes in it
        ((8, 10), lambda t: 0.3 * t + 0.5 * (t > 9)),  # half a turn from the prediction
    ],
)
def test_ambiguous_turn_count_is_reported(gap, turns):
    time = remove_gaps(gap)
    _, [message] = unwrap_angle(time, wrap_angle(360 * turns(time)))
    assert f"from {gap[0]} s to {gap[1]} s" in message


def test_a_swing_gains_no_turn():
    time = remove_gaps((8, 10))
    angle = 30 * np.sin(2 * np.pi * time)  # 188°/s at both ends of the gap
    np.testing.assert_array_equal(unwrap_angle(time, angle)[0], angle)


def test_jump_in_a_burst_of_samples_is_not_taken_as_a_rate():
    time = np.sort([*TIME[:200], *(2 + np.geomspace(1e-7, 0.01, 12)), 2.0])
    angle = 5 * time + 40 * (time > 2)
    unwrapped, messages = unwrap_angle(time, angle)
    np.testing.assert_array_equal(unwrapped, angle)
    assert not messages


def test_the_reader_finds_a_wrap_that_only_the_gap_holds(tmp_path):
    time = remove_gaps((2, 5.5))[:200]
    rows = "".join(f"{t:.2f},{wrap_angle(-72 * t):.3f}\n" for t in time)
    recording, notes = read_with_warnings(save_text(tmp_path, "t,Angle [deg]\n" + rows))
    np.testing.assert_allclose(recording.Angle, -72 * time, atol=1e-3)
    assert notes.has(ErrorCode.DATA_REPAIRED) and not notes.has(ErrorCode.AMBIGUOUS_INPUT)


def test_reference_gaps(reference):
    recording, _ = read_with_warnings(reference / "inputs/wrapped_gap.csv")
    assert recording.Angle[-1] == pytest.approx(-864)
    recording, _ = read_with_warnings(reference / "inputs/gap.csv")
    time, angle = recording.time.values, recording.Angle.values
    for stored in (angle, wrap_angle(angle)):
        unwrapped, messages = unwrap_angle(time, stored)
        np.testing.assert_allclose(unwrapped, angle, atol=1e-9)
        assert not messages
