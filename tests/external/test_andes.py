"""The case and the script of the notebook andes_black_box, with ANDES as another program.

tests/test_notebooks.py checks the values that the notebook identifies.
"""

import importlib.util
from pathlib import Path

import numpy as np
import pytest

import toolkit as tk
from toolkit.external.command import CommandModel


@pytest.mark.skipif(not importlib.util.find_spec("andes"), reason="ANDES is not installed")
@pytest.mark.slow
def test_the_template_sets_the_exciter_in_andes(tmp_path):
    truth, start = {"K": 80.0, "TE": 0.1}, {"K": 72.0, "TE": 0.11}
    model = CommandModel(
        ["@{python}@", "andes_run.py", "andes_case.json.in", "out.csv"],
        template="andes_case.json.in",
        parameters=start,
        output="out.csv",
        signals=["v", "efd"],
        folder=Path(__file__).parents[2] / "notebooks" / "data",
        cache=tmp_path,
        precision=4e-5,  # as the notebook measures it; this saves six starts of ANDES
    )
    clean = tk.simulate(model, np.linspace(0, 3, 151), ["v", "efd"], truth)
    # One step after Vref rises by 0.02, Efd has risen by about K·(TA/TB)·0.02·(1 − exp(−t/TE)).
    rise = clean.efd[11] - clean.efd[0]
    assert rise == pytest.approx(80 * 0.2 * 0.02 * (1 - np.exp(-0.02 / 0.1)), rel=0.02)
