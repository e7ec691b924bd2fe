"""Map a recording's channels to a model's signals."""

import warnings
from collections.abc import Mapping
from typing import Any, Literal

import numpy as np
import pydantic
import xarray as xr

from toolkit.errors import (
    ErrorCode,
    InputError,
    TrustWarning,
    build_unknown_name_error,
    check_names,
)
from toolkit.models.angles import unwrap_angle
from toolkit.models.units import (
    get_channel_unit,
    get_conversion_factor,
    get_primary_factor,
    is_likely_misspelling,
)


class _ChannelSpec(pydantic.BaseModel, allow_inf_nan=False, coerce_numbers_to_str=True):
    channel: str | None = None
    real: str | None = None
    imag: str | None = None
    part: Literal["magnitude", "angle"] | None = None
    unit: str | None = None
    scale: float | None = None
    offset: float = 0.0
    noise_std: float | None = pydantic.Field(None, gt=0)


def map_channels(
    recording: xr.Dataset,
    mapping: Mapping[str, str | Mapping[str, Any]],
    units: Mapping[str, str] | None = None,
) -> xr.Dataset:
    """Pick channels of a recording, name them as a model's signals, and convert their units.

    Each signal is ``k * scale * channel + offset``. The factor ``k`` converts between units of one
    quantity, such as kW to MW or rad to deg. It also converts from the secondary to the primary
    side of an instrument transformer. Where the units alone give no factor, as from pu to MW,
    ``k`` is 1 and ``scale`` is required.

    Parameters
    ----------
    recording : xarray.Dataset
        The channels, as `read_recording` or `to_phasors` returns them.
    mapping : dict
        For each signal, a channel's name or a dict with these keys:

        - ``channel``: the channel's name.
        - ``unit``: the channel's unit, in place of the file's.
        - ``scale``: a further factor. A scale of -1 reverses the sign.
        - ``offset``, ``noise_std``: an offset to add, and the standard deviation of the noise. Both
          are in the signal's unit.
        - ``real``, ``imag``, ``part``: in place of ``channel``, the two channels of a phasor.
          ``part`` is "magnitude", or "angle" for the unwrapped angle in degrees.
    units : dict of str, optional
        The unit of each of the model's signals. Without it, ``k`` is 1 and each signal keeps its
        channel's unit.

    Returns
    -------
    xarray.Dataset
        A variable for each signal, on ``time`` in seconds. Its attributes are ``units``,
        ``channel`` and, if it is known, ``noise_std``. If the channels have different sample times,
        the rows at which none of the chosen ones has a sample are removed.

    Examples
    --------
    >>> import xarray as xr
    >>> import toolkit as tk
    >>> recording = xr.Dataset({"P": ("time", [5000.0, 5500.0], {"units": "kW"})}, {"time": [0, 1]})
    >>> tk.map_channels(recording, {"G1.p": "P"}, {"G1.p": "MW"})["G1.p"].values.tolist()
    [5.0, 5.5]
    """
    if not isinstance(mapping, Mapping) or not mapping:
        raise InputError(
            "Map at least one signal to a channel, as in {'G1_1.p': 'P'}.", ErrorCode.MISSING_VALUE
        )
    if units is not None:
        check_names("signal", mapping, units)
    variables = {}
    for signal, entry in mapping.items():
        spec = _parse_spec(signal, entry)
        target_unit = units[signal] if units else None
        variables[signal] = _build_signal(recording, signal, spec, target_unit).variable
    mapped = xr.Dataset(variables, recording.coords, recording.attrs)
    return mapped.dropna("time", how="all") if recording.attrs.get("interleaved") else mapped


def find_channel(recording: xr.Dataset, name: str) -> xr.DataArray:
    """Return a channel by its name, or by its label in the file, such as ``P [MW]``."""
    if name in recording.data_vars:
        return recording[name]
    matches = []
    for key, channel in recording.data_vars.items():
        label, unit = channel.attrs.get("long_name", key), channel.attrs.get("units")
        if name in (label, f"{label} [{unit}]", f"{label} ({unit})", f"{label} in {unit}"):
            matches.append(channel)
    if len(matches) != 1:
        raise build_unknown_name_error("channel", name, map(str, recording.data_vars))
    return matches[0]


def _parse_spec(signal: str, entry: object) -> _ChannelSpec:
    """Validate one entry of a mapping: a channel's name, or a dict of `_ChannelSpec` fields."""
    fields = dict(entry) if isinstance(entry, Mapping) else {"channel": entry}
    check_names(f"key in the mapping of {signal!r}:", fields, _ChannelSpec.model_fields)
    try:
        spec = _ChannelSpec.model_validate(fields)
    except pydantic.ValidationError as error:
        detail = error.errors()[0]
        raise InputError(
            f"In the mapping of {signal!r}, `{detail['loc'][0]}`: {detail['msg']}."
        ) from None
    has_phasor_key = [key is not None for key in (spec.real, spec.imag, spec.part)]
    if not (all(has_phasor_key) if spec.channel is None else not any(has_phasor_key)):
        raise InputError(
            f"In the mapping of {signal!r}, give `channel`, or else `real`, `imag` and `part`.",
            ErrorCode.MISSING_VALUE if spec.channel is None else ErrorCode.CONFLICTING_VALUES,
        )
    if spec.scale == 0:
        raise InputError(f"In the mapping of {signal!r}, `scale` must not be 0.")
    return spec


def _compute_phasor_part(recording: xr.Dataset, signal: str, spec: _ChannelSpec) -> xr.DataArray:
    """Return the magnitude, in the real part's unit, or the unwrapped angle in degrees."""
    real, imag = (find_channel(recording, str(name)) for name in (spec.real, spec.imag))
    real_unit, imag_unit = (spec.unit or str(part.attrs.get("units", "")) for part in (real, imag))
    scale = get_primary_factor(imag, imag_unit, real_unit)
    if scale is None or real.name == imag.name:
        raise InputError(
            f"In the mapping of {signal!r}, `real` and `imag` must be two channels of one "
            f"quantity, not {real.name!r} in {real_unit!r} and {imag.name!r} in {imag_unit!r}.",
            ErrorCode.INCOMPATIBLE_UNITS,
        )
    phasor = real.values + 1j * scale / real.attrs.get("to_primary", 1.0) * imag.values
    if spec.part == "magnitude":
        return real.copy(data=np.abs(phasor))
    wrapped = np.where(phasor == 0, np.nan, np.angle(phasor, deg=True))
    angle, messages = unwrap_angle(recording["time"].values, wrapped)
    for message in messages:
        warning = TrustWarning(f"In {signal!r}, {message}", ErrorCode.AMBIGUOUS_INPUT)
        warnings.warn(warning, stacklevel=2)
    return real.copy(data=angle).drop_attrs(deep=False).assign_attrs(units="deg")


def _build_signal(
    recording: xr.Dataset, name: str, spec: _ChannelSpec, target_unit: str | None
) -> xr.DataArray:
    """Return the signal `name` in `target_unit`, or in its channel's unit if that is None."""
    if spec.channel is None:
        channel = _compute_phasor_part(recording, name, spec)
        label = f"{spec.part} of {spec.real} + j {spec.imag}"
    else:
        channel, label = find_channel(recording, spec.channel), spec.channel
    unit = spec.unit
    if unit is None or spec.part == "angle":
        unit = str(channel.attrs.get("units", ""))

    conversion = 1.0 if target_unit is None else get_primary_factor(channel, unit, target_unit)
    if (
        conversion is None
        and not unit
        and get_conversion_factor(get_channel_unit(channel), str(target_unit)) == 1
    ):
        conversion = 1.0  # the channel is named after the unit, such as "MW"
    if is_likely_misspelling(unit, str(target_unit)):
        conversion = None
    if conversion is None and spec.scale is None:
        if unit:
            cause = f"is in {unit}. Set `scale` to the number of {target_unit} in 1 {unit}"
        else:
            cause = f"has no unit. Set `unit` (to {target_unit!r}, if it is in that), or `scale`"
        raise InputError(
            f"{name!r} is in {target_unit}, but the channel {label!r} {cause}, in its mapping.",
            ErrorCode.INCOMPATIBLE_UNITS,
        )

    gain = (conversion or 1.0) * (spec.scale or 1.0)
    attrs = {"units": unit if target_unit is None else target_unit, "channel": label}
    signal = (gain * channel + spec.offset).drop_attrs(deep=False).assign_attrs(attrs)
    if target_unit is None:  # the values are unconverted, so a later call still needs these
        signal.attrs |= {k: channel.attrs[k] for k in ("to_primary", "skew") if k in channel.attrs}
    if spec.noise_std is not None:
        signal.attrs["noise_std"] = spec.noise_std
    elif "noise_std" in channel.attrs:
        signal.attrs["noise_std"] = abs(gain) * channel.attrs["noise_std"]
    return signal
