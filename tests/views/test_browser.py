"""The widgets in a real JupyterLab, with the outside network blocked."""

import json
import re

import nbformat
import pytest

import toolkit as tk
from tests.studies.commands import run_nfim
from tests.views import browser
from tests.views.browser import AXES, DATA, INK, RIGHT_EDGES, find_slider, wait_until, widget_cell
from toolkit.plotting.svg import LEFT_MARGIN, RIGHT_MARGIN
from toolkit.studies.paths import get_bundled_directory

pytestmark = [pytest.mark.browser, pytest.mark.slow, pytest.mark.xdist_group("jupyterlab")]


@pytest.fixture(scope="module")
def lab(tmp_path_factory):
    browser.find_chromium()
    directory = tmp_path_factory.mktemp("lab")
    with browser.serve_lab(directory, get_bundled_directory("notebooks")) as (address, token):
        yield directory / "notebooks", address, token


@pytest.fixture
def run_notebook(lab):
    with browser.open_page(lab[1]) as (page, problems):

        def run(name):
            browser.open_notebook(page, *lab[1:], name)
            browser.run_all(page)
            assert not page.locator("[data-mime-type='application/vnd.jupyter.stderr']").count()
            return page

        yield run
        assert not problems


def assert_redraw(cell, action, indices=(0, 1)):
    """Assert that `action` changes the data of the plots at `indices`, and that they are drawn."""
    before = cell.evaluate(DATA)
    action()

    def is_redrawn():
        after, ink = cell.evaluate(DATA), cell.evaluate(INK)
        return all(after[index] != before[index] and ink[index] for index in indices)

    wait_until(cell.page, is_redrawn, "the plotted data change")


def drag_slider(cell, label, pixels):
    handle = find_slider(cell, label).locator(".noUi-handle").last
    handle.hover()
    box, mouse = handle.bounding_box(), cell.page.mouse
    mouse.down()
    mouse.move(box["x"] + box["width"] / 2 + pixels, box["y"] + box["height"] / 2)
    mouse.up()


def assert_plots_fit(cell):
    """Assert that no plot or legend is cut off by the right edge of the cell's output."""
    output = cell.locator(".jp-OutputArea-output").last.bounding_box()
    assert output["width"] < 860  # the file browser is open
    assert max(cell.evaluate(RIGHT_EDGES)) <= output["x"] + output["width"]


def wait_for_message(cell, text):
    cell.locator(".nfim-messages", has_text=text).wait_for(timeout=30_000)


def test_each_widget_of_the_explorer_redraws(run_notebook, lab):
    page = run_notebook("explorer.ipynb")
    cell = widget_cell(page, "TransientExplorer")
    assert_redraw(cell, lambda: drag_slider(cell, "δ (pu)", -100))
    wait_for_message(cell, "looks unstable")
    assert_redraw(cell, cell.get_by_role("button", name="Reset").click)
    assert_redraw(cell, cell.get_by_role("button", name="Fit", exact=True).dblclick)
    wait_for_message(cell, "1.01 times the noise")
    page.wait_for_timeout(1000)  # for the second click, and the sliders' echoes
    assert cell.get_by_text("Fitted on SM1.speed").is_visible()
    cell.get_by_role("tab", name="Save").click()
    cell.get_by_role("button", name="Save").click()
    wait_for_message(cell, "nfim run multi_parameter_study")
    saved = tk.Study.read(lab[0] / "my_settings.yaml")
    assert saved.parameters["SM1.gov.Td"] == pytest.approx(2.4, rel=0.01)
    assert not saved.truth  # the browser has rounded none of the sliders left alone

    cell = widget_cell(page, "PerturbationExplorer")
    assert_redraw(cell, lambda: drag_slider(cell, "α (%)", -30), indices=[0])
    assert_redraw(cell, lambda: drag_slider(cell, "SNR (dB)", 10))
    assert_redraw(cell, cell.get_by_role("button", name="Choose α").click, indices=[0])
    wait_for_message(cell, "enough for C = 1.05")

    cell = widget_cell(page, "InformationExplorer")
    assert_redraw(cell, lambda: drag_slider(cell, "Window (s)", 20))
    assert_redraw(cell, cell.get_by_label("SM1.p", exact=True).uncheck)
    cell.get_by_label("SM1.speed", exact=True).uncheck()
    wait_for_message(cell, "Tick at least one")
    wait_until(page, lambda: cell.evaluate(INK) == [0, 0], "the stale curves are gone")
    assert_redraw(cell, cell.get_by_label("SM1.q", exact=True).check)
    wait_for_message(cell, "SM1.q")
    assert_plots_fit(cell)


def test_a_widget_shows_its_current_state_after_a_reload_and_after_its_tab_is_reopened(lab):
    source = """import numpy as np
import toolkit as tk
from toolkit import views
signals = lambda p, t: {"v": 2 - np.exp(-t * 1e-6 / p["C"]), "p": 100 + t * 1e6 * p["C"]}
units = {"v": "V", "p": "</script><script>console.error('injected')</script>"}
model = tk.FunctionModel(signals, {"C": tk.Parameter(4.7e-6, "F")}, units=units)
views.TransientExplorer(model, signals=["v", "p"])"""
    static = "views.plot_signals(tk.simulate(model, np.arange(9.0), ['v', 'p']))"
    cells = [nbformat.v4.new_code_cell(text) for text in (source, static)]
    kernel = {"kernelspec": {"name": "python3", "display_name": "Python 3"}}
    nbformat.write(nbformat.v4.new_notebook(cells=cells, metadata=kernel), lab[0] / "own.ipynb")
    with browser.open_page(lab[1]) as (page, problems):

        def reload_and_check(expected_axes):
            page.reload()
            browser.wait_for_kernel(page)
            cell = widget_cell(page, "TransientExplorer")
            wait_until(page, lambda: cell.evaluate(AXES) == expected_axes, "the state is restored")
            assert_redraw(cell, lambda: drag_slider(cell, "C (F)", 10))
            wait_for_message(cell, "RMS")

        browser.open_notebook(page, *lab[1:], "own.ipynb")
        browser.run_all(page)
        static_cell = page.locator(".jp-CodeCell", has_text="plot_signals")
        static_cell.scroll_into_view_if_needed()
        wait_until(page, lambda: sum(map(bool, static_cell.evaluate(INK))) == 2, "it is drawn")
        assert_plots_fit(static_cell)
        cell = widget_cell(page, "TransientExplorer")
        assert_plots_fit(cell)
        readout = find_slider(cell, "C (F)").locator(".widget-readout")
        assert float(readout.inner_text()) == 4.7e-6
        assert readout.evaluate("(element) => element.scrollWidth <= element.clientWidth")
        assert_redraw(cell, lambda: cell.get_by_label("Signal").select_option("p"))
        assert cell.evaluate(AXES)[0][0].startswith("p (</script>")
        browser.run_command(page, "docmanager:save")
        reload_and_check(cell.evaluate(AXES))
        assert not problems

        # JupyterLab cannot reconnect the widgets of a reopened tab, so the page names the remedy.
        axes = cell.evaluate(AXES)
        browser.run_command(page, "docmanager:save")
        browser.run_command(page, "application:close")
        browser.run_command(page, "docmanager:open", path="own.ipynb")
        notice = widget_cell(page, "TransientExplorer").get_by_text("F5")
        wait_until(page, lambda: notice.is_visible() or cell.evaluate(AXES) == axes, "it answers")
        reload_and_check(axes)
        assert not notice.is_visible()


def test_a_newcomer_reaches_a_lesson_with_live_plots_formulas_and_hidden_answers(run_notebook):
    page = run_notebook("start_here.ipynb")
    page.get_by_role("link", name="Likelihood, Fisher information").click()
    page.wait_for_function("jupyterapp.shell.currentWidget.title.label.startsWith('1_')")
    browser.wait_for_kernel(page)
    browser.run_all(page)
    cell = widget_cell(page, "LikelihoodExplorer")
    assert_redraw(cell, lambda: drag_slider(cell, "T (s)", 40), indices=[0])
    assert_redraw(cell, lambda: drag_slider(cell, "SNR (dB)", 10))
    page.locator("mjx-container[display='true']").first.wait_for()
    assert not page.locator("mjx-merror").count()
    answer = page.get_by_text("Half the error takes four times the rate")
    folded = page.locator(".jp-InputPlaceholder", has_text="Answer 1")
    folded.scroll_into_view_if_needed()
    assert not answer.is_visible()
    folded.locator(".jp-Placeholder-content").click()
    answer.wait_for()


def test_the_workbench_leads_from_a_csv_and_a_dyr_to_a_file_that_runs(run_notebook, lab, tmp_path):
    page = run_notebook("start_here.ipynb")
    page.get_by_role("link", name="the workbench").click()
    page.wait_for_function("jupyterapp.shell.currentWidget.title.label == 'workbench.ipynb'")
    browser.wait_for_kernel(page)
    browser.run_all(page)
    bench = page.locator(".nfim-bench")

    def enter_text(label, text, expected_message):
        bench.get_by_label(label, exact=True).fill(text)
        page.keyboard.press("Enter")
        bench.locator(".nfim-messages", has_text=expected_message).wait_for()

    enter_text("Plant model", "data/ninebus.dyr", "Choose a recording")
    bench.get_by_role("tab", name="Tests").click()
    enter_text("Recording", "data/ninebus_event.csv", "Ready to estimate every value")
    roles = bench.get_by_label("is", exact=True).evaluate_all("(all) => all.map((e) => e.value)")
    assert [role.split(",")[0].split()[0] for role in roles] == [
        "voltage",
        "angle",
        "active",
        "reactive",
    ]
    plot = bench.locator(".nfim-plot")
    plot.scroll_into_view_if_needed()
    box = plot.bounding_box()
    right, middle = box["x"] + box["width"] - RIGHT_MARGIN, box["y"] + box["height"] / 2
    page.mouse.move(right, middle)  # the window's end, on the plot itself
    page.mouse.down()
    page.mouse.move(right - (box["width"] - LEFT_MARGIN - RIGHT_MARGIN) / 3, middle, steps=3)
    page.mouse.up()
    end = bench.get_by_label("Up to (s)")
    wait_until(page, lambda: float(end.input_value()) < 50, "the window is shorter")
    bench.get_by_role("tab", name="Parameters").click()
    bench.get_by_label(re.compile("^K = ")).check()
    wait_for_message(bench, "wide prior on G1_1.avr.K.")
    bench.get_by_role("tab", name="Fit").click()
    bench.get_by_role("button", name="Fit", exact=True).click()
    bench.frame_locator("iframe").get_by_text("Verdict: sound,").wait_for()
    bench.get_by_role("tab", name="Save").click()
    bench.get_by_role("button", name="Save").click()
    wait_for_message(bench, "nfim run calibrate_plant")

    run = run_nfim("run", "calibrate_plant", "-f", lab[0] / "my_plant.yaml", cwd=tmp_path)
    assert run.returncode == 0, run.stderr
    results = tk.read_results(tmp_path / "results" / "calibrate_plant")
    assert json.loads(results.attrs["settings"])["window"] == pytest.approx([0, 40], abs=0.3)
    assert (
        results["low"].sel(parameter="G1_1.avr.K")
        < 20
        < results["high"].sel(parameter="G1_1.avr.K")
    )


def test_without_a_browser_tests_are_skipped_but_fail_in_ci(monkeypatch, tmp_path):
    monkeypatch.setenv("NFIM_CHROMIUM", str(tmp_path / "none"))
    for value, outcome in (("", pytest.skip.Exception), ("true", pytest.fail.Exception)):
        monkeypatch.setenv("CI", value)
        with pytest.raises((pytest.skip.Exception, pytest.fail.Exception)) as raised:
            browser.find_chromium()
        assert raised.type is outcome and "NFIM_CHROMIUM" in str(raised.value)
