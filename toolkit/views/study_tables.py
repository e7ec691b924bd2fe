"""The studies' tables. Only a comparison with the paper leaves the parameters' own units."""

import pandas as pd
import xarray as xr

from toolkit.plotting.style import format_label, format_signal_label
from toolkit.studies import paper
from toolkit.views.summaries import (
    UNIT_EXPONENTS,
    compute_noise_limit,
    describe_scaling,
    get_published_joint,
    get_published_single,
    has_paper_scale,
    summarize_by_candidate,
    summarize_by_parameter,
)
from toolkit.views.tables import Table

_HEADINGS = {
    "truth": "true value (unit)",
    "start": "start (unit)",
    "alpha": "chosen α (%)",
    "perturbation": "Δ (unit)",
    "nfim": "mean nFIM (1/unit²)",
    "ncrlb": "mean nCRLB (unit²)",
    "volume": "mean Ve (unit)",
    "volume_rank": "rank by Ve",
    "mean": "mean estimate (unit)",
    "error": "error of the mean (%)",
    "variance": "variance (unit²)",
    "variance_rank": "rank by variance",
    "crlb": "CRLB (unit²)",
    "ratio": "variance / CRLB",
    "ncrlb_ratio": "variance / nCRLB",
}
_DIGITS = {_HEADINGS[name]: 6 for name in ("truth", "start", "mean")}
_SINGLE_COLUMNS = [
    "alpha",
    "sigma_d",
    "nfim",
    "ncrlb",
    "volume",
    "volume_rank",
    "error",
    "variance",
]
_SINGLE_COLUMNS += ["variance_rank"]
_CRITERION_HEADINGS = {"fisher": "Fisher Ve at start (–)", "nfim": "nFIM Ve at start (–)"}
_COMPARISON_CAPTION = "Comparison with Virginillo, Derviškadić and Paolone."


def perturbation_table(results: xr.Dataset) -> Table:
    """Return each parameter's chosen α, and the ends of the range of α that can be trusted.

    Parameters
    ----------
    results : xarray.Dataset
        From `perturbation_study`.

    Returns
    -------
    Table
        A row for each parameter, in %. Noise dominates where the score's standard deviation
        exceeds its mean. NaN means that no α of the sweep reaches that end.
    """
    columns = {_HEADINGS["alpha"]: results["alpha_chosen"]}
    if results.sizes.get("realization", 0) > 1:
        columns["noise dominates up to α (%)"] = compute_noise_limit(results)
    columns["unstable from α (%)"] = abs(results["alpha"]).where(results["unstable"]).min("alpha")
    index = pd.Index(results["symbol"].values, name="parameter")
    frame = pd.DataFrame({name: 100 * column.values for name, column in columns.items()}, index)
    return Table(frame, "The chosen perturbations. A dash means that no α of the sweep does so.")


def single_parameter_table(results: xr.Dataset) -> Table:
    """Return the results of fitting each parameter alone.

    Parameters
    ----------
    results : xarray.Dataset
        From `single_parameter_study`.

    Returns
    -------
    Table
        A row for each parameter, in its own unit, with the columns of the paper's table.
    """
    frame = _add_ranks(summarize_by_parameter(results))
    caption = f"Single-parameter estimators on {format_signal_label(results['signal'].item())}"
    return _build_table(
        _index_by_symbol(frame), ["truth", "perturbation", *_SINGLE_COLUMNS], caption, results
    )


def bounds_table(results: xr.Dataset) -> Table:
    """Return each variance against the numerical and the classical Cramér-Rao lower bound.

    Parameters
    ----------
    results : xarray.Dataset
        From `single_parameter_study`.

    Returns
    -------
    Table
        A row for each parameter, in its own unit. A tight bound has a ratio near 1.
    """
    caption = "The variances against the numerical and the classical Cramér-Rao lower bound"
    columns = ["variance", "ncrlb", "ncrlb_ratio", "crlb", "ratio"]
    return _build_table(
        _index_by_symbol(summarize_by_parameter(results)), columns, caption, results
    )


def multi_parameter_table(results: xr.Dataset) -> Table:
    """Return the results of fitting all the parameters together, to each signal.

    Parameters
    ----------
    results : xarray.Dataset
        From `multi_parameter_study`.

    Returns
    -------
    Table
        A row for each signal and parameter, in the parameter's own unit.
    """
    frames = {
        format_signal_label(name): _index_by_symbol(
            summarize_by_parameter(results.sel(candidate=name))
        )
        for name in results["candidate"].values
    }
    columns = ["truth", "start", "alpha", "mean", "error", "variance", "crlb", "ratio"]
    caption = "Multi-parameter estimators, with the Cramér-Rao lower bound (CRLB)"
    return _build_table(pd.concat(frames, names=["signal"]), columns, caption, results)


def volume_table(results: xr.Dataset) -> Table:
    """Return how each criterion rated each signal, beside the volume and scatter of its fits.

    Parameters
    ----------
    results : xarray.Dataset
        From `multi_parameter_study`.

    Returns
    -------
    Table
        A row for each signal. The paper's rows stand beside them if the run has its parameters.
        The caption names any parameter that Ve does not count in its own unit.
    """
    frame = summarize_by_candidate(results).replace({"unit": {"": "–"}})
    headings = {"unit": "unit", "noise_std": "σn (unit)", "sse": "final SSE (unit²)"}
    for name in results["start_volume"]["criterion"].values.tolist():
        frame[f"criterion {name}"] = results["start_volume"].sel(criterion=name).to_series()
        headings[f"criterion {name}"] = _CRITERION_HEADINGS.get(name, f"criterion {name}")
    headings |= {
        "volume": "mean nFIM Ve (–)",
        "observed_volume": "Ve of the estimates (–)",
        "scatter": "RMS scatter (%)",
    }
    frame = frame.rename_axis("signal")
    note = describe_scaling(results) or "Ve counts each parameter in its own unit."
    caption = f"The candidate signals. {note}"
    if get_published_joint(results) and has_paper_scale(results):
        frame = _interleave_rows(frame, paper.CANDIDATES.assign(unit=frame["unit"]))
        headings["mean_variance"] = "mean variance (–)"
        caption = f"The candidate signals. {_COMPARISON_CAPTION} {note}"
    frame = frame[[name for name in headings if name in frame]].rename(columns=headings)
    return Table(frame.rename(index=format_signal_label, level=0), caption)


def paper_table(results: xr.Dataset) -> Table | None:
    """Return a study's results beside the numbers that the paper published.

    Both are in the units of the variable ``scale``. For the paper's five parameters, a study sets
    that of the time constant to ``time_base``. The column "unit" and the caption say so.

    Parameters
    ----------
    results : xarray.Dataset
        From any of the three studies.

    Returns
    -------
    Table or None
        Two rows for each parameter; None if the paper has no such parameter, value and signal.
    """
    if "candidate" in results.dims:
        frames = {
            format_signal_label(name): _compare_with_paper(
                summarize_by_parameter(results.sel(candidate=name)), rows
            )
            for name, rows in get_published_joint(results).items()
        }
        if not frames:
            return None
        caption = f"Multi-parameter estimators. {_COMPARISON_CAPTION} {describe_scaling(results)}"
        frame = pd.concat(frames, names=["signal"])
        return _build_table(frame, ["alpha", "error", "variance"], caption, results)
    published = get_published_single(results)
    if published.empty:
        return None
    if "alpha" in results.dims:
        frame = results[["alpha_chosen", "symbol"]].to_dataframe().loc[published.index]
        frame = _interleave_rows(frame.assign(alpha=100 * frame["alpha_chosen"]), published)
        frame = frame.rename(index=dict(results["symbol"].to_series()), level=0)
        return Table(
            frame[["alpha"]].rename(columns=_HEADINGS), f"The chosen α. {_COMPARISON_CAPTION}"
        )
    caption = f"Single-parameter estimators. {_COMPARISON_CAPTION} {describe_scaling(results)}"
    return _build_table(
        _compare_with_paper(summarize_by_parameter(results), published),
        _SINGLE_COLUMNS,
        caption,
        results,
    )


def _compare_with_paper(summary: pd.DataFrame, published: pd.DataFrame) -> pd.DataFrame:
    """Return the rows of `ours` that the paper has, and the paper's, both counted in ``scale``."""
    summary = summary[summary.index.isin(published.index)]
    scale = summary["scale"]
    unit = summary["unit"].where(scale == 1, scale.map("{:g} ".format) + summary["unit"])
    frames = [
        _add_ranks(
            rows.assign(**{k: rows[k] / scale**n for k, n in UNIT_EXPONENTS.items() if k in rows})
        )
        for rows in (summary, published.loc[summary.index])
    ]
    frame = _interleave_rows(*(rows.assign(unit=unit) for rows in frames))
    return frame.rename(index=dict(summary["symbol"]), level=0)


def _interleave_rows(summary: pd.DataFrame, published: pd.DataFrame) -> pd.DataFrame:
    frame = pd.concat({"this run": summary, "paper": published}).swaplevel()
    order = [
        (k, source)
        for k in summary.index
        for source in ("this run", "paper")
        if (k, source) in frame.index
    ]
    return frame.loc[order].rename_axis([summary.index.name, "source"])


def _add_ranks(frame: pd.DataFrame) -> pd.DataFrame:
    """Return `frame` with the ranks of its volumes and variances, unless it has only one row."""
    names = frame.columns.intersection(["volume", "variance"])
    frame = frame.drop(columns=[f"{name}_rank" for name in names], errors="ignore")
    if len(frame) < 2:
        return frame
    return frame.assign(**{f"{name}_rank": frame[name].rank() for name in names})


def _index_by_symbol(frame: pd.DataFrame) -> pd.DataFrame:
    return frame.set_index("symbol").rename_axis("parameter")


def _build_table(
    frame: pd.DataFrame, columns: list[str], caption: str, results: xr.Dataset
) -> Table:
    frame = frame[["unit", *(name for name in columns if name in frame)]]
    headings = _HEADINGS | {"sigma_d": format_label("σd", results["signal_unit"].values.flat[0])}
    frame = frame.replace({"unit": {"": "–"}}).rename(columns=headings)
    return Table(frame, caption.strip(), _DIGITS)
