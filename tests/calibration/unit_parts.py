"""Calibrations of one part of the reference data's staged unit, for the tests and the benchmark."""

import numpy as np

import toolkit as tk
from tests.calibration.plants import PLAY_IN, POWERS, STEP
from tests.grid.parts import EXCITER, MACHINE, VOLTS
from toolkit.io.yaml import read_yaml

FIELD = {"machine": "G1", "efd": "Vf"}
FIELD_TESTS = {  # by recording: how the machine is driven, and what is fitted
    "open_circuit": {"offline": True, "play_in": FIELD, "channels": {"G1.v": "V"}},
    "step": {"play_in": FIELD, "channels": {"G1.v": "V", "G1.p": "P", "G1.q": "Q"}},
    "dip": {
        "play_in": FIELD | {"v": "V", "angle": "Angle"},
        "channels": {"G1.p": "P", "G1.q": "Q"},
    },
}
EXCITER_TESTS = {  # by recording: the size of the step, and what else the exciter needs
    "open_circuit": (0.03, {"offline": True, "without": ["pss"]}),
    "step_without_pss": (0.02, {"without": ["pss"]}),
}


def _build_staged_settings(reference, name, role, keys, factor, **settings):
    """Return a calibration from a recording, with the `keys` of `role` wrong by `factor`."""
    plant = read_yaml(reference / "staged" / "true_plant.yaml")
    plant[role] |= {key: factor * plant[role][key] for key in keys}
    recording = str(reference / "staged" / f"{name}.csv")
    return plant, {"case": plant, "recording": recording, "diagnose": False, "starts": 1} | settings


def build_machine_calibration(reference, name, **settings):
    """Return a fit of T'd0 (7 s) from 5 s, with the exciter 50 % wrong and the volts unknown."""
    plant, defaults = _build_staged_settings(
        reference, name, "avr", EXCITER, 1.5, **FIELD_TESTS[name]
    )
    plant["gen"]["Td0p"] = 5
    return tk.Calibration(**defaults | {"parameters": ["G1.gen.Td0p"]} | settings)


def build_exciter_calibration(reference, name, **settings):
    """Return a fit of K (150) and Ta (1.5 s) from 100 and 1 s, with the machine 30 % wrong."""
    size, conditions = EXCITER_TESTS[name]
    plant, defaults = _build_staged_settings(
        reference, name, "gen", MACHINE, 1.3, only="avr", **conditions
    )
    plant["avr"] |= {"K": 100, "Ta": 1}
    defaults |= {
        "play_in": {"machine": "G1", "v": "V"},
        "events": [{"type": "ReferenceStep", "machine": "G1", "size": size, "at": 5}],
        "channels": {"G1.efd": {"channel": "Vf", "scale": 1 / VOLTS}},
        "parameters": ["G1.avr.K", "G1.avr.Ta"],
    }
    return tk.Calibration(**defaults | settings)


def compute_channel_base(outcome, signal):
    """Return the volts or amperes of 1 pu that were found for a channel without a scale."""
    experiment = outcome.setup.experiments[0]
    gain = outcome.values[experiment.parameter_names[f"{signal}.gain"]]
    return gain / experiment.guessed_scales[signal]


def compute_esac6a_error(reference):
    """Return the largest error of ESAC6A with its IEEEST, as a share of the range of Dynawo's Efd.

    The two samples at each switching are left out.
    """
    source = reference / "traces" / "dynawo_esac6a"
    defaults, trace = read_yaml(source / "plant.yaml"), source / "trace.csv"
    plant = {"mva": 100, "kv": 20, "frequency": 50, "gen": {"model": "GENROU"}}
    plant |= {
        "avr": {"model": "ESAC6A"} | defaults["avr"],
        "pss": {"model": "IEEEST"} | defaults["pss"],
    }
    inputs = {key: {"channel": key, "unit": "pu"} for key in ("v", "ifd")}
    job = tk.Calibration(
        case=plant,
        recording=str(trace),
        only="avr",
        play_in={"machine": "G1", "p": {"channel": "p", "scale": 100}} | inputs,
        channels={"G1.efd": {"channel": "efd", "unit": "pu"}},
        diagnose=False,
    )
    (check,) = job.run().checks
    recorded = check.trial.unmasked_data["G1.efd"]
    is_clear = abs(recorded["time"].values[:, None] - defaults["switchings"]).min(axis=1) > 1e-6
    return float(abs(check.after["G1.efd"] - recorded)[is_clear].max() / np.ptp(recorded.values))


STAGED_STARTS = {  # 20 to 50 % off
    **{"G1.avr.K": 100, "G1.avr.Ta": 2.0, "G1.gen.Td0p": 5, "G1.gen.H": 5.5},
    **{"G1.pss.Ks": 4, "G1.gov.R": 0.035, "G1.gov.T3": 10},
}


def build_staged_day_settings(directory):
    """Return the settings of the whole day of tests in the reference data's ``staged``."""
    field = {"G1.efd": {"channel": "Vf", "scale": 0.008}}
    field["G1.ifd"] = {"channel": "If", "scale": 0.003}
    online = {"events": [STEP], "channels": {"G1.v": "V"} | POWERS}
    tests = {
        "open_circuit": {
            **{"offline": True, "terminal": {"v": 1.0}, "events": [STEP | {"size": 0.03}]},
            **{"channels": {"G1.v": "V"} | field, "gains": list(field)},
        },
        "step": online,
        "step_without_pss": online | {"without": ["pss"]},
        "dip_late_powers": {"play_in": PLAY_IN, "channels": POWERS, "delays": list(POWERS)},
        "second_dip": {"play_in": PLAY_IN, "channels": POWERS, "use": "check"},
    }
    entries = [{"name": k, "recording": str(directory / f"{k}.csv")} | tests[k] for k in tests]
    return {
        "case": str(directory / "true_plant.yaml"),
        "parameters": STAGED_STARTS,
        "tests": entries,
    }
