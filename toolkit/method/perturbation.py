"""The perturbation Δ = α·p, and the rule σd ≥ C·σn that sizes it."""

from collections.abc import Callable

import numpy as np
import xarray as xr

from toolkit.errors import ErrorCode, InputError
from toolkit.estimation.dataset import build_attributes, build_result
from toolkit.estimation.parameters import Bounds, Values
from toolkit.estimation.points import Point, evaluate_first_point
from toolkit.estimation.problem import Data, Models, NoiseStd, build_problem
from toolkit.estimation.results import join_names, warn_of_trust
from toolkit.models.fingerprint import share_probes
from toolkit.models.protocol import Array, as_number

MAX_ALPHA = 10.0

_TOLERANCE = 2e-4  # relative, of the search for α


def compute_perturbation(at: Point, alpha: Array) -> Array:
    """Return ``Δ = α·p``, or NaN if α is zero or Δ leaves the bounds.

    A positive α is reversed if only the other direction fits. A negative α asks for that direction,
    so it is never reversed: a central difference would otherwise take the same side twice.
    """
    forward, backward = _compute_max_alphas(at)
    is_inside = (alpha != 0) & (alpha <= forward) & (-alpha <= backward)
    sign = np.where(is_inside, 1, np.where((alpha > 0) & (alpha <= backward), -1, np.nan))
    return sign * alpha * at.problem.space.get_sizes(at.p)


def compute_visibility(at: Point, differences: list[Array]) -> Array:
    """Return σd/σn, with ``σd = std(d)``; for several signals, its RMS over all their samples."""
    signals = zip(at.z, differences, at.noise_std, strict=True)
    total = sum(z.count * (z.compute_std(d) / noise_std) ** 2 for z, d, noise_std in signals)
    return np.sqrt(total / sum(z.count for z in at.z))


def to_sigma_d(at: Point, visibility: Array) -> Array:
    """Return σd from σd/σn: in the signal's unit, or in σn for several signals."""
    return visibility * at.noise_std[0] if len(at.z) == 1 else visibility


@share_probes()
def choose_alpha(
    model: Models,
    data: Data,
    parameters: Values,
    c: float = 1.05,
    *,
    bounds: Bounds | None = None,
    noise_std: NoiseStd = None,
    fixed: Values | None = None,
) -> xr.Dataset:
    """Find for each parameter the smallest perturbation that shows above the noise.

    That is the smallest α with ``σd = std(y(p + α·p) − y(p)) ≥ C·σn``. A parameter at zero is moved
    by α times a typical size. A parameter at a bound is moved away from it.

    Parameters
    ----------
    model : Model or list of Model
        Gives y(p). A list has one model for each event.
    data : xarray.Dataset or list of xarray.Dataset
        Gives the sample times and the noise σn. Of several realizations, the first is used.
    parameters : dict
        The point p by name, in the parameters' units.
    c : float, default 1.05
        The factor C, which is at least 1.
    bounds : dict, optional
        (low, high) by name, in the parameters' units. By default, the physical limits apply.
    noise_std : float or dict, optional
        The noise's standard deviation, as in `fit`. It overrides the signals' attribute.
    fixed : dict, optional
        Values of other parameters, in place of the model's own.

    Returns
    -------
    xarray.Dataset
        On ``parameter``: ``alpha_chosen``, the ``perturbation`` Δ in the parameter's unit,
        ``sigma_d`` in the signal's unit (in σn for several signals), and ``reached``. If no α up to
        10 reaches C·σn, the largest α that runs is given, with a `TrustWarning`.

    Examples
    --------
    >>> import toolkit as tk
    >>> model = tk.FunctionModel(lambda p, t: {"y": p["k"] * t}, {"k": 2.0})
    >>> data = tk.add_noise(tk.simulate(model, [0.0, 3.0, 4.0], "y"), std=0.1, seed=0)
    >>> round(tk.choose_alpha(model, data, {"k": 2.0})["alpha_chosen"].item(), 3)
    0.031
    """
    if not as_number("c", c) >= 1:
        raise InputError(
            f"c must be >= 1, so that the perturbation shows above the noise, got {c}.",
            ErrorCode.OUT_OF_RANGE,
        )
    problem = build_problem(
        model, data, parameters, bounds, fixed, noise_std=noise_std, activate=False
    )
    at = evaluate_first_point(problem)
    alpha, visibility = _find_crossings(
        lambda alpha: compute_visibility(
            at, at.compute_differences(compute_perturbation(at, alpha))
        ),
        level=c,
        start=max(1e-3, problem.precision ** (1 / 3)),
        limits=np.minimum(np.maximum(*_compute_max_alphas(at)), MAX_ALPHA),
    )
    if (visibility < c).any():
        warn_of_trust(
            f"No α lifts the effect of {join_names(np.array(problem.space.names)[visibility < c])} "
            f"on {join_names(problem.labels)} to C·σn. The largest α that runs is used.",
            ErrorCode.UNRELIABLE_RESULT,
        )
    record = {
        "alpha_chosen": alpha,
        "perturbation": np.where(alpha == 0, 0, compute_perturbation(at, alpha)),
        "sigma_d": to_sigma_d(at, visibility),
        "reached": visibility >= c,
        "noise_std": at.noise_std,
    }
    arguments = {"parameters": parameters, "bounds": bounds, "noise_std": noise_std}
    return build_result(problem, record).assign_attrs(build_attributes(problem, **arguments, c=c))


def _compute_max_alphas(at: Point) -> tuple[Array, Array]:
    """Return the largest α that keeps each parameter within its bounds: forward and backward."""
    space = at.problem.space
    ends = (np.array([space.low, space.high]) - at.p) / space.get_sizes(at.p)
    return ends.max(axis=0), -ends.min(axis=0)


def _find_crossings(
    function: Callable[[Array], Array], level: float, start: float, limits: Array
) -> Array:
    """Return x and ``function(x)`` where each rising entry meets `level`, or at its last valid x.

    The search takes secants on logarithms, within a bracket. `function` gets NaN for the entries
    that are done. Each of `below`, `above` and `previous` holds a row of x and a row of values.
    """
    x, zeros = np.minimum(start, limits), np.zeros(len(limits))
    below, above = np.array([zeros, zeros]), np.array([zeros + np.inf, zeros + np.nan])
    previous, is_active = np.array([zeros, zeros]) + np.nan, np.ones(len(x), bool)
    for _ in range(40):
        current = np.array([x, function(np.where(is_active, x, np.nan))])
        below = np.where(is_active & (current[1] < level), current, below)
        above = np.where(is_active & ~(current[1] < level), current, above)  # or it diverged
        is_active &= ~(above[1] <= level * (1 + _TOLERANCE)) & (below[0] < limits)
        is_active &= above[0] > below[0] * (1 + _TOLERANCE)
        if not is_active.any():
            break
        with np.errstate(all="ignore"):
            exponent = np.log(current[1] / previous[1]) / np.log(current[0] / previous[0])
            shortfall = level * (1 + _TOLERANCE / 2) / current[1]
            factor = shortfall ** (1 / np.where(exponent > 0.05, exponent, 1))
            secant = np.minimum(x * np.minimum(factor, 10), limits)
            midpoint = np.where(below[0] > 0, np.sqrt(below[0] * above[0]), above[0] / 10)
        is_bracketed = (secant > below[0]) & (secant < above[0])
        x, previous = np.where(is_active, np.where(is_bracketed, secant, midpoint), x), current
    return np.where(above[1] >= level, above, below)
