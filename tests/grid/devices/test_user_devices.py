"""A user's own controller is one class in one file."""

import subprocess
import sys

import cloudpickle
import numpy as np
import pytest

import toolkit as tk
from tests.assertions import assert_error, assert_warning
from tests.io.psse.samples import DYR, RAW
from toolkit.errors import ErrorCode
from toolkit.grid.devices.base import DEVICES
from toolkit.io.devices import define_devices

SOURCE = '''
import toolkit as tk


class MyAvr(tk.Exciter):
    """A PI regulator that drives a thyristor bridge."""

    record = "fed Kp Ki Tb"

    fed = tk.switch(0, "The bridge is fed 1 from the terminals, 0 from elsewhere")
    Kp = tk.parameter(15, "pu", "Proportional gain", (2, 100))
    Ki = tk.parameter(4, "1/s", "Integral gain", (0.5, 50))
    Tb = tk.parameter(0.02, "s", "Bridge time constant", (0, 0.1))

    def equations(self, m, b):
        error = m.vc0 + m.dvref - m.vc + m.vs
        efd = b.lag("bridge", b.pi("output", error, self.Kp, self.Ki, m.efd0, -5, 6), self.Tb)
        return efd * m.v / m.v0 if b.choice(self.fed) else efd
'''


@pytest.fixture(autouse=True)
def restore_catalogue():
    before = dict(DEVICES)
    yield
    DEVICES.clear()
    DEVICES.update(before)


@pytest.fixture
def source(tmp_path):
    (tmp_path / "devices.py").write_text(SOURCE, encoding="utf-8")
    return tmp_path / "devices.py"


def write_dyr_with_record(directory, record):
    text = DYR.read_text(encoding="utf-8")
    start = text.index("1 'SEXS'")
    text = text[:start] + record + text[text.index("/", start) :]
    (directory / "devices.dyr").write_text(text, encoding="utf-8")
    return directory / "devices.dyr"


@pytest.mark.parametrize("head", ["1 'MYAVR' 1", "1 'USRMDL' 1 'MyAvr' 4 0 1 3 2 0"])
def test_user_device_is_read_from_a_dyr_fitted_and_written_back(tmp_path, source, head):
    dyr = write_dyr_with_record(tmp_path, f"{head} 1 10.0 6.0 0.03 ")
    with assert_error(ErrorCode.UNSUPPORTED, "MYAVR"):
        tk.read_psse(RAW, dyr)
    (kind,) = define_devices(source)
    case = tk.read_psse(RAW, dyr)
    assert case.machine("G1_1").avr == kind(fed=1, Kp=10, Ki=6, Tb=0.03)

    model = tk.GridModel(case, [tk.ReferenceStep("G1_1", 0.02, at=1.0)])
    truth = {"G1_1.avr.Kp": 20, "G1_1.avr.Ki": 4}
    clean = tk.simulate(model, np.arange(0, 10, 0.02), "G1_1.v", truth)
    start = {name: model.parameters[name].value for name in truth}
    estimates = tk.by_name(tk.fit(model, tk.add_noise(clean, snr_db=90, seed=0), start)["estimate"])
    assert estimates == pytest.approx(truth, rel=0.01)

    for options in ({"source": dyr}, {}):
        assert tk.write_dyr(tmp_path / "new.dyr", case, estimates, **options) == {}
        again = tk.read_psse(RAW, tmp_path / "new.dyr").machine("G1_1").avr
        assert vars(again) == pytest.approx(
            vars(case.with_parameters(estimates).machine("G1_1").avr)
        )
    assert "1 'MYAVR' '1'  1  10.0  6.0  0.03 /" in tk.dyr_records(case, "G1_1")
    assert "| `Kp` | pu | 15 | 2 to 100 | value |" in tk.device_reference().split("## MYAVR")[1]


PLANT = {"mva": 30, "kv": 10, "frequency": 50, "terminal": {"p": 9, "q": 1, "v": 1}}
PLANT |= {"line": {"x": 0.1}, "gen": {"model": "GENSAL"}, "avr": {"model": "myavr", "Kp": 30}}


@pytest.mark.slow
def test_the_setting_defines_a_device_for_a_plant_file_and_for_workers(tmp_path, source):
    step = {"type": "ReferenceStep", "machine": "G1", "size": 0.02, "at": 0.0}
    settings = {
        "case": PLANT,
        "events": [step],
        "signals": ["G1.v"],
        "parameters": {"G1.avr.Kp": 20},
    }
    with pytest.raises(tk.InputError, match="'MYAVR'"):
        tk.Study(**settings)
    model = tk.Study(devices=str(source), **settings).make_model()
    assert model.parameters["G1.avr.Kp"].typical == (2, 100)  # the span of its slider
    source.unlink()
    script = "import pickle, sys, toolkit as tk; model = pickle.load(sys.stdin.buffer); "
    script += "print(tk.simulate(model, [30.0], 'G1.v')['G1.v'].item())"
    worker = subprocess.run(
        [sys.executable, "-c", script], input=cloudpickle.dumps(model), capture_output=True
    )
    assert float(worker.stdout) == pytest.approx(1.02, abs=1e-3)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("fed Kp Ki Tb", "fed Kp KI Tb", "line 5: .*field of MyAvr.record 'KI'. Did you mean 'Ki'"),
        ("fed Kp Ki Tb", "Kp Kp", "line 5: .*has Kp twice"),
        ("(2, 100))", "(2, 100)", "line 11: SyntaxError"),
        ("tk.switch", "tk.swich", "line 10: AttributeError"),
        ("def equations", "def equation", "defines no device"),
    ],
)
def test_a_fault_in_the_file_names_its_line(source, old, new, message):
    source.write_text(SOURCE.replace(old, new), encoding="utf-8")
    with pytest.raises(tk.InputError, match=rf"devices\.py.*{message}"):
        tk.Study(devices=str(source))


def test_only_a_class_with_a_record_replaces_a_built_in_one():
    built_in = tk.SEXS
    type("SEXS", (built_in,), {"__module__": "user_module"})
    assert type(tk.read_psse(RAW, DYR).machine("G1_1").avr) is built_in
    with assert_warning(ErrorCode.DUPLICATE_NAME, "SEXS"):
        user_class = type(
            "SEXS", (built_in,), {"record": built_in.record, "__module__": "user_module"}
        )
    assert type(tk.read_psse(RAW, DYR).machine("G1_1").avr) is user_class


def test_writing_warns_of_differences_from_psse(tmp_path):
    case = tk.read_psse(RAW, DYR)
    with assert_warning(ErrorCode.DATA_IGNORED, "G2_1.gov.db", 0.0006):
        unwritten = tk.write_dyr(tmp_path / "a.dyr", case, {"G2_1.gov.db": 6e-4}, source=DYR)
    assert unwritten == {"G2_1.gov.db": 6e-4}
    with assert_warning(ErrorCode.UNSUPPORTED, "G1_1", "'power'", "G2_1"):
        tk.write_dyr(tmp_path / "a.dyr", tk.read_psse(RAW, DYR, swing="power"))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252", None])
@pytest.mark.filterwarnings("ignore:.*is not UTF-8")
def test_a_comment_goes_at_the_top(tmp_path, encoding):
    case, old, new = tk.read_psse(RAW, DYR), tmp_path / "old.dyr", tmp_path / "new.dyr"
    text = ("/ Zürich\n" + DYR.read_text(encoding="utf-8")).replace("\n", "\r\n")
    old.write_bytes(text.encode(encoding or "utf-8"))
    tk.write_dyr(new, case, source=encoding and old, comment="it's rough\n1 'SEXS' 1 /")
    ending = "\r\n" if encoding else "\n"
    top = f"/ it's rough{ending}/ 1 'SEXS' 1 /{ending}"
    assert new.read_bytes().decode(encoding or "utf-8").startswith(top + text * bool(encoding))
    assert tk.read_psse(RAW, new).parameters.keys() == case.parameters.keys()


def test_a_loop_through_anything_but_blocks_is_refused():
    class Squared(tk.Exciter):
        def equations(self, m, b):
            return b.loop(m.efd0, lambda efd, b: m.efd0 + m.efd0**2 - np.square(efd))

    with assert_error(ErrorCode.INVALID_MODEL, "b.loop"):
        tk.GridModel(tk.ieee9().with_machine("SM1", avr=Squared()))


def test_a_governor_that_ignores_its_load_controller_is_refused():
    class IgnoresLoadController(tk.Governor):
        def equations(self, m, b):
            return m.pm0

    with assert_error(ErrorCode.INVALID_MODEL, "IgnoresLoadController", "m.dpref"):
        case = tk.ieee9().with_machine("SM1", gov=IgnoresLoadController(), lc=tk.LCFB1())
        tk.simulate(tk.GridModel(case), [1.0], "SM1.p")
