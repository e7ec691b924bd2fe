"""How the errors of a model's measured inputs reach its residuals.

Noise e on an input adds ``h ∗ e`` to every signal, where h is the model's impulse response to an
error in one sample. An error in a starting value or in a bridge adds a fixed shape of unknown size.
"""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import fft, sparse

from toolkit.estimation.channel import Channel
from toolkit.estimation.experiment import Experiment
from toolkit.estimation.noise.initial_state import compute_state_shapes, select_initial_states
from toolkit.estimation.noise.residual import is_overstated
from toolkit.estimation.noise.signal import SignalNoise, compute_noise_floor
from toolkit.estimation.noise.steady import (
    MIN_STEADY_COUNT,
    compute_band_power,
    estimate_fast_noise,
    estimate_noise_above_ambient,
    estimate_steady_noise,
    remove_ambient_variation,
)
from toolkit.models.disturbances import Disturbances, InputNoiseTerm
from toolkit.models.interpolation import estimate_sample_interval
from toolkit.models.protocol import Array, Model

# The steady samples of an output give the start, and are fitted too. Widening the start's error
# keeps them from counting twice.
_START_ERROR_INFLATION = 3.0
_MAX_PREDICTED_RATIO = 3.0  # of the inputs' variance in the steady residual, to what is observed
_PROBE_COUNT = 8  # steady samples at which that variance is predicted


class InputSource(NamedTuple):
    """An input's `noise`, and the Fourier transform of h: (runs, signals, frequencies)."""

    noise: SignalNoise
    transfer: Array


class ExperimentNoise:
    """All the noise in one experiment's residuals: that of its sensors, and that of its inputs.

    Parameters
    ----------
    experiment : Experiment
        Without its `steady_until`, that of the model's inputs applies.
    values : dict
        The parameters' values for one run or several. Further runs give derivatives.
    residuals : list of numpy.ndarray or None
        Each channel's residual in the first run. None suits an experiment that has not been
        recorded, and gives only the inputs' noise.

    Attributes
    ----------
    sensors : list of SignalNoise
        Each channel's measurement noise, from the steady stretch.
    sources : dict of InputSource
        By input.
    """

    def __init__(
        self,
        experiment: Experiment,
        values: Mapping[str, float | Array],
        residuals: list[Array] | None,
    ) -> None:
        self.experiment, self.channels = experiment, experiment.channels
        self._columns = experiment.build_request(values).parameters
        self._disturbances = disturbances = experiment.disturbances
        self.steady_until = disturbances.steady_until if disturbances else -np.inf
        if experiment.steady_until is not None:
            self.steady_until = experiment.steady_until
        self._has_ambient_variation = bool(disturbances and disturbances.has_ambient_variation)
        pairs = zip(self.channels, residuals, strict=True) if residuals else ()
        self.sensors = [self._estimate_sensor_noise(*pair) for pair in pairs]
        self.sources: dict[str, InputSource] = {}
        self.input_spacing = disturbances.spacing if disturbances else 0.0
        if disturbances and disturbances.inputs:
            self._measure_impulse_responses(disturbances)
            if residuals:
                self._discount_real_movement(disturbances, residuals)

    def _estimate_sensor_noise(self, channel: Channel, residual: Array) -> SignalNoise:
        is_steady = channel.time <= self.steady_until
        measured, residual = channel.measured.copy(), residual.copy()
        if self._has_ambient_variation:  # the slow part is the grid's, or an error in the start
            for samples in (measured, residual):
                steady_time = channel.time[is_steady]
                samples[is_steady] = remove_ambient_variation(steady_time, samples[is_steady])
        # A plant that follows ambient variation moves more than its residual does.
        is_moving = (
            is_steady.sum() >= MIN_STEADY_COUNT
            and measured[is_steady].var() > 1.2 * residual[is_steady].var()
        )
        samples = residual if is_moving else measured
        noise = estimate_steady_noise(channel.time, samples, self.steady_until)
        if channel.rms_noise_std and not is_overstated(
            channel, noise.std, noise.degrees_of_freedom
        ):
            noise = estimate_steady_noise(
                channel.time, samples, self.steady_until, channel.rms_noise_std
            )
        floor = max(compute_noise_floor(channel, 1e-9), 1e-6 * np.ptp(channel.measured))
        return noise if noise.std > floor else SignalNoise(floor)

    def _measure_impulse_responses(self, disturbances: Disturbances) -> None:
        """Find h for each input on a uniform grid, and its interpolation to each channel."""
        terms = [term for term in disturbances.errors if term.kind == "sample"]
        spacing, end = disturbances.spacing, self.experiment.time[-1]
        begin = terms[0].at - spacing
        self._grid = begin + spacing * np.arange((end - begin) / spacing + 2)
        self._fft_length = fft.next_fast_len(2 * len(self._grid), real=True)
        time = self._grid[self._grid <= end + 1e-7]
        base = self._simulate(self.experiment.model, time, self._columns)
        padding = [(0, 0), (0, 0), (0, self._fft_length - len(time))]
        for term in terms:
            response = (self._simulate(term.model, time, self._columns) - base) / term.size
            response = np.roll(np.pad(np.nan_to_num(response), padding), -1, axis=-1)
            input_time, samples, std, has_drift = disturbances.inputs[term.source]
            if self._has_ambient_variation:
                is_steady = input_time <= self.steady_until
                noise = estimate_noise_above_ambient(input_time[is_steady], samples[is_steady], std)
            else:
                noise = estimate_steady_noise(
                    input_time, samples, self.steady_until, std, has_drift
                )
            self.sources[term.source] = InputSource(noise, fft.rfft(response))
        self._interpolations = []
        for channel in self.channels:
            position = np.clip((channel.time - begin) / spacing, 0, len(self._grid) - 1.001)
            knots, rows = position.astype(int), np.arange(channel.count)
            weights = np.r_[1 - position % 1, position % 1]
            entries = weights, (np.r_[rows, rows], np.r_[knots, knots + 1])
            self._interpolations.append(
                sparse.csr_array(entries, (channel.count, self._fft_length))
            )

    def _discount_real_movement(self, disturbances: Disturbances, residuals: list[Array]) -> None:
        """Reduce the inputs' noise if the steady residual lacks it: they then really moved."""
        if self._compute_predicted_ratio(residuals) <= _MAX_PREDICTED_RATIO:
            return
        for name, source in self.sources.items():
            time, samples, std, _ = disturbances.inputs[name]
            if source.noise.colored:
                steady = samples[time <= self.steady_until]
                white = SignalNoise(std) if std else estimate_fast_noise(steady)
                self.sources[name] = source._replace(noise=white)
        if (ratio := self._compute_predicted_ratio(residuals)) > _MAX_PREDICTED_RATIO:
            for name, (noise, transfer) in self.sources.items():
                if not disturbances.inputs[name].std:
                    reduced = SignalNoise(noise.std / np.sqrt(ratio), noise.degrees_of_freedom)
                    self.sources[name] = InputSource(reduced, transfer)

    def _compute_predicted_ratio(self, residuals: list[Array]) -> float:
        """Return the variance that the inputs should give a steady residual, over what it has."""
        ratios = [0.0]
        for index, (channel, residual) in enumerate(zip(self.channels, residuals, strict=True)):
            if (count := int((channel.time <= self.steady_until).sum())) >= MIN_STEADY_COUNT:
                rows = np.zeros((_PROBE_COUNT, channel.count))
                rows[:, :count] = -1 / count
                rows[range(_PROBE_COUNT), np.linspace(0, count - 1, _PROBE_COUNT).astype(int)] += 1
                predicted = np.trace(self.compute_input_covariance({index: rows})) / _PROBE_COUNT
                ratios.append(predicted / max(residual[:count].var(), 1e-300))
        return max(ratios)

    def _simulate(self, model: Model, time: Array, columns: Mapping[str, Array]) -> Array:
        return model.run(time, self.experiment.signals, columns).values

    def compute_input_snr(self, name: str, frequencies: Array) -> Array:
        """Return the power of an input's real movement over that of its noise, at `frequencies`."""
        assert self._disturbances
        time, samples = self._disturbances.inputs[name][:2]
        spacing = estimate_sample_interval(time)
        power = compute_band_power(fft.dct(samples - samples.mean(), norm="ortho"))
        input_frequencies = np.arange(len(power)) / (2 * len(power) * spacing)
        noise_power = self.sources[name].noise.compute_spectrum(frequencies, spacing)
        return (
            np.interp(frequencies, input_frequencies, power) / np.maximum(noise_power, 1e-100) - 1
        )

    @cached_property
    def shapes(self) -> list[Array]:
        """By channel, what one standard deviation of each starting value and bridge adds."""
        time = self.experiment.time
        changes = [np.empty((0, len(self.channels), len(time)))]
        if self._disturbances:
            first_run = {name: column[:1] for name, column in self._columns.items()}
            base = self._simulate(self.experiment.model, time, first_run)
            for term in self._disturbances.errors:
                if std := self._compute_term_std(self._disturbances, term):
                    change = self._simulate(term.model, time, first_run) - base
                    changes.append(np.nan_to_num(change) * (std / term.size))
            if self._disturbances.has_unknown_start:
                model, data = self.experiment.model, self.experiment.data
                stds = select_initial_states(model, data, self._disturbances.steady_until)
                changes.append(compute_state_shapes(model, data, stds, first_run))
        rows = np.concatenate(changes)
        return [channel.project(rows[:, k]) for k, channel in enumerate(self.channels)]

    def _compute_term_std(self, disturbances: Disturbances, term: InputNoiseTerm) -> float:
        if term.kind in ("sample", "bridge"):
            return float(term.kind == "bridge")
        if term.source in self.sources:
            noise, time = self.sources[term.source].noise, disturbances.inputs[term.source].time
        elif term.source in self.experiment.signals:
            index = self.experiment.signals.index(term.source)
            noise, time = self.sensors[index], self.channels[index].time
        else:
            return 0.0
        time = time[: max((time <= term.at).sum(), 1)]
        row = time - time.mean() if term.kind == "trend" else np.ones(len(time))
        std = np.sqrt(noise.compute_covariance(row[None] / (row @ row), time, inflate=True).item())
        return float(std) * (1 if term.source in self.sources else _START_ERROR_INFLATION)

    def compute_input_covariance(self, rows: Mapping[int, Array], inflate: bool = False) -> Array:
        """Return the covariance that the inputs give to sums of residuals, weighted by `rows`.

        `rows` has the weights of some channels, by index.
        """
        count = len(next(iter(rows.values())))
        total = np.zeros((count, count))
        if self.sources:
            spectra = {k: fft.rfft(row @ self._interpolations[k]) for k, row in rows.items()}
            for noise, transfer in self.sources.values():
                # The adjoint of the convolution gives each sum's weights on the input's samples.
                adjoint = sum(spectrum * transfer[0, k].conj() for k, spectrum in spectra.items())
                weights = fft.irfft(adjoint, self._fft_length)[:, : len(self._grid)]
                total += noise.compute_covariance(weights, self._grid, inflate)
        return total

    def draw_input_effect(self, random: np.random.Generator) -> Array:
        """Return what one draw of the inputs' noise adds to the residual vector."""
        frequencies = fft.rfftfreq(self._fft_length, self.input_spacing)
        spectra = np.zeros((len(self.channels), len(frequencies)), complex)
        for noise, transfer in self.sources.values():
            white = fft.rfft(random.normal(size=len(self._grid)), self._fft_length)
            power = noise.compute_spectrum(frequencies, self.input_spacing)
            spectra += transfer[0] * white * np.sqrt(power)
        responses = fft.irfft(spectra, self._fft_length)
        pairs = zip(self._interpolations, responses, strict=True)
        return np.concatenate([interpolation @ response for interpolation, response in pairs])

    def compute_covariance(self, rows: Sequence[Array], sensors: Sequence[SignalNoise]) -> Array:
        """Return the inflated covariance of such sums over all channels, with these `sensors`."""
        total = self.compute_input_covariance(dict(enumerate(rows)), inflate=True)
        for channel, noise, row in zip(self.channels, sensors, rows, strict=True):
            total += noise.compute_covariance(row, channel.time, inflate=True)
        return total

    def compute_input_variance(self, index: int) -> float:
        """Return the variance that the inputs give to one sample of a channel."""
        count = self.channels[index].count
        rows = np.zeros((2, count))
        rows[0, -1] = rows[1, count // 2] = 1
        return float(np.trace(self.compute_input_covariance({index: rows}))) / 2

    def compute_noise_moments(
        self, stds: Sequence[float], steps: Array
    ) -> list[tuple[Array, float]]:
        """Return ``E[D·Dᵀ]`` for each input, with the degrees of freedom of its noise.

        The first row of D is what that noise adds to the residuals, over `stds`. The others are
        its derivatives by the parameters, which the runs after the first moved by `steps`.
        """
        moments = []
        for noise, transfer in self.sources.values():
            transfer = np.broadcast_to(transfer, (1 + len(steps), *transfer.shape[1:]))
            responses = np.roll(fft.irfft(transfer, self._fft_length), 1, axis=-1)
            responses = responses[..., : len(self._grid)]
            responses[1:] = (responses[1:] - responses[0]) / steps[:, None, None]
            total = np.zeros((len(responses), len(responses)))
            for index, (channel, std) in enumerate(zip(self.channels, stds, strict=True)):
                # A lag of the response reaches only the samples that are at least that late.
                rows = responses[:, index] * np.sqrt(np.linspace(1, 0, len(self._grid)))
                total += noise.compute_covariance(rows, self._grid) * channel.count / std**2
            moments.append((total, noise.degrees_of_freedom))
        return moments
