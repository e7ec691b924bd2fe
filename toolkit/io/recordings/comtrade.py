"""Read COMTRADE records (IEEE C37.111-1991, -1999, -2013): a .cfg and a .dat file, or a .cff."""

import io
import math
import re
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from toolkit.errors import ErrorCode, InputError
from toolkit.io.recordings.labels import clean_unit
from toolkit.io.recordings.table import DataColumn, DataTable, SourceFile
from toolkit.io.recordings.time_axis import find_outlier_timestamps
from toolkit.io.recordings.timestamps import parse_timestamps
from toolkit.io.text import decode_text, read_bytes

_SAMPLE_DTYPES = {"ASCII": "", "BINARY": "<i2", "BINARY32": "<i4", "FLOAT32": "<f4"}
# The line that starts a section of a .cff file. The group is the section's size in bytes.
_SECTION = rb"(?im)^(?:\xef\xbb\xbf)?--- *file type: *%s\b[^\r\n:]*(?:: *(\d{1,12}))? *--- *\r?\n"
_MISSING_TIMESTAMP = 0xFFFFFFFF
_PADDING = b"\0\x1a\xff \r\n"  # the bytes with which recorders fill a disk's last block


@dataclass
class _AnalogChannel:
    """A channel whose value is ``gain * stored + offset``. `limits` bound the stored values."""

    name: str
    unit: str
    gain: float
    offset: float
    limits: tuple[float, float]
    attrs: dict[str, Any]


@dataclass
class _ComtradeConfig:
    """The content of a .cfg file."""

    station: str
    revision: int
    analog_channels: list[_AnalogChannel]
    status_names: list[str]
    frequency: float
    rates: list[tuple[float, int]]  # each sample rate, and the number of its last sample
    uses_timestamps: bool  # if so, the rates apply only to data without timestamps
    start: str
    trigger: str
    sample_type: str
    timestamp_unit: float  # s
    zone: str  # of `start` and `trigger`, as an ISO 8601 suffix, or "" if unknown

    @property
    def sample_count(self) -> int:
        return self.rates[-1][1]

    @property
    def channel_count(self) -> int:
        return len(self.analog_channels) + len(self.status_names)

    @property
    def row_dtype(self) -> np.dtype:
        """The layout of one sample in a binary file. Status bits are packed in 16-bit words."""
        return np.dtype(
            [
                ("number", "<u4"),
                ("timestamp", "<u4"),
                ("analog", _SAMPLE_DTYPES[self.sample_type], (len(self.analog_channels),)),
                ("status", "u1", (2 * math.ceil(len(self.status_names) / 16),)),
            ]
        )


class _ComtradeSamples(NamedTuple):
    """The content of a .dat file, with a row per sample."""

    numbers: np.ndarray
    timestamps: np.ndarray
    analog: np.ndarray
    status: np.ndarray


def is_comtrade_data(source: SourceFile, head: bytes) -> bool:
    """Return whether a file that begins with `head` has numbered samples with timestamps."""
    if head[1:4] == bytes(3) and head[0] <= 1:  # a binary sample number of 0 or 1
        return True
    if source.options.time is not None or source.options.sample_rate:
        return False
    lines = head.removeprefix(b"\xef\xbb\xbf").splitlines()[:5]
    matches = [re.match(rb" *(\d{1,10}) *, *(\d{0,13}) *,", line) for line in lines[:-1] or lines]
    rows = [(int(match[1]), int(match[2] or 0)) for match in matches if match]
    if len(rows) < max(len(matches), 2):
        return False
    numbers, timestamps = np.array(rows).T
    is_sequence = (np.diff(numbers) == 1).all() and (np.diff(timestamps) >= 0).all()
    return bool(is_sequence and (numbers[0] == 1 or (timestamps[0] == 0 and timestamps[1] > 1)))


def read_tables(source: SourceFile) -> list[DataTable]:
    """Read a record, given any of its files. Values stay primary or secondary, as stored."""
    load = _load_single_file if source.path.suffix.lower() == ".cff" else _load_file_pair
    data_file, config, content = load(source)
    parse = _parse_ascii if config.sample_type == "ASCII" else _parse_binary
    samples = parse(data_file, config, content)
    if not len(samples.numbers):
        raise data_file.build_error("there is no complete sample.", ErrorCode.INSUFFICIENT_DATA)
    if len(samples.numbers) != config.sample_count:
        data_file.warn(
            f"read {len(samples.numbers)} samples, but the configuration states "
            f"{config.sample_count}. The record may be truncated or damaged.",
            ErrorCode.MALFORMED_FILE,
        )
    columns = []
    for channel, stored in zip(config.analog_channels, samples.analog.T, strict=True):
        for marker in _list_missing_markers(config, channel):
            stored[stored == float(marker)] = np.nan
        with np.errstate(over="ignore", invalid="ignore"):  # infinities are reported later
            values = channel.gain * stored + channel.offset
        columns.append(DataColumn(channel.name, values, channel.unit, channel.attrs))
    for name, bits in zip(config.status_names, samples.status.T, strict=True):
        columns.append(DataColumn(name, bits.astype(float)))
    time = _compute_time(data_file, config, samples)
    return [DataTable(columns, time, attrs=_build_attributes(source, config))]


def _load_single_file(source: SourceFile) -> tuple[SourceFile, _ComtradeConfig, bytes]:
    """Return a .cff file, its configuration, and the bytes of its data."""
    content, encoding = read_bytes(source.path), source.options.encoding
    if content[:2] in (b"\xff\xfe", b"\xfe\xff") or b"\n" not in content:  # saved by an editor
        content, encoding = decode_text(content, source.path, encoding).encode(), None
    cfg, dat = (re.search(_SECTION % name, content) for name in (b"CFG", b"DAT"))
    if not cfg or not dat:
        raise source.build_error(
            "found no '--- file type: CFG ---' and DAT sections. Save it again."
        )
    section = re.split(rb"(?im)^--- *file type", content[cfg.end() : dat.start()])[0]
    # Empty lines replace the text before a section, so that messages have the file's line numbers.
    text = "\n" * content.count(b"\n", 0, cfg.end()) + decode_text(section, source.path, encoding)
    config, data = _parse_config(source, text), content[dat.end() :]
    if config.sample_type == "ASCII":
        return source, config, b"\n" * content.count(b"\n", 0, dat.end()) + data
    return source, config, data[: int(dat[1]) if dat[1] else None]


def _load_file_pair(source: SourceFile) -> tuple[SourceFile, _ComtradeConfig, bytes]:
    """Return the .dat file, the configuration in the .cfg file, and the bytes of the data."""
    files = []
    for name in (f"{source.path.stem}.cfg", f"{source.path.stem}.dat"):
        if not (path := source.find_sibling(name)):
            remedy = " If this is a plain table, set `time`." if name.endswith("cfg") else ""
            raise source.build_error(
                f"a COMTRADE record also needs {name}. Put it in the same directory.{remedy}",
                ErrorCode.FILE_NOT_FOUND,
            )
        files.append(replace(source, path=path))
    config_file, data_file = files
    content = _strip_padding(read_bytes(config_file.path))
    text = decode_text(content, config_file.path, source.options.encoding)
    config = _parse_config(config_file, text)
    # Check the limits before loading the data.
    if config.sample_type != "ASCII":
        sample_count = data_file.path.stat().st_size // config.row_dtype.itemsize
        data_file.check_size(sample_count, config.channel_count)
    elif data_file.can_exceed_limit:
        data_file.check_line_count(config.channel_count + 2)
    return data_file, config, read_bytes(data_file.path)


def _strip_padding(text: bytes) -> bytes:
    """Return `text` with one line break in place of its trailing padding."""
    stripped = text.rstrip(_PADDING)
    if b"\0" in stripped:  # UTF-16
        return text
    return stripped + (b"\n" if text[len(stripped) :].strip(b" ") else b"")


class _ConfigLines:
    """A cursor over the lines of a configuration. `expected` describes an item in messages."""

    def __init__(self, source: SourceFile, text: str) -> None:
        self.source, self.line = source, 0
        lines = enumerate(text.split("\n"), 1)
        self.remaining = [(number, line) for number, line in lines if line.strip()][::-1]

    def read_fields(self, expected: str, min_count: int = 1) -> list[str]:
        if not self.remaining:
            raise self.source.build_error(f"the configuration is truncated before {expected}.")
        self.line, text = self.remaining.pop()
        fields = [field.strip() for field in text.split(",")]
        if len(fields) < min_count:
            raise self.build_error(expected, text)
        return fields

    def build_error(self, expected: str, text: str) -> InputError:
        message = f"expected {expected}, but found {text[:60]!r}."
        return self.source.build_error(message, line=self.line)

    def parse_float(self, expected: str, text: str, default: float | None = None) -> float:
        if not text and default is not None:
            return default
        try:
            if math.isfinite(number := float(text)):
                return number
        except ValueError:
            pass
        raise self.build_error(expected, text)

    def parse_count(self, expected: str, text: str) -> int:
        if not (text.isdecimal() and len(text) < 12):
            raise self.build_error(expected, text)
        return int(text)


def _parse_config(source: SourceFile, text: str) -> _ComtradeConfig:
    """Return the configuration in `text`, or raise an error that names the line."""
    lines = _ConfigLines(source, text)
    station, *details = lines.read_fields("the station's name")
    year = details[-1] if len(details) > 1 else ""
    if year in ("", "1991"):
        revision = 1991
    else:
        revision = 2013 if year.isdecimal() and year >= "2013" else 1999

    expected = "the counts of channels, such as 8,4A,4D"
    fields = lines.read_fields(expected, 3)
    total, analog_count, status_count = (
        lines.parse_count(expected, field.upper().rstrip("AD ")) for field in fields[:3]
    )
    if total != analog_count + status_count or not total:
        raise lines.build_error(expected, ",".join(fields))
    source.check_size(1, total)
    analog_channels = [_parse_analog_channel(lines) for _ in range(analog_count)]
    status_names = [lines.read_fields("a status channel", 3)[1] for _ in range(status_count)]

    expected = "the line frequency"
    fields = lines.read_fields(expected)
    if any(fields[1:]):
        raise lines.build_error(expected, ",".join(fields))
    frequency = lines.parse_float(expected, fields[0], 0.0)
    rates, uses_timestamps = _parse_rates(lines)
    start, trigger = _parse_datetime(lines), _parse_datetime(lines)

    expected = f"the type of data ({', '.join(_SAMPLE_DTYPES)})"
    sample_type = lines.read_fields(expected)[0].upper()
    if sample_type not in _SAMPLE_DTYPES:
        raise lines.build_error(expected, sample_type)

    expected, multiplier = "the timestamp multiplier", 1.0
    if lines.remaining:
        multiplier = lines.parse_float(expected, lines.read_fields(expected)[0], 1.0)
    if multiplier <= 0 and uses_timestamps:
        message = f"{expected} is {multiplier:g}, and was replaced by 1."
        source.warn(message, ErrorCode.DATA_REPAIRED, lines.line)
        multiplier = 1.0
    # The timestamps count nanoseconds if the start has more than six decimals.
    resolution = 1e-9 if len(start.rpartition(":")[2].partition(".")[2]) > 6 else 1e-6
    return _ComtradeConfig(
        station,
        revision,
        analog_channels,
        status_names,
        frequency,
        rates,
        uses_timestamps,
        start,
        trigger,
        sample_type,
        multiplier * resolution,
        _parse_zone(lines) if revision == 2013 and lines.remaining else "",
    )


def _parse_zone(lines: _ConfigLines) -> str:
    """Convert a time code such as -5h30 to an ISO 8601 suffix. Any other text gives ""."""
    time_code = lines.read_fields("the time code")[0]
    match = re.fullmatch(r"(?i)([-+]?)([01]?\d)(?:h([0-5]\d))?", time_code)
    if not match:
        return ""
    offset = f"{int(match[2]):02}:{match[3] or '00'}"
    return "Z" if offset == "00:00" else f"{match[1] or '+'}{offset}"


def _parse_rates(lines: _ConfigLines) -> tuple[list[tuple[float, int]], bool]:
    """Return each sample rate with its last sample, and whether timestamps define the time."""
    expected = "the number of sample rates"
    rate_count = lines.parse_count(expected, lines.read_fields(expected)[0])
    expected = "a sample rate and its last sample"
    rates: list[tuple[float, int]] = []
    for _ in range(max(1, rate_count)):  # a count of 0 is followed by one line too
        fields = lines.read_fields(expected, 2)
        rate, last = lines.parse_float(expected, fields[0]), lines.parse_count(expected, fields[1])
        if rate < 0 or (rates and last < rates[-1][1]):
            raise lines.build_error(expected, ",".join(fields))
        rates.append((rate, last))
    return rates, not rate_count or not all(rate for rate, _ in rates)


def _parse_datetime(lines: _ConfigLines) -> str:
    """Return a date and a time. Recorders put a point, a comma or nothing before the fraction."""
    date, time, *rest = lines.read_fields("a date and a time", 2)
    if rest and rest[0].isdecimal() and "." not in time:
        return f"{date} {time}.{rest[0]}"
    if match := re.fullmatch(r"(\d\d?:\d\d:\d\d)(\d+)", time):
        return f"{date} {match[1]}.{match[2]}"
    return f"{date} {time}"


def _parse_analog_channel(lines: _ConfigLines) -> _AnalogChannel:
    expected = "an analog channel (10 or 13 fields, with decimal points)"
    fields = lines.read_fields(expected, 10)
    if any(fields[13:]):
        raise lines.build_error(expected, ",".join(fields))
    name, attrs = fields[1], {}
    if skew := lines.parse_float("the channel's skew", fields[7], 0.0):
        attrs["skew"] = skew * 1e-6
    if len(fields) > 12 and fields[12].upper() == "S":
        primary, secondary = (
            lines.parse_float("a transformer's ratio", field, 0.0) for field in fields[10:12]
        )
        if primary > 0 and secondary > 0:
            attrs["to_primary"] = primary / secondary
        else:
            message = f"{name!r} is in secondary values, with no ratio."
            lines.source.warn(message, ErrorCode.MISSING_VALUE, lines.line)
    gain = lines.parse_float("the channel's multiplier", fields[5])
    offset = lines.parse_float("the channel's offset", fields[6], 0.0)
    lower, upper = (lines.parse_float("the channel's range", field, 0.0) for field in fields[8:10])
    return _AnalogChannel(name, clean_unit(fields[4]), gain, offset, (lower, upper), attrs)


def _list_missing_markers(config: _ComtradeConfig, channel: _AnalogChannel) -> list[int]:
    """Return the revision's marker for a missing value, and other markers that are out of range.

    In text the marker is 999999 (1991), 99999 (1999) or an empty field (2013). In binary it is
    the lowest integer, or 0xFFFF (1991), which is also −1 and so counts only out of range.
    """
    lower, upper = channel.limits
    if config.sample_type == "ASCII":
        revisions = {99_999: 1999, 999_999: 1991}
        is_certain = {k: config.revision == year and upper <= k for k, year in revisions.items()}
    elif config.sample_type == "FLOAT32":
        is_certain = {sign * int(np.finfo(np.float32).max): True for sign in (1, -1)}
    else:
        lowest = int(np.iinfo(_SAMPLE_DTYPES[config.sample_type]).min)
        is_certain = {lowest: config.revision > 1991 or lower >= upper}
        if config.revision == 1991:
            is_certain[-1] = False
    return [k for k in is_certain if is_certain[k] or (lower < upper and not lower <= k <= upper)]


def _parse_ascii(source: SourceFile, config: _ComtradeConfig, content: bytes) -> _ComtradeSamples:
    width = 2 + config.channel_count
    text = decode_text(_strip_padding(content), source.path)
    source.check_size(text.count(",") // (width - 1), width)
    rows, invalid_lines = [], []
    for number, line in enumerate(io.StringIO(text), 1):
        if not line.strip(", \t\n"):
            continue
        fields = line.split(",")
        if len(fields) == width + 1 and fields[-1].isspace():  # a trailing comma
            fields.pop()
        try:
            row = np.array([field if field.strip() else "nan" for field in fields], float)
            rows.append(row.reshape(width))
        except ValueError:
            invalid_lines.append(number)
    if invalid_lines:
        cause = f"{len(invalid_lines)} line(s), from this one on, are not rows of {width} numbers."
        if len(invalid_lines) > len(rows):
            message = f"{cause} Use the .cfg and .dat of one record."
            raise source.build_error(message, line=invalid_lines[0])
        source.warn(f"{cause} They were ignored.", ErrorCode.DATA_IGNORED, invalid_lines[0])
    elif not config.status_names and not text.endswith("\n"):
        message = "the data end without a line break, so the last value may be truncated."
        source.warn(message, ErrorCode.MALFORMED_FILE)
    table, status_start = np.array(rows).reshape(-1, width), 2 + len(config.analog_channels)
    return _ComtradeSamples(
        table[:, 0], table[:, 1], table[:, 2:status_start], table[:, status_start:]
    )


def _count_samples(numbers: np.ndarray, min_count: int, stated_count: int) -> int:
    """Return the count of samples. After the first `min_count`, a row may be padding."""
    count = min_count
    while 0 < count < len(numbers):
        step = int(numbers[count]) - int(numbers[count - 1])
        if step != 1 and (step or count >= stated_count):  # some recorders never increment
            break
        count += 1
    return count or stated_count


def _parse_binary(source: SourceFile, config: _ComtradeConfig, content: bytes) -> _ComtradeSamples:
    dtype, stated_count = config.row_dtype, config.sample_count
    source.check_size(len(content) // dtype.itemsize, config.channel_count)
    rows = np.frombuffer(content, dtype, len(content) // dtype.itemsize)
    used_bytes = len(content.rstrip(_PADDING))
    rows = rows[: _count_samples(rows["number"], -(-used_bytes // dtype.itemsize), stated_count)]
    if 1 < stated_count < len(rows):
        # An older, longer record may have left its samples on the disk.
        last_step, next_step = np.diff(rows["number"][stated_count - 2 : stated_count + 1])
        if last_step == 1 and next_step != 1:
            source.warn(
                f"the data after the {stated_count} stated samples do not continue them, and were "
                "ignored.",
                ErrorCode.DATA_IGNORED,
            )
            rows, used_bytes = rows[:stated_count], 0
    steps = np.diff(rows["number"].astype(np.int64))
    if steps.any() and (steps == 1).mean() < 0.5:
        raise source.build_error(
            f"the data are not {config.sample_type} samples of {dtype.itemsize} bytes, as the "
            "configuration states. Use the .cfg and .dat of one record."
        )
    if used_bytes > rows.nbytes:
        source.warn("the last sample is incomplete, and was ignored.", ErrorCode.DATA_IGNORED)
    with np.errstate(invalid="ignore"):  # FLOAT32 data may contain signalling NaNs
        analog = rows["analog"].astype(float)
    return _ComtradeSamples(
        rows["number"].astype(float),
        np.where(rows["timestamp"] == _MISSING_TIMESTAMP, np.nan, rows["timestamp"]),
        analog,
        np.unpackbits(rows["status"], axis=1, bitorder="little")[:, : len(config.status_names)],
    )


def _compute_time(
    source: SourceFile, config: _ComtradeConfig, samples: _ComtradeSamples
) -> np.ndarray:
    """Return the seconds from the first sample, from the rates or else from the timestamps."""
    numbers, timestamps = samples.numbers, samples.timestamps
    rates, last_numbers = np.array(config.rates).T
    finite = timestamps[np.isfinite(timestamps)]
    has_timestamps = finite.size == 1 or (finite.size > 1 and np.ptp(finite) > 0)
    if config.uses_timestamps and (has_timestamps or not rates.all()):
        if not has_timestamps and not source.options.sample_rate:
            raise source.build_error(
                "the record has no sample rate and no timestamps. Set `sample_rate`.",
                ErrorCode.INVALID_TIME,
            )
        if config.sample_type != "ASCII":  # 32 bits of microseconds overflow after 72 minutes
            timestamps[np.isfinite(timestamps)] = np.unwrap(finite, period=2.0**32)
        seconds = timestamps * config.timestamp_unit
        timestamps[find_outlier_timestamps(source, DataTable([]), seconds)] = np.nan
        first = timestamps[np.isfinite(timestamps)][:1].sum()  # 0 if there is none
        return (timestamps - first) * config.timestamp_unit

    # Using the sample numbers keeps the time right after a lost row.
    if np.isfinite(numbers).all() and (np.diff(numbers) > 0).all():
        indices = numbers - min(numbers[0], 1)
    else:
        indices = np.arange(len(numbers), dtype=float)
        source.warn(
            "the sample numbers do not increase, so the samples were counted in file order.",
            ErrorCode.DATA_REPAIRED,
        )
    knots = np.concatenate([[0], last_numbers[:-1] - 1, [max(last_numbers[-1], indices[-1])]])
    time = np.interp(indices, knots, np.concatenate([[0], np.cumsum(np.diff(knots) / rates)]))
    # A first number above 1 means that a few rows are lost, or that the numbering has an offset.
    is_numbered_from_start = 2 * indices[0] < len(indices) and numbers[-1] <= last_numbers[-1]
    return time if is_numbered_from_start else time - time[0]


def _build_attributes(source: SourceFile, config: _ComtradeConfig) -> dict[str, str | float]:
    attrs: dict[str, str | float] = {"station": config.station, "start": config.start}
    if config.frequency:
        attrs["frequency"] = config.frequency
    expected_order = source.options.day_first
    if expected_order is None:
        expected_order = config.revision > 1991
    texts = np.array([config.start, config.trigger], object)
    for day_first in (expected_order, not expected_order):
        times, start = parse_timestamps(source.with_options(day_first=day_first), texts)
        if np.isfinite(times[0]):
            break
    if np.isnan(times[0]) and config.start.strip("0/:. "):
        message = f"the start {config.start!r} is not a date and a time."
        source.warn(message, ErrorCode.INVALID_TIME)
    elif np.isfinite(times[0]) and day_first != expected_order:
        message = f"{config.start!r} is a date only with the day and the month swapped."
        source.warn(message, ErrorCode.DATA_REPAIRED)
    if times[0] == 0:
        attrs["start"] = start + config.zone
    if np.isfinite(times).all():
        attrs["trigger"] = float(times[1] - times[0])
    return attrs
