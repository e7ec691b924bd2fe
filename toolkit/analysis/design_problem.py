"""The accuracy that a planned experiment would give, with the model's other values uncertain.

The columns of every Jacobian here are the target parameters, each relative to its value, and then
the nuisance parameters, each in standard deviations of its prior. The information depends on the
nuisance values, so a predicted variance is the mean over plants that are drawn from their priors.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, Literal

import numpy as np
import xarray as xr
from scipy import special
from scipy.linalg import solve_triangular

from toolkit.analysis.sensitivities import build_prediction_problem
from toolkit.analysis.uncertainty import Uncertainty, resolve_uncertainty
from toolkit.errors import ErrorCode, InputError
from toolkit.estimation.batching.pooling import run_task
from toolkit.estimation.dataset import build_attributes, build_parameter_coords
from toolkit.estimation.decomposition import FisherDecomposition, compute_qr_factor
from toolkit.estimation.jacobian import DifferenceMethod, LinearBlock, compute_jacobian
from toolkit.estimation.noise.propagation import ExperimentNoise
from toolkit.estimation.parameters import Values, build_parameter_space
from toolkit.estimation.problem import Problem
from toolkit.models.protocol import Array, Model, as_number

type Criterion = Literal["D", "A", "E"]
type Whitener = Callable[[Array], Array]
"""Turns rows of outputs, or of a Jacobian, into a design's samples in units of their noise."""

CRITERIA = ("D", "A", "E")
MAX_TRIAL_COUNT = 1000
MAX_LINEAR_ERROR = 0.2  # beyond this relative error, few models are linear across the interval
MAX_CURVATURE_BIAS = 0.5  # standard errors. A larger bias spoils the interval's coverage
MAX_CURVATURE_SCATTER = 1.0  # standard errors. As much again makes the scatter √2 times as large
_CURVATURE_DRAW_COUNT = 16
_INPUT_DRAW_COUNT, _INPUT_CHUNK_SIZE = 256, 16  # which give an error to 4 %, in bounded memory
_MIN_PLANT_COUNT, _MAX_PLANT_COUNT = 2, 16  # over which a variance is averaged
_PLANT_RUN_BUDGET = 1500  # simulations for their Jacobians, so that a large grid gets fewer plants

DIMENSIONS = {
    "relative_std": ("parameter",),
    "inflation": ("parameter",),
    "gain_if_exact": ("nuisance",),
    "excursion": ("limited",),
}
_VARIABLES = {
    "D": ("1", "geometric mean of the relative errors along the ellipsoid's axes"),
    "A": ("1", "root mean square of the relative errors"),
    "E": ("1", "relative error along the weakest direction"),
    "relative_std": ("1", "standard error over the size of the value"),
    "inflation": ("1", "factor for the drawn plants, and for the noise of measured inputs"),
    "gain_if_exact": ("1", "fraction by which the criterion falls if this value is known exactly"),
    "weak": ("1", "too weak for the linear prediction to hold"),
    "feasible": ("1", "within the limits on excursions"),
    "excursion": ("signal unit", "largest departure from the initial value"),
    "noise_std": ("signal unit", "standard deviation of the noise"),
    "gain": ("1", "fraction by which this candidate lowers the criterion"),
    "criterion_alone": ("1", "criterion if this candidate alone is recorded"),
    "step_criterion": ("1", "criterion of the best step within the same limits"),
    "step_size": ("input unit", "size of that step"),
    "input": ("input unit", "change of the reference"),
}


def compute_criteria(variances: Array) -> Array:
    """Return D, A and E from the eigenvalues of a covariance in relative units."""
    return np.sqrt([np.exp(np.log(variances).mean()), variances.mean(), variances.max()])


def check_positive(name: str, values: Mapping[str, Any]) -> None:
    """Raise `InputError` unless each of `values`, the argument `name` by signal, is above 0."""
    if not isinstance(values, Mapping):
        raise InputError(
            f"{name} must be a dict by signal, got {values!r}.", ErrorCode.INVALID_TYPE
        )
    for key, value in values.items():
        if value is None:
            raise InputError(f"{name} has no value for {key}. Add one.", ErrorCode.MISSING_VALUE)
        if not as_number(f"{name} of {key}", value) > 0:
            raise InputError(f"{name} of {key} must be > 0, got {value}.", ErrorCode.OUT_OF_RANGE)


def broadcast_noise_std(noise_std: float | Values, signals: Iterable[str]) -> Values:
    """Return the argument `noise_std` by signal. One number applies to all of `signals`."""
    if isinstance(noise_std, Mapping):
        return noise_std
    return dict.fromkeys(signals, as_number("noise_std", noise_std))


def check_spread(spread: float) -> None:
    """Raise `InputError` unless `spread` is a fraction below 1."""
    if not 0 <= as_number("spread", spread) < 1:
        raise InputError(
            f"spread must be a fraction below 1, such as 0.1, got {spread}.", ErrorCode.OUT_OF_RANGE
        )


class Prediction:
    """The covariance that a whitened Jacobian predicts for the target parameters.

    `jacobian` has the shape (parameters, samples). `error` is the finite-difference error of its
    first rows, which are those of the targets. `inflation` multiplies their standard errors.
    """

    def __init__(self, jacobian: Array, error: Array, inflation: Array | float = 1.0) -> None:
        self.target_count = target_count = len(error)
        nuisance_count = len(jacobian) - target_count
        # With the nuisance parameters first, the last block of the QR factor holds the information
        # that remains for the targets: the Schur complement, without forming JᵀJ.
        prior_rows = np.eye(len(jacobian), nuisance_count)
        factor = compute_qr_factor([np.roll(jacobian, -target_count, axis=0), prior_rows])
        factor[:, nuisance_count:] /= inflation
        self._nuisance_factor = factor[:nuisance_count, :nuisance_count]
        # How the best nuisance values follow a change of the targets.
        self._compensation = -solve_triangular(
            self._nuisance_factor, factor[:nuisance_count, nuisance_count:]
        )
        self.marginal = FisherDecomposition(
            factor[nuisance_count:, nuisance_count:], compute_qr_factor([error]) / inflation
        )
        self.relative_std = self.marginal.std
        self.is_determined = self.marginal.rank == target_count

    @property
    def criteria(self) -> Array:
        """D, A and E. They are infinite unless every target is determined."""
        if not self.is_determined:
            return np.full(len(CRITERIA), np.inf)
        return compute_criteria(1 / self.marginal.compute_eigenvalues(np.ones(self.target_count)))

    def compute_shifts(self, jacobian: Array, errors: Array) -> Array:
        """Return how far each row of whitened `errors` moves the targets, in standard errors."""
        factor = self.compute_covariance_factor()
        gains = factor.T @ factor[:, : self.target_count]
        return errors @ jacobian.T @ gains / self.relative_std

    def extend_to_nuisances(self, target_changes: Array) -> Array:
        """Return rows of changes of the targets, with the nuisance changes that best hide them."""
        return np.hstack([target_changes, target_changes @ self._compensation.T])

    def compute_covariance_factor(self) -> Array:
        """Return L, such that LᵀL is the covariance of all the parameters."""
        inverse = solve_triangular(self._nuisance_factor, np.eye(len(self._nuisance_factor)))
        nuisance_rows = np.pad(inverse.T, ((0, 0), (self.target_count, 0)))
        return np.vstack([self.extend_to_nuisances(self.marginal.axes.T), nuisance_rows])

    def compute_gains_if_exact(self, criterion: str) -> Array:
        """Return the fraction by which `criterion` would fall if each nuisance value were exact."""
        if not self.is_determined:
            return np.full(len(self._compensation), np.nan)
        factor, index = self.compute_covariance_factor(), CRITERIA.index(criterion)
        targets, nuisances = np.split(factor, [self.target_count], axis=1)
        gains = []
        for column in (nuisances / np.linalg.norm(nuisances, axis=0)).T:
            conditional = targets - np.outer(column, column @ targets)
            variances = np.linalg.svd(conditional, compute_uv=False) ** 2
            gains.append(compute_criteria(variances)[index])
        return np.maximum(1 - np.array(gains) / self.criteria[index], 0)


class DesignProblem:
    """The `targets` of one experiment, with the priors of its model's other values."""

    def __init__(self, targets: Problem, uncertainty: Uncertainty) -> None:
        if len(targets.experiments) > 1:
            raise InputError("This takes one model and one Dataset.", ErrorCode.UNSUPPORTED)
        self.targets, self.target_count = targets, len(targets.space.names)
        self.experiment = targets.experiments[0]
        self.time, self.signals = self.experiment.time, self.experiment.signals
        self._parameters = parameters = targets.parameters
        stds = resolve_uncertainty(parameters, uncertainty)
        excluded = {*targets.space.names, *targets.fixed}
        self.nuisances = {name: std for name, std in stds.items() if name not in excluded}
        self.names = [*targets.space.names, *self.nuisances]
        self.point = np.r_[targets.space.start, [parameters[k].value for k in self.nuisances]]
        self._low, self._high = np.transpose([parameters[name].limits for name in self.names])

    def split_signals(self, rows: Array) -> Array:
        """Return `rows` in the shape (rows, signals, time). No sample may be missing."""
        return rows.reshape(len(rows), len(self.signals), len(self.time))

    def compute_scales(self, point: Array) -> Array:
        """Return the change of each value that one unit of its Jacobian column stands for."""
        targets, nuisances = np.split(point, [self.target_count])
        return np.r_[
            abs(self.targets.space.get_sizes(targets)), nuisances * [*self.nuisances.values()]
        ]

    def move_point(self, point: Array, changes: Array) -> Array:
        """Return `point` after each row of `changes`. A nuisance value changes in its logarithm."""
        steps = changes * self.compute_scales(point)
        points, nuisances = point + steps, point[self.target_count :]
        points[:, self.target_count :] = nuisances * np.exp(
            steps[:, self.target_count :] / nuisances
        )
        return points

    def clip(self, points: Array) -> Array:
        """Return `points` within the parameters' physical limits."""
        return np.clip(points, self._low, self._high)

    def simulate(self, points: Array) -> Array:
        """Return the output for each row of `points`, of shape (runs, signals, time)."""
        values = dict(zip(self.names, self.clip(points).T.copy(), strict=True))
        return self.experiment.run(self.targets.fixed | values).values

    def draw_plants(self, count: int, random: np.random.Generator, spread: float = 0.0) -> Array:
        """Return up to `count` points from the priors, with the targets within `spread` of theirs.

        They form a Latin hypercube, which makes a mean over few of them more accurate. A draw
        that is no physical plant is skipped.
        """
        if not count:
            return np.empty((0, len(self.names)))
        strata = random.random((4, count, len(self.names))).argsort(axis=1)
        quantiles = (strata + random.random(strata.shape)).reshape(4 * count, -1) / count
        changes = special.ndtri(quantiles)
        changes[:, : self.target_count] = spread * (2 * quantiles[:, : self.target_count] - 1)
        points = self.clip(self.move_point(self.point, changes))
        return points[np.isfinite(self.simulate(points)).all(axis=(1, 2))][:count]

    def predict_drawn_stds(self, whiteners: Sequence[Whitener]) -> Array:
        """Return the relative errors of drawn plants, in the shape (whiteners, plants, targets)."""
        count = np.clip(_PLANT_RUN_BUDGET // len(self.names), _MIN_PLANT_COUNT, _MAX_PLANT_COUNT)
        plants = self.draw_plants(int(count) if self.nuisances else 0, np.random.default_rng(0))
        stds = np.empty((len(whiteners), len(plants), self.target_count))
        no_error = np.zeros((self.target_count, 1))  # the model's own values decide the rank
        for index, point in enumerate(plants):
            jacobian = self._differentiate(point, slice(None), "forward").jacobian
            stds[:, index] = [Prediction(w(jacobian), no_error).relative_std for w in whiteners]
        return stds

    def compute_inflation(
        self, nominal: Prediction, jacobian: Array, whiten: Whitener, drawn_stds: Array
    ) -> Array:
        """Return factors on the standard errors that `nominal` gives for a whitened `jacobian`.

        They allow for the other plants, whose errors are `drawn_stds`, and for the noise of the
        model's measured inputs.
        """
        if not nominal.is_determined:
            return np.ones(self.target_count)
        ratios = np.vstack([nominal.relative_std, drawn_stds]) / nominal.relative_std
        variances = np.mean(ratios**2, axis=0, where=np.isfinite(ratios))
        random = np.random.default_rng(0)
        for _ in range(_INPUT_DRAW_COUNT // _INPUT_CHUNK_SIZE if self._input_noise.sources else 0):
            draws = [self._input_noise.draw_input_effect(random) for _ in range(_INPUT_CHUNK_SIZE)]
            shifts = nominal.compute_shifts(jacobian, whiten(np.array(draws)))
            variances += (shifts**2).sum(axis=0) / _INPUT_DRAW_COUNT
        return np.sqrt(variances)

    @cached_property
    def _input_noise(self) -> ExperimentNoise:
        return ExperimentNoise(
            self.experiment, self.targets.get_values(self.targets.space.start), None
        )

    def _differentiate(self, point: Array, columns: slice, method: DifferenceMethod) -> LinearBlock:
        values = dict(zip(self.names, point.tolist(), strict=True))
        free = {name: values.pop(name) for name in self.names[columns]}
        space = build_parameter_space(self._parameters, free)
        problem = replace(self.targets, space=space, fixed=self.targets.fixed | values)
        (block,) = run_task(compute_jacobian(problem, space.start, method))
        for array in (block.jacobian, block.error):
            if array is not None:
                array *= self.compute_scales(point)[columns, None]
        return block

    def compute_nuisance_jacobian(
        self, point: Array, start: int = 0, count: int | None = None
    ) -> Array:
        """Return `count` of the nuisance parameters' columns, from the one at index `start`."""
        first = self.target_count + start
        columns = slice(first, first + (len(self.nuisances) if count is None else count))
        if not self.names[columns]:
            return np.empty((0, self.experiment.slices[-1].stop))
        # Priors bound these parameters, so the error of their columns cannot decide the rank.
        # Forward differences are enough for a drawn plant, which is one of many.
        method: DifferenceMethod = "central" if (point == self.point).all() else "forward"
        return self._differentiate(point, columns, method).jacobian

    def linearize(self, point: Array, with_nuisances: bool = True) -> tuple[Array, Array, Array]:
        """Return the output at `point`, its Jacobian, and the error of the targets' columns.

        Each column is a row of the array, with the signals end to end. It is zero if the model
        diverges.
        """
        output, _, jacobian, _, error = self._differentiate(
            point, slice(self.target_count), "thorough"
        )
        if with_nuisances:
            jacobian = np.vstack([jacobian, self.compute_nuisance_jacobian(point)])
        return output, jacobian, np.asarray(error)

    def _is_nonlinear(
        self, prediction: Prediction, output: Array, jacobian: Array, whiten: Whitener
    ) -> bool:
        """Return whether the model's curvature puts a linear `prediction` in doubt.

        `output` is the nominal simulation, and `jacobian` is whitened already.
        """
        variances, axes = np.linalg.eigh(prediction.marginal.covariance)
        along_worst_axis = np.outer([2, -2], np.sqrt(variances[-1]) * axes[:, -1])
        changes = prediction.extend_to_nuisances(along_worst_axis)
        ends = self.move_point(self.point, changes)
        if (ends != self.clip(ends))[:, : self.target_count].any():
            return True
        factor = prediction.compute_covariance_factor()
        if self.nuisances:  # they bend the response along directions of their own
            draws = np.random.default_rng(0).normal(size=(_CURVATURE_DRAW_COUNT, len(factor)))
            changes = np.vstack([changes, draws @ factor])
        runs = self.simulate(self.move_point(self.point, changes))
        # What the linear model leaves out moves the estimates as noise would.
        remainders = whiten(runs - output) - changes @ jacobian
        bias, scatter = np.split(abs(prediction.compute_shifts(jacobian, remainders)), [2])
        scatter = scatter[np.isfinite(scatter).all(axis=1)]  # a draw may be no physical plant
        return not (
            bias.max() <= MAX_CURVATURE_BIAS
            and ((scatter**2).sum(axis=0) <= len(scatter) * MAX_CURVATURE_SCATTER**2).all()
        )

    def summarize(
        self,
        criterion: str,
        linearization: tuple[Array, Array, Array],
        whiten: Whitener,
        drawn_stds: Array,
    ) -> dict[str, Any]:
        """Return the result variables of one design.

        `linearization` is that of `linearize`, with the Jacobian and its error whitened.
        `drawn_stds` is the design's entry of `predict_drawn_stds`.
        """
        output, jacobian, error = linearization
        nominal = Prediction(jacobian, error)
        inflation = self.compute_inflation(nominal, jacobian, whiten, drawn_stds)
        prediction = Prediction(jacobian, error, inflation)
        is_precise = prediction.relative_std.max() <= MAX_LINEAR_ERROR
        return dict(zip(CRITERIA, prediction.criteria, strict=True)) | {
            "relative_std": prediction.relative_std,
            "inflation": inflation,
            "gain_if_exact": prediction.compute_gains_if_exact(criterion),
            "weak": not is_precise or self._is_nonlinear(nominal, output, jacobian, whiten),
        }

    def build_result(self, variables: Mapping[str, Any], **arguments: Any) -> xr.Dataset:
        """Return a Dataset of `variables`, whose attributes record the call's `arguments`."""
        coords = build_parameter_coords(self.targets) | {
            "nuisance": np.array([*self.nuisances], str),
            "prior_std": ("nuisance", np.array([*self.nuisances.values()], float)),
        }
        result = xr.Dataset(variables, coords, build_attributes(self.targets, **arguments))
        for name in result.data_vars.keys() & _VARIABLES.keys():
            result[name].attrs = dict(
                zip(("units", "long_name"), _VARIABLES[str(name)], strict=True)
            )
        return result


def build_design_problem(
    model: Model, time: Array, signals: Sequence[str], parameters: Values, uncertainty: Uncertainty
) -> DesignProblem:
    """Return the problem of an experiment that has not been recorded yet."""
    return DesignProblem(build_prediction_problem(model, time, signals, parameters), uncertainty)


def stack_records(records: Sequence[Mapping[str, Any]], dimension: str) -> dict[str, Any]:
    """Return what `DesignProblem.summarize` gave for several designs, along `dimension`."""
    return {
        name: ((dimension, *DIMENSIONS.get(name, ())), np.array([row[name] for row in records]))
        for name in records[0]
    }
