"""Sort a batch of runs into groups that share compiled code, and find each run's initial state."""

from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from toolkit.compute import get_core_count
from toolkit.errors import InputError
from toolkit.grid.devices.tracing import (
    ALL_RUNS,
    InitialState,
    MixedBranchesError,
    PlantStructure,
    StartWarning,
)
from toolkit.grid.plants import initialize_load, initialize_plant
from toolkit.grid.scenario import Scenario
from toolkit.models.compiler.program import LANES
from toolkit.models.protocol import Array, count_runs

type Initializer = Callable[
    [Scenario, list[Scenario], Mapping[str, Array], dict[int, str]], list[InitialState]
]
"""From the base scenario, each run's scenario, the varied parameters and failures, to plants."""

# The initial states of a scenario's plants, by name. A fit varies only a few of a case's plants.
_NOMINAL_STATES: WeakKeyDictionary[Scenario, dict[str, InitialState]] = WeakKeyDictionary()


@dataclass
class RunGroup:
    """Runs with the same equations and the same switching times.

    `rows` are their indices in the batch. `scenarios` has one entry for each run, and runs with the
    same network share the object. Each of `values` is a number or an array by run. An engine that
    knows why a run diverged says so in `failures`, by row.
    """

    rows: Array
    scenarios: list[Scenario]
    structures: tuple[PlantStructure, ...]
    values: dict[tuple[str, Any], Any]
    warnings: list[StartWarning]
    failures: dict[int, str] = field(default_factory=dict)

    def run_blocks(
        self,
        simulate: Callable[[Array, Array], None],
        max_scalar_count: int = 0,
        one_scenario: bool = False,
    ) -> None:
        """Call ``simulate(runs, rows)`` for each block of runs that fills a workspace, in threads.

        `runs` has each lane's index in the group; spare lanes repeat the last run. `rows` has the
        rows in the batch, without those repeats. A remainder of up to `max_scalar_count` runs gets
        a single lane each. With `one_scenario`, the lanes of a block share their scenario.
        """
        run_sets: dict[int, list[int]] = {}
        for run, scenario in enumerate(self.scenarios):
            run_sets.setdefault(id(scenario) if one_scenario else 0, []).append(run)
        blocks: list[Array] = []
        for run_set in run_sets.values():
            for first in range(0, len(run_set), LANES):
                runs = np.array(run_set[first : first + LANES])
                padded = runs[np.minimum(np.arange(LANES), len(runs) - 1)]
                blocks += list(runs[:, None]) if len(runs) <= max_scalar_count else [padded]

        def run_block(runs: Array) -> None:
            with np.errstate(all="ignore"):  # a diverged lane holds NaN
                simulate(runs, self.rows[runs[: runs.argmax() + 1]])

        thread_count = min(get_core_count(), len(blocks))
        with ThreadPoolExecutor(thread_count) as pool:
            list(pool.map(run_block, blocks) if thread_count > 1 else map(run_block, blocks))


def _initialize_case(
    base: Scenario, scenarios: list[Scenario], varied: Mapping[str, Array], failures: dict[int, str]
) -> list[InitialState]:
    """Return the initial states of the machines, followed by those of the dynamic loads."""
    case = scenarios[0].case
    voltages, generation = scenarios[0].flow
    if any(scenario.flow is not scenarios[0].flow for scenario in scenarios):
        voltages = np.transpose([scenario.flow.voltage for scenario in scenarios])
        generation = np.transpose([scenario.flow.generation for scenario in scenarios])
    has_base_flow = all(scenario.flow is base.flow for scenario in scenarios)
    cached = _NOMINAL_STATES.setdefault(base, {}) if has_base_flow else {}
    varied_plants = {name.partition(".")[0] for name in varied}
    states = []
    for machine, power in zip(case.machines, generation, strict=True):
        is_varied = machine.name in varied_plants
        if is_varied or (state := cached.get(machine.name)) is None:
            voltage = voltages[case.bus_index(machine.bus)]
            state = initialize_plant(machine, varied, voltage, power, failures, scenarios)
            if not is_varied and not failures:
                cached[machine.name] = state
        states.append(state)
    loads = [initialize_load(case, name, varied, voltages, failures) for name in case._load_models]
    return states + loads


def group_runs(
    base: Scenario,
    parameters: Mapping[str, Array],
    failures: dict[int, str],
    initialize: Initializer = _initialize_case,
) -> Iterator[RunGroup]:
    """Yield the groups of a batch. A run that cannot be made gets its reason in `failures`."""
    scenarios = _build_scenarios(base, parameters, failures)
    rows_by_times: dict[tuple[float, ...], list[int]] = {}
    for row, scenario in scenarios.items():
        rows_by_times.setdefault(tuple(scenario.switching_times), []).append(row)

    pending = [np.array(rows) for rows in rows_by_times.values()]
    while pending:
        rows = pending.pop()
        group_scenarios = [scenarios[row] for row in rows]
        varied = {name: np.asarray(column, float)[rows] for name, column in parameters.items()}
        group_failures: dict[int, str] = {}
        try:
            states = initialize(base, group_scenarios, varied, group_failures)
        except MixedBranchesError as error:
            pending += [rows[error.mask], rows[~error.mask]]
            continue
        if group_failures:  # initialise the rest again without the failed runs
            for run, row in enumerate(rows.tolist()):
                if reason := group_failures.get(run, group_failures.get(ALL_RUNS)):
                    failures[row] = reason
            if remaining := [row for row in rows if row not in failures]:
                pending.append(np.array(remaining))
            continue
        group = RunGroup(rows, group_scenarios, tuple(s.structure for s in states), {}, [])
        for state in states:
            group.values |= state.values
            group.warnings += state.warnings
        yield group
        failures |= group.failures


def _build_scenarios(
    base: Scenario, parameters: Mapping[str, Array], failures: dict[int, str]
) -> dict[int, Scenario]:
    """Return each row's scenario. Rows with the same network and events share the object."""
    names = [name for name in parameters if base.is_affected_by(name)]
    by_values: dict[tuple[float, ...], Scenario] = {(): base}
    scenarios = {}
    for row in range(count_runs(parameters)):
        values = tuple(float(parameters[name][row]) for name in names)
        try:
            if values not in by_values:
                by_values[values] = base.with_parameters(dict(zip(names, values, strict=True)))
            scenarios[row] = by_values[values]
        except InputError as error:
            failures[row] = str(error)
    return scenarios
