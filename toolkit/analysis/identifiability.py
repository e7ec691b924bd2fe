"""Which parameters a recording can determine to a required accuracy."""

import json
from collections.abc import Mapping, Sequence
from itertools import combinations

import numpy as np
import xarray as xr

from toolkit.errors import ErrorCode, InputError, check_names
from toolkit.estimation.dataset import build_attributes
from toolkit.estimation.decomposition import FisherDecomposition
from toolkit.estimation.estimator import NoiseKind
from toolkit.estimation.parameters import Priors, Values
from toolkit.estimation.problem import Data, Models, NoiseStd, build_problem
from toolkit.estimation.results import join_names
from toolkit.method.information import compute_fisher_matrix
from toolkit.models.protocol import Array, as_number

_MAX_EXHAUSTIVE_COUNT = 13  # up to this many parameters, every subset is tried


def identifiability(
    model: Models,
    data: Data,
    parameters: Values,
    accuracy: float | Values = 0.1,
    *,
    noise: NoiseKind = "auto",
    noise_std: NoiseStd = None,
    priors: Priors | None = None,
    fixed: Values | None = None,
) -> xr.Dataset:
    """Find the largest subset of parameters that a recording determines to a given accuracy.

    Every subset is tried, up to 13 parameters. With more, the least accurate parameter is dropped
    in turn until 13 are left. Of two equally large subsets, the one whose parameters come first in
    `parameters` is chosen.

    Parameters
    ----------
    model : Model or list of Model
        The model, or a model of each event.
    data : xarray.Dataset or list of xarray.Dataset
        The signals on ``time``, in seconds: one Dataset for each model.
    parameters : dict of str to float
        The candidates, at their expected values, each in its own unit. List the important ones
        first.
    accuracy : float or dict of str to float
        The largest relative standard error allowed, such as 0.1 for 10 %. A dict sets it only for
        the parameters that it names. The others then stay in the subset if they are identifiable at
        all.
    noise : {"auto", "white", "colored"}
        The noise model, as in `fit`.
    noise_std : float or dict, optional
        The noise's standard deviation, as in `fit`. It overrides the signals' attribute.
    priors : dict of str to (float, float), optional
        The mean and the standard deviation of a Gaussian prior, in the parameter's unit.
    fixed : dict of str to float, optional
        Values for parameters that are not candidates, in place of the model's own.

    Returns
    -------
    xarray.Dataset
        The variables of `fisher`, and two more on ``parameter``. ``suggested`` marks the subset.
        ``subset_std`` has its standard errors when the other parameters are fixed, which assumes
        that their values are right. The attribute ``summary`` gives the advice in words.

    Examples
    --------
    The data determine only the product of ``a`` and ``b``, so one of them must be fixed.

    >>> import numpy as np
    >>> import toolkit as tk
    >>> model = tk.FunctionModel(lambda p, t: {"y": p["a"] * p["b"] * t}, {"a": 1.0, "b": 2.0})
    >>> data = tk.add_noise(tk.simulate(model, np.linspace(0, 1, 101), "y"), std=0.1, seed=0)
    >>> tk.identifiability(model, data, {"a": 1.0, "b": 2.0})["suggested"].values.tolist()
    [True, False]
    """
    problem = build_problem(
        model, data, parameters, fixed=fixed, priors=priors, noise_std=noise_std
    )
    goals = resolve_accuracy_goals(problem.space.names, accuracy)
    result, decomposition = compute_fisher_matrix(problem, noise, "relative")
    sizes = abs(problem.space.get_sizes(problem.space.start))
    subset = find_largest_subset(decomposition, sizes * goals)
    subset_std = np.full(len(sizes), np.nan)
    if subset:
        subset_std[subset] = decomposition.select(subset).std
    result["suggested"] = ("parameter", np.isfinite(subset_std), {"units": "1"})
    result["subset_std"] = ("parameter", subset_std, result["std"].attrs)
    symbols = result["symbol"].values
    goal = "the accuracy asked" if isinstance(accuracy, Mapping) else f"{100 * accuracy:g} %"
    if len(subset) == len(sizes):
        advice = f"All can be fitted to {goal}."
    elif subset:
        others = join_names(symbols[np.isnan(subset_std)])
        advice = f"To reach {goal}, fit {join_names(symbols[subset])}, and fix {others}."
    else:
        advice = f"No parameter can be fitted to {goal}. Use a larger event or another signal."
    arguments = {"parameters": parameters, "noise_std": noise_std, "priors": priors}
    attributes = build_attributes(problem, **arguments, noise=noise, scale="relative")
    summary = f"{result.attrs['summary']} {advice}"
    return result.assign_attrs(attributes, accuracy=json.dumps(accuracy), summary=summary)


def resolve_accuracy_goals(names: list[str], accuracy: float | Values) -> Array:
    """Return the largest relative error allowed for each of `names`; ∞ for one without a goal."""
    goals = accuracy if isinstance(accuracy, Mapping) else dict.fromkeys(names, accuracy)
    check_names("parameter in accuracy", goals, names)
    for name, goal in goals.items():
        if not as_number(f"The accuracy of {name}", goal) > 0:
            raise InputError(
                f"The accuracy of {name} must be a fraction > 0, as 0.01 for 1 %, got {goal}.",
                ErrorCode.OUT_OF_RANGE,
            )
    return np.array([goals.get(name, np.inf) for name in names])


def find_largest_subset(decomposition: FisherDecomposition, max_stds: Array) -> list[int]:
    """Return the most parameters whose standard errors, fitted together, are within `max_stds`."""
    # A parameter without a goal stays free, since fixing it would only flatter the others.
    unconstrained: list[int] = []
    for index in np.flatnonzero(np.isinf(max_stds)).tolist():
        if decomposition.select([*unconstrained, index]).is_identifiable.all():
            unconstrained.append(index)

    def compute_ratios(subset: Sequence[int]) -> Array:
        indices = [*subset, *unconstrained]
        return decomposition.select(indices).std / max_stds[indices]

    def is_accurate(subset: Sequence[int]) -> bool:
        return bool(compute_ratios(subset).max() <= 1)

    with np.errstate(invalid="ignore"):  # ∞/∞, for a parameter that is not identifiable
        pool = [k for k in np.flatnonzero(np.isfinite(max_stds)).tolist() if is_accurate([k])]
        while len(pool) > _MAX_EXHAUSTIVE_COUNT and not is_accurate(pool):
            # Drop the least accurate; of equals, the last.
            pool.pop(-1 - int(np.argmax(compute_ratios(pool)[: len(pool)][::-1])))
        subsets = (s for count in range(len(pool), 0, -1) for s in combinations(pool, count))
        return sorted([*next(filter(is_accurate, subsets), ()), *unconstrained])
