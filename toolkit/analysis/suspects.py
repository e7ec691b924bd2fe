"""Which parameters are wrong, where a model misses a recording."""

from collections.abc import Sequence
from dataclasses import replace
from fnmatch import fnmatchcase

import numpy as np
import xarray as xr

from toolkit.analysis.subset_search import SubsetSearch
from toolkit.analysis.validation import inspect_residuals
from toolkit.errors import ErrorCode, InputError, check_names
from toolkit.estimation.dataset import Record, build_attributes, build_result
from toolkit.estimation.estimator import FitOptions, NoiseKind, solve_fit
from toolkit.estimation.experiment import split_by_channel
from toolkit.estimation.parameters import Bounds, Values, build_parameter_space
from toolkit.estimation.problem import Data, Models, NoiseStd, build_problem, collect_parameters
from toolkit.estimation.results import join_names, summarize_fit, warn_of_flags, warn_of_trust
from toolkit.models.fingerprint import share_probes
from toolkit.models.protocol import as_number, check_integer


@share_probes()
def suspects(
    model: Models,
    data: Data,
    names: Sequence[str],
    bounds: Bounds | None = None,
    noise: NoiseKind = "auto",
    *,
    free: Values | None = None,
    fixed: Values | None = None,
    most: int = 6,
    false_alarm: float = 0.05,
    steady_until: float | Sequence[float] | None = None,
    noise_std: NoiseStd = None,
) -> xr.Dataset:
    r"""Find the fewest parameters whose change explains a misfit.

    Each parameter is ranked by its score test, ``(Jᵀr)² / JᵀJ``. Here r is the residual and J the
    sensitivity to that parameter, both in units of the noise. A best-subset search then minimises

    .. math:: \chi^2 + \lambda k

    over sets of k parameters. λ is the χ² quantile for `false_alarm`, with the Bonferroni
    correction for the number of `names`.

    Parameters
    ----------
    model : Model or list of Model
        The model, or a model of each event.
    data : xarray.Dataset or list of xarray.Dataset
        One realization of the signals on ``time``, in seconds: one Dataset for each model.
    names : list of str
        The parameters that may be wrong. A name may be a pattern, such as ``"SM1.avr.*"``.
    bounds : dict of str to (float, float), optional
        The lowest and the highest value allowed, in the parameter's unit.
    noise : {"auto", "white", "colored"}
        The noise model, as in `fit`.
    free : dict of str to float, optional
        The starting values of parameters that are fitted in any case, such as a sensor's offset.
    fixed : dict of str to float, optional
        Values in place of the model's own. A parameter that is in `names` too can still be chosen.
    most : int
        The largest number of parameters to choose.
    false_alarm : float
        The probability of choosing any parameter when the model is right.
    steady_until : float or list of float, optional
        The end of the steady stretch in seconds, or one for each event. The residual is tested
        against the noise of that stretch. By default it lasts until the model first moves.
    noise_std : float or dict, optional
        The noise's standard deviation, as in `fit`. It overrides the signals' attribute.

    Returns
    -------
    xarray.Dataset
        These variables, with ``parameter`` sorted by the score test:

        - ``score_chi2``, the χ² that a parameter removes alone to first order, and ``explained``,
          that as a share of the misfit.
        - ``chosen``; and ``estimate``, ``std``, ``low`` and ``high`` from a fit of the chosen set,
          in each parameter's unit. ``value`` is the value before that fit.
        - ``stand_in``, which marks each ``parameter_2`` that a chosen parameter is confounded with.
          It fits as well in the chosen one's place, at ``stand_in_value``.
        - ``structure_in_doubt``, which says that the chosen set leaves more than noise.

        The attribute ``summary`` gives the result in words.

    Warns
    -----
    TrustWarning
        If the structure is in doubt, or the steady stretch is too short to test the residual.

    See Also
    --------
    compare : Model selection among structures.

    Examples
    --------
    >>> import numpy as np
    >>> import toolkit as tk
    >>> def lag(p, t):
    ...     return {"y": p["y0"] + p["K"] * (1 - np.exp(-np.maximum(t - 1, 0) / p["T"]))}
    >>> model = tk.FunctionModel(lag, {"y0": 1.0, "K": 2.0, "T": 0.5})
    >>> clean = tk.simulate(model, np.arange(0, 5, 0.02), "y", {"T": 0.7})
    >>> result = tk.suspects(model, tk.add_noise(clean, std=0.01, seed=0), ["y0", "K", "T"])
    >>> result["parameter"].values[result["chosen"].values].tolist()
    ['T']
    """
    if not 0 < as_number("false_alarm", false_alarm) < 1:
        raise InputError(
            f"false_alarm must be between 0 and 1, such as 0.05, got {false_alarm}.",
            ErrorCode.OUT_OF_RANGE,
        )
    options, max_size = FitOptions(noise), check_integer("most", most, 1)
    free, fixed = dict(free or {}), dict(fixed or {})
    values = {k: fixed.get(k, v) for k, v in _expand_names(model, names).items() if k not in free}
    if not values:
        raise InputError(
            "Name at least one parameter to suspect, other than those in free.",
            ErrorCode.MISSING_VALUE,
        )
    fixed = {name: value for name, value in fixed.items() if name not in values | free}
    problem = build_problem(
        model, data, values | free, bounds, fixed, noise_std=noise_std, activate=False
    ).load_single_recording(compress=False)

    count = len(values)
    search = SubsetSearch(problem, tuple(range(count, count + len(free))), false_alarm)
    search.optimize("white", max_size)  # a noise model that is fitted to a misfit would hide it
    search.optimize(noise, max_size)
    substitutes = search.confirm(max_size)
    is_colored = noise == "colored" or any(
        search.linearized.noise.describe_levels()["correlation_time"]
    )
    misfits, untestable = inspect_residuals(problem, search.best.point, is_colored, steady_until)
    if misfits:
        search.prune()
        substitutes = search.find_substitutes()

    scores = search.compute_score_chi2()[:count]
    unexplained = max(search.remaining_chi2 - _estimate_noise_chi2(search), 0) if misfits else 0
    explained = search.fits[()].chi2 - search.best.chi2
    misfit = max(explained + unexplained, scores.max(), search.threshold)
    substitute_values = np.full((count, count), np.nan)
    for index, fits in substitutes.items():
        substitute_values[index, list(fits)] = [fit.point[k] for k, fit in fits.items()]
    sizes = problem.space.get_sizes(search.origin)
    record = {
        "value": search.origin[:count],
        "score_chi2": scores,
        "explained": scores / misfit,
        "stand_in": np.isfinite(substitute_values),
        "stand_in_value": substitute_values,
        "rough": search.linearized.decomposition.find_rough(sizes)[:count],
        "structure_in_doubt": bool(misfits),
    } | _fit_chosen(search, options, count, warn=not misfits)
    listed = replace(problem, space=build_parameter_space(problem.parameters, values))
    result = build_result(listed, record)
    is_chosen = np.isin(range(count), search.best.subset)
    result["chosen"] = ("parameter", is_chosen, {"long_name": "to be changed"})
    order = np.argsort(-scores, kind="stable")
    result = result.isel(parameter=order, parameter_2=order)
    summary = " ".join([*_summarize_changes(result), *misfits, *untestable])
    if misfits:
        warn_of_trust(summary, ErrorCode.MODEL_MISFIT)
    elif untestable:
        warn_of_trust(" ".join(untestable), ErrorCode.INSUFFICIENT_DATA)
    arguments = {"bounds": bounds, "noise": noise, "noise_std": noise_std, "free": free or None}
    arguments |= {"false_alarm": false_alarm, "threshold": search.threshold}
    attributes = build_attributes(problem, **arguments, refits=search.fit_count)
    return result.assign_attrs(attributes, summary=summary)


def _expand_names(model: Models, names: Sequence[str]) -> dict[str, float]:
    """Return the models' values for `names`. A pattern leaves out switches and ratings."""
    if not (declared := collect_parameters(model)):
        raise InputError(
            "This is not a Model with parameters. Wrap a function in FunctionModel.",
            ErrorCode.INVALID_TYPE,
        )
    values: dict[str, float] = {}
    for pattern in [names] if isinstance(names, str) else names:
        matches = [
            name
            for name, parameter in declared.items()
            if fnmatchcase(name, str(pattern))
            and getattr(parameter, "kind", "value") in ("value", "limit")
        ]
        check_names("parameter", [] if matches else [pattern], declared)
        values |= {k: declared[k].value for k in ([pattern] if pattern in declared else matches)}
    return values


def _estimate_noise_chi2(search: SubsetSearch) -> float:
    """Return the χ² that noise alone would leave, from differences, which omit a slow misfit."""
    residuals = split_by_channel(search.problem.experiments, search.linearized.whitened_residuals)
    return float(sum(np.sum(np.diff(residual) ** 2) / 2 for residual in residuals))


def _fit_chosen(search: SubsetSearch, options: FitOptions, count: int, warn: bool) -> Record:
    """Return the variables of `fit` for the chosen subset, with NaN for the other parameters."""
    record = {key: np.full(count, np.nan) for key in ("estimate", "std", "low", "high")}
    record["at_bound"] = np.zeros(count, bool)
    if chosen := list(search.best.subset):
        names, values = search.problem.space.names, search.problem.get_values(search.best.point)
        start = {names[k]: values[names[k]] for k in (*chosen, *search.always_free)}
        problem = search.problem.select_parameters(start, values)
        summary = summarize_fit(solve_fit(problem, options))
        for key, column in record.items():
            column[chosen] = summary[key][: len(chosen)]
        if warn:
            warn_of_flags(build_result(problem, summary))
    return record


def _summarize_changes(result: xr.Dataset) -> list[str]:
    changes, confoundings = [], []
    for name in result["parameter"].values[result["chosen"].values]:
        row = result.sel(parameter=name)
        changes.append(f"{name} from {row['value'].item():.4g} to {row['estimate'].item():.4g}")
        if len(others := row["parameter_2"].values[row["stand_in"].values]):
            confoundings.append(f"{name} is confounded with {join_names(others)}.")
    if result["structure_in_doubt"]:
        lead = "No small set of these parameters explains the misfit, so the structure is in doubt."
        if not changes:
            return [lead]
        caveat = (
            f"Changing {join_names(changes)} reduces the misfit, but those may not be true values."
        )
        return [lead, caveat, *confoundings]
    if not changes:
        return ["The model leaves only noise, so no parameter is suspect."]
    return [f"Changing {join_names(changes)} leaves only noise.", *confoundings]
