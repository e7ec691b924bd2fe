"""The sum of squared errors, from which any numerical score is built."""

from collections.abc import Mapping

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from toolkit.errors import ErrorCode, InputError, check_names
from toolkit.estimation.points import compute_sse_table
from toolkit.estimation.problem import build_problem, collect_parameters
from toolkit.models.protocol import Model


def sse(model: Model, data: xr.Dataset, parameters: Mapping[str, ArrayLike]) -> xr.Dataset:
    """Return the sum of squared errors ``SSE(p) = Σ (z − y(p))²`` of each signal.

    The model runs once for each set of values, however many realizations `data` has.

    Parameters
    ----------
    model : Model
        Gives y(p).
    data : xarray.Dataset
        The recordings z, as from `add_noise` or `compress`. Missing samples are left out.
    parameters : dict
        Values by name, each in its parameter's unit. The others keep the model's values. A list
        adds the dimension ``run``. DataArrays are broadcast together, and keep their dimensions.

    Returns
    -------
    xarray.Dataset
        A variable for each signal, in the square of the model's unit. It lies on the
        dimensions of `parameters`, and on ``realization`` if `data` does. Values on ``realization``
        are each compared with their own recording. The sum is NaN if the run diverges, or if a
        value is NaN or outside the parameter's physical limits.

    See Also
    --------
    nfim : The paper's score, which is a forward difference of this sum.

    Examples
    --------
    The score of a line's gradient, by a central difference:

    >>> import numpy as np
    >>> import toolkit as tk
    >>> model = tk.FunctionModel(lambda p, t: {"y": p["k"] * t}, {"k": 2.0})
    >>> data = tk.simulate(model, [0.0, 1.0, 2.0], "y")
    >>> below, above = tk.sse(model, data, {"k": [2.9, 3.1]})["y"].values
    >>> noise_std, step = 0.5, 0.2
    >>> print(round((above - below) / (2 * noise_std**2 * step), 6))
    20.0
    """
    declared, names = (
        collect_parameters(model),
        parameters if isinstance(parameters, Mapping) else (),
    )
    if isinstance(model, Model):
        check_names("parameter", names, declared)
    defaults = {name: declared[name].value for name in names if name in declared}
    problem = build_problem(model, data, defaults, activate=False)
    try:
        arrays = [_to_data_array(name, value) for name, value in parameters.items()]
        columns = xr.broadcast(*xr.align(*arrays, join="exact"))
    except xr.AlignmentError as error:
        raise InputError(
            f"The parameters' values do not line up: {error}", ErrorCode.SHAPE_MISMATCH
        ) from None
    if "realization" in columns[0].dims:
        return _compute_paired_sse(model, data, dict(zip(parameters, columns, strict=True)))
    table = compute_sse_table(problem, np.column_stack([c.values.ravel() for c in columns]))
    dims, variables = (*columns[0].dims, "realization"), {}
    for name, values in zip(problem.labels, table, strict=True):
        unit = problem.experiments[0].data[name].attrs.get("units")
        attributes = {"units": f"({unit})²" if unit else "1", "long_name": "sum of squared errors"}
        variables[name] = dims, values.reshape(*columns[0].shape, -1), attributes
    coords = {k: v for column in columns for k, v in column.coords.items() if k != "realization"}
    result = xr.Dataset(variables, coords)
    if "realization" not in data.dims:
        return result.isel(realization=0)
    return result.assign_coords(realization=data["realization"].values)


def _to_data_array(name: str, value: ArrayLike) -> xr.DataArray:
    values = np.asarray(value)
    max_dimension_count = np.inf if isinstance(value, xr.DataArray) else 1
    if values.dtype.kind not in "fiu" or not values.size or values.ndim > max_dimension_count:
        raise InputError(
            f"{name} must be a number, a flat list or a DataArray, got {value!r}.",
            ErrorCode.INVALID_TYPE,
        )
    if isinstance(value, xr.DataArray):
        return value.astype(float)
    return xr.DataArray(values.astype(float), dims=["run"][: values.ndim])


def _compute_paired_sse(
    model: Model, data: xr.Dataset, columns: dict[str, xr.DataArray]
) -> xr.Dataset:
    """Return `sse` of each realization at its own values, such as its estimates."""
    count = next(iter(columns.values())).sizes["realization"]
    if count != data.sizes.get("realization"):
        raise InputError(
            "parameters and data must have the same realizations.", ErrorCode.SHAPE_MISMATCH
        )
    rows = []
    for k in range(count):
        values = {name: column.isel(realization=k, drop=True) for name, column in columns.items()}
        rows.append(sse(model, data.isel(realization=[k]), values))
    return xr.concat(rows, "realization")
