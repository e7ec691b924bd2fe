import json

import numpy as np
import pytest
import xarray as xr

import toolkit as tk
from tests.assertions import assert_error
from tests.estimation.linear import MODEL, STD, TRUTH, build_design_matrix, make_recordings
from toolkit import ErrorCode

VALUES = np.array(list(TRUTH.values()))


def compute_expected_sse(z, **changes):
    return np.nansum((z - build_design_matrix() @ list((TRUTH | changes).values())) ** 2, axis=-1)


def test_dimensions_are_preserved_and_gaps_are_skipped():
    data = make_recordings(11).compute()
    data["y"][9, 3:7] = np.nan
    a, b = xr.DataArray([4.0, 6.0], {"i": [1, 2]}), xr.DataArray([0.0, 1.0, 2.0], dims="j")
    result = tk.sse(MODEL, data, {"a": a, "b": b})["y"]
    assert result.dims == ("i", "j", "realization")
    np.testing.assert_allclose(result.sel(i=2)[1], compute_expected_sse(data["y"].values, a=6, b=1))
    one = tk.sse(MODEL, data.isel(realization=9), {"a": 4})["y"]
    assert one.item() == pytest.approx(compute_expected_sse(data["y"].values[9], a=4))


def test_values_on_realization_pair_with_their_recording():
    data = make_recordings(3)
    fits = tk.fit(MODEL, data, {"a": 4.0})
    result = tk.sse(MODEL, data, {"a": fits["estimate"].sel(parameter="a")})["y"]
    np.testing.assert_allclose(result, fits["sse"])


def test_compressed_record_gives_the_sum_over_its_samples(ninebus):
    time, values = np.arange(0, 5, 0.001), {"SM1.avr.K": [15, 25]}
    data = tk.add_noise(tk.simulate(ninebus, time, "SM1.v"), 80, realizations=2, seed=0)
    expected = ((tk.simulate(ninebus, time, "SM1.v", values) - data) ** 2).sum("time")["SM1.v"]
    small = tk.compress(ninebus, data, {"SM1.avr.K": 20})
    assert "time" not in small.coords
    np.testing.assert_allclose(tk.sse(ninebus, small, values)["SM1.v"], expected, rtol=1e-7)
    beyond = tk.sse(ninebus, small, {"SM1.avr.K": [-1, np.nan, 15]})["SM1.v"]
    assert beyond.isnull().all("realization").values.tolist() == [True, True, False]


def test_diverged_run_costs_the_others_no_precision():
    data = make_recordings(2)
    result = tk.sse(MODEL, data, {"a": [1e60, 5.001, 1e200]})["y"]
    np.testing.assert_allclose(
        result[1], compute_expected_sse(data["y"].values, a=5.001), rtol=1e-12
    )
    assert (result[[0, 2]] > 1e100).all()


def test_perturbation_study_scores_match_the_closed_form():
    data = make_recordings(12)
    result = tk.perturbation_study(MODEL, data, {"b": -0.2, "c": 1.0}, [-0.01, 0.01])
    assert result["score"].dims == ("parameter", "alpha", "realization")
    assert result["nfim"].dims == ("parameter", "alpha")
    columns, noise = build_design_matrix()[:, 1:], data["y"].values - build_design_matrix() @ VALUES
    drift = (columns**2).sum(axis=0)[:, None] * result["perturbation"].values / 2
    expected = (drift[:, :, None] - (noise @ columns).T[:, None, :]) / STD**2
    np.testing.assert_allclose(result["score"], expected, rtol=1e-6)
    np.testing.assert_allclose(result["nfim_at_truth"], expected**2, rtol=1e-6)
    assert json.loads(result.attrs["alpha"]) == [-0.01, 0.01, 1]
    assert json.loads(result.attrs["parameters"]) == tk.by_name(result["estimate"])
    alone = tk.perturbation_study(MODEL, data.isel(realization=0), {"b": -0.2}, [-0.01, 0.01])
    np.testing.assert_allclose(alone["score"][0], result["score"][0, :, :1])


@pytest.mark.parametrize(
    ("values", "code", "value"),
    [
        ({}, ErrorCode.MISSING_VALUE, "parameters"),
        ({"A": 1}, ErrorCode.UNKNOWN_NAME, "'a'"),
        ({"a": "1"}, ErrorCode.INVALID_TYPE, "'1'"),
        ({"a": [1, 2], "b": [1, 2, 3]}, ErrorCode.SHAPE_MISMATCH, "run"),
        ({"a": xr.DataArray([1, 2], dims="realization")}, ErrorCode.SHAPE_MISMATCH, "realizations"),
    ],
)
def test_invalid_values_are_refused(values, code, value):
    with assert_error(code, value):
        tk.sse(MODEL, make_recordings(3), values)
