"""A scenario as resistors, inductors, capacitors and breakers, and their companion models."""

import cmath
import math
from collections import defaultdict
from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh

from toolkit.errors import ErrorCode, InputError
from toolkit.grid.devices.base import VoltageSource
from toolkit.grid.events import GridConditions
from toolkit.grid.recorded_events import RecordedEvent
from toolkit.grid.scenario import Scenario
from toolkit.models.protocol import Array

PHASES = "abc"
PHASE_ROTATIONS = np.exp(-2j * np.pi / 3 * np.arange(3))
"""The phasors of phases a, b and c in a balanced set."""


class Component(NamedTuple):
    """Three equal impedances, one for each phase, behind the `breaker` of that index if any.

    The voltage across them is the sum of ``factor·V[bus]`` over the (bus, factor) pairs of `ends`,
    plus the emf in a machine. It is `reactive` if it may hold an inductor or a capacitor.
    """

    ends: tuple[tuple[int, complex], ...]
    breaker: int | None
    reactive: bool

    @property
    def bus(self) -> int:
        """The index of the bus at its first end."""
        return self.ends[0][0]


class Breaker(NamedTuple):
    """Three poles. Each opens at the first zero of the `component`'s current after `trip_time`.

    Times are in seconds, and may be infinite.
    """

    component: int
    close_times: tuple[float, ...]
    trip_time: float


class Circuit:
    """The `components` of a scenario, the machines first, and their nominal `admittances` in pu.

    The components depend on the kinds and the locations of the events, but on no parameter's value.
    `branch_currents` has, for the name of each end of a branch, its bus and the (component, factor)
    pairs that add up to its current. `reference_steps` are (slot key, size, time).
    """

    def __init__(self, scenario: Scenario) -> None:
        self.scenario = scenario
        self.components: list[Component] = []
        self.admittances: list[complex] = []
        self.breakers: list[Breaker] = []
        self.branch_currents: dict[str, tuple[int, list[tuple[int, complex]]]] = {}
        self.reference_steps: list[tuple[tuple[str, str], float, float]] = []
        case = scenario.case
        changes = []  # the effect of each event alone
        trip_times: dict[int | str, float] = {}  # by a branch's index or a machine's name
        for event in scenario.events.values():
            changes.append(change := GridConditions(event.instants()[0]))
            event.apply(change, case, scenario.flow)
            for owner in change.open_branches | change.offline_machines:
                trip_times[owner] = min(change.start, trip_times.get(owner, math.inf))
        for machine in case.machines:
            admittance = machine.mva / case.base_mva / machine._impedance
            breaker = self._add_closed_breaker(trip_times.get(machine.name))
            self._add_component(((case.bus_index(machine.bus), -1),), admittance, breaker)
        self._add_branches(trip_times)
        self._add_loads()
        for change in changes:
            self._add_event(change)

    def _add_component(
        self,
        ends: tuple[tuple[int, complex], ...],
        admittance: complex,
        breaker: int | None = None,
        reactive: bool = True,
    ) -> int:
        self.components.append(Component(ends, breaker, reactive))
        self.admittances.append(admittance)
        return len(self.components) - 1

    def _add_breaker(self, close_times: list[float], trip_time: float) -> int:
        """Add a breaker that senses the current of the next component, and return its index."""
        self.breakers.append(Breaker(len(self.components), tuple(close_times), trip_time))
        return len(self.breakers) - 1

    def _add_closed_breaker(self, trip_time: float | None) -> int | None:
        return None if trip_time is None else self._add_breaker([-math.inf] * 3, trip_time)

    def _add_shunt(self, bus: int, admittance: complex, breaker: int | None = None) -> list[int]:
        """Add a resistor beside an inductor or a capacitor, and return their indices."""
        terms = (admittance.real, False), (1j * admittance.imag, True)
        return [
            self._add_component(((bus, 1),), y, breaker, reactive) for y, reactive in terms if y
        ]

    def _add_branches(self, trip_times: dict[int | str, float]) -> None:
        case = self.scenario.case
        charging: dict[tuple[int, int | None], dict[str, float]] = defaultdict(dict)
        for index, branch in enumerate(case.branches):
            ratio = cmath.rect(branch.tap, math.radians(branch.shift))
            ends = (case.bus_index(branch.from_bus), 1 / ratio), (case.bus_index(branch.to_bus), -1)
            breaker = self._add_closed_breaker(trip_times.get(index))
            series = self._add_component(ends, 1 / complex(branch.r, branch.x), breaker)
            for end, shunt in enumerate([branch.shunt_from, branch.shunt_to]):
                (bus, factor), label = ends[end], branch.label(reverse=end == 1)
                susceptance = branch.b / 2 * abs(factor) ** 2
                if susceptance > 0:
                    charging[bus, breaker][label] = susceptance
                shunts = self._add_shunt(bus, shunt + 1j * min(susceptance, 0), breaker)
                terms = [(series, factor.conjugate()), *((k, 1) for k in shunts)]
                self.branch_currents[label] = bus, terms
        for (bus, breaker), susceptances in charging.items():  # one capacitor serves a bus's lines
            total = sum(susceptances.values())
            capacitor = self._add_component(((bus, 1),), 1j * total, breaker)
            for label, susceptance in susceptances.items():
                self.branch_currents[label][1].append((capacitor, susceptance / total))

    def _add_loads(self) -> None:
        case = self.scenario.case
        for load in case.loads:
            bus = case.bus_index(load.bus)
            v = abs(self.scenario.flow.voltage[bus])
            self._add_shunt(bus, load.power(v).conjugate() / case.base_mva / v**2)
        for shunt in case.shunts:
            self._add_shunt(case.bus_index(shunt.bus), complex(shunt.g, shunt.b))

    def _add_event(self, change: GridConditions) -> None:
        for bus, admittance in change.added_admittances.items():
            breaker = self._add_breaker([change.start] * 3, math.inf)
            self._add_component(((bus, 1),), admittance.real, breaker, reactive=False)
            self._add_component(((bus, 1),), 1j * admittance.imag, breaker)
        for fault in change.faults:
            close_times = [fault.at if phase in fault.phases else math.inf for phase in PHASES]
            breaker = self._add_breaker(close_times, fault.at + fault.duration)
            ends = ((self.scenario.case.bus_index(fault.bus), 1),)
            self._add_component(ends, 1 / complex(fault.r, fault.x), breaker)
        self.reference_steps += [(k, size, change.start) for k, size in change.references.items()]

    def build_incidence_matrix(self) -> Array:
        """Return the matrix from the phasors of the buses to those across the components."""
        matrix = np.zeros((len(self.components), len(self.scenario.case.buses)), complex)
        for row, component in zip(matrix, self.components, strict=True):
            for bus, factor in component.ends:
                row[bus] += factor
        return matrix

    def find_connected(self, time: float) -> Array:
        """Return whether each component is in service on any phase, if breakers open at once."""
        is_closed = [min(b.close_times) <= time < b.trip_time for b in self.breakers]
        return np.array([c.breaker is None or is_closed[c.breaker] for c in self.components])

    def compute_impedances(self) -> tuple[Array, Array]:
        """Return each component's series r and x in pu. Without admittance, r is infinite."""
        y = np.array(self.admittances, complex)
        z = np.divide(1, y, out=np.full_like(y, np.inf), where=y != 0)
        return z.real, z.imag

    def compute_steady_state(self) -> tuple[Array, Array]:
        """Return the phasors of each component's voltage and current before the first event."""
        case, flow = self.scenario.case, self.scenario.flow
        voltages = self.build_incidence_matrix() @ flow.voltage
        machines = slice(len(case.machines))
        machine_currents = np.conj(flow.generation / case.base_mva / -voltages[machines])
        voltages[machines] = machine_currents / self.admittances[machines]
        voltages *= self.find_connected(-math.inf)
        return voltages, voltages * self.admittances

    def compute_companion_models(self, step: float) -> Array:
        """Return (g, a, b) for each component, in ``i = g·u + a·u_before + b·i_before``.

        The shape is (2, 3, components): a trapezoidal `step`, then half a step of backward Euler.
        Both take ``2·tan(ω·step/2)/ω`` as the step, which makes every reactance exact at the
        nominal ω.
        """
        r, x = self.compute_impedances()
        warp = math.tan(math.pi * self.scenario.case.frequency * step)
        is_inductor, is_capacitor, sign = x > 0, x < 0, np.sign(x)
        companion_r = np.where(is_inductor, x / warp, -x * warp)
        g = 1 / (r + companion_r)
        fraction = g * companion_r
        return np.array(
            [
                [g, sign * g, sign * (2 * fraction - 1)],
                [g, -g * is_capacitor, fraction * is_inductor + (1 - fraction) * is_capacitor],
            ]
        )


def build_unsupported_error(subject: str, reason: str, remedy: str = "") -> InputError:
    """Return the error for a `subject` that only the phasor engine can run."""
    advice = f"{remedy}, or use engine='phasor'." if remedy else "Use engine='phasor'."
    message = f"The EMT engine cannot run {subject}: {reason}. {advice}"
    return InputError(message, ErrorCode.UNSUPPORTED)


def check_supported(scenario: Scenario) -> None:
    """Raise `InputError` if `scenario` has a device, a load or an event that EMT does not model."""
    case, reason = scenario.case, "its model holds only for the positive sequence"
    for machine in case.machines:
        if machine.is_inverter:
            raise build_unsupported_error(f"the inverter plant {machine.name}", reason)
        if isinstance(machine.gen, VoltageSource):
            raise build_unsupported_error(f"{machine.name}, a VoltageSource", reason)
    for load in case.loads:
        if load.model:
            raise build_unsupported_error(f"load{load.bus}, a DynamicLoad", reason)
        if any(load.zip_p[1:]) or any(load.zip_q[1:]):
            raise build_unsupported_error(
                f"the ZIP load at bus {load.bus}",
                "its loads are constant impedances",
                "Use case.with_zip_loads((1, 0, 0))",
            )
    for name, event in scenario.events.items():
        if isinstance(event, RecordedEvent):
            raise build_unsupported_error(f"{name}, a {type(event).__name__}", "it has no play-in")


def check_passive(circuit: Circuit) -> None:
    """Raise `InputError` for a negative resistance, which makes oscillations grow."""
    case = circuit.scenario.case
    for branch in case.branches:
        if branch.r < 0:
            raise build_unsupported_error(branch.label(), "its r is negative", "Set it to 0")
    conductances = np.real(circuit.admittances) * [not c.reactive for c in circuit.components]
    buses = [component.bus for component in circuit.components]
    for conditions in circuit.scenario.intervals:
        totals = np.bincount(buses, conductances * circuit.find_connected(conditions.start))
        if totals.min() < -1e-12:
            raise build_unsupported_error(
                f"the loads at bus {case.buses[int(totals.argmin())].number}",
                "they add up to a negative resistance, which is unstable",
                "Model what gives power there as a Machine, shed no more than the bus draws",
            )


def find_highest_resonance(circuit: Circuit) -> tuple[float, int]:
    """Return the highest natural frequency of the lossless network in Hz, and its main bus."""
    case, incidence = circuit.scenario.case, circuit.build_incidence_matrix()
    r, x = circuit.compute_impedances()
    susceptances = np.divide(1, abs(x), out=np.zeros_like(x), where=abs(x) > abs(r) / 100)
    resonances = [(0.0, case.buses[0].number)]
    for conditions in circuit.scenario.intervals:
        weights = susceptances * circuit.find_connected(conditions.start)
        capacitive, total = (
            (incidence.T.conj() * w) @ incidence for w in (weights * (x < 0), weights)
        )
        # Each eigenvalue is 1/(1 + (f/f0)²). It is zero where there is no capacitor.
        eigenvalues, modes = eigh(capacitive, total + 1e-9 * np.eye(len(total)))
        for k in np.flatnonzero(eigenvalues > 1e-11)[:1]:
            frequency = case.frequency * math.sqrt(max(1 / eigenvalues[k] - 1, 0))
            resonances.append((frequency, case.buses[int(abs(modes[:, k]).argmax())].number))
    return max(resonances)


def build_phase_matrix(factor: complex) -> Array:
    """Return the 3 × 3 matrix that multiplies the phasor of a balanced set by `factor`."""
    if not factor.imag:
        return factor.real * np.eye(3)
    positive_sequence = np.outer(PHASE_ROTATIONS, PHASE_ROTATIONS.conj())
    return 2 / 3 * np.real(factor * positive_sequence) + abs(factor) / 3
