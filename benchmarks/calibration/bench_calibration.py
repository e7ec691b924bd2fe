"""Calibrations from the command line, beside ANDES; and the search from far starts."""

import os
import tempfile
import warnings
from pathlib import Path

import numpy as np
import yaml

import toolkit as tk
from benchmarks.peer import andes_seconds, median_seconds, nine_bus
from benchmarks.studies.bench_studies import run_measured
from tests.calibration.faults import build_high_rate_calibration
from tests.calibration.unit_parts import build_staged_day_settings

FAR_START_KEYS = [
    "avr.K",
    "avr.Ta",
    "avr.Tb",
    "gov.sigma",
    "gov.delta",
    "gov.Kt",
    "gov.Td",
    "gov.Tr",
    "gen.H",
]


def measure():
    with tempfile.TemporaryDirectory() as directory:
        yield from measure_examples(Path(directory))
        yield from measure_real_sizes(Path(directory))
        yield measure_far_starts(Path(directory))


def measure_examples(directory):
    jobs = {"one recording": "calibrate_plant", "a day of tests": "staged_tests"}
    if reference := os.environ.get("NFIM_REFERENCE_DATA"):
        jobs["five tests of the reference data"] = path = directory / "staged.yaml"
        settings = build_staged_day_settings(Path(reference).resolve() / "staged")
        path.write_text(yaml.safe_dump(settings), encoding="utf-8")
        jobs["Itaipu, which is rejected"] = Path(reference, "field", "itaipu", "calibrate.yaml")
    for label, file in jobs.items():  # the first run compiles
        seconds = min(run_measured("run", "calibrate_plant", "-f", str(file))[0] for _ in range(3))
        yield label, f"{seconds:.1f} s, {seconds / andes_seconds():.2f} ANDES runs"


def measure_real_sizes(directory):
    """Time `run` alone, with `all`. Set NFIM_MOSTAR to the directory of the commissioning tests."""
    warnings.simplefilter("ignore", tk.TrustWarning)
    jobs = {}
    if reference := os.environ.get("NFIM_REFERENCE_DATA"):
        jobs["a plant with a wrong data sheet"] = Path(reference, "datasheets", "02_deadband")
    if mostar := os.environ.get("NFIM_MOSTAR"):
        jobs["Mostar's three voltage steps"] = Path(mostar)
    for label, source in jobs.items():
        job = tk.Calibration.read(source / "calibrate.yaml")
        job.model_copy(update={"parameters": [*job.parameters, "all"]}).write(
            directory / "all.yaml"
        )
        command = ("run", "calibrate_plant", "-f", str(directory / "all.yaml"))
        total = min(run_measured(*command)[0] for _ in range(2)) / andes_seconds()
        alone = median_seconds(lambda: tk.Calibration.read(directory / "all.yaml").run(), 3)
        yield label, f"{alone / andes_seconds():.2f} ANDES runs; {total:.2f} with the report"
    for seconds in (30, 300):
        build_high_rate_calibration(seconds, directory)[0].write(directory / "long.yaml")
        total, memory = run_measured("run", "calibrate_plant", "-f", str(directory / "long.yaml"))
        alone = median_seconds(lambda: tk.Calibration.read(directory / "long.yaml").run(), 1)
        yield (
            f"{seconds} s at 1,000 samples a second",
            f"{alone:.1f} s; {total:.1f} s and {memory:.2f} GB with the report",
        )


def measure_far_starts(directory):
    warnings.simplefilter("ignore", tk.TrustWarning)
    model, random, counts = nine_bus(), np.random.default_rng(0), {}
    clean = tk.simulate(model, np.arange(0, 40, 0.02), ["SM1.p", "SM1.q"]).drop_vars("diverged")
    tk.add_noise(clean, 80, seed=0).to_netcdf(directory / "step.nc")
    truth = {f"SM1.{name}": model.parameters[f"SM1.{name}"].value for name in FAR_START_KEYS}
    for _ in range(15):
        outcome = tk.Calibration(
            case="ieee9",
            events=[{"type": "LoadStep", "bus": 6, "mw": 15, "at": 1.0}],
            recording=str(directory / "step.nc"),
            channels={name: name for name in clean},
            parameters={name: value * 4 ** random.uniform(-1, 1) for name, value in truth.items()},
            accuracy=None,
            diagnose=False,
        ).run()
        rows = outcome.results.reindex(parameter=list(truth))
        right = (abs(rows["estimate"] - list(truth.values())) < 4 * rows["std"]).all()
        key = f"{'at the truth' if right else 'elsewhere'} and {outcome.verdict}"
        counts[key] = counts.get(key, 0) + 1
    return "nine values from within a factor of 4", ", ".join(f"{n} {k}" for k, n in counts.items())
