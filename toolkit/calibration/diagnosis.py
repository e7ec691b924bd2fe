"""The last step of a calibration: find the likely causes of a misfit, and run each suggestion."""

import warnings
from collections import Counter
from collections.abc import Collection, Iterator
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import yaml
from threadpoolctl import threadpool_limits

from toolkit.analysis.validation import get_worst_verdict
from toolkit.calibration.assessment import find_outlying_nuisances, run_assessment
from toolkit.calibration.estimation import run_estimation
from toolkit.calibration.experiments.experiment import ParameterRole
from toolkit.calibration.fitter import (
    MAX_NOISE_RATIO,
    CalibrationFitter,
    Values,
    compute_noise_ratios,
    get_noise,
)
from toolkit.calibration.hypotheses import (
    CauseKind,
    Hypothesis,
    ResidualScreen,
    build_imperfection_hypothesis,
    propose_hypotheses,
)
from toolkit.calibration.outcome import Cause, Outcome
from toolkit.calibration.preparation import Setup, build_setup, run_preparation
from toolkit.calibration.priors import WIDE_STD, get_parameter_kind
from toolkit.calibration.progress import Progress, Reporter
from toolkit.calibration.settings import (
    CONTROLLER_NAMES,
    CalibrationSettings,
    override_settings,
    switch_off_controller,
)
from toolkit.errors import InputError, SimulationError, TrustWarning
from toolkit.estimation.fit_map import resume_search, solve
from toolkit.estimation.linearization import LinearizedProblem
from toolkit.estimation.noise.discrepancy import (
    LEAST_SQUARES_SAMPLE_COUNT,
)
from toolkit.models.protocol import Array

_MIN_SCREENED_SHARE = 0.03  # of the misfit, for a hypothesis to get a short fit
_MIN_REPORTED_SHARE = 0.3  # of the misfit, for a cause to be reported that leaves some
_MIN_CHI2_GAIN = 12.0
_CHI2_PER_VALUE = 8.0  # that each added value must earn: about ln N, as in the BIC
_MAX_FIT_COUNT, _MAX_FITS_PER_KIND, _FINALIST_COUNT, _MAX_CAUSE_COUNT = 5, 2, 2, 3
_SCREENING_ITERATIONS, _REFINING_ITERATIONS = 2, 6


class _ShortFit(NamedTuple):
    """A few iterations with a `hypothesis`, and each signal's mean square over its noise's."""

    hypothesis: Hypothesis | None
    fitter: CalibrationFitter
    solution: LinearizedProblem
    noise_ratios: Array

    @property
    def values(self) -> dict[str, float]:
        return self.solution.problem.get_values(self.solution.point)


class _Suggestion(NamedTuple):
    """A `cause` that has not been run yet. Causes with the same `subject` undo each other.

    `case_changes` has the values that must change in the case itself.
    """

    cause: Cause
    subject: tuple[Any, ...]
    case_changes: Values = {}


def diagnose(outcome: Outcome, progress: Progress = None) -> Outcome:
    """Find why a calibration is not sound, and the line of YAML that would fix it.

    Each usual cause is first scored without a fit, and the best five get a short fit. The whole
    calibration is then run with the suggested line, so a cause has the verdict that the line really
    gives. Nothing is tried for a sound model, with ``diagnose: false``, or with a `simulator` or
    the EMT engine, where it would take minutes.

    Parameters
    ----------
    outcome : Outcome
        The result of `assess`.
    progress : Monitor or callable, optional
        Is told of each stage, as in `prepare`.

    Returns
    -------
    Outcome
        The same outcome, with up to three ``causes`` to be applied together, or with the kinds
        that were ``tried`` without success.
    """
    if outcome.verdict == "sound" or not outcome.job.diagnose or outcome.job.has_slow_model:
        return outcome
    reporter = Reporter(progress)
    reporter.stage("Trying the usual causes", 0.95)
    causes: list[Cause] = []
    tried: set[CauseKind] = set()
    with (
        warnings.catch_warnings(action="ignore", category=TrustWarning),
        threadpool_limits(1),
        suppress(InputError, SimulationError),  # a failed search must not cost the outcome
    ):
        for cause in _find_causes(outcome, reporter, tried):
            causes.append(cause._replace(where=f"{cause.where}, as well") if causes else cause)
    is_unexplained = not causes and _list_failing_indices(outcome)
    kinds = [str(kind) for kind in CauseKind if kind in tried and is_unexplained]
    return replace(outcome, causes=causes, tried=kinds)


def _find_causes(outcome: Outcome, reporter: Reporter, tried: set[CauseKind]) -> Iterator[Cause]:
    """Yield the best cause, then the best on top of it, for as long as a misfit is left.

    The kinds of cause that were ruled out are added to `tried`.
    """
    subjects: list[tuple[Any, ...]] = []
    while outcome.verdict != "sound" and len(subjects) < _MAX_CAUSE_COUNT:
        for cause, subject, case_changes in _suggest_causes(outcome, subjects, reporter, tried):
            reporter.stage(f"Running the calibration with {cause.label}", 0.99)
            try:
                result = _run_calibration(outcome.job, cause.settings, case_changes, reporter)
            except InputError, SimulationError:
                continue
            share = max(1 - _compute_misfit(result) / (_compute_misfit(outcome) or np.inf), 0)
            share = share if _list_failing_indices(outcome) else 0.0
            is_worse = get_worst_verdict([result.verdict, outcome.verdict]) != outcome.verdict
            if result.verdict == "sound" or (share >= _MIN_REPORTED_SHARE and not is_worse):
                subjects.append(subject)
                break
        else:
            return
        if case_changes:  # which no setting can express, so that nothing can go on top of it
            yield cause._replace(share=share, settings={})
            return
        yield cause._replace(share=share, verdict=result.verdict)
        outcome = result


def _run_calibration(
    job: CalibrationSettings, settings: dict[str, Any], case_changes: Values, reporter: Reporter
) -> Outcome:
    """Return the outcome of `settings`, from the files up, as the user would get it."""
    new_job = type(job)(**settings)
    if case_changes:
        vars(new_job)["grid_case"] = job.grid_case.with_parameters(case_changes)
    reporter = Reporter(reporter.monitor, quiet=True)
    return run_assessment(run_estimation(run_preparation(new_job, reporter), reporter), reporter)


def _compute_misfit(outcome: Outcome) -> float:
    """Return the sum of the signals' RMS misfits beyond the noise, each as a share of its range."""
    total = 0.0
    for judged in (check.judged for check in outcome.checks):
        excess = (judged["rms"] ** 2 - judged["noise_std"] ** 2).clip(0) ** 0.5
        total += float(
            (excess / judged["swing"]).where(judged["pattern"] & (judged["swing"] > 0)).sum()
        )
    return total


def _list_failing_indices(outcome: Outcome) -> list[int]:
    return [k for k, check in enumerate(outcome.checks) if check.judged["pattern"].any()]


def _suggest_causes(
    outcome: Outcome,
    excluded: Collection[tuple[Any, ...]],
    reporter: Reporter,
    tried: set[CauseKind],
) -> Iterator[_Suggestion]:
    """Yield the causes that are worth a whole run, the best first, but for `excluded` subjects."""
    setup, job = outcome.setup, outcome.job
    for role in outcome.estimate.inactive_controllers:
        settings, label = (
            switch_off_controller(job, role),
            f"the {CONTROLLER_NAMES[role]} being off",
        )
        line = _format_yaml({"without": settings["without"]})
        has_overrides = any("without" in test for test in job.tests)
        where = "in the settings" + (", and into each test's own without" if has_overrides else "")
        subject: tuple[str, int | None] = (CONTROLLER_NAMES[role], None)
        if subject not in excluded:
            yield _Suggestion(Cause(label, "", line, where, 0.0, "", settings), subject)

    # The joint estimate has already measured an imperfection, if that is all that the tests lack.
    required = {name: outcome.estimate.joint.get(name) for name in outcome.estimate.called_for}
    if len(required) == 1:
        ((name, value),) = required.items()
        hypothesis = build_imperfection_hypothesis(name, value or 0.0, np.inf)
        is_imperfection = setup.entries[name].role is ParameterRole.IMPERFECTION
        if value and is_imperfection and (subject := _get_subject(hypothesis)) not in excluded:
            yield _build_suggestion(setup, hypothesis, hypothesis.start)
            excluded = [*excluded, subject]

    failing = _list_failing_indices(outcome)
    indices = [k for k, e in enumerate(setup.experiments) if e.use == "fit" or k in failing]
    # The usual errors of sensors and times have absorbed a part of the fault, so they are reset.
    outlying = find_outlying_nuisances(outcome.estimate)
    values = {
        name: value
        for name, value in outcome.values.items()
        if setup.entries[name].is_plant_value or setup.entries[name].listed
    }
    plant_names = [*dict.fromkeys([*setup.listed, *outcome.estimate.changed])]
    base = _run_short_fit(None, setup, indices, plant_names, values, reporter)
    screen = ResidualScreen(base.fitter, base.solution)
    experiments = [setup.experiments[k] for k in (failing if failing and not outlying else indices)]
    hypotheses = [
        hypothesis
        for hypothesis in propose_hypotheses(screen, experiments)
        if not {key := _get_subject(hypothesis), (key[0], None)} & set(excluded)
    ]
    for fit in _fit_hypotheses(base, screen, hypotheses, indices, plant_names, tried):
        assert fit.hypothesis is not None
        yield _build_suggestion(setup, fit.hypothesis, fit.values)


def _get_subject(hypothesis: Hypothesis) -> tuple[str, int | None]:
    """Return what `hypothesis` changes, and in which test. "On" and "off" have one subject."""
    if hypothesis.kind is CauseKind.CONTROLLER:
        name = next(name for name in CONTROLLER_NAMES.values() if name in hypothesis.label)
        return name, hypothesis.test_index
    return hypothesis.label, hypothesis.test_index


def _fit_hypotheses(
    base: _ShortFit,
    screen: ResidualScreen,
    hypotheses: list[Hypothesis],
    indices: list[int],
    plant_names: list[str],
    tried: set[CauseKind],
) -> list[_ShortFit]:
    """Return the short fits that remove much of the misfit of `base`, the best first."""
    setup, reporter = screen.setup, base.fitter.reporter
    counts = np.array(
        [
            n
            for weights in get_noise(base.solution).weights[: len(indices)]
            for n in weights.used_counts
        ]
    )
    misfit = float(counts @ np.maximum(1 - 1 / base.noise_ratios, 0))
    min_gain = max(_MIN_CHI2_GAIN, _MIN_SCREENED_SHARE * min(misfit, screen.chi2))
    fits: list[_ShortFit] = []
    attempts: Counter[CauseKind] = Counter()
    skipped = set()
    for hypothesis in sorted((h for h in hypotheses if h.gain > min_gain), key=lambda h: -h.gain):
        attempts[hypothesis.kind] += 1
        # A hypothesis that has no score must not crowd out those that scored well.
        scored_count = sum(np.isfinite(fit.hypothesis.gain) for fit in fits if fit.hypothesis)
        if scored_count == _MAX_FIT_COUNT or attempts[hypothesis.kind] > _MAX_FITS_PER_KIND:
            skipped.add(hypothesis.kind)
            continue
        start = {} if hypothesis.restarts or np.isinf(hypothesis.gain) else base.values
        try:
            job = type(setup.job)(**_build_trial_settings(setup.job, hypothesis))
            other = build_setup(job, reporter, setup)
            start = {**start, **hypothesis.start}
            fits.append(
                _run_short_fit(hypothesis, other, indices, plant_names, start, reporter, base)
            )
        except InputError, SimulationError:
            skipped.add(hypothesis.kind)
    tried |= {hypothesis.kind for hypothesis in hypotheses} - skipped

    def compute_bic(fit: _ShortFit) -> float:
        point = fit.solution.point
        penalty = fit.solution.problem.space.compute_prior_penalty(point) + _CHI2_PER_VALUE * len(
            point
        )
        return float(counts @ np.log(fit.noise_ratios) + penalty)

    finalists = []
    for fit in sorted(fits, key=compute_bic)[:_FINALIST_COUNT]:
        if not fit.solution.converged:
            solution = resume_search(fit.solution, coarse=True, max_iterations=_REFINING_ITERATIONS)
            ratios = compute_noise_ratios(solution, len(indices), base.solution)
            fit = fit._replace(solution=solution, noise_ratios=ratios)
        gain = float(counts @ (1 - fit.noise_ratios / base.noise_ratios))
        # A short fit frees one unlisted value, and only a whole run shows what `all` can do.
        is_partial = fit.hypothesis and fit.hypothesis.kind is CauseKind.UNLISTED_VALUE
        is_large = gain > max(_MIN_CHI2_GAIN, _MIN_REPORTED_SHARE * misfit)
        is_complete = fit.noise_ratios.max() < MAX_NOISE_RATIO
        if compute_bic(fit) < compute_bic(base) and (is_large or is_complete or is_partial):
            finalists.append(fit)
    return sorted(finalists, key=compute_bic)


def _run_short_fit(
    hypothesis: Hypothesis | None,
    setup: Setup,
    indices: list[int],
    plant_names: list[str],
    values: Values,
    reporter: Reporter,
    base: _ShortFit | None = None,
) -> _ShortFit:
    """Fit `plant_names` and the listed values to the experiments at `indices`, from `values`."""
    fitter = CalibrationFitter(setup, [setup.experiments[k] for k in indices], reporter)
    fitter = fitter.widen_priors(dict.fromkeys(setup.listed, WIDE_STD))
    names = dict.fromkeys([*plant_names, *setup.listed, *fitter.list_nuisances(routine_only=True)])
    start = {
        k: setup.entries[k].start for k in names if k in setup.entries and fitter.has_parameter(k)
    }
    # Thresholds and exceeded limits have no sensitivity, so they stay where the scan put them.
    free_names = [
        name
        for name in start
        if get_parameter_kind(setup.known[name]) != "threshold"
        if not (hypothesis and hypothesis.is_exceeded_limit and name in hypothesis.start)
    ]
    start |= {name: value for name, value in values.items() if fitter.has_parameter(name)}
    fitter.update_noise(start, base.fitter if base else None)
    noise = fitter.build_noise(LEAST_SQUARES_SAMPLE_COUNT, is_spectral=True)
    max_iterations = _SCREENING_ITERATIONS if base else _REFINING_ITERATIONS
    solution = solve(
        fitter.build_problem(free_names, start),
        start,
        noise,
        coarse=True,
        max_iterations=max_iterations,
    )
    ratios = compute_noise_ratios(solution, len(indices), base.solution if base else None)
    return _ShortFit(hypothesis, fitter, solution, ratios)


def _build_trial_settings(job: CalibrationSettings, hypothesis: Hypothesis) -> dict[str, Any]:
    """Return the settings of the short fit of `hypothesis`, in which its values are listed."""
    settings = override_settings(job, hypothesis.changes, hypothesis.test_index)
    if hypothesis.test_index is None or hypothesis.kind is CauseKind.MISSING_STEP:
        settings |= {"parameters": _extend_parameters(job, dict(hypothesis.start))[0]}
    return settings


def _build_suggestion(setup: Setup, hypothesis: Hypothesis, values: Values) -> _Suggestion:
    """Return `hypothesis` as the line that a user would type, with its fitted `values`."""
    job, index, changes = setup.job, hypothesis.test_index, dict(hypothesis.changes)
    fitted = {name: float(f"{values[name]:.4g}") for name in hypothesis.start if name in values}
    test, case_changes = "", {}
    if index is not None:
        if hypothesis.kind is CauseKind.MISSING_STEP:
            step = {name.rpartition(".")[2]: round(values[name], 6) for name in fitted}
            changes["events"] = [changes["events"][0] | step | {"at": round(step["at"], 3)}]
        settings, line = override_settings(job, changes, index), _format_yaml(changes)
        test, where = (
            setup.experiments[index].name,
            "in that test" if job.tests else "in the settings",
        )
    elif hypothesis.is_exceeded_limit:
        ((name, value),) = (case_changes := fitted).items()
        device, _, key = name.rpartition(".")
        settings, line, where = (
            override_settings(job, {}),
            f"{key}: {value:g}",
            f"in the case's {device}",
        )
    else:
        # Other unlisted values may fit as well as the one that was tried.
        entry = "all" if hypothesis.kind is CauseKind.UNLISTED_VALUE else fitted
        parameters, line, where = _extend_parameters(job, entry)
        settings = override_settings(job, {"parameters": parameters})
    cause = Cause(hypothesis.label, test, line, where, 0.0, "", settings)
    return _Suggestion(cause, _get_subject(hypothesis), case_changes)


def _extend_parameters(
    job: CalibrationSettings, entry: str | dict[str, float]
) -> tuple[Any, str, str]:
    """Return the setting ``parameters`` with `entry`, the line that adds it, and its place."""
    parameters, text = job.parameters, entry if isinstance(entry, str) else _format_yaml(entry)
    if parameters and isinstance(parameters, list):
        return [*parameters, entry], f"- {text}", "under parameters"
    if parameters and isinstance(parameters, dict):
        if isinstance(entry, str):
            return parameters | {entry: None}, f"{entry}:", "under parameters"
        return parameters | entry, text, "under parameters"
    parameters = [parameters, entry] if parameters else entry
    return parameters, _format_yaml({"parameters": parameters}), "in the settings"


def _format_yaml(settings: dict[str, Any]) -> str:
    """Return one line of YAML for each of `settings`."""
    options: dict[str, Any] = {"default_flow_style": True, "sort_keys": False, "width": np.inf}
    mappings = (yaml.safe_dump({k: x}, allow_unicode=True, **options) for k, x in settings.items())
    return "\n".join(mapping.strip()[1:-1] for mapping in mappings)
