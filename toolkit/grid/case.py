"""A power system as immutable data: buses, branches, loads and generating units."""

from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Literal

from toolkit.errors import ErrorCode, InputError, build_unknown_name_error, check_names
from toolkit.grid.devices.base import (
    Compensator,
    Device,
    DynamicLoad,
    Exciter,
    Governor,
    LoadController,
    Stabiliser,
    VoltageSource,
)
from toolkit.grid.devices.generators import Generator
from toolkit.grid.devices.inverters import (
    Aerodynamics,
    Converter,
    DriveTrain,
    ElectricalControl,
    PitchControl,
    PlantControl,
    TorqueControl,
)
from toolkit.grid.devices.parameters import NON_NEGATIVE
from toolkit.grid.devices.tracing import find_used_inputs
from toolkit.models.protocol import Parameter, as_number, check_limits


@dataclass(frozen=True)
class Bus:
    """A node of the network.

    Parameters
    ----------
    number : int
        The bus number, as in the signal ``bus6.v``.
    kv : float
        The rated line-to-line voltage, in kV.
    kind : {"pq", "pv", "slack", "measured", "free"}
        What the power flow fixes: P and Q, P and V, V and the angle, all four, or none. Each
        measured bus needs one free bus.
    v : float
        The voltage in pu: a set point, or a first guess.
    angle : float
        The angle in degrees, likewise.
    name : str
        A name for people to read.
    """

    number: int
    kv: float
    kind: Literal["pq", "pv", "slack", "measured", "free"] = "pq"
    v: float = 1.0
    angle: float = 0.0
    name: str = ""


@dataclass(frozen=True)
class Branch:
    """A π line or a transformer, in per unit of the case's base.

    From `from_bus` come an ideal transformer of ratio ``tap·exp(j·shift)`` : 1, and then ``r +
    j·x`` with half of the charging at each end.

    Parameters
    ----------
    from_bus, to_bus : int
        The numbers of the buses at its ends.
    r, x : float
        The series resistance and reactance, in pu.
    b : float
        The total charging susceptance, in pu.
    circuit : str
        The id that tells parallel branches apart.
    tap : float
        The ratio of the ideal transformer, in pu.
    shift : float
        Its phase shift, in degrees.
    shunt_from, shunt_to : complex
        Admittances at the two buses, in pu, which open with the branch.
    """

    from_bus: int
    to_bus: int
    r: float
    x: float
    b: float = 0.0
    circuit: str = "1"
    tap: float = 1.0
    shift: float = 0.0
    shunt_from: complex = 0j
    shunt_to: complex = 0j

    def label(self, reverse: bool = False) -> str:
        """Return the name of the branch in parameters and signals.

        Parameters
        ----------
        reverse : bool
            Whether to name it from `to_bus`, as for the flow into that end.

        Returns
        -------
        str
            Such as ``line4-5``, or ``line4-5_2`` for circuit 2.
        """
        first, second = (self.to_bus, self.from_bus) if reverse else (self.from_bus, self.to_bus)
        return f"line{first}-{second}" + ("" if self.circuit == "1" else f"_{self.circuit}")


@dataclass(frozen=True)
class Load:
    """A load, which draws ``mw + j·mvar + current·V + impedance·V²`` in the power flow.

    In a simulation, what it drew is split into constant impedance, current and power. As in PSS/E,
    the current falls off below 0.5 pu and the power below 0.7 pu: see docs/explanation/engines.md.

    Parameters
    ----------
    bus : int
        The number of its bus.
    mw, mvar : float
        The constant power in the power flow, in MW and Mvar.
    current, impedance : complex
        The other two parts in the power flow, in MVA at 1 pu of voltage.
    zip_p, zip_q : tuple of float
        The shares of constant impedance, current and power in a simulation, for P and for Q. Each
        three add up to 1.
    model : DynamicLoad, optional
        The equations that replace those shares. The loads of one bus can have only one model.
    """

    bus: int
    mw: float
    mvar: float
    current: complex = 0j
    impedance: complex = 0j
    zip_p: tuple[float, float, float] = (1.0, 0.0, 0.0)
    zip_q: tuple[float, float, float] = (1.0, 0.0, 0.0)
    model: DynamicLoad | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.model, DynamicLoad | None):
            raise InputError(
                f"The model of the load at bus {self.bus} must be an instance of DynamicLoad, not "
                f"{self.model!r}.",
                ErrorCode.INVALID_TYPE,
            )
        for shares in (self.zip_p, self.zip_q):
            if len(shares) != 3 or not abs(sum(shares) - 1) < 1e-9:
                raise InputError(
                    f"The load at bus {self.bus} has the ZIP shares {shares}. Give three that add "
                    "up to 1: impedance, current and power.",
                    ErrorCode.INVALID_VALUE,
                )

    def power(self, v: float) -> complex:
        """Return what the load draws in the power flow.

        Parameters
        ----------
        v : float
            The voltage, in pu.

        Returns
        -------
        complex
            ``P + j·Q``, in MVA.
        """
        return complex(self.mw, self.mvar) + self.current * v + self.impedance * v * v


@dataclass(frozen=True)
class Shunt:
    """A fixed admittance ``g + j·b`` from a bus to ground.

    Parameters
    ----------
    bus : int
        The number of its bus.
    g, b : float
        The conductance and the susceptance, in pu of the case's base. A capacitor has b > 0.
    """

    bus: int
    g: float
    b: float


@dataclass(frozen=True)
class Meter:
    """Where a plant controller measures the voltage and the power flow.

    Parameters
    ----------
    bus : int
        The bus whose voltage it regulates. 0 means the plant's own terminals.
    from_bus, to_bus : int
        The flow is what leaves `from_bus` toward `to_bus`. 0 means the plant's own output.
    circuit : str
        The circuit of that branch.
    arriving : bool
        Whether to measure instead what reaches `to_bus` from `from_bus`, in all circuits.
    """

    bus: int = 0
    from_bus: int = 0
    to_bus: int = 0
    circuit: str = "1"
    arriving: bool = False

    def branches(self, branches: Sequence[Branch]) -> list[int]:
        """Find the branches whose flow is measured.

        Parameters
        ----------
        branches : sequence of Branch
            The branches of a case.

        Returns
        -------
        list of int
            The indices of the metered ones.
        """
        ends = {self.from_bus, self.to_bus}
        return [
            index
            for index, branch in enumerate(branches)
            if {branch.from_bus, branch.to_bus} == ends
            and (self.arriving or branch.circuit == self.circuit)
        ]


SYNCHRONOUS_ROLES: dict[str, type] = {
    "gen": Generator,
    "gov": Governor,
    "pss": Stabiliser,
    "avr": Exciter,
    "comp": Compensator,
    "lc": LoadController,
}
INVERTER_ROLES: dict[str, type] = {
    "gen": Converter,
    "inv": ElectricalControl,
    "ppc": PlantControl,
    "shaft": DriveTrain,
    "aero": Aerodynamics,
    "pitch": PitchControl,
    "torque": TorqueControl,
}
ROLES = SYNCHRONOUS_ROLES | INVERTER_ROLES | {"gen": Device}


@dataclass(frozen=True)
class Machine:
    """A generating unit: a synchronous machine, an inverter plant or a grid-forming unit.

    Without an exciter or a governor, the field voltage or the mechanical power stays at its initial
    value. docs/reference/models.md lists the models for each role.

    Parameters
    ----------
    name : str
        The name that begins its parameters and signals, such as ``"G1"``. It has no dot.
    bus : int
        The number of its bus.
    mva : float
        Its rating in MVA, which is the base of all its devices' parameters.
    gen : device
        The synchronous machine, such as ``GENROU()``. A converter makes this an inverter plant,
        and a `VoltageSource` a grid-forming unit, which has no other device.
    avr, gov, pss : device, optional
        The exciter, the governor and the stabiliser.
    mw, mvar : float
        The dispatch, in MW and Mvar. Where the power flow sets them, the machines of a bus share
        the difference by their `mva`.
    poles : int
        The number of poles, which sets the mechanical speed in rad/s.
    swing : {"full", "torque", "power"}
        Where the phasor engine lets the speed act: in the stator voltage and the torque, in the
        torque alone as PSS/E does, or in neither as ANDES does.
    comp : device, optional
        The exciter's load compensation.
    inv, ppc : device, optional
        An inverter plant's electrical control and plant controller.
    shaft, aero, pitch, torque : device, optional
        A wind turbine's drive train, aerodynamics, pitch control and torque control.
    meter : Meter, optional
        Where the plant controller measures, by default at the terminals.
    lc : device, optional
        The load controller above the governor.
    df0 : float
        How far the frequency starts above nominal, in pu. This matters only to a deadband.

    Attributes
    ----------
    devices : dict
        The devices that are present, by role.
    is_inverter : bool
        Whether this is a grid-following inverter plant.
    references : tuple of str
        The kinds of `ReferenceStep` that move it.
    """

    name: str
    bus: int
    mva: float
    gen: Any  # a Generator, a Converter or a VoltageSource
    avr: Exciter | None = None
    gov: Governor | None = None
    pss: Stabiliser | None = None
    mw: float = 0.0
    mvar: float = 0.0
    poles: int = 2
    swing: Literal["full", "torque", "power"] = "full"
    comp: Compensator | None = None
    inv: ElectricalControl | None = None
    ppc: PlantControl | None = None
    shaft: DriveTrain | None = None
    aero: Aerodynamics | None = None
    pitch: PitchControl | None = None
    torque: TorqueControl | None = None
    meter: Meter | None = None
    lc: LoadController | None = None
    df0: float = 0.0

    def __post_init__(self) -> None:
        check_names("swing equation", [self.swing], ["full", "torque", "power"])
        if not self.name or "." in self.name:
            raise InputError(
                f"A machine is named {self.name!r}. Give it a name without a dot.",
                ErrorCode.INVALID_VALUE,
            )
        if not (self.mva > 0 and self.poles > 0):
            raise InputError(
                f"{self.name} needs a positive mva and a positive number of poles.",
                ErrorCode.OUT_OF_RANGE,
            )
        roles = INVERTER_ROLES if self.is_inverter else SYNCHRONOUS_ROLES
        if isinstance(self.gen, VoltageSource):
            roles = {"gen": VoltageSource}
        for role, device in self.devices.items():
            if role not in roles:
                raise InputError(
                    f"{self.name} has a {type(self.gen).__name__}, which takes no {role}. "
                    f"Its devices are {', '.join(roles)}. Give {role}=None.",
                    ErrorCode.CONFLICTING_VALUES,
                )
            if not isinstance(device, roles[role]):
                raise InputError(
                    f"{self.name}.{role} must be an instance of {roles[role].__name__}, "
                    f"not {device!r}.",
                    ErrorCode.INVALID_TYPE,
                )
            if missing := [n for n in getattr(device, "needs", ()) if n not in self.devices]:
                raise InputError(
                    f"{self.name}.{role} cannot work without its {' and '.join(missing)}. "
                    f"Add that, or remove the {role}.",
                    ErrorCode.MISSING_VALUE,
                )

    @property
    def is_inverter(self) -> bool:
        """Whether this is a grid-following inverter plant."""
        return isinstance(self.gen, Converter)

    @property
    def _impedance(self) -> complex:
        """The impedance behind which the internal voltage stands, in pu of the machine's base."""
        if isinstance(self.gen, VoltageSource):
            return complex(self.gen.R, self.gen.X)
        return complex(self.gen.Ra, self.gen.Xdpp)

    @property
    def references(self) -> tuple[Any, ...]:
        """The kinds of `ReferenceStep` that move it."""
        if isinstance(self.gen, VoltageSource):
            inputs = find_used_inputs(self.gen)
            kinds = {"voltage": "dvref", "q": "dqref", "p": "dpref", "frequency": "dwref"}
            return tuple(kind for kind, name in kinds.items() if name in inputs)
        if not self.is_inverter:
            controllers = {"voltage": self.avr, "speed": self.gov}
            return tuple(kind for kind, controller in controllers.items() if controller)
        if not self.inv:
            return ()
        regulated = self.ppc.regulated_quantities if self.ppc else (self.inv.reactive_order_kind,)
        reactive = [
            kind for kind in ("voltage", "q") if kind in regulated and self.inv.reactive_order_kind
        ]
        return (*reactive, "p", *(["frequency"] if "frequency" in regulated else []))

    @property
    def devices(self) -> dict[str, Device]:
        """The devices that are present, by role."""
        return {role: getattr(self, role) for role in ROLES if getattr(self, role) is not None}


def remove_controllers(machine: Machine, keep: Collection[str] = ()) -> Machine:
    """Return a synchronous `machine` without its controllers, but for the roles in `keep`."""
    removed: dict[str, Any] = dict.fromkeys(SYNCHRONOUS_ROLES.keys() - {"gen", *keep})
    return replace(machine, **removed)


@dataclass(frozen=True)
class Case:
    """A network with its machines and loads.

    A case does not change once made. The ``with_`` methods return changed copies.

    Parameters
    ----------
    buses : sequence of Bus
        The nodes.
    branches : sequence of Branch
        The lines and transformers.
    machines : sequence of Machine
        The generating units. There must be at least one.
    loads : sequence of Load
        The loads.
    shunts : sequence of Shunt
        The fixed shunts.
    base_mva : float
        The base of the network's per-unit values, in MVA.
    frequency : float
        The nominal frequency, in Hz.
    name : str
        A name for people to read.

    Attributes
    ----------
    parameters : dict of str to Parameter
        Every device's parameters, such as ``SM1.avr.K``, and each branch's ``r`` and ``x``.

    Examples
    --------
    >>> import toolkit as tk
    >>> case = tk.ieee9().with_parameters({"SM1.avr.K": 50})
    >>> case.machine("SM1").avr.K
    50.0
    """

    buses: Sequence[Bus]
    branches: Sequence[Branch]
    machines: Sequence[Machine]
    loads: Sequence[Load] = ()
    shunts: Sequence[Shunt] = ()
    base_mva: float = 100.0
    frequency: float = 60.0
    name: str = field(default="", compare=False)

    def __post_init__(self) -> None:
        for attribute in ("buses", "branches", "machines", "loads", "shunts"):
            object.__setattr__(self, attribute, tuple(getattr(self, attribute)))
        if not (self.machines and self.base_mva > 0 and self.frequency > 0):
            raise InputError(
                "A case needs a machine, and a positive base_mva and frequency.",
                ErrorCode.OUT_OF_RANGE,
            )
        labels = [f"bus {bus.number}" for bus in self.buses] + [m.name for m in self.machines]
        labels += [b.label(b.from_bus > b.to_bus) for b in self.branches]
        labels += self._load_models
        for label, count in Counter(labels).items():
            if count > 1:
                raise InputError(
                    f"The case has {label} {count} times. Give each its own name.",
                    ErrorCode.DUPLICATE_NAME,
                )
        for branch in self.branches:
            self.bus_index(branch.from_bus)  # raises for an unknown bus
            self.bus_index(branch.to_bus)
        attached: list[Any] = [*self.machines, *self.loads, *self.shunts]
        for item in attached:
            self.bus_index(item.bus)
        for machine in self.machines:
            if machine.meter:
                self._check_meter(machine.name, machine.meter)

    def _check_meter(self, name: str, meter: Meter) -> None:
        if meter.bus and meter.bus not in self._bus_indices:
            raise InputError(
                f"{name} regulates bus {meter.bus}, which is not in the case.",
                ErrorCode.UNKNOWN_NAME,
            )
        if (meter.from_bus or meter.to_bus) and not meter.branches(self.branches):
            raise InputError(
                f"{name} meters the branch {meter.from_bus}-{meter.to_bus} circuit "
                f"{meter.circuit}, which is not in the case.",
                ErrorCode.UNKNOWN_NAME,
            )

    @cached_property
    def _bus_indices(self) -> dict[int, int]:
        return {bus.number: index for index, bus in enumerate(self.buses)}

    @cached_property
    def _load_models(self) -> dict[str, tuple[int, DynamicLoad]]:
        """The bus number and the model of each dynamic load, by its name, such as ``load5``."""
        models: dict[str, tuple[int, DynamicLoad]] = {}
        for load in self.loads:
            if load.model is None:
                continue
            if models.setdefault(f"load{load.bus}", (load.bus, load.model))[1] != load.model:
                raise InputError(
                    f"The loads at bus {load.bus} have different models. Give them the same one.",
                    ErrorCode.CONFLICTING_VALUES,
                )
        return models

    def bus_index(self, number: int) -> int:
        """Find a bus by its number.

        Parameters
        ----------
        number : int
            The bus number.

        Returns
        -------
        int
            Its index in `buses`.
        """
        if number not in self._bus_indices:
            raise build_unknown_name_error("bus", number, map(str, self._bus_indices))
        return self._bus_indices[number]

    def machine(self, name: str) -> Machine:
        """Find a machine by its name.

        Parameters
        ----------
        name : str
            The name, such as ``"SM1"``.

        Returns
        -------
        Machine
            That machine.
        """
        by_name = {machine.name: machine for machine in self.machines}
        check_names("machine", [name], by_name)
        return by_name[name]

    @property
    def parameters(self) -> dict[str, Parameter]:
        """Every device's parameters, such as ``SM1.avr.K``, and each branch's ``r`` and ``x``."""
        parameters = _collect_parameters(self.machines, self.branches)
        for name, (_, model) in self._load_models.items():
            parameters |= model._get_parameters(name)
        return parameters

    def with_parameters(self, values: Mapping[str, float]) -> Case:
        """Return a copy with some parameters changed.

        Parameters
        ----------
        values : dict of str to float
            The new values by name, such as ``{"SM1.avr.K": 50}``, each in its own unit.

        Returns
        -------
        Case
            The changed copy.
        """
        owners = {str(name).partition(".")[0] for name in values}
        declared_parameters = _collect_parameters(
            [], [branch for branch in self.branches if branch.label() in owners]
        )
        # Only the limits are needed, and `parameters` is slow for a large case.
        declared_parameters |= {
            f"{machine.name}.{role}.{name}": declared
            for machine in self.machines
            if machine.name in owners
            for role, device in machine.devices.items()
            for name, declared in device.declared.items()
        }
        if not declared_parameters.keys() >= values.keys():
            check_names("parameter", values, declared_parameters := self.parameters)
        changes: dict[str, dict[str, Any]] = {}
        for name, value in values.items():
            check_limits(name, declared_parameters[name], as_number(name, value))
            owner, _, key = name.rpartition(".")
            changes.setdefault(owner, {})[key] = float(value)
        machines = []
        for machine in self.machines:
            devices: dict[str, Any] = {
                role: device.replace(**changes[owner])
                for role, device in machine.devices.items()
                if (owner := f"{machine.name}.{role}") in changes
            }
            machines.append(replace(machine, **devices) if devices else machine)
        branches = [
            replace(b, **changes[key]) if (key := b.label()) in changes else b
            for b in self.branches
        ]
        loads = [
            replace(load, model=load.model.replace(**changes[key]))
            if load.model and (key := f"load{load.bus}") in changes
            else load
            for load in self.loads
        ]
        return replace(self, machines=machines, branches=branches, loads=loads)

    def with_machine(self, name: str, **changes: Any) -> Case:
        """Return a copy with fields of one machine changed.

        Parameters
        ----------
        name : str
            The machine's name.
        **changes
            Fields of `Machine`, as in ``avr=MyExciter()`` or ``pss=None``.

        Returns
        -------
        Case
            The changed copy.
        """
        old = self.machine(name)
        check_names("field of a machine", changes, vars(old))
        new = replace(old, **changes)
        return replace(self, machines=[new if m is old else m for m in self.machines])

    def with_load(self, bus: int, model: DynamicLoad | None) -> Case:
        """Return a copy in which the load at a bus follows equations of its own.

        The power flow does not change. At bus 5 the parameters are named as ``load5.Tp``, and the
        signals are ``load5.p``, ``load5.q`` and ``load5.v``.

        Parameters
        ----------
        bus : int
            The number of a bus that has a load. Several loads there count as one.
        model : DynamicLoad or None
            The load's model. None restores its ZIP shares.

        Returns
        -------
        Case
            The changed copy.
        """
        load_buses = dict.fromkeys(load.bus for load in self.loads)
        if bus not in load_buses:
            raise build_unknown_name_error("bus with a load", bus, map(str, load_buses))
        loads = [replace(load, model=model) if load.bus == bus else load for load in self.loads]
        return replace(self, loads=loads)

    def offline(self, machine: str, v: float = 1.0) -> Case:
        """Return one synchronous machine alone, with its breaker open.

        Parameters
        ----------
        machine : str
            The machine's name.
        v : float
            Its terminal voltage at the start, in pu.

        Returns
        -------
        Case
            A case of one bus, with that machine and its controllers.
        """
        plant = replace(self.machine(machine), mw=0.0, mvar=0.0)
        if plant.is_inverter:
            raise InputError(
                f"{machine} is an inverter plant, which cannot run without a grid.",
                ErrorCode.UNSUPPORTED,
            )
        if not 0.05 <= as_number("v", v) <= 1.5:
            raise InputError(
                f"v is {v:g}. Give {machine}'s terminal voltage, 0.05 to 1.5 pu.",
                ErrorCode.OUT_OF_RANGE,
            )
        bus = replace(self.buses[self.bus_index(plant.bus)], kind="slack", v=float(v), angle=0.0)
        return Case([bus], [], [plant], (), (), self.base_mva, self.frequency, f"{machine} offline")

    def with_zip_loads(self, p: Sequence[float], q: Sequence[float] | None = None) -> Case:
        """Return a copy in which all loads depend on the voltage in one way.

        Parameters
        ----------
        p : sequence of float
            The shares of constant impedance, current and power in P. They add up to 1.
        q : sequence of float, optional
            The same for Q, by default as for P.

        Returns
        -------
        Case
            The changed copy.
        """
        shares: dict[str, Any] = {"zip_p": tuple(p), "zip_q": tuple(p if q is None else q)}
        return replace(self, loads=[replace(load, **shares) for load in self.loads])


def _collect_parameters(
    machines: Sequence[Machine], branches: Sequence[Branch]
) -> dict[str, Parameter]:
    parameters = {
        name: parameter
        for machine in machines
        for device in machine.devices.values()
        for name, parameter in device._get_parameters(machine.name).items()
    }
    for branch in branches:
        for name, value, meaning in (("r", branch.r, "resistance"), ("x", branch.x, "reactance")):
            parameter = Parameter(value, "pu", f"Series {meaning}, on the case's base")
            parameters[f"{branch.label()}.{name}"] = (
                replace(parameter, limits=NON_NEGATIVE) if value >= 0 else parameter
            )
    return parameters
