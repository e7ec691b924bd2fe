"""The free format that raw and dyr files share: fields, comments and numbers."""

import dataclasses
import re
from collections.abc import Sequence
from typing import NamedTuple

from toolkit.errors import ErrorCode, InputError

MAX_PSSE_BYTES = 200_000_000
_MAX_LINE_LENGTH = 10_000

# The first two alternatives let a name contain its own quote character, as in 'O'BRIEN'.
_TOKEN = re.compile(
    r"""'.{0,80}?'(?=[\s,/]|$)|".{0,80}?"(?=[\s,/]|$)|'[^']*'|"[^"]*"|[^\s,/'"]+|\S"""
)
# In a raw file a blank may follow that quote, as in '20' WEIR'. The name then ends at the quote
# before a comma (first pattern), or else at the quote before a number (second pattern).
_RAW_TOKENS = [
    re.compile(rf"""(['"])(?:(?!\1\s*/|\1\s+\1\w)[^,]){{0,80}}?\1(?={end})|{_TOKEN.pattern}""")
    for end in (r"\s*,", r"\s*(?:[,/]|$)|\s+[-+.0-9]")
]
_NUMBER = re.compile(r"[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)([ED][-+]?[0-9]+)?", re.IGNORECASE)


class RecordField(NamedTuple):
    """A field's `text` without quotes or padding, its `line` (from 1), and its span in the line."""

    text: str
    line: int
    start: int
    end: int


def split_line(
    text: str, path: str, line: int, tokens: re.Pattern[str] = _TOKEN
) -> tuple[list[RecordField], str | None]:
    """Return a line's fields, and the comment after its slash, or None if it has no slash.

    Blanks or one comma separate the fields. Two commas enclose an empty field.
    """
    fields: list[RecordField] = []
    if text.lstrip().startswith("@!"):
        return fields, None
    if len(text) > _MAX_LINE_LENGTH:
        raise InputError(
            f"{path}, line {line}: over {_MAX_LINE_LENGTH:,} characters. Give a PSS/E text file.",
            ErrorCode.LIMIT_EXCEEDED,
        )
    expects_field = True
    for match in tokens.finditer(text):
        token = match[0]
        if token == "/":
            return fields, text[match.end() :]
        if token in "'\"":
            raise InputError(
                f"{path}, line {line}: a quote is not closed. Close it or remove it.",
                ErrorCode.MALFORMED_FILE,
            )
        if token != ",":
            value = token[1:-1].strip() if token[0] in "'\"" else token
            fields.append(RecordField(value, line, *match.span()))
        elif expects_field:
            fields.append(RecordField("", line, match.start(), match.start()))
        expects_field = token == ","
    return fields, None


def split_raw_line(text: str, path: str, line: int) -> tuple[list[str], str]:
    """Return the texts of the fields on a line of a raw file, and its comment."""
    if len(text) <= _MAX_LINE_LENGTH and (texts := split_canonical_line(text)):
        return texts, ""
    try:
        fields, comment = split_line(text, path, line, _RAW_TOKENS[0])
    except InputError:
        fields, comment = split_line(text, path, line, _RAW_TOKENS[1])
    return [field.text for field in fields], comment or ""


def split_canonical_line(text: str) -> list[str] | None:
    """Split a line as PSS/E writes it: one comma between fields, and no comment. Else return None.

    This is ten times as fast as `split_line`.
    """
    pieces = text.split("'")
    unquoted = "'".join(pieces[::2])  # one quote is the placeholder for each quoted name
    tokens = unquoted.replace(",", " , ").split()
    names, texts = pieces[1::2], tokens[::2]
    if len(pieces) % 2 == 0 or "," in texts:
        return None
    if '"' in unquoted or "/" in unquoted or "@" in unquoted:
        return None
    if tokens[1::2].count(",") != len(tokens) // 2 or texts.count("'") != len(names):
        return None
    for name in names:
        texts[texts.index("'")] = name.strip()
    return texts


def is_number(text: str) -> bool:
    """Return whether `text` is a number as Fortran writes them."""
    return _NUMBER.fullmatch(text) is not None


def format_machine_name(bus: int, identifier: str) -> str:
    """Return the name of a machine, such as ``G102_1``."""
    return f"G{bus}_{identifier}"


def format_list(items: Sequence[str], max_count: int = 10) -> str:
    """Return the first `max_count` of `items` for a message, and the count of the others."""
    text = ", ".join(items[:max_count])
    return f"{text} and {len(items) - max_count} more" if len(items) > max_count else text


@dataclasses.dataclass
class PsseRecord:
    """A record's fields by index. An empty or absent field takes the accessor's `default`.

    The accessors' `name` labels the field in error messages.
    """

    path: str
    line: int
    fields: Sequence[RecordField]  # empty for a line of a raw file, which needs only `texts`
    texts: Sequence[str] = dataclasses.field(default=(), kw_only=True)

    def __post_init__(self) -> None:
        self.texts = self.texts or [field.text for field in self.fields]

    @property
    def location(self) -> str:
        """The file and the line, for messages."""
        return f"{self.path}, line {self.line}"

    def build_error(
        self, message: str, code: ErrorCode = ErrorCode.MALFORMED_FILE, index: int | None = None
    ) -> InputError:
        """Return an error that names the line of the record, or of its field `index`."""
        line = self.line
        if index is not None and index < len(self.fields):
            line = self.fields[index].line
        return InputError(f"{self.path}, line {line}: {message}", code)

    def get_text(self, index: int, default: str = "") -> str:
        """Return a field as text."""
        return (self.texts[index] if index < len(self.texts) else "") or default

    def get_id(self, index: int) -> str:
        """Return the id of a machine or a circuit, as it appears in names."""
        text = self.get_text(index, "1").upper()
        return text if text.isalnum() else re.sub(r"[.\s]", "_", text)

    def get_float(self, index: int, name: str, default: float | None = None) -> float:
        """Return a field as a number below 1e15. Magnitudes below 1e-30 become 0."""
        text = self.texts[index] if index < len(self.texts) else ""
        try:  # the fast path; `float` also accepts "nan", "1_0" and non-ASCII digits
            value = float(text)
            if (1e-30 < abs(value) < 1e15 or value == 0) and text.isascii() and "_" not in text:
                return value + 0.0  # −0 becomes 0
        except ValueError:
            pass
        if not text:
            if default is None:
                message = f"{name} (field {index + 1}) is missing. Add it."
                raise self.build_error(message, index=index)
            return default
        if is_number(text) and abs(value := float(text.upper().replace("D", "E"))) < 1e15:
            return value if abs(value) > 1e-30 else 0.0
        raise self.build_error(
            f"{name} (field {index + 1}) is {text[:40]!r}. Give a number, with a decimal point "
            "and not a comma, and check that no field before it is missing.",
            index=index,
        )

    def get_positive(self, index: int, name: str, default: float) -> float:
        """Return a field as a number above zero."""
        value = self.get_float(index, name, default)
        if value <= 0:
            raise self.build_error(
                f"{name} (field {index + 1}) is {value:g}. Give a value above 0.",
                ErrorCode.OUT_OF_RANGE,
            )
        return value

    def get_int(
        self, index: int, name: str, default: int | None = None, allowed: range | None = None
    ) -> int:
        """Return a field as an integer, in the range `allowed` if that is given."""
        value = self.get_float(index, name, default)
        if value % 1 or (allowed and int(value) not in allowed):
            limits = f" from {allowed[0]} to {allowed[-1]}" if allowed else ""
            raise self.build_error(
                f"{name} (field {index + 1}) is {value:g}. Give an integer{limits}, and check "
                "that no field before it is missing or split by a decimal comma.",
                index=index,
            )
        return int(value)

    def is_in_service(self, index: int) -> bool:
        """Return a status field, which is 1 by default."""
        return self.get_int(index, "the status", 1, range(2)) == 1
