"""The wind turbine, against closed forms and against its equations written out for SciPy."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import toolkit as tk
from tests.grid.inverters.plants import build_plant, simulate_signals

STEP = [tk.ReferenceStep("G1", -0.1, 0.0, "p")]


def build_turbine(**devices):
    return build_plant(x=1e-6, collector=None, **({"inv": tk.REECA1()} | devices))


def test_one_mass_stores_the_energy_that_is_not_delivered():
    t = np.linspace(0, 3, 601)
    p, speed = simulate_signals(
        build_turbine(shaft=tk.WTDTA1(H=4, Htfrac=0)), STEP, t, ["G1.p", "G1.omega"]
    )
    assert 4 * (speed[-1] ** 2 - 1) == pytest.approx(np.trapezoid(0.7 - p / 100, t), rel=1e-4)


def test_two_masses_ring_at_freq1_and_pflag_passes_it_to_the_power():
    t, shaft = np.linspace(0, 10, 2001), tk.WTDTA1(Freq1=2.2, Dshaft=0.7)
    speed = simulate_signals(build_turbine(shaft=shaft), STEP, t, "G1.omega")
    ringing = abs(np.fft.rfft(np.diff(speed, 2)[20:], 20_000))
    assert np.fft.rfftfreq(20_000, 0.005)[ringing.argmax()] == pytest.approx(2.2, abs=0.02)
    case = build_turbine(shaft=shaft, inv=tk.REECA1(PFlag=1))
    p, speed = simulate_signals(case, STEP, [10], ["G1.p", "G1.omega"])
    assert p == pytest.approx(60 * speed, abs=0.05)


@pytest.mark.parametrize("flag", [0, 1])
def test_the_complete_turbine_follows_its_equations(flag):
    table = [0.2, 0.4, 0.6, 0.8], [0.58, 0.72, 0.86, 1.0]
    scale = 100 / 90
    w0 = np.interp(0.7 * scale, *table)

    def compute_rates(_, x):
        wt, wg, twist, filtered_p, wref, torque, pord, p, by_speed, by_power, pitch = x
        error = (0.6 - filtered_p) * scale / wg if flag else wg - wref
        shaft = twist + 1.5 * (wt - wg)
        pm = 0.7 - 0.007 * pitch * (pitch - 6)
        surplus = pord - 0.6
        fast = wt - wref + 0.1 * surplus
        order = 50 * fast + by_speed + max(3 * surplus + by_power, 0)
        return [
            (pm / wt - shaft) / 9,
            shaft - p / wg - 0.3 * (wg - w0),
            0.9 * (2 * np.pi * 1.8) ** 2 * (wt - wg),
            (p - filtered_p) / 0.05,
            (np.interp(filtered_p * scale, *table) - wref) / 30,
            0.6 * error,
            ((error + torque) * wg / scale - pord) / 0.02,
            (pord - p) / 0.02,
            10 * fast,
            5 * surplus,
            np.clip((order - pitch) / 0.3, -10, 1),
        ]

    t = np.linspace(0, 4, 81)
    start = [w0, w0, 0.7 / w0, 0.7, w0, 0.7 * scale / w0, 0.7, 0.7, 6, 0, 6]
    expected = solve_ivp(compute_rates, (0, 4), start, t_eval=t, rtol=1e-8, atol=1e-10).y
    case = build_turbine(
        shaft=tk.WTDTA1(DAMP=0.3),
        aero=tk.WTARA1(Theta0=6),
        pitch=tk.WTPTA1(Kpw=50, Kiw=10, Kic=5, Kcc=0.1, Rmax=1),
        torque=tk.WTTQA1(TFlag=flag, Kpp=1, Trate=90),
    )
    actual = simulate_signals(case, STEP, t, ["G1.omega", "G1.p", "G1.pitch"])
    for trace, solution in zip(actual, expected[[1, 7, 10]] * [[1], [100], [1]], strict=True):
        assert abs(trace - solution).max() < 0.003 * np.ptp(solution)
