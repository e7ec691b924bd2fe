"""Detect a text table's delimiter, header and first row from a sample of its lines."""

import csv
import re
from collections import Counter
from dataclasses import dataclass

from toolkit.errors import ErrorCode
from toolkit.io.recordings.cells import CellKind, classify_cell, is_long_integer
from toolkit.io.recordings.labels import (
    clean_unit,
    get_cell,
    is_owner_of,
    is_time_name,
    is_unit_row,
    parse_flag_name,
    parse_time_owner,
    qualify_names,
    split_label,
    split_labels,
)
from toolkit.io.recordings.table import SourceFile

_VALUE_KINDS: tuple[CellKind, ...] = ("number", "timestamp")
_WORD = re.compile(r'"[^"]*"|\S+(?: [\[(][^\s\])]*[\])])?')  # "P [MW]" is one word


@dataclass
class TextRow:
    """A line's number, its cells, and the kind of each."""

    line: int
    cells: list[str]
    kinds: list[CellKind]

    def get_kind(self, column: int) -> CellKind:
        """Return the kind of a cell, which may lie beyond the row's end."""
        return self.kinds[column] if column < len(self.kinds) else "missing"

    @property
    def value_count(self) -> int:
        """The count of numbers and timestamps."""
        return sum(kind in _VALUE_KINDS for kind in self.kinds)

    @property
    def width(self) -> int:
        """The count of cells up to the last that is not empty."""
        return count_used_cells(self.cells)


@dataclass
class TextLayout:
    """The delimiter (" " for any white space), each column's kind and label, and sampled rows."""

    delimiter: str
    kinds: list[CellKind]
    names: list[str]
    units: list[str]
    rows: list[TextRow]

    @property
    def last_value_column(self) -> int:
        """The index of the last column of numbers or timestamps."""
        return max(column for column, kind in enumerate(self.kinds) if kind in _VALUE_KINDS)

    def has_long_integers(self, column: int) -> bool:
        """Return whether a column has integers with more digits than a float keeps."""
        cells = [get_cell(row.cells, column) for row in self.rows[:9]]
        return 2 * sum(map(is_long_integer, cells)) > len(cells)

    def is_stat_word(self, column: int) -> bool:
        """Return whether a column is named as a PMU's STAT word, which may be hexadecimal."""
        flag = parse_flag_name(self.names[column])
        return flag is not None and flag.kind == "stat"

    def is_later_time(self, column: int) -> bool:
        """Return whether a column is the time of later channels. A row may end before it."""
        is_time = (
            self.kinds[column] == "timestamp" or parse_time_owner(self.names[column]) is not None
        )
        return is_time and column >= 2 and "number" in self.kinds[column + 1 :]


def count_used_cells(cells: list[str]) -> int:
    """Return the count of `cells` up to the last that is not empty."""
    return max((count for count, cell in enumerate(cells, 1) if cell), default=0)


def split_cells(line: str, delimiter: str) -> list[str]:
    """Return the cells of a line, without quotes and padding."""
    if delimiter == " ":
        return [word.strip('"') for word in _WORD.findall(line)]
    try:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:
        cells = [line]
    return [cell.strip() for cell in cells]


def _parse_rows(lines: dict[int, str], delimiter: str) -> list[TextRow]:
    return [
        TextRow(number, cells, [classify_cell(cell) for cell in cells])
        for number, line in lines.items()
        if any(cells := split_cells(line, delimiter))
    ]


def detect_layout(source: SourceFile, lines: dict[int, str], delimiter: str | None) -> TextLayout:
    """Return the layout of the table of which `lines`, by line number, are a sample."""
    declaration = re.match(r'"?sep=([\t;,|])', lines.get(1, ""))  # Excel's convention
    delimiter = delimiter or (declaration[1] if declaration else _detect_delimiter(lines))
    rows = _parse_rows(lines, delimiter)
    kinds = _detect_column_kinds(rows)
    value_columns = [column for column, kind in enumerate(kinds) if kind in _VALUE_KINDS]
    if not value_columns:
        raise source.build_error(
            "found no rows of numbers. If the file has some, set `delimiter` or `encoding`, and "
            "move any units from the cells to the header.",
            ErrorCode.INSUFFICIENT_DATA,
        )
    header, key_column = _find_time_header(rows, value_columns)

    def is_data(row: TextRow) -> bool:
        if row.get_kind(key_column) != kinds[key_column]:
            return False
        return row.line > header.line if header else len(row.cells) > value_columns[-1]

    first = next(filter(is_data, rows), None)
    if first is None:
        raise source.build_error(
            "found no rows of numbers below the header.", ErrorCode.INSUFFICIENT_DATA
        )
    if first.line > 1 and first.line - 1 not in lines:  # the sample skipped the table's start
        raise source.build_error(
            "the table starts too far down. Delete the lines above its header.",
            ErrorCode.LIMIT_EXCEEDED,
        )
    preamble = [row for row in rows if row.line < first.line]
    header = header or _find_last_header(preamble, len(kinds), delimiter)
    for row in preamble:
        is_title = header is not None and row.line <= header.line
        if row.value_count >= (max(2, len(value_columns)) if is_title else row.width / 2):
            message = "this line has numbers, but is not a row of the table. It was ignored."
            source.warn(message, ErrorCode.DATA_IGNORED, row.line)
    names, units = [""] * len(kinds), [""] * len(kinds)
    if header:
        text = lines[header.line]
        names, units = _parse_header(source, header, preamble, text, delimiter, len(kinds))
    return TextLayout(delimiter, kinds, names, units, [r for r in rows if r.line >= first.line])


def _detect_delimiter(lines: dict[int, str]) -> str:
    """Return the delimiter that makes the largest share of the last lines' cells values."""
    tail = dict([(number, line) for number, line in lines.items() if line.strip(" \t,;|")][-20:])
    scores = {
        delimiter: sum(
            row.value_count / (row.value_count + row.kinds.count("text"))
            for row in _parse_rows(tail, delimiter)
            if len(row.cells) > 1 and row.value_count
        )
        for delimiter in "\t;|, "
    }
    # A tab or a semicolon between values is conclusive, but a comma may be a decimal mark.
    for delimiter in "\t;|":
        if scores[delimiter] > 0.2 * max(scores.values()):
            return delimiter
    has_padded_commas = any(re.search(r"\d,\s|\s,", line) for line in list(tail.values())[-2:])
    if scores[" "] > scores[","] and not has_padded_commas:
        # The space may only separate the date and the time of a timestamp.
        has_timestamps = all(row.get_kind(0) == "timestamp" for row in _parse_rows(tail, ",")[-2:])
        return "," if has_timestamps and scores[","] else " "
    return ","


def _detect_column_kinds(rows: list[TextRow]) -> list[CellKind]:
    body = [row for row in rows if row.value_count]
    if not body:
        return []
    # Titles may contain numbers too, so use only the rows below a header, and the later of those.
    for row in rows:
        if not row.value_count and row.line < body[-1].line and row.width > 1 and _is_time(row, 0):
            body = [other for other in body if other.line > row.line]
            break
    later_rows = body[len(body) // 3 :]
    width_counts = Counter(len(row.cells) for row in later_rows)
    width = max(width_counts, key=lambda width: (width_counts[width], width))
    kinds = [_detect_kind(later_rows, column) for column in range(width)]

    # If each channel has its own time, some end early, and only the first rows are complete.
    first = next((row for row in body if row.value_count >= 4), body[0])
    headers = [row for row in rows if row.line < first.line][-3:]
    time_count = sum(
        first.get_kind(column) == "timestamp" or any(_has_time_word(r, column) for r in headers)
        for column in range(len(first.cells) - 1)
        if first.get_kind(column + 1) == "number"
    )
    if time_count > 1:
        all_rows = [row for row in body if row.line >= first.line]
        kinds += ["missing"] * (first.width - width)
        kinds = [
            _detect_kind(all_rows, column) if kind == "missing" else kind
            for column, kind in enumerate(kinds)
        ]
    return kinds


def _detect_kind(rows: list[TextRow], column: int) -> CellKind:
    counts = Counter(row.get_kind(column) for row in rows)
    kind = max(_VALUE_KINDS, key=counts.__getitem__)
    return kind if counts[kind] else "text" if counts["text"] else "missing"


def _strip_comment_marker(cell: str) -> str:
    return re.sub(r"^(#+|%|//)\s*", "", cell)


def _has_time_word(row: TextRow, column: int) -> bool:
    """Return whether a cell is a name such as "Time" or "P Time"."""
    return parse_time_owner(split_label(get_cell(row.cells, column))[0]) is not None


def _is_time(row: TextRow, column: int) -> bool:
    """Return whether a cell is a name such as "Time"."""
    label = _strip_comment_marker(get_cell(row.cells, column))
    return is_time_name(split_label(label)[0], column == 0)


def _is_time_of_next(row: TextRow, column: int) -> bool:
    """Return whether a cell names the time of the next one, as "P Time" does beside "P"."""
    names = [split_label(cell)[0] for cell in row.cells[column : column + 2]]
    owner = parse_time_owner(names[0]) if len(names) == 2 and not row.value_count else None
    return bool(owner and is_owner_of(owner, names[1]))


def _find_time_header(rows: list[TextRow], columns: list[int]) -> tuple[TextRow | None, int]:
    """Return the row with the most names that labels one of `columns` as time, and that column."""
    header, time_column = None, columns[0]
    last_line = max(row.line for row in rows if row.value_count)
    for row in rows:
        if row.line >= last_line or row.width < min(2, len(columns)):
            continue
        if "text" not in row.kinds or "timestamp" in row.kinds:  # "Time,12:00" is a remark
            continue
        if header and row.kinds.count("text") <= header.kinds.count("text"):
            continue
        for column in columns:
            if _is_time(row, column) or _is_time_of_next(row, column):
                header, time_column = row, column
                break
    return header, time_column


def _find_last_header(preamble: list[TextRow], width: int, delimiter: str) -> TextRow | None:
    """Return the last row above the data that can be the columns' names."""
    rows = [row for row in preamble if "text" in row.kinds]
    last = max((index for index, row in enumerate(rows) if row.width > 1), default=None)
    if last is not None and rows[last].width >= max(3, width - 1) and not rows[last].value_count:
        rows = rows[: last + 1]  # remarks of one cell may follow names that span the table
    if len(rows) > 1 and rows[-2].width > 1 and is_unit_row(rows[-1].cells):
        rows.pop()
    if not rows:
        return None
    row = rows[-1]
    if delimiter == " ":
        return row if len(_get_header_cells(row, delimiter)) == width else None
    return row if row.width > 1 or width == 1 else None


def _get_header_cells(row: TextRow, delimiter: str) -> list[str]:
    """Return the cells of `row` without a leading comment marker."""
    first = _strip_comment_marker(row.cells[0])
    return row.cells[1:] if delimiter == " " and not first else [first, *row.cells[1:]]


def _parse_header(
    source: SourceFile,
    header: TextRow,
    preamble: list[TextRow],
    header_text: str,
    delimiter: str,
    width: int,
) -> tuple[list[str], list[str]]:
    """Return the names and the units, from `header` and the rows directly above and below it."""
    labels = _get_header_cells(header, delimiter)
    aligned_labels = re.split(r"\s{2,}", _strip_comment_marker(header_text.strip()))
    if delimiter == " " and len(labels) != width == len(aligned_labels):  # names with spaces
        labels = aligned_labels
    row_units: list[str] = []
    groups: list[str] = []
    for row in preamble:
        cells = _get_header_cells(row, delimiter)
        if row.line == header.line - 1:
            groups = cells
        elif row.line > header.line and not row.value_count:
            if is_unit_row(cells):
                row_units = [clean_unit(cell) for cell in cells]
            elif row.width > 1 and any(cell.strip("-=:") for cell in row.cells):  # not a rule
                labels = _join_header_rows(labels, cells)
    pairs = split_labels(labels)
    if delimiter == " " and len(row_units) not in (0, len(pairs)):
        raise source.build_error(
            f"there are {len(pairs)} names but {len(row_units)} units. Write - for a blank unit.",
            line=header.line,
        )
    units = [get_cell(row_units, column) or unit for column, (_, unit) in enumerate(pairs)]
    return qualify_names([name for name, _ in pairs], groups), units


def _join_header_rows(upper: list[str], lower: list[str]) -> list[str]:
    """Join two rows of names. An empty upper cell is merged with the one to its left."""
    names, group = [], ""
    for column in range(max(len(upper), len(lower))):
        top, bottom = get_cell(upper, column), get_cell(lower, column)
        if is_time_name(split_label(top)[0], column == 0):
            names.append(top)
        else:
            group = top or group
            names.append(f"{group} {bottom}".strip() if bottom else top)
    return names
