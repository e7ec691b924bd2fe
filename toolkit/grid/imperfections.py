"""What real synchronous plants usually have and their models lack, as parameters to fit."""

from dataclasses import replace
from functools import cache
from typing import Any, ClassVar

import numpy as np

from toolkit.grid.case import Case
from toolkit.grid.devices.base import Compensator, Device, Terminal
from toolkit.grid.devices.blocks import Blocks
from toolkit.grid.devices.governors import SPEED_DEADBAND
from toolkit.grid.devices.parameters import SIGNED, parameter
from toolkit.grid.devices.tracing import find_used_inputs

DEADBAND_STD = 4e-4
"""In pu of speed. Two standard deviations cover 36 mHz at 60 Hz, a usual setting."""

LAG_STD = 0.02
"""In seconds. A voltage transducer averages over a cycle or two."""

COMPENSATION_STD = 0.02
"""In pu. Reactive droop and line-drop compensation are set to a few percent."""

_MIN_POLE_TIME = 0.008  # seconds: the shortest time constant that a step of 10 ms still follows


def with_imperfections(case: Case, machine: str) -> tuple[Case, dict[str, float]]:
    """Return a case in which the usual imperfections of a synchronous plant can be fitted.

    They are the governor's deadband (``G1.gov.db``, in pu of speed), a lag in the regulator's
    voltage sensing (``G1.comp.lag``, in seconds, added to any ``Tr`` on file), and its reactive
    compensation (``G1.comp.Xc``, in pu, of either sign). Each starts at zero, where the new case
    simulates as `case` does. The new case is for fitting, and cannot be written to a file.

    Parameters
    ----------
    case : Case
        The case on file.
    machine : str
        The name of the plant.

    Returns
    -------
    case : Case
        The case with those parameters.
    priors : dict of str to float
        The standard deviation about zero of each imperfection, in its unit. An imperfection is
        left out if the plant lacks its controller, or if the file already gives it a value. An
        inverter plant has none.

    Examples
    --------
    >>> import toolkit as tk
    >>> case, priors = tk.with_imperfections(tk.ieee9(), "SM1")
    >>> priors
    {'SM1.gov.db': 0.0004, 'SM1.comp.lag': 0.02, 'SM1.comp.Xc': 0.02}
    """
    plant = case.machine(machine)
    changes: dict[str, Device] = {}
    if plant.gov and "db" not in plant.gov.declared:
        changes["gov"] = _extend_device(plant.gov, _Deadband)
    if plant.avr and not isinstance(plant.comp, _SensingLag):
        changes["comp"] = _extend_device(plant.comp or _ReactiveDroop(), _SensingLag)
        if "vc" not in find_used_inputs(plant.avr):
            changes["avr"] = _extend_device(plant.avr, _CompensatedVoltage)
    case = case.with_machine(machine, **changes)
    devices = case.machine(machine).devices
    candidates = (
        ("gov", "db", DEADBAND_STD),
        ("comp", "lag", LAG_STD),
        ("comp", "Xc", COMPENSATION_STD),
    )
    return case, {
        f"{machine}.{role}.{name}": std
        for role, name, std in candidates
        if getattr(devices.get(role), name, None) == 0 and (role == "gov" or plant.avr)
    }


class _ReactiveDroop(Compensator):
    """``|V + j·Xc·I|`` from V, P and Q, so that it is V itself at Xc = 0 in either engine."""

    Xc = parameter(0, "pu", "Compensating reactance", (-0.15, 0.15), SIGNED)

    def equations(self, m: Terminal, b: Blocks) -> Any:
        factor = self.Xc / np.maximum(m.v, 1e-3)
        return np.hypot(m.v + factor * m.q, factor * m.p)


class _Extension:
    """What is added to a device of the class that it `extends`."""

    extends: ClassVar[Any]
    extension: ClassVar[type]

    def __reduce__(self) -> tuple[Any, ...]:
        return _create_empty_device, (self.extends, self.extension), vars(self)


class _SensingLag(_Extension):
    """A lag on a compensator's output, which passes smoothly through zero and is never stiff.

    It is ``(1 + s·(τ − lag))/(1 + s·τ)``. From 16 ms upward τ is the lag, and this is the plain
    first-order lag. Below that τ levels off at 8 ms, and the delay at low frequency is still `lag`.
    """

    lag = replace(
        parameter(0, "s", "Further lag of the voltage sensing", (0, 0.05), (0, 1)), least=-np.inf
    )

    def equations(self, m: Terminal, b: Blocks) -> Any:
        voltage = self.extends.equations(self, m, b)
        shortfall = np.maximum(2 * _MIN_POLE_TIME - self.lag, 0.0)
        pole = self.lag + shortfall * shortfall / (4 * _MIN_POLE_TIME)
        state = b.integrator("sensed voltage", voltage)
        rate = (voltage - state.output) / pole
        state.feed(rate)
        return voltage - self.lag * rate


class _Deadband(_Extension):
    """A deadband on the speed, for a user's governor that has none."""

    db = SPEED_DEADBAND

    def equations(self, m: Terminal, b: Blocks) -> Any:
        deviation = b.deadband(m.omega + (m.df0 - 1), self.db) - b.deadband(m.df0, self.db)
        return self.extends.equations(self, replace(m, omega=1 + deviation), b)


class _CompensatedVoltage(_Extension):
    """The sensed voltage in place of V, for a user's exciter that reads V itself."""

    def equations(self, m: Terminal, b: Blocks) -> Any:
        return self.extends.equations(self, replace(m, v=m.vc, v0=m.vc0), b)


@cache
def _build_extended_class(base: type[Device], extension: type) -> Any:
    name = f"_{base.__name__.lstrip('_')}"  # the underscore keeps it out of the catalogue
    return type(name, (extension, base), {"extends": base, "extension": extension})


def _create_empty_device(base: type[Device], extension: type) -> Device:
    return object.__new__(_build_extended_class(base, extension))


def _extend_device(device: Device, extension: type) -> Device:
    return _build_extended_class(type(device), extension)(**vars(device))
