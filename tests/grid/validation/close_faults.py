"""Close faults against OpenIPSL and Dynawo, shared by the tests and the benchmarks."""

import numpy as np
import xarray as xr

import toolkit as tk
from tests.grid.validation import peers

OPENIPSL = ["esst4b", "gensae", "hygov", "ieeeg1", "ieeet1", "scrx"]


def _read_trace(directory, switchings):
    """Return the times and the signals, without the samples at the `switchings`."""
    names = (directory / "trace.csv").read_text(encoding="utf-8").splitlines()[0].split(",")
    table = np.loadtxt(directory / "trace.csv", delimiter=",", skiprows=1)
    table = table[abs(table[:, :1] - switchings).min(axis=1) > 1e-4]
    return table[:, 0], dict(zip(names[1:], table.T[1:], strict=True))


def compare_with_openipsl(reference, name, shares=(0, 1, 0)):
    """Return each signal's error in a bolted fault. The load's P has these ZIP `shares`."""
    directory = reference / "traces" / f"openipsl_{name}"
    time, expected = _read_trace(directory, [2, 2.15])
    case = peers.read_psse_quietly(directory / "case.raw", directory / "plant.dyr")
    fault = tk.Fault(4, at=2, duration=0.15, r=1e-6)
    actual = peers.simulate_signals(
        case.with_zip_loads(shares, (1, 0, 0)), [fault], time, list(expected)
    )
    return {
        signal: peers.compute_range_error(actual[signal], trace)
        for signal, trace in expected.items()
    }


def compare_with_dynawo_battery(reference, step=0.001):
    """Return the errors of P and Q of a battery whose voltage dips to 0.55 pu for 0.5 s.

    The trace has samples inside the step in which the current leaves its limit, so it is short.
    """
    directory = reference / "traces" / "dynawo_battery"
    time, expected = _read_trace(directory, [1, 1.5])
    stamps = {"time": [0, 1, 1, 1.5, 1.5, time[-1]]}
    size = xr.DataArray([1, 1, 0.55, 0.55, 1, 1], stamps)
    case = tk.read_plant(directory / "plant.yaml")
    model = tk.PlayInModel(case, "G1", v=size, angle=0 * size, p0=3, q0=0, bus=3, step=step)
    actual = tk.simulate(model, time, list(expected))
    return {
        signal: peers.compute_range_error(actual[signal].values, trace)
        for signal, trace in expected.items()
    }
