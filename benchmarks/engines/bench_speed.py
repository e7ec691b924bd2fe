"""The phasor engine, the ranking of designs and the start-up, beside RAMSES and ANDES."""

import os
import subprocess
import sys
import tempfile
import time
from functools import partial
from unittest import mock

import numpy as np
from threadpoolctl import threadpool_limits

import toolkit as tk
from benchmarks.engines.bench_kernel import without_avx512
from benchmarks.peer import andes_seconds, median_seconds
from benchmarks.ramses_peer import STEP, build_common_case, compute_differences, run
from tests.grid.phasor.kernels import measure_vector_fraction
from toolkit.grid.phasor.kernel import build_phasor_kernel

TIME, SIGNALS = np.arange(0, 90, 0.01), ["SM1.speed", "SM1.p"]
FIRST_USE = """
import time, numpy as np, toolkit as tk
tk.fit, tk.GridModel
start = time.perf_counter()
for engine in "phasor", "emt":
    model = tk.GridModel(tk.ieee9(), [tk.LoadStep(6, 15, 0.1)], engine)
    data = tk.add_noise(tk.simulate(model, np.arange(0, 1, 1e-4), "SM1.p"), 80, seed=0)
    for noise in "white", "colored":
        tk.fit(model, data, {"SM1.gen.H": 9}, noise=noise)
print(time.perf_counter() - start)
"""


def measure():
    peer = andes_seconds()
    yield "ANDES, one trajectory", f"{peer:.2f} s"
    case = build_common_case()
    ramses = run(case, repeats=6)
    assert max(compute_differences(case, ramses).values()) < 0.01  # the peer did the same job
    stepping, total = np.median(ramses["spent"][1:], axis=0)
    yield "RAMSES, from its files to its traces", f"{total:.3f} s"
    yield "RAMSES, the first time in a process", f"{ramses['spent'][0, 1]:.3f} s"
    yield "RAMSES, time stepping alone", f"{stepping:.3f} s"
    model = tk.GridModel(case, [STEP])

    def measure_batch(count):
        gains = {"SM1.avr.K": np.linspace(18, 22, count)}
        work = partial(tk.simulate, model, TIME, SIGNALS, gains)
        work()
        spent = median_seconds(work, 15, time.process_time) / count
        return (
            f"{1e3 * spent:.2f} ms: {total / spent:,.0f} times RAMSES, {stepping / spent:,.0f} "
            f"times its stepping, {peer / spent:,.0f} times ANDES"
        )

    with mock.patch.dict(os.environ, NFIM_CORES="1"), threadpool_limits(1):
        with without_avx512():
            yield "a trajectory in a batch of 256, without AVX-512", measure_batch(256)
        build_phasor_kernel.cache_clear()
        yield "a trajectory in a batch of 256", measure_batch(256)
        yield "one trajectory", measure_batch(1)
        spent = median_seconds(_rank_100_designs, 3)
        yield "ranking 100 designs, with 8 trials", f"{spent:.2f} s, {spent / peer:.2f} ANDES runs"
    fraction, width = measure_vector_fraction(model)
    yield (
        "arithmetic instructions that are vector ones",
        f"{100 * fraction:.0f} %, {width} registers",
    )
    with tempfile.TemporaryDirectory() as empty:
        caches = os.environ | {"NFIM_CACHE": empty, "NUMBA_CACHE_DIR": empty}
        cold, warm = (
            float(_run_python(["-W", "ignore", "-c", FIRST_USE], caches)) for _ in range(2)
        )
    yield "compiling both engines and the fit, once", f"{cold - warm:.1f} s"
    for label, arguments in (
        ("`import toolkit`", ["-c", "import toolkit"]),
        ("`import toolkit`, `GridModel` and `fit`", ["-c", "from toolkit import GridModel, fit"]),
        ("`nfim --help`", ["-m", "toolkit.cli", "--help"]),
    ):
        yield label, f"{median_seconds(lambda a=arguments: _run_python(a), 5):.2f} s"


def _run_python(arguments, environment=None):
    command = [sys.executable, *arguments]
    return subprocess.run(command, env=environment, capture_output=True, check=True).stdout


def _rank_100_designs():
    events = [tk.LoadStep(6, mw, 1.0) for mw in (5, 15, 30)]
    events += [tk.ReferenceStep("SM1", 0.01, 1.0, kind) for kind in ("voltage", "speed")]
    ranking = tk.rank_designs(
        {str(event): tk.GridModel(tk.ieee9(), [event]) for event in events},
        tk.Study().true_values,
        dict.fromkeys(["SM1.speed", "SM1.p", "SM1.q"], 0.0063),
        signals=["SM1.speed", "SM1.p", "SM1.q", ["SM1.p", "SM1.q"], ["SM1.speed", "SM1.p"]],
        sample_rates=[10, 50],
        durations=[30, 90],
        limits={"bus1.f": 0.5, "bus1.v": 0.03},
        uncertainty=0,
    )
    assert ranking.sizes["design"] == 100
