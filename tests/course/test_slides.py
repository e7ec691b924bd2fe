import nbformat
import pytest
from nbformat import v4

from tests.course.helpers import LESSON, build_exercise, create_course, run_course
from tests.views import browser


def build_slide(new_cell, source, slide_type, **metadata):
    return new_cell(source, metadata={"slideshow": {"slide_type": slide_type}} | metadata)


def write_lesson(directory, cells):
    path = create_course(directory) / "_teacher" / "source" / LESSON
    nbformat.write(v4.new_notebook(cells=cells), path)


@pytest.mark.slow
@pytest.mark.browser
def test_slides_show_plots_and_formulas_offline_and_no_solution(tmp_path):
    text, code = v4.new_markdown_cell, v4.new_code_cell
    cells = [
        build_slide(text, "# First $x^2$", "slide"),
        build_slide(code, "from toolkit import views\nviews.setup()\nprint('unseen')", "skip"),
        build_slide(text, "[Afterthought](project.ipynb)", "fragment"),
        build_slide(text, "unseen note", "notes"),
        build_slide(code, "'unseen answer'", "slide", tags=["answer"]),
        build_exercise("double"),
        build_slide(code, "views.plot_curves([0, 1], {'y': [0, double(1)]}, 'x', 'y')", "subslide"),
    ]
    write_lesson(tmp_path, cells)
    assert run_course(tmp_path, "--slides", "1") == 0
    path = tmp_path / "_teacher" / "slides" / "1_small.html"
    assert not [
        w for w in ("unseen", "BEGIN SOLUTION", "project.ipynb") if w in path.read_text("utf-8")
    ]
    with browser.open_page() as (page, problems):
        page.goto(path.as_uri())
        page.locator("h1 mjx-container > svg").wait_for()
        assert page.locator("#position").inner_text() == "1 / 3"
        assert not page.get_by_text("Afterthought").is_visible()
        page.keyboard.press("ArrowRight")
        assert page.get_by_text("Afterthought").is_visible() and page.locator("h1").is_visible()
        page.keyboard.press("ArrowRight")
        assert not page.locator("h1").is_visible()
        shown = page.locator(".shown")
        browser.wait_until(page, lambda: min(shown.evaluate(browser.INK), default=0), "a plot")
        assert "plot_curves" not in shown.inner_text()
        page.keyboard.press("c")
        assert "plot_curves" in shown.inner_text()
        assert not problems


@pytest.mark.slow
def test_failing_lesson_is_named(tmp_path, capsys):
    write_lesson(tmp_path, [v4.new_code_cell("1 / 0")])
    assert run_course(tmp_path, "--slides", "1") == 1
    assert f"{LESSON} failed with ZeroDivisionError" in capsys.readouterr().err
