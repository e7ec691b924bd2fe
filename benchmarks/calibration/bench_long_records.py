"""The verdicts on a right model that is played in for 250 s, at 1,000 samples a second."""

import tempfile
import warnings
from collections import Counter
from pathlib import Path

import toolkit as tk
from tests.calibration.faults import build_high_rate_calibration

SEEDS = range(200, 210)  # the method was tuned on others
MODES = {"all": {"parameters": "all"}, "a list": {}}


def measure():
    warnings.simplefilter("ignore", tk.TrustWarning)
    with tempfile.TemporaryDirectory() as directory:
        for mode, changes in MODES.items():
            jobs = (
                build_high_rate_calibration(250, Path(directory), seed, diagnose=False, **changes)
                for seed in SEEDS
            )
            yield mode, dict(Counter(job.run().verdict for job, _ in jobs))
