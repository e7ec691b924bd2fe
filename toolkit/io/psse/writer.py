"""Write fitted values to a dyr file."""

import math
import re
import textwrap
import warnings
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import astuple
from itertools import batched
from pathlib import Path

from toolkit.errors import ErrorCode, InputError, TrustWarning
from toolkit.files import PathLike, write_atomically
from toolkit.grid.case import ROLES, Case, Machine
from toolkit.grid.devices.base import Device
from toolkit.io.psse.dyr import get_dyr_layout, parse_dyr, to_fields, to_parameters
from toolkit.io.psse.records import MAX_PSSE_BYTES, RecordField, format_list
from toolkit.io.text import detect_encoding, read_bytes
from toolkit.models.protocol import as_number

_DEVICE_PARAMETER = re.compile(rf"[^.]+\.({'|'.join(ROLES)})\.[^.]+")
_FIELDS_PER_LINE = 5


def write_dyr(
    path: PathLike,
    case: Case,
    values: Mapping[str, float] | None = None,
    *,
    source: PathLike | None = None,
    comment: str = "",
) -> dict[str, float]:
    """Write a dyr file for a case, with fitted values in place of the old ones.

    Parameters
    ----------
    path : path
        The file to write. It must not be `source`.
    case : Case
        The case whose devices are written.
    values : dict of float, optional
        New values by parameter, each in that parameter's unit, such as ``{"G1_1.avr.K": 21.3}``.
        They are written with 10 significant digits.
    source : path, optional
        The dyr file that `case` was read from. The new file is then a copy in which only the fields
        of `values` differ. Without it, every device of `case` gets a new record.
    comment : str
        Text for the top of the file. Each line gets a slash in front.

    Returns
    -------
    dict of float
        Those of `values` that a dyr file cannot store: the values of branches, events and offsets,
        Ra, the reactance of a GENCLS, and any for which a device's record has no field.

    Warns
    -----
    TrustWarning
        If PSS/E would not run the same model from the file. That is so if a controller has a value
        that its record lacks, such as a deadband, or if a machine has another swing equation.

    Examples
    --------
    >>> import toolkit as tk
    >>> dyr = tk.find_file("data/ninebus.dyr")
    >>> case = tk.read_psse(tk.find_file("data/ninebus.raw"), dyr)
    >>> tk.write_dyr("fitted.dyr", case, {"G1_1.avr.K": 20.1, "line4-5.x": 0.09}, source=dyr)
    {'line4-5.x': 0.09}
    """
    numbers, device_values = _parse_values(values)
    fitted = case.with_parameters(device_values)
    comments = [f"/ {line}" for text in comment.splitlines() for line in textwrap.wrap(text, 200)]
    if source is None:
        text, stored = _generate_records(fitted, fitted.machines)
        content = "\n".join([*comments, text]).encode()
    elif Path(path).resolve() == Path(source).resolve():
        raise InputError(
            f"{path} is the source file. Give the new dyr file another name.", ErrorCode.FILE_EXISTS
        )
    else:
        content, stored = _update_records(source, fitted, device_values, comments)
    write_atomically(path, content)

    changed = {name.partition(".")[0] for name in device_values}
    _warn_of_differences([m for m in fitted.machines if source is None or m.name in changed])
    for name in device_values:
        if name.endswith(".gen.Xdpp") and name in stored and source is not None:
            message = f"{name} has changed. For PSS/E, give ZX in the raw file the same value."
            warnings.warn(TrustWarning(message, ErrorCode.CONFLICTING_VALUES), stacklevel=2)
    return {
        name: value
        for name, value in numbers.items()
        if not math.isclose(stored.get(name, math.nan), value, rel_tol=1e-9, abs_tol=1e-12)
    }


def dyr_records(case: Case, machine: str, values: Mapping[str, float] | None = None) -> str:
    """Return the dyr records of one unit as text.

    Parameters
    ----------
    case : Case
        The case that has the unit.
    machine : str
        The unit's name, such as "G1_1".
    values : dict of float, optional
        New values by parameter, each in that parameter's unit.

    Returns
    -------
    str
        A record for each of the unit's devices, as `write_dyr` would write them.
    """
    fitted = case.with_parameters(_parse_values(values)[1])
    return _generate_records(fitted, [fitted.machine(machine)])[0]


def _parse_values(values: Mapping[str, float] | None) -> tuple[dict[str, float], dict[str, float]]:
    """Return `values` as floats, and the subset that belongs to devices."""
    if not isinstance(values, Mapping | None):
        raise InputError(
            "values must be a dict. From a fit, pass by_name(result['estimate']).",
            ErrorCode.INVALID_TYPE,
        )
    numbers = {name: as_number(name, value) for name, value in (values or {}).items()}
    return numbers, {name: x for name, x in numbers.items() if _DEVICE_PARAMETER.fullmatch(name)}


def _warn_of_differences(machines: Sequence[Machine]) -> None:
    """Warn if PSS/E would run other equations from the file than `machines` have."""
    lost = []
    for machine in machines:
        for role, device in machine.devices.items():
            if role == "gen" or not device.dyr:
                continue
            stored = to_parameters(type(device), to_fields(type(device), vars(device)))
            lost += [
                f"{machine.name}.{role}.{name} = {value:g}"
                for name, value in vars(device).items()
                if name not in stored and value != device.declared[name].value
            ]
    if lost:
        message = f"The dyr records have no field for {format_list(lost)}. The file lacks these."
        warnings.warn(TrustWarning(message, ErrorCode.DATA_IGNORED), stacklevel=3)
    # The forms of the swing equation differ only for machines with a field winding.
    names = [
        f"{machine.name} ({machine.swing!r})"
        for machine in machines
        if "Td0p" in machine.gen.declared and machine.swing != "torque"
    ]
    if names:
        message = (
            f"The swing equation of {format_list(names)} is not PSS/E's. Values fitted with it, "
            "especially D, give another response there. Fit with swing='torque' for a dyr file."
        )
        warnings.warn(TrustWarning(message, ErrorCode.UNSUPPORTED), stacklevel=3)


def _get_model_name(device_class: type[Device]) -> str | None:
    """Return the device's name in a dyr file, or None if it has no record."""
    if device_class.dyr is None:
        return None
    return device_class.dyr.written_as or device_class.__name__.upper()


def _format_field(device_class: type[Device], name: str, value: float) -> str:
    """Return a switch or a bus as an integer, and any other value with a decimal point."""
    layout = get_dyr_layout(device_class)
    is_switch = getattr(device_class.declared.get(name), "kind", "") == "switch"
    if is_switch or name in (*layout.whole, *layout.remote, *layout.labels, *layout.meter):
        return str(round(value))
    mantissa, marker, exponent = f"{value:.10G}".partition("E")
    return mantissa + ("" if "." in mantissa else ".0") + marker + exponent


def _get_stored_parameters(
    prefix: str, device_class: type[Device], fields: Mapping[str, float]
) -> dict[str, float]:
    """Return the parameters that reading `fields` gives, each name after `prefix`."""
    parameters = to_parameters(device_class, fields)
    return {f"{prefix}.{name}": value for name, value in parameters.items()}


def _generate_records(case: Case, machines: Sequence[Machine]) -> tuple[str, dict[str, float]]:
    """Return new records for `machines`, and the parameters that they store."""
    records, machine_counts = [], Counter[int]()
    stored: dict[str, float] = {}
    selected = {machine.name for machine in machines}
    for machine in case.machines:
        machine_counts[machine.bus] += 1
        if machine.name not in selected:
            continue
        # A name from a raw file has the bus and the id. Other machines are numbered at their bus.
        match = re.fullmatch(r"G(\d+)_(\S\S?)", machine.name)
        bus, identifier = match.groups() if match else (machine.bus, machine_counts[machine.bus])
        for role, device in machine.devices.items():
            device_class = type(device)
            if (model := _get_model_name(device_class)) is None:
                message = f"{machine.name}.{role} is not a PSS/E model, so the dyr file lacks it."
                warnings.warn(TrustWarning(message, ErrorCode.DATA_IGNORED), stacklevel=3)
                continue
            fields = to_fields(device_class, vars(device))
            stored |= _get_stored_parameters(f"{machine.name}.{role}", device_class, fields)
            texts = {name: _format_field(device_class, name, x) for name, x in fields.items()}
            if machine.meter and (names := get_dyr_layout(device_class).meter):
                *buses, circuit = astuple(machine.meter)[:4]
                texts.update(zip(names, [*map(str, buses), f"'{circuit}'"], strict=True))
            rows = map("  ".join, batched(texts.values(), _FIELDS_PER_LINE, strict=False))
            records.append(f"{bus} '{model}' '{identifier}'  " + "\n      ".join(rows) + " /\n")
    return "".join(records), stored


def _update_records(
    source: PathLike, case: Case, values: Mapping[str, float], comments: list[str]
) -> tuple[bytes, dict[str, float]]:
    """Return the bytes of `source` with the fields of `values` replaced, and what they store."""
    content = read_bytes(source, MAX_PSSE_BYTES)
    codec = _choose_lossless_codec(content)
    # The pieces alternate between lines and separators, so that joining them restores the file.
    pieces = re.split(r"(^\ufeff|\r\n|\r|\n|\x1a+\Z)", content.decode(codec))
    first_line = 2 if pieces[1:2] == ["\ufeff"] else 0
    changed = {name.rpartition(".")[0] for name in values}
    prefixes = {
        (machine.name, _get_model_name(type(device))): f"{machine.name}.{role}"
        for machine in case.machines
        for role, device in machine.devices.items()
        if f"{machine.name}.{role}" in changed and device.dyr
    }
    edits: list[tuple[RecordField, str]] = []
    stored: dict[str, float] = {}
    for record in parse_dyr(pieces[first_line::2], str(source)):
        if not record.is_supported:
            continue
        device_class = record.device_class
        if not (prefix := prefixes.get((record.machine, _get_model_name(device_class)))):
            continue
        if record.is_truncated:
            raise record.build_error(f"this {record.model} is truncated. Complete it, with its /.")
        old_fields = record.parse_fields()
        try:
            old_parameters = to_parameters(device_class, old_fields)
        except InputError as error:
            message = f"{error}. `source` must be the file that the case was read from."
            raise record.build_error(message, error.code) from None
        parameters = {name: values.get(f"{prefix}.{name}", x) for name, x in old_parameters.items()}
        new_fields = to_fields(device_class, parameters, old_fields)
        stored |= _get_stored_parameters(prefix, device_class, new_fields)
        edits += [
            (field, _format_field(device_class, name, new_fields[name]))
            for name, field in zip(old_fields, record.fields[record.header_length :], strict=True)
            if not math.isclose(new_fields[name], old_fields[name], rel_tol=1e-12)
        ]
    for field, text in reversed(edits):  # from the end, so that earlier spans stay valid
        index = first_line + 2 * (field.line - 1)
        pieces[index] = pieces[index][: field.start] + text + pieces[index][field.end :]

    newline = next((piece for piece in pieces[first_line + 1 :: 2] if piece[0] in "\r\n"), "\n")
    header = "".join(comment + newline for comment in comments)
    if codec == "latin-1":  # it represents any code page, and they share only ASCII
        header = header.encode("ascii", "replace").decode()
    pieces.insert(first_line, header)
    return "".join(pieces).encode(codec), stored


def _choose_lossless_codec(content: bytes) -> str:
    """Return a codec that decodes the fields of `content`, and encodes it back byte for byte."""
    match encoding := detect_encoding(content):
        case "utf_16" | "utf_32":  # with an explicit byte order, the BOM stays in the text
            return encoding + ("_le" if content.startswith(b"\xff\xfe") else "_be")
        case "ascii" | "utf_8":
            return "utf-8"
    return "latin-1"
