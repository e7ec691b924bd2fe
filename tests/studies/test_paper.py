"""The three studies at the paper's size, as a user runs them."""

import json

import numpy as np
import pytest

import toolkit as tk
from tests.notebook_runs import run_once
from tests.studies.tables import check_tables
from toolkit.studies.findings import StudyFindingCode, read_findings

COUNTERPARTS = [  # of the paper's three figures and two tables of results
    "perturbation_study/figures/nfim_against_alpha.pdf",
    "perturbation_study/figures/transients.pdf",
    "multi_parameter_study/figures/convergence.pdf",
    "single_parameter_study/tables/estimators.tex",
    "multi_parameter_study/tables/estimators.tex",
]


@pytest.mark.slow
@pytest.mark.xdist_group("paper")
def test_the_papers_findings_are_reproduced():
    working_directory = run_once("paper")
    output = working_directory / "results"
    assert (working_directory / "stdout.txt").read_text("utf-8").count("simulations") == 3
    names = ["multi_parameter_study", "perturbation_study", "single_parameter_study"]
    assert sorted(path.name for path in output.iterdir()) == names
    multi, sweep, single = (tk.read_results(output / name) for name in names)
    for name in names:
        findings = read_findings(output / name)
        assert {finding.holds for finding in findings} == {True, None}
        assert StudyFindingCode.OTHER_VALUES_EXACT in {finding.code for finding in findings}
        report = (output / name / "report.html").read_text(encoding="utf-8")
        assert "On the paper's case" in report
        assert "BEGIN bokeh.min.js" in report  # although the three share a kernel
        assert str(working_directory) not in (output / name / "notebook.ipynb").read_text("utf-8")

    assert sweep["nfim"].dims == sweep["sigma_d"].dims == ("parameter", "alpha")
    assert dict(sweep["score"].sizes) == {"parameter": 5, "alpha": 29, "realization": 100}
    # The variance of the score is the Fisher information.
    information = sweep["score"].isel(alpha=0).var("realization", ddof=1)
    np.testing.assert_allclose(information * single["crlb"], 1, atol=0.4)
    assert sweep["unstable"].sel(parameter="SM1.gov.Kt").values[[0, -1]].tolist() == [False, True]

    assert single["estimate"].dims == single["nfim"].dims == ("parameter", "realization")
    volume = single["volume"].mean("realization").to_series()
    variance = (single["estimate"] / single["scale"]).var("realization", ddof=1).to_series()
    assert volume.rank().tolist() == variance.rank().tolist() == [4, 1, 2, 3, 5]
    # From a separate calculation; docs/validation/paper.md has them.
    bounds = [4.06e-6, 5.7e-11, 2.27e-10, 6.5e-10, 2.6e-5]
    np.testing.assert_allclose(single["crlb"] / single["scale"] ** 2, bounds, rtol=0.01)
    scaled = single["nfim"].mean("realization") * single["scale"] ** 2
    np.testing.assert_allclose(scaled, [9.4e10, 1.35e16, 2.11e15, 7.9e14, 1.9e10], rtol=0.03)

    assert multi["estimate"].dims == ("candidate", "parameter", "realization")
    assert multi["chosen"] == "SM1.p"
    np.testing.assert_allclose(multi["volume"].mean("realization"), [4.1e-8, 5.0e-10], rtol=0.02)

    for study in (single, multi):
        assert (study.attrs["samples"], study.sizes["realization"]) == (1_800_000, 100)
        assert study["converged"].all()
        spread = study["estimate"].var("realization", ddof=1)
        assert (abs(spread / study["crlb"] - 1.1) < 0.5).all()
        assert (
            abs(study["estimate"].mean("realization") - study["truth"]) < 4 * np.sqrt(spread / 100)
        ).all()
        assert json.loads(study.attrs["settings"])["snr_db"] == 80
        assert json.loads(study.attrs["versions"])["numpy"] == np.__version__
        assert study.attrs["seed"] == 0

    assert [check_tables(output / name) for name in names] == [151, 20, 125]
    for counterpart in COUNTERPARTS:
        assert (output / counterpart).is_file()
