"""Mathematics inside otherwise plain labels.

`format_math` delimits a TeX formula with invisible Unicode tag characters. The result is an
ordinary `str`, so it survives f-strings, pandas and HoloViews, and no printable character, not
even ``$``, has a special meaning.
"""

import re
from collections.abc import Callable
from functools import lru_cache

from toolkit.errors import ErrorCode, InputError

_START, _END = "\N{LANGUAGE TAG}", "\N{CANCEL TAG}"
_FORMULA = re.compile(f"{_START}([^{_START}{_END}]*){_END}")
# HoloViews calls str.format on a title, long labels are wrapped at spaces and hyphens, and HTML
# escaping replaces the other characters.
_RESERVED = "{} -<>&'\""
_SUBSTITUTES = "".join(chr(0xE0000 + ord(character)) for character in _RESERVED)  # their tags
_ENCODE, _DECODE = str.maketrans(_RESERVED, _SUBSTITUTES), str.maketrans(_SUBSTITUTES, _RESERVED)

_COMMAND = re.compile(r"\\([A-Za-z]+)")
_FONT_COMMANDS = ("mathrm", "mathbf", "mathit", "mathcal", "mathsf", "mathtt")
_FUNCTIONS = ("sin", "cos", "tan", "exp", "log", "ln", "min", "max", "det", "arg", "lim")
_ACCENTS = {"hat": "\u0302", "tilde": "\u0303", "bar": "\u0304", "dot": "\u0307", "ddot": "\u0308"}
_LAYOUT_COMMANDS = ("frac", "sqrt", "left", "right", "overline", "vec", "quad")
_COMMANDS = {*_FONT_COMMANDS, *_FUNCTIONS, *_ACCENTS, *_LAYOUT_COMMANDS}


def format_math(formula: str) -> str:
    r"""Return a formula as text for a label, a title, a legend or a table.

    Join it to plain text with ``+`` or an f-string. All other text stays literal, ``$`` included.

    Parameters
    ----------
    formula : str
        TeX mathematics without ``$``: symbols, subscripts, superscripts, accents, fractions, roots
        and ``\mathrm``.

    Returns
    -------
    str
        The marked formula. Printed figures, and tables on screen and in LaTeX, typeset it. Plots on
        screen and CSV files show it in plain characters, such as ``σ_d``.

    Examples
    --------
    >>> import pandas as pd
    >>> from toolkit import views
    >>> heading = views.format_math(r"\sigma_d") + " (MW)"
    >>> views.table(pd.DataFrame({heading: [0.5]})).to_csv().splitlines()[0]
    ',σ_d (MW)'
    """
    if error := _find_formula_error(formula):
        raise InputError(f"Invalid formula {formula!r}: {error}", ErrorCode.INVALID_VALUE)
    return f"{_START}{formula.translate(_ENCODE)}{_END}"


@lru_cache(maxsize=256)
def _find_formula_error(formula: str) -> str:
    """Return why `formula` is invalid, or "". Valid formulas are safe to pass to LaTeX."""
    from matplotlib.mathtext import MathTextParser

    if not (formula.strip() and formula.isascii() and formula.isprintable()):
        return r"write it on one line in ASCII, with commands such as \sigma."
    if match := re.search(r"\^\^|\$|\\\\|(?<!\\)[%#&]", formula):
        return f"remove or escape {match[0]!r}."
    for name in _COMMAND.findall(formula):
        if name not in _COMMANDS and not _get_symbol(name):
            return f"the command \\{name} is not supported."
    try:
        MathTextParser("path").parse(f"${formula}$")
    except ValueError as error:
        return str(error).strip().splitlines()[-1]
    return ""


def _get_symbol(command_name: str) -> str:
    """Return the character of a TeX command such as "sigma", or "" if it is not a symbol."""
    from matplotlib.mathtext import get_unicode_index

    try:
        return chr(get_unicode_index(f"\\{command_name}"))
    except ValueError:
        return ""


def convert_label(
    label: str, convert_text: Callable[[str], str], convert_formula: Callable[[str], str]
) -> str:
    """Return `label` with its plain parts and its formulas (as TeX) converted separately."""
    parts = []
    for index, part in enumerate(_FORMULA.split(label)):
        formula = part.translate(_DECODE)
        # Validate again: text from a data file could contain the delimiters too.
        if index % 2 and not _find_formula_error(formula):
            parts.append(convert_formula(formula))
        elif part:
            parts.append(convert_text(formula))
    return "".join(parts)


def convert_to_mathtext(label: str) -> str:
    """Return `label` for Matplotlib, which typesets what stands between unescaped dollar signs."""
    return convert_label(label, lambda text: text.replace("$", r"\$"), "${}$".format)


def convert_to_plain_text(label: str) -> str:
    """Return `label` with each formula in plain characters, for outputs that cannot typeset."""
    return convert_label(label, str, _approximate_formula)


def _approximate_formula(formula: str) -> str:
    def replace_command(match: re.Match[str]) -> str:
        name = match[1]
        if name in (*_FONT_COMMANDS, "left", "right"):
            return ""
        return name if name in _FUNCTIONS else match[0] if name in _COMMANDS else _get_symbol(name)

    text = re.sub(r"\\[,;: ]", " ", _COMMAND.sub(replace_command, formula))
    for name, accent in _ACCENTS.items():
        text = re.sub(rf"\\{name}\s*(?:\{{(.)\}}|(\w))", rf"\1\2{accent}", text)
    text = re.sub(r"\\frac\{([^{}]*)\}\{([^{}]*)\}", r"{\1}/{\2}", text.replace(r"\sqrt", "√"))
    text = re.sub(r"\{(\w+)\}", r"\1", text)
    return text.replace("{", "(").replace("}", ")")
