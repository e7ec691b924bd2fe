"""A plot described as data: a `Chart` of layers on two axes.

Reports render a chart as inline SVG, `views.build_figure` lays it out for print, and the widgets
show it through HoloViews. This module imports no plotting library.
"""

from collections.abc import Sequence
from typing import Literal, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

type Array = NDArray[np.float64]
type AxisName = Literal["x", "y"]

_MAX_MAGNITUDE = 1e150  # larger values come from a diverged run, and would overflow an axis
_MAX_SECONDARY_EXTENSION = 0.75  # of the range of the other layers, on each side
_MIN_LOG_RATIO = 8
_BIN_COUNT = 700  # about one bin per pixel
_MAX_BRIDGED_GAP = 2.5  # in median sample intervals


class Style(NamedTuple):
    """The appearance of a series. Sizes are in screen pixels.

    `dash` is "solid", "dashed", "dotted", "dashdot", "none" for no line, or a tuple of on and off
    lengths. `marker` is "" or a name such as "circle". `marker_fill` defaults to `color`.
    """

    color: str
    width: float = 2.0
    dash: str | tuple[float, ...] = "solid"
    marker: str = ""
    marker_size: float = 5.0
    opacity: float = 1.0
    marker_fill: str | None = None


class Series(NamedTuple):
    """A line or a set of markers. NaN breaks the line, and `label` is the legend entry.

    A `secondary` series, such as a diverging simulation, extends the automatic limits by a bounded
    amount. If it has no line, it does not extend them, and its markers are clamped to them.
    `tooltips` has one text per point, which inline SVG shows on its marker.
    """

    x: Array
    y: Array
    style: Style
    label: str = ""
    secondary: bool = False
    tooltips: Sequence[str] = ()

    @classmethod
    def from_samples(
        cls, x: ArrayLike, y: ArrayLike, style: Style, label: str = "", secondary: bool = False
    ) -> Self:
        """Return a recorded signal, downsampled to the resolution of a plot.

        Signals from several files share one time axis, and each is NaN at the others' timestamps.
        So missing samples break the line only where they leave a long gap.
        """
        x, y = np.asarray(x, float), np.asarray(y, float)
        indices = np.flatnonzero(np.isfinite(x) & np.isfinite(y))
        x, y = x[indices], y[indices]
        if style.dash == "none" or len(x) < 2:
            stride = len(x) // _BIN_COUNT + 1
            return cls(x[::stride], y[::stride], style, label, secondary)
        intervals = np.diff(x)
        is_gap = (np.diff(indices) > 1) & (intervals > _MAX_BRIDGED_GAP * np.median(intervals))
        gap_ends = x[1:][is_gap]
        x, y = downsample(x, y, _BIN_COUNT)
        breaks = np.unique(np.searchsorted(x, gap_ends))
        x, y = np.insert(x, breaks, np.nan), np.insert(y, breaks, np.nan)
        return cls(x, y, style, label, secondary)


class Area(NamedTuple):
    """The region between `low` and `high` along `x`."""

    x: Array
    low: Array
    high: Array
    color: str
    opacity: float = 0.3
    label: str = ""


class Span(NamedTuple):
    """A shaded interval of one `axis`, across the whole plot."""

    axis: AxisName
    low: float
    high: float
    color: str
    opacity: float = 0.16


class ReferenceLine(NamedTuple):
    """A line at one `value` of an `axis`, across the whole plot."""

    axis: AxisName
    value: float
    style: Style
    label: str = ""


type Layer = Series | Area | Span | ReferenceLine


class Axis(NamedTuple):
    """One axis of a chart.

    A limit that is None is computed from the data; `symmetric` centers those limits on zero.
    `ticks` is a list of (position, text), an approximate tick count, or None for automatic ticks.
    `integer` keeps automatic ticks on whole numbers.
    """

    label: str = ""
    limits: tuple[float | None, float | None] | None = None
    log: bool = False
    ticks: Sequence[tuple[float, str]] | int | None = None
    symmetric: bool = False
    integer: bool = False


class Chart(NamedTuple):
    """`layers` on two axes, later layers on top. `height` is that of the plot area, in pixels."""

    layers: Sequence[Layer]
    x_axis: Axis = Axis()
    y_axis: Axis = Axis()
    title: str = ""
    height: int = 110

    def get_axis(self, name: AxisName) -> Axis:
        """Return the x or the y axis."""
        return self.x_axis if name == "x" else self.y_axis

    def compute_limits(self, name: AxisName, padding: float = 0.06) -> tuple[float, float]:
        """Return the limits of an axis. Automatic limits include the data and explicit ticks."""
        axis = self.get_axis(name)
        primary, secondary = [], []
        for layer in self.layers:
            if not (isinstance(layer, Series) and layer.secondary):
                primary.append(_get_coordinates(layer, name))
            elif layer.style.dash != "none":
                secondary.append(_get_coordinates(layer, name))
        if isinstance(axis.ticks, Sequence):
            primary.append([position for position, _ in axis.ticks])
        bounds = compute_range(primary, axis.log, 0)
        if secondary:
            allowed = bounds + np.ptp(bounds) * _MAX_SECONDARY_EXTENSION * np.array([-1, 1])
            bounds = np.clip(compute_range(primary + secondary, axis.log, 0), *allowed)
        values = [bounds, -bounds] if axis.symmetric else [bounds]
        automatic = compute_range(values, axis.log, padding).tolist()
        low, high = axis.limits or (None, None)
        if low == high:  # an empty interval cannot be drawn
            return automatic[0], automatic[1]
        return automatic[0] if low is None else low, automatic[1] if high is None else high


def _get_coordinates(layer: Layer, name: AxisName) -> ArrayLike:
    match layer:
        case Series():
            return layer.x if name == "x" else layer.y
        case Area():
            return layer.x if name == "x" else np.r_[layer.low, layer.high]
        case Span():
            return [layer.low, layer.high] if layer.axis == name else []
        case ReferenceLine():
            return [layer.value] if layer.axis == name else []


def compute_range(arrays: Sequence[ArrayLike], log: bool = False, padding: float = 0.06) -> Array:
    """Return the minimum and maximum of the finite values, widened by the fraction `padding`."""
    values = np.concatenate([[], *map(np.ravel, arrays)])
    values = np.log10(values[values > 0]) if log else values
    values = values[abs(values) < _MAX_MAGNITUDE]
    low, high = (values.min(), values.max()) if len(values) else (0.0, 1.0)
    margin = padding * (high - low)
    if padding and high - low <= 1e-9 * abs(high):  # constant up to round-off
        margin = 0.01 * abs(high) or 1.0
    limits = np.array([low - margin, high + margin])
    return 10 ** np.clip(limits, -307, 307) if log else limits


def should_use_log_scale(values: ArrayLike) -> bool:
    """Return whether the finite `values` are positive and span about a decade or more."""
    low, high = compute_range([values], padding=0)
    return bool(low > 0 and high >= _MIN_LOG_RATIO * low)


def downsample(x: Array, y: Array, bin_count: int = 1000) -> tuple[Array, Array]:
    """Return the first and last sample, and the minimum and maximum of each of `bin_count` bins."""
    bin_size = -(-len(x) // bin_count)
    if bin_size <= 2:
        return x, y
    bins = np.pad(y, (0, -len(y) % bin_size), "edge").reshape(-1, bin_size)
    missing = np.isnan(bins)
    offsets = bin_size * np.arange(len(bins))
    minima = offsets + np.where(missing, np.inf, bins).argmin(axis=1)
    maxima = offsets + np.where(missing, -np.inf, bins).argmax(axis=1)
    indices = np.unique(np.minimum(np.r_[0, minima, maxima, len(x)], len(x) - 1))
    return x[indices], y[indices]
