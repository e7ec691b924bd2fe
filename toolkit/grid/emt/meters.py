"""The signals of the EMT engine, computed from the values of every step."""

import math
from collections.abc import Callable, Mapping
from typing import Literal, NamedTuple

import numpy as np

from toolkit.compute import compile_with_numba
from toolkit.grid.case import Case
from toolkit.grid.emt.circuit import PHASES, Circuit, build_phase_matrix
from toolkit.grid.emt.kernel import (
    EmtKernel,
    compute_active_power,
    compute_reactive_power,
    to_alpha_beta,
)
from toolkit.grid.signals import MIN_PHASOR_MAGNITUDE, find_plant_signals
from toolkit.models.protocol import Array

type Records = Mapping[int, Array]
"""Values of shape (steps, lanes), by the index of their slot."""


class SignalMeter(NamedTuple):
    """How a signal is computed from the `slots`.

    `read` takes their records and the times, and gives a value for each step. That is used as it
    is ("wave"), at the knots ("state"), or as its mean over the cycle around each knot ("mean").
    A "phasor" is a mean that needs every knot. `convert` takes the result to the signal's unit.
    """

    kind: Literal["wave", "state", "mean", "phasor"]
    slots: list[int]
    read: Callable[[Records, Array], Array]
    convert: Callable[[Array], Array]


def get_waveform_units(case: Case) -> dict[str, str]:
    """Return the unit of each instantaneous signal. Only a bus with a kV rating has them."""
    owners = [(machine.name, machine.bus, "vi") for machine in case.machines]
    owners += [(f"bus{bus.number}", bus.number, "v") for bus in case.buses]
    for branch in case.branches:
        owners += [(branch.label(), branch.from_bus, "i"), (branch.label(True), branch.to_bus, "i")]
    return {
        f"{owner}.{kind}{phase}": "kV" if kind == "v" else "kA"
        for owner, bus, kinds in owners
        if case.buses[case.bus_index(bus)].kv > 0
        for kind in kinds
        for phase in PHASES
    }


def build_meter(circuit: Circuit, kernel: EmtKernel, signal: str, spacing: float) -> SignalMeter:
    """Return the meter of `signal`, for knots that are `spacing` seconds apart."""
    case = circuit.scenario.case
    owner, _, key = signal.rpartition(".")
    is_wave = key[0] in "vi" and len(key) == 2
    if not is_wave and (plant_signal := find_plant_signals(case, [signal]).get(signal)):
        slot, factor = kernel.program.named_slots[plant_signal.key].index, plant_signal.factor
        return SignalMeter(
            "mean" if key in ("v", "p", "q") else "state",
            [slot],
            lambda records, _: records[slot],
            _to_rms if key == "v" else lambda x: factor * x,
        )

    bus, voltage_slots, current_terms = _find_port_slots(circuit, kernel, owner)
    slots = voltage_slots + [slot for terms in current_terms for slot in terms]

    def read_voltages(records: Records) -> list[Array]:
        return [records[slot] for slot in voltage_slots]

    def read_current(records: Records, phase: int) -> Array:
        return np.sum([f * records[slot] for slot, f in current_terms[phase].items()], axis=0)

    def read_currents(records: Records) -> list[Array]:
        return [read_current(records, phase) for phase in range(3)]

    if is_wave:
        phase, kv = PHASES.index(key[1]), case.buses[bus].kv
        peak = math.sqrt(2 / 3) * (kv if key[0] == "v" else case.base_mva / kv)
        terms = {voltage_slots[phase]: 1.0} if key[0] == "v" else current_terms[phase]
        return SignalMeter(
            "wave",
            list(terms),
            lambda r, _: r[voltage_slots[phase]] if key[0] == "v" else read_current(r, phase),
            lambda x: peak * x,
        )
    if key == "v":
        return SignalMeter(
            "mean", slots, lambda r, _: compute_active_power(v := read_voltages(r), v), _to_rms
        )
    if key in ("p", "q"):
        compute_power = compute_active_power if key == "p" else compute_reactive_power
        return SignalMeter(
            "mean",
            slots,
            lambda r, _: compute_power(read_voltages(r), read_currents(r)),
            lambda x: case.base_mva * x,
        )

    def read_phasor(records: Records, time: Array) -> Array:
        read_phases = read_currents if key in ("i", "i_angle") else read_voltages
        alpha, beta = to_alpha_beta(*read_phases(records))
        return (alpha + 1j * beta) * np.exp(-2j * np.pi * (case.frequency * time[:, None] % 1))

    def convert_phasor(phasors: Array) -> Array:
        if key == "i":  # a machine's current is on its own base
            ratings = {machine.name: machine.mva for machine in case.machines}
            return abs(phasors) * (case.base_mva / ratings.get(owner, case.base_mva))
        phasors = np.where(abs(phasors) < MIN_PHASOR_MAGNITUDE, 0, phasors)
        angle = np.unwrap(np.angle(phasors), axis=0)
        if key == "f":
            return case.frequency + np.gradient(angle, spacing, axis=0) / (2 * np.pi)
        return np.degrees(angle)

    return SignalMeter("phasor", slots, read_phasor, convert_phasor)


def _to_rms(mean_square: Array) -> Array:
    return np.sqrt(abs(mean_square))


def _find_port_slots(
    circuit: Circuit, kernel: EmtKernel, owner: str
) -> tuple[int, list[int], list[dict[int, float]]]:
    """Return the bus of `owner`, its voltages' slots, and the {slot: factor} of each current."""
    case = circuit.scenario.case
    machine_names = [machine.name for machine in case.machines]
    terms: list[tuple[int, complex]] = []
    if owner in machine_names:
        index = machine_names.index(owner)
        bus, terms = circuit.components[index].bus, [(index, 1)]
    elif owner in circuit.branch_currents:
        bus, terms = circuit.branch_currents[owner]
    else:
        bus = case.bus_index(int(owner.removeprefix("bus")))
    voltage_slots = kernel.get_phase_slots("v", [bus])
    if owner in machine_names and circuit.components[index].breaker is not None:
        voltage_slots = kernel.get_phase_slots("terminal", [index])
    current_terms: list[dict[int, float]] = [{} for _ in PHASES]
    for component, factor in terms:
        slots = kernel.get_phase_slots("i", [component])[0].tolist()
        for phase_terms, weights in zip(current_terms, build_phase_matrix(factor), strict=True):
            phase_terms |= {k: float(w) for k, w in zip(slots, weights, strict=True) if w}
    return bus, voltage_slots[0].tolist(), current_terms


class MeterRecorder:
    """Keeps a meter's `values` at the sorted `steps`, or its means over a `window` around them."""

    def __init__(self, meter: SignalMeter, steps: Array, window: float, lane_count: int) -> None:
        self._meter, self._steps = meter, steps
        self._window = window if meter.kind in ("mean", "phasor") else 0
        dtype = complex if meter.kind == "phasor" else float
        self.values = np.zeros((len(steps), lane_count), dtype)

    def add_records(self, records: Records, first_step: int, time: Array) -> None:
        """Add the `records` of the steps from `first_step` on, which are at `time`."""
        margin = math.ceil(self._window / 2)
        affected = first_step - margin, first_step + len(time) + margin
        rows = slice(*self._steps.searchsorted(affected))
        if rows.start == rows.stop:
            return
        values, offsets = self._meter.read(records, time), self._steps[rows] - first_step
        if self._window:
            _add_means(self.values[rows], values, offsets, self._window)
        else:
            self.values[rows] = values[offsets]


@compile_with_numba
def _add_means(out: Array, values: Array, centres: Array, window: float) -> None:
    """Add the contribution of `values` to the mean over `window` steps around each of `centres`.

    Each value holds for half a step either side of it.
    """
    count, lane_count = values.shape
    total = np.empty((count + 1, lane_count), values.dtype)
    total[0] = 0
    for n in range(count):
        for lane in range(lane_count):  # sums of small deviations lose fewer digits
            total[n + 1, lane] = total[n, lane] + (values[n, lane] - values[0, lane])
    for k in range(len(centres)):
        low = min(max(centres[k] + 0.5 - window / 2, 0), count)
        high = min(max(centres[k] + 0.5 + window / 2, 0), count)
        i, j = min(int(low), count - 1), min(int(high), count - 1)
        for lane in range(lane_count):
            base = values[0, lane]
            ends = (high - j) * (values[j, lane] - base) - (low - i) * (values[i, lane] - base)
            out[k, lane] += (total[j, lane] - total[i, lane] + ends + (high - low) * base) / window
