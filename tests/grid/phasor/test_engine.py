"""The phasor engine, against closed forms and a separate calculation."""

import pickle
import platform
from dataclasses import replace

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import toolkit as tk
from tests.assertions import assert_error, assert_warning
from tests.calibration.plants import PLANT
from tests.grid.phasor.kernels import measure_vector_fraction
from toolkit.errors import ErrorCode

STEP = [tk.LoadStep(bus=6, mw=15, at=1.0)]
TIME = np.arange(0, 10, 0.02)


def test_without_an_event_every_signal_is_flat():
    model = tk.GridModel(tk.ieee9())
    flat = tk.simulate(model, np.arange(0, 90.1, 0.5), list(model.signals))
    bases = {"MW": 100, "Mvar": 100, "deg": 180 / np.pi, "rad/s": 62.83, "Hz": 60, "pu": 1}
    assert max(np.ptp(s.values) / bases[s.attrs["units"]] for s in flat.values()) < 1e-8


@pytest.mark.parametrize(
    ("signal", "swing", "expected"),
    [  # from a separate phasor calculation; docs/validation/simulators.md has the table
        ("SM1.speed", 0.98, [62.8319, 62.7081, 62.1934, 63.1766, 62.8568]),
        ("SM1.p", 11.3, [56.530, 65.963, 62.718, 62.521, 62.571]),
        ("SM1.v", 0.0065, [1.04000, 1.03701, 1.04045, 1.03948, 1.03971]),
        ("SM1.q", 4.1, [26.213, 27.870, 28.859, 28.464, 28.655]),
    ],
)
def test_load_step_meets_a_separate_calculation(ninebus, signal, swing, expected):
    actual = tk.simulate(ninebus, [0, 2, 10, 26, 90], signal)[signal]
    np.testing.assert_allclose(actual, expected, rtol=0, atol=0.002 * swing)


def test_a_run_does_not_depend_on_its_batch_or_on_the_last_sample(ninebus):
    lags = [0.04, 0.0, 0.001, 0.005, 0.3, 0.02, 0.01, 0.004, 0.05, 0.06]  # three kinds of kernel
    varied = {
        "SM1.avr.Te": lags,
        "event1.mw": np.linspace(5, 20, 10),
        "line4-6.x": [0.092, 0.1] * 5,
    }
    batch = tk.simulate(ninebus, TIME, ["SM1.q", "bus6.f"], varied)
    for run in range(10):
        run_values = {name: values[run] for name, values in varied.items()}
        alone = tk.simulate(ninebus, TIME[:300], ["SM1.q", "bus6.f"], run_values)
        for name in alone:
            np.testing.assert_allclose(batch[name][run, :300], alone[name], rtol=1e-10)


def test_one_bad_run_is_flagged_and_affects_no_other(ninebus, pmu):
    with assert_warning(ErrorCode.DIVERGED, "2 of 3"):
        batch = tk.simulate(ninebus, pmu["time"], "SM1.p", {"SM1.gov.Kt": [500, 1.5, 0.1]})
    assert batch["diverged"].values.tolist() == [True, False, True]
    np.testing.assert_allclose(batch["SM1.p"][1], pmu["SM1.p"], rtol=1e-12)


def test_a_start_outside_a_limiter_names_the_device(ninebus):
    with assert_warning(ErrorCode.IMPLAUSIBLE_VALUE, "field voltage", "SM2.avr"):
        tk.GridModel(tk.ieee9().with_parameters({"SM2.avr.Emax": 1.0}))
    with assert_error(ErrorCode.RUN_FAILED, "SM1.gov", "gate"):
        tk.simulate(ninebus, TIME, "SM1.p", {"SM1.gov.Kt": 0.1})


def test_short_time_constants_need_no_step_and_leave_no_jump(ninebus):
    lags = np.geomspace(5e-4, 2e-2, 160)
    chosen = tk.simulate(ninebus, TIME[:150], "SM1.q", {"SM1.avr.Te": lags})["SM1.q"].values
    fine = tk.GridModel(tk.ieee9(), STEP, step=2e-4)
    exact = tk.simulate(fine, TIME[:150], "SM1.q", {"SM1.avr.Te": lags})["SM1.q"].values
    assert abs(chosen - exact).max() < 1e-4
    assert abs(np.diff(chosen - exact, axis=0)).max() < 1e-5


def test_a_sample_at_the_event_is_before_it_and_the_jump_is_sharp(ninebus):
    power = tk.simulate(ninebus, [0.999, 1.0, 1.000001, 1.001], "SM1.p")["SM1.p"].values
    np.testing.assert_allclose(power[:2], 56.53, atol=1e-4)
    assert power[2] > 60
    assert abs(power[3] - power[2]) < 0.1


def test_an_event_between_steps_only_shifts_the_response(ninebus):
    later = tk.simulate(ninebus, TIME + 0.0037, "SM1.p", {"event1.at": 1.0037})
    np.testing.assert_allclose(
        later["SM1.p"], tk.simulate(ninebus, TIME, "SM1.p")["SM1.p"], atol=1e-8
    )


def test_fault_on_a_classical_machine_follows_the_swing_equation():
    buses = [tk.Bus(1, 20, "pv", 1.0), tk.Bus(2, 20, "slack", 1.0)]
    machines = [
        tk.Machine("G", 1, 100, tk.GENCLS(H=4, D=1, Xdpp=0.3), mw=80),
        tk.Machine("grid", 2, 100, tk.GENCLS(H=0, Xdpp=1e-8)),
    ]
    case = tk.Case(buses, [tk.Branch(1, 2, 0, 0.4)], machines)
    model = tk.GridModel(case, [tk.Fault(1, at=0.5, duration=0.083, r=0, x=1e-9)])
    actual = tk.simulate(model, TIME[:150], "G.angle")["G.angle"].values
    terminal = np.exp(1j * np.arcsin(0.8 * 0.4))
    emf = terminal + 0.3 / 0.4 * (terminal - 1)

    def compute_rates(t, x):
        electrical = 0 if 0.5 < t < 0.583 else abs(emf) / 0.7 * np.sin(x[0])
        return [120 * np.pi * (x[1] - 1), (0.8 - electrical - (x[1] - 1)) / (8 * x[1])]

    exact = solve_ivp(
        compute_rates,
        (0, 3),
        [np.angle(emf), 1],
        t_eval=TIME[:150],
        rtol=1e-11,
        atol=1e-13,
        max_step=0.01,
    )
    np.testing.assert_allclose(actual, np.degrees(exact.y[0]), atol=2e-3)


def test_a_tripped_machine_speeds_up_by_its_energy_balance():
    case = tk.ieee9().with_machine("SM3", gov=None).with_parameters({"SM3.gen.D": 0})
    model = tk.GridModel(case, [tk.GeneratorTrip("SM3", at=0.0)])
    run = tk.simulate(model, TIME[1:100], ["SM3.omega", "SM3.p"])
    np.testing.assert_allclose(run["SM3.omega"], np.sqrt(1 + 0.85 * TIME[1:100] / 3.01), rtol=1e-8)
    np.testing.assert_allclose(run["SM3.p"], 0, atol=1e-9)


@pytest.mark.parametrize(("shares", "exponent"), [((1, 0, 0), 2), ((0, 1, 0), 1), ((0, 0, 1), 0)])
def test_zip_loads_follow_their_voltage_law(shares, exponent):
    model = tk.GridModel(tk.ieee9().with_zip_loads(shares), [tk.LineTrip(8, 9, at=0.5)])
    run = tk.simulate(model, TIME[:100], ["line5-4.p", "line5-7.p", "bus5.v"])
    expected = 125 * (run["bus5.v"] / run["bus5.v"][0]) ** exponent
    assert np.ptp(run["bus5.v"].values) > 0.01
    np.testing.assert_allclose(-run["line5-4.p"] - run["line5-7.p"], expected, rtol=1e-5)


def test_reference_steps_settle_at_the_static_gains():
    events = [tk.ReferenceStep("SM1", 0.02, 1.0), tk.ReferenceStep("SM1", 0.002, 1.0, "speed")]
    signals = ["SM1.v", "SM1.efd", "SM1.omega", "SM1.pm", "bus6.f"]
    run = tk.simulate(tk.GridModel(tk.ieee9(), events), [0, 1500], signals)
    v, efd, omega, pm, f = (run[name].diff("time").item() for name in signals)
    assert efd == pytest.approx(20 * (0.02 - v), rel=1e-4)
    assert pm == pytest.approx(247.5 * 1.5 / 0.04 * (0.002 - omega), rel=1e-3)
    assert f == pytest.approx(60 * omega, rel=1e-4)


class Curved(tk.Exciter):
    K = tk.parameter(30, "pu", "Gain", (5, 100))
    T = tk.parameter(0.5, "s", "Lag", (0.1, 2))

    def equations(self, m, b):
        error = 50 * (m.v0 - m.v)
        shaped = np.tanh(error) + np.log(np.exp(np.sin(error))) + np.sign(error) * abs(error) ** 1.5
        return m.efd0 + b.lag("lag", self.K / 50 * shaped, self.T)


def test_a_users_controller_runs_as_numpy_would_and_can_be_fitted():
    model = tk.GridModel(tk.ieee9().with_machine("SM1", avr=Curved()), STEP)
    run = tk.simulate(model, TIME, ["SM1.v", "SM1.efd"], {"SM1.avr.T": 0})
    error = 50 * (1.04 - run["SM1.v"].values)
    shaped = np.tanh(error) + np.sin(error) + np.sign(error) * abs(error) ** 1.5
    np.testing.assert_allclose(run["SM1.efd"] - run["SM1.efd"][0], 0.6 * shaped, atol=1e-4)
    data = tk.add_noise(tk.simulate(model, TIME, "SM1.q"), 80, seed=0)
    result = tk.fit(model, data, {"SM1.avr.K": 20, "SM1.avr.T": 0.8})
    assert (abs(result["estimate"] - [30, 0.5]) < 4 * result["std"]).all()


@pytest.mark.parametrize(
    ("equations", "error"),
    [
        (lambda self, m, b: m.efd0 + 1, [ErrorCode.NO_STEADY_STATE, "SM1.avr"]),
        (
            lambda self, m, b: m.efd0 + b.integrator("x", 0.0).output,
            [ErrorCode.INVALID_MODEL, "feed()", "'x'"],
        ),
        (lambda self, m, b: m.efd0 if m.v > 0.5 else 0, [ErrorCode.UNSUPPORTED, "np.where"]),
        (lambda self, m, b: m.efd0 + np.cbrt(m.v - m.v0), [ErrorCode.UNSUPPORTED, "np.cbrt"]),
    ],
)
def test_a_faulty_controller_gets_a_clear_error(equations, error):
    faulty = type("Faulty", (tk.Exciter,), {"equations": equations})
    with assert_error(*error):
        tk.simulate(tk.GridModel(tk.ieee9().with_machine("SM1", avr=faulty())), TIME, "SM1.p")


@pytest.mark.parametrize(
    ("call", "error"),
    [
        (lambda m: tk.simulate(m, TIME, "SM1.sped"), [ErrorCode.UNKNOWN_NAME, "'SM1.speed'"]),
        (
            lambda m: tk.simulate(m, TIME, "SM1.p", {"SM1.avr.k": 1}),
            [ErrorCode.UNKNOWN_NAME, "'SM1.avr.K'"],
        ),
        (
            lambda m: tk.simulate(m, TIME, "SM1.p", {"SM1.avr.Tb": -1}),
            [ErrorCode.OUT_OF_RANGE, "SM1.avr.Tb"],
        ),
        (
            lambda m: tk.simulate(m, TIME, "SM1.p", {"SM1.avr.K": [1, 2], "SM2.avr.K": [1]}),
            [ErrorCode.SHAPE_MISMATCH],
        ),
        (lambda m: tk.simulate(m, TIME[::-1], "SM1.p"), [ErrorCode.INVALID_TIME]),
        (lambda m: tk.simulate(m, [], "SM1.p"), [ErrorCode.INVALID_TIME]),
        (lambda m: tk.simulate(m, [1.7e9], "SM1.p"), [ErrorCode.LIMIT_EXCEEDED, "1.7e+09"]),
        (lambda m: tk.GridModel(m.case, [tk.LoadStep(66, 1, 1)]), [ErrorCode.UNKNOWN_NAME, "66"]),
        (lambda m: tk.GridModel(m.case, [tk.LineTrip(4, 7, 1)]), [ErrorCode.UNKNOWN_NAME, "4-7"]),
        (
            lambda m: tk.GridModel(m.case, [tk.Fault(4, 1, phases="a")]),
            [ErrorCode.UNSUPPORTED, "engine='emt'"],
        ),
        (lambda m: tk.GridModel(m.case, engine="rms"), [ErrorCode.UNKNOWN_NAME, "rms"]),
        (lambda m: tk.GridModel(m.case, step=0), [ErrorCode.OUT_OF_RANGE, "step"]),
    ],
)
def test_invalid_input_is_refused(ninebus, call, error):
    with assert_error(*error):
        call(ninebus)


def test_a_pickled_model_gives_the_same_run(ninebus, pmu):
    copy = pickle.loads(pickle.dumps(ninebus))
    assert tk.simulate(copy, pmu["time"], list(pmu)).identical(pmu)
    assert copy.fingerprint() == ninebus.fingerprint() != tk.GridModel(tk.ieee9()).fingerprint()


@pytest.mark.skipif(platform.machine() not in ("x86_64", "AMD64"), reason="reads x86 assembly")
def test_the_kernel_is_vector_code(ninebus):
    assert measure_vector_fraction(ninebus)[0] == 1


def test_networks_are_shared_only_between_runs_that_have_the_same_one():
    events = [tk.ReferenceStep("SM1", 0.01, 0.1), tk.Fault(5, 0.2, x=0.2), tk.LoadStep(6, 9, 0.4)]
    changes = {"event1.size": 0.03, "event2.x": 0.1, "event3.mw": 20, "line4-5.r": 0.03}
    changes |= {"SM2.gen.Xdpp": 0.2, "SM2.gen.Ra": 0.01}
    cases = [tk.ieee9(), tk.ieee9(90), tk.ieee9().with_zip_loads((0, 1, 0))]
    cases += [replace(tk.ieee9(), frequency=50), tk.ieee9().with_machine("SM3", mw=70)]
    runs = [(case, {}) for case in cases] + [(cases[0], {k: x}) for k, x in changes.items()]
    actual = [
        tk.simulate(tk.GridModel(c, events), [0.5], "SM2.q", x)["SM2.q"].item() for c, x in runs
    ]
    assert np.diff(np.sort(actual)).min() > 1e-6


def test_a_fast_exciter_is_resolved_through_a_fault():
    exciter = {"model": "ESST1A", "Tr": 0.02, "Ta": 0, "Ka": 400, "Tb": 1, "Tc": 1, "Kf": 0}
    case, fault = tk.read_plant(PLANT | {"avr": exciter}), tk.Fault(1, at=1.0, x=0.2)
    default, fine = (
        tk.simulate(tk.GridModel(case, [fault], step=step), np.arange(1e-4, 2, 1e-3), "G1.efd")
        for step in (None, 1e-4)
    )
    assert abs(default - fine)["G1.efd"].max() < 0.01 * np.ptp(fine["G1.efd"].values)
