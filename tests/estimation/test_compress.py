import numpy as np
import pytest
import xarray as xr

import toolkit as tk
from tests.assertions import assert_error
from tests.estimation.linear import MODEL, TRUTH, make_recordings
from toolkit import ErrorCode
from toolkit.estimation import compress as compress_module
from toolkit.method import noise

START = {"SM1.avr.K": 19.0, "SM1.gov.Td": 2.5}


@pytest.fixture(scope="module")
def full_data(ninebus):
    clean = tk.simulate(ninebus, np.arange(0, 8, 0.001), ["SM1.speed", "SM1.p"])
    return tk.add_noise(clean, 80, realizations=10, seed=0)


@pytest.fixture(scope="module")
def compressed_data(ninebus, full_data):
    return tk.compress(ninebus, full_data, START)


@pytest.mark.slow
def test_compressed_data_give_identical_results_without_drawing_noise(
    ninebus, full_data, compressed_data, monkeypatch
):
    assert "time" not in compressed_data.coords
    picks = {"realization": [7, 2]}
    for function in (tk.fit, tk.fisher, tk.choose_alpha, tk.nfim, tk.identify):
        for signals in (["SM1.p"], list(full_data)):
            expected = function(ninebus, full_data[signals].isel(picks), START)
            with monkeypatch.context() as patch:
                patch.delattr(noise.np.random, "Generator")
                result = function(ninebus, compressed_data[signals].isel(picks), START)
            xr.testing.assert_identical(result, expected)


def test_cache_returns_only_identical_recordings(ninebus):
    clean = tk.simulate(ninebus, np.arange(0, 3, 0.001), ["SM1.speed", "SM1.p"])

    def compress_one(signals=("SM1.p",), seed=0, factor=None):
        data = tk.add_noise(clean, 80, realizations=2, seed=seed)[list(signals)]
        return tk.compress(ninebus, data * factor if factor else data, START)["SM1.p"].values[1]

    first = compress_one()
    assert compress_one(list(clean)) is first
    assert compress_one(factor=2).remainder == pytest.approx(4 * first.remainder)
    assert compress_one(seed=1).remainder != first.remainder


def test_score_matches_sums_over_all_samples(ninebus, full_data):
    z = full_data[["SM1.p"]].isel(realization=3).compute()
    result = tk.nfim(ninebus, tk.compress(ninebus, z, START), {"SM1.avr.K": 20.0}, 0.1)
    y = tk.simulate(ninebus, z["time"], "SM1.p", {"SM1.avr.K": [20, 22]})["SM1.p"]
    sse = ((z["SM1.p"] - y) ** 2).sum("time").values
    assert result["score"].item() == pytest.approx(
        (sse[1] - sse[0]) / (2 * z["SM1.p"].attrs["noise_std"] ** 2 * 2), rel=1e-8
    )


def test_incompressible_data_keep_their_samples(ninebus, full_data, monkeypatch):
    gapped = full_data.where(
        (full_data["realization"] < 9) | (full_data["time"] != full_data["time"][5])
    )
    for model, data, names in [
        (MODEL, make_recordings(2), TRUTH),
        (ninebus, full_data.isel(time=slice(None, None, 20)), START),
        (ninebus, full_data, {"event1.at": 1.0}),
        (ninebus, gapped, START),
    ]:
        unchanged = tk.compress(model, data, names)
        xr.testing.assert_identical(unchanged, data)
        assert not unchanged.chunks
    monkeypatch.setattr(compress_module, "_MAX_COEFFICIENT_COUNT", 1000)
    monkeypatch.setattr(compress_module, "_MAX_LOADED_BYTES", 1000)
    assert tk.compress(ninebus, full_data, START) is full_data


def test_compressed_data_are_refused_where_they_would_be_wrong(ninebus, full_data, compressed_data):
    later = tk.GridModel(tk.ieee9(), [tk.LoadStep(bus=6, mw=15, at=1.005)])
    other = tk.compress(ninebus, full_data[["SM1.p"]].isel(time=slice(None, None, 2)), START)
    for arguments, options, code in [
        ((ninebus, compressed_data, START), {"loss": "huber"}, ErrorCode.UNSUPPORTED),
        ((ninebus, compressed_data, {"event1.at": 1.0}), {}, ErrorCode.CONFLICTING_VALUES),
        ((later, compressed_data, START), {}, ErrorCode.CONFLICTING_VALUES),
        ((ninebus, compressed_data.assign(other), START), {}, ErrorCode.CONFLICTING_VALUES),
    ]:
        with assert_error(code):
            tk.fit(*arguments, **options)
    with pytest.raises(tk.InputError):
        tk.perturbation_study(ninebus, compressed_data, START, [0.1])
    with pytest.raises(TypeError):
        compressed_data * 1000


def test_each_call_in_a_running_block_has_its_own_checkpoint(tmp_path, recwarn):
    data, runs = make_recordings(3), []

    def run_study():
        with tk.running(checkpoint=tmp_path):
            fits = [tk.fit(MODEL, data, {name: 1.1 * value}) for name, value in TRUTH.items()]
            scores = [tk.nfim(MODEL, data, fits[1]["estimate"], alpha) for alpha in (0.1, 0.2)]
        runs.append({path: path.stat().st_mtime_ns for path in tmp_path.glob("*/*")})
        return [*fits, *scores]

    for first, again in zip(run_study(), run_study(), strict=True):
        xr.testing.assert_identical(first, again)
        assert all(first[name].dtype == again[name].dtype for name in first.variables)
    assert runs[0] == runs[1]
    assert (len(runs[0]), recwarn.list) == (5 * 3, [])
