"""Read and decode users' text files, with size limits and errors that name the file."""

import codecs
import math
import re
import warnings
from pathlib import Path

import charset_normalizer

from toolkit.errors import ErrorCode, InputError, TrustWarning
from toolkit.files import PathLike, to_native_path

MAX_FILE_BYTES = 2_000_000_000

_CHUNK_BYTES = 65_536
_UNICODE_ENCODINGS = ["ascii", "utf_8", "utf_16", "utf_32"]  # the last two only with a BOM
_CODE_PAGES = ["cp1252", "cp1251", "cp1250"]  # in order of preference


def check_file(path: PathLike, max_bytes: int = MAX_FILE_BYTES) -> None:
    """Raise `InputError` unless `path` is a file of at most `max_bytes`."""
    file = Path(path)
    try:
        size = file.stat().st_size
    except OSError, ValueError:
        raise InputError(
            f"Cannot find {file}. Check its name and its directory.", ErrorCode.FILE_NOT_FOUND
        ) from None
    if not file.is_file():
        raise InputError(
            f"{file} is not a file. Give the path of a file, not of a directory.",
            ErrorCode.FILE_NOT_FOUND,
        )
    if size > max_bytes:
        raise InputError(
            f"{file} has {size / 1e6:,.1f} MB, and the limit is {max_bytes / 1e6:,.0f} MB. "
            "Export only the part that you need.",
            ErrorCode.LIMIT_EXCEEDED,
        )


def read_bytes(path: PathLike, max_bytes: int = MAX_FILE_BYTES) -> bytes:
    """Return the content of a file of at most `max_bytes`, or raise `InputError`."""
    path = to_native_path(path)
    check_file(path, max_bytes)
    try:
        return path.read_bytes()
    except OSError as error:
        raise InputError(
            f"Cannot read {path}: {error.strerror}. Close any program that has the file open.",
            ErrorCode.FILE_NOT_FOUND,
        ) from None


def read_text(
    path: PathLike, encoding: str | None = None, *, max_bytes: int = MAX_FILE_BYTES
) -> str:
    """Return the text of a file of at most `max_bytes`, decoded by `decode_text`."""
    return decode_text(read_bytes(path, max_bytes), path, encoding)


def read_utf8(path: PathLike, encoding: str | None = None) -> bytes:
    """Return the text of a file as UTF-8 bytes, with LF or CR LF line endings."""
    content = read_bytes(path)
    # A large table is ASCII below its header. Transcoding only the header saves two copies of it.
    body_start = content.find(b"\n", _CHUNK_BYTES) + 1
    if not body_start or not _is_ascii_text(content, body_start):
        return decode_text(content, path, encoding).encode("utf-8", "replace")
    header = decode_text(content[:body_start], path, encoding).encode("utf-8", "replace")
    if header == content[:body_start].replace(b"\r\n", b"\n"):
        return content
    return header + memoryview(content)[body_start:]


def _is_ascii_text(content: bytes, start: int) -> bool:
    """Return whether `decode_text` would change nothing but CR LF in ``content[start:]``."""
    offsets = range(start, len(content), _CHUNK_BYTES)
    return (
        all(content[offset : offset + _CHUNK_BYTES].isascii() for offset in offsets)
        and b"\0" not in content
        and not content.endswith(b"\x1a")
        and not (b"\r" in content and re.search(rb"\r(?!\n)", content))
    )


def detect_encoding(content: bytes, code_page: str | None = None) -> str | None:
    """Return the Unicode encoding in which `content` is valid, or else its code page.

    The candidates are `code_page`, or by default the Windows code pages 1250 to 1252. The result
    is None if `content` is valid in none of them.
    """
    candidates = _UNICODE_ENCODINGS + ([code_page] if code_page else _CODE_PAGES)
    matches = charset_normalizer.from_bytes(
        content, cp_isolation=candidates, threshold=math.inf, preemptive_behaviour=False
    )

    # `matches.best()` takes a UTF-8 header such as "t,δ" for a code page, and breaks ties by name.
    def rank_match(match: charset_normalizer.CharsetMatch) -> tuple[bool, float, list[bool]]:
        order = [name not in match.could_be_from_charset for name in _CODE_PAGES]
        return match.encoding not in _UNICODE_ENCODINGS, match.chaos, order

    best = min(matches, key=rank_match, default=None)
    if best is None:
        return None
    return next((name for name in candidates if name in best.could_be_from_charset), best.encoding)


def decode_text(content: bytes, path: PathLike, encoding: str | None = None) -> str:
    """Return `content` as text with LF line endings. `path` names the file in messages.

    If `encoding` is a code page, it applies only to content that is not Unicode. Without it, such
    content gets a detected code page and a `TrustWarning`.
    """
    try:
        codec = codecs.lookup(encoding).name if encoding else None
        if not (codec and codec.startswith("utf")):
            codec = detect_encoding(content, codec) or codec or "utf_8"
        text = content.decode(codec)
    except UnicodeDecodeError as error:
        raise InputError(
            f"{path} is not valid {encoding or 'UTF-8'} text at byte {error.start}. The file is "
            "damaged, or `encoding` must name another encoding.",
            ErrorCode.MALFORMED_FILE,
        ) from None
    except LookupError, TypeError, ValueError:
        raise InputError(
            f"Unknown encoding {encoding!r}. Try 'utf-8' or 'cp1252'.", ErrorCode.UNKNOWN_NAME
        ) from None
    if (offset := text.find("\0")) >= 0:
        line = text.count("\n", 0, offset) + 1
        raise InputError(
            f"{path}, line {line}: the file is binary or damaged. Export it again as text. For "
            "UTF-16 without a byte-order mark, set `encoding` to 'utf-16-le' or 'utf-16-be'.",
            ErrorCode.MALFORMED_FILE,
        )
    if not encoding and codec in _CODE_PAGES:
        message = (
            f"{path} is not UTF-8, and was read as {codec}. If names look wrong, set `encoding` "
            "or save the file as UTF-8."
        )
        warnings.warn(TrustWarning(message, ErrorCode.AMBIGUOUS_INPUT), stacklevel=2)
    if "\r" in text:
        text = text.replace("\r\n", "\n").replace("\r", "\n")
    return text.removeprefix("\ufeff").rstrip("\x1a")  # DOS programs end a file with Ctrl-Z
