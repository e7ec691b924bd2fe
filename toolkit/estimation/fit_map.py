"""Maximum a posteriori estimation: every value has a prior, and a misfit counts as few samples."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import xarray as xr

from toolkit.errors import ErrorCode, InputError, check_names
from toolkit.estimation.batching.pooling import run_task
from toolkit.estimation.dataset import build_attributes, build_result
from toolkit.estimation.estimator import FitOptions, NoiseKind
from toolkit.estimation.experiment import Experiment
from toolkit.estimation.fit import record_call
from toolkit.estimation.linearization import LinearizedProblem, linearize
from toolkit.estimation.noise.discrepancy import (
    EFFECTIVE_SAMPLE_COUNT,
    INITIAL_EFFECTIVE_SAMPLE_COUNT,
    DiscrepancyNoise,
)
from toolkit.estimation.noise.outliers import remove_outliers, winsorize
from toolkit.estimation.noise.spectrum import NoiseSpectrum, estimate_spectrum, simulate_once
from toolkit.estimation.parameters import Bounds, ParameterSpace, Priors, Values
from toolkit.estimation.problem import (
    Data,
    Loss,
    Models,
    NoiseStd,
    Problem,
    build_problem,
    check_steady_until,
    collect_parameters,
)
from toolkit.estimation.realizations import map_realizations
from toolkit.estimation.results import summarize_fit, warn_of_flags
from toolkit.estimation.solver import SolverOptions, minimize
from toolkit.models.protocol import Parameter, as_number

_COARSE_TOLERANCE, _TOLERANCE = 10.0, 0.05  # the gains in χ² at which the two stages end
_HUBER_ROUND_COUNT = 3


def fit_map(
    model: Models,
    data: Data,
    uncertainty: Mapping[str, float],
    steady_until: float | Sequence[float],
    bounds: Bounds | None = None,
    *,
    independent: float = EFFECTIVE_SAMPLE_COUNT,
    noise: NoiseKind = "auto",
    noise_std: NoiseStd = None,
    loss: Loss = "squares",
    priors: Priors | None = None,
    fixed: Values | None = None,
) -> xr.Dataset:
    """Estimate many uncertain values at once, with intervals that allow for an imperfect model.

    This is the maximum a posteriori (MAP) estimate. It minimizes ``Σ r²/σ² + Σ z²``. Here z is a
    value's distance from the model's own, in prior standard deviations, and r is a residual, whose
    variance is ``σ² = σn² + (N/n)·σd²``. σn is the noise of the steady stretch, which may be
    correlated. σd is the RMS of the residual beyond that noise, over its N samples. So a misfit
    counts as n observations, and does not average out. A value that the data do not reach keeps
    its prior. Single bad samples are left out.

    Parameters
    ----------
    model : Model or list of Model
        The model, or one for each event. Its default values are the priors' medians.
    data : xarray.Dataset or list of xarray.Dataset
        The recorded signals on ``time``, as in `fit`. They may have realizations.
    uncertainty : dict of str to float
        The values to estimate, each with the standard deviation of its logarithm: 0.2 is about
        20 %. For a value that is zero, such as an offset, it is in the parameter's own unit.
    steady_until : float or list of float
        The time in seconds up to which nothing happens, or one for each event.
    bounds : dict of str to tuple, optional
        ``{name: (low, high)}``, within the physical limits that always apply.
    independent : float
        n above.
    noise : {"auto", "white", "colored"}
        "white" takes the noise of the steady stretch as uncorrelated. The others allow for a
        correlation if that stretch shows one.
    noise_std : float or dict, optional
        The noise's standard deviation, as in `fit`. Values for each sample count by their RMS.
    loss : {"squares", "huber"}
        "huber" limits the influence of outliers.
    priors : dict of str to (float, float), optional
        The mean and the standard deviation of a normal prior, in the parameter's unit. These
        parameters are estimated too.
    fixed : dict of str to float, optional
        Values for parameters that are not estimated, in place of the model's own.

    Returns
    -------
    xarray.Dataset
        The variables of `fit`, such as ``estimate``, ``std`` and the 95 % interval ``low`` to
        ``high``; and on ``signal`` the ``discrepancy`` σd, in the signal's unit.

    See Also
    --------
    fit : least squares, which takes the model and all other values as exact.

    Examples
    --------
    The recording shows only the product of a and b. Each keeps most of its prior's width.

    >>> import numpy as np
    >>> import toolkit as tk
    >>> model = tk.FunctionModel(lambda p, t: {"y": p["a"] * p["b"] * (t > 1)}, {"a": 2, "b": 3})
    >>> clean = tk.simulate(model, np.arange(0, 5, 0.01), "y", {"a": 2.42})
    >>> data = tk.add_noise(clean, std=0.01, seed=0)
    >>> result = tk.fit_map(model, data, {"a": 0.2, "b": 0.2}, steady_until=1)
    >>> result["estimate"].values.round(1), (result["std"] / result["estimate"]).values.round(2)
    (array([2.2, 3.3]), array([0.14, 0.14]))
    """
    if not isinstance(uncertainty, Mapping):
        raise InputError(
            f"uncertainty must be a dict of names and standard deviations, got {uncertainty!r}.",
            ErrorCode.INVALID_TYPE,
        )
    for name, value in {"independent": independent, **uncertainty}.items():
        label = name if name not in uncertainty else f"The uncertainty of {name}"
        if not as_number(label, value) > 0:
            raise InputError(f"{label} must be > 0, got {value}.", ErrorCode.OUT_OF_RANGE)
    parameters, is_colored = collect_parameters(model), FitOptions(noise).noise != "white"
    check_names("parameter", [*uncertainty, *(priors or {})], parameters)
    start = {name: parameters[name].value for name in [*uncertainty, *(priors or {})]}
    problem = build_problem(
        model, data, start, bounds, fixed, priors=priors, noise_std=noise_std, loss=loss
    )
    steady_ends = check_steady_until(steady_until, len(problem.experiments))
    free_parameters = [
        free
        if free.std < np.inf
        else replace(free, center=value, std=uncertainty[free.name], log=bool(start[free.name]))
        for free, value in zip(problem.space.free_parameters, problem.space.start, strict=True)
    ]
    problem = replace(problem, space=ParameterSpace(free_parameters), loss="squares")
    arguments: dict[str, object] = {
        "uncertainty": uncertainty,
        "steady_until": steady_ends,
        "bounds": bounds,
    }
    arguments |= {"noise_std": noise_std, "priors": priors}
    attributes = build_attributes(
        problem, **arguments, independent=independent, noise=noise, loss=loss
    )
    task = partial(_fit_chunk, steady_ends, is_colored, loss, independent)
    result = map_realizations(task, problem, settings=("fit_map", attributes))
    warn_of_flags(result, ignored=["consistent"])  # which says no more than model_error here
    return record_call(result, attributes)


def _fit_chunk(
    steady_ends: list[float],
    is_colored: bool,
    loss: Loss,
    effective_sample_count: float,
    chunk: Problem,
    _: range,
) -> xr.Dataset:
    def estimate_spectra(problem: Problem, values: Values) -> list[NoiseSpectrum]:
        return [estimate_spectrum(one, values, is_colored) for one in problem.experiments]

    records = []
    for problem in chunk.load_realizations(compress=False):
        experiments = list(map(prepare_experiment, problem.experiments, steady_ends, strict=True))
        problem = replace(problem, experiments=experiments)
        solution = maximize_posterior(
            problem, {}, partial(estimate_spectra, problem), loss, effective_sample_count
        )
        records.append(summarize_fit(solution))
    return _count_sse_in_chi2(
        build_result(chunk, records if chunk.realization_count else records[0])
    )


def prepare_experiment(experiment: Experiment, steady_until: float) -> Experiment:
    """Return `experiment` in the cosine basis, with a steady stretch and without bad samples."""
    prepared = experiment.with_data(remove_outliers(experiment.data, steady_until)[0])
    prepared.steady_until = steady_until
    return prepared.to_cosine_basis()


def build_map_result(
    solution: LinearizedProblem, parameters: Mapping[str, Parameter], labels: Sequence[str]
) -> xr.Dataset:
    """Return the result of `fit_map` for a `solution`. `labels` name the first of its channels."""
    problem, record = solution.problem, summarize_fit(solution, signal_count=len(labels))
    result = build_result(problem, record, parameters=parameters, labels=labels)
    sample_count = sum(channel.count for channel in problem.channels[: len(labels)])
    return _count_sse_in_chi2(result).assign_attrs(samples=sample_count)


def _count_sse_in_chi2(result: xr.Dataset) -> xr.Dataset:
    for name in ("sse", "sse_history"):
        result[name].attrs["units"] = "1"
    return result


def maximize_posterior(
    problem: Problem,
    start: Values,
    estimate_spectra: Callable[[Values], Sequence[NoiseSpectrum]],
    loss: str = "squares",
    effective_sample_count: float = EFFECTIVE_SAMPLE_COUNT,
) -> LinearizedProblem:
    """Return the maximum of the posterior, from `start`.

    `estimate_spectra` gives the noise at any values. It is called again near the end of the search,
    because the plant decides how much of its inputs' noise reaches the outputs.
    """
    spectra = estimate_spectra(problem.fixed | dict(start))
    noise = DiscrepancyNoise(spectra, INITIAL_EFFECTIVE_SAMPLE_COUNT)
    solution = solve(problem, start, noise, coarse=True)
    noise = DiscrepancyNoise(
        estimate_spectra(problem.get_values(solution.point)), effective_sample_count
    )
    solution = resume_search(solution.with_noise(noise))
    for _ in range(_HUBER_ROUND_COUNT if loss == "huber" else 0):
        values = problem.get_values(solution.point)
        experiments = [_winsorize_data(experiment, values) for experiment in problem.experiments]
        restart = linearize(replace(problem, experiments=experiments), solution.point, noise)
        solution = resume_search(replace(restart, history=solution.history))
    return solution


def _winsorize_data(experiment: Experiment, values: Values) -> Experiment:
    """Return the experiment with each distant sample drawn in toward the model's output."""
    data = experiment.data.copy()
    for name, output in zip(experiment.signals, simulate_once(experiment, values), strict=True):
        data[name] = data[name].copy(data=output + winsorize(data[name].values - output))
    return experiment.with_data(data)


def solve(
    problem: Problem,
    start: Values,
    noise: DiscrepancyNoise,
    *,
    update_noise: bool = True,
    coarse: bool = False,
    max_iterations: int = 40,
) -> LinearizedProblem:
    """Return `resume_search` from the values in `start`, and the priors' medians for the rest."""
    linearized = linearize(
        problem, problem.space.build_point(start), noise, update_noise=update_noise
    )
    return resume_search(
        linearized, update_noise=update_noise, coarse=coarse, max_iterations=max_iterations
    )


def resume_search(
    start: LinearizedProblem,
    *,
    update_noise: bool = True,
    coarse: bool = False,
    max_iterations: int = 40,
) -> LinearizedProblem:
    """Return the maximum of the posterior. A `coarse` search ends within a few standard errors."""
    options = SolverOptions(
        _COARSE_TOLERANCE if coarse else _TOLERANCE,
        max_iterations,
        stall_tolerance=np.inf if coarse else 1.0,
        min_trial_gain=_TOLERANCE,
        update_noise=update_noise,
    )
    return run_task(minimize(start, options))
