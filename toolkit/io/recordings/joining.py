"""Join several files or tables into one recording, in sequence or side by side."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
import xarray as xr

from toolkit.errors import ErrorCode
from toolkit.io.recordings.table import SourceFile
from toolkit.io.recordings.time_axis import CLOCK_CHANGE_ATTRIBUTE
from toolkit.io.recordings.timestamps import parse_timestamps
from toolkit.models.units import get_conversion_factor

_TIME_TOLERANCE = 2e-6  # s: timestamps are written to a microsecond
_ZONE_SUFFIX = re.compile(r"(Z|[-+]\d\d:\d\d)$")


@dataclass
class RecordingPart:
    """The data of one file or table, and the user's `shift` of its time in seconds, if any."""

    source: SourceFile
    data: xr.Dataset
    shift: float | None = None


def merge_times(times: Sequence[np.ndarray]) -> tuple[np.ndarray, list[np.ndarray]]:
    """Return the union of the sorted `times`, and the rows that each of them has in it.

    Times that differ only by rounding are equal. A time that repeats in one array keeps both rows.
    """
    steps = np.concatenate([np.diff(time) for time in times])
    tolerance = min(_TIME_TOLERANCE, 0.25 * steps[steps > 0].min(initial=1))
    all_times = np.sort(np.concatenate(times))
    distinct = all_times[np.append(True, np.diff(all_times) > tolerance)]
    # Each sample's index in `distinct`, and its occurrence number among the samples at that time
    indices = [np.searchsorted(distinct, time, "right") - 1 for time in times]
    occurrences = [np.arange(len(index)) - np.searchsorted(index, index) for index in indices]
    row_counts = np.ones(len(distinct), int)
    for index, occurrence in zip(indices, occurrences, strict=True):
        np.maximum.at(row_counts, index, occurrence + 1)
    first_rows = np.cumsum(row_counts) - row_counts
    rows = [first_rows[index] + k for index, k in zip(indices, occurrences, strict=True)]
    return np.repeat(distinct, row_counts), rows


def join_parts(source: SourceFile, parts: list[RecordingPart]) -> xr.Dataset:
    """Return every channel of `parts` on the union of their times. `source` gets the warnings."""
    offsets, start = _compute_offsets(source, parts)
    times = [part.data["time"].values + offset for part, offset in zip(parts, offsets, strict=True)]
    time, rows = merge_times(times)
    order = sorted(range(len(parts)), key=lambda k: times[k][0])
    names = list(dict.fromkeys(str(name) for part in parts for name in part.data.data_vars))
    source.check_size(len(time), len(names))
    channels, is_sampled = {}, np.zeros((len(names), len(time)), bool)
    for name, mask in zip(names, is_sampled, strict=True):
        segments = [(parts[k], rows[k]) for k in order if name in parts[k].data]
        channels[name] = _concatenate_channel(name, time, segments)
        mask[np.concatenate([segment_rows for _, segment_rows in segments])] = True

    attrs = {}
    for k in reversed(order):  # the earliest part's attributes take precedence
        attrs.update(parts[k].data.attrs)
        if "trigger" in parts[k].data.attrs:
            attrs["trigger"] += offsets[k]
    attrs.pop(CLOCK_CHANGE_ATTRIBUTE, None)
    attrs["source"] = ", ".join(part.source.path.name for part in parts)
    if start:
        attrs["start"] = start
    if not is_sampled.all():
        attrs["interleaved"] = 1
        source.warn(
            "the channels are not all sampled at the same times. Each keeps its own samples, and "
            "is NaN at the others.",
            ErrorCode.SHAPE_MISMATCH,
        )
    _warn_of_gaps(source, [(parts[k].source.path.name, times[k]) for k in order])
    return xr.Dataset(channels, {"time": ("time", time, {"units": "s"})}, attrs)


def _compute_offsets(source: SourceFile, parts: list[RecordingPart]) -> tuple[np.ndarray, str]:
    """Return the seconds from the earliest start to each part's time 0, and that start."""
    offsets = np.array([part.shift or 0.0 for part in parts])
    starts = {k: str(p.data.attrs["start"]) for k, p in enumerate(parts) if "start" in p.data.attrs}
    if not starts:
        return offsets, ""
    # A start is a timestamp or "day 45000.5", optionally followed by " + 0.25 s".
    matches = [
        match
        for start in starts.values()
        if (match := re.fullmatch(r"(.*?)(?: \+ (\S+) s)?", start, re.DOTALL))
    ]
    timestamps = [match[1] for match in matches]
    if len({bool(_ZONE_SUFFIX.search(text)) for text in timestamps}) > 1:
        timestamps = [_ZONE_SUFFIX.sub("", text) for text in timestamps]
        source.warn(
            f"only some clocks have a time zone, so the starts were compared as {timestamps}. If "
            "those are in different zones, give a file a `shift`.",
            ErrorCode.AMBIGUOUS_INPUT,
        )
    if len(starts) == 1:
        seconds = np.zeros(1)
    elif all(re.fullmatch(r"day [\d.]+", text) for text in timestamps):
        seconds = 86_400 * np.array([float(text.removeprefix("day ")) for text in timestamps])
    else:
        first_source = replace(source, options=parts[0].source.options)
        seconds = parse_timestamps(first_source, np.array(timestamps, object))[0]
    if np.isnan(seconds).any():
        raise source.build_error(
            f"the files' clocks cannot be compared: they start at {timestamps}. Export them with "
            "the same format of date and time.",
            ErrorCode.INVALID_TIME,
        )
    seconds += [float(match[2] or 0) for match in matches]
    seconds += _compute_clock_change_shifts([parts[k].data for k in starts], seconds)
    offsets[list(starts)] += np.round(seconds - seconds.min(), 9)
    start = list(starts.values())[int(seconds.argmin())]
    for k, part in enumerate(parts):
        if k not in starts and part.shift is None:
            message = f"it has no clock, so its time 0 was put at {start}. Set its `shift`."
            part.source.warn(message, ErrorCode.AMBIGUOUS_INPUT)
    return offsets, start


def _compute_clock_change_shifts(datasets: list[xr.Dataset], starts: np.ndarray) -> np.ndarray:
    """Return the seconds to add to `starts` if one dataset has a change of daylight saving time."""
    shifts = np.zeros(len(datasets))
    has_change = [CLOCK_CHANGE_ATTRIBUTE in data.attrs for data in datasets]
    if not any(has_change):
        return shifts
    reference = has_change.index(True)
    threshold, shift = datasets[reference].attrs[CLOCK_CHANGE_ATTRIBUTE]
    duration = float(datasets[reference]["time"][-1])
    for k, data in enumerate(datasets):
        if has_change[k] or _ZONE_SUFFIX.search(str(data.attrs["start"])):
            continue
        start = starts[k] - starts[reference]
        # In the repeated hour, choose the occurrence that is nearer to the reference dataset.
        is_repeated_hour = shift > 0 and start >= threshold - shift
        if start >= threshold or (is_repeated_hour and start + shift - duration < -start):
            shifts[k] = shift
    return shifts


def _concatenate_channel(
    name: str, time: np.ndarray, segments: list[tuple[RecordingPart, np.ndarray]]
) -> xr.Variable:
    """Return a channel in its first part's unit. `segments` has the parts in order, with rows."""
    first = previous = segments[0][0]
    attrs, values, last_row = first.data[name].attrs, np.full(len(time), np.nan), -1
    for part, rows in segments:
        channel = part.data[name]
        scale = get_conversion_factor(channel.attrs["units"], attrs["units"])
        if scale is None:
            raise part.source.build_error(
                f"{name!r} is in {channel.attrs['units']!r}, but in {attrs['units']!r} in "
                f"{first.source.path.name}. Set `units`, or a `prefix` if it is another channel.",
                ErrorCode.INCOMPATIBLE_UNITS,
            )
        scale = scale * channel.attrs.get("to_primary", 1) / attrs.get("to_primary", 1)
        new_values = channel.values * scale
        overlaps = rows <= last_row
        # One shared row is the boundary between consecutive files, and need not agree.
        if overlaps.sum() > 1 and not np.allclose(
            values[rows[overlaps]], new_values[overlaps], rtol=1e-6, atol=0, equal_nan=True
        ):
            raise part.source.build_error(
                f"{name!r} is also in {previous.source.path.name}, with other values, from "
                f"{time[rows[0]]:g} s on. Give this file a `shift` in seconds if it comes later, "
                "or a `prefix` if it has other channels.",
                ErrorCode.CONFLICTING_VALUES,
            )
        values[rows[~overlaps]] = new_values[~overlaps]
        if rows[-1] > last_row:
            previous, last_row = part, rows[-1]
    return xr.Variable("time", values, attrs)


def _warn_of_gaps(source: SourceFile, files: list[tuple[str, np.ndarray]]) -> None:
    """Warn of intervals that no file covers. `files` has each name and time, earliest first."""
    end = -np.inf
    for (_, before), (name, after) in pairwise(files):
        end = max(end, before[-1])
        step = max(np.diff(before[-9:]).max(initial=0), np.diff(after[:9]).max(initial=0))
        if after[0] - end > 1.5 * step:
            source.warn(
                f"no file covers {end:g} s to {after[0]:g} s, where {name} starts. Nothing was "
                "filled in. If the files should overlap, check their clocks and time zones.",
                ErrorCode.INSUFFICIENT_DATA,
            )
