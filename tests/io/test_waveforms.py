import numpy as np
import pytest
import xarray as xr

from tests.assertions import assert_error, assert_warning
from tests.io.recording_files import read_with_warnings
from toolkit.errors import ErrorCode
from toolkit.io.waveforms import to_phasors

V, I = ["va", "vb", "vc"], ["ia", "ib", "ic"]  # noqa: E741
TIME = np.arange(0, 1, 1 / 2000)


def build_waveforms(phase, time=TIME, distortion=0.0):
    """13.8 kV, and 2 kA that lag by 30 degrees, with unbalance, harmonics and an offset."""
    channels = {}
    for n in range(3):
        selected, opposite = (phase(time) + sign * 2 * np.pi * n / 3 for sign in (-1, 1))
        dirt = distortion * (np.cos(opposite) + np.cos(5 * selected) + np.cos(7 * selected) + n)
        volts = 13_800 * np.sqrt(2 / 3) * (np.cos(selected) + dirt)
        channels[V[n]] = ("time", volts, {"units": "V"})
        channels[I[n]] = (
            "time",
            2 * np.sqrt(2) * (np.cos(selected - np.pi / 6) + dirt),
            {"units": "kA"},
        )
    return xr.Dataset(channels, {"time": time})


def make_steady_phase(hertz=60.0):
    return lambda time: 2 * np.pi * hertz * time + 0.4


@pytest.mark.parametrize(("nominal", "hertz"), [(60, 60), (60, 58), (60, 62), (50, 49.3)])
@pytest.mark.parametrize(("distortion", "tolerance"), [(0, 1e-5), (0.05, 5e-4)])
def test_steady_state_against_the_closed_form(nominal, hertz, distortion, tolerance):
    recording = build_waveforms(make_steady_phase(hertz), distortion=distortion)
    actual = to_phasors(recording, V, I, frequency=nominal, rate=50, base_kv=13.8)
    apparent = np.sqrt(3) * 13.8 * 2
    np.testing.assert_allclose(actual.time, np.arange(2, 49) / 50)
    np.testing.assert_allclose(actual.v, 1, atol=tolerance)
    np.testing.assert_allclose(actual.f, hertz, atol=10 * tolerance)
    angle = 0.4 + 2 * np.pi * (hertz - nominal) * actual.time
    np.testing.assert_allclose(np.radians(actual.angle), angle, atol=tolerance)
    np.testing.assert_allclose(actual.p / apparent, np.sqrt(3) / 2, atol=tolerance)
    np.testing.assert_allclose(actual.q / apparent, 0.5, atol=tolerance)
    assert [signal.units for signal in actual.values()] == ["pu", "deg", "Hz", "MW", "Mvar"]


def test_a_swing_is_followed_without_delay_on_uneven_samples():
    time = TIME + np.random.default_rng(0).uniform(0, 2e-4, TIME.size)
    actual = to_phasors(
        build_waveforms(lambda t: 120 * np.pi * t + 0.1 * np.sin(2 * np.pi * t), time), V
    )
    np.testing.assert_allclose(
        np.radians(actual.angle), 0.1 * np.sin(2 * np.pi * actual.time), atol=1.2e-4
    )
    np.testing.assert_allclose(actual.f, 60 + 0.1 * np.cos(2 * np.pi * actual.time), atol=2e-4)
    np.testing.assert_allclose(actual.v, 13.8, rtol=1e-5)


def test_skew_and_transformer_ratio_are_honoured():
    recording = build_waveforms(make_steady_phase())
    late = build_waveforms(lambda time: make_steady_phase()(time + 1e-4))
    for name in I:
        recording[name] = (late[name] / 400).assign_attrs(units="kA", to_primary=400, skew=1e-4)
    xr.testing.assert_allclose(
        to_phasors(recording, V, I), to_phasors(build_waveforms(make_steady_phase()), V, I)
    )


@pytest.mark.parametrize("hole", ["missing", "gap"])
def test_a_gap_invalidates_only_its_neighbourhood(hole):
    recording = build_waveforms(make_steady_phase())
    actual = to_phasors(recording.where(abs(recording.time - 0.5) > 0.01, drop=hole == "gap"), V)
    assert actual.v.sel(time=slice(0.475, 0.525)).isnull().all()
    np.testing.assert_allclose(actual.v[abs(actual.time - 0.5) > 0.04], 13.8)


@pytest.mark.parametrize(
    ("change", "options", "expected_problem"),
    [
        (None, {"voltages": ["va", "vc", "vb"]}, (ErrorCode.IMPLAUSIBLE_VALUE, "`voltages`")),
        (None, {"voltages": V[:2]}, (ErrorCode.INVALID_VALUE, "`voltages`")),
        (None, {"voltages": I}, (ErrorCode.INCOMPATIBLE_UNITS, "'kA'", "kV")),
        (None, {"frequency": 50}, (ErrorCode.CONFLICTING_VALUES, "60.0 Hz", "`frequency`")),
        (None, {"rate": 0}, (ErrorCode.INVALID_VALUE, "`rate`")),
        (slice(0, 100), {}, (ErrorCode.INSUFFICIENT_DATA, "3.0 cycles")),
        (slice(0, None, 20), {}, (ErrorCode.INSUFFICIENT_DATA, "1.7 samples")),
    ],
)
def test_wrong_input_is_named(change, options, expected_problem):
    recording = build_waveforms(make_steady_phase()).isel(time=change or slice(None))
    with assert_error(*expected_problem):
        to_phasors(recording, **{"voltages": V, **options})


def test_a_wrong_base_is_flagged():
    with assert_warning(ErrorCode.IMPLAUSIBLE_VALUE, "1.73 pu"):
        assert (
            "1.73 pu" in to_phasors(build_waveforms(make_steady_phase()), V, base_kv=7.97).warnings
        )


def test_a_relays_record(reference):
    recording, _ = read_with_warnings(reference / "comtrade/wisp/3.cfg")
    phases, before = ["F5-VA", "F6-VB", "F7-VC"], slice(0.1, 0.4)
    actual = float(to_phasors(recording, phases, frequency=50).v.sel(time=before).mean())
    healthy = recording.sel(time=before)
    rms = np.sqrt((healthy[phases].to_dataarray().values ** 2).mean())
    assert actual == pytest.approx(np.sqrt(3) * rms * 190.74 / 57.8, rel=2e-4)
    # The relay's own magnitudes lie 0.6 % above the RMS of the waveforms that it saved.
    assert actual == pytest.approx(float(healthy["SRC 1  Vab Mag"].mean()), rel=1e-2)
