"""Charts as inline SVG, read back through their own tick labels."""

import re
import subprocess
import sys
from xml.etree import ElementTree

import matplotlib as mpl
import numpy as np
import pytest

from toolkit.plotting.charts import Axis, Chart, Series, Style, should_use_log_scale
from toolkit.plotting.svg import render_legend_entry, render_svg

LINE, DOTS = Style("#000000"), Style("#000000", dash="none", marker="circle")
TIME = np.arange(100.0)


def build_chart(*layers, label="P (MW)"):
    return Chart(layers, Axis("Time (s)", (0, 100)), Axis(label))


def read_first_line(chart):
    """Return the pieces of the first layer as (x, y), on the scales that the tick labels give."""
    root = ElementTree.fromstring(render_svg([chart]))
    ticks = {"x": [], "y": []}
    for text in root.iter("text"):
        if re.fullmatch(r"[−\d.e]+", text.text):
            name, offset = ("y", 3.5) if "anchor: end" in text.get("style") else ("x", 0)
            ticks[name].append((float(text.get(name)) - offset, float(text.text.replace("−", "-"))))
    scales = [np.polyfit(*np.transpose(ticks[name]), 1) for name in "xy"]
    path = root.find(".//g[@class='layer-0-0']/path").get("d")
    pieces = [np.array(p.replace("L", " ").split(), float) for p in path.split("M")[1:]]
    return [(np.polyval(scales[0], p[::2]), np.polyval(scales[1], p[1::2])) for p in pieces]


def test_a_long_record_is_small_and_keeps_its_peaks():
    time = np.linspace(0, 100, 1_000_000)
    values = np.random.default_rng(0).normal(50, 0.1, len(time))
    values[123_457], values[800_001] = 58, 44
    [(x, y)] = read_first_line(build_chart(Series.from_samples(time, values, LINE)))
    assert len(x) < 1500
    assert [y.max(), y.min()] == pytest.approx([58, 44], abs=0.05)
    assert [x[y.argmax()], x[y.argmin()]] == pytest.approx([12.35, 80], abs=0.05)


def test_a_gap_breaks_the_line_but_interleaved_timestamps_do_not():
    values = np.where((TIME % 2 == 1) | ((TIME > 40) & (TIME < 60)), np.nan, TIME)
    pieces = read_first_line(build_chart(Series.from_samples(TIME, values, LINE)))
    assert [(round(x[0]), round(x[-1])) for x, _ in pieces] == [(0, 40), (60, 98)]


def test_secondary_series_do_not_flatten_the_others():
    diverging = Series(TIME, np.where(TIME < 90, np.exp(5 * TIME), np.inf), LINE, secondary=True)
    outlier = Series(np.array([50.0]), np.array([-1e6]), DOTS, secondary=True)
    chart = build_chart(Series(TIME, TIME, LINE), diverging, outlier)
    assert chart.compute_limits("y", padding=0) == pytest.approx((0, 1.75 * 99))
    assert len(ElementTree.fromstring(render_svg([chart])).findall(".//use")) == 1


@pytest.mark.parametrize(("level", "size"), [(0, 1e-9), (1.02, 1e-4), (-3e7, 5), (60, 0), (0, 0)])
def test_the_axis_can_be_read_at_any_scale(level, size):
    values = level + size * np.sin(TIME)
    [(_, y)] = read_first_line(build_chart(Series(TIME, values, LINE)))
    assert y == pytest.approx(values, abs=0.03 * size or 0.01)


def test_user_text_stays_text():
    text = '<b>"& $x$ 電'
    series = Series(TIME[1:3], TIME[1:3], DOTS, tooltips=[text, "\x00"])
    root = ElementTree.fromstring(render_svg([build_chart(series, label=text)]))
    assert text in [element.text for element in root.iter("text")]
    assert [element.text for element in root.iter("title")] == [text, " "]
    assert "<b>" not in render_legend_entry(LINE, text)


def test_output_is_reproducible_and_independent_of_the_users_settings():
    charts = [build_chart(Series(TIME, gain * TIME, LINE)) for gain in (1, 2)]
    first, second = (render_svg([chart]) for chart in charts)
    with mpl.rc_context({"text.usetex": True, "figure.facecolor": "black"}):
        before = dict(mpl.rcParams)
        assert render_svg(charts[:1]) == first
        assert dict(mpl.rcParams) == before
    assert "<style" not in first
    assert not set(re.findall(' id="(.*?)"', first)) & set(re.findall(' id="(.*?)"', second))


def test_a_log_scale_needs_positive_values_over_a_wide_range():
    cases = [1, 10, np.nan], [1, 2], [0, 100], []
    assert [should_use_log_scale(values) for values in cases] == [True, False, False, False]


@pytest.mark.slow
def test_rendering_imports_neither_pyplot_nor_holoviews():
    script = """
import sys
from toolkit.plotting import charts, svg
assert "matplotlib" not in sys.modules
svg.render_svg([charts.Chart([])])
assert not {"matplotlib.pyplot", "holoviews"} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", script], check=True)
