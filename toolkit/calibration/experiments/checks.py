"""Pre-fit checks of a test's settings against its recording: signs, scales, times and the load."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np
import xarray as xr

from toolkit.calibration.experiments.curve import CurveModel, is_unsaturated
from toolkit.calibration.experiments.experiment import CalibrationExperiment
from toolkit.calibration.experiments.plants import set_operating_point
from toolkit.calibration.experiments.recording import get_stated_times
from toolkit.calibration.findings import Finding, FindingKind
from toolkit.calibration.settings import ExperimentKind, OperatingPoint
from toolkit.errors import InputError
from toolkit.estimation.noise.residual import compute_block_means
from toolkit.estimation.noise.steady import estimate_fast_noise
from toolkit.grid.events import GeneratorTrip, ReferenceStep
from toolkit.models.protocol import Array
from toolkit.models.units import get_channel_unit, get_primary_factor

_MAX_STEP_SIZES = {"voltage": 0.3, "speed": 0.2, "frequency": 0.2}  # pu
_MAX_IDLE_POWER = 0.002  # of the rating
_MIN_CORRELATION = 0.7  # from which a recording has the shape of the model's response
_MAX_SIZE_RATIO = 2.5  # wrong values on file rarely explain a larger factor
_MAX_RESPONSE_LEAD = 0.12  # s: a meter's filter and the sampling can start a response this early
_MIN_SNR = 5.0
_MIN_MODEL_MOVEMENT = 1e-3  # of its level: a model that moves less may match a constant channel
_MAX_DRIFT, _MAX_LEVEL_ERROR = 0.02, 0.1  # of a signal's range
_MAX_POINT_ERROR = 0.02  # of the apparent power: twice the usual error of a stated value

type _Problem = tuple[FindingKind, str]


class SignalComparison(NamedTuple):
    """The valid samples of one signal, `recorded` and `modelled`, and which are steady."""

    recorded: Array
    modelled: Array
    is_steady: Array

    def compute_size_ratio(self, noise_std: float = 0.0) -> float | None:
        """Return the recorded response over the model's, or None if their shapes differ.

        A response that is lost in `noise_std` has no shape.
        """
        block_size = min(10, (~self.is_steady).sum() // 10)
        recorded, modelled = (
            compute_block_means(y[~self.is_steady] - y[self.is_steady].mean(), block_size)
            for y in (self.recorded, self.modelled)
        )
        if not min(abs(recorded).max(), 10 * abs(modelled).max()) > _MIN_SNR * noise_std:
            return None
        ratio = recorded @ modelled / (modelled @ modelled)
        correlation = ratio * np.linalg.norm(modelled) / np.linalg.norm(recorded)
        return float(ratio) if abs(correlation) > _MIN_CORRELATION else None


class PointMismatch(NamedTuple):
    """The `terminal` that the recording shows, and a `text` on how the model's differs.

    `relative_error` is that difference over the unit's apparent power. It `is_unobserved` if no
    fitted signal would show it.
    """

    terminal: OperatingPoint
    text: str
    relative_error: float
    is_unobserved: bool

    @property
    def biases_estimate(self) -> bool:
        """Whether it is beyond the usual error of a stated value, and no residual would show it."""
        return self.is_unobserved and self.relative_error > _MAX_POINT_ERROR


def run_pre_fit_checks(
    experiment: CalibrationExperiment, values: Mapping[str, float]
) -> Iterator[Finding]:
    """Yield what looks wrong about a test, from its model at `values`."""
    comparisons = compare_signals(experiment, values)
    # A mistake that explains several signals replaces the warnings on their signs and scales.
    mistakes = list(_check_common_mistakes(experiment, comparisons))
    for kind, text in [*_check_conditions(experiment), *mistakes]:
        yield Finding(kind, experiment.format_message(text))
    for name, comparison in () if mistakes else comparisons.items():
        for kind, text in _check_signal(experiment, name, comparison):
            channel = experiment.prefix + name
            yield Finding(kind, experiment.format_message(text), parameters=(channel,))


def compare_signals(
    experiment: CalibrationExperiment, values: Mapping[str, float]
) -> dict[str, SignalComparison]:
    """Return each recorded signal beside the model's at `values`, if it has enough samples."""
    time, names = experiment.data["time"].values, [str(name) for name in experiment.data]
    columns = {name: np.array([x]) for name, x in experiment.select_values(values).items()}
    runs, comparisons = experiment.model.run(time, names, columns).values[0], {}
    for name, modelled in zip(names, runs, strict=True):
        recorded = experiment.data[name].values
        is_valid = np.isfinite(recorded + modelled)
        is_steady = time[is_valid] <= experiment.steady_until
        if is_steady.sum() >= 4 and (~is_steady).sum() >= 10:
            comparisons[name] = SignalComparison(recorded[is_valid], modelled[is_valid], is_steady)
    return comparisons


def is_idle(experiment: CalibrationExperiment) -> bool:
    """Return whether the unit is modelled on the grid throughout, but starts without any power."""
    return not _is_tripped(experiment) and _is_unloaded(experiment)


def _is_tripped(experiment: CalibrationExperiment) -> bool:
    trips = [event for event in experiment.events if isinstance(event, GeneratorTrip)]
    return any(trip.machine == experiment.machine for trip in trips)


def _is_unloaded(experiment: CalibrationExperiment) -> bool:
    is_online = experiment.kind in (ExperimentKind.GRID, ExperimentKind.PLAYED)
    if not experiment.machine or not is_online:
        return False
    return bool(abs(_simulate_initial_powers(experiment)).max() < _MAX_IDLE_POWER * experiment.mva)


def _simulate_initial_powers(experiment: CalibrationExperiment) -> Array:
    signals = [f"{experiment.machine}.{key}" for key in "pq"]
    return experiment.plant.run(experiment.data["time"].values[:1], signals, {}).values.ravel()


def find_swapped_powers(comparisons: Mapping[str, SignalComparison]) -> tuple[str, str] | None:
    """Return the names of a meter's P and Q, if each moves far more like the model's other one."""
    for p_name in (name for name in comparisons if name.endswith(".p")):
        q_name = p_name.removesuffix("p") + "q"
        p, q = comparisons[p_name], comparisons.get(q_name)
        if (
            q
            and len(p.recorded) == len(q.recorded)
            and all(
                np.std(signal.recorded - other.modelled)
                < np.std(signal.recorded - signal.modelled) / 2
                for signal, other in ((p, q), (q, p))
            )
        ):
            return p_name, q_name
    return None


def _check_common_mistakes(
    experiment: CalibrationExperiment, comparisons: Mapping[str, SignalComparison]
) -> Iterator[_Problem]:
    """Yield swapped powers, and a voltage step that is set up as a disturbance in the grid."""
    if pair := find_swapped_powers(comparisons):
        yield (
            FindingKind.SWAPPED_POWERS,
            f"{pair[0]} moves like the model's {pair[1]}, and the reverse. Check whether P and Q "
            "are swapped in channels, or in the file's headings.",
        )
    if estimate_missing_step(experiment, comparisons):
        yield (
            FindingKind.MISSING_STEP,
            "V and Q move the same way, so the unit moved the voltage, and not the grid. If this "
            "was a step of the voltage reference, add a ReferenceStep to events.",
        )


def estimate_missing_step(
    experiment: CalibrationExperiment, comparisons: Mapping[str, SignalComparison]
) -> float | None:
    """Return about the size in pu of a voltage step that a played-in test lacks, if it has one.

    A regulator opposes a change of the grid's voltage, so the model's Q then moves against V. In a
    step of its reference, the recorded Q moves with V.
    """
    inputs = experiment.inputs or xr.Dataset()
    if experiment.kind is not ExperimentKind.PLAYED or experiment.events or "v" not in inputs:
        return None
    name = next((name for name in comparisons if name.endswith(".q")), None)
    if name is None or "efd" in inputs:
        return None
    voltage, q = inputs["v"].dropna("time"), comparisons[name]
    is_steady = voltage["time"].values <= experiment.steady_until
    step = float(np.median(voltage.values[~is_steady]) - np.mean(voltage.values[is_steady]))
    recorded, modelled = (
        np.median(y[~q.is_steady]) - np.mean(y[q.is_steady]) for y in (q.recorded, q.modelled)
    )
    is_lasting = abs(step) > max(np.ptp(voltage.values) / 2, _MIN_SNR * voltage[is_steady].std())
    # A reversed channel would move as far as the model. Here the regulator works against the step.
    return step if is_lasting and recorded * step > 0 and modelled / recorded < -2 else None


def _check_conditions(experiment: CalibrationExperiment) -> Iterator[_Problem]:
    """Yield the stated conditions of a test that look wrong."""
    machine, plant, time = experiment.machine, experiment.plant, experiment.raw["time"].values
    if is_idle(experiment):
        yield (
            FindingKind.ZERO_POWER,
            f"{machine} is at zero power, but still on the grid, which holds its voltage. If its "
            "breaker was open, add 'offline: true'.",
        )
    if (mismatch := find_point_mismatch(experiment)) and mismatch.biases_estimate:
        text = f"{mismatch.text}. If that is this unit's power, give it in terminal."
        yield FindingKind.OPERATING_POINT, text
    elif not mismatch and _is_tripped(experiment) and _is_unloaded(experiment):
        text = f"{machine} has no load to reject. Give its p and q in terminal."
        yield FindingKind.OPERATING_POINT, text
    if experiment.response_lead > _MAX_RESPONSE_LEAD:
        yield (
            FindingKind.EVENT_TIME,
            f"The recording responds from {experiment.steady_until:.2f} s, though it should be "
            f"steady up to {experiment.steady_until + experiment.response_lead:.2f} s. Check "
            "steady_until and the first event's 'at'. Without an 'at', the time is found in the "
            "data.",
        )
    for at in get_stated_times(experiment.settings) if experiment.events else ():
        if not time[0] <= at <= time[-1]:
            yield (
                FindingKind.EVENT_TIME,
                f"An event has 'at: {at:g}', outside the recording, which runs from {time[0]:g} to "
                f"{time[-1]:g} s. Check its time and the window.",
            )
    for event in experiment.events:
        if isinstance(event, ReferenceStep) and abs(event.size) > _MAX_STEP_SIZES.get(
            event.kind, 1
        ):
            yield (
                FindingKind.STEP_SIZE,
                f"The step of {event.size:g} is {100 * event.size:g} %. Its size is in per unit: "
                f"{event.size:g} % is {event.size / 100:g}.",
            )
    if isinstance(plant, CurveModel) and is_unsaturated(
        plant.voltage, experiment.data[f"{machine}.ifd"]
    ):
        advice = "Extend it to 1.1 pu or more."
        if plant.voltage.max() >= 1.1:
            advice = "Every machine saturates by then, so check both channels and their scales."
        yield (
            FindingKind.NO_SATURATION,
            f"The open-circuit curve never leaves the air-gap line, up to its last point at "
            f"{plant.voltage.max():.2f} pu. It shows the base of the field current, but no "
            f"saturation. {advice}",
        )


def _check_signal(
    experiment: CalibrationExperiment, name: str, comparison: SignalComparison
) -> Iterator[_Problem]:
    """Yield what looks wrong about the channel of the signal `name`."""
    recorded, modelled, is_steady = comparison
    unit, span = experiment.data[name].attrs.get("units", ""), np.ptp(recorded)
    if not span and np.ptp(modelled) > _MIN_MODEL_MOVEMENT * (abs(modelled).max() + 1):
        yield (
            FindingKind.STUCK_CHANNEL,
            f"{name} is {recorded[0]:g} {unit} in every sample, while the model moves. The channel "
            "may be stuck: remove it from channels.",
        )
        return
    white_std = estimate_fast_noise(recorded).std
    noise_std = max(white_std, recorded[is_steady].std())
    first_half, second_half = np.array_split(recorded[is_steady], 2)
    drift = abs(second_half.mean() - first_half.mean())
    if experiment.has_ambient_start:  # until its start is fitted, the model may drift far more
        noise_std = max(noise_std, np.ptp(recorded[is_steady]), np.ptp(modelled[is_steady]))
    elif drift > max(_MAX_DRIFT * span, 3 * white_std, 1.5 * first_half.std()):
        yield (
            FindingKind.DRIFT,
            f"{name} drifts by {100 * drift / span:.0f} % of its range before "
            f"{experiment.steady_until:g} s, while the model starts in steady state. Move the "
            "window, or lower steady_until.",
        )
    gain, offset = (
        experiment.nuisances[experiment.parameter_names[f"{name}.{key}"]]
        for key in ("gain", "offset")
    )
    ratio = comparison.compute_size_ratio(noise_std)
    level, model_level = recorded[is_steady].mean(), modelled[is_steady].mean()
    max_level_error = max(_MAX_LEVEL_ERROR * span, _MIN_SNR * noise_std, offset.prior.std)
    if ratio and ratio < 0:
        yield (
            FindingKind.SIGN,
            f"{name} moves against the model. Check its sign, and that of any step: "
            "'scale: -1' reverses a channel.",
        )
    elif ratio and not gain.listed and not 1 / _MAX_SIZE_RATIO < ratio < _MAX_SIZE_RATIO:
        yield (
            FindingKind.SCALE,
            f"{name} moves {ratio:.2g} times as far as the model. Check its scale and "
            "unit, and the size of any step, which is in pu; or list it under gains.",
        )
    elif not gain.listed and abs(level - model_level) > max_level_error:
        yield (
            FindingKind.LEVEL,
            f"{name} starts at {level:.4g} {unit}, and the model at {model_level:.4g}. Check its "
            "sign and scale, and the operating point in terminal; or list it under gains "
            "or offsets.",
        )


def find_point_mismatch(experiment: CalibrationExperiment) -> PointMismatch | None:
    """Return how the recorded P and Q differ from the model's start, if by more than their noise.

    A channel counts if it is fitted as that power, or else if it is the only one in such a unit.
    """
    machine, case = experiment.machine, experiment.case
    if case is None or machine is None or experiment.kind is not ExperimentKind.GRID:
        return None
    point = experiment.settings.terminal or OperatingPoint()
    powers = _simulate_initial_powers(experiment)
    is_single_plant = any(bus.kind == "measured" for bus in case.buses)
    # Behind a collector, `terminal` holds at the point of connection.
    has_collector = is_single_plant and len(case.buses) > 2
    corrections, errors, texts = {}, [], []
    for key, unit, modelled in zip("pq", ("MW", "Mvar"), powers, strict=True):
        stated = getattr(point, key) if has_collector else modelled
        if stated is None or not (steady := _measure_level(experiment, f"{machine}.{key}", unit)):
            continue
        label, level, noise_std = steady
        if abs(level - stated) > max(3 * noise_std, 1e-4 * experiment.mva):
            corrections[key] = round(level, 2)
            errors.append(abs(level - stated))
            texts.append(f"{label} starts at {level:.4g} {unit}, and the model at {stated:.4g}")
    if not corrections:
        return None
    is_unobserved = not any(f"{machine}.{key}" in experiment.data for key in corrections)
    voltage = f"{machine}.v"
    if point.v is None and voltage in experiment.data and is_single_plant and not has_collector:
        steady = _measure_level(experiment, voltage, "pu")
        corrections |= {"v": round(steady[1], 4)} if steady and 0.5 < steady[1] < 1.5 else {}
    point = point.model_copy(update=corrections)
    try:
        set_operating_point(case, machine, point)
    except InputError:  # the power flow sets it
        return None
    relative_error = max(errors) / max(np.hypot(*powers), 0.02 * experiment.mva)
    return PointMismatch(point, "The channel " + "; ".join(texts), relative_error, is_unobserved)


def _measure_level(
    experiment: CalibrationExperiment, signal: str, unit: str
) -> tuple[str, float, float] | None:
    """Return the label, the steady level and the noise of the channel that holds `signal`."""
    settings, raw = experiment.settings, experiment.raw
    if signal in settings.gains + settings.offsets:
        return None
    if signal in experiment.data:
        values = experiment.data[signal]
        label = values.attrs.get("channel", signal)
    else:
        factors = {
            name: get_primary_factor(x, get_channel_unit(x), unit) for name, x in raw.items()
        }
        if len(powers := {name: factor for name, factor in factors.items() if factor}) != 1:
            return None
        ((label, factor),) = powers.items()
        values = raw[label] * factor / settings.units
    steady = values.where(values["time"] <= experiment.steady_until).dropna("time").values
    return (str(label), float(steady.mean()), float(steady.std())) if len(steady) > 3 else None
