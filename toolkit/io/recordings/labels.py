"""Interpret column labels: names, units, and the columns of times, tags and quality flags."""

import functools
import re
from typing import NamedTuple

from toolkit.models.units import get_quantity

_MAX_LABEL_LENGTH = 300  # bounds the backtracking of the patterns below

_TIME = re.compile(
    r"_?((elapsed|relative|rel|sim|simulation|local|utc|sample|date)[ _./-]*)?"
    r"(times?|time[ _]?stamps?|zeit|zeitstempel|uhrzeit"
    r"|temps|tiempo|tempo|tid|tijd|czas|время|时间)"
    r"([ _(]+(utc|gmt|local)\)?)?|b:tnow|tout|secs?|seconds|elapsed",
    re.IGNORECASE,
)
_TAG = re.compile(
    r"_?(tag|point|signal|channel|variable|measurement|field|item|historian|pmu|messstelle|kanal)"
    r"([ _]?(name|id|tag))?|name|id|key",
    re.IGNORECASE,
)
_UNIT = re.compile(r"(eng(ineering)?[ _]?)?units?|uom|einheit|unit[éà]|unidad", re.IGNORECASE)
_VALUE = re.compile(r"_?(valuey?|val|(mess)?wert|valeur|valore?|waarde|reading|значение)", re.I)
_SEPARATOR = r"[ _.:/|!-]"
_TIME_WORD = r"(?:date[ _/]?)?(?:time[ _]?stamps?|times?)|zeit(?:stempel)?|temps|tiempo|tijd|время"
_FLAG_WORDS = {
    "stat": r"stat(?:[ _]?word)?|pmu[ _]?status(?:[ _]?word)?",
    "quality": r"(?:opc[ _]?)?(?:quality|qual|qualit(?:ät|[éà])|calidad|qc|validity|качество)"
    r"(?:[ _]?(?:code|flags?|word))?",
    "good": r"(?:is[ _]?)?(?:good|valid|gültig)",
    "bad": r"(?:is[ _]?)?(?:bad|invalid|ungültig)",
    "uncertain": r"(?:is[ _]?)?(?:questionable|uncertain|suspect|substituted)",
    "status": r"status(?:[ _]?(?:code|flags?|word))?|flags?|ok",
}

_BRACKETED_UNIT = re.compile(r"(.*?)\s*(?:\[([^][]*)\]|\(([^()]*)\))")  # P [MW], P (MW)
_SEPARATED_UNIT = re.compile(r"(.+?)(?: in |, | ?/ ?)(\S+)")  # P in MW, P/MW
_SUFFIXED_UNIT = re.compile(r"(.+)[ _.:]([^ _.:]+)")  # P_MW
_SPICE_VECTOR = re.compile(r"[vi]\(\S+\)")
_PLAUSIBLE_UNIT = re.compile(r"(1/)?[^\s\d]\S{0,11}|")
_FULL_WIDTH_TO_ASCII = str.maketrans("（）［］\xa0", "()[] ")
_NO_UNIT = ("", "-", "--", "none")


def clean_unit(text: str) -> str:
    """Return a unit without its brackets, or "" for a placeholder such as "-"."""
    unit = text.strip().strip("[]()").strip()
    return "" if unit.lower() in _NO_UNIT else unit


def split_label(label: str) -> tuple[str, str]:
    """Return the name and the unit in ``P [MW]``, ``P (MW)``, ``P in MW``, ``P/MW`` or ``P_MW``."""
    label = label.translate(_FULL_WIDTH_TO_ASCII)
    if len(label) > _MAX_LABEL_LENGTH or _SPICE_VECTOR.fullmatch(label):
        return label, ""
    if (match := _BRACKETED_UNIT.fullmatch(label)) and match[1]:
        name, in_brackets, in_parentheses = match.groups()
        unit = in_brackets or in_parentheses or ""
        if get_quantity(unit.lower()) == "time" and parse_time_owner(name) is not None:
            return name, unit.lower()
        # Parentheses also enclose remarks, so they count only around a known unit.
        if get_quantity(unit.strip()) if in_brackets is None else _PLAUSIBLE_UNIT.fullmatch(unit):
            return name, clean_unit(unit)
    if (match := _SEPARATED_UNIT.fullmatch(label)) and get_quantity(match[2]):
        return match[1], match[2]
    if match := _SUFFIXED_UNIT.fullmatch(label):
        stem, unit = match.groups()
        if get_quantity(unit) == "time":  # "P_min" and "I_d" are not times
            is_time = stem == "T" or parse_time_owner(stem) is not None
            return (stem, unit) if is_time else (label, "")
        if get_quantity(unit) and len(unit) > 1:  # in "V_A", A is a phase
            return label, unit
    return label, ""


def split_labels(labels: list[str]) -> list[tuple[str, str]]:
    """Return `split_label` of each label. Beside ``V (B)``, the A of ``V (A)`` is a phase."""
    label_set = set(labels)

    def is_phase(label: str) -> bool:
        phases = (f"{label[:-2]}{phase}{label[-1:]}" for phase in "AB")
        return label[-3:].strip("[]()") in ("A", "B", "C") and label_set.issuperset(phases)

    return [(label, "") if is_phase(label) else split_label(label) for label in labels]


def is_time_name(name: str, is_first: bool = False) -> bool:
    """Return whether `name` means time. "T" may be a torque, except in the first column."""
    return name == "t" or (is_first and name == "T") or bool(_TIME.fullmatch(name))


def is_date_name(name: str) -> bool:
    """Return whether `name` means date."""
    return bool(re.fullmatch(r"(?i)date|datum|fecha|дата|日期", name))


def is_tag_name(name: str) -> bool:
    """Return whether a column called `name` may identify each row's channel."""
    return bool(_TAG.fullmatch(name))


def is_unit_name(name: str) -> bool:
    """Return whether a column called `name` contains units."""
    return bool(_UNIT.fullmatch(name))


def is_value_name(name: str) -> bool:
    """Return whether `name` is a generic word such as "Value"."""
    return bool(_VALUE.fullmatch(name))


def _strip_keyword(keyword: str, name: str) -> str | None:
    """Return `name` without the pattern `keyword` at its start or end, or None if it is absent."""
    name = re.sub(r"\.\d+$", "", name)  # pandas appends a number to a duplicate name
    if len(name) > _MAX_LABEL_LENGTH:
        return None
    patterns = (
        rf"_?(?i:{keyword})()",
        rf"(.+?)(?:{_SEPARATOR}+|(?<=[a-z\d])(?=[A-Z])|(?=[A-Z][a-z]))(?i:{keyword})",
        rf"(?i:{keyword})(?:{_SEPARATOR}+|(?=\d)|(?<=[a-z])(?=[A-Z]))[(\[]?(.+?)[)\]]?",
    )
    matches = (re.fullmatch(pattern, name) for pattern in patterns)
    return next((match[1] for match in matches if match), None)


@functools.lru_cache(65_536)
def parse_time_owner(name: str) -> str | None:
    """Return "P" for "P Time", "Time_P" or "t_P"; "" for "Time"; and None for other names."""
    if is_time_name(name):
        return ""
    if match := re.fullmatch(r"t(?:_(.+)|(\d+)|\.\d+)", name):
        return match[1] or match[2] or ""
    return _strip_keyword(_TIME_WORD, name)


class FlagName(NamedTuple):
    """The `kind` of a quality flag (a key of `_FLAG_WORDS`), and the channel or device it names."""

    kind: str
    owner: str


@functools.lru_cache(65_536)
def parse_flag_name(name: str) -> FlagName | None:
    """Parse a name such as "Quality", "P valid" or "PMU1:STAT". Return None for other names."""
    for kind, keyword in _FLAG_WORDS.items():
        owner = _strip_keyword(rf"(?:data[ _]?)?(?:{keyword})", name)
        if owner is None:
            continue
        is_named_stat = kind == "stat" and owner and not owner.isdecimal()
        if is_named_stat and not re.search(r"STAT$|(?i:word|status)$|(?i:pmu)", name):
            continue  # "I_stat" and "Stat current" refer to the stator
        return FlagName(kind, owner)
    return None


def is_owner_of(owner: str, channel: str) -> bool:
    """Return whether the `owner` in the name of a time or a flag refers to `channel`."""
    if owner.isdecimal() and channel.endswith(owner):  # "t1" goes with "y1", but not with "y11"
        return not channel[-len(owner) - 1 : -len(owner)].isdecimal()
    if channel.lower().startswith(owner.lower()):
        suffix = channel[len(owner) :]
        return not suffix[:1].isalnum() or is_value_name(suffix)
    return channel.endswith(owner) and is_value_name(channel[: -len(owner)].rstrip(" _.:"))


def is_unit_row(cells: list[str]) -> bool:
    """Return whether a header row has units rather than names."""
    filled = [cell for cell in cells if cell]
    units = [c for c in filled if c[0] in "[(" or c.lower() in _NO_UNIT or get_quantity(c)]
    has_phases = {"A", "B", "C"} <= set(filled)
    starts_with_time = any(get_quantity(clean_unit(cell)) == "time" for cell in cells[:1])
    return starts_with_time or (bool(units) and 2 * len(units) >= len(filled) and not has_phases)


def get_cell(cells: list[str], index: int) -> str:
    """Return ``cells[index]``, or "" beyond the end of the row."""
    return cells[index] if index < len(cells) else ""


def qualify_names(names: list[str], groups: list[str]) -> list[str]:
    """If `names` has duplicates, prefix each with its group from the row above (merged cells)."""
    filled = [name for name in names if name]
    if len(set(filled)) == len(filled) or sum(map(bool, groups)) < 2:
        return names
    if not any(groups[:1]) and is_time_name(names[-1]) and any(groups[len(names) - 1 :]):
        # The layout is value, time, value, time, with each group's name above its time.
        return qualify_names(names[::-1], groups[len(names) - 1 :: -1])[::-1]
    qualified, group = [], ""
    for index, name in enumerate(names):
        group = get_cell(groups, index) or group
        is_channel = name and not is_time_name(name, index == 0)
        qualified.append(f"{group} {name}".strip() if is_channel else name)
    return qualified
