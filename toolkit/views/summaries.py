"""The numbers that a study's tables, plots and findings share, each in its parameter's own unit."""

import numpy as np
import pandas as pd
import xarray as xr

from toolkit.method.volume import compute_ellipsoid_volume
from toolkit.studies import paper

UNIT_EXPONENTS = {"nfim": -2, "ncrlb": 2, "volume": 1, "variance": 2, "crlb": 2}
"""The power of the parameter's unit in each quantity that the paper scales."""

_PAPER_SCALE = pd.Series({"SM1.gov.Td": 0.02}).reindex(list(paper.START), fill_value=1.0)


def summarize_by_parameter(results: xr.Dataset) -> pd.DataFrame:
    """Return the results of one signal's fits, with a row for each parameter."""
    names = ["symbol", "unit", "scale", "truth", "start", "perturbation", "sigma_d", "mean"]
    columns = {name: results[name] for name in (*names, "variance", "crlb")} | {
        "alpha": 100 * results["alpha_chosen"],
        "error": 100 * abs(results["mean"] / results["truth"].where(results["truth"] != 0) - 1),
        "ratio": results["variance"] / results["crlb"],
    }
    if "parameter_2" not in results.dims:
        means = results[["nfim", "ncrlb", "volume"]].where(results["converged"]).mean("realization")
        means = means.where(results["truth"] != 0)  # Δ = α·p means nothing at an estimate of zero
        columns |= {
            "nfim": means["nfim"],
            "ncrlb": means["ncrlb"],
            "volume": means["volume"] * results["scale"],
            "ncrlb_ratio": results["variance"] / means["ncrlb"],
        }
    return pd.DataFrame({name: column.to_series() for name, column in columns.items()})


def summarize_by_candidate(results: xr.Dataset) -> pd.DataFrame:
    """Return the results of `multi_parameter_study` with a row for each signal.

    ``scatter`` is the RMS of the estimates' relative standard deviations, in %. ``volume``,
    ``observed_volume`` and ``mean_variance`` count each parameter in its ``scale``.
    """
    magnitudes = results["truth"].where(results["truth"] != 0, 1.0)
    columns = {
        "unit": results["signal_unit"],
        "noise_std": results["noise_std"],
        "volume": results["volume"].where(results["converged"]).mean("realization"),
        "observed_volume": compute_observed_volume(results),
        "mean_variance": (results["variance"] / results["scale"] ** 2).mean("parameter"),
        "scatter": 100
        * (results["variance"] / magnitudes**2).mean("parameter", skipna=False) ** 0.5,
    }
    if "sse" in results:
        columns["sse"] = results["sse"].isel(realization=0)
    return pd.DataFrame({name: column.to_series() for name, column in columns.items()})


def compute_observed_volume(results: xr.Dataset) -> xr.DataArray:
    """Return each candidate's Ve, computed from the sample covariance of its converged estimates.

    It is infinite if the signal does not determine every parameter, and NaN if there are too few
    estimates for a covariance of full rank.
    """
    volumes, parameter_count = [], results.sizes["parameter"]
    for candidate in (results.sel(candidate=name) for name in results["candidate"].values):
        scaled = (candidate["estimate"] / candidate["scale"]).transpose("realization", "parameter")
        samples = scaled.values[candidate["converged"].values]
        if np.isinf(candidate["crlb"]).any():
            volumes.append(np.inf)
        elif len(samples) <= parameter_count or not np.ptp(samples, axis=0).all():
            volumes.append(np.nan)
        else:
            singular_values = np.linalg.svd(samples - samples.mean(axis=0), compute_uv=False)
            information = (len(samples) - 1) / singular_values**2
            volumes.append(compute_ellipsoid_volume(information, parameter_count))
    return xr.DataArray(volumes, {"candidate": results["candidate"].values}, "candidate")


def compute_relative_spread(results: xr.Dataset) -> xr.DataArray:
    """Return the score's standard deviation over the size of its mean, by parameter and α."""
    score = results["score"].transpose("parameter", "alpha", ...)
    spread = score.std("realization", ddof=1, skipna=False)
    return spread / abs(score.mean("realization", skipna=False))


def compute_noise_limit(results: xr.Dataset) -> xr.DataArray:
    """Return each parameter's largest |α| at which noise dominates the score, or NaN."""
    return abs(results["alpha"]).where(compute_relative_spread(results) >= 1).max("alpha")


def get_published_single(results: xr.Dataset) -> pd.DataFrame:
    """Return the paper's single-parameter rows that have a counterpart in `results`."""
    same_signal = results["signal"].values.tolist() == ["SM1.speed"]
    return _convert_to_own_units(paper.SINGLE).loc[
        _list_paper_parameters(results) if same_signal else []
    ]


def get_published_joint(results: xr.Dataset) -> dict[str, pd.DataFrame]:
    """Return the paper's multi-parameter rows by signal, if `results` fit the same parameters."""
    if not len(_list_paper_parameters(results)) == len(paper.START) == results.sizes["parameter"]:
        return {}
    names = results["candidate"].values.tolist()
    return {name: _convert_to_own_units(paper.MULTI[name]) for name in names if name in paper.MULTI}


def has_paper_scale(results: xr.Dataset) -> bool:
    """Return whether `results` count each parameter in the unit that the paper does."""
    return results["scale"].to_series().to_dict() == _PAPER_SCALE.to_dict()


def describe_scaling(results: xr.Dataset) -> str:
    """Return a sentence that names each parameter whose ``scale`` is not its own unit, or ""."""
    rows = zip(*(results[name].values for name in ("symbol", "scale", "unit")), strict=True)
    scaled = [f"{symbol} in units of {k:g} {unit}".strip() for symbol, k, unit in rows if k != 1]
    return f"The results count {', '.join(scaled)}." if scaled else ""


def _list_paper_parameters(results: xr.Dataset) -> list[str]:
    """Return the parameters of `results` that are the paper's, and have its true values."""
    truth = results["truth"].to_series()
    return truth.index[np.isclose(truth, paper.SINGLE["truth"].reindex(truth.index))].tolist()


def _convert_to_own_units(published: pd.DataFrame) -> pd.DataFrame:
    scaled = {
        k: published[k] * _PAPER_SCALE**n for k, n in UNIT_EXPONENTS.items() if k in published
    }
    return published.assign(alpha=100 * published["alpha"], **scaled)
