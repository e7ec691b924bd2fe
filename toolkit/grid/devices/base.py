"""The base classes of devices, the inputs of their equations, and their dyr records."""

import copy
import math
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, ClassVar, Self

from toolkit.errors import (
    ErrorCode,
    InputError,
    TrustWarning,
    build_unknown_name_error,
    check_names,
)
from toolkit.grid.devices.blocks import Blocks
from toolkit.grid.devices.parameters import MEASURED_UNCERTAINTY, parameter
from toolkit.models.protocol import Parameter, as_number, check_limits

type FieldValues = Mapping[str, float]


@dataclass(frozen=True)
class DyrRecord:
    """How a device is written in a dyr file.

    A field holds the parameter of the same name. Every other field must be named in `spare`,
    `unmodelled`, `remote`, `labels` or `meter`.

    Parameters
    ----------
    fields : str
        The fields that follow the bus, the model and the id, as names separated by spaces.
    spare : dict of str to float
        The value to write for a field that is no parameter. A source file's value is kept.
    unmodelled : dict of str to str
        What a field asks for if it is not 0. Such a record is refused.
    remote : tuple of str
        Fields that are bus numbers, which must be 0 or the machine's own bus.
    labels : tuple of str
        Fields that are ids, which may be letters and are never changed.
    whole : tuple of str
        The spare and unmodelled fields that are integers (ICONs), as switches are.
    read : callable, optional
        ``read(fields)`` returns the parameters that no field holds as they are.
    write : callable, optional
        ``write(parameters, fields)`` returns the fields that change with those parameters.
    aliases : tuple of str
        Other model names under which files hold the same record.
    meter : tuple of str
        The fields of a plant controller's bus, and of the two ends and the circuit of its branch.
    tail : int
        If a record breaks off without this many last fields and its slash, they keep their
        defaults, with a warning.
    written_as : str
        The alias to write, if PSS/E does not know the class's own name.
    """

    fields: str
    spare: FieldValues = field(default_factory=dict)
    unmodelled: Mapping[str, str] = field(default_factory=dict)
    remote: tuple[str, ...] = ()
    labels: tuple[str, ...] = ()
    whole: tuple[str, ...] = ()
    read: Callable[[FieldValues], FieldValues] | None = None
    write: Callable[[FieldValues, FieldValues], FieldValues] | None = None
    aliases: tuple[str, ...] = ()
    meter: tuple[str, ...] = ()
    tail: int = 0
    written_as: str = ""

    @cached_property
    def names(self) -> list[str]:
        """The fields, in the file's order."""
        return self.fields.split()

    @property
    def others(self) -> set[str]:
        """The fields that are declared to be no parameter."""
        return {*self.spare, *self.unmodelled, *self.remote, *self.labels, *self.meter}


DEVICES: dict[str, type[Device]] = {}
"""The devices defined so far, by name in capitals. `catalogue` defines the built-in ones."""


@dataclass
class Terminal:
    """The inputs of a synchronous plant's devices, in pu of the machine's base.

    A final 0 marks an initial value. Each controller can read the outputs of those that are
    evaluated before it, which is the order of the fields.
    """

    omega: Any  # speed
    v: Any  # terminal voltage, RMS
    p: Any  # active power at the terminals
    q: Any  # reactive power at the terminals
    id: Any  # stator current, d axis
    iq: Any  # stator current, q axis
    vd: Any  # terminal voltage, d axis
    vq: Any  # terminal voltage, q axis
    dvref: Any  # the change of the voltage reference so far
    dwref: Any  # the change of the speed reference so far
    v0: Any
    p0: Any
    q0: Any
    pm0: Any  # mechanical power
    ed0: Any  # voltage behind the subtransient reactance, d axis
    eq0: Any  # the same, q axis
    mva: Any  # the machine's base, in MVA
    df0: Any = 0.0  # how far above nominal the frequency really is where omega is 1
    stator_speed: Any = 1.0  # turns the stator's flux into voltage: omega, or 1; see Machine.swing
    f: Any = 1.0  # frequency of the terminal voltage, through a lag of 1/30 s
    efd0: Any = None  # field voltage
    ifd: Any = None  # field current, as Xad·Ifd
    dpref: Any = 0.0  # the load controller's change of the governor's load reference
    pm: Any = None  # mechanical power, from the governor
    vs: Any = 0.0  # output of the stabiliser
    vc: Any = None  # the voltage to regulate: the compensator's output, or else v
    vc0: Any = None


class Device(ABC):
    """A set of named parameters and the equations that use them.

    Give values by keyword; the rest keep their defaults. A device does not change once made.

    Defining a subclass makes it known to the readers of files, by its name in capitals. Its
    `record` gives its fields in a dyr file, as a `DyrRecord` or as names separated by spaces. A
    record is not inherited, since other equations are another model.
    """

    role: ClassVar[str] = ""
    record: ClassVar[DyrRecord | str | None] = None
    declared: ClassVar[dict[str, Parameter]] = {}
    dyr: ClassVar[DyrRecord | None] = None  # the class's own record, checked

    def __init_subclass__(cls) -> None:
        inherited = {k: v for base in cls.__mro__[:0:-1] for k, v in vars(base).items()}
        members = inherited | dict(vars(cls))
        cls.declared = {k: v for k, v in members.items() if isinstance(v, Parameter)}
        cls.dyr = _parse_record(cls)
        _register_device(cls)

    def __init__(self, **values: float) -> None:
        class_name = type(self).__name__
        errors = [
            build_unknown_name_error(f"{class_name} parameter", name, self.declared)
            for name in values
            if name not in self.declared
        ]
        for name, declared in self.declared.items():
            try:
                value = values.get(name, declared.value)
                vars(self)[name] = _check_value(f"{class_name}.{name}", declared, value)
            except InputError as error:
                errors.append(error)
        if errors:  # report them all at once, under the code of the first
            raise InputError(" ".join(map(str, errors)), errors[0].code)

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError(f"A device cannot be changed. Use .replace({name}=...) for a copy.")

    def __repr__(self) -> str:
        values = ", ".join(f"{name}={value!r}" for name, value in vars(self).items())
        return f"{type(self).__name__}({values})"

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and vars(other) == vars(self)

    def __hash__(self) -> int:
        return hash((type(self), *vars(self).values()))

    @property
    def parameters(self) -> dict[str, Parameter]:
        """The parameters with this device's values."""
        return self._get_parameters("")

    def _get_parameters(self, owner: str) -> dict[str, Parameter]:
        """Return the parameters, named as those of the plant `owner` if there is one."""
        prefix, values = self._get_prefix(owner) if owner else "", vars(self)
        below: dict[str, tuple[str, ...]] = {}
        for low, high in self._get_ordered_pairs():  # data that violate an order are not held to it
            if low in values and high in values and values[low] <= values[high] > 0:
                below[low] = (*below.get(low, ()), prefix + high)
        return {
            prefix + name: replace(
                parameter,
                value=values[name],
                owner=owner,
                device=self.role,
                below=below.get(name, ()),
            )
            for name, parameter in self.declared.items()
        }

    def _get_prefix(self, owner: str) -> str:
        """Return the prefix of the parameters' names in the plant `owner`."""
        return f"{owner}.{self.role}."

    def _get_ordered_pairs(self) -> Iterable[tuple[str, str]]:
        """Return pairs of parameters, of which the first must not exceed the second."""
        return ()

    def replace(self, **values: float) -> Self:
        """Return a copy with some values changed.

        Parameters
        ----------
        **values : float
            The new values, by the parameters' names.

        Returns
        -------
        Device
            A device of the same class.
        """
        return type(self)(**(vars(self) | values))

    def _with_unchecked_values(self, values: Mapping[str, Any]) -> Self:
        """Return a copy whose values are arrays or expressions, and so are not checked."""
        duplicate = copy.copy(self)
        vars(duplicate).update(values)
        return duplicate

    @abstractmethod
    def equations(self, m: Terminal, b: Blocks) -> Any:
        """Build the device's output from its inputs. Each subclass defines this.

        Parameters
        ----------
        m : Terminal
            The signals of the machine, in pu, such as ``m.v``, ``m.omega`` and ``m.dvref``.
        b : Blocks
            The transfer functions, such as ``b.lag`` and ``b.pi``.

        Returns
        -------
        signal
            The output, in pu of the machine's base.
        """


def _check_value(name: str, declared: Parameter, value: Any) -> float:
    number = as_number(name, value)
    if not declared.limits[0] <= number <= declared.limits[1]:
        check_limits(name, declared, number)
    if (choices := getattr(declared, "choices", ())) and number not in choices:
        options = f"{', '.join(map(str, choices[:-1]))} or {choices[-1]}"
        raise InputError(
            f"{name} = {number:g} is not modelled. Give {options}.", ErrorCode.UNSUPPORTED
        )
    return number


def is_built_in(device_class: type[Device]) -> bool:
    """Return whether `device_class` is one of the toolkit's own classes."""
    return device_class.__module__.startswith(f"{__package__}.")


def _parse_record(device_class: type[Device]) -> DyrRecord | None:
    declared = vars(device_class).get("record")
    if declared is None:
        return None
    record = DyrRecord(declared) if isinstance(declared, str) else declared
    if not isinstance(record, DyrRecord):
        raise InputError(
            f'{device_class.__name__}.record must name its fields, as in "K Ta Vmax".',
            ErrorCode.INVALID_TYPE,
        )
    check_names(
        f"field of {device_class.__name__}.record",
        record.names,
        {*device_class.declared, *record.others},
    )
    if repeated := [name for name in record.names if record.names.count(name) > 1]:
        raise InputError(
            f"{device_class.__name__}.record has {repeated[0]} twice. Name each field once.",
            ErrorCode.DUPLICATE_NAME,
        )
    return record


def _register_device(device_class: type[Device]) -> None:
    """Enter `device_class` in `DEVICES`, unless it is only a base for others.

    A user's class replaces an earlier one of theirs, as when a notebook's cell is run again. It
    replaces a built-in device only if it has a record of its own.
    """
    name = device_class.__name__.upper()
    if getattr(device_class.equations, "__isabstractmethod__", False) or name.startswith("_"):
        return
    if is_built_in(device_class):
        if device_class.__name__ == name and not (name in DEVICES and DEVICES[name].dyr):
            DEVICES[name] = device_class
    elif name not in DEVICES or not is_built_in(DEVICES[name]):
        DEVICES[name] = device_class
    elif device_class.dyr:
        message = (
            f"Your {device_class.__name__} now stands for {name} in every file that is read. To "
            "keep the built-in model, give your class another name."
        )
        warnings.warn(TrustWarning(message, ErrorCode.DUPLICATE_NAME), stacklevel=4)
        DEVICES[name] = device_class


class Exciter(Device):
    """The base class of exciters, whose output is the field voltage in pu.

    The output must start at ``m.efd0``. docs/guides/write-a-controller.md shows how to write one.

    Parameters
    ----------
    **values : float
        The values of its parameters, by name. The others keep their defaults.

    Examples
    --------
    >>> import toolkit as tk
    >>> class Proportional(tk.Exciter):
    ...     K = tk.parameter(50, "pu", "Gain", (10, 400))
    ...
    ...     def equations(self, m, b):
    ...         error = m.vc0 + m.dvref - m.vc + m.vs
    ...         return b.lag("amplifier", m.efd0 + self.K * error, 0.05, -5, 6)
    >>> Proportional().replace(K=80)
    Proportional(K=80.0)
    """

    role = "avr"


class Governor(Device):
    """The base class of governors with their turbines, whose output is the mechanical power in pu.

    The output must start at ``m.pm0``. docs/guides/write-a-controller.md shows how to write one.

    Parameters
    ----------
    **values : float
        The values of its parameters, by name. The others keep their defaults.
    """

    role = "gov"


class Stabiliser(Device):
    """The base class of stabilisers, whose output is added to the exciter's voltage error, in pu.

    The output must start at zero. docs/guides/write-a-controller.md shows how to write one.

    Parameters
    ----------
    **values : float
        The values of its parameters, by name. The others keep their defaults.
    """

    role = "pss"


class Compensator(Device):
    """A device whose output is the voltage that the exciter regulates, ``m.vc``."""

    role = "comp"


class LoadController(Device):
    """A device whose output, ``m.dpref``, moves the governor's reference. It must start at zero."""

    role = "lc"


@dataclass
class SourceInputs:
    """The inputs of a `VoltageSource`, in pu of the unit's base. A final 0 marks an initial value.

    The q axis lies along the internal voltage.
    """

    v: Any  # terminal voltage, RMS
    p: Any  # active power at the terminals
    q: Any  # reactive power at the terminals
    id: Any  # current, d axis
    iq: Any  # current, q axis
    vd: Any  # terminal voltage, d axis
    vq: Any  # terminal voltage, q axis
    f: Any  # frequency of the terminal voltage, through a lag of 1/30 s
    dvref: Any  # change of the voltage reference
    dwref: Any  # change of the frequency reference
    dpref: Any  # change of the active power reference
    dqref: Any  # change of the reactive power reference
    v0: Any
    p0: Any
    q0: Any
    e0: Any  # magnitude of the internal voltage
    mva: Any  # the unit's base, in MVA
    df0: Any = 0.0  # initial frequency above nominal, for a deadband


class VoltageSource(Device):
    """The base class of grid-forming units: a controlled voltage behind ``R + j·X``.

    ``equations(m, b)`` returns the magnitude and the frequency of that voltage, in pu. They must
    start at ``m.e0`` and at 1. Give an instance as the `gen` of a machine that has no other device.
    It runs on the phasor engine. docs/guides/write-a-controller.md has an example.

    Parameters
    ----------
    **values : float
        The values of its parameters, by name, with ``R`` and ``X`` in pu of the machine's base.
        The others keep their defaults.

    Examples
    --------
    >>> import toolkit as tk
    >>> class FrequencyDroop(tk.VoltageSource):
    ...     droop = tk.parameter(0.05, "pu", "Frequency droop", (0.01, 0.1))
    ...
    ...     def equations(self, m, b):
    ...         return m.e0, 1 - self.droop * (b.lag("power filter", m.p, 0.05) - m.p0)
    >>> case = tk.ieee9().with_machine("SM3", gen=FrequencyDroop(X=0.2), avr=None, gov=None)
    >>> case.parameters["SM3.gen.droop"].value
    0.05
    """

    role = "gen"

    R = parameter(0, "pu", "Coupling resistance", (0, 0.05))
    X = parameter(
        0.15,
        "pu",
        "Coupling reactance",
        (0.05, 0.4),
        (1e-9, math.inf),
        uncertainty=MEASURED_UNCERTAINTY,
    )


@dataclass
class LoadInputs:
    """The inputs of a `DynamicLoad`, in pu. A final 0 marks an initial value."""

    v: Any  # bus voltage, RMS
    f: Any  # frequency of the bus voltage, through a lag of 1/30 s
    v0: Any
    p0: Any  # active power, on the case's base
    q0: Any  # reactive power, on the case's base


class DynamicLoad(Device):
    """The base class of loads with equations of their own. `Case.with_load` puts one at a bus.

    ``equations(m, b)`` returns P and Q as multiples of their initial values, so both must start at
    1. The load's conductance and susceptance are each limited to ten times their initial values,
    so that the network has a solution during a fault. It runs on the phasor engine.
    docs/guides/write-a-controller.md has an example.

    Parameters
    ----------
    **values : float
        The values of its parameters, by name. The others keep their defaults.

    Examples
    --------
    >>> import toolkit as tk
    >>> class Exponential(tk.DynamicLoad):
    ...     alpha = tk.parameter(1.2, "", "Exponent of the voltage", (0, 2))
    ...
    ...     def equations(self, m, b):
    ...         return (m.v / m.v0) ** self.alpha, (m.v / m.v0) ** 2
    >>> tk.ieee9().with_load(5, Exponential()).parameters["load5.alpha"].value
    1.2
    """

    role = "load"

    def _get_prefix(self, owner: str) -> str:
        return f"{owner}."  # a load has one device, so its names need no role
