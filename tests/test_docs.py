"""The examples of the README and of the manual run, and their links lead somewhere.

To test one page: ``pytest tests/test_docs.py -k sweeps``.
"""

import multiprocessing
import os
import re
import runpy
import sys
from pathlib import Path

import pytest

import toolkit as tk
from docs._site import executed, reference
from toolkit import cli

ROOT = Path(__file__).parents[1]
MANUAL = [page for page in executed.list_files(ROOT / "docs") if page.suffix == ".md"]
PAGES = {page.relative_to(ROOT).as_posix(): page for page in [ROOT / "README.md", *MANUAL]}
COPIED = [ROOT / part for part in ("docs", "notebooks", "params")]  # by nfim init
PRELOADED = [__name__, "toolkit.grid.model", "toolkit.estimation.fit", "toolkit.studies.study"]


def extract_examples(page):
    return re.findall(r"^```python\n(.*?)^```", PAGES[page].read_text("utf-8"), re.M | re.S)


def extract_prose(file):
    return re.sub(r"^```.*?^```", "", file.read_text("utf-8"), flags=re.M | re.S)


def extract_anchors(file):
    headings = re.findall(r"^#+ (.*)", extract_prose(file), re.M)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def extract_links(page):
    """Return the file and the anchor of each relative link."""
    text = re.sub(r"\$\$.*?\$\$|`[^`\n]*`|\$[^$\n]*\$", "x", extract_prose(PAGES[page]), flags=re.S)
    matches = re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", text)
    return [((PAGES[page].parent / (file or PAGES[page])).resolve(), a) for file, a in matches]


def run_script(directory):
    os.chdir(directory)
    sys.path.insert(0, str(directory))
    with Path("example.log").open("w", encoding="utf-8") as log:
        os.dup2(log.fileno(), 1)
        os.dup2(log.fileno(), 2)
    for stream in (sys.stdout, sys.stderr):
        stream.reconfigure(encoding="utf-8")
    runpy.run_path(str(directory / "example.py"), run_name="__main__")


@pytest.fixture(scope="module")
def processes():
    """Each page gets its own process. Where it can be forked, the imports are paid for once."""
    if "forkserver" not in multiprocessing.get_all_start_methods():
        return multiprocessing.get_context("spawn")
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(PRELOADED)
    return context


@pytest.mark.slow
@pytest.mark.parametrize("page", [page for page in PAGES if extract_examples(page)])
def test_examples_run(page, tmp_path, processes):
    (tmp_path / "example.py").write_text("\n".join(extract_examples(page)), encoding="utf-8")
    process = processes.Process(target=run_script, args=(tmp_path,))
    process.start()
    process.join()
    log = (tmp_path / "example.log").read_text("utf-8", errors="replace")
    print(log)  # pytest -s shows what the page prints
    assert process.exitcode == 0, log[-3000:]


@pytest.mark.slow
def test_the_command_of_the_first_tutorial_runs_on_its_files(tmp_path, monkeypatch):
    page = "docs/tutorials/first-study.md"
    (settings,) = re.findall(r"^```yaml\n(.*?)^```", PAGES[page].read_text("utf-8"), re.M | re.S)
    (tmp_path / "frequency.py").write_text(extract_examples(page)[0], encoding="utf-8")
    (tmp_path / "frequency.yaml").write_text(settings, encoding="utf-8")
    (command,) = re.findall(r"^nfim (.*)", PAGES[page].read_text("utf-8"), re.M)
    monkeypatch.chdir(tmp_path)
    assert cli.main([*command.split(), "-p", "workers", "1"]) == 0
    results = tk.read_results("results/multi_parameter_study")
    assert results["chosen"] == "f"
    report = Path("results/multi_parameter_study/notebook.ipynb").read_text("utf-8")
    (flagged,) = set(re.findall(r"✘</b> ([^<]*)", report))  # the one that the tutorial explains
    assert "nFIM power" in flagged
    assert results["mean"].sel(candidate="f").values == pytest.approx([4, 0.05, 6], rel=0.002)


@pytest.mark.parametrize("page", PAGES)
def test_links_lead_somewhere(page):
    assert [str(file) for file, _ in extract_links(page) if not file.exists()] == []
    assert [
        (file.name, a) for file, a in extract_links(page) if a and a not in extract_anchors(file)
    ] == []


@pytest.mark.parametrize("page", [page for page in PAGES if page != "README.md"])
def test_links_stay_within_what_nfim_init_copies(page):
    assert [
        file for file, _ in extract_links(page) if not any(map(file.is_relative_to, COPIED))
    ] == []


def test_the_first_page_links_every_page():
    linked = {file for file, _ in extract_links("docs/index.md")} | {PAGES["docs/index.md"]}
    assert [page.name for page in MANUAL if page not in linked] == []


def test_the_pages_that_messages_and_comments_name_exist():
    directories = ("toolkit", "notebooks", "params", "tests")
    files = [file for directory in directories for file in executed.list_files(ROOT / directory)]
    named = {
        (file.relative_to(ROOT).as_posix(), page)
        for file in files
        if file.suffix in (".py", ".ipynb", ".yaml", ".j2")
        for page in re.findall(r"\bdocs/[\w/-]+\.md", file.read_text("utf-8"))
    }
    assert sorted((file, page) for file, page in named if page not in PAGES) == []


def test_the_generated_pages_are_up_to_date():
    outdated = [
        path.name
        for path, text in reference.build_pages().items()
        if path.read_text("utf-8") != text
    ]
    assert outdated == [], "Run python -m docs._site.reference"
