"""Choose the time grid, step through the intervals between switchings, and sample the result."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from toolkit.errors import ErrorCode, InputError
from toolkit.grid.phasor.kernel import Integration
from toolkit.models.compiler.fixed_step import (
    call_function,
    estimate_spectral_radius,
    integrate_fixed_step,
    integrate_with_switches,
)
from toolkit.models.interpolation import (
    TIME_TOLERANCE,
    apply_interpolation_weights,
    compute_interpolation_weights,
)
from toolkit.models.protocol import Array
from toolkit.models.recorded import JUMP_WIDTH, MIN_SAMPLE_INTERVAL

MAX_STEP = 0.01
MAX_STEP_COUNT = 5_000_000
MAX_SUBSTEP_COUNT = 512

_MAX_RATE_TIMES_STEP = 1.5  # up to 2 while two step sizes blend; stability ends at 2.78
_MAX_STEP_DIVISOR = 20  # of MAX_STEP; a run that needs a shorter step takes substeps
_MIN_STEP_RATIO = 0.2137  # of a step to its neighbour; irregular, so that round times miss it
_BLEND_WIDTH = 0.4  # in octaves of the rate

# After a switching the grid starts fine, in fractions of a step, to follow the fast transients.
_GRADED_OFFSETS = np.array([0, 1, 2, 3, 4, 6, 8, 12, 16, 20, 24, 32, 40]) / 16
# After a fault or its clearing, a fast exciter can go from limit to limit within a few steps.
_FAULT_OFFSETS = np.r_[0, 1 / 64, 1 / 32, 1 / 16, np.arange(1, 257) / 8, 32.25, 32.5, 33]


def choose_step(rate: float, spacing: float | None = None) -> float:
    """Return the step in seconds for dynamics as fast as `rate`, in 1/s.

    With the `spacing` of a played-in recording, each of its samples falls on a step. Then every
    sample has the same weight, and no output at a sample's time is interpolated across a jump.
    """
    steps_per_second = max(rate / _MAX_RATE_TIMES_STEP, 1)
    step = MAX_STEP / min(math.ceil(steps_per_second * MAX_STEP), _MAX_STEP_DIVISOR)
    if spacing is None:
        return step
    if spacing < MIN_SAMPLE_INTERVAL:
        return MAX_STEP / _MAX_STEP_DIVISOR
    return spacing / math.ceil(spacing / step - 1e-3)


def build_time_grid(
    step: float,
    begin: float,
    switching_times: Sequence[float],
    last_time: float,
    anchor: float | None = None,
    has_fault: bool = False,
) -> list[Array]:
    """Return the times of the steps in each interval, up to just past `last_time`.

    With an `anchor`, the steps after each switching soon return to multiples of `step` from it.
    """
    begin = min([begin, *(instant - 1e-6 for instant in switching_times)])
    if (last_time - begin) / step > MAX_STEP_COUNT:
        raise InputError(
            f"Reaching t = {last_time:g} s takes over {MAX_STEP_COUNT:,} steps of {step:g} s. "
            "Count the time in seconds from the start of the record, or shorten the record.",
            ErrorCode.LIMIT_EXCEEDED,
        )
    horizon = last_time + 3 * step
    starts = [begin, *(instant for instant in switching_times if instant < horizon)]
    grid: list[Array] = []
    graded_offsets = _FAULT_OFFSETS if has_fault else _GRADED_OFFSETS
    for start, end in zip(starts, [*starts[1:], math.inf], strict=True):
        # Offsets and the span are in steps from the interval's start.
        span = (min(end, horizon + step) - start) / step
        leading = graded_offsets if grid else np.arange(3)
        first_regular = leading[-1] // 1 + 1
        if grid and anchor is not None:
            earliest = leading[-1] + _MIN_STEP_RATIO
            first_regular = earliest + ((anchor - start) / step - earliest) % 1
        offsets = np.r_[leading, np.arange(first_regular, max(span, 4))]
        if end == math.inf:
            grid.append(start + step * offsets)
        elif span < 0.25 or (span < 3.3 and not grid):  # a cubic needs four knots
            grid.append(np.linspace(start, end, 4))
        else:
            fits = offsets + _MIN_STEP_RATIO * np.diff(offsets, prepend=0) < span
            grid.append(np.r_[start + step * offsets[fits], end])
    return grid


def to_knots(grid: list[Array]) -> list[Array]:
    """Return `grid` with the knot after each switching delayed, so that it names that side."""
    return [grid[0], *(np.r_[times[0] + 2 * TIME_TOLERANCE, times[1:]] for times in grid[1:])]


def start_interval(integration: Integration, workspace: Array, inputs: Array) -> Array:
    """Set the outputs at the step `inputs`, and return each lane's spectral radius in 1/s."""
    addresses = integration.program.load(workspace.shape[1])
    workspace[integration.step_inputs] = inputs.T
    call_function(addresses["prepare"], workspace)
    call_function(addresses["settle"], workspace)
    slots = integration.states, integration.rates
    rate = estimate_spectral_radius(addresses["rates"], workspace, *slots)
    if len(integration.switches):  # a switch may yet close a faster loop
        switched = workspace.copy()
        switched[integration.switches[:, 0]] = 1
        rate = np.fmax(rate, estimate_spectral_radius(addresses["rates"], switched, *slots))
    return rate


class StepSchedule:
    """The steps on a `grid`, which all lanes share, and the knots that `time` is sampled from.

    `evaluate_inputs` gives the played-in signals at some times, as a list of arrays. If the samples
    are few, only the knots around them are recorded, unless `record_all` is set. `knot_times` are
    the times of the recorded knots in each interval.
    """

    def __init__(
        self,
        step: float,
        grid: list[Array],
        time: Array,
        evaluate_inputs: Callable[[Array], list[Array]],
        record_all: bool = False,
    ) -> None:
        self._step, self._grid, self._evaluate_inputs = step, grid, evaluate_inputs
        self._plans: dict[tuple[int, int], tuple[Array, Array]] = {}
        first_knots, weights = compute_interpolation_weights(to_knots(grid), time)
        ends = np.cumsum([len(times) for times in grid])
        is_recorded = np.full(ends[-1], record_all or 8 * len(time) > ends[-1])
        if not is_recorded[0]:
            is_recorded[ends - 1] = is_recorded[first_knots[:, None] + np.arange(4)] = True
            first_knots = (np.cumsum(is_recorded) - 1)[first_knots].astype(first_knots.dtype)
        self._weights = first_knots, weights
        self._recorded = [np.flatnonzero(part) for part in np.split(is_recorded, ends[:-1])]
        self.knot_times = [times[k] for times, k in zip(grid, self._recorded, strict=True)]
        # The inputs just after each interval begins, on the far side of a recording's jump.
        self._initial_inputs = [self._build_inputs(np.full(2, t[0] + 2 * JUMP_WIDTH)) for t in grid]

    def integrate(
        self,
        integration: Integration,
        workspace: Array,
        slots: Array,
        load_interval: Callable[[int], None],
    ) -> Array:
        """Run through all intervals, and return `slots` at the knots: (knots, slots, lanes).

        ``load_interval(index)`` puts that interval's network and references in `workspace`.
        """
        rate, pieces = np.zeros(workspace.shape[1]), []
        for interval, inputs in enumerate(self._initial_inputs):
            load_interval(interval)
            # A limiter can hide a fast loop after an event, so the rate never falls.
            rate = np.fmax(rate, start_interval(integration, workspace, inputs))
            pieces.append(self._integrate_interval(integration, workspace, interval, rate, slots))
        return np.concatenate(pieces)

    def interpolate(self, values: Array, factors: Array, out: Array, rows: Array) -> None:
        """Set ``out[rows]`` to `values` of shape (knots, signals, lanes), times `factors`."""
        apply_interpolation_weights(*self._weights, values, factors, out, rows)

    def _build_inputs(self, times: Array) -> Array:
        """Return a row of `Integration.step_inputs` for each step between `times`."""
        middles = (times[:-1] + times[1:]) / 2
        inputs = *self._evaluate_inputs(middles), *self._evaluate_inputs(times[1:])
        return np.stack([np.diff(times), *inputs], 1)

    def _plan_steps(self, interval: int, substep_count: int) -> tuple[Array, Array]:
        """Return the number of steps before each recorded knot, and the inputs of all steps."""
        if (interval, substep_count) not in self._plans:
            times, fractions = self._grid[interval], np.arange(substep_count) / substep_count
            fine = np.append(times[:-1, None] + np.diff(times)[:, None] * fractions, times[-1])
            step_counts = substep_count * np.diff(self._recorded[interval], prepend=0)
            self._plans[interval, substep_count] = step_counts, self._build_inputs(fine)
        return self._plans[interval, substep_count]

    def _integrate_interval(
        self, integration: Integration, workspace: Array, interval: int, rate: Array, slots: Array
    ) -> Array:
        """Take the steps of an interval, and return `slots` at each recorded knot.

        A lane halves its step as often as its `rate` needs. Near each halving it blends the two
        results, so that the output is continuous in the parameters, as a fit needs.
        """
        octaves = np.log2(np.clip(rate * self._step / _MAX_RATE_TIMES_STEP, 1, MAX_SUBSTEP_COUNT))
        blend = np.minimum(octaves % 1 / _BLEND_WIDTH, 1)
        halvings = octaves // 1 + blend * blend * (3 - 2 * blend)
        program, initial, records = integration.program, workspace.copy(), None
        for level in range(int(halvings.min()), math.ceil(halvings.max()) + 1):
            weight = 1 - abs(halvings - level)
            if not (weight > 0).any():
                continue
            scratch = program.create_workspace(len(rate))
            scratch[:] = initial
            step_counts, inputs = self._plan_steps(interval, 2**level)
            address = program.load(len(rate))["step"]
            arguments = address, scratch, step_counts, integration.step_inputs, inputs, slots
            if len(integration.switches):
                result = integrate_with_switches(
                    *arguments, integration.switches, integration.saved
                )
            else:
                result = integrate_fixed_step(*arguments)
            if records is None:
                records, workspace[:] = result, scratch
                continue
            for old, new in ((records, result), (workspace, scratch)):
                np.copyto(old, old + weight * (new - old), where=(weight > 0) & (halvings < level))
                np.copyto(old, new, where=halvings >= level)
        assert records is not None
        return records
