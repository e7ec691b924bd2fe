"""Epochs, outliers, gaps, time zones, midnight and daylight saving time."""

from fractions import Fraction

import numpy as np
import pandas as pd
import pytest

import toolkit as tk
from tests.assertions import assert_error, assert_warning
from tests.io import recording_files as files
from tests.io.recording_files import (
    TIME,
    assert_equals_sample,
    format_rows,
    get_samples,
    read_with_warnings,
    read_without_warnings,
    save_text,
)
from toolkit.errors import ErrorCode

START = np.datetime64("2023-11-05T06:07:08")


def save_times(directory, times, header="time"):
    return save_text(
        directory, f"{header},P\n" + "".join(f"{t},{n}\n" for n, t in enumerate(times))
    )


@pytest.mark.parametrize(
    ("epoch", "per_second", "convention"),
    [
        ("1970", 1, "Unix time in s"),
        ("1970", 10**3, "Unix time in ms"),
        ("1970", 10**6, "Unix time in us"),
        ("1970", 10**7, "Unix time in ticks"),
        ("1970", 10**9, "Unix time in ns"),
        ("0001", 10**7, ".NET time in ticks"),
        ("0001", 10**3, ".NET time in ms"),
        ("1601", 10**7, "Windows file time in ticks"),
        ("1904", 1, "LabVIEW time in s"),
    ],
)
def test_epochs_and_ticks_are_recognised_and_stated(tmp_path, epoch, per_second, convention):
    since = int((START - np.datetime64(epoch)).astype(int))
    counts = [(since + Fraction(t)) * per_second for t in TIME]
    written = [int(count) if per_second > 1 else float(count) for count in counts]
    path = save_text(tmp_path, "Timestamp,P,f\n" + format_rows(times=written) + "\n,,\n")
    recording, caught = read_with_warnings(path)
    assert_equals_sample(recording)
    assert recording.start == f"{START}Z"
    assert caught.has(ErrorCode.AMBIGUOUS_INPUT, convention)
    assert_equals_sample(read_without_warnings(path, time_unit=convention.split()[-1]))


@pytest.mark.parametrize(
    "date",
    [
        *("3 août 2021", "03-AGO-21", "3 de agosto de 2021", "3. August 2021", "03 sie 2021"),
        *("3 авг. 2021", "3 augustus 2021", "3 juil. 2021", "3 juin 2021", "03-dic-2021"),
        *("3. März 2021", "3 mrt 2021", "03/out/2021", "3 févr. 2021", "3-gen-2021", "3 maj 2021"),
    ],
)
def test_months_by_name(tmp_path, date):
    months = {"juil": 7, "juin": 6, "dic": 12, "Mär": 3, "mrt": 3, "out": 10, "fév": 2}
    month = next((n for k, n in (months | {"gen": 1, "maj": 5}).items() if k in date), 8)
    stamps = [f"{date} 10:15:0{t:.2f}" for t in TIME]
    recording = read_without_warnings(
        save_text(tmp_path, "Time;P;f\n" + format_rows("{};{};{}", stamps))
    )
    assert_equals_sample(recording)
    assert recording.start == f"2021-{month:02}-03T10:15:00"


@pytest.mark.parametrize("header", [",x", "Sample,offset", "No.,x [s]", "index,Elapsed"])
@pytest.mark.parametrize("first", [0, 1, 500])
def test_a_row_index_is_not_the_time(tmp_path, header, first):
    path = save_times(tmp_path, [f"{first + n},{t}" for n, t in enumerate(TIME)], header)
    recording, caught = read_with_warnings(path)
    np.testing.assert_array_equal(recording.time, TIME)
    assert caught.has(ErrorCode.AMBIGUOUS_INPUT, "`time`") != ("Elapsed" in header)


@pytest.mark.parametrize("header", [",P\n", "n,P\n", ""])
def test_a_row_index_alone_is_reported(tmp_path, header):
    path = save_text(tmp_path, header + "0,5.5\n1,4.5\n2,6.5\n3,5.5\n")
    assert read_with_warnings(path)[1].has(ErrorCode.AMBIGUOUS_INPUT, "`time`")
    read_without_warnings(path, time=1)


def test_milliseconds_without_a_unit_are_reported(tmp_path):
    assert read_with_warnings(save_times(tmp_path, range(0, 200, 20)))[1].has(
        ErrorCode.AMBIGUOUS_INPUT, "20 s", "`time_unit`"
    )


CLOCKS = {
    "ISO": lambda t: (pd.Timestamp(START) + pd.Timedelta(seconds=t)).isoformat(),
    "Unix": lambda t: 1.7e9 + t,
    "ticks": lambda t: 638_460_081_000_000_000 + round(t * 1e7),
}


@pytest.mark.parametrize("clock", CLOCKS.values(), ids=CLOCKS)
@pytest.mark.parametrize(
    ("row", "outlier"), [(0, -1.7e9), (17, -1.7e9), (0, -3600), (39, 86_400), (5, 18), (39, -18)]
)
def test_an_outlier_timestamp_is_not_time_zero(tmp_path, clock, row, outlier):
    time = np.arange(40) / 50
    stamps = [clock(outlier if n == row else t) for n, t in enumerate(time)]
    recording, caught = read_with_warnings(save_times(tmp_path, stamps))
    remaining = np.delete(time, row)
    np.testing.assert_allclose(recording.time, remaining - remaining[0], atol=1e-9)
    np.testing.assert_array_equal(recording.P, np.delete(range(40), row))
    assert caught.has(ErrorCode.INVALID_TIME, f"line {row + 2}: 1 ")


def test_a_zero_among_unix_times_and_an_outlier_in_seconds(tmp_path):
    recording, _ = read_with_warnings(save_times(tmp_path, [0, *(1.7e12 + 20 * np.arange(9))]))
    np.testing.assert_allclose(recording.time, np.arange(9) / 50)
    recording, _ = read_with_warnings(save_times(tmp_path, [0, 0.1, 0.2, -999, 0.4, 0.5]))
    assert recording.time.values.tolist() == [0, 0.1, 0.2, 0.4, 0.5]


@pytest.mark.parametrize(
    "time",
    [
        [0, 1, 1.001, 1.08, 1.081, 1000],
        np.cumsum([*np.geomspace(1e-6, 0.1, 30), *[0.1] * 9, *np.geomspace(1e-6, 0.1, 30)]),
    ],
)
def test_a_solvers_steps_are_neither_outliers_nor_gaps(tmp_path, time):
    np.testing.assert_allclose(read_without_warnings(save_times(tmp_path, time)).time, time)


@pytest.mark.parametrize("size", [2, 5, 30])
def test_bursts_give_a_warning(tmp_path, size):
    rows = np.arange(120)
    time = rows // size * size / 30 + np.cumsum(np.random.default_rng(0).uniform(1e-4, 9e-4, 120))
    assert read_with_warnings(save_times(tmp_path, time))[1].has(
        ErrorCode.INSUFFICIENT_DATA, "`sample_rate`"
    )


def test_a_sample_rate_does_not_close_a_gap_silently(tmp_path):
    rows = "".join(f"{k / 50},{k}\n" for k in (*range(20), *range(60, 80)))
    (tmp_path / "gap.csv").write_text("time,P [MW]\n" + rows, encoding="utf-8")
    with assert_warning(ErrorCode.CONFLICTING_VALUES, "`sample_rate`"):
        tk.read_recording(tmp_path / "gap.csv", sample_rate=50)


CHANGES = {  # the moment in UTC
    "Berlin, autumn": ("Europe/Berlin", "2024-10-27 01:00"),
    "New York, autumn": ("America/New_York", "2024-11-03 06:00"),
    "Chicago, autumn": ("America/Chicago", "2024-11-03 07:00"),
    "Santiago, at midnight": ("America/Santiago", "2024-04-07 03:00"),
    "Helsinki, spring": ("Europe/Helsinki", "2024-03-31 01:00"),
}
ISO = "%Y-%m-%d %H:%M:%S.%f"


def to_local_time(seconds, change="Berlin, autumn"):
    zone, moment = CHANGES[change]
    return (pd.Timestamp(moment, tz="UTC") + pd.to_timedelta(seconds, "s")).tz_convert(zone)


def save_timestamps(directory, stamps, name="run.csv", channel="P"):
    rows = "".join(f"{stamp},{n}\n" for n, stamp in enumerate(stamps))
    return save_text(directory, f"Time,{channel}\n{rows}", name)


def assert_in_order(recording, seconds):
    assert get_samples(recording.P) == {round(t - seconds[0], 6): n for n, t in enumerate(seconds)}


@pytest.mark.parametrize("change", CHANGES)
@pytest.mark.parametrize("spelling", [ISO, "%m/%d/%Y %I:%M:%S.%f %p", "%H:%M:%S.%f", ISO + " %Z"])
def test_samples_continue_across_a_change_of_daylight_saving_time(tmp_path, change, spelling):
    seconds = np.arange(-6, 5) / 4
    recording, caught = read_with_warnings(
        save_timestamps(tmp_path, to_local_time(seconds, change).strftime(spelling))
    )
    assert_in_order(recording, seconds)
    assert caught.has(ErrorCode.DATA_REPAIRED, "UTC") == (
        "%Z" not in spelling or "Chicago" in change
    )


@pytest.mark.parametrize(
    "seconds",
    [
        np.arange(-99, 1),
        np.arange(-1, 99),
        np.arange(-9000, 9000, 900),
        np.array([-3, -2, -1, 40, 41]),
    ],
    ids=["one after", "one before", "hours", "with a pause"],
)
def test_the_change_may_lie_anywhere(tmp_path, seconds):
    stamps = to_local_time(seconds).strftime(ISO)
    recording, _ = read_with_warnings(save_timestamps(tmp_path, stamps))
    assert_in_order(recording, seconds)
    assert pd.Timestamp(recording.start) == pd.Timestamp(stamps[0])
    newest_first, _ = read_with_warnings(save_timestamps(tmp_path, stamps[::-1]))
    np.testing.assert_array_equal(newest_first.time, recording.time)


def test_typed_dates_and_day_numbers_are_set_back_too(tmp_path):
    seconds = np.arange(-5, 5)
    dates = to_local_time(seconds).tz_localize(None)
    frame = pd.DataFrame({"time": dates, "P": range(10)})
    assert_in_order(read_with_warnings(files.save_parquet(tmp_path, frame))[0], seconds)
    assert_in_order(
        read_with_warnings(files.save_excel(tmp_path, Run=[[*frame], *frame.values.tolist()]))[0],
        seconds,
    )
    days = (dates - pd.Timestamp("1899-12-30")) / pd.Timedelta(days=1)
    recording, _ = read_with_warnings(save_timestamps(tmp_path, days), time_unit="d")
    np.testing.assert_allclose([recording.time, recording.P], [range(10)] * 2, atol=2e-6)
    assert recording.start == f"day {days[0]}"


@pytest.mark.parametrize("by", ["tag", "seconds"])
def test_tags_are_set_back_in_either_order(tmp_path, by):
    seconds = np.arange(-5, 5)
    both = pd.DataFrame({"seconds": [*seconds, *seconds], "tag": ["P"] * 10 + ["Q"] * 10})
    both = both.assign(
        time=to_local_time(both.seconds.values).strftime(ISO), value=[*range(10)] * 2
    )
    text = both.sort_values(by, kind="stable").drop(columns="seconds").to_csv(index=False)
    recording, _ = read_with_warnings(save_text(tmp_path, text))
    assert_in_order(recording, seconds)
    assert get_samples(recording.Q) == get_samples(recording.P)


@pytest.mark.parametrize("first", [-4, 2, 3700])
def test_a_file_that_misses_the_change_follows_one_that_sees_it(tmp_path, first):
    seen = save_timestamps(tmp_path, to_local_time(np.arange(-5, 5)).strftime(ISO))
    other = save_timestamps(
        tmp_path, to_local_time(first + np.arange(2)).strftime(ISO), "b.csv", "Q"
    )
    recording, _ = read_with_warnings([other, seen])
    assert get_samples(recording.Q) == {first + 5: 0, first + 6: 1}
    recording.to_netcdf(tmp_path / "both.nc")


def test_other_jumps_are_not_daylight_saving_time(tmp_path):
    def read_clock_times(*clocks, date="2024-10-27"):
        return read_with_warnings(
            save_timestamps(tmp_path, [f"{date} {clock}" for clock in clocks])
        )

    recording, caught = read_clock_times(
        "02:59:56", "02:59:57", "02:00:00", "02:59:59", "03:00:00", "03:00:01"
    )
    assert caught.has(ErrorCode.INVALID_TIME, "line 4") and recording.time[-1] == 5
    recording, caught = read_clock_times(
        "01:59:58", "01:59:59", "03:00:00", "03:00:01", date="2024-10-29"
    )
    assert recording.time[-1] == 3603
    hour = [f"14:{minute:02}:00" for minute in range(60)]
    with assert_error(ErrorCode.INVALID_TIME, "line 62"):
        read_clock_times(*hour, *hour)


@pytest.mark.parametrize(
    ("zone", "start"),
    [
        *((" EST", "15:00:00Z"), (" CEST", "08:00:00Z"), (" MEZ", "09:00:00Z")),
        *((" (UTC)", "10:00:00Z"), (" UTC+1", "09:00:00Z"), (" GMT-03:30", "13:30:00Z")),
        *((" +0530 IST", "04:30:00Z"), ("+01:00[Europe/Berlin]", "09:00:00Z")),
        *(
            (" IST", "10:00:00"),
            ("\xa0UTC", "10:00:00Z"),
            (" America/New_York", "10:00:00"),
            (" AM PST", "18:00:00Z"),
        ),
    ],
)
def test_zone_abbreviations_and_names(tmp_path, zone, start):
    recording = read_without_warnings(
        save_timestamps(tmp_path, [f"2024-03-05 10:00:0{n}{zone}" for n in range(4)])
    )
    assert_in_order(recording, range(4))
    assert recording.start == f"2024-03-05T{start}"


@pytest.mark.parametrize(("unit", "size"), [("s", 1), ("ms", 1e-3), ("h", 3600), ("d", 86_400)])
def test_seconds_of_the_day_pass_midnight(tmp_path, unit, size):
    seconds = 86_397.5 + np.arange(8)
    recording, caught = read_with_warnings(
        save_timestamps(tmp_path, seconds % 86_400 / size), time_unit=unit
    )
    np.testing.assert_allclose([recording.time, recording.P], [seconds, range(8)])
    assert caught.has(ErrorCode.DATA_REPAIRED, "86,400")


@pytest.mark.parametrize("first_date", [45_355, 20_240_304])
def test_numeric_dates_complete_the_clock_times(tmp_path, first_date):
    text = f"Date,Time,P\n{first_date},10:00:00,1\n{first_date + 2},10:00:01,2\n"
    recording = read_without_warnings(save_text(tmp_path, text))
    assert (list(recording), recording.start) == (["P"], "2024-03-04T10:00:00")
    assert recording.time.values.tolist() == [0, 2 * 86_400 + 1]


def test_a_channel_called_data_is_not_a_date(tmp_path):
    text = "Time,Data\n10:00:00,45355\n10:00:01,45356\n"
    assert read_without_warnings(save_text(tmp_path, text)).Data.values.tolist() == [45_355, 45_356]
