"""No series, array or unit in a MATLAB file is lost silently."""

import numpy as np
import pandas as pd
import pytest

from tests.io import recording_files as files
from tests.io.recording_files import (
    HERTZ,
    POWER,
    TIME,
    build_matlab_object,
    build_timeseries,
    read_with_warnings,
    read_without_warnings,
)
from toolkit.errors import ErrorCode

COLUMN = TIME[:, None]


def build_cell_array(*items):
    array = np.empty((1, len(items)), object)
    for number, item in enumerate(items):
        array[0, number] = item
    return array


def build_structure(**fields):
    array = np.empty((1, 1), [(name, object) for name in fields])
    for name, value in fields.items():
        array[name][0, 0] = value
    return array


@pytest.mark.parametrize("version", ["v7", "v7.3"])
@pytest.mark.parametrize("width", [2, 5], ids=["wide", "square"])
def test_a_series_that_simulink_streamed_to_a_file(tmp_path, version, width):
    data = POWER + np.arange(width)[:, None]
    series = build_timeseries("P", np.empty((0, 0)), "MW", Time_=COLUMN)
    series.properties["Storage_"] = build_matlab_object(
        "tsdata.StreamingStorage", Data=data, IsTimeStorageFirst=np.array([[False]])
    )
    recording = read_without_warnings(files.save_matlab_objects(tmp_path, {"P": series}, version))
    np.testing.assert_array_equal(recording.to_dataarray(), data)
    assert recording.P_2.units == "MW"


def test_all_that_a_simulation_logged_is_read_or_named(tmp_path):
    def build_signal(name, values):
        return build_matlab_object("Simulink.SimulationData.Signal", Name=name, Values=values)

    bus = build_structure(
        d=build_timeseries("", POWER[:, None], "", Time_=COLUMN), q=HERTZ[:, None]
    )
    logs = build_cell_array(
        build_signal("I", bus),
        build_signal("V", HERTZ[:, None]),
        build_signal("phasor", build_timeseries("", 1j * COLUMN, "", Time_=COLUMN)),
        build_signal("odd", build_matlab_object("Unknown", size=1.0)),
    )
    data = build_structure(
        tout=COLUMN,
        P=POWER[:, None],
        decimated=POWER[::3, None],
        scope=build_structure(
            time=COLUMN[::2], signals=build_structure(values=HERTZ[::2, None], label="f")
        ),
        logsout=build_matlab_object(
            "Simulink.SimulationData.Dataset", Name="logsout", Elements=logs
        ),
    )
    out = build_matlab_object("Simulink.SimulationOutput", Data=data)
    recording, caught = read_with_warnings(files.save_matlab_objects(tmp_path, {"out": out}))
    assert set(recording) == {"P", "V", "d", "q", "f"}
    np.testing.assert_array_equal(recording[["P", "V"]].to_dataarray(), [POWER, HERTZ])
    assert files.get_samples(recording.f) == dict(zip(TIME[::2], HERTZ[::2], strict=True))
    assert caught.has(ErrorCode.DATA_IGNORED, ["phasor", "odd", "decimated"])


def test_a_variable_of_three_columns_keeps_every_unit(tmp_path):
    files.save_matlab_objects(tmp_path)
    from matio.utils.converters.mattables import timetable_to_mat

    fields = timetable_to_mat(pd.DataFrame({"V": HERTZ, "P": POWER}, pd.to_timedelta(TIME, "s")))
    fields["any"][0, 0]["data"][0, 0] = np.tile(HERTZ, (3, 1)).T
    fields["any"][0, 0]["varUnits"] = build_cell_array(np.array(["kV"]), np.array(["kW"]))
    path = files.save_matlab_objects(tmp_path, {"TT": build_matlab_object("timetable", **fields)})
    units = {name: v.units for name, v in read_without_warnings(path).items()}
    assert units == {"V_1": "kV", "V_2": "kV", "V_3": "kV", "P": "kW"}


def test_units_in_variables_that_are_separate(tmp_path):
    content = {"t": 1000 * TIME, "t_unit": "ms", "P": {"data": POWER, "unit": "kW"}, "f": HERTZ}
    recording = read_without_warnings(files.save_matlab(tmp_path, content | {"f_units": "Hz"}))
    files.assert_equals_sample(recording)
    assert [channel.units for channel in recording.values()] == ["kW", "Hz"]
    content = {
        "t": TIME,
        "y": np.column_stack([POWER, HERTZ]),
        "units": build_cell_array("MW", "Hz"),
    }
    assert read_with_warnings(files.save_matlab(tmp_path, content))[1].has(
        ErrorCode.DATA_IGNORED, "`units`"
    )
