"""Interactive plots in a notebook: the HoloViews setup, and the generic plots of signals."""

import re
from collections.abc import Callable, Mapping, Sequence
from functools import wraps
from typing import Any

import holoviews as hv
import numpy as np
import panel as pn
import xarray as xr
from bokeh.document import Document
from bokeh.models.formatters import CustomJSTickFormatter
from bokeh.models.text import PlainText
from holoviews.core.dimension import LabelledData
from holoviews.core.options import SkipRendering
from holoviews.streams import Stream
from holoviews.util import extension as load_backend
from numpy.typing import ArrayLike
from panel.io.notebook import render_model

from toolkit.errors import ErrorCode, InputError
from toolkit.models.protocol import Array
from toolkit.plotting.charts import downsample
from toolkit.plotting.formulas import convert_to_plain_text
from toolkit.plotting.style import (
    COLORS,
    GREY,
    SCREEN_WIDTH,
    format_label,
    format_signal_label,
    get_color,
)
from toolkit.views.text import plain_warnings

FONT_SIZES = {"title": 11, "labels": 10, "ticks": 9, "legend": 9}
"""On screen, in points."""

GRID_STYLE = {"grid_line_color": "#ECECEC"}

_DASHES = ("solid", "dashed", "dotted", "dashdot")
_PANEL_HEIGHT = 300  # pixels


def setup() -> None:
    """Load Bokeh into the notebook, so that plots show offline, and set the common look.

    Call it once, near the top of a notebook. A script that only saves figures need not.
    """
    # In a notebook, hv.extension also imports nbconvert for its archives, which takes seconds. So
    # load only the backend, and let Panel put the scripts and style sheets in the page.
    load_backend("bokeh")
    pn.extension(inline=True)
    hv.Store.set_display_hook("html+js", LabelledData, _render_for_notebook)
    hv.renderer("bokeh").webgl = False  # slower than the canvas without a GPU
    frame = {
        "width": SCREEN_WIDTH // 2,
        "height": _PANEL_HEIGHT,
        "show_grid": True,
        "gridstyle": GRID_STYLE,
        "fontsize": FONT_SIZES,
        "active_tools": [],  # the mouse wheel scrolls the page
        "hooks": [apply_screen_style],
    }
    cycle = hv.Cycle(list(COLORS))
    hv.opts.defaults(
        hv.opts.Curve(color=cycle, line_width=2, **frame),
        hv.opts.Scatter(color=cycle, size=5, **frame),
        hv.opts.Histogram(fill_color=COLORS[5], line_color="white", **frame),
        hv.opts.Area(color=GREY, alpha=0.3, line_alpha=0, **frame),
        *(getattr(hv.opts, kind)(**frame) for kind in ("Bars", "Segments", "Path", "HeatMap")),
        hv.opts.Overlay(**frame),
        hv.opts.NdOverlay(**frame),
        hv.opts.Layout(shared_axes=False, toolbar="right"),
    )
    plain_warnings()


def ensure_setup[**P, R](function: Callable[P, R]) -> Callable[P, R]:
    """Decorate a plotting function, so that it calls `setup` if Bokeh is not loaded yet."""

    @wraps(function)
    def wrapper(*args: P.args, **kwargs: P.kwargs) -> R:
        if "bokeh" not in hv.Store.renderers:
            setup()
        return function(*args, **kwargs)

    return wrapper


def _render_for_notebook(plot: Any) -> Any:
    """Return the MIME bundle of a plot. HoloViews' own would link style sheets from the web."""
    parts = plot.traverse()
    if any(isinstance(part, hv.DynamicMap) or part in Stream.registry for part in parts):
        data, metadata = pn.pane.HoloViews(plot)._repr_mimebundle_()  # it needs the kernel
    elif any(isinstance(part, hv.HoloMap) for part in parts):
        data, metadata = hv.renderer("bokeh").components(plot)  # with all its frames embedded
    else:
        try:
            model = hv.render(plot, backend="bokeh")
        except SkipRendering:  # such as a bare Dataset, which then shows as text
            return None
        if hasattr(model, "toolbar"):
            model.toolbar.logo = None
        Document().add_root(model)
        data, metadata = render_model(model)
    return escape_embedded_json(data), metadata


def escape_embedded_json(data: dict[str, Any]) -> dict[str, Any]:
    """Return a Bokeh output's MIME `data` with ``<`` escaped in its JSON.

    The JSON stands in a script element, which a label that contains ``</script>`` would close.
    """
    if "text/html" not in data:
        return data
    html = re.sub(r"docs_json = [^\n]*", lambda m: m[0].replace("<", r"\u003c"), data["text/html"])
    return data | {"text/html": html}


def format_screen_text(label: str) -> Any:
    """Return an axis label or a title for Bokeh, which would parse some plain strings as TeX."""
    text = convert_to_plain_text(label)
    return PlainText(text=text) if "$$" in text or "\\" in text else text


def apply_screen_style(plot: Any, element: Any) -> None:
    """Finish a rendered Bokeh figure. This is a HoloViews hook."""
    figure = plot.state
    figure.toolbar.logo = None
    if figure.title and isinstance(figure.title.text, str):
        figure.title.text = format_screen_text(figure.title.text)
    for axis in figure.axis:
        axis.axis_label_text_font_style = "normal"
        if isinstance(axis.axis_label, str):
            axis.axis_label = format_screen_text(axis.axis_label)
        axis.major_label_overrides = {
            position: format_screen_text(text) if isinstance(text, str) else text
            for position, text in axis.major_label_overrides.items()
        }
        if getattr(axis.formatter, "format", "") == "%g":
            axis.formatter = build_plain_tick_formatter()
    for legend in figure.legend:
        legend.update(background_fill_alpha=0.8, border_line_alpha=0, padding=4)
        if legend in figure.above:
            legend.update(
                location="top_left", margin=2, spacing=8, glyph_height=12, label_height=12
            )
        else:
            legend.spacing = 0
        for item in legend.items:
            if isinstance(text := getattr(item.label, "value", None), str):
                item.label = {"value": convert_to_plain_text(text)}


def hide_screen_legend(plot: Any, element: Any) -> None:
    """Hide the legend of a small panel on screen, and keep it in print. A HoloViews hook."""
    for legend in plot.state.legend:
        legend.visible = False


def build_plain_tick_formatter() -> CustomJSTickFormatter:
    """Return a formatter like ``%g``. Bokeh's own would show 0.15000000000000002."""
    return CustomJSTickFormatter(code="return String(+tick.toPrecision(9))")


def arrange_panels(
    panels: Sequence[hv.Element], column_count: int = 2, height: int = _PANEL_HEIGHT
) -> hv.Layout:
    """Return `panels` in rows that fill the page. `height` is in pixels."""
    column_count = min(column_count, len(panels))
    width = SCREEN_WIDTH // column_count
    return hv.Layout([panel.opts(width=width, height=height) for panel in panels]).cols(
        column_count
    )


def get_series_style(index: int) -> dict[str, str]:
    """Return the HoloViews options of the curve at `index`. Dashes start when colors repeat."""
    cycle_count = index // len(COLORS)
    dash = {"line_dash": _DASHES[cycle_count % len(_DASHES)]} if cycle_count else {}
    return {"color": get_color(index), **dash}


def format_parameter_label(parameter: xr.Dataset | xr.DataArray) -> str:
    """Return "σ (pu)" for a result with one parameter selected."""
    return format_label(parameter["symbol"].item(), parameter["unit"].item())


def compute_ellipse(center: Array, covariance: Array, level: float = 0.95) -> Array:
    """Return points, of shape (n, 2), around the region ``dᵀC⁻¹d ≤ −2·ln(1 − level)``."""
    variances, directions = np.linalg.eigh(covariance)
    angles = np.linspace(0, 2 * np.pi, 181)
    radii = np.sqrt(-2 * np.log(1 - level) * np.maximum(variances, 0))
    return center + np.column_stack([np.cos(angles), np.sin(angles)]) * radii @ directions.T


def overlay_with_legend(layers: Sequence[hv.Element], width: int = SCREEN_WIDTH // 2) -> hv.Overlay:
    """Return `layers` under a legend that wraps, so that it fits a plot of `width` pixels."""
    lengths = [len(convert_to_plain_text(label)) for label in {one.label for one in layers} - {""}]
    entry_width = 45 + 6.5 * max(lengths, default=0)  # pixels
    column_count = max(int((width - 90) / entry_width), 1)
    options = {"legend_cols": column_count} if len(lengths) > column_count else {}
    return hv.Overlay(layers).opts(legend_position="top", width=width, **options)


@ensure_setup
def trace(signal: xr.DataArray, label: str = "") -> hv.Curve:
    """Return one signal against time, with units on both axes.

    Parameters
    ----------
    signal : xarray.DataArray
        The values on ``time`` (s), with the attribute ``units``. A long record is downsampled to
        its highest and lowest samples.
    label : str, optional
        The curve's name in the legend.

    Returns
    -------
    holoviews.Curve
        The curve. Overlay several with ``*``.
    """
    y_label = format_signal_label(signal.name or "value", signal.attrs.get("units"))
    points = downsample(signal["time"].values, signal.values)
    return hv.Curve(points, ("time", "Time (s)"), ("value", y_label), label=label)


@ensure_setup
def plot_curves(
    x: ArrayLike, curves: Mapping[str, ArrayLike], x_label: str, y_label: str, log: str = ""
) -> hv.Overlay:
    """Return named curves against one variable.

    Parameters
    ----------
    x : array_like
        The values along the horizontal axis.
    curves : dict
        Each curve's values by its name in the legend: one for each of `x`, or one for all.
    x_label, y_label : str
        The axes' labels with their units, as in "Time (s)".
    log : {"", "x", "y", "xy"}, default ""
        The axes that are logarithmic.

    Returns
    -------
    holoviews.Overlay
        The plot, for the screen or for `save_figure`.
    """
    x, layers = np.asarray(x, float), []
    if "x" in log:
        x = np.where(x > 0, x, np.nan)
    for index, (label, values) in enumerate(curves.items()):
        if np.shape(values) not in ((), x.shape):
            raise InputError(
                f"The curve {label!r} has the shape {np.shape(values)}, and x has {x.shape}. "
                "Give one value, or one for each of x.",
                ErrorCode.SHAPE_MISMATCH,
            )
        y = np.broadcast_to(np.asarray(values, float), x.shape)
        y = np.where(np.isfinite(y) & ((y > 0) | ("y" not in log)), y, np.nan)
        curve = hv.Curve(downsample(x, y), label=str(label))
        layers.append(curve.opts(**get_series_style(index)))
    return overlay_with_legend(layers or [hv.Curve([])], 660).opts(
        xlabel=x_label, ylabel=y_label, logx="x" in log, logy="y" in log, height=320, title=""
    )


@ensure_setup
def plot_signals(measured: xr.Dataset | None = None, **simulated: xr.Dataset) -> hv.Layout:
    """Return a panel for each signal, with the measurement in grey under the simulations.

    Parameters
    ----------
    measured : xarray.Dataset, optional
        The recording. Of several realizations, the first is shown.
    **simulated : xarray.Dataset
        Results of `simulate`. Each keyword is a name in the legend, with spaces for underscores.

    Returns
    -------
    holoviews.Layout
        The signals against time, in their own units.
    """
    reference = next(iter(simulated.values()), None) if measured is None else measured
    if reference is None:
        raise InputError("plot_signals needs a recording or a simulation.", ErrorCode.MISSING_VALUE)
    panels = []
    for name, signal in reference.data_vars.items():
        layers = []
        if measured is not None:
            first = signal.isel(realization=0, missing_dims="ignore")
            layers.append(trace(first, "measured").opts(color=GREY, line_width=1.5))
        for index, (label, dataset) in enumerate(simulated.items()):
            if name in dataset:
                curve = trace(dataset[name].assign_attrs(signal.attrs), label.replace("_", " "))
                layers.append(curve.opts(color=get_color(index), line_width=1.5))
        panels.append(overlay_with_legend(layers).opts(show_legend=len(layers) > 1, title=""))
    return arrange_panels(panels)
