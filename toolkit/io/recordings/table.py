"""The input (`SourceFile`) and the output (`DataTable`) of every format's reader."""

import importlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Literal

import numpy as np
import pydantic
from pydantic import Field

from toolkit.errors import (
    ErrorCode,
    InputError,
    TrustWarning,
    build_unknown_name_error,
    truncate_message,
)

MAX_VALUE_COUNT = 250_000_000
MAX_CHANNEL_COUNT = 20_000


class ReadOptions(pydantic.BaseModel):
    """The options of `read_recording`."""

    encoding: str | None = Field(
        None,
        description='The encoding of text that is not Unicode, such as "cp1251". Without it, '
        "one of the Windows code pages 1250 to 1252 is detected, with a warning.",
    )
    delimiter: str | None = Field(
        None,
        pattern=r"^[\t -!#-~]$",
        description='The character between the cells of a text file. " " means any white space.',
    )
    decimal: Literal[".", ","] | None = Field(
        None, description="The decimal mark, where no number shows whether 1,234 is near 1 or 1000."
    )
    day_first: bool | None = Field(
        None,
        description="Whether 01/02/2024 is the first of February. Dates with dots have the day "
        "first by default.",
    )
    time: str | int | None = Field(
        None,
        description="The time column, by its name or its number from 1. All channels are then "
        "on that time.",
    )
    time_unit: str | None = Field(
        None,
        description='The unit of the time: "s", "ms", "us", "ns", "ticks" (100 ns), "min", "h" or '
        '"d". Excel\'s, MATLAB\'s and Julian day numbers take "d".',
    )
    sample_rate: float | None = Field(
        None,
        gt=0,
        allow_inf_nan=False,
        description="Samples a second, for a file without time or with too coarse timestamps.",
    )
    sheet: str | int | None = Field(
        None, description="The sheet of a workbook, by its name or its number from 1."
    )
    tags: str | Literal[False] | None = Field(
        None, description="The column that names each row's channel, or false if there is none."
    )
    units: dict[str, str] = Field(
        {}, description='Units by channel, such as {"Ut": "pu"}. They replace those in the file.'
    )
    missing: list[float | str] | float | str = Field(
        [], description='Numbers or words that stand for a missing value, such as [-9999, "Bad"].'
    )
    bad_quality: list[pydantic.StrictBool | float | str] | Literal[False] | None = Field(
        None,
        description="More codes or words that mark a value as bad in a column of quality flags, "
        "such as [2]. An empty list confirms that there are no more. False ignores all flags.",
    )
    unwrap: list[str] | bool = Field(
        True, description="The angles to unwrap, or false to leave all angles as saved."
    )

    @property
    def missing_markers(self) -> list[float | str]:
        """The option `missing` as a list."""
        return self.missing if isinstance(self.missing, list) else [self.missing]


class FileOptions(ReadOptions):
    """One of a recording's files, with the options that apply to it."""

    file: Path = Field(description="The file's name.")
    shift: float | None = Field(
        None, allow_inf_nan=False, description="Seconds to add to this file's time."
    )
    prefix: str = Field(
        "", pattern=r"^[^/\x00-\x1f]*$", description="Text to put before its channels' names."
    )


@dataclass
class SourceFile:
    """A file that is being read, its options, and the warnings queued for it."""

    path: Path
    options: ReadOptions
    warnings: list[TrustWarning] = field(default_factory=list)

    def _prefix_location(self, message: str, line: int | None) -> str:
        return f"{self.path}{'' if line is None else f', line {line}'}: {message}"

    def warn(self, message: str, code: ErrorCode, line: int | None = None) -> None:
        """Queue a warning that names the file and the `line`, unless it is queued already."""
        text = truncate_message(self._prefix_location(message, line))
        if all(text != warning.args[0] for warning in self.warnings):
            self.warnings.append(TrustWarning(text, code))

    def build_error(
        self, message: str, code: ErrorCode = ErrorCode.MALFORMED_FILE, line: int | None = None
    ) -> InputError:
        """Return an error that names the file and the `line`."""
        return InputError(self._prefix_location(message, line), code)

    def with_options(self, **options: Any) -> SourceFile:
        """Return a copy with other `options`, which shares this file's warnings."""
        return replace(self, options=self.options.model_copy(update=options))

    def check_size(self, row_count: int, column_count: int = 1) -> None:
        """Raise `InputError` for a table that exceeds the limits."""
        if row_count * column_count > MAX_VALUE_COUNT or column_count > MAX_CHANNEL_COUNT:
            raise self.build_error(
                f"{row_count:,} × {column_count:,} values exceed the limit of {MAX_VALUE_COUNT:,} "
                f"values and {MAX_CHANNEL_COUNT:,} channels. Export only the part that you need.",
                ErrorCode.LIMIT_EXCEEDED,
            )

    @property
    def can_exceed_limit(self) -> bool:
        """Whether the file is large enough, as text, to contain more values than the limit."""
        return self.path.stat().st_size > 2 * MAX_VALUE_COUNT

    def check_line_count(self, column_count: int) -> None:
        """Apply `check_size` to the lines of a text file, without loading it."""
        buffer, line_count = np.empty(2**20, np.uint8), 0
        with self.translate_errors("text"), self.path.open("rb", buffering=0) as stream:
            while size := stream.readinto(buffer.data):
                line_count += int(np.count_nonzero(buffer[:size] == ord("\n")))
                self.check_size(line_count, column_count)

    def select_column(self, option: str, key: str | int, columns: list[DataColumn]) -> DataColumn:
        """Return the column that the `option` selects by `key`: its name, or its number from 1."""
        if isinstance(key, int):
            if not 1 <= key <= len(columns):
                raise self.build_error(
                    f"`{option}` is {key}, but the columns are 1 to {len(columns)}.",
                    ErrorCode.OUT_OF_RANGE,
                )
            return columns[key - 1]
        by_name = {column.name: column for column in reversed(columns)}
        if key not in by_name:
            error = build_unknown_name_error(f"`{option}` column", key, by_name)
            raise self.build_error(str(error), error.code)
        return by_name[key]

    def import_library(self, module: str, package: str) -> Any:
        """Return a `module` of the extra ``formats``, or say how to install its `package`."""
        try:
            return importlib.import_module(module)
        except ImportError:
            raise self.build_error(
                f"reading it needs {package}. Run: pip install {package}",
                ErrorCode.MISSING_DEPENDENCY,
            ) from None

    def find_sibling(self, name: str) -> Path | None:
        """Return the file `name`, in any letter case, in this file's directory."""
        exact = self.path.with_name(name)
        if exact.is_file():
            return exact
        return next((p for p in self.path.parent.iterdir() if p.name.lower() == name.lower()), None)

    @contextmanager
    def translate_errors(self, format_name: str) -> Iterator[None]:
        """Convert any exception that a library raises on a damaged file to an `InputError`."""
        try:
            yield
        except InputError, KeyboardInterrupt, SystemExit:
            raise
        except BaseException as error:  # a panic in a Rust library is not an Exception
            cause = str(error)[:200] or type(error).__name__
            raise self.build_error(
                f"this is not a readable {format_name} file ({cause}). It may be damaged or "
                "truncated: save it again."
            ) from error


@dataclass(eq=False)
class DataColumn:
    """One column of floats, strings or ``datetime64``. Its name may be empty.

    For integers that are too large for a float, `exact_offsets` has their differences from their
    median.
    """

    name: str
    values: np.ndarray
    unit: str = ""
    attrs: dict[str, Any] = field(default_factory=dict)
    exact_offsets: np.ndarray | None = None
    is_boolean: bool = False  # the file has true and false, which are now 1 and 0
    number: int = 0  # its position in the file, from 1

    @property
    def is_numeric(self) -> bool:
        """Whether the values are floats."""
        return self.values.dtype.kind == "f"

    @property
    def is_text(self) -> bool:
        """Whether the values are strings."""
        return self.values.dtype.kind == "O"

    @property
    def empty_mask(self) -> np.ndarray:
        """The mask of the empty cells."""
        return self.values == "" if self.is_text else np.isnan(self.values)

    def is_equal(self, other: DataColumn) -> bool:
        """Return whether two columns have equal cells, and no conflicting units."""
        if self.values.dtype.kind != other.values.dtype.kind:
            return False
        if self.unit and other.unit not in ("", self.unit):
            return False
        return np.array_equal(self.values, other.values, equal_nan=not self.is_text)

    def select_rows(self, rows: np.ndarray | slice) -> DataColumn:
        """Return a column with only `rows`."""
        offsets = None if self.exact_offsets is None else self.exact_offsets[rows]
        return replace(self, values=self.values[rows], exact_offsets=offsets)


@dataclass(eq=False)
class DataTable:
    """Columns of equal length. `time` (s) is set if the format defines it."""

    columns: list[DataColumn]
    time: np.ndarray | None = None
    lines: np.ndarray | None = None  # each row's line number in a text file
    attrs: dict[str, Any] = field(default_factory=dict)
    name: str = ""  # distinguishes the tables of one file
    time_column: DataColumn | None = None  # set if the format identifies it
    is_ordered: bool = True  # whether a column's position shows which time it belongs to
    tag_starts: list[int] = field(default_factory=list)  # the first row of each later tag

    def get_line(self, row: int | np.integer) -> int | None:
        """Return the line number of `row`, if the file has lines."""
        return None if self.lines is None else int(self.lines[row])
