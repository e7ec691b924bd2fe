"""Text with placeholders for numbers, such as ``@{K}@``."""

import re
from collections.abc import Collection, Mapping
from contextlib import suppress

import numpy as np

from toolkit.errors import ErrorCode, InputError, build_unknown_name_error
from toolkit.external.process import ProgramFailure

_PLACEHOLDER = re.compile(r"@\{ *([^{}\r\n]*?) *(?::(\d{1,2}))?\}@")


class InputTemplate:
    """An input file. Every byte but the placeholders is kept, whatever its encoding."""

    def __init__(self, content: bytes, source: str, valid_names: Collection[str]) -> None:
        # With these escapes, any encoding that extends ASCII passes through unchanged.
        self._codec = ("utf-8", "surrogateescape")
        for encoding in ("utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"):
            with suppress(UnicodeError):
                if b"\0" in content and _PLACEHOLDER.search(content.decode(encoding)):
                    self._codec = (encoding, "strict")
        self._text = content.decode(*self._codec)
        self.names = find_placeholders(self._text, source, valid_names)

    def fill(self, values: Mapping[str, float]) -> bytes:
        """Return the file with `values` in place."""
        return fill_placeholders(self._text, values).encode(*self._codec)


def find_placeholders(text: str, source: str, valid_names: Collection[str]) -> set[str]:
    """Return the names of the placeholders in `text`, which must be among `valid_names`."""
    matches = list(_PLACEHOLDER.finditer(text))
    for match in matches:
        if match[1] not in valid_names:
            line = text.count("\n", 0, match.start()) + 1
            location = f"{source}, line {line}" if "\n" in text else source
            error = build_unknown_name_error("placeholder", match[1], valid_names)
            raise InputError(f"{location}: {error}", error.code)
    for match in re.finditer(r"@\{([^{}\r\n]*)\}(?!@)", text):
        if match[1] in valid_names:
            raise InputError(
                f"{source}: {match[0]} lacks its closing @. Write {match[0]}@.",
                ErrorCode.MALFORMED_FILE,
            )
    return {match[1] for match in matches}


def fill_placeholders(text: str, values: Mapping[str, float | str]) -> str:
    """Replace each ``@{name}@`` by its exact value, and ``@{name:8}@`` by 8 characters of it."""

    def format_value(match: re.Match[str]) -> str:
        value = values[match[1]]
        if isinstance(value, str):
            return value
        return (
            _format_fixed_width(match[1], value, int(match[2]))
            if match[2]
            else _format_exact(value)
        )

    return _PLACEHOLDER.sub(format_value, text)


def _format_exact(value: float) -> str:
    """Return all digits, with a decimal point: Fortran and YAML misread 1e-05."""
    text = repr(float(value))
    return text if "." in text else text.replace("e", ".0e")


def _format_fixed_width(name: str, value: float, width: int) -> str:
    """Return the most accurate notation of `value` that fits in `width` characters."""
    notations = [
        notation
        for digits in range(17)
        for notation in (
            np.format_float_positional(value, digits),
            np.format_float_scientific(value, digits, exp_digits=1),
        )
        if len(notation) <= width and (float(notation) != 0 or value == 0)
    ]
    if not notations:
        raise ProgramFailure(f"cannot be given {name} = {value:g} in {width} columns.")
    return min(notations, key=lambda notation: abs(float(notation) - value)).rjust(width)
