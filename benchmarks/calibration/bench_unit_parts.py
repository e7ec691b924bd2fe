"""Calibrations of a unit's parts alone, and event times that are finite in the data."""

import os
import tempfile
import warnings
from pathlib import Path

import numpy as np

import toolkit as tk
from tests.calibration import ambient_steps, unit_parts

SEEDS = range(3000, 3100)  # none of these was looked at while the search was designed


def measure():
    with tempfile.TemporaryDirectory() as directory:
        for sizes in (ambient_steps.USUAL_SIZES, ambient_steps.FAINT_SIZES):
            errors = abs(
                np.array(
                    [
                        ambient_steps.compute_time_error(seed, Path(directory), sizes)
                        for seed in SEEDS
                    ]
                )
            )
            finite = errors[np.isfinite(errors)]
            yield (
                f"{len(SEEDS)} steps of {100 * sizes[0]:g} to {100 * sizes[1]:g} %, no time given",
                f"{(errors < 0.02).sum()} within 20 ms; {len(errors) - len(finite)} refused; "
                f"median {1000 * np.median(finite):.0f} ms, "
                f"worst {1000 * finite.max():.0f} ms",
            )
    if reference := os.environ.get("NFIM_REFERENCE_DATA"):
        with warnings.catch_warnings(action="ignore", category=tk.TrustWarning):
            yield from measure_reference_data(Path(reference))


def measure_reference_data(reference):
    for name in unit_parts.FIELD_TESTS:
        outcome = unit_parts.build_machine_calibration(reference, name).run()
        yield (
            f"{name}: field voltage played in, exciter 50 % wrong",
            f"T'd0 {100 * (outcome.delivered['G1.gen.Td0p'] / 7 - 1):+.1f} %; 1 pu is "
            f"{unit_parts.compute_channel_base(outcome, 'G1.efd'):.1f} V",
        )
    for name in unit_parts.EXCITER_TESTS:
        k, ta = map(
            unit_parts.build_exciter_calibration(reference, name).run().delivered.get,
            ["G1.avr.K", "G1.avr.Ta"],
        )
        yield (
            f"{name}: exciter alone, machine 30 % wrong",
            f"K {100 * (k / 150 - 1):+.1f} %, Ta {100 * (ta / 1.5 - 1):+.1f} %",
        )
    yield (
        "ESAC6A against Dynawo",
        f"{100 * unit_parts.compute_esac6a_error(reference):.2f} % of the range",
    )
