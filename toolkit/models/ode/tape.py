"""Traced equations as a list of operations, which can be evaluated and differentiated."""

import operator
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from toolkit.models.compiler.expression import (
    ExpandedFunction,
    Expr,
    TableLookup,
    TableOrderCheck,
    is_literal,
)
from toolkit.models.ode.intervals import Interval, bound_function
from toolkit.models.protocol import Array

COMPARISONS = ("olt", "ole")
SWITCHES = (*COMPARISONS, "floor", "rint")
"""The piecewise constant operations. A switch's value, its *mode*, is frozen during a step."""

_OPERATORS: dict[str, tuple[Callable[..., Any], str]] = {
    "fadd": (operator.add, "({} + {})"),
    "fsub": (operator.sub, "({} - {})"),
    "fmul": (operator.mul, "{} * {}"),
    "fdiv": (operator.truediv, "({} / {})"),
    "fneg": (operator.neg, "-{}"),
    "olt": (lambda a, b: (a < b) * 1.0, "({} < {})"),
    "ole": (lambda a, b: (a <= b) * 1.0, "({} <= {})"),
}
_FUNCTIONS: dict[str, Any] = {
    "select": np.where,
    "pow": np.power,
    "atan": np.arctan,
    **{name: getattr(np, name) for name in ("sqrt", "exp", "log", "sin", "cos", "tanh")},
    **{name: getattr(np, name) for name in ("floor", "rint")},
}


class Node(NamedTuple):
    """The operation `op` on the nodes at the indices `operands`.

    `data` is the number of a "constant", or the index of a "parameter", "variable" or "table".
    """

    op: str
    operands: tuple[int, ...] = ()
    data: Any = None


class Dependence(NamedTuple):
    """How a node varies. All but `is_invariant` describe one step, in which modes are frozen."""

    is_invariant: bool = True
    on_time: bool = False
    on_variables: bool = False
    is_nonlinear: bool = False

    @property
    def is_constant(self) -> bool:
        """Whether the node is constant within a step."""
        return not (self.on_time or self.on_variables)

    @property
    def is_affine_in_time(self) -> bool:
        """Whether the node is ``a + b·t`` within a step."""
        return not (self.on_variables or self.is_nonlinear)


class Segment(NamedTuple):
    """One linear piece of a table: ``value + slope·(argument − anchor)``."""

    anchor: Any
    value: Any
    slope: Any


class Tape:
    """The `nodes` that compute some expressions, in topological order and without duplicates.

    Unlike an expression graph, it is plain data, so it can be pickled and hashed. `roots` are the
    nodes of the expressions. `tables` has the knots and values of each "table" node, and
    `input_tables` the index in `tables` of each measured input that the expressions use.
    `order_checks` are the nodes of each `TableOrderCheck`.
    """

    def __init__(
        self,
        expressions: Iterable[Any],
        leaves: Mapping[int, Node],
        inputs: Mapping[str, TableLookup],
    ) -> None:
        """`leaves` maps the id of each slot to its node."""
        self.nodes: list[Node] = []
        self.dependences: list[Dependence] = []
        self.tables: list[tuple[Array, Array]] = []
        self.order_checks: list[int] = []
        node_indices: dict[Node, int] = {}

        def add_node(node: Node) -> int:
            if node not in node_indices:
                node_indices[node] = len(self.nodes)
                self.nodes.append(node)
                self.dependences.append(self._derive_dependence(node))
            return node_indices[node]

        recorded: dict[int, int] = {}

        def get_index(value: Any) -> int:
            if isinstance(value, Expr):
                return recorded[id(value)]
            return add_node(Node("constant", data=float(value)))

        expressions = list(expressions)
        for expr in _sort_topologically(expressions):
            operands = tuple(map(get_index, _get_operands(expr)))
            if id(expr) in leaves:
                node = leaves[id(expr)]
            elif isinstance(expr, TableLookup):
                node = Node("table", operands, len(self.tables))
                self.tables.append((expr.knots, expr.values))
            elif isinstance(expr, ExpandedFunction):
                node = Node(expr.name, operands)
            elif expr.op == "fabs":  # as a select, its corner is located like any other switch
                is_negative = add_node(Node("olt", (*operands, get_index(0.0))))
                node = Node("select", (is_negative, add_node(Node("fneg", operands)), *operands))
            else:
                node = Node(expr.op, operands)
            recorded[id(expr)] = add_node(node)
            if isinstance(expr, TableOrderCheck):
                self.order_checks.append(recorded[id(expr)])
        self.roots = [get_index(expr) for expr in expressions]
        self.input_tables = {
            name: self.nodes[recorded[id(lookup)]].data
            for name, lookup in inputs.items()
            if id(lookup) in recorded
        }

    def find_nodes(self, ops: Iterable[str]) -> list[int]:
        """Return the indices of the nodes with one of `ops` that can change during a run."""
        return [
            index
            for index, node in enumerate(self.nodes)
            if node.op in ops and not self.dependences[index].is_invariant
        ]

    def find_variables(self, root: int) -> set[int]:
        """Return the indices of the variables that the node `root` is computed from."""
        ancestors = {root}
        for index in range(root, -1, -1):
            if index in ancestors:
                ancestors.update(self.nodes[index].operands)
        return {self.nodes[k].data for k in ancestors if self.nodes[k].op == "variable"}

    def format_node(self, index: int, names: Mapping[str, Sequence[str]], depth: int = 5) -> str:
        """Return a node as Python source, to `depth` levels. `names` lists the leaves by op."""
        op, operands, data = self.nodes[index]
        if not operands:
            return f"{data:g}" if op == "constant" else names[op][data or 0]
        if not depth:
            return "…"
        texts = [self.format_node(operand, names, depth - 1) for operand in operands]
        if op in _OPERATORS:
            return _OPERATORS[op][1].format(*texts)
        if op == "table":
            inputs = [name for name, table in self.input_tables.items() if table == data]
            return f"x.{inputs[0]}" if inputs else f"interp({texts[0]}, …)"
        for k, operand in enumerate(operands):  # an argument needs no parentheses of its own
            if _OPERATORS.get(self.nodes[operand].op, (None, ""))[1].startswith("(") and depth > 1:
                texts[k] = texts[k][1:-1]
        return f"{_FUNCTIONS[op].__name__}({', '.join(texts)})"

    def _derive_dependence(self, node: Node) -> Dependence:
        if node.op in ("time", "variable"):
            return Dependence(False, node.op == "time", node.op == "variable")
        operands = [self.dependences[index] for index in node.operands]
        is_invariant = node.op != "table" and all(operand.is_invariant for operand in operands)
        if node.op in SWITCHES:
            return Dependence(is_invariant)
        varying = [not operand.is_constant for operand in operands]
        match node.op:
            case "fadd" | "fsub" | "fneg" | "select" | "table":
                is_nonlinear = False
            case "fmul":
                is_nonlinear = all(varying)
            case "fdiv":
                is_nonlinear = varying[1]
            case _:
                is_nonlinear = any(varying)
        return Dependence(
            is_invariant,
            any(operand.on_time for operand in operands),
            any(operand.on_variables for operand in operands),
            is_nonlinear or any(operand.is_nonlinear for operand in operands),
        )


class Evaluation:
    """The `values` of a tape's nodes at one point: floats, expressions or intervals.

    `fixed_values` replace nodes by their index: all the parameters, and any frozen modes.
    ``get_segment(table, argument)`` returns the table's current `Segment`.
    """

    def __init__(
        self,
        tape: Tape,
        time: Any,
        variables: Sequence[Any],
        fixed_values: Mapping[int, Any],
        get_segment: Callable[[int, Any], Segment],
    ) -> None:
        self.tape, self.get_segment = tape, get_segment
        self.values: list[Any] = []
        for index, (op, operands, data) in enumerate(tape.nodes):
            arguments = [self.values[operand] for operand in operands]
            if index in fixed_values:
                value = fixed_values[index]
            elif not operands:
                value = time if op == "time" else variables[data] if op == "variable" else data
            elif op == "table":
                segment = get_segment(data, arguments[0])
                value = segment.value + (arguments[0] - segment.anchor) * segment.slope
            else:
                value = apply_operation(op, *arguments)
            self.values.append(value)
        self.results = [self.values[root] for root in tape.roots]

    def compute_gradients(self) -> list[dict[int | str, Any]]:
        """Return each node's nonzero derivatives, by a variable's index or by "time".

        This is forward-mode automatic differentiation, with the modes frozen.
        """
        gradients: list[dict[int | str, Any]] = []
        for index, (op, operands, data) in enumerate(self.tape.nodes):
            gradient: dict[int | str, Any] = {}
            if op in ("time", "variable"):
                gradient = {op if op == "time" else data: 1.0}
            elif op == "select":
                condition, if_true, if_false = self.values[operands[0]], *operands[1:]
                gradient = {
                    key: select(
                        condition,
                        gradients[if_true].get(key, 0.0),
                        gradients[if_false].get(key, 0.0),
                    )
                    for key in gradients[if_true] | gradients[if_false]
                }
            else:
                for operand, partial in self._compute_partials(index):
                    for key, derivative in gradients[operand].items():
                        gradient[key] = gradient.get(key, 0.0) + derivative * partial
            gradients.append(gradient)
        return gradients

    def compute_magnitudes(self, variable_magnitudes: Sequence[Any]) -> list[Any]:
        """Return for each node a magnitude, which times the machine epsilon bounds its round-off.

        A sum that cancels has the magnitude of its terms. This is running error analysis.
        """
        magnitudes: list[Any] = []
        for index, (op, operands, data) in enumerate(self.tape.nodes):
            if op == "variable":
                magnitude = variable_magnitudes[data]
            elif op == "select" and not self.tape.dependences[index].is_constant:
                magnitude = select(self.values[operands[0]], *(magnitudes[k] for k in operands[1:]))
            elif op in ("fadd", "fsub", "fneg"):
                magnitude = sum(magnitudes[operand] for operand in operands)
            else:
                partials = self._compute_partials(index)
                magnitude = sum(magnitudes[operand] * abs(partial) for operand, partial in partials)
                if op != "fmul" or not partials:  # a product's terms are at least its own value
                    magnitude = magnitude + abs(self.values[index])
            magnitudes.append(magnitude)
        return magnitudes

    def _compute_partials(self, index: int) -> list[tuple[int, Any]]:
        """Return the node's derivative with respect to each operand that varies within a step."""
        if self.tape.dependences[index].is_constant:
            return []
        op, operands, data = self.tape.nodes[index]
        value, arguments = self.values[index], [self.values[operand] for operand in operands]
        return [
            (
                operand,
                self.get_segment(data, arguments[0]).slope
                if op == "table"
                else _PARTIALS[op][position](value, *arguments),
            )
            for position, operand in enumerate(operands)
            if not self.tape.dependences[operand].is_constant
        ]


# The derivative of y = op(a, b) with respect to each operand.
_PARTIALS: dict[str, tuple[Callable[..., Any], ...]] = {
    "fadd": (lambda y, a, b: 1.0, lambda y, a, b: 1.0),
    "fsub": (lambda y, a, b: 1.0, lambda y, a, b: -1.0),
    "fneg": (lambda y, a: -1.0,),
    "fmul": (lambda y, a, b: b, lambda y, a, b: a),
    "fdiv": (lambda y, a, b: 1 / b, lambda y, a, b: -y * (1 / b)),
    "sqrt": (lambda y, a: 0.5 / y,),
    "exp": (lambda y, a: y,),
    "log": (lambda y, a: 1 / a,),
    "sin": (lambda y, a: apply_operation("cos", a),),
    "cos": (lambda y, a: -apply_operation("sin", a),),
    "tanh": (lambda y, a: 1 - y * y,),
    "atan": (lambda y, a: 1 / (1 + a * a),),
    "pow": (
        lambda y, a, b: b * apply_operation("pow", a, b - 1),
        lambda y, a, b: y * apply_operation("log", a),
    ),
}


def apply_operation(op: str, *arguments: Any) -> Any:
    """Return the result of a node's `op` on floats, expressions or intervals."""
    if op in _OPERATORS:
        return _OPERATORS[op][0](*arguments)
    if any(isinstance(argument, Interval) for argument in arguments):
        return bound_function(_FUNCTIONS[op], *arguments)
    if op == "select" and not isinstance(arguments[0], Expr):
        return arguments[1] if arguments[0] else arguments[2]
    return _FUNCTIONS[op](*arguments)


def select(condition: Any, if_true: Any, if_false: Any) -> Any:
    """Return ``np.where``, or a literal 0 if both branches are, so that sparsity is preserved."""
    if is_literal(if_true, 0) and is_literal(if_false, 0):
        return 0.0
    return apply_operation("select", condition, if_true, if_false)


def _get_operands(expr: Expr) -> tuple[Any, ...]:
    return (expr.argument,) if isinstance(expr, ExpandedFunction) else expr.args


def _sort_topologically(expressions: Iterable[Any]) -> list[Expr]:
    """Return all that `expressions` depend on, with each after its operands."""
    visited: dict[int, Expr] = {}
    pending = list(expressions)
    while pending:
        if isinstance(value := pending.pop(), Expr) and id(value) not in visited:
            visited[id(value)] = value
            pending += _get_operands(value)
    return sorted(visited.values(), key=lambda expr: getattr(expr, "serial", -1))
