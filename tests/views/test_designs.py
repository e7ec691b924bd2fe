"""The views of a selection of signals and of an optimised input."""

from xml.etree import ElementTree

import numpy as np
import pytest

import toolkit as tk
from tests.analysis.test_input_design import NOISE_STD, TIME, build_lag
from tests.assertions import assert_error
from toolkit import views

pytestmark = pytest.mark.slow


def test_the_widget_marks_and_lists_what_select_signals_chooses(ninebus):
    question = ninebus, np.arange(0, 5, 0.1), {"SM1.avr.K": 20}, {"bus*.v": 1e-4, "SM1.q": 0.1}
    widget = views.PlacementExplorer(*question, count=1)
    uncertain = widget.selection["D"].item()
    widget.exact.value, widget.count.value = True, 2
    expected = tk.select_signals(*question, count=2, uncertainty=0)
    np.testing.assert_array_equal(widget.selection["D"], expected["D"])
    assert expected["D"][0] < uncertain / 5
    frame = views.build_selection_table(expected).frame
    np.testing.assert_allclose(frame["D (%)"], 100 * expected["D"])
    texts = list(ElementTree.fromstring(views.plot_selection(expected).data).itertext())
    assert any(f"−{100 * expected['gain'][1].item():.0f} %" in text for text in texts)
    assert "load step" not in texts


@pytest.mark.filterwarnings("error::toolkit.TrustWarning")
def test_an_input_is_drawn_beside_the_step_with_its_limiting_values():
    design = tk.optimize_input(build_lag, TIME, {"T": 1}, NOISE_STD, max_size=1, steady_until=2)
    step, optimum = views.build_figure(views.plot_input(design)).axes[0].lines
    np.testing.assert_allclose(step.get_ydata(), design["step_size"].item() * (TIME > 2))
    np.testing.assert_allclose(optimum.get_ydata(), design["input"])
    frame = views.build_limiting_values_table(design).frame
    assert frame.loc["K"].tolist() == pytest.approx([20, 100 * design["gain_if_exact"].item()])
    with assert_error("shape_mismatch"):
        views.build_limiting_values_table(design.expand_dims(design=2))


def test_a_selection_of_another_model_is_not_drawn_on_the_nine_bus_diagram():
    model = tk.FunctionModel(lambda p, t: {"bus5.v": p["k"] * t}, {"k": 1.0})
    selection = tk.select_signals(model, [0, 1, 2], {"k": 1}, {"bus5.v": 0.01}, 1)
    with assert_error("unsupported"):
        views.plot_selection(selection)
