"""One recorded signal, and the linear maps from a simulation to its residual."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import fft

from toolkit.errors import ErrorCode, InputError
from toolkit.estimation.batching.compression import CompressedSignal, Compression
from toolkit.models.interpolation import estimate_sample_interval
from toolkit.models.protocol import Array

MAX_CELL_COUNT = 2000
"""`CosineBasis` averages a longer signal down to this many cells, which bounds the memory."""


@dataclass(frozen=True, eq=False)
class Channel:
    """A signal of one recording.

    For a simulation y, ``SSE = |compute_residual(y)|² + remainder``. `project` is the linear part
    of that map: it drops the missing samples, or compresses a long record.

    Attributes
    ----------
    noise_std : float or numpy.ndarray or None
        The stated noise level: one value, or one for each valid sample.
    is_noise_exact : bool
        Whether that level was an argument. An attribute of the data may be out of date.
    count : int
        The number of valid samples.
    time : numpy.ndarray
        Their times, unless the channel is compressed.
    peak : float
        Their largest magnitude.
    measured : numpy.ndarray
        The valid samples, or the coefficients of a compressed record less its `offset`.
    """

    name: str
    unit: str
    noise_std: Any
    is_noise_exact: bool
    count: int
    time: Array
    peak: float
    measured: Array
    is_valid: Array | None = None
    compression: Compression | None = None
    offset: float = 0.0
    remainder: float = 0.0

    def project(self, values: Array) -> Array:
        """Map simulated values, along the last axis, to the space of the residual."""
        if self.compression:
            return self.compression.project(values)
        return values if self.is_valid is None else values[..., self.is_valid]

    def compute_residual(self, simulated: Array) -> Array:
        """Return y − z in the signal's unit."""
        return self.project(simulated - self.offset if self.offset else simulated) - self.measured

    def compute_sse(self, simulated: Array) -> Any:
        """Return Σ(z − y)² in the signal's unit squared, along the last axis."""
        residual = self.compute_residual(simulated)
        return np.einsum("...i,...i", residual, residual) + self.remainder

    def compute_sse_change(self, simulated: Array, differences: Array) -> Array:
        """Return ``SSE(y + d) − SSE(y) = d·(d + 2·(y − z))`` for each row d of `differences`.

        With a noise level for each sample, the terms are weighted by `relative_std`.
        """
        projected = self.project(differences)
        change = projected + 2 * self.compute_residual(simulated)
        return np.einsum("ki,ki->k", projected / self.relative_std**2, change)

    def compute_std(self, differences: Array) -> Any:
        """Return the standard deviation over the samples of differences between simulations."""
        projected = self.project(differences)
        mean = projected @ self.project(np.ones(differences.shape[-1])) / self.count
        return np.sqrt(np.maximum((projected**2).sum(axis=-1) / self.count - mean**2, 0))

    @property
    def rms_noise_std(self) -> float | None:
        """The stated noise level as one number."""
        if np.ndim(self.noise_std):
            return float(np.sqrt(np.mean(self.noise_std**2)))
        return self.noise_std

    @property
    def relative_std(self) -> Any:
        """Each sample's stated noise level over `rms_noise_std`, or 1."""
        return self.noise_std / self.rms_noise_std if np.ndim(self.noise_std) else 1.0


def build_channel(
    name: str,
    attributes: Any,
    time: Array,
    samples: Array | CompressedSignal,
    compression: Compression | None = None,
    noise_std: float | Array | None = None,
) -> Channel:
    """Return the channel of `samples`, in which NaN marks a missing one.

    `noise_std` overrides the attribute of that name.
    """
    is_exact = noise_std is not None
    noise_std = noise_std if is_exact else attributes.get("noise_std")
    if noise_std is not None:
        noise_std = np.asarray(noise_std, float) if np.ndim(noise_std) else float(noise_std)
    header = name, str(attributes.get("units", "")), noise_std, is_exact
    if compression and not isinstance(samples, CompressedSignal):
        samples = compression.reduce(samples)
    if isinstance(samples, CompressedSignal):
        count = samples.compression.sample_count
        channel = Channel(*header, count, time, samples.peak, samples.coefficients)
        return replace(
            channel, compression=compression, offset=samples.offset, remainder=samples.remainder
        )
    is_valid = np.isfinite(samples)
    if is_valid.all():
        return Channel(*header, len(time), time, float(abs(samples).max()), samples)
    if not is_valid.any():
        raise InputError(
            f"{name} has no valid sample. Drop it from the data.", ErrorCode.INSUFFICIENT_DATA
        )
    measured = samples[is_valid]
    peak = float(abs(measured).max())
    channel = Channel(*header, len(measured), time[is_valid], peak, measured, is_valid)
    if isinstance(noise_std, np.ndarray):
        return replace(channel, noise_std=noise_std[is_valid])
    return channel


class CosineBasis:
    """The discrete cosine transform (DCT) of a `channel`, in `count` cells of `cell_size` samples.

    Stationary noise is nearly uncorrelated between the coefficients of the DCT, so correlated noise
    needs only one variance for each coefficient.
    """

    def __init__(self, channel: Channel) -> None:
        self.channel = channel
        self.cell_size = -(-channel.count // MAX_CELL_COUNT)
        self.count = channel.count // self.cell_size
        self.spacing = (
            estimate_sample_interval(channel.time) if np.ptp(channel.time) else 1.0
        )  # of samples
        self.signal_energy = float(np.var(channel.measured)) * self.count  # about the mean

    @property
    def frequencies(self) -> Array:
        """The frequency of each coefficient, in Hz."""
        return np.arange(self.count) / (2 * self.count * self.cell_size * self.spacing)

    def transform(self, samples: Array) -> Array:
        """Return the DCT of the cell means of the valid `samples`, along the last axis."""
        if self.cell_size > 1:
            shape = (*samples.shape[:-1], self.count, self.cell_size)
            samples = samples[..., : self.count * self.cell_size].reshape(shape).mean(axis=-1)
        return fft.dct(samples, norm="ortho")
