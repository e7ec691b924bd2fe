"""Least-squares estimates, with their standard errors and fit diagnostics."""

from concurrent.futures import Executor
from dataclasses import asdict
from functools import partial
from typing import Literal

import xarray as xr

from toolkit.estimation.batching.pooling import Task
from toolkit.estimation.dataset import Record, build_attributes, build_result, describe
from toolkit.estimation.estimator import FitOptions, NoiseKind, request_fit
from toolkit.estimation.parameters import Bounds, Priors, Values
from toolkit.estimation.problem import Data, Loss, Models, NoiseStd, Problem, build_problem
from toolkit.estimation.realizations import map_realizations
from toolkit.estimation.results import summarize_failure, summarize_fit, warn_of_flags
from toolkit.files import PathLike
from toolkit.models.protocol import Array


def fit(
    model: Models,
    data: Data,
    start: Values,
    bounds: Bounds | None = None,
    noise: NoiseKind = "auto",
    *,
    noise_std: NoiseStd = None,
    loss: Loss = "squares",
    priors: Priors | None = None,
    fixed: Values | None = None,
    stop: Literal["std", "paper"] = "std",
    tolerance: float = 1e-4,
    max_iterations: int = 200,
    compress: bool = True,
    executor: Executor | None = None,
    checkpoint: PathLike | None = None,
    progress: bool = False,
) -> xr.Dataset:
    r"""Estimate parameters by weighted least squares, with their standard errors.

    For each realization of the data, the fit minimises

    .. math:: \chi^2(p) = \sum \frac{(z - y(p))^2}{\sigma_n^2}

    over all samples of all signals, where z is the recording and y the simulation. σn is the
    stated ``noise_std``. Without that, it is ``√(SSE / (N − P))`` for N samples and P parameters.
    The covariance is the inverse of the Fisher matrix ``F = JᵀΣ⁻¹J``, where J is the Jacobian of y
    and Σ the covariance of the noise. By default the residual chooses the form of Σ. It includes
    the noise on a model's measured inputs.

    Parameters
    ----------
    model : Model or list of Model
        The model, or a model of each event. The events share every parameter of the same name.
    data : xarray.Dataset or list of xarray.Dataset
        The signals on ``time``: one Dataset for each model. Their attributes ``units`` are
        converted to seconds and to the model's units. NaN marks a missing sample. Along a
        dimension ``realization``, each entry is fitted on its own.
    start : dict of str to float
        The parameters to fit and their starting values, each in its own unit.
    bounds : dict of str to (float, float), optional
        The lowest and the highest value allowed, in the parameter's unit. The physical limits
        always apply too. Bounds on a parameter that is not in `start` have no effect.
    noise : {"auto", "white", "colored"}
        "auto" takes each signal's noise as white if its residual is white with a constant
        variance. Otherwise it fits a varying variance, a correlation or both. It also replaces an
        attribute ``noise_std`` that the residual clearly contradicts. "white" never does either,
        and "colored" always fits a correlation.
    noise_std : float or dict, optional
        The noise's standard deviation in the data's unit: one number, or by signal a number or one
        value for each sample. It overrides the signal's attribute ``noise_std``.
    loss : {"squares", "huber"}
        "huber" limits the influence of outliers.
    priors : dict of str to (float, float), optional
        The mean and the standard deviation of a normal prior, in the parameter's unit.
    fixed : dict of str to float, optional
        Values for parameters that are not fitted, in place of the model's own.
    stop : {"std", "paper"}
        "std" stops when the next step is under `tolerance`. "paper" uses the paper's optimizer,
        which stops when the SSE or the parameters change by less than 1e-6 of their size.
    tolerance : float
        The step at which the search stops, in standard errors.
    max_iterations : int
        The most steps that the search may take.
    compress : bool
        Whether to fit a long record on the model's own time grid. That is faster. For white noise
        it gives the same result; any other noise then sets only the covariance.
    executor : concurrent.futures.Executor, optional
        Where the realizations run, such as a pool of processes.
    checkpoint : path, optional
        A directory that keeps the finished realizations, so that a rerun skips them.
    progress : bool
        Whether to show a progress bar.

    Returns
    -------
    xarray.Dataset
        These variables, with the dimension ``realization`` if the data have it:

        - ``estimate``, its standard error ``std``, and the 95 % confidence interval ``low`` to
          ``high``, on ``parameter`` and in each parameter's unit.
        - ``covariance``, and the ``rank`` of F.
        - ``sse``, in the signal's unit squared, or in σn² for several signals.
        - ``rms``, ``noise_model``, ``noise_std`` and ``correlation_time`` of each signal.
        - ``iterations``, and ``sse_history`` and ``estimate_history`` on ``iteration``.
        - The flags ``converged``, ``white`` and ``consistent``, which should be true, and
          ``at_bound``, ``model_error``, ``rough`` and ``noisy_inputs``, which should be false.

    Warns
    -----
    TrustWarning
        For each flag that is not as it should be, and for an infinite ``std``.

    Raises
    ------
    SimulationError
        If the model cannot be run at `start`.

    See Also
    --------
    profile : Confidence intervals that allow for a nonlinear model.
    multistart : A search for other minima.

    Examples
    --------
    >>> import numpy as np
    >>> import toolkit as tk
    >>> model = tk.FunctionModel(lambda p, t: {"y": p["a"] + p["b"] * t}, {"a": 1.0, "b": 2.0})
    >>> data = tk.add_noise(tk.simulate(model, np.linspace(0, 1, 101), "y"), std=0.01, seed=1)
    >>> result = tk.fit(model, data, {"a": 0.5, "b": 1.0})
    >>> result["estimate"].values.round(2), result["std"].values.round(3)
    (array([1., 2.]), array([0.002, 0.003]))
    """
    problem = build_problem(
        model, data, start, bounds, fixed, priors=priors, noise_std=noise_std, loss=loss
    )
    options = FitOptions(noise, stop, tolerance, max_iterations)
    arguments = {"start": start, "bounds": bounds, "noise_std": noise_std, "priors": priors}
    attributes = build_attributes(problem, **arguments, loss=loss, **asdict(options))
    task = partial(_fit_chunk, options, compress and options.allows_compression(problem))
    result = map_realizations(
        task, problem, executor, checkpoint, progress, settings=(attributes, compress)
    )
    _complete_checkpoints(result, noise)
    if result.variables["estimate"].isnull().all():
        raise problem.build_simulation_error(problem.space.start)
    warn_of_flags(result)
    return record_call(result, attributes)


def request_record(problem: Problem, options: FitOptions, start: Array) -> Task[Record]:
    """Fit one recording from `start`, and return the variables of its result."""
    solution = yield from request_fit(problem, options, start)
    if solution is None:
        return summarize_failure(problem, start)
    return summarize_fit(solution, take_final_step=options.stop == "std")


def record_call(result: xr.Dataset, attributes: dict[str, object]) -> xr.Dataset:
    """Give the `result` of a fit the `attributes` of its call, and return it."""
    result.attrs |= attributes
    if "fixed" in attributes:  # the estimates hold only with these, so `validate` needs them
        result.variables["estimate"].attrs["fixed"] = attributes["fixed"]
    return result


def _fit_chunk(options: FitOptions, compress: bool, chunk: Problem, _: range) -> xr.Dataset:
    problems = chunk.load_realizations(compress)
    records = problems[0].run_tasks(request_record(p, options, p.space.start) for p in problems)
    return build_result(chunk, records if chunk.realization_count else records[0])


def _complete_checkpoints(result: xr.Dataset, noise: NoiseKind) -> None:
    """Fill in the variables that a checkpoint of an earlier release lacks."""
    for name in ("rough", "noisy_inputs"):
        if name not in result or result[name].dtype != bool:
            result[name] = result.get(name, 0 * result["at_bound"]).fillna(0).astype(bool)
            describe(result, name)
    if "noise_model" not in result or result["noise_model"].dtype == object:
        stored = result.get("noise_model", result["noise_std"].where(False).astype(object))
        result["noise_model"] = stored.fillna("white" if noise == "auto" else noise).astype(str)
        describe(result, "noise_model")
