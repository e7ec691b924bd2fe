import tracemalloc

import numpy as np
import pytest
import xarray as xr

import toolkit as tk
from tests.assertions import assert_error
from toolkit.errors import ErrorCode
from toolkit.studies.paper import START

pytestmark = pytest.mark.filterwarnings("ignore::toolkit.TrustWarning")
TRUTH = [20, 0.04, 0.8, 1.5, 2.4]


def simulate_recording(engine, time, at=1.0):
    model = tk.GridModel(tk.ieee9(), [tk.LoadStep(6, 15, at)], engine)
    names = ["SM1.p", "SM1.q", "bus1.v", "bus1.angle", "bus1.f", "bus4.v", "bus4.angle"]
    run = tk.simulate(model, time, [*names, "line4-1.p", "line4-1.q"])
    return run.assign({"bus4.p": -run["line4-1.p"], "bus4.q": -run["line4-1.q"]})


def build_play_in(run, bus=1, key="angle", **options):
    point = "SM1" if bus == 1 else "bus4"
    data = run[[f"{point}.p", f"{point}.q"]]
    inputs = {"v": run[f"bus{bus}.v"], key: run[f"bus{bus}.{key}"]}
    p0, q0 = (signal[0].item() for signal in data.values())
    return tk.PlayInModel(tk.ieee9(), "SM1", **inputs, p0=p0, q0=q0, bus=bus, **options), data


@pytest.fixture(scope="module")
def emt():
    return simulate_recording("emt", np.arange(0, 45, 0.02))


@pytest.mark.parametrize("bus", [1, 4])
def test_play_in_repeats_the_full_grids_run(bus):
    model, data = build_play_in(simulate_recording("phasor", np.arange(0, 30, 0.02), at=1.01), bus)
    assert (tk.validate(model, data, {"SM1.avr.K": 20})["rms_share"] < 3e-4).all()


@pytest.mark.slow
@pytest.mark.parametrize(("bus", "key"), [(1, "angle"), (4, "angle"), (1, "f")])
def test_play_in_on_emt_recordings_recovers_the_controllers(emt, bus, key):
    model, clean = build_play_in(emt, bus, key)
    data = tk.add_noise(clean, 80, seed=0)
    for signal in data.values():
        del signal.attrs["noise_std"]  # the phasor model's own error is larger than the noise
    result = tk.fit(model, data, START)
    assert result["converged"]
    np.testing.assert_allclose(result["estimate"], TRUTH, rtol=0.03)


def test_wrapped_angles_gaps_and_an_off_nominal_start_are_handled():
    run = simulate_recording("phasor", np.arange(0, 20, 0.02), at=2.01)
    run["bus1.angle"] = (run["bus1.angle"] + 170 - 360 * 0.03 * run["time"] + 180) % 360 - 180
    run["bus1.v"][600:603] = np.nan
    model, data = build_play_in(run, steady_until=1.9)
    assert (tk.validate(model, data, {"SM1.avr.K": 20})["rms_share"] < 1e-3).all()
    drifting = tk.validate(build_play_in(run)[0], data, {"SM1.avr.K": 20})
    assert drifting["rms_share"].max() > 0.02


@pytest.mark.parametrize(("before", "fall"), [(0, 6e-4), (-5e-4, 1e-3), (3e-4, 3e-4)])
def test_a_deadband_lies_about_the_nominal_frequency(before, fall):
    time = np.arange(0, 60, 0.05)
    f = xr.DataArray(60 * (1 + before - 1e-3 * np.clip(time - 2, 0, 1)), {"time": time})
    case = tk.ieee9().with_machine("SM1", gov=tk.TGOV1(R=0.05, T2=1, T3=2, Vmin=0, db=4e-4))
    model = tk.PlayInModel(case, "SM1", v=None, f=f, p0=100, q0=0, steady_until=1.9)
    power = tk.simulate(model, time, "SM1.pm")["SM1.pm"].values
    assert power[-1] - power[0] == pytest.approx(247.5 * fall / 0.05, rel=1e-3)


def test_a_gap_keeps_the_turns_of_the_angle():
    time = np.arange(0, 12, 0.02)
    slipping = 360 * 0.02 * np.maximum(time - 1, 0) ** 2  # 0.4 Hz by the end
    complete = xr.DataArray((slipping + 180) % 360 - 180, {"time": time})
    runs = []
    for angle in (complete, complete.where((time < 9) | (time > 11))):  # 0.7 turns pass unseen
        model = tk.PlayInModel(tk.ieee9(), "SM1", v=None, angle=angle, p0=150, q0=20)
        runs.append(tk.simulate(model, time, "SM1.omega")["SM1.omega"])
    assert runs[1][-1] == pytest.approx(1 + 0.04 * 10.98 / 60, abs=1e-4)
    np.testing.assert_allclose(*runs, atol=1e-3)


def test_the_reference_gap(reference):
    recording = tk.read_recording(reference / "inputs" / "gap.csv")
    v, angle = (x for x in recording.values() if x.attrs["units"] in ("pu", "deg"))
    model = tk.PlayInModel(tk.ieee9(), "SM1", v=v, angle=angle, p0=70, q0=20)
    assert np.ptp(tk.simulate(model, recording["time"], "SM1.p")["SM1.p"].values) < 100


@pytest.mark.slow
def test_invalid_input_is_refused(emt):
    good = {"v": emt["bus1.v"], "angle": emt["bus1.angle"], "p0": 56.5, "q0": 26.2}
    for change, error in [
        ({"f": emt["bus1.f"]}, [ErrorCode.CONFLICTING_VALUES, "angle"]),
        ({"v": emt["bus1.v"] * 16.5}, [ErrorCode.IMPLAUSIBLE_VALUE, "17.16"]),
        ({"v": emt["bus1.v"].values}, [ErrorCode.INVALID_TYPE, "DataArray"]),
        (
            {"angle": emt["bus1.angle"].assign_attrs(units="Hz")},
            [ErrorCode.INCOMPATIBLE_UNITS, "Hz", "deg"],
        ),
        ({"bus": 7}, [ErrorCode.INVALID_VALUE, "SM1", "bus 7"]),
        ({"p0": -56.5}, [ErrorCode.IMPLAUSIBLE_VALUE, "p0", "-56.5"]),
        ({"p0": 5000}, [ErrorCode.IMPLAUSIBLE_VALUE, "247.5"]),
        ({"events": [tk.LoadStep(6, 15, 1)]}, [ErrorCode.UNSUPPORTED, "LoadStep"]),
    ]:
        with assert_error(*error):
            tk.PlayInModel(tk.ieee9(), "SM1", **(good | change))
    with assert_error(ErrorCode.INVALID_TIME, "100"):
        tk.simulate(tk.PlayInModel(tk.ieee9(), "SM1", **good), [0, 100], "SM1.p")


@pytest.mark.parametrize("rate", [240, 1000])
def test_a_fast_recording_is_followed_through_a_jump_of_phase(rate):
    model, data = build_play_in(
        simulate_recording("phasor", np.arange(0, 2, 1 / rate), at=1 + 0.5 / rate)
    )
    actual = tk.simulate(model, data["time"], "SM1.p")
    assert abs(actual - data)["SM1.p"].max() < 1e-3 * np.ptp(data["SM1.p"].values)


def test_a_few_samples_of_a_long_run_are_the_same_and_take_little_memory():
    time = np.arange(0, 20, 0.001)
    model, _ = build_play_in(simulate_recording("phasor", time), bus=4)
    arguments = ["SM1.p", "bus4.q"], {"SM1.avr.K": np.linspace(15, 25, 8)}
    runs, peaks = [], []
    for every in (1, 997):
        model.run(time[::every], *arguments)  # the first run of each kind compiles or loads code
        tracemalloc.start()
        runs.append(model.run(time[::every], *arguments).values)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    np.testing.assert_allclose(runs[1], runs[0][..., ::997], rtol=1e-12)
    assert peaks[1] < 0.25 * peaks[0]
