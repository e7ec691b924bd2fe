"""Loads at low voltage, and close faults against other simulators."""

from dataclasses import replace

import numpy as np
import pytest

import toolkit as tk
from tests.grid.validation import close_faults


def compute_current_fraction(v):
    return min(1.502 * 1.769 * v**0.769 * np.exp(-1.502 * v**1.769), 1) if v < 0.5 else 1


def compute_power_fraction(v):
    fraction = 0.4881 - 0.4999 * np.cos(3.964 * v) + 0.1389 * np.sin(3.964 * v)
    return np.clip(fraction, 0, 1) if v < 0.7 else 1


def build_feeder(shares, v=1.0):
    buses = [tk.Bus(1, 20, "slack", v), tk.Bus(2, 20)]
    source = tk.Machine("G", 1, 100, tk.GENCLS(H=0, Xdpp=1e-3))
    case = tk.Case(buses, [tk.Branch(1, 2, 0, 0.1)], [source], [tk.Load(2, 50, 10)])
    return case.with_zip_loads(shares)


@pytest.mark.parametrize(
    ("shares", "law"),
    [((0, 1, 0), lambda v: v * compute_current_fraction(v)), ((0, 0, 1), compute_power_fraction)],
)
def test_loads_fall_off_at_low_voltage(shares, law):
    model = tk.GridModel(build_feeder(shares), [tk.Fault(2, 0.1, duration=1, r=0, x=1)])
    faults = {"event1.x": np.geomspace(1e-4, 1, 24)}
    v, p = model.run(np.array([0, 0.5]), ["bus2.v", "line1-2.p"], faults).values.transpose(1, 2, 0)
    assert v[1].min() < 0.01 and v[1].max() > 0.85
    expected = [50 * law(now) / law(v[0, 0]) for now in v[1]]
    np.testing.assert_allclose(p[1], expected, atol=0.03)


def test_a_load_that_starts_at_low_voltage_starts_at_rest_and_a_dead_one_draws_nothing():
    case = build_feeder((0.2, 0.4, 0.4), v=0.45)
    case = replace(case, loads=[replace(case.loads[0], mw=10, mvar=0)])
    run = tk.simulate(tk.GridModel(case, [tk.LineTrip(1, 2, 1.0)]), [0.5, 2], ["G.p", "bus2.v"])
    np.testing.assert_allclose(run["G.p"], [10, 0], atol=1e-6)
    assert run["bus2.v"][1] == 0


@pytest.mark.parametrize("name", close_faults.OPENIPSL)
def test_a_close_fault_follows_openipsl(reference, name):
    assert max(close_faults.compare_with_openipsl(reference, name).values()) < 0.005


def test_a_battery_follows_dynawo_through_a_dip(reference):
    assert max(close_faults.compare_with_dynawo_battery(reference).values()) < 0.01
