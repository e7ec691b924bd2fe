"""Play-in from a grid with ambient variation: the verdicts and errors of right and wrong models."""

import tempfile
import warnings
from pathlib import Path

import numpy as np

import toolkit as tk
from tests.calibration.ambient_dips import DIP_FAULTS, UNITS, build_dip_calibration, build_dip_fit
from tests.calibration.plants import score_outcome

FIRST_SEED = 300  # the method was tuned on the seeds before


def measure_fits(recording_count):
    for unit in UNITS:
        covered, errors = [], []
        for seed in range(FIRST_SEED, FIRST_SEED + recording_count):
            model, data, start, truth = build_dip_fit(unit, 15, seed)
            result, values = tk.fit(model, data, start), [*truth.values()]
            covered.append((result["low"] <= values) & (result["high"] >= values))
            errors.append(result["estimate"] / values - 1)
        yield (
            f"`fit`: {unit}, 15 mHz, {recording_count} recordings",
            f"{100 * np.mean(covered):.0f} % of the intervals cover; the worst value is off by "
            f"{100 * np.sqrt(np.mean(np.square(errors), axis=0)).max():.1f} % RMS",
        )


def measure(recording_count=20):
    warnings.simplefilter("ignore", tk.TrustWarning)
    yield from measure_fits(recording_count)
    rows = [(unit, mhz, "right", {}) for unit in UNITS for mhz in (4, 15)]
    rows += [("steam", 15, "taken as at rest", {"fit_start": False})]
    rows += [("steam", 15, fault, {"fault": fault}) for fault in DIP_FAULTS]
    for unit, mhz, label, options in rows:
        verdicts, scores = [], []
        for seed in range(FIRST_SEED, FIRST_SEED + recording_count):
            with tempfile.TemporaryDirectory() as directory:
                job, truth = build_dip_calibration(unit, mhz, seed, Path(directory), **options)
                outcome = job.run()
            verdicts.append(outcome.verdict)
            scores.append(score_outcome(outcome, truth))
        covered, _, _, errors, _ = np.swapaxes(scores, 0, 1)
        yield (
            f"{unit}, {mhz} mHz, {label}, {recording_count} recordings",
            f"{verdicts.count('sound')} sound, {verdicts.count('rejected')} rejected; "
            f"{100 * covered.mean():.0f} % of the intervals cover; the worst delivered value is "
            f"off by {100 * np.sqrt(np.mean(errors**2, axis=0)).max():.1f} % RMS",
        )
