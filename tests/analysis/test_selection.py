"""select_signals, against an exhaustive search on closed forms."""

from itertools import combinations

import numpy as np
import pytest

import toolkit as tk
from tests.assertions import assert_error
from toolkit.analysis import selection as selection_module

TIME = np.linspace(0, 1, 40)
TARGETS = {"a": 1.0, "b": 1.0}


def build_linear_model(seed, signal_count=9, nuisance_count=10):
    """Return a model whose signals mix three modes, and its Jacobian by signal."""
    random = np.random.default_rng(seed)
    parameters = TARGETS | {
        f"n{k}": tk.Parameter(1.0, uncertainty=0.2) for k in range(nuisance_count)
    }
    modes = np.array([TIME, np.sin(5 * TIME), np.exp(-TIME)])
    jacobians = {
        f"s{k}": random.normal(size=(len(parameters), 3)) @ modes for k in range(signal_count)
    }

    def evaluate(p, t):
        inputs = [p[key] if key in TARGETS else np.log(p[key]) for key in parameters]
        return {name: inputs @ rows for name, rows in jacobians.items()}

    return tk.FunctionModel(evaluate, parameters, units=dict.fromkeys(jacobians, "")), jacobians


def compute_criterion(jacobians, signals, criterion="D"):
    information = sum(jacobians[name] @ jacobians[name].T for name in signals) / 0.05**2
    prior = np.diag([0, 0] + [0.2**-2] * (len(information) - 2))
    variances = np.linalg.eigvalsh(np.linalg.inv(information + prior)[:2, :2])
    return np.sqrt(
        {"D": np.sqrt(variances.prod()), "A": variances.mean(), "E": variances[1]}[criterion]
    )


@pytest.mark.parametrize("criterion", ["D", "A", "E"])
def test_selection_is_mostly_the_exhaustive_optimum(criterion):
    ratios = []
    for seed in range(6):
        model, jacobians = build_linear_model(seed)
        result = tk.select_signals(
            model, TIME, TARGETS, dict.fromkeys(jacobians, 0.05), 3, criterion
        )
        chosen = result["signal"].values.tolist()
        expected = [compute_criterion(jacobians, chosen[:end], criterion) for end in (1, 2, 3)]
        np.testing.assert_allclose(result[criterion], expected, rtol=1e-5)
        np.testing.assert_allclose(
            result["gain"][1:], 1 - np.divide(expected[1:], expected[:-1]), 1e-4
        )
        optimum = min(
            compute_criterion(jacobians, s, criterion) for s in combinations(jacobians, 3)
        )
        ratios.append(expected[-1] / optimum)
    assert np.mean(np.array(ratios) < 1.001) >= 0.8
    assert max(ratios) < 1.1


def test_exchange_drops_the_greedy_first_choice():
    """The compromise is the best signal alone, and is not in the best pair."""
    half = TIME < 0.5

    def evaluate(p, t):
        return {
            "first": p["a"] + 0 * t,
            "second": p["b"] + 0 * t,
            "both": 0.7 * np.where(half, p["a"], p["b"]),
        }

    noise_std = {"both": 0.1, "first": 0.1, "second": 0.1}
    result = tk.select_signals(tk.FunctionModel(evaluate, TARGETS), TIME, TARGETS, noise_std, 2)
    assert result["criterion_alone"].idxmin() == "both"
    assert sorted(result["signal"].values) == ["first", "second"]
    assert result["D"].values == pytest.approx([np.inf, 0.1 / np.sqrt(40)])
    assert result["weak"].values.tolist() == [True, False]


def test_compression_in_time_leaves_the_result_as_it_is(monkeypatch):
    model, jacobians = build_linear_model(0)
    arguments = model, TIME, TARGETS, dict.fromkeys(jacobians, 0.05), 3
    expected = tk.select_signals(*arguments)
    monkeypatch.setattr(selection_module, "_CHUNK_BYTES", 1)
    actual = tk.select_signals(*arguments)
    assert actual["signal"].values.tolist() == expected["signal"].values.tolist()
    for name in ("D", "criterion_alone", "gain_if_exact"):
        np.testing.assert_allclose(actual[name], expected[name], rtol=1e-3, atol=1e-6)


def test_a_group_is_one_candidate():
    model, jacobians = build_linear_model(1)
    groups = {"low": ["s[0-2]"], "middle": ["s3", "s4"], "high": ["s[5-8]"]}
    result = tk.select_signals(
        model, TIME, TARGETS, dict.fromkeys(jacobians, 0.05), 1, groups=groups
    )
    members = {"high": ["s5", "s6", "s7", "s8"], "low": ["s0", "s1", "s2"], "middle": ["s3", "s4"]}
    expected = {label: compute_criterion(jacobians, names) for label, names in members.items()}
    assert result["criterion_alone"].to_series().to_dict() == pytest.approx(expected, rel=1e-4)
    assert result["channels"].item().split(" + ") == members[min(expected, key=expected.get)]


@pytest.mark.slow
def test_patterns_on_a_grid_and_results_that_can_be_stored(ninebus, tmp_path):
    noise_std = {"bus*.v": 1e-3, "bus1.v": 1e-5, "SM1.p": 0.1}
    result = tk.select_signals(ninebus, np.arange(0, 10, 0.1), {"SM1.avr.K": 20}, noise_std, 2)
    assert result.sizes["candidate"] == 10
    assert result["signal"][0] == "bus1.v"
    tk.write_results(tmp_path / "results.nc", result)
    np.testing.assert_array_equal(tk.read_results(tmp_path)["D"], result["D"])


@pytest.mark.parametrize(
    ("changes", "code", "value"),
    [
        ({"count": 10}, "out_of_range", 10),
        ({"noise_std": {"SM1.p": 0}}, "out_of_range", "SM1.p"),
        ({"noise_std": {"bus*.volts": 1}}, "unknown_name", "bus*.volts"),
        ({"groups": {"one": ["bus1.v"], "two": ["bus*.v"]}}, "duplicate_name", "bus1.v"),
        ({"groups": {"one": ["bus1.f"]}}, "unknown_name", "bus1.f"),
        ({"criterion": "G"}, "unknown_name", "G"),
    ],
)
def test_invalid_arguments_are_refused(ninebus, changes, code, value):
    arguments = {"noise_std": {"bus*.v": 1e-3}, "count": 1} | changes
    with assert_error(code, value):
        tk.select_signals(ninebus, TIME, {"SM1.avr.K": 20}, **arguments)
