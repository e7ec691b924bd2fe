"""Whether each lesson's claims hold for a class of twenty, and what a lesson costs to compute."""

import contextlib
import io
import statistics
import time
import traceback
import warnings

from tests.course.lessons import LESSON_NAMES, read_lesson, run_cells

SEEDS = range(1, 21)  # those of the first twenty students


def measure(names=LESSON_NAMES, seeds=SEEDS):
    for name in names:
        cells, seconds, failures = read_lesson(name).cells, [], []
        for seed in seeds:
            start = time.process_time()
            try:
                with warnings.catch_warnings(), contextlib.redirect_stdout(io.StringIO()):
                    run_cells(cells, seed)
            except Exception as error:
                frame = traceback.extract_tb(error.__traceback__)[2]
                failures.append(f"seed {seed}: {error!r} in {frame.filename}, line {frame.lineno}")
            seconds.append(time.process_time() - start)
        summary = f"{len(seeds) - len(failures)} of {len(seeds)} seeds pass every assertion"
        yield (
            name,
            "; ".join([summary, f"median {statistics.median(seconds):.1f} CPU s", *failures]),
        )
