"""Read PSCAD output: ``name.inf`` lists the channels, and ``name_01.out``, ... have ten each."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from toolkit.errors import ErrorCode
from toolkit.io.recordings import delimited
from toolkit.io.recordings.labels import clean_unit
from toolkit.io.recordings.table import DataColumn, DataTable, SourceFile
from toolkit.io.text import read_text


def find_inf_file(source: SourceFile) -> Path | None:
    """Return the ``.inf`` file that belongs to an ``.out`` file."""
    stem = source.path.stem
    run_name = re.sub(r"_\d+$", "", stem)
    return source.find_sibling(f"{run_name}.inf") or source.find_sibling(f"{stem}.inf")


def read_tables(source: SourceFile) -> list[DataTable]:
    """Read all the numbered files of a run, given the ``.inf`` file or any one of them."""
    inf_path = source.path if source.path.suffix.lower() == ".inf" else find_inf_file(source)
    assert inf_path is not None
    inf = replace(source, path=inf_path)
    labels = _read_labels(inf)
    tables: list[DataTable] = []
    while (channel_count := sum(len(table.columns) - 1 for table in tables)) < len(labels):
        name = f"{inf_path.stem}_{len(tables) + 1:02d}.out"
        path = source.find_sibling(name)
        if path is None and not tables:  # a run with one file may have no number
            path = source.find_sibling(f"{inf_path.stem}.out")
        if path is None:
            raise inf.build_error(
                f"it lists {len(labels)} channels, but {name} with channel {channel_count + 1} is "
                "missing. Put all the files of the run in one directory.",
                ErrorCode.FILE_NOT_FOUND,
            )
        output = replace(source, path=path)
        tables += delimited.read_tables(output)
        if not all(column.is_numeric for column in tables[-1].columns):
            raise output.build_error("a column contains no numbers. Save the run again.")
    if channel_count > len(labels):
        raise inf.build_error(
            f"it lists {len(labels)} channels, but the .out files have {channel_count}. "
            "Use the files of one run."
        )
    times = [table.columns[0].values for table in tables]
    row_count = min(map(len, times))
    if not all(np.array_equal(t[:row_count], times[0][:row_count], equal_nan=True) for t in times):
        raise inf.build_error("its .out files differ in their times. Use the files of one run.")
    if row_count < max(map(len, times)):
        message = f"its .out files differ in length. Only their first {row_count} rows were read."
        inf.warn(message, ErrorCode.DATA_IGNORED)
    values = [column.values[:row_count] for table in tables for column in table.columns[1:]]
    columns = [DataColumn(name, v, unit) for (name, unit), v in zip(labels, values, strict=True)]
    return [DataTable(columns, times[0][:row_count])]


def _read_labels(inf: SourceFile) -> list[tuple[str, str]]:
    """Return each channel's name and unit. A duplicate name gets its group as a prefix."""
    entries: list[dict[str, str]] = []
    for number, line in enumerate(read_text(inf.path, inf.options.encoding).split("\n"), 1):
        if match := re.match(r"\s*PGB\(\s*(\d{1,9})\s*\)", line):
            fields = dict(re.findall(r'(\w+)\s*=\s*"([^"]*)"', line))
            if int(match[1]) != len(entries) + 1 or "Desc" not in fields or line.count('"') % 2:
                message = f'expected PGB({len(entries) + 1}) with Desc="name".'
                raise inf.build_error(message, line=number)
            entries.append(fields)
    if not entries:
        raise inf.build_error("found no PGB lines, so this is not PSCAD's list of channels.")
    names = [entry["Desc"].strip() for entry in entries]
    return [
        (
            f"{entry.get('Group', '')} {name}".strip() if names.count(name) > 1 else name,
            clean_unit(entry.get("Units", "")),
        )
        for name, entry in zip(names, entries, strict=True)
    ]
