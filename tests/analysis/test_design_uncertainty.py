"""Designs in which the model's other values are uncertain, against a linear model's closed form."""

import numpy as np
import pytest

import toolkit as tk
from tests.assertions import assert_error
from toolkit.analysis.uncertainty import resolve_uncertainty

TIME = np.arange(0, 5, 0.1)
NOISE_STD = 0.02
TARGETS = {"a": 2.0, "b": -1.0}
PARAMETERS = TARGETS | {
    "drift": tk.Parameter(0.5, uncertainty=0.2),
    "ripple": tk.Parameter(0.3, uncertainty=0.1),
    "off": tk.Parameter(0.0, uncertainty=0.2),
    "size": 1.0,
}
OPTIONS = {"signals": ["y"], "sample_rates": [10], "durations": [5]}


def evaluate(p, t):
    """The output is linear in the logarithms of the uncertain values, whose priors are normal."""
    response = p["size"] * (p["a"] * t + p["b"] * t**2 / 5)
    drift, ripple = 0.5 * np.log(p["drift"]), 0.3 * np.log(p["ripple"])
    return {"y": response + drift * t**1.2 + ripple * np.sin(9 * t) + p["off"]}


MODEL = tk.FunctionModel(evaluate, PARAMETERS)


def compute_relative_covariance(drift=0.2, ripple=0.1, time=TIME, size=1.0):
    """Generalised least squares, with each uncertain value's effect added to the noise."""
    effects = np.array([drift * 0.5 * time**1.2, ripple * 0.3 * np.sin(9 * time)])
    noise = NOISE_STD**2 * np.eye(len(time)) + effects.T @ effects
    jacobian = size * np.array([2 * time, time**2 / 5])
    return np.linalg.inv(jacobian @ np.linalg.solve(noise, jacobian.T))


def compute_d(covariance):
    return np.linalg.det(covariance) ** 0.25


@pytest.mark.parametrize(
    ("uncertainty", "drift", "ripple"),
    [(None, 0.2, 0.1), (0, 0, 0), (0.05, 0.05, 0.05), ({"*": 0, "dr*": 0.1}, 0.1, 0)],
)
def test_rank_designs_marginalizes_the_other_values(uncertainty, drift, ripple):
    design = tk.rank_designs(
        {"": MODEL}, TARGETS, {"y": NOISE_STD}, **OPTIONS, uncertainty=uncertainty
    ).isel(design=0)
    covariance = compute_relative_covariance(drift, ripple)
    assert design["D"] == pytest.approx(compute_d(covariance), rel=1e-5)
    np.testing.assert_allclose(design["relative_std"], np.sqrt(np.diag(covariance)), rtol=1e-5)
    assert not design["weak"]


def test_gain_if_exact_names_the_limiting_value():
    design = tk.rank_designs({"": MODEL}, TARGETS, {"y": NOISE_STD}, **OPTIONS).isel(design=0)
    covariances = [compute_relative_covariance(drift=0), compute_relative_covariance(ripple=0)]
    expected = [1 - compute_d(c) / compute_d(compute_relative_covariance()) for c in covariances]
    assert design["nuisance"].values.tolist() == ["drift", "ripple"]
    np.testing.assert_allclose(design["gain_if_exact"], expected, atol=1e-5)
    assert expected[0] > 0.3 > 0.01 > expected[1]


def test_events_may_have_different_uncertain_values():
    exact = tk.FunctionModel(evaluate, PARAMETERS | {"drift": 0.5})
    ranking = tk.rank_designs(
        {"uncertain": MODEL, "exact": exact}, TARGETS, {"y": NOISE_STD}, **OPTIONS
    )
    assert ranking["event"].values.tolist() == ["exact", "uncertain"]
    assert ranking["gain_if_exact"].sel(nuisance="drift", design=1) == 0
    assert ranking["prior_std"].values.tolist() == [0.2, 0.1]


def test_shortest_record_and_smallest_step_allow_for_the_other_values():
    data = tk.add_noise(tk.simulate(MODEL, TIME, "y"), std=NOISE_STD, seed=0)
    errors = np.sqrt([compute_relative_covariance(time=TIME[:end])[1, 1] for end in range(3, 51)])
    goal = {"b": 1.5 * errors[-1]}
    record = tk.shortest_record(MODEL, data, TARGETS, goal)
    assert record["end"] == TIME[2 + np.argmax(errors <= goal["b"])]
    assert tk.shortest_record(MODEL, data, TARGETS, goal, uncertainty=0)["end"] < record["end"]
    step = tk.smallest_step(MODEL, data, TARGETS, goal, event="size", largest=2)
    assert step["size"] == pytest.approx(1 / 1.5, rel=2e-3)


def test_every_design_function_averages_the_variance_over_the_priors():
    """The error of a is proportional to 1/k, whose RMS under a log-normal prior is exp(σ²)."""
    parameters = {"a": 1.0, "k": tk.Parameter(1.0, uncertainty=0.6), "size": 1.0}
    model = tk.FunctionModel(
        lambda p, t: {"y": p["size"] * p["a"] * p["k"] * t, "z": p["k"] + 0 * t}, parameters
    )
    noise_std, target = {"y": NOISE_STD, "z": 1e-7}, {"a": 1.0}
    data = tk.simulate(model, TIME, ["y", "z"])
    results = [
        tk.rank_designs({"": model}, target, noise_std, **OPTIONS | {"signals": [["y", "z"]]}),
        tk.select_signals(model, TIME, target, noise_std, 2).isel(signal=-1),
        tk.shortest_record(model, data, target, 1e-9, noise_std=noise_std),
        tk.smallest_step(model, data, target, 1e-9, event="size", largest=1, noise_std=noise_std),
    ]
    expected = NOISE_STD / np.linalg.norm(TIME) * np.exp(0.6**2)
    stds = [result["relative_std"].item() for result in results]
    np.testing.assert_allclose(stds, expected, rtol=0.15)
    np.testing.assert_allclose(stds, stds[0], rtol=1e-3)


def test_curvature_in_another_value_flags_the_design():
    """The square has no slope at the prior's median, so the linear prediction misses it."""
    parameters = {"a": 1.0, "k": tk.Parameter(1.0, uncertainty=0.2)}
    model = tk.FunctionModel(lambda p, t: {"y": (p["a"] + (p["k"] - 1) ** 2) * t}, parameters)
    for uncertainty, is_weak in ((None, True), (0.001, False)):
        ranking = tk.rank_designs(
            {"": model}, {"a": 1}, {"y": 0.02}, **OPTIONS, uncertainty=uncertainty
        )
        assert ranking["weak"].item() is is_weak


def test_a_name_overrides_a_later_pattern():
    assert resolve_uncertainty(MODEL.parameters, {"drift": 0.3, "*": 0}) == {"drift": 0.3}


@pytest.mark.parametrize(
    ("uncertainty", "code", "value"),
    [
        ({"drfit": 0.1}, "unknown_name", "drfit"),
        (-1, "out_of_range", -1),
        ({"a": 20}, "out_of_range", 20),
    ],
)
def test_invalid_uncertainty_is_refused(uncertainty, code, value):
    with assert_error(code, value):
        resolve_uncertainty(MODEL.parameters, uncertainty)
