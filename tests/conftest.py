import os
import shutil
import tempfile
from pathlib import Path

import numpy as np
import pytest

import toolkit as tk


def pytest_configure(config):
    """Redirect the caches and Jupyter's files to a temporary directory. Workers inherit this."""
    os.environ["OPENBLAS_NUM_THREADS"] = "1"  # each core already runs a worker
    if not hasattr(config, "workerinput"):
        scratch = Path(tempfile.mkdtemp(prefix="nfim-tests-"))
        config.add_cleanup(lambda: shutil.rmtree(scratch, ignore_errors=True))
        for name in ("NFIM_CACHE", "JUPYTER_DATA_DIR", "IPYTHONDIR", "NFIM_TEST_RUNS"):
            os.environ[name] = str(scratch / name.lower())


@pytest.fixture(scope="session")
def reference():
    """The directory of other people's data. docs/validation/simulators.md names the sources."""
    directory = os.environ.get("NFIM_REFERENCE_DATA")
    if not directory:
        pytest.skip("set NFIM_REFERENCE_DATA to the directory of reference data")
    return Path(directory)


@pytest.fixture(scope="session")
def ninebus():
    """The paper's model."""
    return tk.GridModel(tk.ieee9(), [tk.LoadStep(bus=6, mw=15, at=1.0)])


@pytest.fixture(scope="session")
def pmu(ninebus):
    """Its speed and active power at 50 samples a second, without noise."""
    return tk.simulate(ninebus, np.arange(0, 90, 0.02), ["SM1.speed", "SM1.p"])
