"""The usual causes of a misfit, as changes to the settings, each with the χ² that it may remove."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from enum import StrEnum
from typing import Any

import numpy as np
import xarray as xr

from toolkit.analysis.uncertainty import has_effect
from toolkit.calibration.experiments.checks import (
    compare_signals,
    estimate_missing_step,
    find_point_mismatch,
    find_swapped_powers,
)
from toolkit.calibration.experiments.detection import find_onset
from toolkit.calibration.experiments.experiment import CalibrationExperiment, get_event_name
from toolkit.calibration.experiments.nuisances import STATED_TIME_STD
from toolkit.calibration.experiments.recording import get_stated_times
from toolkit.calibration.experiments.sensors import get_channel_fields, is_power
from toolkit.calibration.fitter import CalibrationFitter
from toolkit.calibration.preparation import build_setup
from toolkit.calibration.priors import collect_unit_values, get_parameter_kind
from toolkit.calibration.settings import (
    CONTROLLER_NAMES,
    Channel,
    ExperimentKind,
    override_settings,
)
from toolkit.errors import InputError
from toolkit.estimation.linearization import LinearizedProblem
from toolkit.models.protocol import Array


class CauseKind(StrEnum):
    """The kinds of cause that are tried."""

    IMPERFECTION = "a deadband or another imperfection"
    LIMIT = "a limit"
    CONTROLLER = "a controller switched off"
    OFFLINE = "the unit offline"
    CLOCK = "a clock offset"
    EVENT_TIME = "an event's time"
    MISSING_STEP = "a step that the settings lack"
    SWAPPED_POWERS = "P and Q swapped"
    SCALE = "a scale or a sign"
    OFFSET = "an offset"
    STEP_SIZE = "a step's size"
    OPERATING_POINT = "the operating point"
    UNLISTED_VALUE = "another of the unit's values"


_HIDDEN_FRACTION = 0.2  # of χ²: the gain assumed for a cause that the fitted values may have hidden
_SCALE_FACTORS = np.array([1, 2**0.5, 3**0.5, 2, 3, 10, 100, 1000, 1e6])  # usual errors of a scale
_SCALE_TOLERANCE = 0.12  # of the logarithm, within which a ratio is such a factor
_MAX_MODEL_LOG_ERROR = 0.9  # of a response's size, which wrong values on file may explain
_SIZE_FACTORS = np.array([1, -1, 0.01, -0.01, 0.1, 0.3, 0.5, 0.65, 0.8, 1.25, 1.5, 2, 3, 10])
_CLOCK_SHIFTS = np.outer([-1, 1], np.geomspace(0.01, 1.5, 12)).ravel()  # s
_GRID_POINT_COUNT, _REFINEMENT_COUNT = 8, 3  # of the scan of a limit
_MAX_OFFLINE_POWER = 0.02  # of the rating
_GROSS_POINT_ERROR = 0.3  # of the apparent power


@dataclass(frozen=True)
class Hypothesis:
    """A possible cause of a misfit.

    Attributes
    ----------
    kind : CauseKind
    label : str
        The cause in a few words.
    gain : float
        The χ² that it may remove. It is infinite for a fault so gross that the fitted values mean
        nothing.
    test_index : int or None
        The test whose settings get the `changes`. With None, the values in `start` are listed.
    changes : dict
        The new settings of that test.
    start : dict of str to float
        The values that it adds to the fit.
    restarts : bool
        Whether its fit starts from the file, and not from the fitted values.
    is_exceeded_limit : bool
        Whether it is a limit that the plant went beyond. No fit can give its true value.
    """

    kind: CauseKind
    label: str
    gain: float
    test_index: int | None = None
    changes: Mapping[str, Any] = field(default_factory=dict)
    start: Mapping[str, float] = field(default_factory=dict)
    restarts: bool = False
    is_exceeded_limit: bool = False


class ResidualScreen:
    """Scores changes of parameters against the residual of `solution`, without a fit.

    A score is the χ² that a change removes, beyond what the fitted values could to first order.
    """

    def __init__(self, fitter: CalibrationFitter, solution: LinearizedProblem) -> None:
        self.fitter, self.setup, self.solution = fitter, fitter.setup, solution
        self.values = solution.problem.get_values(solution.point)
        self.chi2 = float(sum(residual @ residual for residual in solution.whitened_residuals))

    def compute_gains(self, changes: Mapping[str, Array]) -> Array:
        """Return the χ² that each run with `changes` removes, or −∞ if it fails."""
        solution, residuals = self.solution, self.solution.residuals
        with np.errstate(all="ignore"):
            for k, experiment in enumerate(solution.problem.experiments):
                if any(name in experiment.model.parameters for name in changes):
                    runs = experiment.run({**self.values, **changes}).values
                    residuals[k] = experiment.compute_residual(runs)
        before = solution.compute_refitted_chi2(solution.residuals)
        return before - solution.compute_refitted_chi2(residuals)

    def fit_parabolas(
        self, steps: Mapping[str, float], max_step_count: float
    ) -> dict[str, tuple[float, float]]:
        """Return each parameter's best gain and value, within `max_step_count` of its `steps`."""
        centres = np.array([self.values.get(name, self.setup.known[name].value) for name in steps])
        moves = np.diag([*steps.values()])
        columns = dict(zip(steps, (centres + np.vstack([moves, -moves])).T, strict=True))
        up, down = self.compute_gains(columns).reshape(2, -1)
        with np.errstate(all="ignore"):
            slope, curvature = (up - down) / 2, np.maximum(-(up + down) / 2, 1e-30)
            counts = np.clip(slope / (2 * curvature), -max_step_count, max_step_count)
            gains = np.nan_to_num(counts * (slope - curvature * counts), posinf=0)
        values = centres + counts * np.diag(moves)
        return dict(zip(steps, zip(gains, values, strict=True), strict=True))

    def scan_value(self, name: str, low: float, high: float) -> tuple[float, float, bool]:
        """Return the best gain of `name` in a range, its value, and whether it is a plateau."""
        best = (0.0, low, False)
        for _ in range(_REFINEMENT_COUNT):
            grid = np.linspace(low, high, _GRID_POINT_COUNT)
            gains = self.compute_gains({name: grid}).round(3)
            distances, is_best = abs(grid - self.setup.known[name].value), gains == gains.max()
            if gains.max() > 1 and is_best.sum() > 1:  # take the plateau's edge
                edge = np.where(is_best, distances, np.inf).argmin()
                return float(gains.max()), float(grid[edge]), True
            k = int(np.lexsort((distances, gains))[-1])
            best = max(best, (float(gains[k]), float(grid[k]), False))
            if is_best.all():
                break
            low, high = grid[max(k - 1, 0)], grid[min(k + 1, _GRID_POINT_COUNT - 1)]
        return best


def propose_hypotheses(
    screen: ResidualScreen, experiments: list[CalibrationExperiment]
) -> Iterator[Hypothesis]:
    """Yield each cause that could be at work in `experiments`."""
    yield from _propose_limits(screen, experiments)
    yield from _propose_unlisted_value(screen)
    for experiment in experiments:
        index = screen.setup.experiments.index(experiment)
        yield from _propose_conditions(screen, experiment, index)
        yield from _propose_event_times(screen, experiment, index)
        yield from _propose_step_sizes(screen, experiment)
        yield from _propose_sensor_errors(screen, experiment, index)
        yield from _propose_setup_mistakes(screen, experiment, index)


def build_imperfection_hypothesis(name: str, value: float, gain: float) -> Hypothesis:
    """Return the hypothesis that the plant has `value` of the imperfection `name`."""
    label = f"{name}, which the model on file lacks"
    return Hypothesis(CauseKind.IMPERFECTION, label, gain, start={name: value})


def _propose_limits(
    screen: ResidualScreen, experiments: list[CalibrationExperiment]
) -> Iterator[Hypothesis]:
    """Scan what has no sensitivity at its value: limits, thresholds and absent deadbands."""
    setup = screen.setup
    imperfections = [name for experiment in experiments for name in experiment.imperfections]
    for name in dict.fromkeys([*imperfections, *collect_unit_values(setup.job, experiments)]):
        if name in screen.solution.values or not any(
            name in e.model.parameters for e in experiments
        ):
            continue
        parameter, kind = setup.known[name], get_parameter_kind(setup.known[name])
        # An exact zero switches a limit off.
        is_limit = kind in ("limit", "threshold") and bool(parameter.value or parameter.uncertainty)
        is_absent = kind == "value" and not parameter.value and parameter.least < 0
        if not (is_limit or name in imperfections or (is_absent and parameter.typical)):
            continue
        ends = np.array([*(parameter.typical or [0]), parameter.value])
        ends = np.clip(np.r_[ends, ends / 5] if is_limit else 2 * ends, *parameter.limits)
        gain, value, is_plateau = screen.scan_value(name, ends.min(), ends.max())
        if not is_limit:
            yield build_imperfection_hypothesis(name, value, gain)
            continue
        label = f"the limit {name}"
        if is_plateau:
            label = (
                f"a wider limit {name} (the plant went beyond it, and did not show its true one)"
            )
        yield Hypothesis(
            CauseKind.LIMIT, label, gain, start={name: value}, is_exceeded_limit=is_plateau
        )


def _propose_unlisted_value(screen: ResidualScreen) -> Iterator[Hypothesis]:
    """Yield the one value, of those that may not change, that explains the most."""
    setup, fitter = screen.setup, screen.fitter
    steps = {
        name: 1e-3 * parameter.value
        for name, parameter in collect_unit_values(setup.job, fitter.experiments).items()
        if has_effect(parameter)
        and name not in screen.solution.values
        and fitter.has_parameter(name)
    }
    if steps and not setup.job.fits_all:
        name, (gain, _) = max(screen.fit_parabolas(steps, 1e3).items(), key=lambda item: item[1])
        label, start = (
            f"a value that is not listed (such as {name})",
            {name: setup.known[name].value},
        )
        yield Hypothesis(CauseKind.UNLISTED_VALUE, label, gain, start=start)


def _propose_conditions(
    screen: ResidualScreen, experiment: CalibrationExperiment, index: int
) -> Iterator[Hypothesis]:
    """Yield the unit off the grid, its recorded operating point, and each controller switched."""
    settings, kind = experiment.settings, experiment.kind
    if experiment.machine is None or experiment.case is None or kind is ExperimentKind.CURVE:
        return
    unit = experiment.case.machine(experiment.machine)
    powers = filter(is_power, experiment.data.values())
    has_no_power = all(abs(power).max() < _MAX_OFFLINE_POWER * experiment.mva for power in powers)
    if kind is ExperimentKind.GRID and not unit.is_inverter and has_no_power:
        is_loaded = settings.terminal and (settings.terminal.p or settings.terminal.q)
        changes = {"offline": True, "terminal": None} if is_loaded else {"offline": True}
        yield Hypothesis(CauseKind.OFFLINE, "the unit being offline", np.inf, index, changes)
    if mismatch := find_point_mismatch(experiment):
        gain = np.inf if mismatch.relative_error > _GROSS_POINT_ERROR else screen.chi2
        point = {"terminal": mismatch.terminal.model_dump(exclude_none=True)}
        yield Hypothesis(CauseKind.OPERATING_POINT, "the operating point", gain, index, point)
    for role, name in CONTROLLER_NAMES.items():
        # A step of the voltage reference says next to nothing of the governor.
        is_observed = role != "gov" or kind is ExperimentKind.PLAYED
        if role in unit.devices and role != settings.only and is_observed:
            label = f"the {name} being {'on' if role in settings.without else 'off'}"
            gain, roles = _HIDDEN_FRACTION * screen.chi2, sorted({*settings.without} ^ {role})
            yield Hypothesis(CauseKind.CONTROLLER, label, gain, index, {"without": roles})


def _propose_event_times(
    screen: ResidualScreen, experiment: CalibrationExperiment, index: int
) -> Iterator[Hypothesis]:
    """Yield the times that the data show for the events, in place of the stated ones."""
    setup, events = screen.setup, experiment.settings.events
    if not experiment.events or len(get_stated_times(experiment.settings)) < len(events):
        return
    untimed = [{key: x for key, x in event.items() if key != "at"} for event in events]
    with suppress(InputError):  # the data do not show the times
        settings = override_settings(setup.job, {"events": untimed, "steady_until": None}, index)
        other = build_setup(type(setup.job)(**settings), screen.fitter.reporter, setup)
        times = [round(float(event.instants()[0]), 3) for event in other.experiments[index].events]
        errors = abs(np.subtract(times, get_stated_times(experiment.settings)))
        worst = int(errors.argmax())
        changes = {"events": [event | {"at": at} for event, at in zip(events, times, strict=True)]}
        label = f"the time of {get_event_name(experiment.events[worst], worst)}"
        gain = np.inf if errors.max() > 2 * STATED_TIME_STD else 0.0
        yield Hypothesis(CauseKind.EVENT_TIME, label, gain, index, changes)


def _propose_step_sizes(
    screen: ResidualScreen, experiment: CalibrationExperiment
) -> Iterator[Hypothesis]:
    """Yield each step, and each recorded reference, at its best size."""
    core_experiment = screen.fitter.core_experiments[screen.fitter.experiments.index(experiment)]
    for index, event in enumerate(experiment.events):
        event_name = get_event_name(event, index)
        for key in ("size", "mw", "scale"):
            name = experiment.parameter_names.get(f"{event_name}.{key}")
            if name is None or name in screen.solution.values:
                continue
            # From the values on file, since a fit bends them, and the event's time, to the size.
            sizes = screen.setup.known[name].value * _SIZE_FACTORS
            runs = core_experiment.run({**screen.setup.start, name: sizes}).values
            energies = [
                np.var(rows, axis=-1) + 1e-300
                for rows in core_experiment.compute_sample_residuals(runs)
            ]
            misfits = np.nan_to_num(np.log(energies).mean(axis=0), nan=np.inf)
            gain = screen.chi2 * (_HIDDEN_FRACTION + np.nan_to_num(misfits[0] - misfits.min()))
            label = f"the size of {event_name}"
            label += f" in the test {experiment.name!r}" if experiment.name else ""
            start = {name: float(sizes[misfits.argmin()])}
            yield Hypothesis(CauseKind.STEP_SIZE, label, gain, start=start, restarts=True)


def _propose_sensor_errors(
    screen: ResidualScreen, experiment: CalibrationExperiment, index: int
) -> Iterator[Hypothesis]:
    """Yield each channel's clock, gain and offset, and the clock of a group of channels."""
    settings, names = experiment.settings, experiment.parameter_names
    signals = [str(name) for name in experiment.data]
    powers = [signal for signal in signals if is_power(experiment.data[signal])]
    for group in dict.fromkeys([*((signal,) for signal in signals), (*powers,), (*signals,)]):
        # Without played-in signals, a delay of all channels is an error in the events' times.
        is_event_time = len(group) == len(signals) and not settings.play_in
        if group and not (settings.curve or is_event_time or set(group) & set(settings.delays)):
            delays = [names[f"{signal}.delay"] for signal in group]
            gains = screen.compute_gains(dict.fromkeys(delays, _CLOCK_SHIFTS))
            start = dict.fromkeys(delays, float(_CLOCK_SHIFTS[gains.argmax()]))
            label = f"a clock offset in {', '.join(group)}"
            changes = {"delays": [*settings.delays, *group]}
            yield Hypothesis(CauseKind.CLOCK, label, float(gains.max()), index, changes, start)
    z_scores = dict(zip(screen.solution.problem.space.names, screen.solution.point, strict=True))
    for kind, key, label in (
        (CauseKind.SCALE, "gain", "the scale"),
        (CauseKind.OFFSET, "offset", "an offset"),
    ):
        listed = getattr(settings, f"{key}s")
        # A played-in plant starts from its recorded powers, so only `scale` can correct those.
        excluded = [*listed, *(powers if experiment.kind is ExperimentKind.PLAYED else [])]
        candidates = {
            names[f"{signal}.{key}"]: signal for signal in signals if signal not in excluded
        }
        steps = {name: experiment.nuisances[name].prior.std for name in candidates}
        for name, (gain, value) in (screen.fit_parabolas(steps, 50) if steps else {}).items():
            signal = candidates[name]
            gain = max(gain, z_scores.get(name, 0) ** 2)  # listing it also frees its prior's χ²
            start = {names[f"{signal}.offset"]: 0.0, name: value}  # which may have been the gain
            changes = {f"{key}s": [*listed, signal]}
            yield Hypothesis(kind, f"{label} of {signal}", gain, index, changes, start)


def _propose_setup_mistakes(
    screen: ResidualScreen, experiment: CalibrationExperiment, index: int
) -> Iterator[Hypothesis]:
    """Yield a missing step, and swapped, reversed or scaled channels, by the model on file."""
    settings, channels = experiment.settings, experiment.settings.channels
    comparisons = compare_signals(experiment, screen.setup.start)
    if pair := find_swapped_powers(comparisons):
        swapped = dict(channels)
        for name, other in (pair, pair[::-1]):
            # The headings are wrong, so each signal keeps its unit or its scale.
            fields = get_channel_fields(channels[name])
            unit = experiment.raw.get(fields.get("channel"), xr.DataArray()).attrs.get("units")
            fields = ({"unit": unit} if unit and "scale" not in fields else {}) | fields
            swapped[name] = fields | {"channel": experiment.data[other].attrs["channel"]}
        label = f"{pair[0]} and {pair[1]} being swapped"
        yield Hypothesis(CauseKind.SWAPPED_POWERS, label, np.inf, index, {"channels": swapped})
    if (size := estimate_missing_step(experiment, comparisons)) and experiment.inputs:
        onset = find_onset([experiment.inputs["v"]])
        step = {"size": size, "at": onset[1] if onset else experiment.steady_until}
        event = {"type": "ReferenceStep", "machine": experiment.machine} | step
        label = "a step of the voltage reference, which the settings lack"
        start = {f"{experiment.prefix}event1.{key}": value for key, value in step.items()}
        yield Hypothesis(CauseKind.MISSING_STEP, label, np.inf, index, {"events": [event]}, start)
        return  # Q then moves against the model, but not because of its sign
    for name, comparison in comparisons.items():
        if not (ratio := comparison.compute_size_ratio()):
            continue
        factor, signal = _round_scale_factor(1 / ratio), experiment.data[name]
        play_in = settings.play_in
        if factor == -1 and signal.attrs.get("units") == "MW" and play_in and play_in.angle:
            inputs = play_in.model_dump(exclude_none=True) | {
                "angle": _scale_channel(play_in.angle, -1)
            }
            label = "the sign of the played-in angle"
            yield Hypothesis(CauseKind.SCALE, label, np.inf, index, {"play_in": inputs})
        sets_start = experiment.kind is ExperimentKind.PLAYED and is_power(signal)
        if factor < 0 or (factor != 1 and sets_start):
            changes = {"channels": channels | {name: _scale_channel(channels[name], factor)}}
            label = f"the {'sign' if factor == -1 else 'scale'} of {name}"
            yield Hypothesis(CauseKind.SCALE, label, np.inf, index, changes)


def _round_scale_factor(factor: float) -> float:
    """Return the usual error of a scale that `factor` is near, or else `factor`."""
    common_factors = np.r_[_SCALE_FACTORS, 1 / _SCALE_FACTORS]
    distances = abs(np.log(common_factors / abs(factor)))
    if factor < 0 and distances[0] < _MAX_MODEL_LOG_ERROR:
        return -1.0
    if distances.min() < _SCALE_TOLERANCE:
        return float(np.sign(factor) * common_factors[distances.argmin()])
    return factor


def _scale_channel(channel: Channel, factor: float) -> dict[str, Any]:
    fields = get_channel_fields(channel)
    return fields | {"scale": float(f"{fields.get('scale', 1) * factor:.4g}")}
