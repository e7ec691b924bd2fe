"""Against what PSS/E and PSLF computed, and public cases from their files."""

from dataclasses import replace

import numpy as np
import pytest

import toolkit as tk
from tests.grid.validation import psse_controllers, public_cases


@pytest.mark.slow
@pytest.mark.parametrize("model", psse_controllers.STUDIES)
def test_follows_psse_and_does_not_without_the_device(reference, model):
    error, dropped = psse_controllers.compare_with_psse(reference, model)
    assert error < 0.02 and dropped > 0.5


def test_the_default_swing_equation_is_that_of_psse(reference):
    assert max(psse_controllers.compare_islanded_machine(reference).values()) < 0.025
    assert psse_controllers.compare_islanded_machine(reference, swing="power")["G1_1.omega"] > 0.1


@pytest.mark.filterwarnings("ignore:The residual")
def test_a_fit_to_a_trace_of_psse_gives_its_damping(reference):
    assert psse_controllers.fit_damping(reference)["G102_1.gen.D"] == pytest.approx(0.05, abs=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("name", public_cases.CASES[:-1])  # the benchmark adds the 2,000 buses
def test_public_case_is_complete_starts_flat_and_rides_through_a_trip(reference, name):
    case, lost = public_cases.read_case(reference, name)
    assert set(lost) <= public_cases.MAY_DROP
    drift, largest, last = public_cases.simulate_line_trip(case)
    assert drift < 1e-6 and 1e-5 < largest < 0.01 and last < 0.5 * largest


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::toolkit.errors.TrustWarning")
def test_the_stabilisers_of_the_nordic_case_damp_it():
    andes = pytest.importorskip("andes")
    case = tk.read_psse(*(andes.get_case(f"nordic44/N44_BC.{end}") for end in ("raw", "dyr")))
    bare = replace(case, machines=[replace(machine, pss=None) for machine in case.machines])
    fault, speeds = tk.Fault(3000, 1, 0.05, x=0.02), [f"{m.name}.omega" for m in case.machines]
    late = [tk.GridModel(c, [fault]).run(np.arange(25, 30, 0.1), speeds, {}) for c in (case, bare)]
    damped, undamped = (np.ptp(run.values[0], axis=0).max() for run in late)
    assert damped < 0.1 * undamped
