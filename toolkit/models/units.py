"""The one table of units, which readers and fits share, and the factors between them."""

import math

import xarray as xr

# spellings: (quantity, size in the quantity's first unit)
_TABLE = {
    "s sec secs second seconds с": ("time", 1.0),
    "ms msec millis millisecond milliseconds мс": ("time", 1e-3),
    "us µs μs usec microsecond microseconds": ("time", 1e-6),
    "ticks 100ns": ("time", 1e-7),
    "ns nanoseconds": ("time", 1e-9),
    "min minute minutes": ("time", 60.0),
    "h hr hour hours": ("time", 3600.0),
    "d day days": ("time", 86400.0),
    "V volt volts В": ("voltage", 1.0),
    "mV": ("voltage", 1e-3),
    "kV кВ": ("voltage", 1e3),
    "A amp amps А": ("current", 1.0),
    "mA": ("current", 1e-3),
    "kA кА": ("current", 1e3),
    "W watt watts Вт": ("active power", 1.0),
    "mW": ("active power", 1e-3),
    "kW кВт": ("active power", 1e3),
    "MW МВт": ("active power", 1e6),
    "GW": ("active power", 1e9),
    "var vars": ("reactive power", 1.0),
    "kvar квар": ("reactive power", 1e3),
    "Mvar Мвар": ("reactive power", 1e6),
    "kVA": ("apparent power", 1e3),
    "MVA": ("apparent power", 1e6),
    "Hz Гц": ("frequency", 1.0),
    "mHz": ("frequency", 1e-3),
    "kHz": ("frequency", 1e3),
    # Hz is electrical and these are mechanical: between them lies the number of poles.
    "rad/s rad/sec": ("speed", 1.0),
    "rpm r/min 1/min U/min": ("speed", math.pi / 30),
    "deg/s °/s": ("speed", math.pi / 180),
    "rad radian radians": ("angle", 1.0),
    "deg degree degrees °": ("angle", math.pi / 180),
    "pu p.u. p.u": ("ratio", 1.0),
    "% percent": ("ratio", 0.01),
}
_UNITS = {name: entry for names, entry in _TABLE.items() for name in names.split()}
# Case is ignored, except where it tells milli from mega or a single letter could be a label.
_UNITS_BY_LOWERCASE = {
    name.lower(): entry
    for name, entry in _UNITS.items()
    if len(name) > 1 and name not in ("mV", "mA", "mW", "mHz")
}


def _look_up_unit(unit: str) -> tuple[str, float] | None:
    unit = unit.replace(" ", "")
    return _UNITS.get(unit) or _UNITS_BY_LOWERCASE.get(unit.lower())


def get_quantity(unit: str) -> str | None:
    """Return what `unit` measures, such as ``"voltage"``, or None if it is not in the table."""
    entry = _look_up_unit(unit)
    return entry[0] if entry else None


def get_channel_unit(channel: xr.DataArray) -> str:
    """Return a channel's unit, or else its name if that is a unit such as MW (but not V)."""
    name = str(channel.name)
    is_unit = len(name) > 1 and get_quantity(name)
    return str(channel.attrs.get("units", "")) or (name if is_unit else "")


def get_conversion_factor(source_unit: str, target_unit: str) -> float | None:
    """Return the number of `target_unit` in one `source_unit`, or None if they are incompatible.

    A quotient such as ``MW/min`` converts if its numerator and its denominator do.
    """
    if source_unit.replace(" ", "") == target_unit.replace(" ", ""):
        return 1.0
    source, target = _look_up_unit(source_unit), _look_up_unit(target_unit)
    if source and target:
        return source[1] / target[1] if source[0] == target[0] else None
    if source_unit.count("/") == target_unit.count("/") == 1:
        terms = map(
            get_conversion_factor, source_unit.split("/"), target_unit.split("/"), strict=True
        )
        numerator, denominator = terms
        return numerator / denominator if numerator and denominator else None
    return None


def is_likely_misspelling(source_unit: str, target_unit: str) -> bool:
    """Return whether a recording's `source_unit` more likely means `target_unit` than itself."""
    return (source_unit, target_unit) == ("mW", "MW")


def get_primary_factor(channel: xr.DataArray, source_unit: str, target_unit: str) -> float | None:
    """Return the conversion factor, times the ratio of `channel`'s instrument transformer."""
    factor = get_conversion_factor(source_unit, target_unit)
    return None if factor is None else factor * float(channel.attrs.get("to_primary", 1.0))
