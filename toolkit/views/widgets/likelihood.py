"""The widget that shows Fisher information as the curvature of the log-likelihood."""

import ipywidgets as ipw
import numpy as np

from toolkit.estimation.fit import fit
from toolkit.models.simulation import simulate
from toolkit.plotting.charts import Series, Style
from toolkit.plotting.style import COLORS, GREY, format_label, format_signal_label
from toolkit.views.text import format_number
from toolkit.views.widgets.controls import build_row
from toolkit.views.widgets.explorer import Explorer, build_parameter_slider, build_signal_line

_Y_LIMITS = (-60.0, 5.0)  # fixed, so that the peak visibly sharpens as the noise falls


class LikelihoodExplorer(Explorer):
    """A widget that shows a guess at one parameter, beside its log-likelihood.

    It takes the first parameter and the first signal. The parabola is ``−F·(p − peak)²/2``, with
    the Fisher information F taken at the peak.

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
    """

    def _build_controls(self) -> list[ipw.Widget]:
        self._name, value = next(iter(self.scenario.start_values.items()))
        self.guess = build_parameter_slider(self.scenario, self._name, value, width=380)
        self._observe([self.guess])
        return [build_row(self.guess, self.snr)]

    def _compute(self) -> None:
        scenario, name, signal = self.scenario, self._name, self.scenario.signals[0]
        model, parameter, guess = scenario.cached_model, scenario.parameters[name], self.guess.value
        data = self._build_measurement([signal])
        time, measured = data["time"].values, data[signal].values
        result = fit(model, data, {name: parameter.value})
        peak, std, noise_std = (result[key].item() for key in ("estimate", "std", "noise_std"))

        # Evaluate across the slider's range, and more densely around the peak.
        low, high = self.guess.min, self.guess.max
        near_peak = peak + min(std, high - low) * np.linspace(-11, 11, 23)
        values = np.unique(np.clip(np.r_[np.linspace(low, high, 41), near_peak], low, high))
        # The guess is a separate run, so that moving it leaves the sweep in the cache.
        sweep = simulate(model, time, signal, {name: np.r_[values, peak]})[signal].values
        guessed = simulate(model, time, signal, {name: guess})[signal].values
        runs = np.vstack([sweep, guessed])
        sse = np.nansum((measured - runs) ** 2, axis=1)
        sse[np.isnan(runs).any(axis=1)] = np.nan
        log_likelihood = (sse[-2] - sse) / (2 * noise_std**2)  # relative to the peak

        signal_lines = [
            build_signal_line("measured", time, measured, Style(GREY, 1.0)),
            build_signal_line("your guess", time, guessed, Style(COLORS[1])),
        ]
        likelihood_lines = [
            Series(
                values, -0.5 * ((values - peak) / std) ** 2, Style(GREY, 4.0), "parabola from F"
            ),
            Series(values, log_likelihood[:-2], Style(COLORS[0]), "log-likelihood"),
            Series(np.full(2, guess), np.array(_Y_LIMITS), Style(COLORS[1]), "your guess"),
        ]
        symbol, unit = scenario.get_symbol(name), f" {parameter.unit}".rstrip()
        signal_label = format_signal_label(signal, data[signal].attrs.get("units"))
        labels = format_label(symbol, parameter.unit), "Log-likelihood less its peak"
        self.plots = [
            self._build_chart(0, signal_lines, "Time (s)", signal_label),
            self._build_chart(1, likelihood_lines, *labels, _Y_LIMITS),
        ]
        text = (
            f"The peak is at {symbol} = {format_number(peak, 4)}{unit}, and your guess lies "
            f"{format_number(abs(log_likelihood[-1]))} below it. Its curvature is F = "
            f"{format_number(std**-2)}, so the standard error is {format_number(std)}{unit}."
        )
        self.messages.append((None, text))
