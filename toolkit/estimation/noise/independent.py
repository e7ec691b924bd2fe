"""The noise model of `fit`: each channel has its own noise, independent of the others'."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from toolkit.errors import ErrorCode, InputError
from toolkit.estimation.channel import Channel
from toolkit.estimation.experiment import Experiment, split_by_channel
from toolkit.estimation.jacobian import LinearBlock
from toolkit.estimation.noise.base import NoiseModel
from toolkit.estimation.noise.residual import compare_level, is_white
from toolkit.estimation.noise.selection import NoiseSelection, select_noise
from toolkit.estimation.noise.signal import SignalNoise, build_stated_noise, compute_noise_floor
from toolkit.estimation.noise.steady import compute_robust_std
from toolkit.estimation.problem import Problem
from toolkit.models.protocol import Array

_LEVEL_ITERATION_COUNT = 4
_MIN_DEGREES_OF_FREEDOM = 1e-3
_MAX_RESIDUAL_RATIO = 1.5  # to the signal's own variation, for a residual to be consistent


@dataclass(frozen=True, eq=False)
class IndependentNoise(NoiseModel):
    """A `SignalNoise` for each channel of the `experiments`.

    Attributes
    ----------
    signals : list of SignalNoise
        The noise by which the fit is weighted.
    selections : list of NoiseSelection or None
        The noise that the residuals showed, once it has been selected. Where it differs from
        `signals`, the covariance is a sandwich.
    has_model_error : bool
        Whether the residuals look like an error of the model.
    """

    experiments: Sequence[Experiment]
    signals: list[SignalNoise]
    selections: list[NoiseSelection] | None = None
    has_model_error: bool = False

    @property
    def _channels(self) -> list[Channel]:
        return [channel for experiment in self.experiments for channel in experiment.channels]

    def whiten(self, arrays: Sequence[Array]) -> list[Array]:
        """See `NoiseModel.whiten`."""
        signals = iter(self.signals)
        return [
            experiment.join([next(signals).whiten(part) for part in experiment.split(array)])
            for experiment, array in zip(self.experiments, arrays, strict=True)
        ]

    def update(self, problem: Problem, point: Array, blocks: Sequence[LinearBlock]) -> Self:
        """Estimate the level of each channel that has white noise and no stated level.

        That is ``√(SSE / ν)``. A channel's degrees of freedom ν are its samples less their
        leverage, so a short signal that alone determines a parameter loses a whole one.
        """
        channels, signals = problem.channels, list(self.signals)
        indices = [
            index
            for index, (channel, noise) in enumerate(zip(channels, signals, strict=True))
            if channel.noise_std is None and noise.is_white
        ]
        if not indices:
            return self
        residuals = split_by_channel(self.experiments, [block.residual for block in blocks])
        energies = np.array(
            [_compute_energy(channels[k], residuals[k], problem.loss == "huber") for k in indices]
        )
        counts = np.array([channels[k].count for k in indices])
        floors = [compute_noise_floor(channels[k], problem.precision) for k in indices]
        degrees_of_freedom = counts - float(len(point))
        if len(channels) > 1:
            jacobians = split_by_channel(self.experiments, [block.jacobian for block in blocks])
            for k in set(range(len(channels))) - set(indices):
                jacobians[k] = signals[k].whiten(jacobians[k])
            grams, weights = np.array([rows @ rows.T for rows in jacobians]), np.ones(len(channels))
            prior = np.diag(problem.space.compute_prior_precision(point))
            degrees_of_freedom = counts.astype(float)
            for _ in range(_LEVEL_ITERATION_COUNT):
                stds = np.maximum(np.sqrt(energies / degrees_of_freedom), floors)
                weights[indices] = stds**-2
                leverages = _compute_leverages(grams * weights[:, None, None], prior)[indices]
                degrees_of_freedom = np.maximum(counts - leverages, _MIN_DEGREES_OF_FREEDOM)
        stds = np.maximum(np.sqrt(energies / degrees_of_freedom), floors)
        for index, *level in zip(indices, stds.tolist(), degrees_of_freedom.tolist(), strict=True):
            signals[index] = SignalNoise(*level)
        return replace(self, signals=signals)

    def select(
        self, problem: Problem, blocks: Sequence[LinearBlock], is_colored: bool = False
    ) -> Self:
        """Return this white model with the `selections` of the residuals in `blocks`."""
        linearizations = zip(
            problem.channels,
            self.signals,
            [output for block in blocks for output in block.output],
            split_by_channel(self.experiments, [block.residual for block in blocks]),
            split_by_channel(self.experiments, [block.jacobian for block in blocks]),
            strict=True,
        )
        options: dict[str, Any] = {"is_colored": is_colored, "is_robust": problem.loss == "huber"}
        selections = [select_noise(*one, problem.precision, **options) for one in linearizations]
        has_model_error = any(selection.is_systematic for selection in selections)
        return replace(self, selections=selections, has_model_error=has_model_error)

    @property
    def selected_signals(self) -> list[SignalNoise]:
        """The noise that each channel has, whether or not the fit is weighted by it."""
        if self.selections is None:
            return self.signals
        return [s.noise or noise for s, noise in zip(self.selections, self.signals, strict=True)]

    @property
    def is_weighted(self) -> bool:
        """Whether the weights are those of the selected noise."""
        return all(a is b for a, b in zip(self.signals, self.selected_signals, strict=True))

    def apply_selection(self) -> Self:
        """Return the model that is weighted by the selected noise.

        Compression is exact only for white noise, so a compressed channel keeps its weights.
        """
        triples = zip(self._channels, self.signals, self.selected_signals, strict=True)
        signals = [
            current if channel.compression and not selected.is_white else selected
            for channel, current, selected in triples
        ]
        return replace(self, signals=signals)

    def drop_misfits(self) -> Self:
        """Return the model with each stated level in place of a residual that is a misfit.

        A prediction concerns the noise alone, whether or not the model follows these data.
        """
        signals, selections = list(self.signals), list(self.selections or ())
        for index, selection in enumerate(selections):
            stated = build_stated_noise(self._channels[index])
            is_white = selection.noise is None or selection.noise.is_white
            if stated and selection.exceeds_stated_level and not is_white:
                signals[index], selections[index] = stated, NoiseSelection()
        is_widened = any(selection.is_systematic for selection in selections)
        return replace(
            self, signals=signals, selections=selections or None, has_model_error=is_widened
        )

    def get_degrees_of_freedom(self) -> list[float]:
        """See `NoiseModel.get_degrees_of_freedom`."""
        return [noise.degrees_of_freedom for noise in self.selected_signals]

    def compute_gradient_covariance(self, whitened_jacobians: Sequence[Array]) -> Array | None:
        """See `NoiseModel.compute_gradient_covariance`."""
        if self.is_weighted:
            return None
        jacobians = split_by_channel(self.experiments, whitened_jacobians)
        terms = []
        for channel, rows, weights, noise in zip(
            self._channels, jacobians, self.signals, self.selected_signals, strict=True
        ):
            if noise is weights:
                terms.append(rows @ rows.T)
                continue
            rows = weights.whiten(rows)
            rows = rows[:, channel.compression.is_observed] if channel.compression else rows
            terms.append(noise.compute_covariance(rows, inflate=bool(noise.colored)))
        return np.sum(terms, axis=0)

    def describe_levels(self) -> dict[str, Any]:
        """See `NoiseModel.describe_levels`."""
        # Noise that was fitted to a compressed record has the size of its coefficients.
        triples = zip(self._channels, self.signals, self.selected_signals, strict=True)
        return {
            "noise_model": [noise.name for noise in self.selected_signals],
            "noise_std": [(a if channel.compression else b).std for channel, a, b in triples],
            "correlation_time": [noise.correlation_time for noise in self.selected_signals],
        }

    def check_residuals(self, problem: Problem, blocks: Sequence[LinearBlock]) -> dict[str, Any]:
        """See `NoiseModel.check_residuals`."""
        residuals = split_by_channel(self.experiments, [block.residual for block in blocks])
        selections: Sequence[NoiseSelection | None] = self.selections or [None] * len(residuals)
        is_robust = problem.loss == "huber"
        white, consistent = [], []
        for channel, residual, weights, noise, selection in zip(
            problem.channels,
            residuals,
            self.signals,
            self.selected_signals,
            selections,
            strict=True,
        ):
            if noise is weights or self.has_model_error:
                white.append(is_residual_white(channel, weights, residual, is_robust))
            else:
                white.append(True)  # the sandwich covariance allows for whatever it is
            if is_robust:
                consistent.append(True)
            elif selection is None:
                consistent.append(is_residual_consistent(channel, residual))
            else:
                is_plausible = is_residual_consistent(replace(channel, noise_std=None), residual)
                consistent.append(is_plausible and not selection.exceeds_stated_level)
        return {"white": white, "consistent": consistent, "model_error": self.has_model_error}


def build_white_noise(problem: Problem) -> IndependentNoise:
    """Return white noise at each channel's stated level. `update` estimates the other levels."""
    stated = [build_stated_noise(channel) for channel in problem.channels]
    sample_count, parameter_count = sum(c.count for c in problem.channels), len(problem.space.names)
    if sample_count <= parameter_count and not all(stated):
        raise InputError(
            f"{sample_count} samples cannot give {parameter_count} parameters and the noise level "
            "as well. Record more, or give noise_std.",
            ErrorCode.INSUFFICIENT_DATA,
        )
    return IndependentNoise(problem.experiments, [noise or SignalNoise(np.nan) for noise in stated])


def is_residual_white(
    channel: Channel, noise: SignalNoise, residual: Array, is_robust: bool = False
) -> bool:
    """Return whether a residual, once whitened by `noise`, is white noise of whatever size."""
    whitened = np.clip(noise.whiten(residual), -3, 3) if is_robust else noise.whiten(residual)
    variance = (whitened @ whitened + channel.remainder / noise.std**2) / channel.count
    return bool(variance < 1e-4) or is_white(whitened, variance)


def is_residual_consistent(channel: Channel, residual: Array) -> bool:
    """Return whether a residual is within the stated level.

    With none stated, the limit is well above the residual that a constant would leave.
    """
    limit = channel.rms_noise_std
    if limit is None and not channel.compression:
        limit = _MAX_RESIDUAL_RATIO * float(np.std(channel.measured))
    variance = _compute_energy(channel, residual / channel.relative_std) / channel.count
    return not limit or compare_level(variance, limit, channel.count) <= 0


def _compute_energy(channel: Channel, residual: Array, is_robust: bool = False) -> float:
    """Return the SSE, or with `is_robust` its value if there were no outliers."""
    energy = float(residual @ residual) + channel.remainder
    return (compute_robust_std(residual) ** 2 * channel.count or energy) if is_robust else energy


def _compute_leverages(grams: Array, prior: Array) -> Array:
    """Return the number of parameters that each channel's information in `grams` determines."""
    total = grams.sum(axis=0) + prior
    norms = np.sqrt(np.diag(total)) + 1e-150
    scaling = np.outer(norms, norms)
    inverse = np.linalg.pinv(total / scaling, 1e-12, hermitian=True)
    return np.einsum("cij,ij->c", grams / scaling, inverse)
