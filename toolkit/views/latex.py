"""Escapes text for LaTeX, and builds booktabs tables that fit a given width."""

import re
import unicodedata
from collections.abc import Sequence
from typing import NamedTuple

from toolkit.plotting.formulas import convert_label, convert_to_plain_text
from toolkit.plotting.style import PRINT_FONT_SIZE, PRINT_WIDTHS

_SUPERSCRIPTS = dict(zip("⁰¹²³⁴⁵⁶⁷⁸⁹⁻⁺", "0123456789-+", strict=True))
_SUBSCRIPTS = dict(zip("₀₁₂₃₄₅₆₇₈₉", "0123456789", strict=True))
_SYMBOLS = {
    **{character: "\\" + character for character in "#$%&_{}"},
    **{character: f"{{{character}}}" for character in "[]*-`"},  # active after \\ or in a ligature
    **{character: f"${character}$" for character in "<>|"},
    **{character: f"$^{{{plain}}}$" for character, plain in _SUPERSCRIPTS.items()},
    **{character: f"$_{{{plain}}}$" for character, plain in _SUBSCRIPTS.items()},
    **{"\\": r"\textbackslash{}", "^": r"\textasciicircum{}", "~": r"\textasciitilde{}"},
    **{'"': r'\texttt{"}', "–": "--", "—": "---", "…": r"\dots{}", "−": "$-$", "′": "$'$"},
    **{"″": "$''$", "·": r"$\cdot$", "×": r"$\times$", "±": r"$\pm$", "°": r"$^\circ$"},
    **{"≤": r"$\le$", "≥": r"$\ge$", "≈": r"$\approx$", "≠": r"$\ne$", "∞": r"$\infty$"},
    **{"√": r"$\surd$", "∂": r"$\partial$", "→": r"$\to$", "µ": r"$\mu$", "\u2126": r"$\Omega$"},
    **{"đ": r"d\llap{\raisebox{0.55ex}{-}}", "Đ": r"\rlap{\raisebox{0.3ex}{-}}D"},
}
_GREEK = "alpha beta gamma delta varepsilon zeta eta theta iota kappa lambda mu nu xi"
_GREEK += " pi rho sigma tau upsilon varphi chi psi omega"
_GREEK += " Gamma Delta Theta Lambda Xi Pi Sigma Phi Psi Omega"
_SYMBOLS |= {
    letter: f"$\\{name}$"
    for letter, name in zip("αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΦΨΩ", _GREEK.split(), strict=True)
}
_BASIC_FONT_CHARACTERS = "ßæÆœŒøØłŁı‘’“”§¡¿"
_ACCENTS = {"\u0300": "`", "\u0301": "'", "\u0302": "^", "\u0303": "~", "\u0304": "="}
_ACCENTS |= {"\u0306": "u", "\u0307": ".", "\u0308": '"', "\u030a": "r", "\u030b": "H"}
_ACCENTS |= {"\u030c": "v", "\u0327": "c"}

_PADDING = 3.0  # points, on each side of a cell
# In em, for the characters that differ from the defaults in _estimate_character_width.
_CHARACTER_WIDTHS = {
    "il.,:;'|!": 0.3,
    " fjrst()-I²": 0.42,
    "ce": 0.48,
    "mw%+=<>−×Δ&#": 0.89,
    "MW∞@—…": 1.1,
}
_MAX_CELL_LENGTH = 22  # characters; longer text is set as a paragraph


class LatexCell(NamedTuple):
    """A cell as plain `text`. A number is set as a formula."""

    text: str
    is_number: bool = False


def escape_latex(text: str) -> str:
    """Return LaTeX that prints `text` with pdfLaTeX and no package, and runs none of it.

    A letter that the basic fonts lack is printed as its Unicode number.
    """
    text = unicodedata.normalize("NFC", " ".join(text.split()))
    return convert_label(text, _escape_plain_text, "{{}}${}${{}}".format)


def _escape_plain_text(text: str) -> str:
    tokens = [_SYMBOLS.get(letter) or _escape_letter(letter) for letter in text]
    for index in range(len(tokens) - 1):  # two formulas in a row would read as $$
        if tokens[index].endswith("$") and tokens[index + 1].startswith("$"):
            tokens[index] += "{}"
    return "".join(tokens)


def _escape_letter(letter: str) -> str:
    if " " <= letter <= "~" or letter in _BASIC_FONT_CHARACTERS:
        return letter
    parts = unicodedata.normalize("NFD", letter)
    if parts[0].isascii() and parts[0].isalpha() and parts[1:] in _ACCENTS:
        return f"\\{_ACCENTS[parts[1:]]}{{{parts[0]}}}"
    return f"{{[U+{ord(letter):04X}]}}"


def build_latex_table(
    columns: Sequence[tuple[str, Sequence[LatexCell]]],
    key_column_count: int,
    groups: Sequence[str],
    caption: str,
    label: str,
    width: float,
) -> str:
    """Return a float with `columns`, each a heading and its cells, at most `width` inches wide.

    Columns that do not fit continue in a further block, which repeats the first
    `key_column_count` columns.
    `groups` has for each row the title of the group that starts there, or "".
    """
    latex_columns = [_LatexColumn(*column) for column in columns]
    key_columns, max_width = latex_columns[:key_column_count], 72 * width + 2 * _PADDING
    environment = "table*" if width > PRINT_WIDTHS["column"] else "table"
    lines = [f"\\begin{{{environment}}}[tbp]", r"\centering"]
    if caption:
        key = re.sub(r"[^A-Za-z0-9:_.-]", "-", label)
        lines.append(f"\\caption{{{escape_latex(caption)}}}" + (f"\\label{{{key}}}" if key else ""))
    lines.append(f"\\smallskip\\footnotesize\\setlength{{\\tabcolsep}}{{{_PADDING:g}pt}}")
    blocks = [
        key_columns + block
        for block in _split_into_blocks(
            latex_columns[key_column_count:], max_width - sum(index.width for index in key_columns)
        )
    ]
    preferred_width = max(sum(column.width + 2 * _PADDING for column in block) for block in blocks)
    points = min(max([preferred_width, *map(_estimate_width, groups)]), 72 * width)
    for index, block in enumerate(blocks):
        if index:
            lines.append(r"\par\medskip")
        lines += _format_tabular(block, groups, points)
    return "\n".join([*lines, f"\\end{{{environment}}}", ""])


class _LatexColumn:
    """A column as LaTeX, with an estimate of its `width` in points that errs on the wide side."""

    def __init__(self, heading: str, cells: Sequence[LatexCell]) -> None:
        self.align = (
            "r" if any(cell.is_number for cell in cells) or _are_all_missing(cells) else "l"
        )
        name, unit = [*re.split(r" (?=\(.*\)$)", heading, maxsplit=1), ""][:2]
        text_width = max(map(_estimate_cell_width, cells), default=0)
        text_width = min(text_width, _MAX_CELL_LENGTH * PRINT_FONT_SIZE / 2)
        text_width = max(
            text_width, _estimate_width(unit), *map(_estimate_width, name.split() or [""])
        )
        self.heading = [
            *_wrap_words(name, max(text_width, 5 * PRINT_FONT_SIZE)),
            *([unit] if unit else []),
        ]
        text_width = max([text_width, *map(_estimate_width, self.heading)])
        self.width = text_width + 2 * _PADDING
        self.cells = [
            _format_number(c.text) if c.is_number else _format_text(c.text, text_width)
            for c in cells
        ]


def _are_all_missing(cells: Sequence[LatexCell]) -> bool:
    return all(cell.text in ("–", "∞") for cell in cells)


def _format_number(number: str) -> str:
    mantissa, _, exponent = number.partition("e")
    return f"${mantissa}{{\\times}}10^{{{exponent}}}$" if exponent else f"${mantissa}$"


def _format_text(text: str, width: float) -> str:
    """Return `text` as LaTeX: as a paragraph, if it is more than `width` points long."""
    if _estimate_width(text) <= width:
        return escape_latex(text)
    pieces = [
        r"\allowbreak{}".join(map(escape_latex, word))
        if _estimate_width(word) > width and convert_to_plain_text(word) == word
        else escape_latex(word)
        for word in text.split()
    ]
    return f"\\parbox[t]{{{width:.0f}pt}}{{\\raggedright {' '.join(pieces)}\\strut}}"


def _estimate_width(text: str) -> float:
    """Return about the width of `text` in points, in Computer Modern. Times is narrower."""
    return PRINT_FONT_SIZE * sum(map(_estimate_character_width, convert_to_plain_text(text)))


def _estimate_character_width(letter: str) -> float:
    if "[U+" in escape_latex(letter):
        return 5.0
    default = 0.8 if letter.isupper() else 0.57 if letter.isalpha() else 0.54
    return next((ems for letters, ems in _CHARACTER_WIDTHS.items() if letter in letters), default)


def _estimate_cell_width(cell: LatexCell) -> float:
    if not cell.is_number:
        return _estimate_width(cell.text)
    mantissa, _, exponent = cell.text.replace("-", "−").partition("e")
    return _estimate_width(mantissa) + (
        _estimate_width("×10") + 0.8 * _estimate_width(exponent) if exponent else 0
    )


def _wrap_words(text: str, width: float) -> list[str]:
    lines: list[str] = []
    for word in text.split():
        if lines and _estimate_width(f"{lines[-1]} {word}") <= width:
            lines[-1] += f" {word}"
        else:
            lines.append(word)
    return lines


def _split_into_blocks(
    columns: Sequence[_LatexColumn], max_width: float
) -> list[list[_LatexColumn]]:
    """Return `columns` in as few blocks as fit `max_width`, with widths as even as possible."""

    def pack_columns(block_width: float) -> list[list[_LatexColumn]]:
        blocks: list[list[_LatexColumn]] = [[]]
        for column in columns:
            if blocks[-1] and sum(other.width for other in blocks[-1]) + column.width > block_width:
                blocks.append([])
            blocks[-1].append(column)
        return blocks

    min_block_count = len(pack_columns(max_width))
    candidates = (pack_columns(max_width * percent / 100) for percent in range(40, 101, 5))
    return next(blocks for blocks in candidates if len(blocks) == min_block_count)


def _format_tabular(
    columns: Sequence[_LatexColumn], groups: Sequence[str], width: float
) -> list[str]:
    depth = max(len(column.heading) for column in columns)
    headings = [[""] * (depth - len(c.heading)) + [*map(escape_latex, c.heading)] for c in columns]
    alignments = "".join(column.align for column in columns)
    lines = [
        f"\\begin{{tabular*}}{{{width:.0f}pt}}{{@{{\\extracolsep{{\\fill}}}}{alignments}@{{}}}}"
    ]
    lines += [r"\toprule", *map(_format_row, zip(*headings, strict=True)), r"\midrule"]
    for index, (group, *cells) in enumerate(zip(groups, *(c.cells for c in columns), strict=True)):
        if group:
            title = f"\\itshape {_format_text(group, width)}"
            lines += [r"\addlinespace"] if index else []
            lines.append(
                _format_row([f"\\multicolumn{{{len(columns)}}}{{@{{}}l@{{}}}}{{{title}}}"])
            )
        lines.append(_format_row(cells))
    return [*lines, r"\bottomrule", r"\end{tabular*}"]


def _format_row(cells: Sequence[str]) -> str:
    return " & ".join(cells) + r" \\"
