"""Figures for print: their size, their content, and that they read in grey."""

import re
import shutil
import subprocess
import sys
import warnings
from itertools import pairwise
from xml.etree import ElementTree

import holoviews as hv
import matplotlib as mpl
import numpy as np
import pytest

import toolkit as tk
from tests.assertions import assert_error, assert_warning
from tests.estimation import linear
from toolkit import views
from toolkit.errors import ErrorCode

pytestmark = pytest.mark.filterwarnings("ignore::toolkit.TrustWarning")

X = np.arange(1.0, 6.0)
START = {"b": -0.2, "c": 1.0}


def plot_powers(count=3, **options):
    lines = {f"line {k}": X ** (k + 1) for k in range(count)}
    return views.plot_curves(X, lines, "Time (s)", "Power (MW)", **options)


def read_page_width(path):
    return float(re.search(rb"/MediaBox \[ 0 0 ([\d.]+)", path.read_bytes())[1]) / 72


@pytest.mark.parametrize(("width", "inches"), [("column", 3.5), ("page", 7.16), (2, 2)])
def test_a_pdf_is_vector_and_as_wide_as_asked(tmp_path, width, inches):
    path = views.save_figure(plot_powers(), tmp_path / "new" / "a.pdf", width)
    assert read_page_width(path) == pytest.approx(inches)
    assert b"/Subtype /Image" not in path.read_bytes() and b"/Type3" not in path.read_bytes()


def test_svg_and_png_are_written_and_a_rerun_gives_the_same_file(tmp_path):
    for name, signature in (("a.svg", b"<svg"), ("a.PNG", b"PNG"), ("a.pdf", b"%PDF")):
        first = views.save_figure(plot_powers(), tmp_path / name).read_bytes()
        with mpl.rc_context({"text.usetex": True, "axes.facecolor": "black"}):  # a user's own look
            assert views.save_figure(plot_powers(), tmp_path / name).read_bytes() == first
        assert signature in first[:400]


def test_the_figure_has_the_screens_data_and_each_series_its_own_dashes():
    (axes,) = views.build_figure(plot_powers(7, log="y"), 3.5).axes
    assert (axes.get_xlabel(), axes.get_ylabel()) == ("Time (s)", "Power (MW)")
    assert (axes.get_xscale(), axes.get_yscale()) == ("linear", "log")
    for power, line in enumerate(axes.lines, 1):
        np.testing.assert_array_equal(line.get_ydata(), X**power)
    assert len({str(line._unscaled_dash_pattern) for line in axes.lines}) == 7


def test_a_users_text_stays_text(tmp_path):
    if not shutil.which("pdftotext"):
        pytest.skip("needs pdftotext")
    names = ["_first", r"$\oops{$", "σ<5%"]
    plot = views.plot_curves(X, dict.fromkeys(names, X), "Cost ($ or $)", "y^2 (MW)")
    path = views.save_figure(plot, tmp_path / "a.pdf")
    text = subprocess.run(["pdftotext", path, "-"], capture_output=True, encoding="utf-8").stdout
    assert all(name in text for name in [*names, "Cost ($ or $)", "y^2 (MW)"]), text


def build_sensitivities():
    """Return the sensitivities of y = a·t + b at a = 2 V/s and b = 0 V."""
    parameters = {"a": tk.Parameter(2.0, "V/s"), "b": tk.Parameter(0.0, "V")}
    model = tk.FunctionModel(lambda p, t: {"y": p["a"] * t + p["b"]}, parameters, units={"y": "V"})
    return tk.compute_sensitivities(model, X, ["y"], {"a": 2.0, "b": 0.0})


def test_sensitivities_are_scaled_by_the_parameters_unless_those_are_zero():
    def get_curves(result, **options):
        (axes,) = views.build_figure(views.plot_sensitivities(result, **options)).axes
        return {line.get_label(): line.get_ydata().round(6).tolist() for line in axes.lines}

    result = build_sensitivities()
    assert get_curves(result) == {"a": [*(2 * X)], "b, per V": [1] * 5}
    assert get_curves(result, relative=False)["a, per V/s"] == [*X]
    assert get_curves(result.sel(parameter="a")) == {"a": [*(2 * X)]}


def test_options_for_fonts_grid_and_height_are_applied():
    default = views.build_figure(plot_powers(1).opts(show_legend=False))
    options = {"fontsize": {"labels": 12, "ticks": "6pt"}, "show_grid": False, "height": 640}
    figure = views.build_figure(plot_powers(1).opts(show_legend=False, **options))
    (axes,) = figure.axes
    assert (axes.xaxis.label.get_size(), axes.get_yticklabels()[0].get_size()) == (12, 6)
    assert default.axes[0].get_xgridlines()[0].get_visible()
    assert not axes.get_xgridlines()[0].get_visible() and not figure.legends
    assert figure.get_figheight() == pytest.approx(2 * default.get_figheight())


def test_a_layouts_font_size_applies_to_its_panels():
    figure = views.build_figure((plot_powers() + plot_powers()).opts(fontsize=11))
    assert [axes.yaxis.label.get_size() for axes in figure.axes] == [11, 11]


@pytest.mark.parametrize(
    ("position", "expected"),
    [("top", (0, 1)), ("bottom", (0, -1)), ("right", (1, 0)), ("bottom_left", (-1, -1))],
)
def test_the_legend_is_where_the_option_puts_it(position, expected):
    figure = views.build_figure(plot_powers().opts(legend_position=position), 5)
    figure.draw_without_rendering()
    legend = (figure.axes[0].get_legend() or figure.legends[0]).get_window_extent()
    frame = figure.axes[0].get_window_extent()
    offset = (legend.min + legend.max - frame.min - frame.max) / frame.size
    assert tuple(np.round(offset / abs(offset).max())) == expected
    assert frame.overlaps(legend) == ("_" in position)


def test_explicit_ticks_do_not_crop_the_data():
    (axes,) = views.build_figure(plot_powers().opts(yticks=[10, (20, "twenty")])).axes
    assert [text.get_text() for text in axes.get_yticklabels()] == ["10", "twenty"]
    assert axes.get_ylim()[0] < 1 and axes.get_ylim()[1] > 125


def test_options_that_cannot_be_applied_are_named():
    views.setup()
    scatter = hv.Scatter((X, X)).opts(color="y", jitter=0.1, tools=["hover"])
    plot = hv.Curve((X, X)).opts(interpolation="steps-mid") * scatter
    with assert_warning(ErrorCode.UNSUPPORTED, "color, interpolation, invert_axes, jitter."):
        views.build_figure(plot.opts(invert_axes=True))


def test_a_finished_figure_is_saved_at_its_own_width(tmp_path):
    figure = views.build_figure(plot_powers(), "page")
    figure.axes[0].annotate("peak", (4, 100))
    path = views.save_figure(figure, tmp_path / "a.pdf")
    assert read_page_width(path) == pytest.approx(7.16) and b"/Type3" not in path.read_bytes()
    with assert_error(ErrorCode.CONFLICTING_VALUES, "7.16"):
        views.save_figure(figure, path, "column")


def test_a_formula_is_typeset_in_print_and_approximated_on_screen():
    label = views.format_math(r"\sigma_{d}") + " ($)"
    plot = views.plot_curves(X, {label: X, "b": X}, "$$x$$", label).opts(title=label)
    figure, screen = views.build_figure(plot), hv.render(plot)
    texts = figure.axes[0].yaxis.label, figure.axes[0].title, figure.legends[0].get_texts()[0]
    assert {text.get_text() for text in texts} == {r"$\sigma_{d}$ (\$)"}
    entry = screen.legend[0].items[0].label.value
    assert screen.yaxis.axis_label == screen.title.text == entry == "σ_d ($)"
    assert screen.xaxis.axis_label.text == "$$x$$"  # a PlainText model, which is not parsed


@pytest.fixture(scope="module")
def plots():
    model, data = linear.MODEL, linear.make_recordings(6)
    recording, clean = data.isel(realization=0), tk.simulate(model, linear.TIME, "y")
    sweep = tk.perturbation_study(model, data, START, [-0.1, -0.01, 0.01, 0.1])
    joint, fit = tk.multi_parameter_study(model, data, START), tk.fit(model, recording, START)
    posterior = tk.sample(model, recording, START, ess=50, progress=False)
    options = {"signals": ["y", "slope"], "sample_rates": [5], "durations": [2, 8]}
    noise = {"y": 0.1, "slope": 0.1}
    wrong_model = tk.AdjustedModel(model, {"b": 0.1})
    return {
        "plot_accuracy": views.plot_accuracy(tk.fisher_over_time(model, recording, START)),
        "plot_band": views.plot_band(recording, tk.predict(model, linear.TIME, "y", posterior)),
        "plot_convergence": views.plot_convergence(joint),
        "plot_curves": plot_powers(),
        "plot_designs": views.plot_designs(
            tk.rank_designs({"a long name " * 4: model}, {"b": -0.2}, noise, **options)
        ),
        "plot_ellipses": views.plot_ellipses(joint),
        "plot_histograms": views.plot_histograms(joint.isel(candidate=0)),
        "plot_intervals": views.plot_intervals(linear.TRUTH, first=fit, again=fit),
        "plot_nfim_curves": views.plot_nfim_curves(sweep),
        "plot_pairs": views.plot_pairs(posterior),
        "plot_profiles": views.plot_profiles(tk.profile(model, recording, START)),
        "plot_residuals": views.plot_residuals(recording, true=clean),
        "plot_score_spread": views.plot_score_spread(sweep),
        "plot_sensitivities": views.plot_sensitivities(build_sensitivities()),
        "plot_sigma_d": views.plot_sigma_d(sweep),
        "plot_signals": views.plot_signals(data, true=clean),
        "plot_suspects": views.plot_suspects(tk.suspects(wrong_model, recording, "*")),
        "widget": views.LikelihoodExplorer(model, signals=["y"]).plots,
    }


@pytest.mark.slow
def test_every_plot_prints_whole_within_a_column(plots):
    tested_elsewhere = {"plot_input", "plot_selection"}
    assert {name for name in dir(views) if name.startswith("plot_")} == {
        *plots,
        *tested_elsewhere,
    } - {"widget"}
    for name, plot in plots.items():
        with warnings.catch_warnings(action="error"):  # no option of a built-in plot is ignored
            figure = views.build_figure(plot, 3.5)
        box = figure.get_tightbbox()
        assert box.x0 > -0.01 and box.x1 < 3.51 and box.y1 < figure.get_figheight() + 0.01, name
        for axes in figure.axes:
            assert any(len(line.get_xdata()) for line in axes.lines), name
            assert axes.get_xlabel() not in ("x", "") or name == "plot_pairs", name
            assert axes.get_position().width > 0.25, name
    hv.render(plots["plot_score_spread"])


def test_long_tick_labels_do_not_touch():
    plot = views.plot_curves([-0.00042, 0.00025], {"a": [0, 1]}, "x", "y")
    (axes,) = views.build_figure(plot, 1.9).axes
    boxes = [text.get_window_extent() for text in axes.get_xticklabels()]
    assert len(boxes) > 1 and not any(a.overlaps(b) for a, b in pairwise(boxes))


def test_a_diagram_keeps_its_words(tmp_path):
    figure = views.build_figure(views.block_diagram("SEXS"), 7.16)
    assert {"Vref", "1 + s·Te"} <= {text.get_text() for text in figure.axes[0].texts}
    path = views.save_figure(views.single_line_diagram(), tmp_path / "a.pdf", "page")
    assert read_page_width(path) == pytest.approx(7.16)


def test_the_single_line_diagram_shows_the_textbook_flow_and_its_marks():
    marks = {5: "1. <b>", "bus5.v": "2. $a$", "SM2.p": "third", "line5-4.i": "fourth"}
    svg = ElementTree.fromstring(views.single_line_diagram(marks).data)
    texts = {text.text: float(text.get("x")) for text in svg.iterfind(".//{*}text")}
    assert {"56.5 MW", "163.0 MW", "85.0 MW", *marks.values()} <= texts.keys()
    assert texts["1. <b>"] == texts["2. $a$"] == pytest.approx(texts["5"], abs=20)


def test_bad_arguments_are_refused(tmp_path):
    for plot, name, width, code, value in [
        (plot_powers(), "a.jpg", 3, ErrorCode.UNSUPPORTED, "a.jpg"),
        (plot_powers(), "a.pdf", "wide", ErrorCode.OUT_OF_RANGE, "wide"),
        (plot_powers(), "a.pdf", 880, ErrorCode.OUT_OF_RANGE, 880),
        (None, "a.pdf", 3, ErrorCode.UNSUPPORTED, "NoneType"),
        (hv.HeatMap([(0, 0, 1)]), "a.pdf", 3, ErrorCode.UNSUPPORTED, "HeatMap"),
    ]:
        with assert_error(code, value):
            views.save_figure(plot, tmp_path / name, width)
    with assert_error(ErrorCode.INVALID_VALUE, "../up"):
        views.Exhibits().add("../up", plot_powers())
    with assert_error(ErrorCode.UNKNOWN_NAME, "SEXS"):
        views.block_diagram("HYGOV")
    with assert_error(ErrorCode.UNKNOWN_NAME, "bus12"):
        views.single_line_diagram({12: "a"})
    with assert_error(ErrorCode.SHAPE_MISMATCH, "'short'"):
        views.plot_curves(X, {"short": X[1:]}, "x", "y")
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
def test_a_script_needs_no_setup_and_a_widget_does_not_import_the_figure_module(tmp_path):
    script = """
import sys
from toolkit import views
views.InformationExplorer
assert "matplotlib.figure" not in sys.modules
views.save_figure(views.plot_curves([0, 1], {"a": [1, 2]}, "x", "y"), "a.pdf")
"""
    run = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, capture_output=True)
    assert (run.returncode, run.stdout, run.stderr) == (0, b"", b"")
    assert read_page_width(tmp_path / "a.pdf") == 3.5
