"""The sources that connect to the network, each as equations on the voltage at its port."""

from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from toolkit.grid.devices.tracing import PlantStructure, TracedState
from toolkit.grid.plants import (
    MAX_SPEED_DEVIATION,
    InverterPhasors,
    Pair,
    compute_power,
    multiply_pairs,
    trace_inverter,
    trace_load,
    trace_machine,
    trace_source,
)
from toolkit.models.compiler.expression import collect_dependencies, compute_sin_cos
from toolkit.models.compiler.program import Assignments, Program

_MIN_VOLTAGE = 1e-6  # pu; avoids a division by zero at a de-energised bus
_MAX_RESIDUAL = 1e-4  # pu; if the network iteration leaves more, the run fails


class PortSlots(NamedTuple):
    """The slots of a port, each as (real, imaginary) in pu.

    The `source` is an internal voltage or an injected current. The network gives the `voltage` at
    the port from all sources, and `self_gain` is its derivative with respect to this one.
    """

    source: list[Any]
    voltage: list[Any]
    self_gain: list[Any]

    def compute_grid_voltage(self) -> tuple[Any, Any]:
        """Return the voltage at the port without its own source: the Thévenin voltage."""
        drop = multiply_pairs(self.self_gain, self.source)
        return self.voltage[0] - drop[0], self.voltage[1] - drop[1]


class Port(NamedTuple):
    """The equations of a source.

    `from_states` sets it from the states alone. If it depends on the voltage too, `from_voltage`
    updates it from the last network solution. The two alternate `iteration_count` times, or with
    None until they converge. `outputs` are set once a step. Each of `switches` is the slots of a
    flag and of its guard.
    """

    from_states: Assignments
    from_voltage: Assignments
    outputs: Assignments
    states: list[TracedState]
    iteration_count: int | None = 0
    switches: Sequence[tuple[Any, Any]] = ()


def _get_constants(program: Program, name: str, *keys: str) -> list[Any]:
    return [program.get_slot((name, key), invariant=True) for key in keys]


def _assign_signals(program: Program, name: str, signals: Mapping[str, Any]) -> Assignments:
    return [(program.get_slot((name, key)), value) for key, value in signals.items()]


def _fail_unless(condition: Any, slot: Any) -> tuple[Any, Any]:
    """Return the assignment that sets `slot` to NaN, and so ends the run, unless `condition`."""
    return slot, np.where(condition, slot, np.nan)


def _measure_terminal(
    emf: Pair, voltage: Pair, admittance: Pair, rotation: Pair
) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return v, p and q, and the dq components, of a voltage behind an `admittance`.

    `rotation` is the sine and the cosine of the q axis's angle.
    """
    current = multiply_pairs(admittance, (emf[0] - voltage[0], emf[1] - voltage[1]))
    p, q = compute_power(voltage, current)
    measured = {"v": np.hypot(*voltage), "p": p, "q": q}
    components = *multiply_pairs(current, rotation), *multiply_pairs(voltage, rotation)
    return measured, dict(zip(("id", "iq", "vd", "vq"), components, strict=True))


# Synchronous machines


def build_machine_port(
    program: Program, structure: PlantStructure, slots: PortSlots, references: Mapping[str, Any]
) -> Port:
    """Return a voltage behind ``Ra + j·Xdpp``. `references` change between switchings."""
    name, (emf, voltage, self_gain) = structure.name, slots
    rotation_slots = program.allocate_slots(2)
    g, b, online = _get_constants(program, name, "g", "b", "online")
    measured, dq = _measure_terminal(emf, voltage, (g, b), rotation_slots)
    machine, states = trace_machine(program, structure, measured | dq | dict(references))
    slip: Any = states[1].slot
    outputs = _assign_signals(program, name, measured | machine.signals)
    outputs.append(_fail_unless(abs(slip) * online < MAX_SPEED_DEVIATION, slip))

    def assign_emf(salient: Pair, sine: Any, cosine: Any) -> Assignments:
        ed = machine.speed_factor * machine.ed + salient[0]
        eq = machine.speed_factor * machine.eq + salient[1]
        return [(emf[0], ed * sine + eq * cosine), (emf[1], eq * sine - ed * cosine)]

    rotation = compute_sin_cos(machine.delta)
    from_states = list(zip(rotation_slots, rotation, strict=True))
    if not machine.saliency:
        return Port(from_states + assign_emf((0.0, 0.0), *rotation), [], outputs, states)
    salient = program.allocate_slots(2)
    admittance = multiply_pairs((g, b), (1 - self_gain[0], -self_gain[1]))
    update = _solve_salient_voltage(machine.saliency, (dq["id"], dq["iq"]), salient, admittance)
    from_voltage = [*zip(salient, update, strict=True), *assign_emf(update, *rotation_slots)]
    return Port(from_states + assign_emf(salient, *rotation), from_voltage, outputs, states, 4)


def _solve_salient_voltage(saliency: Pair, current: Pair, previous: Pair, admittance: Pair) -> Pair:
    """Return the d and q voltages, ``xq·iq`` and ``−xd·id``, that represent the saliency.

    The `current` came from their `previous` values, and changes with them by the `admittance` of
    the stator and the network in series. Solving that loop here leaves only the weak coupling to
    other ports, and the saturation, to the network iteration.
    """
    (xd, xq), (g, b) = saliency, admittance
    residual_d, residual_q = xq * current[1] - previous[0], -xd * current[0] - previous[1]
    dd, dq, qd, qq = 1 - xq * b, xq * g, xd * g, 1 - xd * b
    inverse = 1 / (dd * qq + dq * qd)
    return (
        previous[0] + (qq * residual_d + dq * residual_q) * inverse,
        previous[1] + (dd * residual_q - qd * residual_d) * inverse,
    )


# Grid-forming units

_MAGNITUDE_STEP = 1e-5  # pu; the finite difference of Newton's method


def build_source_port(
    program: Program, structure: PlantStructure, slots: PortSlots, references: Mapping[str, Any]
) -> Port:
    """Return a `VoltageSource`, whose source is its internal voltage."""
    name, (emf, voltage, self_gain) = structure.name, slots
    sine, cosine = rotation_slots = program.allocate_slots(2)
    g, b, online = _get_constants(program, name, "g", "b", "online")

    def trace_at(emf: Pair, voltage: Pair) -> tuple[dict[str, Any], Any, Any, list[TracedState]]:
        measured, dq = _measure_terminal(emf, voltage, (g, b), rotation_slots)
        inputs = measured | dq | dict(references)
        return measured, *trace_source(program, structure, voltage, inputs)

    def assign_emf(magnitude: Any, sine: Any, cosine: Any) -> Assignments:
        return [(emf[0], magnitude * cosine), (emf[1], magnitude * sine)]

    measured, magnitude, frequency, states = trace_at(emf, voltage)
    angle = states[0].slot
    signals = measured | {"e": magnitude, "omega": frequency, "angle": angle}
    outputs = _assign_signals(program, name, signals)
    rotation = compute_sin_cos(angle)
    from_states = list(zip(rotation_slots, rotation, strict=True))
    is_valid = abs(frequency - 1) * online < MAX_SPEED_DEVIATION
    algebraic_ids = {id(slot) for slot in (*emf, *voltage, *rotation_slots)}
    if not algebraic_ids & collect_dependencies([magnitude], {}):
        outputs.append(_fail_unless(is_valid, angle))
        return Port(from_states + assign_emf(magnitude, *rotation), [], outputs, states)

    # The magnitude reads the terminal with no lag, which closes an algebraic loop. Newton's method
    # solves it whatever the loop gain, where a fixed-point iteration would need a gain under 1.
    guess: Any = program.get_slot((name, "e"))
    step = _MAGNITUDE_STEP * cosine, _MAGNITUDE_STEP * sine
    shift = multiply_pairs(self_gain, step)
    shifted = trace_at(
        (emf[0] + step[0], emf[1] + step[1]), (voltage[0] + shift[0], voltage[1] + shift[1])
    )[1]
    loop_gain = np.minimum((shifted - magnitude) / _MAGNITUDE_STEP, 0.0)
    update = guess + (magnitude - guess) / (1 - loop_gain)
    outputs.append(_fail_unless(is_valid & (abs(magnitude - guess) < _MAX_RESIDUAL), angle))
    from_voltage = [(guess, update), *assign_emf(update, sine, cosine)]
    return Port(from_states + assign_emf(guess, *rotation), from_voltage, outputs, states, None)


# Grid-following inverter plants

_MIN_GRID_VOLTAGE = 0.05  # pu; below it, the angle of a plant's current makes no difference
_MAX_CURRENT_MISMATCH = 0.01  # pu; beyond it, the network has no solution for a plant


def build_inverter_port(
    program: Program,
    structure: PlantStructure,
    slots: PortSlots,
    references: Mapping[str, Any],
    meter_voltages: Sequence[Pair],
) -> Port:
    """Return an inverter plant, whose source is its current in pu of its own base.

    `meter_voltages` are those of `get_meter_buses`, if it has a meter. Once the network has no
    solution, the current becomes NaN, and the slot (name, "failed") holds the grid's voltage.
    """
    name, (source, voltage, impedance) = structure.name, slots
    program.named_slots[name, "ir"], program.named_slots[name, "ii"] = source
    [online] = _get_constants(program, name, "online")
    failed_voltage: Any = program.get_slot((name, "failed"))
    current = source[0] * online, source[1] * online
    branch: tuple[Pair, Pair] = voltage, current
    if structure.meter_kind == "branch":
        near, far = (
            multiply_pairs(_get_constants(program, name, f"g{end}", f"b{end}"), end_voltage)
            for end, end_voltage in enumerate(meter_voltages[1:])
        )
        branch = meter_voltages[1], (near[0] + far[0], near[1] + far[1])
    regulated = meter_voltages[0] if meter_voltages else voltage
    phasors = InverterPhasors(voltage, current, regulated, *branch)
    plant = trace_inverter(program, structure, phasors, references)

    grid = slots.compute_grid_voltage()
    ip, iq = plant.signals["ip"], plant.signals["iq"]
    update = _solve_inverter_current(plant.curve, impedance, grid, (ip, -iq))

    commanded, grid_magnitude = multiply_pairs((ip, -iq), _normalize(voltage)), np.hypot(*grid)
    mismatch = np.hypot(commanded[0] - source[0], commanded[1] - source[1]) * online
    has_no_root = (mismatch > _MAX_CURRENT_MISMATCH) & (grid_magnitude > _MIN_GRID_VOLTAGE)
    # A current that only cancels the grid's voltage solves the equations, but is out of step.
    collapsed = (plant.signals["v"] < _MIN_GRID_VOLTAGE) & (grid_magnitude > 2 * _MIN_GRID_VOLTAGE)
    failed = (has_no_root | collapsed) & (abs(ip) > _MAX_CURRENT_MISMATCH)
    signals = plant.signals | {"ip": ip * online, "iq": iq * online}
    outputs = _assign_signals(program, name, signals)
    outputs.append((failed_voltage, np.where(failed, grid_magnitude, failed_voltage)))
    outputs.append((source[0], np.where(failed, np.nan, source[0])))
    switches = []
    for flag, guard in plant.guards:
        [guard_slot] = program.allocate_slots(1)
        switches.append((flag, guard_slot))
        outputs.append((guard_slot, guard))
    return Port([], list(zip(source, update, strict=True)), outputs, plant.states, None, switches)


def describe_inverter_failure(name: str, grid_voltage: float) -> str:
    """Return the reason for a run in which the network had no solution for the plant `name`."""
    return (
        f"The network has no solution for the inverter plant {name}: a grid of "
        f"{grid_voltage:.2f} pu behind its impedance is too weak to take the plant's current. "
        f"Lower its power, strengthen the grid, or raise {name}.gen.Lvpnt1 and Lvpnt0, which cut "
        "the active current at a low voltage."
    )


def _solve_inverter_current(curve: Sequence[Any], z: Pair, grid: Pair, previous: Pair) -> Pair:
    """Return the current I that solves ``V = grid + z·I``, where ``I = C(|V|)·V/|V|``.

    C is ``Ip − j·Iq`` of the `curve`. With ``W = |V| − z·C``, the condition is ``|W| = |grid|``.
    That is a quadratic along each segment of the curve, and a plant runs at the highest root. With
    no root, C is the `previous` one, at the angle that comes nearest.
    """
    points = [(curve[0][0] - 1, *curve[0][1:]), *curve, (curve[-1][0] + 10, *curve[-1][1:])]
    corners = []  # each is |V|, then C and W as pairs
    for v, ip, iq in points:
        drop = multiply_pairs(z, (ip, -iq))
        corners.append((v, ip, -iq, v - drop[0], -drop[1]))
    drop = multiply_pairs(z, previous)
    solution = [*previous, np.maximum(-drop[0], 0.0), -drop[1]]  # C and W
    grid_square = grid[0] * grid[0] + grid[1] * grid[1]
    for first, second in pairwise(corners):
        change = [b - a for a, b in zip(first, second, strict=True)]
        (x, y), (dx, dy) = first[3:], change[3:]
        length_square, cross = dx * dx + dy * dy, x * dy - y * dx
        discriminant = grid_square * length_square - cross * cross
        fraction = (np.sqrt(np.maximum(discriminant, 0.0)) - x * dx - y * dy) / length_square
        v, *root = (a + fraction * d for a, d in zip(first, change, strict=True))
        is_valid = (discriminant >= 0) & (abs(fraction - 0.5) < 0.5 + 1e-9) & (v >= 0)
        solution = [np.where(is_valid, new, old) for new, old in zip(root, solution, strict=True)]
    direction = _normalize(multiply_pairs(grid, (solution[2], -solution[3])))
    return multiply_pairs(solution[:2], direction)


def _normalize(phasor: Pair) -> Pair:
    inverse = 1 / np.maximum(np.hypot(*phasor), 1e-30)
    return phasor[0] * inverse, phasor[1] * inverse


# Loads. The network holds their initial admittance, so a source is the difference in current.

MAX_ADMITTANCE_RATIO = 10.0
"""The limit of a dynamic load's conductance and susceptance, over their initial values."""

CURRENT_BREAK = 0.5
"""Below this voltage, in pu, a constant-current load draws less current."""

POWER_BREAK = 0.7
"""Below this voltage, in pu, a constant-power load draws less power. It is PSS/E's PQBRAK."""

_ZIP_ITERATION_COUNT = 8


def build_load_port(program: Program, structure: PlantStructure, slots: PortSlots) -> Port:
    """Return a `DynamicLoad`."""
    name, (source, voltage, impedance) = structure.name, slots
    v0, p0, q0 = _get_constants(program, name, "v0", "p0", "q0")
    v = np.hypot(*voltage)
    nonzero_v = np.maximum(v, _MIN_VOLTAGE)
    power_ratios, states = trace_load(program, structure, voltage, nonzero_v)
    square = (nonzero_v / v0) ** 2
    g_ratio, b_ratio = (
        np.clip(ratio / square, -MAX_ADMITTANCE_RATIO, MAX_ADMITTANCE_RATIO)
        for ratio in power_ratios
    )
    admittance = (g_ratio - 1) * (p0 / (v0 * v0)), (1 - b_ratio) * (q0 / (v0 * v0))

    # Solve V = V_grid − z·y·V for the added admittance y. Iterating on y, and not on the current,
    # also converges at the low voltages of a fault.
    real, imaginary = multiply_pairs(impedance, admittance)
    scale = -1 / ((1 + real) * (1 + real) + imaginary * imaginary)
    current = multiply_pairs(
        multiply_pairs(admittance, slots.compute_grid_voltage()),
        ((1 + real) * scale, -imaginary * scale),
    )

    signals = {"v": v, "p": g_ratio * square * p0, "q": b_ratio * square * q0}
    outputs = _assign_signals(program, name, signals)
    residual = abs(current[0] - source[0]) + abs(current[1] - source[1])
    outputs.append(_fail_unless(residual < _MAX_RESIDUAL, source[0]))
    return Port([], list(zip(source, current, strict=True)), outputs, states, None)


def build_zip_port(program: Program, index: int, slots: PortSlots) -> Port:
    """Return the constant-current and constant-power loads of a bus.

    They fall off at low voltage as PSS/E's do, by OpenIPSL's fits (its ``characteristic = 2``).
    """
    v0: Any = program.get_slot((index, "v0"), invariant=True)
    v = np.maximum(np.hypot(*slots.voltage), _MIN_VOLTAGE)
    ratio = v0 / v
    initial_power = np.maximum(compute_power_fraction(v0), _MIN_VOLTAGE)
    current = 1 - ratio * (compute_current_fraction(v) / compute_current_fraction(v0))
    power = 1 - ratio * ratio * (compute_power_fraction(v) / initial_power)
    admittance = [
        program.get_slot((index, "current", part), invariant=True) * current
        + program.get_slot((index, "power", part), invariant=True) * power
        for part in "gb"
    ]
    from_voltage = list(zip(slots.source, multiply_pairs(admittance, slots.voltage), strict=True))
    return Port([], from_voltage, [], [], _ZIP_ITERATION_COUNT)


def _fit_current_polynomial() -> list[float]:
    """Return ``a·b·V^(b − 1)·exp(−a·V^b)`` over √V as a polynomial in √V, highest power first.

    Powers and exponentials would be calls that do not vectorise. The fit is within 0.001.
    """
    root, a, b = np.linspace(0, CURRENT_BREAK**0.5, 200), 1.502, 1.769
    fraction = a * b * root ** (2 * b - 2) * np.exp(-a * root ** (2 * b))
    return np.linalg.lstsq(np.vander(root, 7)[:, :-1], fraction)[0].round(6).tolist()


_CURRENT_COEFFICIENTS = _fit_current_polynomial()


def compute_current_fraction(v: Any) -> Any:
    """Return the fraction of its current that a constant-current load draws at `v` pu."""
    root, total = np.sqrt(np.minimum(v, CURRENT_BREAK)), 0.0
    for coefficient in _CURRENT_COEFFICIENTS:
        total = (total + coefficient) * root
    return np.minimum(total, 1.0)


def compute_power_fraction(v: Any) -> Any:
    """Return the fraction of its power that a constant-power load draws at `v` pu."""
    sine, cosine = compute_sin_cos(3.964 * np.minimum(v, POWER_BREAK))
    return np.clip(0.4881 - 0.4999 * cosine + 0.1389 * sine, 0.0, 1.0)
