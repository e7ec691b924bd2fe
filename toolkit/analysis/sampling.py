"""The posterior of the parameters, by Markov chain Monte Carlo, and predictions from it."""

import json
from collections.abc import Sequence

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from toolkit.analysis.ensemble import MAX_RHAT, EnsembleSampler
from toolkit.analysis.profile import check_level
from toolkit.errors import ErrorCode, InputError
from toolkit.estimation.batching.pooling import run_task
from toolkit.estimation.dataset import build_attributes, build_result
from toolkit.estimation.decomposition import FisherDecomposition, compute_qr_factor
from toolkit.estimation.estimator import (
    FitOptions,
    NoiseKind,
    request_refit,
    require_noise_level,
    solve_fit,
)
from toolkit.estimation.experiment import split_by_channel
from toolkit.estimation.linearization import LinearizedProblem
from toolkit.estimation.noise.independent import IndependentNoise
from toolkit.estimation.parameters import Bounds, Priors, Values
from toolkit.estimation.problem import Data, Models, NoiseStd, build_problem
from toolkit.estimation.results import join_names, summarize_fit, warn_of_flags, warn_of_trust
from toolkit.models.fingerprint import share_probes
from toolkit.models.protocol import Array, Model, check_integer
from toolkit.models.simulation import simulate
from toolkit.progress import show_progress

_MAX_DISTANCE = 1000  # standard errors, or sizes of the value if that is more
_PROPER_RISE = 25.0  # of χ² within that distance, which shows the posterior to be proper
_MAX_BATCH_VALUE_COUNT = 1_000_000  # so that a batch of runs stays in the processor's cache
_FIT_VARIABLES = ("estimate", "covariance", "noise_model", "noise_std")
_FIT_FLAGS = ("white", "consistent", "model_error", "noisy_inputs")


@share_probes()
def sample(
    model: Models,
    data: Data,
    start: Values,
    bounds: Bounds | None = None,
    *,
    seed: int = 0,
    noise: NoiseKind = "auto",
    noise_std: NoiseStd = None,
    priors: Priors | None = None,
    fixed: Values | None = None,
    ess: int = 1000,
    max_runs: int = 300_000,
    level: float = 0.9,
    progress: bool = True,
) -> xr.Dataset:
    r"""Draw from the posterior distribution of the parameters, by Markov chain Monte Carlo.

    .. math:: p(\theta \mid z) \propto \exp(-\chi^2(\theta) / 2)

    within the `bounds` and the physical limits. χ² is that of `fit`, with its `priors`. A level of
    white noise that is not stated is marginalized. Any other noise model stays that of the best
    fit. The sampler is emcee. Its walkers all start near the best fit, so they may miss a distant
    minimum: look for one with `multistart`.

    Parameters
    ----------
    model : Model or list of Model
        The model, or a model of each event.
    data : xarray.Dataset or list of xarray.Dataset
        One realization of the signals on ``time``, in seconds: one Dataset for each model.
    start : dict of str to float
        The parameters to fit and their starting values, each in its own unit.
    bounds : dict of str to (float, float), optional
        The lowest and the highest value allowed, in the parameter's unit.
    seed : int
        The seed of the sampler.
    noise : {"auto", "white", "colored"}
        The noise model, as in `fit`.
    noise_std : float or dict, optional
        The noise's standard deviation, as in `fit`. It overrides the signals' attribute.
    priors : dict of str to (float, float), optional
        The mean and the standard deviation of a normal prior, in the parameter's unit. The prior of
        any other parameter is uniform.
    fixed : dict of str to float, optional
        Values for parameters that are not fitted, in place of the model's own. The result records
        them for `predict`.
    ess : int
        The effective sample size that each parameter must reach, 50 or more.
    max_runs : int
        The number of simulations after which the sampler stops in any case.
    level : float
        The probability of the credible interval, between 0 and 1.
    progress : bool
        Whether to show a progress bar.

    Returns
    -------
    xarray.Dataset
        These variables, with values in each parameter's unit:

        - ``draws`` on ``chain``, ``draw`` and ``parameter``.
        - Their ``median``, their standard deviation ``std``, and the central credible interval
          ``low`` to ``high``.
        - ``rhat`` and ``ess``. ``mixed`` says that R-hat is at most 1.05 and `ess` was reached.
        - ``estimate``, ``covariance``, ``noise_model`` and ``noise_std`` of the best fit, and its
          flags ``white``, ``consistent``, ``model_error`` and ``noisy_inputs``.

    Warns
    -----
    TrustWarning
        If the chains have not mixed, or the residual of the best fit is not noise.

    Raises
    ------
    InputError
        If the posterior is improper, because nothing limits a parameter on one side.

    See Also
    --------
    predict : The signals that the draws give.

    Examples
    --------
    >>> import numpy as np
    >>> import toolkit as tk
    >>> model = tk.FunctionModel(lambda p, t: {"y": p["a"] + p["b"] * t}, {"a": 1.0, "b": 2.0})
    >>> data = tk.add_noise(tk.simulate(model, np.linspace(0, 1, 101), "y"), std=0.01, seed=1)
    >>> posterior = tk.sample(model, data, {"a": 0.5, "b": 1.0}, ess=200, progress=False)
    >>> posterior["median"].values.round(1), posterior["mixed"].values
    (array([1., 2.]), array([ True,  True]))
    """
    check_level(level)
    ess, max_runs = check_integer("ess", ess, 50), check_integer("max_runs", max_runs, 1)
    rng, options = np.random.default_rng(check_integer("seed", seed, 0)), FitOptions(noise)
    problem = build_problem(model, data, start, bounds, fixed, priors=priors, noise_std=noise_std)
    problem = problem.load_single_recording(options.allows_compression(problem))
    solution, space = solve_fit(problem, options), problem.space
    require_noise_level(problem, solution.noise.describe_levels()["noise_std"])
    posterior = _Posterior(solution)
    sampler = EnsembleSampler(
        posterior.compute_log_density,
        (space.low, space.high),
        solution.point,
        posterior.factor,
        posterior.sizes,
        rng,
    )
    count = 0
    with show_progress(lambda: (f"sample: {count}/{ess}", count / ess), None, progress):
        for draws, rhat, effective_sizes in sampler.run(ess, max_runs):  # noqa: B007
            posterior.check_drift(draws[:, -1])
            count = min(int(effective_sizes.min()), ess)

    low, median, high = np.quantile(draws, [(1 - level) / 2, 0.5, (1 + level) / 2], axis=(0, 1))
    is_mixed = (rhat <= MAX_RHAT) & (effective_sizes >= ess)
    fitted = summarize_fit(solution)
    record = {name: fitted[name] for name in (*_FIT_VARIABLES, *_FIT_FLAGS)}
    record |= {"median": median, "std": draws.std(axis=(0, 1)), "low": low, "high": high}
    record |= {"rhat": rhat, "ess": effective_sizes, "mixed": is_mixed, "draws": draws}
    result = build_result(problem, record)
    warn_of_flags(result)
    if not is_mixed.all():
        warn_of_trust(
            f"The chains have not mixed in {join_names(np.array(space.names)[~is_mixed])} after "
            f"{sampler.run_count} runs: R-hat is up to {rhat.max():.2f}, and the effective size "
            f"down to {effective_sizes.min():.0f}. Raise max_runs, narrow the bounds, or sample "
            "fewer parameters.",
            ErrorCode.NOT_CONVERGED,
        )
    arguments: dict[str, object] = {
        "start": start,
        "bounds": bounds,
        "priors": priors,
        "noise_std": noise_std,
    }
    arguments |= {"noise": noise, "seed": seed, "level": level, "runs": sampler.run_count}
    result = result.assign_coords(chain=range(len(draws)), draw=range(draws.shape[1]))
    return result.assign_attrs(build_attributes(problem, **arguments))


def predict(
    model: Model,
    time: ArrayLike,
    signals: Sequence[str] | str,
    posterior: xr.Dataset,
    *,
    level: float = 0.9,
    count: int = 200,
) -> xr.Dataset:
    """Simulate draws from a posterior, and return the credible band of each signal.

    The band shows the uncertainty of the parameters alone. A recording has its noise on top.

    Parameters
    ----------
    model : Model
        The model to simulate. It may be that of another event than the one that was sampled. It
        takes each sampled value, and each ``fixed`` value of `sample`, whose name it has.
    time : array_like
        The sample times, in seconds.
    signals : str or list of str
        The signals to predict.
    posterior : xarray.Dataset
        A result of `sample`.
    level : float
        The share of the runs that the band covers, between 0 and 1.
    count : int
        How many draws to simulate, 10 or more.

    Returns
    -------
    xarray.Dataset
        Each signal in its own unit, on ``band`` ("low", "median", "high") and ``time``. Runs that
        diverge are left out, and the attribute ``runs`` counts the others.

    Examples
    --------
    >>> import numpy as np
    >>> import toolkit as tk
    >>> model = tk.FunctionModel(lambda p, t: {"y": p["a"] + p["b"] * t}, {"a": 1.0, "b": 2.0})
    >>> data = tk.add_noise(tk.simulate(model, np.linspace(0, 1, 101), "y"), std=0.01, seed=1)
    >>> posterior = tk.sample(model, data, {"a": 0.5, "b": 1.0}, ess=200, progress=False)
    >>> tk.predict(model, [2.0, 3.0], "y", posterior)["y"].sel(band="median").values.round(1)
    array([5., 7.])
    """
    check_level(level)
    if not isinstance(posterior, xr.Dataset) or "draws" not in posterior:
        raise InputError("posterior must be a result of sample().", ErrorCode.INVALID_TYPE)
    names = posterior["parameter"].values.tolist()
    draws = posterior["draws"].values.reshape(-1, len(names))
    rows = draws[np.linspace(0, len(draws) - 1, check_integer("count", count, 10)).astype(int)]
    sampled = {name: rows[:, k] for k, name in enumerate(names) if name in model.parameters}
    if not sampled:
        raise InputError(
            f"The model has none of the posterior's parameters, such as {names[0]}.",
            ErrorCode.UNKNOWN_NAME,
        )
    fixed = json.loads(posterior.attrs.get("fixed", "{}"))
    fixed = {name: value for name, value in fixed.items() if name in model.parameters}
    runs = simulate(model, time, signals, fixed | sampled)
    runs = runs.isel(run=~runs["diverged"].values)
    probabilities = [(1 - level) / 2, 0.5, (1 + level) / 2]
    band = runs.quantile(probabilities, "run", keep_attrs=True, skipna=False)
    band = band.rename(quantile="band").assign_coords(band=["low", "median", "high"])
    return band.assign_attrs(level=level, runs=runs.sizes["run"])


class _Posterior:
    """The posterior about a `solution`. `factor` is that of the Fisher matrix at its peak.

    Raises `InputError` if the posterior is improper.
    """

    def __init__(self, solution: LinearizedProblem) -> None:
        self.solution, self.problem, self.space = solution, solution.problem, solution.problem.space
        noise, decomposition = solution.noise, solution.decomposition
        signals = noise.signals if isinstance(noise, IndependentNoise) else []
        self._stds = [signal.std for signal in signals]
        self._is_marginalized = [s.is_white and s.degrees_of_freedom < np.inf for s in signals]
        # A fit with a sandwich covariance has wider errors than its χ² implies.
        self.temperature = max(solution.std_inflation.max(), 1.0) ** 2
        # The bounds count as a prior with the variance of a uniform distribution.
        box = np.diag(np.sqrt(12) / (self.space.high - self.space.low))
        self.factor = compute_qr_factor([decomposition.factor.T / np.sqrt(self.temperature), box])
        bounded = FisherDecomposition(self.factor, decomposition.error)
        self.sizes = abs(self.space.get_sizes(solution.point))
        stds = np.where(bounded.is_identifiable, bounded.std, 0)
        self._max_distances = _MAX_DISTANCE * np.maximum(stds, self.sizes)
        for index in np.flatnonzero(~(bounded.std < 0.02 * self.sizes)).tolist():
            for side, bound in ((-1, self.space.low[index]), (1, self.space.high[index])):
                if np.isinf(bound):
                    self._check_proper(index, side)

    def _check_proper(self, index: int, side: int) -> None:
        """Profile χ² along an unbounded side of a parameter, and raise unless it rises."""
        solution, point = self.solution, self.solution.point.copy()
        is_free = np.arange(len(point)) != index
        for distance in self._max_distances[index] * np.geomspace(1e-4, 1, 9):
            point[index] = solution.point[index] + side * distance
            point, chi2, _ = run_task(request_refit(solution, point, is_free, 0.1, 15))
            if (chi2 - solution.chi2) / self.temperature >= _PROPER_RISE:
                return
        raise self._build_improper_error(index, side)

    def check_drift(self, points: Array) -> None:
        """Raise if one of the walkers' `points` has drifted far along an unbounded side."""
        distances = (points - self.solution.point) / self._max_distances
        for side, bound in ((-1, self.space.low), (1, self.space.high)):
            if (has_drifted := np.isinf(bound) & (side * distances > 1).any(axis=0)).any():
                raise self._build_improper_error(int(has_drifted.argmax()), side)

    def _build_improper_error(self, index: int, side: int) -> InputError:
        name = self.space.names[index]
        return InputError(
            f"The data set no {'upper' if side > 0 else 'lower'} limit on {name}, so its posterior "
            f"is improper. Give bounds={{{name!r}: (low, high)}} or a prior, or fix it.",
            ErrorCode.UNIDENTIFIABLE,
        )

    def compute_log_density(self, points: Array) -> Array:
        """Return the log density at each of `points`, up to a constant."""
        inside = np.flatnonzero(((points >= self.space.low) & (points <= self.space.high)).all(1))
        density, lanes = np.full(len(points), -np.inf), self.problem.lanes
        batch_size = max(_MAX_BATCH_VALUE_COUNT // self.problem.output_size // lanes, 1) * lanes
        for rows in (inside[k : k + batch_size] for k in range(0, len(inside), batch_size)):
            with np.errstate(all="ignore"):
                density[rows] = -self._compute_chi2(points[rows]) / 2
        return np.where(np.isnan(density), -np.inf, density)

    def _compute_chi2(self, points: Array) -> Array:
        whitened = self.solution.whiten_residuals(self.problem.compute_residuals(points))
        squares = [np.vecdot(r, r) for r in split_by_channel(self.problem.experiments, whitened)]
        for index in np.flatnonzero(self._is_marginalized):
            # ∫ σ⁻ᴺ·exp(−SSE/2σ²) dσ/σ ∝ SSE^(−N/2)
            channel = self.problem.channels[index]
            sse = squares[index] + channel.remainder / self._stds[index] ** 2
            squares[index] = channel.count * np.log(sse + 1e-12)
        return sum(squares) / self.temperature + self.space.compute_prior_penalty(points)
