"""The result of any fit: its variables, its flags, and the warnings that those raise."""

import warnings
from collections.abc import Collection, Sequence
from pathlib import Path

import numpy as np
import xarray as xr
from scipy import special

from toolkit.errors import ErrorCode, TrustWarning
from toolkit.estimation.dataset import VARIABLES, Record
from toolkit.estimation.linearization import LinearizedProblem
from toolkit.estimation.noise.residual import FALSE_ALARM_RATE
from toolkit.estimation.problem import Problem
from toolkit.estimation.solver import FINAL_STEP_GAIN
from toolkit.models.protocol import Array

_PACKAGE_DIRECTORY = str(Path(__file__).parents[1])
_BOUND_TOLERANCE = 1e-6  # in z-scores
_ALARM_RATE = 5 * FALSE_ALARM_RATE  # at which the residual of a right model is flagged
_MAX_QUANTILE = 1e3  # beyond it, a signal has no degrees of freedom left for its noise level
_MIN_INFORMATION = 2.0  # of a z-score, at which the data weigh as much as the prior

# flag: (code, message). The message names the parameters or the signals that raise the flag.
_WARNINGS = {
    "converged": (
        ErrorCode.NOT_CONVERGED,
        "The fit did not converge. Try another start, or fewer parameters.",
    ),
    "at_bound": (ErrorCode.AT_BOUND, "{} ended on a bound, where the std is not valid."),
    "std": (
        ErrorCode.UNIDENTIFIABLE,
        "The data cannot determine {}: the std is infinite. See identifiability().",
    ),
    "rough": (
        ErrorCode.LOW_PRECISION,
        "The output is too rough in {} to give a sensitivity, so the std is infinite. See "
        "profile().",
    ),
    "noisy_inputs": (
        ErrorCode.UNRELIABLE_RESULT,
        "The sensitivity to {} comes largely from the noise on the measured inputs. That biases "
        "the estimate, and the correction is only approximate. Fix the parameter, or use a larger "
        "event.",
    ),
    "model_error": (
        ErrorCode.MODEL_MISFIT,
        "The residual looks like an error of the model rather than noise. The fit is not weighted "
        "by it, and the std is widened to match. Check the model.",
    ),
    "white": (
        ErrorCode.NOISE_MISMATCH,
        "The residual of {} is not white, so the std may be far too small. Check the model, and "
        "use noise='auto'.",
    ),
    "consistent": (
        ErrorCode.MODEL_MISFIT,
        "The residual of {} is larger than its noise_std, or than the signal's own variation. "
        "The model does not fit, or the noise is understated.",
    ),
}


def summarize_fit(
    solution: LinearizedProblem, take_final_step: bool = True, signal_count: int | None = None
) -> Record:
    """Return the variables of a fit's result, for `build_result`.

    Only the first `signal_count` channels are listed, if that is given.
    """
    problem, space, point = solution.problem, solution.problem.space, solution.point
    history = solution.history or [solution.iterate]
    noise = solution.noise.describe_levels() | solution.noise.check_residuals(
        problem, solution.blocks
    )
    derivatives = space.compute_derivatives(point)
    std, (low, high) = abs(derivatives) * solution.std, solution.interval
    sums = np.array([iterate.sse for iterate in history])
    if space.is_standardized:  # the priors give every value a finite interval
        rank = int((np.linalg.eigvalsh(solution.information) > _MIN_INFORMATION).sum())
        is_rough = np.zeros(len(point), bool)
        sse_history = np.array([*(iterate.chi2 for iterate in history[:-1]), solution.chi2])
        counts = [basis.count for experiment in problem.experiments for basis in experiment.bases]
    else:
        rank = solution.decomposition.rank
        is_rough = solution.decomposition.find_rough(space.get_scales(point))
        sse_history = (
            sums[:, 0] if sums.shape[1] == 1 else sums @ np.power(noise["noise_std"], -2.0)
        )
        counts = [channel.count for channel in problem.channels]
        std = np.where(solution.compute_quantiles() < _MAX_QUANTILE, std, np.inf)
        step = _compute_final_step(solution) if take_final_step else 0.0
        low, high = np.where(np.isinf(std), [[-np.inf], [np.inf]], [low + step, high + step])
        point = point + step
    record = {
        "start": space.to_values(history[0].point),
        "estimate": space.to_values(point),
        "std": std,
        "low": low,
        "high": high,
        "covariance": solution.covariance * np.outer(derivatives, derivatives),
        "rank": rank,
        "at_bound": find_active_bounds(solution),
        "converged": solution.converged,
        "sse": sse_history[-1],
        "rms": np.sqrt(sums[-1] / counts),
        "noisy_inputs": np.zeros(len(point), bool),
        **noise,
        "rough": is_rough,
        "iterations": len(history) - 1,
        "sse_history": sse_history,
        "estimate_history": space.to_values(np.array([iterate.point for iterate in history])),
    }
    return {
        name: value[:signal_count] if VARIABLES[name][0] == ("signal",) else value
        for name, value in record.items()
    }


def summarize_failure(problem: Problem, start: Array) -> Record:
    """Return the variables of a fit whose model failed at its `start`."""
    count, channel_count = len(start), len(problem.labels)
    missing, unset = np.full(count, np.nan), np.zeros(count, bool)
    return {
        "start": start,
        "estimate": missing,
        "std": np.full(count, np.inf),
        "low": missing,
        "high": missing,
        "covariance": np.full((count, count), np.nan),
        "rank": 0,
        "at_bound": unset,
        "converged": False,
        "sse": np.nan,
        "rms": np.full(channel_count, np.nan),
        "noisy_inputs": unset,
        "noise_model": [""] * channel_count,
        "noise_std": np.full(channel_count, np.nan),
        "correlation_time": np.zeros(channel_count),
        "white": np.ones(channel_count, bool),
        "consistent": np.ones(channel_count, bool),
        "model_error": False,
        "rough": unset,
        "iterations": 0,
        "sse_history": [np.nan],
        "estimate_history": start[None],
    }


def find_active_bounds(solution: LinearizedProblem) -> Array:
    """Return which parameters lie on a bound."""
    space, point = solution.problem.space, solution.point
    scales, gap = space.get_scales(point), np.minimum(point - space.low, space.high - point)
    if space.is_standardized:
        return gap < _BOUND_TOLERANCE
    # SciPy's iterates stay strictly inside, so a near bound counts if a step would cross it.
    with np.errstate(all="ignore"):
        target = point - solution.gradient / np.diag(solution.information)
    is_pressed = ((target < space.low) | (target > space.high)) & (gap < 1e-4 * scales)
    return (gap <= 1e-8 * scales) | is_pressed | space.find_tied(point)


def _compute_final_step(solution: LinearizedProblem) -> Array | float:
    """Return the Gauss-Newton step from a converged fit, if it is short and stays in the bounds.

    The accurate Jacobian removes the error that the search's forward differences left.
    """
    space, axes = solution.problem.space, solution.decomposition.axes
    move = np.linalg.lstsq(axes.T @ solution.information @ axes, -solution.gradient @ axes)[0]
    point = solution.point + axes @ move
    is_inside = ((point > space.low) & (point < space.high)).all()
    return (
        axes @ move if solution.converged and is_inside and move @ move < FINAL_STEP_GAIN else 0.0
    )


def warn_of_flags(result: xr.Dataset, ignored: Collection[str] = ()) -> None:
    """Give a `TrustWarning` for each kind of flag in a fit's `result`, but for those `ignored`."""
    variables = result.variables
    flags = {name: variables[name].values for name in _WARNINGS if name in variables}
    for name in flags.keys() & {"converged", "white", "consistent"}:
        flags[name] = ~flags[name]
    if "std" in flags:  # a failed fit and a rough output have their own warnings
        has_failed = np.isnan(variables["estimate"].values) if "estimate" in variables else False
        flags["std"] = np.isinf(flags["std"]) & ~(flags.get("rough", False) | has_failed)
    if flags.keys() >= {"model_error", "white"}:
        flags["white"] &= ~flags["model_error"][..., None]
    for name, is_raised in flags.items():
        if name in ignored or not is_raised.any():
            continue
        code, message = _WARNINGS[name]
        dim = variables[name].dims[-1] if "{}" in message else None
        if dim:
            labels = variables[dim].values[is_raised.reshape(-1, is_raised.shape[-1]).any(axis=0)]
            message, is_raised = message.format(join_names(labels)), is_raised.any(axis=-1)
        count, total = int(is_raised.sum()), is_raised.size
        if total > 1:
            # Among many fits, a residual test raises a few false alarms.
            is_chance = count < total / 50 and special.bdtrc(count - 1, total, _ALARM_RATE) > 1e-3
            if name in ("white", "consistent", "model_error") and is_chance:
                continue
            message += f" ({count} of {total} fits)"
        warn_of_trust(message, code)


def warn_of_trust(message: str, code: ErrorCode) -> None:
    """Give a `TrustWarning` that points at the user's own call."""
    warnings.warn(
        TrustWarning(message, code), skip_file_prefixes=(_PACKAGE_DIRECTORY,), stacklevel=2
    )


def join_names(names: Sequence[str] | Array) -> str:
    """Return "a, b and c"."""
    return f"{', '.join(names[:-1])} and {names[-1]}" if len(names) > 1 else str(names[0])
