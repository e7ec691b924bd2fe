"""Tables and plots of one fit, and of a model's sensitivities."""

from collections.abc import Mapping

import holoviews as hv
import numpy as np
import pandas as pd
import xarray as xr

from toolkit.errors import ErrorCode, InputError
from toolkit.plotting.charts import downsample
from toolkit.plotting.style import SCREEN_WIDTH, format_label, format_signal_label, get_color
from toolkit.views.screen import (
    arrange_panels,
    ensure_setup,
    format_parameter_label,
    get_series_style,
    overlay_with_legend,
    trace,
)
from toolkit.views.tables import Table, table


def fit_table(
    result: xr.Dataset, caption: str = "", truth: Mapping[str, float] | None = None
) -> Table:
    """Return the estimates of one fit, with their 95 % intervals and their flags.

    Parameters
    ----------
    result : xarray.Dataset
        From `fit` or `identify`, for one realization.
    caption : str, optional
        The title.
    truth : dict, optional
        True values by name, in the parameters' units, for a further column.

    Returns
    -------
    Table
        A row for each parameter, in its own unit.
    """
    if "realization" in result.dims:
        message = "result has several realizations. Select one, as in .isel(realization=0)."
        raise InputError(message, ErrorCode.SHAPE_MISMATCH)
    rows, digit_counts = {}, []
    for name in result["parameter"].values.tolist():
        selected = result.sel(parameter=name)
        estimate, std = selected["estimate"].item(), selected["std"].item()
        with np.errstate(all="ignore"):  # show one digit beyond the standard error
            relative = np.divide(std, abs(estimate))
            digit_counts.append(int(np.clip(np.nan_to_num(2.5 - np.log10(relative)), 3, 9)))
        flags = {
            "not converged": not selected["converged"],
            "at a bound": selected["at_bound"],
            "not determined": np.isinf(std),
            "model error": selected["model_error"],
            "residual not white": not (selected["white"].all() or selected["model_error"]),
            "misfit": not selected["consistent"].all(),
        }
        rows[name] = {
            "unit": selected["unit"].item() or "–",
            **({"true value": float(truth.get(name, np.nan))} if truth else {}),
            "start": selected["start"].item(),
            "estimate": estimate,
            "std (%)": 100 * relative,
            "95 % interval from": selected["low"].item(),
            "to": selected["high"].item(),
            "flags": ", ".join(text for text, raised in flags.items() if raised) or "none",
        }
    digits: dict[str, int | list[int]] = {"true value": 6, "start": 6, "std (%)": 2}
    digits |= dict.fromkeys(("estimate", "95 % interval from", "to"), digit_counts)
    return table(pd.DataFrame.from_dict(rows, "index").rename_axis("parameter"), caption, digits)


@ensure_setup
def plot_residuals(measured: xr.Dataset, **simulated: xr.Dataset) -> hv.Layout:
    """Return the residual of each signal: the measurement less each simulation.

    Parameters
    ----------
    measured : xarray.Dataset
        One recording.
    **simulated : xarray.Dataset
        Results of `simulate` at the same times. Each keyword is a name in the legend.

    Returns
    -------
    holoviews.Layout
        A panel for each signal, in its own unit.
    """
    panels = []
    for name, signal in measured.data_vars.items():
        curves = [
            trace(
                signal.copy(data=signal.values - dataset[name].values), label.replace("_", " ")
            ).opts(color=get_color(index), line_width=1)
            for index, (label, dataset) in enumerate(simulated.items())
        ]
        overlay = overlay_with_legend(curves)
        panels.append(overlay.opts(show_legend=len(curves) > 1, title="Residual"))
    return arrange_panels(panels, height=260)


@ensure_setup
def plot_sensitivities(result: xr.Dataset, relative: bool = True) -> hv.Layout:
    """Return the sensitivity of each signal to each parameter, against time.

    A large curve marks a parameter that the signal determines well. Two curves of the same shape
    mark parameters that it cannot tell apart.

    Parameters
    ----------
    result : xarray.Dataset
        From `compute_sensitivities`.
    relative : bool, default True
        Whether to show p·∂y/∂p, so that all curves have the signal's unit. Otherwise, and for a
        parameter whose value is zero, a curve is ∂y/∂p, and its legend entry gives the unit of p.

    Returns
    -------
    holoviews.Layout
        A panel for each signal, with a curve for each parameter.
    """
    signals = {name: data for name, data in result.data_vars.items() if "time" in data.dims}
    if not signals or not {"parameter", "value"} <= set(result.coords):
        message = "result must be a Dataset from compute_sensitivities, on parameter and time."
        raise InputError(message, ErrorCode.INVALID_TYPE)
    if "parameter" not in result.dims:  # one parameter was selected
        result = result.expand_dims("parameter")
    panels, quantity = [], "p·∂y/∂p" if relative else "∂y/∂p"
    for name, signal in signals.items():
        axes = ("time", "Time (s)"), ("value", format_label(quantity, signal.attrs["signal_unit"]))
        curves = []
        for index in range(result.sizes["parameter"]):
            selected = result.isel(parameter=index)
            label, scale = str(selected["symbol"].item()), selected["value"].item()
            if not (relative and scale):
                label, scale = f"{label}, per {selected['unit'].item() or 'unit'}", 1.0
            points = downsample(result["time"].values, scale * selected[name].values)
            curves.append(hv.Curve(points, *axes, label=label).opts(**get_series_style(index)))
        overlay = overlay_with_legend(curves, SCREEN_WIDTH // min(len(signals), 2))
        panels.append(overlay.opts(title=format_signal_label(name)))
    return arrange_panels(panels, height=320)


@ensure_setup
def plot_intervals(truth: Mapping[str, float] | None = None, **fits: xr.Dataset) -> hv.Layout:
    """Return the 95 % intervals of one or more fits, side by side.

    Parameters
    ----------
    truth : dict, optional
        True values by name, in the parameters' units. By default, the first fit's estimates.
    **fits : xarray.Dataset
        Results of `fit`, each for one realization. Each keyword is a name in the legend.

    Returns
    -------
    holoviews.Layout
        The intervals in % from `truth`. Parameters that start at zero are left out.
    """
    reference = next(iter(fits.values()))
    names = reference["parameter"].values[(reference["start"] != 0).values].tolist()
    center = np.array(
        [
            (truth or {}).get(name, reference["estimate"].sel(parameter=name).item())
            for name in names
        ]
    )
    axes = [
        ("low", f"Departure from the {'truth' if truth else 'estimate'} (%)"),
        ("row", "Parameter"),
    ]
    layers = [hv.VLine(0).opts(color="black", line_width=1)]
    for index, (label, result) in enumerate(fits.items()):
        aligned = result.reindex(parameter=names)
        low, estimate, high = (
            100 * (aligned[key].values - center) / abs(center)
            for key in ("low", "estimate", "high")
        )
        rows = -np.arange(len(names)) - 0.3 * (index - (len(fits) - 1) / 2)
        bars = np.column_stack([low, rows, high, rows])[np.isfinite(high - low)]
        layers.append(
            hv.Segments(bars, [*axes, "high", "row_end"]).opts(color=get_color(index), line_width=4)
        )
        layers.append(
            hv.Scatter((estimate, rows), *axes, label=label.replace("_", " ")).opts(
                color=get_color(index), size=8
            )
        )
    symbols = reference["symbol"].sel(parameter=names).values.tolist()
    ticks = [(-row, symbol) for row, symbol in enumerate(symbols)]
    plot = hv.Overlay(layers[1:] + layers[:1]).opts(
        yticks=ticks, ylim=(0.5 - len(names), 0.5), legend_position="top", padding=0.08
    )
    return arrange_panels([plot], height=130 + 34 * len(names))


@ensure_setup
def plot_profiles(result: xr.Dataset) -> hv.Layout:
    """Return each profile likelihood, over the parabola that the Fisher matrix assumes.

    Parameters
    ----------
    result : xarray.Dataset
        From `profile`.

    Returns
    -------
    holoviews.Layout
        The rise of χ² against each parameter. The dashed level bounds its interval.
    """
    panels, threshold = [], result.attrs["threshold"]
    for name in result["parameter"].values:
        selected = result.sel(parameter=name)
        points = (
            selected["profile_value"].dropna("point").values,
            selected["profile_chi2"].dropna("point").values,
        )
        axes = ("value", format_parameter_label(selected)), ("rise", "Rise of χ² (–)")
        x = np.linspace(points[0][0], points[0][-1], 100)
        parabola = ((x - selected["estimate"].item()) / selected["std"].item()) ** 2
        panel = (
            hv.Curve((x, parabola), *axes, label="Fisher").opts(color=get_color(1))
            * hv.Scatter(points, *axes, label="profile").opts(color=get_color(0), size=8)
            * hv.HLine(threshold).opts(color="black", line_dash="dashed", line_width=1)
        )
        panels.append(
            panel.opts(ylim=(-0.3, 2 * threshold), legend_position="top", xticks=4, padding=0.08)
        )
    return arrange_panels(panels, 3 if len(panels) != 4 else 2, 260)
