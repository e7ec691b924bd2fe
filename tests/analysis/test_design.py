import numpy as np
import pytest

import toolkit as tk
from tests.estimation.linear import MODEL, STD, TIME, TRUTH, build_design_matrix, make_recordings

SIZES = np.abs(list(TRUTH.values()))


def compute_relative_covariance(time):
    return (
        STD**2
        * np.linalg.inv(build_design_matrix(time).T @ build_design_matrix(time))
        / np.outer(SIZES, SIZES)
    )


def build_decay(size):
    return tk.FunctionModel(
        lambda p, t: {"y": p["size"] * p["k"] * (1 - np.exp(-t / p["T"]))},
        {"size": size, "k": 1, "T": 2},
    )


def test_criteria_match_their_closed_forms():
    options = {"signals": ["y", "slope"], "sample_rates": [7, 20], "durations": [4, 10]}
    ranking = tk.rank_designs(
        {"line": MODEL}, TRUTH, {"y": STD, "slope": STD}, **options, criterion="E"
    )
    assert ranking["signals"].values.tolist() == ["y"] * 4 + ["slope"] * 4
    assert np.isinf(ranking["E"][4:]).all()
    assert ranking["weak"][4:].all()
    assert (np.diff(ranking["E"][:4]) > 0).all()
    for k in range(4):
        design = ranking.isel(design=k)
        rate = design["sample_rate"].item()
        values = np.linalg.eigvalsh(
            compute_relative_covariance(np.arange(design["duration"] * rate) / rate)
        )
        expected = values.prod() ** (1 / 6), np.sqrt(values.mean()), np.sqrt(values.max())
        np.testing.assert_allclose([design[name] for name in "DAE"], expected, rtol=1e-6)


def test_limits_rank_a_design_last_and_an_uninformative_one_is_weak():
    models = {str(size): build_decay(size) for size in (0.01, 1, 10)}
    options = {"signals": ["y"], "sample_rates": [10], "durations": [10], "limits": {"y": 2}}
    ranking = tk.rank_designs(models, {"k": 1, "T": 2}, {"y": 0.02}, **options)
    assert ranking["event"].values.tolist() == ["1", "0.01", "10"]
    assert ranking["feasible"].values.tolist() == [True, True, False]
    assert ranking["weak"].values.tolist() == [False, True, False]
    np.testing.assert_allclose(
        ranking["excursion"][:, 0], np.array([1, 0.01, 10]) * (1 - np.exp(-5))
    )


def test_trials_show_a_ranking_that_does_not_hold():
    model = tk.FunctionModel(
        lambda p, t: {"y": p["k"] ** 2 / 2 + 0 * t, "z": 0.99 * p["k"] + 0 * t}, {"k": 1}
    )
    options = {"signals": ["y", "z"], "sample_rates": [10], "durations": [5]}
    for spread, worst in ((0.001, [1, 2]), (0.1, [2, 2])):
        ranking = tk.rank_designs(
            {"": model}, {"k": 1}, {"y": 0.1, "z": 0.1}, **options, spread=spread
        )
        assert ranking["worst_place"].values.tolist() == worst


def test_information_over_time_and_the_shortest_record():
    errors = np.array(
        [np.sqrt(np.diag(compute_relative_covariance(TIME[: n + 1]))) for n in range(20, 400)]
    )
    growth = tk.fisher_over_time(MODEL, make_recordings(), TRUTH, [TIME[0], TIME[100], 10])
    assert growth["rank"].values.tolist() == [1, 3, 3]
    np.testing.assert_allclose(growth["std"][1:] / SIZES, errors[[80, -1]], rtol=1e-6)
    result = tk.shortest_record(MODEL, make_recordings(), TRUTH, {"b": 0.01})
    assert result["end"] == TIME[20 + np.argmax(errors[:, 1] <= 0.01)]
    assert not tk.shortest_record(MODEL, make_recordings(), TRUTH, 1e-6)["reached"]


def test_the_smallest_step_scales_as_one_over_the_error():
    model = build_decay(1)
    data = tk.add_noise(tk.simulate(model, TIME, "y"), std=0.05, seed=0)
    job = model, data, {"k": 1, "T": 2}
    at_one = tk.fisher(*job)["std"].values[1] / 2
    result = tk.smallest_step(*job, {"T": 0.001}, event="size", largest=100)
    assert result["size"] == pytest.approx(at_one / 0.001, rel=2e-3)
    assert not tk.smallest_step(*job, {"T": 0.001}, event="size", largest=1)["reached"]
