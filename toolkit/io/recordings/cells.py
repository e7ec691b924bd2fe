"""Convert text cells, and the typed arrays that libraries return, to columns."""

import re
import unicodedata
from collections.abc import Iterable
from typing import Any, Literal

import numpy as np
import pandas as pd

from toolkit.errors import ErrorCode
from toolkit.io.recordings.labels import is_tag_name, parse_flag_name, split_label
from toolkit.io.recordings.quality import is_quality_word
from toolkit.io.recordings.table import DataColumn, SourceFile
from toolkit.io.recordings.timestamps import is_timestamp
from toolkit.models.units import get_conversion_factor

type CellKind = Literal["missing", "number", "timestamp", "text"]

MISSING_MARKERS = frozenset(
    {"", "-", "--", "NaN", "nan", "NAN", "-nan", "NA", "N/A", "n/a", "#N/A", "null", "NULL", "None"}
)

_EXPONENT = r"(?:[eEdD][-+]?\d+)?"
# By decimal mark: the pattern of a number, and the translation to Python's syntax. The other mark
# may separate thousands.
_NUMBER = {
    mark: re.compile(
        rf"[-+]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[{group} '’]\d{{3}})+)(?:[{mark}]\d*)?|[{mark}]\d+)"
        + _EXPONENT,
        re.ASCII,
    )
    for mark, group in (".,", ",.")
}
_TO_PYTHON_SYNTAX = {
    mark: str.maketrans(mark + "dD", ".ee", group + " '’") for mark, group in (".,", ",.")
}
_FORTRAN_NUMBER = re.compile(r"([-+]?\d?\.\d+)([-+]\d{3})")  # a third digit replaces the E
_ACCOUNTING_NEGATIVE = re.compile(r"\(([\d.,' ]+)\)|([\d.,' ]+)-")  # (1.5) or 1.5-
_LONG_INTEGER = re.compile(r"\d{1,3}(?:[,.' \xa0\u202f]?\d{3}){5,6}(?:[.,]0{1,2})?")
_BOOLEANS = {"true": "1", "false": "0"}


def _normalize_cell(cell: str) -> str:
    """Return a number in a form that `_NUMBER` matches, without a percent sign."""
    cell = cell.strip()
    if not cell.isascii():
        cell = unicodedata.normalize("NFKC", cell).replace("−", "-")
    if len(cell) > 1 and cell[-1] == "%":
        cell = cell[:-1].rstrip()
    if match := _FORTRAN_NUMBER.fullmatch(cell):
        return f"{match[1]}e{match[2]}"
    if match := _ACCOUNTING_NEGATIVE.fullmatch(cell):
        return f"-{match[1] or match[2]}"
    return _BOOLEANS.get(cell.lower(), cell)


def classify_cell(cell: str) -> CellKind:
    """Return the kind of `cell`. A number may have either decimal mark."""
    if cell in MISSING_MARKERS:
        return "missing"
    normalized = _normalize_cell(cell)
    if _NUMBER["."].fullmatch(normalized) or _NUMBER[","].fullmatch(normalized):
        return "number"
    return "timestamp" if is_timestamp(cell) else "text"


def detect_decimal_mark(
    source: SourceFile, cells: Iterable[tuple[int | None, str]], delimiter: str
) -> str:
    """Return the decimal mark of the (line, cell) pairs. Raise `InputError` if it is ambiguous."""
    if source.options.decimal:
        return source.options.decimal
    # By mark: the first cell that is a number only with that mark, and the first like "1,234"
    conclusive: dict[str, tuple[int | None, str]] = {}
    ambiguous: dict[str, tuple[int | None, str]] = {}
    has_thousands = False
    for line, cell in cells:
        has_thousands |= ("." in cell and "," in cell) or max(map(cell.count, ".,")) > 1
        valid_marks = [mark for mark in ".," if _NUMBER[mark].fullmatch(_normalize_cell(cell))]
        if len(valid_marks) == 1:
            conclusive.setdefault(valid_marks[0], (line, cell))
        else:
            for mark in valid_marks:
                if mark in cell:
                    ambiguous.setdefault(mark, (line, cell))
    remedy = "Set `decimal` to '.' or ','."
    if len(conclusive) == 2:
        line, cell = conclusive[","]
        message = f"{cell!r} has a decimal comma, but {conclusive['.'][1]!r} has a point. {remedy}"
        raise source.build_error(message, ErrorCode.AMBIGUOUS_INPUT, line)
    mark = next(iter(conclusive), ".")
    example = None if has_thousands else ambiguous.get("," if mark == "." else ".")
    if not conclusive and delimiter == ";":  # such files often have decimal commas
        example = example or ambiguous.get(".")
    if example:
        line, cell = example
        message = f"the mark in {cell!r} may separate decimals or thousands. {remedy}"
        raise source.build_error(message, ErrorCode.AMBIGUOUS_INPUT, line)
    return mark


def parse_floats(cells: pd.Series, decimal: str) -> tuple[np.ndarray, np.ndarray]:
    """Return `cells` as floats, and the mask of those that are neither numbers nor missing."""
    if cells.dtype.kind in "fiub":
        return cells.to_numpy(float), np.zeros(len(cells), bool)
    codes, distinct = pd.factorize(cells.to_numpy(object))
    values = np.full(len(distinct) + 1, np.nan)  # the last is for code −1, an empty cell
    is_invalid = np.zeros(len(values), bool)
    match_number, translation = _NUMBER[decimal].fullmatch, _TO_PYTHON_SYNTAX[decimal]
    for code, cell in enumerate(distinct):
        if isinstance(cell, float):
            values[code] = cell
        elif match_number(normalized := _normalize_cell(str(cell))):
            values[code] = float(normalized.translate(translation))
        else:
            is_invalid[code] = normalized not in MISSING_MARKERS
    return values[codes], is_invalid[codes]


def warn_of_invalid_cells(
    source: SourceFile,
    column: str | int,
    cells: pd.Series,
    is_invalid: np.ndarray,
    line: int | None = None,
) -> None:
    """Warn that the `cells` in the mask `is_invalid` are not numbers."""
    source.warn(
        f"{str(cells.iloc[is_invalid.argmax()])[:40]!r} in column {column!r} is not a number. "
        f"{is_invalid.sum()} such cell(s) were read as missing.",
        ErrorCode.DATA_IGNORED,
        line,
    )


def build_numeric_column(
    source: SourceFile, name: str, unit: str, cells: pd.Series, values: np.ndarray
) -> DataColumn:
    """Return the `values` that were parsed from `cells` as a column, marking booleans.

    Cells such as "55 %" give the column the unit %. Under a header in pu they are converted.
    """
    if cells.dtype.kind in "fiub":
        return DataColumn(name, values, unit, is_boolean=cells.dtype.kind == "b")
    codes, distinct = pd.factorize(cells.to_numpy(object))
    is_finite = np.isfinite(values)
    texts = [str(cell).strip() for cell in distinct]
    if all(texts[code].lower() in _BOOLEANS for code in np.unique(codes[is_finite])[:9]):
        return DataColumn(name, values, unit, is_boolean=bool(is_finite.any()))
    is_percent = is_finite & np.array([*(t.endswith(("%", "％")) for t in texts), False])[codes]
    if not is_percent.any():
        return DataColumn(name, values, unit)
    scale = get_conversion_factor("%", unit)
    if not np.array_equal(is_percent, is_finite):
        source.warn(
            f"only some cells of {name!r} are in percent. The others were read as "
            f"{'percent too' if scale == 1 else 'fractions of 1'}. Check the column's format.",
            ErrorCode.AMBIGUOUS_INPUT,
        )
        scale = scale or 0.01
    elif scale is None:
        if unit:
            message = f"the header of {name!r} says {unit}, but its cells show %, which was used."
            source.warn(message, ErrorCode.INCOMPATIBLE_UNITS)
        return DataColumn(name, values, "%")
    return DataColumn(name, np.where(is_percent, values / round(1 / scale), values), unit)


def is_long_integer(cell: str) -> bool:
    """Return whether `cell` is an integer with more digits than a float keeps."""
    return bool(_LONG_INTEGER.fullmatch(cell))


def parse_long_integers(cells: pd.Series) -> pd.Series:
    """Return the cells that satisfy `is_long_integer` as integers, and the others as missing."""
    integers = pd.to_numeric(cells, errors="coerce", dtype_backend="numpy_nullable")
    if integers.dtype.kind in "iu" and integers.count() == cells.count():
        return integers
    valid = cells.where(cells.str.strip().str.fullmatch(_LONG_INTEGER, na=False))
    digits = valid.str.replace(r"[.,]0{1,2}\s*$|\D", "", regex=True)
    return pd.to_numeric(digits, errors="coerce", dtype_backend="numpy_nullable")


def compute_exact_offsets(integers: pd.Series) -> np.ndarray | None:
    """Return `integers` minus their median, if a float would lose their last digits."""
    valid = integers.dropna() if integers.dtype.kind in "iu" else ()
    if not len(valid) or not 2**53 < (median := np.sort(valid)[len(valid) // 2]) < 2**63:
        return None
    offsets = integers.fillna(median).to_numpy(np.int64) - np.int64(median)
    return np.where(integers.isna(), np.nan, offsets)


def convert_array(source: SourceFile, label: str, values: Any, unit: str = "") -> DataColumn:
    """Return a column with numbers as floats, durations in seconds, dates, or else text."""
    name, label_unit = split_label(label.strip())
    series, unit = pd.Series(values), unit or label_unit
    kind = series.dtype.kind
    if kind == "m":
        return DataColumn(name, series.dt.total_seconds().to_numpy(float), "s")
    if kind == "M":
        dates = series.to_numpy("datetime64[ns]")
        if series.dt.tz is None:
            return DataColumn(name, dates)
        return DataColumn(name, np.datetime_as_string(dates, timezone="UTC").astype(object))
    if kind in "fiub":
        numbers, offsets = series.to_numpy(float, na_value=np.nan), compute_exact_offsets(series)
        return DataColumn(name, numbers, unit, exact_offsets=offsets, is_boolean=kind == "b")

    cells = series.astype(object).where(series.notna(), "").map(str).str.strip().astype(object)
    sample = [cell for cell in cells[:: len(cells) // 100 + 1] if classify_cell(cell) != "missing"]
    is_mostly_text = 2 * sum(classify_cell(cell) == "number" for cell in sample) < len(sample)
    flag = parse_flag_name(name)
    is_flag = flag and (flag.kind == "stat" or any(map(is_quality_word, cells.unique())))
    if is_mostly_text or is_tag_name(name) or is_flag:
        return DataColumn(name, cells.to_numpy(object), unit)
    # Historians store numbers as text, so that a value can also be "I/O Timeout".
    decimal = detect_decimal_mark(source, ((None, cell) for cell in sample), ",")
    numbers, is_invalid = parse_floats(cells, decimal)
    if is_invalid.any():
        warn_of_invalid_cells(source, name, cells, is_invalid)
    return build_numeric_column(source, name, unit, cells, numbers)
