"""Lays out what Sphinx reads: the pages, the executed notebooks, the API and the navigation.

In the repository the notebooks lie beside the manual, and on the site within it. So each relative
link is followed to its file, and written again for the site.
"""

import hashlib
import inspect
import posixpath
import re
import shlex
from collections.abc import Iterable, Iterator
from pathlib import Path

import nbformat

from docs._site import api, executed, reference
from docs._site.executed import ROOT

SECTIONS = {
    "Tutorials": "tutorials/",
    "Guides": "guides/",
    "Explanation": "explanation/",
    "Lessons": "notebooks/lessons/",
    "Notebooks": "notebooks/",
    "Reference": "reference/",
    "Validation": "validation/",
    "Project": "",
}
"""The parts of the navigation, and their directories. Pages come in the order of the last link to
each from the manual's index, or from the notebooks' first page."""

FIRST_NOTEBOOK = "notebooks/start_here.ipynb"
FOLDED = {
    "answer": ("hide-cell", "the answer"),
    "sealed": ("hide-cell", "the sealed cell"),
    "parameters": ("hide-input", "the default settings"),
    "injected-parameters": ("hide-input", "the settings of this run"),
}
LINK = re.compile(r"(?<=\]\()(?!\w+:)[^)#\s]+(?=[)#])")
SOLUTION_MARK = re.compile(r"^.*(BEGIN|END) (SOLUTION|HIDDEN TESTS).*\n?", re.M)
MAX_INLINE_SCRIPT_LENGTH = 100_000  # characters. Bokeh is 3 million, and the same in every notebook


def get_site_path(path: Path) -> str:
    """Return where a file of the repository lies on the site."""
    return path.resolve().relative_to(ROOT.resolve()).as_posix().removeprefix("docs/")


def rewrite_links(text: str, file: Path) -> str:
    """Return the Markdown `text` of `file`, with links that hold on the site."""

    def rewrite_link(link: re.Match[str]) -> str:
        if not (target := file.parent / link[0]).exists():
            return link[0]  # Sphinx reports it, unless it is code that looks like a link
        return posixpath.relpath(
            get_site_path(target), posixpath.dirname(get_site_path(file)) or "."
        )

    return LINK.sub(rewrite_link, text)


def _format_toctree(entries: Iterable[str], caption: str = "") -> str:
    options = ":hidden:\n" + (f":caption: {caption}\n" if caption else "")
    return "\n\n```{toctree}\n" + options + "\n" + "\n".join(entries) + "\n```\n"


def build_navigation(pages: Iterable[str]) -> str:
    """Return the directives that put each of `pages` in its section."""
    links = [
        get_site_path(file.parent / link)
        for file in (ROOT / "docs" / "index.md", ROOT / FIRST_NOTEBOOK)
        for link in LINK.findall(file.read_text("utf-8"))
    ]
    order = {page: number for number, page in enumerate(links)}
    remaining = sorted(pages, key=lambda page: (order.get(page, len(links)), page))
    trees = []
    for caption, directory in SECTIONS.items():
        if section_pages := [page for page in remaining if page.startswith(directory)]:
            trees.append(_format_toctree(section_pages, caption))
        remaining = [page for page in remaining if page not in section_pages]
    return "".join(trees)


def _iter_directives(name: str) -> Iterator[str]:
    item = api.get_public_objects()[name]
    if not inspect.isclass(item):
        yield f".. autofunction:: {name.rpartition('.')[2]}"
        return
    kind = "autoexception" if issubclass(item, Exception) else "autoclass"
    short = "(**settings)" if hasattr(item, "model_fields") else ""
    yield f".. {kind}:: {name.rpartition('.')[2]}{short}"
    if name in reference.SETTINGS:
        yield f"   The settings are listed under :ref:`{name} <reference/settings:{name}>`."
    for key, member in api.get_members(name).items():
        yield f"   .. {'autoproperty' if api.is_attribute(member) else 'automethod'}:: {key}"


def build_api_group_page(group: api.Group) -> str:
    """Return the page that describes each name of `group` in full."""
    parts = [f"{group.title}\n{'=' * len(group.title)}", group.description.replace("`", "``")]
    for name in api.list_names(group):
        parts += [
            f".. currentmodule:: {f'toolkit.{name}'.rpartition('.')[0]}",
            *_iter_directives(name),
        ]
    return "\n\n".join(parts) + "\n"


def _fold(cell: nbformat.NotebookNode) -> None:
    tags = cell.metadata.setdefault("tags", [])
    for tag, (hide_tag, label) in FOLDED.items():
        if tag in tags or (tag == "answer" and SOLUTION_MARK.search(cell.source)):
            tags.append(hide_tag)
            cell.metadata.mystnb = {
                "code_prompt_show": f"Show {label}",
                "code_prompt_hide": f"Hide {label}",
            }
            return


def _build_origin_cell(name: str, was_run: bool) -> nbformat.NotebookNode:
    """Return the cell that says how the page was made, and offers the notebook."""
    command = shlex.join(
        ["nfim", "run", Path(name).stem, *executed.SMALL_RUN_ARGUMENTS.get(name, [])]
    )
    size = ", a small run" if name in executed.SMALL_RUN_ARGUMENTS else ""
    outputs = f"The outputs are those of `{command}`{size}." if was_run else "It was not run."
    original = f"{{download}}`{Path(name).name} </_originals/{name}>`"
    text = f"This page is the notebook {original}. {outputs}"
    return nbformat.v4.new_markdown_cell(f"```{{container}} origin\n{text}\n```", id="origin")


def iter_notebook_files(name: str) -> Iterator[tuple[str, bytes]]:
    """Yield a notebook's page, the long scripts that it loads, and the notebook to download."""
    original, was_run = executed.NOTEBOOK_DIRECTORY / name, executed.get_cache_path(name).exists()
    notebook = nbformat.read(executed.get_cache_path(name) if was_run else original, 4)
    notebook.metadata.pop("widgets", None)
    for cell in notebook.cells:
        if cell.cell_type == "code":
            _fold(cell)
        else:
            cell.source = rewrite_links(cell.source, original)
        cell.source = SOLUTION_MARK.sub("", cell.source)
        for output in cell.get("outputs", []):
            for kind in [k for k in output.get("data", {}) if k.startswith("application/vnd.")]:
                del output.data[kind]  # for JupyterLab. Each plot and widget also comes as HTML
            script = output.get("data", {}).get("application/javascript", "").encode()
            if len(script) > MAX_INLINE_SCRIPT_LENGTH:
                file = f"_static/{hashlib.sha256(script).hexdigest()[:16]}.js"
                up = "../" * (name.count("/") + 1)
                output.data = {"text/html": f'<script src="{up}{file}"></script>'}
                yield file, script
    notebook.cells.insert(
        1, _build_origin_cell(name, was_run)
    )  # after the title and the introduction
    notebook.nbformat_minor = 5
    yield f"notebooks/{name}", nbformat.writes(notebook).encode()
    yield f"_originals/{name}", original.read_bytes()


def collect_sources() -> dict[str, bytes]:
    """Return every file that Sphinx is to read, by its path."""
    files, texts = {}, {}
    for directory in ("docs", "notebooks", "params"):
        for path in executed.list_files(ROOT / directory):
            if path.suffix == ".md" and directory == "docs":
                texts[get_site_path(path)] = rewrite_links(path.read_text("utf-8"), path)
            elif path.suffix != ".ipynb":
                files[get_site_path(path)] = path.read_bytes()
    pages = [page for page in texts if page != "index.md"]
    for name in executed.list_notebooks():
        files |= iter_notebook_files(name)
        pages.append(f"notebooks/{name}")
    texts["index.md"] += build_navigation(pages)
    groups = {f"api/{group.page}.rst": build_api_group_page(group) for group in api.GROUPS}
    texts["reference/api.md"] = reference.build_api_page(linked=True) + _format_toctree(groups)
    texts |= {f"reference/{page}": text for page, text in groups.items()}
    return files | {page: text.encode() for page, text in texts.items()}
