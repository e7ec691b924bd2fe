"""A row of Bokeh plots whose data are replaced in place."""

import math
from collections.abc import Sequence
from typing import Any, Literal, NamedTuple

import numpy as np
import panel as pn
from bokeh.core.properties import field
from bokeh.document import Document
from bokeh.layouts import gridplot
from bokeh.models.annotations.legends import Legend, LegendItem
from bokeh.models.callbacks import CustomJS
from bokeh.models.glyphs import MultiLine
from bokeh.models.layouts import Column
from bokeh.models.ranges import Range1d
from bokeh.models.renderers.glyph_renderer import GlyphRenderer
from bokeh.models.sources import ColumnDataSource
from bokeh.models.widgets.markups import Div
from bokeh.plotting import figure

from toolkit.plotting.charts import Axis, Chart, Series, Style
from toolkit.plotting.formulas import convert_to_plain_text
from toolkit.views.screen import (
    FONT_SIZES,
    GRID_STYLE,
    build_plain_tick_formatter,
    escape_embedded_json,
    format_screen_text,
)

_MAX_WIDTH, _HEIGHT = 910, 265  # pixels
_MAX_LEGEND_ROW_COUNT = 9  # of a legend on the right

# A notebook stores the plots' first state, and the browser embeds that again after a reload. So
# each embedding asks the kernel for the current state, by changing a synchronized property.
# It repeats the request until the kernel answers, since the connection may not be open yet.
_REQUEST_STATE_JS = """
const hasKernel = Object.keys(window.PyViz?.kernels ?? {}).length > 0;  // not in a report
if (channel.state_requested || !hasKernel) return;
channel.state_requested = true;
let attempts = 0;
const timer = setInterval(request, 1000);
function request() {
  const finished = (attempts > 0 && channel.tags.length == 0) || channel.document == null;
  notice.visible = !finished && attempts >= 5;
  if (finished) clearInterval(timer);
  else if (attempts++ < 30) channel.tags = [Math.random()];
}
request();
"""
# JupyterLab cannot reconnect any widget in a notebook tab that was closed and reopened.
_NO_ANSWER_TEXT = (
    "<b>Waiting for the kernel.</b> If it is idle, reload the page (F5). "
    "If it was restarted, run the notebook again."
)


class PlotLayout(NamedTuple):
    """What a live plot cannot change after it is shown: its logarithmic axes and its legend."""

    log: Literal["", "x", "y", "xy"] = ""
    legend_position: Literal["above", "right"] = "above"


class _ConnectedPane(pn.pane.Bokeh):
    """A pane that records the document and the comm with which Panel renders it."""

    connection: tuple[Document, Any] | None = None

    def get_root(self, doc: Any = None, comm: Any = None, preprocess: bool = True) -> Any:
        if comm is not None:
            self.connection = doc, comm
        return super().get_root(doc, comm, preprocess)


class LivePlots:
    """One Bokeh figure for each of `layouts`. `update` sends only what has changed.

    A HoloViews DynamicMap rebuilds each glyph and legend at every update, which takes about twice
    as long.
    """

    def __init__(self, layouts: Sequence[PlotLayout], charts: Sequence[Chart]) -> None:
        self.figures = [_build_figure(layout) for layout in layouts]
        self._charts = charts
        self._apply(charts)
        grid = gridplot([self.figures], toolbar_location="right", sizing_mode="stretch_width")
        grid.toolbar.logo = None
        notice = Div(text=_NO_ANSWER_TEXT, visible=False, syncable=False)
        self._root = Column(
            children=[notice, grid], sizing_mode="stretch_width", max_width=_MAX_WIDTH
        )
        arguments = {"channel": self._root, "notice": notice}
        request_state = CustomJS(args=arguments, code=_REQUEST_STATE_JS)
        self.figures[0].js_on_change("inner_width", request_state)  # set by the first layout
        self._root.on_change("tags", self._send_full_state)
        self._pane = _ConnectedPane(self._root)

    def _repr_mimebundle_(self, include: Any = None, exclude: Any = None) -> Any:
        data, metadata = self._pane._repr_mimebundle_(include, exclude)  # IPython's protocol
        return escape_embedded_json(data), metadata

    def update(self, charts: Sequence[Chart]) -> None:
        """Replace the lines, labels and limits."""
        self._charts = charts
        self._apply(charts)
        if self._pane.connection:
            # One text message. In binary, Panel sends two more messages for each array.
            pn.io.push(*self._pane.connection, binary=False)

    def _send_full_state(self, attr: str, old: Any, new: Any) -> None:
        if not new:
            return
        # Bokeh sends only properties that changed, so change each one before restoring it. The
        # document combines both changes into one event.
        axis = Axis("…", (math.pi, math.tau))
        placeholder = Series(np.zeros(0), np.zeros(0), Style("white"), "…")
        self._apply([Chart([placeholder] * 2, axis, axis)] * len(self.figures))
        self._root.tags = []  # acknowledges the request
        self.update(self._charts)

    def _apply(self, charts: Sequence[Chart]) -> None:
        for plot, chart in zip(self.figures, charts, strict=True):
            _update_figure(plot, chart)


def _build_figure(layout: PlotLayout) -> Any:
    # Nothing is syncable, or the browser would send every change back.
    options: dict[str, Any] = {
        "height": _HEIGHT,
        "sizing_mode": "stretch_width",
        "tools": "pan,box_zoom,wheel_zoom,save,reset",
        "active_drag": None,
    }
    for name in "xy":
        options[f"{name}_range"] = Range1d(start=1, end=10, syncable=False)
        options[f"{name}_axis_type"] = "log" if name in layout.log else "linear"
    plot = figure(**options)
    plot.grid.grid_line_color = GRID_STYLE["grid_line_color"]
    plot.axis.axis_label_text_font_style = "normal"
    plot.axis.axis_label_text_font_size = f"{FONT_SIZES['labels']}pt"
    plot.axis.major_label_text_font_size = f"{FONT_SIZES['ticks']}pt"
    if "x" in layout.log:
        plot.xaxis.formatter = build_plain_tick_formatter()
    # The legend has its own lines, without points, so new data do not trigger a new layout.
    plot.renderers = [_build_renderer(), legend_renderer := _build_renderer()]
    legend_options: dict[str, Any] = {
        "items": [LegendItem(label=field("label"), renderers=[legend_renderer])],
        "orientation": "horizontal" if layout.legend_position == "above" else "vertical",
        "location": "top_left",
        "label_text_font_size": f"{FONT_SIZES['legend']}pt",
        "border_line_alpha": 0,
        "margin": 2,
        "padding": 4,
        "spacing": 8 if layout.legend_position == "above" else 0,
    }
    plot.add_layout(Legend(**legend_options), layout.legend_position)
    return plot


def _build_renderer() -> GlyphRenderer:
    style: Any = {f"line_{name}": field(name) for name in ("color", "width", "dash")}
    return GlyphRenderer(
        data_source=ColumnDataSource(syncable=False),
        glyph=MultiLine(xs="xs", ys="ys", **style),
        selection_glyph=None,
        nonselection_glyph=None,
        muted_glyph=None,
    )


def _update_figure(plot: Any, chart: Chart) -> None:
    lines = [layer for layer in chart.layers if isinstance(layer, Series)]
    styles: dict[str, Any] = {
        name: [getattr(line.style, name) for line in lines] for name in ("color", "width", "dash")
    }
    styles["label"] = [convert_to_plain_text(line.label) for line in lines]
    data_source, legend_source = (renderer.data_source for renderer in plot.renderers)
    data_source.data = styles | {
        "xs": [np.ascontiguousarray(line.x, float) for line in lines],
        "ys": [np.where(np.isinf(line.y), np.nan, line.y) for line in lines],
    }
    if any(legend_source.data.get(name) != column for name, column in styles.items()):
        legend_source.data = styles | {name: [[] for _ in lines] for name in ("xs", "ys")}
        if (legend := plot.legend[0]).orientation == "vertical":
            legend.ncols = max(math.ceil(len(lines) / _MAX_LEGEND_ROW_COUNT), 1)
    plot.xaxis.axis_label = format_screen_text(chart.x_axis.label)
    plot.yaxis.axis_label = format_screen_text(chart.y_axis.label)
    for axis_range, (low, high) in (
        (plot.x_range, chart.compute_limits("x", padding=0.02)),
        (plot.y_range, chart.compute_limits("y")),
    ):
        axis_range.update(start=low, end=high, reset_start=low, reset_end=high)
