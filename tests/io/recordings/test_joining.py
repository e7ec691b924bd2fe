"""A recording in several files."""

import numpy as np
import pandas as pd
import pytest

import toolkit as tk
from tests.assertions import assert_error
from tests.io.recording_files import (
    read_with_warnings,
    read_without_warnings,
    save_comtrade,
    save_text,
)
from toolkit.errors import ErrorCode

TIME = np.arange(40) * 0.25
START = pd.Timestamp("2024-03-01 23:59:55")
CLOCKS = {
    "seconds": str,
    "ISO": lambda t: (START + pd.Timedelta(seconds=t)).isoformat(),
    "time of day": lambda t: (START + pd.Timedelta(seconds=t)).strftime("%H:%M:%S.%f"),
    "Unix": lambda t: str(START.timestamp() + t),
}


def save_channels(directory, name, time, clock=str, **channels):
    table = pd.DataFrame({"time": map(clock, time)} | {k: f(time) for k, f in channels.items()})
    return save_text(directory, table.to_csv(index=False), name)


@pytest.mark.parametrize("clock", CLOCKS.values(), ids=CLOCKS)
@pytest.mark.parametrize("overlap", [0, 1, 5])
def test_files_follow_each_other(tmp_path, clock, overlap):
    first = save_channels(tmp_path, "a.csv", TIME[: 25 + overlap], clock, P=np.sin)
    second = save_channels(tmp_path, "b.csv", TIME[25:], clock, P=np.sin)
    for files in ([first, second], [second, first]):
        recording = read_without_warnings(files, time_unit="s")
        np.testing.assert_allclose(recording.time, TIME)
        np.testing.assert_allclose(recording.P, np.sin(TIME))


def test_units_are_matched_and_an_angle_is_unwrapped_across_the_files(tmp_path):
    def compute_angle(time):
        return (100 * time + 180) % 360 - 180

    first = save_channels(
        tmp_path, "a.csv", TIME[:12], **{"P [MW]": np.sin, "A [deg]": compute_angle}
    )
    later = {
        "P [kW]": lambda t: 1000 * np.sin(t),
        "A [rad]": lambda t: np.radians(compute_angle(t)),
    }
    recording, caught = read_with_warnings(
        [first, save_channels(tmp_path, "b.csv", TIME[22:], **later)]
    )
    np.testing.assert_allclose(recording.P, np.sin(recording.time))
    np.testing.assert_allclose(recording.A, 100 * recording.time)
    assert caught.has(ErrorCode.INSUFFICIENT_DATA, "2.75 s", "5.5 s")


def test_files_lie_side_by_side_on_their_clocks(tmp_path):
    first = save_channels(tmp_path, "a.csv", TIME[4:], CLOCKS["ISO"], P=np.sin)
    second = save_channels(tmp_path, "b.csv", TIME[:30] + 0.1, CLOCKS["Unix"], Q=np.cos)
    recording, caught = read_with_warnings([first, second], units={"Q": "Mvar"})
    assert caught.has(ErrorCode.AMBIGUOUS_INPUT, "`shift`") and caught.has(ErrorCode.SHAPE_MISMATCH)
    assert recording.start.startswith("2024-03-01T23:59:55.1")
    for name, time, values in (("P", TIME[4:], np.sin), ("Q", TIME[:30] + 0.1, np.cos)):
        selected = tk.map_channels(recording, {"x": name}).x
        np.testing.assert_allclose(selected.time + 0.1, time, atol=1e-6)
        np.testing.assert_allclose(selected, values(time))


def test_a_comtrade_record_joins_a_table(tmp_path):
    text = "Time;Vf\n04.03.2022 09:59:59,75;90,5\n04.03.2022 10:00:00,00;91,5\n"
    recording, _ = read_with_warnings([save_comtrade(tmp_path), save_text(tmp_path, text, "b.csv")])
    assert recording.trigger == 0.75
    assert (recording.Va.sel(time=0.25), recording.Vf.sel(time=0.25)) == (51, 91.5)


def test_both_sides_of_a_switching_are_kept(tmp_path):
    first = save_text(tmp_path, "t,P\n0,1\n1,2\n1,3\n2,4\n", "a.csv")
    second = save_text(tmp_path, "t,Q\n0,5\n1,6\n1,7\n2,8\n", "b.csv")
    assert read_without_warnings([first, second]).to_dataarray().values.ravel().tolist() == [
        *range(1, 9)
    ]


def test_files_that_clash_need_a_shift_or_a_prefix(tmp_path):
    first, second = (
        save_channels(tmp_path, "a.csv", TIME, P=np.sin),
        save_channels(tmp_path, "b.csv", TIME, P=np.cos),
    )
    with assert_error(ErrorCode.CONFLICTING_VALUES, "b.csv: 'P'", "a.csv", "`shift`", "`prefix`"):
        tk.read_recording([first, second])
    later = read_without_warnings([first, {"file": second, "shift": 10}])
    np.testing.assert_allclose(later.P.sel(time=TIME + 10), np.cos(TIME))
    beside = read_without_warnings(
        [first, {"file": second, "prefix": "far ", "units": {"P": "MW"}}]
    )
    assert (beside.P.units, beside["far P"].units) == ("", "MW")


def test_clocks_that_cannot_be_compared(tmp_path):
    dated = save_channels(tmp_path, "a.csv", TIME, CLOCKS["ISO"], P=np.sin)
    with assert_error(ErrorCode.INVALID_TIME, "2024-03-01T23:59:55"):
        tk.read_recording(
            [dated, save_channels(tmp_path, "b.csv", TIME, CLOCKS["time of day"], Q=np.sin)]
        )
    assert read_with_warnings([dated, save_channels(tmp_path, "b.csv", TIME, Q=abs)])[1].has(
        ErrorCode.AMBIGUOUS_INPUT, "b.csv:", "`shift`"
    )


@pytest.mark.parametrize(
    ("files", "expected_problem"),
    [
        ([], (ErrorCode.MISSING_VALUE,)),
        ([3], (ErrorCode.INVALID_TYPE, 3)),
        ([{"file": "a", "shfit": 1}], (ErrorCode.UNKNOWN_NAME, "'shift'")),
    ],
)
def test_a_wrong_list_is_named(files, expected_problem):
    with assert_error(*expected_problem):
        tk.read_recording(files)


@pytest.mark.parametrize("apart", [False, True])
def test_direct_channels_stay_beside_the_phasors(tmp_path, apart):
    time = np.arange(1200) / 2400
    waves = {
        f"V{phase} [kV]": lambda t, n=n: 10 * np.cos(2 * np.pi * (60 * t - n / 3))
        for n, phase in enumerate("abcn")
    }
    ripple = 0 if apart else 150
    field = {"Vf [V]": lambda t: 90 + 40 * t + ripple * np.sin(720 * np.pi * t), "p": np.sqrt}
    field["v"] = np.ones_like
    files = [save_channels(tmp_path, "a.csv", time, **waves, **({} if apart else field))]
    files += [save_channels(tmp_path, "b.csv", time[::24] + 1e-4, **field)] * apart
    phasors = tk.to_phasors(read_with_warnings(files)[0], ["Va", "Vb", "Vc"])
    assert set(phasors) == {"v", "angle", "f", "Vf", "p", "v_dc"}
    np.testing.assert_allclose(phasors.v, 10 * 1.5**0.5, rtol=1e-5)
    np.testing.assert_allclose(phasors.Vf, 90 + 40 * phasors.time, rtol=1e-6)
    assert phasors.Vf.units == "V"


def test_a_phasor_from_its_parts(tmp_path):
    parts = {"Vr [kV]": lambda t: 14 * np.cos(2 * t), "Vi [V]": lambda t: 14e3 * np.sin(2 * t)}
    recording = read_without_warnings(
        save_channels(tmp_path, "a.csv", TIME, **parts, **{"P [MW]": abs})
    )
    phasor = {"real": "Vr", "imag": "Vi"}
    mapping = {
        "v": phasor | {"part": "magnitude", "scale": 1 / 14},
        "a": phasor | {"part": "angle"},
    }
    signals = tk.map_channels(recording, mapping, {"v": "pu", "a": "rad"})
    np.testing.assert_allclose(signals.to_dataarray(), [np.ones(40), 2 * TIME])
    for wrong, expected_problem in [
        (phasor, (ErrorCode.MISSING_VALUE, "`part`")),
        ({"channel": "P", "part": "angle"}, (ErrorCode.CONFLICTING_VALUES, "`channel`")),
        (mapping["a"] | {"imag": "P"}, (ErrorCode.INCOMPATIBLE_UNITS, "kV", "MW")),
    ]:
        with assert_error(*expected_problem):
            tk.map_channels(recording, {"v": wrong})
