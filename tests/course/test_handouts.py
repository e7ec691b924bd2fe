import subprocess
import sys

import nbformat
import pytest
from filelock import FileLock

from tests.assertions import assert_error
from tests.course.helpers import (
    LESSON,
    create_course,
    get_cell,
    read_marks_table,
    read_students,
    run_course,
)
from toolkit import cli
from toolkit.course.register import normalize_student_name
from toolkit.errors import ErrorCode


def test_late_student_changes_no_other_students_files_or_entry(tmp_path):
    before = read_students(create_course(tmp_path, "Ada", "Ben"))
    (tmp_path / "Ada" / LESSON).write_text("my work", encoding="utf-8")
    deleted_content = (tmp_path / "Ben" / LESSON).read_bytes()
    (tmp_path / "Ben" / LESSON).unlink()
    assert run_course(tmp_path, "--students", "Cy", "Ben", "Ada", "Cy") == 0
    after = read_students(tmp_path)
    assert after.pop("Cy")["seed"] == 3 and after == before
    assert (tmp_path / "Ada" / LESSON).read_text("utf-8") == "my work"
    assert (tmp_path / "Ben" / LESSON).read_bytes() == deleted_content


def test_missing_register_is_not_recreated(tmp_path, capsys):
    create_course(tmp_path, "Ada")
    (tmp_path / "_teacher" / "register.json").unlink()
    assert run_course(tmp_path, "--students", "Ada") == 2
    assert "register.json" in capsys.readouterr().err


def test_links_to_missing_files_become_text(tmp_path):
    notebook = nbformat.read(create_course(tmp_path, "Ada") / "Ada" / LESSON, 4)
    assert notebook.cells[0].source == (
        "[next](project.ipynb#the-plant), manual, study, "
        "[web](https://example.org/a.html), $E[s](p)$"
    )


def test_folded_answers_are_kept_on_request(tmp_path):
    create_course(tmp_path, "Ada")
    assert run_course(tmp_path, "--students", "Ben", "--keep-answers") == 0
    ada, ben = ((tmp_path / name / LESSON).read_text("utf-8") for name in ("Ada", "Ben"))
    assert "# Answer 1" not in ada and "# Answer 1" in ben and "2 * x" not in ben


def test_solution_outside_a_solution_cell_is_not_handed_out(tmp_path, capsys):
    path = create_course(tmp_path) / "_teacher" / "source" / LESSON
    notebook = nbformat.read(path, 4)
    del get_cell(notebook, "double").metadata["nbgrader"]
    nbformat.write(notebook, path)
    assert run_course(tmp_path, "--students", "Ada") == 2
    assert LESSON in capsys.readouterr().err
    assert not (tmp_path / "Ada").exists()


@pytest.mark.parametrize(
    "name",
    [
        *["", "..", "../Ada", "a/b", "a\\b", "C:", "a*", 'a"', "a\nb", "Ada.", "Ada ", "_teacher"],
        *["CON", "nul.txt", "Com1", "aux .x", "COM¹", "a" * 61, "a\u202eb"],
        *["=1+1", "+a", "-a", "@a", "\ta", "007", "1e5", "a;=b"],
    ],
)
def test_unsafe_name_is_refused(name):
    with assert_error(ErrorCode.INVALID_VALUE, repr(name)):
        normalize_student_name(name)


@pytest.mark.parametrize(
    "name",
    [
        "O'Neil",
        "O\u2019Brien",
        "Smith, John",
        "Anne-Marie K. Li",
        "李明",
        "प्रिया",
        "Conrad",
        "s007",
    ],
)
def test_name_in_any_script_is_accepted(name):
    assert normalize_student_name(name) == name


def test_names_that_would_share_a_directory(tmp_path, capsys):
    create_course(tmp_path, "Jos\u00e9", "Jose\u0301", "Smith, John")
    assert run_course(tmp_path, "--students", "Ben", "JOSÉ") == 2
    assert "JOSÉ" in capsys.readouterr().err
    assert run_course(tmp_path, "--mark") == 0
    assert read_marks_table(tmp_path)[1:] == [
        [name, "0", "0", "0"] for name in ("José", "Smith, John")
    ]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--mark", "9"], "'9'"),
        (["--record", "--students", "Adda"], "'Ada'"),
        (["--slides", "--students", "Ada"], "--students"),
    ],
)
def test_wrong_option_is_named(tmp_path, capsys, options, message):
    assert run_course(create_course(tmp_path, "Ada"), *options) == 2
    assert message in capsys.readouterr().err


def test_wrong_directory_is_not_created(tmp_path, capsys):
    assert run_course(tmp_path / "typo", "--mark") == 2
    assert "typo" in capsys.readouterr().err and not (tmp_path / "typo").exists()


def test_two_commands_do_not_share_the_register(tmp_path, capsys):
    with FileLock(create_course(tmp_path) / "_teacher" / ".lock"):
        assert run_course(tmp_path, "--students", "Ada") == 2
    assert str(tmp_path) in capsys.readouterr().err


@pytest.mark.slow
def test_only_the_teacher_needs_nbgrader(tmp_path, monkeypatch, capsys):
    code = "import sys, toolkit.course.project; sys.exit('nbgrader' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
    monkeypatch.setattr(cli, "find_spec", lambda name: None)
    assert run_course(tmp_path, "--students", "Ada") == 2
    assert ".[course]" in capsys.readouterr().err
