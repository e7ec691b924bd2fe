import datetime
from unittest.mock import ANY

import numpy as np
import pytest
import xarray as xr

from tests.assertions import assert_error
from tests.io.recording_files import (
    CSV,
    POWER,
    TIME,
    assert_equals_sample,
    format_rows,
    read_with_warnings,
    read_without_warnings,
    save_text,
)
from toolkit.errors import ErrorCode

SHAPES = {
    "plain": CSV,
    "semicolons": CSV.replace(",", ";"),
    "decimal commas": CSV.replace(",", ";").replace(".", ","),
    "tabs and decimal commas": CSV.replace(",", "\t").replace(".", ","),
    "spaces and decimal commas": CSV.replace(",", "  ").replace(".", ","),
    "quoted decimal commas": "t,P [MW],f [Hz]\n" + format_rows('"{}","{}","{}"').replace(".", ","),
    "spaces": "# " + CSV.replace(",", " "),
    "bars": CSV.replace(",", " | "),
    "padded": CSV.replace(",", ", "),
    "trailing delimiter": CSV.replace("\n", ",\n"),
    "leading delimiter": ",t,P [MW],f [Hz]\n" + format_rows(",{},{},{}"),
    "empty rows": "\n" + CSV.replace("\n", "\n\n,,\n  \n"),
    "titles": "Unit 2, test 4\nRate,4,\nTime,12:00:00\n\n" + CSV,
    "long preamble": "".join(f"setting {n},{n}\n" for n in range(300)) + CSV,
    "declared delimiter": "sep=;\n" + CSV.replace(",", ";"),
    "row of units": "time,P,f\ns,MW,Hz\n" + format_rows(),
    "other unit styles": "TIME (S),P in MW,f/Hz\n" + format_rows(),
    "time last": "P [MW],f [Hz],Time\n" + format_rows("{1},{2},{0}"),
    "milliseconds": "t_ms,P [MW],f [Hz]\n" + format_rows(times=TIME * 1000),
    "unix seconds": "Timestamp [s],P [MW],f [Hz]\n" + format_rows(times=TIME + 1.7e9),
    "line breaks in the header": '"time\n[s]","P\r\n[MW]","f\n\n(Hz)"\n' + format_rows(),
    "line breaks in a title": '"Unit 2\n5"" valve",\n' + CSV,
    "unix milliseconds": "Timestamp [ms],P [MW],f [Hz]\n" + format_rows(times=TIME * 1000 + 1.7e12),
    "thousands": CSV.replace(",", ";").replace(".", ",").replace("1213", "1.213"),
    "fortran": "t P[MW] f[Hz]\n" + format_rows("{} {:.6E} {}").replace("E", "D"),
    "negatives in brackets": CSV.replace("-14.125", "(14.125)"),
    "trailing minus": CSV.replace("-14.125", "14.125-"),
    "long counts with separators": "t [ns];P [MW];f [Hz]\n"
    + format_rows("{:,}.0;{};{}", [1_700_000_000_000_000_077 + int(t * 1e9) for t in TIME]),
    "typeset minus": CSV.replace("-", "−"),
    "ngspice": " time P[MW] time f[Hz] \n" + format_rows(" {0} {1} {0} {2} "),
    "no final line break": CSV.rstrip(),
}


@pytest.mark.parametrize("shape", SHAPES)
def test_ordinary_files_read_like_a_clean_one(tmp_path, shape):
    recording = read_without_warnings(save_text(tmp_path, SHAPES[shape]))
    assert_equals_sample(recording)
    assert {name: v.units for name, v in recording.items()} == {"P": "MW", "f": "Hz"}


@pytest.mark.parametrize(
    ("template", "names"),
    [("{},{},{}", ["column_2", "column_3"]), (" {0} {1} {0} {2} ", ["column_2", "column_4"])],
)
def test_columns_without_a_header_are_numbered(tmp_path, template, names):
    recording = read_without_warnings(save_text(tmp_path, format_rows(template)))
    assert_equals_sample(recording)
    assert list(recording) == names


@pytest.mark.parametrize(
    ("header", "expected"),
    [
        ("time,101,102", {"101": "", "102": ""}),
        ("time,V (A),V (B)", {"V (A)": "", "V (B)": ""}),
        ("time,V_A,P_min", {"V_A": "", "P_min": ""}),
        ("time,T,x[1]", {"T": "", "x[1]": ""}),
        ("time,P_kW,T [Nm]", {"P_kW": "kW", "T": "Nm"}),
        ("All,G1,G2\ntime,P in MW,P in MW", {"G1 P": "MW", "G2 P": "MW"}),
        ("time,p1,p2\ns,psi,bar", {"p1": "psi", "p2": "bar"}),
        ("time,G1,\n,P,Q", {"G1 P": "", "G1 Q": ""}),
    ],
)
def test_names_and_units(tmp_path, header, expected):
    recording = read_without_warnings(save_text(tmp_path, f"{header}\n{format_rows()}"))
    assert {name: v.units for name, v in recording.items()} == expected


def build_timestamped_table(spelling, start=datetime.datetime(2023, 12, 31, 23, 59, 59, 500_000)):
    moments = [start + datetime.timedelta(seconds=seconds) for seconds in TIME]
    header = "Date;Time" if ";" in spelling else "When"
    return f"{header};P;f\n" + format_rows("{};{};{}", [m.strftime(spelling) for m in moments])


@pytest.mark.parametrize(
    "spelling",
    [
        "%Y-%m-%dT%H:%M:%S.%f",
        "%Y/%m/%d %H:%M:%S,%f",
        "%d.%m.%Y;%H:%M:%S.%f",
        "%d/%m/%y %H:%M:%S:%f",
        "%m/%d/%Y %I:%M:%S.%f %p",
        "%d-%b-%Y %H:%M:%S.%f",
        "%a, %B %d, %Y %H:%M:%S.%f",
    ],
)
def test_dates_count_from_the_first_sample_across_new_year(tmp_path, spelling):
    recording = read_without_warnings(save_text(tmp_path, build_timestamped_table(spelling)))
    assert_equals_sample(recording)
    assert recording.start == "2023-12-31T23:59:59.500000"


@pytest.mark.parametrize("spelling", ["%H:%M:%S.%f", "%M:%S.%f"])
def test_a_clock_without_a_date_rolls_over(tmp_path, spelling):
    assert_equals_sample(
        read_without_warnings(save_text(tmp_path, build_timestamped_table(spelling)))
    )


def test_many_timestamps_of_changing_length(tmp_path, monkeypatch):
    monkeypatch.setattr("toolkit.io.recordings.timestamps._BATCH_SIZE", 16)
    seconds = np.arange(32_000, 40_000, 61)
    rows = [f" {s // 3600}:{s // 60 % 60}:{s % 60} ,1\n" for s in seconds]
    recording = read_without_warnings(save_text(tmp_path, "time,P\n" + "".join(rows)))
    np.testing.assert_array_equal(recording.time, seconds - seconds[0])


def test_a_change_of_zone_is_no_jump(tmp_path):
    text = "time,P\n2024-03-31T01:59:59+01:00,1\n2024-03-31T03:00:00+02:00,2\n"
    recording = read_without_warnings(save_text(tmp_path, text))
    assert (recording.time.values.tolist(), recording.start) == ([0, 1], "2024-03-31T00:59:59Z")


def test_milliseconds_in_separate_column(tmp_path):
    stamps = ["9:00:00,500", "9:00:00,750", "9:00:01,0", "9:00:01,250", "9:00:01,500"]
    assert_equals_sample(
        read_without_warnings(save_text(tmp_path, "Time,ms,P,f\n" + format_rows(times=stamps)))
    )


def test_day_and_month_are_never_guessed_silently(tmp_path):
    noon, midnight = (datetime.datetime(2024, 3, 4, h, 59, 59, 500_000) for h in (11, 23))
    recording = read_without_warnings(
        save_text(tmp_path, build_timestamped_table("%m/%d/%Y %H:%M:%S.%f", noon))
    )
    assert recording.start == "03/04/2024 11:59:59.500000"
    path = save_text(tmp_path, build_timestamped_table("%m/%d/%Y %H:%M:%S.%f", midnight))
    recording, caught = read_with_warnings(path)
    assert_equals_sample(recording)
    assert caught.has(ErrorCode.AMBIGUOUS_INPUT, "`day_first`")


@pytest.mark.parametrize(
    ("text", "options", "time", "power"),
    [
        ("t;P\n0;1,234\n1;2,345\n", {"decimal": ","}, [0, 1], [1.234, 2.345]),
        ("t;P\n0;1.234\n1;2.345\n", {"decimal": ","}, [0, 1], [1234, 2345]),
        ("t;P\n0.5;1,234\n1.5;2\n", {"decimal": "."}, [0.5, 1.5], [1234, 2]),
        ("t,P\n0,00,1,5\n0,02,-2,5\n", {"decimal": ","}, [0, 0.02], [1.5, -2.5]),
        ("t,P\n01/02/2024,1\n03/02/2024,2\n", {"day_first": True}, [0, 172_800], [1, 2]),
        ("t,P\n45000.5,1\n45000.500125,2\n", {"time_unit": "d"}, [0, 10.8], [1, 2]),
        ("t [cycles],P\n0,1\n1,2\n", {"time_unit": "ms"}, [0, 0.001], [1, 2]),
        ("t,t,Q,P\n0,0,5,1\n1,2,5,2\n", {"time": 2}, [0, 2], [1, 2]),
        ("P,x\n2,0\n1,3\n", {"time": "x"}, [0, 3], [2, 1]),
        ("P\n2\n1\n", {"sample_rate": 50}, [0, 0.02], [2, 1]),
        ("t,P\n" + "9:00:00,1\n" * 5, {"sample_rate": 1}, range(5), [1] * 5),
        ("t!P\n0!1\n1!2\n", {"delimiter": "!"}, [0, 1], [1, 2]),
    ],
)
def test_an_ambiguous_file_names_the_option_that_resolves_it(tmp_path, text, options, time, power):
    path = save_text(tmp_path, text)
    with assert_error(ANY, "run.csv", f"`{next(iter(options))}`"):
        read_with_warnings(path)
    recording, _ = read_with_warnings(path, **options)
    np.testing.assert_allclose([recording.time, recording.P], [time, power])


@pytest.mark.parametrize(
    ("text", "expected_problem"),
    [
        ("", (ErrorCode.INSUFFICIENT_DATA,)),
        (
            "title\n" * 2500 + "t,P\n" + "".join(f"{n},1\n" for n in range(999)),
            (ErrorCode.LIMIT_EXCEEDED,),
        ),
        ("time,P\n", (ErrorCode.INSUFFICIENT_DATA, "`delimiter`")),
        (CSV.replace("59.98\n", "59.98"), (ErrorCode.SHAPE_MISMATCH, "line 3:")),
        (CSV.replace("12.5", "12,5"), (ErrorCode.SHAPE_MISMATCH, "line 2:")),
        (CSV.replace("1213", '"1213'), (ErrorCode.MALFORMED_FILE, "line 3:", "quote")),
        ("time,P\n" + format_rows(), (ErrorCode.SHAPE_MISMATCH, "2 names", "3 cells")),
        (
            format_rows("{:.3f},{:.3f},{:.3f}").replace(".", ","),
            (ErrorCode.AMBIGUOUS_INPUT, "`decimal`"),
        ),
        (CSV + "time,Q,V\n2,0,1\n", (ErrorCode.MALFORMED_FILE, "line 7:")),
        (
            "time P f\nms kW\n" + format_rows("{} {} {}"),
            (ErrorCode.MALFORMED_FILE, "3 names", "2 units"),
        ),
        (
            "time,P\n20240101100059,1\n20240101100100,2\n",
            (ErrorCode.AMBIGUOUS_INPUT, 20240101100100),
        ),
        (CSV + format_rows(), (ErrorCode.INVALID_TIME, "line 7:")),
    ],
    ids=lambda value: str(value)[:20],
)
def test_a_broken_table_is_rejected(tmp_path, text, expected_problem):
    with assert_error(*expected_problem):
        read_with_warnings(save_text(tmp_path, text))


@pytest.mark.parametrize(
    ("text", "expected_problem"),
    [
        (CSV + "Total,1,2\n", (ErrorCode.DATA_IGNORED, "line 7:")),
        (CSV + "1.25,17", (ErrorCode.DATA_IGNORED, "line 7:", "3 cells")),
        (CSV.replace("\n0.5", "\n# paused, 1, 2, 3\n0.5"), (ErrorCode.DATA_IGNORED, "line 4:")),
        (CSV.replace("\n0.0", "\nO.0,1,2\n0.0"), (ErrorCode.DATA_IGNORED, "line 2:")),
        ("t,P,f,Mode\n" + format_rows("{},{},{},Auto"), (ErrorCode.DATA_IGNORED, ["Mode"])),
        (
            "t,P,f\n" + "".join(format_rows().splitlines(True)[::-1]),
            (ErrorCode.DATA_REPAIRED, "line 3:"),
        ),
        (
            "t,P,f\n" + "".join(format_rows().splitlines(True)[n] for n in (0, 2, 1, 3, 4)),
            (ErrorCode.DATA_REPAIRED, "line 4:"),
        ),
        ("x,P,f\n" + format_rows(), (ErrorCode.AMBIGUOUS_INPUT, "'x'", "`time`")),
        ("t,P,P\n" + format_rows(), (ErrorCode.DUPLICATE_NAME, "P_3")),
    ],
)
def test_repairs_are_reported(tmp_path, text, expected_problem):
    recording, caught = read_with_warnings(save_text(tmp_path, text))
    assert_equals_sample(recording)
    assert recording.warnings == "\n".join(map(str, caught))
    assert caught.has(*expected_problem)


@pytest.mark.parametrize(
    ("cell", "options", "warned"),
    [
        ("", {}, False),
        ("NaN", {}, False),
        ("-9999", {"missing": -9999}, False),
        ("Bad", {"missing": ["Bad"]}, False),
        ("#DIV/0!", {}, True),
        ("inf", {}, True),
    ],
)
def test_a_missing_first_value_keeps_its_row(tmp_path, cell, options, warned):
    recording, caught = read_with_warnings(
        save_text(tmp_path, CSV.replace("12.5", cell)), **options
    )
    np.testing.assert_array_equal(recording.P, [np.nan, *POWER[1:]])
    assert bool(caught) == warned


def test_a_file_truncated_anywhere_in_a_row_gives_a_warning(tmp_path):
    for end in range(CSV.index("0.25") + 1, len(CSV)):
        if "\n" not in CSV[end - 1 : end + 1]:
            _, caught = read_with_warnings(save_text(tmp_path, CSV[:end]))
            line = f"line {len(CSV[:end].splitlines())}:"
            codes = (ErrorCode.DATA_IGNORED, ErrorCode.MALFORMED_FILE)
            assert any(caught.has(code, line) for code in codes), CSV[:end]


def test_both_sides_of_an_event_and_a_gap_are_kept(tmp_path):
    time = [*range(50), 49, *range(55, 100)]
    text = "t,P\n" + "".join(f"{t},{n}\n" for n, t in enumerate(time))
    recording, caught = read_with_warnings(save_text(tmp_path, text))
    np.testing.assert_array_equal([recording.time, recording.P], [time, range(len(time))])
    assert caught.has(ErrorCode.INSUFFICIENT_DATA, "49 s", "55 s")


@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_errors_deep_in_a_long_file_are_located(tmp_path, monkeypatch, ending, encoding):
    monkeypatch.setattr("toolkit.io.recordings.delimited._BLOCK_BYTES", 50_000)
    rows = ["t,P,δ", *(f"{n},{n % 7}.5,1" for n in range(20_000)), ""]
    rows[12_346], rows[15_002] = "12345,oops,1", "15001,2"
    recording, caught = read_with_warnings(
        save_text(tmp_path, ending.join(rows), encoding=encoding)
    )
    assert (recording.δ == 1).all()
    np.testing.assert_array_equal(
        recording.P.dropna("time"), recording.P.dropna("time").time % 7 + 0.5
    )
    assert caught.has(ErrorCode.DATA_IGNORED, "line 12347: 'oops'")
    assert caught.has(ErrorCode.DATA_IGNORED, "line 15003:")
    assert recording.P.count() == 19_998


@pytest.mark.parametrize(
    ("label", "turn", "options", "unwrapped"),
    [
        ("x [deg]", 360, {}, True),
        ("x [rad]", 2 * np.pi, {}, True),
        ("V angle", 360, {}, True),
        ("VAngle", 2 * np.pi, {}, True),
        ("x", 360, {"unwrap": ["x"]}, True),
        ("x", 360, {"units": {"x": "deg"}}, True),
        ("x [deg]", 360, {"unwrap": False}, False),
        ("Range", 360, {}, False),
    ],
)
def test_wrapped_angles(tmp_path, label, turn, options, unwrapped):
    angle = turn * np.linspace(0, 2.3, 40)
    angle[5] = np.nan
    saved = (angle + turn / 2) % turn - turn / 2
    text = f"t,{label}\n" + "".join(f"{n},{value}\n" for n, value in enumerate(saved))
    recording, _ = read_with_warnings(save_text(tmp_path, text), **options)
    np.testing.assert_allclose(recording.to_dataarray()[0], angle if unwrapped else saved)


def test_line_breaks_in_cells_keep_the_lines_numbers(tmp_path):
    text = 't;Note;P;Who\n0;"a;\nb";1;"c\nd"\n1;5" pipe;2;e\n2;"""f""\n";oops;6" pipe\n'
    recording, caught = read_with_warnings(save_text(tmp_path, text))
    np.testing.assert_array_equal([recording.time, recording.P], [[0, 1, 2], [1, 2, np.nan]])
    assert caught.has(ErrorCode.DATA_IGNORED, "line 6: 'oops'")


def test_quotes_that_enclose_rows_give_a_warning(tmp_path):
    text = 't,P,Note\n0,1,a\n1,2,"b\n2,3,c\n3,4,d"\n4,5,e\n'
    _, caught = read_with_warnings(save_text(tmp_path, text))
    assert caught.has(ErrorCode.AMBIGUOUS_INPUT, "line 3:", "line 5")


def test_a_recording_survives_netcdf(tmp_path):
    recording, _ = read_with_warnings(
        save_text(tmp_path, build_timestamped_table("%H:%M:%S.%f").replace("P;f", "a/b;a/b"))
    )
    recording.to_netcdf(tmp_path / "run.nc")
    xr.testing.assert_identical(xr.load_dataset(tmp_path / "run.nc"), recording)
    assert recording.a_b.long_name == "a/b"


@pytest.mark.parametrize(
    ("options", "expected_problem"),
    [
        ({"dayfirst": True}, (ErrorCode.UNKNOWN_NAME, "'day_first'")),
        ({"decimal": ";"}, (ErrorCode.INVALID_VALUE, "`decimal`")),
        ({"delimiter": "ab"}, (ErrorCode.INVALID_VALUE, "`delimiter`")),
        ({"sample_rate": 0}, (ErrorCode.INVALID_VALUE, "`sample_rate`")),
        ({"time": "tim"}, (ErrorCode.UNKNOWN_NAME, "'time'")),
        ({"time": 9}, (ErrorCode.OUT_OF_RANGE, "1 to 3")),
        ({"units": {"p": "kW"}}, (ErrorCode.UNKNOWN_NAME, "'P'")),
    ],
)
def test_wrong_options_are_named(tmp_path, options, expected_problem):
    with assert_error(*expected_problem):
        read_with_warnings(save_text(tmp_path), **options)


def test_too_many_values_are_rejected(tmp_path, monkeypatch):
    monkeypatch.setattr("toolkit.io.recordings.table.MAX_VALUE_COUNT", 14)
    with assert_error(ErrorCode.LIMIT_EXCEEDED, 14):
        read_with_warnings(save_text(tmp_path))
