import pickle
import shutil
import sys

import numpy as np
import pytest

import toolkit as tk
from tests.assertions import assert_error, assert_warning
from tests.external.programs import TIME, compute_lag, make_lag_model, read_log
from toolkit.errors import ErrorCode
from toolkit.external.command import CommandModel
from toolkit.external.output import RunOutput
from toolkit.external.template import InputTemplate, fill_placeholders
from toolkit.models.fingerprint import share_probes


def test_a_batch_matches_the_closed_form_after_pickling(tmp_path):
    model = pickle.loads(pickle.dumps(make_lag_model(tmp_path)))
    (tmp_path / "lag.py").unlink()  # as on a worker that does not share the disk
    assert isinstance(model, tk.Model)
    gains = [1 / 3, -2.5e-7]
    result = tk.simulate(model, TIME, "y", {"K": gains})
    np.testing.assert_allclose(result.y, [compute_lag(TIME, K) for K in gains], rtol=1e-13)


def test_signals_are_renamed_converted_and_scaled(tmp_path):
    signals = {
        "p": {"channel": "y", "unit": "MW"},
        "pu": {"channel": "y", "unit": "pu", "scale": -0.5, "offset": 1},
        "raw": "y [kW]",
    }
    result = tk.simulate(make_lag_model(tmp_path, signals=signals), TIME, ["raw", "pu", "p"])
    np.testing.assert_allclose(result.p, compute_lag(TIME) / 1000)
    np.testing.assert_allclose(result.pu, 1 - compute_lag(TIME) / 2)
    np.testing.assert_allclose(result.raw, compute_lag(TIME))
    assert result.p.units == "MW"


def test_arguments_reach_the_program_untouched_by_a_shell(tmp_path):
    odd = 'a b; echo $HOME > x & "q" %PATH% *'
    check = f"assert sys.argv[1:] == [{odd!r}, '--gain=2.0', '3'], sys.argv"
    command = ["@{python}@", "lag.py", odd, "--gain=@{K}@", 3]
    assert not make_lag_model(tmp_path, check, command=command).run(TIME, ["y"], {}).failures


def test_files_directories_and_named_files_are_copied(tmp_path):
    (tmp_path / "lib" / "deep").mkdir(parents=True)
    for name, text in {"lib/deep/a": "1", "b": "20", "c": "300", "out.csv": "stale"}.items():
        (tmp_path / name).write_text(text, encoding="utf-8")
    model = make_lag_model(
        tmp_path,
        "assert not os.path.exists('out.csv')\n"
        "level = sum(float(open(name).read()) for name in ('lib/deep/a', 'b', 'c'))",
        command=["@{python}@", tmp_path / "lag.py", "--case=c", "out.csv"],
        files=["lib", tmp_path / "b"],
    )
    assert tk.simulate(model, [0.0], "y").y.item() == 321


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "cp1252", "utf-16", "utf-16-be", "utf-32", "cp932"]
)
def test_a_template_keeps_its_encoding_and_line_ends(encoding):
    text = "° {{1,2},{K}} ${K} @r1[i] f'a@{b}' §\r\nK=%s\rT=%s\n"
    template = InputTemplate((text % ("@{K}@", "@{ a.T }@")).encode(encoding), "t", ["K", "a.T"])
    expected = text % ("0.30000000000000004", "1.0e-05")
    assert template.fill({"K": 0.1 + 0.2, "a.T": 1e-5}) == expected.encode(encoding)


@pytest.mark.parametrize(
    ("value", "text"),
    [(2.0, "    2."), (1 / 3, "0.3333"), (-1.234e-7, "-1.e-7"), (123456789.0, "1.2e+8")],
)
def test_a_placeholder_fills_fixed_columns(value, text):
    assert fill_placeholders("|@{K:6}@|", {"K": value}) == f"|{text}|"


def test_interpolation_keeps_a_jump_sharp():
    stamps = np.array([0, 0.1 + 0.2, 0.1 + 0.2, 1, 2 - 1e-13])
    values = np.array([[0, 3, 10, 17, 17], [1, 1, 1, np.nan, 1]])
    output = RunOutput(stamps, values, np.zeros(2), np.array([]))
    np.testing.assert_allclose(
        output.interpolate(np.array([0, 0.29, 0.3, 0.4, 2])),
        [[0, 2.9, 10, 11, 17], [1, 1, 1, np.nan, np.nan]],
    )
    np.testing.assert_allclose(output.interpolate(np.array([0.1, 0.1, 0.3, 0.3]))[0], [1, 1, 3, 10])


@pytest.mark.parametrize(
    ("options", "code", "values"),
    [
        ({"command": ["no-such-simulator"]}, "file_not_found", ["no-such-simulator"]),
        ({"command": "ngspice -b x"}, "invalid_type", ["`command`"]),
        ({"command": []}, "invalid_value", ["`command`"]),
        ({"parameters": {"K": 2, "Tt": 1}}, "unknown_name", ["lag.py, line 2", "'T'", "'Tt'"]),
        ({"parameters": {"K": 2, "T": 1, "D": 0}}, "invalid_model", ["'D'"]),
        ({"parameters": {"K": "two", "T": 1}}, "invalid_value", ["K"]),
        ({"parameters": {"K": {"value": 2, "limit": [0, 1]}, "T": 1}}, "unknown_name", ["limits"]),
        ({"parameters": {"K": {"value": 2, "limits": [0, 1]}, "T": 1}}, "out_of_range", ["K"]),
        ({"before": "# @{K}"}, "malformed_file", ["@{K}@"]),
        ({"template": "absent.py"}, "file_not_found", ["absent.py"]),
        ({"files": ["absent.raw"]}, "file_not_found", ["absent.raw"]),
        ({"output": "../out.csv"}, "invalid_value", ["../out.csv"]),
        ({"output": "lag.py"}, "duplicate_name", ["`output`"]),
        ({"signals": []}, "invalid_value", ["`signals`"]),
        ({"signals": {"y": {"units": "MW"}}}, "unknown_name", ["'unit'"]),
        ({"read_options": {"delimter": ";"}}, "unknown_name", ["'delimiter'"]),
        ({"read_options": {"decimal": ";"}}, "invalid_value", ["`decimal`"]),
        ({"timeout": 0}, "invalid_value", ["`timeout`"]),
        ({"retries": -1}, "invalid_value", ["`retries`"]),
        ({"max_parallel": 0}, "invalid_value", ["`max_parallel`"]),
        ({"precision": 4}, "invalid_value", ["`precision`"]),
    ],
)
def test_an_invalid_argument_is_refused_before_any_run(tmp_path, options, code, values):
    with assert_error(code, *values):
        make_lag_model(tmp_path, **options)
    assert not read_log(tmp_path, "runs")


def test_a_missing_channel_is_not_retried(tmp_path):
    model = make_lag_model(tmp_path, signals={"p": "yy"}, retries=2)
    with assert_error(ErrorCode.UNKNOWN_NAME, "out.csv", "'yy'", "'y'"):
        model.run(TIME, ["p"], {})
    assert len(read_log(tmp_path, "runs")) == 1


@pytest.mark.skipif(sys.platform == "win32", reason="needs a file that is marked as executable")
def test_a_file_that_is_not_a_program_is_refused(tmp_path):
    (tmp_path / "solver").write_text("no program", encoding="utf-8")
    (tmp_path / "solver").chmod(0o700)
    with assert_error(ErrorCode.INVALID_MODEL, "solver"):
        make_lag_model(tmp_path, command=["./solver"]).run(TIME, ["y"], {})


@share_probes()
def test_repairs_of_the_output_are_reported_even_from_the_cache(tmp_path):
    for _ in range(2):
        model = make_lag_model(tmp_path, after="text = text.replace('\\n2.0,', '\\nretry\\n2.0,')")
        with assert_warning(ErrorCode.DATA_REPAIRED, "out.csv, line 22"):
            model.run(TIME, ["y"], {})
    assert len(read_log(tmp_path, "runs")) == 1


def test_the_fingerprint_follows_contents_and_not_paths(tmp_path):
    def compute_fingerprint(name, edit=None, flag="-a", **options):
        directory = tmp_path / name
        (directory / "lib").mkdir(parents=True)
        for file in ("lib/extra", "named", "absolute"):
            (directory / file).write_text("new" if file == edit else "old", encoding="utf-8")
        command = ["@{python}@", "lag.py", flag, "named", f"--case={directory / 'absolute'}"]
        return make_lag_model(directory, command=command, files="lib", **options).fingerprint()

    same = compute_fingerprint("a")
    assert compute_fingerprint("b", timeout=5, retries=1, max_parallel=2, cache=False) == same
    others = [
        compute_fingerprint("c", "lib/extra"),
        compute_fingerprint("d", "named"),
        compute_fingerprint("e", "absolute"),
        compute_fingerprint("f", flag="-b"),
        compute_fingerprint("g", before="level = 1"),
        compute_fingerprint("h", signals={"y": {"scale": 2}}),
        compute_fingerprint("i", read_options={"time_unit": "ms"}),
        compute_fingerprint("j", precision=1e-3),
    ]
    assert len({same, *others}) == 9


NETLIST = """\
* A step into R, L and C in series
V1 in 0 PWL(0 0 1u 1)
R1 in a @{R}@
L1 a out @{L}@
C1 out 0 100u
.control
tran 0.1m 50m
wrdata out.txt v(out) i(V1)
quit
.endc
.end
"""
needs_ngspice = pytest.mark.skipif(not shutil.which("ngspice"), reason="ngspice is not installed")


def make_circuit_model(directory, netlist=NETLIST):
    (directory / "rlc.cir").write_text(netlist, encoding="utf-8")
    return CommandModel(
        ["ngspice", "-b", "rlc.cir"],
        template="rlc.cir",
        parameters={"R": {"value": 6.0, "unit": "Ω", "limits": [0, 100]}, "L": 0.06},
        output="out.txt",
        signals={"v": {"channel": "column_2", "unit": "V"}, "i": "column_4"},
        folder=directory,
    )


def compute_rlc_response(parameters, time):
    decay = parameters["R"] / (2 * parameters["L"])
    w = np.sqrt(1 / (parameters["L"] * 100e-6) - decay**2)
    return {"v": 1 - np.exp(-decay * time) * (np.cos(w * time) + decay / w * np.sin(w * time))}


@needs_ngspice
@pytest.mark.slow
def test_a_circuit_is_identified_through_ngspice(tmp_path):
    truth, start = {"R": 8.0, "L": 0.05}, {"R": 6.0, "L": 0.06}
    exact = tk.FunctionModel(compute_rlc_response, truth, units={"v": "V"})
    data = tk.add_noise(tk.simulate(exact, np.linspace(0, 0.05, 201), "v"), std=2e-3, seed=0)
    result = tk.fit(make_circuit_model(tmp_path), data, start)
    assert result.converged
    assert (abs(result.estimate - list(truth.values())) < 4 * result["std"]).all()
    np.testing.assert_allclose(result["std"], tk.fit(exact, data, start)["std"], rtol=0.02)


@needs_ngspice
def test_an_error_of_ngspice_is_quoted(tmp_path):
    model = make_circuit_model(tmp_path, NETLIST.replace("C1 out 0 100u", "X1 out 0 absent"))
    with pytest.raises(tk.SimulationError, match="unknown subckt"):
        tk.simulate(model, [0.0, 0.01], "v")
