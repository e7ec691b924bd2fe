"""The names and units of the signals that both engines give."""

import math
from collections.abc import Iterable
from typing import NamedTuple

from toolkit.grid.case import Case, Machine
from toolkit.grid.devices.base import VoltageSource

MIN_PHASOR_MAGNITUDE = 1e-9
"""The angle of a phasor under this many pu is round-off, and is reported as 0."""

_POWER_UNITS = {"p": "MW", "q": "Mvar"}
_CURRENT_UNITS = {"i": "pu", "i_angle": "deg"}
_TERMINAL_UNITS = _POWER_UNITS | {"v": "pu"}
_ROTATION_UNITS = {"speed": "rad/s", "omega": "pu", "angle": "deg"}
_MACHINE_UNITS = _ROTATION_UNITS | _TERMINAL_UNITS | {"efd": "pu", "ifd": "pu", "pm": "MW"}
_SOURCE_UNITS = _ROTATION_UNITS | _TERMINAL_UNITS | {"e": "pu"}
_INVERTER_UNITS = _TERMINAL_UNITS | {"ip": "pu", "iq": "pu"}
_TURBINE_UNITS = {"omega": "pu", "pm": "MW", "pitch": "deg"}
_BUS_UNITS = {"v": "pu", "angle": "deg", "f": "Hz"}
_BRANCH_UNITS = _POWER_UNITS | _CURRENT_UNITS


class PlantSignal(NamedTuple):
    """The `key` of the slot that holds a signal in pu or radians, and the `factor` to its unit."""

    key: tuple[str, str]
    factor: float


def get_signal_units(case: Case) -> dict[str, str]:
    """Return the unit of each signal. ``line4-5.p`` flows from bus 4 into that branch."""
    owners = [(unit.name, _get_plant_units(unit) | _CURRENT_UNITS) for unit in case.machines]
    owners += [(name, _TERMINAL_UNITS) for name in case._load_models]
    owners += [(f"bus{bus.number}", _BUS_UNITS) for bus in case.buses]
    for branch in case.branches:
        owners += [(branch.label(reverse), _BRANCH_UNITS) for reverse in (False, True)]
    return {f"{owner}.{key}": unit for owner, units in owners for key, unit in units.items()}


def _get_plant_units(machine: Machine) -> dict[str, str]:
    if machine.is_inverter:
        return _INVERTER_UNITS | (_TURBINE_UNITS if machine.shaft else {})
    return _SOURCE_UNITS if isinstance(machine.gen, VoltageSource) else _MACHINE_UNITS


def find_plant_signals(case: Case, signals: Iterable[str]) -> dict[str, PlantSignal]:
    """Return those of `signals` that a plant's compiled equations put in a slot."""
    machines = {machine.name: machine for machine in case.machines}
    plant_signals = {}
    for signal in signals:
        owner, _, key = signal.rpartition(".")
        machine = machines.get(owner)
        if key in _CURRENT_UNITS or not (machine or owner in case._load_models):
            continue
        factor = 1.0
        if key in ("p", "q", "pm"):
            factor = machine.mva if machine else case.base_mva
        elif key == "angle":
            factor = 180 / math.pi
        elif machine and key == "speed":
            key, factor = "omega", compute_rated_speed(machine, case.frequency)
        plant_signals[signal] = PlantSignal((owner, key), factor)
    return plant_signals


def compute_rated_speed(machine: Machine, frequency: float) -> float:
    """Return the mechanical speed in rad/s at the nominal `frequency` in Hz."""
    return 4 * math.pi * frequency / machine.poles
