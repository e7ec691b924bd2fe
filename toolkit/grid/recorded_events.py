"""Events that play a recording in to a plant: a reference, or a field voltage."""

import hashlib
from abc import abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike

from toolkit.errors import ErrorCode, InputError
from toolkit.grid.case import Case, Machine
from toolkit.grid.devices.base import Exciter, Terminal
from toolkit.grid.devices.blocks import Blocks
from toolkit.grid.devices.generators import GENCLS, Generator
from toolkit.grid.events import Event, GridConditions, ReferenceKind, shift_reference
from toolkit.grid.powerflow import PowerFlow
from toolkit.models.protocol import Array, Parameter, as_number, get_time_factor
from toolkit.models.recorded import Waveform, select_valid_samples

_FIELD_PERTURBATION_SIZE = 1e-4  # pu of field voltage, to which a machine responds linearly
_FIELD_AMBIENT_FLOOR = 3e-3  # pu; less variation in the steady stretch may be a transducer's noise
_MAX_FIELD_CHANGE = 50.0  # pu: several times any exciter's ceiling

# The steady samples give the level, and also drive the machine, whose drift then seems to confirm
# that level. Widening the level's standard error by this factor keeps them from counting twice.
_FIELD_LEVEL_STD_FACTOR = 2.0


class RecordedEvent(Event):
    """An event that moves a reference between switchings too, by ``scale·ramp(time)``."""

    machine: str
    kind: Any
    scale: Any
    spacing: Any

    @abstractmethod
    def ramp(self, time: Array) -> Array:
        """Return the change at each `time`, in seconds, before its scale."""


@dataclass(frozen=True)
class InputJumps(Event):
    """The `times` at which a played-in signal jumps. It changes nothing, but steps end there."""

    times: tuple[float, ...]

    @classmethod
    def declared(cls) -> dict[str, Parameter]:
        """Return no parameters."""
        return {}

    def instants(self) -> list[float]:
        """Return the times of the jumps."""
        return list(self.times)

    def apply(self, conditions: GridConditions, case: Case, flow: PowerFlow) -> None:
        """Leave the conditions as they are."""


def build_jump_events(times: Iterable[float]) -> list[Event]:
    """Return an event for the jumps at `times`, if there are any."""
    unique_times = tuple(sorted(set(times)))
    return [InputJumps(unique_times, name="jumps of the inputs")] if unique_times else []


@dataclass(frozen=True, repr=False)
class RecordedReference(RecordedEvent):
    """Add a recorded change, ``scale·(values − level)`` in pu, to a reference of a plant.

    Straight lines join the samples, and the last value holds. It runs on the phasor engine only.

    Parameters
    ----------
    machine : str
        The plant's name.
    time : sequence of float
        The times of the samples, in seconds. Two samples at one time make a jump.
    values : sequence of float
        The recorded reference, in any unit. NaN is skipped.
    kind : str
        The reference, as in `ReferenceStep`.
    scale : float
        The pu of reference for one unit of the recording.
    at : float
        How many seconds after its time stamps the recording acts.
    level : float, optional
        The value that means no change, by default the first. For a noisy recording, give the mean
        of a steady stretch.
    name : str
        The prefix of its parameters, in place of ``event1`` and so on.
    """

    machine: str
    time: Sequence[float]
    values: Sequence[float]
    kind: ReferenceKind = "voltage"
    scale: float = 1.0
    at: float = 0.0
    level: float | None = None
    sizes: ClassVar = {
        "at": Parameter(0, "s", "Delay of the recorded reference", (-0.2, 0.2), moves_time=True),
        "scale": Parameter(1, "", "Per unit of reference for one unit of the record", (0.5, 2)),
    }

    def __post_init__(self) -> None:
        super().__post_init__()
        subject = f"The recorded reference of {self.machine}"
        try:
            time, values = np.asarray(self.time, float), np.asarray(self.values, float)
        except TypeError, ValueError:
            raise InputError(
                f"{subject} needs numbers as its time and its values.", ErrorCode.INVALID_TYPE
            ) from None
        if time.ndim != 1 or time.shape != values.shape:
            raise InputError(f"{subject} needs one value for each time.", ErrorCode.SHAPE_MISMATCH)
        time = time * get_time_factor(self.time)
        time, values = time[np.isfinite(values)], values[np.isfinite(values)]
        if not (len(time) > 1 and np.isfinite(time).all() and (np.diff(time) >= 0).all()):
            raise InputError(
                f"{subject} needs two valid samples or more, in the order of time.",
                ErrorCode.INVALID_TIME,
            )
        level = values[0] if self.level is None else as_number("level", self.level)
        if (largest := abs(self.scale * (values - level)).max()) > 0.5:
            raise InputError(
                f"{subject} moves by {largest:.3g} pu. Give a scale that makes it per unit.",
                ErrorCode.IMPLAUSIBLE_VALUE,
            )
        vars(self).update(time=tuple(time.tolist()), values=tuple(values.tolist()))

    def __repr__(self) -> str:
        digest = hashlib.sha256(np.array([self.time, self.values]).tobytes()).hexdigest()[:16]
        keys = ("kind", "scale", "at", "level", "name")
        fields = ", ".join(f"{key}={getattr(self, key)!r}" for key in keys)
        return f"RecordedReference({self.machine!r}, <{len(self.time)} samples {digest}>, {fields})"

    def __str__(self) -> str:
        return f"a record on {self.machine}'s {self.kind} reference"

    @cached_property
    def _decomposition(self) -> tuple[Array, Array, Array]:
        """The times, the jump at each, and the record less its jumps so far."""
        time, values = self.at + np.array(self.time), np.array(self.values)
        values -= values[0] if self.level is None else self.level
        jumps = np.diff(values, prepend=0) * (np.diff(time, prepend=time[0]) == 0)
        return time, jumps, values - np.cumsum(jumps)

    @property
    def spacing(self) -> float:
        """The typical time between samples, in seconds."""
        gaps = np.diff(np.unique(self._decomposition[0]))
        return float(np.median(gaps)) if len(gaps) else np.inf

    def ramp(self, time: Array) -> Array:
        """Return the change of the record by `time`, without its jumps and without `scale`."""
        return np.interp(time, self._decomposition[0], self._decomposition[2], left=0.0)

    def instants(self) -> list[float]:
        """Return the times of the first sample and of the jumps."""
        time, jumps, _ = self._decomposition
        return [float(time[0]), *time[jumps != 0].tolist()]

    def apply(self, conditions: GridConditions, case: Case, flow: PowerFlow) -> None:
        """Move the reference by the jumps so far. The engine adds the `ramp`."""
        time, jumps, _ = self._decomposition
        size = self.scale * float(jumps[time <= conditions.start].sum())
        shift_reference(conditions, case, self.machine, self.kind, size)


class _FieldPassThrough(Exciter):
    """Adds its reference to the machine's steady field voltage."""

    def equations(self, m: Terminal, b: Blocks) -> Any:
        return m.efd0 + m.dvref


@dataclass(frozen=True, repr=False, eq=False)
class RecordedField(RecordedEvent):
    """Drive a machine with its recorded field voltage, in place of its exciter and stabiliser.

    ``Efd(t) = Efd0 + offset + (values(t − at) − level)/gain``, where Efd0 is the machine's own
    steady field voltage. Cubics that do not overshoot join the samples. Give it among the events of
    a `GridModel` or a `PlayInModel` on the phasor engine. That model has no parameters of the
    exciter or the stabiliser, and `fit` allows for the noise of the recording.

    Parameters
    ----------
    machine : str
        The name of a synchronous machine.
    time : array_like
        The times of the samples, in seconds. Two samples at one time make a jump.
    values : array_like
        The recorded field voltage, in any unit. NaN is skipped.
    level : float, optional
        The recorded value in the steady state. By default it is the mean up to `steady_until`, or
        else the first sample.
    gain : float
        The recording's units for 1 pu of field voltage. It is the parameter ``field.gain``.
    steady_until : float, optional
        The end of the steady stretch, in seconds, from which the noise is also estimated. A
        `PlayInModel` supplies its own.
    noise_std : float, optional
        The standard deviation of the recording's noise, in its unit, if that is known.
    at : float
        How many seconds after its time stamps the recording acts: the parameter ``field.at``.
    offset : float
        What is added to Efd from the first sample on, in pu: the parameter ``field.offset``. Fit it
        if the machine was not at rest in the steady stretch.
    name : str
        The prefix of those parameters.

    Examples
    --------
    On open circuit, a step of the field voltage reaches the terminals with the time T'd0.

    >>> import toolkit as tk
    >>> case = tk.ieee9().with_machine("SM1", gen=tk.GENROU(Td0p=5)).offline("SM1")
    >>> volts = tk.RecordedField("SM1", [0, 1, 1, 60], [90, 90, 99, 99], gain=90)
    >>> run = tk.simulate(tk.GridModel(case, [volts]), [0, 6, 60], "SM1.v")
    >>> run["SM1.v"].values.round(3)
    array([1.   , 1.062, 1.1  ])
    """

    machine: str
    time: ArrayLike
    values: ArrayLike
    level: float | None = None
    gain: float = 1.0
    steady_until: float | None = None
    noise_std: float | None = None
    at: float = 0.0
    offset: float = 0.0
    name: str = field(default="field", kw_only=True)
    kind = "voltage"  # the reference that `_FieldPassThrough` reads
    sizes: ClassVar = {
        "at": Parameter(0, "s", "Delay of the field voltage", (-0.05, 0.05), moves_time=True),
        "gain": Parameter(1, "", "Recorded units for 1 pu of field voltage", symbol="field gain"),
        "offset": Parameter(0, "pu", "Shift of the field voltage", (-0.05, 0.05), device="start"),
    }

    def __post_init__(self) -> None:
        super().__post_init__()
        subject = f"the field voltage of {self.machine}"
        recorded = select_valid_samples(subject, self.time, self.values, self.noise_std)
        level = None if self.level is None else as_number("level", self.level)
        waveform = Waveform(
            f"{self.machine}.efd",
            recorded,
            self.steady_until,
            _FIELD_PERTURBATION_SIZE * abs(self.gain),
            _FIELD_AMBIENT_FLOOR * abs(self.gain),
            level,
            _FIELD_LEVEL_STD_FACTOR,
        )
        vars(self).update(time=recorded.time, values=recorded.samples, _waveform=waveform)
        vars(self)["_jump_times"] = waveform.find_jump_times()
        if abs(recorded.samples - waveform.level).max() > _MAX_FIELD_CHANGE * abs(self.gain):
            raise InputError(
                f"With gain = {self.gain:g}, {subject} moves by over {_MAX_FIELD_CHANGE:g} pu. "
                "Give as gain about the recorded value that holds 1 pu of voltage on open circuit.",
                ErrorCode.IMPLAUSIBLE_VALUE,
            )

    def __repr__(self) -> str:
        fields = ", ".join(f"{key}={getattr(self, key)!r}" for key in (*self.sizes, "name"))
        samples = f"<{len(self.waveform.recorded.time)} samples {self.waveform.digest}>"
        return f"RecordedField({self.machine!r}, {samples}, {fields})"

    def __str__(self) -> str:
        return f"the recorded field voltage of {self.machine}"

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and repr(other) == repr(self)

    def __hash__(self) -> int:
        return hash(repr(self))

    @property
    def waveform(self) -> Waveform:
        """The recording, less its level, as a function of its own time."""
        return vars(self)["_waveform"]

    @property
    def scale(self) -> float:
        """The pu of field voltage for one unit of the recording."""
        return 1 / self.gain

    @property
    def spacing(self) -> float:
        """The typical time between samples, in seconds."""
        return self.waveform.spacing

    def ramp(self, time: Array) -> Array:
        """Return the change of the recording at each `time` in seconds, in its own unit."""
        return self.waveform(time - self.at)

    def instants(self) -> list[float]:
        """Return the times of the first sample and of the jumps, in seconds."""
        times = self.waveform.begin, *vars(self)["_jump_times"]
        return [self.at + time for time in times]

    def _replace(self, **values: Any) -> Self:
        """Return a copy with other `values` of its parameters, which shares the recording."""
        if values.get("gain") == 0:
            raise InputError(f"{self.name}.gain must not be 0.", ErrorCode.OUT_OF_RANGE)
        duplicate = object.__new__(type(self))
        vars(duplicate).update(vars(self) | values)
        RecordedEvent.__post_init__(duplicate)
        return duplicate

    def _check_conflicts(self, events: Iterable[Event]) -> None:
        """Raise `InputError` if another of `events` acts on the exciter that this one replaces."""
        for event in events:
            target = getattr(event, "machine", ""), getattr(event, "kind", "")
            if event is not self and target == (self.machine, "voltage"):
                raise InputError(
                    f"The field voltage of {self.machine} is played in, so it has no exciter for "
                    f"{event} to act on. The recording holds that change: remove the event.",
                    ErrorCode.CONFLICTING_VALUES,
                )

    def _prepare_case(self, case: Case) -> Case:
        """Return `case` without the machine's exciter, compensation and stabiliser."""
        plant = case.machine(self.machine)
        check_field_winding(plant)
        if isinstance(plant.avr, _FieldPassThrough):
            return case
        return case.with_machine(plant.name, avr=_FieldPassThrough(), pss=None, comp=None)

    def apply(self, conditions: GridConditions, case: Case, flow: PowerFlow) -> None:
        """Add the offset to `conditions`. The engine adds the `ramp`."""
        conditions.references[self.machine, "dvref"] = self.offset


def check_field_winding(machine: Machine) -> None:
    """Raise `InputError` unless `machine` has a field winding."""
    if not isinstance(machine.gen, Generator) or isinstance(machine.gen, GENCLS):
        raise InputError(
            f"{machine.name} is a {type(machine.gen).__name__}, which has no field winding. Use a "
            "machine such as GENROU or GENSAL.",
            ErrorCode.UNSUPPORTED,
        )
