"""Sensitivity curves: the derivative of each signal by each parameter, over time."""

from collections.abc import Sequence

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from toolkit.errors import ErrorCode
from toolkit.estimation.batching.pooling import run_task
from toolkit.estimation.dataset import build_attributes, build_parameter_coords
from toolkit.estimation.decomposition import ERROR_MARGIN
from toolkit.estimation.jacobian import compute_jacobian
from toolkit.estimation.parameters import Values
from toolkit.estimation.problem import Problem, build_problem
from toolkit.estimation.results import join_names, warn_of_trust
from toolkit.models.fingerprint import share_probes
from toolkit.models.protocol import Model, check_time

_MIN_ROUGHNESS = 1e-3  # of a signal, for a change of a parameter by its own size


@share_probes()
def compute_sensitivities(
    model: Model,
    time: ArrayLike,
    signals: Sequence[str] | str,
    parameters: Values,
    *,
    fixed: Values | None = None,
) -> xr.Dataset:
    """Return the sensitivities ∂y/∂p of each signal to each parameter.

    They are the columns of the Jacobian that `fisher` uses: central differences, with each step
    adapted until its estimated error is small.

    Parameters
    ----------
    model : Model
        Gives y(p).
    time : array_like
        The sample times: in seconds, or in a DataArray's attribute ``units``.
    signals : str or list of str
        The names of the signals.
    parameters : dict of str to float
        The point p by name, in the parameters' units.
    fixed : dict of str to float, optional
        Values of other parameters, in place of the model's own.

    Returns
    -------
    xarray.Dataset
        A variable for each signal, on ``parameter`` and ``time``, in the signal's unit over the
        parameter's. The coordinate ``value`` holds p. Times it, a sensitivity is in the signal's
        unit, so those of different parameters can be compared.

    Warns
    -----
    TrustWarning
        If the output is too rough in a parameter to be differentiated.

    See Also
    --------
    fisher : What these curves imply for the errors of a fit.

    Examples
    --------
    >>> import numpy as np
    >>> import toolkit as tk
    >>> model = tk.FunctionModel(lambda p, t: {"y": np.exp(-p["k"] * t)}, {"k": 0.5})
    >>> tk.compute_sensitivities(model, [1, 2], "y", {"k": 0.5})["y"].values.round(3)
    array([[-0.607, -0.736]])
    """
    problem = build_prediction_problem(model, time, signals, parameters, fixed)
    (experiment,), point = problem.experiments, problem.space.start
    (block,) = run_task(compute_jacobian(problem, point))
    if not np.isfinite(block.residual).all():
        raise problem.build_simulation_error(point)
    assert block.error is not None
    sizes, errors = np.linalg.norm(block.jacobian, axis=1), np.linalg.norm(block.error, axis=1)
    is_visible = errors * problem.space.get_scales(point) > _MIN_ROUGHNESS * np.linalg.norm(
        block.output
    )
    if (is_rough := is_visible & (sizes <= ERROR_MARGIN * errors)).any():
        names = join_names(np.array(problem.space.names)[is_rough])
        message = f"The output is too rough in {names} to give a sensitivity."
        warn_of_trust(message, ErrorCode.LOW_PRECISION)
    variables = {}
    for name, rows in zip(experiment.signals, experiment.split(block.jacobian), strict=True):
        unit = model.signals.get(name, "")
        attributes = {"units": f"{unit or 1} / parameter unit", "signal_unit": unit}
        variables[name] = ("parameter", "time"), rows, attributes
    coords = build_parameter_coords(problem) | {
        "value": ("parameter", point),
        "time": ("time", experiment.time, {"units": "s"}),
    }
    return xr.Dataset(variables, coords, build_attributes(problem, parameters=parameters))


def build_prediction_problem(
    model: Model,
    time: ArrayLike,
    signals: Sequence[str] | str,
    parameters: Values,
    fixed: Values | None = None,
) -> Problem:
    """Return the problem of an experiment that has not been run. Its residual is the output."""
    seconds = check_time(time, getattr(model, "any_order", False))
    names = [signals] if isinstance(signals, str) else signals
    zeros = np.zeros(len(seconds))
    data = xr.Dataset(dict.fromkeys(names, ("time", zeros)), {"time": seconds})
    return build_problem(model, data, parameters, fixed=fixed)
