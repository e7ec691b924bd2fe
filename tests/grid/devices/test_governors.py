"""Each governor against its transfer function and its limits, derived analytically."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import toolkit as tk
from tests.grid.devices.rig import (
    CONTROLLERS,
    TIME,
    build_plant,
    drive_by_references,
    has_step_response,
    s,
    simulate_step,
)
from toolkit.grid.devices.catalogue import get_role

WATER = 0.58 * 1.2  # the gate at the start times Tw
TURBINE = 1.5 * (1 + 0.3 * s), (1 + 0.5 * s) * (1 + 0.1 * s)
GOVERNOR = (2 + 10 * s) * (1 + s) + 3 * s**2, s * (1 + s)
GATE = 0.4 + 2 * s + 0.5 * s**2, s * (1 + 0.05 * s) ** 2 * (1 + 0.3 * s)
FREE = {"Kdgov": 3, "Tc": 0.3, "Ka": 0}
LINEAR = [
    ("TGOV1", {}, (20 * (1 + 2.1 * s), (1 + 0.5 * s) * (1 + 7 * s))),
    ("TGOV1", {"T1": 0}, (20 * (1 + 2.1 * s), 1 + 7 * s)),
    (
        "IEEEG1",
        {"T1": 0.4, "T2": 0.1, "K1": 0.4, "K3": 0.5, "K5": 0, "T6": 0, "T7": 2, "K7": 0.2},
        (
            20 * (1 + 0.1 * s) * (0.4 * (1 + 7 * s) * (1 + 2 * s) + 0.5 * (1 + 2 * s) + 0.2),
            (1 + 0.4 * s) * (1 + 0.1 * s) * (1 + 0.3 * s) * (1 + 7 * s) * (1 + 2 * s),
        ),
    ),
    (
        "IEEEG3",
        {},
        (
            5 * (1 + 5 * s) * 1.5 * (1 - 1.7067 * s),
            ((s * (1 + 0.05 * s) + 5 * 0.04) * (1 + 5 * s) + 5 * 0.8 * 5 * s) * (1 + 2.4 * s),
        ),
    ),
    (
        "HYGOV",
        {},
        (
            (1 + 5 * s) * 1.2 * (1 - 0.5 * 1.2 * s),
            (2 * s * (1 + 0.05 * s) + 0.05 * (1 + 5 * s)) * (1 + 0.5 * s) * (1 + WATER / 2 * s),
        ),
    ),
    ("GAST", {}, (20, (1 + 0.4 * s) * (1 + 0.1 * s))),
    (
        "IEESGO",
        {"T2": 0.05},
        (
            20 * (1 + 0.05 * s) * ((0.3 * (1 + 7 * s) + 0.42) * (1 + 0.5 * s) + 0.28),
            (1 + 0.1 * s) * (1 + 0.2 * s) * (1 + 0.3 * s) * (1 + 7 * s) * (1 + 0.5 * s),
        ),
    ),
    (
        "PIDGOV",
        {"feedback": 1},
        (
            GATE[0] * (1 + 0.5 * s) * 1.2 * (1 - 1.2 * s),
            (GATE[1] * (1 + 0.5 * s) + 0.05 * GATE[0]) * (1 + 0.6 * s),
        ),
    ),
    (
        "GGOV1",
        FREE | {"Rselect": 0, "Trate": 80},
        (0.8 * GOVERNOR[0] * TURBINE[0], GOVERNOR[1] * TURBINE[1]),
    ),
    (
        "GGOV1",
        FREE | {"Rselect": -1},
        (
            GOVERNOR[0] * TURBINE[0],
            (GOVERNOR[1] * (1 + 0.5 * s) + 0.04 * GOVERNOR[0]) * (1 + 0.1 * s),
        ),
    ),
    (
        "GGOV1",
        FREE | {"Rselect": -2},
        (
            GOVERNOR[0] * TURBINE[0] * (1 + 0.01 * s),
            (GOVERNOR[1] * (1 + 0.01 * s) + 0.04 * GOVERNOR[0]) * TURBINE[1],
        ),
    ),
]


@pytest.mark.parametrize(("model", "values", "transfer"), LINEAR, ids=[row[0] for row in LINEAR])
def test_small_step_follows_the_transfer_function(model, values, transfer):
    assert has_step_response(model, values, transfer)


@pytest.mark.parametrize(
    ("model", "values", "gain", "rates", "limits"),
    [
        ("IEEEG1", {"T3": 0, "T4": 0, "T5": 0, "T6": 0}, 1, (0.1, -0.2), (1, 0)),
        ("IEEEG3", {"Tp": 0, "Tn": 0, "Td": 0, "delta": 0}, 1.5, (0.15, -0.15), (1, 0)),
        ("TGOV1", {"T1": 0, "T2": 0, "T3": 0, "Vmin": 0.3}, 1, (1e9, -1e9), (1, 0.3)),
        ("IEESGO", dict.fromkeys(["T1", "T3", "T4", "T5", "T6"], 0), 1, (1e9, -1e9), (1, 0)),
        ("GAST", {"T1": 0, "T2": 0, "Vmax": 0.9, "Vmin": 0.3}, 1, (1e9, -1e9), (0.9, 0.3)),
    ],
)
def test_governor_moves_at_its_rate_limit_to_its_stop(model, values, gain, rates, limits):
    for size, rate in zip((0.5, -0.5), rates, strict=True):
        expected = gain * np.clip(0.6 / gain + rate * TIME, *limits[::-1])
        np.testing.assert_allclose(simulate_step(model, size, **values), expected, atol=1e-3)


@pytest.mark.parametrize("size", [0.5, -0.5])
def test_hydro_gate_at_its_limits_drives_the_water_column(size):
    def compute_gate(t):
        return np.clip(0.58 + np.sign(size) * 0.2 * t, 0.1, 0.9)

    flow = solve_ivp(
        lambda t, q: (1 - (q / compute_gate(t)) ** 2) / 1.2,
        (0, 5),
        [0.58],
        t_eval=TIME,
        max_step=0.01,
    ).y[0]
    expected = 1.2 * (flow / compute_gate(TIME)) ** 2 * (flow - 0.08)
    actual = simulate_step("HYGOV", size, Tg=0, Gmin=0.1, Gmax=0.9)
    np.testing.assert_allclose(actual, expected, atol=2e-3)


def test_hydro_load_rejection_shuts_the_gate_and_recovers():
    case = build_plant("HYGOV", x=0.1, inertia=4, Tg=0.2, r=0.2, Tr=8)
    model = tk.GridModel(case, [tk.GeneratorTrip("G1", 1.0)])
    result = tk.simulate(model, np.linspace(0, 300, 3001), ["G1.omega", "G1.pm"])
    assert result["G1.pm"].min() < -9  # a shut gate leaves only the losses, At·qnl
    assert result["G1.omega"][-1] == pytest.approx(1 + 0.05 * 0.6 / 1.2, abs=1e-4)


@pytest.mark.parametrize("size", [0.5, -0.5])
def test_gate_at_its_limits_moves_along_its_curve(size):
    actual = simulate_step("PIDGOV", size, Kp=9, Ta=0, Kd=0, Tb=0.05, Tw=0, Gmax=0.9, Gmin=0.2)
    gate = np.clip(0.5 + 0.1 / 1.2 + np.sign(size) * 0.1 * TIME, 0.2, 0.9)
    expected = np.interp(gate, [0.1, 0.5, 0.75, 1], [0, 0.5, 0.8, 1])
    np.testing.assert_allclose(actual, expected, atol=1e-3)


@pytest.mark.parametrize("time", [0, 3])
def test_gas_turbine_ends_at_its_load_limit(time):
    quick = {"T1": 0, "T2": 0} if not time else {}
    actual = simulate_step("GAST", 0.1, np.array([0, 0.5, 60]), At=0.8, T3=time, **quick)
    assert actual[2] == pytest.approx(0.8) and (actual[1] > 0.85) == bool(time)


QUICK = {"Rselect": 0, "Tb": 0, "Tact": 0.02, "Ropen": 9, "Rclose": -9, "Ka": 0, "Ldref": 9}


@pytest.mark.parametrize(
    ("values", "valve"),
    [
        ({"Ropen": 0.05, "Vmax": 0.8}, np.minimum(0.6 + 0.05 * TIME, 0.8)),
        ({"Ka": 5, "Aset": 0.01}, 0.6 + 0.05 * TIME),
        ({"maxerr": 0.01}, 0.6 + 0.01 * (10 + 2 * TIME)),
    ],
)
def test_general_governor_at_each_limit(values, valve):
    actual = simulate_step("GGOV1", 0.5, **QUICK | values)
    np.testing.assert_allclose(actual[20:], 1.5 * (valve[20:] - 0.2), atol=2e-3)


def test_load_limiter_takes_over_and_hands_back_at_once():
    time = np.array([0, 200, 200.5])
    actual = simulate_step("GGOV1", 0.02, time, **QUICK | {"Ldref": 0.8})
    assert actual[1:] == pytest.approx(0.8, abs=1e-4)
    case = build_plant("GGOV1", **QUICK | {"Ldref": 0.8})
    events = [tk.ReferenceStep("G1", size, at, "speed") for size, at in [(0.02, 0), (-0.03, 200)]]
    after = tk.simulate(tk.GridModel(case, events), time, "G1.pm")["G1.pm"][2] / 100
    assert after == pytest.approx(0.8 - 1.5 * 0.01 * (10 + 2 * 0.48), abs=1e-3)


@pytest.mark.parametrize(("reset", "fraction"), [(0, 1), (0.005, 0)])
def test_droop_on_power_and_the_load_controller_that_undoes_it(reset, fraction):
    case = build_plant("GGOV1", x=0.2, inertia=4, Kimw=reset, Trate=80)
    model = tk.GridModel(case, [tk.ReferenceStep("G1", 0.002, 0.0, "speed")])
    end = tk.simulate(model, [200.0], "G1.p")["G1.p"][0]
    assert end == pytest.approx(60 + fraction * 80 * 0.002 / 0.04, abs=1e-3)


@pytest.mark.parametrize("model", [model for model in CONTROLLERS if get_role(model) == "gov"])
def test_deadband_takes_its_width_off_a_change_of_speed(model):
    undamped = {"HYGOV": {"Dturb": 0}, "GGOV1": {"Flag": 0, "Rselect": 0, "Ka": 0}}.get(model, {})
    case = build_plant(model, **undamped)
    case = case.with_machine("G1", gov=drive_by_references(case.machine("G1").gov))
    grid = tk.GridModel(case, [tk.ReferenceStep("G1", 0.0, 0.0, "speed")])
    runs = {
        "event1.size": [5e-4, -5e-4, 2e-3, 14e-4, -2e-3, -14e-4],
        "G1.gov.db": [6e-4] * 3 + [0, 6e-4, 0],
    }
    power = tk.simulate(grid, TIME, "G1.pm", runs)["G1.pm"].values
    np.testing.assert_allclose(power[:2], 60, atol=1e-9)
    np.testing.assert_allclose(power[2::2], power[3::2], atol=1e-9)
    assert np.ptp(power[2]) > 0.1


@pytest.mark.parametrize("model", [model for model in CONTROLLERS if get_role(model) == "gov"])
def test_load_controller_takes_the_power_back_as_far_as_it_may(model):
    per_speed = 20 if model in ("IEEEG1", "IEESGO", "GAST") else 1  # their Pref is a power
    loop = tk.LCFB1(Ki=0.0005 * per_speed, Lrmax=0.002 * per_speed)
    case = build_plant(model, x=0.2, inertia=4, gen={"D": 20}).with_machine("G1", lc=loop)
    grid = tk.GridModel(case, [tk.ReferenceStep("G1", 0.001, 0.0, "speed")])
    runs = {"G1.lc.Lrmax": [0.002 * per_speed, 0.0004 * per_speed, 0]}
    unlimited, limited, disabled = (
        tk.simulate(grid, [900.0], "G1.p", runs)["G1.p"].values[:, 0] - 60
    )
    assert abs(unlimited) < 0.02 * disabled and limited == pytest.approx(0.6 * disabled, rel=0.02)


def test_frequency_bias_of_the_load_controller():
    loop = tk.LCFB1(fbf=1, pbf=0, Fb=10, db=0.005, emax=0.01, Kp=2, Ki=0.5, Lrmax=0.04)
    case = build_plant("IEESGO", K1=0, T4=0, T5=0, T6=0).with_machine(
        "G1", lc=drive_by_references(loop)
    )
    for speed, error in [(-0.001, 0.005), (0.003, -0.01)]:
        grid = tk.GridModel(case, [tk.ReferenceStep("G1", speed, 0.0, "speed")])
        actual = tk.simulate(grid, TIME[1:], "G1.pm")["G1.pm"] / 100 - 0.6
        np.testing.assert_allclose(
            actual, np.clip(error * (2 + 0.5 * TIME[1:]), -0.04, 1), atol=1e-4
        )
