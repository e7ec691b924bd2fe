"""Connect devices into plants: synchronous machines, inverters, voltage sources, dynamic loads.

Each kind has one ``_connect`` function. Its ``_evaluate`` function calls that with numbers to find
the initial state, and its ``trace`` function calls it with slots for an engine to compile. Values
are in pu of the plant's base, angles are in radians, and a `Pair` is a complex number.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from toolkit.errors import ErrorCode, InputError
from toolkit.grid.case import Case, Machine, Meter
from toolkit.grid.devices.base import LoadInputs, SourceInputs, Terminal, VoltageSource
from toolkit.grid.devices.blocks import Blocks
from toolkit.grid.devices.inverters import InverterInputs, SwitchingLogic, interpolate_points
from toolkit.grid.devices.tracing import (
    InitialState,
    NumericBlocks,
    PlantBlocks,
    PlantStructure,
    SymbolicBlocks,
    TracedState,
    initialize_devices,
)
from toolkit.grid.powerflow import compute_branch_admittances
from toolkit.grid.scenario import Scenario
from toolkit.models.compiler.expression import Slot, compute_sin_cos, is_invariant
from toolkit.models.compiler.program import Program
from toolkit.models.protocol import Array

type Pair = Sequence[Any]
"""The real and imaginary parts of a phasor. The compiler has no complex numbers."""

FREQUENCY_LAG = 1 / 30
"""The time constant, in seconds, of the frequency that controllers measure, as in PSS/E."""

MAX_SPEED_DEVIATION = 0.5
"""A run has diverged once a connected machine's speed is this far from nominal, in pu."""

_REFERENCE_CHANGES = ("dvref", "dwref", "dpref", "dqref")
_LOAD_CONSTANTS = ("v0", "p0", "q0")
_INVERTER_CONSTANTS = (*_REFERENCE_CHANGES, *_LOAD_CONSTANTS, "df0", "mva")
_SOURCE_CONSTANTS = (*_INVERTER_CONSTANTS, "e0")
_MACHINE_CONSTANTS = (
    *("dvref", "dwref", "v0", "p0", "q0", "pm0"),
    *("ed0", "eq0", "efd0", "vc0", "mva", "df0"),
)


def initialize_plant(
    machine: Machine,
    varied: Mapping[str, Array],
    voltage: Any,
    power: Any,
    failures: dict[int, str],
    scenarios: Sequence[Scenario] = (),
) -> InitialState:
    """Return the steady state of `machine` at the complex `voltage` in pu and `power` in MVA.

    Both are numbers or arrays by run. An inverter plant needs each run's scenario too, for its
    meter. `initialize_devices` describes the other arguments.
    """
    power = power / machine.mva
    if machine.is_inverter:
        evaluate = partial(_evaluate_inverter, machine, voltage, power, scenarios)
    elif isinstance(machine.gen, VoltageSource):
        evaluate = partial(_evaluate_source, machine, voltage, power)
    else:
        evaluate = partial(_evaluate_machine, machine, voltage, power)
    state = initialize_devices(machine.name, machine.devices, varied, evaluate, failures)
    meter_kind = "" if not machine.meter else "branch" if machine.meter.from_bus else "bus"
    structure = state.structure._replace(swing=machine.swing, meter_kind=meter_kind)
    return state._replace(structure=structure)


def compute_power(voltage: Pair, current: Pair) -> tuple[Any, Any]:
    """Return P and Q of ``voltage·conj(current)``."""
    return (
        voltage[0] * current[0] + voltage[1] * current[1],
        voltage[1] * current[0] - voltage[0] * current[1],
    )


def multiply_pairs(a: Pair, b: Pair) -> tuple[Any, Any]:
    """Return the complex product of `a` and `b`."""
    return a[0] * b[0] - a[1] * b[1], a[0] * b[1] + a[1] * b[0]


def _measure_frequency(
    b: Blocks, voltage: Pair, initial_angle: Any, omega_base: Any, frame_slip: Any = 0.0
) -> Any:
    """Return the frequency of `voltage` in pu: ``1 + θ·s/(1 + s·T)/omega_base``, for its angle θ.

    The voltage is given in a frame that turns `frame_slip` pu faster than nominal. One state
    tracks the angle as a phase-locked loop does, so whole turns do not matter.
    """
    angle = b.integrator("bus angle", initial_angle)
    sine, cosine = compute_sin_cos(angle.output)
    magnitude = np.maximum(np.hypot(*voltage), 1e-3)
    rate = (voltage[1] * cosine - voltage[0] * sine) / magnitude / FREQUENCY_LAG
    angle.feed(rate - omega_base * frame_slip)
    return 1 + rate / omega_base


def _evaluate_device(devices: Mapping[str, Any], role: str, m: Any, b: PlantBlocks) -> Any:
    b.role = role
    if (output := devices[role].equations(m, b)) is None:
        raise InputError(
            f"{type(devices[role]).__name__}.equations must return its output.",
            ErrorCode.INVALID_MODEL,
        )
    return output


# Synchronous machines


class MachineOutputs(NamedTuple):
    """The quantities of a synchronous plant that an engine reads.

    The voltage behind ``Ra + j·Xdpp`` is ``speed_factor·(ed + j·eq)·exp(j·(delta − π/2))``, in the
    frame that turns at the nominal frequency. These four depend on the states alone. A machine with
    `saliency` (xd, xq) adds ``xq·iq − j·xd·id`` to the first two factors. `signals` are those that
    do not depend on the engine.
    """

    delta: Any
    speed_factor: Any
    ed: Any
    eq: Any
    saliency: tuple[Any, Any] | None
    signals: dict[str, Any]


def _evaluate_machine(
    machine: Machine, voltage: Any, power: Any, devices: Mapping[str, Any], b: NumericBlocks
) -> dict[str, Any]:
    gen = devices["gen"]
    current = np.conj(power / voltage)
    emf = voltage + (gen.Ra + 1j * gen.Xdpp) * current
    delta = np.angle(voltage) + np.angle(gen.compute_q_axis(emf, current, b) / voltage)
    b.branches.clear()  # the symbolic evaluation does not call compute_q_axis
    to_dq = 1j * np.exp(-1j * delta)
    emf, current, voltage = emf * to_dq, current * to_dq, voltage * to_dq
    v, pm = abs(voltage), (emf * np.conj(current)).real
    m = Terminal(
        **{"omega": 1.0, "v": v, "p": power.real, "q": power.imag, "dvref": 0.0, "dwref": 0.0},
        **{"id": current.real, "iq": current.imag, "ed0": emf.real, "eq0": emf.imag},
        **{"vd": voltage.real, "vq": voltage.imag, "df0": machine.df0},
        **{"v0": v, "p0": power.real, "q0": power.imag, "pm0": pm, "mva": machine.mva},
    )
    _connect_machine(devices, m, b, machine.swing, 1.0, delta, np.angle(voltage))
    return {key: getattr(m, key) for key in _MACHINE_CONSTANTS}


def trace_machine(
    program: Program, structure: PlantStructure, inputs: Mapping[str, Any]
) -> tuple[MachineOutputs, list[TracedState]]:
    """Return the outputs and the states of a synchronous plant, as expressions.

    `inputs` gives v, p, q, id, iq, vd and vq, as in `Terminal`, and any reference that changes
    between switchings. The first two states are the rotor's angle and its speed deviation. States
    that nothing reads are left out.
    """
    b = SymbolicBlocks(program, structure)
    devices, omega_base = b.devices, program.get_slot("omega_base", invariant=True)
    m = Terminal(omega=None, **(b.get_constants(_MACHINE_CONSTANTS) | dict(inputs)))
    outputs = _connect_machine(devices, m, b, structure.swing, omega_base)
    outputs.signals.update(b.get_limit_excess())
    states, used = b.find_dependencies([outputs.ed, outputs.eq, *outputs.signals.values()])
    if "lc" in devices and "gov" in devices and not (is_invariant(m.dpref) or id(m.dpref) in used):
        raise InputError(
            f"{b.name} has a load controller, but {type(devices['gov']).__name__} does not read "
            "it. Add m.dpref to the governor's reference.",
            ErrorCode.INVALID_MODEL,
        )
    if "comp" in devices and "avr" in devices and id(m.vc) not in used:
        raise InputError(
            f"{b.name} has load compensation, but {type(devices['avr']).__name__} does not read "
            "it. Use m.vc and m.vc0 in the exciter's voltage error.",
            ErrorCode.INVALID_MODEL,
        )
    return outputs, states


def connect_controllers(devices: Mapping[str, Any], m: Terminal, b: PlantBlocks) -> Any:
    """Put the controllers' outputs in `m`, and return the field voltage.

    Where there is no governor or no stabiliser, the signal that `m` already has stays.
    """

    def evaluate_controller(role: str, default: Any) -> Any:
        if role not in devices:
            return default
        output = _evaluate_device(devices, role, replace(m), b)  # a copy, which it may change
        if role != "comp":
            is_steady = abs(output - default) < 1e-7
            b.require(is_steady, "its output does not start at the machine's value")
        return output

    m.dpref = evaluate_controller("lc", 0.0)
    m.pm = evaluate_controller("gov", m.pm0 if m.pm is None else m.pm)
    m.vs = evaluate_controller("pss", m.vs)
    m.vc = evaluate_controller("comp", m.v)
    if m.vc0 is None:
        m.vc0 = m.vc
    return evaluate_controller("avr", m.efd0)


def _connect_machine(
    devices: Mapping[str, Any],
    m: Terminal,
    b: PlantBlocks,
    swing: str,
    omega_base: Any,
    rotor_angle: Any = None,
    voltage_angle: Any = None,
) -> MachineOutputs:
    """Connect the devices. The angles are initial values; the voltage's is in the rotor's frame."""
    gen = devices["gen"]
    angle, slip = b.integrator("angle", rotor_angle), b.integrator("speed", 0.0)
    m.omega = 1 + slip.output
    m.stator_speed = m.omega if swing == "full" else 1.0
    m.f = _measure_frequency(b, (m.vd, m.vq), voltage_angle, omega_base, slip.output)
    rotor = gen.equations(m, b)
    m.ifd = rotor.ifd
    if m.efd0 is None:
        m.efd0 = rotor.ifd
    efd = connect_controllers(devices, m, b)
    b.role = "gen"
    if rotor.excite:
        rotor.excite(efd)
    elif "avr" in devices:
        raise InputError(
            f"{b.name} has no field winding for its exciter. Use GENROU or GENSAL.",
            ErrorCode.CONFLICTING_VALUES,
        )

    # The swing equation. A classical machine's voltage and torque do not depend on its speed.
    speed = m.omega if rotor.excite and swing != "power" else 1.0
    torque = rotor.ed * m.id + rotor.eq * m.iq
    if rotor.saliency:
        torque = torque + (rotor.saliency[1] - rotor.saliency[0]) * m.id * m.iq
    accelerating = m.pm - speed * torque - gen.D * slip.output
    angle.feed(omega_base * slip.output)
    accelerating = accelerating if swing == "power" else accelerating / m.omega
    slip.feed(0.0 if b.is_zero(gen.H, 1e-9) else accelerating / (2 * gen.H))

    signals = {"omega": m.omega, "angle": angle.output, "efd": efd, "ifd": m.ifd, "pm": m.pm}
    speed_factor = speed if swing == "full" else 1.0
    return MachineOutputs(angle.output, speed_factor, rotor.ed, rotor.eq, rotor.saliency, signals)


# Grid-following inverter plants


class InverterPhasors(NamedTuple):
    """The phasors that an inverter plant measures."""

    voltage: Pair
    current: Pair
    regulated_voltage: Pair
    branch_voltage: Pair
    branch_current: Pair


class TracedInverter(NamedTuple):
    """An inverter plant as expressions. `guards` pairs each switch's flag with its condition."""

    curve: Sequence[tuple[Any, Any, Any]]  # as in `ConverterOutputs`
    signals: dict[str, Any]
    states: list[TracedState]
    guards: list[tuple[Slot, Any]]


def get_meter_buses(case: Case, machine: Machine) -> list[int]:
    """Return the indices of the regulated bus, and of the metered branch's near and far ends."""
    meter = machine.meter or Meter()
    ends = (meter.to_bus, meter.from_bus) if meter.arriving else (meter.from_bus, meter.to_bus)
    return [case.bus_index(bus or machine.bus) for bus in (meter.bus, *ends)]


def compute_meter_admittances(case: Case, machine: Machine, opened: Collection[int] = ()) -> Array:
    """Return the factors from the voltages at those two ends to the metered current."""
    meter, total = machine.meter or Meter(), np.zeros(2, complex)
    near_bus = meter.to_bus if meter.arriving else meter.from_bus
    for index in meter.branches(case.branches):
        if index not in opened:
            branch = case.branches[index]
            matrix = compute_branch_admittances(branch)
            total += matrix[0] if branch.from_bus == near_bus else matrix[1, ::-1]
    return total * (-1 if meter.arriving else 1) * case.base_mva / machine.mva


def _build_constants(machine: Machine, voltage: Any, power: Any) -> dict[str, Any]:
    """Return the initial values of `_INVERTER_CONSTANTS`."""
    constants = {"v0": abs(voltage), "p0": power.real, "q0": power.imag}
    constants |= {"mva": machine.mva, "df0": machine.df0}
    return constants | dict.fromkeys(_REFERENCE_CHANGES, 0.0)


def _evaluate_inverter(
    machine: Machine,
    voltage: Any,
    power: Any,
    scenarios: Sequence[Scenario],
    devices: Mapping[str, Any],
    b: NumericBlocks,
) -> dict[str, Any]:
    def read_meter(scenario: Scenario) -> list[Any]:
        voltages = scenario.flow.voltage[get_meter_buses(scenario.case, machine)]
        return [*voltages[:2], compute_meter_admittances(scenario.case, machine) @ voltages[1:]]

    if all(scenario.flow is scenarios[0].flow for scenario in scenarios):
        regulated, *branch = read_meter(scenarios[0])
    else:
        regulated, *branch = np.transpose([read_meter(scenario) for scenario in scenarios])
    current = np.conj(power / voltage)
    if not (machine.meter and machine.meter.from_bus):
        branch = [voltage, current]
    pairs = [(np.real(x), np.imag(x)) for x in (voltage, current, regulated, *branch)]
    constants = _build_constants(machine, voltage, power)
    logic = SwitchingLogic(running=False)
    _connect_inverter(devices, InverterPhasors(*pairs), constants, b, logic, 1.0)
    return constants | {"ir": current.real, "ii": current.imag}


def trace_inverter(
    program: Program,
    structure: PlantStructure,
    phasors: InverterPhasors,
    references: Mapping[str, Any],
) -> TracedInverter:
    """Return an inverter plant as expressions. `references` change between switchings."""
    b, logic = SymbolicBlocks(program, structure), SwitchingLogic(running=True)
    inputs = b.get_constants(_INVERTER_CONSTANTS) | dict(references)
    omega_base = program.get_slot("omega_base", invariant=True)
    curve, signals = _connect_inverter(b.devices, phasors, inputs, b, logic, omega_base)
    jumps = {id(state.output): value for state, value in logic.jumps}
    states = [s._replace(value=jumps.get(id(s.slot), s.value)) for s in b.get_states()]
    guards = [(flag.output, guard) for flag, guard in logic.guards]
    return TracedInverter(curve, signals | b.get_limit_excess(), states, guards)


def _connect_inverter(
    devices: Mapping[str, Any],
    phasors: InverterPhasors,
    inputs: Mapping[str, Any],
    b: PlantBlocks,
    logic: SwitchingLogic,
    omega_base: Any,
) -> tuple[Any, dict[str, Any]]:
    """Connect the devices, and return the converter's curve and the plant's signals."""
    p, q = compute_power(phasors.voltage, phasors.current)
    pbranch, qbranch = compute_power(phasors.branch_voltage, phasors.branch_current)
    m = InverterInputs(
        **{"v": np.hypot(*phasors.voltage), "p": p, "q": q, "vreg": phasors.regulated_voltage},
        **{"ibranch": phasors.branch_current, "pbranch": pbranch, "qbranch": qbranch},
        **inputs,
        omega_base=omega_base,
        logic=logic,
    )

    def evaluate_role(role: str, default: Any = None) -> Any:
        return _evaluate_device(devices, role, m, b) if role in devices else default

    converter = evaluate_role("gen")
    commands = m.ipcmd0, m.iqcmd0 = converter.ipcmd0, converter.iqcmd0
    if "torque" in devices:
        m.w0 = m.wref = devices["torque"].compute_initial_speed(m)
    if shaft := evaluate_role("shaft"):
        m.wt, m.wg = shaft.wt, shaft.wg
    if "inv" in devices:
        b.role = "inv"
        m.dip = devices["inv"].detect_dip(m, b)
        m.pref0, m.qext0 = devices["inv"].compute_initial_orders(m, b)
        m.pplant, m.qext = evaluate_role("ppc", (m.pref0 + m.dpref, m.qext0 + m.dqref + m.dvref))
        m.pref, m.wref = evaluate_role("torque", (m.pplant, m.w0))
        *commands, m.pord = evaluate_role("inv")
    b.role = "gen"
    converter.apply_commands(*commands)
    signals = {"v": m.v, "p": m.p, "q": m.q}
    for column, key in enumerate(("ip", "iq"), 1):
        signals[key] = interpolate_points(m.v, [(x[0], x[column]) for x in converter.curve])
    if shaft:
        m.theta0 = devices["aero"].Theta0 if "aero" in devices else 0.0
        m.theta = evaluate_role("pitch", m.theta0)
        shaft.drive(pm := evaluate_role("aero", m.p0))
        signals |= {"omega": m.wg, "pm": pm, "pitch": m.theta}
    return converter.curve, signals


# Grid-forming units


def _evaluate_source(
    machine: Machine, voltage: Any, power: Any, devices: Mapping[str, Any], b: NumericBlocks
) -> dict[str, Any]:
    source = devices["gen"]
    current = np.conj(power / voltage)
    emf = voltage + (source.R + 1j * source.X) * current
    constants = _build_constants(machine, voltage, power) | {"e0": abs(emf)}
    to_dq = 1j * abs(emf) / emf
    voltage_dq, current_dq = voltage * to_dq, current * to_dq
    inputs = constants | {"v": abs(voltage), "p": power.real, "q": power.imag}
    inputs |= {"vd": voltage_dq.real, "vq": voltage_dq.imag}
    inputs |= {"id": current_dq.real, "iq": current_dq.imag}
    angles = np.angle(voltage) + np.angle(emf / voltage), np.angle(voltage)
    terminal = voltage.real, voltage.imag
    magnitude, frequency, _ = _connect_source(source, inputs, b, terminal, 1.0, *angles)
    b.require(abs(magnitude - abs(emf)) < 1e-7, "its magnitude does not start at m.e0")
    b.require(abs(frequency - 1) < 1e-9, "its frequency does not start at 1 pu")
    return constants | {"e": abs(emf)}


def trace_source(
    program: Program, structure: PlantStructure, voltage: Pair, inputs: Mapping[str, Any]
) -> tuple[Any, Any, list[TracedState]]:
    """Return the magnitude, the frequency and the states of a source. The first is its angle.

    `inputs` are the measured fields of `SourceInputs`, and any reference that changes between
    switchings.
    """
    b = SymbolicBlocks(program, structure)
    inputs = b.get_constants(_SOURCE_CONSTANTS) | dict(inputs)
    omega_base = program.get_slot("omega_base", invariant=True)
    magnitude, frequency, angle = _connect_source(b.devices["gen"], inputs, b, voltage, omega_base)
    return magnitude, frequency, b.find_dependencies([magnitude, angle])[0]


def _connect_source(
    source: Any,
    inputs: Mapping[str, Any],
    b: PlantBlocks,
    voltage: Pair,
    omega_base: Any,
    source_angle: Any = None,
    voltage_angle: Any = None,
) -> tuple[Any, Any, Any]:
    """Return the magnitude, frequency and angle. The angles given are initial values."""
    angle = b.integrator("angle", source_angle)
    m = SourceInputs(**inputs, f=_measure_frequency(b, voltage, voltage_angle, omega_base))
    magnitude, frequency = _evaluate_two_outputs(source, m, b, "the magnitude and the frequency")
    angle.feed(omega_base * (frequency - 1))
    return magnitude, frequency, angle.output


def _evaluate_two_outputs(device: Any, m: Any, b: PlantBlocks, meaning: str) -> Sequence[Any]:
    outputs = device.equations(m, b)
    if not isinstance(outputs, tuple | list) or len(outputs) != 2:
        raise InputError(
            f"{type(device).__name__}.equations must return two values: {meaning}.",
            ErrorCode.INVALID_MODEL,
        )
    return outputs


# Dynamic loads


def initialize_load(
    case: Case, name: str, varied: Mapping[str, Array], voltages: Array, failures: dict[int, str]
) -> InitialState:
    """Return the steady state of the dynamic load `name`, from the complex `voltages` by bus."""
    bus, model = case._load_models[name]
    voltage = voltages[case.bus_index(bus)]
    loads = [load for load in case.loads if load.bus == bus and load.model]
    power: Any = sum(load.power(abs(voltage)) for load in loads) / case.base_mva
    constants = {"v0": abs(voltage), "p0": power.real, "q0": power.imag}

    def evaluate_load(devices: Mapping[str, Any], b: NumericBlocks) -> dict[str, Any]:
        inputs, terminal = constants | {"v": abs(voltage)}, (voltage.real, voltage.imag)
        ratios = _connect_load(devices["load"], inputs, b, terminal, 1.0, np.angle(voltage))
        for symbol, ratio in zip("PQ", ratios, strict=True):
            b.require(abs(ratio - 1) < 1e-7, f"its {symbol} does not start at 1")
        return constants

    return initialize_devices(name, {"load": model}, varied, evaluate_load, failures)


def trace_load(
    program: Program, structure: PlantStructure, voltage: Pair, magnitude: Any
) -> tuple[Sequence[Any], list[TracedState]]:
    """Return P and Q, as multiples of their initial values, and the states of a dynamic load."""
    b = SymbolicBlocks(program, structure)
    inputs = b.get_constants(_LOAD_CONSTANTS) | {"v": magnitude}
    omega_base = program.get_slot("omega_base", invariant=True)
    ratios = _connect_load(b.devices["load"], inputs, b, voltage, omega_base)
    return ratios, b.find_dependencies(ratios)[0]


def _connect_load(
    load: Any,
    inputs: Mapping[str, Any],
    b: PlantBlocks,
    voltage: Pair,
    omega_base: Any,
    voltage_angle: Any = None,
) -> Sequence[Any]:
    b.role = "load"
    m = LoadInputs(**inputs, f=_measure_frequency(b, voltage, voltage_angle, omega_base))
    return _evaluate_two_outputs(load, m, b, "P and Q")
