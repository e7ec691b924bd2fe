"""Find a table's time columns, and split a table that has several into one table for each."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from toolkit.errors import ErrorCode
from toolkit.io.recordings.labels import (
    is_date_name,
    is_owner_of,
    is_time_name,
    parse_flag_name,
    parse_time_owner,
)
from toolkit.io.recordings.table import DataColumn, DataTable, SourceFile
from toolkit.io.recordings.time_axis import EXCEL_DAYS
from toolkit.io.recordings.timestamps import classify_timestamp
from toolkit.models.units import get_conversion_factor, get_quantity

_SAMPLE_SIZE = 50  # cells that decide whether a column has timestamps


class _TimestampParts(NamedTuple):
    has_date: bool
    has_clock_time: bool


_ONLY_DATE = _TimestampParts(has_date=True, has_clock_time=False)
_ONLY_CLOCK_TIME = _TimestampParts(has_date=False, has_clock_time=True)


def _classify_column(column: DataColumn) -> _TimestampParts:
    """Return whether `column` contains dates, and whether it contains clock times."""
    if not column.is_text:
        is_datetime = column.values.dtype.kind == "M"
        return _TimestampParts(is_datetime, is_datetime)
    sample = column.values[:_SAMPLE_SIZE]
    if not any(sample):  # a channel may start late
        sample = column.values[~column.empty_mask][:_SAMPLE_SIZE]
    parts = [classify_timestamp(text) for text in sample]
    return _TimestampParts(any(date for date, _ in parts), any(clock for _, clock in parts))


def convert_numeric_dates(table: DataTable) -> None:
    """Convert to text each numeric "Date" column of a table that has clock times without dates.

    The numbers are Excel's day numbers, or have the form yyyymmdd.
    """
    columns = [c for c in table.columns if c.is_numeric and is_date_name(c.name)]
    if not columns or _ONLY_CLOCK_TIME not in map(_classify_column, table.columns):
        return
    for column in columns:
        codes, numbers = pd.factorize(column.values)
        if not numbers.size or not np.isfinite(numbers).all() or (numbers % 1).any():
            continue
        if EXCEL_DAYS[0] < numbers.min() and numbers.max() < EXCEL_DAYS[1]:
            dates = pd.to_datetime(numbers, unit="D", origin="1899-12-30")
        else:
            dates = pd.to_datetime(
                [f"{n:08.0f}" for n in numbers], format="%Y%m%d", errors="coerce"
            )
        if not dates.hasnans:
            # The last item is for code −1, an empty cell.
            column.values = np.array([*dates.strftime("%Y-%m-%d"), ""], object)[codes]


def _is_milliseconds_name(name: str) -> bool:
    return get_conversion_factor(name, "s") == 1e-3


def can_be_time(column: DataColumn, allow_repeats: bool = False) -> bool:
    """Return whether a column's numbers are monotonic, except for a few rows.

    Unless `allow_repeats` is set, most of them must also differ from the previous one.
    """
    if not column.is_numeric or (column.unit and get_quantity(column.unit) != "time"):
        return False
    finite = column.values[np.isfinite(column.values)]
    steps = np.diff(finite)
    minority, majority = sorted([int((steps > 0).sum()), int((steps < 0).sum())])
    if 4 * minority > majority:
        return False
    return (majority > 0 or finite.size == 1) if allow_repeats else majority > 0.5 * steps.size


def _is_increasing(column: DataColumn) -> bool:
    return can_be_time(column) and not (np.diff(column.values) < 0).any()


def _is_row_index(column: DataColumn) -> bool:
    values = column.values
    if not column.is_numeric or len(values) < 3 or column.unit or values[0] % 1:
        return False
    steps = np.diff(values)
    return bool(np.median(steps) == 1 and not (steps % 1 > 0).any())


def _is_channel(column: DataColumn) -> bool:
    """Return whether `column` is numeric, and neither padding nor a flag such as "Quality"."""
    flag = parse_flag_name(column.name)
    is_padding = not column.name and column.empty_mask.all()
    return column.is_numeric and not is_padding and not (flag and not flag.owner)


def _find_named_times(columns: list[DataColumn]) -> list[DataColumn]:
    """Return the numeric columns that have a name such as "time"."""
    return [
        column
        for column in columns
        if column.is_numeric
        and is_time_name(column.name, column is columns[0])
        and (not column.unit or get_quantity(column.unit) == "time" or column.name != "T")
    ]


def _find_owners(time: DataColumn, columns: list[DataColumn]) -> list[DataColumn]:
    """Return the channels that the name of `time` refers to, as "P Time" does to "P"."""
    owner = parse_time_owner(time.name)
    if not owner:
        return []
    return [c for c in columns if is_owner_of(owner, c.name) and parse_time_owner(c.name) is None]


def _find_owned_times(columns: list[DataColumn]) -> list[DataColumn]:
    """Return the monotonic columns that are named after a channel."""
    return [column for column in columns if _find_owners(column, columns) and can_be_time(column)]


def has_time(source: SourceFile, table: DataTable) -> bool:
    """Return whether `table` has a time that needs no guess."""
    return (
        table.time is not None
        or table.time_column is not None
        or bool(_find_named_times(table.columns) or _find_owned_times(table.columns))
        or any(
            column.name == source.options.time or _classify_column(column).has_clock_time
            for column in table.columns
        )
    )


def find_time_columns(source: SourceFile, table: DataTable) -> list[DataColumn]:
    """Return the time column, followed by the columns that complete or duplicate it."""
    if table.time is not None:
        return []
    columns = table.columns
    parts = {column: _classify_column(column) for column in columns}
    named = _find_named_times(columns)
    candidates = named or [column for column in columns if parts[column].has_clock_time]
    if table.time_column is not None:
        time = table.time_column
    elif source.options.time is not None:
        time = source.select_column("time", source.options.time, columns)
    elif candidates := candidates or _find_owned_times(columns):
        time = candidates[0]
    elif source.options.sample_rate:
        return []
    else:
        time = _guess_time_column(source, columns)
    if time.is_numeric:
        return [time, *_find_duplicates(source, time, named, columns)]
    dates = [] if parts[time].has_date else [c for c in columns if parts[c] == _ONLY_DATE]
    milliseconds = [c for c in columns if c.is_numeric and _is_milliseconds_name(c.name)]
    return [time, *dates[:1], *milliseconds[:1]]


def _guess_time_column(source: SourceFile, columns: list[DataColumn]) -> DataColumn:
    """Return the time column if no name or timestamp identifies it, and warn of the guess."""
    first = columns[0]
    if get_quantity(first.unit) == "time" or any(_classify_column(first)):
        return first
    remedy = "Set `time` to confirm it, or `sample_rate` if the file has no time."
    candidates = [column for column in columns if column.unit and _is_increasing(column)]
    has_header, is_row_index = any(column.name for column in columns), _is_row_index(first)
    if is_row_index and has_header and not candidates:
        candidates = [column for column in columns[1:2] if _is_increasing(column)]
    if candidates:
        message = f"the column {candidates[0].name!r} was read as the time. {remedy}"
        source.warn(message, ErrorCode.AMBIGUOUS_INPUT)
        return candidates[0]
    if first.name and (first.unit or not first.is_numeric or (np.diff(first.values) < 0).any()):
        raise source.build_error(
            "found no time column. Set `time` or `sample_rate`.", ErrorCode.INVALID_TIME
        )
    if (has_header or is_row_index) and source.options.time_unit is None:
        caveat = ", though it may be a row index" if is_row_index else ""
        message = f"the first column, {first.name!r}, was read as the time{caveat}. {remedy}"
        source.warn(message, ErrorCode.AMBIGUOUS_INPUT)
    return first


def _find_duplicates(
    source: SourceFile, time: DataColumn, named: list[DataColumn], columns: list[DataColumn]
) -> list[DataColumn]:
    """Return the columns that duplicate `time`. ngspice writes one before every vector."""
    is_explicit = source.options.time is not None
    if not any(column.name for column in columns):
        if len(columns) % 2 or len(columns) < 4:
            return []
        if all(map(time.is_equal, columns[::2])):
            return columns[2::2]
        if not is_explicit and all(map(_is_increasing, columns[::2])):
            source.warn(
                "every other column increases, so each channel may have its own time column. If "
                "so, add a header that calls those columns 'time'. If not, set `time` to 1.",
                ErrorCode.AMBIGUOUS_INPUT,
            )
        return []
    others = [column for column in named if column is not time]
    if not is_explicit and any(c.unit == time.unit and not time.is_equal(c) for c in others):
        raise source.build_error(
            f"the time columns {[c.name for c in named]} differ, and the file does not show which "
            "channels belong to each. Name each after its channel, as in 'P time'. Or set `time` "
            "to the name or the number of the one that your channels are on.",
            ErrorCode.AMBIGUOUS_INPUT,
        )
    return [column for column in others if time.is_equal(column)]


@dataclass(eq=False)
class _TimeGroup:
    """Adjacent columns that form one time, such as a date and a clock time, and their `members`."""

    times: list[DataColumn]
    members: list[DataColumn] = field(default_factory=list)

    @property
    def has_channel(self) -> bool:
        return any(map(_is_channel, self.members))

    def has_same_time(self, other: _TimeGroup) -> bool:
        return len(self.times) == len(other.times) and all(
            map(DataColumn.is_equal, self.times, other.times, strict=True)
        )


def split_by_time_column(source: SourceFile, table: DataTable) -> list[DataTable]:
    """Return a table for each time column, with the channels that belong to it.

    A channel belongs to the time that is named after it, as "P" does to "P Time". Otherwise it
    belongs to the time at its left, or at its right if the layout is value, time, value, time.
    The options `time` and `sample_rate` put all channels on one time.
    """
    if table.time is not None or table.time_column:
        return [table]
    if source.options.time is not None or source.options.sample_rate:
        _warn_of_override(source, table)
        return [table]
    times = _find_time_candidates(source, table.columns)
    if times:
        _drop_unreadable_times(source, table, times)
    groups = _group_adjacent_times(table.columns, times) if len(times) > 1 else []
    used_position = bool(groups) and _assign_members(table, groups)
    populated = [group for group in groups if group.has_channel]
    if len(populated) < 2:
        return [table]

    distinct: list[_TimeGroup] = []
    for group in populated:
        _copy_name_from_time(group)
        if duplicate := next(filter(group.has_same_time, distinct), None):
            duplicate.members += group.members
        else:
            distinct.append(group)
    for group in groups:
        if group not in populated:
            distinct[0].members += group.members
            if not any(map(group.has_same_time, populated)):
                message = f"ignored the time {group.times[0].name!r}, which has no channel."
                source.warn(message, ErrorCode.DATA_IGNORED)
    if len(distinct) > 1 and used_position:
        if not table.is_ordered:
            raise source.build_error(
                f"the times {[time.name for time in times[:10]]} differ, and nothing shows "
                "which channels belong to each. Name each after its channel, as in 't_P', or set "
                "`time` to the one that your channels are on.",
                ErrorCode.AMBIGUOUS_INPUT,
            )
        source.warn(
            f"the table has {len(distinct)} different time columns. Each channel was assigned to "
            "the one beside it. Set `time` to put all channels on one.",
            ErrorCode.AMBIGUOUS_INPUT,
        )
    return [_extract_table(table, group, times) for group in distinct]


def _warn_of_override(source: SourceFile, table: DataTable) -> None:
    """Warn if an option puts channels on one time although the file has them on several."""
    times = _find_time_candidates(replace(source, warnings=[]), table.columns)
    groups = _group_adjacent_times(table.columns, times)
    if len(groups) < 2:
        return
    _assign_members(table, groups)
    populated = [group for group in groups if group.has_channel]
    if populated and not all(map(populated[0].has_same_time, populated)):
        option = "time" if source.options.time is not None else "sample_rate"
        source.warn(
            f"`{option}` puts all channels on one time, but the table has {len(populated)} time "
            "columns that differ. Remove that setting to keep each channel on its own.",
            ErrorCode.CONFLICTING_VALUES,
        )


def _drop_unreadable_times(source: SourceFile, table: DataTable, times: list[DataColumn]) -> None:
    """Remove the empty time columns. Raise if a channel with values has no readable time."""
    columns = table.columns
    time_names = {time.name for time in times}
    for index, column in enumerate(columns):
        owner = parse_time_owner(column.name)
        if owner is None or column in times or any(_classify_column(column)):
            continue
        if column.is_numeric and not column.empty_mask.all():
            continue
        if column.name in time_names:  # a repeated label, which belongs to the next column
            channels = columns[index + 1 : index + 2]
        else:
            channels = _find_owners(column, columns[index:])
        for channel in channels:
            if channel not in times and _is_channel(channel) and not channel.empty_mask.all():
                raise source.build_error(
                    f"the column {column.name!r} has no readable times, so {channel.name!r} has "
                    "none. Write plain numbers or clock times there, or set `time` to another "
                    "column.",
                    ErrorCode.INVALID_TIME,
                )
        if not owner and column.is_numeric:
            table.columns = [other for other in table.columns if other is not column]


def _find_time_candidates(source: SourceFile, columns: list[DataColumn]) -> list[DataColumn]:
    """Return the columns that may be the time of some channels."""
    named = [column for column in _find_named_times(columns) if not column.empty_mask.all()]
    timestamps = [c for c in columns if _classify_column(c).has_clock_time and _is_varying(c)]
    # Names such as "P Time", "Time2" or "t1"
    affixed = [
        column
        for column in columns
        if column not in named and parse_time_owner(column.name) is not None and can_be_time(column)
    ]
    first = (named or timestamps or affixed or columns)[0]
    temperatures = []
    if is_time_name(first.name) and first.name != "t":  # beside "time", "t1" is likely one
        temperatures = [c for c in affixed if c.name[:2].rstrip("_0123456789") == "t"]
    affixed = [column for column in affixed if column not in temperatures]

    times = {column for column in timestamps if _find_owners(column, columns)}
    for column in columns:
        if (owners := _find_owners(column, columns)) and column not in temperatures:
            # In "time, Run, Run time" the last is a counter. As Run's time it would precede Run.
            is_counter = not parse_time_owner(first.name) and (
                columns.index(first) < columns.index(owners[0]) < columns.index(column)
            )
            if not is_counter and can_be_time(column, allow_repeats=True):
                times.add(column)
    if not first.is_numeric:
        return [column for column in columns if column in times or column in timestamps]

    times.update(named)
    if (first.name or first.unit) and can_be_time(first):  # its label may repeat, like "X_Value"
        times.update(
            c for c in columns if (c.name, c.unit) == (first.name, first.unit) and can_be_time(c)
        )
    for column in affixed:
        owner = parse_time_owner(column.name)
        if first in affixed or not owner or owner.isdecimal():
            times.add(column)
        elif column not in times and column is not columns[-1] and not first.is_equal(column):
            source.warn(
                f"{column.name!r} was read as a channel. If it is the time of the columns after "
                f"it, call it {first.name!r} too. If not, set `time` to {first.name!r}.",
                ErrorCode.AMBIGUOUS_INPUT,
            )
    return [column for column in columns if column in times]


def _is_varying(timestamps: DataColumn) -> bool:
    """Return whether `timestamps` may time samples, unlike the date of a setting or calibration."""
    if parse_time_owner(timestamps.name) == "":
        return True
    sample = timestamps.values[~timestamps.empty_mask][:200]
    return 4 * len(set(sample.tolist())) > len(sample)


def _group_adjacent_times(columns: list[DataColumn], times: list[DataColumn]) -> list[_TimeGroup]:
    """Group each of `times` with the adjacent columns of dates and of milliseconds."""
    groups: list[_TimeGroup] = []
    is_adjacent = False
    for column in columns:
        if column not in times and not (
            _classify_column(column) == _ONLY_DATE or _is_milliseconds_name(column.name)
        ):
            is_adjacent = False
            continue
        # In "t_P, t_Q, P, Q" the adjacent times are separate.
        group_has_time = is_adjacent and any(other in times for other in groups[-1].times)
        if not is_adjacent or (
            group_has_time and column in times and _find_owners(column, columns)
        ):
            groups.append(_TimeGroup([]))
        groups[-1].times.append(column)
        is_adjacent = True
    return [group for group in groups if any(column in times for column in group.times)]


def _assign_members(table: DataTable, groups: list[_TimeGroup]) -> bool:
    """Assign each other column to a group. Return whether a channel's position had to decide."""
    columns = table.columns
    group_by_time = {column: group for group in groups for column in group.times}
    group_by_owner: dict[DataColumn, _TimeGroup] = {}
    for time in sorted(group_by_time, key=lambda time: len(time.name)):  # the longest match wins
        group_by_owner |= dict.fromkeys(_find_owners(time, columns), group_by_time[time])
    unowned = [group for group in groups if group not in group_by_owner.values()]
    relevant = [column for column in columns if column in group_by_time or _is_channel(column)]
    is_time_last = relevant[-1] in group_by_time and relevant[0] not in group_by_time
    is_alternating = table.is_ordered and not all(
        column in group_by_time for column in relevant[: len(group_by_time)]
    )
    current, used_position = groups[-1 if is_time_last else 0], False
    for column in columns[::-1] if is_time_last else columns:
        if column in group_by_time:
            current = group_by_time[column]
        elif column in group_by_owner:
            group_by_owner[column].members.append(column)
        elif len(unowned) == 1 and (current in unowned or not is_alternating):
            unowned[0].members.append(column)
        else:
            current.members.append(column)
            used_position = used_position or _is_channel(column)
    return used_position


def _copy_name_from_time(group: _TimeGroup) -> None:
    """Name an unnamed channel after its time column, above which PI DataLink writes the tag."""
    time, channel = group.times[0], next(filter(_is_channel, group.members))
    if not channel.name and not time.is_numeric and parse_time_owner(time.name) is None:
        channel.name, channel.unit = time.name, channel.unit or time.unit


def _extract_table(table: DataTable, group: _TimeGroup, times: list[DataColumn]) -> DataTable:
    """Return a group's columns, without the empty rows that pad them to the table's length."""
    selected = {*group.times, *group.members}
    columns = [column for column in table.columns if column in selected]
    is_padding = np.logical_and.reduce([column.empty_mask for column in columns])
    rows = np.flatnonzero(~is_padding) if is_padding.any() else slice(None)
    time_index = columns.index(next(column for column in group.times if column in times))
    columns = [column.select_rows(rows) for column in columns]
    return replace(
        table,
        columns=columns,
        lines=None if table.lines is None else table.lines[rows],
        attrs=dict(table.attrs),
        time_column=columns[time_index],
    )
