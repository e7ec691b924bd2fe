"""The estimation problem that every algorithm takes: experiments and free parameters."""

from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from toolkit.errors import ErrorCode, InputError, SimulationError, check_names
from toolkit.estimation.batching.compression import MissingSamplesError
from toolkit.estimation.batching.pooling import SimulationRequest, Task, gather, run_task
from toolkit.estimation.channel import Channel
from toolkit.estimation.experiment import Experiment, is_compressed
from toolkit.estimation.parameters import (
    Bounds,
    ParameterSpace,
    Priors,
    Values,
    build_parameter_space,
)
from toolkit.models.protocol import Array, Model, Parameter, as_number

type Models = Model | Sequence[Model]
type Data = xr.Dataset | Sequence[xr.Dataset]
type NoiseStd = float | Mapping[str, ArrayLike] | None
type Loss = Literal["squares", "huber"]

_MAX_POOLED_VALUE_COUNT = 1_000_000  # values of one simulation, times the tasks in a pool
_MAX_BATCH_VALUE_COUNT = 2_000_000  # values in one batch of a model with lanes


@dataclass(frozen=True, eq=False)
class Problem:
    """The `experiments`, the `space` of their free parameters, and other values that are `fixed`.

    Parameters of the same name are shared between the experiments. `build_problem` makes a problem
    from a user's arguments.
    """

    experiments: Sequence[Experiment]
    space: ParameterSpace
    fixed: dict[str, float] = field(default_factory=dict)
    loss: Loss = "squares"

    @property
    def parameters(self) -> dict[str, Parameter]:
        """Every parameter of the models, by name."""
        return collect_parameters([experiment.model for experiment in self.experiments])

    @property
    def labels(self) -> list[str]:
        """The name of each channel: ``"2:SM1.p"`` in the second of several experiments."""
        return _build_labels([experiment.signals for experiment in self.experiments])

    @property
    def channels(self) -> list[Channel]:
        """The channels of all the experiments."""
        return [channel for experiment in self.experiments for channel in experiment.channels]

    @property
    def lanes(self) -> int:
        """How many runs every model makes at the cost of one."""
        return min(experiment.lanes for experiment in self.experiments)

    @property
    def precision(self) -> float:
        """The relative error of the least precise model."""
        return max(experiment.precision for experiment in self.experiments)

    @property
    def output_size(self) -> int:
        """The number of values that one simulation of every experiment gives."""
        return sum(experiment.output_size for experiment in self.experiments)

    @property
    def has_measured_inputs(self) -> bool:
        """Whether any model is driven by recordings."""
        return any(experiment.disturbances for experiment in self.experiments)

    @property
    def has_unknown_start(self) -> bool:
        """Whether any model starts off steady state, because its inputs move before the event."""
        return any(e.disturbances and e.disturbances.has_unknown_start for e in self.experiments)

    @property
    def realization_count(self) -> int | None:
        """The number of realizations, or None for a single recording."""
        return self.experiments[0].data.sizes.get("realization")

    def get_values(self, point: Array) -> dict[str, float]:
        """Return the fixed values and those at `point`, by name."""
        return self.fixed | self.space.to_dict(point)

    # Derived problems

    def select_parameters(self, start: Values, fixed: Values | None = None) -> Problem:
        """Return the problem with only the parameters in `start` free, and more values `fixed`."""
        return replace(self, space=self.space.select(start), fixed=self.fixed | dict(fixed or {}))

    def select_realizations(self, indices: int | slice) -> Problem:
        """Return the problem with one realization, or a slice of them."""
        return replace(self, experiments=[e.select_realizations(indices) for e in self.experiments])

    def compress(self) -> Problem:
        """Return the problem with each long record on its model's own time grid."""
        if self.has_measured_inputs:  # their noise couples the channels, sample by sample
            return self
        names = [*self.space.names, *self.fixed]
        return replace(self, experiments=[e.compress(names) for e in self.experiments])

    def load_realizations(self, compress: bool = True) -> list[Problem]:
        """Return a problem for each realization, with its samples loaded.

        With `compress`, long records without missing samples are compressed.
        """
        if not compress and any(is_compressed(e.data) for e in self.experiments):
            raise InputError(
                "This needs every sample. Pass the data as they were before compress.",
                ErrorCode.UNSUPPORTED,
            )
        if compress:
            with suppress(MissingSamplesError):
                return self.compress()._load_realizations()
        return self._load_realizations()

    def _load_realizations(self) -> list[Problem]:
        problems = [self.select_realizations(k) for k in range(self.realization_count or 1)]
        for problem in problems:
            problem.channels  # noqa: B018  (loads and validates the samples)
        return problems

    def load_first_recording(self, compress: bool = True) -> Problem:
        """Return the problem of the first realization, with its samples loaded."""
        return self.select_realizations(0).load_realizations(compress)[0]

    def load_single_recording(self, compress: bool = True) -> Problem:
        """Return what `load_first_recording` does, but refuse data that have realizations."""
        if self.realization_count is not None:
            raise InputError(
                "This takes one recording. Choose it with data.isel(realization=0).",
                ErrorCode.SHAPE_MISMATCH,
            )
        return self.load_first_recording(compress)

    # Simulations

    def build_requests(self, experiment: Experiment, points: Array) -> list[SimulationRequest]:
        """Return the requests that simulate `experiment` at `points`, in batches of bounded size.

        A model without lanes gets one batch, which it may run in parallel processes.
        """
        lanes = experiment.lanes
        batch_size = max(_MAX_BATCH_VALUE_COUNT // experiment.output_size // lanes, 1) * lanes
        batch_size = batch_size if lanes > 1 else len(points)
        values = self.space.to_values(points)
        batches = (
            values[first : first + batch_size] for first in range(0, len(points), batch_size)
        )
        return [
            experiment.build_request(self.fixed | dict(zip(self.space.names, x.T, strict=True)))
            for x in batches
        ]

    def request_outputs(self, points: Array) -> Task[list[Array]]:
        """Return each experiment's output at the rows of `points`: (points, signals, time)."""
        columns = dict(zip(self.space.names, self.space.to_values(points).T, strict=True))
        return (yield [e.build_request(self.fixed | columns) for e in self.experiments])

    def request_residuals(self, points: Array) -> Task[list[Array]]:
        """Return each experiment's residual vector, with a row for each of `points`."""
        residuals = []
        for experiment in self.experiments:
            batches = []
            for request in self.build_requests(experiment, points):
                (outputs,) = yield [request]
                batches.append(experiment.compute_residual(outputs))
            residuals.append(batches[0] if len(batches) == 1 else np.vstack(batches))
        return residuals

    def simulate(self, points: Array) -> list[Array]:
        """Return each channel's output at the rows of `points`, of shape (points, time)."""
        outputs = run_task(self.request_outputs(points))
        return [signal for output in outputs for signal in output.swapaxes(0, 1)]

    def compute_residuals(self, points: Array) -> list[Array]:
        """Return what `request_residuals` does, at once."""
        return run_task(self.request_residuals(points))

    def gather[T](self, tasks: Iterable[Task[T]]) -> Task[list[T]]:
        """Combine `tasks` on this problem's models into one, whose simulations share batches."""
        pool_size = min(self.lanes, _MAX_POOLED_VALUE_COUNT // self.output_size)
        return gather(tasks, max(pool_size, 1))

    def run_tasks[T](self, tasks: Iterable[Task[T]]) -> list[T]:
        """Return the results of `tasks`. No result depends on which tasks share a batch."""
        return run_task(self.gather(tasks))

    def can_simulate(self, values: Values) -> bool:
        """Return whether every model gives a finite residual at `values`."""
        return is_finite(self.compute_residuals(self.space.build_point(values)[None]))

    def build_simulation_error(self, point: Array) -> SimulationError:
        """Return the error for a `point` at which a simulation failed, with the model's reason."""
        batches = (experiment.run(self.get_values(point)) for experiment in self.experiments)
        reason = next((text for batch in batches for text in batch.failures.values()), "")
        values = [f"{name} = {value:g}" for name, value in self.space.to_dict(point).items()]
        location = ", ".join(values) if 0 < len(values) <= 12 else "the starting values"
        return SimulationError(
            f"The model cannot be run at {location}. "
            + (reason or "It diverges. Choose values for which it is stable."),
            ErrorCode.RUN_FAILED if reason else ErrorCode.DIVERGED,
        )


def build_problem(
    model: Models,
    data: Data,
    start: Values,
    bounds: Bounds | None = None,
    fixed: Values | None = None,
    *,
    priors: Priors | None = None,
    noise_std: NoiseStd = None,
    loss: Loss = "squares",
    activate: bool = True,
) -> Problem:
    """Validate the arguments that the public functions share, and return their problem.

    See `fit` for those arguments, and `build_parameter_space` for `activate`. A Jacobian needs it,
    and a finite perturbation does not.
    """
    check_names("loss", [loss], ["squares", "huber"])
    models, datasets = as_list(model), as_list(data)
    if len(models) != len(datasets) or not models:
        raise InputError(
            "Give one model and one Dataset, or two lists of the same length.",
            ErrorCode.SHAPE_MISMATCH,
        )
    levels = _distribute_noise_std(noise_std, datasets)
    experiments = [
        _mask_blind_samples(Experiment(one, dataset, noise_std=level))
        for one, dataset, level in zip(models, datasets, levels, strict=True)
    ]
    counts = {dataset.sizes.get("realization") for dataset in datasets}
    if len(counts) > 1 or counts == {0}:
        raise InputError(
            "Every event's data must have the same number of realizations, from 1.",
            ErrorCode.SHAPE_MISMATCH,
        )
    parameters = collect_parameters(models)
    space = build_parameter_space(parameters, start, bounds, priors, activate=activate)
    if fixed:
        build_parameter_space(parameters, fixed)  # validates the names and the values
    problem = Problem(experiments, space, dict(fixed or {}), loss)
    for experiment in experiments:
        if experiment.compression:
            pieces = experiment.get_knots([*space.names, *problem.fixed])
            if not pieces or not np.array_equal(np.concatenate(pieces), experiment.simulation_time):
                raise InputError(
                    "These data were compressed for another time grid than the model has with "
                    "these parameters. Pass the original data, or compress them again.",
                    ErrorCode.CONFLICTING_VALUES,
                )
    return problem


def _mask_blind_samples(experiment: Experiment) -> Experiment:
    """Return `experiment` without the samples in its model's `blind` stretches.

    A model cannot predict those from its recorded inputs, so they would bias every estimate.
    """
    if not (stretches := getattr(experiment.model, "blind", ())):
        return experiment
    data = experiment.data
    for begin, end in stretches:
        data = data.where((data["time"] < begin) | (data["time"] > end))
    return experiment.with_data(data)


def collect_parameters(model: Models) -> dict[str, Parameter]:
    """Return the parameters of one or several models. Of a shared name, the first model's."""
    return {
        name: parameter
        for one in reversed(as_list(model))
        for name, parameter in getattr(one, "parameters", {}).items()
    }


def check_steady_until(steady_until: float | Sequence[float], count: int) -> list[float]:
    """Return the end of the steady stretch for each of `count` experiments."""
    times = [as_number("steady_until", time) for time in as_list(steady_until)]
    if len(times) not in (1, count):
        raise InputError(
            f"steady_until has {len(times)} values. Give one, or one for each of the {count} "
            "recordings.",
            ErrorCode.SHAPE_MISMATCH,
        )
    return times * (count // len(times))


def as_list(item: Any) -> list[Any]:
    """Return a list or a tuple as a list, and anything else inside one."""
    return list(item) if isinstance(item, list | tuple) else [item]


def select_first_realization(data: Data) -> list[xr.Dataset]:
    """Return the first recording of each event."""
    return [dataset.isel(realization=0, missing_dims="ignore") for dataset in as_list(data)]


def is_finite(arrays: Iterable[Array]) -> bool:
    """Return whether every entry of `arrays` is finite."""
    return all(np.isfinite(array).all() for array in arrays)


def _build_labels(signals: Sequence[Sequence[str]]) -> list[str]:
    return [
        f"{number}:{name}" if len(signals) > 1 else name
        for number, names in enumerate(signals, 1)
        for name in names
    ]


def _distribute_noise_std(noise_std: Any, datasets: list[xr.Dataset]) -> list[dict[str, Any]]:
    """Return the levels of each Dataset's signals. A key is a signal's name, or its label."""
    signals = [[str(name) for name in getattr(data, "data_vars", ())] for data in datasets]
    if not isinstance(noise_std, Mapping):
        return [{} if noise_std is None else dict.fromkeys(names, noise_std) for names in signals]
    valid_keys = [*(name for names in signals for name in names), *_build_labels(signals)]
    check_names("signal in noise_std", noise_std, dict.fromkeys(valid_keys))
    return [
        {
            name: level
            for name in names
            if (level := noise_std.get(f"{number}:{name}", noise_std.get(name))) is not None
        }
        for number, names in enumerate(signals, 1)
    ]
