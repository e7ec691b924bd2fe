"""A two-column journal page with a run's figures and tables, compiled by pdfLaTeX."""

import os
import re
import shutil
import subprocess

import pytest

PAGE_WIDTH = 7.16 * 72  # points: a figure of this width spans both columns
PREAMBLE = r"""\documentclass[10pt,twocolumn]{article}
\usepackage{booktabs,graphicx}
\setlength{\textwidth}{7.16in}\setlength{\columnsep}{0.16in}\setlength{\oddsidemargin}{-0.33in}
\setlength{\textheight}{9.5in}\setlength{\topmargin}{-0.8in}
\extrafloats{60}
\begin{document}
"""


def compile_document(directory):
    """Set every figure and table under `directory` in document.pdf. Nothing may overflow."""
    if not shutil.which("pdflatex"):
        pytest.skip("needs pdflatex, with the package booktabs")
    parts = []
    for path in sorted([*directory.rglob("figures/*.pdf"), *directory.rglob("tables/*.tex")]):
        name = path.relative_to(directory).as_posix()
        box = re.search(rb"/MediaBox \[ 0 0 ([\d.]+)", path.read_bytes())
        kind = "figure*" if box and float(box[1]) == pytest.approx(PAGE_WIDTH, abs=1) else "figure"
        figure = rf"\begin{{{kind}}}[tbp]\includegraphics{{{name}}}\end{{{kind}}}"
        parts.append(figure if path.suffix == ".pdf" else rf"\input{{{name}}}")
    assert parts
    source = PREAMBLE + "\n".join(parts) + "\n\\end{document}\n"
    (directory / "document.tex").write_text(source, encoding="utf-8")
    run = subprocess.run(
        ["pdflatex", "-no-shell-escape", "-interaction=nonstopmode", "document.tex"],
        cwd=directory,
        env=os.environ | {"max_print_line": "1000"},
        capture_output=True,
        encoding="utf-8",
        errors="replace",
    )
    assert run.returncode == 0, run.stdout[-2000:]
    log = (directory / "document.log").read_text("utf-8", "replace").splitlines()
    problems = [
        line for line in log if any(k in line for k in ("Overfull", "too large", "Missing ch"))
    ]
    assert not problems, problems
    return directory / "document.pdf"
