"""Parse the records of a dyr file, and convert their fields to device parameters and back."""

import re
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property

from toolkit.errors import ErrorCode, InputError, TrustWarning
from toolkit.files import PathLike
from toolkit.grid.devices.base import Device, DyrRecord
from toolkit.grid.devices.catalogue import get_dyr_models
from toolkit.grid.devices.inverters import InverterDevice
from toolkit.io.psse.records import (
    MAX_PSSE_BYTES,
    PsseRecord,
    RecordField,
    format_machine_name,
    is_number,
    split_line,
)
from toolkit.io.text import read_text

_HEADER_LENGTH = 3  # the bus, the model and the id precede the values
_USER_CODE_COUNT = 6  # two codes and four counts lie between a user model's name and its values
_RELAY = re.compile(r"(VTG|FRQ)(TPA|DCA)")  # these trip the unit that their ICONs name


@dataclass
class ModelRecord(PsseRecord):
    """``BUS 'MODEL' ID values… /``, on any number of lines. `models` has the supported models."""

    models: Mapping[str, type[Device]]
    is_truncated: bool = False  # it ends without its optional trailing fields and its slash

    @cached_property
    def _name_index(self) -> int:
        """The index of the field with the model's name.

        A user model's name follows USRMDL and an id. Or it follows a keyword such as USRBUS,
        USRMSC or USRBRN, and that keyword's numbers and ids. An id has at most two characters.
        """
        keyword = self.get_text(1).upper()
        if not keyword.startswith("USR"):
            return 1
        if keyword == "USRMDL" and not is_number(self.get_text(_HEADER_LENGTH)):
            return _HEADER_LENGTH
        texts = enumerate(self.texts[2:], 2)
        return next((index for index, text in texts if len(text) > 2 and not is_number(text)), 1)

    @property
    def model(self) -> str:
        """The model's name in capitals."""
        return self.get_text(self._name_index, self.get_text(1)).upper()

    @property
    def is_system_wide(self) -> bool:
        """Whether the record belongs to a bus, a relay or the system, and not to one machine."""
        keyword = self.get_text(1).upper()
        has_no_bus = self.get_text(0) == "0"
        return keyword in ("USRBUS", "USRMSC") or has_no_bus or bool(_RELAY.match(keyword))

    @property
    def is_supported(self) -> bool:
        """Whether the model is a device that has been defined."""
        return self.model in self.models

    @property
    def device_class(self) -> type[Device]:
        """The class of a supported model."""
        return self.models[self.model]

    @property
    def header_length(self) -> int:
        """The count of the fields before the values."""
        return _HEADER_LENGTH if self._name_index == 1 else self._name_index + 1 + _USER_CODE_COUNT

    @property
    def bus(self) -> int:
        """The number of the machine's bus."""
        return abs(self.get_int(0, "the bus number"))

    @property
    def machine(self) -> str:
        """The name of the machine at the record's bus and id, or "" if it has no bus number."""
        if not self.is_supported and not self.get_text(0).isdecimal():
            return ""
        return format_machine_name(self.bus, self.get_id(2))

    def build_truncation_warning(self) -> TrustWarning:
        """Return the warning for a truncated record."""
        layout = get_dyr_layout(self.device_class)
        return TrustWarning(
            f"{self.location}: this {self.model} ends with no / and without "
            f"{', '.join(layout.names[-layout.tail :])}. They keep their defaults. "
            "Complete the record.",
            ErrorCode.MISSING_VALUE,
        )

    def parse_fields(self) -> dict[str, float]:
        """Return the fields of a supported model, by name."""
        model, layout, start = self.model, get_dyr_layout(self.device_class), self.header_length
        names = layout.names[: -layout.tail] if self.is_truncated else layout.names
        if len(self.fields) != start + len(names):
            raise self.build_error(
                f"{model} takes {len(names)} values after the id ({' '.join(names)}), and "
                f"this record has {max(len(self.fields) - start, 0)}. Look for a missing value, a "
                "missing / at its end, or decimal commas."
            )
        return {
            name: 0.0 if name in layout.labels else self.get_float(index, f"{model} {name}")
            for index, name in enumerate(names, start)
        }


def read_dyr(path: PathLike, encoding: str | None = None) -> list[ModelRecord]:
    """Return the records of a dyr file."""
    lines = read_text(path, encoding, max_bytes=MAX_PSSE_BYTES).split("\n")
    return list(parse_dyr(lines, str(path)))


def parse_dyr(lines: Iterable[str], path: str) -> Iterator[ModelRecord]:
    """Yield the records in the `lines` of a dyr file. `path` names it in messages."""
    models = _collect_models()
    fields: list[RecordField] = []
    is_after_comma = True
    for number, line in enumerate(lines, 1):
        new_fields, comment = split_line(line, path, number)
        if new_fields and new_fields[0].start == new_fields[0].end and not is_after_comma:
            del new_fields[0]  # a leading comma only separates this line from the previous one
        if fields and len(new_fields) > 1 and new_fields[1].text.upper() in models:
            # A new record starts, although the previous one has no slash.
            previous = ModelRecord(path, fields[0].line, fields, models, is_truncated=True)
            if _is_complete_without_tail(previous):
                yield previous
                fields = []
        if new_fields:
            fields += new_fields
            last = new_fields[-1]
            is_after_comma = last.start == last.end or "," in line[last.end :]
        if comment is not None and fields:
            record = ModelRecord(path, fields[0].line, fields, models)
            _check_boundaries(record)
            yield record
            fields = []
    if fields and [field.text.upper() for field in fields] != ["Q"]:
        raise PsseRecord(path, fields[0].line, fields).build_error(
            "this record has no / at its end. Add it, or copy the file again if it is truncated."
        )


def _collect_models() -> dict[str, type[Device]]:
    """Return the supported models by name. PSS/E 33 has REGCA1 as the user model REGCAU1, etc."""
    models = get_dyr_models()
    aliases: dict[str, type[Device]] = {
        f"{name[:-1]}U1": device_class
        for name, device_class in models.items()
        if issubclass(device_class, InverterDevice) and name.endswith("1")
    }
    return aliases | models


def _is_complete_without_tail(record: ModelRecord) -> bool:
    if not (record.is_supported and (layout := get_dyr_layout(record.device_class)).tail):
        return False
    return len(record.fields) == record.header_length + len(layout.names) - layout.tail


def _check_boundaries(record: ModelRecord) -> None:
    """Raise `InputError` if a stray slash starts `record`, or a missing one merges it."""
    if not record.get_text(1) or is_number(record.get_text(1)):
        raise record.build_error(
            "a record must start with a bus and a model, as in 101 'GENROU' 1. Check that this is "
            "a dyr file, and that the record before it has no stray /."
        )
    is_user_model = record.header_length != _HEADER_LENGTH
    for field in record.fields[record.header_length - _USER_CODE_COUNT if is_user_model else 2 :]:
        # Otherwise, dropping this record would silently drop the next one too.
        if field.text.upper() in record.models and field.line > record.line:
            raise record.build_error(
                f"this runs into the {field.text} record on line {field.line}. End it with /, or "
                "start it with / if it is a comment."
            )


def get_dyr_layout(device_class: type[Device]) -> DyrRecord:
    """Return the layout of a device's dyr record."""
    if device_class.dyr is None:
        raise InputError(
            f"{device_class.__name__} has no dyr record. Give its class a `record`.",
            ErrorCode.UNSUPPORTED,
        )
    return device_class.dyr


def check_supported_options(record: ModelRecord, fields: Mapping[str, float]) -> None:
    """Raise `InputError` if the `fields` of `record` select a feature that its device lacks."""
    layout = get_dyr_layout(record.device_class)
    features = {
        name: "an input from a remote bus" for name in layout.remote if fields[name] != record.bus
    }
    messages = [
        f"{name} = {fields[name]:g} selects {feature}, which is not modelled"
        for name, feature in (features | dict(layout.unmodelled)).items()
        if fields[name]
    ]
    if messages:
        raise InputError("; ".join(messages), ErrorCode.UNSUPPORTED)


def to_parameters(device_class: type[Device], fields: Mapping[str, float]) -> dict[str, float]:
    """Return the device's parameters that a record's `fields` determine."""
    parameters = {name: value for name, value in fields.items() if name in device_class.declared}
    read = get_dyr_layout(device_class).read
    return parameters | dict(read(fields) if read else {})


def to_fields(
    device_class: type[Device],
    parameters: Mapping[str, float],
    old_fields: Mapping[str, float] | None = None,
) -> dict[str, float]:
    """Return a record's fields for `parameters`. Undetermined fields keep their `old_fields`."""
    layout = get_dyr_layout(device_class)
    old_fields = old_fields or dict.fromkeys(layout.names, 0.0) | dict(layout.spare)
    fields = {name: parameters.get(name, old_fields[name]) for name in layout.names}
    return fields | dict(layout.write(parameters, fields) if layout.write else {})
