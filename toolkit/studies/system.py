"""The settings that define what is simulated: a case, another program or the user's own model."""

import inspect
import os
import sys
import traceback
from collections.abc import Callable, Collection, Mapping
from dataclasses import asdict
from functools import cached_property
from pathlib import Path
from types import ModuleType
from typing import Any, ClassVar, Literal, Self

from pydantic import Field, PrivateAttr, TypeAdapter, ValidationError, field_serializer

from toolkit.errors import ErrorCode, InputError, check_names
from toolkit.grid.case import Case
from toolkit.grid.events import Event, Fault, GeneratorTrip, LineTrip, LoadStep, ReferenceStep
from toolkit.grid.model import GridModel
from toolkit.grid.ninebus import ieee9
from toolkit.io.text import read_text
from toolkit.io.yaml import read_yaml
from toolkit.models.protocol import Model
from toolkit.studies.parameters import to_plain_data
from toolkit.studies.paths import INPUT_DIRECTORY_VARIABLE, find_file, split_model_reference
from toolkit.studies.settings import Positive, Settings, convert_validation_error

EVENT_TYPES = {
    event_type.__name__: event_type
    for event_type in (LoadStep, LineTrip, Fault, GeneratorTrip, ReferenceStep)
}

RATINGS = {"mva": "rating in MVA", "kv": "rated kV", "frequency": "frequency"}
NO_GRID = {"line": {"x": 0.1}, "terminal": {"p": 0, "q": 0, "v": 1}}
"""Placeholder values for a plant's grid connection, used where no test depends on it."""

_USER_MODULE_NAME = "nfim_user_model"
_MAX_MODEL_FILE_BYTES = 1_000_000


class SystemSettings(Settings):
    """What to simulate: a case and its events, or another program."""

    case: Any = Field(
        "ieee9",
        description="The power system: `ieee9`; `{raw: FILE, dyr: FILE}`, with any options of "
        "`read_psse`; a dyr file with the unit's ratings; or one plant, as a YAML file or inline. "
        "See docs/guides/load-a-case.md.",
    )
    zip_loads: tuple[float, float, float] | None = Field(
        None,
        description="The shares of constant impedance, constant current and constant power in "
        "every load. None keeps the case's own.",
    )
    events: list[dict[str, Any]] = Field(
        [{"type": "LoadStep", "bus": 6, "mw": 15.0, "at": 1.0}],
        description="What happens. Each entry has a `type` (`LoadStep`, `LineTrip`, `Fault`, "
        "`GeneratorTrip` or `ReferenceStep`) and the arguments of that event.",
    )
    engine: Literal["phasor", "emt"] = Field(
        "phasor",
        description="The simulator: `phasor`, or `emt` for electromagnetic transients. See "
        "docs/guides/choose-an-engine.md.",
    )
    step: Positive | None = Field(
        None, description="The engine's time step, in s. None lets the engine choose it."
    )
    simulator: dict[str, Any] | None = Field(
        None,
        description="Another program or an FMU, in place of the case and its events: a `type` "
        "(`CommandModel` or `FmuModel`) and its arguments. See docs/guides/external-simulators.md.",
    )
    devices: str | None = Field(
        None,
        description="A Python file with controllers of your own, which `case` may then name. The "
        "file is run, so give only one that you trust. See docs/guides/write-a-controller.md.",
    )

    def model_post_init(self, context: Any) -> None:
        """Define the user's own `devices`, before any case is read. pydantic calls this.

        Parameters
        ----------
        context : Any
            Not used.
        """
        if self.devices is not None:
            from toolkit.io.devices import define_devices

            define_devices(find_file(self.devices))

    @cached_property
    def grid_case(self) -> Case:
        """The case that `case` names."""
        case = load_case(self.case, self._get_optional_case_keys())
        return case.with_zip_loads(self.zip_loads) if self.zip_loads else case

    def _get_optional_case_keys(self) -> Collection[str]:
        """Return the keys of `NO_GRID` that no simulation depends on."""
        return ()

    def make_model(self) -> Model:
        """Return the model that the settings describe.

        Returns
        -------
        Model
            The `simulator` if one is given, and else a `GridModel`.
        """
        if self.simulator is not None:
            return _make_simulator(self.simulator)
        return GridModel(self.grid_case, self.make_events(), self.engine, self.step)

    def make_events(self) -> list[Event]:
        """Return the events that the setting `events` describes.

        Returns
        -------
        list of Event
            One for each entry, such as a `LoadStep`.
        """
        return [
            make_event(event, f"events[{number}]") for number, event in enumerate(self.events, 1)
        ]


class ModelSettings(SystemSettings):
    """`SystemSettings` that also accept a Model of the user's own."""

    model: Any = Field(
        None,
        description="A model of your own, in place of `case` and `events`: a Model in the "
        "notebook, or `FILE.py:NAME` in a params file. The file is run, so give only one that you "
        "trust. See docs/guides/own-model.md.",
    )

    # The setting as it was given. A subclass may replace the field by the Model that it names.
    _model_setting: Any = PrivateAttr(None)
    _latest: ClassVar[list[ModelSettings]] = []  # what `from_notebook` last returned

    def model_post_init(self, context: Any) -> None:
        """Record the setting `model`, and define the user's own `devices`. pydantic calls this.

        Parameters
        ----------
        context : Any
            Not used.
        """
        super().model_post_init(context)
        self._model_setting = self.model

    @field_serializer("model")
    def _serialize_model(self, _: Any) -> Any:
        return self._model_setting

    def _get_setting(self, name: str) -> Any:
        return self._model_setting if name == "model" else super()._get_setting(name)

    def _dump_settings(self) -> dict[str, Any]:
        return super()._dump_settings() | {"model": to_plain_data(self._model_setting)}

    def _dump_for_params_file(self) -> dict[str, Any]:
        settings = self._dump_settings()
        if settings["model"] != self._model_setting:
            raise InputError(
                "A params file cannot hold a Model that was made in Python. Move its code to a "
                "file, and give the setting model as 'FILE.py:NAME'.",
                ErrorCode.UNSUPPORTED,
            )
        return settings

    @classmethod
    def from_notebook(cls, namespace: Mapping[str, Any]) -> Self:
        """Return the checked settings of the notebook that is running.

        Parameters
        ----------
        namespace : dict
            The notebook's ``globals()``. Any name in its parameters cell is a setting.

        Returns
        -------
        Self
            The settings. Those that this class does not know are saved with the results too.
        """
        # A later cell runs `model = study.model`. When this cell is rerun, that is not the setting.
        for previous in cls._latest:
            if any(namespace.get("model") is model for model in previous._get_built_models()):
                namespace = {**namespace, "model": previous._model_setting}
        settings = super().from_notebook(namespace)
        cls._latest[:] = [settings]
        return settings

    def _get_built_models(self) -> list[Model]:
        """Return the models that have been built from these settings."""
        return []

    @property
    def own_model(self) -> bool:
        """Whether the setting `model` was given."""
        return self._model_setting is not None

    @cached_property
    def _own_models(self) -> dict[str, Model]:
        if self.simulator is not None:
            raise InputError(
                "The settings model and simulator are both given. Remove one.",
                ErrorCode.CONFLICTING_VALUES,
            )
        return load_models(self._model_setting)

    def make_model(self) -> Model:
        """Return the model that the settings describe.

        Returns
        -------
        Model
            `model` or `simulator` if one is given, and else a `GridModel`.
        """
        return load_model(self._own_models) if self.own_model else super().make_model()


def make_event(description: Mapping[str, Any], setting_name: str) -> Event:
    """Return the event for a `description` such as ``{"type": "LoadStep", "bus": 6, ...}``."""
    event_type, arguments = _resolve_type(description, EVENT_TYPES, setting_name)
    if "circuit" in arguments:
        arguments["circuit"] = str(arguments["circuit"])
    try:
        return TypeAdapter(event_type).validate_python(arguments)
    except ValidationError as error:
        raise convert_validation_error(error, setting_name) from None


def describe_event(event: Event) -> dict[str, Any]:
    """Return the description from which `make_event` builds `event`."""
    arguments = {name: value for name, value in asdict(event).items() if value != ""}
    return {"type": type(event).__name__} | arguments


def check_arguments(
    function: Callable[..., Any], arguments: Mapping[str, Any], setting_name: str
) -> None:
    """Raise `InputError` unless the keys of `arguments` match the signature of `function`."""
    parameters = inspect.signature(function).parameters
    check_names(f"key of {setting_name}", arguments, parameters)
    for name, parameter in parameters.items():
        if parameter.default is parameter.empty and name not in arguments:
            raise InputError(
                f"The setting {setting_name} lacks {name!r}. Add it.", ErrorCode.MISSING_VALUE
            )


def _resolve_type(
    description: Mapping[str, Any], classes: Mapping[str, Any], setting_name: str
) -> tuple[Any, dict[str, Any]]:
    """Return the class that the key ``type`` of `description` names, and its checked arguments."""
    arguments = dict(description)
    type_name = arguments.pop("type", None)
    if not isinstance(type_name, str):
        raise InputError(
            f"The setting {setting_name} needs a type: one of {', '.join(classes)}.",
            ErrorCode.MISSING_VALUE,
        )
    check_names(f"type of {setting_name}", [type_name], classes)
    check_arguments(classes[type_name], arguments, setting_name)
    return classes[type_name], arguments


def read_plant_data(case: Any) -> dict[str, Any] | None:
    """Return the setting `case` as `read_plant` takes it, or None if it is not one plant."""
    from toolkit.io.psse.single_unit import read_dyr_plant

    if isinstance(case, str):
        return read_yaml(find_file(case)) if case.lower().endswith((".yaml", ".yml")) else None
    if not isinstance(case, dict) or "raw" in case:
        return None
    if "dyr" not in case:
        return case
    overrides = dict(case)
    options = {key: overrides.pop(key) for key in ("name", "drop", "encoding") if key in overrides}
    if not isinstance(options.get("drop") or "", str | list):
        raise InputError(
            f"drop is {options['drop']!r}. Give a list of models, or all.", ErrorCode.INVALID_TYPE
        )
    data = read_dyr_plant(find_file(str(overrides.pop("dyr"))), **options)
    if missing := {key: text for key, text in RATINGS.items() if not overrides.get(key)}:
        raise InputError(
            f"Give the unit's {', '.join(missing.values())} ({', '.join(missing)}), or its raw "
            "file: a dyr file has no ratings.",
            ErrorCode.MISSING_VALUE,
        )
    return data | overrides


def load_case(case: Any, optional_keys: Collection[str] = ()) -> Case:
    """Return the case for the setting `case`. A plant may lack the `optional_keys` of `NO_GRID`."""
    from toolkit.io.plant import read_plant
    from toolkit.io.psse import read_psse

    if case == "ieee9":
        return ieee9()
    if isinstance(case, dict) and "raw" in case:
        check_arguments(read_psse, case, "case")
        paths: dict[str, Any] = {
            key: find_file(str(case[key])) for key in ("raw", "dyr") if key in case
        }
        return read_psse(**(case | paths))
    if (data := read_plant_data(case)) is None:
        raise InputError(
            f"The setting case is {case!r}. Give 'ieee9', {{raw: FILE, dyr: FILE}}, {{dyr: FILE, "
            "mva: …, kv: …, frequency: …}, a plant's YAML file, or the plant's data."
        )
    if placeholders := {key: NO_GRID[key] for key in optional_keys if key not in data}:
        return read_plant(placeholders | data)
    return read_plant(find_file(case) if isinstance(case, str) else data)


def _make_simulator(description: Mapping[str, Any]) -> Model:
    from toolkit.external.command import CommandModel
    from toolkit.external.fmu import FmuModel

    classes = {"CommandModel": CommandModel, "FmuModel": FmuModel}
    model_class, arguments = _resolve_type(description, classes, "simulator")
    if "folder" in arguments:
        arguments["folder"] = find_file(arguments["folder"])
    else:
        arguments["folder"] = os.environ.get(INPUT_DIRECTORY_VARIABLE, ".")
    return model_class(**arguments)


def load_models(setting: Any) -> dict[str, Model]:
    """Return the Model that the setting `model` gives, or each of a dict of them, by label."""
    value = setting
    if isinstance(setting, str):
        file, name = split_model_reference(setting)
        if not name:
            raise InputError(
                f"The setting model is {setting!r}. Give FILE.py:NAME, where NAME is a Model that "
                "the file defines."
            )
        namespace = _execute_model_file(find_file(file))
        if name not in namespace:
            model_names = [key for key, item in namespace.items() if _is_model(item)]
            check_names(f"model in {file}:", [name], model_names)
        value = namespace[name]
    if _is_model(value):
        return {"the model's input": value}
    if isinstance(value, Mapping) and value:
        return {str(label): load_model(item) for label, item in value.items()}
    raise InputError(
        f"The setting model{f', {setting},' if isinstance(setting, str) else ''} is of type "
        f"{type(value).__name__}. Give a Model, such as tk.OdeModel(…) or tk.FunctionModel(…).",
        ErrorCode.INVALID_TYPE,
    )


def load_model(setting: Any) -> Model:
    """Return the Model for the setting `model`: the Model itself, or ``"FILE.py:NAME"``."""
    first, *others = load_models(setting).values()
    if others:
        raise InputError(
            "The setting model has several models. Give one, or sweep over them.",
            ErrorCode.AMBIGUOUS_INPUT,
        )
    return first


def _is_model(value: Any) -> bool:
    return not isinstance(value, type | ModuleType) and isinstance(value, Model)


def _execute_model_file(path: Path) -> dict[str, Any]:
    """Run a Python file, which may import modules beside it, and return its namespace.

    These modules are removed from `sys.modules` afterwards. So cloudpickle sends their code to
    workers by value, and the next call sees any edit.
    """
    source = read_text(path, max_bytes=_MAX_MODEL_FILE_BYTES)
    directory, imported_before = path.absolute().parent, set(sys.modules)
    module = sys.modules[_USER_MODULE_NAME] = ModuleType(_USER_MODULE_NAME)
    module.__file__ = str(directory / path.name)
    sys.path.insert(0, str(directory))
    try:
        exec(compile(source, module.__file__, "exec"), vars(module))
    except (Exception, SystemExit) as error:
        frames = traceback.extract_tb(error.__traceback__)
        line_numbers = [frame.lineno for frame in frames if frame.filename == module.__file__]
        line_number = line_numbers[-1] if line_numbers else getattr(error, "lineno", None) or 1
        if isinstance(error, InputError):
            raise InputError(f"{path}, line {line_number}: {error}", error.code) from error
        raise InputError(
            f"{path}, line {line_number}: {type(error).__name__}: {error}", ErrorCode.INVALID_MODEL
        ) from error
    finally:
        sys.path.remove(str(directory))
        for name in set(sys.modules) - imported_before:
            module_path = Path(getattr(sys.modules[name], "__file__", None) or "")
            package = name.partition(".")[0]
            is_local = module_path.parent == directory or module_path.is_relative_to(
                directory / package
            )
            if is_local and package != "toolkit":
                del sys.modules[name]
    return vars(module)
