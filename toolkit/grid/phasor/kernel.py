"""Compile the phasor equations of a case, with one Runge-Kutta step."""

from collections.abc import Iterable, Sequence
from functools import lru_cache
from itertools import batched, chain, islice, starmap
from typing import Any, NamedTuple

import numpy as np

from toolkit.grid.devices.base import DynamicLoad, VoltageSource
from toolkit.grid.devices.inverters import Converter
from toolkit.grid.devices.tracing import PlantStructure
from toolkit.grid.phasor.ports import (
    Port,
    PortSlots,
    build_inverter_port,
    build_load_port,
    build_machine_port,
    build_source_port,
    build_zip_port,
)
from toolkit.models.compiler.expression import Slot
from toolkit.models.compiler.program import Assignments, Program
from toolkit.models.protocol import Array

NETWORK_TOLERANCE = 1e-11
"""The network iteration has converged once no source changes by more than this, in pu."""

_MAX_ITERATION_COUNT = 60  # of the network, from the solution of the last stage
_MAX_COLD_ITERATION_COUNT = 1000  # after a switching
_FIXED_COLD_ITERATION_COUNT = 200  # after a switching, where the ports have a fixed count
_MAX_DENSE_ENTRY_COUNT = 150  # a network's matrix up to this size is always dense
_MAX_INLINED_PLANT_COUNT = 8  # beyond it, each kind of device is compiled once and run in a loop
_MAX_UNROLLED_STATE_COUNT = 80  # beyond it a loop is used, which is slower but compiles at once
_MAX_FUSED_PORT_COUNT = 4  # the arithmetic of so few ports can overlap in the processor


class Integration(NamedTuple):
    """A compiled `program` that takes Runge-Kutta steps, and the indices of its slots.

    Its function ``settle`` sets the outputs at the present states, ``rates`` sets the rates from a
    nearby solution, and ``step`` advances. A lane that diverges becomes NaN. `step_inputs` are the
    length of a step, the inputs at its middle, and those at its end. `switches` and `saved` are
    the arguments of `integrate_with_switches`.
    """

    program: Program
    states: Array
    rates: Array
    step_inputs: Array
    switches: Array = np.empty((0, 2), int)
    saved: Array = np.empty(0, int)


class PhasorKernel(NamedTuple):
    """A compiled case, and the indices of its network's slots, in (real, imaginary) pairs.

    A small network is a dense `matrix` in each lane. A large one is solved for all `buses` from the
    table whose address is in the slot "table". `matrix` then holds only the self-gains of the
    sources at the indices `iterated_sources`.
    """

    integration: Integration
    sources: Array
    buses: Array
    matrix: Array
    iterated_sources: Array

    @property
    def is_sparse(self) -> bool:
        """Whether the network is solved from a table, which all lanes share."""
        return len(self.buses) > 0


@lru_cache(maxsize=64)
def build_phasor_kernel(
    structures: tuple[PlantStructure, ...],
    zip_bus_count: int,
    played_machine: str,
    recorded_references: tuple[tuple[str, str], ...],
    bus_count: int,
) -> PhasorKernel:
    """Compile the equations of a case.

    The inputs are the real and imaginary internal voltage of `played_machine`, if there is one,
    and then the unscaled change of each (machine, reference) of `recorded_references`.
    """
    program = Program(in_pieces=len(structures) > _MAX_INLINED_PLANT_COUNT)
    source_count = len(structures) + zip_bus_count
    meter_bus_count = 3 * sum(bool(structure.meter_kind) for structure in structures)
    sources, voltages, meters = (
        program.allocate_slots(2 * count) for count in (source_count, source_count, meter_bus_count)
    )
    entry_count = (source_count + meter_bus_count) * source_count
    # The sparse factors have about ten entries for each bus.
    if entry_count > max(10 * bus_count, _MAX_DENSE_ENTRY_COUNT):
        buses = program.allocate_slots(2 * bus_count)
        matrix = program.allocate_slots(2 * source_count, invariant=True)
        self_gains = _split_pairs(matrix)
        table = program.get_slot("table", invariant=True)
        network = program.add_sparse_product(voltages + meters + buses, table)
    else:
        buses, matrix = [], program.allocate_slots(2 * entry_count, invariant=True)
        self_gains = _split_pairs(matrix)[:: source_count + 1][:source_count]
        network = program.add_matrix_product(voltages, matrix, sources)
    port_columns = _split_pairs(sources), _split_pairs(voltages), self_gains
    port_slots = list(map(PortSlots, *port_columns, strict=True))

    inputs = program.allocate_slots(len(recorded_references))
    references: dict[str, dict[str, Any]] = {structure.name: {} for structure in structures}
    for index, (name, key) in enumerate(recorded_references):
        total = references[name].get(key, program.get_slot((name, key), invariant=True))
        scale: Any = program.get_slot(("scale", index), invariant=True)
        references[name][key] = total + scale * inputs[index]

    ports, iterated_sources = [], []
    meter_voltages = iter(_split_pairs(meters))
    for index, (structure, slots) in enumerate(zip(structures, port_slots, strict=False)):
        if structure.name == played_machine:
            inputs = slots.source + inputs
            continue
        metered = list(islice(meter_voltages, 3 if structure.meter_kind else 0))
        ports.append(_build_port(program, structure, slots, references[structure.name], metered))
        if ports[-1].from_voltage:
            iterated_sources.append(index)
    for index, slots in enumerate(port_slots[len(structures) :]):
        ports.append(build_zip_port(program, index, slots))

    rate_functions, output_functions, states = [], [], []
    for port in ports:
        if port.states:
            rates = program.allocate_slots(len(port.states))
            targets = zip(rates, [state.rate for state in port.states], strict=True)
            rate_functions.append(program.add_assignment(targets))
            states += [(state.slot, rate) for state, rate in zip(port.states, rates, strict=True)]
        if port.outputs:
            limited = [(state.slot, state.value) for state in port.states if state.is_limited]
            output_functions.append(program.add_assignment(limited + port.outputs))

    set_sources = _add_port_assignments(program, [port.from_states for port in ports])
    solve, solve_cold = _add_network_iteration(program, ports, network)
    if meters and not buses:
        meter_rows = matrix[2 * source_count * source_count :]
        solve = program.add_sequence(
            [solve, program.add_matrix_product(meters, meter_rows, sources)]
        )
    # A fixed number of iterations may not converge. The run then fails, and is not silently wrong.
    convergence_checks = [
        [(old, np.where(abs(new - old) < 1e-3, old, np.nan)) for old, new in port.from_voltage]
        for port in ports
        if port.iteration_count
    ]
    set_rates = program.add_sequence([set_sources, solve, program.add_batch(rate_functions)])
    finish = [
        program.add_batch(output_functions),
        _add_port_assignments(program, convergence_checks),
    ]
    integration = compile_integration(
        program, states, inputs, set_rates, finish, [set_sources, solve_cold]
    )
    switches = get_slot_indices(slot for port in ports for slot in chain(*port.switches))
    outputs = [slot for port in ports for slot, _ in port.outputs]
    saved = get_slot_indices([*chain(*states), *sources, *outputs])
    return PhasorKernel(
        integration._replace(switches=switches.reshape(-1, 2), saved=saved),
        get_slot_indices(sources),
        get_slot_indices(buses),
        get_slot_indices(chain(*(self_gains[k] for k in iterated_sources)) if buses else matrix),
        np.array(iterated_sources, int),
    )


def _build_port(
    program: Program,
    structure: PlantStructure,
    slots: PortSlots,
    references: dict[str, Any],
    meter_voltages: list[list[Slot]],
) -> Port:
    if issubclass(structure.source_class, Converter):
        return build_inverter_port(program, structure, slots, references, meter_voltages)
    if issubclass(structure.source_class, VoltageSource):
        return build_source_port(program, structure, slots, references)
    if issubclass(structure.source_class, DynamicLoad):
        return build_load_port(program, structure, slots)
    return build_machine_port(program, structure, slots, references)


def _split_pairs(slots: list[Slot]) -> list[list[Slot]]:
    return [list(pair) for pair in batched(slots, 2, strict=True)]


def get_slot_indices(slots: Iterable[Slot]) -> Array:
    """Return the rows of `slots` in a workspace."""
    return np.array([slot.index for slot in slots], int)


def _add_network_iteration(program: Program, ports: list[Port], network: str) -> tuple[str, str]:
    """Return the functions that solve the network with its sources: from a near and a far guess."""
    if all(port.iteration_count is not None for port in ports):
        if not (iteration_count := max(port.iteration_count or 0 for port in ports)):
            return network, network
        iteration = [_add_port_assignments(program, [port.from_voltage for port in ports]), network]
        near = program.add_sequence(iteration, iteration_count)
        far = program.add_sequence(iteration, _FIXED_COLD_ITERATION_COUNT)
        return program.add_sequence([network, near]), program.add_sequence([network, far])
    changed_count, updates = program.get_slot("changed count"), []
    for port in ports:
        if port.from_voltage:
            # A converged lane keeps its values, so that no run depends on the rest of its batch.
            changes = sum(abs(new - old) for old, new in port.from_voltage) > NETWORK_TOLERANCE
            targets = [(old, np.where(changes, new, old)) for old, new in port.from_voltage]
            targets.append((changed_count, changed_count + changes))
            updates.append(program.add_assignment(targets))
    reset = program.add_assignment([(changed_count, 0.0)])
    iteration = [network, reset, program.add_batch(updates)]
    return (
        program.add_loop(iteration, changed_count, _MAX_ITERATION_COUNT),
        program.add_loop(iteration, changed_count, _MAX_COLD_ITERATION_COUNT),
    )


def _add_port_assignments(program: Program, by_port: list[Assignments]) -> str:
    """Return one function for the assignments of all ports."""
    by_port = [assignments for assignments in by_port if assignments]
    if len(by_port) <= _MAX_FUSED_PORT_COUNT:
        return program.add_assignment(chain(*by_port))
    return program.add_batch(map(program.add_assignment, by_port))


def compile_integration(
    program: Program,
    states: list[tuple[Slot, Slot]],
    inputs: Sequence[Slot],
    set_rates: str,
    finish: Sequence[str],
    warm_up: Sequence[str] = (),
) -> Integration:
    """Add a step of the classical Runge-Kutta method to `program`, and compile it.

    `states` are (state, rate) slots, and the function `set_rates` sets the rates. A step starts
    from known rates, so it ends with `set_rates`, followed by the functions `finish`. `warm_up`
    comes first in ``settle``.
    """
    h: Any = program.get_slot("h")
    middle_inputs, end_inputs = (program.allocate_slots(len(inputs)) for _ in range(2))
    at_middle = program.add_assignment(zip(inputs, middle_inputs, strict=True))
    at_end = program.add_assignment(zip(inputs, end_inputs, strict=True))

    def build_stages(x: Any, rate: Any, origin: Any, total: Any) -> list[Assignments]:
        return [
            [(origin, x), (total, rate), (x, x + 0.5 * h * rate)],
            [(total, total + 2 * rate), (x, origin + 0.5 * h * rate)],
            [(total, total + 2 * rate), (x, origin + h * rate)],
            [(x, origin + h / 6 * (total + rate))],
        ]

    rows = [(*pair, *program.allocate_slots(2)) for pair in states]
    if len(rows) > _MAX_UNROLLED_STATE_COUNT:
        stages = [program.add_row_loop(targets, rows) for targets in build_stages(*rows[0])]
    else:
        by_state = list(starmap(build_stages, rows))
        stages = [program.add_assignment(chain(*(s[k] for s in by_state))) for k in range(4)]
    first_half = [at_middle, stages[0], set_rates, stages[1], set_rates]
    second_half = [at_end, stages[2], set_rates, stages[3], set_rates]
    program.compile(
        rates=set_rates,
        settle=program.add_sequence([at_end, *warm_up, set_rates, *finish]),
        step=program.add_sequence([*first_half, *second_half, *finish]),
    )
    return Integration(
        program,
        get_slot_indices(state for state, _ in states),
        get_slot_indices(rate for _, rate in states),
        get_slot_indices([h, *middle_inputs, *end_inputs]),
    )
