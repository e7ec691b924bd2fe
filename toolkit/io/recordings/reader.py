"""`read_recording`: select each file's format, and convert its tables to one Dataset."""

import importlib
import os
import re
import warnings
from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pydantic
import xarray as xr

from toolkit.errors import ErrorCode, InputError, check_names
from toolkit.files import PathLike, to_native_path
from toolkit.io.recordings.comtrade import is_comtrade_data
from toolkit.io.recordings.joining import RecordingPart, join_parts
from toolkit.io.recordings.pscad import find_inf_file
from toolkit.io.recordings.quality import apply_quality_flags
from toolkit.io.recordings.table import DataColumn, DataTable, FileOptions, ReadOptions, SourceFile
from toolkit.io.recordings.tags import (
    apply_unit_column,
    find_tag_column,
    find_tag_starts,
    pivot_tags,
)
from toolkit.io.recordings.time_axis import CLOCK_CHANGE_ATTRIBUTE, extract_time, sort_rows
from toolkit.io.recordings.time_columns import (
    convert_numeric_dates,
    find_time_columns,
    has_time,
    split_by_time_column,
)
from toolkit.io.text import check_file
from toolkit.models.angles import unwrap_angle
from toolkit.models.units import get_conversion_factor

_FORMAT_BY_SUFFIX = {
    ".cfg": "comtrade",
    ".cff": "comtrade",
    ".inf": "pscad",
    ".mat": "matlab",
    ".nc": "netcdf",
    ".parquet": "parquet",
    ".tdms": "tdms",
}
# Programs save text under Excel's suffixes, so only its content identifies a workbook.
_FORMAT_BY_SIGNATURE = {
    b"PK\x03\x04": "excel",
    b"\xd0\xcf\x11\xe0": "excel",
    b"\x89HDF": "netcdf",
    b"CDF\x01": "netcdf",
    b"CDF\x02": "netcdf",
    b"PAR1\x15": "parquet",
    b"TDSm": "tdms",
}
_ANGLE_NAME = re.compile(r"(?i)angle|angl\b|(?<![a-z])ang(?![a-z])|winkel|theta|delta$|phi")


def read_recording(
    path: PathLike | Sequence[PathLike | Mapping[str, Any]], **options: Any
) -> xr.Dataset:
    """Read a measured or simulated recording from one file or several.

    The formats are CSV and other text tables, spreadsheets, MATLAB, PSCAD, netCDF, COMTRADE, TDMS
    and Parquet. Each channel keeps its own sample times. Values that the recorder marks as bad are
    read as missing. docs/reference/recording-formats.md gives the rules for each format.

    Parameters
    ----------
    path : path, or list of paths or dicts
        The file. A list of files is one recording: files with the same channels follow each other,
        and files with other channels lie side by side. An item may be a dict with ``file``, options
        of its own, a ``shift`` in seconds to add to its time, and a ``prefix`` for its channels.
    **options
        Any of ``encoding``, ``delimiter``, ``decimal``, ``day_first``, ``time``, ``time_unit``,
        ``sample_rate``, ``sheet``, ``tags``, ``units``, ``missing``, ``bad_quality`` and
        ``unwrap``. They are needed only where a file is ambiguous, and the message then names the
        one to set. The page on formats describes each.

    Returns
    -------
    xarray.Dataset
        A float variable for each channel, on a sorted ``time`` in seconds. A channel is NaN where
        it has no sample. Its ``attrs["units"]`` is "" if the file gives no unit. Clock times count
        from the first sample, whose stamp is ``attrs["start"]``. Both rows of a repeated stamp are
        kept.

    Raises
    ------
    InputError
        If the file is damaged, ambiguous or too large.

    Warns
    -----
    TrustWarning
        For whatever is ignored, repaired or guessed. ``attrs["warnings"]`` has the messages.

    See Also
    --------
    map_channels : Name the channels as a model's signals.
    to_phasors : Turn three-phase waveforms into phasors.

    Examples
    --------
    >>> from pathlib import Path
    >>> import toolkit as tk
    >>> _ = Path("test.csv").write_text("time [ms];P [MW]\\n0;56,5\\n20;56,7\\n")
    >>> recording = tk.read_recording("test.csv")
    >>> recording.time.values.tolist(), recording["P"].values.tolist(), recording["P"].units
    ([0.0, 0.02], [56.5, 56.7], 'MW')
    """
    shared_options = _validate_options(ReadOptions, options)
    items = list(path) if isinstance(path, list | tuple) else [path]
    if not items:
        raise InputError(
            "The list of a recording's files is empty. Name at least one.", ErrorCode.MISSING_VALUE
        )
    files = [_parse_file_item(item, options) for item in items]
    parts = [_read_file(file) for file in files]

    all_names = []
    for file, part in zip(files, parts, strict=True):
        names = [str(name) for name in part.data.data_vars]
        check_names("channel in `units`", file.units.keys() - shared_options.units.keys(), names)
        all_names += names
        if file.prefix:
            part.data = part.data.rename({name: file.prefix + name for name in names})
    check_names("channel in `units`", shared_options.units, all_names)

    # This source names the recording in the warnings that concern all its files.
    suffix = f" and {len(parts) - 1} more" if len(parts) > 1 else ""
    source = SourceFile(Path(f"{parts[0].source.path}{suffix}"), shared_options)
    recording = join_parts(source, parts) if len(parts) > 1 or parts[0].shift else parts[0].data
    recording.attrs.pop(CLOCK_CHANGE_ATTRIBUTE, None)
    _unwrap_angles(source, recording)

    queued = [warning for part in parts for warning in part.source.warnings] + source.warnings
    for warning in queued:
        warnings.warn(warning, stacklevel=2)
    return recording.assign_attrs(warnings="\n".join(map(str, queued))) if queued else recording


def _parse_file_item(item: object, shared_options: dict[str, Any]) -> FileOptions:
    """Return the options for one item of `path`, which is a file's name or a dict."""
    options: dict[str, Any] = dict(item) if isinstance(item, Mapping) else {"file": item}
    if not isinstance(options.get("file"), str | os.PathLike):
        raise InputError(
            f"A recording is a file's name, or a dict with `file`, not {item!r}.",
            ErrorCode.INVALID_TYPE,
        )
    if "unwrap" in options:
        raise InputError("`unwrap` is an option of the entire recording, not of one of its files.")
    if isinstance(options.get("units"), Mapping):
        options["units"] = {**(shared_options.get("units") or {}), **options["units"]}
    return _validate_options(FileOptions, shared_options | options)


def _validate_options[T: ReadOptions](options_class: type[T], options: dict[str, Any]) -> T:
    check_names("option of read_recording", options, options_class.model_fields)
    try:
        return options_class(**{k: value for k, value in options.items() if value is not None})
    except pydantic.ValidationError as error:
        detail = error.errors()[0]
        name, remedy = str(detail["loc"][0]), detail["msg"]
        if name == "delimiter":
            remedy = "Give one character, such as ';' or a tab"
        raise InputError(f"The option `{name}` cannot be {options[name]!r}. {remedy}.") from None


def _read_file(options: FileOptions) -> RecordingPart:
    source = SourceFile(to_native_path(options.file), options)
    check_file(source.path)
    # Import the format's module, and with it its library, only when a file needs it.
    module = importlib.import_module(f"toolkit.io.recordings.{_detect_format(source)}")
    data = _convert_tables(source, module.read_tables(source))
    for name in options.units.keys() & data.data_vars:
        data.variables[name].attrs["units"] = options.units[name]
    return RecordingPart(source, data, options.shift)


def _detect_format(source: SourceFile) -> str:
    """Return the name of the module that reads the file."""
    suffix = source.path.suffix.lower()
    with source.translate_errors("recording"), source.path.open("rb") as stream:
        head = stream.read(4096)
    if suffix in (".dat", ".inf", ".hdr") and source.find_sibling(f"{source.path.stem}.cfg"):
        return "comtrade"
    if suffix == ".dat" and is_comtrade_data(source, head):
        return "comtrade"  # its reader reports the missing configuration
    if suffix == ".out" and find_inf_file(source):
        return "pscad"
    matches = (name for prefix, name in _FORMAT_BY_SIGNATURE.items() if head.startswith(prefix))
    return _FORMAT_BY_SUFFIX.get(suffix) or next(matches, "delimited")


def _convert_tables(source: SourceFile, tables: list[DataTable]) -> xr.Dataset:
    """Return the numeric columns of a file's `tables` as variables on a sorted `time`."""
    if len(tables) > 1 and (timed := [table for table in tables if has_time(source, table)]):
        if ignored := [c.name for table in tables if table not in timed for c in table.columns]:
            source.warn(f"ignored {ignored[:10]}, which have no time.", ErrorCode.DATA_IGNORED)
        tables = timed
    if len(tables) < 2:
        return _convert_table(source, tables[0] if tables else DataTable([]))
    parts = [RecordingPart(source, _convert_table(source, table)) for table in tables]
    # A name that is in several tables gets its table's name as a prefix.
    name_counts = Counter(name for part in parts for name in part.data.data_vars)
    for number, (table, part) in enumerate(zip(tables, parts, strict=True), 1):
        is_unique = sum(other.name == table.name for other in tables) == 1
        prefix = _sanitize_name(table.name if is_unique else f"{table.name}{number}")
        part.data = part.data.rename({k: f"{prefix} {k}" for k in part.data if name_counts[k] > 1})
    return join_parts(source, parts).assign_attrs(source=source.path.name)


def _sanitize_name(name: str) -> str:
    """Return a valid netCDF name: "/" separates groups, and control characters are forbidden."""
    return re.sub(r"[/\x00-\x1f]|^\.$", "_", name)


def _convert_table(source: SourceFile, table: DataTable) -> xr.Dataset:
    """Return the channels of one table, each on the time column that it belongs to."""
    if not table.columns or not len(table.columns[0].values):
        raise source.build_error("the file contains no samples.", ErrorCode.INSUFFICIENT_DATA)
    for number, column in enumerate(table.columns, 1):
        column.number = number
    convert_numeric_dates(table)
    used_names = {"time"}
    parts = [
        RecordingPart(source, _build_dataset(source, *_extract_channels(source, part), used_names))
        for part in split_by_time_column(source, table)
    ]
    if len(parts) == 1:
        return parts[0].data
    return join_parts(source, parts).assign_attrs(source=source.path.name)


def _extract_channels(source: SourceFile, table: DataTable) -> tuple[DataTable, np.ndarray]:
    """Return a table with a column for each channel and NaN for bad values, and its time."""
    time_columns = find_time_columns(source, table)
    tags = find_tag_column(source, table, time_columns)
    if tags and source.options.sample_rate:
        raise source.build_error(
            "`sample_rate` does not apply to a table with a row per tag. Remove it.",
            ErrorCode.CONFLICTING_VALUES,
        )
    table.tag_starts = find_tag_starts(tags) if tags else []
    time = extract_time(source, table, time_columns)
    apply_quality_flags(source, table, time, tags)
    if not tags:
        apply_unit_column(table)
        return table, time
    table = pivot_tags(source, table, time, tags)
    time = extract_time(source, table, [])
    apply_quality_flags(source, table, time)  # a PMU's STAT word may be one of the tags
    return table, time


def _build_dataset(
    source: SourceFile, table: DataTable, time: np.ndarray, used_names: set[str]
) -> xr.Dataset:
    """Return the numeric columns, sorted by `time`. Their unique names join `used_names`."""
    rows = sort_rows(source, table, time)
    channels: dict[str, DataColumn] = {}
    text_names, renamed = [], []
    for column in table.columns:
        name = _sanitize_name(column.name) or f"column_{column.number}"
        if not column.is_numeric:
            text_names.append(name)
        elif column.name or not np.isnan(column.values).all():
            while name in used_names:
                name += f"_{column.number}"
                renamed.append(name)
            used_names.add(name)
            if column.name and name != column.name:
                column.attrs["long_name"] = column.name.replace("\0", "")
            column.values = _mask_missing_values(source, name, column.values[rows])
            channels[name] = column
    if not channels:
        raise source.build_error(
            "found no numeric column beside the time. Check `delimiter` and `decimal`, or set "
            "`sample_rate` if the file has no time.",
            ErrorCode.INSUFFICIENT_DATA,
        )
    if text_names:
        source.warn(f"ignored the text columns {text_names[:10]}.", ErrorCode.DATA_IGNORED)
    if renamed:
        message = f"duplicate names got their column's number: {renamed[:10]}."
        source.warn(message, ErrorCode.DUPLICATE_NAME)
    return xr.Dataset(
        {name: ("time", c.values, {**c.attrs, "units": c.unit}) for name, c in channels.items()},
        {"time": ("time", time[rows], {"units": "s"})},
        {**table.attrs, "source": source.path.name},
    )


def _mask_missing_values(source: SourceFile, name: str, values: np.ndarray) -> np.ndarray:
    """Return `values` as a writable array, with NaN for infinities and the option `missing`."""
    values = np.require(values, requirements="W")
    for marker in source.options.missing_markers:
        if not isinstance(marker, str):
            values[values == marker] = np.nan
    is_infinite = np.isinf(values)
    if is_infinite.any():
        values[is_infinite] = np.nan
        message = f"{is_infinite.sum()} infinite value(s) of {name!r} were read as missing."
        source.warn(message, ErrorCode.NOT_FINITE)
    if np.isnan(values).all():
        source.warn(f"the channel {name!r} has no values.", ErrorCode.INSUFFICIENT_DATA)
    return values


def _unwrap_angles(source: SourceFile, recording: xr.Dataset) -> None:
    """Unwrap in place the channels that the option `unwrap` lists, or else each wrapped angle."""
    channels = {str(name): recording.variables[name] for name in recording.data_vars}
    option = source.options.unwrap
    is_explicit = isinstance(option, list)
    names = option if isinstance(option, list) else list(channels) if option else []
    check_names("channel in `unwrap`", names, channels)
    for name in names:
        channel = channels[name]
        period = _find_wrap_period(name, channel, is_explicit)
        if period is None:
            continue
        wrapped = channel.values
        channel.values, messages = unwrap_angle(recording["time"].values, wrapped, period)
        if not is_explicit and not np.array_equal(wrapped, channel.values, equal_nan=True):
            source.warn(
                f"the angle {name!r} wraps every {period:.4g}, and was unwrapped. "
                "Set `unwrap` to false to keep it as saved.",
                ErrorCode.DATA_REPAIRED,
            )
        for message in messages:
            source.warn(f"in {name!r}, {message}", ErrorCode.AMBIGUOUS_INPUT)


def _find_wrap_period(name: str, channel: xr.Variable, is_explicit: bool) -> float | None:
    """Return one turn in the channel's unit, or None if it is not a wrapped angle."""
    unit = channel.attrs["units"]
    per_degree = get_conversion_factor("deg", unit)
    if not (is_explicit or per_degree or (not unit and _ANGLE_NAME.search(name))):
        return None
    angles = channel.values[np.isfinite(channel.values)]
    if angles.size < 2:
        return None
    span = float(angles.max()) - float(angles.min())
    period = 360 * per_degree if per_degree else 360 if span > 2.02 * np.pi else 2 * np.pi
    if is_explicit:
        return period
    if span > 1.01 * period:  # an angle that spans more than a turn is not wrapped
        return None
    # If only the name suggests an angle, require a jump of nearly one turn.
    return period if per_degree or np.abs(np.diff(angles)).max() > 0.75 * period else None
