"""From a slider's move to the painted plot, in JupyterLab. The peer is a bare DynamicMap."""

import statistics
import tempfile
from collections import defaultdict
from pathlib import Path

import nbformat

from tests.views import browser
from toolkit.studies.paths import get_bundled_directory

MOVE_COUNT, FACTORS = 10, (0.98, 1.021, 0.979, 1.019)  # per round; each move multiplies by one
SLIDERS = {
    "TransientExplorer": ["δ (pu)"],
    "PerturbationExplorer": ["α (%)", "SNR (dB)"],
    "InformationExplorer": ["SNR (dB)", "δ (pu)"],
}
PEER = """
import holoviews as hv, ipywidgets, numpy as np
peer, x = ipywidgets.FloatSlider(5, max=10, description="peer"), np.linspace(0, 1, 800)
stream = hv.streams.Counter()
peer.observe(lambda _: stream.event(), "value")
curve = lambda counter: hv.Contours([(x, np.sin(peer.value * x))]).opts(width=425, height=265)
display(peer, hv.DynamicMap(curve, streams=[stream]))
"""
# Each move goes to a value not seen before, so no widget can answer from its cache.
TIME_MOVE = f"""async (cell, [label, factor]) => {{
  const control = [...cell.querySelectorAll(".widget-slider")]
    .find((one) => one.querySelector("label").textContent == label).querySelector(".noUi-target");
  const [view] = ({browser.PLOTS})(cell), slider = control.noUiSlider;
  const frame = () => new Promise(requestAnimationFrame);
  const changed = new Promise((done, fail) => {{
    view.model.renderers[0].data_source.properties.data.change.connect(done);
    setTimeout(() => fail(new Error(`${{label}} redrew nothing`)), 30000);
  }});
  const start = performance.now();
  slider.set(slider.get(true) * factor);
  await changed;
  await frame();
  await Promise.all(({browser.PLOTS})(cell).map((one) => one.ready));
  await frame();
  return performance.now() - start;
}}"""


def time_moves(cell, label, factor):
    times = []
    element = cell.element_handle()
    for _ in range(MOVE_COUNT + 1):
        times.append(element.evaluate(TIME_MOVE, [label, factor]))
        cell.page.wait_for_timeout(300)
    return times[1:]


def measure():
    with (
        tempfile.TemporaryDirectory() as directory,
        browser.serve_lab(Path(directory), get_bundled_directory("notebooks")) as (address, token),
        browser.open_page(address) as (page, problems),
    ):
        path = Path(directory, "notebooks", "explorer.ipynb")
        notebook = nbformat.read(path, 4)
        notebook.cells.append(nbformat.v4.new_code_cell(PEER))
        nbformat.write(notebook, path)
        browser.open_notebook(page, address, token, path.name)
        browser.run_all(page)
        cell = page.locator(".jp-CodeCell").last
        cell.scroll_into_view_if_needed()
        browser.wait_until(page, lambda: any(cell.evaluate(browser.INK)), "the peer is drawn")
        times = defaultdict(list)
        for factor in FACTORS:  # in turns, since the machine's speed drifts
            cell.scroll_into_view_if_needed()
            times["peer"] += time_moves(cell, "peer", factor)
            for name, labels in SLIDERS.items():
                widget = browser.widget_cell(page, name)
                for label in labels:
                    times[f"{name}, {label}"] += time_moves(widget, label, factor)
        peer = statistics.median(times.pop("peer"))
        yield "peer: one curve in a bare DynamicMap, median", f"{peer:.0f} ms"
        for description, durations in times.items():
            median = statistics.median(durations)
            yield f"{description}, median", f"{median:.0f} ms, {median / peer:.2f} × the peer"
        assert not problems
