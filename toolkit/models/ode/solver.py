"""Integrate a batch of runs: select the method for each, and explain each failure."""

import threading
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from toolkit.errors import ErrorCode, InputError
from toolkit.models.ode import stepping
from toolkit.models.ode.kernel import OdeKernel, OutputKernel
from toolkit.models.ode.rosenbrock import RosenbrockKernel
from toolkit.models.ode.stepping import (
    RUN_REPORT,
    OdeSolution,
    PackedTables,
    RunStatus,
    StepOptions,
)
from toolkit.models.ode.tape import Evaluation, Segment, Tape
from toolkit.models.ode.taylor import TaylorKernel
from toolkit.models.protocol import Array, RunFailure

MAX_STEP_COUNT = 5_000_000
"""A run fails if it would take more steps than this, beyond those for its tables' points."""

_MAX_STEPS_PER_KNOT = 1000
_MIN_STEP_COUNT = 100  # where a smooth pulse could otherwise lie unseen within one step
_CLEARLY_STIFF = 1e5  # the record's length over the shortest time constant at the start
_PILOT_PRECISION = 1e-3
_MIN_RANGE_FRACTION = 1e-6  # at the default precision, the tolerance is then the range's round-off
_OVERFLOW = 1e100
_PARTIAL_FUNCTIONS = ("sqrt", "log", "pow")

_BUILD_LOCK = threading.Lock()


class OdeSystem(NamedTuple):
    """Traced equations. The roots of `equations` are the states' rates, then the constraints."""

    equations: Tape
    outputs: Tape
    parameter_names: list[str]
    variable_names: list[str]
    output_names: list[str]
    state_count: int


class OdeSolver:
    """Compiles the kernels of `system` when they are first needed, and runs them.

    `default_column` has the default parameters, followed by the initial values that they give.
    """

    def __init__(self, system: OdeSystem, start_time: float, default_column: Array) -> None:
        self.system, self.start_time, self._default_column = system, start_time, default_column
        self._parameter_count = len(system.parameter_names)
        self._has_constraints = system.state_count < len(system.variable_names)
        self._kernels: dict[type[OdeKernel], Any] = {}
        if self._has_constraints:
            self._check_structural_index()
        self._check_table_order()

    def __reduce__(self) -> tuple[Any, ...]:
        # Kernels hold addresses in this process. Another one finds their code in the disk cache.
        return OdeSolver, (self.system, self.start_time, self._default_column)

    def solve(
        self,
        columns: Array,
        tables: PackedTables,
        time: Array,
        recorded: Array,
        precision: float,
        max_step_size: float,
    ) -> OdeSolution:
        """Return the variables with the indices `recorded`, for each of `columns`.

        Every run starts with the Taylor method, unless the equations clearly need Rosenbrock's.
        A run that turns out to be stiff, or to have a singular point, starts again with the latter.
        """
        run_count, variable_count = columns.shape[1], len(self.system.variable_names)
        min_ranges = np.zeros((run_count, variable_count))
        solution = OdeSolution(
            np.empty((run_count, len(recorded), len(time))),
            np.zeros(run_count, RUN_REPORT),
            final_values=np.empty_like(min_ranges),
            ranges=np.empty_like(min_ranges),
        )
        statuses, duration = solution.reports["status"], float(time[-1]) - self.start_time

        def integrate(
            method: type[OdeKernel], runs: Array, tolerance: float, may_force: bool
        ) -> None:
            is_taylor = method is TaylorKernel
            is_limited = duration > 0 and (self._has_hidden_pulses or not is_taylor)
            options = StepOptions(
                start_time=self.start_time,
                last_time=float(time[-1]),
                state_count=self.system.state_count,
                precision=tolerance,
                max_step_size=min(
                    max_step_size, duration / _MIN_STEP_COUNT if is_limited else np.inf
                ),
                max_step_count=MAX_STEP_COUNT + _MAX_STEPS_PER_KNOT * len(tables.knots),
                stiff_cost_factor=_compute_stiff_cost_factor(tolerance) if is_taylor else 0.0,
                may_force=may_force,
            )
            kernel = self._get_kernel(method)
            stepping.integrate(
                kernel.entries, kernel.create_workspace(), tables, options, runs, columns,
                min_ranges, time, recorded, solution,
            )  # fmt: skip

        methods: list[type[OdeKernel]] = [TaylorKernel, RosenbrockKernel]
        if self._has_constraints or self._initial_decay_rate * duration > _CLEARLY_STIFF:
            methods.remove(TaylorKernel)
        pending = np.arange(run_count)
        for method in methods:
            integrate(method, pending, precision, may_force=False)
            if not statuses.any():
                break
            is_stuck = statuses[pending] == RunStatus.STEP_TOO_SMALL
            has_overflowed = is_stuck & (abs(solution.final_values[pending]) > _OVERFLOW).any(
                axis=1
            )
            statuses[pending[has_overflowed]] = RunStatus.DIVERGED
            if len(stuck := pending[is_stuck & ~has_overflowed]):
                # A variable that leaves 0 as a high power of t has no range to measure its error
                # against, at any step size. A coarse pilot run finds the range that it will have.
                integrate(RosenbrockKernel, stuck, _PILOT_PRECISION, may_force=True)
                is_usable = columns[self._parameter_count :, stuck].T == 0
                is_usable &= statuses[stuck, None] == RunStatus.OK
                min_ranges[stuck] = np.where(
                    is_usable, _MIN_RANGE_FRACTION * solution.ranges[stuck], 0
                )
                integrate(method, stuck, precision, may_force=method is RosenbrockKernel)
            pending = pending[~np.isin(statuses[pending], (RunStatus.OK, RunStatus.DIVERGED))]
            if not len(pending):
                break
        return solution

    def evaluate_outputs(
        self,
        columns: Array,
        tables: PackedTables,
        time: Array,
        recorded: Array,
        values: Array,
        outputs: Sequence[int],
    ) -> Array:
        """Return the outputs at the indices `outputs`, from the `recorded` variables' `values`."""
        kernel = self._get_kernel(OutputKernel)
        slots = kernel.first_result + np.array(outputs)
        results = np.empty((len(values), len(outputs), len(time)))
        workspace = kernel.create_workspace()
        stepping.evaluate_outputs(
            kernel.entries, workspace, tables, columns, time, recorded, values, slots, results
        )
        return results

    def explain_failure(
        self, column: Array, report: Any, variables: Array, last_time: float
    ) -> RunFailure | None:
        """Return why a run stopped at `variables`, or None if it has simply diverged."""
        time, status = report["time"], report["status"]
        tape, state_count = self.system.equations, self.system.state_count
        with np.errstate(all="ignore"):
            # The steps stall just before the edge of a function's domain, so also look past it.
            rates = np.zeros(len(variables))
            rates[:state_count] = self._evaluate(tape, column, time, variables).results[
                :state_count
            ]
            for lead in (0.0, *(last_time - self.start_time) * np.logspace(-14, -6, 5)):
                moved = variables + lead * rates if lead else variables
                if failure := self.find_domain_error(tape, tape.roots, column, time + lead, moved):
                    return failure
        if status != RunStatus.TOO_MANY_STEPS:
            if self._has_constraints and (abs(variables) < _OVERFLOW).all():
                return self._explain_constraints(column, time, variables)
            return None
        return RunFailure(
            f"The solution changes too fast for so long a record. At t = {time:.3g} s the step is "
            f"{report['mean_step_size']:.2g} s, so reaching {last_time:g} s would take over "
            f"{MAX_STEP_COUNT:,} steps. Shorten the record, set start_time to its start, or "
            "model the envelope of a fast oscillation in place of its wave.",
            ErrorCode.LIMIT_EXCEEDED,
        )

    def find_domain_error(
        self, tape: Tape, roots: Sequence[int], column: Array, time: float, variables: Array
    ) -> RunFailure | None:
        """Return the sqrt, log, power or table that makes one of `roots` non-finite, if any."""
        values = self._evaluate(tape, column, time, variables).values
        for index in [root for root in roots if not np.isfinite(values[root])][:1]:
            while True:  # descend to the first node that is not finite
                if index in tape.order_checks and (text := _describe_descent(tape, index, values)):
                    return RunFailure(f"With these parameters, {text}", ErrorCode.INVALID_VALUE)
                op, operands, _ = tape.nodes[index]
                if op == "select":
                    operands = (operands[1] if values[operands[0]] else operands[2],)
                if not (causes := [k for k in operands if not np.isfinite(values[k])]):
                    break
                index = causes[0]
            if op in _PARTIAL_FUNCTIONS and values[operands[0]] <= 0:
                names = {
                    "time": ["t"],
                    "parameter": [f"p.{name}" for name in self.system.parameter_names],
                    "variable": [f"x.{name}" for name in self.system.variable_names],
                }
                return RunFailure(
                    f"{tape.format_node(index, names)} is {values[index]} at t = {time:.6g} s, "
                    f"where its argument is {values[operands[0]]:.3g}. Check the equation and the "
                    "parameters, or bound the argument with np.maximum.",
                    ErrorCode.NOT_FINITE,
                )
        return None

    def _get_kernel(self, method: type[OdeKernel]) -> Any:
        if method not in self._kernels:
            system = self.system
            arguments: dict[type[OdeKernel], tuple[Any, ...]] = {
                TaylorKernel: (system.equations, self._parameter_count),
                RosenbrockKernel: (system.equations, self._parameter_count, system.state_count),
                OutputKernel: (system.outputs, self._parameter_count, len(system.variable_names)),
            }
            # Blocks are split by a global counter of expressions, so one thread traces at a time.
            with _BUILD_LOCK, np.errstate(all="ignore"):
                self._kernels[method] = method(*arguments[method])
        return self._kernels[method]

    @cached_property
    def _has_hidden_pulses(self) -> bool:
        """Whether a function can be flat to machine precision just before it changes quickly."""
        return bool(self.system.equations.find_nodes(("exp", "tanh", "pow")))

    @cached_property
    def _initial_decay_rate(self) -> float:
        """The fastest decay in 1/s at the default start. It can save compiling Taylor's step."""
        variables = self._default_column[self._parameter_count :]
        jacobian = self._compute_jacobian(self._default_column, self.start_time, variables)
        return float(-np.linalg.eigvals(jacobian).real.min())

    def _evaluate(self, tape: Tape, column: Array, time: float, variables: Array) -> Evaluation:
        """Return the values of `tape` at one point, in NumPy."""

        def get_segment(table: int, argument: float) -> Segment:
            knots, values = tape.tables[table]
            upper = np.searchsorted(knots, argument, side="right")
            ends = np.clip([upper - 1, upper], 0, len(knots) - 1)
            slope = np.diff(values[ends])[0] / np.diff(knots[ends])[0] if np.ptp(ends) else 0.0
            return Segment(argument, np.interp(argument, knots, values), slope)

        parameters = {
            k: column[node.data] for k, node in enumerate(tape.nodes) if node.op == "parameter"
        }
        with np.errstate(all="ignore"):
            return Evaluation(tape, np.float64(time), list(variables), parameters, get_segment)

    def _compute_gradients(
        self, column: Array, time: float, variables: Array
    ) -> list[Mapping[Any, Any]]:
        tape = self.system.equations
        with np.errstate(all="ignore"):
            gradients = self._evaluate(tape, column, time, variables).compute_gradients()
        return [gradients[root] for root in tape.roots]

    def _compute_jacobian(self, column: Array, time: float, variables: Array) -> Array:
        rows = self._compute_gradients(column, time, variables)
        jacobian = np.array([[row.get(k, 0.0) for k in range(len(rows))] for row in rows], float)
        return np.nan_to_num(jacobian, posinf=0.0, neginf=0.0)

    def _check_table_order(self) -> None:
        """Raise `InputError` if a table's abscissae decrease at the default parameters."""
        variables = self._default_column[self._parameter_count :]
        for tape in (self.system.equations, self.system.outputs):
            if not tape.order_checks:
                continue
            values = self._evaluate(tape, self._default_column, self.start_time, variables).values
            for index in tape.order_checks:
                is_invariant = tape.dependences[tape.nodes[index].operands[0]].is_invariant
                if is_invariant and (text := _describe_descent(tape, index, values)):
                    raise InputError(f"With the default parameters, {text}")

    def _check_structural_index(self) -> None:
        """Raise `InputError` unless each algebraic variable has a constraint of its own with it."""
        from scipy.sparse import csr_array
        from scipy.sparse.csgraph import maximum_bipartite_matching

        first, names = self.system.state_count, self.system.variable_names
        variables = self._default_column[self._parameter_count :]
        rows = self._compute_gradients(self._default_column, self.start_time, variables)[first:]
        pattern = csr_array(
            [[k in row for k in range(first, len(names))] for row in rows], dtype=float
        )
        matches = maximum_bipartite_matching(pattern, perm_type="row")
        if unmatched := [repr(names[first + k]) for k in np.flatnonzero(matches < 0)]:
            raise InputError(
                f"The constraints do not determine {', '.join(unmatched)}, so the equations have "
                "an index above 1. Differentiate the constraint by hand, and substitute the rates, "
                "until it contains that variable.",
                ErrorCode.INVALID_MODEL,
            )

    def _explain_constraints(self, column: Array, time: float, variables: Array) -> RunFailure:
        """Return the failure of a run whose constraints are singular or have no solution."""
        first = self.system.state_count
        jacobian = self._compute_jacobian(column, time, variables)[first:, first:]
        residuals = self._evaluate(self.system.equations, column, time, variables).results[first:]
        # Name the variable that leads the singular direction in which Newton's step is longest.
        left, singular_values, right = np.linalg.svd(jacobian)
        steps = (abs(np.nan_to_num(residuals) @ left) + 1e-16) / (singular_values + 1e-100)
        index = first + int(abs(right[steps.argmax()]).argmax())
        return RunFailure(
            f"The constraints cannot be solved for {self.system.variable_names[index]!r} at "
            f"t = {time:.6g} s, near the value {variables[index]:.6g}. They have no solution "
            "there, or their Jacobian is singular, as with an index above 1. At the start, try "
            "another first guess in initial.",
            ErrorCode.NOT_CONVERGED,
        )


def pack_tables(tables: Sequence[tuple[Array, Array]]) -> PackedTables:
    """Return the knots and values of `tables` end to end."""
    knots, values = (np.concatenate([[], *(table[k] for table in tables)]) for k in range(2))
    return PackedTables(knots, values, np.cumsum([0, *(len(table[0]) for table in tables)]))


def _describe_descent(tape: Tape, index: int, values: Sequence[Any]) -> str:
    """Describe how the order check at node `index` fails; "" if it passes."""
    comparison = tape.nodes[tape.nodes[index].operands[0]]
    after, before = (values[operand] for operand in comparison.operands)
    if not after < before:
        return ""
    return (
        f"the abscissae of np.interp decrease from {before:g} to {after:g}. Change the values or "
        "the limits of the parameters, so that the table stays sorted."
    )


def _compute_stiff_cost_factor(precision: float) -> float:
    """Return 1 over the `activity` at which a Taylor step is half as long as a Rosenbrock step.

    On the time scale τ, Rodas5P takes steps of about τ·(1000·precision)^(1/5), and a step h has a
    cubic term of (h/τ)³/6. A fast mode at the limit of stability adds up to 200 tolerances itself.
    """
    return max((1000 * precision) ** 0.6 / 48 / precision, 200.0) ** -0.25
