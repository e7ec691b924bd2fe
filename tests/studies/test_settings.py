"""The settings of the studies: from params files, from Python and from a notebook's cells."""

import ast
import json
import pickle
import sys
from pathlib import Path

import cloudpickle
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import toolkit as tk
from tests.assertions import assert_error
from tests.studies.commands import write_text
from toolkit.errors import ErrorCode
from toolkit.studies.parameters import find_assigned_names, to_plain_data
from toolkit.studies.paths import get_bundled_directory

LAG = """
import toolkit as tk

def rates(t, x, p):
    return {"v": (p.gain - x.v) / p.T}

lag = tk.OdeModel(rates, {"v": 0}, {"gain": 5.0, "T": 2.0}, units={"v": "V", "T": "s"})
"""
SHORT = {"sample_rate": 20, "window": [0, 10]}


@pytest.fixture(autouse=True)
def write_model_file(tmp_path):
    write_text(tmp_path / "lag.py", LAG)


def read_notebook_defaults(name):
    cells = json.loads((get_bundled_directory("notebooks") / f"{name}.ipynb").read_bytes())["cells"]
    (source,) = (c["source"] for c in cells if "parameters" in c["metadata"].get("tags", []))
    statements = ast.parse("".join(source)).body
    return {statement.targets[0].id: ast.literal_eval(statement.value) for statement in statements}


def execute_cells(*cells):
    """Return the globals of a kernel that has run these cells."""
    namespace = {"In": ["", *cells]}
    exec("\n".join(cells), namespace)
    return namespace


def save_and_read_settings(study):
    study.save(xr.Dataset(), "own")
    return json.loads(tk.read_results("results/own").attrs["settings"])


@pytest.mark.parametrize(
    "name", ["perturbation_study", "single_parameter_study", "multi_parameter_study"]
)
def test_notebook_params_file_and_class_agree_on_the_papers_settings(name):
    defaults = read_notebook_defaults(name)
    assert set(defaults) == set(tk.Study.model_fields) - {"format"}
    for study in (
        tk.Study(**defaults),
        tk.Study.read(get_bundled_directory("params") / f"{name}.yaml"),
    ):
        assert study.model_dump() == tk.Study().model_dump()
        assert (len(study.time), study.realizations, study.departures) == (1_800_000, 100, [])


def test_the_other_notebooks_offer_every_setting():
    fields = {name: field.default for name, field in tk.Calibration.model_fields.items()}
    assert read_notebook_defaults("calibrate_plant") | {"format": 1} == fields
    assert {"format", *read_notebook_defaults("design_experiment")} == set(
        tk.DesignStudy.model_fields
    )


def test_exponents_are_numbers_and_a_written_file_reads_back(tmp_path):
    path = tmp_path / "run é.yaml"
    path.write_text("noise_std: {SM1.p: 1e-6}\nseed: 010\ntruth: {SM1.avr.K: 2.1E1}\n", "utf-16")
    study = tk.Study.read(path)
    assert (study.noise_std, study.seed, study.true_values["SM1.avr.K"]) == (
        {"SM1.p": 1e-6},
        10,
        21,
    )
    assert tk.Study.read(study.write(path)).model_dump() == study.model_dump()
    assert tk.Study(snr_db="8e1").snr_db == 80  # as plain papermill passes it


@pytest.mark.parametrize(
    ("text", "code", "values"),
    [
        ("snr: 60", "unknown_name", ["'snr'", "'snr_db'"]),
        ("parameters: {SM1.gov.sgima: 0.04}", "unknown_name", ["'SM1.gov.sigma'"]),
        ("signals: [SM1.power]", "unknown_name", ["'SM1.power'"]),
        ("signals: 5", "invalid_value", ["signals is 5"]),
        ("parameters: [5]", "invalid_value", ["parameters is [5]"]),
        ("parameters: [{SM1.avr.K: high}]", "invalid_value", ["parameters.SM1.avr.K", "'high'"]),
        ("alphas: [-0.1, 0]", "invalid_value", ["alphas[2]"]),
        ("realizations: many", "invalid_value", ["realizations", "'many'"]),
        ("realizations: true", "invalid_value", ["realizations", "True"]),
        ("realizations: 1e7", "limit_exceeded", ["realizations", "100,000"]),
        ("snr_db: .nan", "invalid_value", ["snr_db", "nan"]),
        ("seed: 2024-03-01", "invalid_value", ["seed", "'2024-03-01'"]),
        ("c: 0.5", "invalid_value", ["c is 0.5"]),
        ("bounds: {SM1.avr.K: [19, 25]}", "out_of_range", ["SM1.avr.K", "18.5881"]),
        ("bounds: {SM1.avr.K: [10, 19]}", "out_of_range", ["SM1.avr.K", "20"]),
        ("window: [5, 5]", "insufficient_data", ["window"]),
        ("window: [0, 1]", "conflicting_values", ["window", "1 s"]),
        ("sample_rate: 1e9", "limit_exceeded", ["20,000,000"]),
        ("events: [{type: LoadStp, bus: 6}]", "unknown_name", ["'LoadStep'"]),
        ("events: [{type: LoadStep, bus: 6, at: 1}]", "missing_value", ["events[1]", "'mw'"]),
        ("events: [{type: LoadStep, bus: 6, mw: big, at: 1}]", "invalid_value", ["events[1].mw"]),
        ("events: [{type: LoadStep, bus: 6, mw: 5, at: 09:15:04}]", "invalid_value", ["seconds"]),
        ("bounds_fraction: 20%", "invalid_value", ["0.2"]),
        ("case: ieee14", "invalid_value", ["'ieee9'"]),
        ("case: {raw: none.raw, dyr: none.dyr}", "file_not_found", ["none.raw"]),
        ("format: 2", "newer_format", []),
        ("format: pdf", "duplicate_name", ["format"]),
    ],
)
def test_an_invalid_setting_is_refused_with_the_files_name(text, code, values):
    write_text("bad.yaml", text)
    with assert_error(code, "bad.yaml", *values):
        tk.Study.read("bad.yaml")


def test_too_many_starts_of_a_calibration_are_refused():
    settings = tk.Calibration.read("calibrate_plant").model_dump(exclude_defaults=True)
    assert tk.Calibration(**settings | {"starts": 1000}).starts == 1000
    with assert_error(ErrorCode.LIMIT_EXCEEDED, "starts"):
        tk.Calibration(**settings | {"starts": 1e9})


@pytest.mark.slow
def test_the_announced_number_of_runs_is_near_the_true_one():
    class Counting(tk.GridModel):
        runs = 0

        def run(self, time, signals, parameters):
            batch = super().run(time, signals, parameters)
            self.runs += len(batch.values)
            return batch

    study = tk.Study(sample_rate=50, realizations=3)
    model = Counting(study.grid_case, study.make_events())
    model.lanes = 1  # as a program that is run once for each parameter set
    data = tk.add_noise(tk.simulate(model, study.time, study.signals), 80, None, 3, seed=0)
    speed, start = data[["SM1.speed"]], study.parameters
    for name, arguments in {
        "perturbation_study": (speed, start, study.sweep),
        "single_parameter_study": (speed, start),
        "multi_parameter_study": (data, start),
    }.items():
        model.runs = 0
        getattr(tk, name)(model, *arguments)
        assert study.count_runs(name) == pytest.approx(model.runs, rel=0.25), name


def test_a_path_in_a_params_file_never_starts_at_the_working_directory():
    simulator = {"type": "CommandModel", "command": ["@{python}@", "k.py"], "template": "k.py"}
    simulator |= {"parameters": {"K": 2}, "output": "out.csv", "signals": ["y"]}
    settings = {"simulator": simulator, "signals": ["y"], "parameters": {"K": 1.8}}
    write_text("params/program.yaml", json.dumps(settings))
    write_text("params/model.yaml", "model: lag.py:lag")
    write_text("k.py", "gain = @{K}@")
    for params, name in (("program", "k.py"), ("model", "lag.py")):
        with assert_error(ErrorCode.FILE_NOT_FOUND, Path("params", name)):
            tk.Study.read(params)
    Path("k.py").rename("params/k.py")
    assert tk.Study.read("program").true_values == {"K": 2}


def test_a_model_of_your_own_brings_its_signals_and_parameters():
    lag = execute_cells(LAG)["lag"]
    study = tk.Study(model=lag, truth={"T": 2.2}, **SHORT)
    assert (study.signals, study.parameters) == (["v"], {"gain": 5, "T": 2})
    assert (study.true_values, study.scale) == ({"gain": 5, "T": 2.2}, {})
    assert (study.own_model, study.make_model(), study.model_dump()["model"]) == (True, lag, lag)
    assert "model" in study.departures
    assert study.count_runs("single_parameter_study") > 100
    assert save_and_read_settings(study)["model"].startswith("<OdeModel ")
    with assert_error(ErrorCode.UNSUPPORTED, "FILE.py:NAME"):
        study.write("own.yaml")


def test_one_signal_needs_no_list_and_parameters_may_be_one():
    study = tk.Study(signals="SM1.p", parameters=["SM1.avr.K", {"SM1.gov.Td": 2.5}], **SHORT)
    assert (study.signals, study.parameters) == (["SM1.p"], {"SM1.avr.K": 20, "SM1.gov.Td": 2.5})
    assert isinstance(study.model, tk.GridModel)
    assert not study.own_model
    assert "model" not in tk.Calibration.model_fields


def test_a_model_file_is_found_beside_its_params_file_and_travels_with_its_imports():
    files = {
        "shapes.py": "def line(p, t):\n    return {'y': p['a'] * t}",
        "line.py": "import shapes, toolkit as tk\n"
        "line = tk.FunctionModel(lambda p, t: shapes.line(p, t), {'a': 3})",
        "run.yaml": "model: line.py:line\nsignals: y\nsample_rate: 1",
    }
    for name, text in files.items():
        write_text(f"mine/{name}", text)
    study = tk.Study.read(tk.Study.read("mine/run.yaml").write("copy.yaml"))
    assert "shapes" not in sys.modules
    sent = pickle.loads(cloudpickle.dumps(study.model))
    assert tk.simulate(sent, [2.0], "y")["y"].item() == 6


@pytest.mark.parametrize(
    ("source", "setting", "code", "values"),
    [
        ("\nimport nothing", "bad.py:m", "invalid_model", ["bad.py, line 2", "ModuleNotFound"]),
        ("m = 1\nm = (", "bad.py:m", "invalid_model", ["bad.py, line 2", "SyntaxError"]),
        (LAG.replace("p.gain", "max(p.gain, 1)"), "bad.py:lag", "unsupported", ["line 7"]),
        (LAG, "bad.py:lags", "unknown_name", ["bad.py", "'lags'", "'lag'"]),
        (LAG, "bad.py:rates", "invalid_type", ["bad.py:rates", "function"]),
        (LAG, "bad.py", "invalid_value", ["FILE.py:NAME"]),
        (LAG, "none.py:lag", "file_not_found", ["none.py"]),
        (LAG, {"a": "bad.py:lag", "b": "bad.py:lag"}, "ambiguous_input", ["model"]),
    ],
)
def test_an_invalid_model_file_is_refused(source, setting, code, values):
    write_text("bad.py", source)
    with assert_error(code, *values):
        tk.Study(model=setting, **SHORT)


CELL = "model = 'lag.py:lag'\nsample_rate = 2\nscheme = 'central'"


@pytest.mark.parametrize(
    ("cells", "scheme"),
    [
        (["import os", CELL, "later = 1"], "central"),
        (["# Parameters\n" + CELL, "later = 1"], "central"),
        (["later = 1", CELL, "# Parameters\nscheme = 'forward'\n"], "forward"),
        ([CELL.rpartition("\n")[0], "later = 1", CELL], "central"),  # edited, and run again
    ],
)
def test_any_name_in_the_parameters_cell_is_recorded(cells, scheme):
    settings = save_and_read_settings(tk.Study.from_notebook(execute_cells(*cells)))
    assert {k: v for k, v in settings.items() if k not in tk.Study.model_fields} == {
        "scheme": scheme
    }


def test_a_name_that_is_not_in_the_cell_is_refused():
    with assert_error(ErrorCode.UNKNOWN_NAME, "'snr'"):
        tk.Study.from_notebook(execute_cells(CELL, "# Parameters\nsnr = 60\n"))


def test_only_global_names_are_settings():
    source = "a, b = 1, [k for k in 'xy']\ndef f():\n    inner = 1\nif a:\n    c: int = 2"
    assert find_assigned_names(source) == ["a", "b", "c"]


def test_the_model_that_a_later_cell_took_from_the_study_is_not_the_setting():
    namespace = execute_cells("sample_rate = 2")
    namespace["model"] = tk.Study.from_notebook(namespace).model
    namespace["events"] = [{"type": "LoadStep", "bus": 5, "mw": 1, "at": 1}]
    assert tk.Study.from_notebook(namespace).model.events[0].bus == 5


def test_a_copy_with_other_settings_is_checked_and_keeps_nothing_stale():
    study = tk.Study.from_notebook(execute_cells(CELL))
    other = study.model_copy(update={"truth": {"T": 2.5}, "scheme": "forward"})
    assert (study.true_values["T"], other.true_values["T"]) == (2, 2.5)
    assert save_and_read_settings(other)["scheme"] == "forward"
    with assert_error(ErrorCode.INVALID_VALUE, "realizations is -1"):
        study.model_copy(update={"realizations": -1})


def test_a_setting_whose_text_is_truncated_is_recorded_by_its_fingerprint():
    first = pd.DataFrame({"u": np.arange(100.0)})
    second = first.mask(first == 50, 0)
    assert repr(first) == repr(second)
    assert to_plain_data(first) == to_plain_data(first.copy()) != to_plain_data(second)
    assert to_plain_data(1 + 2j) == "(1+2j)"
