"""A least-squares fit of one recording: alternate the solver and the noise model."""

import operator
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal, get_args

import numpy as np
from scipy import optimize

from toolkit.errors import ErrorCode, InputError, check_names
from toolkit.estimation.batching.pooling import Task, run_task
from toolkit.estimation.jacobian import is_step_too_coarse
from toolkit.estimation.linearization import LinearizedProblem, linearize, request_linearization
from toolkit.estimation.noise.discrepancy import INITIAL_EFFECTIVE_SAMPLE_COUNT, DiscrepancyNoise
from toolkit.estimation.noise.independent import IndependentNoise, build_white_noise
from toolkit.estimation.noise.inputs import InputNoise
from toolkit.estimation.noise.selection import NoiseSelection
from toolkit.estimation.noise.signal import compute_noise_floor
from toolkit.estimation.noise.spectrum import estimate_spectrum, remove_shapes
from toolkit.estimation.problem import Problem, is_finite
from toolkit.estimation.solver import FINAL_STEP_GAIN, QuadraticModel, SolverOptions, minimize
from toolkit.models.protocol import Array, as_number, check_integer

type NoiseKind = Literal["auto", "white", "colored"]

_PAPER_TOLERANCE = 1e-6  # ζ and η
_MAX_ROUND_COUNT = 10  # of reweighting
_GROSS_MISFIT = 10.0  # the mean square of a whitened residual
_RESELECTION_GAIN = 10.0  # χ² by which a reweighted fit must move for its noise to be fitted again
_MAX_WORSENING, _MAX_COLORED_WORSENING = 3.0, 1.2  # of an RMS residual, by reweighting


@dataclass(frozen=True)
class FitOptions:
    """The settings of a fit that are not part of its `Problem`. See `fit`."""

    noise: NoiseKind = "auto"
    stop: Literal["std", "paper"] = "std"
    tolerance: float = 1e-4
    max_iterations: int = 200

    def __post_init__(self) -> None:
        check_names("noise", [self.noise], get_args(NoiseKind.__value__))
        check_names("stop", [self.stop], ["std", "paper"])
        if not as_number("tolerance", self.tolerance) > 0:
            raise InputError(
                f"tolerance must be > 0, got {self.tolerance}.", ErrorCode.OUT_OF_RANGE
            )
        check_integer("max_iterations", self.max_iterations, 0)

    def allows_compression(self, problem: Problem) -> bool:
        """Return whether the fit can do with the sufficient statistics of least squares."""
        return self.noise != "colored" and problem.loss == "squares"


def request_fit(
    problem: Problem, options: FitOptions, start: Array | None = None
) -> Task[LinearizedProblem | None]:
    """Fit one recording, or return None if the model fails at the start.

    The first stage is weighted least squares under white noise. Its residual then chooses the noise
    model of the second. The result has an accurate Jacobian, with its error.
    """
    start = problem.space.start if start is None else start
    solution = yield from request_linearization(problem, start, build_white_noise(problem))
    if solution is None:
        return None
    if problem.has_unknown_start:
        problem = yield from _request_steady_start(problem, start)
        solution = yield from request_linearization(problem, start, build_white_noise(problem))
        assert solution  # only the data have changed
    if options.stop == "paper":
        solution = _minimize_as_in_paper(solution, options)
    else:
        is_preliminary = problem.has_measured_inputs or options.noise == "colored"
        tolerance = max(options.tolerance, 0.1) if is_preliminary else options.tolerance
        solver_options = SolverOptions(tolerance**2, options.max_iterations)
        if is_step_too_coarse(problem, start, solution.blocks):
            solution = yield from _relinearize(solution, update_noise=False)
            solver_options = replace(solver_options, method="adaptive")
        solution = yield from _approach_within_priors(solution, solver_options)
        step_count = _count_steps_left(solution, options)
        solution = yield from minimize(solution, replace(solver_options, max_iterations=step_count))
    solution = yield from _refine(solution, options)
    if problem.has_measured_inputs:
        solution = yield from _refit_with_input_noise(solution, options)
    elif options.noise != "white":
        solution = yield from _refit_with_selected_noise(solution, options)
    return solution


def solve_fit(problem: Problem, options: FitOptions) -> LinearizedProblem:
    """Return what `request_fit` does at once, or raise `SimulationError`."""
    solution = run_task(request_fit(problem, options))
    if solution is None:
        raise problem.build_simulation_error(problem.space.start)
    return solution


def request_refit(
    solution: LinearizedProblem,
    point: Array,
    is_free: Array,
    tolerance: float,
    max_iterations: int = 200,
) -> Task[tuple[Array, float, list[Array]]]:
    """Minimize the χ² of `solution` over the parameters that are free, from `point`.

    The noise model stays as it is. Returns the whole point, its χ² (∞ if the model fails) and its
    residuals. `tolerance` is in standard errors.
    """
    problem, point = solution.problem, point.copy()
    values = problem.space.to_dict(point)
    start = {name: values[name] for name, free in zip(values, is_free, strict=True) if free}
    reduced = None
    if start:
        subproblem = problem.select_parameters(start, values)
        reduced = yield from request_linearization(
            subproblem, subproblem.space.start, solution.noise, update_noise=False
        )
    if reduced is None:
        residuals = [rows[0] for rows in (yield from problem.request_residuals(point[None]))]
    else:
        options = SolverOptions(tolerance**2, max_iterations, update_noise=False)
        reduced = yield from minimize(reduced, options)
        point[is_free], residuals = reduced.point, reduced.residuals
    chi2 = solution.compute_chi2(point, residuals)
    if reduced and reduced.converged:  # the solver leaves a last short step to its caller
        model = QuadraticModel(reduced)
        gain = model.predict_gain()
        chi2 -= gain * model.misfit if gain < FINAL_STEP_GAIN else 0
    return point, float(chi2), residuals


def linearize_with_noise(problem: Problem, point: Array, kind: NoiseKind) -> LinearizedProblem:
    """Return the accurate linearization at `point`, under the noise that its residual shows."""
    linearized = linearize(problem, point, build_white_noise(problem), "adaptive")
    if problem.has_measured_inputs:
        return linearized.with_noise(InputNoise(kind))
    if kind == "white":
        return linearized
    white = linearized.noise
    assert isinstance(white, IndependentNoise)
    selected = white.select(problem, linearized.blocks, kind == "colored")
    if selected.is_weighted:  # the same weights, so all that is cached still holds
        linearized.noise = selected
        return linearized
    return linearized.with_noise(
        selected if selected.has_model_error else selected.apply_selection(), False
    )


def linearize_for_prediction(problem: Problem, kind: NoiseKind) -> LinearizedProblem:
    """Return `linearize_with_noise` at the problem's start, which need not fit the data.

    If the residual there is more than white noise, a fit shows whether the cause is the noise or
    only the start.
    """
    linearized = linearize_with_noise(problem, problem.space.start, kind)
    noise, count = linearized.noise, len(linearized.point)
    if kind != "auto" or not isinstance(noise, IndependentNoise):
        return linearized
    step = linearized.gradient @ linearized.decomposition.axes
    is_near_minimum = step @ step < count + 6 * np.sqrt(2 * count)  # no further than by chance
    is_stated = all(channel.noise_std is not None for channel in problem.channels)
    is_plain = all(one == NoiseSelection() for one in noise.selections or ())
    if is_plain and (is_stated or is_near_minimum):
        return linearized
    # A search from a poor start must not take long: it only has to expose the noise.
    solution = run_task(request_fit(problem, FitOptions(tolerance=0.1, max_iterations=30)))
    assert solution and isinstance(solution.noise, IndependentNoise)
    return linearized.with_noise(solution.noise.drop_misfits().apply_selection(), update=False)


def has_model_error(linearized: LinearizedProblem) -> bool:
    """Return whether a misfit has widened the noise of `linearized`."""
    noise = linearized.noise
    if isinstance(noise, IndependentNoise):
        return noise.has_model_error
    return bool(noise.check_residuals(linearized.problem, linearized.blocks)["model_error"])


def require_noise_level(problem: Problem, stds: Sequence[float]) -> None:
    """Raise `InputError` if a channel's level is not stated, and its estimate is only round-off."""
    for label, channel, std in zip(problem.labels, problem.channels, stds, strict=True):
        floor = max(
            compute_noise_floor(channel, problem.precision), problem.precision * channel.peak
        )
        if channel.noise_std is None and not std > 10 * floor:
            raise InputError(
                f"{label} has no noise, so its noise level is unknown. Give noise_std, or make the "
                "data with add_noise.",
                ErrorCode.MISSING_VALUE,
            )


def _request_steady_start(problem: Problem, point: Array) -> Task[Problem]:
    """Return `problem` with the response to each unknown initial state removed from its data.

    Least squares would bend the parameters to follow that response. So a search from `point` treats
    it as a linear nuisance. The noise model of the fit then allows for the error of its size.
    """
    spectral = replace(problem, experiments=[e.to_cosine_basis() for e in problem.experiments])
    for _ in range(_MAX_ROUND_COUNT):  # the response depends on the parameters
        values = problem.get_values(point)
        spectra = [estimate_spectrum(experiment, values) for experiment in spectral.experiments]
        noise = DiscrepancyNoise(spectra, INITIAL_EFFECTIVE_SAMPLE_COUNT)
        first = yield from request_linearization(spectral, point, noise)
        assert first  # `estimate_spectrum` has run this point
        last = yield from minimize(first, SolverOptions(0.1, 20))
        step, point = last.point - point, last.point
        if step @ last.information @ step < 1:
            break
    values = problem.get_values(point)
    return replace(problem, experiments=[remove_shapes(e, values) for e in problem.experiments])


def _approach_within_priors(
    solution: LinearizedProblem, options: SolverOptions
) -> Task[LinearizedProblem]:
    """Take the first steps with the noise inflated to the size of the residual.

    A gross misfit would outweigh the priors, and could lead to a minimum far outside them.
    """
    white, previous_misfit = solution.noise, np.inf
    assert isinstance(white, IndependentNoise)
    if not solution.problem.space.compute_prior_precision(solution.point).any():
        return solution
    one_step = replace(options, max_iterations=1, update_noise=False)
    while len(solution.history) < options.max_iterations:
        misfit = np.mean(np.concatenate(solution.whitened_residuals) ** 2)
        if not _GROSS_MISFIT < misfit < previous_misfit / 2:
            break
        signals = [replace(signal, std=signal.std * np.sqrt(misfit)) for signal in white.signals]
        inflated = solution.with_noise(replace(white, signals=signals), update=False)
        solution = (yield from minimize(inflated, one_step)).with_noise(white)
        previous_misfit = misfit
    return solution


def _count_steps_left(solution: LinearizedProblem, options: FitOptions) -> int:
    return max(options.max_iterations - len(solution.history[1:]), 0)


def _relinearize(solution: LinearizedProblem, update_noise: bool) -> Task[LinearizedProblem]:
    """Return `solution` with an accurate Jacobian."""
    accurate = yield from request_linearization(
        solution.problem,
        solution.point,
        solution.noise,
        "adaptive",
        update_noise=update_noise,
        outputs=solution.outputs,
    )
    assert accurate  # the outputs are known to be finite
    accurate.converged, accurate.history = solution.converged, solution.history
    return accurate


def _refine(solution: LinearizedProblem, options: FitOptions) -> Task[LinearizedProblem]:
    """Take an accurate Jacobian, and go on with such Jacobians if the minimum is not yet reached.

    The error of a forward difference can mislead a search in a flat valley, or where a parameter's
    value says nothing of its scale.
    """
    solution = yield from _relinearize(solution, update_noise=True)
    if options.stop == "paper":
        return solution
    model = QuadraticModel(solution, "adaptive")
    if model.is_finite and model.predict_gain() < max(FINAL_STEP_GAIN, options.tolerance**2):
        solution.converged = True
        return solution
    step_count = _count_steps_left(solution, options)
    tolerance = max(options.tolerance**2, FINAL_STEP_GAIN / 100)
    solution = yield from minimize(
        solution, SolverOptions(tolerance, step_count, method="thorough")
    )
    if not solution.converged:  # what remains may lie along null directions
        step = solution.gradient @ solution.decomposition.axes
        solution.converged = bool(step_count and step @ step < 0.3**2)
    return solution


def _minimize_as_in_paper(start: LinearizedProblem, options: FitOptions) -> LinearizedProblem:
    """Run SciPy's Trust Region Reflective with the paper's thresholds.

    A level of noise that is not stated changes with the fit. With several channels that changes
    their weights, so the search is repeated until those settle.
    """
    problem, space = start.problem, start.problem.space
    current, history, scales = start, [start.iterate], space.get_scales(start.point)

    def compute_residual(scaled: Array) -> Array:
        point = scaled * scales
        whitened = current.whiten_residuals([r[0] for r in problem.compute_residuals(point[None])])
        prior = space.compute_prior_gradient(point) / prior_weights.clip(1e-300)
        return np.concatenate([*whitened, prior, [remainder]])

    def compute_jacobian(scaled: Array) -> Array:
        nonlocal current
        if not np.allclose(scaled * scales, current.point, rtol=1e-14, atol=0):
            current = linearize(problem, scaled * scales, current.noise, update_noise=False)
            history.append(current.iterate)
        blocks = [current.whitened_jacobian, np.diag(prior_weights), np.zeros((len(scales), 1))]
        return np.hstack(blocks).T * scales

    prior_weights = np.sqrt(space.compute_prior_precision(start.point))
    needs_reweighting = len(problem.channels) > 1 and any(
        channel.noise_std is None for channel in problem.channels
    )
    for _ in range(_MAX_ROUND_COUNT):
        assert isinstance(current.noise, IndependentNoise)
        pairs = zip(problem.channels, current.noise.signals, strict=True)
        # The part of the SSE that compression removed counts in the relative change of the SSE.
        remainder = np.sqrt(sum(channel.remainder / noise.std**2 for channel, noise in pairs))
        chi2 = current.chi2
        status = optimize.least_squares(
            compute_residual,
            current.point / scales,
            compute_jacobian,
            (space.low / scales, space.high / scales),
            ftol=_PAPER_TOLERANCE,
            xtol=_PAPER_TOLERANCE,
            max_nfev=options.max_iterations + 1,
        ).status
        has_settled = chi2 - current.chi2 < 1e-3
        current = current.with_noise(current.noise)
        if has_settled or not needs_reweighting:
            break
    return replace(current, converged=status > 0, history=history)


def _refit_with_selected_noise(
    unweighted: LinearizedProblem, options: FitOptions
) -> Task[LinearizedProblem]:
    """Continue a white fit under the noise that its residuals show.

    Whitening weights a signal's high frequencies over its low ones. If the residual is an error of
    the model and not noise, that pulls the fit away from the recording. The estimate then stays
    unweighted, and only its covariance allows for the residual.
    """
    problem, white, is_colored = unweighted.problem, unweighted.noise, options.noise == "colored"
    assert isinstance(white, IndependentNoise)
    selected = first = white.select(problem, unweighted.blocks, is_colored)
    if first.has_model_error:
        return unweighted.with_noise(first, update=False)
    solution = unweighted
    for _ in range(_MAX_ROUND_COUNT):
        noise = selected.apply_selection()
        if solution is unweighted and all(
            map(operator.is_, noise.signals, white.signals, strict=True)
        ):
            unweighted.noise = noise  # the same weights, so all that is cached still holds
            return unweighted
        solution = solution.with_noise(noise, update=False)
        chi2, step_count = solution.chi2, _count_steps_left(solution, options)
        solution = yield from minimize(solution, SolverOptions(options.tolerance**2, step_count))
        worsening = _compute_worsening(solution, unweighted)
        is_white = worsening <= _MAX_COLORED_WORSENING or all(
            solution.noise.check_residuals(problem, solution.blocks)["white"]
        )
        if worsening > _MAX_WORSENING or not is_white:
            return unweighted.with_noise(replace(first, has_model_error=True), update=False)
        if chi2 - solution.chi2 < _RESELECTION_GAIN:
            break
        selected = replace(
            white.select(problem, solution.blocks, is_colored), has_model_error=False
        )
    return (yield from _refine(solution, replace(options, stop="std")))


def _compute_worsening(solution: LinearizedProblem, unweighted: LinearizedProblem) -> float:
    """Return the largest factor by which reweighting has raised a channel's RMS residual.

    The mean is over time and not over samples, so that a crowd of samples cannot dominate it.
    """
    ratios = []
    for experiment, *residuals in zip(
        solution.problem.experiments, solution.residuals, unweighted.residuals, strict=True
    ):
        for channel, new, old in zip(
            experiment.channels, *map(experiment.split, residuals), strict=True
        ):
            weights = np.ones(len(new))
            if not channel.compression and len(new) > 1 and (np.diff(channel.time) > 0).all():
                weights = np.gradient(channel.time)
            ratios.append(np.sqrt((weights @ new**2 + 1e-300) / (weights @ old**2 + 1e-300)))
    return max(ratios)


def _refit_with_input_noise(
    unweighted: LinearizedProblem, options: FitOptions
) -> Task[LinearizedProblem]:
    """Continue a white fit, allowing for the noise of the models' measured inputs.

    The correction of the bias holds only near the point where it was computed, so each round takes
    one short step. If the rounds do not converge, as with a wrong model, the least-squares estimate
    is kept.
    """
    solution = unweighted.with_noise(InputNoise(options.noise))
    first = noise = solution.noise
    assert isinstance(first, InputNoise) and isinstance(noise, InputNoise)
    one_step = SolverOptions(0, 1, update_noise=False, radius=0.3, min_damping=1.0)
    has_large_bias, previous_excess = first.is_noise_dominated.any(), np.inf
    for rounds_left in reversed(range(_MAX_ROUND_COUNT)):
        # A large bias from the inputs' noise looks like an error of the model, until it shrinks.
        if noise.excess > 2 and not (has_large_bias and noise.excess < 0.8 * previous_excess):
            return _keep_estimate(unweighted, first)
        previous_excess = noise.excess
        solution = solution.with_noise(noise.center_on(solution.residuals, noise.step_gain), False)
        model = QuadraticModel(solution)
        if not model.is_finite:
            return replace(_keep_estimate(unweighted, first), converged=False)
        distance = np.sqrt(max(model.predict_gain(one_step.min_damping) * model.misfit, 0))
        solution = yield from minimize(solution, one_step)
        max_distance = 0.3 if noise.is_noise_dominated.any() and rounds_left else 1
        solution = replace(solution, noise=noise, converged=bool(distance < max_distance))
        if solution.converged:
            break
        if not rounds_left and not has_large_bias:  # where such rounds end is a matter of chance
            return replace(_keep_estimate(unweighted, first), converged=False)
        if rounds_left:
            noise = noise.update(solution.problem, solution.point, solution.blocks)
    return (yield from _relinearize(solution, update_noise=False))


def _keep_estimate(unweighted: LinearizedProblem, noise: InputNoise) -> LinearizedProblem:
    """Return the least-squares estimate, with only its covariance from `noise`.

    A weighted fit would mistake an error of the model for noise from the inputs.
    """
    solution = unweighted.with_noise(noise.center_on(unweighted.residuals), update=False)
    if not solution.converged and is_finite([solution.information]):
        axes = unweighted.decomposition.axes
        step = axes @ (unweighted.gradient @ axes)
        solution.converged = bool(step @ solution.information @ step < 1)  # in its standard errors
    return solution
