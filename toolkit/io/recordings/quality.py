"""Apply quality flags: values that the recorder marks as bad become NaN."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum, auto

import numpy as np
import pandas as pd

from toolkit.errors import ErrorCode
from toolkit.io.recordings.labels import FlagName, is_owner_of, parse_flag_name
from toolkit.io.recordings.table import DataColumn, DataTable, SourceFile


class _Quality(Enum):
    GOOD = auto()
    UNCERTAIN = auto()
    BAD = auto()
    UNKNOWN = auto()


_WORDS = {
    _Quality.BAD: r"bad.*|invalid.*|not[ _]?(good|valid|ok)|nok|schlecht|ungültig|mauvaise?"
    r"|(i/o[ _])?time[ _]?out|no[ _]?data|(comm\w*|sensor|device)[ _]?fail\w*|not[ _]?connected",
    _Quality.UNCERTAIN: r"uncertain.*|questionable|suspect|doubtful|stale|substituted|estimated"
    r"|unsicher",
    _Quality.GOOD: r"good.*|valid|ok|gut|gültig|bon(ne)?",
}
# In a column called "Status" these words may describe the plant, and not the measurement.
_FAILURE_WORD = re.compile(r"err(or)?|fail(ed|ure)?|fault|fehler")
_TRUTH = dict.fromkeys(("true", "t", "yes", "y", "ja", "wahr", "vrai", "oui"), True)
_TRUTH |= dict.fromkeys(("false", "f", "no", "n", "nein", "falsch", "faux", "non"), False)
_HEX = re.compile(r"(?:0x|16#|&h)([0-9a-f]{1,8})|([0-9a-f]{1,8})h")

# A PMU's STAT word (IEEE C37.118.2)
_DATA_ERROR = 0xC000  # bits 15 and 14
_NOT_AS_MEASURED = 0x3200  # bits 13, 12 and 9: not synchronised, stamped on arrival, modified
# OPC DA has the quality in bits 7 and 6, and OPC UA in bits 31 and 30.
_OPC_DA = (_Quality.BAD, _Quality.UNCERTAIN, _Quality.UNKNOWN, _Quality.GOOD)
_OPC_UA = (_Quality.GOOD, _Quality.UNCERTAIN, _Quality.BAD, _Quality.BAD)
_MAX_CODE_COUNT = 200  # a column with more distinct values is a measurement or a remark

type _FlagCode = int | bool | str


@dataclass(eq=False)
class _QualityFlag:
    """A column of flags, with its distinct `codes` and their `qualities`.

    `code_indices` has each row's index in `codes`, or −1 for an empty cell.
    """

    column: DataColumn
    name: FlagName
    codes: list[_FlagCode]
    qualities: list[_Quality]
    code_indices: np.ndarray

    def get_mask(self, quality: _Quality) -> np.ndarray:
        """Return the mask of the rows that have `quality`."""
        return np.array([*(q is quality for q in self.qualities), False])[self.code_indices]

    def list_codes(self, quality: _Quality) -> list[_FlagCode]:
        """Return up to eight codes of `quality`, the rarest first."""
        counts = np.bincount(self.code_indices + 1)[1:]
        return [self.codes[k] for k in np.argsort(counts) if self.qualities[k] is quality][:8]


def is_quality_word(cell: str) -> bool:
    """Return whether `cell` is a word such as "Bad", or a hexadecimal code."""
    word = cell.strip().lower()
    return _classify_word(word) is not _Quality.UNKNOWN or bool(_HEX.fullmatch(word))


def apply_quality_flags(
    source: SourceFile, table: DataTable, time: np.ndarray, tags: DataColumn | None = None
) -> None:
    """Replace by NaN each value of `table` that a flag marks as bad.

    A flag of recognised words is removed from the table. A flag of numeric codes stays as a
    channel, unless the table has a row per tag, whose names are in the column `tags`. Rows without
    a `time`, such as a row of totals, are skipped.
    """
    if source.options.bad_quality is False:
        return
    columns, lacks_time = list(table.columns), ~np.isfinite(time)
    flags = [f for c in columns if c is not tags and (f := _parse_flag(source, c, lacks_time))]
    flag_columns = {flag.column for flag in flags}
    channels = [column for column in columns if column not in flag_columns and column is not tags]
    owners = {flag: _find_named_channels(flag, channels) for flag in flags}
    for flag in flags:
        covered = owners[flag]
        if not covered and _is_generic(flag):
            peers = [
                peer
                for peer in flags
                if peer.name.kind == flag.name.kind and not owners[peer] and _is_generic(peer)
            ]
            covered = _find_adjacent_channels(flag, peers, columns, channels)
        if covered := [column for column in covered if column.is_numeric]:
            _mask_bad_values(source, table, flag, covered)
            if source.options.bad_quality is None:
                _warn_of_unresolved_codes(source, table, flag)
            is_recognised = any(quality is not _Quality.UNKNOWN for quality in flag.qualities)
            if tags is not None or (is_recognised and not flag.column.is_numeric):
                table.columns.remove(flag.column)
        elif _Quality.BAD in flag.qualities and flag.column.is_numeric:
            source.warn(
                f"{flag.column.name!r} may be a quality flag, but names no channel. All values "
                "were kept. To apply it, name it after its channel, as in 'P valid'.",
                ErrorCode.AMBIGUOUS_INPUT,
            )


def _describe_flag(flag: _QualityFlag) -> str:
    return f"the flag {flag.column.name!r}" if flag.column.name else "a column of flags"


def _mask_bad_values(
    source: SourceFile, table: DataTable, flag: _QualityFlag, channels: list[DataColumn]
) -> None:
    is_bad = flag.get_mask(_Quality.BAD)
    if not is_bad.any():
        return
    for column in channels:
        column.values = np.where(is_bad, np.nan, column.values)
    source.warn(
        f"{_describe_flag(flag)} marks {is_bad.sum()} row(s) as of bad quality, with "
        f"{flag.list_codes(_Quality.BAD)}. Their values of {[c.name for c in channels[:10]]} were "
        "read as missing. Set `bad_quality` to false to keep them.",
        ErrorCode.DATA_IGNORED,
        table.get_line(is_bad.argmax()),
    )


def _warn_of_unresolved_codes(source: SourceFile, table: DataTable, flag: _QualityFlag) -> None:
    """Warn of the codes that are uncertain or unknown. Their values are kept."""

    def warn(codes: list[_FlagCode], meaning: str, error_code: ErrorCode) -> None:
        first_row = np.argmax(flag.code_indices == flag.codes.index(codes[0]))
        source.warn(
            f"{_describe_flag(flag)} contains {codes}, {meaning}. The values were kept. Set "
            f"`bad_quality` to the codes that mark bad values, such as {codes[:1]}, or to [] if "
            "none does.",
            error_code,
            table.get_line(first_row),
        )

    if uncertain := flag.list_codes(_Quality.UNCERTAIN):
        meaning = "which marks uncertain values"
        if flag.name.kind == "stat":
            meaning = "so the PMU was not synchronised, or its data were modified"
        warn(uncertain, meaning, ErrorCode.IMPLAUSIBLE_VALUE)
    unknown = flag.list_codes(_Quality.UNKNOWN)
    # If no code means good, a single unknown one is the code of the ordinary rows.
    if len(unknown) > 1 or (unknown and _Quality.GOOD in flag.qualities):
        warn(unknown, "whose meaning is not known", ErrorCode.AMBIGUOUS_INPUT)


def _is_generic(flag: _QualityFlag) -> bool:
    """Return whether a flag that names no channel is still a flag. "Breaker Status" is not."""
    kind, owner = flag.name
    if not owner or owner.isdecimal():
        return True
    marks_rows = any(quality in (_Quality.BAD, _Quality.UNCERTAIN) for quality in flag.qualities)
    return marks_rows and kind in ("stat", "quality") and not flag.column.is_boolean


def _find_named_channels(flag: _QualityFlag, channels: list[DataColumn]) -> list[DataColumn]:
    owner = flag.name.owner
    matches = [column for column in channels if owner and is_owner_of(owner, column.name)]
    return [column for column in matches if column.name == owner] or matches


def _find_adjacent_channels(
    flag: _QualityFlag,
    peers: list[_QualityFlag],
    columns: list[DataColumn],
    channels: list[DataColumn],
) -> list[DataColumn]:
    """Return the channels of a generic flag: all of them, or its neighbours if it has peers.

    `peers` are the generic flags of its kind, including itself.
    """
    flag_columns = {peer.column for peer in peers}
    numeric = {column for column in channels if column.is_numeric}
    ordered = [column for column in columns if column in flag_columns or column in numeric]
    if len(peers) == 1:
        return [column for column in ordered if column in numeric]
    flags_come_first = ordered[-1] in numeric and (
        ordered[0] in flag_columns or flag.name.kind == "stat"
    )
    if not flags_come_first:
        ordered.reverse()
    adjacent: list[DataColumn] = []
    for column in ordered[ordered.index(flag.column) + 1 :]:
        if column in numeric:
            adjacent.append(column)
        elif adjacent:
            break
    return adjacent


def _parse_flag(
    source: SourceFile, column: DataColumn, lacks_time: np.ndarray
) -> _QualityFlag | None:
    """Return `column` as a flag, if its name or its words show that it is one."""
    name = parse_flag_name(column.name)
    if not (column.is_text or (column.is_numeric and name and not column.unit)):
        return None
    is_filled, code_indices = ~(column.empty_mask | lacks_time), np.full(len(lacks_time), -1)
    code_indices[is_filled], distinct = pd.factorize(column.values[is_filled])
    if not 0 < len(distinct) <= _MAX_CODE_COUNT:
        return None
    codes: list[_FlagCode]
    if column.is_numeric:
        if not all(float(code).is_integer() for code in distinct):
            return None
        codes = [bool(code) if column.is_boolean else int(code) for code in distinct]
    else:
        codes = _parse_codes([str(cell).strip() for cell in distinct], name)
    if name is None:
        words = [str(code).lower() for code in codes]
        if not any(word.startswith(("good", "bad")) for word in words):
            return None
        if sum(map(is_quality_word, words)) < len(words) / 2:
            return None
        # The owner is the name without its last word, as "P" is of "P_q".
        name = FlagName("quality", re.sub(r"[ _.:]*[^ _.:]*$", "", column.name))
    classify_code = _build_classifier(name, codes)
    bad_codes = {str(code).lower().removesuffix(".0") for code in source.options.bad_quality or ()}
    qualities = [
        _Quality.BAD if str(code).lower() in bad_codes else classify_code(code) for code in codes
    ]
    return _QualityFlag(column, name, codes, qualities, code_indices)


def _parse_codes(cells: list[str], name: FlagName | None) -> list[_FlagCode]:
    """Return `cells` as integers, booleans or words. A STAT word may be in base 16 or 2."""
    if name and name.kind == "stat":
        if all(re.fullmatch(r"[01]{16}", cell) for cell in cells):
            return [int(cell, 2) for cell in cells]
        if all(re.fullmatch(r"[0-9a-fA-F]{1,4}", cell) for cell in cells) and (
            not all(map(str.isdecimal, cells)) or any(re.fullmatch(r"0...", c) for c in cells)
        ):
            return [int(cell, 16) for cell in cells]
    codes: list[_FlagCode] = []
    for cell in cells:
        if match := _HEX.fullmatch(cell.lower()):
            codes.append(int(match[1] or match[2], 16))
        elif match := re.fullmatch(r"([-+]?\d{1,18})(?:[.,]0*)?", cell):
            codes.append(int(match[1]))
        else:
            codes.append(_TRUTH.get(cell.lower(), cell))
    return codes


def _classify_word(word: str) -> _Quality:
    matches = (quality for quality, pattern in _WORDS.items() if re.fullmatch(pattern, word))
    return next(matches, _Quality.UNKNOWN)


def _build_classifier(name: FlagName, codes: list[_FlagCode]) -> Callable[[_FlagCode], _Quality]:
    """Return the classifier for a flag. A standard applies only if all `codes` conform to it."""
    kind = name.kind
    numbers = [code for code in codes if type(code) is int]
    is_stat = kind == "stat" and all(-(2**15) <= number < 2**16 for number in numbers)
    if name.owner:  # "U_STAT" may be a stator voltage
        is_stat = is_stat and any(not number & _DATA_ERROR for number in numbers)
    is_opc_ua = any(abs(number) >= 2**30 for number in numbers) and all(
        number == 0 or 2**16 <= abs(number) < 2**32 for number in numbers
    )
    is_opc_da = 192 in numbers and all(0 <= number < 256 for number in numbers)

    def classify_code(code: _FlagCode) -> _Quality:
        if isinstance(code, str):
            is_failure = kind != "status" and _FAILURE_WORD.fullmatch(code.lower())
            return _Quality.BAD if is_failure else _classify_word(code.lower())
        if kind in ("good", "bad", "uncertain") and abs(code) <= 1:
            if bool(code) == (kind == "good"):
                return _Quality.GOOD
            return _Quality.UNCERTAIN if kind == "uncertain" else _Quality.BAD
        if isinstance(code, bool):
            if kind != "quality":
                return _Quality.UNKNOWN
            return _Quality.GOOD if code else _Quality.BAD
        if is_stat:
            if code & _DATA_ERROR:
                return _Quality.BAD
            return _Quality.UNCERTAIN if code & _NOT_AS_MEASURED else _Quality.GOOD
        if is_opc_ua:
            return _OPC_UA[code >> 30 & 3]
        return _OPC_DA[code >> 6] if is_opc_da else _Quality.UNKNOWN

    return classify_code
