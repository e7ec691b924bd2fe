"""Inverter plants in dyr and YAML files."""

import numpy as np
import pytest

import toolkit as tk
from tests.assertions import assert_error
from tests.grid.inverters.plants import LINKS, build_plant
from toolkit.errors import ErrorCode
from toolkit.io.psse.single_unit import read_dyr_plant

RAW = tk.find_file("data/ninebus.raw")
CONVERTER = "2 'REGCA1' 1 1 .02 10 .9 .4 1.22 1.2 .8 .4 -1.3 .02 .7 9 -9 .7 /\n"
REST = "1 'GENCLS' 1 5 0 /\n3 'GENCLS' 1 5 0 /\n"
WIND = {"shaft": tk.WTDTA1(), "aero": tk.WTARA1(), "pitch": tk.WTPTA1(), "torque": tk.WTTQA1()}


def read_records(tmp_path, text, **options):
    (tmp_path / "a.dyr").write_text(REST + text, encoding="utf-8")
    return tk.read_psse(RAW, tmp_path / "a.dyr", **options)


def write_plant(tmp_path, **devices):
    case = read_records(tmp_path, CONVERTER).with_machine("G2_1", **devices)
    tk.write_dyr(tmp_path / "old.dyr", case)
    return case, (tmp_path / "old.dyr").read_text(encoding="utf-8")


@pytest.mark.parametrize("control", [tk.REECA1, tk.REECB1, tk.REECC1])
def test_every_value_and_the_meter_survive_writing(tmp_path, control):
    devices = {"inv": control(PQFlag=1), "ppc": tk.REPCA1(VcFlag=1), "meter": tk.Meter(7, 2, 7)}
    case, _ = write_plant(tmp_path, **devices, **WIND)
    random = np.random.default_rng(0)
    fitted = {
        name: round(random.uniform(*parameter.typical), 6)
        for name, parameter in case.parameters.items()
        if name.startswith("G2_1") and parameter.kind != "switch" and name != "G2_1.ppc.Tf"
    }
    assert tk.write_dyr(tmp_path / "new.dyr", case, fitted, source=tmp_path / "old.dyr") == {}
    actual = tk.read_psse(RAW, tmp_path / "new.dyr")
    assert actual.machine("G2_1") == case.with_parameters(fitted).machine("G2_1")


def test_records_are_in_psses_order(tmp_path):
    def build_numbered_record(model, head, count):
        return f"2 '{model}' 1 {head} {' '.join(str(k / 100) for k in range(1, count + 1))} /\n"

    text = CONVERTER + build_numbered_record("REECA1", "0 0 1 0 0 1", 45).replace(
        " 0.04 ", " -0.04 "
    )
    text += build_numbered_record("WTDTA1", "", 5)
    text += (
        build_numbered_record("WTARA1", "", 2)
        + build_numbered_record("WTPTA1", "", 10)
        + build_numbered_record("WTTQA1", "1", 15)
    )
    text += "2 'REPCTA1' 1 7 2 7 '1 ' 0 1 1" + " 0" * 8 + " .09" + " 0" * 16 + " .26 .27 /\n"
    actual = read_records(tmp_path, text).parameters
    expected = {"gen.Lvpnt1": 0.8, "gen.Khv": 0.7, "inv.Thld2": 0.12, "inv.Imax": 0.28}
    expected |= {"inv.PQFlag": 1, "inv.Vbias": 0.22, "inv.Ip4": 0.45, "shaft.Freq1": 0.04}
    expected |= {"pitch.Kiw": 0.01, "pitch.Kcc": 0.05, "torque.Kpp": 0.01, "torque.Trate": 0.15}
    expected |= {"aero.Ka": 0.01, "ppc.Kc": 0.09, "ppc.Ddn": 0.26, "ppc.Dup": 0.27}
    assert {name: actual[f"G2_1.{name}"].value for name in expected} == expected


def test_what_a_plant_cannot_use_is_listed_and_can_be_dropped(tmp_path):
    _, text = write_plant(tmp_path, inv=tk.REECB1(), ppc=tk.REPCA1(), meter=tk.Meter(7, 2, 7))
    text = "".join(record + "/" for record in text.split("/") if "'RE" in record)
    with assert_error(ErrorCode.UNSUPPORTED, "REPCA1", "2-5 circuit 1"):
        read_records(tmp_path, text.replace("7  2  7", "7  2  5"))
    text = text.replace("REECB1", "REECD1") + "\n2 'SEXS' 1 .1 10 100 .1 0 5 /\n"
    with assert_error(ErrorCode.UNSUPPORTED, "REECD1", "SEXS", "REPCA1"):
        read_records(tmp_path, text)
    unit = read_records(tmp_path, text, drop=["REECD1", "SEXS", "REPCA1"]).machine("G2_1")
    assert (list(unit.devices), unit.meter) == (["gen"], None)


def test_a_dyr_alone_cannot_stand_for_a_plant_that_measures_elsewhere(tmp_path):
    def read_alone(meter):
        write_plant(tmp_path, inv=tk.REECB1(), ppc=tk.REPCA1(), meter=meter)
        return read_dyr_plant(tmp_path / "old.dyr", "G2_1")

    assert read_alone(tk.Meter(2, 2, 7))["ppc"]["model"] == "REPCA1"
    with assert_error(ErrorCode.MISSING_VALUE, "REPCA1", "bus 7"):
        read_alone(tk.Meter(7))


def test_a_converter_without_its_last_line_is_read_with_a_warning(tmp_path):
    cut, following = CONVERTER.replace(".7 9 -9 .7 /", ""), "2 'WTDTA1' 1 5 0 0 0 0 /\n"
    with pytest.warns(tk.TrustWarning, match="line 3.*REGCA1"):
        case = read_records(tmp_path, cut + following)
    assert case.machine("G2_1").gen.Khv == 0
    assert case.machine("G2_1").shaft.H == 5
    with assert_error(ErrorCode.MALFORMED_FILE, "REGCA1"):
        tk.write_dyr(tmp_path / "b.dyr", case, {"G2_1.gen.Khv": 1}, source=tmp_path / "a.dyr")
    with assert_error(ErrorCode.MALFORMED_FILE, "WTDTA1"):
        read_records(tmp_path, cut.replace("-1.3", "") + following)


def test_a_yaml_plant_has_its_terminal_values_at_the_point_of_connection():
    case = build_plant(p=80, q=-10, collector=[*LINKS[:2], LINKS[2] | {"tap": 1.025}])
    actual = tk.simulate(tk.GridModel(case), [0], ["bus3.v", "line3-2.p", "line3-2.q", "G1.p"])
    assert actual.to_dataarray().values.ravel()[:3] == pytest.approx([1, 80, -10])
    assert actual["G1.p"].item() == pytest.approx(80 + 100 * 0.017 * 0.65, abs=0.1)


@pytest.mark.parametrize(
    ("collector", "error"),
    [
        (0.1, [ErrorCode.INVALID_VALUE, "collector"]),
        ([{"r": 0.1}], [ErrorCode.MISSING_VALUE, "link 1", "x"]),
        ([{"x": 0.1}, {"x": 8}], [ErrorCode.NO_STEADY_STATE, "link 2"]),
    ],
)
def test_a_bad_collector_is_refused(collector, error):
    with assert_error(*error):
        build_plant(collector=collector)
