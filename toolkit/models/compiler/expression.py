"""Symbolic numbers that record the arithmetic done on them as an expression graph."""

import itertools
import math
from collections.abc import Callable, Iterable, Sequence
from functools import cached_property
from typing import Any, NoReturn

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from toolkit.errors import ErrorCode, InputError
from toolkit.models.protocol import Array

SERIAL_COUNTER = itertools.count()
"""Numbers the expressions in creation order, which is a topological order of the graph."""

MAX_EXPANDED_TABLE_LENGTH = 500
"""The longest table that is expanded into selects. Each point adds to the cost of every step."""

_MAX_UNROLLED_EXPONENT = 32


class Expr(NDArrayOperatorsMixin):
    """One operation on other expressions or floats. Operators and NumPy functions build them.

    `op` is the name of an LLVM instruction or intrinsic. A comparison evaluates to 1 or 0. An
    `invariant` expression depends on nothing that changes between steps, so it is computed once,
    outside the time loop.
    """

    __slots__ = ("args", "invariant", "op", "serial")

    def __init__(self, op: str, *args: Any) -> None:
        self.op, self.args, self.serial, self.invariant = op, args, next(SERIAL_COUNTER), True
        for arg in args:
            if isinstance(arg, Expr) and not arg.invariant:
                self.invariant = False

    def __bool__(self) -> bool:
        raise InputError(
            "Compiled equations cannot use if, and, or, min, max or math on a state, a signal, the "
            "time or a parameter, because many runs share one pass through the code. Use "
            "np.where(test, a, b), &, |, np.minimum, np.maximum, np.clip, np.sqrt and so on. A "
            "controller may also branch on b.is_zero(parameter).",
            ErrorCode.UNSUPPORTED,
        )

    def __float__(self) -> float:
        return float(bool(self))

    def __call__(self, *args: Any) -> NoReturn:
        """Reject a delayed state, such as ``x.v(t - 1)``."""
        raise build_delay_error()

    def __array_ufunc__(self, function: Any, method: str, *args: Any, **options: Any) -> Any:
        # `x += y` arrives with out=x. Returning a new expression rebinds the name, as for floats.
        if not any(map(_is_array, args)):
            return _apply_numpy_function(function.__name__, args)
        operands = np.broadcast(*(np.asarray(arg, object) for arg in args))
        entries = [_apply_numpy_function(function.__name__, entry) for entry in operands]
        return np.array(entries, object).reshape(operands.shape)

    def __array_function__(self, function: Any, types: Any, args: Any, options: Any) -> Any:
        return _apply_numpy_function(function.__name__, args, **options)

    # The commonest operators skip NumPy's dispatch, which would dominate a large case's trace.
    def __add__(self, other: Any) -> Any:
        return NotImplemented if _overrides_operators(other) else _add(self, other)

    def __sub__(self, other: Any) -> Any:
        return NotImplemented if _overrides_operators(other) else _subtract(self, other)

    def __rsub__(self, other: Any) -> Any:
        return _subtract(other, self)

    def __mul__(self, other: Any) -> Any:
        return NotImplemented if _overrides_operators(other) else _multiply(self, other)

    __radd__, __rmul__ = __add__, __mul__


class Slot(Expr):
    """A row of the workspace, which holds one value for each lane."""

    __slots__ = ("index",)

    def __init__(self, index: int, invariant: bool) -> None:
        self.op, self.args, self.index, self.invariant = "slot", (), index, invariant


class ExpandedFunction(Expr):
    """The function `name` of `argument`, for which LLVM has no vector instruction.

    It compiles as its `expansion`. Differentiation uses `name` and `argument` instead.
    """

    __slots__ = ("argument", "name")

    def __init__(self, name: str, argument: Expr, expansion: Expr) -> None:
        super().__init__(expansion.op, *expansion.args)
        self.name, self.argument = name, argument


class TableLookup(Expr):
    """Linear interpolation of `argument` in a table of numbers.

    `OdeModel` tracks the current segment of the table. Any other program compiles the `expansion`.
    """

    def __init__(self, argument: Expr, knots: Array, values: Array) -> None:
        super().__init__("table", argument)
        self.knots, self.values = knots, values

    @cached_property
    def expansion(self) -> Any:
        """The same function as a tree of selects."""
        return _expand_table(self.args[0], self.knots.tolist(), self.values.tolist())


class TableOrderCheck(Expr):
    """A table's `result`, or NaN if the abscissa `after` is less than `before` at run time."""

    __slots__ = ()

    def __init__(self, before: Any, after: Any, result: Any) -> None:
        super().__init__("select", Expr("olt", after, before), math.nan, result)


def build_delay_error() -> InputError:
    """Return the error for an expression such as ``x.v(t - 1)``."""
    return InputError(
        "A state cannot be evaluated at another time, as in x.v(t - delay). Approximate the delay "
        "with a chain of n lags: add the states d1 … dn, with the rates (x.v - x.d1) * n / delay, "
        "(x.d1 - x.d2) * n / delay and so on, and use x.dn. Delay a measured input with "
        "np.interp(t - delay, times, values).",
        ErrorCode.UNSUPPORTED,
    )


def is_invariant(value: Any) -> bool:
    """Return whether `value` stays the same from step to step."""
    return not isinstance(value, Expr) or value.invariant


def is_literal(value: Any, number: float) -> bool:
    """Return whether `value` is the plain `number`, and no expression."""
    return not isinstance(value, Expr) and value == number


def collect_dependencies(roots: Iterable[Any], definitions: dict[int, Any]) -> set[int]:
    """Return the ids of `roots` and of every expression that they depend on.

    `definitions` maps a slot's id to the expression that sets it, which is followed too.
    """
    visited: set[int] = set()
    pending = list(roots)
    while pending:
        if isinstance(value := pending.pop(), Expr) and id(value) not in visited:
            visited.add(id(value))
            pending += [*value.args, definitions.get(id(value))]
    return visited


def _overrides_operators(other: Any) -> bool:
    """Return whether `other` implements the operators: as an array, or in place of ufuncs."""
    return getattr(other, "__array_ufunc__", True) is None or _is_array(other)


def _is_array(value: Any) -> bool:
    return isinstance(value, np.ndarray) and value.ndim > 0


def _compute_half_angle_coefficients(parity: int) -> list[float]:
    """Return 8 coefficients in x², of √2·cos(x/2) if `parity` is 0, or √2·sin(x/2)/x if it is 1.

    This is Chebyshev economization of the Taylor series on ±π.
    """
    terms = np.zeros(30 + parity)
    for power in range(parity, len(terms), 2):
        terms[power] = (-1) ** (power // 2) * 2 ** (0.5 - power) / math.factorial(power)
    for power in range(28 + parity, 15, -2):
        chebyshev = np.polynomial.chebyshev.cheb2poly([0] * power + [1])
        chebyshev = chebyshev / np.pi ** np.arange(power + 1)
        terms[: power + 1] -= terms[power] / chebyshev[-1] * chebyshev
    return terms[parity:16:2].tolist()


_COSINE_COEFFICIENTS = _compute_half_angle_coefficients(0)
_SINE_COEFFICIENTS = _compute_half_angle_coefficients(1)


def compute_sin_cos(angle: Any) -> tuple[Any, Any]:
    """Return the sine and cosine of `angle` in radians, by arithmetic that vectorises.

    Both come from polynomials for half the angle, reduced to ±π/2, and are accurate to 1e-14.
    """
    reduced = angle - 2 * math.pi * np.rint(angle * (0.5 / math.pi))
    square = reduced * reduced
    fourth_power = square * square

    def evaluate_polynomial(terms: list[float]) -> Any:
        # Horner's rule on pairs of terms halves the chain of dependent operations.
        total = terms[6] + terms[7] * square
        for k in (4, 2, 0):
            total = terms[k] + terms[k + 1] * square + total * fourth_power
        return total

    half_sine = reduced * evaluate_polynomial(_SINE_COEFFICIENTS)
    return half_sine * evaluate_polynomial(_COSINE_COEFFICIENTS), 1 - half_sine * half_sine


def _add(a: Any, b: Any) -> Any:
    return b if is_literal(a, 0) else a if is_literal(b, 0) else Expr("fadd", a, b)


def _subtract(a: Any, b: Any) -> Any:
    return a if is_literal(b, 0) else Expr("fsub", a, b)


def _multiply(a: Any, b: Any) -> Any:
    if not isinstance(a, Expr) or (a.invariant and not is_invariant(b)):
        a, b = b, a  # an invariant factor comes second
    if not isinstance(b, Expr) and b in (0, 1):
        return a if b else 0.0
    if a.op == "fmul" and not a.invariant and is_invariant(b) and is_invariant(a.args[1]):
        return a.args[0] * (a.args[1] * b)  # the product of the invariant factors is hoisted
    return Expr("fmul", a, b)


def _divide(a: Any, b: Any) -> Any:
    if is_literal(a, 0):
        return 0.0
    if is_invariant(b) and not is_invariant(a):
        return a * (1 / b)  # the reciprocal is hoisted out of the time loop
    return Expr("fdiv", a, b)


def _raise_to_power(base: Any, exponent: Any) -> Any:
    if is_literal(exponent, 0.5):
        return np.sqrt(base)
    if isinstance(exponent, Expr) or exponent % 1 or abs(exponent) > _MAX_UNROLLED_EXPONENT:
        return Expr("pow", base, exponent)
    # Exponentiation by squaring vectorises, and its derivatives are finite at a base of 0.
    if exponent < 0:
        return 1 / _raise_to_power(base, -exponent)
    if exponent < 2:
        return base if exponent else 1.0
    root = _raise_to_power(base, exponent // 2)
    return root * root * base if exponent % 2 else root * root


def _clip(a: Any, a_min: Any = None, a_max: Any = None, **limits: Any) -> Any:
    low, high = limits.get("min", a_min), limits.get("max", a_max)
    a = a if low is None else np.maximum(a, low)
    return a if high is None else np.minimum(a, high)


def _round_down(a: Any) -> Any:
    nearest = np.rint(a)
    return ExpandedFunction("floor", a, nearest - (nearest > a))


def _compute_tanh(a: Any) -> Any:
    # Near 0 the exponential form cancels, so the Taylor series keeps the relative accuracy there.
    square = a * a
    series = a * (1 + square * (-1 / 3 + square * (2 / 15 - square * (17 / 315))))
    expansion: Any = np.where(square < 1e-4, series, 1 - 2 / (np.exp(2 * a) + 1))
    return ExpandedFunction("tanh", a, expansion)


def _compute_arctan2(y: Any, x: Any) -> Any:
    # Each formula for the tangent of half the angle avoids cancellation on its own side of x = 0.
    length = np.hypot(x, y)
    tangent = np.where(x < 0, (length - x) / y, y / (length + x))
    return np.where(length > 0, 2 * np.arctan(tangent), 0.0)


def _interpolate_table(x: Any, xp: Any, fp: Any) -> Any:
    """Return ``np.interp(x, xp, fp)``. A repeated abscissa is a jump."""
    knots, values = np.asarray(xp), np.asarray(fp)
    if not (knots.ndim == 1 and knots.shape == values.shape and len(knots) >= 2):
        raise InputError(
            "np.interp in compiled equations needs two lists of one length, with at least 2 "
            f"points. These have the shapes {knots.shape} and {values.shape}.",
            ErrorCode.SHAPE_MISMATCH,
        )
    numeric_knots, numeric_values = _select_numbers(knots), _select_numbers(values)
    if not (np.isfinite(numeric_knots).all() and np.isfinite(numeric_values).all()):
        raise InputError("The table of np.interp holds NaN or infinity. Remove those points.")
    if len(descents := np.flatnonzero(np.diff(numeric_knots) < 0)):
        before, after = numeric_knots[descents[0] : descents[0] + 2]
        raise InputError(
            f"The abscissae of np.interp decrease from {before:g} to {after:g}. Sort the table."
        )
    if len(numeric_knots) == len(numeric_values) == len(knots):
        return TableLookup(x, numeric_knots, numeric_values)
    result = _expand_table(x, knots.tolist(), values.tolist())
    for before, after in itertools.pairwise(knots.tolist()):
        if isinstance(before, Expr) or isinstance(after, Expr):  # known only when the model runs
            result = TableOrderCheck(before, after, result)
    return result


def _select_numbers(column: Array) -> Array:
    """Return the entries of a table's `column` that are no expressions, as floats."""
    if column.dtype == object:
        return np.array([entry for entry in column if not isinstance(entry, Expr)], float)
    return column.astype(float)


def _expand_table(x: Any, knots: Sequence[Any], values: Sequence[Any]) -> Any:
    """Return a table as a binary tree of selects. Every segment is computed at every call."""
    if len(knots) > MAX_EXPANDED_TABLE_LENGTH:
        raise InputError(
            f"This table of np.interp has {len(knots)} points. In a device, or with parameters "
            f"among its entries, it may have at most {MAX_EXPANDED_TABLE_LENGTH}. To scale a table "
            "by a parameter, multiply the result of np.interp.",
            ErrorCode.LIMIT_EXCEEDED,
        )
    clipped = np.clip(x, knots[0], knots[-1])

    def build_subtree(first: int, last: int) -> Any:
        if last > first + 1:
            middle = (first + last) // 2
            left, right = build_subtree(first, middle), build_subtree(middle, last)
            return np.where(x < knots[middle], left, right)
        width = np.maximum(knots[last] - knots[first], 1e-300)  # 0 at a jump
        return values[first] + (values[last] - values[first]) * ((clipped - knots[first]) / width)

    return np.where(x < knots[-1], build_subtree(0, len(knots) - 1), values[-1])


_NUMPY_FUNCTIONS: dict[str, Callable[..., Any]] = {
    "add": _add,
    "subtract": _subtract,
    "multiply": _multiply,
    "divide": _divide,
    "power": _raise_to_power,
    "square": lambda a: a * a,
    "negative": lambda a: Expr("fneg", a),
    "positive": lambda a: a,
    "absolute": lambda a: Expr("fabs", a),
    "sqrt": lambda a: Expr("sqrt", a),
    "rint": lambda a: Expr("rint", a),
    "exp": lambda a: Expr("exp", a),
    "log": lambda a: Expr("log", a),
    "sin": lambda a: ExpandedFunction("sin", a, compute_sin_cos(a)[0]),
    "cos": lambda a: ExpandedFunction("cos", a, compute_sin_cos(a)[1]),
    "tanh": _compute_tanh,
    "hypot": lambda a, b: np.sqrt(a * a + b * b),
    "equal": lambda a, b: (a <= b) & (a >= b),
    "less": lambda a, b: Expr("olt", a, b),
    "less_equal": lambda a, b: Expr("ole", a, b),
    "greater": lambda a, b: Expr("olt", b, a),
    "greater_equal": lambda a, b: Expr("ole", b, a),
    "bitwise_and": lambda a, b: np.where(a, b, 0.0),
    "bitwise_or": lambda a, b: np.where(a, 1.0, b),
    "where": lambda test, a, b: Expr("select", test, a, b),
    "maximum": lambda a, b: Expr("select", Expr("olt", a, b), b, a),
    "minimum": lambda a, b: Expr("select", Expr("olt", b, a), b, a),
    "clip": _clip,
    "sign": lambda a: (a > 0) - (a < 0),
    "heaviside": lambda a, middle: np.where(a < 0, 0.0, np.where(a > 0, 1.0, middle)),
    "floor": _round_down,
    "ceil": lambda a: -_round_down(-a),
    "remainder": lambda a, b: a - b * _round_down(Expr("fdiv", a, b)),
    "interp": _interpolate_table,
    "tan": lambda a: np.sin(a) / np.cos(a),
    "arctan": lambda a: Expr("atan", a),
    "arctan2": _compute_arctan2,
    "arcsin": lambda a: np.arctan(a / np.sqrt((1 - a) * (1 + a))),
    "arccos": lambda a: 2 * np.arctan(np.sqrt((1 - a) / (1 + a))),
    "sinh": lambda a: np.tanh(a) * np.cosh(a),
    "cosh": lambda a: (np.exp(a) + np.exp(-a)) / 2,
    "log10": lambda a: np.log(a) / math.log(10),
    "radians": lambda a: a * (math.pi / 180),
    "degrees": lambda a: a * (180 / math.pi),
    "not_equal": lambda a, b: (a < b) | (a > b),
    "invert": lambda a: np.where(a, 0.0, 1.0),
}
_NUMPY_ALIASES = {
    "fabs": "absolute",
    "deg2rad": "radians",
    "rad2deg": "degrees",
    "logical_and": "bitwise_and",
    "logical_or": "bitwise_or",
    "logical_not": "invert",
}


def _apply_numpy_function(name: str, args: Any, **options: Any) -> Any:
    if (function := _NUMPY_FUNCTIONS.get(_NUMPY_ALIASES.get(name, name))) is None:
        raise InputError(
            f"Compiled equations cannot use np.{name}. They can use: "
            f"{', '.join(_NUMPY_FUNCTIONS)}.",
            ErrorCode.UNSUPPORTED,
        )
    return function(*args, **options)
