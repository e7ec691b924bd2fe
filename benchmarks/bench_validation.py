"""The tables of docs/validation/simulators.md: each trace's largest error, in % of its range."""

import os
import tempfile
import warnings
from pathlib import Path

import numpy as np

import toolkit as tk
from tests.grid import parts
from tests.grid.validation import peers, psse_controllers, public_cases

SWINGS = ("power", "torque", "full")


def measure():
    if directory := os.environ.get("NFIM_REFERENCE_DATA"):
        yield "against PSS/E", " / ".join([*SWINGS, "ANDES"])
        for name in peers.STUDIES:
            yield from _compare_with_psse(Path(directory), name)
        yield from _compare_controllers(Path(directory))
    yield "against ANDES, the worst machine", " / ".join(SWINGS)
    for name in peers.SYSTEMS:
        yield from _compare_with_andes(name)
    yield "large events against ANDES", "error / error with the limits lifted"
    with tempfile.TemporaryDirectory() as scratch:
        for model in peers.LARGE_EVENTS:
            yield model, _format_percent(peers.compare_large_event(model, scratch))


def _format_percent(errors):
    return " / ".join(f"{100 * error:.2f}" for error in errors)


def _compare_controllers(reference):
    for swing in SWINGS:
        errors = psse_controllers.compare_islanded_machine(reference, swing=swing)
        yield f"islanded, {swing}: V1 / V2 / speed", _format_percent(errors.values())
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", tk.TrustWarning)
            estimates = psse_controllers.fit_damping(reference, swing=swing)
        yield f"D fitted to a trace with 0.05, {swing}", f"{estimates['G102_1.gen.D']:.3f}"
    yield "controllers against PSS/E and PSLF", "error / error with the device dropped"
    for model in psse_controllers.STUDIES:
        yield model, _format_percent(psse_controllers.compare_with_psse(reference, model))
    yield "GGOV1", _format_percent(parts.compare_with_pslf(reference))
    yield "public cases", "units; drift / largest slip / last slip, in pu; records dropped"
    for name in public_cases.CASES:
        case, dropped = public_cases.read_case(reference, name)
        figures = " / ".join(f"{figure:.0e}" for figure in public_cases.simulate_line_trip(case))
        yield name, f"{len(case.machines)}; {figures}; {dict(dropped)}"


def _compare_with_psse(reference, name):
    study = peers.STUDIES[name]
    seconds, expected = peers.read_psse_traces(reference, study)
    runs = [peers.run_study(reference, study, seconds, swing=swing) for swing in SWINGS]
    trip = tk.LineTrip(*study.trip, at=1.0)
    options = {"power_loads": study.directory == "load", "infinite_bus": study.trip[0]}
    peer = peers.AndesFileRun(*peers.find_study_files(reference, study)[:2], [trip], 20, **options)
    for signal, trace in expected.items():
        if np.ptp(trace):
            figure = _format_percent(
                peers.compute_range_error(actual[signal], trace) for actual in runs
            )
            if peer.finished:  # ANDES's first point after the event is 0.1 ms later
                peer_trace = np.interp(seconds, peer.time, peer.get_signal(signal))
                apart = abs(seconds - 1) > 1e-3
                figure += " / " + _format_percent(
                    [abs(peer_trace - trace)[apart].max() / np.ptp(trace)]
                )
            else:
                figure += " / stops"
            yield f"{name}: {signal}", figure


def _compare_with_andes(name):
    case, paths, trip = peers.read_andes_case(name, swing="power")
    yield f"{name}: drift in 20 s", f"{peers.measure_drift(case):.0e} pu"
    peer, signals = peers.AndesFileRun(*paths, [trip], 10), peers.list_machine_signals(case)
    runs = [
        peers.compare_with_peer(peer, peers.read_andes_case(name, swing=s)[0], [trip], signals)
        for s in SWINGS
    ]
    for key in ("omega", "v", "p", "q", "efd", "pm"):
        worst = [max(e for s, e in errors.items() if s.endswith(f".{key}")) for errors in runs]
        yield f"{name}: {key}", _format_percent(worst)
