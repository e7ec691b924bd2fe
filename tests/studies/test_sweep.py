"""Sweeps: planning, reuse of finished runs, stacking, and the index page."""

import json
import shutil
import signal
import subprocess
import sys
from pathlib import Path
from urllib.parse import unquote

import numpy as np
import psutil
import pytest
import xarray as xr

import toolkit as tk
from tests.studies.commands import (
    NFIM,
    SAVE_FUNCTION,
    is_running,
    run_nfim,
    wait_until,
    write_notebook,
    write_text,
)
from toolkit.cli import main
from toolkit.studies.findings import StudyFinding, write_findings
from toolkit.studies.runner import find_notebook, read_notebook
from toolkit.studies.sweeps import index
from toolkit.studies.sweeps.plan import compute_run_fingerprint, plan_runs
from toolkit.studies.sweeps.stack import stack_results

CODE = """
import pathlib, time
inputs = pathlib.Path(os.environ["NFIM_RUN_INPUTS"])
with open(inputs / "started.txt", "a") as log:
    print(a, b, file=log)
while a > 1 and (inputs / "hold").exists():
    time.sleep(0.05)
assert (a, b) != (2, "<z>"), "it broke"
save(a * len(b))
"""
OVER = ["--over", "a", "1", "2", "--over", "b", "[x, <z>]"]


def read_started_runs(directory=Path()):
    path = directory / "started.txt"
    return sorted(path.read_text("utf-8").splitlines()) if path.exists() else []


@pytest.fixture(scope="module")
def resumed_sweep(tmp_path_factory):
    """A sweep of 4 runs, killed after 2 and started again: its directory and the second process."""
    directory = tmp_path_factory.mktemp("sweep")
    write_notebook(directory / "own.ipynb", "a = 0\nb = ''", SAVE_FUNCTION, CODE)
    (directory / "hold").touch()
    command = ["sweep", "own.ipynb", *OVER, "--workers", "2"]
    process = psutil.Popen([*NFIM, *command], cwd=directory, stdout=subprocess.DEVNULL)
    wait_until(lambda: len(read_started_runs(directory)) == 4, 240)
    children = process.children()
    process.kill(), process.wait()
    wait_until(lambda: not any(map(is_running, children)), 30)
    for name in ("hold", "started.txt"):
        (directory / name).unlink()
    return directory, run_nfim(*command, cwd=directory)


@pytest.mark.slow
@pytest.mark.xdist_group("sweep")
def test_a_killed_sweep_resumes_after_one_probe_and_continues_past_a_failure(resumed_sweep):
    directory, process = resumed_sweep
    assert read_started_runs(directory) == ["1 x", "2 <z>", "2 x"]
    assert process.returncode == 1
    assert "a=2,b=_z" in process.stderr
    output = directory / "results" / "own"
    results = tk.read_results(output)
    np.testing.assert_array_equal(results["size"], [[1, 3], [2, np.nan]])
    np.testing.assert_array_equal(results["failed"], results["size"].isnull())
    page = (output / "index.html").read_text(encoding="utf-8")
    assert "4 runs: 3 finished, 1 failed" in page
    assert "it broke" in page
    assert "<z>" not in page
    links = [text.partition('"')[0] for text in page.split('<a href="')[1:]]
    assert len(links) == 4
    assert all((output / unquote(link)).is_file() for link in links)


@pytest.mark.slow
@pytest.mark.xdist_group("sweep")
def test_a_cluster_gives_the_same_dataset_and_repeats_a_corrupt_run(resumed_sweep, cluster):
    directory = resumed_sweep[0]
    shutil.copytree(directory / "results", "results")
    write_text("results/own/runs/a=2,b=x/results.nc", "corrupt")
    assert main(["sweep", str(directory / "own.ipynb"), *OVER, "--scheduler", cluster[0]]) == 1
    assert read_started_runs() == ["1 x", "2 <z>", "2 x"]
    expected = tk.read_results(directory / "results" / "own")
    xr.testing.assert_identical(tk.read_results("results/own"), expected)
    assert len(list(Path("results/own/runs").glob("*.failed.ipynb"))) == 1


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="sends SIGINT")
def test_an_interrupt_kills_the_kernels():
    write_notebook("own.ipynb", "a = 0\nb = ''", SAVE_FUNCTION, CODE)
    Path("hold").touch()
    process = psutil.Popen(
        [*NFIM, "sweep", "own.ipynb", "--over", "a", "5,6,7", "--workers", "1"],
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.default_int_handler),
    )
    wait_until(read_started_runs)
    children = process.children()
    process.send_signal(signal.SIGINT)
    assert process.wait(30) == 130
    assert not any(map(is_running, children))
    assert len(read_started_runs()) == 1


@pytest.mark.slow
def test_a_probe_detects_an_input_that_python_does_not_open():
    code = "with h5netcdf.File('input.nc', 'r') as file:\n    save(a * file['x'][()])"
    write_notebook("own.ipynb", "a = 0", SAVE_FUNCTION, code)
    for value in (1, 10):
        tk.write_results("input.nc", xr.Dataset({"x": value}))
        assert tk.sweep("own.ipynb", {"a": [1, 2]})["size"].values.tolist() == [value, 2 * value]


@pytest.mark.slow
def test_a_run_is_repeated_when_a_file_that_only_it_read_has_changed():
    code = (
        "import contextlib, importlib\n"
        "importlib.import_module(name)\n"
        "with contextlib.suppress(OSError):\n"
        "    open(name + '.extra')\n"
        "with open('started.txt', 'a+') as log:\n"
        "    print(name, file=log)"
    )
    write_notebook("own.ipynb", "name = ''", code)
    names = ["probe", "unchanged", "edited", "created"]
    for name in names:
        write_text(f"{name}.py", "")
    tk.sweep("own.ipynb", {"name": names})
    for name in ("edited.py", "created.extra"):
        write_text(name, "2")
    Path("started.txt").unlink()
    tk.sweep("own.ipynb", {"name": names})
    assert read_started_runs() == ["created", "edited", "probe"]


@pytest.mark.parametrize(
    ("arguments", "values"),
    [
        ("--over c 0.5 1.1 --over seed 1 -1", ["3 of 4", "c is 0.5", "seed is -1"]),
        ("--over snr 60 70", ["snr=60", "'snr'"]),
        ("-f quick bad.yaml", ["1 of 2", "bad:", "'SM9.p'"]),
        ("-f quick nowhere.yaml", ["nowhere.yaml"]),
        ("-f quick plant/job.yaml", ["job.yaml", "bad.yaml"]),
        ("-f quick -f quick", ["quick.yaml"]),
        ("-f quick", ["--over"]),
        ("--over seed", ["seed", "[]"]),
        ("--over seed 1 1.0", ["seed", "[1, 1.0]"]),
        ("--over seed 1 2 --over seed 3", ["--over", "seed"]),
        ("--over seed 1 2 -p seed 3", ["seed"]),
        ("--over seed 1 2 --workers 0", ["workers"]),
    ],
)
def test_invalid_input_stops_a_sweep_before_any_run(capsys, arguments, values):
    write_text("bad.yaml", "signals: [SM9.p]")
    write_text("plant/job.yaml", "case: bad.yaml")
    assert main(["sweep", "single_parameter_study", *arguments.split()]) == 2
    errors = capsys.readouterr().err
    assert [value for value in values if value not in errors] == []
    assert not Path("results").exists()


def test_swept_values_keep_their_numeric_keys():
    _, runs = plan_runs({"loads": [{6: 15}, {5: np.float64(1)}]}, [], {"gains": {1: 2}})
    assert runs[1].settings == {"gains": {1: 2}, "loads": {5: 1.0}}


def test_a_run_has_a_fingerprint_of_its_settings_and_of_the_files_that_they_name(tmp_path):
    for plant in ("north", "south"):
        (tmp_path / plant).mkdir()
        (tmp_path / plant / "job.yaml").write_text("recording: dip.cfg", encoding="utf-8")
        (tmp_path / plant / "dip.cfg").write_text("1", encoding="utf-8")
    notebook = read_notebook(find_notebook("calibrate_plant"))

    def compute_fingerprints(**settings):
        axes, runs = plan_runs({}, [tmp_path / "*" / "job.yaml"], settings)
        assert axes == {"run": ["north/job", "south/job"]}
        return np.array([compute_run_fingerprint(notebook, run) for run in runs])

    before = compute_fingerprints(step=1)
    assert (compute_fingerprints(step=1.0, workers=3) == before).all()
    assert (compute_fingerprints(step=2) != before).all()
    (tmp_path / "south" / "dip.cfg").write_text("2", encoding="utf-8")
    assert (compute_fingerprints(step=1) == before).tolist() == [True, False]


def test_directory_names_are_safe_and_distinct():
    values = ["a", "A", "../a", "a/", "x" * 300, "x" * 301, None, {"k": [1]}]
    names = [run.name for run in plan_runs({"title": values}, [], {})[1]]
    assert len({name.casefold() for name in names}) == len(values)
    assert all(len(name) < 80 and not set(name) & set('/\\:"{ ') for name in names)


def test_results_that_differ_in_shape_are_joined_with_nan(tmp_path):
    def make_results(names, verdict, **extra):
        variables = {
            "estimate": ("parameter", [float(len(name)) for name in names], {"units": "pu"}),
            "at_bound": ("parameter", [False] * len(names)),
            "history": ("step", np.arange(len(names))),
            "converged": True,
            "verdict": verdict,
        }
        coords = {"parameter": names, "symbol": ("parameter", [name[-1] for name in names])}
        return xr.Dataset(variables | extra, coords, {"settings": json.dumps(verdict), "seed": 0})

    runs = {
        (2,): make_results(["G.gov.R"], "rejected", run=7),
        (0,): make_results(["G.K", "G.Ta"], "sound"),
    }
    joined = stack_results({"run": ["a", "b", "c"]}, runs)
    results = tk.read_results(tk.write_results(tmp_path / "results.nc", joined))
    nan = np.nan
    assert results["parameter"].values.tolist() == ["G.K", "G.Ta", "G.gov.R"]
    np.testing.assert_array_equal(results["estimate"], [[3, 4, nan], [nan] * 3, [nan, nan, 7]])
    np.testing.assert_array_equal(results["at_bound"], 0 * results["estimate"])
    np.testing.assert_array_equal(results["history"], [[0, 1], [nan, nan], [0, nan]])
    np.testing.assert_array_equal(results["run_in_run"], [nan, nan, 7])
    assert results["symbol"].values.tolist() == ["K", "a", "R"]
    assert results["verdict"].values.tolist() == ["sound", "", "rejected"]
    assert results["failed"].values.tolist() == [False, True, False]
    assert (results["estimate"].units, results.attrs["seed"]) == ("pu", 0)
    complete = stack_results({"seed": [1, 2]}, {(0,): runs[0,], (1,): runs[0,]})
    xr.testing.assert_equal(complete.sel(seed=2, drop=True)["at_bound"], runs[0,]["at_bound"])
    assert complete["converged"].dtype == bool
    assert stack_results({"seed": [1, 2]}, {})["failed"].all()


def test_the_verdict_is_the_calibrations_own_or_that_of_the_stored_findings(tmp_path):
    def read_verdict(findings, **variables):
        write_findings(tmp_path, [StudyFinding(*finding) for finding in findings])
        return index.read_outcome(tmp_path, xr.Dataset(variables))[:2]

    assert read_verdict([(None, "a")])[0] == "finished"
    assert read_verdict([(np.True_, "a"), (None, "b")])[0] == "passed"
    assert read_verdict([(True, "a"), (False, "K < 0")]) == ("flagged", "K < 0")
    assert read_verdict([(True, "a")], verdict="approximate") == ("approximate", "")
    signals = {"signal_verdict": ("c", ["sound", "rejected"]), "finding": ("c", ["P.", "Q."])}
    assert read_verdict([], verdict="rejected", **signals) == ("rejected", "Q.")


@pytest.mark.slow
def test_the_index_shows_the_main_variables_and_plots_them_against_each_setting():
    axes = {"snr_db": [80, 60, 70], "scheme": ["<forward>", "central"]}
    runs = {}
    for i, j in list(np.ndindex(3, 2))[:-1]:  # the last run has failed
        variance = (1 + j) * 10.0 ** (-axes["snr_db"][i] / 10) * np.array([1, 3])
        variables = {"variance": ("parameter", variance, {"units": "parameter unit²"})}
        variables |= {"estimate": (("parameter", "realization"), np.ones((2, 3))), "size": 0}
        coords = {"parameter": ["T", "K"], "unit": ("parameter", ["s", ""])}
        runs[i, j] = xr.Dataset(variables, coords)
    results = stack_results(axes, runs)
    columns = index.select_main_variables(results, axes)
    assert list(columns) == ["variance", "size"]
    assert list(index.select_main_variables(results.assign_attrs(main="size"), axes)) == ["size"]
    page = index.render_main_variables(results, axes)
    assert "<td>60</td><td>central</td><td>2e-06</td><td>6e-06</td>" in page
    assert "T (s²)" in page
    assert "<forward>" not in page
    assert page.count("<svg") == 3 * 2
    chart = index.build_chart("T", columns["variance"][0].values, axes, "snr_db")
    assert (chart.x_axis.log, chart.y_axis.log) == (False, True)
    assert [layer.x.tolist() for layer in chart.layers] == [[60, 70, 80], [60, 80]]
    np.testing.assert_allclose(chart.layers[0].y, [1e-6, 1e-7, 1e-8])
