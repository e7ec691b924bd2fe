"""One controller of a plant alone, driven by its recorded inputs."""

import copy
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, lru_cache, partial
from numbers import Real
from typing import Any, Literal, NamedTuple, Self

import numpy as np
import xarray as xr

from toolkit.errors import ErrorCode, InputError, check_names
from toolkit.grid.batching import RunGroup, group_runs
from toolkit.grid.case import Case, Machine, remove_controllers
from toolkit.grid.devices.base import Terminal
from toolkit.grid.devices.tracing import (
    InitialState,
    PlantBlocks,
    PlantStructure,
    SymbolicBlocks,
    find_used_inputs,
    initialize_devices,
)
from toolkit.grid.events import REFERENCE_FIELDS, Event, ReferenceStep
from toolkit.grid.model import DeviceModel, as_events, check_case, hash_equations
from toolkit.grid.phasor.kernel import Integration, compile_integration
from toolkit.grid.phasor.stepping import StepSchedule, build_time_grid, choose_step, start_interval
from toolkit.grid.plants import FREQUENCY_LAG, connect_controllers, initialize_plant
from toolkit.grid.playback.plant import (
    build_reference_shifts,
    compute_leeway,
    mark_reference_shifts,
)
from toolkit.grid.powerflow import power_flow
from toolkit.grid.recorded_events import RecordedReference, build_jump_events
from toolkit.grid.scenario import Scenario
from toolkit.grid.signals import compute_rated_speed
from toolkit.models.compiler.program import Program
from toolkit.models.disturbances import Disturbances, InputNoiseTerm
from toolkit.models.protocol import Array, Parameter, as_number
from toolkit.models.recorded import (
    Waveform,
    build_disturbances,
    check_covered,
    read_recorded_signal,
)


class InputKind(NamedTuple):
    """A kind of input. Its plausible `initial_range` and its `Waveform.ambient_floor` are in pu."""

    meaning: str
    unit: str
    initial_range: tuple[float, float]
    ambient_floor: float


CONTROLLER_INPUTS = {
    "v": InputKind("the terminal voltage", "pu", (0.05, 1.5), 3e-4),
    "p": InputKind("the active power", "MW", (-3, 3), 1e-3),
    "q": InputKind("the reactive power", "Mvar", (-3, 3), 1e-3),
    "ifd": InputKind("the field current", "pu", (-1, 10), 3e-3),
    "pm": InputKind("the mechanical power", "MW", (-3, 3), 1e-3),
    "vs": InputKind("the stabiliser's output", "pu", (-1, 1), 1e-4),
    "omega": InputKind("the speed", "pu", (0.9, 1.1), 5e-6),
    "speed": InputKind("the speed", "rad/s", (0.9, 1.1), 5e-6),
    "f": InputKind("the frequency", "Hz", (0.9, 1.1), 5e-6),
}
_SPEED_INPUTS = ("omega", "speed", "f")  # the first given is the speed, and the last the frequency
_PLAYED_FIELDS = ("v", "p", "q", "ifd", "pm", "vs", "omega", "f")  # of `Terminal`
_CONSTANT_FIELDS = ("mva", "df0", "dvref", "dwref")
_REQUIRED_INPUTS = {  # for each field of `Terminal`
    **{name: (name,) for name in ("v", "p", "q", "ifd", "pm", "omega", "f")},
    **{"vd": ("v",), "vq": ("v",), "id": ("v", "q"), "iq": ("v", "p")},
}
_OUTPUTS = {"avr": ("efd", "pu"), "gov": ("pm", "MW"), "pss": ("vs", "pu")}
_PERTURBATION_SIZE = 1e-6  # pu; the response of even a high gain to it is linear


class _ControllerInput(NamedTuple):
    """An input's steady `level` as recorded, its `base` for 1 pu, and the recording's `gain`."""

    level: float
    base: float
    gain: float


class ControllerModel(DeviceModel):
    """A Model of one controller of a synchronous plant, driven by its recorded inputs.

    The machine and the grid are left out, so an error in their models cannot reach the fit. The
    equations and the parameters' names, such as ``G1.avr.K``, are those of `GridModel`. The signal
    is ``G1.efd`` (pu), ``G1.pm`` (MW) or ``G1.vs`` (pu), which is the stabiliser's output.

    An exciter runs with its load compensation, and with its stabiliser unless ``vs`` is an input. A
    governor runs with its load controller. `fit` allows for the noise of the inputs, from their
    attribute ``noise_std`` or else from the steady stretch.

    Parameters
    ----------
    case : Case
        The case that holds the plant.
    machine : str
        The plant's name.
    role : {"avr", "gov", "pss"}
        The exciter, the governor or the stabiliser.
    inputs : dict
        What the controller reads: ``v``, ``ifd`` and ``vs`` (pu), ``p`` and ``pm`` (MW), ``q``
        (Mvar), and ``omega`` (pu), ``speed`` (mechanical rad/s) or ``f`` (Hz). Each is a DataArray
        on ``time``, or a number if it stayed constant. The frequency stands in for a speed that is
        not given, and the other way round. An error names any input that is missing. A DataArray
        without an entry in `gains` is converted from its attribute ``units``, as from kW.
    events : sequence of ReferenceStep or RecordedReference
        The changes of the controller's own reference.
    initial : float, optional
        The output at the start, in its unit: the parameter ``start.efd`` or ``start.pm``. By
        default it is the machine's steady state, at the recorded or else the case's operating
        point. A stabiliser starts at zero.
    steady_until : float, optional
        The end of the steady stretch, in seconds. Each input starts from its mean up to then, or
        else from its first sample. The starting speed counts as nominal, except to a deadband.
    gains : dict of str to float, optional
        For some inputs, the recorded units for one of the units above, such as ``{"ifd": 410}`` for
        amperes. Each recorded input has such a parameter, as in ``input.v.gain``, by default 1.

    Notes
    -----
    ``vref.size`` or ``wref.size`` shifts the reference from the start, in pu. Fit it if the plant
    was not at rest in the steady stretch. Only the change of ``ifd`` counts, since the field
    current starts at the field voltage.

    Examples
    --------
    The recorded voltage sags by 1 %, and an exciter with a gain of 20 adds 0.2 pu.

    >>> import toolkit as tk, xarray as xr
    >>> v = xr.DataArray([1, 1, 0.99, 0.99], {"time": [0, 1, 1, 200]})
    >>> model = tk.ControllerModel(tk.ieee9(), "SM1", "avr", {"v": v, "vs": 0}, initial=1.5)
    >>> tk.simulate(model, [0, 200], "SM1.efd")["SM1.efd"].values.round(3)
    array([1.5, 1.7])
    """

    precision = 1e-13
    blind: Sequence[tuple[float, float]] = ()
    """The stretches to leave out of a fit: none, unlike those of a `PlayInModel`."""

    def __init__(
        self,
        case: Case,
        machine: str,
        role: Literal["avr", "gov", "pss"],
        inputs: Mapping[str, xr.DataArray | float],
        events: Sequence[Event] = (),
        *,
        initial: float | None = None,
        steady_until: float | None = None,
        gains: Mapping[str, float] | None = None,
    ) -> None:
        check_case(case)
        self.case, self.machine, self.role = case, machine, role
        plant = case.machine(machine)
        roles = select_simulated_roles(plant, role, inputs)
        check_controller_inputs(plant, roles, inputs)
        self._inputs, self._waveforms = _read_inputs(
            plant, case.frequency, inputs, gains or {}, steady_until
        )
        self._begin = max((w.begin for w in self._waveforms.values()), default=-np.inf)
        self._end = min((w.end for w in self._waveforms.values()), default=np.inf)
        if not self._begin < self._end:
            raise InputError(
                f"The recordings of {' and '.join(self._waveforms)} do not overlap.",
                ErrorCode.INVALID_TIME,
            )

        offline = case.offline(machine)
        self._plant = remove_controllers(offline.machine(machine), keep=roles)
        events = as_events(events)
        self._check_events(events)
        begin = self._begin if self._waveforms else 0.0
        shifts = build_reference_shifts(machine, self._plant.references, begin)
        jump_times = [
            t for waveform in self._waveforms.values() for t in waveform.find_jump_times()
        ]
        self.events = (*events, *shifts, *build_jump_events([begin, *jump_times]))
        self._scenario = Scenario(replace(offline, machines=[self._plant]), self.events)
        self._steady_values = self._compute_steady_values()

        parameters = {k: p for k, p in self._scenario.parameters.items() if p.device != "gen"}
        self.parameters = mark_reference_shifts(parameters, shifts)
        self.parameters |= self._declare_initial_output(initial) | self._declare_gains()
        outputs = [_OUTPUTS[simulated] for simulated in roles if simulated in _OUTPUTS]
        self.signals = {f"{machine}.{key}": unit for key, unit in outputs}
        self._check_initial_state()

    def _check_events(self, events: Sequence[Any]) -> None:
        followed = [REFERENCE_FIELDS[kind] for kind in self._plant.references]
        for event in events:
            if not (
                isinstance(event, ReferenceStep | RecordedReference)
                and event.machine == self.machine
                and REFERENCE_FIELDS.get(event.kind) in followed
            ):
                raise InputError(
                    f"{self.machine}.{self.role} alone takes only changes of its own reference, "
                    f"not {event!r}. What else happened is in the recorded inputs: remove it.",
                    ErrorCode.UNSUPPORTED,
                )

    def _compute_steady_values(self) -> dict[str, float]:
        """Return the plant's steady state in pu, at the recorded levels or else the case's."""
        plant, flow = self.case.machine(self.machine), power_flow(self.case)
        power = flow.generation[self.case.machines.index(plant)] / plant.mva
        values = {"v": abs(flow.voltage[self.case.bus_index(plant.bus)])}
        values |= {"p": power.real, "q": power.imag}
        levels = {name: x.level / x.gain / x.base for name, x in self._inputs.items()}
        values |= {name: levels[name] for name in values if name in levels}
        power = complex(values["p"], values["q"]) * plant.mva
        state = initialize_plant(remove_controllers(plant), {}, values["v"], power, {})
        values["ifd"] = levels.get("ifd", state.values[plant.name, "efd0"])
        values["pm"] = levels.get("pm", state.values[plant.name, "pm0"])
        speed = next((levels[name] for name in _SPEED_INPUTS if name in levels), 1.0)
        return values | {"vs": 0.0, "omega": 1.0, "f": 1.0, "df0": speed - 1, "mva": plant.mva}

    def _declare_initial_output(self, initial: float | None) -> dict[str, Parameter]:
        if self.role == "pss":
            if initial:
                raise InputError(
                    f"initial is {initial}, but a stabiliser starts at 0. Leave it out.",
                    ErrorCode.CONFLICTING_VALUES,
                )
            return {}
        key, unit = _OUTPUTS[self.role]
        steady = self._steady_values["ifd" if key == "efd" else "pm"] * self._get_output_base(key)
        value = float(steady) if initial is None else as_number("initial", initial)
        name = f"start.{key}"
        return {name: Parameter(value, unit, "Output at the start", symbol=name, device="start")}

    def _declare_gains(self) -> dict[str, Parameter]:
        parameters = {}
        for key in self._waveforms:
            name, gain = f"input.{key}.gain", self._inputs[key].gain
            typical = min(gain / 2, 2 * gain), max(gain / 2, 2 * gain)
            text = f"Recorded units of {key} for 1 {CONTROLLER_INPUTS[key].unit}"
            parameters[name] = Parameter(gain, "", text, typical, symbol=name, device="input")
        return parameters

    def _get_output_base(self, key: str) -> float:
        return self._plant.mva if key == "pm" else 1.0

    def __repr__(self) -> str:
        return f"ControllerModel({self.machine!r}, {self.role!r}, inputs={list(self._inputs)})"

    @property
    def _played_inputs(self) -> dict[str, str]:
        """For each field of `Terminal` that varies, the name of the recording that drives it."""
        sources = {name: name for name in self._waveforms if name not in _SPEED_INPUTS}
        if speeds := [name for name in _SPEED_INPUTS if name in self._inputs]:
            sources |= {"omega": speeds[0], "f": speeds[-1]}
        return {field: name for field, name in sources.items() if name in self._waveforms}

    def _iter_groups(
        self, parameters: Mapping[str, Array], failures: dict[int, str]
    ) -> Iterator[RunGroup]:
        return group_runs(self._scenario, parameters, failures, self._initialize)

    def _initialize(
        self,
        base: Scenario,
        scenarios: list[Scenario],
        varied: Mapping[str, Array],
        failures: dict[int, str],
    ) -> list[InitialState]:
        """Return the steady state of some runs, each with its own gains and initial output."""

        def get_value(name: str) -> Any:
            return varied.get(name, np.float64(self.parameters[name].value))

        steady: dict[str, Any] = self._steady_values | {"dvref": 0.0, "dwref": 0.0}
        scales = []
        for field, name in self._played_inputs.items():
            with np.errstate(divide="ignore", invalid="ignore"):  # a gain of 0 fails its run
                scales.append(1 / (get_value(f"input.{name}.gain") * self._inputs[name].base))
                if field in ("v", "p", "q", "pm"):
                    steady[field] = self._waveforms[name].level * scales[-1]
        for index in range(len(base.recorded_events)):
            scales.append(np.array([s.recorded_events[index].scale for s in scenarios]))
        if self.role == "avr":
            steady["ifd"] = get_value("start.efd")
        elif self.role == "gov":
            steady["pm"] = get_value("start.pm") / self._plant.mva
        evaluate = partial(_evaluate_controllers, steady)
        state = initialize_devices(self.machine, self._plant.devices, varied, evaluate, failures)
        state.values.update({("scale", index): scale for index, scale in enumerate(scales)})
        return [state]

    def _build_kernel(self, group: RunGroup) -> Integration:
        references = [REFERENCE_FIELDS[event.kind] for event in self._scenario.recorded_events]
        return _compile_controllers(group.structures[0], (*self._played_inputs, *references))

    @cached_property
    def step(self) -> float:
        """The time step in seconds."""
        group = next(self._iter_groups({}, {}))
        kernel = self._build_kernel(group)
        workspace = kernel.program.create_workspace(1)
        kernel.program.fill_workspace(workspace, group.values, np.zeros(1, int))
        rate = start_interval(kernel, workspace, np.zeros((1, len(kernel.step_inputs))))[0]
        spacings = [waveform.spacing for waveform in self._waveforms.values()]
        spacings += [event.spacing for event in self._scenario.recorded_events]
        return choose_step(rate, min(spacings, default=None))

    def _simulate(self, group: RunGroup, time: Array, signals: Sequence[str], out: Array) -> None:
        check_covered(time, self._begin, self._end)
        kernel, scenario = self._build_kernel(group), group.scenarios[0]
        named_slots, keys = kernel.program.named_slots, [s.rpartition(".")[2] for s in signals]
        slots = np.array([named_slots[self.machine, "out", key].index for key in keys])
        factors = np.array([self._get_output_base(key) for key in keys], float)
        anchor = self._begin if self._waveforms else None
        begin = self._begin if self._waveforms else min(time[0], 0.0)
        grid = build_time_grid(self.step, begin, scenario.switching_times, time[-1], anchor)

        def evaluate_inputs(times: Array) -> list[Array]:
            changes = {name: waveform(times) for name, waveform in self._waveforms.items()}
            played = [changes[name] for name in self._played_inputs.values()]
            return played + [event.ramp(times) for event in scenario.recorded_events]

        schedule = StepSchedule(self.step, grid, time, evaluate_inputs)

        def simulate_block(runs: Array, rows: Array) -> None:
            workspace = kernel.program.create_workspace(len(runs))
            kernel.program.fill_workspace(workspace, group.values, runs)

            def load_references(interval: int) -> None:
                for lane, run in enumerate(runs):
                    for key, size in group.scenarios[run].intervals[interval].references.items():
                        workspace[named_slots[key].index, lane] = size

            records = schedule.integrate(kernel, workspace, slots, load_references)
            schedule.interpolate(records, factors, out, rows)

        group.run_blocks(simulate_block, max_scalar_count=1)

    @property
    def leeway(self) -> dict[str, float]:
        """How far ``vref.size`` or ``wref.size`` may be from zero, in pu. See `PlayInModel`."""
        stds = {}
        for shift, field in (("vref.size", "v"), ("wref.size", "omega")):
            if name := self._played_inputs.get(field):
                _, base, gain = self._inputs[name]
                stds[shift] = self._waveforms[name].estimate_ambient_std() / abs(gain * base)
        return compute_leeway(stds, self.parameters)

    @cached_property
    def disturbances(self) -> Disturbances | None:
        """This model with each kind of small error in its inputs and its start. See `Model`."""
        if not (waveforms := list(self._waveforms.values())):
            return None
        key, initial_terms = _OUTPUTS[self.role][0], []
        if start := self.parameters.get(f"start.{key}"):
            size = _PERTURBATION_SIZE * self._get_output_base(key)
            model = self._perturb({}, {f"start.{key}": replace(start, value=start.value + size)})
            at = min(waveform.steady_until for waveform in waveforms)
            initial_terms.append(InputNoiseTerm("mean", f"{self.machine}.{key}", model, size, at))
        return build_disturbances(
            waveforms, lambda old, new: self._perturb({old.name: new}, {}), initial_terms
        )

    def _perturb(self, waveforms: dict[str, Waveform], parameters: dict[str, Parameter]) -> Self:
        model = copy.copy(self)
        model._waveforms = self._waveforms | waveforms
        model.parameters = self.parameters | parameters
        model.step = self.step
        return model

    def fingerprint(self) -> str:
        """Return text that changes whenever the controller, an event or a recording does."""
        digests = {name: waveform.digest for name, waveform in self._waveforms.items()}
        steady = {name: float(value) for name, value in self._steady_values.items()}
        code = hash_equations(self._plant.devices.values())
        return repr((self._plant, self.role, self.events, digests, steady, code))


def select_simulated_roles(plant: Machine, role: str, input_names: Collection[str]) -> list[str]:
    """Return `role`, and the roles of the devices that feed it and are not played in."""
    check_names("controller", [role], _OUTPUTS)
    if plant.is_inverter:
        raise InputError(
            f"{plant.name} is an inverter plant. Play its voltage in with PlayInModel.",
            ErrorCode.UNSUPPORTED,
        )
    if role not in plant.devices:
        raise InputError(
            f"{plant.name} has no {role}. Its devices are {', '.join(plant.devices)}.",
            ErrorCode.MISSING_VALUE,
        )
    if role != "avr" and (output := _OUTPUTS[role][0]) in input_names:
        raise InputError(
            f"{output} is the output of {plant.name}.{role}. Fit it, and do not play it in.",
            ErrorCode.CONFLICTING_VALUES,
        )
    upstream = {"avr": ["comp"] if "vs" in input_names else ["comp", "pss"], "gov": ["lc"]}
    return [role, *(other for other in upstream.get(role, ()) if other in plant.devices)]


def check_controller_inputs(plant: Machine, roles: list[str], input_names: Collection[str]) -> None:
    """Raise `InputError` unless `input_names` has all that the devices of `roles` read."""
    check_names("input", input_names, CONTROLLER_INPUTS)
    if "omega" in input_names and "speed" in input_names:
        raise InputError(
            "The inputs have both omega and speed. Give only one.", ErrorCode.CONFLICTING_VALUES
        )
    available = set(input_names)
    if not available.isdisjoint(_SPEED_INPUTS):
        available.update(_SPEED_INPUTS)
    sentences = []
    for role in roles:
        device = plant.devices[role]
        used_fields = find_used_inputs(device)
        if "vc" in used_fields and "comp" not in roles:
            used_fields.add("v")
        if "gov" in roles:
            used_fields.discard("pm")
        required = {name for field in used_fields for name in _REQUIRED_INPUTS.get(field, ())}
        if missing := [name for name in CONTROLLER_INPUTS if name in required - available]:
            label = f"{plant.name}.{role} ({type(device).__name__.lstrip('_')})"
            sentences.append(f"{label} needs {' and '.join(map(_describe_input, missing))}.")
            if role == "pss" and role != roles[0]:
                sentences.append("Or give the stabiliser's recorded output as vs: 0 if it was off.")
    if sentences:
        raise InputError(
            f"An input is missing. {' '.join(sentences)} Add each as a recording, or as a number "
            "if it stayed constant.",
            ErrorCode.MISSING_VALUE,
        )


def _describe_input(name: str) -> str:
    kind = CONTROLLER_INPUTS[name]
    if name in _SPEED_INPUTS:
        return f"{kind.meaning}, as omega (pu), speed (rad/s) or f (Hz)"
    return f"{kind.meaning}, as {name} ({kind.unit})"


def _read_inputs(
    plant: Machine,
    frequency: float,
    inputs: Mapping[str, Any],
    gains: Mapping[str, float],
    steady_until: float | None,
) -> tuple[dict[str, _ControllerInput], dict[str, Waveform]]:
    """Check the `inputs`, and return them with the waveforms of those that are not constant."""
    check_names("input with a gain", gains, inputs)
    bases = dict.fromkeys(["p", "q", "pm"], plant.mva)
    bases |= {"f": frequency, "speed": compute_rated_speed(plant, frequency)}
    checked, waveforms = {}, {}
    for name, value in inputs.items():
        kind, base = CONTROLLER_INPUTS[name], bases.get(name, 1.0)
        gain = as_number(f"The gain of {name}", gains.get(name, 1.0))
        if gain == 0:
            raise InputError(
                f"The gain of {name} is 0. Give the recorded units for one true unit.",
                ErrorCode.OUT_OF_RANGE,
            )
        if isinstance(value, Real):
            level = as_number(name, value)
        else:
            recorded = read_recorded_signal(name, value, None if name in gains else kind.unit)
            one_pu = abs(gain * base)
            size, floor = _PERTURBATION_SIZE * one_pu, kind.ambient_floor * one_pu
            waveforms[name] = Waveform(name, recorded, steady_until, size, floor)
            level = waveforms[name].level
        low, high = kind.initial_range
        if not low <= level / gain / base <= high:
            raise InputError(
                f"{name} starts at {level / gain:g}, which is not from {base * low:g} to "
                f"{base * high:g} {kind.unit}. Convert it, or give its gain: the recorded "
                f"units for 1 {kind.unit}.",
                ErrorCode.IMPLAUSIBLE_VALUE,
            )
        checked[name] = _ControllerInput(level, base, gain)
    return checked, waveforms


def _evaluate_controllers(
    steady: dict[str, Any], devices: Mapping[str, Any], b: PlantBlocks
) -> dict[str, Any]:
    """Evaluate `devices` at the `steady` inputs, and return the plant's constants by name."""
    return steady | {"vc": _connect(devices, b, steady, steady, None)["vc"]}


@lru_cache(maxsize=32)
def _compile_controllers(structure: PlantStructure, played_fields: tuple[str, ...]) -> Integration:
    """Compile the controllers. Input k, times the slot ("scale", k), adds to ``played_fields[k]``.

    The outputs are in the slots (plant, "out", name).
    """
    program = Program()
    b = SymbolicBlocks(program, structure)
    initial = b.get_constants([*_PLAYED_FIELDS, *_CONSTANT_FIELDS, "vc"])
    present, inputs = dict(initial), program.allocate_slots(len(played_fields))
    for index, field in enumerate(played_fields):
        scale = program.get_slot(("scale", index), invariant=True)
        present[field] = present[field] + scale * inputs[index]
    signals = _connect(b.devices, b, present, initial, initial["vc"]) | b.get_limit_excess()
    states, _ = b.find_dependencies(signals.values())
    rates = program.allocate_slots(len(states))
    set_rates = program.add_assignment(zip(rates, [state.rate for state in states], strict=True))
    limited = [(state.slot, state.value) for state in states if state.is_limited]
    outputs = [(program.get_slot((b.name, "out", key)), value) for key, value in signals.items()]
    pairs = [(state.slot, rate) for state, rate in zip(states, rates, strict=True)]
    finish = [program.add_assignment(limited + outputs)]
    return compile_integration(program, pairs, inputs, set_rates, finish)


def _connect(
    devices: Mapping[str, Any],
    b: PlantBlocks,
    present: Mapping[str, Any],
    initial: Mapping[str, Any],
    vc0: Any,
) -> dict[str, Any]:
    """Return the outputs. The phasors are taken in the frame whose q axis is the voltage."""
    v, inverse_v = present["v"], 1 / np.maximum(present["v"], 1e-3)
    m = Terminal(
        **{key: present[key] for key in (*_PLAYED_FIELDS, *_CONSTANT_FIELDS)},
        **{f"{key}0": initial[key] for key in ("v", "p", "q", "pm")},
        **{"vd": 0.0, "vq": v, "id": present["q"] * inverse_v, "iq": present["p"] * inverse_v},
        **{"efd0": initial["ifd"], "ed0": 0.0, "eq0": initial["v"], "vc0": vc0},
    )
    frequency = b.integrator("bus frequency", present["f"])
    frequency.feed((present["f"] - frequency.output) / FREQUENCY_LAG)
    m.f = frequency.output
    efd = connect_controllers(devices, m, b)
    return {"efd": efd, "pm": m.pm, "vs": m.vs, "vc": m.vc}
