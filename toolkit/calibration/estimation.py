"""The second step of a calibration: the joint estimate, and the values that are delivered."""

import math
import warnings
from contextlib import suppress
from dataclasses import dataclass, field, replace

import pandas as pd
import xarray as xr
from threadpoolctl import threadpool_limits

from toolkit.calibration.delivery import (
    find_inactive_controllers,
    find_significant_fixed_parameter,
    select_values,
)
from toolkit.calibration.experiments.experiment import ParameterRole
from toolkit.calibration.fitter import (
    CalibrationFitter,
    Values,
    get_noise,
    is_near_noise,
    search_all_values,
    search_listed_values,
)
from toolkit.calibration.preparation import Setup
from toolkit.calibration.priors import WIDE_STD
from toolkit.calibration.progress import Progress, Reporter
from toolkit.calibration.statistics import STATUSES, build_covariance, build_statistics
from toolkit.calibration.thresholds import is_within_range, list_thresholds, scan_thresholds
from toolkit.errors import SimulationError, TrustWarning
from toolkit.estimation.fit_map import resume_search, solve
from toolkit.estimation.linearization import linearize
from toolkit.estimation.noise.discrepancy import (
    INITIAL_EFFECTIVE_SAMPLE_COUNT,
    DiscrepancyNoise,
    SpectralWeights,
)


@dataclass(frozen=True, eq=False)
class Estimate:
    """The values that a calibration found: what `estimate` returns.

    Parameters
    ----------
    setup : Setup
        What was fitted, with any prior that had to be widened.
    fit : xarray.Dataset or None
        The ``estimate``, ``std``, ``low`` and ``high`` of each unknown, on ``parameter``.
    values : dict of str to float
        All that differs from the file in the model to deliver: values of the plant, and each test's
        nuisance parameters.
    before : dict of str to float
        The nuisance parameters that suit the model on file best.
    held : dict of str to str
        The listed values that cannot be fitted to ``accuracy``, each with the reason.
    joint : dict of str to float
        The estimate of every unknown in the whole problem.
    covariance : xarray.DataArray or None
        The covariance of the changed values, which a check's verdict allows for.
    called_for : dict of str to float
        The values that may not change, but that the recordings require to. Each has its score in
        standard errors.
    rival : dict of str to float
        The values that differ in a local minimum, if one fits about as well.
    ranges : xarray.Dataset or None
        The `threshold_ranges` of the listed thresholds.
    rated : xarray.Dataset or None
        Each signal's ``volume``; each test's share of the information, ``test_share``; and the
        estimates without each test, ``leave_one_out``.
    inactive_controllers : list of str
        The controllers, such as "pss", whose absence fits as well as their changed values.
    """

    setup: Setup
    fit: xr.Dataset | None = None
    values: dict[str, float] = field(default_factory=dict)
    before: dict[str, float] = field(default_factory=dict)
    held: dict[str, str] = field(default_factory=dict)
    joint: dict[str, float] = field(default_factory=dict)
    covariance: xr.DataArray | None = None
    called_for: dict[str, float] = field(default_factory=dict)
    rival: dict[str, float] = field(default_factory=dict)
    ranges: xr.Dataset | None = None
    rated: xr.Dataset | None = None
    inactive_controllers: list[str] = field(default_factory=list)

    @property
    def changed(self) -> dict[str, float]:
        """The plant's values among `values`."""
        entries = self.setup.entries
        return {k: x for k, x in self.values.items() if k in entries and entries[k].is_plant_value}

    @property
    def table(self) -> pd.DataFrame:
        """The plant's values with their intervals: first the corrected, last the untested."""
        columns = ["status", "old", "delivered", "estimate", "low", "high", "unit"]
        if self.fit is None:
            return pd.DataFrame(columns=columns)
        rows = self.fit[columns[:-1]].to_dataframe()[columns]
        return pd.concat([rows[rows["status"] == status] for status in STATUSES])


def estimate(setup: Setup, progress: Progress = None) -> Estimate:
    """Estimate every unknown together, and then choose the values to deliver.

    The estimate maximises the posterior: it minimises ``Σ r²/σ² + Σ z²``, where r is a residual,
    σ² its variance with the model discrepancy, and z a value's distance from its prior's centre in
    standard deviations. The intervals come from that whole problem. Of the values that
    ``parameters`` allows, as few change as the tests require, each within its interval.
    docs/explanation/calibration.md has the method.

    Parameters
    ----------
    setup : Setup
        The result of `prepare`.
    progress : Monitor or callable, optional
        Is told of each stage, as in `prepare`.

    Returns
    -------
    Estimate
        The input of `assess`.
    """
    return run_estimation(setup, Reporter(progress))


def run_estimation(setup: Setup, reporter: Reporter) -> Estimate:
    """Return the result of `estimate`, with the progress going to `reporter`."""
    # The findings carry every flag. BLAS threads only slow these thin matrices down.
    with warnings.catch_warnings(action="ignore", category=TrustWarning), threadpool_limits(1):
        result = Estimate(setup)
        if setup.fitted:
            result = _fit_with_thresholds(CalibrationFitter(setup, setup.fitted, reporter))
        if setup.job.fit_on == "best" and result.rated is not None:
            signal = result.rated["chosen"].item().removeprefix(setup.fitted[0].prefix)
            fitter = CalibrationFitter(setup, setup.fitted, reporter, [signal])
            result = replace(_fit_with_thresholds(fitter), rated=result.rated)
        return _fit_remaining_nuisances(result, reporter)


def _fit_with_thresholds(fitter: CalibrationFitter) -> Estimate:
    """Fit the experiments of `fitter`, with each listed threshold set within its allowed range."""
    entries = fitter.setup.entries
    start = {name: entry.start for name, entry in entries.items() if fitter.has_parameter(name)}
    if not (names := list_thresholds(fitter.setup)):
        return _fit_values(fitter, start, {})
    fitter.reporter.stage(f"Scanning {', '.join(names)}", 0.2)
    ranges = scan_thresholds(fitter, start, is_final=False)
    for _ in range(2):  # the ranges may shift once the other values are right
        levels = ranges["threshold_value"]
        result = _fit_values(fitter, start, dict(levels.to_series()))
        ranges = scan_thresholds(fitter, result.values, is_final=True)
        if is_within_range(ranges, levels).all():
            break
    values = result.values | dict(ranges["threshold_value"].to_series())
    return replace(result, ranges=ranges, values=values)


def _fit_values(fitter: CalibrationFitter, start: Values, thresholds: Values) -> Estimate:
    """Estimate all unknowns but the `thresholds` from `start`, and select those to deliver."""
    setup, begin_stage = fitter.setup, fitter.reporter.stage
    start = {**start, **thresholds}
    listed = [name for name in setup.listed if name not in thresholds]
    names = [
        name
        for name, entry in setup.entries.items()
        if name not in thresholds and (entry.is_plant_value or fitter.has_parameter(name))
    ]
    begin_stage("Searching for the listed values", 0.35)
    fitter.update_noise(start)
    # The listed values are the likeliest to be far off, so they are first searched for alone.
    wide_fitter = fitter.widen_priors(dict.fromkeys(listed, WIDE_STD))
    listed_start = {name: x for name, x in start.items() if name in setup.start}
    search_values, local_minimum = search_listed_values(wide_fitter, listed, listed_start)
    start |= search_values
    if not (listed or setup.job.fits_all):
        return _fit_nuisances_only(fitter, names, start, thresholds)

    begin_stage("Estimating all values together", 0.6)
    fitter, joint = search_all_values(fitter, names, start, thresholds)
    begin_stage("Fitting the values to deliver", 0.7)
    fitter, joint, values, held, required = select_values(fitter, joint, start)
    # The delivered model starts from each operating point as stated, so its sensors differ.
    problem = fitter.build_problem(fitter.list_nuisances(), {**thresholds, **values})
    values = problem.get_values(solve(problem, values, fitter.build_noise()).point)
    changed = [k for k in values if k not in thresholds and setup.entries[k].is_plant_value]
    fit, rating = build_statistics(fitter, joint, values)
    return Estimate(
        fitter.setup,
        fit,
        values,
        held=held,
        joint=joint.values,
        covariance=build_covariance(joint, changed),
        called_for=required,
        rival={name: value for name, value in local_minimum.items() if name not in held},
        rated=rating,
        inactive_controllers=find_inactive_controllers(fitter, values),
    )


def _fit_nuisances_only(
    fitter: CalibrationFitter, names: list[str], start: Values, thresholds: Values
) -> Estimate:
    """Return the estimate of a model that is only validated. `names` are all its unknowns."""
    solution = fitter.fit_values(fitter.build_problem(fitter.list_nuisances(), thresholds), start)
    result = Estimate(fitter.setup, values={**thresholds, **solution.values})
    if is_near_noise(fitter, solution):
        result = replace(
            result, called_for=find_significant_fixed_parameter(fitter, names, solution)
        )
    if fitter.setup.start.keys() & solution.values.keys():  # the settings ask for some of them
        fit, rating = build_statistics(fitter, solution, result.values)
        result = replace(result, fit=fit, rated=rating)
    return result


def _fit_remaining_nuisances(result: Estimate, reporter: Reporter) -> Estimate:
    """Return `result` with the nuisances of the checks, and with those of the model on file."""
    setup, values = result.setup, dict(result.values)
    reporter.stage("Fitting each test's sensors", 0.75)
    for check in (experiment for experiment in setup.experiments if experiment.use == "check"):
        fitter = CalibrationFitter(setup, [check], reporter)
        if names := [name for name in fitter.list_nuisances() if name not in values]:
            fitter.update_noise(values)
            values |= fitter.fit_values(fitter.build_problem(names, values), values).values
    values |= _fit_ambient_starts(setup, values, reporter)
    before = {name: value for name, value in values.items() if name not in result.changed}
    if result.changed:
        with suppress(SimulationError):  # the model on file may diverge
            fitter = CalibrationFitter(setup, setup.experiments, reporter)
            # These only serve the comparison with the file, for which a coarse search is enough.
            fitter.update_noise(before)
            problem = fitter.build_problem(fitter.list_nuisances(), before)
            noise = fitter.build_noise(INITIAL_EFFECTIVE_SAMPLE_COUNT)
            before = solve(problem, before, noise, coarse=True).values
            before |= _fit_ambient_starts(setup, before, reporter)
    return replace(result, values=values, before=before)


def _fit_ambient_starts(setup: Setup, values: Values, reporter: Reporter) -> dict[str, float]:
    """Return each initial state that was not at rest, fitted so that it hides no misfit.

    Fitted to the whole record, it could trade a miss in the event for one before it. So the
    stretch before the event is observed once more by itself, where only noise excuses a miss.
    """
    starts: dict[str, float] = {}
    for experiment in (e for e in setup.experiments if e.has_ambient_start):
        data = experiment.data
        steady = replace(experiment, data=data.where(data["time"] <= experiment.steady_until))
        names = [
            k for k, entry in experiment.nuisances.items() if entry.role is ParameterRole.START
        ]
        fitter = CalibrationFitter(setup, [experiment, steady], reporter)
        spectra, problem = fitter.update_noise(values), fitter.build_problem(names, values)
        solution = linearize(problem, problem.space.build_point(values), DiscrepancyNoise(spectra))
        weights = list(get_noise(solution).weights)
        weights[1] = SpectralWeights(
            problem.experiments[1], spectra[1].to_white(), weights[1].discrepancy, math.inf
        )
        noise = DiscrepancyNoise(spectra, weights=weights)
        starts |= resume_search(solution.with_noise(noise, update=False), update_noise=False).values
    return starts
