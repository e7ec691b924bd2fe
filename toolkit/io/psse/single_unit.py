"""Read one unit's devices from a dyr file, without a raw file."""

import warnings
from collections import defaultdict
from collections.abc import Collection
from typing import Any

from toolkit.errors import ErrorCode, InputError, TrustWarning, check_names
from toolkit.files import PathLike
from toolkit.io.psse.dyr import (
    ModelRecord,
    check_supported_options,
    get_dyr_layout,
    read_dyr,
    to_parameters,
)
from toolkit.io.psse.records import format_machine_name


def read_dyr_units(path: PathLike, encoding: str | None = None) -> dict[str, list[ModelRecord]]:
    """Return the records of each unit whose machine or converter has a supported model.

    They include the models of the unit's bus, the relays that name the unit, and any controller at
    its bus whose id matches no machine.
    """
    records = read_dyr(path, encoding)
    machines = [r for r in records if r.is_supported and r.device_class.role == "gen"]
    units: dict[str, list[ModelRecord]] = {record.machine: [] for record in machines}
    if not units:
        raise InputError(
            f"{path} has no machine whose model is known. docs/reference/models.md lists those.",
            ErrorCode.UNSUPPORTED,
        )
    units_by_bus: dict[str, set[str]] = defaultdict(set)
    for record in machines:
        units_by_bus[record.get_text(0).lstrip("-")].add(record.machine)
    # An unsupported record may be another machine, which then owns the controllers with its id.
    other_machines = {record.machine for record in records if not record.is_supported}
    for record in records:
        if record.is_system_wide:
            owners = _find_affected_units(record, units_by_bus)
        elif record.machine in units:
            owners = {record.machine}
        elif record.machine in other_machines:
            owners = set()
        else:
            owners = units_by_bus.get(record.get_text(0), set())
        for name in owners:
            units[name].append(record)
    return units


def _find_affected_units(record: ModelRecord, units_by_bus: dict[str, set[str]]) -> set[str]:
    """Return the units at a bus model's bus, or those that a relay names by bus and quoted id."""
    if record.get_text(1).upper() == "USRBUS":
        return units_by_bus.get(record.get_text(0), set())
    names = set()
    for index in range(2, len(record.texts) - 1):
        bus, id_field = record.get_text(index), record.fields[index + 1]
        is_quoted = id_field.end - id_field.start > len(id_field.text)
        if is_quoted and bus in units_by_bus:
            names |= units_by_bus[bus] & {format_machine_name(int(bus), record.get_id(index + 1))}
    return names


def read_dyr_plant(
    path: PathLike,
    name: str | None = None,
    drop: str | Collection[str] = (),
    encoding: str | None = None,
) -> dict[str, Any]:
    """Return the unit `name` as the dict that `read_plant` takes, without the ratings.

    `name` is optional if the file has one unit. `drop` lists the unknown models to ignore, or is
    "all". As with `read_psse`, a `TrustWarning` names what "all" drops.
    """
    units = read_dyr_units(path, encoding)
    if name is None and len(units) > 1:
        raise InputError(
            f"{path} has {len(units)} units. Choose one, as in 'name: {next(iter(units))}'.",
            ErrorCode.AMBIGUOUS_INPUT,
        )
    name = next(iter(units)) if name is None else str(name)
    check_names(f"unit of {path}", [name], units)
    _check_ignored_records(name, units[name], [drop] if isinstance(drop, str) else drop or ())
    plant: dict[str, Any] = {"name": name, "swing": "torque"}
    for record in units[name]:
        if not record.is_supported or record.machine != name:
            continue
        if record.is_truncated:
            warnings.warn(record.build_truncation_warning(), stacklevel=2)
        role = record.device_class.role
        if role in plant:
            raise record.build_error(
                f"{name} has two models of its {role}. Remove one.", ErrorCode.DUPLICATE_NAME
            )
        plant[role] = _parse_device_entries(record)
    if plant["gen"]["model"] == "GENCLS":
        raise InputError(
            f"{name} is a GENCLS, whose reactance is in the raw file. Give that too.",
            ErrorCode.MISSING_VALUE,
        )
    return plant


def _parse_device_entries(record: ModelRecord) -> dict[str, Any]:
    """Return the model's name and its parameters, as a plant file has them."""
    device_class, fields = record.device_class, record.parse_fields()
    try:
        check_supported_options(record, fields)
        parameters = to_parameters(device_class, fields)
    except InputError as error:
        raise record.build_error(str(error), error.code) from None
    metered_buses = {abs(fields[key]) for key in get_dyr_layout(device_class).meter[:2]}
    if remote_buses := metered_buses - {0, record.bus}:
        raise record.build_error(
            f"{record.model} measures at bus {min(remote_buses):.0f}, and the branches to it are "
            "in the raw file. Give that too, or describe the plant in YAML with its collector.",
            ErrorCode.MISSING_VALUE,
        )
    values = {key: float(value) for key, value in parameters.items()}
    return {"model": device_class.__name__.upper(), **values}


def _check_ignored_records(name: str, records: list[ModelRecord], drop: Collection[str]) -> None:
    """Raise or warn for the records of the unit `name` that its plant will not include."""
    dropped = {str(model).strip().upper() for model in drop}
    unknown = [r for r in records if not r.is_supported and r.model not in dropped]
    listing = ", ".join(f"{record.model} (line {record.line})" for record in unknown)
    if unknown and "ALL" not in dropped:
        models = list(dict.fromkeys([*drop, *(record.model for record in unknown)]))
        raise unknown[0].build_error(
            f"{unknown[0].model} is not modelled. The unknown models of {name} are {listing}. To "
            f"continue without them, set drop to {models}, or to all.",
            ErrorCode.UNSUPPORTED,
        )
    messages = [f"{records[0].path}: {name} is read without {listing}."] if unknown else []
    messages += [
        f"{record.location}: this {record.model} is ignored, as the file has no {record.machine}."
        for record in records
        if record.is_supported and record.machine != name
    ]
    if messages:
        warnings.warn(TrustWarning("\n".join(messages), ErrorCode.DATA_IGNORED), stacklevel=3)
