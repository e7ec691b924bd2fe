"""Publishing a run's files: atomically, and without losing earlier results or a user's files."""

import errno
import os
from pathlib import Path

import pytest
import xarray as xr

import toolkit as tk
from tests.assertions import assert_error
from tests.studies.commands import read_files, write_notebook, write_text
from toolkit.errors import ErrorCode
from toolkit.files import write_atomically
from toolkit.studies.storage import MANIFEST_FILE, open_stage, publish, stage_outputs

TARGET = Path("results", "own")


def publish_run(value, files=None, code="", **settings):
    with open_stage(TARGET) as stage:
        tk.write_results(stage / "results.nc", xr.Dataset({"x": value}), settings)
        write_notebook(stage / "notebook.ipynb", "", code)  # each cell has a random id
        for name, text in {"report.html": os.urandom(8).hex(), **(files or {})}.items():
            write_text(stage / name, text)
        return publish(stage, TARGET)


def list_archives():
    return sorted(TARGET.glob("earlier/*"))


def test_a_run_that_reproduces_the_results_archives_nothing():
    publish_run(1, {"figures/a.pdf": "a"}, snr=60)
    assert publish_run(1, {"figures/a.pdf": "a", "tables/new.csv": ""}, snr=60.0, workers=2) is None
    assert not list_archives()
    assert [path.name for path in TARGET.parent.iterdir()] == ["own"]


@pytest.mark.parametrize(
    "change",
    [{"value": 2}, {"snr": 70}, {"code": "edited"}, {"files": {}}, {"files": {"a.csv": "2"}}],
    ids=str,
)
def test_any_difference_archives_the_previous_run(change):
    arguments = {"value": 1, "files": {"a.csv": "1"}, "snr": 60}
    publish_run(**arguments)
    previous_files = read_files(TARGET)
    archive = publish_run(**arguments | change)
    assert read_files(archive) == previous_files != read_files(TARGET)


def test_a_report_that_the_user_edited_is_archived():
    publish_run(1)
    write_text(TARGET / "report.html", "signed")
    assert read_files(publish_run(1))["report.html"] == b"signed"


def test_only_the_previous_runs_own_files_are_deleted():
    publish_run(1, {"figures/old.pdf": "", "tables/old.csv": ""})
    for name in ("figures/mine.pdf", "notes.txt"):
        write_text(TARGET / name, "mine")
    publish_run(2, {"figures/new.pdf": ""})
    assert {name for name in read_files(TARGET) if name.endswith(("pdf", "csv", "txt"))} == {
        "figures/mine.pdf",
        "figures/new.pdf",
        "notes.txt",
    }
    assert not (TARGET / "tables").exists()


def test_a_manifest_cannot_name_a_file_outside_its_directory():
    write_text("results/other.txt", "")
    write_text(TARGET / MANIFEST_FILE, '{"checksums": {"../other.txt": ""}, "provenance": {}}')
    publish_run(1)
    assert Path("results/other.txt").exists()


@pytest.mark.parametrize("has_hard_links", [True, False])
@pytest.mark.parametrize("locked_name", ["figures/a.pdf", "report.html", "results.nc"])
def test_one_locked_file_rolls_all_changes_back(monkeypatch, locked_name, has_hard_links):
    publish_run(1, {"figures/a.pdf": "old", "tables/old.csv": ""})
    previous_files, replace = read_files(TARGET), os.replace

    def replace_as_on_windows(source, destination):
        if TARGET / locked_name in (source, destination):
            raise PermissionError(errno.EACCES, "Access is denied")
        replace(source, destination)

    def refuse_link(*_):
        raise OSError("Operation not permitted")

    monkeypatch.setattr(os, "replace", replace_as_on_windows)
    if not has_hard_links:
        monkeypatch.setattr(os, "link", refuse_link)
    for value, fallback in ((2, "own.finished"), (3, "own.finished-2")):
        with pytest.raises(OSError, match=rf"{Path(locked_name).name}.*{fallback}\.$"):
            publish_run(value, {"figures/a.pdf": "new"})
        assert read_files(TARGET) == previous_files
        assert tk.read_results(TARGET.with_name(fallback))["x"] == value
    assert not (TARGET / "earlier").exists()


def test_the_results_of_a_killed_run_are_recovered_by_the_next():
    tk.write_results("results/.own.running/results.nc", xr.Dataset({"x": 1}))
    assert tk.read_results(publish_run(2))["x"] == 1


def test_a_second_run_into_the_same_directory_is_refused():
    with open_stage(TARGET), assert_error(ErrorCode.FILE_EXISTS, "own"):
        publish_run(1)


def test_saving_without_the_runner_follows_the_same_rules():
    def run_cells(value):
        tk.save_results(xr.Dataset({"x": value}), "own", {})
        with stage_outputs("own") as directory:
            write_text(directory / "figures" / f"{value}.pdf", "")

    run_cells(1)
    write_text(TARGET / "figures" / "mine.pdf", "")
    run_cells(1)
    assert not list_archives()
    run_cells(2)
    (archive,) = list_archives()
    assert list(read_files(TARGET)) == ["figures/2.pdf", "figures/mine.pdf", "results.nc"]
    assert (archive / "figures" / "1.pdf").exists()
    assert [tk.read_results(directory)["x"] for directory in (archive, TARGET)] == [1, 2]


def test_a_notebooks_own_files_are_archived_before_it_overwrites_them():
    for value in (1, 2):
        study = tk.Study(sample_rate=1)
        write_text(study.folder("own") / "own.txt", str(value))
        study.save(xr.Dataset({"x": value}), "own")
        study.folder("own")
    (archive,) = list_archives()
    assert (tk.read_results(archive)["x"], read_files(archive)["own.txt"]) == (1, b"1")


def test_an_unwritable_directory_is_found_before_the_work():
    Path("results").touch()
    with pytest.raises(OSError, match="results"):
        tk.Study.from_notebook({})


def test_a_full_disk_leaves_the_previous_file_and_no_temporary_one(tmp_path, monkeypatch):
    path = write_atomically(tmp_path / "results.nc", b"old")

    def fail_to_sync(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", fail_to_sync)
    with pytest.raises(OSError, match=r"results\.nc") as caught:
        write_atomically(path, b"new")
    assert caught.value.errno == errno.ENOSPC
    assert path.read_bytes() == b"old"
    assert list(tmp_path.iterdir()) == [path]
