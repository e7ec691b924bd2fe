"""Read the stored number and the number format of a sheet's cells. Calamine exposes neither."""

import functools
import io
import posixpath
import re
import struct
import zipfile
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from typing import IO, NamedTuple
from xml.etree import ElementTree

from toolkit.io.recordings.table import SourceFile

ODS_TIME_FORMAT = "[time]"  # OpenDocument's times have a type instead of a format

_PERCENT_FORMAT = "0%"
# Of the other built-in formats only the dates matter, and calamine recognises those.
_BUILT_IN_FORMATS = {9: _PERCENT_FORMAT, 10: _PERCENT_FORMAT}
_ISO_DURATION = re.compile(r"(-?)P(?:(\d+)D)?T(?:(\d+)H)?(?:(\d+)M)?(?:([\d.]+)S)?")
_MAX_ROW_COUNT, _MAX_COLUMN_COUNT = 2**24, 2**14  # bound OpenDocument's repeat counts

# Record types of a binary workbook ([MS-XLSB] 2.3)
_ROW, _RK_NUMBER, _NUMBER, _FORMULA = 0, 2, 5, 9
_FORMAT, _STYLE, _SHEET, _CELL_STYLES = 44, 47, 156, 617


class FormattedCell(NamedTuple):
    """A stored number, in days for a time, and its format's code. Indices count from 0."""

    row: int
    column: int
    value: float
    code: str


def iter_formatted_cells(source: SourceFile, sheet: str) -> Iterator[FormattedCell]:
    """Yield the cells of `sheet` that have a number in another format than General."""
    if not zipfile.is_zipfile(source.path):
        yield from _iter_xls_cells(source, sheet)
        return
    with zipfile.ZipFile(source.path) as archive, ExitStack() as streams:
        package = _WorkbookPackage(archive, streams)
        if "content.xml" in package.names:
            yield from _iter_ods_cells(package.open_part("content.xml"), sheet)
            return
        is_binary = package.workbook.endswith(".bin")
        codes = _read_xlsb_formats(package) if is_binary else _read_xlsx_formats(package)
        if formats := {style: code for style, code in enumerate(codes) if code}:
            iter_cells = _iter_xlsb_cells if is_binary else _iter_xlsx_cells
            yield from iter_cells(package, sheet, formats)


def _get_format_code(number: int, custom_formats: dict[int, str]) -> str:
    """Return the code of a numbered format, or "" for General."""
    code = custom_formats.get(number) or _BUILT_IN_FORMATS.get(number, "0" if number else "")
    return "" if code.lower() == "general" else code


def _strip_namespace(name: str) -> str:
    return name.rpartition("}")[2]


def _get_attributes(element: ElementTree.Element) -> dict[str, str]:
    return {_strip_namespace(name): value for name, value in element.items()}


class _WorkbookPackage:
    """The parts of a zipped workbook, by their names in any case. `streams` closes them."""

    def __init__(self, archive: zipfile.ZipFile, streams: ExitStack) -> None:
        self.archive, self.streams = archive, streams
        self.names = {name.replace("\\", "/").lower(): name for name in archive.namelist()}
        matches = (name for name in self.names if re.search(r"(^|/)workbook\.(xml|bin)$", name))
        self.workbook = next(matches, "")

    def open_part(self, name: str) -> IO[bytes]:
        return self.streams.enter_context(self.archive.open(self.names[name.lower()]))

    def parse_part(self, name: str) -> ElementTree.Element:
        return ElementTree.parse(self.open_part(name)).getroot()

    def resolve_name(self, name: str) -> str:
        """Return the full name of a part, from a `name` relative to the workbook."""
        directory = posixpath.dirname(self.workbook)
        return posixpath.normpath(posixpath.join(directory, name)).lstrip("/")

    def open_related_part(self, relationship_id: str) -> IO[bytes]:
        name = self.resolve_name(f"_rels/{posixpath.basename(self.workbook)}.rels")
        targets = {link.get("Id"): link.get("Target", "") for link in self.parse_part(name)}
        target = targets[relationship_id]
        return self.open_part(target if target.lower() in self.names else self.resolve_name(target))


def _read_xlsx_formats(package: _WorkbookPackage) -> list[str]:
    """Return the format's code for each cell style."""
    if (name := package.resolve_name("styles.xml")) not in package.names:
        return []
    styles = package.parse_part(name)
    custom_formats = {
        int(entry.get("numFmtId", 0)): entry.get("formatCode", "")
        for entry in styles.iterfind("{*}numFmts/{*}numFmt")
    }
    return [
        _get_format_code(int(style.get("numFmtId", 0)), custom_formats)
        for style in styles.iterfind("{*}cellXfs/{*}xf")
    ]


def _iter_xlsx_cells(
    package: _WorkbookPackage, sheet: str, formats: dict[int, str]
) -> Iterator[FormattedCell]:
    """Yield the numbers whose style is a key of `formats`."""
    sheets = package.parse_part(package.workbook).iterfind("{*}sheets/{*}sheet")
    ids = {entry["name"]: entry["id"] for entry in map(_get_attributes, sheets)}
    row, codes = -1, {str(style): code for style, code in formats.items()}
    for _, element in ElementTree.iterparse(package.open_related_part(ids[sheet])):
        if not element.tag.endswith("row") or _strip_namespace(element.tag) != "row":
            continue
        row, value_tag = int(element.get("r", row + 2)) - 1, element.tag.removesuffix("row") + "v"
        address, offset = f"A{row + 1}", -1  # a cell without an address follows the previous one
        for cell in element:
            address, offset = (
                (explicit, 0) if (explicit := cell.get("r")) else (address, offset + 1)
            )
            code = codes.get(cell.get("s", "0"))
            if code and cell.get("t", "n") == "n" and (text := cell.findtext(value_tag)):
                letters = address.rstrip("0123456789")
                row = int(address[len(letters) :]) - 1
                with suppress(ValueError):  # text in a cell that does not state its type
                    yield FormattedCell(row, _parse_column(letters) + offset, float(text), code)
        element.clear()


@functools.lru_cache(_MAX_COLUMN_COUNT)
def _parse_column(letters: str) -> int:
    """Return 0 for A, 26 for AA, and so on."""
    number = 0
    for letter in letters.upper():
        number = 26 * number + ord(letter) - ord("A") + 1
    return number - 1


def _iter_xlsb_records(stream: IO[bytes]) -> Iterator[tuple[int, bytes]]:
    """Yield each record's type and body."""
    content, offset = stream.read(), 0
    while offset < len(content):
        record_type, offset = _unpack_varint(content, offset, 2)
        size, offset = _unpack_varint(content, offset, 4)
        yield record_type, content[offset : offset + size]
        offset += size


def _unpack_varint(content: bytes, offset: int, max_size: int) -> tuple[int, int]:
    """Return the integer at `offset`, which has seven bits in each byte, and its end."""
    number = 0
    for index in range(max_size):
        number |= (content[offset + index] & 0x7F) << 7 * index
        if content[offset + index] < 0x80:
            break
    return number, offset + index + 1


def _unpack_string(body: bytes, offset: int) -> tuple[str, int]:
    """Return the length-prefixed UTF-16 string at `offset`, and its end."""
    end = offset + 4 + 2 * max(struct.unpack_from("<i", body, offset)[0], 0)
    return body[offset + 4 : end].decode("utf-16-le", "replace"), end


def _unpack_number(record_type: int, stored: bytes) -> float:
    """Return a double. An RK number is an integer or a double's upper half, maybe times 100."""
    if record_type != _RK_NUMBER:
        return struct.unpack_from("<d", stored)[0]
    (bits,) = struct.unpack_from("<i", stored)
    (double,) = struct.unpack("<d", struct.pack("<ii", 0, bits & ~3))
    return (bits >> 2 if bits & 2 else double) / (100 if bits & 1 else 1)


def _read_xlsb_formats(package: _WorkbookPackage) -> list[str]:
    """Return the format's code for each cell style."""
    if (name := package.resolve_name("styles.bin")) not in package.names:
        return []
    custom_formats, numbers = {}, list[int]()
    for record_type, body in _iter_xlsb_records(package.open_part(name)):
        if record_type == _FORMAT:
            custom_formats[int.from_bytes(body[:2], "little")] = _unpack_string(body, 2)[0]
        elif record_type == _CELL_STYLES:
            numbers = []  # those so far were the named styles
        elif record_type == _STYLE:
            numbers.append(int.from_bytes(body[2:4], "little"))
    return [_get_format_code(number, custom_formats) for number in numbers]


def _iter_xlsb_cells(
    package: _WorkbookPackage, sheet: str, formats: dict[int, str]
) -> Iterator[FormattedCell]:
    ids, row = {}, 0
    for record_type, body in _iter_xlsb_records(package.open_part(package.workbook)):
        if record_type == _SHEET:
            relationship_id, end = _unpack_string(body, 8)
            ids[_unpack_string(body, end)[0]] = relationship_id
    for record_type, body in _iter_xlsb_records(package.open_related_part(ids[sheet])):
        if record_type == _ROW:
            (row,) = struct.unpack_from("<I", body)
        elif record_type in (_RK_NUMBER, _NUMBER, _FORMULA):
            column, style = struct.unpack_from("<II", body)
            if code := formats.get(style & 0xFFFFFF):
                yield FormattedCell(row, column, _unpack_number(record_type, body[8:]), code)


def _iter_ods_cells(stream: IO[bytes], sheet: str) -> Iterator[FormattedCell]:
    next_row, is_selected = 0, False
    for event, element in ElementTree.iterparse(stream, ("start", "end")):
        tag = _strip_namespace(element.tag)
        if tag == "table" and event == "start":
            next_row, is_selected = 0, _get_attributes(element).get("name") == sheet
        elif tag == "table-row" and event == "end":
            row_count = int(_get_attributes(element).get("number-rows-repeated", 1))
            rows, next_column = range(next_row, next_row + row_count), 0
            for cell in map(_get_attributes, element if is_selected else ()):
                column_count = int(cell.get("number-columns-repeated", 1))
                columns = range(next_column, next_column + column_count)
                if number := _parse_ods_number(cell):
                    for row in rows[:_MAX_ROW_COUNT]:
                        for column in columns[:_MAX_COLUMN_COUNT]:
                            yield FormattedCell(row, column, *number)
                next_column = columns.stop
            next_row = rows.stop
            element.clear()


def _parse_ods_number(cell: dict[str, str]) -> tuple[float, str] | None:
    """Return the value and the format's code of a percentage or a time."""
    if cell.get("value-type") == "percentage" and "value" in cell:
        return float(cell["value"]), _PERCENT_FORMAT
    if match := _ISO_DURATION.fullmatch(cell.get("time-value", "")):
        days, hours, minutes, seconds = (float(part or 0) for part in match.groups()[1:])
        days += (3600 * hours + 60 * minutes + seconds) / 86_400
        return -days if match[1] else days, ODS_TIME_FORMAT
    return None


def _iter_xls_cells(source: SourceFile, sheet: str) -> Iterator[FormattedCell]:
    xlrd = source.import_library("xlrd", "xlrd")
    options = {"formatting_info": True, "on_demand": True, "ragged_rows": True}
    with xlrd.open_workbook(source.path, logfile=io.StringIO(), **options) as book:
        custom_formats = {k: entry.format_str or "" for k, entry in book.format_map.items()}
        codes = [_get_format_code(style.format_key, custom_formats) for style in book.xf_list]
        cells = book.sheet_by_name(sheet)
        for row in range(cells.nrows):
            for column, cell in enumerate(cells.row(row)):
                if cell.ctype in (xlrd.XL_CELL_NUMBER, xlrd.XL_CELL_DATE) and codes[cell.xf_index]:
                    yield FormattedCell(row, column, cell.value, codes[cell.xf_index])
