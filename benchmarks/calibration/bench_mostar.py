"""Real commissioning tests, together and in random groups. NFIM_MOSTAR names their directory."""

import os
import warnings
from pathlib import Path

import numpy as np

import toolkit as tk
from toolkit.io.yaml import read_yaml

SHOWN_NAMES = [f"G1.gen.{key}" for key in ("Td0p", "Xd", "Xq", "Xdp", "Xl", "S10", "S12")]
FIRST_SEED = 10  # the widening of the intervals was chosen on the seeds 0 to 3

# The records beside those of params/mostar_commissioning.yaml: their window, and P, Q and V.
ONLINE_RECORDS = {
    "AVR_MR_PQ_lim_00": ([109, 119], [1.9, -5.26, 0.9626]),
    "AVR_MR_PQ_Lim02": ([102, 112], [5.07, -4.9, 0.9625]),
    "AVR_MR_PQ_LIM_04": ([115, 125], [11.85, -5.75, 0.9624]),
    "AVR_MR_PQ_Lim_06": ([121, 131], [18.09, -5.61, 0.9621]),
    "AVR_RR_AVR_MR": ([32, 54], [2.38, -0.01, 0.9862]),
    "AVR_MR_Q_izb_kapacitivno": ([139, 149], [1.92, -11.68, 0.936]),
}
OFFLINE_RECORDS = {"RR_PH_Step10": [14, 31], "AVR_PH_V_Hz_Limiter": [29, 38]}


def read_settings(directory):
    """Return the shipped settings, and the tests of fifteen records, of which theirs are first."""
    settings = read_yaml(tk.find_file("../params/mostar_commissioning.yaml"))
    channels = {key: settings["channels"][key] for key in ("G1.v", "G1.ifd")}
    field = {"play_in": {"machine": "G1", "efd": "SFS_Meas_UfRel"}, "channels": channels}
    records = {
        name: field
        | {"window": window, "terminal": dict(zip("pqv", point, strict=True))}
        | {"channels": channels | {"G1.q": settings["channels"]["G1.q"]}}
        for name, (window, point) in ONLINE_RECORDS.items()
    }
    trip = {"type": "GeneratorTrip", "machine": "G1"}
    records["AVR_MR_Q_izb_kapacitivno"] |= {"events": [trip], "channels": channels}
    records |= {k: field | {"window": x, "offline": True} for k, x in OFFLINE_RECORDS.items()}
    records["AVR_PH_Start"] = {"window": [134, 146], "curve": "build-up", "channels": channels}
    tests = [{"name": name, "recording": f"{name}.csv"} | test for name, test in records.items()]
    tests = [*settings["tests"], *tests]
    return settings, [test | {"recording": str(directory / test["recording"])} for test in tests]


def measure(split_count=5):
    if not (directory := os.environ.get("NFIM_MOSTAR")):
        return
    warnings.simplefilter("ignore", tk.TrustWarning)
    settings, tests = read_settings(Path(directory))
    yield from measure_together(settings | {"tests": tests[: len(settings["tests"])]})
    yield from measure_splits(settings, tests, split_count)


def measure_together(settings):
    outcome = tk.Calibration(**settings).run()
    listed = tk.Calibration(**settings | {"parameters": list_changes(settings, outcome)}).run()
    yield "six records: verdict and changes", f"{outcome.verdict}; {outcome.delivered}"
    yield "the same with those values as a list", f"{listed.verdict}; {listed.delivered}"
    for name in [*SHOWN_NAMES, "line1-2.x"]:
        row = outcome.results.sel(parameter=name)
        values = [row[key].item() for key in ("estimate", "low", "high", "widening", "delivered")]
        yield name, "{:.3g} ({:.3g} to {:.3g}, widened by {:.2f}); delivered {:.3g}".format(*values)
    yield "RMS misfit, %", (100 * outcome.results["rms_share_after"]).round(1).to_series().to_dict()


def list_changes(settings, outcome):
    """Return the changed values as a list, in which the guesses keep their wide priors."""
    guesses = {name: outcome.setup.start[name] for name in settings["parameters"] if name != "all"}
    return dict.fromkeys(outcome.delivered) | guesses


def measure_splits(settings, tests, split_count):
    """Compare two groups on the values that either of them corrects or confirms."""
    overlaps = []
    for seed in range(FIRST_SEED, FIRST_SEED + split_count):
        groups = np.split(np.random.default_rng(seed).permutation(len(tests)), [len(tests) // 2])
        jobs = (
            tk.Calibration(**settings | {"tests": [tests[k] for k in sorted(g)]}) for g in groups
        )
        first, second = (tk.calibration.estimate(tk.calibration.prepare(job)).table for job in jobs)
        pairs = first.join(second, how="inner", rsuffix="_2")
        pairs = pairs[(pairs["status"] != "untested") | (pairs["status_2"] != "untested")]
        overlap = (pairs["low"] <= pairs["high_2"]) & (pairs["low_2"] <= pairs["high"])
        overlaps += [*overlap]
        yield f"split {seed}", f"{overlap.sum()} of {len(pairs)}; apart: {[*pairs.index[~overlap]]}"
    yield "pairs of intervals that overlap", f"{100 * np.mean(overlaps):.1f} % of {len(overlaps)}"
