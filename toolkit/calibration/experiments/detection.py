"""Detect events in a recording.

`find_onset` needs no model, and gives the first change of any kind. `MatchedFilter` looks for the
model's response to one particular event, and gives its time to a fraction of a sample.
"""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr
from numpy.lib.stride_tricks import sliding_window_view
from scipy.signal import find_peaks, lfilter, oaconvolve
from scipy.special import ndtri

from toolkit.estimation.noise.steady import estimate_fast_noise
from toolkit.models.interpolation import estimate_sample_interval
from toolkit.models.protocol import Array

# The scan for candidates
_MIN_SCORE = 8.0  # response over ambient variation, whose tails are heavier than normal
_MAX_HALF_WIDTH = 8.0  # s on each side of a time, in which even a governor has responded
_MIN_HALF_WIDTH_COUNT = 3  # samples on each side
_MIN_SPACING = 0.002  # s: faster samples are averaged to this, which bounds the cost of a window
_MAX_RATIO = 2.0  # times the model's response: a signal that moves further is no better evidence
_RATIO_TOLERANCE = 4.0  # the factor within which a response has the model's size
_MISMATCH_WEIGHT = 0.25  # of a response of another size or sign, which a wrong setting can cause
_MIN_SHAPE_FRACTION = 0.5  # of the movement in a window, which the model's response must explain
_MAX_CANDIDATE_COUNT = 12  # for one width
_COARSE_SHIFT_COUNT = 25

# The refinement of one candidate
_MAX_AR_ORDER, _SAMPLES_PER_AR_LAG, _MAX_AR_SAMPLE_COUNT = 24, 12, 6000
_SIZE_STD = 0.5  # relative error of the model's response
_GROWTH_STD = 0.3  # of its growth over a window
_SPEED_STD = 0.2  # of its time constants and its frequencies
_TIME_BIAS = 0.01  # of a window's width: how far the model's other errors move the time
_BASELINE_WIDTHS = 3  # before the event, which determine the linear trend
_FINE_SHIFT_COUNT = 97


class _Change(NamedTuple):
    """A change of one signal, which began at `start` and is certain at `confirmed`, in seconds."""

    confirmed: float
    start: float
    spacing: float
    search_start: float

    @property
    def rise_time(self) -> float:
        return self.confirmed - self.start


def find_onset(
    signals: Iterable[xr.DataArray], allow_ambient: bool = False
) -> tuple[float, float] | None:
    """Return the end of the steady stretch and the start of the first change, in seconds.

    With `allow_ambient`, slow variation that is followed by a jump belongs to the steady stretch.
    The result is None if no signal changes.
    """
    valid_signals = (signal.dropna("time") for signal in signals)
    series = [(signal["time"].values, signal.values) for signal in valid_signals]
    onset = _find_gradual_onset(series)
    jump = _find_jump(series) if allow_ambient else None
    return jump if jump and (onset is None or jump[0] > onset[0] + 1) else onset


def _find_gradual_onset(series: Sequence[tuple[Array, Array]]) -> tuple[float, float] | None:
    """Return `find_onset` from the first departure of each of `series`, pairs of time and value."""
    detections = [
        (time, values, change)
        for time, values in series
        if len(time) >= 20 and (change := _find_change(time, values))
    ]
    if not detections:
        return None
    # A small, slow drift before another signal changes abruptly is ambient variation.
    fastest = min((change for _, _, change in detections), key=lambda c: (c.rise_time, c.start))
    changes = [
        change
        for time, values, change in detections
        if change.rise_time <= max(1, 5 * fastest.rise_time)
        or np.ptp(values[time < fastest.start]) > 0.3 * np.ptp(values)
    ]
    first = min(changes)
    earliest_start = first.start - 2 * first.rise_time - first.spacing
    start = min(change.start for change in changes if change.start > earliest_start)
    margin = max(first.confirmed - start, 0) + 2 * first.spacing
    return start - min(margin, (start - first.search_start) / 4), start


def _find_change(time: Array, values: Array) -> _Change | None:
    """Return the first departure of `values` beyond their noise and 5 % of the range."""
    filtered = _remove_spikes(values)
    filtered = filtered - filtered[0]
    counts = np.arange(1, len(filtered) + 1)
    running_mean = np.cumsum(filtered) / counts
    running_std = np.sqrt(np.maximum(np.cumsum(filtered**2) / counts - running_mean**2, 0))
    past = np.maximum(counts * 2 // 3, 4)  # the baseline is the first two thirds of the past
    threshold = max(5 * estimate_fast_noise(values).std, 0.05 * np.ptp(filtered))
    has_departed = abs(filtered - running_mean[past]) > np.maximum(threshold, 6 * running_std[past])
    if not has_departed[5:].any():
        return None
    last = 6 + int(has_departed[5:].argmax())
    first = max(last - 2000, 0)
    time, values = time[first : last + 1], values[first : last + 1]
    # The start is the corner of the step, ramp or parabola that fits best up to the departure.
    corners = (time[1:] + time[:-1])[max(len(time) - 400, 1) :] / 2
    best = (0.0, corners[-1])
    for power in (0, 1, 2):
        shapes = np.maximum(time - corners[:, None], 0) ** power * (time > corners[:, None])
        shapes -= shapes.mean(axis=1, keepdims=True)
        explained = (shapes @ values) ** 2 / ((shapes**2).sum(axis=1) + 1e-300)
        best = max(best, (explained.max(), corners[explained.argmax()]))
    return _Change(float(time[-1]), float(best[1]), float(np.median(np.diff(time))), float(time[0]))


def _find_jump(series: Sequence[tuple[Array, Array]]) -> tuple[float, float] | None:
    """Return the times before and in the first jump, if only ambient variation precedes it.

    A jump is a tenth of a signal's range within 0.1 s, and five times any earlier such change.
    Ambient variation is at most half of each signal's range.
    """
    series = [(time[1:-1], _remove_spikes(values)) for time, values in series if len(time) >= 60]
    jumps = []
    for time, values in series:
        spacing = float(np.median(np.diff(time)))
        lag = int(np.clip(0.1 / (spacing or 1), 2, len(time) // 20))
        changes = abs(values[lag:] - values[:-lag])
        earlier_max = np.maximum.accumulate(changes)[9 * lag : -lag]
        is_jump = changes[10 * lag :] > np.maximum(5 * earlier_max, 0.1 * np.ptp(values))
        if is_jump.any():
            jumps.append((time[10 * lag + is_jump.argmax()], lag * spacing))
    if not jumps:
        return None
    start, duration = min(jumps)
    for time, values in series:
        if time[0] <= start and np.ptp(values[time <= start]) > np.ptp(values) / 2:
            return None
    return float(start - duration), float(start + duration / 2)


def _remove_spikes(values: Array) -> Array:
    return np.median(sliding_window_view(values, 3), axis=1)


class EventMatch(NamedTuple):
    """How the recording agrees with the model's response, in the `width` s on each side of `at`.

    `shape` is the share of the movement that has the model's shape. `strength` is the square of the
    response over the ambient variation, less what has another shape, size or sign. `ratios` has the
    recorded response over the model's for each signal that moves, the clearest first.
    """

    at: float
    width: float
    shape: float
    strength: float
    ratios: dict[str, float]


class _FilterChannel:
    """A recorded `signal`, also resampled on `grid`, and the model's `response` by its delay."""

    def __init__(self, signal: xr.DataArray, grid: Array, response: xr.DataArray) -> None:
        signal = signal.dropna("time")
        self.time, self.samples = signal["time"].values, signal.values
        self.resampled = np.interp(grid, self.time, self.samples)
        self.spacing = estimate_sample_interval(self.time)
        self._response = response["time"].values, response.values
        steps, span = abs(np.diff(self.samples)), np.ptp(self.samples)
        resolution = steps[steps > 0].min(initial=span / 50)  # of a recorder that rounds
        self.noise_std = max(
            estimate_fast_noise(self.samples).std, resolution / np.sqrt(12), 1e-5 * span
        )

    def interpolate_response(self, delay: Array) -> Array:
        """Return the model's response at each `delay` after the event, in seconds."""
        return np.interp(delay, *self._response) * (delay > 0)

    def fit_whitening_filter(self, steady_until: float) -> Array:
        """Return the taps of an autoregressive filter that whitens the ambient variation."""
        steady = self.samples[self.time < steady_until][-_MAX_AR_SAMPLE_COUNT:]
        if not (order := min(_MAX_AR_ORDER, len(steady) // _SAMPLES_PER_AR_LAG)):
            return np.array([1 / self.noise_std])
        rows = sliding_window_view(steady - steady.mean(), order + 1)[:, ::-1]
        # The ridge term keeps the filter of a smooth signal from amplifying its noise.
        ridge = len(rows) * (self.noise_std / 2) ** 2 * np.eye(order)
        past = rows[:, 1:]
        taps = np.r_[1, -np.linalg.solve(past.T @ past + ridge, past.T @ rows[:, 0])]
        return taps / max(np.sqrt(np.mean((rows @ taps) ** 2)), self.noise_std)

    def compute_log_likelihood(
        self, taps: Array, ratio: float, times: Array, limits: tuple[float, float]
    ) -> Array:
        """Return the log-likelihood of each of the event's `times`, from samples within `limits`.

        The signal moves about `ratio` times as far as the model, and `taps` whiten it. A linear
        trend, and errors in the size, growth and speed of the response, are marginalised.
        """
        centre, width = times.mean(), np.ptp(times)
        window = np.clip([centre - _BASELINE_WIDTHS * width, centre + width], *limits)
        first, last = np.searchsorted(self.time, window)
        begin = max(first - len(taps), 0)  # the filter settles on the samples before the window
        time, skip = self.time[begin:last], max(first - begin, len(taps) - 1)
        if len(time) - skip < 5:
            return np.zeros(len(times))
        trend_basis = np.linalg.qr(np.vander(time[skip:] - centre, 2))[0]

        def whiten(values: Array) -> Array:
            white = lfilter(taps, 1, values)[..., skip:]
            return white - white @ trend_basis @ trend_basis.T

        delay = time - times[:, None]
        response, faster, slower = (
            ratio * self.interpolate_response(speed * delay) for speed in (1, 1.02, 0.98)
        )
        error_shapes = [
            _SIZE_STD * response,
            _GROWTH_STD * response * delay / width,
            _SPEED_STD * (faster - slower) / 0.04,
        ]
        errors = whiten(np.stack(error_shapes, axis=1))
        residual = whiten(self.samples[begin:last] - self.samples[begin] - response)
        information = errors @ errors.transpose(0, 2, 1) + np.eye(len(error_shapes))
        projection = errors @ residual[..., None]
        explained = (projection * np.linalg.solve(information, projection)).sum(axis=(1, 2))
        chi2 = (residual**2).sum(axis=1) - explained
        inflation = max(chi2.min() / residual.shape[1], 1.0)  # a signal that fits badly counts less
        return -(chi2 / inflation + np.linalg.slogdet(information)[1]) / 2


class MatchedFilter:
    """The search for one event in `recorded` signals, given the model's `responses` to it.

    About each candidate time, every signal is fitted by a straight line plus a multiple of the
    response. That multiple is divided by how much it varies over the whole recording, which is the
    signal's ambient variation. A signal counts only as far as the model expects the event to move
    it. Windows of several widths are tried, since a response may be fast or slow.

    The time of a response is counted from the event. The cost is linear in the recording's length.
    """

    def __init__(self, recorded: xr.Dataset, responses: xr.Dataset) -> None:
        if (count := int(_MIN_SPACING / estimate_sample_interval(recorded["time"].values))) > 1:
            recorded = recorded.coarsen(time=count, boundary="trim").mean()
        time = recorded["time"].values
        self.spacing = max(
            estimate_sample_interval(time), np.ptp(time) / (4 * len(time))
        )  # gaps are filled
        self._grid = np.arange(time[0], time[-1], self.spacing)
        self._channels = {
            str(name): _FilterChannel(signal, self._grid, responses[name])
            for name, signal in recorded.items()
            if signal.count() > 2 * _MIN_HALF_WIDTH_COUNT and signal.max() > signal.min()
        }
        self._ambient_stds: dict[float, dict[str, float]] = {}  # by width and signal
        self._evidence: dict[float, Array] = {}  # the squared score at each time, by width
        count = _MIN_HALF_WIDTH_COUNT
        while count * self.spacing <= get_max_half_width(time):
            self._scan_width(count)
            count *= 2

    def _scan_width(self, count: int) -> None:
        """Score every time of the grid, by the `count` samples on each side of it."""
        width, delay = count * self.spacing, (np.arange(-count, count) + 0.5) * self.spacing
        evidence, stds = np.zeros(len(self._grid) - count + 1), {}
        for name, channel in self._channels.items():
            shape = _remove_trend(delay, channel.interpolate_response(delay))
            size = np.linalg.norm(shape)
            if not size or width < 0.9 * _MIN_HALF_WIDTH_COUNT * channel.spacing:
                continue
            deviation = channel.resampled - np.median(channel.resampled[:count])
            output = oaconvolve(np.r_[np.zeros(count), deviation], shape[::-1] / size, "valid")
            stds[name] = std = max(np.median(abs(output)) / ndtri(0.75), channel.noise_std)
            evidence += _compute_evidence(output / std, size / std)
        self._ambient_stds[width], self._evidence[width] = stds, evidence

    def find_candidates(self, earliest: float) -> list[EventMatch]:
        """Return the significant matches from `earliest` on. An event has one for each width."""
        first, matches = int(np.searchsorted(self._grid, earliest)), []
        for width, evidence in self._evidence.items():
            row = np.r_[0, evidence[first:], 0]
            peaks, _ = find_peaks(row, _MIN_SCORE**2, distance=round(width / self.spacing))
            peaks = peaks[np.argsort(-row[peaks])[:_MAX_CANDIDATE_COUNT]] + first - 1
            matches += [self._find_match(self._grid[k] - self.spacing / 2, width) for k in peaks]
        return [match for match in matches if match.shape > _MIN_SHAPE_FRACTION]

    def _find_match(self, centre: float, width: float) -> EventMatch:
        """Return the best match within half a `width` of `centre`."""
        times = centre + width * np.linspace(-0.5, 0.5, _COARSE_SHIFT_COUNT)
        rows = {}
        for name, std in self._ambient_stds[width].items():
            channel = self._channels[name]
            window = slice(*np.searchsorted(channel.time, [centre - width, centre + width]))
            if len(time := channel.time[window]) <= _MIN_HALF_WIDTH_COUNT:
                continue
            deviation = _remove_trend(time, channel.samples[window]) / std
            shapes = _remove_trend(time, channel.interpolate_response(time - times[:, None])) / std
            sizes = np.linalg.norm(shapes, axis=1) + 1e-12
            scores = shapes @ deviation / sizes
            noise_energy = len(time) * (channel.noise_std / std) ** 2
            energy = np.maximum(deviation @ deviation - noise_energy, scores**2) + 1e-12
            rows[name] = [
                _compute_evidence(scores, sizes),
                scores / sizes,
                scores**2 / energy,
                sizes,
            ]
        table = np.reshape([*rows.values()], (len(rows), 4, _COARSE_SHIFT_COUNT))
        best = int(table[:, 0].sum(axis=0).argmax())
        evidence, ratios, explained, sizes = table[..., best].T
        has_model_size = (ratios > 1 / _RATIO_TOLERANCE) & (ratios < _RATIO_TOLERANCE)
        weights = explained * np.where(has_model_size, 1, _MISMATCH_WEIGHT)
        return EventMatch(
            at=float(times[best]),
            width=width,
            shape=float(evidence @ explained / (evidence.sum() or 1)),
            strength=float((np.minimum(abs(ratios), _MAX_RATIO) * sizes) ** 2 @ weights),
            ratios={
                name: float(ratio)
                for score, name, ratio in sorted(zip(evidence, rows, ratios, strict=True))[::-1]
                if score > _MIN_SCORE**2 / (2 * len(rows))
            },
        )

    def refine_time(
        self, match: EventMatch, steady_until: float, other_times: Sequence[float]
    ) -> tuple[float, float]:
        """Return the time of `match` and its standard error, in seconds.

        The time is the mean of its likelihood, from samples clear of the events at `other_times`.
        A wide window has more samples, and a narrow one depends less on the model, so the window
        is narrowed for as long as the time stays precise.
        """
        limits = (
            max(((at + match.at) / 2 for at in other_times if at < match.at), default=-np.inf),
            min((at for at in other_times if at > match.at), default=np.inf),
        )
        taps = {name: c.fit_whitening_filter(steady_until) for name, c in self._channels.items()}
        best_time, best_variance = match.at, np.inf
        for width in sorted((w for w in self._evidence if w <= 2 * match.width), reverse=True):
            times = best_time + width * np.linspace(-0.5, 0.5, _FINE_SHIFT_COUNT)
            log_likelihood = np.zeros(len(times))
            for name, channel in self._channels.items():
                ratio = match.ratios.get(name, 1.0)
                log_likelihood += channel.compute_log_likelihood(taps[name], ratio, times, limits)
            weights = np.exp(log_likelihood - log_likelihood.max())
            at = float(np.average(times, weights=weights))
            variance = np.average((times - at) ** 2, weights=weights) + (_TIME_BIAS * width) ** 2
            # A narrower window that puts the event elsewhere shows an error of the model.
            contradicts = variance < (width / 8) ** 2 and (at - best_time) ** 2 > 9 * variance
            if variance < best_variance or contradicts:
                best_time, best_variance = at, variance
        return best_time, float(np.sqrt(best_variance))


def get_max_half_width(time: Array) -> float:
    """Return the half-width in seconds of the widest window, for a recording at these times."""
    return min(_MAX_HALF_WIDTH, float(np.ptp(time)) / 4)


def _compute_evidence(score: Array, expected: Array | float) -> Array:
    """Return 2·log of the likelihood ratio of a response up to `_MAX_RATIO` times `expected`."""
    amplitude = np.minimum(abs(score), _MAX_RATIO * expected)
    return amplitude * (2 * abs(score) - amplitude)


def _remove_trend(time: Array, values: Array) -> Array:
    """Return `values` less their least-squares line, along the last axis."""
    centred = time - time.mean()
    slope = values @ centred / (centred @ centred or 1)
    return values - values.mean(axis=-1, keepdims=True) - np.multiply.outer(slope, centred)
