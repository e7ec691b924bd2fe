"""Each stabiliser against its transfer function and its limits, derived analytically."""

import numpy as np
import pytest
from scipy import signal

import toolkit as tk
from tests.assertions import assert_error
from tests.grid.devices.rig import Probe, build_plant, s, to_coefficients
from toolkit.errors import ErrorCode


def simulate_stabiliser(model="IEEEST", **values):
    case = build_plant(model, x=0.3, inertia=4, **values).with_machine("G1", avr=Probe())
    model = tk.GridModel(case, [tk.LoadStep(1, 20, 0.0)], step=0.002)
    time = np.linspace(1e-6, 4, 4001)
    result = tk.simulate(
        model, np.r_[0, time], ["G1.omega", "G1.p", "G1.v", "G1.efd", "bus1.angle"]
    )
    return time, {
        name.split(".")[1]: trace.values[1:] - trace.values[0] for name, trace in result.items()
    }


PHASE = 0.1 * (1 + 0.15 * s) ** 2, (1 + 0.03 * s) ** 2 * (1 + 10 * s)


@pytest.mark.parametrize(
    ("values", "numerator", "denominator"),
    [
        ({"mode": 1}, 10 * s, 1),
        ({"mode": 3, "T5": 0}, 1, 1),
        ({"mode": 4, "A1": 0.1, "A5": 0.3}, 10 * s * (1 + 0.3 * s), 1 + 0.1 * s),
        (
            {"mode": 5, "A1": 0.1, "A3": 0.2, "A6": 0.01},
            10 * s * (1 + 0.01 * s**2),
            (1 + 0.1 * s) * (1 + 0.2 * s),
        ),
        (
            {"mode": 1, "A1": 0.1, "A2": 0.02, "A3": 0.2, "A4": 0.01, "A5": 0.3, "A6": 0.03},
            10 * s * (1 + 0.3 * s + 0.03 * s**2),
            (1 + 0.1 * s + 0.02 * s**2) * (1 + 0.2 * s + 0.01 * s**2),
        ),
    ],
)
def test_stabiliser_filters_its_input(values, numerator, denominator):
    time, change = simulate_stabiliser(Ks=0.1, Lsmax=9, Lsmin=-9, **values)
    inputs = {1: change["omega"], 3: change["p"] / 100, 4: -change["p"] / 100, 5: change["v"]}
    transfer = to_coefficients(PHASE[0] * numerator, PHASE[1] * denominator)
    expected = signal.lsim(transfer, inputs[values["mode"]], time - time[0])[1]
    assert abs(change["efd"] - expected).max() < 3e-3 * np.ptp(expected)


def test_stabiliser_is_cut_outside_its_band_of_voltage():
    assert np.ptp(simulate_stabiliser(Vcl=0.5, Vcu=1.5)[1]["efd"]) > 0.01
    assert np.ptp(simulate_stabiliser(Vcl=1.2)[1]["efd"]) < 1e-12
    assert np.ptp(simulate_stabiliser(Vcu=0.8)[1]["efd"]) < 1e-12


def test_stabiliser_refuses_what_it_cannot_model():
    with assert_error(ErrorCode.UNSUPPORTED, "mode = 6"):
        build_plant("IEEEST", mode=6)
    with assert_error(ErrorCode.NO_STEADY_STATE, "G1.pss", "filter"):
        tk.GridModel(build_plant("IEEEST", A1=0.1, A6=0.1))


def build_lead_lag(first, second):
    return 1 + first * s, 1 + second * s


def build_washout(time):
    return time * s, 1 + time * s


def apply_filters(time, wave, *blocks):
    """Return `wave` after `blocks`, each a numerator and a denominator."""
    product = [np.prod([block[k] * s**0 for block in blocks]) for k in range(2)]
    return signal.lsim(to_coefficients(*product), wave, time - time[0])[1]


def is_close(actual, expected):
    return abs(actual - expected).max() < 3e-3 * np.ptp(expected)


SHAPE = [build_lead_lag(0.15, 0.03)] * 2


@pytest.mark.parametrize(
    ("model", "values", "m", "n"),
    [("PSS2A", {}, 5, 1), ("PSS2A", {}, 2, 2), ("PSS2B", {"T10": 0.2, "T11": 0.05}, 0, 0)],
)
def test_integral_of_accelerating_power(model, values, m, n):
    values = values | {"T6": 0.02, "Tw4": 5, "Ks3": 0.8, "Ks1": 2, "Vstmax": 9, "Vstmin": -9}
    time, change = simulate_stabiliser(model, M=m, N=n, **values)
    speed = [build_washout(2), build_washout(2), build_lead_lag(0, 0.02)]
    power = [build_washout(2), build_washout(5), (0.2, 1 + 2 * s)]
    ramp = (1 + 0.5 * s) ** n, (1 + 0.1 * s) ** (m * n)
    rest = [(2, 1), *SHAPE, build_lead_lag(values.get("T10", 0), values.get("T11", 0))]
    expected = apply_filters(time, change["omega"], *speed, ramp, *rest)
    expected += apply_filters(
        time, change["p"] / 100, *power, (0.8 * ramp[0] - ramp[1], ramp[1]), *rest
    )
    assert is_close(change["efd"], expected)


def test_input_limits_hold_the_inputs_themselves():
    values = {"mode1": 3, "mode2": 0, "N": 0, "Ks1": 0.01, "Vs1max": 0.65, "Vs1min": 0.55}
    time, change = simulate_stabiliser("PSS2B", **values)
    assert abs(change["p"]).max() > 8
    held = np.clip(change["p"] / 100, -0.05, 0.05)
    assert is_close(
        change["efd"],
        apply_filters(time, held, (0.01, 1), build_washout(2), build_washout(2), *SHAPE),
    )


def test_stabilisers_on_speed_and_on_power_with_their_limits():
    time, change = simulate_stabiliser("STAB1", Hlim=0.01, T2=0.3, T4=0.05)
    expected = apply_filters(
        time, change["omega"], (5, 1), build_washout(10), SHAPE[0], build_lead_lag(0.3, 0.05)
    )
    assert abs(expected).max() > 0.02 and is_close(change["efd"], np.clip(expected, -0.01, 0.01))
    time, change = simulate_stabiliser("STAB2A", K2=0.9, K5=1.2, Hlim=0.015)
    paths = -(0.9**3) * 1.2**2 * (2 + 0.3 * (1 + 2 * s)), (1 + 2 * s) * (1 + 0.02 * s) ** 2
    expected = apply_filters(time, change["p"] / 100, *[build_washout(4.5)] * 3, paths)
    assert abs(expected).max() > 0.02 and is_close(change["efd"], np.clip(expected, -0.015, 0.015))


def test_sum_of_bus_frequency_and_voltage():
    values = {"mode1": 2, "mode2": 5, "K1": 2, "K2": 0.3, "T1": 0.05, "T2": 0.1, "Lsmin": -9}
    time, change = simulate_stabiliser("ST2CUT", Lsmax=9, T9=0.1, T10=0.2, **values)
    rest = [build_washout(10), *SHAPE, build_lead_lag(0.1, 0.2)]
    meter = s / (2 * np.pi * 50), 1 + s / 30
    expected = apply_filters(time, np.radians(change["angle"]), meter, (2, 1 + 0.05 * s), *rest)
    expected += apply_filters(time, change["v"], (0.3, 1 + 0.1 * s), *rest)
    assert is_close(change["efd"], expected)


def test_output_is_cut_by_a_change_of_voltage():
    change = simulate_stabiliser("ST2CUT", Vcu=0.002)[1]
    cut = change["v"] > 0.004
    assert cut.sum() > 100 and abs(change["efd"][cut]).max() < 1e-3 * abs(change["efd"]).max()
