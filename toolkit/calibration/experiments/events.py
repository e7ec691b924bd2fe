"""Build the events of a test, and find the times that its settings leave out."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from toolkit.calibration.experiments.detection import EventMatch, MatchedFilter, get_max_half_width
from toolkit.calibration.experiments.experiment import get_event_name
from toolkit.calibration.experiments.recording import ExperimentRecording
from toolkit.calibration.settings import CalibrationSettings, ExperimentKind
from toolkit.errors import ErrorCode, InputError
from toolkit.estimation.noise.steady import estimate_fast_noise
from toolkit.grid.events import Event, ReferenceStep
from toolkit.grid.recorded_events import RecordedReference
from toolkit.io.channels import map_channels
from toolkit.models.interpolation import estimate_sample_interval
from toolkit.models.protocol import Array, Model
from toolkit.studies.system import check_arguments, make_event

_AMBIGUOUS_STRENGTH = 0.5  # of the best match's strength, from which another time is as likely
_RINGING_TIME = 3.0  # s after an event, in which a weaker match is a later swing of its response
_MAX_SIZE_RATIO = 10.0  # between a response and the model's: no wrong value explains more
_MAX_GAP = 0.2  # s without samples, within which a fit can still refine a time
_DELAY_COUNT = 400  # times at which the model's response is simulated, log-spaced


class DetectedTime(NamedTuple):
    """An event's time `at` as the data show it, to well within `margin` s, and a `note` on it.

    The time of a switching has `bounds` between two samples, because a search stalls at either.
    """

    at: float
    margin: float
    bounds: tuple[float, float] | None
    note: str


def build_events(
    settings: CalibrationSettings,
    recording: ExperimentRecording,
    detected_times: Mapping[int, DetectedTime],
) -> list[Event]:
    """Return the events. One without ``at`` is left out unless its index is in `detected_times`."""
    events: list[Event] = []
    for index, entry in enumerate(settings.events):
        if entry.get("type") == "RecordedReference":
            events.append(_build_recorded_reference(entry, _format_setting(index), recording))
        elif index in detected_times:
            events.append(_build_event_at(settings, index, detected_times[index].at))
        elif index not in get_untimed_indices(settings):
            events.append(make_event(entry, _format_setting(index)))
    return events


def get_untimed_indices(settings: CalibrationSettings) -> list[int]:
    """Return the indices of the events whose time is to be found in the data."""
    if settings.kind in (ExperimentKind.SIMULATOR, ExperimentKind.CURVE):
        return []
    return [
        index
        for index, event in enumerate(settings.events)
        if "at" not in event and event.get("type") != "RecordedReference"
    ]


def find_event_times(
    settings: CalibrationSettings,
    recording: ExperimentRecording,
    data: xr.Dataset,
    build_model: Callable[[Sequence[Event]], Model],
) -> dict[int, DetectedTime]:
    """Return the time of each event that has none, by its index. They happened in their order.

    `build_model` makes the test's model for a list of events. `InputError` is raised unless one
    time stands out for each event, and the recording there is like the model's response.
    """
    timed_events, time = build_events(settings, recording, {}), data["time"].values
    residual = data
    if timed_events or settings.play_in:  # take out what the model does without the other events
        residual = data - _simulate_signals(build_model(timed_events), time, data)
    switchings = (event for event in timed_events if not isinstance(event, RecordedReference))
    stated_times = [at for event in switchings for at in event.instants()]

    start = float(time[min(int(np.searchsorted(time, recording.steady_until)), len(time) // 2)])
    delays = np.geomspace(
        estimate_sample_interval(time) / 20, 2 * get_max_half_width(time), _DELAY_COUNT
    )
    baseline = _simulate_signals(build_model([]), start + delays, data)
    filters, candidates = {}, {}
    for index in get_untimed_indices(settings):
        model = build_model([_build_event_at(settings, index, start)])
        response = _simulate_signals(model, start + delays, data) - baseline
        filters[index] = MatchedFilter(residual, response.assign_coords(time=delays))
        earlier_times = [event["at"] for event in settings.events[:index] if "at" in event]
        earliest = max([settings.steady_until or time[3], *earlier_times])
        candidates[index] = [
            match
            for match in filters[index].find_candidates(earliest)
            if all(abs(match.at - at) > match.width for at in stated_times)
        ]

    matches = _select_ordered_matches(candidates, data)
    all_times = [*stated_times, *(match.at for match in matches.values())]
    steady_until = min([*stated_times, *(m.at - m.width / 2 for m in matches.values())])
    detected_times = {}
    for index, match in matches.items():
        _check_match_size(index, match, next(iter(matches.values())))
        _check_match_is_unique(index, match, candidates[index], all_times)
        other_times = [at for at in all_times if at != match.at]
        at, std = filters[index].refine_time(match, steady_until, other_times)
        _check_time_is_sampled(index, data, at)
        event, bounds = _build_event_at(settings, index, at), None
        has_exact_clock = settings.engine == "phasor" and not settings.delays
        if has_exact_clock and not isinstance(event, ReferenceStep):
            bounds = _find_bracketing_samples(data, at)
        at = sum(bounds) / 2 if bounds else at
        note = (
            f"{get_event_name(event, index)} was found near {at:.3f} s, "
            f"chiefly from {next(iter(match.ratios or data))}."
        )
        detected_times[index] = DetectedTime(at, 4 * std + 2 * filters[index].spacing, bounds, note)
    return detected_times


def _format_setting(index: int) -> str:
    return f"events[{index + 1}]"


def _build_event_at(settings: CalibrationSettings, index: int, at: float) -> Event:
    return make_event(settings.events[index] | {"at": at}, _format_setting(index))


def _simulate_signals(model: Model, time: Array, data: xr.Dataset) -> xr.Dataset:
    """Return the model's signals of `data`. From where a run diverges, they are held constant."""
    rows = zip(data, model.run(time, [*map(str, data)], {}).values[0], strict=True)
    run = xr.Dataset({name: ("time", row) for name, row in rows}, {"time": time})
    return xr.Dataset.from_dataframe(run.to_dataframe().ffill().fillna(0))


def _select_ordered_matches(
    candidates: Mapping[int, list[EventMatch]], data: xr.Dataset
) -> dict[int, EventMatch]:
    """Return a match for each event, later than the one before, with the most strength in all."""
    # Dynamic programming: each path is the best sequence that ends in one match, with its score.
    paths: list[tuple[float, list[EventMatch]]] = [(0.0, [])]
    for index, matches in candidates.items():
        extended_paths = []
        for match in matches:
            predecessors = [
                (score, path)
                for score, path in paths
                if not path or match.at - path[-1].at > max(path[-1].width, match.width)
            ]
            if predecessors:
                score, path = max(predecessors, key=lambda item: item[0])
                extended_paths.append((score + np.log(match.strength + 1e-9), [*path, match]))
        if not (paths := extended_paths):
            raise InputError(
                f"The data do not show when {_format_setting(index)} happened: at no time"
                f"{' after the event before it' if index else ''} does the model's response stand "
                f"out of the ambient variation of {', '.join(map(str, data))}. Give its 'at', or "
                "check its size and the window.",
                ErrorCode.INSUFFICIENT_DATA,
            )
    return dict(zip(candidates, max(paths, key=lambda item: item[0])[1], strict=True))


def _check_match_size(index: int, match: EventMatch, first_match: EventMatch) -> None:
    """Raise `InputError` if `match` is far from the model's size, or opposes `first_match`.

    A wrong sign that all events share is left to the pre-fit checks.
    """
    ratios = [np.sign(first_match.ratios.get(name, x)) * x for name, x in match.ratios.items()]
    if ratios and not any(1 / _MAX_SIZE_RATIO < ratio < _MAX_SIZE_RATIO for ratio in ratios):
        name, ratio = next(iter(match.ratios.items()))
        raise InputError(
            f"The data do not show when {_format_setting(index)} happened. The likeliest time is "
            f"{match.at:.2f} s, but there {name} moves {ratio:.2g} times as far as the model. "
            "Check each event's size and sign, the channel's scale and the window; or give its "
            "'at'.",
            ErrorCode.IMPLAUSIBLE_VALUE,
        )


def _check_match_is_unique(
    index: int, match: EventMatch, candidates: Sequence[EventMatch], event_times: Sequence[float]
) -> None:
    """Raise `InputError` if a candidate far from all `event_times` is about as strong."""
    for other in candidates:
        before, after = max(other.width, match.width), max(2 * other.width, _RINGING_TIME)
        is_explained = any(-before < other.at - at < after for at in event_times)
        if not is_explained and other.strength > _AMBIGUOUS_STRENGTH * match.strength:
            first, second = sorted([match.at, other.at])
            raise InputError(
                f"The data show {_format_setting(index)} at two times, {first:.2f} and "
                f"{second:.2f} s. Give its 'at', or a window that holds only one; or if both "
                "happened, list both events.",
                ErrorCode.AMBIGUOUS_INPUT,
            )


def _check_time_is_sampled(index: int, data: xr.Dataset, at: float) -> None:
    """Raise `InputError` if `at` lies in a gap of every signal."""
    time = data.dropna("time", how="all")["time"].values
    k = int(np.clip(np.searchsorted(time, at), 1, len(time) - 1))
    if time[k] - time[k - 1] > max(_MAX_GAP, 3 * estimate_sample_interval(time)):
        raise InputError(
            f"The data do not show when {_format_setting(index)} happened: it lies in the gap from "
            f"{time[k - 1]:.2f} to {time[k]:.2f} s. Give its 'at'.",
            ErrorCode.INSUFFICIENT_DATA,
        )


def _find_bracketing_samples(data: xr.Dataset, at: float) -> tuple[float, float] | None:
    """Return the two sample times, next to `at`, between which a signal makes most of a jump."""
    for signal in (signal.dropna("time") for signal in data.values()):
        time, changes = signal["time"].values, abs(np.diff(signal.values))
        first = max(int(np.searchsorted(time, at)) - 4, 0)
        if len(nearby := changes[first : first + 7]) < 7:
            continue
        k = first + int(nearby.argmax())
        threshold = max(20 * estimate_fast_noise(signal.values).std, 10 * np.sort(nearby)[-2])
        if changes[k] > threshold and time[k + 1] - time[k] > 1e-4:
            return float(time[k]), float(time[k + 1] - 1e-6)
    return None


def _build_recorded_reference(
    entry: dict[str, Any], setting: str, recording: ExperimentRecording
) -> RecordedReference:
    if "channel" not in entry:
        raise InputError(
            f"The setting {setting} lacks 'channel'. Name the recorded reference's channel.",
            ErrorCode.MISSING_VALUE,
        )
    signal = map_channels(recording.raw, {"reference": entry["channel"]})["reference"]
    fields = {key: value for key, value in entry.items() if key not in ("type", "channel")}
    fields = {"level": recording.compute_steady_level(signal)} | fields
    fields |= {"time": signal["time"].values, "values": signal.values}
    check_arguments(RecordedReference, fields, setting)
    return RecordedReference(**fields)
