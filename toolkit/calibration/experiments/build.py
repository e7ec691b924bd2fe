"""Build one experiment: read its recording, build its model, and name its nuisance parameters."""

from copy import deepcopy
from dataclasses import replace
from functools import partial

import numpy as np
import xarray as xr

from toolkit.calibration.experiments import nuisances
from toolkit.calibration.experiments.curve import CurveModel, select_curve_points
from toolkit.calibration.experiments.events import (
    DetectedTime,
    build_events,
    find_event_times,
    get_untimed_indices,
)
from toolkit.calibration.experiments.experiment import CalibrationExperiment, has_ambient_start
from toolkit.calibration.experiments.plants import CONTROLLER_OUTPUTS, PlantBuilder
from toolkit.calibration.experiments.recording import (
    ExperimentRecording,
    find_steady_stretch,
    load_recording,
    mask_intervals,
)
from toolkit.calibration.experiments.sensors import Transducers, get_sensor_channels, read_channel
from toolkit.calibration.settings import (
    CalibrationSettings,
    ExperimentKind,
    ResolvedTest,
    add_imperfections,
    get_input_channels,
    split_extra_values,
)
from toolkit.errors import ErrorCode, InputError
from toolkit.estimation.experiment import Variant
from toolkit.estimation.noise.outliers import remove_outliers
from toolkit.grid.case import Case
from toolkit.grid.imperfections import with_imperfections
from toolkit.models.protocol import Array, Model, check_signals

_INPUT_UNITS = {"angle": "deg", "f": "Hz", "speed": "rad/s", "p": "MW", "pm": "MW", "q": "Mvar"}
_MIN_EVENT_SAMPLE_COUNT = 10
_SETTLING_TIME = 0.3  # s of an ambient start, in which the fast states catch up with the slow ones


def build_experiment(
    test: ResolvedTest, case: Case | None, transducers: Transducers
) -> CalibrationExperiment:
    """Return the experiment of `test` on the plant in `case`, which is None for a simulator."""
    settings, machine = test.settings, find_machine_under_test(test.settings, case)
    recording = load_recording(settings, case)
    times = _detect_event_times(test, case, machine, recording, transducers)
    recording = find_steady_stretch(settings, recording, [t.at - t.margin for t in times.values()])
    steady_until = recording.steady_until
    notes = [*recording.notes, *(time.note for time in times.values())]
    events = [] if settings.curve else build_events(settings, recording, times)

    inputs, imperfections, variants = xr.Dataset(), dict[str, float](), list[Variant]()
    outliers: dict[str, Array] = {}
    if settings.kind is ExperimentKind.SIMULATOR or case is None:
        plant = settings.make_model()
    else:
        builder, imperfections = _create_builder(test, case, machine, recording, transducers)
        inputs, outliers = _read_inputs(test, builder, transducers, notes)
        plant = builder.build_plant(events, inputs)
        variants = builder.build_point_variants(plant) if settings.engine == "phasor" else []

    unmasked_data = _read_fitted_signals(test, recording, plant, inputs, transducers, notes)
    ignored = _list_ignored_intervals(settings, plant, unmasked_data, steady_until, notes)
    data = mask_intervals(unmasked_data, ignored)
    if settings.curve != "table":
        data, data_outliers = remove_outliers(data, steady_until)
        outliers |= data_outliers
        _check_event_sample_count(data, steady_until)

    start_stds: dict[str, float] = {}
    if settings.fit_start and settings.play_in and not settings.curve:
        is_ambient = has_ambient_start(plant, settings)
        start_stds, start_notes = nuisances.compute_start_stds(
            plant, data, steady_until, is_ambient
        )
        notes += start_notes
    start_stds |= _get_initial_output_std(test, plant, machine, transducers)

    layout = nuisances.build_sensor_layout(test, plant, data, machine, transducers)
    model, names = layout.wrap_plant(plant), layout.names
    mva = case.machine(machine).mva if case and machine else 0.0
    parameters = [
        *nuisances.build_sensor_parameters(test, model, names, data, mva, machine, transducers),
        *nuisances.build_time_parameters(model, names, events, times),
        *nuisances.build_start_parameters(model, names, start_stds),
    ]
    return CalibrationExperiment(
        name=test.name,
        use=test.use,
        settings=settings,
        case=case,
        machine=machine,
        raw=recording.raw,
        inputs=inputs if settings.play_in and not settings.curve else None,
        unmasked_data=unmasked_data,
        data=data,
        ignored=ignored,
        outliers=outliers,
        steady_until=steady_until,
        response_lead=recording.response_lead,
        events=events,
        notes=notes,
        guessed_scales=transducers.get_guessed_scales(test),
        plant=plant,
        model=model,
        parameter_names={key: name for key, name in names.items() if name in model.parameters},
        nuisances={entry.prior.name: entry for entry in parameters},
        imperfections=imperfections,
        variants=[Variant(layout.wrap_plant(other), scale) for other, scale in variants],
        field_level=_build_field_level(settings, recording, inputs, data, machine),
    )


def find_machine_under_test(settings: CalibrationSettings, case: Case | None) -> str | None:
    """Return the name of the unit that a test plays in, fits or steps, if it names one."""
    if settings.play_in:
        return settings.play_in.machine
    candidates = [signal.partition(".")[0] for signal in settings.channels]
    candidates += [event.get("machine", "") for event in settings.events]
    machine_names = [machine.name for machine in case.machines] if case else []
    return next((name for name in candidates if name in machine_names), None)


def _detect_event_times(
    test: ResolvedTest,
    case: Case | None,
    machine: str | None,
    recording: ExperimentRecording,
    transducers: Transducers,
) -> dict[int, DetectedTime]:
    """Return the time of each event that has none, by a model that starts at the first samples."""
    if case is None or not get_untimed_indices(test.settings):
        return {}
    transducers = deepcopy(transducers)  # scales are guessed again from the whole steady stretch
    builder, _ = _create_builder(test, case, machine, recording, transducers)
    inputs, _ = _read_inputs(test, builder, transducers, [])
    build_model = partial(builder.build_plant, inputs=inputs)
    data = _read_fitted_signals(test, recording, build_model([]), inputs, transducers, [])
    return find_event_times(test.settings, recording, remove_outliers(data)[0], build_model)


def _create_builder(
    test: ResolvedTest,
    case: Case,
    machine: str | None,
    recording: ExperimentRecording,
    transducers: Transducers,
) -> tuple[PlantBuilder, dict[str, float]]:
    """Return the builder of the plant, and the priors of the imperfections that its case gains."""
    read_signal = partial(transducers.read_signal, test, recording.raw)
    builder = PlantBuilder(
        test.settings, case, machine, recording, read_signal
    ).remove_controllers()
    if test.settings.kind is ExperimentKind.CONTROLLER:
        builder.check_controller_inputs()  # first, so that an error names the devices on file
    case = add_imperfections(builder.case, split_extra_values(test.settings.case)[1])
    if not machine or test.settings.engine != "phasor":
        return replace(builder, case=case), {}
    case, imperfections = with_imperfections(case, machine)
    return replace(builder, case=case), imperfections


def _read_inputs(
    test: ResolvedTest, builder: PlantBuilder, transducers: Transducers, notes: list[str]
) -> tuple[xr.Dataset, dict[str, Array]]:
    """Return the played-in signals without their outliers, and the times of those."""
    settings, recording = test.settings, builder.recording
    if settings.play_in is None or settings.curve:
        return xr.Dataset(), {}
    machine, channels = builder.machine_name, get_input_channels(settings.play_in)
    sensor_signals = get_sensor_channels(settings)

    def compute_scale(signal: str, channel: xr.DataArray) -> float:
        level = recording.compute_steady_level(channel)
        return builder.compute_initial_value(signal) / (level or np.nan)

    for key in ("efd", "ifd"):  # the model cannot be built without their scales
        signal = f"{machine}.{key}"
        if key in channels or (settings.only and signal in sensor_signals):
            scale = partial(compute_scale, signal)
            notes += transducers.guess_scale(test, recording.raw, signal, "pu", scale)
    signals = []
    for key, channel in channels.items():
        unit = _INPUT_UNITS.get(key, "pu")
        if f"{machine}.{key}" in sensor_signals:
            signals.append(builder.read_signal(f"{machine}.{key}", unit).rename(key))
        else:
            signals.append(read_channel(settings, recording.raw, key, channel, unit))
    return remove_outliers(_merge_signals(signals), recording.steady_until)


def _read_fitted_signals(
    test: ResolvedTest,
    recording: ExperimentRecording,
    plant: Model,
    inputs: xr.Dataset,
    transducers: Transducers,
    notes: list[str],
) -> xr.Dataset:
    """Return the channels as the model's signals, over the times that the inputs cover."""
    settings, raw = test.settings, recording.raw
    names = [name for name in settings.channels if not settings.curve or name in plant.signals]
    check_signals(plant, names)

    def compute_scale(name: str, channel: xr.DataArray) -> float:
        if settings.curve:
            time, level = raw["time"].values, float(channel.mean())
        else:
            time, level = (
                np.array([recording.steady_until]),
                recording.compute_steady_level(channel),
            )
        return plant.run(time, [name], {}).values.mean() / (level or np.nan)

    signals = []
    for name in names:
        unit = plant.signals.get(name)
        notes += transducers.guess_scale(test, raw, name, unit, partial(compute_scale, name))
        signals.append(transducers.read_signal(test, raw, name, unit))
    data = _merge_signals(signals).assign_attrs(raw.attrs)
    for signal in inputs.values():  # a gap at either end cannot be interpolated
        valid_time, time = signal.dropna("time")["time"].values, data["time"].values
        data = data.isel(time=(time >= valid_time[0]) & (time <= valid_time[-1]))
    if isinstance(plant, CurveModel):
        return select_curve_points(plant.voltage, data, settings.curve == "table", notes)
    return data


def _get_initial_output_std(
    test: ResolvedTest, plant: Model, machine: str | None, transducers: Transducers
) -> dict[str, float]:
    """Return the standard deviation of a controller's initial output, if its scale is not known.

    That output was read from the recording. Taken as exact, it would pin the scale to its guess.
    """
    key, _ = CONTROLLER_OUTPUTS.get(str(test.settings.only), ("", ""))
    signal, name = f"{machine}.{key}", f"start.{key}"
    if signal not in test.settings.channels or not transducers.has_unknown_scale(test, signal):
        return {}
    return {name: nuisances.UNKNOWN_GAIN_STD * abs(plant.parameters[name].value)}


def _merge_signals(signals: list[xr.DataArray]) -> xr.Dataset:
    return xr.merge(signals, join="outer", compat="override").drop_attrs(deep=False)


def _list_ignored_intervals(
    settings: CalibrationSettings,
    plant: Model,
    data: xr.Dataset,
    steady_until: float,
    notes: list[str],
) -> list[tuple[float, float]]:
    """Return the intervals to leave out: the user's, and those that play-in cannot follow."""
    intervals = list(settings.ignore) or getattr(plant, "blind", [])
    if intervals and not settings.ignore:
        listing = ", ".join(f"{start:.2f} to {end:.2f}" for start, end in intervals[:6])
        notes.append(
            "The voltage jumps between samples, and an inverter responds faster than they can "
            f"show. So {listing} s are left out. The setting ignore replaces that."
        )
    if has_ambient_start(plant, settings):
        start = float(data["time"][0])
        intervals = [(start, min(start + _SETTLING_TIME, (start + steady_until) / 2)), *intervals]
    return intervals


def _check_event_sample_count(data: xr.Dataset, steady_until: float) -> None:
    for name, signal in data.items():
        if (signal.notnull() & (data["time"] > steady_until)).sum() < _MIN_EVENT_SAMPLE_COUNT:
            raise InputError(
                f"{name} has under {_MIN_EVENT_SAMPLE_COUNT} samples after {steady_until:g} s, "
                "where the steady stretch ends. Correct window, ignore, steady_until or the "
                "event's 'at'.",
                ErrorCode.INSUFFICIENT_DATA,
            )


def _build_field_level(
    settings: CalibrationSettings,
    recording: ExperimentRecording,
    inputs: xr.Dataset,
    data: xr.Dataset,
    machine: str | None,
) -> xr.Dataset | None:
    """Return the steady level of a played-in field voltage, which ties its gain to the machine."""
    if "efd" not in inputs:
        return None
    signal, level = f"{machine}.efd", recording.compute_steady_level(inputs["efd"])
    std = nuisances.UNKNOWN_OFFSET_STD if signal in settings.offsets else nuisances.OFFSET_STD
    attrs = {"units": "pu", "noise_std": std * nuisances.compute_full_scale(inputs["efd"])}
    return xr.Dataset({signal: ("time", [level], attrs)}, {"time": data["time"][:1].values})
