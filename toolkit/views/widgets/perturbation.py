"""The widget that shows how large a perturbation must be, and its effect on the nFIM."""

import ipywidgets as ipw
import numpy as np
import xarray as xr

from toolkit.errors import ErrorCode, InputError
from toolkit.estimation.points import evaluate_first_point
from toolkit.estimation.problem import build_problem
from toolkit.method.information import fisher
from toolkit.method.perturbation import MAX_ALPHA, choose_alpha, compute_perturbation
from toolkit.method.score import compute_score, nfim
from toolkit.models.simulation import simulate
from toolkit.plotting.charts import Series, Style, compute_range
from toolkit.plotting.style import COLORS, GREY, format_label
from toolkit.studies.study import Study
from toolkit.views.text import format_number
from toolkit.views.widgets.controls import (
    build_control,
    build_row,
    build_slider,
    choose_slider_step,
)
from toolkit.views.widgets.explorer import SavingExplorer, build_level_lines, build_signal_line
from toolkit.views.widgets.live_plots import PlotLayout

_SWEEP_ALPHAS = np.logspace(-3, 0.5, 15)


class PerturbationExplorer(SavingExplorer):
    """A widget that shows how large a perturbation must be, and the nFIM against α.

    It sets the difference curve ``d = y(p + α·p) − y(p)`` against the noise, at the model's own p.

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
    result : xarray.Dataset
        `nfim` at the current α.
    """

    plot_layouts = (PlotLayout(), PlotLayout(log="xy"))
    notebook = "perturbation_study"
    result: xr.Dataset

    def _build_controls(self) -> list[ipw.Widget]:
        scenario = self.scenario
        names = list(dict.fromkeys([*scenario.start_values, *scenario.slider_names]))
        self.parameter = build_control(ipw.Dropdown, "Parameter", 260, options=names)
        self.signal = build_control(ipw.Dropdown, "Signal", 200, options=scenario.signals)
        max_exponent = np.log10(100 * MAX_ALPHA)
        self.alpha = build_slider(
            ipw.FloatLogSlider, "α (%)", 340, value=5, min=-2, max=max_exponent, step=None
        )
        c = scenario.study.c if scenario.study else 1.05
        step = choose_slider_step(0.05, 1, c)
        self.c = build_control(ipw.FloatSlider, "C", 220, value=c, min=1, max=max(c, 5), step=step)
        self._observe([self.parameter, self.signal, self.alpha, self.c])
        self.choose_button = self._build_button(
            "Choose α", "Find the smallest α with σd ≥ C·σn", self._choose_alpha, primary=True
        )
        self._sweep_key: object = None
        self._sweep_lines: list[Series] = []
        rows = (
            build_row(self.parameter, self.signal, self.snr),
            build_row(self.alpha, self.c, self.choose_button),
        )
        return [self._build_tabs({"Perturbation": ipw.VBox(rows)})]

    def _get_values(self) -> dict[str, float]:
        name = self.parameter.value
        return {name: self.scenario.parameters[name].value}

    def _choose_alpha(self) -> None:
        data = self._build_measurement([self.signal.value])
        result = choose_alpha(self.scenario.model, data, self._get_values(), self.c.value)
        percent = 100 * result["alpha_chosen"].item()
        if percent > 0:
            with self.alpha.hold_sync():
                self.alpha.min = min(self.alpha.min, np.floor(np.log10(percent)))
                self.alpha.value = percent

    def _compute_sweep(self, data: xr.Dataset) -> list[Series]:
        """Return the nFIM against α, and its prediction from the Fisher information."""
        model, values = self.scenario.cached_model, self._get_values()
        # One batch for the whole sweep. Calling `nfim` for each α would be far slower.
        point = evaluate_first_point(build_problem(model, data, values, activate=False))
        steps = compute_perturbation(point, _SWEEP_ALPHAS)
        (runs,) = point.problem.simulate(point.p + np.nan_to_num(steps)[:, None])
        nfims = compute_score(point, [runs - point.y[0]], steps) ** 2
        predicted = (fisher(model, data, values)["fim"].item() * steps / 2) ** 2
        return [
            Series(100 * _SWEEP_ALPHAS, np.where(y > 0, y, np.nan), style, label)
            for y, style, label in [
                (predicted, Style(GREY, 4.0), "(F·Δ/2)²"),
                (nfims, Style(COLORS[0]), "nFIM"),
            ]
        ]

    def _compute(self) -> None:
        model, signal, c = self.scenario.cached_model, self.signal.value, self.c.value
        data, values = self._build_measurement([signal]), self._get_values()
        ((name, value),) = values.items()
        self.result = nfim(model, data, values, self.alpha.value / 100)
        step, sigma_d, noise_std = (
            self.result[key].item() for key in ("perturbation", "sigma_d", "noise_std")
        )
        if np.isnan(step):
            message = f"This α takes {name} beyond its limits in both directions. Lower it."
            raise InputError(message, ErrorCode.OUT_OF_RANGE)

        time, signal_unit = data["time"].values, model.signals.get(signal, "")
        nominal = simulate(model, time, signal)[signal].values
        perturbed = simulate(model, time, signal, {name: value + step})[signal].values
        self._deferred.append(lambda: self._check_stability(time, signal, {name: value + step}))
        difference_lines = [
            build_signal_line("noise", time, data[signal].values - nominal, Style("#C8C8C8", 1.0)),
            build_signal_line("d", time, perturbed - nominal, Style(COLORS[0])),
            build_level_lines("±C·σn", time, c * noise_std, "black"),
            build_level_lines("±σd", time, sigma_d, COLORS[1], "solid"),
        ]

        if self._sweep_key != (key := (name, signal, self.snr.value)):
            self._sweep_lines, self._sweep_key = self._compute_sweep(data), key
        heights = compute_range([line.y for line in self._sweep_lines], log=True, padding=0.01)
        marker = Series(
            np.full(2, self.alpha.value), heights, Style(COLORS[1], 1.5, "dashed"), "this α"
        )
        unit = self.scenario.parameters[name].unit
        label = format_label(f"nFIM of {self.scenario.get_symbol(name)}", unit and f"1/({unit})²")
        difference_label = format_label("Difference d", signal_unit)
        self.plots = [
            self._build_chart(0, difference_lines, "Time (s)", difference_label),
            self._build_chart(1, [*self._sweep_lines, marker], "α (%)", label),
        ]
        if np.isfinite(sigma_d):
            is_sufficient = sigma_d >= c * noise_std
            step_text = f"{format_number(step)} {unit}".strip()
            text = (
                f"σd is {format_number(sigma_d / noise_std)} times σn: "
                f"{'enough' if is_sufficient else 'too little'} for C = {c:g}. With Δ = "
                f"{step_text}, the nFIM is {format_number(self.result['nfim'].item())}."
            )
            self.messages.append((True if is_sufficient else None, text))

    def study(self) -> Study:
        """Return the controls' current values as the settings of the perturbation study.

        Returns
        -------
        Study
            It has this parameter and this signal, and its sweep includes this α.
        """
        alphas = [*_SWEEP_ALPHAS, self.alpha.value / 100]
        return self.scenario.build_study(
            {},
            parameters=self.scenario.choose_start_values(self._get_values()),
            signals=[self.signal.value],
            snr_db=self.snr.value,
            c=round(self.c.value, 9),
            alphas=sorted({float(f"{alpha:.4g}") for alpha in alphas}),
        )
