"""Choose the step, take the lanes through the switchings, and interpolate to the samples."""

import math
from collections.abc import Sequence

import numpy as np
from scipy import sparse

from toolkit.errors import ErrorCode, InputError
from toolkit.grid.batching import RunGroup, group_runs
from toolkit.grid.emt.circuit import (
    PHASE_ROTATIONS,
    Circuit,
    check_passive,
    check_supported,
    find_highest_resonance,
)
from toolkit.grid.emt.kernel import EmtKernel, build_emt_kernel
from toolkit.grid.emt.meters import MeterRecorder, build_meter, get_waveform_units
from toolkit.grid.scenario import Scenario
from toolkit.grid.signals import get_signal_units
from toolkit.models.compiler.fixed_step import (
    call_function,
    estimate_spectral_radius,
    integrate_fixed_step,
)
from toolkit.models.compiler.program import LANES
from toolkit.models.interpolation import build_interpolation_matrix
from toolkit.models.protocol import Array

DEFAULT_STEP = 50e-6
MAX_STEP_COUNT = 100_000_000

_MAX_STEP_DIVISOR = 25  # of the default step
_KNOT_SPACING = 1e-3  # seconds
_MAX_RATE_TIMES_STEP = 0.8  # Adams-Bashforth is stable up to 1
_CHUNK_STEP_COUNT = 4096  # steps whose records are in memory at once
_MAX_ARC_CYCLE_COUNT = 10  # a pole that has met no current zero by then chops the current


class EmtEngine:
    """Integrates instantaneous three-phase values at a fixed step.

    The step is 50 µs, or a whole fraction of it if the case needs less. Phase voltages and
    currents are interpolated from the steps, and all other signals from knots about 1 ms apart.
    """

    precision = 1e-13

    def __init__(self, scenario: Scenario, step: float | None) -> None:
        check_supported(scenario)
        self._waveform_units = get_waveform_units(scenario.case)
        self.signals = get_signal_units(scenario.case) | self._waveform_units
        self.step = _choose_step(scenario, step)
        self._stride = max(round(_KNOT_SPACING / self.step), 1)
        self._steps_per_cycle = 1 / (scenario.case.frequency * self.step)
        # A sample depends on the steps up to half a cycle beyond the knots around it.
        self._margin = math.ceil(self._steps_per_cycle / 2) + 4 * self._stride

    def compute_knots(self, time: Array, signals: Sequence[str]) -> list[Array] | None:
        """Return the grid that `signals` are interpolated from, unless one is instantaneous."""
        if any(name in self._waveform_units for name in signals):
            return None
        return [self._select_steps(time, self._stride) * self.step]

    def run(self, group: RunGroup, time: Array, signals: Sequence[str], out: Array) -> None:
        """Simulate the runs of `group` into their rows of `out`, of shape (runs, signals, time)."""
        step = self.step
        circuits = {scenario: Circuit(scenario) for scenario in dict.fromkeys(group.scenarios)}
        circuit = circuits[group.scenarios[0]]
        kernel = _build_kernel(group, circuit)
        meters = [build_meter(circuit, kernel, name, self._stride * step) for name in signals]
        slots = np.unique([slot for meter in meters for slot in meter.slots])
        earliest = min([time[0], -0.01, *circuit.scenario.switching_times])
        self._check_span(earliest, time[-1])
        begin = math.floor(earliest / step) - self._margin
        end = math.ceil(time[-1] / step) + self._margin
        kinds = {meter.kind for meter in meters}
        plans = {kind: self._plan_sampling(kind, time, earliest) for kind in kinds}

        def simulate_block(runs: Array, rows: Array) -> None:
            stepper = _Stepper(
                group, runs, [circuits[group.scenarios[r]] for r in runs], step, begin
            )
            is_too_stiff = stepper.estimate_fastest_rate() * step > _MAX_RATE_TIMES_STEP
            window = self._steps_per_cycle
            recorders = [MeterRecorder(m, plans[m.kind][0], window, LANES) for m in meters]
            for first in range(begin + 1, end + 1, _CHUNK_STEP_COUNT):
                chunk = stepper.advance(min(_CHUNK_STEP_COUNT, end + 1 - first), slots)
                records = dict(zip(slots.tolist(), chunk.swapaxes(0, 1), strict=True))
                times = np.arange(first, first + len(chunk)) * step
                for recorder in recorders:
                    recorder.add_records(records, first, times)
            for column, meter in enumerate(meters):
                samples = plans[meter.kind][1] @ meter.convert(recorders.pop(0).values)
                out[rows, column] = samples[:, : len(rows)].T
            for row in rows[is_too_stiff[: len(rows)]].tolist():
                group.failures[row] = (
                    f"A machine or a controller is too fast for the EMT engine's step of {step:g} "
                    "s. Give GridModel a shorter step."
                )
            valid_until = (stepper.get_divergence_step() - self._margin + 2) * step
            valid_counts = time.searchsorted(valid_until)
            for row, valid_count in zip(rows, valid_counts, strict=False):
                out[row, :, valid_count:] = np.nan

        group.run_blocks(simulate_block)

    def _check_span(self, first_time: float, last_time: float) -> None:
        if (last_time - first_time) / self.step > MAX_STEP_COUNT:
            raise InputError(
                f"Going from t = {first_time:g} to {last_time:g} s takes over {MAX_STEP_COUNT:,} "
                f"steps of {self.step:g} s. Count the time in seconds from the start of the "
                "record, or shorten the record.",
                ErrorCode.LIMIT_EXCEEDED,
            )

    def _select_steps(self, time: Array, stride: int) -> Array:
        """Return every `stride`-th step, such that each sample has two on either side."""
        self._check_span(time[0], time[-1])
        first, last = (math.floor(t / (stride * self.step)) for t in (time[0], time[-1]))
        return stride * np.arange(first - 1, last + 3)

    def _plan_sampling(
        self, kind: str, time: Array, earliest: float
    ) -> tuple[Array, sparse.csr_array]:
        """Return the steps at which a meter of that `kind` is kept, and the matrix to `time`."""
        if kind == "phasor":  # all knots, to unwrap from the start and differentiate at the ends
            spacing = self._stride * self.step
            span = np.array([earliest - spacing, time[-1] + spacing])
            steps = self._select_steps(span, self._stride)
            return steps, build_interpolation_matrix([steps * self.step], time)
        steps = self._select_steps(time, 1 if kind == "wave" else self._stride)
        matrix = build_interpolation_matrix([steps * self.step], time)
        is_used = np.zeros(len(steps), bool)
        is_used[matrix.indices] = True
        return steps[is_used], matrix if is_used.all() else matrix[:, is_used]


def _build_kernel(group: RunGroup, circuit: Circuit) -> EmtKernel:
    bus_count = len(circuit.scenario.case.buses)
    return build_emt_kernel(group.structures, tuple(circuit.components), bus_count)


def _choose_step(scenario: Scenario, requested: float | None) -> float:
    """Return the step, or raise `InputError` if the case cannot be run with it."""
    circuit = Circuit(scenario)
    check_passive(circuit)
    group = next(group_runs(scenario, {}, {}))
    first_step = math.floor(min([0.0, *scenario.switching_times]) / DEFAULT_STEP - 2)
    stepper = _Stepper(group, np.zeros(LANES, int), [circuit] * LANES, DEFAULT_STEP, first_step)
    rate = stepper.estimate_fastest_rate()[0]
    resonance, bus = find_highest_resonance(circuit)
    frequency = scenario.case.frequency
    max_step, reason = min(
        (1 / (40 * frequency), f"a cycle at {frequency:g} Hz needs 40 steps"),
        (0.5 / max(resonance, 1), f"the network resonates at {resonance:.0f} Hz near bus {bus}"),
        (
            _MAX_RATE_TIMES_STEP / rate,
            f"a machine or a controller has a time constant of {1 / rate:.2g} s",
        ),
    )
    step = requested or DEFAULT_STEP / min(math.ceil(DEFAULT_STEP / max_step), _MAX_STEP_DIVISOR)
    if step > max_step:
        raise InputError(
            f"A step of {step:g} s is too large for the EMT engine: {reason}. Give a step of "
            f"{0.95 * max_step:.2g} s or less.",
            ErrorCode.OUT_OF_RANGE,
        )
    return step


class _Stepper:
    """The `runs` of `group`, each in a lane with its entry of `circuits`, from `first_step` on.

    Step n is at the time ``n·step``, and all times here are counted in steps. A step that holds a
    switching is the mean of that step in the networks before and after, weighted by how long each
    lasts. The result is therefore continuous in the time of the switching. The two steps after it
    are each made of two half steps of backward Euler, which leave no numerical ringing.
    """

    def __init__(
        self,
        group: RunGroup,
        runs: Array,
        circuits: Sequence[Circuit],
        step: float,
        first_step: int,
    ) -> None:
        first, case = circuits[0], circuits[0].scenario.case
        self._kernel = kernel = _build_kernel(group, first)
        self._now, self._workspace = first_step, kernel.program.create_workspace()
        named_slots = kernel.program.named_slots
        base_ratios = {(m.name, "base ratio"): case.base_mva / m.mva for m in case.machines}
        timing = {"h": step, "omega_base": 2 * math.pi * case.frequency}
        kernel.program.fill_workspace(self._workspace, group.values | base_ratios | timing, runs)

        self._companions = np.stack([c.compute_companion_models(step) for c in circuits], -1)
        self._companion_slots = [
            [named_slots[key, k].index for k in range(len(first.components))] for key in "gab"
        ]
        self._emf_slots = kernel.get_phase_slots("e", range(len(case.machines)))
        self._pole_slots = kernel.get_phase_slots("closed", range(len(first.breakers))).ravel()
        sensed = [breaker.component for breaker in first.breakers]
        self._current_slots = kernel.get_phase_slots("i", sensed).ravel()
        keys = [key for key, _, _ in first.reference_steps]
        self._reference_slots = np.array([named_slots[key].index for key in keys], int)

        # These have a row for each pole or each step of a reference, and a column for each lane.
        close_times = [[t for b in c.breakers for t in b.close_times] for c in circuits]
        trip_times = [[b.trip_time for b in c.breakers for _ in range(3)] for c in circuits]
        reference_times = [[time for _, _, time in c.reference_steps] for c in circuits]
        self._close_times, self._trip_times, self._reference_times = (
            np.transpose(times) / step for times in (close_times, trip_times, reference_times)
        )
        self._trip_times[self._close_times == np.inf] = np.inf  # the unfaulted phases of a fault
        self._open_times = self._trip_times + _MAX_ARC_CYCLE_COUNT / case.frequency / step
        self._reference_sizes = np.transpose([[x[1] for x in c.reference_steps] for c in circuits])
        self._load_network(first_step)
        self._load_steady_state(circuits, case.frequency * step)

    def _load_steady_state(self, circuits: Sequence[Circuit], cycles_per_step: float) -> None:
        """Put the power flow's sine waves, which the discrete equations keep, in every lane."""
        workspace, named_slots = self._workspace, self._kernel.program.named_slots
        phase = math.remainder(self._now * cycles_per_step, 1)
        workspace[named_slots["phase"].index] = phase - 3 * cycles_per_step
        for _ in range(3):  # fills the history of the fluxes
            self._call("sources")
        rotations = PHASE_ROTATIONS * np.exp(2j * np.pi * phase)
        for circuit in dict.fromkeys(circuits):
            case, flow = circuit.scenario.case, circuit.scenario.flow
            values: dict[tuple[object, ...], float] = {}
            phasor_sets = flow.voltage, *circuit.compute_steady_state()
            for kind, phasors in zip("vui", phasor_sets, strict=True):
                waves = np.outer(phasors, rotations).real
                values |= {(kind, *index): value for index, value in np.ndenumerate(waves)}
            for machine, power in zip(case.machines, flow.generation, strict=True):
                v = abs(flow.voltage[case.bus_index(machine.bus)])
                filtered = {
                    "v": v * v,
                    "p": power.real / machine.mva,
                    "q": power.imag / machine.mva,
                }
                values |= {(machine.name, "filtered", key): x for key, x in filtered.items()}
            keys = [key for key in values if key in named_slots]
            slots, lanes = (
                [named_slots[key].index for key in keys],
                [c is circuit for c in circuits],
            )
            workspace[np.ix_(slots, lanes)] = [[values[key]] for key in keys]

    def estimate_fastest_rate(self) -> Array:
        """Return the rate of the fastest mode of the machines and controllers by lane, in 1/s."""
        program, states, rates = self._kernel
        return estimate_spectral_radius(program.addresses["plants"], self._workspace, states, rates)

    def get_divergence_step(self) -> Array:
        """Return the step at which each lane diverged, or infinity."""
        count = self._workspace[self._kernel.program.named_slots["diverged steps"].index]
        return np.where(count == 0, np.inf, self._now - np.ceil(count))

    def advance(self, step_count: int, slots: Array) -> Array:
        """Take `step_count` steps, and return `slots` after each: (steps, slots, lanes)."""
        end, pieces = self._now + step_count, []
        address, workspace = self._kernel.program.addresses["step"], self._workspace
        no_inputs = np.empty(0, int), np.empty((0, 0))
        while self._now < end:
            if plain_count := int(min(self._count_plain_steps(), end - self._now)):
                self._load_network(self._now)
                ones = np.ones(plain_count, int)
                pieces.append(integrate_fixed_step(address, workspace, ones, *no_inputs, slots))
            else:
                self._take_switching_step()
                pieces.append(workspace[None, slots])
            self._now += plain_count or 1
        return pieces[0] if len(pieces) == 1 else np.concatenate(pieces)

    def _count_plain_steps(self) -> float:
        """Return how many steps can pass before anything switches or waits for a current zero."""
        begins = np.concatenate([self._close_times, self._trip_times, self._reference_times])
        ends = np.concatenate([self._close_times + 2, self._open_times + 2, self._reference_times])
        return max(np.floor(begins[ends > self._now].min(initial=np.inf)) - self._now, 0)

    def _take_switching_step(self) -> None:
        now, initial = self._now, self._workspace.copy()
        instants = np.concatenate([self._close_times, self._open_times])
        latest = np.where(instants <= now, instants, -np.inf).max(axis=0, initial=-np.inf)
        damping = np.clip(latest + 2 - now, 0, 1)
        result = self._try_step(initial, now, damped=False)
        if damping.any():
            damped = self._try_step(initial, now, damped=True)
            result = np.where(damping > 0, result + damping * (damped - result), result)
        self._open_at_current_zeros(initial[self._current_slots], result[self._current_slots])

        # Add the effect of each switching within this step, for the time that remains after it.
        instants = np.concatenate([self._close_times, self._open_times])
        time, before = np.full(len(damping), float(now)), result
        while True:
            time = np.where(instants > time, instants, np.inf).min(axis=0, initial=np.inf)
            if not (is_inside := time < now + 1).any():
                break
            after = self._try_step(initial, np.minimum(time, now + 1), damped=True)
            result = np.where(is_inside, result + (now + 1 - time) * (after - before), result)
            before = after
        self._workspace[:] = result

    def _open_at_current_zeros(self, before: Array, after: Array) -> None:
        """Set the time at which each tripped pole opens, if its current crosses zero now."""
        now, trip_times = self._now, self._trip_times
        zero_time = now + np.maximum(before / (before - after), 1e-6)
        zero_time = np.where(before == after, np.maximum(trip_times, now + 1e-6), zero_time)
        crossed = (before * after <= 0) & (zero_time >= trip_times) & (self._close_times < now)
        np.minimum(self._open_times, zero_time, out=self._open_times, where=crossed)

    def _try_step(self, initial: Array, time: Array | float, damped: bool) -> Array:
        """Return the workspace one step after `initial`, with the breakers as at `time`."""
        workspace = self._workspace
        workspace[:] = initial
        self._load_network(time, damped)
        if damped:
            self._call("sources")
            emfs = workspace[self._emf_slots]
            for half_step_emfs in ((initial[self._emf_slots] + emfs) / 2, emfs):
                workspace[self._emf_slots] = half_step_emfs
                self._call("network")
            self._call("plants")
        else:
            self._call("step")
        return workspace.copy()

    def _load_network(self, time: Array | float, damped: bool = False) -> None:
        """Set the companion models, the poles and the references, and factorise the network."""
        workspace = self._workspace
        workspace[self._companion_slots] = self._companions[int(damped)]
        workspace[self._pole_slots] = (self._close_times <= time) & (time < self._open_times)
        workspace[self._reference_slots] = 0
        fractions = np.clip(self._now + 1 - self._reference_times, 0, 1)
        np.add.at(workspace, self._reference_slots, self._reference_sizes * fractions)
        self._call("prepare")

    def _call(self, function: str) -> None:
        call_function(self._kernel.program.addresses[function], self._workspace)
