"""Fixed-step time loops that call a compiled program. They are the same for every case."""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from toolkit.compute import compile_with_numba
from toolkit.models.protocol import Array

_MAX_SUBSTEP_COUNT = 12  # any further switch changes at the start of the next step
_REFINEMENT_COUNT = 3
_POWER_ITERATION_COUNT = 16


def _define_indirect_call(context: Any, address: Any, workspace: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        data = context.make_array(signature.args[1])(context, builder, args[1]).data
        function_type = ir.FunctionType(ir.VoidType(), [data.type])
        builder.call(builder.inttoptr(args[0], function_type.as_pointer()), [data])

    return types.void(address, workspace), generate


call_address: Any = intrinsic(_define_indirect_call)
"""``call_address(address, workspace)`` calls a program's function from numba code."""


@compile_with_numba
def call_function(address: int, workspace: Array) -> None:
    """Call the program's function at `address` once."""
    call_address(address, workspace)


@compile_with_numba
def integrate_fixed_step(
    address: int,
    workspace: Array,
    step_counts: Array,
    input_slots: Array,
    inputs: Array,
    output_slots: Array,
) -> Array:
    """Take ``step_counts[k]`` steps, then record the `output_slots`, for each k.

    Before each step, the next row of `inputs` is copied to the `input_slots` of every lane. Returns
    an array of shape (records, output slots, lanes).
    """
    lanes = workspace.shape[1]
    records = np.empty((len(step_counts), len(output_slots), lanes))
    step = 0
    for k in range(len(step_counts)):
        for _ in range(step_counts[k]):
            for j in range(len(input_slots)):
                workspace[input_slots[j], :] = inputs[step, j]
            call_address(address, workspace)
            step += 1
        for j in range(len(output_slots)):
            for lane in range(lanes):
                records[k, j, lane] = workspace[output_slots[j], lane]
    return records


@compile_with_numba
def integrate_with_switches(
    address: int,
    workspace: Array,
    step_counts: Array,
    input_slots: Array,
    inputs: Array,
    output_slots: Array,
    switches: Array,
    state_slots: Array,
) -> Array:
    """Do as `integrate_fixed_step`, but split each lane's step where one of its switches changes.

    A row of `switches` has the slot of a flag and the slot of its guard: the flag must be 1 while
    the guard is above 0. `state_slots` are restored to repeat a substep. `input_slots` hold the
    step size, the inputs at the middle of the step, and those at its end. A switch changes at most
    once in a step.
    """
    lanes = workspace.shape[1]
    records = np.empty((len(step_counts), len(output_slots), lanes))
    start_states = np.empty((len(state_slots), lanes))
    start_guards = np.empty((len(switches), lanes))
    start_inputs = np.empty(len(input_slots) // 2)
    has_changed = np.zeros((len(switches), lanes), np.bool_)
    # Each lane's substep runs from `begin` to `end`, as fractions of the step.
    begin, end, next_switch = np.empty(lanes), np.empty(lanes), np.empty(lanes, np.int64)
    bracket = np.empty((lanes, 2, 2))  # before and after the event: the fraction, and the guard
    step = 0
    for k in range(len(step_counts)):
        for _ in range(step_counts[k]):
            for j in range(len(start_inputs)):
                start_inputs[j] = workspace[input_slots[1 + len(start_inputs) + j], 0]
            begin[:], has_changed[:] = 0.0, False
            for substep in range(_MAX_SUBSTEP_COUNT):
                for lane in range(lanes):
                    end[lane] = 1.0
                    for j in range(len(switches)):
                        start_guards[j, lane] = workspace[switches[j, 1], lane]
                for j in range(len(state_slots)):
                    for lane in range(lanes):
                        start_states[j, lane] = workspace[state_slots[j], lane]
                _take_substep(
                    address, workspace, input_slots, start_inputs, inputs[step], begin, end
                )
                if substep == _MAX_SUBSTEP_COUNT - 1 or not _find_first_event(
                    workspace, switches, start_guards, has_changed, begin, end, next_switch, bracket
                ):
                    break
                for refinement in range(_REFINEMENT_COUNT):
                    if refinement:
                        _refine_event(workspace, switches, end, next_switch, bracket)
                    for j in range(len(state_slots)):
                        for lane in range(lanes):
                            workspace[state_slots[j], lane] = start_states[j, lane]
                    _take_substep(
                        address, workspace, input_slots, start_inputs, inputs[step], begin, end
                    )
                for lane in range(lanes):
                    begin[lane] = end[lane]
                    for j in range(len(switches) if next_switch[lane] >= 0 else 0):
                        is_on = workspace[switches[j, 0], lane] > 0.5
                        is_stale = (workspace[switches[j, 1], lane] > 0) != is_on
                        if (is_stale and not has_changed[j, lane]) or j == next_switch[lane]:
                            workspace[switches[j, 0], lane] = 0.0 if is_on else 1.0
                            has_changed[j, lane] = True
                # Two substeps of zero length update the rates and state jumps, then the guards.
                for _ in range(2):
                    _take_substep(
                        address, workspace, input_slots, start_inputs, inputs[step], begin, begin
                    )
            step += 1
        for j in range(len(output_slots)):
            for lane in range(lanes):
                records[k, j, lane] = workspace[output_slots[j], lane]
    return records


@compile_with_numba
def _take_substep(
    address: int,
    workspace: Array,
    input_slots: Array,
    start_inputs: Array,
    step_inputs: Array,
    begin: Array,
    end: Array,
) -> None:
    """Advance each lane from the fraction `begin` of a step to `end`.

    Each input is the parabola through its values at the start, middle and end of the whole step.
    """
    count = len(start_inputs)
    for lane in range(workspace.shape[1]):
        workspace[input_slots[0], lane] = step_inputs[0] * (end[lane] - begin[lane])
        for half in range(2):
            x = end[lane] if half else 0.5 * (begin[lane] + end[lane])
            for j in range(count):
                end_terms = (x - 1) * start_inputs[j] + x * step_inputs[1 + count + j]
                value = (2 * x - 1) * end_terms + 4 * x * (1 - x) * step_inputs[1 + j]
                workspace[input_slots[1 + half * count + j], lane] = value
    call_address(address, workspace)


@compile_with_numba
def _find_first_event(
    workspace: Array,
    switches: Array,
    start_guards: Array,
    has_changed: Array,
    begin: Array,
    end: Array,
    next_switch: Array,
    bracket: Array,
) -> bool:
    """Set `next_switch` and `end` to each lane's first event. Return whether any lane has one."""
    has_event = False
    for lane in range(workspace.shape[1]):
        next_switch[lane] = -1
        for j in range(len(switches)):
            sign = -1.0 if workspace[switches[j, 0], lane] > 0.5 else 1.0
            before, after = sign * start_guards[j, lane], sign * workspace[switches[j, 1], lane]
            if has_changed[j, lane] or not after > 0:
                continue
            before = min(before, 0.0)
            crossing = begin[lane] + (1 - begin[lane]) * before / (before - after)
            if crossing <= end[lane]:
                has_event, end[lane], next_switch[lane] = True, crossing, j
                bracket[lane, 0, 0], bracket[lane, 0, 1] = begin[lane], sign * before
                bracket[lane, 1, 0], bracket[lane, 1, 1] = 1.0, sign * after
    return has_event


@compile_with_numba
def _refine_event(
    workspace: Array, switches: Array, end: Array, next_switch: Array, bracket: Array
) -> None:
    """Move `end` toward the zero of each lane's guard, by one step of regula falsi."""
    for lane in range(workspace.shape[1]):
        if next_switch[lane] < 0 or bracket[lane, 0, 1] == 0:
            continue
        guard, points = workspace[switches[next_switch[lane], 1], lane], bracket[lane]
        side = 1 if guard * points[1, 1] > 0 else 0
        points[side, 0], points[side, 1] = end[lane], guard
        width = points[1, 0] - points[0, 0]
        end[lane] = points[0, 0] + width * points[0, 1] / (points[0, 1] - points[1, 1])


@compile_with_numba
def estimate_spectral_radius(address: int, workspace: Array, states: Array, rates: Array) -> Array:
    """Return the spectral radius of ∂rates/∂states in each lane, in 1/s, by power iteration.

    The function at `address` sets the slots `rates` from the slots `states`.
    """
    lanes, perturbation = workspace.shape[1], 1e-7
    perturbed = workspace.copy()
    call_address(address, perturbed)
    base = perturbed.copy()
    direction = np.empty((len(states), lanes))
    for j in range(len(states)):
        direction[j, :] = np.cos(2.4 * j)  # arbitrary, so that it is orthogonal to no eigenvector
    mean_log_growth = np.zeros(lanes)
    # The first half of the iterations is warm-up. The mean over the rest also converges for a
    # complex pair of eigenvalues, whose growth per iteration oscillates.
    for iteration in range(2 * _POWER_ITERATION_COUNT):
        for j in range(len(states)):
            for lane in range(lanes):
                perturbed[states[j], lane] = (
                    base[states[j], lane] + perturbation * direction[j, lane]
                )
        call_address(address, perturbed)
        for lane in range(lanes):
            norm = 1e-30
            for j in range(len(states)):
                change = perturbed[rates[j], lane] - base[rates[j], lane]
                direction[j, lane] = change / perturbation
                norm = max(norm, abs(direction[j, lane]))
            for j in range(len(states)):
                direction[j, lane] /= norm
            if iteration >= _POWER_ITERATION_COUNT:
                mean_log_growth[lane] += np.log(norm) / _POWER_ITERATION_COUNT
    return np.exp(mean_log_growth)
