"""Recorded inputs that drive a model: their interpolation, and the errors that they bring."""

import copy
import hashlib
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, Literal, NamedTuple, Self

import numpy as np
import xarray as xr

from toolkit.errors import ErrorCode, InputError
from toolkit.models.disturbances import Disturbances, InputNoiseTerm, Recorded
from toolkit.models.interpolation import estimate_sample_interval
from toolkit.models.protocol import Array, Model, as_number, check_time
from toolkit.models.units import get_conversion_factor, is_likely_misspelling

MIN_SAMPLE_INTERVAL = 2.4e-4
"""Samples that are closer than this, in seconds, are averaged, and get no time step each."""

JUMP_WIDTH = 1e-8
"""Two samples at one time are the sides of a jump. They are set this many seconds apart."""

AMBIENT_SEGMENT_COUNT = 8
"""The steady stretch is split into this many segments, whose means show ambient variation."""

_MAX_BRIDGE_COUNT = 6  # each costs a fit one more simulation
_MAX_JUMP_COUNT = 100  # each starts an interval; more are the repeated stamps of a coarse clock
_MIN_RELATIVE_JUMP = 1e-3  # of the peak-to-peak range


class Bump(NamedTuple):
    """A smooth error of some `height` from `start` to `end`. If `tilted`, it is antisymmetric."""

    start: float
    end: float
    height: float
    tilted: bool = False

    def compute_fraction(self, time: Array) -> Array:
        """Return how far each time lies through the bump, from 0 to 1."""
        return np.clip((time - self.start) / (self.end - self.start), 0, 1)

    def __call__(self, time: Array) -> Array:
        """Return the error at each time."""
        fraction = self.compute_fraction(time)
        tilt = 2 - 4 * fraction if self.tilted else 1
        return self.height * np.sin(np.pi * fraction) ** 2 * tilt


class Perturbation(NamedTuple):
    """An `InputNoiseTerm` that holds the `perturbed` input in place of the model that it drives."""

    kind: Literal["sample", "mean", "trend", "bridge"]
    source: str
    perturbed: Any
    size: float
    at: float


class RecordedInput(ABC):
    """A model's input as a function of time, interpolated from one or more recordings.

    Times are in seconds. The recordings cover `begin` to `end`, with samples `spacing` apart. The
    initial value is estimated from those up to `steady_until`. `digest` is a hash of all that.
    """

    recordings: Mapping[str, Recorded]
    begin: float
    end: float
    spacing: float
    steady_until: float
    digest: str
    _bump: tuple[str, Bump] | None = None  # an error that is added to the recording of that name

    @abstractmethod
    def __call__(self, time: Array) -> Array:
        """Return the input at each time."""

    @abstractmethod
    def has_ambient_variation(self) -> bool:
        """Return whether the input varies in the steady stretch by more than its noise explains."""

    @abstractmethod
    def iter_perturbations(self, begin: float, spacing: float) -> Iterator[Perturbation]:
        """Yield a perturbed copy for each kind of error.

        A fit sums the effect of sample noise on an even grid from `begin`, whose `spacing` may be
        another input's.
        """

    def find_jump_times(self) -> list[float]:
        """Return the times at which a recording has two clearly different values."""
        jump_times = []
        for time, samples, *_ in self.recordings.values():
            jump_sizes = abs(np.diff(samples)) * (np.diff(time) < 2 * JUMP_WIDTH)
            is_jump = jump_sizes > _MIN_RELATIVE_JUMP * np.ptp(samples)
            if is_jump.sum() <= _MAX_JUMP_COUNT:
                jump_times += time[:-1][is_jump].tolist()
        return jump_times

    def _iter_sample_perturbations(
        self, name: str, size: float, begin: float, spacing: float, tilt: bool = True
    ) -> Iterator[Perturbation]:
        """Yield an error of `size` in one sample of the recording `name`, and in each bridge."""
        at = begin + spacing
        perturbed = self._replace(_bump=(name, Bump(begin, at + spacing, size)))
        yield Perturbation("sample", name, perturbed, size * np.sqrt(spacing / self.spacing), at)
        for bump, deviations in find_bridges(self.recordings[name], size, tilt):
            perturbed = self._replace(_bump=(name, bump))
            yield Perturbation("bridge", name, perturbed, deviations, bump.start)

    def _replace(self, **attributes: Any) -> Self:
        duplicate = copy.copy(self)
        vars(duplicate).update(attributes)
        return duplicate


class Waveform(RecordedInput):
    """The change of one recorded signal from its steady `level`, by monotone cubics (PCHIP).

    The change is zero before the recording begins, and the last value holds after its end.

    Parameters
    ----------
    name : str
        The signal's name.
    recorded : Recorded
        Its valid samples.
    steady_until : float or None
        The end of the steady stretch, in seconds. With None it is the first sample.
    perturbation_size : float
        An error, in the recording's unit, to which the model responds linearly.
    ambient_floor : float
        Less variation than this in the steady stretch may be a transducer's slow noise.
    level : float, optional
        The steady value, by default the mean of the steady stretch.
    level_std_factor : float
        The factor by which a fit widens the standard error of `level`.
    """

    def __init__(
        self,
        name: str,
        recorded: Recorded,
        steady_until: float | None,
        perturbation_size: float,
        ambient_floor: float,
        level: float | None = None,
        level_std_factor: float = 1.0,
    ) -> None:
        from scipy.interpolate import PchipInterpolator  # slow to import, and seldom needed

        self.name, self.recorded = name, _downsample(recorded)
        self.recordings = {name: self.recorded}
        time, samples = self.recorded[:2]
        self.begin, self.end = float(time[0]), float(time[-1])
        self.spacing = estimate_sample_interval(time)
        steady_count = 1 if steady_until is None else count_steady_samples(name, time, steady_until)
        self._steady_samples = samples[:steady_count]
        self.steady_until = float(time[steady_count - 1])
        self.level = float(self._steady_samples.mean()) if level is None else level
        self._perturbation_size, self._ambient_floor = perturbation_size, ambient_floor
        self._level_std_factor = level_std_factor
        self._interpolator = PchipInterpolator(time, samples)
        settings = self.level, self.steady_until, self.recorded.std or 0.0
        self.digest = hashlib.sha256(np.r_[time, samples, settings].tobytes()).hexdigest()[:16]

    def __call__(self, time: Array) -> Array:
        """Return the change at each time, in the recording's unit."""
        change = self._interpolator(np.clip(time, self.begin, self.end)) - self.level
        if self._bump:
            change += self._bump[1](time)
        return np.where(time > self.begin, change, 0.0)

    def estimate_ambient_std(self) -> float:
        """Return the standard deviation of the segments' means in the steady stretch."""
        if len(self._steady_samples) < 2 * AMBIENT_SEGMENT_COUNT:
            return 0.0
        segments = np.array_split(self._steady_samples, AMBIENT_SEGMENT_COUNT)
        return float(np.std([segment.mean() for segment in segments]))

    def has_ambient_variation(self) -> bool:
        """Return whether the steady stretch varies by more than its noise explains."""
        segment_length = len(self._steady_samples) / AMBIENT_SEGMENT_COUNT
        mean_std = estimate_white_noise_std(self._steady_samples) / np.sqrt(segment_length)
        return self.estimate_ambient_std() > max(self._ambient_floor, 5 * mean_std)

    def iter_perturbations(self, begin: float, spacing: float) -> Iterator[Perturbation]:
        """Yield the errors in one sample, in each bridge, and in the level."""
        size = self._perturbation_size
        yield from self._iter_sample_perturbations(self.name, size, begin, spacing)
        perturbed = self._replace(level=self.level + size)
        stated_size = size / self._level_std_factor
        yield Perturbation("mean", self.name, perturbed, stated_size, self.steady_until)


def build_disturbances(
    inputs: Sequence[RecordedInput],
    replace_input: Callable[[Any, Any], Model],
    initial_terms: Sequence[InputNoiseTerm] = (),
    time_base: RecordedInput | None = None,
) -> Disturbances:
    """Return the `Disturbances` of a model that `inputs` drive.

    ``replace_input(old, new)`` returns the model with one input replaced. `initial_terms` are the
    errors in other initial values. The noise grid is that of the input `time_base`, by default the
    finest over the time that all inputs cover.
    """
    timing_inputs = [time_base] if time_base else inputs
    begin = max(item.begin for item in timing_inputs)
    spacing = min(item.spacing for item in timing_inputs)
    steady_until = min(item.steady_until for item in timing_inputs)
    terms = [
        InputNoiseTerm(kind, source, replace_input(item, perturbed), size, at)
        for item in inputs
        for kind, source, perturbed, size, at in item.iter_perturbations(begin, spacing)
    ]
    recordings = {name: recorded for item in inputs for name, recorded in item.recordings.items()}
    is_varying = any(item.has_ambient_variation() for item in inputs)
    errors = [*terms, *initial_terms]
    return Disturbances(recordings, errors, spacing, steady_until, is_varying, is_varying)


def read_recorded_signal(name: str, signal: Any, unit: str | None = None) -> Recorded:
    """Return the valid samples of a DataArray, in seconds and in `unit` if both state a unit."""
    is_series = isinstance(signal, xr.DataArray) and signal.dims == ("time",)
    if not is_series or "time" not in signal.coords:
        raise InputError(
            f"{name} must be a DataArray on time alone, such as recording['V'].",
            ErrorCode.INVALID_TYPE,
        )
    source_unit, factor = str(signal.attrs.get("units") or ""), 1.0
    if unit and source_unit:
        conversion = get_conversion_factor("pu" if source_unit == "1" else source_unit, unit)
        if conversion is None or is_likely_misspelling(source_unit, unit):
            raise InputError(
                f"{name} is in {source_unit}. Convert it to {unit}, or correct its attribute "
                "units.",
                ErrorCode.INCOMPATIBLE_UNITS,
            )
        factor = conversion
    noise_std = signal.attrs.get("noise_std")
    recorded = select_valid_samples(name, signal["time"], signal.values, noise_std)
    return recorded._replace(
        samples=recorded.samples * factor, std=recorded.std and recorded.std * factor
    )


def select_valid_samples(name: str, time: Any, values: Any, noise_std: Any) -> Recorded:
    """Return the finite samples. Of those at one time, the first and the last make a jump."""
    try:
        time, values = check_time(time), np.asarray(values, float)
    except InputError as error:
        raise InputError(f"In {name}, {error}", error.code) from None
    except TypeError, ValueError:
        raise InputError(f"The values of {name} must be numbers.", ErrorCode.INVALID_TYPE) from None
    if time.shape != values.shape:
        raise InputError(
            f"{name} needs one value for each time, but has the shape {values.shape} for "
            f"{len(time)} times.",
            ErrorCode.SHAPE_MISMATCH,
        )
    time, values = time[np.isfinite(values)], values[np.isfinite(values)]
    if len(time) < 2 or time[0] == time[-1]:
        raise InputError(
            f"{name} needs valid samples at two times or more.", ErrorCode.INSUFFICIENT_DATA
        )
    if noise_std is not None and not as_number(f"The noise_std of {name}", noise_std) > 0:
        raise InputError(
            f"The noise_std of {name} must be > 0 or absent, got {noise_std}.",
            ErrorCode.OUT_OF_RANGE,
        )
    advances = np.diff(time) > 0
    is_first, is_last = np.r_[True, advances], np.r_[advances, True]
    time = time + JUMP_WIDTH * ~is_first
    return Recorded(time[is_first | is_last], values[is_first | is_last], noise_std, False)


def count_steady_samples(name: str, time: Array, steady_until: float) -> int:
    """Return the number of samples in the steady stretch, which must be at least 3."""
    count = int((time <= as_number("steady_until", steady_until)).sum())
    if count < 3:
        raise InputError(
            f"steady_until = {steady_until:g} s leaves under 3 samples of {name}. Raise it.",
            ErrorCode.INSUFFICIENT_DATA,
        )
    return count


def check_covered(time: Array, begin: float, end: float) -> None:
    """Raise `InputError` if `time` reaches beyond a recording from `begin` to `end`."""
    if time[0] < begin - 1e-6 or time[-1] > end + 1e-6:
        raise InputError(
            f"The played-in recording covers {begin:g} to {end:g} s, but {time[0]:g} to "
            f"{time[-1]:g} s is requested. Cut the data to that window.",
            ErrorCode.INVALID_TIME,
        )


def estimate_white_noise_std(samples: Array) -> float:
    """Return the white noise's standard deviation from third differences; inf if too few."""
    # A third difference has the weights 1, −3, 3, −1, whose squares add up to 20.
    return float(np.std(np.diff(samples, 3)) / np.sqrt(20)) if len(samples) >= 16 else np.inf


def find_bridges(
    recorded: Recorded, size: float, tilt: bool = True
) -> Iterator[tuple[Bump, float]]:
    """Yield a bump of `size` for each interval where interpolation is uncertain, and `size` in σ.

    Those are the intervals whose rate of change differs from their neighbours'. A jump may lie
    anywhere in its interval, so the error there is about the jump's height. With `tilt`, the
    sharpest interval of each cluster also gets an antisymmetric bump.
    """
    gaps = np.diff(recorded.time)
    if len(gaps) < 8:
        return
    rates = np.diff(recorded.samples) / np.maximum(gaps, 0.1 * np.median(gaps))
    padded = np.pad(rates, 1, "reflect", reflect_type="odd")
    errors = abs(rates - (padded[:-2] + padded[2:]) / 2) * gaps * (gaps > 1e-6)
    threshold = max(8 * np.median(errors), 0.01 * errors.max(), 1e-9)
    largest = np.argsort(-errors)[:_MAX_BRIDGE_COUNT].tolist()
    stds = {index: errors[index] for index in largest if errors[index] > threshold}
    for index, std in stds.items():
        is_sharpest = std > max(stds.get(index - 1, 0), stds.get(index + 1, 0))
        for tilted in (False, True) if is_sharpest and tilt else (False,):
            yield Bump(recorded.time[index], recorded.time[index + 1], size, tilted), size / std


def _downsample(recorded: Recorded) -> Recorded:
    """Return block means if the samples are closer than `MIN_SAMPLE_INTERVAL`.

    Skipping samples instead would alias a rectifier's ripple. The first and last samples stay.
    """
    block_length = int(np.ceil(MIN_SAMPLE_INTERVAL / estimate_sample_interval(recorded.time)))
    if block_length == 1 or len(recorded.time) < 4 * block_length:
        return recorded

    def average_blocks(values: Array) -> Array:
        inner = values[block_length // 2 + 1 : -1]
        blocks = inner[: len(inner) // block_length * block_length].reshape(-1, block_length)
        return np.r_[values[0], blocks.mean(axis=1), values[-1]]

    return recorded._replace(
        time=average_blocks(recorded.time),
        samples=average_blocks(recorded.samples),
        std=recorded.std and recorded.std / np.sqrt(block_length),
    )
