"""Artificial recordings of plants that are drawn from their priors."""

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from toolkit.analysis.design_problem import build_design_problem, check_positive
from toolkit.analysis.uncertainty import Uncertainty
from toolkit.errors import ErrorCode, InputError, SimulationError
from toolkit.estimation.parameters import Values
from toolkit.models.protocol import Model, check_integer, check_time

MAX_VALUE_COUNT = 100_000_000
_MAX_ROUND_COUNT = 10


def draw_recordings(
    model: Model,
    time: ArrayLike,
    parameters: Values,
    noise_std: Values,
    realizations: int,
    uncertainty: Uncertainty = None,
    seed: int = 0,
) -> xr.Dataset:
    """Return noisy recordings, each of another plant, to check the prediction of a design.

    Every plant has `parameters`. Its other values are drawn from their log-normal priors. A plant
    that diverges, or that has no steady state, is drawn again.

    Parameters
    ----------
    model : Model
        The model of the test.
    time : array_like
        The times of the samples, in seconds.
    parameters : dict of str to float
        The values that all the plants share, each in its own unit.
    noise_std : dict of str to float
        The recorded signals, each with the standard deviation of its white noise in its own unit.
    realizations : int
        The number of plants. The recordings may hold 100 million values in all.
    uncertainty : float or dict of str to float, optional
        The priors of the other values, as in `rank_designs`.
    seed : int
        The seed of the plants and of the noise.

    Returns
    -------
    xarray.Dataset
        The signals on ``realization`` and ``time``, as from `add_noise`.

    Examples
    --------
    >>> import toolkit as tk
    >>> parameters = {"a": 1.0, "b": tk.Parameter(2.0, uncertainty=0.1)}
    >>> model = tk.FunctionModel(lambda p, t: {"y": p["a"] * p["b"] + 0 * t}, parameters)
    >>> data = tk.draw_recordings(model, [0, 1], {"a": 1}, {"y": 0.001}, realizations=1000)
    >>> round(data["y"].std().item(), 1)
    0.2
    """
    check_positive("noise_std", noise_std)
    problem = build_design_problem(model, check_time(time), [*noise_std], parameters, uncertainty)
    shape = check_integer("realizations", realizations, 1), len(noise_std), len(problem.time)
    if np.prod(shape, dtype=float) > MAX_VALUE_COUNT:
        raise InputError(
            f"{shape[0]} realizations of {shape[1]} signals with {shape[2]} samples pass the limit "
            f"of {MAX_VALUE_COUNT:,} values. Lower realizations, or take fewer samples.",
            ErrorCode.LIMIT_EXCEEDED,
        )
    random = np.random.default_rng(check_integer("seed", seed, 0))
    outputs, pending = np.empty(shape), np.arange(realizations)
    for _ in range(_MAX_ROUND_COUNT):
        changes = random.normal(size=(len(pending), len(problem.names)))
        changes[:, : problem.target_count] = 0
        outputs[pending] = problem.simulate(problem.move_point(problem.point, changes))
        if not len(pending := pending[~np.isfinite(outputs[pending]).all(axis=(1, 2))]):
            break
    else:
        if not np.isfinite(problem.simulate(problem.point[None])).all():
            raise problem.targets.build_simulation_error(problem.targets.space.start)
        raise SimulationError(
            "Most of the plants that the priors allow diverge. Narrow the priors with uncertainty.",
            ErrorCode.DIVERGED,
        )
    variables = {
        name: (
            ("realization", "time"),
            random.normal(outputs[:, index], std),
            {"units": model.signals.get(name, ""), "noise_std": std},
        )
        for index, (name, std) in enumerate(noise_std.items())
    }
    coords = {"time": ("time", problem.time, {"units": "s"}), "realization": range(realizations)}
    return xr.Dataset(variables, coords, {"seed": seed})
