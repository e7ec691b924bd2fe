"""How information builds up, and how little of a test reaches a required accuracy."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cache

import numpy as np
import xarray as xr

from toolkit.analysis.design_problem import DesignProblem, Prediction
from toolkit.analysis.identifiability import resolve_accuracy_goals
from toolkit.analysis.uncertainty import Uncertainty
from toolkit.errors import ErrorCode, InputError
from toolkit.estimation.dataset import build_attributes, build_result
from toolkit.estimation.decomposition import compute_qr_factor
from toolkit.estimation.estimator import (
    NoiseKind,
    has_model_error,
    linearize_for_prediction,
    require_noise_level,
)
from toolkit.estimation.linearization import LinearizedProblem
from toolkit.estimation.noise.independent import IndependentNoise
from toolkit.estimation.noise.inputs import InputNoise
from toolkit.estimation.parameters import Values, build_parameter_space
from toolkit.estimation.problem import NoiseStd, Problem, build_problem
from toolkit.estimation.results import warn_of_flags
from toolkit.method.volume import compute_ellipsoid_volume
from toolkit.models.protocol import Array, Model, check_time

_DEFAULT_END_COUNT = 60
_ENDS_PER_PASS = 201
_BISECTION_COUNT = 10  # and as many doublings before them


class PlannedRecord:
    """The whitened Jacobian of a planned recording, which can be cut short or rescaled.

    The plants that the priors allow, and the noise of measured inputs, inflate the errors of every
    variant as they do those of the whole record.
    """

    def __init__(
        self, targets: Problem, uncertainty: Uncertainty = 0, noise: NoiseKind = "auto"
    ) -> None:
        targets = targets.load_first_recording(compress=False)
        self.problem = DesignProblem(targets, uncertainty)
        self._linearized = _linearize_causally(targets, noise)
        self.noise_std = self._linearized.noise.describe_levels()["noise_std"]
        require_noise_level(targets, self.noise_std)
        if has_model_error(self._linearized):
            warn_of_flags(build_result(targets, {"model_error": True}))
        self.sizes = self.problem.compute_scales(self.problem.point)[: self.problem.target_count]
        (block,) = self._linearized.blocks
        assert block.error is not None
        nuisances = self.problem.compute_nuisance_jacobian(self.problem.point)
        jacobian = np.vstack([block.jacobian * self.sizes[:, None], nuisances])
        self._arrays = self._whiten(jacobian), self._whiten(block.error * self.sizes[:, None])
        (drawn_stds,) = self.problem.predict_drawn_stds([self._whiten])
        self._inflation = self.problem.compute_inflation(
            Prediction(*self._arrays), self._arrays[0], self._whiten, drawn_stds
        )

    def _whiten(self, rows: Array) -> Array:
        return self._linearized.noise.whiten([rows])[0]

    def iter_predictions(self, end_times: Array) -> Iterator[Prediction]:
        """Yield the prediction for the record up to each of `end_times`, which must increase."""
        experiment = self.problem.experiment
        signals = [experiment.split(array) for array in self._arrays]
        factors = [array[:, :0] for array in self._arrays]  # of the Jacobian, and of its error
        for start, end in zip([-np.inf, *end_times[:-1]], end_times, strict=True):
            spans = [
                slice(*np.searchsorted(c.time, [start, end], "right")) for c in experiment.channels
            ]
            factors = [
                compute_qr_factor(
                    [factor, *(a[:, span] for a, span in zip(arrays, spans, strict=True))]
                ).T
                for factor, arrays in zip(factors, signals, strict=True)
            ]
            yield Prediction(factors[0], factors[1], self._inflation)

    def predict_with(self, values: Values, uncertainty: Uncertainty) -> Prediction:
        """Return the prediction for the whole record, with other fixed `values`."""
        targets = self.problem.targets
        problem = DesignProblem(replace(targets, fixed=targets.fixed | dict(values)), uncertainty)
        _, jacobian, error = problem.linearize(problem.point)
        return Prediction(self._whiten(jacobian), self._whiten(error), self._inflation)


def _linearize_causally(problem: Problem, noise: NoiseKind) -> LinearizedProblem:
    """Return the linearization under a noise model whose whitening uses no later sample."""
    check_time(problem.experiments[0].time)
    linearized = linearize_for_prediction(problem, noise)
    if isinstance(linearized.noise, InputNoise):  # which whitens the whole record at once
        sensors = [channel.sensor for channel in linearized.noise.channels]
        return linearized.with_noise(IndependentNoise(problem.experiments, sensors), update=False)
    return linearized


def fisher_over_time(
    model: Model,
    data: xr.Dataset,
    parameters: Values,
    ends: Sequence[float] | None = None,
    *,
    uncertainty: Uncertainty = 0,
    noise: NoiseKind = "auto",
    noise_std: NoiseStd = None,
    fixed: Values | None = None,
) -> xr.Dataset:
    """Predict the standard errors that a record would give if it ended at each of several times.

    Parameters
    ----------
    model : Model
        The model of the test.
    data : xarray.Dataset
        The signals on ``time``, in seconds. They give the samples and the noise of the test, so the
        result of `add_noise` will do.
    parameters : dict of str to float
        The parameters that are fitted together, at their expected values, each in its own unit.
    ends : list of float, optional
        The times at which the record is cut, in seconds. By default there are 60, evenly spaced.
    uncertainty : float or dict of str to float, optional
        The priors of the model's other values, as in `rank_designs`. By default they are exact,
        as in `fisher`. None takes the declared priors.
    noise, noise_std, fixed
        As in `fisher`.

    Returns
    -------
    xarray.Dataset
        ``std`` on ``time`` and ``parameter``, in each parameter's unit. On ``time``, the ``rank``
        of the Fisher matrix, and the ``volume`` of its ellipsoid in relative units.
    """
    problem = build_problem(model, data, parameters, fixed=fixed, noise_std=noise_std)
    record, time = PlannedRecord(problem, uncertainty, noise), problem.experiments[0].time
    default_ends = np.linspace(time[0], time[-1], _DEFAULT_END_COUNT + 1)[1:]
    end_times, count = default_ends if ends is None else check_time(ends), len(record.sizes)
    records = [
        {
            "std": prediction.relative_std * record.sizes,
            "rank": prediction.marginal.rank,
            "volume": compute_ellipsoid_volume(
                prediction.marginal.compute_eigenvalues(np.ones(count)), count
            ),
        }
        for prediction in record.iter_predictions(end_times)
    ]
    result = build_result(problem, records, "time")
    result["value"] = build_result(problem, {"value": problem.space.start})["value"]
    attributes = build_attributes(problem, parameters=parameters, uncertainty=uncertainty)
    return result.assign_coords(time=("time", end_times, {"units": "s"})).assign_attrs(attributes)


def shortest_record(
    model: Model,
    data: xr.Dataset,
    parameters: Values,
    accuracy: float | Values,
    *,
    uncertainty: Uncertainty = None,
    noise: NoiseKind = "auto",
    noise_std: NoiseStd = None,
    fixed: Values | None = None,
) -> xr.Dataset:
    """Find the shortest record that reaches a given accuracy.

    Parameters
    ----------
    model : Model
        The model of the test.
    data : xarray.Dataset
        The signals on ``time``, in seconds. They give the samples and the noise of the test, so the
        result of `add_noise` will do.
    parameters : dict of str to float
        The parameters that are fitted together, at their expected values, each in its own unit.
    accuracy : float or dict of str to float
        The largest relative standard error allowed, such as 0.01 for 1 %. A dict sets it only for
        the parameters that it names.
    uncertainty : float or dict of str to float, optional
        The priors of the model's other values, as in `rank_designs`. 0 takes them as exact.
    noise, noise_std, fixed
        As in `fisher`.

    Returns
    -------
    xarray.Dataset
        ``end`` is the earliest time, in seconds, at which the record may stop. If even the whole
        record falls short, ``end`` is NaN and ``reached`` is false. ``relative_std`` has the
        relative standard errors at that end, or else those of the whole record.

    Examples
    --------
    The mean of N samples has the standard error σ/√N. With σ = 0.1, 2.1 % takes 23 samples.

    >>> import numpy as np
    >>> import toolkit as tk
    >>> model = tk.FunctionModel(lambda p, t: {"y": p["a"] + 0 * t}, {"a": 1.0})
    >>> data = tk.add_noise(tk.simulate(model, np.arange(1.0, 101), "y"), std=0.1, seed=0)
    >>> tk.shortest_record(model, data, {"a": 1.0}, accuracy=0.021)["end"].item()
    23.0
    """
    problem = build_problem(model, data, parameters, fixed=fixed, noise_std=noise_std)
    goals, time = resolve_accuracy_goals(problem.space.names, accuracy), problem.experiments[0].time
    record, first, last = PlannedRecord(problem, uncertainty, noise), 0, len(time) - 1
    while True:  # each pass narrows the answer to the gap between two of its ends
        indices = np.unique(np.linspace(first, last, _ENDS_PER_PASS).astype(int))
        for index, prediction in zip(indices, record.iter_predictions(time[indices]), strict=True):
            if is_reached := (prediction.relative_std <= goals).all():
                break
            first = index
        if not is_reached or index - first <= 1:
            end = (), time[index] if is_reached else np.nan, {"units": "s"}
            return _build_answer(record.problem, "end", end, prediction, accuracy, uncertainty)
        last = index


def smallest_step(
    model: Model,
    data: xr.Dataset,
    parameters: Values,
    accuracy: float | Values,
    *,
    event: str,
    largest: float,
    uncertainty: Uncertainty = None,
    noise: NoiseKind = "auto",
    noise_std: NoiseStd = None,
    fixed: Values | None = None,
) -> xr.Dataset:
    """Find the smallest event that reaches a given accuracy.

    The search doubles the size, from a thousandth of `largest`, until the accuracy is reached. It
    then narrows the answer to 0.1 %.

    Parameters
    ----------
    model : Model
        The model of the test.
    data : xarray.Dataset
        The signals on ``time``, in seconds. They give the samples and the noise of the test, so the
        result of `add_noise` will do.
    parameters : dict of str to float
        The parameters that are fitted together, at their expected values, each in its own unit.
    accuracy : float or dict of str to float
        The largest relative standard error allowed, such as 0.01 for 1 %. A dict sets it only for
        the parameters that it names.
    event : str
        The model's parameter that sets the event's size, such as ``"event1.mw"``.
    largest : float
        The largest size allowed, in that parameter's unit. It may be negative.
    uncertainty : float or dict of str to float, optional
        The priors of the model's other values, as in `rank_designs`. 0 takes them as exact.
    noise, noise_std, fixed
        As in `fisher`.

    Returns
    -------
    xarray.Dataset
        ``size`` is the smallest size, in the unit of `event`. If even `largest` falls short,
        ``size`` is NaN and ``reached`` is false. ``relative_std`` has the relative standard errors
        at that size, or else at `largest`.
    """
    problem = build_problem(model, data, parameters, fixed=fixed, noise_std=noise_std)
    goals = resolve_accuracy_goals(problem.space.names, accuracy)
    build_parameter_space(problem.parameters, {event: largest})  # validates the name and the size
    if largest == 0:
        raise InputError(
            f"largest is 0. Give the largest size of {event} that the test may have.",
            ErrorCode.OUT_OF_RANGE,
        )
    record = PlannedRecord(problem, uncertainty, noise)

    @cache
    def predict(fraction: float) -> Prediction:
        return record.predict_with({event: fraction * largest}, uncertainty)

    def is_enough(fraction: float) -> bool:
        return bool((predict(fraction).relative_std <= goals).all())

    low, high = 0.0, 2.0**-_BISECTION_COUNT
    while high < 1 and not is_enough(high):
        low, high = high, 2 * high
    for _ in range(_BISECTION_COUNT if is_enough(high) else 0):
        middle = (low + high) / 2
        low, high = (low, middle) if is_enough(middle) else (middle, high)
    size = (
        (),
        high * largest if is_enough(high) else np.nan,
        {"units": model.parameters[event].unit},
    )
    sized = DesignProblem(replace(problem, fixed=problem.fixed | {event: largest}), uncertainty)
    return _build_answer(sized, "size", size, predict(high), accuracy, uncertainty)


def _build_answer(
    problem: DesignProblem,
    name: str,
    variable: tuple[tuple[()], float, dict[str, str]],
    prediction: Prediction,
    accuracy: float | Values,
    uncertainty: Uncertainty,
) -> xr.Dataset:
    variables = {
        name: variable,
        "reached": ((), np.isfinite(variable[1]), {"units": "1"}),
        "relative_std": ("parameter", prediction.relative_std),
        "gain_if_exact": ("nuisance", prediction.compute_gains_if_exact("D")),
    }
    return problem.build_result(
        variables, accuracy=accuracy, uncertainty=uncertainty, criterion="D"
    )
