"""More workers, and more realizations."""

import time

import numpy as np

import toolkit as tk
from benchmarks.peer import median_seconds
from benchmarks.studies.bench_studies import run_measured


def compute_slow_decay(p, t):
    """A model that keeps one core busy for 30 ms a run."""
    end = time.thread_time() + 0.03
    while time.thread_time() < end:
        pass
    return {"y": p["a"] * np.exp(-t / p["T"])}


def measure():
    model = tk.FunctionModel(compute_slow_decay, {"a": 1.0, "T": 2.0})
    clean = tk.simulate(model, np.linspace(0, 5, 200), "y")
    data = tk.add_noise(clean, std=0.01, realizations=48, seed=0)

    def run_study(count):
        with tk.workers(count) as executor:
            tk.fit(model, data, {"a": 0.9, "T": 2.2}, executor=executor)

    one, two = (median_seconds(lambda n=count: run_study(n), 1) for count in (1, 2))
    yield "two workers on a slow model, start-up included", f"{one / two:.2f} times as fast as one"
    few, many = (
        run_measured("run", "multi_parameter_study", "-p", "realizations", str(count))
        for count in (100, 1000)
    )
    yield "1,000 realizations against 100: time", f"{many[0] / few[0]:.1f} times ({many[0]:.0f} s)"
    yield "1,000 realizations against 100: memory", f"{many[1] / few[1]:.2f} times"
