"""The noise of one signal: a level, which may vary from sample to sample, and a correlation."""

from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np

from toolkit.estimation.channel import Channel
from toolkit.estimation.noise.colored import ColoredNoise, compute_t_inflation
from toolkit.models.protocol import Array

type NoiseProfile = Literal["", "per-sample", "proportional", "time-varying", "band-limited"]


@dataclass(frozen=True, eq=False)
class SignalNoise:
    """Stationary noise, white or `colored`, multiplied by `relative_std`.

    Attributes
    ----------
    std : float
        The standard deviation; if it varies, its root mean square over the samples.
    degrees_of_freedom : float
        Those with which `std` was estimated. They are infinite for a stated level.
    relative_std : float or numpy.ndarray
        Each sample's standard deviation over `std`.
    profile : str
        What `relative_std` follows, if anything. "band-limited" marks the level of a compressed
        record on the model's time grid.
    """

    std: float
    degrees_of_freedom: float = np.inf
    colored: ColoredNoise | None = None
    relative_std: Any = 1.0
    profile: NoiseProfile = ""

    @property
    def is_white(self) -> bool:
        """Whether the samples are independent, and all have the level `std`."""
        return not (self.colored or self.profile or np.ndim(self.relative_std))

    @property
    def name(self) -> str:
        """The kind of noise, as the result of a fit records it."""
        return ", ".join(filter(None, [self.profile, "colored" if self.colored else ""])) or "white"

    @property
    def correlation_time(self) -> float:
        """The longest correlation time in seconds."""
        return self.colored.correlation_time if self.colored else 0.0

    def whiten(self, values: Array) -> Array:
        """Return `values` as they would be if the noise were white, with a variance of 1."""
        if self.colored:
            return self.colored.whiten(values / self.relative_std)
        return values * (1 / (self.std * self.relative_std))

    def compute_spectrum(self, frequencies: Array, spacing: float) -> Array:
        """Return the power at `frequencies` in Hz, of samples `spacing` s apart. White has σ²."""
        if self.colored:
            return self.colored.compute_spectrum(frequencies, spacing)
        return np.full(np.shape(frequencies), self.std**2)

    def compute_covariance(
        self, rows: Array, time: Array | None = None, inflate: bool = False
    ) -> Array:
        """Return ``A·Σ·Aᵀ`` for the noise at `time`, or at the times that it was fitted to.

        With `inflate`, Σ is widened for its own estimation error.
        """
        rows = rows * self.relative_std
        if self.colored is None:
            inflation = compute_t_inflation(self.degrees_of_freedom) if inflate else 1
            return (self.std * inflation) ** 2 * (rows @ rows.T)
        colored = self.colored if time is None else replace(self.colored, time=time)
        covariance = colored.compute_covariance(rows)
        return covariance / (1 if inflate else compute_t_inflation(colored.degrees_of_freedom) ** 2)


def build_stated_noise(channel: Channel) -> SignalNoise | None:
    """Return uncorrelated noise at the channel's stated level, if it has one."""
    if channel.rms_noise_std is None:
        return None
    profile: NoiseProfile = "per-sample" if np.ndim(channel.noise_std) else ""
    return SignalNoise(channel.rms_noise_std, relative_std=channel.relative_std, profile=profile)


def compute_noise_floor(channel: Channel, precision: float) -> float:
    """Return the lower limit of an estimated level: round-off, in data that have no noise."""
    return max(min(100 * precision, 1e-9) * channel.peak, 1e-150)
