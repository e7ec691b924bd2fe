"""The report, for each kind of calibration."""

import hashlib
import html
import re
import shutil
import warnings
from dataclasses import replace

import nbformat
import numpy as np
import pandas as pd
import pytest

import toolkit as tk
from tests.assertions import assert_error
from tests.views import browser
from toolkit import calibration, views
from toolkit.calibration.analysis.summaries import ParameterSummary
from toolkit.calibration.findings import Finding, FindingKind
from toolkit.calibration.report.formatting import format_power
from toolkit.calibration.report.page import compute_bar_positions, render_report_page
from toolkit.calibration.report.plots import build_signal_charts
from toolkit.calibration.report.provenance import list_record_files
from toolkit.errors import ErrorCode
from toolkit.io.yaml import read_yaml
from toolkit.studies.paths import get_bundled_directory

pytestmark = [
    pytest.mark.filterwarnings("ignore::toolkit.TrustWarning"),
    pytest.mark.xdist_group("report"),
    pytest.mark.slow,
]
DATA = get_bundled_directory("notebooks") / "data"
STAGED = read_yaml(get_bundled_directory("params") / "staged_tests.yaml")
EXCITATION = ["G1.avr.K", "G1.avr.Ta", "G1.gen.Td0p"]
OPEN_CIRCUIT = {
    "case": STAGED["case"],
    "recording": "data/staged/open_circuit.csv",
    "offline": True,
    "events": [{"type": "ReferenceStep", "machine": "G1", "size": 0.02, "at": 4}],
    "channels": {"G1.v": "V"},
    "starts": 1,
    "diagnose": False,
}
FIND_OVERFLOWING_CELLS = """[...document.querySelectorAll("td, th")]
  .filter((cell) => getComputedStyle(cell).overflowX == "visible")
  .filter((cell) => cell.scrollWidth > cell.clientWidth + 1)
  .map((cell) => cell.innerText)"""


def extract_text(page):
    """Return what a reader sees, on one line."""
    text = re.sub(r"<(style|title)\b.*?</\1>|<[^>]*>", " ", page, flags=re.S)
    return " ".join(html.unescape(text).split())


def run_and_render(**settings):
    outcome = tk.Calibration(**settings).run()
    return outcome, extract_text(render_report_page(outcome))


def extract_numbers(text, after, count):
    matches = re.findall(r"−?\d+\.?\d*", text.partition(after)[2])[:count]
    return [float(number.replace("−", "-")) for number in matches]


@pytest.fixture(scope="module")
def staged(tmp_path_factory):
    outcome = tk.Calibration(**STAGED).run()
    path = calibration.write_report(outcome, tmp_path_factory.mktemp("report") / "report.html")
    return outcome, path, extract_text(path.read_text("utf-8"))


@pytest.mark.slow
def test_parts_come_in_order(staged):
    parts = ["160 MVA", "Verdict: ", "Corrected value", "Deciding signals", "Confirmed value"]
    parts += ["Untested value", "Further tests", "Test 1: open circuit", "Conditions", "Residual"]
    parts += ["rise time", "damping ratio", "Played in", "air-gap line", "MW per 0.1 Hz"]
    parts += ["What the tests determined", "All parameters", "'GENROU'", "SHA-256", "numpy"]
    positions = [staged[2].index(part) for part in [*parts, "compliance with no standard"]]
    assert positions == sorted(positions)


def test_numbers_are_the_outcomes_and_the_plants(staged):
    outcome, _, text = staged
    item = outcome.fit.sel(parameter="G1.gen.H")
    new, low, high = (item[key].item() for key in ("delivered", "low", "high"))
    old, shown, _, *interval = extract_numbers(text, "G1.gen.H", 5)
    assert [old, shown, *interval] == pytest.approx([4.5, new, low, high], abs=0.006)
    volts, _, scale = extract_numbers(text.partition("“Vf”")[2], "reads", 3)
    assert [1 / scale, volts] == pytest.approx([118, 118], 0.005)  # as in make_staged_tests.py
    measured, _, before, after = extract_numbers(text, "MW per 0.1 Hz", 4)
    droops = np.array([0.045, 0.06, 0.045])
    assert [measured, before, after] == pytest.approx(160 / droops / 50 / 10, 0.06)
    assert "G1.gov.R – – – 100 %" in text  # only the governor step tells of the droop


def test_each_value_is_listed_once_under_its_status(staged):
    outcome, path, _ = staged
    assert "take G1.pss.T5 as exact" in staged[2]
    page, statuses = path.read_text("utf-8"), outcome.results["status"].to_series()
    for status in ("corrected", "confirmed", "untested"):
        table = re.search(f'<table class="values" id="{status}">.*?</table>', page, re.S)[0]
        names = re.findall(r'<th title="[^"]*">(\S+)', table)
        assert names == list(statuses.index[statuses == status]) and names
        assert table.count('class="range"') == len(names)


def test_each_kind_of_test_is_described(staged):
    sections = staged[2].split(" Recording ")[1:]
    tests = {test["name"]: text for test, text in zip(STAGED["tests"], sections, strict=True)}
    assert "field voltage is played in" in tests["step in manual mode"]
    assert "The exciter alone, driven by the recorded voltage" in tests["exciter alone"]
    assert "rows" in tests["open-circuit curve"] and "Time (s)" not in tests["open-circuit curve"]
    assert "(time fitted, found in the data)" in tests["voltage step"]
    assert "(time fitted, stated as 4 s)" in tests["open circuit"]
    assert re.search(
        r"G1 V: sound[^G]*tolerance is 5 %.*G1 Efd: sound[^G]*cannot reject", tests["open circuit"]
    )


@pytest.mark.slow
def test_findings_are_placed_by_their_fields_and_not_their_words(staged):
    findings = [
        Finding(FindingKind.FAR_FROM_PRIOR, "Alpha.", "sound", ("G1.gen.H",)),
        Finding(FindingKind.SEARCH, "Beta.", "approximate", ("G1.avr.Emax",)),
        Finding(FindingKind.CONDITIONS, "Gamma, of G1.gen.H."),
    ]
    page = render_report_page(replace(staged[0], findings=findings))
    rows = {
        extract_text(row).split()[0]: row for row in re.findall("<tbody>.*?</tbody>", page, re.S)
    }
    remarks = re.search("<h3>Remarks.*?</header>", page, re.S)[0]
    assert "Alpha" in rows["G1.gen.H"] and page.count("Alpha") == page.count("Gamma") == 1
    assert (
        "Beta" in rows["G1.avr.Emax"]
        and extract_text(remarks) == "Remarks Beta. Gamma, of G1.gen.H."
    )


def test_records_and_the_hashes_are_those_of_the_files(staged, tmp_path):
    outcome, _, text = staged
    outcome.write_dyr(tmp_path / "out.dyr")
    for path in (tmp_path / "out.dyr", DATA / "staged/plant.yaml", DATA / "staged/dip.csv"):
        assert hashlib.sha256(path.read_bytes()).hexdigest() in text
    record = re.search(r"\d+ 'SEXS'[^/]*", (tmp_path / "out.dyr").read_text("utf-8"))[0]
    assert " ".join(record.split()) in text


@pytest.mark.browser
def test_page_opens_offline_and_fits_a_phone_a_laptop_and_paper(staged):
    with browser.open_page() as (page, problems):
        page.goto(staged[1].as_uri())
        assert not page.locator("script, link, img").count()
        assert page.evaluate("document.querySelector('header').offsetHeight") < 700
        page.emulate_media(media="print")
        page.set_viewport_size({"width": 688, "height": 942})  # inside both A4 and Letter
        assert page.evaluate("document.documentElement.scrollWidth") <= 688
        assert (
            max(page.evaluate("[...document.querySelectorAll('.test')].map(e => e.offsetHeight)"))
            < 942
        )
        for paper in ("A4", "Letter"):
            assert 9 <= len(re.findall(rb"/Type /Page\b", page.pdf(format=paper))) <= 16
        page.emulate_media(media="screen")
        for width in (390, 600, 861, 1100):
            page.set_viewport_size({"width": width, "height": 800})
            assert page.evaluate("document.documentElement.scrollWidth") <= width
            assert page.evaluate(FIND_OVERFLOWING_CELLS) == [], width
            assert page.locator(".nfim-plot").first.bounding_box()["width"] >= 600  # 9 px text
        assert not problems


@pytest.mark.slow
def test_rejected_fit_is_not_presented_as_delivered():
    channels = {"G1.v": "V", "G1.efd": {"channel": "If", "scale": 0.00156}}  # the wrong channel
    outcome, text = run_and_render(
        **OPEN_CIRCUIT | {"channels": channels, "tolerance": {"G1.efd": 0.05}},
        parameters=["G1.avr.K"],
        accuracy=None,
    )
    assert outcome.verdict == "rejected" and "G1.avr.K" in outcome.values
    assert "Verdict: rejected" in text and "No value is changed" in text
    assert "best fit, not delivered" in text and "Do not use them" in text
    for absent in ("Corrected value", "Delivered", "delivered model", "'SEXS'", "95 % interval"):
        assert absent not in text
    assert "misfit of G1.efd" in text.partition("The test")[0]


def test_validation_changes_nothing_and_users_text_stays_text(tmp_path):
    hostile = '<script>alert("&")</script>{{ 7*7 }}'
    lines = (DATA / "staged/open_circuit.csv").read_text("utf-8").replace("V [pu]", "<i>V [pu]")
    (tmp_path / "a&b.csv").write_text(lines, "utf-8")
    test = {"name": hostile, "recording": str(tmp_path / "a&b.csv"), "channels": {"G1.v": "<i>V"}}
    outcome = tk.Calibration(**OPEN_CIRCUIT, title=hostile, tests=[test], tolerance=0.2).run()
    page = render_report_page(outcome)
    for shown in (page, calibration.plot_tests(outcome).data):
        assert "<script" not in shown and "<i>" not in shown and hostile in extract_text(shown)
    text = extract_text(page)
    assert "Model validation" in text and outcome.headline in text and "a&b.csv" in text
    assert outcome.verdict == "approximate" and "delivered model" not in text


@pytest.mark.slow
def test_dyr_files_own_records_are_quoted(tmp_path):
    example = read_yaml(get_bundled_directory("params") / "calibrate_plant.yaml")
    dyr = shutil.copy(DATA / "ninebus.dyr", tmp_path)
    _, text = run_and_render(
        **example
        | {
            "parameters": [],
            "diagnose": False,
            "tolerance": 0.2,
            "case": example["case"] | {"dyr": dyr},
        }
    )
    records = " ".join((DATA / "ninebus.dyr").read_text("utf-8").split())
    quoted = re.findall(r"\d+ '\w+' .*?/", text.partition("The dyr records")[2])
    assert len(quoted) == 3 and all(item.startswith("1 ") and item in records for item in quoted)
    assert str(tmp_path) not in text and str(DATA) not in text


@pytest.mark.slow
def test_simulator(tmp_path):
    (tmp_path / "lag.py").write_text(
        "import math, sys\n"
        "rows = [f'{k / 50},{1 - math.exp(-max(k / 50 - 2, 0) / float(sys.argv[1]))}' "
        "for k in range(600)]\n"
        "open('out.csv', 'w').write('\\n'.join(['time,y', *rows]))\n",
        "utf-8",
    )
    time = np.arange(550) / 50
    lag = np.random.default_rng(0).normal(1 - np.exp(-np.maximum(time - 2, 0) / 0.8), 0.004)
    np.savetxt(tmp_path / "y.csv", np.c_[time, lag], delimiter=",", header="time,y", comments="")
    program = {"type": "CommandModel", "command": ["@{python}@", "-S", "lag.py", "@{T}@"]}
    program |= {"folder": str(tmp_path), "parameters": {"T": 1.0}, "output": "out.csv"}
    program |= {"signals": ["y"], "cache": str(tmp_path / "cache"), "precision": 1e-10}
    _, text = run_and_render(
        simulator=program, recording=str(tmp_path / "y.csv"), channels={"y": "y"}, parameters=["T"]
    )
    assert "A model that runs in Python" in text and "belongs to another program" in text
    measured, _, before, after = extract_numbers(text, "rise time (s)", 4)
    assert [measured, before, after] == pytest.approx(np.log(9) * np.array([0.8, 1, 0.8]), 0.03)
    assert hashlib.sha256((tmp_path / "lag.py").read_bytes()).hexdigest() in text


@pytest.mark.slow
def test_likely_cause_is_on_the_first_screen_with_its_line():
    channels = {"G1.v": "V", "G1.efd": {"channel": "Vf", "scale": -0.008475}}
    outcome, text = run_and_render(
        **OPEN_CIRCUIT | {"channels": channels, "diagnose": True}, parameters=EXCITATION
    )
    cause = outcome.causes[0]
    assert text.count(cause.sentence) == 1
    assert f"{cause.sentence} {cause.line}" in text.partition("Misfit")[0]


@pytest.mark.slow
def test_warning_that_the_fit_does_not_clear_is_on_the_first_screen():
    online = {"offline": False, "terminal": {"p": 0, "q": 0, "v": 1}}
    _, text = run_and_render(**OPEN_CIRCUIT | online, parameters=EXCITATION)
    assert "at zero power, but still on the grid" in text.partition("Conditions")[0]


@pytest.mark.slow
def test_inverter_plant():
    solar = read_yaml(get_bundled_directory("params") / "solar_plant.yaml")
    _, text = run_and_render(**solar | {"parameters": [], "tolerance": 1, "diagnose": False})
    assert "converter REGCA1" in text and "G1 plant controller: REPCA1" in text
    assert "Step of bus3 Q" in text and "MW per 0.1 Hz" in text
    assert "G1 generator" not in text and "Oscillation" not in text


@pytest.mark.parametrize(
    ("names", "others"),
    [(["a.CFG", "a.DAT"], ["a.csv", "ab.dat"]), (["r.inf", "r_01.out", "r_02.out"], ["s_01.out"])],
)
def test_every_file_of_a_record_is_listed(tmp_path, names, others):
    for name in [*names, *others]:
        (tmp_path / name).touch()
    assert [path.name for path in list_record_files(tmp_path / names[0])] == names


def get_series(chart):
    return {layer.label: layer for layer in chart.layers if getattr(layer, "label", "")}


@pytest.mark.slow
def test_plots_are_saved_for_print(staged, tmp_path):
    outcome = staged[0]
    plots = calibration.plot_tests(outcome, ["open circuit", "open-circuit curve"])
    assert "voltage step" not in plots.data
    series = get_series(plots.plots[0])
    assert list(series) == ["delivered model", "model on file", "measured"]  # the last is on top
    assert series["delivered model"].y[-1] == outcome.checks[0].after["G1.v"].values[-1]
    assert views.save_figure(plots, tmp_path / "tests.pdf").read_bytes()[:4] == b"%PDF"
    with assert_error(ErrorCode.UNKNOWN_NAME, "open circuit"):
        calibration.plot_tests(outcome, "open circut")


def test_open_circuit_curve_shows_the_machines_saturation(staged):
    (chart,) = calibration.plot_tests(staged[0], "open-circuit curve").plots
    readings = get_series(chart)["measured"]
    ratios = np.interp([0.5, 1, 1.2], readings.y, readings.x / readings.y)
    assert ratios == pytest.approx([1, 1.08, 1.3], abs=0.03)


@pytest.mark.parametrize("sign", [1, -1])
def test_bar_of_a_log_normal_value_is_to_scale(sign):
    prior, interval = (sorted(sign * x for x in pair) for pair in [(1, 4), (4, 16)])
    summary = ParameterSummary(
        "K", "", "", sign * 2, sign * 8, [], "corrected", prior, True, interval
    )
    (left, right), (low, high), (on_file, delivered) = compute_bar_positions(summary)
    octaves = sign * (np.array([low, high, delivered]) - on_file) / ((right - left) / 2)
    assert on_file == (left + right) / 2 and 0 < low < high < 100
    assert sorted(octaves) == pytest.approx([1, 2, 3], abs=0.03)


def test_leave_one_out_table_shows_each_tests_pull(staged):
    outcome, path, _ = staged
    table = extract_text(path.read_text("utf-8").partition('id="leave-one-out"')[2])
    estimate = outcome.fit["estimate"].sel(parameter="G1.gov.R").item()
    without = outcome.estimate.rated["leave_one_out"].sel(parameter="G1.gov.R")
    shift = 100 * (without.sel(test="governor step").item() / estimate - 1)
    row = table.partition("G1.gov.R")[2].partition("G1.")[0]
    shown = [float(text.replace("−", "-")) for text in re.findall(r"([+−][\d.]+) %", row)]
    assert "Without governor step" in table and max(shown, key=abs) == pytest.approx(shift, abs=0.5)


@pytest.mark.slow
def test_outliers_and_ignored_samples_are_drawn_but_have_no_residual(tmp_path):
    table = pd.read_csv(DATA / "staged/open_circuit.csv", skiprows=1)
    table.loc[200, "V [pu]"] = 3
    table.to_csv(tmp_path / "spike.csv", index=False)
    changes = {"recording": str(tmp_path / "spike.csv"), "uncertainty": 0, "ignore": [[9, 10]]}
    outcome, text = run_and_render(**OPEN_CIRCUIT | changes, parameters=EXCITATION)
    summary = text.partition("The test ")[0]
    assert "as exact" in summary and "1 outlier" in summary and "G1 V, at 8.00 s" in text
    assert "at 4 s (as stated)" in text and "time fitted" not in text
    [(chart, residual_chart)] = build_signal_charts(outcome, outcome.checks[0])
    series = get_series(chart)
    assert series["outlier, left out"].x == pytest.approx([8])
    assert chart.compute_limits("y")[1] < 1.05
    assert np.isfinite(series["measured"].y).all()
    assert np.isnan(residual_chart.layers[-1].y).sum() == 1  # one break, at the ignored stretch


@pytest.mark.slow
def test_value_that_a_dyr_file_cannot_hold_is_reported(staged):
    outcome = staged[0]
    values = outcome.values | {"G1.comp.lag": 0.021, "G1.comp.Xc": -0.03, "line1-2.x": 0.26}
    page = render_report_page(replace(outcome, estimate=replace(outcome.estimate, values=values)))
    omitted = extract_text(re.search('<p id="omitted">.*?</p>', page, re.S)[0])
    assert all(f"{name} = " in omitted for name in ("G1.comp.lag", "G1.comp.Xc", "line1-2.x"))
    assert "G1.gen.H" not in omitted and "'GENROU'" in extract_text(page)


@pytest.mark.slow
def test_small_unit_is_shown_in_kilowatts(tmp_path):
    table = pd.read_csv(DATA / "staged/governor_step.csv", skiprows=1)
    table["P [MW]"] *= 0.00285 / 120
    table.to_csv(tmp_path / "small.csv", index=False)
    plant = read_yaml(DATA / "staged/plant.yaml")
    plant |= {"mva": 0.0038, "terminal": {"p": 0.00285, "q": 0.0006, "v": 1.02}}
    step = {"type": "ReferenceStep", "machine": "G1", "kind": "speed", "size": 0.002, "at": 4}
    recording = str(tmp_path / "small.csv")
    _, text = run_and_render(
        case=plant, recording=recording, events=[step], channels={"G1.p": "P"}, diagnose=False
    )
    assert "3.8 kVA" in text and "2.850 kW, 0.600 kvar" in text and "G1 P (kW)" in text


@pytest.mark.parametrize(
    ("power", "rating", "expected"),
    [
        (120, 160, "120.0 MW"),
        (0.00285, 0.03, "2.85 kW"),
        (-0.04, 2, "−0.040 MW"),
        (3e-4, 5e-4, "300.0 W"),
    ],
)
def test_power_has_the_prefix_and_the_decimals_of_its_rating(power, rating, expected):
    assert format_power(power, "MW", rating).split() == expected.split()


@pytest.mark.slow
@pytest.mark.parametrize(
    "step",
    [
        "calibration.assess",
        "calibration.diagnose",
        "views.table",
        "calibration.plot_tests",
        "calibration.write_report",
    ],
)
def test_notebook_saves_the_results_although_a_later_step_fails(tmp_path, monkeypatch, step):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(f"toolkit.{step}", lambda *_, **__: 1 / 0)
    monkeypatch.setattr("warnings.formatwarning", warnings.formatwarning)  # the notebook sets it
    notebook = nbformat.read(DATA.parent / "calibrate_plant.ipynb", 4)
    parameters, *sources = [cell.source for cell in notebook.cells if cell.cell_type == "code"]
    variables = {}
    exec(parameters, variables)
    variables |= OPEN_CIRCUIT
    with pytest.raises(ZeroDivisionError):
        exec("\n".join(sources), variables)
    results = tk.read_results("results/calibrate_plant")
    assert (results["estimate"] == variables["estimate"].fit["estimate"]).all()
    if step == "calibration.assess":
        assert not {"verdict", "delivered"} & results.keys()
    else:
        assert results["verdict"] == variables["outcome"].verdict
