import math

import numpy as np
import pytest
import xarray as xr

import toolkit as tk
from tests.assertions import assert_error
from tests.estimation.linear import MODEL, STD, TRUTH, make_recordings
from toolkit import ErrorCode
from toolkit.models.units import get_conversion_factor


@pytest.mark.parametrize(
    ("source", "target", "expected"),
    [
        ("mW", "MW", 1e-9),
        ("mw", "MW", 1),
        ("°", "degrees", 1),
        ("rpm", "rad/s", math.pi / 30),
        ("MW/min", "kW / s", 1000 / 60),
        ("mol/l", "mol / l", 1),
        ("MVA", "Mvar", None),
        ("rad", "rad/s", None),
        ("mM", "MM", None),
    ],
)
def test_conversion_factors(source, target, expected):
    assert get_conversion_factor(source, target) == (expected and pytest.approx(expected))


@pytest.mark.parametrize("function", [tk.fit, tk.fisher, tk.nfim, tk.validate])
def test_time_signal_and_noise_level_are_converted(function):
    data, values = make_recordings(), {"b": -0.3, "c": 2.0}
    attributes = {"units": "mV", "noise_std": 1000 * STD}
    time = ("time", 1000 * data["time"].values, {"units": "ms"})
    other = xr.Dataset({"y": ("time", 1000 * data["y"].values, attributes)}, {"time": time})
    expected = function(MODEL, data, values)
    xr.testing.assert_allclose(function(MODEL, other, values), expected, rtol=1e-5, atol=1e-9)
    other["y"].attrs.pop("noise_std")
    result = function(MODEL, other, values, noise_std=1000 * STD)
    xr.testing.assert_allclose(result, expected, rtol=1e-5, atol=1e-9)
    assert other["y"].attrs == {"units": "mV"} and np.ptp(other["time"].values) == 10_000


@pytest.mark.parametrize(("name", "unit"), [("y", "A"), ("y", "furlong"), ("time", "m")])
def test_incompatible_unit_is_refused(name, unit):
    data = make_recordings()
    data[name].attrs["units"] = unit
    with assert_error(ErrorCode.INCOMPATIBLE_UNITS, name, unit):
        tk.fit(MODEL, data, TRUTH)
