"""How often a right model is sound, and a wrong one is sound with a value far off."""

import tempfile
import warnings
from pathlib import Path

import numpy as np

import toolkit as tk
from tests.calibration.faults import FAULTS, build_faulty_calibration
from tests.calibration.plants import compute_errors

FIRST_SEED = 100  # the method was tuned on the seeds before
MAIN_FAULTS = ("right", "deadband", "missing stabiliser")  # the others get a fifth as many seeds


def measure(recording_count=100):
    warnings.simplefilter("ignore", tk.TrustWarning)
    with tempfile.TemporaryDirectory() as directory:
        for fault in FAULTS:
            count = recording_count if fault.startswith(MAIN_FAULTS) else recording_count // 5
            rows = []
            for seed in range(FIRST_SEED, FIRST_SEED + count):
                job, truth = build_faulty_calibration(fault, seed, Path(directory))
                outcome = job.run()
                is_far_off = abs(compute_errors(outcome, truth)[1]).max() > 4
                rows.append([outcome.verdict == "sound", outcome.verdict == "sound" and is_far_off])
            sound_count, far_count = np.sum(rows, axis=0)
            yield fault, f"{sound_count} of {count} sound; {far_count} over 4 standard errors off"
