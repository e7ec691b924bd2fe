"""One network with its events: all that a run needs apart from the devices' parameters."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property, lru_cache

from toolkit.errors import ErrorCode, InputError
from toolkit.grid.case import Case
from toolkit.grid.events import Event, GridConditions
from toolkit.grid.powerflow import PowerFlow, power_flow
from toolkit.grid.recorded_events import RecordedEvent, RecordedField
from toolkit.models.protocol import Parameter

_SIMULTANEITY_TOLERANCE = 1e-7  # seconds; events this close happen together
_IMPEDANCE_SUFFIXES = (".gen.Ra", ".gen.Xdpp", ".gen.R", ".gen.X")


class PowerFlowKey:
    """A cache key that holds a `case`, and equals any with the same network, loads and dispatch.

    A fit asks for the same network many times, with other controllers and other events.
    """

    def __init__(self, case: Case) -> None:
        self.case = case
        dispatch = tuple((unit.bus, unit.mva, unit.mw, unit.mvar) for unit in case.machines)
        self._data = case.buses, case.branches, case.loads, case.shunts, case.base_mva, dispatch

    def __eq__(self, other: object) -> bool:
        return isinstance(other, PowerFlowKey) and other._data == self._data

    def __hash__(self) -> int:
        return hash((len(self.case.buses), *(branch.x for branch in self.case.branches)))


@lru_cache(maxsize=16)
def _solve_cached_power_flow(key: PowerFlowKey) -> PowerFlow:
    return power_flow(key.case)


class Scenario:
    """A case, its steady state `flow`, its `events` by name, and the `intervals` between them.

    The first interval is the undisturbed grid, and starts at −∞.
    """

    def __init__(self, case: Case, events: Sequence[Event], flow: PowerFlow | None = None) -> None:
        for event in events:
            if not isinstance(event, Event):
                raise InputError(
                    f"{event!r} is not an event. Give a list, such as [LoadStep(…)].",
                    ErrorCode.INVALID_TYPE,
                )
            case = event._prepare_case(case)
        self.case = case
        self.events = {event.name or f"event{k}": event for k, event in enumerate(events, 1)}
        self.recorded_events = [event for event in events if isinstance(event, RecordedEvent)]
        self.recorded_fields = [event for event in events if isinstance(event, RecordedField)]
        for field in self.recorded_fields:
            field._check_conflicts(events)
        if len(self.events) < len(events):
            raise InputError(
                "Two events have the same name. Give each its own.", ErrorCode.DUPLICATE_NAME
            )
        self.flow_key = PowerFlowKey(case)
        self.flow = flow or _solve_cached_power_flow(self.flow_key)
        instants = sorted(instant for event in events for instant in event.instants())
        self.intervals = [GridConditions(-math.inf)]
        for instant, next_instant in zip(instants, [*instants[1:], math.inf], strict=False):
            if next_instant - instant > _SIMULTANEITY_TOLERANCE:
                self.intervals.append(conditions := GridConditions(instant))
                for event in events:
                    if event.instants()[0] <= instant:
                        event.apply(conditions, case, self.flow)

    @property
    def switching_times(self) -> list[float]:
        """The start of each interval after the first, in seconds."""
        return [conditions.start for conditions in self.intervals[1:]]

    @cached_property
    def parameters(self) -> dict[str, Parameter]:
        """The parameters of the case and of the events."""
        return self.case.parameters | {
            f"{event_name}.{key}": replace(
                parameter, value=float(getattr(event, key)), device=parameter.device or "event"
            )
            for event_name, event in self.events.items()
            for key, parameter in event.declared().items()
        }

    def is_affected_by(self, name: str) -> bool:
        """Return whether the parameter `name` changes the network or an event."""
        owner = name.rpartition(".")[0]
        is_branch = owner.startswith("line") and "." not in owner
        return owner in self.events or is_branch or name.endswith(_IMPEDANCE_SUFFIXES)

    def is_switching_time(self, name: str) -> bool:
        """Return whether the parameter `name` changes the time of a switching."""
        owner, _, key = name.rpartition(".")
        return owner in self.events and self.events[owner].declared()[key].moves_time

    def with_parameters(self, values: Mapping[str, float]) -> Scenario:
        """Return a copy with the named parameters changed."""
        events, case_values = dict(self.events), {}
        for name, value in values.items():
            owner, _, key = name.rpartition(".")
            if value == self.parameters[name].value:
                continue  # most of a finite-difference batch; copying a large case is slow
            if owner in events:
                events[owner] = events[owner]._replace(**{key: value})
            else:
                case_values[name] = value
        case = self.case.with_parameters(case_values) if case_values else self.case
        has_same_flow = case.branches == self.case.branches
        return Scenario(case, list(events.values()), self.flow if has_same_flow else None)
