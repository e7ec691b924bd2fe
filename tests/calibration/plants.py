"""Synthetic plants with known values, their recordings, and the settings that calibrate them."""

import runpy
from functools import cache

import numpy as np

import toolkit as tk
from toolkit.io.yaml import read_yaml

PLANT = read_yaml(tk.find_file("data/staged/plant.yaml"))
CASE = tk.read_plant(PLANT)
NOISE_STDS = {"G1.v": 1e-4, "bus1.angle": 0.005, "G1.p": 0.05, "G1.q": 0.05}  # of a PMU
STEP = {"type": "ReferenceStep", "machine": "G1", "size": 0.02, "at": 5.0}
POWERS = {"G1.p": "P", "G1.q": "Q"}
PLAY_IN = {"machine": "G1", "v": "V", "angle": "Angle"}
SIMULATED_PLAY_IN = {  # for a recording whose channels have the names of the model's signals
    "play_in": {"machine": "G1", "v": "G1.v", "angle": "bus1.angle"},
    "channels": {"G1.p": "G1.p", "G1.q": "G1.q"},
}


def with_finite_grid(case, mva=8000):
    """Return `case` with a grid whose frequency falls when its load rises."""
    return case.with_machine("grid", mva=mva, gen=tk.GENCLS(H=4, Xdpp=0.3), gov=tk.TGOV1(Vmin=-1))


def simulate_signals(case, events, time, signals=NOISE_STDS, **options):
    model = tk.GridModel(case, events, **options)
    return tk.simulate(model, time, list(signals)).drop_vars("diverged")


def write_recording(path, signals):
    """Write `signals` with their units but no noise level, and return the path as text."""
    stripped = signals.map(lambda x: x.drop_attrs().assign_attrs(units=x.attrs["units"]))
    stripped.drop_attrs(deep=False).to_netcdf(path)
    return str(path)


@cache
def read_example_truth(name):
    return runpy.run_path(str(tk.find_file(f"data/make_{name}_tests.py")))["TRUTH"]


def build_true_plant(name, **wrong_values):
    """Return the shipped plant `name` with its true values, but for those such as ``avr_K=80``."""
    plant = read_yaml(tk.find_file(f"data/{name}/plant.yaml"))
    overrides = {f"G1.{key.replace('_', '.')}": value for key, value in wrong_values.items()}
    for parameter, value in (read_example_truth(name) | overrides).items():
        _, role, key = parameter.split(".")
        plant[role][key] = value
    return plant


def build_steam_settings(recording, **wrong_values):
    """Return the settings for one of the shipped recordings of the steam unit."""
    settings = {"events": [STEP | {"at": 4}], "channels": {"G1.v": "V"} | POWERS}
    if recording == "dip":
        settings = {"play_in": PLAY_IN, "channels": POWERS}
    case = build_true_plant("staged", **wrong_values)
    return settings | {"case": case, "recording": f"data/staged/{recording}.csv", "starts": 1}


def read_data_sheet(directory, **changes):
    """Return a calibration of the reference data's ``datasheets``, and its listed values' truth."""
    job = tk.Calibration.read(directory / "calibrate.yaml")
    parameters = tk.read_plant(directory.parents[1] / "staged" / "true_plant.yaml").parameters
    return job.model_copy(update=changes), {name: parameters[name].value for name in job.parameters}


def score_outcome(outcome, truth):
    """Return rows with a column for each true value: coverage, and the relative errors and width.

    The rows are: covered; the errors of the file, the estimate and the delivered model; half-width.
    """
    rows, true = outcome.results.reindex(parameter=list(truth)), np.array([*truth.values()])
    low, high, old, estimate = (rows[key].values for key in ("low", "high", "old", "estimate"))
    delivered = [outcome.delivered.get(name, x) for name, x in zip(truth, old, strict=True)]
    errors = np.array([old, estimate, delivered]) / true - 1
    return np.array([(low <= true) & (true <= high), *errors, (high - low) / 2 / true])


def compute_errors(outcome, truth):
    """Return each estimate's relative error, and its error in standard errors."""
    rows = outcome.results.reindex(parameter=list(truth))
    errors = rows["estimate"].values - list(truth.values())
    return errors / list(truth.values()), errors / rows["std"].values


def get_findings(outcome, kind):
    return [finding for finding in outcome.findings if finding.kind is kind]


def list_warning_kinds(settings):
    """Return the kinds of the pre-fit warnings on `settings`."""
    return [finding.kind for finding in tk.calibration.prepare(tk.Calibration(**settings)).hints]
