"""Read the recording of one test, and find its steady stretch."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from toolkit.calibration.experiments.detection import find_onset
from toolkit.calibration.settings import CalibrationSettings, ExperimentKind, get_input_channels
from toolkit.errors import ErrorCode, InputError
from toolkit.estimation.noise.outliers import find_steady_end, remove_outliers
from toolkit.grid.case import Case
from toolkit.io.channels import map_channels
from toolkit.io.recordings.reader import read_recording
from toolkit.io.waveforms import to_phasors
from toolkit.models.interpolation import estimate_sample_interval
from toolkit.models.protocol import Array
from toolkit.studies.paths import find_recording
from toolkit.studies.system import check_arguments

_MIN_SAMPLE_COUNT = 30
_MIN_TABLE_ROW_COUNT = 5


@dataclass(frozen=True)
class ExperimentRecording:
    """The `raw` recording of a test, which is steady up to `steady_until` seconds.

    `notes` say what was taken from the data because the settings lack it. The signals respond
    `response_lead` seconds before the settings say that they should.
    """

    raw: xr.Dataset
    steady_until: float
    notes: list[str]
    response_lead: float = 0.0

    def compute_steady_level(self, signal: xr.DataArray) -> float:
        """Return the mean of `signal` over the steady stretch, without its outliers."""
        samples = remove_outliers(signal.to_dataset(name="y"), self.steady_until)[0]["y"]
        level = samples.where(samples["time"] <= self.steady_until).mean().item()
        if not np.isfinite(level):
            raise InputError(
                f"{signal.name} has no sample up to {self.steady_until:g} s. Move the window.",
                ErrorCode.INSUFFICIENT_DATA,
            )
        return float(level)


def load_recording(settings: CalibrationSettings, case: Case | None) -> ExperimentRecording:
    """Read a test's recording. Without ``steady_until``, only its first samples are steady."""
    notes: list[str] = []
    raw = _read_window(settings, case, notes)
    time, steady_until = raw["time"].values, settings.steady_until
    if settings.kind is ExperimentKind.CURVE:
        return ExperimentRecording(raw, float(time[0]) - 1, notes)
    extent = f"the recording runs from {time[0]:g} to {time[-1]:g} s"
    if steady_until is None:
        steady_until = float(time[max(len(time) // 100, 3)])
    elif not time[0] < steady_until < time[-4]:
        raise InputError(
            f"steady_until is {steady_until:g} s, but {extent}. Give a time just before the event.",
            ErrorCode.INVALID_TIME,
        )
    # One of several events may lie outside the window, as a step back does that is cut off.
    times = get_stated_times(settings)
    if 0 < len(times) == len(settings.events) and not any(time[0] <= t < time[-1] for t in times):
        raise InputError(
            f"events[1] has 'at: {times[0]:g}', but {extent}. Give its time in seconds on that "
            "axis, or leave out 'at' to have it found in the data.",
            ErrorCode.INVALID_TIME,
        )
    return ExperimentRecording(raw, steady_until, notes)


def get_stated_times(settings: CalibrationSettings) -> list[float]:
    """Return the ``at`` of each switching or step that has one."""
    events = (event for event in settings.events if "channel" not in event)
    return [event["at"] for event in events if isinstance(event.get("at"), int | float)]


def find_steady_stretch(
    settings: CalibrationSettings, recording: ExperimentRecording, detected_times: Sequence[float]
) -> ExperimentRecording:
    """Return `recording`, steady up to its first event or to the first change of its signals.

    `detected_times` has a time just before each event whose settings give none.
    """
    if settings.kind is ExperimentKind.CURVE:
        return recording
    if settings.steady_until is not None:
        return _trim_early_response(settings, recording)
    stated_times = get_stated_times(settings)
    times = [*stated_times, *detected_times]
    note = "The recording was found steady up to {:.2f} s."
    if settings.play_in or not times:  # played-in signals may move before any event
        if onset := _find_first_change(settings, recording.raw):
            times.append(onset[0])
        elif not times:
            times = [recording.steady_until]
            note = "No change stands out of the noise. Up to {:.2f} s is taken as steady."
    steady_until = float(max(min(times), recording.raw["time"].values[3]))
    if min(times) in stated_times:
        return _trim_early_response(settings, replace(recording, steady_until=steady_until))
    notes = [*recording.notes, note.format(steady_until)]
    return ExperimentRecording(recording.raw, steady_until, notes)


def mask_intervals(data: xr.Dataset, intervals: Sequence[tuple[float, float]]) -> xr.Dataset:
    """Return `data` with NaN from the start to the end of each of `intervals`."""
    for start, end in intervals:
        data = data.where((data["time"] < start) | (data["time"] > end))
    return data


def _trim_early_response(
    settings: CalibrationSettings, recording: ExperimentRecording
) -> ExperimentRecording:
    """Return `recording` with a shorter steady stretch, if a signal responds within it."""
    signals = mask_intervals(map_channels(recording.raw, settings.channels), settings.ignore)
    stated_end = recording.steady_until
    end = find_steady_end(remove_outliers(signals, stated_end)[0], stated_end)
    return replace(recording, steady_until=end, response_lead=stated_end - end)


def _read_window(settings: CalibrationSettings, case: Case | None, notes: list[str]) -> xr.Dataset:
    """Return the recording within ``window``, as phasors. Repairs are appended to `notes`."""
    is_table = settings.curve == "table"
    options: dict[str, Any] = {"sample_rate": 1} if is_table else {}  # its rows have no time
    raw = read_recording(find_recording(settings.recording), **(options | settings.read_options))
    if settings.waveforms is not None:
        options = {"frequency": case.frequency} if case else {}
        check_arguments(to_phasors, settings.waveforms | {"recording": raw}, "waveforms")
        raw = to_phasors(raw, **(options | settings.waveforms))
    time = raw["time"].values
    if (uniform_time := _restore_rounded_times(time)) is not None:
        raw, time = raw.assign_coords(time=raw["time"].copy(data=uniform_time)), uniform_time
        notes.append("The time stamps look rounded to 1 ms, and are taken as evenly spaced.")
    start, end = settings.window or (time[0], time[-1])
    is_inside = (time >= start) & (time <= end)
    if is_table and is_inside.sum() < _MIN_TABLE_ROW_COUNT:
        raise InputError(
            f"The open-circuit curve in {settings.recording} has {is_inside.sum()} rows. Give "
            f"{_MIN_TABLE_ROW_COUNT} or more, from the air-gap line to above rated voltage.",
            ErrorCode.INSUFFICIENT_DATA,
        )
    if not is_table and is_inside.sum() < _MIN_SAMPLE_COUNT:
        raise InputError(
            f"The window {start:g} to {end:g} s holds {is_inside.sum()} samples of "
            f"{settings.recording}, which runs from {time[0]:g} to {time[-1]:g} s. Give one with "
            f"{_MIN_SAMPLE_COUNT} or more.",
            ErrorCode.INSUFFICIENT_DATA,
        )
    return raw.isel(time=is_inside)


def _find_first_change(
    settings: CalibrationSettings, raw: xr.Dataset
) -> tuple[float, float] | None:
    """Return `find_onset` of the signals that would be the first to move."""
    channels = get_input_channels(settings.play_in)
    channels.pop("angle", None)  # it drifts whenever the frequency is off nominal
    # Unless the terminal voltage is played in, the fitted signals move only after the inputs.
    if settings.kind is ExperimentKind.PLAYED or not channels:
        channels |= settings.channels
    has_events = any("channel" not in event for event in settings.events)
    signals = remove_outliers(map_channels(raw, channels))[0].values()
    return find_onset(signals, allow_ambient=bool(settings.play_in) and not has_events)


def _restore_rounded_times(time: Array) -> Array | None:
    """Return the uniform times, with any gaps, if `time` is those rounded to milliseconds.

    Half a millisecond is a tenth of a degree where the frequency is 0.5 Hz off.
    """
    if len(time) < _MIN_SAMPLE_COUNT or (spacing := estimate_sample_interval(time)) < 0.004:
        return None
    if abs((1000 * np.diff(time) + 0.5) % 1 - 0.5).max() > 0.01:  # not whole milliseconds
        return None
    indices = np.r_[0, np.cumsum(np.rint(np.diff(time) / spacing))]
    uniform_time = np.polyval(np.polyfit(indices, time, 1), indices)
    return uniform_time if 1e-4 < abs(uniform_time - time).max() < 6e-4 else None
