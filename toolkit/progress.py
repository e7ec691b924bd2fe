"""The progress reporter: one line with a description, a bar and the elapsed time.

Under ``nfim run`` the kernel writes its state to a file, and the runner draws the line. The clock
then runs across all cells, and no bar is stored in the executed notebook.
"""

import os
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from tqdm import tqdm

PROGRESS_FILE_VARIABLE = "NFIM_RUN_PROGRESS"
"""The environment variable that names the file through which progress is relayed."""

REFRESH_SECONDS = 0.25

type ProgressState = tuple[str, float]
"""A description of the current stage, and the completed fraction of the work."""


@contextmanager
def show_progress(
    get_state: Callable[[], ProgressState],
    start_time: float | None = None,
    enabled: bool | None = None,
) -> Iterator[None]:
    """Poll `get_state` and report it while the block runs.

    The clock counts from `start_time`, a value of `time.monotonic`, or else from now. If `enabled`
    is None, the line is drawn in a terminal or a notebook, but not in a file or a pipe.
    """
    path = os.environ.get(PROGRESS_FILE_VARIABLE)
    is_interactive = sys.stderr.isatty() or "ipykernel" in type(sys.stderr).__module__
    if path and enabled is not False:
        with _relay_progress(get_state, Path(path)):
            yield
    elif enabled or (enabled is None and is_interactive):
        start = time.monotonic() if start_time is None else start_time
        with _draw_progress_line(get_state, lambda: time.monotonic() - start):
            yield
    else:
        yield


@contextmanager
def _draw_progress_line(
    get_state: Callable[[], ProgressState], get_seconds: Callable[[], float]
) -> Iterator[None]:
    """Keep the line on standard error while the block runs, and then clear it."""
    layout = "{desc:40.40} |{bar:24}| {unit}"  # `unit` holds the clock, as tqdm's own starts at 0
    with tqdm(
        desc=get_state()[0],
        total=1.0,
        unit=format_duration(get_seconds()),
        bar_format=layout,
        leave=False,
    ) as bar:

        def redraw() -> None:
            description, fraction = get_state()
            fields = description, round(min(fraction, 1), 2), format_duration(get_seconds())
            if fields != (bar.desc, bar.n, bar.unit):
                bar.desc, bar.n, bar.unit = fields
                bar.refresh()

        with call_periodically(redraw):
            yield


@contextmanager
def _relay_progress(get_state: Callable[[], ProgressState], path: Path) -> Iterator[None]:
    try:
        with call_periodically(lambda: _write_progress(path, get_state())):
            yield
    finally:
        with suppress(OSError):
            path.unlink()


def _write_progress(path: Path | str, state: ProgressState) -> None:
    """Write `state` for `read_progress`. A write error does not interrupt the work."""
    description, fraction = state
    with suppress(OSError):
        Path(path).write_text(f"{fraction} {description}\n", "utf-8")


def read_progress(path: Path) -> ProgressState | None:
    """Return the state in `path`, or None if the file is absent or partly written."""
    with suppress(OSError, ValueError):
        fraction, description = path.read_text("utf-8").split(" ", 1)
        if description.endswith("\n") and description.strip():
            return " ".join(description.split()), float(fraction)
    return None


@contextmanager
def call_periodically(callback: Callable[[], object]) -> Iterator[None]:
    """Call `callback` from a thread every `REFRESH_SECONDS` while the block runs."""
    finished = threading.Event()

    def run_loop() -> None:
        while not finished.wait(REFRESH_SECONDS):
            callback()

    thread = threading.Thread(target=run_loop, daemon=True)
    thread.start()
    try:
        yield
    finally:
        finished.set()
        thread.join()


def format_duration(seconds: float) -> str:
    """Return a duration as minutes and seconds, such as "1:07"."""
    return f"{int(seconds) // 60}:{int(seconds) % 60:02d}"
