"""Build the model of the plant as it was during one test: its load, controllers and inputs."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from toolkit.calibration.experiments.curve import CurveModel
from toolkit.calibration.experiments.recording import ExperimentRecording
from toolkit.calibration.settings import CalibrationSettings, ExperimentKind, OperatingPoint
from toolkit.errors import ErrorCode, InputError, check_names
from toolkit.estimation.experiment import Variant
from toolkit.grid.case import Branch, Case
from toolkit.grid.events import Event
from toolkit.grid.model import GridModel
from toolkit.grid.playback.controller import (
    CONTROLLER_INPUTS,
    ControllerModel,
    check_controller_inputs,
    select_simulated_roles,
)
from toolkit.grid.playback.plant import PlayInModel, isolate_plant
from toolkit.grid.powerflow import compute_branch_admittances, power_flow
from toolkit.grid.recorded_events import RecordedField
from toolkit.models.protocol import Model

# The standard deviations of a stated operating point.
_POWER_STD, _MIN_POWER_STD = 0.01, 0.001  # of the apparent power, plus that of the rating
_VOLTAGE_STD = 0.003  # pu
_VARIANT_STEP = 0.01  # of each, over which its effect is linear

CONTROLLER_OUTPUTS = {"avr": ("efd", "pu"), "gov": ("pm", "MW")}
"""The signal, and its unit, from whose recorded level a controller alone starts."""


@dataclass(frozen=True)
class PlantBuilder:
    """Builds the model of a test for any events and played-in signals.

    `case` lacks the controllers that were off. ``read_signal(name, unit)`` gives a fitted signal.
    """

    settings: CalibrationSettings
    case: Case
    machine: str | None
    recording: ExperimentRecording
    read_signal: Callable[[str, str], xr.DataArray]

    @property
    def machine_name(self) -> str:
        """The name of the unit under test. `InputError` is raised if the settings name none."""
        if self.machine is None:
            names = [machine.name for machine in self.case.machines]
            raise InputError(
                f"No channel or event names a unit of the case, which has {', '.join(names[:6])}. "
                f"Fit a signal of the unit under test, such as {names[0]}.v.",
                ErrorCode.MISSING_VALUE,
            )
        return self.machine

    @property
    def _stated_point(self) -> OperatingPoint:
        return self.settings.terminal or OperatingPoint()

    def remove_controllers(self) -> PlantBuilder:
        """Return this builder without the controllers that the setting ``without`` names."""
        if not (roles := self.settings.without):
            return self
        name = self.machine_name
        controllers = [role for role in self.case.machine(name).devices if role != "gen"]
        check_names(f"controller of {name} in without", roles, controllers)
        return replace(self, case=self.case.with_machine(name, **dict.fromkeys(roles)))

    def check_controller_inputs(self) -> None:
        """Raise `InputError` unless ``play_in`` has the inputs of the controller in ``only``."""
        settings, unit = self.settings, self.case.machine(self.machine_name)
        keys = [key for key, entry in settings.play_in or () if entry is not None]
        if extra_keys := [key for key in ("efd", "angle") if key in keys]:
            raise InputError(
                f"No controller reads {extra_keys[0]}. Remove it from play_in. The field voltage "
                f"is the exciter's output, {unit.name}.efd in channels; a speed is omega, speed "
                "or f.",
                ErrorCode.UNSUPPORTED,
            )
        keys = [key for key in keys if key in CONTROLLER_INPUTS] + (
            ["p", "q"] if settings.offline else []
        )
        check_controller_inputs(unit, select_simulated_roles(unit, str(settings.only), keys), keys)

    def build_plant(self, events: Sequence[Event], inputs: xr.Dataset) -> Model:
        """Return the model of the test with these `events` and played-in `inputs`."""
        settings = self.settings
        if settings.kind is ExperimentKind.CURVE:
            return self._build_curve_model()
        if settings.kind is ExperimentKind.CONTROLLER:
            return self._build_controller_model(events, inputs)
        if (efd := inputs.get("efd")) is not None:
            field = RecordedField(
                self.machine_name,
                efd["time"].values,
                efd.values,
                steady_until=self.recording.steady_until,
                noise_std=efd.attrs.get("noise_std"),
            )
            events = [*events, field]
        if settings.kind is ExperimentKind.PLAYED:
            return self._build_play_in_model(events, inputs)
        case = self._build_case(self._stated_point)
        return GridModel(case, events, settings.engine, settings.step)

    def compute_initial_value(self, signal: str) -> float:
        """Return about what a `signal` of the whole unit is at the start of the test."""
        is_played = self.settings.kind is ExperimentKind.PLAYED
        case = self._build_case(OperatingPoint() if is_played else self._stated_point)
        return float(GridModel(case).run(np.zeros(1), [signal], {}).values.item())

    def build_point_variants(self, plant: Model) -> list[Variant]:
        """Return `plant` with a small error in each of its initial P, Q and V."""
        buses = self.case.buses
        is_single_plant = len(buses) <= 2 and any(bus.kind in ("measured", "free") for bus in buses)
        if self.settings.kind is not ExperimentKind.GRID or not is_single_plant or not self.machine:
            return []
        assert isinstance(plant, GridModel)
        unit = plant.case.machine(self.machine)
        voltage = plant.case.buses[plant.case.bus_index(unit.bus)].v
        start = {"p": unit.mw, "q": unit.mvar, "v": voltage}
        power_std = _POWER_STD * np.hypot(unit.mw, unit.mvar) + _MIN_POWER_STD * unit.mva
        variants = []
        for key, std in (("p", power_std), ("q", power_std), ("v", _VOLTAGE_STD)):
            point = OperatingPoint(**start | {key: start[key] + _VARIANT_STEP * std})
            try:
                model = GridModel(self._build_case(point), plant.events, step=plant.step)
            except InputError:  # the unit is at a limit
                continue
            variants.append(Variant(model, 1 / _VARIANT_STEP))
        return variants

    def _read_steady_level(self, signal: str, unit: str) -> float | None:
        """Return the steady level of `signal` in `unit`, or None if it is not fitted."""
        if signal not in self.settings.channels:
            return None
        return self.recording.compute_steady_level(self.read_signal(signal, unit))

    def _build_case(self, point: OperatingPoint) -> Case:
        settings, case = self.settings, self.case
        if settings.offline:
            name = self.machine_name
            file_voltage = case.buses[case.bus_index(case.machine(name).bus)].v
            voltage = point.v or self._read_steady_level(f"{name}.v", "pu") or file_voltage
            return case.offline(name, voltage)
        if point != OperatingPoint():
            case = set_operating_point(case, self.machine_name, point)
        if settings.units > 1 and settings.kind is ExperimentKind.GRID:
            return share_grid_line(case, settings.units)
        return case

    def _build_curve_model(self) -> Model:
        name = self.machine_name
        if set(self.settings.channels) != {f"{name}.v", f"{name}.ifd"}:
            raise InputError(
                f"An open-circuit curve takes the channels {name}.v and {name}.ifd, and no others.",
                ErrorCode.CONFLICTING_VALUES,
            )
        voltage = self.read_signal(f"{name}.v", "pu")
        return CurveModel(self.case, name, voltage, self.settings.curve == "table")

    def _build_controller_model(self, events: Sequence[Event], inputs: xr.Dataset) -> Model:
        settings, name, initial = self.settings, self.machine_name, None
        assert settings.only is not None
        if output := CONTROLLER_OUTPUTS.get(settings.only):
            initial = self._read_steady_level(f"{name}.{output[0]}", output[1])
        values: dict[str, Any] = {"p": 0.0, "q": 0.0} if settings.offline else {}
        values |= {
            k: x
            for k, x in settings.play_in or ()
            if k in CONTROLLER_INPUTS and isinstance(x, float)
        }
        values |= {str(key): signal for key, signal in inputs.items()}
        options: dict[str, Any] = {"initial": initial, "steady_until": self.recording.steady_until}
        model = ControllerModel(self.case, name, settings.only, values, events=events, **options)
        if model.disturbances:  # a calibration has the initial state among its own unknowns
            model.disturbances = model.disturbances._replace(has_unknown_start=False)
        return model

    def _build_play_in_model(self, events: Sequence[Event], inputs: xr.Dataset) -> Model:
        settings, play_in, point = self.settings, self.settings.play_in, self._stated_point
        assert play_in is not None
        unit = self.case.machine(play_in.machine)
        meter = unit.name if play_in.bus in (None, unit.bus) else f"bus{play_in.bus}"
        options: dict[str, Any] = {"v": point.v, "bus": play_in.bus, "step": settings.step}
        options |= {key: inputs[key] for key in ("v", "angle", "f") if key in inputs}
        for key, power_unit in (("p", "MW"), ("q", "Mvar")):
            power = getattr(play_in, f"{key}0")
            if power is None and (power := getattr(point, key)) is None:
                power = self._read_steady_level(f"{meter}.{key}", power_unit)
            if power is None and (key == "p" or play_in.v):  # without V, any Q will do
                raise InputError(
                    f"play_in needs {key}0. Give it, or '{meter}.{key}: CHANNEL' in channels.",
                    ErrorCode.MISSING_VALUE,
                )
            options[f"{key}0"] = unit.mvar if power is None else power
        options["steady_until"] = self.recording.steady_until
        model = PlayInModel(self.case, unit.name, events=events, **options)
        if not settings.fit_start or model.disturbances.has_ambient_variation:
            # The errors of the start are then ignored or fitted, and so are no part of the noise.
            errors = [e for e in model.disturbances.errors if e.kind in ("sample", "bridge")]
            model.disturbances = model.disturbances._replace(errors=errors, has_unknown_start=False)
        return model


def set_operating_point(case: Case, machine: str, point: OperatingPoint) -> Case:
    """Return `case` with `machine` at the operating point `point`."""
    bus = case.buses[case.bus_index(case.machine(machine).bus)]
    if bus.kind == "slack" and (point.p, point.q) != (None, None):
        raise InputError(
            f"{machine} is at the swing bus, so the power flow sets its p and q. Give terminal "
            "only v, or use play_in.",
            ErrorCode.CONFLICTING_VALUES,
        )
    if bus.kind != "measured" and None not in (point.q, point.v):
        raise InputError(
            f"In a whole grid, {machine}'s q and v decide each other. Give terminal one of them.",
            ErrorCode.CONFLICTING_VALUES,
        )
    if bus.kind == "measured" and len(case.buses) > 2:
        point = _refer_point_to_terminals(case, machine, point)
    kind = bus.kind
    if kind in ("pv", "pq"):
        kind = "pq" if point.q is not None else "pv" if point.v is not None else kind
    new_bus = replace(bus, kind=kind, v=point.v or bus.v)
    case = replace(case, buses=[new_bus if other is bus else other for other in case.buses])
    powers = {"mw": point.p, "mvar": point.q}
    return case.with_machine(machine, **{key: x for key, x in powers.items() if x is not None})


def _refer_point_to_terminals(case: Case, machine: str, point: OperatingPoint) -> OperatingPoint:
    """Return the point at the terminals of `machine` that gives `point` beyond its collector."""
    (line,) = get_grid_lines(case)
    ends = [case.bus_index(line.from_bus), case.bus_index(line.to_bus)]
    voltages = power_flow(case).voltage[ends]
    power = voltages[0] * np.conj(compute_branch_admittances(line)[0] @ voltages) * case.base_mva
    p, q = power.real if point.p is None else point.p, power.imag if point.q is None else point.q
    meter = replace(case.buses[ends[0]], v=point.v or abs(voltages[0]))
    unit = case.machine(machine)
    plant_case = isolate_plant(case, unit, meter, complex(p, q))
    flow = power_flow(plant_case)
    power, voltage = flow.generation[0], abs(flow.voltage[plant_case.bus_index(unit.bus)])
    return OperatingPoint(p=power.real, q=power.imag, v=voltage)


def get_grid_lines(case: Case) -> list[Branch]:
    """Return the branches to the infinite bus of a plant's YAML data."""
    grid_buses = {bus.number for bus in case.buses if bus.kind == "free"}
    return [branch for branch in case.branches if grid_buses & {branch.from_bus, branch.to_bus}]


def share_grid_line(case: Case, unit_count: int) -> Case:
    """Return the case of one of `unit_count` identical units, which all load the plant's line."""
    if not any(bus.kind == "measured" for bus in case.buses):
        raise InputError(
            "units needs play_in or a plant's YAML data. A whole grid already has each unit.",
            ErrorCode.CONFLICTING_VALUES,
        )
    lines = {
        line: replace(line, r=unit_count * line.r, x=unit_count * line.x)
        for line in get_grid_lines(case)
    }
    return replace(case, branches=[lines.get(branch, branch) for branch in case.branches])
