"""The field voltage played in, and the open-circuit curve."""

import pickle

import numpy as np
import pytest

import toolkit as tk
from tests.assertions import assert_error
from tests.grid import parts
from tests.grid.parts import build_plant
from toolkit.errors import ErrorCode
from toolkit.models.fingerprint import compute_model_fingerprint

SATURATED = tk.GENROU(S10=0.1, S12=0.35)
STEP = [tk.ReferenceStep("G1", 0.02, 2.003)]
SIGNALS = ["G1.v", "G1.q", "G1.ifd"]


def simulate_full_plant(rate, case=None, end=8):
    case = case or build_plant(gen=SATURATED, pss=tk.IEEEST())
    time = np.arange(0, end, 1 / rate)
    return case, tk.simulate(tk.GridModel(case, STEP), time, [*SIGNALS, "G1.efd", "bus1.angle"])


def build_field(run, **options):
    return tk.RecordedField("G1", run["time"], 5 + 92 * run["G1.efd"], gain=92, **options)


def compute_max_error(model, run, signals=SIGNALS):
    actual = tk.simulate(model, run["time"], signals)
    return max(float(abs(actual[k] - run[k]).max() / np.ptp(run[k].values)) for k in signals)


@pytest.mark.parametrize(
    ("rate", "tolerance"), [(50, 3e-4), (208, 1e-4), (1000, 1e-5), (9000, 2e-5)]
)
def test_the_field_voltage_repeats_the_run_that_it_came_from(rate, tolerance):
    case, run = simulate_full_plant(rate, end=5)
    wrong = case.with_machine("G1", avr=tk.IEEET1())
    assert compute_max_error(tk.GridModel(wrong, [build_field(run)]), run) < tolerance


def test_field_voltage_works_with_an_open_breaker_and_with_a_played_in_voltage():
    case, run = simulate_full_plant(200, build_plant(gen=SATURATED).offline("G1"))
    assert compute_max_error(tk.GridModel(case, [build_field(run)]), run, ["G1.v", "G1.ifd"]) < 2e-4
    case, run = simulate_full_plant(200)
    played = {"v": run["G1.v"], "angle": run["bus1.angle"], "p0": 80, "q0": 20, "steady_until": 2}
    model = tk.PlayInModel(case, "G1", events=[build_field(run)], **played)
    assert compute_max_error(model, run, ["G1.q", "G1.ifd"]) < 5e-4
    assert {p.device for p in model.parameters.values()} == {"gen", "gov", "event", "start"}
    assert "vref.size" not in model.parameters
    assert set(model.disturbances.inputs) == {"v", "angle", "G1.efd"}


def test_gain_delay_and_offset_are_batched_and_the_plant_rests_before_the_recording():
    recorded = tk.RecordedField("G1", [50, 51, 51, 60], [2.1, 2.0, 3.0, 3.0], level=2)
    model = pickle.loads(pickle.dumps(tk.GridModel(build_plant(), [recorded])))
    columns = {"field.gain": [1, 4, 1, 0], "field.at": [0, 0, 3, 0], "field.offset": [0, 0.1, 0, 0]}
    values, failures = model.run(np.array([0, 52, 59.0]), ["G1.efd"], columns)
    expected = [[0, 1, 1], [0, 0.35, 0.35], [0, 0, 1]]
    np.testing.assert_allclose(values[:3, 0] - values[0, 0, 0], expected, atol=1e-9)
    assert list(failures) == [3] and "field.gain" in failures[3]
    other = tk.RecordedField("G1", [50, 51, 51, 60], [2.1, 2.0, 3.0, 3.1], level=2)
    assert compute_model_fingerprint(model) != compute_model_fingerprint(
        tk.GridModel(build_plant(), [other])
    )
    assert compute_model_fingerprint(model) == compute_model_fingerprint(
        tk.GridModel(build_plant(), [recorded._replace()])
    )


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::toolkit.TrustWarning")
def test_intervals_allow_for_the_noise_of_the_field_voltage():
    spread = np.sqrt(np.mean(parts.compute_field_z_scores(range(24)) ** 2, axis=0))
    assert (spread > 0.55).all() and (spread < 1.4).all()


@pytest.mark.filterwarnings("ignore::toolkit.TrustWarning")
@pytest.mark.parametrize("name", ["open_circuit", "step", "dip"])
def test_a_wrong_exciter_on_file_does_not_bias_the_machine(reference, name):
    actual = parts.fit_with_recorded_field(reference, name)
    np.testing.assert_allclose(actual["estimate"], [7, parts.VOLTS], rtol=0.02)


@pytest.mark.parametrize(
    ("make", "error"),
    [
        (
            lambda f: tk.GridModel(build_plant(), [f, *STEP]),
            [ErrorCode.CONFLICTING_VALUES, "G1", "2 %"],
        ),
        (
            lambda f: tk.GridModel(build_plant(), [f, f._replace(name="other")]),
            [ErrorCode.CONFLICTING_VALUES, "G1"],
        ),
        (
            lambda f: tk.GridModel(build_plant(), [f], "emt"),
            [ErrorCode.UNSUPPORTED, "RecordedField"],
        ),
        (
            lambda f: tk.GridModel(build_plant(gen=tk.GENCLS(), avr=None), [f]),
            [ErrorCode.UNSUPPORTED, "GENCLS"],
        ),
        (
            lambda f: tk.simulate(tk.GridModel(build_plant(), [f]), [0, 3], "G1.v"),
            [ErrorCode.INVALID_TIME, "0 to 2"],
        ),
        (
            lambda f: tk.RecordedField("G1", [0, 1], [200, 400]),
            [ErrorCode.IMPLAUSIBLE_VALUE, "gain = 1"],
        ),
        (
            lambda f: tk.RecordedField("G1", [0, 1], [1, 2], gain=0),
            [ErrorCode.IMPLAUSIBLE_VALUE, "gain = 0"],
        ),
        (
            lambda f: tk.RecordedField("G1", [0, 1], [1, np.nan]),
            [ErrorCode.INSUFFICIENT_DATA, "G1"],
        ),
        (lambda f: tk.RecordedField("G1", [1, 0], [1, 2]), [ErrorCode.INVALID_TIME, "G1"]),
        (lambda f: tk.RecordedField("G1", [0, 1], [1, 2, 3]), [ErrorCode.SHAPE_MISMATCH]),
        (
            lambda f: tk.RecordedField("G1", [0, 1], [1, 2], steady_until=0.5),
            [ErrorCode.INSUFFICIENT_DATA, "steady_until"],
        ),
        (
            lambda f: tk.PlayInModel(build_plant(), "G1", v=None, p0=1, q0=0),
            [ErrorCode.MISSING_VALUE, "angle"],
        ),
    ],
)
def test_invalid_input_is_refused(make, error):
    with assert_error(*error):
        make(tk.RecordedField("G1", [0, 1, 2], [2, 2, 2.1]))


@pytest.mark.parametrize(
    "gen",
    [tk.GENROU(), tk.GENROE(), tk.GENSAL(), tk.GENSAE(), tk.GENTPJ(Kis=0.1)]
    + [tk.GENQEC(curve=curve) for curve in range(3)],
)
def test_the_open_circuit_curve_passes_through_the_two_points_of_the_data_sheet(gen):
    values = {"G1.gen.S10": [0, 0.1, 0.2, 0.3], "G1.gen.S12": [0, 0.4, 0.5, 0.1], "G1.avr.K": 9}
    actual = tk.open_circuit_field_current(build_plant(gen=gen), "G1", [0, 1, 1.2], values)
    expected = [[0, 1, 1.2], [0, 1.1, 1.2 * 1.4], [0, 1.2, 1.2 * 1.5], [np.nan] * 3]
    np.testing.assert_allclose(actual, expected, atol=1e-9)


def test_the_open_circuit_curve_is_where_a_simulation_settles():
    case = build_plant(gen=SATURATED)
    raised = tk.RecordedField("G1", [0, 1, 200], [0.5, 1.5, 1.5])
    v = tk.simulate(tk.GridModel(case.offline("G1", 0.5), [raised]), [200], "G1.v")["G1.v"]
    assert tk.open_circuit_field_current(case, "G1", v).item() == pytest.approx(1.5)
    for arguments, error in [
        (("G1", [20]), [ErrorCode.OUT_OF_RANGE, "0 to 2"]),
        (("grid", [1]), [ErrorCode.UNSUPPORTED, "GENCLS"]),
    ]:
        with assert_error(*error):
            tk.open_circuit_field_current(case, *arguments)
