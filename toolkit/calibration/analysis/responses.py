"""Select the response metrics that suit an experiment, and compute them for plant and models."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr

from toolkit.calibration.analysis.metrics import (
    SETTLING_BAND,
    MeasurementWindow,
    Metric,
    MissingReason,
    compute_droop_gain,
    compute_frequency_deviation,
    compute_oscillation_metrics,
    compute_step_metrics,
    find_frequency_window,
)
from toolkit.calibration.experiments.detection import find_onset
from toolkit.calibration.experiments.experiment import CalibrationExperiment
from toolkit.calibration.settings import ExperimentKind
from toolkit.grid.events import Fault, GeneratorTrip, LoadStep, ReferenceStep
from toolkit.grid.recorded_events import RecordedReference
from toolkit.models.protocol import Array
from toolkit.plotting.style import format_signal_label

_STEP_TITLES = ("rise time (s)", "overshoot (%)", f"settling time to {100 * SETTLING_BAND:g} % (s)")
_OSCILLATION_TITLES = ("frequency (Hz)", "damping ratio (%)")
_MIN_VOLTAGE_DIP = 0.1  # pu

# The quantities that follow a step of each reference, the most direct first.
_CONTROLLED_QUANTITIES = {
    "voltage": ("v", "q"),
    "q": ("q", "v"),
    **dict.fromkeys(["speed", "frequency", "p"], ("p", "pm", "omega", "speed")),
}


class ResponseMetrics(NamedTuple):
    """The metrics of one `subject` by title. Each row has the measurement's, then each model's."""

    subject: str
    rows: dict[str, Sequence[Metric]]


class _Disturbance(NamedTuple):
    """The `time` of an event, and its `kind`: a reference's kind, "grid", "trip" or "other"."""

    time: float
    kind: str


def compute_response_metrics(
    experiment: CalibrationExperiment,
    simulations: Sequence[xr.Dataset],
    values: Mapping[str, float],
) -> Iterator[ResponseMetrics]:
    """Yield the metrics of each step, oscillation and dip. `values` may hold the events' times."""
    if experiment.kind is ExperimentKind.CURVE:
        return
    datasets = [experiment.data, *simulations]
    is_external = experiment.kind is ExperimentKind.SIMULATOR
    is_inverter = f"{experiment.machine}.iq" in experiment.model.signals
    signals = [str(name) for name in experiment.data]
    disturbances = _list_disturbances(experiment, values)
    windows = _compute_event_windows(experiment, disturbances)

    for (time, kind), window in zip(disturbances, windows, strict=True):
        controlled = _find_signal(experiment, _CONTROLLED_QUANTITIES.get(kind, ()))
        for signal in signals if is_external else filter(None, [controlled]):
            rows = _apply_metrics(compute_step_metrics, _STEP_TITLES, datasets, signal, window)
            yield ResponseMetrics(f"Step of {format_signal_label(signal)} at {time:.2f} s", rows)

    if is_inverter and (signal := _find_signal(experiment, ["q"])):
        yield from _compute_reactive_support(experiment, datasets, signal)

    has_rotor_swing = not (experiment.settings.offline or is_inverter)
    signal = _find_signal(experiment, ("p", "omega", "speed", "angle") if has_rotor_swing else ())
    signal = signal or (signals[0] if is_external else "")
    candidates = [w for d, w in zip(disturbances, windows, strict=True) if d.kind != "trip"]
    if signal and candidates:
        start, time, end = max(candidates, key=lambda window: min(window[2] - window[1], 15))
        window = (start, time + 0.1, end)  # skips the switching transient
        rows = _apply_metrics(
            compute_oscillation_metrics, _OSCILLATION_TITLES, datasets, signal, window
        )
        yield ResponseMetrics(f"Oscillation of {format_signal_label(signal)}", rows)

    grid_event_times = [time for time, kind in disturbances if kind == "grid"]
    if grid_event_times and (signal := _find_signal(experiment, ["p", "pm"])):
        yield from _compute_frequency_response(experiment, datasets, signal, grid_event_times[0])


def find_voltage_dip(experiment: CalibrationExperiment) -> Array:
    """Return the indices of the data's samples in the first dip of the played-in voltage."""
    if experiment.inputs is None or "v" not in experiment.inputs:
        return np.empty(0, int)
    voltage = _interpolate_to_data(experiment, experiment.inputs["v"])
    steady_voltage = voltage[experiment.data["time"].values <= experiment.steady_until].mean()
    indices = np.flatnonzero(voltage < steady_voltage - _MIN_VOLTAGE_DIP)
    return np.split(indices, np.flatnonzero(np.diff(indices) > 1) + 1)[0]


def _find_signal(experiment: CalibrationExperiment, quantities: Sequence[str]) -> str:
    """Return the fitted signal of the first of `quantities` that has one, or ""."""
    signals = [str(name) for name in experiment.data]
    return next((s for key in quantities for s in signals if s.rpartition(".")[2] == key), "")


def _interpolate_to_data(experiment: CalibrationExperiment, signal: xr.DataArray) -> Array:
    valid = signal.dropna("time")
    return np.interp(experiment.data["time"].values, valid["time"].values, valid.values)


def _apply_metrics(
    compute_metrics: Callable[[Array, Array, float], Sequence[Metric]],
    titles: Sequence[str],
    datasets: Sequence[xr.Dataset],
    signal: str,
    window: tuple[float, float, float],
) -> dict[str, Sequence[Metric]]:
    """Return the metrics of `signal` in each dataset, on the samples that the first one has."""
    start, event_time, end = window
    time = datasets[0]["time"].values
    mask = (time >= start) & (time <= end) & np.isfinite(datasets[0][signal].values)
    columns = [
        compute_metrics(time[mask], values, event_time)
        if np.isfinite(values := dataset[signal].values[mask]).all()
        else [Metric(missing=MissingReason.DIVERGED)] * len(titles)
        for dataset in datasets
    ]
    return dict(zip(titles, zip(*columns, strict=True), strict=True))


def _compute_reactive_support(
    experiment: CalibrationExperiment, datasets: Sequence[xr.Dataset], signal: str
) -> Iterator[ResponseMetrics]:
    """Yield ``−Δ(Q/V) / ΔV`` in pu over the second half of a voltage dip, if there is one."""
    indices = find_voltage_dip(experiment)
    if experiment.inputs is None or not len(indices):
        return
    time = experiment.data["time"].values
    voltage = _interpolate_to_data(experiment, experiment.inputs["v"])
    window = MeasurementWindow(time[indices[len(indices) // 2]], time[indices[-1]])
    row = [
        compute_droop_gain(
            time, power / voltage / experiment.mva, voltage, experiment.steady_until, window
        )
        for power in _mask_like_measurement(datasets, signal)
    ]
    subject = f"Reactive current in the voltage dip, {window.start:.2f} to {window.end:.2f} s"
    yield ResponseMetrics(subject, {"pu per pu of voltage": row})


def _compute_frequency_response(
    experiment: CalibrationExperiment,
    datasets: Sequence[xr.Dataset],
    signal: str,
    event_time: float,
) -> Iterator[ResponseMetrics]:
    """Yield ``−ΔP / Δf`` in MW per 0.1 Hz, if the frequency was recorded."""
    frequency = _get_frequency(experiment)
    if frequency is None:
        return
    time = experiment.data["time"].values
    if experiment.inputs:
        event_time = min(event_time, experiment.steady_until)
    window = find_frequency_window(time, frequency, event_time)
    row = [
        compute_droop_gain(time, power, frequency / 0.1, event_time, window)
        for power in _mask_like_measurement(datasets, signal)
    ]
    subject = f"{format_signal_label(signal)} against the frequency"
    if not window.missing:
        subject += f" {window.description}, {window.start:.1f} to {window.end:.1f} s"
    yield ResponseMetrics(subject, {"MW per 0.1 Hz": row})


def _mask_like_measurement(datasets: Sequence[xr.Dataset], signal: str) -> list[Array]:
    """Return `signal` of each dataset, with NaN wherever the first one has it."""
    is_missing = np.isnan(datasets[0][signal].values)
    return [np.where(is_missing, np.nan, dataset[signal].values) for dataset in datasets]


def _list_disturbances(
    experiment: CalibrationExperiment, values: Mapping[str, float]
) -> list[_Disturbance]:
    """Return the events within the data, by time. Without any, the first change counts as one."""
    disturbances = []
    for number, event in enumerate(experiment.events, 1):
        time_parameter = experiment.parameter_names.get(f"{event.name or f'event{number}'}.at", "")
        time = values.get(time_parameter, event.instants()[0])
        kind = "grid" if isinstance(event, LoadStep | GeneratorTrip) else "other"
        if isinstance(event, RecordedReference):
            reference = xr.DataArray(np.array(event.values), {"time": np.array(event.time)})
            if (onset := find_onset([reference])) is None:
                continue
            steady_until, time = onset
            metrics = compute_step_metrics(reference["time"].values, reference.values, steady_until)
            if metrics[0].missing is MissingReason.RISE_UNRESOLVED:  # a step, and not a ramp
                kind = event.kind
        elif getattr(event, "machine", "") == experiment.machine:
            kind = event.kind if isinstance(event, ReferenceStep) else "trip"
        elif isinstance(event, Fault):
            time += event.duration
        disturbances.append(_Disturbance(time, kind))
    if not disturbances:
        onset = find_onset(experiment.data.data_vars.values())
        time = max(onset[1] if onset else -np.inf, experiment.steady_until)
        disturbances = [_Disturbance(time, "grid")]
    start, end = experiment.data["time"].values[[0, -1]]
    return sorted(disturbance for disturbance in disturbances if start <= disturbance.time < end)


def _compute_event_windows(
    experiment: CalibrationExperiment, disturbances: Sequence[_Disturbance]
) -> list[tuple[float, float, float]]:
    """Return the start of each event's baseline, the event's time, and the next event's time."""
    start, end = experiment.data["time"].values[[0, -1]]
    times = [start, *(disturbance.time for disturbance in disturbances), end]
    # After an earlier event, only the last quarter of the interval is taken as steady.
    return [
        ((3 * times[k] + times[k - 1]) / 4 if k > 1 else start, times[k], times[k + 1])
        for k in range(1, len(times) - 1)
    ]


def _get_frequency(experiment: CalibrationExperiment) -> Array | None:
    """Return the recorded frequency in Hz, up to a constant, at the times of the data."""
    for dataset in filter(None, (experiment.inputs, experiment.data)):
        for name, signal in dataset.data_vars.items():
            quantity = str(name).rpartition(".")[2]
            if quantity == "f":
                return _interpolate_to_data(experiment, signal)
            if (
                quantity == "omega"
                and experiment.case
                and experiment.kind is not ExperimentKind.PLAYED
            ):
                return _interpolate_to_data(experiment, signal) * experiment.case.frequency
            if quantity == "angle" and dataset is experiment.inputs:
                angle = _interpolate_to_data(experiment, signal)
                return compute_frequency_deviation(experiment.data["time"].values, angle)
    return None
