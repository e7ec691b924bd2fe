"""Coverage on plants with wrong data sheets, and with faults that the estimator does not model."""

import tempfile
import warnings
from collections import Counter, defaultdict
from pathlib import Path

import numpy as np

import toolkit as tk
from tests.calibration.fleet import build_fleet_calibration
from tests.calibration.plants import score_outcome

FIRST_SEED = 1000  # the method was tuned on lower seeds, which have other faults


def summarize_scores(scores):
    """Return the coverage, the errors and the width of several results of `score_outcome`."""
    covered, *errors, widths = np.hstack(scores)
    file, estimate, delivered = 100 * np.sqrt(np.nanmean(np.square(errors), axis=1))
    return (
        f"{100 * covered.mean():.1f} % of {len(covered)} intervals cover; RMS error {file:.1f} % "
        f"on file, {estimate:.1f} % estimated, {delivered:.1f} % delivered; median half-width "
        f"{100 * np.nanmedian(widths):.1f} %"
    )


def measure(plant_count=60):
    warnings.simplefilter("ignore", tk.TrustWarning)
    scores, verdicts = defaultdict(list), defaultdict(Counter)
    for seed in range(FIRST_SEED, FIRST_SEED + plant_count):
        single_test = ("open", "step", "dip")[seed % 3]
        for test_name, tests in ((None, "three tests"), (single_test, "one test")):
            with tempfile.TemporaryDirectory() as directory:
                job, truth, faults = build_fleet_calibration(seed, Path(directory), test_name)
                jobs = {"all": job, "a list": job.model_copy(update={"parameters": [*truth]})}
                outcomes = {f"{mode}, {tests}": job.run() for mode, job in jobs.items()}
            for label, outcome in outcomes.items():
                verdicts[label][outcome.verdict] += 1
                groups = faults if label == "all, three tests" else []
                for group in (label, *(f"{label}: {fault}" for fault in groups)):
                    scores[group].append(score_outcome(outcome, truth))
    for group in sorted(scores):
        counts = f"; {dict(verdicts[group])}" if group in verdicts else ""
        yield group, summarize_scores(scores[group]) + counts
