"""Model selection: which of several structures explains the same experiments best."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from toolkit.analysis.validation import inspect_residuals
from toolkit.errors import ErrorCode, InputError, SimulationError
from toolkit.estimation.dataset import build_attributes, build_result, describe
from toolkit.estimation.estimator import FitOptions, NoiseKind, linearize_with_noise, solve_fit
from toolkit.estimation.linearization import LinearizedProblem
from toolkit.estimation.parameters import Bounds, Priors, Values
from toolkit.estimation.problem import (
    Data,
    Models,
    NoiseStd,
    Problem,
    as_list,
    build_problem,
    collect_parameters,
)
from toolkit.estimation.results import join_names, summarize_fit, warn_of_trust
from toolkit.models.disturbances import Disturbances
from toolkit.models.fingerprint import share_probes
from toolkit.models.protocol import Array, Batch, Model, Parameter, check_integer

_CLEAR_LEAD = 6.0  # in the BIC, for odds of 20 to 1
_FIT_VARIABLES = ("estimate", "std", "low", "high", "at_bound", "converged", "rms")
_SCORE_VARIABLES = ("chi2", "bic", "check_chi2", "total", "fitted", "adequate", "failed", "reason")


@share_probes()
def compare(
    structures: Mapping[str, tuple[Models, Values]],
    data: Data,
    bounds: Bounds | None = None,
    noise: NoiseKind = "auto",
    *,
    check: Sequence[int] = (),
    steady_until: float | Sequence[float] | None = None,
    noise_std: NoiseStd = None,
    priors: Priors | None = None,
    fixed: Values | None = None,
) -> xr.Dataset:
    r"""Fit several model structures to the same data, and rank them by the BIC.

    Each structure is fitted on its own, as by `fit`. All are then scored under one noise model,
    which is estimated from the part of the residual that no structure explains. For P fitted
    parameters and N samples, the Bayesian information criterion is

    .. math:: \mathrm{BIC} = \chi^2 + P \ln N

    Parameters
    ----------
    structures : dict of str to (Model or list of Model, dict)
        Two or more of ``label: (model, start)``, with `model` and `start` as in `fit`. With an
        empty `start`, the model is scored as it stands.
    data : xarray.Dataset or list of xarray.Dataset
        One realization of the signals on ``time``, in seconds: one Dataset for each event.
    bounds : dict of str to (float, float), optional
        The lowest and the highest value allowed, in the parameter's unit.
    noise : {"auto", "white", "colored"}
        The noise model, as in `fit`.
    check : list of int
        The positions in `data`, from 0, of events that are kept out of the fits for validation.
    steady_until : float or list of float, optional
        The end of the steady stretch in seconds, or one for each event. The residual is tested
        against the noise of that stretch. By default it lasts until the model first moves.
    noise_std : float or dict, optional
        The noise's standard deviation, as in `fit`. It overrides the signals' attribute.
    priors : dict, optional
        The mean and the standard deviation of a normal prior by name, wherever that is fitted.
    fixed : dict, optional
        Values of other parameters, for each structure that has them.

    Returns
    -------
    xarray.Dataset
        The label ``best``, and these variables on ``structure``, the best first:

        - ``chi2``, the number of parameters ``fitted``, and ``bic``.
        - ``check_chi2`` of the events in `check`, and ``total``, its sum with ``bic``.
        - ``excess``, the total less the best one's. The odds against a structure are about
          ``exp(excess / 2)``, if the best is adequate.
        - ``adequate``, which says that the residual is only noise.
        - ``estimate``, ``std``, ``low``, ``high``, ``rms``, ``at_bound`` and ``converged``.
        - ``failed`` and its ``reason``, for a structure that cannot be run.

    Warns
    -----
    TrustWarning
        If a structure fails or its fit does not converge, if the best leads by less than 6, or if
        the best is not adequate.

    Examples
    --------
    >>> import numpy as np
    >>> import toolkit as tk
    >>> def ramp(p, t):
    ...     return {"y": p["a"] + p["b"] * np.maximum(t - 1, 0)}
    >>> model = tk.FunctionModel(ramp, {"a": 1.0, "b": 2.0})
    >>> clean = tk.simulate(model, np.linspace(0, 2, 201), "y", {"b": 2.5})
    >>> data = tk.add_noise(clean, std=0.01, seed=0)
    >>> ranked = tk.compare({"offset": (model, {"a": 1.0}), "gain": (model, {"b": 2.0})}, data)
    >>> ranked["best"].item(), ranked["adequate"].values
    ('gain', array([ True, False]))
    """
    if not isinstance(structures, Mapping) or len(structures) < 2:
        raise InputError(
            "Give two structures or more, as {label: (model, start)}.", ErrorCode.MISSING_VALUE
        )
    datasets, options = as_list(data), FitOptions(noise)
    checked = sorted({check_integer("A position in check", k, 0) for k in as_list(check)})
    fitted = [k for k in range(len(datasets)) if k not in checked]
    if not fitted or len(fitted) + len(checked) > len(datasets):
        raise InputError(
            f"check is {checked}. Give some, not all, of 0 to {len(datasets) - 1}.",
            ErrorCode.OUT_OF_RANGE,
        )
    shared: dict[str, Any] = {"bounds": bounds or {}, "priors": priors or {}, "fixed": fixed or {}}
    candidates = [
        _Structure(str(label), pair, datasets, noise_std, **shared)
        for label, pair in structures.items()
    ]
    declared = {name for candidate in candidates for name in candidate.problem.parameters}
    for argument, names in shared.items():
        if unused := set(names) - declared:
            raise InputError(
                f"No structure has {min(unused)}, which is in {argument}. Correct or remove it.",
                ErrorCode.UNKNOWN_NAME,
            )
    for candidate in candidates:
        try:
            candidate.fit(options, fitted)
        except Exception as error:  # whatever a user's model raises
            candidate.reason = str(error) if isinstance(error, SimulationError) else repr(error)
    failures = " ".join(f"{one.label} failed: {one.reason}" for one in candidates if one.reason)
    if not (working := [candidate for candidate in candidates if not candidate.reason]):
        raise SimulationError(f"No structure can be run. {failures}")

    closest, is_colored = min(working, key=_Structure.compute_white_bic), noise == "colored"
    for key, indices in (("chi2", fitted), ("check_chi2", checked)):
        if indices:
            scores, has_correlation = _compute_common_chi2(working, closest, indices, noise)
            is_colored |= has_correlation
            for candidate, chi2 in zip(working, scores, strict=True):
                candidate.scores[key] = chi2
    rows = [candidate.build_row(is_colored, steady_until) for candidate in candidates]
    result = _rank_structures(rows, [candidate.label for candidate in candidates])
    _warn_of_ranking(result, failures)
    arguments = {"bounds": bounds, "noise_std": noise_std, "priors": priors, "check": checked}
    return result.assign_attrs(build_attributes(closest.solution.problem, **arguments, noise=noise))


class _Structure:
    """One structure: its `problem` on all the experiments, and the state of its fit."""

    solution: LinearizedProblem

    def __init__(
        self,
        label: str,
        pair: tuple[Models, Values],
        datasets: list[xr.Dataset],
        noise_std: NoiseStd,
        bounds: Bounds,
        priors: Priors,
        fixed: Values,
    ) -> None:
        if not (isinstance(pair, tuple | list) and len(pair) == 2 and isinstance(pair[1], Mapping)):
            raise InputError(
                f"Give the structure {label!r} as (model, start), with start a dict.",
                ErrorCode.INVALID_TYPE,
            )
        (model, start), declared = pair, collect_parameters(pair[0])
        self.label, self.parameter_count, self.reason = label, len(start), ""
        self.scores: dict[str, float] = {}
        fixed = {name: value for name, value in fixed.items() if name in declared}
        try:
            self.problem = build_problem(
                model,
                datasets,
                # A problem needs a parameter, so with nothing to fit it gets one that is not moved.
                start or {k: fixed.get(k, declared[k].value) for k in list(declared)[:1]},
                {name: pair for name, pair in bounds.items() if name in start},
                fixed,
                priors={name: prior for name, prior in priors.items() if name in start},
                noise_std=noise_std,
                activate=bool(start),
            ).load_single_recording(compress=False)
        except InputError as error:
            raise InputError(f"In the structure {label!r}: {error}", error.code) from None

    @property
    def values(self) -> dict[str, float]:
        return self.problem.get_values(self.solution.point)

    def fit(self, options: FitOptions, indices: list[int]) -> None:
        """Fit the experiments at `indices`, and make sure that the others can be simulated."""
        problem = Problem(
            [self.problem.experiments[k] for k in indices], self.problem.space, self.problem.fixed
        )
        if self.parameter_count:
            self.solution = solve_fit(problem, options)
        else:
            self.solution = linearize_with_noise(problem, problem.space.start, "white")
        for index, residual in enumerate(self.problem.compute_residuals(self.solution.point[None])):
            if not np.isfinite(residual).all():
                message = f"Its fitted values diverge in the test at position {index}."
                raise SimulationError(message, ErrorCode.DIVERGED)

    def compute_white_bic(self) -> float:
        """Return the BIC for white noise of unknown size."""
        counts = [channel.count for channel in self.solution.problem.channels]
        return float(counts @ np.log(self.solution.iterate.sse + 1e-300)) + self._compute_penalty()

    def _compute_penalty(self) -> float:
        return self.parameter_count * np.log(sum(c.count for c in self.solution.problem.channels))

    def build_row(
        self, is_colored: bool, steady_until: float | Sequence[float] | None
    ) -> xr.Dataset:
        flags = {"failed": bool(self.reason), "reason": self.reason, "fitted": self.parameter_count}
        if self.reason:
            return xr.Dataset(flags | {"adequate": False})
        summary = summarize_fit(self.solution)
        record = {"rms": summary["rms"], "converged": True}
        if self.parameter_count:
            record = {name: summary[name] for name in _FIT_VARIABLES}
        findings = inspect_residuals(self.problem, self.solution.point, is_colored, steady_until)
        scores = self.scores | {"bic": self.scores["chi2"] + self._compute_penalty()}
        row = build_result(self.solution.problem, record)
        return row.assign(flags | scores | {"adequate": not findings.misfits})


class _BlendedModel:
    """``y₀ + Σ (θᵢ − 1)·(yᵢ − y₀)``: a Model in which the fitted structures yᵢ differ by θ alone.

    Its noise model is estimated from the residual that none of them explains. It also carries the
    noise of measured inputs through each, so that none gains by not responding to that noise.
    """

    precision = 1e-9  # it is linear, so its finite differences may take long steps

    def __init__(self, members: Sequence[tuple[Model, Values]], base_index: int) -> None:
        self.members, self.base_index = members, base_index
        self.signals = members[base_index][0].signals
        self.parameters = {str(k): Parameter(1.0) for k in range(len(members))}

    @cached_property
    def disturbances(self) -> Disturbances | None:
        each = [getattr(model, "disturbances", None) for model, _ in self.members]
        if not (base := each[self.base_index]):
            return None
        signatures = [d and [(e.kind, e.source, e.size, e.at) for e in d.errors] for d in each]
        is_alike = [signature == signatures[self.base_index] for signature in signatures]
        terms = []
        for index, term in enumerate(base.errors):
            members = [
                (other.errors[index].model if other and alike else model, values)
                for (model, values), other, alike in zip(self.members, each, is_alike, strict=True)
            ]
            terms.append(term._replace(model=_BlendedModel(members, self.base_index)))
        return base._replace(errors=terms)

    def run(self, time: Array, signals: Sequence[str], parameters: Mapping[str, Array]) -> Batch:
        outputs = []
        for model, values in self.members:
            columns = {k: np.array([value]) for k, value in values.items() if k in model.parameters}
            outputs.append(model.run(time, signals, columns).values[0])
        weights = np.column_stack([parameters[name] for name in self.parameters]) - 1
        base = outputs[self.base_index]
        return Batch(base + np.tensordot(weights, np.array(outputs) - base, 1))


def _compute_common_chi2(
    structures: list[_Structure], closest: _Structure, indices: list[int], noise: NoiseKind
) -> tuple[list[float], bool]:
    """Return each structure's χ² on the experiments at `indices`, under one noise model.

    The second value says whether that noise is correlated.
    """
    base_index, experiments = structures.index(closest), closest.problem.experiments
    models = [
        _BlendedModel([(s.problem.experiments[k].model, s.values) for s in structures], base_index)
        for k in indices
    ]
    levels = {
        f"{number}:{name}" if len(indices) > 1 else name: level
        for number, k in enumerate(indices, 1)
        for name, level in experiments[k].noise_std.items()
    }
    start = dict.fromkeys(models[0].parameters, 1.0)
    problem = build_problem(models, [experiments[k].data for k in indices], start, noise_std=levels)
    linearized = linearize_with_noise(problem, problem.space.start, noise)
    points = 1 + np.eye(len(structures))
    chi2 = linearized.compute_chi2(points, problem.compute_residuals(points))
    return chi2.tolist(), any(linearized.noise.describe_levels()["correlation_time"])


def _rank_structures(rows: list[xr.Dataset], labels: list[str]) -> xr.Dataset:
    """Return the structures' `rows` as one Dataset, with NaN for what one of them lacks."""
    tables = [row[["unit", "symbol"]].to_dataframe() for row in rows if "parameter" in row.dims]
    expanded = [
        row.drop_vars(["unit", "symbol"], errors="ignore").expand_dims(structure=[label])
        for row, label in zip(rows, labels, strict=True)
    ]
    result = xr.merge(expanded, join="outer", compat="no_conflicts").sel(structure=labels)
    for flag in {"converged", "at_bound", "failed", "adequate"} & set(result):
        result[flag] = result[flag].fillna(False).astype(bool)
    if tables:  # the merge has sorted the parameters, so restore their order
        table = pd.concat(tables).groupby(level=0, sort=False).first()
        coords = {key: ("parameter", table[key].tolist()) for key in ("unit", "symbol")}
        result = result.sel(parameter=table.index.tolist()).assign_coords(coords)
    result["fitted"], result["reason"] = result["fitted"].astype(int), result["reason"].astype(str)
    result["total"] = result["bic"] + result.get("check_chi2", 0)
    result["excess"] = result["total"] - result["total"].min()
    result = result.isel(structure=np.argsort(result["total"].values, kind="stable"))
    result["best"] = str(result["structure"].values[0])
    result["excess"].attrs = {"units": "1", "long_name": "total above that of the best structure"}
    return describe(result, "best", *(name for name in _SCORE_VARIABLES if name in result))


def _warn_of_ranking(result: xr.Dataset, failures: str) -> None:
    labels = result["structure"].values
    if failures:
        warn_of_trust(failures, ErrorCode.RUN_FAILED)
    if len(stalled := labels[~(result["converged"] | result["failed"]).values]):
        message = f"The fit of {join_names(stalled)} did not converge, and may rank too low."
        warn_of_trust(message, ErrorCode.NOT_CONVERGED)
    if len(close := labels[1:][result["excess"].values[1:] < _CLEAR_LEAD]):
        message = f"The data do not clearly prefer {labels[0]} to {' or '.join(close)}."
        warn_of_trust(message, ErrorCode.AMBIGUOUS_INPUT)
    if not result["adequate"][0]:
        warn_of_trust(
            f"Even {labels[0]} leaves more than noise. The odds overstate its lead, and the plant "
            "may have none of these structures.",
            ErrorCode.MODEL_MISFIT,
        )
