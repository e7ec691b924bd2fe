"""The studies and the shipped calibrations, compared with their stored outputs.

After a change that is meant to move a result, store it again with
``NFIM_UPDATE_REFERENCE=1 pytest tests/test_reference_outputs.py -k NAME``, and review the diff.
"""

import json
import os
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import toolkit as tk
from tests.notebook_runs import run_calibration_once, run_notebook_once

pytestmark = pytest.mark.slow

DIRECTORY = Path(__file__).with_name("reference_outputs")
FIT_VARIABLES = ["estimate", "std", "volume", "crlb", "alpha_chosen"]
STUDY_VARIABLES = {
    "perturbation_study": ["sigma_d", "nfim", "alpha_chosen", "unstable"],
    "single_parameter_study": FIT_VARIABLES,
    "multi_parameter_study": [*FIT_VARIABLES, "chosen"],
}
CALIBRATIONS = ["calibrate_plant", "staged_tests", "solar_plant", "mostar", "dynawo"]
CALIBRATION_VARIABLES = ["verdict", "test_verdict", "status", "delivered", "estimate", "std"]


def select_plant_values(results):
    """Drop the nuisance parameters, which are not delivered."""
    return results[CALIBRATION_VARIABLES].isel(parameter=(results["status"] != "nuisance").values)


def write_reference(name, results):
    content = results.reset_coords(drop=True).drop_attrs().to_dict()
    sections = [
        f'"{section}": {{\n'
        + ",\n".join(f'"{key}": {json.dumps(item)}' for key, item in content[section].items())
        + "\n}"
        for section in ("coords", "data_vars")
    ]
    (DIRECTORY / f"{name}.json").write_text("{" + ",\n".join(sections) + "}\n", "utf-8")


def load_reference(name, actual):
    if os.environ.get("NFIM_UPDATE_REFERENCE"):
        write_reference(name, actual)
        pytest.skip(f"stored {name} again")
    return xr.Dataset.from_dict(json.loads((DIRECTORY / f"{name}.json").read_text("utf-8")))


def assert_within(actual, expected, tolerance):
    actual, expected = xr.align(actual, expected, join="exact")
    error = abs(actual - expected).where(actual.notnull() | expected.notnull(), 0)
    assert (error <= tolerance).all(), (error / tolerance).to_series().nlargest(5)


@pytest.mark.parametrize(
    "name",
    [pytest.param(name, marks=pytest.mark.xdist_group("paper")) for name in STUDY_VARIABLES],
)
def test_study_matches_its_reference(name):
    actual = tk.read_results(run_notebook_once(f"{name}.ipynb"))[STUDY_VARIABLES[name]]
    expected = load_reference(name, actual)
    for key, variable in expected.data_vars.items():
        values = actual[key].transpose(*variable.dims)
        if key == "estimate":
            assert_within(values, variable, 0.01 * expected["std"])
        elif variable.dtype.kind == "f":
            np.testing.assert_allclose(values, variable, rtol=0.01, err_msg=key)
        else:
            np.testing.assert_array_equal(values, variable, err_msg=key)


@pytest.mark.parametrize("name", CALIBRATIONS)
def test_calibration_matches_its_reference(name):
    actual = select_plant_values(tk.read_results(run_calibration_once(name)))
    expected = load_reference(name, actual)
    assert sorted(actual["parameter"].values) == sorted(expected["parameter"].values)
    actual = actual.sel(parameter=expected["parameter"])
    for key in ("verdict", "test_verdict", "status"):
        np.testing.assert_array_equal(actual[key], expected[key], err_msg=key)
    # The weights are re-estimated at each step, so round-off moves the end of a search.
    for key in ("delivered", "estimate"):
        assert_within(actual[key], expected[key], 0.25 * expected["std"])
    assert_within(actual["std"], expected["std"], 0.1 * expected["std"])
