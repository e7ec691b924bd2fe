"""Compares each number in a study's written tables with results.nc, in the unit that is shown.

It reads the files as a user would, and shares no code with the views.
"""

import re

import numpy as np
import pandas as pd

import toolkit as tk

SIGNALS = {"SM1 speed": "SM1.speed", "SM1 P": "SM1.p"}


def average(variable):
    return variable.mean("realization")


def compute_spread(results):
    return results["score"].std("realization", ddof=1) / abs(average(results["score"]))


def compute_observed_volume(results):
    covariance = np.cov((results["estimate"] / results["scale"]).transpose("parameter", ...))
    return np.array(8 * np.pi**2 / 15 * np.sqrt(np.linalg.det(covariance)))  # for 5 parameters


def make_first_fit_getter(name):
    return lambda r: r[name].sel(candidate=r["chosen"]).isel(realization=0)


# By heading: the value in the parameter's own unit, and the power of the unit that is shown.
COLUMNS = {
    "true value (unit)": (lambda r: r["truth"], 1),
    "start (unit)": (lambda r: r["start"], 1),
    "Δ (unit)": (lambda r: r["perturbation"], 1),
    "chosen α (%)": (lambda r: 100 * r["alpha_chosen"], 0),
    "σd (rad/s)": (lambda r: r["sigma_d"], 0),
    "mean nFIM (1/unit²)": (lambda r: average(r["nfim"]), -2),
    "mean nCRLB (unit²)": (lambda r: average(r["ncrlb"]), 2),
    "mean Ve (unit)": (lambda r: average(2 / np.sqrt(r["nfim"])), 1),
    "mean estimate (unit)": (lambda r: average(r["estimate"]), 1),
    "error of the mean (%)": (lambda r: 100 * abs(average(r["estimate"]) / r["truth"] - 1), 0),
    "variance (unit²)": (lambda r: r["estimate"].var("realization", ddof=1), 2),
    "CRLB (unit²)": (lambda r: r["crlb"], 2),
    "variance / CRLB": (lambda r: r["variance"] / r["crlb"], 0),
    "variance / nCRLB": (lambda r: r["variance"] / average(r["ncrlb"]), 0),
    "noise dominates up to α (%)": (
        lambda r: 100 * r["alpha"].where(compute_spread(r) >= 1).max(),
        0,
    ),
    "unstable from α (%)": (lambda r: 100 * r["alpha"].where(r["unstable"]).min(), 0),
    "σn (unit)": (lambda r: r["noise_std"], 1),
    "final SSE (unit²)": (lambda r: r["sse"][0], 2),
    "Fisher Ve at start (–)": (lambda r: r["start_volume"].sel(criterion="fisher"), 0),
    "nFIM Ve at start (–)": (lambda r: r["start_volume"].sel(criterion="nfim"), 0),
    "mean nFIM Ve (–)": (lambda r: average(r["volume"]), 0),
    "Ve of the estimates (–)": (compute_observed_volume, 0),
    "RMS scatter (%)": (lambda r: 100 * np.sqrt((r["variance"] / r["truth"] ** 2).mean()), 0),
    "mean variance (–)": (lambda r: (r["variance"] / [1, 1, 1, 1, 0.02**2]).mean(), 0),
    "true value": (lambda r: r["truth"], 1),
    "start": (lambda r: r["start"], 1),
    **{name: (make_first_fit_getter(name), 1) for name in ("estimate", "low", "high")},
}
RANKS = {"rank by Ve": "mean Ve (unit)", "rank by variance": "variance (unit²)"}


def check_tables(directory):
    """Check every table in `directory`, and return how many numbers were compared."""
    results, count = tk.read_results(directory), 0
    for path in directory.glob("tables/*.csv"):
        table = pd.read_csv(path)
        check_latex(path.with_suffix(".tex").read_text("utf-8"), table.select_dtypes("number"))
        frame = table[table["source"] != "paper"] if "source" in table else table
        for _, row in frame.iterrows():
            selection, size = select_row(results, row)
            for heading in frame.select_dtypes("number"):
                if heading in RANKS:
                    expected, tolerance = frame[RANKS[heading]].rank()[row.name], 0
                else:
                    value, power = COLUMNS[heading]
                    expected = value(selection).item() / size**power
                    tolerance = 1e-6  # the table one_fit has a fit of its own
                np.testing.assert_allclose(row[heading], expected, tolerance, err_msg=heading)
                count += 1
    return count


def select_row(results, row):
    """Return the results behind a row, and its unit as a multiple of that in results.nc."""
    if "signal" in row:
        results = results.sel(candidate=SIGNALS[row["signal"]])
    if "parameter" in row:
        labels = zip(results["symbol"].values, results["parameter"].values, strict=True)
        results = results.sel(parameter=dict(labels).get(row["parameter"], row["parameter"]))
    if "unit" not in row:
        return results, 1.0
    size, _, unit = row["unit"].rpartition(" ")
    assert unit == results["unit" if "parameter" in row else "signal_unit"].item()
    return results, float(size or 1)


def check_latex(source, numbers):
    """The LaTeX table has the CSV's numbers, column by column, to three digits."""
    printed = []
    for body in re.findall(r"\\midrule\n(.*?)\n\\bottomrule", source, re.S):
        rows = [line.removesuffix(r" \\").split(" & ") for line in body.split("\n") if "&" in line]
        for cell in np.array(rows).T.flat:
            if match := re.fullmatch(r"\$(-?[\d.]+)(?:\{\\times\}10\^\{(-?\d+)\})?\$", cell):
                printed.append(float(match[1]) * 10.0 ** int(match[2] or 0))
    values = numbers.to_numpy().T.ravel()
    np.testing.assert_allclose(printed, values[np.isfinite(values)], rtol=5e-3)
