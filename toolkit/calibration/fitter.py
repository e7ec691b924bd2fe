"""Fit a calibration's unknowns to its experiments, and search for the global minimum."""

import copy
import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace

import numpy as np

from toolkit.calibration.experiments.experiment import CalibrationExperiment
from toolkit.calibration.preparation import Setup
from toolkit.calibration.priors import WIDE_STD
from toolkit.calibration.progress import Reporter
from toolkit.errors import SimulationError
from toolkit.estimation.experiment import Experiment, Variant
from toolkit.estimation.fit_map import maximize_posterior, resume_search, solve
from toolkit.estimation.linearization import LinearizedProblem, linearize
from toolkit.estimation.noise.discrepancy import (
    EFFECTIVE_SAMPLE_COUNT,
    INITIAL_EFFECTIVE_SAMPLE_COUNT,
    DiscrepancyNoise,
)
from toolkit.estimation.noise.spectrum import (
    NoiseSpectrum,
    estimate_spectrum,
    remove_linear_nuisances,
)
from toolkit.estimation.parameters import FreeParameter, ParameterSpace
from toolkit.estimation.problem import Problem
from toolkit.models.protocol import Array

type Values = Mapping[str, float]

MAX_NOISE_RATIO = 2.0
"""The mean square of a residual, over that of the noise, up to which it may be only noise."""

_DEFAULT_START_COUNT = 8
_DRAWS_PER_START = 8  # of which the best by one simulation is taken
_DRAW_STD = 1.5  # in prior standard deviations, so that a value that is far off is within reach
_SCREENING_ITERATIONS, _REFINING_ITERATIONS = 4, 12  # of each start, and of the runner-up
_MIN_SEPARATION = 3.0  # standard errors between two distinct minima
_MAX_CHI2_GAP = 9.0  # between two minima that fit equally well
_MIN_DEADBAND_SCORE = 0.5  # of its usual size: a narrower deadband may have had no effect

_GROSS_MISFIT = 0.02  # of a signal's energy, which is an RMS of about 5 % of its range
_SCAN_FACTORS = np.array([1 / 30, 1 / 8, 1 / 3, 3, 8, 30])
_MAX_SCAN_COUNT = 3
_MIN_SCAN_GAIN = 2.0  # the factor by which a far value must lower the residual's energy


class CalibrationFitter:
    """The `experiments` of a `setup` as the estimation core takes them, with their noise.

    `core_experiments` has each experiment's signals, in order, and then the level of each played-in
    field voltage. Given `signals`, only those are fitted.
    """

    def __init__(
        self,
        setup: Setup,
        experiments: Sequence[CalibrationExperiment],
        reporter: Reporter,
        signals: Sequence[str] = (),
    ) -> None:
        self.setup, self.experiments, self.reporter = setup, list(experiments), reporter
        self.core_experiments = []
        for experiment in experiments:
            variants = [] if setup.job.assumes_exact else experiment.variants
            variants = [Variant(reporter.watch(model), scale) for model, scale in variants]
            data = experiment.data[list(signals or experiment.data)]
            model = reporter.watch(experiment.model)
            self.core_experiments.append(
                Experiment(model, data, experiment.steady_until, variants).to_cosine_basis()
            )
        self.experiment_indices = list(range(len(experiments)))  # of each core_experiment
        for index, experiment in enumerate(experiments):
            if (level := experiment.field_level) is not None:
                self.core_experiments.append(
                    Experiment(experiment.exact_input_model, level, -math.inf).to_cosine_basis()
                )
                self.experiment_indices.append(index)
        self._spectra: dict[int, NoiseSpectrum] = {}

    def update_noise(
        self, values: Values, base: CalibrationFitter | None = None
    ) -> list[NoiseSpectrum]:
        """Return the noise, with what the inputs and the operating points add to it at `values`.

        An experiment that is the same in `base` keeps the noise that was estimated there.
        """
        for k, index in enumerate(self.experiment_indices):
            experiment, old = self.experiments[index], self._spectra.get(k)
            if base and k == index and base.experiments[k] is experiment:
                self._spectra[k] = base._spectra[k]
            # A channel's own noise does not depend on the values, and so is estimated only once.
            elif old is None or len(old.shapes) or old.signals[0].input_variance.any():
                is_colored = self.setup.job.noise == "colored"
                try:
                    self._spectra[k] = estimate_spectrum(
                        self.core_experiments[k], values, is_colored
                    )
                except SimulationError as error:
                    raise SimulationError(
                        experiment.format_message(str(error)), error.code
                    ) from None
        return list(self._spectra.values())

    @property
    def spectra(self) -> list[NoiseSpectrum]:
        """The noise with each operating point as stated, as it is in the delivered model."""
        return [
            noise._replace(shapes=noise.shapes[: len(noise.shapes) - len(core_experiment.variants)])
            for core_experiment, noise in zip(
                self.core_experiments, self._spectra.values(), strict=True
            )
        ]

    def build_noise(
        self, sample_count: float = EFFECTIVE_SAMPLE_COUNT, is_spectral: bool = False
    ) -> DiscrepancyNoise:
        """Return the noise model of `spectra`, in which a misfit counts as `sample_count` samples.

        With `is_spectral` it weights by the spectrum, which is the most powerful test of a model.
        """
        return DiscrepancyNoise(
            [s.to_spectral() if is_spectral else s for s in self.spectra], sample_count
        )

    def has_parameter(self, name: str) -> bool:
        """Return whether the model of any of the experiments has the parameter `name`."""
        return any(name in experiment.model.parameters for experiment in self.experiments)

    def list_nuisances(self, routine_only: bool = False) -> list[str]:
        """Return the experiments' nuisance parameters that the delivered model has fitted.

        With `routine_only`, or if the model is only validated, those are the listed and the routine
        ones.
        """
        routine_only |= not (self.setup.job.fits_all or self.setup.listed)
        return [
            name
            for name, entry in self.setup.entries.items()
            if not entry.is_plant_value and self.has_parameter(name)
            if entry.listed or entry.routine or not routine_only
        ]

    def get_file_values(self, names: Collection[str]) -> dict[str, float]:
        """Return the value on file of each of `names`."""
        return {name: self.setup.entries[name].parameter.value for name in names}

    def widen_priors(self, stds: Values) -> CalibrationFitter:
        """Return a copy in which the values in `stds` have those priors, in place of defaults."""
        entries = dict(self.setup.entries)
        for name, std in stds.items():
            if (entry := entries[name]).has_default_prior and std > entry.prior.std:
                entries[name] = replace(entry, prior=replace(entry.prior, std=std), is_widened=True)
        fitter = copy.copy(self)
        fitter.setup = replace(self.setup, entries=entries)
        return fitter

    def build_problem(
        self,
        free_names: Collection[str],
        fixed: Values,
        bounds: Mapping[str, tuple[float, float]] | None = None,
    ) -> Problem:
        """Return the problem in `free_names`, with the others at `fixed` or as on file.

        `bounds` replace those of the priors.
        """
        entries = self.setup.entries
        fixed = {name: value for name, value in fixed.items() if name not in free_names}
        constants = self.get_file_values(entries.keys() - set(free_names))
        constants |= {name: value for name, value in fixed.items() if name in entries}
        priors = []
        for name in free_names:
            prior = entries[name].prior
            low, high = (bounds or {}).get(name, (prior.low, prior.high))
            # An ordering constraint with a constant becomes a bound.
            low = max([low, *(x for k, x in constants.items() if name in entries[k].prior.below)])
            high = min([high, *(constants[k] for k in prior.below if k in constants)])
            priors.append(replace(prior, low=low, high=high) if low < high else prior)
        return Problem(self.core_experiments, ParameterSpace(priors), fixed)

    def fit_values(
        self, problem: Problem, start: Values, sample_count: float = EFFECTIVE_SAMPLE_COUNT
    ) -> LinearizedProblem:
        """Return the maximum of the posterior. A misfit counts as `sample_count` samples."""
        return maximize_posterior(
            problem, start, lambda _: self.spectra, self.setup.job.loss, sample_count
        )


def get_noise(solution: LinearizedProblem) -> DiscrepancyNoise:
    """Return the noise model of one of a calibration's solutions."""
    assert isinstance(solution.noise, DiscrepancyNoise)
    return solution.noise


def compute_z_score(prior: FreeParameter, value: float) -> float:
    """Return the distance of `value` from the centre of `prior`, in its standard deviations."""
    return abs(ParameterSpace([prior]).to_point(np.array([value])).item())


def compute_noise_ratios(
    solution: LinearizedProblem, experiment_count: int, base: LinearizedProblem | None = None
) -> Array:
    """Return each signal's mean square residual over its noise's, in the bands that `base` uses."""
    ratios = []
    for k in range(experiment_count):
        noise, counts = (
            get_noise(solution).spectra[k],
            get_noise(base or solution).weights[k].used_counts,
        )
        parts = solution.problem.experiments[k].split(
            remove_linear_nuisances(noise, solution.residuals[k])
        )
        for part, signal, count in zip(parts, noise.signals, counts, strict=True):
            ratios.append(np.mean((part**2 / signal.variance)[:count]) + 1e-300)
    return np.array(ratios)


def is_near_noise(fitter: CalibrationFitter, solution: LinearizedProblem) -> bool:
    """Return whether every signal's residual at `solution` may be only noise."""
    return bool(compute_noise_ratios(solution, len(fitter.experiments)).max() < MAX_NOISE_RATIO)


def search_listed_values(
    fitter: CalibrationFitter, names: list[str], start: Values
) -> tuple[dict[str, float], dict[str, float]]:
    """Return the best values of `names` and the routine nuisances, from several starts.

    The second result has the values that differ in a local minimum that fits as well.
    """
    job, entries = fitter.setup.job, fitter.setup.entries
    noise = fitter.build_noise(INITIAL_EFFECTIVE_SAMPLE_COUNT)
    nuisances = fitter.list_nuisances(routine_only=True)
    problem = fitter.build_problem([*names, *nuisances], start)
    values = solve(problem, start, noise, coarse=True).values
    start_count = job.starts or (1 if job.has_slow_model or job.fits_all else _DEFAULT_START_COUNT)
    if start_count == 1 or not names:
        return values, {}
    # Runs share the processor's lanes only if their events are at the same times.
    nuisances = [name for name in nuisances if not entries[name].parameter.moves_time]
    problem = fitter.build_problem([*names, *nuisances], {**start, **values})
    origin = problem.space.build_point(values)
    minima = [linearize(problem, origin, noise)]
    for point in draw_starts(problem, origin, len(names), start_count - 1):
        solution = linearize(problem, point, noise)
        minima.append(resume_search(solution, coarse=True, max_iterations=_SCREENING_ITERATIONS))
    best, *others = sorted(minima, key=_compute_profile_chi2)
    best = resume_search(best)
    # Of the others, only the best that lies elsewhere can be better still, or as good.
    other = next((x for x in others if _find_separated(best, x)[: len(names)].any()), None)
    if other is None:
        return values | best.values, {}
    other = resume_search(other, max_iterations=_REFINING_ITERATIONS)
    best, other = sorted([best, other], key=_compute_profile_chi2)
    best = best.with_noise(fitter.build_noise())
    if (
        not other.converged
        or abs(best.compute_chi2(other.point, other.residuals) - best.chi2) >= _MAX_CHI2_GAP
    ):
        return values | best.values, {}
    is_separated = _find_separated(best, other)
    return values | best.values, {
        k: other.values[k] for n, k in enumerate(names) if is_separated[n]
    }


def search_all_values(
    fitter: CalibrationFitter, names: list[str], start: Values, fixed: Values
) -> tuple[CalibrationFitter, LinearizedProblem]:
    """Return the maximum of the whole posterior, and the fitter with any widened priors.

    A gross misfit means that a value on file is far outside its prior, where no local search gets.
    So each value is scanned over three decades, and the search goes on from the best.
    """
    solution = _search_with_deadbands(fitter, fitter.build_problem(names, fixed), start)
    for _ in range(0 if fitter.setup.job.has_slow_model else _MAX_SCAN_COUNT):
        if not _has_gross_misfit(solution) or not (far := _scan_far_values(fitter, solution)):
            break
        name, value = far
        std = max(WIDE_STD, abs(math.log(value / fitter.setup.entries[name].prior.center)))
        fitter = fitter.widen_priors({name: std})
        problem = fitter.build_problem(names, fixed)
        solution = _search_with_deadbands(fitter, problem, solution.values | {name: value})
    return fitter, solution


def _search_with_deadbands(
    fitter: CalibrationFitter, problem: Problem, start: Values
) -> LinearizedProblem:
    """Return the maximum of the posterior, from `start`.

    A search from no deadband can stay there although the plant has one. So if it does, and leaves
    a misfit, a second search starts from a deadband of the usual size.
    """
    entries, loss, space = fitter.setup.entries, fitter.setup.job.loss, problem.space
    first = maximize_posterior(problem, start, fitter.update_noise, loss)
    blocks = zip(first.blocks, get_noise(first).weights, strict=True)
    misfit_columns = {
        k for block, weights in blocks if any(weights.discrepancy) for k in block.columns
    }
    deadbands = {
        name: entries[name].prior.std
        for k, name in enumerate(space.names)
        if k in misfit_columns and entries[name].is_absent_deadband
        if first.point[k] < _MIN_DEADBAND_SCORE
    }
    if not deadbands or not problem.can_simulate(first.values | deadbands):
        return first
    second = maximize_posterior(
        problem, first.values | deadbands, lambda _: get_noise(first).spectra, loss
    )
    gain = sum(
        reference.compute_chi2(first.point, first.residuals)
        - reference.compute_chi2(second.point, second.residuals)
        for reference in (first, second)  # each has its own weights
    )
    return second if second.converged and gain > _MAX_CHI2_GAP else first


def _has_gross_misfit(solution: LinearizedProblem) -> bool:
    fractions = [
        energy / signal.signal_energy
        for core_experiment, weights in zip(
            solution.problem.experiments, get_noise(solution).weights, strict=True
        )
        for signal, energy in zip(core_experiment.bases, weights.discrepancy, strict=True)
        if signal.signal_energy
    ]
    return bool(fractions) and bool(np.median(fractions) > _GROSS_MISFIT)


def _scan_far_values(
    fitter: CalibrationFitter, solution: LinearizedProblem
) -> tuple[str, float] | None:
    """Return the name and the value of the one large change that removes most of the misfit."""
    problem, entries = solution.problem, fitter.setup.entries
    changes = [
        (name, factor * value)
        for name, value in solution.values.items()
        # A machine's values are measured by its maker, and are never that far off.
        if entries[name].has_default_prior and entries[name].parameter.device != "gen"
        for factor in _SCAN_FACTORS
        if entries[name].prior.low < factor * value < entries[name].prior.high
    ]
    points = np.array([problem.space.build_point(solution.values | dict([c])) for c in changes])
    if not changes:
        return None
    misfits = np.nan_to_num(
        _compute_log_misfits(problem, problem.compute_residuals(points)), nan=np.inf
    )
    # The gain is that of the signals' geometric mean, but one of two signals may be right already.
    gain = (_compute_log_misfits(problem, solution.residuals).sum() - misfits.sum(axis=0)).max()
    best = int(misfits.sum(axis=0).argmin())
    return changes[best] if gain > math.log(_MIN_SCAN_GAIN) * len(misfits) / 2 else None


def _find_separated(best: LinearizedProblem, other: LinearizedProblem) -> Array:
    """Return which parameters differ significantly between two minima."""
    return abs(other.point - best.point) > _MIN_SEPARATION * best.std


def draw_starts(problem: Problem, origin: Array, random_count: int, count: int) -> Array:
    """Return the `count` best of many points, whose first `random_count` values are random."""
    space, random = problem.space, np.random.default_rng(0)
    points = np.tile(origin, (_DRAWS_PER_START * count, 1))
    points[:, :random_count] = _DRAW_STD * random.normal(size=(len(points), random_count))
    points = np.clip(points, space.low, space.high)
    misfits = _compute_log_misfits(problem, problem.compute_residuals(points)).sum(axis=0)
    misfits[np.isnan(misfits) | [not space.is_ordered(point) for point in points]] = np.inf
    best = np.argsort(misfits)[:count]
    return points[best[np.isfinite(misfits[best])]]


def _compute_log_misfits(problem: Problem, residuals: list[Array]) -> Array:
    """Return the logarithm of each signal's residual energy, along the first axis."""
    pairs = zip(problem.experiments, residuals, strict=True)
    parts = [part for core_experiment, rows in pairs for part in core_experiment.split(rows)]
    with np.errstate(all="ignore"):
        return np.log([(part**2).sum(axis=-1) + 1e-300 for part in parts if part.shape[-1] > 1])


def _compute_profile_chi2(solution: LinearizedProblem) -> float:
    """Return a χ² that does not depend on the weights, so that minima can be compared."""
    misfit = _compute_log_misfits(solution.problem, solution.residuals).sum()
    return float(
        INITIAL_EFFECTIVE_SAMPLE_COUNT * misfit
        + solution.problem.space.compute_prior_penalty(solution.point)
    )
