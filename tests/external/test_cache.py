import multiprocessing
import os

import numpy as np
import pytest

import toolkit as tk
from tests.assertions import assert_warning
from tests.external.programs import TIME, compute_lag, make_lag_model, read_log
from toolkit.errors import ErrorCode
from toolkit.external import cache
from toolkit.external.output import RunOutput
from toolkit.models.fingerprint import share_probes


def list_entries(directory):
    return sorted(directory.rglob("*.npz"))


def make_output(value=1.0):
    return RunOutput(np.arange(500.0), np.full((1, 500), value), np.zeros(1), np.array(["log"]))


def test_stored_runs_are_reused_after_two_probes(tmp_path):
    gains = {"K": [1.0, 2.0, 3.0, 1.0]}
    first = tk.simulate(make_lag_model(tmp_path), TIME, "y", gains)
    assert len(read_log(tmp_path, "runs")) == len(list_entries(tmp_path / "cache" / "runs")) == 3
    with share_probes():
        for _ in range(2):
            second = tk.simulate(make_lag_model(tmp_path), TIME[::2], "y", gains)
            np.testing.assert_array_equal(second.y, first.y[:, ::2])
    assert len(read_log(tmp_path, "runs")) in (4, 5)  # the first run may be the latest stored too


def test_an_edit_of_an_imported_module_invalidates_the_cache(tmp_path):
    model = make_lag_model(tmp_path, f"sys.path.append({str(tmp_path)!r}); from extra import level")

    def simulate_with_level(level, gains):
        (tmp_path / "extra.py").write_text(f"level = {level}", encoding="utf-8")
        result = tk.simulate(model, TIME, "y", {"K": gains})
        np.testing.assert_allclose(result.y, [level + compute_lag(TIME, K) for K in gains])

    simulate_with_level(1, [1.0, 2.0])
    simulate_with_level(20, [3.0])
    simulate_with_level(20, [3.0, 1.0, 2.0])  # a current entry does not vouch for stale ones


def test_an_edit_without_effect_on_the_first_run_invalidates_the_cache(tmp_path):
    gain_file = tmp_path / "gain.txt"
    model = make_lag_model(tmp_path, f"K *= float(open({str(gain_file)!r}).read())")
    for gain, run_count in [(1, 3), (1, 5), (2, 9)]:
        gain_file.write_text(str(gain), encoding="utf-8")
        with share_probes():  # as in a fit, each batch has its own call
            for K, T in [(0.0, 0.7), (3.0, 0.7), (0.0, 0.5)]:
                result = tk.simulate(model, TIME, "y", {"K": K, "T": T})
                np.testing.assert_allclose(result.y, compute_lag(TIME, gain * K, T))
        assert len(read_log(tmp_path, "runs")) == run_count


@pytest.mark.parametrize("content", [b"", b"1", b'["", [{}, null, ""]]'])
def test_a_corrupt_reference_run_is_not_loaded(tmp_path, content):
    store, run = cache.RunCache(tmp_path), cache.ReferenceRun({"K": 0.1}, [0.0, 4.0], "checksum")
    store.update_reference("generation", run)
    assert store.load_reference("generation") == run
    next(tmp_path.iterdir()).write_bytes(content)
    assert store.load_reference("generation") is None


def test_another_model_or_the_least_change_of_a_value_runs_again(tmp_path):
    tk.simulate(make_lag_model(tmp_path), TIME, "y", {"K": [2.0, np.nextafter(2.0, 3)]})
    edited = tk.simulate(make_lag_model(tmp_path, "level = 5"), TIME, "y")
    assert len(read_log(tmp_path, "runs")) == 3
    np.testing.assert_allclose(edited.y, 5 + compute_lag(TIME))


@pytest.mark.parametrize(
    "fault", ["sys.exit(1)", "text = text[:200]", "text = text.replace('4.0,1', '4.0,nan\\n5.0,1')"]
)
@pytest.mark.filterwarnings("ignore::toolkit.errors.TrustWarning")
def test_failed_and_diverged_runs_are_not_cached(tmp_path, fault):
    assert np.isnan(make_lag_model(tmp_path, after=fault).run(TIME, ["y"], {}).values).any()
    assert not list_entries(tmp_path)


def test_a_cached_run_that_is_too_short_is_made_again(tmp_path):
    once = "if len(open(os.environ['LOG_DIR'] + '/runs').readlines()) == 1: text = text[:400]"
    model = make_lag_model(tmp_path, after=once + ".rpartition('\\n')[0] + '\\n'")
    tk.simulate(model, TIME[:5], "y")
    np.testing.assert_allclose(tk.simulate(model, TIME, "y").y, compute_lag(TIME))


def test_the_cache_can_be_moved_or_switched_off(tmp_path):
    for _ in range(2):
        tk.simulate(make_lag_model(tmp_path, cache=False), TIME, "y")
    assert len(read_log(tmp_path, "runs")) == 2
    tk.simulate(make_lag_model(tmp_path, cache="mine"), TIME, "y")
    assert [entry.parent for entry in list_entries(tmp_path)] == [tmp_path / "mine"]


def test_a_cache_that_cannot_be_written_costs_no_result(tmp_path):
    with assert_warning(ErrorCode.DATA_IGNORED, "lag.py"):
        result = tk.simulate(make_lag_model(tmp_path, cache="lag.py/runs"), TIME, "y")
    np.testing.assert_allclose(result.y, compute_lag(TIME))


@share_probes()
def test_a_damaged_entry_is_made_again(tmp_path):
    model = make_lag_model(tmp_path)
    tk.simulate(model, TIME, "y")
    list_entries(tmp_path)[0].write_bytes(b"PK\3\4 half")
    for _ in range(2):
        np.testing.assert_allclose(tk.simulate(model, TIME, "y").y, compute_lag(TIME))
    assert len(read_log(tmp_path, "runs")) == 2


def test_no_damage_gives_wrong_numbers(tmp_path):
    store = cache.RunCache(tmp_path)
    store.store("a", make_output(), "generation")
    (path,) = list_entries(tmp_path)
    complete = path.read_bytes()
    for at in range(0, len(complete), 97):
        path.write_bytes(complete[:at])
        assert store.load("a") is None
        path.write_bytes(complete[:at] + bytes([complete[at] ^ 4]) + complete[at + 1 :])
        loaded = store.load("a")
        assert loaded is None or all(
            map(np.array_equal, loaded.output, make_output(), strict=False)
        )
    path.with_name("b" + path.name[1:]).write_bytes(complete)
    assert store.load("b") is None


class PicklePayload:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return os.mkdir, (self.path,)


def test_an_entry_is_never_unpickled(tmp_path):
    store = cache.RunCache(tmp_path)
    store.store("a", make_output(), "generation")
    payload = np.array([PicklePayload(str(tmp_path / "executed"))])
    np.savez(
        list_entries(tmp_path)[0],
        checksum="",
        generation="",
        **make_output()._replace(time=payload)._asdict(),
    )
    assert store.load("a") is None
    assert not (tmp_path / "executed").exists()


def write_and_read(directory, value):
    store = cache.RunCache(directory)
    for _ in range(40):
        store.store("a", make_output(value), "generation")
        assert np.ptp(store.load("a").output.values) == 0


@pytest.mark.slow
@pytest.mark.skipif(os.name == "nt", reason="Windows refuses to replace a file that is being read")
def test_processes_that_share_an_entry_always_see_a_whole_one(tmp_path):
    with multiprocessing.get_context("spawn").Pool(2) as pool:
        pool.starmap(write_and_read, [(tmp_path, 1.0), (tmp_path, 2.0)])
    assert len(list(tmp_path.iterdir())) == 1


def test_only_the_least_recently_used_runs_are_evicted(tmp_path, monkeypatch):
    store = cache.RunCache(tmp_path)
    (tmp_path / "mine.npz").write_bytes(bytes(100_000))
    for age, key in enumerate("abc"):
        store.store(key, make_output(), "generation")
        os.utime(next(tmp_path.glob(f"{key}.*")), (age, age))
    monkeypatch.setattr(cache, "MAX_CACHE_BYTES", 3.5 * list_entries(tmp_path)[0].stat().st_size)
    store.load("a")
    store.store("d", make_output(), "generation")
    assert [entry.name.split(".")[0] for entry in list_entries(tmp_path)] == ["a", "c", "d", "mine"]
