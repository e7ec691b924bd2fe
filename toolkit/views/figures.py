"""Figures for print: a plot laid out at a given width in Matplotlib, and written to a file."""

import io
import math
import textwrap
import warnings
from collections import defaultdict
from collections.abc import Sequence
from itertools import pairwise
from pathlib import Path
from typing import Any

import holoviews as hv
import numpy as np
from matplotlib import ticker
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties
from matplotlib.layout_engine import ConstrainedLayoutEngine

from toolkit.errors import ErrorCode, InputError, TrustWarning
from toolkit.files import PathLike, write_atomically
from toolkit.plotting.charts import AxisName, Chart, Layer, Series
from toolkit.plotting.drawing import build_locator, draw_layers, format_tick, use_style
from toolkit.plotting.formulas import convert_to_mathtext, convert_to_plain_text
from toolkit.plotting.style import GREY, PRINT_FONT_SIZE, SCREEN_WIDTH, convert_width_to_inches
from toolkit.views.conversion import PlotOptions, Subplot, convert_plot
from toolkit.views.diagrams import Diagram
from toolkit.views.screen import ensure_setup

# Without a date, a rerun writes the same bytes.
_METADATA = {"pdf": {"CreationDate": None}, "svg": {"Date": None}, "png": {}}
_PRINT_SETTINGS = {
    "font.family": ["STIXGeneral", "DejaVu Sans"],  # both come with Matplotlib
    "font.size": PRINT_FONT_SIZE,
    "axes.titlepad": 3,
    "axes.titley": 1.0,
    "axes.labelpad": 3,
    "axes.linewidth": 0.5,
    "axes.axisbelow": True,
    "grid.color": "#E4E4E4",
    "grid.linewidth": 0.4,
    "legend.edgecolor": "none",
    "legend.handlelength": 2.4,
    "legend.handletextpad": 0.4,
    "legend.columnspacing": 1.0,
    "legend.labelspacing": 0.2,
    "legend.borderpad": 0.1,
    "legend.borderaxespad": 0.2,
    "mathtext.fontset": "stix",
    "pdf.fonttype": 42,  # publishers refuse Matplotlib's default Type 3 fonts
    "svg.hashsalt": "nfim",
    "savefig.dpi": 600,
    **{f"{axis}tick.major.{key}": 2 for axis in "xy" for key in ("size", "pad")},
    **{f"{axis}tick.major.width": 0.5 for axis in "xy"},
}

_POINTS_PER_PIXEL = 0.55  # for line widths and marker sizes
_INCHES_PER_PIXEL = (0.0056, 0.007)  # the range for a subplot's height
_MIN_ROW_WIDTH = 5.2  # inches; a full row of the screen's subplots is illegible below this
_CHARACTER_WIDTH = 0.46 / 72  # inches per point of font size

_DASHES = [(), (3.5, 1.5), (1, 1.3), (5, 1.3, 1, 1.3), (4, 1.2, 1, 1.2, 1, 1.2), (9, 2), (2, 3.5)]
_MARKERS = ["circle", "square", "triangle", "diamond", "inverted_triangle", "hex", "plus"]
_LIGHT_GREY = "#B8B8B8"  # in greyscale, GREY would look like the palette's colors

_OUTSIDE_LEGENDS = {
    "top": "outside upper center",
    "bottom": "outside lower center",
    "left": "outside left center",
    "right": "outside right center",
}
_INSIDE_LEGENDS = {
    "top_left": "upper left",
    "top_right": "upper right",
    "bottom_left": "lower left",
    "bottom_right": "lower right",
}
# HoloViews' keys in the option `fontsize` for each text, the most specific first.
_FONT_KEYS = {
    "title": ("title",),
    "legend": ("legend",),
    **{f"{axis}label": (f"{axis}label", "labels") for axis in "xy"},
    **{f"{axis}ticks": (f"{axis}ticks", "ticks") for axis in "xy"},
}


class _NotebookFigure(Figure):
    """A figure that shows itself in a notebook. Matplotlib's own needs pyplot for that."""

    def _repr_png_(self) -> bytes:
        stream = io.BytesIO()
        self.savefig(stream, format="png", dpi=150)
        return stream.getvalue()


@ensure_setup
def build_figure(plot: Any, width: str | float = "column") -> Figure:
    """Return a plot as the Matplotlib figure that `save_figure` writes, to finish it yourself.

    An option of the plot that cannot be applied is named in a `TrustWarning`.

    Parameters
    ----------
    plot : HoloViews plot, diagram or list
        What a ``views.plot_*`` function or a diagram function returned, or a widget's ``plots``.
        HoloViews' Curve, Scatter, Area, Histogram, Segments, HLine and VLine may be added to it.
    width : {"column", "page"} or float, default "column"
        3.5 inches, 7.16 inches, or a width in inches. Panels that do not fit side by side are
        stacked.

    Returns
    -------
    matplotlib.figure.Figure
        The figure, with one of its ``axes`` for each panel. Pass it to `save_figure`.

    Examples
    --------
    >>> from toolkit import views
    >>> plot = views.plot_curves([0, 1, 2], {"ramp": [0, 2, 4]}, "Time (s)", "Power (MW)")
    >>> figure = views.build_figure(plot, width="page")
    >>> figure.axes[0].get_ylabel(), float(figure.get_figwidth())
    ('Power (MW)', 7.16)
    """
    inches = convert_width_to_inches(width)
    with use_style(_PRINT_SETTINGS):
        figure = _NotebookFigure()
        if isinstance(plot, Diagram):
            return plot.draw(figure, inches)
        ignored_options = _draw_plot(figure, getattr(plot, "plots", plot), inches)
    if ignored_options:
        message = (
            f"The printed figure ignores the options {', '.join(sorted(ignored_options))}. "
            "Set their equivalents on the Matplotlib figure from views.build_figure."
        )
        warnings.warn(TrustWarning(message, ErrorCode.UNSUPPORTED), stacklevel=3)
    return figure


def save_figure(plot: Any, path: PathLike, width: str | float | None = None) -> Path:
    """Write a plot as a figure for print. No browser is needed.

    The type is 8 pt at the given width, so include the file without scaling. Series that differ
    only in colour on screen get their own dashes or markers, and so can be told apart in grey.

    Parameters
    ----------
    plot : HoloViews plot, diagram, list or matplotlib.figure.Figure
        What `build_figure` takes, or the figure that it returned.
    path : path
        The file. Its extension chooses the format: ``.pdf``, ``.svg``, or ``.png`` at 600 dpi.
    width : {"column", "page"} or float, optional
        As in `build_figure`, and "column" by default. A Matplotlib figure has its width already.

    Returns
    -------
    pathlib.Path
        The file that was written.

    Examples
    --------
    >>> import tempfile
    >>> from toolkit import views
    >>> plot = views.plot_curves([0, 1, 2], {"ramp": [0, 2, 4]}, "Time (s)", "Power (MW)")
    >>> with tempfile.TemporaryDirectory() as directory:
    ...     views.save_figure(plot, f"{directory}/ramp.pdf").read_bytes()[:4]
    b'%PDF'
    """
    file_format = Path(path).suffix[1:].lower()
    if file_format not in _METADATA:
        message = f"The path of a figure must end in .pdf, .svg or .png, got {str(path)!r}."
        raise InputError(message, ErrorCode.UNSUPPORTED)
    if isinstance(plot, Figure):
        figure = plot
        if width is not None and convert_width_to_inches(width) != figure.get_figwidth():
            raise InputError(
                f"width is {width!r}, but the figure is {figure.get_figwidth():g} inches wide. "
                "Give the width to build_figure.",
                ErrorCode.CONFLICTING_VALUES,
            )
    else:
        figure = build_figure(plot, "column" if width is None else width)
        figure.set_layout_engine(None)  # it is laid out, and saving would repeat that
    stream = io.BytesIO()
    with use_style(_PRINT_SETTINGS):
        figure.savefig(stream, format=file_format, metadata=_METADATA[file_format])
    return write_atomically(path, stream.getvalue())


def _draw_plot(figure: Figure, plot: Any, width: float) -> set[str]:
    """Draw `plot` on `figure` at `width` inches, and return the options that were ignored."""
    rows = _wrap_rows(_convert_to_rows(plot), width)
    subplots = [subplot for row in rows for subplot in row if subplot]
    layout_options = PlotOptions([plot] if isinstance(plot, hv.Layout) else [], "plot")
    for child in subplots:
        child.options.inherit(layout_options, "fontsize", "fontscale")
    column_width = width / max(map(len, rows))
    heights = [max(_compute_height(s, column_width) for s in row if s) for row in rows]
    layout = ConstrainedLayoutEngine(w_pad=0.03, h_pad=0.03, wspace=0.03, hspace=0.03)
    figure.set_layout_engine(layout)
    grid = figure.add_gridspec(len(rows), max(map(len, rows)), height_ratios=heights)
    styler, legend_entries = _GreyscaleStyler(), dict[str, Artist]()
    shared_legend_options = None
    for row_index, row in enumerate(rows):
        for column_index, subplot in enumerate(row):
            if subplot is None:
                continue
            axes = figure.add_subplot(grid[row_index, column_index])
            entries = _draw_subplot(axes, subplot, styler, (column_width, heights[row_index]))
            if _draw_inside_legend(axes, entries, subplot.options):
                continue
            legend_entries |= entries
            shared_legend_options = shared_legend_options or subplot.options
    figure.align_ylabels()

    extra_height = 0.0
    if shared_legend_options:
        extra_height += _draw_shared_legend(figure, legend_entries, shared_legend_options, width)
    if title := layout_options.get("title"):
        size = _get_font_size(layout_options, "title")
        if figure.legends:  # Matplotlib would put a figure title on top of the legend
            figure.legends[0].set_title(
                _wrap_text(title, width, size), prop=FontProperties(size=size)
            )
        else:
            figure.suptitle(_wrap_text(title, width, size), size=size)
        extra_height += 1.4 * size / 72
    figure.set_size_inches(width, sum(heights) + extra_height)
    layout.execute(figure)
    for axes, subplot in zip(figure.axes, subplots, strict=True):
        if not isinstance(subplot.chart.x_axis.ticks, Sequence):
            _drop_overlapping_ticks(axes)
    return layout_options.find_ignored().union(*(s.find_ignored_options() for s in subplots))


def _convert_to_rows(plot: Any) -> list[list[Subplot | None]]:
    """Return the subplots as they lie on screen, with None for an empty cell."""
    if isinstance(plot, hv.Layout) and len(plot):
        parts, column_count = list(plot), plot.shape[1]
    elif isinstance(plot, list | tuple) and plot and not isinstance(plot, Chart):
        parts, column_count = list(plot), 2
    else:
        parts, column_count = [plot], 1
    cells = [None if isinstance(part, hv.Empty) else convert_plot(part) for part in parts]
    return _split_into_rows(cells, column_count)


def _split_into_rows(cells: list[Subplot | None], column_count: int) -> list[list[Subplot | None]]:
    rows = [cells[start : start + column_count] for start in range(0, len(cells), column_count)]
    return [row for row in rows if any(row)]


def _wrap_rows(rows: list[list[Subplot | None]], width: float) -> list[list[Subplot | None]]:
    """Return `rows` with no more columns than are legible at `width` inches."""
    subplots: list[Any] = [subplot for row in rows for subplot in row if subplot]
    if subplots[0].options.get("frame_width"):  # a matrix, whose cells keep their positions
        return rows
    pixels = subplots[0].options.get("width") or SCREEN_WIDTH / 2
    column_count = max(int(width / (_MIN_ROW_WIDTH * pixels / SCREEN_WIDTH)), 1)
    if column_count >= len(rows[0]):
        return rows
    if column_count == len(rows) > 1 and len(subplots) == len(rows) * len(rows[0]):
        return [list(column) for column in zip(*rows, strict=True)]  # each row stays together
    return _split_into_rows(subplots, column_count)


def _compute_height(subplot: Subplot, width: float) -> float:
    """Return the height in inches of a subplot that is `width` inches wide."""
    options = subplot.options
    width_pixels, height_pixels = options.get("width"), options.get("height")
    frame_width, frame_height = options.get("frame_width"), options.get("frame_height")
    if frame_width and frame_height:
        return width * frame_height / frame_width
    scale = np.clip(width / (frame_width or width_pixels or SCREEN_WIDTH / 2), *_INCHES_PER_PIXEL)
    height = scale * (frame_height or height_pixels or 300)
    if isinstance(ticks := subplot.chart.y_axis.ticks, Sequence):  # named rows must not overlap
        size = _get_font_size(options, "yticks")
        line_counts = [_wrap_text(text, width / 2.4, size).count("\n") + 1 for _, text in ticks]
        height = max(height, 0.5 + 1.15 * size / 72 * len(ticks) * max(line_counts, default=1))
    return float(height)


class _GreyscaleStyler:
    """Gives series that differ only in color their own dashes or markers, the same in all axes."""

    def __init__(self) -> None:
        self._labels: dict[object, list[str]] = defaultdict(list)

    def restyle(self, layer: Layer) -> Layer:
        """Return `layer` as it is printed."""
        if not isinstance(layer, Series):
            return layer
        style = layer.style
        if style.color == GREY:  # a measurement
            style = style._replace(color=_LIGHT_GREY)
        elif layer.label and style.marker == "circle":
            style = style._replace(marker=self._choose(_MARKERS, "markers", layer.label))
        elif layer.label and style.dash == "solid":
            style = style._replace(dash=self._choose(_DASHES, style.width, layer.label))
        return layer._replace(style=style)

    def _choose(self, choices: Sequence[Any], group: object, label: str) -> Any:
        labels = self._labels[group]
        if label not in labels:
            labels.append(label)
        return choices[labels.index(label) % len(choices)]


def _draw_subplot(
    axes: Axes, subplot: Subplot, styler: _GreyscaleStyler, size: tuple[float, float]
) -> dict[str, Artist]:
    """Draw on `axes`, which have about `size` inches with their labels. Return the legend."""
    options = subplot.options
    chart = subplot.chart._replace(layers=[*map(styler.restyle, subplot.chart.layers)])
    limits = [_compute_limits(chart, name, options) for name in ("x", "y")]
    artists = draw_layers(axes, chart, limits, _POINTS_PER_PIXEL)
    axes.grid(bool(options.get("show_grid", True)))
    axes.set_facecolor(options.get("bgcolor") or "white")
    font_size = _get_font_size(options, "title")
    axes.set_title(_wrap_text(chart.title, size[0] - 0.3, font_size), size=font_size)
    _format_axis(axes, "x", chart, options, size)
    _format_axis(axes, "y", chart, options, size)
    entries: dict[str, Artist] = {}
    for layer, artist in zip(chart.layers, artists, strict=True):
        if label := getattr(layer, "label", ""):
            artist.set_label(convert_to_mathtext(label))  # for the user's own axes.legend()
            entries.setdefault(label, artist)
    return entries if options.get("show_legend", True) else {}


def _compute_limits(chart: Chart, name: AxisName, options: PlotOptions) -> tuple[float, float]:
    padding = options.get("padding", 0.05)
    if isinstance(padding, tuple):
        padding = padding["xy".index(name)]
    if isinstance(padding, tuple):
        options.reject("padding")
        padding = max(padding)
    low, high = chart.compute_limits(name, max(padding, 1e-12))
    return (high, low) if options.get(f"invert_{name}axis") else (low, high)


def _format_axis(
    axes: Axes, name: AxisName, chart: Chart, options: PlotOptions, size: tuple[float, float]
) -> None:
    """Set the ticks and the label of one axis."""
    axis, description = getattr(axes, f"{name}axis"), chart.get_axis(name)
    length = size["xy".index(name)] - 0.38  # inches, without the labels of the other axis
    tick_size = _get_font_size(options, f"{name}ticks")
    label_size = _get_font_size(options, f"{name}label")
    tick_spacing = (0.5 if name == "x" else 0.27) * tick_size / PRINT_FONT_SIZE
    max_count = max(3, min(int(length / tick_spacing), 7))
    axis.set_major_locator(build_locator(description, axis.get_view_interval(), max_count))
    axis.set_minor_locator(ticker.NullLocator())
    tick_format = options.get(f"{name}formatter")
    if not isinstance(tick_format, str | None):
        options.reject(f"{name}formatter")
        tick_format = None
    if isinstance(description.ticks, Sequence):
        texts = [_wrap_text(text, size[0] / 2.4, tick_size) for _, text in description.ticks]
        axis.set_ticklabels(texts, linespacing=1.0)
    elif tick_format not in (None, "%g"):
        axis.set_major_formatter(ticker.FormatStrFormatter(tick_format))
    else:
        axis.set_major_formatter(_TickFormatter(use_powers=tick_format is None))
    axis.set_tick_params(labelsize=tick_size, labelrotation=options.get(f"{name}rotation") or 0)
    side = options.get(f"{name}axis", True)
    if side in ("top", "right"):
        axis.set_ticks_position(side)
        axis.set_label_position(side)
    if not side or "bare" in str(side):
        axis.set_tick_params(label1On=False)
    else:
        axis.set_label_text(_wrap_text(description.label, length, label_size), size=label_size)


class _TickFormatter(ticker.Formatter):
    """Complete tick labels. With `use_powers`, a logarithmic axis shows powers of ten."""

    def __init__(self, use_powers: bool) -> None:
        self._use_powers = use_powers

    def __call__(self, x: float, pos: int | None = None) -> str:
        axis: Any = self.axis
        limits, log = axis.get_view_interval(), axis.get_scale() == "log"
        if log and self._use_powers and max(limits) > 100 * min(limits):
            return f"$10^{{{round(math.log10(x))}}}$"
        mantissa, _, exponent = format_tick(x, limits, log).partition("e")
        if not exponent:
            return mantissa
        power = f"$10^{{{exponent.replace('−', '-')}}}$"
        return power if log and mantissa == "1" else f"{mantissa}×{power}"


def _drop_overlapping_ticks(axes: Axes) -> None:
    """Keep every second tick of the x axis, if the labels would touch."""
    low, high = sorted(axes.get_xlim())
    labels = [text for text in axes.get_xticklabels() if low <= text.get_position()[0] <= high]
    boxes = [text.get_window_extent().padded(0.02 * axes.figure.dpi) for text in labels]
    if any(a.overlaps(b) for a, b in pairwise(boxes)) and not labels[0].get_rotation():
        positions = np.array([text.get_position()[0] for text in labels])
        axes.set_xticks(positions[abs(positions).argmin() % 2 :: 2])  # zero stays


def _draw_inside_legend(axes: Axes, entries: dict[str, Artist], options: PlotOptions) -> bool:
    """Draw a legend inside `axes` if the options ask for one. Return False to share `entries`."""
    position, column_count = options.get("legend_position"), options.get("legend_cols")
    size = _get_font_size(options, "legend")
    if entries and position in _INSIDE_LEGENDS:
        labels = [convert_to_mathtext(label) for label in entries]
        location: Any = _INSIDE_LEGENDS[position]
        axes.legend(entries.values(), labels, loc=location, ncols=column_count or 1, fontsize=size)
    return not entries or position in _INSIDE_LEGENDS


def _draw_shared_legend(
    figure: Figure, entries: dict[str, Artist], options: PlotOptions, width: float
) -> float:
    """Draw one legend outside all axes, in as few rows as fit. Return the inches that it adds."""
    position = options.get("legend_position")
    if len(entries) < 2 and not (position or options.is_explicit("show_legend")):
        return 0.0
    location: Any = _OUTSIDE_LEGENDS.get(position, _OUTSIDE_LEGENDS["top"])
    is_beside = position in ("left", "right")
    size = _get_font_size(options, "legend")
    labels = [_wrap_text(label, width / 3 if is_beside else width - 0.6, size) for label in entries]
    max_column_count = options.get("legend_cols") or (1 if is_beside else len(labels))
    column_counts = {math.ceil(len(labels) / (rows + 1)) for rows in range(len(labels))}
    for column_count in sorted((c for c in column_counts if c <= max_column_count), reverse=True):
        figure.legends.clear()
        legend = figure.legend(
            entries.values(), labels, loc=location, ncols=column_count, fontsize=size
        )
        box = legend.get_window_extent()
        if box.width / figure.dpi <= width - 0.04:
            break
    return 0.0 if is_beside else 0.05 + box.height / figure.dpi


def _get_font_size(options: PlotOptions, text_name: str) -> float:
    """Return the size in points of one kind of text, from the options fontsize and fontscale."""
    size = options.get("fontsize")
    if isinstance(size, dict):
        if size.keys() - {key for keys in _FONT_KEYS.values() for key in keys}:
            options.reject("fontsize")
        size = next((size[key] for key in _FONT_KEYS[text_name] if key in size), None)
    try:
        points = float(str(size or PRINT_FONT_SIZE).removesuffix("pt"))
    except ValueError:  # another CSS unit
        options.reject("fontsize")
        points = PRINT_FONT_SIZE
    return points * (options.get("fontscale") or 1)


def _wrap_text(text: str, width: float, font_size: float) -> str:
    """Return `text` for Matplotlib, in lines of at most `width` inches."""
    max_length = max(int(width / (_CHARACTER_WIDTH * font_size)), 12)
    max_length += len(text) - len(convert_to_plain_text(text))  # a formula's source is longer
    return convert_to_mathtext(textwrap.fill(text, max_length, break_long_words=False))
