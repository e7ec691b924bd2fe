"""Inverters in docs/validation/simulators.md. Errors are in % of a range, or of a value."""

import os
import runpy
import tempfile
from pathlib import Path

import numpy as np

import toolkit as tk
from tests.grid.inverters import validation
from tests.grid.inverters.plants import build_small_grid_case
from toolkit.io.yaml import read_yaml
from toolkit.studies.paths import get_bundled_directory


def measure():
    if directory := os.environ.get("NFIM_REFERENCE_DATA"):
        yield from compare_with_psse(Path(directory))
    yield from compare_faults()
    yield from measure_recovery()
    yield from calibrate_example()


def _format_percent(errors):
    return " / ".join(f"{100 * error:.1f}" for error in np.atleast_1d(errors))


def compare_with_psse(reference):
    by_label = {
        f"{name}: {k}": e
        for name in validation.RENA
        for k, e in validation.compare_solar_plant(reference, name).items()
    }
    others = validation.compare_solar_trip(reference)
    by_label |= {f"multigen: {name}": others.pop(name) for name in ("G102_S.p", "G102_S.q")}
    by_label["multigen: the rest"] = np.max([*others.values()], axis=0)
    for label, errors in by_label.items():
        yield label, f"{_format_percent(errors.max())}; {(errors > 0.03).sum()} samples over 3"
    for name in validation.FLEET:
        values = validation.simulate_public_case(reference, name, 20)
        moved = abs(values - values[..., :1])
        after = " / ".join(f"{x:.2g}" for x in moved[..., -1].max(axis=1))
        yield name, f"flat to {moved[..., :50].max():.0e} pu; V / P / Q are {after} pu off at 20 s"


def compare_faults():
    for name in validation.FAULTS:
        for label, errors in validation.compare_fault(name).items():
            yield f"{name}, {label}: P / Q / V", _format_percent(errors)


def measure_recovery(seeds=10):
    case, bare = build_small_grid_case(), build_small_grid_case(inv=tk.REECA1(Trv=0))
    alike, default = (
        validation.record_in_andes(case),
        validation.record_in_andes(case, (0.02, 0.1), 0.02),
    )
    unfiltered = validation.record_in_andes(bare)
    slower = case.with_parameters({"G1.ppc.Tf": 0.12, "G1.inv.Tpord": 0.04})
    yield "recovered from ANDES, the worst of the seeds", " / ".join(validation.GAINS)
    for label, model, records, rate in (
        ("the same lags, 60 samples a second", case, alike, 60),
        ("the same lags, 30 samples a second", case, alike, 30),
        ("Trv = 0 in both, 30 samples a second", bare, unfiltered, 30),
        ("ANDES's own lags, added to Tf and Tpord", slower, default, 60),
        ("ANDES's own lags, left out", case, default, 60),
    ):
        errors = [validation.fit_gains(model, records, seed, rate) for seed in range(seeds)]
        yield label, _format_percent(abs(np.array(errors)).max(axis=0))


def calibrate_example(seeds=20):
    maker = runpy.run_path(str(tk.find_file("data/make_solar_tests.py")))
    settings, truth = (
        read_yaml(get_bundled_directory("params") / "solar_plant.yaml"),
        maker["TRUTH"],
    )
    verdicts, covered, ranged = [], [], []
    with tempfile.TemporaryDirectory() as directory:
        for seed in range(seeds):
            for test, (name, text) in zip(
                settings["tests"], maker["recording_texts"](seed).items(), strict=True
            ):
                (Path(directory) / name).write_text(text, encoding="utf-8")
                test["recording"] = str(Path(directory) / name)
            results = tk.Calibration(**settings | {"starts": 1}).run().results
            results = results.sel(parameter=results["role"] == "value")
            expected = [truth[name] for name in results["parameter"].values]
            verdicts.append(results["verdict"].item())
            covered += ((results["low"] < expected) & (results["high"] > expected)).values.tolist()
            ranged.append(results["allowed_low"] < truth["G1.inv.Vdip"] < results["allowed_high"])
    yield "the example with new noise: sound", f"{verdicts.count('sound')} of {seeds}"
    yield "95 % intervals that hold the truth", f"{sum(covered)} of {len(covered)}"
    yield "ranges of Vdip that hold it", f"{np.sum(ranged)} of {seeds}"
