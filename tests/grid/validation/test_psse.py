"""Against trajectories that PSS/E computed."""

import numpy as np
import pytest

from tests.grid.validation.peers import STUDIES, compute_range_error, read_psse_traces, run_study


def test_every_file_of_results_is_compared(reference):
    assert len(list(reference.glob("psse/*/*.csv"))) == len(STUDIES)


@pytest.mark.parametrize("name", STUDIES)
def test_follows_psse(reference, name):
    seconds, expected = read_psse_traces(reference, STUDIES[name])
    actual = run_study(reference, STUDIES[name], seconds)
    for signal, trace in expected.items():
        if np.ptp(trace) == 0:
            np.testing.assert_allclose(actual[signal], trace, rtol=1e-6)
        else:
            assert compute_range_error(actual[signal], trace) < (
                0.025 if name == "GENCLS" else 0.01
            ), signal
