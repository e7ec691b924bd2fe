"""Read a YAML plant file: one plant on an infinite bus."""

import cmath
import math
import re
import warnings
from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from toolkit.errors import (
    ErrorCode,
    InputError,
    TrustWarning,
    build_unknown_name_error,
    check_names,
)
from toolkit.files import PathLike
from toolkit.grid.case import ROLES, Branch, Bus, Case, Machine, Meter
from toolkit.grid.devices.base import DEVICES, Device
from toolkit.grid.devices.catalogue import get_role
from toolkit.grid.devices.generators import GENCLS, Generator, find_implausible_reactances
from toolkit.grid.powerflow import compute_branch_admittances
from toolkit.io.yaml import read_yaml
from toolkit.models.protocol import as_number

FORMAT = 2
# Format 1 differs only in the default swing equation. "torque" is the form that PSS/E uses.
_DEFAULT_SWING: dict[str, Any] = {"1": "full", "2": "torque"}

_REQUIRED_KEYS = ("mva", "kv", "frequency", "terminal", "line", "gen")
_DEFAULTS = {"format": FORMAT, "name": "G1", "poles": 2} | dict.fromkeys(
    ["swing", *ROLES, "collector", "title", "sensors", "extra_values"]
)
_MAX_LINK_COUNT = 10
_LINK_RANGES = {"r": (0, 10), "x": (1e-6, 10), "b": (0, 10), "tap": (0.5, 2)}  # pu
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", re.ASCII)


def read_plant(source: PathLike | Mapping[str, Any]) -> Case:
    """Read a case of one plant on an infinite bus, from a YAML file or a dict.

    The plant is at bus 1. The machine "grid" keeps bus 2 at whatever voltage gives the terminal
    values, so those stay as given when ``line1-2.x`` is fitted.

    Parameters
    ----------
    source : path or dict
        The file, or its content. These keys are required:

        - ``mva``, ``kv``, ``frequency``: the ratings, in MVA, kV and Hz.
        - ``terminal``: ``p`` (MW), ``q`` (Mvar) and ``v`` (pu) at the start.
        - ``line``: ``x``, and optionally ``r``, to the infinite bus, in pu of ``mva``.
        - ``gen``: the ``model`` of the machine or the converter, and its parameters.

        Controllers such as ``avr``, ``gov`` and ``pss`` are written like ``gen``.
        docs/reference/case-files.md lists all keys.

    Returns
    -------
    Case
        The plant, its line and the infinite bus.

    Raises
    ------
    InputError
        With all the errors in the file, in one message.

    Warns
    -----
    TrustWarning
        If the file has ``extra_values``, such as a sensing lag. Only a `Calibration` applies them.

    See Also
    --------
    read_psse : Read a case from PSS/E files.

    Examples
    --------
    >>> import toolkit as tk
    >>> case = tk.read_plant(
    ...     {"mva": 30, "kv": 10.5, "frequency": 50, "line": {"x": 0.12}}
    ...     | {"terminal": {"p": 24, "q": 3, "v": 1.02}, "gen": {"model": "GENSAL", "H": 2.1}}
    ... )
    >>> case.parameters["G1.gen.H"].value
    2.1
    """
    if isinstance(source, Mapping):
        content, label, title = source, "The plant case", "plant"
    else:
        content, label, title = read_yaml(source), str(source), Path(source).stem
    if extra_values := content.get("extra_values"):
        message = (
            f"{label}: the case omits extra_values {extra_values}, which only a calibration "
            "applies. To simulate them, use with_imperfections and Case.with_parameters."
        )
        warnings.warn(TrustWarning(message, ErrorCode.DATA_IGNORED), stacklevel=2)
    try:
        return _build_case(content, title)
    except InputError as error:
        raise InputError(f"{label}: {error}", error.code) from None


def _build_case(content: Mapping[str, Any], default_title: str) -> Case:
    file_format = str(FORMAT if content.get("format") is None else content["format"])
    if file_format not in _DEFAULT_SWING:
        raise InputError(
            f"format is {content['format']!r}, and this release reads formats 1 to {FORMAT}. "
            "Upgrade nfim-toolkit.",
            ErrorCode.NEWER_FORMAT,
        )
    entries = _parse_entries("the case", content, _REQUIRED_KEYS, _DEFAULTS)
    numbers, devices = _parse_values(entries)
    mva, kv = numbers["mva"], numbers["kv"]
    p, q, v = (numbers[f"terminal.{key}"] for key in "pqv")
    r, x = numbers["line.r"], numbers["line.x"]

    grid_voltage = v - complex(r, x) * complex(p, -q) / mva / v
    if grid_voltage.real <= 0:
        raise InputError(
            "The line cannot carry the terminal's power. Give its r and x in pu.",
            ErrorCode.NO_STEADY_STATE,
        )
    swing = _DEFAULT_SWING[file_format] if entries["swing"] is None else entries["swing"]
    poles = int(numbers["poles"])
    case = Case(
        [Bus(1, kv, "measured", v), Bus(2, kv, "free", v)],
        [Branch(1, 2, r, x)],
        [
            Machine(entries["name"], 1, mva, mw=p, mvar=q, poles=poles, swing=swing, **devices),
            Machine("grid", 2, mva, GENCLS(H=0, Xdpp=1e-7)),
        ],
        base_mva=mva,
        frequency=numbers["frequency"],
        name=default_title if entries["title"] in (None, "") else str(entries["title"]),
    )
    return case if entries["collector"] is None else _add_collector(case, entries["collector"])


def _parse_values(entries: Mapping[str, Any]) -> tuple[dict[str, float], dict[str, Any]]:
    """Return the numbers by dotted key and the devices by role. Raise all errors as one."""
    errors: list[InputError] = []

    def try_parse(parse: Callable[..., Any], *arguments: Any) -> Any:
        try:
            return parse(*arguments)
        except InputError as error:
            errors.append(error)
            return None

    numbers = {
        key: try_parse(_parse_number, key, entries[key], 1e-6, 1e6)
        for key in ("mva", "kv", "frequency", "poles")
    }
    if (poles := numbers["poles"]) and poles % 2:
        errors.append(InputError(f"poles is {poles:g}. Give an even number: poles, not pairs."))
    max_power = 2 * (numbers["mva"] or math.inf)
    ranges: dict[str, dict[str, tuple[float, float, str]]] = {
        "terminal": {
            "p": (-max_power, max_power, "MW"),
            "q": (-max_power, max_power, "Mvar"),
            "v": (0.5, 1.5, "pu"),
        },
        "line": {"r": (0, 10, "pu"), "x": (1e-6, 10, "pu")},
    }
    sections = {
        "terminal": try_parse(_parse_entries, "terminal", entries["terminal"], ("p", "q", "v"), {}),
        "line": try_parse(_parse_entries, "line", entries["line"], ("x",), {"r": 0.0}),
    }
    for section, values in sections.items():
        for key, value in (values or {}).items():
            name = f"{section}.{key}"
            numbers[name] = try_parse(_parse_number, name, value, *ranges[section][key])
    if not isinstance(entries["name"], str):
        message = f"name is {entries['name']!r}. Give a word, such as G1."
        errors.append(InputError(message, ErrorCode.INVALID_TYPE))
    devices = {
        role: try_parse(_build_device, role, entries[role])
        for role in ROLES
        if role == "gen" or entries[role] is not None
    }
    if errors:
        raise InputError("\n".join(map(str, errors)), errors[0].code)
    return numbers, devices


def _add_collector(case: Case, links: Any) -> Case:
    """Return `case` with its terminal values at bus 3, and the plant at the far end of `links`."""
    links = [links] if isinstance(links, Mapping) else links
    if not isinstance(links, list) or not 0 < len(links) <= _MAX_LINK_COUNT:
        raise InputError(
            f"collector must list 1 to {_MAX_LINK_COUNT} links, as in [{{r: 0, x: 0.1}}]."
        )
    (plant, grid), (terminal, grid_bus) = case.machines, case.buses
    voltage, power = complex(terminal.v), complex(plant.mw, plant.mvar) / plant.mva
    buses = [grid_bus, replace(terminal, number=3, kind="pq")]
    branches = [replace(case.branches[0], from_bus=3)]
    # Propagate the voltage and the power from the point of connection to the plant, link by link.
    for number, link in reversed(list(enumerate(links, 1))):
        name = f"collector link {number}"
        entries = _parse_entries(name, link, ("x",), {"r": 0.0, "b": 0.0, "tap": 1.0})
        values: Any = {
            key: _parse_number(f"{key} of {name}", entries[key], *limits, "pu")
            for key, limits in _LINK_RANGES.items()
        }
        branches.append(Branch(buses[-1].number, len(buses) + 2 if number > 1 else 1, **values))
        (y_ff, y_ft), (y_tf, y_tt) = compute_branch_admittances(branches[-1]).tolist()
        to_voltage = (-(power / voltage).conjugate() - y_ff * voltage) / y_ft
        voltage, power = to_voltage, to_voltage * (y_tf * voltage + y_tt * to_voltage).conjugate()
        if not (0.5 < abs(voltage) < 1.5 and voltage.real > 0):
            raise InputError(
                f"{name} cannot carry the terminal's power. Give it in pu of mva.",
                ErrorCode.NO_STEADY_STATE,
            )
        magnitude, angle = cmath.polar(voltage)
        buses.append(Bus(branches[-1].to_bus, terminal.kv, "pq", magnitude, math.degrees(angle)))
    power *= plant.mva
    meter = Meter(3, 3, 2) if plant.ppc else None
    return replace(
        case,
        buses=[replace(buses[-1], kind="measured"), *buses[:-1]],
        branches=branches,
        machines=[replace(plant, mw=power.real, mvar=power.imag, meter=meter), grid],
    )


def _parse_entries(
    name: str, mapping: Any, required: tuple[str, ...], defaults: Mapping[str, Any]
) -> dict[str, Any]:
    """Return `mapping`, with `defaults` for the optional keys that are absent or empty."""
    if not isinstance(mapping, Mapping):
        raise InputError(
            f"{name} is {mapping!r}. Give its {', '.join(required)} as 'name: value'.",
            ErrorCode.INVALID_TYPE,
        )
    check_names(f"entry of {name}", mapping, [*required, *defaults])
    if missing := [key for key in required if key not in mapping]:
        raise InputError(
            f"{name} lacks {', '.join(missing)}. Add each as 'name: value'.",
            ErrorCode.MISSING_VALUE,
        )
    values = {key: value for key, value in mapping.items() if value is not None or key in required}
    return {**defaults, **values}


def _convert_quoted_number(value: Any) -> Any:
    """Return a string such as "0.12" as a float, and any other value unchanged."""
    text = value.strip().replace("−", "-") if isinstance(value, str) else ""
    return float(text) if _NUMBER.fullmatch(text) else value


def _parse_number(name: str, value: Any, lower: float, upper: float, unit: str = "") -> float:
    number = as_number(name, _convert_quoted_number(value))
    if not lower <= number <= upper:
        limits = f"{lower:g} to {upper:g} {unit}".strip()
        raise InputError(f"{name} is {number:g}. Give {limits}.", ErrorCode.OUT_OF_RANGE)
    return number


def _build_device(role: str, entries: Any) -> Device:
    """Return the device that `entries` describes. Raise all its errors as one."""
    models = [model for model in DEVICES if get_role(model) == role]
    if not isinstance(entries, Mapping) or "model" not in entries:
        raise InputError(
            f"{role} must name its model, as in {role}: {{model: {models[-1]}}}.",
            ErrorCode.MISSING_VALUE,
        )
    model = str(entries["model"]).strip().upper()
    check_names(f"{role} model", [model], models)
    device_class = DEVICES[model]
    values, errors = {}, []
    for key, value in entries.items():
        if key in device_class.declared:
            values[key] = _convert_quoted_number(value)
        elif key != "model":
            errors.append(
                build_unknown_name_error(f"{model} parameter", key, device_class.declared)
            )
    try:
        device = device_class(**values)
    except InputError as error:
        errors.append(error)
    else:
        errors += _check_reactances(model, device, values) if isinstance(device, Generator) else []
    if errors:
        raise InputError(" ".join(map(str, errors)), errors[0].code)
    return device


def _check_reactances(model: str, device: Device, values: Mapping[str, Any]) -> list[InputError]:
    """Return the errors for implausible reactances. Warn instead if a default causes one."""
    errors = []
    for names, reason in find_implausible_reactances(vars(device)):
        omitted = [name for name in names if name not in values]
        if omitted or names == ("Xl", "Xdpp"):  # published data have Xl > X''d, and still run
            remedy = f" {omitted[0]} is the default, so give it too." if omitted else ""
            warning = TrustWarning(f"{model}: {reason}.{remedy}", ErrorCode.IMPLAUSIBLE_VALUE)
            warnings.warn(warning, skip_file_prefixes=(str(Path(__file__).parent),))
        else:
            errors.append(InputError(f"{model}: {reason}.", ErrorCode.IMPLAUSIBLE_VALUE))
    return errors
