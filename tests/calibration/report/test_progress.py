"""A calibration's progress, and the means to stop it."""

import time

import pytest

import toolkit as tk
from toolkit.calibration.progress import Monitor, Reporter, Stopped, progress_bar
from toolkit.calibration.report.page import render_report_page
from toolkit.progress import PROGRESS_FILE_VARIABLE, read_progress


def test_progress_bar_relays_its_stage_and_keeps_its_clock(tmp_path, monkeypatch, capsys):
    path, progress = tmp_path / "progress", progress_bar()
    monkeypatch.setenv(PROGRESS_FILE_VARIABLE, str(path))
    with progress:
        Reporter(progress).stage("First stage", 0.5)
        deadline = time.monotonic() + 60
        while (state := read_progress(path)) is None and time.monotonic() < deadline:
            time.sleep(0.02)
        seconds = progress.seconds
    assert state == ("First stage", progress.share) and capsys.readouterr().err == ""
    with progress:
        assert progress.seconds >= seconds > 0


@pytest.mark.slow
def test_stop_ends_the_current_stage():
    job = tk.Calibration(
        case="data/staged/plant.yaml",
        recording="data/staged/open_circuit.csv",
        offline=True,
        events=[{"type": "ReferenceStep", "machine": "G1", "size": 0.02, "at": 4}],
        channels={"G1.v": "V"},
        parameters="all",
    )
    stages = []
    monitor = Monitor(stages.append)
    render_report_page(job.run(monitor), monitor)
    assert len(stages) > 3 and stages[-1] == "Writing the report"
    for last_stage in stages[2::2]:  # the job keeps what it has read
        assert run_until_stage(job, last_stage) == stages[1 : stages.index(last_stage) + 1]


def run_until_stage(job, last_stage):
    def record_stage(text):
        stages.append(text)
        if text == last_stage:
            monitor.stop()

    stages, monitor = [], Monitor(record_stage)
    with pytest.raises(Stopped):
        render_report_page(job.run(monitor), monitor)
    return stages
