"""The command ``nfim run``, on notebooks that import little."""

import errno
import json
import signal
import subprocess
import sys
from pathlib import Path

import psutil
import pytest

import toolkit as tk
from tests.assertions import assert_error
from tests.studies.commands import (
    NFIM,
    SAVE_FUNCTION,
    is_running,
    read_files,
    wait_until,
    write_notebook,
    write_text,
)
from toolkit.cli import main
from toolkit.errors import ErrorCode
from toolkit.studies import runner
from toolkit.studies.kernel import NotebookKernel
from toolkit.studies.paths import get_bundled_directory
from toolkit.studies.storage import read_stored_settings

TARGET = Path("results", "own")


def list_stored_sizes():
    return sorted(tk.read_results(path)["size"].item() for path in TARGET.rglob("results.nc"))


def execute_parameter_cells(notebook):
    namespace = {}
    for cell in notebook.cells:
        exec(cell.source, {}, namespace)
    return namespace


def test_settings_reach_every_parameters_cell_and_keep_their_types():
    write_notebook("own.ipynb", ["a = 0\nloads = {}", "b = 1\nc = 2 * a"])
    notebook = runner.read_notebook(Path("own.ipynb"))
    loads = {6: [15, float("inf")], "it's": None}
    runner.inject_settings(notebook, {"a": 1e-6, "b": 7, "loads": loads})
    assert execute_parameter_cells(notebook) == {"a": 1e-6, "loads": loads, "b": 7, "c": 2e-6}
    runner.inject_settings(notebook, {"b": 8})  # a rerun of the executed notebook
    assert execute_parameter_cells(notebook) == {"a": 1e-6, "loads": loads, "b": 8, "c": 2e-6}


@pytest.mark.slow
def test_an_executed_notebook_can_be_rerun_and_holds_no_absolute_path(tmp_path):
    code = "import warnings; from toolkit.studies.paths import find_file\nfile = find_file(name)\n"
    code += "print(file); warnings.warn('!'); save(a * loads[6] * float(file.read_text()))"
    write_notebook("own.ipynb", "a = 1\nloads = {}\nname = ''", SAVE_FUNCTION, code)
    write_text("résumé {x}/params.yaml", "loads: {6: 15}\nname: scale.txt")
    write_text("résumé {x}/scale.txt", "2")
    assert main(["run", "own.ipynb", "-f", "résumé {x}/params.yaml"]) == 0
    for content in read_files(TARGET).values():
        for path in (tmp_path, "ipykernel_", "/tmp/"):
            assert str(path).encode() not in content
    assert main(["run", str(TARGET / "notebook.ipynb"), "-p", "a", "3", "-o", "out{1} }{"]) == 0
    assert [tk.read_results(path)["size"] for path in (TARGET, "out{1} }{/notebook")] == [30, 90]


@pytest.mark.slow
def test_a_failure_loses_neither_the_new_nor_the_earlier_results(monkeypatch, capsys):
    cells = ["assert size > 0, 'too early'", "save(size)", "assert size != 2, 'too late'"]
    write_notebook("own.ipynb", "size = 1", SAVE_FUNCTION, *cells, "if size == 3: os._exit(1)")

    def run_with_size(size):
        return main(["run", "own.ipynb", "-p", "size", str(size)])

    assert run_with_size(1) == 0
    previous_files = read_files(TARGET)
    assert run_with_size(0) == 1
    assert "AssertionError: too early" in capsys.readouterr().err
    assert read_files(TARGET) == previous_files
    assert run_with_size(2) == 1
    assert str(TARGET / "results.nc") in capsys.readouterr().err
    assert b"too late" in Path("results/own.failed.ipynb").read_bytes()
    assert list(read_files(TARGET)) == ["results.nc"]  # without the earlier run's report
    assert run_with_size(3) == 1

    def fail_to_render(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(runner, "render_report", fail_to_render)
    assert run_with_size(4) == 1
    assert (list_stored_sizes(), tk.read_results(TARGET)["size"]) == ([1, 2, 3, 4], 4)


@pytest.mark.slow
def test_an_error_in_the_kernel_keeps_its_code():
    code = "import toolkit.errors as e; raise e.InputError('n is 7', e.ErrorCode.LIMIT_EXCEEDED)"
    write_notebook("own.ipynb", "", code)
    with NotebookKernel() as kernel, assert_error(ErrorCode.LIMIT_EXCEEDED, "n is 7"):
        runner.run_notebook(runner.NotebookJob(Path("own.ipynb"), {}, None, TARGET), kernel)


@pytest.mark.parametrize(
    ("arguments", "value"),
    [
        (["run", "single_parameter"], "'single_parameter_study'"),
        (["paper", "-p", "snr", "60"], "'snr'"),
        (["paper", "-f", "nowhere.yaml"], "nowhere.yaml"),
        (["run", str(get_bundled_directory("params") / "quick.yaml")], "-f"),
        (["run", "calibrate_plant", "-f", "plant/job.yaml"], str(Path("plant", "dip.csv"))),
    ],
)
def test_invalid_input_gives_one_message_and_exit_status_2(capsys, arguments, value):
    write_text("plant/job.yaml", "recording: dip.csv")
    write_text("dip.csv", "another plant's recording")
    assert main(arguments) == 2
    errors = capsys.readouterr().err
    assert value in errors
    assert errors.count("nfim: ") == 1
    assert not list(Path().glob("results/*"))


@pytest.mark.parametrize("blocked", ["out", "out/perturbation_study"])
def test_an_unwritable_directory_is_found_before_the_work(monkeypatch, capsys, blocked):
    write_text(blocked, "")
    monkeypatch.setattr(runner.papermill, "execute_notebook", pytest.fail)
    assert main(["run", "perturbation_study", "-o", "out"]) == 1
    assert str(Path("out", "perturbation_study")) in capsys.readouterr().err


def test_init_copies_the_notebooks_and_keeps_the_users_edits():
    assert main(["init", "."]) == 0
    assert Path("notebooks/data/ninebus.dyr").is_file()
    write_text("params/quick.yaml", "seed: 5\n")
    assert main(["init", "."]) == 0
    assert Path("params/quick.yaml").read_text("utf-8") == "seed: 5\n"


@pytest.mark.slow
def test_a_nested_papermill_run_is_separate_and_records_its_own_settings():
    write_notebook(
        "own.ipynb",
        "sample_rate = 1\nscheme = 'central'",
        "import papermill, xarray as xr, toolkit as tk\n"
        "study = tk.Study.from_notebook(globals())\n"
        "study.save(xr.Dataset(), 'inner')",
        "if scheme == 'central':\n"
        "    (study.folder('inner') / 'report.html').write_text('For the reader')\n"
        "    options = {'kernel_name': 'python3', 'language': 'python'}\n"
        "    papermill.execute_notebook('own.ipynb', None, {'scheme': 'forward'}, **options)",
        "from IPython.display import HTML\n"
        "from toolkit.studies.findings import StudyFinding, build_findings_metadata\n"
        "HTML('', metadata=build_findings_metadata([StudyFinding(False, scheme)]))",
    )
    assert main(["run", "own.ipynb", "-p", "sample_rate", "2"]) == 0
    settings = [read_stored_settings(Path("results", name)) for name in ("own", "inner")]
    assert [(s["scheme"], s["sample_rate"]) for s in settings] == [("central", 2), ("forward", 1)]
    files = read_files(TARGET)
    assert files["report.html"] == b"For the reader"
    assert "notebook.html" in files
    findings = json.loads(files["findings.json"])["findings"]
    assert findings == [{"code": "other", "holds": False, "text": "central"}]


@pytest.mark.slow
def test_a_kernel_that_had_workers_exits_normally_and_leaves_no_process():
    code = """
import atexit, pathlib, subprocess, sys, loky
pool = loky.ProcessPoolExecutor(1)
pool.submit(int).result()
pool.shutdown(kill_workers=True)
atexit.register(pathlib.Path("exited").touch)
child = subprocess.Popen([sys.executable, "-c", "import time; time.sleep(60)"])
pathlib.Path("pid").write_text(str(child.pid))
"""
    write_notebook("own.ipynb", "", code)
    assert main(["run", "own.ipynb"]) == 0
    assert Path("exited").exists()  # a killed kernel skips its exit handlers
    pid = int(Path("pid").read_text("utf-8"))
    wait_until(lambda: not any(is_running(p) for p in psutil.process_iter() if p.pid == pid), 5)


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="sends SIGINT")
def test_output_shows_while_a_cell_runs_and_an_interrupt_keeps_saved_results():
    write_notebook(
        "own.ipynb",
        "",
        SAVE_FUNCTION,
        "import signal, time, tqdm\n"
        "save(1)\n"
        "signal.signal(signal.SIGINT, signal.SIG_IGN)  # as compiled code does\n"
        "print('stage one')\n"
        "bar = tqdm.tqdm(total=7)\n"
        "time.sleep(300)",
    )
    process = psutil.Popen(
        [*NFIM, "run", "own.ipynb"],
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.default_int_handler),
    )
    with process.stdout:
        output = b""
        while not (b"stage one" in output and b"0/7" in output):
            output += (chunk := process.stdout.read1())
            assert chunk, output
        children = process.children()
        process.send_signal(signal.SIGINT)
        assert process.wait(60) == 130
    assert not any(map(is_running, children))
    assert list_stored_sizes() == [1]
