"""Numbers, units and devices as text, for the report and the workbench."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from toolkit.grid.case import Case, Machine

QUANTITY_NAMES = {
    "v": "voltage",
    "angle": "angle",
    "f": "frequency",
    "p": "active power",
    "q": "reactive power",
    "efd": "field voltage",
    "ifd": "field current",
    "omega": "speed",
    "speed": "speed",
    "pm": "mechanical power",
    "ip": "active current",
    "iq": "reactive current",
    "vs": "stabiliser's output",
}
_ROLE_NAMES = {
    "gen": "generator",
    "avr": "exciter",
    "comp": "load compensation",
    "pss": "stabiliser",
    "gov": "governor",
    "inv": "electrical control",
    "ppc": "plant controller",
    "shaft": "drive train",
    "aero": "aerodynamics",
    "pitch": "pitch control",
    "torque": "torque control",
}


class DeviceLabel(NamedTuple):
    """A device's `role` in words, such as "exciter", and the name of its `model`."""

    role: str
    model: str


def format_number(value: float, digit_count: int = 6) -> str:
    """Return `value` to `digit_count` significant digits, with a typographic minus sign."""
    rounded = float(f"{value:.{digit_count}g}")
    text = f"{rounded:.{max(digit_count, 6)}g}".replace("inf", "∞")  # 1200, and not 1.2e+03
    return text.replace("-", "−", 1) if value < 0 else text


def format_decimals(value: float, decimal_count: int) -> str:
    """Return `value` with `decimal_count` decimals, and a typographic minus sign."""
    return f"{value:z.{max(decimal_count, 0)}f}".replace("-", "−")


def format_to_precision(value: float, error: float) -> str:
    """Return `value` with the decimals that show two digits of its `error`."""
    if not (0 < error < math.inf and math.isfinite(value)):
        return format_number(value, 4)
    decimal_count = 1 - math.floor(math.log10(max(error, 1e-5 * abs(value))))
    if not -3 < decimal_count < 7:
        return format_number(value, 2 if abs(value) < 10 * error else 4)
    return format_decimals(value, decimal_count)


def format_interval(interval: tuple[float, float] | None) -> str:
    """Return "1.2 to 3.4", to the digits that tell the two ends apart."""
    if interval is None:
        return "–"
    half_width = (interval[1] - interval[0]) / 2
    return " to ".join(
        format_to_precision(end, min(half_width, abs(end))) if end else "0" for end in interval
    )


def format_percentage(fraction: float) -> str:
    """Return a fraction in %, to about two digits."""
    if not math.isfinite(fraction):
        return "–"
    decimal_count = 2 if fraction < 0.01 else 1 if fraction < 0.0995 else 0
    return f"{100 * fraction:.{decimal_count}f}\xa0%"


def format_relative_change(value: float, reference: float) -> str:
    """Return the change from `reference` to `value` in %, with its sign; or "" if it has none."""
    if not reference or value == reference:
        return ""
    change = 100 * (value - reference) / abs(reference)
    return f"{change:+z.{1 if abs(change) < 10 else 0}f}\xa0%".replace("-", "−")


def choose_display_unit(unit: str, rating_mva: float) -> tuple[float, str]:
    """Return a factor and the unit to show: kW for MW on a plant rated under 1 MVA, and so on."""
    if unit not in ("MW", "Mvar", "MVA") or not 0 < rating_mva < 1:
        return 1.0, unit
    factor, prefix = (1e3, "k") if rating_mva >= 1e-3 else (1e6, "")
    return factor, prefix + unit[1:]


def format_power(value: float, unit: str, rating_mva: float) -> str:
    """Return a power in MW or Mvar with its unit, to about a thousandth of the plant's rating."""
    factor, unit = choose_display_unit(unit, rating_mva)
    decimal_count = max(3 - math.floor(math.log10(factor * rating_mva)), 1)
    return f"{format_decimals(factor * value, decimal_count)}\xa0{unit}"


def join_words(words: Sequence[str]) -> str:
    """Return "a, b and c"."""
    return " and ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))


def label_devices(unit: Machine) -> dict[str, DeviceLabel]:
    """Return the label of each of a unit's devices by role, in the order of the signal flow."""
    role_names = _ROLE_NAMES | ({"gen": "converter"} if unit.is_inverter else {})
    roles = sorted(unit.devices, key=[*role_names, *unit.devices].index)
    return {
        role: DeviceLabel(role_names.get(role, role), type(unit.devices[role]).__name__)
        for role in roles
    }


def describe_unit(case: Case, unit: Machine) -> str:
    """Return a unit's name, ratings and models in one line."""
    factor, power_unit = choose_display_unit("MVA", unit.mva)
    kv = case.buses[case.bus_index(unit.bus)].kv
    ratings = {power_unit: factor * unit.mva, "kV": kv, "Hz": case.frequency}
    ratings_text = ", ".join(f"{value:g} {name}" for name, value in ratings.items() if value > 0)
    models_text = ", ".join(" ".join(label) for label in label_devices(unit).values())
    return f"{unit.name}: {ratings_text}; {models_text}"
