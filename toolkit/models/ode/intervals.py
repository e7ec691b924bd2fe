"""Interval arithmetic on expressions, which bounds a function over a range of its arguments."""

from typing import Any

import numpy as np

_UNBOUNDED = 1e150  # finite, so that a product with 0 is 0 and not NaN


class Interval:
    """A quantity that lies between `low` and `high`. Each is a float or an expression.

    Round-off is not directed outward, so the bounds hold up to a few units in the last place.
    """

    __array_ufunc__ = None  # makes expressions and NumPy's scalars defer to these operators

    def __init__(self, low: Any, high: Any) -> None:
        self.low, self.high = low, high

    def __add__(self, other: Any) -> Interval:
        other = as_interval(other)
        return Interval(self.low + other.low, self.high + other.high)

    def __neg__(self) -> Interval:
        return Interval(-self.high, -self.low)

    def __sub__(self, other: Any) -> Interval:
        other = as_interval(other)
        return Interval(self.low - other.high, self.high - other.low)

    def __rsub__(self, other: Any) -> Interval:
        return as_interval(other) - self

    def __mul__(self, other: Any) -> Interval:
        if other is self:  # a square is never negative
            nearest_to_zero = np.maximum(np.maximum(self.low, -self.high), 0.0)
            farthest = np.maximum(-self.low, self.high)
            return Interval(nearest_to_zero * nearest_to_zero, farthest * farthest)
        return build_hull([a * b for a in _get_bounds(self) for b in _get_bounds(other)])

    def __truediv__(self, other: Any) -> Interval:
        return self * (1 / other)

    def __rtruediv__(self, other: Any) -> Interval:
        has_pole = np.logical_and(self.low <= 0, self.high >= 0)
        low = np.where(has_pole, -_UNBOUNDED, np.divide(1, self.high))
        return Interval(low, np.where(has_pole, _UNBOUNDED, np.divide(1, self.low))) * other

    __radd__, __rmul__ = __add__, __mul__

    def intersect(self, other: Interval) -> Interval:
        """Return the tighter of each pair of bounds."""
        return Interval(np.maximum(self.low, other.low), np.minimum(self.high, other.high))


def as_interval(value: Any) -> Interval:
    """Return `value`, or the interval that holds only that point."""
    return value if isinstance(value, Interval) else Interval(value, value)


def build_hull(points: list[Any]) -> Interval:
    """Return the smallest interval that holds all `points`."""
    low = high = points[0]
    for point in points[1:]:
        low, high = np.minimum(low, point), np.maximum(high, point)
    return Interval(low, high)


def bound_function(function: Any, *arguments: Any) -> Interval:
    """Return bounds on a NumPy `function` of `arguments`, of which at least one is an interval."""
    if function is np.where:
        condition, if_true, if_false = map(as_interval, arguments)
        low = np.where(condition.low, if_true.low, if_false.low)
        return Interval(low, np.where(condition.low, if_true.high, if_false.high))
    argument = arguments[0]
    if function in (np.sin, np.cos):
        # The second derivative is at most 1, which bounds the distance from the chord.
        chord = build_hull([function(argument.low), function(argument.high)])
        margin = (argument.high - argument.low) ** 2 / 8
        return (chord + Interval(-margin, margin)).intersect(Interval(-1.0, 1.0))
    if function is np.power:
        bases = [np.maximum(bound, 0.0) for bound in _get_bounds(argument)]
        # An integer exponent may be a parameter or very large, and allows a negative base.
        bases += [np.where(bound < 0, bound, bases[0]) for bound in _get_bounds(argument)]
        return build_hull([np.power(a, b) for a in bases for b in _get_bounds(arguments[1])])
    if function in (np.sqrt, np.log):
        argument = Interval(np.maximum(argument.low, 1e-300), np.maximum(argument.high, 1e-300))
    return Interval(function(argument.low), function(argument.high))  # all others increase


def _get_bounds(value: Any) -> tuple[Any, ...]:
    return (value.low, value.high) if isinstance(value, Interval) else (value,)
