"""Parse dates and clock times in their many spellings.

Timestamps that differ only in their digits have the same *shape*. Each shape is matched once, and
its digits are read as the columns of an array, which is far faster than parsing each timestamp.
"""

import functools
import re
import unicodedata

import numpy as np
import pandas as pd

from toolkit.errors import ErrorCode
from toolkit.io.recordings.table import SourceFile

# English, German, French, Italian, Spanish, Portuguese, Dutch, Danish, Norwegian, Swedish, Polish
# and Russian, without accents
_MONTH_NAMES = """
january janner janvier gennaio enero janeiro januari styczen stycznia январь января
february fevrier febbraio febrero fevereiro februari febr luty lutego февраль февраля
march marz maerz mrz mars marzo marco maart mrt marts marzec marca март марта
april avril aprile abril kwiecien kwietnia апрель апреля
may mai maggio mayo maio mei maj maja май мая
june juni juin giugno junio junho czerwiec czerwca июнь июня
july juli juillet luglio julio julho lipiec lipca июль июля
august aout agosto augustus augusti sierpien sierpnia август августа
september septembre settembre septiembre setiembre setembro wrzesien wrzesnia сентябрь сентября
october oktober octobre ottobre octubre outubro pazdziernika октябрь октября
november novembre noviembre novembro listopada ноябрь ноября
december dezember decembre dicembre diciembre dezembro desember grudzien grudnia декабрь декабря
"""

# Abbreviations that several zones share are omitted: CST, CDT, AST, BST, IST and others.
_ZONE_HOURS = {
    "UTC GMT WET": 0,
    "CET MEZ WEST WAT": 1,
    "CEST MESZ EET SAST CAT": 2,
    "EEST MSK EAT": 3,
    "AWST HKT SGT": 8,
    "JST KST": 9,
    "ACST": 9.5,
    "AEST": 10,
    "ACDT": 10.5,
    "AEDT": 11,
    "NZST": 12,
    "NZDT": 13,
    "BRT ART": -3,
    "EDT": -4,
    "EST": -5,
    "MDT": -6,
    "MST PDT": -7,
    "PST AKDT": -8,
    "AKST": -9,
    "HST": -10,
}
_UTC_OFFSET_MINUTES = {
    name: round(60 * hours) for names, hours in _ZONE_HOURS.items() for name in names.split()
}
# Any zone's abbreviation, or a name such as Europe/Berlin
_ZONE_NAME = r"(?-i:[A-Z]{1,4}T|MSK|MES?Z|[A-Z][a-z]+(?:/[A-Z][A-Za-z_-]+){1,2})"

# The date's three fields are a, b and c, because their order is not known yet.
_TIMESTAMP = re.compile(
    r"\s*(?:(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?"
    r"(?P<a>\d{4}|\d\d?|[^\W\d_]{3,12})(?:st|nd|rd|th|er)?(?P<separator>[-./ 年]) ?(?:de )?"
    r"(?P<b>\d\d?|[^\W\d_]{3,12})(?:st|nd|rd|th|(?<=\D)\.)?[-./, 月] ?(?:de )?"
    r"(?P<c>\d{4}|\d\d?)[.日]?(?:$|[T ,_]+))?"
    r"(?:(?P<hour>\d\d?):(?P<minute>\d\d?)(?::(?P<second>\d\d?))?"
    r"(?:(?:[.,]|:(?=\d{3})|(?<=:\d\d:\d\d)(?=(?:\d{3}){1,3}(?!\d)))"  # some omit the point
    r"(?P<fraction>\d{1,9})\d*)?\s?(?P<meridiem>[ap]m)?"
    r" ?\(?(?P<utc>Z|UTC|GMT)?"
    r"(?:(?P<sign>[-+])(?P<zone_hour>\d\d?)(?::?(?P<zone_minute>\d\d))?)?\)?"
    rf"(?: ?[(\[]?(?P<zone_name>{_ZONE_NAME}|UTC)[)\]]?)?)?",
    re.IGNORECASE,
)
_DIGITS_TO_ZERO = str.maketrans("123456789", "000000000")
_NANOSECONDS_PER_DAY = 86_400 * 10**9
_MAX_TIMESTAMP_LENGTH = 72
_BATCH_SIZE = 32_768  # this many timestamps fit in the processor's cache


def _strip_accents(text: str) -> str:
    letters = unicodedata.normalize("NFD", text.lower())
    return "".join(letter for letter in letters if not unicodedata.combining(letter))


@functools.lru_cache(256)
def _parse_month(word: str) -> int | None:
    """Return 1 to 12 for a month's name, or for an unambiguous prefix of three or more letters."""
    prefix, lines = _strip_accents(word), _strip_accents(_MONTH_NAMES).strip().split("\n")
    months = [month for month, names in enumerate(lines, 1) if f" {prefix}" in f" {names}"]
    return months[0] if len(months) == 1 and len(prefix) >= 3 else None


def _match_timestamp(text: str) -> re.Match[str] | None:
    if not text.strip() or len(text) > _MAX_TIMESTAMP_LENGTH:
        return None
    match = _TIMESTAMP.fullmatch(text.replace("\xa0", " ").replace("\u202f", " ").rstrip())
    words = [part for part in match.group("a", "b") if part and part.isalpha()] if match else []
    return match if all(map(_parse_month, words)) else None


def is_timestamp(text: str) -> bool:
    """Return whether `text` is a date, a clock time or both. Three numbers with spaces are not."""
    match = _match_timestamp(text)
    if match is None:
        return False
    return not (match["separator"] == " " and (match["a"] + match["b"]).isdigit())


def classify_timestamp(text: str) -> tuple[bool, bool]:
    """Return whether `text` has a date, and whether it has a clock time."""
    match = _match_timestamp(text)
    return (bool(match["a"]), bool(match["hour"])) if match else (False, False)


class _TimestampGroup:
    """Timestamps of one shape: their `rows`, the shape's `match`, and their ASCII codes by row."""

    def __init__(self, rows: np.ndarray, match: re.Match[str], characters: np.ndarray) -> None:
        self.rows, self.match, self.characters = rows, match, characters

    @property
    def has_date(self) -> bool:
        return bool(self.match["a"])

    @property
    def has_zone(self) -> bool:
        """Whether the offset from UTC is known."""
        match = self.match
        return bool(match["sign"] or match["utc"]) or match["zone_name"] in _UTC_OFFSET_MINUTES

    @property
    def lacks_hour(self) -> bool:
        """Whether the shape is mm:ss.0, which is how Excel saves a time with a fraction."""
        return bool(self.match["fraction"]) and not self.match["second"]

    @property
    def has_ambiguous_date(self) -> bool:
        """Whether either of the first two numbers may be the day."""
        return (self.match["a"] + self.match["b"]).isdigit() and len(self.match["a"]) < 4

    def parse_field(self, name: str) -> np.ndarray:
        """Return the integers in the pattern's group `name`, or zeros if that did not match."""
        values = np.zeros(len(self.characters), np.int64)
        if (self.match[name] or "").isalpha():
            return values + (_parse_month(self.match[name]) or 0)
        for position in range(*self.match.span(name)):
            values *= 10
            values += self.characters[:, position] - ord("0")
        return values

    def parse_dates(self, day_first: bool) -> np.ndarray:
        """Return the dates as integers yyyymmdd. `day_first` applies to ambiguous ones."""
        a, b, c = map(self.parse_field, "abc")
        if self.match["a"].isdigit() and len(self.match["a"]) == 4:
            year, month, day = a, b, c
        else:
            if not self.has_ambiguous_date:
                day_first = self.match["a"].isdigit()
            day, month = (a, b) if day_first else (b, a)
            year = c if len(self.match["c"]) == 4 else c + np.where(c < 70, 2000, 1900)
        return year * 10_000 + month * 100 + day

    def parse_times_of_day(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the nanoseconds since local midnight, and the mask of the valid times."""
        hour, minute, second = map(self.parse_field, ("hour", "minute", "second"))
        if self.lacks_hour:
            hour, minute, second = second, hour, minute
        is_valid = (minute < 60) & (second <= 60)
        if self.has_date:  # without a date, the hours may count beyond 24
            is_valid &= (hour <= 24) & (not self.lacks_hour)
        if self.match["meridiem"]:
            hour = hour % 12 + 12 * (self.match["meridiem"].lower() == "pm")
        fraction = self.parse_field("fraction") * 10 ** (9 - len(self.match["fraction"] or ""))
        return (3600 * hour + 60 * minute + second) * 10**9 + fraction, is_valid

    def parse_utc_offsets(self) -> np.ndarray | int:
        """Return the offsets from UTC in minutes, or 0 if they are not known."""
        if sign := self.match["sign"]:
            minutes = 60 * self.parse_field("zone_hour") + self.parse_field("zone_minute")
            return -minutes if sign == "-" else minutes
        return _UTC_OFFSET_MINUTES.get(self.match["zone_name"], 0)


def _group_by_shape(texts: np.ndarray) -> list[_TimestampGroup]:
    """Return a group for each shape in each batch of `texts`. Other texts are in no group."""
    groups = []
    for start in range(0, len(texts), _BATCH_SIZE):
        batch = texts[start : start + _BATCH_SIZE]
        joined = "\n".join(batch.tolist()) + "\n"
        shapes, first_shape = joined.translate(_DIGITS_TO_ZERO), batch[0].translate(_DIGITS_TO_ZERO)
        if shapes == f"{first_shape}\n" * len(batch):  # the common case needs no sorting
            partitions = [(first_shape, np.arange(len(batch)), joined)]
        else:
            codes, distinct = pd.factorize(np.array(shapes.split("\n")[:-1], object))
            members = np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes))[:-1])
            partitions = [
                (shape, rows, "".join(batch[rows]))
                for shape, rows in zip(distinct, members, strict=True)
            ]
        for shape, rows, text in partitions:
            if match := _match_timestamp(shape):
                characters = np.frombuffer(text.encode("ascii", "replace"), np.uint8)
                groups.append(
                    _TimestampGroup(start + rows, match, characters.reshape(len(rows), -1))
                )
    return groups


def parse_local_time(timestamp: str) -> tuple[float, int | None] | None:
    """Return a timestamp's seconds since midnight, and its weekday if it is in ISO form.

    The result is None unless it comes from a local clock, which daylight saving time can change.
    """
    for group in _group_by_shape(np.array([timestamp], object)):
        if not (group.has_zone or group.lacks_hour):
            is_iso = re.match(r"\d{4}-\d\d-\d\dT", timestamp)
            weekday = pd.Timestamp(timestamp).weekday() if is_iso else None
            return group.parse_times_of_day()[0][0] / 1e9, weekday
    return None


def parse_timestamps(source: SourceFile, texts: np.ndarray) -> tuple[np.ndarray, str]:
    """Return the seconds since the earliest of `texts` (NaN if invalid), and that timestamp.

    The timestamp is in ISO form, and in UTC if it has a zone. It stays as written if it has no
    date, or if its day and month are ambiguous.
    """
    groups = _group_by_shape(texts)
    has_dates = any(group.has_date for group in groups)
    groups = [group for group in groups if group.has_date == has_dates]
    # If one zone's name is unknown, all timestamps are taken as local time.
    is_local = any(group.match["zone_name"] and not group.has_zone for group in groups)
    nanoseconds, is_valid = np.zeros(len(texts), np.int64), np.zeros(len(texts), bool)
    for group in groups:
        nanoseconds[group.rows], is_valid[group.rows] = group.parse_times_of_day()
        if not is_local:
            nanoseconds[group.rows] -= 60 * 10**9 * group.parse_utc_offsets()

    is_date_certain = False
    if has_dates:
        days, is_date_certain = _resolve_dates(source, groups, texts, nanoseconds)
        is_valid &= np.isfinite(days)
        nanoseconds[is_valid] += days[is_valid].astype(np.int64) * _NANOSECONDS_PER_DAY
    elif groups:
        # A jump by over half of the clock's period is a rollover.
        period = _NANOSECONDS_PER_DAY // (24 if all(group.lacks_hour for group in groups) else 1)
        rollovers = -np.trunc(1.9 * np.diff(nanoseconds[is_valid]) / period).astype(np.int64)
        nanoseconds[np.flatnonzero(is_valid)[1:]] += np.cumsum(rollovers) * period
    if not is_valid.any():
        return np.full(len(texts), np.nan), ""

    first = np.flatnonzero(is_valid)[nanoseconds[is_valid].argmin()]
    start = texts[first].strip()
    if is_date_certain:
        is_utc = not is_local and any(group.has_zone for group in groups)
        start = pd.Timestamp(nanoseconds[first]).isoformat() + ("Z" if is_utc else "")
    return np.where(is_valid, (nanoseconds - nanoseconds[first]) / 1e9, np.nan), start


def _resolve_dates(
    source: SourceFile, groups: list[_TimestampGroup], texts: np.ndarray, times_of_day: np.ndarray
) -> tuple[np.ndarray, bool]:
    """Return the days since 1970, and whether the order of day and month is certain."""

    def compute_days(day_first: bool) -> np.ndarray:
        numbers = np.zeros(len(texts), np.int64)
        for group in groups:
            numbers[group.rows] = group.parse_dates(day_first)
        codes, distinct = pd.factorize(numbers)
        dates = pd.to_datetime(distinct.astype(str), format="%Y%m%d", errors="coerce")
        days = (dates.to_numpy("datetime64[D]") - np.datetime64(0, "D")) / np.timedelta64(1, "D")
        return np.where(np.abs(days - 20_000) < 50_000, days, np.nan)[codes]  # fits int64 ns

    if source.options.day_first is not None:
        return compute_days(source.options.day_first), True
    if all(group.match["separator"] == "." or not group.has_ambiguous_date for group in groups):
        return compute_days(True), True
    # Prefer the order that gives more valid dates, and then the one that gives a shorter record.
    candidates = [compute_days(True), compute_days(False)]
    valid_counts = [np.isfinite(days).sum() for days in candidates]
    if valid_counts[0] != valid_counts[1] or np.array_equal(candidates[0], candidates[1], True):
        return candidates[int(np.argmax(valid_counts))], True
    if np.nanmax(candidates[0]) == np.nanmin(candidates[0]):  # one day: the order has no effect
        return candidates[0], False
    times = (days + times_of_day / _NANOSECONDS_PER_DAY for days in candidates)
    durations = [np.nanmax(time) - np.nanmin(time) for time in times]
    example = texts[np.isfinite(candidates[0]).argmax()]
    if min(durations) > 1:
        raise source.build_error(
            f"in {example!r} the day or the month may be first. Set `day_first` to true or false.",
            ErrorCode.AMBIGUOUS_INPUT,
        )
    source.warn(
        f"{example!r} was read with the {'day' if durations[0] < durations[1] else 'month'} first, "
        "since the other order skips a month at midnight. Set `day_first` to true or false.",
        ErrorCode.AMBIGUOUS_INPUT,
    )
    return candidates[int(np.argmin(durations))], True
