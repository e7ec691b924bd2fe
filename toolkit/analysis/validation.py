"""How well a model follows a recording, and the verdict on whether its residual is only noise."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from toolkit.analysis.misfit import (
    compute_max_mean_square,
    get_response_duration,
    measure_excursion,
)
from toolkit.errors import ErrorCode, InputError, check_names
from toolkit.estimation.channel import Channel, CosineBasis
from toolkit.estimation.dataset import Record, build_attributes, build_result, by_name
from toolkit.estimation.experiment import Experiment, split_by_channel
from toolkit.estimation.fit_map import prepare_experiment
from toolkit.estimation.noise.independent import is_residual_consistent, is_residual_white
from toolkit.estimation.noise.outliers import find_steady_end
from toolkit.estimation.noise.residual import compute_block_means
from toolkit.estimation.noise.signal import SignalNoise
from toolkit.estimation.noise.spectrum import (
    NoiseSpectrum,
    SignalSpectrum,
    estimate_spectrum,
    remove_linear_nuisances,
    remove_shapes,
    simulate_once,
)
from toolkit.estimation.noise.steady import estimate_fast_noise
from toolkit.estimation.parameters import Values
from toolkit.estimation.problem import (
    Data,
    Models,
    NoiseStd,
    Problem,
    build_problem,
    check_steady_until,
    collect_parameters,
    is_finite,
)
from toolkit.models.protocol import Array, as_number

VERDICTS = ("sound", "approximate", "rejected")
TOLERANCE = 0.05
"""The default RMS misfit, as a fraction of a signal's range, up to which a model is approximate."""

_MIN_STEADY_COUNT, _MIN_INDEPENDENT_COUNT = 30, 4  # steady samples that show a signal's noise
_MAX_SLOW_NOISE_RATIO = 5.0  # to the fast noise: slower movement excuses no visible misfit
_NOISE_LIKE_RATIO = 4.0  # to the noise's variance: a smaller residual looks like noise in a plot
_BLOCK_SIZE = 10  # samples, over which the largest miss is averaged


def validate(
    model: Models, data: Data, parameters: Values | xr.DataArray, *, noise_std: NoiseStd = None
) -> xr.Dataset:
    """Compare a model with one recording, such as an event that was kept out of the fit.

    Parameters
    ----------
    model : Model or list of Model
        The model, or one for each event.
    data : xarray.Dataset or list of xarray.Dataset
        The recorded signals on ``time``, as in `fit`.
    parameters : dict or xarray.DataArray
        The values to simulate with, such as a fit's ``estimate``, which brings that fit's
        `fixed` values. Of a joint estimate, the values that belong to other events are left out.
    noise_std : float or dict, optional
        The noise's standard deviation, as in `fit`. It overrides the signals' attribute.

    Returns
    -------
    xarray.Dataset
        On ``signal``: the ``rms`` of the residual over the whole record, in the signal's unit; the
        peak-to-peak range of the recording, ``swing``; their ratio ``rms_share``; and the flags
        ``white`` and ``consistent`` of `fit`.
    """
    problem, residuals = _compute_residuals(model, data, parameters, noise_std)
    channels, point = problem.channels, problem.space.start
    if problem.has_unknown_start:
        values = problem.get_values(point)
        steady = replace(
            problem, experiments=[remove_shapes(e, values) for e in problem.experiments]
        )
        rows = [batch[0] for batch in steady.compute_residuals(point[None])]
        residuals = split_by_channel(problem.experiments, rows)
    rms = np.array([np.sqrt(np.mean(residual**2)) for residual in residuals])
    ranges = np.array([np.ptp(channel.measured) for channel in channels])
    noises = [
        SignalNoise(max(size, 1e-150), relative_std=channel.relative_std)
        for channel, size in zip(channels, rms, strict=True)
    ]
    with np.errstate(divide="ignore", invalid="ignore"):
        record: Record = {"rms": rms, "swing": ranges, "rms_share": rms / ranges}
    record |= {
        "value": point,
        "white": list(map(is_residual_white, channels, noises, residuals, strict=True)),
        "consistent": list(map(is_residual_consistent, channels, residuals, strict=True)),
    }
    values = problem.space.to_dict(point)
    attributes = build_attributes(problem, parameters=values, noise_std=noise_std)
    return build_result(problem, record).assign_attrs(attributes)


def judge(
    model: Models,
    data: Data,
    parameters: Values | xr.DataArray,
    steady_until: float | Sequence[float],
    tolerance: float | Mapping[str, float] = TOLERANCE,
    *,
    covariance: xr.DataArray | None = None,
    noise_std: NoiseStd = None,
) -> xr.Dataset:
    """Give a model the verdict "sound", "approximate" or "rejected".

    A model is sound if its residual is only noise, in every band of frequencies and at every
    time. The noise is that of the steady stretch, with what played-in signals add. Otherwise the
    model is approximate if its misfit is within `tolerance`, and else it is rejected. The misfit
    is the largest RMS residual, less the noise, over any stretch as long as the response lasts.
    A larger one is still approximate if the uncertain start, or `covariance`, explains it.
    Single bad samples, and dropouts in the steady stretch, are left out. That stretch ends early
    if a signal is clearly responding before `steady_until`.

    Parameters
    ----------
    model : Model or list of Model
        The model, or one for each event.
    data : xarray.Dataset or list of xarray.Dataset
        The recorded signals on ``time``, as in `fit`.
    parameters : dict or xarray.DataArray
        The values to simulate with, as in `validate`.
    steady_until : float or list of float
        The time in seconds up to which nothing happens, or one for each event.
    tolerance : float or dict
        The misfit that rejects, as a share of each signal's peak-to-peak range. A dict gives it by
        signal; infinity there means that the signal never rejects.
    covariance : xarray.DataArray, optional
        For a recording that was kept out of a fit, that fit's ``covariance``. The errors of the
        estimates are then allowed for.
    noise_std : float or dict, optional
        The noise's standard deviation, as in `fit`. It overrides the signals' attribute.

    Returns
    -------
    xarray.Dataset
        The ``verdict``. On ``signal``: its ``signal_verdict``; the ``rms`` of the residual where
        the response is, the range ``swing``, and their ratio ``rms_share``; ``pattern``, whether
        the residual is more than noise; ``excess``, the residual over the noise in means of
        ``excess_samples`` samples; the largest ``miss``, at ``miss_time``; ``noise_std``; and a
        sentence, ``finding``.
    """
    if not isinstance(tolerance, Mapping) and not as_number("tolerance", tolerance) > 0:
        raise InputError(
            f"tolerance must be a fraction > 0 of the range, such as 0.05, got {tolerance}.",
            ErrorCode.OUT_OF_RANGE,
        )
    problem = _compute_residuals(model, data, parameters, noise_std)[0]
    steady_ends = check_steady_until(steady_until, len(problem.experiments))
    names = [channel.name for channel in problem.channels]
    tolerances = tolerance if isinstance(tolerance, Mapping) else dict.fromkeys(names, tolerance)
    check_names("signal in tolerance", tolerances, names)
    record = _judge_experiments(
        problem,
        problem.space.start,
        steady_ends,
        dict.fromkeys(names, TOLERANCE) | dict(tolerances),
        covariance,
    )
    record["verdict"] = get_worst_verdict(record["signal_verdict"])
    arguments = {"steady_until": steady_ends, "tolerance": tolerance, "noise_std": noise_std}
    return build_result(problem, record).assign_attrs(build_attributes(problem, **arguments))


def get_worst_verdict(verdicts: Sequence[str]) -> str:
    """Return the least favourable of `verdicts`."""
    return max(verdicts, key=VERDICTS.index)


class ResidualFindings(NamedTuple):
    """A sentence on each signal whose residual is more than noise, and on each that may be."""

    misfits: list[str]
    untestable: list[str]


def inspect_residuals(
    problem: Problem,
    point: Array,
    is_colored: bool,
    steady_until: float | Sequence[float] | None = None,
) -> ResidualFindings:
    """Test the residuals at `point`, as `judge` does. By default it finds the steady stretch.

    A noise model that is fitted to a misfit absorbs it, so the noise is that of the steady
    stretch. Without one, only a stated ``noise_std`` tells noise that `is_colored` from a misfit.
    """
    experiments, channels = problem.experiments, problem.channels
    if steady_until is None:
        steady_until = [_find_model_onset(one, problem.get_values(point)) for one in experiments]
    steady_ends = check_steady_until(steady_until, len(experiments))
    tolerances = {channel.name: TOLERANCE for channel in channels}
    record = _judge_experiments(problem, point, steady_ends, tolerances, None)
    residuals = split_by_channel(
        experiments, [r[0] for r in problem.compute_residuals(point[None])]
    )
    ends = np.repeat(steady_ends, [len(experiment.signals) for experiment in experiments])
    findings = ResidualFindings([], [])
    for k, (label, channel) in enumerate(zip(problem.labels, channels, strict=True)):
        is_short = is_colored and (channel.time <= ends[k]).sum() < _MIN_STEADY_COUNT
        if not is_residual_consistent(channel, residuals[k]) if is_short else record["pattern"][k]:
            findings.misfits.append(record["finding"][k])
        elif is_short and channel.noise_std is None:
            findings.untestable.append(
                f"{label} has too little steady recording to tell colored noise from a misfit."
            )
    return findings


def _find_model_onset(experiment: Experiment, values: Values) -> float:
    """Return the time up to which the model has not moved, or one before the recording."""
    if experiment.disturbances:
        return experiment.disturbances.steady_until
    order = np.argsort(experiment.time, kind="stable")
    time, output = experiment.time[order], experiment.run(values).values[0][:, order]
    limits = 1e-3 * np.ptp(output, axis=1, keepdims=True) + 1e-9
    has_moved = (abs(output - output[:, :1]) > limits).any(axis=0)
    first = int(has_moved.argmax()) if has_moved.any() else len(time) // 2
    return float(time[first - 2] if 2 <= first <= len(time) - 4 else time[0] - 1)


def _compute_residuals(
    model: Models, data: Data, parameters: Values | xr.DataArray, noise_std: NoiseStd
) -> tuple[Problem, list[Array]]:
    """Return the problem that starts at `parameters`, and each channel's residual there."""
    values: Any = parameters
    if isinstance(parameters, xr.DataArray):
        values = json.loads(parameters.attrs.get("fixed", "{}")) | by_name(parameters)
    declared = collect_parameters(model)
    if isinstance(values, Mapping) and declared and (not values or set(values) & set(declared)):
        # A name belongs to another event if this model lacks its device. Otherwise it is a typo.
        devices = {name.rpartition(".")[0] for name in declared if values is parameters}
        values = {
            k: v for k, v in values.items() if k in declared or k.rpartition(".")[0] in devices
        }
        values = values or {name: declared[name].value for name in list(declared)[:1]}
    problem = build_problem(model, data, values, noise_std=noise_std, activate=False)
    problem = problem.load_single_recording(compress=False)
    residuals = [rows[0] for rows in problem.compute_residuals(problem.space.start[None])]
    if not is_finite(residuals):
        raise problem.build_simulation_error(problem.space.start)
    return problem, split_by_channel(problem.experiments, residuals)


def _judge_experiments(
    problem: Problem,
    point: Array,
    steady_ends: Sequence[float],
    tolerances: Mapping[str, float],
    covariance: xr.DataArray | None,
) -> Record:
    """Return the variables of `judge` on ``signal``."""
    values, rows = problem.get_values(point), []
    for original, steady_until in zip(problem.experiments, steady_ends, strict=True):
        experiment = prepare_experiment(original, steady_until)
        experiment.steady_until = find_steady_end(experiment.data, steady_until)
        spectrum = estimate_spectrum(experiment, values)
        if covariance is not None:
            shapes = _compute_error_shapes(experiment, problem, covariance)
            spectrum = spectrum._replace(shapes=np.vstack([spectrum.shapes, shapes]))
        rows += _judge_signals(experiment, values, spectrum, tolerances)
    return {key: [row[key] for row in rows] for key in rows[0]}


def _compute_error_shapes(
    experiment: Experiment, problem: Problem, covariance: xr.DataArray
) -> Array:
    """Return the coefficients that one standard error along each axis of `covariance` adds."""
    space = problem.space
    names = [name for name in space.names if name in covariance["parameter"]]
    if not names:
        return np.empty((0, experiment.slices[-1].stop))
    matrix = np.nan_to_num(covariance.sel(parameter=names, parameter_2=names).values, posinf=0)
    variances, axes = np.linalg.eigh(matrix)
    points = np.tile(space.start, (len(names) + 1, 1))
    points[1:, np.isin(space.names, names)] += (axes * np.sqrt(abs(variances))).T
    columns = dict(zip(space.names, space.to_values(points).T, strict=True))
    residuals = experiment.compute_residual(experiment.run(columns).values)
    return np.nan_to_num(residuals[1:] - residuals[0])


def decide_signal_verdict(is_noise: bool, is_within_tolerance: bool, is_noise_sized: bool) -> str:
    """Return the verdict on one signal.

    `is_noise` means that the noise is known, and that the residual passed `check_residual` once the
    linear nuisances were removed. Those can explain a residual that is neither within the tolerance
    nor of the noise's size, which is then no proof of a right model or of a wrong one.
    """
    if is_noise:
        return "sound" if is_within_tolerance or is_noise_sized else "approximate"
    return "approximate" if is_within_tolerance else "rejected"


def _judge_signals(
    experiment: Experiment, values: Values, spectrum: NoiseSpectrum, tolerances: Mapping[str, float]
) -> list[Record]:
    """Return the measures of misfit, the verdict and the finding for each signal of a recording."""
    steady_until = experiment.steady_until
    assert steady_until is not None
    residuals = experiment.compute_sample_residuals(simulate_once(experiment, values))
    corrected = experiment.split(remove_linear_nuisances(spectrum, experiment.join(residuals)))
    excursions = [measure_excursion(channel, steady_until) for channel in experiment.channels]
    duration, rows = get_response_duration(excursions), []
    for basis, noise, residual, coefficients, excursion in zip(
        experiment.bases, spectrum.signals, residuals, corrected, excursions, strict=True
    ):
        channel = basis.channel
        steady_count = int((channel.time <= steady_until).sum())
        if channel.count - steady_count < 4:
            raise InputError(
                f"{channel.name} has under 4 samples after steady_until, {steady_until:g} s. "
                "Lower it.",
                ErrorCode.INSUFFICIENT_DATA,
            )
        mean_square = compute_max_mean_square(channel.time, residual, duration)
        max_noise_std = _MAX_SLOW_NOISE_RATIO * estimate_fast_noise(residual).std or noise.std
        noise_variance = min(noise.std, max_noise_std) ** 2
        max_misfit = tolerances[channel.name] * excursion.range
        is_within_tolerance = mean_square - noise_variance <= (max_misfit or 0) ** 2
        is_noise = noise.check_residual(coefficients).is_noise
        is_noise_known = channel.noise_std is not None or _can_measure_noise(
            basis, noise, steady_count
        )
        row: Record = _measure_excess(basis, noise, residual) | {
            "rms": np.sqrt(mean_square),
            "swing": excursion.range,
            "rms_share": np.sqrt(mean_square) / excursion.range if excursion.range else np.nan,
            "pattern": not is_noise,
            "signal_verdict": decide_signal_verdict(
                is_noise and is_noise_known,
                is_within_tolerance,
                mean_square < _NOISE_LIKE_RATIO * noise_variance,
            ),
        }
        row["finding"] = _describe_misfit(channel, row, steady_until)
        if row["signal_verdict"] == "sound":
            row["finding"] = f"The residual of {channel.name} is only noise."
        elif is_noise and is_noise_known:
            row["finding"] += (
                " The uncertainty of the start or of the estimates could explain that."
            )
        elif is_noise and is_within_tolerance:
            row["finding"] = (
                f"{channel.name} has too little steady recording, up to {steady_until:g} s, to "
                "tell its residual from slow noise. Give more of it, or state the noise_std."
            )
        rows.append(row)
    return rows


def _can_measure_noise(basis: CosineBasis, noise: SignalSpectrum, steady_count: int) -> bool:
    """Return whether the steady samples are enough to show a channel's noise, if correlated too."""
    block = np.ones((1, min(5 * _BLOCK_SIZE, basis.channel.count)))
    variance = noise.sensor.compute_covariance(block, basis.channel.time[: block.size]).item()
    correlation_length = variance / block.size / noise.sensor.std**2  # samples that count as one
    return steady_count >= max(_MIN_STEADY_COUNT, _MIN_INDEPENDENT_COUNT * correlation_length)


def _measure_excess(basis: CosineBasis, noise: SignalSpectrum, residual: Array) -> Record:
    """Return by how much a residual exceeds the noise, and where it is largest."""
    size = _BLOCK_SIZE if len(residual) >= 4 * _BLOCK_SIZE else 1
    means = compute_block_means(residual, size)
    gains = np.sinc(basis.frequencies * size * basis.spacing) ** 2
    expected_variance = np.mean(noise.variance * gains) * max(basis.cell_size / size, 1)
    excess, sample_count = max(
        (np.sqrt(np.mean(residual**2)) / noise.std, 1),
        (np.sqrt(np.mean(means**2) / expected_variance), size),
    )
    peak = int(abs(means).argmax())
    return {
        "excess": excess,
        "excess_samples": sample_count,
        "miss": -means[peak],
        "miss_time": basis.channel.time[peak * size + size // 2],
        "noise_std": noise.std,
    }


def _describe_misfit(channel: Channel, row: Record, steady_until: float) -> str:
    percentage = _format_number(100 * row["rms_share"])
    text = f"The RMS misfit of {channel.name} is {percentage} % of its range"
    if not row["swing"]:
        text = f"The recording of {channel.name} never changes"
    elif row["excess"] > 1:
        text += f", and {_format_number(row['excess'])} times the noise"
        if row["excess_samples"] > 1:
            text += f" in means of {row['excess_samples']} samples"
    miss = f"{_format_number(abs(row['miss']))} {channel.unit}".strip()
    side = "above" if row["miss"] > 0 else "below"
    when = f"At {row['miss_time']:.2f} s"
    if row["miss_time"] <= steady_until:
        when += ", before the event,"
    return f"{text}. {when} the recording is {miss} {side} the model."


def _format_number(value: float) -> str:
    return np.format_float_positional(value, 2, fractional=False, trim="-")
