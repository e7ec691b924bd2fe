"""The paper's three studies, for any Model.

Each study is one call, which composes the steps further below. The notebooks call the same steps
one by one, with an estimator, a score or criteria that the reader can edit. The model's own values
are the truth, and every value that is not fitted is taken as exact. As in the paper, the noise is
taken as white.
"""

import warnings
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from typing import Any, Literal

import numpy as np
import xarray as xr

from toolkit.errors import ErrorCode, InputError, TrustWarning, check_names
from toolkit.estimation.compress import compress
from toolkit.estimation.dataset import (
    VARIABLES,
    build_attributes,
    build_parameter_coords,
    by_name,
    describe,
)
from toolkit.estimation.fit import fit
from toolkit.estimation.problem import Bounds, Values, build_problem, is_compressed
from toolkit.estimation.realizations import running
from toolkit.files import PathLike
from toolkit.method.algorithm import rate_candidates
from toolkit.method.information import fisher
from toolkit.method.perturbation import choose_alpha
from toolkit.method.score import nfim
from toolkit.method.squares import sse
from toolkit.method.volume import Scale, get_volume_units
from toolkit.models.adjusted import with_exact_inputs
from toolkit.models.fingerprint import share_probes
from toolkit.models.protocol import Array, Model
from toolkit.models.simulation import simulate

type Estimator = Callable[[xr.Dataset, Values], xr.Dataset]
type Score = Callable[[xr.Dataset, str, float, xr.DataArray], xr.DataArray]
type Criterion = Callable[[xr.Dataset], xr.DataArray]

_STUDY_VARIABLES = ["truth", "start", "scale", "mean", "variance", "crlb", "unstable"]
_STUDY_VARIABLES += ["score", "nfim", "nfim_at_truth", "nfim_normalised"]

_STABILITY_SAMPLE_COUNT = 3000
_MIN_EXCESS_GROWTH = 3  # relative to the unperturbed run, which follows the same input


def perturbation_study(
    model: Model,
    data: xr.Dataset,
    start: Values,
    alphas: Sequence[float],
    bounds: Bounds | None = None,
    *,
    c: float = 1.05,
) -> xr.Dataset:
    """Sweep the perturbation α, and return the score and the nFIM of each parameter.

    Each parameter is fitted alone to the first realization, which gives the estimate p̂ and the
    steps ``Δ = α·p̂``. The paper's curves are taken there. The scores of all the realizations are
    taken at the true value with the same steps, so that their spread is that of the noise.

    Parameters
    ----------
    model : Model
        Gives y(p). Its own values are the truth.
    data : xarray.Dataset
        The recordings, with their sample times, as from `add_noise`.
    start : dict
        The parameters to study, and where each fit starts, in their own units.
    alphas : list of float
        The relative perturbations. Negative ones give backward differences. α = 1 is always added.
    bounds : dict, optional
        (low, high) of the fits by name, in the parameters' units.
    c : float, default 1.05
        The factor C of `choose_alpha`.

    Returns
    -------
    xarray.Dataset
        On ``parameter``, ``alpha`` and ``realization``: ``score`` (1/unit) and its square
        ``nfim_at_truth``. On ``parameter`` and ``alpha``, for the first realization at p̂: ``nfim``,
        ``nfim_normalised`` (by its value at α = 1), ``perturbation``, ``sigma_d``, ``diverged`` and
        ``unstable``. On ``parameter``: ``estimate``, ``alpha_chosen`` and ``reached``. A run is
        unstable if it diverges, or if its range in both later thirds of the record exceeds that in
        the first, in one of them by over three times the factor of the unperturbed run.

    Examples
    --------
    >>> import numpy as np
    >>> import toolkit as tk
    >>> model = tk.FunctionModel(lambda p, t: {"y": np.exp(-t / p["T"])}, {"T": 2.0})
    >>> clean = tk.simulate(model, np.linspace(0, 9, 90), "y")
    >>> data = tk.add_noise(clean, 40, realizations=20, seed=0)
    >>> dict(tk.perturbation_study(model, data, {"T": 1.8}, [-0.1, 0.1])["score"].sizes)
    {'parameter': 1, 'alpha': 3, 'realization': 20}
    """
    if is_compressed(data):
        raise InputError(
            "This study needs the sample times. Pass the data as before compress.",
            ErrorCode.UNSUPPORTED,
        )
    if "realization" not in data.dims:
        data = data.drop_vars("realization", errors="ignore").expand_dims(realization=[0])
    recordings = compress(model, data, start)
    results = sweep_perturbations(model, recordings, data["time"].values, start, alphas, bounds, c)
    return label_study(results, model, recordings, start, bounds, c=c)


def single_parameter_study(
    model: Model,
    data: xr.Dataset,
    start: Values,
    bounds: Bounds | None = None,
    *,
    c: float = 1.05,
    scale: Scale = None,
    stop: Literal["std", "paper"] = "std",
    executor: Executor | None = None,
    checkpoint: PathLike | None = None,
    progress: bool = False,
) -> xr.Dataset:
    """Fit each parameter alone to every realization, with the others at their true values.

    Parameters
    ----------
    model : Model
        Gives y(p). Its own values are the truth.
    data : xarray.Dataset
        The realizations of one signal, as from `add_noise`.
    start : dict
        The parameters to study, and where each fit starts, in their own units.
    bounds : dict, optional
        (low, high) of the fits by name, in the parameters' units.
    c : float, default 1.05
        The factor C of `choose_alpha`.
    scale : dict or "relative", optional
        The unit in which each parameter enters the volume Ve: its own by default, its value for
        "relative", or as in ``{"SM1.gov.Td": 0.02}``.
    stop : {"std", "paper"}, default "std"
        When a fit stops, as in `fit`.
    executor : concurrent.futures.Executor, optional
        Runs the realizations, as the one from `workers` does.
    checkpoint : path, optional
        A directory that keeps finished realizations, so that a rerun resumes.
    progress : bool, default False
        Whether to show progress bars.

    Returns
    -------
    xarray.Dataset
        On ``parameter`` and ``realization``: the variables of `fit`, and ``nfim``, ``ncrlb`` and
        ``volume`` at each estimate. On ``parameter``: the ``mean`` and the ``variance`` of the
        converged estimates, the Cramér-Rao bound ``crlb = 1/F``, and `choose_alpha` at the truth.
        All are in the parameters' own units, except that ``volume`` uses `scale`.

    Examples
    --------
    >>> import numpy as np
    >>> import toolkit as tk
    >>> model = tk.FunctionModel(lambda p, t: {"y": np.exp(-t / p["T"])}, {"T": 2.0})
    >>> clean = tk.simulate(model, np.linspace(0, 9, 90), "y")
    >>> data = tk.add_noise(clean, 40, realizations=30, seed=0)
    >>> results = tk.single_parameter_study(model, data, {"T": 1.8})
    >>> 0.5 < (results["variance"] / results["crlb"]).item() < 2
    True
    """
    _check_realizations(data)
    if len(data) > 1:
        raise InputError(
            f"This study takes one signal. Choose one of {list(data)}.", ErrorCode.AMBIGUOUS_INPUT
        )
    model = with_exact_inputs(model)  # the realizations differ only in the outputs' noise
    with running(executor, checkpoint, progress):
        recordings, estimator = compress(model, data, start), _make_estimator(model, bounds, stop)
        results = fit_each_parameter(model, recordings, start, estimator, c, scale)
    return label_study(results, model, recordings, start, bounds, scale, c=c, stop=stop)


def multi_parameter_study(
    model: Model,
    data: xr.Dataset,
    start: Values,
    bounds: Bounds | None = None,
    criterion: Literal["fisher", "nfim"] = "fisher",
    *,
    c: float = 1.05,
    scale: Scale = None,
    stop: Literal["std", "paper"] = "std",
    executor: Executor | None = None,
    checkpoint: PathLike | None = None,
    progress: bool = False,
) -> xr.Dataset:
    """Run Algorithm 1, and test its choice by fitting all the parameters to every signal.

    Parameters
    ----------
    model : Model
        Gives y(p). Its own values are the truth.
    data : xarray.Dataset
        The realizations of each candidate signal, as from `add_noise`.
    start : dict
        The parameters to study, and where each fit starts, in their own units.
    bounds : dict, optional
        (low, high) of the fits by name, in the parameters' units.
    criterion : {"fisher", "nfim"}, default "fisher"
        The information matrix by which Algorithm 1 chooses, as in `identify`.
    c : float, default 1.05
        The factor C of `choose_alpha`.
    scale : dict or "relative", optional
        The unit in which each parameter enters the volume Ve: its own by default, its value for
        "relative", or as in ``{"SM1.gov.Td": 0.02}``.
    stop : {"std", "paper"}, default "std"
        When a fit stops, as in `fit`.
    executor : concurrent.futures.Executor, optional
        Runs the realizations, as the one from `workers` does.
    checkpoint : path, optional
        A directory that keeps finished realizations, so that a rerun resumes.
    progress : bool, default False
        Whether to show progress bars.

    Returns
    -------
    xarray.Dataset
        The variables of `single_parameter_study`, with the further dimension ``candidate``. Also
        the predicted ``covariance``, whose diagonal is ``crlb``; each fit's ``sse_history``; the
        volumes at `start` by both criteria, ``start_volume``; the signal ``preferred`` by each
        criterion; and the signal ``chosen``.
    """
    _check_realizations(data)
    criteria: dict[str, Criterion] = {
        "fisher": lambda data: fisher(model, data, start, noise="white", scale=scale)["volume"],
        "nfim": lambda data: nfim(model, data, start, c=c, scale=scale)["volume"],
    }
    model = with_exact_inputs(model)  # the realizations differ only in the outputs' noise
    with running(executor, checkpoint, progress):
        recordings, estimator = compress(model, data, start), _make_estimator(model, bounds, stop)
        ratings = rate_signals(model, recordings, start, criteria, criterion, c, scale)
        results = fit_each_signal(model, recordings, start, estimator, c, scale).assign(ratings)
    options = {"c": c, "stop": stop, "criterion": criterion}
    return label_study(results, model, recordings, start, bounds, scale, **options)


@share_probes()
def sweep_perturbations(
    model: Model,
    recordings: xr.Dataset,
    time: Array,
    start: Values,
    alphas: Sequence[float],
    bounds: Bounds | None = None,
    c: float = 1.05,
    score: Score | None = None,
) -> xr.Dataset:
    """Compute each parameter's score and nFIM at every α: the step of `perturbation_study`.

    Parameters
    ----------
    model : Model
        Gives y(p). Its own values are the truth.
    recordings : xarray.Dataset
        The realizations, as from `compress`.
    time : ndarray
        Their sample times, in s.
    start : dict
        The parameters to study, and where each fit starts, in their own units.
    alphas : list of float
        The relative perturbations. α = 1 is always added.
    bounds : dict, optional
        (low, high) of the fits by name, in the parameters' units.
    c : float, default 1.05
        The factor C of `choose_alpha`.
    score : callable, optional
        ``score(recordings, name, value, step)`` returns the score for each Δ in ``step``. The
        default is the paper's forward difference.

    Returns
    -------
    xarray.Dataset
        The variables of `perturbation_study`, before `Study.label`.
    """
    first, rows = recordings.isel(realization=0, drop=True), []
    for name, true_value in get_true_values(model, start).items():
        result = fit(model, first, {name: start[name]}, bounds, "white")
        estimate = by_name(result["estimate"])
        compute_score = score or make_forward_score(model, result["noise_std"])
        with warnings.catch_warnings(action="ignore", category=TrustWarning):  # some runs diverge
            row = nfim(model, first, estimate, sorted({*map(float, alphas), 1.0}))
            row = row[["perturbation", "sigma_d", "diverged"]]
            step = row["perturbation"]  # Δ = α·p̂, or NaN where that would leave the limits
            is_growing = detect_growth(model, time, list(recordings), estimate, step.fillna(0))
        row["unstable"] = (row["diverged"] & step.notnull()) | is_growing
        row["nfim"] = compute_score(first, name, estimate[name], step) ** 2
        row["score"] = compute_score(recordings, name, true_value, step)
        choice = choose_alpha(model, first, estimate, c)[["alpha_chosen", "reached"]]
        rows.append(row.assign(choice).assign(result[["estimate", "noise_std"]]))
    results = xr.concat(rows, "parameter", data_vars="minimal", coords="minimal", compat="override")
    results["nfim_normalised"] = results["nfim"] / results["nfim"].sel(alpha=1.0, drop=True)
    results["nfim_at_truth"] = results["score"] ** 2
    return results


@share_probes()
def fit_each_parameter(
    model: Model,
    recordings: xr.Dataset,
    start: Values,
    estimator: Estimator,
    c: float = 1.05,
    scale: Scale = None,
) -> xr.Dataset:
    """Fit each parameter alone to every realization: the step of `single_parameter_study`.

    Parameters
    ----------
    model : Model
        Gives y(p). Its own values are the truth.
    recordings : xarray.Dataset
        The realizations of one signal, as from `compress`.
    start : dict
        The parameters to study, and where each fit starts, in their own units.
    estimator : callable
        ``estimator(recordings, start)`` returns a Dataset with ``estimate`` and ``converged`` for
        each realization, as `fit` does.
    c : float, default 1.05
        The factor C of `choose_alpha`.
    scale : dict or "relative", optional
        The unit in which each parameter enters the volume Ve, as in `fisher`.

    Returns
    -------
    xarray.Dataset
        The variables of `single_parameter_study`, before `Study.label`.
    """
    truth, rows = get_true_values(model, start), []
    choice = choose_alpha(model, recordings, truth, c)
    for name in start:
        row = estimator(recordings, {name: start[name]})
        information = nfim(model, recordings, row["estimate"], choice["alpha_chosen"], scale=scale)
        row = row.assign(information[["nfim", "ncrlb", "volume"]])
        row["crlb"] = fisher(model, recordings, {name: truth[name]}, noise="white")["std"] ** 2
        rows.append(row.isel(parameter_2=0, signal=0, drop=True, missing_dims="ignore"))
    results = xr.concat(rows, "parameter", data_vars="all", join="outer")
    return add_mean_and_variance(results.assign(choice))


@share_probes()
def rate_signals(
    model: Model,
    recordings: xr.Dataset,
    start: Values,
    criteria: Mapping[str, Criterion],
    criterion: str = "fisher",
    c: float = 1.05,
    scale: Scale = None,
) -> xr.Dataset:
    """Rate each signal by several criteria, and choose one: a step of `multi_parameter_study`.

    Parameters
    ----------
    model : Model
        Gives y(p).
    recordings : xarray.Dataset
        The realizations of each candidate signal. The first realization is rated.
    start : dict
        The parameters to study, and their starting values, in their own units.
    criteria : dict of str to callable
        Each takes the recording of one signal, and returns one number. Lower is better.
    criterion : str, default "fisher"
        The key of `criteria` that chooses the signal.
    c : float, default 1.05
        The factor C of `choose_alpha`.
    scale : dict or "relative", optional
        The unit in which each parameter enters the volume Ve, as in `fisher`.

    Returns
    -------
    xarray.Dataset
        ``start_volume`` on ``criterion`` and ``candidate``, the signal ``preferred`` by each
        criterion, and the signal ``chosen``. Signals that tie, as they do if every volume is
        infinite, are compared as in `identify`, over the directions that can be identified.
    """
    check_names("criterion", [criterion], criteria)
    first, signals = recordings.isel(realization=[0]), np.array(list(recordings), str)
    ratings, preferred = [], {}
    for name, rate in criteria.items():
        ratings.append([rate(first[[signal]]).item() for signal in signals])
        values = np.where(np.isnan(ratings[-1]), np.inf, ratings[-1])
        preferred[name], *tied = signals[values == values.min()].tolist()
        if tied:
            method = "nfim" if name == "nfim" else "fisher"
            with warnings.catch_warnings(action="ignore", category=TrustWarning):
                candidates = first[[preferred[name], *tied]]
                rating = rate_candidates(
                    model, candidates, start, None, method, c, scale, noise="white"
                )
            preferred[name] = rating["chosen"].item()
    variables = {
        "start_volume": (("criterion", "candidate"), ratings),
        "preferred": ("criterion", list(preferred.values())),
        "chosen": preferred[criterion],
    }
    return xr.Dataset(variables, {"criterion": list(criteria), "candidate": signals})


@share_probes()
def fit_each_signal(
    model: Model,
    recordings: xr.Dataset,
    start: Values,
    estimator: Estimator,
    c: float = 1.05,
    scale: Scale = None,
) -> xr.Dataset:
    """Fit all parameters to each signal's realizations: a step of `multi_parameter_study`.

    Parameters
    ----------
    model : Model
        Gives y(p). Its own values are the truth.
    recordings : xarray.Dataset
        The realizations of each candidate signal, as from `compress`.
    start : dict
        The parameters to study, and where each fit starts, in their own units.
    estimator : callable
        ``estimator(recordings, start)`` returns a Dataset with ``estimate`` and ``converged`` for
        each realization, as `fit` does.
    c : float, default 1.05
        The factor C of `choose_alpha`.
    scale : dict or "relative", optional
        The unit in which each parameter enters the volume Ve, as in `fisher`.

    Returns
    -------
    xarray.Dataset
        The variables of `multi_parameter_study` without those of `rate_signals`, before
        `Study.label`.
    """
    truth, rows = get_true_values(model, start), []
    for signal in recordings:
        candidate = recordings[[signal]]
        choice = choose_alpha(model, candidate, truth, c)
        bound = fisher(model, candidate, truth, noise="white")
        row = estimator(candidate, start)
        information = nfim(model, candidate, row["estimate"], choice["alpha_chosen"], scale=scale)
        row = row.assign(information[["nfim", "ncrlb", "volume"]]).assign(choice)
        row = row.assign(covariance=bound["covariance"], crlb=bound["std"] ** 2)
        rows.append(row.squeeze("signal", drop=True).expand_dims(candidate=[signal]))
    return add_mean_and_variance(xr.concat(rows, "candidate", join="outer"))


def label_study(
    results: xr.Dataset,
    model: Model,
    data: xr.Dataset,
    start: Values,
    bounds: Bounds | None,
    scale: Scale = None,
    **options: Any,
) -> xr.Dataset:
    """Add each parameter's ``truth``, ``start`` and ``scale``, the units and the `options`."""
    problem = build_problem(model, data, start, bounds)
    truth = np.array(list(get_true_values(model, start).values()))
    results = results.assign_coords(build_parameter_coords(problem)).assign(
        truth=("parameter", truth),
        start=("parameter", problem.space.start),
        scale=("parameter", get_volume_units(problem.space, truth, scale)),
    )
    names = list(_STUDY_VARIABLES)
    if "candidate" in results.dims:  # each has a unit of its own, so all get generic units
        units = [data[name].attrs.get("units", "") for name in results["candidate"].values]
        results, names = results.assign_coords(signal_unit=("candidate", units)), list(VARIABLES)
    results = describe(results, *(name for name in names if name in results.data_vars))
    if {"alpha", "estimate"} <= set(results.variables):  # the point at which α was swept
        options["parameters"] = dict(zip(start, results["estimate"].values, strict=True))
        options["alpha"] = results["alpha"].values
    results.attrs = build_attributes(problem, start=start, bounds=bounds, scale=scale, **options)
    leading_dims = [dim for dim in ("candidate", "parameter", "parameter_2") if dim in results.dims]
    return results.transpose(*leading_dims, ...)


def _check_realizations(data: xr.Dataset) -> None:
    if "realization" not in data.dims:
        raise InputError(
            "This study needs realizations. Give add_noise a number of them.",
            ErrorCode.INSUFFICIENT_DATA,
        )


def get_true_values(model: Model, start: Values) -> dict[str, float]:
    """Return the model's own value of each parameter in `start`."""
    check_names("parameter", start, model.parameters)
    return {name: model.parameters[name].value for name in start}


def _make_estimator(
    model: Model, bounds: Bounds | None, stop: Literal["std", "paper"]
) -> Estimator:
    return lambda recordings, start: fit(model, recordings, start, bounds, "white", stop=stop)


def make_forward_score(model: Model, noise_std: xr.DataArray) -> Score:
    """Return the paper's score, summed over signals with the standard deviations `noise_std`."""

    def compute_score(data: xr.Dataset, name: str, value: float, step: Any) -> xr.DataArray:
        increase = sse(model, data, {name: value + step}) - sse(model, data, {name: value})
        scores = increase.to_dataarray("signal") / (2 * noise_std**2 * step)
        return scores.sum("signal", skipna=False)

    return compute_score


def add_mean_and_variance(results: xr.Dataset) -> xr.Dataset:
    """Add the statistics of the estimates whose fit converged to a determined value."""
    is_valid = results["converged"] & np.isfinite(results.get("std", 0))
    estimates = results["estimate"].where(is_valid)
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # under two valid fits
        return results.assign(
            mean=estimates.mean("realization"), variance=estimates.var("realization", ddof=1)
        )


def detect_growth(
    model: Model, time: Array, signals: list[Any], estimate: Values, step: xr.DataArray
) -> xr.DataArray:
    """Return whether each `step` from the one value in `estimate` makes an oscillation grow.

    An instability acts throughout the record, and only on the perturbed run. An input that grows
    widens the unperturbed run too, so growth is measured against that run's.
    """
    ((name, value),) = estimate.items()
    coarse_time = time[:: max(len(time) // _STABILITY_SAMPLE_COUNT, 1)]
    values = value + np.append(0, step.values)
    runs = simulate(model, coarse_time, signals, {name: values}).to_dataarray().values
    # The range of each third of the record, on (third, signal, run).
    ranges = np.array([np.ptp(third, axis=-1) for third in np.array_split(runs, 3, axis=-1)])
    # A response that has not started in the first third is delayed, and has no growth factor.
    has_started = ranges[0] > 1e-9 * ranges[-1]
    growth = ranges[1:] / np.where(has_started, ranges[0], np.nan)
    unperturbed, perturbed = growth[..., :1], growth[..., 1:]
    exceeds_input = (perturbed > _MIN_EXCESS_GROWTH * unperturbed).any(axis=0)
    is_growing = ((perturbed > 1).all(axis=0) & exceeds_input).any(axis=0)
    return step.copy(data=is_growing.reshape(step.shape)).drop_attrs(deep=False)
