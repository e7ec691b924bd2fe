"""A lesson as slides, in one HTML page that opens offline.

The cells' ``slideshow`` metadata are those of nbconvert, whose own slides need the network.
"""

import copy
from pathlib import Path

from nbclient import NotebookClient
from nbclient.exceptions import CellExecutionError
from nbformat import NotebookNode, v4
from nbgrader import utils

from toolkit.course.handouts import remove_links
from toolkit.errors import SimulationError
from toolkit.studies.kernel import NotebookKernel
from toolkit.studies.report import clean_outputs, render_report
from toolkit.studies.runner import read_notebook

_BOKEH_LOADER_MIME_TYPE = (
    "application/vnd.holoviews_load.v0+json"  # the output that loads Bokeh into the page
)


def build_slides(path: Path) -> str:
    """Run the teacher's notebook at `path`, and return its slides."""
    notebook = read_notebook(path)
    code_indices = [
        index
        for index, cell in enumerate(notebook.cells)
        if cell.cell_type == "code" and _get_slide_type(cell) != "skip"
    ]
    if code_indices:  # the exercises at the end need not run
        executed = v4.new_notebook()
        chdir_cell = v4.new_code_cell(f"__import__('os').chdir({str(path.parent.absolute())!r})")
        executed.cells = [chdir_cell, *notebook.cells[: code_indices[-1] + 1]]
        with NotebookKernel() as kernel, kernel.acquire({}) as manager:
            try:
                NotebookClient(executed, km=manager, record_timing=False).execute()
            except CellExecutionError as error:
                raise SimulationError(f"{path} failed with {error.ename}: {error.evalue}") from None
            finally:
                kernel.kill()
    return render_slides(notebook, path.stem)


def _get_slide_type(cell: NotebookNode) -> str:
    """Return how `cell` shows. A solution, a check or an answer never does."""
    slide_type = cell.metadata.get("slideshow", {}).get("slide_type", "-")
    hidden_tags = {"answer", "sealed"} & set(cell.metadata.get("tags", []))
    if slide_type == "notes" or hidden_tags or utils.is_solution(cell) or utils.is_grade(cell):
        return "skip"
    return slide_type


def render_slides(notebook: NotebookNode, title: str) -> str:
    """Return the slides of a `notebook` that has been run."""
    deck = copy.deepcopy(notebook)
    clean_outputs(deck)
    remove_links(deck, available_files=())
    cells: list[NotebookNode] = []
    for cell in deck.cells:
        slide_type = _get_slide_type(cell)
        if slide_type == "skip":
            if not any(
                _BOKEH_LOADER_MIME_TYPE in out.get("data", {}) for out in cell.get("outputs", [])
            ):
                continue
            cell.update(source="", outputs=[out for out in cell.outputs if "data" in out])
        slide_type = (
            slide_type if slide_type in ("slide", "subslide", "fragment", "skip") else "more"
        )
        cell.id, cell.metadata = (
            f"{slide_type}-{len(cells)}",
            NotebookNode(),
        )  # the page reads the id
        cells.append(cell)
    deck.cells = cells
    navigation = Path(__file__).with_name("slides.html").read_text("utf-8")
    page, end, rest = render_report(deck, title).rpartition("</body>")
    return page + navigation + end + rest
