"""Tables and plots of designs: a ranking, a selection of signals, and an optimised input."""

import json

import holoviews as hv
import numpy as np
import pandas as pd
import xarray as xr
from IPython.display import HTML

from toolkit.errors import ErrorCode, InputError
from toolkit.grid.ninebus import ieee9
from toolkit.plotting.style import SCREEN_WIDTH, format_signal_label, get_color
from toolkit.studies.findings import StudyFinding, StudyFindingCode
from toolkit.views.diagrams import Diagram, single_line_diagram
from toolkit.views.screen import arrange_panels, ensure_setup, overlay_with_legend
from toolkit.views.tables import Table, table
from toolkit.views.text import verdicts

_MIN_REPORTED_GAIN = 0.05


def design_table(ranking: xr.Dataset, rows: int = 10, caption: str = "") -> Table:
    """Return the best designs of a ranking.

    Parameters
    ----------
    ranking : xarray.Dataset
        From `rank_designs`.
    rows : int, default 10
        How many designs to list.
    caption : str, optional
        The title.

    Returns
    -------
    Table
        Each design's event, signals, rate and length, its D, A and E criteria in %, and its flags.
    """
    top = ranking.isel(design=slice(rows))
    frame = _build_design_frame(top)
    for name in "DAE":
        frame[f"{name} (%)"] = 100 * top[name].values
    ranks = zip(top["best_place"].values, top["worst_place"].values, strict=True)
    frame["ranks in trials"] = [f"{a} to {b}" if a < b else str(a) for a, b in ranks]
    flags = zip(top["weak"].values, top["feasible"].values, strict=True)
    frame["flags"] = [
        ", ".join(np.array(["weak", "over a limit"])[[weak, not feasible]]) or "none"
        for weak, feasible in flags
    ]
    return table(frame, caption)


@ensure_setup
def plot_designs(ranking: xr.Dataset) -> hv.Overlay:
    """Return every design's criterion, with a row for each event.

    Parameters
    ----------
    ranking : xarray.Dataset
        From `rank_designs`.

    Returns
    -------
    holoviews.Overlay
        A mark for each design, in %. Hollow marks exceed a limit.
    """
    criterion = ranking.attrs["criterion"]
    frame = ranking[[criterion, "feasible"]].to_dataframe()
    frame = frame[np.isfinite(frame[criterion])].assign(score=lambda f: 100 * f[criterion])
    events = list(frame.groupby("event")["score"].min().sort_values(ascending=False).index)
    signal_sets, layers = sorted(set(frame["signals"])), []
    for index, name in enumerate(signal_sets):
        rows = frame[frame["signals"] == name]
        rows = rows.assign(
            row=rows["event"].map(events.index) + 0.6 * ((index + 0.5) / len(signal_sets) - 0.5),
            fill=rows["feasible"].astype(float),
        )
        axes = ("score", f"{criterion} criterion (%): less is better"), [("row", "Event"), "fill"]
        marks = hv.Scatter(rows[["score", "row", "fill"]], *axes, label=_format_signals(name))
        layers.append(marks.opts(color=get_color(index), fill_alpha="fill", size=7, padding=0.05))
    return overlay_with_legend(layers or [hv.Scatter([])], SCREEN_WIDTH).opts(
        logx=True,
        xformatter="%g",
        yticks=list(enumerate(events)) or None,
        width=SCREEN_WIDTH,
        height=190 + 36 * len(events),
        ylim=(-0.5, max(len(events), 1) - 0.5),
        padding=0.05,
        title="" if frame["feasible"].all() else "Hollow marks exceed a limit",
    )


@ensure_setup
def plot_accuracy(over_time: xr.Dataset) -> hv.Layout:
    """Return each parameter's standard error against the length of the record.

    Parameters
    ----------
    over_time : xarray.Dataset
        From `fisher_over_time`.

    Returns
    -------
    holoviews.Layout
        The errors in % of the values.
    """
    errors = 100 * over_time["std"] / abs(over_time["value"])
    axes = ("time", "End of the record (s)"), ("error", "Standard error (%)")
    shown = errors.where(errors < 1000).transpose("parameter", "time").values
    curves = [
        hv.Curve((errors["time"].values, shown[index]), *axes, label=symbol).opts(
            color=get_color(index)
        )
        for index, symbol in enumerate(errors["symbol"].values)
    ]
    return arrange_panels(
        [overlay_with_legend(curves, SCREEN_WIDTH).opts(logy=True, yformatter="%g")]
    )


def least_needed_table(results: xr.Dataset) -> Table:
    """Return the shortest record and the smallest step that meet the accuracy.

    Parameters
    ----------
    results : xarray.Dataset
        A ranking with ``shortest`` and ``smallest``, as the notebook design_experiment saves it.

    Returns
    -------
    Table
        A row for the best design of each kind of event. NaN means that the goal is out of reach.
    """
    frame = _build_design_frame(results.sel(design=results["tested_design"].values))
    frame["shortest record (s)"] = results["shortest"].values
    frame["or smallest step"] = results["smallest"].values
    frame["step's unit"] = [unit or "–" for unit in results["size_unit"].values]
    note = "A dash marks a goal out of reach, or an event without a size."
    return table(frame, f"The least that meets the accuracy. {note}")


def monte_carlo_table(results: xr.Dataset) -> Table:
    """Return the predicted standard errors beside those that the fits gave.

    Parameters
    ----------
    results : xarray.Dataset
        A ranking with ``observed_std``, as the notebook design_experiment saves it.

    Returns
    -------
    Table
        Two rows for each design that was checked, in % of the parameters' values.
    """
    rows = {}
    for check, rank in results["checked_design"].to_series().items():
        label = f"{check} (rank {rank})"
        rows[label, "predicted"] = 100 * results["relative_std"].sel(design=rank).values
        rows[label, "observed"] = 100 * results["observed_std"].sel(check=check).values
    frame = pd.DataFrame(rows, [f"{symbol} (%)" for symbol in results["symbol"].values]).T
    return table(frame.rename_axis(["design", "source"]), "Relative standard errors")


def design_verdicts(results: xr.Dataset) -> HTML:
    """Return the findings of a ranking and of its Monte Carlo check.

    Parameters
    ----------
    results : xarray.Dataset
        A ranking with ``observed_std``, as the notebook design_experiment saves it.

    Returns
    -------
    IPython.display.HTML
        The best test, how firm its rank is, and whether the predicted errors held.
    """
    best, (event, signals, rate, duration) = (
        results.isel(design=0),
        _build_design_frame(results).iloc[0],
    )
    text = f"The best test is {event}, recording {signals} at {rate:g} a second for {duration:g} s."
    text += "" if best["feasible"] else " It exceeds a limit."
    findings = [StudyFinding(bool(best["feasible"]), text, StudyFindingCode.BEST_DESIGN)]
    worst, spread = best["worst_place"].item(), 100 * results.attrs["spread"]
    text = f"With the initial values up to {spread:g} % off, it never falls below rank {worst}."
    findings.append(StudyFinding(worst <= 3, text, StudyFindingCode.RANK_STABILITY))
    if results.sizes["parameter"] > 1:  # for one parameter, the three criteria are the same
        candidates = results.where(results["feasible"], drop=True) if best["feasible"] else results
        d, a, e = (int(candidates[name].idxmin("design")) for name in "DAE")
        text = f"The D, A and E criteria pick the designs of ranks {d}, {a} and {e}."
        findings.append(StudyFinding(None, text, StudyFindingCode.CRITERIA_AGREE))
    if text := describe_limiting_values(best):
        findings.append(StudyFinding(None, text, StudyFindingCode.LIMITING_VALUES))
    # Three standard errors of an RMS from so many realizations
    limit = max(20, 300 / np.sqrt(2 * max(results.attrs.get("realizations", np.inf) - 1, 1)))
    for check, rank in results["checked_design"].to_series().items():
        design = results.sel(design=rank)
        if design["weak"]:
            text = f"The {check} design is too weak for the prediction to hold."
            findings.append(StudyFinding(None, text, StudyFindingCode.WEAK_DESIGN))
            continue
        ratios = results["observed_std"].sel(check=check) / design["relative_std"]
        deviation = 100 * abs(ratios - 1).max().item()
        text = f"For the {check}, the RMS error is within {deviation:.0f} % of the prediction."
        findings.append(StudyFinding(deviation <= limit, text, StudyFindingCode.PREDICTION_HOLDS))
    return verdicts(findings)


def build_selection_table(selection: xr.Dataset) -> Table:
    """Return the chosen signals, each with the accuracy that is reached once it is added.

    Parameters
    ----------
    selection : xarray.Dataset
        From `select_signals`.

    Returns
    -------
    Table
        The criterion, its fall and each parameter's standard error, in %, and the flag ``weak``.
    """
    criterion = selection.attrs["criterion"]
    columns = {f"{criterion} (%)": 100 * selection[criterion], "gain (%)": 100 * selection["gain"]}
    for index, symbol in enumerate(selection["symbol"].values):
        columns[f"error of {symbol} (%)"] = 100 * selection["relative_std"].isel(parameter=index)
    frame = pd.DataFrame(
        {heading: column.values for heading, column in columns.items()},
        pd.Index(selection["signal"].values, name="added"),
    )
    frame["weak"] = selection["weak"].values
    return table(frame, "The best choice. Each row includes those above it.")


def is_ninebus_selection(selection: xr.Dataset) -> bool:
    """Return whether the model of a `selection` has the branches of the 9-bus system."""
    branches = {name for name in json.loads(selection.attrs["owners"]) if name.startswith("line")}
    return branches == {branch.label(end) for branch in ieee9().branches for end in (False, True)}


def plot_selection(selection: xr.Dataset) -> Diagram:
    """Return the one-line diagram of the 9-bus system, with the chosen signals marked.

    Parameters
    ----------
    selection : xarray.Dataset
        From `select_signals` on that system. A group is marked at its first signal.

    Returns
    -------
    IPython.display.SVG
        The diagram. The first choice shows its criterion, and each later one the gain from it.
    """
    if not is_ninebus_selection(selection):
        raise InputError(
            "plot_selection draws only the 9-bus system, and this selection is of another model. "
            "Use build_selection_table.",
            ErrorCode.UNSUPPORTED,
        )
    criterion, marks = selection.attrs["criterion"], {}
    for index in range(selection.sizes["signal"]):
        row = selection.isel(signal=index)
        site, *other_channels = row["channels"].item().split(" + ")
        score, gain = 100 * row[criterion].item(), 100 * row["gain"].item()
        effect = f"−{gain:.0f} %" if 0 <= gain < 100 else f"{criterion} = {score:.2g} %"
        quantity = "" if other_channels else site.rpartition(".")[2] + ": "
        marks[site] = f"{index + 1}. {quantity}{effect if np.isfinite(score) else 'too few'}"
    return single_line_diagram(marks)


def build_limiting_values_table(design: xr.Dataset, rows: int = 5) -> Table:
    """Return the other values whose uncertainty limits a design's accuracy most.

    Parameters
    ----------
    design : xarray.Dataset
        The result of `optimize_input` or `select_signals`, or one design of `rank_designs`.
    rows : int, default 5
        How many values to list.

    Returns
    -------
    Table
        Each value's prior, and how far the criterion would fall if the value were exact, in %.
    """
    gains = _rank_limiting_values(design)[:rows]
    columns = {
        "prior (%)": 100 * gains["prior_std"].values,
        f"fall of {design.attrs['criterion']} if exact (%)": 100 * gains.values,
    }
    frame = pd.DataFrame(columns, pd.Index(gains["nuisance"].values, name="value"))
    return table(frame, "The uncertain values that limit the accuracy")


def describe_limiting_values(design: xr.Dataset) -> str:
    """Return a sentence on the values that limit a design most, or "" if none does."""
    gains = _rank_limiting_values(design)[:3]
    if not len(gains := gains[gains >= _MIN_REPORTED_GAIN]):
        return ""
    parts = [f"{name} ({gain:.0%})".replace("%", " %") for name, gain in gains.to_series().items()]
    return (
        f"Other values limit the accuracy. The criterion would fall most if these were exact: "
        f"{', '.join(parts)}. A test of them may be the better one."
    )


def _rank_limiting_values(design: xr.Dataset) -> xr.DataArray:
    if "gain_if_exact" not in design:  # results of an earlier release took every value as exact
        return xr.DataArray([], {"nuisance": [], "prior_std": ("nuisance", [])}, "nuisance")
    gains = design["gain_if_exact"].isel(signal=-1, missing_dims="ignore")
    if gains.dims != ("nuisance",):
        raise InputError(
            "design holds several designs. Choose one, as in ranking.sel(design=1).",
            ErrorCode.SHAPE_MISMATCH,
        )
    return gains[np.argsort(-gains.values, kind="stable")]


@ensure_setup
def plot_input(design: xr.Dataset) -> hv.Layout:
    """Return an optimised input against time, beside the best step within the same limits.

    Parameters
    ----------
    design : xarray.Dataset
        From `optimize_input`.

    Returns
    -------
    holoviews.Layout
        The two inputs, each with its criterion in the legend.
    """
    criterion, time = design.attrs["criterion"], design["time"].values
    step = design["step_size"].item() * (time > design.attrs["steady_until"])
    inputs = {
        "best step": (step, design["step_criterion"]),
        "optimised": (design["input"].values, design[criterion]),
    }
    axes = ("time", "Time (s)"), ("input", "Change of the reference")
    curves = [
        hv.Curve(
            (time, values), *axes, label=f"{name}, {criterion} = {100 * score.item():.2g} %"
        ).opts(color=get_color(index))
        for index, (name, (values, score)) in enumerate(inputs.items())
    ]
    return arrange_panels([overlay_with_legend(curves, SCREEN_WIDTH)])


def _format_signals(label: str) -> str:
    return " + ".join(format_signal_label(name) for name in label.split(" + "))


def _build_design_frame(ranking: xr.Dataset) -> pd.DataFrame:
    columns = {
        "event": ranking["event"].values,
        "signals": [_format_signals(label) for label in ranking["signals"].values],
        "rate (1/s)": ranking["sample_rate"].values,
        "length (s)": ranking["duration"].values,
    }
    return pd.DataFrame(columns, pd.Index(ranking["design"].values, name="rank"))
