"""The course's JSON files. Each has a format number, and is validated when it is read."""

import json
from pathlib import Path
from typing import Any, ClassVar

from pydantic import BaseModel, ConfigDict, ValidationError

from toolkit.errors import ErrorCode, InputError
from toolkit.files import PathLike, write_atomically
from toolkit.io.text import read_text

_MAX_BYTES = 10_000_000  # a register of about ten thousand students


class StoredModel(BaseModel):
    """Base class of the files' content. It refuses unknown keys, NaN and infinity."""

    model_config = ConfigDict(extra="forbid", allow_inf_nan=False)

    FORMAT: ClassVar[int] = 1


def validate_model[T: StoredModel](model_class: type[T], content: Any, context: str) -> T:
    """Return `content` as a `model_class`, or raise an `InputError` that starts with `context`."""
    try:
        return model_class.model_validate(content)
    except ValidationError as error:
        messages = []
        for detail in error.errors():
            location = ".".join(map(str, detail["loc"]))
            message = detail["msg"].removeprefix("Value error, ")
            messages.append(f"{location}: {message}" if location else message)
        raise InputError(f"{context}: {'; '.join(messages)}.") from None


def read_json(path: Path, max_format: int) -> tuple[int, dict[str, Any]]:
    """Return the format number of the JSON file `path`, and the rest of its content."""
    text = read_text(path, max_bytes=_MAX_BYTES)
    try:
        content = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not JSON: {error}.", ErrorCode.MALFORMED_FILE) from None
    if not isinstance(content, dict) or "format" not in content:
        raise InputError(
            f'{path} has no key "format", so it is not a file of this course.',
            ErrorCode.MALFORMED_FILE,
        )
    file_format = content.pop("format")
    if file_format not in range(1, max_format + 1):
        raise InputError(
            f"{path} has the format {file_format!r}. Upgrade nfim-toolkit to read it.",
            ErrorCode.NEWER_FORMAT,
        )
    return file_format, content


def read_model[T: StoredModel](model_class: type[T], path: Path) -> T:
    """Return the `model_class` in the JSON file `path`."""
    _, content = read_json(path, model_class.FORMAT)
    return validate_model(model_class, content, str(path))


def write_model(path: PathLike, model: StoredModel) -> Path:
    """Write `model` to the JSON file `path`, atomically."""
    content = {"format": model.FORMAT} | model.model_dump(mode="json")
    return write_atomically(path, json.dumps(content, indent=2, ensure_ascii=False) + "\n")
