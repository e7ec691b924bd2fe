"""How a device declares its parameters."""

import math
from dataclasses import dataclass
from typing import Any, Literal

from toolkit.errors import ErrorCode, InputError, check_names
from toolkit.grid.devices.blocks import MIN_TIME_CONSTANT
from toolkit.models.protocol import Parameter, as_number

NON_NEGATIVE = (0.0, math.inf)
POSITIVE = (1e-6, math.inf)
SIGNED = (-math.inf, math.inf)

ParameterKind = Literal["value", "limit", "rating", "threshold", "switch"]

_DEFAULT_UNCERTAINTIES = {"value": 0.2, "limit": 0.25, "rating": 0.0, "threshold": 0.0}
"""The default `Parameter.uncertainty` of each kind. Ratings and thresholds are looked up."""

MEASURED_UNCERTAINTY = 0.1
"""The uncertainty of what a maker calculates or measures well: reactances and inertia."""

SATURATION_UNCERTAINTY = 0.3
"""The uncertainty of a saturation factor, which is a small difference of two readings."""

RATED_UNCERTAINTY = 0.05
"""The uncertainty of a setting that lies near 1 pu by design, such as a valve's full opening."""


@dataclass(frozen=True)
class DeviceParameter(Parameter):
    """A device's parameter, and its `kind`.

    A "value" shapes every response, and a "limit" only one that reaches it. A "rating" is a base or
    a chosen point of a curve, which is looked up. A "switch" is one of `choices`, and a "threshold"
    is the level at which some logic switches. The output's sensitivity to those two is zero.
    """

    kind: ParameterKind = "value"
    choices: tuple[int, ...] = ()


def parameter(
    value: float,
    unit: str,
    description: str,
    typical: tuple[float, float],
    limits: tuple[float, float] = NON_NEGATIVE,
    symbol: str = "",
    kind: ParameterKind = "value",
    uncertainty: float | None = None,
) -> Any:
    """Declare a device's parameter. Inside `Device.equations` the attribute is its value.

    Parameters
    ----------
    value : float
        The default value, in `unit`.
    unit : str
        The unit, such as ``"pu"``. A value in ``"s"`` under 0.5 ms counts as zero.
    description : str
        What the parameter means, in a few words.
    typical : tuple of float
        The usual range. Sliders span it, and a calibration's default bounds lie beyond it.
    limits : tuple of float
        The physical range, by default from 0 upward.
    symbol : str
        The label in plots, if it is not the name.
    kind : {"value", "limit", "rating", "threshold"}
        A "value" shapes every response, and a "limit" acts only when a signal reaches it. A
        "rating" is looked up and not fitted. Logic switches at a "threshold".
    uncertainty : float, optional
        The standard deviation of the logarithm of the value on a data sheet, which a calibration
        takes as its prior. By default 0.2 for a value, 0.25 for a limit, and 0 (exact) otherwise.

    Returns
    -------
    Parameter
        The declaration, to assign to a class attribute of a device.

    Examples
    --------
    >>> import toolkit as tk
    >>> tk.parameter(50, "pu", "Regulator gain", (10, 500)).uncertainty
    0.2
    """
    check_names("kind of parameter", [kind], _DEFAULT_UNCERTAINTIES)
    log_std = (
        _DEFAULT_UNCERTAINTIES[kind]
        if uncertainty is None
        else as_number("uncertainty", uncertainty)
    )
    if not 0 <= log_std <= 3:
        raise InputError(
            f"The uncertainty of {description!r} is {log_std:g}. Give the standard deviation of "
            "the value's logarithm, from 0 to 3: 0.2 is about 20 %.",
            ErrorCode.OUT_OF_RANGE,
        )
    zero_threshold = MIN_TIME_CONSTANT if unit == "s" and limits[0] == 0 else -math.inf
    return DeviceParameter(
        float(value), unit, description, typical, limits, symbol, zero_threshold, log_std, kind=kind
    )


def limit(
    value: float,
    unit: str,
    description: str,
    typical: tuple[float, float],
    limits: tuple[float, float] = SIGNED,
    uncertainty: float | None = None,
) -> Any:
    """Declare a parameter that acts only when a signal reaches it.

    Parameters
    ----------
    value : float
        The default value, in `unit`.
    unit : str
        The unit, such as ``"pu"``.
    description : str
        What the limit means, in a few words.
    typical : tuple of float
        The usual range.
    limits : tuple of float
        The physical range, by default unbounded.
    uncertainty : float, optional
        The standard deviation of the logarithm of its size on a data sheet, by default 0.25.

    Returns
    -------
    Parameter
        The declaration, to assign to a class attribute of a device.
    """
    return parameter(value, unit, description, typical, limits, "", "limit", uncertainty)


def switch(value: int, description: str, choices: tuple[int, ...] = (0, 1)) -> Any:
    """Declare a mode or a flag. In `Device.equations`, read it with `Blocks.choice`.

    Parameters
    ----------
    value : int
        The default setting.
    description : str
        What each setting means, in a few words.
    choices : tuple of int
        The settings that are allowed.

    Returns
    -------
    Parameter
        The declaration, to assign to a class attribute of a device.
    """
    typical = (min(choices), max(choices))
    return DeviceParameter(float(value), "", description, typical, kind="switch", choices=choices)
