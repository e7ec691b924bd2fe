"""Excitation systems and load compensation. Variables have the names of the block diagrams."""

from collections.abc import Callable
from typing import Any

import numpy as np

from toolkit.grid.devices.base import Compensator, DyrRecord, Exciter, Terminal
from toolkit.grid.devices.blocks import (
    Blocks,
    Integrator,
    fit_saturation_curve,
    floor_time_constant,
)
from toolkit.grid.devices.parameters import (
    NON_NEGATIVE,
    POSITIVE,
    SATURATION_UNCERTAINTY,
    SIGNED,
    limit,
    parameter,
    switch,
)

_SQRT3 = 3**0.5

_RECTIFIER_LOADING = parameter(0.2, "pu", "Rectifier loading factor", (0, 1))
_DEMAGNETISING_FACTOR = parameter(0.38, "pu", "Demagnetising factor", (0, 2))


class SensorExciter(Exciter):
    """An exciter with a voltage sensor."""

    Tr = parameter(0.02, "s", "Voltage sensor time constant", (0, 0.1))

    def _compute_error(self, m: Terminal, b: Blocks, start: Any) -> Any:
        """Return ``Vref − V/(1 + s·Tr) + Vs``, with the Vref that makes it begin at `start`."""
        return m.vc0 + start + m.dvref - b.lag("sensor", m.vc, self.Tr) + m.vs


class AmplifierExciter(SensorExciter):
    """An exciter with a voltage sensor and an amplifier."""

    Ka = parameter(50, "pu", "Regulator gain", (10, 500), POSITIVE)
    Ta = parameter(0.05, "s", "Regulator time constant", (0, 0.3))
    Vrmax = limit(7, "pu", "Highest regulator output", (1, 10))
    Vrmin = limit(-7, "pu", "Lowest regulator output", (-10, 0))


class RateFeedbackExciter(AmplifierExciter):
    """An exciter with a voltage sensor, an amplifier and rate feedback."""

    Kf = parameter(0.05, "s", "Rate feedback gain", (0, 0.3))
    Tf = parameter(1, "s", "Rate feedback time constant", (0.2, 2))

    def _compute_rate_feedback(self, value: Any, b: Blocks) -> Any:
        return b.derivative("rate feedback", value, self.Kf, self.Tf)


class LeadLagExciter(Exciter):
    """An exciter with ``(1 + s·Tc)/(1 + s·Tb)`` before its amplifier."""

    Tb = parameter(0, "s", "Lag time constant; 0 bypasses the lead too", (0, 20))
    Tc = parameter(0, "s", "Lead time constant", (0, 10))


class RotatingExciter(Exciter):
    """An exciter that is itself a machine, with a field that saturates."""

    Ke = parameter(1, "pu", "Exciter field constant", (-0.2, 1.2), SIGNED)
    Te = parameter(0.5, "s", "Exciter time constant", (0.1, 1.5))
    E1 = parameter(
        0, "pu", "First voltage on the saturation curve; 0 for none", (0, 5), kind="rating"
    )
    SE1 = parameter(0, "pu", "Saturation at E1", (0, 0.5), uncertainty=SATURATION_UNCERTAINTY)
    E2 = parameter(0, "pu", "Second voltage on the saturation curve", (0, 7), kind="rating")
    SE2 = parameter(0, "pu", "Saturation at E2", (0, 2), uncertainty=SATURATION_UNCERTAINTY)

    def _get_ordered_pairs(self) -> list[tuple[str, str]]:
        return [("SE1", "SE2") if self.E1 < self.E2 else ("SE2", "SE1")]

    def _compute_saturation(self, voltage: Any, b: Blocks) -> Any:
        return b.saturation(voltage, self.E1, self.SE1, self.E2, self.SE2)


def _apply_rectifier(ve: Any, load: Any) -> Any:
    """Return ``Ve·Fex(load/Ve)``, over the three modes of commutation."""
    load = np.maximum(load, 0.0)
    middle = np.sqrt(np.maximum(0.75 * ve * ve - load * load, 0.0))
    heavy = np.where(load < 0.75 * ve, middle, np.maximum(_SQRT3 * (ve - load), 0.0))
    return np.where(load <= _SQRT3 / 4 * ve, ve - load / _SQRT3, heavy)


def _invert_rectifier(efd: Any, load: Any) -> Any:
    """Return the Ve for which `_apply_rectifier` gives `efd`."""
    heavy = np.where(load < _SQRT3 * efd, np.hypot(efd, load) * 2 / _SQRT3, efd / _SQRT3 + load)
    return np.where(_SQRT3 * load <= efd, efd + load / _SQRT3, heavy)


# Static exciters, whose thyristors feed the field directly


def _build_ratio_record(fields: str) -> DyrRecord:
    return DyrRecord(
        fields,
        spare={"Ta/Tb": 0.0},
        read=lambda fields: {"Ta": fields["Ta/Tb"] * fields["Tb"]},
        write=lambda values, _: {"Ta/Tb": values["Ta"] / values["Tb"]} if values["Tb"] else {},
    )


class SEXS(Exciter):
    """Simplified exciter: ``Efd = (Vref − V + Vs) · (1 + s·Ta)/(1 + s·Tb) · K/(1 + s·Te)``."""

    record = _build_ratio_record("Ta/Tb Tb K Te Emin Emax")

    Ta = parameter(1, "s", "Lead time constant", (0.1, 5))
    Tb = parameter(12, "s", "Lag time constant", (1, 20))
    Te = parameter(0.04, "s", "Exciter time constant", (0.01, 0.5))
    K = parameter(20, "pu", "Gain", (5, 200), POSITIVE)
    Emin = limit(0, "pu", "Lowest field voltage", (-6, 0))
    Emax = limit(6, "pu", "Highest field voltage", (3, 8))

    def equations(self, m: Terminal, b: Blocks) -> Any:
        """Return the field voltage."""
        return self._apply_regulator(m, b, m.efd0)

    def _apply_regulator(self, m: Terminal, b: Blocks, start: Any) -> Any:
        vref = m.vc0 + start / self.K + m.dvref
        error = b.lead_lag("lead-lag", vref - m.vc + m.vs, self.Ta, self.Tb)
        return b.lag("field voltage", self.K * error, self.Te, self.Emin, self.Emax)


class SCRX(SEXS):
    """Static exciter fed from the bus or from a source of its own: SEXS, times V if bus-fed.

    With ``rc_rfd`` above 0 the bridge passes no negative field current. That flows through a
    crowbar, and ``Efd = −rc_rfd·Ifd``.
    """

    record = _build_ratio_record("Ta/Tb Tb K Te Emin Emax Cswitch rc_rfd")

    K = parameter(100, "pu", "Gain", (10, 500), POSITIVE)
    Emin = limit(-4, "pu", "Lowest field voltage", (-6, 0))
    Cswitch = switch(0, "Supply: 0 from the bus, 1 independent")
    rc_rfd = limit(
        0, "pu", "Crowbar resistance over the field's; 0 for none", (0, 20), NON_NEGATIVE
    )

    def equations(self, m: Terminal, b: Blocks) -> Any:
        """Return the field voltage."""
        supply, supply0 = (1.0, 1.0) if b.choice(self.Cswitch) else (m.v, m.v0)
        efd = supply * self._apply_regulator(m, b, m.efd0 / supply0)
        if b.is_zero(self.rc_rfd, 1e-12):
            return efd
        return np.where(m.ifd < 0, -self.rc_rfd * m.ifd, efd)


class EXST1(LeadLagExciter, RateFeedbackExciter):
    """Static exciter: Efd is Vr, held between ``V·Vrmin − Kc·Ifd`` and ``V·Vrmax − Kc·Ifd``.

    ``Vr = Vi · (1 + s·Tc)/(1 + s·Tb) · Ka/(1 + s·Ta)``, where Vi is
    ``Vref − V/(1 + s·Tr) + Vs − Vr·s·Kf/(1 + s·Tf)``, held between Vimin and Vimax.
    """

    record = DyrRecord("Tr Vimax Vimin Tc Tb Ka Ta Vrmax Vrmin Kc Kf Tf")

    Ka = parameter(50, "pu", "Regulator gain", (10, 1000), POSITIVE)
    Vimax = limit(10, "pu", "Highest voltage error", (0.1, 10))
    Vimin = limit(-10, "pu", "Lowest voltage error", (-10, -0.1))
    Kc = parameter(0, "pu", "Rectifier loading factor", (0, 0.3))

    def equations(self, m: Terminal, b: Blocks) -> Any:
        """Return the field voltage."""
        error = self._compute_error(m, b, m.efd0 / self.Ka)

        def evaluate_regulator(vr: Any, b: Blocks) -> Any:
            vi = b.limit(
                "voltage error", error - self._compute_rate_feedback(vr, b), self.Vimin, self.Vimax
            )
            vi = b.lead_lag("lead-lag", vi, self.Tc, self.Tb)
            return b.lag("regulator output", self.Ka * vi, self.Ta)

        vr = b.loop(m.efd0, evaluate_regulator)
        drop = self.Kc * m.ifd
        return b.limit("field voltage", vr, m.v * self.Vrmin - drop, m.v * self.Vrmax - drop)


class ESST1A(EXST1):
    """Static exciter, type ST1A: EXST1 with a second lead-lag and a field current limiter.

    ``Va = Vi · (1 + s·Tc)/(1 + s·Tb) · (1 + s·Tc1)/(1 + s·Tb1) · Ka/(1 + s·Ta)``, with non-windup
    limits. ``Va − Klr·max(Ifd − Ilr, 0)`` drives the rate feedback. Held between ``V·Vrmin`` and
    ``V·Vrmax − Kc·Ifd``, it is Efd.
    """

    record = DyrRecord(
        "UEL VOS Tr Vimax Vimin Tc Tb Tc1 Tb1 Ka Ta Vamax Vamin Vrmax Vrmin Kc Kf Tf Klr Ilr",
        spare={"UEL": 1},  # where an under-excitation limiter would enter
        whole=("UEL",),
    )

    Ka = parameter(200, "pu", "Regulator gain", (50, 1000), POSITIVE)
    Ta = parameter(0.02, "s", "Regulator time constant", (0, 0.5))
    Kf = parameter(0, "s", "Rate feedback gain", (0, 0.3))
    Tb = parameter(10, "s", "Lag time constant; 0 bypasses the lead too", (0, 20))
    Tc = parameter(1, "s", "Lead time constant", (0, 10))
    Tb1 = parameter(0, "s", "Second lag time constant; 0 bypasses the lead too", (0, 20))
    Tc1 = parameter(0, "s", "Second lead time constant", (0, 10))
    Vamax = limit(14, "pu", "Highest amplifier output", (5, 15))
    Vamin = limit(-14, "pu", "Lowest amplifier output", (-15, 0))
    Klr = limit(0, "pu", "Gain of the field current limiter", (0, 10), NON_NEGATIVE)
    Ilr = limit(4.4, "pu", "Field current at which the limiter acts", (0, 6))
    VOS = switch(1, "The stabiliser enters 1 the error, 2 after the amplifier", (1, 2))

    def equations(self, m: Terminal, b: Blocks) -> Any:
        """Return the field voltage."""
        reduction, reduction0 = (
            self.Klr * np.maximum(ifd - self.Ilr, 0.0) for ifd in (m.ifd, m.efd0)
        )
        vs_after_amplifier = m.vs if b.choice(self.VOS, (1, 2)) == 2 else 0.0
        error = self._compute_error(m, b, (m.efd0 + reduction0) / self.Ka) - vs_after_amplifier

        def evaluate_regulator(vr: Any, b: Blocks) -> Any:
            vi = b.limit(
                "voltage error", error - self._compute_rate_feedback(vr, b), self.Vimin, self.Vimax
            )
            vi = b.lead_lag("lead-lag", vi, self.Tc, self.Tb)
            vi = b.lead_lag("second lead-lag", vi, self.Tc1, self.Tb1)
            va = b.lag("amplifier output", self.Ka * vi, self.Ta, self.Vamin, self.Vamax)
            return va + vs_after_amplifier - reduction

        vr = b.loop(m.efd0, evaluate_regulator)
        return b.limit("field voltage", vr, m.v * self.Vrmin, m.v * self.Vrmax - self.Kc * m.ifd)


_LIMITER_TIMES = "Tuc1 Tub1 Tuc2 Tub2 Toc1 Tob1 Toc2 Tob2"


class ST5B(SensorExciter):
    """Static exciter, type ST5B: ``Efd = (Vr − Kc·Ifd)/(1 + s·T1)``, within V times Vr's limits.

    Vr is the error times ``(1 + s·Tc1)/(1 + s·Tb1) · (1 + s·Tc2)/(1 + s·Tb2) · Kr``. Each lead-lag
    has Vr's limits, without windup. The record's last eight times act only under an excitation
    limiter, and are kept as they are.
    """

    record = DyrRecord(
        f"Tr Tc1 Tb1 Tc2 Tb2 Kr Vrmax Vrmin T1 Kc {_LIMITER_TIMES}",
        spare=dict.fromkeys(_LIMITER_TIMES.split(), 1.0),
    )

    Tc1 = parameter(0.8, "s", "First lead time constant", (0.1, 5))
    Tb1 = parameter(6, "s", "First lag time constant; 0 bypasses the lead too", (0.2, 20))
    Tc2 = parameter(0, "s", "Second lead time constant", (0, 1))
    Tb2 = parameter(0, "s", "Second lag time constant; 0 bypasses the lead too", (0, 1))
    Kr = parameter(200, "pu", "Regulator gain", (20, 1000), POSITIVE)
    Vrmax = limit(5, "pu", "Highest regulator output", (3, 10))
    Vrmin = limit(-4, "pu", "Lowest regulator output", (-10, 0))
    T1 = parameter(0.02, "s", "Time constant of the bridge's firing", (0, 0.1))
    Kc = parameter(0.004, "pu", "Rectifier loading factor", (0, 0.3))

    def equations(self, m: Terminal, b: Blocks) -> Any:
        """Return the field voltage."""
        vr = self.Kr * self._compute_error(m, b, m.efd0 * (1 + self.Kc) / self.Kr)
        vr = b.lead_lag("first lead-lag", vr, self.Tc1, self.Tb1, self.Vrmin, self.Vrmax)
        vr = b.lead_lag("regulator output", vr, self.Tc2, self.Tb2, self.Vrmin, self.Vrmax)
        drive = vr - self.Kc * m.ifd
        return b.lag("field voltage", drive, self.T1, m.v * self.Vrmin, m.v * self.Vrmax)


# Exciters with a DC machine


_UNMODELLED_FEEDBACK = {"switch": "another form of the feedback"}
_DC_RECORD = DyrRecord(
    "Tr Ka Ta Tb Tc Vrmax Vrmin Ke Te Kf Tf switch E1 SE1 E2 SE2", unmodelled=_UNMODELLED_FEEDBACK
)


class DcExciter(RotatingExciter, AmplifierExciter):
    """A DC machine, ``Te·dEfd/dt = Vr − (Ke + SE)·Efd``, with rules for a Ke or a Vrmax of 0."""

    _min_efd: Any = None

    def _drive_dc_machine(self, m: Terminal, b: Blocks, evaluate_vr: Callable[..., Any]) -> Any:
        """Return Efd, where ``evaluate_vr(efd, vr0, low, high)`` gives Vr."""
        low, high, ke = self.Vrmin, self.Vrmax, self.Ke
        if b.is_zero(high, 1e-12):
            high = (np.maximum(ke, 0.0) + self.SE2) * self.E2
            low = -high
        if b.is_zero(ke, 1e-12):
            ke = (high / 10 - self._compute_saturation(m.efd0, b)) / m.efd0
        efd = b.integrator("field voltage", m.efd0, self._min_efd)
        vr = evaluate_vr(efd.output, ke * m.efd0 + self._compute_saturation(m.efd0, b), low, high)
        efd.feed(
            (vr - ke * efd.output - self._compute_saturation(efd.output, b))
            / floor_time_constant(self.Te)
        )
        return efd.output


class IEEET1(DcExciter, RateFeedbackExciter):
    """DC exciter of 1968: ``Te·dEfd/dt = Vr − (Ke + SE)·Efd``.

    ``Vr = (Vref − V/(1 + s·Tr) + Vs − Efd·s·Kf/(1 + s·Tf)) · Ka/(1 + s·Ta)``, within its limits.
    With Vrmax = 0 the limits are ``±(max(Ke, 0) + SE2)·E2``. With Ke = 0 the exciter is
    self-excited, and Ke takes the value that starts Vr at a tenth of its upper limit.
    """

    record = DyrRecord(
        "Tr Ka Ta Vrmax Vrmin Ke Te Kf Tf switch E1 SE1 E2 SE2", unmodelled=_UNMODELLED_FEEDBACK
    )

    def equations(self, m: Terminal, b: Blocks) -> Any:
        """Return the field voltage."""

        def evaluate_vr(efd: Any, vr0: Any, low: Any, high: Any) -> Any:
            error = self._compute_error(m, b, vr0 / self.Ka) - self._compute_rate_feedback(efd, b)
            return self._apply_regulator(m, b, error, low, high)

        return self._drive_dc_machine(m, b, evaluate_vr)

    def _apply_regulator(self, m: Terminal, b: Blocks, error: Any, low: Any, high: Any) -> Any:
        return b.lag("regulator output", self.Ka * error, self.Ta, low, high)


class IEEEX1(LeadLagExciter, IEEET1):
    """DC exciter of 1981, type DC1: IEEET1 with ``(1 + s·Tc)/(1 + s·Tb)`` before the amplifier."""

    record = _DC_RECORD

    def _apply_regulator(self, m: Terminal, b: Blocks, error: Any, low: Any, high: Any) -> Any:
        return super()._apply_regulator(
            m, b, b.lead_lag("lead-lag", error, self.Tc, self.Tb), low, high
        )


class EXDC2(IEEEX1):
    """DC exciter of 1981, type DC2: IEEEX1 with its limits times V, and its output times ω."""

    record = _DC_RECORD

    def equations(self, m: Terminal, b: Blocks) -> Any:
        """Return the field voltage."""
        return super().equations(m, b) * m.omega

    def _apply_regulator(self, m: Terminal, b: Blocks, error: Any, low: Any, high: Any) -> Any:
        return super()._apply_regulator(m, b, error, low * m.v, high * m.v)


class ESDC1A(IEEEX1):
    """DC exciter, type DC1A: IEEEX1 with a field voltage that does not fall below zero."""

    record = _DC_RECORD
    _min_efd = 0.0


class ESDC2A(ESDC1A):
    """DC exciter, type DC2A: ESDC1A with the regulator's limits times V."""

    record = _DC_RECORD

    def _apply_regulator(self, m: Terminal, b: Blocks, error: Any, low: Any, high: Any) -> Any:
        return super()._apply_regulator(m, b, error, low * m.v, high * m.v)


class IEEET2(DcExciter):
    """IEEET1 with its rate feedback taken from Vr, as ``Vr·s·Kf/((1 + s·Tf1)·(1 + s·Tf2))``."""

    record = "Tr Ka Ta Vrmax Vrmin Ke Te Kf Tf1 Tf2 E1 SE1 E2 SE2"

    Ka = parameter(50, "pu", "Regulator gain", (10, 1000), POSITIVE)
    Kf = parameter(0.04, "s", "Rate feedback gain", (0, 0.3))
    Tf1 = parameter(0.6, "s", "First rate feedback time constant", (0.1, 2))
    Tf2 = parameter(0.3, "s", "Second rate feedback time constant", (0, 2))

    def equations(self, m: Terminal, b: Blocks) -> Any:
        """Return the field voltage."""

        def evaluate_vr(efd: Any, vr0: Any, low: Any, high: Any) -> Any:
            error = self._compute_error(m, b, vr0 / self.Ka)

            def evaluate_regulator(vr: Any, b: Blocks) -> Any:
                rate = b.derivative("rate feedback", vr, self.Kf, self.Tf1)
                drive = self.Ka * (error - b.lag("feedback filter", rate, self.Tf2))
                return b.lag("regulator output", drive, self.Ta, low, high)

            return b.loop(vr0, evaluate_regulator)

        return self._drive_dc_machine(m, b, evaluate_vr)


# Exciters with an alternator and a diode rectifier


class AlternatorExciter(RotatingExciter):
    """``Te·dVe/dt = Vr − Vfe``, with ``Vfe = (Ke + SE)·Ve + Kd·Ifd`` and ``Efd = Ve·Fex``."""

    Kc: Any
    Kd: Any

    def _build_alternator(
        self, m: Terminal, b: Blocks, low: Any = 0.0, high: Any = None
    ) -> tuple[Integrator, Any, Any]:
        """Return the state Ve, the exciter's field current Vfe, and the start of that."""
        ve0 = _invert_rectifier(m.efd0, self.Kc * m.efd0)
        ve = b.integrator("exciter voltage", ve0, low, high)
        vfe0 = self.Ke * ve0 + self._compute_saturation(ve0, b) + self.Kd * m.efd0
        return (
            ve,
            self.Ke * ve.output + self._compute_saturation(ve.output, b) + self.Kd * m.ifd,
            vfe0,
        )

    def _drive_alternator(self, m: Terminal, ve: Integrator, excess: Any) -> Any:
        """Feed Ve with `excess`, which is Vr − Vfe, and return the field voltage."""
        ve.feed(excess / floor_time_constant(self.Te))
        return _apply_rectifier(ve.output, self.Kc * m.ifd)


class EXAC1(LeadLagExciter, AlternatorExciter, RateFeedbackExciter):
    """AC exciter with a diode rectifier: ``Te·dVe/dt = Vr − Vfe``, ``Efd = Ve·Fex(Kc·Ifd/Ve)``.

    ``Vfe = (Ke + SE)·Ve + Kd·Ifd`` also drives the rate feedback. The regulator is that of IEEEX1.
    """

    record = "Tr Tb Tc Ka Ta Vrmax Vrmin Te Kf Tf Kc Kd Ke E1 SE1 E2 SE2"

    Kc = _RECTIFIER_LOADING
    Kd = _DEMAGNETISING_FACTOR

    def equations(self, m: Terminal, b: Blocks) -> Any:
        """Return the field voltage."""
        ve, vfe, vfe0 = self._build_alternator(m, b)
        error = self._compute_error(m, b, vfe0 / self.Ka) - self._compute_rate_feedback(vfe, b)
        error = b.lead_lag("lead-lag", error, self.Tc, self.Tb)
        vr = b.lag("regulator output", self.Ka * error, self.Ta, self.Vrmin, self.Vrmax)
        return self._drive_alternator(m, ve, vr - vfe)


class ESAC1A(LeadLagExciter, AlternatorExciter, RateFeedbackExciter):
    """AC exciter, type AC1A: EXAC1 with non-windup limits on Va, and then plain ones on Vr."""

    record = "Tr Tb Tc Ka Ta Vamax Vamin Te Kf Tf Kc Kd Ke E1 SE1 E2 SE2 Vrmax Vrmin"

    Vamax = limit(14, "pu", "Highest amplifier output", (5, 15))
    Vamin = limit(-14, "pu", "Lowest amplifier output", (-15, 0))
    Kc = _RECTIFIER_LOADING
    Kd = _DEMAGNETISING_FACTOR

    def equations(self, m: Terminal, b: Blocks) -> Any:
        """Return the field voltage."""
        ve, vfe, vfe0 = self._build_alternator(m, b)
        va = self._apply_amplifier(m, b, vfe, vfe0)
        return self._drive_alternator(
            m, ve, b.limit("regulator output", va, self.Vrmin, self.Vrmax) - vfe
        )

    def _apply_amplifier(self, m: Terminal, b: Blocks, vfe: Any, va0: Any) -> Any:
        error = self._compute_error(m, b, va0 / self.Ka) - self._compute_rate_feedback(vfe, b)
        error = b.lead_lag("lead-lag", error, self.Tc, self.Tb)
        return b.lag("amplifier output", self.Ka * error, self.Ta, self.Vamin, self.Vamax)


class EXAC2(ESAC1A):
    """AC exciter with a high initial response: ESAC1A with a second stage and a current limiter.

    ``Vr = Kb·min(Va − Kh·Vfe, Kl·(Vlr − Vfe))``, within Vrmin and Vrmax.
    """

    record = "Tr Tb Tc Ka Ta Vamax Vamin Kb Vrmax Vrmin Te Kl Kh Kf Tf Kc Kd Ke Vlr E1 SE1 E2 SE2"

    Ka = parameter(400, "pu", "Regulator gain", (50, 1000), POSITIVE)
    Vrmax = limit(25, "pu", "Highest regulator output", (10, 150))
    Vrmin = limit(-25, "pu", "Lowest regulator output", (-150, 0))
    Kf = parameter(0.05, "s", "Rate feedback gain", (0, 0.5))
    Kb = parameter(2, "pu", "Second stage gain", (1, 50), POSITIVE)
    Kh = parameter(0.5, "pu", "Feedback gain of the exciter's field current", (0, 1.5))
    Kl = limit(4, "pu", "Gain of the field current limiter; 0 for none", (0, 20), NON_NEGATIVE)
    Vlr = limit(14, "pu", "Limit of the exciter's field current", (4, 25))

    def equations(self, m: Terminal, b: Blocks) -> Any:
        """Return the field voltage."""
        ve, vfe, vfe0 = self._build_alternator(m, b)
        demand = self._apply_amplifier(m, b, vfe, vfe0 * (1 / self.Kb + self.Kh)) - self.Kh * vfe
        if not b.is_zero(self.Kl, 1e-12):
            min_vlr = vfe0 * (1 + 1 / (self.Kl * self.Kb))
            vlr = b.widen_limits("field current limit", min_vlr, None, self.Vlr)[1]
            demand = b.gate(demand, below=self.Kl * (vlr - vfe))
        vr = b.limit("regulator output", self.Kb * demand, self.Vrmin, self.Vrmax)
        return self._drive_alternator(m, ve, vr - vfe)


class ESAC6A(AlternatorExciter, AmplifierExciter):
    """AC exciter, type AC6A: the alternator of EXAC1, with a regulator fed from the terminals.

    Va is the error times ``Ka·(1 + s·Tk)/(1 + s·Ta) · (1 + s·Tc)/(1 + s·Tb)``, with non-windup
    limits. ``Vr = Va − Vh·(1 + s·Tj)/(1 + s·Th)``, within ``V·Vrmin`` and ``V·Vrmax``, where Vh is
    ``Kh·(Vfe − Vfelim)`` held between 0 and Vhmax.
    """

    record = (
        "Tr Ka Ta Tk Tb Tc Vamax Vamin Vrmax Vrmin Te Vfelim Kh Vhmax Th Tj Kc Kd Ke E1 SE1 E2 SE2"
    )

    Ka = parameter(200, "pu", "Regulator gain", (50, 1000), POSITIVE)
    Ta = parameter(0.086, "s", "Regulator lag time constant", (0, 25))
    Vrmax = limit(44, "pu", "Highest regulator output, at 1 pu of voltage", (5, 100))
    Vrmin = limit(-36, "pu", "Lowest regulator output, at 1 pu of voltage", (-100, 0))
    Tk = parameter(0.18, "s", "Regulator lead time constant", (0, 6))
    Tb = parameter(9, "s", "Second lag time constant; 0 bypasses the lead too", (0, 20))
    Tc = parameter(3, "s", "Second lead time constant", (0, 10))
    Vamax = limit(75, "pu", "Highest amplifier output", (5, 100))
    Vamin = limit(-75, "pu", "Lowest amplifier output", (-100, 0))
    Vfelim = limit(19, "pu", "Exciter's field current at which the limiter acts", (0, 30))
    Kh = limit(20, "pu", "Gain of the field current limiter", (0, 100), NON_NEGATIVE)
    Vhmax = limit(75, "pu", "Highest output of the limiter", (0, 100), NON_NEGATIVE)
    Th = limit(0.08, "s", "Limiter lag time constant", (0, 1), NON_NEGATIVE)
    Tj = limit(0.02, "s", "Limiter lead time constant", (0, 1), NON_NEGATIVE)
    Kc = _RECTIFIER_LOADING
    Kd = _DEMAGNETISING_FACTOR

    def equations(self, m: Terminal, b: Blocks) -> Any:
        """Return the field voltage."""
        ve, vfe, vfe0 = self._build_alternator(m, b)
        vh, vh0 = (b.gate(self.Kh * (x - self.Vfelim), 0.0, self.Vhmax) for x in (vfe, vfe0))
        error = self._compute_error(m, b, (vfe0 + vh0) / self.Ka)
        va = b.lead_lag("first lead-lag", self.Ka * error, self.Tk, self.Ta)
        va = b.lead_lag("amplifier output", va, self.Tc, self.Tb, self.Vamin, self.Vamax)
        vr = va - b.lead_lag("limiter", vh, self.Tj, self.Th)
        vr = b.limit("regulator output", vr, m.v * self.Vrmin, m.v * self.Vrmax)
        return self._drive_alternator(m, ve, vr - vfe)


class PidAlternatorExciter(AlternatorExciter, SensorExciter):
    """An alternator whose field current is limited, under ``Kpr + Kir/s + s·Kdr/(1 + s·Tdr)``."""

    Kpr = parameter(40, "pu", "Regulator proportional gain", (1, 200))
    Kir = parameter(10, "1/s", "Regulator integral gain", (0, 150))
    Kdr = parameter(0, "s", "Regulator derivative gain", (0, 60))
    Tdr = parameter(0.05, "s", "Derivative filter time constant", (0, 0.2))
    Vrmax = limit(10, "pu", "Highest regulator output", (3, 40))
    Vrmin = limit(-10, "pu", "Lowest regulator output", (-40, 0))
    Kc = _RECTIFIER_LOADING
    Kd = _DEMAGNETISING_FACTOR
    Vfemax = limit(
        10, "pu", "Highest field current of the exciter; 0 for none", (0, 30), NON_NEGATIVE
    )
    Vemin = limit(0, "pu", "Lowest exciter voltage", (-1, 1))

    def _apply_pid(
        self, m: Terminal, b: Blocks, feedback: Any, start: Any, low: Any, high: Any
    ) -> Any:
        error = self._compute_error(m, b, b.pi_input(start, self.Kpr, self.Kir)) - feedback
        rate = b.derivative("derivative", error, self.Kdr, self.Tdr)
        return b.pi("PID output", error, self.Kpr, self.Kir, start, low, high, plus=rate)

    def _compute_max_ve(self, m: Terminal, b: Blocks) -> Any:
        """Return the Ve at which Vfe is Vfemax."""
        if b.is_zero(self.Vfemax, 1e-12):
            return None
        available, ke = self.Vfemax - self.Kd * m.ifd, np.maximum(self.Ke, 1e-6)
        if b.is_zero(self.E1 * self.SE1 * self.E2 * self.SE2, 1e-12):
            return np.maximum(available / ke, self.Vemin)
        knee, sqrt_b = fit_saturation_curve(self.E1, self.SE1, self.E2, self.SE2)
        sqrt_b = np.maximum(sqrt_b, 1e-3)
        # Solve Ke·Ve + B·(Ve − A)² = available, a quadratic above the knee A.
        half = ke / (2 * sqrt_b)
        root = np.sqrt(half * half + np.maximum(available - ke * knee, 0.0)) - half
        return np.maximum(
            np.where(knee > -1e9, np.minimum(available / ke, knee + root / sqrt_b), available / ke),
            self.Vemin,
        )


class AC7B(PidAlternatorExciter):
    """AC exciter, type AC7B: a PID voltage regulator over a PI regulator of the exciter's field.

    Vr is ``Kpr + Kir/s + s·Kdr/(1 + s·Tdr)`` times the error less ``Vfe·s·Kf3/(1 + s·Tf3)``.
    ``Va = (Kpa + Kia/s)·(Vr − Kf1·Efd − Kf2·Vfe)``. Both have non-windup limits. The alternator of
    EXAC1 gets ``Kp·V·Va``, but at least ``−Kl·Vfe``. Its Ve stays above Vemin, and low enough that
    Vfe does not pass Vfemax.
    """

    record = (
        "Tr Kpr Kir Kdr Tdr Vrmax Vrmin Kpa Kia Vamax Vamin Kp Kl Kf1 Kf2 Kf3 Tf3 Kc Kd Ke Te "
        "Vfemax Vemin E1 SE1 E2 SE2"
    )

    Kpr = parameter(4, "pu", "Regulator proportional gain", (1, 200))
    Kir = parameter(4, "1/s", "Regulator integral gain", (0, 150))
    Kpa = parameter(10, "pu", "Field regulator proportional gain", (1, 80))
    Kia = parameter(10, "1/s", "Field regulator integral gain", (0, 80))
    Vamax = limit(1, "pu", "Highest field regulator output", (0.5, 30))
    Vamin = limit(-0.95, "pu", "Lowest field regulator output", (-30, 0))
    Kp = parameter(6, "pu", "Gain of the supply; 0 for one that is independent of V", (0, 20))
    Kl = limit(10, "pu", "Factor of the lowest field voltage of the exciter", (0, 20), NON_NEGATIVE)
    Kf1 = parameter(0.2, "pu", "Feedback gain of the field voltage", (0, 1))
    Kf2 = parameter(0, "pu", "Feedback gain of the exciter's field current", (0, 1))
    Kf3 = parameter(0, "s", "Rate feedback gain", (0, 0.2))
    Tf3 = parameter(1, "s", "Rate feedback time constant", (0, 10))

    def equations(self, m: Terminal, b: Blocks) -> Any:
        """Return the field voltage."""
        ve, vfe, vfe0 = self._build_alternator(m, b, self.Vemin, self._compute_max_ve(m, b))
        efd = _apply_rectifier(ve.output, self.Kc * m.ifd)
        supply, supply0 = (
            (1.0, 1.0) if b.is_zero(self.Kp, 1e-12) else (self.Kp * m.v, self.Kp * m.v0)
        )
        va0 = vfe0 / supply0
        vr0 = self.Kf1 * m.efd0 + self.Kf2 * vfe0 + b.pi_input(va0, self.Kpa, self.Kia)
        rate = b.derivative("rate feedback", vfe, self.Kf3, self.Tf3)
        vr = self._apply_pid(m, b, rate, vr0, self.Vrmin, self.Vrmax)
        error = vr - self.Kf1 * efd - self.Kf2 * vfe
        va = b.pi("field regulator output", error, self.Kpa, self.Kia, va0, self.Vamin, self.Vamax)
        return self._drive_alternator(m, ve, b.gate(supply * va, above=-self.Kl * vfe) - vfe)


class AC8B(PidAlternatorExciter):
    """AC exciter, type AC8B: a PID regulator and ``Ka/(1 + s·Ta)`` drive the alternator of AC7B.

    The PID is ``Kpr + Kir/s + s·Kdr/(1 + s·Tdr)``. Both stages have non-windup limits.
    """

    record = (
        "Tr Kpr Kir Kdr Tdr Vpidmax Vpidmin Ka Ta Vrmax Vrmin Kc Kd Ke Te Vfemax Vemin "
        "E1 SE1 E2 SE2"
    )

    Kdr = parameter(5, "s", "Regulator derivative gain", (0, 60))
    Vpidmax = limit(99, "pu", "Highest PID output", (3, 100))
    Vpidmin = limit(-99, "pu", "Lowest PID output", (-100, 0))
    Ka = parameter(1, "pu", "Amplifier gain", (0.1, 40), POSITIVE)
    Ta = parameter(0.02, "s", "Amplifier time constant", (0, 0.2))

    def equations(self, m: Terminal, b: Blocks) -> Any:
        """Return the field voltage."""
        ve, vfe, vfe0 = self._build_alternator(m, b, self.Vemin, self._compute_max_ve(m, b))
        pid = self._apply_pid(m, b, 0.0, vfe0 / self.Ka, self.Vpidmin, self.Vpidmax)
        vr = b.lag("regulator output", self.Ka * pid, self.Ta, self.Vrmin, self.Vrmax)
        return self._drive_alternator(m, ve, vr - vfe)


# Exciters whose bridge is fed from the stator's voltage and current


class CompoundExciter(SensorExciter):
    """An exciter whose output is a firing signal times the rectified supply Vb."""

    Kp = parameter(6, "pu", "Gain of the supply on the voltage", (1, 10))
    Ki = parameter(0, "pu", "Gain of the supply on the current", (0, 8))
    Kc = parameter(0.08, "pu", "Rectifier loading factor", (0, 1.2))

    def _compute_supply(
        self, m: Terminal, b: Blocks, xl: Any = 0.0, degrees: Any = 0.0
    ) -> tuple[Any, Any]:
        """Return ``Ve·Fex`` and its start: ``Ve = |K·V + j·(Ki + K·xl)·I|``, K = Kp∠degrees."""
        if b.is_zero(abs(self.Ki) + abs(xl), 1e-12):
            ve, ve0 = self.Kp * m.v, self.Kp * m.v0
        else:
            angle = degrees * (np.pi / 180)  # turning both terms back by it leaves the magnitude
            r, x = self.Ki * np.sin(angle), self.Ki * np.cos(angle) + self.Kp * xl
            ve = np.hypot(
                self.Kp * m.vd + r * m.id - x * m.iq, self.Kp * m.vq + r * m.iq + x * m.id
            )
            ve0 = np.hypot(self.Kp * m.v0**2 + r * m.p0 + x * m.q0, x * m.p0 - r * m.q0) / m.v0
        start = _apply_rectifier(ve0, self.Kc * m.efd0)
        b.require(start > 0, "its supply gives no voltage; check Kp, Ki and Kc")
        return _apply_rectifier(ve, self.Kc * m.ifd), start


class CompoundBridgeExciter(CompoundExciter):
    """A compound supply with a phase angle and a ceiling, under feedback of the field voltage."""

    Xl = parameter(0, "pu", "Reactance of the supply", (0, 0.2))
    thetap = parameter(0, "deg", "Phase angle of Kp", (-90, 90), (-360, 360), "θp", "rating")
    Vbmax = limit(8, "pu", "Highest supply voltage", (4, 15), POSITIVE)
    Kg = parameter(0, "pu", "Feedback gain of the field voltage", (0, 1.1))
    Vmmax = limit(1, "pu", "Highest firing signal", (0.8, 1.2))
    Vmmin = limit(-0.87, "pu", "Lowest firing signal", (-1.2, 0))

    def _compute_bridge_supply(self, m: Terminal, b: Blocks) -> tuple[Any, Any]:
        """Return Vb, and the firing signal at the start."""
        vb, vb0 = (
            np.minimum(x, self.Vbmax) for x in self._compute_supply(m, b, self.Xl, self.thetap)
        )
        return vb, m.efd0 / vb0


class ESST4B(CompoundBridgeExciter):
    """Static exciter, type ST4B: two PI regulators with non-windup limits, and ``Efd = Vm·Vb``.

    Vr is the error times ``Kpr + Kir/s``, and ``Vm = (Kpm + Kim/s)·(Vr/(1 + s·Ta) − Kg·Efd)``.
    ``Vb = Ve·Fex(Kc·Ifd/Ve)``, up to Vbmax, where ``Ve = |K·V + j·(Ki + K·Xl)·I|`` and K is Kp at
    the angle θp.
    """

    record = "Tr Kpr Kir Vrmax Vrmin Ta Kpm Kim Vmmax Vmmin Kg Kp Ki Vbmax Kc Xl thetap"

    Kpr = parameter(4, "pu", "Regulator proportional gain", (1, 60))
    Kir = parameter(4, "1/s", "Regulator integral gain", (0, 50))
    Vrmax = limit(1, "pu", "Highest regulator output", (0.8, 10))
    Vrmin = limit(-0.87, "pu", "Lowest regulator output", (-10, 0))
    Ta = parameter(0.02, "s", "Regulator time constant", (0, 0.1))
    Kpm = parameter(1, "pu", "Field regulator proportional gain", (0, 1.5))
    Kim = parameter(0, "1/s", "Field regulator integral gain", (0, 18))

    def equations(self, m: Terminal, b: Blocks) -> Any:
        """Return the field voltage."""
        vb, vm0 = self._compute_bridge_supply(m, b)
        vr0 = self.Kg * m.efd0 + b.pi_input(vm0, self.Kpm, self.Kim)
        error = self._compute_error(m, b, b.pi_input(vr0, self.Kpr, self.Kir))
        vr = b.pi("regulator output", error, self.Kpr, self.Kir, vr0, self.Vrmin, self.Vrmax)
        vr = b.lag("regulator lag", vr, self.Ta)

        def evaluate_bridge(efd: Any, b: Blocks) -> Any:
            error = vr - self.Kg * efd
            return vb * b.pi(
                "firing signal", error, self.Kpm, self.Kim, vm0, self.Vmmin, self.Vmmax
            )

        return (
            evaluate_bridge(0.0, b)
            if b.is_zero(self.Kg, 1e-12)
            else b.loop(m.efd0, evaluate_bridge)
        )


class ESST3A(LeadLagExciter, CompoundBridgeExciter, AmplifierExciter):
    """Static exciter, type ST3A: ``Efd = Vm·Vb``, with the supply Vb of ESST4B.

    ``Vr = Vi · (1 + s·Tc)/(1 + s·Tb) · Ka/(1 + s·Ta)``, where Vi is the limited error, and
    ``Vm = (Vr − min(Kg·Efd, Vgmax))·Km/(1 + s·Tm)``. Both have non-windup limits.
    """

    record = (
        "Tr Vimax Vimin Km Tc Tb Ka Ta Vrmax Vrmin Kg Kp Ki Vbmax Kc Xl Vgmax thetap Tm Vmmax Vmmin"
    )

    Ka = parameter(200, "pu", "Regulator gain", (10, 500), POSITIVE)
    Tb = parameter(10, "s", "Lag time constant; 0 bypasses the lead too", (0, 20))
    Tc = parameter(1, "s", "Lead time constant", (0, 10))
    Kg = parameter(1, "pu", "Feedback gain of the field voltage", (0, 1.1))
    Vimax = limit(0.2, "pu", "Highest voltage error", (0.1, 1))
    Vimin = limit(-0.2, "pu", "Lowest voltage error", (-1, -0.1))
    Km = parameter(8, "pu", "Field regulator gain", (1, 20), POSITIVE)
    Tm = parameter(0.4, "s", "Field regulator time constant", (0, 1.5))
    Vgmax = limit(5.8, "pu", "Highest feedback of the field voltage", (3, 10))

    def equations(self, m: Terminal, b: Blocks) -> Any:
        """Return the field voltage."""
        vb, vm0 = self._compute_bridge_supply(m, b)
        vr0 = vm0 / self.Km + np.minimum(self.Kg * m.efd0, self.Vgmax)
        vi = b.limit(
            "voltage error", self._compute_error(m, b, vr0 / self.Ka), self.Vimin, self.Vimax
        )
        vi = b.lead_lag("lead-lag", vi, self.Tc, self.Tb)
        vr = b.lag("regulator output", self.Ka * vi, self.Ta, self.Vrmin, self.Vrmax)

        def evaluate_bridge(efd: Any, b: Blocks) -> Any:
            drive = self.Km * (vr - b.gate(self.Kg * efd, below=self.Vgmax))
            return vb * b.lag("firing signal", drive, self.Tm, self.Vmmin, self.Vmmax)

        return b.loop(m.efd0, evaluate_bridge)


class EXPIC1(RotatingExciter, CompoundExciter):
    """Exciter with a PI regulator, ``Ka·(1 + s·Ta1)/s`` between Vr2 and Vr1, and a compound supply.

    Vr is its output times ``(1 + s·Ta3)/((1 + s·Ta2)·(1 + s·Ta4))``, within its limits, and
    ``Vr·s·Kf/((1 + s·Tf1)·(1 + s·Tf2))`` is fed back. ``Vr·Vb``, within Efdmin and Efdmax, drives a
    DC machine, or is Efd if Te = 0. Vb is ``|Kp·V + j·Ki·I|·Fex``, or 1 if Kp and Ki are 0.
    """

    record = (
        "Tr Ka Ta1 Vr1 Vr2 Ta2 Ta3 Ta4 Vrmax Vrmin Kf Tf1 Tf2 Efdmax Efdmin Ke Te E1 SE1 E2 SE2 "
        "Kp Ki Kc"
    )

    Kp = parameter(6, "pu", "Gain of the supply on the voltage", (0, 10))
    Te = parameter(0, "s", "Exciter time constant; 0 for a static exciter", (0, 1.5))
    Ka = parameter(4, "1/s", "Regulator integral gain", (1, 50), POSITIVE)
    Ta1 = parameter(1, "s", "Regulator lead time constant", (0.1, 5))
    Vr1 = limit(1, "pu", "Highest PI output", (0.8, 10))
    Vr2 = limit(-0.87, "pu", "Lowest PI output", (-10, 0))
    Ta2 = parameter(0.02, "s", "First lag time constant", (0, 0.5))
    Ta3 = parameter(0, "s", "Lead time constant", (0, 1))
    Ta4 = parameter(0, "s", "Second lag time constant", (0, 0.5))
    Vrmax = limit(1, "pu", "Highest regulator output", (0.8, 10))
    Vrmin = limit(-0.87, "pu", "Lowest regulator output", (-10, 0))
    Kf = parameter(0, "s", "Rate feedback gain", (0, 0.3))
    Tf1 = parameter(1, "s", "First rate feedback time constant", (0.2, 2))
    Tf2 = parameter(0, "s", "Second rate feedback time constant", (0, 2))
    Efdmax = limit(8, "pu", "Highest output of the bridge", (4, 10))
    Efdmin = limit(0, "pu", "Lowest output of the bridge", (-8, 0))

    def equations(self, m: Terminal, b: Blocks) -> Any:
        """Return the field voltage."""
        vb, vb0 = (1.0, 1.0) if b.is_zero(self.Kp + self.Ki, 1e-12) else self._compute_supply(m, b)
        static = b.is_zero(self.Te)
        vr0 = (m.efd0 if static else self.Ke * m.efd0 + self._compute_saturation(m.efd0, b)) / vb0
        sensed_error = self._compute_error(m, b, 0.0)

        def evaluate_regulator(vr: Any, b: Blocks) -> Any:
            rate = b.derivative("rate feedback", vr, self.Kf, self.Tf1)
            error = sensed_error - b.lag("feedback filter", rate, self.Tf2)
            va = b.pi("PI output", error, self.Ka * self.Ta1, self.Ka, vr0, self.Vr2, self.Vr1)
            va = b.second_order("lead-lag", va, (self.Ta3, 0.0), (self.Ta2, 0.0), (self.Ta4, 0.0))
            return b.limit("regulator output", va, self.Vrmin, self.Vrmax)

        drive = b.limit(
            "bridge output", vb * b.loop(vr0, evaluate_regulator), self.Efdmin, self.Efdmax
        )
        if static:
            return drive
        efd = b.integrator("field voltage", m.efd0)
        efd.feed((drive - self.Ke * efd.output - self._compute_saturation(efd.output, b)) / self.Te)
        return efd.output


# Load compensation


class IEEEVC(Compensator):
    """Load compensation: the exciter regulates ``|V + (Rc + j·Xc)·I|``.

    I leaves the machine. So an Xc above 0 is a reactive droop, and one below 0 holds the voltage at
    a point within the step-up transformer.
    """

    record = "Rc Xc"

    Rc = parameter(0, "pu", "Compensating resistance", (-0.02, 0.02), SIGNED)
    Xc = parameter(0.05, "pu", "Compensating reactance", (-0.15, 0.15), SIGNED)

    def equations(self, m: Terminal, b: Blocks) -> Any:
        """Return the compensated voltage."""
        return np.hypot(
            m.vd + self.Rc * m.id - self.Xc * m.iq, m.vq + self.Rc * m.iq + self.Xc * m.id
        )
