"""What a channel may be in each kind of test, and what it probably is, by name, unit and level."""

import re

import numpy as np
import xarray as xr

from toolkit.calibration.calibrated_case import measure_initial_level
from toolkit.calibration.report.formatting import QUANTITY_NAMES
from toolkit.grid.case import Case, Machine
from toolkit.grid.devices.tracing import find_used_inputs
from toolkit.models.units import (
    get_channel_unit,
    get_conversion_factor,
    get_primary_factor,
    get_quantity,
)

MODE_LABELS = {
    "played": "on the grid: play the recorded voltage or frequency in",
    "grid": "on the grid: simulate the grid",
    "offline": "on open circuit",
    "avr": "of the exciter alone, driven by its recorded inputs",
    "gov": "of the governor alone, driven by its recorded inputs",
    "pss": "of the stabiliser alone, driven by its recorded inputs",
    "table": "an open-circuit curve: a table of steady V and Ifd",
    "build-up": "an open-circuit curve: a slow build-up of the voltage",
}
CONTROLLER_OUTPUTS = {"avr": "efd", "gov": "pm", "pss": "vs"}
CURVE_MODES = ("table", "build-up")

_FITTED_KEYS = ("v", "p", "q", "efd", "ifd", "omega", "pm", "ip", "iq", "vs")
FITTED_QUANTITIES = {key: QUANTITY_NAMES[key] for key in _FITTED_KEYS}
INPUT_QUANTITIES = {
    key: FITTED_QUANTITIES[key] for key in ("v", "p", "q", "efd", "ifd", "omega", "pm", "vs")
}
INPUT_QUANTITIES |= {"angle": "angle", "f": "frequency", "speed": "speed in rad/s"}

# The recorded quantity from which each derived input of a controller is computed.
_SOURCE_QUANTITIES = {"vc": "v", "vd": "v", "vq": "v", "id": "q", "iq": "p"}
_QUANTITY_UNITS = {"v": "pu", "angle": "deg", "f": "Hz", "p": "MW", "q": "Mvar", "pm": "MW"}
_NAME_PATTERNS = {  # the first that matches a channel's words decides
    "": r"\w*ref\w*|set ?point|sp|status|rocof|dfdt|df dt|neg\w*|zero",
    "efd": r"efd?|[vu]f|[vu]fd|[vu]exc|(field|exc\w*|rotor) ?(volt\w*|v|u)",
    "ifd": r"ifd?|iexc|xadifd|(field|exc\w*|rotor) ?(curr\w*|i)",
    "vs": r"[vu]pss|pss( ?out\w*)?",
    "angle": r"ang\w*|[vu]ang\w*|theta|phi|vpa",
    "f": r"f|fr[e]?q\w*",
    "omega": r"speed|omega|spd|rpm|w|n",
    "pm": r"pm|pmech|mech\w*",
    "q": r"q|qe|qg|qgen|qelec|mvar|reactive",
    "p": r"p|pe|pg|pgen|pelec|mw|active|power",
    "v": r"[vu]|[vue]t|[vue]term|[vu]mag|vm|vpm|[vu]gen|[vu]1|[vu]rms|volt\w*",
}
_QUANTITY_BY_DIMENSION = {
    "active power": "p",
    "reactive power": "q",
    "angle": "angle",
    "frequency": "f",
}
_QUANTITY_BY_DIMENSION |= {"speed": "omega"}
_OTHER_PHASOR_PATTERN = re.compile(r"\b(i|i1|ia|ib|ic|current|rotor|load)\b")
_ALLOWED_QUANTITIES = {"voltage": ("v", "efd", "vs"), "current": ("ifd",)}


def list_modes(unit: Machine | None) -> dict[str, str]:
    """Return the modes that suit `unit`, in words."""
    if unit is None or unit.is_inverter:
        return {mode: MODE_LABELS[mode] for mode in ("played", "grid")}
    excluded = [role for role in CONTROLLER_OUTPUTS if role not in unit.devices]
    excluded += [] if has_field_winding(unit) else CURVE_MODES
    return {mode: text for mode, text in MODE_LABELS.items() if mode not in excluded}


def has_field_winding(unit: Machine | None) -> bool:
    """Return whether `unit` has a field winding."""
    return bool(unit and "Td0p" in unit.gen.declared)


def list_controller_inputs(unit: Machine, role: str, without: list[str]) -> list[str]:
    """Return the inputs that a controller reads, with the devices that feed it."""
    upstream_roles = {"avr": ["comp", "pss"], "gov": ["lc"], "pss": []}[role]
    roles = [k for k in [role, *upstream_roles] if k in unit.devices and k not in without]
    quantities = {
        _SOURCE_QUANTITIES.get(name, name)
        for k in roles
        for name in find_used_inputs(unit.devices[k])
    }
    if quantities & {"omega", "f"}:  # either stands for the other
        quantities |= {"omega", "f"}
    return [
        key
        for key in INPUT_QUANTITIES
        if key in quantities and key not in (CONTROLLER_OUTPUTS[role], "vs")
    ]


def guess_channels(recording: xr.Dataset) -> dict[str, str]:
    """Return the likeliest channel for each quantity, such as ``{"p": "Active power"}``."""
    candidates: list[tuple[bool, str, str]] = []
    for name, channel in recording.data_vars.items():
        label = re.sub(r"(?<=[a-z])(?=[A-Z][a-z])", " ", str(channel.attrs.get("long_name", name)))
        words = re.sub(r"[\W_]+", " ", label).lower()
        dimension = get_quantity(get_channel_unit(channel))
        key_by_name = next(
            (k for k, pattern in _NAME_PATTERNS.items() if re.search(rf"\b({pattern})\b", words)),
            None,
        )
        key = (
            _QUANTITY_BY_DIMENSION.get(dimension or "")
            or key_by_name
            or ("v" if dimension == "voltage" else "")
        )
        key = "pm" if (key, key_by_name) == ("p", "pm") else key
        is_other_phasor = key in ("angle", "v") and _OTHER_PHASOR_PATTERN.search(words)
        if (
            key
            and key_by_name != ""
            and not is_other_phasor
            and key in _ALLOWED_QUANTITIES.get(dimension or "", (key,))
        ):
            candidates.append((key_by_name != key, key, str(name)))
    channels: dict[str, str] = {}  # a channel whose name and unit agree comes first
    for _, key, name in sorted(candidates, key=lambda item: item[0]):
        channels.setdefault(key, name)
    return channels


def guess_scale(
    channel: xr.DataArray, key: str, case: Case, unit: Machine, bus: int
) -> float | None:
    """Return the `scale` of a channel that holds the quantity `key`, measured at `bus`.

    It is None if the units settle it, or if nothing does.
    """
    stated_unit = str(channel.attrs.get("units", ""))
    initial_level = abs(measure_initial_level(channel))
    if get_primary_factor(channel, stated_unit, _QUANTITY_UNITS.get(key, "pu")) is not None:
        return None
    if not stated_unit and (
        factor_by_name := get_conversion_factor(
            get_channel_unit(channel), _QUANTITY_UNITS.get(key, "pu")
        )
    ):
        return factor_by_name
    dimension, peak = get_quantity(stated_unit), float(np.nanmax(abs(channel.values), initial=0))
    kv, ratio = case.buses[case.bus_index(bus)].kv or np.inf, channel.attrs.get("to_primary", 1.0)
    if key in ("p", "q", "pm") and dimension in (None, "ratio"):
        is_per_unit = dimension == "ratio" or (peak < 1.5 and unit.mva > 15)
        return (
            unit.mva * (get_primary_factor(channel, stated_unit, "pu") or 1) if is_per_unit else 1
        )
    if key in ("efd", "ifd", "ip", "iq", "vs"):
        return 1 if not stated_unit and initial_level < 6 else None
    if key == "angle":  # the reader unwraps only an angle whose unit it knows
        return None if stated_unit else 1
    rated_speeds = 60 * case.frequency / np.arange(1, 61)  # rpm
    candidates = {
        "v": [1] * (not dimension) + [ratio * k / kv for k in (1, 3**0.5, 1e-3, 3**0.5 * 1e-3)],
        "f": [1, case.frequency],
        "omega": [
            1,
            1 / case.frequency,
            *(1 / rated_speeds * (30 / np.pi if "rad" in stated_unit else 1)),
        ],
    }.get(key, [])
    nominal = case.frequency if key == "f" else 1
    best_scale = min(
        candidates, key=lambda scale: abs(scale * initial_level / nominal - 1), default=0
    )
    return (
        float(f"{best_scale:.7g}") if abs(best_scale * initial_level / nominal - 1) < 0.15 else None
    )


def list_meter_buses(case: Case, unit: Machine) -> list[int]:
    """Return the unit's bus, and those that a meter of it alone could be at, the nearest first."""
    buses, other_unit_buses = [unit.bus], {m.bus for m in case.machines if m is not unit}
    while len(buses) < 12:
        ends = [{branch.from_bus, branch.to_bus} for branch in case.branches]
        next_buses = {bus for pair in ends if buses[-1] in pair for bus in pair} - set(buses)
        if len(next_buses) != 1 or next_buses & other_unit_buses:
            break
        buses += next_buses
    return buses


def guess_bus(voltage: xr.DataArray | None, case: Case, unit: Machine) -> int:
    """Return where a `voltage` was measured: by its kV, or else where the plant regulates."""
    buses = list_meter_buses(case, unit)
    buses.sort(key=lambda bus: not (unit.meter and unit.meter.bus == bus))
    if voltage is not None and get_quantity(voltage.attrs.get("units", "")) == "voltage":
        return next((bus for bus in buses if guess_scale(voltage, "v", case, unit, bus)), buses[0])
    return buses[0]
