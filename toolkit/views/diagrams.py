"""The one-line diagram of the 9-bus system, and block diagrams of its controllers."""

import re
from collections import defaultdict
from collections.abc import Callable, Mapping
from typing import Any
from xml.etree import ElementTree

from IPython.display import SVG
from matplotlib.figure import Figure
from matplotlib.patches import Circle, Polygon, Rectangle

from toolkit.errors import check_names
from toolkit.grid.ninebus import ieee9
from toolkit.grid.powerflow import power_flow
from toolkit.plotting.formulas import convert_to_plain_text
from toolkit.plotting.style import COLORS
from toolkit.plotting.svg import render_figure

type Point = tuple[float, float]

_BLUE, _RED = COLORS[:2]
_BLACK, _DARK_GREY, _GREEN = "#000000", "#555555", "#007A5A"
_FONT_SIZE, _MARK_FONT_SIZE, _MARK_LINE_HEIGHT = 14, 12, 19  # pixels

# The 9-bus layout, in pixels with y downward.
_VERTICAL_BUSES = {2: 130, 7: 250, 8: 430, 9: 610, 3: 730}  # x
_HORIZONTAL_BUSES = {5: (290, 190, 45), 6: (570, 190, 45), 4: (430, 280, 70), 1: (430, 365, 35)}
_MACHINES = {"SM1": ((430, 412), (500, 402)), "SM2": ((68, 80), (68, 130))}  # symbol, ratings
_MACHINES["SM3"] = (792, 80), (792, 130)
_LOAD_FEEDERS = {
    5: [(265, 190), (265, 235)],
    6: [(585, 190), (585, 235)],
    8: [(430, 100), (450, 100), (450, 140)],
}
# For each site that can be marked: where its first text stands, its alignment, and whether
# further texts go down (1) or up (-1).
_MARK_POSITIONS = {
    **{f"bus{bus}": (x, 10, "center", -1) for bus, x in _VERTICAL_BUSES.items()},
    "bus5": (220, 190, "right", 1),
    "bus6": (622, 174, "left", -1),
    "bus4": (334, 296, "right", 1),
    "bus1": (473, 365, "left", -1),
    "SM1": (545, 410, "left", 1),
    "SM2": (20, 172, "left", 1),
    "SM3": (840, 172, "right", 1),
    "line4-5": (372, 224, "center", -1),
    "line4-6": (488, 224, "center", -1),
    "line5-7": (282, 146, "right", -1),
    "line6-9": (578, 132, "left", 1),
    "line7-8": (340, 50, "center", -1),
    "line8-9": (520, 50, "center", -1),
    "line1-4": (452, 316, "left", 1),
    "line2-7": (190, 112, "center", 1),
    "line3-9": (670, 112, "center", 1),
}


class _Canvas:
    """Draws on a Matplotlib figure in pixels, with y downward. `scale` is in points per pixel."""

    def __init__(self, figure: Figure, limits: tuple[int, int, int], scale: float) -> None:
        width, top, bottom = limits
        self._axes = figure.add_axes((0, 0, 1, 1), xlim=(0, width), ylim=(bottom, top))
        self._axes.set_axis_off()
        self._scale = scale

    def draw_text(
        self, x: float, y: float, text: str, align: str = "center", color: str = _BLACK
    ) -> None:
        self._add_text(x, y + 5, text, ha=align, color=color, size=self._scale * _FONT_SIZE)

    def draw_mark(self, x: float, y: float, text: str, align: str) -> None:
        box = {"boxstyle": "round,pad=0.2", "facecolor": "#E3F5EE", "edgecolor": "none"}
        size = self._scale * _MARK_FONT_SIZE
        self._add_text(x, y + 4, text, ha=align, color=_GREEN, size=size, bbox=box)

    def _add_text(self, x: float, y: float, text: str, **properties: Any) -> None:
        if text:
            self._axes.text(x, y, convert_to_plain_text(text), parse_math=False, **properties)

    def draw_line(self, *points: Point, width: float = 1.5, color: str = _BLACK) -> None:
        self._axes.add_artist(Polygon(points, closed=False, **self._get_style(color, width=width)))

    def draw_arrow(self, *points: Point, color: str = _BLACK) -> None:
        """Draw a polyline whose last, horizontal or vertical, segment ends in an arrowhead."""
        (x0, y0), (x, y) = points[-2:]
        dx, dy = (x > x0) - (x < x0), (y > y0) - (y < y0)
        self.draw_line(*points, color=color)
        corners = [(x - 9 * dx + side * dy, y - 9 * dy + side * dx) for side in (4, -4)]
        self._axes.add_artist(Polygon([(x, y), *corners], **self._get_style(color, color, 0)))

    def draw_circle(
        self, x: float, y: float, radius: float, color: str = _BLACK, fill: str = "none"
    ) -> None:
        self._axes.add_artist(Circle((x, y), radius, **self._get_style(color, fill)))

    def draw_block(
        self, x: float, y: float, numerator: str, denominator: str = "", name: str = ""
    ) -> None:
        """Draw a transfer function, 110 pixels wide, with its `name` below."""
        style = self._get_style(_BLUE, "#EAF4FA")
        self._axes.add_artist(Rectangle((x - 55, y - 26), 110, 52, **style))
        self.draw_text(x, y - 12 if denominator else y, numerator)
        if denominator:
            self.draw_line((x - 46, y), (x + 46, y), width=1)
            self.draw_text(x, y + 12, denominator)
        self.draw_text(x, y + 38, name, color=_DARK_GREY)

    def draw_adder(self, x: float, y: float) -> None:
        self.draw_circle(x, y, 14)
        self.draw_text(x, y, "Σ")

    def _get_style(self, color: str, fill: str = "none", width: float = 1.5) -> dict[str, Any]:
        return {"edgecolor": color, "facecolor": fill, "linewidth": self._scale * width}


class Diagram(SVG):
    """A drawing that shows itself as SVG, and that `build_figure` draws again for print.

    `limits` are its width, and its top and bottom coordinates, in pixels.
    """

    def __init__(
        self, title: str, limits: tuple[int, int, int], draw: Callable[[_Canvas], None]
    ) -> None:
        self._limits, self._draw = limits, draw
        root = render_figure(lambda: self.draw(Figure(), limits[0] / 72), title)
        root.attrib |= {"xmlns": "http://www.w3.org/2000/svg", "height": str(limits[2] - limits[1])}
        super().__init__(ElementTree.tostring(root, encoding="unicode"))

    def draw(self, figure: Figure, width: float) -> Figure:
        """Draw on `figure`, scaled to `width` inches with its text, and return the figure."""
        width_pixels, top, bottom = self._limits
        figure.set_size_inches(width, width * (bottom - top) / width_pixels)
        self._draw(_Canvas(figure, self._limits, 72 * width / width_pixels))
        return figure


def single_line_diagram(marks: Mapping[str | int, str] | None = None) -> Diagram:
    """Return the 9-bus system with its power flow, and the location of the paper's load step.

    Parameters
    ----------
    marks : dict, optional
        A short text for each site to highlight. A key is a bus (``5`` or ``"bus5"``), a machine
        (``"SM2"``), a branch (``"line4-5"``), a load (``"load5"``), or a signal of one of those
        (``"bus5.v"``). Several texts at one site are stacked. With marks, the paper's plant and
        load step are not pointed out.

    Returns
    -------
    IPython.display.SVG
        The diagram. Print it with ``save_figure(diagram, path, width="page")``.
    """
    texts_by_site: dict[str, list[str]] = defaultdict(list)
    for key, text in (marks or {}).items():
        texts_by_site[_get_site(key)].append(str(text))
    check_names("site of the 9-bus diagram", texts_by_site, _MARK_POSITIONS)
    placed_marks = [
        (x, y + direction * index * _MARK_LINE_HEIGHT, text, align)
        for site, texts in texts_by_site.items()
        for x, y, align, direction in [_MARK_POSITIONS[site]]
        for index, text in enumerate(texts[::direction])
    ]

    def draw(canvas: _Canvas) -> None:
        _draw_network(canvas, set(texts_by_site))
        _draw_machines_and_loads(canvas, set(texts_by_site))
        for mark in placed_marks:
            canvas.draw_mark(*mark)

    top = min([0, *(y - 14 for _, y, *_ in placed_marks)])
    bottom = max([450, *(y + 14 for _, y, *_ in placed_marks)])
    return Diagram("Single-line diagram of the 9-bus system", (860, top, bottom), draw)


def _get_site(key: str | int) -> str:
    """Return the key in `_MARK_POSITIONS` for a bus number, a device or a signal."""
    device = str(key).partition(".")[0]
    if match := re.fullmatch(r"(?:bus|load)?(\d+)", device):
        return f"bus{match[1]}"
    if match := re.fullmatch(r"line(\d+)-(\d+)", device):
        return "line" + "-".join(sorted(match.groups()))
    return device


def _draw_network(canvas: _Canvas, marked_sites: set[str]) -> None:
    canvas.draw_line((250, 65), (610, 65))
    for side in (-1, 1):  # the network is symmetric about x = 430
        routes = [
            [(180, 100), (140, 100), (140, 190)],
            [(115, 190), (115, 240), (45, 240), (45, 280)],
            [(180, 80), (218, 80)],
            [(262, 80), (338, 80)],
        ]
        for route in routes:
            canvas.draw_line(*((430 + side * dx, y) for dx, y in route))
        for dx in (232, 248):  # a transformer
            canvas.draw_circle(430 + side * dx, 80, 14)
    canvas.draw_line((430, 280), (430, 300))
    canvas.draw_circle(430, 314, 14)
    canvas.draw_circle(430, 330, 14)
    canvas.draw_line((430, 344), (430, 388))

    def draw_bus(bus: int, start: Point, end: Point, label_position: Point) -> None:
        width, color = (8, _GREEN) if f"bus{bus}" in marked_sites else (5, _BLACK)
        canvas.draw_line(start, end, width=width, color=color)
        canvas.draw_text(*label_position, str(bus))

    for bus, x in _VERTICAL_BUSES.items():
        draw_bus(bus, (x, 45), (x, 115), (x, 32))
    for bus, (x, y, half_width) in _HORIZONTAL_BUSES.items():
        draw_bus(bus, (x - half_width, y), (x + half_width, y), (x - half_width - 12, y))


def _draw_machines_and_loads(canvas: _Canvas, marked_sites: set[str]) -> None:
    case, shows_paper = ieee9(), not marked_sites  # marks belong to a study of the user's own
    for machine, power in zip(case.machines, power_flow(case).generation, strict=True):
        center, (x, y) = _MACHINES[machine.name]
        color = _BLUE if shows_paper and machine.name == "SM1" else _BLACK
        if machine.name in marked_sites:
            canvas.draw_circle(*center, 28, _GREEN, "#BFE8D8")
        canvas.draw_circle(*center, 24, color)
        canvas.draw_text(*center, machine.name, color=color)
        canvas.draw_text(x, y, f"{power.real:.1f} MW", color=color)
        canvas.draw_text(x, y + 18, f"{machine.mva:g} MVA", color=_DARK_GREY)
    for load in case.loads:
        feeder = _LOAD_FEEDERS[load.bus]
        canvas.draw_arrow(*feeder)
        x, y = feeder[-1]
        canvas.draw_text(x, y + 14, f"{load.mw:g} MW")
        canvas.draw_text(x, y + 32, f"{load.mvar:g} Mvar", color=_DARK_GREY)
    if shows_paper:
        canvas.draw_text(392, 412, "the plant that we identify", "right", _BLUE)
        canvas.draw_arrow((615, 190), (680, 190), (680, 235), color=_RED)
        canvas.draw_text(680, 249, "load step", color=_RED)


def block_diagram(device: str) -> Diagram:
    """Return the block diagram of one of the paper's controllers.

    Parameters
    ----------
    device : {"SEXS", "IEEEG3"}
        The exciter or the governor.

    Returns
    -------
    IPython.display.SVG
        The diagram, which `save_figure` can also print.
    """
    check_names("device with a diagram", [device], ("SEXS", "IEEEG3"))
    if device == "SEXS":
        return Diagram("Block diagram of the exciter SEXS", (620, 0, 160), _draw_sexs)
    return Diagram("Block diagram of the governor IEEEG3", (790, 0, 340), _draw_ieeeg3)


def _draw_inputs(canvas: _Canvas, signal: str, sign: str, reference: str) -> None:
    canvas.draw_text(62, 90, signal, "right")
    canvas.draw_arrow((68, 90), (116, 90))
    canvas.draw_text(104, 76, sign)
    canvas.draw_text(130, 20, reference)
    canvas.draw_arrow((130, 32), (130, 76))
    canvas.draw_text(144, 62, "+")
    canvas.draw_adder(130, 90)
    canvas.draw_arrow((144, 90), (195, 90))


def _draw_sexs(canvas: _Canvas) -> None:
    _draw_inputs(canvas, "V", "−", "Vref")
    canvas.draw_block(250, 90, "1 + s·Ta", "1 + s·Tb", "lead-lag")
    canvas.draw_arrow((305, 90), (365, 90))
    canvas.draw_block(420, 90, "K", "1 + s·Te", "exciter")
    canvas.draw_text(420, 50, "Emin to Emax", color=_RED)
    canvas.draw_arrow((475, 90), (540, 90))
    canvas.draw_text(548, 90, "Efd", "left")


def _draw_ieeeg3(canvas: _Canvas) -> None:
    _draw_inputs(canvas, "1 − ω", "+", "Pref")
    canvas.draw_block(250, 90, "Kg", "1 + s·Tp", "pilot valve")
    canvas.draw_text(250, 50, "Uc to Uo", color=_RED)
    canvas.draw_arrow((305, 90), (355, 90))
    canvas.draw_block(410, 90, "1", "s", "gate servo")
    canvas.draw_text(410, 50, "Gmin to Gmax", color=_RED)
    canvas.draw_arrow((465, 90), (575, 90))
    canvas.draw_text(520, 74, "gate")
    canvas.draw_block(630, 90, "Kt·(1 + s·Tn)", "1 + s·Td", "turbine")
    canvas.draw_arrow((685, 90), (735, 90))
    canvas.draw_text(742, 90, "Pm", "left")
    canvas.draw_circle(520, 90, 2.5, fill=_BLACK)
    canvas.draw_circle(520, 190, 2.5, fill=_BLACK)
    canvas.draw_arrow((520, 190), (385, 190))
    canvas.draw_block(330, 190, "σ", name="permanent droop")
    canvas.draw_arrow((520, 90), (520, 280), (385, 280))
    canvas.draw_block(330, 280, "δ·s·Tr", "1 + s·Tr", "transient droop")
    canvas.draw_arrow((275, 190), (144, 190))
    canvas.draw_arrow((275, 280), (130, 280), (130, 204))
    canvas.draw_adder(130, 190)
    canvas.draw_arrow((130, 176), (130, 104))
    for x, y, sign in ((158, 176, "+"), (144, 218, "+"), (144, 118, "−")):
        canvas.draw_text(x, y, sign)
