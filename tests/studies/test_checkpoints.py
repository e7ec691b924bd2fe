"""An interrupted study resumes, and only from chunks that are valid."""

import importlib
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import psutil
import pytest
import xarray as xr

import toolkit as tk
from tests.assertions import assert_warning
from tests.studies.commands import NFIM, is_running, run_nfim, wait_until, write_text
from toolkit.errors import ErrorCode
from toolkit.estimation.batching.checkpoints import ChunkStore

TRUTH = {"a": 2.0, "b": 0.5}
LINE = tk.FunctionModel(lambda p, t: {"y": p["a"] + p["b"] * t}, TRUTH)


def make_data(seed=0):
    return tk.add_noise(tk.simulate(LINE, np.arange(20.0), "y"), None, 0.1, 2, seed)


def read_chunk_times():
    return {path: path.stat().st_mtime_ns for path in Path().rglob("chunk-*.nc")}


@pytest.mark.slow
def test_a_killed_study_repeats_no_chunk_and_gives_the_same_result():
    settings = {"sample_rate": 10, "window": (0, 20), "realizations": 160, "signals": "SM1.p"}
    study = tk.Study(**settings, parameters={"SM1.avr.K": 18.0}, workers=2)
    arguments = ["run", "single_parameter_study", "-f", study.write("params.yaml")]
    process = psutil.Popen([*NFIM, *arguments], stdout=subprocess.DEVNULL)
    wait_until(lambda: len(read_chunk_times()) >= 2, 240)
    children, descendants = process.children(), process.children(recursive=True)
    for victim in (*children, process):
        victim.kill()
    process.wait()
    wait_until(lambda: not any(map(is_running, descendants)), 30)  # the workers exit too
    chunk_count = len(read_chunk_times())

    resumed = run_nfim(*arguments)
    assert resumed.returncode == 0, resumed.stderr
    assert f"{8 * chunk_count} of 160" in resumed.stdout
    assert not Path("results/.checkpoints").exists()
    data = tk.add_noise(tk.simulate(study.model, study.time, study.signals), 80, None, 160, 0)
    expected = tk.single_parameter_study(study.model, data, study.parameters, study.fit_bounds)
    xr.testing.assert_equal(tk.read_results("results/single_parameter_study"), expected)


def test_a_checkpoint_serves_only_its_own_model_data_and_settings():
    data = make_data()
    first = tk.fit(LINE, data, TRUTH, checkpoint="saved")
    chunk_times = read_chunk_times()
    xr.testing.assert_identical(tk.fit(LINE, make_data(), TRUTH, checkpoint="saved"), first)
    assert read_chunk_times() == chunk_times
    other_model = tk.FunctionModel(lambda p, t: {"y": p["a"] + 2 * p["b"] * t}, TRUTH)
    for arguments in [
        (other_model, data, TRUTH),
        (LINE, make_data(seed=1), TRUTH),
        (LINE, data.compute().roll(realization=1), TRUTH),
        (LINE, data, TRUTH | {"a": 4.0}),
    ]:
        with assert_warning(ErrorCode.DATA_IGNORED, "saved"):
            result = tk.fit(*arguments, checkpoint="saved")
        xr.testing.assert_identical(result, tk.fit(*arguments))


@pytest.mark.filterwarnings("ignore::toolkit.TrustWarning")
def test_an_edit_of_an_imported_module_invalidates_the_checkpoint(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    write_text("line_gain.py", "GAIN = 1")
    module = importlib.import_module("line_gain")
    monkeypatch.setitem(sys.modules, "line_gain", module)
    model = tk.FunctionModel(lambda p, t: {"y": p["a"] + module.GAIN * p["b"] * t}, TRUTH)
    before = tk.fit(model, make_data(), TRUTH, checkpoint="saved")["estimate"]
    write_text("line_gain.py", "GAIN = 2")
    importlib.reload(module)
    after = tk.fit(model, make_data(), TRUTH, checkpoint="saved")["estimate"]
    np.testing.assert_allclose((before / after).sel(parameter="b"), 2, rtol=1e-3)


@pytest.mark.filterwarnings("ignore::toolkit.TrustWarning")
@pytest.mark.parametrize(("sign", "bounds"), [(1, None), (-1, {"b": (-9, 0)})])
def test_an_edit_without_effect_at_the_start_invalidates_the_checkpoint(monkeypatch, sign, bounds):
    def compute_line(p, t):
        assert bounds is None or p["b"] <= 0
        return {"y": p["a"] + float(os.getenv("LINE_GAIN")) * p["b"] * t}

    model = tk.FunctionModel(compute_line, TRUTH)
    for gain in (sign, 2 * sign):
        monkeypatch.setenv("LINE_GAIN", str(gain))
        result = tk.fit(model, make_data(), {"b": 0.0}, bounds=bounds, checkpoint="saved")
        np.testing.assert_allclose(result["estimate"], TRUTH["b"] / gain, rtol=0.02)


def test_every_flipped_bit_and_truncation_is_detected(tmp_path):
    store = ChunkStore(tmp_path)
    store.save(0, xr.Dataset({"estimate": ("realization", [20.0])}))
    (path,) = tmp_path.iterdir()
    content = path.read_bytes()
    assert store.load(0)["estimate"] == 20
    for offset, byte in enumerate(content):
        flipped = content[:offset] + bytes([byte ^ 1 << offset % 8]) + content[offset + 1 :]
        for damaged in (flipped, content[:offset]):
            path.write_bytes(damaged)
            with assert_warning(ErrorCode.MALFORMED_FILE, path):
                assert store.load(0) is None
