"""The EMT engine on the 9-bus case, against the power flow and the phasor engine."""

import pickle
from dataclasses import replace

import numpy as np
import pytest

from tests.assertions import assert_error
from toolkit.errors import ErrorCode
from toolkit.grid.case import Branch, Load, Shunt
from toolkit.grid.events import Fault, GeneratorTrip, LineTrip, LoadStep, ReferenceStep
from toolkit.grid.model import GridModel
from toolkit.grid.ninebus import ieee9
from toolkit.grid.powerflow import power_flow
from toolkit.models.interpolation import build_interpolation_matrix

SM1 = ["SM1.speed", "SM1.p", "SM1.v", "SM1.q"]


def build_emt_model(events=(), case=None, step=None):
    return GridModel(case or ieee9(), events, engine="emt", step=step)


def run(model, time, signals, **varied):
    varied = {name.replace("_", "."): np.array(values, float) for name, values in varied.items()}
    values = model.run(np.array(time, float), signals, varied).values
    return values if varied else values[0]


def test_nothing_moves_without_an_event():
    signals = [f"SM{k}.{key}" for key in ("omega", "p") for k in (1, 2, 3)]
    values = run(build_emt_model(), np.arange(0, 10, 0.0013), signals)
    assert abs(values[:3] - 1).max() < 1e-11
    assert abs(values[3:].T - power_flow(ieee9()).generation.real).max() < 1e-7


def build_irregular_case():
    """Taps, phase shifts, a series capacitor, a resistive branch and every kind of shunt."""
    case = ieee9()
    branches = list(case.branches)
    branches[0] = replace(branches[0], tap=1.03, shift=30.0, shunt_from=0.002 - 0.01j, b=0.02)
    branches[4] = replace(branches[4], shift=-3.0, shunt_to=0.05j)
    branches += [Branch(5, 6, 0.5, -2.0, b=-0.02), Branch(6, 8, 3.0, 0.0)]
    return replace(
        case,
        buses=[replace(case.buses[0], angle=30.0), *case.buses[1:]],
        branches=branches,
        loads=[*case.loads, Load(8, -20, -15), Load(4, 5, 0, current=3 + 1j)],
        shunts=[Shunt(9, 0.01, 0.2), Shunt(7, 0.0, -0.1)],
    )


@pytest.mark.slow
def test_every_signal_of_the_phasor_engine_starts_at_the_same_value():
    phasor, model = GridModel(build_irregular_case()), build_emt_model(case=build_irregular_case())
    assert phasor.signals.items() <= model.signals.items()
    signals, time = list(phasor.signals), [-0.2, 0.0, 0.1234]
    assert run(model, time, signals) == pytest.approx(run(phasor, time, signals), abs=1e-7)


def test_waveforms_are_the_sine_waves_of_the_power_flow():
    case = build_irregular_case()
    time, flow = np.linspace(-0.01, 0.05, 701), power_flow(case)
    p, q = run(GridModel(case), [0], ["line1-4.p", "line1-4.q"])[:, 0]
    phasors = {
        "bus6.v": flow.voltage[5] * 230,
        "SM2.v": flow.voltage[1] * 18,
        "SM2.i": np.conj(flow.generation[1] / (flow.voltage[1] * 18)),
        "line1-4.i": np.conj((p + 1j * q) / (flow.voltage[0] * 16.5)),
    }
    model = build_emt_model(case=case)
    for name, phasor in phasors.items():
        turning = np.exp(2j * np.pi * (60 * time - np.arange(3)[:, None] / 3))
        actual = run(model, time, [name + phase for phase in "abc"])
        assert abs(actual - (np.sqrt(2 / 3) * phasor * turning).real).max() < 1e-7 * abs(phasor)
    assert (model.signals["SM2.va"], model.signals["line1-4.ic"]) == ("kV", "kA")


@pytest.mark.slow
def test_the_load_step_meets_a_calculation_whose_reactances_follow_the_frequency():
    expected = {
        0: [62.8319, 56.530, 1.04000, 26.213],
        2: [62.7089, 65.848, 1.03691, 28.112],
        10: [62.2134, 62.561, 1.04044, 29.902],
        26: [63.1439, 62.560, 1.03953, 27.988],
        90: [62.8395, 62.546, 1.03975, 28.670],
    }
    swing = np.array([0.98, 11.3, 0.0065, 4.1])
    time, events = np.arange(9001) / 100, [LoadStep(6, 15, at=1.0)]
    model = build_emt_model(events)
    assert model.step == 50e-6
    actual, finer = (
        run(model, time, SM1).T,
        run(build_emt_model(events, step=25e-6), time[:1000], SM1).T,
    )
    assert (abs(actual[[100 * t for t in expected]] - list(expected.values())) < 0.02 * swing).all()
    assert (abs(actual[:1000] - finer) < 0.002 * swing).all()


@pytest.mark.slow
@pytest.mark.parametrize(
    "events",
    [
        [ReferenceStep("SM2", 0.03, 0.1), ReferenceStep("SM2", 0.02, 0.3)],
        [LineTrip(4, 6, 0.1)],
        [LoadStep(5, -20, 0.1, mvar=20), LoadStep(2, 0, 0.3, mvar=-20)],
        [Fault(8, 0.1, 0.3, r=0.5, x=0.5)],
    ],
    ids=["references", "line trip", "reactive loads", "fault"],
)
def test_slow_responses_follow_the_phasor_engine(events):
    time = np.r_[0, np.arange(0.5, 2, 0.01)]
    signals = ["SM2.omega", "SM2.efd", "SM2.p", "bus5.v", "bus5.angle", "bus5.f", "line5-7.p"]
    expected = run(GridModel(ieee9(), events), time, signals)
    error = abs(run(build_emt_model(events), time, signals) - expected).max(axis=1)
    assert (error < 0.1 * np.ptp(expected, axis=1)).all()


@pytest.mark.slow
def test_a_tripped_machine_runs_on_and_isolated_buses_are_de_energised():
    events = [GeneratorTrip("SM3", 0.1), LineTrip(3, 9, 0.2), LineTrip(4, 5, 0), LineTrip(5, 7, 0)]
    time, alive = np.arange(0.5, 2, 0.01), ["SM3.omega", "SM3.v", "SM3.efd"]
    expected = run(GridModel(ieee9(), events), time, alive)
    actual = run(
        build_emt_model(events), time, [*alive, "SM3.p", "SM3.ia", "bus3.v", "bus5.v", "line4-5.q"]
    )
    assert (abs(actual[:3] - expected).max(axis=1) < 0.03 * np.ptp(expected, axis=1)).all()
    assert abs(actual[3:]).max() < 1e-6


@pytest.fixture(scope="module")
def stepped():
    return build_emt_model([LoadStep(6, 15, at=0.05)])


def test_slow_signals_are_interpolated_exactly_from_the_knots(stepped):
    time = np.sort(np.random.default_rng(0).uniform(0, 0.4, 50))
    signals = [*SM1, "bus6.angle", "bus6.f", "line4-6.q"]
    pieces = stepped.knots(time, signals, ["SM1.avr.K"])
    assert np.diff(pieces[0]) == pytest.approx(1e-3)
    rebuilt = (
        build_interpolation_matrix(pieces, time) @ run(stepped, np.concatenate(pieces), signals).T
    )
    np.testing.assert_allclose(rebuilt.T, run(stepped, time, signals), rtol=1e-14)
    assert stepped.knots(time, ["SM1.p", "SM1.va"], []) is None


def test_a_run_depends_neither_on_its_batch_nor_on_the_last_sample():
    model = build_emt_model([Fault(7, 0.02, 0.03, r=0.1), LoadStep(6, 15, at=0.05)])
    time, signals = np.arange(0, 0.3, 0.0007), [*SM1, "bus7.va", "bus6.f"]
    count = model.lanes + 1
    varied = {
        "event1_r": np.linspace(0.01, 0.3, count),  # so the poles open at different times
        "event2_mvar": np.linspace(-8, 8, count),
        "SM1_gen_Xdpp": np.linspace(0.09, 0.12, count),
        "SM2_avr_K": np.linspace(10, 50, count),
        "line4-5_x": np.linspace(0.07, 0.1, count),
    }
    batch = run(model, time, signals, **varied)
    rows = [count - 1, count - 2, 1]
    few = run(model, time[:200], signals, **{k: v[rows] for k, v in varied.items()})
    np.testing.assert_array_equal(few, batch[rows, :, :200])
    case = ieee9().with_parameters({"SM1.gen.Xdpp": 0.12, "SM2.avr.K": 50, "line4-5.x": 0.1})
    direct = build_emt_model([Fault(7, 0.02, 0.03, r=0.3), LoadStep(6, 15, at=0.05, mvar=8)], case)
    np.testing.assert_allclose(run(direct, time, signals), batch[-1], rtol=1e-9, atol=1e-8)


def test_a_diverged_run_holds_nan_and_affects_no_other(stepped):
    time = np.arange(0, 1, 0.01)
    varied = {
        "SM2_gen_D": [0.5, -500, 0.5],
        "SM2_gov_Tp": [0.05, 0.05, 0],
        "SM2_gov_Kg": [5, 5, 4e4],
    }
    values = run(stepped, time, SM1, **varied)
    np.testing.assert_array_equal(values[0], run(stepped, time, SM1))
    assert np.isfinite(values[1, :, :5]).all()
    assert np.isnan(values[1, :, 50:]).all()
    assert np.isnan(values[2]).all()  # too fast for the step
    columns = {name.replace("_", "."): np.array(x, float) for name, x in varied.items()}
    assert "5e-05 s" in stepped.run(time[:2], SM1, columns).failures[2]


def test_the_output_is_continuous_in_the_time_of_an_event(stepped):
    instants = 0.05 + 50e-6 * np.r_[-1e-6, 0, 1e-6, 0.25, 0.5, 0.75, 1 - 1e-6, 1]
    speed = run(stepped, [0.3], ["SM1.speed"], event1_at=instants)[:, 0, 0]
    fraction = (speed - speed[1]) / (speed[-1] - speed[1])
    assert fraction == pytest.approx((instants - 0.05) / 50e-6, abs=0.01)
    assert abs(np.diff(fraction)[[0, 1, 6]]).max() < 1e-4
    phasor = run(GridModel(ieee9(), stepped.events), [0.3], ["SM1.speed"], event1_at=instants)
    assert speed[-1] - speed[1] == pytest.approx(phasor[-1, 0, 0] - phasor[1, 0, 0], rel=0.1)


@pytest.mark.slow
def test_round_off_is_as_large_as_the_stated_precision(stepped):
    gains = 20 * (1 + 1e-9 * np.arange(8))
    values = run(stepped, np.arange(0, 90, 0.1), SM1, SM1_avr_K=gains)
    noise = np.sqrt(np.mean(np.diff(values, 3, axis=0) ** 2, axis=(0, 2)) / 20)
    assert 0.1 < (noise / abs(values).max(axis=(0, 2))).max() / stepped.precision < 3


def test_the_model_can_be_pickled(stepped):
    copy = pickle.loads(pickle.dumps(stepped))
    np.testing.assert_array_equal(run(copy, [0.1], SM1), run(stepped, [0.1], SM1))


def test_the_default_step_shrinks_for_a_fast_network():
    events = [Fault(7, 0.01, x=1e-4)]
    assert build_emt_model(events).step < 50e-6
    with assert_error(ErrorCode.OUT_OF_RANGE, "5e-05", "Hz", "bus 7"):
        build_emt_model(events, step=50e-6)


def build_fast_servo_case(gain):
    """The gate's own loop then has the time constant 1/(gain·(σ + δ))."""
    return ieee9().with_parameters({"SM2.gov.Tp": 0, "SM2.gov.Kg": gain})


@pytest.mark.parametrize(
    ("case", "events", "step", "error"),
    [
        (ieee9(), [], 5e-3, [ErrorCode.OUT_OF_RANGE, "0.005 s"]),
        (build_fast_servo_case(4e4), [], 5e-5, [ErrorCode.OUT_OF_RANGE, "3e-05 s"]),
        (build_fast_servo_case(8e5), [], None, [ErrorCode.OUT_OF_RANGE, "1.5e-06 s"]),
        (ieee9().with_zip_loads((0.5, 0, 0.5)), [], None, [ErrorCode.UNSUPPORTED, "ZIP", "bus 5"]),
        (
            replace(ieee9(), loads=[*ieee9().loads, Load(4, -5, 0)]),
            [],
            None,
            [ErrorCode.UNSUPPORTED, "bus 4"],
        ),
        (ieee9(), [LoadStep(6, -80, 1.0)], None, [ErrorCode.UNSUPPORTED, "bus 6"]),
        (
            replace(ieee9(), branches=[*ieee9().branches, Branch(5, 6, -0.01, 0.2)]),
            [],
            None,
            [ErrorCode.UNSUPPORTED, "line5-6"],
        ),
    ],
)
def test_unsupported_cases_and_steps_are_refused(case, events, step, error):
    with assert_error(*error):
        build_emt_model(events, case, step)


def test_a_clock_time_is_refused(stepped):
    with assert_error(ErrorCode.LIMIT_EXCEEDED, "1.7e+09"):
        run(stepped, [1.7e9], SM1)


def test_a_limited_state_rests_on_its_limit_and_leaves_it():
    case = ieee9().with_parameters({"SM2.avr.K": 400, "SM2.avr.Ta": 12})
    # With 25 steps a knot, chatter from one step to the next would show.
    model = build_emt_model([Fault(7, 0.0, 0.1, x=0.05)], case, step=40e-6)
    held = run(model, np.arange(0.03, 0.09, 0.001), ["SM2.efd"])
    assert held == pytest.approx(6, abs=1e-9)
    assert run(model, np.arange(0.1, 1, 0.01), ["SM2.efd"]).min() < 5
