import numpy as np
import pytest

from toolkit.models.interpolation import build_interpolation_matrix, estimate_sample_interval


def test_interpolation_is_exact_for_cubics_on_either_side_of_a_jump():
    pieces = [np.array([0, 0.3, 0.5, 0.9, 1.0]), np.array([1.0, 1.1, 1.5, 2.0])]
    time = np.linspace(0, 2, 41)
    knot_values = np.r_[pieces[0] ** 3, 5 - pieces[1] ** 2]
    expected = np.where(time <= 1, time**3, 5 - time**2)
    actual = build_interpolation_matrix(pieces, time) @ knot_values
    np.testing.assert_allclose(actual, expected, atol=1e-12)


def test_sample_interval_ignores_a_gap_a_burst_and_rounded_timestamps():
    regular = np.round(np.arange(600) / 60, 3)
    time = np.sort(np.r_[regular, 100 + regular, 5 + np.arange(1, 2000) * 1e-6])
    assert estimate_sample_interval(time) == pytest.approx(1 / 60, rel=1e-3)
