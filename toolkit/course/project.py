"""The final project: the plant, the limits of a test, and the files that a student hands in.

The notebooks of running courses use this module's public names, so those must not change.
"""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Literal, Self

import numpy as np
import xarray as xr
from pydantic import Field, model_validator

from toolkit.course.storage import StoredModel, validate_model, write_model
from toolkit.errors import ErrorCode, InputError
from toolkit.files import PathLike
from toolkit.grid.events import Event, LoadStep, ReferenceStep
from toolkit.grid.model import GridModel
from toolkit.grid.ninebus import ieee9
from toolkit.io.results import read_results, write_results
from toolkit.method.information import fisher
from toolkit.method.noise import add_noise
from toolkit.models.protocol import Array
from toolkit.models.simulation import simulate

DESIGN_FILE, RECORDING_FILE, ESTIMATES_FILE = "design.json", "recording.nc", "estimates.json"

GOALS = {"SM1.avr.K": 0.007, "SM1.gov.sigma": 0.003, "SM1.gov.delta": 0.002}
"""The unknown parameters, and the relative half-width that each 95 % interval is to reach."""
SPREAD = 0.3
"""An unknown parameter lies within this fraction of its data-sheet value."""
NUISANCE_STDS = {"SM1.gen.H": 0.05, "SM1.gen.Td0p": 0.1, "SM1.gov.Tn": 0.05, "SM1.gov.Td": 0.05}
"""The nuisance parameters, and the relative standard deviation of each data-sheet value."""
DATA_SHEET = {name: ieee9().parameters[name].value for name in GOALS | NUISANCE_STDS}
PRIORS = {
    name: (DATA_SHEET[name], abs(DATA_SHEET[name]) * std) for name, std in NUISANCE_STDS.items()
}

NOISE_STDS = {"SM1.speed": 5e-4, "SM1.p": 0.025, "SM1.q": 0.025, "SM1.v": 5e-5}
"""The signals, and the standard deviation of each meter's noise, in rad/s, MW, Mvar and pu."""
MAX_STEP_SIZES = {"load": (15.0, "MW"), "voltage": (0.02, "pu"), "speed": (0.005, "pu")}
RECORDER_SAMPLE_COUNT = 1200
"""The number of samples that the recorder holds. The signals share them."""
Z95 = 1.96
"""The half-width of a 95 % interval, in standard errors."""
_STEP_TIME = 1.0  # s


class Design(StoredModel):
    """A test within the limits. `check_design` makes one."""

    step: Literal["load", "voltage", "speed"] = Field(
        description="A load step at bus 6, or a step of SM1's voltage or speed reference."
    )
    size: float = Field(description="The step, in MW for a load and in pu for a reference.")
    duration: float = Field(ge=10, le=300, description="The length of the recording, in s.")
    signals: list[str] = Field(min_length=1, max_length=2, description="The signals to record.")

    @model_validator(mode="after")
    def _check_limits(self) -> Self:
        max_size, unit = MAX_STEP_SIZES[self.step]
        if not 0 < self.size <= max_size:
            raise ValueError(f"the size of a {self.step} step must be in (0, {max_size:g}] {unit}")
        if len(set(self.signals) & set(NOISE_STDS)) < len(self.signals):
            raise ValueError(f"choose different signals among {', '.join(NOISE_STDS)}")
        return self

    @property
    def model(self) -> GridModel:
        """The 9-bus system with the data sheet's values, and the step at 1 s."""
        event: Event
        if self.step == "load":
            event = LoadStep(6, self.size, _STEP_TIME)
        else:
            event = ReferenceStep("SM1", self.size, _STEP_TIME, self.step)
        return GridModel(ieee9(), [event])

    @property
    def time(self) -> Array:
        """The times of the samples, in s, which fill the recorder's memory."""
        return np.linspace(
            0, self.duration, RECORDER_SAMPLE_COUNT // len(self.signals), endpoint=False
        )


class ParameterEstimate(StoredModel):
    """An estimate and its 95 % confidence interval, in the parameter's unit."""

    estimate: float
    low: float
    high: float

    @model_validator(mode="after")
    def _check_order(self) -> Self:
        if not self.low < self.estimate < self.high:
            raise ValueError("the values must be in the order low < estimate < high")
        return self


class Estimates(StoredModel):
    """What a student hands in at the end."""

    parameters: dict[str, ParameterEstimate]

    @model_validator(mode="after")
    def _check_names(self) -> Self:
        if set(self.parameters) != set(GOALS):
            raise ValueError(f"give an estimate of each of {', '.join(GOALS)}, and of no other")
        return self


def check_design(**settings: Any) -> Design:
    """Return the test with these settings.

    Parameters
    ----------
    **settings
        ``step``, ``size``, ``duration`` and ``signals``, as `Design` describes them.

    Raises
    ------
    InputError
        If the test is outside the limits.

    Examples
    --------
    >>> from toolkit.course import project
    >>> len(project.check_design(step="load", size=5, duration=20, signals=["SM1.v"]).time)
    1200
    """
    return validate_model(Design, settings, "The test is outside the limits")


def record(design: Design, values: Mapping[str, float], seed: int) -> xr.Dataset:
    """Return the noisy recording of a test. It keeps no trace of `values` or `seed`.

    Parameters
    ----------
    design : Design
        The test.
    values : dict
        The plant's values by name, where they differ from the data sheet's.
    seed : int
        The seed of the noise.
    """
    clean = simulate(design.model, design.time, design.signals, dict(values))
    noisy = add_noise(clean, std={name: NOISE_STDS[name] for name in design.signals}, seed=seed)
    noisy.attrs = {}
    return noisy


def standard_errors(design: Design, values: Mapping[str, float]) -> dict[str, float]:
    """Return the standard error of each unknown parameter, with the nuisance parameters free.

    Parameters
    ----------
    design : Design
        The test.
    values : dict
        The values, by name, of all parameters in `DATA_SHEET`.
    """
    information = fisher(design.model, record(design, values, seed=0), dict(values), priors=PRIORS)
    return {name: information["std"].sel(parameter=name).item() for name in GOALS}


def write_design(design: Design, directory: PathLike = ".") -> Path:
    """Write `design` to ``design.json`` in `directory`, and return that file."""
    return write_model(Path(directory, DESIGN_FILE), design)


def write_recording(design: Design, recording: xr.Dataset, directory: PathLike) -> Path:
    """Write a test and its `recording` to ``recording.nc`` in `directory`, and return that file."""
    return write_results(Path(directory, RECORDING_FILE), recording, design.model_dump())


def read_recording(directory: PathLike = ".") -> tuple[Design, xr.Dataset]:
    """Return the test that was carried out and its recording, from a student's `directory`."""
    path = Path(directory, RECORDING_FILE)
    if not path.is_file():
        raise InputError(
            f"There is no {RECORDING_FILE} yet. Hand in {DESIGN_FILE}, and put the file that your "
            "teacher returns beside this notebook.",
            ErrorCode.FILE_NOT_FOUND,
        )
    recording = read_results(path)
    return validate_model(Design, json.loads(recording.attrs["settings"]), str(path)), recording


def check_estimates(estimates: Mapping[str, Mapping[str, float]]) -> Estimates:
    """Return `estimates`, or raise `InputError` if they cannot be marked.

    Parameters
    ----------
    estimates : dict
        For each name in `GOALS`, a dict of ``estimate``, ``low`` and ``high`` in its unit.
    """
    return validate_model(Estimates, {"parameters": estimates}, "The estimates cannot be marked")


def write_estimates(estimates: Estimates, directory: PathLike = ".") -> Path:
    """Write `estimates` to ``estimates.json`` in `directory`, and return that file."""
    return write_model(Path(directory, ESTIMATES_FILE), estimates)
