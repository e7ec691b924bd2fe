"""The page that an executed notebook becomes."""

import re
from html.parser import HTMLParser

import pytest
from nbformat import v4

from toolkit.studies.report import clean_outputs, render_report


def make_cell(source, printed_text, *tags):
    outputs = [v4.new_output("stream", text=printed_text)] if printed_text else []
    return v4.new_code_cell(source, outputs=outputs, metadata={"tags": list(tags)})


@pytest.mark.parametrize("printed_text", ["", "0.97"])
def test_a_comparison_without_output_is_omitted(printed_text):
    cells = [
        v4.new_markdown_cell("Published values follow.", metadata={"tags": ["comparison"]}),
        make_cell("compare()", printed_text, "comparison"),
        make_cell("conclude()", "", "findings"),
    ]
    page = render_report(v4.new_notebook(cells=cells), "own")
    assert ("Published values follow" in page) == bool(printed_text)


def test_a_study_opens_with_findings_and_settings_and_a_lesson_shows_its_code():
    def render_body(tag):
        cells = [v4.new_markdown_cell("# Heading\n\nIntroduction"), make_cell("working", "Middle")]
        cells.append(make_cell("concluding", "Conclusion", tag))
        page = render_report(v4.new_notebook(cells=cells), "own", {"scheme": "<i>", "step": None})
        body = page.rpartition("<body")[2]
        return body, re.sub(r"<details.*?</details>", "", body, flags=re.DOTALL)

    body, visible = render_body("findings")
    expected_order = ["Heading", "Conclusion", "scheme", "&lt;i&gt;", "Introduction", "Middle"]
    assert sorted(expected_order, key=visible.index) == expected_order
    assert ("working" in body, "working" in visible, "step" in visible) == (True, False, False)
    visible = render_body("answer")[1]
    assert ("working" in visible, "Conclusion" in visible) == (True, False)


@pytest.mark.slow
def test_a_label_cannot_close_the_script_of_a_plot():
    import holoviews as hv

    plot = hv.Curve([1, 2], "time", hv.Dimension("y", unit="</script><script>alert(1)</script>"))
    data, metadata = hv.renderer("bokeh").components(plot, comm=False)
    output = v4.new_output("display_data", data, metadata=metadata)
    notebook = v4.new_notebook(cells=[v4.new_code_cell(outputs=[output], execution_count=1)])
    clean_outputs(notebook)

    class TextCollector(HTMLParser):
        def handle_data(self, data):
            texts.append(data)

    texts = []
    TextCollector().feed(render_report(notebook, "own"))
    scripts = [text for text in texts if "alert(1)" in text]
    assert len(scripts) == 1
    assert "docs_json" in scripts[0]
