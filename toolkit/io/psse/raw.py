"""Parse a raw file: its header, its version, and the records of each section."""

import math
import re
from collections.abc import Callable, Iterable, Iterator
from itertools import chain, repeat
from typing import Any

from toolkit.errors import ErrorCode, InputError, TrustWarning
from toolkit.grid.case import Branch, Bus, Load, Machine, Shunt
from toolkit.grid.devices.generators import GENCLS
from toolkit.io.psse.network import (
    FIRST_INTERNAL_BUS,
    MIN_IMPEDANCE,
    RawGenerator,
    RawNetwork,
    UnsupportedItem,
    add_transformer,
    compute_lcc_power,
    compute_vsc_power,
)
from toolkit.io.psse.records import PsseRecord, format_machine_name, is_number, split_raw_line

MAX_BUS_COUNT = 200_000

_VERSIONS = range(30, 37)
_SUPPORTED_VERSIONS = f"RAW version {_VERSIONS[0]} to {_VERSIONS[-1]}"
_BUS_KINDS: dict[int, Any] = {1: "pq", 2: "pv", 3: "slack", 4: "pq"}
_MAX_ERROR_COUNT = 8
# After an error in these sections the parser can continue: their records have one line each, and
# no other record refers to them.
_RECOVERABLE_SECTIONS = (
    "load",
    "fixed shunt",
    "generator",
    "branch",
    "switching device",
    "switched shunt",
)

# Each section, with the first and the last version that has it at this position.
_SECTIONS = [
    ("bus", 30, 36),
    ("load", 30, 36),
    ("fixed shunt", 31, 36),
    ("voltage droop", 36, 36),
    ("generator", 30, 36),
    ("rating set", 36, 36),
    ("branch", 30, 36),
    ("switching device", 34, 36),
    ("transformer", 30, 36),
    ("area", 30, 36),
    ("two-terminal DC", 30, 36),
    ("VSC DC", 30, 36),
    ("switched shunt", 30, 30),
    ("impedance correction", 30, 36),
    ("multi-terminal DC", 30, 36),
    ("multi-section line", 30, 36),
    ("zone", 30, 36),
    ("inter-area transfer", 30, 36),
    ("owner", 30, 36),
    ("FACTS", 30, 36),
    ("switched shunt", 31, 36),
    ("GNE", 31, 36),
    ("induction machine", 31, 36),
]


def parse_raw(text: str, path: str) -> RawNetwork:
    """Return the equipment in the `text` of a raw file. `path` names it in messages."""
    return _RawParser(text, path).parse()


class _RawLines:
    """A cursor over the lines of a raw file. The constructor reads the header."""

    def __init__(self, text: str, path: str) -> None:
        self.path, self.lines = path, text.split("\n")
        self.position = 0  # the count of lines read
        self.comment = ""  # of the last record read, in capitals
        self.warnings: list[TrustWarning] = []

        header, header_comment = self.read_record(), self.comment
        if header is None or not (
            is_number(header.get_text(0)) and is_number(header.get_text(1, "100"))
        ):
            raise InputError(
                f"{path} does not start as a raw file does, with a line such as "
                f"'0, 100.0, 33, 0, 0, 60.0'. Save it from PSS/E as {_SUPPORTED_VERSIONS}.",
                ErrorCode.MALFORMED_FILE,
            )
        self.position += 2  # the title lines
        has_settings = self._skip_settings()
        version = header.get_text(2) or self._infer_version(header, header_comment, has_settings)
        if not is_number(version) or float(version.upper().replace("D", "E")) not in _VERSIONS:
            raise header.build_error(
                f"the version is {version[:20]!r}. Save the case as {_SUPPORTED_VERSIONS}, with "
                "decimal points.",
                ErrorCode.UNSUPPORTED,
            )
        self.version = round(header.get_float(2, "the version", 0) or float(version))
        if header.get_int(0, "IC"):
            raise header.build_error(
                "IC is not 0, so this file only changes a case. Save the complete case.",
                ErrorCode.UNSUPPORTED,
            )
        self.base_mva, self.frequency = header.get_positive(1, "SBASE", 100.0), 60.0
        if header.get_float(5, "BASFRQ", 0):
            self.frequency = header.get_positive(5, "the frequency", 60.0)
        elif self.version == 30 or not header.get_text(2):
            message = (
                f"{header.location} gives no frequency, so 60 Hz is assumed, with version "
                f"{self.version}. For 50 Hz, write '0, {self.base_mva:g}, {self.version}, 0, 0, "
                "50' there."
            )
            self.warnings.append(TrustWarning(message, ErrorCode.MISSING_VALUE))

    def read_record(self) -> PsseRecord | None:
        """Return the next line that has fields, or None at the end of the file."""
        while self.position < len(self.lines):
            self.position += 1
            texts, comment = split_raw_line(self.lines[self.position - 1], self.path, self.position)
            if any(texts):
                self.comment = comment.upper()
                return PsseRecord(self.path, self.position, (), texts=texts)
        return None

    def read_continuation(self, first: PsseRecord, count: int) -> list[PsseRecord]:
        """Return the next `count` lines of the record that starts with `first`."""
        records = []
        for _ in range(count):
            if (record := self.read_record()) is None:
                raise first.build_error("the file ends inside this record. Save or copy it again.")
            records.append(record)
        return records

    def iter_records(self) -> Iterator[tuple[str, PsseRecord]]:
        """Yield the section's name and the first line of each record."""
        for section, first_version, last_version in _SECTIONS:
            if not first_version <= self.version <= last_version:
                continue
            if section == "switching device" and self._is_at_transformers():
                continue
            while (record := self.read_record()) and not _is_section_end(record, section):
                if len(record.texts) == 1 and record.get_text(0).upper() == "Q":
                    return
                yield section, record
            if record is None and section not in ("GNE", "induction machine"):
                raise InputError(
                    f"{self.path} ends in its {section} data. Save or copy it again; if nothing "
                    "is missing, add a last line with Q.",
                    ErrorCode.MALFORMED_FILE,
                )

    def _look_ahead(self, skip_count: int = 0) -> tuple[PsseRecord, str]:
        """Return a following line and its comment, without moving the cursor."""
        position = self.position
        record = [self.read_record() for _ in range(skip_count + 1)][-1]
        self.position = position
        return record or PsseRecord(self.path, position, ()), self.comment

    def _skip_settings(self) -> bool:
        """Skip the solver settings of later versions, and return whether there are any."""
        start = self.position
        while self.position < len(self.lines):
            line = self.lines[self.position].lstrip()
            if line[:1].isalpha() or not any(split_raw_line(line, self.path, self.position + 1)[0]):
                self.position += 1
            elif _is_section_end(self._look_ahead()[0], "settings"):
                self.position += 1
                return True
            else:
                skipped = self.lines[start : self.position]
                return any(text.lstrip()[:1].isalpha() for text in skipped)
        return False

    def _infer_version(self, header: PsseRecord, comment: str, has_settings: bool) -> str:
        """Return the version in the header's `comment`, or else that of the bus records' layout."""
        if match := re.search(r"PSS.{0,5}E[- ]*(\d\d)\b", comment):
            return match[1]
        bus = self._look_ahead()[0]
        if has_settings or len(bus.texts) < 9:
            raise header.build_error(
                "the version is missing, and the buses do not show it. Give it as the third value, "
                f"as in '0, 100.0, 33, 0, 0, 60.0', or save the case as {_SUPPORTED_VERSIONS}.",
                ErrorCode.AMBIGUOUS_INPUT,
            )
        # Version 30 has a shunt before the area, and the voltage one field later.
        has_shunt = "." in bus.get_text(4) + bus.get_text(5)
        if has_shunt or (bus.get_text(7).isdecimal() and "." in bus.get_text(8)):
            return "30"
        return "31" if len(bus.texts) < 13 else "33"  # the parser for 31 also reads 32

    def _is_at_transformers(self) -> bool:
        """Return whether the section of switching devices is omitted, as some programs do."""
        record, comment = self._look_ahead()
        if _is_section_end(record, ""):
            return bool(re.search(r"AREA|END OF TRANSF", comment))
        # This field is a transformer's reactance, or the next switch's bus number.
        text = self._look_ahead(1)[0].get_text(1)
        return bool(text) and not text.lstrip("-").isdecimal()


def _is_section_end(record: PsseRecord, section: str) -> bool:
    """Return whether `record` is the 0 that ends `section`. A table's row can also start with 0."""
    is_table_row = section == "impedance correction" and is_number(record.get_text(1))
    return record.get_text(0) == "0" and not is_table_row


class _RawParser:
    """Builds a `RawNetwork`, with a method for each section."""

    def __init__(self, text: str, path: str) -> None:
        self.lines = lines = _RawLines(text, path)
        self.version = lines.version
        self.network = RawNetwork(
            lines.version, lines.base_mva, lines.frequency, warnings=lines.warnings
        )

    def parse(self) -> RawNetwork:
        """Return the network, or raise one `InputError` that lists the errors."""
        parsers: dict[str, Callable[[PsseRecord], None]] = {
            "bus": self._parse_bus,
            "load": self._parse_load,
            "fixed shunt": self._parse_fixed_shunt,
            "generator": self._parse_generator,
            "branch": self._parse_branch,
            "switching device": self._parse_switch,
            "transformer": self._parse_transformer,
            "two-terminal DC": self._parse_lcc_line,
            "VSC DC": self._parse_vsc_line,
            "multi-terminal DC": self._parse_dc_network,
            "FACTS": self._parse_facts,
            "switched shunt": self._parse_switched_shunt,
            "GNE": self._parse_gne,
            "induction machine": self._parse_induction_machine,
        }
        errors: list[InputError] = []
        try:
            for section, record in self.lines.iter_records():
                try:
                    if section in parsers:
                        parsers[section](record)
                except InputError as error:
                    if section not in _RECOVERABLE_SECTIONS or len(errors) + 1 == _MAX_ERROR_COUNT:
                        raise
                    errors.append(error)
        except InputError as error:
            errors.append(error)
        if errors:
            raise InputError("\n".join(map(str, errors)), errors[0].code)
        return self.network

    def _parse_bus(self, record: PsseRecord) -> None:
        number = record.get_int(0, "the bus number", allowed=range(1, FIRST_INTERNAL_BUS - 1))
        self.network.check_unique(record, f"bus {number}")
        if len(self.network.buses) == MAX_BUS_COUNT:
            raise record.build_error(
                f"the limit is {MAX_BUS_COUNT:,} buses. Save the area around the plant.",
                ErrorCode.LIMIT_EXCEEDED,
            )
        bus_type = record.get_int(3, "the bus type", 1, range(1, 5))
        group_indices, vm_index = ((6, 7, 10), 8) if self.version == 30 else ((4, 5, 6), 7)
        # These fields are unused, but a value that is no integer reveals shifted fields.
        for index, name in zip(group_indices, ["AREA", "ZONE", "OWNER"], strict=True):
            record.get_int(index, name, 1)
        if bus_type == 4:
            self.network.isolated_buses.add(number)
            v = record.get_float(vm_index, "VM", 1.0)
        else:
            v = record.get_positive(vm_index, "VM", 1.0)
        kv, angle = record.get_float(2, "BASKV", 0.0), record.get_float(vm_index + 1, "VA", 0.0)
        bus = Bus(number, kv, _BUS_KINDS[bus_type], v, angle, record.get_text(1))
        self.network.buses[number] = bus
        if self.version == 30:
            mw, mvar = record.get_float(4, "GL", 0.0), record.get_float(5, "BL", 0.0)
            self._add_shunt(record, bool(mw or mvar), mw, mvar)

    def _parse_load(self, record: PsseRecord) -> None:
        bus = self.network.get_bus(record, 0)
        self.network.check_unique(record, f"load {record.get_id(1)} at bus {bus.number}")
        record.get_int(3, "AREA", 1)
        record.get_int(4, "ZONE", 1)
        p, q, ip, iq, yp, yq = (
            record.get_float(index, name, 0.0)
            for index, name in enumerate(["PL", "QL", "IP", "IQ", "YP", "YQ"], 5)
        )
        if self.version >= 34 and record.get_int(16, "DGENF", 0):  # distributed generation
            p -= record.get_float(14, "DGENP", 0.0)
            q -= record.get_float(15, "DGENQ", 0.0)
        if record.is_in_service(2) and self.network.is_in_service(bus):
            self.network.loads.append(Load(bus.number, p, q, complex(ip, iq), complex(yp, -yq)))

    def _parse_fixed_shunt(self, record: PsseRecord) -> None:
        bus = self.network.get_bus(record, 0)
        self.network.check_unique(record, f"shunt {record.get_id(1)} at bus {bus.number}")
        mw, mvar = record.get_float(3, "GL", 0.0), record.get_float(4, "BL", 0.0)
        self._add_shunt(record, record.is_in_service(2), mw, mvar)

    def _parse_switched_shunt(self, record: PsseRecord) -> None:
        # Up to version 31 there is no status field. An inferred 31 may be 32, so check the record.
        if self.version == 30 or (self.version == 31 and not record.get_text(6).isdecimal()):
            self._add_shunt(record, True, 0.0, record.get_float(7, "BINIT", 0.0))
            return
        status_index, binit_index = (4, 11) if self.version >= 35 else (3, 9)
        is_in_service = record.is_in_service(status_index)
        self._add_shunt(record, is_in_service, 0.0, record.get_float(binit_index, "BINIT", 0.0))

    def _add_shunt(self, record: PsseRecord, is_in_service: bool, mw: float, mvar: float) -> None:
        bus, base_mva = self.network.get_bus(record, 0), self.network.base_mva
        if is_in_service and self.network.is_in_service(bus):
            self.network.shunts.append(Shunt(bus.number, mw / base_mva, mvar / base_mva))

    def _parse_generator(self, record: PsseRecord) -> None:
        network, bus = self.network, self.network.get_bus(record, 0)
        name = format_machine_name(bus.number, record.get_id(1))
        network.check_unique(record, name)
        mbase_index = 9 if self.version >= 35 else 8
        is_in_service = record.is_in_service(mbase_index + 6) and network.is_in_service(bus)
        if is_in_service and bus.kind == "pq":
            message = f"{record.location}: {name} is ignored, because its bus has type 1."
            network.warn(message, ErrorCode.DATA_IGNORED)
        if not is_in_service or bus.kind == "pq":
            network.offline_generators.add(name)
            return
        zr = record.get_float(mbase_index + 1, "ZR", 0.0)
        zx = record.get_float(mbase_index + 2, "ZX", 1.0)
        if zr < 0 or zx < 0:
            raise record.build_error(
                f"the source impedance of {name} is negative. Correct ZR and ZX.",
                ErrorCode.OUT_OF_RANGE,
            )
        mva = record.get_positive(mbase_index, "MBASE", network.base_mva)
        gen = GENCLS(H=0, Ra=zr, Xdpp=max(zx, MIN_IMPEDANCE))
        mw, mvar = record.get_float(2, "PG", 0.0), record.get_float(3, "QG", 0.0)
        regulates_locally = record.get_int(7, "IREG", 0) in (0, bus.number)
        step_up = complex(
            record.get_float(mbase_index + 3, "RT", 0.0),
            record.get_float(mbase_index + 4, "XT", 0.0),
        )
        network.generators[name] = RawGenerator(
            Machine(name, bus.number, mva, gen, mw=mw, mvar=mvar),
            record.location,
            record.get_positive(6, "VS", 1.0) if regulates_locally else None,
            step_up,
            record.get_positive(mbase_index + 5, "GTAP", 1.0) if step_up else 1.0,
        )

    def _parse_branch(self, record: PsseRecord) -> None:
        gi_index = 19 if self.version >= 34 else 9
        gi, bi, gj, bj = (record.get_float(gi_index + k, "a line shunt", 0.0) for k in range(4))
        self._add_line(
            record,
            record.is_in_service(gi_index + 4),
            r=record.get_float(3, "R", 0.0),
            x=record.get_float(4, "X"),
            b=record.get_float(5, "B", 0.0),
            shunt_from=complex(gi, bi),
            shunt_to=complex(gj, bj),
        )

    def _parse_switch(self, record: PsseRecord) -> None:
        status = record.get_int(5 if self.version >= 36 else 16, "the status", 1, range(3))
        self._add_line(record, status > 0, r=0.0, x=record.get_float(3, "X", 1e-4))

    def _add_line(self, record: PsseRecord, is_in_service: bool, **values: Any) -> None:
        from_bus, to_bus = self.network.get_bus(record, 0), self.network.get_bus(record, 1)
        if is_in_service and self.network.is_in_service(from_bus, to_bus):
            branch = Branch(from_bus.number, to_bus.number, circuit=record.get_id(2), **values)
            self.network.add_branch(record, branch)

    def _parse_transformer(self, record: PsseRecord) -> None:
        winding_count = 3 if record.get_int(2, "the third bus", 0) else 2
        impedances, *windings = self.lines.read_continuation(record, 1 + winding_count)
        add_transformer(self.network, record, impedances, windings)

    def _parse_lcc_line(self, record: PsseRecord) -> None:
        converters = self.lines.read_continuation(record, 2)
        self._add_dc_line(record, converters, compute_lcc_power(record, converters))

    def _parse_vsc_line(self, record: PsseRecord) -> None:
        converters = self.lines.read_continuation(record, 2)
        self._add_dc_line(record, converters, compute_vsc_power(converters))

    def _add_dc_line(
        self, record: PsseRecord, converters: list[PsseRecord], powers: list[complex]
    ) -> None:
        buses = [converter.get_text(0) for converter in converters]
        self._add_unsupported(record, "DC line", record.get_int(1, "MDC", 1), buses, powers)

    def _parse_dc_network(self, record: PsseRecord) -> None:
        # The counts are those of the converters, the DC buses and the DC links.
        counts = [record.get_int(index, "a count of DC records") for index in (1, 2, 3)]
        converters = self.lines.read_continuation(record, sum(counts))[: counts[0]]
        buses = [converter.get_text(0) for converter in converters]
        self._add_unsupported(record, "DC line", record.get_int(4, "MDC", 0), buses)

    def _parse_facts(self, record: PsseRecord) -> None:
        self._add_unsupported(record, "FACTS", record.get_int(3, "MODE", 1), record.texts[1:3])

    def _parse_gne(self, record: PsseRecord) -> None:
        """Skip a GNE record, whose status and values may each start a line or continue one."""
        counts_index = 3 + record.get_int(2, "NTERM", 1, range(1, 100))
        counts = [
            record.get_int(counts_index + k, "a count of values", 0, range(1000)) for k in range(3)
        ]
        status_line, status_index = record, counts_index + 3
        if not record.get_text(status_index):
            status_line, status_index = self.lines.read_continuation(record, 1)[0], 0
        value_count = len(status_line.texts) - status_index - 3
        if value_count > 0:
            while value_count < sum(counts):
                value_count += len(self.lines.read_continuation(record, 1)[0].texts)
        else:  # each of the three lists starts a line, with ten values per line
            self.lines.read_continuation(record, sum(math.ceil(count / 10) for count in counts))
        buses = record.texts[3:counts_index]
        self._add_unsupported(record, "GNE", status_line.is_in_service(status_index), buses)

    def _parse_induction_machine(self, record: PsseRecord) -> None:
        status = record.is_in_service(2)
        self._add_unsupported(record, "induction machine", status, record.texts[:1])

    def _add_unsupported(
        self,
        record: PsseRecord,
        name: str,
        status: int,
        buses: Iterable[str],
        powers: Iterable[complex] = (),
    ) -> None:
        """Record unsupported equipment that is in service, and the `powers` that it draws."""
        if not status:
            return
        self.network.unsupported.append(UnsupportedItem(name, record.location, "not modelled"))
        terminal_power = self.network.terminal_power
        for bus, power in zip(buses, chain(powers, repeat(0j)), strict=False):
            if bus.isdecimal() and len(bus) < 9:
                terminal_power[int(bus)] = terminal_power.get(int(bus), 0j) + power
