import holoviews as hv
import numpy as np
import pytest

import toolkit as tk
from tests.estimation import linear
from toolkit import views

pytestmark = pytest.mark.filterwarnings("ignore::toolkit.TrustWarning")


def test_the_ellipse_holds_its_share_of_the_dots_and_an_open_direction_has_none():
    views.setup()
    model = tk.FunctionModel(linear.evaluate_line, linear.TRUTH | {"idle": 1.0})
    start = {"a": 5.0, "b": -0.3, "idle": 1.0}
    result = tk.sample(model, linear.make_recordings(), start, {"idle": (0, 2)}, progress=False)
    layout = views.plot_pairs(result)
    hv.render(layout)
    points, outline = (
        layer.array() - result["estimate"].values[:2] for layer in layout[1, 0].values()
    )
    form = np.linalg.inv(np.cov(outline[:-1].T, bias=True) * 2)  # 1 on the ellipse
    assert np.mean(np.einsum("ni,ij,nj->n", points, form, points) < 1) == pytest.approx(
        0.9, abs=0.04
    )
    assert len(layout[2, 0]) == 1


def test_a_label_and_a_reason_stay_text():
    def raise_error(p, t):
        raise KeyError("<i>")

    candidates = {"<b>": (linear.MODEL, {}), "other": (tk.FunctionModel(raise_error, {"k": 1}), {})}
    page = views.structure_table(tk.compare(candidates, linear.make_recordings())).data
    assert "&lt;b&gt;" in page and "failed: KeyError('&lt;i&gt;')" in page and "only noise" in page


def test_a_right_model_has_a_table_and_a_plot_of_suspects():
    views.setup()
    result = tk.suspects(linear.MODEL, linear.make_recordings(), "*")
    assert "no parameter is suspect" in views.suspects_table(result).data
    assert [layer.label for layer in views.plot_suspects(result)] == ["not needed"]
