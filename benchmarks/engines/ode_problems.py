"""The systems on which OdeModel is timed. The held-out ones were chosen after it was tuned."""

from itertools import pairwise

import numpy as np

from tests.models.systems import HIRES, PUBLISHED, ROBERTSON, SMOOTH, OdeProblem


def compute_inverter_rates(t, x, p, math=np):
    """A grid-forming inverter with droop control and an LC filter, after a phase jump."""
    base, speed = 314.16, 1 - p.mp * (x.p - 0.5)
    grid_d, grid_q = math.cos(x.angle), -math.sin(x.angle)
    source_d, source_q = 1 - 0.05 * x.q - p.Rd * (x.id - x.gd), -p.Rd * (x.iq - x.gq)
    return {
        "angle": base * (speed - 1),
        "p": (x.vd * x.gd + x.vq * x.gq - x.p) / p.Tf,
        "q": (x.vq * x.gd - x.vd * x.gq - x.q) / p.Tf,
        "id": base * ((source_d - x.vd - 0.01 * x.id) / 0.08 + speed * x.iq),
        "iq": base * ((source_q - x.vq - 0.01 * x.iq) / 0.08 - speed * x.id),
        "vd": base * ((x.id - x.gd) / 0.05 + speed * x.vq),
        "vq": base * ((x.iq - x.gq) / 0.05 - speed * x.vd),
        "gd": base * ((x.vd - grid_d - 0.04 * x.gd) / p.Xg + speed * x.gq),
        "gq": base * ((x.vq - grid_q - 0.04 * x.gq) / p.Xg - speed * x.gd),
    }


def compute_brusselator_rates(t, x, p, math=np):
    """The Brusselator with diffusion, on 15 points of a line whose ends are held."""
    u, v = (
        [end, *(getattr(x, f"{name}{k}") for k in range(15)), end]
        for name, end in [("u", 1), ("v", 3)]
    )
    rates = {}
    for k in range(1, 16):
        reaction = u[k] * u[k] * v[k] - p.B * u[k]
        rates[f"u{k - 1}"] = p.A - u[k] + reaction + 256 * p.D * (u[k - 1] - 2 * u[k] + u[k + 1])
        rates[f"v{k - 1}"] = -reaction + 256 * p.D * (v[k - 1] - 2 * v[k] + v[k + 1])
    return rates


def compute_lorenz_rates(t, x, p, math=np):
    return {"a": p.s * (x.b - x.a), "b": x.a * (p.r - x.c) - x.b, "c": x.a * x.b - p.b * x.c}


def compute_three_machine_rates(t, x, p, math=np):
    """Three classical machines in a ring."""
    flows = [p.K * math.sin(a - b) for a, b in [(x.a0, x.a1), (x.a1, x.a2), (x.a2, x.a0)]]
    rates = {}
    for k, (power, inertia) in enumerate([(0.8, 1.0), (0.4, 0.6), (-1.2, 2.5)]):
        rates[f"a{k}"] = slip = getattr(x, f"w{k}")
        rates[f"w{k}"] = (314 * (power - flows[k] + flows[k - 1]) - p.D * slip) / (
            2 * inertia * p.H
        )
    return rates


def compute_cascade_rates(t, x, p, math=np):
    """Three enzymes that activate each other in turn, with fast binding."""
    rates, enzyme = {"e": 0}, "e"
    for k in range(3):
        substrate, complex_, product = (getattr(x, f"{name}{k}") for name in "scp")
        binding = p.bind * getattr(x, enzyme) * substrate - p.unbind * complex_
        rates[enzyme] += p.cat * complex_ - binding
        rates[f"s{k}"] = 0.3 * product - binding
        rates[f"c{k}"] = binding - p.cat * complex_
        rates[enzyme := f"p{k}"] = p.cat * complex_ - 0.3 * product
    return rates


def compute_thermal_rates(t, x, p, math=np):
    """A heated wall of 24 radiating layers, whose heat capacities span five decades."""
    layers = [getattr(x, f"T{k}") for k in range(24)]
    flows = [p.Q * (1 + 0.5 * math.sin(t))] + [p.G * (a - b) for a, b in pairwise([*layers, 1.0])]
    return {
        f"T{k}": (flows[k] - flows[k + 1] - p.e * (layer**4 - 1)) * 10 ** (k % 6)
        for k, layer in enumerate(layers)
    }


def compute_motor_rates(t, x, p, math=np):
    """An induction motor that starts against a fan, behind a cable of very little inductance."""
    slip = 1 - x.speed
    return {
        "id": (1 - x.ed - 0.03 * x.id + p.X * x.iq) / 1e-5,
        "iq": (-x.eq - 0.03 * x.iq - p.X * x.id) / 1e-5,
        "ed": 31.4 * slip * x.eq - (x.ed + 3 * x.iq) / p.T,
        "eq": -31.4 * slip * x.ed - (x.eq - 3 * x.id) / p.T,
        "speed": (x.ed * x.id + x.eq * x.iq - 0.8 * x.speed * x.speed) / (2 * p.H),
    }


def compute_orbit_rates(t, x, p, math=np):
    squared_radius = x.a * x.a + x.b * x.b
    attraction = p.mu / (squared_radius * math.sqrt(squared_radius))
    return {"a": x.u, "b": x.v, "u": -attraction * x.a, "v": -attraction * x.b}


def compute_pendulum_rates(t, x, p, math=np):
    return {"a": x.w, "w": p.F * math.cos(0.7 * t) - p.g * math.sin(x.a) - p.c * x.w}


def compute_predator_prey_rates(t, x, p, math=np):
    return {"prey": x.prey * (p.a - x.predator), "predator": x.predator * (x.prey - p.c)}


def compute_rigid_body_rates(t, x, p, math=np):
    return {"a": -p.A * x.b * x.c, "b": p.B * x.a * x.c, "c": -p.C * x.a * x.b}


STIFF_PROBLEMS = {
    "Robertson": ROBERTSON,
    "HIRES": HIRES,
    "grid-forming inverter": OdeProblem(
        compute_inverter_rates,
        {
            "angle": 0.25,
            "p": 0.5,
            "q": 0.0,
            "id": 0.5,
            "iq": 0.05,
            "vd": 1.0,
            "vq": 0.0,
            "gd": 0.5,
            "gq": 0.0,
        },
        {"mp": 0.02, "Tf": 0.03, "Rd": 1.5, "Xg": 0.2},
        5.0,
    ),
    "Brusselator": OdeProblem(
        compute_brusselator_rates,
        {f"u{k}": 1 + np.sin(np.pi * (k + 1) / 8) for k in range(15)}
        | {f"v{k}": 3.0 for k in range(15)},
        {"A": 1.0, "B": 3.0, "D": 2.0},
        10.0,
        sample_count=101,
    ),
}
STIFF_PROBLEMS |= {
    "Oregonator, held out": PUBLISHED["Oregonator"].problem._replace(sample_count=101),
    "induction motor, held out": OdeProblem(
        compute_motor_rates,
        dict.fromkeys(["id", "iq", "ed", "eq", "speed"], 0.0),
        {"X": 0.15, "T": 0.6, "H": 0.4},
        3.0,
        sample_count=101,
    ),
    "enzyme cascade, held out": OdeProblem(
        compute_cascade_rates,
        {"e": 0.05} | {f"{name}{k}": float(name == "s") for k in range(3) for name in "scp"},
        {"bind": 1e5, "unbind": 3e4, "cat": 5.0},
        30.0,
        sample_count=101,
    ),
    "thermal wall, held out": OdeProblem(
        compute_thermal_rates,
        {f"T{k}": 1.0 for k in range(24)},
        {"Q": 2.0, "G": 20.0, "e": 0.02},
        20.0,
        sample_count=101,
    ),
}
SMOOTH_PROBLEMS = {
    "Van der Pol": SMOOTH["Van der Pol"],
    "machine with flux decay": SMOOTH["machine with flux decay"],
    "Lorenz": OdeProblem(
        compute_lorenz_rates, {"a": 1.0, "b": 1.0, "c": 20.0}, {"s": 10, "r": 28, "b": 8 / 3}, 5.0
    ),
    "three machines": OdeProblem(
        compute_three_machine_rates,
        {"a0": 0.9, "a1": 0.2, "a2": 0.0, "w0": 0.0, "w1": 0.0, "w2": 0.0},
        {"K": 1.5, "H": 4.0, "D": 3.0},
        10.0,
    ),
}


SMOOTH_PROBLEMS |= {
    "orbit, held out": OdeProblem(
        compute_orbit_rates, {"a": 1.0, "b": 0.0, "u": 0.0, "v": 0.8}, {"mu": 1.0}, 20.0
    ),
    "driven pendulum, held out": OdeProblem(
        compute_pendulum_rates, {"a": 1.0, "w": 0.0}, {"F": 0.4, "g": 1.0, "c": 0.3}, 50.0
    ),
    "predator and prey, held out": OdeProblem(
        compute_predator_prey_rates, {"prey": 1.0, "predator": 1.0}, {"a": 1.5, "c": 3.0}, 10.0
    ),
    "rigid body, held out": OdeProblem(
        compute_rigid_body_rates,
        {"a": 1.0, "b": 0.0, "c": 0.9},
        {"A": 2.0, "B": 1.25, "C": 0.5},
        30.0,
    ),
}
