"""A calibration's settings while they are edited. What no edit touches stays as it was read."""

import copy
import json
import os
import warnings
from collections import Counter
from collections.abc import Callable, Collection, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import xarray as xr
import yaml

from toolkit.calibration.calibrated_case import resolve_case
from toolkit.calibration.settings import (
    TEST_SETTING_NAMES,
    CalibrationSettings,
    load_case_with_extra_values,
)
from toolkit.errors import ErrorCode, InputError, SimulationError, TrustWarning, check_names
from toolkit.files import PathLike, to_native_path, write_atomically
from toolkit.grid.case import Case, Machine
from toolkit.grid.playback.plant import INITIAL_STATE_PREFIXES
from toolkit.io.recordings.reader import read_recording
from toolkit.io.waveforms import to_phasors
from toolkit.io.yaml import read_yaml
from toolkit.studies.paths import (
    find_recording,
    get_bundled_directory,
    map_paths,
    resolve_input_path,
)
from toolkit.studies.system import NO_GRID, check_arguments

type RawSettings = dict[str, Any]
_DEFAULTS = {name: field.default for name, field in CalibrationSettings.model_fields.items()}
_SHARED_KEYS = ("engine", "step", "simulator")
_PARAMETER_KEYS = ("parameters", "bounds", "priors")
_SIGNAL_KEYS = ("channels", "gains", "offsets", "delays", "own_sensors")
_NUMBER_OR_MAPPING_KEYS = ("uncertainty", "tolerance")
_TEST_PARAMETER_KEYS = (*_PARAMETER_KEYS, "uncertainty")  # these may name a test's own parameters
ROLE_LABEL = "a channel's role"
_ENTRY_LABELS = {
    "channels": "a channel's scale",
    "play_in": "a channel's scale",
    "gains": "“fit scale”",
    "offsets": "“offset”",
    "delays": "“delay”",
    "own_sensors": "“own sensor”",
    "events": "an event",
    "terminal": "the operating point",
    "window": "the window",
    "steady_until": "“Steady until (s)”",
}
_MAX_CACHE_SIZE = 60


class ConfirmationRequired(Exception):
    """An edit would discard unsaved input. `question` says what, and `apply` makes the edit."""

    def __init__(self, question: str, apply: Callable[[], None]) -> None:
        super().__init__(question)
        self.question, self.apply = question, apply


class CallResult(NamedTuple):
    """A call's return `value`, or its `error` with that error's `code`; and its `warnings`."""

    value: Any = None
    error: str = ""
    code: ErrorCode | None = None
    warnings: tuple[str, ...] = ()


def try_call(function: Callable[[], Any]) -> CallResult:
    """Call `function`, and return its error and warnings as text, since ipywidgets hides them."""
    value, message, code = None, "", None
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("ignore")
        warnings.simplefilter("always", TrustWarning)
        try:
            value = function()
        except (InputError, SimulationError, OSError) as error:
            message = getattr(error, "strerror", None) or str(error)
            code = getattr(error, "code", None)
        except Exception as error:
            message = f"{type(error).__name__}: {error}"
    return CallResult(value, message, code, tuple(str(warning.message) for warning in caught))


class Draft:
    """The `settings` of a params file, with absolute paths.

    `get` and `update` act on the test `index`. `unit` is the name of the machine under test.
    """

    def __init__(self, path: PathLike | None = None) -> None:
        self.settings: RawSettings = {"format": 1, "parameters": "all"}
        self.index, self.unit = 0, ""
        self._original_spellings: dict[str, str] = {}
        self._cache: dict[str, CallResult] = {}
        if path is not None:
            self._read_file(Path(path))
        self.path = None if path is None else Path(path)
        self._saved_settings = copy.deepcopy(self.settings)
        self._recoverable_entries = set(self._list_entries())  # saved, or suggested

    @property
    def has_unsaved_changes(self) -> bool:
        """Whether the settings differ from those last read or written."""
        return self.settings != self._saved_settings

    def apply_guarded(self, edit: Callable[[], object], edited_label: str = "") -> None:
        """Run an `edit` that may drop other settings as a side effect.

        If it drops any that were typed and are not saved, it is undone, and `ConfirmationRequired`
        is raised. The entries with `edited_label` are those that the user means to change.
        """
        old_state = copy.deepcopy((self.settings, self.index, self.unit))
        old_entries = self._list_entries(edited_label)
        edit()
        new_state = self.settings, self.index, self.unit
        new_entries = self._list_entries(edited_label)
        self._recoverable_entries |= set(new_entries - old_entries)
        if lost_entries := (old_entries - new_entries).keys() - self._recoverable_entries:
            self.settings, self.index, self.unit = old_state

            def restore_edit() -> None:
                self.settings, self.index, self.unit = new_state

            labels = ", ".join(sorted({label for label, _ in lost_entries}))
            question = f"This change discards what you entered and have not saved: {labels}."
            raise ConfirmationRequired(question, restore_edit)

    def _list_entries(self, excluded_label: str = "") -> Counter[tuple[str, str]]:
        """Count each entry of an inline case and of each test, as its label and its content.

        The content leaves out the unit and the signal's role, which an edit may carry over.
        """
        entries: list[tuple[str, Any]] = []
        case = self.settings.get("case")
        if isinstance(case, dict) and not case.keys() & {"dyr", "raw"}:
            entries += [("the plant's ratings or reactance", item) for item in case.items()]
        for test in self.tests:
            for key, label in _ENTRY_LABELS.items():
                items = test.get(key)
                if key in ("channels", "play_in"):
                    items = [x for k, x in (items or {}).items() if k not in ("machine", "bus")]
                    entries += [
                        (ROLE_LABEL, x.get("channel") if isinstance(x, dict) else x) for x in items
                    ]
                    items = [item for item in items if isinstance(item, dict)]
                elif key == "events":
                    items = [event | {"machine": None} for event in items or ()]
                elif key in _SIGNAL_KEYS:
                    items = [signal.rpartition(".")[2] for signal in items or ()]
                else:
                    items = [] if items is None else [items]
                entries += [(label, item) for item in items]
        return Counter(
            (k, json.dumps(x, sort_keys=True)) for k, x in entries if k != excluded_label
        )

    def _read_file(self, path: Path) -> None:
        def resolve_path(name: str) -> str:
            resolved = str(resolve_input_path(name, path.absolute().parent))
            self._original_spellings[resolved] = name
            return resolved

        content = json.loads(json.dumps(read_yaml(path), default=str))  # unshares YAML's aliases
        try:  # only the types: whatever else is wrong can be corrected here
            shared = {str(key): value for key, value in content.items() if key != "devices"}
            for test in CalibrationSettings(**shared).tests:
                check_names("setting of a test", test, [*TEST_SETTING_NAMES, "name", "use"])
                CalibrationSettings(**{key: test[key] for key in TEST_SETTING_NAMES if key in test})
        except InputError as error:
            raise InputError(
                f"{path} is not a calibration's params file. {error}", error.code
            ) from None
        self.settings = map_paths(content, resolve_path)
        if "auto" in self.parameter_names:  # an earlier release's mode, which "all" replaces
            self._rename_keys(["parameters"], lambda name: "all" if name == "auto" else name)
        names = [(self.get("play_in") or {}).get("machine", ""), *self.get("channels")]
        names += [event.get("machine", "") for event in self.get("events")] + self.parameter_names
        owners = [name.partition(".")[0] for name in names]
        self.unit = next((name for name in [*owners, *self.units] if name in self.units), "")

    def format_yaml(self, directory: Path) -> str:
        """Return the params file, as it reads in `directory`."""

        def format_path(path: str) -> str:
            spelling = self._original_spellings.get(path, "")
            roots = directory, get_bundled_directory("notebooks")
            candidates = [to_native_path(spelling, root) for root in roots]
            resolved = next(filter(Path.exists, candidates), candidates[0])
            is_same_file = spelling and os.path.normpath(resolved) == path
            return spelling if is_same_file else format_relative_path(path, directory)

        order = ["format", "title", "devices", "case"]
        settings = map_paths(self.settings, format_path)
        settings = {key: settings[key] for key in order if key in settings} | settings
        return yaml.safe_dump(
            settings, sort_keys=False, default_flow_style=None, allow_unicode=True, width=100
        )

    def write_yaml(self, path: Path) -> Path:
        """Write the params file."""
        written_path = write_atomically(path, self.format_yaml(path.absolute().parent))
        self._saved_settings = copy.deepcopy(self.settings)
        self._recoverable_entries |= set(self._list_entries())
        return written_path

    @property
    def tests(self) -> list[RawSettings]:
        """Each test's own settings. A file without ``tests`` is itself the one test."""
        return self.settings.get("tests") or [self.settings]

    @property
    def test_names(self) -> list[str]:
        """The name of each test."""
        return [str(test.get("name", f"test {k}")) for k, test in enumerate(self.tests, 1)]

    def get(self, key: str, index: int | None = None) -> Any:
        """Return a setting of a test: its own, or the file's, or the default."""
        test = self.tests[self.index if index is None else index]
        return test.get(key, self.settings.get(key, _DEFAULTS[key]))

    def get_test_settings(self, index: int) -> RawSettings:
        """Return every setting of a test, with those that it inherits."""
        return {key: self.get(key, index) for key in TEST_SETTING_NAMES}

    def update(self, **changes: Any) -> None:
        """Change settings of the selected test. One that it would have anyway is left out."""
        test = self.tests[self.index]
        for key, value in changes.items():
            inherited = _DEFAULTS if test is self.settings else _DEFAULTS | self.settings
            if value == inherited[key]:
                test.pop(key, None)
            else:
                test[key] = value

    def add_test(self) -> None:
        """Add an empty test, and select it."""
        if not self.settings.get("tests"):
            keys = [k for k in self.settings if k in TEST_SETTING_NAMES and k not in _SHARED_KEYS]
            sensor_names = [
                f"{s}.{kind}"
                for s in self.get("channels")
                for kind in ("gain", "offset", "delay", "smoothing")
            ]
            owners = [e.get("name") or f"event{k}" for k, e in enumerate(self.get("events"), 1)]
            prefixes = (*sensor_names, *(f"{owner}." for owner in owners), *INITIAL_STATE_PREFIXES)
            recording = self.get("recording")
            first_name = Path(recording).stem if isinstance(recording, str) else "test 1"
            first_test = {"name": first_name} | {k: self.settings.pop(k) for k in keys}
            self.settings["tests"] = [first_test]
            self._rename_keys(
                _TEST_PARAMETER_KEYS, lambda k: f"{first_name}:{k}" if k.startswith(prefixes) else k
            )
        self.tests.append({"name": self.find_unused_test_name(f"test {len(self.tests) + 1}")})
        self.index = len(self.tests) - 1

    def find_unused_test_name(self, name: str) -> str:
        """Return `name`, numbered if a test has it already."""
        candidates = [name, *(f"{name} ({k})" for k in range(2, len(self.tests) + 3))]
        return next(name for name in candidates if name not in self.test_names)

    def remove_test(self) -> None:
        """Remove the selected test, and whatever names its own parameters."""
        name, test = self.test_names[self.index], self.tests[self.index]
        if "recording" in test and test not in self._saved_settings.get("tests", ()):
            question = f"The test {name!r} is not saved. Removing it discards its settings."
            raise ConfirmationRequired(question, self._delete_test)
        self._delete_test()

    def _delete_test(self) -> None:
        prefix = f"{self.test_names[self.index]}:"
        for test, name in zip(self.tests, self.test_names, strict=True):
            test["name"] = name  # a number would now mean another test
        del self.tests[self.index]
        self.index = min(self.index, len(self.tests) - 1)
        self._rename_keys(_TEST_PARAMETER_KEYS, lambda k: "" if k.startswith(prefix) else k)

    def rename_test(self, name: str) -> None:
        """Give the selected test another name."""
        old_prefix = f"{self.test_names[self.index]}:"
        if not name or name in self.test_names:
            raise InputError(
                "“Name” must differ from those of the other tests.", ErrorCode.DUPLICATE_NAME
            )
        self.tests[self.index]["name"] = name
        self._rename_keys(
            _TEST_PARAMETER_KEYS,
            lambda k: k.replace(old_prefix, f"{name}:", k.startswith(old_prefix)),
        )

    def select_unit(self, name: str) -> None:
        """Select another unit, and rename the old one in all settings."""
        old_name, self.unit = self.unit, name

        def replace_unit(key: str) -> str:
            test, colon, rest = key.rpartition(":")
            is_owned = rest.startswith(f"{old_name}.")
            return test + colon + name + rest.removeprefix(old_name) if is_owned else key

        self._rename_keys([*_PARAMETER_KEYS, *_SIGNAL_KEYS, *_NUMBER_OR_MAPPING_KEYS], replace_unit)
        for part in (self.settings, *self.tests):
            for item in (part.get("play_in") or {}, *part.get("events", [])):
                if item.get("machine") == old_name:
                    item["machine"] = name

    def _rename_keys(self, keys: Sequence[str], rename: Callable[[str], str]) -> None:
        """Change the names in the settings `keys`. One that becomes "" is dropped."""

        def rename_in(value: Any) -> Any:
            if isinstance(value, dict):
                return {rename(k): v for k, v in value.items() if rename(k)}
            if isinstance(value, list):
                return list(filter(None, map(rename_in, value)))
            return (rename(value) or []) if isinstance(value, str) else value

        for part in {id(part): part for part in (self.settings, *self.tests)}.values():
            part |= {key: rename_in(part[key]) for key in keys if part.get(key)}

    @property
    def parameter_names(self) -> list[str]:
        """The names that are to be fitted, with "all" if it is among them."""
        setting = self.settings.get("parameters") or []
        items = setting if isinstance(setting, list) else [setting]
        return [str(k) for item in items for k in (item if isinstance(item, dict) else [item])]

    def select_parameter(self, name: str, is_selected: bool) -> None:
        """Add a parameter to those that are fitted, or take it out with its bounds and prior."""
        setting = self.settings.get("parameters") or []
        if not is_selected:
            self._rename_keys(_PARAMETER_KEYS, lambda key: "" if key == name else key)
        elif isinstance(setting, dict):
            setting[name] = None
        else:
            items = setting if isinstance(setting, list) else [setting]
            self.settings["parameters"] = [*items, name]
        if self.settings.get("parameters") == ["all"]:
            self.settings["parameters"] = "all"

    def call_cached(self, function: Callable[[], Any], *inputs: Any) -> CallResult:
        """Return the result of `try_call(function)`, cached under `inputs`."""
        key = json.dumps(inputs, default=str)
        self._cache[key] = self._cache.pop(key) if key in self._cache else try_call(function)
        for old_key in list(self._cache)[:-_MAX_CACHE_SIZE]:
            del self._cache[old_key]
        return self._cache[key]

    def clear_cache(self) -> None:
        """Read the files again when they are next needed."""
        self._cache.clear()

    @property
    def system_settings(self) -> RawSettings:
        """The settings that make the case."""
        return {k: self.settings[k] for k in ("case", "zip_loads", "devices") if k in self.settings}

    def read_case(self) -> CallResult:
        """Return the result of reading the case. A plant may lack its line, as in play-in."""

        def read() -> Case | None:
            settings = CalibrationSettings(**self.system_settings)
            if not settings.case:
                return None
            case = load_case_with_extra_values(resolve_case(settings.case), NO_GRID)
            return case.with_zip_loads(settings.zip_loads) if settings.zip_loads else case

        return self.call_cached(read, "case", self.system_settings)

    @property
    def case(self) -> Case | None:
        """The case, if it can be read."""
        return self.read_case().value

    @property
    def units(self) -> list[str]:
        """The machines that could be under test."""
        machines = self.case.machines if self.case else ()
        return [m.name for m in machines if m.name != "grid" or m.gen.parameters["H"].value]

    @property
    def machine(self) -> Machine | None:
        """The unit under test."""
        return self.case.machine(self.unit) if self.case and self.unit in self.units else None

    @property
    def recording(self) -> xr.Dataset | None:
        """The selected test's whole recording, if it can be read."""
        return self.read_recording(self.index).value

    def read_recording(self, index: int) -> CallResult:
        """Return the result of reading a test's recording."""
        keys = ("recording", "read_options", "waveforms")
        files, options, waveforms = (self.get(key, index) for key in keys)
        if self.get("curve", index) == "table":  # its rows have no time
            options = {"sample_rate": 1} | options
        defaults = {"frequency": self.case.frequency} if self.case and waveforms is not None else {}

        def read() -> xr.Dataset:
            data = read_recording(find_recording(files), **options)
            if waveforms is None:
                return data
            check_arguments(to_phasors, waveforms | {"recording": data}, "waveforms")
            return to_phasors(data, **(defaults | waveforms))

        return (
            self.call_cached(read, files, options, waveforms, defaults) if files else CallResult()
        )


def format_relative_path(path: PathLike, directory: Path) -> str:
    """Return `path` from `directory` if it is near, so that the two can move together."""
    try:
        relative_path = Path(os.path.relpath(path, directory))
    except ValueError:  # on another drive
        return Path(path).as_posix()
    return (relative_path if relative_path.parts.count("..") <= 2 else Path(path)).as_posix()


def list_nearby_files(
    directory: Path, suffixes: Collection[str], max_count: int = 300
) -> list[str]:
    """Return the files with these suffixes in `directory` and up to three levels under it."""
    paths: list[str] = []
    for visit_count, (root, subdirectories, names) in enumerate(os.walk(directory)):
        relative_root = Path(root).relative_to(directory)
        visible = [k for k in sorted(subdirectories) if k[0] not in "._" and k != "results"]
        subdirectories[:] = visible if len(relative_root.parts) < 3 else []
        matches = [name for name in sorted(names) if Path(name).suffix.lower() in suffixes]
        paths += [(relative_root / name).as_posix() for name in matches]
        if len(paths) >= max_count or visit_count >= max_count:
            break
    return paths[:max_count]
