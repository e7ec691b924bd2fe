"""Edits of one test: how its model is driven, and what each channel of its recording is."""

import math
from typing import Any

from toolkit.calibration.calibrated_case import (
    measure_initial_levels,
    read_sensors,
    select_operating_point,
)
from toolkit.calibration.experiments.sensors import get_channel_fields
from toolkit.calibration.settings import ExperimentKind, get_experiment_kind
from toolkit.calibration.workbench.channels import (
    CONTROLLER_OUTPUTS,
    CURVE_MODES,
    FITTED_QUANTITIES,
    INPUT_QUANTITIES,
    guess_bus,
    guess_channels,
    guess_scale,
    has_field_winding,
    list_controller_inputs,
)
from toolkit.calibration.workbench.draft import Draft, try_call
from toolkit.grid.events import REFERENCE_FIELDS
from toolkit.grid.signals import get_signal_units
from toolkit.io.channels import find_channel

SENSOR_SETTINGS = ("gains", "offsets", "delays", "own_sensors")
FIELD_TARGET = "play_in.efd"
_TERMINAL_QUANTITIES = ("v", "angle", "f")
_MODE_BY_KIND = {
    ExperimentKind.SIMULATOR: "simulator",
    ExperimentKind.PLAYED: "played",
    ExperimentKind.OFFLINE: "offline",
    ExperimentKind.GRID: "grid",
}


class ExperimentEditor:
    """Edits the selected test of `draft`. A target is a signal, or ``play_in.<quantity>``."""

    def __init__(self, draft: Draft) -> None:
        self.draft = draft

    @property
    def mode(self) -> str:
        """How the model is driven: one of `MODE_LABELS`, or "simulator"."""
        settings = self.draft.get_test_settings(self.draft.index)
        return (
            _MODE_BY_KIND.get(get_experiment_kind(settings))
            or settings["curve"]
            or settings["only"]
        )

    @property
    def bus(self) -> int | None:
        """Where the meter is, if not at the terminals."""
        bus, unit = (self.draft.get("play_in") or {}).get("bus"), self.draft.machine
        return None if unit and bus == unit.bus else bus

    def get_target(self, key: str) -> str:
        """Return the usual target of a quantity, such as "p"."""
        mode = self.mode
        is_controller_input = CONTROLLER_OUTPUTS.get(mode, key) != key
        if is_controller_input or (mode == "played" and key in _TERMINAL_QUANTITIES):
            return f"play_in.{key}"
        return f"bus{self.bus}.{key}" if self.bus and key in "pq" else f"{self.draft.unit}.{key}"

    def get_signal_name(self, target: str) -> str:
        """Return the name under which the settings in `SENSOR_SETTINGS` know a target."""
        return target.replace("play_in.", f"{self.draft.unit}.", 1)

    def list_targets(self) -> dict[str, str]:
        """Return what a channel may be, in words, by target."""
        draft, mode = self.draft, self.mode
        played: list[str] = []
        if mode == "simulator":
            labels = {str(name): str(name) for name in draft.get("simulator").get("signals") or ()}
        elif mode in CURVE_MODES:
            labels = {self.get_target(key): FITTED_QUANTITIES[key] for key in ("v", "ifd")}
        elif mode in CONTROLLER_OUTPUTS:
            output = CONTROLLER_OUTPUTS[mode]
            labels = {self.get_target(output): FITTED_QUANTITIES[output]}
            played = [key for key in INPUT_QUANTITIES if key not in (output, "angle", "efd")]
        else:
            case = draft.case
            signals = draft.call_cached(
                lambda: case and get_signal_units(case), "signals", draft.system_settings
            )
            fitted = [
                key for key in FITTED_QUANTITIES if f"{draft.unit}.{key}" in (signals.value or ())
            ]
            labels = {self.get_target(key): FITTED_QUANTITIES[key] for key in fitted}
            played = [*_TERMINAL_QUANTITIES] if mode == "played" else []
            played += ["efd"] if has_field_winding(draft.machine) else []
        labels |= {f"play_in.{key}": f"{INPUT_QUANTITIES[key]}, played in" for key in played}
        return labels | {target: target for target in self.get_entries() if target not in labels}

    def get_entries(self) -> dict[str, Any]:
        """Return the entry of the settings behind each target that has one."""
        play_in = {} if self.mode in CURVE_MODES else self.draft.get("play_in") or {}
        played = {f"play_in.{key}": play_in[key] for key in INPUT_QUANTITIES if play_in.get(key)}
        return played | self.draft.get("channels")

    def has_sensor(self, key: str, target: str) -> bool:
        """Return whether the setting `key`, one of `SENSOR_SETTINGS`, can apply to `target`."""
        is_fitted = target in self.draft.get("channels")
        if key in ("offsets", "delays"):
            return is_fitted and (key, self.mode) != ("delays", "table")
        if key == "own_sensors" and len(self.draft.tests) < 2:
            return False
        return (
            is_fitted or target == FIELD_TARGET or bool(target and self.mode in CONTROLLER_OUTPUTS)
        )

    def get_channel(self, target: str) -> str:
        """Return the recording's name for a target's channel, or "" if it has no single one."""
        entry, recording = self.get_entries().get(target, {}), self.draft.recording
        label = entry if isinstance(entry, str) else entry.get("channel")
        if recording is None or label is None:
            return ""
        result = try_call(lambda: find_channel(recording, str(label)).name)
        return str(result.value or "")

    def has_channels(self, target: str) -> bool:
        """Return whether the recording has a target's channel, or both parts of its phasor."""
        entry, recording = self.get_entries()[target], self.draft.recording
        is_phasor = isinstance(entry, dict) and "real" in entry and recording is not None
        return bool(self.get_channel(target) or (is_phasor and entry["real"] in recording))  # type: ignore[operator]

    def find_target(self, channel: str) -> str:
        """Return what `channel` is used as, or ""."""
        return next((k for k in self.get_entries() if self.get_channel(k) == channel), "")

    def get_scale(self, target: str) -> float | None:
        """Return the scale of a target's channel, if one is given."""
        entry = self.get_entries().get(target)
        return entry.get("scale") if isinstance(entry, dict) else None

    def set_scale(self, target: str, scale: float | None) -> None:
        """Change that scale, and keep the rest of the entry."""
        entry = self.get_entries()[target]
        entry = get_channel_fields(entry) | {"scale": scale}
        entry = {key: value for key, value in entry.items() if value is not None}
        self._set_entry(target, entry["channel"] if list(entry) == ["channel"] else entry)

    def set_sensor(self, key: str, target: str, is_listed: bool) -> None:
        """Add `target` to the setting `key`, one of `SENSOR_SETTINGS`, or take it out."""
        others = [name for name in self.draft.get(key) if name != self.get_signal_name(target)]
        self.draft.update(**{key: [*others, self.get_signal_name(target)] if is_listed else others})

    def _set_entry(self, target: str, entry: Any) -> None:
        is_played = target.startswith("play_in.")
        setting, key = ("play_in", target[8:]) if is_played else ("channels", target)
        mode = self.mode
        entries = (
            self.draft.get(setting) or ({"machine": self.draft.unit} if is_played else {})
        ) | {key: entry}
        entries = {k: v for k, v in entries.items() if k != key or entry}
        is_unused = is_played and mode in ("grid", "offline") and "efd" not in entries
        self.draft.update(**{setting: None if is_unused else entries})
        for sensor in SENSOR_SETTINGS if entry is None else ():
            self.set_sensor(sensor, target, False)

    def assign_channel(self, channel: str, target: str) -> None:
        """Use `channel` as `target`, or not at all for "", with a suggested scale."""
        draft, key = self.draft, target.rpartition(".")[2]
        pairs = [{"play_in.angle", "play_in.f"}, {FIELD_TARGET, self.get_signal_name(FIELD_TARGET)}]
        exclusive_targets = next((pair for pair in pairs if target in pair), {target})
        for old_target in self.get_entries().keys() & {
            self.find_target(channel),
            *exclusive_targets,
        }:
            self._set_entry(old_target, None)
        if not target:
            return
        self._set_entry(target, channel)
        if target == FIELD_TARGET:  # the recorded field voltage contains the suggested step
            draft.update(events=remove_unsized_steps(draft.get("events")))
        sensor = (read_sensors(draft.settings.get("case")) or {}).get(channel)
        if sensor and sensor.signal == self.get_signal_name(target):  # its scale is calibrated
            self._set_entry(
                target, {"channel": channel} | sensor.fields if sensor.fields else channel
            )
        elif draft.case and draft.machine and draft.recording is not None:
            signal, bus = draft.recording[channel], self.bus or draft.machine.bus
            self.set_scale(target, guess_scale(signal, key, draft.case, draft.machine, bus))
            if key in ("efd", "ifd") and not self.get_scale(target):
                self.set_sensor("gains", target, signal.attrs.get("units") not in ("pu", "%"))

    def suggest_setup(self) -> None:
        """Set the test up from scratch, from what its recording's channels seem to be."""
        draft, recording = self.draft, self.draft.recording
        if recording is None:
            return
        draft.update(channels={}, **{key: [] for key in SENSOR_SETTINGS})
        if self.mode == "simulator":
            names = {str(name).lower(): str(name) for name in recording.data_vars}
            draft.update(
                channels={k: names[k.lower()] for k in self.list_targets() if k.lower() in names}
            )
        if not (draft.case and draft.machine) or self.mode == "simulator":
            return
        if self.mode in (*CONTROLLER_OUTPUTS, *CURVE_MODES):  # only the user chooses these modes
            draft.update(play_in=None)
            self.set_mode(self.mode, reset=True)
            return
        guesses = guess_channels(recording)
        draft.update(play_in=None, offline=False, terminal=None)
        for key in (key for key in "pq" if key in guesses):
            self.assign_channel(guesses[key], self.get_target(key))
        powers = [abs(value) / draft.machine.mva for value in self.measure_levels().values()]
        is_loaded = draft.machine.is_inverter or max(powers, default=0) > 0.01
        is_played = is_loaded and "p" in guesses and ("angle" in guesses or "f" in guesses)
        bus = guess_bus(recording.get(guesses.get("v")), draft.case, draft.machine)
        self.set_mode(
            "played" if is_played else "grid" if is_loaded else "offline", bus, reset=True
        )

    def set_mode(self, mode: str, bus: int | None = None, reset: bool = False) -> None:
        """Change how the model is driven, or the meter's `bus`, and carry the channels over.

        Channels are suggested for what the old mode had no use for; with `reset`, for all.
        """
        draft, unit, old_mode = self.draft, self.draft.machine, self.mode
        assert unit is not None
        # Remember the entries by quantity, since their targets depend on the mode and the meter.
        key_by_target = {self.get_target(key): key for key in FITTED_QUANTITIES | INPUT_QUANTITIES}
        entries = self.get_entries()
        old_usable_keys = [] if reset else self._list_usable_quantities()
        old_entries = {key_by_target[k]: x for k, x in entries.items() if k in key_by_target}
        key_by_signal = {self.get_signal_name(target): key for target, key in key_by_target.items()}
        sensors = {
            key: [key_by_signal.get(name, name) for name in draft.get(key)]
            for key in SENSOR_SETTINGS
        }
        is_entire_unit = mode not in (*CONTROLLER_OUTPUTS, *CURVE_MODES)
        other_channels = {
            k: entry
            for k, entry in draft.get("channels").items()
            if is_entire_unit and k not in key_by_target
        }
        play_in = {k: v for k, v in (draft.get("play_in") or {}).items() if k in ("p0", "q0")}
        play_in = {"machine": unit.name} | (play_in if mode == "played" else {})
        play_in |= {} if bus in (None, unit.bus) else {"bus": bus}
        has_meter_moved = self.bus != play_in.get("bus")
        draft.update(
            channels=other_channels,
            play_in=play_in if mode == "played" or mode in CONTROLLER_OUTPUTS else None,
            only=mode if mode in CONTROLLER_OUTPUTS else None,
            curve=mode if mode in CURVE_MODES else None,
            offline=mode == "offline"
            or (mode in CONTROLLER_OUTPUTS and bool(draft.get("offline"))),
        )

        # Put back the entries and the sensor settings that the new mode has a use for.
        usable_keys = self._list_usable_quantities()
        if FIELD_TARGET in entries and not is_entire_unit:
            old_entries["efd"] = entries[FIELD_TARGET]
            if not get_channel_fields(old_entries["efd"]).keys() & {"scale", "unit"}:
                sensors["gains"].append("efd")
        for key in (key for key in usable_keys if key in old_entries):
            self._set_entry(self.get_target(key), old_entries[key])
        if FIELD_TARGET in entries and is_entire_unit:
            old_usable_keys.append("efd")
        if has_meter_moved and (voltage := self.get_channel(self.get_target("v"))):
            self.assign_channel(voltage, self.get_target("v"))  # its kV now count from another base
        for sensor, names in sensors.items():
            targets = [self.get_target(name) if name in usable_keys else name for name in names]
            remaining = [
                t for t in targets if t in self.get_entries() and self.has_sensor(sensor, t)
            ]
            draft.update(**{sensor: [*dict.fromkeys(map(self.get_signal_name, remaining))]})
        has_mode_changed = reset or mode != old_mode
        if has_mode_changed and draft.recording is not None:
            self._assign_likely_channels(
                [key for key in usable_keys if key not in {*old_entries, *old_usable_keys}]
            )
        if FIELD_TARGET in entries and is_entire_unit:  # last: without V it would end "played"
            self._set_entry(FIELD_TARGET, entries[FIELD_TARGET])
        if has_mode_changed:
            self._initialize_conditions(mode)

    def _list_usable_quantities(self) -> list[str]:
        """Return the quantities that the current mode has a use for."""
        draft, mode = self.draft, self.mode
        zero_keys = ("p", "q", "pm") if draft.get("offline") else ()
        quantities = dict.fromkeys([*_TERMINAL_QUANTITIES, *FITTED_QUANTITIES])
        keys = [key for key in quantities if key not in zero_keys]
        if mode in CONTROLLER_OUTPUTS and draft.machine:
            input_keys = list_controller_inputs(draft.machine, mode, draft.get("without"))
            return [*(key for key in input_keys if key not in zero_keys), CONTROLLER_OUTPUTS[mode]]
        return [key for key in keys if self.get_target(key) in self.list_targets()]

    def _assign_likely_channels(self, keys: list[str]) -> None:
        """Give each of the quantities `keys` its likeliest channel, if that is free."""
        guesses = guess_channels(self.draft.recording)  # type: ignore[arg-type]
        for key in (key for key in keys if key in guesses and not self.find_target(guesses[key])):
            if key != "f" or not {"play_in.angle", "play_in.omega"} & self.get_entries().keys():
                self.assign_channel(guesses[key], self.get_target(key))

    def _initialize_conditions(self, mode: str) -> None:
        """Give a staged test its step and, where the case lets it, its operating point."""
        draft, case = self.draft, self.draft.case
        assert case is not None and draft.machine is not None
        events = [] if mode in CURVE_MODES else remove_unsized_steps(draft.get("events"))
        if mode in CONTROLLER_OUTPUTS:  # a controller takes only changes of its own reference
            fields = [REFERENCE_FIELDS[kind] for kind in self.list_references()]
            changes = [e for e in events if e.get("type") in ("ReferenceStep", "RecordedReference")]
            events = [
                e for e in changes if REFERENCE_FIELDS.get(e.get("kind", "voltage")) in fields
            ]
        draft.update(events=events, terminal=None)
        has_input = events or FIELD_TARGET in self.get_entries()
        if mode in ("grid", "offline", "avr") and not has_input:
            self.add_step()
        if mode == "grid" and case.buses[case.bus_index(draft.machine.bus)].kind == "measured":
            self.set_operating_point_from_recording()

    def list_references(self) -> list[str]:
        """Return the kinds of reference that can be stepped in the current mode."""
        kinds, mode = self.draft.machine.references if self.draft.machine else (), self.mode
        if mode in CONTROLLER_OUTPUTS:
            return [k for k in kinds if mode == ("avr" if k == "voltage" else "gov")]
        return [k for k in kinds if k != "voltage" or FIELD_TARGET not in self.get_entries()]

    def add_step(self) -> None:
        """Add a step of a reference: the reverse of the last, or one whose size is to be given."""
        draft, events = self.draft, self.draft.get("events")
        kinds = self.list_references()
        if not {self.get_target("v"), self.get_target("q")} & set(self.get_entries()):
            kinds = kinds[::-1]
        step: dict[str, Any] = {"type": "ReferenceStep", "machine": draft.unit}
        step["kind"] = [*kinds, "voltage"][0]
        if events and events[-1].get("type") == "ReferenceStep" and "size" in events[-1]:
            step |= {"kind": events[-1].get("kind", "voltage"), "size": -float(events[-1]["size"])}
        draft.update(events=[*events, step])

    def measure_levels(self) -> dict[str, float]:
        """Return the P, Q and V that the window starts with, as far as they were recorded."""
        if (recording := self.draft.recording) is None:
            return {}
        start = (self.draft.get("window") or [-math.inf])[0]
        entries = self.get_entries()
        channels = {key: entries[t] for key in "pqv" if (t := self.get_target(key)) in entries}
        return measure_initial_levels(
            recording.isel(time=recording["time"].values >= start), channels
        )

    def set_operating_point_from_recording(self) -> None:
        """Set the operating point from the recording, as far as the unit's bus leaves it free."""
        draft = self.draft
        assert draft.case is not None and draft.machine is not None
        point = select_operating_point(
            draft.case, draft.machine, self.measure_levels(), draft.get("units")
        )
        draft.update(terminal=point or None)


def remove_unsized_steps(events: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """Return the `events` less the steps whose size was never given."""
    return [event for event in events if event.get("type") != "ReferenceStep" or "size" in event]
