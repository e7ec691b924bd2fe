"""One step of the Rosenbrock method Rodas5P, for stiff equations and constraints of index 1.

The method has order 5, is L-stable, and needs no iteration: each of its 8 stages is one linear
solve with W = M/(γh) − J. J is the Jacobian, and M is 1 on the diagonal for a state and 0 for an
algebraic variable. See G. Steinebach, BIT Numerical Mathematics 63, 27 (2023).
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from toolkit.models.ode.kernel import (
    TINY,
    OdeKernel,
    evaluate_polynomial,
    sum_squares,
    take_square_roots,
)
from toolkit.models.ode.sparse_lu import SparseLu
from toolkit.models.ode.tape import Evaluation, Tape

# Stage s solves W·k[s] = f(t + STAGE_TIMES[s]·h, x + Σ STATE_WEIGHTS[s]·k)
#                         + M·Σ COUPLING_WEIGHTS[s]·k / h + TIME_WEIGHTS[s]·h·∂f/∂t.
GAMMA = 0.21193756319429014
# fmt: off
_SIXTH_STAGE = (-7.502846399306121, 2.561846144803919, -11.627539656261098, -0.18268767659942256,
                0.030198172008377946)
STATE_WEIGHTS = (
    (),
    (3.0,),
    (2.849394379747939, 0.45842242204463923),
    (-6.954028509809101, 2.489845061869568, -10.358996098473584),
    (2.8029986275628964, 0.5072464736228206, -0.3988312541770524, -0.04721187230404641),
    _SIXTH_STAGE,
    (*_SIXTH_STAGE, 1.0),
    (*_SIXTH_STAGE, 1.0, 1.0),
)
COUPLING_WEIGHTS = (
    (),
    (-14.155112264123755,),
    (-17.97296035885952, -2.859693295451294),
    (147.12150275711716, -1.41221402718213, 71.68940251302358),
    (165.43517024871676, -0.4592823456491126, 42.90938336958603, -5.961986721573306),
    (24.854864614690072, -3.0009227002832186, 47.4931110020768, 5.5814197821558125,
     -0.6610691825249471),
    (30.91273214028599, -3.1208243349937974, 77.79954646070892, 34.28646028294783,
     -19.097331116725623, -28.087943162872662),
    (37.80277123390563, -3.2571969029072276, 112.26918849496327, 66.9347231244047,
     -40.06618937091002, -54.66780262877968, -9.48861652309627),
)
STAGE_TIMES = (0.0, 0.6358126895828704, 0.4095798393397535, 0.9769306725060716, 0.4288403609558664,
               1.0, 1.0, 1.0)
TIME_WEIGHTS = (GAMMA, -0.42387512638858027, -0.3384627126235924, 1.8046452872882734,
                2.325825639765069, 0.0, 0.0, 0.0)
# At the fraction s of a step, x(s) = x + s·(Δx + (1 − s)·(d₀ + s·d₁ + s²·d₂)), with d = these·k.
DENSE_WEIGHTS = (
    (25.948786856663858, -2.5579724845846235, 10.433815404888879, -2.3679251022685204,
     0.524948541321073, 1.1241088310450404, 0.4272876194431874, -0.17202221070155493),
    (-9.91568850695171, -0.9689944594115154, 3.0438037242978453, -24.495224566215796,
     20.176138334709044, 15.98066361424651, -6.789040303419874, -6.710236069923372),
    (11.419903575922262, 2.8879645146136994, 72.92137995996029, 80.12511834622643,
     -52.072871366152654, -59.78993625266729, -0.15582684282751913, 4.883087185713722),
)
# fmt: on
SOLUTION_WEIGHTS = (*STATE_WEIGHTS[-1], 1.0)
"""Δx is these times the stages. Without the last stage it has order 4, so that one is the error."""

_ROUNDOFF_GAIN = 32.0  # the stages amplify the round-off of the equations by about this factor
_MIN_GROWTH, _MAX_GROWTH = 0.01, 5.0


class RosenbrockKernel(OdeKernel):
    """Rodas5P for the roots of `tape`: the rates of `state_count` states, then the constraints.

    With constraints there is also the entry ``newton``, which makes them consistent.
    """

    def __init__(self, tape: Tape, parameter_count: int, state_count: int) -> None:
        count = len(tape.roots)
        super().__init__(tape, parameter_count, count, degree=4)
        self._state_count, self._algebraic = state_count, range(state_count, count)
        self._step_size = self.lane.time_scale
        allocate: Any = self.program.allocate_slots
        # The operands of the two functions that all stages share, so that each is compiled once.
        [self._stage_time], self._stage_values = allocate(1), allocate(count)
        self._right_side, self._solution = allocate(count), allocate(count)

        factorize = self._add_factorization()
        solution = self._factors.solve(self._right_side, self.limit_block_size)
        solve = self.add_function((self._solution[k], value) for k, value in solution.items())
        results = self.evaluate(self._stage_time, self._stage_values).results
        add_equations = self.add_function(
            (slot, slot + result) for slot, result in zip(self._right_side, results, strict=True)
        )

        functions = [factorize, solve]
        self._roundoff = [self.store(abs(value)) for value in self._solution]
        functions += [
            self.add_function(zip(self._right_side, self._first_right_side, strict=True)),
            solve,
        ]
        self._stages = [[record.increment for record in self.records]]
        self._stages += [allocate(count) for _ in STAGE_TIMES[1:]]
        for stage in range(1, len(STAGE_TIMES)):
            functions += [self._add_stage(stage), add_equations, solve]
        functions += [self._add_dense_output(), add_equations, solve, self._add_error_estimate()]
        entries = {"step": self.program.add_sequence(functions)}
        if self._algebraic:
            entries["newton"] = self._add_newton_step()
        self.compile(**entries)

    def _add_factorization(self) -> str:
        """Add the function that factorizes W. Its right side is the equations' round-off."""
        end = np.minimum(self.time + self.lane.step_size, self.lane.max_end)
        step_size = end - self.time
        inverse_step = 1 / step_size
        self._inverse_step = self.store(inverse_step)
        start = self.evaluate(self.time, self.variables)
        matrix, time_terms = {}, []
        for row, gradient in enumerate(self._differentiate(start)):
            time_terms.append(step_size * gradient.pop("time", 0.0))
            matrix[row] = {column: -entry for column, entry in gradient.items()}
            if row < self._state_count:
                matrix[row][row] = matrix[row].get(row, 0.0) + inverse_step * (1 / GAMMA)
        self._matrix = [
            {k: self.store(entry) for k, entry in row.items()} for row in matrix.values()
        ]
        self._time_terms = [self.store(term) for term in time_terms]
        self._first_right_side = [
            self.store(result + GAMMA * term)
            for result, term in zip(start.results, time_terms, strict=True)
        ]
        self._factors = SparseLu(matrix, self._algebraic, self.store)
        return self.add_function(
            [
                (self.lane.end, end),
                (self._step_size, step_size),
                *zip(self._right_side, self._estimate_noise(start), strict=True),
            ]
        )

    def _differentiate(self, evaluation: Evaluation) -> list[dict[Any, Any]]:
        """Return the rows of the Jacobian, each with its derivative by "time"."""
        gradients = evaluation.compute_gradients()
        return [
            {key: self.replace_infinite(entry) for key, entry in gradients[root].items()}
            for root in self.tape.roots
        ]

    def _estimate_noise(self, evaluation: Evaluation) -> list[Any]:
        """Return each equation's round-off, with unequal weights that cannot cancel exactly."""
        roundoff = self.compute_roundoff(evaluation, self.variables)
        return [_ROUNDOFF_GAIN * (1 + 0.618 * k % 1) * error for k, error in enumerate(roundoff)]

    def _combine_stages(self, weights: Sequence[float], index: int) -> Any:
        """Return a weighted sum of one variable's stages. The newest is still in `_solution`."""
        stages = [*self._stages[: len(weights) - 1], self._solution]
        return sum(weight * stage[index] for weight, stage in zip(weights, stages, strict=True))

    def _add_stage(self, stage: int) -> str:
        """Add the function that saves the previous stage, and prepares the operands of this one."""
        assignments = [(self._stage_time, self.time + STAGE_TIMES[stage] * self._step_size)]
        for k, variable in enumerate(self.variables):
            right_side = TIME_WEIGHTS[stage] * self._time_terms[k]
            if k < self._state_count:
                right_side += self._combine_stages(COUPLING_WEIGHTS[stage], k) * self._inverse_step
            assignments += [
                (self._stages[stage - 1][k], self._solution[k]),
                (self._stage_values[k], variable + self._combine_stages(STATE_WEIGHTS[stage], k)),
                (self._right_side[k], right_side),
            ]
            self.limit_block_size()
        return self.add_function(assignments)

    def _add_dense_output(self) -> str:
        """Add the function that forms the polynomials, and prepares their defect at the midpoint.

        The method's own error estimate covers only the end of the step. For an algebraic or very
        stiff variable it can be zero while the polynomial between the ends is wrong.
        """
        assignments = [(self._stage_time, self.time + 0.5 * self._step_size)]
        for k, variable in enumerate(self.variables):
            change = self._combine_stages(SOLUTION_WEIGHTS, k)
            d0, d1, d2 = (self._combine_stages(weights, k) for weights in DENSE_WEIGHTS)
            polynomial = [variable, change + d0, d1 - d0, d2 - d1, -d2]
            rate = evaluate_polynomial([n * term for n, term in enumerate(polynomial)][1:], 0.5)
            assignments += [
                (self._stages[-1][k], self._solution[k]),
                (self.records[k].end_value, variable + change),
                *zip(self.polynomials[k][1:], polynomial[1:], strict=True),
                (self._stage_values[k], evaluate_polynomial(polynomial, 0.5)),
                (self._right_side[k], -rate * self._inverse_step if k < self._state_count else 0.0),
            ]
            self.limit_block_size()
        return self.add_function(assignments)

    def _add_error_estimate(self) -> str:
        tolerances = [
            self.compute_tolerance(k, self.compute_range(k, value)) + self._roundoff[k]
            for k, value in enumerate([record.end_value for record in self.records])
        ]
        errors = []
        for k, row in enumerate(self._matrix):
            weight = 1 / tolerances[k]
            # A singular or badly pivoted W leaves a residual in the first solve that no error
            # within the tolerances explains. That rejects the step, and a shorter one changes W.
            residual = self._first_right_side[k] - sum(row[j] * self._stages[0][j] for j in row)
            bound = sum(abs(row[j]) * tolerances[j] for j in row) + TINY
            errors += [self._stages[-1][k] * weight, self._solution[k] * weight, residual / bound]
            self.limit_block_size()
        error = sum_squares(errors)
        root = take_square_roots(error + TINY, 4)
        growth = np.clip(0.9 / (root * np.sqrt(root)), _MIN_GROWTH, _MAX_GROWTH)  # ≈ error^(−1/10)
        return self.add_function(
            [
                (self.lane.error, error),
                (self.lane.next_step_size, growth * self._step_size),
            ]
        )

    def _add_newton_step(self) -> str:
        """Add the function that sets `increment` to Newton's correction of the algebraic variables.

        It also sets `error` to the squared correction over its tolerance, and `residual`.
        """
        point = self.evaluate(self.time, self.variables)
        gradients = self._differentiate(point)
        matrix = {
            row: {k: -entry for k, entry in gradients[row].items() if k in self._algebraic}
            for row in self._algebraic
        }

        def keep_in_registers(value: Any) -> Any:
            self.limit_block_size()
            return value

        factors = SparseLu(matrix, self._algebraic, keep_in_registers)
        corrections = factors.solve(point.results, self.limit_block_size)
        roundoff = factors.solve(self._estimate_noise(point), self.limit_block_size)
        errors = [
            correction / (self.compute_tolerance(k, abs(self.variables[k])) + abs(roundoff[k]))
            for k, correction in corrections.items()
        ]
        return self.add_function(
            [
                *((self.records[k].increment, value) for k, value in corrections.items()),
                (self.lane.error, sum_squares(errors)),
                (self.lane.residual, sum_squares(point.results[self._state_count :])),
            ]
        )
