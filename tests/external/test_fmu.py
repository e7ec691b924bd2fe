"""Real FMUs, built here: one in C for FMI 2 and 3, and one by PythonFMU."""

import pickle
import re
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import psutil
import pytest

import toolkit as tk
from tests.assertions import assert_error, assert_warning
from tests.external.programs import TIME, compute_lag
from toolkit.errors import ErrorCode
from toolkit.external.fmu import FmuModel

fmpy = pytest.importorskip("fmpy")

KINDS = [(version, kind) for version in (2, 3) for kind in ("CoSimulation", "ModelExchange")]
PARAMETER = 'causality="parameter" variability="fixed"'
VARIABLES = [
    ("time", 'causality="independent"', ""),
    ("K", f'{PARAMETER} description="Gain"', 'start="2" min="0" max="50"'),
    ("T", PARAMETER, 'start="0.7" declaredType="Lag"'),
    ("y", 'causality="output" initial="exact"', 'start="0" unit="V"'),
    ("der(y)", 'causality="local"', 'derivative="DERIVATIVE"'),
    ("u", 'causality="input"', 'start="0" unit="V"'),
    ("fault", PARAMETER, 'start="0"'),
]


def build_description(version):
    if version == 2:
        form = '<ScalarVariable name="{}" valueReference="{n}" {}><Real {}/></ScalarVariable>'
        head, lag_type = 'guid="1"', '<SimpleType name="Lag"><Real {}/></SimpleType>'
        structure = (
            '<Outputs><Unknown index="4"/></Outputs><Derivatives><Unknown index="5"/></Derivatives>'
        )
    else:
        form = '<Float64 name="{}" valueReference="{n}" {} {}/>'
        head, lag_type = 'instantiationToken="1"', '<Float64Type name="Lag" {}/>'
        structure = '<RunOutput valueReference="3"/><ContinuousStateDerivative valueReference="4"/>'
    variables = "".join(form.format(*variable, n=n) for n, variable in enumerate(VARIABLES))
    return f"""<fmiModelDescription fmiVersion="{version}.0" modelName="lag" {head}>
        <ModelExchange modelIdentifier="lag"/><CoSimulation modelIdentifier="lag"/>
        <UnitDefinitions><Unit name="s"/><Unit name="V"/></UnitDefinitions>
        <TypeDefinitions>{lag_type.format('unit="s" min="0.01"')}</TypeDefinitions>
        <DefaultExperiment stopTime="4" stepSize="0.05"/>
        <ModelVariables>{variables.replace("DERIVATIVE", "4" if version == 2 else "3")}
        </ModelVariables><ModelStructure>{structure}</ModelStructure></fmiModelDescription>"""


@pytest.fixture(scope="module")
def fmus(tmp_path_factory):
    if not shutil.which("gcc"):
        pytest.skip("gcc is needed to build an FMU")
    directory, headers = tmp_path_factory.mktemp("fmus"), Path(fmpy.__file__).with_name("c-code")
    built = {}
    for version, platform in ((2, fmpy.platform), (3, fmpy.platform_tuple)):
        header = (headers / f"fmi{version}Functions.h").read_text(encoding="utf-8")
        # The standard's other functions must exist, and have nothing to do for this model.
        idle = "".join(
            f"__attribute__((weak)) int {name}() {{ return 0; }}\n"
            for name in re.findall(r"#define (fmi\d\w+) +fmi\dFullName", header)
        )
        (directory / "idle.c").write_text(idle, encoding="utf-8")
        library = directory / f"lag{fmpy.sharedLibraryExtension}"
        sources = [Path(__file__).with_name("lag_fmu.c"), directory / "idle.c"]
        flags = ["-shared", "-fPIC", f"-DFMI={version}", f"-I{headers}"]
        subprocess.run(["gcc", *flags, *sources, "-lm", "-o", library], check=True)
        built[version] = directory / f"lag{version}.fmu"
        with zipfile.ZipFile(built[version], "w") as archive:
            archive.writestr("modelDescription.xml", build_description(version))
            archive.write(library, f"binaries/{platform}/{library.name}")
    return built


def compute_delayed_lag(parameters, time):
    return {"y": compute_lag(np.maximum(time - 1, 0), parameters["K"], parameters["T"])}


@pytest.mark.parametrize("version", [2, 3])
def test_the_model_description_gives_parameters_and_signals(fmus, version):
    model = FmuModel(fmus[version], parameters={"K": 3}, start_values={"fault": 0})
    assert isinstance(model, tk.Model)
    assert model.parameters == {
        "K": tk.Parameter(3, "", "Gain", limits=(0, 50)),
        "T": tk.Parameter(0.7, "s", limits=(0.01, np.inf)),
    }
    assert model.signals == {"y": "V"}


@pytest.mark.parametrize(("version", "interface"), KINDS)
def test_every_kind_matches_the_closed_form_and_quotes_its_errors(fmus, version, interface):
    model = pickle.loads(pickle.dumps(FmuModel(fmus[version], interface=interface)))
    runs = {"K": np.array([3.0, 3.0]), "fault": np.array([0.0, 4.0])}
    values, failures = model.run(TIME, ["y"], runs)
    np.testing.assert_allclose(
        values[0, 0], compute_delayed_lag({"K": 3, "T": 0.7}, TIME)["y"], atol=1e-6
    )
    assert list(failures) == [1]
    assert "the valve is stuck" in failures[1]


def test_a_local_variable_jumps_at_an_event(fmus):
    model = FmuModel(fmus[3], interface="ModelExchange", signals=["der(y)"])
    rate = tk.simulate(model, [0.99, 1.0, 1.0, 1.5], "der(y)")["der(y)"]
    np.testing.assert_allclose(rate, np.array([0, 0, 1, np.exp(-0.5 / 0.7)]) * 2 / 0.7, atol=1e-6)


def test_a_recording_drives_the_inputs(fmus, tmp_path):
    (tmp_path / "u.csv").write_text("time,u [kV]\n0,0\n1,0.003\n", encoding="utf-8")
    model = FmuModel(fmus[2], inputs="u.csv", folder=tmp_path, interface="ModelExchange")
    time = TIME[:11]
    np.testing.assert_allclose(
        tk.simulate(model, time, "y").y, 3 * (2 * time - 0.7 * compute_lag(time)), atol=1e-6
    )
    with assert_error(ErrorCode.INSUFFICIENT_DATA, "1 s", "4 s"):
        tk.simulate(model, TIME, "y")


def test_paths_from_windows_are_found_and_a_reversed_range_is_refused(fmus):
    path = rf".\{fmus[2].parent.name}\{fmus[2].name}"
    assert FmuModel(path, folder=fmus[2].parents[1]).name == "lag2.fmu"
    with assert_error(ErrorCode.INVALID_VALUE, "`typical`", "'K'"):
        FmuModel(fmus[2], parameters={"K": {"typical": [9, 1]}})


def write_dip(directory, begin, width):
    """Save 60 s of an input with a dip of 1, and return what it takes from the output."""
    edges = [0, begin, begin + 1e-4, begin + width, begin + width + 1e-4, 60]
    rows = "".join(f"{t},{u}\n" for t, u in zip(edges, [0, 0, -1, -1, 0, 0], strict=True))
    (directory / "u.csv").write_text("time,u\n" + rows, encoding="utf-8")
    return lambda time: (
        compute_lag(np.maximum(time - begin, 0)) - compute_lag(np.maximum(time - begin - width, 0))
    )


@pytest.mark.parametrize(
    ("version", "interface", "width", "step"),
    [
        (2, "ModelExchange", 0.08, 0.01),
        (3, "ModelExchange", 0.08, None),
        (3, "CoSimulation", 0.08, None),
        (2, "CoSimulation", 0.13, None),
    ],
)
@pytest.mark.slow
def test_a_short_dip_in_a_long_record_is_resolved(fmus, tmp_path, version, interface, width, step):
    compute_dip_response, time = write_dip(tmp_path, 41.317, width), np.arange(40, 60, 0.02)
    model = FmuModel(fmus[version], inputs=tmp_path / "u.csv", interface=interface, step=step)
    np.testing.assert_allclose(
        2 - tk.simulate(model, time, "y").y,
        compute_dip_response(time),
        atol=0.05 * compute_dip_response(time).max(),
    )


@pytest.mark.slow
def test_a_dip_within_one_step_gives_a_warning_and_cvode_resolves_it(fmus, tmp_path):
    compute_dip_response, time = write_dip(tmp_path, 41.317, 0.03), np.arange(40, 45, 0.5)
    for interface in ("CoSimulation", "ModelExchange"):
        with assert_warning(ErrorCode.LOW_PRECISION, "0.03 s", "`step`", "0.001"):
            model = FmuModel(fmus[2], inputs=tmp_path / "u.csv", interface=interface, step=0.5)
    np.testing.assert_allclose(
        2 - tk.simulate(model, time, "y").y, compute_dip_response(time), atol=1e-4
    )


@pytest.mark.slow
def test_a_crash_a_hang_and_an_exit_affect_only_their_runs(fmus):
    before = set(psutil.Process().children(recursive=True))
    model = FmuModel(fmus[3], timeout=4)
    values, failures = model.run(TIME, ["y"], {"fault": np.array([2.0, 1.0, 3.0, 0.0])})
    assert "time limit" in failures[0]
    assert "crashed" in failures[1]
    assert "before the run was over" in failures[2]
    assert np.isfinite(values[3]).all()
    assert set(psutil.Process().children(recursive=True)) <= before


def test_the_fingerprint_follows_the_bytes_and_the_solver(fmus, tmp_path):
    same = FmuModel(fmus[2]).fingerprint()
    assert FmuModel(shutil.copy(fmus[2], tmp_path / "b.fmu"), retries=2).fingerprint() == same
    changes = [{"step": 0.1}, {"tolerance": 1e-3}, {"start_values": {"u": 1}}, {"stop_time": 9}]
    others = [FmuModel(fmus[2], **change).fingerprint() for change in changes]
    assert (
        len({same, FmuModel(shutil.copy(fmus[3], tmp_path / "b.fmu")).fingerprint(), *others}) == 6
    )


@pytest.mark.parametrize(
    ("options", "code", "value"),
    [
        ({"parameters": {"k": 1}}, "unknown_name", "'K'"),
        ({"parameters": {"K": 51}}, "out_of_range", "51"),
        ({"signals": ["yy"]}, "unknown_name", "'y'"),
        ({"start_values": {"faults": 1}}, "unknown_name", "'fault'"),
        ({"interface": "both"}, "invalid_value", "ModelExchange"),
        ({"step": 0}, "invalid_value", "`step`"),
        ({"stop_time": -1}, "out_of_range", "`stop_time`"),
    ],
)
def test_an_invalid_argument_is_refused(fmus, options, code, value):
    with assert_error(code, value):
        FmuModel(fmus[2], **options)


def test_without_fmpy_the_error_names_the_extra(fmus, monkeypatch):
    monkeypatch.setitem(sys.modules, "fmpy", None)
    with assert_error(ErrorCode.MISSING_DEPENDENCY, '".[fmu]"'):
        FmuModel(fmus[2])


def test_a_file_that_cannot_be_run_is_named(tmp_path):
    path = tmp_path / "other.fmu"
    with assert_error(ErrorCode.FILE_NOT_FOUND, path):
        FmuModel(path)
    path.write_bytes(b"no archive")
    with assert_error(ErrorCode.MALFORMED_FILE, path):
        FmuModel(path)
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("modelDescription.xml", build_description(2))
        archive.writestr("binaries/win32/lag.dll", "")
    with assert_error(ErrorCode.UNSUPPORTED, "win32"):
        FmuModel(path)


def assert_identified(model):
    truth, start = {"K": 2.6, "T": 0.5}, {"K": 2.0, "T": 0.7}
    exact = tk.FunctionModel(compute_delayed_lag, truth)
    data = tk.add_noise(tk.simulate(exact, TIME, "y"), std=0.01, seed=0)
    result, best = tk.fit(model, data, start, tolerance=0.1), tk.fit(exact, data, start)
    assert result.converged
    assert (abs(result.estimate - list(truth.values())) < 4 * result["std"]).all()
    assert (abs(result.estimate - best.estimate) < 0.3 * best["std"]).all()
    np.testing.assert_allclose(result["std"], best["std"], rtol=0.05)


@pytest.mark.slow
def test_parameters_are_identified_through_fmi_3_on_a_variable_step_solver(fmus):
    model = FmuModel(fmus[3], interface="ModelExchange", tolerance=1e-4)
    assert_identified(model)
    assert 1e-8 < model.precision < 1e-3


SLAVE = """
import math
from pythonfmu import Fmi2Causality, Fmi2Slave, Fmi2Variability, Real

class Lag(Fmi2Slave):
    def __init__(self, **options):
        super().__init__(**options)
        self.K, self.T, self.y = 2.0, 0.7, 0.0
        for name in "KT":
            fixed = Fmi2Variability.fixed
            self.register_variable(Real(name, causality=Fmi2Causality.parameter, variability=fixed))
        self.register_variable(Real("y", causality=Fmi2Causality.output))

    def do_step(self, time, step):
        self.y += (self.K * (time > 1 - 1e-9) - self.y) * (1 - math.exp(-step / self.T))
        return True
"""


@pytest.mark.slow
def test_an_fmu_of_another_exporter_matches_the_closed_form(tmp_path):
    pytest.importorskip("pythonfmu")
    (tmp_path / "lag.py").write_text(SLAVE, encoding="utf-8")
    build = [sys.executable, "-m", "pythonfmu", "build", "-f", "lag.py"]
    subprocess.run(build, cwd=tmp_path, check=True)
    values = {"K": 2.6, "T": 0.5}
    result = tk.simulate(FmuModel(tmp_path / "Lag.fmu"), TIME, "y", values)
    np.testing.assert_allclose(result.y, compute_delayed_lag(values, TIME)["y"], atol=1e-9)
