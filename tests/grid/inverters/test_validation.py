"""Against PSS/E's trajectories, the public cases, and ANDES."""

import numpy as np
import pytest
from filelock import FileLock

from tests.grid.inverters import validation
from tests.grid.inverters.plants import build_small_grid_case


@pytest.fixture(scope="module")
def andes(tmp_path_factory):
    """ANDES writes its code on first use, which two workers must not do at once."""
    module = pytest.importorskip("andes")
    with FileLock(tmp_path_factory.getbasetemp().parent / "andes.lock"):
        module.System(default_config=True, no_output=True)


@pytest.mark.parametrize("name", validation.RENA)
def test_psses_solar_plant(reference, name):
    for signal, errors in validation.compare_solar_plant(reference, name).items():
        if signal in ("P", "Q"):  # PSS/E reports these late, for 25 ms
            assert np.flatnonzero(errors > 0.03).max() < 207
        else:
            assert errors.max() < (0.035 if "lagging" in signal else 0.03)


def test_psses_trip_of_a_solar_plant_beside_another(reference):
    errors = validation.compare_solar_trip(reference)
    small = errors.pop("G102_S.p")  # it swings by 0.03 % of the plant's rating
    assert len(errors) > 25
    assert max(error.max() for error in errors.values()) < 0.03
    assert small.max() < 0.05
    assert (small > 0.03).sum() <= 2


@pytest.mark.slow
@pytest.mark.parametrize("name", validation.FLEET)
def test_a_public_case_starts_flat_and_rides_through_a_fault(reference, name):
    values = validation.simulate_public_case(reference, name, 3)
    assert values.shape[1] == {"hawaii40": 9, "wecc240": 37}[name]
    assert abs(values[..., :50] - values[..., :1]).max() < 1e-6
    assert values[0].min() < 0.4
    assert abs(values[:2, :, -1] - values[:2, :, 0]).max() < 0.05


@pytest.mark.slow
def test_a_fault_in_andes(andes):
    errors = validation.compare_fault("REECA1, Trv", step=0.002, end=0.6)
    assert errors["dividing as ANDES does"].max() < 0.03
    assert errors["as it is"][1:].max() < 0.03
    assert min(errors["with no dip logic"].max(), errors["with no current limit"].max()) > 0.3


@pytest.mark.slow
def test_play_in_recovers_the_gains_from_recordings_made_in_andes(andes):
    case = build_small_grid_case()
    assert abs(validation.fit_gains(case, validation.record_in_andes(case), seed=0)).max() < 0.05
