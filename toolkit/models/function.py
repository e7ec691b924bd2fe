"""A Model made from a Python function."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np
from numpy.typing import ArrayLike

from toolkit.errors import ErrorCode, InputError, check_names
from toolkit.models.fingerprint import compute_code_fingerprint
from toolkit.models.protocol import (
    DEFAULT_PRECISION,
    Array,
    Batch,
    Parameter,
    as_parameters,
    build_parameter_sets,
)


class FunctionModel:
    """A Model from a Python function, which is called once for each run.

    Parameters
    ----------
    function : callable
        ``function(parameters, time)`` takes a dict of values and an array of seconds, and returns
        a dict with an array for each signal. An `ArithmeticError` in it flags that one run; any
        other error is raised.
    defaults : dict
        The default value of each parameter: a number, or a `Parameter` with a unit and limits.
    units : dict, optional
        The unit of every signal, by name. With it, a wrong name of a signal is found before a run.
    precision : float
        The relative error of the output. Give the solver's tolerance if the function integrates
        with a variable step. Fits size their finite differences by it.

    See Also
    --------
    OdeModel : a compiled Model from differential equations.

    Examples
    --------
    >>> import numpy as np
    >>> import toolkit as tk
    >>> model = tk.FunctionModel(lambda p, t: {"v": np.exp(-t / p["T"])}, {"T": 2.0})
    >>> tk.simulate(model, [0, 2], "v")["v"].values.round(3)
    array([1.   , 0.368])
    """

    any_order = True

    def __init__(
        self,
        function: Callable[[dict[str, float], Array], Mapping[str, ArrayLike]],
        defaults: Mapping[str, float | Parameter],
        *,
        units: Mapping[str, str] | None = None,
        precision: float = DEFAULT_PRECISION,
    ) -> None:
        self.function = function
        self.parameters = as_parameters(defaults)
        self.signals = dict(units or {})
        self.precision = precision

    def run(self, time: Array, signals: Sequence[str], parameters: Mapping[str, Array]) -> Batch:
        """Call the function once for each run. See `Model.run`."""
        parameter_sets = build_parameter_sets(self, parameters)
        values = np.full((len(parameter_sets), len(signals), len(time)), np.nan)
        failures = {}
        for run, parameter_set in enumerate(parameter_sets):
            try:
                with np.errstate(all="ignore"):
                    output = self.function(parameter_set, time)
            except ArithmeticError as error:
                failures[run] = f"The function raised {error!r}."
                continue
            if not isinstance(output, Mapping):
                raise InputError(
                    "The function must return a dict of arrays, such as {'y': y}, "
                    f"not {type(output).__name__}.",
                    ErrorCode.INVALID_TYPE,
                )
            check_names("signal", signals, output)
            for row, name in enumerate(signals):
                if np.shape(output[name]) not in ((), time.shape):
                    raise InputError(
                        f"The function gave {name!r} the shape {np.shape(output[name])}. "
                        f"Return one value for each of the {len(time)} times.",
                        ErrorCode.SHAPE_MISMATCH,
                    )
                values[run, row] = output[name]
        return Batch(values, failures)

    def fingerprint(self) -> str:
        """Return text that changes whenever the function does."""
        return compute_code_fingerprint([self.function, self.precision])
