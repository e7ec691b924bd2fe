"""The layout of the memory that a compiled kernel shares with the time loop.

A kernel sees each field as a slot with one value for each lane. The loop sees the same memory as
one record for each lane, whose fields lie a slot apart.
"""

from typing import Any, NamedTuple

import numpy as np

from toolkit.models.compiler.program import LANES
from toolkit.models.protocol import Array

_SLOT_SIZE = 8 * LANES  # bytes

LANE_FIELDS = {
    # Set by the loop
    "precision": float,
    "duration": float,  # of the whole run
    "time": float,  # the start of the step; the kernel's commit advances it
    "step_size": float,  # the proposed one
    "min_step_size": float,
    "max_end": float,
    "is_accepted": float,
    "scan_start": float,
    "scan_end": float,
    "min_scan_width": float,
    # Set by the kernel
    "end": float,
    "time_scale": float,  # the argument of the step's polynomials is (t − time) / time_scale
    "error": float,  # the sum of the squared errors over their tolerances
    "next_step_size": float,
    "activity": float,  # the fourth root of the cubic terms' norm, relative to the tolerances
    "has_switched": float,
    "may_switch": float,
    "residual": float,  # the sum of the squared constraints
    # Private to the loop: the run
    "run": np.int64,
    "is_active": bool,
    "sample_count": np.int64,  # the samples that are filled in
    "checked_time": float,  # the time at the last check of progress
    # Its step control
    "retry_end": float,  # the latest end of the next attempt, after a rejection
    "next_knot_time": float,
    "stiff_step_count": np.int64,  # recent steps that stability alone has limited
    "restart_cost": float,  # the steps that the stiff method would need to get this far
    "forced_step_count": np.int64,
    "accelerating_step_count": np.int64,
    "forced_change": float,  # of the last forced step, relative to the variables
    # Its switches
    "is_searching": bool,
    "switched_time": float,  # in a search: the earliest time that is known to have other modes
    "scan_count": np.int64,
    "event_time": float,
    "dwell_time": float,
    "is_sliding": bool,
    # Its Newton iteration
    "needs_newton": bool,
    "damping": float,
    "base_residual": float,  # at the last iterate that made progress
    "base_error": float,
}
VARIABLE_FIELDS = {
    "low": float,
    "high": float,
    "min_range": float,  # added to high − low in the tolerance
    "end_value": float,
    "increment": float,  # of an implicit Euler step, or of a Newton step
    "base_value": float,  # the last Newton iterate that made progress
    "base_increment": float,
    "value": float,  # the other coefficients of the step's polynomial follow
}
VALUE_SLOT = len(VARIABLE_FIELDS) - 1
SEGMENT_FIELDS = {
    "argument": float,
    "argument_rate": float,  # per second; 0 unless the argument is affine in time
    "index": np.int64,  # the number of the table's knots at or below the argument
    "lower": float,
    "upper": float,
    "anchor": float,
    "value": float,
    "slope": float,
}


def _build_record_type(fields: dict[str, Any]) -> np.dtype:
    offsets = [_SLOT_SIZE * k for k in range(len(fields))]
    return np.dtype({"names": [*fields], "formats": [*fields.values()], "offsets": offsets}, True)


_LANE_TYPE, _VARIABLE_TYPE, _SEGMENT_TYPE = (
    _build_record_type(fields) for fields in (LANE_FIELDS, VARIABLE_FIELDS, SEGMENT_FIELDS)
)


class KernelEntries(NamedTuple):
    """The addresses of a kernel's functions, or 0 for those that it does not need."""

    prepare: int
    step: int
    commit: int = 0
    modes: int = 0
    scan: int = 0
    newton: int = 0


class Workspace(NamedTuple):
    """Views of `memory`, which holds the lanes, the parameters, the variables and the segments.

    The last axis of each view is the lane. `variable_slots` is `variables` as floats, with the
    polynomials' coefficients. `segments` has the current segment of each table.
    """

    memory: Array
    lanes: Array
    parameters: Array
    variables: Array
    variable_slots: Array
    segments: Array


def view_workspace(
    memory: Array, parameter_count: int, variable_count: int, degree: int, table_count: int
) -> Workspace:
    """Return the views of `memory`, for polynomials of `degree`."""
    variable_size = len(VARIABLE_FIELDS) + degree
    first_variable = len(LANE_FIELDS) + parameter_count
    first_segment = first_variable + variable_count * variable_size

    def view_records(record_type: np.dtype, first_slot: int, count: int, size: int) -> Array:
        strides = size * _SLOT_SIZE, 8
        return np.ndarray((count, LANES), record_type, memory, first_slot * _SLOT_SIZE, strides)

    variable_slots = memory[first_variable:first_segment].reshape(-1, variable_size, LANES)
    # numba compiles the loop again if a view is contiguous, as an empty one would be.
    segments = view_records(_SEGMENT_TYPE, first_segment, max(table_count, 1), len(SEGMENT_FIELDS))
    return Workspace(
        memory,
        view_records(_LANE_TYPE, 0, 1, len(LANE_FIELDS))[0],
        memory[len(LANE_FIELDS) : first_variable],
        view_records(_VARIABLE_TYPE, first_variable, variable_count, variable_size),
        variable_slots,
        segments,
    )
