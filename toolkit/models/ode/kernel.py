"""The compiled functions that every integration method has, on the slots of `workspace`.

A method adds the entry ``step``, which turns the variables at one time into a polynomial for each
variable over the next step. The rest does not depend on the method:

| entry | does |
| --- | --- |
| ``modes`` | evaluates each switch and each table's argument at the start of a step |
| ``scan`` | tests whether a switch has changed, or may have, in a part of the step |
| ``commit`` | moves the lanes whose step was accepted to the end of it |
"""

from collections.abc import Collection, Iterable, Sequence
from functools import cached_property
from types import SimpleNamespace
from typing import Any

import numpy as np

from toolkit.models.compiler.expression import Expr, is_invariant
from toolkit.models.compiler.program import Assignments, Program
from toolkit.models.ode.intervals import Interval, as_interval, build_hull
from toolkit.models.ode.tape import (
    COMPARISONS,
    SWITCHES,
    Dependence,
    Evaluation,
    Segment,
    Tape,
    apply_operation,
    select,
)
from toolkit.models.ode.workspace import (
    LANE_FIELDS,
    SEGMENT_FIELDS,
    VARIABLE_FIELDS,
    KernelEntries,
    Workspace,
    view_workspace,
)

EPSILON = float(np.finfo(float).eps)
TINY = 1e-300
"""Keeps a denominator above 0."""

_MIN_BLOCK_SIZE = 500  # expressions: LLVM's scheduler is superlinear in the size of a block
_RELATIVE_ROUNDOFF = 1e-14  # of a variable's value: an error this small is always accepted
_NEGLIGIBLE_ERROR = 1e-100  # in any unit: much below this, products in the derivatives underflow

# The finest subdivision when a switch depends on a variable. Two variables may be equal for a whole
# step, and no bound can then show that they do not cross.
_SCAN_PARTS_PER_STEP = 16
_SCAN_PARTS_PER_RECORD = 65_536


class OdeKernel:
    """A `Program` for the equations on `tape`, with polynomials of `degree` for the variables."""

    def __init__(self, tape: Tape, parameter_count: int, variable_count: int, degree: int) -> None:
        self.tape = tape
        self.program = program = Program(in_pieces=True)
        # The slots are allocated in the order that `view_workspace` expects.
        self._sizes = parameter_count, variable_count, degree, len(tape.tables)
        self.lane = self._allocate_record(LANE_FIELDS)
        parameters = program.allocate_slots(parameter_count, invariant=True)
        self.records: list[Any] = []
        self.polynomials: list[list[Any]] = []
        for _ in range(variable_count):
            self.records.append(self._allocate_record(VARIABLE_FIELDS))
            self.polynomials.append([self.records[-1].value, *program.allocate_slots(degree)])
        self._tables = [self._allocate_record(SEGMENT_FIELDS) for _ in tape.tables or range(1)]
        self.time, self.variables = self.lane.time, [record.value for record in self.records]
        self._stored: Assignments = []

        # Every evaluation shares the invariant expressions, so that each is hoisted once.
        fixed_values = {
            index: parameters[node.data]
            for index, node in enumerate(tape.nodes)
            if node.op == "parameter"
        }
        self.live = Evaluation(tape, self.time, self.variables, fixed_values, self.get_segment)
        self._modes: dict[int, Any] = {
            index: program.allocate_slots(1)[0] for index in tape.find_nodes(SWITCHES)
        }
        self._fixed_values = self._modes | {
            index: value
            for index, value in enumerate(self.live.values)
            if tape.dependences[index].is_invariant
        }

    @cached_property
    def entries(self) -> KernelEntries:
        """The addresses of the machine code in this process."""
        return KernelEntries(**self.program.addresses)

    def create_workspace(self) -> Workspace:
        """Return new memory for the kernel, with the views that the time loop uses."""
        return view_workspace(self.program.create_workspace(), *self._sizes)

    def get_segment(self, table: int, argument: Any = None) -> Segment:
        """Return the slots of the current segment of a table."""
        slots = self._tables[table]
        return Segment(slots.anchor, slots.value, slots.slope)

    def evaluate(self, time: Any, variables: Sequence[Any]) -> Evaluation:
        """Return the equations at `time` and `variables`, with the modes of the step's start."""
        return Evaluation(self.tape, time, variables, self._fixed_values, self.get_segment)

    def compute_range(self, index: int, value: Any) -> Any:
        """Return the peak-to-peak range of a variable so far, if it now takes `value`."""
        record = self.records[index]
        high, low = record.high, record.low
        return np.maximum(high, value) - np.minimum(low, value)

    def compute_tolerance(self, index: int, value_range: Any) -> Any:
        """Return the error that a step may add to a variable, which scales with its unit."""
        scale = value_range + self.records[index].min_range
        roundoff = _RELATIVE_ROUNDOFF * abs(self.variables[index]) + _NEGLIGIBLE_ERROR
        return self.lane.precision * scale + roundoff

    def compute_roundoff(self, evaluation: Evaluation, variables: Sequence[Any]) -> list[Any]:
        """Return an estimate of the round-off error in each result of `evaluation`."""
        magnitudes = evaluation.compute_magnitudes([abs(value) for value in variables])
        return [EPSILON * self.replace_infinite(magnitudes[root]) for root in self.tape.roots]

    def replace_infinite(self, derivative: Any) -> Any:
        """Return `derivative`, or 0 where it is not finite, as that of sqrt(x) at x = 0."""
        if is_invariant(derivative) or not self._has_singularities:
            return derivative
        return np.where(abs(derivative) < np.inf, derivative, 0.0)

    def store(self, value: Any) -> Any:
        """Return a slot that holds `value` after the next function of `add_function` has run."""
        if is_invariant(value) or value.op == "slot":
            return value
        [slot] = self.program.allocate_slots(1)
        self._stored.append((slot, value))
        self.limit_block_size()
        return slot

    def limit_block_size(self) -> None:
        """Start a new block of machine code here, if the current one is long enough."""
        self.program.mark_boundary(_MIN_BLOCK_SIZE)

    def add_function(self, assignments: Iterable[tuple[Any, Any]]) -> str:
        """Add a function that does `assignments`, and fills the slots that `store` has returned."""
        assignments, self._stored = [*self._stored, *assignments], []
        name = self.program.add_assignment(assignments)
        self.program.mark_boundary()
        return name

    def compile(self, **entries: str) -> None:
        """Compile a method's `entries`, together with ``modes``, ``scan`` and ``commit``."""
        if self._modes or self.tape.tables:
            entries["modes"] = self._add_modes()
        if guards := self._find_guards():
            entries["scan"] = self._add_scan(guards)
        entries["commit"] = self._add_commit(may_end_early=bool(guards))
        self.program.compile(**entries)

    def _allocate_record(self, fields: Collection[str]) -> Any:
        slots = self.program.allocate_slots(len(fields))
        return SimpleNamespace(**dict(zip(fields, slots, strict=True)))

    @cached_property
    def _has_singularities(self) -> bool:
        return bool(self.tape.find_nodes(("sqrt", "pow", "exp", "log", "fdiv")))

    def _add_modes(self) -> str:
        live = self.live
        assignments = [(slot, live.values[index]) for index, slot in self._modes.items()]
        gradients = live.compute_gradients() if self.tape.tables else []
        for index in self.tape.find_nodes(("table",)):
            _, (argument,), table = self.tape.nodes[index]
            # The loop computes when an argument that is affine in time reaches the next knot.
            is_affine = self.tape.dependences[argument].is_affine_in_time
            rate = gradients[argument].get("time", 0.0) if is_affine else 0.0
            slots = self._tables[table]
            assignments += [(slots.argument, live.values[argument])]
            assignments += [(slots.argument_rate, rate)]
        return self.add_function(assignments)

    def _add_commit(self, may_end_early: bool) -> str:
        is_accepted, end = self.lane.is_accepted, self.lane.end
        assignments = [(self.time, np.where(is_accepted, end, self.time))]
        for record, polynomial in zip(self.records, self.polynomials, strict=True):
            value = record.end_value
            if may_end_early:
                value = evaluate_polynomial(polynomial, self._normalize_time(end))
            value = np.where(is_accepted, value, record.value)
            low, high = record.low, record.high
            assignments += [(record.value, value)]
            assignments += [(low, np.minimum(low, value)), (high, np.maximum(high, value))]
            self.limit_block_size()
        return self.add_function(assignments)

    def _normalize_time(self, time: Any) -> Any:
        """Return the argument of the step's polynomials at `time`."""
        return (time - self.time) * (1 / self.lane.time_scale)

    def _find_guards(self) -> dict[int, Dependence]:
        """Return the switches and tables whose changes must be searched for, by node."""
        guards = {}
        for index in self.tape.find_nodes((*SWITCHES, "table")):
            op, operands, _ = self.tape.nodes[index]
            flags = zip(*(self.tape.dependences[operand] for operand in operands), strict=True)
            dependence = Dependence(False, *map(any, list(flags)[1:]))
            if not (dependence.is_affine_in_time if op == "table" else dependence.is_constant):
                guards[index] = dependence
        return guards

    def _add_scan(self, guards: dict[int, Dependence]) -> str:
        """Add the function that tests the part of the step from `scan_start` to `scan_end`.

        It sets `has_switched` if a mode differs at the end of that part, and `may_switch` if
        interval arithmetic cannot exclude a change inside it, such as a short pulse.
        """
        start, end = self.lane.scan_start, self.lane.scan_end
        width = end - start
        end_values, bounds = self._bound_variables(start, end)
        at_end, bounded = (
            self.evaluate(end, end_values),
            self.evaluate(Interval(start, end), bounds),
        )
        magnitudes = at_end.compute_magnitudes(
            [abs(value) + self.compute_range(k, value) for k, value in enumerate(end_values)]
        )
        rate_bounds = None

        state_resolution = (self.lane.end - self.time) / _SCAN_PARTS_PER_STEP
        mixed_resolution = np.minimum(state_resolution, self.lane.duration / _SCAN_PARTS_PER_RECORD)
        has_switched: Any = 0.0
        may_switch: Any = 0.0
        for index, dependence in guards.items():
            operands = self.tape.nodes[index].operands
            guard = _subtract_operands(at_end.values, operands)
            # A variable that rests on a threshold must not cross it by round-off alone.
            hysteresis: Any = 0.0
            if dependence.on_variables:
                magnitude = sum(magnitudes[operand] for operand in operands)
                hysteresis = 4 * EPSILON * self.replace_infinite(magnitude)
            has_switched = has_switched + self._differs_from_mode(index, guard, hysteresis)
            if dependence.is_affine_in_time:
                continue  # it crosses a threshold once, so the end of the part shows any change
            guard_bounds = as_interval(_subtract_operands(bounded.values, operands))
            if dependence.on_variables:
                is_divisible = width > (
                    mixed_resolution if dependence.on_time else state_resolution
                )
            else:
                # The mean value form is tight even if the time occurs repeatedly in the guard.
                rate_bounds = rate_bounds or [
                    gradient.get("time", 0.0) for gradient in bounded.compute_gradients()
                ]
                rate = as_interval(_subtract_operands(rate_bounds, operands))
                guard_bounds = guard_bounds.intersect(guard - rate * Interval(0.0, width))
                is_monotonic = np.logical_or(rate.low >= 0, rate.high <= 0)
                is_divisible = select(is_monotonic, 0.0, width > self.lane.min_scan_width)
            for bound in (guard_bounds.low, guard_bounds.high):
                may_switch += is_divisible * self._differs_from_mode(index, bound, hysteresis)
            self.limit_block_size()
        return self.add_function(
            [
                (self.lane.has_switched, has_switched),
                (self.lane.may_switch, may_switch),
            ]
        )

    def _bound_variables(self, start: Any, end: Any) -> tuple[list[Any], list[Interval]]:
        """Return each variable's value at the time `end`, and its bounds from `start` to `end`."""
        first, last = self._normalize_time(start), self._normalize_time(end)
        end_values, bounds = [], []
        for polynomial in self.polynomials:
            end_values.append(evaluate_polynomial(polynomial, last))
            # A function is within max|x″|·width²/8 of its chord.
            curvature = [k * (k - 1) * abs(term) for k, term in enumerate(polynomial)][2:]
            margin = evaluate_polynomial(curvature, last) * ((last - first) ** 2 / 8)
            chord = build_hull([evaluate_polynomial(polynomial, first), end_values[-1]])
            bounds.append(chord + Interval(-margin, margin))
        return end_values, bounds

    def _differs_from_mode(self, index: int, guard: Any, hysteresis: Any) -> Any:
        """Return 1 if `guard` is outside the frozen mode of a node by more than `hysteresis`."""
        op, _, table = self.tape.nodes[index]
        below, above = guard - hysteresis, guard + hysteresis
        if op == "table":
            slots = self._tables[table]
            return (above < slots.lower) + (below >= slots.upper)
        mode = self._modes[index]
        if op in COMPARISONS:
            is_true = [apply_operation(op, value, 0.0) for value in (below, above)]
            return np.where(mode, 1 - is_true[0], is_true[1])
        return (apply_operation(op, above) < mode) + (apply_operation(op, below) > mode)


class OutputKernel(OdeKernel):
    """Computes the outputs on `tape` from the variables, into the slots from `first_result` on."""

    def __init__(self, tape: Tape, parameter_count: int, variable_count: int) -> None:
        super().__init__(tape, parameter_count, variable_count, degree=0)
        results = self.program.allocate_slots(len(tape.roots))
        self.first_result = results[0].index
        entries = {"step": self.add_function(zip(results, self.live.results, strict=True))}
        if tape.tables:
            entries["modes"] = self._add_modes()
        self.program.compile(**entries)


def evaluate_polynomial(coefficients: Sequence[Any], argument: Any) -> Any:
    """Return ``Σ coefficients[k]·argument^k``, by Estrin's scheme, which has a short latency."""
    terms = list(coefficients)
    while len(terms) > 1:
        pairs = [low + high * argument for low, high in zip(terms[::2], terms[1::2], strict=False)]
        terms, argument = pairs + terms[2 * len(pairs) :], argument * argument
    return terms[0]


def sum_pairwise(terms: Sequence[Any]) -> Any:
    """Return the sum as a balanced tree, which stays shallow however many terms there are."""
    if len(terms) < 2:
        return terms[0] if terms else 0.0
    return sum_pairwise(terms[::2]) + sum_pairwise(terms[1::2])


def sum_squares(terms: Sequence[Any]) -> Any:
    """Return the squared norm. Unlike a maximum, it propagates NaN."""
    return sum_pairwise([term * term for term in terms])


def take_square_roots(value: Expr, count: int) -> Any:
    """Return ``value^(2^−count)``. Square roots vectorise, and pow does not."""
    result: Any = value
    for _ in range(count):
        result = np.sqrt(result)
    return result


def _subtract_operands(values: Sequence[Any], operands: Sequence[int]) -> Any:
    """Return a switch's guard: ``a − b`` for a comparison, and otherwise the only operand."""
    return values[operands[0]] - values[operands[1]] if operands[1:] else values[operands[0]]
