"""y = a + b·t + c·sin(t): everything about it has a closed form."""

import numpy as np

import toolkit as tk

TIME = np.linspace(0, 10, 400)
TRUTH = {"a": 5.0, "b": -0.3, "c": 2.0}
STD = 0.05


def build_design_matrix(time=TIME):
    return np.column_stack([np.ones(len(time)), time, np.sin(time)])


def evaluate_line(p, t):
    return {"y": p["a"] + p["b"] * t + p["c"] * np.sin(t), "slope": p["b"] * t + 1}


MODEL = tk.FunctionModel(evaluate_line, TRUTH, units={"y": "V", "slope": "A"})


def make_recordings(count=None, time=TIME, stated=True, **options):
    data = tk.add_noise(
        tk.simulate(MODEL, time, "y"), std=STD, realizations=count, seed=1, **options
    )
    if not stated:
        del data["y"].attrs["noise_std"]
    return data
