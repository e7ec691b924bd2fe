"""The explorer's widgets on an inverter plant."""

import numpy as np
import pytest

import toolkit as tk
from tests.grid.inverters.plants import build_small_grid_case
from tests.views.test_widgets import WIDGET_NAMES, get_lines, get_problems
from toolkit import views
from toolkit.io.yaml import read_yaml
from toolkit.studies.paths import get_bundled_directory


@pytest.fixture(scope="module")
def played_in():
    return tk.Calibration(**read_yaml(get_bundled_directory("params") / "solar_plant.yaml")).trials[
        0
    ]


@pytest.mark.parametrize("name", WIDGET_NAMES)
def test_a_plant_or_its_recording_takes_one_line(name, played_in):
    model = tk.GridModel(build_small_grid_case(), [tk.ReferenceStep("G1", 0.02, 1.0)])
    widget_class = getattr(views, name)
    for widget in (
        widget_class(model, window=(0, 5)),
        widget_class(played_in.model, played_in.data),
    ):
        assert not get_problems(widget) or widget.scenario.recording is not None
        assert list(widget.scenario.start_values) == ["G1.ppc.Kp", "G1.ppc.Ki", "G1.ppc.Kc"]
        assert {"G1.inv.Kqv", "G1.inv.Vdip"} < set(widget.scenario.slider_names)
        assert "G1.inv.PQFlag" not in widget.scenario.slider_names
        for index in range(2):
            plotted = get_lines(widget, index).values()
            assert all(np.isfinite(line).all(axis=0).sum() > 1 for line in plotted)
