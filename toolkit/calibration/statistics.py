"""The statistics of an estimate, as the variables of ``results.nc`` that lie on ``parameter``."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from toolkit.calibration.experiments.experiment import ParameterRole
from toolkit.calibration.fitter import CalibrationFitter, Values, get_noise, is_near_noise
from toolkit.estimation.dataset import describe
from toolkit.estimation.decomposition import FisherDecomposition, compute_qr_factor
from toolkit.estimation.fit_map import build_map_result
from toolkit.estimation.jacobian import expand_rows
from toolkit.estimation.linearization import Z95, LinearizedProblem
from toolkit.estimation.noise.discrepancy import (
    DiscrepancyNoise,
)
from toolkit.estimation.noise.spectrum import (
    NoiseSpectrum,
)
from toolkit.method.volume import compute_ellipsoid_volume, rank_candidates
from toolkit.models.protocol import Array

TESTED_SHRINKAGE = 0.5
"""A value counts as tested if its standard deviation has fallen to this share of its prior's."""

STATUSES = ("corrected", "contradicted", "confirmed", "untested")

_JACOBIAN_ERROR = 1e-6  # relative, by forward differences
_IN_PARAMETER_UNIT, _DIMENSIONLESS = {"units": "parameter unit"}, {"units": "1"}


def build_statistics(
    fitter: CalibrationFitter, solution: LinearizedProblem, values: Values
) -> tuple[xr.Dataset, xr.Dataset]:
    """Return the estimates with their intervals, and what each signal and each test tells of them.

    `values` are those of the delivered model.
    """
    job, space, point = fitter.setup.job, solution.problem.space, solution.point
    entries = [fitter.setup.entries[name] for name in space.names]
    labels = [
        experiment.prefix + name
        for experiment, core_experiment in zip(
            fitter.experiments, fitter.core_experiments, strict=False
        )
        for name in core_experiment.signals
    ]
    fit = build_map_result(solution, fitter.setup.known, labels)
    for noise, other in (("colored", solution), ("white", _assume_white_noise(solution))):
        step = other.covariance @ other.gradient * (noise != job.noise)
        fit[f"estimate_{noise}"] = ("parameter", space.to_values(point - step), _IN_PARAMETER_UNIT)
        fit[f"std_{noise}"] = (
            "parameter",
            abs(space.compute_derivatives(point)) * other.std,
            _IN_PARAMETER_UNIT,
        )

    informations, gradients = _split_by_experiment(fitter, solution)
    shifts, variances = _leave_one_out(solution, informations, gradients)
    widening = np.ones(len(point))
    if not is_near_noise(fitter, solution):  # else the tests agree, within their noise
        # Leaving out all tests at once moves a value by its z-score, to the centre of its prior.
        disagreement = np.maximum((shifts**2 / variances).sum(axis=0), point**2)
        is_value = [entry.role is ParameterRole.VALUE for entry in entries]
        widening = np.sqrt(np.where(is_value, np.maximum(disagreement, 1), 1))
    std = widening * solution.std
    low, high = np.sort(space.to_values(point + np.outer([-Z95, Z95], std)), axis=0)
    widened = {"low": low, "high": high, "std": widening * fit["std"].values}
    widened["covariance"] = np.outer(widening, widening) * fit["covariance"].values
    fit = fit.assign({key: fit[key].copy(data=data) for key, data in widened.items()})

    old = fitter.get_file_values(space.names)
    changed = [e.prior.name for e in entries if e.is_plant_value and e.prior.name in values]
    status = np.where(std < TESTED_SHRINKAGE, "confirmed", "untested")
    # A value that may not change can still be wrong. On a bound, the file lies within round-off.
    distances = np.maximum(low - [*old.values()], [*old.values()] - high)
    status = np.where(distances > 1e-6 * (high - low), "contradicted", status)
    status = np.where(np.isin(space.names, changed), "corrected", status)
    prior_ends = np.sort(space.to_values(np.outer([-Z95, Z95], np.ones(len(point)))), axis=0)
    fit = fit.assign(
        start=("parameter", [entry.start for entry in entries], fit["start"].attrs),
        old=("parameter", [*old.values()], _IN_PARAMETER_UNIT),
        delivered=("parameter", [values.get(k, x) for k, x in old.items()], _IN_PARAMETER_UNIT),
        status=("parameter", np.where([e.is_plant_value for e in entries], status, "nuisance")),
        role=("parameter", [str(entry.role) for entry in entries]),
        prior_low=("parameter", prior_ends[0], _IN_PARAMETER_UNIT),
        prior_high=("parameter", prior_ends[1], _IN_PARAMETER_UNIT),
        z_score=("parameter", point, _DIMENSIONLESS),
        shrinkage=("parameter", std, _DIMENSIONLESS),
        widening=("parameter", widening, _DIMENSIONLESS),
    ).assign_attrs(noise=job.noise, loss=job.loss)

    amounts = np.diagonal(informations, axis1=1, axis2=2)
    dims = ("test", "parameter")
    rating = _rate_signals(solution, changed, labels).assign(
        test_share=(dims, amounts / np.maximum(amounts.sum(axis=0), 1e-300)),
        leave_one_out=(dims, space.to_values(point + shifts), _IN_PARAMETER_UNIT),
    )
    rating = rating.assign_coords(test=[e.title for e in fitter.experiments], parameter=space.names)
    return fit, describe(rating, "volume", "chosen", "test_share")


def _split_by_experiment(
    fitter: CalibrationFitter, solution: LinearizedProblem
) -> tuple[Array, Array]:
    """Return each experiment's information matrix ``JᵀJ`` and gradient ``Jᵀr``, in z-scores."""
    count, size = len(fitter.experiments), len(solution.point)
    informations, gradients = np.zeros((count, size, size)), np.zeros((count, size))
    for k, index in enumerate(fitter.experiment_indices):
        columns, jacobian = solution.blocks[k].columns, solution.whitened_jacobians[k]
        informations[index][np.ix_(columns, columns)] += jacobian @ jacobian.T
        gradients[index, columns] += jacobian @ solution.whitened_residuals[k]
    return informations, gradients


def _leave_one_out(
    solution: LinearizedProblem, informations: Array, gradients: Array
) -> tuple[Array, Array]:
    """Return the shift of each z-score when each experiment is left out, and its variance then.

    At the estimate the gradients cancel, so the shift is one Gauss-Newton step along the gradient
    of the experiment that is left out.
    """
    prior_precision = solution.problem.space.compute_prior_precision(solution.point)
    shifts, variances = [], []
    for index, gradient in enumerate(gradients):
        information = np.diag(prior_precision) + np.delete(informations, index, axis=0).sum(axis=0)
        eigenvalues, axes = np.linalg.eigh(information)
        covariance = axes / np.maximum(eigenvalues, prior_precision.min()) @ axes.T
        variances.append(np.diag(covariance))
        shifts.append(covariance @ gradient)
    return np.array(shifts), np.array(variances)


def _assume_white_noise(solution: LinearizedProblem) -> LinearizedProblem:
    """Return `solution` with white noise as large as the residual, as in least squares."""
    spectra = []
    blocks = zip(
        solution.problem.experiments, get_noise(solution).spectra, solution.residuals, strict=True
    )
    for experiment, spectrum, residuals in blocks:
        signals = []
        for signal, residual in zip(spectrum.signals, experiment.split(residuals), strict=True):
            variance = np.mean(residual**2) if len(residual) > 1 else signal.variance.item()
            signals.append(signal.with_variance(max(variance, 1e-6 * signal.variance.min())))
        spectra.append(NoiseSpectrum(signals, spectrum.shapes[:0]))
    return solution.with_noise(DiscrepancyNoise(spectra, np.inf))


def _rate_signals(
    solution: LinearizedProblem, names: Sequence[str], labels: Sequence[str]
) -> xr.Dataset:
    """Return Algorithm 1's relative ``volume`` of each signal for `names`, and its choice."""
    space = solution.problem.space
    selected = np.isin(space.names, names) if names else slice(None)
    sizes = abs(space.to_values(solution.point) / space.compute_derivatives(solution.point))
    sizes = np.where(sizes == 0, 1, sizes)[selected]  # a value of zero is relative to its prior
    weights = np.concatenate([weights.scale for weights in get_noise(solution).weights])
    size, channels = (
        len(space.names),
        [b.count for e in solution.problem.experiments for b in e.bases],
    )
    jacobian = (
        np.hstack([expand_rows(b.jacobian, b.columns, size) for b in solution.blocks]) * weights
    )
    fishers = {}
    for label, rows in zip(
        labels, np.split(jacobian[selected], np.cumsum(channels), axis=1), strict=False
    ):
        factor = compute_qr_factor([rows])
        error = _JACOBIAN_ERROR * np.diag(np.linalg.norm(factor, axis=0))
        fishers[label] = FisherDecomposition(factor, error)
    volumes = [
        compute_ellipsoid_volume(x.compute_eigenvalues(sizes), len(sizes)) for x in fishers.values()
    ]
    variables = {"volume": ("candidate", volumes), "chosen": rank_candidates(fishers, sizes)[0]}
    return xr.Dataset(variables, {"candidate": list(labels)})


def build_covariance(solution: LinearizedProblem, names: list[str]) -> xr.DataArray | None:
    """Return the covariance of the values `names` at `solution`, or None if there are none."""
    if not names:
        return None
    space = solution.problem.space
    indices = [space.names.index(name) for name in names]
    derivatives = space.compute_derivatives(solution.point)[indices]
    matrix = solution.covariance[np.ix_(indices, indices)] * np.outer(derivatives, derivatives)
    return xr.DataArray(matrix, {"parameter": names, "parameter_2": names})
