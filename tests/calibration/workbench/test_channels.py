"""Suggestions for channels that are named as recorders and people name them."""

import numpy as np
import pytest
import xarray as xr

import toolkit as tk
from toolkit.calibration.workbench.channels import guess_bus, guess_channels, guess_scale

CASE = tk.ieee9()
UNIT = CASE.machine("SM1")


def build_channel(level, unit):
    return xr.DataArray(np.full(50, float(level)), dims="time", attrs={"units": unit})


@pytest.mark.parametrize(
    "channels",  # name [unit]: what it is
    [
        {"P": "p", "Q": "q", "EFD": "efd", "ETERM": "v"},
        {"Vf [V]": "efd", "If [A]": "ifd", "Ia [A]": "", "Vref [pu]": "", "Ut [kV]": "v"},
        {"G1_I1_ANG [deg]": "", "G1_V1_ANG [deg]": "angle", "G1_V1_MAG [V]": "v", "FREQ [Hz]": "f"},
        {"FieldVoltage [V]": "efd", "Field current [kA]": "ifd", "Terminal voltage [kV]": "v"},
        {"P setpoint [MW]": "", "Wirkleistung [kW]": "p", "Blindleistung [Mvar]": "q"},
        {"Reactive power": "q", "Active power": "p", "Pmech [MW]": "pm", "Drehzahl [rpm]": "omega"},
        {"ROCOF [Hz]": "", "Rotor angle [deg]": "", "Gate [%]": "", "Spannung [kV]": "v"},
    ],
)
def test_channels_are_known_by_name_and_unit(channels):
    parts = {label: label.rstrip("]").partition(" [") for label in channels}
    recording = xr.Dataset({name: build_channel(1, unit) for name, _, unit in parts.values()})
    assert guess_channels(recording) == {key: parts[k][0] for k, key in channels.items() if key}


@pytest.mark.parametrize(
    ("key", "level", "unit", "scale"),
    [
        ("v", 1.02, "pu", None),
        ("v", 1.02, "", 1),
        ("v", 16.9, "kV", 1 / 16.5),
        ("v", 9700, "V", 3**0.5 / 16500),  # from phase to neutral
        ("v", 110, "V", None),  # behind a transformer that the file does not state
        ("p", 0.3, "", UNIT.mva),
        ("p", 30, "%", UNIT.mva / 100),
        ("p", 72, "", 1),
        ("q", 26000, "kvar", None),
        ("omega", 180.2, "rpm", 1 / 180),
        ("f", 1.0, "pu", 60),
        ("efd", 130, "V", None),
    ],
)
def test_scales_follow_from_the_ratings(key, level, unit, scale):
    assert guess_scale(build_channel(level, unit), key, CASE, UNIT, 1) == pytest.approx(scale)


def test_voltage_in_kv_shows_which_side_of_the_transformer_was_metered():
    assert [guess_bus(build_channel(kv, "kV"), CASE, UNIT) for kv in (17, 236)] == [1, 4]


def test_column_that_is_named_by_its_unit():
    recording = xr.Dataset({"kW": build_channel(5e4, ""), "Hz": build_channel(60, "")})
    assert guess_channels(recording) == {"p": "kW", "f": "Hz"}
    assert guess_scale(recording["kW"], "p", CASE, UNIT, 1) == 1e-3
