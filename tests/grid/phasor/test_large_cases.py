"""Large cases: devices compiled by kind, and a sparse network."""

import math
from dataclasses import replace

import numpy as np
import pytest

import toolkit as tk
from tests.grid.phasor.kernels import get_kernel, tile_case
from toolkit.grid.case import Meter
from toolkit.grid.devices.catalogue import BUILT_IN
from toolkit.grid.phasor import kernel as kernel_module

TIME = np.arange(0, 1.5, 0.02)


def test_copies_of_a_case_in_a_chain_each_move_as_the_case_does_alone():
    steps = [tk.LoadStep(bus, 15, 0.1) for bus in range(6, 120, 10)]
    large, small = (
        tk.GridModel(tile_case(tk.ieee9(), 12), steps),
        tk.GridModel(tk.ieee9(), steps[:1]),
    )
    assert len(get_kernel(large).buses)
    actual = tk.simulate(large, TIME, ["SM72.q", "bus116.f", "line54-56.p", "SM3.omega"])
    expected = tk.simulate(small, TIME, ["SM2.q", "bus6.f", "line4-6.p", "SM3.omega"])
    np.testing.assert_allclose(actual.to_dataarray(), expected.to_dataarray(), rtol=0, atol=1e-8)


def test_the_code_does_not_grow_with_the_units():
    few, many = (
        get_kernel(tk.GridModel(tile_case(tk.ieee9(), n))).integration.program.kinds
        for n in (12, 24)
    )
    assert few == many


def build_mixed_case(inverters):
    """Return 15 plants of many kinds, with ZIP loads, a phase shifter and a series capacitor."""
    case = tile_case(tk.ieee9(), 5)
    resonant = [tk.Branch(17, 200, 0, 0.1), tk.Branch(200, 27, 0, -0.0999)]  # it needs pivoting
    case = replace(
        case,
        buses=[*case.buses, tk.Bus(200, 230)],
        branches=[*case.branches, *resonant, tk.Branch(8, 28, 0, 0.2, tap=1.02, shift=2)],
        loads=[replace(load, zip_p=(0.6, 0.2, 0.2)) for load in case.loads[:9]] + [*case.loads[9:]],
    )
    for name in "SM2", "SM12":
        gen = tk.GENTPJ(**vars(case.machine(name).gen), Xqpp=0.22)
        case = case.with_machine(name, gen=gen.replace(S10=0.1, S12=0.4), pss=tk.IEEEST(mode=2))
    case = case.with_machine("SM22", avr=tk.IEEET1(), gov=tk.TGOV1(Vmin=0), pss=tk.IEEEST())
    case = case.with_machine("SM32", avr=None, gov=tk.TGOV1(Vmin=0))
    for name in ["SM43", "SM33"] * inverters:
        devices = {"gen": "REGCA1", "inv": "REECB1", "ppc": "REPCA1"}
        devices = {role: BUILT_IN[model]() for role, model in devices.items()}
        meter = Meter(bus := case.machine(name).bus + 6, bus - 6, bus)
        case = case.with_machine(name, avr=None, gov=None, meter=meter, **devices)
    return case


@pytest.mark.slow
@pytest.mark.parametrize("inverters", [False, True])
def test_a_mixed_case_runs_as_it_would_on_the_path_for_small_ones(monkeypatch, inverters):
    events = [tk.Fault(48, 0.1, 0.06, x=0.05), tk.GeneratorTrip("SM12", 0.3)]
    events += [tk.LineTrip(5, 15, 0.5), tk.RecordedReference("SM22", [0, 1], [0, 0.02])]
    signals = ["SM12.v", "SM2.ifd", "SM43.q", "SM22.efd", "bus12.v", "line15-5.p", "line28-8.q"]
    varied = {"SM2.gen.H": [3, 4, 5, 6], "line4-6.x": [0.1, 0.092, 0.1, 0.1]}

    def run():
        kernel_module.build_phasor_kernel.cache_clear()
        model = tk.GridModel(build_mixed_case(inverters), events)
        return get_kernel(model), tk.simulate(model, TIME[:40], signals, varied).to_dataarray()

    kernel, actual = run()
    assert len(kernel.buses)
    monkeypatch.setattr(kernel_module, "_MAX_DENSE_ENTRY_COUNT", math.inf)
    monkeypatch.setattr(kernel_module, "_MAX_INLINED_PLANT_COUNT", math.inf)
    kernel, expected = run()
    kernel_module.build_phasor_kernel.cache_clear()
    assert not len(kernel.buses)
    assert np.isfinite(expected).all()
    np.testing.assert_allclose(actual, expected, rtol=0, atol=1e-7)
