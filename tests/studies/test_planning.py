import pytest

import toolkit as tk
from tests.assertions import assert_error
from tests.notebook_runs import run_notebook_once
from tests.studies.test_settings import read_notebook_defaults
from toolkit.studies.findings import StudyFindingCode, read_findings


@pytest.mark.slow
@pytest.mark.xdist_group("design_experiment.ipynb")
def test_the_notebook_ranks_with_the_other_values_uncertain():
    results = tk.read_results(run_notebook_once("design_experiment.ipynb"))
    assert set(results["event"].values[~results["feasible"]]) == {"30 MW at bus 6"}
    assert results["prior_std"].sel(nuisance="SM2.gen.H") == 0.1
    best = results.sel(design=1)
    study = tk.DesignStudy(**read_notebook_defaults("design_experiment"))
    exact = tk.rank_designs(
        {"": study.models[best["event"].item()]},
        study.values,
        study.noise_std,
        signals=[best["signals"].item().split(" + ")],
        sample_rates=[best["sample_rate"].item()],
        durations=[best["duration"].item()],
        trials=0,
        uncertainty=0,
    )
    assert best["D"] > 10 * exact["D"].item()
    codes = {
        finding.code for finding in read_findings(run_notebook_once("design_experiment.ipynb"))
    }
    assert StudyFindingCode.BEST_DESIGN in codes and StudyFindingCode.OTHER not in codes


@pytest.mark.parametrize(
    "changes",
    [
        {"durations": [1e9]},
        {"sample_rates": [1e9]},
        {"durations": [1e5], "sample_rates": [1e5]},
        {"realizations": 10**7},
    ],
)
def test_a_size_past_its_limit_is_refused(changes):
    with assert_error("limit_exceeded"):
        tk.DesignStudy(**read_notebook_defaults("design_experiment") | changes)
