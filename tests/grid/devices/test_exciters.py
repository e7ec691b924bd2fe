"""Each exciter against its transfer function, derived analytically."""

import pytest

from tests.grid.devices.rig import has_step_response, s


def close_rate_feedback(numerator, denominator, kf=0.05, tf=1.0):
    return numerator * (1 + tf * s), denominator * (1 + tf * s) + numerator * kf * s


LEAD = {"Tb": 2, "Tc": 0.5}
AC = close_rate_feedback(50 * (1 + 0.5 * s), (1 + 2 * s) * (1 + 0.05 * s) * (1 + 0.5 * s))
UNLOADED = {"Kc": 0, "Kd": 0}
FIELD = 1 + 0.5 * s
PID = (4 + 4 * s) * (1 + 0.05 * s) + 2 * s**2, s * (1 + 0.05 * s)
INNER = 6 * (10 + 10 * s), s * FIELD + 6 * (10 + 10 * s) * (0.2 + 0.1)
LINEAR = [
    ("SEXS", {}, (20 * (1 + s), (1 + 12 * s) * (1 + 0.04 * s))),
    ("IEEET1", {"Ke": -0.05}, close_rate_feedback(50, (1 + 0.05 * s) * (-0.05 + 0.5 * s))),
    ("IEEET1", {"Ta": 0, "Tr": 0, "Kf": 0, "Tf": 0}, (50, 1 + 0.5 * s)),
    ("IEEET1", {"Te": 0}, close_rate_feedback(50, (1 + 0.05 * s) * (1 + 0.001 * s))),
    ("IEEEX1", LEAD, AC),
    ("EXDC2", LEAD, AC),
    ("ESAC1A", LEAD | {"Kc": 0, "Kd": 0}, AC),
    ("EXST1", LEAD, close_rate_feedback(50 * (1 + 0.5 * s), (1 + 2 * s) * (1 + 0.05 * s))),
    ("EXST1", LEAD | {"Ta": 0}, close_rate_feedback(50 * (1 + 0.5 * s), 1 + 2 * s)),
    (
        "EXST1",
        LEAD | {"Ta": 0.001},
        close_rate_feedback(50 * (1 + 0.5 * s), (1 + 2 * s) * (1 + 0.001 * s)),
    ),
    ("EXST1", {"Ta": 0}, close_rate_feedback(50, s**0)),
    ("ESDC1A", LEAD, AC),
    ("ESDC2A", LEAD, AC),
    ("EXAC1", LEAD | UNLOADED, AC),
    ("SCRX", {}, (100 * (1 + s), (1 + 12 * s) * (1 + 0.04 * s))),
    (
        "IEEET2",
        {"Ta": 0, "Tf2": 0},
        (50 * (1 + 0.6 * s), (1 + 0.6 * s + 50 * 0.04 * s) * FIELD),
    ),
    (
        "IEEET2",
        {},
        (
            50 * (1 + 0.6 * s) * (1 + 0.3 * s),
            ((1 + 0.05 * s) * (1 + 0.6 * s) * (1 + 0.3 * s) + 50 * 0.04 * s) * FIELD,
        ),
    ),
    ("EXAC2", UNLOADED, close_rate_feedback(400 * 2, (1 + 0.05 * s) * (FIELD + 2 * 0.5))),
    (
        "ESAC6A",
        UNLOADED | {"Vfelim": 0, "Kh": 2},
        (
            200 * (1 + 0.18 * s) * (1 + 3 * s) * (1 + 0.08 * s),
            (1 + 0.086 * s) * (1 + 9 * s) * (FIELD * (1 + 0.08 * s) + 2 * (1 + 0.02 * s)),
        ),
    ),
    (
        "AC7B",
        UNLOADED | {"Kdr": 2, "Kf2": 0.1, "Kf3": 0.05},
        close_rate_feedback(PID[0] * INNER[0], PID[1] * INNER[1]),
    ),
    (
        "AC8B",
        UNLOADED | {"Kpr": 4, "Kir": 4, "Kdr": 2, "Ka": 3},
        (3 * PID[0], PID[1] * (1 + 0.02 * s) * FIELD),
    ),
    (
        "ESST1A",
        {"Kf": 0.05, "Ta": 0, "Tc1": 0.3, "Tb1": 0.1},
        close_rate_feedback(200 * (1 + s) * (1 + 0.3 * s), (1 + 10 * s) * (1 + 0.1 * s)),
    ),
    (
        "ST5B",
        {"Kc": 0, "Tc2": 0.3, "Tb2": 0.1},
        (200 * (1 + 0.8 * s) * (1 + 0.3 * s), (1 + 6 * s) * (1 + 0.1 * s) * (1 + 0.02 * s)),
    ),
    ("ESST4B", {"Kc": 0, "Kir": 0}, (4 * 6, 1 + 0.02 * s)),
    (
        "ESST4B",
        {"Kc": 0, "Kg": 0.3, "Kim": 2},
        ((4 + 4 * s) * 6 * (2 + s), s * (1 + 0.02 * s) * (s + 0.3 * 6 * (2 + s))),
    ),
    ("ESST3A", {"Kc": 0}, (200 * (1 + s) * 48, (1 + 10 * s) * (1 + 0.05 * s) * (49 + 0.4 * s))),
    ("ESST3A", {"Kc": 0, "Tm": 0}, (200 * (1 + s) * 48, (1 + 10 * s) * (1 + 0.05 * s) * 49)),
    (
        "EXPIC1",
        {"Kc": 0, "Ta2": 0, "Kf": 0.05},
        [6 * close_rate_feedback(4 + 4 * s, s)[0], close_rate_feedback(4 + 4 * s, s)[1]],
    ),
    (
        "EXPIC1",
        {"Kp": 0, "Te": 0.5, "Ta3": 0.1, "Ta4": 0.3, "Vr1": 9, "Vrmax": 9},
        ((4 + 4 * s) * (1 + 0.1 * s), s * (1 + 0.02 * s) * (1 + 0.3 * s) * FIELD),
    ),
]


@pytest.mark.parametrize(("model", "values", "transfer"), LINEAR, ids=[row[0] for row in LINEAR])
def test_small_step_follows_the_transfer_function(model, values, transfer):
    assert has_step_response(model, values, transfer)
