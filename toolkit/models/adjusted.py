"""Models that wrap another: with other defaults or names, or seen through imperfect sensors."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cache, cached_property
from typing import Any, Self

import numpy as np

from toolkit.compute import compile_with_numba
from toolkit.errors import check_names
from toolkit.models.disturbances import Disturbances
from toolkit.models.fingerprint import compute_model_fingerprint
from toolkit.models.protocol import (
    Array,
    Batch,
    Model,
    Parameter,
    as_number,
    check_limits,
    check_signals,
    count_runs,
)

_FORWARDED_ATTRIBUTES = ("precision", "lanes", "any_order", "start_time")
_CURVATURE_HALF_WIDTH = 0.04  # s on either side for y″: half of a slow meter's averaging window


class Wrapper:
    """The base of a Model that runs another one, `model`."""

    model: Model

    def __getattr__(self, name: str) -> Any:
        if name not in _FORWARDED_ATTRIBUTES:
            raise AttributeError(name)
        return getattr(self.model, name)

    @cached_property
    def disturbances(self) -> Disturbances | None:
        """The inner model's disturbances, with each perturbed model wrapped as this one is."""
        inner = getattr(self.model, "disturbances", None)
        return inner.wrap(self._wrap_model) if inner else None

    def _wrap_model(self, model: Model) -> Self:
        wrapper = copy.copy(self)
        wrapper.model = model
        return wrapper


class AdjustedModel(Wrapper):
    """Any model with other default values, or seen through sensors that can be fitted.

    A signal y is recorded as ``gain·(y + smoothing·y″/2)(t − delay) + offset``.

    Parameters
    ----------
    model : Model
        The model to wrap.
    defaults : dict, optional
        Values in place of the model's own.
    offsets : list of str
        Signals that get a parameter such as ``SM1.p.offset``, in the signal's unit, from 0.
    gains : list of str
        Signals that get a parameter such as ``SM1.efd.gain``, from 1.
    delays : list of str
        Signals that get a parameter such as ``SM1.p.delay``, in seconds, from 0.
    smoothings : list of str
        Signals that get a parameter such as ``SM1.p.smoothing``, from 0. It is the variance of the
        meter's averaging window, in s²: a mean over T seconds has T²/12.
    """

    def __init__(
        self,
        model: Model,
        defaults: Mapping[str, float] | None = None,
        offsets: Sequence[str] = (),
        gains: Sequence[str] = (),
        delays: Sequence[str] = (),
        smoothings: Sequence[str] = (),
    ) -> None:
        self.model, self.signals = model, model.signals
        self._sensors: dict[str, Parameter] = {}
        signals_by_kind = {
            "offset": offsets,
            "gain": gains,
            "delay": delays,
            "smoothing": smoothings,
        }
        for kind, signals in signals_by_kind.items():
            for signal in signals:
                check_signals(model, [signal])
                name, unit = f"{signal}.{kind}", model.signals.get(signal, "")
                self._sensors[name] = Parameter(
                    float(kind == "gain"),
                    {"offset": unit, "gain": "", "delay": "s", "smoothing": "s²"}[kind],
                    f"{kind.capitalize()} of {signal}",
                    {"gain": (0.5, 2.0), "delay": (-0.5, 0.5), "smoothing": (0, 0.002)}.get(kind),
                    symbol=name,
                    device="sensor",
                    moves_time=kind in ("delay", "smoothing"),
                )
        self.parameters = dict(model.parameters) | self._sensors
        check_names("parameter", defaults or {}, self.parameters)
        self.defaults = {name: as_number(name, value) for name, value in (defaults or {}).items()}
        for name, value in self.defaults.items():
            check_limits(name, self.parameters[name], value)
            self.parameters[name] = replace(self.parameters[name], value=value)

    def run(self, time: Array, signals: Sequence[str], parameters: Mapping[str, Array]) -> Batch:
        """Run the inner model, and pass its signals through the sensors.

        Runs that differ only in their sensors are simulated once.

        Parameters
        ----------
        time : numpy.ndarray
            The sorted times, in seconds.
        signals : list of str
            The signals to return.
        parameters : dict of numpy.ndarray
            Each changed parameter's value in each run.

        Returns
        -------
        Batch
            The values, of shape (runs, signals, time).
        """
        run_count = count_runs(parameters)
        columns = {name: np.full(run_count, value) for name, value in self.defaults.items()}
        columns |= parameters
        sensors = {name: columns.pop(name) for name in self._sensors if name in columns}
        values, failures = _run_distinct_sets(self.model, time, signals, columns, run_count)
        for row, signal in enumerate(signals):
            delay, smoothing = (sensors.get(f"{signal}.{key}") for key in ("delay", "smoothing"))
            if delay is not None or smoothing is not None:
                has_input_noise = bool(getattr(self.model, "disturbances", None))
                values[:, row] = _apply_meter(
                    time, values[:, row], delay, smoothing, has_input_noise
                )
            if (gain := sensors.get(f"{signal}.gain")) is not None:
                values[:, row] *= gain[:, None]
            if (offset := sensors.get(f"{signal}.offset")) is not None:
                values[:, row] += offset[:, None]
        return Batch(values, failures)

    def knots(self, time: Array, signals: Sequence[str], names: Sequence[str]) -> Any:
        """Return the time grid behind the inner model's output.

        Parameters
        ----------
        time : numpy.ndarray
            The sorted times, in seconds.
        signals : list of str
            The requested signals.
        names : list of str
            The parameters that vary.

        Returns
        -------
        list of numpy.ndarray or None
            The pieces of the grid, or None if there is none. See `Model`.
        """
        knots, changed = getattr(self.model, "knots", None), [*names, *self.defaults]
        if not knots or any(k in self._sensors and self._sensors[k].moves_time for k in changed):
            return None
        return knots(time, signals, [k for k in changed if k not in self._sensors])

    def fingerprint(self) -> str:
        """Identify the model for checkpoints.

        Returns
        -------
        str
            Text that changes whenever the inner model or an adjustment does.
        """
        sensors = {name: name.rpartition(".")[0] for name in self._sensors}
        return repr((compute_model_fingerprint(self.model), self.defaults, sensors))


class RenamedModel(Wrapper):
    """A `model` as one of several in a fit. `names` maps some of its parameters to other names.

    Parameters that get the same name move together. With `exact`, a fit takes the model's recorded
    inputs as free of noise, which is quicker.
    """

    def __init__(self, model: Model, names: Mapping[str, str], exact: bool = False) -> None:
        self.model, self.signals = model, model.signals
        self._outer_names = {name: names.get(name, name) for name in model.parameters}
        self.parameters = {
            outer: model.parameters[name] for name, outer in self._outer_names.items()
        }
        if exact:
            self.disturbances = None

    def run(self, time: Array, signals: Sequence[str], parameters: Mapping[str, Array]) -> Batch:
        """Run the inner model. See `Model.run`."""
        check_names("parameter", parameters, self.parameters)
        inner = {
            k: parameters[outer] for k, outer in self._outer_names.items() if outer in parameters
        }
        return self.model.run(time, signals, inner)

    def knots(self, time: Array, signals: Sequence[str], names: Sequence[str]) -> Any:
        """Return the inner model's grid. See `Model`."""
        knots = getattr(self.model, "knots", None)
        return knots and knots(
            time, signals, [k for k, v in self._outer_names.items() if v in names]
        )

    def fingerprint(self) -> str:
        """Return text that changes whenever the inner model or a name does."""
        is_exact = self.disturbances is None
        return repr((compute_model_fingerprint(self.model), self._outer_names, is_exact))


def with_exact_inputs(model: Model) -> Model:
    """Return `model` such that a fit takes its recorded inputs, if any, as free of noise."""
    return RenamedModel(model, {}, exact=True) if getattr(model, "disturbances", None) else model


def _run_distinct_sets(
    model: Model,
    time: Array,
    signals: Sequence[str],
    parameters: Mapping[str, Array],
    run_count: int,
) -> Batch:
    """Return the batch of all runs, where those with equal parameters are simulated once."""
    table = np.transpose([np.zeros(run_count), *parameters.values()])  # never without a column
    distinct_rows, row_indices = np.unique(table, axis=0, return_inverse=True)
    if len(distinct_rows) == run_count:
        return model.run(time, signals, parameters)
    columns = dict(zip(parameters, np.ascontiguousarray(distinct_rows.T[1:]), strict=True))
    values, failures = model.run(time, signals, columns)
    failures = {run: failures[row] for run, row in enumerate(row_indices) if row in failures}
    return Batch(values[row_indices], failures)


def _apply_meter(
    time: Array, values: Array, delay: Array | None, smoothing: Array | None, has_input_noise: bool
) -> Array:
    """Return each row y of `values` as ``(y + smoothing·y″/2)(t − delay)``.

    Outside the record, its first or last value holds. High-frequency noise from played-in signals
    is not shifted: interpolation would smooth it most at half a sample, and bias the delay there.
    """
    is_distinct = np.r_[True, np.diff(time) > 1e-7]
    delays, variances = (np.zeros(len(values)) if x is None else x for x in (delay, smoothing))
    if is_distinct.sum() < 4 or not (delays.any() or variances.any()):
        return values
    smooth = np.nan_to_num(values)
    if has_input_noise:
        smooth = smooth - _extract_high_frequency_noise(smooth)
    knots = time[is_distinct]
    half_width = max(_CURVATURE_HALF_WIDTH, float(np.median(np.diff(knots))))
    rows = np.ascontiguousarray(smooth if is_distinct.all() else smooth[:, is_distinct])
    weights = variances / (2 * half_width**2)
    return values - smooth + _compile_meter()(knots, rows, time, delays, weights, half_width)


def _extract_high_frequency_noise(rows: Array) -> Array:
    """Return `rows` after a fourth-order high pass, less the transients that exceed the noise."""
    from scipy.ndimage import convolve1d, gaussian_filter1d

    high_passed = rows - gaussian_filter1d(rows, 2.0, mode="nearest")
    high_passed -= gaussian_filter1d(high_passed, 2.0, mode="nearest")
    local_power = convolve1d(high_passed**2, np.hanning(9) / 4, mode="nearest")
    # The geometric mean is hardly raised by a transient.
    noise_power = np.exp(np.log(local_power + 1e-30).mean(axis=1, keepdims=True))
    return high_passed / (1 + np.square(np.square(local_power / (12 * noise_power))))


@cache
def _compile_meter() -> Any:
    return compile_with_numba(_smooth_and_delay)  # on first use, because importing numba is slow


def _smooth_and_delay(
    knots: Array, rows: Array, time: Array, delays: Array, weights: Array, half_width: float
) -> Array:
    """Add a weighted second difference to each row, and evaluate it at `time` less its delay.

    The evaluation is by cubic Hermite interpolation, which is differentiable in the delay.
    """
    count = len(knots)
    out, slopes = np.empty((len(rows), len(time))), np.empty(count)
    indices = np.arange(count) * 1.0
    # The fractional indices of the second difference's outer points.
    before = np.interp(knots - half_width, knots, indices)
    after = np.interp(knots + half_width, knots, indices)
    gaps = knots[1:] - knots[:-1]
    for row in range(len(rows)):
        raw, y = rows[row], rows[row].copy()
        for k in range(count if weights[row] else 0):
            i, j = min(int(before[k]), count - 2), min(int(after[k]), count - 2)
            left = raw[i] + (before[k] - i) * (raw[i + 1] - raw[i])
            right = raw[j] + (after[k] - j) * (raw[j + 1] - raw[j])
            y[k] += weights[row] * (left + right - 2 * raw[k])
        for k in range(count):
            i, j = max(k - 1, 0), min(k + 1, count - 1)
            slopes[k] = (y[j] - y[i]) / (knots[j] - knots[i])
        k = 0
        for sample in range(len(time)):
            t = min(max(time[sample] - delays[row], knots[0]), knots[-1])
            while k < count - 2 and knots[k + 1] <= t:
                k += 1
            s, change = (t - knots[k]) / gaps[k], y[k + 1] - y[k]
            start_excess = gaps[k] * slopes[k] - change
            end_excess = gaps[k] * slopes[k + 1] - change
            out[row, sample] = y[k] + s * (
                change + (1 - s) * ((1 - s) * start_excess - s * end_excess)
            )
    return out
