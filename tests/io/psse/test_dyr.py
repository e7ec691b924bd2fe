"""Reading and writing dyr files, with a raw file and without one."""

import re
from unittest.mock import ANY

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import toolkit as tk
from tests.assertions import assert_error, assert_warning
from tests.io.psse.samples import DYR, RAW, read_case, solve_voltages
from toolkit.errors import ErrorCode
from toolkit.grid.devices.catalogue import BUILT_IN, get_role
from toolkit.grid.devices.inverters import InverterDevice
from toolkit.io.plant import read_plant
from toolkit.io.psse import read_psse, write_dyr
from toolkit.io.psse.single_unit import read_dyr_plant

SEEDED = settings(derandomize=True, deadline=None, database=None, max_examples=80)
INITIAL = {
    **{"avr.Ta": 1.0526, "avr.Tb": 11.3898, "avr.Te": 0.0401, "avr.K": 18.5881, "gov.Kg": 4.6297},
    **{"gov.Tp": 0.0516, "gov.Tr": 4.5732, "gov.sigma": 0.0376, "gov.delta": 0.8561},
    **{"gov.Kt": 1.5287, "gov.Tn": -1.7672, "gov.Td": 2.6232},
}
CLASSICAL = "".join(f"{bus} 'GENCLS' 1 5.0 1.0 /\n" for bus in (1, 2, 3))


def get_values(case):
    return {name: parameter.value for name, parameter in case.parameters.items()}


def read_with_dyr(directory, dyr, **options):
    return read_case(directory, RAW.read_text(), dyr, **options)


@pytest.mark.slow
@pytest.mark.filterwarnings("error::toolkit.errors.TrustWarning")
def test_the_example_is_the_nine_bus_case_at_the_papers_guesses():
    case = read_psse(RAW, DYR, swing="full")
    paper = tk.ieee9().with_parameters({f"SM1.{name}": value for name, value in INITIAL.items()})
    renamed = {
        re.sub(r"SM(\d)", r"G\1_1", name): value for name, value in get_values(paper).items()
    }
    assert get_values(case) == pytest.approx(renamed, rel=1e-9)
    runs = [
        tk.simulate(tk.GridModel(grid, [tk.LoadStep(6, 15, 1.0)]), np.arange(30.0), "line1-4.p")
        for grid in (case, paper)
    ]
    np.testing.assert_allclose(runs[0]["line1-4.p"], runs[1]["line1-4.p"], rtol=1e-7)


@pytest.mark.parametrize(
    "change",
    [
        lambda text: text.replace("  ", ", ").replace("\n, , , ", ",\n"),
        lambda text: text.replace("\n      ", "\n  , "),
        lambda text: text.replace("'", ""),
        lambda text: text.replace("'SEXS' '1'", '"sexs  " "1 "'),
        lambda text: text.replace("\n      ", "\n\n@! a note\n\t"),
        lambda text: text.replace(" /\n", "/ it's 1 'SEXS' /\r\n// more\r\n"),
        lambda text: text.replace("5.89", "0.589E+01").encode("utf-16"),
    ],
)
def test_ordinary_forms_read_like_the_clean_file(tmp_path, change):
    assert read_with_dyr(tmp_path, change(DYR.read_text())) == (read_psse(RAW, DYR), [])


def test_unknown_models_are_listed_and_can_be_dropped(tmp_path):
    extra = "1 'PSS9Z' 1 1 0\n 3 0 /\n2 'PSS9Z' 1 /\n3 'USRMDL' 1 'MYAVR' 4 0 /\n"
    with assert_error(ErrorCode.UNSUPPORTED, "line 4, 6\n", "line 7", "drop=['PSS9Z', 'MYAVR']"):
        read_with_dyr(tmp_path, CLASSICAL + extra)
    clean = read_with_dyr(tmp_path, CLASSICAL)
    assert read_with_dyr(tmp_path, CLASSICAL + extra, drop=["pss9z", "MYAVR"]) == clean
    assert read_with_dyr(tmp_path, CLASSICAL, drop="GENCLS")[1].has(
        ErrorCode.UNKNOWN_NAME, "GENCLS"
    )


@pytest.mark.parametrize("bus", [1, 3])
def test_generator_without_a_model_becomes_a_load_if_dropped(tmp_path, bus):
    dyr = CLASSICAL.replace(f"{bus} 'GENCLS' 1 5.0 1.0 /\n", "")
    with assert_error(ErrorCode.UNSUPPORTED, f"G{bus}_1", f"raw, line {18 + bus}"):
        read_with_dyr(tmp_path, dyr)
    case = read_with_dyr(tmp_path, dyr, drop=f"G{bus}_1")[0]
    assert len(case.machines) == 2 and case.loads[-1].bus == bus
    assert solve_voltages(case) == pytest.approx(solve_voltages(tk.ieee9()))


@pytest.mark.parametrize(
    ("record", "expected_problem"),
    [
        (
            "1 'SEXS' 1 0.1 10 100 0.1 0 /",
            (ErrorCode.MALFORMED_FILE, "line 4: SEXS", "6 values", "has 5"),
        ),
        (
            "1 'SEXS' 1 0,1 10 100 0,1 0 5 /",
            (ErrorCode.MALFORMED_FILE, "line 4: SEXS", "6 values", "has 8"),
        ),
        ("1 'SEXS' 1 0.1 10\n1OO 0.1 0 5 /", (ErrorCode.MALFORMED_FILE, "line 5: SEXS K", "'1OO'")),
        ("1 'SEXS' 1 0.1 10 100 0.1 0 5", (ErrorCode.MALFORMED_FILE, "line 4:", " / ")),
        (
            "1 'PSS9Z' 1 0 0\n1 'TGOV1' 1 .05 .5 1 0 2 7 0 /",
            (ErrorCode.MALFORMED_FILE, "line 4:", "TGOV1", "line 5"),
        ),
        ("1 'GENCLS' 1 4 0 /", (ErrorCode.DUPLICATE_NAME, "line 4: G1_1", "GENCLS", "line 1")),
        ("1 'SEXS' 1 0.1 10 100 0.1 0 5 /", (ErrorCode.UNSUPPORTED, "SEXS", "GENCLS", "line 4")),
        ("1 'TGOV1' 1 .05 -.5 1 0 2 7 0 /", (ErrorCode.UNSUPPORTED, "TGOV1.T1 = -0.5", "line 4")),
        ("1 'IEEEG1' 1 2 1" + " 1" * 20 + " /", (ErrorCode.UNSUPPORTED, "JBUS = 2", "line 4")),
        ("1 'IEEEST' 1 1 7" + " 0" * 17 + " /", (ErrorCode.UNSUPPORTED, "BUSR = 7", "line 4")),
        ("1 'IEEEST' 1 6 0" + " 0" * 17 + " /", (ErrorCode.UNSUPPORTED, "mode = 6", "line 4")),
    ],
)
def test_bad_record_names_its_line(tmp_path, record, expected_problem):
    with assert_error(*expected_problem):
        read_with_dyr(tmp_path, CLASSICAL + record)


def test_empty_dyr_is_rejected_even_if_all_may_be_dropped(tmp_path):
    with assert_error(ErrorCode.INSUFFICIENT_DATA, "case.dyr"):
        read_with_dyr(tmp_path, "/ nothing\n", drop="all")


def test_record_without_a_generator_is_flagged(tmp_path):
    caught = read_with_dyr(tmp_path, CLASSICAL + "1 'GENCLS' 2 3 0 /")[1]
    assert caught.has(ErrorCode.DATA_IGNORED, "line 4", "G1_2")


@pytest.mark.parametrize(
    "model",
    [
        m
        for m, kind in BUILT_IN.items()
        if m != "GENCLS" and kind.dyr and not issubclass(kind, InverterDevice)
    ],
)
@pytest.mark.filterwarnings("ignore::toolkit.TrustWarning")
def test_every_parameter_survives_writing(tmp_path, model):
    role, random = get_role(model), np.random.default_rng(0)
    case = read_psse(RAW, DYR).with_machine("G2_1", **{role: BUILT_IN[model]()})
    assert write_dyr(tmp_path / "old.dyr", case) == {}
    fitted = {
        f"G2_1.{role}.{name}": (
            random.choice(parameter.choices)
            if parameter.choices
            else random.uniform(*parameter.typical)
        )
        for name, parameter in BUILT_IN[model].declared.items()
        if name != "Ra" and (name != "db" or "db" in BUILT_IN[model].dyr.names)
    }
    assert write_dyr(tmp_path / "new.dyr", case, fitted, source=tmp_path / "old.dyr") == {}
    actual = read_with_dyr(tmp_path, (tmp_path / "new.dyr").read_bytes())[0]
    assert get_values(actual) == pytest.approx(get_values(case) | fitted, rel=1e-8)


@pytest.mark.parametrize(
    ("encoding", "ending"),
    [
        ("utf-8", "\n"),
        ("utf-8-sig", "\r\n"),
        ("utf-16", "\r\n"),
        ("utf-32", "\r"),
        ("cp1251", "\n"),
    ],
)
def test_only_the_fitted_values_differ(tmp_path, encoding, ending):
    text = DYR.read_text().split("\n", 2)[2].replace("6.0 /", "6.0/ Возбуждение 18.5881")
    text = (text + "5 'IEELAL' * 18.5881 /\n\x1a").replace("\n", ending)
    source, target = tmp_path / "old.dyr", tmp_path / "new.dyr"
    source.write_bytes(text.encode(encoding))
    fitted = {"G1_1.avr.K": 20, "G1_1.avr.Te": 0.0401, "G1_1.gov.Kg": 4, "G3_1.gen.Td0p": 1.25e-5}
    assert write_dyr(target, read_psse(RAW, DYR), fitted, source=source) == {}
    for old, new in [("18.5881", "20.0"), ("0.2159967168", "0.25"), ("5.89", "1.25E-05")]:
        text = text.replace(old, new, 1)
    assert target.read_bytes() == text.encode(encoding)


@pytest.mark.parametrize("name", ["avr.Ta", "avr.Tb", "gov.Kt", "gov.Tn", "gov.Td"])
def test_one_value_of_a_shared_field_leaves_the_others(tmp_path, name):
    case, fitted = read_psse(RAW, DYR), {f"G1_1.{name}": 1.2 * INITIAL[name]}
    write_dyr(tmp_path / "new.dyr", case, fitted, source=DYR)
    assert get_values(read_psse(RAW, tmp_path / "new.dyr")) == pytest.approx(
        get_values(case) | fitted
    )


class SEXS(tk.SEXS):
    """A user's own model that happens to have a built-in name."""


def test_values_that_a_dyr_cannot_hold_are_returned(tmp_path):
    case = read_psse(RAW, DYR).with_machine("G2_1", avr=SEXS())
    left = {"line4-5.x": 0.1, "event1.at": 2.0, "G1_1.p.offset": 0.3, "G1_1.gen.Ra": 0.01}
    left |= {"G2_1.avr.K": 7.0}
    assert write_dyr(tmp_path / "new.dyr", case, left, source=DYR) == left
    assert (tmp_path / "new.dyr").read_bytes() == DYR.read_bytes()
    with assert_warning(ErrorCode.DATA_IGNORED, "G2_1.avr"):
        assert write_dyr(tmp_path / "all.dyr", case, left) == left
    with assert_warning(ErrorCode.CONFLICTING_VALUES, "G1_1.gen.Xdpp", "ZX"):
        write_dyr(tmp_path / "new.dyr", case, {"G1_1.gen.Xdpp": 0.1}, source=DYR)


def test_writer_rejects_invalid_arguments(tmp_path):
    case, copy = read_psse(RAW, DYR), tmp_path / "copy.dyr"
    copy.write_bytes(DYR.read_bytes())
    for fitted, expected_problem in [
        ({"G1_1.avr.Kk": 1}, (ErrorCode.UNKNOWN_NAME, "'G1_1.avr.K'")),
        ({"G1_1.avr.K": np.nan}, (ErrorCode.INVALID_VALUE, "G1_1.avr.K", "nan")),
        ({"G1_1.avr.K": -1}, (ErrorCode.OUT_OF_RANGE, "K = -1")),
    ]:
        with assert_error(*expected_problem):
            write_dyr(tmp_path / "new.dyr", case, fitted, source=copy)
    with assert_error(ErrorCode.FILE_EXISTS, copy):
        write_dyr(copy, case, {"G1_1.avr.K": 1}, source=copy)
    assert list(tmp_path.iterdir()) == [copy]


def test_dyr_for_a_yaml_plant(tmp_path):
    plant = {"mva": 30, "kv": 10, "frequency": 50, "terminal": {"p": 9, "q": 1, "v": 1}}
    plant |= {"line": {"x": 0.1}, "gen": {"model": "GENCLS", "H": 3, "D": 2}}
    case = read_plant(plant | {"gov": {"model": "TGOV1"}})
    left = write_dyr(tmp_path / "plant.dyr", case, {"G1.gov.R": 0.04, "G1.gen.Xdpp": 0.3})
    assert left == {"G1.gen.Xdpp": 0.3}
    assert " ".join((tmp_path / "plant.dyr").read_text().split()) == (
        "1 'GENCLS' '1' 3.0 2.0 / 1 'TGOV1' '1' 0.04 0.5 1.0 0.0 2.1 7.0 0.0 / "
        "2 'GENCLS' '1' 0.0 0.0 /"
    )


FRAGMENTS = [
    b"",
    b"0",
    b"-1",
    b"4",
    b"1e400",
    b"1e14",
    b"1e-320",
    b"x",
    b"'",
    b"/",
    b",",
    b"\n",
    b"\0",
]


@st.composite
def generate_damaged(draw, content):
    """Cut the file, or lose, repeat or overwrite some of its lines, fields or bytes."""
    for _ in range(draw(st.integers(1, 3))):
        pieces = re.split(draw(st.sampled_from([rb"(?<=\n)", rb"([^\s,]+)", rb"(.)"])), content)
        at = draw(st.integers(0, len(pieces) - 1))
        new = draw(st.sampled_from([*FRAGMENTS, pieces[at] * 2]) | st.binary(max_size=3))
        rest = pieces[at + 1 :] if draw(st.integers(0, 9)) < 9 else []
        content = b"".join([*pieces[:at], new, *rest])
    return content


@pytest.mark.slow
@SEEDED
@given(
    st.tuples(generate_damaged(RAW.read_bytes()), st.just(DYR.read_bytes()))
    | st.tuples(st.just(RAW.read_bytes()), generate_damaged(DYR.read_bytes()))
)
def test_damaged_files_give_a_case_or_a_clear_error(tmp_path_factory, files):
    try:
        case = read_case(tmp_path_factory.mktemp("damaged"), *files)[0]
    except tk.InputError as error:
        assert re.search(r"case\.(raw|dyr)", str(error))
    else:
        assert np.isfinite([*get_values(case).values(), *solve_voltages(case).values()]).all()


@SEEDED
@given(st.integers(0, RAW.stat().st_size - 3))
def test_a_raw_file_that_is_truncated_never_reads(tmp_path_factory, size):
    with assert_error(ANY, "case.raw"):
        read_case(tmp_path_factory.mktemp("cut"), RAW.read_bytes()[:size])


UNIT = "4 'GENSAL' 1 5 .05 .1 3 0 1.2 .7 .3 .25 .1 0 0 /\n"
OTHERS = {
    "PLNTBU1": "4 'USRBUS' 'PLNTBU1' 504 0 1 1 0 0 4 0.02 /",
    "VTGTPAT": "4001 'USRMSC' 'VTGTPAT' 512 2 3 1 0 1 7 4 '1' 0.45 /",
    "FRQTPA": "0 'USRMDL' 0 'FRQTPA' 0 2 3 1 0 1 7 4 '1 ' 57 /",
    "FRQTPAT": "4002 'FRQTPAT' 7 4 '1' 57 63 0.1 0.08 /",
    "MYAVR": "4 'USRMDL' 1 'MyAvr' 4 0 0 1 1 0 400 /",
}
ELSEWHERE = {
    "CMLDBLU2": "5 'USRLOD' '*' 'CMLDBLU2' 12 1 0 1 0 0 0 1 /",
    "SVSMO1U2": "6 'USRSWS' 'SVSMO1U2' 24 1 0 1 0 0 1 /",
    "CDCXU1": "'DC LINE 1' 'USRDCL' 'CDCXU1' 18 1 0 1 0 0 1 /",
    "DISTU1": "1001 'USRREL' 1002 '1' 1 'DISTU1' 11 1 0 1 0 0 1 /",
}


@pytest.mark.filterwarnings("ignore::toolkit.TrustWarning")
@pytest.mark.parametrize("control", [tk.REECA1, tk.REECB1, tk.REECC1])
def test_renewable_user_models_are_the_library_models(tmp_path, control):
    wind = {"shaft": tk.WTDTA1(), "aero": tk.WTARA1(), "pitch": tk.WTPTA1(), "torque": tk.WTTQA1()}
    devices = {"gen": tk.REGCA1(), "inv": control(), "ppc": tk.REPCA1(), **wind}
    case = read_psse(RAW, DYR).with_machine(
        "G2_1", avr=None, gov=None, meter=tk.Meter(7, 2, 7), **devices
    )
    text = "".join(tk.dyr_records(case, machine.name) for machine in case.machines)
    text, count = re.subn(r"'((?:RE|WT)\w+)1' '1'", r"'USRMDL' 1 '\1U1' 101 0 1 2 3 4", text)
    assert count == 7
    assert read_with_dyr(tmp_path, text)[0].machine("G2_1") == case.machine("G2_1")
    tk.write_dyr(tmp_path / "new.dyr", case, {"G2_1.gen.Tg": 0.037}, source=tmp_path / "case.dyr")
    assert read_psse(RAW, tmp_path / "new.dyr").machine("G2_1").gen.Tg == 0.037


def test_other_user_models_are_named_by_their_model(tmp_path):
    models = OTHERS | ELSEWHERE
    text = CLASSICAL + "\n".join(models.values())
    with assert_error(ErrorCode.UNSUPPORTED, f"drop={list(models)}"):
        read_with_dyr(tmp_path, text)
    assert read_with_dyr(tmp_path, text, drop=list(models)) == read_with_dyr(tmp_path, CLASSICAL)


def read_unit(directory, text, **options):
    (directory / "unit.dyr").write_text(UNIT + text, encoding="utf-8")
    return read_dyr_plant(directory / "unit.dyr", "G4_1", **options)


@pytest.mark.parametrize("model", OTHERS)
def test_a_dyr_alone_names_what_the_unit_lacks(tmp_path, model):
    with assert_error(ErrorCode.UNSUPPORTED, f"line 2: {model}", [model]):
        read_unit(tmp_path, OTHERS[model])
    with assert_warning(ErrorCode.DATA_IGNORED, "G4_1", f"{model} (line 2)"):
        read_unit(tmp_path, OTHERS[model], drop="all")


@pytest.mark.filterwarnings("error")
def test_a_dyr_alone_does_not_warn_of_other_units_or_of_what_drop_names(tmp_path):
    others = [re.sub(r"\b4 ", "8 ", record) for record in OTHERS.values()]
    others += ["4 'GENXYZ' 2 1 /", "4 'SEXS' 2 .1 10 100 .1 0 5 /", *ELSEWHERE.values()]
    assert read_unit(tmp_path, "\n".join(others)) == read_unit(tmp_path, "")
    assert read_unit(tmp_path, "\n".join(OTHERS.values()), drop=list(OTHERS)) == read_unit(
        tmp_path, ""
    )


def test_a_dyr_alone_names_a_controller_with_a_wrong_id(tmp_path):
    with assert_warning(ErrorCode.DATA_IGNORED, "line 2:", "SEXS", "G4_I"):
        assert "avr" not in read_unit(tmp_path, "4 'SEXS' I .1 10 100 .1 0 5 /")
