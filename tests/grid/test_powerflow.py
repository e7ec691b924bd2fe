"""The power flow."""

from dataclasses import replace

import numpy as np
import pytest

import toolkit as tk
from tests.assertions import assert_error
from toolkit.errors import ErrorCode


def test_power_flow_gives_the_textbook_dispatch():
    generation = tk.power_flow(tk.ieee9(load6_mw=90)).generation
    np.testing.assert_allclose(
        generation, [71.641 + 27.046j, 163 + 6.654j, 85 - 10.860j], atol=1e-3
    )


@pytest.mark.parametrize("bus", [5, 6, 8])
def test_divergence_names_the_overloaded_bus_whatever_the_round_off(bus):
    case = tk.ieee9()
    for mw in (900, 2000, 5000, 5000 + 1e-9, 5000 + 1e-6, 20_000):
        loads = [replace(load, mw=mw) if load.bus == bus else load for load in case.loads]
        with assert_error(ErrorCode.NO_STEADY_STATE, f"bus {bus}"):
            tk.power_flow(replace(case, loads=loads))


def test_isolated_bus_is_named():
    case = tk.ieee9()
    with assert_error(ErrorCode.INVALID_MODEL, "Bus 10"):
        tk.power_flow(replace(case, buses=[*case.buses, tk.Bus(10, 230)]))
