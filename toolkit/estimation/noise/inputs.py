"""Errors in variables: the noise model of residuals that share the noise of measured inputs.

Only the part of the residuals along the Jacobian J moves an estimate. That part, with the part
along the shapes L of the linear nuisances, is whitened by its exact covariance. The fit is then a
generalized least squares in that subspace: ``JᵀJ`` is the inverse covariance, and χ² rises as it
should.

Noise d on the inputs is in J too, so ``E[Jᵀr] = E[∂dᵀd]`` at the true values, and not zero.
Subtracting that from the gradient removes the bias toward a plant that does not respond to noise.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np
from scipy.linalg import block_diag

from toolkit.estimation.jacobian import LinearBlock
from toolkit.estimation.noise.base import NoiseModel
from toolkit.estimation.noise.colored import compute_orthonormal_basis, fit_colored_noise
from toolkit.estimation.noise.independent import is_residual_consistent
from toolkit.estimation.noise.propagation import ExperimentNoise
from toolkit.estimation.noise.selection import can_fit_colored_noise, check_colored_record
from toolkit.estimation.noise.signal import SignalNoise
from toolkit.estimation.noise.spectrum import compute_signal_spectrum
from toolkit.estimation.problem import Problem
from toolkit.models.protocol import Array

_MAX_NOISE_FRACTION = 0.3  # of a sensitivity's energy, above which the parameter is flagged
_CANCELLATION_RATIO = 300.0  # of sensitivities to what is left of their sum
_RESPONSE_STEP = 1e-3  # relative, for the derivatives of an impulse response


class _ChannelNoise(NamedTuple):
    """A channel's `sensor` noise, and the `std` of a sample with what the inputs add.

    `is_white` says that the inputs and white sensor noise explain the residual. `excess` is that of
    `check_residual` against the noise of the steady stretch: at most 1 for a right model.
    """

    sensor: SignalNoise
    std: float
    is_white: bool
    excess: float


class _Subspace(NamedTuple):
    """The orthonormal `basis` Q of J and L, and the effect of the inputs' noise in it.

    `inverse` maps its coordinates to the parameters. `noise_fraction` is the part of ``JᵀJ`` that
    is noise. `bias` is the mean of the residual, and `bias_covariance` comes from the error of the
    noise level.
    """

    basis: Array
    inverse: Array
    noise_fraction: Array
    bias: Array
    bias_covariance: Array


_create_empty_array = partial(np.empty, 0)


@dataclass(frozen=True, eq=False)
class InputNoise(NoiseModel):
    """The map ``r + Q·(T − I)·Qᵀ·r`` on all the channels end to end, each over its `scale`.

    `kind` is the argument ``noise`` of `fit`. `update` sets the rest.

    Attributes
    ----------
    basis, correction : numpy.ndarray
        Q, and T − I.
    bias : numpy.ndarray
        The mean of the scaled residual, in the coordinates of `basis`.
    step_gain : numpy.ndarray
        The factor by which the noise in the Jacobian makes it understate a step.
    is_noise_dominated : numpy.ndarray
        Which parameters have a sensitivity that is largely noise.
    """

    kind: str
    channels: Sequence[_ChannelNoise] = ()
    scale: Array = field(default_factory=_create_empty_array)
    basis: Array = field(default_factory=_create_empty_array)
    correction: Array = field(default_factory=_create_empty_array)
    bias: Array = field(default_factory=_create_empty_array)
    step_gain: Array = field(default_factory=_create_empty_array)
    is_noise_dominated: Array = field(default_factory=_create_empty_array)

    @property
    def excess(self) -> float:
        """How far the worst residual exceeds the noise of its steady stretch."""
        return max(channel.excess for channel in self.channels)

    def whiten(self, arrays: Sequence[Array]) -> list[Array]:
        """See `NoiseModel.whiten`."""
        return self._transform(arrays, 0.0)

    def whiten_residuals(self, residuals: Sequence[Array]) -> list[Array]:
        """See `NoiseModel.whiten_residuals`."""
        return self._transform(residuals, self.bias @ self.basis)

    def _transform(self, arrays: Sequence[Array], mean: Array | float) -> list[Array]:
        joined = np.concatenate(arrays, axis=-1) / self.scale - mean
        joined = joined + joined @ self.basis.T @ self.correction @ self.basis
        return _split(joined, [array.shape[-1] for array in arrays])

    def center_on(self, residuals: Sequence[Array], step_gain: Array | None = None) -> Self:
        """Return the model with another bias, so that its minimum is at these `residuals`.

        With `step_gain`, the minimum is instead that many times the present step away from them.
        """
        coordinates = self.basis @ (np.concatenate(residuals) / self.scale)
        distance = 0 if step_gain is None else step_gain @ (coordinates - self.bias)
        return replace(self, bias=coordinates - distance)

    def update(self, problem: Problem, point: Array, blocks: Sequence[LinearBlock]) -> Self:
        """Trace the inputs' noise through the models at `point`. That takes more simulations."""
        space, counts = problem.space, [channel.count for channel in problem.channels]
        steps = np.minimum(_RESPONSE_STEP * space.get_scales(point), (space.high - space.low) / 2)
        steps = np.where(point + steps > space.high, -steps, steps)
        # The response to a small error has no derivative at a deadband of zero, so a zero stays.
        points = np.vstack([point, point + np.diag(steps * (point != 0))])
        values = problem.fixed | dict(zip(space.names, points.T, strict=True))
        noises = [
            ExperimentNoise(experiment, values, experiment.split(block.residual))
            for experiment, block in zip(problem.experiments, blocks, strict=True)
        ]
        jacobian = np.hstack([block.jacobian for block in blocks])
        residual = np.concatenate([block.residual for block in blocks])
        shapes = block_diag(*(np.hstack(noise.shapes) for noise in noises))

        # What neither a parameter nor a shape can explain shows each sensor's noise.
        sizes = [np.sqrt(np.mean(part**2)) + 1e-150 for part in _split(residual, counts)]
        scale = np.repeat(sizes, counts)
        jacobian[_compute_norms(jacobian / scale) * space.get_scales(point) < 0.1] = 0  # round-off
        basis, _, _, bias, _ = _build_subspace(noises, jacobian, shapes, sizes, steps)
        unexplained = residual - (basis @ (residual / scale) - bias) @ basis * scale
        parts = zip(_split(unexplained, counts), _split(basis, counts), strict=True)
        channels = [
            _estimate_channel_noise(noise, index, *next(parts), self.kind)
            for noise in noises
            for index in range(len(noise.channels))
        ]

        stds = [channel.std for channel in channels]
        scale = np.repeat(stds, counts)
        subspace = _build_subspace(noises, jacobian, shapes, stds, steps)
        rows, sensors = _split(subspace.basis / scale, counts), [c.sensor for c in channels]
        covariance = subspace.bias_covariance + sum(
            noise.compute_covariance(rows[indices], sensors[indices])
            for noise, indices in zip(noises, _slice_channels(noises), strict=True)
        )
        fractions, axes = np.linalg.eigh(subspace.noise_fraction)
        step_gain = axes / (1 - np.clip(fractions, 0, 0.9)) @ axes.T  # noise is no information
        # Where sensitivities nearly cancel, round-off can put a fraction above 1. Such a direction
        # gets a variance so large that it has no weight.
        directions = subspace.inverse @ axes
        gains = np.linalg.norm(directions * _compute_norms(jacobian / scale)[:, None], axis=0)
        is_lost = (fractions > 2) & (gains > _CANCELLATION_RATIO)
        lost = axes[:, is_lost] * 1e3 * np.sqrt(len(residual))
        nuisances = np.hstack([subspace.basis @ (shapes / scale).T, lost])
        covariance = step_gain @ covariance @ step_gain + nuisances @ nuisances.T
        variances, rotation = np.linalg.eigh(covariance)
        whitening = rotation / np.sqrt(np.maximum(variances, 1e-4)) @ rotation.T
        loadings = directions**2
        limits = _MAX_NOISE_FRACTION * loadings.sum(axis=1) + 1e-300
        return replace(
            self,
            channels=channels,
            scale=scale,
            basis=subspace.basis,
            correction=whitening - np.eye(len(whitening)),
            bias=subspace.bias,
            step_gain=step_gain,
            is_noise_dominated=loadings @ fractions > limits,
        )

    def describe_levels(self) -> dict[str, Any]:
        """See `NoiseModel.describe_levels`."""
        return {
            "noise_model": [f"{channel.sensor.name}, input noise" for channel in self.channels],
            "noise_std": [channel.std for channel in self.channels],
            "correlation_time": [channel.sensor.correlation_time for channel in self.channels],
        }

    def check_residuals(self, problem: Problem, blocks: Sequence[LinearBlock]) -> dict[str, Any]:
        """See `NoiseModel.check_residuals`. It adds the flag ``noisy_inputs``."""
        allows_color = self.kind != "white"
        white = [c.is_white or (allows_color and c.excess <= 1) for c in self.channels]
        counts = [channel.count for channel in problem.channels]
        residuals = _split(np.concatenate([block.residual for block in blocks]), counts)
        consistent = []
        for channel, noise, residual in zip(
            problem.channels, self.channels, residuals, strict=True
        ):
            is_stated = channel.noise_std is not None and self.kind != "colored"
            level = noise.std if is_stated else None
            consistent.append(is_residual_consistent(replace(channel, noise_std=level), residual))
        return {
            "white": white,
            "consistent": consistent if problem.loss == "squares" else [True] * len(white),
            "model_error": allows_color and not all(white),
            "noisy_inputs": self.is_noise_dominated,
        }


def _build_subspace(
    noises: list[ExperimentNoise], jacobian: Array, shapes: Array, stds: list[float], steps: Array
) -> _Subspace:
    counts = [channel.count for noise in noises for channel in noise.channels]
    rows = np.vstack([jacobian, shapes]) / np.repeat(stds, counts)
    basis, norms = compute_orthonormal_basis(rows), _compute_norms(rows)
    inverse = (np.linalg.pinv(basis @ rows.T / norms, 1e-9) / norms[:, None])[: len(steps)]
    inverse[np.flatnonzero(~jacobian.any(axis=1))] = 0
    noise_fraction, bias_covariance = np.zeros((2, len(basis), len(basis)))
    bias = np.zeros(len(basis))
    for noise, indices in zip(noises, _slice_channels(noises), strict=True):
        for moments, degrees_of_freedom in noise.compute_noise_moments(stds[indices], steps):
            input_bias = moments[0, 1:] @ inverse
            noise_fraction += inverse.T @ moments[1:, 1:] @ inverse
            bias += input_bias
            bias_covariance += np.outer(input_bias, input_bias) * 2 / degrees_of_freedom
    return _Subspace(basis, inverse, noise_fraction, bias, bias_covariance)


def _estimate_channel_noise(
    noise: ExperimentNoise, index: int, unexplained: Array, basis: Array, kind: str
) -> _ChannelNoise:
    channel, steady = noise.channels[index], noise.sensors[index]
    input_variance = noise.compute_input_variance(index)
    expected = steady.std**2 + input_variance
    observed = np.mean(unexplained**2) / max(1 - len(basis) / len(unexplained), 0.1)
    sensor_fraction = steady.std**2 / expected
    allows_color = kind != "white"
    white = SignalNoise(steady.std)
    if channel.noise_std is None or (allows_color and observed > 1.2 * expected):
        # What an integrator makes of the inputs' noise is slow, and mostly gone from `unexplained`.
        std = max(np.sqrt(observed * sensor_fraction), min(steady.std, np.sqrt(observed)))
        white = SignalNoise(std)
        if sensor_fraction < 0.9:
            white = SignalNoise(std, steady.degrees_of_freedom / (1 - sensor_fraction) ** 2)
    coefficients = noise.experiment.bases[index].transform(unexplained)
    as_white, as_steady = (
        compute_signal_spectrum(noise, index, sensor).check_residual(coefficients)
        for sensor in (white, steady)
    )
    sensor = white
    if allows_color and steady.colored and as_steady.is_noise:
        sensor = steady
    elif allows_color and not as_white.is_noise:
        if kind == "colored":
            check_colored_record(channel, len(basis))
        if can_fit_colored_noise(channel, len(basis)):
            colored = fit_colored_noise(channel.time, unexplained, basis)
            sensor = SignalNoise(colored.std, colored.degrees_of_freedom, colored)
    std = float(np.sqrt(sensor.std**2 + input_variance))
    return _ChannelNoise(sensor, std, as_white.is_noise, as_steady.excess)


def _slice_channels(noises: list[ExperimentNoise]) -> list[slice]:
    """Return the position of each experiment's channels among all the channels."""
    ends = np.cumsum([len(noise.channels) for noise in noises])
    return [slice(end - len(n.channels), end) for n, end in zip(noises, ends, strict=True)]


def _split(joined: Array, counts: list[int]) -> list[Array]:
    return np.split(joined, np.cumsum(counts)[:-1], axis=-1)


def _compute_norms(rows: Array) -> Array:
    return np.linalg.norm(rows, axis=1) + 1e-150
