"""Read the tables, time series and arrays among the variables of a MATLAB file."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from toolkit.errors import ErrorCode
from toolkit.io.recordings.cells import convert_array
from toolkit.io.recordings.labels import (
    clean_unit,
    is_owner_of,
    is_time_name,
    parse_time_owner,
    split_label,
)
from toolkit.io.recordings.matlab_file import is_utc, load_variables
from toolkit.io.recordings.table import DataColumn, DataTable, SourceFile
from toolkit.io.recordings.time_columns import can_be_time
from toolkit.models.units import get_conversion_factor

_UNIT_FIELD = re.compile(r"(?:(.+)[._])?units?(?:_(\d+))?", re.IGNORECASE)
_DATA_FIELDS = ("Values", "Elements", "ElementData", "Data")  # where objects store logged data


@dataclass(eq=False)
class _MatlabArray:
    """Numbers or dates, and the dotted name of the structure that contains them ("" for none)."""

    values: np.ndarray
    scope: str
    unit: str = ""

    def has_length(self, length: int) -> bool:
        """Return whether this is a vector or a matrix with a dimension of `length`."""
        return length in self.values.shape and self.values.ndim <= 2

    def is_equal(self, other: _MatlabArray) -> bool:
        is_same_kind = self.values.dtype.kind == other.values.dtype.kind
        return is_same_kind and np.array_equal(self.values, other.values)

    def is_time(self, name: str) -> bool:
        """Return whether the array, which is called `name`, is a time."""
        if self.values.ndim != 1:
            return False
        if self.values.dtype.kind in "mM" or is_time_name(split_label(_get_field_name(name))[0]):
            return True
        has_time_word = parse_time_owner(_get_field_name(name)) is not None
        return has_time_word and can_be_time(DataColumn(name, self.values.astype(float)))


# Dotted names, each with an array, a table, a unit, or None for an unsupported value
type _Items = Iterator[tuple[str, _MatlabArray | DataTable | str | None]]


def read_tables(source: SourceFile) -> list[DataTable]:
    """Read a table for each table and time series, and for each time of the plain arrays."""
    with source.translate_errors("MATLAB"):
        items: dict[str, Any] = {}
        for variable, value in load_variables(source).items():
            for name, item in _flatten_value(source, variable, value, "", set()):
                items[f"{name}_{len(items) + 1}" if name in items else name] = item
        arrays = {
            name: item
            for name, item in items.items()
            if isinstance(item, _MatlabArray) and item.values.size > 1
        }
        ignored = [name for name, item in items.items() if item is None]
        _assign_units(source, arrays, {k: v for k, v in items.items() if isinstance(v, str)})
        tables = _merge_series([item for item in items.values() if isinstance(item, DataTable)])
        if arrays:
            array_tables, unmatched = _group_arrays(source, arrays)
            tables += array_tables
            ignored += unmatched
    if not tables:
        raise source.build_error(
            f"found no arrays, tables or time series of real numbers among {list(items)[:10]}. "
            "Save the signals as one of those.",
            ErrorCode.INSUFFICIENT_DATA,
        )
    if ignored:
        message = f"ignored {ignored[:10]}, which are not time series of real numbers."
        source.warn(message, ErrorCode.DATA_IGNORED)
    return tables


def _get_field_name(dotted_name: str) -> str:
    return dotted_name.rpartition(".")[2]


def _get_fields(value: Any) -> dict[str, Any]:
    """Return the properties of an object, or the fields of a scalar structure."""
    if isinstance(value, np.ndarray | np.void) and value.size == 1 and value.dtype.names:
        return dict(zip(value.dtype.names, value.item(), strict=True))
    properties = getattr(value, "properties", None)
    return properties if isinstance(properties, dict) else {}


def _get_text(value: Any) -> str:
    value = np.asarray(_get_fields(value).get("Name", value))  # Simulink's units are objects
    return str(value.item()).strip() if value.size == 1 and value.dtype.kind in "UT" else ""


def _flatten_value(
    source: SourceFile, name: str, value: Any, scope: str, visited: set[int]
) -> _Items:
    """Yield the items in `value`. `scope` is the dotted name of the structure that contains it."""
    if isinstance(value, pd.DataFrame):
        yield name, _convert_frame(source, name, value)
    elif getattr(value, "classname", "") == "Simulink.SimulationOutput" and (
        logged := _get_fields(_get_fields(value).get("Data"))
    ):
        for key, field in logged.items():  # each is named as if it were a variable of its own
            for item_name, item in _flatten_value(source, key, field, "", visited):
                if isinstance(item, _MatlabArray):
                    item.scope = f"{name}.{item.scope}".rstrip(".")
                yield item_name, item
    elif hasattr(value, "properties"):
        yield from list(_flatten_object(source, name, value, visited, name)) or [(name, None)]
    elif not isinstance(value, np.ndarray | np.generic):
        yield name, None
    elif value.size > 1 and (value.dtype.names or value.dtype.kind == "O"):
        for number, element in enumerate(value.ravel("F"), 1):
            yield from _flatten_value(source, f"{name}_{number}", element, scope, visited)
    elif value.size and (fields := _get_fields(value)):
        if "values" in fields and "label" in fields:  # a signal in Simulink's structure with time
            label = _get_text(fields["label"]) or name
            yield from _flatten_value(source, label, fields["values"], scope, visited)
            if unit := clean_unit(_get_text(fields.get("unit", fields.get("units")))):
                yield f"{label}.unit", unit
        else:
            for key, field in fields.items():
                yield from _flatten_value(source, f"{name}.{key}", field, name, visited)
    elif value.dtype.kind == "O":  # a cell array of at most one element
        if value.size and value.item() is not None:
            yield from _flatten_value(source, name, value.item(), scope, visited)
    elif value.dtype.kind in "fiubmM":
        yield name, _MatlabArray(np.squeeze(np.asarray(value)), scope)
    elif value.size and value.dtype.kind not in "UT":
        yield name, None
    elif value.size and _UNIT_FIELD.fullmatch(name):
        for number, text in enumerate(np.ravel(value), 1):
            yield name if value.size == 1 else f"{name}_{number}", clean_unit(str(text))


def _flatten_object(
    source: SourceFile,
    name: str,
    value: Any,
    visited: set[int],
    variable_name: str = "",
    is_data: bool = False,
) -> _Items:
    """Yield the time series and tables inside an object, such as Simulink's Dataset.

    An array counts too if it `is_data`, that is, in one of the `_DATA_FIELDS`. `variable_name`
    takes precedence over the object's own name.
    """
    is_object = hasattr(value, "properties")
    if is_object:
        if id(value) in visited:  # objects may refer to each other
            return
        visited.add(id(value))
    fields = _get_fields(value)
    label = _get_text(fields.get("Name"))
    name = variable_name or (label if label not in ("", "unnamed") else name)
    if "TimeInfo" in fields:
        yield name, _convert_timeseries(name, fields)
    elif isinstance(value, pd.DataFrame):
        yield name, _convert_frame(source, name, value)
    elif fields:
        is_bus = not is_object and not label  # a plain structure, whose fields name its signals
        for key, field in fields.items():
            has_data = key in _DATA_FIELDS or (is_data and is_bus)
            field_name = key if is_bus else name
            items = list(_flatten_object(source, field_name, field, visited, is_data=has_data))
            yield from items or ([(name, None)] if key == "Values" and label else [])
    elif isinstance(value, np.ndarray) and (value.dtype.names or value.dtype.kind == "O"):
        for item in value.ravel("F"):
            yield from _flatten_object(source, name, item, visited, is_data=is_data)
    elif is_data and isinstance(value, np.ndarray) and value.size > 1:
        yield from _flatten_value(source, name, value, "", visited)


def _get_series_data(fields: dict[str, Any]) -> tuple[np.ndarray, bool | None]:
    """Return a time series' data, and whether time is their first dimension, if it says so."""
    data, flag = np.asarray(fields.get("Data_", ())), fields.get("IsTimeFirst_")
    if not data.size:  # Simulink streams its samples to another object
        storage = _get_fields(fields.get("Storage_"))
        data, flag = np.asarray(storage.get("Data", ())), storage.get("IsTimeStorageFirst", False)
    return data, bool(np.ravel(flag)[0]) if flag is not None and np.size(flag) == 1 else None


def _convert_timeseries(name: str, fields: dict[str, Any]) -> DataTable | None:
    """Return a ``timeseries`` as a table, or None if it is not a series of real numbers."""
    time_info = _get_fields(fields["TimeInfo"])
    data, is_time_first = _get_series_data(fields)
    scale = get_conversion_factor(_get_text(time_info.get("Units")) or "s", "s")
    if not scale or data.size < 2 or data.dtype.kind not in "fiub":
        return None
    time = max((np.ravel(owner.get("Time_", [])) for owner in (time_info, fields)), key=len)
    if time.size < 2:  # uniform times are saved as a start and a step
        start, step, length = (
            np.ravel(time_info.get(key, [])) for key in ("Start_", "Increment_", "Length")
        )
        if not start.size == step.size == length.size == 1 or length[0] not in data.shape:
            return None
        time = start[0] + step[0] * np.arange(length[0], dtype=float)
    if len(time) not in (data.shape[0], data.shape[-1]):
        return None
    if data.shape[0] != data.shape[-1]:
        is_time_first = data.shape[0] == len(time)
    elif is_time_first is None:
        is_time_first = data.ndim == 2
    series = (data.T if is_time_first else data).reshape(-1, len(time)).astype(float)
    unit = clean_unit(_get_text(_get_fields(fields.get("DataInfo")).get("Units")))
    columns = [
        DataColumn(f"{name}_{number}" if len(series) > 1 else name, values, unit)
        for number, values in enumerate(series, 1)
    ]
    columns += _convert_quality(name, fields, len(time))
    date = _get_text(time_info.get("StartDate"))
    return DataTable(columns, scale * time.astype(float), attrs={"start": date} if date else {})


def _convert_quality(name: str, fields: dict[str, Any], length: int) -> list[DataColumn]:
    """Return a time series' quality codes as a column of flags, in words if it describes them."""
    codes = np.ravel(fields.get("Quality_", ()))
    if len(codes) != length or codes.dtype.kind not in "fiu":
        return []
    legend = _get_fields(fields.get("QualityInfo"))
    pairs = zip(*(np.ravel(legend.get(k, ())) for k in ("Code", "Description")), strict=False)
    words = {code.item(): _get_text(word) for code, word in pairs}
    cells = [words.get(code, f"{code:g}") for code in codes.tolist()]
    return [DataColumn(f"{name} quality", np.array(cells, object))]


def _convert_frame(source: SourceFile, name: str, frame: pd.DataFrame) -> DataTable:
    """Return a ``table`` or a ``timetable``."""
    columns = [
        convert_array(source, str(label), values, clean_unit(unit))
        for (label, values), unit in zip(frame.items(), frame.attrs["units"], strict=True)
    ]
    if frame.index.dtype.kind not in "mM":
        return DataTable(columns, name=name)
    time = convert_array(source, "Time", frame.index)
    time_column = time if source.options.time is None else None
    return DataTable([time, *columns], name=name, time_column=time_column)


def _merge_series(tables: list[DataTable]) -> list[DataTable]:
    """Merge the time series that have the same times, so that a flag can cover all of them."""
    merged: list[DataTable] = []
    for table in tables:
        names = {column.name for column in table.columns}
        for other in merged:
            if (
                table.time is not None
                and other.time is not None
                and np.array_equal(table.time, other.time)
                and table.attrs == other.attrs
                and names.isdisjoint(column.name for column in other.columns)
            ):
                other.columns += table.columns
                break
        else:
            merged.append(table)
    return merged


def _assign_units(
    source: SourceFile, arrays: dict[str, _MatlabArray], units: dict[str, str]
) -> None:
    """Give each array the unit in a variable such as ``P_unit``, or in its structure's ``unit``."""
    unused = []
    for name, unit in units.items():
        match = _UNIT_FIELD.fullmatch(name)
        owner = (match[1] or "") if match and not match[2] else None
        named = [array for key, array in arrays.items() if key == owner]
        siblings = [a for key, a in arrays.items() if a.scope == owner and not a.is_time(key)]
        if len(candidates := named or siblings) == 1:
            candidates[0].unit = unit
        else:
            unused.append(name)
    if unused:
        message = f"the units in {unused[:10]} were not matched to channels. Set `units`."
        source.warn(message, ErrorCode.DATA_IGNORED)


def _group_arrays(
    source: SourceFile, arrays: dict[str, _MatlabArray]
) -> tuple[list[DataTable], list[str]]:
    """Return a table for each time, with its vectors and matrices, and the unmatched names."""
    if source.options.time in arrays:
        times = [str(source.options.time)]
    else:
        times = [name for name, array in arrays.items() if array.is_time(name)]
        times = [name for name in times if not _is_channel(name, arrays, times)]
    if len(times) == len(arrays):
        times = times[:1]
    if len(times) < 2:
        lengths = Counter(max(array.values.shape) for array in arrays.values())
        length = len(arrays[times[0]].values) if times else lengths.most_common(1)[0][0]
        names = [name for name, array in arrays.items() if array.has_length(length)]
        table = _build_table(source, arrays, names, times[0] if times else "", length)
        return [table], [name for name in arrays if name not in names]

    names_by_time = defaultdict(list)
    for name in arrays:
        if name not in times:
            names_by_time[_find_time(source, name, arrays, times)].append(name)
    unmatched = names_by_time.pop("", [])
    unmatched += [
        time
        for time in times
        if not any(arrays[time].is_equal(arrays[used]) for used in names_by_time)
    ]
    tables = [
        _build_table(source, arrays, [time, *names], time, len(arrays[time].values))
        for time, names in names_by_time.items()
    ]
    return tables, unmatched


def _is_channel(name: str, arrays: dict[str, _MatlabArray], times: list[str]) -> bool:
    """Return whether an array such as ``cpu_time`` times no other, and is beside a plain time."""
    array, owner = arrays[name], parse_time_owner(_get_field_name(name))
    channels = [_get_field_name(other) for other in arrays if other not in times]
    if not owner or any(is_owner_of(owner, channel) for channel in channels):
        return False
    plain = [arrays[time] for time in times if not parse_time_owner(_get_field_name(time))]
    return any(time.scope == array.scope and array.has_length(len(time.values)) for time in plain)


def _find_time(
    source: SourceFile, name: str, arrays: dict[str, _MatlabArray], times: list[str]
) -> str:
    """Return the time of an array, or "": one of its length, in the nearest enclosing structure.

    Among several, prefer one named after the array, then a plain name, then numbers over dates.
    """
    array, field_name = arrays[name], _get_field_name(name)
    times = [time for time in times if array.has_length(len(arrays[time].values))]
    scopes = [arrays[time].scope for time in times]
    if enclosing := [s for s in scopes if not s or f"{array.scope}.".startswith(f"{s}.")]:
        times = [time for time in times if arrays[time].scope == max(enclosing, key=len)]
    owners = {time: parse_time_owner(_get_field_name(time)) or "" for time in times}
    if named := [time for time in times if owners[time] and is_owner_of(owners[time], field_name)]:
        return max(named, key=len)
    times = [time for time in times if not owners[time]] or times
    times = [time for time in times if arrays[time].values.dtype.kind != "M"] or times
    if not all(arrays[time].is_equal(arrays[times[0]]) for time in times):
        raise source.build_error(
            f"{name!r} is as long as the times {times[:10]}, which differ. Name each time after "
            f"its channel, as in 't_{field_name}', or set `time` to the one that you need.",
            ErrorCode.AMBIGUOUS_INPUT,
        )
    return times[0] if times else ""


def _build_table(
    source: SourceFile, arrays: dict[str, _MatlabArray], names: list[str], time: str, length: int
) -> DataTable:
    table = DataTable([], name=arrays[time].scope if time else "", is_ordered=False)
    for name in names:
        values, unit = arrays[name].values, arrays[name].unit
        if values.ndim == 1:
            vector = pd.DatetimeIndex(values, tz="UTC") if is_utc(values) else values
            is_time = name == time and source.options.time is None
            column = convert_array(source, _get_field_name(name) if is_time else name, vector, unit)
            table.columns.append(column)
            if is_time:
                table.time_column = column
            elif name == source.options.time:
                column.name = name
        else:
            series = values.T if values.shape[0] == length else values
            source.check_size(length, len(series))
            # A lone matrix is a table without a header.
            table.columns += [
                convert_array(source, f"{name}_{number}" if len(arrays) > 1 else "", row, unit)
                for number, row in enumerate(series, 1)
            ]
    return table
