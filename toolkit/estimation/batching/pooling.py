"""Ask and tell: algorithms request simulations, and a driver runs them in shared batches.

An algorithm that needs simulations is a generator, a `Task`. It asks by yielding requests, and is
told the outputs as the value of that ``yield``. `run_task` drives one task. `gather` combines many
tasks into one, so that their requests fill a model's vector lanes together, without threads.
"""

from collections.abc import Generator, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from toolkit.models.protocol import Array, Model


class SimulationRequest(NamedTuple):
    """The arguments of `Model.run`. Each array in `parameters` has `run_count` values."""

    model: Model
    time: Array
    signals: Sequence[str]
    parameters: Mapping[str, Array]
    run_count: int


type Task[T] = Generator[list[SimulationRequest], list[Array], T]
"""A computation that returns a T. Each output has the shape (runs, signals, time)."""


def run_task[T](task: Task[T]) -> T:
    """Run the simulations that `task` requests, and return its result."""
    outputs: Any = None
    while True:
        try:
            requests = task.send(outputs)
        except StopIteration as stop:
            return stop.value
        outputs = _run_requests(requests)


def gather[T](tasks: Iterable[Task[T]], pool_size: int) -> Task[list[T]]:
    """Advance up to `pool_size` of `tasks` at a time, and return all their results in order."""
    queue = enumerate(tasks)
    results: dict[int, T] = {}
    pending: list[tuple[int, Task[T], list[SimulationRequest]]] = []

    def advance(index: int, task: Task[T], outputs: Any) -> None:
        try:
            pending.append((index, task, task.send(outputs)))
        except StopIteration as stop:
            results[index] = stop.value

    while True:
        while len(pending) < pool_size and (entry := next(queue, None)):
            advance(*entry, None)
        if not pending:
            return [results[index] for index in range(len(results))]
        served = pending.copy()
        pending.clear()
        outputs = iter((yield [request for *_, requests in served for request in requests]))
        for index, task, requests in served:
            advance(index, task, [next(outputs) for _ in requests])


def _run_requests(requests: list[SimulationRequest]) -> list[Array]:
    """Return the output of each request. Those that differ only in their values share a batch."""
    groups: dict[Any, list[int]] = {}
    for index, (model, time, signals, parameters, _) in enumerate(requests):
        key = id(model), id(time), tuple(signals), frozenset(parameters)
        groups.setdefault(key, []).append(index)
    outputs: dict[int, Array] = {}
    for indices in groups.values():
        outputs.update(zip(indices, _run_batch([requests[k] for k in indices]), strict=True))
    return [outputs[index] for index in range(len(requests))]


def _run_batch(requests: list[SimulationRequest]) -> list[Array]:
    model, time, signals, parameters, _ = requests[0]
    if len(requests) == 1 or not parameters:
        output = model.run(time, signals, parameters).values
        # A model that has none of the varied parameters runs once.
        return [np.broadcast_to(output, (r.run_count, *output.shape[1:])) for r in requests]
    table = np.hstack([[request.parameters[name] for name in parameters] for request in requests])
    boundaries = np.cumsum([request.run_count for request in requests])[:-1]
    distinct, inverse = np.unique(table, axis=1, return_inverse=True)
    has_duplicates = distinct.shape[1] < table.shape[1]  # such as the start, which fits share
    columns = np.ascontiguousarray(distinct if has_duplicates else table)
    output = model.run(time, signals, dict(zip(parameters, columns, strict=True))).values
    if has_duplicates:
        return [output[rows] for rows in np.split(inverse, boundaries)]
    return np.split(output, boundaries)
