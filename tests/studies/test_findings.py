"""The studies' findings and tables, on models whose answers are known."""

import numpy as np
import pytest

import toolkit as tk
from toolkit import views
from toolkit.studies.findings import StudyFindingCode, collect_findings

pytestmark = pytest.mark.filterwarnings("ignore::toolkit.TrustWarning")

TIME = np.linspace(0, 1, 40)


def get_findings(html):
    """Return the findings of a verdicts function by code, as the runner recovers them."""
    notebook = {"cells": [{"outputs": [{"metadata": {"text/html": html.metadata}}]}]}
    return {finding.code: finding for finding in collect_findings(notebook)}


def run_joint_study(function, truth, signals, realizations=20):
    model = tk.FunctionModel(function, truth)
    data = tk.add_noise(tk.simulate(model, TIME, signals), None, 0.01, realizations, 0)
    return tk.multi_parameter_study(model, data, truth)


@pytest.mark.parametrize("signals", [["weak", "strong"], ["strong", "weak"]])
def test_with_infinite_volumes_the_order_of_the_signals_does_not_decide(signals):
    def compute_signals(p, t):
        response = (p["a"] + p["b"]) * t + p["c"] * t**2
        return {"weak": response, "strong": 10 * response}

    results = run_joint_study(compute_signals, {"a": 1.0, "b": 2.0, "c": 3.0}, signals, 2)
    assert np.isinf(results["start_volume"].sel(criterion="fisher")).all()
    assert results["chosen"] == results["preferred"].sel(criterion="fisher") == "strong"
    findings = get_findings(views.multi_parameter_verdicts(results))
    assert findings[StudyFindingCode.SIGNAL_CHOICE].holds is None
    assert "Fisher matrix prefers strong" in findings[StudyFindingCode.CRITERIA_AGREE].text


def test_a_choice_is_judged_by_volume_and_not_by_rms_scatter():
    def compute_signals(p, t):
        sine, cosine = p["a"] * np.sin(2 * np.pi * t), p["b"] * np.cos(2 * np.pi * t)
        return {"even": sine + cosine, "uneven": 100 * sine + 0.1 * cosine}

    results = run_joint_study(compute_signals, {"a": 1.0, "b": 1.0}, ["even", "uneven"])
    table = views.volume_table(results).frame
    assert (results["chosen"], table["RMS scatter (%)"].idxmin()) == ("uneven", "even")
    predicted = table["Fisher Ve at start (–)"]
    np.testing.assert_allclose(table["Ve of the estimates (–)"], predicted, rtol=0.6)
    for chosen, holds in (("uneven", True), ("even", False)):
        findings = get_findings(views.multi_parameter_verdicts(results.assign(chosen=chosen)))
        assert findings[StudyFindingCode.SIGNAL_CHOICE].holds is holds
        assert StudyFindingCode.OTHER_VALUES_EXACT in findings


def test_a_growing_input_is_not_an_instability_and_negative_damping_is():
    def rates(t, x, p):
        load = np.where((t > 0.5) & (t < 1), 1.0, 0.0) + np.where(t > 25, 0.25, 0.0)
        return {"x": x.v, "v": load - (1 - 0.6 * p.g) * x.v - p.k * x.x}

    start = {"k": 1.0, "g": 0.5}
    model = tk.OdeModel(rates, {"x": 0, "v": 0}, start)
    data = tk.add_noise(tk.simulate(model, np.arange(0, 30, 0.05), "x"), std=1e-3, seed=0)
    results = tk.perturbation_study(model, data, start, [-0.7, -0.5, 0.01, 3])
    # A weaker spring widens the late response beyond the early one, and the system stays stable.
    weak_spring = tk.simulate(model, data["time"], "x", {"k": 0.3})["x"].values
    assert np.ptp(weak_spring[400:]) > np.ptp(weak_spring[:200])
    assert not results["unstable"].sel(parameter="k").any()
    assert results["unstable"].sel(parameter="g").values.tolist() == [False] * 4 + [True]
    assert StudyFindingCode.UNSTABLE in get_findings(views.perturbation_verdicts(results))


def test_a_slow_instability_is_distinguished_from_a_slow_decay(ninebus, pmu):
    data = tk.add_noise(pmu[["SM1.speed"]], 80, seed=0)
    results = tk.perturbation_study(ninebus, data, {"SM1.gov.Kt": 1.5}, [1.78, 2.37])
    # Over 400 s, the oscillation decays to 60 % at α = 1.78, and grows sevenfold at α = 2.37.
    assert results["unstable"].values.tolist() == [[False, False, True]]


def test_leaving_the_limits_or_starting_late_is_not_an_instability():
    def rates(t, x, p):
        return {"v": p.eta * (t > p.t0) - x.v}

    model = tk.OdeModel(rates, {"v": 0}, {"eta": tk.Parameter(0.9, limits=(0, 1)), "t0": 2.0})
    data = tk.add_noise(tk.simulate(model, np.arange(0, 10, 0.05), "v"), std=0.01, seed=0)
    results = tk.perturbation_study(model, data, {"eta": 0.9, "t0": 2.0}, [0.01, 0.8, 2])
    assert results["perturbation"].sel(parameter="eta", alpha=2).isnull()
    assert StudyFindingCode.STABLE in get_findings(views.perturbation_verdicts(results))


def test_noise_dominates_the_score_below_two_standard_errors():
    model = tk.FunctionModel(lambda p, t: {"y": p["k"] * t}, {"k": 2.0})
    clean = tk.simulate(model, [0.0, 3.0, 4.0], "y")
    data = tk.add_noise(clean, std=0.1, realizations=400, seed=0)  # σk = 0.02, or 1 % of k
    results = tk.perturbation_study(model, data, {"k": 1.9}, [0.01, 0.016, 0.025, 0.05])
    assert views.perturbation_table(results).frame["noise dominates up to α (%)"].item() == 1.6
    findings = get_findings(views.perturbation_verdicts(results))
    assert "1.6 %" in findings[StudyFindingCode.NOISE_LIMIT].text


def test_a_true_zero_has_no_nfim_and_an_undetermined_parameter_leaves_the_others_judged():
    def compute_signals(p, t):
        return {"y": p["k"] * t + p["c"], "z": p["k"] * t}

    model, start = tk.FunctionModel(compute_signals, {"k": 2.0, "c": 0.0}), {"k": 1.9, "c": 0.0}
    clean = tk.simulate(model, np.arange(0, 5, 0.1), ["y", "z"])
    data = tk.add_noise(clean, std=0.1, realizations=10, seed=0)
    single = tk.single_parameter_study(model, data[["y"]], start, bounds={"c": (-1, 1)})
    findings = get_findings(views.single_parameter_verdicts(single))
    assert StudyFindingCode.ZERO_TRUE_VALUE in findings
    assert all(finding.holds is not False for finding in findings.values())
    assert np.isnan(views.single_parameter_table(single).frame.loc["c", "mean Ve (unit)"])
    joint = tk.multi_parameter_study(model, data, start, bounds={"c": (-1, 1)})
    findings = get_findings(views.multi_parameter_verdicts(joint))
    assert findings[StudyFindingCode.UNIDENTIFIABLE].text.endswith(" c.")
    assert findings[StudyFindingCode.VARIANCE_BOUND].holds
    assert findings[StudyFindingCode.SIGNAL_CHOICE].holds


@pytest.fixture(scope="module")
def time_constant_results():
    """The single and the joint study of one time constant, which is scaled by 0.02 s."""
    parameters = {"H": tk.Parameter(3.0, "s")}
    model = tk.FunctionModel(lambda p, t: {"y": np.exp(-t / p["H"])}, parameters)
    data = tk.add_noise(tk.simulate(model, TIME, "y"), 60, realizations=6, seed=0)
    studies = tk.single_parameter_study, tk.multi_parameter_study
    return [study(model, data, {"H": 3.0}, scale={"H": 0.02}) for study in studies]


def test_a_time_constant_is_shown_in_seconds_whatever_its_scale(time_constant_results):
    single, joint = time_constant_results
    row = views.single_parameter_table(single).frame.loc["H"]
    assert (row["unit"], row["variance (unit²)"]) == ("s", single["variance"].item())
    assert row["mean Ve (unit)"] == pytest.approx((2 / np.sqrt(single["nfim"])).mean().item())
    assert views.bounds_table(single).frame.loc["H", "CRLB (unit²)"] == single["crlb"].item()
    assert views.multi_parameter_table(joint).frame["variance (unit²)"].item() == joint["variance"]
    assert "0.02 s" in views.volume_table(joint).caption
    assert views.paper_table(single) is views.paper_table(joint) is None


def test_one_parameter_and_one_signal_have_no_order_and_no_choice(time_constant_results):
    single, joint = time_constant_results
    assert not views.single_parameter_table(single).frame.filter(like="rank").size
    statistics = {"convergence", "variance_bound", "bias", "other_values_exact"}
    assert get_findings(views.multi_parameter_verdicts(joint)).keys() == statistics
    assert get_findings(views.single_parameter_verdicts(single)).keys() == statistics | {
        "numerical_bound"
    }


def test_the_papers_numbers_are_converted_to_the_unit_shown(ninebus, pmu):
    data = tk.add_noise(pmu[["SM1.speed"]], 80, realizations=2, seed=0)
    frame = views.paper_table(tk.single_parameter_study(ninebus, data, {"SM1.gov.Td": 2.6})).frame
    assert frame["unit"].tolist() == ["s", "s"]
    assert frame.loc[("Td", "paper"), "variance (unit²)"] == pytest.approx(1.63e-5 * 0.02**2)
    assert frame.loc[("Td", "paper"), "mean nFIM (1/unit²)"] == pytest.approx(3.7e10 / 0.02**2)


def test_a_steps_source_is_shown_without_its_docstring():
    source = views.show_source(tk.fit_each_parameter).data
    assert source.startswith("def fit_each_parameter(")
    assert "estimator(recordings" in source
    assert '"""' not in source
