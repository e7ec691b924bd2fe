"""The study notebooks' own code: beside the one-call studies, edited, and on a user's model."""

import json
from pathlib import Path

import nbformat
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import toolkit as tk
from tests.assertions import assert_error
from tests.studies.commands import write_text
from tests.views.latex import compile_document
from toolkit.errors import ErrorCode
from toolkit.studies.paths import get_bundled_directory

pytestmark = pytest.mark.slow

COIL = """
import toolkit as tk

def rates(t, x, p):
    return {"i": (10 - p.R * x.i) / p.L}

def outputs(t, x, p):
    return {"v_coil": 10 - p.R * x.i}

units = {"i": "A", "v_coil": "V", "R": "Ω", "L": "H"}
coil = tk.OdeModel(rates, {"i": 0}, {"R": 2.0, "L": 3.0}, outputs, units)
"""
NOISE = {"i": 0.02, "v_coil": 0.05}
COIL_SETTINGS = {
    "model": "coil.py:coil",
    "signals": list(NOISE),
    "noise_std": NOISE,
    "parameters": {"R": 1.8, "L": 3.3},
    "window": [0, 8],
    "sample_rate": 25,
    "realizations": 200,
    "workers": 1,
}
VARIANCE_TOLERANCE = 0.33  # for 200 estimates, in 999 runs of 1,000

GRID_SETTINGS = {"sample_rate": 400, "window": (0, 10), "realizations": 6, "workers": 1}
GRID_SETTINGS |= {"parameters": {"SM1.avr.K": 18.0, "SM1.gov.Kt": 1.6}, "alphas": [0.01, 0.1, 3]}

# One Gauss-Newton step from the truth, on every sample, in plain NumPy.
ESTIMATOR = """
import numpy as np, xarray as xr

def prepare(data):
    return data

def estimator(recordings, start):
    (signal,), p = recordings, np.array([study.true_values[name] for name in start])
    points = np.vstack([p, p + np.diag(1e-6 * p)])
    y = tk.simulate(model, study.time, signal, dict(zip(start, points.T)))[signal].values
    steps = np.linalg.lstsq((y[1:] - y[0]).T / (1e-6 * p), (recordings[signal].values - y[0]).T)[0]
    estimate = ("realization", "parameter"), p + steps.T
    converged = "realization", np.ones(len(steps.T), bool)
    return xr.Dataset({"estimate": estimate, "converged": converged}, {"parameter": list(start)})
"""
CENTRAL_SCORE = """
def score(z, name, p, step):
    rise = tk.sse(model, z, {name: p + step / 2}) - tk.sse(model, z, {name: p - step / 2})
    return rise[signal] / (2 * noise**2 * step)
"""
CRITERION = 'criteria["error_of_L"] = lambda z: tk.fisher(model, z, {"L": start["L"]})["std"] ** 2'


@pytest.fixture(autouse=True)
def write_model_file(tmp_path):
    write_text(tmp_path / "coil.py", COIL)


def compute_coil_information(signal):
    """Return the Fisher matrix of (R, L), from the derivatives of the closed-form solution."""
    time, resistance, inductance = np.arange(200) / 25, 2.0, 3.0
    decay = np.exp(-resistance * time / inductance)
    voltage = 10 * decay * time * np.array([[-1 / inductance], [resistance / inductance**2]])
    current = -voltage / resistance - np.array([[10 / resistance**2], [0]]) * (1 - decay)
    jacobian = {"i": current, "v_coil": voltage}[signal]
    return jacobian @ jacobian.T / NOISE[signal] ** 2


def execute_notebook(name, settings, additions=None, to_end=False):
    """Run a notebook's cells in this process, and return its results and its namespace.

    Each of `additions` is appended to the cell that contains its key. Unless `to_end` is true,
    the cells after the one that saves the results are skipped.
    """
    notebook = nbformat.read(get_bundled_directory("notebooks") / f"{name}.ipynb", 4)
    defaults, *sources = (cell.source for cell in notebook.cells if cell.cell_type == "code")
    for marker, code in (additions or {}).items():
        (index,) = (index for index, source in enumerate(sources) if marker in source)
        sources[index] += f"\n{code}"
    namespace = {}
    exec(defaults, namespace)
    namespace |= settings
    for source in sources:
        exec(source, namespace)
        if "study.save(" in source and not to_end:
            break
    return tk.read_results(f"results/{name}"), namespace


@pytest.mark.parametrize("name", ["perturbation", "single_parameter", "multi_parameter"])
def test_a_notebook_and_its_function_agree(name):
    results, namespace = execute_notebook(f"{name}_study", GRID_SETTINGS)
    study, data = namespace["study"], namespace["data"]
    if name == "perturbation":
        arguments = data[["SM1.speed"]], study.parameters, study.sweep, study.fit_bounds
        expected = tk.perturbation_study(study.model, *arguments)
    else:
        with study.running(name) as options:
            arguments = study.model, data, study.parameters, study.fit_bounds
            expected = getattr(tk, f"{name}_study")(*arguments, **options)
    xr.testing.assert_allclose(results, expected, rtol=1e-7, atol=0)
    assert results.attrs.keys() >= expected.attrs.keys()
    assert results.sizes == expected.sizes


@pytest.mark.parametrize("name", ["single_parameter_study", "multi_parameter_study"])
def test_one_cell_changes_the_estimator(name):
    default = execute_notebook(name, GRID_SETTINGS)[0]
    edited, namespace = execute_notebook(name, GRID_SETTINGS, {"def estimator": ESTIMATOR})
    assert "std" not in edited
    assert (abs(edited["estimate"] - default["estimate"]) < 0.1 * default["std"]).all()
    np.testing.assert_allclose(edited["variance"], default["variance"], rtol=0.05)
    assert "✘" not in getattr(namespace["views"], name.replace("study", "verdicts"))(edited).data


def test_the_variance_of_an_edited_score_is_the_fisher_information():
    settings = COIL_SETTINGS | {"alphas": [-0.01, 0.01, 0.1]}
    results = execute_notebook("perturbation_study", settings, {"def score": CENTRAL_SCORE})[0]
    score = results["score"].sel(alpha=[-0.01, 0.01])
    information = np.diag(compute_coil_information("i"))[:, None]
    np.testing.assert_allclose(score.var("realization") / information, 1, atol=VARIANCE_TOLERANCE)
    assert (abs(score.mean("realization")) < 0.4 * np.sqrt(information)).all()  # forward: 2 to 14


def test_single_variances_of_a_users_model_meet_the_cramer_rao_bound():
    results = execute_notebook("single_parameter_study", COIL_SETTINGS, to_end=True)[0]
    bound = 1 / np.diag(compute_coil_information("i"))
    np.testing.assert_allclose(results["crlb"], bound, rtol=1e-4)
    tables = Path("results/single_parameter_study/tables")
    table = pd.read_csv(tables / "bounds.csv")
    assert table["unit"].tolist() == ["Ω", "H"]
    np.testing.assert_allclose(table["variance (unit²)"], bound, rtol=VARIANCE_TOLERANCE)
    assert not list(tables.glob("against_the_paper*"))


@pytest.mark.filterwarnings("ignore::toolkit.TrustWarning")
def test_joint_variances_meet_the_bound_on_the_signal_that_a_users_criterion_picks():
    settings = COIL_SETTINGS | {"criterion": "error_of_L"}
    results = execute_notebook("multi_parameter_study", settings, {"criteria = ": CRITERION})[0]
    assert json.loads(results.attrs["settings"])["criterion"] == results.attrs["criterion"]
    assert (results["chosen"], results.attrs["criterion"]) == ("i", "error_of_L")
    expected = [1 / compute_coil_information(signal)[1, 1] for signal in NOISE]
    np.testing.assert_allclose(results["start_volume"].sel(criterion="error_of_L"), expected, 0.25)
    bound = np.diag(np.linalg.inv(compute_coil_information("i")))
    np.testing.assert_allclose(results["variance"].sel(candidate="i"), bound, VARIANCE_TOLERANCE)
    assert np.isinf(results["crlb"].sel(candidate="v_coil")).all()  # it depends only on R / L


def test_an_unknown_criterion_is_refused_before_the_fits():
    with assert_error(ErrorCode.UNKNOWN_NAME, "'fischer'", "'fisher'"):
        execute_notebook("multi_parameter_study", COIL_SETTINGS | {"criterion": "fischer"})


def test_an_snr_on_a_signal_with_a_mean_near_zero_is_refused():
    model = tk.FunctionModel(lambda p, t: {"y": p["a"] * np.sin(t) + 0.01}, {"a": 2.0})
    settings = {"model": model, "signals": "y", "window": (0, 6.3), "sample_rate": 20}
    settings |= {"realizations": 2, "workers": 1}
    with pytest.raises(tk.InputError, match="noise_std"):
        execute_notebook("single_parameter_study", settings)


def test_a_test_of_a_users_model_is_planned():
    settings = {"model": "coil.py:coil", "parameters": ["R", "L"], "signals": list(NOISE)}
    settings |= {"noise_std": NOISE, "sample_rates": [25], "durations": [2, 8], "limits": {}}
    settings |= {"accuracy": {"L": 0.01}, "realizations": 8}
    results = execute_notebook("design_experiment", settings)[0]
    expected = np.sqrt(np.diag(np.linalg.inv(compute_coil_information("i")))) / [2, 3]
    np.testing.assert_allclose(results["relative_std"].sel(design=1), expected, rtol=1e-4)


def test_the_explorer_takes_a_users_model_and_saves_it():
    notebook = nbformat.read(get_bundled_directory("notebooks") / "explorer.ipynb", 4)
    defaults, setup, *widgets = (c.source for c in notebook.cells if c.cell_type == "code")
    exec(f"{defaults}\nmodel = 'coil.py:coil'\n{setup}", namespace := {})
    for source in widgets:
        widget = eval(source, namespace)
        assert all(message[0] is not False for message in widget.messages), widget.messages
        assert tk.Study.read(widget.save("saved.yaml", replace=True)).true_values["R"] == 2


@pytest.mark.filterwarnings("ignore::toolkit.TrustWarning")
def test_a_failing_run_a_zero_and_a_parameter_without_effect_still_give_files():
    def compute_output(p, t):
        if p["k_$1"] > 3:
            raise OverflowError("too large")
        return {"y & z": p["k_$1"] * t + p["zero"] * t**2}

    model = tk.FunctionModel(compute_output, {"k_$1": 2.0, "zero": 0.0, "unused": 1.0})
    settings = {"model": model, "signals": "y & z", "window": (0, 1), "sample_rate": 20}
    settings |= {"alphas": [-2, 0.01, 3], "workers": 1}
    for name, count in {"perturbation": 3, "single_parameter": 1, "multi_parameter": 3}.items():
        results = execute_notebook(f"{name}_study", settings | {"realizations": count}, None, True)
        assert results[0]["reached"].values.ravel().tolist() == [True, True, False]
    compile_document(Path("results"))
