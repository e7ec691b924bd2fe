"""Fast transients of the EMT engine, against closed forms and ngspice."""

import shutil
import subprocess
from dataclasses import replace

import numpy as np
import pytest

from toolkit.grid.case import Bus, Case, Machine
from toolkit.grid.devices.generators import GENCLS, GENROU, GENSAL
from toolkit.grid.events import Fault, GeneratorTrip, LineTrip, LoadStep
from toolkit.grid.model import GridModel
from toolkit.grid.ninebus import ieee9
from toolkit.grid.powerflow import build_sparse_admittance_matrix, power_flow

OMEGA = 120 * np.pi
PEAK = np.sqrt(2 / 3)


def simulate_emt(case, events, time, signals, step=None):
    return GridModel(case, events, engine="emt", step=step).run(time, signals, {}).values[0]


def build_unloaded_case(gen):
    """A machine alone, rated so that its kV and kA are in pu of their peaks."""
    kv, mva = 1 / PEAK, 1.5
    return Case([Bus(1, kv, "slack")], [], [Machine("G", 1, mva, gen)], base_mva=mva)


def with_fixed_sources(case):
    """Return the 9-bus network fed by sine waves behind R and L."""
    sources = [replace(m, gen=GENCLS(H=0, Ra=0.01), avr=None, gov=None) for m in case.machines]
    return replace(case, machines=sources)


@pytest.mark.parametrize("gen", [GENROU(Xd=1.8, Xq=1.7), GENSAL(Xd=1.0, Xq=0.6, Tq0pp=0.1)])
def test_a_terminal_short_circuit_follows_the_textbook_envelopes(gen):
    # The envelopes assume that the dampers' short-circuit time constants exceed a cycle.
    gen = gen.replace(H=0, Ra=0.003, Xdp=0.3, Xdpp=0.2, Td0p=6, Td0pp=0.04)
    time = np.arange(240 * 100).reshape(240, 100) / 6000  # a row a cycle
    events = [Fault(1, 0.0, duration=10, r=1e-7)]
    phases = simulate_emt(build_unloaded_case(gen), events, time.ravel(), ["G.ia", "G.ib", "G.ic"])
    vector = (2 / 3 * np.exp(2j * np.pi / 3 * np.arange(3)) @ phases).reshape(time.shape)
    direct = abs(vector.mean(axis=1))
    alternating = abs((vector * np.exp(-1j * OMEGA * time)).mean(axis=1))

    transient = (1 / 0.3 - 1 / gen.Xd) * np.exp(-time / (6 * 0.3 / gen.Xd))
    subtransient = (1 / 0.2 - 1 / 0.3) * np.exp(-time / (0.04 * 0.2 / 0.3))
    offset = np.exp(-time * OMEGA * 0.003 / 0.2) / 0.2
    errors = alternating / (1 / gen.Xd + transient + subtransient).mean(axis=1) - 1
    assert abs(errors).max() < 0.03
    assert direct[:30] == pytest.approx(offset.mean(axis=1)[:30], rel=0.03)  # 3 time constants


def test_an_rlc_energisation_converges_to_its_closed_form():
    r, x, b, at = 0.04, 0.2, 0.2, 0.00312
    case, time = build_unloaded_case(GENCLS(H=0, Ra=r, Xdpp=x)), at + np.arange(0.0002, 0.1, 7e-5)
    forced = np.exp(1j * OMEGA * at) / (1 - x * b + 1j * r * b)  # the capacitor's voltage
    root = OMEGA * (-r / (2 * x) + 1j * np.sqrt(1 / (x * b) - (r / (2 * x)) ** 2))
    # The free part starts the voltage and its slope at zero.
    free = -forced.real + 1j * (-OMEGA * forced.imag - forced.real * root.real) / root.imag
    terms = forced * np.exp(1j * OMEGA * (time - at)), free * np.exp(root * (time - at))
    voltage = (terms[0] + terms[1]).real
    current = b / OMEGA * (1j * OMEGA * terms[0] + root * terms[1]).real
    events = [LoadStep(1, 0, at, mvar=-b * case.base_mva)]
    for step, tolerance in ((50e-6, 0.02), (5e-6, 2e-4)):  # the error goes with the step squared
        actual = simulate_emt(case, events, time, ["G.va", "G.ia"], step)
        for values, exact in zip(actual, (voltage, current), strict=True):
            assert abs(values - exact).max() < tolerance * abs(exact).max()


def build_netlist(case, fault):
    """Return phase a of `case` for ngspice, in pu, started from the power flow."""
    flow, lines = power_flow(case), ["nine buses"]
    volts = {bus.number: v for bus, v in zip(case.buses, flow.voltage, strict=True)}

    def add_series_branch(start, end, r, x, current):
        k = len(lines)
        lines.append(f"R{k} {start} m{k} {max(r, 1e-9)}")
        lines.append(f"L{k} m{k} {end} {x / OMEGA} ic={current.real}")

    for machine, power in zip(case.machines, flow.generation, strict=True):
        z = complex(machine.gen.Ra, machine.gen.Xdpp) * case.base_mva / machine.mva
        current = np.conj(power / case.base_mva / volts[machine.bus])
        emf, name = volts[machine.bus] + z * current, machine.name
        lines.append(f"V{name} {name} 0 sin(0 {abs(emf)} 60 0 0 {np.angle(emf, deg=True) + 90})")
        add_series_branch(name, machine.bus, z.real, z.imag, current)
    for line in case.branches:
        current = (volts[line.from_bus] - volts[line.to_bus]) / complex(line.r, line.x)
        add_series_branch(line.from_bus, line.to_bus, line.r, line.x, current)
        for bus in (line.from_bus, line.to_bus) if line.b else ():
            lines.append(f"C{len(lines)} {bus} 0 {line.b / 2 / OMEGA} ic={volts[bus].real}")
    for load in case.loads:
        r, x = abs(volts[load.bus]) ** 2 * case.base_mva / np.array([load.mw, load.mvar])
        lines.append(f"R{len(lines)} {load.bus} 0 {r}")
        add_series_branch(load.bus, 0, 0, x, volts[load.bus] / (1j * x))
    lines += [
        f"Vgate gate 0 pwl(0 0 {fault.at - 1e-8} 0 {fault.at + 1e-8} 1)",
        f"S1 {fault.bus} 0 gate 0 fault",
        f".model fault sw vt=0.5 ron={fault.r} roff=1e12",
        ".options reltol=1e-6 method=gear",  # its trapezoidal rule rings at bus 2
        ".control\ntran 1u 0.04 0 1u uic\nwrdata out.txt v(5) v(2) i(VSM2)\nquit\n.endc\n.end\n",
    ]
    return "\n".join(lines)


@pytest.mark.skipif(not shutil.which("ngspice"), reason="ngspice is not installed")
def test_a_fault_in_the_nine_bus_network_agrees_with_ngspice(tmp_path):
    case, fault = with_fixed_sources(ieee9()), Fault(7, 0.00513, r=0.02)
    (tmp_path / "case.cir").write_text(build_netlist(case, fault), encoding="utf-8")
    subprocess.run(["ngspice", "-b", "case.cir"], cwd=tmp_path, check=True, capture_output=True)
    table = np.loadtxt(tmp_path / "out.txt")[10::13]
    table = table[abs(table[:, 0] - fault.at) > 2e-4]
    expected = (table[:, 1::2] * PEAK * [230, 18, -100 / 18]).T
    for step, tolerance in ((50e-6, 5e-3), (5e-6, 1e-4)):
        actual = simulate_emt(
            case, [fault], table[:, 0].copy(), ["bus5.va", "SM2.va", "SM2.ia"], step
        )
        assert (abs(actual - expected).max(axis=1) < tolerance * abs(expected).max(axis=1)).all()


def test_a_single_phase_fault_meets_symmetrical_components():
    case, fault = with_fixed_sources(ieee9()), Fault(7, 0.0, 10, r=0.05, x=0.02, phases="b")
    before, matrix = power_flow(case).voltage, build_sparse_admittance_matrix(case).toarray()
    for load in case.loads:
        k = load.bus - 1
        matrix[k, k] += complex(load.mw, -load.mvar) / 100 / abs(before[k]) ** 2
    for k, machine in enumerate(case.machines):
        matrix[k, k] += machine.mva / 100 / complex(machine.gen.Ra, machine.gen.Xdpp)
    z = np.linalg.inv(matrix)[:, 6]  # of all three sequences
    current = before[6] / (3 * z[6] + 3 * complex(fault.r, fault.x))
    sequences = np.array([0, before[4], 0]) - z[4] * current  # at bus 5, referred to phase b
    a = np.exp(2j * np.pi / 3)
    phasors = np.array([[1, a, a * a], [1, 1, 1], [1, a * a, a]]) @ sequences / a

    time = 3 + np.arange(50) / 3000
    signals = ["bus5.va", "bus5.vb", "bus5.vc", "bus5.v", "bus5.angle"]
    actual = simulate_emt(case, [fault], time, signals)
    expected = np.outer(phasors, np.exp(1j * OMEGA * time)).real
    assert actual[:3] / (230 * PEAK) == pytest.approx(expected, abs=1e-4)
    assert actual[3] == pytest.approx(np.linalg.norm(sequences), abs=1e-4)
    assert actual[4] == pytest.approx(np.angle(sequences[1], deg=True), abs=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    "event",
    [Fault(2, 0.01, 0.02, r=0.01), GeneratorTrip("SM2", 0.02013), LineTrip(2, 7, 0.02)],
    ids=lambda event: type(event).__name__,
)
def test_switching_leaves_no_ringing_at_a_bus_between_inductors(event):
    time = np.arange(1600, 2000) * 50e-6
    volts = simulate_emt(ieee9(), [event], time, ["bus2.va", "bus2.vb", "bus2.vc"]) / (18 * PEAK)
    alternating = np.diff(volts, 12) / 2**12  # keeps what changes sign at every step
    assert abs(volts).max() > 0.5
    assert abs(alternating).max() < 1e-10


def test_each_pole_opens_at_the_first_zero_of_its_current():
    time, at = np.arange(1000) * 50e-6, 0.0201
    signals = ["SM2.ia", "SM2.ib", "SM2.ic"]
    case = with_fixed_sources(ieee9())  # whose phases do not disturb each other
    closed = simulate_emt(case, [], time, signals)
    opened = simulate_emt(case, [GeneratorTrip("SM2", at)], time, signals)
    turned = np.cumsum((time > at) & (closed * closed[:, [time.searchsorted(at)]] < 0), axis=1)
    assert opened[turned == 0] == pytest.approx(closed[turned == 0], abs=1e-2)
    assert abs(opened[turned > 1]).max() == 0
    assert len(set((turned == 0).sum(axis=1))) == 3


def test_a_current_that_never_passes_zero_is_cut_off_after_ten_cycles():
    # A fault at a voltage zero offsets the current fully, and the machine's decay lifts it clear.
    events = [Fault(1, 1 / 240, duration=0.02, r=1e-7)]
    time = 1 / 240 + 0.02 + np.arange(0, 0.2, 1e-4)
    current = simulate_emt(build_unloaded_case(GENROU(H=0)), events, time, ["G.ia"])[0]
    assert abs(current[:1660]).min() > 0.1
    assert abs(current[1670:]).max() < 1e-6
