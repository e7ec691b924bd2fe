"""One controller alone, and the limits of PI regulators."""

import pickle

import numpy as np
import pytest
import xarray as xr
from scipy import signal

import toolkit as tk
from tests.assertions import assert_error
from tests.grid import parts
from tests.grid.parts import build_plant
from toolkit.errors import ErrorCode
from toolkit.models.fingerprint import compute_model_fingerprint

TIME = np.arange(0, 5, 0.02)
VOLTAGE, SPEED = tk.ReferenceStep("G1", 0.02, 1.003), tk.ReferenceStep("G1", 0.003, 2.0, "speed")
SMOOTH = tk.RecordedReference("G1", [1, 1.5], [0, 0.02])


def build_recording(values, time=TIME, **attrs):
    return xr.DataArray(values + 0 * time, {"time": time}, attrs=attrs)


@pytest.mark.parametrize(
    ("role", "devices", "names", "event"),
    [
        (
            "avr",
            {"avr": tk.ESAC1A(), "pss": tk.PSS2A(), "comp": tk.IEEEVC()},
            "v p q ifd speed",
            VOLTAGE,
        ),
        ("avr", {"avr": tk.ESST3A(Ki=1, Xl=0.1), "pss": tk.IEEEST(mode=2)}, "v p q ifd f", SMOOTH),
        ("gov", {"gov": tk.GGOV1(), "lc": tk.LCFB1()}, "omega p", SPEED),
        ("gov", {"gov": tk.HYGOV(db=2e-4)}, "speed", SPEED),
    ],
)
def test_a_controller_alone_repeats_what_it_did_in_the_plant(role, devices, names, event):
    case, output = build_plant(**devices), {"avr": "G1.efd", "gov": "G1.pm"}[role]
    signals = {name: "bus1.f" if name == "f" else f"G1.{name}" for name in names.split()}
    events = [event, VOLTAGE if role == "gov" else SPEED]
    run = tk.simulate(
        tk.GridModel(case, events), TIME[-1] * np.linspace(0, 1, 2000), [output, *signals.values()]
    )
    inputs = {name: run[key] for name, key in signals.items()}
    model = pickle.loads(pickle.dumps(tk.ControllerModel(case, "G1", role, inputs, [event])))
    actual = tk.simulate(model, run["time"], output)[output]
    assert abs(actual - run[output]).max() < 2e-4 * np.ptp(run[output].values)
    assert {p.device for p in model.parameters.values()} == {*devices, "event", "start", "input"}


@pytest.mark.parametrize("rate", [50, 1000])
def test_a_stabiliser_follows_its_transfer_function(rate):
    time = np.arange(0, 5, 1 / rate)
    slip = 1e-3 * np.sin(3 * time) ** 3
    model = tk.ControllerModel(
        build_plant(pss=tk.STAB1()), "G1", "pss", {"f": build_recording(60 + 60 * slip, time)}
    )
    s, fine = np.poly1d([1, 0]), np.arange(0, 5, 1e-3)
    transfer = (50 * s * (1 + 0.15 * s) ** 2).c, ((1 + 10 * s) * (1 + 0.03 * s) ** 2).c
    expected = signal.lsim(transfer, 1e-3 * np.sin(3 * fine) ** 3, fine)[1][:: 1000 // rate]
    actual = tk.simulate(model, time, "G1.vs")["G1.vs"]
    np.testing.assert_allclose(
        actual, expected, atol=(0.01 if rate == 50 else 1e-4) * np.ptp(expected)
    )


def test_gains_the_start_and_the_events_are_batched():
    kv = build_recording(np.array([20, 20, 19.8, 19.8]), np.array([0, 1, 1, 9.0]), units="kV")
    case = build_plant(avr=tk.SEXS(K=10, Tb=0, Te=0))
    model = tk.ControllerModel(case, "G1", "avr", {"v": kv}, [VOLTAGE], initial=2, gains={"v": 20})
    columns = {"input.v.gain": [20, 40, 20, 20], "start.efd": [2, 2, 1, 2]}
    columns |= {"G1.avr.K": [10, 10, 20, 10], "event1.at": [1.003, 1.003, 1.003, 8]}
    values = model.run(np.array([0, 1, 1.001, 5]), ["G1.efd"], columns).values[:, 0]
    expected = [[2, 2, 2.1, 2.3], [2, 2, 2.05, 2.25], [1, 1, 1.2, 1.6], [2, 2, 2.1, 2.1]]
    np.testing.assert_allclose(values, expected, atol=1e-9)
    other = tk.ControllerModel(
        case, "G1", "avr", {"v": kv + 0.1}, [VOLTAGE], initial=2, gains={"v": 20}
    )
    assert compute_model_fingerprint(model) != compute_model_fingerprint(other)


def test_the_imperfections_of_a_plant_act_on_a_controller_alone():
    case, _ = tk.with_imperfections(build_plant(avr=tk.SEXS(K=10, Tb=0, Te=0)), "G1")
    model = tk.ControllerModel(case, "G1", "avr", {"v": 1, "p": 0, "q": build_recording(10 * TIME)})
    efd = model.run(TIME[[0, 50]], ["G1.efd"], {"G1.comp.Xc": np.array([0.05])}).values.ravel()
    assert efd[1] - efd[0] == pytest.approx(-10 * 0.05 * 0.1)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::toolkit.TrustWarning")
def test_intervals_allow_for_the_noise_of_the_inputs():
    spread = np.sqrt(np.mean(parts.compute_exciter_z_scores(range(24)) ** 2, axis=0))
    assert (spread > 0.55).all() and (spread < 1.4).all()


@pytest.mark.parametrize("name", ["open_circuit", "step_without_pss"])
def test_a_wrong_machine_on_file_does_not_bias_the_exciter(reference, name):
    np.testing.assert_allclose(
        parts.fit_exciter_alone(reference, name)["estimate"], [150, 1.5], 0.03
    )


def test_an_ac_exciter_and_its_stabiliser_follow_dynawo_through_a_fault(reference):
    assert parts.compare_with_dynawo(reference) < 0.02


def test_the_general_governor_follows_pslf(reference):
    error, dropped = parts.compare_with_pslf(reference)
    assert error < 0.001 and dropped > 0.5


@pytest.mark.parametrize(
    ("devices", "role", "inputs", "error"),
    [
        ({}, "avr", {}, [ErrorCode.MISSING_VALUE, "G1.avr", "SEXS", "as v "]),
        ({"avr": tk.EXST1(Kc=0.1)}, "avr", {"v": 1}, [ErrorCode.MISSING_VALUE, "EXST1", "as ifd"]),
        (
            {"comp": tk.IEEEVC()},
            "avr",
            {"v": 1, "p": 0},
            [ErrorCode.MISSING_VALUE, "G1.comp", "IEEEVC", "as q "],
        ),
        (
            {"pss": tk.PSS2A()},
            "avr",
            {"v": 1, "f": 60},
            [ErrorCode.MISSING_VALUE, "PSS2A", "as p ", "as vs"],
        ),
        ({"pss": tk.IEEEST(mode=4)}, "pss", {"p": 80}, [ErrorCode.MISSING_VALUE, "as pm"]),
        ({}, "gov", {"p": 80}, [ErrorCode.MISSING_VALUE, "G1.gov", "TGOV1", "omega"]),
        ({}, "gov", {"f": 60, "pm": 80}, [ErrorCode.CONFLICTING_VALUES, "pm", "G1.gov"]),
        ({}, "gov", {"omega": 1, "speed": 377}, [ErrorCode.CONFLICTING_VALUES, "omega", "speed"]),
        ({}, "gov", {"f": 50}, [ErrorCode.IMPLAUSIBLE_VALUE, "50", "54", "66"]),
        ({}, "pss", {"f": 60}, [ErrorCode.MISSING_VALUE, "G1", "pss"]),
        ({}, "gen", {}, [ErrorCode.UNKNOWN_NAME, "'gen'"]),
        ({}, "avr", {"V": 1}, [ErrorCode.UNKNOWN_NAME, "'V'"]),
        ({}, "avr", {"v": build_recording(20.0, units="kV")}, [ErrorCode.INCOMPATIBLE_UNITS, "kV"]),
        ({}, "avr", {"v": [1, 1]}, [ErrorCode.INVALID_TYPE, "DataArray"]),
        (
            {},
            "avr",
            {"v": build_recording(1.0), "q": build_recording(0.0, TIME + 9)},
            [ErrorCode.INVALID_TIME, "v and q"],
        ),
    ],
)
def test_invalid_input_is_refuseds_are_named(devices, role, inputs, error):
    with assert_error(*error):
        tk.ControllerModel(build_plant(**devices), "G1", role, inputs)


def test_other_events_and_times_are_refused():
    for event in (SPEED, tk.LoadStep(1, 10, 1.0), "step"):
        with assert_error(ErrorCode.UNSUPPORTED, "G1.avr"):
            tk.ControllerModel(build_plant(), "G1", "avr", {"v": 1}, [event])
    with assert_error(ErrorCode.INVALID_TIME, "4.98"):
        tk.simulate(
            tk.ControllerModel(build_plant(), "G1", "avr", {"v": build_recording(1.0)}),
            [0, 9],
            "G1.efd",
        )


@pytest.mark.parametrize("engine", ["phasor", "emt"])
def test_a_pi_regulator_at_its_limit_is_found(engine):
    model = tk.GridModel(build_plant(avr=tk.ESST4B()), [tk.ReferenceStep("G1", 0.01, 0.1)], engine)
    assert tk.pi_limits_reached(model, [0, 0.3]) == []
    assert tk.pi_limits_reached(model, [0, 0.3], {"event1.size": 0.3, "G1.p.gain": 2}) == ["G1.avr"]
    assert tk.pi_limits_reached(model, [0, 0.08], {"event1.size": 0.3}) == []


def test_pi_limits_of_a_controller_alone_of_an_inverter_and_of_a_plain_lag():
    large = [tk.ReferenceStep("G1", 0.3, 0.1)]
    assert tk.pi_limits_reached(tk.GridModel(build_plant(avr=tk.SEXS(K=500)), large), [0, 2]) == []
    alone = tk.ControllerModel(build_plant(avr=tk.AC7B()), "G1", "avr", {"v": 1, "ifd": 2}, large)
    assert tk.pi_limits_reached(alone, [0, 2]) == ["G1.avr"]
    assert tk.pi_limits_reached(alone, [0, 2], {"event1.size": 1e-3}) == []
    devices = {"gen": tk.REGCA1(), "inv": tk.REECB1(), "ppc": tk.REPCA1(Qmax=0.3)}
    solar = tk.GridModel(build_plant(avr=None, gov=None, **devices), large)
    assert tk.pi_limits_reached(solar, [0, 2]) == ["G1.ppc"]
    assert tk.pi_limits_reached(solar, [0, 2], {"event1.size": 1e-3}) == []
