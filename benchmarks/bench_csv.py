"""A CSV of 2 million rows and 10 channels, against plain ``pandas.read_csv``."""

import multiprocessing
import tempfile
import threading
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import psutil

from toolkit.io.recordings.reader import read_recording

ROW_COUNT = 2_000_000


def write_csv(path, row_count, has_timestamps):
    noise = np.random.default_rng(0).normal(50, 10, (1000, 10))
    values = [",".join(f"{value:.5f}" for value in row) for row in noise]
    milliseconds = 20 * np.arange(row_count)
    times = (
        np.datetime64("2024-03-09T20:00:00.000") + milliseconds.astype("m8[ms]")
        if has_timestamps
        else milliseconds / 1000
    )
    with path.open("w", encoding="utf-8") as stream:
        stream.write(",".join(["time", *(f"P{n} [MW]" for n in range(10))]) + "\n")
        stream.writelines(f"{t},{values[n % 1000]}\n" for n, t in enumerate(times.astype(str)))


def measure_read(read, path):
    """Return the best elapsed and CPU time of three reads (s), and the peak memory (MB)."""
    process, done = psutil.Process(), threading.Event()
    memory = [process.memory_info().rss]

    def sample_memory():
        while not done.wait(0.005):
            memory.append(process.memory_info().rss)

    threading.Thread(target=sample_memory).start()
    seconds = []
    for _ in range(3):
        start = np.array([time.perf_counter(), time.process_time()])
        try:
            read(path)
        finally:
            done.set()
        seconds.append(np.array([time.perf_counter(), time.process_time()]) - start)
    return *np.min(seconds, axis=0), (max(memory) - memory[0]) / 1e6


def measure_in_new_process(read, path):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(measure_read, read, path).result()


def measure():
    with tempfile.TemporaryDirectory() as directory:
        path = Path(directory) / "run.csv"
        for has_timestamps, kind in ((False, "time in seconds"), (True, "ISO time stamps")):
            write_csv(path, ROW_COUNT // 10, has_timestamps)
            small = measure_in_new_process(read_recording, path)
            write_csv(path, ROW_COUNT, has_timestamps)
            large, peer = (
                measure_in_new_process(read, path) for read in (read_recording, pd.read_csv)
            )
            yield (
                f"2 million rows, {kind}: time over pandas'",
                f"{large[0] / peer[0]:.2f} ({large[0]:.2f} s, against {peer[0]:.2f} s); "
                f"in CPU time {large[1] / peer[1]:.2f}",
            )
            yield (
                f"growth from a tenth of the rows, {kind}",
                f"time × {large[0] / small[0]:.1f}, memory × {large[2] / small[2]:.1f} "
                f"(to {large[2]:.0f} MB)",
            )
