"""The network in each interval: a linear map from its sources to its voltages."""

from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from toolkit.errors import ErrorCode, InputError
from toolkit.grid.case import Case
from toolkit.grid.events import GridConditions
from toolkit.grid.plants import compute_meter_admittances, get_meter_buses
from toolkit.grid.powerflow import (
    build_admittance_matrix,
    build_diagonal_like,
    find_energised_buses,
)
from toolkit.grid.scenario import Scenario
from toolkit.models.compiler.codegen import SPARSE_ENTRY
from toolkit.models.protocol import Array


@dataclass(eq=False)
class ReducedNetwork:
    """The solution of ``admittance @ V = I``, where source k adds ``gains[k]`` times itself to I.

    The sources are those of the machines, then of the dynamic loads, then of the ZIP loads. The
    outputs are the voltages at `output_buses`: each source's bus, and then the meters'. But the
    output of one of the `open_sources`, a machine with an open breaker, is its internal voltage.
    `constants` holds the kernel's other values that depend on the network, by the slots' keys.
    """

    admittance: Any
    gains: Array
    output_buses: Array
    open_sources: Array
    constants: dict[Any, float]

    @cached_property
    def _lu(self) -> Any:
        # A symmetric ordering, which is kept unless a pivot is small.
        matrix = sparse.csc_array(self.admittance)
        return splu(matrix, "MMD_AT_PLUS_A", 0.01, options={"SymmetricMode": True})

    def compute_rows(self, buses: Array) -> Array:
        """Return the matrix from the sources to the voltages at the bus indices `buses`."""
        selector = np.zeros((self.admittance.shape[0], len(buses)), complex)
        selector[buses, np.arange(len(buses))] = 1
        if sparse.issparse(self.admittance):
            impedances = self._lu.solve(selector, "T")
        else:
            impedances = np.linalg.solve(self.admittance.T, selector)
        return np.ascontiguousarray(impedances[self.output_buses[: len(self.gains)]].T * self.gains)

    @cached_property
    def matrix(self) -> Array:
        """The matrix from the sources to every output, flattened into (real, imaginary) pairs."""
        rows = self.compute_rows(self.output_buses)
        rows[self.open_sources] = self.open_sources[:, None] == np.arange(len(self.gains))
        return rows.view(float).ravel()

    def compute_self_gains(self, sources: Array) -> Array:
        """Return the factors from `sources` to their own outputs, as (real, imaginary) pairs."""
        gains = [
            1 if k in self.open_sources else self.compute_rows(self.output_buses[[k]])[0, k]
            for k in sources
        ]
        return np.array(gains, complex).view(float)

    @cached_property
    def table(self) -> Array:
        """The whole solution as a table for `Program.add_sparse_product`.

        Its complex slots are the sources, the outputs, and every bus's voltage, in that order.
        With ``admittance = L·D·U``, it injects the sources, and eliminates by ``L·D``, then by U.
        """
        lu, source_count, output_count = self._lu, len(self.gains), len(self.output_buses)
        first_bus_slot = source_count + output_count
        pivot_slots = first_bus_slot + np.argsort(lu.perm_c)  # each ends up as its bus's voltage
        pivots = lu.U.diagonal()
        source_rows = lu.perm_r[self.output_buses[:source_count]]
        output_slots = first_bus_slot + self.output_buses
        output_slots[self.open_sources] = self.open_sources
        lower, upper = sparse.tril(lu.L, -1, "coo"), sparse.triu(lu.U, 1, "coo")
        forward = _schedule_triangular_solve(lower, 1, source_rows)
        backward = _schedule_triangular_solve(upper, -1, np.arange(len(pivots)))
        i, j = lower.row[forward], lower.col[forward]
        k, m = upper.row[backward], upper.col[backward]
        stages = [  # each is (target slots, source slots, factors)
            (pivot_slots[source_rows], np.arange(source_count), self.gains / pivots[source_rows]),
            (pivot_slots[i], pivot_slots[j], -lower.data[forward] * pivots[j] / pivots[i]),
            (pivot_slots[k], pivot_slots[m], -upper.data[backward] / pivots[k]),
            (source_count + np.arange(output_count), output_slots, np.ones(output_count)),
        ]
        targets, sources, factors = map(np.concatenate, zip(*stages, strict=True))
        table = np.zeros(len(targets) + 1, SPARSE_ENTRY)
        table[0]["to"] = len(targets)
        table["to"][1:], table["from"][1:], table["factor"][1:] = 2 * targets, 2 * sources, factors
        return table


def _schedule_triangular_solve(triangle: Any, direction: int, nonzero_rows: Array) -> Array:
    """Return the indices of the entries that act on a right-hand side with `nonzero_rows`.

    They are sorted by level: a column is complete before it is used, and independent columns are
    adjacent, so that the processor can work on several at once.
    """
    order = np.argsort(direction * triangle.col, kind="stable")
    levels = [-1] * triangle.shape[0]  # −1 marks a row that stays zero
    for row in nonzero_rows.tolist():
        levels[row] = 0
    for row, column in zip(triangle.row[order].tolist(), triangle.col[order].tolist(), strict=True):
        if levels[column] >= 0:
            levels[row] = max(levels[row], levels[column] + 1)
    entry_levels = np.array(levels)[triangle.col[order]]
    return order[np.argsort(entry_levels, kind="stable")][(entry_levels < 0).sum() :]


def find_zip_buses(case: Case) -> list[int]:
    """Return the indices of the buses that have a constant-current or constant-power load."""
    loads = [load for load in case.loads if any(load.zip_p[1:]) or any(load.zip_q[1:])]
    return sorted({case.bus_index(load.bus) for load in loads if not load.model})


class IntervalInputs(NamedTuple):
    """The `network` between two switchings, and the kernel's values that the events set."""

    network: ReducedNetwork
    event_values: dict[Any, float]


@dataclass(frozen=True)
class _NetworkKey:
    """A cache key that holds a `scenario` under some `conditions`. Only `data` is compared."""

    data: tuple[Any, ...]
    scenario: Scenario = field(compare=False)
    conditions: GridConditions = field(compare=False)


@lru_cache(maxsize=16)
def build_interval_inputs(scenario: Scenario) -> list[IntervalInputs]:
    """Return each interval's inputs. Those that differ only in references share their network."""
    case, intervals = scenario.case, []
    sources = tuple((m.name, m.meter if m.is_inverter else m._impedance) for m in case.machines)
    scales = {("scale", k): event.scale for k, event in enumerate(scenario.recorded_events)}
    for conditions in scenario.intervals:
        switched = (
            tuple(conditions.added_admittances.items()),
            frozenset(conditions.open_branches),
            frozenset(conditions.offline_machines),
            tuple((fault.bus, fault.r, fault.x, fault.phases) for fault in conditions.faults),
        )
        data = scenario.flow_key, case.frequency, sources, switched
        network = _reduce_network(_NetworkKey(data, scenario, conditions))
        intervals.append(IntervalInputs(network, {**scales, **conditions.references}))
    return intervals


def _compute_load_admittances(scenario: Scenario) -> Array:
    """Return each bus's initial load admittance, split into impedance, current and power rows."""
    case, magnitudes = scenario.case, abs(scenario.flow.voltage)
    admittances = np.zeros((3, len(case.buses)), complex)
    for load in case.loads:
        bus = case.bus_index(load.bus)
        power = load.power(magnitudes[bus]) / case.base_mva / magnitudes[bus] ** 2
        zip_p, zip_q = [(1, 0, 0)] * 2 if load.model else (load.zip_p, load.zip_q)
        admittances[:, bus] += power.real * np.array(zip_p) - 1j * power.imag * np.array(zip_q)
    return admittances


@lru_cache(maxsize=32)
def _reduce_network(key: _NetworkKey) -> ReducedNetwork:
    scenario, conditions = key.scenario, key.conditions
    case, machines = scenario.case, scenario.case.machines
    constants: dict[Any, float] = {"omega_base": 2 * np.pi * case.frequency}

    loads, zip_buses = _compute_load_admittances(scenario), find_zip_buses(case)
    for index, bus in enumerate(zip_buses):
        constants[index, "v0"] = abs(scenario.flow.voltage[bus])
        for kind, y in zip(("current", "power"), loads[1:, bus], strict=True):
            constants |= {(index, kind, "g"): y.real, (index, kind, "b"): y.imag}
    source_buses = [case.bus_index(machine.bus) for machine in machines]
    source_buses += [case.bus_index(bus) for bus, _ in case._load_models.values()] + zip_buses

    # A voltage behind an impedance enters as its Norton equivalent, and a current as it is.
    gains, diagonal = np.ones(len(source_buses), complex), loads.sum(axis=0)
    is_online = np.array([machine.name not in conditions.offline_machines for machine in machines])
    is_forming = np.array([not machine.is_inverter for machine in machines])
    for k, machine in enumerate(machines):
        y = is_online[k] / machine._impedance if is_forming[k] else 1 + 0j
        gains[k] = is_online[k] * y * machine.mva / case.base_mva
        diagonal[source_buses[k]] += gains[k] * is_forming[k]
        constants |= {(machine.name, "g"): y.real, (machine.name, "b"): y.imag}
        constants[machine.name, "online"] = float(is_online[k])
    for bus, y in conditions.added_admittances.items():
        diagonal[bus] += y
    for fault in conditions.faults:
        if fault.phases != "abc":
            raise InputError(
                f"The phasor engine cannot run the fault on phases {fault.phases!r} at bus "
                f"{fault.bus}. Use engine='emt', or a three-phase fault.",
                ErrorCode.UNSUPPORTED,
            )
        diagonal[case.bus_index(fault.bus)] += 1 / complex(fault.r, fault.x)

    branches = build_admittance_matrix(case, conditions.open_branches)
    forming_buses = [source_buses[k] for k in np.flatnonzero(is_online & is_forming)]
    is_dead = ~find_energised_buses(branches, forming_buses)
    meter_buses = []
    for k in np.flatnonzero(~is_forming).tolist():
        machine = machines[k]
        constants[machine.name, "online"] = float(is_online[k] and not is_dead[source_buses[k]])
        if machine.meter:
            meter_buses += get_meter_buses(case, machine)
            admittances = compute_meter_admittances(case, machine, conditions.open_branches)
            for end, y in enumerate(admittances):
                constants |= {(machine.name, f"g{end}"): y.real, (machine.name, f"b{end}"): y.imag}
    # An island with no voltage source is held at zero, which also keeps the matrix regular.
    diagonal[is_dead], gains[is_dead[source_buses]] = 1, 0
    return ReducedNetwork(
        branches + build_diagonal_like(branches, diagonal),
        gains,
        np.array(source_buses + meter_buses),
        np.flatnonzero(~is_online & is_forming),
        constants,
    )
