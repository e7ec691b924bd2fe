"""Every notebook: indexed, clean, run once by the command, and its report read offline."""

import hashlib
import re

import nbformat
import numpy as np
import pandas as pd
import pytest

import toolkit as tk
from tests.calibration.test_shipped_examples import assert_example_recovers_truth
from tests.notebook_runs import run_notebook_once
from tests.views import browser
from tests.views.latex import compile_document
from toolkit import cli
from toolkit.studies.paths import get_bundled_directory

NOTEBOOK_DIRECTORY = get_bundled_directory("notebooks")
NAMES = sorted(
    path.relative_to(NOTEBOOK_DIRECTORY).as_posix()
    for path in NOTEBOOK_DIRECTORY.rglob("*.ipynb")
    if not any(
        part[0] == "." or part == "results" for part in path.relative_to(NOTEBOOK_DIRECTORY).parts
    )
)
RUN = [name for name in NAMES if not name.startswith("lessons/")]  # test_lessons.py runs those
NOT_STUDIES = ("calibrate_plant", "explorer", "start_here", "workbench")
PLOT = "application/vnd.holoviews_exec.v0+json"


def check_andes(directory):
    results = tk.read_results(directory)
    assert results["converged"]
    assert (abs(results["estimate"] - [80, 0.1]) < 4 * results["std"]).all()
    assert (results["std"] < 0.02 * results["estimate"]).all()


def check_sweep(directory):
    results = tk.read_results(directory).isel(sample_rate=0, parameter=0)
    for name in ("variance", "crlb"):  # 20 dB, on the same draws of the noise
        assert results[name][0] / results[name][1] == pytest.approx(100, rel=0.1)


def check_tutorial(directory):
    results = tk.read_results(directory).sel(alpha=slice(0.02))
    bias = (results["alpha"] / results["relative_std"] / 2) ** 2  # (F·Δ/2)² over F
    np.testing.assert_allclose(results["ratio"].sel(scheme="forward"), 1 + bias, rtol=0.15)
    np.testing.assert_allclose(results["ratio"].sel(scheme="central"), 1, rtol=0.15)
    errors = pd.read_csv(directory / "tables" / "largest_alpha.csv", index_col=0).iloc[:, 0]
    assert errors[70] / errors[80] == pytest.approx(10**0.5, rel=1e-3)  # from its own rerun


def check_calibration(directory):
    assert_example_recovers_truth(directory)
    report, steps = (
        (directory / name).read_text("utf-8") for name in ("report.html", "notebook.html")
    )
    assert "Verdict: sound" in report and "<script" not in report
    assert hashlib.sha256((directory / "calibrated.dyr").read_bytes()).hexdigest() in report
    assert steps.count('class="nfim-plot"') == 2 and "Bokeh" not in steps


def check_placement(directory):
    results = tk.read_results(directory)
    assert results["D"] < results["step_criterion"] / 2
    assert (results["excursion"] <= [0.04, 0.1]).all()
    assert (results["observed_std"] < 3 * results["relative_std"]).all()


RESULTS = {
    "where_to_measure": check_placement,
    "your_own_study": check_tutorial,
    "variance_sweep": check_sweep,
    "calibrate_plant": check_calibration,
    "andes_black_box": check_andes,
}


def read_notebook(path):
    return nbformat.read(path, 4)


def extract_prose(notebook):
    return "\n\n".join(cell.source for cell in notebook.cells if cell.cell_type == "markdown")


def extract_links(name):
    targets = re.findall(
        r"\]\(([^)#:]+)(?:#[^)]*)?\)", extract_prose(read_notebook(NOTEBOOK_DIRECTORY / name))
    )
    return {((NOTEBOOK_DIRECTORY / name).parent / target).resolve() for target in targets}


def test_the_first_page_links_every_notebook():
    others = {(NOTEBOOK_DIRECTORY / name).resolve() for name in NAMES if name != "start_here.ipynb"}
    assert not others - extract_links("start_here.ipynb")


@pytest.mark.parametrize("name", NAMES)
def test_links_lead_somewhere(name):
    assert not [target for target in extract_links(name) if not target.exists()]


@pytest.mark.parametrize("name", NAMES)
def test_no_output_is_committed(name):
    notebook = read_notebook(NOTEBOOK_DIRECTORY / name)
    nbformat.validate(notebook)
    assert "widgets" not in notebook.metadata
    assert not any(cell.get("outputs") or cell.get("execution_count") for cell in notebook.cells)


def mark_notebook(name):
    """Keep the tests of one run on one xdist worker, so that no other waits for it."""
    group = "paper" if name.removesuffix(".ipynb") in cli.STUDIES else name
    return pytest.param(name, marks=[pytest.mark.xdist_group(group), pytest.mark.slow])


@pytest.fixture(params=[mark_notebook(name) for name in RUN])
def output_directory(request):
    """The directory that ``nfim run`` writes for a notebook."""
    return run_notebook_once(request.param)


def test_the_notebook_runs_to_the_right_results(output_directory):
    cells = [
        cell
        for cell in read_notebook(output_directory / "notebook.ipynb").cells
        if cell.cell_type == "code"
    ]
    assert all(cell.execution_count for cell in cells)
    pages = [out.get("data", {}).get("text/html", "") for cell in cells for out in cell.outputs]
    assert not [page for page in pages if "nfim-messages" in page and "✘" in page]
    if output_directory.name in RESULTS:
        RESULTS[output_directory.name](output_directory)

    if output_directory.name not in NOT_STUDIES:
        assert any("findings" in cell.metadata.get("tags", []) for cell in cells)
        assert list(output_directory.glob("figures/*.pdf"))
        tables = sorted(path.stem for path in output_directory.glob("tables/*.tex"))
        assert tables and tables == sorted(
            path.stem for path in output_directory.glob("tables/*.csv")
        )
        compile_document(output_directory)


@pytest.mark.browser
def test_the_report_shows_every_plot_and_formula_offline(output_directory):
    notebook = read_notebook(output_directory / "notebook.ipynb")
    code = [cell for cell in notebook.cells if cell.cell_type == "code"]
    outputs = [out for cell in code for out in cell.outputs]
    drawn = [
        out for out in outputs if '"name":"Figure"' in out.get("data", {}).get("text/html", "")
    ]
    plots = [out.metadata[PLOT]["id"] for out in drawn]
    text = re.sub(r"```.*?```|`[^`]*`|\\\$", "", extract_prose(notebook), flags=re.S)
    formulas = re.findall(r"\$\$.+?\$\$|\$.+?\$", text, flags=re.S)
    assert plots or not any(
        re.search(r"views\.(plot_(?!tests)|\w+Explorer)", c.source) for c in code
    )
    steps_page = output_directory / "notebook.html"  # then report.html is the notebook's own work
    with browser.open_page() as (page, problems):
        page.goto(
            (steps_page if steps_page.exists() else output_directory / "report.html").as_uri()
        )
        page.evaluate("MathJax.startup.promise.then(() => null)")
        for root in plots:
            plot = page.locator(f"[data-root-id='{root}']")
            browser.wait_until(
                page,
                lambda plot=plot: min(plot.evaluate(browser.INK), default=0),
                f"plot {plots.index(root) + 1} is drawn ({problems})",
            )
        assert page.locator(".jp-MarkdownOutput mjx-container > svg").count() == len(formulas)
        assert not page.locator("[data-mjx-error], mjx-container [fill='red']").count()
        assert page.evaluate("[...document.images].every((image) => image.naturalWidth)")
        assert "VBox(children=" not in page.locator("main").inner_text()
        assert not problems
