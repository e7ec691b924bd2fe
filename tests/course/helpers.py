"""A course of one small lesson and the project, as a teacher who edits the sources would have."""

import csv
import io
import json
from unittest import mock

import nbformat
from nbformat import v4

from toolkit import cli
from toolkit.course.register import PlantCipher, read_register

LESSON = "1_small.ipynb"
PASSPHRASE = "correct horse"
SOLUTIONS = {"double": "return 2 * x", "shift": "return x + seed"}


def run_course(directory, *options, passphrase=PASSPHRASE):
    with mock.patch("sys.stdin", io.StringIO(f"{passphrase}\n" * 2)):
        return cli.main(["course", str(directory), *options])


def build_graded_cell(source, grade_id, points=None, solution=False, new_cell=v4.new_code_cell):
    entry = {"grade_id": grade_id, "schema_version": 3, "solution": solution, "task": False}
    entry |= {"grade": points is not None, "locked": not solution}
    return new_cell(source, metadata={"nbgrader": entry | ({"points": points} if points else {})})


def build_exercise(name):
    body = f"    ### BEGIN SOLUTION\n    {SOLUTIONS[name]}\n    ### END SOLUTION"
    return build_graded_cell(f"def {name}(x):\n{body}", name, solution=True)


def build_lesson():
    hidden = '### BEGIN HIDDEN TESTS\nassert double(7) == 14, "Try <b>7</b>."\n### END HIDDEN TESTS'
    cells = [
        v4.new_markdown_cell(
            "[next](project.ipynb#the-plant), [manual](../../docs/index.md#top), "
            "[study](../explorer.ipynb), [web](https://example.org/a.html), $E[s](p)$"
        ),
        v4.new_code_cell("seed = 0", metadata={"tags": ["parameters"]}),
        v4.new_code_cell("time = [2]"),
        v4.new_code_cell("doubled_time = time[0] + time[0]"),
        v4.new_code_cell("# Answer 1", metadata={"tags": ["answer"]}),
        build_exercise("double"),
        build_graded_cell(f"assert double(time[0]) == doubled_time\n{hidden}", "double_check", 2),
        build_exercise("shift"),
        build_graded_cell('assert shift(0) == seed, "Use your own seed."', "shift_check", 3),
        build_graded_cell("Because.", "why", 1, solution=True, new_cell=v4.new_markdown_cell),
    ]
    return v4.new_notebook(cells=cells)


def create_course(directory, *names, lesson=None):
    assert run_course(directory) == 0
    for path in (directory / "_teacher" / "source").glob("[0-9]*.ipynb"):
        path.unlink()
    nbformat.write(lesson or build_lesson(), directory / "_teacher" / "source" / LESSON)
    if names:
        assert run_course(directory, "--students", *names) == 0
    return directory


def get_cell(notebook, grade_id):
    cells = notebook.cells
    (cell,) = [c for c in cells if c.metadata.get("nbgrader", {}).get("grade_id") == grade_id]
    return cell


def fill_in_solutions(path, source_path):
    """Return the student's notebook at `path`, with the solution cells of the teacher's."""
    notebook = nbformat.read(path, 4)
    for cell in nbformat.read(source_path, 4).cells:
        if cell.metadata.get("nbgrader", {}).get("solution"):
            get_cell(notebook, cell.metadata.nbgrader.grade_id).source = cell.source
    return notebook


def read_students(directory):
    return json.loads((directory / "_teacher" / "register.json").read_text("utf-8"))["students"]


def decrypt_plant(directory, name):
    register = read_register(directory / "_teacher" / "register.json", None)
    return PlantCipher(register, PASSPHRASE).decrypt_plant(register.students[name].encrypted_plant)


def read_feedback(directory, name, notebook):
    return (directory / "_teacher" / "feedback" / name / f"{notebook}.html").read_text("utf-8")


def read_marks_table(directory):
    with (directory / "_teacher" / "marks.csv").open(encoding="utf-8-sig", newline="") as stream:
        return list(csv.reader(stream))
