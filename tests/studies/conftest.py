import json
import subprocess
import sys
from contextlib import ExitStack

import pytest

from tests.studies.commands import wait_until


@pytest.fixture(autouse=True)
def change_to_temporary_directory(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def cluster(tmp_path):
    """A Dask scheduler and two workers on loopback: the address, and the three processes."""
    distributed = pytest.importorskip("distributed")
    dask, info_file = [sys.executable, "-m", "dask"], tmp_path / "scheduler.json"
    options = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    with ExitStack() as stack:

        def start_process(*arguments):
            process = subprocess.Popen(
                [*dask, *arguments, *options], cwd=tmp_path, stderr=subprocess.DEVNULL
            )
            stack.callback(lambda: (process.kill(), process.wait()))
            return process

        scheduler = start_process("scheduler", "--port", "0", "--scheduler-file", info_file)
        wait_until(lambda: info_file.exists() and info_file.read_bytes().rstrip().endswith(b"}"))
        address = json.loads(info_file.read_bytes())["address"]
        workers = [
            start_process("worker", address, "--nthreads", "1", "--no-nanny") for _ in range(2)
        ]
        with distributed.Client(address, set_as_default=False) as client:
            client.wait_for_workers(2, timeout=90)
        yield address, scheduler, workers
