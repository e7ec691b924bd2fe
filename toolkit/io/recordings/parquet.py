"""Read Parquet files with PyArrow."""

from typing import Any

import pandas as pd

from toolkit.errors import ErrorCode
from toolkit.io.recordings.cells import convert_array
from toolkit.io.recordings.table import DataColumn, DataTable, SourceFile
from toolkit.io.recordings.time_columns import has_time


def read_tables(source: SourceFile) -> list[DataTable]:
    """Read the columns, with a pandas index first. A unit comes from a name or from metadata."""
    parquet = source.import_library("pyarrow.parquet", "pyarrow")
    with source.translate_errors("Parquet"), source.path.open("rb") as stream:
        file = parquet.ParquetFile(stream)
        source.check_size(file.metadata.num_rows, file.metadata.num_columns)
        flat_names = [field.name for field in file.schema_arrow if not field.type.num_fields]
        if nested := [name for name in file.schema_arrow.names if name not in flat_names]:
            message = f"ignored the columns {nested[:10]}, which contain lists or structures."
            source.warn(message, ErrorCode.DATA_IGNORED)
        content = file.read(flat_names)
        index_levels = (file.schema_arrow.pandas_metadata or {}).get("index_columns", [])
        columns: list[DataColumn] = []
        index_columns: list[DataColumn] = []
        for field, values in zip(content.schema, content.columns, strict=True):
            column = _convert_field(source, field, values)
            is_index = field.name in index_levels or not column.name
            (index_columns if is_index else columns).append(column)
        table = DataTable(index_columns + columns)
        for level in index_levels:
            if isinstance(level, dict):
                table.columns[:0] = _expand_range_index(source, level, table, content.num_rows)
        return [table]


def _convert_field(source: SourceFile, field: Any, values: Any) -> DataColumn:
    metadata = field.metadata or {}
    unit = metadata.get(b"units", metadata.get(b"unit", b"")).decode()
    # By default, integers with a null among them become floats and lose their last digits.
    dtypes = {field.type: pd.Int64Dtype()} if str(field.type) == "int64" else {}
    column = convert_array(source, field.name, values.to_pandas(types_mapper=dtypes.get), unit)
    if field.name.startswith("__index_level_"):  # a pandas index without a name
        column.name = ""
    return column


def _expand_range_index(
    source: SourceFile, level: dict[str, Any], table: DataTable, row_count: int
) -> list[DataColumn]:
    """Return a ``RangeIndex``, which pandas saves as three numbers in the metadata."""
    values = pd.RangeIndex(level["start"], level["stop"], level["step"])
    name = "" if level.get("name") is None else str(level["name"])
    if not name and (values.step == 1 or has_time(source, table)):
        return []  # it only numbers the rows
    if len(values) != row_count:
        message = f"ignored the index {name!r}, which does not have the table's length."
        source.warn(message, ErrorCode.DATA_IGNORED)
        return []
    return [convert_array(source, name, values.to_numpy())]
