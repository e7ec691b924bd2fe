"""An open-circuit curve as a test, against the closed form of quadratic saturation."""

import numpy as np
import pandas as pd
import pytest

import toolkit as tk
from tests.assertions import assert_error
from tests.calibration.plants import CASE, PLANT
from tests.calibration.unit_parts import compute_channel_base
from toolkit.calibration.findings import FindingKind
from toolkit.errors import ErrorCode

pytestmark = pytest.mark.filterwarnings("ignore::toolkit.TrustWarning")
TRUTH, AMPERES = {"G1.gen.S10": 0.13, "G1.gen.S12": 0.42}, 500
V = np.arange(3, 13) / 10


def compute_field_current(v):
    """Return V + B·(V − A)², through S(1.0) and S(1.2), in amperes."""
    ratio = np.sqrt(1.2 * TRUTH["G1.gen.S12"] / TRUTH["G1.gen.S10"])
    knee = (ratio - 1.2) / (ratio - 1)
    return AMPERES * (v + TRUTH["G1.gen.S10"] * (np.maximum(v - knee, 0) / (1 - knee)) ** 2)


def build_curve_calibration(directory, v, current, time=None, **settings):
    table = pd.DataFrame({"V [pu]": v, "If [A]": current}, time)
    table.to_csv(directory / "curve.csv", index=time is not None, index_label="Time [s]")
    defaults = {
        "case": PLANT,
        "recording": str(directory / "curve.csv"),
        "curve": "table" if time is None else "build-up",
        "channels": {"G1.v": "V", "G1.ifd": "If"},
        "gains": ["G1.ifd"],
        "parameters": list(TRUTH),
        "starts": 1,
        "diagnose": False,
    }
    return tk.Calibration(**defaults | settings)


@pytest.mark.parametrize("order", [1, -1])
def test_a_table_gives_the_saturation_and_the_base_of_the_field_current(tmp_path, order):
    calibration = build_curve_calibration(
        tmp_path, V[::order], compute_field_current(V).round()[::order]
    )
    outcome = calibration.run()
    assert outcome.verdict == "sound" and outcome.delivered == pytest.approx(TRUTH, rel=0.05)
    assert compute_channel_base(outcome, "G1.ifd") == pytest.approx(AMPERES, rel=0.005)


def test_a_build_up_gives_the_saturation_though_the_voltage_lags_the_field_current(tmp_path):
    time, random = np.arange(0, 40, 0.05), np.random.default_rng(1)
    field = tk.RecordedField("G1", [0, 2, 30, 40], [0, 0, 1.5, 1.5])
    model = tk.GridModel(CASE.with_parameters(TRUTH).offline("G1", 0.1), [field])
    run = tk.simulate(model, time, ["G1.v", "G1.ifd"])
    v, current = random.normal(run["G1.v"], 1e-4), random.normal(AMPERES * run["G1.ifd"], 0.5)
    calibration = build_curve_calibration(tmp_path, v, current, time)
    outcome = calibration.run()
    assert outcome.verdict != "rejected" and outcome.delivered == pytest.approx(TRUTH, rel=0.03)
    assert compute_channel_base(outcome, "G1.ifd") == pytest.approx(AMPERES, rel=0.005)
    assert calibration.trials[0].data["time"][0] > 5


def test_a_curve_on_the_air_gap_line_is_reported_and_changes_no_value(tmp_path):
    v = np.arange(2, 8) / 10
    calibration = build_curve_calibration(tmp_path, v, AMPERES * v, parameters="all")
    outcome = calibration.run()
    assert [finding.kind for finding in outcome.setup.hints] == [FindingKind.NO_SATURATION]
    assert not outcome.delivered
    assert not tk.calibration.prepare(
        build_curve_calibration(tmp_path, V, compute_field_current(V))
    ).hints


@pytest.mark.parametrize(
    ("v", "current", "time", "code", "value"),
    [
        (
            np.where(V == 0.9, 0.7, V),
            compute_field_current(V),
            None,
            ErrorCode.IMPLAUSIBLE_VALUE,
            0.8,
        ),
        (V[::-1], compute_field_current(V), None, ErrorCode.IMPLAUSIBLE_VALUE, 1.2),
        (V[:3], compute_field_current(V[:3]), None, ErrorCode.INSUFFICIENT_DATA, "curve.csv"),
        (0.1 * V, compute_field_current(V), None, ErrorCode.IMPLAUSIBLE_VALUE, 0.12),
        (
            *[np.sin(np.arange(99) / 33) * k for k in (1, 500)],
            np.arange(99.0),
            ErrorCode.IMPLAUSIBLE_VALUE,
            "window",
        ),
    ],
)
def test_an_invalid_curve_is_refused(tmp_path, v, current, time, code, value):
    with assert_error(code, value):
        build_curve_calibration(tmp_path, v, current, time).run()


def test_a_curve_takes_only_the_voltage_and_the_field_current(tmp_path):
    with assert_error(ErrorCode.CONFLICTING_VALUES, "G1.v", "G1.ifd"):
        build_curve_calibration(
            tmp_path, V, compute_field_current(V), channels={"G1.ifd": "If"}
        ).run()
