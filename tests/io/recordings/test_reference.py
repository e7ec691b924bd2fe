"""Other programs' files from the reference data, against their documented content."""

import shutil

import numpy as np
import pytest

import toolkit as tk
from tests.assertions import assert_error, assert_warning
from tests.io.recording_files import get_samples, read_with_warnings, read_without_warnings
from toolkit.errors import ErrorCode
from toolkit.io.psse.single_unit import read_dyr_plant


def to_array(recording):
    return np.column_stack([recording.time, *recording.values()])


@pytest.fixture
def clean(reference):
    return np.loadtxt(reference / "exports/clean.csv", delimiter=",", skiprows=1)


@pytest.mark.parametrize(
    ("name", "units"),
    [
        ("clean.csv", ["MW", "Hz"]),
        ("excel_unicode.txt", ["MW", "Hz"]),
        ("powerfactory.csv", ["MW", "Hz"]),
        ("powerworld.csv", ["MW", ""]),
        ("pscad.inf", ["MW", "Hz"]),
        ("pscad_01.out", ["MW", "Hz"]),
        ("recorder_date_and_time.csv", ["", ""]),
    ],
)
def test_exports_read_as_the_clean_file(reference, clean, name, units):
    recording = read_without_warnings(reference / "exports" / name)
    np.testing.assert_allclose(to_array(recording), clean, rtol=1e-14)
    assert [channel.units for channel in recording.values()] == units


def test_the_exports_that_differ(reference, clean):
    exports = reference / "exports"
    with assert_error(ErrorCode.AMBIGUOUS_INPUT, "`decimal`"):
        read_without_warnings(exports / "ambiguous_decimal_commas.csv")
    repaired = read_without_warnings(exports / "ambiguous_decimal_commas.csv", decimal=",")
    np.testing.assert_allclose(to_array(repaired), clean)
    event = to_array(read_without_warnings(exports / "psse_repeated_event_time.csv"))
    np.testing.assert_allclose(
        event, np.insert(clean, 2, [clean[2, 0], *clean[1, 1:]], 0), atol=2e-7
    )
    clean[2, 1] = np.nan
    np.testing.assert_allclose(
        to_array(read_without_warnings(exports / "historian_midnight_and_gap.csv")), clean
    )


def test_simulated_and_measured_traces(reference):
    paths = [*reference.glob("psse/*/*.csv"), reference / "mostar/reference.csv"]
    assert len(paths) > 10
    for path in paths:
        expected = np.loadtxt(path, delimiter=",", skiprows=int(path.parent.name == "mostar"))
        np.testing.assert_allclose(to_array(read_with_warnings(path)[0]), expected, rtol=1e-12)


def copy_comtrade_pair(reference, directory, config, data):
    sample_directory = reference / "comtrade/python-comtrade"
    shutil.copy(sample_directory / f"sample_{data}.dat", directory / "pair.dat")
    return shutil.copy(sample_directory / f"sample_{config}.cfg", directory / "pair.cfg")


@pytest.mark.parametrize(
    ("config", "data"),
    [
        ("ascii", "ascii"),
        ("ascii_utf-8", "ascii"),
        ("sub_char", "ascii"),
        ("iso8859-1", "iso8859-1"),
        ("iso8859-1_bin", "iso8859-1_bin"),
    ],
)
def test_comtrade_samples_agree(reference, tmp_path, config, data):
    recording, _ = read_with_warnings(copy_comtrade_pair(reference, tmp_path, config, data))
    single = read_without_warnings(reference / "comtrade/python-comtrade/sample_ascii.cff")
    np.testing.assert_allclose(single.IA[:3], [-9.39606, -1.65143, 6.32098], atol=1e-5)
    np.testing.assert_allclose(recording.time, np.arange(40) / 1200)
    np.testing.assert_allclose(to_array(recording), to_array(single), atol=1e-3)
    assert len(recording) == 8


@pytest.mark.parametrize("kind", ["ascii", "bin"])
def test_comtrade_samples_with_missing_values(reference, tmp_path, kind):
    expected = to_array(read_without_warnings(copy_comtrade_pair(reference, tmp_path, kind, kind)))
    actual = to_array(
        read_without_warnings(copy_comtrade_pair(reference, tmp_path, kind, f"{kind}_missing"))
    )
    assert np.isnan(actual).sum(axis=0)[1:5].tolist() == [1] * 4
    np.testing.assert_array_equal(actual, np.where(np.isnan(actual), np.nan, expected))


@pytest.mark.parametrize(
    "name", ["python-comtrade/sample_bin.cfg", "python-comtrade/sample_float32.cff", "wisp/3.cfg"]
)
@pytest.mark.filterwarnings("ignore:Unsupported datetime")
def test_binary_comtrade_agrees_with_another_reader(reference, name):
    peer = pytest.importorskip("comtrade").load(str(reference / "comtrade" / name))
    recording, _ = read_with_warnings(reference / "comtrade" / name, unwrap=False)
    expected = np.column_stack([peer.time, *peer.analog, *peer.status])
    np.testing.assert_allclose(to_array(recording), expected, rtol=1e-6)


def test_a_device_export_with_83_rates(reference):
    recording = read_without_warnings(reference / "comtrade/wisp/1.cfg", encoding="cp1251")
    stored = np.loadtxt(reference / "comtrade/wisp/1.dat", delimiter=",")
    np.testing.assert_allclose(recording.UA, 0.016552 * stored[:, 2])
    np.testing.assert_array_equal(to_array(recording)[:, 5:], stored[:, 6:])
    # The device adds up integer microseconds, so its timestamps agree step by step but drift.
    np.testing.assert_allclose(np.diff(recording.time), np.diff(stored[:, 1]) / 1e6, atol=2e-6)
    assert list(read_with_warnings(reference / "comtrade/wisp/1.cfg")[0]) == list(recording)


@pytest.mark.parametrize(
    ("name", "time", "start", "expected_problem"),
    [
        (
            "ticks.csv",
            np.arange(6) / 50,
            "2024-03-14T10:15:00Z",
            (ErrorCode.AMBIGUOUS_INPUT, ".NET time in ticks"),
        ),
        ("row_index.csv", np.arange(6) / 50, None, None),
        ("italian.csv", np.arange(6) / 50, "2021-08-03T10:15:00", None),
        ("note_two_lines.csv", range(3), None, (ErrorCode.DATA_IGNORED, ["Note"])),
        ("nodot.cfg", np.arange(6) / 1000, "2022-03-05T09:07:01.250000", None),
        ("padded.cfg", np.arange(20) / 1000, "2022-03-05T09:07:01.250000", None),
        ("nrates0_samp.cfg", np.array([0, 1, 2, 5, 9, 10]) / 1000, "2020-02-01T10:00:00", None),
    ],
)
def test_the_times_of_irregular_inputs(reference, name, time, start, expected_problem):
    recording, caught = read_with_warnings(reference / "inputs" / name)
    np.testing.assert_allclose(recording.time, time)
    assert recording.attrs.get("start") == start
    assert caught.has(*expected_problem) if expected_problem else not caught


def test_other_irregular_inputs(reference):
    inputs = reference / "inputs"
    assert read_with_warnings(inputs / "bunched.csv")[1].has(ErrorCode.INSUFFICIENT_DATA, "0.76 s")
    np.testing.assert_array_equal(
        read_without_warnings(inputs / "full2013.cfg").V, [1, 2, 99999, np.nan, 5, 6]
    )
    assert np.flatnonzero(
        read_without_warnings(inputs / "miss1991bin.cfg").V.isnull()
    ).tolist() == [2]
    for name in ("lone", "lone_binary"):
        with assert_error(ErrorCode.FILE_NOT_FOUND, f"{name}.cfg"):
            read_without_warnings(inputs / f"{name}.dat")


TEN = np.arange(10)


@pytest.fixture
def misreads(reference):
    return reference / "misreads"


@pytest.mark.parametrize(
    ("name", "times"),
    [
        ("pairs_s.csv", [0.1 * TEN, 0.3 * TEN]),
        ("wincc.csv", [TEN, 3 * TEN]),
        ("pi_pairs.csv", [0.02 * TEN, 0.13 + 0.5 * TEN]),
        ("x_datalink.xlsx", [TEN, 0.4 + 3 * TEN]),
        ("t_rate.tdms", [[*0.001 * TEN[:5], *0.005 + 0.1 * TEN[:5]]]),
        ("t_append.tdms", [[*0.02 * TEN[:5], *30 + 0.02 * TEN[:5]]]),
        ("t41_rel.tdms", [0.02 * TEN, 0.06 + 0.02 * TEN]),
        ("x_dur_min.xlsx", [2 * TEN]),
        ("x_1200.xlsx", [np.arange(24) / 1200]),
        ("x_timeonly_midnight.xlsx", [0.02 * TEN]),
        ("o_long.ods", [TEN]),
        ("dst_naive.csv", [0.1 * TEN]),
        ("abbr_est.csv", [0.02 * TEN]),
        ("p_range2.parquet", [0.02 * TEN] * 2),
        ("m_tofile.mat", [0.02 * TEN]),
        ("m_simout_array.mat", [0.02 * TEN] * 2),
    ],
)
def test_times(misreads, name, times):
    recording, _ = read_with_warnings(misreads / name)
    for channel, time in zip(recording.values(), times, strict=True):
        selected = get_samples(channel)
        np.testing.assert_allclose(list(selected), time, atol=1e-6)
        assert (
            np.diff(list(selected.values())) > 0
        ).all()  # every channel rises in the file's order


@pytest.mark.parametrize(
    ("name", "options", "rows"),
    [
        ("one_tag_bad.csv", {}, [4]),
        ("wide_bad.csv", {}, [4]),
        ("pi_good_false.csv", {}, [4]),
        ("status_numeric.csv", {"bad_quality": [2]}, [4]),
        ("pmu_stat.csv", {}, [4, 5]),
    ],
)
def test_flags(misreads, name, options, rows):
    recording = read_with_warnings(misreads / name, **options)[0].drop_vars("STAT", errors="ignore")
    assert {tuple(np.flatnonzero(v.isnull())) for v in recording.values()} == {tuple(rows)}


def test_codes_units_and_zones(misreads):
    assert read_with_warnings(misreads / "status_numeric.csv")[1].has(
        ErrorCode.AMBIGUOUS_INPUT, "'Status'", [2, 0]
    )
    gate = read_with_warnings(misreads / "x_pct.xlsx")[0].Gate
    assert (gate[0], gate.units) == (55, "%")
    assert read_with_warnings(misreads / "m_units3.mat")[0].P.units == "kW"
    assert read_with_warnings(misreads / "m_tz.mat")[0].start == "2024-03-05T10:00:00Z"


def test_dyr_records(misreads):
    raw = misreads / "ninebus.raw"
    unit = tk.read_psse(raw, misreads / "usrmdl.dyr").machine("G3_1")
    assert [type(device) for device in unit.devices.values()] == [tk.REGCA1, tk.REECA1, tk.REPCA1]
    with assert_error(ErrorCode.UNSUPPORTED, "drop=['VTGTPAT', 'PLNTBU1', 'VTGTPA', 'CMLDBLU2']"):
        tk.read_psse(raw, misreads / "usrmsc.dyr")
    for name, model in (("al_plnt.dyr", "PLNTBU1"), ("al_drop.dyr", "ESAC9X")):
        with assert_error(ErrorCode.UNSUPPORTED, model):
            read_dyr_plant(misreads / name, "G3_1")
        with assert_warning(ErrorCode.DATA_IGNORED, model):
            read_dyr_plant(misreads / name, "G3_1", "all")
