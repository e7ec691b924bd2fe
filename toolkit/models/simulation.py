"""Run a model and label its output."""

import json
import warnings
from collections.abc import Mapping, Sequence

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from toolkit.errors import ErrorCode, InputError, SimulationError, TrustWarning, check_names
from toolkit.models.protocol import Array, Model, check_limits, check_signals, check_time

MAX_SAMPLE_COUNT = 20_000_000


def simulate(
    model: Model,
    time: ArrayLike,
    signals: Sequence[str] | str,
    parameters: Mapping[str, ArrayLike] | None = None,
) -> xr.Dataset:
    """Return a model's signals y(t, p), without noise.

    Parameters
    ----------
    model : Model
        What to simulate.
    time : array_like
        The sample times in rising order: in seconds, or in a DataArray's attribute ``units``.
    signals : str or list of str
        The names of the signals.
    parameters : dict, optional
        Values that replace some of the model's, each in its own unit. Lists among them must have
        one length, and give one run for each entry.

    Returns
    -------
    xarray.Dataset
        A variable for each signal, in its own unit, on ``time``; and on ``run`` if a list was
        given. The coordinate ``diverged`` marks a run that holds NaN, and a `TrustWarning` says so.

    Raises
    ------
    SimulationError
        If no run could be made at all. The message gives the reason.

    Examples
    --------
    >>> import toolkit as tk
    >>> model = tk.FunctionModel(lambda p, t: {"y": p["a"] * t}, {"a": 1.0})
    >>> tk.simulate(model, [0, 1, 2], "y", {"a": [1, 10]})["y"].values
    array([[ 0.,  1.,  2.],
           [ 0., 10., 20.]])
    """
    seconds = check_time(time, getattr(model, "any_order", False))
    names = [signals] if isinstance(signals, str) else list(dict.fromkeys(signals))
    check_signals(model, names)
    overrides = _check_parameters(model, parameters or {})
    batched = {name: values for name, values in overrides.items() if values.ndim}
    scalars = {name: float(value) for name, value in overrides.items() if not value.ndim}
    run_count = max(map(len, batched.values()), default=1)
    columns = {name: np.resize(values, run_count) for name, values in overrides.items()}
    values, failures = model.run(seconds, names, columns)
    if len(failures) == run_count:
        raise SimulationError(failures[0], getattr(failures[0], "code", None))
    diverged = np.asarray(~np.isfinite(values).all(axis=(1, 2)))
    if diverged.any():
        message = (
            f"{diverged.sum()} of {run_count} runs diverged or failed, and hold NaN: "
            "see 'diverged'. "
        ) + next(iter(failures.values()), "")
        warnings.warn(TrustWarning(message, ErrorCode.DIVERGED), stacklevel=2)
    dims, rows = (("run",), slice(None)) if batched else ((), 0)
    coords = {"time": ("time", seconds, {"units": "s"}), "diverged": (dims, diverged[rows])}
    for name, column in batched.items():
        if name not in names and name not in coords:
            coords[name] = ("run", column, {"units": model.parameters[name].unit})
    return xr.Dataset(
        {
            name: ((*dims, "time"), values[rows, k], {"units": model.signals.get(name, "")})
            for k, name in enumerate(names)
        },
        coords,
        {"model": type(model).__name__, "parameters": json.dumps(scalars)},
    )


def count_samples(window: tuple[float, float], rate: float) -> int:
    """Return the length of `build_sample_times`, without allocating the array."""
    return int(np.ceil((window[1] - window[0]) * rate - 1e-6))


def check_sample_count(duration: float, sample_rate: float) -> None:
    """Raise `InputError` if `duration` seconds at `sample_rate` exceed `MAX_SAMPLE_COUNT`."""
    if duration * sample_rate > MAX_SAMPLE_COUNT:
        raise InputError(
            f"A record of {duration:g} s at {sample_rate:g} samples a second has "
            f"{duration * sample_rate:,.0f} samples, and the limit is {MAX_SAMPLE_COUNT:,}. "
            "Shorten the record, or lower the sample rate.",
            ErrorCode.LIMIT_EXCEEDED,
        )


def build_sample_times(window: tuple[float, float], rate: float) -> Array:
    """Return evenly spaced sample times, or refuse more than 20 million.

    Parameters
    ----------
    window : (float, float)
        The first time, and the time just after the last, in seconds.
    rate : float
        The samples in a second.

    Returns
    -------
    numpy.ndarray
        The times in seconds.
    """
    check_sample_count(window[1] - window[0], rate)
    return window[0] + np.arange(count_samples(window, rate)) / rate


def _check_parameters(model: Model, parameters: Mapping[str, ArrayLike]) -> dict[str, Array]:
    check_names("parameter", parameters, model.parameters)
    arrays = {}
    for name, value in parameters.items():
        values = np.asarray(value)
        if values.dtype.kind not in "fiu" or values.ndim > 1 or values.size == 0:
            raise InputError(
                f"{name} must be a number or a flat list of numbers, got {value!r}.",
                ErrorCode.INVALID_TYPE,
            )
        check_limits(name, model.parameters[name], values)
        arrays[name] = values.astype(float)
    lengths = {name: len(values) for name, values in arrays.items() if values.ndim}
    if len(set(lengths.values())) > 1:
        raise InputError(
            f"Lists of parameter values must have one length, got {lengths}.",
            ErrorCode.SHAPE_MISMATCH,
        )
    return arrays
