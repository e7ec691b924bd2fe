"""Coverage on the sixteen plants of the reference data, whose data sheets are wrong."""

import os
import warnings
from collections import Counter
from pathlib import Path

import toolkit as tk
from benchmarks.calibration.bench_fleet import summarize_scores
from tests.calibration.plants import read_data_sheet, score_outcome

MODES = {
    "all": {"parameters": "all"},
    "the list": {},
    "the list, with uncertainty: 0": {"uncertainty": 0},
}


def list_data_sheets():
    return sorted(Path(os.environ["NFIM_REFERENCE_DATA"], "datasheets").glob("*_*"))


def measure(modes=MODES):
    warnings.simplefilter("ignore", tk.TrustWarning)
    for mode in modes:
        scores, verdicts = [], Counter()
        for directory in list_data_sheets():
            job, truth = read_data_sheet(directory, diagnose=False, **MODES[mode])
            outcome = job.run()
            scores.append(score_outcome(outcome, truth))
            verdicts[f"{directory.name.partition('_')[2]} {outcome.verdict}"] += 1
        yield mode, f"{summarize_scores(scores)}; {dict(sorted(verdicts.items()))}"
