"""A look at the machine code of the phasor engine, and cases of any size to make it from."""

import re
import time
from dataclasses import replace

import numpy as np

import toolkit as tk
from toolkit.grid.batching import group_runs
from toolkit.grid.phasor.engine import load_interval
from toolkit.grid.phasor.network import build_interval_inputs
from toolkit.grid.phasor.stepping import start_interval
from toolkit.models.compiler.fixed_step import integrate_fixed_step
from toolkit.models.compiler.native import emit_assembly


def measure_vector_fraction(model):
    """Return the share of x86 floating-point arithmetic that is packed, and its registers."""
    code = emit_assembly(get_kernel(model).integration.program.generate_source())
    kinds = re.findall(r"^\s+v?(?:add|sub|mul|div|sqrt|fn?m(?:add|sub)\d+)([ps])d\s", code, re.M)
    return kinds.count("p") / len(kinds), next(r for r in ("zmm", "ymm", "xmm") if r in code)


def get_kernel(model):
    return model._engine.build_kernel(next(group_runs(model._scenario, {}, {})))


def prepare_workspace(model, lanes):
    """Return a workspace at the start of `model`, in its last network, for steps of 1 ms."""
    kernel, group = get_kernel(model), next(group_runs(model._scenario, {}, {}))
    workspace = kernel.integration.program.create_workspace(lanes)
    kernel.integration.program.fill_workspace(workspace, group.values, np.zeros(lanes, int))
    network = build_interval_inputs(model._scenario)[-1]
    load_interval(kernel, workspace, [network] * lanes)
    start_interval(kernel.integration, workspace, np.array([[1e-3]]))
    return workspace


def measure_step_time(pairs, steps=1000):
    """Return the least CPU time of a step for each (kernel, workspace), which take turns."""
    nothing, durations = np.zeros(0, int), np.empty((40, len(pairs)))
    for turn, k in np.ndindex(durations.shape):
        kernel, workspace = pairs[k]
        address = kernel.integration.program.load(workspace.shape[1])["step"]
        start = time.thread_time()
        integrate_fixed_step(
            address, workspace, np.array([steps]), nothing, np.zeros((0, 0)), nothing
        )
        durations[turn, k] = time.thread_time() - start
    return durations.min(axis=0) / steps


def tile_case(case, copies):
    """Return `copies` of a 9-bus case in a chain, tied at bus 5. Alike, they exchange nothing."""
    flow = tk.power_flow(case)
    parts = {"buses": [], "branches": [], "machines": [], "loads": []}
    for shift in range(0, 10 * copies, 10):
        for bus in case.buses:
            kind = "pv" if shift and bus.kind == "slack" else bus.kind
            parts["buses"].append(replace(bus, number=bus.number + shift, kind=kind))
        for b in case.branches:
            ends = {"from_bus": b.from_bus + shift, "to_bus": b.to_bus + shift}
            parts["branches"].append(replace(b, **ends))
        parts["branches"] += [tk.Branch(shift - 5, shift + 5, 0.01, 0.1)] * (shift > 0)
        for m, power in zip(case.machines, flow.generation, strict=True):
            moved = {"name": f"SM{m.bus + shift}", "bus": m.bus + shift, "mw": power.real}
            parts["machines"].append(replace(m, **moved))
        parts["loads"] += [replace(load, bus=load.bus + shift) for load in case.loads]
    return replace(case, **parts)
