"""Make and compress long recordings once, for all the calls of a study."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import xarray as xr

from toolkit.compute import get_core_count
from toolkit.estimation.batching.compression import (
    CompressedSignal,
    Compression,
    MissingSamplesError,
    clear_compression_cache,
)
from toolkit.estimation.batching.lazy import get_recipe
from toolkit.estimation.experiment import is_compressed
from toolkit.estimation.parameters import Values
from toolkit.estimation.problem import Problem, build_problem
from toolkit.estimation.realizations import (
    get_execution_settings,
    is_cluster,
    map_realizations,
)
from toolkit.models.protocol import Array, Model

_MAX_COEFFICIENT_COUNT = 100_000_000  # 0.8 GB; beyond it, each call compresses a chunk at a time
_MAX_LOADED_BYTES = 100_000_000
_MAX_THREAD_COUNT = 8  # each holds a few copies of a record
_FIELDS = ("offset", "measured", "remainder", "peak")  # of a Channel, in CompressedSignal's order

# The last artificial recordings: the next study, or a cell that is run again, often has the same.
_cache: dict[tuple[str, str], Array] = {}


def compress(model: Model, data: xr.Dataset, parameters: Values) -> xr.Dataset:
    """Reduce long recordings to what the sum of squares ``Σ (z − y(p))²`` needs of them.

    `fit`, `fisher`, `choose_alpha`, `nfim` and `sse` give the same results on the reduced data,
    without making and reading every sample again at each call.

    Parameters
    ----------
    model : Model
        The model that will be compared with the data.
    data : xarray.Dataset
        The recordings, with or without realizations.
    parameters : dict
        A value for each parameter that will vary, in its own unit.

    Returns
    -------
    xarray.Dataset
        The reduced data, whose signals and realizations are selected as before. They have no
        ``time``, so plots, ``noise="colored"`` and the Huber loss need the original. If a reduction
        would not be exact, or would save nothing, the samples are returned as they are. Lazy
        samples are then made now, if they are few.
    """
    try:
        compressed = _compress_if_exact(build_problem(model, data, parameters), parameters)
    except MissingSamplesError:
        compressed = None
    clear_compression_cache()
    if compressed is not None:
        return compressed
    return data.compute(scheduler="synchronous") if data.nbytes <= _MAX_LOADED_BYTES else data


def _compress_if_exact(problem: Problem, parameters: Values) -> xr.Dataset | None:
    (experiment,), names = problem.experiments, list(parameters)
    model, data, signals = experiment.model, experiment.data, experiment.signals
    if is_compressed(data) or not (pieces := experiment.get_knots(names)):
        return None
    size = sum(map(len, pieces)) * len(signals) * (problem.realization_count or 1)
    if size > _MAX_COEFFICIENT_COUNT or not (full := experiment.compress(names).compression):
        return None
    compression = full.drop_samples()
    # Later calls know only the first and the last time, and may take one signal alone.
    for subset in [signals, *([name] for name in signals)]:
        pieces = model.knots(compression.time_range, subset, names)  # type: ignore[attr-defined]
        if not pieces or not np.array_equal(np.concatenate(pieces), compression.knots):
            return None
    keys = {name: (get_recipe(data[name].data), compression.key) for name in signals}
    items = {name: _cache[key] for name, key in keys.items() if key in _cache}
    if missing := [name for name in signals if name not in items]:
        items |= _reduce_signals(build_problem(model, data[missing], parameters), compression)
    if all(recipe for recipe, _ in keys.values()) and size <= _MAX_COEFFICIENT_COUNT / 10:
        _cache.clear()
        _cache.update({keys[name]: items[name] for name in keys})
    dims = ["realization"] if "realization" in data.dims else []
    variables = {name: (dims, items[name].copy(), data[name].attrs) for name in signals}
    return data.drop_dims("time").assign(variables)


def _reduce_signals(problem: Problem, compression: Compression) -> dict[str, Array]:
    """Return for each signal an array with the `CompressedSignal` of each realization."""
    # The work releases the GIL, and threads share the samples that each process would be sent.
    with ThreadPoolExecutor(min(get_core_count(), _MAX_THREAD_COUNT)) as threads:
        executor = None if is_cluster(get_execution_settings().executor) else threads
        reduced = map_realizations(
            _reduce_chunk, problem, executor, settings="compress", label="compress"
        )
    items = np.empty(reduced["remainder"].shape, object)
    offset, coefficients, remainder, peak = (reduced[name].values for name in _FIELDS)
    for k in np.ndindex(items.shape):
        fields = float(offset[k]), coefficients[k], float(remainder[k]), float(peak[k])
        items[k] = CompressedSignal(compression, *fields)
    return {name: items[..., k] for k, name in enumerate(problem.labels)}


def _reduce_chunk(chunk: Problem, _: range) -> xr.Dataset:
    problems = chunk.load_realizations()
    if problems[0].experiments[0].compression is None:
        raise MissingSamplesError
    arrays = {k: np.array([[getattr(c, k) for c in p.channels] for p in problems]) for k in _FIELDS}
    dims = ("realization", "signal", "knot")
    result = xr.Dataset({name: (dims[: array.ndim], array) for name, array in arrays.items()})
    return result if chunk.realization_count else result.isel(realization=0)
