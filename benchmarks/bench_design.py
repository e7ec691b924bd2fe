"""The design functions: their speed, the gain of an optimised input, and their predictions."""

import multiprocessing
import resource
import time
import warnings
from concurrent.futures import ProcessPoolExecutor

import numpy as np

import toolkit as tk
from benchmarks import peer
from tests.grid.validation.peers import read_andes_case

TIME = np.arange(0, 30, 1 / 30)
VALUES = {"SM1.avr.K": 20, "SM1.gov.sigma": 0.04, "SM1.gov.Td": 2.4}
NOISE_STD = {"SM1.p": 0.1, "SM1.q": 0.1, "bus*.v": 1e-3, "bus*.angle": 0.05, "bus*.f": 1e-3}
PMU_NOISE_STD = {"bus*.v": 1e-3, "bus*.angle": 0.05, "line*.i": 0.01, "line*.i_angle": 0.1}
FIT_COUNT = 100

VOLTAGE_TEST = "voltage", 0.05, {"bus1.v": 0.02}
SPEED_TEST = "speed", 0.01, {"bus1.f": 0.2, "SM1.p": 15}
EXCITER = ["SM1.avr.K", "SM1.avr.Ta", "SM1.avr.Te"]
INPUT_CASES = {
    "K, Ta and Te of the exciter": (*VOLTAGE_TEST, EXCITER, {"SM1.q": 0.1, "SM1.efd": 0.01}),
    "K, σ and Td": (*SPEED_TEST, list(VALUES), {"SM1.p": 0.1, "bus1.f": 1e-3, "bus1.v": 1e-3}),
}


def measure_selection():
    model = peer.nine_bus()
    sizes = {"MW": 0.1, "Mvar": 0.1, "pu": 1e-3, "deg": 0.05, "Hz": 1e-3, "rad/s": 1e-3}
    noise_std = {name: sizes[unit] for name, unit in model.signals.items()}
    seconds = peer.median_seconds(
        lambda: tk.select_signals(model, TIME, VALUES, noise_std, 3), 3, time.process_time
    )
    label = f"3 of the 9-bus case's {len(noise_std)} signals, CPU time"
    yield label, f"{seconds:.1f} s, or {seconds / peer.andes_seconds():.2f} ANDES runs"


def place_pmus_in_npcc():
    case, _, trip = read_andes_case("NPCC 140")
    model = tk.GridModel(case, [trip])
    names = ["G21_1.avr.Ka", "G21_1.gen.H", "G36_1.gen.H"]
    values = {name: model.parameters[name].value for name in names}
    groups = {
        f"PMU {bus.number}": [
            f"bus{bus.number}.v",
            f"bus{bus.number}.angle",
            f"line{bus.number}-*.i*",
        ]
        for bus in case.buses
    }
    start = time.process_time()
    result = tk.select_signals(model, TIME[:600], values, PMU_NOISE_STD, 5, groups=groups)
    seconds = time.process_time() - start
    gigabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
    label = f"5 of 140 PMUs in NPCC 140, 20 s, with {result.sizes['nuisance']} uncertain values"
    return label, f"{seconds:.0f} s of CPU time, in {gigabytes:.1f} GB"


def measure_npcc():
    """Run in a new process, so that the peak memory is this job's."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        yield pool.submit(place_pmus_in_npcc).result()


def measure_inputs():
    for label, (kind, size, limits, names, noise_std) in INPUT_CASES.items():

        def build_model(time, values, kind=kind):
            return tk.GridModel(tk.ieee9(), [tk.RecordedReference("SM1", time, values, kind)])

        values = {name: tk.ieee9().parameters[name].value for name in names}
        for others, uncertainty in {"exact": 0, "uncertain": None}.items():
            design = tk.optimize_input(
                build_model,
                TIME,
                values,
                noise_std,
                max_size=size,
                limits=limits,
                steady_until=1,
                uncertainty=uncertainty,
            )
            step, best = 100 * design["step_criterion"].item(), 100 * design["D"].item()
            figure = f"{step:.3g} % to {best:.3g} %, {step / best:.2f} times"
            yield f"D of a step and of the input: {label}, other values {others}", figure


def measure_predictions(cases=((3, 0), (3, 1), (1, 0))):
    model = peer.nine_bus()
    for count, seed in cases:
        selection = tk.select_signals(model, TIME, VALUES, NOISE_STD, count)
        design, noise_std = selection.isel(signal=-1), selection["noise_std"].to_series().to_dict()
        data = tk.draw_recordings(model, TIME, VALUES, noise_std, FIT_COUNT, seed=seed)
        priors = dict.fromkeys(VALUES, 3.0) | design["prior_std"].to_series().to_dict()
        with warnings.catch_warnings(action="ignore", category=tk.TrustWarning):
            fits = tk.fit_map(model, data, priors, steady_until=1, noise="white")
        errors = fits["estimate"].sel(parameter=list(VALUES)) / list(VALUES.values()) - 1
        ratios = np.sqrt((errors**2).mean("realization")) / design["relative_std"]
        label = f"RMS error of {FIT_COUNT} fits over the prediction: {' + '.join(noise_std)}"
        label += f", seed {seed}"
        yield label, f"{ratios.values.round(2)}, weak: {design['weak'].item()}"


def measure():
    for part in (measure_selection, measure_npcc, measure_inputs, measure_predictions):
        yield from part()
