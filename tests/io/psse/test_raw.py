"""Raw files of each version, as PSS/E and other programs write them."""

import cmath
import math
from unittest.mock import ANY

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import toolkit as tk
from tests.assertions import assert_error, assert_warning
from tests.io.psse.samples import (
    BUSES,
    BUSES_30,
    DYR,
    RAW,
    build_raw_text,
    read_case,
    solve_voltages,
)
from toolkit.errors import ErrorCode
from toolkit.io.psse import raw as raw_module
from toolkit.io.psse import read_psse, records

VERSIONS = range(30, 37)


def compute_voltage_error(case):
    return max(
        abs(v - cmath.rect(bus.v, math.radians(bus.angle)))
        for bus, v in zip(case.buses, tk.power_flow(case).voltage, strict=True)
    )


def test_reference_nine_bus_case(reference):
    files = [reference / "cases" / "wscc9" / name for name in ("IEEE9.raw", "IEEE9_detail.dyr")]
    with assert_error(ErrorCode.UNSUPPORTED, "IEELAL", "line 29"):
        read_psse(*files)
    with assert_warning(ErrorCode.CONFLICTING_VALUES, "G1_1", 0.099, 0.1504):
        case = read_psse(*files, drop=["IEELAL"])
    assert compute_voltage_error(case) < 2e-5
    np.testing.assert_allclose(tk.power_flow(case).generation[0], 71.641 + 27.046j, atol=1e-3)
    gov = case.machine("G1_1").gov
    assert (gov.Kg, gov.Kt, gov.Tn, gov.Td) == (5, 1, -2, 1)
    speed = tk.simulate(tk.GridModel(case), [0, 10], "G2_1.omega")["G2_1.omega"]
    np.testing.assert_allclose(speed, 1, atol=1e-10)


def test_reference_version_34_case(reference, tmp_path):
    # The file's voltages belong to a ratio of 1 on the transformer 31-6, not to its 0.97143.
    text = (reference / "cases" / "v34" / "39bus.raw").read_text(encoding="utf-8")
    case, caught = read_case(tmp_path, text)
    assert (len(case.buses), len(case.branches), len(case.machines)) == (39, 46, 10)
    assert caught.has(ErrorCode.NO_STEADY_STATE, "Bus 6 ")
    case, caught = read_case(tmp_path, text.replace("0.97143", "1.00000"))
    assert not caught and compute_voltage_error(case) < 1e-4


@pytest.mark.parametrize("version", VERSIONS)
def test_each_version_puts_its_fields_elsewhere(tmp_path, version):
    new, newest = version >= 34, version >= 35
    ratings = "'name'" + ",0" * 12 if new else "0,0,0"
    switched = f"3,{'1,' * newest}1,0,1,1.1,0.9,0,{'0,' * newest}100,'',-7.0,1,5"
    text = build_raw_text(
        version,
        bus=BUSES_30.replace("230.0,1", "230.0,1,1.0,20.0") if version == 30 else BUSES,
        load="2,'1',1,1,1,10,5,2,1,4,-3,1,1,0" + (",3,1,1" if new else "") + "\n3,'1',0,1,1,99",
        shunt="2,'1',1,1.0,20.0\n2,'2',0,0,50",
        droop="'D1',1,2,0,-50,50,0.99,1.01,0.95,1.05",
        generator=f"1,'a',5,6,99,-99,1.0,0,{'0,' * newest}250,0.01,0.3,0,0,1,1\n"
        f"1,'2',0,0,99,-99,1.0,0,{'0,' * newest}250,0,0.3,0,0,1,0",
        ratings="'R1','breakers',100,120",
        branch=f"1,-2,' 1',0.01,0.1,0.02,{ratings},0.1,0.2,0.3,0.4,1\n2,3,'B',0,0\n"
        f"1,3,'1',0,0.1,0,{ratings},0,0,0,0,0",
        switched=switched if version > 31 else "3,1,1.1,0.9,0,100.0,' ',-7.0,1,5",
    )
    case = read_case(tmp_path, text)[0]
    assert case.frequency == 50
    assert case.loads == (tk.Load(2, *((7, 4) if new else (10, 5)), 2 + 1j, 4 + 3j),)
    assert case.shunts == (tk.Shunt(2, 0.01, 0.2), tk.Shunt(3, 0, -0.07))
    gen = tk.GENCLS(H=0, Ra=0.01, Xdpp=0.3)
    assert case.machines == (tk.Machine("G1_A", 1, 250, gen, mw=5, mvar=6, swing="torque"),)
    assert case.branches == (
        tk.Branch(1, 2, 0.01, 0.1, 0.02, shunt_from=0.1 + 0.2j, shunt_to=0.3 + 0.4j),
        tk.Branch(2, 3, 0, 1e-6, circuit="B"),
    )


@pytest.mark.parametrize(("version", "ratings"), [(35, ",0" * 12), (36, ",'R1'")])
def test_switching_devices(tmp_path, version, ratings):
    switches = f"1,3,'@1',0.0002{ratings},1,0\n1,3,'@2',0.0001{ratings},0,1"
    case = read_case(tmp_path, build_raw_text(version, switch=switches))[0]
    assert case.branches[2:] == (tk.Branch(1, 3, 0, 0.0002, circuit="@1"),)


# One transformer: 200 MVA, rated 21/242 kV, tapped to 21.42/229.9 kV, between buses of 20 and 230.
RATIOS = {1: (21.42 / 20, 229.9 / 230), 2: (21.42, 229.9), 3: (1.02, 0.95)}
IMPEDANCES = {1: "0.002,0.06,200", 2: "0.004,0.12,200", 3: f"8e5,{math.hypot(0.004, 0.12)},200"}
CORE = (0.0005 - 0.01j) * 2 * (20 / 21) ** 2
CORES = {1: f"{CORE.real},{CORE.imag}", 2: f"1e5,{math.hypot(0.0005, 0.01)}"}


@pytest.mark.parametrize("cw", RATIOS)
@pytest.mark.parametrize("cz", IMPEDANCES)
@pytest.mark.parametrize("cm", CORES)
def test_two_windings_against_a_circuit_in_ohms(tmp_path, cw, cz, cm):
    first, second = RATIOS[cw]
    record = f"1,2,0,'T',{cw},{cz},{cm},{CORES[cm]}\n{IMPEDANCES[cz]}\n{first},21,30\n{second},242"
    text = build_raw_text(transformer=record, branch="2,3,'1',0,0.1", shunt="2,'1',1,150,-40")
    flow = tk.power_flow(read_case(tmp_path, text)[0])
    source = 20 * 229.9 / 21.42 * cmath.rect(1, math.radians(-30))
    leakage, load = (0.004 + 0.12j) * 229.9**2 / 200, 230**2 / (150 - 40j)
    current = source / (leakage + load)
    core = (0.1 + 2j) * (20 / 21) ** 2
    assert flow.voltage[1] * 230 == pytest.approx(current * load, rel=1e-9)
    assert flow.generation[0] == pytest.approx(source * current.conjugate() + core, rel=1e-9)


def build_three_winding_case(status=1, cw=1, cz=1):
    pairs = {1: "0,0.10,50, 0,0.16,25, 0,0.22,80", 2: "0,0.05,50, 0,0.04,25, 0,0.176,80"}
    pairs[3] = pairs[2]
    ratios = {1: "1.05\n0.98\n1.02", 2: "21\n225.4\n112.2", 3: "1,21\n0.98,0\n1.1,102"}
    record = f"1,2,3,'1',{cw},{cz},1,0,0,2,'T',{status}\n{pairs[cz]}\n{ratios[cw]}"
    return build_raw_text(transformer=record, branch="", shunt="2,'1',1,50\n3,'1',1,0,-30")


@pytest.mark.parametrize("cw", [1, 2, 3])
@pytest.mark.parametrize("cz", [1, 2, 3])
def test_three_windings_against_a_star(tmp_path, cw, cz):
    actual = solve_voltages(read_case(tmp_path, build_three_winding_case(1, cw, cz))[0])
    loads = 1 / (0.5 * 0.98**2), 1 / (-0.3j * 1.02**2)  # as the star point sees them
    arms = 0.02j + loads[0], 0.14j + loads[1]
    star = 1 / 1.05 / (1 + 0.08j * (1 / arms[0] + 1 / arms[1]))
    expected = [0.98 * star * loads[0] / arms[0], 1.02 * star * loads[1] / arms[1], star]
    np.testing.assert_allclose([actual[2], actual[3], actual[1_000_001]], expected)


@pytest.mark.parametrize(("status", "left"), [(0, [1]), (2, [1, 3]), (3, [1, 2]), (4, [1])])
def test_windings_out_of_service(tmp_path, status, left):
    case, caught = read_case(tmp_path, build_three_winding_case(status))
    assert [bus.number for bus in case.buses if bus.number < 9] == left
    assert caught.has(ErrorCode.DATA_IGNORED, "bus")


def test_isolated_bus_takes_its_equipment_out(tmp_path):
    buses = BUSES.replace("110.0,1", "110.0,4").replace("230.0,1", "230.0,2")
    text = build_raw_text(bus=buses, load="3,'1',1,1,1,50", generator="1,'1'\n3,'1',20")
    case, caught = read_case(tmp_path, text, "1 GENCLS 1 3 0 /\n3 GENCLS 1 3 0 /")
    assert [(bus.number, bus.kind) for bus in case.buses] == [(1, "slack"), (2, "pq")]
    assert (len(case.machines), len(case.branches), case.loads, caught) == (1, 1, (), [])


def test_units_of_a_bus_keep_their_dispatch(tmp_path):
    units = (
        "2, '1', 100.0, 10.0, 9, -9, 1.025, 0, 120.0\n2, '2', 63.0, -5.047, 9, -9, 1.025, 0, 72.0"
    )
    lines = [units if "163.000" in line else line for line in RAW.read_text().split("\n")]
    total = tk.power_flow(tk.ieee9()).generation[1]
    case, caught = read_case(tmp_path, "\n".join(lines))
    first, second = tk.power_flow(case).generation[1:3]
    assert not caught and first + second == pytest.approx(total)
    assert (first.real, (first.imag - 10) / (second.imag + 5.047)) == pytest.approx((100, 120 / 72))


def test_solved_voltages_win_over_scheduled_ones(tmp_path):
    at_limit = RAW.read_text().replace("-999.0, 1.025", "-999.0, 1.060")
    case, caught = read_case(tmp_path, at_limit)
    assert not caught and abs(solve_voltages(case)[2]) == pytest.approx(1.025)
    case, caught = read_case(tmp_path, at_limit.replace("163.000", "120.000"))
    assert caught.has(ErrorCode.NO_STEADY_STATE) and abs(solve_voltages(case)[2]) == pytest.approx(
        1.06
    )


def test_step_up_in_the_generator_record(tmp_path):
    unit = "1,'1',0,0,99,-99,1.0,0,200,0,0.2,0.004,0.15,1.05"
    case = read_case(tmp_path, build_raw_text(generator=unit, load="3,'1',1,1,1,80,20"))[0]
    plain = tk.power_flow(read_case(tmp_path, build_raw_text(load="3,'1',1,1,1,80,20"))[0])
    actual = solve_voltages(case)
    np.testing.assert_allclose([actual[1], actual[2], actual[3]], plain.voltage)
    current = np.conj(plain.generation[0] / 200) * 1.05
    assert actual[case.machine("G1_1").bus] == pytest.approx(1 / 1.05 + (0.004 + 0.15j) * current)


def test_equipment_that_is_not_modelled(tmp_path):
    text = build_raw_text(
        34,
        transformer=f"1,3,0,'1'\n0,0.1\n1,0,0{',0' * 19},4\n1",
        dc="'on',1\n0,1\n0,1\n'blocked',0\n2,1\n3,1",
        vsc="'vsc',1\n2,1\n3,1",
        table="4,-30,1.1,0\n0,1,0,30,1.1,0\n0,0,0",
        mtdc="'net',1,1,1,1\n2,1\n1,2\n1,2",
        facts="'svc',2,0,1\n'off',3,0,0",
        switched="3,1,0,1,1.1,0.9,0,100,'',12.0",
        gne="'g','model',1,2,2,0,0\n1,1,1\n0,0",
        motor="2,'1',1\n2,'2',0",
    )
    lines = {line: number for number, line in enumerate(text.split("\n"), 1)}
    with assert_error(ErrorCode.UNSUPPORTED) as error:
        read_case(tmp_path, text, drop="facts")
    message = str(error.value)
    dc = [lines[line] for line in ("'on',1", "'vsc',1", "'net',1,1,1,1")]
    assert f"case.raw, line {dc[0]}, {dc[1]}, {dc[2]}\n" in message and "FACTS" not in message
    names = ["facts", "impedance correction", "DC line", "GNE", "induction machine"]
    assert f"drop={names}" in message
    case, caught = read_case(tmp_path, text, drop=names)
    assert case.shunts == (tk.Shunt(3, 0, 0.12),) and not caught.has(ErrorCode.UNSUPPORTED)
    assert read_case(tmp_path, text, drop="all")[1].has(ErrorCode.UNSUPPORTED, "FACTS")


@pytest.mark.parametrize(
    "change",
    [
        lambda text: text.replace(", ", " "),
        lambda text: text.replace(", ", "\t,\t"),
        lambda text: text.replace("'", '"'),
        lambda text: text.replace("'1'", "1"),
        lambda text: text.replace("\n", "\r\n") + "\x1a",
        lambda text: text.replace("\n", " / it's a note, with 'quotes\n"),
        lambda text: text.replace("DATA\n", "DATA\n@! I, 'ID\n\n,,,\n / note\n"),
        lambda text: text.replace("'1', 1, 1, 1, 1", "'1',,,, 1"),
        lambda text: text.replace("0.0576", "5.76D-2").replace("0.0625", ".0625"),
        lambda text: text.replace("STEP-UP", "O'HARA, A/B"),
        lambda text: text.replace("SYNTHETIC", "Zürich, l'été").encode("utf-16"),
        lambda text: text.replace("SYNTHETIC", "Zürich").encode("cp1252"),
        lambda text: text.encode("utf-8-sig"),
    ],
)
def test_ordinary_forms_read_like_the_clean_file(tmp_path, change):
    assert read_case(tmp_path, change(RAW.read_text()))[0] == read_psse(RAW)


@pytest.mark.parametrize(
    ("old", "new", "expected_problem"),
    [
        ("100.00, 33", "100.00, 29", (ErrorCode.UNSUPPORTED, "line 1:", "'29'")),
        ("0, 100.00", "1, 100.00", (ErrorCode.UNSUPPORTED, "line 1: IC")),
        ("'BUS 5'", "'BUS 5", (ErrorCode.MALFORMED_FILE, "line 8:", "quote")),
        ("5, 'BUS 5'", "4, 'BUS 5'", (ErrorCode.DUPLICATE_NAME, "line 8: bus 4", "line 7")),
        ("16.5", "16,5", (ErrorCode.MALFORMED_FILE, "line 4:", "field 4")),
        ("125.0", "12S.0", (ErrorCode.MALFORMED_FILE, "line 14: PL (field 6)", "'12S.0'")),
        ("125.0", "nan", (ErrorCode.MALFORMED_FILE, "line 14: PL")),
        ("125.0", "12500.0", (ErrorCode.NO_STEADY_STATE, "case.raw")),
        ("7, 8, '1'", "7, 88, '1'", (ErrorCode.UNKNOWN_NAME, "line 27: bus 88")),
        ("7, 8, '1'", "5, 4, '1'", (ErrorCode.DUPLICATE_NAME, "line 27: line4-5", "line 23")),
        (
            "0.0576, 100.0\n1.0",
            "0.0576, 100.0\n16.5",
            (ErrorCode.IMPLAUSIBLE_VALUE, "line 32:", "WINDV"),
        ),
        ("16.5, 3", "16.5, 2", (ANY, "case.raw", "slack")),
        ("\nQ\n", "\n", (ErrorCode.MALFORMED_FILE, "area")),
    ],
)
def test_bad_raw_names_the_line(tmp_path, old, new, expected_problem):
    with assert_error(*expected_problem):
        read_case(tmp_path, RAW.read_text().replace(old, new))


def test_swapped_missing_and_oversized_files(tmp_path, monkeypatch):
    with assert_error(ErrorCode.MALFORMED_FILE, "ninebus.dyr", "30 to 36"):
        read_psse(DYR, RAW)
    with assert_error(ErrorCode.MALFORMED_FILE, "ninebus.raw, line 1:"):
        read_psse(RAW, RAW)
    with assert_error(ErrorCode.FILE_NOT_FOUND, "none.dyr"):
        read_psse(RAW, tmp_path / "none.dyr")
    with (tmp_path / "big.raw").open("wb") as stream:
        stream.truncate(200_000_001)
    with assert_error(ErrorCode.LIMIT_EXCEEDED, "200 MB"):
        read_psse(tmp_path / "big.raw")
    monkeypatch.setattr(raw_module, "MAX_BUS_COUNT", 8)
    with assert_error(ErrorCode.LIMIT_EXCEEDED, "line 12:", "8 buses"):
        read_psse(RAW)


SWITCHED = {30: "3,1,1.1,0.9,0,100.0,' ',-7.0,1,5", 32: "3,1,0,1,1.1,0.9,0,100,'',-7.0,1,5"}


@pytest.mark.parametrize("remark", ["", " / PSS/E-{}.2  SUN, MAR 10 2013", " / PSS(R)E {} RAW"])
@pytest.mark.parametrize("version", [30, 31, 32, 33])
def test_a_first_line_with_no_version(tmp_path, version, remark):
    text = build_raw_text(version, switched=SWITCHED[30 if version < 32 else 32])
    if version == 30:
        text = build_raw_text(30, bus=BUSES_30, switched=SWITCHED[30])
    elif version == 33:
        text = text.replace("1.0,0.0\n", "1.0,0.0,1.1,0.9,1.1,0.9\n", 1)
    stated, caught = read_case(tmp_path, text)
    assert stated.shunts == (tk.Shunt(3, 0, -0.07),) and not caught.has(ErrorCode.MISSING_VALUE)
    case, caught = read_case(
        tmp_path, f"0, 100.00{remark.format(version)}\n" + text.split("\n", 1)[1]
    )
    assert (case.buses, case.shunts, case.frequency) == (stated.buses, stated.shunts, 60)
    assert caught.has(ErrorCode.MISSING_VALUE, "line 1", "60 Hz")


def test_versions_that_cannot_be_distinguished_must_be_stated(tmp_path):
    with assert_error(ErrorCode.AMBIGUOUS_INPUT, "line 2", "version"):
        read_case(tmp_path, build_raw_text(34).replace(", 34, 0, 0, 50.0", ""))


@pytest.mark.parametrize("blanks", [False, True])
@pytest.mark.parametrize("name", ["20' WEIR", "WEIR 20'", "O'HARA'S", "'T HOF", '6" PIPE'])
def test_a_name_may_hold_quotes(tmp_path, name, blanks):
    text = RAW.read_text().replace("BUS 2", f"{name:12}").replace("STEP-UP", name)
    if blanks:  # then only a number shows where the name ends
        text = RAW.read_text().replace(", ", " ").replace("BUS 2", f"{name:12}")
    case, clean = read_case(tmp_path, text)[0], tk.read_psse(RAW)
    assert case.buses[1].name == name
    assert (case.branches, solve_voltages(case)) == (clean.branches, solve_voltages(clean))


@settings(derandomize=True, deadline=None, database=None, max_examples=300)
@given(
    st.lists(st.sampled_from(["1", "-2.5", "'A'", "' B C '", "''", "'a,/'", ",", " ", "'", "/"]))
)
def test_the_canonical_split_agrees_with_the_full_one(tokens):
    for line in ("".join(tokens), ",".join(tokens)):
        if quick := records.split_canonical_line(line):
            assert quick == [field.text for field in records.split_line(line, "", 1)[0]]


@pytest.mark.parametrize(
    "record",
    [
        "'g','model',1,2,12,1,0\n{},1,1\n0,0,0,0,0,0,0,0,0,0\n0,0\n0",
        "'g','model',1,2,12,1,0,{},1,1\n0,0,0,0,0,0,0,0,0,0\n0,0\n0",
        "'g','model',2,2,3,2,1,1,{},1,1,0.5,0.5,0,'A'",
        "'g','model',1,2,0,0,0,{}",
    ],
)
def test_each_layout_of_a_gne_record(tmp_path, record):
    assert read_case(tmp_path, build_raw_text(gne=record.format(0))) == read_case(
        tmp_path, build_raw_text()
    )
    with assert_error(ErrorCode.UNSUPPORTED, "drop=['GNE', 'induction machine']"):
        read_case(tmp_path, build_raw_text(gne=record.format(1), motor="2,'1',1"))


@pytest.mark.parametrize("switches", ["", "1,3,'@1',0.0002", None])
@pytest.mark.parametrize(
    "comment", ["", "END OF NON-TRANSFORMER BRANCH DATA", "Ende der Leitungen, Beginn Trafos"]
)
def test_the_words_after_a_section_do_not_matter(tmp_path, comment, switches):
    text = build_raw_text(34, switch=switches or "", transformer="1,3,0,'T'\n0,0.1\n1.0\n1.0")
    expected = read_case(tmp_path, text)[0]
    assert len(expected.branches) == 3 + bool(switches)
    if switches is None:
        text = text.replace("0 / end of switch\n", "")
    assert read_case(tmp_path, text.replace("end of branch", comment))[0] == expected


def read_dropping_all(tmp_path, **sections):
    return read_case(tmp_path, build_raw_text(**sections), drop="all")


def test_loads_replace_dropped_equipment_in_a_solved_file(tmp_path):
    solved = read_dropping_all(tmp_path, load="2,'1',1,1,1,60,25\n3,'1',1,1,1,-45,10")[0]
    polar = {number: cmath.polar(v) for number, v in solve_voltages(solved).items()}
    buses = [
        f"{bus.number},'',{bus.kv},{3 if bus.number == 1 else 1},1,1,1,{v},{a * 180 / np.pi}"
        for bus, (v, a) in zip(solved.buses, polar.values(), strict=True)
    ]
    sections = {"load": "2,'1',1,1,1,10,5", "dc": "'dc',1\n2,1\n3,1", "bus": "\n".join(buses)}
    case, caught = read_dropping_all(tmp_path, **sections)
    assert not caught.has(ErrorCode.NO_STEADY_STATE)
    actual = [(load.bus, load.mw, load.mvar) for load in case.loads[1:]]
    np.testing.assert_allclose(actual, [(2, 50, 20), (3, -45, 10)], atol=1e-3)


@pytest.mark.parametrize("demand", ["1,10,52.5", "1,10,-50", "2,10,500"])
def test_loads_draw_the_set_points_of_dc_lines_in_an_unsolved_file(tmp_path, demand):
    # 0.5 kA at 100 kV; with no reactance, each power factor is the cosine of the angle.
    case = read_dropping_all(tmp_path, dc=f"'dc',{demand},100\n2,2,90,15\n3,2,90,20")[0]
    first, second = 52.5 * math.tan(math.radians(15)), 50 * math.tan(math.radians(20))
    actual = [(load.bus, load.mw, load.mvar) for load in case.loads]
    np.testing.assert_allclose(actual, [(2, 52.5, first), (3, -50, second)])
    case = read_dropping_all(tmp_path, vsc="'vsc',1\n2,1,1,100\n3,2,1,30")[0]
    assert case.loads == (tk.Load(2, 30, 0), tk.Load(3, -30, 0))
