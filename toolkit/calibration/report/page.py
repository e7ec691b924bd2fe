"""Collect the report's content, and render its template. The template escapes every text."""

from collections.abc import Iterator, Sequence
from datetime import datetime
from functools import cache
from pathlib import Path

import jinja2
import numpy as np
from threadpoolctl import threadpool_limits

from toolkit.analysis.uncertainty import has_effect
from toolkit.calibration.analysis.recommendations import recommend_tests
from toolkit.calibration.analysis.summaries import ParameterSummary, summarize_parameters
from toolkit.calibration.experiments.experiment import ParameterRole
from toolkit.calibration.findings import Finding, FindingKind
from toolkit.calibration.outcome import Outcome
from toolkit.calibration.priors import collect_unit_values
from toolkit.calibration.progress import Progress, Reporter
from toolkit.calibration.report.formatting import (
    describe_unit,
    format_interval,
    format_number,
    format_relative_change,
    format_to_precision,
    join_words,
    label_devices,
)
from toolkit.calibration.report.provenance import describe_delivered_dyr, list_input_files
from toolkit.calibration.report.sections import Context, build_test_section
from toolkit.calibration.settings import ExperimentKind
from toolkit.calibration.statistics import STATUSES
from toolkit.files import PathLike, write_atomically
from toolkit.grid.case import Machine
from toolkit.io.results import get_package_versions
from toolkit.studies.paths import get_output_directory
from toolkit.studies.storage import stage_outputs

_MAX_SUMMARY_MISFIT_COUNT = 2  # each misfit also stands under its plot
_KINDS_SHOWN_ELSEWHERE = (FindingKind.MISFIT, FindingKind.OUTLIERS, FindingKind.EXACT)
_PRIOR_WIDTH = 0.6  # of a value's bar, which leaves room for a value outside its prior
_BAR_MARGIN = 3.0  # % of a value's bar at each end, so that no mark is cut off
_MIN_NOTABLE_WIDENING = 1.05


def write_report(outcome: Outcome, path: PathLike | None = None) -> Path:
    """Write the report of a calibration: one HTML file that needs no network and no scripts.

    Parameters
    ----------
    outcome : Outcome
        The result of `Calibration.run`.
    path : str or Path, optional
        The file to write. By default it is ``results/calibrate_plant/report.html``, or lies where
        ``nfim run`` puts the results.

    Returns
    -------
    Path
        The file that was written. docs/guides/report.md describes it.
    """
    page = render_report_page(outcome)
    if path:
        return write_atomically(path, page)
    with stage_outputs("calibrate_plant") as directory:
        write_atomically(directory / "report.html", page)
    return get_output_directory("calibrate_plant") / "report.html"


def render_report_page(outcome: Outcome, progress: Progress = None) -> str:
    """Return the text of the file that `write_report` writes."""
    job, units, reporter = outcome.job, _list_tested_units(outcome), Reporter(progress)
    reporter.stage("Writing the report", 1.0)
    unit_names = [unit.name for unit in units]
    dyr = describe_delivered_dyr(outcome, unit_names) if job.case else None
    estimated = summarize_parameters(outcome)
    shown = [] if outcome.verdict == "rejected" else estimated
    tests, names_by_recommendation = [], dict[str, list[str]]()
    with threadpool_limits(1):  # BLAS threads only slow small matrices down
        for check in outcome.checks:
            reporter.tick()
            tests.append(build_test_section(outcome, check))
        for name, recommendation in recommend_tests(outcome, reporter).items():
            names_by_recommendation.setdefault(recommendation.text, []).append(name)
    return _load_template().render(
        job=job,
        verdict=outcome.verdict,
        headline=outcome.headline,
        is_calibration=bool(estimated or job.parameters),
        plant=[describe_unit(job.grid_case, unit) for unit in units]
        or _describe_simulators(outcome),
        subject=join_words(unit_names) or "a simulator's model",
        groups={status: [s for s in shown if s.status == status] for status in STATUSES},
        changed=[summary for summary in estimated if summary.is_changed],
        exact_notes=list(_describe_exact_values(outcome)),
        causes=outcome.causes,
        tried=outcome.tried,
        remarks=list(_select_summary_remarks(outcome, shown, tests)),
        tests=tests,
        shares=_tabulate_information_shares(outcome),
        leave_one_out=_tabulate_leave_one_out(outcome, shown),
        recommendations=names_by_recommendation,
        devices=list(_tabulate_devices(outcome, units, shown)),
        dyr=dyr,
        files=[*list_input_files(outcome), *([dyr.file] if dyr else [])],
        versions=get_package_versions(),
        written=f"{datetime.now().astimezone():%Y-%m-%d %H:%M %z}",
    )


@cache
def _load_template() -> jinja2.Template:
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).parent),
        undefined=jinja2.StrictUndefined,
        autoescape=True,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {
        "number": format_number,
        "interval": format_interval,
        "relative_change": format_relative_change,
        "delivered_value": _format_delivered_value,
        "bar_positions": compute_bar_positions,
    }
    return environment.get_template("report.html.j2")


def _format_delivered_value(summary: ParameterSummary) -> str:
    """Return the delivered value, to the digits that its interval supports."""
    if not summary.is_changed or not summary.interval or summary.interval_text:
        return format_number(summary.delivered)
    return format_to_precision(summary.delivered, np.ptp(summary.interval) / 2)


def compute_bar_positions(summary: ParameterSummary) -> list[list[float]]:
    """Return the prior, the interval and (on file, delivered), in % along a value's own axis."""
    values = summary.on_file, summary.delivered
    marks = np.array([summary.prior or values[:1] * 2, summary.interval or values[1:] * 2, values])
    if summary.is_log_normal and ((marks > 0).all() or (marks < 0).all()):
        marks = np.sign(marks) * np.log(abs(marks / summary.on_file))
    centre = marks[0].mean()
    max_distance = abs(marks[np.isfinite(marks)] - centre).max()
    half_range = max(max_distance, np.ptp(marks[0]) / 2 / _PRIOR_WIDTH) or 1.0
    positions = 50 + (50 - _BAR_MARGIN) * np.clip((marks - centre) / half_range, -1, 1)
    return positions.round(1).tolist()


def _list_tested_units(outcome: Outcome) -> list[Machine]:
    """Return the units that were tested or fitted; or, if none is singled out, all of them."""
    names = {outcome.setup.known[name].owner for name in outcome.estimate.changed}
    names |= {experiment.machine or "" for experiment in outcome.setup.experiments}
    units = list(outcome.job.grid_case.machines) if outcome.job.case else []
    return [unit for unit in units if unit.name in names] or units


def _describe_simulators(outcome: Outcome) -> list[str]:
    simulators = filter(None, (e.settings.simulator for e in outcome.setup.experiments))
    names = [Path(str(s.get("path") or s["command"][0])).name for s in simulators]
    names = ["Python" if name == "@{python}@" else name for name in names]
    return [f"A model that runs in {name}" for name in dict.fromkeys(names)]


def _describe_exact_values(outcome: Outcome) -> Iterator[str]:
    """Yield a sentence on the values that the intervals take as exact, if there are any."""
    yield from (f.text for f in outcome.findings if f.kind is FindingKind.EXACT)
    setup = outcome.setup
    if isinstance(setup.job.uncertainty, dict):
        names = [
            name
            for name, parameter in collect_unit_values(setup.job, setup.experiments).items()
            if parameter.uncertainty and has_effect(parameter) and name not in setup.entries
        ]
        if names:
            yield f"The intervals take {join_words(names)} as exact."


def _select_summary_remarks(
    outcome: Outcome, shown: Sequence[ParameterSummary], tests: Sequence[Context]
) -> Iterator[Finding]:
    """Yield the first screen's remarks: all that lowers the verdict, then what no value carries.

    A finding on a value stands under that value. One that lowers the verdict is repeated here
    unless that value is on the first screen itself.
    """
    misfits = [s for test in tests for s in test["signals"] if s["verdict"] != "sound"]
    misfits.sort(key=lambda s: (s["verdict"] != "rejected", not s["tolerance"], -s["misfit"]))
    for signal in misfits[:_MAX_SUMMARY_MISFIT_COUNT]:
        yield Finding(FindingKind.MISFIT, signal["summary_finding"], signal["verdict"])

    shown_names = {summary.name for summary in shown}
    summary_names = {s.name for s in shown if s.status in ("corrected", "contradicted")}
    findings = [f for f in dict.fromkeys(outcome.findings) if f.kind not in _KINDS_SHOWN_ELSEWHERE]
    yield from (
        f for f in findings if f.best_verdict != "sound" and summary_names.isdisjoint(f.parameters)
    )
    yield from (
        f for f in findings if f.best_verdict == "sound" and shown_names.isdisjoint(f.parameters)
    )

    if count := sum(len(times) for c in outcome.checks for times in c.trial.outliers.values()):
        text = "1 outlier is" if count == 1 else f"{count} outliers are"
        text += " left out of the fit and the verdict, and marked in the plots."
        yield Finding(FindingKind.OUTLIERS, text)


def _tabulate_information_shares(outcome: Outcome) -> Context | None:
    """Return each test's share of the information on each changed value, in %."""
    rated = outcome.estimate.rated
    if rated is None or "test_share" not in rated or rated.sizes["test"] < 2:
        return None
    shares = rated["test_share"].to_pandas()
    rows = {k: (100 * shares[k]).round().tolist() for k in outcome.delivered if k in shares}
    return {"tests": shares.index.tolist(), "rows": rows} if rows else None


def _tabulate_leave_one_out(outcome: Outcome, shown: Sequence[ParameterSummary]) -> Context | None:
    """Return how far each tested value moves when one test is left out."""
    rated, fit = outcome.estimate.rated, outcome.fit
    if fit is None or rated is None or "leave_one_out" not in rated or rated.sizes["test"] < 2:
        return None
    estimates_without = rated["leave_one_out"].to_pandas()
    rows = []
    for summary in shown:
        if (
            summary.status == "untested"
            or summary.name not in estimates_without
            or not summary.prior
        ):
            continue
        keys = ("estimate", "low", "high", "widening")
        estimate, low, high, widening = (fit[k].sel(parameter=summary.name).item() for k in keys)
        cells = [
            {
                "text": _format_shift(value, estimate, (high - low) / 2, summary),
                "is_outside": value < low or value > high,
            }
            for value in estimates_without[summary.name]
        ]
        rows.append(
            {
                "name": summary.name,
                "estimate": format_to_precision(estimate, (high - low) / 2),
                "cells": cells,
                "widening": f"×\xa0{widening:.1f}" if widening >= _MIN_NOTABLE_WIDENING else "–",
            }
        )
    return {"tests": estimates_without.index.tolist(), "rows": rows} if rows else None


def _format_shift(value: float, estimate: float, error: float, summary: ParameterSummary) -> str:
    """Return the shift from `estimate` in %, or in the value's unit where the file has zero."""
    if not abs(value - estimate) > 0.02 * error:  # negligible, or NaN
        return "–"
    if summary.on_file and estimate:
        return format_relative_change(value, estimate)
    sign = "+" if value > estimate else ""
    return f"{sign}{format_number(value - estimate, 2)}\xa0{summary.unit}"


def _tabulate_devices(
    outcome: Outcome, units: Sequence[Machine], shown: Sequence[ParameterSummary]
) -> Iterator[tuple[str, list[Context]]]:
    """Yield the parameters of each device of `units`, and then any others that were estimated."""
    setup, summaries = outcome.setup, {summary.name: summary for summary in shown}
    groups = {
        f"{unit.name} {label.role}: {label.model}": {
            f"{unit.name}.{role}.{key}": (key, parameter)
            for key, parameter in unit.devices[role].parameters.items()
        }
        for unit in units
        for role, label in label_devices(unit).items()
    }
    device_names = {name for group in groups.values() for name in group}
    others = [
        k
        for e in setup.experiments
        if e.kind is ExperimentKind.SIMULATOR
        for k in e.plant.parameters
    ]
    others += [
        k
        for k in summaries
        if setup.entries[k].role is ParameterRole.VALUE or k in outcome.delivered
    ]
    groups["Other" if units else "The model"] = {
        name: (name, setup.known[name]) for name in others if name not in device_names
    }
    for title, group in groups.items():
        rows = [
            {"label": label, "parameter": parameter, "summary": summaries.get(name)}
            for name, (label, parameter) in group.items()
        ]
        if rows:
            yield title, rows
