"""The nuisance parameters of one experiment: its sensors, its events' times and its start."""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr

from toolkit.calibration.experiments.curve import BUILD_UP_LAG
from toolkit.calibration.experiments.events import DetectedTime
from toolkit.calibration.experiments.experiment import (
    CalibrationParameter,
    ParameterRole,
    get_event_name,
)
from toolkit.calibration.experiments.sensors import Transducers, get_sensor_channels, is_power
from toolkit.calibration.settings import ExperimentKind, ResolvedTest
from toolkit.estimation.noise.initial_state import (
    compute_effects,
    compute_ranges,
    select_initial_states,
)
from toolkit.estimation.parameters import FreeParameter
from toolkit.grid.events import Event, ReferenceStep
from toolkit.models.adjusted import AdjustedModel, RenamedModel
from toolkit.models.protocol import Model

# Prior standard deviations of the usual errors, and of those that the user says are not known.
GAIN_STD, VOLTAGE_GAIN_STD = 0.01, 0.005  # accuracy classes 1 and 0.5
UNKNOWN_GAIN_STD = 0.7  # of the logarithm: a factor of 2
OFFSET_STD, UNKNOWN_OFFSET_STD = 0.01, 1.0  # of the full scale
DELAY_STD, UNKNOWN_DELAY_STD = 0.01, 0.2  # s: half a cycle, and the offset of two recorders' clocks
SMOOTHING_STD = 3e-4  # s²: the variance of a mean over 60 ms, which is a few cycles
STATED_TIME_STD, DETECTED_TIME_STD = 0.02, 0.1  # s: a step's time from a log, and from the data
_BUILD_UP_LAG_PRIOR = (0.15, 0.2)  # s: the mean and the standard deviation

_EXPERIMENT_DEVICES = ("event", "start", "input", "sensor")  # values of Parameter.device
_MIN_REFERENCE_EFFECT = 0.1  # of a signal's range: a smaller error is left to the noise model


class SensorLayout(NamedTuple):
    """The `signals` that have a sensor, and the joint `names` of an experiment's parameters."""

    signals: list[str]
    names: dict[str, str]

    def wrap_plant(self, plant: Model) -> Model:
        """Return `plant` with a gain, offset, delay and smoothing on each signal, and renamed."""
        signals = self.signals
        model = AdjustedModel(plant, None, signals, signals, signals, signals)
        return RenamedModel(model, self.names)


def build_sensor_layout(
    test: ResolvedTest,
    plant: Model,
    data: xr.Dataset,
    machine: str | None,
    transducers: Transducers,
) -> SensorLayout:
    """Return the sensors of a test, and the name of each of its parameters in the joint problem."""
    prefix = f"{test.name}:" if test.name else ""
    names = {
        name: prefix + name
        for name, parameter in plant.parameters.items()
        if parameter.device in _EXPERIMENT_DEVICES
    }
    for signal in get_sensor_channels(test.settings):
        stem = transducers.get_name(test, signal)
        names |= {f"{signal}.{key}": f"{stem}.{key}" for key in ("gain", "smoothing")}
        names |= {f"{signal}.{key}": f"{prefix}{signal}.{key}" for key in ("offset", "delay")}
        # The gain of a played-in signal is its transducer's.
        names[f"input.{signal.removeprefix(f'{machine}.')}.gain"] = f"{stem}.gain"
    signals = [str(name) for name in data]
    if "field.gain" in plant.parameters:  # the field voltage is played in
        names["field.gain"] = names[f"{machine}.efd.gain"]
        signals.append(f"{machine}.efd")
    return SensorLayout(list(dict.fromkeys(signals)), names)


def compute_full_scale(signal: xr.DataArray, mva: float = 0.0) -> float:
    """Return the scale of a transducer's offset: the signal's level or range, or the rating."""
    rating = mva if is_power(signal) else 0.0
    return max(abs(float(signal.median())), float(signal.max() - signal.min()), rating) or 1.0


def build_sensor_parameters(
    test: ResolvedTest,
    model: Model,
    names: Mapping[str, str],
    data: xr.Dataset,
    mva: float,
    machine: str | None,
    transducers: Transducers,
) -> Iterator[CalibrationParameter]:
    """Yield the gain of each transducer, and the offset, delay and smoothing of each signal."""
    settings, kind = test.settings, test.settings.kind

    def build_entry(
        prior: FreeParameter, listed: bool = False, routine: bool = False
    ) -> CalibrationParameter:
        parameter = model.parameters[prior.name]
        return CalibrationParameter(
            prior, ParameterRole.SENSOR, parameter, prior.center, listed, routine
        )

    for signal in get_sensor_channels(settings):
        if (name := names[f"{signal}.gain"]) not in model.parameters:
            continue
        if transducers.has_unknown_scale(test, signal):
            yield build_entry(FreeParameter(name, 1.0, UNKNOWN_GAIN_STD, log=True), listed=True)
        else:
            std = VOLTAGE_GAIN_STD if signal.endswith(".v") else GAIN_STD
            yield build_entry(FreeParameter(name, 1.0, std))
    if "field.at" in names and f"{machine}.efd" in settings.delays:
        yield build_entry(FreeParameter(names["field.at"], 0, UNKNOWN_DELAY_STD), listed=True)
    if BUILD_UP_LAG in names:
        yield build_entry(FreeParameter(names[BUILD_UP_LAG], *_BUILD_UP_LAG_PRIOR), routine=True)

    # An operating point that is read off the recording has the error of that channel's offset.
    point_signals = [f"{machine}.{key}" for key, x in settings.terminal or () if x is not None]
    point_signals += [f"{machine}.v"] if kind is ExperimentKind.OFFLINE else []
    for signal in map(str, data):
        # A played-in plant starts from its recorded powers, whatever their offset and gain.
        sets_start = kind is ExperimentKind.PLAYED and is_power(data[signal])
        is_unknown = signal in settings.offsets or (
            sets_start and transducers.has_unknown_scale(test, signal)
        )
        std = UNKNOWN_OFFSET_STD if is_unknown else OFFSET_STD
        prior = FreeParameter(
            names[f"{signal}.offset"], 0, std * compute_full_scale(data[signal], mva)
        )
        listed = is_unknown or (signal in point_signals and kind is not ExperimentKind.PLAYED)
        yield build_entry(prior, listed, routine=not sets_start)
        if settings.curve != "table":  # whose rows have no time
            listed = signal in settings.delays
            std = UNKNOWN_DELAY_STD if listed else DELAY_STD
            yield build_entry(FreeParameter(names[f"{signal}.delay"], 0, std), listed)
            yield build_entry(FreeParameter(names[f"{signal}.smoothing"], 0, SMOOTHING_STD))


def build_time_parameters(
    model: Model,
    names: Mapping[str, str],
    events: Sequence[Event],
    detected_times: Mapping[int, DetectedTime],
) -> Iterator[CalibrationParameter]:
    """Yield the time of each step, and of each other event whose time was found in the data.

    The stated time of a switching is fixed, since the response jumps where it crosses a sample.
    """
    for index, event in enumerate(events):
        key = f"{get_event_name(event, index)}.at"
        if detected := detected_times.get(index):
            low, high = detected.bounds or (-np.inf, np.inf)
            prior = FreeParameter(names[key], detected.at, DETECTED_TIME_STD, low=low, high=high)
        elif isinstance(event, ReferenceStep) and key in names:
            prior = FreeParameter(names[key], event.at, STATED_TIME_STD)
        else:
            continue
        parameter = model.parameters[prior.name]
        yield CalibrationParameter(
            prior, ParameterRole.EVENT, parameter, prior.center, listed=bool(detected)
        )


def build_start_parameters(
    model: Model, names: Mapping[str, str], stds: Mapping[str, float]
) -> Iterator[CalibrationParameter]:
    """Yield the initial values that have the prior standard deviations `stds`."""
    for key, std in stds.items():
        parameter = model.parameters[names[key]]
        prior = FreeParameter(names[key], parameter.value, std)
        yield CalibrationParameter(prior, ParameterRole.START, parameter, prior.center, True)


def compute_start_stds(
    plant: Model, data: xr.Dataset, steady_until: float, is_ambient: bool
) -> tuple[dict[str, float], list[str]]:
    """Return the prior standard deviation of each initial value that needs a fit, and notes.

    With `is_ambient`, the played-in signals move before `steady_until` too.
    """
    if is_ambient:
        stds = select_initial_states(plant, data, steady_until)
        note = (
            "The played-in signals move before the event, so the plant was not in steady state. "
            f"{len(stds)} values of its start are fitted."
        )
        return stds, [note] if stds else []
    stds = _select_uncertain_references(plant, data)
    return stds, [
        f"{name} is fitted, because the steady stretch gives it only to ±{2 * std:.1g} pu."
        for name, std in stds.items()
    ]


def _select_uncertain_references(plant: Model, data: xr.Dataset) -> dict[str, float]:
    """Return the standard deviation of each reference that the steady stretch leaves open.

    It gives each only to within its own movement. A regulator that integrates amplifies that.
    """
    if not (errors := getattr(plant, "leeway", {})):
        return {}
    ranges = compute_ranges(data.to_dataarray().values)
    effects = np.sqrt(np.mean(compute_effects(plant, data, errors) ** 2, axis=-1))
    return {
        name: error / 2
        for (name, error), effect in zip(errors.items(), effects, strict=True)
        if (effect > _MIN_REFERENCE_EFFECT * ranges).any()
    }
