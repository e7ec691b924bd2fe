"""Each channel stays on its own time, in every format that can give it one."""

import datetime
import struct
from itertools import zip_longest

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from tests.assertions import assert_error
from tests.io import recording_files as files
from tests.io.recording_files import (
    get_samples,
    read_with_warnings,
    read_without_warnings,
    save_text,
)
from toolkit.errors import ErrorCode

P = {0.25 * n: 100.5 + n for n in range(12)}
Q = {0.1 + 0.5 * n: 20.5 - n for n in range(3)}
START = datetime.datetime(2024, 3, 15, 23, 59, 59, 500_000)
TP, VP, TQ, VQ = (
    np.array(list(part)) for channel in (P, Q) for part in (channel, channel.values())
)


def to_datetime(seconds):
    return START + datetime.timedelta(seconds=seconds)


def format_timestamp(seconds):
    return to_datetime(seconds).strftime("%d.%m.%Y %H:%M:%S.%f")


def build_table(header, order="tPuQ", clock=str, padded=True):
    columns = {"t": map(clock, TP), "P": VP, "u": map(clock, TQ), "Q": VQ}
    rows = zip_longest(*(columns[key] for key in order), fillvalue="")
    lines = [",".join(map(str, row)) for row in rows]
    return "\n".join([header, *(line if padded else line.rstrip(",") for line in lines), ""])


def assert_separate_times(recording, names=("P", "Q")):
    assert set(recording) == set(names)
    assert [get_samples(recording[name]) for name in names] == [P, Q]


LAYOUTS = {
    "repeated": build_table("time,P,time,Q"),
    "numbered": build_table("Time1,P,Time2,Q"),
    "as pandas renames": build_table("time,P,time.1,Q"),
    "lettered": build_table("t1,P,t2,Q"),
    "prefixed": build_table("P_time [s],P,Q_time [s],Q"),
    "suffixed": build_table("TimeP,P,TimeQ,Q"),
    "in capitals": build_table("P TIME [S],P,Q TIME [S],Q"),
    "unit in the name": build_table("P_time_ms,P,Q_time_ms,Q", clock=lambda t: 1000 * t),
    "newest first": "P time,P,Q time,Q\n" + "\n".join(build_table("").split("\n")[::-1]),
    "by rate": build_table("Fast time,P,Slow time,Q"),
    "one is named": build_table("Time,P,Q Time,Q"),
    "LabVIEW": build_table("X_Value,P,X_Value,Q"),
    "units alone": build_table(",P,,Q\ns,MW,s,Mvar"),
    "time last": build_table("P,time,Q,time", "PtQu"),
    "times first": build_table("t_Q,t_P,P,Q", "utPQ"),
    "short rows": build_table("time,P,time,Q", padded=False),
    "short one first": build_table("time,Q,time,P", "uQtP"),
    "stamps": build_table("Timestamp,P,Timestamp,Q", clock=format_timestamp),
    "stamps, short rows": build_table("Zeit,P,Zeit,Q", clock=format_timestamp, padded=False),
    "stamps, short one first": build_table("Zeit,Q,Zeit,P", "uQtP", format_timestamp),
    "tags above the stamps": build_table("P,,Q,", clock=format_timestamp),
    "notes below the tags": build_table(
        "P,,Q,\nUnit 1 report\n# Exported by hand", clock=format_timestamp
    ),
    "times of day": build_table("Time,P,Time,Q", clock=lambda t: format_timestamp(t)[11:]),
    "dates apart": build_table(
        "Date,Time,P,Date,Time,Q",
        clock=lambda t: format_timestamp(t).replace(" ", ","),
        padded=False,
    ),
    "Unix time": build_table("time [ms],P,time [ms],Q", clock=lambda t: round(1.7e12 + 1000 * t)),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_column_of_time_beside_each_value(tmp_path, layout):
    recording, caught = read_with_warnings(save_text(tmp_path, LAYOUTS[layout]))
    assert_separate_times(recording)
    assert not caught.has(ErrorCode.DATA_IGNORED)


def test_each_column_of_time_has_a_separate_unit(tmp_path):
    text = "time [s],P,time [ms],Q\n0,1,0,5\n1,2,1500,6\n2,3,3000,7\n"
    assert get_samples(read_with_warnings(save_text(tmp_path, text))[0].Q) == {0: 5, 1.5: 6, 3: 7}


def test_pairs_with_one_name_or_no_samples(tmp_path):
    recording, _ = read_with_warnings(
        save_text(tmp_path, build_table("Time,Value,Time,Value", clock=format_timestamp))
    )
    assert_separate_times(recording, ["Value", "Value_4"])
    text = "Time,P,Time,Q\n" + "".join(f"{format_timestamp(t)},{p},,\n" for t, p in P.items())
    recording, caught = read_with_warnings(save_text(tmp_path, text))
    assert get_samples(recording.P) == P
    assert caught.has(ErrorCode.INSUFFICIENT_DATA, "'Q'")


def test_equal_times_are_one_and_the_option_picks_one(tmp_path):
    text = "P time,P,Q time,Q\n" + "".join(
        f"{format_timestamp(t)},{p},{format_timestamp(t)},1\n" for t, p in P.items()
    )
    assert list(read_without_warnings(save_text(tmp_path, text))) == ["P", "Q"]
    recording, caught = read_with_warnings(save_text(tmp_path, LAYOUTS["stamps"]), time=1)
    assert list(get_samples(recording.Q)) == [0, 0.25, 0.5]
    assert caught.has(ErrorCode.CONFLICTING_VALUES, "`time`")


@pytest.mark.parametrize("header", ["P time,P,Q time,Q", "time,P,time,Q"])
@pytest.mark.parametrize("cell", ["", "{} sec"])
def test_a_channel_without_a_readable_time_does_not_borrow_one(tmp_path, header, cell):
    rows = "".join(f"{t},1,{cell.format(2 * t)},2\n" for t in TP)
    with assert_error(ErrorCode.INVALID_TIME, "'Q'"):
        read_with_warnings(save_text(tmp_path, f"{header}\n{rows}"))


def test_names_above_times_that_follow_their_values(tmp_path):
    text = build_table(",P,,Q\nValue,Timestamp,Value,Timestamp", "PtQu", format_timestamp)
    assert_separate_times(read_with_warnings(save_text(tmp_path, text))[0], ["P Value", "Q Value"])


def test_a_channel_that_starts_late_and_a_first_time_that_is_damaged(tmp_path):
    rows = (
        f"{format_timestamp(n)},1,{format_timestamp(n + 0.5)},2"
        if n > 97
        else f"{format_timestamp(n)},1,,"
        for n in range(100)
    )
    recording, _ = read_with_warnings(save_text(tmp_path, "\n".join(["Time,P,Time,Q", *rows, ""])))
    assert get_samples(recording.Q) == {98.5: 2, 99.5: 2}
    text = build_table("P time,P,Q time,Q").replace("\n0.0,", "\n#DIV/0!,")
    recording, caught = read_with_warnings(save_text(tmp_path, text))
    assert (list(recording), len(get_samples(recording.P))) == (["P", "Q"], 11)
    assert caught.has(ErrorCode.DATA_IGNORED, "line 2")


@pytest.mark.parametrize(
    ("header", "middle", "expected_problem"),
    [
        ("time,x,cpu time,Q", lambda n: 3 * n, (ErrorCode.AMBIGUOUS_INPUT, "'cpu time'")),
        ("time,Run,Run time,Q", lambda n: 3 * n, (ErrorCode.AMBIGUOUS_INPUT, "'Run time'")),
        ("time,Trip,Trip time,Q", lambda n: "", (ErrorCode.INSUFFICIENT_DATA, "'Trip time'")),
        ("time,x,Timestamp,Q", lambda n: f"20240305_{n}", (ErrorCode.DATA_IGNORED, "'Timestamp'")),
        ("time,x,t1,Q1", lambda n: 20 + n, None),
        ("time,x,Trip time [s],Q", lambda n: 0.08, None),
        (
            "time,x,Calibrated,Q",
            lambda n: format_timestamp(0),
            (ErrorCode.DATA_IGNORED, "'Calibrated'"),
        ),
        ("", lambda n: 3 * n, (ErrorCode.AMBIGUOUS_INPUT, "`time`")),
    ],
)
def test_other_columns_that_resemble_a_time(tmp_path, header, middle, expected_problem):
    rows = "".join(f"{t},1,{middle(n)},{p}\n" for n, (t, p) in enumerate(P.items()))
    recording, caught = read_with_warnings(save_text(tmp_path, f"{header}\n{rows}"))
    assert get_samples(list(recording.values())[-1]) == P
    assert caught.has(*expected_problem) if expected_problem else not caught


def test_pairs_in_a_workbook_and_in_typed_tables(tmp_path):
    rows = [*zip_longest(map(to_datetime, TP), VP, map(to_datetime, TQ), VQ)]
    assert_separate_times(
        read_with_warnings(files.save_excel(tmp_path, Run=[["P", None, "Q"], *rows]))[0]
    )
    frame = pd.DataFrame(rows, columns=["first", "P", "second", "Q"])
    assert_separate_times(read_with_warnings(files.save_parquet(tmp_path, frame))[0])
    assert_separate_times(read_with_warnings(files.save_matlab_objects(tmp_path, {"T": frame}))[0])


def test_netcdf_with_two_dimensions_of_time(tmp_path):
    data = xr.Dataset({"P": ("time", VP), "Q": ("time_slow", VQ)}, {"time": TP, "time_slow": TQ})
    data.to_netcdf(tmp_path / "run.nc")
    data.to_netcdf(tmp_path / "run.nc", "a", group="more")
    recording, caught = read_with_warnings(tmp_path / "run.nc")
    assert_separate_times(recording)
    assert caught.has(ErrorCode.DATA_IGNORED, ["more"])


def test_netcdf_dates_keep_their_zone(tmp_path):
    time = xr.Variable("time", TP, {"units": "seconds since 2024-03-05 11:00:00 +01:00"})
    xr.Dataset({"P": ("time", VP)}, {"time": time}).to_netcdf(tmp_path / "run.nc")
    assert read_without_warnings(tmp_path / "run.nc").start == "2024-03-05T10:00:00Z"


def build_structure(time, label, values):
    return {"time": time, "signals": {"values": values, "label": label}}


@pytest.mark.parametrize("count", [3, 12], ids=["shorter", "as long"])
@pytest.mark.parametrize(
    ("layout", "names"),
    [
        (lambda u, q: {"P": VP, "Q": q, "t_P": TP, "t_Q": u}, "P Q"),
        (lambda u, q: {"t1": TP, "t2": u, "y1": VP, "y2": q}, "y1 y2"),
        (lambda u, q: {"a": {"t": TP, "P": VP}, "b": {"t": u, "Q": q}}, "a.P b.Q"),
        (lambda u, q: {"tout": TP, "P": VP, "scope": build_structure(u, "Q", q)}, "P Q"),
    ],
)
def test_matlab_arrays_with_separate_times(tmp_path, layout, names, count):
    time, values = 0.1 + 0.5 * np.arange(count), 20.5 - np.arange(count)
    recording, _ = read_with_warnings(files.save_matlab(tmp_path, layout(time, values)))
    actual = [get_samples(recording[name]) for name in names.split()]
    assert actual == [P, dict(zip(time, values, strict=True))]


def test_matlab_arrays_whose_time_is_ambiguous(tmp_path):
    path = files.save_matlab(tmp_path, {"P": VP, "Q": VP, "t1": TP, "t2": 2 * TP})
    with assert_error(ErrorCode.AMBIGUOUS_INPUT, "'P'", ["t1", "t2"], "`time`"):
        read_without_warnings(path)
    assert get_samples(read_without_warnings(path, time="t1").P) == P


@pytest.mark.parametrize("version", ["v7", "v7.3"])
def test_matlab_dates_keep_their_zone(tmp_path, version):
    from matio.utils.converters.mattables import table_to_mat, timetable_to_mat

    def build_dates(zone):  # MATLAB stores the milliseconds since 1970, in UTC if there is a zone
        return files.build_matlab_object(
            "datetime", data=1709632800e3 + 1000 * TP[:, None], tz=zone
        )

    for zone, start in (("Europe/Berlin", "2024-03-05T10:00:00Z"), ("", "2024-03-05T10:00:00")):
        timetable = timetable_to_mat(pd.DataFrame({"P": VP}, pd.to_timedelta(TP, "s")))
        timetable["any"][0, 0]["rowTimes"] = build_dates(zone)
        plain = table_to_mat(pd.DataFrame({"When": TP, "P": VP}))
        plain["data"][0, 0] = build_dates(zone)
        for content in (
            {"when": build_dates(zone), "P": VP},
            {"TT": files.build_matlab_object("timetable", **timetable)},
            {"T": files.build_matlab_object("table", **plain)},
        ):
            recording = read_without_warnings(files.save_matlab_objects(tmp_path, content, version))
            assert (recording.start, get_samples(recording.P)) == (start, P)


@pytest.mark.parametrize(
    ("index", "options"),
    [
        (pd.RangeIndex(0, 3000, 250, name="time_ms"), {}),
        (pd.RangeIndex(0, 3000, 250), {"time_unit": "ms"}),
        (pd.Index(TP, name="x [s]"), {}),
        (pd.to_timedelta(TP, "s").rename("since start"), {}),
        (pd.MultiIndex.from_arrays([["U1"] * 12, TP], names=["unit", "time"]), {}),
    ],
)
def test_a_parquet_index_is_the_time(tmp_path, index, options):
    path = files.save_parquet(tmp_path, pd.DataFrame({"P": VP, "Q": -VP}, index))
    recording, _ = read_with_warnings(path, **options)
    assert (list(recording), get_samples(recording.P)) == (["P", "Q"], P)


def test_a_parquet_index_that_only_numbers_the_rows(tmp_path):
    path = files.save_parquet(tmp_path, pd.DataFrame({"P": VP, "t": TP})[::2])
    assert list(read_without_warnings(path)) == ["P"]


def save_segments(directory, *segments):
    """Each segment is the channel's count of samples, and the properties that come with them."""
    nptdms = pytest.importorskip("nptdms")
    with nptdms.TdmsWriter(directory / "run.tdms") as writer:
        for count, properties in segments:
            other = nptdms.ChannelObject("Run", "Q", np.ones(1), {"wf_increment": 0.5})
            selected = nptdms.ChannelObject("Run", "P", np.ones(count), properties)
            writer.write_segment([selected])
            writer.write_segment([other])
    return directory / "run.tdms"


def build_timing(step=None, start=None, offset=None, epoch="2024-03-05"):
    start = (
        None
        if start is None
        else np.datetime64(epoch, "us") + np.timedelta64(round(start * 1e6), "us")
    )
    properties = {"wf_increment": step, "wf_start_time": start, "wf_start_offset": offset}
    return {key: value for key, value in properties.items() if value is not None}


@pytest.mark.parametrize(
    ("segments", "time"),
    [
        ([(2, build_timing(0.1, 0)), (2, {}), (1, build_timing(0.1, 0))], [0, 0.1, 0.2, 0.3, 0.4]),
        ([(2, build_timing(0.1, 0)), (2, build_timing(start=7)), (1, {})], [0, 0.1, 7, 7.1, 7.2]),
        ([(2, build_timing(0.1, 0)), (3, build_timing(2.0))], [0, 0.1, 0.2, 2.2, 4.2]),
        ([(2, build_timing(0.1, offset=-1.0)), (2, build_timing(offset=5.0))], [-1, -0.9, 5, 5.1]),
        ([(2, build_timing(0.1, 0)), (0, build_timing(0.5, 3)), (2, {})], [0, 0.1, 3, 3.5]),
        ([(2, {}), (1, {}), (0, build_timing(0.1, 0))], [0, 0.1, 0.2]),
        ([(3, build_timing(1.0, 0)), (0, build_timing(0.1))], [0, 0.1, 0.2]),
        ([(3, build_timing(0.1, 0)), (2, build_timing(start=0.15))], [0, 0.1, 0.2, 0.3, 0.4]),
        ([(2, build_timing(0.1, 0.06, epoch="1904"))], [0.06, 0.16]),
    ],
    ids=[
        *("restated", "burst", "new rate", "offsets", "set between", "set last", "corrected last"),
        *("stamped on arrival", "relative"),
    ],
)
def test_each_tdms_segment_has_a_separate_timing(tmp_path, segments, time):
    assert list(get_samples(read_with_warnings(save_segments(tmp_path, *segments))[0].P)) == time


@pytest.mark.parametrize("epoch", ["1904", "1903-12-31T23", "1970"])
def test_relative_tdms_starts_align_the_channels(tmp_path, epoch):
    channels = [("Run", "P", VP, build_timing(0.25, 0, epoch=epoch))]
    channels += [("Run", "Q", VQ, build_timing(0.5, 0.1, epoch=epoch))]
    recording, _ = read_with_warnings(files.save_tdms(tmp_path, channels))
    assert_separate_times(recording)
    assert "start" not in recording.attrs


def test_tdms_channels_of_time(tmp_path):
    named = {"P time": TP, "P": VP, "Q time": TQ, "Q": VQ}
    channels = [("Run", name, values, build_timing(1.0)) for name, values in named.items()]
    assert_separate_times(read_with_warnings(files.save_tdms(tmp_path, channels))[0])


def build_scale(gain):
    scale = {"NI_Number_Of_Scales": 1, "NI_Scale[0]_Scale_Type": "Linear"}
    return scale | {"NI_Scale[0]_Linear_Slope": gain, "NI_Scale[0]_Linear_Y_Intercept": 0.0}


@pytest.mark.parametrize(
    ("first", "second", "expected"),
    [
        ({"unit_string": "kW"}, {"unit_string": "W"}, [1000, 1000, 1, 1]),
        ({"unit_string": "V"}, {"unit_string": "W"}, [1, 1]),
        (build_scale(2.0), build_scale(3.0), [3, 3]),
    ],
)
def test_tdms_unit_or_scale_that_changes_gives_no_wrong_value(tmp_path, first, second, expected):
    path = save_segments(tmp_path, (2, build_timing(0.1) | first), (2, second))
    recording, caught = read_with_warnings(path)
    assert list(get_samples(recording.P).values()) == expected
    assert caught.has(ErrorCode.DATA_IGNORED, "'P'") == (len(expected) < 4)


def pack_daqmx_segment(order, chunk_count, step=None):
    """Return a segment in which P and Q share a buffer, with two int16 samples each per chunk."""

    def pack_string(text):
        return struct.pack(f"{order}I", len(text)) + text.encode()

    metadata = b""
    if step:
        metadata = struct.pack(f"{order}I", 2)
        for offset, name in enumerate("PQ"):
            index = (0x1269, 2, 1, 2, 1, 3, 0, 2 * offset, 0, 0, 1, 4)
            metadata += pack_string(f"/'Run'/'{name}'") + struct.pack(f"{order}3IQ8I", *index)
            metadata += struct.pack(f"{order}I", 1) + pack_string("wf_increment")
            metadata += struct.pack(f"{order}Id", 10, step)
    data = bytes(8 * chunk_count)
    flags = 0x88 | (0x06 if step else 0) | (0x40 if order == ">" else 0)
    sizes = struct.pack(f"{order}IQQ", 4713, len(metadata) + len(data), len(metadata))
    return b"TDSm" + struct.pack("<I", flags) + sizes + metadata + data


@pytest.mark.parametrize("order", "<>")
def test_tdms_daqmx_segments_are_counted_by_their_shared_buffer(tmp_path, order):
    pytest.importorskip("nptdms")
    segments = [(2, 0.25), (1,), (1, 2.0)]  # the second has no metadata
    (tmp_path / "run.tdms").write_bytes(b"".join(pack_daqmx_segment(order, *s) for s in segments))
    recording, _ = read_with_warnings(tmp_path / "run.tdms")
    assert recording.time.values.tolist() == [0, 0.25, 0.5, 0.75, 1, 1.25, 1.5, 3.5]
