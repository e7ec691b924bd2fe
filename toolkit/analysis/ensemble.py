"""emcee's ensemble sampler, with the coordinates and the moves that suit a plant's parameters."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from toolkit.estimation.decomposition import compute_qr_factor
from toolkit.models.protocol import Array

MAX_RHAT = 1.05
"""The largest R-hat of chains that have mixed."""

_PROPOSAL_DEGREES_OF_FREEDOM = 5
_PROBE_COUNT = 48  # points at which a choice of coordinates is rated


class EnsembleSampler:
    """Samples `log_density`, a function of batches of points, within `bounds`.

    Near `center` the density is roughly a Gaussian with the inverse covariance ``factorᵀ·factor``.
    Positive values are sampled in their logarithms, unless the Gaussian then fits worse. That
    straightens a valley in which the data determine only a product or a ratio. No first step is
    much longer than ten times a value's entry in `sizes`. A *position* is a point in the sampler's
    own coordinates.
    """

    def __init__(
        self,
        log_density: Callable[[Array], Array],
        bounds: tuple[Array, Array],
        center: Array,
        factor: Array,
        sizes: Array,
        rng: np.random.Generator,
    ) -> None:
        self._log_density, self._rng, self.run_count = log_density, rng, 0
        limited = compute_qr_factor([factor.T, np.diag(0.1 / sizes)])
        std = np.linalg.norm(np.linalg.inv(limited), axis=1)
        is_positive = (bounds[0] >= 0) & (center > 0.05 * std)  # and not one that sits at zero
        probes = rng.normal(size=(_PROBE_COUNT, len(center)))

        def set_coordinates(is_log: Array) -> float:
            """Take these coordinates, and return how well their Gaussian fits the density."""
            self._is_log = is_log
            self._low, self._high, self._center = map(self._to_position, (*bounds, center))
            weak_prior = np.diag(np.where(is_log, 1, 0.1 / sizes))
            precision = compute_qr_factor([(factor * np.where(is_log, center, 1)).T, weak_prior])
            self._axes = np.linalg.inv(precision)
            ratios = self._evaluate(self._center + probes @ self._axes.T) + (probes**2).sum(1) / 2
            median = np.median(ratios[ratios > -np.inf]) if (ratios > -np.inf).any() else -np.inf
            return median + np.linalg.slogdet(self._axes)[1]

        linear_rating = set_coordinates(np.zeros(len(center), bool))
        if is_positive.any() and set_coordinates(is_positive) < linear_rating - 2:
            set_coordinates(np.zeros(len(center), bool))  # logarithms would bend a straight valley

    def _to_position(self, values: Array) -> Array:
        with np.errstate(all="ignore"):
            return np.where(self._is_log, np.log(values), values)

    def _to_values(self, positions: Array) -> Array:
        return np.where(self._is_log, np.exp(np.minimum(positions, 500)), positions)

    def _evaluate(self, positions: Array) -> Array:
        """Return the log density of `positions`, with the Jacobian of the logarithms."""
        return self._log_density(self._to_values(positions)) + positions[:, self._is_log].sum(
            axis=1
        )

    def _propose(self, positions: Array, random: Any) -> tuple[Array, Array]:
        """Return new positions from a Student's t about the center, and Hastings' log ratio."""
        (count, size), nu = positions.shape, _PROPOSAL_DEGREES_OF_FREEDOM
        steps = random.standard_normal((count, size))
        steps /= np.sqrt(random.chisquare(nu, (count, 1)) / nu)
        previous_steps = np.linalg.solve(self._axes, (positions - self._center).T).T
        old, new = (np.log1p((x**2).sum(axis=1) / nu) for x in (previous_steps, steps))
        return self._center + steps @ self._axes.T, (nu + size) / 2 * (new - old)

    def _draw_initial_positions(self, count: int) -> Array:
        """Return `count` distinct positions at which the density is not far below its peak."""
        positions, pending = np.empty((count, len(self._center))), np.arange(count)
        min_density = self._evaluate(self._center[None])[0] - 10 - 2 * len(self._center)
        for shrinkage in 0.7 ** np.arange(60):
            steps = self._rng.normal(size=positions[pending].shape) @ self._axes.T
            trial = self._center + shrinkage * steps
            trial = np.where(trial < self._low, 2 * self._low - trial, trial)  # reflect at a bound
            positions[pending] = np.where(trial > self._high, 2 * self._high - trial, trial)
            pending = pending[~(self._evaluate(positions[pending]) > min_density)]
            if not len(pending):
                break
        return positions

    def run(self, target_size: int, max_run_count: int) -> Iterator[tuple[Array, Array, Array]]:
        """Sample up to the effective `target_size` or to `max_run_count`, and yield at intervals.

        Each item has the draws after the first quarter, as (chain, draw, parameter), and each
        parameter's R-hat and effective size.
        """
        import emcee

        size = len(self._center)
        walker_count = 16 * max(2, -(-size // 4))
        # The first move suits a single mode. The others adapt to the shape of the ensemble.
        moves = [
            (emcee.moves.MHMove(self._propose), 0.5),
            (emcee.moves.DEMove(), 0.35),
            (emcee.moves.StretchMove(), 0.15),
        ]
        sampler = emcee.EnsembleSampler(
            walker_count, size, self._evaluate, moves=moves, vectorize=True
        )
        random_state = np.random.RandomState(self._rng.integers(2**32)).get_state()
        state = emcee.State(self._draw_initial_positions(walker_count), random_state=random_state)
        step_count = 60
        while True:
            step_count = max(min(step_count, max_run_count // walker_count - sampler.iteration), 12)
            state = sampler.run_mcmc(state, step_count, skip_initial_state_check=True)
            positions = sampler.get_chain(discard=sampler.iteration // 4)
            draws = self._to_values(positions.swapaxes(0, 1))
            self.run_count = sampler.iteration * walker_count
            rhat, effective_sizes = compute_mixing_diagnostics(draws)
            yield draws, rhat, effective_sizes
            is_mixed = effective_sizes.min() >= target_size and rhat.max() <= MAX_RHAT
            if is_mixed or self.run_count + walker_count > max_run_count:
                return
            # The proposal adapts to the mean and covariance of the draws, less and less often.
            flat = positions.reshape(-1, size)
            self._center = flat.mean(axis=0)
            deviations = (flat - self._center).T / len(flat) ** 0.5
            self._axes = compute_qr_factor([deviations, self._axes / 5]).T
            shortfall = 1.1 * target_size / effective_sizes.min() - 1
            step_count = int(sampler.iteration * np.clip(shortfall, 0.2, 1))


def compute_mixing_diagnostics(draws: Array) -> tuple[Array, Array]:
    """Return the rank-normalized split R-hat, and the lesser of the bulk's and the tails' size."""
    from arviz_stats.base import array_stats

    axes = {"chain_axis": 0, "draw_axis": 1}
    bulk = array_stats.ess(draws, **axes, method="bulk")
    tail = array_stats.ess(draws, **axes, method="tail", prob=(0.05, 0.95))
    rhat = array_stats.rhat(draws, **axes)
    return np.nan_to_num(rhat, nan=np.inf), np.nan_to_num(np.minimum(bulk, tail), nan=1.0)
