"""Plots of the results of the paper's three studies."""

from collections.abc import Iterator, Sequence
from itertools import combinations

import holoviews as hv
import numpy as np
import xarray as xr

from toolkit.models.protocol import Array
from toolkit.plotting.style import (
    COLORS,
    SCREEN_WIDTH,
    format_label,
    format_signal_label,
    format_squared_unit,
    get_color,
)
from toolkit.views.screen import (
    apply_screen_style,
    arrange_panels,
    compute_ellipse,
    ensure_setup,
    format_parameter_label,
    hide_screen_legend,
    overlay_with_legend,
)
from toolkit.views.summaries import compute_relative_spread

_SMALL_PANEL_HOOKS = [apply_screen_style, hide_screen_legend]


@ensure_setup
def plot_nfim_curves(results: xr.Dataset) -> hv.Overlay:
    """Return each parameter's nFIM against α, divided by its value at α = 100 %.

    Parameters
    ----------
    results : xarray.Dataset
        From `perturbation_study`.

    Returns
    -------
    holoviews.Overlay
        The curves on logarithmic axes. Crosses mark unstable runs.
    """
    label = "Normalised nFIM (–)"
    return _plot_against_alpha(results["nfim_normalised"], label, results["unstable"])


@ensure_setup
def plot_sigma_d(results: xr.Dataset) -> hv.Overlay:
    """Return the standard deviation σd of each difference curve against α.

    Parameters
    ----------
    results : xarray.Dataset
        From `perturbation_study`.

    Returns
    -------
    holoviews.Overlay
        The curves in the signal's unit, with the level C·σn and each chosen α.
    """
    label = format_label("σd", results["sigma_d"].attrs["units"])
    # With several signals, σd is already divided by each signal's noise.
    level = results.attrs["c"] * (
        results["noise_std"].item() if results.sizes["signal"] == 1 else 1
    )
    chosen = 100 * results["alpha_chosen"].values[results["reached"].values]
    marks = hv.Scatter((chosen, np.full(len(chosen), level)), label="chosen α")
    layers = [_build_level_line(results, level, "C·σn")]
    layers.append(marks.opts(color="black", fill_color="white", size=9, line_width=2))
    return _plot_against_alpha(results["sigma_d"], label, results["unstable"], layers)


@ensure_setup
def plot_score_spread(results: xr.Dataset) -> hv.Layout | None:
    """Return how the nFIM and the score scatter from one realization to the next, against α.

    The first panel has the median nFIM, in a band from its 5th to its 95th percentile. It is
    multiplied by the square of the true value, which removes its unit. The second has the score's
    standard deviation over the size of its mean. Where that exceeds 1, noise has taken over.

    Parameters
    ----------
    results : xarray.Dataset
        From `perturbation_study`.

    Returns
    -------
    holoviews.Layout or None
        The two panels; None if there are fewer than two realizations.
    """
    if results.sizes.get("realization", 0) < 2:
        return None
    sizes = results["truth"].where(results["truth"] != 0, 1.0)
    relative = (results["nfim_at_truth"] * sizes**2).transpose("parameter", "alpha", ...)
    low, median, high = relative.quantile([0.05, 0.5, 0.95], "realization", skipna=False)
    bands = [
        hv.Area((alpha, low[index, mask], high[index, mask]), vdims=["low", "high"]).opts(
            color=get_color(index)
        )
        for _, mask, alpha in _split_by_sign(results["alpha"].values)
        for index in range(len(relative))
    ]
    panels = [
        _plot_against_alpha(median, "nFIM × p², with 5 to 95 % (–)", results["unstable"], bands),
        _plot_against_alpha(
            compute_relative_spread(results),
            "Score's std over its mean (–)",
            results["unstable"],
            [_build_level_line(results, 1.0, "noise = mean")],
        ),
    ]
    return arrange_panels(panels, 1, 340)


def _split_by_sign(alpha: Array) -> Iterator[tuple[bool, Array, Array]]:
    """Yield for each sign of α in a sweep: whether it is negative, its mask, and |α| in %."""
    for is_negative in (False, True):
        if (mask := (alpha < 0) == is_negative).any():
            yield is_negative, mask, 100 * abs(alpha[mask])


def _build_level_line(results: xr.Dataset, level: float, label: str) -> hv.Curve:
    sizes = 100 * abs(results["alpha"].values)
    line = hv.Curve(([sizes.min(), sizes.max()], [level] * 2), label=label)
    return line.opts(color="black", line_dash="dashed", line_width=1.2)


def _plot_against_alpha(
    values: xr.DataArray,
    label: str,
    unstable: xr.DataArray,
    extra_layers: Sequence[hv.Element] = (),
) -> hv.Overlay:
    alpha = values["alpha"].values
    axes = [("alpha", "Size of α (%)" if (alpha < 0).any() else "α (%)"), ("value", label)]
    visible, layers = values.where(np.isfinite(values) & (values > 0)).values, []
    for is_negative, mask, sizes in _split_by_sign(alpha):
        for index, symbol in enumerate(values["symbol"].values):
            name = f"{symbol}, α < 0" if is_negative else symbol
            curve = hv.Curve((sizes, visible[index, mask]), *axes, label=name)
            layers.append(curve.opts(color=get_color(index), line_width=1 if is_negative else 2))
    rows, columns = np.nonzero(unstable.values)
    if len(rows):
        points = 100 * abs(alpha[columns]), visible[rows, columns]
        crosses = hv.Scatter(points, *axes, label="unstable")
        layers.append(crosses.opts(marker="x", color="black", size=8, line_width=2))
    overlay = overlay_with_legend([*layers, *extra_layers], SCREEN_WIDTH)
    return overlay.opts(logx=True, logy=True, height=380, xformatter="%g")


@ensure_setup
def plot_histograms(results: xr.Dataset) -> hv.Layout:
    """Return each parameter's errors, under the Gaussian that the Cramér-Rao bound predicts.

    Parameters
    ----------
    results : xarray.Dataset
        From `single_parameter_study`, or one candidate of `multi_parameter_study`.

    Returns
    -------
    holoviews.Layout
        A histogram of the converged fits for each parameter, in % of its true value.
    """
    panels = []
    for name in results["parameter"].values:
        selected = results.sel(parameter=name)
        size = abs(selected["truth"].item())
        unit, factor = ("%", 100 / size) if size else (selected["unit"].item(), 1.0)
        errors = (
            factor * (selected["estimate"] - selected["truth"]).values[selected["converged"].values]
        )
        bound_std = factor * np.sqrt(selected["crlb"].item())
        half_width = max(
            4 * bound_std if np.isfinite(bound_std) else 0, abs(errors).max(initial=1e-12)
        )
        counts, edges = np.histogram(errors, 16, (-half_width, half_width))
        axes = (
            ("error", format_label(f"Error of {selected['symbol'].item()}", unit)),
            ("n", "Number of fits"),
        )
        x = np.linspace(-half_width, half_width, 200)
        density = np.exp(-0.5 * (x / bound_std) ** 2) / (bound_std * np.sqrt(2 * np.pi))
        heights = density * len(errors) * (edges[1] - edges[0])
        predicted = hv.Curve((x, heights), *axes, label="Cramér-Rao bound").opts(color=COLORS[1])
        bars = hv.Histogram((edges, counts), kdims=axes[0], vdims=axes[1], label="estimates")
        panels.append((bars * predicted).opts(xticks=4, hooks=_SMALL_PANEL_HOOKS))
    return arrange_panels(panels, 3, 240)


@ensure_setup
def plot_convergence(results: xr.Dataset) -> hv.Layout | None:
    """Return the sum of squared errors at each iteration of the first realization's fit.

    Parameters
    ----------
    results : xarray.Dataset
        From `multi_parameter_study`.

    Returns
    -------
    holoviews.Layout or None
        A panel for each candidate signal; None if the estimator kept no ``sse_history``.
    """
    if "sse_history" not in results:
        return None
    panels = []
    for name in results["candidate"].values:
        selected = results.sel(candidate=name).isel(realization=0)
        history, unit = selected["sse_history"].dropna("iteration"), selected["signal_unit"].item()
        axes = (
            ("iteration", "Iteration number"),
            ("sse", format_label("SSE", format_squared_unit(unit))),
        )
        points = history["iteration"].values, history.values
        floor = np.full(len(history), results.attrs["samples"] * selected["noise_std"].item() ** 2)
        panel = (
            hv.Curve(points, *axes, label="fit").opts(color=get_color(0))
            * hv.Scatter(points, *axes).opts(color=get_color(0), size=7)
            * hv.Curve((points[0], floor), *axes, label="noise alone, N·σn²").opts(
                color="black", line_dash="dashed", line_width=1
            )
        )
        panels.append(panel.opts(logy=True, title=format_signal_label(name)))
    return arrange_panels(panels)


@ensure_setup
def plot_ellipses(results: xr.Dataset, pairs: Sequence[tuple[str, str]] | None = None) -> hv.Layout:
    """Return the estimates of pairs of parameters inside their predicted 95 % ellipses.

    Parameters
    ----------
    results : xarray.Dataset
        From `multi_parameter_study`.
    pairs : list of (str, str), optional
        The parameters' names. By default, the most correlated pair, a middling one and the least.

    Returns
    -------
    holoviews.Layout
        A row for each candidate signal, in % of the true values. One parameter gives a histogram.
    """
    if pairs is None:
        pairs = _select_pairs(results["covariance"].isel(candidate=0))
    if not pairs:
        return plot_histograms(results.isel(candidate=0))
    panels = []
    for name in results["candidate"].values:
        for pair in pairs:
            selected = results.sel(candidate=name, parameter=list(pair), parameter_2=list(pair))
            size = abs(selected["truth"].values)
            factor = np.where(size, 100 / np.where(size, size, 1), 1)
            axes = [
                (
                    f"axis{index}",
                    f"Error of {selected['symbol'].values[index]} (%)"
                    if size[index]
                    else f"Error of {format_parameter_label(selected.isel(parameter=index))}",
                )
                for index in range(2)
            ]
            errors = (selected["estimate"] - selected["truth"]).values.T * factor
            dots = hv.Scatter(errors, *axes, label="estimates")
            layers = [dots.opts(color=get_color(0), size=4, alpha=0.7)]
            covariance = selected["covariance"].values * np.outer(factor, factor)
            if np.isfinite(covariance).all():
                outline = hv.Curve(
                    compute_ellipse(np.zeros(2), covariance), *axes, label="predicted 95 %"
                )
                layers.append(outline.opts(color="black", line_width=1.2))
            options = {"xticks": 4, "padding": 0.08, "hooks": _SMALL_PANEL_HOOKS}
            panels.append(hv.Overlay(layers).opts(title=format_signal_label(name), **options))
    return arrange_panels(panels, len(pairs), 290)


def _select_pairs(covariance: xr.DataArray) -> list[tuple[str, str]]:
    """Return the parameter pairs with the highest, the median and the lowest correlation."""
    frame = covariance.to_pandas()

    def compute_squared_correlation(pair: tuple[str, str]) -> float:
        a, b = pair
        return np.nan_to_num(frame.at[a, b] ** 2 / frame.at[a, a] / frame.at[b, b])

    ranked = sorted(combinations(frame.index, 2), key=compute_squared_correlation, reverse=True)
    return list(dict.fromkeys(ranked[:1] + ranked[len(ranked) // 2 :][:1] + ranked[-1:]))
