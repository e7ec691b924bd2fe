"""Each of the plant's values with its prior, its interval, its status and the remarks on it."""

from typing import NamedTuple

import numpy as np

from toolkit.calibration.findings import Finding, FindingKind
from toolkit.calibration.outcome import Outcome
from toolkit.calibration.thresholds import format_range

type Interval = tuple[float, float]

_MIN_CONFOUNDING_CORRELATION = 0.5


class ParameterSummary(NamedTuple):
    """One of the plant's values.

    `prior` and `interval` are 95 % ranges. A value that was not fitted has neither, and a threshold
    has no prior. `interval_text` replaces the interval where two numbers would mislead.
    """

    name: str
    description: str
    unit: str
    on_file: float
    delivered: float
    remarks: list[Finding]
    status: str = "untested"
    prior: Interval | None = None
    is_log_normal: bool = False
    interval: Interval | None = None
    interval_text: str = ""
    is_at_bound: bool = False

    @property
    def is_changed(self) -> bool:
        """Whether the delivered value differs from the one on file."""
        return self.delivered != self.on_file


def summarize_parameters(outcome: Outcome) -> list[ParameterSummary]:
    """Return every value of the plant that was estimated or listed."""
    fit, ranges = outcome.fit, outcome.estimate.ranges
    fitted_names = [] if fit is None else fit["parameter"].values.tolist()
    summaries = []
    for name, entry in outcome.setup.entries.items():
        if not entry.is_plant_value or not (name in fitted_names or entry.listed):
            continue
        parameter = entry.parameter
        summary = ParameterSummary(
            name,
            parameter.description.partition(";")[0],
            parameter.unit,
            on_file=parameter.value,
            delivered=outcome.values.get(name, parameter.value),
            remarks=[finding for finding in outcome.findings if name in finding.parameters],
            is_log_normal=entry.prior.log,
        )
        if ranges is not None and name in ranges["threshold"]:
            summaries.append(_add_threshold_range(summary, outcome))
        elif name in fitted_names:
            summaries.append(_add_estimate(summary, outcome, fitted_names.index(name)))
        else:
            summaries.append(summary._replace(interval_text="not fitted"))
    return summaries


def _add_threshold_range(summary: ParameterSummary, outcome: Outcome) -> ParameterSummary:
    assert outcome.estimate.ranges is not None
    allowed = outcome.estimate.ranges.sel(threshold=summary.name)
    status = "confirmed" if allowed["closed_low"] and allowed["closed_high"] else "untested"
    return summary._replace(
        status="corrected" if summary.is_changed else status,
        interval=(allowed["allowed_low"].item(), allowed["allowed_high"].item()),
        interval_text=format_range(allowed),
    )


def _add_estimate(summary: ParameterSummary, outcome: Outcome, index: int) -> ParameterSummary:
    assert outcome.fit is not None
    keys = ("status", "low", "high", "prior_low", "prior_high", "at_bound")
    row = {key: outcome.fit.variables[key].values[index] for key in keys}
    if summary.is_changed and row["low"] <= summary.on_file <= row["high"]:
        summary.remarks.append(_explain_confounding(outcome, index))
    return summary._replace(
        status=str(row["status"]),
        prior=(row["prior_low"], row["prior_high"]),
        interval=(row["low"], row["high"]),
        is_at_bound=bool(row["at_bound"]) and summary.is_changed,
    )


def _explain_confounding(outcome: Outcome, index: int) -> Finding:
    """Return why a value is corrected although its interval covers the one on file."""
    assert outcome.fit is not None
    names, covariance = outcome.fit["parameter"].values.tolist(), outcome.fit["covariance"].values
    with np.errstate(divide="ignore", invalid="ignore"):
        correlations = abs(covariance[index]) / np.sqrt(
            covariance.diagonal() * covariance[index, index]
        )
    confounded = [
        names[other]
        for other in np.argsort(-correlations)
        if correlations[other] > _MIN_CONFOUNDING_CORRELATION
        and other != index
        and outcome.setup.entries[names[other]].is_plant_value
    ]
    text = "The interval covers the value on file. The error may instead be in "
    text += (
        f"one that it is confounded with, such as {confounded[0]}."
        if confounded
        else "other values."
    )
    return Finding(FindingKind.ANOTHER_VALUE, text, parameters=(names[index],))
