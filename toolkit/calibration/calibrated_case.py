"""The calibrated case: a file that holds a delivered model, for validation on further tests.

``calibrated.yaml`` is a value of the setting `case`, with the delivered values and the key
``sensors``. That key gives each channel's signal and scale, so a test need only name its channels.
The key ``extra_values`` has the delivered values that the rest of the case cannot hold.
"""

import math
import shutil
import warnings
from collections.abc import Iterable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
import yaml
from pydantic import BaseModel, TypeAdapter, ValidationError

from toolkit.calibration.experiments.build import find_machine_under_test
from toolkit.calibration.experiments.experiment import CalibrationExperiment
from toolkit.calibration.experiments.recording import load_recording
from toolkit.calibration.experiments.sensors import get_channel_fields, get_sensor_channels
from toolkit.calibration.settings import (
    CalibrationSettings,
    Channel,
    ExperimentKind,
    get_input_channels,
    load_case_with_extra_values,
    override_settings,
    split_extra_values,
)
from toolkit.errors import ErrorCode, InputError, TrustWarning
from toolkit.files import write_atomically
from toolkit.grid.case import Case, Machine
from toolkit.io.channels import map_channels
from toolkit.io.plant import FORMAT
from toolkit.studies.paths import find_file
from toolkit.studies.system import NO_GRID, load_case, read_plant_data

_POINT_UNITS = {"p": "MW", "q": "Mvar", "v": "pu"}


class _Sensor(BaseModel, extra="forbid", allow_inf_nan=False):
    """The `signal` that a channel records, and the fields of its entry in `channels`."""

    signal: str
    unit: str | None = None
    scale: float | None = None
    offset: float | None = None

    @property
    def fields(self) -> dict[str, Any]:
        return self.model_dump(exclude={"signal"}, exclude_none=True)


def write_calibrated_case(
    directory: Path,
    settings: CalibrationSettings,
    experiments: Iterable[CalibrationExperiment],
    delivered: Mapping[str, float],
    fitted: Mapping[str, float],
) -> None:
    """Write ``calibrated.yaml`` to `directory`, which must hold ``calibrated.dyr`` already.

    `delivered` has the plant's changed values, and `fitted` also the sensors' gains. A grid from a
    raw file gets a copy of that file. The built-in grid has no file form, and gets nothing.
    """
    content: dict[str, Any]
    case, extra_values = split_extra_values(settings.case)
    if isinstance(case, dict) and "raw" in case:
        source, target = find_file(str(case["raw"])), directory / "calibrated.raw"
        if source.resolve() != target.resolve():
            shutil.copyfile(source, target)
        content = case | {"raw": target.name, "dyr": "calibrated.dyr"}
    elif plant := read_plant_data(case):
        content = _update_plant_data(plant, settings.grid_case, delivered)
    else:
        return
    sensors: dict[str, Any] = content.pop("sensors", None) or {}  # those of an earlier calibration
    with warnings.catch_warnings(action="ignore", category=TrustWarning):  # as for the input
        reloaded = load_case(_resolve_paths(content, directory), NO_GRID).parameters
    extra_values = {
        name: float(value)
        for name, value in {**extra_values, **delivered}.items()
        if name not in reloaded or not math.isclose(reloaded[name].value, value, rel_tol=1e-8)
    }
    content = (
        {"format": FORMAT} | content | ({"extra_values": extra_values} if extra_values else {})
    )
    content["sensors"] = sensors | _collect_sensors(experiments, fitted)
    text = yaml.safe_dump(
        content, sort_keys=False, default_flow_style=None, allow_unicode=True, width=100
    )
    comment = "# The delivered model. To validate it on other tests, give this file as `case`.\n"
    write_atomically(directory / "calibrated.yaml", comment + text)


def _update_plant_data(
    plant: Mapping[str, Any], case: Case, values: Mapping[str, float]
) -> dict[str, Any]:
    """Return the data of a plant with those `values` that it has a key for."""
    values = {name: float(value) for name, value in values.items() if name in case.parameters}
    unit = case.machines[0]
    # State the defaults too, since they differ between formats.
    content = {"name": unit.name, **plant, "swing": unit.swing, "format": FORMAT}

    def update_entry(entry: Mapping[str, Any], prefix: str) -> dict[str, Any]:
        changes = {k.removeprefix(prefix): v for k, v in values.items() if k.startswith(prefix)}
        return {**entry, **changes}

    for role in unit.devices:
        content[role] = update_entry(content[role], f"{unit.name}.{role}.")
    line, *links = case.branches  # the collector's links follow, from the grid to the plant
    if "line" in content:
        content["line"] = update_entry(content["line"], f"{line.label(False)}.")
    if links:
        entries = content["collector"]
        entries = [entries] if isinstance(entries, Mapping) else entries
        pairs = zip(entries, links[::-1], strict=True)
        content["collector"] = [update_entry(x, f"{link.label(False)}.") for x, link in pairs]
    return content


def _collect_sensors(
    experiments: Iterable[CalibrationExperiment], fitted: Mapping[str, float]
) -> dict[str, dict[str, Any]]:
    """Return each channel's signal and calibrated scale. The first test with a channel counts."""
    sensors: dict[str, dict[str, Any]] = {}
    for experiment in experiments:
        inputs = get_input_channels(experiment.settings.play_in)
        played = {f"{experiment.machine}.{key}": entry for key, entry in inputs.items()}
        for signal, entry in (played | get_sensor_channels(experiment.settings)).items():
            fields = get_channel_fields(entry)
            if "channel" not in fields:  # a phasor from two channels
                continue
            sensor: dict[str, Any] = {"signal": signal}
            sensor |= {key: fields[key] for key in ("unit", "scale", "offset") if key in fields}
            scale = fields.get("scale", experiment.guessed_scales.get(signal))
            gain = fitted.get(experiment.parameter_names.get(f"{signal}.gain", ""))
            if scale or gain:
                sensor["scale"] = float(f"{(scale or 1) / (gain or 1):.6g}")
            if gain and "offset" in fields:
                sensor["offset"] = float(f"{fields['offset'] / gain:.6g}")
            sensors.setdefault(str(fields["channel"]), sensor)
    return sensors


def _resolve_paths(content: Mapping[str, Any], directory: Path) -> dict[str, Any]:
    """Return a calibrated case's content as the setting `case`, with its files in `directory`."""
    if "raw" not in content:
        return dict(content)
    options = {key: value for key, value in content.items() if key not in ("format", "sensors")}
    return options | {k: str(directory / str(content[k])) for k in ("raw", "dyr") if k in content}


def _read_calibrated_case(case: Any) -> dict[str, Any] | None:
    """Return the content of the calibrated case that the setting `case` names, if it names one."""
    content = read_plant_data(case) if isinstance(case, str) else None
    return content if content and "sensors" in content else None


def resolve_case(case: Any) -> Any:
    """Return the setting `case` as `load_case` takes it: a calibrated grid as its two files."""
    content = _read_calibrated_case(case)
    if content is None or "raw" not in content:
        return case
    return _resolve_paths(content, find_file(case).absolute().parent)


def read_sensors(case: Any) -> dict[str, _Sensor] | None:
    """Return the sensors by channel, or None unless the setting `case` names a calibrated case."""
    if (content := _read_calibrated_case(case)) is None:
        return None
    try:
        return TypeAdapter(dict[str, _Sensor]).validate_python(content["sensors"] or {})
    except ValidationError:
        raise InputError(
            f"{case}: each line under sensors must have the form "
            "'Vf: {signal: G1.efd, scale: 0.01}'. It may also have a unit and an offset.",
            ErrorCode.MALFORMED_FILE,
        ) from None


def apply_calibrated_case[T: CalibrationSettings](settings: T) -> T:
    """Return `settings`, completed from the calibrated case that they name, if they name one.

    A channel without a scale or a unit gets its sensor's. A test on the simulated grid without
    `terminal` starts at the operating point that its recording shows.
    """
    if (sensors := read_sensors(settings.case)) is None:
        return settings
    fields = override_settings(settings, {"case": resolve_case(settings.case)})
    with warnings.catch_warnings(action="ignore", category=TrustWarning):  # both are read again
        case = load_case_with_extra_values(fields["case"], NO_GRID)
        updates = [_complete_test(test.settings, sensors, case) for test in settings.resolved_tests]
    if settings.tests:
        fields["tests"] = [a | b for a, b in zip(settings.tests, updates, strict=True)]
    else:
        fields |= updates[0]
    return type(settings)(**fields)


def _complete_test(
    test: CalibrationSettings, sensors: Mapping[str, _Sensor], case: Case
) -> dict[str, Any]:
    """Return the settings of `test` that the calibrated case and the recording fill in."""

    def add_scale(signal: str, entry: Any) -> Any:
        fields = get_channel_fields(entry)
        if not isinstance(fields, dict) or fields.keys() & {"scale", "unit"}:
            return entry
        sensor = sensors.get(str(fields.get("channel")))
        return sensor.fields | fields if sensor and sensor.signal == signal else entry

    channels = {signal: add_scale(signal, entry) for signal, entry in test.channels.items()}
    updates: dict[str, Any] = {"channels": channels}
    if test.play_in and test.kind is not ExperimentKind.CURVE:
        machine = test.play_in.machine
        play_in = test.play_in.model_dump(exclude={"machine"}, exclude_none=True)
        updates["play_in"] = {k: add_scale(f"{machine}.{k}", entry) for k, entry in play_in.items()}
        updates["play_in"]["machine"] = machine
    if test.kind is ExperimentKind.GRID and test.terminal is None:
        # A sensor that the test does not fit still shows the operating point.
        known = {s.signal: {"channel": label} | s.fields for label, s in sensors.items()}
        if point := _measure_operating_point(test, known | channels, case):
            updates["terminal"] = point
    return updates


def _measure_operating_point(
    test: CalibrationSettings, channels: Mapping[str, Channel], case: Case
) -> dict[str, float]:
    """Return the setting `terminal` from the start of a test's recording."""
    if (meter := find_machine_under_test(test, case)) is None:
        return {}
    unit = case.machine(meter)
    if case.buses[0].kind == "measured" and len(case.buses) > 2:
        meter = f"bus{case.branches[0].from_bus}"  # behind a collector, `terminal` holds there
    try:
        recording = load_recording(test, case).raw
    except InputError:  # `prepare` raises it again, with the test's name
        return {}
    entries = {k: channels[f"{meter}.{k}"] for k in _POINT_UNITS if f"{meter}.{k}" in channels}
    levels = measure_initial_levels(recording, entries)
    return select_operating_point(case, unit, levels, test.units)


def measure_initial_level(signal: xr.DataArray) -> float:
    """Return the median of the first 2 % of a signal's samples, or NaN if it has none."""
    values = signal.values[np.isfinite(signal.values)]
    return float(np.median(values[: max(len(values) // 50, 5)])) if len(values) else np.nan


def measure_initial_levels(
    recording: xr.Dataset, entries: Mapping[str, Channel]
) -> dict[str, float]:
    """Return the initial "p", "q" and "v", for each of `entries` that `recording` can give."""
    levels = {}
    for key, entry in entries.items():
        with suppress(InputError):  # the channel is absent, or its scale is unknown
            signal = map_channels(recording, {key: entry}, _POINT_UNITS)[key]
            levels[key] = measure_initial_level(signal)
    return {key: level for key, level in levels.items() if math.isfinite(level)}


def select_operating_point(
    case: Case, unit: Machine, levels: Mapping[str, float], unit_count: int
) -> dict[str, float]:
    """Return the setting `terminal` from `levels`, as far as the unit's bus leaves it free."""
    bus_kind = case.buses[case.bus_index(unit.bus)].kind
    free_keys = {"measured": "pqv", "slack": "v"}.get(bus_kind, "pv" if "v" in levels else "pq")
    return {
        key: float(f"{level / (1 if key == 'v' else unit_count):.5g}")
        for key, level in levels.items()
        if key in free_keys
    }
