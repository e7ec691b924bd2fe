"""Tables as numbers, LaTeX and CSV."""

import csv
import io
import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest

from tests.assertions import assert_error
from tests.views.latex import compile_document
from toolkit import views
from toolkit.errors import ErrorCode
from toolkit.views.latex import escape_latex

SPECIAL_TEXTS = [
    r"\input{absent}",
    "50% & $x_1^2$ #~",
    "[1]*",
    "a<b>c|d--e",
    "σδ²Ω",
    "Šibenik Łódź",
    "電",
]


def write_latex(table, directory, name="one", **options):
    (directory / "tables").mkdir(exist_ok=True)
    (directory / "tables" / f"{name}.tex").write_text(table.to_latex(**options), "utf-8")


def typeset_to_text(directory):
    if not shutil.which("pdftotext"):
        pytest.skip("needs pdftotext")
    command = ["pdftotext", "-layout", compile_document(directory), "-"]
    return subprocess.run(command, capture_output=True, encoding="utf-8").stdout


def test_a_users_text_is_printed_and_not_run(tmp_path):
    frame = pd.DataFrame(dict.fromkeys(SPECIAL_TEXTS[:3], SPECIAL_TEXTS), SPECIAL_TEXTS)
    table = views.table(frame, " ".join(SPECIAL_TEXTS) + "\n\n^^5cstop")
    write_latex(table, tmp_path, label="a}{b")
    text = typeset_to_text(tmp_path)
    for part in (r"\input{absent}", "50% & $x", "[1]*", "a<b>c|d--e", "σδ", "[U+96FB]", "5cstop"):
        assert part in text


def test_a_wide_table_continues_in_blocks_that_fit_and_loses_no_number(tmp_path):
    values = np.arange(101.0, 149.0).reshape(4, 12)
    index = pd.MultiIndex.from_product([["a very long name " * 6, "W" * 50], ["this run", "paper"]])
    frame = pd.DataFrame(values, index, [f"quantity number {k} (MW²)" for k in range(12)])
    frame["tiny"], frame["words"] = -1.234e-105, "MW" * 30
    write_latex(views.table(frame), tmp_path)
    write_latex(views.table(frame.iloc[:0]), tmp_path, "empty")
    text = typeset_to_text(tmp_path)
    assert all(text.count(f"{value:.0f}") >= 1 for value in values.flat)
    narrow, wide = (views.table(frame).to_latex(width) for width in ("column", "page"))
    assert narrow.count("toprule") > wide.count("toprule") and "{table*}" in wide


def test_rows_that_are_numbers_say_what_they_count():
    table = views.table(pd.DataFrame({"a (V)": [1.0]}, pd.Index([70.0], name="SNR (dB)")))
    assert "SNR (dB)" in table.data and "(dB) & (V)" in table.to_latex()


def test_csv_keeps_every_digit_and_no_formula():
    cells = {"=A1": [-np.pi, np.nan], "note": ["+cmd|' /C calc'!A0", ' @x,"y"\nz'], "n": [-1, 2]}
    table = views.table(pd.DataFrame(cells, ["-b", "σ"]), digits=2)
    assert list(csv.reader(io.StringIO(table.to_csv()))) == [
        ["", "'=A1", "note", "n"],
        ["'-b", repr(-np.pi), "'+cmd|' /C calc'!A0", "-1"],
        ["σ", "", '\' @x,"y"\nz', "2"],
    ]
    assert table.frame.iloc[0, 0] == -np.pi and ">-3.1<" in table.data


def test_a_formula_is_typeset_and_the_text_around_it_is_not(tmp_path):
    heading = "$" + views.format_math(r"\hat{\sigma}_{d} < \frac{a - b}{2}") + " (MW)"
    table = views.table(pd.DataFrame({heading: [1.0]}, [views.format_math("K_p")]), heading)
    assert r"\${}$\hat{\sigma}_{d} < \frac{a - b}{2}${}" in table.to_latex()
    assert r"\(\hat{\sigma}_{d} &lt; \frac{a - b}{2}\)" in table.data
    assert table.to_csv().splitlines() == [",$σ̂_d < (a - b)/2 (MW)", "K_p,1.0"]
    write_latex(table, tmp_path)
    assert "frac" not in typeset_to_text(tmp_path)


@pytest.mark.parametrize("formula", [r"\input{a}", r"\text{a}", "^^5c", "a$b", "a%", "{a", "σ", ""])
def test_an_invalid_formula_is_refused_and_never_reaches_latex(formula):
    with assert_error(ErrorCode.INVALID_VALUE, repr(formula)):
        views.format_math(formula)
    from_a_file = f"\N{LANGUAGE TAG}{formula}\N{CANCEL TAG}"  # the delimiters that format_math uses
    assert escape_latex(from_a_file) == escape_latex(formula)
