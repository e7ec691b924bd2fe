"""The classical Fisher matrix, which the toolkit sets beside the nFIM."""

import numpy as np
import xarray as xr

from toolkit.estimation.dataset import build_attributes, build_result
from toolkit.estimation.decomposition import FisherDecomposition
from toolkit.estimation.estimator import (
    FitOptions,
    NoiseKind,
    has_model_error,
    linearize_for_prediction,
    require_noise_level,
)
from toolkit.estimation.parameters import Priors, Values
from toolkit.estimation.problem import Data, Models, NoiseStd, Problem, build_problem
from toolkit.estimation.results import join_names, warn_of_flags
from toolkit.method.volume import Scale, compute_ellipsoid_volume, get_volume_units
from toolkit.models.fingerprint import share_probes

_MIN_LOADING = 0.02  # of a parameter in a null direction, for it to be named
_HIGH_CORRELATION = 0.99


def fisher(
    model: Models,
    data: Data,
    parameters: Values,
    *,
    noise: NoiseKind = "auto",
    noise_std: NoiseStd = None,
    priors: Priors | None = None,
    fixed: Values | None = None,
    scale: Scale = None,
) -> xr.Dataset:
    """Return the Fisher information matrix, and the errors that it predicts for a fit.

    ``F = JᵀJ / σn²``, summed over the signals, where ``J = ∂y/∂p`` is the Jacobian. Its inverse is
    the Cramér-Rao bound on the covariance of an unbiased estimate.

    Parameters
    ----------
    model : Model or list of Model
        Gives y(p). A list has one model for each event.
    data : xarray.Dataset or list of xarray.Dataset
        Gives the sample times and the noise σn. Of several realizations, the first is used. A
        noise-free record needs a stated level.
    parameters : dict
        The point p by name, in the parameters' units.
    noise : {"auto", "white", "colored"}
        The noise model, as in `fit`. If `parameters` are far from the best fit, "auto" takes the
        noise from that fit's residual. A misfit of the model does not replace a stated level.
    noise_std : float or dict, optional
        The noise's standard deviation, as in `fit`. It overrides the signals' attribute.
    priors : dict, optional
        (mean, standard deviation) by name, in the parameters' units. Each adds its information.
    fixed : dict, optional
        Values of other parameters, in place of the model's own.
    scale : dict or "relative", optional
        The unit in which each parameter enters the volume Ve: its own by default, its value for
        "relative", or as in ``{"SM1.gov.Td": 0.02}``.

    Returns
    -------
    xarray.Dataset
        ``fim`` (F), ``covariance`` (F⁻¹), ``correlation`` and the standard errors ``std``, in the
        parameters' units; ``volume``, ``condition`` and ``rank``. A direction counts toward the
        rank only if it stands clear of the finite-difference error. The rest are the
        ``null_directions``, in relative units. Their parameters have an infinite ``std``, and the
        volume is then infinite. The attribute ``summary`` says all this in words. ``noise_model``
        and ``noise_std`` give the noise of each signal. The flags ``rough`` and ``model_error`` are
        those of `fit`.

    Warns
    -----
    TrustWarning
        For each of those flags that is true.

    Raises
    ------
    InputError
        If a signal has neither noise nor a stated ``noise_std``.

    Examples
    --------
    For a line, ``F = Σt² / σn² = 25 / 0.01``.

    >>> import toolkit as tk
    >>> model = tk.FunctionModel(lambda p, t: {"y": p["k"] * t}, {"k": 2.0})
    >>> data = tk.add_noise(tk.simulate(model, [0.0, 3.0, 4.0], "y"), std=0.1, seed=0)
    >>> result = tk.fisher(model, data, {"k": 2.0})
    >>> round(result["fim"].item()), round(result["std"].item(), 6)
    (2500, 0.02)
    """
    problem = build_problem(
        model, data, parameters, fixed=fixed, priors=priors, noise_std=noise_std
    )
    arguments = {"parameters": parameters, "noise_std": noise_std, "priors": priors}
    result = compute_fisher_matrix(problem, noise, scale)[0]
    result.attrs |= build_attributes(problem, **arguments, noise=noise, scale=scale)
    return result


@share_probes()
def compute_fisher_matrix(
    problem: Problem, noise: NoiseKind, scale: Scale
) -> tuple[xr.Dataset, FisherDecomposition]:
    """Return the variables of `fisher`, and the decomposition behind them."""
    space, point = problem.space, problem.space.start
    units, sizes = get_volume_units(space, point, scale), space.get_sizes(point)
    problem = problem.load_first_recording(FitOptions(noise).allows_compression(problem))
    linearized = linearize_for_prediction(problem, noise)
    description = linearized.noise.describe_levels()
    require_noise_level(problem, description["noise_std"])
    decomposition = linearized.compute_effective_decomposition()
    eigenvalues, std = decomposition.compute_eigenvalues(abs(sizes)), decomposition.std
    with np.errstate(divide="ignore", invalid="ignore"):
        record = {
            "fim": decomposition.factor.T @ decomposition.factor,
            "covariance": decomposition.covariance,
            "std": std,
            "correlation": decomposition.covariance / np.outer(std, std),
            "rank": decomposition.rank,
            "rough": decomposition.find_rough(sizes),
            "condition": eigenvalues[0] / eigenvalues[-1] if eigenvalues[-1] else np.inf,
            "null_directions": decomposition.compute_null_directions(sizes),
            "volume": compute_ellipsoid_volume(
                decomposition.compute_eigenvalues(units), len(point)
            ),
            "value": point,
            "noise_std": description["noise_std"],
            "noise_model": description["noise_model"],
            "model_error": has_model_error(linearized),
        }
    result = build_result(problem, record)
    warn_of_flags(result, ignored=["std"])  # the rank is this function's answer, and no fault
    result.attrs["summary"] = _summarize_rank(result)
    return result, decomposition


def _summarize_rank(result: xr.Dataset) -> str:
    """Return the rank, the null directions and the highest correlation in words."""
    values = {name: variable.values for name, variable in result.variables.items()}
    symbols = values["symbol"]
    sentences = [f"The data determine {values['rank']} of {len(symbols)} directions."]
    for direction in values["null_directions"]:
        rising, falling = symbols[direction > _MIN_LOADING], symbols[direction < -_MIN_LOADING]
        if len(rising) + len(falling) == 1:
            effect = "no effect that can be measured"
            if values["rough"][abs(direction).argmax()]:
                effect = "too rough an effect to differentiate"
            sentences.append(f"{join_names([*rising, *falling])} has {effect}.")
        elif len(rising) and len(falling):
            sentences.append(
                f"The data cannot separate {join_names(rising)} from {join_names(falling)}: "
                "raising the former and lowering the latter changes nothing."
            )
        else:
            sentences.append(f"Only ratios of {join_names([*rising, *falling])} can be determined.")
    correlations = np.triu(np.nan_to_num(abs(values["correlation"])), 1)
    if correlations.max() > _HIGH_CORRELATION:
        pair = np.unravel_index(correlations.argmax(), correlations.shape)
        digits = int(2 - np.log10(max(1 - correlations.max(), 1e-12)))  # to show the gap to 1
        sentences.append(
            f"{join_names(symbols[list(pair)])} are hard to tell apart: their correlation is "
            f"{values['correlation'][pair]:.{digits}f}."
        )
    return " ".join(sentences)
