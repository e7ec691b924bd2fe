"""A step of the 9-bus case at 50 µs, against DPsim, in CPU time on one core."""

import os
import time
from unittest import mock

import numpy as np
from threadpoolctl import threadpool_limits

from toolkit.grid.events import LoadStep
from toolkit.grid.model import GridModel
from toolkit.grid.ninebus import ieee9
from toolkit.grid.powerflow import power_flow

STEP = 50e-6
SECONDS = 10
SIGNALS = ["SM1.speed", "SM1.p", "SM1.v", "SM1.q"]
TURNS = 3


def measure_toolkit_step(model, runs):
    """Return the CPU seconds for a step of one trajectory, with the start and the meters."""
    samples = np.arange(0, SECONDS, 0.02)
    start = time.process_time()
    values = model.run(samples, SIGNALS, {"SM1.avr.K": np.linspace(20, 30, runs)}).values
    spent = time.process_time() - start
    if not np.isfinite(values).all():
        raise RuntimeError("The EMT engine diverged.")
    return spent / (SECONDS / STEP) / runs


def measure_dpsim_step(case):
    """Return DPsim's CPU seconds for a step, and how far its voltages end from the power flow."""
    from benchmarks.dpsim_peer import simulate

    flow = power_flow(case)
    short, long = 0.01, 1.01  # the difference leaves out DPsim's set-up
    set_up, _ = simulate(case, flow, short, STEP)
    spent, volts = simulate(case, flow, long, STEP)
    error = abs(volts - (flow.voltage * np.exp(2j * np.pi * case.frequency * long)).real).max()
    if not error < 0.03:  # a step turns the waves by 0.02 rad
        raise RuntimeError(f"DPsim left the steady state: its voltages are {volts} pu.")
    return (spent - set_up) / ((long - short) / STEP), error


def measure():
    case = ieee9()
    model = GridModel(case, [LoadStep(6, 15, at=1.0)], engine="emt", step=STEP)
    runs = 2 * model.lanes
    with mock.patch.dict(os.environ, NFIM_CORES="1"), threadpool_limits(1):
        turns = [
            (
                measure_toolkit_step(model, 1),
                measure_toolkit_step(model, runs),
                *measure_dpsim_step(case),
            )
            for _ in range(TURNS)
        ]
    single, batch, peer, error = np.min(turns, axis=0)
    yield "DPsim, a step", f"{peer * 1e6:.1f} µs, voltages within {error:.0e} pu of the power flow"
    yield "One trajectory, a step", f"{single * 1e6:.2f} µs, {peer / single:.0f} times faster"
    yield f"Each of {runs} trajectories", f"{batch * 1e6:.3f} µs, {peer / batch:.0f} times faster"
