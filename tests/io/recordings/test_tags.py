"""Tables with a row per tag."""

import pandas as pd
import pytest

from tests.assertions import assert_error
from tests.io import recording_files as files
from tests.io.recording_files import (
    assert_equals_sample,
    format_rows,
    read_with_warnings,
    read_without_warnings,
    save_text,
)
from toolkit.errors import ErrorCode

STAMPS = [f"2024-01-02 03:04:0{t:.2f}" for t in files.TIME]
SHAPES = {
    "by time": "time,tag,value\n" + format_rows("{0},P [MW],{1}\n{0},f [Hz],{2}"),
    "by tag": "TagName;Timestamp;Value;Unit\n"
    + format_rows("P;{0};{1};MW", STAMPS)
    + format_rows("f;{0};{2};Hz", STAMPS),
    "two spellings": "t,tag,value,unit\n"
    + format_rows("{0},P,{1},MW\n{0},f,{2},Hz")
    .replace("P,", "Ｐ\xa0,", 1)
    .replace("MW", "mw")
    .replace("mw", "MW", 4),
    "other words": "Zeit,Größe,Wert,Einheit\n" + format_rows("{0},P,{1},MW\n{0},f,{2},Hz"),
}


@pytest.mark.parametrize("shape", SHAPES)
def test_each_tag_is_a_channel(tmp_path, shape):
    recording = read_without_warnings(save_text(tmp_path, SHAPES[shape]))
    assert_equals_sample(recording)
    assert {name: v.units for name, v in recording.items()} == {"P": "MW", "f": "Hz"}


@pytest.mark.parametrize(
    ("header", "tags", "options", "names"),
    [
        ("time,Point ID,Value", (101, 102), {}, ["101", "102"]),
        ("time,Point ID,Value", (101, "f"), {}, ["101", "f"]),
        ("time,Bus,V", (4, 7), {"tags": "Bus"}, ["4 V", "7 V"]),
        ("time,Station,V", ("North", "South"), {}, ["North V", "South V"]),
    ],
)
def test_the_channels_names(tmp_path, header, tags, options, names):
    text = f"{header}\n" + format_rows(f"{{0}},{tags[0]},{{1}}\n{{0}},{tags[1]},{{2}}")
    recording = read_without_warnings(save_text(tmp_path, text), **options)
    assert_equals_sample(recording)
    assert list(recording) == names


def test_tags_with_separate_times_and_a_bad_value(tmp_path):
    text = "t,Tag,Value,Quality\n0,P,1,Good\n0.1,f,50,Good\n1,P,0,Bad\n1.1,f,51,Good\n2,P,3,Good\n"
    recording, caught = read_with_warnings(save_text(tmp_path, text))
    assert recording.P.dropna("time").to_series().to_dict() == {0: 1, 2: 3}
    assert recording.f.dropna("time").to_series().to_dict() == {0.1: 50, 1.1: 51}
    assert caught.has(ErrorCode.DATA_IGNORED, ["Bad"]) and caught.has(ErrorCode.SHAPE_MISMATCH)
    assert list(read_with_warnings(tmp_path / "run.csv", tags=False)[0]) == ["Value"]


def test_a_row_without_a_tag_is_no_second_tag(tmp_path):
    text = "t,Tag,Value\n" + format_rows("{},P,{}") + "Total,,9\n"
    assert list(read_with_warnings(save_text(tmp_path, text))[0]) == ["Value"]


def test_a_column_of_remarks_is_no_tag(tmp_path):
    rows = [f"{t},{'on' if t > 0.3 else 'off'}" for t in files.TIME]
    assert_equals_sample(
        read_with_warnings(save_text(tmp_path, "t,Name,P,f\n" + format_rows(times=rows)))[0]
    )


def test_parquet_and_excel_have_tags_too(tmp_path):
    table = files.build_frame().melt("time")
    rows = [list(table), *table.to_numpy().tolist()]
    assert_equals_sample(read_without_warnings(files.save_excel(tmp_path, Run=rows)))
    table["variable"] = pd.Categorical(table["variable"])
    assert_equals_sample(read_without_warnings(files.save_parquet(tmp_path, table)))


@pytest.mark.parametrize(
    ("text", "expected_problem"),
    [
        (
            "t,tag,value,unit\n0,P,1,MW\n0,f,1,Hz\n1,P,9,kW\n1,f,1,Hz\n",
            (ErrorCode.INCOMPATIBLE_UNITS, "'P'", ["MW", "kW"]),
        ),
        (
            "t,tag,value\n" + "".join(f"{n // 4},{'Pf'[n % 2]},{n}\n" for n in range(40)),
            (ErrorCode.AMBIGUOUS_INPUT, "'P'", "`tags`"),
        ),
    ],
    ids=["units", "two devices"],
)
def test_tags_that_mix_two_things_are_rejected(tmp_path, text, expected_problem):
    with assert_error(*expected_problem):
        read_with_warnings(save_text(tmp_path, text))
