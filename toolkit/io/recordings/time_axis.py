"""Convert a table's time columns to seconds, undo clock changes, and sort the rows."""

import re
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.lib.stride_tricks import sliding_window_view

from toolkit.errors import ErrorCode, InputError
from toolkit.io.recordings.table import DataColumn, DataTable, SourceFile
from toolkit.io.recordings.timestamps import parse_local_time, parse_timestamps
from toolkit.models.units import get_conversion_factor

# A temporary attribute of a table that contains a change of daylight saving time. It is a pair:
# the clock's reading from which a shift applies, in seconds from the first sample, and that shift.
CLOCK_CHANGE_ATTRIBUTE = "_clock_change"

_HOUR, _DAY = 3600, 86_400
_NIGHT_HOURS = (23, 0, 1, 2, 3)  # the hours that some country repeats in autumn or skips in spring
_MAX_PAUSE = 300  # s: a recorder may miss this much while its clock is set back
_MAX_FAST_STEP = 60  # s: with a longer sample interval, a missing hour or day is an ordinary gap


class _Epoch(NamedTuple):
    """A convention for counting time: its unit, and its origin in Unix time."""

    name: str
    unit: str
    origin: int


_YEAR_1, _YEAR_1601, _YEAR_1904 = -62_135_596_800, -11_644_473_600, -2_082_844_800
_EPOCHS = [
    *(_Epoch("Unix time", unit, 0) for unit in ("s", "ms", "us", "ns", "ticks")),
    *(_Epoch(".NET time", unit, _YEAR_1) for unit in ("ticks", "us", "ms", "s")),
    _Epoch("Windows file time", "ticks", _YEAR_1601),
    *(_Epoch("LabVIEW time", unit, _YEAR_1904) for unit in ("s", "ms", "us", "ns")),
]
# In Unix time: 2000 to 2050, and with lower priority 1989 to 2103
_PLAUSIBLE_DATE_RANGES = ((946e6, 2.52e9), (6e8, 4.2e9))
# Present dates as day numbers
EXCEL_DAYS, _MATLAB_DAYS = (32_000, 75_000), (726_000, 770_000)
_JULIAN_DAYS = (2_447_000, 2_490_000)


def extract_time(
    source: SourceFile, table: DataTable, time_columns: list[DataColumn]
) -> np.ndarray:
    """Return each row's time in seconds, and remove the `time_columns` from `table`."""
    sample_rate = source.options.sample_rate
    if sample_rate:
        time = np.arange(len(table.columns[0].values)) / sample_rate
        if time_columns and _has_gap(source, table, time_columns):
            source.warn(
                "its timestamps have a gap, which `sample_rate` closes. Remove that setting.",
                ErrorCode.CONFLICTING_VALUES,
            )
    elif table.time is not None:
        time = table.time
    elif time_columns[0].is_numeric:
        time = _convert_numbers(source, table, time_columns[0])
    else:
        time = _convert_timestamps(source, table, time_columns)
    if time_columns and not sample_rate:
        table.attrs["time_from"] = time_columns[0].name or f"column {time_columns[0].number}"
    table.columns = [column for column in table.columns if column not in time_columns]
    return time


def _has_gap(source: SourceFile, table: DataTable, time_columns: list[DataColumn]) -> bool:
    """Return whether the timestamps, however coarse, jump by far more than their median step."""
    time = time_columns[0].values
    if not time_columns[0].is_numeric:
        try:
            time = _convert_timestamps(source, table, time_columns)
        except InputError:
            return False
    steps = np.diff(time)
    return bool((steps > 0).any() and np.nanmax(steps) > 2.5 * np.median(steps[steps > 0]))


def _convert_timestamps(
    source: SourceFile, table: DataTable, time_columns: list[DataColumn]
) -> np.ndarray:
    """Return the seconds from the first sample, whose timestamp becomes ``attrs["start"]``.

    The first of `time_columns` has clock times. The others have dates or milliseconds.
    """
    texts, fractions = time_columns[0].values, np.zeros(1)
    if texts.dtype.kind == "M":
        texts = np.datetime_as_string(texts, "ns").astype(object)
    for column in time_columns[1:]:
        if column.is_text:
            texts = column.values + " " + texts
        elif not any(re.search(r":\d\d[.,]\d", text) for text in texts[:50]):
            fractions = column.values / 1000

    time, start = parse_timestamps(source, texts)
    shifts = np.zeros(len(time))
    if local_time := parse_local_time(start):
        shifts = _compute_dst_shifts(source, table, time, *local_time)
    is_outlier = find_outlier_timestamps(source, table, time + shifts, is_absolute=True)
    if is_outlier.any():
        texts = np.where(is_outlier, "", texts)
        time, start = parse_timestamps(source, texts)
    if shifts.any() and np.isfinite(time).any():
        # In a repeated hour, the first sample need not have the lowest clock reading.
        first = np.nanargmin(time + shifts)
        start = parse_timestamps(source, np.where(time < time[first], "", texts))[1]
        time = np.round(time + shifts - (time[first] + shifts[first]), 9)
    table.attrs["start"] = start
    if fractions.any() and np.isfinite(time + fractions).any():
        offset = np.nanmin(time + fractions)
        table.attrs["start"] += f" + {offset:g} s"
        return time + fractions - offset
    return time


def _convert_numbers(source: SourceFile, table: DataTable, column: DataColumn) -> np.ndarray:
    """Return `column` in seconds. Absolute times count from the first, which becomes the start."""
    values = np.where(np.abs(column.values) < 1e30, column.values, np.nan)
    finite = values[np.isfinite(values)]
    if not finite.size:
        return values
    subsample = np.sort(finite[:: finite.size // 1000 + 1])
    median = float(subsample[len(subsample) // 2])
    explicit_unit = source.options.time_unit or column.unit
    epoch = _find_epoch(median, explicit_unit)
    unit = explicit_unit or (epoch.unit if epoch else "s")
    scale = get_conversion_factor(unit, "s")
    if scale is None:
        raise source.build_error(
            f"{unit!r} is not a unit of time. Set `time_unit` to 's', 'ms', 'us', 'ns', 'ticks' "
            "(of 100 ns), 'min', 'h' or 'd'.",
            ErrorCode.INCOMPATIBLE_UNITS,
        )
    is_day_number = scale == _DAY and median > EXCEL_DAYS[0]
    if is_day_number:
        epoch = None  # Excel's day numbers would match LabVIEW time, with an error of four years
    elif not epoch:
        if not explicit_unit:
            _check_plausible_seconds(source, finite, median)
        # Dividing by 1000 rounds correctly, and multiplying by 0.001 does not.
        seconds = values * scale if scale >= 1 else values / round(1 / scale)
        seconds = _unwrap_midnight(source, seconds)
        return np.where(find_outlier_timestamps(source, table, seconds), np.nan, seconds)

    offsets = values - median if column.exact_offsets is None else column.exact_offsets
    if is_day_number and median < _JULIAN_DAYS[0]:  # Julian days are in UTC
        shifts = _compute_dst_shifts(source, table, offsets * scale, median % 1 * scale)
        offsets = offsets + shifts / scale
    is_outlier = find_outlier_timestamps(source, table, offsets * scale, is_absolute=True)
    offsets = np.where(is_outlier, np.nan, offsets)
    first = np.nanargmin(offsets)
    # Finer digits of such large numbers are round-off, unless they were read as integers.
    time = np.round((offsets - offsets[first]) * scale, 6 if column.exact_offsets is None else 9)
    table.attrs["start"] = f"day {values[first]}"
    if epoch:
        start = pd.Timestamp(round((values[first] * scale + epoch.origin) * 1e6), unit="us")
        table.attrs["start"] = start.isoformat() + "Z"
        if not explicit_unit:
            source.warn(
                f"the time was read as {epoch.name} in {unit}, so the record starts at "
                f"{start:%Y-%m-%d %H:%M:%S} and lasts {np.nanmax(time):g} s. Set `time_unit` to "
                "confirm or to change that.",
                ErrorCode.AMBIGUOUS_INPUT,
            )
    return time


def _find_epoch(value: float, unit: str) -> _Epoch | None:
    """Return the first epoch in which `value` is a plausible date. `unit` may be empty."""
    for lower, upper in _PLAUSIBLE_DATE_RANGES:
        for epoch in _EPOCHS:
            seconds = value * (get_conversion_factor(unit or epoch.unit, "s") or np.nan)
            if lower < seconds + epoch.origin < upper:
                return epoch
    return None


def _check_plausible_seconds(source: SourceFile, time: np.ndarray, median: float) -> None:
    """Raise or warn for times without a unit that are unlikely to be seconds."""
    if any(1.97 < median / 10.0**exponent < 2.11 for exponent in (13, 16)):  # yyyymmddhhmmss[fff]
        raise source.build_error(
            f"the time {median:.0f} looks like a date without separators. Set `sample_rate`, "
            "or `time_unit` if it is a count.",
            ErrorCode.AMBIGUOUS_INPUT,
        )
    steps = np.abs(np.diff(time[:1000]))
    step = np.median(steps[steps > 0]) if steps.any() else 1.0
    day_ranges = (EXCEL_DAYS, _MATLAB_DAYS, _JULIAN_DAYS)
    if step < 9e-4 and any(lower < median < upper for lower, upper in day_ranges):
        raise source.build_error(
            f"the time {time[0]} may be in days, as Excel and MATLAB count dates. "
            "Set `time_unit` to 'd' or 's'.",
            ErrorCode.AMBIGUOUS_INPUT,
        )
    if step >= 4 and steps.size >= 3 and np.median(np.abs(steps - step)) < 0.1 * step:
        source.warn(
            f"the time has no unit and was read as seconds, so the sample interval is {step:g} s. "
            "Set `time_unit` to confirm or to change that.",
            ErrorCode.AMBIGUOUS_INPUT,
        )


def find_outlier_timestamps(
    source: SourceFile, table: DataTable, time: np.ndarray, is_absolute: bool = False
) -> np.ndarray:
    """Return the mask of the few times that lie far from all the others, and warn of them.

    A time that is out of order is an outlier if it lies one record duration beyond the others. If
    the time `is_absolute`, so is a first or last one that lies ten durations and a minute beyond.
    """
    is_outlier, rows = np.zeros(len(time), bool), np.flatnonzero(np.isfinite(time))
    if rows.size < 5:
        return is_outlier
    finite = time[rows]
    steps = np.diff(finite)
    if not is_absolute and (steps >= 0).all():
        return is_outlier
    if (steps > 0).sum() < (steps < 0).sum():  # the newest row comes first
        finite = -finite
    # Estimate the duration from the central 90 % of the times.
    trim_count = max(1, rows.size // 20)
    indices = [trim_count, -trim_count - 1]
    lower, upper = np.partition(finite, indices)[indices]
    duration = (upper - lower) * rows.size / (rows.size - 2 * trim_count - 1)
    is_early, is_late = finite < lower - duration, finite > upper + duration
    if not duration or not (is_early.any() or is_late.any()):
        return is_outlier
    is_leading = np.logical_and.accumulate(is_early)
    is_trailing = np.logical_and.accumulate(is_late[::-1])[::-1]
    is_far = is_absolute & (np.maximum(lower - finite, finite - upper) > max(10 * duration, 60))
    is_outlier[rows] = (is_early | is_late) & (~(is_leading | is_trailing) | is_far)
    if is_outlier.any():
        source.warn(
            f"{is_outlier.sum()} timestamp(s) lie far from all the others, and were ignored.",
            ErrorCode.INVALID_TIME,
            table.get_line(is_outlier.argmax()),
        )
    return is_outlier


def _unwrap_midnight(source: SourceFile, seconds: np.ndarray) -> np.ndarray:
    """Return `seconds` without their rollovers, if they are seconds of the day."""
    rows = np.flatnonzero(np.isfinite(seconds))
    finite = seconds[rows]
    if not finite.size or finite.min() < 0 or not _DAY - _MAX_FAST_STEP < finite.max() <= _DAY + 1:
        return seconds
    rollovers = -np.trunc(np.diff(finite) / (_DAY - _MAX_FAST_STEP))
    if not (rollovers > 0).any():
        return seconds
    source.warn(
        "the time restarts from 0 at midnight. It was continued from 86,400 s.",
        ErrorCode.DATA_REPAIRED,
    )
    days = np.cumsum(rollovers)
    unwrapped = seconds.copy()
    unwrapped[rows[1:]] += _DAY * days
    return unwrapped - _DAY * min(days.min(), 0)


def _compute_dst_shifts(
    source: SourceFile,
    table: DataTable,
    time: np.ndarray,
    time_of_day: float,
    weekday: int | None = None,
) -> np.ndarray:
    """Return the seconds to add to `time` to undo the changes of daylight saving time.

    `time` is in the file's order. At its 0 the clock reads `time_of_day` seconds after midnight,
    on `weekday` (0 is Monday) if that is known.
    """
    shifts = np.zeros(len(time))
    unaffected_blocks, last_change = [], None
    for start, end in pairwise([0, *table.tag_starts, len(time)]):
        rows = start + np.flatnonzero(np.isfinite(time[start:end]))
        steps = np.diff(time[rows])
        if int((steps < 0).sum()) > max(int((steps > 0).sum()), 1):  # the newest row comes first
            rows = rows[::-1]
        readings = np.round(time_of_day + time[rows], 4)  # day numbers have microsecond errors
        changes = _find_clock_changes(readings, weekday)
        for index, shift in changes:
            shifts[rows[index + 1 :]] += shift
            before, after = readings[index : index + 2]
            last_change = _HOUR * (max(before, after) // _HOUR + (shift > 0)) - time_of_day, shift
            source.warn(
                f"the clock goes from {_format_time_of_day(before)} to "
                f"{_format_time_of_day(after)}. That was read as the "
                f"{'end' if shift > 0 else 'start'} of daylight saving time, so the samples "
                "continue without a jump. Export the timestamps in UTC to avoid the ambiguity.",
                ErrorCode.DATA_REPAIRED,
                table.get_line(rows[index + 1]),
            )
        if not changes:
            unaffected_blocks.append(rows)
    if last_change:
        threshold, shift = last_change
        for rows in unaffected_blocks:  # tags that have no sample near the change
            shifts[rows[time[rows] >= threshold]] = shift
        table.attrs[CLOCK_CHANGE_ATTRIBUTE] = (threshold - time[np.nanargmin(time + shifts)], shift)
    return shifts


def _find_clock_changes(readings: np.ndarray, weekday: int | None) -> list[tuple[int, int]]:
    """Return the index and the shift of each step in `readings` (s) that is a change of an hour."""
    steps = np.diff(readings)
    is_jump = np.abs(steps) >= _HOUR / 2
    if not is_jump.any() or not (regular_steps := steps[~is_jump & (steps > 0)]).size:
        return []
    median_step, changes = float(np.median(regular_steps)), []
    # A single wrong timestamp causes two adjacent jumps.
    is_isolated = is_jump & ~np.append(False, is_jump[:-1]) & ~np.append(is_jump[1:], False)
    for index in np.flatnonzero(is_isolated):
        hour_before, hour_after = readings[index : index + 2] // _HOUR
        if steps[index] < 0:
            repeats_hour = hour_before == hour_after and hour_before % 24 in _NIGHT_HOURS
            if repeats_hour and steps[index] + _HOUR <= max(_MAX_PAUSE, 2 * median_step):
                changes.append((int(index), _HOUR))
        elif median_step <= _MAX_FAST_STEP and 0 < steps[index] - _HOUR <= 2.5 * median_step:
            skips_hour = hour_after == hour_before + 2 and (hour_before + 1) % 24 in _NIGHT_HOURS
            if skips_hour and (weekday is None or (weekday + hour_after // 24) % 7 == 6):  # Sunday
                changes.append((int(index), -_HOUR))
    return changes


def _format_time_of_day(seconds: float) -> str:
    minutes, second = divmod(int(seconds % _DAY), 60)
    return f"{minutes // 60:02}:{minutes % 60:02}:{second:02}"


def sort_rows(source: SourceFile, table: DataTable, time: np.ndarray) -> np.ndarray | slice:
    """Return the rows that have a time, sorted by it. Rows of equal time keep their order."""
    has_time = np.isfinite(time)
    rows = np.flatnonzero(has_time)
    if 2 * rows.size < time.size or not rows.size:
        raise source.build_error(
            "most rows have no readable time: a plain number, or a date and a clock time. Move "
            "any unit from the cells to the header, or set `time`, `day_first` or `sample_rate`.",
            ErrorCode.INVALID_TIME,
            table.get_line(has_time.argmin()),
        )
    if rows.size < time.size:
        source.warn(
            f"ignored {time.size - rows.size} row(s) without a readable time.",
            ErrorCode.DATA_IGNORED,
            table.get_line(has_time.argmin()),
        )
    steps = np.diff(time[rows])
    reversals = np.flatnonzero(steps < 0)
    if reversals.size:
        line = table.get_line(rows[reversals[0] + 1])
        before, after = time[rows[reversals[0] : reversals[0] + 2]]
        cause = f"time goes back from {before:g} s to {after:g} s"
        if (steps <= 0).all():
            rows = rows[::-1]
        else:
            order = np.argsort(time[rows], kind="stable")
            # A stray row breaks the sequence three times. A second run interleaves with the first.
            if (np.diff(order) != 1).sum() > 3 * reversals.size:
                raise source.build_error(
                    f"{cause}, and the rows that follow overlap those before. The file contains "
                    "several runs, or the clock was set back. Split it, or set `time` or "
                    "`sample_rate`.",
                    ErrorCode.INVALID_TIME,
                    line,
                )
            rows = rows[order]
        source.warn(f"{cause}. The rows were sorted.", ErrorCode.DATA_REPAIRED, line)
        steps = np.diff(time[rows])

    repeats = np.flatnonzero(steps == 0)
    if repeats.size > 2 and repeats.size >= 0.45 * steps.size:
        raise source.build_error(
            "most timestamps repeat. If they were saved with too few digits, set `sample_rate`. "
            "If each row has one tag, set `tags` to the tags' column.",
            ErrorCode.INVALID_TIME,
            table.get_line(rows[repeats[0] + 1]),
        )
    if not table.attrs.get("interleaved"):
        _warn_of_gaps(source, table, time[rows], rows)
    # A slice lets the caller use the columns without copying them.
    return slice(None) if has_time.all() and not reversals.size else rows


def _warn_of_gaps(source: SourceFile, table: DataTable, time: np.ndarray, rows: np.ndarray) -> None:
    """Warn of steps in the sorted `time` that are far longer than those around them."""
    indices = np.flatnonzero(np.diff(time))
    steps = time[indices + 1] - time[indices]
    if steps.size < 4:
        return
    median_step = np.median(steps)
    gaps = np.flatnonzero(steps > 1.5 * median_step)
    irregular_count = (np.abs(steps - median_step) > 0.1 * median_step).sum()
    if irregular_count > max(0.05 * steps.size, 1):
        # A variable-step solver's step grows gradually. A gap is longer than its neighbours.
        windows = sliding_window_view(np.pad(steps, 5, constant_values=np.inf), 11)[gaps]
        medians = [np.median(side, axis=1) for side in (windows[:, :5], windows[:, 6:])]
        neighbour_steps = np.max([*medians, windows[:, 4], windows[:, 6]], axis=0)
        gaps = gaps[steps[gaps] > 3 * neighbour_steps]
    if not gaps.size:
        return
    first, duration = indices[gaps[0]], time[-1] - time[0]
    message = (
        f"{gaps.size} gap(s) in the samples, the first from {time[first]:g} s to "
        f"{time[first + 1]:g} s, the longest of {steps[gaps].max():.2g} s. Nothing was filled in."
    )
    if gaps.size > 1 and steps[gaps].sum() > 0.5 * duration:
        message += (
            " The timestamps come in bursts, as when a computer stamps samples on arrival. If the "
            "sampling was uniform, set `sample_rate`: the mean is "
            f"{(len(time) - 1) / duration:.3g} samples a second."
        )
    source.warn(message, ErrorCode.INSUFFICIENT_DATA, table.get_line(rows[first + 1]))
