"""What staged tests of a plant need: an open breaker, recorded references and more inputs."""

import pickle

import numpy as np
import pytest
from scipy import signal

import toolkit as tk
from tests.assertions import assert_error
from tests.grid.phasor.kernels import get_kernel
from toolkit.errors import ErrorCode
from toolkit.grid.devices.base import Compensator

TIME = np.arange(0, 8, 0.02)
GEN = tk.GENROU(H=4, Xd=1.8, Xdp=0.3, Xdpp=0.22, Xl=0.15, Td0p=7, Td0pp=0.04)
AVR = tk.SEXS(K=50, Ta=1.5, Tb=10, Te=0.05, Emin=-9, Emax=9)


def build_plant(p=0.0, q=0.0, **devices):
    terminal = {"p": p, "q": q, "v": 1.0}
    content = {"mva": 100, "kv": 20, "frequency": 60, "terminal": terminal, "line": {"x": 0.2}}
    case = tk.read_plant(content | {"gen": {"model": "GENROU"}})
    return case.with_machine("G1", **({"gen": GEN} | devices))


def compute_open_circuit_response(reference, time):
    """Return V and Ifd for a change of Vref, from the field's and the damper's equations."""
    fraction, k = 0.07 / 0.15, 1.5 * 0.08 / 0.15**2
    s = np.poly1d([1, 0])
    flux, current = 1 + fraction * 0.04 * s, 1 + (1 + k) * 0.04 * s
    field, avr = current + 7 * s * (1 + 0.04 * s), 50 * (1 + 1.5 * s)
    closed = field * (1 + 10 * s) * (1 + 0.05 * s) + avr * flux
    return [signal.lsim(((avr * top).c, closed.c), reference, time)[1] for top in (flux, current)]


@pytest.mark.parametrize("engine", ["phasor", "emt"])
def test_an_offline_machine_follows_the_open_circuit_transfer_function(engine):
    case = build_plant(80, 20, avr=AVR).offline("G1", v=0.9)
    model = tk.GridModel(case, [tk.ReferenceStep("G1", 0.03, 0.0)], engine)
    run = tk.simulate(model, TIME[:100], ["G1.v", "G1.ifd", "G1.p", "G1.q"])
    v, ifd = compute_open_circuit_response(np.full(100, 0.03), TIME[:100])
    tolerance = 1e-6 if engine == "phasor" else 2e-4
    np.testing.assert_allclose(run["G1.v"], 0.9 + v, atol=tolerance)
    np.testing.assert_allclose(run["G1.ifd"], 0.9 + ifd, atol=2 * tolerance)
    np.testing.assert_allclose([run["G1.p"], run["G1.q"]], 0, atol=1e-8)


def test_any_machine_of_a_network_can_be_taken_offline():
    model = tk.GridModel(tk.ieee9().offline("SM2"), [tk.ReferenceStep("SM2", 0.01, 1, "speed")])
    run = tk.simulate(model, [0, 900], ["SM2.v", "SM2.omega"])
    assert run["SM2.v"][0] == pytest.approx(1)
    gain = 1.5 / 0.04  # against the damping of 0.5
    assert run["SM2.omega"][1] - 1 == pytest.approx(0.01 * gain / (gain + 0.5), rel=1e-3)
    with assert_error(ErrorCode.OUT_OF_RANGE, "18"):
        tk.ieee9().offline("SM2", v=18)


def test_a_rejection_of_reactive_power_decays_as_the_closed_form():
    model = tk.GridModel(build_plant(q=-30), [tk.GeneratorTrip("G1", 0.0)])
    run = tk.simulate(model, np.r_[0, 1e-6, 0.5, 3, 200], ["G1.v", "G1.ifd", "G1.efd", "G1.q"])
    v, efd = run["G1.v"].values, 1 - 1.8 * 0.3
    np.testing.assert_allclose(v[[0, 1, 4]], [1, 1 - 0.22 * 0.3, efd], atol=1e-5)
    slow = np.roots([7 * 0.04, 7 + 0.04 * (1 + 1.5 * 0.08 / 0.15**2), 1]).max()
    assert np.log((v[3] - efd) / (v[2] - efd)) / 2.5 == pytest.approx(slow, rel=1e-4)
    np.testing.assert_allclose(run["G1.efd"], efd)
    jump = 1.5 * 0.07 / 0.15 * 0.3  # the field keeps its flux as the stator's current goes
    np.testing.assert_allclose(run["G1.ifd"][[0, 1, 4]], [efd, efd + jump, efd], atol=1e-4)
    np.testing.assert_allclose(run["G1.q"][1:], 0, atol=1e-9)


def test_a_recorded_reference_is_followed_and_can_be_scaled_and_delayed():
    fine = np.arange(0, 8, 0.002)
    stamps = np.arange(0.5, 6, 0.04)
    volts = 100 + np.sin(3 * (stamps - 0.5)) * (stamps - 0.5)
    event = tk.RecordedReference("G1", stamps, volts, scale=0.002, name="vref")
    model = pickle.loads(pickle.dumps(tk.GridModel(build_plant(avr=AVR).offline("G1"), [event])))
    varied = {"vref.scale": [0.002, 0.004, 0.002], "vref.at": [0, 0, 0.1]}
    runs = tk.simulate(model, TIME, "G1.v", varied)["G1.v"].values
    for run, scale, delay in zip(runs, *varied.values(), strict=True):
        expected = compute_open_circuit_response(
            scale * np.interp(fine, stamps + delay, volts - 100), fine
        )[0]
        np.testing.assert_allclose(run - 1, expected[::10], atol=1e-7)
    other = tk.RecordedReference("G1", stamps, volts + (stamps > 3), scale=0.002, name="vref")
    assert tk.GridModel(model.case, [other]).fingerprint() != model.fingerprint()


def test_the_jumps_of_a_recorded_reference_are_steps():
    times, values = [0.5, 1.003, 1.003, 2, 4], [1.001, 1.001, 1.003, np.nan, 1.003]
    recorded = [tk.RecordedReference("SM1", times, values, "speed", level=1)]
    steps = [tk.ReferenceStep("SM1", x, at, "speed") for x, at in [(0.001, 0.5), (0.002, 1.003)]]
    actual, expected = (
        tk.simulate(tk.GridModel(tk.ieee9(), events), TIME, "SM1.pm")["SM1.pm"]
        for events in (recorded, steps)
    )
    np.testing.assert_allclose(actual, expected, atol=1e-8)


def test_a_recorded_reference_acts_beside_a_played_source():
    case, events = build_plant(80, 20, avr=AVR), [tk.RecordedReference("G1", [1, 2], [0, 0.02])]
    expected = tk.simulate(tk.GridModel(case, events), TIME, ["G1.q", "G1.v", "bus1.angle"])
    inputs = {"v": expected["G1.v"], "angle": expected["bus1.angle"], "p0": 80, "q0": 20}
    actual = tk.simulate(tk.PlayInModel(case, "G1", events=events, **inputs), TIME, "G1.q")["G1.q"]
    assert np.ptp(actual.values) > 3
    np.testing.assert_allclose(actual, expected["G1.q"], atol=1e-3)


@pytest.mark.parametrize(
    ("time", "values", "error"),
    [
        ([0, 1], [0], [ErrorCode.SHAPE_MISMATCH]),
        ([1, 0], [0, 0], [ErrorCode.INVALID_TIME, "SM1"]),
        ([0, 1], [1, np.nan], [ErrorCode.INVALID_TIME, "SM1"]),
        ([0, 1], ["a", "b"], [ErrorCode.INVALID_TYPE, "SM1"]),
        ([0, 1], [20, 20.6], [ErrorCode.IMPLAUSIBLE_VALUE, "0.6"]),
        ([0, 1], [0, 0.01], [ErrorCode.UNSUPPORTED, "event1"]),
    ],
)
def test_a_bad_recorded_reference(time, values, error):
    with assert_error(*error):
        tk.GridModel(tk.ieee9(), [tk.RecordedReference("SM1", time, values)], "emt")


class FrequencyProbe(tk.Governor):
    def equations(self, m, b):
        return m.pm0 + 1e-3 * (m.f - 1)


@pytest.mark.parametrize("engine", ["phasor", "emt"])
def test_controllers_see_the_bus_frequency_through_a_lag(engine):
    model = tk.GridModel(build_plant(80, gov=FrequencyProbe()), [tk.LoadStep(1, 20, 0.1)], engine)
    time = np.arange(0, 2, 0.001)
    run = tk.simulate(model, time, ["G1.pm", "bus1.angle"])
    seen = (run["G1.pm"].values - 80) / 0.1
    expected = signal.lsim(([1, 0], [1 / 30, 1]), run["bus1.angle"].values, time)[1] / (360 * 60)
    np.testing.assert_allclose(seen[500:], expected[500:], atol=0.01 * np.ptp(expected[500:]))


def test_the_frequency_has_a_state_only_where_it_is_read():
    assert len(get_kernel(tk.GridModel(build_plant(80))).integration.states) == 2 + 4 + 2
    assert (
        len(get_kernel(tk.GridModel(build_plant(80, gov=FrequencyProbe()))).integration.states)
        == 2 + 4 + 2 + 1
    )


class ReactiveDroop(Compensator):
    def equations(self, m, b):
        return np.hypot(m.vd - 0.1 * m.iq, m.vq + 0.1 * m.id)


class PiExciter(tk.Exciter):
    def equations(self, m, b):
        efd = b.integrator("field voltage", m.efd0)
        efd.feed(10 * (m.vc0 + m.dvref - m.vc))
        return efd.output + 30 * (m.vc0 + m.dvref - m.vc)


class IgnoresCompensation(tk.Exciter):
    def equations(self, m, b):
        return m.efd0 + m.v0 - m.v


def test_an_exciter_regulates_the_compensated_voltage_or_is_refused():
    events = [tk.ReferenceStep("G1", 0.02, 0.5)]
    model = tk.GridModel(build_plant(50, 20, avr=PiExciter(), comp=ReactiveDroop()), events)
    v, p, q = (x.values for x in tk.simulate(model, [0, 90], ["G1.v", "G1.p", "G1.q"]).values())
    assert np.diff(abs(v + 0.1j * (p - 1j * q) / 100 / v)) == pytest.approx(0.02, abs=1e-6)
    with assert_error(ErrorCode.INVALID_MODEL, "IgnoresCompensation", "m.vc"):
        tk.simulate(
            tk.GridModel(build_plant(avr=IgnoresCompensation(), comp=ReactiveDroop())), TIME, "G1.v"
        )
