"""The package as it is installed."""

import os
import re
import shutil
import stat
import subprocess
import sys
import sysconfig
import tomllib
import venv
import zipfile
from importlib.metadata import packages_distributions
from pathlib import Path

import nbformat
import pytest
import yaml
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

import toolkit as tk
from docs._site.executed import list_files

ROOT = Path(__file__).parents[1]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
PYTHON_VERSION = (ROOT / ".python-version").read_text(encoding="utf-8").strip()
USER_EXTRAS = ("cluster", "course", "fmu", "formats")
IMPORT_PATTERN = r"^ *(?:import|from(?= [\w.]+ import )) ([\w.]+)"
SMALL_STUDY = """
import toolkit as tk
from toolkit import views

views.setup()
data = tk.simulate(tk.GridModel(tk.ieee9(), [tk.LoadStep(6, 15, 1.0)]), [0, 1, 2], "SM1.p")
tk.save_results(data, "small", {})
views.plot_signals(data)
"""


def test_the_citation_names_this_version():
    citation = yaml.safe_load((ROOT / "CITATION.cff").read_text(encoding="utf-8"))
    assert (citation["title"], citation["version"]) == (PROJECT["name"], PROJECT["version"])


def test_environment_yml_is_in_step_with_pyproject():
    *conda, pip = yaml.safe_load((ROOT / "environment.yml").read_text(encoding="utf-8"))[
        "dependencies"
    ]
    expected = [*PROJECT["dependencies"], f"python={PYTHON_VERSION}", "pip", "-e ."]
    assert sorted([*conda, *pip["pip"]]) == sorted(expected)


def run_find_python(directory, **variables):
    """Run scripts/find-python with only `directory` and the shell's tools on PATH."""
    for tool in ("dirname", "tr", "cat"):
        (directory / tool).symlink_to(shutil.which(tool))
    environment = {"PATH": str(directory), "HOME": str(directory), **variables}
    command = [shutil.which("sh"), ROOT / "scripts" / "find-python"]
    return subprocess.run(command, env=environment, capture_output=True, text=True)


@pytest.mark.skipif(os.name == "nt", reason="needs a POSIX shell")
@pytest.mark.parametrize("location", ["python3", ".pyenv/versions/3.14.1/bin/python", None])
def test_make_finds_the_interpreter_past_a_failing_shim(tmp_path, location):
    shim = tmp_path / f"python{PYTHON_VERSION}"
    shim.write_text("#!/bin/sh\nexit 127\n", "utf-8")
    shim.chmod(0o755)
    if location:
        (tmp_path / location).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / location).symlink_to(Path(sys.executable).resolve())
    process = run_find_python(tmp_path)
    assert process.returncode == (0 if location else 1)
    assert process.stdout == (str(tmp_path / location) if location else "")
    assert (PYTHON_VERSION in process.stderr) == (not location)


@pytest.mark.slow
def test_every_imported_library_is_declared():
    extras = PROJECT["optional-dependencies"]
    requirements = [*PROJECT["dependencies"], *(r for name in USER_EXTRAS for r in extras[name])]
    declared = {canonicalize_name(Requirement(text).name) for text in requirements}
    distributions = packages_distributions()
    imported = {
        name.partition(".")[0]
        for path in (ROOT / "toolkit").rglob("*.py")
        for name in re.findall(IMPORT_PATTERN, path.read_text("utf-8"), re.M)
    }
    libraries = imported - sys.stdlib_module_names - {"toolkit"}
    assert "numpy" in libraries
    assert not {
        name
        for name in libraries
        if not declared & set(map(canonicalize_name, distributions[name]))
    }


def test_the_command_and_the_import_load_nothing_heavy():
    code = "import sys, toolkit.cli; print(*{'numpy', 'papermill'} & set(sys.modules))"
    assert (
        subprocess.run([sys.executable, "-c", code], capture_output=True, check=True).stdout.strip()
        == b""
    )


@pytest.mark.slow
def test_the_wheel_runs_read_only_from_an_odd_path_with_a_broken_kernel_registered(tmp_path):
    """The dependencies are borrowed from this environment. .ci/install-check fetches its own."""
    pytest.importorskip("hatchling", reason="builds the wheel")
    home = tmp_path / "mes études é"
    subprocess.run(
        [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path],
        cwd=ROOT,
        check=True,
    )
    (wheel,) = tmp_path.glob("*.whl")
    assert not [
        name
        for name in zipfile.ZipFile(wheel).namelist()
        if {"__pycache__", "results", "_build", "_site"} & set(name.split("/"))
    ]

    builder = venv.EnvBuilder(symlinks=os.name != "nt")
    builder.create(home / "env")
    paths = builder.ensure_directories(home / "env")
    site = Path(sysconfig.get_path("purelib", "venv", {"base": home / "env"}))
    install = ["-m", "pip", "--python", paths.env_exe, "install", "--no-deps", "--no-index", wheel]
    subprocess.run([sys.executable, *install], check=True, capture_output=True)
    borrowed = [path for path in sys.path if path.endswith("site-packages")]
    (site / "borrowed.pth").write_text("\n".join(borrowed), encoding="utf-8")
    shutil.copytree(Path(sys.prefix, "share/jupyter/nbconvert"), home / "data" / "nbconvert")
    (home / "data" / "kernels" / "python3").mkdir(parents=True)
    (home / "data/kernels/python3/kernel.json").write_text('{"argv": ["no-such-python"]}', "utf-8")

    notebook = nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell(SMALL_STUDY)])
    notebook.metadata.kernelspec = {"name": "python3", "language": "python", "display_name": ""}
    nbformat.write(notebook, home / "small.ipynb")

    package = [site / "toolkit", *(site / "toolkit").rglob("*")]
    for path in package:
        path.chmod(path.stat().st_mode & ~(stat.S_IWUSR | stat.S_IWGRP | stat.S_IWOTH))
    environment = os.environ | {
        "JUPYTER_DATA_DIR": str(home / "data"),
        "XDG_CACHE_HOME": str(home / "cache"),
    }
    command = [shutil.which("nfim", path=paths.bin_path)]
    if shutil.which("setpriv") and os.geteuid() == 0:  # root would write there all the same
        command = ["setpriv", "--bounding-set=-dac_override", *command]
    try:
        for arguments in (["init", "."], ["run", "small.ipynb"]):
            run = subprocess.run(
                [*command, *arguments], cwd=home, env=environment, capture_output=True
            )
            assert run.returncode == 0, run.stderr.decode(errors="replace")
        assert sorted((site / "toolkit").rglob("*")) == sorted(package[1:])
    finally:
        for path in package:
            path.chmod(path.stat().st_mode | stat.S_IWUSR)
    assert "Bokeh" in (home / "results/small/report.html").read_text("utf-8")
    assert tk.read_results(home / "results/small")["SM1.p"][0] == pytest.approx(56.53, abs=0.01)
    assert (home / "notebooks" / "lessons").is_dir()
    copied = [path.relative_to(home) for path in list_files(home / "docs")]
    assert copied == [path.relative_to(ROOT) for path in list_files(ROOT / "docs")]
