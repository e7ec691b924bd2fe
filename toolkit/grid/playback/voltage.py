"""A recorded voltage phasor as a function of time, and the errors that it brings."""

import hashlib
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr
from scipy.interpolate import PchipInterpolator

from toolkit.errors import ErrorCode, InputError, TrustWarning
from toolkit.models.angles import unwrap_angle
from toolkit.models.disturbances import Recorded
from toolkit.models.interpolation import estimate_sample_interval
from toolkit.models.protocol import Array
from toolkit.models.recorded import (
    AMBIENT_SEGMENT_COUNT,
    Perturbation,
    RecordedInput,
    count_steady_samples,
    estimate_white_noise_std,
    read_recorded_signal,
)

_PERTURBATION_SIZES = {"v": 1e-5, "angle": 1e-3, "f": 1e-4}  # to which a plant responds linearly
_AMBIENT_FLOORS = {"v": 3e-4, "angle": 1e-4, "f": 3e-4}  # pu and Hz; less may be a PMU's noise
_MAX_CACHED_VALUE_COUNT = 1_500_000  # 36 MB
_MAX_CACHED_GRID_COUNT = 32


class _UnpickledCache(dict[Any, Any]):
    """A dictionary that is pickled empty."""

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return _UnpickledCache, ()


class RecordedPhasor(RecordedInput):
    """A voltage from its magnitude `v`, which may be a constant, and its `angle` or frequency `f`.

    Both are interpolated by monotone cubics (PCHIP), which do not overshoot a jump. The initial
    `v0` (pu), `angle0` (degrees) and `slip` (rad/s above nominal) come from the steady stretch. The
    phasor is given in a frame that turns with that slip.
    """

    def __init__(
        self,
        v: xr.DataArray | float,
        angle: xr.DataArray | None,
        f: xr.DataArray | None,
        nominal_frequency: float,
        steady_until: float | None,
    ) -> None:
        self.recordings = recordings = dict[str, Recorded]()
        name, rotation, self._phase = _read_phase(angle, f, nominal_frequency)
        if isinstance(v, float | int):
            time, magnitude = rotation.time, np.full(len(rotation.time), float(v))
        else:
            recordings["v"] = read_recorded_signal("v", v, "pu")
            time, magnitude = recordings["v"][:2]
        recordings[name] = rotation
        if not 0.5 < magnitude[0] < 1.5:
            raise InputError(
                f"v starts at {magnitude[0]:g}. Give it in per unit: divide kV by the bus's kV.",
                ErrorCode.IMPLAUSIBLE_VALUE,
            )
        self._magnitude = PchipInterpolator(time, magnitude)
        self.begin, self.end = max(time[0], rotation.time[0]), min(time[-1], rotation.time[-1])
        if not self.begin < self.end:
            raise InputError(
                f"The recordings of v and of {name} do not overlap.", ErrorCode.INVALID_TIME
            )
        self.spacing = estimate_sample_interval(time)

        steady_times, self.slip = np.array([self.begin]), 0.0
        if steady_until is not None:
            time = time[time >= self.begin]
            steady_times = time[: count_steady_samples("the voltage", time, steady_until)]
        linear_times = steady_times[
            : _count_linear_samples(steady_times, self._phase(steady_times))
        ]
        if len(steady_times) > 1:
            self.slip = np.polyfit(linear_times - self.begin, self._phase(linear_times), 1)[0]
        self._steady_times, self._linear_times = steady_times, linear_times
        self.steady_until = float(steady_times[-1])
        self.v0 = float(self._magnitude(steady_times).mean())
        self.angle0 = float(np.degrees(self._compute_angle(linear_times).mean()))

        self._cache: dict[Any, tuple[Array, Array]] = _UnpickledCache()  # copies share it
        stds = np.array([recorded.std or 0.0 for recorded in recordings.values()])
        cubics = self._magnitude.x, self._magnitude.c, self._phase.x, self._phase.c
        content = b"".join(array.tobytes() for array in (*cubics, steady_times, stds))
        self.digest = hashlib.sha256(content).hexdigest()

    def _compute_angle(self, time: Array) -> Array:
        return self._phase(time) - self.slip * (time - self.begin)

    def _interpolate(self, time: Array) -> Array:
        """Return the unperturbed voltage. A fit asks for the same steps many times."""
        key = len(time), float(time[0]), float(time[-1]), self.slip
        entry = self._cache.get(key)
        if entry is None or not np.array_equal(entry[0], time):
            value_count = sum(len(times) for times, _ in list(self._cache.values()))
            if value_count > _MAX_CACHED_VALUE_COUNT or len(self._cache) > _MAX_CACHED_GRID_COUNT:
                self._cache.clear()
            voltage = self._magnitude(time) * np.exp(1j * self._compute_angle(time))
            self._cache[key] = entry = time, voltage
        return entry[1]

    def __call__(self, time: Array) -> Array:
        """Return the complex voltage in pu."""
        voltage = self._interpolate(time)
        if self._bump is None:
            return voltage
        name, bump = self._bump
        if name == "v":
            return voltage * (1 + bump(time) / abs(voltage))
        if name == "angle":
            return voltage * (1 + 1j * np.radians(bump(time)))
        # An error in the frequency shifts the phase by its integral.
        fraction, area = bump.compute_fraction(time), bump.height * (bump.end - bump.start)
        return voltage * np.exp(1j * np.pi * area * (fraction - np.sinc(2 * fraction) * fraction))

    def iter_perturbations(self, begin: float, spacing: float) -> Iterator[Perturbation]:
        """Yield the errors in one sample, in each bridge, and in `v0`, `angle0` and `slip`."""
        for name in self.recordings:
            size = _PERTURBATION_SIZES[name]
            yield from self._iter_sample_perturbations(name, size, begin, spacing, name != "f")
            if name == "v":
                perturbed = self._replace(v0=self.v0 + size)
                yield Perturbation("mean", name, perturbed, size, self.steady_until)
                continue
            # A line through the start of a curve has a larger error than its noise explains.
            middle, end = self._linear_times.mean(), float(self._linear_times[-1])
            stated_size = size if end == self.steady_until else size / 4
            if name == "angle":
                perturbed = self._replace(angle0=self.angle0 + size)
                yield Perturbation("mean", name, perturbed, stated_size, end)
            if middle > self.begin:  # tilt the line about its middle
                rate = np.radians(size) if name == "angle" else 2 * np.pi * size
                angle0 = self.angle0 - np.degrees(rate * (middle - self.begin))
                perturbed = self._replace(slip=self.slip + rate, angle0=angle0)
                kind: Any = "trend" if name == "angle" else "mean"
                yield Perturbation(kind, name, perturbed, stated_size, end)

    def estimate_ambient_stds(self) -> tuple[float, float]:
        """Return the standard deviations of the magnitude (pu) and of the frequency (rad/s).

        They are those of the segments' means in the steady stretch.
        """
        if len(self._steady_times) < 2 * AMBIENT_SEGMENT_COUNT:
            return 0.0, 0.0
        segments = np.array_split(self._steady_times, AMBIENT_SEGMENT_COUNT)
        means = [(t.mean(), self._magnitude(t).mean(), self._phase(t).mean()) for t in segments]
        times, magnitudes, phases = np.transpose(means)
        return float(np.std(magnitudes)), float(np.std(np.diff(phases) / np.diff(times)))

    def has_ambient_variation(self) -> bool:
        """Return whether the grid varies in the steady stretch, so that no plant is at rest."""
        v_std, rate_std = self.estimate_ambient_stds()
        if not (v_std or rate_std):
            return False
        segment_length = len(self._steady_times) / AMBIENT_SEGMENT_COUNT
        segment_duration = np.ptp(self._steady_times) / AMBIENT_SEGMENT_COUNT
        for name, recorded in self.recordings.items():
            samples = recorded.samples[recorded.time <= self.steady_until]
            noise_std = estimate_white_noise_std(samples) / np.sqrt(segment_length)
            if name == "angle":  # in Hz, from the difference of two segments' means
                noise_std *= 2**0.5 / segment_duration / 360
            std = v_std if name == "v" else rate_std / (2 * np.pi)
            if std > max(_AMBIENT_FLOORS[name], 5 * noise_std):
                return True
        return False


def _read_phase(
    angle: xr.DataArray | None, f: xr.DataArray | None, nominal_frequency: float
) -> tuple[str, Recorded, Any]:
    """Return the name and the samples of whichever is given, and the phase in radians over time."""
    if angle is None and f is None:
        raise InputError(
            "Play-in has neither angle nor f. Give the recorded angle of the voltage, in degrees, "
            "or else its frequency f, in Hz.",
            ErrorCode.MISSING_VALUE,
        )
    if angle is not None and f is not None:
        raise InputError(
            "Play-in has both angle and f. Give only one, preferably the angle.",
            ErrorCode.CONFLICTING_VALUES,
        )
    if angle is not None:
        recorded = read_recorded_signal("angle", angle, "deg")
        degrees, messages = unwrap_angle(recorded.time, recorded.samples)
        for message in messages:
            warning = TrustWarning(f"In the played-in angle, {message}", ErrorCode.AMBIGUOUS_INPUT)
            warnings.warn(warning, stacklevel=4)
        phase = PchipInterpolator(recorded.time, np.radians(degrees))
        return "angle", recorded._replace(samples=degrees, drift=True), phase
    recorded = read_recorded_signal("f", f, "Hz")
    if not abs(recorded.samples[0] / nominal_frequency - 1) < 0.05:
        raise InputError(
            f"f starts at {recorded.samples[0]:g}. Give it in Hz, near {nominal_frequency:g}.",
            ErrorCode.IMPLAUSIBLE_VALUE,
        )
    rate = 2 * np.pi * (recorded.samples - nominal_frequency)
    return "f", recorded, PchipInterpolator(recorded.time, rate).antiderivative()


def _count_linear_samples(time: Array, phase: Array) -> int:
    """Return how many of the first samples of `phase`, in radians, lie on a line.

    That is all of them, unless the frequency varies. A line through a curve would start the rotor
    at the wrong angle.
    """

    def compute_residual_std(count: int) -> float:
        elapsed = time[:count] - time[0]
        line = np.polyval(np.polyfit(elapsed, phase[:count], 1), elapsed)
        return float(np.std(phase[:count] - line))

    count, noise_std = len(time), estimate_white_noise_std(phase)
    if count >= 16 and compute_residual_std(count) > max(8 * noise_std, np.radians(0.03)):
        while count >= 12 and compute_residual_std(count) > max(1.5 * noise_std, np.radians(0.003)):
            count = count * 2 // 3
    return count
