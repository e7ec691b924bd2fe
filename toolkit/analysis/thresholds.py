"""The range that the data allow for a parameter at which logic switches."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import xarray as xr

from toolkit.errors import InputError
from toolkit.estimation.estimator import FitOptions, NoiseKind, solve_fit
from toolkit.estimation.linearization import LinearizedProblem, linearize
from toolkit.estimation.parameters import Bounds, Priors, Values, build_parameter_space
from toolkit.estimation.problem import (
    Data,
    Loss,
    Models,
    NoiseStd,
    Problem,
    build_problem,
    is_finite,
)
from toolkit.models.fingerprint import share_probes
from toolkit.models.protocol import Array

_MAX_RISE = 9.0
"""The rise in χ² that ends a range. A threshold's χ² has steps, so 3.84 would cut it too short."""

_COARSE_POINT_COUNT, _FINE_POINT_COUNT = 33, 17
_MAX_RESIDUAL_CHANGE = 10.0  # mean square in σn², up to which a Jacobian is reused


@share_probes()
def threshold_ranges(
    model: Models,
    data: Data,
    thresholds: Mapping[str, tuple[float, float]],
    start: Values | None = None,
    bounds: Bounds | None = None,
    *,
    fixed: Values | None = None,
    noise: NoiseKind = "auto",
    noise_std: NoiseStd = None,
    loss: Loss = "squares",
    priors: Priors | None = None,
) -> xr.Dataset:
    """Find the range of values that the data allow for each switching threshold.

    A threshold such as ``G1.inv.Vdip`` has no effect until it crosses a level that the plant saw.
    Its sensitivity is zero, so it has no standard error, and χ² is scanned over it instead. The
    parameters in `start` are fitted first, and are refitted to first order at each point of the
    scan. The range covers every value whose χ² is within 9 of the lowest. If the lowest χ² exceeds
    the number of samples, that 9 grows in proportion.

    Parameters
    ----------
    model : Model or list of Model
        The model, or a model of each event.
    data : xarray.Dataset or list of xarray.Dataset
        One realization of the signals on ``time``, in seconds: one Dataset for each model.
    thresholds : dict of str to (float, float)
        The lowest and the highest value to scan for each threshold, in its own unit.
    start : dict of str to float, optional
        Other parameters to fit, and their starting values. It must not name a threshold.
    bounds : dict of str to (float, float), optional
        The lowest and the highest value allowed, in the parameter's unit.
    fixed : dict of str to float, optional
        Values for parameters that are not fitted, in place of the model's own. A threshold's value
        here is used in the first fit, and while the other thresholds are scanned.
    noise : {"auto", "white", "colored"}
        The noise model, as in `fit`.
    noise_std : float or dict, optional
        The noise's standard deviation, as in `fit`. It overrides the signals' attribute.
    loss : {"squares", "huber"}
        The loss, as in `fit`.
    priors : dict, optional
        The mean and the standard deviation of a normal prior by name, as in `fit`.

    Returns
    -------
    xarray.Dataset
        On ``threshold``: the range ``allowed_low`` to ``allowed_high``, in the threshold's unit.
        ``closed_low`` and ``closed_high`` are false where the range reaches the end of the scan.

    Examples
    --------
    A relay picks up below ``pickup``. It did so at 0.7 pu and not at 0.9 pu.

    >>> import numpy as np
    >>> import toolkit as tk
    >>> def relay(p, t):
    ...     v = np.select([t < 1, t < 2], [1.0, 0.9], 0.7)
    ...     return {"y": 1.0 * (v < p["pickup"])}
    >>> model = tk.FunctionModel(relay, {"pickup": 0.8})
    >>> data = tk.add_noise(tk.simulate(model, np.arange(0, 3, 0.02), "y"), std=0.01, seed=0)
    >>> result = tk.threshold_ranges(model, data, {"pickup": (0.5, 1.1)})
    >>> round(result["allowed_low"].item(), 2), round(result["allowed_high"].item(), 2)
    (0.7, 0.9)
    """
    start, fixed = dict(start or {}), dict(fixed or {})
    if not thresholds or set(thresholds) & set(start):
        raise InputError("Give one threshold or more, and leave them out of start.")
    for name, span in thresholds.items():
        if not (len(span) == 2 and -np.inf < span[0] < span[1] < np.inf):
            raise InputError(f"The span of {name} must be finite (low, high), got {span}.")
    lowest = {name: span[0] for name, span in thresholds.items()}
    parameters = build_problem(model, data, lowest).parameters
    levels = {name: fixed.pop(name, parameters[name].value) for name in thresholds}
    problem = build_problem(
        model, data, start | levels, bounds, fixed, priors=priors, noise_std=noise_std, loss=loss
    ).load_single_recording(compress=False)
    fitted = problem.select_parameters(start, levels) if start else problem
    solution = solve_fit(fitted, FitOptions(noise))
    if (
        solution.noise.compute_gradient_covariance(solution.whitened_jacobians) is not None
        and noise == "auto"
    ):
        # A threshold that is still wrong leaves a misfit, which must not be taken for noise.
        solution = solve_fit(fitted, FitOptions("white"))
    point = problem.space.start.copy()
    point[: len(start)] = solution.point[: len(start)]
    scanner = _ThresholdScanner(problem, solution, point, len(start))
    ranges = [scanner.scan(k, span) for k, span in enumerate(thresholds.values(), len(start))]
    names = ("allowed_low", "allowed_high", "closed_low", "closed_high")
    columns = zip(names, zip(*ranges, strict=True), strict=True)
    return xr.Dataset({k: ("threshold", list(x)) for k, x in columns}, {"threshold": list(levels)})


class _ThresholdScanner:
    """Scans χ² about `point`, with the first `free_count` parameters refitted to first order."""

    def __init__(
        self, problem: Problem, solution: LinearizedProblem, point: Array, free_count: int
    ) -> None:
        self.problem, self.solution = problem, solution
        self.point, self.free_count = point, free_count
        self.sample_count = sum(channel.count for channel in problem.channels)
        self._linearizations: list[LinearizedProblem] = []

    def scan(self, index: int, span: tuple[float, float]) -> tuple[float, float, bool, bool]:
        """Return the ends of the range of the parameter at `index`, and whether each is closed."""
        chi2: dict[float, float] = {}

        def find_allowed(levels: Array) -> Array:
            points = np.tile(self.point, (len(levels), 1))
            points[:, index] = levels
            runs = zip(
                levels.tolist(), points, *self.problem.compute_residuals(points), strict=True
            )
            chi2.update({level: self._compute_chi2(point, rest) for level, point, *rest in runs})
            lowest = min(chi2.values())
            limit = lowest + _MAX_RISE * max(lowest / self.sample_count, 1)
            return np.array([level for level in sorted(chi2) if chi2[level] <= limit])

        coarse, spacing = np.linspace(*span, _COARSE_POINT_COUNT, retstep=True)
        allowed = find_allowed(np.append(coarse, np.clip(self.point[index], *span)))
        offsets = np.linspace(-spacing, spacing, _FINE_POINT_COUNT)[1:-1]
        fine = np.add.outer(allowed[[0, -1]], offsets).ravel()
        low, high = find_allowed(np.clip(fine, *span))[[0, -1]].tolist()
        return low, high, low > span[0], high < span[1]

    def _compute_chi2(self, point: Array, residuals: list[Array]) -> float:
        if not self.free_count or not is_finite(residuals):
            return self.solution.compute_chi2(self.solution.point, residuals)
        whitened = np.concatenate(self.solution.whiten_residuals(residuals))
        for linearized in self._linearizations:
            change = whitened - np.concatenate(linearized.whitened_residuals)
            if change @ change < _MAX_RESIDUAL_CHANGE * self.sample_count:
                return linearized.compute_refitted_chi2(residuals)
        self._linearizations.append(self._linearize(point))
        return self._linearizations[-1].compute_refitted_chi2(residuals)

    def _linearize(self, point: Array) -> LinearizedProblem:
        """Linearize in the free parameters. A prior of 100 % keeps the refit within reason."""
        space, values = self.problem.space, self.problem.get_values(point)
        names, sizes = space.names[: self.free_count], abs(space.get_sizes(point))
        start = {name: values[name] for name in names}
        bounds = {p.name: (p.low, p.high) for p in space.free_parameters}
        priors = {name: (values[name], sizes[k]) for k, name in enumerate(names)}
        free = build_parameter_space(self.problem.parameters, start, bounds, priors)
        problem = replace(self.problem, space=free, fixed=values)
        return linearize(problem, free.start, self.solution.noise, "adaptive", update_noise=False)
