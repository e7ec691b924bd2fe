"""What must hold for every device."""

import pickle

import numpy as np
import pytest

import toolkit as tk
from tests.assertions import assert_error, assert_warning
from tests.grid.devices.rig import CONTROLLERS, TIME, build_plant, simulate_step
from toolkit.errors import ErrorCode
from toolkit.grid.devices.catalogue import BUILT_IN, get_role


@pytest.mark.slow
@pytest.mark.parametrize("model", [*CONTROLLERS, "GENROU", "GENSAL"])
def test_all_time_constants_zero_or_very_short(model):
    excluded = ("Td0p", "T5", "T6") if get_role(model) in ("gen", "pss") else ("Trate",)
    names = [name for name in BUILT_IN[model].declared if name[0] == "T" and name not in excluded]
    stable_values = {"Kf": 0, "Ka": 5} if "Kf" in BUILT_IN[model].declared else {}
    stable_values |= {"r": 200} if model == "HYGOV" else {}  # r·Tr sets the gate's integral gain
    case = build_plant(model, x=0.1, inertia=4, **stable_values)
    parameters = {f"G1.{get_role(model)}.{name}": [0, 1e-5, 1e-3] for name in names}
    grid = tk.GridModel(case, [tk.LoadStep(1, 5, 0.5)])
    power = tk.simulate(grid, TIME[:201], "G1.p", parameters)["G1.p"].values
    np.testing.assert_allclose(power[:, :50], 60, atol=1e-6)
    assert abs(power - power[0]).max() < 0.05 * np.ptp(power[0])


@pytest.mark.parametrize(
    ("model", "limit", "named"),
    [
        ("IEEET1", "Vrmax", "avr.*regulator output"),
        ("EXST1", "Vrmax", "avr.*field voltage"),
        ("ESAC1A", "Vamax", "avr.*amplifier output"),
        ("TGOV1", "Vmax", "gov.*valve"),
        ("HYGOV", "Gmax", "gov.*gate"),
        ("IEEEG1", "Pmax", "gov.*valve"),
    ],
)
def test_start_outside_a_limiter_names_the_device(model, limit, named):
    role, signal = named.split(".*")
    with assert_warning(ErrorCode.IMPLAUSIBLE_VALUE, signal, f"G1.{role}"):
        tk.GridModel(build_plant(model, **{limit: 0.2}))


@pytest.mark.parametrize("model", BUILT_IN)
def test_parameters_are_described_and_devices_pickle(model):
    device = BUILT_IN[model]()
    assert pickle.loads(pickle.dumps(device)) == device
    for name, parameter in device.parameters.items():
        low, high = parameter.typical
        assert parameter.description and low <= parameter.value <= high, name
        assert parameter.limits[0] <= low < high <= parameter.limits[1], name


def test_a_widened_limit_holds_at_the_start_value():
    with assert_warning(ErrorCode.IMPLAUSIBLE_VALUE, "valve", "G1.gov", "0.5 to 0.6"):
        up, down = (simulate_step("TGOV1", size, Vmax=0.5, T2=0, T3=0) for size in (0.01, -0.001))
    np.testing.assert_allclose(up, 0.6, atol=1e-9)
    np.testing.assert_allclose(down, 0.6 - 0.02 * (1 - np.exp(-TIME / 0.5)), atol=1e-6)


def test_one_warning_lists_every_unit_and_a_widened_unit_can_still_be_fitted():
    case = tk.ieee9().with_parameters({"SM1.avr.Emax": 1, "SM2.avr.Emax": 1, "SM3.gov.Gmax": 0.1})
    with pytest.warns(tk.TrustWarning) as caught:
        model = tk.GridModel(case)
    (text,) = [str(item.message) for item in caught]
    assert all(name in text for name in ("SM1.avr", "SM2.avr", "SM3.gov"))
    actual = tk.simulate(model, [5.0], "SM1.v", {"SM1.avr.K": [10, 30]})
    np.testing.assert_allclose(actual["SM1.v"], 1.04, atol=1e-9)


def test_implausible_data_stop_only_a_fit_of_their_own_unit():
    falling = tk.IEEET1(E1=2, SE1=0.3, E2=3, SE2=0.1)
    with assert_warning(ErrorCode.IMPLAUSIBLE_VALUE, "saturation", "SM2.avr"):
        model = tk.GridModel(tk.ieee9().with_machine("SM2", avr=falling))
    assert not tk.simulate(model, [1.0], "SM1.v", {"SM1.avr.K": [10, 30]})["diverged"].any()
    with assert_error(ErrorCode.RUN_FAILED, "SM2.avr", "saturation"):
        tk.simulate(model, [1.0], "SM1.v", {"SM2.avr.Ka": 30})


GAINS = {
    **dict.fromkeys(["SEXS", "SCRX"], "K Tb"),
    **dict.fromkeys(["IEEET1", "IEEET2", "IEEEX1", "EXDC2", "ESDC1A", "ESDC2A"], "Ka Kf Te"),
    **dict.fromkeys(["EXAC1", "ESAC1A", "EXAC2"], "Ka Kf"),
    **{"EXST1": "Ka Kf", "ESST1A": "Ka Tb", "ESST3A": "Ka Tb", "ESST4B": "Kpr Kir"},
    **{"ST5B": "Kr Tb1", "EXPIC1": "Ka Ta1", "ESAC6A": "Ka Tb", "AC7B": "Kpr Kir"},
    **{"AC8B": "Kpr Kir Kdr", "IEEEVC": "Xc", "LCFB1": "Ki"},
    **{"TGOV1": "R T3", "GAST": "R T1", "IEEEG1": "K T5", "IEESGO": "K1 T5"},
    **{"HYGOV": "r Tw", "IEEEG3": "delta Kt", "PIDGOV": "Kp Ki Tw", "GGOV1": "R Kpgov Kigov"},
    **{"IEEEST": "Ks", "STAB1": "Ks", "STAB2A": "K3", "ST2CUT": "K1"},
    **dict.fromkeys(["PSS2A", "PSS2B"], "Ks1 Ks2"),
}


@pytest.mark.parametrize("model", [*CONTROLLERS, "IEEEVC", "LCFB1"])
def test_a_fit_recovers_the_main_gains(model):
    role = get_role(model)
    turbine = role in ("gov", "lc")
    kind, size, signal = ("speed", 0.002, "G1.p") if turbine else ("voltage", 0.01, "G1.q")
    case = build_plant(model, x=0.2, inertia=4, gen={"D": 2})
    grid = tk.GridModel(case, [tk.ReferenceStep("G1", size, 0.5, kind)])
    clean = tk.simulate(grid, np.arange(0, 15, 1 / 30), [signal, "G1.efd"][: 2 - turbine])
    truth = {
        name: grid.parameters[name].value
        for name in (f"G1.{role}.{key}" for key in GAINS[model].split())
    }
    start = {name: value * (0.7, 1.3)[k % 2] for k, (name, value) in enumerate(truth.items())}
    result = tk.fit(grid, tk.add_noise(clean, snr_db=90, seed=0), start)
    assert tk.by_name(result["estimate"]) == pytest.approx(truth, rel=0.02)


def test_a_fit_finds_a_deadband():
    case = build_plant("TGOV1", x=0.2, inertia=4, db=6e-4).with_machine(
        "grid", gen=tk.GENCLS(H=20, D=9)
    )
    grid = tk.GridModel(case, [tk.LoadStep(1, 5, 0.5)])
    data = tk.add_noise(tk.simulate(grid, np.arange(0, 20, 0.05), "G1.p"), snr_db=80, seed=0)
    for width in (0, 2e-4, 1e-3):
        estimates = tk.by_name(
            tk.fit(grid, data, {"G1.gov.db": width, "G1.gov.R": 0.07})["estimate"]
        )
        assert estimates == pytest.approx({"G1.gov.db": 6e-4, "G1.gov.R": 0.05}, rel=0.02)


def test_a_modern_plant_runs_alike_in_both_engines():
    case = build_plant("ESST4B", x=0.2, inertia=4).with_machine(
        "G1", gov=tk.GGOV1(), pss=tk.PSS2A(mode1=2), comp=tk.IEEEVC()
    )
    events = [tk.ReferenceStep("G1", 0.02, 0.1), tk.ReferenceStep("G1", 0.002, 0.1, "speed")]
    names = ["G1.efd", "G1.pm"]
    runs = [
        tk.simulate(tk.GridModel(case, events, e), TIME[:300], names) for e in ("phasor", "emt")
    ]
    for name in names:
        assert abs(runs[0][name] - runs[1][name]).max() < 0.03 * np.ptp(runs[0][name].values)
