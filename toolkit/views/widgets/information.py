"""The widget that predicts the errors of a test from the Fisher matrix."""

from typing import Literal

import ipywidgets as ipw
import numpy as np
import pandas as pd
import xarray as xr

from toolkit.analysis.requirements import PlannedRecord
from toolkit.errors import ErrorCode, InputError
from toolkit.estimation.dataset import build_parameter_coords
from toolkit.estimation.decomposition import FisherDecomposition
from toolkit.estimation.problem import build_problem
from toolkit.method.information import fisher
from toolkit.method.volume import rank_candidates
from toolkit.models.adjusted import AdjustedModel
from toolkit.models.protocol import Array, check_time
from toolkit.plotting.charts import Series, Style, compute_range
from toolkit.studies.study import Study
from toolkit.views.screen import compute_ellipse, get_series_style
from toolkit.views.tables import table
from toolkit.views.widgets.controls import (
    build_checkbox,
    build_control,
    build_row,
    build_slider,
    choose_slider_step,
)
from toolkit.views.widgets.explorer import ParameterControls, SavingExplorer
from toolkit.views.widgets.live_plots import PlotLayout

_SAMPLE_RATES = (1, 2, 5, 10, 25, 30, 50, 60, 100, 120, 200, 500, 1000)
_MAX_LINEAR_ERROR = 30  # percent


class InformationExplorer(SavingExplorer):
    """A widget that ranks signals by the Fisher matrix, and shows the errors that it predicts.

    The sliders are the plant's true values. Nothing is fitted.

    Parameters
    ----------
    model : Model or Study
        The model. A `Study` gives its own, and its settings fill the other arguments.
    recording : xarray.Dataset, optional
        The measurement, with the model's names for its signals. By default it is the model's own
        output with noise. A recording takes the place of the last four arguments.
    parameters : list or dict, optional
        The names that are ticked at first. A dict also sets where they start, in their own units.
    signals : list of str, optional
        The signals to choose from. By default, those of the recording or the model's first four.
    window : (float, float), optional
        The record's start and end in s: by default 0 to 10 s, or to 39 s past a grid's events.
    sample_rate : float, default 50
        Samples a second.
    snr_db : float, default 80
        Where the slider of the signal-to-noise ratio starts, in dB.
    std : dict, optional
        The noise's standard deviation by signal, in its unit, in place of the SNR.

    Attributes
    ----------
    plots : list
        The two plots at the controls' current values, for `save_figure`.
    messages : list of (bool or None, str)
        The findings, warnings and errors that are shown above the plots.
    results : dict of xarray.Dataset
        `fisher` for each ticked signal, with its volume in relative units. The best comes first.
    """

    plot_layouts = (PlotLayout(legend_position="right"), PlotLayout("y", "right"))
    results: dict[str, xr.Dataset]

    def _build_controls(self) -> list[ipw.Widget]:
        scenario = self.scenario
        start, end = scenario.window
        has_recording = scenario.recording is not None
        self.parameters = ParameterControls(scenario, {})
        self.signals = {
            name: build_checkbox(name, index < 2) for index, name in enumerate(scenario.signals)
        }
        rates = [(f"{rate:g}", rate) for rate in sorted({*_SAMPLE_RATES, scenario.sample_rate})]
        self.sample_rate = build_control(
            ipw.SelectionSlider, "Samples/s", 230, options=rates, value=scenario.sample_rate
        )
        self.sample_rate.layout.display = "none" if has_recording else None
        step = 10.0 ** np.floor(np.log10((end - start) / 20 or 1))
        self.window = build_slider(
            ipw.FloatRangeSlider,
            "Window (s)",
            300,
            value=(start, end),
            min=start,
            max=end if has_recording else 2 * end - start,
            step=choose_slider_step(step, start, end),
        ).add_class("nfim-range")
        self.pair = [
            build_control(ipw.Dropdown, "Ellipse of", 170),
            build_control(ipw.Dropdown, "and", 130),
        ]
        self._observe([*self.parameters.inputs, *self.signals.values()])
        self._observe([self.sample_rate, self.window, *self.pair])
        self.reset_button = self._build_button("Reset", "Reset the sliders", self.parameters.reset)
        return [
            self._build_tabs(self.parameters.pages),
            build_row(self.snr, self.sample_rate, self.window),
            build_row(*self.signals.values(), *self.pair, self.reset_button),
        ]

    def _get_selection(self) -> tuple[dict[str, float], list[str]]:
        signals = [name for name, checkbox in self.signals.items() if checkbox.value]
        if not signals or not self.parameters.selected_values:
            message = "Tick at least one parameter and one signal."
            raise InputError(message, ErrorCode.MISSING_VALUE)
        return self.parameters.selected_values, signals

    def _compute(self) -> None:
        self.results = {}
        scenario, truth = self.scenario, self.parameters.values
        values, signals = self._get_selection()
        data = self._build_measurement(signals, truth, self.window.value, self.sample_rate.value)
        changed = scenario.select_changed(truth)
        model = AdjustedModel(scenario.cached_model, changed) if changed else scenario.cached_model

        # The plots use plain arrays. Building the Datasets first would delay the slider.
        time = check_time(data["time"].values)
        # An artificial measurement has white noise, so its residual need not be analyzed.
        noise: Literal["white", "auto"] = "white" if scenario.recording is None else "auto"
        recordings = {name: data[[name]] for name in signals}
        problems = {name: build_problem(model, recordings[name], values) for name in signals}
        records = {name: PlannedRecord(problems[name], 0, noise) for name in signals}
        decompositions = {  # in relative units
            name: next(record.iter_predictions(time[-1:])).marginal
            for name, record in records.items()
        }
        ranking = rank_candidates(decompositions, np.ones(len(values)))
        best = ranking[0]
        symbols = build_parameter_coords(problems[best])["symbol"][1]
        end_times = np.linspace(time.min(), time.max(), 21)[1:]
        errors = 100 * np.array([p.relative_std for p in records[best].iter_predictions(end_times)])

        pair = self._update_pair(list(values), symbols)
        ellipses = self._build_ellipses(decompositions, pair)
        error_lines = [
            _build_line(index, symbol, end_times, errors[:, index])
            for index, symbol in enumerate(symbols)
        ]
        # Before the event, errors are huge. Show three decades above the final ones at most.
        low, high = compute_range([errors[-1], np.minimum(errors, 1e3 * errors[-1])], log=True)
        x_label, y_label = (f"Error of {symbols[index]} (%)" for index in pair)
        labels = "End of the record (s)", f"Error from {best} (%)"
        self.plots = [
            self._build_chart(0, ellipses, x_label, y_label),
            self._build_chart(1, error_lines, *labels, (low, high)),
        ]

        def report_results() -> None:
            self.results = {
                name: fisher(model, recordings[name], values, noise=noise, scale="relative")
                for name in ranking
            }
            self._check_stability(time, best, truth)
            self._report_ranking(symbols, 100 / abs(records[best].sizes))
            if any("noise_std" not in data[name].attrs for name in signals):
                text = "The noise is taken from the residual, so any misfit widens these errors."
                self.messages.append((None, text))

        self._deferred.append(report_results)

    def _report_ranking(self, symbols: list[str], to_percent: Array) -> None:
        rows = {}
        for position, (name, result) in enumerate(self.results.items(), 1):
            errors = zip(symbols, result["std"].values * to_percent, strict=True)
            rows[f"{position}. {name}"] = {
                "directions": f"{result['rank'].item()} of {len(symbols)}",
                "volume Ve": result["volume"].item(),
                **{f"std {symbol} (%)": error for symbol, error in errors},
            }
        self.table = str(table(pd.DataFrame.from_dict(rows, "index")).data)
        best, result = next(iter(self.results.items()))
        summary = result.attrs["summary"]
        if result["rank"].item() < len(symbols):
            self.messages.append((False, f"No signal determines them all. From {best}: {summary}"))
            self.error_codes.add(ErrorCode.UNIDENTIFIABLE)
            return
        self.messages.append((None, f"{best} ranks first. {summary}"))
        if (result["std"].values * to_percent).max() > _MAX_LINEAR_ERROR:
            text = (
                f"The prediction is linear, so errors above {_MAX_LINEAR_ERROR} % are only rough."
            )
            self.messages.append((None, text))

    def _update_pair(self, names: list[str], symbols: list[str]) -> list[int]:
        """Offer `names` in both dropdowns, and return the indices of the selected two."""
        options = tuple(zip(symbols, names, strict=True))
        excluded = None
        for dropdown in self.pair:
            if tuple(dropdown.options) != options:
                previous, dropdown.options = dropdown.value, options
                allowed = [name for name in names if name != excluded] or names
                dropdown.value = previous if previous in allowed else allowed[0]
            excluded = dropdown.value
        return [names.index(dropdown.value) for dropdown in self.pair]

    def _build_ellipses(
        self, decompositions: dict[str, FisherDecomposition], pair: list[int]
    ) -> list[Series]:
        """Return each signal's 95 % ellipse of `pair`, marginalized over the other parameters."""
        lines = []
        for index, name in enumerate(self.signals):  # a signal keeps its color when others go
            if name in decompositions and pair[0] != pair[1]:
                covariance = 100**2 * decompositions[name].covariance  # in %²
                if np.isfinite(block := covariance[np.ix_(pair, pair)]).all():
                    lines.append(_build_line(index, name, *compute_ellipse(np.zeros(2), block).T))
        if not lines:
            text = "An ellipse needs two different parameters that a signal determines."
            self.messages.append((None, text))
        return lines

    def study(self) -> Study:
        """Return the controls' current values as the settings of the multi-parameter study.

        Returns
        -------
        Study
            The sliders are its true values, and its fits start 5 % from them.
        """
        values, signals = self._get_selection()
        return self.scenario.build_study(
            self.parameters.values,
            parameters=self.scenario.choose_start_values(values),
            signals=signals,
            snr_db=self.snr.value,
            sample_rate=self.sample_rate.value,
            window=self.window.value,
        )


def _build_line(index: int, label: str, x: Array, y: Array) -> Series:
    options = get_series_style(index)
    return Series(x, y, Style(options["color"], dash=options.get("line_dash", "solid")), label)
