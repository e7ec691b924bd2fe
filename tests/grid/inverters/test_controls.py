"""The converter and its controls, against closed forms."""

import numpy as np
import pytest

import toolkit as tk
from tests.assertions import assert_error
from tests.grid.inverters.plants import (
    build_dip,
    build_plant,
    build_played_plant,
    simulate_at,
    simulate_signals,
)
from toolkit.errors import ErrorCode

UNSCALED_CONVERTER = tk.REGCA1(Lvpnt0=0.05, Lvpnt1=0.1)  # passes all of its active current


def build_step(kind, size=0.05):
    return [tk.ReferenceStep("G1", size, 1.0, kind)]


@pytest.mark.parametrize(("kind", "lag"), [("p", "Tpord"), ("q", "Tiq")])
def test_an_order_passes_two_lags(kind, lag):
    case = build_plant(x=1e-6, collector=None, gen=tk.REGCA1(Tg=0.05), inv=tk.REECB1(**{lag: 0.2}))
    t = np.linspace(0, 1.5, 31)
    actual = simulate_signals(case, build_step(kind), 1 + t, f"G1.{kind}")
    expected = 5 * (1 - (0.2 * np.exp(-t / 0.2) - 0.05 * np.exp(-t / 0.05)) / 0.15)
    assert actual - actual[0] == pytest.approx(expected, abs=1e-3)


@pytest.mark.parametrize("model", [tk.REECA1, tk.REECB1, tk.REECC1])
@pytest.mark.parametrize(
    ("flags", "holds"),
    [
        ({}, "q"),
        ({"QFlag": 1, "Kqi": 1, "PQFlag": 1}, "q"),
        ({"QFlag": 1, "VFlag": 0}, "v"),
        ({"PfFlag": 1}, "factor"),
        ({"PfFlag": 1, "QFlag": 1, "Kqi": 1}, "factor"),
    ],
)
def test_each_mode_starts_flat_and_holds_its_quantity(model, flags, holds):
    case = build_plant(inv=model(Vref0=1.01, dbd1=0, dbd2=0, **flags))
    events = [tk.LoadStep(3, 0, 1.0, mvar=15), *build_step("p", -0.2)]
    p, q, v = simulate_signals(case, events, [0, 0.99, 20], ["G1.p", "G1.q", "G1.v"])
    assert [p[1], q[1], v[1]] == pytest.approx([p[0], q[0], v[0]], abs=1e-8)
    assert p[2] == pytest.approx(p[0] - 20, abs=1e-6)
    if model is not tk.REECA1 and not flags.get("QFlag"):  # Kqv acts outside a dip too
        q = q - 100 * v * 2 * (1.01 - v)
    moved = {k: abs(x[2] / x[0] - 1) for k, x in {"q": q, "v": v, "factor": q / p}.items()}
    assert moved.pop(holds) < 1e-5
    assert min(moved.values()) > 1e-3


def test_the_current_limit_follows_the_priority():
    model = build_played_plant(build_dip(0.6), gen=UNSCALED_CONVERTER, inv=tk.REECA1(Imax=1.1))
    iq = 0.05 + 2 * (0.4 - 0.05)
    assert simulate_at(model, 1.45, "ip iq") == pytest.approx(
        [np.sqrt(1.1**2 - iq**2), iq], abs=2e-3
    )
    assert simulate_at(model, 1.45, "ip iq", inv_Kqv=10, inv_Iqh1=2) == pytest.approx(
        [0, 1.1], abs=1e-4
    )
    assert simulate_at(model, 1.45, "iq", inv_Iqh1=0.3) == pytest.approx(0.35, abs=1e-3)
    ip = 0.7 / 0.6
    actual = simulate_at(model, 1.45, "ip iq", inv_PQFlag=1, inv_Imax=1.25)
    assert actual == pytest.approx([ip, np.sqrt(1.25**2 - ip**2)], abs=1e-4)


def test_tables_limit_each_current_and_may_end_early():
    tables = {"Vq1": 0.4, "Iq1": 0.2, "Vq2": 0.8, "Iq2": 0.6}
    tables |= {
        "Vp1": 0,
        "Ip1": 0,
        "Vp2": 0.5,
        "Ip2": 0.1,
        "Vp3": 0.9,
        "Ip3": 0.9,
        "Vp4": 2,
        "Ip4": 1,
    }
    model = build_played_plant(build_dip(0.6), gen=UNSCALED_CONVERTER, inv=tk.REECA1(**tables))
    assert simulate_at(model, 1.45, "ip iq") == pytest.approx([0.3, 0.4], abs=1e-5)


def test_currents_are_held_after_a_dip():
    control = tk.REECA1(Imax=0.75, Thld=0.6, Iqfrz=0.2, Thld2=1.0, Trv=0, Vref0=1.1)
    model = build_played_plant(build_dip(0.8), gen=UNSCALED_CONVERTER, inv=control)
    ip, iq = simulate_at(model, [1.45, 2.05, 2.45, 3.0], "ip iq")
    assert iq == pytest.approx([0.55, 0.25, 0.05, 0.05], abs=2e-3)
    assert simulate_at(model, [2.05, 2.45], "iq", inv_Thld=-0.6) == pytest.approx(
        [0.15, 0.05], abs=2e-3
    )
    held = np.sqrt(0.75**2 - (0.05 + 2 * (1.1 - 0.9 - 0.05)) ** 2)  # as V passes Vdip
    assert ip[1:] == pytest.approx([held, held, 0.7], abs=5e-3)


def test_the_converters_own_limits():
    model = build_played_plant(build_dip(0.5), gen=tk.REGCA1(Rrpwr=1, Lvplsw=1, Lvpl1=1))
    ip = simulate_at(model, [1.45, 1.7, 1.8], "ip")
    assert ip[0] == pytest.approx((0.5 - 0.4) / 0.5 * (0.5 - 0.4) / 0.4)
    assert ip[2] - ip[1] == pytest.approx(0.1)
    model = build_played_plant(build_dip(1.3), gen=tk.REGCA1(Khv=0.7))
    assert simulate_at(model, 1.45, "iq") == pytest.approx(0.05 - 0.7 * 0.1, abs=1e-6)
    assert simulate_at(model, 1.45, "iq", gen_Khv=5, gen_Iolim=-0.3) == pytest.approx(-0.3)
    for q, rise in ((5, 0.1), (-5, 0)):  # Iqrmax acts only on a plant that starts with Q > 0
        model = build_played_plant(build_dip(0.6), q=q, gen=tk.REGCA1(Iqrmax=1), inv=tk.REECA1())
        assert np.diff(simulate_at(model, [1.3, 1.4], "iq")) == pytest.approx(rise, abs=1e-5)


@pytest.mark.parametrize(
    ("flags", "kind", "held"),
    [
        ({"RefFlag": 0, "Ki": 1, "Kp": 0}, "q", lambda v, s: s.imag),
        ({"Kc": 0.05}, "voltage", lambda v, s: v + 0.05 * s.imag),
        (
            {"VcFlag": 1, "Rc": 0.02, "Xc": 0.06},
            "voltage",
            lambda v, s: abs(v - (0.02 + 0.06j) * s.conj() / v),
        ),
    ],
)
def test_the_plant_controller_holds_its_quantity_at_the_meter(flags, kind, held):
    case = build_plant(inv=tk.REECA1(), ppc=tk.REPCA1(**flags))
    events = [*build_step(kind, 0.01), *build_step("p", -0.1)]
    v, p, q = simulate_signals(case, events, [0, 40], ["bus3.v", "line3-2.p", "line3-2.q"])
    assert np.diff(held(v, (p + 1j * q) / 100)) == pytest.approx(0.01, abs=1e-6)
    assert p == pytest.approx([70, 60], abs=1e-3)


def test_the_droop_acts_beyond_each_deadband():
    control = tk.REPCA1(Dup=10, Ddn=25, fdbd1=-0.001, fdbd2=0.0005, Kig=3)
    f = [(0, 60), (1, 60), (2, 59.7), (10, 59.7), (11, 60.3), (20, 60.3), (21, 60.05), (30, 60.05)]
    model = build_played_plant(f=f, rate=10, inv=tk.REECA1(), ppc=control)
    expected = [70 + 1000 * (0.005 - 0.0005), 70 - 2500 * (0.005 - 0.001), 70]
    assert simulate_at(model, [9.9, 19.9, 29.9], "p") == pytest.approx(expected, abs=1e-3)
    case = build_plant(inv=tk.REECA1(), ppc=control)
    assert simulate_signals(
        case, build_step("frequency", 0.005), [15], "line3-2.p"
    ) == pytest.approx(74.5, abs=1e-3)


@pytest.mark.parametrize(("first", "beyond"), [(59.976, 0.005 - 0.0006), (59.94, 0.004)])
def test_the_deadband_lies_about_nominal_wherever_a_recording_starts(first, beyond):
    f = [(0, first), (1, first), (2, 59.7), (10, 59.7)]
    model = build_played_plant(f=f, rate=10, steady=0.95, inv=tk.REECA1(), ppc=tk.REPCA1(Kig=3))
    assert simulate_at(model, [0.9, 9.9], "p") == pytest.approx([70, 70 + 2000 * beyond], abs=1e-3)


def test_the_plant_controllers_integral_stands_still_below_vfrz():
    model = build_played_plant(build_dip(0.8), inv=tk.REECA1(), ppc=tk.REPCA1(Kc=0, Ki=2, Tfltr=0))
    free, frozen = (simulate_at(model, 3.9, "q", ppc_Vfrz=level) for level in (0.7, 0.95))
    assert free - 5 == pytest.approx(100 * 2 * 0.1 * 0.5, abs=0.2)  # Ki·emax for half a second
    assert frozen == pytest.approx(5, abs=0.02)


def test_a_battery_charges_until_it_is_full():
    model = build_played_plant(p=-50, rate=10, inv=tk.REECC1(T=10, SOCini=0.8))
    assert simulate_at(model, [1.99, 2.02, 3], "p") == pytest.approx([-50, -50 / np.e, 0], abs=0.02)
    model = build_played_plant(p=50, rate=10, inv=tk.REECC1(T=10, SOCini=0.2))
    assert simulate_at(model, [1.99, 3], "p") == pytest.approx([50, 0], abs=0.02)


@pytest.mark.parametrize(
    ("devices", "error"),
    [
        (
            {"inv": tk.REECA1(PfFlag=1, QFlag=1, VFlag=0)},
            [ErrorCode.NO_STEADY_STATE, "G1.inv", "PfFlag = 1"],
        ),
        ({"inv": tk.REECB1(Imax=0.6)}, [ErrorCode.NO_STEADY_STATE, "G1.inv", "Imax"]),
        (
            {"inv": tk.REECA1(Vp1=0.5, Ip1=0.5)},
            [ErrorCode.NO_STEADY_STATE, "G1.inv", "active current"],
        ),
        ({"inv": tk.REECB1(Vdip=1.05)}, [ErrorCode.NO_STEADY_STATE, "G1.inv", "Vdip to Vup"]),
        ({"inv": tk.REECB1(Vdip=1.2)}, [ErrorCode.NO_STEADY_STATE, "G1.inv", "below Vup"]),
        ({"gen": tk.REGCA1(Lvpnt0=0.9)}, [ErrorCode.NO_STEADY_STATE, "G1.gen", "Lvpnt0", "Lvpnt1"]),
        ({"ppc": tk.REPCA1()}, [ErrorCode.MISSING_VALUE, "G1.ppc", "inv"]),
        ({"avr": tk.SEXS()}, [ErrorCode.CONFLICTING_VALUES, "REGCA1", "avr"]),
        ({"meter": tk.Meter(3, 3, 2, "7")}, [ErrorCode.UNKNOWN_NAME, "3-2", "circuit 7"]),
        (
            {"inv": tk.REECA1(PFlag=1), "shaft": tk.WTDTA1(), "torque": tk.WTTQA1()},
            [ErrorCode.NO_STEADY_STATE, "G1.inv", "PFlag = 0"],
        ),
    ],
)
def test_bad_plants_are_named_with_the_cause(devices, error):
    with assert_error(*error):
        tk.GridModel(build_plant(**devices))


def test_a_step_that_nothing_follows_is_refused():
    with assert_error(ErrorCode.UNSUPPORTED, "G1", "voltage, p, frequency"):
        tk.GridModel(build_plant(inv=tk.REECA1(), ppc=tk.REPCA1()), build_step("q"))
    with assert_error(ErrorCode.UNSUPPORTED, ": p."):
        tk.GridModel(
            build_plant(inv=tk.REECA1(PfFlag=1), ppc=tk.REPCA1(FFlag=0)), build_step("voltage")
        )
