"""Against ANDES, run on the same files."""

import numpy as np
import pytest
from filelock import FileLock

import toolkit as tk
from tests.grid.validation import peers

andes = pytest.importorskip("andes")
pytestmark = pytest.mark.slow


@pytest.fixture(scope="module", autouse=True)
def generated_code(tmp_path_factory):
    """ANDES writes its code on first use, which two workers must not do at once."""
    with FileLock(tmp_path_factory.getbasetemp().parent / "andes.lock"):
        andes.System(default_config=True, no_output=True)


@pytest.mark.parametrize("name", peers.SYSTEMS)
def test_starts_flat_and_follows_a_line_trip(name):
    case, paths, trip = peers.read_andes_case(name, swing="power")
    assert peers.measure_drift(case) < 1e-6
    peer = peers.AndesFileRun(*paths, [trip], end=4)
    assert peer.finished
    errors = peers.compare_with_peer(peer, case, [trip], peers.list_machine_signals(case))
    assert {signal: error for signal, error in errors.items() if not error < 0.03} == {}


# Each takes 3 s, so the benchmark alone runs the rest.
TESTED_MODELS = ["EXDC2", "ESST3A", "IEEEST", "IEEEG1"]


@pytest.mark.parametrize("model", TESTED_MODELS)
def test_large_event(model, tmp_path):
    error, *without_limits = peers.compare_large_event(model, tmp_path)
    assert error < 0.03
    assert all(other > 0.2 for other in without_limits), "the event does not reach the limits"


@pytest.mark.parametrize("name", ["ieee14", "kundur", "npcc", "wecc"])
def test_cases_solve_to_the_voltages_that_psse_saved(name):
    case = peers.read_psse_quietly(andes.get_case(f"{name}/{name}.raw"), None)
    saved = [bus.v * np.exp(1j * np.radians(bus.angle)) for bus in case.buses]
    np.testing.assert_allclose(tk.power_flow(case).voltage, saved, atol=2e-4)
