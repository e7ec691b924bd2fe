"""The variance that noise alone gives to each cosine coefficient of a residual.

It has three parts. Each sensor has its own noise, which the steady stretch shows. The noise on a
measured input passes through the model (errors in variables). An error in the start, or in another
condition of the experiment, adds a known shape of unknown size: a linear nuisance parameter.
"""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize
from scipy.ndimage import convolve1d

from toolkit.errors import ErrorCode, SimulationError
from toolkit.estimation.channel import CosineBasis
from toolkit.estimation.experiment import Experiment
from toolkit.estimation.noise.colored import compute_t_inflation
from toolkit.estimation.noise.propagation import ExperimentNoise
from toolkit.estimation.noise.residual import ResidualCheck, check_residual
from toolkit.estimation.noise.signal import SignalNoise
from toolkit.models.protocol import Array

MAX_NUISANCE_SCORE = 4.0
"""The standard deviations up to which a linear nuisance parameter may explain a residual."""

_NYQUIST_MARGIN = 1.02  # two clocks of one rate differ by their jitter


class SignalSpectrum(NamedTuple):
    """The noise in each cosine coefficient of one signal's residual.

    Attributes
    ----------
    variance, input_variance : numpy.ndarray
        The total variance, and the part of it that comes from the inputs.
    degrees_of_freedom : numpy.ndarray
        Those with which each variance is known.
    sensor : SignalNoise
        The channel's measurement noise.
    std : float
        The standard deviation of one sample, with what the inputs add.
    weighting_variance : numpy.ndarray
        The variance by which a fit is weighted. It takes the sensor's long-run variance at every
        frequency. The spectrum itself would trust a model most at high frequencies, where the
        noise is lowest and the model is least exact.
    input_bias : numpy.ndarray
        The sum over the inputs of each one's variance over its signal-to-noise ratio.
    """

    variance: Array
    input_variance: Array
    degrees_of_freedom: Array
    sensor: SignalNoise
    std: float
    weighting_variance: Array
    input_bias: Array

    def check_residual(self, coefficients: Array) -> ResidualCheck:
        """Test whether a residual with these `coefficients` is only this noise."""
        return check_residual(coefficients, self.variance, self.degrees_of_freedom)

    def with_variance(self, variance: float) -> SignalSpectrum:
        """Return white noise of this `variance`, none of which comes from the inputs."""
        flat = np.full(len(self.variance), variance)
        return self._replace(variance=flat, weighting_variance=flat, input_variance=0 * flat)


class NoiseSpectrum(NamedTuple):
    """The noise of each of an experiment's `signals`, and the `shapes` of its linear nuisances.

    Each row of `shapes` has the coefficients that one standard deviation of a nuisance adds.
    """

    signals: list[SignalSpectrum]
    shapes: Array

    def to_white(self) -> NoiseSpectrum:
        """Return this noise as if it were white and had no shapes, so that it excuses no drift."""
        signals = [signal.with_variance(signal.variance.mean()) for signal in self.signals]
        return NoiseSpectrum(signals, self.shapes[:0])

    def to_spectral(self) -> NoiseSpectrum:
        """Return this noise weighted by its spectrum: the most powerful test of a right model."""
        signals = [signal._replace(weighting_variance=signal.variance) for signal in self.signals]
        return self._replace(signals=signals)


def simulate_once(experiment: Experiment, values: Mapping[str, float]) -> Array:
    """Return the output at `values`, of shape (signals, time), or raise `SimulationError`."""
    outputs, failures = experiment.run(values)
    if failures:
        raise SimulationError(next(iter(failures.values())))
    if not np.isfinite(experiment.compute_residual(outputs)).all():
        raise SimulationError(
            "The simulation diverges at the starting values. Choose a start nearer the solution.",
            ErrorCode.DIVERGED,
        )
    return outputs[0]


def estimate_spectrum(
    experiment: Experiment, values: Mapping[str, float], is_colored: bool = True
) -> NoiseSpectrum:
    """Return the noise that the residual would have if the model were right at `values`.

    The experiment must be in the cosine basis. Unless `is_colored`, its sensors' noise is white.
    """
    output = simulate_once(experiment, values)
    noise = ExperimentNoise(experiment, values, experiment.compute_sample_residuals(output))
    shapes = [experiment.join(noise.shapes)]
    for model, scale in experiment.variants:
        change = np.nan_to_num(experiment.run(values, model).values - output)
        shapes.append(experiment.project(change * scale))
    sensors = [s if is_colored else SignalNoise(s.std, s.degrees_of_freedom) for s in noise.sensors]
    signals = [compute_signal_spectrum(noise, k, sensor) for k, sensor in enumerate(sensors)]
    return NoiseSpectrum(signals, np.vstack(shapes))


def compute_signal_spectrum(
    noise: ExperimentNoise, index: int, sensor: SignalNoise
) -> SignalSpectrum:
    """Return the spectrum of the channel at `index`, with this `sensor` noise and the inputs'."""
    basis, spacing = noise.experiment.bases[index], noise.input_spacing
    sensor_spectrum = partial(sensor.compute_spectrum, spacing=basis.spacing)
    parts = [_compute_cell_spectrum(basis, basis.spacing, sensor_spectrum)]
    noises, sample_variance, input_bias = [sensor], sensor.std**2, np.zeros(basis.count)
    for name, source in noise.sources.items():
        # A response that has not died out by the end of the record ripples its transform.
        gain = convolve1d(abs(source.transfer[0, index]) ** 2, [0.25, 0.5, 0.25], mode="nearest")
        grid = np.linspace(0, 0.5 / spacing, len(gain))
        power = gain * source.noise.compute_spectrum(grid, spacing)
        interpolate: Callable[..., Any] = partial(np.interp, xp=grid, fp=power)
        parts.append(_compute_cell_spectrum(basis, spacing, interpolate))
        input_bias += parts[-1] / np.maximum(noise.compute_input_snr(name, basis.frequencies), 1)
        noises.append(source.noise)
        sample_variance += power.mean()
    # The steady stretch shows correlated noise at a frequency by the cycles that it holds.
    steady_count = int((basis.channel.time <= noise.steady_until).sum())
    cycles = steady_count * 2 * basis.frequencies * basis.spacing
    uncertainty = sum(
        part**2 / np.maximum(one.degrees_of_freedom, cycles if one.colored else 0)
        for part, one in zip(parts, noises, strict=True)
    )
    variance = np.sum(parts, axis=0)
    with np.errstate(divide="ignore"):
        degrees_of_freedom = variance**2 / uncertainty  # Satterthwaite
    input_variance = variance - parts[0]
    long_run_variance = parts[0].max() * compute_t_inflation(sensor.degrees_of_freedom) ** 2
    return SignalSpectrum(
        variance,
        input_variance,
        degrees_of_freedom,
        sensor,
        float(np.sqrt(sample_variance)),
        input_variance + long_run_variance,
        input_bias,
    )


def remove_linear_nuisances(spectrum: NoiseSpectrum, residual: Array) -> Array:
    """Return a residual's coefficients, less the most likely amount of each linear nuisance."""
    if not (count := len(spectrum.shapes)):
        return residual
    weights = np.concatenate([signal.variance for signal in spectrum.signals]) ** -0.5
    basis, design = np.linalg.qr((spectrum.shapes * weights).T)
    design = np.vstack([design, np.eye(count)])  # each amount has a standard normal prior
    target = np.r_[(residual * weights) @ basis, np.zeros(count)]
    bounds = (-MAX_NUISANCE_SCORE, MAX_NUISANCE_SCORE)
    return residual - optimize.lsq_linear(design, target, bounds, "bvls").x @ spectrum.shapes


def remove_shapes(experiment: Experiment, values: Mapping[str, float]) -> Experiment:
    """Return `experiment` with the most likely amount of each linear nuisance out of its data."""
    residuals = experiment.compute_sample_residuals(simulate_once(experiment, values))
    noise = ExperimentNoise(experiment, values, residuals)
    stds = np.repeat([sensor.std for sensor in noise.sensors], [*map(len, residuals)])
    shapes = np.hstack(noise.shapes) / stds
    information = shapes @ shapes.T + np.eye(len(shapes))  # each amount has a standard normal prior
    amounts = np.linalg.lstsq(information, shapes @ (np.concatenate(residuals) / stds))[0]
    data = experiment.data.copy(deep=True)
    for name, rows in zip(experiment.signals, noise.shapes, strict=True):
        samples = data[name].values.astype(float)
        samples[np.isfinite(samples)] += amounts @ rows
        data[name] = data[name].copy(data=samples)
    return experiment.with_data(data)


def _compute_cell_spectrum(
    basis: CosineBasis, spacing: float, spectrum: Callable[[Array], Array]
) -> Array:
    """Return the variance of each coefficient, for noise of this `spectrum` at this `spacing`.

    The mean over a cell is a low-pass filter, and what passes it is aliased to the cells' rate.
    """
    width = basis.cell_size * basis.spacing
    alias_count = int(width / spacing / 2) + 1
    aliases = abs(basis.frequencies + np.arange(-alias_count, alias_count + 1)[:, None] / width)
    is_present = aliases <= 0.5 / spacing
    is_present[alias_count] = aliases[alias_count] <= 0.5 / spacing * _NYQUIST_MARGIN
    gains = np.ones(aliases.shape)
    if basis.cell_size > 1:
        with np.errstate(divide="ignore", invalid="ignore"):
            gains = np.nan_to_num(np.sinc(aliases * width) / np.sinc(aliases * basis.spacing)) ** 2
    return (spectrum(aliases) * np.minimum(gains, 1) * is_present).sum(axis=0) * spacing / width
