"""The base class of a widget: it redraws when a control changes, and shows every error."""

import math
import re
import time
import traceback
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any, ClassVar

import ipywidgets as ipw
from IPython.display import display

from toolkit.errors import ErrorCode, InputError, SimulationError, TrustWarning
from toolkit.plotting.charts import Axis, Chart, Series
from toolkit.views.screen import ensure_setup
from toolkit.views.text import render_findings
from toolkit.views.widgets.controls import build_button, build_column
from toolkit.views.widgets.live_plots import LivePlots, PlotLayout

_STATIC_NOTICE = (
    '<p style="color: #555"><i>The controls work in JupyterLab. This page shows their starting '
    "position.</i></p>"
)
_DOUBLE_CLICK_INTERVAL = 0.7  # seconds


class Widget(ABC):
    """Controls, messages, live plots and a table. It shows itself as the last line of a cell.

    A subclass sets `plot_layouts`, implements `_build_controls` and `_compute`, and calls this
    constructor last. After each update, `messages` holds (holds, text) pairs as for `verdicts`,
    `error_codes` the codes of its errors and warnings, `plots` a `Chart` for each layout, and
    `table` any HTML that is shown under the plots.
    """

    plot_layouts: ClassVar[tuple[PlotLayout, ...]] = ()

    @ensure_setup
    def __init__(self) -> None:
        self.messages: list[tuple[bool | None, str]] = []
        self.error_codes: set[ErrorCode] = set()
        self.plots: list[Chart] = []
        self.table = ""
        self._deferred: list[Callable[[], Any]] = []
        self._is_updating = False
        self._last_click: tuple[ipw.Button, float] | None = None
        self._live_plots: list[LivePlots] = []
        self._message_view = ipw.HTML(layout={"min_height": "36px"})
        self._table_view = ipw.HTML().add_class("jp-RenderedHTMLCommon").add_class("nfim-table")
        self.controls = build_column(*self._build_controls(), self._message_view)
        self._update()

    @abstractmethod
    def _build_controls(self) -> list[ipw.Widget]:
        """Create the controls, pass them to `_observe`, and return their rows."""

    @abstractmethod
    def _compute(self) -> None:
        """Set `plots` and `table`, and append to `messages`, for the controls' current values.

        Functions appended to `_deferred` run while the browser paints the plots.
        """

    def _observe(self, controls: Iterable[ipw.Widget], update: bool = True) -> None:
        """Watch the values of `controls`. Without `update`, a change affects only the buttons."""

        def handle_change(change: Any) -> None:
            # The browser echoes each value with its own round-off, which is not a change.
            are_floats = isinstance(change.old, float) and isinstance(change.new, float)
            if are_floats and math.isclose(change.old, change.new, rel_tol=1e-12):
                return
            self._last_click = None
            if update:
                self._update()

        for control in controls:
            control.observe(handle_change, "value")

    def _build_button(
        self, label: str, tooltip: str, action: Callable[[], Any], primary: bool = False
    ) -> ipw.Button:
        """Return a button that runs `action`, and then updates the widget."""

        def handle_click(button: ipw.Button) -> None:
            # The second click of a double click waits in the kernel's queue, so it arrives as
            # soon as the first has finished, however long that took.
            last_button, finish_time = self._last_click or (None, 0.0)
            if button is last_button and time.monotonic() - finish_time < _DOUBLE_CLICK_INTERVAL:
                return
            self._show_messages([(None, "Working…")])
            self._update(action)
            self._last_click = button, time.monotonic()

        button = build_button(label, tooltip, primary)
        button.on_click(handle_click)
        return button

    def _build_chart(
        self,
        index: int,
        lines: Sequence[Series],
        x_label: str,
        y_label: str,
        y_limits: tuple[float, float] | None = None,
    ) -> Chart:
        """Return the chart for the plot at `index`, on the scales of its layout."""
        log = self.plot_layouts[index].log
        return Chart(lines, Axis(x_label, log="x" in log), Axis(y_label, y_limits, "y" in log))

    def _update(self, action: Callable[[], Any] | None = None) -> None:
        """Run `action`, which may change controls, and then redraw once."""
        if self._is_updating:
            return
        self._is_updating = True
        self.messages, self.error_codes, self.table, self._deferred = [], set(), "", []
        try:
            if action:
                self._run_and_report(action)
            if not self._run_and_report(self._compute):  # the previous plots would be stale
                indices = range(len(self.plot_layouts))
                self.plots = [self._build_chart(index, [], "", "") for index in indices]
                self._deferred = []
            for step in (self._send_plots, *self._deferred):
                self._run_and_report(step)
            # Drop duplicates, and put failures first.
            self.messages = sorted(dict.fromkeys(self.messages), key=lambda m: m[0] is not False)
            self._show_messages(self.messages)
            # A new style sheet would make the browser restyle the whole page at every update.
            self._table_view.value = re.sub("<style>.*?</style>", "", self.table)
        finally:
            self._is_updating = False

    def _run_and_report(self, step: Callable[[], Any]) -> bool:
        """Return whether `step` succeeds. Report its errors and warnings: ipywidgets hides them."""
        failure, problems = "", list[BaseException | str]()
        with warnings.catch_warnings(record=True) as records:
            warnings.simplefilter("always", TrustWarning)
            try:
                step()
            except (Exception, KeyboardInterrupt) as error:
                failure = _describe_error(error)
                problems.append(error)
        problems += [record.message for record in records]
        self.error_codes |= {
            code for p in problems if isinstance(code := getattr(p, "code", None), ErrorCode)
        }
        texts = [failure, *(str(record.message) for record in records)]
        self.messages += [(False, text) for text in texts if text]
        return not failure

    def _show_messages(self, messages: Iterable[tuple[bool | None, str]]) -> None:
        html = render_findings(messages)
        self._message_view.value = f'<div class="nfim-messages" role="status">{html}</div>'

    def _send_plots(self) -> None:
        for live_plots in self._live_plots:
            live_plots.update(self.plots)

    def _ipython_display_(self) -> None:
        # Separate outputs, because a plot inside an Output widget hangs papermill. A report has no
        # widgets, and shows the text/html alternatives instead.
        static_controls = {"text/html": _STATIC_NOTICE + self._message_view.value}
        display(self.controls._repr_mimebundle_() | static_controls, raw=True)
        if self.plot_layouts:
            self._live_plots.append(LivePlots(self.plot_layouts, self.plots))
            display(self._live_plots[-1])
        static_table = {"text/html": f"<div>{self.table}</div>"}
        display(self._table_view._repr_mimebundle_() | static_table, raw=True)


def _describe_error(error: BaseException) -> str:
    if isinstance(error, InputError | SimulationError | OSError):
        return getattr(error, "strerror", None) or str(error) or repr(error)
    if isinstance(error, KeyboardInterrupt):
        return "Interrupted. Move a control to continue."
    frame = traceback.extract_tb(error.__traceback__)[-1]  # probably in the user's model
    location = f"{frame.name}, line {frame.lineno} of {Path(frame.filename).name}"
    return f"{type(error).__name__} in {location}: {error}"
