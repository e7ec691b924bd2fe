"""Process realizations in chunks, in this process or on an executor, with checkpoints."""

import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import FIRST_COMPLETED, Executor, Future, ThreadPoolExecutor, wait
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from functools import cache
from itertools import islice
from typing import Any, NamedTuple

import cloudpickle
import numpy as np
import xarray as xr
from threadpoolctl import ThreadpoolController

from toolkit.compute import get_core_count
from toolkit.estimation.batching.checkpoints import CheckpointStore, ChunkStore
from toolkit.estimation.batching.compression import clear_compression_cache
from toolkit.estimation.parameters import ParameterSpace
from toolkit.estimation.problem import Problem
from toolkit.files import PathLike
from toolkit.models.fingerprint import Probe, share_probes
from toolkit.models.protocol import Array
from toolkit.progress import show_progress

type ChunkFunction = Callable[[Problem, range], xr.Dataset]
"""Takes the problem of some realizations, and their indices."""

_MAX_LANE_COUNT = 8
# Without lanes, checkpoints or workers, a larger chunk only spreads the cost of labelling it.
_MAX_SERIAL_CHUNK_SIZE, _MAX_SERIAL_VALUE_COUNT = 64, 200_000
_PROBE_RELATIVE_STEP = 0.05


class ExecutionSettings(NamedTuple):
    """What `running` has set."""

    executor: Executor | None = None
    checkpoints: CheckpointStore | None = None
    progress: bool = False


_SETTINGS: ContextVar[ExecutionSettings | None] = ContextVar("execution_settings", default=None)


@contextmanager
def running(
    executor: Executor | None = None, checkpoint: PathLike | None = None, progress: bool = False
) -> Iterator[None]:
    """Set how every call in a ``with`` block works through its realizations.

    No result depends on these settings. One that is left out stays as an outer block set it.

    Parameters
    ----------
    executor : concurrent.futures.Executor, optional
        Runs the realizations, as the one from `workers` does.
    checkpoint : path, optional
        A directory that keeps finished realizations, so that a rerun resumes.
    progress : bool, default False
        Whether each call shows a progress bar.

    Yields
    ------
    None
        The settings hold until the block ends.
    """
    token = _SETTINGS.set(get_execution_settings(executor, checkpoint, progress))
    try:
        yield
    finally:
        _SETTINGS.reset(token)


def get_execution_settings(
    executor: Executor | None = None, checkpoint: PathLike | None = None, progress: bool = False
) -> ExecutionSettings:
    """Return the arguments, completed by those of `running`."""
    outer = _SETTINGS.get() or ExecutionSettings()
    checkpoints = CheckpointStore(checkpoint) if checkpoint else outer.checkpoints
    return ExecutionSettings(executor or outer.executor, checkpoints, progress or outer.progress)


@share_probes()
def map_realizations(
    function: ChunkFunction,
    problem: Problem,
    executor: Executor | None = None,
    checkpoint: PathLike | None = None,
    progress: bool = False,
    *,
    settings: Any = None,
    label: str = "fit",
) -> xr.Dataset:
    """Apply `function` to chunks of the realizations, and join the results along ``realization``.

    A problem without realizations is passed on whole. No result depends on the executor. Lazy data
    travel as a recipe, so each worker makes its own noise. `settings` must distinguish this call
    from any other on the same models and data; without them, nothing is stored in a checkpoint.
    """
    count = problem.realization_count
    if count is None:
        return _process_chunk(function, problem, range(1))
    executor, checkpoints, progress = get_execution_settings(executor, checkpoint, progress)
    size = get_chunk_size(problem.lanes)
    store = (
        _open_store(checkpoints, problem, (settings, size)) if checkpoints and settings else None
    )
    if size == 1 and not (executor or store or progress):
        size = int(
            np.clip(_MAX_SERIAL_VALUE_COUNT // problem.output_size, 1, _MAX_SERIAL_CHUNK_SIZE)
        )
    starts = range(0, count, size)
    results = {k: chunk for k in starts if store and (chunk := store.load(k)) is not None}
    done_count = sum(chunk.sizes["realization"] for chunk in results.values())
    if 0 < done_count < count and progress:
        print(f"Resuming: {done_count} of {count} realizations are in the checkpoint.")
    chunks = (
        (problem.select_realizations(slice(k, k + size)), range(k, min(k + size, count)))
        for k in starts
        if k not in results
    )
    with (
        show_progress(
            lambda: (f"{label}: {done_count}/{count}", done_count / count), None, progress
        ),
        _get_blas_controller().limit(limits=1),
    ):
        for start, result in _compute_chunks(function, chunks, executor):
            if store:
                store.save(start, result)
            results[start] = result
            done_count += result.sizes["realization"]
    ordered = [results[k] for k in starts]
    joined = xr.concat(ordered, "realization", "minimal", "minimal", "override", join="outer")
    return joined.assign_coords(realization=problem.experiments[0].data["realization"].values)


def get_chunk_size(lanes: int) -> int:
    """Return how many realizations make a chunk: one, unless a model has `lanes` to fill."""
    return min(lanes, _MAX_LANE_COUNT)


def is_cluster(executor: Executor | None) -> bool:
    """Return whether `executor` is Dask's."""
    return type(executor).__module__.startswith("distributed.")


def _open_store(checkpoints: CheckpointStore, problem: Problem, settings: Any) -> ChunkStore:
    probes, contents = [], []
    points = problem.space.start, _build_generic_point(problem.space)
    for experiment in problem.experiments:
        model, time = experiment.model, experiment.simulation_time
        for values in map(problem.get_values, points):
            parameters = {name: value for name, value in values.items() if name in model.parameters}
            probes.append(Probe(model, time, experiment.signals, parameters))
        for name in experiment.signals:
            signal = experiment.data.variables[name]
            noise_std = experiment.noise_std.get(name, signal.attrs.get("noise_std"))
            contents += [name.encode(), np.array(noise_std, float).tobytes()]
            contents.append(_serialize_samples(signal.data))
    return checkpoints.open_chunks(probes, contents, settings)


def _build_generic_point(space: ParameterSpace) -> Array:
    """Return a feasible point that differs from the start in every coordinate that can move.

    A start such as a gain of 0 can remove a term from the output, and so hide an edit of that term.
    """
    point = space.start.astype(float)
    for index, step in enumerate(space.compute_steps(space.start, _PROBE_RELATIVE_STEP)):
        # Unequal, irrational factors change the differences and ratios of parameters too.
        step *= 1 - (index + 1) * np.sqrt(2) % 0.5
        for offset in (step, -step, 0.0):
            point[index] = space.start[index] + offset
            if space.low[index] <= point[index] <= space.high[index] and space.is_ordered(point):
                break
    return point


def _serialize_samples(values: Any) -> bytes:
    if not isinstance(values, np.ndarray):
        return str(values.name).encode()  # a lazy array is named after its recipe
    if values.dtype != object:
        return values.tobytes()
    return b"".join(
        repr((z.compression.key, z.offset, z.remainder)).encode() + z.coefficients.tobytes()
        for z in values.flat
    )


@cache
def _get_blas_controller() -> ThreadpoolController:
    return ThreadpoolController()


def _process_chunk(function: ChunkFunction, chunk: Problem, indices: range) -> xr.Dataset:
    # BLAS threads slow these thin matrices down, and make the last digits depend on the machine.
    with _get_blas_controller().limit(limits=1), share_probes():
        return function(chunk, indices)


def _process_pickled_chunk(arguments: bytes) -> xr.Dataset:
    return _process_chunk(*cloudpickle.loads(arguments))


def _submit_chunk(executor: Executor, *arguments: Any) -> Future[xr.Dataset]:
    if isinstance(executor, ThreadPoolExecutor):
        return executor.submit(share_probes()(arguments[0]), *arguments[1:])
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sending large graph")  # the noise-free record
        # cloudpickle carries functions and devices defined in a notebook to any kind of executor.
        return executor.submit(_process_pickled_chunk, cloudpickle.dumps(arguments))


def _estimate_capacity(executor: Executor, futures: list[Future[xr.Dataset]]) -> int:
    """Return how many tasks `executor` runs at once. Its interface cannot be asked that."""
    if get_capacity := getattr(executor, "get_capacity", None):  # as that of `workers` has
        return max(get_capacity(), 1)
    if is_cluster(executor):  # its workers come and go
        from distributed import get_client

        with suppress(ValueError):  # the client is not the default one
            return max(sum(get_client().nthreads().values()), 1)
    return max(sum(future.running() for future in futures), get_core_count())


def _compute_chunks(
    function: ChunkFunction, chunks: Iterator[tuple[Problem, range]], executor: Executor | None
) -> Iterator[tuple[int, xr.Dataset]]:
    """Yield the first index and the result of each chunk, as it finishes."""
    if executor is None:
        yield from ((indices[0], function(chunk, indices)) for chunk, indices in chunks)
        return
    if not isinstance(executor, ThreadPoolExecutor):
        clear_compression_cache()  # each worker makes its own
    pending: dict[Future[xr.Dataset], int] = {}
    try:
        while True:
            # A short queue keeps every worker busy, and the memory flat however long the study.
            free_count = _estimate_capacity(executor, list(pending)) + 1 - len(pending)
            for chunk, indices in islice(chunks, max(free_count, 0)):
                pending[_submit_chunk(executor, function, chunk, indices)] = indices[0]
            if not pending:
                return
            for future in wait(pending, timeout=0.5, return_when=FIRST_COMPLETED).done:
                yield pending.pop(future), future.result()
    finally:
        for future in pending:
            future.cancel()
