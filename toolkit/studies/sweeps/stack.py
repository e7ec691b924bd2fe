"""Combine the results of many runs into one Dataset. Missing entries are NaN, or empty text."""

import math
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from toolkit.models.protocol import Array
from toolkit.studies.sweeps.plan import Axes, RunIndex

_MAX_VALUE_COUNT = 50_000_000  # of one variable; reached if every run has its own sample times
_SWEEP_VARIABLES = ("failed", "run_settings")


def stack_results(axes: Axes, runs: Mapping[RunIndex, xr.Dataset]) -> xr.Dataset:
    """Return the results of the finished `runs` along `axes`; the rest are marked ``failed``.

    A name that the sweep itself uses becomes ``NAME_in_run``. The attribute ``left_out`` lists any
    variable that would be too large.
    """
    reserved_names = [*axes, *_SWEEP_VARIABLES]
    runs = {position: _add_indexes(runs[position], reserved_names) for position in sorted(runs)}
    shape = tuple(map(len, axes.values()))
    stacked, indexes = xr.Dataset(coords=axes), {}
    for dim in dict.fromkeys(dim for run in runs.values() for dim in run.dims):
        coordinates = [run[dim] for run in runs.values() if dim in run.dims]
        indexes[dim] = _join_indexes([coordinate.to_index() for coordinate in coordinates])
        attrs = _intersect_attributes([coordinate.attrs for coordinate in coordinates])
        labels = np.asarray(indexes[dim])
        stacked.coords[dim] = (dim, labels.astype(str) if labels.dtype == object else labels, attrs)

    oversized_names = []
    names = (name for run in runs.values() for name in run.variables if name not in indexes)
    for name in dict.fromkeys(names):
        arrays = {position: run[name] for position, run in runs.items() if name in run.variables}
        inner_indexes = {dim: indexes[dim] for array in arrays.values() for dim in array.dims}
        if math.prod(shape) * math.prod(map(len, inner_indexes.values())) > _MAX_VALUE_COUNT:
            oversized_names.append(str(name))
            continue
        values, is_present = _stack_variable(arrays, shape, inner_indexes)
        attrs = _intersect_attributes([array.attrs for array in arrays.values()])
        stacked[name] = ((*axes, *inner_indexes), values, attrs)
        if any(name in run.coords for run in runs.values()):
            if (collapsed := _collapse_sweep_axes(values, is_present, len(shape))) is not None:
                stacked[name] = (tuple(inner_indexes), collapsed, attrs)
            stacked = stacked.set_coords(name)

    failed, settings = np.ones(shape, bool), np.full(shape, "", object)
    for position, run in runs.items():
        failed[position], settings[position] = False, run.attrs.get("settings", "")
    stacked["failed"] = (tuple(axes), failed, {"long_name": "the run did not finish"})
    stacked["run_settings"] = (tuple(axes), settings.astype(str), {"long_name": "as JSON"})
    attrs = _intersect_attributes([run.attrs for run in runs.values()])
    if oversized_names:
        attrs["left_out"] = ", ".join(oversized_names)
    return stacked.assign_attrs(attrs)


def _add_indexes(run: xr.Dataset, reserved_names: Sequence[str]) -> xr.Dataset:
    """Return `run` without `reserved_names`, and with unique labels on every dimension."""
    clashes = [name for name in reserved_names if name in run.variables or name in run.dims]
    run = run.rename({name: f"{name}_in_run" for name in clashes})
    for dim, size in run.sizes.items():
        if dim in run.indexes and not run.indexes[dim].is_unique:
            run = run.assign_coords({f"{dim}_label": (dim, run[dim].values)}).drop_vars([dim])
        if dim not in run.indexes:
            run = run.assign_coords({dim: np.arange(size)})
    return run


def _join_indexes(indexes: list[pd.Index]) -> pd.Index:
    if all(index.equals(indexes[0]) for index in indexes):
        return indexes[0]
    joined = indexes[0].append(indexes[1:]).unique()
    return joined.sort_values() if joined.dtype.kind in "iufM" else joined


def _stack_variable(
    arrays: Mapping[RunIndex, xr.DataArray],
    shape: RunIndex,
    inner_indexes: Mapping[Hashable, pd.Index],
) -> tuple[Array, Array]:
    """Return one variable of all the runs, and a mask of the entries that are present."""
    dtypes = [array.dtype for array in arrays.values()]
    kinds = {dtype.kind for dtype in dtypes}
    is_text = not (kinds <= set("biufc") or kinds in ({"M"}, {"m"}))
    values = np.zeros(
        (*shape, *map(len, inner_indexes.values())), object if is_text else np.result_type(*dtypes)
    )
    is_present = np.zeros(values.shape, bool)
    for position, array in arrays.items():
        rows = [
            index.get_indexer(array.indexes[dim]) if dim in array.dims else np.arange(len(index))
            for dim, index in inner_indexes.items()
        ]
        selection: Any = (*position, *np.ix_(*rows))
        values[selection], is_present[selection] = (
            array.variable.set_dims(list(inner_indexes)).values[()],
            True,
        )
    if is_text:
        return np.where(is_present, values, "").astype(str), is_present
    if not is_present.all():
        values = values.astype(float) if kinds <= set("biu") else values
        values[~is_present] = "NaT" if values.dtype.kind in "Mm" else np.nan
    return values, is_present


def _collapse_sweep_axes(values: Array, is_present: Array, axis_count: int) -> Array | None:
    """Return `values` without the sweep's axes, if all runs that have an entry agree on it."""
    values, is_present = (
        array.reshape(math.prod(array.shape[:axis_count]), *array.shape[axis_count:])
        for array in (values, is_present)
    )
    first = np.take_along_axis(values, is_present.argmax(axis=0)[None], 0)[0]
    return first if ((values == first) | ~is_present).all() else None


def _intersect_attributes(attributes: Sequence[Mapping[Any, Any]]) -> dict[Any, Any]:
    return {
        key: value
        for key, value in (attributes[0] if attributes else {}).items()
        if all(key in other and np.array_equal(other[key], value) for other in attributes)
    }
