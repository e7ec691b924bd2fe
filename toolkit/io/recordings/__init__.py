"""Read recordings.

`reader` selects a format's module, whose ``read_tables`` takes a `table.SourceFile` and returns
`table.DataTable` objects. The formats are `delimited` (text), `comtrade`, `excel`, `matlab`,
`netcdf`, `parquet`, `pscad` and `tdms`. All tables then pass through the same steps:

1. `time_columns` finds the time columns, and splits a table that has several.
2. `time_axis` converts them to seconds, and sorts the rows.
3. `quality` replaces the values that are flagged as bad by NaN.
4. `tags` pivots a table that has a row per tag.
5. `joining` merges the tables of a file, and the files of a recording.
"""
