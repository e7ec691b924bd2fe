"""A widget's settings as a params file."""

import shutil
from pathlib import Path

import pytest

import toolkit as tk
from tests.views.test_widgets import LAG, TIME, get_problems
from toolkit import cli, views
from toolkit.errors import ErrorCode

STEP = [tk.LoadStep(6, 15, 1.0)]


@pytest.fixture(autouse=True)
def _use_empty_directory(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.slow
def test_nfim_run_finds_what_the_widget_predicted(tmp_path):
    case = tk.ieee9().with_parameters({"SM2.gen.H": 4.0})
    widget = views.InformationExplorer(tk.GridModel(case, STEP), parameters=["SM1.avr.K"])
    for name, value in {"event1.mw": 20, "SM1.avr.K": 30, "SM1.gov.Tr": 7}.items():
        widget.parameters.sliders[name].value = value
    widget.snr.value, widget.sample_rate.value, widget.window.value = 70, 25, (0, 12)
    widget.save_button.click()
    command = f'nfim run multi_parameter_study -f "{tmp_path.resolve() / "my_settings.yaml"}"'
    assert (True, f"Saved. Run: {command}") in widget.messages

    run = ["run", widget.notebook, "-f", "my_settings.yaml", "-p", "realizations", "3"]
    assert cli.main(run) == 0
    results = tk.read_results(tmp_path / "results" / widget.notebook / "results.nc")
    assert results["truth"].item() == 30
    for signal, predicted in widget.results.items():
        bound = results["crlb"].sel(candidate=signal).item()
        assert bound == pytest.approx(predicted["std"].item() ** 2, rel=1e-4)


def test_the_transient_saves_ticked_sliders_as_starts_and_the_others_as_true():
    model = tk.GridModel(tk.ieee9(), STEP, step=0.005)
    widget = views.TransientExplorer(model, parameters={"SM1.avr.K": 90})
    widget.parameters.set_values({"SM1.gov.Tr": 7, "event1.at": 2})
    study = tk.Study.read(widget.save("a.yaml"))
    assert (study.parameters, study.true_values) == ({"SM1.avr.K": 90}, {"SM1.avr.K": 20})
    assert (study.truth, study.events[0]["at"], study.step) == ({"SM1.gov.Tr": 7}, 2, 0.005)


def test_a_study_from_psse_files_can_be_saved_in_another_directory(tmp_path, monkeypatch):
    case = {key: f"own.{key}" for key in ("raw", "dyr")}
    for key, name in case.items():
        shutil.copy(tk.find_file(f"data/ninebus.{key}"), name)
    names = {"signals": ["G1_1.p"], "parameters": {"G1_1.avr.K": 18}}
    widget = views.PerturbationExplorer(tk.Study(case=case, sample_rate=20, seed=4, **names))
    widget.alpha.value, widget.c.value = 7, 2.0
    widget.save("other/a.yaml")
    monkeypatch.chdir(tmp_path / "other")
    study = tk.Study.read("a.yaml")
    assert (study.c, study.seed, study.true_values) == (2, 4, widget.scenario.study.true_values)
    assert 0.07 in study.alphas


def test_a_file_is_replaced_only_when_asked(tmp_path):
    widget, file = views.TransientExplorer(tk.GridModel(tk.ieee9(), STEP)), tmp_path / "mine.yaml"
    file.write_text("mine", "utf-8")
    widget.file.value = "mine.yaml"
    widget.save_button.click()
    assert widget.error_codes == {ErrorCode.FILE_EXISTS} and file.read_text("utf-8") == "mine"
    widget.replace.value = True
    widget.save_button.click()
    assert tk.Study.read(file).sample_rate == 50 and not widget.replace.value
    for name in ("", "explorer.ipynb", "mine.yaml/a.yaml"):
        widget.file.value = name
        widget.save_button.click()
        assert widget.messages[0][0] is False and Path(name).name in get_problems(widget)


def test_a_model_from_python_and_a_recording_cannot_be_saved(tmp_path):
    modified_case = tk.GridModel(tk.ieee9(load6_mw=90), STEP)
    for arguments in [(LAG,), (modified_case,), (LAG, tk.simulate(LAG, TIME, "y"))]:
        widget = views.TransientExplorer(*arguments)
        widget.save_button.click()
        assert widget.error_codes == {ErrorCode.UNSUPPORTED}
    assert not list(tmp_path.iterdir())
