"""A sweep's ``index.html``: each run's verdict and link, and the main numbers with their plots."""

import math
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from html import escape
from itertools import cycle, product
from pathlib import Path
from typing import NamedTuple
from urllib.parse import quote

import numpy as np
import xarray as xr

from toolkit.files import write_atomically
from toolkit.models.protocol import Array
from toolkit.plotting.charts import Axis, Chart, Series, Style, should_use_log_scale
from toolkit.plotting.svg import render_legend_entry, render_svg
from toolkit.studies.findings import read_findings
from toolkit.studies.runner import get_failed_notebook_path
from toolkit.studies.sweeps.plan import Axes, SweepRun

MAIN_VARIABLES = ("mean", "variance", "crlb", "alpha_chosen", "estimate", "std", "shortest")
"""The variables shown beside any scalar, unless the results' attribute ``main`` names others."""

_MAX_COLUMN_COUNT = 40  # a variable with more entries per run is not shown
_MAX_CATEGORY_TICK_COUNT = 6
_CHART_WIDTH, _CHART_HEIGHT = 345, 150
_COLORS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#999999")
_GREEN, _AMBER, _RED, _GREY = "#007A5A", "#9A6700", "#C0392B", "#707070"
_VERDICT_COLORS = {
    "sound": _GREEN,
    "passed": _GREEN,
    "approximate": _AMBER,
    "flagged": _AMBER,
    "rejected": _RED,
    "failed": _RED,
}
_CSS = """
body {font: 15px/1.4 system-ui, sans-serif; max-width: 1060px; margin: 2em auto; padding: 0 1em}
table {border-collapse: collapse; width: 100%}
th, td {text-align: left; vertical-align: top; padding: 5px 12px; border-bottom: 1px solid #ddd}
td {overflow-wrap: break-word; max-width: 36em; white-space: pre-line}
h2 {font-size: 1.15em; margin-top: 2em}
.numbers {overflow: auto; max-height: 24em}
.numbers table {width: auto; font-variant-numeric: tabular-nums}
figure {margin: 1em 0}
figure > div {display: inline-block; width: 345px}
figcaption {font-size: 12px}
"""


class RunOutcome(NamedTuple):
    """A run's `verdict` in one word, the reasons for it, and the `page` with the details."""

    verdict: str
    notes: str = ""
    page: Path | None = None


_PENDING = RunOutcome("waiting")


class SweepColumn(NamedTuple):
    """One entry of a variable, named by `label`, with its `values` along the sweep's axes."""

    label: str
    unit: str
    values: Array


def read_outcome(directory: Path, results: xr.Dataset) -> RunOutcome:
    """Return the verdict in a finished run's `results`, or else one from its stored findings."""
    report = directory / "report.html"
    if "verdict" in results.variables and not results["verdict"].dims:
        notes = []
        if {"finding", "signal_verdict"} <= set(results.variables):
            notes = results["finding"].values[results["signal_verdict"].values != "sound"].tolist()
        return RunOutcome(str(results["verdict"].item()), "\n".join(notes), report)
    checks = [finding for finding in read_findings(directory) if finding.holds is not None]
    if failures := [check.text for check in checks if not check.holds]:
        return RunOutcome("flagged", "\n".join(failures), report)
    if checks:
        return RunOutcome("passed", f"{len(checks)} of {len(checks)} checks hold.", report)
    return RunOutcome("finished", "", report)


def build_failed_outcome(directory: Path, error_message: str) -> RunOutcome:
    """Return the outcome of a run that did not finish."""
    notebook = get_failed_notebook_path(directory)
    return RunOutcome("failed", error_message, notebook if notebook.is_file() else None)


def summarize_verdicts(runs: Sequence[SweepRun], outcomes: Mapping[str, RunOutcome]) -> str:
    """Return text such as "12 runs: 11 sound, 1 failed"."""
    counts = Counter(outcomes.get(run.name, _PENDING).verdict for run in runs)
    parts = [f"{count} {verdict}" for verdict, count in counts.most_common()]
    return f"{len(runs)} runs: {', '.join(parts)}"


def write_index(
    path: Path,
    axes: Axes,
    runs: Sequence[SweepRun],
    outcomes: Mapping[str, RunOutcome],
    results: xr.Dataset | None = None,
) -> None:
    """Write the page, with any stacked `results`. Runs without an outcome are shown as waiting."""
    rows = []
    for run in runs:
        verdict, notes, page = outcomes.get(run.name, _PENDING)
        color, link = _VERDICT_COLORS.get(verdict, _GREY), ""
        if page:
            url = quote(page.relative_to(path.parent).as_posix())
            link = f'<a href="{url}">{"traceback" if verdict == "failed" else "report"}</a>'
        verdict_html = f'<b style="color: {color}">{escape(verdict)}</b>'
        rows.append([*_render_labels(axes, run.position), verdict_html, escape(notes), link])
    title = escape(f"Sweep of {path.parent.name}")
    table = _render_table([*axes, "verdict", "notes", "open"], rows)
    numbers = "" if results is None else render_main_variables(results, axes)
    write_atomically(
        path,
        f'<!DOCTYPE html>\n<html lang="en"><meta charset="utf-8"><title>{title}</title>\n'
        f"<style>{_CSS}</style>\n<h1>{title}</h1>\n"
        f"<p>{escape(summarize_verdicts(runs, outcomes))}.</p>\n{table}\n{numbers}</html>\n",
    )


def _render_labels(axes: Axes, position: Sequence[int]) -> list[str]:
    return [escape(str(labels[i])) for labels, i in zip(axes.values(), position, strict=True)]


def _render_table(headings: Iterable[str], rows: Iterable[list[str]]) -> str:
    """Return a table with the plain text `headings`, and `rows` of cells in HTML."""
    lines = ["".join(f"<th>{escape(heading)}</th>" for heading in headings)]
    lines += ["".join(f"<td>{cell}</td>" for cell in row) for row in rows]
    return "<table>\n" + "".join(f"<tr>{line}</tr>\n" for line in lines) + "</table>"


def select_main_variables(results: xr.Dataset, axes: Axes) -> dict[str, list[SweepColumn]]:
    """Return the columns of each main variable of the stacked `results`."""
    numeric = {str(name): v for name, v in results.data_vars.items() if v.dtype.kind in "iuf"}
    names = str(results.attrs.get("main", "")).split()
    if not names:
        summaries = [name for name in numeric if "realization" not in numeric[name].dims]
        names = [name for name in MAIN_VARIABLES if name in summaries]
        names += [name for name in numeric if set(numeric[name].dims) == set(axes)]
    return {
        name: columns
        for name in names
        if name in numeric and (columns := list(_iterate_columns(numeric[name], results, axes)))
    }


def _iterate_columns(
    variable: xr.DataArray, results: xr.Dataset, axes: Axes
) -> Iterator[SweepColumn]:
    sizes = {dim: size for dim, size in variable.sizes.items() if dim not in axes}
    if math.prod(sizes.values()) > _MAX_COLUMN_COUNT:
        return
    for position in np.ndindex(*sizes.values()):
        selection = dict(zip(sizes, position, strict=True))
        values = variable.isel(selection).transpose(*axes).values.astype(float)
        if np.isfinite(values).any():
            label = ", ".join(str(results[dim].values[i]) for dim, i in selection.items())
            yield SweepColumn(label, _get_unit(variable, results.isel(selection)), values)


def _get_unit(variable: xr.DataArray, entry: xr.Dataset) -> str:
    """Return the unit of one `entry` of `variable`, with "parameter unit" filled in."""
    template = str(variable.attrs.get("units", ""))
    if "parameter unit" not in template:
        return "" if template == "1" else template
    unit = next(filter(None, np.ravel(entry.get("unit", ""))), "")
    if not unit:
        return ""
    needs_parentheses = not unit.isalpha() and template != "parameter unit"
    return template.replace("parameter unit", f"({unit})" if needs_parentheses else unit)


def render_main_variables(results: xr.Dataset, axes: Axes) -> str:
    """Return HTML with a heading, a table and plots for each main variable."""
    sections = []
    for name, columns in select_main_variables(results, axes).items():
        description = escape(str(results[name].attrs.get("long_name", "")))
        titles = [(c.label or name) + (f" ({c.unit})" if c.unit else "") for c in columns]
        rows = []
        for position in np.ndindex(columns[0].values.shape):
            values = [column.values[position] for column in columns]
            cells = ["" if np.isnan(value) else f"{value:.5g}" for value in values]
            rows.append(_render_labels(axes, position) + cells)
        sections.append(f"<h2><code>{escape(name)}</code> &ensp;{description}</h2>")
        sections.append(f'<div class="numbers">{_render_table([*axes, *titles], rows)}</div>')
        for setting in (setting for setting, labels in axes.items() if len(labels) > 1):
            pairs = zip(titles, columns, strict=True)
            sections.append(
                _render_figure([build_chart(t, c.values, axes, setting) for t, c in pairs])
            )
    return "\n".join(sections)


def build_chart(title: str, values: Array, axes: Axes, setting: str) -> Chart:
    """Return `values` against `setting`, with a curve for each combination of the other settings.

    Labels that are not numbers are categories, whose points are not joined.
    """
    labels = axes[setting]
    is_numeric = all(isinstance(label, int | float) and math.isfinite(label) for label in labels)
    if is_numeric:
        x = np.array(labels, float)
        x_axis = Axis(setting, log=should_use_log_scale(x))
    else:
        x = np.arange(len(labels), dtype=float)
        indices = range(0, len(x), math.ceil(len(x) / _MAX_CATEGORY_TICK_COUNT))
        ticks = [(x[i], _truncate(str(labels[i]), 36 // len(indices))) for i in indices]
        x_axis = Axis(setting, (-0.5, len(x) - 0.5), ticks=ticks)
    others = [[f"{name} = {label}" for label in axes[name]] for name in axes if name != setting]
    names = [", ".join(combination) for combination in product(*others)]
    curves = np.moveaxis(values, list(axes).index(setting), -1).reshape(len(names), -1)
    series = []
    for curve, name, color in zip(curves, names, cycle(_COLORS), strict=False):
        points = [i for i in np.argsort(x) if np.isfinite(curve[i])]
        suffix = f", {name}" if name else ""
        tooltips = [f"{setting} = {labels[i]}{suffix}: {curve[i]:.5g}" for i in points]
        style = Style(color, 1.2, "solid" if is_numeric else "none", "circle", 7)
        series.append(Series(x[points], curve[points], style, name, tooltips=tooltips))
    y_axis = Axis(log=should_use_log_scale(values))
    return Chart(series, x_axis, y_axis, _truncate(title, 40), _CHART_HEIGHT)


def _render_figure(charts: list[Chart]) -> str:
    """Return `charts` side by side, above the legend that they share."""
    series = [layer for layer in charts[0].layers if isinstance(layer, Series) and layer.label]
    legend = " &ensp; ".join(render_legend_entry(item.style, item.label) for item in series)
    if len(series) > len(_COLORS):
        legend = "Point at a marker for the other settings of its run."
    images = "".join(f"<div>{render_svg([chart], _CHART_WIDTH)}</div>" for chart in charts)
    return f"<figure>{images}<figcaption>{legend}</figcaption></figure>"


def _truncate(text: str, max_length: int) -> str:
    return text if len(text) <= max_length else "…" + text[1 - max_length :]
