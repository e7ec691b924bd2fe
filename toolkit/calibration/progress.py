"""The progress of a calibration, and the means to stop it."""

import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from typing import Self

from toolkit.models.adjusted import Wrapper
from toolkit.models.protocol import Array, Batch, Model
from toolkit.progress import show_progress

_TYPICAL_BATCH_COUNT = 60  # of one stage


class Stopped(BaseException):
    """Ends a calibration whose `Monitor` was told to stop.

    It is not an Exception, so that no search can take it for a failed simulation.
    """


class Monitor:
    """The stage of a calibration and its share of the work, which any thread may read.

    Parameters
    ----------
    on_stage : callable, optional
        Called with a line on each new stage. It may raise an exception to stop the run.

    Attributes
    ----------
    text : str
        The present stage, in words.
    share : float
        About how much of the work is done, from 0 to 1. It never falls.
    """

    def __init__(self, on_stage: Callable[[str], None] | None = None) -> None:
        self.text, self.share = "", 0.0
        self._on_stage = on_stage
        self._stage_end_share = 0.0
        self._is_stop_requested = False
        self._start_time = time.monotonic()

    @property
    def seconds(self) -> float:
        """The time since this monitor was made."""
        return time.monotonic() - self._start_time

    def stop(self) -> None:
        """End the calibration before its next batch of simulations, which then raises `Stopped`."""
        self._is_stop_requested = True

    def _begin_stage(self, text: str, end_share: float) -> None:
        self.text, self.share = text, max(self.share, self._stage_end_share)
        self._stage_end_share = end_share
        self._advance()
        if self._on_stage:
            self._on_stage(text)

    def _advance(self) -> None:
        if self._is_stop_requested:
            raise Stopped
        # A stage's number of batches is unknown, so each covers a fraction of what remains.
        self.share += max(self._stage_end_share - self.share, 0) / _TYPICAL_BATCH_COUNT


type Progress = Monitor | Callable[[str], None] | None


class Reporter:
    """The steps' side of a `Monitor`. A `quiet` one reports work, but no new stage."""

    def __init__(self, progress: Progress, quiet: bool = False) -> None:
        self.monitor = progress if isinstance(progress, Monitor) else Monitor(progress)
        self._is_quiet = quiet

    def stage(self, text: str, end_share: float) -> None:
        """Begin a stage, which ends at `end_share` of the whole calibration."""
        if self._is_quiet:
            self.monitor._advance()
        else:
            self.monitor._begin_stage(text, end_share)

    def tick(self) -> None:
        """Report a piece of work, and raise `Stopped` if a stop was requested."""
        self.monitor._advance()

    def watch(self, model: Model) -> Model:
        """Return `model`, wrapped so that each batch of simulations counts as a piece of work."""
        return _MonitoredModel(model, self.monitor._advance)


class _MonitoredModel(Wrapper):
    def __init__(self, model: Model, before_run: Callable[[], None]) -> None:
        self.model, self._before_run = model, before_run
        self.parameters, self.signals = model.parameters, model.signals

    def run(self, time: Array, signals: Sequence[str], parameters: Mapping[str, Array]) -> Batch:
        self._before_run()
        return self.model.run(time, signals, parameters)


class ProgressBar(Monitor):
    """A `Monitor` that is displayed inside each ``with`` block. `progress_bar` makes one."""

    def __init__(self) -> None:
        super().__init__()
        self._elapsed_seconds, self._exit_stack = 0.0, ExitStack()

    def __enter__(self) -> Self:
        self._start_time = time.monotonic() - self._elapsed_seconds  # the clock pauses in between
        display = show_progress(lambda: (self.text, self.share), self._start_time)
        self._exit_stack.enter_context(display)
        return self

    def __exit__(self, *error: object) -> None:
        self._elapsed_seconds = self.seconds
        self._exit_stack.close()


def progress_bar() -> ProgressBar:
    """Return a monitor that shows the stage, a bar and a clock, in a terminal or a notebook.

    The line shows inside ``with`` blocks, and its clock goes on from one block to the next. It is
    not drawn if the output goes to a file or a pipe.

    Returns
    -------
    Monitor
        What to pass to a calibration's steps, or to `Calibration.run`.

    Examples
    --------
    >>> import toolkit as tk
    >>> from toolkit import calibration
    >>> with calibration.progress_bar() as progress:
    ...     setup = calibration.prepare(tk.Calibration.read("staged_tests"), progress)
    >>> progress.text
    'Reading the recordings'
    """
    return ProgressBar()
