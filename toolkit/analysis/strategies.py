"""Ways to use a fit: from many starts, and in turns."""

import warnings
from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from toolkit.errors import ErrorCode, InputError, TrustWarning, check_names
from toolkit.estimation.dataset import build_attributes, build_result, by_name, describe
from toolkit.estimation.estimator import FitOptions, NoiseKind
from toolkit.estimation.fit import fit, record_call, request_record
from toolkit.estimation.parameters import Bounds, ParameterSpace, Priors, Values
from toolkit.estimation.problem import Data, Loss, Models, NoiseStd, Problem, build_problem
from toolkit.estimation.realizations import map_realizations
from toolkit.estimation.results import warn_of_flags, warn_of_trust
from toolkit.models.protocol import Array, check_integer

_DISTINCT_CHI2 = 4.0  # the difference that tells two fits apart: two standard errors


def multistart(
    model: Models,
    data: Data,
    start: Values,
    bounds: Bounds | None = None,
    *,
    count: int = 16,
    seed: int = 0,
    fixed: Values | None = None,
    executor: Executor | None = None,
    noise: NoiseKind = "auto",
    noise_std: NoiseStd = None,
    loss: Loss = "squares",
    priors: Priors | None = None,
) -> xr.Dataset:
    """Fit one recording from many starts, and list the distinct local minima.

    The first start is `start`. The others are a Latin hypercube sample of the `bounds`. A parameter
    without bounds ranges from half to one and a half times its start. Two fits count as one minimum
    if each identifiable parameter agrees within its standard error.

    Parameters
    ----------
    model : Model or list of Model
        The model, or a model of each event.
    data : xarray.Dataset or list of xarray.Dataset
        One realization of the signals on ``time``, in seconds: one Dataset for each model.
    start : dict of str to float
        The parameters to fit and their starting values, each in its own unit.
    bounds : dict of str to (float, float), optional
        The lowest and the highest value allowed, in the parameter's unit.
    count : int
        The number of starts, 2 or more.
    seed : int
        The seed of the Latin hypercube.
    fixed : dict of str to float, optional
        Values for parameters that are not fitted, in place of the model's own.
    executor : concurrent.futures.Executor, optional
        Where the fits run, such as a pool of processes.
    noise : {"auto", "white", "colored"}
        The noise model, as in `fit`.
    noise_std : float or dict, optional
        The noise's standard deviation, as in `fit`. It overrides the signals' attribute.
    loss : {"squares", "huber"}
        The loss, as in `fit`.
    priors : dict, optional
        The mean and the standard deviation of a normal prior by name, as in `fit`.

    Returns
    -------
    xarray.Dataset
        The variables of `fit` on ``minimum``, the best first. ``hits`` counts the starts that ended
        in each minimum, and ``excess_chi2`` is its χ² less the best one's. The attribute
        ``failed_starts`` counts the fits that did not converge.

    Warns
    -----
    TrustWarning
        If another minimum has an ``excess_chi2`` under 4, so that the data do not rule it out; and
        for the flags of the best fit.

    Examples
    --------
    >>> import numpy as np
    >>> import toolkit as tk
    >>> model = tk.FunctionModel(lambda p, t: {"y": np.sin(p["w"] * t)}, {"w": 5.0})
    >>> data = tk.add_noise(tk.simulate(model, np.linspace(0, 3, 151), "y"), std=0.01, seed=0)
    >>> minima = tk.multistart(model, data, {"w": 2.0}, {"w": (1, 9)})
    >>> round(minima["estimate"].isel(minimum=0).item(), 2), minima.sizes["minimum"] > 1
    (5.0, True)
    """
    problem, options = (
        build_problem(
            model, data, start, bounds, fixed, priors=priors, noise_std=noise_std, loss=loss
        ),
        FitOptions(noise),
    )
    recording = problem.load_single_recording(options.allows_compression(problem))
    starts = _draw_starts(problem.space, bounds, check_integer("count", count, 2, 100_000), seed)
    # At a wrong minimum the residual is no noise, so "auto" waits until the minima are known.
    first_options = FitOptions("white" if noise == "auto" else noise)
    fits = _fit_from_starts(problem, starts, first_options, executor)
    if fits["estimate"].isnull().all():
        raise problem.build_simulation_error(starts[0])
    result = _list_minima(recording, fits)
    if noise == "auto":
        result = _select_noise(problem, result, executor)
    warn_of_flags(result.isel(minimum=0))
    if (result["excess_chi2"][1:] < _DISTINCT_CHI2).any():
        message = "Another minimum fits about as well as the best, so the std is too small."
        warn_of_trust(message, ErrorCode.NONLINEAR)
    arguments: dict[str, object] = {
        "start": start,
        "bounds": bounds,
        "noise_std": noise_std,
        "priors": priors,
    }
    arguments |= {"noise": noise, "loss": loss, "failed_starts": int((~fits["converged"]).sum())}
    return record_call(result, build_attributes(problem, **arguments, count=count, seed=seed))


def _draw_starts(space: ParameterSpace, bounds: Bounds | None, count: int, seed: int) -> Array:
    from scipy.stats import qmc  # slow to import

    half_size = abs(space.get_sizes(space.start)) / 2
    is_bounded = np.isin(space.names, list(bounds or {})) & np.isfinite(space.high - space.low)
    low = np.where(is_bounded, space.low, np.maximum(space.start - half_size, space.low))
    high = np.where(is_bounded, space.high, np.minimum(space.start + half_size, space.high))
    hypercube = qmc.LatinHypercube(len(low), rng=check_integer("seed", seed, 0))
    return np.vstack([space.start, low + (high - low) * hypercube.random(count - 1)])


def _fit_from_starts(
    problem: Problem, starts: Array, options: FitOptions, executor: Executor | None
) -> xr.Dataset:
    """Return a fit from each row of `starts`. Each counts as a realization of the same samples."""
    indices = np.arange(len(starts))
    experiments = [
        e.with_data(e.data.assign_coords(realization=indices)) for e in problem.experiments
    ]
    function = partial(_fit_chunk, starts, options)
    return map_realizations(function, replace(problem, experiments=experiments), executor)


def _fit_chunk(starts: Array, options: FitOptions, chunk: Problem, indices: range) -> xr.Dataset:
    problem = chunk.load_first_recording(options.allows_compression(chunk))
    records = problem.run_tasks(request_record(problem, options, starts[k]) for k in indices)
    return build_result(problem, records)


def _list_minima(problem: Problem, fits: xr.Dataset) -> xr.Dataset:
    """Return the best fit of each distinct minimum, with its ``hits`` and ``excess_chi2``."""
    estimates, stds = fits["estimate"].values, fits["std"].values
    # −2·log(likelihood), with each unknown noise level at its best value
    chi2 = problem.space.compute_prior_penalty(estimates)
    for channel, rms in zip(problem.channels, fits["rms"].values.T, strict=True):
        if channel.rms_noise_std:
            chi2 += channel.count * (rms / channel.rms_noise_std) ** 2
        else:
            chi2 += channel.count * np.log(np.maximum(rms, 1e-12 * channel.peak) ** 2)
    # A search that stalled below every minimum has still found the best values.
    converged = fits["converged"].values
    is_listed = converged | (chi2 < chi2[converged].min(initial=np.inf) - _DISTINCT_CHI2)
    hits: dict[int, int] = {}
    for index in (k for k in np.argsort(chi2, kind="stable").tolist() if is_listed[k]):
        tolerances = np.minimum(stds, stds[index]) + 1e-7 * abs(estimates[index])
        is_same = (abs(estimates - estimates[index]) <= tolerances).all(axis=1)
        # Along a null direction any distance is within the standard error, but χ² must then agree.
        is_same &= np.isfinite(stds).all(axis=1) | (chi2[index] - chi2 < 1)
        first = next((k for k in hits if is_same[k]), index)
        hits[first] = hits.get(first, 0) + 1
    best = list(hits)
    result = _to_minima(fits.isel(realization=best))
    result["excess_chi2"] = ("minimum", chi2[best] - chi2[best[0]])
    result["hits"] = ("minimum", list(hits.values()))
    return describe(result, "excess_chi2", "hits")


def _to_minima(fits: xr.Dataset) -> xr.Dataset:
    result = fits.drop_vars("realization").rename(realization="minimum")
    return result.assign_coords(minimum=np.arange(result.sizes["minimum"]))


def _select_noise(problem: Problem, minima: xr.Dataset, executor: Executor | None) -> xr.Dataset:
    """Return the `minima` under the noise that the best one's residual shows."""
    estimates, white = minima["estimate"].values, minima.isel(minimum=0)
    best = _fit_from_starts(problem, estimates[:1], FitOptions(), None).isel(realization=0)
    is_finite = np.isfinite(white["std"].values)
    ratios = best["std"].values[is_finite] / white["std"].values[is_finite]
    if (best["noise_model"] == "white").all() and np.allclose(ratios, 1, atol=0.01):
        return minima
    result = _to_minima(_fit_from_starts(problem, estimates, FitOptions(), executor))
    # The differences in χ² were those of white noise, which overstates them as it does precision.
    inflation = ratios.max() ** 2 if len(ratios) else 1
    result["excess_chi2"] = minima["excess_chi2"].copy(
        data=minima["excess_chi2"].values / inflation
    )
    return result.assign(minima[["hits", "start"]])


def fit_in_turns(
    model: Models,
    data: Data,
    start: Values,
    subsets: Sequence[Sequence[str]],
    bounds: Bounds | None = None,
    *,
    rounds: int = 3,
    polish: bool = True,
    **options: Any,
) -> xr.Dataset:
    """Fit subsets of the parameters one after another, as the paper proposes.

    Each turn fits one subset, with the other parameters fixed at their latest values. This is block
    coordinate descent. It converges slowly if the subsets are correlated, so by default a joint fit
    of all the parameters follows.

    Parameters
    ----------
    model : Model or list of Model
        The model, or a model of each event.
    data : xarray.Dataset or list of xarray.Dataset
        One realization of the signals on ``time``, in seconds: one Dataset for each model.
    start : dict of str to float
        The parameters to fit and their starting values, each in its own unit.
    subsets : list of list of str
        The names that each turn fits. All of them must be in `start`.
    bounds : dict of str to (float, float), optional
        The lowest and the highest value allowed, in the parameter's unit.
    rounds : int
        How many times each subset is fitted.
    polish : bool
        Whether to end with the joint fit.
    **options
        Other arguments of `fit`, such as ``noise``, ``noise_std``, ``priors`` and ``fixed``.

    Returns
    -------
    xarray.Dataset
        The variables of `fit`, and the values after each turn, ``turn_estimate``, on ``turn``. With
        or without `polish`, ``std`` is that of the joint problem, and ``converged`` says whether
        the joint minimum was reached.

    Examples
    --------
    >>> import numpy as np
    >>> import toolkit as tk
    >>> model = tk.FunctionModel(lambda p, t: {"y": p["a"] + p["b"] * t}, {"a": 1.0, "b": 2.0})
    >>> data = tk.add_noise(tk.simulate(model, np.linspace(0, 1, 101), "y"), std=0.01, seed=0)
    >>> result = tk.fit_in_turns(model, data, {"a": 0.5, "b": 1.0}, [["a"], ["b"]])
    >>> result["turn_estimate"].values[-1].round(1), result["estimate"].values.round(1)
    (array([1.3, 1.6]), array([1., 2.]))
    """
    fixed, priors = options.pop("fixed", None) or {}, options.pop("priors", None) or {}
    problem = build_problem(model, data, start, bounds, fixed, priors=priors)
    problem.load_single_recording()
    if not subsets or any(isinstance(subset, str) or not subset for subset in subsets):
        raise InputError(
            "subsets must be lists of names, as in [['SM1.avr.K'], ['SM1.gov.Td']].",
            ErrorCode.INVALID_TYPE,
        )
    check_names("parameter in subsets", [name for subset in subsets for name in subset], start)
    # A turn's residual holds the error of the other subsets, which "auto" must not take for noise.
    turn_options: dict[str, Any] = options | (
        {"noise": "white"} if options.get("noise", "auto") == "auto" else {}
    )
    values, turns = dict(start), []
    for subset in list(subsets) * check_integer("rounds", rounds, 1):
        free = {name: values[name] for name in subset}
        held = {**fixed, **{name: value for name, value in values.items() if name not in free}}
        subset_priors = {name: prior for name, prior in priors.items() if name in free}
        with warnings.catch_warnings(action="ignore", category=TrustWarning):
            turn = fit(model, data, free, bounds, fixed=held, priors=subset_priors, **turn_options)
        values |= by_name(turn["estimate"])
        turns.append(list(values.values()))
    if not polish:  # the turns have converged if they end well within a standard error
        options |= {"max_iterations": 0, "tolerance": max(options.get("tolerance", 0), 0.3)}
    result = fit(model, data, values, bounds, fixed=fixed, priors=priors, **options)
    result["start"].values[:] = problem.space.start
    result["turn_estimate"] = (("turn", "parameter"), turns, result["estimate"].attrs)
    return result.assign_attrs(
        build_attributes(problem, start=start, subsets=[*map(list, subsets)])
    )
