"""Synchronous machines, with the equations of the PSS/E and WECC models of the same names."""

import math
from abc import abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from toolkit.grid.devices.base import Device, DyrRecord, Terminal
from toolkit.grid.devices.blocks import Blocks, Integrator, floor_time_constant
from toolkit.grid.devices.parameters import (
    MEASURED_UNCERTAINTY,
    POSITIVE,
    SATURATION_UNCERTAINTY,
    SIGNED,
    parameter,
    switch,
)


class RotorOutputs(NamedTuple):
    """The output of a `Generator`: per-unit values that depend on the rotor's windings."""

    ed: Any  # voltage behind the reactance at nominal speed, −ψ''q; depends on states alone
    eq: Any  # ψ''d, likewise
    ifd: Any  # field current, as Xad·Ifd
    excite: Callable[[Any], None] | None  # takes the field voltage; None without a field winding
    saliency: tuple[Any, Any] | None = None  # by how much X''d and X''q now exceed Xdpp


_ORDERED_PAIRS = (
    *(("Xl", "Xdpp"), ("Xdpp", "Xdp"), ("Xdp", "Xd"), ("Xl", "Xqpp"), ("Xqpp", "Xqp")),
    *(("Xdpp", "Xqp"), ("Xqp", "Xq"), ("Xdpp", "Xq"), ("Xq", "Xd")),
    *(("Td0pp", "Td0p"), ("Tq0pp", "Tq0p"), ("S10", "S12")),
)


class Generator(Device):
    """A synchronous machine: a voltage behind ``Ra + j·Xdpp``. It gives `RotorOutputs`."""

    role = "gen"

    H = parameter(
        5,
        "s",
        "Inertia constant; 0 holds the speed fixed",
        (1, 12),
        uncertainty=MEASURED_UNCERTAINTY,
    )
    D = parameter(0, "pu", "Damping", (0, 4), SIGNED)
    Ra = parameter(0, "pu", "Stator resistance", (0, 0.02))
    Xdpp = parameter(
        0.2,
        "pu",
        "Subtransient reactance",
        (0.08, 0.4),
        (1e-9, math.inf),
        "X''d",
        uncertainty=MEASURED_UNCERTAINTY,
    )

    def _get_ordered_pairs(self) -> Iterable[tuple[str, str]]:
        return _ORDERED_PAIRS

    @abstractmethod
    def compute_q_axis(self, emf: Any, current: Any, b: Blocks) -> Any:
        """Return a phasor along the q axis, from the steady internal voltage and current."""


def _declare_reactance(
    value: float, description: str, typical: tuple[float, float], symbol: str = ""
) -> Any:
    """Declare a reactance of a machine, in pu."""
    return parameter(
        value, "pu", description, typical, POSITIVE, symbol, uncertainty=MEASURED_UNCERTAINTY
    )


class GENCLS(Generator):
    """Classical machine: a constant voltage behind Xdpp. With H = 0 it is an infinite bus."""

    record = "H D"

    def compute_q_axis(self, emf: Any, current: Any, b: Blocks) -> Any:
        """Return the internal voltage itself."""
        return emf

    def equations(self, m: Terminal, b: Blocks) -> RotorOutputs:
        """Return the initial voltage, which is constant."""
        return RotorOutputs(0.0, m.eq0, m.eq0, None)


class _Axis(NamedTuple):
    """The "d" or "q" axis: the flux ψ'' at the start, and the stator current that opposes it."""

    name: str
    start: Any
    current: Any
    reactances: tuple[Any, Any, Any]  # X, X' and X''
    subtransient_time: Any

    @property
    def slow_state_name(self) -> str:
        """The name of the slower winding's state."""
        return "field flux" if self.name == "d" else "slow q damper flux"


class _Windings(NamedTuple):
    """An axis's `slow` state, which is yet to be fed, its `flux` ψ'', and its slow `current`."""

    slow: Integrator
    flux: Any
    current: Any


class WoundRotor(Generator):
    """A machine with a field winding and a damper on the d axis."""

    Xd = _declare_reactance(1.8, "Synchronous reactance, d axis", (0.3, 2.5))
    Xq = _declare_reactance(1.7, "Synchronous reactance, q axis", (0.2, 2.4))
    Xdp = _declare_reactance(0.3, "Transient reactance, d axis", (0.1, 0.6), "X'd")
    Xl = parameter(
        0.1, "pu", "Stator leakage reactance", (0.05, 0.2), uncertainty=MEASURED_UNCERTAINTY
    )
    Td0p = parameter(6, "s", "Open-circuit transient time, d axis", (2, 12), POSITIVE, "T'd0")
    Td0pp = parameter(0.04, "s", "Subtransient time, d axis", (0.01, 0.1), symbol="T''d0")
    Tq0pp = parameter(0.06, "s", "Subtransient time, q axis", (0.01, 0.2), symbol="T''q0")
    S10 = parameter(
        0,
        "pu",
        "Saturation at 1.0 pu; 0 for none",
        (0, 0.2),
        symbol="S(1.0)",
        uncertainty=SATURATION_UNCERTAINTY,
    )
    S12 = parameter(
        0,
        "pu",
        "Saturation at 1.2 pu",
        (0, 0.8),
        symbol="S(1.2)",
        uncertainty=SATURATION_UNCERTAINTY,
    )

    def _compute_saturation(self, flux: Any, b: Blocks) -> Any:
        """Return S(flux), the fraction of field current that saturation adds: ``B·(ψ − A)²/ψ``."""
        return b.saturation(flux, 1.0, self.S10, 1.2, self.S12) / np.maximum(flux, 1e-9)

    def _compute_exponential_saturation(self, flux: Any, b: Blocks) -> Any:
        """Return ``S(flux) = S10·ψ^n``, through S(1.2) = S12."""
        if b.is_zero(self.S10 * self.S12, 1e-12):
            return 0.0
        b.require(self.S12 >= self.S10, "its saturation must rise with voltage")
        return self.S10 * np.maximum(flux, 1e-9) ** (np.log(self.S12 / self.S10) / np.log(1.2))

    def _compute_axis_saturations(self, flux: Any, b: Blocks) -> tuple[Any, Any]:
        """Return the saturation of the d and q axes."""
        factor = self._compute_saturation(flux, b)
        return factor, factor * ((self.Xq - self.Xl) / (self.Xd - self.Xl))

    def compute_q_axis(self, emf: Any, current: Any, b: Blocks) -> Any:
        """Return the voltage behind the saturated Xq."""
        return (
            emf * (1 + self._compute_axis_saturations(abs(emf), b)[1])
            + 1j * (self.Xq - self.Xdpp) * current
        )

    def _build_windings(self, axis: _Axis, b: Blocks, rate_factor: Any = 1.0) -> _Windings:
        """Return two windings on a common mutual flux, with `rate_factor` on the damper."""
        x, transient, subtransient = axis.reactances
        span, current = transient - self.Xl, axis.current
        b.require(abs(span) > 0, f"Xl must be below X{axis.name}p")
        b.warn_unless(span > 0, f"Xl must be below X{axis.name}p")
        fraction = (subtransient - self.Xl) / span
        slow = b.integrator(axis.slow_state_name, axis.start + (transient - subtransient) * current)
        fast = b.integrator(f"{axis.name} damper flux", slow.output - span * current)
        difference = slow.output - fast.output
        fast.feed(
            rate_factor
            * (difference - span * current)
            / floor_time_constant(axis.subtransient_time)
        )
        reaction = (x - transient) * fraction * current + (x - transient) * (
            1 - fraction
        ) / span * difference
        return _Windings(slow, fast.output + fraction * difference, slow.output + reaction)

    def _build_d_axis(self, start: Any, current: Any) -> _Axis:
        return _Axis("d", start, current, (self.Xd, self.Xdp, self.Xdpp), self.Td0pp)


class RoundRotor(WoundRotor):
    """A machine with two dampers on the q axis."""

    Xqp = _declare_reactance(0.55, "Transient reactance, q axis", (0.2, 1), "X'q")
    Tq0p = parameter(0.5, "s", "Open-circuit transient time, q axis", (0.2, 2), symbol="T'q0")


class GENSAL(WoundRotor):
    """Salient-pole machine: one damper on the q axis, and quadratic saturation of E'q."""

    record = "Td0p Td0pp Tq0pp H D Xd Xq Xdp Xdpp Xl S10 S12"

    def compute_q_axis(self, emf: Any, current: Any, b: Blocks) -> Any:
        """Return the voltage behind Xq."""
        return emf + 1j * (self.Xq - self.Xdpp) * current

    def equations(self, m: Terminal, b: Blocks) -> RotorOutputs:
        """Return the fluxes of the three rotor windings."""
        field, eq, ifd = self._build_windings(self._build_d_axis(m.eq0, m.id), b)
        ifd = ifd + b.saturation(field.output, 1.0, self.S10, 1.2, self.S12)
        ed = b.lag("q damper flux", (self.Xq - self.Xdpp) * m.iq, floor_time_constant(self.Tq0pp))
        return RotorOutputs(ed, eq, ifd, lambda efd: field.feed((efd - ifd) / self.Td0p))


class GENSAE(WoundRotor):
    """Salient-pole machine, saturated on both axes by ``S = S10·|ψ''|^n``."""

    record = GENSAL.record
    _compute_saturation = WoundRotor._compute_exponential_saturation

    def equations(self, m: Terminal, b: Blocks) -> RotorOutputs:
        """Return the fluxes of the three rotor windings."""
        field, eq, unsaturated = self._build_windings(self._build_d_axis(m.eq0, m.id), b)
        damper = b.integrator("q damper flux", m.ed0)
        factor_d, factor_q = self._compute_axis_saturations(np.hypot(damper.output, eq), b)
        drive = (self.Xq - self.Xdpp) * m.iq - (1 + factor_q) * damper.output
        damper.feed(drive / floor_time_constant(self.Tq0pp))
        ifd = unsaturated + factor_d * eq
        return RotorOutputs(damper.output, eq, ifd, lambda efd: field.feed((efd - ifd) / self.Td0p))


class GENROU(RoundRotor):
    """Round-rotor machine: two dampers on the q axis, and quadratic saturation of |ψ''|."""

    record = "Td0p Td0pp Tq0p Tq0pp H D Xd Xq Xdp Xqp Xdpp Xl S10 S12"

    def equations(self, m: Terminal, b: Blocks) -> RotorOutputs:
        """Return the fluxes of the four rotor windings."""
        field, eq, unsaturated = self._build_windings(self._build_d_axis(m.eq0, m.id), b)
        axis = _Axis("q", m.ed0, -m.iq, (self.Xq, self.Xqp, self.Xdpp), self.Tq0pp)
        damper, ed, current = self._build_windings(axis, b)
        factor_d, factor_q = self._compute_axis_saturations(np.hypot(ed, eq), b)
        damper.feed((current + factor_q * ed) / -floor_time_constant(self.Tq0p))
        ifd = unsaturated + factor_d * eq
        return RotorOutputs(ed, eq, ifd, lambda efd: field.feed((efd - ifd) / self.Td0p))


class GENROE(GENROU):
    """Round-rotor machine: GENROU, saturated by ``S = S10·|ψ''|^n``."""

    record = GENROU.record
    _compute_saturation = WoundRotor._compute_exponential_saturation


class SaturatedReactanceRotor(RoundRotor):
    """A machine in which each reactance X counts as ``Xl + (X − Xl)/Sat``.

    Dividing the stator's current by Sat, and multiplying the windings' rates by it, leaves the
    equations of an unsaturated rotor.
    """

    Xqpp = _declare_reactance(0.2, "Subtransient reactance, q axis", (0.08, 0.5), "X''q")

    @abstractmethod
    def _compute_sat_factors(self, flux: Any, current: Any, b: Blocks) -> tuple[Any, Any]:
        """Return Sat of the d and q axes, from the air-gap flux and the current."""

    def _correct_field_current(self, current: Any, m: Terminal) -> Any:
        return current

    def compute_q_axis(self, emf: Any, current: Any, b: Blocks) -> Any:
        """Return the voltage behind the saturated Xq."""
        air_gap = emf - 1j * (self.Xdpp - self.Xl) * current
        return (
            air_gap
            + 1j
            * (self.Xq - self.Xl)
            / self._compute_sat_factors(abs(air_gap), abs(current), b)[1]
            * current
        )

    def equations(self, m: Terminal, b: Blocks) -> RotorOutputs:
        """Return the rotor's fluxes, and the reactances that they stand behind."""
        air_gap = m.vd + self.Ra * m.id - self.Xl * m.iq, m.vq + self.Ra * m.iq + self.Xl * m.id
        sat_d, sat_q = self._compute_sat_factors(
            np.hypot(*air_gap) / m.stator_speed, np.hypot(m.id, m.iq), b
        )
        inverse_d, inverse_q, mutual = 1 / sat_d, 1 / sat_q, self.Xdpp - self.Xl
        saliency = mutual * inverse_d - mutual, (self.Xqpp - self.Xl) * inverse_q - mutual
        d = self._build_d_axis(m.eq0 + saliency[0] * m.id, inverse_d * m.id)
        field, eq, current = self._build_windings(d, b, sat_d)
        ifd = self._correct_field_current(sat_d * current, m)
        reactances = self.Xq, self.Xqp, self.Xqpp
        q = _Axis("q", m.ed0 - saliency[1] * m.iq, -inverse_q * m.iq, reactances, self.Tq0pp)
        salient = b.is_zero(self.Tq0p) or b.is_zero(self.Xq - self.Xqp, 1e-9)
        damper, ed, current = (
            _build_single_winding(q, b) if salient else self._build_windings(q, b, sat_q)
        )
        damper.feed(sat_q * current / -floor_time_constant(self.Tq0pp if salient else self.Tq0p))
        return RotorOutputs(ed, eq, ifd, lambda efd: field.feed((efd - ifd) / self.Td0p), saliency)


def _build_single_winding(axis: _Axis, b: Blocks) -> _Windings:
    """Return a winding that takes the reactance from X straight to X''."""
    state = b.integrator(axis.slow_state_name, axis.start)
    reaction = (axis.reactances[0] - axis.reactances[2]) * axis.current
    return _Windings(state, state.output, state.output + reaction)


class GENTPJ(SaturatedReactanceRotor):
    """WECC's type J machine: X''q is its own, and each X counts as ``Xl + (X − Xl)/Sat``.

    ``Sat = 1 + S`` on the d axis and ``1 + S·Xq/Xd`` on the q axis, where S is quadratic in
    ``ψ + Kis·|I|``, for the air-gap flux ψ. With Kis = 0 it is GENTPF. With Tq0p = 0 or Xqp = Xq
    the q axis has one damper. In a dyr file it is GENTPJ1, or the user model GENTPJU1.
    """

    record = DyrRecord(
        "Td0p Td0pp Tq0p Tq0pp H D Xd Xq Xdp Xqp Xdpp Xqpp Xl S10 S12 Kis",
        aliases=("GENTPJ1", "GENTPJU1"),
        written_as="GENTPJ1",
    )

    Kis = parameter(0, "pu", "Share of the stator current in the saturation", (0, 0.2))

    def _compute_sat_factors(self, flux: Any, current: Any, b: Blocks) -> tuple[Any, Any]:
        factor = self._compute_saturation(flux + self.Kis * current, b)
        return 1 + factor, 1 + factor * (self.Xq / self.Xd)

    def _build_windings(self, axis: _Axis, b: Blocks, rate_factor: Any = 1.0) -> _Windings:
        """Return the states E' and E'' themselves, which ties each time to its own reactances."""
        x, transient, subtransient = axis.reactances
        span = transient - subtransient
        if b.is_zero(span, 1e-9):
            return _build_single_winding(axis, b)
        b.require(span > 0, f"X{axis.name}pp must not exceed X{axis.name}p")
        slow = b.integrator(axis.slow_state_name, axis.start + span * axis.current)
        fast = b.integrator(f"{axis.name} damper flux", axis.start)
        difference = slow.output - fast.output
        fast.feed(
            rate_factor
            * (difference - span * axis.current)
            / floor_time_constant(axis.subtransient_time)
        )
        return _Windings(slow, fast.output, slow.output + (x - transient) / span * difference)


class GENQEC(SaturatedReactanceRotor):
    """WECC's successor to GENTPJ: GENROU's windings, each X counting as ``Xl + (X − Xl)/(1 + S)``.

    S follows the air-gap flux. The field current is divided by ``1 − Kw·Id``, with Kw·Id held
    within ±0.4. With Tq0p = 0 or Xqp = Xq the q axis has one damper. Programs differ in the order
    of its dyr record, so it is given in YAML or Python only.
    """

    Kw = parameter(0, "pu", "Correction of the field current for the stator's", (0, 0.4))
    curve = switch(1, "S is 0: S10·ψ^n, 1: B·(ψ − A)²/ψ, 2: B·(ψ − A)²", (0, 1, 2))

    def _compute_sat_factors(self, flux: Any, current: Any, b: Blocks) -> tuple[Any, Any]:
        curve = b.choice(self.curve, (0, 1, 2))
        if curve == 2:
            factor = b.saturation(flux, 1.0, self.S10, 1.2, self.S12 / 1.2)
        else:
            factor = (
                self._compute_saturation(flux, b)
                if curve
                else self._compute_exponential_saturation(flux, b)
            )
        return 1 + factor, 1 + factor

    def _correct_field_current(self, current: Any, m: Terminal) -> Any:
        return current / (1 - np.clip(self.Kw * m.id, -0.4, 0.4))


_PLAUSIBLE_ORDER = [  # each smaller one, and what it may not exceed
    ("Xdp", "Xd"),
    ("Xdpp", "Xdp"),
    ("Xqp", "Xq"),
    ("Xqpp", "Xqp"),
    ("Xqpp", "Xq"),
    ("Xdpp", "Xq"),
    ("Xl", "Xdpp"),
]
_MAX_REACTANCES = {"Xd": 10, "Xq": 10, "Xdp": 5, "Xqp": 5, "Xdpp": 3, "Xqpp": 3, "Xl": 3}


def find_implausible_reactances(
    values: Mapping[str, float],
) -> Iterator[tuple[tuple[str, ...], str]]:
    """Yield the names of those of a machine's `values` that are implausible, with the reason."""
    large = tuple(
        name for name, maximum in _MAX_REACTANCES.items() if values.get(name, 0) > maximum
    )
    if large and "Xd" in values:  # a classical machine may stand for a weak grid
        listing = ", ".join(f"{name} = {values[name]:g}" for name in large)
        remedy = f"per unit of the machine's own MVA, such as {values[large[0]] / 100:g}"
        yield large, f"{listing} looks like percent. Give {remedy}"
        return
    for low, high in _PLAUSIBLE_ORDER:
        if low in values and high in values and values[low] > values[high]:
            pair = f"{low} = {values[low]:g} is above {high} = {values[high]:g}"
            yield (low, high), f"{pair}. A machine has Xl < X'' ≤ X' ≤ X on each axis"
