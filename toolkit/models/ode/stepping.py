"""The adaptive time loop of `OdeModel`, in numba. Each lane has its own time and step size.

A compiled kernel attempts one step in all lanes. This loop accepts or rejects it in each lane, cuts
it short at the first switch, and evaluates the step's polynomials at the samples that it covers.
`lane` is a record of `LANE_FIELDS` throughout.
"""

from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, register_jitable

from toolkit.compute import compile_with_numba
from toolkit.models.compiler.fixed_step import call_address
from toolkit.models.compiler.program import LANES
from toolkit.models.ode.workspace import VALUE_SLOT, KernelEntries, Workspace
from toolkit.models.protocol import Array

_MIN_STEP_OF_TIME, _MIN_STEP_OF_DURATION = 4e-15, 1e-18
_PROGRESS_CHECK_INTERVAL = 100_000  # steps
_MAX_FORCED_STEP_COUNT = 2000
_MAX_FORCED_ERROR = 1e-2  # of the variables' ranges
_MAX_ACCELERATING_STEP_COUNT = 10  # forced steps, each larger than the last, show a singularity
_MIN_STIFF_STEP_COUNT = 12
_STIFF_METHOD_OVERHEAD = 200  # its steps after a start or a knot

_MAX_NEWTON_ITERATION_COUNT = 100
_MAX_SCAN_COUNT = 1_000_000  # per run; only a guard that is identically zero needs more

# After a switch, the modes are held for a dwell time. It doubles while a switch chatters.
_MAX_DWELL_OF_DURATION = 2e-6
_CHATTER_DWELL_COUNT = 1000  # a switch chatters if it returns within this many dwell times

# A helper gets no Python wrapper, which would take as long to compile as the helper itself.
_helper = register_jitable(error_model="numpy", forceinline=True)


class RunStatus(IntEnum):
    """How a run ended."""

    OK = 0
    STIFF = 1
    STEP_TOO_SMALL = 2
    DIVERGED = 3
    TOO_MANY_STEPS = 4
    INCONSISTENT = 5  # Newton's method found no solution of the constraints


RUN_REPORT = np.dtype(
    [
        ("status", np.int64),
        ("time", float),  # the start of the last step
        ("step_count", np.int64),
        ("mean_step_size", float),  # at the end of a run with too many steps
        ("is_sliding", bool),
    ],
    align=True,
)


class OdeSolution(NamedTuple):
    """The arrays that `integrate` fills, each with a first axis of runs.

    `values` has the recorded variables at each time, with NaN from a failure on. `reports` has a
    `RUN_REPORT`. The others have each variable's last value and its peak-to-peak range.
    """

    values: Array
    reports: Array
    final_values: Array
    ranges: Array


class PackedTables(NamedTuple):
    """All tables end to end. Table k has the points from ``offsets[k]`` to ``offsets[k + 1]``."""

    knots: Array
    values: Array
    offsets: Array


class StepOptions(NamedTuple):
    """The settings of one call of `integrate`.

    A step's `activity` times `stiff_cost_factor` estimates how many steps of the stiff method it
    replaces; 0 turns the test for stiffness off. With `may_force`, a step that fails at the
    minimum size does not end the run.
    """

    start_time: float
    last_time: float
    state_count: int  # the algebraic variables follow the states
    precision: float
    max_step_size: float
    max_step_count: int
    stiff_cost_factor: float
    may_force: bool


def _define_borrow(context: Any, value_type: Any) -> Any:
    """Define a copy of an array, or of a tuple of arrays, that has no reference count.

    numba otherwise counts references atomically at each call of a helper, which takes several times
    as long as a step. The caller of the compiled function keeps the memory alive.
    """

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        def strip_owner(kind: Any, item: Any) -> Any:
            if isinstance(kind, types.Array):
                position = context.data_model_manager[kind].get_field_position("meminfo")
                return builder.insert_value(item, item.type.elements[position](None), position)
            members = zip(kind, cgutils.unpack_tuple(builder, item), strict=True)
            return context.make_tuple(builder, kind, [strip_owner(*member) for member in members])

        return strip_owner(value_type, args[0])

    return value_type(value_type), generate


_borrow: Any = intrinsic(_define_borrow)


@compile_with_numba
def integrate(
    entries: KernelEntries,
    workspace: Workspace,
    tables: PackedTables,
    options: StepOptions,
    runs: Array,
    columns: Array,
    min_ranges: Array,
    time: Array,
    recorded: Array,
    solution: OdeSolution,
) -> None:
    """Integrate the `runs`, `LANES` at a time, and write their rows of `solution`.

    `columns` has a column for each run, with its parameters and then its initial values. `recorded`
    has the indices of the variables to evaluate at each `time`.
    """
    workspace, tables, solution = _borrow((workspace, tables, solution))
    time, recorded = _borrow((time, recorded))
    memory, lanes = workspace.memory, workspace.lanes
    for first in range(0, len(runs), LANES):
        for index in range(LANES):
            # A spare lane repeats the last run, so that it computes with valid numbers.
            run = runs[min(first + index, len(runs) - 1)]
            _start_run(workspace, options, index, run, columns, min_ranges)
            lanes[index].is_active = first + index < len(runs)
        call_address(entries.prepare, memory)

        step_count, active_count = 0, LANES
        while active_count:
            for iteration in range(_MAX_NEWTON_ITERATION_COUNT + 1):
                if entries.modes:
                    _update_modes(entries, workspace, tables, 1.0)
                if not entries.newton or not _take_newton_step(
                    entries, workspace, options, iteration, step_count == 0
                ):
                    break
            for index in range(LANES):
                _limit_step(
                    workspace.segments, len(tables.offsets) - 1, options, lanes[index], index
                )
            call_address(entries.step, memory)
            step_count += 1

            for index in range(LANES):
                lane = lanes[index]
                lane.is_accepted = 0.0
                if not lane.is_active:
                    continue
                if entries.newton and lane.needs_newton:
                    status = RunStatus.INCONSISTENT
                elif step_count % _PROGRESS_CHECK_INTERVAL == 0 and _is_too_slow(
                    options, lane, step_count, solution.reports[lane.run]
                ):
                    status = RunStatus.TOO_MANY_STEPS
                else:
                    status = _control_step(workspace, options, index)
                if status != RunStatus.OK:
                    _finish_run(workspace, index, status.value, step_count, solution)
            if entries.scan:
                _locate_events(entries, memory, lanes)

            active_count = 0
            for index in range(LANES):
                lane = lanes[index]
                if lane.is_active and lane.is_accepted:
                    _write_samples(
                        workspace.variable_slots, lane, index, time, recorded, solution.values
                    )
                    if lane.sample_count == len(time):
                        _finish_run(workspace, index, 0, step_count, solution)
                active_count += lane.is_active
            call_address(entries.commit, memory)


@compile_with_numba
def evaluate_outputs(
    entries: KernelEntries,
    workspace: Workspace,
    tables: PackedTables,
    columns: Array,
    time: Array,
    recorded: Array,
    values: Array,
    result_slots: Array,
    out: Array,
) -> None:
    """Write an output kernel's `result_slots` to `out`, of shape (runs, results, time).

    `values` has the variables with the indices `recorded`, as `integrate` wrote them.
    """
    workspace, tables = _borrow((workspace, tables))
    memory, lanes, variables = workspace.memory, workspace.lanes, workspace.variables
    for first in range(0, len(values), LANES):
        lane_count = min(LANES, len(values) - first)
        for index in range(lane_count):
            for k in range(len(workspace.parameters)):
                workspace.parameters[k, index] = columns[k, first + index]
        call_address(entries.prepare, memory)
        for sample in range(len(time)):
            for index in range(lane_count):
                lanes[index].time = time[sample]
                for k in range(len(recorded)):
                    variables[recorded[k], index].value = values[first + index, k, sample]
            if entries.modes:
                _update_modes(entries, workspace, tables, 0.0)
            call_address(entries.step, memory)
            for index in range(lane_count):
                has_diverged = np.isnan(values[first + index, 0, sample])
                for k in range(len(result_slots)):
                    result = memory[result_slots[k], index]
                    out[first + index, k, sample] = np.nan if has_diverged else result


@_helper
def _start_run(
    workspace: Workspace,
    options: StepOptions,
    index: int,
    run: int,
    columns: Array,
    min_ranges: Array,
) -> None:
    parameter_count = len(workspace.parameters)
    for k in range(parameter_count):
        workspace.parameters[k, index] = columns[k, run]
    for k in range(len(workspace.variables)):
        variable = workspace.variables[k, index]
        variable.value = variable.low = variable.high = columns[parameter_count + k, run]
        variable.min_range = min_ranges[run, k]
    lane, duration = workspace.lanes[index], options.last_time - options.start_time
    lane.run, lane.precision = run, options.precision
    lane.duration = duration if duration > 0 else 1.0
    lane.time = lane.checked_time = options.start_time
    lane.step_size = lane.duration / 100
    lane.sample_count = lane.scan_count = lane.stiff_step_count = 0
    lane.forced_step_count = lane.accelerating_step_count = 0
    lane.retry_end = lane.forced_change = np.inf
    lane.restart_cost = _STIFF_METHOD_OVERHEAD
    lane.event_time, lane.dwell_time = -np.inf, 0.0
    lane.is_sliding, lane.needs_newton = False, True


@_helper
def _finish_run(
    workspace: Workspace, index: int, status: int, step_count: int, solution: OdeSolution
) -> None:
    lane = workspace.lanes[index]
    run, lane.is_active = lane.run, False
    report = solution.reports[run]
    report.status, report.time = status, lane.time
    report.step_count, report.is_sliding = step_count, lane.is_sliding
    for k in range(len(workspace.variables)):
        variable = workspace.variables[k, index]
        solution.final_values[run, k] = variable.value
        solution.ranges[run, k] = variable.high - variable.low
    for k in range(solution.values.shape[1]):
        for sample in range(lane.sample_count, solution.values.shape[2]):
            solution.values[run, k, sample] = np.nan


@_helper
def _compute_min_step_size(lane: Any) -> float:
    return _MIN_STEP_OF_TIME * abs(lane.time) + _MIN_STEP_OF_DURATION * lane.duration


@_helper
def _limit_step(
    segments: Array, table_count: int, options: StepOptions, lane: Any, index: int
) -> None:
    """Set a lane's `max_end`, so that its step passes no knot of a table in time."""
    time, min_step_size, next_knot_time = lane.time, _compute_min_step_size(lane), np.inf
    for table in range(table_count):
        segment = segments[table, index]
        if segment.argument_rate != 0:
            knot = segment.upper if segment.argument_rate > 0 else segment.lower
            knot_time = time + (knot - segment.argument) / segment.argument_rate
            next_knot_time = min(next_knot_time, knot_time)
    # A step fills the samples before its end, so the last one ends just after the last sample.
    max_end = options.last_time + (_MIN_STEP_OF_TIME * abs(options.last_time) + min_step_size)
    max_end = min(max_end, time + options.max_step_size, lane.retry_end, next_knot_time)
    lane.max_end, lane.next_knot_time = max(max_end, time + min_step_size), next_knot_time
    lane.min_step_size = min_step_size
    if not lane.step_size > min_step_size:
        lane.step_size = min_step_size


@_helper
def _control_step(workspace: Workspace, options: StepOptions, index: int) -> RunStatus:
    """Accept or reject a lane's step, and propose the next size. Return OK unless the run ends."""
    lane = workspace.lanes[index]
    step_size, next_size = lane.end - lane.time, lane.next_step_size
    if not lane.error <= 1:
        proposed_size = min(lane.step_size, lane.max_end - lane.time)
        if proposed_size > 1.5 * lane.min_step_size:
            is_finite = lane.error < np.inf
            lane.step_size = min(next_size, 0.7 * step_size) if is_finite else 0.1 * proposed_size
            lane.retry_end, lane.needs_newton = lane.time + lane.step_size, True
            return RunStatus.OK
        if not options.may_force:
            return RunStatus.STEP_TOO_SMALL
        if not _force_step(workspace, index):
            return RunStatus.DIVERGED
        next_size = lane.min_step_size
    elif step_size > 100 * lane.min_step_size:
        lane.forced_step_count = lane.accelerating_step_count = 0

    if lane.end >= lane.next_knot_time:  # a step that a knot has cut short says little of the next
        next_size, lane.needs_newton = max(next_size, lane.step_size), True
    lane.is_accepted, lane.step_size, lane.retry_end = 1.0, next_size, np.inf

    return (
        RunStatus.STIFF
        if options.stiff_cost_factor and _detect_stiffness(options, lane)
        else RunStatus.OK
    )


@_helper
def _detect_stiffness(options: StepOptions, lane: Any) -> bool:
    """Return whether starting again with the stiff method takes fewer steps than going on."""
    step_size, stiff_method_steps = lane.end - lane.time, lane.activity * options.stiff_cost_factor
    lane.restart_cost += stiff_method_steps
    if lane.end >= lane.max_end or stiff_method_steps >= 1:
        lane.stiff_step_count = max(lane.stiff_step_count - 2, 0)
        return False
    lane.stiff_step_count += 1
    return (
        lane.stiff_step_count >= _MIN_STIFF_STEP_COUNT
        and lane.next_knot_time - lane.end > _STIFF_METHOD_OVERHEAD * step_size
        and options.last_time - lane.end > lane.restart_cost * step_size
    )


@_helper
def _force_step(workspace: Workspace, index: int) -> bool:
    """Accept a step of the minimum size that has failed. Return False if the run diverges.

    If its error is large, implicit Euler replaces it. That passes a transient that is too fast to
    resolve, and a corner such as that of sqrt(x) at 0.
    """
    lane, slots, relative_change = workspace.lanes[index], workspace.variable_slots, 0.0
    needs_euler = not np.sqrt(lane.error) * lane.precision < _MAX_FORCED_ERROR
    for k in range(len(slots)):
        variable = workspace.variables[k, index]
        if needs_euler:
            variable.end_value = variable.value + variable.increment
            slots[k, VALUE_SLOT + 1, index] = variable.increment
            for slot in range(VALUE_SLOT + 2, slots.shape[1]):
                slots[k, slot, index] = 0.0
        if not np.isfinite(variable.end_value):
            return False
        if variable.increment != 0:
            scale = abs(variable.end_value) + variable.high - variable.low
            relative_change = max(relative_change, abs(variable.increment) / scale)
    is_accelerating = relative_change > max(1.0001 * lane.forced_change, lane.precision)
    lane.accelerating_step_count = lane.accelerating_step_count + 1 if is_accelerating else 0
    lane.forced_step_count += 1
    lane.forced_change, lane.needs_newton = relative_change, True
    return (
        lane.forced_step_count <= _MAX_FORCED_STEP_COUNT
        and lane.accelerating_step_count < _MAX_ACCELERATING_STEP_COUNT
    )


@_helper
def _is_too_slow(options: StepOptions, lane: Any, step_count: int, report: Any) -> bool:
    """Return whether the run would exceed its step count, at its pace since the last check."""
    report.mean_step_size = (lane.time - lane.checked_time) / _PROGRESS_CHECK_INTERVAL
    lane.checked_time = lane.time
    reachable = report.mean_step_size * (options.max_step_count - step_count)
    return reachable <= options.last_time - lane.time


def _define_vector_horner(
    context: Any, slots: Any, first: Any, degree: Any, time: Any, sample: Any, origin: Any,
    factor: Any, out: Any, offset: Any,
) -> Any:  # fmt: skip
    """Define Horner's rule for one polynomial at `LANES` consecutive samples at once.

    It sets ``out.flat[offset + j]`` for the argument ``(time[sample + j] − origin)·factor``.
    Coefficient k is ``slots.flat[first + k·LANES]``. numba does not vectorise a loop this short.
    """

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        slots, first, degree, time, sample, origin, factor, out, offset = (
            context.make_array(kind)(context, builder, arg).data
            if isinstance(kind, types.Array)
            else arg
            for kind, arg in zip(signature.args, args, strict=True)
        )
        vector, int32 = ir.VectorType(ir.DoubleType(), LANES), ir.IntType(32)

        def broadcast(scalar: Any) -> Any:
            single = builder.insert_element(vector(ir.Undefined), scalar, int32(0))
            return builder.shuffle_vector(single, single, ir.VectorType(int32, LANES)([0] * LANES))

        def get_vector_pointer(data: Any, index: Any) -> Any:
            return builder.bitcast(builder.gep(data, [index]), vector.as_pointer())

        def load_coefficient(power: Any) -> Any:
            index = builder.add(first, builder.mul(power, power.type(LANES)))
            return broadcast(builder.load(builder.gep(slots, [index])))

        times = builder.load(get_vector_pointer(time, sample), align=8)
        argument = builder.fmul(builder.fsub(times, broadcast(origin)), broadcast(factor))
        total = cgutils.alloca_once_value(builder, load_coefficient(degree))
        with cgutils.for_range(builder, degree) as loop:
            power = builder.sub(builder.sub(degree, loop.index), degree.type(1))
            product = builder.fmul(builder.load(total), argument, flags=["contract"])
            builder.store(builder.fadd(product, load_coefficient(power), flags=["contract"]), total)
        builder.store(builder.load(total), get_vector_pointer(out, offset), align=8)

    return types.void(slots, first, degree, time, sample, origin, factor, out, offset), generate


_write_vector: Any = intrinsic(_define_vector_horner)


@_helper
def _write_samples(
    slots: Array, lane: Any, index: int, time: Array, recorded: Array, out: Array
) -> None:
    """Evaluate a lane's polynomials, which are in `slots`, at the samples before its `end`."""
    first = last = lane.sample_count
    origin, end = lane.time, lane.end
    while last < len(time) and time[last] < end:
        last += 1
    if last == first:
        return
    lane.sample_count = last
    factor, degree = 1 / lane.time_scale, slots.shape[1] - VALUE_SLOT - 1
    for k in range(len(recorded)):
        value_offset = (recorded[k] * slots.shape[1] + VALUE_SLOT) * LANES + index
        row_offset, sample = (lane.run * len(recorded) + k) * len(time), first
        # A vector may run past `last`. A later step overwrites those samples.
        while sample < last and sample + LANES <= len(time):
            offset = row_offset + sample
            _write_vector(slots, value_offset, degree, time, sample, origin, factor, out, offset)
            sample += LANES
        while sample < last:
            argument, total = (time[sample] - origin) * factor, 0.0
            for power in range(degree, -1, -1):
                total = total * argument + slots[recorded[k], VALUE_SLOT + power, index]
            out[lane.run, k, sample] = total
            sample += 1


@_helper
def _update_modes(
    entries: KernelEntries, workspace: Workspace, tables: PackedTables, lead: float
) -> None:
    """Evaluate the switches, and find each table's segment `lead` minimum steps from now.

    With a lead, an argument that has reached a knot to within round-off gets the next segment.
    """
    table_count = len(tables.offsets) - 1
    # One table's value may be another's argument, so repeat until no segment changes.
    for _ in range(table_count + 1):
        call_address(entries.modes, workspace.memory)
        has_changed = False
        for table in range(table_count):
            for index in range(LANES):
                segment = workspace.segments[table, index]
                argument, rate = segment.argument, segment.argument_rate
                if rate != 0:
                    change = abs(rate) * _compute_min_step_size(workspace.lanes[index])
                    argument += lead * np.copysign(change + _MIN_STEP_OF_TIME * abs(argument), rate)
                if argument < segment.lower or argument >= segment.upper:
                    _select_segment(tables, table, argument, segment)
                    has_changed = True
        if not has_changed:
            return


@_helper
def _select_segment(tables: PackedTables, table: int, argument: float, segment: Any) -> None:
    """Set `segment` to the piece of a table that holds `argument`. Outside it, the ends hold."""
    knots, values = tables.knots, tables.values
    begin, end = tables.offsets[table], tables.offsets[table + 1]
    # Find the first knot above `argument`. The search starts at the last one found and doubles its
    # stride, so its cost depends on how far the argument has moved, and not on the table's length.
    low = high = begin + segment.index
    stride = 1
    while low > begin and knots[low - 1] > argument:
        low, high, stride = max(low - stride, begin), low - 1, 2 * stride
    while high < end and knots[high] <= argument:
        low, high, stride = high + 1, min(high + stride, end), 2 * stride
    while low < high:
        middle = (low + high) // 2
        if knots[middle] <= argument:
            low = middle + 1
        else:
            high = middle
    anchor = max(low - 1, begin)
    segment.index, segment.anchor, segment.value = low - begin, knots[anchor], values[anchor]
    segment.lower = knots[anchor] if low > begin else -np.inf
    segment.upper = knots[low] if low < end else np.inf
    segment.slope = 0.0
    if begin < low < end:
        segment.slope = (values[low] - values[anchor]) / (knots[low] - knots[anchor])


@_helper
def _take_newton_step(
    entries: KernelEntries,
    workspace: Workspace,
    options: StepOptions,
    iteration: int,
    is_start: bool,
) -> bool:
    """Take a damped Newton step on the constraints, in each lane that needs one, if any does.

    The constraints must be solved at the start, and after a switch, where the algebraic variables
    may jump. A lane whose iteration fails keeps `needs_newton`, and its best iterate.
    """
    pending_count = 0
    for index in range(LANES):
        pending_count += workspace.lanes[index].is_active and workspace.lanes[index].needs_newton
    if not pending_count:
        return False
    call_address(entries.newton, workspace.memory)
    for index in range(LANES):
        lane = workspace.lanes[index]
        if not (lane.is_active and lane.needs_newton):
            continue
        lane.needs_newton = not lane.error <= 1
        # The residual depends on the constraints' units, so a smaller correction counts too.
        has_improved = lane.residual < lane.base_residual or lane.error < 0.25 * lane.base_error
        is_progress = iteration == 0 or lane.error <= 1 or (has_improved and lane.error < np.inf)
        if is_progress:
            lane.base_residual, lane.base_error = lane.residual, lane.error
        lane.damping = 1.0 if is_progress else 0.5 * lane.damping
        for k in range(options.state_count, len(workspace.variables)):
            variable = workspace.variables[k, index]
            if is_progress:
                variable.base_value, variable.base_increment = variable.value, variable.increment
            variable.value = variable.base_value
            if iteration < _MAX_NEWTON_ITERATION_COUNT:
                variable.value += lane.damping * variable.base_increment
            if is_start:  # the first guess is no part of the variable's range
                variable.low = variable.high = variable.value
    return True


@_helper
def _locate_events(entries: KernelEntries, memory: Array, lanes: Array) -> None:
    """Move each accepted step's `end` back to the first time at which a mode changes, if any."""
    searching_count = 0
    for index in range(LANES):
        lane = lanes[index]
        lane.is_searching = lane.is_active and lane.is_accepted != 0
        searching_count += lane.is_searching
        lane.scan_start, lane.scan_end, lane.switched_time = lane.time, lane.end, np.inf
        if lane.time < lane.event_time + lane.dwell_time < lane.end:
            lane.scan_end = lane.event_time + lane.dwell_time  # where a chattering switch returns
        lane.min_scan_width = 1e-5 * lane.duration if lane.scan_count > _MAX_SCAN_COUNT else 0.0
    while searching_count:
        call_address(entries.scan, memory)
        searching_count = 0
        for index in range(LANES):
            if lanes[index].is_searching:
                _advance_search(lanes[index])
                searching_count += lanes[index].is_searching


@_helper
def _advance_search(lane: Any) -> None:
    """Select the next part of the step to scan, from the result for the last part.

    The search passes a part in which no mode changes, and halves one in which a mode does or may.
    It ends at adjacent floats, so that a sample exactly at a jump gets the right side of it.
    """
    start, stop = lane.scan_start, lane.scan_end
    width = stop - start
    resolution = max(1.01 * lane.dwell_time, _MIN_STEP_OF_DURATION * lane.duration)
    is_resolved = width <= resolution or not start < start + 0.5 * width < stop
    if lane.has_switched and is_resolved:
        lane.end, lane.is_searching = stop, False
        _record_event(lane)
        return
    if lane.has_switched:
        lane.switched_time, width = stop, 0.5 * width
    elif lane.may_switch and not is_resolved:
        lane.scan_count, width = lane.scan_count + 1, 0.5 * width
        if lane.scan_count > _MAX_SCAN_COUNT:
            lane.min_scan_width = 1e-5 * lane.duration
    else:
        if stop >= lane.switched_time:  # round-off has changed the result for the same time
            lane.switched_time = np.inf
        start, width = stop, min(2 * width, 0.5 * (lane.switched_time - stop))
        lane.is_searching = start < lane.end
    lane.scan_start = start
    lane.scan_end = min(start + width, lane.end)
    if lane.scan_end <= start:
        lane.scan_end = np.nextafter(start, np.inf)


@_helper
def _record_event(lane: Any) -> None:
    """Note an event at a lane's `end`, and adapt the dwell time.

    In a sliding mode, a switch returns as soon as it has changed. Holding each mode for a dwell
    time lets the solution advance along the threshold, with an error in proportion to that time.
    """
    dwell_time = max(lane.dwell_time, lane.min_step_size)
    max_dwell_time = _MAX_DWELL_OF_DURATION * lane.duration
    if lane.end - lane.event_time > _CHATTER_DWELL_COUNT * dwell_time:
        lane.dwell_time = 0.0
    else:
        lane.is_sliding |= lane.dwell_time >= max_dwell_time
        lane.dwell_time = min(2 * dwell_time, max_dwell_time)
    lane.event_time, lane.needs_newton, lane.stiff_step_count = lane.end, True, 0
