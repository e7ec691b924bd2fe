"""The argument `uncertainty`: the priors of the values that are not the subject of a fit."""

import math
from collections.abc import Collection, Mapping
from fnmatch import fnmatchcase

from toolkit.errors import ErrorCode, InputError, build_unknown_name_error
from toolkit.models.protocol import Parameter, as_number

type Uncertainty = float | Mapping[str, float] | None


def match_names(kind: str, pattern: str, names: Collection[str]) -> list[str]:
    """Return the `names` that a name or a pattern such as ``bus*.v`` stands for, at least one."""
    matches = [pattern] if pattern in names else [n for n in names if fnmatchcase(n, pattern)]
    if not matches:
        raise build_unknown_name_error(kind, pattern, names)
    return matches


def expand_patterns[T](kind: str, table: Mapping[str, T], names: Collection[str]) -> dict[str, T]:
    """Return `table` by name. A name overrides a pattern, and a pattern an earlier one."""
    keys = sorted(table, key=lambda key: key in names)
    return {name: table[key] for key in keys for name in match_names(kind, key, names)}


def has_effect(parameter: Parameter) -> bool:
    """Return whether a value is in use. Zero switches a block off, which is structure."""
    is_continuous = getattr(parameter, "kind", "value") in ("value", "limit")
    return is_continuous and parameter.value != 0 and parameter.value >= parameter.least


def resolve_uncertainty(
    parameters: Mapping[str, Parameter], uncertainty: Uncertainty
) -> dict[str, float]:
    """Return the standard deviation of the logarithm of each of `parameters` that is uncertain.

    None takes the declared values. A dict of names or patterns overrides those. A number replaces
    every declared value, so 0 makes them all exact.
    """
    stds = {name: item.uncertainty for name, item in parameters.items() if item.uncertainty}
    if isinstance(uncertainty, Mapping):
        checked = {
            key: _check_std(f"uncertainty of {key}", uncertainty[key]) for key in uncertainty
        }
        stds |= expand_patterns("parameter in uncertainty", checked, parameters)
    elif uncertainty is not None:
        stds = dict.fromkeys(stds, _check_std("uncertainty", uncertainty))
    return {name: std for name, std in stds.items() if std and has_effect(parameters[name])}


def _check_std(name: str, value: float) -> float:
    if not 0 <= as_number(name, value) <= math.log(100):
        raise InputError(
            f"{name} must be from 0 to 4.6, got {value}. It is the standard deviation of a "
            "logarithm: give 0.2 for about 20 %.",
            ErrorCode.OUT_OF_RANGE,
        )
    return float(value)
