"""Typed findings of a calibration. Programs read the fields; the text is only for people."""

from enum import StrEnum
from typing import NamedTuple

type Note = tuple[bool | None, str]


class FindingKind(StrEnum):
    """What a finding is about."""

    # Pre-fit checks
    SIGN = "a signal that moves against the model"
    SCALE = "a signal that is out of scale"
    LEVEL = "a signal that starts at another level"
    DRIFT = "a start that drifts"
    STUCK_CHANNEL = "a constant channel"
    SWAPPED_POWERS = "P and Q swapped"
    MISSING_STEP = "a reference step that the settings lack"
    ZERO_POWER = "a unit on the grid at zero power"
    OPERATING_POINT = "an operating point that the recording contradicts"
    EVENT_TIME = "an event's time that the recording contradicts"
    STEP_SIZE = "an implausible step size"
    NO_SATURATION = "a curve without saturation"

    # Findings on the result
    MISFIT = "a signal's misfit"
    CONDITIONS = "a test's stated conditions"
    ALTERNATIVE_CAUSE = "a usual cause that fits as well as the changed values"
    SEARCH = "the search"
    AT_BOUND = "a value on a bound"
    LOCAL_MINIMUM = "another minimum"
    FAR_FROM_PRIOR = "a value far from its prior"
    ANOTHER_VALUE = "values that are not listed"
    FIXED = "a listed value that stays as on file"
    THRESHOLD = "a threshold's range"
    OUTLIERS = "samples that were left out"
    PORTABILITY = "use in another simulator"
    EXACT = "values taken as exact"


_PRE_FIT_KINDS = frozenset(list(FindingKind)[: list(FindingKind).index(FindingKind.MISFIT)])


class Finding(NamedTuple):
    """One thing that a reader of a calibration should know.

    Parameters
    ----------
    kind : FindingKind
        What it is about.
    text : str
        The finding in words, with the name of its test if there are several.
    best_verdict : str
        The best verdict that it allows. "sound" makes it a mere remark.
    parameters : tuple of str
        The parameters that it is about, or for a pre-fit check the signal.
    """

    kind: FindingKind
    text: str
    best_verdict: str = "sound"
    parameters: tuple[str, ...] = ()

    @property
    def is_pre_fit(self) -> bool:
        """Whether it comes from a check of the settings against the recording."""
        return self.kind in _PRE_FIT_KINDS

    @property
    def note(self) -> Note:
        """The finding as `views.verdicts` takes it, marked False if it lowers the verdict."""
        return (None if self.best_verdict == "sound" else False), self.text
