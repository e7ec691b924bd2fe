"""Close faults, and the parts of a unit alone, as docs/validation/simulators.md has them."""

import os
import warnings
from pathlib import Path

import numpy as np

import toolkit as tk
from tests.grid import parts
from tests.grid.validation import close_faults


def measure():
    warnings.simplefilter("ignore", tk.TrustWarning)
    if directory := os.environ.get("NFIM_REFERENCE_DATA"):
        yield from _compare_with_references(Path(directory))
    yield "200 draws of the noise", "RMS of error over standard error; share within 1.96 of them"
    for label, scores in (
        ("T'd0, gain", parts.compute_field_z_scores),
        ("K, Ta", parts.compute_exciter_z_scores),
    ):
        z_scores = scores(range(2000, 2200))
        spread, within = np.sqrt(np.mean(z_scores**2, axis=0)), (abs(z_scores) < 1.96).mean(axis=0)
        yield label, f"{spread.round(2)}; {within.round(3)}"


def _compare_with_references(reference):
    yield "against OpenIPSL", "the worst signal, in %: as it is / with an impedance load"
    for name in close_faults.OPENIPSL:
        runs = [
            close_faults.compare_with_openipsl(reference, name, s) for s in [(0, 1, 0), (1, 0, 0)]
        ]
        yield name, " / ".join(f"{100 * max(errors.values()):.2f}" for errors in runs)
    for step in (0.001, None):
        errors = close_faults.compare_with_dynawo_battery(reference, step).values()
        yield f"battery, step {step}: P / Q", " / ".join(f"{100 * e:.2f}" for e in errors)
    yield "ESAC6A and IEEEST against Dynawo", f"{100 * parts.compare_with_dynawo(reference):.2f}"
    for fit, names in (
        (parts.fit_with_recorded_field, ["open_circuit", "step", "dip"]),
        (parts.fit_exciter_alone, ["open_circuit", "step_without_pss"]),
    ):
        for name in names:
            result = fit(reference, name)
            pairs = zip(result["estimate"].values, result["std"].values, strict=True)
            yield f"{fit.__name__}, {name}", ", ".join(f"{x:.4g} ± {s:.2g}" for x, s in pairs)
