"""Model discrepancy: what a residual has beyond its noise, and the weights that follow from it.

Noise averages out over the samples of a record, and an error of the model does not. So each cosine
coefficient of a signal gets the variance

    σ² = σn² + E / n

where σn² is that of the noise and E is the residual's energy beyond the noise. The whole misfit
then adds n to χ², as n observations would: n is its effective sample count. For N samples of white
noise this is ``σn² + (N / n)·σd²``, with σd the RMS misfit. With a right model E is zero.
"""

import statistics
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import chain, pairwise
from typing import Any, Self

import numpy as np
from scipy import optimize

from toolkit.estimation.channel import CosineBasis
from toolkit.estimation.experiment import Experiment
from toolkit.estimation.jacobian import LinearBlock
from toolkit.estimation.noise.base import NoiseModel
from toolkit.estimation.noise.residual import compare_band
from toolkit.estimation.noise.spectrum import (
    NoiseSpectrum,
    SignalSpectrum,
    remove_linear_nuisances,
)
from toolkit.estimation.noise.steady import compute_band_power
from toolkit.estimation.problem import Problem
from toolkit.models.protocol import Array

EFFECTIVE_SAMPLE_COUNT = 5.0
"""n above. With 20, two groups of real tests disagreed by five standard errors; with 5, by two."""

INITIAL_EFFECTIVE_SAMPLE_COUNT = 100.0
"""The n with which a search begins. Under the final n, a gross misfit has too little weight to
move a value far from its prior."""

LEAST_SQUARES_SAMPLE_COUNT = 1000.0
"""The n under which each signal is weighted by the size of its residual, as in least squares."""

_OCTAVE_FALSE_ALARM_RATE = 0.01  # at which noise alone adds to E
_FIRST_BAND_SIZE = 4  # coefficients; the octaves begin above them
_MAX_INPUT_BIAS = 1.0  # standard errors, by which the noise of the inputs may bias an estimate
_MAX_INPUT_NOISE_CHI2 = 40.0  # about what a PMU's noise gives to a played-in record of 40 s
_MIN_USED_COUNT = 16  # coefficients, which keep the slow response of a signal that is mostly noise


class SpectralWeights:
    """The whitening of one experiment's coefficients.

    Attributes
    ----------
    discrepancy : list of float
        E of each signal, in the signal's unit squared.
    used_counts : list of int
        How many of each signal's coefficients have any weight, from the lowest frequency up.
    scale : numpy.ndarray
        The weight 1/σ of each coefficient.
    """

    def __init__(
        self,
        experiment: Experiment,
        spectrum: NoiseSpectrum,
        discrepancy: Sequence[float],
        effective_sample_count: float,
    ) -> None:
        self.discrepancy, self.used_counts, scales = list(discrepancy), [], []
        for basis, signal, energy in zip(
            experiment.bases, spectrum.signals, discrepancy, strict=True
        ):
            variance = signal.weighting_variance + energy / effective_sample_count
            used_count = count_usable_coefficients(basis, signal, variance)
            used_variance = _limit_input_noise(
                variance[:used_count], signal.input_variance[:used_count]
            )
            scales.append(np.pad(used_variance**-0.5, (0, basis.count - used_count)))
            self.used_counts.append(used_count)
        self.scale = np.concatenate(scales)
        _, sizes, self._axes = np.linalg.svd(spectrum.shapes * self.scale, full_matrices=False)
        self._shrinkage = 1 - 1 / np.sqrt(1 + sizes**2)

    def whiten(self, coefficients: Array) -> Array:
        """Return `coefficients` in standard deviations, with the linear nuisances marginalized."""
        scaled = coefficients * self.scale
        return scaled - (scaled @ self._axes.T * self._shrinkage) @ self._axes


@dataclass(frozen=True, eq=False)
class DiscrepancyNoise(NoiseModel):
    """The noise `spectra` of experiments in the cosine basis, with their model discrepancy.

    `update` sets the `weights` of each experiment from its residual.
    """

    spectra: Sequence[NoiseSpectrum]
    effective_sample_count: float = EFFECTIVE_SAMPLE_COUNT
    weights: Sequence[SpectralWeights] = ()

    @property
    def has_input_noise(self) -> bool:
        """Whether noisy inputs reach any signal."""
        return any(s.input_variance.any() for spectrum in self.spectra for s in spectrum.signals)

    def whiten(self, arrays: Sequence[Array]) -> list[Array]:
        """See `NoiseModel.whiten`."""
        return [weights.whiten(array) for weights, array in zip(self.weights, arrays, strict=True)]

    def update(self, problem: Problem, point: Array, blocks: Sequence[LinearBlock]) -> Self:
        """Estimate each signal's discrepancy E.

        A wrong model with many free values can match one signal closely, at the cost of the
        others. That match is no evidence that it is right there. So relative to its own variation,
        no signal is trusted further than the median one.
        """
        energies = [
            [_estimate_excess_energy(*signal) for signal in signals]
            for signals in self._split_residuals(problem, blocks)
        ]
        sizes = [[basis.signal_energy for basis in one.bases] for one in problem.experiments]
        ratios = [e / size for e, size in zip(chain(*energies), chain(*sizes), strict=True) if size]
        min_ratio = statistics.median_low(ratios or [0.0])
        weights = [
            SpectralWeights(
                experiment,
                spectrum,
                np.maximum(energy, min_ratio * np.array(size)).tolist(),
                self.effective_sample_count,
            )
            for experiment, spectrum, energy, size in zip(
                problem.experiments, self.spectra, energies, sizes, strict=True
            )
        ]
        return replace(self, weights=weights)

    def describe_levels(self) -> dict[str, Any]:
        """See `NoiseModel.describe_levels`. It adds each signal's RMS ``discrepancy``."""
        signals = [signal for spectrum in self.spectra for signal in spectrum.signals]
        energies = [energy for weights in self.weights for energy in weights.discrepancy]
        return {
            "noise_model": [f"{signal.sensor.name}, discrepancy" for signal in signals],
            "noise_std": [signal.std for signal in signals],
            "correlation_time": [signal.sensor.correlation_time for signal in signals],
            "discrepancy": np.sqrt(np.divide(energies, [len(s.variance) for s in signals])),
        }

    def check_residuals(self, problem: Problem, blocks: Sequence[LinearBlock]) -> dict[str, Any]:
        """See `NoiseModel.check_residuals`."""
        triples = chain(*self._split_residuals(problem, blocks))
        is_noise = [signal.check_residual(residual).is_noise for _, signal, residual in triples]
        return {"white": is_noise, "consistent": is_noise, "model_error": not all(is_noise)}

    def _split_residuals(
        self, problem: Problem, blocks: Sequence[LinearBlock]
    ) -> list[list[tuple[CosineBasis, SignalSpectrum, Array]]]:
        """Return by experiment and signal the basis, the noise, and the corrected residual."""
        triples = []
        for experiment, spectrum, block in zip(
            problem.experiments, self.spectra, blocks, strict=True
        ):
            residuals = experiment.split(remove_linear_nuisances(spectrum, block.residual))
            triples.append(list(zip(experiment.bases, spectrum.signals, residuals, strict=True)))
        return triples


def count_usable_coefficients(basis: CosineBasis, spectrum: SignalSpectrum, variance: Array) -> int:
    """Return how many coefficients a fit can use before the noise of the inputs biases it.

    That noise is in the sensitivities as well as in the residual, and draws a fit toward a plant
    that does not respond. For a coefficient with the power a² of the signal and s of the inputs'
    noise, the squared bias is at most ``s² / (σ²·a²)`` standard errors. These add up. The
    same holds for each input alone, with the power that it gives the signal as a².
    """
    input_variance, measured = spectrum.input_variance, basis.channel.measured
    if not input_variance.any():
        return basis.count
    power = compute_band_power(basis.transform(measured - measured.mean()))
    power = np.maximum(power - (spectrum.variance - input_variance), input_variance)
    squared_bias = np.maximum(input_variance**2 / (power + 1e-300), spectrum.input_bias) / variance
    count = int(np.searchsorted(np.cumsum(squared_bias), _MAX_INPUT_BIAS**2))
    return min(max(count, _MIN_USED_COUNT), basis.count)


def _limit_input_noise(variance: Array, input_variance: Array) -> Array:
    """Return `variance` with the inputs' part inflated, until their noise adds a bounded χ².

    A fit gains part of that χ² by lowering the model's response to the noise, along any
    direction that the event does not determine. That gain grows with the record's length.
    """

    def compute_excess(log_factor: float) -> float:
        inflated = variance + np.expm1(log_factor) * input_variance
        return float(np.sum(input_variance / inflated)) - _MAX_INPUT_NOISE_CHI2

    if not compute_excess(0) > 0:
        return variance
    log_factor = optimize.brentq(compute_excess, 0, np.log(len(variance)), xtol=1e-6)
    return variance + np.expm1(log_factor) * input_variance


def _estimate_excess_energy(basis: CosineBasis, spectrum: SignalSpectrum, residual: Array) -> float:
    """Return E of the usable coefficients: what each octave has beyond chance, summed."""
    count = count_usable_coefficients(basis, spectrum, spectrum.variance)
    standardized = residual / np.sqrt(spectrum.variance)
    octaves = _FIRST_BAND_SIZE * 2 ** np.arange(20)
    energy = 0.0
    for band in (slice(*ends) for ends in pairwise([0, *octaves[octaves < count], count])):
        ratio, limit = compare_band(
            standardized, spectrum.degrees_of_freedom, band, _OCTAVE_FALSE_ALARM_RATE
        )
        if ratio > limit:
            energy += (1 - limit / ratio) * float(residual[band] @ residual[band])
    return energy
