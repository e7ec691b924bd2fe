"""Charts as inline SVG for HTML pages. The result needs no script, and its text stays text."""

import io
import math
import re
import zlib
from collections.abc import Callable, Sequence
from html import escape
from typing import TYPE_CHECKING, Any
from xml.etree import ElementTree

import numpy as np

from toolkit.plotting.charts import Axis, Chart, Series, Style
from toolkit.plotting.formulas import convert_to_plain_text

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

LEFT_MARGIN, RIGHT_MARGIN = 66, 10
"""Pixels beside the plot area. The left margin grows if a tick label needs more."""

_GAP, _TITLE_HEIGHT, _BOTTOM_MARGIN = 7, 18, 26  # pixels
_CHARACTER_WIDTH = 5.7  # pixels, on average
_SETTINGS = {
    "font.size": 10,
    "svg.fonttype": "none",  # write <text>, not outlines
    "svg.hashsalt": "nfim",  # otherwise ids are random, and a rerun differs
    "text.parse_math": False,
    "text.color": "#222222",
    "axes.titley": 1.0,  # skips the automatic placement, which measures the axes
}

type _Ticks = list[tuple[float, str]]


def render_svg(charts: Sequence[Chart], width: int = 700) -> str:
    """Return `charts` as one ``<svg>`` element, stacked on the x axis of the first.

    `width` is in pixels. Matplotlib is imported at the first call.
    """
    description = ", ".join(filter(None, (chart.title or chart.y_axis.label for chart in charts)))
    root = render_figure(lambda: _build_stacked_figure(charts, width), description)
    _add_tooltips(root, charts)
    return ElementTree.tostring(root, encoding="unicode")


def render_figure(build_figure: Callable[[], Figure], description: str) -> ElementTree.Element:
    """Return the figure that `build_figure` builds as an SVG element, at one pixel per point."""
    from matplotlib.backends.backend_svg import FigureCanvasSVG

    from toolkit.plotting.drawing import ignore_missing_glyphs, use_style

    stream = io.StringIO()
    with use_style(_SETTINGS), ignore_missing_glyphs():
        metadata = dict.fromkeys(["Creator", "Date", "Format", "Type"])
        FigureCanvasSVG(build_figure()).print_svg(stream, metadata=metadata)
    return _convert_to_inline(stream.getvalue(), description)


def render_legend_entry(style: Style, label: str) -> str:
    """Return HTML with a sample of `style`, followed by `label`."""
    if style.dash == "none":
        size = f"{style.marker_size:g}px"
        shape = f"width: {size}; height: {size}; border-radius: 50%; background: {style.color}"
    else:
        line_style = style.dash if style.dash in ("solid", "dotted") else "dashed"
        shape = f"width: 24px; border-top: {style.width:g}px {line_style} {style.color}"
    css = f"display: inline-block; vertical-align: middle; opacity: {style.opacity:g}; {shape}"
    sample = f'<span style="{escape(css)}"></span>'
    return f'<span style="white-space: nowrap; margin-right: 1em">{sample} {escape(label)}</span>'


def _build_stacked_figure(charts: Sequence[Chart], width: int) -> Figure:
    """Lay out `charts` at fixed positions, with one point for each pixel."""
    from matplotlib.figure import Figure

    from toolkit.plotting.drawing import draw_layers

    x_axis, x_limits = charts[0].x_axis, charts[0].compute_limits("x")
    y_limits = [chart.compute_limits("y") for chart in charts]
    y_ticks = [
        _compute_ticks(chart.y_axis, limits, max(chart.height // 22, 2))
        for chart, limits in zip(charts, y_limits, strict=True)
    ]
    max_length = max((len(text) for ticks in y_ticks for _, text in ticks), default=0)
    left = max(LEFT_MARGIN, math.ceil(20 + _CHARACTER_WIDTH * max_length))
    plot_width = width - left - RIGHT_MARGIN
    x_ticks = _compute_ticks(x_axis, x_limits, max(plot_width // 55, 3))
    row_heights = [chart.height + (_TITLE_HEIGHT if chart.title else _GAP) for chart in charts]
    height = bottom = sum(row_heights) + _BOTTOM_MARGIN

    figure = Figure((width / 72, height / 72), dpi=72)
    for row, chart in enumerate(charts):
        bottom -= row_heights[row]
        axes = figure.add_axes(
            (left / width, bottom / height, plot_width / width, chart.height / height)
        )
        artists = draw_layers(axes, chart._replace(x_axis=x_axis), [x_limits, y_limits[row]])
        for index, artist in enumerate(artists):
            artist.set_gid(f"layer-{row}-{index}")
        _draw_grid(axes, x_ticks, y_ticks[row])
        for value, text in y_ticks[row]:
            y = axes.transData.transform((x_limits[0], value))[1]
            _draw_text(figure, left - 4, y - 3.5, text, ha="right")
        label = _truncate(chart.y_axis.label, chart.height // 5)
        _draw_text(figure, 11, bottom + chart.height / 2, label, size=11, rotation=90)
        title = _truncate(chart.title, int(plot_width / _CHARACTER_WIDTH))
        _draw_text(figure, left + plot_width / 2, bottom + chart.height + 5, title, size=11)
    for value, text in x_ticks:
        _draw_text(figure, axes.transData.transform((value, y_limits[-1][0]))[0], 15, text)
    _draw_text(figure, left + plot_width / 2, 3, x_axis.label, size=11)
    return figure


def _compute_ticks(axis: Axis, limits: tuple[float, float], max_count: int) -> _Ticks:
    from toolkit.plotting.drawing import build_locator, format_tick

    if isinstance(axis.ticks, Sequence):
        ticks = list(axis.ticks)
    else:
        values = build_locator(axis, limits, max_count).tick_values(*limits)
        ticks = [(value, format_tick(value, limits, axis.log)) for value in values]
    return [(value, text) for value, text in ticks if min(limits) <= value <= max(limits)]


def _draw_grid(axes: Axes, x_ticks: _Ticks, y_ticks: _Ticks) -> None:
    """Draw the grid and the frame as two lines.

    Matplotlib's own axis builds five artists for each tick. That would triple the time of a
    report, which has about a hundred axes.
    """
    axes.set_axis_off()
    (left, right), (bottom, top) = axes.get_xlim(), axes.get_ylim()
    segments = [[(x, bottom), (x, top), (np.nan, np.nan)] for x, _ in x_ticks]
    segments += [[(left, y), (right, y), (np.nan, np.nan)] for y, _ in y_ticks]
    axes.plot(*np.reshape(segments, (-1, 2)).T, color="#E4E4E4", linewidth=0.7, zorder=1)
    corners = [left, right, right, left, left], [bottom, bottom, top, top, bottom]
    axes.plot(*corners, color="#777777", linewidth=0.7, clip_on=False, zorder=3)


def _draw_text(figure: Figure, x: float, y: float, text: str, **properties: Any) -> None:
    """Draw `text` with its baseline at a position in pixels, centered by default."""
    if text:
        properties = {"ha": "center", "rotation_mode": "anchor", "transform": None} | properties
        figure.text(x, y, _sanitize_text(text), **properties)


def _sanitize_text(text: str) -> str:
    """Return `text` on one line, without the characters that XML forbids."""
    return "".join(c if c.isprintable() else " " for c in convert_to_plain_text(text))


def _truncate(text: str, max_length: int) -> str:
    text = convert_to_plain_text(text)
    return text if len(text) <= max_length else text[: max_length - 1] + "…"


def _convert_to_inline(document: str, description: str) -> ElementTree.Element:
    """Return Matplotlib's SVG file as an element that can share a page with others."""
    root = ElementTree.fromstring(document)
    # The first child is a style sheet for `*`, which would apply to the whole page.
    root.remove(root[0])
    suffix = f"-{zlib.crc32(document.encode()):x}"  # ids must be unique within the page
    for element in root.iter():
        element.tag, element.tail = element.tag.rpartition("}")[2], None
        element.text = element.text if element.tag == "text" else None
        element.attrib = _rewrite_attributes(element, suffix)
    root.attrib = {
        "class": "nfim-plot",
        "role": "img",
        "aria-label": _sanitize_text(description),
        "viewBox": root.attrib["viewBox"],
        "width": root.attrib["width"].removesuffix("pt"),
        "style": "max-width: 100%; height: auto",
        "font-family": "Arial, sans-serif",
        "stroke-linejoin": "round",
    }
    return root


def _rewrite_attributes(element: ElementTree.Element, id_suffix: str) -> dict[str, str]:
    attributes = {key.rpartition("}")[2]: value for key, value in element.attrib.items()}
    if element.tag == "g" and (group_id := attributes.pop("id", "")).startswith("layer-"):
        attributes["class"] = group_id
    for key in attributes.keys() & {"id", "href"}:
        attributes[key] += id_suffix
    if "clip-path" in attributes:
        attributes["clip-path"] = attributes["clip-path"].replace(")", f"{id_suffix})")
    if "d" in attributes and "id" not in attributes:  # with an id, it is a small marker
        # A tenth of a pixel is precise enough, and halves the size of a page.
        attributes["d"] = re.sub(r"(?<=\.\d)\d+|\s+(?=[A-Za-z])", "", attributes["d"])
    if element.tag == "text":
        attributes["style"] = re.sub(r"font-family: [^;]*;?", "", attributes["style"])
    return attributes


def _add_tooltips(root: ElementTree.Element, charts: Sequence[Chart]) -> None:
    for row, chart in enumerate(charts):
        for index, layer in enumerate(chart.layers):
            if isinstance(layer, Series) and layer.tooltips:
                markers = root.findall(f".//g[@class='layer-{row}-{index}']//use")
                drawn = np.flatnonzero(np.isfinite(layer.x) & np.isfinite(layer.y))
                for marker, point in zip(markers, drawn, strict=False):
                    tooltip = _sanitize_text(layer.tooltips[int(point)])
                    ElementTree.SubElement(marker, "title").text = tooltip
