"""What a calibration learns from a model's parameters, and the imperfections that it may fit."""

import pickle

import numpy as np
import pytest
import xarray as xr
from scipy import signal

import toolkit as tk
from tests.assertions import assert_error
from tests.grid.parts import build_plant
from toolkit.errors import ErrorCode
from toolkit.grid.devices.catalogue import BUILT_IN

TIME = np.arange(0, 6, 0.02)
EVENTS = [tk.ReferenceStep("G1", 0.02, 0.5), tk.ReferenceStep("G1", 0.004, 2, "speed")]
SIGNALS = ["G1.efd", "G1.q", "G1.pm"]


class BareExciter(tk.Exciter):
    def equations(self, m, b):
        return m.efd0 + b.lag("amplifier", 15 * (m.v0 + m.dvref - m.v), 0.1)


class BareGovernor(tk.Governor):
    def equations(self, m, b):
        return m.pm0 + b.lag("valve", 20 * (m.dwref + 1 - m.omega), 0.5)


def run(case, values=None, engine="phasor", time=TIME):
    model = tk.GridModel(case, EVENTS, engine)
    return model.run(time, SIGNALS, {k: np.array([x]) for k, x in (values or {}).items()}).values[0]


def compute_max_error(actual, expected):
    return (abs(actual - expected).max(axis=1) / np.ptp(expected, axis=1)).max()


def test_parameters_declare_their_owner_and_uncertainty():
    case = build_plant(gen=tk.GENROU(S10=0.1, S12=0.3), pss=tk.IEEEST())
    declared = tk.GridModel(case, [tk.Fault(1, 1.0, x=0.1)]).parameters
    spreads = {"gen.Xd": 0.1, "gen.H": 0.1, "gen.Td0p": 0.2, "gen.S10": 0.3, "avr.K": 0.2}
    spreads |= {"avr.Emax": 0.25, "gov.Vmax": 0.05, "pss.mode": 0, "pss.Vcl": 0}
    for name, spread in spreads.items():
        parameter = declared[f"G1.{name}"]
        assert (parameter.uncertainty, parameter.owner, parameter.device) == (
            spread,
            "G1",
            name[:3],
        )
    assert set(declared["G1.gen.Xdpp"].below) == {"G1.gen.Xdp", "G1.gen.Xqp", "G1.gen.Xq"}
    assert declared["G1.gen.S10"].below == ("G1.gen.S12",)
    assert {k for k, p in declared.items() if p.moves_time} == {"event1.at", "event1.duration"}
    assert {p.device for k, p in declared.items() if k.startswith("event1")} == {"event"}
    assert not any(p.uncertainty for p in declared.values() if not p.owner)


def test_data_that_break_an_order_are_not_held_to_it():
    assert tk.GENROU(Xq=1.9).parameters["Xq"].below == ()
    falling = tk.IEEET1(E1=4, SE1=0.3, E2=3, SE2=0.1).parameters
    assert (falling["SE1"].below, falling["SE2"].below) == ((), ("SE1",))


def test_only_values_and_limits_are_uncertain():
    for kind in BUILT_IN.values():
        for declared in kind.declared.values():
            assert declared.kind in ("value", "limit") or declared.uncertainty == 0
            assert declared.kind != "value" or declared.uncertainty > 0
    with assert_error(ErrorCode.OUT_OF_RANGE, "'Gain'", "20"):
        tk.parameter(1, "pu", "Gain", (0, 2), uncertainty=20)


def test_the_shifts_of_a_played_in_start_are_marked():
    def build_recording(values):
        return xr.DataArray(values, {"time": TIME})

    v, angle = build_recording(1 + 0.01 * np.sin(TIME)), build_recording(0 * TIME)
    model = tk.PlayInModel(build_plant(), "G1", v=v, angle=angle, p0=80, q0=20, steady_until=4)
    others = {k for k, p in model.parameters.items() if p.owner != "G1"}
    assert {"vref.size", "wref.size", "start.gov.1"} <= others
    assert {model.parameters[name].device for name in others} == {"start"}


@pytest.mark.parametrize(
    ("devices", "engine", "names"),
    [
        ({}, "phasor", "gov.db comp.lag comp.Xc"),
        ({}, "emt", "gov.db comp.lag comp.Xc"),
        ({"comp": tk.IEEEVC(), "gov": tk.TGOV1(db=1e-4)}, "phasor", "comp.lag"),
        ({"avr": BareExciter(), "gov": BareGovernor()}, "phasor", "gov.db comp.lag comp.Xc"),
    ],
)
def test_imperfections_change_nothing_at_zero_and_act_beyond_it(devices, engine, names):
    case, priors = tk.with_imperfections(build_plant(**devices), "G1")
    assert list(priors) == [f"G1.{name}" for name in names.split()]
    assert tk.with_imperfections(case, "G1") == (case, priors)
    case, time = pickle.loads(pickle.dumps(case)), TIME[:120]
    plain = run(build_plant(**devices), engine=engine, time=time)
    assert compute_max_error(run(case, engine=engine, time=time), plain) < 1e-9
    for name, std in priors.items() if engine == "phasor" else ():
        assert compute_max_error(run(case, {name: std}, time=time), plain) > 1e-4


@pytest.mark.parametrize("xc", [-0.03, 0.05])
def test_the_compensation_is_that_of_ieeevc(xc):
    case, _ = tk.with_imperfections(build_plant(), "G1")
    assert (
        compute_max_error(run(case, {"G1.comp.Xc": xc}), run(build_plant(comp=tk.IEEEVC(Xc=xc))))
        < 1e-9
    )


@pytest.mark.parametrize(("lag", "tolerance"), [(0.002, 0.08), (0.008, 0.03), (0.05, 1e-3)])
def test_the_sensing_lag_is_a_first_order_lag_and_needs_no_short_step(lag, tolerance):
    case = build_plant(avr=BareExciter(), gen=tk.GENROU(Td0p=1, Xdpp=0.3)).offline("G1")
    model = tk.GridModel(tk.with_imperfections(case, "G1")[0], [tk.ReferenceStep("G1", 0.01, 0.0)])
    actual = model.run(TIME, ["G1.v"], {"G1.comp.lag": np.array([0, lag])}).values[:, 0]

    def compute_step_response(lag):
        loop = np.poly1d([1, 1]) * np.poly1d([0.1, 1]) * np.poly1d([lag, 1]) + 15
        return 0.01 * signal.step((15 * np.poly1d([lag, 1]).c, loop.c), T=TIME)[1]

    assert model.step == 0.01
    effect = compute_step_response(lag) - compute_step_response(0)
    assert abs(actual[1] - actual[0] - effect).max() < tolerance * abs(effect).max()


def test_a_plant_without_controllers_has_no_imperfections():
    case = build_plant(avr=None, gov=None)
    assert tk.with_imperfections(case, "G1") == (case, {})
