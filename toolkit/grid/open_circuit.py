"""A machine's open-circuit characteristic, from its own equations."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike

from toolkit.errors import ErrorCode, InputError, check_names
from toolkit.grid.case import Case, remove_controllers
from toolkit.grid.devices.tracing import ALL_RUNS, MixedBranchesError
from toolkit.grid.plants import initialize_plant
from toolkit.grid.recorded_events import check_field_winding
from toolkit.models.protocol import Array, count_runs


def open_circuit_field_current(
    case: Case, machine: str, v: ArrayLike, parameters: Mapping[str, ArrayLike] | None = None
) -> Array:
    """Return the field current that holds each terminal voltage, unloaded and at nominal speed.

    It is ``Ifd = V·(1 + S(V))``, with the saturation S of the machine's own model.

    Parameters
    ----------
    case : Case
        The case that holds the machine.
    machine : str
        The name of a synchronous machine with a field winding.
    v : array_like
        The terminal voltages, in pu, from 0 to 2.
    parameters : dict of str to array_like, optional
        Values in place of the case's, one for each run, such as ``{"G1.gen.S10": [0.1, 0.12]}``.

    Returns
    -------
    numpy.ndarray
        The field currents, of shape (runs, voltages). 1 pu gives 1 pu of voltage on the air-gap
        line. A run whose values are impossible, such as a saturation that falls, holds NaN.

    Examples
    --------
    >>> import toolkit as tk
    >>> case = tk.ieee9().with_machine("SM1", gen=tk.GENROU(S10=0.1, S12=0.4))
    >>> tk.open_circuit_field_current(case, "SM1", [0.5, 1.0, 1.2]).round(3)
    array([[0.5 , 1.1 , 1.68]])
    """
    plant = case.machine(machine)
    check_field_winding(plant)
    try:
        voltages = np.atleast_1d(np.asarray(v, float))
        columns = {k: np.atleast_1d(np.asarray(x, float)) for k, x in (parameters or {}).items()}
    except TypeError, ValueError:
        raise InputError(
            "The voltages v and the parameters' values must be numbers.", ErrorCode.INVALID_TYPE
        ) from None
    if voltages.ndim != 1 or not ((voltages >= 0) & (voltages <= 2)).all():
        raise InputError(
            "v must be a list of voltages from 0 to 2 pu. Divide kV by the rated kV.",
            ErrorCode.OUT_OF_RANGE,
        )
    generator = remove_controllers(plant)
    if not columns.keys() <= plant.gen._get_parameters(machine).keys():
        check_names("parameter", columns, case.parameters)
    run_count = count_runs(columns)
    if any(column.shape not in ((1,), (run_count,)) for column in columns.values()):
        raise InputError(
            f"Give each parameter one value, or one for each of the {run_count} runs.",
            ErrorCode.SHAPE_MISMATCH,
        )

    # Each pair of a run and a voltage is one steady state.
    points = np.tile(np.maximum(voltages, 1e-12), run_count)
    repeated = {k: np.broadcast_to(x, run_count).repeat(len(voltages)) for k, x in columns.items()}
    currents, pending = np.empty(len(points)), [np.arange(len(points))]
    while pending:
        rows, failures = pending.pop(), dict[int, str]()
        varied = {name: column[rows] for name, column in repeated.items()}
        try:
            state = initialize_plant(generator, varied, points[rows], 0j, failures)
        except MixedBranchesError as error:
            pending += [rows[error.mask], rows[~error.mask]]
            continue
        currents[rows] = state.values[machine, "efd0"]
        currents[rows if ALL_RUNS in failures else rows[list(failures)]] = np.nan
    return currents.reshape(run_count, len(voltages))
