"""Best-subset search for the few parameters whose change explains a misfit.

It minimizes ``χ² + λ·(number changed)``. The model, linearized at the best fit so far, scores
thousands of subsets. The most promising are fitted, and the best is linearized in turn.
"""

from collections.abc import Iterable, Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy import special

from toolkit.estimation.batching.pooling import Task
from toolkit.estimation.estimator import NoiseKind, linearize_with_noise, request_refit
from toolkit.estimation.linearization import LinearizedProblem
from toolkit.estimation.problem import Problem
from toolkit.models.protocol import Array

type Subset = tuple[int, ...]

_BEAM_WIDTH = 60  # subsets of each size that are extended
_MAX_ROUND_COUNT = 10
_MAX_FIT_COUNT = 8  # in one round
_MAX_SWAP_COUNT = 12
_EQUIVALENT_CHI2 = 6.63  # the rise that chance exceeds once in a hundred times
_MIN_RELATIVE_GAIN = 0.1  # of the remaining χ², for a change where no subset leaves only noise
_REFIT_TOLERANCE, _REFIT_ITERATION_COUNT = 0.1, 15


class SubsetFit(NamedTuple):
    """The `point` that a fit of `subset` reached, with its χ² and its residuals."""

    subset: Subset
    point: Array
    chi2: float
    residuals: list[Array]


class LinearSubsetModel:
    """χ² of a linearized problem, with a subset fitted and the other parameters at `origin`.

    The parameters `always_free` are in every subset. Changes are logarithmic where they can be, and
    a factor of e adds `ridge` to χ², so that no subset wins by an absurd change.
    """

    def __init__(
        self, linearized: LinearizedProblem, origin: Array, always_free: Subset, ridge: float
    ) -> None:
        space, point = linearized.problem.space, linearized.point
        self.origin, self.always_free = origin, always_free
        self.sizes = abs(space.get_sizes(origin))
        ratios = np.divide(point, origin, out=np.zeros(len(point)), where=origin > 0)
        self._is_log = (space.low >= 0) & (ratios > 0.1) & (ratios < 10)
        self._low, self._high = self._to_change(space.low), self._to_change(space.high)
        self.is_usable = linearized.decomposition.has_effect
        scales = self.is_usable * np.where(self._is_log, point, self.sizes)
        rows = linearized.whitened_jacobian * scales[:, None]
        residual = np.concatenate(linearized.whitened_residuals) - self._to_change(point) @ rows
        self._gram, self._gradient, self._chi2 = rows @ rows.T, rows @ residual, residual @ residual
        ridges = np.where(np.isin(range(len(point)), always_free), 0, ridge)
        self._gram += np.diag(ridges + 1e-11 * np.diag(self._gram) + 1e-100)

    def _to_change(self, point: Array) -> Array:
        with np.errstate(all="ignore"):
            log_ratio = np.log(np.maximum(point / self.origin, 1e-9))
            return np.where(self._is_log, log_ratio, (point - self.origin) / self.sizes)

    def solve(self, subsets: Sequence[Subset]) -> tuple[Array, Array]:
        """Return χ² and the point for each of `subsets`, which have one size."""
        indices = np.array([(*self.always_free, *subset) for subset in subsets], int)
        gram, gradient = self._gram[indices[:, :, None], indices[:, None]], self._gradient[indices]
        steps = np.linalg.solve(gram, -gradient[..., None])[..., 0]
        steps = np.clip(steps, self._low[indices], self._high[indices])
        chi2 = self._chi2 + np.vecdot(steps, 2 * gradient + np.matvec(gram, steps))
        changes = np.zeros((len(indices), len(self.origin)))
        np.put_along_axis(changes, indices, steps, axis=1)
        scaled = self.origin * np.exp(np.clip(changes, -2, 2))
        shifted = self.origin + np.clip(changes, -10, 10) * self.sizes
        return chi2, np.where(self._is_log, scaled, shifted)

    def predict_chi2(self, subset: Subset) -> float:
        """Return χ² of one subset."""
        return float(self.solve([subset])[0][0])

    def find_best(self, max_size: int, current: Subset) -> list[list[tuple[float, Subset]]]:
        """Return each size's best subsets, by beam search. All parts of `current` are tried."""
        candidates = [
            k for k in np.flatnonzero(self.is_usable).tolist() if k not in self.always_free
        ]
        beam: list[Subset] = [()]
        best = [[(self.predict_chi2(()), beam[0])]]
        for size in range(1, min(max_size, len(candidates)) + 1):
            parents = [*beam, *combinations(current, size - 1)]
            subsets = sorted(
                {tuple(sorted((*s, k))) for s in parents for k in candidates if k not in s}
            )
            ranked = sorted(zip(self.solve(subsets)[0].tolist(), subsets, strict=True))
            beam = [subset for _, subset in ranked[:_BEAM_WIDTH]]
            best.append(ranked[:3])
        return best


class SubsetSearch:
    """The search over the parameters of `problem`, other than those that are `always_free`.

    Attributes
    ----------
    best : SubsetFit
        The best fit so far. `linearized` is the problem there.
    fits : dict
        The best fit of each subset that has been tried.
    threshold : float
        λ: the fall in χ² that any parameter reaches by chance at `false_alarm_rate` (Bonferroni).
    remaining_chi2 : float
        The χ² of the residual at `best`.
    """

    def __init__(self, problem: Problem, always_free: Subset, false_alarm_rate: float) -> None:
        self.problem, self.always_free, self.origin = problem, always_free, problem.space.start
        candidate_count = len(self.origin) - len(always_free)
        self.threshold = float(special.chdtri(1, false_alarm_rate / candidate_count))
        self.best = SubsetFit((), self.origin, np.inf, [])
        self.fits: dict[Subset, SubsetFit] = {}
        self.fit_count, self._min_gain = 0, 0.0
        self._visited: set[tuple[Subset, NoiseKind]] = set()
        self._linearize("white")
        if always_free:
            (self.best,) = self._fit_subsets([()])
            self._linearize("white")
        self._first_linearized, self.fits[()] = self.linearized, self.best

    def _linearize(self, noise: NoiseKind) -> None:
        self._noise = noise
        self.linearized = linearized = linearize_with_noise(self.problem, self.best.point, noise)
        self.best = self.best._replace(chi2=linearized.chi2, residuals=linearized.residuals)
        # A misfit that remains counts as noise, whether or not the noise is stated.
        self.remaining_chi2 = float(
            sum(r @ r for r in linearized.noise.whiten(linearized.residuals))
        )
        sample_count = sum(channel.count for channel in self.problem.channels)
        self._inflation = max(self.remaining_chi2 / sample_count, 1.0)
        self._model = LinearSubsetModel(linearized, self.origin, self.always_free, self._inflation)
        self.fits = {
            subset: fit._replace(chi2=linearized.compute_chi2(fit.point, fit.residuals))
            for subset, fit in self.fits.items()
        }

    def _fit_subsets(self, subsets: Iterable[Subset]) -> list[SubsetFit]:
        fits = self.problem.run_tasks(map(self._request_fit, subsets))
        self.fit_count += len(fits)
        for fit in fits:
            if fit.chi2 < (self.fits[fit.subset].chi2 if fit.subset in self.fits else np.inf):
                self.fits[fit.subset] = fit
        return fits

    def _request_fit(self, subset: Subset) -> Task[SubsetFit]:
        space = self.problem.space
        is_free = np.isin(range(len(self.origin)), (*self.always_free, *subset))
        thresholds = [parameter.least for parameter in space.parameters]
        # Each further guess is for when the model fails at the one before.
        for guess in (self._model.solve([subset])[1][0], self.best.point, self.origin):
            start = np.clip(np.maximum(guess, thresholds), space.low, space.high)
            point, chi2, residuals = yield from request_refit(
                self.linearized,
                np.where(is_free, start, self.origin),
                is_free,
                _REFIT_TOLERANCE,
                _REFIT_ITERATION_COUNT,
            )
            if np.isfinite(chi2):
                break
        # Fits are compared by their stored residuals again after each change of the noise model.
        return SubsetFit(subset, point, self.linearized.compute_chi2(point, residuals), residuals)

    def _compute_criterion(self, fit: SubsetFit) -> float:
        """Return χ² with λ for each change. Of two subsets that fit alike, the nearer wins."""
        indices = list(fit.subset)
        before, after = abs(self.origin[indices]), abs(fit.point[indices])
        sizes = np.where(before, np.minimum(before, after), self._model.sizes[indices]) + 1e-300
        distances = np.minimum(np.log1p(abs(fit.point - self.origin)[indices] / sizes), 2)
        return fit.chi2 + len(indices) * self._penalty + self._inflation * (distances @ distances)

    @property
    def _penalty(self) -> float:
        return max(self.threshold * self._inflation, self._min_gain)

    def optimize(self, noise: NoiseKind, max_size: int) -> None:
        """Move `best` until no subset of up to `max_size` scores better under this `noise`."""
        if noise != self._noise:
            self._linearize(noise)
        for _ in range(_MAX_ROUND_COUNT):
            criterion, current = self._compute_criterion(self.best), self.best.subset
            # Going back to the origin is a long step, for which the linearized χ² is rough.
            slack = 0.05 * (self._model.predict_chi2(()) - self.best.chi2)
            promising = [
                (chi2 + size * self._penalty, subset)
                for size, scored in enumerate(self._model.find_best(max_size, current))
                for chi2, subset in scored
                if chi2 + size * self._penalty < criterion + (slack if size < len(current) else 0)
            ]
            # The best of each size come first, and then the best of the rest.
            ranked = [subset for _, subset in sorted(promising)]
            leaders = {len(subset): subset for subset in reversed(ranked)}
            ranked.sort(key=lambda subset: leaders[len(subset)] != subset)
            self._fit_subsets(ranked[:_MAX_FIT_COUNT])
            if not self._advance(criterion):
                return

    def _advance(self, criterion: float) -> bool:
        """Move to the best fit so far, and return whether that was worth another round."""
        winner = min(self.fits.values(), key=self._compute_criterion)
        gain = criterion - self._compute_criterion(winner)
        is_other = winner.subset != self.best.subset
        # Each of two subsets may be better under the other's noise model. Then the smaller stays.
        is_cycling = is_other and (winner.subset, self._noise) in self._visited
        if gain < (0.5 if is_other else 2) * self._inflation:
            return False
        if is_cycling and len(winner.subset) >= len(self.best.subset):
            return False
        self._visited.add((winner.subset, self._noise))
        self.best = winner
        self._linearize(self._noise)
        return True

    def prune(self) -> None:
        """Where no subset leaves only noise, keep the changes that remove much of the misfit."""
        self._min_gain = _MIN_RELATIVE_GAIN * self.remaining_chi2
        while subset := self.best.subset:
            criterion = self._compute_criterion(self.best)
            self._fit_subsets(combinations(subset, len(subset) - 1))
            if not self._advance(criterion):
                return
            self._min_gain = _MIN_RELATIVE_GAIN * self.remaining_chi2

    def find_substitutes(self) -> dict[int, dict[int, SubsetFit]]:
        """Return for each chosen parameter the others that fit as well instead, the best first."""
        model, chosen = self._model, self.best.subset
        limit = max(_EQUIVALENT_CHI2 * self._inflation, self._min_gain / 2)
        others = [
            k
            for k in np.flatnonzero(model.is_usable).tolist()
            if k not in self.always_free + chosen
        ]
        swaps = []
        for index in chosen if others else ():
            rest = tuple(k for k in chosen if k != index)
            subsets = [tuple(sorted((*rest, k))) for k in others]
            rises = model.solve(subsets)[0] - self.best.chi2
            gain = model.predict_chi2(rest) - self.best.chi2
            # The linearization is rough over a long step, so the nearest few get a wider margin.
            margins = 2 * limit + gain * np.where(np.arange(len(others)) < 3, 0.25, 0.02)
            likely = np.argsort(rises)[np.sort(rises) < margins]
            swaps += [(index, others[k], subsets[k]) for k in likely[:_MAX_SWAP_COUNT]]
        substitutes: dict[int, dict[int, SubsetFit]] = {index: {} for index in chosen}
        fits = zip(self._fit_subsets(subset for *_, subset in swaps), swaps, strict=True)
        for fit, (index, other, _) in sorted(fits, key=lambda pair: pair[0].chi2):
            if fit.chi2 - self.best.chi2 < limit:
                substitutes[index][other] = fit
        return substitutes

    def confirm(self, max_size: int) -> dict[int, dict[int, SubsetFit]]:
        """Return `find_substitutes`, once no substitution improves on the chosen subset."""
        for _ in range(3):
            criterion, substitutes = self._compute_criterion(self.best), self.find_substitutes()
            if not self._advance(criterion):
                return substitutes
            self.optimize(self._noise, max_size)
        return self.find_substitutes()

    def compute_score_chi2(self) -> Array:
        """Return the χ² that each parameter alone gains at the start, under the final noise."""
        start = self._first_linearized.with_noise(self.linearized.noise, update=False)
        return start.compute_scores(self.always_free) ** 2 * start.decomposition.has_effect
