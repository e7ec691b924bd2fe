"""A case in DPsim's three-phase EMT domain, as a peer for the benchmark.

Every bus is referred to one voltage level, so a transformer is a series inductor. The machines are
DPsim's sixth-order model with constant field voltage and torque. There are no controllers, events
or logs, and the solver is DPsim's fastest for this case, so the comparison favours DPsim.
"""

import contextlib
import tempfile
import time

import dpsimpy
import numpy as np

VOLTS = 230e3
ph3 = dpsimpy.emt.ph3


def simulate(case, flow, duration, step):
    """Return the CPU seconds spent, and phase a of each bus at the end, in pu of its peak."""
    with tempfile.TemporaryDirectory() as directory, contextlib.chdir(directory):
        nodes, parts = _build_system(case, flow)
        simulation = dpsimpy.Simulation("peer", dpsimpy.LogLevel.off)
        simulation.set_system(dpsimpy.SystemTopology(case.frequency, nodes, parts))
        simulation.set_domain(dpsimpy.Domain.EMT)
        simulation.set_direct_solver_implementation(dpsimpy.DirectLinearSolverImpl.KLU)
        simulation.set_time_step(step)
        simulation.set_final_time(duration)
        start = time.process_time()
        simulation.run()
        spent = time.process_time() - start
        volts = [node.attr("v").get()[0, 0] for node in nodes]
    return spent, np.array(volts) / (VOLTS * np.sqrt(2 / 3))


def _build_system(case, flow):
    ohms, omega, eye = VOLTS**2 / (case.base_mva * 1e6), 2 * np.pi * case.frequency, np.eye(3)
    off, ground = dpsimpy.LogLevel.off, dpsimpy.emt.SimNode.gnd
    nodes, parts = [], []
    for bus, voltage in zip(case.buses, flow.voltage, strict=True):
        nodes.append(dpsimpy.emt.SimNode(f"bus{bus.number}", dpsimpy.PhaseType.ABC))
        nodes[-1].set_initial_voltage(complex(voltage * VOLTS))

    def add(kind, buses, *values):
        parts.append(kind(f"part{len(parts)}", off))
        parts[-1].set_parameters(*values)
        parts[-1].connect([ground if n is None else nodes[case.bus_index(n)] for n in buses])

    for branch in case.branches:
        ends, henries = [branch.from_bus, branch.to_bus], eye * branch.x * ohms / omega
        if branch.r:
            add(ph3.PiLine, ends, eye * branch.r * ohms, henries, eye * branch.b / ohms / omega)
        else:
            add(ph3.Inductor, ends, henries)
    for load in case.loads:
        ohm_megawatts = abs(flow.voltage[case.bus_index(load.bus)] * VOLTS) ** 2 / 1e6
        add(ph3.Resistor, [None, load.bus], eye * ohm_megawatts / load.mw)
        add(ph3.Inductor, [None, load.bus], eye * ohm_megawatts / load.mvar / omega)
    for machine, power in zip(case.machines, flow.generation * 1e6, strict=True):
        gen, bus = machine.gen, case.bus_index(machine.bus)
        # The model needs two q-axis dampers, which a salient-pole machine lacks.
        xqp, tq0p = getattr(gen, "Xqp", 0.95 * gen.Xq), getattr(gen, "Tq0p", 0.5)
        generator = ph3.SynchronGenerator6bOrderVBR(machine.name, off)
        generator.set_operational_parameters_per_unit(
            machine.mva * 1e6, VOLTS, case.frequency, gen.H, gen.Xd, gen.Xq, gen.Xdpp,
            gen.Xdp, xqp, gen.Td0p, tq0p, gen.Xdpp, gen.Xdpp, gen.Td0pp, gen.Tq0pp,
        )  # fmt: skip
        generator.set_initial_values(complex(power), power.real, complex(flow.voltage[bus] * VOLTS))
        generator.connect([nodes[bus]])
        parts.append(generator)
    return nodes, parts
