"""A study notebook takes a CommandModel from a params file."""

import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from scipy import signal

PARAMS = Path(__file__).parents[2] / "params" / "ngspice.yaml"


def compute_voltage(K, TE):
    """The example's loop, from its transfer function. The reference rises around 0.2005 s."""
    time = np.linspace(0, 3, 6001)
    loop = ([K], [6 * TE, 6 + TE, 1 + K])
    return 1 + signal.lsim(loop, np.interp(time, [0.2, 0.201], [0, 0.05]), time)[1][:-1:20]


@pytest.mark.skipif(not shutil.which("ngspice"), reason="ngspice is not installed")
@pytest.mark.slow
def test_a_study_runs_through_ngspice(tmp_path):
    run = [
        "run",
        "single_parameter_study",
        "-f",
        PARAMS,
        "-p",
        "realizations",
        "2",
        "-p",
        "workers",
        "1",
        "-o",
        "out",
    ]
    main = [sys.executable, "-c", "import sys, toolkit.cli; sys.exit(toolkit.cli.main())"]
    subprocess.run([*main, *run], cwd=tmp_path, check=True)
    results = xr.load_dataset(tmp_path / "out" / "single_parameter_study" / "results.nc")
    truth = {"K": 40, "TE": 0.2}
    clean = compute_voltage(**truth)
    for name, value in truth.items():
        sensitivity = (compute_voltage(**truth | {name: 1.0001 * value}) - clean) / (1e-4 * value)
        bound = (clean.mean() / 1000) ** 2 / (sensitivity @ sensitivity)
        row = results.sel(parameter=name)
        assert row.crlb.item() == pytest.approx(bound, rel=0.02)
        assert (abs(row.estimate - value) < 4 * np.sqrt(bound)).all()
