"""What the four explorers share: a scenario, parameter sliders, and saving as a params file."""

from abc import abstractmethod
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import Any, ClassVar

import ipywidgets as ipw
import numpy as np
import xarray as xr

from toolkit.errors import ErrorCode, InputError
from toolkit.files import PathLike
from toolkit.models.protocol import Array, Model
from toolkit.models.simulation import simulate
from toolkit.plotting.charts import Series, Style, downsample
from toolkit.plotting.style import format_label
from toolkit.studies.study import Study
from toolkit.views.widgets.base import Widget
from toolkit.views.widgets.controls import (
    build_checkbox,
    build_control,
    build_row,
    build_slider,
    build_tabs,
    choose_slider_step,
    get_slider_value,
)
from toolkit.views.widgets.live_plots import PlotLayout
from toolkit.views.widgets.scenario import ExplorerScenario, ParameterSelection

_BIN_COUNT = 400  # about one for each pixel of a plot
_ROLE_TITLES = {
    "avr": "exciter",
    "gov": "governor",
    "pss": "stabiliser",
    "gen": "generator",
    "ppc": "plant control",
    "inv": "inverter control",
    "shaft": "drive train",
    "aero": "blades",
    "pitch": "pitch control",
    "torque": "torque control",
}


class Explorer(Widget):
    """A widget with two plots on a model and its measurement. Subclasses describe the arguments."""

    plot_layouts: ClassVar[tuple[PlotLayout, ...]] = (PlotLayout(), PlotLayout())

    def __init__(
        self,
        model: Model | Study,
        recording: xr.Dataset | None = None,
        *,
        parameters: ParameterSelection | None = None,
        signals: Sequence[str] | None = None,
        window: tuple[float, float] | None = None,
        sample_rate: float | None = None,
        snr_db: float | None = None,
        std: Mapping[str, float] | None = None,
    ) -> None:
        self.scenario = ExplorerScenario(
            model,
            recording,
            parameters=parameters,
            signals=signals,
            window=window,
            sample_rate=sample_rate,
            snr_db=snr_db,
            std=std,
        )
        self.snr = _build_snr_slider(self.scenario)
        self._observe([self.snr])
        super().__init__()

    def _build_measurement(self, signals: Sequence[str], *args: Any) -> xr.Dataset:
        """Return `ExplorerScenario.build_measurement` at the slider's SNR. Disable it if unused."""
        self.snr.disabled = not self.scenario.uses_snr(signals)
        return self.scenario.build_measurement(self.snr.value, signals, *args)

    def _check_stability(self, time: Array, signal: str, values: Mapping[str, float]) -> None:
        """Report an oscillation that grows at `values`, clearly more than at the model's own."""
        scenario = self.scenario
        changed = scenario.select_changed(values)
        events = {name: changed[name] for name in changed if name in scenario.event_parameters}
        growth, reference_growth = (
            _compute_growth(simulate(scenario.cached_model, time, signal, point)[signal].values)
            for point in (changed, events)
        )
        if growth > max(1.2, 1.5 * reference_growth):
            text = "The oscillation grows: the plant looks unstable at these values."
            self.messages.append((False, text))
            self.error_codes.add(ErrorCode.DIVERGED)


class SavingExplorer(Explorer):
    """An `Explorer` whose settings can be saved for the study in `notebook`."""

    notebook: ClassVar = "multi_parameter_study"

    @abstractmethod
    def study(self) -> Study:
        """Return the controls' current values as the settings of a study."""

    def save(self, path: PathLike, replace: bool = False) -> Path:
        """Write the controls' current values as a params file for ``nfim run``.

        Parameters
        ----------
        path : path
            The file, ending in ``.yaml``.
        replace : bool, default False
            Whether to overwrite an existing file.

        Returns
        -------
        pathlib.Path
            The file that was written.
        """
        target = Path(path).expanduser()
        if target.suffix.lower() not in (".yaml", ".yml"):
            message = f"The path of a params file must end in .yaml, got {str(path)!r}."
            raise InputError(message, ErrorCode.INVALID_VALUE)
        study = self.study()
        if target.exists() and not replace:
            message = f"{target} exists. Choose another name, or tick 'replace'."
            raise InputError(message, ErrorCode.FILE_EXISTS)
        return study.write(target)

    def _build_tabs(self, pages: Mapping[str, ipw.Widget]) -> ipw.Tab:
        """Return `pages` as tabs, followed by the tab Save."""

        def save_file() -> None:
            path = self.save(self.file.value.strip(), self.replace.value).resolve()
            self.replace.value = False
            self.messages.append((True, f'Saved. Run: nfim run {self.notebook} -f "{path}"'))

        self.file = build_control(ipw.Text, "Params file", 420, value="my_settings.yaml")
        self.replace = build_checkbox("replace", False, "Overwrite an existing file")
        self._observe([self.file, self.replace], update=False)
        self.save_button = self._build_button(
            "Save", "Write these settings for nfim run", save_file
        )
        return build_tabs({**pages, "Save": build_row(self.file, self.save_button, self.replace)})


class ParameterControls:
    """`sliders` and `checkboxes` by parameter name, on `pages` by device or event.

    A checkbox selects its parameter for estimation. The names in `fixed_names` have none.
    """

    def __init__(
        self,
        scenario: ExplorerScenario,
        values: Mapping[str, float],
        fixed_names: Collection[str] = (),
    ) -> None:
        self._scenario = scenario
        self.sliders: dict[str, ipw.FloatSlider] = {}
        self.checkboxes: dict[str, ipw.Checkbox] = {}
        cells_by_title: dict[str, list[ipw.HBox]] = {}
        labels = [_format_slider_label(scenario, name) for name in scenario.slider_names]
        label_width = max(40, 10 + 7 * max(map(len, labels)))
        for name in scenario.slider_names:
            value = values.get(name, scenario.parameters[name].value)
            self.sliders[name] = build_parameter_slider(
                scenario, name, value, width=172 + label_width, label_width=label_width
            )
            checkbox = build_checkbox("", name in scenario.start_values, f"Estimate {name}")
            if name in fixed_names:
                checkbox.layout.visibility = "hidden"  # keeps the sliders aligned
            else:
                self.checkboxes[name] = checkbox
            cell = ipw.HBox([checkbox, self.sliders[name]])
            cells_by_title.setdefault(_get_page_title(name), []).append(cell)
        self.pages = {title: build_row(*cells) for title, cells in cells_by_title.items()}
        self._initial_values = self.values

    @property
    def inputs(self) -> Sequence[ipw.Widget]:
        """Every slider and checkbox."""
        return [*self.sliders.values(), *self.checkboxes.values()]

    @property
    def values(self) -> dict[str, float]:
        """The value of each slider."""
        parameters = self._scenario.parameters
        return {n: get_slider_value(s, parameters[n].value) for n, s in self.sliders.items()}

    @property
    def selected_values(self) -> dict[str, float]:
        """The value of each slider whose checkbox is ticked, in the order that the user gave."""
        values, names = self.values, [*self._scenario.start_values, *self.checkboxes]
        return {name: values[name] for name in names if self.checkboxes[name].value}

    def set_values(self, values: Mapping[str, float]) -> None:
        """Move sliders to `values`, and extend their ranges if necessary."""
        for name, value in values.items():
            slider = self.sliders[name]
            with slider.hold_sync():
                slider.min, slider.max = min(slider.min, value), max(slider.max, value)
                slider.value = value

    def reset(self) -> None:
        """Move the sliders back to their initial values."""
        self.set_values(self._initial_values)


def build_parameter_slider(
    scenario: ExplorerScenario, name: str, value: float, **sizes: int
) -> ipw.FloatSlider:
    """Return a slider over a parameter's typical range, or else a tenth to twice its value."""
    parameter = scenario.parameters[name]
    default = parameter.value
    typical = parameter.typical or ((default / 10, 2 * default) if default else (-1, 1))
    return build_slider(
        ipw.FloatSlider,
        _format_slider_label(scenario, name),
        value=value,
        min=max(min(*typical, default, value), parameter.limits[0]),
        max=min(max(*typical, default, value), parameter.limits[1]),
        step=None,  # the browser would round the value to a step, and send that back
        tooltip=f"{name}: {parameter.description}" if parameter.description else name,
        **sizes,
    )


def _format_slider_label(scenario: ExplorerScenario, name: str) -> str:
    return format_label(scenario.get_symbol(name), scenario.parameters[name].unit)


def _get_page_title(parameter_name: str) -> str:
    device = parameter_name.rpartition(".")[0] or "Parameters"
    machine, _, role = device.rpartition(".")
    return f"{machine} {_ROLE_TITLES[role]}" if machine and role in _ROLE_TITLES else device


def _build_snr_slider(scenario: ExplorerScenario) -> ipw.FloatSlider:
    """Return the SNR slider. It is hidden if it affects none of the scenario's signals."""
    value = scenario.snr_db
    traits: dict[str, Any] = {"min": min(10, value), "max": max(120, value), "value": value}
    traits["step"] = choose_slider_step(1, traits["min"], value)
    slider = build_control(ipw.FloatSlider, "SNR (dB)", 240, readout_format=".3g", **traits)
    slider.layout.display = None if scenario.uses_snr(scenario.signals) else "none"
    return slider


def build_signal_line(label: str, time: Array, values: Array, style: Style) -> Series:
    """Return a signal, downsampled to the resolution of a widget's plot."""
    return Series(*downsample(time, values, _BIN_COUNT), style, label)


def build_level_lines(
    label: str, time: Array, level: float, color: str, dash: str = "dashed"
) -> Series:
    """Return the two horizontal lines at ±`level` as one series."""
    heights = level * np.array([1, 1, np.nan, -1, -1])
    return Series(time[[0, -1, -1, 0, -1]], heights, Style(color, 1.5, dash), label)


def _compute_growth(values: Array) -> float:
    """Return the range of a response's second half over its first's, or 0 if it is monotonic."""
    values = values[np.isfinite(values)]
    if len(values):  # drop the steady samples before the event
        values = values[np.argmax(abs(values - values[0]) > 1e-3 * np.ptp(values)) :]
    if len(values) < 10:
        return 0.0
    early, late = np.array_split(values, 2)
    max_rise = (late - np.minimum.accumulate(late)).max()
    max_fall = (np.maximum.accumulate(late) - late).max()
    oscillates = min(max_rise, max_fall) > 0.1 * np.ptp(late) and np.ptp(early) > 0
    return float(np.ptp(late) / np.ptp(early)) if oscillates else 0.0
