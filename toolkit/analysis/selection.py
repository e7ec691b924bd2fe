"""Choose which signals to record, out of many candidates."""

from collections.abc import Collection, Mapping, Sequence
from functools import partial, reduce

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike
from scipy.linalg import lapack

from toolkit.analysis.design_problem import (
    CRITERIA,
    Criterion,
    DesignProblem,
    broadcast_noise_std,
    build_design_problem,
    check_positive,
    compute_criteria,
    stack_records,
)
from toolkit.analysis.uncertainty import Uncertainty, expand_patterns, match_names
from toolkit.errors import ErrorCode, InputError, check_names
from toolkit.estimation.parameters import Values
from toolkit.models.protocol import Array, Model, check_integer, check_time

_CHUNK_BYTES = 64e6  # of one chunk of the Jacobian. Its runs take several times as much
# A change of the output by this many noise deviations, over a whole record, tells nothing: for a
# target it is an error of 10,000 %, and for a nuisance value 1/10,000 of its prior's information.
_NEGLIGIBLE_EFFECT = 0.01
_BASIS_BLOCK_SIZE = 64
_MAX_START_COUNT = 8
_SEARCH_FLOPS = 1e11  # a large grid gets fewer starts, to keep the search to about a minute


def select_signals(
    model: Model,
    time: ArrayLike,
    parameters: Values,
    noise_std: float | Values,
    count: int,
    criterion: Criterion = "D",
    uncertainty: Uncertainty = None,
    *,
    groups: Mapping[str, Sequence[str]] | None = None,
) -> xr.Dataset:
    """Choose the few signals that together determine the parameters best.

    All the candidates are rated from one set of simulations. They are chosen one at a time, and
    then exchanged for as long as an exchange improves the set. The best set is seldom that of the
    signals that are best alone, because those tend to carry the same information.

    Parameters
    ----------
    model : Model
        The model of the test.
    time : array_like
        The times of the samples, in seconds.
    parameters : dict of str to float
        The parameters to determine, at their expected values, each in its own unit.
    noise_std : float or dict of str to float
        The candidates, each with the standard deviation of its white noise in its own unit. A key
        may be a pattern, such as ``"bus*.v"``. A name overrides a pattern. One number makes all
        the model's signals candidates.
    count : int
        The number of candidates to choose.
    criterion : {"D", "A", "E"}
        What to minimise. See `rank_designs`.
    uncertainty : float or dict of str to float, optional
        The priors of the model's other values, as in `rank_designs`. 0 takes them as exact.
    groups : dict of str to list of str, optional
        Candidates that are several signals, such as the channels of one PMU, by a label of your
        choice. Each lists names or patterns of signals in `noise_std`. With `groups`, only the
        groups are candidates.

    Returns
    -------
    xarray.Dataset
        The chosen candidates on ``signal``, the most useful first. Each row describes that
        candidate together with those before it, so the last row is the whole design.

        - ``D``, ``A``, ``E``, ``relative_std``, ``weak``, ``gain_if_exact``: as in `rank_designs`.
        - ``gain``: the fraction by which the candidate lowers the criterion. The first has NaN.
        - ``channels``: the signals of the candidate, joined by " + ".
        - ``noise_std``, on ``channel``: the noise of every signal that is to be recorded.
        - ``criterion_alone``, on ``candidate``: the criterion of every candidate by itself, at the
          model's own values. One near 100 means that the candidate cannot determine the parameters.

    See Also
    --------
    rank_designs, optimize_input

    Examples
    --------
    The sum and the difference are the best pair, although the difference is the worst alone.

    >>> import numpy as np
    >>> import toolkit as tk
    >>> model = tk.FunctionModel(
    ...     lambda p, t: {
    ...         "sum": (p["a"] + p["b"]) * t,
    ...         "mixture": p["a"] * t + p["b"] * t**1.1,
    ...         "difference": (p["a"] - p["b"]) * t / 2,
    ...     },
    ...     {"a": 1.0, "b": 1.0},
    ... )
    >>> noise_std = {"sum": 0.01, "mixture": 0.02, "difference": 0.01}
    >>> selection = tk.select_signals(model, np.linspace(0, 1, 50), {"a": 1, "b": 1}, noise_std, 2)
    >>> sorted(selection["signal"].values.tolist())
    ['difference', 'sum']
    """
    check_names("criterion", [criterion], CRITERIA)
    noise_std = broadcast_noise_std(noise_std, model.signals)
    check_positive("noise_std", noise_std)
    stds = expand_patterns("signal in noise_std", noise_std, model.signals or noise_std)
    candidates = _resolve_candidates(stds, groups)
    if check_integer("count", count, 1) > len(candidates):
        raise InputError(
            f"count is {count}, but there are only {len(candidates)} candidates. Lower count, or "
            "add candidates.",
            ErrorCode.OUT_OF_RANGE,
        )
    signals = [name for names in candidates.values() for name in names]
    problem = build_design_problem(model, check_time(time), signals, parameters, uncertainty)
    sensitivities = _CompressedJacobian(problem, np.array([stds[name] for name in signals]))
    signal_indices = {name: index for index, name in enumerate(signals)}
    indices = {key: [signal_indices[name] for name in names] for key, names in candidates.items()}
    search = _SubsetSearch(
        {key: sensitivities.compute_factor(indices[key]) for key in candidates},
        problem.target_count,
        criterion,
    )
    criteria_alone = search.rate_additions([])
    chosen = search.find_best_subset(count)

    chosen_signals = [name for key in chosen for name in candidates[key]]
    signal_counts = np.cumsum([len(candidates[key]) for key in chosen]).tolist()
    chosen_problem = build_design_problem(
        model, problem.time, chosen_signals, parameters, uncertainty
    )
    chosen_stds = np.repeat([stds[name] for name in chosen_signals], len(problem.time))
    drawn_stds = chosen_problem.predict_drawn_stds(
        [partial(_whiten_first, chosen_stds[: n * len(problem.time)]) for n in signal_counts]
    )
    chosen_indices = [signal_indices[name] for name in chosen_signals]
    records = [
        sensitivities.summarize(chosen_indices[:signal_count], criterion, row)
        for signal_count, row in zip(signal_counts, drawn_stds, strict=True)
    ]
    scores = np.array([record[criterion] for record in records])
    with np.errstate(invalid="ignore"):
        gains = np.r_[np.nan, 1 - scores[1:] / scores[:-1]]
    variables = stack_records(records, "signal") | {
        "gain": ("signal", gains),
        "noise_std": ("channel", [stds[name] for name in chosen_signals]),
        "criterion_alone": ("candidate", list(criteria_alone.values())),
    }
    result = problem.build_result(
        variables,
        signals=None,
        owners=sorted({name.rpartition(".")[0] for name in model.signals}),
        parameters=parameters,
        noise_std=noise_std,
        criterion=criterion,
        uncertainty=uncertainty,
    )
    channels = [" + ".join(candidates[key]) for key in chosen]
    return result.assign_coords(
        signal=chosen,
        channel=chosen_signals,
        channels=("signal", channels),
        candidate=[*candidates],
    )


def _whiten_first(noise_std: Array, jacobian: Array) -> Array:
    """Return the first samples of `jacobian`, one for each entry of `noise_std`, in its units."""
    return jacobian[:, : len(noise_std)] / noise_std


def _resolve_candidates(
    noise_std: Values, groups: Mapping[str, Sequence[str]] | None
) -> dict[str, list[str]]:
    """Return the signals of each candidate. Sorting keeps a list's order from breaking a tie."""
    if groups is None:
        return {name: [name] for name in sorted(noise_std)}
    candidates: dict[str, list[str]] = {}
    owners: dict[str, str] = {}
    for label, patterns in sorted((str(label), entry) for label, entry in groups.items()):
        kind = f"signal with a noise_std in the group {label!r}:"
        matches = [
            name
            for pattern in ([patterns] if isinstance(patterns, str) else patterns)
            for name in match_names(kind, pattern, noise_std)
        ]
        if not matches:
            raise InputError(
                f"The group {label!r} is empty. List its signals.", ErrorCode.MISSING_VALUE
            )
        candidates[label] = list(dict.fromkeys(matches))
        for name in candidates[label]:
            if owners.setdefault(name, label) != label:
                raise InputError(
                    f"The signal {name} is in the groups {owners[name]!r} and {label!r}, so its "
                    "information would count twice. Keep it in one.",
                    ErrorCode.DUPLICATE_NAME,
                )
    return candidates


class _CompressedJacobian:
    """The whitened Jacobian of every signal, computed a few columns at a time.

    For a large grid the whole array would not fit in memory. But its rows are sums of the same few
    modes, so they are stored as coordinates in an orthonormal basis of time series, which grows
    until it holds every row. That leaves JᵀJ as it is.
    """

    def __init__(self, problem: DesignProblem, noise_std: Array) -> None:
        self._problem, self._noise_std = problem, noise_std[:, None]
        column_count = len(problem.names)
        chunk_size = max(2, int(_CHUNK_BYTES / (8 * len(noise_std) * len(problem.time))) // 2 * 2)
        self._is_compressed = column_count > 4 * chunk_size
        self._basis = np.empty((0, len(problem.time)))
        self._output, jacobian, error = problem.linearize(problem.point, with_nuisances=False)
        if not np.isfinite(self._output).all():
            raise problem.targets.build_simulation_error(problem.targets.space.start)
        self._target_error = problem.split_signals(error) / self._noise_std
        self._chunks = [self._compress(problem.split_signals(jacobian) / self._noise_std)]
        for start in range(0, len(problem.nuisances), chunk_size):
            jacobian = problem.compute_nuisance_jacobian(problem.point, start, chunk_size)
            self._chunks.append(self._compress(problem.split_signals(jacobian) / self._noise_std))

    def _compress(self, jacobian: Array) -> Array:
        if not self._is_compressed:
            return jacobian
        rows = jacobian.reshape(-1, jacobian.shape[-1])
        squared_norms = np.einsum("ij,ij->i", rows, rows)
        tolerance = np.maximum(_NEGLIGIBLE_EFFECT**2, 1e-12 * squared_norms)  # above round-off
        coordinates = rows @ self._basis.T
        while True:
            excess = (squared_norms - np.einsum("ij,ij->i", coordinates, coordinates)) / tolerance
            worst = np.argsort(-excess)[: min(np.count_nonzero(excess > 1), _BASIS_BLOCK_SIZE)]
            if not len(worst):
                return coordinates.reshape(*jacobian.shape[:2], -1).astype(np.float32)
            remainder = (rows[worst] - coordinates[worst] @ self._basis) / np.sqrt(
                tolerance[worst, None]
            )
            remainder -= remainder @ self._basis.T @ self._basis  # twice is enough for Gram-Schmidt
            _, singular_values, directions = np.linalg.svd(remainder, full_matrices=False)
            directions = directions[singular_values > 0.9]
            self._basis = np.vstack([self._basis, directions])
            coordinates = np.hstack([coordinates, rows @ directions.T])

    def _gather(self, signal_indices: Sequence[int]) -> Array:
        """Return some signals' coordinates. An early chunk is zero along later basis vectors."""
        shape = len(self._problem.names), len(signal_indices), self._chunks[-1].shape[-1]
        coordinates, start = np.zeros(shape), 0
        for chunk in self._chunks:
            coordinates[start : start + len(chunk), :, : chunk.shape[-1]] = chunk[:, signal_indices]
            start += len(chunk)
        return coordinates

    def compute_factor(self, signal_indices: Sequence[int]) -> Array:
        """Return the fewest rows F with FᵀF = JᵀJ for these signals, the targets' columns last."""
        jacobian = np.roll(self._gather(signal_indices), -self._problem.target_count, axis=0)
        jacobian = jacobian.reshape(len(jacobian), -1)
        information, axes = np.linalg.eigh(jacobian @ jacobian.T)
        significant = information > max(_NEGLIGIBLE_EFFECT**2, 1e-14 * information[-1])
        return np.asfortranarray((axes[:, significant] * np.sqrt(information[significant])).T)

    def summarize(
        self, signal_indices: Sequence[int], criterion: str, drawn_stds: Array
    ) -> dict[str, Array]:
        """Return the result variables of the design that records these signals."""
        jacobian = self._gather(signal_indices)
        jacobian = jacobian @ self._basis if self._is_compressed else jacobian
        jacobian = jacobian.reshape(len(jacobian), -1)
        error = self._target_error[:, signal_indices].reshape(len(self._target_error), -1)

        def whiten(runs: Array) -> Array:
            return (
                self._problem.split_signals(runs)[:, signal_indices]
                / self._noise_std[signal_indices]
            ).reshape(len(runs), -1)

        return self._problem.summarize(
            criterion, (self._output, jacobian, error), whiten, drawn_stds
        )


class _SubsetSearch:
    """Greedy choice and Fedorov's exchange, on a factor of each candidate's information."""

    def __init__(self, factors: Mapping[str, Array], target_count: int, criterion: str) -> None:
        self._factors, self._target_count = factors, target_count
        self._criterion_index = CRITERIA.index(criterion)
        self._ratings: dict[frozenset[str], dict[str, float]] = {}
        # A very wide prior on the targets lets sets be compared before they determine them all.
        prior = np.ones(next(iter(factors.values())).shape[1])
        prior[-target_count:] = _NEGLIGIBLE_EFFECT
        self._prior_factor = np.asfortranarray(np.diag(prior))

    def _update_factor(self, triangle: Array, candidate: str) -> Array:
        """Return the triangular factor of the information, after a candidate is added."""
        rows = self._factors[candidate]
        if not len(rows):
            return triangle
        return lapack.dtpqrt(0, min(len(triangle), 32), triangle, rows)[0]

    def rate_additions(self, members: Sequence[str]) -> dict[str, float]:
        """Return the criterion of `members` together with each other candidate."""
        if (key := frozenset(members)) not in self._ratings:
            triangle = reduce(self._update_factor, members, self._prior_factor)
            self._ratings[key] = {
                candidate: self._compute_criterion(self._update_factor(triangle, candidate))
                for candidate in self._factors
                if candidate not in key
            }
        return self._ratings[key]

    def _compute_criterion(self, triangle: Array) -> float:
        marginal = triangle[-self._target_count :, -self._target_count :]
        return compute_criteria(np.linalg.svdvals(marginal) ** -2)[self._criterion_index]

    def find_best_subset(self, count: int) -> list[str]:
        """Return `count` candidates, each the best of them to add to those before it."""
        # An exchange ends in a local minimum, so it restarts from each of the best first choices.
        scores = self.rate_additions([])
        flops = (
            count * len(self._prior_factor) * sum(factor.size for factor in self._factors.values())
        )
        start_count = int(np.clip(_SEARCH_FLOPS / max(flops, 1), 1, _MAX_START_COUNT))
        subsets = [
            self._exchange(self._extend_greedily([first], self._factors, count))
            for first in sorted(scores, key=scores.__getitem__)[:start_count]
        ]
        best = min(subsets, key=lambda members: self.rate_additions(members[:-1])[members[-1]])
        return self._extend_greedily([], sorted(best), count)

    def _extend_greedily(
        self, members: list[str], options: Collection[str], count: int
    ) -> list[str]:
        while len(members) < count:
            scores = self.rate_additions(members)
            members = [*members, min((k for k in options if k in scores), key=scores.__getitem__)]
        return members

    def _exchange(self, chosen: Sequence[str]) -> list[str]:
        """Replace one member at a time by the best candidate, until no replacement helps."""
        members, confirmed_count = list(chosen), 1  # the last was chosen given all the others
        while confirmed_count < len(members):
            current = members.pop(0)
            scores = self.rate_additions(members)
            best = min(scores, key=scores.__getitem__)
            is_better = scores[best] < scores[current] * (1 - 1e-6)
            members.append(best if is_better else current)
            confirmed_count = 1 if is_better else confirmed_count + 1
        return members
