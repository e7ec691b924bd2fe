"""The transfer functions that a device's equations are built from."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from toolkit.errors import ErrorCode, InputError

MIN_TIME_CONSTANT = 5e-4
"""A time constant under this many seconds counts as zero."""

SMOOTHING_TIME = 0.01
"""The time constant, in seconds, with which a state stops where a limit would stop it at once.

A rate that jumps would chatter from step to step, and leave a fit no gradient to follow.
"""


@dataclass
class Integrator:
    """A state. Use its `output`, then `feed` it its rate of change, per second."""

    name: str
    output: Any
    low: Any = None
    high: Any = None
    rate: Any = None
    excess: Any = None  # of a PI regulator's integral: how far the output would pass its limits

    def feed(self, rate: Any) -> None:
        """Set dx/dt. At a limit the state stops, and leaves as soon as `rate` turns back."""
        if self.high is not None:
            rate = np.where(self.output >= self.high, np.minimum(rate, 0.0), rate)
        if self.low is not None:
            rate = np.where(self.output <= self.low, np.maximum(rate, 0.0), rate)
        self.rate = rate


def clip(value: Any, low: Any, high: Any) -> Any:
    """Return `value` held between `low` and `high`, either of which may be None."""
    value = value if low is None else np.maximum(value, low)
    return value if high is None else np.minimum(value, high)


def floor_time_constant(time: Any) -> Any:
    """Return `time`, but at least 1 ms: for a state without which a loop would be algebraic."""
    return np.maximum(time, 2 * MIN_TIME_CONSTANT)


def fit_saturation_curve(x1: Any, s1: Any, x2: Any, s2: Any) -> tuple[Any, Any]:
    """Return A and √B of ``x·S(x) = B·(x − A)²``, through S(x1) = s1 and S(x2) = s2.

    If the points do not rise, B is 0.
    """
    rise, run = np.sqrt(x2 * s2) - np.sqrt(x1 * s1), x2 - x1
    sqrt_b = np.maximum(rise * run, 0.0) / np.maximum(run * run, 1e-30)
    return x1 - np.sqrt(x1 * s1) / np.maximum(sqrt_b, 1e-30), sqrt_b


class Blocks(ABC):
    """Transfer functions for `Device.equations`. Times are in seconds.

    Each block starts in the steady state of its input. `name` labels it in error messages.
    """

    @abstractmethod
    def is_zero(self, value: Any, below: float = MIN_TIME_CONSTANT) -> bool:
        """Return whether ``|value| < below``. Equations may branch on parameters only this way."""

    @abstractmethod
    def require(self, condition: Any, message: str) -> None:
        """Refuse, with `message`, any run whose parameters or start do not meet `condition`."""

    @abstractmethod
    def integrator(self, name: str, start: Any, low: Any = None, high: Any = None) -> Integrator:
        """Return 1/s with non-windup limits, starting at `start`. Use it to close a loop."""

    @abstractmethod
    def warn_unless(self, condition: Any, message: str) -> None:
        """Warn if the data do not meet `condition`, and refuse to fit a plant with such data."""

    @abstractmethod
    def initial(self, value: Any) -> Any:
        """Return what the signal `value` was at the start."""

    @abstractmethod
    def widen_limits(self, name: str, value: Any, low: Any, high: Any) -> tuple[Any, Any]:
        """Return the limits of `value`, widened to include its start."""

    def choice(self, value: Any, choices: Sequence[int] = (0, 1)) -> int:
        """Return which of `choices` a switch is set to, as a number that ``if`` can use."""
        matches = (choice for choice in choices if self.is_zero(value - choice, 0.5))
        chosen = next(matches, choices[0])
        self.require(abs(value - chosen) <= 0, f"a switch must be one of {list(choices)}")
        return chosen

    def limit(self, name: str, value: Any, low: Any, high: Any) -> Any:
        """Return `value` clipped to its limits."""
        return self.gate(value, *self.widen_limits(name, value, low, high))

    def gate(self, value: Any, above: Any = None, below: Any = None) -> Any:
        """Return `value` after a high-value gate with `above` and a low-value gate with `below`."""
        return clip(value, above, below)

    def deadband(self, value: Any, width: Any, below: Any = None) -> Any:
        """Return how far `value` lies outside ``±width``, or outside `below` to `width`."""
        return value - clip(value, -width if below is None else below, width)

    def lag(self, name: str, value: Any, time: Any, low: Any = None, high: Any = None) -> Any:
        """Return ``value / (1 + s·time)``, with non-windup limits."""
        if self.is_zero(time):
            return self.limit(name, value, low, high)
        state = self.integrator(name, value, low, high)
        state.feed((value - state.output) / time)
        return state.output

    def lead_lag(
        self, name: str, value: Any, lead: Any, lag: Any, low: Any = None, high: Any = None
    ) -> Any:
        """Return ``value · (1 + s·lead) / (1 + s·lag)``. With no lag, the block is bypassed.

        The limits are non-windup ones: the state follows the limited output, through `lead`.
        """
        if self.is_zero(lag):
            return self.limit(name, value, low, high)
        state = self.integrator(name, value)
        difference = value - state.output
        unlimited = state.output + (lead / lag) * difference
        if low is None and high is None:
            state.feed(difference / lag)
            return unlimited
        output = self.limit(name, unlimited, low, high)
        state.feed(difference / lag + (output - unlimited) / np.maximum(lead, SMOOTHING_TIME))
        return output

    def washout(self, name: str, value: Any, gain: Any, time: Any) -> Any:
        """Return ``value · s·gain / (1 + s·time)``. With no time constant, the output is zero."""
        if self.is_zero(time):
            return 0.0
        return (gain / time) * (value - self.lag(name, value, time))

    def derivative(self, name: str, value: Any, gain: Any, time: Any) -> Any:
        """Return `washout` with a time constant of at least 1 ms, and no state if `gain` is 0."""
        return (
            0.0
            if self.is_zero(gain, 1e-12)
            else self.washout(name, value, gain, floor_time_constant(time))
        )

    def rate_limit(
        self,
        name: str,
        value: Any,
        time: Any,
        rates: tuple[Any, Any],
        limits: tuple[Any, Any] = (None, None),
    ) -> Any:
        """Return ``value / (1 + s·time)``, moving within `rates` per second and within `limits`.

        With no time constant, it follows `value` through a lag of `SMOOTHING_TIME`.
        """
        state = self.integrator(name, value, *limits)
        rate = (value - state.output) / (SMOOTHING_TIME if self.is_zero(time) else time)
        state.feed(self.limit(f"{name} speed", rate, *rates))
        return state.output

    def pi(
        self,
        name: str,
        error: Any,
        kp: Any,
        ki: Any,
        start: Any,
        low: Any = None,
        high: Any = None,
        plus: Any = 0.0,
    ) -> Any:
        """Return ``(kp + ki/s)·error + plus`` within limits. The integral stops while they hold.

        It starts at `start`, for which `error` must start at ``pi_input(start, kp, ki)``.
        """
        if self.is_zero(ki, 1e-12):
            return self.limit(name, kp * error + plus, low, high)
        integral = self.integrator(f"{name} integral", start)
        output = kp * error + integral.output + plus
        low, high = self.widen_limits(name, output, low, high)
        self._integrate(integral, ki * error, output, low, high)
        return self.gate(output, low, high)

    def _integrate(self, state: Integrator, rate: Any, output: Any, low: Any, high: Any) -> None:
        """Feed a PI regulator's integral, but no faster than takes `output` to its limits."""
        min_rate = None if low is None else np.minimum(low - output, 0.0) / SMOOTHING_TIME
        max_rate = None if high is None else np.maximum(high - output, 0.0) / SMOOTHING_TIME
        state.feed(clip(rate, min_rate, max_rate))
        if low is not None or high is not None:
            state.excess = abs(output - clip(output, low, high))

    def pi_input(self, output: Any, kp: Any, ki: Any) -> Any:
        """Return the steady error that holds `pi` at `output`: zero, unless `ki` is."""
        if not self.is_zero(ki, 1e-12):
            return 0.0
        self.require(abs(kp) > 0, "a PI regulator has both of its gains at 0")
        return output / kp

    def second_order(
        self, name: str, value: Any, zeros: tuple[Any, Any], *poles: tuple[Any, Any]
    ) -> Any:
        """Return ``value · (1 + n1·s + n2·s²) / (1 + d1·s + d2·s²)``.

        `zeros` is (n1, n2), and each of `poles` is a (d1, d2) to divide by.
        """
        derivatives = [value]  # the signal, then its derivatives: each pole gives one more
        for first, second in poles:
            if not self.is_zero(second / np.maximum(first, MIN_TIME_CONSTANT)):
                states = [
                    self.integrator(name, derivatives[0]),
                    self.integrator(f"{name} rate", 0.0),
                ]
                filtered = [state.output for state in states]
                for derivative in derivatives:
                    filtered.append((derivative - filtered[-2] - first * filtered[-1]) / second)
            elif not self.is_zero(first):
                states = [self.integrator(name, derivatives[0])]
                filtered = [states[0].output]
                for derivative in derivatives:
                    filtered.append((derivative - filtered[-1]) / first)
            else:
                continue
            for state, rate in zip(states, filtered[1:], strict=False):
                state.feed(rate)
            derivatives = filtered
        for power, term in list(enumerate(zeros, 1))[len(derivatives) - 1 :]:
            self.require(
                abs(term) < MIN_TIME_CONSTANT**power, f"its {name} has more zeros than poles"
            )
        return sum(term * rate for term, rate in zip((1.0, *zeros), derivatives, strict=False))

    def ramp_tracking(self, name: str, value: Any, lead: Any, lag: Any, m: int, n: int) -> Any:
        """Return ``value · ((1 + s·lead) / (1 + s·lag)^m)^n``. If m or n is 0 it is bypassed."""
        for _ in range(n if m else 0):
            value = self.lead_lag(name, value, lead, lag)
            for _ in range(m - 1):
                value = self.lag(name, value, lag)
        return value

    def loop(self, start: Any, around: Callable[[Any, Blocks], Any]) -> Any:
        """Return the y for which ``y = around(y, b)``, where y starts at `start`.

        `around` builds a negative feedback loop from sums, gains and the blocks that it is given.
        If no lag breaks the loop, it is solved exactly: limits in series only clip a linear loop's
        solution, so it is solved without them and then evaluated once with them.
        """
        first = _LoopPass(self)
        around(start, first)
        try:
            linear = around(_AffineSignal(0.0, 1.0), _LinearPass(self, iter(first.results)))
        except TypeError as error:  # from a NumPy function
            raise _build_nonlinear_loop_error() from error
        guess = linear.offset / (1 - linear.gain) if isinstance(linear, _AffineSignal) else start
        solution = around(guess, _LoopPass(self, iter(first.results)))
        around(solution, _LoopPass(self, iter(first.results)))  # feeds the states their true rates
        return solution

    def saturation(self, x: Any, x1: Any, s1: Any, x2: Any, s2: Any) -> Any:
        """Return ``x·S(x) = B·(x − A)²`` above A, through S(x1) = s1 and S(x2) = s2.

        If any of the four is zero there is no saturation.
        """
        if self.is_zero(x1 * s1 * x2 * s2, 1e-12):
            return 0.0
        knee, sqrt_b = fit_saturation_curve(x1, s1, x2, s2)
        self.warn_unless(sqrt_b > 0, "its saturation must rise with voltage, or there is none")
        return np.maximum(sqrt_b * (x - knee), 0.0) ** 2


class _LoopPass(Blocks):
    """One evaluation of a loop. The first creates its states and branches; later ones replay."""

    def __init__(self, outer: Blocks, replay: Iterator[Any] | None = None) -> None:
        self.outer, self.replay = outer, replay
        self.results: list[Any] = []

    def _delegate(self, method: str, *args: Any) -> Any:
        if self.replay is not None:
            return next(self.replay)
        self.results.append(getattr(self.outer, method)(*args))
        return self.results[-1]

    def is_zero(self, value: Any, below: float = MIN_TIME_CONSTANT) -> bool:
        return self._delegate("is_zero", value, below)

    def require(self, condition: Any, message: str) -> None:
        self._delegate("require", condition, message)

    def warn_unless(self, condition: Any, message: str) -> None:
        self._delegate("warn_unless", condition, message)

    def initial(self, value: Any) -> Any:
        return self._delegate("initial", value)

    def widen_limits(self, name: str, value: Any, low: Any, high: Any) -> tuple[Any, Any]:
        return self._delegate("widen_limits", name, value, low, high)

    def integrator(self, name: str, start: Any, low: Any = None, high: Any = None) -> Integrator:
        return self._delegate("integrator", name, start, low, high)


class _LinearPass(_LoopPass):
    """A pass with no limits, which leaves the states alone."""

    def gate(self, value: Any, above: Any = None, below: Any = None) -> Any:
        return value

    def integrator(self, name: str, start: Any, low: Any = None, high: Any = None) -> Integrator:
        return Integrator(name, super().integrator(name, start).output)

    def _integrate(self, state: Integrator, rate: Any, output: Any, low: Any, high: Any) -> None:
        pass


class _AffineSignal:
    """``offset + slope·y``. It can be added to anything, and scaled by what is free of y."""

    def __init__(self, offset: Any, gain: Any) -> None:
        self.offset, self.gain = offset, gain

    def __add__(self, other: Any) -> _AffineSignal:
        if isinstance(other, _AffineSignal):
            return _AffineSignal(self.offset + other.offset, self.gain + other.gain)
        return _AffineSignal(self.offset + other, self.gain)

    def __mul__(self, other: Any) -> _AffineSignal:
        if isinstance(other, _AffineSignal):
            raise _build_nonlinear_loop_error()
        return _AffineSignal(self.offset * other, self.gain * other)

    def __neg__(self) -> _AffineSignal:
        return self * -1.0

    def __sub__(self, other: Any) -> _AffineSignal:
        return self + -other

    def __rsub__(self, other: Any) -> _AffineSignal:
        return -self + other

    def __truediv__(self, other: Any) -> _AffineSignal:
        return self * (1 / other)

    def _reject(self, *args: Any, **options: Any) -> Any:
        raise _build_nonlinear_loop_error()

    __radd__, __rmul__ = __add__, __mul__
    __rtruediv__ = __pow__ = __abs__ = __lt__ = __le__ = __gt__ = __ge__ = _reject
    __array_ufunc__ = None  # so arrays and expressions leave their operators to this class


def _build_nonlinear_loop_error() -> InputError:
    """Return the error for a loop that cannot be solved."""
    return InputError(
        "The signal that goes round b.loop may only be added, scaled, and passed through blocks. "
        "Close any other loop through b.integrator.",
        ErrorCode.INVALID_MODEL,
    )
