"""Turn the slots that a run records into signals: a plant's own, and those of the network."""

import math
from collections.abc import Sequence
from functools import cache

import numpy as np

from toolkit.compute import compile_with_numba
from toolkit.grid.case import Case
from toolkit.grid.phasor.kernel import PhasorKernel
from toolkit.grid.phasor.network import ReducedNetwork, build_interval_inputs
from toolkit.grid.phasor.stepping import StepSchedule
from toolkit.grid.powerflow import compute_branch_admittances
from toolkit.grid.scenario import Scenario
from toolkit.grid.signals import MIN_PHASOR_MAGNITUDE, find_plant_signals
from toolkit.models.protocol import Array

_QUANTITIES = ("v", "angle", "f", "i", "i_angle", "p", "q")
_V, _ANGLE, _F, _I, _I_ANGLE, _P, _Q = range(len(_QUANTITIES))

_CHUNK_SIZE = 4  # network signals that are held at the knots at once, to stay in the cache
_MAX_SERIES_TANGENT = 0.05  # up to here, six terms of the arctangent's series reach round-off
_MIN_SERIES_PRODUCT = 1e-6  # of two magnitudes; below it, one of the phasors may be round-off


class SignalWriter:
    """Computes `signals` from the `slots` of `kernel`, which a run must record."""

    def __init__(self, case: Case, kernel: PhasorKernel, signals: Sequence[str]) -> None:
        plant_signals = find_plant_signals(case, signals)
        is_plant_signal = np.array([name in plant_signals for name in signals], bool)
        self._plant_columns = np.flatnonzero(is_plant_signal)
        self._network_columns = np.flatnonzero(~is_plant_signal)
        named_slots = kernel.integration.program.named_slots
        selected = [plant_signals[name] for name in signals if name in plant_signals]
        self._factors = np.array([signal.factor for signal in selected])
        self.slots = np.array([named_slots[signal.key].index for signal in selected], int)
        self.needs_all_knots = False
        if len(self._network_columns):
            names = [name for name in signals if name not in plant_signals]
            self._network = _NetworkSignals(case, kernel, names)
            self.slots = np.r_[self.slots, self._network.slots]
            self.needs_all_knots = self._network.has_angles

    def write(
        self,
        records: Array,
        schedule: StepSchedule,
        scenarios: Sequence[Scenario],
        out: Array,
        rows: Array,
    ) -> None:
        """Set ``out[rows]`` from the `records` of the runs, which have those `scenarios`."""

        def write_columns(columns: Array, values: Array, factors: Array) -> None:
            if len(columns) == out.shape[1]:
                schedule.interpolate(values, factors, out, rows)
            else:
                samples = np.empty((len(rows), len(columns), out.shape[2]))
                schedule.interpolate(values, factors, samples, np.arange(len(rows)))
                out[rows[:, None], columns] = samples

        if plant_count := len(self._plant_columns):
            values = np.ascontiguousarray(records[:, :plant_count])
            write_columns(self._plant_columns, values, self._factors)
        if not len(self._network_columns):
            return
        network, times = self._network, schedule.knot_times
        phasors = network.compute_phasors(records[:, plant_count:, : len(rows)], scenarios, times)
        coefficients = np.stack([network.get_coefficients(s) for s in scenarios], axis=1)
        buffer = np.empty((min(len(self._network_columns), _CHUNK_SIZE), *phasors.shape[1:]))
        for first in range(0, len(self._network_columns), _CHUNK_SIZE):
            chunk = slice(first, first + _CHUNK_SIZE)
            columns = self._network_columns[chunk]
            values = buffer[: len(columns)]
            network.fill_signals(values, chunk, phasors, coefficients, times)
            write_columns(columns, values.transpose(2, 0, 1), np.ones(len(columns)))


class _NetworkSignals:
    """The `signals` of buses and branches, and the currents of machines.

    Each is a function of a bus voltage V and a current ``I = a·V + b·W``. W is the voltage at the
    far end of a branch, or a machine's source. The phasors are those of the buses that are used,
    followed by those of the sources.
    """

    def __init__(self, case: Case, kernel: PhasorKernel, signals: Sequence[str]) -> None:
        self._case, self._is_sparse = case, kernel.is_sparse
        machine_indices = {machine.name: index for index, machine in enumerate(case.machines)}
        branch_ends: dict[str, tuple[int, bool]] = {}
        if not all(signal.startswith("bus") for signal in signals):  # slow for a large case
            for index, branch in enumerate(case.branches):
                branch_ends |= {branch.label(): (index, False), branch.label(True): (index, True)}
        self._branch_signals: list[tuple[int, int, bool]] = []  # signal, branch, reverse
        self._machine_signals: list[tuple[int, int]] = []  # signal, machine
        quantities, nodes = [], []  # the nodes are numbered as the buses, followed by the sources
        for index, signal in enumerate(signals):
            owner, _, quantity = signal.rpartition(".")
            quantities.append(_QUANTITIES.index(quantity))
            if owner in machine_indices:
                machine_index = machine_indices[owner]
                bus = case.bus_index(case.machines[machine_index].bus)
                self._machine_signals.append((index, machine_index))
                nodes.append((bus, len(case.buses) + machine_index))
            elif owner in branch_ends:
                branch_index, reverse = branch_ends[owner]
                branch = case.branches[branch_index]
                ends = case.bus_index(branch.from_bus), case.bus_index(branch.to_bus)
                self._branch_signals.append((index, branch_index, reverse))
                nodes.append(ends[::-1] if reverse else ends)
            else:
                bus = case.bus_index(int(owner.removeprefix("bus")))
                nodes.append((bus, bus))
        self._quantities = np.array(quantities)
        # An angle is unwrapped from step to step, so it needs every knot.
        self.has_angles = not {_ANGLE, _F, _I_ANGLE}.isdisjoint(quantities)
        used_nodes, self._phasor_indices = np.unique(nodes, return_inverse=True)
        self._buses = used_nodes[used_nodes < len(case.buses)]
        self._sources = used_nodes[len(self._buses) :] - len(case.buses)
        self.slots = kernel.sources
        if kernel.is_sparse:
            bus_slots, source_slots = kernel.buses.reshape(-1, 2), kernel.sources.reshape(-1, 2)
            self.slots = np.r_[bus_slots[self._buses], source_slots[self._sources]].ravel()
        # Most runs of a batch share their branches, their scenario and their networks.
        self._get_branch_admittances = cache(compute_branch_admittances)
        self._rows: dict[ReducedNetwork, Array] = {}
        self._coefficients: dict[Scenario, Array] = {}

    def compute_phasors(
        self, records: Array, scenarios: Sequence[Scenario], times: Sequence[Array]
    ) -> Array:
        """Return the phasors, of shape (phasors, lanes, knots), from the `records` of `slots`."""
        parts = records.transpose(1, 2, 0)
        recorded = np.empty((len(parts) // 2, *parts.shape[1:]), complex)
        recorded.real, recorded.imag = parts[::2], parts[1::2]
        if self._is_sparse:
            return recorded
        bus_count = len(self._buses)
        phasors = np.empty((bus_count + len(self._sources), *recorded.shape[1:]), complex)
        phasors[bus_count:] = recorded[self._sources]
        for lane, scenario in enumerate(scenarios):
            end = 0
            for interval_times, inputs in zip(times, build_interval_inputs(scenario), strict=False):
                knots = slice(end, end := end + len(interval_times))
                if inputs.network not in self._rows:
                    self._rows[inputs.network] = inputs.network.compute_rows(self._buses)
                voltages = phasors[:bus_count, lane, knots]
                np.matmul(self._rows[inputs.network], recorded[:, lane, knots], out=voltages)
        return phasors

    def get_coefficients(self, scenario: Scenario) -> Array:
        """Return a and b, of shape (signals, intervals, 2)."""
        if scenario in self._coefficients:
            return self._coefficients[scenario]
        coefficients = np.zeros((len(self._quantities), len(scenario.intervals), 2), complex)
        for index, branch_index, reverse in self._branch_signals:
            matrix = self._get_branch_admittances(scenario.case.branches[branch_index])
            coefficients[index] = matrix[1, ::-1] if reverse else matrix[0]
            for interval, conditions in enumerate(scenario.intervals):
                if branch_index in conditions.open_branches:
                    coefficients[index, interval] = 0
        for index, machine_index in self._machine_signals:
            machine = scenario.case.machines[machine_index]
            for interval, (network, _) in enumerate(build_interval_inputs(scenario)):
                g, b, online = (network.constants[machine.name, k] for k in ("g", "b", "online"))
                # An inverter's source is its current. Any other is a voltage behind g + j·b.
                y = complex(g, b)
                coefficients[index, interval] = (0, online) if machine.is_inverter else (-y, y)
        return self._coefficients.setdefault(scenario, coefficients)

    def fill_signals(
        self,
        values: Array,
        selection: slice,
        phasors: Array,
        coefficients: Array,
        times: Sequence[Array],
    ) -> None:
        """Set `values`, of shape (signals, lanes, knots), to the signals in `selection`.

        `coefficients` has the shape (signals, lanes, intervals, 2). `times` are the knots of each
        interval.
        """
        quantities, indices = self._quantities[selection], self._phasor_indices[selection]
        ends = np.cumsum([len(interval_times) for interval_times in times])
        base_mva, nominal = float(self._case.base_mva), float(self._case.frequency)
        _fill_signals(values, phasors, indices, quantities, coefficients[selection], ends, base_mva)
        for index in np.flatnonzero(quantities == _F):
            _convert_to_frequency(values[index], np.concatenate(times), ends, nominal)


@compile_with_numba
def _convert_to_frequency(values: Array, time: Array, interval_ends: Array, nominal: float) -> None:
    """Replace each lane's angles in degrees by `nominal` plus their rate of change in Hz.

    That is the derivative of the parabola through the three nearest knots of the same interval, so
    it leaves out the phase jump at an event.
    """
    steps = time[1:] - time[:-1]
    for lane in range(len(values)):
        lane_values, start = values[lane], 0
        rates = (lane_values[1:] - lane_values[:-1]) / steps
        for end in interval_ends:
            for k in range(start, end):
                j = min(max(k - 1, start), end - 3)
                weight = (time[k] - time[j] + (time[k] - time[j + 1])) / (time[j + 2] - time[j])
                lane_values[k] = nominal + (rates[j] + (rates[j + 1] - rates[j]) * weight) / 360
            start = end


@compile_with_numba
def _fill_signals(
    out: Array,
    phasors: Array,
    phasor_indices: Array,
    quantities: Array,
    coefficients: Array,
    interval_ends: Array,
    base_mva: float,
) -> None:
    """Set `out` to each signal in its unit. For a frequency it is the angle, in degrees."""
    _, lane_count, knot_count = out.shape
    current = np.empty(knot_count, np.complex128)
    for signal, quantity in enumerate(quantities):
        for lane in range(lane_count):
            phasor = voltage = phasors[phasor_indices[signal, 0], lane]
            if quantity >= _I:
                phasor, far, start = current, phasors[phasor_indices[signal, 1], lane], 0
                for interval, end in enumerate(interval_ends):
                    a, b = coefficients[signal, lane, interval]
                    _fill_sum(current[start:end], a, voltage[start:end], b, far[start:end])
                    start = end
            if quantity in (_V, _I):
                _fill_magnitude(out[signal, lane], phasor)
            elif quantity in (_P, _Q):
                _fill_power(out[signal, lane], quantity == _P, base_mva, voltage, current)
            else:
                _fill_unwrapped_angle(out[signal, lane], phasor)


# Each of these is a plain loop from 0 over contiguous arrays, which the compiler vectorises. It
# does not vectorise complex products, so they are written in real arithmetic.


@compile_with_numba
def _fill_sum(out: Array, a: complex, x: Array, b: complex, y: Array) -> None:
    for k in range(len(out)):
        u, w = x[k], y[k]
        real = a.real * u.real - a.imag * u.imag + (b.real * w.real - b.imag * w.imag)
        imaginary = a.real * u.imag + a.imag * u.real + (b.real * w.imag + b.imag * w.real)
        out[k] = complex(real, imaginary)


@compile_with_numba
def _fill_magnitude(out: Array, phasor: Array) -> None:
    for k in range(len(out)):
        out[k] = math.sqrt(phasor[k].real * phasor[k].real + phasor[k].imag * phasor[k].imag)


@compile_with_numba
def _fill_power(out: Array, is_active: bool, base: float, voltage: Array, current: Array) -> None:
    for k in range(len(out)):
        v, i = voltage[k], current[k]
        p, q = v.real * i.real + v.imag * i.imag, v.imag * i.real - v.real * i.imag
        out[k] = base * (p if is_active else q)


@compile_with_numba
def _fill_unwrapped_angle(out: Array, phasor: Array) -> None:
    """Set `out` to the continuous angle of `phasor`, in degrees.

    The angle changes little in a step, so a short series for that change replaces most calls of
    ``atan2``, which takes many times as long.
    """
    changes, later = out[1:], phasor[1:]
    for k in range(len(changes)):
        u, w = later[k], phasor[k]
        dot = u.real * w.real + u.imag * w.imag
        t = (u.imag * w.real - u.real * w.imag) / dot
        s = t * t
        change = t * (1 - s * (1 / 3 - s * (1 / 5 - s * (1 / 7 - s * (1 / 9 - s * (1 / 11))))))
        is_small = (abs(t) < _MAX_SERIES_TANGENT) & (dot > _MIN_SERIES_PRODUCT)
        changes[k] = change * (180 / math.pi) if is_small else np.nan
    out[0], angle = np.nan, 0.0
    for k in range(len(out)):
        if math.isnan(out[k]):
            z = phasor[k]
            wrapped = 0.0 if abs(z) < MIN_PHASOR_MAGNITUDE else math.atan2(z.imag, z.real)
            wrapped *= 180 / math.pi
            angle = wrapped + 360 * np.rint((angle - wrapped) / 360)
        else:
            angle += out[k]
        out[k] = angle
