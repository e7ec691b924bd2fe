"""The mechanical side of a wind turbine."""

import math
from typing import Any

import numpy as np

from toolkit.grid.devices.base import DyrRecord
from toolkit.grid.devices.blocks import Blocks
from toolkit.grid.devices.inverters import (
    Aerodynamics,
    DriveTrain,
    InverterInputs,
    PitchControl,
    ShaftOutputs,
    TorqueControl,
    apply_pi_regulator,
    interpolate_table,
)
from toolkit.grid.devices.parameters import (
    MEASURED_UNCERTAINTY,
    POSITIVE,
    RATED_UNCERTAINTY,
    SIGNED,
    limit,
    parameter,
    switch,
)


class WTDTA1(DriveTrain):
    """Drive train of two masses, ``Ht = Htfrac·H`` and ``Hg = H − Ht``, or one if Htfrac = 0.

    ``2·Ht·dωt/dt = Pm/ωt − Ts`` and ``2·Hg·dωg/dt = Ts − P/ωg − DAMP·(ωg − ω0)``. The shaft's
    torque is ``Ts = (K/s + Dshaft)·(ωt − ωg)``, with the K at which it rings at Freq1.
    """

    record = "H DAMP Htfrac Freq1 Dshaft"

    H = parameter(
        5, "s", "Total inertia constant", (2, 8), POSITIVE, uncertainty=MEASURED_UNCERTAINTY
    )
    DAMP = parameter(0, "pu", "Damping of the generator", (0, 2))
    Htfrac = parameter(
        0.9,
        "pu",
        "Share of the inertia in the blades",
        (0, 0.95),
        (0, 0.999),
        uncertainty=RATED_UNCERTAINTY,
    )
    Freq1 = parameter(1.8, "Hz", "Torsional frequency", (1, 3), uncertainty=MEASURED_UNCERTAINTY)
    Dshaft = parameter(1.5, "pu", "Damping of the shaft", (0.5, 3))

    def equations(self, m: InverterInputs, b: Blocks) -> ShaftOutputs:  # type: ignore[override]
        """Return the speeds of the blades and of the generator."""
        rotor = b.integrator("generator speed", m.w0)
        wg = rotor.output
        load = m.p / wg + self.DAMP * (wg - m.w0)
        if b.is_zero(self.Htfrac):
            return ShaftOutputs(wg, wg, lambda pm: rotor.feed((pm / wg - load) / (2 * self.H)))
        b.require(self.Freq1 > 0, "two masses need a Freq1 above 0. For one, set Htfrac = 0")
        ht, hg = self.Htfrac * self.H, (1 - self.Htfrac) * self.H
        blades, spring = b.integrator("blade speed", m.w0), b.integrator("twist", m.p0 / m.w0)
        wt = blades.output
        spring.feed(2 * ht * hg / self.H * (2 * math.pi * self.Freq1) ** 2 * (wt - wg))
        torque = spring.output + self.Dshaft * (wt - wg)
        rotor.feed((torque - load) / (2 * hg))
        return ShaftOutputs(wt, wg, lambda pm: blades.feed((pm / wt - torque) / (2 * ht)))


class WTARA1(Aerodynamics):
    """Blades in a steady wind: ``Pm = P0 − Ka·θ·(θ − Theta0)``, with the pitch θ in degrees."""

    record = "Ka Theta0"

    Ka = parameter(0.007, "1/deg²", "Aerodynamic gain", (0.003, 0.02))

    def equations(self, m: InverterInputs, b: Blocks) -> Any:  # type: ignore[override]
        """Return the mechanical power."""
        return m.p0 - self.Ka * m.theta * (m.theta - self.Theta0)


class WTPTA1(PitchControl):
    """Pitch control: the sum of two PIs, through the lag Tp with limits of speed and position.

    With ``ΔP`` the inverters' power order less the plant's, one PI (Kpw, Kiw) acts on
    ``ωt − ωref + Kcc·ΔP``, and the other (Kpc, Kic) on ``ΔP``. Both have the limits of the pitch.
    """

    record = "Kiw Kpw Kic Kpc Kcc Tp Thetamax Thetamin Rmax Rmin"

    Kiw = parameter(25, "deg/s", "Integral gain on the speed", (5, 50))
    Kpw = parameter(150, "deg", "Proportional gain on the speed", (50, 200))
    Kic = parameter(30, "deg/s", "Integral gain on the power", (5, 50))
    Kpc = parameter(3, "deg", "Proportional gain on the power", (0, 10))
    Kcc = parameter(0, "pu", "Weight of the power in the speed error", (0, 1))
    Tp = parameter(0.3, "s", "Blade time constant", (0.1, 0.5))
    Thetamax = limit(27, "deg", "Highest pitch", (20, 35))
    Thetamin = limit(0, "deg", "Lowest pitch", (-2, 2))
    Rmax = limit(10, "deg/s", "Fastest rise of the pitch", (5, 15))
    Rmin = limit(-10, "deg/s", "Fastest fall of the pitch, negative", (-15, -5))

    def equations(self, m: InverterInputs, b: Blocks) -> Any:  # type: ignore[override]
        """Return the pitch."""
        power_error = m.pord - m.pplant
        low, high = b.widen_limits("pitch", m.theta0, self.Thetamin, self.Thetamax)
        error = m.wt - m.wref + self.Kcc * power_error
        order = apply_pi_regulator(b, "speed", error, (self.Kpw, self.Kiw), m.theta0, (low, high))
        limits = np.minimum(low, 0.0), high
        order = order + apply_pi_regulator(
            b, "power", power_error, (self.Kpc, self.Kic), 0.0, limits
        )
        return b.rate_limit("pitch", order, self.Tp, (self.Rmin, self.Rmax), (low, high))


def _declare_table_point(k: int, power: float, speed: float) -> tuple[Any, Any]:
    return (
        parameter(power, "pu", f"Power {k} of the speed's table", (0, 1), SIGNED, kind="rating"),
        parameter(speed, "pu", f"Speed at p{k}", (0.5, 1.3), kind="rating"),
    )


class WTTQA1(TorqueControl):
    """Torque control: Pref is the generator's speed ωg times a PI (Kpp, Kip), within limits.

    The speed reference ωref is a table of P after Tp, through the lag Twref. The PI acts on
    ``ωg − ωref``, or with TFlag on the plant's order less the filtered P, over ωg. Its integral
    stands still in a dip. The table's powers and the torque are in pu of Trate.
    """

    record = DyrRecord("TFlag Kpp Kip Tp Twref Temax Temin p1 spd1 p2 spd2 p3 spd3 p4 spd4 Trate")

    TFlag = switch(0, "0 acts on the error of speed, 1 of power")
    Kpp = parameter(3, "pu", "Proportional gain", (0.5, 5))
    Kip = parameter(0.6, "1/s", "Integral gain", (0.1, 2))
    Tp = parameter(0.05, "s", "Power filter time constant", (0.01, 0.2))
    Twref = parameter(30, "s", "Speed reference time constant", (5, 60))
    Temax = limit(1.2, "pu", "Highest torque", (1, 1.3), uncertainty=RATED_UNCERTAINTY)
    Temin = limit(0, "pu", "Lowest torque", (0, 0.1))
    p1, spd1 = _declare_table_point(1, 0.2, 0.58)
    p2, spd2 = _declare_table_point(2, 0.4, 0.72)
    p3, spd3 = _declare_table_point(3, 0.6, 0.86)
    p4, spd4 = _declare_table_point(4, 0.8, 1.0)
    Trate = parameter(0, "MW", "Turbine rating; 0 for the plant's MVA", (0, 500), kind="rating")

    def compute_initial_speed(self, m: InverterInputs) -> Any:
        """Return the speed that the table gives for the starting power."""
        return self._lookup_speed(m, m.p0)

    def equations(self, m: InverterInputs, b: Blocks) -> tuple[Any, Any]:  # type: ignore[override]
        """Return Pref and the speed reference."""
        b.require(m.w0 > 0, "its table gives a speed of 0. Fill in p1 to spd4")
        power, scale = b.lag("power filter", m.p, self.Tp), self._compute_base_ratio(m)
        wref = b.lag("speed reference", self._lookup_speed(m, power), self.Twref)
        error = (m.pplant - power) * scale / m.wg if b.choice(self.TFlag) else m.wg - wref
        start = m.pref0 * scale / m.w0
        limits = b.widen_limits("torque", start, self.Temin, self.Temax)
        torque = apply_pi_regulator(b, "torque", error, (self.Kpp, self.Kip), start, limits, m.dip)
        return torque * m.wg / scale, wref

    def _compute_base_ratio(self, m: InverterInputs) -> Any:
        """Return the factor from the plant's base to the turbine's."""
        return m.mva / np.where(self.Trate > 0, self.Trate, m.mva)

    def _lookup_speed(self, m: InverterInputs, power: Any) -> Any:
        points = [(vars(self)[f"p{k}"], vars(self)[f"spd{k}"]) for k in range(1, 5)]
        return interpolate_table(power * self._compute_base_ratio(m), points)
