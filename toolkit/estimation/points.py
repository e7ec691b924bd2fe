"""Each recording with the model's output at one point, as the paper's equations take them."""

import hashlib
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from toolkit.errors import ErrorCode, InputError
from toolkit.estimation.batching.pooling import Task, run_task
from toolkit.estimation.channel import Channel
from toolkit.estimation.dataset import Record, build_result
from toolkit.estimation.estimator import require_noise_level
from toolkit.estimation.noise.independent import build_white_noise
from toolkit.estimation.noise.residual import is_overstated
from toolkit.estimation.problem import Problem, is_finite
from toolkit.estimation.realizations import map_realizations
from toolkit.models.protocol import Array

# These two keep `compute_sse_table` within about 0.5 GB on the longest records.
_MAX_VALUE_COUNT = 16_000_000
_MAX_RECORDING_COUNT = 8


class Point(NamedTuple):
    """The parameters `p`; and by signal the recording `z`, the model's output `y` there, and σn."""

    problem: Problem
    p: Array
    z: list[Channel]
    y: list[Array]
    noise_std: Array

    def request_differences(self, steps: Array) -> Task[list[Array]]:
        """Return ``d = y(p + Δ) − y(p)`` for each signal, with a row for each parameter's step.

        A step of NaN gives NaN.
        """
        space, has_step = self.problem.space, np.isfinite(steps)
        differences = [np.full((len(steps), len(y)), np.nan) for y in self.y]
        if has_step.any():
            points = np.clip(self.p + np.diag(steps)[has_step], space.low, space.high)
            outputs = yield from self.problem.request_outputs(points)
            signals = (signal for output in outputs for signal in output.swapaxes(0, 1))
            for difference, perturbed, y in zip(differences, signals, self.y, strict=True):
                difference[has_step] = perturbed - y
        return differences

    def compute_differences(self, steps: Array) -> list[Array]:
        """Return what `request_differences` does, at once."""
        return run_task(self.request_differences(steps))


def evaluate_first_point(problem: Problem) -> Point:
    """Return the problem's first recording at its start, or raise `SimulationError`."""
    problem = problem.load_first_recording()
    at = run_task(_request_point(problem, problem.space.start))
    if not is_finite(z.project(y) for z, y in zip(at.z, at.y, strict=True)):
        raise problem.build_simulation_error(at.p)
    return at


def map_points(
    get_steps: Callable[[Point, Array], Array],
    equation: Callable[..., Record],
    problem: Problem,
    points: xr.DataArray | None,
    alphas: Array,
    **options: Any,
) -> xr.Dataset:
    """Return ``equation(at, alpha, steps, differences, **options)`` for each realization and α.

    The steps are ``get_steps(at, alpha)``. `points` has each realization's parameters. Without it,
    all are at the problem's start.
    """
    rows = problem.space.start[None]
    if points is not None:
        if points.sizes["realization"] != problem.realization_count:
            raise InputError(
                "parameters and data must have the same realizations.", ErrorCode.SHAPE_MISMATCH
            )
        rows = points.transpose("realization", "parameter").values
    digest = hashlib.sha256(rows.tobytes() + alphas.tobytes()).hexdigest()
    settings = equation.__name__, problem.space.names, problem.fixed, digest, options
    function = partial(_evaluate_chunk, get_steps, partial(equation, **options), rows, alphas)
    return map_realizations(function, problem, settings=settings, label="nFIM")


def _evaluate_chunk(
    get_steps: Callable[[Point, Array], Array],
    equation: Callable[..., Record],
    rows: Array,
    alphas: Array,
    chunk: Problem,
    indices: range,
) -> xr.Dataset:
    def evaluate_alpha(at: Point, alpha: Array) -> Task[Record]:
        steps = get_steps(at, alpha)
        return equation(at, alpha, steps, (yield from at.request_differences(steps)))

    def evaluate_recording(problem: Problem, index: int) -> Task[list[Record]]:
        at = yield from _request_point(problem, rows[index % len(rows)])
        return (yield from problem.gather(evaluate_alpha(at, alpha) for alpha in alphas))

    problems = chunk.load_realizations()
    sweeps = problems[0].run_tasks(map(evaluate_recording, problems, indices, strict=True))
    flat = build_result(chunk, [record for sweep in sweeps for record in sweep], "run")
    sizes = {"realization": len(sweeps)} if chunk.realization_count else {}
    sizes["alpha"] = len(alphas)
    variables = {
        name: ((*sizes, *v.dims[1:]), v.values.reshape(*sizes.values(), *v.shape[1:]), v.attrs)
        for name, v in flat.data_vars.variables.items()
    }
    return xr.Dataset(variables, flat.coords)


def _request_point(problem: Problem, p: Array) -> Task[Point]:
    has_failed = not np.isfinite(p).all()  # the estimate of a fit that failed
    outputs = yield from problem.request_outputs((problem.space.start if has_failed else p)[None])
    y = [signal * np.nan if has_failed else signal for output in outputs for signal in output[0]]
    # The paper's σn: the stated level, or √(SSE / (N − P)) with P shared out by samples.
    channels, stated = problem.channels, build_white_noise(problem).signals
    residual_fraction = 1 - len(p) / sum(channel.count for channel in channels)
    noise_std = []
    for z, output, noise in zip(channels, y, stated, strict=True):
        degrees_of_freedom = max(z.count * residual_fraction, 1)
        std = np.sqrt(z.compute_sse(output) / degrees_of_freedom)
        is_stated = z.noise_std is not None and not is_overstated(z, std, degrees_of_freedom)
        noise_std.append(noise.std if is_stated else std)
    if np.isfinite(noise_std).all():
        require_noise_level(problem, noise_std)
    return Point(problem, p, channels, y, np.array(noise_std))


def compute_sse_table(problem: Problem, points: Array) -> Array:
    """Return the SSE by signal, row of `points` and realization. Rows out of bounds give NaN."""
    space, count = problem.space, problem.realization_count or 1
    table = np.full((len(problem.labels), len(points), count), np.nan)
    is_inside = np.isfinite(points) & (points >= space.low) & (points <= space.high)
    valid_rows = np.flatnonzero(is_inside.all(axis=1))
    batch_size = max(_MAX_VALUE_COUNT // problem.load_first_recording().output_size, 1)
    for start in range(0, len(valid_rows), batch_size):
        rows = valid_rows[start : start + batch_size]
        # By output size, because a recording with gaps needs other times than a compressed one.
        simulations: dict[int, list[_SignalRuns]] = {}
        for first in range(0, count, _MAX_RECORDING_COUNT):
            chunk = problem.select_realizations(slice(first, first + _MAX_RECORDING_COUNT))
            for index, recording in enumerate(chunk.load_realizations(), first):
                size, channels = recording.output_size, recording.channels
                if size not in simulations:
                    outputs = recording.simulate(points[rows])
                    simulations[size] = list(map(_SignalRuns, outputs, channels, strict=True))
                pairs = zip(simulations[size], channels, strict=True)
                table[:, rows, index] = [runs.compute_sse(channel) for runs, channel in pairs]
    return table


class _SignalRuns:
    """Runs `y` of one signal, stored as differences d from the one that fits `z` best.

    ``SSE(y + d) = SSE(y) + d·d + 2·d·(y − z)`` then costs one product for each further recording.
    """

    def __init__(self, y: Array, z: Channel) -> None:
        self._y = y
        self._best = y[np.nan_to_num(z.compute_sse(y), nan=np.inf, posinf=np.inf).argmin()]
        with np.errstate(invalid="ignore", over="ignore"):  # of runs that diverged
            self._differences = z.project(y - self._best) if z.compression else y - self._best
            self._squares = np.einsum("ki,ki->k", self._differences, self._differences)

    def compute_sse(self, z: Channel) -> Array:
        if z.is_valid is not None:
            return z.compute_sse(self._y)
        residual = z.compute_residual(self._best)
        with np.errstate(invalid="ignore", over="ignore"):
            cross = self._differences @ residual
            return residual @ residual + z.remainder + self._squares + 2 * cross
