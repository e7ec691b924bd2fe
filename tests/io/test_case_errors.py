"""Implausible values, and case files with several errors."""

from unittest.mock import ANY

import pytest

import toolkit as tk
from tests.assertions import assert_error, assert_warning
from tests.io.psse.samples import DYR, RAW, read_case
from tests.io.psse.test_dyr import CLASSICAL, read_with_dyr
from toolkit.errors import ErrorCode

PLANT = {"mva": 30, "kv": 10, "frequency": 50, "terminal": {"p": 9, "q": 1, "v": 1}}
PLANT |= {"line": {"x": 0.1}}


@pytest.mark.parametrize(
    ("values", "mentions"),
    [
        ({"Xd": 1.2, "Xdp": 37}, ["Xdp = 37", "0.37"]),
        ({"Xd": 180, "Xq": 170, "Xdp": 30, "Xqp": 55, "Xdpp": 20, "Xl": 10}, ["Xl = 10"]),
        ({"Xd": 0.3, "Xdp": 1.8}, ["Xdp = 1.8", "Xd = 0.3"]),
        ({"Xdp": 0.2, "Xdpp": 0.3}, ["Xdpp = 0.3", "Xdp = 0.2"]),
        ({"Xq": 0.5, "Xqp": 1.7}, ["Xqp = 1.7", "Xq = 0.5"]),
    ],
)
def test_implausible_reactances(tmp_path, values, mentions):
    with assert_error(ErrorCode.IMPLAUSIBLE_VALUE, *mentions):
        tk.read_plant(PLANT | {"gen": {"model": "GENROU", **values}})
    case = tk.read_psse(RAW, DYR).with_machine("G2_1", gen=tk.GENROU(**values))
    dyr = "".join(tk.dyr_records(case, machine.name) for machine in case.machines)
    line = dyr[: dyr.index("2 'GENROU'")].count("\n") + 1
    assert read_with_dyr(tmp_path, dyr)[1].has(
        ErrorCode.IMPLAUSIBLE_VALUE, f"line {line}:", *mentions
    )


def test_a_default_that_is_out_of_order_gives_a_warning():
    with assert_warning(ErrorCode.IMPLAUSIBLE_VALUE, "Xdpp", "0.15"):
        tk.read_plant(PLANT | {"gen": {"model": "GENSAL", "Xdp": 0.15}})


def test_all_errors_of_a_plant_are_in_one_message():
    invalid = {"kv": "ten", "terminal": {"p": 900, "q": 1, "v": 10}, "gen": {"model": "GENROW"}}
    invalid |= {"gov": {"model": "GGOV1", "Teng": 0.1, "R": -1, "Rselect": 3}}
    names = ["kv", "terminal.p", "terminal.v", "GENROW", "Teng", "Rselect", "GGOV1.R ="]
    with assert_error(ANY, *names):
        tk.read_plant(PLANT | invalid)


def test_every_error_of_a_dyr_file_is_in_one_message(tmp_path):
    case = tk.read_psse(RAW, DYR).with_machine("G3_1", gov=tk.GGOV1(Tc=0.123))
    delayed = tk.dyr_records(case, "G3_1").split("3 'GGOV1'")[1].split("/")[0]
    delayed = " ".join(delayed.split()).replace("0.123 0.0", "0.123 0.02")
    records = ["1 'TGOV1' 1 0.05 /", "2 'TGOV1' 1 .05 .5 1 0 2 7 O /", "2 'WHAT' 1 /"]
    dyr = CLASSICAL + "\n".join([*records, f"3 'GGOV1' {delayed} /"])
    with assert_error(
        ErrorCode.MALFORMED_FILE,
        "line 4: TGOV1",
        "line 5: TGOV1 Dt",
        "WHAT",
        "line 6",
        "Teng = 0.02",
        "line 7",
    ):
        read_with_dyr(tmp_path, dyr)
    with assert_error(ErrorCode.MALFORMED_FILE, "line 4: TGOV1"):
        read_with_dyr(tmp_path, dyr, drop="all")
    assert read_with_dyr(tmp_path, dyr, drop=["TGOV1", "WHAT", "GGOV1"]) == read_with_dyr(
        tmp_path, CLASSICAL
    )


def test_every_error_of_a_raw_file_is_in_one_message(tmp_path):
    text = RAW.read_text().replace("125.0", "12S.0").replace("7, 8, '1'", "7, 88, '1'")
    with assert_error(ErrorCode.MALFORMED_FILE, "line 14: PL", "line 27: bus 88", "area"):
        read_case(tmp_path, text.replace("\nQ\n", "\n"))
