"""A student's copy of a notebook: their own seed, and no solutions or hidden tests."""

import copy
import logging
import re
from collections.abc import Collection
from pathlib import Path
from urllib.parse import unquote

from nbformat import NotebookNode, ValidationError
from nbgrader import preprocessors, utils

from toolkit.errors import ErrorCode, InputError
from toolkit.studies.runner import read_notebook

_RELEASE_STEPS = (  # what `nbgrader generate_assignment` does, without its database
    preprocessors.LockCells,
    preprocessors.ClearSolutions,
    preprocessors.ClearOutput,
    preprocessors.ClearHiddenTests,
    preprocessors.ClearMarkScheme,
    preprocessors.ComputeChecksums,
    preprocessors.CheckCellMetadata,
)
_FILE_LINK = re.compile(r"!?\[([^\[\]]*)\]\(([^():#\s]+\.[A-Za-z]\w*)(?:#[^()]*)?\)")
_AUTOTEST_DIRECTIVE = re.compile(r"(?m)^\s*###\s*(HASHED\s+)?AUTOTEST\b")
_STATEMENT = re.compile(r"(?m)^\s*[^#\s]")
_SILENT_LOGGER = logging.Logger("nbgrader", logging.CRITICAL)  # its errors are raised as well


def is_parameters_cell(cell: NotebookNode) -> bool:
    """Return whether `cell` is the one that papermill takes a notebook's parameters from."""
    return "parameters" in cell.metadata.get("tags", [])


def is_folded_answer(cell: NotebookNode) -> bool:
    """Return whether `cell` answers a question that carries no marks."""
    return "answer" in cell.metadata.get("tags", []) and not utils.is_solution(cell)


def is_check_cell(cell: NotebookNode) -> bool:
    """Return whether `cell` is code that grades an answer."""
    return cell.cell_type == "code" and utils.is_grade(cell) and not utils.is_solution(cell)


def read_teacher_notebook(path: Path, seed: int) -> NotebookNode:
    """Return the notebook at `path`, with its solutions, for the student with `seed`."""
    notebook = read_notebook(path)
    for cell in filter(is_parameters_cell, notebook.cells):
        for name, value in {"seed": seed, "demonstration": False}.items():
            cell.source = re.sub(rf"(?m)^{name} *=.*$", f"{name} = {value}", cell.source)
    for cell in filter(is_check_cell, notebook.cells):
        _require_statements(cell, path)
    return notebook


def _require_statements(check: NotebookNode, path: Path) -> None:
    """Raise for a check whose tests are comments to Python, and so pass for every answer."""
    if _AUTOTEST_DIRECTIVE.search(check.source):
        problem = "has an AUTOTEST line, which nfim course does not expand"
    elif not _STATEMENT.search(check.source):
        problem = "has no statement"
    else:
        return
    raise InputError(
        f"{path}: the check {check.metadata.nbgrader.get('grade_id')!r} {problem}, so a wrong "
        "answer would pass. Write its tests as assert statements.",
        ErrorCode.UNSUPPORTED,
    )


def remove_links(notebook: NotebookNode, available_files: Collection[str]) -> None:
    """Turn each link to a file into plain text, unless the file is among `available_files`."""

    def replace_link(link: re.Match[str]) -> str:
        return link[0] if Path(unquote(link[2])).as_posix() in available_files else link[1]

    for cell in notebook.cells:
        if cell.cell_type == "markdown":
            cell.source = _FILE_LINK.sub(replace_link, cell.source)


def build_handout(
    source: NotebookNode, path: Path, available_files: Collection[str], keep_answers: bool
) -> NotebookNode:
    """Return the teacher's notebook `source`, read from `path`, as a student gets it.

    `keep_answers` keeps the folded answers to the questions that carry no marks.
    """
    notebook = copy.deepcopy(source)
    if not keep_answers:
        notebook.cells = [cell for cell in notebook.cells if not is_folded_answer(cell)]
    notebook.metadata.pop("widgets", None)  # the state of widgets that the teacher has run
    remove_links(notebook, available_files)
    for cell in notebook.cells:
        if is_parameters_cell(cell):
            cell.metadata.update(editable=False, deletable=False)
        if utils.is_solution(cell):  # unfold it: the student must see the stub
            cell.metadata.pop("jupyter", None)
            cell.metadata["tags"] = [t for t in cell.metadata.get("tags", []) if t != "answer"]
    try:
        for step in _RELEASE_STEPS:
            notebook, _ = step(log=_SILENT_LOGGER).preprocess(notebook, {})
    except (RuntimeError, ValueError, ValidationError) as error:
        raise InputError(
            f"{path} breaks nbgrader's conventions: {error}", ErrorCode.MALFORMED_FILE
        ) from None
    return notebook
