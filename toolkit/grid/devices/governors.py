"""Governors with their turbines, and the load controller above them."""

from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np

from toolkit.errors import ErrorCode, InputError
from toolkit.grid.devices.base import DyrRecord, FieldValues, Governor, LoadController, Terminal
from toolkit.grid.devices.blocks import SMOOTHING_TIME, Blocks, floor_time_constant
from toolkit.grid.devices.parameters import (
    NON_NEGATIVE,
    POSITIVE,
    RATED_UNCERTAINTY,
    SIGNED,
    limit,
    parameter,
    switch,
)

SPEED_DEADBAND = parameter(
    0, "pu", "Deadband on speed, either side, with no step", (0, 0.001), (0, 0.1)
)


def _compute_speed_error(m: Terminal, b: Blocks, deadband: Any) -> Any:
    """Return the speed reference less the speed, in pu. Only the speed passes the `deadband`."""
    return m.dwref + b.deadband(m.df0, deadband) - b.deadband(m.omega + (m.df0 - 1), deadband)


# Steam turbines


class TGOV1(Governor):
    """Steam governor: ``Pm = valve · (1 + s·T2)/(1 + s·T3) − Dt·(ω − 1)``.

    The valve follows ``Pref + (1 − ω)/R`` through ``1/(1 + s·T1)``, within its limits.
    """

    record = "R T1 Vmax Vmin T2 T3 Dt"

    R = parameter(0.05, "pu", "Droop", (0.02, 0.1), POSITIVE)
    T1 = parameter(0.5, "s", "Valve time constant", (0.05, 1))
    Vmax = limit(1, "pu", "Widest valve", (0.5, 1.2), uncertainty=RATED_UNCERTAINTY)
    Vmin = limit(0, "pu", "Narrowest valve", (0, 0.4))
    T2 = parameter(2.1, "s", "Turbine lead time constant", (0, 5), SIGNED)
    T3 = parameter(7, "s", "Reheater time constant", (1, 12))
    Dt = parameter(0, "pu", "Turbine damping", (0, 0.5), SIGNED)
    db = SPEED_DEADBAND

    def equations(self, m: Terminal, b: Blocks) -> Any:
        """Return the mechanical power."""
        demand = m.pm0 + (m.dpref + _compute_speed_error(m, b, self.db)) / self.R
        valve = b.lag("valve", demand, self.T1, self.Vmin, self.Vmax)
        return b.lead_lag("turbine", valve, self.T2, self.T3) - self.Dt * (m.omega - 1)


class IEEEG1(Governor):
    """Steam governor with up to four turbine stages on one shaft.

    The valve follows ``Pref + K·(1 − ω)·(1 + s·T2)/(1 + s·T1)`` through a servo of time T3, within
    limits of speed and position. The steam then passes the lags T4 to T7, and Pm is the sum of
    their outputs weighted by K1, K3, K5 and K7.
    """

    record = DyrRecord(
        "JBUS M K T1 T2 T3 Uo Uc Pmax Pmin T4 K1 K2 T5 K3 K4 T6 K5 K6 T7 K7 K8",
        unmodelled=dict.fromkeys(["JBUS", "K2", "K4", "K6", "K8"], "a second shaft"),
        labels=("M",),
        whole=("JBUS",),
    )

    K = parameter(20, "pu", "Gain, 1/droop", (5, 30))
    T1 = parameter(0, "s", "Governor lag time constant", (0, 5))
    T2 = parameter(0, "s", "Governor lead time constant", (0, 5))
    T3 = parameter(0.1, "s", "Servo time constant", (0.04, 1))
    Uo = limit(0.1, "1/s", "Fastest valve opening", (0.01, 1), NON_NEGATIVE)
    Uc = limit(-0.2, "1/s", "Fastest valve closing, negative", (-1, -0.01))
    Pmax = limit(1, "pu", "Widest valve", (0.5, 1.2), uncertainty=RATED_UNCERTAINTY)
    Pmin = limit(0, "pu", "Narrowest valve", (0, 0.4))
    T4 = parameter(0.3, "s", "Steam chest time constant", (0, 1))
    K1 = parameter(0.3, "pu", "Share of the power after T4", (0, 1), SIGNED)
    T5 = parameter(7, "s", "Reheater time constant", (0, 12))
    K3 = parameter(0.4, "pu", "Share of the power after T5", (0, 1), SIGNED)
    T6 = parameter(0.5, "s", "Crossover time constant", (0, 10))
    K5 = parameter(0.3, "pu", "Share of the power after T6", (0, 1), SIGNED)
    T7 = parameter(0, "s", "Time constant of the fourth stage", (0, 10))
    K7 = parameter(0, "pu", "Share of the power after T7", (0, 1), SIGNED)
    db = SPEED_DEADBAND

    def equations(self, m: Terminal, b: Blocks) -> Any:
        """Return the mechanical power."""
        total = self.K1 + self.K3 + self.K5 + self.K7
        b.require(total > 0, "K1 + K3 + K5 + K7 must be above 0")
        valve = b.integrator("valve", m.pm0 / total, self.Pmin, self.Pmax)
        error = b.lead_lag("lead-lag", _compute_speed_error(m, b, self.db), self.T2, self.T1)
        speed = (m.pm0 / total + m.dpref + self.K * error - valve.output) / floor_time_constant(
            self.T3
        )
        valve.feed(b.limit("valve speed", speed, self.Uc, self.Uo))
        steam, power = valve.output, 0.0
        stages = (self.T4, self.K1), (self.T5, self.K3), (self.T6, self.K5), (self.T7, self.K7)
        for time, fraction in stages:
            steam = b.lag("steam flow", steam, time)
            power = power + fraction * steam
        return power


class IEESGO(Governor):
    """Steam governor of 1973, with a steam chest, a reheater and a crossover.

    ``Pref + (1 − ω)·K1·(1 + s·T2)/((1 + s·T1)·(1 + s·T3))``, within its limits, passes the lags T4,
    T5 and T6. Pm is their outputs weighted by ``1 − K2``, ``K2·(1 − K3)`` and ``K2·K3``.
    """

    record = "T1 T2 T3 T4 T5 T6 K1 K2 K3 Pmax Pmin"

    T1 = parameter(0.1, "s", "Governor lag time constant", (0, 5))
    T2 = parameter(0, "s", "Governor lead time constant", (0, 5))
    T3 = parameter(0.2, "s", "Servo time constant", (0.04, 1))
    T4 = parameter(0.3, "s", "Steam chest time constant", (0, 1))
    T5 = parameter(7, "s", "Reheater time constant", (0, 12))
    T6 = parameter(0.5, "s", "Crossover time constant", (0, 1))
    K1 = parameter(20, "pu", "Gain, 1/droop", (5, 30))
    K2 = parameter(0.7, "pu", "Share of the power after the reheater", (0, 1), SIGNED)
    K3 = parameter(0.4, "pu", "Share of that after the crossover", (0, 1), SIGNED)
    Pmax = limit(1, "pu", "Widest valve", (0.5, 1.2), uncertainty=RATED_UNCERTAINTY)
    Pmin = limit(0, "pu", "Narrowest valve", (0, 0.4))
    db = SPEED_DEADBAND

    def equations(self, m: Terminal, b: Blocks) -> Any:
        """Return the mechanical power."""
        error, poles = _compute_speed_error(m, b, self.db), ((self.T1, 0.0), (self.T3, 0.0))
        change = b.second_order("governor", self.K1 * error, (self.T2, 0.0), *poles)
        valve = b.limit("valve", m.pm0 + m.dpref + change, self.Pmin, self.Pmax)
        high = b.lag("steam chest", valve, self.T4)
        middle = b.lag("reheater", self.K2 * high, self.T5)
        low = b.lag("crossover", self.K3 * middle, self.T6)
        return (1 - self.K2) * high + (1 - self.K3) * middle + low


# Water turbines


def _from_coefficients(fields: FieldValues) -> FieldValues:
    if fields["a23"] <= 0 or fields["TG"] < 0:
        raise InputError("a23 must be above 0, and TG must not be negative", ErrorCode.OUT_OF_RANGE)
    zero = fields["a11"] - fields["a13"] * fields["a21"] / fields["a23"]
    turbine = {"Kt": fields["a23"], "Tn": zero * fields["TW"], "Td": fields["a11"] * fields["TW"]}
    return {"Kg": 1 / (fields["TG"] or 1e-3)} | turbine


def _to_coefficients(values: FieldValues, old: FieldValues) -> FieldValues:
    """Five fields hold three values. Keep a11 and a13 where they allow it, and move the rest."""
    gain, lead, lag = values["Kt"], values["Tn"], values["Td"]
    fields = {"a23": gain}
    if old["TG"] or values["Kg"] != 1e3:
        fields["TG"] = 1 / values["Kg"]
    water_time = lag / old["a11"] if lag and old["a11"] > 0 else old["TW"]
    if not (water_time or lead or lag):
        return fields
    water_time = water_time or 1.0
    product = (lag - lead) / water_time * gain  # a13·a21
    fields |= {"TW": water_time, "a11": lag / water_time}
    if product or old["a13"]:
        fields |= {"a13": old["a13"] or 1.0, "a21": product / (old["a13"] or 1.0)}
    return fields


class IEEEG3(Governor):
    """Hydro governor with permanent and transient droop, and a linear turbine.

    The gate is the integral of ``Kg/(1 + s·Tp)`` times ``Pref + 1 − ω`` less the droops, which are
    ``σ + δ·s·Tr/(1 + s·Tr)`` times the gate. ``Pm = gate · Kt·(1 + s·Tn)/(1 + s·Td)``.
    """

    record = DyrRecord(
        "TG Tp Uo Uc Gmax Gmin sigma delta Tr TW a11 a13 a21 a23",
        spare={"TG": 0.0, "TW": 1.0, "a11": 0.5, "a13": 1.0, "a21": 1.5, "a23": 1.0},
        read=_from_coefficients,
        write=_to_coefficients,
    )

    Kg = parameter(5, "1/s", "Gate servo gain, 1/TG", (1, 10), POSITIVE)
    Tp = parameter(0.05, "s", "Pilot valve time constant", (0.01, 0.2))
    Tr = parameter(5, "s", "Transient droop time constant", (1, 25))
    sigma = parameter(0.04, "pu", "Permanent droop", (0.01, 0.1), symbol="σ")
    delta = parameter(0.8, "pu", "Transient droop", (0.1, 1.6), symbol="δ")
    Kt = parameter(1.5, "pu", "Turbine gain", (0.8, 3), POSITIVE)
    Tn = parameter(-1.7067, "s", "Turbine numerator time constant", (-4, 0), SIGNED)
    Td = parameter(2.4, "s", "Turbine denominator time constant", (0.3, 5))
    Uo = limit(0.15, "1/s", "Fastest gate opening", (0.05, 0.3), NON_NEGATIVE)
    Uc = limit(-0.15, "1/s", "Fastest gate closing, negative", (-0.3, -0.05))
    Gmax = limit(1, "pu", "Widest gate", (0.5, 1.2), uncertainty=RATED_UNCERTAINTY)
    Gmin = limit(0, "pu", "Narrowest gate", (0, 0.3))
    db = SPEED_DEADBAND

    def equations(self, m: Terminal, b: Blocks) -> Any:
        """Return the mechanical power."""
        gate = b.integrator("gate", m.pm0 / self.Kt, self.Gmin, self.Gmax)
        transient = b.washout("transient droop", gate.output, self.delta * self.Tr, self.Tr)
        reference = self.sigma * m.pm0 / self.Kt + m.dpref
        error = (
            reference + _compute_speed_error(m, b, self.db) - self.sigma * gate.output - transient
        )
        gate.feed(b.lag("gate speed", self.Kg * error, self.Tp, self.Uc, self.Uo))
        return self.Kt * b.lead_lag("turbine", gate.output, self.Tn, self.Td)


class HYGOV(Governor):
    """Hydro governor with a rigid water column: ``Pm = At·h·(q − qnl) − Dturb·g·(ω − 1)``.

    The desired gate c is ``(Pref + 1 − ω − R·c)/(1 + s·Tf) · (1 + s·Tr)/(r·s·Tr)``, within limits
    of speed and position. The gate is ``g = c/(1 + s·Tg)``, the head ``h = (q/g)²``, and the flow
    obeys ``Tw·dq/dt = 1 − h``.
    """

    record = "R r Tr Tf Tg Velm Gmax Gmin Tw At Dturb qnl"

    R = parameter(0.05, "pu", "Permanent droop", (0.02, 0.1))
    r = parameter(0.4, "pu", "Temporary droop", (0.1, 2), POSITIVE)
    Tr = parameter(5, "s", "Governor time constant", (1, 30))
    Tf = parameter(0.05, "s", "Filter time constant", (0.01, 0.2))
    Tg = parameter(0.5, "s", "Gate servo time constant", (0.1, 1))
    Velm = limit(0.2, "1/s", "Fastest gate movement", (0.05, 0.3), NON_NEGATIVE)
    Gmax = limit(1, "pu", "Widest gate", (0.5, 1.2), uncertainty=RATED_UNCERTAINTY)
    Gmin = limit(0, "pu", "Narrowest gate", (0, 0.3))
    Tw = parameter(1.2, "s", "Water starting time", (0.5, 4))
    At = parameter(1.2, "pu", "Turbine gain", (0.8, 1.5), POSITIVE)
    Dturb = parameter(0.2, "pu", "Turbine damping", (0, 0.5), SIGNED)
    qnl = parameter(0.08, "pu", "Flow at no load", (0, 0.15))
    db = SPEED_DEADBAND

    def equations(self, m: Terminal, b: Blocks) -> Any:
        """Return the mechanical power."""
        start = m.pm0 / self.At + self.qnl
        desired = b.integrator("gate", start, self.Gmin, self.Gmax)
        error = m.dpref + _compute_speed_error(m, b, self.db) - self.R * (desired.output - start)
        filtered = b.lag("filter", error, floor_time_constant(self.Tf))
        speed = (
            (error - filtered) / floor_time_constant(self.Tf)
            + filtered / floor_time_constant(self.Tr)
        ) / self.r
        desired.feed(b.limit("gate speed", speed, -self.Velm, self.Velm))
        gate = np.maximum(b.lag("gate servo", desired.output, self.Tg), 1e-4)
        flow = b.integrator("flow", np.maximum(start, 1e-4))
        head = (flow.output / gate) ** 2
        # The flow settles in g·Tw/2, which vanishes as the gate shuts. Hold that at 10 ms.
        flow.feed((1 - head) / np.maximum(self.Tw, 0.02 / gate))
        return self.At * head * (flow.output - self.qnl) - self.Dturb * gate * (m.omega - 1)


class PIDGOV(Governor):
    """Hydro governor with a PID regulator, a gate curve and a linear water column.

    The error is ``1 − ω`` less Rperm times the change in power or gate, measured through Treg. The
    gate follows it through ``(Kp + Ki/s + Kd·s)/(1 + s·Ta)²`` and a servo of time Tb, within limits
    of speed and position. The curve joins (G0, 0), (G1, P1), (G2, P2) and (1, P3). Pm is its value
    times ``(1 − s·Tz)/(1 + s·Tz/2)``, where ``Tz = Atw·Tw``, less ``Dturb·(ω − 1)``.
    """

    record = (
        "feedback Rperm Treg Kp Ki Kd Ta Tb Dturb G0 G1 P1 G2 P2 P3 Gmax Gmin Atw Tw Velmax Velmin"
    )

    feedback = switch(0, "The droop acts on 0 the electrical power, 1 the gate")
    Rperm = parameter(0.05, "pu", "Permanent droop", (0.02, 0.1))
    Treg = parameter(0.5, "s", "Time constant of the droop's measurement", (0, 5))
    Kp = parameter(2, "pu", "Proportional gain", (0.5, 10))
    Ki = parameter(0.4, "1/s", "Integral gain", (0.05, 3))
    Kd = parameter(0.5, "s", "Derivative gain", (0, 4))
    Ta = parameter(0.05, "s", "Regulator time constant", (0.01, 0.5))
    Tb = parameter(0.3, "s", "Gate servo time constant", (0.05, 1))
    Dturb = parameter(0, "pu", "Turbine damping", (0, 1), SIGNED)
    G0 = parameter(0.1, "pu", "Gate at no load", (0, 0.25))
    G1 = parameter(0.5, "pu", "Gate at the first point of the curve", (0.25, 0.6), kind="rating")
    P1 = parameter(0.5, "pu", "Power at G1", (0.2, 0.65), uncertainty=RATED_UNCERTAINTY)
    G2 = parameter(0.75, "pu", "Gate at the second point", (0.6, 0.95), kind="rating")
    P2 = parameter(0.8, "pu", "Power at G2", (0.65, 0.95), uncertainty=RATED_UNCERTAINTY)
    P3 = parameter(1, "pu", "Power at full gate", (0.95, 1.2), uncertainty=RATED_UNCERTAINTY)
    Gmax = limit(1, "pu", "Widest gate", (0.5, 1.2), uncertainty=RATED_UNCERTAINTY)
    Gmin = limit(0, "pu", "Narrowest gate", (0, 0.3))
    Atw = parameter(1, "pu", "Factor on Tw", (0.5, 1.5), kind="rating")
    Tw = parameter(1.2, "s", "Water starting time", (0.5, 4))
    Velmax = limit(0.1, "1/s", "Fastest gate opening", (0.02, 0.3), NON_NEGATIVE)
    Velmin = limit(-0.1, "1/s", "Fastest gate closing, negative", (-0.3, -0.02))
    db = SPEED_DEADBAND

    def _get_ordered_pairs(self) -> list[tuple[str, str]]:
        return [("G0", "G1"), ("P1", "P2"), ("P2", "P3")]

    def equations(self, m: Terminal, b: Blocks) -> Any:
        """Return the mechanical power."""
        gates, powers = (self.G0, self.G1, self.G2, 1.0), (0.0, self.P1, self.P2, self.P3)
        start = _interpolate_curve(m.pm0, powers, gates, b)
        gate = b.integrator("gate", start, self.Gmin, self.Gmax)
        change = gate.output - start if b.choice(self.feedback) else m.p - m.p0
        droop = b.lag("droop", m.dpref - self.Rperm * change, self.Treg)
        error = _compute_speed_error(m, b, self.db) + droop
        integral = b.integrator("integral", start)
        integral.feed(self.Ki * error)
        demand = b.lag("regulator", self.Kp * error + integral.output, self.Ta)
        demand = demand + b.derivative("derivative", error, self.Kd, self.Ta)
        speed = (b.lag("pilot valve", demand, self.Ta) - gate.output) / floor_time_constant(self.Tb)
        gate.feed(b.limit("gate speed", speed, self.Velmin, self.Velmax))
        water_time, power = self.Atw * self.Tw, _interpolate_curve(gate.output, gates, powers, b)
        return b.lead_lag("water column", power, -water_time, water_time / 2) - self.Dturb * (
            m.omega - 1
        )


def _interpolate_curve(x: Any, xs: tuple[Any, ...], ys: tuple[Any, ...], b: Blocks) -> Any:
    """Return the polyline through the points, extrapolated at both ends, without repeats."""
    points = [(xs[0], ys[0])]
    for point in zip(xs[1:], ys[1:], strict=True):
        run, rise = point[0] - points[-1][0], point[1] - points[-1][1]
        if not b.is_zero(abs(run) + abs(rise), 1e-9):
            b.require((run > 0) & (rise > 0), "its curve must rise, from G0 to G1, G2 and 1")
            points.append(point)
    value, last_gradient = ys[0], None
    for (x1, y1), (x2, y2) in pairwise(points):
        gradient = (y2 - y1) / (x2 - x1)
        value = value + (
            gradient * (x - x1)
            if last_gradient is None
            else (gradient - last_gradient) * np.maximum(x - x1, 0.0)
        )
        last_gradient = gradient
    return value


# Gas turbines


class GAST(Governor):
    """Gas turbine with a load limit: ``Pm = valve/(1 + s·T2) − Dturb·(ω − 1)``.

    The valve follows the lower of ``Pref + (1 − ω)/R`` and ``At + Kt·(At − x)`` through
    ``1/(1 + s·T1)``, within its limits. The exhaust temperature x is the fuel through T3.
    """

    record = "R T1 T2 T3 At Kt Vmax Vmin Dturb"

    R = parameter(0.05, "pu", "Droop", (0.02, 0.1), POSITIVE)
    T1 = parameter(0.4, "s", "Valve time constant", (0.05, 1))
    T2 = parameter(0.1, "s", "Fuel system time constant", (0.05, 1))
    T3 = limit(3, "s", "Exhaust temperature time constant", (0.5, 5), NON_NEGATIVE)
    At = limit(
        1, "pu", "Load limit at the ambient temperature", (0.6, 1.2), uncertainty=RATED_UNCERTAINTY
    )
    Kt = limit(2, "pu", "Gain of the load limiter", (0, 5), NON_NEGATIVE)
    Vmax = limit(1, "pu", "Widest valve", (0.5, 1.2), uncertainty=RATED_UNCERTAINTY)
    Vmin = limit(0, "pu", "Narrowest valve", (-0.1, 0.4))
    Dturb = parameter(0, "pu", "Turbine damping", (0, 0.5), SIGNED)
    db = SPEED_DEADBAND

    def equations(self, m: Terminal, b: Blocks) -> Any:
        """Return the mechanical power."""
        max_load = b.widen_limits("load", m.pm0, None, self.At)[1]
        demand = m.pm0 + m.dpref + _compute_speed_error(m, b, self.db) / self.R

        def evaluate_turbine(fuel: Any, b: Blocks) -> Any:
            temperature = b.lag("exhaust temperature", fuel, self.T3)
            allowed = b.gate(max_load + self.Kt * (max_load - temperature), below=demand)
            return b.lag("fuel", b.lag("valve", allowed, self.T1, self.Vmin, self.Vmax), self.T2)

        return b.loop(m.pm0, evaluate_turbine) - self.Dturb * (m.omega - 1)


class GGOV1(Governor):
    """General governor and turbine: ``Pm = Kturb·(fuel − Wfnl)·(1 + s·Tc)/(1 + s·Tb)``.

    The valve follows the lowest of three demands through Tact, within limits of speed and position.
    The governor's is a PID on ``Pref + 1 − ω`` less R times the signal that Rselect names; that
    error passes the deadband and its limits. The load limiter's is a PI on the fuel, measured
    through ``(1 + s·Tsa)/((1 + s·Tsb)·(1 + s·Tfload))``. The third lets the demand rise by at most
    ``Ka·(Aset − dω/dt)`` a second. Both integrals track the demand that is chosen. Powers are in pu
    of Trate. With Rselect = −2 the demand is fed back through a lag of 10 ms. A transport delay,
    Teng, is not modelled.
    """

    record = DyrRecord(
        "Rselect Flag R Tpelec maxerr minerr Kpgov Kigov Kdgov Tdgov Vmax Vmin Tact Kturb Wfnl Tb "
        "Tc Teng Tfload Kpload Kiload Ldref Dm Ropen Rclose Kimw Aset Ka Ta Trate db Tsa Tsb "
        "Rup Rdown",
        spare={"Rup": 99.0, "Rdown": -99.0},  # the rates of Ldref, which does not move
        unmodelled={"Teng": "a transport delay"},
    )

    Rselect = switch(
        1, "Droop on 1 the power, −1 the valve, −2 the demand; 0 for none", (-2, -1, 0, 1)
    )
    Flag = switch(1, "The fuel flow is 1 proportional to speed, 0 independent of it")
    R = parameter(0.04, "pu", "Permanent droop", (0.02, 0.1))
    Tpelec = parameter(1, "s", "Power sensor time constant", (0.1, 5))
    maxerr = limit(0.05, "pu", "Highest speed error", (0.01, 1))
    minerr = limit(-0.05, "pu", "Lowest speed error", (-1, -0.01))
    Kpgov = parameter(10, "pu", "Proportional gain", (1, 30))
    Kigov = parameter(2, "1/s", "Integral gain", (0, 10))
    Kdgov = parameter(0, "s", "Derivative gain", (0, 5))
    Tdgov = parameter(1, "s", "Derivative filter time constant", (0.05, 2))
    Vmax = limit(1, "pu", "Widest valve", (0.6, 1.2), uncertainty=RATED_UNCERTAINTY)
    Vmin = limit(0.15, "pu", "Narrowest valve", (0, 0.3))
    Tact = parameter(0.5, "s", "Actuator time constant", (0.05, 1))
    Kturb = parameter(1.5, "pu", "Turbine gain", (0.5, 3), POSITIVE)
    Wfnl = parameter(0.2, "pu", "Fuel flow at no load", (0, 0.3))
    Tb = parameter(0.1, "s", "Turbine lag time constant; 0 bypasses the lead too", (0, 5))
    Tc = parameter(0, "s", "Turbine lead time constant", (0, 3), SIGNED)
    Tfload = limit(3, "s", "Load limiter time constant", (0.3, 5), NON_NEGATIVE)
    Kpload = limit(
        2, "pu", "Load limiter proportional gain; 0 with Kiload for none", (0, 5), NON_NEGATIVE
    )
    Kiload = limit(0.67, "1/s", "Load limiter integral gain", (0, 5), NON_NEGATIVE)
    Ldref = limit(1, "pu", "Load limit", (0.7, 1.3), uncertainty=RATED_UNCERTAINTY)
    Dm = parameter(
        0, "pu", "Damping; below 0, the power of ω in the limiter's fuel", (-2, 2), SIGNED
    )
    Ropen = limit(0.1, "1/s", "Fastest valve opening", (0.05, 3), NON_NEGATIVE)
    Rclose = limit(-0.1, "1/s", "Fastest valve closing, negative", (-3, -0.05))
    Kimw = parameter(0, "1/s", "Gain of the load controller, which restores the power", (0, 0.02))
    Aset = limit(0.01, "1/s", "Acceleration limit; 0 for none", (0, 1), NON_NEGATIVE)
    Ka = limit(10, "pu", "Acceleration limiter gain; 0 for none", (0, 30), NON_NEGATIVE)
    Ta = limit(0.1, "s", "Acceleration sensor time constant", (0.02, 1), NON_NEGATIVE)
    Trate = parameter(0, "MW", "Turbine rating; 0 for the machine's base", (0, 1500), kind="rating")
    Tsa = limit(4, "s", "Temperature sensor lead time constant", (0, 10), NON_NEGATIVE)
    Tsb = limit(5, "s", "Temperature sensor lag time constant", (0, 15), NON_NEGATIVE)
    db = replace(
        SPEED_DEADBAND, description="Deadband on the speed error, either side, with no step"
    )

    def equations(self, m: Terminal, b: Blocks) -> Any:
        """Return the mechanical power."""
        base = 1.0 if b.is_zero(self.Trate, 1e-12) else self.Trate / m.mva
        start = m.pm0 / base / self.Kturb + self.Wfnl
        low, high = b.widen_limits("valve", start, self.Vmin, self.Vmax)
        valve = b.integrator("valve", start, low, high)
        delayed_demand = b.integrator("demand", start)  # breaks an algebraic loop
        fuel = valve.output * m.omega if b.choice(self.Flag) else valve.output

        power = b.lag("power sensor", (m.p - m.p0) / base, self.Tpelec)
        droops = {1: power, 0: 0.0, -1: valve.output - start, -2: delayed_demand.output - start}
        error = self._compute_error(m, b, power, droops[b.choice(self.Rselect, (1, 0, -1, -2))])
        rate = b.derivative("derivative", error, self.Kdgov, self.Tdgov)
        controllers = [_TrackingPi("governor", error, self.Kpgov, self.Kigov, start, b, rate)]
        if not b.is_zero(self.Kpload + self.Kiload, 1e-12):
            load_margin = self._compute_load_margin(m, b, fuel, start)
            controllers.append(
                _TrackingPi("load limiter", load_margin, self.Kpload, self.Kiload, start, b)
            )
            high = np.minimum(high, np.maximum(start, 1.0))
        if not b.is_zero(self.Ka * self.Aset, 1e-12):
            margin = self.Aset - b.washout(
                "acceleration", m.omega, 1.0, floor_time_constant(self.Ta)
            )
            high = np.minimum(high, delayed_demand.output + self.Ka * SMOOTHING_TIME * margin)
        for controller in controllers:
            high = np.minimum(high, controller.output)
        demand = np.maximum(high, low)
        for controller in controllers:
            controller.track(demand)
        delayed_demand.feed((demand - delayed_demand.output) / SMOOTHING_TIME)
        speed = (demand - valve.output) / floor_time_constant(self.Tact)
        valve.feed(b.limit("valve speed", speed, self.Rclose, self.Ropen))
        turbine = b.lead_lag("turbine", self.Kturb * (fuel - self.Wfnl), self.Tc, self.Tb)
        return base * (turbine - np.maximum(self.Dm, 0.0) * (m.omega - 1))

    def _compute_error(self, m: Terminal, b: Blocks, power: Any, droop: Any) -> Any:
        """Return the speed error, from the changes in the power and in the droop's signal."""
        error = m.dpref + m.dwref + 1 - m.omega - self.R * droop
        if not b.is_zero(self.Kimw, 1e-12):
            reset = b.integrator("load controller", 0.0, -1.1 * self.R, 1.1 * self.R)
            reset.feed(-self.Kimw * power)
            error = error + reset.output
        return b.limit("speed error", b.deadband(error, self.db), self.minerr, self.maxerr)

    def _compute_load_margin(self, m: Terminal, b: Blocks, fuel: Any, start: Any) -> Any:
        """Return how far the measured fuel is below the load limit."""
        if not b.is_zero(np.minimum(self.Dm, 0.0), 1e-12):
            fuel = fuel * m.omega**self.Dm
        temperature = b.lead_lag("temperature sensor", fuel, self.Tsa, self.Tsb)
        max_load = b.widen_limits("load", self.Kturb * (start - self.Wfnl), None, self.Ldref)[1]
        return max_load / self.Kturb + self.Wfnl - b.lag("temperature", temperature, self.Tfload)


class _TrackingPi:
    """A PI regulator before a low-value gate. Its integral tracks the gate's output by kp/ki."""

    def __init__(
        self, name: str, error: Any, kp: Any, ki: Any, start: Any, b: Blocks, plus: Any = 0.0
    ) -> None:
        self.state = None if b.is_zero(ki, 1e-12) else b.integrator(f"{name} integral", start)
        self.kp, self.ki, self.plus = np.maximum(kp, ki * SMOOTHING_TIME), ki, plus
        self.output = self.kp * error + (self.state.output if self.state else start) + plus

    def track(self, demand: Any) -> None:
        if self.state:
            self.state.feed(self.ki / self.kp * (demand - self.plus - self.state.output))


# Load controllers


class LCFB1(LoadController):
    """Outer load loop: ``(Kp + Ki/s)·e`` is added to the governor's Pref, within ±Lrmax.

    e is the fall in the power, measured through Tpelec, less ``Fb·(ω − 1)``, after its deadband and
    within ±emax. Each flag switches its own term. Pref is a power in IEEEG1, IEESGO and GAST, and a
    speed in the other governors, whose Kp and Ki are therefore smaller by the droop.
    """

    record = "fbf pbf Fb Tpelec db emax Kp Ki Lrmax"

    fbf = switch(0, "The frequency bias is 1 on, 0 off")
    pbf = switch(1, "The power term is 1 on, 0 off")
    Fb = parameter(20, "pu", "Frequency bias, usually 1/droop", (0, 30))
    Tpelec = parameter(3, "s", "Power sensor time constant", (0, 10))
    db = parameter(0, "pu", "Deadband on the error, either side", (0, 0.01))
    emax = limit(0.1, "pu", "Largest error", (0.01, 1), NON_NEGATIVE)
    Kp = parameter(0, "pu", "Proportional gain", (0, 1))
    Ki = parameter(0.002, "1/s", "Integral gain", (0, 0.5))
    Lrmax = limit(0.05, "pu", "Largest change of the reference", (0.01, 1), NON_NEGATIVE)

    def equations(self, m: Terminal, b: Blocks) -> Any:
        """Return the change of the governor's reference."""
        error = b.lag("power sensor", m.p0 - m.p, self.Tpelec) if b.choice(self.pbf) else 0.0
        if b.choice(self.fbf):
            error = error - self.Fb * (m.omega - 1)
        error = b.limit("error", b.deadband(error, self.db), -self.emax, self.emax)
        integral = b.integrator("integral", 0.0, -self.Lrmax, self.Lrmax)
        integral.feed(self.Ki * error)
        return b.limit("output", self.Kp * error + integral.output, -self.Lrmax, self.Lrmax)
