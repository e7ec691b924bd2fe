"""A calibration's thresholds, which have no sensitivity and so are scanned."""

from collections.abc import Iterator

import numpy as np
import xarray as xr

from toolkit.analysis.thresholds import threshold_ranges
from toolkit.calibration.findings import Finding, FindingKind
from toolkit.calibration.fitter import CalibrationFitter, Values
from toolkit.calibration.preparation import Setup
from toolkit.calibration.priors import WIDE_STD, get_parameter_kind

_LOW_SPAN, _HIGH_SPAN = (0.0, 1.1), (0.9, 1.5)  # in pu, by the side of 1 that a threshold acts on


def list_thresholds(setup: Setup) -> list[str]:
    """Return the names of the listed thresholds."""
    return [name for name in setup.listed if get_parameter_kind(setup.known[name]) == "threshold"]


def scan_thresholds(fitter: CalibrationFitter, values: Values, is_final: bool) -> xr.Dataset:
    """Return the `threshold_ranges` from `values`, with ``threshold_old`` and ``threshold_value``.

    A threshold keeps its value on file if the recordings allow that, and else takes their middle.
    Only the scan that `is_final` allows for correlated noise, and for that of played-in signals.
    """
    setup = fitter.widen_priors(dict.fromkeys(fitter.setup.listed, WIDE_STD)).setup
    spans = {}
    for name in list_thresholds(setup):
        span = _HIGH_SPAN if min(setup.known[name].typical or (0, 0)) > 1 else _LOW_SPAN
        spans[name] = tuple(np.clip(setup.job.bounds.get(name, span), 0, 2).tolist())
    priors = {
        name: setup.entries[name].prior
        for name in setup.start
        if name not in spans and fitter.has_parameter(name)
    }
    models = [e.model if is_final else e.exact_input_model for e in fitter.experiments]
    ranges = threshold_ranges(
        [fitter.reporter.watch(model) for model in models],
        [core_experiment.data for core_experiment in fitter.core_experiments[: len(models)]],
        spans,
        {name: values.get(name, setup.start[name]) for name in priors},
        {name: (prior.low, prior.high) for name, prior in priors.items()},
        fixed={name: value for name, value in values.items() if name not in priors},
        noise=setup.job.noise if is_final else "white",
        priors={k: (p.center, p.std * (abs(p.center) if p.log else 1)) for k, p in priors.items()},
    )
    old = xr.DataArray([setup.known[name].value for name in spans], dims="threshold")
    middle = ((ranges["allowed_low"] + ranges["allowed_high"]) / 2).round(3)
    new = old.where(is_within_range(ranges, old), middle)
    return ranges.assign(threshold_old=old, threshold_value=new)


def is_within_range(ranges: xr.Dataset, levels: xr.DataArray) -> xr.DataArray:
    """Return whether each level is in its range. Beyond an open end, it acts as that end does."""
    is_above = (levels >= ranges["allowed_low"]) | ~ranges["closed_low"]
    return is_above & ((levels <= ranges["allowed_high"]) | ~ranges["closed_high"])


def format_range(threshold: xr.Dataset) -> str:
    """Return the range of one `threshold` in words."""
    low, high = (f"{threshold[f'allowed_{end}'].item():.3f}" for end in ("low", "high"))
    texts = ["any value", f"up to {high}", f"{low} or more", f"{low} to {high}"]
    return texts[2 * int(threshold["closed_low"]) + int(threshold["closed_high"])]


def describe_thresholds(ranges: xr.Dataset) -> Iterator[Finding]:
    """Yield a finding on each threshold."""
    for name in ranges["threshold"].values.tolist():
        threshold = ranges.sel(threshold=name)
        old, new = threshold["threshold_old"].item(), threshold["threshold_value"].item()
        choice = f"It stays at {old:g}"
        if new != old:
            choice = f"It changes from {old:g} to the middle of that range, {new:g}"
        text = f"{name} is a threshold, for which the recordings allow {format_range(threshold)}."
        yield Finding(FindingKind.THRESHOLD, f"{text} {choice}.", parameters=(name,))
