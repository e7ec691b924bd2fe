"""From the joint estimate to the delivered model: which values change, and to what."""

from collections.abc import Mapping
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from toolkit.analysis.identifiability import find_largest_subset
from toolkit.analysis.required_changes import (
    MIN_TERM_SCORE,
    compute_chi2_limit,
    compute_joint_p_value,
    select_required_parameters,
)
from toolkit.calibration.experiments.experiment import ParameterRole
from toolkit.calibration.fitter import (
    CalibrationFitter,
    Values,
    compute_z_score,
    get_noise,
    is_near_noise,
)
from toolkit.calibration.preparation import build_setup
from toolkit.calibration.priors import WIDE_STD
from toolkit.calibration.settings import CONTROLLER_NAMES, switch_off_controller
from toolkit.errors import InputError, SimulationError
from toolkit.estimation.decomposition import FisherDecomposition, compute_qr_factor
from toolkit.estimation.experiment import split_by_channel
from toolkit.estimation.fit_map import maximize_posterior, solve
from toolkit.estimation.linearization import Z95, LinearizedProblem, linearize
from toolkit.estimation.noise.discrepancy import (
    EFFECTIVE_SAMPLE_COUNT,
    INITIAL_EFFECTIVE_SAMPLE_COUNT,
    LEAST_SQUARES_SAMPLE_COUNT,
)
from toolkit.models.protocol import Array

_UNDETERMINED_STD = 10.0  # a relative standard error
_MIN_SCORE = 4.0  # standard errors: chance gives that to 1 fit in 500, among 30 values
_JOINT_SIGNIFICANCE = 1e-3  # the p-value of freeing all fixed values together
_MAX_SIGNAL_CHI2_RISE = 3 * EFFECTIVE_SAMPLE_COUNT  # which doubles the RMS misfit of that signal
_MAX_REFIT_COUNT = 6  # each frees one more value than the linearisation chose
_MIN_SUPPRESSING_SCORE = 2.0  # a z-score: smaller changes cannot take a controller's effect away

type _Bounds = Mapping[str, tuple[float, float]]


class Selection(NamedTuple):
    """The `values` to deliver, with their nuisances, from the `joint` estimate of `fitter`.

    `held` has the listed values that stay as on file, each with the reason. `required` has the
    other values that the recordings require to change, each with its score in standard errors.
    """

    fitter: CalibrationFitter
    joint: LinearizedProblem
    values: dict[str, float]
    held: dict[str, str]
    required: dict[str, float]


def select_values(
    fitter: CalibrationFitter, joint: LinearizedProblem, search_values: Values
) -> Selection:
    """Return as few changes of the plant's values as the recordings require.

    Each value is delivered within its interval of the `joint` estimate. With a list, only the
    listed values may change. `search_values` has their best fit with the others as on file.
    """
    if fitter.setup.job.fits_all:
        return Selection(fitter, joint, _fit_fewest_changes(fitter, joint, joint, {}), {}, {})
    fixed, names = joint.problem.fixed, joint.problem.space.names
    held = _find_unidentifiable_parameters(fitter, joint)
    listed = [name for name in fitter.setup.listed if name in names and name not in held]
    free_names = [*listed, *fitter.list_nuisances()]

    wide_fitter = fitter.widen_priors(dict.fromkeys(listed, WIDE_STD))
    start = joint.values | {name: search_values[name] for name in listed}
    if not (problem := wide_fitter.build_problem(free_names, fixed)).can_simulate(start):
        start = {name: fitter.setup.entries[name].start for name in free_names}
    alone = fitter.fit_values(problem, start, INITIAL_EFFECTIVE_SAMPLE_COUNT)
    intervals = _get_intervals(joint)
    outside = [k for k in listed if not intervals[k][0] <= alone.values[k] <= intervals[k][1]]
    if not is_near_noise(fitter, alone):
        required = _find_required_parameters(fitter, joint, listed)
    elif not (required := find_significant_fixed_parameter(wide_fitter, names, alone)) and outside:
        # The listed values alone leave only noise, so it is their priors that were too narrow.
        fitter = wide_fitter
        problem = fitter.build_problem(names, fixed)
        joint = maximize_posterior(
            problem, alone.values, fitter.update_noise, fitter.setup.job.loss
        )

    bounds = _get_intervals(joint, nearer_than_file=bool(required))
    # No value is left between the bounds if the estimate is the value on file.
    free_names = [name for name in free_names if name not in listed or np.ptp(bounds[name]) > 0]
    bounds = {name: bounds[name] for name in listed}
    problem = fitter.build_problem(free_names, fixed, bounds)
    if not problem.can_simulate(start := alone.values):  # which it clips to the bounds
        start = fitter.get_file_values(free_names)
    restricted = solve(problem, start, fitter.build_noise(INITIAL_EFFECTIVE_SAMPLE_COUNT))
    return Selection(
        fitter, joint, _fit_fewest_changes(fitter, joint, restricted, bounds), held, required
    )


def _get_intervals(
    joint: LinearizedProblem, nearer_than_file: bool = False
) -> dict[str, tuple[float, float]]:
    """Return the 95 % interval of each value of the `joint` estimate.

    With `nearer_than_file`, it ends where a value is as far from the estimate as its prior's centre
    is. A value within that is expected to be nearer the truth than the file, even where it makes up
    for an error in another.
    """
    space, half_widths = joint.problem.space, Z95 * joint.std
    if nearer_than_file:
        half_widths = np.minimum(half_widths, abs(joint.point))
    lows, highs = np.sort(space.to_values(joint.point + np.outer([-1, 1], half_widths)), axis=0)
    return dict(zip(space.names, zip(lows, highs, strict=True), strict=True))


def _get_file_point(fitter: CalibrationFitter, solution: LinearizedProblem) -> Array:
    """Return the z-scores of the values on file, even where they are out of bounds."""
    space = solution.problem.space
    values = np.array([*fitter.get_file_values(space.names).values()])
    return np.nan_to_num(space.to_point(values), neginf=-1e3)


def _fit_fewest_changes(
    fitter: CalibrationFitter, joint: LinearizedProblem, base: LinearizedProblem, bounds: _Bounds
) -> dict[str, float]:
    """Return the values of `base`, fitted again without those that can stay as on file.

    The model then follows the recordings about as well as `base` does. Each value stays within its
    `bounds`, or else within its interval of the `joint` estimate.
    """
    entries, space = fitter.setup.entries, base.problem.space
    plant = [name for name in space.names if entries[name].is_plant_value]
    bounds = {name: bounds.get(name) or _get_intervals(joint)[name] for name in plant}
    file_point = _get_file_point(fitter, base)
    is_allowed = (file_point > space.low - 1e-9) & (file_point < space.high + 1e-9)
    candidates = [k for k, name in enumerate(space.names) if name in plant and is_allowed[k]]
    # Where only a product acts, an engineer would change the gain and not the time constant.
    candidates.sort(key=lambda k: entries[space.names[k]].parameter.unit != "s")
    terms = _find_added_terms(fitter, base, candidates)
    reverted = set(candidates) - set(
        select_required_parameters(base, file_point, candidates, terms)
    )
    values = base.values
    for _ in range(_MAX_REFIT_COUNT if reverted else 0):
        free = [k for k in range(len(space.names)) if k not in reverted]
        problem = fitter.build_problem([space.names[k] for k in free], base.problem.fixed, bounds)
        if not problem.can_simulate(
            base.values
        ):  # the values on file are impossible beside the others
            return base.values
        solution = solve(problem, base.values, get_noise(base), update_noise=False)
        values = solution.values
        degrees_of_freedom = sum(1 - base.covariance[k, k] for k in reverted)
        signal_rise = (_compute_signal_chi2(solution) - _compute_signal_chi2(base)).max()
        is_close = solution.chi2 - base.chi2 <= compute_chi2_limit(degrees_of_freedom)
        if not reverted or (is_close and signal_rise <= _MAX_SIGNAL_CHI2_RISE):
            break
        point = space.build_point(fitter.get_file_values(space.names) | values)
        scores = linearize(base.problem, point, base.noise, update_noise=False).compute_scores(free)
        scores[terms] *= scores[terms] > MIN_TERM_SCORE
        reverted.discard(int(scores.argmax()))
    return values


def _find_added_terms(
    fitter: CalibrationFitter, solution: LinearizedProblem, indices: list[int]
) -> list[int]:
    """Return those of `indices` that are imperfections, which the settings do not list."""
    entries = {k: fitter.setup.entries[solution.problem.space.names[k]] for k in indices}
    return [k for k, e in entries.items() if e.role is ParameterRole.IMPERFECTION and not e.listed]


def _compute_signal_chi2(solution: LinearizedProblem) -> Array:
    residuals = split_by_channel(solution.problem.experiments, solution.whitened_residuals)
    return np.array([residual @ residual for residual in residuals])


def _find_required_parameters(
    fitter: CalibrationFitter, joint: LinearizedProblem, listed: list[str]
) -> dict[str, float]:
    """Return the values beside `listed` that cannot stay as on file, with their scores."""
    names, entries = joint.problem.space.names, fitter.setup.entries
    others = [
        k for k, name in enumerate(names) if entries[name].is_plant_value and name not in listed
    ]
    file_point = _get_file_point(fitter, joint)
    scores = abs(joint.point - file_point) / joint.std
    terms = _find_added_terms(fitter, joint, others)
    required = select_required_parameters(joint, file_point, others, terms)
    return {names[k]: float(scores[k]) for k in sorted(required, key=lambda k: -scores[k])}


def _find_unidentifiable_parameters(
    fitter: CalibrationFitter, joint: LinearizedProblem
) -> dict[str, str]:
    """Return the listed values that cannot be fitted to ``accuracy``, each with the reason.

    That is judged as they are delivered: with all that is not listed as on file, and no prior but
    the user's own.
    """
    job, entries, space = fitter.setup.job, fitter.setup.entries, joint.problem.space
    listed = [name for name in fitter.setup.listed if name in space.names]
    free_names = [*listed, *fitter.list_nuisances(routine_only=True)]
    if not listed:
        return {}
    indices = [space.names.index(name) for name in free_names]
    solution = joint.with_noise(fitter.build_noise(LEAST_SQUARES_SAMPLE_COUNT))
    prior = np.diag([float(name not in listed or name in job.priors) for name in free_names])
    factor = compute_qr_factor([prior, solution.whitened_jacobian[indices]])
    fisher = FisherDecomposition(factor, 1e-6 * np.diag(np.linalg.norm(factor, axis=0)))
    starts = [entries[name].start for name in free_names]
    sizes = np.maximum(abs(space.to_values(joint.point)[indices]), np.abs(starts))
    sizes = sizes / abs(space.compute_derivatives(joint.point)[indices])  # in z-scores
    max_stds = (job.accuracy or _UNDETERMINED_STD) * sizes
    subset = find_largest_subset(fisher, np.where(np.isin(free_names, listed), max_stds, np.inf))
    reasons = {}
    for k, name in ((k, name) for k, name in enumerate(listed) if k not in subset):
        relative_std = fisher.select([k, *subset]).std[0] / sizes[k] if sizes[k] else np.inf
        if relative_std > _UNDETERMINED_STD:
            reasons[name] = "the recordings do not determine it, or not apart from the others"
        elif relative_std <= (job.accuracy or 0):
            reasons[name] = "fitting it too would leave other values beyond the accuracy asked"
        else:
            reasons[name] = f"its standard error would be {100 * relative_std:.0f} %"
    return reasons


def find_significant_fixed_parameter(
    fitter: CalibrationFitter, names: list[str], solution: LinearizedProblem
) -> dict[str, float]:
    """Return the one of `names` whose freeing would best improve `solution`, if significant.

    The fitted values can absorb nearly all of a fault elsewhere, and leave too little to stand out
    of the noise. What is left lies along that fault's own sensitivity: this is a score test. It
    takes the residual as noise, so it applies only to a solution that `is_near_noise`.
    """
    entries = fitter.setup.entries
    if fitter.setup.job.has_slow_model or set(names) <= solution.values.keys():
        return {}
    problem = fitter.build_problem(names, solution.problem.fixed)
    point = problem.space.build_point(fitter.get_file_values(names) | solution.values)
    secants = [name for name in names if entries[name].is_absent_deadband]
    full = linearize(problem, point, fitter.build_noise(np.inf, is_spectral=True), secants=secants)
    free = [names.index(name) for name in solution.values]
    scores = full.compute_scores(free)
    is_imperfection = [entries[name].role is ParameterRole.IMPERFECTION for name in names]
    ratios = scores / np.where(is_imperfection, MIN_TERM_SCORE, _MIN_SCORE)
    best = int(ratios.argmax())
    if ratios[best] > 1 or compute_joint_p_value(full, free) < _JOINT_SIGNIFICANCE:
        return {names[best]: float(scores[best])}
    return {}


def find_inactive_controllers(fitter: CalibrationFitter, values: Values) -> list[str]:
    """Return the roles of the controllers whose absence fits as well as their changed `values`."""
    setup, roles = fitter.setup, []
    for role in () if setup.job.has_slow_model else CONTROLLER_NAMES:
        entries = {
            k: e for k, e in setup.entries.items() if k in values and e.parameter.device == role
        }
        scores = [
            # A widened prior hides how far the value has moved.
            np.inf if entry.is_widened else compute_z_score(entry.prior, values[name])
            for name, entry in entries.items()
            if entry.role is ParameterRole.VALUE
        ]
        if max(scores, default=0) < _MIN_SUPPRESSING_SCORE:
            continue
        with suppress(InputError, SimulationError):  # a test cannot be run without it
            job = type(setup.job)(**switch_off_controller(setup.job, role))
            other_setup = build_setup(job, fitter.reporter, setup)
            other = CalibrationFitter(other_setup, other_setup.fitted, fitter.reporter)
            other.update_noise(values)
            names = [k for k in values if k in other_setup.entries and other.has_parameter(k)]
            off = solve(
                other.build_problem(names, {}),
                values,
                other.build_noise(),
                coarse=True,
                max_iterations=4,
            )
            # Both are scored under the weights of the changed values, whose priors count too.
            problem = fitter.build_problem([k for k in values if k in setup.entries], values)
            on = linearize(problem, problem.space.build_point(values), fitter.build_noise())
            if [r.shape for r in off.residuals] == [r.shape for r in on.residuals]:
                point = problem.space.build_point(off.values)
                roles += (
                    [role]
                    if on.compute_chi2(point, off.residuals) < on.chi2 + compute_chi2_limit(1)
                    else []
                )
    return roles
