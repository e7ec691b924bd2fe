"""What an explorer works on: a model, its measurement, and which names get controls."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from toolkit.errors import ErrorCode, InputError, check_names
from toolkit.estimation.parameters import build_parameter_space
from toolkit.estimation.problem import build_problem, select_first_realization
from toolkit.grid.model import GridModel
from toolkit.grid.ninebus import ieee9
from toolkit.method.noise import add_noise
from toolkit.models.adjusted import AdjustedModel, Wrapper
from toolkit.models.function import FunctionModel
from toolkit.models.protocol import Array, Batch, Model, as_number, check_signals, count_runs
from toolkit.models.simulation import build_sample_times, count_samples, simulate
from toolkit.studies.paths import find_file, map_paths
from toolkit.studies.study import Study
from toolkit.studies.system import describe_event

type ParameterSelection = Sequence[str] | Mapping[str, float]

MAX_SAMPLE_COUNT = 2_000_000
_MAX_CACHED_VALUE_COUNT = 8_000_000  # 64 MB
_MAX_SLIDER_COUNT = 24

# The parameters that are selected by default, by the end of their names.
_MACHINE_DEFAULTS = ("K", "Ka", "sigma", "delta", "Kt", "Td", "R", "r")
_INVERTER_DEFAULTS = ("ppc.Kp", "ppc.Ki", "ppc.Kc")
# The kinds of parameter that get a slider, by device role. An inverter has too many limits.
_SLIDER_KINDS = {
    **dict.fromkeys(("avr", "gov", "pss"), ("value", "limit", "rating", "threshold")),
    **dict.fromkeys(("ppc", "inv", "shaft", "pitch", "torque"), ("value", "threshold")),
}


class CachedModel(AdjustedModel):
    """`model` with an LRU cache of its runs, which most slider changes repeat.

    Each run computes all of `signals`, so that selecting another signal is a cache hit.
    """

    def __init__(self, model: Model, signals: Sequence[str]) -> None:
        super().__init__(model)
        self._cached_signals = list(signals)
        self._batches: dict[Any, Batch] = {}

    def run(self, time: Array, signals: Sequence[str], parameters: Mapping[str, Array]) -> Batch:
        """See `Model.run`."""
        if count_runs(parameters) * len(self._cached_signals) * len(time) > _MAX_CACHED_VALUE_COUNT:
            return self.model.run(time, signals, parameters)
        key = (time.tobytes(), *((name, column.tobytes()) for name, column in parameters.items()))
        batch = self._batches.pop(key, None)
        batch = batch or self.model.run(time, self._cached_signals, parameters)
        self._batches[key] = batch  # reinserted, so the first key is the least recently used
        while sum(entry.values.size for entry in self._batches.values()) > _MAX_CACHED_VALUE_COUNT:
            del self._batches[next(iter(self._batches))]
        indices = [self._cached_signals.index(name) for name in signals]
        return Batch(batch.values[:, indices], batch.failures)


class ExplorerScenario:
    """The arguments of an `Explorer`, validated and completed with defaults.

    `slider_names` are the parameters that get a slider, and `event_parameters` those of them that
    belong to events. `start_values` has the parameters that are selected at first.
    """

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
        self.study = study = model if isinstance(model, Study) else None
        self.model: Model = model.model if isinstance(model, Study) else model
        _check_types(self.model, recording, std)
        if recording is not None:
            if not (window is sample_rate is snr_db is std is None):
                raise InputError(
                    "A recording has its own samples and noise: omit window, sample_rate, snr_db "
                    "and std. To shorten it, use .sel(time=slice(start, end)).",
                    ErrorCode.CONFLICTING_VALUES,
                )
            signals = signals or [str(name) for name in recording.data_vars]
        if study:
            parameters, signals = parameters or study.parameters, signals or study.signals
            window, sample_rate = window or study.window, sample_rate or study.sample_rate
            snr_db = study.snr_db if snr_db is None else snr_db

        self.parameters = self.model.parameters
        self.grid = _find_grid_model(self.model)
        self.signals = _to_names(signals) or self._get_default_signals(_to_names(parameters))
        check_signals(self.model, self.signals)
        self._select_parameters(parameters)
        self.cached_model = CachedModel(self.model, self.signals)

        self.seed = study.seed if study else 0
        self.snr_db = 80.0 if snr_db is None else as_number("snr_db", snr_db)
        if study and std is None:
            std = {name: level for name, level in study.noise_std.items() if name in self.signals}
        self.noise_std = dict(std or {})
        check_names("signal in std", self.noise_std, self.signals)

        self.sample_rate = 50.0 if sample_rate is None else as_number("sample_rate", sample_rate)
        self.recording = None
        if recording is None:
            self.window = self._resolve_window(window)
            _build_sample_times(self.window, self.sample_rate)
        else:
            check_names("signal of the recording", self.signals, list(map(str, recording)))
            self.recording = select_first_realization(recording[self.signals])[0]
            time = build_problem(self.model, self.recording, self.start_values).experiments[0].time
            self.window = float(time.min()), float(time.max())

    def _resolve_window(self, window: Any) -> tuple[float, float]:
        if window is None:
            times = [self.parameters[k].value for k in self.event_parameters if k.endswith(".at")]
            window = (0, max(times, default=1) + 39 if self.grid else 10)
        if np.shape(window) != (2,):
            message = f"window must be (start, end) in seconds, got {window!r}."
            raise InputError(message, ErrorCode.SHAPE_MISMATCH)
        return as_number("window", window[0]), as_number("window", window[1])

    def _get_default_signals(self, parameter_names: list[str]) -> list[str]:
        if self.grid:
            machines, devices = self.grid.case.machines, _get_device_names(parameter_names)
            named = [machine for machine in machines if machine.name in devices]
            machine = (named or [m for m in machines if m.references] or machines)[0]
            quantities = ("q", "p", "v") if machine.is_inverter else ("speed", "p", "v", "q")
            return [f"{machine.name}.{quantity}" for quantity in quantities]
        if not self.model.signals and isinstance(self.model, FunctionModel):
            defaults = {name: parameter.value for name, parameter in self.parameters.items()}
            return list(self.model.function(defaults, np.linspace(0, 1, 5)))[:4]
        if not self.model.signals:
            message = "The model does not list its signals. Name some with signals=[...]."
            raise InputError(message, ErrorCode.MISSING_VALUE)
        return list(self.model.signals)[:4]

    def _select_parameters(self, selection: ParameterSelection | None) -> None:
        """Set `slider_names`, `event_parameters` and `start_values`."""
        requested = _to_names(selection)
        check_names("parameter", requested, self.parameters)
        names = self._get_controller_parameters(_get_device_names(requested or self.signals))
        suffixes = _INVERTER_DEFAULTS if any(".ppc." in n for n in names) else _MACHINE_DEFAULTS
        selected = requested or [
            n for suffix in suffixes for n in names if n.endswith(f".{suffix}")
        ]
        if not names and (len(self.parameters) <= _MAX_SLIDER_COUNT or not requested):
            names = list(self.parameters)[:_MAX_SLIDER_COUNT]
        prefixes = tuple(f"{name}." for name in _get_event_names(self.grid))
        self.event_parameters = [name for name in self.parameters if name.startswith(prefixes)]
        self.slider_names = list(dict.fromkeys([*names, *requested, *self.event_parameters]))
        if isinstance(selection, Mapping) and selection:
            self.start_values = dict(selection)
        else:
            self.start_values = {
                name: self.parameters[name].value for name in selected or names[:3]
            }
        build_parameter_space(self.parameters, self.start_values)  # validates the values

    def _get_controller_parameters(self, plants: set[str]) -> list[str]:
        """Return the parameters of `plants` that get a slider, a plant controller's first."""
        machines = self.grid.case.machines if self.grid else ()
        controlled = {machine.name for machine in machines if machine.references}
        if len(controlled) == 1 and not plants & controlled:  # it is measured at a bus or a line
            plants = controlled
        names = []
        for name, parameter in self.parameters.items():
            plant, _, remainder = name.partition(".")
            role = remainder.partition(".")[0]
            kind = getattr(parameter, "kind", "value")
            if plant in plants and kind in _SLIDER_KINDS.get(role, ()):
                names.append(name)
        return sorted(names, key=lambda name: ".ppc." not in name)

    def get_symbol(self, name: str) -> str:
        """Return "σ" for "SM1.gov.sigma"."""
        return self.parameters[name].symbol or name.rpartition(".")[2]

    def select_changed(self, values: Mapping[str, float]) -> dict[str, float]:
        """Return those of `values` that differ from the model's."""
        return {n: value for n, value in values.items() if value != self.parameters[n].value}

    def uses_snr(self, signals: Sequence[str]) -> bool:
        """Return whether the SNR sets the noise of any of `signals`."""
        return self.recording is None and not self.noise_std.keys() >= set(signals)

    def build_measurement(
        self,
        snr_db: float,
        signals: Sequence[str],
        truth: Mapping[str, float] | None = None,
        window: tuple[float, float] | None = None,
        sample_rate: float | None = None,
    ) -> xr.Dataset:
        """Return the recording within `window`, or else a simulation of `truth` with noise."""
        window = window or self.window
        if self.recording is not None:
            time = self.recording["time"].values
            inside = (time >= window[0]) & (time <= window[1])
            if not inside.any():
                message = "The window contains no sample of the recording. Widen it."
                raise InputError(message, ErrorCode.INSUFFICIENT_DATA)
            return self.recording[list(signals)].isel(time=inside)
        time = _build_sample_times(window, sample_rate or self.sample_rate)
        clean = simulate(self.cached_model, time, signals, self.select_changed(truth or {}))
        if clean["diverged"]:
            message = "The plant is unstable at these values. Move the last slider back."
            raise InputError(message, ErrorCode.DIVERGED)
        std = {name: level for name, level in self.noise_std.items() if name in signals}
        return add_noise(clean, snr_db, std, seed=self.seed)

    def build_study(self, truth: Mapping[str, float], **settings: Any) -> Study:
        """Return this scenario as a study, with the true values `truth`, and `settings`."""
        if self.recording is not None:
            raise InputError(
                "The studies make their own measurements, so their params files cannot hold a "
                "recording. The notebook calibrate_plant fits one from a params file.",
                ErrorCode.UNSUPPORTED,
            )
        if self.study:  # with absolute paths, so that the file can be saved anywhere
            system = map_paths(self.study.model_dump(), lambda n: str(find_file(n).resolve()))
        else:
            system = self._describe_standard_case()
        true_values = system["truth"] | self.select_changed(truth)
        # A params file stores an event's values with the event, not under `truth`.
        events = [] if self.study and self.study.own_model else system["events"]
        for event_name, event in zip(_get_event_names(self.grid), events, strict=False):
            for name in self.event_parameters:
                if name.startswith(f"{event_name}.") and name in true_values:
                    event[name.rpartition(".")[2]] = true_values.pop(name)
        common: dict[str, Any] = {
            "truth": true_values,
            "window": self.window,
            "sample_rate": self.sample_rate,
            "noise_std": {k: v for k, v in self.noise_std.items() if k in settings["signals"]},
            "bounds": {},  # as for the button Fit, only the physical limits apply
            "bounds_fraction": None,
        }
        return Study(**(system | common | settings))

    def _describe_standard_case(self) -> dict[str, Any]:
        """Return the model as study settings, if it is the 9-bus case with any parameter values."""
        grid, standard_case = self.grid, ieee9()
        standard = standard_case.parameters
        if grid is not None and grid.case.parameters.keys() == standard.keys():
            values = {name: parameter.value for name, parameter in grid.case.parameters.items()}
            has_added_parameters = self.parameters.keys() - grid.parameters.keys()
            if standard_case.with_parameters(values) == grid.case and not has_added_parameters:
                defaults = grid.parameters | standard
                default_step = type(grid)(grid.case, grid.events, grid.engine).step
                return {
                    "events": [describe_event(event) for event in grid.events],
                    "engine": grid.engine,
                    "step": None if grid.step == default_step else grid.step,
                    "truth": {
                        name: parameter.value
                        for name, parameter in self.parameters.items()
                        if parameter.value != defaults[name].value
                    },
                }
        raise InputError(
            "This model was built in Python, so a params file cannot name it. If it comes from "
            "files, give the widget a Study in place of the model, such as "
            "tk.Study(case={'raw': ..., 'dyr': ...}, events=..., signals=..., parameters=...) or "
            "tk.Study(model='FILE.py:NAME', window=..., sample_rate=...).",
            ErrorCode.UNSUPPORTED,
        )

    def choose_start_values(self, truth: Mapping[str, float]) -> dict[str, float]:
        """Return start values 5 % from `truth`, within the physical limits."""
        start_values = {}
        for name, value in truth.items():
            low, high = self.parameters[name].limits
            candidates = (float(f"{factor * value:.4g}") for factor in (0.95, 1.05))
            start_values[name] = next((c for c in candidates if low <= c <= high), value)
        return start_values


def _check_types(model: object, recording: object, std: object) -> None:
    if not isinstance(model, Model):
        message = (
            f"model must be a Model or a Study, got a {type(model).__name__}. Wrap a case in "
            "GridModel, with an event, or a function in FunctionModel."
        )
    elif not isinstance(recording, xr.Dataset | None):
        message = "recording must be a Dataset, as map_channels returns."
    elif not isinstance(std, Mapping | None):
        message = f"std must give σn by signal, as in {{'SM1.p': 0.01}}, got {std!r}."
    else:
        return
    raise InputError(message, ErrorCode.INVALID_TYPE)


def _build_sample_times(window: tuple[float, float], sample_rate: float) -> Array:
    """Return `sample_times`, unless there are too few or too many."""
    count = count_samples(window, sample_rate)
    if not (sample_rate > 0 and 2 <= count <= MAX_SAMPLE_COUNT):
        raise InputError(
            f"The window from {window[0]:g} to {window[1]:g} s has {max(count, 0):,} samples at "
            f"{sample_rate:g} a second. Choose a window and a rate that give 2 to "
            f"{MAX_SAMPLE_COUNT:,}.",
            ErrorCode.LIMIT_EXCEEDED if count > MAX_SAMPLE_COUNT else ErrorCode.INSUFFICIENT_DATA,
        )
    return build_sample_times(window, sample_rate)


def _find_grid_model(model: Model) -> GridModel | None:
    """Return the GridModel that `model` is or wraps, if any."""
    while isinstance(model, Wrapper):
        model = model.model
    return model if isinstance(model, GridModel) else None


def _get_event_names(grid: GridModel | None) -> list[str]:
    """Return the prefixes of the events' parameters."""
    events = grid.events if grid else ()
    return [event.name or f"event{number}" for number, event in enumerate(events, 1)]


def _get_device_names(names: Sequence[str]) -> set[str]:
    return {name.partition(".")[0] for name in names}


def _to_names(names: Any) -> list[str]:
    return [names] if isinstance(names, str) else list(dict.fromkeys(names or ()))
