import numpy as np
import pytest
import xarray as xr

import toolkit as tk
from tests.assertions import assert_error, assert_warning
from tests.estimation.linear import MODEL, STD, TIME, TRUTH, build_design_matrix, make_recordings
from toolkit import ErrorCode

VALUES = np.array(list(TRUTH.values()))
FISHER = build_design_matrix().T @ build_design_matrix() / STD**2
TWELVE = [f"SM1.avr.{k}" for k in ("Ta", "Tb", "Te", "K")]
TWELVE += [f"SM1.gov.{k}" for k in ("Kg", "Tp", "Tr", "sigma", "delta", "Kt", "Tn", "Td")]


def test_fisher_matches_the_closed_form():
    result = tk.fisher(MODEL, make_recordings(), TRUTH)
    np.testing.assert_allclose(result["fim"], FISHER, rtol=1e-8)
    np.testing.assert_allclose(result["covariance"], np.linalg.inv(FISHER), rtol=1e-7)
    assert result["volume"] == pytest.approx(4 / 3 * np.pi / np.sqrt(np.linalg.det(FISHER)))
    relative = tk.fisher(MODEL, make_recordings(), TRUTH, scale="relative")["volume"]
    assert relative == pytest.approx(result["volume"].item() / abs(VALUES.prod()))
    assert (result["rank"], result.sizes["direction"]) == (3, 0)


def test_signals_and_priors_add_their_information():
    data = tk.add_noise(
        tk.simulate(MODEL, TIME, ["y", "slope"]), std={"y": STD, "slope": 0.2}, seed=0
    )
    result = tk.fisher(MODEL, data, TRUTH, priors={"a": (5, 0.01)})
    np.testing.assert_allclose(
        result["fim"], FISHER + np.diag([1e4, TIME @ TIME / 0.04, 0]), rtol=1e-8
    )


def test_nfim_matches_the_closed_form():
    data, alpha = make_recordings(), {"a": 0.01, "b": 0.02, "c": 0.5}
    step, noise = VALUES * list(alpha.values()), data["y"].values - build_design_matrix() @ VALUES
    score = np.diag(FISHER) * step / 2 - noise @ build_design_matrix() / STD**2
    result = tk.nfim(MODEL, data, TRUTH, alpha)
    np.testing.assert_allclose(result["score"], score, rtol=1e-9)
    np.testing.assert_allclose(result["nfim"], np.outer(score, score), rtol=1e-9)
    np.testing.assert_allclose(result["ncrlb"], score**-2, rtol=1e-9)
    assert result["rank"] == 1
    assert result["volume"] == pytest.approx(4 / 3 * np.pi / np.linalg.norm(score))


@pytest.mark.slow
def test_score_covariance_is_the_fisher_matrix():
    scores = tk.nfim(MODEL, make_recordings(600).compute(), TRUTH, [0.01])["score"]
    assert scores.dims == ("realization", "alpha", "parameter")
    np.testing.assert_allclose(np.cov(scores[:, 0].T).diagonal(), FISHER.diagonal(), rtol=0.15)


def test_nfim_uses_each_realizations_estimate():
    data = make_recordings(3)
    estimate = tk.fit(MODEL, data, TRUTH)["estimate"]
    score = tk.nfim(MODEL, data, estimate, 0.01)["score"]
    np.testing.assert_allclose(score, np.diag(FISHER) * 0.01 * estimate / 2, rtol=1e-5)


def test_choose_alpha_matches_the_closed_form():
    with assert_warning(ErrorCode.UNRELIABLE_RESULT, " a "):  # a shift has no σd
        result = tk.choose_alpha(MODEL, make_recordings(), TRUTH, c=1.2)
    expected = 1.2 * STD / (abs(VALUES) * build_design_matrix().std(axis=0))[1:]
    np.testing.assert_allclose(result["alpha_chosen"][1:], expected, rtol=3e-4)
    assert result["reached"].values.tolist() == [False, True, True]
    assert (result["sigma_d"][1:] >= 1.2 * STD).all()


def test_parameter_at_zero_or_at_a_bound_is_perturbed():
    result = tk.choose_alpha(MODEL, make_recordings(), {"b": 0.0, "c": 2.0}, bounds={"c": (0, 2)})
    expected = 1.05 * STD / build_design_matrix().std(axis=0)[1:]
    np.testing.assert_allclose(abs(result["perturbation"]), expected, rtol=3e-4)
    assert result["perturbation"].sel(parameter="c") < 0


def test_nine_bus_alphas_match_an_independent_calculation(ninebus, pmu):
    data = tk.add_noise(pmu[["SM1.speed"]], 80, seed=0)
    result = tk.choose_alpha(ninebus, data, tk.Study().true_values)["alpha_chosen"]
    np.testing.assert_allclose(result, [0.163, 0.368, 0.0274, 0.0243, 0.0595], rtol=0.01)


def test_diverged_alpha_is_flagged_alone(ninebus, pmu):
    with assert_warning(ErrorCode.DIVERGED):
        result = tk.nfim(ninebus, tk.add_noise(pmu, 80, seed=0), {"SM1.gov.Kt": 1.5}, [0.01, 400])
    assert result["diverged"].values.ravel().tolist() == [False, True]
    assert np.isfinite(result["nfim"].values.ravel()).tolist() == [True, False]


@pytest.mark.parametrize("signals", [["SM1.speed"], ["SM1.p"], ["SM1.speed", "SM1.p"]])
def test_twelve_parameters_have_one_null_direction(ninebus, pmu, signals):
    values = {name: ninebus.parameters[name].value for name in TWELVE}
    result = tk.fisher(ninebus, tk.add_noise(pmu[signals], 80, seed=0), values)
    expected = np.array([0, 0, 0, 0, -1, 0, 0, 1, 1, 1, 0, 0]) / 2
    assert result["rank"] == 11
    np.testing.assert_allclose(result["null_directions"], [expected], atol=0.01)
    np.testing.assert_array_equal(np.isinf(result["std"]), expected != 0)
    assert "The data cannot separate σ, δ and Kt from Kg" in result.attrs["summary"]
    assert np.isinf(result["volume"])


def test_prior_on_one_parameter_removes_the_null_direction(ninebus, pmu):
    values = {name: ninebus.parameters[name].value for name in TWELVE}
    result = tk.fisher(
        ninebus, tk.add_noise(pmu, 100, seed=0), values, priors={"SM1.gov.Kg": (5, 0.5)}
    )
    assert result["rank"] == 12
    assert result["std"].sel(parameter="SM1.gov.Kt") == pytest.approx(0.15, rel=0.01)


def test_rounded_output_adds_no_information():
    def evaluate_rounded(p, t):
        return {"y": np.round(p["a"] * p["b"] * np.sin(t) + p["c"] * t, 7)}

    values = {"a": 1.3, "b": 2.1, "c": 0.4, "unused": 1.0}
    model = tk.FunctionModel(evaluate_rounded, values)
    result = tk.fisher(model, tk.add_noise(tk.simulate(model, TIME, "y"), std=0.01, seed=0), values)
    assert result["rank"] == 2
    assert np.isinf(result["std"]).values.tolist() == [True, True, False, True]
    assert "unused has no effect" in result.attrs["summary"]


def test_event_on_a_sample_keeps_its_sensitivity(ninebus, pmu):
    data = tk.add_noise(pmu[["SM1.p"]], 80, seed=0)
    on, beside = (tk.fisher(ninebus, data, {"event1.at": at})["std"] for at in (1.0, 1.001))
    assert on == pytest.approx(beside.item(), rel=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("criterion", ["fisher", "nfim"])
def test_identify_selects_the_power_and_survives_netcdf(ninebus, pmu, criterion, tmp_path):
    data = tk.add_noise(pmu, 80, realizations=2, seed=0)
    result = tk.identify(ninebus, data, tk.Study().parameters, criterion=criterion)
    assert result["chosen"] == "SM1.p" == result["volume"].idxmin()
    assert (abs(result["estimate"] - [20, 0.04, 0.8, 1.5, 2.4]) < 4 * result["std"]).all()
    assert all("units" in variable.attrs for variable in result.values())
    result.to_netcdf(tmp_path / "found.nc")
    xr.testing.assert_identical(xr.load_dataset(tmp_path / "found.nc"), result)


def test_identify_estimates_the_noise_from_a_fit():
    data = tk.add_noise(
        tk.simulate(MODEL, TIME, ["y", "slope"]), std={"y": 0.01, "slope": 0.1}, seed=1
    )
    result = tk.identify(MODEL, data.drop_attrs(), {"b": 3.0})
    np.testing.assert_allclose(
        result["volume"], np.array([0.02, 0.2]) / np.linalg.norm(TIME), rtol=0.1
    )


def test_identify_ignores_a_parameter_without_effect(ninebus, pmu):
    with pytest.warns(tk.TrustWarning):
        result = tk.identify(
            ninebus, tk.add_noise(pmu, 80, seed=0), {"SM1.avr.K": 18, "SM1.avr.Emax": 5}
        )
    assert result["chosen"] == "SM1.p"


def test_negative_alpha_is_a_backward_difference():
    data = make_recordings()
    noise = data["y"].values - build_design_matrix() @ VALUES
    central = -noise @ build_design_matrix() / STD**2
    labelled = xr.DataArray([-0.01] * 3, {"parameter": list(TRUTH)})
    for alpha in (-0.01, dict.fromkeys(TRUTH, -0.01), labelled):
        result = tk.nfim(MODEL, data, TRUTH, alpha)
        np.testing.assert_allclose(result["score"], central - np.diag(FISHER) * 0.01 * VALUES / 2)
        assert not result["diverged"].any()
    both = tk.nfim(MODEL, data, TRUTH, [-0.01, 0.01])["score"]
    np.testing.assert_allclose(both.mean("alpha"), central)
    with assert_error(ErrorCode.OUT_OF_RANGE, "alpha for a"):
        tk.nfim(MODEL, data, TRUTH, 0)


def test_negative_alpha_beyond_the_limits_is_flagged():
    model = tk.FunctionModel(MODEL.function, TRUTH | {"a": tk.Parameter(5.0, limits=(4, 9))})
    with assert_warning(ErrorCode.DIVERGED):
        result = tk.nfim(model, make_recordings(), {"a": 5.0}, [-0.5, -0.1, 0.5])
    np.testing.assert_allclose(result["perturbation"][:, 0], [np.nan, -0.5, 2.5])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::toolkit.TrustWarning")
@pytest.mark.parametrize("signals", [["SM1.speed", "SM1.p"], ["SM1.p", "SM1.speed"]])
def test_infinite_volumes_are_compared_over_the_identifiable_directions(ninebus, pmu, signals):
    values = {name: ninebus.parameters[name].value for name in TWELVE}
    data = tk.add_noise(pmu[signals], 80, seed=0)
    result = tk.identify(ninebus, data, values, max_iterations=0)
    assert np.isinf(result["volume"]).all() and result["chosen"] == "SM1.p"


def test_fisher_needs_a_noise_level():
    clean = tk.simulate(MODEL, TIME, "y")
    for values in (TRUTH, TRUTH | {"a": 4.0}):
        with assert_error(ErrorCode.MISSING_VALUE, "y", "noise_std"):
            tk.fisher(MODEL, clean, values)
    np.testing.assert_allclose(tk.fisher(MODEL, clean, TRUTH, noise_std=STD)["fim"], FISHER, 1e-8)


@pytest.mark.parametrize("values", [TRUTH, {"a": 4.0, "b": 0.1, "c": 1.0}])
def test_fisher_takes_the_noise_of_the_data_at_any_point(values):
    lags = abs(np.subtract.outer(range(400), range(400)))
    design = build_design_matrix()
    expected = np.linalg.inv(design.T @ np.linalg.solve(STD**2 * 0.6**lags, design))
    result = tk.fisher(MODEL, make_recordings(correlation=0.6), values)
    assert result["noise_model"] == "colored"
    np.testing.assert_allclose(result["std"], np.sqrt(np.diag(expected)), rtol=0.25)
    unstated = tk.fisher(MODEL, make_recordings(stated=False), values)
    np.testing.assert_allclose(unstated["fim"], FISHER, rtol=0.15)


def test_misfit_does_not_replace_the_stated_level_in_fisher():
    result = tk.fisher(MODEL, make_recordings(), {"a": 5.0}, fixed={"c": 0.0})
    assert result["fim"].item() == pytest.approx(FISHER[0, 0])


def test_nfim_weights_each_sample_by_its_noise_std():
    data, std = make_recordings(), STD * np.linspace(1, 3, len(TIME))
    design, noise = build_design_matrix(), data["y"].values - build_design_matrix() @ VALUES
    expected = (design.T**2 @ std**-2) * 0.01 * VALUES / 2 - noise / std**2 @ design
    result = tk.nfim(MODEL, data, TRUTH, 0.01, noise_std={"y": std})
    np.testing.assert_allclose(result["score"], expected, rtol=1e-9)


@pytest.mark.parametrize("function", [tk.fisher, tk.identifiability])
def test_a_misfit_that_sets_the_noise_is_flagged(function):
    data = tk.add_noise(tk.simulate(MODEL, TIME, "y"), std=STD, seed=1)
    data["y"].values += 10 * STD * np.sin(9 * TIME / TIME[-1]) ** 3
    with assert_warning(ErrorCode.MODEL_MISFIT):
        assert function(MODEL, data.drop_attrs(), TRUTH)["model_error"]
    assert not function(MODEL, data, TRUTH)["model_error"]  # the stated level holds
