"""Run a notebook through papermill, and publish its results, its report and its findings."""

import ast
import io
import logging
import os
import shutil
import sys
import tempfile
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TextIO

import nbformat
import papermill
from nbclient.exceptions import DeadKernelError
from nbformat import NotebookNode
from nbformat.sign import NotebookNotary
from tqdm import tqdm

from toolkit.errors import (
    ErrorCode,
    InputError,
    SimulationError,
    build_unknown_name_error,
    check_names,
)
from toolkit.files import check_writable, explain_write_errors, write_atomically
from toolkit.progress import PROGRESS_FILE_VARIABLE, ProgressState, read_progress, show_progress
from toolkit.studies import paths
from toolkit.studies.findings import collect_findings, write_findings
from toolkit.studies.input_tracking import INPUT_LOG_VARIABLE, read_input_checksums
from toolkit.studies.kernel import NotebookKernel
from toolkit.studies.parameters import INJECTED_CELL_HEADER, find_assigned_names, format_literal
from toolkit.studies.report import clean_outputs, has_tag, preload_renderer, render_report
from toolkit.studies.storage import (
    NOTEBOOK_FILE,
    RESULTS_FILE,
    announce_archive,
    open_stage,
    publish,
    read_stored_settings,
)

_INJECTED_TAG = "injected-parameters"
_INPUT_DIRECTORY_KEY = "nfim_input_directory"  # in an executed notebook's metadata


@dataclass(frozen=True)
class NotebookJob:
    """One run of the notebook at `path`, whose files are published in `target`.

    Relative paths in `settings` start at `input_directory`. If that is None, they start at the
    working directory, or for an executed notebook where they started before. A sweep's
    `provenance` is stored in the manifest, with a checksum of each file that the run read.
    """

    path: Path
    settings: Mapping[str, Any]
    input_directory: Path | None
    target: Path
    quiet: bool = False
    provenance: Mapping[str, Any] | None = None


def find_notebook(name: str) -> Path:
    """Return the notebook at the path `name`, or else of that name in ./notebooks or bundled."""
    if Path(name).is_file():
        return Path(name)
    notebooks = {
        key: path
        for directory in (paths.get_bundled_directory("notebooks"), Path("notebooks"))
        for path in sorted([*directory.glob("*.ipynb"), *directory.glob("lessons/*.ipynb")])
        for key in (path.stem, path.relative_to(directory).with_suffix("").as_posix())
    }
    if name.removesuffix(".ipynb") not in notebooks:
        raise build_unknown_name_error("notebook", name, notebooks)
    return notebooks[name.removesuffix(".ipynb")]


def read_notebook(path: Path) -> NotebookNode:
    """Return the notebook in the file `path`."""
    try:
        return nbformat.reads(path.read_text(encoding="utf-8"), 4)
    except ValueError, AttributeError, nbformat.ValidationError:
        raise InputError(
            f"{path} is not a notebook. A params file goes after -f.", ErrorCode.MALFORMED_FILE
        ) from None


def get_failed_notebook_path(target: Path) -> Path:
    """Return where a run into the directory `target` leaves its notebook if a cell fails."""
    return target.with_name(f"{target.name}.failed.ipynb")


def check_declared_names(notebook: NotebookNode, path: Path, names: Iterable[str]) -> list[str]:
    """Return the names in the cells tagged ``parameters``, which must include all of `names`."""
    sources = [cell.source for cell in notebook.cells if has_tag(cell, "parameters")]
    try:
        declared_names = find_assigned_names("\n".join(sources))
    except SyntaxError as error:
        raise InputError(
            f"{path}, line {error.lineno} of its parameters: {error.msg}.", ErrorCode.MALFORMED_FILE
        ) from None
    check_names("setting", names, [*declared_names, "format"])
    return declared_names


def inject_settings(notebook: NotebookNode, settings: Mapping[str, Any]) -> None:
    """Add a cell after each parameters cell that overrides its names with `settings`.

    The overrides that an executed notebook already has stay, unless `settings` replaces them.
    papermill would drop those, and would override only the first parameters cell.
    """
    assignments: dict[str, str] = {}
    for cell in notebook.cells:
        if has_tag(cell, _INJECTED_TAG):
            for statement in map(ast.unparse, ast.parse(cell.source).body):
                assignments |= dict.fromkeys(find_assigned_names(statement), statement)
    assignments |= {name: f"{name} = {format_literal(value)}" for name, value in settings.items()}
    cells = []
    for cell in notebook.cells:
        if not has_tag(cell, _INJECTED_TAG):
            cells.append(cell)
        if has_tag(cell, "parameters"):
            names = {*find_assigned_names(cell.source), "format"}
            if lines := [f"{line}\n" for name, line in assignments.items() if name in names]:
                source = INJECTED_CELL_HEADER + "".join(lines)
                cells.append(nbformat.v4.new_code_cell(source, metadata={"tags": [_INJECTED_TAG]}))
    notebook.cells = cells
    metadata = notebook.metadata.setdefault("papermill", {})
    metadata["parameters"] = {**metadata.get("parameters", {}), **settings}


def run_notebook(job: NotebookJob, kernel: NotebookKernel) -> None:
    """Run `job` in `kernel`, and publish its files.

    A failure before the notebook has saved ``results.nc`` publishes nothing. After that, the
    files written so far are published, and the failure is raised as a `SimulationError`.
    """
    notebook = nbformat.v4.upgrade(read_notebook(job.path))  # injected cells need cell ids
    declared_names = check_declared_names(notebook, job.path, job.settings)
    try:
        inject_settings(notebook, job.settings)
    except SyntaxError as error:
        raise InputError(
            f"{job.path}, line {error.lineno} of its injected parameters: {error.msg}.",
            ErrorCode.MALFORMED_FILE,
        ) from None
    input_directory = _record_input_directory(notebook, job.input_directory)
    check_writable(job.target)
    checkpoint_directory = job.target.parent / ".checkpoints" / job.target.name
    with (
        open_stage(job.target) as stage,
        tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as temporary_name,
    ):
        work_directory = Path(temporary_name)
        locations = {
            paths.INPUT_DIRECTORY_VARIABLE: input_directory,
            paths.STAGE_DIRECTORY_VARIABLE: stage,
            paths.CHECKPOINT_DIRECTORY_VARIABLE: checkpoint_directory,
            PROGRESS_FILE_VARIABLE: work_directory / "progress",
        }
        if job.provenance:
            locations[INPUT_LOG_VARIABLE] = work_directory / "inputs"
        preload_renderer()
        provenance = None
        try:
            executed = _execute(job, notebook, kernel, locations, declared_names, work_directory)
            _write_report(executed, job.path.stem, stage, kernel)
        except BaseException as error:
            if not (stage / RESULTS_FILE).is_file():
                raise
            _publish_job(job, stage, None)
            if not isinstance(error, Exception):  # an interrupt
                raise
            raise _explain_late_failure(error, job.target) from None
        if job.provenance:
            inputs = read_input_checksums(locations[INPUT_LOG_VARIABLE], input_directory)
            provenance = {**job.provenance, "inputs": inputs}
        _publish_job(job, stage, provenance)
    shutil.rmtree(checkpoint_directory, ignore_errors=True)
    with suppress(OSError):  # another notebook has checkpoints
        checkpoint_directory.parent.rmdir()


def _record_input_directory(notebook: NotebookNode, directory: Path | None) -> Path:
    """Return the run's input directory, and store it in `notebook` for a rerun of that."""
    if directory is None:
        return Path(notebook.metadata.get(_INPUT_DIRECTORY_KEY, "."))
    notebook.metadata.pop(_INPUT_DIRECTORY_KEY, None)
    if directory != paths.get_bundled_directory("params"):
        with suppress(ValueError):  # it is on another drive
            notebook.metadata[_INPUT_DIRECTORY_KEY] = Path(os.path.relpath(directory)).as_posix()
    return directory


def _publish_job(job: NotebookJob, stage: Path, provenance: Mapping[str, Any] | None) -> None:
    archive = publish(stage, job.target, provenance)
    if not job.quiet:
        announce_archive(archive)


def _explain_late_failure(error: Exception, target: Path) -> SimulationError:
    """Return the error for a failure after ``results.nc`` was saved."""
    if isinstance(error, InputError | SimulationError):
        reason, code = str(error), error.code
    else:
        reason, code = getattr(error, "strerror", None) or repr(error), ErrorCode.RUN_FAILED
    message = f"{reason}\nThe results had been saved before that: see {target / RESULTS_FILE}."
    return SimulationError(message, code)


def _write_report(notebook: NotebookNode, title: str, stage: Path, kernel: NotebookKernel) -> None:
    """Write the executed notebook, its findings and its page to `stage`."""
    if findings := collect_findings(notebook):
        write_findings(stage, findings)
    with suppress(Exception):  # JupyterLab shows plots only in a notebook that it trusts
        NotebookNotary().sign(notebook)
    write_atomically(stage / NOTEBOOK_FILE, nbformat.writes(notebook))
    page = render_report(notebook, title, read_stored_settings(stage))
    kernel.wait_for_exit()
    has_own_report = (stage / "report.html").exists()
    write_atomically(stage / ("notebook.html" if has_own_report else "report.html"), page)


class _TerminalWriter(io.TextIOBase):
    """Forwards a notebook's output to `stream` at once, without overwriting the progress line."""

    def __init__(self, stream: TextIO) -> None:
        self._stream, self._is_mid_line = stream, False

    def write(self, text: str) -> int:
        if not self._is_mid_line and sys.stderr.isatty():
            blank_line = " " * (shutil.get_terminal_size().columns - 1)
            print(f"\r{blank_line}\r", end="", file=sys.stderr, flush=True)
        if text.endswith("\n") and not self._is_mid_line:
            tqdm.write(text, self._stream, end="")  # redraws the progress line below the text
        else:  # a bar that a cell draws replaces the progress line
            self._stream.write(text)
        self._stream.flush()
        self._is_mid_line = not text.endswith(("\n", "\r"))
        return len(text)


def _execute(
    job: NotebookJob,
    notebook: NotebookNode,
    kernel: NotebookKernel,
    locations: Mapping[str, Path],
    declared_names: list[str],
    work_directory: Path,
) -> NotebookNode:
    """Return `notebook` with its outputs. `locations` become environment variables."""
    logging.getLogger("papermill").setLevel(logging.CRITICAL)  # errors are reported once, below
    draft = write_atomically(work_directory / NOTEBOOK_FILE, nbformat.writes(notebook))
    escaped_draft = str(draft).replace("{", "{{").replace("}", "}}")  # papermill formats its paths
    environment = {name: str(path.resolve()) for name, path in locations.items()}
    failed_path = get_failed_notebook_path(job.target)
    started_cells: list[int] = []

    def get_progress() -> ProgressState:
        count, total = len(started_cells), max(len(notebook.cells), 1)
        by_cells = f"{job.path.stem}: cell {count}/{total}", count / total
        return read_progress(locations[PROGRESS_FILE_VARIABLE]) or by_cells

    try:
        with (
            show_progress(get_progress, enabled=not job.quiet and sys.stderr.isatty()),
            kernel.acquire(environment, declared_names) as manager,
            explain_write_errors(draft),
        ):
            executed = papermill.execute_notebook(
                escaped_draft,
                escaped_draft,
                kernel_name="python3",
                language="python",
                km=manager,
                request_save_on_cell_execute=False,
                autosave_cell_every=0,
                progress_bar=False,
                on_cell_start=lambda cell, cell_index: started_cells.append(cell_index),
                stderr_file=None if job.quiet else _TerminalWriter(sys.stderr),
                stdout_file=None if job.quiet else _TerminalWriter(sys.stdout),
            )
    except KeyboardInterrupt:
        logging.getLogger("asyncio").setLevel(logging.CRITICAL)  # it would log the cancelled cell
        raise
    except DeadKernelError:
        raise SimulationError(
            f"Python died while running {job.path.name}, perhaps for lack of memory. "
            "Run it again: a study resumes from its checkpoint."
        ) from None
    except papermill.PapermillExecutionError as error:
        if error.ename == "InputError":
            raise InputError(error.evalue, kernel.read_error_code()) from None
        if error.ename in ("SimulationError", "OSError"):
            raise SimulationError(error.evalue, kernel.read_error_code()) from None
        failed_notebook = read_notebook(draft)
        clean_outputs(failed_notebook, locations.values())
        write_atomically(failed_path, nbformat.writes(failed_notebook))
        raise SimulationError(
            f"{job.path.name} failed in cell {error.exec_count} with {error.ename}: "
            f"{error.evalue}\nThe traceback is in {failed_path}."
        ) from None
    if any(cell.metadata.papermill.get("status") != "completed" for cell in executed.cells):
        raise SimulationError(f"{job.path.name} stopped before its last cell.", ErrorCode.CANCELLED)
    failed_path.unlink(missing_ok=True)
    clean_outputs(executed, locations.values())
    return executed
