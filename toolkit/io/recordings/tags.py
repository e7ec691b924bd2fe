"""Pivot tables that have a row per tag and time, as historians export them."""

import unicodedata
from collections.abc import Iterable

import numpy as np
import pandas as pd

from toolkit.errors import ErrorCode
from toolkit.io.recordings.joining import merge_times
from toolkit.io.recordings.labels import (
    clean_unit,
    is_tag_name,
    is_unit_name,
    is_value_name,
    parse_flag_name,
    split_label,
)
from toolkit.io.recordings.table import DataColumn, DataTable, SourceFile
from toolkit.models.units import get_conversion_factor, get_quantity


def find_tag_column(
    source: SourceFile, table: DataTable, time_columns: list[DataColumn]
) -> DataColumn | None:
    """Return the column that identifies each row's channel, if there is one."""
    key = source.options.tags
    columns = [column for column in table.columns if column not in time_columns]
    if key is not None:
        return None if key is False else source.select_column("tags", key, columns)
    has_value_column = any(is_value_name(column.name) for column in columns)
    times = [column.values for column in time_columns] if table.time is None else [table.time]
    for column in sorted(columns, key=lambda column: not is_tag_name(column.name)):
        has_tag_name = is_tag_name(column.name)
        if not (has_tag_name or column.is_text) or parse_flag_name(column.name):
            continue
        codes, distinct = pd.factorize(column.values)
        if not has_tag_name and all(get_quantity(clean_unit(cell)) for cell in distinct):
            continue  # a column of units
        is_labelled = has_tag_name and has_value_column
        tag_count = sum(cell != "" for cell in distinct.tolist())
        if not 2 <= tag_count <= (len(codes) if is_labelled else len(codes) / 2):
            continue
        if is_labelled:
            return column
        if times and not source.options.sample_rate:
            # Without such labels, require that times repeat in the table, but not within a tag.
            rows = pd.DataFrame(dict(enumerate(times))).assign(tag=codes)
            rows = rows[~time_columns[0].empty_mask] if time_columns else rows.dropna()
            repeated_share = rows.drop(columns="tag").duplicated().mean()
            if repeated_share > 0.25 and rows.duplicated().mean() < 0.1:
                return column
    return None


def find_tag_starts(tags: DataColumn) -> list[int]:
    """Return the first row of each later tag, if the table is grouped by tag."""
    codes, distinct = pd.factorize(tags.values)
    starts = np.flatnonzero(np.diff(codes)) + 1
    return starts.tolist() if len(starts) <= len(distinct) else []


def apply_unit_column(table: DataTable) -> None:
    """Give a table's only value column the unit that a unit column has in every row."""
    channels = [c for c in table.columns if c.is_numeric and is_value_name(c.name) and not c.unit]
    if len(channels) != 1:
        return
    for column in table.columns:
        if is_unit_name(column.name) and column.is_text:
            units = _list_units(pd.unique(column.values))
            if len(units) == 1:
                channels[0].unit = units[0]
                table.columns.remove(column)
                return


def pivot_tags(
    source: SourceFile, table: DataTable, time: np.ndarray, tags: DataColumn
) -> DataTable:
    """Return a table with a column for each tag, on the union of the tags' times."""
    others = [column for column in table.columns if column is not tags]
    numeric = [column for column in others if column.is_numeric]
    value_columns = [column for column in numeric if is_value_name(column.name)] or numeric
    unit_column = next((c for c in others if c.is_text and is_unit_name(c.name)), None)
    if not value_columns:
        raise source.build_error(
            f"found the tags in {tags.name!r}, but no column of their values.",
            ErrorCode.INSUFFICIENT_DATA,
        )
    if ignored := [c.name for c in others if c.name and c not in (*value_columns, unit_column)]:
        message = f"the table has a row per {tags.name!r}. Ignored the columns {ignored[:10]}."
        source.warn(message, ErrorCode.DATA_IGNORED)

    rows = _find_tagged_rows(source, table, time, tags)
    spelling_codes, spellings = pd.factorize(tags.values[rows])
    tag_codes, labels = pd.factorize(np.array([_normalize_tag(s) for s in spellings], object))
    codes, column_count = tag_codes[spelling_codes], len(labels) * len(value_columns)
    source.check_size(len(np.unique(time[rows])), column_count)  # before the costly merge
    groups = np.split(rows[np.lexsort((time[rows], codes))], np.cumsum(np.bincount(codes))[:-1])
    merged_time, merged_rows = merge_times([time[group] for group in groups])
    source.check_size(len(merged_time), column_count)

    columns: list[DataColumn] = []
    for label, group, target_rows in zip(labels, groups, merged_rows, strict=True):
        name, label_unit = split_label(label)
        if 3 * (np.diff(time[group]) == 0).sum() > max(len(group), 6):
            raise source.build_error(
                f"{name!r} has several rows for one time. Set `tags` to the column that "
                "distinguishes them, or export one device at a time.",
                ErrorCode.AMBIGUOUS_INPUT,
            )
        units = _list_units(set(unit_column.values[group])) if unit_column else []
        if any(get_conversion_factor(unit, units[0]) != 1 for unit in units):
            raise source.build_error(
                f"{name!r} has the units {units}. Export it in one.", ErrorCode.INCOMPATIBLE_UNITS
            )
        for column in value_columns:
            values = np.full(len(merged_time), np.nan)
            values[target_rows] = column.values[group]
            is_only_value = len(value_columns) == 1 and is_value_name(column.name)
            full_name = name if is_only_value else f"{name} {column.name}".strip()
            unit = units[0] if units else column.unit or label_unit
            columns.append(DataColumn(full_name, values, unit, number=len(columns) + 1))
    attrs = dict(table.attrs)
    if any(len(target_rows) < len(merged_time) for target_rows in merged_rows):
        attrs["interleaved"] = 1
        source.warn(
            "the tags are not all sampled at the same times. Each is NaN at the others' times.",
            ErrorCode.SHAPE_MISMATCH,
        )
    return DataTable(columns, merged_time, attrs=attrs)


def _find_tagged_rows(
    source: SourceFile, table: DataTable, time: np.ndarray, tags: DataColumn
) -> np.ndarray:
    """Return the rows that have a tag and a time, and warn of the others."""
    is_valid = np.isfinite(time) & pd.notna(tags.values) & (tags.values != "")
    if not is_valid.any():
        raise source.build_error(
            "no row has both a tag and a readable time. Set `time` or `tags`.",
            ErrorCode.INVALID_TIME,
        )
    if not is_valid.all():
        source.warn(
            f"ignored {(~is_valid).sum()} row(s) without a tag or a readable time.",
            ErrorCode.DATA_IGNORED,
            table.get_line(is_valid.argmin()),
        )
    return np.flatnonzero(is_valid)


def _list_units(cells: Iterable[str]) -> list[str]:
    return sorted({clean_unit(_normalize_tag(cell)) for cell in cells} - {""})


def _normalize_tag(tag: str | float) -> str:
    """Return `tag` as text, with normalised white space and Unicode form."""
    text = tag if isinstance(tag, str) else f"{tag:.15g}"
    return " ".join(unicodedata.normalize("NFKC", text).split())
