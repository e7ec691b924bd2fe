"""Build a case from a raw file's network, starting in the steady state that the file describes."""

import cmath
import math
from collections.abc import Collection
from contextlib import suppress
from dataclasses import replace

import numpy as np

from toolkit.errors import ErrorCode, InputError
from toolkit.grid.case import Branch, Case, Load
from toolkit.grid.powerflow import (
    PowerFlow,
    build_sparse_admittance_matrix,
    find_energised_buses,
    power_flow,
)
from toolkit.io.psse.network import FIRST_INTERNAL_BUS, RawNetwork

# pu: a solution matches the file if no complex bus voltage differs from the file's by more
_VOLTAGE_TOLERANCE = 2e-3


def build_steady_case(network: RawNetwork, path: str, netted: Collection[str]) -> Case:
    """Return `network` as a case of classical machines. Those in `netted` become negative loads."""
    try:
        case, flow = _solve_power_flow(network, _build_energized_case(network, path), path)
        if netted or any(unit.step_up_impedance for unit in network.generators.values()):
            case = _assign_slack_buses(_relocate_machines(network, case, flow, netted))
    except InputError as error:
        raise InputError(f"{path}: {error}", error.code) from None
    return case


def _build_energized_case(network: RawNetwork, path: str) -> Case:
    """Return the part of `network` that has a path to a generator."""
    machines = [generator.machine for generator in network.generators.values()]
    if not machines:
        raise InputError(
            "No generator is in service. Check the generator data and the bus types.",
            ErrorCode.INVALID_MODEL,
        )
    generator_buses = {machine.bus for machine in machines}
    buses = [
        replace(bus, kind="pq") if bus.kind == "pv" and number not in generator_buses else bus
        for number, bus in network.buses.items()
        if network.is_in_service(bus)
    ]
    case = Case(
        buses,
        network.branches,
        machines,
        network.loads,
        network.shunts,
        network.base_mva,
        network.frequency,
    )
    sources = [case.bus_index(number) for number in generator_buses]
    is_energized = find_energised_buses(build_sparse_admittance_matrix(case), sources)
    islanded = {buses[index].number for index in np.flatnonzero(~is_energized)}
    if not islanded:
        return case
    network.warn(
        f"{path}: {len(islanded)} buses, such as bus {min(islanded)}, have no path to a generator "
        "and are ignored.",
        ErrorCode.DATA_IGNORED,
    )
    return replace(
        case,
        buses=[bus for bus in buses if bus.number not in islanded],
        branches=[branch for branch in case.branches if branch.from_bus not in islanded],
        loads=[load for load in case.loads if load.bus not in islanded],
        shunts=[shunt for shunt in case.shunts if shunt.bus not in islanded],
    )


def _solve_power_flow(network: RawNetwork, case: Case, path: str) -> tuple[Case, PowerFlow]:
    """Solve with the file's bus voltages if they are a solution, and else with the scheduled ones.

    Solved voltages include the effect of reactive limits and of remote regulation. They also
    determine the power of dropped equipment, which equivalent loads then draw. Otherwise those
    loads draw the set points of DC lines.
    """
    file_voltage = np.array([cmath.rect(bus.v, math.radians(bus.angle)) for bus in case.buses])
    is_in_file = np.array([bus.number < FIRST_INTERNAL_BUS for bus in case.buses])
    inferred = _add_inferred_loads(network, case, file_voltage) if network.terminal_power else None
    set_point_loads = [
        Load(bus.number, power.real, power.imag)
        for bus in case.buses
        if (power := network.terminal_power.get(bus.number))
    ]
    if set_point_loads:
        case = replace(case, loads=[*case.loads, *set_point_loads])
    for candidate in filter(None, (inferred, case)):
        with suppress(InputError):
            flow = power_flow(candidate)
            if abs(flow.voltage - file_voltage)[is_in_file].max() < _VOLTAGE_TOLERANCE:
                return candidate, flow

    scheduled = {
        generator.machine.bus: generator.scheduled_voltage
        for generator in network.generators.values()
        if generator.scheduled_voltage
    }
    buses = [replace(bus, v=scheduled.get(bus.number, bus.v)) for bus in case.buses]
    scheduled_case = replace(case, buses=buses)
    flow = power_flow(scheduled_case)
    worst = int(np.argmax(abs(flow.voltage - file_voltage) * is_in_file))
    bus, voltage = case.buses[worst], flow.voltage[worst]
    network.warn(
        f"{path}: the voltages in the file do not solve its power flow, so the generators hold "
        f"their scheduled voltages, without reactive limits. Bus {bus.number} changes most, from "
        f"{bus.v:.4f} pu at {bus.angle:.2f}° to {abs(voltage):.4f} pu at "
        f"{np.angle(voltage, deg=True):.2f}°. To start as PSS/E does, solve the case and save it.",
        ErrorCode.NO_STEADY_STATE,
    )
    return scheduled_case, flow


def _add_inferred_loads(network: RawNetwork, case: Case, voltage: np.ndarray) -> Case | None:
    """Return `case` with loads that draw the power mismatch at the buses of dropped equipment.

    The result is None if a mismatch is far from a DC line's set point, as with a flat start.
    """
    mismatch = -voltage * (build_sparse_admittance_matrix(case) @ voltage).conj() * case.base_mva
    for machine in case.machines:
        mismatch[case.bus_index(machine.bus)] += complex(machine.mw, machine.mvar)
    for load in case.loads:
        index = case.bus_index(load.bus)
        mismatch[index] -= load.power(abs(voltage[index]))
    loads = [
        Load(bus.number, power.real, power.imag)
        for bus, power in zip(case.buses, mismatch.tolist(), strict=True)
        if bus.number in network.terminal_power
    ]
    for load in loads:
        set_point = network.terminal_power[load.bus].real
        if set_point and abs(load.mw - set_point) > 0.5 * abs(set_point):
            return None
    return replace(case, loads=[*case.loads, *loads])


def _relocate_machines(
    network: RawNetwork, case: Case, flow: PowerFlow, netted: Collection[str]
) -> Case:
    """Replace the `netted` machines by loads, and move others behind their step-up transformers.

    `flow` stays a solution, because a generator record's powers are those at its bus.
    """
    buses = [
        replace(bus, v=float(abs(v)), angle=float(np.angle(v, deg=True)))
        for bus, v in zip(case.buses, flow.voltage, strict=True)
    ]
    machines, loads, branches = [], list(case.loads), list(case.branches)
    for machine, power in zip(case.machines, flow.generation.tolist(), strict=True):
        generator, index = network.generators[machine.name], case.bus_index(machine.bus)
        if machine.name in netted:
            loads.append(Load(machine.bus, -power.real, -power.imag))
            continue
        if generator.step_up_impedance:
            z = generator.step_up_impedance * case.base_mva / machine.mva
            tap = generator.step_up_tap
            voltage = complex(flow.voltage[index]) / tap
            current = (power / case.base_mva / voltage).conjugate()
            terminal = network.add_internal_bus(
                buses[index].kv, voltage + z * current, machine.name
            )
            buses.append(replace(terminal, kind="pv"))
            branches.append(Branch(machine.bus, terminal.number, z.real, z.imag, tap=tap))
            power += z * abs(current) ** 2 * case.base_mva
            machine = replace(machine, bus=terminal.number)
        machines.append(replace(machine, mw=power.real, mvar=power.imag))
    if not machines:
        raise InputError(
            "No generator has a machine model. Check the dyr file.", ErrorCode.INVALID_MODEL
        )
    return replace(case, buses=buses, machines=machines, loads=loads, branches=branches)


def _assign_slack_buses(case: Case) -> Case:
    """Make each bus without a machine a PQ bus, and give each island without a slack bus one."""
    generator_buses = {machine.bus for machine in case.machines}
    buses = [b if b.number in generator_buses else replace(b, kind="pq") for b in case.buses]
    admittance = build_sparse_admittance_matrix(case)
    has_slack = find_energised_buses(
        admittance, [k for k, bus in enumerate(buses) if bus.kind == "slack"]
    )
    for machine in sorted(case.machines, key=lambda machine: -machine.mva):
        if not has_slack[index := case.bus_index(machine.bus)]:
            buses[index] = replace(buses[index], kind="slack")
            has_slack |= find_energised_buses(admittance, [index])
    return replace(case, buses=buses)
