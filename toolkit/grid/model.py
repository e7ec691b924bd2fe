"""A power system and its events as a Model."""

import copy
import warnings
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import Literal, Self

import numpy as np

from toolkit.errors import ErrorCode, InputError, TrustWarning, check_names
from toolkit.grid.batching import RunGroup, group_runs
from toolkit.grid.case import Case
from toolkit.grid.devices.base import Device
from toolkit.grid.devices.tracing import format_start_warnings
from toolkit.grid.emt.engine import EmtEngine
from toolkit.grid.events import Event
from toolkit.grid.phasor.engine import PhasorEngine
from toolkit.grid.scenario import Scenario
from toolkit.models.compiler.program import LANES
from toolkit.models.disturbances import Disturbances
from toolkit.models.fingerprint import compute_code_fingerprint
from toolkit.models.protocol import Array, Batch, Parameter, as_number, count_runs
from toolkit.models.recorded import Waveform, build_disturbances, check_covered


class DeviceModel(ABC):
    """The base of the Models that simulate compiled devices, one `RunGroup` at a time."""

    lanes = LANES
    parameters: dict[str, Parameter]
    signals: dict[str, str]

    @abstractmethod
    def _iter_groups(
        self, parameters: Mapping[str, Array], failures: dict[int, str]
    ) -> Iterator[RunGroup]:
        """Yield the groups of a batch, as `group_runs` does."""

    @abstractmethod
    def _simulate(self, group: RunGroup, time: Array, signals: Sequence[str], out: Array) -> None:
        """Simulate the runs of `group` into their rows of `out`, of shape (runs, signals, time)."""

    def run(self, time: Array, signals: Sequence[str], parameters: Mapping[str, Array]) -> Batch:
        """Simulate a batch in vector lanes, on all cores. See `Model.run`."""
        check_names("signal", signals, self.signals)
        check_names("parameter", parameters, self.parameters)
        values = np.empty((count_runs(parameters), len(signals), len(time)))
        failures: dict[int, str] = {}
        for group in self._iter_groups(parameters, failures):
            self._simulate(group, time, signals, values)
        values[list(failures)] = np.nan
        return Batch(values, failures)

    def _check_initial_state(self) -> None:
        """Raise if the nominal run cannot start, and issue its warnings."""
        failures: dict[int, str] = {}
        if not (groups := list(self._iter_groups({}, failures))):
            raise InputError(failures[0], ErrorCode.NO_STEADY_STATE)
        if groups[0].warnings:
            message = format_start_warnings(groups[0].warnings)
            warnings.warn(TrustWarning(message, ErrorCode.IMPLAUSIBLE_VALUE), stacklevel=3)


class GridModel(DeviceModel):
    """A Model of a power system that goes through some events.

    Every run starts from a steady state that is found for its own parameters. A limit that the case
    starts beyond is widened, and one `TrustWarning` lists all such limits. A sample at the very
    time of an event shows the state just before it.

    Parameters
    ----------
    case : Case
        The network and its machines.
    events : sequence of events
        What happens, such as ``[LoadStep(6, 15, at=1.0)]``.
    engine : {"phasor", "emt"}
        How to solve it. docs/guides/choose-an-engine.md compares the two.
    step : float, optional
        The time step, in seconds. By default the engine chooses it.

    Attributes
    ----------
    parameters : dict of str to Parameter
        What can be varied or fitted, named as ``SM1.avr.K``, ``line4-5.x`` and ``event1.at``.
    signals : dict of str to str
        The unit of each signal, named as ``SM1.speed``, ``bus6.v`` and ``line4-5.p``.

    Examples
    --------
    >>> import toolkit as tk
    >>> model = tk.GridModel(tk.ieee9(), [tk.LoadStep(bus=6, mw=15, at=1.0)])
    >>> tk.simulate(model, [0, 2, 90], "SM1.p")["SM1.p"].values.round(1)
    array([56.5, 66. , 62.6])
    """

    def __init__(
        self,
        case: Case,
        events: Sequence[Event] = (),
        engine: Literal["phasor", "emt"] = "phasor",
        step: float | None = None,
    ) -> None:
        check_case(case)
        check_names("engine", [engine], ["phasor", "emt"])
        if step is not None and not 0 < as_number("step", step) <= 0.1:
            raise InputError(
                f"step must be above 0 and up to 0.1 s, or None, got {step}.",
                ErrorCode.OUT_OF_RANGE,
            )
        self.case, self.engine, self.events = case, engine, as_events(events)
        self._scenario = Scenario(case, self.events)
        self._requested_step = step
        self.parameters = dict(self._scenario.parameters)
        self._check_initial_state()
        self._engine = self._build_engine()
        self.signals = self._engine.signals
        self.precision = self._engine.precision

    def _build_engine(self) -> PhasorEngine | EmtEngine:
        engine_class = EmtEngine if self.engine == "emt" else PhasorEngine
        return engine_class(self._scenario, self._requested_step)

    def __repr__(self) -> str:
        return f"GridModel({self.case.name!r}, {list(self.events)}, engine={self.engine!r})"

    @property
    def step(self) -> float:
        """The time step in seconds."""
        return self._engine.step

    def _iter_groups(
        self, parameters: Mapping[str, Array], failures: dict[int, str]
    ) -> Iterator[RunGroup]:
        return group_runs(self._scenario, parameters, failures)

    def _simulate(self, group: RunGroup, time: Array, signals: Sequence[str], out: Array) -> None:
        for waveform in self._field_waveforms:
            if time[-1] > waveform.end:  # before the recording, the plant is in steady state
                check_covered(time[-1:], waveform.begin, waveform.end)
        self._engine.run(group, time, signals, out)

    @property
    def _field_waveforms(self) -> list[Waveform]:
        return [field.waveform for field in self._scenario.recorded_fields]

    @cached_property
    def disturbances(self) -> Disturbances | None:
        """This model with each kind of small error in a played-in field voltage. See `Model`."""
        if not self._field_waveforms:
            return None
        return build_disturbances(self._field_waveforms, self._replace_field_waveform)

    def _replace_field_waveform(self, old: Waveform, new: Waveform) -> Self:
        field = next(field for field in self._scenario.recorded_fields if field.waveform is old)
        model = copy.copy(self)
        model.events = tuple(e._replace(_waveform=new) if e is field else e for e in self.events)
        model._scenario = Scenario(self._scenario.case, model.events, self._scenario.flow)
        model._requested_step = self.step
        model._engine = model._build_engine()
        return model

    def knots(
        self, time: Array, signals: Sequence[str], names: Sequence[str]
    ) -> list[Array] | None:
        """Return the grid behind the output, unless `names` move the events. See `Model`."""
        if self._field_waveforms or any(map(self._scenario.is_switching_time, names)):
            return None
        return self._engine.compute_knots(time, signals)

    def fingerprint(self) -> str:
        """Return text that changes whenever the case, an event or a device's code does."""
        devices = [device for unit in self.case.machines for device in unit.devices.values()]
        code = hash_equations([*devices, *(load.model for load in self.case.loads if load.model)])
        return repr((self.case, self.events, self.engine, self._requested_step, code))


def check_case(case: object) -> None:
    """Raise `InputError` unless `case` is a `Case`."""
    if not isinstance(case, Case):
        raise InputError(
            f"case must be a Case, such as ieee9(), not {case!r}.", ErrorCode.INVALID_TYPE
        )


def as_events(events: Event | Iterable[Event]) -> tuple[Event, ...]:
    """Return one event, or several, as a tuple."""
    return (events,) if isinstance(events, Event) else tuple(events)


def hash_equations(devices: Iterable[Device]) -> list[str]:
    """Return a hash of the equations of each class in `devices`, and of each that one extends."""
    classes = {type(device) for device in devices}
    classes |= {cls.extends for cls in classes if hasattr(cls, "extends")}
    return sorted(compute_code_fingerprint(cls.equations) for cls in classes)
