"""Draws a `Chart` on Matplotlib axes. Inline SVG and printed figures both go through here."""

import threading
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import matplotlib.style
import numpy as np
from matplotlib import ticker
from matplotlib.artist import Artist
from matplotlib.axes import Axes

from toolkit.plotting.charts import (
    Area,
    Array,
    Axis,
    Chart,
    Layer,
    ReferenceLine,
    Series,
    Span,
    Style,
)

DASH_PATTERNS = {"dashed": (7, 3.5), "dotted": (1, 2.5), "dashdot": (7, 2, 1, 2)}
"""On and off lengths in points, by name."""

MARKERS = {
    "circle": "o",
    "square": "s",
    "triangle": "^",
    "diamond": "D",
    "inverted_triangle": "v",
    "hex": "h",
    "plus": "P",
    "cross": "+",
    "star": "*",
    "x": "x",
}
"""Matplotlib's marker codes, by Bokeh's names."""

_TICK_STEPS = (1, 2, 5, 10)
_MAX_OVERSHOOT = 1e3  # in axis ranges; the renderer's clipping is inaccurate far beyond that
_STYLE_LOCK = threading.RLock()  # rcParams are shared, and the workbench plots from a thread


@contextmanager
def use_style(settings: Mapping[Any, Any]) -> Iterator[None]:
    """Apply Matplotlib's defaults and `settings` within a block, then restore the user's."""
    with _STYLE_LOCK, matplotlib.style.context(["default", {"lines.scale_dashes": False}]):
        matplotlib.rcParams.update(settings)
        yield


@contextmanager
def ignore_missing_glyphs() -> Iterator[None]:
    """Silence warnings about Matplotlib's fonts, for output whose text a browser draws."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", r"Glyph \d+ .*missing|Matplotlib currently does not")
        yield


def draw_layers(
    axes: Axes, chart: Chart, limits: Sequence[tuple[float, float]], points_per_pixel: float = 1.0
) -> list[Artist]:
    """Set the scales and the x and y `limits` of `axes`, and return one artist for each layer."""
    if chart.x_axis.log:
        axes.set_xscale("log", nonpositive="mask")
    if chart.y_axis.log:
        axes.set_yscale("log", nonpositive="mask")
    axes.set_xlim(limits[0])
    axes.set_ylim(limits[1])
    artists = [_draw_layer(axes, layer, points_per_pixel) for layer in chart.layers]
    for artist in artists:
        artist.set_zorder(2)  # Matplotlib would otherwise put every line above every area
    return artists


def _draw_layer(axes: Axes, layer: Layer, points_per_pixel: float) -> Artist:
    match layer:
        case Series():
            properties = _get_line_properties(layer.style, points_per_pixel)
            return axes.plot(layer.x, _clamp_values(axes, layer), **properties)[0]
        case ReferenceLine():
            draw_line = axes.axvline if layer.axis == "x" else axes.axhline
            return draw_line(layer.value, **_get_line_properties(layer.style, points_per_pixel))
        case Area():
            return axes.fill_between(
                layer.x, layer.low, layer.high, color=layer.color, alpha=layer.opacity, linewidth=0
            )
        case Span():
            draw_span = axes.axvspan if layer.axis == "x" else axes.axhspan
            return draw_span(
                layer.low, layer.high, color=layer.color, alpha=layer.opacity, linewidth=0
            )


def _clamp_values(axes: Axes, series: Series) -> Array:
    """Return the y values to draw. Only a secondary series may lie far outside the limits."""
    if not series.secondary or axes.get_yscale() == "log":
        return series.y
    low, high = sorted(axes.get_ylim())
    margin = (high - low) * (-0.03 if series.style.dash == "none" else _MAX_OVERSHOOT)
    return np.clip(series.y, low - margin, high + margin)


def _get_line_properties(style: Style, points_per_pixel: float) -> dict[str, Any]:
    dash = DASH_PATTERNS.get(style.dash, style.dash) if isinstance(style.dash, str) else style.dash
    return {
        "color": style.color,
        "alpha": style.opacity,
        "linewidth": points_per_pixel * style.width,
        "linestyle": dash if isinstance(dash, str) else (0, dash),
        "solid_capstyle": "butt",
        "marker": MARKERS[style.marker] if style.marker else "none",
        "markersize": max(points_per_pixel * style.marker_size, 1.2),
        "markerfacecolor": style.marker_fill or style.color,
        "markeredgewidth": points_per_pixel * style.width if style.dash == "none" else 0.6,
    }


def build_locator(axis: Axis, limits: tuple[float, float], max_count: int) -> ticker.Locator:
    """Return the locator of the major ticks: at least two, and about `max_count` at most."""
    if isinstance(axis.ticks, Sequence):
        return ticker.FixedLocator([position for position, _ in axis.ticks])
    max_count = axis.ticks or max_count
    if axis.log:
        low, high = np.log10(sorted(limits))
        if np.floor(high) > np.ceil(low):  # at least two powers of ten are in view
            return ticker.LogLocator(numticks=max_count + 2)
        if high - low > 0.7:
            return ticker.LogLocator(subs=(1, 2, 5), numticks=10)
    return ticker.MaxNLocator(max_count, steps=_TICK_STEPS, integer=axis.integer)


def format_tick(value: float, limits: tuple[float, float], log: bool = False) -> str:
    """Return a complete tick label. A shared factor or offset in a corner is easily overlooked."""
    if not log and abs(value) < 1e-9 * abs(limits[1] - limits[0]):
        return "0"
    if 1e-4 <= abs(value) < 1e6:
        return f"{value:.10g}".replace("-", "−")
    mantissa, exponent = f"{value:.9e}".split("e")
    return f"{mantissa.rstrip('0').rstrip('.')}e{int(exponent)}".replace("-", "−")
