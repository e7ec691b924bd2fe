"""Mark a lesson: run the student's cells between the teacher's, and grade each check."""

import tempfile
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import nbformat
from nbclient import NotebookClient
from nbclient.exceptions import DeadKernelError
from nbformat import NotebookNode, v4
from nbgrader import utils

from toolkit.course.feedback import Mark
from toolkit.course.handouts import is_check_cell, is_folded_answer, is_parameters_cell
from toolkit.errors import InputError, truncate_message
from toolkit.files import write_atomically
from toolkit.io.text import read_text
from toolkit.studies.kernel import NotebookKernel

CELL_TIMEOUT = 120  # s; over ten times what the slowest cell of a lesson takes
NOT_ANSWERED = "Not answered."

_MAX_NOTEBOOK_BYTES = 200_000_000  # with all its plots, a lesson has about a twentieth of this
_MARKED_BY_HAND = "Your teacher marks this by hand."
_TIMEOUT_ERROR = {"ename": "KeyboardInterrupt", "evalue": "", "traceback": []}
_NAMESPACE = "_nfim_teacher_namespace"  # the kernel's variable that holds the TeacherNamespace


class Submission(NamedTuple):
    """A notebook that a student handed in. `cells` is None if the file cannot be read."""

    path: Path
    cells: list[NotebookNode] | None


def count_points(source: NotebookNode) -> float:
    """Return the points that a notebook offers."""
    return sum(float(cell.metadata.nbgrader.points) for cell in source.cells if _has_points(cell))


def find_submission(paths: Sequence[Path], handout: NotebookNode, name: str) -> Submission | None:
    """Return the student's version of the lesson `name` among `paths`, which are newest first.

    A file is a version if its name starts with the lesson's, or if it has the lesson's exercises.
    The newest version with any work in it counts, since the untouched copy may lie beside it.
    """
    grade_ids = {_get_grade_id(cell) for cell in handout.cells} - {None}
    versions = []
    for path in paths:
        cells = _read_cells(path)
        has_exercises = any(_get_grade_id(cell) in grade_ids for cell in cells or ())
        if has_exercises or path.stem.casefold().startswith(name.casefold()):
            versions.append(Submission(path, cells))
    answered = [version for version in versions if _has_answers(version.cells or [], handout)]
    damaged = [version for version in versions if version.cells is None]
    return next(iter([*answered, *damaged, *versions]), None)


def mark_lesson(
    source: NotebookNode,
    handout: NotebookNode,
    submission: Submission | None,
    data_files: Mapping[str, bytes],
) -> list[Mark]:
    """Return the marks of `submission`, which was handed out as `handout`.

    `source` is the teacher's notebook with this student's seed. The code runs in a temporary
    directory that holds `data_files`, so the student's directory does not change.
    """
    if submission is None:
        return _build_zero_marks(source, "The notebook was not handed in.")
    if submission.cells is None:
        return _build_zero_marks(
            source, f"{submission.path.name} is damaged, or is not a notebook."
        )
    if not _has_answers(submission.cells, handout):
        return _build_zero_marks(source, NOT_ANSWERED)
    cells = merge_cells(submission.cells, source)
    _execute_cells(cells, data_files)
    stubs = {_get_grade_id(cell): cell.source for cell in handout.cells if utils.is_solution(cell)}
    return _grade_cells(cells, source, stubs)


def _has_points(cell: NotebookNode) -> bool:
    return utils.is_grade(cell) or utils.is_task(cell)


def _has_answers(cells: Sequence[NotebookNode], handout: NotebookNode) -> bool:
    return bool({cell.source for cell in cells} - {"", *(cell.source for cell in handout.cells)})


def _get_grade_id(cell: NotebookNode) -> str | None:
    entry = cell.metadata.get("nbgrader")
    grade_id = entry.get("grade_id") if isinstance(entry, dict) else None
    return grade_id if isinstance(grade_id, str) else None


def _build_zero_marks(source: NotebookNode, reason: str) -> list[Mark]:
    entries = [cell.metadata.nbgrader for cell in source.cells if _has_points(cell)]
    return [Mark(entry.grade_id, 0, float(entry.points), reason) for entry in entries]


def _read_cells(path: Path) -> list[NotebookNode] | None:
    """Return the cells of the notebook at `path`, or None if it is not a valid notebook."""
    try:
        text = read_text(path, "utf-8", max_bytes=_MAX_NOTEBOOK_BYTES)
        cells = nbformat.convert(nbformat.reader.reads(text), 4).cells
        is_valid = all(
            isinstance(cell.source, str)
            and isinstance(cell.cell_type, str)
            and isinstance(cell.metadata.get("tags", []), list)
            for cell in cells
        )
    except InputError, ValueError, AttributeError, TypeError, nbformat.ValidationError:
        return None
    return cells if is_valid else None


def merge_cells(submitted: Sequence[NotebookNode], source: NotebookNode) -> list[NotebookNode]:
    """Return the cells to run: the student's in their order, and all of the teacher's.

    Given cells and checks come from `source`, whether the student kept, edited or deleted them, and
    run in a `TeacherNamespace`. Of a student's cell only the text is kept, so no output or metadata
    of theirs can earn a mark.
    """
    originals = [
        cell
        for cell in source.cells
        if utils.is_solution(cell) or (cell.cell_type == "code" and not is_folded_answer(cell))
    ]
    original_indices = _match_cells(submitted, originals)
    deleted = set(range(len(originals))) - set(original_indices)
    solutions = [c.source for c in originals if c.cell_type == "code" and utils.is_solution(c)]
    cells = [
        v4.new_code_cell(
            f"{_NAMESPACE} = __import__('importlib').import_module('toolkit.course.namespace')"
            f".TeacherNamespace(globals(), {solutions!r})"
        )
    ]
    added: set[int] = set()

    def add_original(index: int) -> None:
        if index not in added and not utils.is_solution(originals[index]):
            cells.append(_wrap_teacher_cell(originals[index]))
        added.add(index)

    def restore_deleted_cells(start: int) -> None:
        """Add the run of deleted cells that begins at `start`.

        It ends at a deleted solution cell: the student may have answered in a new cell, so that
        exercise's checks run last.
        """
        for index in range(start, len(originals)):
            if index not in deleted or utils.is_solution(originals[index]):
                break
            add_original(index)

    restore_deleted_cells(0)
    for cell, index in zip(submitted, original_indices, strict=True):
        if index is None:
            if cell.cell_type == "code" and not is_parameters_cell(cell):
                cells.append(v4.new_code_cell(cell.source))
            continue
        original = originals[index]
        for earlier_index in range(index):  # the given cells keep the teacher's order
            earlier = originals[earlier_index]
            if not (is_check_cell(earlier) or utils.is_solution(earlier)):
                add_original(earlier_index)
        add_original(index)
        if utils.is_solution(original):
            new_cell = v4.new_code_cell if original.cell_type == "code" else v4.new_markdown_cell
            cells.append(new_cell(cell.source, metadata={"nbgrader": original.metadata.nbgrader}))
        elif cell.source != original.source and not _is_read_only(original):
            cells.append(v4.new_code_cell(cell.source))  # it may hold the student's own imports
        restore_deleted_cells(index + 1)
    for index in range(len(originals)):
        add_original(index)
    return cells


def _is_read_only(cell: NotebookNode) -> bool:
    return is_parameters_cell(cell) or utils.is_locked(cell)


def _match_cells(
    submitted: Sequence[NotebookNode], originals: Sequence[NotebookNode]
) -> list[int | None]:
    """Return the index in `originals` of each submitted cell, or None for a new cell or a copy.

    Some editors drop cell ids, so a cell is also known by its grade id or its unchanged text.
    """
    unmatched = dict(enumerate(originals))

    def is_same_cell(cell: NotebookNode, original: NotebookNode) -> bool:
        if grade_id := _get_grade_id(cell):
            return grade_id == _get_grade_id(original)
        return cell.get("id", "") == original.get("id") or cell.source == original.source

    indices = []
    for cell in submitted:
        index = next((k for k, other in unmatched.items() if is_same_cell(cell, other)), None)
        if index is not None:
            del unmatched[index]
        indices.append(index)
    return indices


def _wrap_teacher_cell(cell: NotebookNode) -> NotebookNode:
    """Return a cell that runs `cell` in the teacher's namespace."""
    if is_check_cell(cell):
        code = f"{_NAMESPACE}.run_check({cell.source!r})"
        return v4.new_code_cell(code, metadata={"nbgrader": cell.metadata.nbgrader})
    return v4.new_code_cell(f"{_NAMESPACE}.run_given_cell({cell.source!r})")


def _execute_cells(cells: list[NotebookNode], data_files: Mapping[str, bytes]) -> None:
    """Run `cells` in a new kernel, past any errors. Those after a crash get no execution count."""
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as directory:
        for name, content in data_files.items():
            write_atomically(Path(directory, name), content)
        notebook = v4.new_notebook()
        notebook.cells = [v4.new_code_cell(f"__import__('os').chdir({directory!r})"), *cells]
        environment = {"NBGRADER_EXECUTION": "autograde", "NFIM_CORES": "1"}
        with NotebookKernel(environment=environment) as kernel, kernel.acquire({}) as manager:
            client = NotebookClient(
                notebook,
                km=manager,
                allow_errors=True,
                timeout=CELL_TIMEOUT,
                interrupt_on_timeout=True,
                error_on_timeout=_TIMEOUT_ERROR,
                iopub_timeout=CELL_TIMEOUT,
                store_widget_state=False,
                record_timing=False,
                on_cell_executed=_stop_at_silent_failure,
            )
            with suppress(DeadKernelError):
                client.execute()
            kernel.kill()  # a student's code may still be running


def _stop_at_silent_failure(cell: NotebookNode, execute_reply: dict, **_: object) -> None:
    """End the run at a cell that failed without an error, as a loop that ignores SIGINT does."""
    if execute_reply["content"]["status"] != "ok" and _find_output(cell, "error") is None:
        cell.execution_count = None
        raise DeadKernelError


def _grade_cells(
    cells: Sequence[NotebookNode], source: NotebookNode, stubs: Mapping[str | None, str]
) -> list[Mark]:
    """Return a mark for each cell of `source` with points. Its answer is the solution before it."""
    executed = {grade_id: cell for cell in cells if (grade_id := _get_grade_id(cell))}
    marks = []
    answer, answer_text = None, ""
    for original in source.cells:
        grade_id = _get_grade_id(original) or ""
        if utils.is_solution(original):
            answer = executed.get(grade_id)
            answer_text = answer.source if answer and answer.source != stubs[grade_id] else ""
        if not _has_points(original):
            continue
        max_points = float(original.metadata.nbgrader.points)
        if is_check_cell(original):
            earned, note = _grade_check(executed[grade_id], answer, max_points)
            marks.append(Mark(grade_id, earned, max_points, note, answer_text))
        elif not utils.is_solution(original):
            marks.append(Mark(grade_id, None, max_points, _MARKED_BY_HAND))
        elif answer_text:
            marks.append(Mark(grade_id, None, max_points, _MARKED_BY_HAND, answer_text))
        else:
            marks.append(Mark(grade_id, 0, max_points, NOT_ANSWERED))
    return marks


def _grade_check(
    check: NotebookNode, answer: NotebookNode | None, max_points: float
) -> tuple[float, str]:
    """Return the points of an executed check, and the feedback for the student."""
    if not check.execution_count:
        return 0, "Python stopped before this check. Restart the kernel, and run all cells."
    error = _find_output(check, "error")
    if error is None:
        earned = _read_credit(check, max_points)
        if earned == max_points:
            return earned, "Correct."
        return earned, "Partly correct." if earned else "The result is wrong."
    if answer is not None and error.ename != "AssertionError":
        # The check meets a syntax error in the answer as a NameError, which would mislead.
        error = _find_output(answer, "error") or error
    notes = {
        "AssertionError": error.evalue or "The result is wrong.",
        "NotImplementedError": "Not answered: your code still raises NotImplementedError.",
        "KeyboardInterrupt": f"Your code was stopped after {CELL_TIMEOUT} s.",
    }
    return 0, truncate_message(notes.get(error.ename, f"{error.ename}: {error.evalue}"))


def _read_credit(check: NotebookNode, max_points: float) -> float:
    """Return the points of a check that raised no error.

    As in nbgrader, a number at its end is partial credit. It is clipped to the points on offer.
    """
    output = _find_output(check, "execute_result")
    text = output.data["text/plain"] if output else "True"  # the value of `run_check`
    if text in ("True", "False"):
        return max_points if text == "True" else 0
    try:
        credit = float(text)
    except ValueError:  # the student's code has changed how IPython formats a float
        return 0
    return min(credit, max_points) if credit > 0 else 0  # NaN earns nothing


def _find_output(cell: NotebookNode, output_type: str) -> NotebookNode | None:
    outputs = cell.get("outputs", [])
    return next((output for output in outputs if output.output_type == output_type), None)
