"""The blocks that no built-in controller shows on its own."""

import numpy as np
import pytest

import toolkit as tk
from tests.grid.devices.rig import TIME, build_plant


def simulate_block(block, size):
    """Return the output of ``block(m, b)`` for a step of `m.dvref` at the start."""

    class _Bench(tk.Exciter):
        def equations(self, m, b):
            return m.efd0 + block(m, b)

    case = build_plant("SEXS", x=0.3).with_machine("G1", avr=_Bench())
    model = tk.GridModel(case, [tk.ReferenceStep("G1", size, 0.0)])
    actual = tk.simulate(model, TIME, ["G1.efd", "G1.v"])
    return (actual["G1.efd"] - actual["G1.efd"][0]).values[1:], actual["G1.v"].values[1:]


@pytest.mark.parametrize(("size", "rate", "stop"), [(0.5, 0.1, 0.3), (-0.5, -0.2, -0.4)])
def test_rate_limit(size, rate, stop):
    actual = simulate_block(
        lambda m, b: b.rate_limit("x", m.dvref, 0, (-0.2, 0.1), (-0.4, 0.3)), size
    )[0]
    np.testing.assert_allclose(actual, rate * np.minimum(TIME[1:], stop / rate), atol=5e-4)


@pytest.mark.parametrize(("size", "expected"), [(0.3, 0.2), (-0.15, 0), (-0.3, -0.1)])
def test_deadband_with_two_widths(size, expected):
    actual = simulate_block(lambda m, b: b.deadband(m.dvref, 0.1, -0.2), size)[0]
    np.testing.assert_allclose(actual, expected, atol=1e-9)


def test_initial_keeps_the_start_of_a_signal():
    actual, v = simulate_block(lambda m, b: m.dvref + m.v**2 - b.initial(m.v**2), 0.3)
    assert np.ptp(v) > 0.01
    np.testing.assert_allclose(actual, 0.3 + v**2 - 1, atol=1e-6)
