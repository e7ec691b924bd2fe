"""The current source in the network, the switchings within a step, and play-in."""

from dataclasses import replace

import numpy as np
import pytest
import xarray as xr

import toolkit as tk
from tests.assertions import assert_error, assert_warning
from tests.grid.inverters.plants import (
    build_plant,
    build_played_plant,
    build_small_grid_case,
    simulate_at,
    simulate_signals,
)
from toolkit.errors import ErrorCode

TIME = np.arange(0, 2, 0.01)
FAULT = [tk.Fault(3, 0.5, 0.15, r=0, x=0.15)]
AT_BUS = ["bus3.v", "line3-2.p", "line3-2.q"]


@pytest.mark.parametrize("x", [0.1, 0.9])
def test_a_fixed_current_on_a_weak_grid_gives_the_voltage_of_the_closed_form(x):
    case = build_plant(x=x, collector=None, gen=tk.REGCA1(Lvpnt0=0.1, Lvpnt1=0.2))
    grid = abs(tk.power_flow(case).voltage[1]) / (1 + 0.3 * x)
    behind = x / (1 + 0.3 * x)
    expected = behind * 0.05 + np.sqrt(grid**2 - (behind * 0.7) ** 2)
    actual = simulate_signals(
        case, [tk.LoadStep(1, 0, 1.0, mvar=30)], [2], ["G1.v", "G1.p", "bus1.v"]
    )
    assert actual.ravel() == pytest.approx([expected, 70 * expected, expected], rel=1e-6)


def test_three_parts_of_a_plant_act_as_one_beside_constant_power_loads():
    case = (
        build_small_grid_case().with_machine("G1", meter=tk.Meter(3)).with_zip_loads((0, 0.5, 0.5))
    )
    solar, steam = case.machines
    parts = [
        replace(
            solar,
            name=f"P{k}",
            mva=100 * fraction,
            mw=solar.mw * fraction,
            mvar=solar.mvar * fraction,
        )
        for k, fraction in enumerate([0.2, 0.3, 0.5])
    ]
    actual = simulate_signals(replace(case, machines=[*parts, steam]), FAULT, TIME, AT_BUS)
    assert actual == pytest.approx(simulate_signals(case, FAULT, TIME, AT_BUS), abs=1e-4)


def test_a_run_does_not_depend_on_its_batch():
    case, values = build_small_grid_case(), {"G1.inv.Kqv": [1, 2, 5], "line3-2.x": [0.1, 0.15, 0.2]}
    together = simulate_signals(case, FAULT, TIME, "G1.q", values)
    for k in range(3):
        alone = simulate_signals(
            case, FAULT, TIME, "G1.q", {name: x[k] for name, x in values.items()}
        )
        assert together[k] == pytest.approx(alone, abs=1e-8)


def test_a_plant_rides_through_a_bolted_fault_at_each_bus():
    case = build_plant(inv=tk.REECA1(), ppc=tk.REPCA1())
    for bus in (1, 5, 3):
        v, p = simulate_signals(case, [tk.Fault(bus, 0.5)], [0, 0.59, 15], ["G1.v", "G1.p"])
        assert v[1] < 0.2
        assert [v[2], p[2]] == pytest.approx([v[0], p[0]], rel=1e-3)


def test_a_network_with_no_solution_names_the_plant():
    case = build_plant(x=0.6, gen=tk.REGCA1(Lvpnt0=0, Lvpnt1=0.01), inv=tk.REECA1(PQFlag=1))
    with assert_error(ErrorCode.RUN_FAILED, "inverter plant G1"):
        simulate_signals(case, FAULT, TIME, "G1.p")
    with assert_warning(ErrorCode.DIVERGED, "1 of 2", "inverter plant G1"):
        actual = simulate_signals(case, FAULT, TIME, "G1.p", {"event1.x": [0.15, 5]})
    assert np.isfinite(actual).all(axis=1).tolist() == [False, True]


@pytest.mark.parametrize("event", [tk.GeneratorTrip("G1", 1.0), tk.LineTrip(3, 4, 1.0)])
def test_a_plant_that_is_cut_off_gives_nothing(event):
    actual = simulate_signals(
        build_small_grid_case(), [event], [1.5], ["G1.p", "G1.q", "G1.ip", "G2.p"]
    ).ravel()
    assert actual[:3].tolist() == [0, 0, 0]
    assert actual[3] > 580


def test_unsupported_uses_of_an_inverter_are_refused():
    case = build_plant()
    with assert_error(ErrorCode.UNSUPPORTED, "G1", "phasor"):
        tk.GridModel(case, engine="emt")
    with assert_error(ErrorCode.UNSUPPORTED, "G1"):
        case.offline("G1")
    with assert_error(ErrorCode.INVALID_MODEL, "G1"):
        tk.GridModel(case.with_machine("grid", gen=tk.REGCA1()))


def test_a_switching_is_placed_within_its_step():
    """The voltage ramps through Vdip, and the reactive current then rises through one lag."""
    control = tk.REECA1(Trv=0, Kqv=100, dbd2=0, Iqh1=0.5)
    model = build_played_plant([(0, 1), (1, 1), (2, 0.8), (3, 0.8)], q=0, rate=100, inv=control)
    levels = np.linspace(0.9, 0.904, 17)  # over two steps
    expected = 0.5 * (1 - np.exp(-(1.52 - 1 - (1 - levels) / 0.2) / 0.02))
    assert model.step == pytest.approx(0.01)
    assert simulate_at(model, 1.52, "iq", inv_Vdip=levels) == pytest.approx(expected, abs=2e-4)


def test_sensitivities_stay_smooth_where_a_parameter_moves_a_switching():
    """Tg decides when the high voltage after the fault ends, and so when the integrals go on."""
    case, values = build_small_grid_case(), np.linspace(0.02, 0.04, 41)
    q = simulate_signals(case, FAULT, [0.9], "G1.q", {"G1.gen.Tg": values}).ravel()
    differences = np.diff(q)
    assert abs(np.diff(differences)).max() < 0.1 * abs(differences).mean()


@pytest.mark.parametrize("meter", [tk.Meter(3, 3, 2), tk.Meter(3, 4, 3), tk.Meter(4), None])
def test_play_in_at_the_point_of_connection_repeats_the_grids_run(meter):
    case, time = build_small_grid_case().with_machine("G1", meter=meter), np.arange(0, 6, 0.005)
    reference = tk.ReferenceStep("G1", 0.01, 3.0)
    events = [tk.LoadStep(2, 60, 1.0, mvar=30), reference]
    v, angle, p, q = simulate_signals(case, events, time, ["bus3.v", "bus3.angle", *AT_BUS[1:]])
    v, angle = (xr.DataArray(x, {"time": time}) for x in (v, angle))
    model = tk.PlayInModel(
        case, "G1", v=v, angle=angle, p0=p[0], q0=q[0], bus=3, events=[reference]
    )
    actual = tk.simulate(model, time, ["bus3.p", "bus3.q"]).to_dataarray().values
    error = abs(actual - [p, q])[:, abs(time - 1.05) > 0.05]  # the jump falls between two samples
    assert (error.max(axis=1) < 0.01 * np.ptp([p, q], axis=1)).all()


def test_play_in_must_reach_the_plant_controllers_meter():
    flat = xr.DataArray([1.0, 1.0], {"time": [0, 1]})
    with assert_error(ErrorCode.INVALID_VALUE, "bus 3", "bus 4"):
        tk.PlayInModel(build_small_grid_case(), "G1", v=flat, angle=flat, p0=70, q0=0, bus=4)


@pytest.mark.filterwarnings("ignore::toolkit.TrustWarning")
def test_fit_leaves_out_the_samples_after_a_jump_of_the_voltage():
    case, names = build_small_grid_case(), ["G1.inv.Kqv", "G1.ppc.Kp", "G1.ppc.Ki"]
    noise = {"bus3.v": 1e-4, "bus3.angle": 0.005, "line3-2.p": 0.05, "line3-2.q": 0.05}
    grid = tk.GridModel(case, [tk.Fault(2, 1.002, 0.25, r=0, x=0.06)])
    pmu = tk.add_noise(tk.simulate(grid, np.arange(0, 2, 1 / 60), list(noise)), std=noise, seed=1)
    v, angle, p, q = pmu.values()
    start = {"p0": p[:57].mean().item(), "q0": q[:57].mean().item(), "steady_until": 0.95}
    model = tk.PlayInModel(case, "G1", v=v, angle=angle, bus=3, **start)
    truth = np.array([case.parameters[name].value for name in names])
    data = xr.Dataset({"bus3.p": p, "bus3.q": q})
    result = tk.fit(model, data, dict(zip(names, 1.2 * truth, strict=True)))
    np.testing.assert_allclose(result["estimate"], truth, rtol=0.06)  # 18 % off with those samples
