"""Results do not depend on the executor, and survive the loss of a worker."""

import multiprocessing
import socket
import threading
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from pathlib import Path

import pytest
import xarray as xr

import toolkit as tk
from tests.assertions import assert_error
from tests.studies.commands import wait_until
from toolkit.errors import ErrorCode

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("workers")]

SETTINGS = {"sample_rate": 400, "window": (0, 10), "realizations": 32}
SETTINGS |= {"parameters": {"SM1.avr.K": 18.0, "SM1.gov.Td": 2.6}}


def run_study(**options):
    study = tk.Study(**SETTINGS)
    clean = tk.simulate(study.model, study.time, study.signals)
    data = tk.add_noise(clean, 80, None, study.realizations, 0)
    return tk.multi_parameter_study(
        study.model, data, study.parameters, study.fit_bounds, **options
    )


@pytest.fixture(scope="module")
def serial_result():
    return run_study()


@pytest.mark.parametrize(
    "create_executor",
    [
        lambda: tk.workers(2),
        lambda: ProcessPoolExecutor(1, multiprocessing.get_context("spawn")),
        lambda: ThreadPoolExecutor(3),
    ],
    ids=["workers", "spawn", "threads"],
)
def test_every_executor_gives_the_same_result(serial_result, create_executor):
    with create_executor() as executor:
        xr.testing.assert_identical(run_study(executor=executor), serial_result)


def kill_after_first_chunk(process, checkpoint):
    def wait_and_kill():
        wait_until(lambda: any(Path(checkpoint).glob("*/chunk-*.nc")))
        process.kill()

    thread = threading.Thread(target=wait_and_kill)
    thread.start()
    return thread


def test_a_cluster_gives_the_same_result_after_losing_a_worker_or_the_scheduler(
    serial_result, cluster
):
    address, scheduler, workers = cluster
    killer = kill_after_first_chunk(workers[0], "results/.checkpoints/own")
    with tk.Study(**SETTINGS, scheduler=address).running("own"):
        result = run_study()
    killer.join()
    assert workers[0].poll() is not None
    xr.testing.assert_identical(result, serial_result)

    killer = kill_after_first_chunk(scheduler, "saved")
    with assert_error(ErrorCode.CANCELLED, address), tk.workers(scheduler=address) as executor:
        run_study(executor=executor, checkpoint="saved")
    killer.join()
    xr.testing.assert_identical(run_study(checkpoint="saved"), serial_result)


def test_an_unreachable_scheduler_is_named(monkeypatch):
    pytest.importorskip("distributed")
    monkeypatch.setattr("toolkit.studies.workers._CONNECT_TIMEOUT_SECONDS", 0.3)
    with socket.socket() as reserved:  # bound but not listening, so no other program has the port
        reserved.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{reserved.getsockname()[1]}"
        with assert_error(ErrorCode.TIMEOUT, address), tk.workers(scheduler=address):
            pass
