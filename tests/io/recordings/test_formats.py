"""Each binary format gives the sample recording, and the manual describes each option."""

import datetime
import sys
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
import xarray as xr

from docs._site.reference import to_markdown
from tests.assertions import assert_error
from tests.io import recording_files as files
from tests.io.recording_files import (
    HERTZ,
    POWER,
    ROWS,
    TIME,
    assert_equals_sample,
    build_matlab_object,
    build_timeseries,
    read_with_warnings,
    read_without_warnings,
)
from toolkit.errors import ErrorCode
from toolkit.io.recordings.reader import read_recording
from toolkit.io.recordings.table import FileOptions


@pytest.mark.parametrize(
    "save",
    [
        *(files.save_excel, files.save_old_excel, files.save_netcdf, files.save_pscad),
        *(files.save_parquet, files.save_tdms, files.save_matlab_objects),
    ],
)
def test_formats_with_units(tmp_path, save):
    recording = read_without_warnings(save(tmp_path))
    assert_equals_sample(recording)
    assert {name: v.units for name, v in recording.items()} == {"P": "MW", "f": "Hz"}


def test_excel_with_a_title_and_dates_across_midnight(tmp_path):
    start = datetime.datetime(2024, 5, 6, 23, 59, 59, 500_000)
    rows = [[start + datetime.timedelta(seconds=t), *values] for t, *values in ROWS]
    path = files.save_excel(tmp_path, Notes=[["None"]], Run=[["Test 4"], [], [*"tPf"], *rows])
    assert_equals_sample(read_without_warnings(path))


def test_excel_asks_which_sheet(tmp_path):
    path = files.save_excel(tmp_path, Before=ROWS[:2], After=ROWS)
    with assert_error(ErrorCode.AMBIGUOUS_INPUT, "Before", "After", "`sheet`"):
        read_without_warnings(path)
    assert_equals_sample(read_without_warnings(path, sheet="After"))
    assert_equals_sample(read_without_warnings(path, sheet=3))


def test_old_excel_with_dates(tmp_path):
    start = datetime.datetime(2024, 5, 6, 23, 59, 59, 500_000)
    rows = [[start + datetime.timedelta(seconds=t), *values] for t, *values in ROWS]
    recording = read_without_warnings(files.save_old_excel(tmp_path, rows))
    assert_equals_sample(recording)
    assert recording.start == start.isoformat()


def test_text_under_excels_suffix(tmp_path):
    assert_equals_sample(read_without_warnings(files.save_text(tmp_path, name="run.xls")))


SIGNALS = [{"values": POWER, "label": "P", "dimensions": 1}, {"values": HERTZ, "label": "f"}]


@pytest.mark.parametrize(
    ("content", "options", "names"),
    [
        (None, {}, ["P", "f"]),
        (None, {"format": "4"}, ["P", "f"]),
        (None, {"do_compression": True, "oned_as": "column"}, ["P", "f"]),
        ({"run": {"time": TIME, "P": POWER, "f": HERTZ, "gain": 2}}, {}, ["run.P", "run.f"]),
        ({"tout": TIME, "y": np.column_stack([POWER, HERTZ])}, {}, ["y_1", "y_2"]),
        ({"ans": np.transpose(ROWS)}, {}, ["column_2", "column_3"]),
        ({"out": {"time": TIME, "signals": SIGNALS}}, {}, ["P", "f"]),
    ],
)
def test_matlab_layouts(tmp_path, content, options, names):
    recording = read_without_warnings(files.save_matlab(tmp_path, content, **options))
    assert_equals_sample(recording)
    assert list(recording) == names


def test_matlab_73(tmp_path):
    recording = read_without_warnings(files.save_matlab_73(tmp_path))
    assert_equals_sample(recording)
    assert list(recording) == ["P", "f"]


def test_matlab_reports_what_it_ignores(tmp_path):
    content = {"t": TIME, "P": POWER, "f": HERTZ, "short": [1, 2], "phasor": POWER * 1j}
    recording, caught = read_with_warnings(files.save_matlab(tmp_path, content))
    assert_equals_sample(recording)
    assert caught.has(ErrorCode.DATA_IGNORED, ["phasor", "short"])


def test_a_wrong_matlab_tag_does_not_end_the_process(tmp_path):
    path = files.save_matlab(tmp_path)
    path.write_bytes(path.read_bytes().replace(b"\x09\0\0\0\x28", b"\x63\0\0\0\x28"))
    with assert_error(ErrorCode.MALFORMED_FILE, "type 99"):
        read_without_warnings(path)


def test_classic_netcdf_with_dates(tmp_path):
    dates = np.datetime64("2024-01-02T03:04:05") + (TIME * 1000).astype("timedelta64[ms]")
    recording = read_without_warnings(files.save_netcdf(tmp_path, dates, "scipy"))
    assert_equals_sample(recording)
    assert recording.start == "2024-01-02T03:04:05"


def test_netcdf_with_a_dimension_of_channels(tmp_path):
    array = xr.DataArray([POWER, HERTZ], {"tag": ["P", "f"], "t": TIME}, name="y")
    array.assign_attrs(noise_std=0.1).to_netcdf(tmp_path / "run.nc")
    recording = read_without_warnings(tmp_path / "run.nc")
    assert_equals_sample(recording)
    assert recording["y[f]"].noise_std == 0.1


def test_pscad_joins_its_numbered_files(tmp_path):
    channels = [("V" if n in (3, 20) else f"x{n}", "kV", POWER + n) for n in range(1, 24)]
    files.save_pscad(tmp_path, channels)
    recording = read_without_warnings(tmp_path / "run_02.out")
    np.testing.assert_allclose(recording.to_dataarray(), [values for *_, values in channels])
    np.testing.assert_allclose(recording["G20 V"], POWER + 20)
    (tmp_path / "run_03.out").unlink()
    with assert_error(ErrorCode.FILE_NOT_FOUND, "run_03.out"):
        read_without_warnings(tmp_path / "run.inf")


@pytest.mark.parametrize("version", ["v7", "v7.3"])
@pytest.mark.parametrize("start", [pd.Timedelta(0), pd.Timestamp("2024-05-06 07:08:09")])
def test_matlab_timetables(tmp_path, version, start):
    table = files.build_frame(start + pd.to_timedelta(TIME, "s")).set_index("time")
    content = {"TT": table, "gains": np.array([1.0, 2.0])}
    recording, caught = read_with_warnings(files.save_matlab_objects(tmp_path, content, version))
    np.testing.assert_allclose(recording.time, TIME, atol=1e-6)
    np.testing.assert_array_equal(recording.to_dataarray(), [POWER, HERTZ])
    assert caught.has(ErrorCode.DATA_IGNORED, ["gains"])


@pytest.mark.parametrize("version", ["v7", "v7.3"])
@pytest.mark.parametrize("logged", [False, True])
def test_matlab_time_series(tmp_path, version, logged):
    even = {"Start_": 0.0, "Increment_": 250.0, "Length": 5.0, "Time_": np.empty((0, 0))}
    content = {
        "P": build_timeseries("unnamed", POWER[:, None], "MW", Units="milliseconds", **even),
        "f": build_timeseries("", HERTZ[None, None], "Hz", Units="seconds", Time_=TIME[:, None]),
    }
    if logged:
        cells = np.empty((1, 2), object)
        cells[0] = [build_matlab_object("Signal", Name=k, Values=v) for k, v in content.items()]
        content = {"logsout": build_matlab_object("Dataset", Name="logsout", Elements=cells)}
    recording = read_without_warnings(files.save_matlab_objects(tmp_path, content, version))
    assert_equals_sample(recording)
    assert {name: v.units for name, v in recording.items()} == {"P": "MW", "f": "Hz"}


def test_plain_hdf5_under_matlabs_suffix(tmp_path):
    with h5py.File(tmp_path / "run.mat", "w") as file:
        file["t"], file["P"], file["f"] = TIME, POWER, HERTZ
    assert_equals_sample(read_without_warnings(tmp_path / "run.mat"))
    with h5py.File(tmp_path / "run.mat", "a") as file:
        file["x"] = h5py.ExternalLink("other.mat", "/")
    with assert_error(ErrorCode.MALFORMED_FILE, "external"):
        read_without_warnings(tmp_path / "run.mat")


def test_parquet_with_an_index_of_zoned_dates(tmp_path):
    dates = pd.Timestamp("2024-07-01 12:00", tz="Europe/Rome") + pd.to_timedelta(TIME, "s")
    table = files.build_frame().drop(columns="time").set_index(dates).assign(lists=[[1]] * 5)
    recording, caught = read_with_warnings(files.save_parquet(tmp_path, table))
    assert_equals_sample(recording)
    assert recording.start == "2024-07-01T10:00:00Z"
    assert caught.has(ErrorCode.DATA_IGNORED, ["lists"])


def test_numbers_kept_as_text(tmp_path):
    table = files.build_frame().astype(str).rename(columns={"P [MW]": " P [MW]"})
    table.iloc[1, 1] = "I/O Timeout"
    recording, caught = read_with_warnings(files.save_parquet(tmp_path, table))
    np.testing.assert_array_equal(recording.P, [POWER[0], np.nan, *POWER[2:]])
    assert caught.has(ErrorCode.DATA_IGNORED, "'I/O Timeout'", "'P'")


def test_parquet_keeps_every_nanosecond(tmp_path):
    counts = 1_700_000_000_000_000_001 + (TIME * 1e9).astype(np.int64)
    assert_equals_sample(
        read_without_warnings(
            files.save_parquet(tmp_path, files.build_frame(counts)), time_unit="ns"
        )
    )


def test_tdms_groups_on_separate_clocks(tmp_path):
    start = np.datetime64("2024-05-06T07:08:09", "us")
    scaled = {"NI_Number_Of_Scales": 1, "NI_Scale[0]_Scale_Type": "Linear"}
    scaled |= {"NI_Scale[0]_Linear_Slope": 0.5, "NI_Scale[0]_Linear_Y_Intercept": 1.0}
    channels = [
        ("G1", "P", POWER, {"wf_increment": 0.25, "wf_start_time": start}),
        (
            "G2",
            "P",
            np.int16([2, 4]),
            scaled | {"wf_increment": 0.5, "wf_start_time": start + np.timedelta64(250, "ms")},
        ),
        ("Log", "Stamp", start + np.array([500, 1000], "m8[ms]"), {}),
        ("Log", "f", HERTZ[:2], {"wf_increment": 1.0}),
        ("Setup", "gains", np.ones(3), {}),
    ]
    recording, caught = read_with_warnings(files.save_tdms(tmp_path, channels))
    nan = np.nan
    np.testing.assert_allclose(recording.time, TIME)
    np.testing.assert_array_equal(
        recording[["G1 P", "G2 P", "f"]].to_dataarray(),
        [POWER, [nan, 2, nan, 3, nan], [nan, nan, HERTZ[0], nan, HERTZ[1]]],
    )
    assert caught.has(ErrorCode.DATA_IGNORED, ["gains"])


def test_a_tdms_scale_that_cannot_be_applied_gives_a_warning(tmp_path):
    scaled = {"wf_increment": 0.25, "NI_Number_Of_Scales": 1, "NI_Scale[0]_Scale_Type": "Odd"}
    assert read_with_warnings(files.save_tdms(tmp_path, [("Run", "P", POWER, scaled)]))[1].has(
        ErrorCode.UNSUPPORTED, "Odd"
    )


def test_tdms_truncated(tmp_path):
    path = files.save_tdms(tmp_path)
    path.write_bytes(path.read_bytes()[:-16])
    assert read_with_warnings(path)[1].has(ErrorCode.MALFORMED_FILE)


@pytest.mark.parametrize(
    ("name", "module", "package"),
    [("a.tdms", "nptdms", "npTDMS"), ("a.parquet", "pyarrow.parquet", "pyarrow")],
)
def test_a_missing_library_is_named(tmp_path, monkeypatch, name, module, package):
    monkeypatch.setitem(sys.modules, module, None)
    with assert_error(ErrorCode.MISSING_DEPENDENCY, f"pip install {package}"):
        read_without_warnings(files.save_text(tmp_path, name=name))


PAGE = Path(__file__).parents[3] / "docs/reference/recording-formats.md"


def test_the_page_describes_each_option_as_its_field_does():
    text = PAGE.read_text(encoding="utf-8")
    for name, field in FileOptions.model_fields.items():
        assert f"| `{name}` | {to_markdown(field.description)} |" in text
        assert f"``{name}``" in read_recording.__doc__
