"""Whether a run reaches a PI regulator's limit, which simulators treat in different ways."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from toolkit.errors import ErrorCode, InputError, SimulationError
from toolkit.grid.model import GridModel
from toolkit.grid.playback.controller import ControllerModel
from toolkit.models.protocol import as_number, check_time

_MIN_EXCESS = 1e-4  # in the unit of the regulator's output; less is a start on the limit
_SAMPLE_INTERVAL = 0.005  # seconds; shorter than any stay at a limit that matters


def pi_limits_reached(
    model: GridModel | ControllerModel, time: ArrayLike, values: Mapping[str, float] | None = None
) -> list[str]:
    """Return the devices in which a PI regulator reaches its limit during a run.

    Simulators differ in what the integral does while the output is limited, and so in when the
    regulator leaves the limit. Values fitted to such a run may not carry over to another simulator.

    Parameters
    ----------
    model : GridModel, PlayInModel or ControllerModel
        The model to run.
    time : array_like
        Sorted times in seconds. The run is watched from the first to the last.
    values : dict of str to float, optional
        Parameters in place of the defaults. Names that the model lacks, such as those of a fit's
        sensors or of its other tests, are ignored.

    Returns
    -------
    list of str
        Names such as ``"G1.avr"``. The list is empty if no such limit is reached.

    Examples
    --------
    >>> import toolkit as tk
    >>> case = tk.ieee9().with_machine("SM1", avr=tk.ESST4B())
    >>> tk.pi_limits_reached(tk.GridModel(case, [tk.Fault(4, at=1.0)]), [0, 2])
    ['SM1.avr']
    """
    if not isinstance(model, GridModel | ControllerModel):
        raise InputError(
            f"model must be a GridModel, PlayInModel or ControllerModel, not {model!r}.",
            ErrorCode.INVALID_TYPE,
        )
    first, last = check_time(time)[[0, -1]]
    applicable = {k: x for k, x in (values or {}).items() if k in model.parameters}
    columns = {name: np.array([as_number(name, value)]) for name, value in applicable.items()}
    failures: dict[int, str] = {}
    for group in model._iter_groups(columns, failures):
        regulators = [(s.name, role) for s in group.structures for role in s.regulator_roles]
        if not regulators:
            return []
        structures = tuple(s._replace(outputs_excess=True) for s in group.structures)
        times = np.linspace(first, last, int((last - first) / _SAMPLE_INTERVAL) + 2)
        excess = np.empty((1, len(regulators), len(times)))
        signals = [f"{name}.{role} excess" for name, role in regulators]
        model._simulate(replace(group, structures=structures), times, signals, excess)
        reached = (excess[0] > _MIN_EXCESS).any(axis=1)
        return [
            f"{name}.{role}"
            for (name, role), is_reached in zip(regulators, reached, strict=True)
            if is_reached
        ]
    raise SimulationError(failures[0], ErrorCode.NO_STEADY_STATE)
