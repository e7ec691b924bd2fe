"""The machines with exponential saturation, and those whose saturation reaches the network."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import brentq, root

import toolkit as tk
from tests.assertions import assert_error
from tests.grid.validation import peers
from toolkit.errors import ErrorCode

DATA = {"H": 4, "Ra": 0.004, "Xd": 1.8, "Xq": 1.6, "Xdp": 0.3, "Xdpp": 0.2, "Xl": 0.13}
DATA |= {"Td0p": 5, "Td0pp": 0.04, "Tq0pp": 0.07, "S10": 0.12, "S12": 0.45}
ROUND = DATA | {"Xqp": 0.5, "Tq0p": 0.7}
TPJ = tk.GENTPJ(**ROUND, Xqpp=0.32, Kis=0.08)
QEC = tk.GENQEC(**ROUND, Xqpp=0.32, Kw=0.15)
AVR = tk.SEXS(K=100, Emin=-20, Emax=20)


def compute_quadratic_saturation(x, power=1):
    """S = B·(x − A)²/x^power, through the two given points."""
    a = brentq(lambda a: ((1.2 - a) / (1 - a)) ** 2 - 1.2**power * 0.45 / 0.12, 0, 0.99)
    return 0.12 * (np.maximum(x - a, 0) / (1 - a)) ** 2 / x**power


def compute_exponential_saturation(x):
    return 0.12 * (0.45 / 0.12) ** (np.log(x) / np.log(1.2))


MACHINES = {
    "GENROE": (tk.GENROE(**ROUND), compute_exponential_saturation),
    "GENSAE": (tk.GENSAE(**DATA), compute_exponential_saturation),
    "GENTPJ": (TPJ, compute_quadratic_saturation),
    "GENTPJ, salient": (TPJ.replace(Xq=1.1, Xqp=1.1, Tq0p=0), compute_quadratic_saturation),
    "GENQEC": (QEC, compute_quadratic_saturation),
    "GENQEC, exponential": (QEC.replace(curve=0), compute_exponential_saturation),
    "GENQEC, unscaled": (
        QEC.replace(curve=2, Tq0p=0),
        lambda x: compute_quadratic_saturation(x, 0),
    ),
}


def build_case(*gens, **devices):
    units = [
        tk.Machine(f"G{k}", 1, 100, gen, mw=80 - 30 * k, swing="torque", **devices)
        for k, gen in enumerate(gens)
    ]
    grid = tk.Machine("grid", 2, 100, tk.GENCLS(H=0, Xdpp=1e-8))
    buses = [tk.Bus(1, 20, "pv", 1.04), tk.Bus(2, 20, "slack")]
    return tk.Case(buses, [tk.Branch(1, 2, 0, 0.2)], [*units, grid])


def test_genroe_follows_psse_and_genrou_does_not(reference):
    directory = reference / "psse_more" / "genroe"
    case = peers.read_psse_quietly(*(next(directory.glob(f"*.{kind}")) for kind in ("raw", "dyr")))
    seconds, angle = np.loadtxt(
        next(directory.glob("*.csv")), delimiter=",", encoding="utf-8-sig"
    ).T
    seconds = np.round(seconds / 0.005) * 0.005

    def compute_error(case):
        run = peers.simulate_signals(case, [tk.LineTrip(101, 102, 1.0)], seconds, ["G102_1.angle"])
        return peers.compute_range_error(run["G102_1.angle"], angle)

    assert compute_error(case) < 0.002
    assert (
        compute_error(case.with_machine("G102_1", gen=tk.GENROU(**vars(case.machines[1].gen))))
        > 0.1
    )


@pytest.mark.parametrize("name", MACHINES)
def test_a_machine_follows_its_open_circuit_curve(name):
    gen, curve = MACHINES[name]
    steps = [tk.ReferenceStep("G0", 0.15, at) for at in range(0, 400, 100)]
    model = tk.GridModel(build_case(gen, avr=AVR).offline("G0", 0.7), steps)
    v, ifd = tk.simulate(model, np.arange(0, 401, 100), ["G0.v", "G0.ifd"]).values()
    assert v[-1] > 1.25
    np.testing.assert_allclose(ifd, v * (1 + curve(v.values)), rtol=1e-7)


@pytest.mark.parametrize("name", MACHINES)
def test_the_steady_field_current_under_load_is_that_of_the_phasor_diagram(name):
    gen, curve = MACHINES[name]
    steps = [tk.ReferenceStep("G0", 0.06, 1), tk.ReferenceStep("G0", -0.15, 200)]
    model = tk.GridModel(build_case(gen, avr=AVR), steps)
    run = tk.simulate(model, [1, 200, 400], ["G0.v", "G0.p", "G0.q", "G0.ifd"])
    v, p, q, ifd = (trace.values for trace in run.values())
    assert q.max() > 50
    assert q.min() < 0
    current = (p - 1j * q) / 100 / v
    behind = gen.Xl if "Xqpp" in gen.declared else gen.Xdpp  # where the flux saturates
    flux = v + (gen.Ra + 1j * behind) * current
    s = curve(abs(flux) + getattr(gen, "Kis", 0) * abs(current))
    fraction = {tk.GENTPJ: gen.Xq / gen.Xd, tk.GENQEC: 1}.get(
        type(gen), (gen.Xq - 0.13) / (gen.Xd - 0.13)
    )
    axis = np.exp(-1j * np.angle((1 + fraction * s) * flux + 1j * (gen.Xq - behind) * current))
    i_d = -(current * axis).imag
    expected = (1 + s) * (flux * axis).real + (gen.Xd - behind) * i_d
    np.testing.assert_allclose(ifd, expected / (1 - getattr(gen, "Kw", 0) * i_d), rtol=1e-7)


def test_genqec_without_saturation_or_saliency_is_genrou():
    plain, events = ROUND | {"S10": 0}, [tk.Fault(1, 0.1, 0.08)]
    actual, expected = (
        tk.simulate(
            tk.GridModel(build_case(gen), events), np.arange(0, 3, 0.02), ["G0.q", "G0.ifd"]
        )
        for gen in (tk.GENQEC(**plain, Xqpp=0.2), tk.GENROU(**plain))
    )
    np.testing.assert_allclose(actual.to_dataarray(), expected.to_dataarray(), atol=1e-7)


@pytest.mark.slow
def test_two_gentpj_on_a_bus_follow_the_published_equations_through_a_fault():
    """SciPy solves WECC's form, in its internal voltages E1 and E2, together with the network."""
    g, case, time = TPJ, build_case(TPJ, TPJ), np.arange(0.01, 0.8, 0.02)
    flow = tk.power_flow(case)
    x, xp, xpp = (np.array([[d], [q]]) for d, q in [(1.8, 1.6), (0.3, 0.5), (0.2, 0.32)])
    slow, fast, sign = np.array([[5], [0.7]]), np.array([[0.04], [0.07]]), np.array([[1], [-1]])

    def solve_stator(state, currents, shunt):
        turn = np.exp(1j * (state[0] - np.pi / 2))
        i = currents[:2] + 1j * currents[2:]
        terminal = ((i * turn).sum() + 1 / 0.2j) / (1 / 0.2j + shunt)
        gap = terminal / turn + (g.Ra + 1j * g.Xl) * i
        sat = 1 + x / g.Xd * compute_quadratic_saturation(abs(gap) + g.Kis * abs(i))
        opposing = sign * currents.reshape(2, 2)
        miss = state[4:] - (xpp - g.Xl) / sat * opposing - [gap.imag, gap.real]
        return miss.ravel(), sat, opposing, (gap * i.conj()).real, terminal

    def solve(t, state):
        shunt = 1 / 0.1j if 0.1 < t < 0.2 else 0
        currents = root(lambda i: solve_stator(state, i, shunt)[0], np.full(4, 0.5), tol=1e-10).x
        _, sat, opposing, torque, terminal = solve_stator(state, currents, shunt)
        e1 = ((x - xpp) * state[2:4] - (x - xp) * state[4:]) / (xp - xpp)
        e2 = state[4:] - e1 + opposing * (x - xpp) / sat
        return sat * e1, sat * e2 * (xp - xpp) / (x - xpp), torque, abs(terminal)

    def compute_rates(t, flat, efd, pm):
        state = flat.reshape(6, 2)
        first, second, torque, _ = solve(t, state)
        motion = [120 * np.pi * (state[1] - 1), (pm / state[1] - torque) / 8]
        return np.concatenate([motion, ([efd, [0, 0]] - first) / slow, -second / fast]).ravel()

    model = tk.GridModel(case, [tk.Fault(1, 0.1, 0.1, r=0, x=0.1)])
    run = tk.simulate(model, time, ["G0.angle", "G1.angle", "G0.ifd", "G1.ifd", "G0.v"])
    actual = run.to_dataarray().values
    efd, pm = actual[2:4, 0], np.array([0.8, 0.5])
    pm += g.Ra * abs(flow.generation[:2] / 100 / flow.voltage[0]) ** 2
    guess = np.r_[np.radians(actual[:2, 0]), 1, 1, 1, 1, 0.4, 0.4, 1, 1, 0.4, 0.4]
    start = root(lambda state: compute_rates(0, state, efd, pm), guess).x
    states = solve_ivp(
        compute_rates, (0, 0.8), start, t_eval=time, args=(efd, pm), rtol=1e-7, atol=1e-9
    ).y
    solved = [solve(t, state.reshape(6, 2)) for t, state in zip(time, states.T, strict=True)]
    expected = [*np.degrees(states[:2]), *np.transpose([[*s[0][0], s[3]] for s in solved])]
    assert max(map(peers.compute_range_error, actual, expected, strict=False)) < 2e-4


@pytest.mark.parametrize("name", ["GENROE", "GENSAE", "GENTPJ", "GENQEC"])
def test_a_fit_recovers_a_machine_from_its_load_rejection(name):
    gen = MACHINES[name][0]
    model = tk.GridModel(build_case(gen), [tk.GeneratorTrip("G0", 0.2)])
    clean = tk.simulate(model, np.arange(0.01, 2, 0.02), ["G0.v", "G0.ifd", "G0.omega"])
    keys = [key for key in ("H", "Xd", "Xdp", "Xqpp", "Td0p", "S12") if key in gen.declared]
    truth = {f"G0.gen.{key}": vars(gen)[key] for key in keys}
    data = tk.add_noise(clean, std=1e-5, seed=0)
    result = tk.fit(model, data, {key: 1.15 * value for key, value in truth.items()})
    np.testing.assert_allclose(result["estimate"], list(truth.values()), rtol=0.01)


def test_the_emt_engine_runs_exponential_saturation_and_refuses_saliency_by_name():
    step, time = [tk.ReferenceStep("G0", 0.05, 0)], np.arange(0, 1, 0.05)
    case = build_case(tk.GENROE(**ROUND), avr=AVR).with_machine("G0", swing="full")
    emt, phasor = (
        tk.simulate(tk.GridModel(case, step, engine), time, "G0.ifd")["G0.ifd"].values
        for engine in ("emt", "phasor")
    )
    assert peers.compute_range_error(emt, phasor) < 0.01
    for gen in TPJ, QEC:
        with assert_error(ErrorCode.UNSUPPORTED, "G0", type(gen).__name__):
            tk.GridModel(build_case(gen), engine="emt")


def test_reactances_out_of_order_are_refused():
    with assert_error(ErrorCode.NO_STEADY_STATE, "G0.gen", "Xqpp"):
        tk.GridModel(build_case(TPJ.replace(Xqpp=0.6)))


@pytest.mark.parametrize("head", ["'GENTPJ1' 1", "'USRMDL' 1 'GENTPJU1' 1 1 0 16 6 1"])
def test_gentpj_is_read_and_written_under_the_names_that_psse_has(tmp_path, head):
    raw, dyr = peers.NINEBUS, tmp_path / "a.dyr"
    fields = "5 0.04 0.7 0.07 4 0 1.8 1.6 0.3 0.5 0.2 0.32 0.13 0.12 0.45 0.08"
    dyr.write_text("".join(f"{bus} {head} {fields} /\n" for bus in (1, 2, 3)))
    case = peers.read_psse_quietly(raw, dyr)
    assert case.machines[0].gen == TPJ.replace(Ra=0)
    tk.write_dyr(dyr, case)
    assert dyr.read_text().count("'GENTPJ1'") == 3
    assert peers.read_psse_quietly(raw, dyr) == case
    with pytest.warns(tk.TrustWarning, match="G1_1.gen"):
        tk.write_dyr(dyr, case.with_machine("G1_1", gen=QEC))


def test_genqec_from_yaml_gives_its_own_powers_back_when_played_in():
    content = {"mva": 100, "kv": 20, "frequency": 60, "line": {"x": 0.2}}
    content |= {"terminal": {"p": 80, "q": 20, "v": 1.03}, "gen": {"model": "GENQEC"} | vars(QEC)}
    case, time = tk.read_plant(content), np.arange(0, 3, 0.01)
    run = tk.simulate(
        tk.GridModel(case.with_machine("G1", avr=AVR), [tk.ReferenceStep("G1", 0.03, 0.5)]),
        time,
        ["G1.v", "bus1.angle", "G1.q"],
    )
    played = tk.PlayInModel(
        case.with_machine("G1", avr=AVR),
        "G1",
        v=run["G1.v"],
        angle=run["bus1.angle"],
        p0=80,
        q0=20,
        events=[tk.ReferenceStep("G1", 0.03, 0.5)],
    )
    assert (
        peers.compute_range_error(
            tk.simulate(played, time, "G1.q")["G1.q"].values, run["G1.q"].values
        )
        < 1e-3
    )
