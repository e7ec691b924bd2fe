"""Against RAMSES, whose stator, like the `full` swing equation, lets the speed act."""

import ctypes.util
import importlib.util

import pytest

from benchmarks.ramses_peer import build_common_case, compute_differences, run


@pytest.mark.slow
@pytest.mark.skipif(
    not (importlib.util.find_spec("stepss") and ctypes.util.find_library("openblas")),
    reason="needs RAMSES, from the bench extra, and OpenBLAS",
)
def test_the_nine_bus_load_step_follows_ramses_in_the_full_form_only():
    expected = run(build_common_case(), end=30)
    assert max(compute_differences(build_common_case(), expected).values()) < 0.01
    assert compute_differences(build_common_case(swing="power"), expected)["p"] > 0.05
