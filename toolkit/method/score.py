"""The numerical score, and the nFIM and the nCRLB that it gives."""

from collections.abc import Mapping, Sequence

import numpy as np
import xarray as xr

from toolkit.errors import ErrorCode, InputError, check_names
from toolkit.estimation.dataset import Record, build_attributes, by_name
from toolkit.estimation.parameters import Values
from toolkit.estimation.points import Point, evaluate_first_point, map_points
from toolkit.estimation.problem import Data, Models, NoiseStd, build_problem
from toolkit.estimation.results import warn_of_trust
from toolkit.method.perturbation import (
    choose_alpha,
    compute_perturbation,
    compute_visibility,
    to_sigma_d,
)
from toolkit.method.volume import Scale, compute_ellipsoid_volume, get_volume_units
from toolkit.models.protocol import Array, as_number

type Alpha = float | Values | Sequence[float] | xr.DataArray


def compute_score(at: Point, differences: list[Array], steps: Array) -> Array:
    """Return ``sk = (SSE(p + Δk) − SSE(p)) / (2·σn²·Δk)``, summed over the signals."""
    signals = zip(at.z, at.y, differences, at.noise_std, strict=True)
    return sum(z.compute_sse_change(y, d) / std**2 for z, y, d, std in signals) / (2 * steps)


def compute_numerical_information(
    at: Point, alpha: Array, steps: Array, differences: list[Array], scale: Scale
) -> Record:
    """Return ``nFIM = s·sᵀ`` for one recording, with ``nCRLB = 1/sk²`` and its volume."""
    s = compute_score(at, differences, steps)
    with np.errstate(divide="ignore", over="ignore"):
        # An outer product has one eigenvalue that is not zero.
        eigenvalue = np.sum((s * get_volume_units(at.problem.space, at.p, scale)) ** 2)
        return {
            "score": s,
            "nfim": np.outer(s, s),
            "ncrlb": 1 / s**2,
            "rank": int(eigenvalue > 0),
            "volume": compute_ellipsoid_volume(np.array([eigenvalue]), len(s)),
            "alpha_chosen": alpha,
            "perturbation": steps,
            "sigma_d": to_sigma_d(at, compute_visibility(at, differences)),
            "diverged": ~np.isfinite(s),
            "noise_std": at.noise_std,
        }


def nfim(
    model: Models,
    data: Data,
    parameters: Values | xr.DataArray,
    alpha: Alpha | None = None,
    *,
    c: float = 1.05,
    scale: Scale = None,
    noise_std: NoiseStd = None,
    fixed: Values | None = None,
) -> xr.Dataset:
    """Return the paper's numerical Fisher information matrix (nFIM), for each realization.

    The score is ``sk = (SSE(p + Δk) − SSE(p)) / (2·σn²·Δk)``, with ``Δk = αk·pk``. The nFIM is
    ``s·sᵀ``. It has rank 1, so the volume Ve uses its one non-zero eigenvalue.

    Parameters
    ----------
    model : Model or list of Model
        Gives y(p). A list has one model for each event.
    data : xarray.Dataset or list of xarray.Dataset
        The recordings. A signal without a stated ``noise_std`` takes σn from its residual.
    parameters : dict or xarray.DataArray
        The point p by name, in the parameters' units. The ``estimate`` of a `fit` to the same
        realizations gives each realization its own point.
    alpha : float, dict, list or xarray.DataArray, optional
        The relative perturbation: one number for all parameters, or one for each by name. A list is
        a sweep, and adds the dimension ``alpha``. A negative α gives a backward difference, so the
        mean of the scores at α and −α is the central difference. A positive α that would leave a
        parameter's limits is reversed. By default, `choose_alpha` finds α.
    c : float, default 1.05
        The factor C of `choose_alpha`, if `alpha` is not given.
    scale : dict or "relative", optional
        The unit in which each parameter enters the volume Ve: its own by default, its value for
        "relative", or as in ``{"SM1.gov.Td": 0.02}``.
    noise_std : float or dict, optional
        The noise's standard deviation, as in `fit`. It overrides the signals' attribute.
    fixed : dict, optional
        Values of other parameters, in place of the model's own.

    Returns
    -------
    xarray.Dataset
        ``score`` (1/unit), ``nfim`` (1/unit²), ``ncrlb = 1/sk²`` (unit²), ``volume``, ``rank``,
        ``alpha_chosen``, ``perturbation`` (Δ), ``sigma_d`` and ``noise_std``. A perturbed run that
        diverges or leaves the limits gives NaN, and is marked in ``diverged``.

    See Also
    --------
    fisher : The classical Fisher matrix, which predicts a fit's errors.
    sse : The sum of squares, for a score of your own.

    Examples
    --------
    For a line, the forward and backward scores differ by ``F·Δ = 2500 × 0.02``.

    >>> import toolkit as tk
    >>> model = tk.FunctionModel(lambda p, t: {"y": p["k"] * t}, {"k": 2.0})
    >>> data = tk.add_noise(tk.simulate(model, [0.0, 3.0, 4.0], "y"), std=0.1, seed=0)
    >>> backward, forward = tk.nfim(model, data, {"k": 2.0}, [-0.01, 0.01])["score"]
    >>> round((forward - backward).item(), 6)
    50.0
    """
    points = None
    if isinstance(parameters, xr.DataArray):
        points = parameters if "realization" in parameters.dims else None
        parameters = by_name(parameters if points is None else points.median("realization"))
    problem = build_problem(
        model, data, parameters, None, fixed, noise_std=noise_std, activate=False
    )
    attributes = build_attributes(
        problem, parameters=parameters, alpha=alpha, c=c, scale=scale, noise_std=noise_std
    )
    if alpha is None:
        choice = choose_alpha(model, data, parameters, c, noise_std=noise_std, fixed=fixed)
        alpha = choice["alpha_chosen"]
    is_sweep = np.asarray(alpha).ndim > 0 and "parameter" not in getattr(alpha, "dims", ())
    sweep = np.ravel(np.asarray(alpha)).tolist() if is_sweep else [alpha]
    if not sweep:
        raise InputError(
            "alpha is an empty list. Give at least one value.", ErrorCode.MISSING_VALUE
        )
    alphas = np.array([_resolve_alpha(one, problem.space.names) for one in sweep])
    result = map_points(
        compute_perturbation, compute_numerical_information, problem, points, alphas, scale=scale
    )
    if result["diverged"].all():
        evaluate_first_point(problem)  # raises the model's own reason, if it does not run at all
    if result["diverged"].any():
        message = "Some perturbed runs diverged or left the limits, and give NaN: see 'diverged'."
        warn_of_trust(message, ErrorCode.DIVERGED)
    if not is_sweep:
        return result.isel(alpha=0).assign_attrs(attributes)
    result = result.assign_coords(alpha=("alpha", alphas[:, 0], {"units": "1"}))
    return result.assign_attrs(attributes)


def _resolve_alpha(alpha: Alpha, names: list[str]) -> list[float]:
    """Return the α of each parameter."""
    if isinstance(alpha, xr.DataArray) and "parameter" in alpha.dims:
        check_names("parameter for alpha", names, by_name(alpha))
        return alpha.sel(parameter=names).values.tolist()  # 0 where `choose_alpha` found none
    by_parameter = alpha if isinstance(alpha, Mapping) else dict.fromkeys(names, alpha)
    check_names("parameter in alpha", by_parameter, names)
    values = [as_number(f"alpha for {name}", by_parameter.get(name)) for name in names]
    if 0 in values:
        raise InputError(
            f"alpha for {names[values.index(0)]} is 0, which perturbs nothing. Give a fraction.",
            ErrorCode.OUT_OF_RANGE,
        )
    return values
