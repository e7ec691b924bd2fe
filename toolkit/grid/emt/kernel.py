"""Compile one time step of the machines and of the nodal equations, ``G·v = j``."""

import math
from collections.abc import Iterator, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from toolkit.grid.devices.tracing import PlantStructure, TracedState
from toolkit.grid.emt.circuit import Component, build_phase_matrix, build_unsupported_error
from toolkit.grid.plants import MAX_SPEED_DEVIATION, multiply_pairs, trace_machine
from toolkit.models.compiler.expression import Slot, compute_sin_cos
from toolkit.models.compiler.program import Assignments, Program
from toolkit.models.protocol import Array

TRANSDUCER_LAG = 0.002
"""The time constant, in seconds, through which controllers measure the terminal V², P and Q."""

_MAX_VOLTAGE = 100.0  # pu; beyond it a run has diverged
_LEAKAGE = 1e-12  # pu from each node to ground, so that G is regular when a bus is cut off
_MAX_STATEMENT_COUNT = 32  # in one function: longer ones run out of registers


class EmtKernel(NamedTuple):
    """A compiled circuit, and the slot indices of its plants' `states` and their `rates`.

    A ``step`` is ``sources`` (the emfs at the new time), ``network``, and ``plants``, which sets
    the machines' outputs and advances their states. The slot "diverged steps" counts the steps
    since the run diverged.
    """

    program: Program
    states: Array
    rates: Array

    def get_phase_slots(self, kind: str, owners: Sequence[int]) -> Array:
        """Return the indices of the slots (kind, owner, phase), of shape (owners, 3)."""
        named_slots = self.program.named_slots
        indices = [named_slots[kind, owner, phase].index for owner in owners for phase in range(3)]
        return np.array(indices, int).reshape(-1, 3)


def to_alpha_beta(a: Any, b: Any, c: Any) -> tuple[Any, Any]:
    """Return the α and β components of three phase values. A balanced set keeps its amplitude."""
    return (a + a - b - c) * (1 / 3), (b - c) * (1 / math.sqrt(3))


def compute_active_power(v: Sequence[Any], i: Sequence[Any]) -> Any:
    """Return the instantaneous power in pu, from phase values in pu of their peaks."""
    return (v[0] * i[0] + v[1] * i[1] + v[2] * i[2]) * (2 / 3)


def compute_reactive_power(v: Sequence[Any], i: Sequence[Any]) -> Any:
    """Return ``vβ·iα − vα·iβ``, which is Q in pu for balanced sets."""
    (v_alpha, v_beta), (i_alpha, i_beta) = to_alpha_beta(*v), to_alpha_beta(*i)
    return v_beta * i_alpha - v_alpha * i_beta


@lru_cache(maxsize=32)
def build_emt_kernel(
    structures: tuple[PlantStructure, ...], components: tuple[Component, ...], bus_count: int
) -> EmtKernel:
    """Compile a circuit. The slot "phase" is the nominal phase in cycles, and "h" is the step."""
    program = Program()
    network = _add_network_step(program, components, bus_count, len(structures))
    h, omega_base = (program.get_slot(key, invariant=True) for key in ("h", "omega_base"))
    phase, diverged = program.get_slot("phase"), program.get_slot("diverged steps")
    next_phase = phase + h * omega_base / (2 * math.pi)
    clock = program.add_assignment(
        [(phase, next_phase - np.rint(next_phase)), (diverged, diverged + (diverged > 0))]
    )
    emf_functions, plant_functions, state_slots, rate_slots = [], [], [], []
    for index, structure in enumerate(structures):
        before, after, states = _trace_machine(program, structure, index, components[index])
        last_rates = program.allocate_slots(len(states))
        for state, last_rate in zip(states, last_rates, strict=True):
            change = (1.5 * h) * state.rate - (0.5 * h) * last_rate  # second-order Adams-Bashforth
            if state.is_limited:  # at a limit, the last rate must not pull it back
                change = np.where(state.rate, change, 0.0)
            if state is states[0]:  # the angle grows large, so sum it with Kahan's compensation
                [remainder] = program.allocate_slots(1)
                change = change + remainder
                after.append((remainder, change - ((state.value + change) - state.value)))
            after += [(state.slot, state.value + change), (last_rate, state.rate)]
        emf_functions.append(program.add_assignment(before))
        plant_functions.append(program.add_assignment(after))
        state_slots += [state.slot.index for state in states]
        rate_slots += [slot.index for slot in last_rates]
    sources = program.add_sequence([clock, *emf_functions])
    program.compile(
        sources=sources,
        network=network,
        plants=program.add_sequence(plant_functions),
        step=program.add_sequence([sources, network, *plant_functions]),
    )
    return EmtKernel(program, np.array(state_slots), np.array(rate_slots))


def _trace_machine(
    program: Program, structure: PlantStructure, index: int, stator: Component
) -> tuple[Assignments, Assignments, list[TracedState]]:
    """Return what a machine sets before and after the network is solved, and its states.

    With X''d = X''q, the dq0 stator equations are those of an emf behind a constant R and L in
    each phase: ``e = j·ω·ψ'' + (dψ''/dt)/ω0`` in the rotor's frame.
    """
    name, named_slots = structure.name, program.named_slots
    h, omega_base, nominal_phase = (named_slots[key] for key in ("h", "omega_base", "phase"))
    emf, current, voltage = (
        [named_slots[kind, owner, phase] for phase in range(3)]
        for kind, owner in (("e", index), ("i", index), ("v", stator.bus))
    )
    after: Assignments = []
    online: Any = 1.0
    if stator.breaker is not None:  # behind an open pole, the terminal voltage is the emf
        closed = [named_slots["closed", stator.breaker, phase] for phase in range(3)]
        poles: Any = zip(closed, voltage, emf, strict=True)
        voltage = [np.where(*pole) for pole in poles]
        after += [(program.get_slot(("terminal", index, k)), voltage[k]) for k in range(3)]
        online = closed[0]
    base_ratio = program.get_slot((name, "base ratio"), invariant=True)
    current = [base_ratio * phase for phase in current]
    instantaneous = {
        "v": compute_active_power(voltage, voltage),  # V², whose root is taken after filtering
        "p": compute_active_power(voltage, current),
        "q": compute_reactive_power(voltage, current),
    }
    filtered = {key: program.get_slot((name, "filtered", key)) for key in instantaneous}
    rotation_slots = program.allocate_slots(2)
    inputs: dict[str, Any] = filtered | {"v": np.sqrt(abs(filtered["v"]))}
    inputs["id"], inputs["iq"] = multiply_pairs(to_alpha_beta(*current), rotation_slots)
    inputs["vd"], inputs["vq"] = multiply_pairs(to_alpha_beta(*voltage), rotation_slots)
    # The other forms of the swing equation are phasor approximations.
    machine, states = trace_machine(program, structure._replace(swing="full"), inputs)
    if machine.saliency:
        raise build_unsupported_error(
            f"{name}, a {structure.source_class.__name__}",
            "its stator's inductance is not constant",
            "Use GENROU or GENSAL",
        )
    for key, slot in filtered.items():
        states.append(TracedState(slot, slot, (instantaneous[key] - slot) / TRANSDUCER_LAG))

    before: Assignments = []
    flux_rates = []
    for flux in (machine.ed, machine.eq):  # second-order backward differences
        last_flux, last_change = program.allocate_slots(2)
        change = flux - last_flux
        before += [(last_flux, flux), (last_change, change)]
        flux_rates.append((3 * change - last_change) / (2 * h * omega_base))
    ed = machine.speed_factor * machine.ed + flux_rates[1]
    eq = machine.speed_factor * machine.eq - flux_rates[0]
    sine, cosine = rotation = compute_sin_cos(machine.delta + 2 * math.pi * nominal_phase)
    real, quadrature = ed * sine + eq * cosine, (eq * sine - ed * cosine) * (math.sqrt(3) / 2)
    phases = real, quadrature - 0.5 * real, -0.5 * real - quadrature
    before += [*zip(rotation_slots, rotation, strict=True), *zip(emf, phases, strict=True)]

    signals = instantaneous | machine.signals
    after += [(program.get_slot((name, key)), value) for key, value in signals.items()]
    is_in_step = abs(signals["omega"] - 1) * online < MAX_SPEED_DEVIATION
    is_valid = is_in_step & (signals["v"] < _MAX_VOLTAGE**2)
    diverged: Any = named_slots["diverged steps"]
    after.append((diverged, np.where(is_valid, diverged, np.maximum(diverged, 1.0))))
    return before, after, states


class _PhaseElement(NamedTuple):
    """One phase of a component, with its companion model. Nodes are numbered 3·bus + phase."""

    nodes: dict[int, float]
    current: Slot
    drop: Slot | None  # the voltage across it, where the node voltages alone do not give it
    emf: Any
    closed: Any
    g: Any
    a: Any
    b: Any


class _Pivot(NamedTuple):
    """A node's entries in ``G = L·D·Lᵀ``: 1/D, and its column of L by node."""

    node: int
    inverse: Any
    column: dict[int, Any]


class _StatementList:
    """Assignments that take effect in order, gathered into `functions` of a bounded size."""

    def __init__(self, program: Program) -> None:
        self.functions: list[str] = []
        self._program, self._count = program, 0
        self._pending: dict[int, tuple[Slot, Any]] = {}

    def __getitem__(self, slot: Slot) -> Any:
        return self._pending[slot.index][1] if slot.index in self._pending else slot

    def __setitem__(self, slot: Slot, value: Any) -> None:
        self._pending[slot.index] = slot, value
        self._count += 1
        if self._count % _MAX_STATEMENT_COUNT == 0:
            self.flush()

    def flush(self) -> None:
        self.functions.append(self._program.add_assignment(self._pending.values()))
        self._pending = {}


def _add_network_step(
    program: Program, components: Sequence[Component], bus_count: int, machine_count: int
) -> str:
    """Add the function that advances the network by one step, and return its name.

    It sets the slots ("v", bus, phase), ("i", component, phase) and ("u", component, phase). It
    reads ("e", machine, phase), ("closed", breaker, phase), and the companion models ("g",
    component), ("a", component) and ("b", component). G is factorised in ``prepare``.
    """
    code = _StatementList(program)
    voltages = [program.get_slot(("v", bus, k)) for bus in range(bus_count) for k in range(3)]
    elements = [
        element
        for index, component in enumerate(components)
        for element in _iter_elements(program, index, component, index < machine_count)
    ]
    elements_by_node: list[list[_PhaseElement]] = [[] for _ in voltages]
    for element in elements:
        for node in element.nodes:
            elements_by_node[node].append(element)

    def compute_drop(element: _PhaseElement) -> Any:
        return _sum_terms([(f, code[voltages[node]]) for node, f in element.nodes.items()])

    for island, pivots in _factorize(elements, len(voltages)):
        # Until the voltages are known, a current's slot holds its history term.
        for e in island:
            code[e.current] = (
                e.a * (compute_drop(e) if e.drop is None else e.drop) + e.b * e.current
            )
        # A voltage's slot holds the injection j, and then goes through the two triangular solves.
        for node, _, _ in pivots:
            code[voltages[node]] = _sum_terms(
                [(-e.nodes[node], code[e.current] + e.g * e.emf) for e in elements_by_node[node]]
            )
        for node, _, column in pivots:
            for other, factor in column.items():
                code[voltages[other]] = code[voltages[other]] - factor * code[voltages[node]]
        for node, inverse, column in reversed(pivots):
            value = inverse * code[voltages[node]]
            for other, factor in column.items():
                value = value - factor * code[voltages[other]]
            code[voltages[node]] = value
        for e in island:
            if e.drop is not None:
                code[e.drop] = e.closed * (compute_drop(e) + e.emf)
            drop = compute_drop(e) if e.drop is None else code[e.drop]
            code[e.current] = code[e.current] + e.g * drop
    code.flush()
    return program.add_sequence(code.functions)


def _iter_elements(
    program: Program, index: int, component: Component, has_emf: bool
) -> Iterator[_PhaseElement]:
    g, a, b = (program.get_slot((key, index), invariant=True) for key in "gab")
    has_breaker = component.breaker is not None
    stores_drop = has_emf or (has_breaker and component.reactive)
    for phase in range(3):
        nodes: dict[int, float] = {}
        for bus, factor in component.ends:
            row = build_phase_matrix(factor)[phase]
            for k in np.flatnonzero(row).tolist():
                nodes[3 * bus + k] = nodes.get(3 * bus + k, 0.0) + float(row[k])
        closed: Any = 1.0
        if has_breaker:
            closed = program.get_slot(("closed", component.breaker, phase), invariant=True)
        yield _PhaseElement(
            nodes,
            program.get_slot(("i", index, phase)),
            program.get_slot(("u", index, phase)) if stores_drop else None,
            program.get_slot(("e", index, phase)) if has_emf else 0.0,
            closed,
            closed * g,
            *((closed * a, closed * b) if component.reactive else (0.0, 0.0)),
        )


def _sum_terms(terms: list[tuple[float, Any]]) -> Any:
    """Return the sum of ``factor·value``, with no product where a factor is ±1."""
    total: Any = 0.0
    for factor, value in sorted(terms, key=lambda term: -term[0]):
        total = total - value if factor == -1 else total + factor * value
    return total


def _factorize(
    elements: list[_PhaseElement], node_count: int
) -> list[tuple[list[_PhaseElement], list[_Pivot]]]:
    """Return the elements and the pivots of each set of connected nodes, such as one phase.

    The node with the fewest neighbours is eliminated first, which keeps L sparse. G is positive
    definite, so any order is stable.
    """
    rows: dict[int, dict[int, Any]] = {node: {node: _LEAKAGE} for node in range(node_count)}
    for element in elements:
        for i, first in element.nodes.items():
            for j, second in element.nodes.items():
                rows[i][j] = rows[i].get(j, 0.0) + first * second * element.g
    pivots = []
    while rows:
        node = min(rows, key=lambda n: len(rows[n]))
        row = rows.pop(node)
        inverse = 1 / row.pop(node)
        column = {other: entry * inverse for other, entry in row.items()}
        for i in row:
            del rows[i][node]
            for j in row:
                if j >= i:
                    rows[i][j] = rows[j][i] = rows[i].get(j, 0.0) - column[i] * row[j]
        pivots.append(_Pivot(node, inverse, column))
    roots: dict[int, int] = {}  # each node's root in the elimination tree
    for node, _, column in reversed(pivots):
        roots[node] = roots[min(column)] if column else node
    return [
        (
            [element for element in elements if roots[min(element.nodes)] == root],
            [pivot for pivot in pivots if roots[pivot.node] == root],
        )
        for root in sorted(set(roots.values()))
    ]
