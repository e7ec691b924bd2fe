"""The interface between a noise model and the rest of the estimation core."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, Self

from toolkit.estimation.jacobian import LinearBlock
from toolkit.estimation.problem import Problem
from toolkit.models.protocol import Array


class NoiseModel(ABC):
    """The covariance Σ of a problem's residuals. An instance never changes.

    Arrays come in lists with one entry for each experiment. Their last axis is the residual's.
    """

    @abstractmethod
    def whiten(self, arrays: Sequence[Array]) -> list[Array]:
        """Return `arrays` multiplied by a matrix W with ``WᵀW = Σ⁻¹``."""

    @abstractmethod
    def update(self, problem: Problem, point: Array, blocks: Sequence[LinearBlock]) -> Self:
        """Return the model estimated anew from the residuals at `point`."""

    @abstractmethod
    def describe_levels(self) -> dict[str, Any]:
        """Return ``noise_model``, ``noise_std`` and ``correlation_time``, by channel."""

    @abstractmethod
    def check_residuals(self, problem: Problem, blocks: Sequence[LinearBlock]) -> dict[str, Any]:
        """Return the flags of `fit` that concern the residuals.

        ``white`` and ``consistent`` have a bool for each channel, and ``model_error`` is one bool.
        ``noisy_inputs``, with a bool for each parameter, is optional.
        """

    def whiten_residuals(self, residuals: Sequence[Array]) -> list[Array]:
        """Return `whiten` of `residuals`, less their mean if the noise has one."""
        return self.whiten(residuals)

    def get_degrees_of_freedom(self) -> list[float] | None:
        """Return those of each channel's noise level, unless `whiten` allows for its error."""
        return None

    def compute_gradient_covariance(self, whitened_jacobians: Sequence[Array]) -> Array | None:
        """Return the covariance of ``Jᵀr``, if `whiten` deliberately differs from the noise."""
        return None
