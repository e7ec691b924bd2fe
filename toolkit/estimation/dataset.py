"""The variables that results hold, and how plain arrays become a labelled Dataset."""

import hashlib
import json
from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import Any

import numpy as np
import xarray as xr

from toolkit.errors import ErrorCode, InputError
from toolkit.estimation.problem import Problem
from toolkit.models.protocol import Parameter

type Record = dict[str, Any]

_MAX_ATTRIBUTE_SIZE = 1000  # values; a longer array is recorded by its hash

_P, _PP, _S = ("parameter",), ("parameter", "parameter_2"), ("signal",)
_PARAMETER, _SIGNAL = "parameter unit", "signal unit"

# name: (dimensions, unit, description)
VARIABLES: dict[str, tuple[tuple[str, ...], str, str]] = {
    "value": (_P, _PARAMETER, "value at which the information is taken"),
    "alpha_chosen": (_P, "1", "relative perturbation α"),
    "perturbation": (_P, _PARAMETER, "perturbation Δ"),
    "sigma_d": (_P, _SIGNAL, "standard deviation σd of the difference curve"),
    "reached": (_P, "1", "σd reached C·σn"),
    "diverged": (_P, "1", "the perturbed run diverged"),
    "score": (_P, f"1 / {_PARAMETER}", "numerical score"),
    "nfim": (_PP, f"1 / {_PARAMETER}²", "numerical Fisher information matrix"),
    "ncrlb": (_P, f"{_PARAMETER}²", "numerical Cramér-Rao bound"),
    "fim": (_PP, f"1 / {_PARAMETER}²", "Fisher matrix"),
    "covariance": (_PP, f"{_PARAMETER}²", "covariance"),
    "correlation": (_PP, "1", "correlation"),
    "std": (_P, _PARAMETER, "standard error"),
    "rank": ((), "1", "number of directions that the data determine"),
    "condition": ((), "1", "condition number of the Fisher matrix in relative units"),
    "volume": ((), "product of the scales", "volume Ve of the confidence ellipsoid"),
    "null_directions": (("direction", *_P), "1", "directions without effect, in relative units"),
    "noise_std": (_S, _SIGNAL, "standard deviation σn of the noise"),
    "noise_model": (_S, "1", "the kind of noise that the intervals allow for"),
    "discrepancy": (_S, _SIGNAL, "root mean square of the residual beyond the noise"),
    "start": (_P, _PARAMETER, "starting value"),
    "estimate": (_P, _PARAMETER, "estimate"),
    "low": (_P, _PARAMETER, "lower end of the confidence interval"),
    "high": (_P, _PARAMETER, "upper end of the confidence interval"),
    "at_bound": (_P, "1", "the estimate lies on a bound"),
    "converged": ((), "1", "the fit converged"),
    "sse": ((), f"{_SIGNAL}²", "sum of squared errors"),
    "rms": (_S, _SIGNAL, "root mean square of the residual"),
    "white": (_S, "1", "the residual, after the noise model, passed the whiteness test"),
    "consistent": (_S, "1", "the residual is no larger than the stated noise explains"),
    "correlation_time": (_S, "s", "longest correlation time of the noise"),
    "model_error": ((), "1", "the residual looks like an error of the model"),
    "rough": (_P, "1", "the output changes too unevenly with the parameter to give a Jacobian"),
    "noisy_inputs": (_P, "1", "the parameter's effect is largely that of the inputs' noise"),
    "iterations": ((), "1", "steps taken"),
    "sse_history": (("iteration",), f"{_SIGNAL}²", "sum of squared errors by iteration"),
    "truth": (_P, _PARAMETER, "true value"),
    "scale": (_P, _PARAMETER, "unit in which the parameter enters a volume"),
    "mean": (_P, _PARAMETER, "mean of the converged estimates"),
    "variance": (_P, f"{_PARAMETER}²", "variance of the converged estimates"),
    "crlb": (_P, f"{_PARAMETER}²", "Cramér-Rao bound, the diagonal of the inverse Fisher matrix"),
    "nfim_normalised": (_P, "1", "nFIM over its value at α = 1"),
    "unstable": (_P, "1", "the perturbed run diverged or its oscillation grew"),
    "nfim_at_truth": (_P, f"1 / {_PARAMETER}²", "nFIM of each realization at the true value"),
    "start_volume": ((), "product of the scales", "volume Ve at the starting values"),
    "candidate_rank": ((), "1", "rank of the candidate's information matrix"),
    "chosen": ((), "1", "the signal with the smallest volume"),
    "fisher_low": (_P, _PARAMETER, "lower end of the interval from the Fisher matrix"),
    "fisher_high": (_P, _PARAMETER, "upper end of the interval from the Fisher matrix"),
    "profile_value": (("point", *_P), _PARAMETER, "value at which the parameter was fixed"),
    "profile_chi2": (("point", *_P), "1", "rise of χ² with the other parameters fitted anew"),
    "excess_chi2": ((), "1", "χ² above that of the best minimum"),
    "hits": ((), "1", "starts that ended in this minimum"),
    "swing": (_S, _SIGNAL, "peak-to-peak range of the recording"),
    "rms_share": (_S, "1", "root mean square of the residual over the peak-to-peak range"),
    "verdict": ((), "1", "sound, approximate or rejected"),
    "signal_verdict": (_S, "1", "the verdict on this signal alone"),
    "finding": (_S, "1", "the verdict on this signal, in words"),
    "pattern": (_S, "1", "the residual is more than the noise of the steady stretch"),
    "excess": (_S, "1", "RMS of the residual's means over that of the steady noise's"),
    "excess_samples": (_S, "1", "samples in each of those means"),
    "miss": (_S, _SIGNAL, "largest mean of ten samples of the recording less the model"),
    "miss_time": (_S, "s", "time of that miss"),
    "test_share": (_P, "1", "the test's part of the information on the parameter"),
    "score_chi2": (_P, "1", "χ² that a change of this parameter alone removes, to first order"),
    "explained": (_P, "1", "share of the misfit that this parameter alone explains"),
    "stand_in": (_PP, "1", "parameter_2 fits as well in the place of the chosen parameter"),
    "stand_in_value": (_PP, _PARAMETER, "value at which the stand-in fits"),
    "structure_in_doubt": ((), "1", "no small set of the parameters leaves only noise"),
    "chi2": ((), "1", "χ² under the common noise model"),
    "bic": ((), "1", "Bayesian information criterion"),
    "check_chi2": ((), "1", "χ² of the tests that were kept out of the fit"),
    "total": ((), "1", "bic and check_chi2 together"),
    "fitted": ((), "1", "number of fitted parameters"),
    "adequate": ((), "1", "the structure leaves only noise"),
    "failed": ((), "1", "the structure could not be run"),
    "reason": ((), "1", "why the structure could not be run"),
    "best": ((), "1", "the structure with the least total"),
    "draws": (("chain", "draw", *_P), _PARAMETER, "draws from the posterior"),
    "median": (_P, _PARAMETER, "median of the posterior"),
    "rhat": (_P, "1", "rank-normalised split R-hat"),
    "ess": (_P, "1", "effective sample size, the lesser of the bulk's and the tails'"),
    "mixed": (_P, "1", "R-hat is at most 1.05, and the effective size is as asked"),
    "estimate_history": (("iteration", *_P), _PARAMETER, "estimate by iteration"),
}


def build_result(
    problem: Problem,
    records: Record | Sequence[Record],
    dim: str = "realization",
    *,
    parameters: Mapping[str, Parameter] | None = None,
    labels: Sequence[str] | None = None,
) -> xr.Dataset:
    """Return one record as a Dataset, or several stacked along `dim` and padded with NaN.

    With several channels, sums over them are in units of the noise. `parameters` and `labels`
    replace the problem's own. Only as many channels as there are `labels` are listed.
    """
    labels = problem.labels if labels is None else labels
    units = [
        str(experiment.data.variables[name].attrs.get("units", ""))
        for experiment in problem.experiments
        for name in experiment.signals
    ][: len(labels)]
    signal_unit = units[0] or "1" if len(units) == 1 else "σn"
    variables = {}
    for name in records if isinstance(records, dict) else records[0]:
        dims, unit, description = VARIABLES[name]
        if "signal" not in dims or len(units) == 1:
            unit = unit.replace(f"{_SIGNAL}²", f"({signal_unit})²").replace(_SIGNAL, signal_unit)
        attributes = {"units": unit, "long_name": description}
        if isinstance(records, dict):
            variables[name] = dims, np.asarray(records[name]), attributes
        else:
            variables[name] = (dim, *dims), _stack([r[name] for r in records]), attributes
    sizes = {d: n for dims, a, _ in variables.values() for d, n in zip(dims, a.shape, strict=True)}
    coords: dict[str, Any] = build_parameter_coords(problem, parameters) | {
        "parameter_2": ("parameter_2", np.array(problem.space.names, str)),
        "signal": ("signal", list(labels)),
        "signal_unit": ("signal", units),
    }
    coords |= {k: (k, np.arange(sizes.get(k, 0))) for k in ("iteration", "direction")}
    used = tuple((k, dim, tuple(values)) for k, (dim, values) in coords.items() if dim in sizes)
    return xr.Dataset(variables, _build_coordinates(used).copy(deep=True))


@lru_cache(64)  # the indexes take longer to build than a small problem takes to solve
def _build_coordinates(entries: tuple[tuple[str, str, tuple[Any, ...]], ...]) -> xr.Coordinates:
    dtypes = dict.fromkeys(("iteration", "direction"), int)
    return xr.Coordinates(
        {name: (dim, np.array(values, dtypes.get(name, str))) for name, dim, values in entries}
    )


def _stack(values: list[Any]) -> Any:
    arrays = [np.asarray(value) for value in values]
    if len({array.shape for array in arrays}) > 1:  # histories differ in length
        padded = np.full((len(arrays), max(map(len, arrays)), *arrays[0].shape[1:]), np.nan)
        for row, array in zip(padded, arrays, strict=True):
            row[: len(array)] = array
        return padded
    return np.stack(arrays)


def describe(result: xr.Dataset, *names: str) -> xr.Dataset:
    """Give the variables `names` of `result` their units and descriptions, and return it."""
    for name in names:
        result[name].attrs = {"units": VARIABLES[name][1], "long_name": VARIABLES[name][2]}
    return result


def build_parameter_coords(
    problem: Problem, parameters: Mapping[str, Parameter] | None = None
) -> dict[str, tuple[str, Any]]:
    """Return the coordinates ``parameter``, ``unit`` and ``symbol`` of the free parameters."""
    names, declared = problem.space.names, problem.space.parameters
    if parameters or not declared:
        declared = list(map((parameters or problem.parameters).__getitem__, names))
    short = [p.symbol or name.rpartition(".")[2] for name, p in zip(names, declared, strict=True)]
    symbols = [s if short.count(s) == 1 else name for s, name in zip(short, names, strict=True)]
    return {
        "parameter": ("parameter", np.array(names, str)),
        "unit": ("parameter", [parameter.unit for parameter in declared]),
        "symbol": ("parameter", symbols),
    }


def build_attributes(problem: Problem, **arguments: Any) -> dict[str, Any]:
    """Return the attributes that record a call. Whatever netCDF cannot hold is stored as JSON."""
    common = {
        "model": ", ".join(type(experiment.model).__name__ for experiment in problem.experiments),
        "signals": problem.labels,
        "samples": sum(experiment.sample_count for experiment in problem.experiments),
        "fixed": problem.fixed or None,
    }
    return {
        key: value if type(value) in (str, int, float) else json.dumps(value, default=_to_json)
        for key, value in (common | arguments).items()
        if value is not None
    }


def _to_json(value: Any) -> Any:
    if isinstance(value, Mapping):
        return dict(value)
    array = np.asarray(value)
    if array.size > _MAX_ATTRIBUTE_SIZE:
        return f"{array.size} values, SHA-256 {hashlib.sha256(array.tobytes()).hexdigest()}"
    return array.tolist()


def by_name(values: xr.DataArray) -> dict[str, float]:
    """Return an array on ``parameter`` as a dict, as other functions take their parameters.

    Parameters
    ----------
    values : xarray.DataArray
        A variable on ``parameter`` alone, such as the ``estimate`` of one fit.

    Returns
    -------
    dict
        Each value by its parameter's name, in the unit that it had.
    """
    if getattr(values, "dims", None) != ("parameter",):
        raise InputError(
            "Give a variable on parameter alone, such as result['estimate']. Of several "
            "realizations or minima, choose one first, as in result.isel(realization=0).",
            ErrorCode.SHAPE_MISMATCH,
        )
    return dict(zip(values["parameter"].values.tolist(), values.values.tolist(), strict=True))
