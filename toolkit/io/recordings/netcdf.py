"""Read netCDF 3 and 4 files."""

import re

import h5py
import numpy as np
import xarray as xr

from toolkit.errors import ErrorCode
from toolkit.io.recordings.labels import is_time_name, parse_flag_name, parse_time_owner
from toolkit.io.recordings.quality import is_quality_word
from toolkit.io.recordings.table import DataColumn, DataTable, SourceFile

_CHANNEL_ATTRIBUTES = ("long_name", "noise_std", "to_primary", "skew")
# A time zone at the end of a unit such as "seconds since 2024-03-05 11:00:00 +01:00"
_ZONE_SUFFIX = re.compile(r"(Z|UTC|GMT|:\d\d(\.\d+)? ?[-+]\d\d?(:?\d\d)?)\s*$")


def read_tables(source: SourceFile) -> list[DataTable]:
    """Read a table for each time dimension. A second dimension gives a channel per label."""
    with source.translate_errors("netCDF"), source.path.open("rb") as stream:
        is_classic = stream.read(3) == b"CDF"
        if not is_classic:
            with h5py.File(stream) as file:
                list(file.attrs)  # if this fails in h5netcdf, it prints a traceback of its own
                if groups := [k for k in file if file.get(k, getclass=True) is h5py.Group]:
                    message = f"ignored the groups {groups[:10]}. Save each as its own file."
                    source.warn(message, ErrorCode.DATA_IGNORED)
        stream.seek(0)
        with xr.open_dataset(
            stream,
            engine="scipy" if is_classic else "h5netcdf",
            decode_timedelta=False,
            create_default_indexes=False,  # these would load coordinates before the size check
        ) as dataset:
            source.check_size(sum(variable.size for variable in dataset.variables.values()))
            return _build_tables(source, dataset)


def _find_time_dimensions(source: SourceFile, dataset: xr.Dataset) -> dict[str, str]:
    """Return the name of the time variable, or "" if there is none, for each time dimension."""
    vectors = {str(name): v for name, v in dataset.variables.items() if v.ndim == 1}
    if source.options.time in vectors:
        times = [str(source.options.time)]
    else:
        times = [
            name
            for name, vector in vectors.items()
            if is_time_name(name)
            or vector.dtype.kind == "M"
            or (name in dataset.dims and parse_time_owner(name))
        ]
    dimensions: dict[str, str] = {}
    for name in times:
        dimensions.setdefault(str(vectors[name].dims[0]), name)
    if not dimensions and len(dataset.sizes) != 1:
        raise source.build_error(
            f"found no time among {list(vectors)[:10]}. Set `time` to its name.",
            ErrorCode.INVALID_TIME,
        )
    return dimensions or dict.fromkeys(map(str, dataset.sizes), "")


def _build_tables(source: SourceFile, dataset: xr.Dataset) -> list[DataTable]:
    dimensions = _find_time_dimensions(source, dataset)
    attrs = {key: dataset.attrs[key] for key in ("start", "interleaved") if key in dataset.attrs}
    tables, used_keys = [], set()
    for dimension, time in dimensions.items():
        columns = []
        for key in sorted(dataset.variables, key=lambda key: (key != time, key != dimension)):
            variable = dataset[key]
            if dimension not in variable.dims or variable.ndim > 2 or key in used_keys:
                continue
            if variable.dtype.kind in "fiubM" or (variable.ndim == 1 and parse_flag_name(str(key))):
                columns += _build_columns(source, variable.transpose(..., dimension))
                used_keys.add(key)
        table = DataTable(columns, attrs=dict(attrs), name=dimension, is_ordered=False)
        if time == dimension and parse_time_owner(time) and source.options.time is None:
            table.time_column = columns[0]
        if len(columns) > 1 or len(dimensions) == 1:
            tables.append(table)
    if ignored := [str(key) for key in dataset.data_vars if key not in used_keys]:
        message = f"ignored {ignored[:10]}, which are not numeric time series."
        source.warn(message, ErrorCode.DATA_IGNORED)
    return tables


def _build_columns(source: SourceFile, variable: xr.DataArray) -> list[DataColumn]:
    """Return the channels of a variable whose last dimension is time."""
    name, values = str(variable.name), variable.to_numpy()
    unit = str(variable.attrs.get("units", ""))
    attrs = {key: variable.attrs[key] for key in _CHANNEL_ATTRIBUTES if key in variable.attrs}
    if values.dtype.kind == "M":
        if values.ndim == 1 and _ZONE_SUFFIX.search(variable.encoding.get("units", "")):
            values = np.datetime_as_string(values, timezone="UTC").astype(object)
    elif values.dtype.kind not in "fiub":
        values = values.astype(str).astype(object)
    elif values.ndim == 1 and parse_flag_name(name) and (words := _get_flag_meanings(variable)):
        values = np.array([words.get(code, str(code)) for code in values.tolist()], object)
    else:
        values = values.astype(np.float64)
    if values.ndim == 1:
        return [DataColumn(name, values, unit, attrs, is_boolean=variable.dtype.kind == "b")]
    source.check_size(*values.T.shape)
    rows = zip(variable[variable.dims[0]].to_numpy(), values, strict=True)
    return [DataColumn(f"{name}[{label}]", row, unit, dict(attrs)) for label, row in rows]


def _get_flag_meanings(variable: xr.DataArray) -> dict[float, str]:
    """Return the word for each code of a quality flag, from its CF attributes."""
    codes = np.ravel(variable.attrs.get("flag_values", [])).tolist()
    words = str(variable.attrs.get("flag_meanings", "")).split()
    is_quality = len(codes) == len(words) and any(map(is_quality_word, words))
    return dict(zip(codes, words, strict=True)) if is_quality else {}
