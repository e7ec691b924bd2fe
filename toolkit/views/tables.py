"""Tables for the screen, LaTeX and CSV. All text is escaped in each format."""

import csv
import io
import math
from collections.abc import Hashable, Iterator, Mapping, Sequence
from html import escape
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from IPython.display import HTML

from toolkit.errors import ErrorCode, InputError
from toolkit.plotting.formulas import convert_label, convert_to_plain_text
from toolkit.plotting.style import convert_width_to_inches
from toolkit.views.latex import LatexCell, build_latex_table
from toolkit.views.text import PLAIN_TEXT_CLASSES, format_number

type Digits = int | Mapping[Any, int | Sequence[int]]

_MAX_INLINE_GROUP_LENGTH = 5  # characters; in LaTeX, a longer group label gets its own row
_TABLE_STYLE = (
    "<style>.nfim-text table {table-layout: auto} .nfim-text td {white-space: nowrap}</style>"
)


class Table(HTML):
    """A table that shows itself in a notebook, and gives its numbers, LaTeX and CSV.

    Parameters
    ----------
    frame : pandas.DataFrame
        The values at full precision. Each heading ends in its unit, as in "Power (MW)". Where the
        unit differs from row to row, a first column called "unit" holds it.
    caption : str, optional
        The title, as plain text.
    digits : int or dict, default 3
        The significant digits shown. A dict gives them by heading: one number, or one for each row.

    Attributes
    ----------
    frame : pandas.DataFrame
        The values, unrounded.
    caption : str
        The title.
    """

    def __init__(self, frame: pd.DataFrame, caption: str = "", digits: Digits = 3) -> None:
        if not isinstance(frame, pd.DataFrame):
            message = f"frame must be a pandas DataFrame, got a {type(frame).__name__}."
            raise InputError(message, ErrorCode.INVALID_TYPE)
        self.frame, self.caption, self._digits = frame.copy().infer_objects(), caption, digits
        super().__init__(self._render_html())

    def to_latex(self, width: str | float = "column", label: str = "") -> str:
        r"""Return the table as a LaTeX float, which needs the package booktabs and no other.

        Text is escaped, except for `format_math`. Columns that do not fit continue in a
        further block under the first.

        Parameters
        ----------
        width : {"column", "page"} or float, default "column"
            The maximum width: 3.5 inches, 7.16 inches, or a width in inches. A table
            wider than a column is a ``table*``.
        label : str, optional
            The key for ``\ref``. It needs a caption.

        Returns
        -------
        str
            The LaTeX source, for ``\input``.
        """
        index, columns = self.frame.index, []
        groups, repeats = [""] * len(index), np.arange(len(index)) > 0
        for depth in range(index.nlevels):
            level, is_outer = index.get_level_values(depth), depth < index.nlevels - 1
            # An outer label is printed only where it, or a label outside it, changes.
            repeats[1:] &= np.asarray(level[1:] == level[:-1]) & is_outer
            texts = np.where(repeats, "", [format_number(value, 6) for value in level]).tolist()
            if _is_named_quantity(level):
                columns.append((str(level.name), [*map(LatexCell, texts)]))
            elif (
                depth == 0
                and is_outer
                and max(map(len, texts), default=0) > _MAX_INLINE_GROUP_LENGTH
            ):
                groups = texts
            else:
                columns.append(("", [*map(LatexCell, texts)]))
        # The labels and the unit are repeated in each block.
        key_column_count = len(columns) + list(self.frame.columns[:1]).count("unit")
        for heading, values, texts in self._format_columns():
            cells = [
                LatexCell(text, _is_finite_number(v)) for v, text in zip(values, texts, strict=True)
            ]
            columns.append((heading, cells))
        return build_latex_table(
            columns, key_column_count, groups, self.caption, label, convert_width_to_inches(width)
        )

    def to_csv(self) -> str:
        """Return the table as CSV, with its numbers at full precision.

        Text that a spreadsheet would run as a formula gets an apostrophe before it.

        Returns
        -------
        str
            A line of headings, and a line for each row.
        """
        stream, index = io.StringIO(), self.frame.index
        columns = [[_format_heading(name), *values] for name, values in self.frame.items()]
        labels = [[n or "", *index.get_level_values(k)] for k, n in enumerate(index.names)]
        rows = zip(*labels, *columns, strict=True)
        csv.writer(stream).writerows([_format_csv_field(value) for value in row] for row in rows)
        return stream.getvalue()

    def _format_columns(self) -> Iterator[tuple[str, list[Any], list[str]]]:
        """Yield each column's heading, its values, and the text that shows them."""
        for name, column in self.frame.items():
            digits = (
                self._digits.get(name, 3) if isinstance(self._digits, Mapping) else self._digits
            )
            pairs = zip(column, np.broadcast_to(digits, len(column)).tolist(), strict=True)
            yield _format_heading(name), list(column), [format_number(*pair) for pair in pairs]

    def _render_html(self) -> str:
        columns = dict(enumerate(texts for *_, texts in self._format_columns()))
        cells = pd.DataFrame(columns, self.frame.index).set_axis(self.frame.columns, axis=1)
        levels = map(cells.index.get_level_values, range(cells.index.nlevels))
        show_names = any(map(_is_named_quantity, levels))
        rows = cells.to_html(escape=True, border=0, index_names=show_names).split("<tr")
        for index, row in enumerate(rows):
            if "<th>paper</th>" in row:
                rows[index] = ' style="color: #707070; font-style: italic"' + row
        title = f"<p><b>{escape(self.caption)}</b></p>" if self.caption else ""
        body = _mark_formulas(title + "<tr".join(rows))
        return (
            f'<div class="{PLAIN_TEXT_CLASSES}" style="overflow-x: auto">{_TABLE_STYLE}{body}</div>'
        )


def _mark_formulas(html: str) -> str:
    """Return escaped `html` with each formula in an element that MathJax processes."""
    template = r'<span class="mathjax_process tex2jax_process">\({}\)</span>'
    return convert_label(html, str, lambda formula: template.format(escape(formula)))


def _is_named_quantity(level: pd.Index) -> bool:
    """Return whether row labels are numbers with a name, and so need a heading."""
    return level.name is not None and pd.api.types.is_numeric_dtype(level)


def _format_heading(name: Hashable) -> str:
    return " ".join(map(str, name)) if isinstance(name, tuple) else str(name)


def _is_finite_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)


def _format_csv_field(value: Any) -> str:
    if isinstance(value, Real) or value is None:
        return "" if pd.isna(value) else str(value)
    text = convert_to_plain_text(str(value))
    is_formula = text.startswith(("\t", "\r")) or text.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{text}" if is_formula else text


def table(frame: pd.DataFrame, caption: str = "", digits: Digits = 3) -> Table:
    r"""Return a DataFrame as a table for the screen and for print.

    Parameters
    ----------
    frame : pandas.DataFrame
        The values. End each heading with its unit, as in "Power (MW)". On screen, rows whose last
        label is "paper" are set in grey.
    caption : str, optional
        The title, as plain text.
    digits : int or dict, default 3
        The significant digits shown. A dict gives them by heading: one number, or one for each row.

    Returns
    -------
    Table
        It shows itself as the last line of a cell, and has ``frame``, `Table.to_latex` and
        `Table.to_csv`.

    Examples
    --------
    >>> import pandas as pd
    >>> from toolkit import views
    >>> errors = views.table(pd.DataFrame({"error (%)": [1.2345e-5]}, ["σ_1"]))
    >>> print(errors.to_latex().splitlines()[-4])
    $\sigma$\_1 & $1.23{\times}10^{-5}$ \\
    """
    return Table(frame, caption, digits)


def by_symbol(values: xr.DataArray, rows: Sequence[str]) -> pd.DataFrame:
    """Return a variable as a DataFrame with a column for each parameter's symbol.

    Parameters
    ----------
    values : xarray.DataArray
        A variable on ``parameter`` and on the dimensions `rows`.
    rows : list of str
        The dimensions that go down the table, the outermost first.

    Returns
    -------
    pandas.DataFrame
        The values in their own units, ready for `table`.
    """
    index = pd.MultiIndex.from_product([values[dim].values for dim in rows])
    flat = values.transpose(*rows, "parameter").values.reshape(len(index), -1)
    return pd.DataFrame(flat, index.set_names(rows), values["symbol"].values)
