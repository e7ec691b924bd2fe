"""Evaluate device equations: with numbers for the initial state, and symbolically for an engine.

The numeric evaluation records each branch that the equations take in a `PlantStructure`, and the
symbolic one replays that record. Values and slots have the key (plant, name), where the name is a
parameter such as "avr.K", an input of the devices, or the index of a state.
"""

from abc import abstractmethod
from collections.abc import Callable, Iterable, Mapping
from dataclasses import fields, replace
from typing import Any, NamedTuple

import numpy as np

from toolkit.errors import ErrorCode, InputError
from toolkit.grid.devices.base import Device, SourceInputs, Terminal, VoltageSource
from toolkit.grid.devices.blocks import MIN_TIME_CONSTANT, Blocks, Integrator, clip
from toolkit.models.compiler.expression import Slot, collect_dependencies, is_invariant
from toolkit.models.compiler.program import Program
from toolkit.models.protocol import Array

ALL_RUNS = -1
"""In a mapping of failures by run, the key of a failure that concerns every run."""


class PlantStructure(NamedTuple):
    """All that decides the form of a plant's equations. Equal structures share compiled code."""

    name: str
    devices: tuple[tuple[str, type[Device]], ...]  # each role and its class, the source first
    branches: tuple[bool, ...]  # the outcome of each test on the parameters, in order
    state_roles: tuple[str, ...]  # the role of the device that has each state
    regulator_roles: tuple[str, ...]  # the roles of the devices with a limited PI regulator
    swing: str = ""
    meter_kind: str = ""  # what a plant controller reads beyond its terminals: "bus" or "branch"
    outputs_excess: bool = False  # whether `SymbolicBlocks.get_limit_excess` is an output

    @property
    def source_class(self) -> type[Device]:
        """The class of the device that connects to the network."""
        return self.devices[0][1]


class TracedState(NamedTuple):
    """A state's slot, its value within its limits, and its rate of change per second."""

    slot: Slot
    value: Any
    rate: Any

    @property
    def is_limited(self) -> bool:
        """Whether `value` can differ from the slot, and so must be written back after a step."""
        return self.value is not self.slot


class StartWarning(NamedTuple):
    """A problem in the initial state of a `device`, such as "G1.gov", that need not stop a run.

    For a signal that starts beyond a limit, `subject` is its name and `limit` holds its value and
    the limit. Otherwise `subject` describes implausible data. It concerns the runs where
    `is_valid` is false.
    """

    device: str
    subject: str
    is_valid: Any
    limit: tuple[Any, Any] | None = None


def format_start_warnings(start_warnings: Iterable[StartWarning]) -> str:
    """Return one message for the warnings of a single run."""
    limits: dict[str, list[str]] = {}
    implausible: dict[str, list[str]] = {}
    for warning in start_warnings:
        if warning.limit:
            value, limit = warning.limit
            entry = f"{warning.device} ({limit:.4g} to {value:.4g})"
            limits.setdefault(warning.subject, []).append(entry)
        else:
            implausible.setdefault(warning.subject, []).append(warning.device)
    lines = []
    for groups, title in (
        (limits, "These start outside a limit, which is widened. Check it, and the dispatch:"),
        (implausible, "These have implausible data, which can be simulated but not fitted:"),
    ):
        if groups:
            lines.append(title)
        for subject, entries in groups.items():
            lines.append(f"  {subject}: {', '.join(dict.fromkeys(entries))}")
    return "\n".join(lines)


class MixedBranchesError(Exception):
    """The runs of a batch take different branches. Initialise those in `mask` separately."""

    def __init__(self, mask: Array) -> None:
        self.mask = mask


class PlantBlocks(Blocks):
    """The blocks of the plant `name`. `states` lists each state with the `role` that made it."""

    def __init__(self, name: str) -> None:
        self.name, self.role = name, "gen"
        self.states: list[tuple[str, Integrator]] = []

    def _add_state(self, name: str, value: Any, low: Any, high: Any) -> Integrator:
        state = Integrator(name, clip(value, low, high), low, high)
        self.states.append((self.role, state))
        return state

    @abstractmethod
    def _is_outside(self, name: str, value: Any, low: Any, high: Any) -> bool:
        """Return whether `value` starts beyond its limits in any run."""

    def widen_limits(self, name: str, value: Any, low: Any, high: Any) -> tuple[Any, Any]:
        """Return the limits, widened if the initial value lies beyond them."""
        if (low is None and high is None) or not self._is_outside(name, value, low, high):
            return low, high
        if low is not None:
            low = low - self.initial(np.maximum(low - value, 0.0))
        if high is not None:
            high = high + self.initial(np.maximum(value - high, 0.0))
        return low, high


class NumericBlocks(PlantBlocks):
    """Blocks in steady state, on numbers or arrays by run. They record branches and failures."""

    def __init__(self, name: str, failures: dict[int, str]) -> None:
        super().__init__(name)
        self.failures = failures
        self.branches: list[bool] = []
        self.initial_values: list[Any] = []
        self.warnings: list[StartWarning] = []

    def is_zero(self, value: Any, below: float = MIN_TIME_CONSTANT) -> bool:
        """Return and record the outcome, which all runs must share."""
        is_zero = abs(value) < below
        if isinstance(is_zero, np.ndarray):
            if is_zero.any() != is_zero.all():
                raise MixedBranchesError(is_zero)
            is_zero = is_zero.all()
        self.branches.append(bool(is_zero))
        return bool(is_zero)

    def require(self, condition: Any, message: str) -> None:
        """Fail the runs that do not meet `condition`."""
        for run in _find_failing_runs(condition):
            self.failures.setdefault(run, f"{self.name}.{self.role} cannot start: {message}.")

    def warn_unless(self, condition: Any, message: str) -> None:
        """Record a warning for the runs that do not meet `condition`."""
        if _find_failing_runs(condition):
            self.warnings.append(StartWarning(f"{self.name}.{self.role}", message, condition))

    def initial(self, value: Any) -> Any:
        """Record `value` for the symbolic evaluation, and return it."""
        self.initial_values.append(value)
        return value

    def integrator(self, name: str, start: Any, low: Any = None, high: Any = None) -> Integrator:
        """Return a state at `start`."""
        return self._add_state(name, start, *self.widen_limits(name, start, low, high))

    def _is_outside(self, name: str, value: Any, low: Any, high: Any) -> bool:
        clipped = clip(value, low, high)
        is_inside = abs(clipped - value) < 1e-9
        is_outside = bool(_find_failing_runs(is_inside))
        if is_outside:
            self.require(np.isfinite(value), f"its {name} is not a number")
            device = f"{self.name}.{self.role}"
            self.warnings.append(StartWarning(device, name, is_inside, (value, clipped)))
        self.branches.append(is_outside)
        return is_outside

    def reject_warnings(self, accepted: set[tuple[str, str]]) -> None:
        """Fail the runs that have a warning, unless its (device, subject) is `accepted`."""
        for device, subject, is_valid, limit in self.warnings:
            if (device, subject) in accepted:
                continue
            for run in _find_failing_runs(is_valid):
                reason = f"{device} cannot start: {subject}."
                if limit:
                    value, bound = (x[run] if np.ndim(x) else x for x in limit)
                    reason = (
                        f"{device} starts outside a limiter: its {subject} must be {value:.5g} "
                        f"but is limited to {bound:.5g}. Widen the limit, or change the machine's "
                        "dispatch."
                    )
                self.failures.setdefault(run, reason)


def _find_failing_runs(condition: Any) -> list[int]:
    if isinstance(condition, np.ndarray) and condition.ndim:
        return np.flatnonzero(~condition).tolist()
    return [] if condition else [ALL_RUNS]


class SymbolicBlocks(PlantBlocks):
    """Blocks on the slots of `program`, for `devices` whose parameters are slots too."""

    def __init__(self, program: Program, structure: PlantStructure) -> None:
        self._program, self._branches = program, iter(structure.branches)
        super().__init__(structure.name)
        self._initial_count, self._outputs_excess = 0, structure.outputs_excess
        self.devices: dict[str, Any] = {
            role: object.__new__(device_class)._with_unchecked_values(
                {key: self._get_constant(f"{role}.{key}") for key in device_class.declared}
            )
            for role, device_class in structure.devices
        }

    @property
    def role(self) -> str:
        """The role of the device being traced. The program may split its code at each change."""
        return self._role

    @role.setter
    def role(self, role: str) -> None:
        self._role = role
        self._program.mark_boundary()

    def _get_constant(self, key: str) -> Slot:
        return self._program.get_slot((self.name, key), invariant=True)

    def get_constants(self, keys: Iterable[str]) -> dict[str, Any]:
        """Return the plant's slots of those names, which are constant between switchings."""
        return {key: self._get_constant(key) for key in keys}

    def get_states(self) -> list[TracedState]:
        """Return all states so far."""
        return [
            TracedState(self._program.get_slot((self.name, index)), state.output, state.rate)
            for index, (_, state) in enumerate(self.states)
        ]

    def find_dependencies(self, outputs: Iterable[Any]) -> tuple[list[TracedState], set[int]]:
        """Return the states that `outputs` depend on, and the ids of all such expressions."""
        states = self.get_states()
        ids = collect_dependencies(outputs, {id(state.slot): state.rate for state in states})
        return [state for state in states if id(state.slot) in ids], ids

    def get_limit_excess(self) -> dict[str, Any]:
        """Return how far each device's PI regulators exceed their limits, if that is an output."""
        excess: dict[str, Any] = {}
        for role, state in self.states if self._outputs_excess else ():
            if state.excess is not None:
                excess[f"{role} excess"] = excess.get(f"{role} excess", 0.0) + state.excess
        return excess

    def is_zero(self, value: Any, below: float = MIN_TIME_CONSTANT) -> bool:
        """Return the outcome of the numeric evaluation."""
        if not is_invariant(value):
            raise InputError(
                f"{self.name}.{self.role}: is_zero takes parameters, not signals.",
                ErrorCode.INVALID_MODEL,
            )
        return next(self._branches)

    def require(self, condition: Any, message: str) -> None:
        """Do nothing: the numeric evaluation has checked it."""

    def warn_unless(self, condition: Any, message: str) -> None:
        """Do nothing: the numeric evaluation has checked it."""

    def initial(self, value: Any) -> Any:
        """Return the slot that holds the initial `value`."""
        self._initial_count += 1
        return self._get_constant(f"initial{self._initial_count - 1}")

    def integrator(self, name: str, start: Any, low: Any = None, high: Any = None) -> Integrator:
        """Return a state in the next slot. Its initial value is loaded, so `start` is unused."""
        low, high = self.widen_limits(name, 0.0, low, high)
        slot = self._program.get_slot((self.name, len(self.states)))
        return self._add_state(name, slot, low, high)

    def _is_outside(self, name: str, value: Any, low: Any, high: Any) -> bool:
        return next(self._branches)


class InitialState(NamedTuple):
    """A plant in steady state. Each of `values` is a number or an array by run."""

    structure: PlantStructure
    values: dict[tuple[str, Any], Any]
    warnings: list[StartWarning]


def initialize_devices(
    name: str,
    devices: Mapping[str, Device],
    varied: Mapping[str, Array],
    evaluate: Callable[[Mapping[str, Any], NumericBlocks], dict[str, Any]],
    failures: dict[int, str],
) -> InitialState:
    """Return the steady state of the plant `name`, whose `devices` are given by role.

    `varied` holds parameters by their full names, as arrays by run. ``evaluate(devices, blocks)``
    connects the devices, and returns the plant's constants by name. A run that cannot start gets
    its reason in `failures`.

    A limit that the initial state lies beyond is widened, and implausible data are simulated, each
    with a warning. But in a plant with `varied` parameters, implausible data fail the run, and so
    does a limit that only the varied values violate: a fit must not end there.
    """
    values: dict[Any, Any] = {}
    numeric_devices = {}
    for role, device in devices.items():
        prefix = device._get_prefix(name)
        parameters = {
            key: varied.get(prefix + key, np.float64(x)) for key, x in vars(device).items()
        }
        numeric_devices[role] = device._with_unchecked_values(parameters)
        values |= {f"{role}.{key}": value for key, value in parameters.items()}
    blocks = NumericBlocks(name, failures)
    with np.errstate(all="ignore"):  # a run with impossible values fails the checks below
        values |= evaluate(numeric_devices, blocks)
    for index, (role, state) in enumerate(blocks.states):
        if state.rate is None:
            raise InputError(
                f"{name}.{role}: call feed() on its {state.name!r}.", ErrorCode.INVALID_MODEL
            )
        blocks.role = role
        blocks.require(abs(state.rate) < 1e-6, f"its {state.name} does not start in steady state")
        values[index] = state.output
    values |= {f"initial{index}": value for index, value in enumerate(blocks.initial_values)}
    if blocks.warnings and any(key.startswith(f"{name}.") for key in varied):
        nominal = initialize_devices(name, devices, {}, evaluate, {})
        blocks.reject_warnings({(w.device, w.subject) for w in nominal.warnings if w.limit})
    regulator_roles = [role for role, state in blocks.states if state.excess is not None]
    structure = PlantStructure(
        name,
        tuple((role, type(device)) for role, device in devices.items()),
        tuple(blocks.branches),
        tuple(role for role, _ in blocks.states),
        tuple(dict.fromkeys(regulator_roles)),
    )
    return InitialState(structure, {(name, key): x for key, x in values.items()}, blocks.warnings)


_PROBE_COUNT = 256
_PROBE_RANGES = {  # the steady value, and the range that a fault or a load rejection covers
    **dict.fromkeys(["v", "vc", "vq"], (1.0, 0.2, 1.4)),
    **dict.fromkeys(["omega", "f"], (1.0, 0.9, 1.1)),
    **dict.fromkeys(["p", "pm", "iq"], (0.6, -0.5, 1.5)),
    **dict.fromkeys(["q", "id", "vd"], (0.0, -1.5, 1.5)),
    **dict.fromkeys(["vs", "dvref", "dwref", "dpref", "dqref"], (0.0, -0.1, 0.1)),
    "ifd": (1.8, -2.0, 8.0),
}
_PROBE_STEADY_VALUES = {
    **{name: steady for name, (steady, _, _) in _PROBE_RANGES.items()},
    **{"v0": 1.0, "vc0": 1.0, "p0": 0.6, "q0": 0.0, "pm0": 0.6, "efd0": 1.8},
    **{"ed0": 0.0, "eq0": 1.0, "e0": 1.05, "mva": 100.0},
}


def find_used_inputs(device: Device) -> set[str]:
    """Return the fields of ``m`` that affect `device` with its present values, by random probing.

    A signal that only meets a gain of zero, or a switch that is off, is not among them.
    """
    inputs_class: Any = SourceInputs if isinstance(device, VoltageSource) else Terminal
    field_names = {field.name for field in fields(inputs_class)}
    steady = inputs_class(**{k: x for k, x in _PROBE_STEADY_VALUES.items() if k in field_names})
    names = [name for name in _PROBE_RANGES if name in field_names]
    device = device._with_unchecked_values({k: np.float64(x) for k, x in vars(device).items()})
    steady_blocks = NumericBlocks("", {})
    rng = np.random.default_rng(0)
    # Probe small changes as well as large ones, whose effect a limit would hide.
    scale = np.r_[np.geomspace(1e-4, 1, _PROBE_COUNT // 2), np.ones(_PROBE_COUNT // 2)]

    def draw_input(name: str) -> Array:
        value, low, high = _PROBE_RANGES[name]
        return value + (rng.uniform(low, high, _PROBE_COUNT) - value) * scale

    def evaluate_device(**changes: Array) -> Array:
        blocks = _ProbeBlocks(steady_blocks, states)
        output = device.equations(replace(perturbed, **changes), blocks)
        outputs = output if isinstance(output, tuple | list) else [output]
        return np.array(np.broadcast_arrays(scale, *outputs, *(s.rate for _, s in blocks.states)))

    with np.errstate(all="ignore"):
        device.equations(replace(steady), steady_blocks)
        states = [
            state.output + 5 * scale * rng.normal(size=_PROBE_COUNT)
            for _, state in steady_blocks.states
        ]
        perturbed = replace(steady, **{name: draw_input(name) for name in names})
        baseline = evaluate_device()
        return {
            name
            for name in names
            if (abs(evaluate_device(**{name: draw_input(name)}) - baseline) > 1e-9).any()
        }


class _ProbeBlocks(NumericBlocks):
    """Blocks that branch as the `steady` ones did, with their states at `state_values`."""

    def __init__(self, steady: NumericBlocks, state_values: list[Any]) -> None:
        super().__init__("", {})
        self._state_values = iter(state_values)
        self._steady_initial_values = iter(steady.initial_values)
        self._steady_branches = iter(steady.branches)

    def is_zero(self, value: Any, below: float = 0.0) -> bool:
        return next(self._steady_branches)

    def _is_outside(self, name: str, value: Any, low: Any, high: Any) -> bool:
        return next(self._steady_branches)

    def initial(self, value: Any) -> Any:
        return next(self._steady_initial_values)

    def integrator(self, name: str, start: Any, low: Any = None, high: Any = None) -> Integrator:
        limits = self.widen_limits(name, start, low, high)
        return self._add_state(name, next(self._state_values), *limits)
