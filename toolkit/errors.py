"""The errors and the warning that the toolkit raises, and their codes."""

import difflib
from collections.abc import Collection, Iterable
from enum import StrEnum, auto

_MAX_LINE_COUNT, _MAX_CHARACTER_COUNT = 24, 1600


class ErrorCode(StrEnum):
    """The kind of an error or a warning. Programs branch on it; a message's wording may change."""

    # Arguments and settings
    INVALID_VALUE = auto()
    INVALID_TYPE = auto()
    OUT_OF_RANGE = auto()
    UNKNOWN_NAME = auto()
    DUPLICATE_NAME = auto()
    MISSING_VALUE = auto()
    CONFLICTING_VALUES = auto()
    SHAPE_MISMATCH = auto()
    INCOMPATIBLE_UNITS = auto()
    LIMIT_EXCEEDED = auto()
    UNSUPPORTED = auto()
    MISSING_DEPENDENCY = auto()

    # Files and recordings
    FILE_NOT_FOUND = auto()
    FILE_EXISTS = auto()
    MALFORMED_FILE = auto()
    AMBIGUOUS_INPUT = auto()
    NEWER_FORMAT = auto()
    INVALID_TIME = auto()
    INSUFFICIENT_DATA = auto()
    DATA_IGNORED = auto()
    DATA_REPAIRED = auto()
    IMPLAUSIBLE_VALUE = auto()

    # Simulations
    INVALID_MODEL = auto()
    NO_STEADY_STATE = auto()
    DIVERGED = auto()
    NOT_FINITE = auto()
    RUN_FAILED = auto()
    TIMEOUT = auto()
    CANCELLED = auto()

    # Estimates
    NOT_CONVERGED = auto()
    UNIDENTIFIABLE = auto()
    AT_BOUND = auto()
    MODEL_MISFIT = auto()
    NOISE_MISMATCH = auto()
    NONLINEAR = auto()
    LOW_PRECISION = auto()
    UNRELIABLE_RESULT = auto()


def truncate_message(text: str) -> str:
    """Return `text`, without its middle if it is longer than a screen. The remedy is at its end."""
    half = _MAX_CHARACTER_COUNT // 2 - 3
    if len(text) > _MAX_CHARACTER_COUNT:
        text = f"{text[:half]} […] {text[-half:]}"
    lines, half = text.split("\n"), _MAX_LINE_COUNT // 2
    if len(lines) > _MAX_LINE_COUNT:
        lines[half - 1 : -half] = ["…"]
    return "\n".join(lines)


class _CodedException(Exception):
    """An exception with an `ErrorCode`. Subclasses set the default."""

    code: ErrorCode

    def __init__(self, message: str = "", code: ErrorCode | None = None) -> None:
        super().__init__(message if isinstance(self, Warning) else truncate_message(message))
        self.code = code or self.code


class InputError(_CodedException, ValueError):
    """A setting, an argument or a file is wrong. The message names it, and says what to change.

    Parameters
    ----------
    message : str
        The cause and the remedy.
    code : ErrorCode, optional
        The kind of error, kept as the attribute ``code``.
    """

    code = ErrorCode.INVALID_VALUE


class SimulationError(_CodedException, RuntimeError):
    """A model could not be run, or every run failed. The message gives the cause.

    Parameters
    ----------
    message : str
        The cause and the remedy.
    code : ErrorCode, optional
        The kind of failure, kept as the attribute ``code``.
    """

    code = ErrorCode.RUN_FAILED


class TrustWarning(_CodedException, UserWarning):
    """A result was returned, but a part of it is flagged as unreliable.

    The flag is also a variable of the result. See docs/guides/fit-a-model.md.

    Parameters
    ----------
    message : str
        What is flagged, and the remedy.
    code : ErrorCode, optional
        The kind of flag, kept as the attribute ``code``.
    """

    code = ErrorCode.UNRELIABLE_RESULT


def build_unknown_name_error(kind: str, name: object, valid_names: Iterable[str]) -> InputError:
    """Return the error for an unknown `name` of a `kind`, with the closest of `valid_names`."""
    by_lowercase = {option.lower(): option for option in valid_names}
    matches = difflib.get_close_matches(str(name)[:200].lower(), by_lowercase, n=3, cutoff=0.5)
    if matches:
        remedy = "Did you mean " + " or ".join(repr(by_lowercase[match]) for match in matches) + "?"
    else:
        options = [repr(option) for option in by_lowercase.values()]
        remedy = f"Known: {', '.join(options[:12]) or 'none'}{', …' if len(options) > 12 else ''}."
    return InputError(f"Unknown {kind} {name!r}. {remedy}", ErrorCode.UNKNOWN_NAME)


def check_names(kind: str, names: Iterable[str], valid_names: Collection[str]) -> None:
    """Raise `InputError` for the first of `names` that is not in `valid_names`."""
    for name in names:
        if name not in valid_names:
            raise build_unknown_name_error(kind, name, valid_names)
