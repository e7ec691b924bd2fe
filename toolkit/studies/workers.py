"""Executors for a study: processes on this computer, or an existing Dask cluster."""

import os
import threading
import time
from collections.abc import Iterator
from concurrent.futures import BrokenExecutor, CancelledError, Executor
from contextlib import contextmanager
from typing import Any

import numpy as np

from toolkit.compute import get_core_count
from toolkit.errors import ErrorCode, InputError, SimulationError
from toolkit.studies.input_tracking import start_tracking
from toolkit.studies.paths import MORE_NOTEBOOKS_VARIABLE

_CONNECT_TIMEOUT_SECONDS = 10
_RESUME_ADVICE = "Run the study again: it resumes from its checkpoint."

_idle_pools: dict[int, Any] = {}  # by worker count; kept for the next notebook in this kernel


@contextmanager
def workers(count: int | None = None, scheduler: str | None = None) -> Iterator[Executor | None]:
    """Yield an executor for ``executor=``, and shut it down afterwards.

    Parameters
    ----------
    count : int, optional
        The number of new processes; by default one for each core.
    scheduler : str, optional
        The address of a Dask cluster to use in their place, such as ``"tcp://127.0.0.1:8786"``.

    Yields
    ------
    concurrent.futures.Executor or None
        None for a count of one, which means that the work is done in this process.
    """
    context = _connect_cluster(scheduler) if scheduler else _open_pool(count or get_core_count())
    try:
        with context as executor:
            yield executor
    except BrokenExecutor:
        raise SimulationError(
            f"A worker process died, perhaps out of memory. Use fewer workers. {_RESUME_ADVICE}"
        ) from None


def prestart_workers(count: int) -> None:
    """Start `count` workers now, if later notebooks will run in this kernel and can use them."""
    if count > 1 and os.environ.get(MORE_NOTEBOOKS_VARIABLE) and count not in _idle_pools:
        _idle_pools[count] = _create_pool(count)


@contextmanager
def _open_pool(count: int) -> Iterator[Executor | None]:
    if count == 1:
        yield None
        return
    pool = _idle_pools.pop(count, None) or _create_pool(count)
    try:
        yield pool
        if os.environ.get(MORE_NOTEBOOKS_VARIABLE):
            _idle_pools[count] = pool
    finally:
        if _idle_pools.get(count) is not pool:
            pool.shutdown(kill_workers=True)


def _create_pool(count: int) -> Any:
    from loky import ProcessPoolExecutor  # starts as spawn does, but needs no __main__ guard

    environment = {
        "NFIM_CORES": str(max(get_core_count() // count, 1)),
        "OPENBLAS_NUM_THREADS": "1",
        "OMP_NUM_THREADS": "1",
    }
    pool = ProcessPoolExecutor(
        count, initializer=_initialize_worker, initargs=(os.getpid(),), env=environment
    )
    pool.get_capacity = lambda: count  # tells how many chunks to keep in its queue
    pool.submit(int)  # starts every worker, while the caller prepares the study
    return pool


def _initialize_worker(parent_pid: int) -> None:
    threading.Thread(target=_exit_with_parent, args=(parent_pid,), daemon=True).start()
    start_tracking()
    # Load the libraries before the first task needs them. numba loads on its first call.
    import dask.array  # noqa: F401

    import toolkit.analysis.montecarlo  # noqa: F401
    from toolkit.models.interpolation import compute_interpolation_weights

    compute_interpolation_weights([np.arange(4.0)], np.zeros(1))


def _exit_with_parent(parent_pid: int) -> None:
    """End this worker when its parent is gone. A killed parent cannot shut its pool down."""
    import psutil

    try:
        parent = psutil.Process(parent_pid)
        while parent.is_running() and parent.status() != psutil.STATUS_ZOMBIE:
            time.sleep(0.5)
    finally:
        os._exit(1)


@contextmanager
def _connect_cluster(address: str) -> Iterator[Executor]:
    try:
        from distributed import Client, KilledWorker
        from distributed.comm import CommClosedError
    except ImportError:
        raise InputError(
            'A scheduler needs the extra "cluster". In a clone, run: pip install ".[cluster]"',
            ErrorCode.MISSING_DEPENDENCY,
        ) from None
    try:
        client = Client(address, timeout=_CONNECT_TIMEOUT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"No Dask scheduler answers at {address} ({error}). Start one with 'dask scheduler', "
            "correct the address, or omit scheduler to use this computer's cores.",
            ErrorCode.TIMEOUT,
        ) from None
    with client:
        if not client.nthreads():
            print(f"The scheduler at {address} has no workers yet. The study waits for them.")
        executor = client.get_executor(pure=False)
        executor.get_capacity = lambda: sum(client.nthreads().values())  # workers join and leave
        try:
            yield executor
        except KilledWorker:
            raise SimulationError(
                f"One chunk killed several workers: see their logs. {_RESUME_ADVICE}"
            ) from None
        except Exception as error:
            # These errors can arrive before the client's status changes.
            is_disconnected = isinstance(error, CancelledError | CommClosedError)
            if client.status == "running" and not is_disconnected:
                raise
            raise SimulationError(
                f"The scheduler at {address} was lost. {_RESUME_ADVICE}", ErrorCode.CANCELLED
            ) from None
