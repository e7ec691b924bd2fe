"""The course as it ships, for two students."""

import contextlib
import json
import re

import nbformat
import pytest
from nbformat import v4

import toolkit as tk
from tests.assertions import assert_error
from tests.course.helpers import (
    decrypt_plant,
    fill_in_solutions,
    get_cell,
    read_feedback,
    read_marks_table,
    read_students,
    run_course,
)
from tests.course.lessons import LESSON_DIRECTORY
from tests.course.solutions import GOOD_DESIGNS, fit_recording
from toolkit.course import project
from toolkit.errors import ErrorCode

pytestmark = [pytest.mark.xdist_group("course"), pytest.mark.slow]
STUDENTS = ["Ada", "José María"]
NOTEBOOKS = sorted(LESSON_DIRECTORY.glob("*.ipynb"))


@pytest.fixture(scope="module")
def course(tmp_path_factory):
    """The course with the second student's test recorded, and each student's files by name."""
    directory = tmp_path_factory.mktemp("course")
    assert run_course(directory, "--students", *STUDENTS) == 0
    project.write_design(GOOD_DESIGNS[1], directory / STUDENTS[1])
    assert run_course(directory, "--record") == 0
    files = {
        name: {p.name: p.read_bytes() for p in (directory / name).iterdir()} for name in STUDENTS
    }
    return directory, files


def join_sources(notebook):
    return "\n".join(cell.source for cell in notebook.cells)


def test_no_copy_holds_a_solution_or_a_hidden_test(course):
    hidden_block = re.compile(r"### BEGIN (?:SOLUTION|HIDDEN TESTS)\n(.*?)\n *### END", re.S)
    for path in NOTEBOOKS:
        source = nbformat.read(path, 4)
        secrets = hidden_block.findall(join_sources(source))
        assert secrets, path.name
        secrets += [c.source for c in source.cells if "answer" in c.metadata.get("tags", [])]
        for files in course[1].values():
            text = join_sources(nbformat.reads(files[path.name].decode(), 4))
            assert not [secret for secret in secrets if secret in text]
            assert "BEGIN SOLUTION" not in text and "HIDDEN TESTS" not in text


def test_each_copy_has_its_own_seed_and_no_broken_link(course):
    for seed, files in enumerate(course[1].values(), 1):
        for path in NOTEBOOKS:
            notebook = nbformat.reads(files[path.name].decode(), 4)
            nbformat.validate(notebook)
            assert re.findall(r"(?m)^seed = (.*)", join_sources(notebook)) == [str(seed)], path.name
            markdown = "\n".join(c.source for c in notebook.cells if c.cell_type == "markdown")
            assert set(re.findall(r"\]\(([^)#:]+\.\w+)[#)]", markdown)) <= set(files)


def test_recording_holds_only_the_design_and_the_signals(course):
    directory, name = course[0], STUDENTS[1]
    recording = tk.read_results(directory / name / "recording.nc")
    assert set(recording.attrs) == {"results_format", "settings", "versions"}
    assert json.loads(recording.attrs["settings"]) == read_students(directory)[name]["design"]
    assert all(set(signal.attrs) == {"units", "noise_std"} for signal in recording.values())
    assert set(recording.coords) <= {"time", "diverged"}


def test_only_the_wrong_answer_of_a_rearranged_lesson_loses_marks(course):
    directory, name, path = course[0], STUDENTS[1], NOTEBOOKS[0]
    notebook = fill_in_solutions(directory / name / path.name, path)
    answer = get_cell(notebook, "lesson1_rate_needed")
    answer.source = answer.source.replace("1.96", "1")
    notebook.cells = [cell for cell in notebook.cells if "\ntime = " not in f"\n{cell.source}"]
    first_answer = get_cell(notebook, "lesson1_gain_information")
    notebook.cells.insert(notebook.cells.index(first_answer), v4.new_code_cell("import time"))
    nbformat.write(notebook, directory / name / f"{path.stem} (1).ipynb")
    assert run_course(directory, "--mark", "1") == 0
    page = read_feedback(directory, name, path.stem)
    assert "lesson1_rate_needed_check: 0 of 2" in page and "1.96 standard errors" in page
    rows = [row[:2] for row in read_marks_table(directory)]
    assert rows == [["student", f"marks in {path.stem} (of 7)"], ["Ada", "0"], [name, "5"]]


def test_project_notebook_earns_full_marks_and_no_file_holds_the_truth(course):
    directory, path, variables = course[0], LESSON_DIRECTORY / "project.ipynb", {}
    notebook = fill_in_solutions(directory / "Ada" / path.name, path)
    code = [cell.source for cell in notebook.cells if cell.cell_type == "code"]
    with contextlib.chdir(directory / "Ada"):
        exec("\n".join(code[:-2]), variables)
        with assert_error(ErrorCode.FILE_NOT_FOUND, "design.json"):
            exec(code[-2], variables)
        assert run_course(directory, "--record") == 0
        exec("\n".join(code[-2:]), variables)
    estimates = fit_recording(*project.read_recording(directory / STUDENTS[1]))
    project.write_estimates(estimates, directory / STUDENTS[1])
    assert run_course(directory, "--mark", "project") == 0
    column = [row[-2] for row in read_marks_table(directory)]
    assert column == ["marks in project (of 30)", "30", "30"]

    # These files are all that a lesson's code can read while it is marked.
    contents = b"".join(file.read_bytes() for file in directory.rglob("*") if file.is_file())
    plants = [decrypt_plant(directory, name) for name in STUDENTS]
    assert plants[0].noise_seed != plants[1].noise_seed
    for plant in plants:
        for secret in [plant.noise_seed, *plant.true_values.values()]:
            assert str(secret)[:11].encode() not in contents
