"""Power system stabilisers."""

from typing import Any

import numpy as np

from toolkit.grid.devices.base import DyrRecord, FieldValues, Stabiliser, Terminal
from toolkit.grid.devices.blocks import Blocks, floor_time_constant
from toolkit.grid.devices.parameters import NON_NEGATIVE, SIGNED, limit, parameter, switch

_MODE_DESCRIPTION = "1 speed, 2 bus frequency, 3 power, 4 accelerating power, 5 voltage"
_MODES = (0, 1, 2, 3, 4, 5)


def _select_input(m: Terminal, b: Blocks, mode: Any, limits: tuple[Any, Any] = (None, None)) -> Any:
    """Return the change in the input that `mode` names, in pu; with mode 0 there is none.

    `limits` hold the input itself, which for speed and frequency is the deviation from nominal.
    """
    match b.choice(mode, _MODES):
        case 1:
            value, start = m.omega - 1, 0.0
        case 2:
            value, start = m.f - 1, 0.0
        case 3:
            value, start = m.p, m.p0
        case 4:
            value, start = m.pm - m.p, m.pm0 - m.p0
        case 5:
            value, start = m.v, m.v0
        case _:
            return 0.0
    return b.limit("input", value, *limits) - start


def _apply_washout_or_lag(value: Any, lead: Any, lag: Any, b: Blocks) -> Any:
    """Return ``value · s·lead/(1 + s·lag)``, in which ``s·lead`` counts as 1 if `lead` is 0."""
    if b.is_zero(lead, 1e-12):
        return b.lag("washout", value, lag)
    return b.washout("washout", value, lead, floor_time_constant(lag))


# Stabilisers with one input


class IEEEST(Stabiliser):
    """Stabiliser with one input, a filter, two lead-lags and a washout.

    The filter is ``(1 + A5·s + A6·s²) / ((1 + A1·s + A2·s²)·(1 + A3·s + A4·s²))``. Then come
    ``(1 + s·T1)/(1 + s·T2)``, ``(1 + s·T3)/(1 + s·T4)`` and ``Ks·s·T5/(1 + s·T6)``, in which
    ``s·T5`` counts as 1 if T5 = 0. The output is limited, and is zero for V outside Vcl to Vcu.
    """

    record = DyrRecord(
        "mode BUSR A1 A2 A3 A4 A5 A6 T1 T2 T3 T4 T5 T6 Ks Lsmax Lsmin Vcu Vcl", remote=("BUSR",)
    )

    mode = switch(1, f"Input: {_MODE_DESCRIPTION}", _MODES[1:])
    A1 = parameter(0, "s", "First filter denominator, s term", (0, 1.2))
    A2 = parameter(0, "s²", "First filter denominator, s² term", (0, 0.15))
    A3 = parameter(0, "s", "Second filter denominator, s term", (0, 1.2))
    A4 = parameter(0, "s²", "Second filter denominator, s² term", (0, 0.15))
    A5 = parameter(0, "s", "Filter numerator, s term", (0, 1.2), SIGNED)
    A6 = parameter(0, "s²", "Filter numerator, s² term", (0, 0.15), SIGNED)
    T1 = parameter(0.15, "s", "First lead time constant", (0, 2))
    T2 = parameter(0.03, "s", "First lag time constant", (0.01, 1))
    T3 = parameter(0.15, "s", "Second lead time constant", (0, 2))
    T4 = parameter(0.03, "s", "Second lag time constant", (0.01, 1))
    T5 = parameter(10, "s", "Washout numerator time constant", (1, 20))
    T6 = parameter(10, "s", "Washout denominator time constant", (1, 20))
    Ks = parameter(5, "pu", "Gain", (-5, 30), SIGNED)
    Lsmax = limit(0.1, "pu", "Highest output", (0, 0.3))
    Lsmin = limit(-0.1, "pu", "Lowest output", (-0.3, 0))
    Vcu = limit(
        0,
        "pu",
        "Voltage above which the output is cut; 0 for none",
        (0, 1.3),
        NON_NEGATIVE,
        uncertainty=0,
    )
    Vcl = limit(0, "pu", "Voltage below which the output is cut", (0, 0.95), uncertainty=0)

    def equations(self, m: Terminal, b: Blocks) -> Any:
        """Return the signal for the exciter."""
        signal = _select_input(m, b, self.mode)
        poles = (self.A1, self.A2), (self.A3, self.A4)
        signal = b.second_order("filter", signal, (self.A5, self.A6), *poles)
        signal = b.lead_lag("first lead-lag", signal, self.T1, self.T2)
        signal = b.lead_lag("second lead-lag", signal, self.T3, self.T4)
        signal = _apply_washout_or_lag(signal, self.T5, self.T6, b)
        signal = b.limit("output", self.Ks * signal, self.Lsmin, self.Lsmax)
        return np.where((m.v < self.Vcl) | ((self.Vcu > 0) & (m.v > self.Vcu)), 0.0, signal)


def _from_ratios(fields: FieldValues) -> FieldValues:
    return {"T1": fields["T1/T3"] * fields["T3"], "T2": fields["T2/T4"] * fields["T4"]}


def _to_ratios(values: FieldValues, old: FieldValues) -> FieldValues:
    pairs = [(lead, lag) for lead, lag in (("T1", "T3"), ("T2", "T4")) if values[lag]]
    return {f"{lead}/{lag}": values[lead] / values[lag] for lead, lag in pairs}


class STAB1(Stabiliser):
    """Stabiliser on speed: ``Ks·s·T/(1 + s·T) · (1 + s·T1)/(1 + s·T3) · (1 + s·T2)/(1 + s·T4)``.

    The output is held within ±Hlim. Ks is the record's K/T.
    """

    record = DyrRecord(
        "Ks T T1/T3 T3 T2/T4 T4 Hlim",
        spare={"T1/T3": 1.0, "T2/T4": 1.0},
        read=_from_ratios,
        write=_to_ratios,
    )

    Ks = parameter(5, "pu", "Gain", (1, 50), SIGNED)
    T = parameter(10, "s", "Washout time constant", (1, 20))
    T1 = parameter(0.15, "s", "First lead time constant", (0.02, 2))
    T3 = parameter(0.03, "s", "First lag time constant", (0.01, 1))
    T2 = parameter(0.15, "s", "Second lead time constant", (0.02, 2))
    T4 = parameter(0.03, "s", "Second lag time constant", (0.01, 1))
    Hlim = limit(0.1, "pu", "Largest output", (0.02, 0.3), NON_NEGATIVE)

    def equations(self, m: Terminal, b: Blocks) -> Any:
        """Return the signal for the exciter."""
        signal = b.washout("washout", m.omega - 1, self.Ks * self.T, self.T)
        signal = b.lead_lag("first lead-lag", signal, self.T1, self.T3)
        signal = b.lead_lag("second lead-lag", signal, self.T2, self.T4)
        return b.limit("output", signal, -self.Hlim, self.Hlim)


class STAB2A(Stabiliser):
    """Stabiliser on power: ``−(K2·s·T2/(1 + s·T2))³ · (K3/(1 + s·T3) + K4) · (K5/(1 + s·T5))²``.

    The output is held within ±Hlim.
    """

    record = "K2 T2 K3 T3 K4 K5 T5 Hlim"

    K2 = parameter(1, "pu", "Gain of each washout", (0.3, 3), SIGNED)
    T2 = parameter(4.5, "s", "Washout time constant", (1, 10))
    K3 = parameter(2, "pu", "Gain of the lagging path", (0, 25), SIGNED)
    T3 = parameter(2, "s", "Time constant of the lagging path", (0.1, 5))
    K4 = parameter(0.3, "pu", "Gain of the direct path", (0, 5), SIGNED)
    K5 = parameter(1, "pu", "Gain of each output filter", (0.3, 3), SIGNED)
    T5 = parameter(0.02, "s", "Output filter time constant", (0, 0.1))
    Hlim = limit(0.05, "pu", "Largest output", (0.02, 0.3), NON_NEGATIVE)

    def equations(self, m: Terminal, b: Blocks) -> Any:
        """Return the signal for the exciter."""
        signal = m.p0 - m.p
        for _ in range(3):
            signal = b.washout("washout", signal, self.K2 * self.T2, self.T2)
        signal = self.K3 * b.lag("lagging path", signal, self.T3) + self.K4 * signal
        for _ in range(2):
            signal = self.K5 * b.lag("output filter", signal, self.T5)
        return b.limit("output", signal, -self.Hlim, self.Hlim)


# Stabilisers with two inputs


_PSS2_FIELDS = "mode1 BUSR1 mode2 BUSR2 M N Tw1 Tw2 T6 Tw3 Tw4 T7 Ks2 Ks3 T8 T9 Ks1 T1 T2 T3 T4"
_REMOTE_FIELDS = ("BUSR1", "BUSR2")
_ORDERS = tuple(range(9))


class PSS2A(Stabiliser):
    """Stabiliser on the integral of accelerating power, type PSS2A.

    The first input passes the washouts Tw1 and Tw2 and the lag T6 to give x. The second passes Tw3,
    Tw4 and ``Ks2/(1 + s·T7)`` to give y. The output is
    ``(x + Ks3·y)·((1 + s·T8)/(1 + s·T9)^M)^N − y`` times
    ``Ks1·(1 + s·T1)/(1 + s·T2) · (1 + s·T3)/(1 + s·T4)``, within its limits. A washout of 0 s is
    bypassed, and so is the ramp-tracking filter if M or N is 0.
    """

    record = DyrRecord(f"{_PSS2_FIELDS} Vstmax Vstmin", remote=_REMOTE_FIELDS)

    mode1 = switch(1, f"First input: {_MODE_DESCRIPTION}; 0 for none", _MODES)
    mode2 = switch(3, "Second input, likewise", _MODES)
    M = switch(5, "Poles in each stage of the ramp-tracking filter", _ORDERS)
    N = switch(1, "Stages of the ramp-tracking filter", _ORDERS)
    Tw1 = parameter(2, "s", "First washout of the first input", (1, 15))
    Tw2 = parameter(2, "s", "Second washout of the first input", (0, 15))
    T6 = parameter(0, "s", "Lag of the first input", (0, 0.1))
    Tw3 = parameter(2, "s", "First washout of the second input", (1, 15))
    Tw4 = parameter(0, "s", "Second washout of the second input", (0, 15))
    T7 = parameter(2, "s", "Lag of the second input", (1, 15))
    Ks2 = parameter(0.2, "pu", "Gain of the second input, usually T7/(2·H)", (0.05, 3), SIGNED)
    Ks3 = parameter(1, "pu", "Gain of the second input into the filter", (0, 2), SIGNED)
    T8 = parameter(0.5, "s", "Lead of the ramp-tracking filter", (0, 1))
    T9 = parameter(0.1, "s", "Lag of the ramp-tracking filter", (0.05, 0.3))
    Ks1 = parameter(10, "pu", "Gain", (1, 50), SIGNED)
    T1 = parameter(0.15, "s", "First lead time constant", (0.02, 2))
    T2 = parameter(0.03, "s", "First lag time constant", (0.01, 1))
    T3 = parameter(0.15, "s", "Second lead time constant", (0.02, 2))
    T4 = parameter(0.03, "s", "Second lag time constant", (0.01, 1))
    Vstmax = limit(0.1, "pu", "Highest output", (0, 0.3))
    Vstmin = limit(-0.1, "pu", "Lowest output", (-0.3, 0))

    def equations(self, m: Terminal, b: Blocks) -> Any:
        """Return the signal for the exciter."""
        signal = self._apply_filters(
            _select_input(m, b, self.mode1), _select_input(m, b, self.mode2), b
        )
        return b.limit("output", signal, self.Vstmin, self.Vstmax)

    def _apply_filters(self, first: Any, second: Any, b: Blocks) -> Any:
        x = b.lag("first sensor", _apply_washouts(first, (self.Tw1, self.Tw2), b), self.T6)
        y = self.Ks2 * b.lag(
            "second sensor", _apply_washouts(second, (self.Tw3, self.Tw4), b), self.T7
        )
        orders = b.choice(self.M, _ORDERS), b.choice(self.N, _ORDERS)
        signal = b.ramp_tracking("filter", x + self.Ks3 * y, self.T8, self.T9, *orders) - y
        signal = b.lead_lag("first lead-lag", self.Ks1 * signal, self.T1, self.T2)
        return b.lead_lag("second lead-lag", signal, self.T3, self.T4)


def _apply_washouts(signal: Any, times: tuple[Any, Any], b: Blocks) -> Any:
    for time in times:
        if not b.is_zero(time):
            signal = b.washout("washout", signal, time, time)
    return signal


class PSS2B(PSS2A):
    """Stabiliser, type PSS2B: PSS2A with limits on its inputs, and ``(1 + s·T10)/(1 + s·T11)``."""

    record = DyrRecord(
        f"{_PSS2_FIELDS} T10 T11 Vs1max Vs1min Vs2max Vs2min Vstmax Vstmin", remote=_REMOTE_FIELDS
    )

    T10 = parameter(0, "s", "Third lead time constant", (0, 2))
    T11 = parameter(0, "s", "Third lag time constant; 0 bypasses the lead too", (0, 1))
    Vs1max = limit(0.08, "pu", "Highest first input", (0.01, 2))
    Vs1min = limit(-0.08, "pu", "Lowest first input", (-2, 0))
    Vs2max = limit(1.25, "pu", "Highest second input", (0.01, 2))
    Vs2min = limit(-1.25, "pu", "Lowest second input", (-2, 0))

    def equations(self, m: Terminal, b: Blocks) -> Any:
        """Return the signal for the exciter."""
        first = _select_input(m, b, self.mode1, (self.Vs1min, self.Vs1max))
        second = _select_input(m, b, self.mode2, (self.Vs2min, self.Vs2max))
        signal = b.lead_lag(
            "third lead-lag", self._apply_filters(first, second, b), self.T10, self.T11
        )
        return b.limit("output", signal, self.Vstmin, self.Vstmax)


class ST2CUT(Stabiliser):
    """Stabiliser on the sum of two inputs, through ``K1/(1 + s·T1)`` and ``K2/(1 + s·T2)``.

    Then come ``s·T3/(1 + s·T4)``, in which ``s·T3`` counts as 1 if T3 = 0, and the lead-lags T5/T6,
    T7/T8 and T9/T10. The output is limited, and is zero while the change in V since the start is
    outside Vcl to Vcu.
    """

    record = DyrRecord(
        "mode1 BUSR1 mode2 BUSR2 K1 K2 T1 T2 T3 T4 T5 T6 T7 T8 T9 T10 Lsmax Lsmin Vcu Vcl",
        remote=_REMOTE_FIELDS,
    )

    mode1 = switch(1, f"First input: {_MODE_DESCRIPTION}; 0 for none", _MODES)
    mode2 = switch(0, "Second input, likewise", _MODES)
    K1 = parameter(5, "pu", "Gain of the first input", (-5, 30), SIGNED)
    K2 = parameter(0, "pu", "Gain of the second input", (-5, 30), SIGNED)
    T1 = parameter(0, "s", "Lag of the first input", (0, 1))
    T2 = parameter(0, "s", "Lag of the second input", (0, 1))
    T3 = parameter(10, "s", "Washout numerator time constant", (1, 30))
    T4 = parameter(10, "s", "Washout denominator time constant", (1, 30))
    T5 = parameter(0.15, "s", "First lead time constant", (0, 2))
    T6 = parameter(0.03, "s", "First lag time constant", (0.01, 1))
    T7 = parameter(0.15, "s", "Second lead time constant", (0, 2))
    T8 = parameter(0.03, "s", "Second lag time constant", (0.01, 1))
    T9 = parameter(0, "s", "Third lead time constant", (0, 2))
    T10 = parameter(0, "s", "Third lag time constant; 0 bypasses the lead too", (0, 1))
    Lsmax = limit(0.1, "pu", "Highest output", (0, 0.3))
    Lsmin = limit(-0.1, "pu", "Lowest output", (-0.3, 0))
    Vcu = limit(
        0,
        "pu",
        "Rise in voltage that cuts the output; 0 for none",
        (0, 0.3),
        NON_NEGATIVE,
        uncertainty=0,
    )
    Vcl = limit(
        0, "pu", "Fall in voltage that cuts it, negative; 0 for none", (-0.3, 0), uncertainty=0
    )

    def equations(self, m: Terminal, b: Blocks) -> Any:
        """Return the signal for the exciter."""
        first = self.K1 * b.lag("first sensor", _select_input(m, b, self.mode1), self.T1)
        second = self.K2 * b.lag("second sensor", _select_input(m, b, self.mode2), self.T2)
        signal = _apply_washout_or_lag(first + second, self.T3, self.T4, b)
        for lead, lag in (self.T5, self.T6), (self.T7, self.T8), (self.T9, self.T10):
            signal = b.lead_lag("lead-lag", signal, lead, lag)
        signal, change = b.limit("output", signal, self.Lsmin, self.Lsmax), m.v - m.v0
        b.warn_unless(
            self.Vcl <= 0, "Vcl is a change in voltage, and above 0 it cuts the output at rest"
        )
        is_blocked = ((abs(self.Vcl) > 0) & (change < self.Vcl)) | (
            (self.Vcu > 0) & (change > self.Vcu)
        )
        return np.where(is_blocked, 0.0, signal)
