"""The unknown initial state of a model whose measured inputs move before the event."""

from collections.abc import Mapping

import numpy as np
import xarray as xr

from toolkit.estimation.noise.steady import estimate_fast_noise
from toolkit.models.protocol import Array, Model

_STATE_STEP = 1e-6  # of a finite difference
_MAX_STATE_COUNT = 16
_MIN_STATE_SCORE = 5.0  # the root of the χ² that a state must be able to remove
_MAX_AMBIENT_RATIO = 5.0  # an initial offset may add this many times a signal's ambient variation
_MIN_STEADY_FRACTION = 0.02  # of an offset's effect, which the steady stretch must show
_REFERENCE_WEIGHT = 3.0  # the preference for a reference over a state, whose effect dies out


def compute_effects(
    model: Model, data: xr.Dataset, steps: Mapping[str, float], values: Mapping[str, Array] = {}
) -> Array:
    """Return what each of `steps` adds to the signals, as (parameters, signals, time).

    `values` has one value of each parameter that differs from the model's own.
    """
    columns = {name: np.full(len(steps) + 1, value) for name, value in values.items()}
    for index, (name, step) in enumerate(steps.items(), 1):
        columns.setdefault(name, np.full(len(steps) + 1, model.parameters[name].value, float))
        columns[name][index] += step
    runs = model.run(data["time"].values, [*map(str, data)], columns).values
    return np.nan_to_num(runs[1:] - runs[0])


def compute_state_shapes(
    model: Model, data: xr.Dataset, stds: Mapping[str, float], values: Mapping[str, Array]
) -> Array:
    """Return what each offset in `stds` adds at one standard deviation. See `compute_effects`."""
    effects = compute_effects(model, data, dict.fromkeys(stds, _STATE_STEP), values)
    return effects * np.reshape([*stds.values()], (-1, 1, 1)) / _STATE_STEP


def select_initial_states(model: Model, data: xr.Dataset, steady_until: float) -> dict[str, float]:
    """Return the fewest references and states whose offsets span any start off steady state.

    This is a pivoted Gram-Schmidt process: each is chosen by how much of its effect the earlier
    ones cannot give. The values of the result are their prior standard deviations.
    """
    names = [name for name, parameter in model.parameters.items() if parameter.device == "start"]
    if not names:
        return {}
    reference_errors = getattr(model, "leeway", {})
    recorded, is_steady = data.to_dataarray().values, data["time"].values <= steady_until
    ambient_ranges = _MAX_AMBIENT_RATIO * compute_ranges(recorded[:, is_steady])
    max_effects = np.minimum(ambient_ranges, compute_ranges(recorded) / 2)[:, None] + 1e-300
    sensor_stds = np.array([estimate_fast_noise(y[np.isfinite(y)]).std for y in recorded])
    noise_stds = sensor_stds[:, None] + 1e-4 * max_effects
    effects = compute_effects(model, data, dict.fromkeys(names, _STATE_STEP))
    fractions = abs(effects / max_effects).max(axis=1)
    peaks = fractions.max(axis=1)
    # An offset that shows only during the event could excuse a fault of the model.
    is_observable = fractions[:, is_steady].max(axis=1) > _MIN_STEADY_FRACTION * peaks
    is_observable &= peaks > 1e-3 * _STATE_STEP
    rows = (effects / noise_stds * np.isfinite(recorded)).reshape(len(names), -1)
    rows = rows / np.where(is_observable, peaks, np.inf)[:, None]
    weights = [_REFERENCE_WEIGHT if name in reference_errors else 1 for name in names]
    stds: dict[str, float] = {}
    while len(stds) < _MAX_STATE_COUNT:
        norms = np.linalg.norm(rows, axis=1)
        k = int((norms * weights).argmax())
        if norms[k] < _MIN_STATE_SCORE:
            break
        # Through an integrator, a very small error of a reference has a large effect.
        stds[names[k]] = max(_STATE_STEP / peaks[k], reference_errors.get(names[k], 0) / 2)
        rows = rows - np.outer(rows @ rows[k], rows[k]) / norms[k] ** 2
    return stds


def compute_ranges(signals: Array) -> Array:
    """Return the peak-to-peak range of the valid samples in each row of `signals`."""
    valid_rows = (row[np.isfinite(row)] for row in signals)
    return np.array([np.ptp(row) if len(row) else 0.0 for row in valid_rows])
