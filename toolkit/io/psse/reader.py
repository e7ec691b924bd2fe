"""Read a raw file and a dyr file as one case."""

import warnings
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any, Literal

from toolkit.errors import ErrorCode, InputError, TrustWarning
from toolkit.files import PathLike
from toolkit.grid.case import INVERTER_ROLES, SYNCHRONOUS_ROLES, Case, Meter
from toolkit.grid.devices.base import Device
from toolkit.grid.devices.generators import GENCLS, Generator, find_implausible_reactances
from toolkit.io.psse.dyr import (
    ModelRecord,
    check_supported_options,
    get_dyr_layout,
    read_dyr,
    to_parameters,
)
from toolkit.io.psse.network import RawNetwork, UnsupportedItem
from toolkit.io.psse.raw import parse_raw
from toolkit.io.psse.records import MAX_PSSE_BYTES, format_list
from toolkit.io.psse.steady_state import build_steady_case
from toolkit.io.text import read_text

_MAX_MESSAGE_COUNT = 10
_MAX_ROW_COUNT = 100
_NO_MACHINE_MODEL = "no usable machine model in the dyr file; dropping makes it a negative load"

# The keyword arguments of a `Machine`: its devices by role, and its meter.
type _MachineDevices = dict[str, Any]
# An error in a dyr record, and the name that drops the record, or "" if none does.
type _RecordError = tuple[InputError, str]


def read_psse(
    raw: PathLike,
    dyr: PathLike | None = None,
    *,
    drop: Iterable[str] | str = (),
    swing: Literal["power", "torque", "full"] = "torque",
    encoding: str | None = None,
) -> Case:
    """Read a case from a PSS/E raw file and a dyr file.

    docs/reference/case-files.md says how each kind of record is read.

    Parameters
    ----------
    raw : path
        The power flow, in RAW version 30 to 36. It may have 200 MB and 200,000 buses.
    dyr : path, optional
        The dynamic models. Without it, each machine is a fixed voltage behind its source
        impedance, which suits only a power flow.
    drop : str or list of str
        The unreadable items to drop, such as ``["IEELAL", "FACTS"]``, or
        ``"all"``. A generator that is left with no machine model becomes a negative load.
    swing : {"torque", "power", "full"}
        The form of every machine's swing equation. "torque" is PSS/E's.
    encoding : str, optional
        The encoding of files that are not Unicode, such as "cp1251".

    Returns
    -------
    Case
        The case. Its machines are named ``G<bus>_<id>``. Its loads are simulated as impedances
        unless you call `Case.with_zip_loads`.

    Raises
    ------
    InputError
        With a list of all that cannot be read. Each item has its line, and its name for `drop`.

    Warns
    -----
    TrustWarning
        If the file's voltages do not solve its power flow, and for what ``drop="all"`` drops.

    See Also
    --------
    read_plant : Read one plant from a few lines of YAML.
    write_dyr : Write fitted values to a dyr file.

    Examples
    --------
    >>> import toolkit as tk
    >>> case = tk.read_psse(tk.find_file("data/ninebus.raw"), tk.find_file("data/ninebus.dyr"))
    >>> [machine.name for machine in case.machines]
    ['G1_1', 'G2_1', 'G3_1']
    """
    network = parse_raw(read_text(raw, encoding, max_bytes=MAX_PSSE_BYTES), str(raw))
    devices: dict[str, _MachineDevices] = {name: {} for name in network.generators}
    errors: list[_RecordError] = []
    netted = []  # the machines that become negative loads
    if dyr is not None:
        records = read_dyr(dyr, encoding)
        if not records:
            raise InputError(
                f"{dyr} contains no record. Give the dyr file of this case.",
                ErrorCode.INSUFFICIENT_DATA,
            )
        devices, errors = _build_devices(records, network)
        netted = [name for name in devices if "gen" not in devices[name]]
        network.unsupported += [
            UnsupportedItem(name, network.generators[name].location, _NO_MACHINE_MODEL)
            for name in netted
        ]
    drop = [drop] if isinstance(drop, str) else [str(name) for name in drop or ()]
    _check_dropped(network, errors, drop)
    case = build_steady_case(network, str(raw), set(netted))
    _emit_warnings(network.warnings)
    machines = [replace(m, swing=swing, **devices[m.name]) for m in case.machines]
    return replace(case, machines=machines, name=Path(raw).stem)


def _emit_warnings(queued: list[TrustWarning]) -> None:
    """Issue one warning for each code, so that a common kind does not hide a rare one."""
    messages_by_code = defaultdict(list)
    for warning in queued:
        messages_by_code[warning.code].append(str(warning))
    for code, messages in messages_by_code.items():
        warnings.warn(TrustWarning(_join_messages(messages), code), stacklevel=3)


def _join_messages(messages: list[str], max_count: int = _MAX_MESSAGE_COUNT) -> str:
    """Return at most `max_count` of `messages` on separate lines, and the count of the others."""
    if len(messages) > max_count:
        messages = [*messages[:max_count], f"There are {len(messages) - max_count} more."]
    return "\n".join(messages)


def _build_devices(
    records: Iterable[ModelRecord], network: RawNetwork
) -> tuple[dict[str, _MachineDevices], list[_RecordError]]:
    """Return each machine's devices, and the errors of malformed records.

    Valid records that a case cannot represent are added to ``network.unsupported``.
    """
    devices: dict[str, _MachineDevices] = {name: {} for name in network.generators}
    errors: list[_RecordError] = []
    record_by_role: dict[tuple[str, str], ModelRecord] = {}

    def add_unsupported(record: ModelRecord, reason: str) -> None:
        network.unsupported.append(UnsupportedItem(record.model, record.location, reason))

    for record in records:
        name, model = record.machine, record.model
        if not record.is_supported:
            # Report it even at an offline machine: a load or a relay can share that bus and id.
            add_unsupported(record, "unknown model")
            continue
        try:
            fields, role = record.parse_fields(), record.device_class.role
        except InputError as error:
            errors.append((error, model))
            continue
        if name not in network.generators:
            if name not in network.offline_generators:
                message = f"{record.location}: the raw file has no {name} for this {model}."
                network.warn(message, ErrorCode.DATA_IGNORED)
            continue
        first = record_by_role.setdefault((name, role), record)
        if first is not record:
            message = f"{name} has this {model} and the {first.model} on line {first.line}."
            errors.append(
                (record.build_error(f"{message} Remove one.", ErrorCode.DUPLICATE_NAME), "")
            )
            continue
        try:
            meter = _build_meter(record, fields, network)
            devices[name][role] = _build_device(record, fields, network)
            if meter:
                devices[name]["meter"] = meter
        except InputError as error:
            add_unsupported(record, str(error).rstrip("."))
    for name, machine_devices in devices.items():
        for role, reason in _remove_incompatible_devices(machine_devices):
            add_unsupported(record_by_role[name, role], reason)
    return devices, errors


def _remove_incompatible_devices(devices: _MachineDevices) -> Iterator[tuple[str, str]]:
    """Remove the `devices` that their unit cannot use, and yield each role with the reason."""
    if "gen" not in devices:
        return
    gen = devices["gen"]
    valid_roles = SYNCHRONOUS_ROLES if isinstance(gen, Generator) else INVERTER_ROLES
    for role in [role for role in SYNCHRONOUS_ROLES | INVERTER_ROLES if role in devices]:
        missing = [need for need in getattr(devices[role], "needs", ()) if need not in devices]
        if role == "avr" and isinstance(gen, GENCLS):
            yield role, "a GENCLS has no field winding for an exciter"
        elif role not in valid_roles:
            yield role, f"a {type(gen).__name__} takes no such device"
        elif missing:
            yield role, f"its plant has no usable model for {' or '.join(missing)}"
        else:
            continue
        del devices[role]
    if "ppc" not in devices:
        devices.pop("meter", None)


def _build_meter(
    record: ModelRecord, fields: dict[str, float], network: RawNetwork
) -> Meter | None:
    """Return where a plant controller measures, or None if that is at the unit's terminals."""
    layout = get_dyr_layout(record.device_class)
    if not layout.meter:
        return None
    bus, from_bus, to_bus = (abs(round(fields[name])) for name in layout.meter[:3])
    if bus and not (bus in network.buses and network.is_in_service(network.buses[bus])):
        raise InputError(f"it regulates bus {bus}, which is not in service")
    if not (from_bus and to_bus):
        return None if bus in (0, record.bus) else Meter(bus)
    circuit = record.get_id(record.header_length + layout.names.index(layout.meter[3]))
    meter = Meter(bus, from_bus, to_bus, circuit)
    if not meter.branches(network.branches):
        raise InputError(f"its branch {from_bus}-{to_bus} circuit {circuit} is not in service")
    return meter


def _build_device(record: ModelRecord, fields: dict[str, float], network: RawNetwork) -> Device:
    check_supported_options(record, fields)
    values = to_parameters(record.device_class, fields)
    if record.is_truncated:
        network.warnings.append(record.build_truncation_warning())
    if issubclass(record.device_class, Generator):
        classical = network.generators[record.machine].machine.gen  # has the raw file's ZR and ZX
        values = {"Ra": classical.Ra, "Xdpp": classical.Xdpp} | values
        if abs(values["Xdpp"] - classical.Xdpp) > 0.01 * classical.Xdpp:
            network.warn(
                f"{record.location}: X''d of {record.machine} is {values['Xdpp']:g}, but its ZX in "
                f"the raw file is {classical.Xdpp:g}. X''d is used; PSS/E needs the two to agree.",
                ErrorCode.CONFLICTING_VALUES,
            )
        for _, reason in find_implausible_reactances(values):
            network.warn(f"{record.location}: {reason}.", ErrorCode.IMPLAUSIBLE_VALUE)
    return record.device_class(**values)


def _check_dropped(network: RawNetwork, errors: list[_RecordError], drop: list[str]) -> None:
    """Raise one `InputError` for the `errors` and the unsupported items that are not in `drop`.

    "all" drops only unsupported items. A malformed record is dropped by its model's name.
    """
    dropped = {name.strip().upper() for name in drop}
    fatal = [error for error, name in errors if not name or name not in dropped]
    messages = [_join_messages(list(map(str, fatal)))] if fatal else []
    items = [item for item in network.unsupported if item.name.upper() not in dropped]
    if fatal:  # a machine whose record is malformed only appears to lack a model
        items = [item for item in items if item.reason != _NO_MACHINE_MODEL]
    if items and "ALL" not in dropped:
        names = list(dict.fromkeys([*drop, *(item.name for item in items)]))
        is_short = len(names) <= 2 * _MAX_MESSAGE_COUNT
        remedy = f"drop={names!r}" if is_short else "their names in drop,"
        messages.append(
            f"The case cannot represent these:\n{_format_items(items)}\nCorrect them, or continue "
            f"without them with {remedy} or drop='all'. device_reference() lists the known models."
        )
    if messages:
        raise InputError("\n".join(messages), fatal[0].code if fatal else ErrorCode.UNSUPPORTED)
    if items:
        network.warn(f"These are dropped:\n{_format_items(items)}", ErrorCode.UNSUPPORTED)
    valid_names = {item.name.upper() for item in network.unsupported}
    valid_names |= {name for _, name in errors} | {"ALL"}
    if unused := [name for name in drop if name.strip().upper() not in valid_names]:
        network.warn(
            f"drop names {unused}, but only what cannot be read is dropped.", ErrorCode.UNKNOWN_NAME
        )


def _format_items(items: list[UnsupportedItem]) -> str:
    """Return a row for each reason in each file, with the names and their first lines."""
    groups: dict[tuple[str, str], dict[str, list[str]]] = defaultdict(dict)
    for item in items:
        path, _, line = item.location.rpartition(", line ")
        groups[item.reason, Path(path).name].setdefault(item.name, []).append(line)
    rows = []
    for (reason, file), lines_by_name in groups.items():
        if len(lines_by_name) <= 4:
            rows += [
                f"  {name} ({reason}): {file}, line {format_list(lines)}"
                for name, lines in lines_by_name.items()
            ]
        else:
            entries = [
                f"{name} (line {format_list(lines, 2)})" for name, lines in lines_by_name.items()
            ]
            rows.append(f"  {file}, {reason}: {format_list(entries, 30)}")
    return _join_messages(rows, _MAX_ROW_COUNT)
