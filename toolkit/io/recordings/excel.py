"""Read workbooks (xlsx, xlsb, xls, ods) with calamine. A sheet is parsed as the text it shows."""

import datetime
import functools
import re
import zipfile
from collections import defaultdict
from typing import Any

import numpy as np
from python_calamine import (
    CalamineError,
    CalamineSheet,
    CalamineWorkbook,
    PasswordError,
    SheetTypeEnum,
)

from toolkit.errors import ErrorCode, build_unknown_name_error
from toolkit.io.recordings.cells import classify_cell
from toolkit.io.recordings.delimited import parse_table
from toolkit.io.recordings.excel_formats import ODS_TIME_FORMAT, FormattedCell, iter_formatted_cells
from toolkit.io.recordings.table import DataTable, SourceFile
from toolkit.io.text import MAX_FILE_BYTES

_SECONDS_PER_DAY = 86_400
_MIN_DATE = 366  # a smaller day number is a time of day that has run past midnight
_MAX_DATE = 100_000  # in the year 2173
_EPOCH_1900, _EPOCH_1904 = datetime.date(1899, 12, 30), datetime.date(1904, 1, 1)
# The parts of a number format that are not placeholders: text, padding, colours and conditions
_LITERAL = re.compile(r'"[^"]*"|\\.|[_*].|\[[^\]]*\]')


def read_tables(source: SourceFile) -> list[DataTable]:
    """Read the sheet that the option `sheet` selects, or else the only one with numbers."""
    with source.translate_errors("Excel"):
        sheet = _load_sheet(source)
        source.check_size(*(last + 1 for last in sheet.end or (0, 0)))
        rows = sheet.to_python(skip_empty_area=False)  # so that line numbers are row numbers
        duration_rows = _apply_number_formats(source, sheet.name, rows)
    text = "".join("\t".join(map(_format_cell, row)) + "\n" for row in rows)
    table = parse_table(source, text.encode("utf-8", "replace"), "\t")
    for index, column in enumerate(table.columns):
        is_duration = np.isin(np.asarray(table.lines) - 1, duration_rows.get(index, ()))
        if column.is_numeric and is_duration.any():
            column.unit = "s"  # regardless of the header
            if np.nan_to_num(column.values[~is_duration]).any():
                source.warn(
                    f"{column.name!r} has durations and plain numbers. The numbers were read as "
                    "seconds. Give all its cells one format.",
                    ErrorCode.AMBIGUOUS_INPUT,
                )
    return [table]


def _load_sheet(source: SourceFile) -> CalamineSheet:
    with source.path.open("rb") as stream:
        if zipfile.is_zipfile(stream):
            with zipfile.ZipFile(stream) as archive:
                size = sum(member.file_size for member in archive.infolist())
            if size > MAX_FILE_BYTES:
                raise source.build_error(
                    f"it unpacks to over {MAX_FILE_BYTES // 10**6:,} MB. Save it as CSV.",
                    ErrorCode.LIMIT_EXCEEDED,
                )
        stream.seek(0)
        try:
            return _select_sheet(source, CalamineWorkbook.from_filelike(stream))
        except PasswordError:
            raise source.build_error(
                "the workbook has a password. Save a copy without it.", ErrorCode.UNSUPPORTED
            ) from None
        except CalamineError as error:
            if "Cell limit" not in str(error):
                raise
            raise source.build_error(
                "a sheet spans more than the limit of 100 million cells. Delete any stray cells "
                "far from the table, or save it as CSV.",
                ErrorCode.LIMIT_EXCEEDED,
            ) from None


def _select_sheet(source: SourceFile, book: CalamineWorkbook) -> CalamineSheet:
    key = source.options.sheet
    names = [sheet.name for sheet in book.sheets_metadata if sheet.typ == SheetTypeEnum.WorkSheet]
    get_sheet = functools.partial(book.get_sheet_by_name, load_merged_cells=False)
    if isinstance(key, int) and 1 <= key <= len(names):
        return get_sheet(names[key - 1])
    if key is not None:
        if str(key) not in names:
            error = build_unknown_name_error("`sheet`", key, names)
            raise source.build_error(str(error), error.code)
        return get_sheet(str(key))
    sheets = [sheet for sheet in map(get_sheet, names) if _has_numbers(sheet)]
    if len(sheets) > 1:
        raise source.build_error(
            f"the sheets {[sheet.name for sheet in sheets]} all contain numbers. Set `sheet` to "
            "one of them.",
            ErrorCode.AMBIGUOUS_INPUT,
        )
    return sheets[0] if sheets else get_sheet(names[0])


def _has_numbers(sheet: CalamineSheet) -> bool:
    return any(
        sum(classify_cell(_format_cell(cell)) in ("number", "timestamp") for cell in row) > 1
        for row in sheet.to_python(nrows=200)
    )


def _format_cell(cell: Any) -> str:
    """Return a cell as text without tabs, line breaks or double quotes."""
    if isinstance(cell, float):
        return repr(cell).removesuffix(".0")
    if isinstance(cell, datetime.timedelta):
        return repr(cell.total_seconds())
    return " ".join(str(cell).replace('"', "'").split())


def _apply_number_formats(
    source: SourceFile, sheet: str, rows: list[list[Any]]
) -> dict[int, list[int]]:
    """Replace each formatted cell by what it shows, unrounded. Return duration rows by column.

    Calamine gives 0.55 for a cell that shows 55 %, and it rounds times to a millisecond.
    """
    duration_rows, time_cells = defaultdict(list), defaultdict(list)
    for cell in iter_formatted_cells(source, sheet):
        if cell.row >= len(rows) or cell.column >= len(rows[cell.row]):
            continue
        row = rows[cell.row]
        parsed = row[cell.column]
        if cell.code == ODS_TIME_FORMAT or isinstance(parsed, datetime.date | datetime.time):
            if 0 <= cell.value < _MAX_DATE:
                time_cells[cell.column].append(cell)
        elif isinstance(parsed, datetime.timedelta):
            duration_rows[cell.column].append(cell.row)
            row[cell.column] = round(cell.value * _SECONDS_PER_DAY, 9 if abs(cell.value) < 1 else 6)
        elif isinstance(parsed, int | float):
            scale, suffix = _parse_number_format(cell.code)
            if scale is None:
                source.warn(
                    f"the number format {cell.code} shows other numbers than the cells store. The "
                    "stored numbers were read. Check their unit.",
                    ErrorCode.AMBIGUOUS_INPUT,
                )
            elif scale != 1 or suffix:
                row[cell.column] = f"{cell.value * scale:.15g}{suffix}"
    for column, cells in time_cells.items():
        timestamps = _format_timestamps(cells, [rows[cell.row][column] for cell in cells])
        for cell, timestamp in zip(cells, timestamps, strict=True):
            rows[cell.row][column] = timestamp
    return duration_rows


@functools.lru_cache(256)
def _parse_number_format(code: str) -> tuple[float | None, str]:
    """Return the factor from a stored number to the one shown, and the % sign if there is one.

    The factor is None if the format divides by 1000 and adds text, such as a k for kilo.
    """
    placeholders = _LITERAL.sub("", code).split(";")[0]
    text = "".join(literal for literal in _LITERAL.findall(code) if literal[0] in '"\\')
    commas = re.search(r"[0#?](,+)(?!,*[0#?])", placeholders)  # each divides by 1000
    if commas and re.search(r"[^\W\d]", text + placeholders):
        return None, ""
    scale = 100.0 ** placeholders.count("%") / 1000 ** len(commas[1] if commas else "")
    return scale, "%" if "%" in placeholders + text else ""


def _format_timestamps(cells: list[FormattedCell], parsed: list[Any]) -> list[str]:
    """Return a column's dates and times in ISO form. `parsed` has calamine's rounded values."""
    days = np.array([cell.value for cell in cells])
    dates, has_date = np.floor(days), days >= _MIN_DATE
    seconds = (days - dates) * _SECONDS_PER_DAY
    # Programs save 15 digits or more. With a date those resolve 5 µs, and without it 1 ns.
    round_off, decimals = (6e-6, 6) if has_date.any() else (1e-9, 8)
    if np.abs(seconds - np.round(seconds, 3)).max() < round_off:
        decimals = 3
    nanoseconds = np.round(seconds * 10**decimals).astype(np.int64) * 10 ** (9 - decimals)
    # Calamine does not expose the workbook's epoch, but any date that it parsed reveals it.
    latest = int(days.argmax())
    date = parsed[latest]
    origin = date.toordinal() - days[latest] if isinstance(date, datetime.date) else 0
    epoch = _EPOCH_1904 if abs(origin - _EPOCH_1904.toordinal()) < 2 else _EPOCH_1900
    times = np.datetime64(epoch, "ns") + dates.astype("m8[D]") + nanoseconds.astype("m8[ns]")
    dated_part = slice(None) if nanoseconds[has_date].any() else slice(10)
    return [
        text[dated_part] if is_dated else text[11:]
        for text, is_dated in zip(np.datetime_as_string(times).tolist(), has_date, strict=True)
    ]
