"""The widget that shows a model over its measurement, for tuning by hand or by a fit."""

import ipywidgets as ipw
import numpy as np
import xarray as xr

from toolkit.errors import ErrorCode, InputError
from toolkit.estimation.fit import fit
from toolkit.models.simulation import simulate
from toolkit.plotting.charts import Style
from toolkit.plotting.style import COLORS, GREY, format_label, format_signal_label
from toolkit.studies.study import Study
from toolkit.views.fits import fit_table
from toolkit.views.text import format_number
from toolkit.views.widgets.controls import build_control, build_row
from toolkit.views.widgets.explorer import (
    ParameterControls,
    SavingExplorer,
    build_level_lines,
    build_signal_line,
)


class TransientExplorer(SavingExplorer):
    """A widget that shows a model over its measurement, with a button that fits what is ticked.

    The sliders change the model. An event's sliders change an artificial measurement too.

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
    result : xarray.Dataset or None
        The last `fit`.
    """

    result: xr.Dataset | None = None

    def _build_controls(self) -> list[ipw.Widget]:
        scenario = self.scenario
        # An event's values apply to an artificial measurement too, so they are known exactly.
        events = scenario.event_parameters if scenario.recording is None else []
        self._known_names = [name for name in events if name not in scenario.start_values]
        self.parameters = ParameterControls(scenario, scenario.start_values, self._known_names)
        self.signal = build_control(ipw.Dropdown, "Signal", 200, options=scenario.signals)
        self._observe([*self.parameters.inputs, self.signal])
        self.fit_button = self._build_button(
            "Fit", "Fit the ticked parameters to this signal", self._run_fit, primary=True
        )
        self.reset_button = self._build_button("Reset", "Reset the sliders", self.parameters.reset)
        return [
            self._build_tabs(self.parameters.pages),
            build_row(self.signal, self.snr, self.fit_button, self.reset_button),
        ]

    def _build_data(self) -> xr.Dataset:
        values = self.parameters.values
        event_values = {name: values[name] for name in self._known_names}
        return self._build_measurement([self.signal.value], event_values)

    def _compute(self) -> None:
        scenario, name = self.scenario, self.signal.value
        measured = self._build_data()[name]
        time, unit = measured["time"].values, scenario.model.signals.get(name, "")
        values = scenario.select_changed(self.parameters.values)
        simulated = simulate(scenario.cached_model, time, name, values)[name]
        self._check_stability(time, name, values)
        residual = measured.values - simulated.values
        signal_lines = [
            build_signal_line("measured", time, measured.values, Style(GREY, 1.0)),
            build_signal_line("model", time, simulated.values, Style(COLORS[0])),
        ]
        residual_lines = [
            build_signal_line("measured − model", time, residual, Style(COLORS[1], 1))
        ]
        noise_std = measured.attrs.get("noise_std")
        if noise_std:
            residual_lines.append(build_level_lines("noise, ±2·σn", time, 2 * noise_std, "black"))
        self.plots = [
            self._build_chart(0, signal_lines, "Time (s)", format_signal_label(name, unit)),
            self._build_chart(1, residual_lines, "Time (s)", format_label("Residual", unit)),
        ]
        if not simulated["diverged"]:
            rms = np.sqrt(np.nanmean(residual**2))
            text = f"The residual's RMS is {format_number(rms)} {unit}".strip()
            ratio = f", or {format_number(rms / noise_std)} times the noise σn" if noise_std else ""
            self.messages.append((None, f"{text}{ratio}."))

    def _get_start_values(self) -> dict[str, float]:
        if not self.parameters.selected_values:
            message = "No parameter is ticked. Tick those to estimate."
            raise InputError(message, ErrorCode.MISSING_VALUE)
        return self.parameters.selected_values

    def _get_fixed_values(self) -> dict[str, float]:
        selected = self.parameters.selected_values
        return {name: v for name, v in self.parameters.values.items() if name not in selected}

    def _run_fit(self) -> None:
        scenario, start = self.scenario, self._get_start_values()
        fixed = scenario.select_changed(self._get_fixed_values())
        self.result = fit(scenario.model, self._build_data(), start, fixed=fixed)
        self.parameters.set_values(self.result["estimate"].to_series().to_dict())
        truth = {name: scenario.parameters[name].value for name in start}
        caption = f"Fitted on {self.signal.value}"
        table = fit_table(self.result, caption, truth if scenario.recording is None else None)
        self.table = str(table.data)

    def study(self) -> Study:
        """Return the controls' current values as the settings of the multi-parameter study.

        Returns
        -------
        Study
            Its fits start at the ticked sliders, and the other sliders are its true values.
        """
        return self.scenario.build_study(
            self._get_fixed_values(),
            parameters=self._get_start_values(),
            signals=[self.signal.value],
            snr_db=self.snr.value,
        )
