"""The compiled step of the 9-bus case: its operations, the processor's limits, and its widths."""

import re
import time
from collections import Counter
from unittest import mock

import numpy as np

from benchmarks.peer import nine_bus
from tests.grid.phasor.kernels import get_kernel, measure_step_time, prepare_workspace
from toolkit.grid.phasor.kernel import build_phasor_kernel
from toolkit.models.compiler import native
from toolkit.models.compiler.fixed_step import integrate_fixed_step
from toolkit.models.compiler.program import LANES, Program

_ARITHMETIC = r"^\s+v?(?:add|sub|mul|div|sqrt|min|max|cmp|blend|and|xor|rnd|round|fn?m)\w*pd\s"
_MEMORY = r"^\s+v\w+\s.*\(%r"


def without_avx512():
    """Compile for a processor with AVX2, as most laptops have, within this context."""
    build_phasor_kernel.cache_clear()
    return mock.patch.object(native, "_get_host_cpu", lambda: ("haswell", ""))


def measure():
    model = nine_bus()
    kernel = get_kernel(model)
    program = kernel.integration.program
    code = dict(
        re.findall(
            r"^_?k(\d+):(.*?)\bretq", native.emit_assembly(program.generate_source()), re.M | re.S
        )
    )
    calls = _count_calls(program, program.entries["step"])
    arithmetic, memory = (
        sum(n * len(re.findall(pattern, code[str(kind)], re.M)) for kind, n in calls.items())
        for pattern in (_ARITHMETIC, _MEMORY)
    )
    widths = [1, LANES, 2 * LANES, 4 * LANES]
    spent = measure_step_time([(kernel, prepare_workspace(model, lanes)) for lanes in widths])
    yield "a step of one run alone", f"{spent[0] * 1e9:.0f} ns"
    for lanes, seconds in zip(widths[1:], spent[1:], strict=True):
        yield f"a step of each run, {lanes} at once", f"{seconds / lanes * 1e9:.0f} ns"
    for label, count, min_seconds in (
        ("arithmetic instructions", arithmetic, _measure_peak_rate(24, 1, 8) / 8),
        ("loads and stores", memory, _measure_peak_rate(40, 3, 1) / 4),
    ):
        fraction = 100 * count * min_seconds / spent[1]
        yield (
            f"{label} in a step",
            f"{count:,}, at {fraction:.0f} % of the processor's highest rate",
        )
    with without_avx512():
        narrow = [(get_kernel(model), prepare_workspace(model, lanes)) for lanes in (4, 8, 16)]
    build_phasor_kernel.cache_clear()
    for (_, workspace), seconds in zip(narrow, measure_step_time(narrow), strict=True):
        lanes = workspace.shape[1]
        yield f"without AVX-512, {lanes} at once", f"{seconds / lanes * 1e9:.0f} ns"


def _count_calls(program, name):
    """Return how often the function `name` runs each kind of body."""
    function = program.functions[name]
    if isinstance(function, list):
        return Counter(call.kind for call in function)
    names, repeats, _ = function.args
    return sum((_count_calls(program, inner) for inner in names * repeats), Counter())


def _measure_peak_rate(count, inputs, depth):
    """Return the seconds for each of `count` stored values, made by `depth` multiply-adds."""
    program = Program()
    out, (a, b) = program.allocate_slots(count), program.allocate_slots(2)
    values = []
    for _ in out:
        x, *factors = program.allocate_slots(inputs)
        for _ in range(depth):
            x = x * factors[0] + factors[1] if factors else x * a + b
        values.append(x)
    program.compile(
        run=program.add_sequence([program.add_assignment(zip(out, values, strict=True))], 1000)
    )
    workspace, nothing, spent = program.create_workspace(), np.zeros(0, int), []
    for _ in range(30):
        start = time.thread_time()
        integrate_fixed_step(
            program.addresses["run"], workspace, np.array([50]), nothing, np.zeros((0, 0)), nothing
        )
        spent.append(time.thread_time() - start)
    return min(spent) / (50 * 1000 * count)
