"""scripts/create-environment, run with a fake interpreter that installs nothing."""

import os
import shutil
import subprocess
from pathlib import Path

import pytest

FAKE_PYTHON = """#!/bin/sh
case "$*" in
*ensurepip*) echo "$0" ;;
-c*) cat .venv/version ;;
"-m venv --clear .venv") rm -rf .venv; mkdir -p .venv/bin; cp "$0" .venv/bin/python
    cp .python-version .venv/version; echo venv >>calls ;;
"-m pip install"*) echo pip >>calls; exit "$PIP_STATUS" ;;
esac
"""


@pytest.mark.skipif(os.name == "nt", reason="needs a POSIX shell")
def test_environment_is_rebuilt_after_a_failed_install_or_for_another_version(tmp_path):
    shutil.copytree(Path(__file__).parents[1] / "scripts", tmp_path / "scripts")
    files = {"python": FAKE_PYTHON, ".python-version": "3.14\n", "pyproject.toml": ""}
    for name, text in files.items():
        (tmp_path / name).write_text(text, "utf-8")
    (tmp_path / "python").chmod(0o755)

    def run_script(pip_status: int = 0) -> tuple[int, list[str]]:
        (tmp_path / "calls").write_text("", "utf-8")
        variables = os.environ | {"PYTHON": str(tmp_path / "python"), "PIP_STATUS": str(pip_status)}
        process = subprocess.run(["sh", tmp_path / "scripts/create-environment"], env=variables)
        return process.returncode, (tmp_path / "calls").read_text("utf-8").split()

    assert run_script(pip_status=1) == (1, ["venv", "pip"])
    assert run_script() == (0, ["venv", "pip"])
    assert run_script() == (0, [])
    (tmp_path / ".venv/version").write_text("3.12\n", "utf-8")
    assert run_script() == (0, ["venv", "pip"])
