import re

import numpy as np
import pytest
from hypothesis import given

import toolkit as tk
from tests.assertions import assert_error
from tests.io.psse.test_dyr import SEEDED, generate_damaged
from toolkit.errors import ErrorCode
from toolkit.io.plant import read_plant
from toolkit.io.yaml import parse_yaml

TEXT = """\
format: 2
name: Unit2
mva: 30
kv: 10.5
frequency: 50
poles: 24
terminal: {p: 24, q: -3, v: 1.02}
line: {r: 1e-2, x: 0.12}
gen: {model: GENSAL, H: 2.1, Xd: 1.2, Xq: 0.6}
avr: {model: sexs, K: 150}
gov: {model: HYGOV}
pss:
"""


def read_plant_text(directory, content):
    (directory / "plant.yaml").write_bytes(
        content if isinstance(content, bytes) else content.encode()
    )
    return read_plant(directory / "plant.yaml")


def test_file_and_mapping_give_the_same_case(tmp_path):
    case = read_plant_text(tmp_path, TEXT)
    assert case == read_plant(parse_yaml(TEXT.replace("format: 2", ""), "text"))
    plant = case.machine("Unit2")
    assert (plant.mva, plant.poles, case.frequency, plant.pss) == (30, 24, 50, None)
    assert (plant.gen, plant.avr) == (tk.GENSAL(H=2.1, Xd=1.2, Xq=0.6), tk.SEXS(K=150))


@pytest.mark.parametrize(
    ("header", "expected"),
    [("", "torque"), ("format: 2", "torque"), ("format: 1", "full"), ("swing: full", "full")],
)
def test_default_swing_equation_depends_on_the_format(tmp_path, header, expected):
    assert (
        read_plant_text(tmp_path, TEXT.replace("format: 2", header)).machine("Unit2").swing
        == expected
    )


def test_a_title_empty_entries_and_quoted_numbers_are_ordinary(tmp_path):
    quoted = re.sub(r"(?<=: )(-?\d[\d.e-]*)", r'"\1"', TEXT)
    assert quoted.count('"') == 28
    assert read_plant_text(tmp_path, quoted + "title:\nswing:\ncollector:\n") == read_plant_text(
        tmp_path, TEXT
    )
    assert read_plant_text(tmp_path, TEXT + "title: Unit 2, 2024\n").name == "Unit 2, 2024"
    assert read_plant_text(tmp_path, TEXT.replace("r: 1e-2", "r: ")).branches[0].r == 0


@pytest.mark.slow
def test_terminal_state_holds_when_the_line_is_varied(tmp_path):
    model = tk.GridModel(read_plant_text(tmp_path, TEXT), [tk.ReferenceStep("Unit2", 0.05, at=2.0)])
    x = np.array([0.05, 0.12, 0.4])
    signals = ["Unit2.p", "Unit2.q", "Unit2.v", "bus2.v"]
    result = tk.simulate(model, [0, 1.9, 9], signals, {"line1-2.x": x})
    for name, value in zip(signals, (24, -3, 1.02), strict=False):
        np.testing.assert_allclose(result[name][:, :2], value, atol=1e-6)
    far = abs(1.02 - (0.01 + 1j * x) * (0.8 + 0.1j) / 1.02)
    np.testing.assert_allclose(result["bus2.v"], np.tile(far, (3, 1)).T, atol=1e-6)


@pytest.mark.parametrize(
    ("old", "new", "expected_problem"),
    [
        ("format: 2", "format: 3", (ErrorCode.NEWER_FORMAT, "format is 3")),
        ("frequency: 50\n", "", (ErrorCode.MISSING_VALUE, "frequency")),
        ("poles", "pole", (ErrorCode.UNKNOWN_NAME, "'poles'")),
        ("poles: 24", "swing: psse", (ErrorCode.UNKNOWN_NAME, "'psse'")),
        ("poles: 24", "poles: 3", (ErrorCode.INVALID_VALUE, "poles is 3")),
        ("v: 1.02", "v: 10.7", (ErrorCode.OUT_OF_RANGE, "terminal.v", 10.7, 0.5, 1.5)),
        ("p: 24", "p: 24000", (ErrorCode.OUT_OF_RANGE, "terminal.p", 24000)),
        ("kv: 10.5", "kv: 10,5", (ErrorCode.INVALID_VALUE, "kv", "'10,5'")),
        ("x: 0.12", "x: 0,12", (ErrorCode.UNKNOWN_NAME, "line", 12)),
        ("K: 150", "K: 'nan'", (ErrorCode.INVALID_VALUE, "K", "nan")),
        ("mva: 30", "mva:", (ErrorCode.INVALID_VALUE, "mva")),
        ("x: 0.12", "x: 0", (ErrorCode.OUT_OF_RANGE, "line.x")),
        ("sexs", "TGOV1", (ErrorCode.UNKNOWN_NAME, "avr", "'TGOV1'")),
        ("model: HYGOV", "R: 0.04", (ErrorCode.MISSING_VALUE, "gov", "model")),
        ("K: 150", "Ka: 150", (ErrorCode.UNKNOWN_NAME, "SEXS", "'Ka'")),
        ("K: 150", "self: 150", (ErrorCode.UNKNOWN_NAME, "SEXS", "'self'")),
        ("H: 2.1", "H: -2.1", (ErrorCode.OUT_OF_RANGE, "GENSAL.H = -2.1")),
        ("kv: 10.5", "mva: 10.5", (ErrorCode.MALFORMED_FILE, "line 4", "'mva'")),
    ],
)
def test_errors_are_named(tmp_path, old, new, expected_problem):
    with assert_error(*expected_problem, "plant.yaml"):
        read_plant_text(tmp_path, TEXT.replace(old, new))


@pytest.mark.filterwarnings("ignore::toolkit.TrustWarning")
@SEEDED
@given(generate_damaged(TEXT.encode()))
def test_damaged_file_gives_a_case_or_a_clear_error(tmp_path_factory, content):
    try:
        case = read_plant_text(tmp_path_factory.mktemp("damaged"), content)
    except tk.InputError as error:
        assert "plant.yaml" in str(error)
    else:
        assert np.isfinite(tk.power_flow(case).voltage).all()
