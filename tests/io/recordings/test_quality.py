"""Values that the recorder marks as bad are missing, in every layout of table."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from tests.io import recording_files as files
from tests.io.recording_files import TIME, read_with_warnings, read_without_warnings, save_text
from toolkit.errors import ErrorCode


def find_missing_rows(recording):
    """Return the rows that each channel lacks, for the channels that lack any."""
    rows = {name: np.flatnonzero(v.isnull()).tolist() for name, v in recording.items()}
    return {name: selected for name, selected in rows.items() if selected}


def build_flagged_table(name, good, bad, layout="wide"):
    """Return a table whose third sample has the flag `bad`."""
    rows = [(t, bad if n == 2 else good) for n, t in enumerate(TIME)]
    if layout == "wide":
        return f"time,P,Q,{name}\n" + "".join(f"{t},1.5,2.5,{flag}\n" for t, flag in rows)
    lines = (f"{t},{tag},1.5,{flag}\n" for t, flag in rows for tag in "PQ")
    return f"time,tag,value,{name}\n" + "".join(lines)


@pytest.mark.parametrize("layout", ["wide", "long"])
@pytest.mark.parametrize(
    ("name", "good", "bad"),
    [
        ("Quality", "Good", "Bad_CommFailure"),
        ("Data Quality", "", "INVALID"),
        ("Qualität", "Gut", "Schlecht"),
        ("Status", "OK", "I/O Timeout"),
        ("Status", "0", "Bad Input"),
        ("Remark", "good", "bad"),
        ("Quality", "TRUE", "FALSE"),
        ("IsGood", "1", "0"),
        ("Valid", "yes", "no"),
        ("data_valid", "True", "False"),
        ("Invalid", "0", "1"),
        ("Quality", "192", "24"),
        ("OPCQuality", "0xC0", "0x00"),
        ("StatusCode", "0", "2150694912"),
        ("StatusCode", "0", "-2144272384"),
        ("StatusCode", "0x00000000", "0x80310000"),
        ("STAT", "2048", "49152"),
        ("Stat", "0", "16384"),
        ("STAT", "0", "-32768"),
        ("STAT", "0000", "8000"),
        ("STAT", "0x0040", "0xC040"),
        ("stat_word", "0", "E000"),
        ("PMU1:STAT", "0" * 16, "1" + "0" * 15),
    ],
)
def test_words_booleans_and_codes(tmp_path, layout, name, good, bad):
    path = save_text(tmp_path, build_flagged_table(name, good, bad, layout))
    recording, caught = read_with_warnings(path)
    assert find_missing_rows(recording) == {"P": [2], "Q": [2]}
    assert caught.has(ErrorCode.DATA_IGNORED, repr(name), "`bad_quality`") and len(caught) == 1
    assert not find_missing_rows(read_with_warnings(path, bad_quality=False)[0][["P", "Q"]])


@pytest.mark.parametrize("layout", ["wide", "long"])
@pytest.mark.parametrize(
    ("name", "good", "rare", "code"),
    [
        ("Status", 0, 2, ErrorCode.AMBIGUOUS_INPUT),
        ("Quality", 1, 0, ErrorCode.AMBIGUOUS_INPUT),
        ("Status", "Normal", "Fault", ErrorCode.AMBIGUOUS_INPUT),
        ("Status", True, False, ErrorCode.AMBIGUOUS_INPUT),
        ("Quality", "Good", "Uncertain", ErrorCode.IMPLAUSIBLE_VALUE),
        ("Quality", 192, 64, ErrorCode.IMPLAUSIBLE_VALUE),
        ("Questionable", False, True, ErrorCode.IMPLAUSIBLE_VALUE),
        ("STAT", 0, 8192, ErrorCode.IMPLAUSIBLE_VALUE),
    ],
)
def test_a_code_that_cannot_be_classified_is_named(tmp_path, layout, name, good, rare, code):
    path = save_text(tmp_path, build_flagged_table(name, good, rare, layout))
    recording, caught = read_with_warnings(path)
    assert not find_missing_rows(recording)
    assert caught.has(code, "`bad_quality`", [rare])
    assert find_missing_rows(read_with_warnings(path, bad_quality=[rare])[0]) == {
        "P": [2],
        "Q": [2],
    }
    assert not read_with_warnings(path, bad_quality=[])[1].has(code)


@pytest.mark.parametrize(
    ("header", "cells", "expected"),
    [
        ("P,Quality,Q,Quality", "1,{w1},2,{w3}", {"P": [1], "Q": [3]}),
        ("P1,Quality,P2,Quality.1", "1,{w1},2,{w3}", {"P1": [1], "P2": [3]}),
        ("Quality,P,Quality,Q", "{w1},1,{w3},2", {"P": [1], "Q": [3]}),
        ("P,Q,Q quality,P quality", "1,2,{w3},{w1}", {"P": [1], "Q": [3]}),
        ("P,P_q,P2,P2_q", "1,{w1},2,{w3}", {"P": [1], "P2": [3]}),
        ("P,P ref,P_valid", "1,2,{b1}", {"P": [1]}),
        ("U1.Value,U1.Quality,U11.Value", "1,{w1},2", {"U1.Value": [1]}),
        ("P,Q,Q valid,Quality", "1,2,{b1},{w3}", {"P": [3], "Q": [1, 3]}),
        ("A:STAT,A:V,B:STAT,B:V", "{s1},1,{s3},2", {"A:V": [1], "B:V": [3]}),
        ("STAT,V,f,STAT,U", "{s1},1,1,{s3},2", {"V": [1], "f": [1], "U": [3]}),
    ],
)
def test_a_flag_covers_only_its_channels(tmp_path, header, cells, expected):
    def format_row(n):
        marks = {"w": ("Good", "Bad"), "b": (1, 0), "s": (0, 32768)}
        return cells.format(**{f"{k}{m}": v[n == m] for k, v in marks.items() for m in (1, 3)})

    text = f"time,{header}\n" + "".join(f"{t},{format_row(n)}\n" for n, t in enumerate(TIME))
    assert find_missing_rows(read_with_warnings(save_text(tmp_path, text))[0]) == expected


@pytest.mark.parametrize(
    ("name", "common", "other"),
    [
        ("Breaker status", 1, 0),
        ("Sync OK", 1, 0),
        ("I_stat", 40_000, 100),
        ("Stat current", 40_000, 100),
        ("Quality", 0.93, 0.0),
        ("Status", 3, 3),
        ("STAT", 0, 2048),
    ],
)
def test_channels_that_only_resemble_flags(tmp_path, name, common, other):
    recording = read_without_warnings(save_text(tmp_path, build_flagged_table(name, common, other)))
    assert not find_missing_rows(recording) and name in recording


def test_flags_beside_each_time_and_as_a_tag(tmp_path):
    text = "Time,P,Quality,Time,Q,Quality\n0,1,Good,0.5,5,Bad\n1,0,Bad,1.5,6,Good\n2,3,Good,,,\n"
    recording, _ = read_with_warnings(save_text(tmp_path, text))
    assert [files.get_samples(v) for v in recording.values()] == [{0: 1, 2: 3}, {1.5: 6}]
    rows = (f"{t},A:STAT,{32768 * (t == 1)}\n{t},A:V,1\n{t},B:V,1\n" for t in TIME)
    recording, _ = read_with_warnings(save_text(tmp_path, "time,tag,value\n" + "".join(rows)))
    assert find_missing_rows(recording) == {"A:V": [4]}


def test_a_row_of_totals_is_not_classified(tmp_path):
    text = build_flagged_table("STAT", 0, 32768) + "Total,7.5,12.5,98304\n"
    assert find_missing_rows(read_with_warnings(save_text(tmp_path, text))[0]) == {
        "P": [2],
        "Q": [2],
    }


def test_one_tag_with_its_unit_and_a_mark_of_the_users(tmp_path):
    rows = (f"{t},P,1,kW,{'Bad' if t == 1 else 'Good'}\n" for t in TIME)
    path = save_text(tmp_path, "time,Tag,Value,Unit,Quality\n" + "".join(rows))
    recording, _ = read_with_warnings(path, missing="Bad")
    assert (find_missing_rows(recording), recording.Value.units) == ({"Value": [4]}, "kW")


GOOD = np.array([True, True, False, True, True])
FLAGS = {
    "Valid": GOOD,
    "STAT": np.where(GOOD, 0, 32768).astype(np.uint16),
    "Quality": np.where(GOOD, "Good", "Bad"),
}


@pytest.mark.parametrize("name", FLAGS)
def test_flags_in_every_format(tmp_path, name):
    frame = pd.DataFrame({"time": TIME, "P": files.POWER, name: FLAGS[name]})
    frame.set_index("time").to_xarray().to_netcdf(tmp_path / "run.nc")
    tdms = [("Run", k, frame[k].tolist(), {"wf_increment": 0.25}) for k in ("P", name)]
    for path in (
        files.save_excel(tmp_path, Run=[[*frame], *frame.values.tolist()]),
        files.save_parquet(tmp_path, frame),
        files.save_matlab_objects(tmp_path, {"T": frame}),
        files.save_tdms(tmp_path, tdms),
        tmp_path / "run.nc",
    ):
        assert find_missing_rows(read_with_warnings(path)[0]) == {"P": [2]}, path


def test_codes_that_the_file_explains(tmp_path):
    legend = {"flag_values": [1, 4], "flag_meanings": "good_data bad_data"}
    channels = {"P": ("time", files.POWER), "P_qc": ("time", np.where(GOOD, 1, 4), legend)}
    xr.Dataset(channels, {"time": TIME}).to_netcdf(tmp_path / "run.nc")
    assert find_missing_rows(read_with_warnings(tmp_path / "run.nc")[0]) == {"P": [2]}
    series = {
        k: files.build_timeseries(k, files.POWER[:, None], "", Time_=TIME[:, None]) for k in "PQ"
    }
    words = np.array([np.array(["good"]), np.array(["bad"]), None], object)[:2]
    series["P"].properties |= {
        "Quality_": np.where(GOOD, 0.0, 1.0),
        "QualityInfo": files.build_matlab_object(
            "qualmetadata", Code=np.arange(2.0), Description=words
        ),
    }
    assert find_missing_rows(
        read_with_warnings(files.save_matlab_objects(tmp_path, series))[0]
    ) == {"P": [2]}
