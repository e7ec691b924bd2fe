"""Programs that crash, hang or write half a file, and the concurrency limit."""

import _thread
import multiprocessing
import signal
import threading
from pathlib import Path

import numpy as np
import pytest

import toolkit as tk
from tests.external.programs import (
    TIME,
    compute_lag,
    list_running_pids,
    make_lag_model,
    read_log,
    wait_until,
)

SPAWN = multiprocessing.get_context("spawn")
HANG = "print('waiting for a licence', flush=True); start_descendants(); time.sleep(100)"


@pytest.mark.parametrize(
    ("fault", "reason"),
    [
        ("sys.exit(3)", "exit code 3"),
        ("os.abort()", "crashed"),
        ("sys.exit(0)", "wrote no out.csv"),
        ("text = ''", "the file is empty"),
        ("text = text[:len(text) // 2]", "4 s is needed"),
        ("text = text[:-12]", "stops at 3.9 s"),
        ("text = text[:17]", "fewer than two samples|cannot be read"),
        ("text = text[:len(text) // 2] + 500 * chr(0)", "damaged"),
        ("text = text.replace('0.0,0.0\\n', '')", "starts at 0.1 s"),
    ],
)
def test_a_failed_run_is_quoted_and_affects_no_other(tmp_path, fault, reason):
    model = make_lag_model(tmp_path, after=f"if K > 2: print('singular', flush=True); {fault}")
    values, failures = model.run(TIME, ["y"], {"K": np.array([1.0, 3.0, 2.0])})
    assert list(failures) == [1]
    assert any(part in failures[1] for part in reason.split("|")), failures[1]
    assert "K = 3" in failures[1]
    assert "singular" in failures[1]
    assert np.isnan(values[1]).all()
    np.testing.assert_allclose(values[[0, 2], 0], [compute_lag(TIME, 1), compute_lag(TIME, 2)])
    assert not any(Path(directory).exists() for directory in read_log(tmp_path, "runs"))


def test_the_error_is_found_in_a_flood_of_text_and_in_a_log_file(tmp_path):
    flood = (
        "os.write(2, b'ERROR: bus 7 \\xfc\\n'); print('step\\n' * 200_000)\n"
        "open('run.log', 'w').write('no convergence'); sys.exit(1)"
    )
    reason = make_lag_model(tmp_path, flood, logs="run.log").run(TIME, ["y"], {}).failures[0]
    assert "ERROR: bus 7" in reason
    assert "no convergence" in reason
    assert len(reason) < 1000


def test_a_program_that_asks_a_question_does_not_wait(tmp_path):
    with pytest.raises(tk.SimulationError, match="EOFError"):
        tk.simulate(make_lag_model(tmp_path, "input('Continue?')"), TIME, "y")


@pytest.mark.slow
def test_a_hang_is_stopped_and_leaves_no_process(tmp_path):
    with pytest.raises(tk.SimulationError, match=r"(?s)time limit of 1.5 s.*waiting for a licence"):
        tk.simulate(make_lag_model(tmp_path, HANG, timeout=1.5), TIME, "y")
    assert not list_running_pids(tmp_path)


@pytest.mark.parametrize(("end", "failures"), [("os.abort()", 1), ("pass", 0)])
def test_a_program_that_ends_leaves_no_process(tmp_path, end, failures):
    batch = make_lag_model(tmp_path, f"start_descendants(); {end}").run(TIME, ["y"], {})
    assert len(batch.failures) == failures
    assert not list_running_pids(tmp_path)


def test_an_interrupt_leaves_no_process_and_starts_no_more(tmp_path, request):
    # A job started in the background of a shell inherits an ignored SIGINT.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, before))

    def interrupt():
        wait_until(lambda: read_log(tmp_path, "pids"))
        _thread.interrupt_main()

    model = make_lag_model(tmp_path, HANG, max_parallel=1, retries=3)
    threading.Thread(target=interrupt, daemon=True).start()
    with pytest.raises(KeyboardInterrupt):
        model.run(TIME, ["y"], {"K": np.arange(5.0)})
    assert not list_running_pids(tmp_path)
    assert len(read_log(tmp_path, "runs")) == 1


@pytest.mark.slow
def test_a_killed_worker_leaves_no_process_and_frees_its_slot(tmp_path):
    model = make_lag_model(tmp_path, f"if K > 2: {HANG}", max_parallel=1)
    worker = SPAWN.Process(target=model.run, args=(TIME, ["y"], {"K": np.array([3.0])}))
    worker.start()
    wait_until(lambda: read_log(tmp_path, "pids"))
    assert list_running_pids(tmp_path)
    worker.kill()
    worker.join()
    wait_until(
        lambda: not list_running_pids(tmp_path) and not Path(read_log(tmp_path, "runs")[0]).exists()
    )
    assert not model.run(TIME, ["y"], {}).failures


@pytest.mark.parametrize(("retries", "fails"), [(1, True), (2, False)])
@pytest.mark.slow
def test_retries_start_afresh(tmp_path, retries, fails):
    flaky = (
        "assert not os.path.exists('junk'); open('junk', 'w').close()\n"
        "if len(open(os.environ['LOG_DIR'] + '/runs').readlines()) < 3: sys.exit('no licence')"
    )
    failures = make_lag_model(tmp_path, flaky, retries=retries).run(TIME, ["y"], {}).failures
    assert ("no licence" in failures.get(0, "")) == fails
    assert len(read_log(tmp_path, "runs")) == retries + 1


@pytest.mark.slow
def test_max_parallel_holds_across_processes(tmp_path, monkeypatch):
    monkeypatch.setenv("NFIM_CORES", "3")
    # The first run waits for a second, so that the limit is reached on any machine.
    busy = (
        "log('slots', 1)\n"
        "while len(open(os.environ['LOG_DIR'] + '/slots').readlines()) < 2: time.sleep(0.01)\n"
        "time.sleep(0.3); log('slots', -1)"
    )
    model = make_lag_model(tmp_path, busy, max_parallel=2, timeout=60)
    gains = [{"K": np.arange(3.0) + 3 * n} for n in range(2)]
    workers = [SPAWN.Process(target=model.run, args=(TIME, ["y"], K)) for K in gains]
    for worker in workers:
        worker.start()
    for worker in workers:
        worker.join()
    changes = [int(line) for line in read_log(tmp_path, "slots")]
    assert len(changes) == 12
    assert np.cumsum(changes).max() == 2
