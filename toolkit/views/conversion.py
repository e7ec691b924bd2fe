"""Converts a HoloViews plot to a `Chart` for print, so that each plot is defined only once."""

from typing import Any, NamedTuple

import holoviews as hv
import numpy as np
from matplotlib.colors import is_color_like

from toolkit.errors import ErrorCode, InputError
from toolkit.plotting.charts import (
    Area,
    Axis,
    AxisName,
    Chart,
    Layer,
    ReferenceLine,
    Series,
    Style,
)
from toolkit.plotting.drawing import DASH_PATTERNS, MARKERS
from toolkit.plotting.style import get_color
from toolkit.views.screen import FONT_SIZES, GRID_STYLE, apply_screen_style, hide_screen_legend

_ELEMENT_TYPES = (hv.Curve, hv.Scatter, hv.Area, hv.Histogram, hv.Segments, hv.HLine, hv.VLine)

_INTERACTIVE_OPTIONS = {
    *("tools", "default_tools", "active_tools", "toolbar", "autohide_toolbar", "merge_tools"),
    *("hover_tooltips", "hover_formatters", "hover_mode", "click_policy", "responsive"),
}
_INTERACTIVE_PREFIXES = ("hover_", "selection_", "nonselection_", "muted")


class PlotOptions:
    """The HoloViews options of `components`. It records which are used, to report the others.

    Options that were set on a component override the defaults, and later components override
    earlier ones.
    """

    def __init__(self, components: list[Any], group: str) -> None:
        self._values: dict[str, Any] = {}
        self._explicit: dict[str, Any] = {}
        self._used: set[str] = set()
        for component in components:
            self._values |= hv.Store.lookup_options("bokeh", component, group).kwargs
            if component.id is not None:  # HoloViews gives an id to a component with own options
                options = hv.Store.lookup_options("bokeh", component, group, defaults=False)
                self._explicit |= options.kwargs
        self._values |= self._explicit
        # The screen's style is not a request for print.
        for name, screen_value in (("fontsize", FONT_SIZES), ("gridstyle", GRID_STYLE)):
            if self._values.get(name) == screen_value:
                del self._values[name]
                self._used.add(name)
        if set(self._values.get("hooks", ())) <= {apply_screen_style, hide_screen_legend}:
            self._used.add("hooks")

    def get(self, name: str, default: Any = None) -> Any:
        """Return the value of an option, and record it as used."""
        self._used.add(name)
        return self._values.get(name, default)

    def get_first(self, *names: str, default: Any = None) -> Any:
        """Return the first of `names` that is set, preferring explicit options to defaults."""
        self._used.update(names)
        candidates = [name for name in names if name in self._explicit]
        candidates += [name for name in names if name in self._values]
        return self._values[candidates[0]] if candidates else default

    def inherit(self, parent: PlotOptions, *names: str) -> None:
        """Take the options `names` from `parent`, where they are not set here."""
        for name in names:
            if (value := parent.get(name)) is not None and name not in self._values:
                self._values[name] = self._explicit[name] = value

    def is_explicit(self, name: str) -> bool:
        """Return whether the option was set on the plot itself."""
        return name in self._explicit

    def reject(self, *names: str) -> None:
        """Record that the values of these options cannot be applied."""
        self._used.difference_update(names)

    def find_ignored(self) -> set[str]:
        """Return the explicit options that were not used, except those for interaction."""
        unused = self._explicit.keys() - self._used - _INTERACTIVE_OPTIONS
        return {name for name in unused if not name.startswith(_INTERACTIVE_PREFIXES)}


class Subplot(NamedTuple):
    """A `chart` with the plot `options` that style its axes, and its layers' `style_options`."""

    chart: Chart
    options: PlotOptions
    style_options: list[PlotOptions]

    def find_ignored_options(self) -> set[str]:
        """Return the names of the options that have had no effect so far."""
        return self.options.find_ignored().union(*(o.find_ignored() for o in self.style_options))


def convert_plot(plot: Any) -> Subplot:
    """Return a `Chart`, a HoloViews element or an overlay as a subplot."""
    if isinstance(plot, Chart):
        return Subplot(plot, PlotOptions([], "plot"), [])
    if not isinstance(plot, hv.Element | hv.Overlay | hv.NdOverlay):
        raise build_unsupported_plot_error(plot)
    if isinstance(plot, hv.NdOverlay):  # its keys are the legend
        elements = [element.relabel(str(key)) for key, element in plot.items()]
    else:
        elements = plot.traverse(specs=[hv.Element])
    for element in elements:
        if type(element) not in _ELEMENT_TYPES:
            raise build_unsupported_plot_error(element)
    options = PlotOptions([*elements, plot], "plot")
    style_options = [PlotOptions([element], "style") for element in elements]
    layers = [
        layer
        for index, (element, style) in enumerate(zip(elements, style_options, strict=True))
        for layer in _convert_element(element, style, index)
    ]
    data_elements = [one for one in elements if not isinstance(one, hv.HLine | hv.VLine)]
    x_axis, y_axis = (_convert_axis(name, data_elements, options) for name in ("x", "y"))
    chart = Chart(layers, x_axis, y_axis, options.get("title") or "")
    return Subplot(chart, options, style_options)


def build_unsupported_plot_error(plot: Any) -> InputError:
    """Return the error for an object that cannot be drawn for print."""
    names = ", ".join(element_type.__name__ for element_type in _ELEMENT_TYPES)
    return InputError(
        f"Cannot draw a {type(plot).__name__} for print. Supported are the plots and diagrams of "
        f"views, a widget's plots, and HoloViews' {names}. For a table, use to_latex.",
        ErrorCode.UNSUPPORTED,
    )


def _convert_axis(name: AxisName, elements: list[Any], options: PlotOptions) -> Axis:
    label, integer, dimension_range = "", False, (None, None)
    if elements:
        dimension = elements[0].get_dimension("xy".index(name))
        label, dimension_range = dimension.pprint_label, dimension.range
        integer = all(one.dimension_values("xy".index(name)).dtype.kind == "i" for one in elements)
    log = bool(options.get(f"log{name}"))
    option_range = options.get(f"{name}lim") or (None, None)
    low, high = (
        next((float(v) for v in values if v is not None and np.isfinite(v)), None)
        for values in zip(option_range, dimension_range, strict=True)
    )
    if low is None and name == "y" and not log and any(type(e) is hv.Histogram for e in elements):
        low = 0.0
    ticks = options.get(f"{name}ticks")
    if isinstance(ticks, list | tuple | np.ndarray):
        pairs = (tick if isinstance(tick, tuple) else (tick, f"{tick:g}") for tick in ticks)
        ticks = [(float(position), str(text)) for position, text in pairs]
    elif not isinstance(ticks, int | None):
        options.reject(f"{name}ticks")
        ticks = None
    custom_label = options.get(f"{name}label")
    label = label if custom_label is None else custom_label
    return Axis(label, (low, high), log, ticks, integer=integer)


def _convert_element(element: Any, options: PlotOptions, index: int) -> list[Layer]:
    label = element.label if PlotOptions([element], "plot").get("show_legend", True) else ""
    if isinstance(element, hv.HLine | hv.VLine):
        name: AxisName = "y" if isinstance(element, hv.HLine) else "x"
        return [ReferenceLine(name, element.data, _convert_line_style(options, index), label)]
    try:
        x, y = (element.dimension_values(column).astype(float) for column in range(2))
    except ValueError as error:
        message = f"Cannot draw the {type(element).__name__} for print: its data are not numbers."
        raise InputError(message, ErrorCode.UNSUPPORTED) from error
    if isinstance(element, hv.Area | hv.Histogram):
        return _convert_area(element, x, y, options, index, label)
    if isinstance(element, hv.Scatter):
        return _convert_scatter(element, x, y, options, index, label)
    if isinstance(element, hv.Segments):  # one line, broken by NaN after each segment
        gaps = np.full(len(x), np.nan)
        x = np.column_stack([x, element.dimension_values(2), gaps]).ravel()
        y = np.column_stack([y, element.dimension_values(3), gaps]).ravel()
    return [Series(x, y, _convert_line_style(options, index), label)]


def _convert_area(
    element: Any, x: Any, y: Any, options: PlotOptions, index: int, label: str
) -> list[Layer]:
    low, high = np.zeros_like(y), y
    if isinstance(element, hv.Histogram):
        x, high = np.repeat(element.edges, 2)[1:-1], np.repeat(y, 2)
        low = np.zeros_like(high)
    elif len(element.vdims) > 1:
        low, high = y, element.dimension_values(2)
    color = _get_color(options, index, "fill_color", "color")
    opacity = _get_number(options, 0.7, "fill_alpha", "alpha")
    layers: list[Layer] = [Area(x, low, high, color, opacity, label)]
    if options.is_explicit("line_color") or options.is_explicit("line_width"):
        outline = _convert_line_style(options, index, default_width=1)
        layers.append(Series(np.r_[x, x[::-1]], np.r_[high, low[::-1]], outline))
    return layers


def _convert_scatter(
    element: Any, x: Any, y: Any, options: PlotOptions, index: int, label: str
) -> list[Layer]:
    marker = options.get("marker", "circle")
    if not (isinstance(marker, str) and marker in MARKERS):
        options.reject("marker")
        marker = "circle"
    style = Style(
        _get_color(options, index, "line_color", "color"),
        _get_number(options, 1, "line_width"),
        dash="none",
        marker=marker,
        marker_size=_get_number(options, 5, "size"),
        opacity=_get_number(options, 1, "alpha"),
        marker_fill=_get_color(options, index, "fill_color", "color"),
    )
    fill_alpha = options.get("fill_alpha", 1)
    if isinstance(fill_alpha, str):  # the name of a column
        fill_alpha = element[fill_alpha]
    if not np.isin(fill_alpha, (0, 1)).all():
        options.reject("fill_alpha")
        fill_alpha = 1
    filled = np.broadcast_to(fill_alpha, x.shape) > 0
    hollow_style = style._replace(marker_fill="none")
    layers: list[Layer] = [
        Series(x[mask], y[mask], mask_style, label)
        for mask, mask_style in ((filled, style), (~filled, hollow_style))
        if mask.any()
    ]
    return layers


def _convert_line_style(options: PlotOptions, index: int, default_width: float = 2) -> Style:
    dash = options.get("line_dash", "solid")
    if isinstance(dash, list | tuple):
        dash = tuple(dash)
    elif dash == "solid" and options.is_explicit("line_dash"):
        dash = ()  # also solid, but not replaced by an automatic pattern
    elif dash not in ("solid", *DASH_PATTERNS):
        options.reject("line_dash")
        dash = "solid"
    return Style(
        _get_color(options, index, "line_color", "color"),
        _get_number(options, default_width, "line_width"),
        dash,
        opacity=_get_number(options, 1, "line_alpha", "alpha"),
    )


def _get_color(options: PlotOptions, index: int, *names: str) -> str:
    color = options.get_first(*names, default=get_color(index))
    if isinstance(color, hv.Cycle):
        color = color.values[index % len(color.values)]
    if isinstance(color, str) and len(color) > 1 and is_color_like(color):
        return color
    options.reject(*names)  # such as a color mapped from a column
    return get_color(index)


def _get_number(options: PlotOptions, default: float, *names: str) -> float:
    value = options.get_first(*names, default=default)
    if isinstance(value, int | float):
        return float(value)
    options.reject(*names)
    return default
