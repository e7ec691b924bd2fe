import struct

import numpy as np
import pytest

from tests.assertions import assert_error
from tests.io import recording_files as files
from tests.io.recording_files import STORED, TIME, read_with_warnings, read_without_warnings
from toolkit.errors import ErrorCode


@pytest.mark.parametrize("rates", ["1\n4,5", "0\n0,5"])
@pytest.mark.parametrize(
    ("year", "kind", "single"),
    [
        *[(year, kind, False) for year in (1991, 1999) for kind in ("ASCII", "BINARY")],
        *[(2013, k, s) for k in ("ASCII", "BINARY", "BINARY32", "FLOAT32") for s in (False, True)],
    ],
)
def test_comtrade_in_every_encoding(tmp_path, year, kind, single, rates):
    recording = read_without_warnings(
        files.save_comtrade(tmp_path, kind, year, rates, single=single)
    )
    np.testing.assert_allclose(recording.time, TIME)
    np.testing.assert_array_equal(
        np.c_[recording.Va, recording.Ia], [[a / 2 + 1, 2 * b] for a, b in STORED]
    )
    np.testing.assert_array_equal([recording.S1, recording.S17], [[0] * 5, files.TRIPPED])
    zone = "Z" if year == 2013 else ""
    assert (recording.start, recording.trigger) == (f"2022-03-04T10:00:00{zone}", 0.5)
    assert (recording.Va.units, recording.Ia.skew) == ("kV", pytest.approx(25e-6))
    assert recording.Ia.attrs.get("to_primary") == (None if year == 1991 else 120)


def test_comtrade_with_two_rates(tmp_path):
    recording = read_without_warnings(files.save_comtrade(tmp_path, rates="2\n10,3\n2,5"))
    np.testing.assert_allclose(recording.time, [0, 0.1, 0.2, 0.7, 1.2])


@pytest.mark.parametrize(
    ("kind", "mark"),
    [("ASCII", 99999), ("ASCII", ""), ("BINARY", -(2**15)), ("BINARY32", -(2**31))],
)
def test_comtrade_missing_values(tmp_path, kind, mark):
    recording = read_without_warnings(
        files.save_comtrade(tmp_path, kind, 2013, stored=[[mark, 1], *STORED[1:]])
    )
    assert recording.Va.isnull().values.tolist() == [True, False, False, False, False]


@pytest.mark.parametrize("kind", ["ASCII", "BINARY"])
def test_comtrade_truncated(tmp_path, kind):
    files.save_comtrade(tmp_path, kind)
    data = tmp_path / "run.DAT"
    data.write_bytes(data.read_bytes()[:-7])
    recording, caught = read_with_warnings(data)
    assert recording.sizes["time"] == 4
    assert caught.has(ErrorCode.MALFORMED_FILE, "4 samples", " 5.")


def test_comtrade_keeps_time_after_a_lost_row(tmp_path):
    path = files.save_comtrade(tmp_path)
    data = tmp_path / "run.DAT"
    data.write_bytes(data.read_bytes().replace(b"32767,0", b"32767;0", 1))
    recording, caught = read_with_warnings(path)
    np.testing.assert_allclose(recording.time, TIME[[0, 2, 3, 4]])
    assert caught.has(ErrorCode.DATA_IGNORED, "line 2")


@pytest.mark.parametrize(
    ("old", "new", "expected_problem"),
    [
        ("19,2A", "18,2A", (ErrorCode.MALFORMED_FILE, "line 2:", "18,2A")),
        ("0.5,1", "0,5,1", (ErrorCode.MALFORMED_FILE, "line 3:", "0,5,1")),
        ("0.5,1", "half,1", (ErrorCode.MALFORMED_FILE, "line 3:", "'half'")),
        ("BINARY", "BINARY32", (ErrorCode.MALFORMED_FILE, "run.DAT", "BINARY32")),
        ("BINARY", "HEX", (ErrorCode.MALFORMED_FILE, "line 27:", "'HEX'")),
    ],
)
def test_comtrade_errors_name_the_line(tmp_path, old, new, expected_problem):
    path = files.save_comtrade(tmp_path, "BINARY")
    path.write_bytes(path.read_bytes().replace(old.encode(), new.encode()))
    with assert_error(*expected_problem):
        read_without_warnings(path)


def replace_in_file(path, old, new):
    assert old.encode() in path.read_bytes()
    path.write_bytes(path.read_bytes().replace(old.encode(), new.encode()))
    return path


@pytest.mark.parametrize("kind", ["ASCII", "BINARY", "FLOAT32"])
def test_data_without_their_configuration_ask_for_it(tmp_path, kind):
    files.save_comtrade(tmp_path, kind).unlink()
    with assert_error(ErrorCode.FILE_NOT_FOUND, "run.cfg"):
        read_without_warnings(tmp_path / "run.DAT")


def test_a_plain_table_may_be_called_dat(tmp_path):
    files.assert_equals_sample(
        read_without_warnings(files.save_text(tmp_path, files.format_rows(), "a.dat"))
    )
    counted = files.save_text(tmp_path, "1,0,5\n2,10,6\n3,20,7\n", "b.dat")
    assert read_without_warnings(counted, time=2, time_unit="ms").time.values.tolist() == [
        0,
        0.01,
        0.02,
    ]


@pytest.mark.parametrize("kind", ["ASCII", "BINARY", "BINARY32"])
@pytest.mark.parametrize(
    "padding", [b"\x1a" * 99, bytes(512), b"\xff" * 48, b"\r\n\x1a" + bytes(40)], ids=len
)
def test_padding_is_no_sample(tmp_path, kind, padding):
    path = files.save_comtrade(tmp_path, kind, stored=[*STORED[:4], [0, 0]])
    expected = read_without_warnings(path)
    for file in tmp_path.iterdir():
        file.write_bytes(file.read_bytes() + padding)
    assert read_without_warnings(path).identical(expected)
    assert expected.sizes["time"] == 5


def test_what_an_older_record_left_on_the_disk_is_no_sample(tmp_path):
    path, data = files.save_comtrade(tmp_path, "BINARY"), tmp_path / "run.DAT"
    data.write_bytes(data.read_bytes() + bytes(range(1, 200)))
    recording, caught = read_with_warnings(path)
    np.testing.assert_allclose(recording.time, TIME)
    assert caught.has(ErrorCode.DATA_IGNORED, " 5 ")


@pytest.mark.parametrize(
    ("old", "new", "start", "expected_problem"),
    [
        ("10:00:00.", "10:00:07", "2022-03-04T10:00:07", None),
        ("10:00:00.", "10:00:07,", "2022-03-04T10:00:07", None),
        (
            "04/03/2022",
            "03/24/2022",
            "2022-03-24T10:00:00",
            (ErrorCode.DATA_REPAIRED, "03/24/2022"),
        ),
        ("04/03/2022", "04/03/22", "2022-03-04T10:00:00", None),
    ],
)
def test_irregular_start_times(tmp_path, old, new, start, expected_problem):
    recording, caught = read_with_warnings(replace_in_file(files.save_comtrade(tmp_path), old, new))
    assert (recording.start, recording.trigger) == (start, 0.5)
    assert caught.has(*expected_problem) if expected_problem else not caught


def test_an_unreadable_start_gives_a_warning(tmp_path):
    assert read_with_warnings(replace_in_file(files.save_comtrade(tmp_path), "10:00", "10h00"))[
        1
    ].has(ErrorCode.INVALID_TIME, "10h00")


@pytest.mark.parametrize(
    ("stamps", "time"),
    [
        ([0, 10, 30, 70, 80], [0, 1e-4, 3e-4, 7e-4, 8e-4]),  # no rates: the stamps win
        ([0] * 5, [0, 0.001, 0.002, 0.003, 0.004]),  # unless there are none
        ([2**32 - 20, 2**32 - 10, 0, 10, 20], [0, 1e-4, 2e-4, 3e-4, 4e-4]),
        ([10**9, 10, 20, 30, 40], [0, 1e-4, 2e-4, 3e-4]),
    ],
)
def test_irregular_timestamps(tmp_path, stamps, time):
    path = files.save_comtrade(tmp_path, "BINARY", rates="0\n1000,5")
    rows = [struct.pack("<II8x", n, stamp) for n, stamp in enumerate(stamps, 1)]
    (tmp_path / "run.DAT").write_bytes(b"".join(rows))
    np.testing.assert_allclose(read_with_warnings(path)[0].time, time)


@pytest.mark.parametrize(
    ("year", "kind", "limits", "value", "missing"),
    [
        (1991, "ASCII", "-999999,999999", 999_999, True),
        (1991, "ASCII", "-999999,999999", 99_999, False),
        (1999, "ASCII", "-99999,99999", 99_999, True),
        (1999, "ASCII", "-32767,32767", 999_999, True),
        (2013, "ASCII", "-99999,99999", 99_999, False),
        (2013, "ASCII", "-1e9,1e9", 999_999, False),
        (1991, "BINARY", "0,65534", -1, True),
        (1991, "BINARY", "-2048,2047", -1, False),
        (1991, "BINARY", "-32768,32767", -32_768, False),
        (1999, "BINARY", "0,4095", -1, False),
        (1999, "BINARY", "-32768,32767", -32_768, True),
    ],
)
def test_each_revision_has_a_missing_marker(tmp_path, year, kind, limits, value, missing):
    path = files.save_comtrade(tmp_path, kind, year, stored=[[value, 1], *STORED[1:]])
    actual = read_without_warnings(replace_in_file(path, "-32767,32767", limits)).Va[0]
    np.testing.assert_equal(actual.item(), np.nan if missing else value / 2 + 1)


def test_a_lost_first_row_moves_no_other(tmp_path):
    path = files.save_comtrade(tmp_path)
    replace_in_file(tmp_path / "run.DAT", "1,0,100", "x,0,100")
    np.testing.assert_allclose(read_with_warnings(path)[0].time, TIME[1:])


@pytest.mark.parametrize(("encoding", "ending"), [("utf-16", "\r\n"), ("utf-8", "\r")])
def test_a_single_file_saved_by_an_editor(tmp_path, encoding, ending):
    path = files.save_comtrade(tmp_path, year=2013, single=True)
    expected = read_without_warnings(path)
    path.write_bytes(
        path.read_bytes().decode().replace("\r", "").replace("\n", ending).encode(encoding)
    )
    assert read_without_warnings(path).identical(expected)


@pytest.mark.parametrize(
    ("time_code", "zone", "table_start"),
    [
        ("-5h30", "-05:30", "15:30:01Z"),
        ("1", "+01:00", "09:00:01Z"),
        ("+1", "+01:00", "10:00:01"),  # a clock without a zone is in the recorder's
        ("x", "", "10:00:01"),
    ],
)
def test_time_code_aligns_a_record_with_other_files(tmp_path, time_code, zone, table_start):
    path = files.save_comtrade(tmp_path, year=2013)
    replace_in_file(path, "10\r\n0,0", f"10\r\n{time_code},x")
    assert read_without_warnings(path).start == f"2022-03-04T10:00:00{zone}"
    table = files.save_text(tmp_path, f"time,Vf\n2022-03-04T{table_start},90\n", "b.csv")
    assert files.get_samples(read_with_warnings([path, table])[0].Vf) == {1: 90}
