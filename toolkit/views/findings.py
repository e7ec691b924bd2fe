"""Each study's findings, as typed data and as sentences. One that does not apply is omitted."""

import ast
import inspect
import textwrap
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from IPython.display import HTML, Code
from scipy import special

from toolkit.plotting.style import format_signal_label
from toolkit.studies import paper
from toolkit.studies.findings import StudyFinding, StudyFindingCode
from toolkit.studies.study import Study
from toolkit.views.summaries import (
    compute_noise_limit,
    compute_observed_volume,
    compute_relative_spread,
    describe_scaling,
    get_published_joint,
    get_published_single,
    summarize_by_parameter,
)
from toolkit.views.text import format_number, verdicts

_MIN_FIT_COUNT = 5  # to judge a variance
_OTHER_VALUES_EXACT = StudyFinding(
    None,
    "As in the paper, every value that a fit does not vary is taken as exact. On a real plant "
    "those are uncertain too, and the errors are larger: design_experiment allows for that.",
    StudyFindingCode.OTHER_VALUES_EXACT,
)


def show_source(function: Callable[..., Any]) -> Code:
    """Return the source of a function without its docstring, to show a step in a notebook.

    Parameters
    ----------
    function : callable
        A Python function, such as `fit_each_parameter`.

    Returns
    -------
    IPython.display.Code
        The highlighted source. It shows itself as the last line of a cell.
    """
    source = textwrap.dedent(inspect.getsource(function))
    definition: Any = ast.parse(source).body[0]
    lines = source.splitlines()
    if ast.get_docstring(definition):
        del lines[definition.body[0].lineno - 1 : definition.body[0].end_lineno]
    return Code("\n".join(lines[definition.lineno - 1 :]), language="python")


def describe_study(study: Study, notebook: str) -> HTML:
    """Return the size of a study, and how its settings depart from the paper's.

    Parameters
    ----------
    study : Study
        The settings.
    notebook : str
        The name of one of the paper's three studies, such as "perturbation_study".

    Returns
    -------
    IPython.display.HTML
        One sentence on the settings. The number of simulations is also printed.
    """
    run_count = format_number(float(study.count_runs(notebook)), 2)
    print(f"This study needs about {run_count} simulations.")  # nfim run shows it before the work
    if study.own_model:
        text = "The model is your own."
    elif study.departures:
        text = f"Not the paper's: {', '.join(study.departures)}. Expect other results."
    else:
        text = "The settings are the paper's."
    text = f"Each recording has {len(study.time):,} samples. {text}"
    return verdicts([StudyFinding(None, text, StudyFindingCode.SETTINGS)])


def perturbation_verdicts(results: xr.Dataset) -> HTML:
    """Return the findings of the perturbation study.

    Parameters
    ----------
    results : xarray.Dataset
        From `perturbation_study`.

    Returns
    -------
    IPython.display.HTML
        Each chosen α, how the nFIM grows with α, and where noise or instability takes over.
    """
    return verdicts(
        [
            *_describe_alphas(results),
            *_describe_score(results),
            _describe_stability(results),
            _OTHER_VALUES_EXACT,
        ]
    )


def single_parameter_verdicts(results: xr.Dataset) -> HTML:
    """Return the findings of the single-parameter study.

    Parameters
    ----------
    results : xarray.Dataset
        From `single_parameter_study`.

    Returns
    -------
    IPython.display.HTML
        Whether Ve predicts the order of the variances, and whether they meet their bounds.
    """
    return verdicts(
        [
            *_describe_zero_values(results),
            *_check_numerical_bounds(results),
            *_check_statistics(results),
            _OTHER_VALUES_EXACT,
        ]
    )


def multi_parameter_verdicts(results: xr.Dataset) -> HTML:
    """Return the findings of the multi-parameter study.

    Parameters
    ----------
    results : xarray.Dataset
        From `multi_parameter_study`.

    Returns
    -------
    IPython.display.HTML
        Whether Algorithm 1 chose the best signal, and whether the variances meet their bounds.
    """
    return verdicts(
        [
            *_check_signal_choice(results),
            *_compare_with_paper(results),
            *_describe_zero_values(results),
            *_check_statistics(results),
            _OTHER_VALUES_EXACT,
        ]
    )


def engine_verdicts(results: xr.Dataset) -> HTML:
    """Return the findings of a comparison of the phasor and the EMT engine.

    Parameters
    ----------
    results : xarray.Dataset
        From the notebook ``engine_comparison``.

    Returns
    -------
    IPython.display.HTML
        For each signal, how the predicted errors agree, and the bias of each engine's fit.
    """
    ratio = results["std"].sel(engine="phasor") / results["std"].sel(engine="EMT")
    percent_difference = 100 * abs(ratio - 1).max("parameter")
    findings = []
    for name in results["candidate"].values:
        candidate = results.sel(candidate=name)
        max_bias = abs(candidate["bias"]).max("parameter").to_series()
        text = (
            f"{format_signal_label(name)}: the predicted errors agree within "
            f"{percent_difference.sel(candidate=name).item():.0f} %. The phasor fit is up to "
            f"{max_bias['phasor']:.1f} standard errors from the truth, and the EMT fit up to "
            f"{max_bias['EMT']:.1f}."
        )
        if candidate["at_bound"].any() or not candidate["converged"].all():
            text += " A fit ended on a bound, or did not converge."
        holds = bool(max_bias["phasor"] < 3)
        findings.append(StudyFinding(holds, text, StudyFindingCode.ENGINES_AGREE))
    return verdicts(findings)


def _describe_alphas(results: xr.Dataset) -> Iterator[StudyFinding]:
    is_reached = results["reached"].values
    if alphas := _format_percentages(results["alpha_chosen"].where(is_reached)):
        text = f"The smallest α that lifts σd to C·σn is {alphas}."
        yield StudyFinding(True, text, StudyFindingCode.ALPHA_CHOSEN)
    if not is_reached.all():
        text = f"No α lifts σd to C·σn for {', '.join(results['symbol'].values[~is_reached])}."
        yield StudyFinding(False, text, StudyFindingCode.ALPHA_NOT_REACHED)


def _describe_score(results: xr.Dataset) -> Iterator[StudyFinding]:
    """Yield the power law of the nFIM near the chosen α, and the α at which noise dominates."""
    forward = results.isel(alpha=results["alpha"].values > 0)
    values = forward[["nfim"]].assign(relative_alpha=forward["alpha"] / forward["alpha_chosen"])
    logs = values.map(lambda variable: np.log(variable.where(variable > 0)))
    exponents = logs["nfim"].diff("alpha") / logs["relative_alpha"].diff("alpha")
    is_near = (abs(logs["relative_alpha"]) < 1) & ~forward["unstable"]
    if len(near_exponents := exponents.where(is_near).to_series().dropna()):
        text = (
            f"Near the chosen α the nFIM grows as α to the power {near_exponents.median():.1f}. "
            "A measure of information alone would not depend on α."
        )
        yield StudyFinding(None, text, StudyFindingCode.NFIM_GROWTH)
    if results.sizes.get("realization", 0) < 2:
        return
    if limits := _format_percentages(compute_noise_limit(results)):
        text = f"The score's standard deviation exceeds its mean up to an α of {limits}."
    else:
        spread = compute_relative_spread(results).isel(alpha=abs(results["alpha"].values).argmin())
        text = (
            "Noise does not dominate the score in this sweep. At α = "
            f"{100 * spread['alpha'].item():g} %, its standard deviation is "
            f"{_format_range(100 * spread, 2)} % of its mean."
        )
    yield StudyFinding(None, text, StudyFindingCode.NOISE_LIMIT)


def _describe_stability(results: xr.Dataset) -> StudyFinding:
    symbols = ", ".join(results["symbol"].values[results["unstable"].any("alpha").values])
    if not symbols:
        text = "No α in this sweep makes a run diverge, or its oscillation grow steadily."
        return StudyFinding(None, text, StudyFindingCode.STABLE)
    text = (
        f"A large α destabilises the system for {symbols}. The nFIM of such a run measures the "
        "instability."
    )
    return StudyFinding(None, text, StudyFindingCode.UNSTABLE)


def _check_numerical_bounds(results: xr.Dataset) -> Iterator[StudyFinding]:
    """Check that Ve orders the variances as the paper claims, and that the nCRLB bounds them."""
    summary, published = summarize_by_parameter(results), get_published_single(results)
    summary = summary[summary["variance"].notna() & (summary["truth"] != 0)]

    def format_order(column: pd.Series) -> str:
        return " < ".join(summary["symbol"][column[summary.index].sort_values().index])

    if len(summary) > 1:
        by_volume, by_variance = format_order(summary["volume"]), format_order(summary["variance"])
        text = (
            f"By Ve the order is {by_volume}; by variance it is {by_variance}. Each parameter is "
            "in its own unit."
        )
        yield StudyFinding(by_volume == by_variance, text, StudyFindingCode.VOLUME_ORDER)
    if len(summary) > 1 and set(summary.index) <= set(published.index):
        order, paper_order = (
            format_order(frame["volume"] / summary["scale"]) for frame in (summary, published)
        )
        text = f"By Ve, the paper's order is {paper_order}, and this run's is {order}. "
        text += describe_scaling(results)
        yield StudyFinding(order == paper_order, text.strip(), StudyFindingCode.PAPER_ORDER)
    if len(summary):
        ratios = summary["ncrlb_ratio"]
        text = (
            f"{_format_subject(len(summary))} {_format_range(ratios, 2)} times the nCRLB. That is "
            "only a lower bound, and often a loose one."
        )
        yield StudyFinding(bool((ratios >= 1).all()), text, StudyFindingCode.NUMERICAL_BOUND)


def _check_signal_choice(results: xr.Dataset) -> Iterator[StudyFinding]:
    if results.sizes["candidate"] < 2:
        return
    holds, reason = _judge_chosen_signal(results)
    text = f"Algorithm 1 picks {format_signal_label(results['chosen'].item())}. {reason}"
    yield StudyFinding(holds, text, StudyFindingCode.SIGNAL_CHOICE)
    if "preferred" in results and {"fisher", "nfim"} <= set(results["criterion"].values):
        by_fisher, by_nfim = results["preferred"].sel(criterion=["fisher", "nfim"]).values
        text = (
            f"The Fisher matrix prefers {format_signal_label(by_fisher)}, and the nFIM "
            f"{format_signal_label(by_nfim)}."
        )
        yield StudyFinding(by_fisher == by_nfim, text, StudyFindingCode.CRITERIA_AGREE)


def _judge_chosen_signal(results: xr.Dataset) -> tuple[bool | None, str]:
    """Test the choice by its own criterion: the volume of the ellipsoid that the estimates fill."""
    if (criterion := results.attrs.get("criterion", "fisher")) not in ("fisher", "nfim"):
        return None, f"The choice was made by your criterion {criterion!r}, which is not tested."
    volumes, chosen = compute_observed_volume(results).to_series(), results["chosen"].item()
    if np.isinf(volumes).all():
        return None, "No signal determines every parameter, so the determined directions decide."
    if np.isnan(volumes[chosen]) or not np.isfinite(volumes).any():
        return None, "There are too few converged fits to test that choice."
    best = volumes.idxmin()
    text = f"The estimates fill the smallest ellipsoid on {format_signal_label(best)}."
    if volumes[chosen] == volumes[best]:
        return True, text
    if np.any(results.sel(candidate=best).get("at_bound", False)):
        return None, f"{text} The bounds limit their scatter there, so that is no test."
    # The log-determinant of a sample covariance of n estimates has the variance Σ ψ'((n − i)/2),
    # for i = 1 to P. A volume is the square root of a determinant.
    counts = results["converged"].sum("realization").sel(candidate=[chosen, best]).values
    halves = (counts[:, None] - np.arange(1, results.sizes["parameter"] + 1)) / 2
    log_ratio_std = np.sqrt(special.polygamma(1, halves.clip(0.5)).sum()) / 2
    if np.log(volumes[chosen] / volumes[best]) < special.ndtri(0.99) * log_ratio_std:
        return None, f"{text} The difference is within chance."
    return False, text


def _compare_with_paper(results: xr.Dataset) -> Iterator[StudyFinding]:
    published = get_published_joint(results)
    if set(results["candidate"].values) == set(published) == set(paper.MULTI):
        paper_choice = paper.CANDIDATES["volume"].idxmin()
        text = f"The paper picks {format_signal_label(paper_choice)}."
        holds = results["chosen"].item() == paper_choice
        yield StudyFinding(holds, text, StudyFindingCode.PAPER_CHOICE)
    for name, rows in published.items():
        ratios = rows["variance"] / results["crlb"].sel(candidate=name).to_series()
        text = (
            f"On {format_signal_label(name)}, the paper's variances are "
            f"{_format_range(ratios, 2)} times this run's Cramér-Rao bounds."
        )
        yield StudyFinding(None, text, StudyFindingCode.PAPER_VARIANCES)


def _describe_zero_values(results: xr.Dataset) -> Iterator[StudyFinding]:
    if symbols := ", ".join(results["symbol"].values[results["truth"].values == 0]):
        text = (
            f"The true value of {symbols} is 0, so Δ = α·p is no measure of it, and nor are its "
            "nFIM, nCRLB and Ve. Its Cramér-Rao bound holds."
        )
        yield StudyFinding(None, text, StudyFindingCode.ZERO_TRUE_VALUE)


def _check_statistics(results: xr.Dataset) -> Iterator[StudyFinding]:
    """Test the estimates against the Cramér-Rao bound and the truth, allowing for chance."""
    converged_counts = results["converged"].sum("realization")
    converged_count, fit_count = int(converged_counts.sum()), results["converged"].size
    at_bound_count = int(np.sum(results.get("at_bound", 0)))
    text = f"{converged_count} of {fit_count} fits converged; "
    text += f"{at_bound_count} estimates are on a bound."
    holds = converged_count == fit_count and not at_bound_count
    yield StudyFinding(holds, text, StudyFindingCode.CONVERGENCE)

    errors = results.get("std", results["crlb"])  # a user's own estimator may give no errors
    is_undetermined = (errors == np.inf).any(set(errors.dims) - {"parameter", "candidate"})
    if is_undetermined.any():
        yield _describe_undetermined(is_undetermined, results["symbol"].values)
    is_judged = ~is_undetermined & (converged_counts >= _MIN_FIT_COUNT)
    is_judged &= results["variance"].notnull()
    if not is_judged.any():
        text = "There are too few converged fits to judge the variances."
        yield StudyFinding(None, text, StudyFindingCode.TOO_FEW_FITS)
        return

    variance = results["variance"].where(is_judged)
    ratio = variance / results["crlb"]
    degrees_of_freedom = int(converged_counts.where(is_judged).min()) - 1
    low, high = special.chdtri(degrees_of_freedom, [0.9995, 0.0005]) / degrees_of_freedom
    text = (
        f"{_format_subject(int(is_judged.sum()))} {_format_range(ratio, 3)} times the Cramér-Rao "
        f"bound. With {degrees_of_freedom + 1} realizations, chance allows {low:.2f} to {high:.2f}."
    )
    holds = not ((ratio < low) | (ratio > high)).any()
    yield StudyFinding(holds, text, StudyFindingCode.VARIANCE_BOUND)

    standard_error = np.sqrt(variance / converged_counts)
    bias = float((abs(results["mean"] - results["truth"]) / standard_error).max())
    max_bias = special.stdtrit(degrees_of_freedom, 0.9999)
    text = (
        f"The {'mean' if is_judged.sum() == 1 else 'furthest mean'} is {bias:.1f} standard errors "
        f"of the mean from the truth. Chance allows {max_bias:.1f}."
    )
    yield StudyFinding(bool(bias <= max_bias), text, StudyFindingCode.BIAS)


def _describe_undetermined(is_undetermined: xr.DataArray, symbols: np.ndarray) -> StudyFinding:
    source = "The data"
    if "candidate" in is_undetermined.dims:
        signals = is_undetermined["candidate"].values[is_undetermined.any("parameter").values]
        source = f"The data of {' or '.join(map(format_signal_label, signals))} alone"
        is_undetermined = is_undetermined.any("candidate")
    text = f"{source} cannot determine {', '.join(symbols[is_undetermined.values])}."
    return StudyFinding(False, text, StudyFindingCode.UNIDENTIFIABLE)


def _format_percentages(fractions: xr.DataArray) -> str:
    """Return text such as "1.5 % for K, 3 % for Td", without the parameters that are NaN."""
    pairs = zip(fractions["symbol"].values, 100 * fractions.values, strict=True)
    return ", ".join(
        f"{format_number(value, 2)} % for {symbol}" for symbol, value in pairs if value > 0
    )


def _format_subject(variance_count: int) -> str:
    return "The variance is" if variance_count == 1 else "The variances are"


def _format_range(values: Any, digits: int) -> str:
    """Return "1 to 2" for the minimum and maximum of `values`, or one number if they agree."""
    limits = (format_number(float(limit), digits) for limit in (values.min(), values.max()))
    return " to ".join(dict.fromkeys(limits))
