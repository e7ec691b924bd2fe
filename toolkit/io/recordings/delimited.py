"""Read CSV and other text tables. A sample of lines gives the layout; pandas parses the rows."""

import io
import os
import re
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd

from toolkit.errors import ErrorCode, InputError
from toolkit.io.recordings.cells import (
    MISSING_MARKERS,
    build_numeric_column,
    classify_cell,
    compute_exact_offsets,
    detect_decimal_mark,
    parse_floats,
    parse_long_integers,
    warn_of_invalid_cells,
)
from toolkit.io.recordings.delimited_layout import (
    TextLayout,
    count_used_cells,
    detect_layout,
    split_cells,
)
from toolkit.io.recordings.labels import (
    get_cell,
    is_tag_name,
    is_time_name,
    parse_flag_name,
    split_label,
)
from toolkit.io.recordings.quality import is_quality_word
from toolkit.io.recordings.table import MAX_CHANNEL_COUNT, DataColumn, DataTable, SourceFile
from toolkit.io.text import read_utf8

_MAX_PREAMBLE_LINE_COUNT = 2000
_SAMPLE_ROW_COUNT = 60  # at the start of the table, and again spread over the rest
_MAX_LINE_BYTES = 100 * MAX_CHANNEL_COUNT
_MAX_QUOTED_RECORD_BYTES = 200_000
_BLOCK_BYTES = 2_000_000

# A record consists of plain text, quoted cells, and quotes that are the sign for inches.
_RECORD = re.compile(rb'(?:[^"\n]+|(?<!\w)"[^"]*(?:""[^"]*)*"(?![\w"])|(?<=\w)")*')
_NUMERIC_ROW = re.compile(rb"\n[-+. ]*\d[^\n]*[,;\t|] *[-+.]*\d")


def read_tables(source: SourceFile) -> list[DataTable]:
    """Read the table in a text file."""
    if source.can_exceed_limit:
        source.check_line_count(_estimate_column_count(source))
    content = read_utf8(source.path, source.options.encoding)
    return [parse_table(source, content, source.options.delimiter)]


def parse_table(source: SourceFile, content: bytes, delimiter: str | None) -> DataTable:
    """Return the table in the UTF-8 `content`. If `delimiter` is None, it is detected."""
    if not content or content.isspace():
        raise source.build_error("the file is empty. Export it again.", ErrorCode.INSUFFICIENT_DATA)
    content = _join_quoted_lines(source, content)
    layout = detect_layout(source, _sample_lines(source, content), delimiter)
    if _has_split_numbers(source, layout):
        content = _join_split_numbers(source, content, layout)
        return parse_table(source.with_options(decimal="."), content, ",")
    _align_header(source, layout)
    number_cells = (
        (row.line, cell)
        for row in layout.rows
        for cell, kind in zip(row.cells, layout.kinds, strict=False)
        if kind == "number"
    )
    decimal = detect_decimal_mark(source, number_cells, layout.delimiter)
    frame = _parse_blocks(source, content, layout, decimal)
    frame = _drop_incomplete_rows(source, content, layout, frame)
    if frame.empty:
        raise source.build_error("found no complete row of numbers.", ErrorCode.INSUFFICIENT_DATA)
    columns = [_build_column(source, layout, k, frame, decimal) for k in range(len(layout.kinds))]
    return DataTable(columns, lines=frame.index.to_numpy())


def _estimate_column_count(source: SourceFile) -> int:
    """Return about how many cells a row has, from the start of the file in any encoding."""
    with source.translate_errors("text"), source.path.open("rb") as stream:
        lines = stream.read(2**22).replace(b"\0", b"").splitlines()[-12:-1] or [b""]
    return min(map(_estimate_cell_count, lines))


def _estimate_cell_count(line: bytes) -> int:
    """Return about how many cells `line` has, before the delimiter is known."""
    unquoted = re.sub(rb'"[^"]*"', b"0", line).rstrip(b" \t,;|\r\n")
    delimiter_count = max(map(unquoted.count, (b";", b"\t", b"|"))) or unquoted.count(b",")
    return delimiter_count + 1 if delimiter_count else len(unquoted.split())


def _count_line_breaks(content: bytes, start: int, end: int) -> int:
    return int(np.count_nonzero(np.frombuffer(content, np.uint8)[start:end] == ord("\n")))


def _join_quoted_lines(source: SourceFile, content: bytes) -> bytes:
    """Return `content` with each record on one line. Added empty lines preserve line numbers."""
    if b'"' not in content:
        return content
    characters = np.frombuffer(content, np.uint8)[: content.rfind(b'"') + 1]
    line_starts = np.append(0, np.flatnonzero(characters == ord("\n")) + 1)
    has_open_quote = np.bitwise_xor.reduceat(characters == ord('"'), line_starts)
    pieces, position = [], 0
    for index in np.flatnonzero(has_open_quote).tolist():
        start = line_starts[index]
        if start < position:
            continue
        match = _RECORD.match(content, start, start + _MAX_QUOTED_RECORD_BYTES)
        if not match or content[match.end() : match.end() + 1] not in (b"\n", b""):
            continue
        break_count = match[0].count(b"\n")
        if break_count > 1 and _NUMERIC_ROW.search(match[0]):
            source.warn(
                f"a quoted cell runs from here to line {index + break_count + 1}, over lines that "
                "look like rows. If they are, remove the quotes.",
                ErrorCode.AMBIGUOUS_INPUT,
                index + 1,
            )
        record = re.sub(rb"(?:\r?\n)+", b" ", match[0])
        pieces += [content[position:start], record, b"\n" * break_count]
        position = match.end()
    return b"".join([*pieces, content[position:]]) if pieces else content


def _sample_lines(source: SourceFile, content: bytes) -> dict[int, str]:
    """Return, by line number, the lines down to the first rows and some spread over the rest."""
    stream, lines, row_count = io.BytesIO(content), {}, 0
    max_line_count = _MAX_PREAMBLE_LINE_COUNT
    for number, line in enumerate(stream, 1):
        if len(line) > _MAX_LINE_BYTES:
            message = f"the line is longer than the limit of {MAX_CHANNEL_COUNT:,} channels needs."
            raise source.build_error(message, ErrorCode.LIMIT_EXCEEDED, number)
        if len(line) > 2 * MAX_CHANNEL_COUNT and re.match(rb'[-+.\s"]*\d', line):
            source.check_size(1, _estimate_cell_count(line))
        lines[number] = line.decode().rstrip("\r\n")
        row_count += bool(re.match(rb'[-+.\s",;|]*\d', line))
        max_line_count = min(max_line_count, 1_000_000 // len(line) + 5)  # about 1 MB in all
        if row_count >= min(_SAMPLE_ROW_COUNT, max_line_count):
            break
        if number >= min(_MAX_PREAMBLE_LINE_COUNT, 4 * max_line_count):
            break
    stride = (len(content) - stream.tell()) // min(_SAMPLE_ROW_COUNT, max_line_count) + 1
    while (start := content.find(b"\n", stream.tell() + stride) + 1) > 0:
        number += 1 + _count_line_breaks(content, stream.tell(), start)
        stream.seek(start)
        lines[number] = stream.readline(_MAX_LINE_BYTES).decode(errors="replace").rstrip("\r\n")
    return lines


def _has_split_numbers(source: SourceFile, layout: TextLayout) -> bool:
    """Return whether commas separate both the cells and the decimals, as in ``0,020,56,531``."""
    if layout.delimiter != "," or source.options.decimal == ".":
        return False
    numbers = [
        cell
        for row in layout.rows
        for cell, kind in zip(row.cells, row.kinds, strict=True)
        if kind == "number"
    ]
    if any("." in cell or "," in cell for cell in numbers):
        return False
    if name_count := count_used_cells(layout.names):
        if layout.kinds[name_count - 1 : name_count] == ["timestamp"]:
            return False  # a tag's name is above its times, and its values have no name
        return 2 * sum(row.width > name_count for row in layout.rows) >= len(layout.rows)
    has_leading_zeros = any(re.match(r"0\d", cell) for cell in numbers)
    return has_leading_zeros or source.options.decimal == ","


def _join_split_numbers(source: SourceFile, content: bytes, layout: TextLayout) -> bytes:
    """Replace every other comma by a point, if `decimal` confirms that the cells are pairs."""
    first_line, width = layout.rows[0].line, len(layout.kinds)
    is_paired = (
        set(layout.kinds) == {"number"}
        and width % 2 == 0
        and 2 * count_used_cells(layout.names) in (0, width)
        and all(len(row.cells) == width for row in layout.rows)
    )
    if not is_paired or source.options.decimal is None:
        remedy = "Set `decimal` to ',' if every number has decimals, or export"
        raise source.build_error(
            f"the row has {len(layout.rows[0].cells)} cells, and the comma seems to be both the "
            f"delimiter and the decimal mark. {remedy if is_paired else 'Export'} the file with "
            "semicolons or decimal points.",
            ErrorCode.AMBIGUOUS_INPUT,
            first_line,
        )
    *preamble, body = content.decode().split("\n", first_line - 1)
    body = re.sub(r"([^,\n]*),([^,\n]*,?)", r"\1.\2", body)
    return "\n".join([*preamble, body]).encode()


def _align_header(source: SourceFile, layout: TextLayout) -> None:
    """Give `layout` as many labels as columns, or raise if they cannot be matched."""
    name_count, width = count_used_cells(layout.names), len(layout.kinds)
    if len(layout.names) <= layout.last_value_column or (
        name_count > width and layout.delimiter == " "
    ):
        raise source.build_error(
            f"the header has {len(layout.names)} names, but the rows have {width} cells. "
            "Correct the header, or set `delimiter`.",
            ErrorCode.SHAPE_MISMATCH,
            layout.rows[0].line,
        )
    if name_count > width:
        source.warn(
            f"the header has {name_count} names, but the rows have {width} cells. "
            f"The names were matched from the left, without {layout.names[width:name_count]}.",
            ErrorCode.AMBIGUOUS_INPUT,
        )
    layout.names = (layout.names + [""] * width)[:width]
    layout.units = (layout.units + [""] * width)[:width]


def _parse_blocks(
    source: SourceFile, content: bytes, layout: TextLayout, decimal: str
) -> pd.DataFrame:
    """Return the rows, indexed by line number. Threads parse blocks, since pandas frees the GIL."""
    first_line = line = layout.rows[0].line
    start = 0
    for _ in range(first_line - 1):
        start = content.index(b"\n", start) + 1
    spans, line_ranges = [], []
    while start < len(content):
        end = content.find(b"\n", start + _BLOCK_BYTES) + 1 or len(content)
        line_count = _count_line_breaks(content, start, end - 1) + 1
        spans.append(slice(start, end))
        line_ranges.append(range(line, line + line_count))
        start, line = end, line + line_count
    source.check_size(line - first_line, len(layout.kinds))

    def parse_span(span: slice, lines: range) -> pd.DataFrame:
        return _parse_block(source, content[span], lines, layout, decimal)

    with warnings.catch_warnings(), ThreadPoolExecutor(min(8, os.cpu_count() or 1)) as pool:
        warnings.simplefilter("ignore", pd.errors.ParserWarning)  # of long rows, reported later
        return pd.concat(list(pool.map(parse_span, spans, line_ranges)))


def _parse_block(
    source: SourceFile, block: bytes, lines: range, layout: TextLayout, decimal: str
) -> pd.DataFrame:
    """Return the cells of `block`, with an extra column that reveals rows that are too long."""
    width = len(layout.kinds)
    max_row_width = min(max(len(row.cells) for row in layout.rows), 2 * width + 20)
    columns = range(max(max_row_width, width) + 1)
    text_columns = [
        column
        for column, kind in enumerate(layout.kinds)
        if kind == "timestamp" or layout.has_long_integers(column) or layout.is_stat_word(column)
    ]
    na_values: list[str] | dict[int, list[str]] = list(MISSING_MARKERS)
    if words := [marker for marker in source.options.missing_markers if isinstance(marker, str)]:
        # In a column of flags, a word of the option `missing` must still mark its row.
        na_values = {
            column: [
                *MISSING_MARKERS,
                *(() if parse_flag_name(get_cell(layout.names, column)) else words),
            ]
            for column in columns
        }
    try:
        frame = pd.read_csv(
            io.BytesIO(block),
            sep=r"\s+" if layout.delimiter == " " else layout.delimiter,
            header=None,
            names=columns,
            index_col=False,
            dtype=dict.fromkeys(text_columns, object),
            decimal=decimal,
            skipinitialspace=True,
            skip_blank_lines=False,
            keep_default_na=False,
            na_values=na_values,
            low_memory=False,
        )
        cause = "its rows do not match its lines"
        if len(frame) == len(lines) or (b'"' not in block and len(frame) == len(lines) - 1):
            frame.index = pd.RangeIndex(lines.start, lines.start + len(frame))
            return frame
    except (ValueError, OverflowError) as error:
        cause = str(error).strip()
    for line, text in zip(lines, io.BytesIO(block), strict=True):
        if text.count(b'"') % 2:
            raise source.build_error("a quote on this line is not closed. Remove it.", line=line)
    if match := re.search(r"in line (\d+), saw", cause):
        raise _build_long_row_error(source, layout, lines.start + int(match[1]) - 1)
    message = f"the table is damaged from here on: {cause}. Export it again."
    raise source.build_error(message, line=lines[0])


def _build_long_row_error(source: SourceFile, layout: TextLayout, line: int) -> InputError:
    return source.build_error(
        f"the row has more than the table's {len(layout.kinds)} cells. Two rows may have merged, "
        "or a number contains the delimiter. Correct or delete the line.",
        ErrorCode.SHAPE_MISMATCH,
        line,
    )


def _drop_incomplete_rows(
    source: SourceFile, content: bytes, layout: TextLayout, frame: pd.DataFrame
) -> pd.DataFrame:
    """Return `frame` without its empty and its short rows. Raise for a row that is too long."""
    width, last_column = len(layout.kinds), layout.last_value_column
    is_filled = frame.notna().to_numpy()
    is_retained = is_filled.any(axis=1)
    # pandas pads a short row with NaN, so only its text distinguishes it from missing values.
    is_suspect = is_retained & (~is_filled[:, last_column] | is_filled[:, width:].any(axis=1))
    short_rows = []
    if is_suspect.any():
        line_ends = np.flatnonzero(np.frombuffer(content, np.uint8) == ord("\n"))
        for row in np.flatnonzero(is_suspect):
            line = int(frame.index[row])
            start = line_ends[line - 2] + 1 if line > 1 else 0
            end = line_ends[line - 1] if line <= len(line_ends) else None
            cells = split_cells(content[start:end].decode().rstrip("\r"), layout.delimiter)
            if len(cells) <= last_column:
                if not layout.is_later_time(len(cells)):
                    short_rows.append(row)
            elif any(cells[width:]):
                if classify_cell(cells[0]) != "text" or layout.kinds[0] == "text":
                    raise _build_long_row_error(source, layout, line)
                short_rows.append(row)  # a remark between the rows
    if short_rows:
        is_retained[short_rows] = False
        source.warn(
            f"ignored {len(short_rows)} line(s), from this one on, that do not have the table's "
            f"{width} cells. The file may be truncated or damaged.",
            ErrorCode.DATA_IGNORED,
            int(frame.index[short_rows[0]]),
        )
    if is_retained[-1] and not content.endswith(b"\n") and _can_be_truncated(content, layout):
        source.warn(
            "the file ends without a line break, so its last value may be truncated. Check it.",
            ErrorCode.MALFORMED_FILE,
            int(frame.index[-1]),
        )
    return frame if is_retained.all() else frame[is_retained]


def _can_be_truncated(content: bytes, layout: TextLayout) -> bool:
    """Return False if a cell follows the last value, or if it has the format of the two above."""
    column = layout.last_value_column
    lines = content[-200 * (column + 10) :].decode(errors="replace").splitlines()[-3:]
    rows = [split_cells(line, layout.delimiter) for line in lines]
    if len(rows[-1]) > column + 1:
        return False
    shapes = {re.sub(r"\d", "0", get_cell(row, column)).lstrip("-+") for row in rows}
    return len(rows) < 3 or len(shapes) > 1 or not re.search(r"[.,]0", shapes.pop())


def _build_column(
    source: SourceFile, layout: TextLayout, index: int, frame: pd.DataFrame, decimal: str
) -> DataColumn:
    name, unit, cells = layout.names[index], layout.units[index], frame[index]
    if layout.kinds[index] == "timestamp":
        return DataColumn(name, cells.to_numpy(object, na_value=""), unit)
    if layout.has_long_integers(index) and not layout.is_stat_word(index):
        integers = parse_long_integers(cells)
        if integers.count() == cells.count():
            values = integers.to_numpy(float, na_value=np.nan)
            return DataColumn(name, values, unit, exact_offsets=compute_exact_offsets(integers))
    values, is_invalid = parse_floats(cells, decimal)
    if layout.is_stat_word(index) and (is_invalid.any() or _has_leading_zeros(cells)):
        return _build_text_column(name, cells, unit)  # it is hexadecimal or binary
    if is_invalid.any():
        is_tag = source.options.tags == name or (is_tag_name(name) and is_invalid.mean() > 0.1)
        is_flag = parse_flag_name(name) and any(
            is_quality_word(str(cell)) for cell in cells[is_invalid].unique()
        )
        if is_tag or is_flag or np.isnan(values).all():
            return _build_text_column(name, cells, unit)
        row = int(is_invalid.argmax())
        line = int(cells.index[row])
        if any(is_time_name(split_label(str(cell).strip())[0]) for cell in frame.iloc[row]):
            raise source.build_error(
                "a second header starts here. Split the file, or delete the line if the same "
                "channels continue.",
                line=line,
            )
        warn_of_invalid_cells(source, name or index + 1, cells, is_invalid, line)
    return build_numeric_column(source, name, unit, cells, values)


def _has_leading_zeros(cells: pd.Series) -> bool:
    return any(re.match(r"0\d", cell) for cell in cells.dropna().unique())


def _build_text_column(name: str, cells: pd.Series, unit: str) -> DataColumn:
    return DataColumn(name, cells.fillna("").astype(str).str.strip().to_numpy(object), unit)
