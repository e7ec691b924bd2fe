"""Systems of equations for OdeModel, with reference solutions from SciPy or the literature.

The last argument of each rates function supplies sin and the like, so that the benchmark can also
evaluate it on another solver's symbols.
"""

from itertools import pairwise
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np
from scipy.integrate import solve_ivp

import toolkit as tk


class OdeProblem(NamedTuple):
    rates: Any
    initial: Any
    parameters: dict
    end: float
    closed_form: Any = None  # of the first state
    jump_times: tuple = ()  # SciPy is restarted at these
    sample_count: int = 501

    @property
    def time(self):
        return np.linspace(0, self.end, self.sample_count)

    def build_model(self, **options):
        return tk.OdeModel(self.rates, self.initial, self.parameters, **options)

    def draw_parameters(self, run_count):
        """Return parameter sets within 20 % of the defaults."""
        rng = np.random.default_rng(0)
        return {k: v * rng.uniform(0.8, 1.2, run_count) for k, v in self.parameters.items()}

    def solve_with_scipy(self, values, method="DOP853", rtol=1e-12, atol=1e-14):
        """Return the states from solve_ivp, with the shape (states, time)."""
        p = SimpleNamespace(**{name: float(value) for name, value in values.items()})
        initial = self.initial(p) if callable(self.initial) else self.initial
        state, time, pieces = list(initial.values()), self.time, []

        def compute_rates(t, y):
            rates = self.rates(t, SimpleNamespace(**dict(zip(initial, y.tolist(), strict=True))), p)
            return [rates[name] for name in initial]

        for span in pairwise([0, *self.jump_times, self.end]):
            samples = np.append(time[(time >= span[0]) & (time < span[1])], span[1])
            solution = solve_ivp(compute_rates, span, state, method, samples, rtol=rtol, atol=atol)
            pieces.append(solution.y[:, :-1])
            state = solution.y[:, -1]
        return np.column_stack([*pieces, state])


def measure_error(actual, expected):
    """Return the largest error of any signal, as a fraction of its peak-to-peak range."""
    return (abs(actual - expected).max(axis=-1) / np.ptp(expected, axis=-1)).max()


def _compute_ringdown(t, p):
    frequency = p.w * np.sqrt(1 - p.zeta**2)
    wave = np.cos(frequency * t) + p.zeta * p.w / frequency * np.sin(frequency * t)
    return np.exp(-p.zeta * p.w * t) * wave


def _compute_inrush_current(t, p):
    lag = np.arctan2(p.w * p.L, p.R)
    offset = np.sin(lag) * np.exp(-t * p.R / p.L)
    return 325 / np.hypot(p.R, p.w * p.L) * (np.sin(p.w * t - lag) + offset)


def _compute_flux_decay_rates(t, x, p, math=np):
    power = x.e * math.sin(x.angle) / 0.6
    return {
        "angle": x.slip,
        "slip": (314 * (0.8 - power) - p.D * x.slip) / (2 * p.H),
        "e": (2.0 - x.e - 1.5 * (x.e - math.cos(x.angle)) / 0.6) / p.Td,
    }


def _compute_stepped_swing_rates(t, x, p):
    power = 0.8 + np.where(t > 1, 0.2, 0.0) - p.Pmax * np.sin(x.angle)
    return {"angle": x.speed - 314, "speed": 314 * (power - p.D * (x.speed - 314)) / (2 * p.H)}


def _compute_regulator_rates(t, x, p):
    rate = (p.K * (np.where(t > 1, 1.1, 1.0) - x.v) - x.efd) / p.Ta
    is_limited = (x.efd >= p.ceiling) & (rate > 0)
    return {"v": (x.efd - x.v) / p.Td, "efd": np.where(is_limited, 0.0, rate)}


def _compute_robertson_rates(t, x, p, math=np):
    first, second = p.k1 * x.a - p.k3 * x.b * x.c, p.k2 * x.b * x.b
    return {"a": -first, "b": first - second, "c": second}


def _compute_hires_rates(t, x, p, math=np):
    binding = p.kp * x.y6 * x.y8 - 1.81 * x.y7
    return {
        "y1": -p.k1 * x.y1 + p.k2 * x.y2 + p.k3 * x.y3 + 0.0007,
        "y2": p.k1 * x.y1 - (p.k2 + p.k3) * x.y2,
        "y3": -(p.k3 + p.k1) * x.y3 + p.k2 * x.y4 + 0.035 * x.y5,
        "y4": p.k3 * x.y2 + p.k1 * x.y3 - (p.k2 + p.k4) * x.y4,
        "y5": -(p.k1 + 0.035) * x.y5 + p.k2 * (x.y6 + x.y7),
        "y6": -p.kp * x.y6 * x.y8 + p.k4 * x.y4 + p.k1 * x.y5 - p.k2 * x.y6 + 0.69 * x.y7,
        "y7": binding,
        "y8": -binding,
    }


def _compute_oregonator_rates(t, x, p, math=np):
    return {
        "a": p.s * (x.b + x.a * (1 - p.q * x.a - x.b)),
        "b": (x.c - (1 + x.a) * x.b) / p.s,
        "c": p.w * (x.a - x.c),
    }


def _compute_akzo_rates(t, x, p):
    r1, r2 = 18.7 * x.y1**4 * np.sqrt(x.y2), 0.58 * x.y3 * x.y4
    r3, r4 = 0.58 / 34.4 * x.y1 * x.y5, 0.09 * x.y1 * x.y4**2
    r5, inflow = 0.42 * x.y6**2 * np.sqrt(x.y2), 3.3 * (0.9 / 737 - x.y2)
    return {
        "y1": -2 * r1 + r2 - r3 - r4,
        "y2": -r1 / 2 - r4 - r5 / 2 + inflow,
        "y3": r1 - r2 + r3,
        "y4": -r2 + r3 - 2 * r4,
        "y5": r2 - r3 + r5,
    }


SMOOTH = {
    "oscillator": OdeProblem(
        lambda t, x, p: {"y": x.v, "v": -2 * p.zeta * p.w * x.v - p.w**2 * x.y},
        {"y": 1.0, "v": 0.0},
        {"w": 6.0, "zeta": 0.05},
        10.0,
        _compute_ringdown,
    ),
    "logistic": OdeProblem(
        lambda t, x, p: {"n": p.r * x.n * (1 - x.n / p.K)},
        {"n": 0.1},
        {"r": 1.0, "K": 10.0},
        12.0,
        lambda t, p: p.K / (1 + (p.K / 0.1 - 1) * np.exp(-p.r * t)),
    ),
    "driven RL circuit": OdeProblem(
        lambda t, x, p: {"i": (325 * np.sin(p.w * t) - p.R * x.i) / p.L},
        {"i": 0.0},
        {"R": 1.0, "L": 0.05, "w": 314.0},
        0.2,
        _compute_inrush_current,
    ),
    "Van der Pol": OdeProblem(
        lambda t, x, p, math=np: {"y": x.v, "v": p.mu * (1 - x.y * x.y) * x.v - x.y},
        {"y": 2.0, "v": 0.0},
        {"mu": 2.0},
        20.0,
    ),
    "machine with flux decay": OdeProblem(
        _compute_flux_decay_rates,
        {"angle": 0.9, "slip": 0.0, "e": 1.2},
        {"H": 4.0, "D": 2.0, "Td": 6.0},
        10.0,
    ),
}
SWITCHED = {
    "swing equation, power step": OdeProblem(
        _compute_stepped_swing_rates,
        lambda p: {"angle": np.arcsin(0.8 / p.Pmax), "speed": 314.0},
        {"H": 4.0, "D": 0.02, "Pmax": 2.0},
        10.0,
        jump_times=(1.0,),
    ),
    "regulator with a ceiling": OdeProblem(
        _compute_regulator_rates,
        lambda p: dict.fromkeys(["v", "efd"], p.K / (1 + p.K)),
        {"K": 100.0, "Ta": 0.1, "Td": 5.0, "ceiling": 2.5},
        5.0,
        jump_times=(1.0,),
    ),
}
ROBERTSON = OdeProblem(
    _compute_robertson_rates,
    {"a": 1.0, "b": 0.0, "c": 0.0},
    {"k1": 0.04, "k2": 3e7, "k3": 1e4},
    1e4,
    sample_count=101,
)
HIRES = OdeProblem(
    _compute_hires_rates,
    {f"y{k}": 0.0 for k in range(1, 9)} | {"y1": 1.0, "y8": 0.0057},
    {"k1": 1.71, "k2": 0.43, "k3": 8.32, "k4": 0.69, "kp": 280.0},
    321.8122,
    sample_count=101,
)


class PublishedCase(NamedTuple):
    """A problem of the Test Set for IVP Solvers (University of Bari), with its final values."""

    problem: OdeProblem
    final_values: list
    constraints: Any = None

    def measure_error(self):
        """Return the largest error of a final value, as a fraction of that variable's range."""
        model = self.problem.build_model(constraints=self.constraints)
        time = np.r_[0, np.geomspace(1e-15, 1, 600)] * self.problem.end
        values = model.run(time, list(model.signals), {}).values[0]
        return (abs(values[:, -1] - self.final_values) / np.ptp(values, axis=1)).max()


_ROBERTSON_FINAL_VALUES = [0.2083340149701255e-7, 0.8333360770334713e-13, 0.9999999791665050]
# fmt: off
PUBLISHED = {
    "Robertson": PublishedCase(ROBERTSON._replace(end=1e11), _ROBERTSON_FINAL_VALUES),
    "Robertson with a constraint": PublishedCase(
        ROBERTSON._replace(
            rates=lambda t, x, p: {k: _compute_robertson_rates(t, x, p)[k] for k in "ab"}, end=1e11
        ),
        _ROBERTSON_FINAL_VALUES,
        lambda t, x, p: {"c": x.a + x.b + x.c - 1},
    ),
    "HIRES": PublishedCase(
        HIRES,
        [0.7371312573325668e-3, 0.1442485726316185e-3, 0.5888729740967575e-4, 0.1175651343283149e-2,
         0.2386356198831331e-2, 0.6238968252742796e-2, 0.2849998395185769e-2,
         0.2850001604814231e-2],
    ),
    "Oregonator": PublishedCase(
        OdeProblem(_compute_oregonator_rates, {"a": 1, "b": 2, "c": 3},
                   {"s": 77.27, "q": 8.375e-6, "w": 0.161}, 360.0),
        [0.1000814870318523e1, 0.1228178521549917e4, 0.1320554942846706e3],
    ),
    "Akzo Nobel, with a constraint": PublishedCase(
        OdeProblem(_compute_akzo_rates,
                   {"y1": 0.444, "y2": 0.00123, "y3": 0, "y4": 0.007, "y5": 0, "y6": 0}, {}, 180.0),
        [0.1150794920661702, 0.1203831471567715e-2, 0.1611562887407974, 0.3656156421249283e-3,
         0.1708010885264404e-1, 0.4873531310307455e-2],
        lambda t, x, p: {"y6": 115.83 * x.y1 * x.y4 - x.y6},
    ),
}
# fmt: on
