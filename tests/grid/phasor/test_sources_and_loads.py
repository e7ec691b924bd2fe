"""A user's grid-forming unit and dynamic load, against equivalent models and a SciPy solution."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import root

import toolkit as tk
from tests.assertions import assert_error
from tests.grid.phasor.kernels import tile_case
from toolkit.errors import ErrorCode

TIME = np.arange(0.005, 4, 0.01)
LOAD_STEP = [tk.LoadStep(6, 30, at=0.5, mvar=20)]
FAULT = [tk.Fault(7, at=0.5, duration=0.08, r=0, x=0.05), tk.LineTrip(5, 7, at=0.58)]
BOLTED_FAULT = [tk.Fault(5, at=0.5, duration=0.08)]


class Droop(tk.VoltageSource):
    mp = tk.parameter(0.05, "pu", "Frequency droop", (0.01, 0.1))
    mq = tk.parameter(0.05, "pu", "Voltage droop", (0.01, 0.1))
    Tp = tk.parameter(0.1, "s", "Filter of P", (0.01, 0.5))
    Tq = tk.parameter(0.05, "s", "Filter of Q", (0.01, 0.5))

    def equations(self, m, b):
        p, q = b.lag("P filter", m.p, self.Tp), b.lag("Q filter", m.q, self.Tq)
        return m.e0 - self.mq * (q - m.q0), 1 - self.mp * (p - m.p0 - m.dpref)


class Recovering(tk.DynamicLoad):
    Tp = tk.parameter(1, "s", "Recovery time", (0.1, 100))
    steady = tk.parameter(0.3, "", "Steady-state exponent", (0, 2))
    transient = tk.parameter(1.6, "", "Transient exponent", (1, 3))

    def equations(self, m, b):
        u = m.v / m.v0
        recovered = b.lag("recovery", u**self.steady - u**self.transient, self.Tp)
        return recovered + u**self.transient, u**2.5


class ConstantCurrent(tk.DynamicLoad):
    def equations(self, m, b):
        return m.v / m.v0, m.v / m.v0


def build_classical_case(source=None, load=None):
    """Return the 9-bus case with classical machines, `source` as SM3 and `load` at bus 5."""
    case = tk.ieee9()
    for name, inertia in (("SM1", 9), ("SM2", 3), ("SM3", 2)):
        gen = source if source and name == "SM3" else tk.GENCLS(H=inertia, D=2, Xdpp=0.2)
        case = case.with_machine(name, gen=gen, avr=None, gov=None, swing="power")
    return case.with_load(5, load)


def solve_with_scipy(case, events):
    """Return signals of `build_classical_case` with both models, from the full nodal equations."""
    source, load = case.machine("SM3").gen, case.loads[0].model
    voltage0, generation = tk.power_flow(case)
    rating = np.array([machine.mva for machine in case.machines]) / 100
    impedance = np.array([0.2j, 0.2j, source.R + 1j * source.X]) / rating
    emf0 = voltage0[:3] + impedance * np.conj(generation / 100 / voltage0[:3])
    power0, load0 = generation / 100 / rating, 1.25 + 0.5j

    def build_admittance(time):
        diagonal = np.zeros(9, complex)
        diagonal[:3] = 1 / impedance
        diagonal[[5, 7]] = np.array([0.75 - 0.3j, 1 - 0.35j]) / abs(voltage0[[5, 7]]) ** 2
        opened = []
        for event in (event for event in events if event.at <= time):
            if isinstance(event, tk.LineTrip):
                opened.append((event.from_bus, event.to_bus))
            elif isinstance(event, tk.LoadStep):
                power = complex(event.mw, -event.mvar) / 100
                diagonal[event.bus - 1] += power / abs(voltage0[event.bus - 1]) ** 2
            elif time < event.at + event.duration:
                diagonal[event.bus - 1] += 1 / complex(event.r, event.x)
        matrix = np.diag(diagonal)
        for line in (b for b in case.branches if (b.from_bus, b.to_bus) not in opened):
            ends = np.ix_(*[[line.from_bus - 1, line.to_bus - 1]] * 2)
            matrix[ends] += np.array([[1, -1], [-1, 1]]) / complex(line.r, line.x)
            matrix[ends] += np.eye(2) * 0.5j * line.b
        return matrix

    def solve_network(x, admittance):
        def evaluate(unknowns):
            u, e = abs(unknowns[0]) / abs(voltage0[4]), unknowns[1]
            ratios = np.clip(np.array([x[7] + u**load.transient, u**2.5]) / u**2, -10, 10)
            drawn = (load0.real * ratios[0] + 1j * load0.imag * ratios[1]) * u**2
            matrix, injection = admittance.copy(), np.zeros(9, complex)
            matrix[4, 4] += np.conj(drawn) / unknowns[0] ** 2
            emf = np.r_[abs(emf0[:2]), e] * np.exp(1j * x[:3])
            injection[:3] = emf / impedance
            voltage = np.linalg.solve(matrix, injection)
            current = (emf - voltage[:3]) / impedance / rating
            power = voltage[:3] * current.conj()
            q = x[6] if source.Tq else power[2].imag
            errors = (
                abs(voltage[4]) - unknowns[0],
                abs(emf0[2]) - source.mq * (q - power0[2].imag) - e,
            )
            return errors, voltage, current, power, drawn

        guess = [abs(evaluate([1.0, 1.0])[1][4]), 1.0]
        return evaluate(root(lambda unknowns: evaluate(unknowns)[0], guess, tol=1e-9).x)[1:]

    def compute_rates(_, x, admittance):
        voltage, _, power, _ = solve_network(x, admittance)
        u = abs(voltage[4] / voltage0[4])
        return np.r_[
            120 * np.pi * np.r_[x[3:5], -source.mp * (x[5] - power0[2].real)],
            ((power0 - power).real[:2] - 2 * x[3:5]) / [18, 6],
            (power[2].real - x[5]) / source.Tp,
            (power[2].imag - x[6]) / source.Tq if source.Tq else 0,
            (u**load.steady - u**load.transient - x[7]) / load.Tp,
        ]

    x, rows = np.r_[np.angle(emf0), 0, 0, power0[2].real, power0[2].imag, 0], []
    for start, end in ((0, 0.5), (0.5, 0.58), (0.58, 4)):
        admittance = build_admittance(start + 1e-9)
        solution = solve_ivp(
            compute_rates,
            (start, end),
            x,
            args=[admittance],
            rtol=1e-5,
            atol=1e-7,
            dense_output=True,
        )
        x = solution.y[:, -1]
        for time in TIME[(start < TIME) & (end > TIME)]:
            voltage, current, power, drawn = solve_network(solution.sol(time), admittance)
            rows.append((power[2] * 128, current[2], abs(voltage[4]), 100 * drawn))
    power, current, voltage, drawn = np.transpose(rows)
    return {
        "SM3.p": power.real,
        "SM3.q": power.imag,
        "SM3.i": abs(current),
        "SM3.i_angle": np.degrees(np.unwrap(np.angle(current))),
        "bus5.v": voltage.real,
        "load5.p": drawn.real,
        "load5.q": drawn.imag,
    }


def simulate(case, events, signals):
    return tk.simulate(tk.GridModel(case, events), TIME, list(signals))


def assert_close(actual, expected, fraction):
    """Assert that each signal is within `fraction` of its range."""
    for name in expected:
        error = float(abs(actual[name] - expected[name]).max() / np.ptp(np.asarray(expected[name])))
        assert error < fraction, name


@pytest.mark.parametrize("events", [LOAD_STEP, FAULT], ids=["load step", "fault"])
def test_droop_source_equals_the_equivalent_classical_machine(events):
    source = Droop(mp=0.04, mq=0, Tp=0.2, X=0.25)
    machine = tk.GENCLS(H=0.2 / (2 * 0.04), D=1 / 0.04, Xdpp=0.25)
    signals = ["SM3.p", "SM3.q", "SM3.speed", "SM3.angle", "SM3.i", "bus5.v"]
    actual, expected = (
        simulate(build_classical_case(g), events, signals) for g in (source, machine)
    )
    assert_close(actual, expected, 1e-8)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("events", "source"),
    [
        (LOAD_STEP, Droop(R=0.02)),
        (FAULT, Droop(R=0.02)),
        (BOLTED_FAULT, Droop()),
        (FAULT, Droop(Tq=0, mq=0.5)),
    ],
    ids=["load step", "fault", "bolted fault at the load", "algebraic loop with a gain over 1"],
)
def test_source_and_load_match_an_independent_solution(events, source):
    case = build_classical_case(source, Recovering())
    expected = solve_with_scipy(case, events)
    assert_close(simulate(case, events, expected), expected, 0.002)


def test_load_without_states_equals_the_zip_load():
    signals = ["bus5.v", "SM1.p"]
    case = build_classical_case()
    loads = [replace(case.loads[0], zip_p=(0, 1, 0), zip_q=(0, 1, 0)), *case.loads[1:]]
    expected = simulate(replace(case, loads=loads), LOAD_STEP, signals)
    assert_close(simulate(case.with_load(5, ConstantCurrent()), LOAD_STEP, signals), expected, 1e-6)


def test_sparse_network_gives_the_results_of_the_dense_one():
    case = build_classical_case(Droop(Tq=0), Recovering())
    signals = ["SM3.p", "SM3.i", "load5.p", "line4-5.i_angle", "bus5.f"]
    steps = [replace(LOAD_STEP[0], bus=bus) for bus in range(6, 70, 10)]
    assert_close(
        simulate(tile_case(case, 7), steps, signals), simulate(case, LOAD_STEP, signals), 1e-5
    )


def test_batch_runs_equal_runs_of_changed_cases():
    case = build_classical_case(Droop(), Recovering())
    changes = {"SM3.gen.X": 0.3, "SM3.gen.mp": 0.03, "load5.Tp": 0.4, "line4-5.x": 0.1}
    columns = {name: np.array([case.parameters[name].value, x]) for name, x in changes.items()}
    signals = ["line4-5.i", "load5.p", "SM3.i_angle", "SM3.e"]
    values = tk.GridModel(case, FAULT).run(TIME, signals, columns).values
    for actual, changed in zip(values, (case, case.with_parameters(changes)), strict=True):
        expected = simulate(changed, FAULT, signals).to_dataarray()
        np.testing.assert_allclose(actual, expected, atol=1e-6)


def test_source_follows_only_the_references_that_it_reads():
    case = build_classical_case(Droop()).with_parameters({"SM1.gen.H": 0})
    power = simulate(case, [tk.ReferenceStep("SM3", 0.1, 0.1, "p")], ["SM3.p"])["SM3.p"]
    assert float(power[-1] - power[0]) == pytest.approx(12.8, rel=0.02)
    with assert_error(ErrorCode.UNSUPPORTED, "SM3", "voltage"):
        tk.GridModel(case, [tk.ReferenceStep("SM3", 0.1, 0.1, "voltage")])


def test_emt_engine_refuses_both():
    with assert_error(ErrorCode.UNSUPPORTED, "SM3", "VoltageSource", "phasor"):
        tk.GridModel(build_classical_case(Droop()), engine="emt")
    with assert_error(ErrorCode.UNSUPPORTED, "load5", "DynamicLoad", "phasor"):
        tk.GridModel(tk.ieee9().with_load(5, Recovering()), engine="emt")


def test_invalid_models_are_refused():
    class OneOutput(tk.DynamicLoad):
        def equations(self, m, b):
            return m.v

    class WrongMagnitude(tk.VoltageSource):
        def equations(self, m, b):
            return 1.0, 1.0

    with assert_error(ErrorCode.INVALID_MODEL, "OneOutput"):
        tk.GridModel(tk.ieee9().with_load(5, OneOutput()))
    with assert_error(ErrorCode.NO_STEADY_STATE, "SM3", "m.e0"):
        tk.GridModel(build_classical_case(WrongMagnitude()))
    with assert_error(ErrorCode.UNKNOWN_NAME, 4):
        tk.ieee9().with_load(4, Recovering())
    with assert_error(ErrorCode.INVALID_TYPE, "DynamicLoad"):
        tk.ieee9().with_load(5, Recovering)
    with assert_error(ErrorCode.CONFLICTING_VALUES, "gov=None"):
        tk.ieee9().with_machine("SM3", gen=Droop())


@pytest.mark.parametrize(("engine", "tolerance"), [("phasor", 1e-5), ("emt", 2e-3)])
def test_current_phasors_carry_the_powers(engine, tolerance):
    model = tk.GridModel(tk.ieee9(), [tk.LoadStep(6, 30, at=0.1)], engine)
    for owner, bus, base in (("SM1", "bus1", 247.5), ("line5-4", "bus5", 100)):
        names = [f"{owner}.{key}" for key in ("p", "q", "i", "i_angle")]
        run = tk.simulate(model, [0, 0.5, 1], [*names, f"{bus}.v", f"{bus}.angle"])
        p, q, i, i_angle, v, angle = (run[name].values for name in run)
        power = base * v * i * np.exp(1j * np.radians(angle - i_angle))
        np.testing.assert_allclose(power, p + 1j * q, rtol=tolerance)


def test_open_breakers_carry_no_current():
    events = [tk.LineTrip(4, 5, at=0.1), tk.GeneratorTrip("SM3", at=0.1)]
    run = tk.simulate(tk.GridModel(tk.ieee9(), events), [0, 0.5], ["line4-5.i", "SM3.i"])
    for name in run:
        assert run[name][0] > 0.3
        assert run[name][1] == 0


def test_source_can_be_played_in():
    case, events = build_classical_case(Droop()), [tk.LoadStep(6, 30, at=0.5)]
    run = simulate(case, events, ["SM3.p", "SM3.q", "bus3.v", "bus3.angle"])
    start = {"p0": run["SM3.p"][0].item(), "q0": run["SM3.q"][0].item()}
    model = tk.PlayInModel(case, "SM3", v=run["bus3.v"], angle=run["bus3.angle"], **start)
    assert_close(tk.simulate(model, TIME, ["SM3.p", "SM3.q"]), run[["SM3.p", "SM3.q"]], 0.02)


def test_disconnected_source_and_load_exchange_no_power():
    events = [tk.GeneratorTrip("SM3", 0.5), tk.LineTrip(4, 5, 0.5), tk.LineTrip(5, 7, 0.5)]
    case = build_classical_case(Droop(Tq=0), Recovering())
    end = simulate(case, events, ["SM3.p", "SM3.omega", "load5.p", "load5.v"]).isel(time=-1)
    np.testing.assert_allclose(end[["SM3.p", "load5.p", "load5.v"]].to_dataarray(), 0, atol=1e-6)
    assert end["SM3.omega"].item() == pytest.approx(1 + 0.05 * 85 / 128)
