"""The widgets, moved from Python, against the closed forms of a first-order lag."""

import warnings

import numpy as np
import pytest

import toolkit as tk
from tests.assertions import assert_error
from toolkit import views
from toolkit.errors import ErrorCode
from toolkit.views.widgets import scenario
from toolkit.views.widgets.live_plots import LivePlots

WIDGET_NAMES = [
    "TransientExplorer",
    "PerturbationExplorer",
    "InformationExplorer",
    "LikelihoodExplorer",
]
TIME = np.arange(500) / 50


def compute_lag(p, t):
    y = p["K"] * (1 - np.exp(-t / p["T"]))
    return {"y": y, "offset": y + 10}


LAG = tk.FunctionModel(compute_lag, {"K": 2.0, "T": tk.Parameter(1.5, "s", limits=(0.01, 10))})
JACOBIAN = np.array([1 - np.exp(-TIME / 1.5), -2 * TIME * np.exp(-TIME / 1.5) / 1.5**2])
CLEAN = 2 * JACOBIAN[0]
RECORDING = tk.simulate(LAG, TIME, "y")


@pytest.fixture(scope="module")
def grid():
    return tk.GridModel(tk.ieee9(), [tk.LoadStep(6, 15, 1.0)])


def get_lines(widget, index):
    return {line.label: np.array([line.x, line.y]) for line in widget.plots[index].layers}


def get_problems(widget):
    return " ".join(text for good, text in widget.messages if good is False)


@pytest.mark.parametrize("name", WIDGET_NAMES)
def test_a_model_or_a_recording_takes_one_line(name, grid):
    case = tk.read_psse(tk.find_file("data/ninebus.raw"), tk.find_file("data/ninebus.dyr"))
    psse = tk.GridModel(case, [tk.ReferenceStep("G2_1", 0.02, 1.0, name="test")])
    recording = tk.add_noise(tk.simulate(LAG, TIME, "y"), std=0.01, seed=1)
    recording["y"].attrs.clear()
    recording["y"][100:120] = np.nan
    widget_class = getattr(views, name)
    widgets = [widget_class(LAG), widget_class(grid), widget_class(LAG, recording)]
    widgets.append(widget_class(psse, parameters=["G2_1.avr.K", "G2_1.avr.Tb"], window=(0, 10)))
    for widget in widgets:
        assert not get_problems(widget)
        for index in range(2):
            assert all(
                np.isfinite(line).all(axis=0).sum() > 1
                for line in get_lines(widget, index).values()
            )
        LivePlots(widget.plot_layouts, widget.plots).update(widgets[0].plots)
    assert widgets[-1].scenario.signals[0] == "G2_1.speed"


def test_the_transient_follows_its_sliders_and_fit_moves_them_to_the_truth():
    widget = views.TransientExplorer(LAG, parameters={"T": 1.0}, snr_db=60)
    widget.parameters.sliders["K"].value = 3.0
    time, plotted = get_lines(widget, 0)["model"]
    assert plotted == pytest.approx(3 * (1 - np.exp(-time)))
    residual = get_lines(widget, 1)["measured − model"][1]
    assert residual == pytest.approx(CLEAN - plotted, abs=0.01)

    widget.fit_button.click()  # K is held at a wrong value
    assert widget.error_codes and get_problems(widget)
    assert widget.parameters.values["K"] == 3
    widget.parameters.checkboxes["K"].value = True
    widget.fit_button.click()
    assert widget.parameters.values == pytest.approx({"K": 2, "T": 1.5}, rel=1e-3)
    assert "95 % interval" in widget.table and not get_problems(widget)
    widget.reset_button.click()
    assert widget.parameters.values == {"K": 2, "T": 1} and not widget.table


def test_a_fit_may_end_beyond_a_slider():
    recording = tk.add_noise(tk.simulate(LAG, TIME, "y", {"K": 9}), std=1e-3, seed=0)
    widget = views.TransientExplorer(LAG, recording)
    widget.fit_button.click()
    assert widget.parameters.sliders["K"].value == pytest.approx(9, rel=1e-3)


def test_every_controller_value_has_a_slider_and_the_event_moves_the_measurement(grid):
    widget = views.TransientExplorer(grid)
    expected = {k for k in grid.parameters if k.startswith(("SM1.avr", "SM1.gov", "event1"))}
    assert set(widget.parameters.sliders) == expected
    before = np.ptp(get_lines(widget, 0)["measured"][1])
    widget.parameters.sliders["event1.mw"].value = 30
    assert np.ptp(get_lines(widget, 0)["measured"][1]) == pytest.approx(2 * before, rel=0.1)
    assert abs(get_lines(widget, 1)["measured − model"][1]).max() < 5 * 0.0063


def test_the_perturbation_of_a_gain_has_a_closed_form():
    widget = views.PerturbationExplorer(LAG, parameters=["K"], snr_db=40)
    noise = CLEAN.mean() / 100
    widget.alpha.value, widget.c.value = 50, 2.0
    assert get_lines(widget, 0)["d"][1] == pytest.approx(CLEAN / 2)
    assert get_lines(widget, 0)["±C·σn"][1, 0] == pytest.approx(2 * noise)
    percent, curve = get_lines(widget, 1)["nFIM"]
    exact = (JACOBIAN[0] @ JACOBIAN[0] / noise**2 * percent / 100) ** 2
    assert get_lines(widget, 1)["(F·Δ/2)²"][1] == pytest.approx(exact)
    assert curve[-3:] == pytest.approx(exact[-3:], rel=0.01)
    widget.choose_button.click()
    assert widget.alpha.value == pytest.approx(100 * 2 * noise / CLEAN.std(), rel=3e-3)
    assert widget.messages[0][0] is True
    widget.snr.value = 20
    assert widget.messages[0][0] is None
    assert get_lines(widget, 1)["(F·Δ/2)²"][1] == pytest.approx(exact / 1e4)


def test_the_information_matches_the_analytic_fisher_matrix():
    widget = views.InformationExplorer(LAG, signals=["offset", "y"], snr_db=40)
    relative = JACOBIAN * [[2], [1.5]] / (CLEAN.mean() / 100) / 100
    information = relative @ relative.T  # for errors in %
    assert list(widget.results) == ["y", "offset"]  # the offset only raises the noise
    outline = get_lines(widget, 0)["y"]
    distance = np.einsum("in,ij,jn->n", outline, information, outline)
    assert distance == pytest.approx(5.9915, rel=1e-4)  # χ² of 2 degrees of freedom, at 95 %
    ends, errors = get_lines(widget, 1)["T"]
    early = relative[:, ends[9] >= TIME]
    assert errors[9] == pytest.approx(np.linalg.inv(early @ early.T)[1, 1] ** 0.5, rel=1e-5)

    before = widget.results["y"]["std"].values
    widget.sample_rate.value, widget.snr.value = 200, 60
    assert widget.results["y"]["std"].values == pytest.approx(before / 20, rel=0.01)
    widget.window.value = (0, 2)
    widget.signals["y"].value = widget.parameters.checkboxes["K"].value = False
    assert list(widget.results) == ["offset"] and list(get_lines(widget, 1)) == ["T"]
    assert get_lines(widget, 1)["T"][0, -1] == pytest.approx(1.995)


def test_a_null_direction_is_named(grid):
    widget = views.InformationExplorer(grid)
    widget.parameters.checkboxes["SM1.gov.Kg"].value = True
    assert (
        ErrorCode.UNIDENTIFIABLE in widget.error_codes
        and "Kg" in get_problems(widget)
        and "∞" in widget.table
    )


def test_the_likelihood_of_a_gain_is_its_parabola():
    widget = views.LikelihoodExplorer(LAG, parameters=["K"], std={"y": 0.5})
    values, height = get_lines(widget, 1)["log-likelihood"]
    assert height == pytest.approx(get_lines(widget, 1)["parabola from F"][1], abs=1e-3, rel=1e-5)
    assert -2 * np.polyfit(values, height, 2)[0] == pytest.approx(JACOBIAN[0] @ JACOBIAN[0] / 0.25)


@pytest.mark.parametrize("name", ["TransientExplorer", "InformationExplorer"])
def test_an_unstable_setting_is_flagged_and_a_late_event_is_not(name, grid):
    widget = getattr(views, name)(grid, window=(0, 25))
    widget.parameters.sliders["event1.at"].value = 10
    assert ErrorCode.DIVERGED not in widget.error_codes
    widget = getattr(views, name)(grid)
    widget.parameters.sliders["SM1.gov.delta"].value = 0.1
    assert ErrorCode.DIVERGED in widget.error_codes


@pytest.mark.parametrize(
    ("failure", "expected"),
    [
        (lambda: {}["<b>gain</b>"], "KeyError in <lambda>"),
        (lambda: 1 / 0, "ZeroDivisionError"),
        (lambda: np.nan, "diverged"),
    ],
)
def test_a_failure_is_reported_and_leaves_no_stale_curve(failure, expected):
    model = tk.FunctionModel(lambda p, t: {"y": t + (failure() if p["a"] > 1 else 0)}, {"a": 1.0})
    widget = views.TransientExplorer(model)
    widget.parameters.sliders["a"].value = 2
    assert expected in get_problems(widget)
    assert "<b>gain" not in widget.controls.children[-1].value
    assert all(
        np.isnan(line[1]).all() for k, line in get_lines(widget, 0).items() if k != "measured"
    )
    LivePlots(widget.plot_layouts, widget.plots).update(widget.plots)
    widget.reset_button.click()
    assert not get_problems(widget) and np.isfinite(get_lines(widget, 0)["model"]).all()


def test_impossible_settings_are_reported():
    widget = views.InformationExplorer(LAG)
    widget.window.value = (3, 3)
    assert widget.error_codes == {ErrorCode.INSUFFICIENT_DATA}
    for box in widget.signals.values():
        box.value = False
    assert widget.error_codes == {ErrorCode.MISSING_VALUE}
    widget = views.PerturbationExplorer(LAG, parameters=["T"])
    widget.alpha.value = 900
    assert ErrorCode.OUT_OF_RANGE in widget.error_codes
    wave = tk.FunctionModel(lambda p, t: {"y": p["a"] * np.sin(2 * np.pi * t)}, {"a": 1.0})
    assert "'y'" in get_problems(views.TransientExplorer(wave))
    assert not get_problems(views.TransientExplorer(wave, std={"y": 0.1}))


def test_a_trust_warning_is_shown_even_where_warnings_are_ignored():
    widget = views.PerturbationExplorer(LAG, parameters=["T"], std={"y": 100})
    with warnings.catch_warnings(action="ignore"):
        widget.choose_button.click()
    assert widget.error_codes and get_problems(widget)


@pytest.mark.parametrize(
    ("arguments", "code", "value"),
    [
        ({"model": tk.ieee9()}, ErrorCode.INVALID_TYPE, "Case"),
        ({"parameters": ["k"]}, ErrorCode.UNKNOWN_NAME, "'K'"),
        ({"window": (5, 1)}, ErrorCode.INSUFFICIENT_DATA, "5"),
        ({"window": 5}, ErrorCode.SHAPE_MISMATCH, "window"),
        ({"sample_rate": 1e9}, ErrorCode.LIMIT_EXCEEDED, "2,000,000"),
        ({"std": 0.1}, ErrorCode.INVALID_TYPE, "std"),
        ({"std": {"z": 0.1}}, ErrorCode.UNKNOWN_NAME, "'z'"),
        ({"recording": ["K"]}, ErrorCode.INVALID_TYPE, "recording"),
        ({"recording": RECORDING, "snr_db": 40}, ErrorCode.CONFLICTING_VALUES, "snr_db"),
        ({"recording": RECORDING, "signals": ["offset"]}, ErrorCode.UNKNOWN_NAME, "'offset'"),
    ],
)
def test_bad_arguments_are_refused(arguments, code, value):
    with assert_error(code, value):
        views.TransientExplorer(**({"model": LAG} | arguments))


def test_a_start_value_beyond_its_limits_is_refused():
    with pytest.raises(tk.InputError, match="-1"):
        views.TransientExplorer(LAG, parameters={"T": -1})


def test_a_double_click_fits_once_and_keeps_the_table():
    widget = views.TransientExplorer(LAG, parameters={"T": 1.0})
    widget.fit_button.click()
    result, slider = widget.result, widget.parameters.sliders["T"]
    widget.fit_button.click()
    slider.value = np.nextafter(slider.value, 2)  # the browser's echo, with its round-off
    assert widget.result is result and widget.table


def test_the_snr_slider_is_enabled_only_where_it_sets_the_noise():
    transient = views.TransientExplorer(LAG, std={"y": 0.1})
    assert transient.snr.disabled
    transient.signal.value = "offset"
    assert not transient.snr.disabled
    information = views.InformationExplorer(LAG, std={"y": 0.1})
    assert not information.snr.disabled
    information.signals["offset"].value = False
    assert information.snr.disabled
    assert views.LikelihoodExplorer(LAG, std={"y": 0.1}).snr.disabled
    assert views.PerturbationExplorer(LAG, RECORDING).snr.layout.display == "none"


@pytest.mark.parametrize("signals", [["y", "offset"], ["offset", "y"]])
def test_signals_are_ranked_over_the_identifiable_directions_in_any_order(signals):
    def compute_signals(p, t):  # only the product K·G is identifiable
        return compute_lag({"K": p["K"] * p["G"], "T": p["T"]}, t)

    model = tk.FunctionModel(compute_signals, {"K": 2.0, "G": 1.0, "T": 1.5})
    widget = views.InformationExplorer(model, parameters=["K", "G"], signals=signals)
    assert list(widget.results) == ["y", "offset"]  # the offset only raises the noise


def test_a_long_record_is_downsampled_without_losing_its_peak():
    recording = tk.simulate(LAG, np.linspace(0, 10, 300_000), "y")
    recording["y"][123_457] = 50
    plotted = get_lines(views.TransientExplorer(LAG, recording), 0)["measured"][1]
    assert len(plotted) < 1000 and plotted.max() == 50


def test_runs_are_cached_within_a_budget(monkeypatch):
    calls = []
    model = tk.FunctionModel(lambda p, t: calls.append(p["K"]) or compute_lag(p, t), LAG.parameters)
    monkeypatch.setattr(scenario, "_MAX_CACHED_VALUE_COUNT", 2 * 2 * len(TIME))
    cached_model = scenario.CachedModel(model, ["y", "offset"])
    for gain, signal in [(1, "y"), (2, "y"), (1, "offset"), (3, "y"), (1, "y"), (2, "offset")]:
        values = tk.simulate(cached_model, TIME, signal, {"K": gain})[signal].values
        assert values == pytest.approx(compute_lag({"K": gain, "T": 1.5}, TIME)[signal])
    assert calls == [1, 2, 3, 2]
