"""Plots and tables of suspects, candidate structures and posteriors."""

import holoviews as hv
import numpy as np
import pandas as pd
import xarray as xr
from scipy import special

from toolkit.errors import ErrorCode, InputError
from toolkit.plotting.style import GREY, SCREEN_WIDTH, format_label, format_signal_label, get_color
from toolkit.views.screen import (
    arrange_panels,
    compute_ellipse,
    ensure_setup,
    format_parameter_label,
    overlay_with_legend,
    trace,
)
from toolkit.views.tables import Table, table
from toolkit.views.text import format_number

_MAX_POINT_COUNT = 1200


@ensure_setup
def plot_suspects(found: xr.Dataset, count: int = 12) -> hv.Overlay:
    """Return the share of the misfit that each parameter explains alone.

    Parameters
    ----------
    found : xarray.Dataset
        From `suspects`.
    count : int, default 12
        How many to show. The chosen parameters, and those confounded with them, are always shown.

    Returns
    -------
    holoviews.Overlay
        A bar for each parameter, in %.
    """
    chosen, confounded = found["chosen"].values, found["stand_in"].values.any(axis=0)
    roles = np.where(chosen, "chosen", np.where(confounded, "confounded", "not needed"))
    visible = (np.arange(len(roles)) < count) | chosen | confounded
    shares, rows = 100 * found["explained"].values[visible], -np.arange(visible.sum())
    axes = [("zero", "Misfit that it explains alone (%)"), ("row", "Parameter"), "share", "end"]
    layers = []
    for role, color in (
        ("chosen", get_color(1)),
        ("confounded", get_color(4)),
        ("not needed", GREY),
    ):
        if (mask := roles[visible] == role).any():
            bars = np.column_stack([0 * rows, rows, shares, rows])[mask]
            layers.append(hv.Segments(bars, axes, label=role).opts(color=color, line_width=14))
            if color != GREY:  # a bar may be too short to see
                points = hv.Scatter((shares[mask] + 2, rows[mask]), *axes[:2])
                layers.append(points.opts(color=color, size=11, marker="star"))
    return hv.Overlay(layers).opts(
        yticks=list(zip(rows.tolist(), found["parameter"].values[visible].tolist(), strict=True)),
        xlim=(0, 105),
        ylim=(rows[-1] - 0.7, 0.7),
        legend_position="top",
        show_legend=True,
        width=SCREEN_WIDTH * 3 // 4,
        height=110 + 22 * len(rows),
    )


def suspects_table(found: xr.Dataset) -> Table:
    """Return the changes that would explain a misfit.

    Parameters
    ----------
    found : xarray.Dataset
        From `suspects`.

    Returns
    -------
    Table
        A row for each chosen parameter, with the others that are confounded with it.
    """
    rows = {}
    for name in found["parameter"].values[found["chosen"].values].tolist():
        selected = found.sel(parameter=name)
        others = selected["stand_in_value"].to_series().dropna()
        rows[name] = {
            "unit": selected["unit"].item(),
            "in the model": selected["value"].item(),
            "estimate": selected["estimate"].item(),
            "95 % interval from": selected["low"].item(),
            "to": selected["high"].item(),
            "or else": ", ".join(
                f"{other} = {format_number(value)}" for other, value in others.items()
            )
            or None,
        }
        if found["structure_in_doubt"]:  # the interval would be far too narrow
            del rows[name]["95 % interval from"], rows[name]["to"]
    return table(pd.DataFrame(rows).T, found.attrs["summary"], 4)


def structure_table(ranked: xr.Dataset) -> Table:
    """Return a ranking of model structures.

    Parameters
    ----------
    ranked : xarray.Dataset
        From `compare`.

    Returns
    -------
    Table
        Each structure's BIC, and whether its residual is only noise.
    """
    headings = {
        "fitted": "values fitted",
        "bic": "BIC",
        "check_chi2": "χ² of the checks",
        "excess": "above the best",
    }
    frame = pd.DataFrame(
        {text: ranked[name].to_series() for name, text in headings.items() if name in ranked}
    )
    residual = np.where(ranked["adequate"], "only noise", "a pattern")
    frame["leaves"] = np.where(ranked["failed"], "failed: " + ranked["reason"].values, residual)
    return table(frame.round(1), digits=8)


@ensure_setup
def plot_pairs(posterior: xr.Dataset, level: float = 0.9) -> hv.Layout:
    """Return the draws of a posterior, one parameter against another, under the Fisher ellipses.

    Parameters
    ----------
    posterior : xarray.Dataset
        From `sample`.
    level : float, default 0.9
        The share of the draws that each ellipse would cover if the posterior were Gaussian.

    Returns
    -------
    holoviews.Layout
        A matrix of panels in the parameters' units, with histograms on its diagonal.
    """
    count = posterior.sizes["parameter"]
    draws = posterior["draws"].values.reshape(-1, count)
    points = draws[np.linspace(0, len(draws) - 1, min(len(draws), _MAX_POINT_COUNT)).astype(int)]
    center, covariance = posterior["estimate"].values, posterior["covariance"].values
    axes = [
        (f"p{index}", format_parameter_label(posterior.isel(parameter=index)))
        for index in range(count)
    ]
    ranges = np.quantile(draws, [0.0005, 0.9995], axis=0)
    ranges = (ranges + np.outer([-0.15, 0.15], np.ptp(ranges, axis=0))).T
    size, fisher = (
        min((SCREEN_WIDTH - 80) // count - 18, 260),
        {"color": get_color(1), "line_width": 2},
    )
    unit = posterior["unit"].values[0]  # only the first histogram shows its y axis
    panels, density = [], ("density", format_label("Density", unit and f"1/{unit}"))
    for row, column in np.ndindex(count, count):
        pair = [column, row]
        if column > row:
            panels.append(hv.Empty())
            continue
        if column == row:
            heights, edges = np.histogram(draws[:, row], 30, ranges[row], density=True)
            x, variance = np.linspace(ranges[row, 0], ranges[row, 1], 100), covariance[row, row]
            gaussian = np.exp(-((x - center[row]) ** 2) / variance / 2) / np.sqrt(
                2 * np.pi * variance
            )
            layers = [hv.Histogram((edges, heights), kdims=[axes[row]], vdims=[density])]
            layers.append(hv.Curve((x, gaussian), axes[row], density).opts(**fisher))
            limits = 0, 1.15 * max(heights.max(), gaussian.max())
        else:
            scatter = hv.Scatter(points[:, pair], axes[column], axes[row])
            layers, limits = (
                [scatter.opts(color=get_color(0), size=2.5, alpha=0.35)],
                tuple(ranges[row]),
            )
            if np.isfinite(block := covariance[np.ix_(pair, pair)]).all():
                outline = compute_ellipse(center[pair], block, level)
                layers.append(hv.Curve(outline, axes[column], axes[row]).opts(**fisher))
        sides = {"xaxis": "bottom" if row == count - 1 else None}
        sides["yaxis"] = None if column else "left"
        frame = {"frame_width": size, "frame_height": size, "width": None, "height": None}
        options = {"xlim": tuple(ranges[column]), "ylim": limits, "xticks": 3, "yticks": 3}
        layers = [layer.opts(**frame) for layer in layers]
        panels.append(hv.Overlay(layers).opts(**sides, **frame, **options, xrotation=45))
    return hv.Layout(panels).cols(count)


@ensure_setup
def plot_band(measured: xr.Dataset, band: xr.Dataset) -> hv.Layout:
    """Return each signal under the band that a posterior predicts for it.

    Parameters
    ----------
    measured : xarray.Dataset
        One recording. If a signal states its ``noise_std``, dashed lines add it to the band.
    band : xarray.Dataset
        From `predict`, at the recording's times.

    Returns
    -------
    holoviews.Layout
        Two panels for each signal, in its unit: as it is, and less the band's median.
    """
    if not np.array_equal(measured["time"], band["time"]):
        message = "band and measured have different times. Call predict with measured['time']."
        raise InputError(message, ErrorCode.SHAPE_MISMATCH)
    time, level, panels = band["time"].values, band.attrs["level"], []
    for name, signal in measured.data_vars.items():
        low, median, high = band[name].transpose("band", "time").values
        for baseline, title in (
            (0 * median, format_signal_label(name)),
            (median, "Less the median"),
        ):
            points = trace(signal.copy(data=signal.values - baseline), "measured")
            axes = points.kdims, [points.vdims[0], "upper"]
            area = hv.Area(
                (time, low - baseline, high - baseline), *axes, label=f"{level:.0%} band"
            )
            layers = [points.opts(color=GREY, line_width=1)]
            layers.append(
                area.opts(color=get_color(0), alpha=0.6, line_alpha=1, line_color=get_color(0))
            )
            if baseline is median and (std := signal.attrs.get("noise_std")):
                noise = std * special.ndtri((1 + level) / 2)
                for side, end in ((-1, low), (1, high)):
                    edge = signal.copy(data=side * np.hypot(end - median, noise))
                    options = {"color": get_color(1), "line_dash": "dashed", "line_width": 1.5}
                    layers.append(trace(edge, "with noise").opts(**options))
            panels.append(overlay_with_legend(layers).opts(title=title))
    return arrange_panels(panels)
