"""A test bench for one controller.

The loops are opened by the grid: a machine with H = 0 holds its speed, and a very short line to
the infinite bus holds its voltage. A reference step is then the controller's only input.
"""

from dataclasses import replace

import numpy as np
from numpy.polynomial import Polynomial
from scipy import signal

import toolkit as tk
from toolkit.grid.devices.catalogue import BUILT_IN, get_role
from toolkit.io.plant import read_plant

s = Polynomial([0, 1])
TIME = np.linspace(0, 5, 501)
CONTROLLERS = [model for model in BUILT_IN if get_role(model) in ("avr", "gov", "pss")]


def build_plant(model, x=1e-6, inertia=0, v=1.0, gen=None, **values):
    content = {
        **{"mva": 100, "kv": 10, "frequency": 50, "line": {"x": x}},
        "terminal": {"p": 60, "q": 10, "v": v},
        "gen": {"model": "GENSAL", "H": inertia, "Xd": 1.1, "Xq": 0.7} | (gen or {}),
    }
    if get_role(model) in ("pss", "comp"):
        content["avr"] = {"model": "SEXS"}
    if get_role(model) == "lc":
        content["gov"] = {"model": "TGOV1"}
    return read_plant(content | {get_role(model): {"model": model, **values}})


def simulate_step(model, size, time=TIME, back=None, **values):
    """Return the output, in pu, after a step of the reference at 0 s, undone at `back`."""
    kind, name, base = ("speed", "pm", 100) if get_role(model) == "gov" else ("voltage", "efd", 1)
    events = [tk.ReferenceStep("G1", size, 0.0, kind)]
    events += [tk.ReferenceStep("G1", -size, back, kind)] if back else []
    result = tk.simulate(tk.GridModel(build_plant(model, **values), events), time, f"G1.{name}")
    return result[f"G1.{name}"].values / base


def to_coefficients(numerator, denominator):
    return (numerator * s**0).trim().coef[::-1], denominator.trim().coef[::-1]


def has_step_response(model, values, transfer):
    """Return whether a small step gives the response of `transfer`, within 0.2 %."""
    actual = simulate_step(model, 1e-5, **values)
    expected = 1e-5 * signal.step(to_coefficients(*transfer), T=TIME)[1]
    return abs(actual - actual[0] - expected)[1:].max() < 2e-3 * abs(expected).max()


class Probe(tk.Exciter):
    """Shows the stabiliser's signal in the field voltage."""

    def equations(self, m, b):
        return m.efd0 + m.vs


def drive_by_references(governor):
    """Return `governor`, with the speed and voltage references standing for its speed and power."""

    class _Fed(type(governor)):
        def equations(self, m, b):
            return super().equations(replace(m, omega=1 + m.dwref, dwref=0.0, p=m.p0 + m.dvref), b)

    return _Fed(**vars(governor))
