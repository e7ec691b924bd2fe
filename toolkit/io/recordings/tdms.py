"""Read LabVIEW's TDMS files with npTDMS.

A waveform's timing can change in each segment of a file, but npTDMS exposes only the last value of
a property. `_scan_property_changes` therefore reads the segments' metadata itself.
"""

import logging
import struct
from collections import Counter, defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from io import BytesIO
from itertools import pairwise
from typing import IO, Any, NamedTuple

import numpy as np

from toolkit.errors import ErrorCode
from toolkit.io.recordings.cells import convert_array
from toolkit.io.recordings.labels import clean_unit, is_time_name, parse_time_owner
from toolkit.io.recordings.table import DataColumn, DataTable, SourceFile
from toolkit.io.recordings.time_columns import can_be_time
from toolkit.models.units import get_conversion_factor

# Start times are in microseconds since this epoch.
_EPOCH = np.datetime64("1904", "us")
_MIN_ABSOLUTE_START = 67 * 365 * 86_400 * 10**6  # 1971: an earlier start is a relative time
_MAX_RELATIVE_START = 900 * 10**6  # a later one counts from a time zone's epoch or from Unix time's

# The layout of a segment, from NI's "TDMS File Format Internal Structure"
_LEAD_IN_BYTES = 28
_HAS_METADATA, _HAS_NEW_OBJECT_LIST, _IS_BIG_ENDIAN = 1 << 1, 1 << 2, 1 << 6
_NO_DATA, _SAME_INDEX = 0xFFFFFFFF, 0
_DAQMX_SCALER_FORMATS = {0x1269: "5I", 0x126A: "3IBI"}  # format-changing and digital-line scalers
_STRING, _TIMESTAMP = 0x20, 0x44
_STRUCT_FORMATS = dict(enumerate(["", *"bhiqBHIQfd"])) | {
    0x19: "f",
    0x1A: "d",
    0x21: "?",
    _TIMESTAMP: "2q",
    0x08000C: "2f",
    0x10000D: "2d",
}

# The index of a channel's sample, and the properties that are set from that sample on
type _PropertyChange = tuple[int, dict[str, Any]]
# All the properties of a channel, by the first sample that they apply to
type _PropertyHistory = dict[int, dict[str, Any]]


class _WaveformRun(NamedTuple):
    """Evenly spaced samples of a waveform, from the index `first` on."""

    first: int
    step: float  # s
    offset: float  # s
    start: int  # µs since 1904


type _Timing = tuple[_WaveformRun, ...]


def read_tables(source: SourceFile) -> list[DataTable]:
    """Read a table for each group and timing. Values are scaled as the file specifies."""
    nptdms = source.import_library("nptdms", "npTDMS")
    with (
        source.translate_errors("TDMS"),
        _capture_log(source, nptdms.log.log_manager.console_handler),
        source.path.open("rb") as stream,
        nptdms.TdmsFile.open(stream) as file,
    ):
        channels = [channel for group in file.groups() for channel in group.channels()]
        source.check_size(sum(map(len, channels)) // (len(channels) or 1), len(channels))
        if file.file_status.incomplete_final_segment:
            message = "the file is truncated. Its samples up to that point were read."
            source.warn(message, ErrorCode.MALFORMED_FILE)
        changes = _scan_property_changes(stream)
        histories = {c.path: _accumulate_properties(changes[c.path], len(c)) for c in channels}
        timings = {path: _build_timing(history) for path, history in histories.items()}
        origin = min((timing[0].start for timing in timings.values() if timing), default=0)
        origin = 0 if 0 <= origin < _MAX_RELATIVE_START else origin
        return [
            table
            for group in file.groups()
            for table in _build_tables(source, group, histories, timings, origin)
        ]


@contextmanager
def _capture_log(source: SourceFile, handler: logging.Handler) -> Iterator[None]:
    """Convert what npTDMS would print, such as a scale that it cannot apply, to warnings."""

    def filter_record(record: logging.LogRecord) -> bool:
        source.warn(f"npTDMS reports: {record.getMessage()}", ErrorCode.UNSUPPORTED)
        return False

    handler.addFilter(filter_record)
    try:
        yield
    finally:
        handler.removeFilter(filter_record)


def _build_tables(
    source: SourceFile,
    group: Any,
    histories: dict[str, _PropertyHistory],
    timings: dict[str, _Timing],
    relative_origin: int,
) -> list[DataTable]:
    """Return a table for each timing in `group`. Relative starts count from `relative_origin`."""
    by_length: dict[int, list[tuple[DataColumn, _Timing]]] = defaultdict(list)
    for channel in group.channels():
        if len(channel):
            unit = clean_unit(str(channel.properties.get("unit_string", "")))
            column = convert_array(source, channel.name, channel[:], unit)
            _convert_earlier_segments(source, column, histories[channel.path])
            by_length[len(channel)].append((column, timings[channel.path]))
    tables: dict[tuple[int, _Timing], DataTable] = {}
    for length, members in by_length.items():
        # A time channel takes precedence: LabVIEW gives plain arrays an increment of 1 too.
        has_time_channel = any(_is_time_channel(*member) for member in members)
        for column, timing in members:
            timing = () if has_time_channel else timing
            table = tables.setdefault((length, timing), DataTable([], name=group.name))
            table.columns.append(column)
            if timing and table.time is None:
                origin = relative_origin
                if timing[0].start > _MIN_ABSOLUTE_START:
                    origin = timing[0].start
                    table.attrs["start"] = f"{_EPOCH + np.timedelta64(origin, 'us')}Z"
                table.time = _compute_time(source, column.name, timing, length, origin)
    return list(tables.values())


def _is_time_channel(column: DataColumn, timing: _Timing) -> bool:
    if is_time_name(column.name) or column.values.dtype.kind == "M":
        return True
    is_plain_array = all(run.step == 1 for run in timing)
    return is_plain_array and bool(parse_time_owner(column.name)) and can_be_time(column)


def _accumulate_properties(changes: list[_PropertyChange], length: int) -> _PropertyHistory:
    """Return all the properties of a channel of `length` samples, after each of `changes`."""
    history: _PropertyHistory = {}
    state: dict[str, Any] = {}
    for first, properties in changes:
        if first >= length or "wf_increment" not in state:
            first = next(reversed(history), 0)  # it describes the samples that are already written
        history[first] = state = state | properties
    return history


def _convert_earlier_segments(
    source: SourceFile, column: DataColumn, history: _PropertyHistory
) -> None:
    """Correct the samples of segments that have another unit or scale than the last one.

    npTDMS applies the last scale to all samples. Those with another scale become NaN, and so do
    those whose unit cannot be converted.
    """
    if len(history) < 2 or not column.is_numeric:
        return
    last = next(reversed(history.values()))
    factors = np.ones(len(column.values))
    for (first, state), (end, _) in pairwise(history.items()):
        unit = clean_unit(str(state.get("unit_string", ""))) or column.unit
        is_same_scale = all(last[k] == v for k, v in state.items() if k.startswith("NI_Scale["))
        factors[first:end] = (is_same_scale and get_conversion_factor(unit, column.unit)) or np.nan
    column.values = column.values * factors
    if invalid_count := np.isnan(factors).sum():
        source.warn(
            f"{invalid_count} samples of {column.name!r} have another scale or quantity than its "
            "last segment, and were read as missing. Save each part in a file of its own.",
            ErrorCode.DATA_IGNORED,
        )


def _build_timing(history: _PropertyHistory) -> _Timing:
    """Return a run for each segment that changes a waveform's timing, or none for other data."""
    runs: list[_WaveformRun] = []
    for first, state in history.items():
        scale = get_conversion_factor(str(state.get("wf_xunit_string") or "s"), "s")
        if not (scale and state.get("wf_increment", 0) > 0):
            return ()
        step, offset = (scale * state.get(key, 0) for key in ("wf_increment", "wf_start_offset"))
        start = state.get("wf_start_time", 0)
        run = _WaveformRun(first, step, offset, start if isinstance(start, int) else 0)
        if not runs or run[1:] != runs[-1][1:]:
            runs.append(run)
    return tuple(runs)


def _compute_time(
    source: SourceFile, name: str, timing: _Timing, length: int, origin: int
) -> np.ndarray:
    """Return the seconds from `origin` (µs since 1904) to each sample of a waveform."""
    if any(run.step == 1 for run in timing) and not source.options.sample_rate:
        message = f"{name!r} has LabVIEW's default step of 1 s. If it is wrong, set `sample_rate`."
        source.warn(message, ErrorCode.AMBIGUOUS_INPUT)
    time, previous_start, previous_end = np.empty(length), np.nan, np.nan
    for run, end in zip(timing, [*(run.first for run in timing[1:]), length], strict=True):
        start = stated_start = (run.start - origin) / 1e6 + run.offset
        if start == previous_start or abs(start - previous_end) < 0.01 * run.step:
            start = previous_end
        elif run.first and previous_start < start <= time[run.first - 1]:
            start = previous_end
            source.warn(
                f"segments of {name!r} start before the previous one ends, as when a computer "
                "stamps them on arrival. Their samples were concatenated.",
                ErrorCode.DATA_REPAIRED,
            )
        time[run.first : end] = start + run.step * np.arange(end - run.first)
        previous_start, previous_end = stated_start, start + run.step * (end - run.first)
    return time


class _RawDataIndex(NamedTuple):
    """A channel's share of one chunk: its samples, and its bytes in each buffer that it uses.

    DAQmx channels share numbered buffers. Any other channel has its own, under its path.
    """

    sample_count: int
    buffer_bytes: dict[int | str, int]


class _MetadataParser:
    """Reads the values in a segment's metadata, in the byte `order` of the struct module."""

    def __init__(self, content: bytes, order: str) -> None:
        self.stream, self.order = BytesIO(content), order

    def unpack(self, format: str) -> tuple[Any, ...]:
        format = self.order + format
        return struct.unpack(format, self.stream.read(struct.calcsize(format)))

    def read_integer(self) -> int:
        return self.unpack("I")[0]

    def read_string(self) -> str:
        return self.stream.read(self.read_integer()).decode("utf-8", "replace")

    def read_property(self) -> tuple[str, Any]:
        """Return a name and a value. A timestamp is in microseconds since 1904."""
        name, data_type = self.read_string(), self.read_integer()
        if data_type == _STRING:
            return name, self.read_string()
        if data_type == _TIMESTAMP:
            is_big_endian = self.order == ">"
            seconds, fraction = self.unpack("qQ") if is_big_endian else self.unpack("Qq")[::-1]
            return name, seconds * 10**6 + round(fraction * 10**6 / 2**64)
        return name, next(iter(self.unpack(_STRUCT_FORMATS[data_type])), None)

    def read_index(self, path: str, header: int) -> _RawDataIndex:
        data_type, _, count = self.unpack("IIQ")
        if scaler_format := _DAQMX_SCALER_FORMATS.get(header):
            buffers = [self.unpack(scaler_format)[1] for _ in range(self.read_integer())]
            widths = [self.read_integer() for _ in range(self.read_integer())]
            return _RawDataIndex(count, {buffer: count * widths[buffer] for buffer in buffers})
        if data_type == _STRING:
            return _RawDataIndex(count, {path: self.unpack("Q")[0]})
        return _RawDataIndex(count, {path: count * struct.calcsize(_STRUCT_FORMATS[data_type])})


def _scan_property_changes(stream: IO[bytes]) -> dict[str, list[_PropertyChange]]:
    """Return each channel's property changes, by the channel's path."""
    changes: dict[str, list[_PropertyChange]] = defaultdict(list)
    sample_counts = Counter[str]()
    last_indices: dict[str, _RawDataIndex] = {}
    active: dict[str, _RawDataIndex] = {}  # the channels that have data in the segment
    file_size, position = stream.seek(0, 2), 0
    while position + _LEAD_IN_BYTES <= file_size:
        stream.seek(position)
        lead_in = stream.read(_LEAD_IN_BYTES)
        flags = int.from_bytes(lead_in[4:8], "little")
        order = ">" if flags & _IS_BIG_ENDIAN else "<"
        segment_bytes, metadata_bytes = struct.unpack(f"{order}QQ", lead_in[12:])
        if position + _LEAD_IN_BYTES + metadata_bytes > file_size:
            break  # the file is truncated within this metadata
        if flags & _HAS_METADATA:
            parser = _MetadataParser(stream.read(metadata_bytes), order)
            if flags & _HAS_NEW_OBJECT_LIST:
                active = {}
            for _ in range(parser.read_integer()):
                path, header = parser.read_string(), parser.read_integer()
                if header not in (_NO_DATA, _SAME_INDEX):
                    last_indices[path] = parser.read_index(path, header)
                if header != _NO_DATA and path in last_indices:
                    active[path] = last_indices[path]
                else:
                    active.pop(path, None)
                if properties := [parser.read_property() for _ in range(parser.read_integer())]:
                    changes[path].append((sample_counts[path], dict(properties)))
        # The raw data repeat one chunk's layout until the segment ends.
        buffer_bytes = Counter[int | str]()
        for index in active.values():
            for buffer, size in index.buffer_bytes.items():
                buffer_bytes[buffer] = max(buffer_bytes[buffer], size)
        chunk_count = (segment_bytes - metadata_bytes) // (buffer_bytes.total() or 1)
        for path, index in active.items():
            sample_counts[path] += chunk_count * index.sample_count
        position += _LEAD_IN_BYTES + segment_bytes
    return changes
