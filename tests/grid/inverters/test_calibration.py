"""The calibration of an inverter plant, and the range of a threshold."""

import runpy

import numpy as np
import pytest

import toolkit as tk
from tests.assertions import assert_error
from tests.grid.inverters.plants import build_plant, build_played_plant
from toolkit.calibration.analysis.recommendations import RecommendationCode, recommend_tests
from toolkit.calibration.analysis.responses import compute_response_metrics
from toolkit.calibration.experiments.plants import set_operating_point, share_grid_line
from toolkit.calibration.settings import OperatingPoint
from toolkit.io.yaml import read_yaml
from toolkit.studies.paths import get_bundled_directory

GENERATOR = runpy.run_path(str(tk.find_file("data/make_solar_tests.py")))
EXAMPLE = read_yaml(get_bundled_directory("params") / "solar_plant.yaml") | {"starts": 1}


def build_true_plant(**changes):
    case = read_yaml(tk.find_file("data/solar/plant.yaml"))
    for name, value in GENERATOR["TRUTH"].items():
        case[name.split(".")[1]][name.split(".")[2]] = value
    return case | {role: case[role] | values for role, values in changes.items()}


def test_the_shipped_recordings_are_those_that_their_script_makes():
    for name, text in GENERATOR["recording_texts"]().items():
        shipped = np.loadtxt(tk.find_file(f"data/solar/{name}"), delimiter=",", skiprows=2)
        assert shipped == pytest.approx(np.loadtxt(text.splitlines()[2:], delimiter=","), abs=0.011)


@pytest.mark.slow
def test_the_example_is_sound_and_gives_its_threshold_as_a_range(tmp_path):
    outcome, truth = tk.Calibration(**EXAMPLE).run(), GENERATOR["TRUTH"]
    results = outcome.results.sel(
        parameter=[k for k in outcome.setup.listed if k in outcome.fit["parameter"]]
    )
    assert outcome.verdict == "sound"
    expected = [truth[name] for name in results["parameter"].values]
    assert len(expected) == 7
    assert results["delivered"].values == pytest.approx(expected, rel=0.03)
    assert (abs(results["estimate"] - expected) < 4 * results["std"]).all()
    dip = results.sel(threshold="G1.inv.Vdip")
    assert 0.8 < dip["allowed_low"] < truth["G1.inv.Vdip"] < dip["allowed_high"] < 1.05
    middle = (dip["allowed_low"] + dip["allowed_high"]).item() / 2
    assert outcome.delivered["G1.inv.Vdip"] == pytest.approx(middle, abs=1e-3)
    assert outcome.job.trials[2].ignored
    assert outcome.write_dyr(tmp_path / "a.dyr") == {}
    assert f" {dip['threshold_value'].item():g} " in (tmp_path / "a.dyr").read_text("utf-8")
    (support,) = [
        response.rows["pu per pu of voltage"]
        for response in compute_response_metrics(
            outcome.checks[2].trial, outcome.checks[2][1:3], outcome.values
        )
        if not response.subject.startswith("bus3 P against")
    ]
    measured, before, after = (figure.value for figure in support)
    assert after == pytest.approx(measured, rel=0.01)
    assert before < 0.9 * measured


@pytest.mark.slow
def test_suspects_finds_two_wrong_gains_among_values_that_cannot_be_moved():
    case = build_true_plant(ppc={"Ki": 7}, inv={"Kqv": 1.4})
    job = tk.Calibration(
        **EXAMPLE | {"case": case, "parameters": [], "tests": EXAMPLE["tests"][2:]}
    )
    names = ["G1.ppc.K*", "G1.inv.Kq*", "G1.inv.Ip1", "G1.gen.Khv"]  # any Ip1 stops the start
    result = tk.suspects(job.trials[0].model, job.trials[0].data, names)
    assert sorted(result["parameter"].values[result["chosen"]]) == ["G1.inv.Kqv", "G1.ppc.Ki"]


@pytest.mark.slow
def test_the_report_says_which_event_would_determine_a_held_gain():
    changes = {"parameters": ["G1.inv.Kqv", "G1.ppc.Ddn"], "tests": EXAMPLE["tests"][:1]}
    advice = recommend_tests(
        tk.Calibration(**EXAMPLE | changes | {"case": build_true_plant()}).run()
    )
    assert advice["G1.inv.Kqv"].code is RecommendationCode.VOLTAGE_DIP
    assert advice["G1.ppc.Ddn"].code is RecommendationCode.FREQUENCY_STEP_DOWN


@pytest.mark.slow
def test_a_plant_with_the_wrong_flag_is_rejected():
    case = build_true_plant(ppc={"FFlag": 0})
    changes = {"case": case, "parameters": [], "tests": EXAMPLE["tests"][1:2]}
    assert tk.Calibration(**EXAMPLE | changes).run().verdict == "rejected"


@pytest.mark.slow
def test_a_threshold_that_was_never_reached_stays_and_a_switch_is_refused():
    changes = {"parameters": ["G1.inv.Vdip"], "tests": EXAMPLE["tests"][1:2]}
    outcome = tk.Calibration(**EXAMPLE | changes | {"case": build_true_plant()}).run()
    assert outcome.delivered == {"G1.inv.Vdip": 0.9}
    assert not outcome.results["closed_low"] and 1 <= outcome.results["allowed_high"] < 1.1
    with assert_error(tk.ErrorCode.UNSUPPORTED, "G1.inv.PQFlag"):
        tk.Calibration(**EXAMPLE | {"parameters": ["G1.inv.PQFlag"]}).run()


def test_a_range_lies_between_the_dip_that_switched_and_the_one_that_did_not():
    v = [(0, 1), (1, 1), (1.001, 0.93), (1.5, 0.93), (1.501, 0.82), (2, 0.82), (2.001, 1), (3, 1)]
    model = build_played_plant(v, rate=1000, inv=tk.REECA1(Vdip=0.88))
    time = np.add.outer(np.arange(0, 3, 0.5), [0.2, 0.3, 0.4]).ravel()  # too late to time a switch
    data = tk.add_noise(tk.simulate(model, time, "G1.q"), std=0.05, seed=0)
    spans = {"G1.inv.Vdip": (0.5, 0.99), "G1.inv.Vup": (1.05, 1.3)}
    result = tk.threshold_ranges(model, data, spans, {"G1.inv.Kqv": 1.5})
    assert result["allowed_low"].values == pytest.approx([0.82, 1.05], abs=0.003)
    assert result["allowed_high"].values == pytest.approx([0.93, 1.3], abs=0.003)
    assert result["closed_low"].values.tolist() == result["closed_high"].values.tolist() == [1, 0]


def test_a_tests_conditions_hold_at_the_point_of_connection():
    case = build_plant(inv=tk.REECA1(), ppc=tk.REPCA1())
    moved = set_operating_point(case, "G1", OperatingPoint(p=40, v=1.02))
    result = tk.simulate(tk.GridModel(moved), [0], ["line3-2.p", "line3-2.q", "bus3.v"])
    assert result.to_dataarray().values.ravel() == pytest.approx([40, 5, 1.02])
    assert [b.x for b in share_grid_line(case, 2).branches] == [0.3, 0.08, 0.02, 0.06]
