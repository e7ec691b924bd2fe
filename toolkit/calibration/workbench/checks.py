"""Errors, warnings and remarks on the workbench's settings, in the words of its controls."""

import re
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

from toolkit.calibration.calibrated_case import resolve_case
from toolkit.calibration.experiments.sensors import get_channel_fields
from toolkit.calibration.preparation import prepare
from toolkit.calibration.settings import (
    CalibrationSettings,
    ExperimentKind,
    get_experiment_kind,
    get_required_grid_keys,
)
from toolkit.calibration.workbench.channels import INPUT_QUANTITIES
from toolkit.calibration.workbench.draft import CallResult, Draft
from toolkit.errors import ErrorCode
from toolkit.studies.system import NO_GRID, RATINGS, read_plant_data

type Message = tuple[bool | None, str]
"""Whether a message is good, bad or neither, and its text."""

# How the calibration's messages write a setting, and the same in the words of its control. A
# pattern has enough context not to match an ordinary word. The first patterns are applied first.
_CONTROL_LABELS = {
    r"the size of any step, which is in pu": "the “Size (%)” of any step",
    r"(each event's|check its) size": r"\1 “Size (%)”",
    r"Its size is in per unit: (\S+) % is \S+\.": r"For \1 %, type \1 in “Size (%)”.",
    r"list it under gains or offsets": "tick “fit scale” or “offset”",
    r"list it under gains": "tick “fit scale”",
    r"add 'offline: true'": "choose “on open circuit” under “The test is”",
    r"add a ReferenceStep to events": "press “Add a step”",
    r"set drop to \[.*?\], or to all": "tick “leave out what is not modelled”",
    r"remove it from channels": "set it to “not used”",
    r"swapped in channels": "swapped under “Channels”",
    r"'scale: (\S+?)'": r"a “scale” of \1",
    r"`scale`": "“scale”",
    r"'at: (\S+?)'": r"“At (s)” = \1",
    r"'at'": "“At (s)”",
    r"\bevents\[(\d+)\]": r"event \1",
    r"Correct window, ignore,": "Correct “From (s)”, “Up to (s)”, the params file's ignore,",
    r"\bsteady_until\b": "“Steady until (s)”",
    r"\bread_options\b": "“Read options”",
    r"Give terminal only (its )?v": "Fill in only “V (pu)”",
    r"Give terminal one of them": "Fill in either “Q (Mvar)” or “V (pu)”",
    r"( in|Correct) terminal\b(?! voltage)": r"\1 “Starting P (MW)”, “Q (Mvar)” and “V (pu)”",
    r"play_in needs p0\. .*": "Type “Starting P (MW)”, or say which channel is the active power.",
    r"play_in needs q0\. .*": "Type “Q (Mvar)”, or say which channel is the reactive power.",
    r"\bunits needs\b": "“Identical units behind the meter” needs",
    r"\bplay_in\b": "play-in",
}
RATING_LABELS = {"mva": "Rating (MVA)", "kv": "Rated kV", "frequency": "Frequency (Hz)"}


class _PreparedTest(NamedTuple):
    """What preparing one test gave: its pre-fit warnings, its notes, and the guessed scales."""

    warnings: Sequence[str] = ()
    notes: Sequence[str] = ()
    scales: Mapping[str, float] = {}


def translate_setting_names(message: str) -> str:
    """Return `message` with each setting named by the label of its control."""
    for pattern, label in _CONTROL_LABELS.items():
        message = re.sub(pattern, label, message)
    return message


def list_errors(draft: Draft) -> Iterator[Message]:
    """Yield the next thing to do, for the plant or else for each test; nothing once all can run."""
    if labels := _list_missing_ratings(draft):
        yield None, f"Type {', '.join(labels)} under Plant, or choose a “Power flow”."
    elif error := draft.read_case().error:
        yield False, translate_setting_names(error)
    elif not (draft.case or draft.get("simulator")):
        yield None, "Choose the plant's model under Plant, or open a params file."
    else:
        for index in range(len(draft.tests)):
            if error := draft.read_recording(index).error:
                yield False, _format_message(draft, index, error)
            elif text := _describe_missing_input(draft, index):
                yield None, _format_message(draft, index, text)
            elif error := _prepare_test(draft, index).error:
                yield False, _format_message(draft, index, error)


def list_warnings(draft: Draft) -> list[Message]:
    """Return what suggests a wrong sign, scale or load in the selected test."""
    prepared = _prepare_selected_test(draft).value or _PreparedTest()
    return [(False, _format_message(draft, draft.index, text)) for text in prepared.warnings]


def list_remarks(draft: Draft) -> list[str]:
    """Return what the readers repaired, and what was taken from the selected test's data."""
    result = _prepare_selected_test(draft)
    prepared = result.value or _PreparedTest()
    texts = [*prepared.notes, *result.warnings, *draft.read_case().warnings]
    return [translate_setting_names(text) for text in texts]


def _list_missing_ratings(draft: Draft) -> list[str]:
    """Return the labels of the ratings that a dyr file without a raw file still needs."""
    case = draft.settings.get("case")
    if not isinstance(case, dict) or "dyr" not in case or "raw" in case:
        return []
    if draft.read_case().code is not ErrorCode.MISSING_VALUE:  # another error comes first
        return []
    return [f"“{RATING_LABELS[key]}”" for key in RATINGS if not case.get(key)]


def _format_message(draft: Draft, index: int, text: str) -> str:
    prefix = f"In the test {draft.test_names[index]!r}: " if draft.settings.get("tests") else ""
    return prefix + translate_setting_names(text)


def _describe_missing_input(draft: Draft, index: int) -> str:
    """Return what a test still lacks, or ""."""
    test = draft.get_test_settings(index)
    kind, play_in = get_experiment_kind(test), test["play_in"] or {}
    if not test["recording"]:
        return "Choose a recording under Tests."
    if kind is ExperimentKind.CURVE:
        is_complete = {f"{draft.unit}.v", f"{draft.unit}.ifd"} <= test["channels"].keys()
        return "" if is_complete else "Say which channels are the voltage and the field current."
    if not test["channels"]:
        if kind is ExperimentKind.CONTROLLER:
            return "Say which channel is the controller's output, to fit it."
        return "Say what at least one channel is, to fit it."
    if kind is ExperimentKind.SIMULATOR:
        return ""
    if kind is ExperimentKind.CONTROLLER and not play_in.keys() & INPUT_QUANTITIES.keys():
        return "Say which channels are the controller's inputs."
    if kind is ExperimentKind.PLAYED and not (play_in.get("angle") or play_in.get("f")):
        return "Say which channel is the angle or the frequency, or do not play it in."
    if not (play_in or test["events"]):
        return "Add the step or the load rejection that was made, or play the field voltage in."
    if any(e.get("type") == "ReferenceStep" and "size" not in e for e in test["events"]):
        return "Type the step's “Size (%)”, from the test's log."
    needed_keys = get_required_grid_keys(test)
    if needed_keys and (plant := read_plant_data(resolve_case(draft.settings.get("case")))):
        if "line" in needed_keys and "line" not in plant:
            return "To simulate the grid, type “Reactance to the grid (pu)” under Plant."
        if "terminal" in needed_keys and plant.get("terminal") in (None, NO_GRID["terminal"]):
            return "Type the test's “Starting P (MW)”, “Q (Mvar)” and “V (pu)”."
    return ""


def _list_unknown_scales(draft: Draft, index: int) -> Iterator[tuple[str, int]]:
    """Yield each signal whose transducer has an unknown scale in some test, and that test."""
    for other_index in range(len(draft.tests)):
        other = draft.get_test_settings(other_index)
        play_in = other["play_in"] or {}
        unknown_entries = {name: other["channels"].get(name) for name in other["gains"]}
        if play_in.get("efd"):
            unknown_entries[f"{play_in.get('machine')}.efd"] = play_in["efd"]
        unshared = [*draft.get("own_sensors", index), *other["own_sensors"]]
        for name, entry in draft.get("channels", index).items():
            if unknown_entries.get(name) == entry and name not in unshared:
                yield name, other_index


def _prepare_selected_test(draft: Draft) -> CallResult:
    has_model = draft.case or draft.get("simulator")
    if not has_model or _describe_missing_input(draft, draft.index):
        return CallResult()
    return _prepare_test(draft, draft.index)


def _prepare_test(draft: Draft, index: int) -> CallResult:
    """Prepare one test alone, which is quick enough for every edit."""
    settings = draft.get_test_settings(index) | draft.system_settings
    if settings["curve"]:  # a curve does not inherit what drives the other tests
        for key in {"events", "play_in", "only"} - draft.tests[index].keys():
            del settings[key]
    for name, other_index in _list_unknown_scales(draft, index):
        settings["gains"] = [*dict.fromkeys([*settings["gains"], name])]
        earlier = _prepare_test(draft, other_index).value if other_index < index else None
        if earlier and name in earlier.scales:  # the first test with a transducer sets its scale
            entry = {"scale": earlier.scales[name]} | get_channel_fields(settings["channels"][name])
            settings["channels"] = settings["channels"] | {name: entry}

    def prepare_alone() -> _PreparedTest:
        setup = prepare(CalibrationSettings(**settings))
        (experiment,) = setup.experiments
        warnings = [hint.text for hint in setup.hints]
        return _PreparedTest(warnings, experiment.notes, experiment.guessed_scales)

    return draft.call_cached(prepare_alone, settings)
