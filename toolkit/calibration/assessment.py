"""The third step of a calibration: the verdict on the delivered model, and the findings."""

import tempfile
import warnings
from collections.abc import Iterator, Mapping
from pathlib import Path

import numpy as np
import xarray as xr
from threadpoolctl import threadpool_limits

from toolkit.analysis.misfit import compute_relative_misfits, measure_signal_excursion
from toolkit.analysis.validation import TOLERANCE, get_worst_verdict, judge
from toolkit.calibration.estimation import Estimate
from toolkit.calibration.experiments.checks import find_point_mismatch, is_idle, run_pre_fit_checks
from toolkit.calibration.experiments.experiment import CalibrationExperiment, ParameterRole
from toolkit.calibration.findings import Finding, FindingKind
from toolkit.calibration.fitter import compute_z_score
from toolkit.calibration.outcome import Check, Outcome, write_records
from toolkit.calibration.progress import Progress, Reporter
from toolkit.calibration.settings import CONTROLLER_NAMES, ExperimentKind, split_extra_values
from toolkit.calibration.thresholds import describe_thresholds
from toolkit.errors import SimulationError, TrustWarning
from toolkit.estimation.dataset import by_name
from toolkit.grid.events import ReferenceStep
from toolkit.grid.model import GridModel
from toolkit.grid.playback.controller import ControllerModel
from toolkit.grid.recorded_events import RecordedReference
from toolkit.grid.windup import pi_limits_reached
from toolkit.models.simulation import simulate

_EXERCISED_QUANTITIES = {  # by the kind of reference that is changed
    **dict.fromkeys(("voltage", "q"), ("v", "q")),
    **dict.fromkeys(("speed", "frequency", "p"), ("p", "pm", "speed", "omega", "f")),
}
_MIN_VOLTAGE_RANGE = 0.005  # pu: a played-in voltage that moves less does not exercise Q
_MAX_Z_SCORE = 3.0  # prior standard deviations, beyond which a value gets a finding
_MAX_MACHINE_CHANGE = 0.3  # relative: a machine's values were measured by its maker
_MAX_LISTED_TIME_COUNT = 5  # of a signal's outliers


def assess(estimate: Estimate, progress: Progress = None) -> Outcome:
    """Judge the model that is to be delivered on each test, and remark on its values.

    Parameters
    ----------
    estimate : Estimate
        The result of `estimate`.
    progress : Monitor or callable, optional
        Is told of each stage, as in `prepare`.

    Returns
    -------
    Outcome
        The verdict, the delivered values and the findings. `diagnose` adds the likely causes.
    """
    return run_assessment(estimate, Reporter(progress))


def run_assessment(estimate: Estimate, reporter: Reporter) -> Outcome:
    """Return the result of `assess`, with the progress going to `reporter`."""
    reporter.stage("Judging the result", 0.8)
    with warnings.catch_warnings(action="ignore", category=TrustWarning), threadpool_limits(1):
        checks = [_judge_experiment(e, estimate, reporter) for e in estimate.setup.experiments]
        misfits = [
            Finding(FindingKind.MISFIT, check.trial.format_message(str(text)), str(verdict))
            for check in checks
            for text, verdict in zip(
                check.judged["finding"].values, check.judged["signal_verdict"].values, strict=True
            )
            if verdict != "sound"
        ]
        is_rejected = get_worst_verdict([check.verdict for check in checks]) == "rejected"
        return Outcome(estimate, checks, [*misfits, *_collect_findings(estimate, is_rejected)])


def _judge_experiment(
    experiment: CalibrationExperiment, estimate: Estimate, reporter: Reporter
) -> Check:
    model, data = reporter.watch(experiment.model), experiment.data
    steady_until, signals = experiment.steady_until, [str(name) for name in data]
    old, new = (experiment.select_values(values) for values in (estimate.before, estimate.values))
    before, after = (simulate(model, data["time"].values, signals, x) for x in (old, new))
    misfits = dict(zip(signals, compute_relative_misfits(data, after, steady_until), strict=True))
    tolerances = _compute_tolerances(experiment, misfits)
    covariance = estimate.covariance if experiment.use == "check" else None
    try:
        judged = judge(model, data, new, steady_until, tolerances, covariance=covariance)
    except SimulationError as error:
        raise SimulationError(experiment.format_message(str(error)), error.code) from None
    if experiment.settings.curve == "table" and judged["pattern"].item():  # its rows have no time
        share, row = 100 * judged["rms_share"].item(), judged["miss_time"].item() + 1
        text = f"The RMS misfit of the curve is {share:.2g} % of its range. Row {row:.0f} is worst."
        judged["finding"] = judged["finding"].copy(data=[text])
    shares = compute_relative_misfits(data, before, steady_until)  # NaN if that model diverges
    return Check(
        experiment, before, after, judged, judged["rms_share"].copy(data=shares), tolerances
    )


def _compute_tolerances(
    experiment: CalibrationExperiment, misfits: Mapping[str, float]
) -> dict[str, float]:
    """Return the misfit at which each signal of an experiment rejects the model, or infinity.

    By default the signals that the test exercises decide. So does a Q in which the model has a
    response that the plant lacks, as its `misfits` show: each is a share of that signal's range.
    """
    setting = experiment.settings.tolerance
    stated, default = (setting, TOLERANCE) if isinstance(setting, dict) else ({}, setting)
    deciding = [name for name in misfits if _is_exercised(experiment, name)] or [*misfits]
    tolerances = {}
    for name, misfit in misfits.items():
        if name in deciding:
            tolerances[name] = default
        else:
            limit = _compute_spurious_response_limit(experiment, name, default)
            tolerances[name] = limit if misfit > limit else np.inf
    return {name: stated.get(name, tolerance) for name, tolerance in tolerances.items()}


def _compute_spurious_response_limit(
    experiment: CalibrationExperiment, name: str, tolerance: float
) -> float:
    """Return the misfit of Q that exceeds both its own range and `tolerance` of that of P."""
    meter, _, quantity = name.rpartition(".")
    if quantity != "q" or f"{meter}.p" not in experiment.data:
        return np.inf
    p, q = (
        measure_signal_excursion(experiment.data[k], experiment.steady_until)
        for k in (f"{meter}.p", name)
    )
    return max(1.0, tolerance * p.range / q.range) if q.range else np.inf


def _is_exercised(experiment: CalibrationExperiment, name: str) -> bool:
    if experiment.kind is ExperimentKind.SIMULATOR:
        return True
    quantity, inputs = name.rpartition(".")[2], experiment.inputs or xr.Dataset()
    steady_until = experiment.steady_until
    if quantity in ("efd", "ifd"):
        return False
    if quantity == "p" and measure_signal_excursion(experiment.data[name], steady_until).ambient:
        return False
    references = [e for e in experiment.events if isinstance(e, ReferenceStep | RecordedReference)]
    if len(references) < len(experiment.events):  # something happened in the grid
        return True
    kinds = {event.kind for event in references} | ({"voltage"} if "efd" in inputs else set())
    if not kinds and quantity == "q":
        return (
            "v" in inputs
            and measure_signal_excursion(inputs["v"], steady_until).range > _MIN_VOLTAGE_RANGE
        )
    return not kinds or any(quantity in _EXERCISED_QUANTITIES[kind] for kind in kinds)


def _collect_findings(estimate: Estimate, is_rejected: bool) -> Iterator[Finding]:
    """Yield every finding but the misfits. The residuals decide whether the model `is_rejected`."""
    setup = estimate.setup
    # A pre-fit warning on a signal counts if the fit has neither removed it nor caused it.
    warned_signals = {(), *(finding.parameters for finding in setup.hints)}
    for experiment in setup.experiments:
        findings = run_pre_fit_checks(experiment, estimate.values)
        yield from (finding for finding in findings if finding.parameters in warned_signals)
    yield from _check_stated_conditions(estimate)
    yield from _check_search(estimate)
    yield from _check_selection(estimate)
    if not is_rejected:  # the values of a rejected fit are not delivered, and mean little
        yield from _check_plant_values(estimate)
    for name, score in find_outlying_nuisances(estimate).items():
        value = f"{estimate.values[name]:.4g} {setup.entries[name].parameter.unit}".strip()
        text = (
            f"{name} comes out as {value}, which is {score:.0f} times the usual error. Check "
            "that channel or time, and the operating point."
        )
        yield Finding(FindingKind.FAR_FROM_PRIOR, text, "approximate", (name,))
    reasons = estimate.held | dict.fromkeys(setup.switched_off, "no test has it switched on")
    for name, reason in reasons.items():
        yield Finding(FindingKind.FIXED, f"{name} stays as on file: {reason}.", parameters=(name,))
    if estimate.ranges is not None:
        yield from describe_thresholds(estimate.ranges)
    yield from _describe_outliers(estimate)
    if setup.job.assumes_exact and setup.listed:
        text = (
            "The intervals take every value that is not listed, and the sensors, as exact. The "
            "setting uncertainty changes that."
        )
        yield Finding(FindingKind.EXACT, text)
    if not is_rejected and setup.job.case:
        yield from _check_portability(estimate)


def _check_stated_conditions(estimate: Estimate) -> Iterator[Finding]:
    """Yield each stated condition that no residual can confirm, and that looks wrong."""
    for experiment in estimate.setup.fitted if estimate.changed else ():
        texts = []
        # On the grid, other gains and time constants can give an offline machine's voltage exactly.
        if not any(str(name).endswith(".q") for name in experiment.data) and is_idle(experiment):
            texts.append(
                f"{experiment.machine} is at zero power, and without Q nothing shows that it was "
                "on the grid. Add Q to channels, or 'offline: true' if its breaker was open."
            )
        # A load rejection shows only P/H, so an error in P leaves no residual at all.
        if (mismatch := find_point_mismatch(experiment)) and mismatch.biases_estimate:
            texts.append(
                f"{mismatch.text}, and the values depend on which is right. Correct terminal; or "
                "if that is right, add the channel, and list it under offsets."
            )
        for text in texts:
            yield Finding(FindingKind.CONDITIONS, experiment.format_message(text), "approximate")


def _check_search(estimate: Estimate) -> Iterator[Finding]:
    """Yield each reason to doubt that the search ended at the one best minimum."""
    fit, setup = estimate.fit, estimate.setup
    if fit is None:
        return
    if not fit["converged"]:
        yield Finding(FindingKind.SEARCH, "The search stopped short of a minimum.", "approximate")
    names = [
        name
        for name in fit["parameter"].values[fit["at_bound"].values].tolist()
        if name in estimate.changed and (setup.entries[name].listed or name in setup.job.bounds)
    ]
    if names:
        text = f"{', '.join(names)} ended on a bound, so the recordings ask for a value beyond it."
        yield Finding(FindingKind.AT_BOUND, text, "approximate", tuple(names))
    if estimate.rival:
        listing = ", ".join(f"{name} = {value:.3g}" for name, value in estimate.rival.items())
        text = f"Another minimum fits about as well, with {listing}."
        yield Finding(FindingKind.LOCAL_MINIMUM, text, "approximate", tuple(estimate.rival))


def _check_selection(estimate: Estimate) -> Iterator[Finding]:
    """Yield each reason to doubt that the right values were changed."""
    if estimate.called_for:
        listing = ", ".join(estimate.called_for)
        text = (
            f"The tests call for a change of {listing}, which parameters does not allow. Add "
            f"{'it' if len(estimate.called_for) == 1 else 'them'} there, or use all."
        )
        yield Finding(FindingKind.ANOTHER_VALUE, text, "approximate", tuple(estimate.called_for))
    for role in estimate.inactive_controllers:
        names = [name for name in estimate.changed if estimate.setup.known[name].device == role]
        text = (
            f"The recordings fit as well with the {CONTROLLER_NAMES[role]} off as with the changed "
            f"{', '.join(names)}. If it was off, add 'without: [{role}]'."
        )
        yield Finding(FindingKind.ALTERNATIVE_CAUSE, text, "approximate", tuple(names))


def _check_plant_values(estimate: Estimate) -> Iterator[Finding]:
    """Yield a finding on each of the plant's values that is far from the file.

    It lowers the verdict if the prior then holds the value back by over a standard error, because
    the interval rests on a prior that the recordings contradict.
    """
    if (fit := estimate.fit) is None:
        return
    shrinkage = by_name(fit["shrinkage"] / fit["widening"])
    for name, joint_value in by_name(fit["estimate"]).items():
        entry = estimate.setup.entries[name]
        if not entry.is_plant_value:
            continue
        old, delivered = entry.parameter.value, estimate.values.get(name, joint_value)
        value = max(joint_value, delivered, key=lambda x: abs(x - old))
        score, limit = compute_z_score(entry.prior, value), "sound"
        if score > _MAX_Z_SCORE:
            limit = "approximate" if score * shrinkage[name] > 1 else "sound"
            advice = (
                f"That is {score:.1f} standard deviations from its prior. Check the value on file, "
                "and that the model has the right structure."
            )
        elif entry.parameter.device == "gen" and old and abs(value / old - 1) > _MAX_MACHINE_CHANGE:
            advice = "That is much for a value of the machine. Check it against its data sheet."
        elif entry.is_widened and score > 0.5:
            advice = (
                "Its usual prior does not allow that, and was widened. Check the value on file."
            )
        else:
            continue
        label = f"{value:.3g}"
        if name in estimate.changed and f"{delivered:.3g}" != label:
            label += f" ({delivered:.3g} is delivered)"
        text = f"{name} comes out as {label}, where the file has {old:.3g}. {advice}"
        yield Finding(FindingKind.FAR_FROM_PRIOR, text, limit, (name,))


def find_outlying_nuisances(estimate: Estimate) -> dict[str, float]:
    """Return the z-score of each sensor or time that is further off than those usually are."""
    scores = {
        name: compute_z_score(entry.prior, estimate.values[name])
        for name, entry in estimate.setup.entries.items()
        if name in estimate.values and entry.role in (ParameterRole.SENSOR, ParameterRole.EVENT)
        if entry.routine or not entry.listed
    }
    return {name: score for name, score in scores.items() if score > _MAX_Z_SCORE}


def _describe_outliers(estimate: Estimate) -> Iterator[Finding]:
    for experiment in estimate.setup.experiments:
        for name, times in experiment.outliers.items():
            count = "1 bad sample" if len(times) == 1 else f"{len(times)} bad samples"
            listing = ", ".join(f"{time:.2f}" for time in times[:_MAX_LISTED_TIME_COUNT])
            more = " and later" if len(times) > _MAX_LISTED_TIME_COUNT else ""
            text = f"The fit and the verdict leave out {count} of {name}, at {listing} s{more}."
            yield Finding(FindingKind.OUTLIERS, experiment.format_message(text))


def _check_portability(estimate: Estimate) -> Iterator[Finding]:
    """Yield what keeps another simulator from giving the same result with ``calibrated.dyr``."""
    setup, kind = estimate.setup, FindingKind.PORTABILITY
    needed = split_extra_values(setup.job.case)[1] | estimate.changed
    unwritable = {
        name: x for name, x in needed.items() if name not in setup.job.grid_case.parameters
    }
    try:
        with tempfile.TemporaryDirectory() as directory:
            path = Path(directory) / "calibrated.dyr"
            unwritable = write_records(setup.job, needed, path)
            # Without those values, the writer warns only of what else the file cannot hold.
            with warnings.catch_warnings(
                record=True, action="always", category=TrustWarning
            ) as caught:
                write_records(
                    setup.job, {k: needed[k] for k in needed if k not in unwritable}, path
                )
        texts = [str(warning.message) for warning in caught]
    except Exception as error:  # a failure of the writer must not lose the finished fit
        texts = [f"calibrated.dyr could not be written: {type(error).__name__}: {error}"]
    yield from (Finding(kind, text) for text in texts)
    for name in filter(setup.known.__contains__, unwritable):
        entry, value = setup.entries.get(name), needed[name]
        meaning = setup.known[name].description.partition(";")[0].lower()
        text = f"The model needs {name} = {value:.4g} ({meaning}), which a dyr file cannot hold."
        is_missing = entry and entry.role is ParameterRole.IMPERFECTION and not entry.listed
        yield Finding(kind, text, "approximate" if is_missing else "sound", (name,))
    for experiment in setup.experiments:
        if not isinstance(plant := experiment.plant, GridModel | ControllerModel):
            continue
        names = {key: experiment.parameter_names.get(key, key) for key in plant.parameters}
        values = {key: estimate.values[k] for key, k in names.items() if k in estimate.values}
        if devices := pi_limits_reached(plant, experiment.data["time"].values, values):
            text = (
                f"The PI regulator of {', '.join(devices)} reaches its limit. Simulators disagree "
                "on how it leaves that limit, so these values may not carry over to another one."
            )
            yield Finding(kind, experiment.format_message(text))
