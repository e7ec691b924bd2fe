"""The transducers of a calibration: which tests share one, and their scales."""

from collections import Counter
from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr

from toolkit.calibration.settings import (
    CalibrationSettings,
    Channel,
    ExperimentKind,
    ResolvedTest,
    get_input_channels,
)
from toolkit.errors import ErrorCode, InputError
from toolkit.io.channels import find_channel, map_channels

POWER_UNITS = ("MW", "Mvar")

_MAX_VOLTAGE = 2.0  # pu: a higher median is in another unit

type _TransducerKey = tuple[str, ...]


def get_sensor_channels(settings: CalibrationSettings) -> dict[str, Channel]:
    """Return the channel of each signal whose gain the test's model has: fitted, or played in."""
    if settings.play_in is None or settings.kind is ExperimentKind.CURVE:
        return dict(settings.channels)
    inputs = {
        f"{settings.play_in.machine}.{key}": channel
        for key, channel in get_input_channels(settings.play_in).items()
        if key == "efd" or settings.kind is ExperimentKind.CONTROLLER
    }
    return inputs | settings.channels


def get_channel_fields(channel: Channel) -> dict[str, Any]:
    """Return a channel's setting in its long form, ``{"channel": name, ...}``."""
    return {"channel": channel} if isinstance(channel, str) else channel


def is_power(signal: xr.DataArray) -> bool:
    """Return whether `signal` is an active or a reactive power."""
    return signal.attrs.get("units") in POWER_UNITS


class Transducers:
    """Identifies the transducer of each signal in the tests of `job`.

    Tests share a transducer if they give a signal the same channel, scale and unit, unless they
    list it under ``own_sensors``.
    """

    def __init__(self, job: CalibrationSettings) -> None:
        uses = [
            (test, signal, self._get_key(test, signal))
            for test in job.resolved_tests
            for signal in get_sensor_channels(test.settings)
        ]
        self._use_counts = Counter(key for _, _, key in uses)
        self._uncalibrated = {key for test, signal, key in uses if signal in test.settings.gains}
        self._scales: dict[_TransducerKey, float] = {}

    @staticmethod
    def _get_key(test: ResolvedTest, signal: str) -> _TransducerKey:
        fields = get_channel_fields(get_sensor_channels(test.settings)[signal])
        identity = [str(fields.get(key)) for key in ("channel", "real", "imag", "scale", "unit")]
        return signal, *identity, test.name if signal in test.settings.own_sensors else ""

    def copy_scales(self, source: Transducers) -> None:
        """Take over the scales that `source` has guessed."""
        self._scales |= source._scales
        self._uncalibrated |= source._scales.keys()

    def get_name(self, test: ResolvedTest, signal: str) -> str:
        """Return the stem of the names of a transducer's parameters, as ``G1.efd`` if shared."""
        key = self._get_key(test, signal)
        if self._use_counts[key] < 2:
            return f"{test.name}:{signal}" if test.name else signal
        shared_keys = [k for k, count in self._use_counts.items() if count > 1 and k[0] == signal]
        index = shared_keys.index(key)
        return f"transducer {index + 1}:{signal}" if index else signal

    def has_unknown_scale(self, test: ResolvedTest, signal: str) -> bool:
        """Return whether the scale of a signal is not known at all."""
        return self._get_key(test, signal) in self._uncalibrated

    def get_guessed_scales(self, test: ResolvedTest) -> dict[str, float]:
        """Return the scale that was guessed for each of a test's signals that had none."""
        keys = {name: self._get_key(test, name) for name in get_sensor_channels(test.settings)}
        return {name: self._scales[key] for name, key in keys.items() if key in self._scales}

    def read_signal(
        self, test: ResolvedTest, raw: xr.Dataset, signal: str, unit: str | None
    ) -> xr.DataArray:
        """Return `read_channel` for `signal`, at any scale that was guessed."""
        channel = get_sensor_channels(test.settings)[signal]
        if (scale := self._scales.get(self._get_key(test, signal))) is not None:
            channel = get_channel_fields(channel) | {"scale": scale}
        return read_channel(test.settings, raw, signal, channel, unit)

    def guess_scale(
        self,
        test: ResolvedTest,
        raw: xr.Dataset,
        signal: str,
        unit: str | None,
        compute_scale: Callable[[xr.DataArray], float],
    ) -> list[str]:
        """Guess the scale of a channel that cannot be converted to `unit`, and return notes on it.

        `compute_scale` gives the model's level over that of a channel. A played-in field voltage
        may always lack a scale, and any other signal if it is under ``gains``.
        """
        try:
            self.read_signal(test, raw, signal, unit)
        except InputError:
            fields = get_channel_fields(get_sensor_channels(test.settings)[signal])
            key = self._get_key(test, signal)
            may_guess = key in self._uncalibrated or signal not in test.settings.channels
            if not may_guess or "scale" in fields or not (label := fields.get("channel")):
                raise
            if not 0 < abs(scale := compute_scale(find_channel(raw, label))) < np.inf:
                raise
            self._scales[key] = scale = float(f"{scale:.3g}")
            self._uncalibrated.add(key)
            return [f"The scale of {label} starts at {scale:g}, from the steady level."]
        return []


def read_channel(
    settings: CalibrationSettings, raw: xr.Dataset, signal: str, channel: Channel, unit: str | None
) -> xr.DataArray:
    """Return `channel` as `signal`, in `unit`. A power is that of one of the identical units."""
    try:
        values = map_channels(raw, {signal: channel}, None if unit is None else {signal: unit})[
            signal
        ]
    except InputError:
        if unit in POWER_UNITS:
            _check_power_is_not_swapped(raw, signal, channel, unit)
        raise
    if settings.case and unit == "pu" and signal.rpartition(".")[2] == "v":
        _check_voltage_is_per_unit(settings, values, get_channel_fields(channel))
    if settings.units > 1 and unit in POWER_UNITS:
        values = values.copy(data=values.values / settings.units)
        if "noise_std" in values.attrs:
            values.attrs["noise_std"] /= settings.units
    return values


def _check_power_is_not_swapped(raw: xr.Dataset, signal: str, channel: Channel, unit: str) -> None:
    """Raise `InputError` if the channel of a power in `unit` is labelled as the other power."""
    other_unit = POWER_UNITS[1 - POWER_UNITS.index(unit)]
    try:
        values = map_channels(raw, {signal: channel}, {signal: other_unit})[signal]
    except InputError:
        return
    raise InputError(
        f"{signal} is in {unit}, but its channel {values.attrs.get('channel')!r} converts to "
        f"{other_unit}. If P and Q are swapped in channels, exchange them. If the file's heading "
        "is wrong, give the channel its unit.",
        ErrorCode.INCOMPATIBLE_UNITS,
    ) from None


def _check_voltage_is_per_unit(
    settings: CalibrationSettings, voltage: xr.DataArray, fields: dict[str, Any]
) -> None:
    """Raise `InputError` if `voltage` is too high for pu, with the scale from its likely unit."""
    if not (level := float(voltage.median())) > _MAX_VOLTAGE:
        return
    bases = {100.0: "percent"}
    for kv in {bus.kv for bus in settings.grid_case.buses if bus.kv}:
        bases |= {kv: "kV", 1e3 * kv: "V"}
        bases |= {kv / 3**0.5: "kV to ground", 1e3 * kv / 3**0.5: "V to ground"}
    base = min(bases, key=lambda base: abs(np.log(level / base)))
    raise InputError(
        f"The channel {fields.get('channel', voltage.name)} is read as {level:.4g} pu, which is no "
        f"voltage in per unit. If it is in {bases[base]}, give it "
        f"'scale: {fields.get('scale', 1) / base:.6g}'.",
        ErrorCode.IMPLAUSIBLE_VALUE,
    )
