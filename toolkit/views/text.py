"""Numbers, findings and warnings as text. This module imports no plotting library."""

import math
import warnings
from collections.abc import Iterable
from html import escape
from typing import Any

import numpy as np
from IPython.display import HTML

from toolkit.errors import TrustWarning
from toolkit.plotting.formulas import format_math as format_math  # public as views.format_math
from toolkit.plotting.style import COLORS
from toolkit.studies.findings import StudyFinding, build_findings_metadata

PLAIN_TEXT_CLASSES = "nfim-text mathjax_ignore tex2jax_ignore"
"""CSS classes that stop MathJax from reading a ``$`` in a name as a formula."""

_MARKS = {True: ("✔", COLORS[2]), False: ("✘", COLORS[1]), None: ("•", COLORS[0])}


def format_number(value: Any, digits: int = 3) -> str:
    """Return a float to `digits` significant digits, a bool as yes or no, or other values' text."""
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if not isinstance(value, float | np.floating):
        return "–" if value is None else str(value)
    value = float(value)
    if math.isnan(value):
        return "–"
    if math.isinf(value):
        return "∞" if value > 0 else "−∞"
    if value == 0 or 1e-3 <= abs(value) < 1e5:
        return np.format_float_positional(value, digits, fractional=False, trim="-")
    mantissa, exponent = f"{value:.{digits - 1}e}".split("e")
    return f"{mantissa}e{int(exponent)}"


def verdicts(findings: Iterable[tuple[bool | None, str] | tuple[bool | None, str, str]]) -> HTML:
    """Return a list of findings, each marked as holding, failing or neither.

    Parameters
    ----------
    findings : iterable of (bool or None, str)
        Whether each finding holds (✔), fails (✘) or only informs (None), and its plain text. A
        third entry is its ``code`` in ``findings.json``.

    Returns
    -------
    IPython.display.HTML
        The list. A sweep's index takes each run's verdict from these findings.
    """
    records = [StudyFinding(*finding) for finding in findings]
    return HTML(render_findings(records), metadata=build_findings_metadata(records))


def render_findings(findings: Iterable[tuple[Any, ...]]) -> str:
    """Return HTML for findings whose first two fields are as in `verdicts`."""
    rows = []
    for holds, text, *_ in findings:
        mark, color = _MARKS[None if holds is None else bool(holds)]
        rows.append(
            f'<div style="border-left: 4px solid {color}; padding: 3px 10px; margin: 4px 0; '
            f'max-width: 58em"><b style="color: {color}">{mark}</b> {escape(text)}</div>'
        )
    return f'<div class="{PLAIN_TEXT_CLASSES}">{"".join(rows)}</div>'


def plain_warnings() -> None:
    """Show each `TrustWarning` as its text alone, without a line of code.

    `setup` does this too.
    """
    default_formatter = warnings.formatwarning
    if default_formatter.__module__ == __name__:  # already installed
        return

    def format_warning(message: Any, category: type[Warning], *args: Any, **kwargs: Any) -> str:
        if category is TrustWarning:  # it concerns the data, so its source line is no help
            return f"Warning: {message}\n"
        return default_formatter(message, category, *args, **kwargs)

    warnings.formatwarning = format_warning
