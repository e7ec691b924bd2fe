"""One step of the Taylor series method, for equations that are not stiff.

The solution's Taylor coefficients follow from the equations by recurrences (Griewank and Walther,
Evaluating Derivatives, chapter 13). The last coefficients set the step size. The series knows the
equations only at the start of the step, so the step is then verified by its defect at the end.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from toolkit.models.ode.kernel import (
    OdeKernel,
    evaluate_polynomial,
    sum_pairwise,
    sum_squares,
    take_square_roots,
)
from toolkit.models.ode.tape import Evaluation, Tape, apply_operation, select

_MAX_GROWTH = 4.0
_MAX_OPERATION_COUNT = 3000  # in a step: a larger system gets a lower order, to compile quickly
_ORDERS = (16, 12, 8)


class _Series:
    """A power series whose coefficient 0 is `value`. ``rule(k)`` computes the others on demand."""

    def __init__(self, value: Any, rule: Callable[[int], Any] = lambda k: 0.0) -> None:
        self.coefficients, self.rule = [value], rule

    def __getitem__(self, k: int) -> Any:
        while len(self.coefficients) <= k:
            self.coefficients.append(self.rule(len(self.coefficients)))
        return self.coefficients[k]


class TaylorKernel(OdeKernel):
    """The Taylor series method for dx/dt = the roots of `tape`."""

    def __init__(self, tape: Tape, parameter_count: int) -> None:
        order = _select_order(tape)
        super().__init__(tape, parameter_count, len(tape.roots), order)
        # The series are in (t − TIME) / time_scale, which keeps their coefficients near 1.
        max_end = self.lane.max_end
        time_scale = np.minimum(self.lane.step_size, max_end - self.time)
        polynomials = self._expand_solution(time_scale, order)

        growth = self._estimate_growth(polynomials, order)
        end = self.time + np.maximum(growth * time_scale, self.lane.min_step_size)
        end = np.minimum(end, max_end)
        step_size = end - self.time
        argument = step_size * (1 / time_scale)
        end_values, end_rates = [], []
        for polynomial in polynomials:
            end_values.append(
                polynomial[0] + argument * evaluate_polynomial(polynomial[1:], argument)
            )
            derivative = [k * term for k, term in enumerate(polynomial)][1:]
            end_rates.append(argument * evaluate_polynomial(derivative, argument))
            self.limit_block_size()

        at_end = self.evaluate(end, end_values)
        roundoff = self.compute_roundoff(at_end, end_values)
        errors, cubic_terms = [], []
        for k, value in enumerate(end_values):
            tolerance = self.compute_tolerance(k, self.compute_range(k, value))
            weight = 1 / (tolerance + 4 * step_size * roundoff[k])
            # The defect grows as t^order, so its integral over the step is this fraction of it.
            errors.append((step_size * at_end.results[k] - end_rates[k]) * weight / (order + 1))
            cubic_terms.append(polynomials[k][3] * weight)

        assignments = [
            (self.lane.time_scale, time_scale),
            (self.lane.end, end),
            (self.lane.error, sum_squares(errors)),
            (self.lane.next_step_size, growth * time_scale),
            (self.lane.activity, take_square_roots(sum_squares(cubic_terms) * argument**6, 3)),
            *zip([record.end_value for record in self.records], end_values, strict=True),
        ]
        for slots, polynomial in zip(self.polynomials, polynomials, strict=True):
            assignments += zip(slots[1:], polynomial[1:], strict=True)
        self.compile(step=self.add_function(assignments))

    def _expand_solution(self, time_scale: Any, order: int) -> list[list[Any]]:
        """Return each variable's Taylor coefficients, up to `order`."""
        variables = [_Series(value) for value in self.variables]
        time = _Series(self.time, lambda k: time_scale if k == 1 else 0.0)
        nodes = _build_node_series(self.evaluate(self.time, self.variables), time, variables)
        for k in range(order):
            for series in nodes:  # in topological order, so that the rules do not recurse deeply
                series[k]
                self.limit_block_size()
            factor = time_scale / (k + 1)
            for variable, root in zip(variables, self.tape.roots, strict=True):
                variable.coefficients.append(nodes[root][k] * factor)
        return [variable.coefficients for variable in variables]

    def _estimate_growth(self, polynomials: list[list[Any]], order: int) -> Any:
        """Return the multiple of the time scale at which the last terms reach the tolerance."""
        tails = []
        for k, polynomial in enumerate(polynomials):
            # A variable that starts from rest has no range yet. Its leading terms predict one.
            leading = [abs(term) for term in polynomial[1 : order // 2 + 1]]
            value_range = (
                self.compute_range(k, polynomial[0]) + evaluate_polynomial(leading, 0.25) / 4
            )
            # Two terms, because every other one vanishes in an odd or an even function.
            tail = abs(polynomial[-1]) + abs(polynomial[-2])
            tails.append(tail / self.compute_tolerance(k, value_range))
            self.limit_block_size()
        root = take_square_roots(sum_pairwise(tails) + 1e-30, 3 if order == 8 else 4)
        growth = 1 / (
            root * take_square_roots(root, 2) if order == 12 else root
        )  # ≈ tail^(−1/order)
        return np.minimum(growth, _MAX_GROWTH)


def _select_order(tape: Tape) -> int:
    """Return the highest order at which a step has few enough operations."""
    convolution_count = len(
        tape.find_nodes(("sqrt", "exp", "log", "sin", "cos", "tanh", "atan", "pow"))
    )
    for index in tape.find_nodes(("fmul", "fdiv")):
        operands = tape.nodes[index].operands
        convolution_count += not any(tape.dependences[k].is_constant for k in operands)
    node_count = sum(not dependence.is_constant for dependence in tape.dependences)
    for order in _ORDERS:
        if node_count * order + convolution_count * order**2 / 2 <= _MAX_OPERATION_COUNT:
            break
    return order


def _build_node_series(start: Evaluation, time: _Series, variables: list[_Series]) -> list[_Series]:
    """Return the series of every node of the tape, whose values at the step's start are `start`."""
    tape = start.tape
    nodes: list[_Series] = []
    sine_cosine_pairs: dict[int, dict[str, _Series]] = {}
    for index, (op, operands, data) in enumerate(tape.nodes):
        value, arguments = start.values[index], [nodes[operand] for operand in operands]
        if tape.dependences[index].is_constant:
            series = _Series(value)
        elif not operands:
            series = time if op == "time" else variables[data]
        elif op == "table":
            series = _multiply_series(
                value, arguments[0], _Series(start.get_segment(data, None).slope)
            )
        elif op in ("sin", "cos"):
            if operands[0] not in sine_cosine_pairs:
                sine_cosine_pairs[operands[0]] = _build_sine_and_cosine(arguments[0])
            series = sine_cosine_pairs[operands[0]][op]
        else:
            series = _build_series(op, value, *arguments)
        nodes.append(series)
    return nodes


def _build_series(op: str, value: Any, a: _Series, *others: _Series) -> _Series:
    """Return the series of ``op(a, *others)``, which starts with `value`."""
    b = others[0] if others else a
    result = _Series(value)
    match op:
        case "fadd":
            result.rule = lambda k: a[k] + b[k]
        case "fsub":
            result.rule = lambda k: a[k] - b[k]
        case "fneg":
            result.rule = lambda k: -a[k]
        case "select":
            result.rule = lambda k: select(a[0], b[k], others[1][k])
        case "fmul":
            return _multiply_series(value, a, b)
        case "fdiv":
            return _divide_series(value, a, b)
        case "sqrt":  # from y·y = a
            factor = 0.5 / value
            result.rule = lambda k: (a[k] - _convolve(result, result, k, 1, k - 1)) * factor
        case "exp":
            result.rule = _build_chain_rule(a, result)
        case "tanh":
            square = _multiply_series(value * value, result, result)
            result.rule = _build_chain_rule(a, _Series(1 - square[0], lambda k: -square[k]))
        case "log" | "atan":  # y′ = a′ / denominator
            denominator = a if op == "log" else _multiply_series(1 + a[0] * a[0], a, a)
            derivative = _Series(0.0, lambda k: k * a[k])
            quotient = _divide_series(0.0, derivative, denominator)
            result.rule = lambda k: quotient[k] * (1 / k)
        case "pow":  # exp(b·log a). Only a varying exponent needs the logarithm's own value.
            logarithm = _build_series("log", apply_operation("log", a[0]), a)
            result.rule = _build_chain_rule(_multiply_series(0.0, b, logarithm), result)
    return result


def _build_sine_and_cosine(angle: _Series) -> dict[str, _Series]:
    sine, cosine = _Series(np.sin(angle[0])), _Series(np.cos(angle[0]))
    sine.rule, cosine.rule = _build_chain_rule(angle, cosine), _build_chain_rule(angle, sine, -1.0)
    return {"sin": sine, "cos": cosine}


def _build_chain_rule(argument: _Series, outer: _Series, sign: float = 1.0) -> Callable[[int], Any]:
    """Return the rule of a series y with ``y′ = sign·outer·argument′``."""
    derivative = _Series(0.0, lambda k: k * argument[k])
    return lambda k: _convolve(derivative, outer, k, 1, k) * (sign / k)


def _multiply_series(value: Any, a: _Series, b: _Series) -> _Series:
    return _Series(value, lambda k: _convolve(a, b, k, 0, k))


def _divide_series(value: Any, a: _Series, b: _Series) -> _Series:
    result, inverse = _Series(value), 1 / b[0]
    result.rule = lambda k: (a[k] - _convolve(b, result, k, 1, k)) * inverse  # from y·b = a
    return result


def _convolve(a: _Series, b: _Series, k: int, first: int, last: int) -> Any:
    """Return ``Σ a[j]·b[k − j]`` for j from `first` to `last`."""
    # The terms with the newest coefficients are added last, so that the others need not wait.
    indices = sorted(range(first, last + 1), key=lambda j: abs(2 * j - k))
    if a is b and first + last == k:  # a square has each product twice
        pairs = 2 * sum(a[j] * a[k - j] for j in indices if 2 * j < k)
        return pairs + a[k // 2] * a[k // 2] if k % 2 == 0 and indices else pairs
    return sum(a[j] * b[k - j] for j in indices)
