"""One plant driven by a recorded voltage, with no model of the rest of the grid."""

import copy
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import xarray as xr

from toolkit.errors import ErrorCode, InputError, check_names
from toolkit.grid.batching import RunGroup
from toolkit.grid.case import Bus, Case, Machine, Meter
from toolkit.grid.devices.generators import GENCLS
from toolkit.grid.events import Event, ReferenceStep
from toolkit.grid.model import GridModel, as_events
from toolkit.grid.phasor.engine import PhasorEngine, PlayedSource
from toolkit.grid.playback.voltage import RecordedPhasor
from toolkit.grid.recorded_events import RecordedEvent, RecordedField, build_jump_events
from toolkit.grid.scenario import Scenario
from toolkit.models.disturbances import Disturbances, InputNoiseTerm
from toolkit.models.protocol import Array, Batch, Parameter, as_number
from toolkit.models.recorded import build_disturbances, check_covered

_SOURCE_NAME = "played-in source"
_MIN_BLIND_JUMP = 0.05  # pu from one sample to the next
_BLIND_DURATION = 0.1  # seconds after such a jump
_STATE_PREFIX = "start."
_SHIFT_NAMES = {"voltage": "vref", "speed": "wref", "frequency": "wref", "p": "pref", "q": "qref"}

INITIAL_STATE_PREFIXES = (*dict.fromkeys(f"{x}." for x in _SHIFT_NAMES.values()), _STATE_PREFIX)
"""How the names of the parameters that shift a plant's initial state begin."""


class PlayInModel(GridModel):
    """A Model of one plant, whose bus voltage follows a recording.

    The rest of the grid is left out. Compare ``SM1.p`` and ``SM1.q`` with the powers recorded at
    the terminals, or ``bus4.p`` and ``bus4.q`` with those recorded beyond them. Gaps in the inputs
    are bridged. `fit` and `fisher` allow for the noise of the inputs and of the starting values.
    They take it from each input's attribute ``noise_std``, or else from the steady stretch.

    ``vref.size`` and ``wref.size`` shift the plant's references from the start, in pu. An inverter
    plant has ``pref.size`` too, and ``qref.size`` if it regulates Q. If the grid varies in the
    steady stretch, the plant was not in steady state. ``start.gov.1`` then shifts the start of the
    governor's first state, and so on.

    Parameters
    ----------
    case : Case
        The case that holds the plant.
    machine : str
        The plant's name.
    v : xarray.DataArray or None
        The recorded voltage on ``time``, in pu. With None, it stays at the case's value.
    angle : xarray.DataArray, optional
        The recorded angle of that voltage, in degrees. Like `v`, `f` and their ``time``, it is
        converted from its attribute ``units``, as from rad.
    f : xarray.DataArray, optional
        The recorded frequency in Hz, in place of `angle`. Prefer the angle: a frequency leaves out
        the jump of phase at a switching.
    p0, q0 : float
        The powers at the start, in MW and Mvar, that flow toward the grid at the measuring point.
    bus : int, optional
        The measuring point, if it lies beyond the plant's transformers and collector. By default it
        is at the terminals.
    steady_until : float, optional
        The end of the steady stretch, in seconds. The starting voltage is the mean up to then. The
        mean frequency up to then, or the first if it varies, counts as nominal, except to a
        deadband. Without it, the plant starts from the first sample.
    step : float, optional
        The time step, in seconds. By default every sample falls on a step.
    events : sequence of ReferenceStep, RecordedReference or RecordedField
        Changes of the plant's own references, or its recorded field voltage.

    Attributes
    ----------
    blind : list of tuple
        The stretches, in seconds, that a fit of an inverter plant leaves out. They follow each jump
        of the voltage between two samples.
    leeway : dict of str to float
        How far ``vref.size`` and ``wref.size`` may be from zero, in pu.

    Examples
    --------
    The recorded frequency falls by 0.06 Hz, and the governor raises the power.

    >>> import toolkit as tk, xarray as xr
    >>> f = xr.DataArray([60, 60, 59.94, 59.94], {"time": [0, 1, 3, 900]})
    >>> model = tk.PlayInModel(tk.ieee9(), "SM1", v=None, f=f, p0=50, q0=10)
    >>> tk.simulate(model, [0, 900], "SM1.p")["SM1.p"].values.round(1)
    array([50. , 59.4])
    """

    def __init__(
        self,
        case: Case,
        machine: str,
        *,
        v: xr.DataArray | None,
        angle: xr.DataArray | None = None,
        f: xr.DataArray | None = None,
        p0: float,
        q0: float,
        bus: int | None = None,
        steady_until: float | None = None,
        step: float | None = None,
        events: Sequence[Event] = (),
    ) -> None:
        plant = case.machine(machine)
        self._full_case, self._plant = case, plant
        self._bus = case.buses[case.bus_index(plant.bus if bus is None else bus)]
        magnitude = self._bus.v if v is None else v
        self._voltage = RecordedPhasor(magnitude, angle, f, case.frequency, steady_until)
        self._power = complex(as_number("p0", p0), as_number("q0", q0))
        events = [_adapt_event(event, machine, steady_until) for event in as_events(events)]
        _check_power(plant, self._power)
        has_field = any(isinstance(event, RecordedField) for event in events)
        kinds = [kind for kind in plant.references if not (has_field and kind == "voltage")]
        shifts = build_reference_shifts(machine, kinds, self._voltage.begin)
        jumps = build_jump_events(self._voltage.find_jump_times())
        super().__init__(self._build_case(), [*events, *shifts, *jumps], step=step)

        parameters = {name: p for name, p in self.parameters.items() if p.owner != _SOURCE_NAME}
        self.parameters = mark_reference_shifts(parameters, shifts)
        if self._voltage.has_ambient_variation():
            offset = Parameter(
                0, "", "A state's start, less its value at rest", (-0.01, 0.01), device="start"
            )
            group = next(self._iter_groups({}, {}))
            self.parameters |= dict.fromkeys(_get_state_keys(group), offset)
        self.signals = {k: x for k, x in self.signals.items() if not k.startswith(_SOURCE_NAME)}

        # The power that reaches a remote bus is minus the sum of what leaves it toward the plant.
        self._summed_signals: dict[str, list[str]] = {}
        if (number := self._bus.number) != plant.bus:
            feeders = [b for b in self.case.branches if number in (b.from_bus, b.to_bus)]
            for key in "pq":
                terms = [f"{branch.label(branch.to_bus == number)}.{key}" for branch in feeders]
                self._summed_signals[f"bus{number}.{key}"] = terms
                self.signals[f"bus{number}.{key}"] = self.signals[terms[0]]

    @property
    def blind(self) -> list[tuple[float, float]]:
        """The stretches, in seconds, that a fit of an inverter plant leaves out.

        They follow each jump of the voltage between two samples. Its currents respond within a
        sample or two, so they depend on when the jump came, which the recording does not say.
        """
        spans: list[tuple[float, float]] = []
        if self._plant.is_inverter and "v" in self._voltage.recordings:
            time, v = self._voltage.recordings["v"][:2]
            for k in np.flatnonzero((abs(np.diff(v)) > _MIN_BLIND_JUMP) & (np.diff(time) > 0.002)):
                overlaps = spans and time[k] <= spans[-1][1]
                begin = spans.pop()[0] if overlaps else time[k] + 1e-6
                spans.append((float(begin), float(time[k + 1]) + _BLIND_DURATION))
        return spans

    @property
    def leeway(self) -> dict[str, float]:
        """How far ``vref.size`` and ``wref.size`` may be from zero, in pu.

        The plant's own references lie somewhere in the range over which the voltage and the
        frequency vary in the steady stretch: four standard deviations, either side.
        """
        v_std, rate_std = self._voltage.estimate_ambient_stds()
        stds = {"vref.size": v_std, "wref.size": rate_std / self._omega_base}
        return compute_leeway(stds, self.parameters)

    @property
    def _omega_base(self) -> float:
        return 2 * math.pi * self._full_case.frequency

    def _iter_groups(
        self, parameters: Mapping[str, Array], failures: dict[int, str]
    ) -> Iterator[RunGroup]:
        for group in super()._iter_groups(parameters, failures):
            for name, key in _get_state_keys(group).items():
                if name in parameters:
                    group.values[key] = group.values[key] + np.asarray(parameters[name])[group.rows]
            yield group

    def _build_case(self) -> Case:
        bus = replace(self._bus, v=self._voltage.v0, angle=self._voltage.angle0)
        df0 = self._voltage.slip / self._omega_base
        return isolate_plant(self._full_case, self._plant, bus, self._power, df0)

    def _build_engine(self) -> PhasorEngine:
        source = PlayedSource(_SOURCE_NAME, self._voltage)
        return PhasorEngine(self._scenario, self._requested_step, source)

    @cached_property
    def disturbances(self) -> Disturbances:
        """This model with each kind of small error in its inputs and its start. See `Model`."""
        voltage, plant, size = self._voltage, self._plant, 1e-5 * self._plant.mva
        owner = plant.name if self._bus.number == plant.bus else f"bus{self._bus.number}"
        power_terms = [
            InputNoiseTerm(
                "mean", f"{owner}.{key}", self._perturb(voltage, change), size, voltage.steady_until
            )
            for key, change in (("p", size), ("q", 1j * size))
        ]

        def replace_input(old: Any, new: Any) -> PlayInModel:
            return self._perturb(new) if old is voltage else self._replace_field_waveform(old, new)

        inputs = [voltage, *self._field_waveforms]
        return build_disturbances(inputs, replace_input, power_terms, time_base=voltage)

    def _perturb(self, voltage: RecordedPhasor, power_change: complex = 0) -> Self:
        """Return a copy with another `voltage`, and with `power_change` MVA more at the start."""
        model, old = copy.copy(self), self._voltage
        model._voltage, model._power = voltage, self._power + power_change
        model._requested_step = self.step
        if power_change or (voltage.v0, voltage.angle0) != (old.v0, old.angle0):
            model._scenario = Scenario(model._build_case(), self.events)
        model._engine = model._build_engine()
        return model

    def __repr__(self) -> str:
        return f"PlayInModel({self._plant.name!r}, bus={self._bus.number})"

    def run(self, time: Array, signals: Sequence[str], parameters: Mapping[str, Array]) -> Batch:
        """Simulate a batch within the recording's times. See `Model.run`."""
        check_covered(time, self._voltage.begin, self._voltage.end)
        check_names("signal", signals, self.signals)
        sums = self._summed_signals
        if sums.keys().isdisjoint(signals):
            return super().run(time, signals, parameters)
        terms = list(dict.fromkeys(term for name in signals for term in sums.get(name, [name])))
        values, failures = super().run(time, terms, parameters)
        columns = [
            -values[:, [terms.index(term) for term in sums[name]]].sum(axis=1)
            if name in sums
            else values[:, terms.index(name)]
            for name in signals
        ]
        return Batch(np.stack(columns, axis=1), failures)

    def knots(self, time: Array, signals: Sequence[str], names: Sequence[str]) -> None:
        """Return None: the grid reaches past the end of the recording, where nothing can run."""

    def fingerprint(self) -> str:
        """Return text that changes whenever the plant or the recording does."""
        return super().fingerprint() + self._voltage.digest


def _adapt_event(event: Event, machine: str, steady_until: float | None) -> Event:
    """Check `event`, and give a `RecordedField` the model's steady stretch if it has none."""
    if not isinstance(event, ReferenceStep | RecordedEvent) or event.machine != machine:
        raise InputError(
            f"Play-in takes only changes of {machine}'s own references, not {event!r}. What "
            "happens in the grid is in the recorded voltage already: remove it.",
            ErrorCode.UNSUPPORTED,
        )
    if isinstance(event, RecordedField) and event.steady_until is None and steady_until is not None:
        return replace(event, steady_until=steady_until)
    return event


def _check_power(plant: Machine, power: complex) -> None:
    if power.real < -0.05 * plant.mva and plant.gov:
        raise InputError(
            f"p0 is {power.real:g} MW. Count P and Q as positive toward the grid.",
            ErrorCode.IMPLAUSIBLE_VALUE,
        )
    if abs(power) > 3 * plant.mva:
        raise InputError(
            f"The starting powers, p0 and q0, make {abs(power):g} MVA, and {plant.name} is rated "
            f"at {plant.mva:g}. Check that, and that they are in MW and Mvar, for one unit.",
            ErrorCode.IMPLAUSIBLE_VALUE,
        )


def build_reference_shifts(machine: str, kinds: Sequence[Any], at: float) -> list[ReferenceStep]:
    """Return a step of size 0 at the start `at` for each of the `kinds` of reference."""
    return [ReferenceStep(machine, 0.0, at, kind, name=_SHIFT_NAMES[kind]) for kind in kinds]


def mark_reference_shifts(
    parameters: Mapping[str, Parameter], shifts: list[ReferenceStep]
) -> dict[str, Parameter]:
    """Return `parameters` without the times of `shifts`, and with their sizes as the start's."""
    parameters = dict(parameters)
    for shift in shifts:
        del parameters[f"{shift.name}.at"]
        name = f"{shift.name}.size"
        parameters[name] = replace(parameters[name], symbol=name, device="start")
    return parameters


def compute_leeway(
    ambient_stds: Mapping[str, float], parameters: Mapping[str, Parameter]
) -> dict[str, float]:
    """Return four standard deviations for each shift that is among `parameters` and can vary."""
    sizes = {name: 4 * std for name, std in ambient_stds.items() if name in parameters}
    return {name: size for name, size in sizes.items() if size > 1e-9}


def _get_state_keys(group: RunGroup) -> dict[str, tuple[str, int]]:
    """Return the key in `group.values` of each of the plant's states, by its parameter's name."""
    name, roles = group.structures[0].name, group.structures[0].state_roles
    return {
        f"{_STATE_PREFIX}{role}.{roles[: index + 1].count(role)}": (name, index)
        for index, role in enumerate(roles)
    }


def isolate_plant(case: Case, plant: Machine, bus: Bus, power: complex, df0: float = 0.0) -> Case:
    """Return the plant and all between it and `bus`, where an ideal source takes `power` MVA.

    The frequency starts `df0` pu above nominal.
    """
    inner = _find_inner_buses(case, plant, bus.number)
    ideal = GENCLS(H=0, Xdpp=1e-9)
    source = Machine(
        _SOURCE_NAME, bus.number, case.base_mva, ideal, mw=-power.real, mvar=-power.imag
    )
    meter = _relocate_meter(case, plant, bus.number, inner)
    buses = []
    for number in sorted(inner):
        kind: Any = "free" if number == plant.bus else "pq"
        original = case.buses[case.bus_index(number)]
        buses.append(replace(original, kind=kind, v=bus.v, angle=bus.angle))
    return replace(
        case,
        buses=[*buses, replace(bus, kind="measured" if inner else "slack")],
        branches=[branch for branch in case.branches if {branch.from_bus, branch.to_bus} & inner],
        machines=[
            replace(plant, mw=power.real, mvar=power.imag, meter=meter, df0=float(df0)),
            source,
        ],
        loads=[load for load in case.loads if load.bus in inner],
        shunts=[shunt for shunt in case.shunts if shunt.bus in inner],
    )


def _build_boundary_error(plant: Machine, boundary: int, reason: str) -> InputError:
    message = f"{plant.name} cannot be played in from bus {boundary}: {reason}"
    return InputError(message, ErrorCode.INVALID_VALUE)


def _find_inner_buses(case: Case, plant: Machine, boundary: int) -> set[int]:
    """Return the buses that the plant reaches without passing the bus `boundary`."""
    other_machines = {unit.bus: unit.name for unit in case.machines if unit is not plant}
    links = [(branch.from_bus, branch.to_bus) for branch in case.branches]
    inner: set[int] = set()
    frontier, reached = {plant.bus}, set()
    while frontier := frontier - inner - {boundary}:
        if shared := sorted(frontier & other_machines.keys()):
            reason = (
                f"{other_machines[shared[0]]} at bus {shared[0]} is on the same side of it. Give a "
                "bus through which all of the plant's power flows and no other's, or measure at "
                "its terminals."
            )
            raise _build_boundary_error(plant, boundary, reason)
        inner |= frontier
        frontier = {bus for link in links if frontier.intersection(link) for bus in link}
        reached |= frontier
    if inner and boundary not in reached:
        raise _build_boundary_error(plant, boundary, "no branch joins them.")
    return inner


def _relocate_meter(case: Case, plant: Machine, boundary: int, inner: set[int]) -> Meter | None:
    """Return the plant's meter in the isolated case, where the flow out of `boundary` is gone."""
    if (meter := plant.meter) is None:
        return None
    for bus in (meter.bus, meter.to_bus if meter.arriving else meter.from_bus):
        if bus not in {0, boundary, *inner}:
            reason = (
                f"its plant controller measures at bus {bus}, beyond it. Play it in from bus "
                f"{bus}, or change the plant's meter."
            )
            raise _build_boundary_error(plant, boundary, reason)
    if not meter.from_bus or {meter.from_bus, meter.to_bus} & inner:
        return meter
    if not inner:
        return Meter(meter.bus)
    # What leaves the boundary equals what reaches it, if nothing else connects there.
    links = [ends for b in case.branches if boundary in (ends := {b.from_bus, b.to_bus})]
    feeders = {bus for link in links for bus in link & inner}
    outer_links = [link for link in links if not link & inner]
    attached: list[Any] = [*case.loads, *case.shunts, *case.machines]
    if len(feeders) > 1 or len(outer_links) > 1 or any(item.bus == boundary for item in attached):
        reason = (
            f"the branch that it meters, {meter.from_bus}-{meter.to_bus}, does not carry just what "
            "reaches that bus from one feeder. Meter a branch on the plant's side."
        )
        raise _build_boundary_error(plant, boundary, reason)
    return Meter(meter.bus, feeders.pop(), boundary, arriving=True)
