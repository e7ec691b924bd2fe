"""A course's directory, and what ``nfim course`` does in it.

``<NAME>/`` is a student's. ``_teacher/`` holds the register, the notebooks with their solutions,
and the output of marking. No student's name starts with an underscore.
"""

import getpass
import random
import sys
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cached_property
from pathlib import Path

import nbformat
from filelock import FileLock, Timeout

from toolkit.compute import get_core_count
from toolkit.course import project
from toolkit.course.feedback import (
    Mark,
    render_feedback_page,
    render_marks_table,
    sum_earned_points,
)
from toolkit.course.handouts import build_handout, read_teacher_notebook
from toolkit.course.lesson_marking import count_points, find_submission, mark_lesson
from toolkit.course.project_marking import (
    POINTS_PER_PARAMETER,
    build_zero_project_marks,
    mark_estimates,
)
from toolkit.course.register import (
    PlantCipher,
    Register,
    draw_plant,
    normalize_student_name,
    read_register,
)
from toolkit.course.slides import build_slides
from toolkit.course.storage import read_model, write_model
from toolkit.errors import ErrorCode, InputError, build_unknown_name_error, check_names
from toolkit.files import explain_write_errors, write_atomically
from toolkit.studies.paths import get_bundled_directory
from toolkit.studies.runner import read_notebook

_TEACHER_DIRECTORY, _REGISTER_FILE, _PROJECT = "_teacher", "register.json", "project"


@contextmanager
def open_course(directory: Path, create: bool) -> Iterator[Course]:
    """Yield the course in `directory`, locked against other commands."""
    teacher_directory = directory / _TEACHER_DIRECTORY
    if not create and not (teacher_directory / _REGISTER_FILE).is_file():
        raise InputError(
            f"{directory} holds no course. Make one with --students NAME...",
            ErrorCode.FILE_NOT_FOUND,
        )
    lock = FileLock(teacher_directory / ".lock")
    with explain_write_errors(teacher_directory):
        teacher_directory.mkdir(parents=True, exist_ok=True)
    try:
        lock.acquire(timeout=0)
    except Timeout:
        raise InputError(
            f"Another nfim course is running in {directory}. Wait for it.", ErrorCode.TIMEOUT
        ) from None
    try:
        yield Course(directory)
    finally:
        lock.release()


def request_cipher(register: Register) -> PlantCipher:
    """Ask for the course's passphrase on the terminal, or read it from standard input.

    No option or environment variable takes it, because students' code could read either one.
    """
    if sys.stdin is None or not sys.stdin.isatty():
        passphrase = sys.stdin.readline().rstrip("\r\n") if sys.stdin else ""
    elif register.has_passphrase:
        passphrase = getpass.getpass("The course's passphrase: ")
    else:
        print("A passphrase encrypts the project's plants. Keep it: it cannot be recovered.")
        passphrase = getpass.getpass("Choose the course's passphrase: ")
        if getpass.getpass("Type it again: ") != passphrase:
            raise InputError("The two passphrases differ.", ErrorCode.CONFLICTING_VALUES)
    if not passphrase:
        raise InputError(
            "This needs the passphrase that encrypts the project's plants. Run the command in a "
            "terminal, or give the passphrase on standard input.",
            ErrorCode.MISSING_VALUE,
        )
    return PlantCipher(register, passphrase)


class Course:
    """The course in `directory`. A new one starts from the lessons that ship with the package."""

    def __init__(self, directory: Path) -> None:
        self.directory = directory
        self.teacher_directory = directory / _TEACHER_DIRECTORY
        self._register_path = self.teacher_directory / _REGISTER_FILE
        source_directory = self.teacher_directory / "source"
        if self._register_path.exists():
            self.register = read_register(self._register_path, request_cipher)
        else:
            _write_missing_files(
                _read_files(get_bundled_directory("notebooks") / "lessons"), source_directory
            )
            self.register = Register()
            self._save_register()

        files = _read_files(source_directory)
        self.notebooks = {
            Path(name).stem: source_directory / name
            for name in files
            if name.endswith(".ipynb") and "/" not in name
        }
        if not self.notebooks:
            raise InputError(
                f"{source_directory} holds no notebooks. Restore it from a backup.",
                ErrorCode.FILE_NOT_FOUND,
            )
        self._data_files = {k: content for k, content in files.items() if not k.endswith(".ipynb")}
        self._handout_names = {*self._data_files, *(path.name for path in self.notebooks.values())}

    @cached_property
    def _cipher(self) -> PlantCipher:
        return request_cipher(self.register)

    def hand_out(self, names: Sequence[str], keep_answers: bool) -> None:
        """Enrol those of `names` who are new, and give each the files that they lack."""
        names = list(dict.fromkeys(map(normalize_student_name, names)))
        for name in names:
            if name not in self.register.students and any((self.directory / name).glob("*.ipynb")):
                raise InputError(
                    f"{self.directory / name} holds notebooks, but {name} is not in "
                    f"{self._register_path}. Restore that file, or move the directory away.",
                    ErrorCode.FILE_EXISTS,
                )
        self.register.enrol_students(names)
        self._save_register()  # first, so that no copy exists whose seed is not on record
        for name in names:
            files = dict(self._data_files)
            for path in self.notebooks.values():
                source = read_teacher_notebook(path, self.register.students[name].seed)
                handout = build_handout(source, path, self._handout_names, keep_answers)
                files[path.name] = (nbformat.writes(handout) + "\n").encode()
            written_count = _write_missing_files(files, self.directory / name)
            remaining_count = len(files) - written_count
            remaining_text = f", and kept {remaining_count}" if remaining_count else ""
            print(f"{name}: wrote {written_count} files{remaining_text} in {self.directory / name}")
        print(f"The solutions are in {self.teacher_directory}. Keep it from the students.")

    def record(self, names: Sequence[str]) -> int:
        """Simulate each test design that has been handed in. Return how many were refused."""
        refused_count = 0
        for name in self._select_students(names):
            student, directory = self.register.students[name], self.directory / name
            recording_path = directory / project.RECORDING_FILE
            if student.design is not None:
                if recording_path.is_file():
                    print(f"{name}: has been recorded before. Only the first test counts.")
                else:
                    self._record_design(name, student.design)
                    print(f"{name}: wrote {recording_path} again, for the first test")
            elif design_path := _find_newest_version(directory, project.DESIGN_FILE):
                try:
                    design = read_model(project.Design, design_path)
                except InputError as error:
                    print(f"{name}: refused. {error}")
                    refused_count += 1
                else:
                    self._record_design(name, design)
                    print(f"{name}: wrote {recording_path}")
            else:
                print(f"{name}: no {project.DESIGN_FILE} yet")
        return refused_count

    def _record_design(self, name: str, design: project.Design) -> None:
        student = self.register.students[name]
        if student.encrypted_plant is None:
            # The operating system's generator has no seed that a student could find.
            student.encrypted_plant = self._cipher.encrypt_plant(draw_plant(random.SystemRandom()))
        plant = self._cipher.decrypt_plant(student.encrypted_plant)
        student.design = design
        self._save_register()  # first, so that no recording exists whose plant is not on record
        recording = project.record(design, plant.true_values, plant.noise_seed)
        project.write_recording(design, recording, self.directory / name)

    def mark(self, notebook_names: Sequence[str], names: Sequence[str]) -> None:
        """Mark some notebooks of the students `names`. An empty list means all."""
        students, notebooks = self._select_students(names), self._select_notebooks(notebook_names)
        lessons = [notebook for notebook in notebooks if notebook != _PROJECT]
        jobs = [(name, lesson) for name in students for lesson in lessons]
        pool = ThreadPoolExecutor(get_core_count())  # each thread waits for a kernel of its own
        try:
            results = pool.map(lambda job: self._mark_lesson(*job), jobs)
            for (name, lesson), (marks, remark) in zip(jobs, results, strict=True):
                self._publish_marks(name, lesson, marks, remark)
        finally:
            pool.shutdown(cancel_futures=True)
        # The project comes last, so that the key exists only after all students' code has ended.
        if _PROJECT in notebooks:
            for name in students:
                self._publish_marks(name, _PROJECT, *self._mark_project(name))

        max_points = {k: count_points(read_notebook(path)) for k, path in self.notebooks.items()}
        if _PROJECT in max_points:
            max_points[_PROJECT] = POINTS_PER_PARAMETER * len(project.GOALS)
        table = render_marks_table(self.register.students, max_points)
        print(f"Wrote {write_atomically(self.teacher_directory / 'marks.csv', table)}")
        print(f"The feedback is in {self.teacher_directory / 'feedback'}")

    def _mark_lesson(self, name: str, lesson: str) -> tuple[list[Mark], str]:
        """Return the marks of a student's lesson, and a remark for the teacher."""
        path = self.notebooks[lesson]
        source = read_teacher_notebook(path, self.register.students[name].seed)
        handout = build_handout(source, path, self._handout_names, keep_answers=True)
        candidates = [
            file
            for file in _list_newest_first(self.directory / name, ".ipynb")
            if self._find_notebook_by_prefix(file.stem) in (lesson, None)
        ]
        submission = find_submission(candidates, handout, lesson)
        is_renamed = submission and submission.path.name != path.name
        remark = f"Marked {submission.path.name}." if submission and is_renamed else ""
        return mark_lesson(source, handout, submission, self._data_files), remark

    def _find_notebook_by_prefix(self, file_stem: str) -> str | None:
        """Return the longest name of a notebook that `file_stem` starts with."""
        prefixes = [k for k in self.notebooks if file_stem.casefold().startswith(k.casefold())]
        return max(prefixes, key=len, default=None)

    def _mark_project(self, name: str) -> tuple[list[Mark], str]:
        """Return the marks of a student's project, and a remark for the teacher."""
        student = self.register.students[name]
        if student.design is None or student.encrypted_plant is None:
            return build_zero_project_marks("No test has been recorded for you."), ""
        path = _find_newest_version(self.directory / name, project.ESTIMATES_FILE)
        if path is None:
            return build_zero_project_marks(f"{project.ESTIMATES_FILE} was not handed in."), ""
        try:
            estimates = read_model(project.Estimates, path)
        except InputError as error:
            return build_zero_project_marks(str(error).replace(str(path), path.name)), ""
        true_values = self._cipher.decrypt_plant(student.encrypted_plant).true_values
        truth_text = ", ".join(f"{key} = {true_values[key]:.5g}" for key in project.GOALS)
        return mark_estimates(student.design, true_values, estimates), f"The truth: {truth_text}."

    def _publish_marks(self, name: str, notebook: str, marks: list[Mark], remark: str) -> None:
        """Write a student's feedback page, record the marks, and print a line on them."""
        page_path = self.teacher_directory / "feedback" / name / f"{notebook}.html"
        write_atomically(page_path, render_feedback_page(name, notebook, marks))
        earned = self.register.students[name].marks[notebook] = sum_earned_points(marks)
        self._save_register()
        line = f"{name}, {notebook}: {earned:g} of {sum(mark.points for mark in marks):g}"
        if pending_points := sum(mark.points for mark in marks if mark.earned is None):
            line += f", and {pending_points:g} to mark by hand"
        elif not earned and len(reasons := {mark.note for mark in marks}) == 1:
            remark = f"{reasons.pop()} {remark}".strip()  # such as a missing file
        print(f"{line}. {remark}" if remark else line)

    def make_slides(self, notebook_names: Sequence[str]) -> None:
        """Write the slides of some notebooks. An empty list means all."""
        for notebook in self._select_notebooks(notebook_names):
            path = self.teacher_directory / "slides" / f"{notebook}.html"
            print(f"Wrote {write_atomically(path, build_slides(self.notebooks[notebook]))}")

    def _select_students(self, names: Sequence[str]) -> list[str]:
        names = list(dict.fromkeys(map(normalize_student_name, names)))
        check_names("student", names, self.register.students)
        return names or list(self.register.students)

    def _select_notebooks(self, names: Sequence[str]) -> list[str]:
        """Return the notebooks that `names` gives by name or by number, or else all."""
        aliases = {name.split("_")[0]: name for name in self.notebooks}
        aliases |= {key: name for name in self.notebooks for key in (name, f"{name}.ipynb")}
        for name in names:
            if name not in aliases:
                raise build_unknown_name_error("notebook", name, self.notebooks)
        return list(dict.fromkeys(aliases[name] for name in names)) or list(self.notebooks)

    def _save_register(self) -> None:
        write_model(self._register_path, self.register)


def _list_newest_first(directory: Path, suffix: str) -> list[Path]:
    paths = [path for path in directory.glob(f"*{suffix}", case_sensitive=False) if path.is_file()]
    return sorted(paths, key=lambda path: (path.stat().st_mtime, path.name), reverse=True)


def _find_newest_version(directory: Path, name: str) -> Path | None:
    """Return the newest file whose name starts as `name` does, such as ``design (1).json``."""
    paths = _list_newest_first(directory, Path(name).suffix)
    return next((path for path in paths if path.stem.casefold().startswith(Path(name).stem)), None)


def _read_files(directory: Path) -> dict[str, bytes]:
    """Return the files under `directory` by relative name, less checkpoints, caches and results."""
    names = sorted(path.relative_to(directory) for path in directory.rglob("*") if path.is_file())
    return {
        name.as_posix(): (directory / name).read_bytes()
        for name in names
        if not any(part.startswith((".", "__")) or part == "results" for part in name.parts)
    }


def _write_missing_files(files: Mapping[str, bytes], directory: Path) -> int:
    """Write those of `files` that `directory` lacks, and return their number."""
    missing_names = [name for name in files if not (directory / name).exists()]
    for name in missing_names:
        write_atomically(directory / name, files[name])
    return len(missing_names)
