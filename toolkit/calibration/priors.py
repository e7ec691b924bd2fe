"""The unknowns of a whole calibration, each with its role and its prior."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np

from toolkit.analysis.uncertainty import expand_patterns, resolve_uncertainty
from toolkit.calibration.experiments.experiment import (
    CalibrationExperiment,
    CalibrationParameter,
    ParameterRole,
)
from toolkit.calibration.experiments.nuisances import UNKNOWN_DELAY_STD
from toolkit.calibration.experiments.plants import get_grid_lines
from toolkit.calibration.settings import CalibrationSettings, ExperimentKind
from toolkit.errors import ErrorCode, InputError, check_names
from toolkit.estimation.parameters import FreeParameter, build_parameter_space
from toolkit.models.protocol import Parameter

WIDE_STD = 0.6
"""The standard deviation of the logarithm of a value that is a guess: about a factor of 2."""

_UNDECLARED_STD = 0.2  # of a plant's line to the grid, and of a simulator's values
_LISTED_IMPERFECTION_FACTOR = 3.0  # times its usual standard deviation


def collect_parameters(experiments: Sequence[CalibrationExperiment]) -> dict[str, Parameter]:
    """Return the parameters of all the experiments' models, with the values on file."""
    return {
        name: parameter
        for experiment in experiments[::-1]
        for name, parameter in experiment.model.parameters.items()
    }


def resolve_listed_names(
    job: CalibrationSettings, experiments: Sequence[CalibrationExperiment]
) -> tuple[dict[str, float | None], list[str]]:
    """Return the listed parameters by their joint names, and those that every test switches off.

    A parameter of an event or a sensor, listed without its test's name, is meant in every test.
    """
    parameters = collect_parameters(experiments)
    case_parameters = job.grid_case.parameters if job.case else {}
    machines = {experiment.machine for experiment in experiments}
    switched_off = [
        name
        for name in job.listed
        if name not in parameters and name in case_parameters
        if case_parameters[name].owner in machines
    ]
    starts: dict[str, float | None] = {}
    for name, start in job.listed.items():
        joint_names = [e.parameter_names[name] for e in experiments if name in e.parameter_names]
        starts |= dict.fromkeys(joint_names or ([] if name in switched_off else [name]), start)
    check_names("parameter", starts, parameters)
    for name in starts:
        if get_parameter_kind(parameters[name]) == "switch":
            raise InputError(
                f"{name} is a switch, which cannot be fitted. Set it in the case.",
                ErrorCode.UNSUPPORTED,
            )
    return starts, switched_off


def collect_unit_values(
    job: CalibrationSettings, experiments: Sequence[CalibrationExperiment]
) -> dict[str, Parameter]:
    """Return the values on file of the units under test, and of a plant's own line to the grid.

    A simulator's values all count.
    """
    parameters = collect_parameters(experiments)
    owners = {experiment.machine for experiment in experiments}
    owners |= {parameters[name].owner for name in job.listed if name in parameters}
    simulators = [e.plant for e in experiments if e.kind is ExperimentKind.SIMULATOR]
    values: dict[str, Parameter] = {}
    if job.case and len(simulators) < len(experiments):
        case = job.grid_case
        values |= {name: p for name, p in case.parameters.items() if p.owner and p.owner in owners}
        for name in (f"{line.label(False)}.x" for line in get_grid_lines(case)):
            if name in parameters:
                values[name] = replace(parameters[name], uncertainty=_UNDECLARED_STD)
    for simulator in simulators:
        for name, parameter in simulator.parameters.items():
            values[name] = replace(parameter, uncertainty=parameter.uncertainty or _UNDECLARED_STD)
    return values


def build_entries(
    job: CalibrationSettings,
    experiments: Sequence[CalibrationExperiment],
    listed: Mapping[str, float | None],
) -> dict[str, CalibrationParameter]:
    """Return every unknown: the `listed` ones, the unit's other values, and the nuisances."""
    unit_values = collect_unit_values(job, experiments)
    parameters = unit_values | collect_parameters(experiments)
    imperfection_stds = {
        name: std
        for e in experiments
        for name, std in e.imperfections.items()
        if name in parameters
    }
    nuisance_names = {name for e in experiments for name in e.parameter_names.values()}
    file_stds, stated_stds = _resolve_uncertainties(job, unit_values, parameters)

    # The listed names come first, because the order decides which are kept if not all can be.
    entries = {}
    for name, start in listed.items():
        parameter = parameters[name]
        role = ParameterRole.IMPERFECTION if name in imperfection_stds else ParameterRole.VALUE
        if name in nuisance_names:
            roles = {"event": ParameterRole.EVENT, "start": ParameterRole.START}
            role = roles.get(parameter.device, ParameterRole.SENSOR)
        prior = _build_wide_prior(
            name, parameter, start, role, imperfection_stds.get(name), stated_stds.get(name)
        )
        entries[name] = CalibrationParameter(prior, role, parameter, prior.center, listed=True)
    for name, std in file_stds.items():
        # A plain list only says which values may change, so these keep the prior of `all`.
        is_guess = name in listed and (job.fits_all or listed[name] is not None)
        if not is_guess:
            parameter = parameters[name]
            entries[name] = CalibrationParameter(
                FreeParameter(name, parameter.value, std, log=True),
                ParameterRole.VALUE,
                parameter,
                parameter.value,
                listed=name in listed,
                has_default_prior=name not in stated_stds,
            )
    typical_errors = {
        name: CalibrationParameter(
            FreeParameter(name, 0.0, std, kinked=parameters[name].limits[0] == 0),
            ParameterRole.IMPERFECTION,
            parameters[name],
            0.0,
        )
        for name, std in imperfection_stds.items()
    }
    typical_errors |= {name: entry for e in experiments for name, entry in e.nuisances.items()}
    for name, entry in typical_errors.items():
        is_exact = job.assumes_exact or stated_stds.get(name) == 0
        if name not in entries and (entry.listed or not is_exact):
            entries[name] = entry

    valid_names = [*entries, *unit_values, *nuisance_names, *job.listed]
    check_names("parameter in bounds", job.bounds, valid_names)
    check_names("parameter in priors", job.priors, valid_names)
    for name, (mean, std) in job.priors.items():
        if name in parameters:
            prior, parameter = FreeParameter(name, mean, std), parameters[name]
            entry = entries.get(
                name, CalibrationParameter(prior, ParameterRole.VALUE, parameter, 0)
            )
            start = entry.start if entry.listed else parameter.value
            entries[name] = replace(entry, prior=prior, start=start, has_default_prior=False)
    return {name: _apply_bounds(job, entry, entries, parameters) for name, entry in entries.items()}


def get_parameter_kind(parameter: Parameter) -> str:
    """Return a device parameter's kind, such as "limit", or "value" for any other parameter."""
    return getattr(parameter, "kind", "value")


def _resolve_uncertainties(
    job: CalibrationSettings,
    unit_values: Mapping[str, Parameter],
    parameters: Mapping[str, Parameter],
) -> tuple[dict[str, float], dict[str, float]]:
    """Return the prior of each uncertain value on file, and what ``uncertainty`` gives each name.

    Both are standard deviations of the logarithm. Other units are exact unless they are named.
    """
    case_parameters = job.grid_case.parameters if job.case else {}
    stated = {}
    if isinstance(job.uncertainty, dict):
        names = [*parameters, *job.listed]
        stated = expand_patterns("parameter in uncertainty", job.uncertainty, names)
        others = {k: parameters[k] for k in stated if k in parameters and k in case_parameters}
        values = others | dict(unit_values)
        return resolve_uncertainty(values, {k: stated[k] for k in stated if k in values}), stated
    is_exact = job.uncertainty is None and job.has_slow_model and not job.fits_all
    return resolve_uncertainty(unit_values, 0 if is_exact else job.uncertainty), stated


def _build_wide_prior(
    name: str,
    parameter: Parameter,
    start: float | None,
    role: ParameterRole,
    imperfection_std: float | None,
    stated_std: float | None,
) -> FreeParameter:
    """Return a wide prior about `start`, or about the value on file."""
    # The model takes a value under `least` as zero, where it has no sensitivity.
    centre = max(parameter.value if start is None else start, parameter.least)
    if imperfection_std:
        std = max(_LISTED_IMPERFECTION_FACTOR * imperfection_std, abs(centre))
        return FreeParameter(name, centre, std, kinked=True)
    if role is not ParameterRole.VALUE and parameter.moves_time:
        return FreeParameter(name, centre, UNKNOWN_DELAY_STD)
    if role is not ParameterRole.VALUE and centre:
        return FreeParameter(name, centre, WIDE_STD * abs(centre))
    if centre and parameter.value >= parameter.least:
        return FreeParameter(name, centre, stated_std or WIDE_STD, log=True)
    return FreeParameter(
        name, centre, float(np.ptp(parameter.typical)) / 2 if parameter.typical else 1.0
    )


def _apply_bounds(
    job: CalibrationSettings,
    entry: CalibrationParameter,
    entries: Mapping[str, CalibrationParameter],
    parameters: Mapping[str, Parameter],
) -> CalibrationParameter:
    """Return `entry` within its physical limits, the user's bounds and the ordering constraints."""
    prior, name = entry.prior, entry.prior.name
    bounds = {name: job.bounds[name]} if name in job.bounds else {}
    space = build_parameter_space(parameters, {name: entry.start}, bounds)
    low, high = max(prior.low, space.low.item()), min(prior.high, space.high.item())
    below = []
    for lower, upper in _list_ordered_pairs(job, parameters, name):
        starts = [entries[k].start if k in entries else parameters[k].value for k in (lower, upper)]
        if starts[0] > starts[1]:
            raise InputError(
                f"{lower} starts above {upper}. Correct its start, or give it bounds.",
                ErrorCode.CONFLICTING_VALUES,
            )
        if lower == name and upper in entries:
            below.append(upper)
        elif lower == name:
            high = min(high, parameters[upper].value)
        elif lower not in entries:
            low = max(low, parameters[lower].value)
    if prior.log and bounds and low < 0 < high and math.isfinite(high - low):
        prior = replace(prior, log=False, std=(high - low) / 4)  # the user allows either sign
    may_be_gross = entry.role in (ParameterRole.SENSOR, ParameterRole.IMPERFECTION)
    prior = replace(
        prior,
        low=low,
        high=high,
        below=tuple(below),
        kinked=prior.kinked or get_parameter_kind(entry.parameter) == "limit",
        heavy_tailed=may_be_gross and name not in job.priors,
    )
    return replace(entry, prior=prior, has_default_prior=entry.has_default_prior and prior.log)


def _list_ordered_pairs(
    job: CalibrationSettings, parameters: Mapping[str, Parameter], name: str
) -> Iterator[tuple[str, str]]:
    """Yield the pairs with `name` whose first must stay below the second, unless one has bounds."""
    for lower, parameter in parameters.items():
        for upper in parameter.below:
            has_bounds = lower in job.bounds or upper in job.bounds
            if name in (lower, upper) and upper in parameters and not has_bounds:
                yield lower, upper
