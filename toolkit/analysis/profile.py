"""Profile-likelihood intervals, which hold where the model is far from linear."""

from typing import NamedTuple

import numpy as np
import xarray as xr

from toolkit.errors import ErrorCode, InputError
from toolkit.estimation.batching.pooling import Task
from toolkit.estimation.dataset import build_attributes, build_result
from toolkit.estimation.estimator import FitOptions, NoiseKind, request_refit, solve_fit
from toolkit.estimation.fit import record_call
from toolkit.estimation.linearization import LinearizedProblem
from toolkit.estimation.parameters import Bounds, Priors, Values
from toolkit.estimation.problem import Data, Loss, Models, NoiseStd, build_problem
from toolkit.estimation.results import (
    find_active_bounds,
    summarize_fit,
    warn_of_flags,
    warn_of_trust,
)
from toolkit.models.fingerprint import share_probes
from toolkit.models.protocol import Array, as_number

_MAX_POINT_COUNT = 40  # on one side of one profile
_TOLERANCE = 1e-4  # relative, of an interval's end
_REFIT_TOLERANCE = 0.003  # standard errors
_MAX_STD_COUNT = 20  # standard errors, or a factor of 3 if that is more, at which an end is open


@share_probes()
def profile(
    model: Models,
    data: Data,
    start: Values,
    bounds: Bounds | None = None,
    *,
    level: float = 0.95,
    fixed: Values | None = None,
    noise: NoiseKind = "auto",
    noise_std: NoiseStd = None,
    loss: Loss = "squares",
    priors: Priors | None = None,
) -> xr.Dataset:
    r"""Fit one recording, and give each parameter its profile-likelihood interval.

    The profile of a parameter is the least χ² at each of its values, with the other parameters
    refitted. The interval holds the values at which

    .. math:: \min_{p_j,\ j \ne k} \chi^2(p) - \chi^2(\hat p) \le z^2

    where z is the two-sided quantile for `level`. At 95 %, z² is 3.84. For a linear model this is
    the interval that `fit` gives. The noise model stays that of the best fit.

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
    level : float
        The confidence level, between 0 and 1.
    fixed : dict of str to float, optional
        Values for parameters that are not fitted, in place of the model's own.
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
        The variables of `fit`, with these changed or added:

        - ``low``, ``high``: the profile interval, in the parameter's unit. An end is infinite if χ²
          has not risen enough when any parameter reaches a bound, when the model fails, or at a
          factor of 3 and 20 standard errors from the estimate.
        - ``fisher_low``, ``fisher_high``: the interval from the Fisher matrix.
        - ``profile_value``, ``profile_chi2``: the values that were tried, and the rise of χ² at
          each.

    Warns
    -----
    TrustWarning
        As `fit` does, and if a profile finds a lower χ² than the fit.

    Examples
    --------
    >>> import numpy as np
    >>> import toolkit as tk
    >>> model = tk.FunctionModel(lambda p, t: {"y": p["a"] + p["b"] * t}, {"a": 1.0, "b": 2.0})
    >>> clean = tk.simulate(model, np.linspace(0, 1, 101), "y")
    >>> data = tk.add_noise(clean, std=0.1, seed=0)
    >>> result = tk.profile(model, data, {"a": 1.0, "b": 2.0})
    >>> bool(np.allclose(result["high"], result["fisher_high"]))  # this model is linear
    True
    """
    check_level(level)
    problem, options = (
        build_problem(
            model, data, start, bounds, fixed, priors=priors, noise_std=noise_std, loss=loss
        ),
        FitOptions(noise),
    )
    problem = problem.load_single_recording(options.allows_compression(problem))
    solution = solve_fit(problem, options)
    record, quantiles = summarize_fit(solution), solution.compute_quantiles(level)
    estimate, count = record["estimate"], len(start)
    # The estimate is a last short step beyond the solution's point.
    step = estimate - solution.point
    min_chi2 = solution.chi2 + step @ (2 * solution.gradient + solution.information @ step)
    # With a sandwich covariance, χ² is that of white noise, so it must rise by as much more.
    inflation = solution.std_inflation
    branches = problem.run_tasks(
        _trace_branch(solution, estimate, min_chi2, index, side, (quantiles * inflation)[index])
        for index in range(count)
        for side in (-1, 1)
    )
    lower, upper = branches[::2], branches[1::2]
    curves = [sorted({*down.points, *up.points}) for down, up in zip(lower, upper, strict=True)]
    padded = np.full((max(map(len, curves)), count, 2), np.nan)
    for index, curve in enumerate(curves):
        padded[: len(curve), index] = curve
    record |= {
        "fisher_low": estimate - quantiles * record["std"],
        "fisher_high": estimate + quantiles * record["std"],
        "low": [branch.end for branch in lower],
        "high": [branch.end for branch in upper],
        "profile_value": padded[..., 0],
        "profile_chi2": padded[..., 1] / inflation**2,
    }
    if not record["converged"] or np.nanmin(padded[..., 1]) < -0.1:
        record["converged"] = False
        message = "The fit is not at the lowest χ², so its intervals are wrong. Try multistart()."
        warn_of_trust(message, ErrorCode.NOT_CONVERGED)
    result = build_result(problem, record)
    warn_of_flags(result, ignored=["converged", "rough"])  # a profile needs no derivative
    arguments: dict[str, object] = {
        "start": start,
        "bounds": bounds,
        "noise_std": noise_std,
        "priors": priors,
    }
    arguments |= {"noise": noise, "loss": loss, "threshold": float(quantiles.max() ** 2)}
    return record_call(result, build_attributes(problem, **arguments, level=level))


def check_level(level: float) -> None:
    """Raise `InputError` unless `level` is a probability."""
    if not 0 < as_number("level", level) < 1:
        raise InputError(
            f"level must be between 0 and 1, such as 0.95, got {level}.", ErrorCode.OUT_OF_RANGE
        )


class _Branch(NamedTuple):
    """One side of one profile: the interval's `end`, and `points` of (value, rise in χ²)."""

    end: float
    points: list[tuple[float, float]]


def _trace_branch(
    solution: LinearizedProblem, center: Array, min_chi2: float, index: int, side: int, z: float
) -> Task[_Branch]:
    """Find where χ² has risen by z², by secants on the root of the rise, which is nearly linear."""
    space, covariance = solution.problem.space, solution.covariance
    value, std, size = center[index], solution.std[index], abs(space.get_sizes(center)[index])
    scale = max(size, space.get_scales(center)[index])
    max_distance = size * (2 / 3 if side * value < 0 else 2)
    max_distance = max(max_distance, _MAX_STD_COUNT * std) if np.isfinite(std) else max_distance
    max_distance = min(
        max_distance, side * ((space.high if side > 0 else space.low)[index] - value)
    )
    with np.errstate(
        invalid="ignore"
    ):  # how the other parameters follow, for each unit of distance
        direction = np.nan_to_num(covariance[index] / covariance[index, index] * side)
    is_free = np.arange(len(center)) != index
    could_hit_bound = is_free & ~find_active_bounds(solution)
    points, open_end = [(value, 0.0)], side * np.inf
    # The bracket: the distance and the root of the rise, inside the interval and outside it.
    inner_distance, inner_root, inner_point = 0.0, 0.0, center
    outer_distance, outer_root = np.inf, np.inf
    distance = min(z * std if np.isfinite(std) else size / 20, scale / 2, max_distance)
    for _ in range(_MAX_POINT_COUNT if max_distance > 0 else 0):
        guess = inner_point + direction * (distance - inner_distance)
        guess[index] = value + side * distance
        guess = np.clip(guess, space.low, space.high)
        point, chi2, _ = yield from request_refit(solution, guess, is_free, _REFIT_TOLERANCE)
        root = np.sqrt(max(chi2 - min_chi2, 0))
        if np.isfinite(chi2):
            points.append((point[index], chi2 - min_chi2))
        if (
            abs(root - z) < _TOLERANCE * z
            or outer_distance - inner_distance < _TOLERANCE * distance
        ):
            gaps = np.minimum(point - space.low, space.high - point) / space.get_scales(point)
            has_failed = np.isinf(root) or (abs(root - z) > 0.01 * z and np.isinf(outer_root))
            is_open = has_failed or (gaps[could_hit_bound] < 1e-4).any()
            return _Branch(open_end if is_open else point[index], points)
        if root > z:
            outer_distance, outer_root = distance, root
        elif distance >= max_distance:
            break
        else:
            direction = (point - inner_point) / (distance - inner_distance)
            inner_distance, inner_root, inner_point = distance, root, point
        if np.isinf(outer_distance):
            distance = min(distance * min(z / max(root, 1e-9), 2), max_distance)
            continue
        fraction = (z - inner_root) / (outer_root - inner_root) if np.isfinite(outer_root) else 0.5
        # A fraction near either end could creep, but the first secant is exact for a linear model.
        fraction = fraction if abs(root - z) < 0.1 * z else np.clip(fraction, 0.2, 0.8)
        distance = inner_distance + fraction * (outer_distance - inner_distance)
    return _Branch(open_end, points)
