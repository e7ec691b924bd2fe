"""The maximum a posteriori fit, against closed forms."""

import numpy as np
import pytest
from scipy import optimize
from scipy.signal import lfilter

import toolkit as tk
from tests.assertions import assert_error
from toolkit import ErrorCode
from toolkit.analysis.required_changes import select_required_parameters
from toolkit.estimation.experiment import Experiment
from toolkit.estimation.fit_map import fit_map, solve
from toolkit.estimation.linearization import linearize
from toolkit.estimation.noise.discrepancy import DiscrepancyNoise
from toolkit.estimation.noise.spectrum import estimate_spectrum
from toolkit.estimation.parameters import FreeParameter, ParameterSpace
from toolkit.estimation.problem import Problem

TIME = np.arange(0, 20, 0.02)
AFTER = np.maximum(TIME - 5, 0)
SHAPES = {"a": -np.expm1(-AFTER), "b": -np.expm1(-AFTER / 1.3), "c": np.sin(3 * AFTER)}
LINEAR = tk.FunctionModel(
    lambda p, t: {"y": sum(p[k] * np.interp(t, TIME, shape) for k, shape in SHAPES.items())},
    dict.fromkeys(SHAPES, 0.0),
)
DESIGN = np.array([*SHAPES.values()]).T


def make_recording(values, std=0.05, seed=0, extra=0.0, **noise):
    return tk.add_noise(tk.simulate(LINEAR, TIME, "y", values) + extra, std=std, seed=seed, **noise)


def solve_linear_problem(parameters, data, effective_sample_count=5):
    experiment = Experiment(LINEAR, data, 5).to_cosine_basis()
    problem = Problem([experiment], ParameterSpace(parameters))
    spectrum = estimate_spectrum(experiment, problem.get_values(problem.space.start))
    return solve(problem, {}, DiscrepancyNoise([spectrum], effective_sample_count))


def test_linear_model_matches_bayesian_regression():
    data, priors = (
        make_recording({"a": 0.3, "b": -0.1, "c": 0.2}, seed=1),
        {"a": 0.1, "b": 0.05, "c": 1.0},
    )
    result = fit_map(LINEAR, data, priors, steady_until=5)
    covariance = np.linalg.inv(
        DESIGN.T @ DESIGN / 0.05**2 + np.diag(np.array([*priors.values()]) ** -2)
    )
    assert not result["discrepancy"].any()
    np.testing.assert_allclose(result["covariance"], covariance, rtol=1e-4, atol=1e-12)
    expected = covariance @ DESIGN.T @ data["y"].values / 0.05**2
    assert (abs(result["estimate"] - expected) < 0.1 * result["std"]).all()


def test_misfit_counts_as_five_observations_at_any_sample_rate():
    for rate in (50, 2000):
        time = np.arange(0, 20, 1 / rate)
        model = tk.FunctionModel(lambda p, t: {"y": p["a"] * (t > 5)}, {"a": 0.0})
        misfit = 0.1 * np.sin(2 * np.pi * (time - 5) / 5) * (time > 5)
        data = tk.add_noise(tk.simulate(model, time, "y", {"a": 1}) + misfit, std=1e-4, seed=0)
        result = fit_map(model, data, {"a": 100}, steady_until=5)
        assert result["std"].item() == pytest.approx(0.1 / np.sqrt(2) / np.sqrt(5), rel=0.02)


@pytest.mark.parametrize("correlation", [0, 0.8])
@pytest.mark.slow
def test_intervals_cover_values_drawn_from_the_priors(correlation):
    rng, covered = np.random.default_rng(1), []
    for seed in range(40):
        truth = dict(zip(SHAPES, rng.normal(0, 0.2, 3), strict=True))
        data = make_recording(truth, seed=seed, correlation=correlation).drop_attrs()
        result = fit_map(LINEAR, data, dict.fromkeys(SHAPES, 0.2), steady_until=5)
        covered += [*((result["low"] < [*truth.values()]) & (result["high"] > [*truth.values()]))]
    assert np.mean(covered) >= 0.9


def test_cell_spectrum_matches_averaged_noise():
    """Each cell is the mean of ten samples of AR(1) noise."""
    time = np.arange(20_000) / 1000
    model = tk.FunctionModel(lambda p, t: {"y": p["a"] * (t > 15)}, {"a": 0.0})
    noise = lfilter([1], [1, -0.9], np.random.default_rng(0).normal(size=(50, len(time))))
    experiment = Experiment(model, tk.simulate(model, time, "y") + noise[0], 15).to_cosine_basis()
    (spectrum,) = estimate_spectrum(experiment, {}).signals
    ratios = experiment.bases[0].transform(noise) ** 2 / spectrum.variance
    assert ratios.reshape(50, 4, -1).mean(axis=(0, 2)) == pytest.approx(1, rel=0.1)


def test_bounds_and_order_give_the_constrained_minimum():
    data = make_recording({"a": 0.3, "b": 0.2, "c": 0.02}, std=0.02)
    parameters = [
        FreeParameter("a", 0.2, 0.5, log=True, below=("b",)),
        FreeParameter("b", 0.25, 0.5, log=True),
        FreeParameter("c", 0.1, 1.0, low=0.04),
    ]

    def compute_chi2(x):
        scores = [*np.log(x[:2] / [0.2, 0.25]) / 0.5, x[2] - 0.1]
        return np.sum((DESIGN @ x - data["y"].values) ** 2) / 0.02**2 + np.sum(np.square(scores))

    order = optimize.LinearConstraint([[-1.001, 1, 0]], 0)
    bounds = [(0.01, 1), (0.01, 1), (0.04, 1)]
    expected = optimize.minimize(
        lambda x: compute_chi2(x) / 1e3,
        [0.2, 0.25, 0.1],
        bounds=bounds,
        constraints=order,
        tol=1e-12,
    ).x
    result = solve_linear_problem(parameters, data, np.inf).values
    assert result["a"] < result["b"] and result["c"] == pytest.approx(0.04)
    assert [*result.values()] == pytest.approx(expected, rel=1e-3)


def test_only_the_wrong_value_is_changed_despite_confounding():
    parameters, chosen = [FreeParameter(name, 0, 0.2) for name in SHAPES], []
    for seed in range(20):
        solution = solve_linear_problem(parameters, make_recording({"b": 0.3}, 0.02, seed))
        chosen.append(select_required_parameters(solution, np.zeros(3), range(3)))
    assert chosen.count([1]) >= 15 and all(1 in one for one in chosen)


@pytest.mark.parametrize(
    ("arguments", "code", "value"),
    [
        (({"d": 0.1}, 5), ErrorCode.UNKNOWN_NAME, "'d'"),
        (({"a": 0}, 5), ErrorCode.OUT_OF_RANGE, "of a"),
        ((["a"], 5), ErrorCode.INVALID_TYPE, "uncertainty"),
        (({"a": 1}, [5, 6]), ErrorCode.SHAPE_MISMATCH, "steady_until"),
    ],
)
def test_invalid_arguments_are_refused(arguments, code, value):
    with assert_error(code, value):
        fit_map(LINEAR, make_recording({}), *arguments)


@pytest.mark.slow
def test_realizations_are_fitted_and_a_right_model_is_rarely_flagged():
    data = make_recording({"a": 0.3}, realizations=100).compute()
    result = fit_map(LINEAR, data, {"a": 0.2}, steady_until=5)
    assert result["model_error"].sum() <= 1
    assert (result["start"] == 0).all() and (result["iterations"] > 0).all()
    single = fit_map(LINEAR, data.isel(realization=7), {"a": 0.2}, steady_until=5)
    np.testing.assert_array_equal(result["estimate"][7], single["estimate"])


def test_priors_fixed_and_noise_std_mean_what_they_do_in_fit():
    data = make_recording({"a": 0.3, "b": 0.1, "c": 0.2}, seed=1).drop_attrs()
    shared = {"fixed": {"c": 0.2}, "noise_std": 0.06, "noise": "white"}
    result = fit_map(LINEAR, data, {"a": 0.1}, 5, priors={"b": (0.1, 0.01)}, **shared)
    expected = tk.fit(
        LINEAR, data, {"a": 0, "b": 0}, priors={"a": (0, 0.1), "b": (0.1, 0.01)}, **shared
    )
    assert (abs(result["estimate"] - expected["estimate"]) < 0.1 * expected["std"]).all()
    np.testing.assert_allclose(result["std"], expected["std"], rtol=1e-4)


def test_marginal_information_and_scores_match_linear_algebra():
    data = make_recording({"a": 0.3, "c": 0.01}, seed=1)
    parameters = [FreeParameter(name, 0, 0.2) for name in SHAPES]
    solution = solve_linear_problem(parameters, data, np.inf)
    at_origin = linearize(solution.problem, np.zeros(3), solution.noise, update_noise=False)
    rows = np.vstack([DESIGN * 0.2 / 0.05, np.eye(3)])
    target = np.r_[data["y"].values / 0.05, np.zeros(3)]
    information = at_origin.marginalize([0])[1]
    np.testing.assert_allclose(
        np.linalg.inv(information), np.linalg.inv(rows.T @ rows)[1:, 1:], 1e-4
    )
    chi2 = [
        np.linalg.lstsq(rows[:, free], target)[1].item()
        for free in ([0], [0, 1], [0, 2], [0, 1, 2])
    ]
    gains = at_origin.compute_scores([0]) ** 2
    np.testing.assert_allclose(gains, chi2[0] - np.array(chi2[:3]), atol=1e-3)
    assert at_origin.compute_refitted_chi2(at_origin.residuals) == pytest.approx(chi2[3])
