"""Sample times and recorded inputs are converted from their attribute ``units``."""

import numpy as np
import pytest
import xarray as xr

import toolkit as tk
from tests.assertions import assert_error
from toolkit.errors import ErrorCode
from toolkit.models.recorded import read_recorded_signal

RAMP = tk.FunctionModel(lambda p, t: {"y": p["a"] * t}, {"a": 1.0})
SECONDS = [0.0, 0.5, 2.0]


def build_signal(time_unit="ms", values=(1.0, 2.0, 3.0), **attrs):
    coords = {"time": ("time", [0, 500, 2000], {"units": time_unit})}
    return xr.DataArray(list(values), coords, "time", attrs=attrs)


@pytest.mark.parametrize("function", [tk.simulate, tk.compute_sensitivities])
def test_sample_times_are_converted_to_seconds(function):
    result = function(RAMP, build_signal()["time"], "y", {"a": 1.0})
    np.testing.assert_allclose(result["y"].squeeze(), SECONDS)
    np.testing.assert_allclose(result["time"], SECONDS)
    assert result["time"].attrs["units"] == "s"
    with assert_error(ErrorCode.INCOMPATIBLE_UNITS, "kV"):
        function(RAMP, build_signal("kV")["time"], "y", {"a": 1.0})


@pytest.mark.parametrize(
    ("source_unit", "unit", "factor"),
    [("rad", "deg", 180 / np.pi), ("%", "pu", 0.01), ("1", "pu", 1), ("", "Hz", 1), ("A", None, 1)],
)
def test_recorded_signal_is_converted_with_its_time_and_noise(source_unit, unit, factor):
    recorded = read_recorded_signal("u", build_signal(units=source_unit, noise_std=0.1), unit)
    np.testing.assert_allclose(recorded.time, SECONDS)
    np.testing.assert_allclose(recorded.samples, factor * np.array([1, 2, 3]))
    assert recorded.std == pytest.approx(0.1 * factor)


@pytest.mark.parametrize("source_unit", ["MVA", "mW"])
def test_recorded_signal_in_an_incompatible_or_misspelt_unit_is_refused(source_unit):
    with assert_error(ErrorCode.INCOMPATIBLE_UNITS, source_unit):
        read_recorded_signal("p", build_signal(units=source_unit), "MW")


def test_recorded_reference_converts_its_time():
    event = tk.RecordedReference("SM1", build_signal()["time"], [0, 0.01, 0.02])
    np.testing.assert_allclose(event.time, SECONDS)
