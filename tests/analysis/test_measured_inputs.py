"""Designs and studies of a model whose measured input is noisy."""

import numpy as np
import pytest
import xarray as xr

import toolkit as tk
from tests.assertions import assert_error, assert_warning

TIME, VALUES, NOISE_STD = np.arange(400) / 50, {"K": 2.0, "T": 0.5}, 0.005


def build_lag(input_std=0.02, start_time=0.0):
    samples = (TIME > 1) + np.random.default_rng(0).normal(0, input_std, len(TIME))
    inputs = xr.Dataset({"u": ("time", samples, {"noise_std": input_std})}, {"time": TIME})
    return tk.OdeModel(
        lambda t, x, p: {"y": (p.K * x.u - x.y) / p.T},
        {"y": 0.0},
        VALUES,
        inputs=inputs,
        start_time=start_time,
    )


def record_lag(**noise):
    exact = build_lag(1e-9)
    return tk.add_noise(tk.simulate(exact, TIME, "y"), seed=1, **{"std": NOISE_STD} | noise)


def test_every_design_function_allows_for_the_noise_of_the_input():
    model, data = build_lag(), record_lag()
    options = {"signals": ["y"], "sample_rates": [50], "durations": [8], "trials": 0}
    stds = [
        tk.rank_designs({"": model}, VALUES, NOISE_STD, **options)["relative_std"][0],
        tk.select_signals(model, TIME, VALUES, {"y": NOISE_STD}, 1)["relative_std"][0],
        tk.fisher_over_time(model, data, VALUES)["std"][-1] / [*VALUES.values()],
    ]
    expected = tk.fisher(model, data, VALUES)["std"].values / [*VALUES.values()]
    np.testing.assert_allclose(stds, [expected] * 3, rtol=0.15)
    assert not tk.shortest_record(model, data, VALUES, expected.max() / 2)["reached"]


def test_a_planned_record_keeps_its_correlated_noise():
    model, data = build_lag(1e-4), record_lag(correlation=0.9)
    over_time = tk.fisher_over_time(model, data, VALUES)["std"][-1]
    np.testing.assert_allclose(over_time, tk.fisher(model, data, VALUES)["std"], rtol=0.3)


def test_a_study_takes_the_input_as_exact():
    model = build_lag()
    data = tk.add_noise(tk.simulate(model, TIME, "y"), std=NOISE_STD, realizations=24, seed=0)
    results = tk.single_parameter_study(model, data, {"K": 1.8})
    assert 0.4 < (results["variance"] / results["crlb"]).item() < 2


def test_an_overstated_attribute_does_not_set_the_intervals():
    model, data = build_lag(1e-4), record_lag()
    overstated = data.copy(deep=True)
    overstated["y"].attrs["noise_std"] = 5 * NOISE_STD
    for compute_std in (
        lambda z: tk.fit(model, z, VALUES)["std"],
        lambda z: tk.fit_map(model, z, dict.fromkeys(VALUES, 1.0), 0.9)["std"],
        lambda z: tk.nfim(model, z, VALUES)["noise_std"],
    ):
        np.testing.assert_allclose(compute_std(overstated), compute_std(data), rtol=0.3)


def test_a_design_starts_at_the_start_time_of_its_model():
    options = {"signals": ["y"], "sample_rates": [50], "durations": [3], "trials": 0}
    ranking = tk.rank_designs({"": build_lag(start_time=0.5)}, VALUES, NOISE_STD, **options)
    assert ranking["D"].item() < 0.01


def test_each_design_function_gives_the_reason_for_a_failure():
    model = tk.OdeModel(lambda t, x, p: {"y": -np.sqrt(p.a - t)}, {"y": 1.0}, {"a": 1.0})
    question = TIME, {"a": 1.0}, {"y": NOISE_STD}
    with assert_error("run_failed", "sqrt"):
        tk.draw_recordings(model, *question, 2)
    with assert_error("run_failed", "sqrt"):
        tk.optimize_input(lambda time, values: model, *question, max_size=1)
    with assert_warning("run_failed", "sqrt"):
        options = {"signals": ["y"], "sample_rates": [50], "durations": [8], "trials": 0}
        assert not tk.rank_designs({"": model}, *question[1:], **options)["feasible"]


@pytest.mark.parametrize("function", [tk.nfim, tk.sample])
def test_a_record_without_noise_needs_a_level(function):
    model = tk.FunctionModel(lambda p, t: {"y": p["k"] * t}, {"k": 2.0})
    with assert_error("missing_value", "noise_std"):
        function(model, tk.simulate(model, TIME, "y"), {"k": 2.0})


def test_sizes_past_their_limits_are_refused():
    model = tk.FunctionModel(lambda p, t: {"y": p["k"] * t}, {"k": 2.0})
    data, options = tk.simulate(model, TIME, "y"), {"signals": ["y"], "sample_rates": [50]}
    for call in (
        lambda: tk.rank_designs({"": model}, {"k": 2}, 0.1, **options, durations=[1e9]),
        lambda: tk.rank_designs({"": model}, {"k": 2}, 0.1, **options, durations=[1], trials=10**9),
        lambda: tk.multistart(model, data, {"k": 2}, {"k": (1, 3)}, count=10**9),
        lambda: tk.add_noise(data, std=0.1, realizations=10**9),
    ):
        with assert_error("limit_exceeded"):
            call()
