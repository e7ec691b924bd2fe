"""Render an executed notebook as one HTML page that opens offline."""

import copy
import os
import re
import sys
import sysconfig
import threading
from collections.abc import Collection, Mapping
from functools import cache
from html import escape
from importlib.metadata import distribution
from pathlib import Path
from typing import Any

import yaml
from nbformat import NotebookNode, v4

from toolkit.errors import truncate_message
from toolkit.studies.storage import EXECUTION_SETTINGS

_MATHJAX_SETTINGS = """window.MathJax = {
  tex: {inlineMath: [["$", "$"], ["\\\\(", "\\\\)"]], processEscapes: true},
  options: {enableMenu: false, ignoreHtmlClass: "nfim-text"},
};"""
_GRID_SETTINGS = ("case", "zip_loads", "events", "engine", "step")
_PROGRESS_LINE = re.compile(r"\r[^\r\n]*\n?")
_PLOT_JSON_LINE = re.compile(r"^ *(?:var|const|let) docs_json = .*$", re.MULTILINE)
_CELL_FILE_DIRECTORY = re.compile(r"\S*[\\/]ipykernel_\d+[\\/]")
_EXPORTER_LOCK = threading.Lock()  # an exporter holds the state of the page that it is rendering


@cache
def _get_exporter() -> Any:
    from nbconvert import HTMLExporter

    exporter = HTMLExporter(template_file=str(Path(__file__).with_name("report.html.j2")))
    exporter.from_notebook_node(v4.new_notebook(cells=[v4.new_code_cell("1")]))  # compiles it
    return exporter


def preload_renderer() -> None:
    """Load the exporter in a thread, while the notebook runs in the kernel's process."""

    def load_exporter() -> None:
        with _EXPORTER_LOCK:
            _get_exporter()

    threading.Thread(target=load_exporter).start()


def has_tag(cell: NotebookNode, tag: str) -> bool:
    """Return whether `cell` has the given `tag`."""
    return tag in cell.metadata.get("tags", ())


def render_report(
    notebook: NotebookNode, title: str, settings: Mapping[str, Any] | None = None
) -> str:
    """Return the page, with MathJax embedded.

    A study, which has cells with the tag ``findings``, opens with those and with its `settings`,
    and its code is folded. Any other notebook, such as a lesson, keeps its order and its code.
    """
    notebook = copy.deepcopy(notebook)
    notebook.metadata.pop("widgets", None)
    notebook.metadata["title"] = title
    if any(has_tag(cell, "findings") for cell in notebook.cells):
        _reorder_study(notebook, settings or {})
    with _EXPORTER_LOCK:
        page = _get_exporter().from_notebook_node(notebook)[0]
    package = distribution("django-static-mathjax")
    script = Path(str(package.locate_file("mathjax/static/mathjax/es5/tex-svg-full.js")))
    mathjax = f"<script>{_MATHJAX_SETTINGS}</script><script>{script.read_text('utf-8')}</script>"
    return page.replace('<script id="mathjax"></script>', mathjax, 1)


def _reorder_study(notebook: NotebookNode, settings: Mapping[str, Any]) -> None:
    """Order the cells as the title, the findings, the settings, and then the study itself."""
    findings = [cell for cell in notebook.cells if has_tag(cell, "findings")]
    body = [cell for cell in notebook.cells if not has_tag(cell, "findings")]
    if not any(cell.get("outputs") for cell in body if has_tag(cell, "comparison")):
        body = [cell for cell in body if not has_tag(cell, "comparison")]
    title = []
    if body and body[0].cell_type == "markdown" and body[0].source.startswith("# "):
        heading, _, introduction = body[0].source.partition("\n")
        title = [v4.new_markdown_cell(heading)]
        body[0].source = f"## The study\n{introduction}"
    overrides = notebook.metadata.get("papermill", {}).get("parameters", {})
    table = []
    if settings or overrides:
        html = _render_settings(settings or overrides, overrides)
        output = v4.new_output("display_data", {"text/html": html})
        table = [v4.new_markdown_cell("## Settings"), v4.new_code_cell(outputs=[output])]
    notebook.cells = [*title, *findings, *table, *body]
    notebook.metadata["fold_code"] = True
    notebook.nbformat_minor = max(notebook.nbformat_minor, 5)  # the new cells have ids
    for cell in notebook.cells:
        cell.setdefault("id", v4.new_raw_cell().id)


def _render_settings(settings: Mapping[str, Any], overridden_names: Collection[str]) -> str:
    """Return the settings that affect the results as HTML, with `overridden_names` in bold."""
    hidden_names = set(EXECUTION_SETTINGS)
    if settings.get("model") or settings.get("simulator"):
        hidden_names |= set(_GRID_SETTINGS).difference(overridden_names)
    rows = []
    for name, value in settings.items():
        if name in hidden_names or (name not in overridden_names and value in (None, {}, [])):
            continue
        # Inside a list, YAML writes any value on one line, without a document end marker.
        text = yaml.safe_dump([value], default_flow_style=True, allow_unicode=True, sort_keys=False)
        text = truncate_message(value if isinstance(value, str) else " ".join(text.split())[1:-1])
        attribute = ' class="overridden"' if name in overridden_names else ""
        rows.append(f"<div{attribute}><dt>{escape(name)}</dt><dd>{escape(text)}</dd></div>")
    note = "<p>Those in bold were set for this run.</p>" * bool({*overridden_names} - hidden_names)
    return f'<div class="nfim-text"><dl class="nfim-settings">{"".join(rows)}</dl>{note}</div>'


def clean_outputs(notebook: NotebookNode, directories: Collection[Path] = ()) -> None:
    """Prepare an executed notebook for storing and sharing.

    Cells are numbered from 1, and empty outputs and progress bars are removed. Text in plots is
    escaped. Paths in printed text lose the prefixes `directories`, and those of this machine.
    """
    for key in ("input_path", "output_path"):
        notebook.metadata.get("papermill", {}).pop(key, None)
    prefixes = _list_path_prefixes(directories)
    executed_cells = [cell for cell in notebook.cells if cell.get("execution_count")]
    for number, cell in enumerate(executed_cells, 1):
        cell.execution_count = number
        for output in cell.outputs:
            if "execution_count" in output:
                output.execution_count = number
            _clean_output(output, prefixes)
        cell.outputs = [output for output in cell.outputs if not _is_empty(output)]


def _clean_output(output: NotebookNode, prefixes: list[str]) -> None:
    data = output.get("data", {})
    if output.get("name") == "stderr":
        output.text = _PROGRESS_LINE.sub("", output.text)
    for container, key in ((output, "text"), (output, "evalue"), (data, "text/plain")):
        if key in container:
            container[key] = _strip_path_prefixes(container[key], prefixes)
    if "traceback" in output:
        output.traceback = [_strip_path_prefixes(line, prefixes) for line in output.traceback]
    if "text/html" in data:
        # Bokeh's JSON is inside a script element, which "</script>" in a label would close.
        data["text/html"] = _PLOT_JSON_LINE.sub(
            lambda match: match[0].replace("<", r"\u003c"), data["text/html"]
        )


def _is_empty(output: NotebookNode) -> bool:
    return output.get("data") == {} or (output.get("name") == "stderr" and not output.text.strip())


def _list_path_prefixes(directories: Collection[Path]) -> list[str]:
    """Return the directories to remove from printed paths, with the longest first."""
    installation = Path(__file__).parents[2], Path(sysconfig.get_path("purelib")), Path(sys.prefix)
    paths = {*directories, *installation, Path(sys.base_prefix), Path.cwd(), Path.home()}
    variants = {variant for path in paths for variant in (path.absolute(), path.resolve())}
    prefixes = (f"{path}{os.sep}" for path in variants if path.parent != path)
    return sorted(prefixes, key=len, reverse=True)


def _strip_path_prefixes(text: str, prefixes: list[str]) -> str:
    if "ipykernel_" in text:  # a warning names the temporary file of its cell
        text = _CELL_FILE_DIRECTORY.sub("", text)
    # Only at the start of a path, which may follow a colour code in a traceback.
    start = r"(?:(?<![\w.~/\\-])|(?<=\dm))"
    return re.sub(f"{start}(?:{'|'.join(map(re.escape, prefixes))})", "", text)
