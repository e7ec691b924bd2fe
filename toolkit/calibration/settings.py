"""The settings of a calibration, each described on its field."""

from collections.abc import Collection, Mapping
from enum import StrEnum
from functools import cached_property
from typing import Annotated, Any, Literal, NamedTuple

from pydantic import AfterValidator, BaseModel, BeforeValidator, Discriminator, Field, Tag

from toolkit.analysis.validation import TOLERANCE
from toolkit.errors import ErrorCode, InputError, check_names
from toolkit.grid.case import Case
from toolkit.grid.imperfections import with_imperfections
from toolkit.models.protocol import as_number
from toolkit.studies.settings import Count, Number, OpenRange, Positive, Range, StartCount
from toolkit.studies.system import NO_GRID, SystemSettings, load_case, read_plant_data

TEST_SETTING_NAMES = (
    *("recording", "read_options", "waveforms", "channels", "window", "steady_until", "ignore"),
    *("play_in", "events", "engine", "step", "simulator", "offline", "terminal", "without"),
    *("units", "offsets", "gains", "delays", "fit_start", "only", "curve", "own_sensors"),
)
"""The settings that an entry of ``tests`` may have. The top-level values are their defaults."""

SEE_GUIDE = "see docs/guides/calibration.md"

CONTROLLER_NAMES = {"pss": "stabiliser", "gov": "governor", "ppc": "plant controller"}
"""The controllers that may be off during a test, by their role."""

Channel = str | dict[str, Any]


class ExperimentKind(StrEnum):
    """How an experiment is simulated."""

    GRID = "on a simulated grid"
    OFFLINE = "on open circuit"
    PLAYED = "with the terminal voltage played in"
    CONTROLLER = "one controller alone"
    CURVE = "an open-circuit curve"
    SIMULATOR = "in another program"


def get_experiment_kind(test: Mapping[str, Any]) -> ExperimentKind:
    """Return the kind of experiment that the settings `test`, as plain data, describe."""
    play_in = test.get("play_in") or {}
    drives_terminal = any(play_in.get(key) for key in ("v", "angle", "f")) or not play_in.get("efd")
    conditions = {
        ExperimentKind.SIMULATOR: test.get("simulator"),
        ExperimentKind.CURVE: test.get("curve"),
        ExperimentKind.CONTROLLER: test.get("only"),
        ExperimentKind.PLAYED: play_in and drives_terminal,
        ExperimentKind.OFFLINE: test.get("offline"),
    }
    return next((kind for kind, applies in conditions.items() if applies), ExperimentKind.GRID)


def get_required_grid_keys(test: Mapping[str, Any]) -> set[str]:
    """Return which of a plant's keys "line" and "terminal" the settings `test` depend on."""
    if get_experiment_kind(test) is not ExperimentKind.GRID:
        return set()
    point, events = test["terminal"], test["events"]
    keys = set()
    if not (isinstance(point, dict) and all(point.get(key) is not None for key in "pqv")):
        keys.add("terminal")
    event_types = {
        str(event.get("type")) if isinstance(event, dict) else ""
        for event in (events if isinstance(events, list) else [])
    }
    if event_types != {"GeneratorTrip"}:  # a load rejection disconnects the line
        keys.add("line")
    return keys


class PlayIn(BaseModel, extra="forbid", frozen=True):
    """Which plant is driven by recorded signals, and the channel of each.

    With ``only``, a number stands for an input that stayed constant.
    """

    machine: str = Field(description="The name of the plant, such as `G1`.")
    v: Channel | Number | None = Field(
        None,
        description="The terminal voltage, in pu. From kV on a 20 kV bus: `{channel: U, scale: "
        "0.05}`. Without it the voltage is constant.",
    )
    angle: Channel | None = Field(None, description="The voltage's angle, in degrees.")
    f: Channel | Number | None = Field(
        None, description="The frequency in Hz, if there is no angle."
    )
    bus: int | None = Field(
        None, description="The bus of the meter, if that is beyond the step-up transformer."
    )
    p0: Number | None = Field(None, description="The starting MW, if P is not in `channels`.")
    q0: Number | None = Field(None, description="The starting Mvar, if Q is not in `channels`.")
    efd: Channel | None = Field(
        None,
        description="The field voltage, which takes the exciter's place. If the channel is not in "
        "pu and has no `scale`, its scale is fitted.",
    )
    ifd: Channel | Number | None = Field(None, description="With `only`: the field current, in pu.")
    p: Channel | Number | None = Field(None, description="With `only`: the active power, in MW.")
    q: Channel | Number | None = Field(
        None, description="With `only`: the reactive power, in Mvar."
    )
    pm: Channel | Number | None = Field(
        None, description="With `only`: the mechanical power, in MW."
    )
    omega: Channel | Number | None = Field(None, description="With `only`: the speed, in pu.")
    speed: Channel | Number | None = Field(None, description="With `only`: the speed, in rad/s.")
    vs: Channel | Number | None = Field(
        None, description="With `only`: the stabiliser's output, in pu."
    )


class OperatingPoint(BaseModel, extra="forbid", frozen=True):
    """A unit's operating point at the start of a test."""

    p: Number | None = Field(default=None, description="The active power, in MW.")
    q: Number | None = Field(default=None, description="The reactive power, in Mvar.")
    v: Annotated[Number, Field(ge=0.1, le=1.5)] | None = Field(
        default=None, description="The terminal voltage, in pu."
    )


def get_input_channels(play_in: PlayIn | None) -> dict[str, Channel]:
    """Return the channel of each played-in signal, by its key in `play_in`."""
    return {
        key: channel
        for key, channel in play_in or ()
        if isinstance(channel, str | dict) and key != "machine"
    }


def split_extra_values(case: Any) -> tuple[Any, dict[str, float]]:
    """Return the setting `case` without its key ``extra_values``, and those values by name."""
    data = dict(case if isinstance(case, dict) else read_plant_data(case) or {})
    if "extra_values" not in data:
        return case, {}
    if not isinstance(values := data.pop("extra_values") or {}, dict):
        message = "extra_values must have the form {G1.comp.lag: 0.02}."
        raise InputError(message, ErrorCode.MALFORMED_FILE)
    return data, {str(name): as_number(name, value) for name, value in values.items()}


def add_imperfections(case: Case, values: Mapping[str, float]) -> Case:
    """Return `case` with those of `values` that are imperfections, and that its devices lack."""
    missing = {name: value for name, value in values.items() if name not in case.parameters}
    for unit in case.machines:
        if any(name.startswith(f"{unit.name}.") for name in missing):
            case, _ = with_imperfections(case, unit.name)
    missing = {name: value for name, value in missing.items() if name in case.parameters}
    return case.with_parameters(missing) if missing else case


def load_case_with_extra_values(setting: Any, optional_keys: Collection[str]) -> Case:
    """Return `load_case` with those ``extra_values`` that do not need `add_imperfections`."""
    setting, values = split_extra_values(setting)
    case = load_case(setting, optional_keys)
    check_names("name in extra_values", values, add_imperfections(case, values).parameters)
    values = {name: value for name, value in values.items() if name in case.parameters}
    return case.with_parameters(values) if values else case


def _check_range_fraction(value: float) -> float:
    if value > 1:
        raise ValueError("give a share of the signal's range, such as 0.05 for 5 %")
    return value


def _check_relative_std(value: float) -> float:
    if not 0 <= value <= 2:
        raise ValueError("give a relative standard deviation from 0 to 2, such as 0.1 for 10 %")
    return value


def _convert_to_text(value: Any) -> Any:
    return "" if value is None else str(value) if isinstance(value, int | float) else value


def _migrate_auto(parameters: Any) -> Any:
    """Replace ``auto``, which a stored params file may have, with ``all``."""
    if isinstance(parameters, list):
        return [_migrate_auto(item) for item in parameters]
    if isinstance(parameters, dict):
        return {_migrate_auto(name): start for name, start in parameters.items()}
    return "all" if parameters == "auto" else parameters


def _build_scalar_or_dict_type(item_type: Any) -> Any:
    """Return the type of a setting that is one value, or a dict with a value for each name."""
    # Blank tags keep the union's branch out of the location in a validation error.
    return Annotated[
        Annotated[item_type, Tag("")] | Annotated[dict[str, item_type], Tag(" ")],
        Discriminator(lambda value: " " if isinstance(value, dict) else ""),
    ]


RangeFraction = Annotated[Positive, AfterValidator(_check_range_fraction)]
RelativeStd = Annotated[Number, AfterValidator(_check_relative_std)]


class ResolvedTest(NamedTuple):
    """One entry of ``tests``: its `name`, its `use` ("fit" or "check") and all its `settings`."""

    name: str
    use: str
    settings: CalibrationSettings


class CalibrationSettings(SystemSettings):
    """The settings of a whole calibration, or of one of its tests."""

    title: Annotated[str, BeforeValidator(_convert_to_text)] = Field(
        "", description="A line for the top of the report."
    )
    case: Any = Field(
        None,
        description="The model on file: `{raw: FILE, dyr: FILE}`; a dyr file alone, as `{dyr: "
        "FILE, mva: 234, kv: 18, frequency: 60}`; a plant's YAML file; or that file's data.",
    )
    events: list[dict[str, Any]] = Field(
        [],
        description="What was done, such as `{type: ReferenceStep, machine: G1, size: 0.02, at: "
        "4}`. Without `at`, the time is found in the data. `{type: RecordedReference, machine: G1, "
        "channel: Vref, scale: 0.01}` follows a recorded reference. Add `kind: speed` for the "
        "governor's reference.",
    )
    recording: str | list[str | dict[str, Any]] | None = Field(
        None, description="The file of the recording, or a list of files."
    )
    read_options: dict[str, Any] = Field({}, description="Options of `read_recording`.")
    waveforms: dict[str, Any] | None = Field(
        None,
        description="For three-phase waveforms, the arguments of `to_phasors`. The channels are "
        "then `v`, `angle`, `f`, `p`, `q` and the file's DC channels.",
    )
    channels: dict[str, Channel] = Field(
        {},
        description="The signals to fit, each with its channel: `{G1.p: P}`. A channel may also "
        "have a `unit`, a `scale`, an `offset` and a `noise_std`, as in `map_channels`.",
    )
    play_in: PlayIn | None = Field(
        None,
        description="The recorded signals that drive the model. Reference steps may go with it.",
    )
    window: Range | None = Field(
        None, description="`[start, end]` of the part to use, in s. It must begin before the event."
    )
    steady_until: Number | None = Field(
        None,
        description="The time in s before which nothing happens. By default it is the first "
        "event's, or is found in the data.",
    )
    ignore: list[Range] = Field(
        [], description="`[start, end]` of each stretch to leave out, in s."
    )
    parameters: Annotated[Any, BeforeValidator(_migrate_auto)] = Field(
        [],
        description="Which values may change. `all` allows every value of the unit, and a list "
        "only those that it names. Either way, as few change as the tests require. `name: start`, "
        "or a name beside `all`, marks a value as a guess and gives it a wide prior. `[]` only "
        "validates the model.",
    )
    bounds: dict[str, OpenRange] = Field(
        {},
        description="`name: [low, high]`. A value with bounds need not keep the usual order of the "
        "reactances.",
    )
    priors: dict[str, tuple[Number, Positive]] = Field(
        {}, description="`name: [mean, std]`: a normal prior in the parameter's unit."
    )
    offsets: list[str] = Field([], description="Signals whose offset is not known at all.")
    fit_start: bool = Field(
        True,
        description="With play-in, allow for noise on the starting values, and for a start that "
        "is not in steady state.",
    )
    accuracy: Positive | None = Field(
        0.2,
        description="Without `all`: a listed value stays as on file if its relative standard "
        "error would exceed this. `null` sets no limit.",
    )
    fit_on: Literal["all", "best"] = Field(
        "all", description="Fit all signals together, or only the best by the paper's Algorithm 1."
    )
    noise: Annotated[
        Literal["auto", "white", "colored"],
        AfterValidator(lambda kind: "colored" if kind == "auto" else kind),
    ] = Field(
        "colored",
        description="`white` takes the noise as uncorrelated. `colored` and `auto` both allow for "
        "a correlation if the steady stretch shows one.",
    )
    loss: Literal["squares", "huber"] = Field(
        "squares",
        description="`huber` limits the pull of bursts of bad samples. Single ones are always left "
        "out.",
    )
    tests: list[dict[str, Any]] = Field(
        [],
        description="Several recordings. Each has a `name`, and the settings in which it differs "
        "from those at the top. `use: check` keeps one out of the fit, and only judges it.",
    )
    offline: bool = Field(False, description="The breaker is open.")
    terminal: OperatingPoint | None = Field(
        None,
        description="The operating point, where it is not the case's. Offline, `v` is by default "
        "the recording's. In a whole grid, give `q` or `v`, not both.",
    )
    without: list[str] = Field([], description="The controllers that were off, such as `[pss]`.")
    units: Count = Field(
        1,
        description="How many identical units share the meter. P and Q are divided by it, and "
        "`terminal` is one unit's.",
    )
    gains: list[str] = Field(
        [],
        description="Signals whose scale is not known at all. Such a channel needs no `scale`. A "
        "signal y is recorded as `gain·y(t − delay) + offset`, so the true scale is "
        "`scale / gain`.",
    )
    delays: list[str] = Field([], description="Signals whose clock is off by an unknown time.")
    tolerance: _build_scalar_or_dict_type(RangeFraction) = Field(  # type: ignore[valid-type]
        TOLERANCE,
        description="The RMS misfit that rejects a model, as a share of a signal's peak-to-peak "
        "range. One number applies to the signals that a test exercises. `{G1.efd: 0.1}` sets it "
        "for a signal, and lets that signal reject too.",
    )
    starts: StartCount | None = Field(
        None,
        description="How many starts the search tries for the listed values: by default 8, or 1 "
        "with `all`, a `simulator` or the EMT engine. The limit is 1,000.",
    )
    diagnose: bool = Field(True, description="Try the usual causes if the verdict is not `sound`.")
    uncertainty: _build_scalar_or_dict_type(RelativeStd) | None = Field(  # type: ignore[valid-type]
        None,
        description="The priors of the values on file, as standard deviations of the logarithm: "
        '`{G1.gen.Xd: 0.03, "G1.pss.*": 0}`, where 0 means exact. One number applies to every '
        "value that is not listed. `0` also takes the sensors as exact. It is the default for a "
        "list with a `simulator` or the EMT engine.",
    )
    only: Literal["avr", "gov", "pss"] | None = Field(
        None, description="Simulate this controller alone, driven by its inputs in `play_in`."
    )
    curve: Literal["table", "build-up"] | None = Field(
        None,
        description="The recording is an open-circuit curve: a `table` of steady values, or a slow "
        "`build-up` of the voltage. `channels` names the unit's `v` and `ifd`.",
    )
    own_sensors: list[str] = Field(
        [],
        description="A channel that has one name in several tests has one scale. These "
        "signals have a transducer of their own instead.",
    )

    @cached_property
    def grid_case(self) -> Case:
        """The case that `case` names."""
        case = load_case_with_extra_values(self.case, self._get_optional_case_keys())
        return case.with_zip_loads(self.zip_loads) if self.zip_loads else case

    def _get_optional_case_keys(self) -> list[str]:
        defaults = self.model_dump(include=set(TEST_SETTING_NAMES))
        required_keys = {
            key for test in self.tests or [{}] for key in get_required_grid_keys(defaults | test)
        }
        return [key for key in NO_GRID if key not in required_keys]

    @property
    def kind(self) -> ExperimentKind:
        """How a test with these settings is simulated."""
        return get_experiment_kind(self.model_dump(include=set(TEST_SETTING_NAMES)))

    @property
    def signals(self) -> list[str]:
        """The signals that a test with these settings fits or plays in."""
        machine = self.play_in.machine if self.play_in else ""
        return [*self.channels, *(f"{machine}.{key}" for key in get_input_channels(self.play_in))]

    @cached_property
    def resolved_tests(self) -> list[ResolvedTest]:
        """The `tests` with their defaults filled in; or without any, these settings as one."""
        if not self.tests:
            _check_test(self)
            return [ResolvedTest("", "fit", self)]
        defaults = {key: getattr(self, key) for key in CalibrationSettings.model_fields}
        del defaults["tests"]
        tests: list[ResolvedTest] = []
        for number, entry in enumerate(self.tests, 1):
            overrides = dict(entry)
            name, use = str(overrides.pop("name", f"test {number}")), overrides.pop("use", "fit")
            try:
                if not name or name in [test.name for test in tests]:
                    raise InputError(
                        "Its name must be unique and not empty.", ErrorCode.DUPLICATE_NAME
                    )
                check_names("setting of a test", overrides, [*TEST_SETTING_NAMES, "name", "use"])
                check_names("use", [str(use)], ["fit", "check"])
                settings = CalibrationSettings(**(defaults | overrides))
                _check_test(settings, overrides)
            except InputError as error:
                raise InputError(prefix_test_name(name, str(error)), error.code) from None
            tests.append(ResolvedTest(name, use, settings))
        return tests

    @cached_property
    def _parameter_starts(self) -> dict[str, Any]:
        """The setting `parameters` as a dict from each name, or "all", to its start or None."""
        items = self.parameters if isinstance(self.parameters, list) else [self.parameters]
        is_unknown_mode = isinstance(self.parameters, str) and self.parameters != "all"
        if is_unknown_mode or not all(isinstance(item, str | dict) for item in items):
            raise InputError(
                "The setting parameters must be all, a list of names, or 'name: start' lines, "
                f"got {self.parameters!r}."
            )
        entries = [{item: None} if isinstance(item, str) else item for item in items]
        return {str(name): start for entry in entries for name, start in entry.items()}

    @property
    def listed(self) -> dict[str, float | None]:
        """The names in `parameters`, each with its start if it has one."""
        starts = {name: start for name, start in self._parameter_starts.items() if name != "all"}
        try:
            return {name: None if start is None else float(start) for name, start in starts.items()}
        except TypeError, ValueError:
            raise InputError(
                f"Each start in parameters must be a number or empty, got {starts}.",
                ErrorCode.INVALID_TYPE,
            ) from None

    @property
    def fits_all(self) -> bool:
        """Whether `parameters` has ``all``, so that every value of the unit may change."""
        return "all" in self._parameter_starts

    @property
    def has_slow_model(self) -> bool:
        """Whether a test runs in another program or the EMT engine, at seconds for each run."""
        return any(
            test.settings.simulator or test.settings.engine != "phasor"
            for test in self.resolved_tests
        )

    @property
    def assumes_exact(self) -> bool:
        """Whether all that is not listed is taken as exact, the sensors too."""
        return self.uncertainty == 0 or (self.uncertainty is None and self.has_slow_model)


def override_settings(
    job: CalibrationSettings, changes: Mapping[str, Any], test_index: int | None = None
) -> dict[str, Any]:
    """Return the settings that `job` sets, with `changes` at the top or in one of its tests."""
    settings = {key: getattr(job, key) for key in job.model_fields_set}
    if test_index is None or not job.tests:
        return settings | dict(changes)
    tests = [test | dict(changes) if k == test_index else test for k, test in enumerate(job.tests)]
    return settings | {"tests": tests}


def switch_off_controller(job: CalibrationSettings, role: str) -> dict[str, Any]:
    """Return the settings that `job` sets, with the controller `role` off in every test."""
    changes: dict[str, Any] = {"without": sorted({*job.without, role})}
    if job.tests:
        changes["tests"] = [
            test | {"without": sorted({*test["without"], role})} if "without" in test else test
            for test in job.tests
        ]
    return override_settings(job, changes)


def prefix_test_name(name: str, message: str) -> str:
    """Return `message` after the `name` of its test. The only test has an empty name."""
    return f"In the test {name!r}: {message}" if name else message


def _check_test(test: CalibrationSettings, overrides: Mapping[str, Any] | None = None) -> None:
    """Raise `InputError` if a test's settings are incomplete or contradict each other.

    `overrides` are the settings of its entry in ``tests``, which are not inherited.
    """
    kind, play_in = test.kind, test.play_in
    required: dict[str, Any] = {"recording": test.recording, "channels": test.channels}
    if kind is ExperimentKind.CONTROLLER:
        required["play_in"] = play_in
    elif kind not in (ExperimentKind.SIMULATOR, ExperimentKind.CURVE):
        required["play_in (or events)"] = play_in or test.events
    for name, value in required.items():
        if not value:
            raise InputError(
                f"The setting {name} is missing. Add it: {SEE_GUIDE}.", ErrorCode.MISSING_VALUE
            )
    if conflict := _find_conflict(test, vars(test) if overrides is None else overrides):
        raise InputError(conflict, ErrorCode.CONFLICTING_VALUES)
    if play_in and kind is not ExperimentKind.CURVE:
        _check_play_in(play_in, kind)
    for key in ("offsets", "gains", "delays", "own_sensors"):
        # A top-level list may name signals that only some of the tests have.
        if overrides and key in overrides:
            check_names(f"signal in {key}", getattr(test, key), test.signals)


def _find_conflict(test: CalibrationSettings, explicit: Mapping[str, Any]) -> str | None:
    """Return a message on the first contradiction in `test`, whose `explicit` settings are set."""
    if (test.play_in or test.curve) and (test.simulator or test.engine != "phasor"):
        return "play_in and curve run on the phasor engine, and not in a simulator."
    if test.simulator and (test.offline or test.terminal or test.without or test.only):
        return "A simulator takes no offline, terminal, without or only. Set them in the simulator."
    if test.kind is ExperimentKind.PLAYED and test.offline:
        return "An offline unit makes its own voltage. Give play_in only its efd."
    if test.offline and test.terminal and (test.terminal.p or test.terminal.q):
        return "An offline unit has no power. Give terminal only its v."
    is_driven = any(explicit.get(key) for key in ("play_in", "only", "events"))
    if test.kind is ExperimentKind.CURVE and is_driven:
        return "An open-circuit curve takes no play_in, only or events. Remove them."
    return None


def _check_play_in(play_in: PlayIn, kind: ExperimentKind) -> None:
    """Raise `InputError` unless `play_in` has the inputs that an experiment of `kind` takes."""
    keys = get_input_channels(play_in).keys()
    if {"angle", "f"} <= keys:
        raise InputError(
            "play_in has both angle and f. Keep one of them: the angle is the more accurate.",
            ErrorCode.CONFLICTING_VALUES,
        )
    if kind is ExperimentKind.CONTROLLER:
        return
    for key, value in play_in:
        if isinstance(value, float) and key not in ("p0", "q0"):
            raise InputError(
                f"play_in gives {key} as a number, which only a controller alone can take. Name "
                "its channel, in quotes if the name is a number.",
                ErrorCode.INVALID_TYPE,
            )
    if kind is ExperimentKind.PLAYED and not keys & {"angle", "f"}:
        raise InputError(
            "play_in has neither angle nor f. Name the channel of one of them.",
            ErrorCode.MISSING_VALUE,
        )
    if extra_keys := keys - {"v", "angle", "f", "efd"}:
        raise InputError(
            f"play_in has {', '.join(sorted(extra_keys))}, which only a controller alone can take. "
            "Add 'only: avr', gov or pss; or to fit that signal, put it in channels.",
            ErrorCode.CONFLICTING_VALUES,
        )
