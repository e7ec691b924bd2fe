import numpy as np
import pytest
import xarray as xr

from tests.assertions import assert_error
from toolkit.errors import ErrorCode
from toolkit.io.channels import map_channels


def build_recording(unit, **attrs):
    channel = ("time", [1.0, 2.0, np.nan], {"units": unit, **attrs})
    return xr.Dataset({"x": channel}, {"time": ("time", [0, 1, 1], {"units": "s"})})


@pytest.mark.parametrize(
    ("unit", "entry", "target_unit", "gain"),
    [
        ("kW", {}, "MW", 1e-3),
        ("W", {"scale": -1}, "MW", -1e-6),
        ("KVAR", {}, "Mvar", 1e-3),
        ("rad", {}, "deg", 57.29577951),
        ("rpm", {}, "rad/s", 0.104719755),
        ("%", {}, "pu", 0.01),
        ("mHz", {}, "Hz", 1e-3),
        ("pu", {"scale": 30}, "MW", 30),
        ("", {"scale": 30}, "MW", 30),
        ("V", {"unit": "kW"}, "MW", 1e-3),
    ],
)
def test_conversions(unit, entry, target_unit, gain):
    data = map_channels(
        build_recording(unit), {"G.y": {"channel": "x", **entry}}, {"G.y": target_unit}
    )
    np.testing.assert_allclose(data["G.y"], [gain, 2 * gain, np.nan])
    assert (list(data), data["G.y"].units, data.time.units) == (["G.y"], target_unit, "s")


def test_offset_and_noise_are_in_the_signals_unit():
    mapping = {"a": {"channel": "x", "offset": 5, "noise_std": 0.2}, "b": "x [kW]"}
    data = map_channels(build_recording("kW", noise_std=3.0), mapping, {"a": "MW", "b": "MW"})
    assert (data.a[0], data.a.noise_std, data.b.noise_std) == (5.001, 0.2, 0.003)


def test_secondary_values_become_primary_once():
    source = build_recording("V", to_primary=100.0)
    renamed = map_channels(source, {"x": "x"})
    assert (renamed.x[0], renamed.x.units) == (1, "V")
    primary = map_channels(renamed, {"x": "x"}, {"x": "kV"})
    assert map_channels(primary, {"x": "x"}, {"x": "kV"}).x[0] == pytest.approx(0.1)


@pytest.mark.parametrize(
    ("unit", "mapping", "expected_problem"),
    [
        ("pu", {"p": "x"}, (ErrorCode.INCOMPATIBLE_UNITS, "`scale`", "MW", "pu")),
        ("Mvar", {"p": "x"}, (ErrorCode.INCOMPATIBLE_UNITS, "`scale`")),
        ("mW", {"p": "x"}, (ErrorCode.INCOMPATIBLE_UNITS, "`scale`")),
        ("", {"p": "x"}, (ErrorCode.INCOMPATIBLE_UNITS, "`unit`")),
        ("MW", {"p": "X"}, (ErrorCode.UNKNOWN_NAME, "'X'", "'x'")),
        ("MW", {"P": "x"}, (ErrorCode.UNKNOWN_NAME, "'P'", "'p'")),
        ("MW", {"p": {"channel": "x", "scal": 2}}, (ErrorCode.UNKNOWN_NAME, "'scal'", "'scale'")),
        ("MW", {"p": {"channel": "x", "scale": 0}}, (ErrorCode.INVALID_VALUE, "`scale`")),
        ("MW", {"p": {"channel": "x", "noise_std": -1}}, (ErrorCode.INVALID_VALUE, "`noise_std`")),
        ("MW", {"p": {"scale": 2}}, (ErrorCode.MISSING_VALUE, "`channel`")),
        ("MW", {}, (ErrorCode.MISSING_VALUE,)),
    ],
)
def test_nothing_is_guessed(unit, mapping, expected_problem):
    with assert_error(*expected_problem):
        map_channels(build_recording(unit), mapping, {"p": "MW"})


def test_a_name_stands_for_the_unit_only_where_a_scale_could_not_mean_the_conversion():
    named = xr.merge([build_recording("").rename(x=name) for name in ("MVAR", "kvar")])
    assert map_channels(named, {"q": "MVAR"}, {"q": "Mvar"}).q[1] == 2
    assert (
        map_channels(named, {"q": {"channel": "kvar", "scale": 1e-3}}, {"q": "Mvar"}).q[1] == 2e-3
    )
    with assert_error(ErrorCode.INCOMPATIBLE_UNITS, "kvar", "`unit`"):
        map_channels(named, {"q": "kvar"}, {"q": "Mvar"})
