"""What can happen to a grid. Times are in seconds.

A sample at the very time of an event shows the state just before it. An event's numbers are
parameters of the model, such as ``event1.at``: `name` replaces ``event1``.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Literal, Self

from toolkit.errors import ErrorCode, InputError, build_unknown_name_error, check_names
from toolkit.grid.case import Case
from toolkit.grid.devices.generators import Generator
from toolkit.grid.powerflow import PowerFlow
from toolkit.models.protocol import Parameter, as_number, check_limits


@dataclass
class GridConditions:
    """The grid from `start` to the next switching. Buses and branches are given by index."""

    start: float
    added_admittances: dict[int, complex] = field(default_factory=dict)  # of new loads, in pu
    open_branches: set[int] = field(default_factory=set)
    offline_machines: set[str] = field(default_factory=set)
    faults: list[Any] = field(default_factory=list)  # each a Fault
    references: dict[tuple[str, str], float] = field(default_factory=dict)  # by (machine, field)


@dataclass(frozen=True)
class Event(ABC):
    """The base of all events. Each has a time `at`."""

    name: str = field(default="", kw_only=True)
    sizes: ClassVar[dict[str, Parameter]] = {}

    def __post_init__(self) -> None:
        for key, parameter in self.declared().items():
            label = f"{type(self).__name__}.{key}"
            check_limits(label, parameter, as_number(label, getattr(self, key)))

    @classmethod
    def declared(cls) -> dict[str, Parameter]:
        """Return the fields that can be varied and fitted."""
        return {"at": Parameter(1, "s", "Time of the event", (0, 10), moves_time=True)} | cls.sizes

    def instants(self) -> list[float]:
        """Return the times at which the event switches something."""
        return [vars(self)["at"]]

    def _replace(self, **values: Any) -> Self:
        """Return a copy with other `values` of its parameters."""
        return replace(self, **values)

    def _prepare_case(self, case: Case) -> Case:
        """Return `case` as the event needs it from the start."""
        return case

    @abstractmethod
    def apply(self, conditions: GridConditions, case: Case, flow: PowerFlow) -> None:
        """Change the conditions of an interval that starts at or after the event."""


@dataclass(frozen=True)
class LoadStep(Event):
    """Connect an impedance that would draw the given powers at the bus's initial voltage.

    Parameters
    ----------
    bus : int
        The number of the bus.
    mw : float
        The active power, in MW. A negative value takes load away.
    at : float
        The time, in seconds.
    mvar : float
        The reactive power, in Mvar.
    name : str
        The prefix of its parameters, in place of ``event1`` and so on.
    """

    bus: int
    mw: float
    at: float
    mvar: float = 0.0
    sizes: ClassVar = {
        "mw": Parameter(0, "MW", "Active power of the step", (-50, 50), symbol="ΔP"),
        "mvar": Parameter(0, "Mvar", "Reactive power of the step", (-50, 50), symbol="ΔQ"),
    }

    def __str__(self) -> str:
        return f"{self.mw:g} MW{f', {self.mvar:g} Mvar' if self.mvar else ''} at bus {self.bus}"

    def apply(self, conditions: GridConditions, case: Case, flow: PowerFlow) -> None:
        """Add the admittance."""
        bus = case.bus_index(self.bus)
        admittance = complex(self.mw, -self.mvar) / case.base_mva / abs(flow.voltage[bus]) ** 2
        conditions.added_admittances[bus] = conditions.added_admittances.get(bus, 0) + admittance


@dataclass(frozen=True)
class LineTrip(Event):
    """Open a line or a transformer at both ends.

    Parameters
    ----------
    from_bus, to_bus : int
        The numbers of its buses, in either order.
    at : float
        The time, in seconds.
    circuit : str
        The id of the circuit.
    name : str
        The prefix of its parameters, in place of ``event1`` and so on.
    """

    from_bus: int
    to_bus: int
    at: float
    circuit: str = "1"

    def apply(self, conditions: GridConditions, case: Case, flow: PowerFlow) -> None:
        """Open the branch."""
        indices = {
            f"{i}-{j} circuit {branch.circuit}": index
            for index, branch in enumerate(case.branches)
            for i, j in [(branch.from_bus, branch.to_bus), (branch.to_bus, branch.from_bus)]
        }
        label = f"{self.from_bus}-{self.to_bus} circuit {str(self.circuit).strip()}"
        check_names("branch", [label], indices)
        conditions.open_branches.add(indices[label])


@dataclass(frozen=True)
class Fault(Event):
    """Ground a bus through the impedance ``r + j·x``, and clear the fault later.

    Parameters
    ----------
    bus : int
        The number of the bus.
    at : float
        The time of the fault, in seconds.
    duration : float
        The time until it clears, in seconds.
    r, x : float
        The resistance and the reactance, in pu of the case's base.
    phases : str
        The faulted phases. Only the EMT engine runs fewer than three, such as ``"a"``.
    name : str
        The prefix of its parameters, in place of ``event1`` and so on.
    """

    bus: int
    at: float
    duration: float = 0.1
    r: float = 1e-4
    x: float = 0.0
    phases: str = "abc"
    sizes: ClassVar = {
        "duration": Parameter(
            0, "s", "Time to clearing", (0.02, 0.3), (1e-4, float("inf")), moves_time=True
        ),
        "r": Parameter(0, "pu", "Fault resistance", (0, 0.5), (0, float("inf"))),
        "x": Parameter(0, "pu", "Fault reactance", (0, 0.5), (0, float("inf"))),
    }

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.r == 0 and self.x == 0:
            raise InputError(
                "A Fault needs some impedance. For a bolted one, leave r at 1e-4.",
                ErrorCode.OUT_OF_RANGE,
            )
        if self.phases not in ("a", "b", "c", "ab", "bc", "ac", "abc"):
            raise build_unknown_name_error(
                "phases", self.phases, ["abc", "a", "b", "c", "ab", "bc", "ac"]
            )

    def instants(self) -> list[float]:
        """Return the times of the fault and of its clearing."""
        return [self.at, self.at + self.duration]

    def apply(self, conditions: GridConditions, case: Case, flow: PowerFlow) -> None:
        """Add the fault, until it clears."""
        case.bus_index(self.bus)
        if conditions.start < self.at + self.duration:
            conditions.faults.append(self)


@dataclass(frozen=True)
class GeneratorTrip(Event):
    """Open a machine's breaker. The machine runs on, unloaded, as in a load-rejection test.

    Parameters
    ----------
    machine : str
        The machine's name.
    at : float
        The time, in seconds.
    name : str
        The prefix of its parameters, in place of ``event1`` and so on.
    """

    machine: str
    at: float

    def apply(self, conditions: GridConditions, case: Case, flow: PowerFlow) -> None:
        """Disconnect the machine."""
        conditions.offline_machines.add(case.machine(self.machine).name)


ReferenceKind = Literal["voltage", "speed", "frequency", "p", "q"]


@dataclass(frozen=True)
class ReferenceStep(Event):
    """Add a step to a reference of a plant.

    Parameters
    ----------
    machine : str
        The plant's name.
    size : float
        The size of the step, in pu of the plant's own base.
    at : float
        The time, in seconds.
    kind : {"voltage", "speed", "frequency", "p", "q"}
        The reference. A synchronous machine has the first two. An inverter plant has "voltage" or
        "q", as its flags choose, "p" and "frequency". Where no plant controller regulates that
        quantity, the step goes to the inverters. A `VoltageSource` has those that it reads.
    name : str
        The prefix of its parameters, in place of ``event1`` and so on.
    """

    machine: str
    size: float
    at: float
    kind: ReferenceKind = "voltage"
    sizes: ClassVar = {"size": Parameter(0, "pu", "Size of the step", (-0.05, 0.05))}

    def __str__(self) -> str:
        return f"{100 * self.size:g} % on {self.machine}'s {self.kind} reference"

    def apply(self, conditions: GridConditions, case: Case, flow: PowerFlow) -> None:
        """Move the reference."""
        shift_reference(conditions, case, self.machine, self.kind, self.size)


REFERENCE_FIELDS = {
    "voltage": "dvref",
    "speed": "dwref",
    "frequency": "dwref",
    "p": "dpref",
    "q": "dqref",
}
"""For each kind of reference, the field of a device's inputs that moves."""


def shift_reference(
    conditions: GridConditions, case: Case, machine: str, kind: str, size: float
) -> None:
    """Add `size` pu to the reference of that `kind`, which `machine` must follow."""
    check_names("kind of reference", [kind], REFERENCE_FIELDS)
    plant, key = case.machine(machine), REFERENCE_FIELDS[kind]
    if key not in [REFERENCE_FIELDS[followed] for followed in plant.references]:
        role = {"dvref": "avr", "dwref": "gov"}.get(key)
        if role and isinstance(plant.gen, Generator):
            raise InputError(
                f"{machine} has no {role}, so a {kind} reference step would do nothing. "
                "Give it one, or step another machine.",
                ErrorCode.UNSUPPORTED,
            )
        raise InputError(
            f"{machine} follows no {kind} reference, so a step of it would do nothing. With its "
            f"devices and their flags, the kinds are: {', '.join(plant.references) or 'none'}.",
            ErrorCode.UNSUPPORTED,
        )
    conditions.references[machine, key] = conditions.references.get((machine, key), 0) + size
