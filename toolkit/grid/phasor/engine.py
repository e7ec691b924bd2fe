"""Run groups of parameter sets through the events, with the phasor equations."""

from collections.abc import Sequence
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from toolkit.errors import ErrorCode, InputError
from toolkit.grid.batching import RunGroup, group_runs
from toolkit.grid.devices.generators import Generator
from toolkit.grid.events import REFERENCE_FIELDS, Fault
from toolkit.grid.phasor.kernel import NETWORK_TOLERANCE, PhasorKernel, build_phasor_kernel
from toolkit.grid.phasor.network import IntervalInputs, build_interval_inputs, find_zip_buses
from toolkit.grid.phasor.outputs import SignalWriter
from toolkit.grid.phasor.ports import describe_inverter_failure
from toolkit.grid.phasor.stepping import (
    StepSchedule,
    build_time_grid,
    choose_step,
    start_interval,
    to_knots,
)
from toolkit.grid.scenario import Scenario
from toolkit.grid.signals import get_signal_units
from toolkit.models.protocol import Array
from toolkit.models.recorded import RecordedInput


class PlayedSource(NamedTuple):
    """A `machine` whose complex internal `voltage` is a recording."""

    machine: str
    voltage: RecordedInput


class PhasorEngine:
    """Integrates by the classical Runge-Kutta method at a fixed step.

    The step is 10 ms, or a whole fraction of it if the case has faster dynamics. A run whose own
    parameters need less divides each step further, whatever else is in its batch.
    """

    precision = 1e-13

    def __init__(
        self, scenario: Scenario, step: float | None, played: PlayedSource | None = None
    ) -> None:
        self._scenario, self._requested_step, self._played = scenario, step, played
        case = scenario.case
        self.signals = get_signal_units(case)
        if all(machine.is_inverter for machine in case.machines):
            raise InputError(
                f"{case.machines[0].name} is an inverter plant, which follows a grid, and the case "
                "has none. Add a synchronous machine, a VoltageSource, or a GENCLS with H = 0.",
                ErrorCode.INVALID_MODEL,
            )
        if case._load_models or not all(isinstance(m.gen, Generator) for m in case.machines):
            self.precision = NETWORK_TOLERANCE
        build_interval_inputs(scenario)  # refuses an unbalanced fault now, and not at the first run

    @cached_property
    def step(self) -> float:
        """The spacing of the time grid, in seconds."""
        if self._requested_step:
            return self._requested_step
        scenario = self._scenario
        group = next(group_runs(scenario, {}, {}))
        kernel = self.build_kernel(group)
        workspace = kernel.integration.program.create_workspace(1)
        kernel.integration.program.fill_workspace(workspace, group.values, np.zeros(1, int))
        load_interval(kernel, workspace, build_interval_inputs(scenario)[:1])
        inputs = self._evaluate_inputs(scenario, np.full(1, self._get_begin(0.0)))
        step_inputs = np.stack([np.zeros(1), *inputs, *inputs], 1)
        rate = start_interval(kernel.integration, workspace, step_inputs)[0]
        for event in scenario.recorded_events:
            rate = max(rate, 0.75 / event.spacing)  # a step reads its middle too: two samples
        spacings = [field.spacing for field in scenario.recorded_fields]
        spacings += [self._played.voltage.spacing] if self._played else []
        return choose_step(rate, min(spacings, default=None))

    def compute_knots(self, time: Array, signals: Sequence[str]) -> list[Array]:
        """Return the grid that the signals are interpolated from."""
        return to_knots(self._build_grid(self._scenario, time))

    def run(self, group: RunGroup, time: Array, signals: Sequence[str], out: Array) -> None:
        """Simulate the runs of `group` into their rows of `out`, of shape (runs, signals, time)."""
        case, kernel = self._scenario.case, self.build_kernel(group)
        program = kernel.integration.program
        writer = SignalWriter(case, kernel, signals)
        grid = self._build_grid(group.scenarios[0], time)
        evaluate_inputs = partial(self._evaluate_inputs, group.scenarios[0])
        schedule = StepSchedule(self.step, grid, time, evaluate_inputs, writer.needs_all_knots)
        inverters = [machine.name for machine in case.machines if machine.is_inverter]

        def simulate_block(runs: Array, rows: Array) -> None:
            scenarios = [group.scenarios[run] for run in runs]
            intervals = [build_interval_inputs(scenario) for scenario in scenarios]
            workspace = program.create_workspace(len(runs))
            program.fill_workspace(workspace, group.values, runs)
            records = schedule.integrate(
                kernel.integration,
                workspace,
                writer.slots,
                lambda index: load_interval(kernel, workspace, [lane[index] for lane in intervals]),
            )
            for name in inverters:
                voltages = workspace[program.named_slots[name, "failed"].index, : len(rows)]
                for lane in np.flatnonzero(voltages > 0):
                    group.failures[int(rows[lane])] = describe_inverter_failure(
                        name, voltages[lane]
                    )
            writer.write(records, schedule, scenarios[: len(rows)], out, rows)

        # As the lanes outgrow the processor's cache, they cost as much as up to six single runs.
        max_scalar_count = min(1 + program.size // 15_000, 6)
        group.run_blocks(simulate_block, max_scalar_count, one_scenario=kernel.is_sparse)

    def build_kernel(self, group: RunGroup) -> PhasorKernel:
        """Return the compiled equations of `group`."""
        case, events = self._scenario.case, self._scenario.recorded_events
        return build_phasor_kernel(
            group.structures,
            len(find_zip_buses(case)),
            self._played.machine if self._played else "",
            tuple((event.machine, REFERENCE_FIELDS[event.kind]) for event in events),
            len(case.buses),
        )

    def _get_begin(self, first_time: float) -> float:
        if self._played:
            return self._played.voltage.begin
        return first_time if self._scenario.recorded_fields else min(first_time, 0.0)

    def _build_grid(self, scenario: Scenario, time: Array) -> list[Array]:
        """Return the times of the steps in each interval, up to just past the last sample."""
        anchors = [self._played.voltage.begin] if self._played else []
        anchors += [field.instants()[0] for field in scenario.recorded_fields]
        begin, anchor = self._get_begin(time[0]), anchors[0] if anchors else None
        has_fault = any(isinstance(event, Fault) for event in scenario.events.values())
        switchings = scenario.switching_times
        return build_time_grid(self.step, begin, switchings, time[-1], anchor, has_fault)

    def _evaluate_inputs(self, scenario: Scenario, times: Array) -> list[Array]:
        """Return each of the kernel's inputs at `times`."""
        ramps = [event.ramp(times) for event in scenario.recorded_events]
        if not self._played:
            return ramps
        voltage = self._played.voltage(times)
        return [voltage.real, voltage.imag, *ramps]


def load_interval(kernel: PhasorKernel, workspace: Array, lanes: list[IntervalInputs]) -> None:
    """Put each lane's network and references in `workspace`."""
    named_slots = kernel.integration.program.named_slots
    for inputs in {id(lane): lane for lane in lanes}.values():
        network, constants = inputs.network, inputs.network.constants | inputs.event_values
        values = {named_slots[key].index: x for key, x in constants.items() if key in named_slots}
        if kernel.is_sparse:
            values[named_slots["table"].index] = network.table.ctypes.data
            matrix = network.compute_self_gains(kernel.iterated_sources)
        else:
            matrix = network.matrix
        slots, is_selected = np.r_[kernel.matrix, list(values)], [lane is inputs for lane in lanes]
        workspace[slots[:, None], is_selected] = np.r_[matrix, list(values.values())][:, None]
