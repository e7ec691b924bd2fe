"""Compute positive-sequence phasors from three-phase waveforms."""

import math
import warnings
from collections.abc import Sequence
from numbers import Real

import numpy as np
import xarray as xr
from scipy.signal import oaconvolve

from toolkit.errors import ErrorCode, InputError, TrustWarning
from toolkit.io.channels import find_channel
from toolkit.models.units import get_primary_factor

_MAX_POINT_COUNT = 100_000_000
_MAX_SLIP = 0.12  # the largest plausible |f/f₀ − 1|; 50 Hz against 60 Hz is 0.17


def to_phasors(
    recording: xr.Dataset,
    voltages: Sequence[str],
    currents: Sequence[str] | None = None,
    *,
    frequency: float = 60.0,
    rate: float | None = None,
    base_kv: float | None = None,
) -> xr.Dataset:
    r"""Turn three-phase waveforms into positive-sequence voltage, angle, frequency and power.

    Parameters
    ----------
    recording : xarray.Dataset
        The waveforms, with 4 or more samples a cycle, as `read_recording` returns them.
    voltages : sequence of str
        The channels of the phase-to-neutral voltages of phases a, b and c, in V or kV.
    currents : sequence of str, optional
        The channels of the three currents, in A or kA. Power flows in their direction.
    frequency : float
        The nominal frequency :math:`f_0`, in Hz.
    rate : float, optional
        Phasors a second. The default is one a cycle.
    base_kv : float, optional
        The line-to-line base voltage, in kV. With it, ``v`` is in pu.

    Returns
    -------
    xarray.Dataset
        ``v`` (kV line to line, or pu), ``angle`` (degrees, unwrapped) and ``f`` (Hz). With
        `currents` it also has ``p`` (MW) and ``q`` (Mvar). All are primary values. The times are
        the multiples of ``1 / rate`` that lie 1.5 cycles or more inside the recording. A result
        within 1.5 cycles of a missing sample or a gap is NaN.

        Channels that are not waveforms, such as the field voltage, are kept as their mean over the
        same window. One that has the name of a result gets ``_dc`` after its name.

    Notes
    -----
    With :math:`\alpha = e^{2\pi j/3}`, the RMS phasor of a quantity :math:`x` is

    .. math::

        X(t) = \frac{\sqrt{2}}{3} \,
        \frac{\langle (x_a + \alpha x_b + \alpha^2 x_c) \, e^{-2\pi j f_0 t} \rangle}
        {\operatorname{sinc}^2(f/f_0 - 1)}

    The mean has a triangular weight that is two cycles wide and centred on :math:`t`. The divisor
    is that window's gain at the frequency :math:`f`, which follows from the angle's change over one
    cycle. Then :math:`v = \sqrt{3}\,|V|` and :math:`p + jq = 3 V I^*`.

    Examples
    --------
    >>> import numpy as np
    >>> import xarray as xr
    >>> import toolkit as tk
    >>> time = np.arange(0, 0.2, 1 / 2400)
    >>> waves = xr.Dataset(coords={"time": time})
    >>> for n, name in enumerate(["Va", "Vb", "Vc"]):
    ...     waves[name] = "time", 10 * np.cos(2 * np.pi * (59.9 * time - n / 3)), {"units": "kV"}
    >>> phasors = tk.to_phasors(waves, ["Va", "Vb", "Vc"])
    >>> print(f"{phasors.v[0]:.3f} kV at {phasors.f[0]:.2f} Hz")
    12.247 kV at 59.90 Hz
    """
    rate = frequency if rate is None else rate
    _check_positive("frequency", frequency)
    _check_positive("rate", rate)
    if base_kv is not None:
        _check_positive("base_kv", base_kv)

    window = _PhasorWindow(_select_waveform_rows(recording, voltages), frequency, rate)
    voltage = window.compute_phasor(voltages, "voltages", "kV")
    angle = np.full(len(voltage), np.nan)
    is_energized = np.abs(voltage) > 1e-9 * np.nanmax(np.abs(voltage), initial=0)
    angle[is_energized] = np.unwrap(np.angle(voltage[is_energized]))

    # The slip f/f₀ − 1 is the angle's change over one cycle, in turns.
    half_cycle = 0.5 / frequency
    slip = (window.sample(angle, half_cycle) - window.sample(angle, -half_cycle)) / (2 * np.pi)
    if np.isfinite(slip).any() and abs(median_slip := np.nanmedian(slip)) > _MAX_SLIP:
        raise InputError(
            f"The voltages have a frequency of {frequency * (1 + median_slip):.1f} Hz, but "
            f"`frequency` is {frequency:g}. Set it to the nominal frequency.",
            ErrorCode.CONFLICTING_VALUES,
        )
    magnitude = window.sample(np.abs(voltage))
    gain = np.sinc(np.where(magnitude < 1e-9, 0, slip)) ** 2  # of the window, off nominal
    kilovolts = math.sqrt(3) * magnitude / gain
    signals = {
        "v": (kilovolts / base_kv, "pu") if base_kv else (kilovolts, "kV"),
        "angle": (np.where(np.isnan(slip), np.nan, np.degrees(window.sample(angle))), "deg"),
        "f": (frequency * (1 + slip), "Hz"),
    }
    if currents is not None:
        current = window.compute_phasor(currents, "currents", "kA")
        power = 3 * window.sample(voltage * current.conj()) / gain**2
        signals |= {"p": (power.real, "MW"), "q": (power.imag, "Mvar")}
    result = xr.Dataset(
        {name: ("time", values, {"units": unit}) for name, (values, unit) in signals.items()},
        {"time": ("time", window.output_time, {"units": "s"})},
        {**recording.attrs, "frequency": frequency, "rate": rate},
    )
    result.attrs.pop("interleaved", None)

    phases = {find_channel(recording, name).name for name in (*voltages, *(currents or ()))}
    for key, channel in recording.data_vars.items():
        if key in phases or channel.dims != ("time",) or channel.dtype.kind not in "fiub":
            continue
        if (mean := window.average_dc_channel(channel)) is not None:
            attrs = {k: v for k, v in channel.attrs.items() if k not in ("noise_std", "skew")}
            result[f"{key}_dc" if key in signals else key] = ("time", mean, attrs)

    if base_kv and not 0.7 < (median_voltage := float(result.v.median())) < 1.3:
        message = (
            f"The voltage is {median_voltage:.3g} pu. Check that `base_kv` is line to line, and "
            "that the channels are phase to neutral and in the units that they state."
        )
        warnings.warn(TrustWarning(message, ErrorCode.IMPLAUSIBLE_VALUE), stacklevel=2)
        result.attrs["warnings"] = f"{result.attrs.get('warnings', '')}\n{message}".strip()
    return result


def _check_positive(name: str, value: object) -> None:
    if not (isinstance(value, Real) and 0 < float(value) < math.inf):
        raise InputError(f"`{name}` must be a positive number, got {value!r}.")


def _select_waveform_rows(recording: xr.Dataset, voltages: Sequence[str]) -> xr.Dataset:
    """Return the recording without the rows in which only other channels have a sample."""
    if not recording.attrs.get("interleaved") or isinstance(voltages, str):
        return recording
    names = [find_channel(recording, name).name for name in voltages]
    return recording.dropna("time", how="all", subset=names)


class _PhasorWindow:
    """A triangular window, two cycles wide, on a uniform grid with an even point count per cycle.

    `time` has the recording's sample times, `grid` the uniform times, and `output_time` the times
    of the phasors.
    """

    def __init__(self, recording: xr.Dataset, frequency: float, rate: float) -> None:
        self.recording, self.frequency = recording, frequency
        self.time = time = np.asarray(recording["time"], float)
        steps = np.diff(time)
        if not np.isfinite(time).all() or (steps < 0).any():
            raise InputError(
                "The recording's `time` must be sorted and finite.", ErrorCode.INVALID_TIME
            )
        start, end = (time[0], time[-1]) if len(time) else (0.0, 0.0)
        cycle_count = (end - start) * frequency
        if cycle_count < 3.5:
            raise InputError(
                f"The recording lasts {cycle_count:.1f} cycles. Phasors need 3.5 or more.",
                ErrorCode.INSUFFICIENT_DATA,
            )
        samples_per_cycle = 1 / (np.median(steps[steps > 0]) * frequency)
        if samples_per_cycle < 3.9:
            raise InputError(
                f"The recording has {samples_per_cycle:.2g} samples a cycle. Waveforms need 4 or "
                "more: these channels may be phasors already.",
                ErrorCode.INSUFFICIENT_DATA,
            )
        # Bound the grid by the mean sample rate, in case most samples lie in one short burst.
        grid_density = min(samples_per_cycle, 4 * len(time) / cycle_count + 4)
        points_per_cycle = 2 * math.ceil(grid_density / 2 - 1e-6)
        if cycle_count * max(points_per_cycle, rate / frequency) > _MAX_POINT_COUNT:
            raise InputError(
                f"The phasors need over {_MAX_POINT_COUNT:,} points. Use a part of the recording, "
                "or a lower `rate`.",
                ErrorCode.LIMIT_EXCEEDED,
            )
        point_count = int(cycle_count * points_per_cycle + 1e-6) + 1
        self.grid = start + np.arange(point_count) / (points_per_cycle * frequency)
        self.weights = np.bartlett(2 * points_per_cycle + 1)[1:-1] / points_per_cycle
        is_gap = np.append(steps > 0.3 / frequency, False)
        self.is_in_gap = is_gap[np.searchsorted(time, self.grid, "right") - 1]

        margin = 1.5 / frequency  # half the window, and half a cycle for the frequency
        first = math.ceil((start + margin) * rate - 1e-9)
        last = math.floor((self.grid[-1] - margin) * rate + 1e-9)
        self.output_time = np.arange(first, last + 1) / rate
        if not self.output_time.size:
            raise InputError(
                f"No output time at `rate` {rate:g} lies inside the recording. Increase it.",
                ErrorCode.INSUFFICIENT_DATA,
            )

    def sample(self, values: np.ndarray, shift: float = 0.0) -> np.ndarray:
        """Interpolate `values` from the grid to the output times plus `shift` seconds."""
        return np.interp(self.output_time + shift, self.grid, values)

    def compute_phasor(self, names: Sequence[str], argument: str, unit: str) -> np.ndarray:
        """Return the positive-sequence RMS phasor in `unit` on the grid, times the window's gain.

        `argument` is the parameter of `to_phasors` that gave `names`.
        """
        if isinstance(names, str) or len(set(names)) != 3 or len(names) != 3:
            raise InputError(
                f"`{argument}` must name three channels, phases a, b and c, got {names!r}."
            )
        space_vector = np.zeros(len(self.time), complex)
        for phase, name in enumerate(names):
            channel = find_channel(self.recording, name)
            channel_unit = str(channel.attrs.get("units", ""))
            if (scale := get_primary_factor(channel, channel_unit, unit)) is None:
                raise InputError(
                    f"{name!r} in `{argument}` has the unit {channel_unit!r}, not {unit[1]} or "
                    f"{unit}. Give its unit with the option `units` of read_recording.",
                    ErrorCode.INCOMPATIBLE_UNITS,
                )
            turns = phase / 3 - self.frequency * channel.attrs.get("skew", 0.0)
            space_vector += math.sqrt(2) / 3 * scale * np.exp(2j * np.pi * turns) * channel.values
        carrier = np.exp(2j * np.pi * self.frequency * self.time)
        positive = self._average(space_vector / carrier)
        negative = self._average(space_vector * carrier)
        max_ratio = 1 if argument == "voltages" else 5  # currents at no load are mostly noise
        if np.nansum(np.abs(negative)) > max_ratio * np.nansum(np.abs(positive)):
            raise InputError(
                f"The `{argument}` {list(names)} form a negative sequence. Swap phases b and c.",
                ErrorCode.IMPLAUSIBLE_VALUE,
            )
        return positive

    def average_dc_channel(self, channel: xr.DataArray) -> np.ndarray | None:
        """Return the mean of `channel` at the output times, or None if it is a waveform."""
        if self.recording.attrs.get("interleaved"):
            valid = channel.dropna("time")
            if not valid.size:
                return None
            samples = np.interp(self.time, valid["time"], valid, left=np.nan, right=np.nan)
        else:
            samples = channel.to_numpy().astype(float)
        mean = self._average(samples)
        fundamental = self._average(samples * np.exp(-2j * np.pi * self.frequency * self.time))
        is_waveform = np.nansum(np.abs(fundamental)) > np.nansum(np.abs(mean))
        return None if is_waveform else self.sample(mean)

    def _average(self, samples: np.ndarray) -> np.ndarray:
        """Return the windowed mean on the grid. It is NaN where the window lacks a sample."""
        resampled = np.interp(self.grid, self.time, samples)
        is_missing = ~np.isfinite(resampled) | self.is_in_gap
        resampled[is_missing] = 0  # an FFT would spread one NaN over its entire block
        mean = oaconvolve(resampled, self.weights, "same")
        half_width = len(self.weights) // 2
        mean[:half_width] = mean[-half_width:] = np.nan
        if is_missing.any():
            missing_count = oaconvolve(is_missing.astype(float), np.ones(len(self.weights)), "same")
            mean[missing_count > 0.5] = np.nan
        return mean
