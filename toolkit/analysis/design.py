"""Rank possible tests before any is run."""

from collections.abc import Mapping, Sequence
from itertools import chain, product
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from toolkit.analysis.design_problem import (
    CRITERIA,
    MAX_TRIAL_COUNT,
    Criterion,
    DesignProblem,
    Prediction,
    broadcast_noise_std,
    build_design_problem,
    check_positive,
    check_spread,
    stack_records,
)
from toolkit.analysis.uncertainty import Uncertainty
from toolkit.errors import ErrorCode, InputError, check_names
from toolkit.estimation.parameters import Values
from toolkit.estimation.results import warn_of_trust
from toolkit.models.protocol import Array, Model, check_integer
from toolkit.models.simulation import build_sample_times

_LIMIT_SAMPLE_COUNT = 2001  # at which the limits are checked, whatever the sample rates


class _Measurement(NamedTuple):
    """What a design records, as indices into the signals and the time grid of all the designs."""

    label: str
    sample_rate: float
    duration: float
    signal_indices: Array
    time_indices: Array
    time_count: int
    noise_std: Array

    def whiten(self, runs: Array) -> Array:
        """Return the recorded samples of `runs`, in units of their noise."""
        runs = runs.reshape(len(runs), -1, self.time_count)
        samples = runs[:, self.signal_indices[:, None], self.time_indices]
        return (samples / self.noise_std[:, None]).reshape(len(runs), -1)


def rank_designs(
    models: Mapping[str, Model],
    parameters: Values,
    noise_std: float | Values,
    *,
    signals: Sequence[str | Sequence[str]],
    sample_rates: Sequence[float],
    durations: Sequence[float],
    limits: Values | None = None,
    criterion: Criterion = "D",
    spread: float = 0.1,
    trials: int = 8,
    seed: int = 0,
    uncertainty: Uncertainty = None,
) -> xr.Dataset:
    r"""Rank possible tests by the accuracy that each would give.

    A design is one combination of an event, a set of signals, a sample rate and a duration. Its
    Fisher matrix F predicts the covariance :math:`C = F^{-1}` of the P parameters, in relative
    units. The model's other values are nuisance parameters, as uncertain as their priors say, and
    each variance is the mean over plants that are drawn from those priors. Each optimality
    criterion reduces C to one relative error, of which less is better:

    .. math::

        D = (\det C)^{1/2P} \qquad A = \sqrt{\operatorname{tr} C / P} \qquad
        E = \sqrt{\lambda_{\max}(C)}

    Parameters
    ----------
    models : dict of str to Model
        A model of each event, by a label of your choice.
    parameters : dict of str to float
        The parameters that are fitted together, at their expected values, each in its own unit.
    noise_std : float or dict of str to float
        The standard deviation of each signal's white noise, in the signal's unit.
    signals : list
        The candidates. Each is a signal's name, or a list of signals that are recorded together.
    sample_rates : list of float
        The candidate rates, in samples a second.
    durations : list of float
        The candidate lengths of the record, in seconds from 0 or from the model's ``start_time``.
    limits : dict of str to float, optional
        How far a test may move a signal from its initial value, in the signal's unit. The limit
        applies throughout the longest duration.
    criterion : {"D", "A", "E"}
        The criterion by which the designs are sorted.
    spread : float
        How wrong `parameters` may be, as a fraction. The check of the ranking uses it.
    trials : int
        How often the ranking is repeated, with each parameter drawn within `spread` of its value.
    seed : int
        The seed of those draws.
    uncertainty : float or dict of str to float, optional
        The priors of the model's other values, as standard deviations of the logarithm. By default
        each has the one that it declares, as on a data sheet. A dict overrides those, by names or
        patterns such as ``"SM2.*"``. A number replaces them all, so 0 takes them as exact.

    Returns
    -------
    xarray.Dataset
        The designs on the dimension ``design``: the feasible ones first, and the best first.

        - ``D``, ``A``, ``E``: the criteria, as fractions.
        - ``relative_std``: each parameter's standard error over its value.
        - ``inflation``: ``relative_std`` over that of the model's own values and exact inputs.
        - ``gain_if_exact``, also on ``nuisance``: the fraction by which the criterion would fall if
          that other value were known exactly. A large one names the value to test first.
        - ``feasible``: whether the design keeps within `limits`. ``excursion`` has the departures.
        - ``best_place``, ``worst_place``: the range of the design's rank over the trials, from 1.
        - ``weak``: whether the linear prediction is in doubt. It is if an error exceeds 20 %. It
          also is if the model's curvature, two standard errors along the least determined
          direction, shifts an estimate by half a standard error, or if its curvature in the other
          values adds as much scatter as was predicted.

    See Also
    --------
    select_signals, optimize_input, shortest_record, smallest_step

    Examples
    --------
    >>> import toolkit as tk
    >>> events = {f"{mw} MW": [tk.LoadStep(bus=6, mw=mw, at=1.0)] for mw in (3, 10)}
    >>> models = {label: tk.GridModel(tk.ieee9(), event) for label, event in events.items()}
    >>> ranking = tk.rank_designs(
    ...     models, {"SM1.gov.sigma": 0.04}, {"SM1.p": 0.01},
    ...     signals=["SM1.p"], sample_rates=[10], durations=[20],
    ... )
    >>> ranking["event"].values.tolist()
    ['10 MW', '3 MW']
    """
    check_names("criterion", [criterion], CRITERIA)
    signal_sets = [[entry] if isinstance(entry, str) else list(entry) for entry in signals]
    limits = dict(limits or {})
    if not (models and signal_sets and all(signal_sets) and len(sample_rates) and len(durations)):
        raise InputError(
            "Give at least one model, set of signals, sample rate and duration.",
            ErrorCode.MISSING_VALUE,
        )
    noise_std = broadcast_noise_std(noise_std, chain(*signal_sets))
    recorded = {name: noise_std.get(name) for names in signal_sets for name in names}
    check_positive("noise_std", recorded)
    check_positive("limits", limits)
    check_positive("each", {"sample_rates": min(sample_rates), "durations": min(durations)})
    check_spread(spread)
    random = np.random.default_rng(check_integer("seed", seed, 0))
    shape = check_integer("trials", trials, 0, MAX_TRIAL_COUNT), len(parameters)
    factors = 1 + spread * random.uniform(-1, 1, shape)

    # One set of simulations for each event serves every design, on the union of their samples.
    names = list(dict.fromkeys([*recorded, *limits]))
    start = max(getattr(model, "start_time", 0.0) for model in models.values())
    grids = {
        (float(rate), float(duration)): start + build_sample_times((0, duration), rate).round(12)
        for rate, duration in product(sample_rates, durations)
    }
    limit_count = _LIMIT_SAMPLE_COUNT if limits else 0
    limit_times = start + np.linspace(0, max(durations), limit_count).round(12)
    time = np.unique(np.concatenate([*grids.values(), limit_times]))
    measurements = [
        _Measurement(
            " + ".join(signal_set),
            rate,
            duration,
            np.array([names.index(name) for name in signal_set]),
            np.searchsorted(time, grid),
            len(time),
            np.array([noise_std[name] for name in signal_set], float),
        )
        for signal_set, ((rate, duration), grid) in product(signal_sets, grids.items())
    ]
    arguments = {"parameters": parameters, "noise_std": noise_std, "limits": limits, "seed": seed}
    arguments |= {"criterion": criterion, "spread": spread, "trials": trials}
    results, trial_scores = [], []
    for label, model in models.items():
        problem = build_design_problem(model, time, names, parameters, uncertainty)
        variables = _rate_measurements(problem, measurements, criterion, limits)
        inflations = variables["inflation"][1]
        result = problem.build_result(variables, **arguments, uncertainty=uncertainty)
        results.append(result.assign_coords(_label_designs(str(label), measurements)))
        trial_scores.append(_rate_trials(problem, measurements, criterion, factors, inflations))
    # A value that one event's model lacks cannot limit that event's accuracy.
    ranking = xr.concat(
        results,
        "design",
        join="outer",
        coords="minimal",
        compat="no_conflicts",
        fill_value={"gain_if_exact": 0},
    )
    ranking = ranking.assign_coords(limited=np.array([*limits], str))

    scores = np.vstack([ranking[criterion].values, np.hstack(trial_scores)])
    orders = [np.lexsort((row, ~ranking["feasible"].values)) for row in scores]
    ranks = np.argsort(orders, axis=1) + 1
    for name, rank in {"best": ranks.min(axis=0), "worst": ranks.max(axis=0)}.items():
        attributes = {"units": "1", "long_name": f"{name} rank over the trials"}
        ranking[f"{name}_place"] = "design", rank, attributes
    return ranking.isel(design=orders[0]).assign_coords(design=np.arange(1, scores.shape[1] + 1))


def _label_designs(event: str, measurements: Sequence[_Measurement]) -> dict[str, Any]:
    return {
        "event": ("design", [event] * len(measurements)),
        "signals": ("design", [item.label for item in measurements]),
        "sample_rate": ("design", [item.sample_rate for item in measurements], {"units": "1/s"}),
        "duration": ("design", [item.duration for item in measurements], {"units": "s"}),
    }


def _rate_measurements(
    problem: DesignProblem, measurements: Sequence[_Measurement], criterion: str, limits: Values
) -> dict[str, Any]:
    """Return the result variables of one event's designs, at the expected values."""
    output, jacobian, error = problem.linearize(problem.point)
    if not np.isfinite(output).all():
        failure = problem.targets.build_simulation_error(problem.targets.space.start)
        warn_of_trust(f"A design has no result. {failure}", failure.code)
    limited = output[[problem.signals.index(name) for name in limits]]
    excursions = abs(limited - limited[:, :1]).max(axis=1)
    excursions[np.isnan(excursions)] = np.inf  # the event diverges
    is_feasible = np.isfinite(output).all() and (excursions <= [*limits.values()]).all()
    common = {"excursion": excursions, "feasible": is_feasible}
    whiteners = [item.whiten for item in measurements]
    records = [
        problem.summarize(criterion, (output, whiten(jacobian), whiten(error)), whiten, stds)
        for whiten, stds in zip(whiteners, problem.predict_drawn_stds(whiteners), strict=True)
    ]
    return stack_records([record | common for record in records], "design")


def _rate_trials(
    problem: DesignProblem,
    measurements: Sequence[_Measurement],
    criterion: str,
    factors: Array,
    inflations: Array,
) -> Array:
    """Return each design's criterion, with the targets multiplied by each row of `factors`."""
    scores = np.empty((len(factors), len(measurements)))
    points = problem.point * np.pad(
        factors, ((0, 0), (0, len(problem.nuisances))), constant_values=1
    )
    for row, point in zip(scores, problem.clip(points), strict=True):
        _, jacobian, error = problem.linearize(point)
        for index, item in enumerate(measurements):
            prediction = Prediction(item.whiten(jacobian), item.whiten(error), inflations[index])
            row[index] = prediction.criteria[CRITERIA.index(criterion)]
    return scores
