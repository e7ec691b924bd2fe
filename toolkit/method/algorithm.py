"""Algorithm 1: choose the measurement with the smallest confidence ellipsoid, and fit on it."""

import warnings
from collections.abc import Mapping
from typing import Any, Literal

import numpy as np
import xarray as xr

from toolkit.errors import ErrorCode, InputError, TrustWarning, check_names
from toolkit.estimation.dataset import describe
from toolkit.estimation.estimator import NoiseKind
from toolkit.estimation.fit import fit
from toolkit.estimation.parameters import Bounds, Priors, Values
from toolkit.estimation.problem import NoiseStd, build_problem
from toolkit.estimation.results import warn_of_trust
from toolkit.method.information import compute_fisher_matrix
from toolkit.method.score import nfim
from toolkit.method.volume import Scale, rank_candidates
from toolkit.models.protocol import Model


def identify(
    model: Model,
    data: xr.Dataset,
    start: Values,
    bounds: Bounds | None = None,
    criterion: Literal["fisher", "nfim"] = "fisher",
    *,
    c: float = 1.05,
    scale: Scale = None,
    **options: Any,
) -> xr.Dataset:
    """Choose the signal with the smallest confidence ellipsoid, and fit on it (Algorithm 1).

    The volume of the ellipsoid is ``Ve = 2·π^(P/2) / (P·Γ(P/2)) · Π λi^(−1/2)``. The λi are the
    eigenvalues of the information matrix of the P parameters, taken at `start`. If no signal
    determines every parameter, all the volumes are infinite. The signal with the highest rank then
    wins, and among those the one with the smallest ellipsoid over its identifiable directions.

    Parameters
    ----------
    model : Model
        Gives y(p).
    data : xarray.Dataset
        One variable for each candidate signal. The first realization ranks them. If a signal has no
        ``noise_std``, a fit to all the signals estimates it first.
    start : dict
        The parameters to fit and their starting values, in their own units.
    bounds : dict, optional
        (low, high) by name, in the parameters' units.
    criterion : {"fisher", "nfim"}, default "fisher"
        The information matrix that gives Ve: that of `fisher`, or that of `nfim`.
    c : float, default 1.05
        The factor C of `choose_alpha`, for the nFIM.
    scale : dict or "relative", optional
        The unit in which each parameter enters the volume Ve: its own by default, its value for
        "relative", or as in ``{"SM1.gov.Td": 0.02}``.
    **options
        Passed to `fit`. ``noise``, ``noise_std``, ``priors`` and ``fixed`` apply to the choice too.

    Returns
    -------
    xarray.Dataset
        The result of `fit` on the signal ``chosen``, with ``volume`` and ``candidate_rank`` on
        ``candidate``.

    Examples
    --------
    >>> import numpy as np
    >>> import toolkit as tk
    >>> def meters(p, t):
    ...     return {"weak": p["k"] * t, "strong": 10 * p["k"] * t}
    >>> model = tk.FunctionModel(meters, {"k": 2.0})
    >>> clean = tk.simulate(model, np.linspace(0, 1, 50), ["weak", "strong"])
    >>> result = tk.identify(model, tk.add_noise(clean, std=0.01, seed=0), {"k": 1.5})
    >>> result["chosen"].item(), round(result["estimate"].item(), 2)
    ('strong', 2.0)
    """
    shared = {k: options[k] for k in ("noise", "noise_std", "priors", "fixed") if k in options}
    rating = rate_candidates(model, data, start, bounds, criterion, c, scale, **shared)
    chosen = rating["chosen"].item()
    if isinstance(levels := options.get("noise_std"), Mapping):
        options["noise_std"] = {name: level for name, level in levels.items() if name == chosen}
    result = fit(model, data[[chosen]], start, bounds, **options)
    return result.assign(rating).assign_attrs(criterion=criterion)


def rate_candidates(
    model: Model,
    data: xr.Dataset,
    start: Values,
    bounds: Bounds | None,
    criterion: str,
    c: float,
    scale: Scale,
    *,
    noise: NoiseKind = "auto",
    noise_std: NoiseStd = None,
    priors: Priors | None = None,
    fixed: Values | None = None,
) -> xr.Dataset:
    """Return the ``volume``, ``candidate_rank`` and ``chosen`` of `identify`."""
    check_names("criterion", [criterion], ["fisher", "nfim"])
    if isinstance(data, list | tuple):
        raise InputError(
            "identify takes one event. To fit several together, use fit.", ErrorCode.UNSUPPORTED
        )
    if priors and criterion == "nfim":
        raise InputError(
            "The nFIM takes no priors. Use criterion='fisher'.", ErrorCode.CONFLICTING_VALUES
        )
    problem = build_problem(model, data, start, bounds, fixed, noise_std=noise_std)
    experiment, candidates = problem.experiments[0].select_realizations(0), problem.labels
    recording, levels = experiment.data.copy(), experiment.noise_std
    if unstated := [k for k in candidates if k not in levels and "noise_std" not in data[k].attrs]:
        # The residual at the start is no measure of the noise, and one signal may not fit alone.
        with warnings.catch_warnings(action="ignore", category=TrustWarning):
            joint = fit(
                model, recording, start, bounds, noise, noise_std=levels, priors=priors, fixed=fixed
            )
        for name in unstated:
            level = joint["noise_std"].sel(signal=name).item()
            recording[name] = recording[name].assign_attrs(noise_std=level)
    results, decompositions = {}, {}
    for name in candidates:
        arguments: dict[str, Any] = {"fixed": fixed, "noise_std": {name: levels.get(name)}}
        if criterion == "nfim":
            results[name] = nfim(model, recording[[name]], start, c=c, scale=scale, **arguments)
        else:
            single = build_problem(model, recording[[name]], start, priors=priors, **arguments)
            results[name], decompositions[name] = compute_fisher_matrix(single, noise, scale)
    volumes, ranks = ([r[key].item() for r in results.values()] for key in ("volume", "rank"))
    if criterion == "nfim":  # its rank is 1, and its volume is that of the one direction
        chosen = min(zip(np.nan_to_num(volumes, nan=np.inf), candidates, strict=True))[1]
    else:
        chosen = rank_candidates(decompositions, abs(problem.space.get_sizes(problem.space.start)))[
            0
        ]
    if not np.isfinite(results[chosen]["volume"]):
        warn_of_trust(
            f"No signal determines all the parameters. {chosen} determines the most.",
            ErrorCode.UNIDENTIFIABLE,
        )
    variables = {"volume": ("candidate", volumes), "candidate_rank": ("candidate", ranks)}
    rating = xr.Dataset(variables, {"candidate": candidates}).assign(chosen=chosen)
    return describe(rating, "volume", "candidate_rank", "chosen")
