"""Marking, after what students and teachers do to a small lesson."""

import os

import nbformat
import pytest
from nbformat import v4

from tests.course.helpers import (
    LESSON,
    build_exercise,
    build_graded_cell,
    build_lesson,
    create_course,
    fill_in_solutions,
    get_cell,
    read_feedback,
    read_students,
    run_course,
)
from toolkit.course import lesson_marking

LOOP_IGNORING_INTERRUPT = """import signal, time
def shift(x):
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    while True:
        time.sleep(0.1)"""


def solve_lesson(directory, lesson=None):
    """Create a course, and return Ada's solved notebook. Her seed is 1."""
    create_course(directory, "Ada", lesson=lesson)
    return fill_in_solutions(directory / "Ada" / LESSON, directory / "_teacher" / "source" / LESSON)


@pytest.fixture
def solved(tmp_path):
    """Ada's solved notebook, without the answer in words."""
    notebook = solve_lesson(tmp_path)
    get_cell(notebook, "why").source = "YOUR ANSWER HERE"
    return notebook


def mark_notebook(directory, notebook, file_name=LESSON):
    path = directory / "Ada" / file_name
    path.write_text(notebook if isinstance(notebook, str) else nbformat.writes(notebook), "utf-8")
    content = path.read_bytes()
    assert run_course(directory, "--mark", "1", passphrase="") == 0
    assert path.read_bytes() == content
    earned = read_students(directory)["Ada"]["marks"]["1_small"]
    return earned, read_feedback(directory, "Ada", "1_small")


@pytest.mark.slow
def test_seed_and_checks_are_restored(tmp_path, solved):
    solved.cells[1].update(source="seed = 0", metadata={})
    get_cell(solved, "shift").source = "def shift(x):\n    return x"  # right only for the seed 0
    get_cell(solved, "double").source = "def double(x):\n    return 4  # <script>"
    get_cell(solved, "double_check").source = "pass"
    get_cell(solved, "double_check").metadata.tags = ["skip-execution"]
    get_cell(solved, "double_check").metadata.nbgrader.points = 100
    solved.cells.remove(get_cell(solved, "shift_check"))
    earned, page = mark_notebook(tmp_path, solved)
    assert earned == 0 and "0 of 6 marks" in page and "Use your own seed." in page
    assert "Try &lt;b&gt;7&lt;/b&gt;." in page and "<script>" not in page


@pytest.mark.slow
def test_new_copied_and_deleted_cells_cost_no_marks(tmp_path, solved, capsys):
    get_cell(solved, "double").source = "def double(x):\n    return helper(x) * doubled_time / 4"
    new_sources = [
        "def helper(x):\n    __import__('warnings').warn('!')\n    return x + x",
        "1 / 0",
        "open('scratch', 'w').close()",
    ]
    solved.cells[1:4] = map(v4.new_code_cell, new_sources)  # in place of all the given cells
    solved.cells.append(v4.new_code_cell(get_cell(solved, "shift").source))
    for grade_id in ("shift", "shift_check"):
        solved.cells.remove(get_cell(solved, grade_id))
    solved.cells.append(v4.new_code_cell("", metadata=get_cell(solved, "double_check").metadata))
    get_cell(solved, "why").source = "It is linear."
    earned, page = mark_notebook(tmp_path, solved)
    assert earned == 5 and "why: ? of 1" in page and "It is linear." in page
    assert "5 of 6" in capsys.readouterr().out
    assert not list(tmp_path.rglob("scratch"))


@pytest.mark.slow
def test_student_may_reuse_the_lessons_names_and_edit_its_cells(tmp_path, solved):
    solved.cells[2].source += "\nimport operator"
    solved.cells.insert(3, v4.new_code_cell("import time\ndoubled_time = None"))
    answer = "def double(x):\n    time.sleep(0)\n    return operator.mul(2, x)"
    get_cell(solved, "double").source = answer
    assert mark_notebook(tmp_path, solved)[0] == 5


@pytest.mark.slow
def test_newest_answered_file_is_marked_whatever_its_name(tmp_path, solved, capsys):
    older_path = tmp_path / "Ada" / "1_small (1).ipynb"
    older_path.write_text(nbformat.writes(solved).replace("2 * x", "3 * x"), "utf-8")
    os.utime(older_path, (1e9, 1e9))
    os.utime(tmp_path / "Ada" / LESSON, (4e9, 4e9))  # the untouched copy is the newest of all
    assert mark_notebook(tmp_path, solved, "my homework.ipynb")[0] == 5
    assert "my homework.ipynb" in capsys.readouterr().out


@pytest.mark.slow
def test_last_value_of_a_check_is_its_partial_credit(tmp_path):
    credits = {"np.float64(0)": 0, "np.int64(0)": 0, "np.array([0.0])": 0, "np.float32(0.5)": 0.5}
    credits |= {"1": 1, "-1": 0, "np.nan": 0, "np.isclose(1, 2)": 0, "False": 0}
    credits |= {"1e9": 2, "np.inf": 2, "np.True_": 2, "'text'": 2, "np.zeros(3)": 2}
    checks = [build_graded_cell(code, f"check{k}", 2) for k, code in enumerate(credits)]
    cells = [v4.new_code_cell("import numpy as np"), build_exercise("double"), *checks]
    _, page = mark_notebook(tmp_path, solve_lesson(tmp_path, v4.new_notebook(cells=cells)))
    for index, (code, credit) in enumerate(credits.items()):
        assert f"check{index}: {credit} of 2" in page, code


@pytest.mark.parametrize(
    "source", ["### AUTOTEST double(2)", "x = 1\n### HASHED AUTOTEST double(x)", "# later"]
)
def test_check_that_cannot_fail_is_refused(tmp_path, solved, capsys, source):
    nbformat.write(solved, tmp_path / "Ada" / LESSON)
    lesson = build_lesson()
    get_cell(lesson, "double_check").source = source
    nbformat.write(lesson, tmp_path / "_teacher" / "source" / LESSON)
    for options in (["--students", "Ben"], ["--mark", "1", "--students", "Ada"]):
        assert run_course(tmp_path, *options) == 2
        assert "'double_check'" in capsys.readouterr().err
    assert read_students(tmp_path)["Ada"]["marks"] == {}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("code", "note"),
    [
        ("def shift(x:\n    return x", "SyntaxError"),
        ("import time\ndef shift(x):\n    while True: time.sleep(0.1)", "after 3 s"),
        (LOOP_IGNORING_INTERRUPT, "Python stopped"),
        ("import os\nos._exit(1)", "Python stopped"),
    ],
    ids=["syntax", "loop", "loop that ignores an interrupt", "crash"],
)
def test_broken_code_loses_only_its_own_marks(tmp_path, solved, monkeypatch, code, note):
    if "while" in code:
        monkeypatch.setattr(lesson_marking, "CELL_TIMEOUT", 3)
    get_cell(solved, "shift").source = code
    earned, page = mark_notebook(tmp_path, solved)
    assert earned == 2 and note in page


@pytest.mark.usefixtures("solved")
def test_damaged_notebook_does_not_stop_the_marking(tmp_path):
    texts = ["", "[]", "{}", '{"cells": [', '{"nbformat": 9}', '{"nbformat": 4, "cells": 3}']
    texts.append('{"nbformat": 4, "metadata": {}, "cells": [{"source": 3, "metadata": {}}]}')
    for text in texts:
        earned, page = mark_notebook(tmp_path, text)
        assert earned == 0 and f"{LESSON} is damaged" in page, text
