"""The base class of every notebook's settings, and the types of their fields."""

import copy
import re
import shutil
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, ClassVar, Self

import xarray as xr
import yaml
from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    PrivateAttr,
    ValidationError,
)

from toolkit.errors import ErrorCode, InputError, check_names
from toolkit.files import PathLike, check_writable, explain_write_errors, write_atomically
from toolkit.io.results import write_results
from toolkit.io.yaml import read_yaml
from toolkit.studies.parameters import check_injected_names, get_extra_settings, to_plain_data
from toolkit.studies.paths import (
    check_input_paths,
    find_file,
    find_params_file,
    get_checkpoint_directory,
    get_output_directory,
    is_staged,
    map_paths,
    resolve_input_path,
)
from toolkit.studies.storage import (
    RESULTS_FILE,
    announce_archive,
    archive_run,
    list_run_files,
    stage_outputs,
)

PARAMS_FORMAT = 1

MAX_REALIZATION_COUNT = 100_000
MAX_START_COUNT = 1_000
MAX_DURATION_SECONDS = 1_000_000
MAX_SAMPLE_RATE = 10_000_000


def _reject_boolean(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError("give a number, not true or false")
    return value


def _check_ascending(pair: tuple[float, float]) -> tuple[float, float]:
    if not pair[0] <= pair[1]:
        raise ValueError("give two numbers, the lower one first")
    return pair


def _wrap_in_list(value: Any) -> Any:
    return [value] if isinstance(value, str) else value


def limit_size(maximum: int) -> AfterValidator:
    """Return a validator that refuses a number, or the length of a list, above `maximum`."""

    def check_size(value: Any) -> Any:
        is_list = isinstance(value, list)
        if (len(value) if is_list else value) > maximum:
            reason = f"the limit is {maximum:,}{' entries' if is_list else ''}"
            raise InputError(reason, ErrorCode.LIMIT_EXCEEDED)
        return value

    return AfterValidator(check_size)


ONE_OR_MORE = BeforeValidator(_wrap_in_list)
"""Accepts a single name in place of a list of names."""

# Text such as "1e-6" is accepted as a number, because plain papermill passes it as text.
Number = Annotated[float, BeforeValidator(_reject_boolean), Field(allow_inf_nan=False)]
Limit = Annotated[float, BeforeValidator(_reject_boolean)]
Positive = Annotated[Number, Field(gt=0)]
NonNegativeInteger = Annotated[int, BeforeValidator(_reject_boolean), Field(ge=0, lt=2**63)]
Count = Annotated[NonNegativeInteger, Field(ge=1)]
Range = Annotated[tuple[Number, Number], AfterValidator(_check_ascending)]
OpenRange = Annotated[tuple[Limit, Limit], AfterValidator(_check_ascending)]  # may be infinite

RealizationCount = Annotated[Count, limit_size(MAX_REALIZATION_COUNT)]
StartCount = Annotated[Count, limit_size(MAX_START_COUNT)]
Duration = Annotated[Positive, limit_size(MAX_DURATION_SECONDS)]
SampleRate = Annotated[Positive, limit_size(MAX_SAMPLE_RATE)]


class Settings(BaseModel):
    """A notebook's parameters. A wrong one raises an `InputError` that names it."""

    model_config: ClassVar = ConfigDict(extra="forbid", frozen=True)

    format: int = Field(
        PARAMS_FORMAT, description="The version of the params format. It may be left out."
    )

    _extra_settings: dict[str, Any] = PrivateAttr(default_factory=dict)  # the notebook's own
    _saved_notebooks: set[str] = PrivateAttr(default_factory=set)

    def __init__(self, /, **values: Any) -> None:
        _check_format(values.get("format", PARAMS_FORMAT))
        check_names("setting", values, type(self).model_fields)
        try:
            super().__init__(**values)
        except ValidationError as error:
            raise convert_validation_error(error) from None
        self._check()

    def _get_setting(self, name: str) -> Any:
        """Return the value of the setting `name`, as the constructor takes it."""
        return getattr(self, name)

    def _check(self) -> None:
        """Raise `InputError` if the settings contradict each other or the model."""

    def model_copy(self, *, update: Mapping[str, Any] | None = None, deep: bool = False) -> Self:
        """Return a copy. If it has other settings, they are checked and its model is built anew.

        Parameters
        ----------
        update : dict, optional
            The settings to change.
        deep : bool
            Whether to copy the values too.

        Returns
        -------
        Self
            The copy.
        """
        if not update:
            return super().model_copy(deep=deep)
        values = {name: self._get_setting(name) for name in self.model_fields_set}
        changes = dict(update)
        extra_settings = {
            name: to_plain_data(changes.pop(name, value))
            for name, value in self._extra_settings.items()
        }
        updated = type(self)(**((copy.deepcopy(values) if deep else values) | changes))
        updated._extra_settings = extra_settings
        return updated

    @classmethod
    def read(cls, path: PathLike) -> Self:
        """Return the checked settings in a params file.

        Parameters
        ----------
        path : str or Path
            The file, or a name such as ``"quick"``, as for ``nfim run -f``. The paths in it start
            at its own directory.

        Returns
        -------
        Self
            The settings.
        """
        path = find_params_file(path)

        def rebase_path(name: str) -> str:
            resolved = resolve_input_path(name, path.parent)
            return name if resolved == find_file(name).absolute() else str(resolved)

        values = {str(name): value for name, value in read_yaml(path).items()}
        check_input_paths(values, path)
        try:
            return cls(**map_paths(values, rebase_path))
        except InputError as error:
            raise InputError(f"{path}: {error}", error.code) from None

    @classmethod
    def from_notebook(cls, namespace: Mapping[str, Any]) -> Self:
        """Return the checked settings of the notebook that is running.

        Parameters
        ----------
        namespace : dict
            The notebook's ``globals()``. Any name in its parameters cell is a setting. papermill
            only warns of a name that the cell lacks; here that is an error.

        Returns
        -------
        Self
            The settings. Those that this class does not know are saved with the results too.
        """
        fields = cls.model_fields
        check_injected_names(namespace, fields)
        check_writable(get_output_directory(""))  # fail before the work, not after it
        settings = cls(**{name: namespace[name] for name in fields if name in namespace})
        settings._extra_settings = get_extra_settings(namespace, fields)
        return settings

    def _dump_settings(self) -> dict[str, Any]:
        """Return every setting as plain data, the notebook's own included."""
        return self.model_dump() | self._extra_settings

    def write(self, path: PathLike) -> Path:
        """Write the settings as a params file for ``nfim run``.

        Parameters
        ----------
        path : str or Path
            The YAML file to write.

        Returns
        -------
        Path
            The same file.
        """
        text = yaml.safe_dump(
            self._dump_for_params_file(),
            sort_keys=False,
            default_flow_style=None,
            allow_unicode=True,
        )
        return write_atomically(path, text)

    def _dump_for_params_file(self) -> dict[str, Any]:
        """Return `_dump_settings`, or raise `InputError` if a params file cannot hold them."""
        return self._dump_settings()

    def folder(self, notebook: str) -> Path:
        """Return the directory in which a notebook writes files of its own.

        Outside ``nfim run``, the previous run's files are first copied to ``earlier/``.

        Parameters
        ----------
        notebook : str
            The notebook's name, without ``.ipynb``.

        Returns
        -------
        Path
            ``results/<notebook>``; under ``nfim run``, a directory that is published there later.
        """
        directory = get_output_directory(notebook)
        if not is_staged() and notebook not in self._saved_notebooks:
            # The caller may overwrite files before it is known whether the results differ.
            announce_archive(archive_run(directory, list_run_files(directory)))
        with explain_write_errors(directory):
            directory.mkdir(parents=True, exist_ok=True)
        return directory

    def save(self, results: xr.Dataset, notebook: str) -> None:
        """Write ``results/<notebook>/results.nc`` with these settings, and delete the checkpoints.

        Earlier results that differ in any way are kept in the subdirectory ``earlier``.

        Parameters
        ----------
        results : xarray.Dataset
            The notebook's results.
        notebook : str
            The notebook's name, without ``.ipynb``.
        """
        _store_results(results, notebook, self._dump_settings())
        self._saved_notebooks.add(notebook)


def save_results(results: xr.Dataset, notebook: str, settings: Mapping[str, Any]) -> None:
    """Write ``results/<notebook>/results.nc``, for a notebook that has no `Study`.

    Earlier results that differ in any way are kept in the subdirectory ``earlier``.

    Parameters
    ----------
    results : xarray.Dataset
        The notebook's results.
    notebook : str
        The notebook's name, without ``.ipynb``.
    settings : dict
        The settings that made the results. Any other name in the parameters cell is added.
    """
    extra_settings = get_extra_settings(vars(sys.modules["__main__"]), settings)
    _store_results(results, notebook, to_plain_data(settings) | extra_settings)


def _store_results(results: xr.Dataset, notebook: str, settings: dict[str, Any]) -> None:
    with stage_outputs(notebook) as directory:
        write_results(directory / RESULTS_FILE, results, settings)
    if not is_staged():  # nfim run deletes the checkpoints after it has published the results
        shutil.rmtree(get_checkpoint_directory(notebook), ignore_errors=True)


def _check_format(value: Any) -> None:
    if not str(value).isdecimal():
        raise InputError(
            f"The setting format is {value!r}, but that name is reserved for the version of a "
            "params file. Give your own setting another name.",
            ErrorCode.DUPLICATE_NAME,
        )
    if str(value) != str(PARAMS_FORMAT):
        raise InputError(
            f"These settings have the format {value!r}, and this release reads format "
            f"{PARAMS_FORMAT}. Upgrade nfim-toolkit.",
            ErrorCode.NEWER_FORMAT,
        )


def convert_validation_error(error: ValidationError, prefix: str = "") -> InputError:
    """Return pydantic's first error as an `InputError` that names the setting, after `prefix`."""
    details = error.errors()[0]
    name, error_type = prefix, details["type"]
    for key in details["loc"]:
        if isinstance(key, int):
            name += f"[{key + 1}]"
        elif key.strip():  # a blank key is the tag of a union's member
            name += f".{key}" if name else key
    if error_type == "missing":
        return InputError(f"The setting {name} is missing. Add it.", ErrorCode.MISSING_VALUE)
    if error_type in ("extra_forbidden", "unexpected_keyword_argument"):
        message = f"Unknown setting {name!r}. Correct its name or remove it."
        return InputError(message, ErrorCode.UNKNOWN_NAME)
    reason = details["msg"].removeprefix("Value error, ").replace("Input should", "it should")
    if error_type == "float_parsing":
        reason = _suggest_number_format(str(details["input"]).strip())
    code = getattr(details.get("ctx", {}).get("error"), "code", None)  # from a validator of ours
    return InputError(f"The setting {name} is {details['input']!r}: {reason}.", code)


def _suggest_number_format(text: str) -> str:
    """Return advice on how to write `text`, which is not a number, as one."""
    if percentage := re.fullmatch(r"([-+]?\d+\.?\d*) ?%", text):
        return f"give it in per unit, as {float(percentage[1]) / 100:g}"
    if re.search(r"\d:\d\d", text):
        return "give seconds, which count from the first sample if the recording has clock times"
    return "give a number, with a decimal point and without a unit"
