"""Colors, sizes and axis labels that all plots share. This module imports no plotting library."""

from numbers import Real

from toolkit.errors import ErrorCode, InputError

COLORS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
"""Okabe and Ito's palette, which is safe for color-blind readers."""

GREY = "#9A9A9A"
"""The color of measured signals."""

SCREEN_WIDTH = 800
"""The width of a row of plots, in pixels. It fits JupyterLab in a 1280-pixel window."""

PRINT_WIDTHS = {"column": 3.5, "page": 7.16}
"""In inches: one column of a two-column journal, and both."""

PRINT_FONT_SIZE = 8.0
"""In points, which is ``\\footnotesize`` in a 10 pt document."""

_QUANTITY_SYMBOLS = {
    "speed": "speed",
    "omega": "ω",
    "p": "P",
    "q": "Q",
    "v": "V",
    "efd": "Efd",
    "ifd": "Ifd",
    "ip": "Ip",
    "iq": "Iq",
    "pm": "Pm",
}


def convert_width_to_inches(width: str | float) -> float:
    """Return the `width` argument of a printed figure or table in inches."""
    if isinstance(width, str) and width in PRINT_WIDTHS:
        return PRINT_WIDTHS[width]
    if isinstance(width, Real) and 1.5 <= float(width) <= 40:
        return float(width)
    message = f"width must be 'column', 'page', or 1.5 to 40 inches, got {width!r}."
    raise InputError(message, ErrorCode.OUT_OF_RANGE)


def get_color(index: int) -> str:
    """Return the color of the series at `index`. The palette repeats."""
    return COLORS[index % len(COLORS)]


def format_label(name: str, unit: object) -> str:
    """Return an axis label such as "Time (s)". An empty or dimensionless `unit` is omitted."""
    return f"{name} ({unit})" if unit and unit != "1" else name


def format_squared_unit(unit: str) -> str:
    """Return "MW²" for "MW", and "(rad/s)²" for "rad/s"."""
    if unit in ("", "1"):
        return ""
    return f"{unit}²" if unit.isalpha() else f"({unit})²"


def format_signal_label(name: object, unit: object = "") -> str:
    """Return "SM1 P (MW)" for the signal "SM1.p"."""
    device, _, quantity = str(name).rpartition(".")
    text = f"{device} {_QUANTITY_SYMBOLS.get(quantity, quantity)}" if device else quantity
    return format_label(text, unit)
