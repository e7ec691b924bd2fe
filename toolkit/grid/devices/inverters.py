"""Grid-following inverter plants: their roles and inputs, and WECC's generic models."""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from toolkit.grid.devices.base import Device, DyrRecord
from toolkit.grid.devices.blocks import (
    SMOOTHING_TIME,
    Blocks,
    Integrator,
    clip,
    floor_time_constant,
)
from toolkit.grid.devices.parameters import (
    NON_NEGATIVE,
    POSITIVE,
    RATED_UNCERTAINTY,
    SIGNED,
    limit,
    parameter,
    switch,
)

_MIN_VOLTAGE = 0.01
"""The minimum voltage that a power is divided by, in pu."""


def _declare_threshold(value: float, description: str, typical: tuple[float, float]) -> Any:
    """Declare a voltage, in pu, at which logic switches. Its sensitivity is zero."""
    return parameter(value, "pu", description, typical, SIGNED, kind="threshold")


@dataclass
class SwitchingLogic:
    """States that jump. The engine ends a step where a switch changes, and then applies `jumps`."""

    running: bool  # False while the start is being found
    guards: list[tuple[Integrator, Any]] = field(default_factory=list)
    jumps: list[tuple[Integrator, Any]] = field(default_factory=list)

    def add_switch(self, b: Blocks, name: str, guard: Any) -> Any:
        """Return whether the signal `guard` is above 0, as a test for ``np.where``."""
        state = b.integrator(name, np.where(guard > 0, 1.0, 0.0))
        state.feed(0.0)
        self.guards.append((state, guard))
        return state.output > 0.5

    def add_drifting_state(self, b: Blocks, name: str, start: Any, rate: Any) -> Any:
        """Return the integral of `rate`, which need not be 0 in the steady state."""
        state = b.integrator(name, start)
        state.feed(rate if self.running else 0.0)
        return state.output

    def add_off_delay(self, b: Blocks, name: str, on: Any, time: Any) -> Any:
        """Return whether the switch `on` is true, or was so less than `time` seconds ago."""
        timer = b.integrator(f"{name} timer", -1.0)
        timer.feed(np.where(on | (timer.output <= -1), 0.0, -1.0))
        self.jumps.append((timer, np.where(on, time, timer.output)))
        return on | self.add_switch(b, name, timer.output)

    def add_sample_and_hold(self, b: Blocks, name: str, value: Any, follow: Any) -> Any:
        """Return `value` as it last was while the switch `follow` was true."""
        state = b.integrator(name, value)
        state.feed(0.0)
        self.jumps.append((state, np.where(follow, value, state.output)))
        return state.output


@dataclass
class InverterInputs:
    """The inputs of an inverter plant's devices, in pu of the plant's base.

    A final 0 marks an initial value. The fields with defaults are filled in as the
    devices run: converter, drive train, plant controller, torque, electrical control, pitch.
    """

    v: Any  # terminal voltage, RMS
    p: Any  # active power at the terminals
    q: Any  # reactive power at the terminals
    vreg: tuple[Any, Any]  # voltage of the regulated bus, real and imaginary
    ibranch: tuple[Any, Any]  # current in the metered branch, likewise
    pbranch: Any  # active power in the metered branch
    qbranch: Any  # reactive power in the metered branch
    dvref: Any  # the sum of the voltage-reference steps so far
    dwref: Any  # the same, of frequency
    dpref: Any  # the same, of active power
    dqref: Any  # the same, of reactive power
    v0: Any
    p0: Any
    q0: Any
    df0: Any  # frequency less 1; the phasors turn with it
    mva: Any  # the plant's base
    omega_base: Any  # the nominal frequency, in rad/s
    logic: SwitchingLogic
    ipcmd0: Any = None  # active current command
    iqcmd0: Any = None  # reactive current command; positive raises the voltage
    pref0: Any = None
    qext0: Any = None
    dip: Any = None  # the switch of the dip logic
    w0: Any = 1.0  # speed of a wind turbine
    wt: Any = 1.0  # speed of its blades
    wg: Any = 1.0  # speed of its generator
    wref: Any = 1.0  # its speed reference
    pplant: Any = None  # the plant's order of active power
    pref: Any = None  # the same, after the torque control
    qext: Any = None  # the plant's order of reactive power, or of voltage
    pord: Any = None  # the power order within the electrical control
    theta0: Any = 0.0  # pitch of the blades, in degrees
    theta: Any = None


class ConverterOutputs(NamedTuple):
    """The output of a `Converter`.

    `curve` has points (V, Ip, Iq) in rising order of terminal voltage, which depend on the states
    alone. The current is linear between them and constant beyond. Iq > 0 supplies reactive power.
    """

    curve: Sequence[tuple[Any, Any, Any]]
    ipcmd0: Any
    iqcmd0: Any
    apply_commands: Callable[[Any, Any], None]  # takes the active and the reactive current command


class CurrentCommands(NamedTuple):
    """The output of an `ElectricalControl`: the currents that it asks for, and its power order."""

    ip: Any
    iq: Any
    pord: Any


class ShaftOutputs(NamedTuple):
    """The output of a `DriveTrain`: two speeds, and a function that takes the mechanical power."""

    wt: Any
    wg: Any
    drive: Callable[[Any], None]


class InverterDevice(Device):
    """A device of an inverter plant. It `needs` the devices in some other roles."""

    needs: tuple[str, ...] = ()

    @abstractmethod
    def equations(self, m: InverterInputs, b: Blocks) -> Any:  # type: ignore[override]
        """Return the device's output, built from the signals `m` with the blocks `b`."""


class Converter(InverterDevice):
    """A current source that follows its terminal voltage's angle. It gives `ConverterOutputs`."""

    role = "gen"


class ElectricalControl(InverterDevice):
    """The inverters' own control, from ``m.pref`` and ``m.qext`` to `CurrentCommands`."""

    role = "inv"

    @abstractmethod
    def compute_initial_orders(self, m: InverterInputs, b: Blocks) -> tuple[Any, Any]:
        """Return the Pref and Qext that hold the start."""

    @abstractmethod
    def detect_dip(self, m: InverterInputs, b: Blocks) -> Any:
        """Return the switch that is true while the voltage is too low or too high."""

    @property
    @abstractmethod
    def reactive_order_kind(self) -> str:
        """What Qext is an order of: "q" or "voltage", or "" if it is not used."""


class PlantControl(InverterDevice):
    """The plant controller. Its output is (Pref, Qext), from ``m.pref0`` and ``m.qext0``."""

    role, needs = "ppc", ("inv",)

    @property
    @abstractmethod
    def regulated_quantities(self) -> tuple[str, ...]:
        """The references that it follows, among "voltage", "q", "p" and "frequency"."""


class DriveTrain(InverterDevice):
    """The masses of a wind turbine. They give `ShaftOutputs`, and start at the speed ``m.w0``."""

    role = "shaft"


class Aerodynamics(InverterDevice):
    """A device whose output is the mechanical power at the pitch ``m.theta``."""

    role, needs = "aero", ("shaft",)

    Theta0 = parameter(0, "deg", "Pitch at the start", (0, 20), SIGNED)


class PitchControl(InverterDevice):
    """A device whose output is the pitch in degrees. It must start at ``m.theta0``."""

    role, needs = "pitch", ("inv", "aero")


class TorqueControl(InverterDevice):
    """A device whose output is (Pref, speed reference), from ``m.pref0`` and ``m.w0``."""

    role, needs = "torque", ("inv", "shaft")

    @abstractmethod
    def compute_initial_speed(self, m: InverterInputs) -> Any:
        """Return the turbine's speed at the start."""


def apply_pi_regulator(
    b: Blocks,
    name: str,
    error: Any,
    gains: tuple[Any, Any],
    start: Any,
    limits: tuple[Any, Any],
    frozen: Any = None,
) -> Any:
    """Return ``(kp + ki/s)·error`` within `limits`, which the caller has widened if they may be.

    The integral stops at the limits, and while the switch `frozen` is true. Unlike `Blocks.pi` it
    holds `start` with no error whatever the gains, since both are often 0 in these models.
    """
    integral = b.integrator(f"{name} integral", start)
    output, (low, high) = gains[0] * error + integral.output, limits
    rate_limits = (
        np.minimum(low - output, 0.0) / SMOOTHING_TIME,
        np.maximum(high - output, 0.0) / SMOOTHING_TIME,
    )
    rate = clip(gains[1] * error, *rate_limits)
    integral.feed(rate if frozen is None else np.where(frozen, 0.0, rate))
    integral.excess = abs(output - clip(output, low, high))
    return clip(output, low, high)


def interpolate_points(x: Any, points: Sequence[tuple[Any, Any]]) -> Any:
    """Return the straight lines through `points` (x, y) at `x`, level beyond both ends."""
    total = points[0][1]
    for (x1, y1), (x2, y2) in pairwise(points):
        total = total + (y2 - y1) * clip((x - x1) / np.maximum(x2 - x1, 1e-6), 0.0, 1.0)
    return total


def interpolate_table(x: Any, points: Sequence[tuple[Any, Any]]) -> Any:
    """Interpolate in a record's table, which ends before a (0, 0) or a falling x."""
    valid_points = [points[0]]
    is_valid: Any = 1.0
    for (x1, _), (x2, y2) in pairwise(points):
        is_valid = np.where((x2 >= x1) & (abs(x2) + abs(y2) > 0), is_valid, 0.0)
        valid_points.append((x2, np.where(is_valid, y2, valid_points[-1][1])))
    return interpolate_points(x, valid_points)


# The converter


_NO_LIMIT = 1e6  # a limit that is never reached


class REGCA1(Converter):
    """Converter: each current follows its command through ``1/(1 + s·Tg)``.

    The size of Ip grows by at most Rrpwr a second. With Lvplsw, Ip is limited by the filtered
    voltage, from 0 at Zerox to Lvpl1 at Brkpt, and not above. Iq rises by at most Iqrmax a second
    if the plant starts with Q > 0, and falls by at most Iqrmin if with Q < 0.

    The grid gets Ip times a factor that goes from 0 at Lvpnt0 to 1 at Lvpnt1 of the terminal
    voltage V. Above Volim it gets ``Iq − Khv·(V − Volim)``, and never less than Iolim.
    """

    record = DyrRecord(
        "Lvplsw Tg Rrpwr Brkpt Zerox Lvpl1 Volim Lvpnt1 Lvpnt0 Iolim Tfltr Khv Iqrmax Iqrmin Accel",
        spare={"Accel": 0.7},
        tail=4,
    )

    Lvplsw = switch(0, "1 limits the active current at low voltage")
    Tg = parameter(0.02, "s", "Converter time constant", (0.01, 0.05))
    Rrpwr = limit(10, "1/s", "Fastest recovery of active current", (0.5, 20), NON_NEGATIVE)
    Brkpt = limit(
        0.9, "pu", "Voltage below which active current is limited", (0.5, 0.95), uncertainty=0
    )
    Zerox = limit(0.4, "pu", "Voltage at which that limit is 0", (0, 0.6), uncertainty=0)
    Lvpl1 = limit(
        1.22, "pu", "That limit at Brkpt", (1, 1.5), NON_NEGATIVE, uncertainty=RATED_UNCERTAINTY
    )
    Volim = limit(
        1.2, "pu", "Voltage above which reactive current is cut", (1.1, 1.3), uncertainty=0
    )
    Lvpnt1 = limit(
        0.8, "pu", "Voltage below which active current is scaled down", (0, 0.9), uncertainty=0
    )
    Lvpnt0 = limit(0.4, "pu", "Voltage at which it is scaled to 0", (0, 0.5), uncertainty=0)
    Iolim = limit(
        -1.3,
        "pu",
        "Most reactive current absorbed, negative",
        (-1.5, -1),
        uncertainty=RATED_UNCERTAINTY,
    )
    Tfltr = parameter(0.02, "s", "Voltage filter time constant", (0.01, 0.1))
    Khv = limit(0, "pu", "Gain of the cut above Volim", (0, 1), NON_NEGATIVE)
    Iqrmax = limit(100, "1/s", "Fastest rise of reactive current; 0 for none", (1, 100))
    Iqrmin = limit(-100, "1/s", "Fastest fall of it, negative; 0 for none", (-100, -1))

    def equations(self, m: InverterInputs, b: Blocks) -> ConverterOutputs:  # type: ignore[override]
        """Return the current at each terminal voltage."""
        b.require(self.Lvpnt1 >= self.Lvpnt0, "Lvpnt0 must not be above Lvpnt1")
        b.require(self.Volim > self.Lvpnt1, "Volim must be above Lvpnt1")
        b.require(m.v0 > self.Lvpnt0, "its terminal voltage is below Lvpnt0")
        knee = np.maximum(self.Lvpnt1, self.Lvpnt0 + 1e-6)
        ip0 = m.p0 / m.v0 / interpolate_points(m.v0, [(self.Lvpnt0, 0.0), (knee, 1.0)])
        iq0 = m.q0 / m.v0 + self.Khv * np.maximum(m.v0 - self.Volim, 0.0)
        b.require(m.q0 / m.v0 >= self.Iolim, "it absorbs more reactive current than Iolim allows")
        active = b.integrator("active current", ip0, None, self._compute_lvpl_limit(m, b))
        reactive = b.integrator("reactive current", iq0)
        ip, iq = active.output, np.maximum(reactive.output, self.Iolim)
        curve = [(self.Lvpnt0, 0.0, iq), (knee, ip, iq)]
        if not b.is_zero(self.Khv, 1e-6):
            end = self.Volim + (iq - self.Iolim) / self.Khv + 1e-6
            curve += [(self.Volim, ip, iq), (end, ip, self.Iolim)]

        def apply_commands(ipcmd: Any, iqcmd: Any) -> None:
            time = floor_time_constant(self.Tg)
            min_rate, max_rate = (
                np.where(ip < 0, -self.Rrpwr, -_NO_LIMIT),
                np.where(ip < 0, _NO_LIMIT, self.Rrpwr),
            )
            active.feed(clip((ipcmd - ip) / time, min_rate, max_rate))
            min_rate = np.where((m.q0 < 0) & (self.Iqrmin < 0), self.Iqrmin, -_NO_LIMIT)
            max_rate = np.where((m.q0 > 0) & (self.Iqrmax > 0), self.Iqrmax, _NO_LIMIT)
            reactive.feed(clip((iqcmd - reactive.output) / time, min_rate, max_rate))

        return ConverterOutputs(curve, ip0, iq0, apply_commands)

    def _compute_lvpl_limit(self, m: InverterInputs, b: Blocks) -> Any:
        """Return the limit of the low-voltage power logic, which depends on states alone."""
        if not b.choice(self.Lvplsw):
            return None
        b.require(self.Brkpt >= self.Zerox, "Zerox must not be above Brkpt")
        v = b.lag("voltage filter", m.v, floor_time_constant(self.Tfltr))
        low = m.logic.add_switch(b, "low-voltage power logic", self.Brkpt - v)
        return np.where(
            low, interpolate_points(v, [(self.Zerox, 0.0), (self.Brkpt, self.Lvpl1)]), _NO_LIMIT
        )


# Electrical controls, from orders of power to commands of current


_DIP_FIELDS = "Vdip Vup Trv dbd1 dbd2 Kqv Iqh1 Iql1 Vref0"
_REACTIVE_FIELDS = "Tp Qmax Qmin Vmax Vmin Kqp Kqi Kvp Kvi"
_ACTIVE_FIELDS = "Tiq dPmax dPmin Pmax Pmin Imax Tpord"
_TABLE_FIELDS = " ".join(f"V{axis}{k} I{axis}{k}" for axis in "qp" for k in range(1, 5))


class REECB1(ElectricalControl):
    """Electrical control of a solar plant. Vf is the terminal voltage through Trv.

    The reactive order is Qext, or with PfFlag the filtered power at the starting power factor.
    With QFlag = 0, Iq is that order over Vf, through Tiq. With QFlag = 1, a PI (Kvp, Kvi) makes Iq
    from a voltage error. Its reference is a PI (Kqp, Kqi) on the error of Q if VFlag = 1, and Qext
    itself if VFlag = 0. ``Kqv·(Vref0 − Vf)``, beyond a deadband, is always added to Iq.

    Ip is Pref, through Tpord and its limits, over Vf. While the terminal voltage is outside Vdip
    to Vup, both integrals and the lags Tiq and Tpord stand still. The current that PQFlag prefers
    may reach Imax, and the other gets what is left of ``Ip² + Iq² = Imax²``.
    """

    record = DyrRecord(
        f"BUSR PfFlag VFlag QFlag PQFlag {_DIP_FIELDS} {_REACTIVE_FIELDS} {_ACTIVE_FIELDS}",
        remote=("BUSR",),
    )

    PfFlag = switch(0, "1 holds the power factor, 0 follows Qext")
    VFlag = switch(1, "With QFlag = 1: 1 regulates Q, 0 the voltage")
    QFlag = switch(0, "1 makes Iq by the regulators, 0 by dividing by V")
    PQFlag = switch(0, "Priority at the current limit: 0 Q, 1 P")
    Vdip = _declare_threshold(0.9, "Voltage below which the dip logic acts", (0.7, 0.95))
    Vup = _declare_threshold(1.1, "Voltage above which it acts", (1.05, 1.3))
    Trv = parameter(0.02, "s", "Voltage filter time constant", (0.01, 0.1))
    dbd1 = parameter(-0.05, "pu", "Deadband for a high voltage, negative", (-0.1, 0), (-np.inf, 0))
    dbd2 = parameter(0.05, "pu", "Deadband for a low voltage", (0, 0.1))
    Kqv = parameter(2, "pu", "Reactive current gain", (0, 10))
    Iqh1 = limit(1.05, "pu", "Most reactive current added", (0.5, 1.2))
    Iql1 = limit(-1.05, "pu", "Least reactive current added", (-1.2, -0.5))
    Vref0 = parameter(0, "pu", "Reference for Kqv; 0 for the start", (0, 1.1), kind="rating")
    Tp = parameter(0.05, "s", "Power filter time constant", (0.01, 0.1))
    Qmax = limit(0.44, "pu", "Highest reactive order", (0.2, 1))
    Qmin = limit(-0.44, "pu", "Lowest reactive order", (-1, -0.2))
    Vmax = limit(1.1, "pu", "Highest voltage order", (1.05, 1.2), uncertainty=0)
    Vmin = limit(0.9, "pu", "Lowest voltage order", (0.8, 0.95), uncertainty=0)
    Kqp = parameter(0, "pu", "Proportional gain on Q", (0, 2))
    Kqi = parameter(0.1, "1/s", "Integral gain on Q", (0, 3))
    Kvp = parameter(0, "pu", "Proportional gain on the voltage", (0, 20))
    Kvi = parameter(40, "1/s", "Integral gain on the voltage", (1, 120))
    Tiq = parameter(0.02, "s", "Reactive current time constant", (0.01, 0.1))
    dPmax = limit(99, "1/s", "Fastest rise of the power order", (0.1, 99))
    dPmin = limit(-99, "1/s", "Fastest fall of it, negative", (-99, -0.1))
    Pmax = limit(1, "pu", "Highest power order", (0.5, 1.2), uncertainty=RATED_UNCERTAINTY)
    Pmin = limit(0, "pu", "Lowest power order", (-1, 0.1), uncertainty=RATED_UNCERTAINTY)
    Imax = limit(1.2, "pu", "Most current", (1, 1.7), NON_NEGATIVE, uncertainty=RATED_UNCERTAINTY)
    Tpord = parameter(0.02, "s", "Power order time constant", (0.01, 0.2))

    @property
    def reactive_order_kind(self) -> str:
        """What Qext is an order of."""
        return "" if self.PfFlag else "voltage" if self.QFlag and not self.VFlag else "q"

    def detect_dip(self, m: InverterInputs, b: Blocks) -> Any:
        """Return whether the terminal voltage is outside Vdip to Vup."""
        b.require(self.Vdip < self.Vup, "Vdip must be below Vup")
        inside = (m.v0 >= self.Vdip) & (m.v0 <= self.Vup)
        b.require(inside, "its terminal voltage is outside Vdip to Vup, so it would start in a dip")
        return m.logic.add_switch(b, "dip logic", np.maximum(self.Vdip - m.v, m.v - self.Vup))

    def compute_initial_orders(self, m: InverterInputs, b: Blocks) -> tuple[Any, Any]:
        """Return the Pref and Qext that hold the start."""
        if not b.choice(self.QFlag):
            return m.ipcmd0 * m.v0, self._compute_initial_iq(m, b) * m.v0
        if b.choice(self.VFlag):
            return m.ipcmd0 * m.v0, m.q0
        b.require(
            self.PfFlag < 1,
            "PfFlag = 1 holds the power factor, but QFlag = 1 with VFlag = 0 holds the voltage. "
            "Set VFlag = 1 or PfFlag = 0",
        )
        return m.ipcmd0 * m.v0, m.v0 - self._get_voltage_bias()

    def equations(self, m: InverterInputs, b: Blocks) -> CurrentCommands:  # type: ignore[override]
        """Return the commands of current."""
        v = b.lag("voltage filter", m.v, self.Trv)
        pord = b.integrator("power order", m.pref0, self.Pmin, self.Pmax)
        rate = (self._compute_power_reference(m, b) - pord.output) / floor_time_constant(self.Tpord)
        pord.feed(np.where(m.dip, 0.0, b.limit("power ramp", rate, self.dPmin, self.dPmax)))
        ip_demand = pord.output / np.maximum(v, _MIN_VOLTAGE)
        ipmax, iqmax = self._compute_current_limits(v, b)
        b.require(
            np.hypot(m.ipcmd0, m.iqcmd0) <= self.Imax + 1e-9,
            "its current is beyond the limit Imax. Check its MVA base and its dispatch",
        )
        if b.choice(self.PQFlag):
            ip = self._compute_active_command(m, b, ip_demand, ipmax)
            iq = self._compute_reactive_command(
                m, b, v, np.minimum(iqmax, self._compute_remaining_current(ip))
            )
        else:
            iq = self._compute_reactive_command(m, b, v, iqmax)
            ip = self._compute_active_command(
                m, b, ip_demand, np.minimum(ipmax, self._compute_remaining_current(iq))
            )
        for name, command, start in (("active", ip, m.ipcmd0), ("reactive", iq, m.iqcmd0)):
            b.require(abs(command - start) < 1e-9, f"its {name} current is beyond its limit")
        return CurrentCommands(ip, iq, pord.output)

    def _compute_remaining_current(self, priority_current: Any) -> Any:
        return np.sqrt(np.maximum(self.Imax * self.Imax - priority_current * priority_current, 0.0))

    def _compute_support_current(self, m: InverterInputs, b: Blocks, v: Any) -> Any:
        """Return the reactive current that the voltage `v` calls for."""
        error = np.where(self.Vref0 > 0, self.Vref0, m.v0) - v
        return clip(self.Kqv * b.deadband(error, self.dbd2, self.dbd1), self.Iql1, self.Iqh1)

    def _compute_reactive_command(
        self, m: InverterInputs, b: Blocks, v: Any, max_current: Any
    ) -> Any:
        order, start = m.qext, self._compute_initial_iq(m, b)
        if b.choice(self.PfFlag):
            b.require(abs(m.p0) > 1e-6, "PfFlag = 1 holds a power factor, and P starts at 0")
            order = b.lag("power filter", m.p, self.Tp) * (m.qext0 / m.p0)
        if not b.choice(self.QFlag):
            lag = b.integrator("reactive current", start)
            rate = (order / np.maximum(v, _MIN_VOLTAGE) - lag.output) / floor_time_constant(
                self.Tiq
            )
            lag.feed(np.where(m.dip, 0.0, rate))
            return clip(lag.output + self._compute_injected_iq(m, b, v), -max_current, max_current)
        limits = b.widen_limits("voltage order", m.v0, self.Vmin, self.Vmax)
        if b.choice(self.VFlag):
            error = b.limit("reactive order", order, self.Qmin, self.Qmax) - m.q
            order = apply_pi_regulator(
                b, "Q regulator", error, (self.Kqp, self.Kqi), m.v0, limits, m.dip
            )
        else:
            order = clip(order + self._get_voltage_bias(), *limits)
        gains = self.Kvp, self.Kvi
        current = apply_pi_regulator(
            b, "voltage regulator", order - v, gains, start, (-max_current, max_current), m.dip
        )
        return clip(current + self._compute_injected_iq(m, b, v), -max_current, max_current)

    # REECA1 and REECC1 override the methods below.

    def _compute_initial_iq(self, m: InverterInputs, b: Blocks) -> Any:
        return m.iqcmd0 - self._compute_support_current(m, b, m.v0)

    def _compute_injected_iq(self, m: InverterInputs, b: Blocks, v: Any) -> Any:
        return self._compute_support_current(m, b, v)

    def _get_voltage_bias(self) -> Any:
        return 0.0

    def _compute_power_reference(self, m: InverterInputs, b: Blocks) -> Any:
        return m.pref

    def _compute_current_limits(self, v: Any, b: Blocks) -> tuple[Any, Any]:
        return self.Imax, self.Imax

    def _compute_active_command(
        self, m: InverterInputs, b: Blocks, ip_demand: Any, max_current: Any
    ) -> Any:
        return clip(ip_demand, 0.0, max_current)


def _declare_table_point(axis: str, k: int) -> tuple[Any, Any]:
    name = {"p": "active", "q": "reactive"}[axis]
    return (
        parameter(0, "pu", f"Voltage {k} of the {name} limit", (0, 1.2), SIGNED, kind="rating"),
        parameter(0, "pu", f"Most {name} current at V{axis}{k}", (0, 1.5), kind="rating"),
    )


class _TableLimitedControl(REECB1):
    """A control whose current limits also depend on the voltage, by two tables."""

    Vq1, Iq1 = _declare_table_point("q", 1)
    Vq2, Iq2 = _declare_table_point("q", 2)
    Vq3, Iq3 = _declare_table_point("q", 3)
    Vq4, Iq4 = _declare_table_point("q", 4)
    Vp1, Ip1 = _declare_table_point("p", 1)
    Vp2, Ip2 = _declare_table_point("p", 2)
    Vp3, Ip3 = _declare_table_point("p", 3)
    Vp4, Ip4 = _declare_table_point("p", 4)

    def _compute_current_limits(self, v: Any, b: Blocks) -> tuple[Any, Any]:
        def compute_limit(axis: str) -> Any:
            values = vars(self)
            points = [(values[f"V{axis}{k}"], values[f"I{axis}{k}"]) for k in range(1, 5)]
            if b.is_zero(sum(current for _, current in points), 1e-12):
                return self.Imax
            return np.minimum(interpolate_table(v, points), self.Imax)

        return compute_limit("p"), compute_limit("q")


class REECA1(_TableLimitedControl):
    """Electrical control of a wind or solar plant. It is REECB1, with these differences.

    The current of Kqv is added only in a dip. For Thld seconds after it, Iqfrz is added instead;
    if Thld < 0, the current of Kqv goes on for −Thld seconds. The limit of Ip keeps its last value
    for Thld2 seconds after a dip. Each current is also limited by a table of Vf, unless that is
    all 0. Vbias is added to a voltage order. With PFlag, Pref is multiplied by the speed.
    """

    record = DyrRecord(
        f"BUSR PfFlag VFlag QFlag PFlag PQFlag {_DIP_FIELDS} Iqfrz Thld Thld2 "
        f"{_REACTIVE_FIELDS} Vbias {_ACTIVE_FIELDS} {_TABLE_FIELDS}",
        remote=("BUSR",),
    )

    PFlag = switch(0, "1 multiplies Pref by the generator's speed")
    Iqfrz = parameter(0, "pu", "Reactive current added after a dip", (-0.2, 0.2), SIGNED)
    Thld = parameter(0, "s", "Time for which current is added after a dip", (-1, 1), SIGNED)
    Thld2 = parameter(0, "s", "Time for which the limit of Ip is held after a dip", (0, 1))
    Vbias = parameter(0, "pu", "Bias of a voltage order", (0, 1.1), SIGNED, kind="rating")

    def _compute_initial_iq(self, m: InverterInputs, b: Blocks) -> Any:
        return m.iqcmd0

    def _compute_injected_iq(self, m: InverterInputs, b: Blocks, v: Any) -> Any:
        support = self._compute_support_current(m, b, v)
        after: Any = 0.0
        if not b.is_zero(self.Thld):
            held = m.logic.add_off_delay(b, "reactive hold", m.dip, abs(self.Thld))
            after = np.where(held, np.where(self.Thld > 0, self.Iqfrz, support), 0.0)
        return np.where(m.dip, support, after)

    def _get_voltage_bias(self) -> Any:
        return self.Vbias

    def _compute_power_reference(self, m: InverterInputs, b: Blocks) -> Any:
        if not b.choice(self.PFlag):
            return m.pref
        b.require(
            m.pref is m.pplant,
            "PFlag = 1 multiplies Pref by the speed, as the torque control has done. Set PFlag = 0",
        )
        return m.pref * m.wg

    def _compute_active_command(
        self, m: InverterInputs, b: Blocks, ip_demand: Any, max_current: Any
    ) -> Any:
        if not b.is_zero(self.Thld2):
            held = m.logic.add_off_delay(b, "active hold", m.dip, self.Thld2)
            last = m.logic.add_sample_and_hold(b, "held limit", max_current, m.dip)
            max_current = np.where(m.dip, max_current, np.where(held, last, max_current))
        return clip(ip_demand, 0.0, max_current)


class REECC1(_TableLimitedControl):
    """Electrical control of a battery. It is REECB1 with the tables of REECA1, and can charge.

    The state of charge starts at SOCini and falls by ``P/T`` a second. Ip is not above 0 while the
    charge is below SOCmin, and not below 0 while it is above SOCmax.
    """

    record = DyrRecord(
        f"BUSR PfFlag VFlag QFlag PQFlag {_DIP_FIELDS} {_REACTIVE_FIELDS} "
        f"{_ACTIVE_FIELDS} {_TABLE_FIELDS} T SOCini SOCmax SOCmin",
        remote=("BUSR",),
        aliases=("REECCU1",),
    )

    Pmin = limit(-1, "pu", "Lowest power order", (-1.2, 0), uncertainty=RATED_UNCERTAINTY)
    T = parameter(3600, "s", "Time to empty at 1 pu", (900, 14400), POSITIVE, kind="rating")
    SOCini = parameter(0.5, "pu", "Charge at the start", (0, 1), kind="rating")
    SOCmax = limit(0.9, "pu", "Highest charge", (0.8, 1), uncertainty=0)
    SOCmin = limit(0.1, "pu", "Lowest charge", (0, 0.2), uncertainty=0)

    def _compute_active_command(
        self, m: InverterInputs, b: Blocks, ip_demand: Any, max_current: Any
    ) -> Any:
        charge = m.logic.add_drifting_state(b, "charge", self.SOCini, -m.p / self.T)
        can_discharge = m.logic.add_switch(b, "charge to spare", charge - self.SOCmin)
        can_charge = m.logic.add_switch(b, "room to charge", self.SOCmax - charge)
        return clip(
            ip_demand,
            np.where(can_charge, -max_current, 0.0),
            np.where(can_discharge, max_current, 0.0),
        )


# The plant controller


_NON_POSITIVE = (-np.inf, 0.0)


class REPCA1(PlantControl):
    """Plant controller. It reads V at the regulated bus, and P, Q and I in the metered branch.

    With RefFlag = 0 it holds Q. With RefFlag = 1 it holds ``V + Kc·Q``, or with VcFlag
    ``|V − (Rc + j·Xc)·I|``. The error, after Tfltr, a deadband and its limits, goes through a PI
    (Kp, Ki) and ``(1 + s·Tft)/(1 + s·Tfv)`` to Qext. The integral stands still below Vfrz.

    With FFlag, the error of P after Tp is added to a droop: Dup times the frequency's fall beyond
    fdbd2, or Ddn times its rise beyond −fdbd1. The sum, within its limits, goes through a PI
    (Kpg, Kig) and the lag Tg to Pref. No dyr file holds Tf, which other simulators set for all.
    """

    record = DyrRecord(
        "BUSR FROM TO CKT VcFlag RefFlag FFlag Tfltr Kp Ki Tft Tfv Vfrz Rc Xc Kc emax emin dbd1 "
        "dbd2 Qmax Qmin Kpg Kig Tp fdbd1 fdbd2 femax femin Pmax Pmin Tg Ddn Dup",
        meter=("BUSR", "FROM", "TO", "CKT"),
        labels=("CKT",),
        aliases=("REPCTA1", "REPCAU1", "REPCTAU1"),
    )

    VcFlag = switch(0, "0 reactive droop, 1 line-drop compensation")
    RefFlag = switch(1, "0 holds Q, 1 the voltage")
    FFlag = switch(1, "1 holds P and answers the frequency")
    Tfltr = parameter(0.02, "s", "Filter time constant for V and Q", (0.01, 0.5))
    Kp = parameter(2, "pu", "Proportional gain on V or Q", (0, 20))
    Ki = parameter(5, "1/s", "Integral gain on V or Q", (0.1, 30))
    Tft = parameter(0, "s", "Lead time constant", (0, 0.5))
    Tfv = parameter(0.1, "s", "Lag time constant", (0.02, 2))
    Vfrz = _declare_threshold(0.7, "Voltage below which the integral stands still", (0, 0.95))
    Rc = parameter(0, "pu", "Line-drop resistance", (0, 0.05), SIGNED)
    Xc = parameter(0, "pu", "Line-drop reactance", (0, 0.2), SIGNED)
    Kc = parameter(0.04, "pu", "Reactive droop", (0, 0.15), SIGNED)
    emax = limit(0.1, "pu", "Highest error of V or Q", (0.02, 1))
    emin = limit(-0.1, "pu", "Lowest error of V or Q", (-1, -0.02))
    dbd1 = parameter(0, "pu", "Deadband for a high V or Q, negative", (-0.02, 0), _NON_POSITIVE)
    dbd2 = parameter(0, "pu", "Deadband for a low V or Q", (0, 0.02))
    Qmax = limit(0.44, "pu", "Highest Qext", (0.2, 1.1))
    Qmin = limit(-0.44, "pu", "Lowest Qext", (-1, 0.9))
    Kpg = parameter(0.5, "pu", "Proportional gain on P", (0, 2))
    Kig = parameter(0.5, "1/s", "Integral gain on P", (0.05, 5))
    Tp = parameter(0.1, "s", "Filter time constant for P", (0.01, 0.5))
    fdbd1 = parameter(-6e-4, "pu", "Deadband for a high frequency", (-1e-3, 0), _NON_POSITIVE)
    fdbd2 = parameter(6e-4, "pu", "Deadband for a low frequency", (0, 1e-3))
    femax = limit(1, "pu", "Highest error of P", (0.05, 1))
    femin = limit(-1, "pu", "Lowest error of P", (-1, -0.05))
    Pmax = limit(1, "pu", "Highest Pref", (0.5, 1.2), uncertainty=RATED_UNCERTAINTY)
    Pmin = limit(0, "pu", "Lowest Pref", (-1, 0.1))
    Tg = parameter(0.1, "s", "Time constant of Pref", (0.02, 1))
    Ddn = parameter(20, "pu", "1/droop for a high frequency", (0, 50))
    Dup = parameter(20, "pu", "1/droop for a low frequency", (0, 50))
    Tf = parameter(1 / 30, "s", "Time constant of the frequency meter", (0.01, 0.3))

    @property
    def regulated_quantities(self) -> tuple[str, ...]:
        """The references that it follows."""
        return ("voltage" if self.RefFlag else "q", *(("p", "frequency") if self.FFlag else ()))

    def equations(self, m: InverterInputs, b: Blocks) -> tuple[Any, Any]:  # type: ignore[override]
        """Return Pref and Qext."""
        pref = self._compute_active_command(m, b) if b.choice(self.FFlag) else m.pref0 + m.dpref
        return pref, self._compute_reactive_command(m, b)

    def _compute_reactive_command(self, m: InverterInputs, b: Blocks) -> Any:
        (vr, vi), (ir, ii), v = m.vreg, m.ibranch, np.hypot(*m.vreg)
        if not b.choice(self.RefFlag):
            regulated, step = m.qbranch, m.dqref
        elif b.choice(self.VcFlag):
            regulated = np.hypot(vr - self.Rc * ir + self.Xc * ii, vi - self.Rc * ii - self.Xc * ir)
            step = m.dvref
        else:
            regulated, step = v + self.Kc * m.qbranch, m.dvref
        error = b.initial(regulated) + step - b.lag("filter", regulated, self.Tfltr)
        error = b.limit("error", b.deadband(error, self.dbd2, self.dbd1), self.emin, self.emax)
        limits = b.widen_limits("Qext", m.qext0, self.Qmin, self.Qmax)
        frozen = m.logic.add_switch(b, "freeze", self.Vfrz - v)
        order = apply_pi_regulator(b, "Qext", error, (self.Kp, self.Ki), m.qext0, limits, frozen)
        return b.lead_lag("lead-lag", order, self.Tft, self.Tfv)

    def _compute_active_command(self, m: InverterInputs, b: Blocks) -> Any:
        droop = self._apply_droop(
            m.dwref - m.df0 - self._measure_slip(m, b), b
        ) - self._apply_droop(-m.df0, b)
        error = b.initial(m.pbranch) + m.dpref - b.lag("power filter", m.pbranch, self.Tp)
        error = b.limit("power error", error + droop, self.femin, self.femax)
        limits = b.widen_limits("Pref", m.pref0, self.Pmin, self.Pmax)
        order = apply_pi_regulator(b, "Pref", error, (self.Kpg, self.Kig), m.pref0, limits)
        return b.lag("Pref", order, self.Tg)

    def _apply_droop(self, fall: Any, b: Blocks) -> Any:
        beyond = b.deadband(fall, self.fdbd2, self.fdbd1)
        return self.Dup * np.maximum(beyond, 0.0) + self.Ddn * np.minimum(beyond, 0.0)

    def _measure_slip(self, m: InverterInputs, b: Blocks) -> Any:
        """Return the frequency's change: the speed of a phasor that lags the voltage by Tf."""
        real, imaginary = m.vreg
        time = floor_time_constant(self.Tf)
        lagged = b.lag("frequency meter", real, time), b.lag("frequency meter", imaginary, time)
        square = np.maximum(lagged[0] * lagged[0] + lagged[1] * lagged[1], 1e-4)
        return (imaginary * lagged[0] - real * lagged[1]) / square / (time * m.omega_base)
