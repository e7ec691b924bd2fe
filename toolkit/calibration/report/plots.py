"""The charts of one test: its played-in signals, and the measurement over the models."""

from collections.abc import Sequence
from html import escape

import numpy as np
import xarray as xr
from IPython.display import HTML

from toolkit.calibration.analysis.metrics import compute_frequency_deviation
from toolkit.calibration.experiments.experiment import CalibrationExperiment
from toolkit.calibration.outcome import Check, Outcome
from toolkit.calibration.report.formatting import choose_display_unit
from toolkit.calibration.settings import ExperimentKind
from toolkit.errors import check_names
from toolkit.grid.recorded_events import RecordedReference
from toolkit.models.protocol import Array
from toolkit.plotting.charts import Axis, Chart, Layer, Series, Span, Style
from toolkit.plotting.style import COLORS, format_signal_label
from toolkit.plotting.svg import render_legend_entry, render_svg

# Widths and dashes tell the series apart on a printer without colour.
MEASURED_STYLE = Style("#000000", 0.8, opacity=0.75)
READING_STYLE = Style("#000000", dash="none", marker="circle", marker_size=3.5, opacity=0.75)
_ON_FILE_STYLE = Style(COLORS[1], 1.3, "dashed")
_DELIVERED_STYLE = Style(COLORS[5], 3.2)
_RESIDUAL_STYLE = Style(COLORS[0], 0.7)
_OUTLIER_STYLE = Style("#c4001a", dash="none", marker="circle", marker_size=6)
_AIR_GAP_STYLE = Style("#777777", 0.8, "dotted")
STEADY_COLOR, _IGNORED_COLOR, _NOISE_COLOR = "#888888", COLORS[4], COLORS[2]

# In pixels. A test with three signals then fits on one page of A4 or Letter.
_SIGNAL_HEIGHT, _INPUT_HEIGHT, _RESIDUAL_HEIGHT, _CURVE_HEIGHT = 100, 66, 44, 260


class ResponsePlots(HTML):
    """The plots of some `checks` of an `outcome`, as HTML.

    `plots` has the chart of each signal without its residual, which `save_figure` draws.
    """

    def __init__(self, outcome: Outcome, checks: Sequence[Check]) -> None:
        self.plots: list[Chart] = []
        parts = []
        for check in checks:
            stacks = build_signal_charts(outcome, check)
            self.plots += [stack[0]._replace(title=check.trial.name) for stack in stacks]
            parts.append(f"<h3>{escape(check.trial.title)}: {check.verdict}</h3>")
            parts.append(f"<p>{render_legend(check.trial, stacks)}</p>")
            parts += [f"<div>{render_svg(stack)}</div>" for stack in stacks]
        classes = "nfim-text mathjax_ignore tex2jax_ignore"
        super().__init__(f'<div class="{classes}">{"".join(parts)}</div>')


def plot_tests(outcome: Outcome, tests: str | Sequence[str] | None = None) -> ResponsePlots:
    """Plot each test of a calibration: the measurement over the model, and the residual.

    Parameters
    ----------
    outcome : Outcome
        The result of `Calibration.run`, or of `assess`.
    tests : str or list of str, optional
        The names of the tests to plot. By default, all of them.

    Returns
    -------
    IPython.display.HTML
        The plots of the report. They are SVG, so a notebook shows them without `setup`.
        `save_figure` writes them for print, without the residuals.
    """
    checks = {check.trial.title: check for check in outcome.checks}
    names = [tests] if isinstance(tests, str) else list(tests or checks)
    check_names("test", names, checks)
    return ResponsePlots(outcome, [checks[name] for name in names])


def get_simulations(outcome: Outcome, check: Check) -> dict[str, xr.Dataset]:
    """Return the models' signals by title: as on file, and then after any change."""
    if not outcome.estimate.changed:
        return {"model on file": check.after}
    title = "best fit, not delivered" if outcome.verdict == "rejected" else "delivered model"
    return {"model on file": check.before, title: check.after}


def render_legend(experiment: CalibrationExperiment, stacks: Sequence[Sequence[Chart]]) -> str:
    """Return the legend of the charts from `build_signal_charts`, as HTML."""
    styles = {
        layer.label: layer.style
        for stack in stacks
        for layer in reversed(stack[0].layers)
        if isinstance(layer, Series) and len(layer.x)
    }
    if experiment.outliers:  # it may be only in a played-in signal
        styles["outlier, left out"] = _OUTLIER_STYLE
    shadings = ["Green: twice the noise."]
    if experiment.kind is not ExperimentKind.CURVE:
        shadings = ["Grey: steady.", *shadings, *["Yellow: left out."][: len(experiment.ignored)]]
    entries = "".join(render_legend_entry(style, label) for label, style in styles.items())
    return " ".join([entries, *shadings])


def build_signal_charts(outcome: Outcome, check: Check) -> list[list[Chart]]:
    """Return two charts for each signal: the measurement over the models, and the residual."""
    experiment = check.trial
    if experiment.kind is ExperimentKind.CURVE:
        return [_build_open_circuit_charts(outcome, check)]
    time, stacks = experiment.data["time"].values, []
    for name, noise_std in zip(experiment.data, check.judged["noise_std"].values, strict=True):
        factor, unit = choose_display_unit(
            experiment.data[name].attrs.get("units", ""), experiment.mva
        )
        measured = factor * experiment.unmasked_data[name].values
        is_outlier = np.isin(time, experiment.outliers.get(str(name), ()))
        series = [
            Series.from_samples(
                time, factor * simulation[name].values, style, title, style is _ON_FILE_STYLE
            )
            for title, simulation, style in _list_model_styles(outcome, check)
        ]
        inliers = np.where(is_outlier, np.nan, measured)
        series.append(Series.from_samples(time, inliers, MEASURED_STYLE, "measured"))
        series += _build_outlier_series(time[is_outlier], measured[is_outlier])
        residual = factor * (experiment.data[name].values - check.after[name].values)
        residual_layers: list[Layer] = [
            _build_noise_band(factor * noise_std),
            Series.from_samples(time, residual, _RESIDUAL_STYLE),
        ]
        residual_axis = Axis("Residual", symmetric=True)
        stacks.append(
            [
                _build_time_chart(experiment, series, Axis(format_signal_label(name, unit))),
                _build_time_chart(experiment, residual_layers, residual_axis, _RESIDUAL_HEIGHT),
            ]
        )
    return stacks


def build_input_charts(experiment: CalibrationExperiment) -> list[Chart]:
    """Return a chart of each recorded signal that drives the model."""
    series_by_label: list[tuple[str, list[Series]]] = []
    inputs = experiment.inputs or xr.Dataset()
    for name, signal in inputs.items():
        factor, unit = choose_display_unit(signal.attrs.get("units", ""), experiment.mva)
        line = Series.from_samples(signal["time"].values, factor * signal.values, MEASURED_STYLE)
        valid = signal.dropna("time")
        times = np.asarray(experiment.outliers.get(str(name), ()), float)
        levels = factor * np.interp(times, valid["time"].values, valid.values)
        label = format_signal_label(f"unit.{name}", unit).removeprefix("unit ")
        series_by_label.append((label, [line, *_build_outlier_series(times, levels)]))
    if "angle" in inputs:
        time = inputs["time"].values
        deviation = compute_frequency_deviation(time, inputs["angle"].values)
        series_by_label.append(("Δf (Hz)", [Series.from_samples(time, deviation, MEASURED_STYLE)]))
    series_by_label += [
        ("Reference", [Series.from_samples(event.time, event.values, MEASURED_STYLE)])
        for event in experiment.events
        if isinstance(event, RecordedReference)
    ]
    return [
        _build_time_chart(experiment, series, Axis(label), _INPUT_HEIGHT)
        for label, series in series_by_label
    ]


def get_curve_voltage(experiment: CalibrationExperiment, time: Array) -> Array:
    """Return the recorded voltage of an open-circuit curve at each `time`, in pu."""
    voltage = experiment.plant.voltage  # type: ignore[attr-defined]
    return np.interp(time, voltage["time"].values, voltage.values)


def _list_model_styles(outcome: Outcome, check: Check) -> list[tuple[str, xr.Dataset, Style]]:
    """Return each model's title, signals and style, in drawing order: the judged model first."""
    models = reversed(get_simulations(outcome, check).items())
    styles = (_DELIVERED_STYLE, _ON_FILE_STYLE)
    return [(title, data, style) for (title, data), style in zip(models, styles, strict=False)]


def _build_outlier_series(x: Array, y: Array) -> list[Series]:
    series = Series.from_samples(x, y, _OUTLIER_STYLE, "outlier, left out", secondary=True)
    return [series] if len(x) else []


def _build_noise_band(noise_std: float) -> Span:
    return Span("y", -2 * noise_std, 2 * noise_std, _NOISE_COLOR)


def _build_time_chart(
    experiment: CalibrationExperiment,
    layers: Sequence[Layer],
    y_axis: Axis,
    height: int = _SIGNAL_HEIGHT,
) -> Chart:
    """Return `layers` over the experiment's time, with its steady and ignored stretches shaded."""
    start, end = experiment.data["time"].values[[0, -1]]
    spans = [Span("x", start, experiment.steady_until, STEADY_COLOR)]
    spans += [Span("x", low, high, _IGNORED_COLOR) for low, high in experiment.ignored]
    return Chart([*spans, *layers], Axis("Time (s)", (start, end)), y_axis, height=height)


def _build_open_circuit_charts(outcome: Outcome, check: Check) -> list[Chart]:
    """Return V against Ifd, corrected for their sensors so that the air-gap line is V = Ifd."""
    experiment = check.trial
    name, time = str(next(iter(experiment.data))), experiment.data["time"].values

    def get_sensor_value(key: str, default: float) -> float:
        return outcome.values.get(experiment.parameter_names.get(key, ""), default)

    gain, offset = get_sensor_value(f"{name}.gain", 1.0), get_sensor_value(f"{name}.offset", 0.0)
    voltage = get_curve_voltage(experiment, time) / get_sensor_value("input.v.gain", 1.0)

    def get_field_current(dataset: xr.Dataset) -> Array:
        return (dataset[name].values - offset) / gain

    air_gap, order = np.array([0, 1.05 * voltage.max()]), np.argsort(voltage)
    series = [Series(air_gap, air_gap, _AIR_GAP_STYLE, "air-gap line")]
    for title, simulation, style in _list_model_styles(outcome, check):
        current = get_field_current(simulation)[order]
        series.append(Series.from_samples(current, voltage[order], style, title))
    measured = get_field_current(experiment.data)
    series.append(Series.from_samples(measured, voltage, READING_STYLE, "measured"))
    is_outlier = np.isin(time, experiment.outliers.get(name, ()))
    outlier_currents = get_field_current(experiment.unmasked_data)[is_outlier]
    series += _build_outlier_series(outlier_currents, voltage[is_outlier])

    residual = measured - get_field_current(check.after)
    residual_layers: list[Layer] = [
        _build_noise_band(check.judged["noise_std"].item() / abs(gain)),
        Series.from_samples(measured, residual, READING_STYLE._replace(color=COLORS[0])),
    ]
    x_axis = Axis("Ifd (pu)", (0, 1.05 * max(air_gap[1], np.nanmax(measured))))
    y_axis = Axis(format_signal_label(f"{experiment.machine}.v", "pu"))
    return [
        Chart(series, x_axis, y_axis, height=_CURVE_HEIGHT),
        Chart(residual_layers, x_axis, Axis("Ifd residual", symmetric=True), height=_INPUT_HEIGHT),
    ]
