"""Each exciter at its limits, derived analytically."""

import numpy as np
import pytest
from scipy.optimize import brentq

import toolkit as tk
from tests.grid.devices.rig import TIME, build_plant, simulate_step

UNLOADED = {"Kc": 0, "Kd": 0}
LATE = np.array([0, 60.0])


@pytest.mark.parametrize(
    ("model", "ceiling"),
    [
        ("IEEET1", 4),
        ("IEEEX1", 4),
        ("EXDC2", 4 * 0.95),
        ("ESAC1A", 4),
        ("IEEET2", 4),
        ("ESDC1A", 4),
        ("ESDC2A", 4 * 0.95),
        ("EXAC1", 4),
    ],
)
@pytest.mark.parametrize("sign", [1, -1])
def test_rotating_exciter_rises_to_its_ceiling(model, ceiling, sign):
    values = {"Ta": 0, "Vrmax": 4, "Vrmin": -4, "Te": 5, "v": 0.95}
    values |= {"Kc": 0, "Kd": 0} if "AC" in model else {}
    values |= {"Kf": 0} if model == "IEEET2" else {}
    actual = simulate_step(model, sign * 1.0, **values)
    expected = sign * ceiling + (actual[0] - sign * ceiling) * np.exp(-TIME / 5)
    if model in ("ESAC1A", "EXAC1", "ESDC1A", "ESDC2A"):  # these give no negative voltage
        expected = np.maximum(expected, 0)
    np.testing.assert_allclose(actual, expected, atol=1e-3)


def test_exciter_saturation_passes_through_its_two_points():
    curve = {"E1": 2.5, "SE1": 0.1, "E2": 3.5, "SE2": 0.4, "Te": 0.1}
    for voltage, factor in [(2.5, 0.1), (3.5, 0.4)]:
        top = simulate_step("IEEET1", 1.0, Vrmax=voltage * (1 + factor), **curve)[-1]
        assert top == pytest.approx(voltage, rel=1e-6)
    assert simulate_step("IEEET1", 1.0, Vrmax=0, **curve)[-1] == pytest.approx(3.5, rel=1e-6)


def test_self_excited_exciter_starts_at_a_tenth_of_its_limit():
    actual = simulate_step("IEEET1", 1.0, np.array([0, 0.5]), Ke=0, Ta=0, Vrmax=1)
    ke = 0.1 / actual[0]
    assert actual[1] == pytest.approx(1 / ke + (actual[0] - 1 / ke) * np.exp(-ke), rel=1e-6)


def test_limited_lag_does_not_wind_up():
    actual = simulate_step("SEXS", 0.5, back=3.0, Ta=0, Tb=0, Te=0.5, Emax=3)
    rise = np.minimum(actual[0] + 10 * (1 - np.exp(-TIME / 0.5)), 3)
    fall = actual[0] + (3 - actual[0]) * np.exp(-(TIME - 3) / 0.5)
    np.testing.assert_allclose(actual, np.where(TIME <= 3, rise, fall), atol=1e-4)


def test_static_exciter_limits():
    late = np.array([0, 60.0])
    top = simulate_step("EXST1", 1.0, late, v=0.95, Vrmax=4, Kc=0.2)[1]
    assert top == pytest.approx(0.95 * 4 / 1.2, rel=1e-4)  # in the end Ifd = Efd
    start, end = simulate_step("EXST1", 1.0, late, Vimax=0.05, Ta=0)
    assert end == pytest.approx(50 * 0.05) and start < 2


@pytest.mark.parametrize("kc", [0.2, 1.0, 3.0])
def test_rectifier_in_each_mode_of_commutation(kc):
    def compute_regulation(load):  # IEEE Std 421.5, annex D
        if load <= 0.433:
            return 1 - 0.577 * load
        return np.sqrt(0.75 - load**2) if load < 0.75 else 1.732 * (1 - load)

    fraction = compute_regulation(
        brentq(lambda load: load - kc * compute_regulation(load), 0, 1)
    )  # Efd/Ve
    values = {"Kc": kc, "Kd": 0.4, "Vamax": 12, "Vrmax": 99}
    end = simulate_step("ESAC1A", 1.0, np.array([60.0]), **values)[0]
    assert end == pytest.approx(12 / (1 / fraction + 0.4), rel=1e-3)


CURVE = {"E1": 2.5, "SE1": 0.1, "E2": 3.5, "SE2": 0.4}
CEILINGS = [  # in the end Ifd = Efd
    ("SCRX", {}, 6 * 0.95),
    ("SCRX", {"Cswitch": 1}, 6),
    ("ESST1A", {"Kc": 0.2}, 7 * 0.95 / 1.2),
    ("ESST1A", {"Klr": 4, "Ilr": 3}, (14 + 4 * 3) / 5),
    ("ST5B", {"Kc": 0.2}, 5 / 1.2),
    ("ST5B", {"Kc": 0}, 5 * 0.95),
    ("ESST4B", {"Vrmax": 0.9}, 0.9 * 6 * 0.95 / (1 + 0.9 * 0.08 / 3**0.5)),
    ("ESST4B", {"Vbmax": 4, "Vmmax": 0.8, "Kg": 0.1, "Vrmax": 2}, 4 * 0.8),
    ("ESST3A", {"Kc": 0, "Vrmax": 3}, 3 * 8 * 5.7 / (1 + 8 * 5.7)),
    ("ESST3A", {"Kc": 0, "Vrmax": 2.1, "Vgmax": 2}, 0.1 * 8 * 5.7),
    ("EXPIC1", {"Kc": 0, "Vrmax": 0.7}, 0.7 * 6 * 0.95),
    ("EXPIC1", CURVE | {"Te": 0.2, "Efdmax": 3.5 * 1.4}, 3.5),
    ("EXAC2", UNLOADED | {"Vlr": 4}, 4 * 8 / 9),
    ("EXAC2", UNLOADED | {"Vamax": 5}, 2 * 5 / (1 + 2 * 0.5)),
    ("EXAC2", UNLOADED | {"Vrmax": 3}, 3),
    ("ESAC6A", UNLOADED | {"Vamax": 10, "Vfelim": 3, "Kh": 4}, (10 + 4 * 3) / 5),
    ("ESAC6A", UNLOADED | {"Vamax": 10, "Vfelim": 3, "Vhmax": 2}, 8),
    ("ESAC6A", UNLOADED | {"Vrmax": 5}, 5 * 0.95),
    ("AC7B", UNLOADED, 6 * 0.95),
    ("AC7B", UNLOADED | {"Vrmax": 0.6}, 0.6 / 0.2),
    ("AC7B", CURVE | {"Kc": 0, "Kd": 0.1, "Vfemax": 2.5 * 1.2}, 2.5),
    ("AC8B", UNLOADED | {"Vpidmax": 2, "Ka": 2}, 4),
    ("AC8B", UNLOADED | {"Vrmax": 4}, 4),
    ("AC8B", {"Kc": 0, "Kd": 0.5, "Vfemax": 6}, 4),
]


@pytest.mark.parametrize(("model", "values", "ceiling"), CEILINGS, ids=[row[0] for row in CEILINGS])
def test_a_large_step_ends_at_the_ceiling(model, values, ceiling):
    assert simulate_step(model, 0.5, LATE, v=0.95, **values)[1] == pytest.approx(ceiling, rel=1e-3)


@pytest.mark.parametrize(
    ("model", "values"),
    [("ESST4B", {"Ta": 0, "Vrmax": 0.6}), ("EXPIC1", {"Ta2": 0, "Vr1": 0.6})],
)
def test_pi_regulator_does_not_wind_up(model, values):
    actual = simulate_step(model, 0.04, back=3.0, Kc=0, **values) / 6
    rise = np.minimum(actual[0] + 4 * 0.04 * (1 + TIME), 0.6)
    np.testing.assert_allclose(actual[1:], np.where(TIME <= 3, rise, 0.6 - 4 * 0.04)[1:], atol=1e-3)


def test_limited_lead_lag_does_not_wind_up():
    actual = simulate_step("ST5B", 0.5, back=1.0, Kc=0, T1=0)
    stored = (5 - actual[0]) * (1 - np.exp(-1 / 0.8))  # it follows the limit, through the lead
    fall = actual[0] + stored * (1 - 0.8 / 6) * np.exp(-(TIME - 1) / 6)
    np.testing.assert_allclose(actual[1:], np.where(TIME <= 1, 5, fall)[1:], atol=3e-4)


def test_limit_inside_an_algebraic_loop():
    # While Vi is not at its limit, Vr = 50·(step − feedback) at once.
    actual = simulate_step("EXST1", 0.2, Ta=0, Vimax=0.05, Kf=0.5)
    free = 50 * 0.2 * (1 - 25 / 26 * np.exp(-TIME / 26))
    np.testing.assert_allclose(actual[1:], np.minimum(actual[0] + free, 2.5)[1:], atol=1e-4)
    assert actual[1] < 2.3 and actual[-1] == pytest.approx(2.5)


def test_negative_forcing_of_a_brushless_exciter():
    actual = simulate_step("AC7B", -0.5, Kl=0.5, Vemin=0.3, **UNLOADED)
    np.testing.assert_allclose(actual, np.maximum(actual[0] * np.exp(-3 * TIME), 0.3), atol=5e-3)


def test_crowbar_keeps_the_field_current_from_reversing():
    def compute_min_ifd(ratio):
        model = tk.GridModel(build_plant("SCRX", rc_rfd=ratio), [tk.ReferenceStep("G1", -0.5, 0.0)])
        return float(tk.simulate(model, TIME, "G1.ifd")["G1.ifd"].min())

    assert compute_min_ifd(0) < -1 and compute_min_ifd(10) > -0.05


def test_compound_supply_follows_the_stator_current():
    values = {"Ki": 2, "Xl": 0.1, "thetap": 20, "Kc": 0, "Kpr": 0.01, "Kir": 0, "Vrmax": 9}
    model = tk.GridModel(
        build_plant("ESST4B", x=0.3, **values | {"Vbmax": 99}), [tk.LoadStep(1, 50, 0.1)]
    )
    actual = tk.simulate(model, TIME[:50], ["G1.v", "G1.p", "G1.q", "G1.efd"])
    v, p, q, efd = (trace.values for trace in actual.values())
    gain = 6 * np.exp(1j * np.radians(20))
    supply = abs(gain * v + 1j * (2 + gain * 0.1) * (p - 1j * q) / 100 / v)
    assert np.ptp(supply) > 0.1
    np.testing.assert_allclose(efd / efd[0], supply / supply[0], rtol=1e-3)


class _Voltmeter(tk.Exciter):
    def equations(self, m, b):
        return m.efd0 + m.vc - m.vc0


def test_compensated_voltage_is_that_behind_the_impedance():
    case = build_plant("IEEEVC", x=0.3, Rc=0.02, Xc=0.1).with_machine("G1", avr=_Voltmeter())
    model = tk.GridModel(case, [tk.LoadStep(1, 50, 0.1, mvar=40)])
    actual = tk.simulate(model, TIME[:50], ["G1.v", "G1.p", "G1.q", "G1.efd"])
    v, p, q, efd = (trace.values for trace in actual.values())
    behind = abs(v + (0.02 + 0.1j) * (p - 1j * q) / 100 / v)
    np.testing.assert_allclose(efd - efd[0], behind - behind[0], atol=1e-6)
