"""One experiment of a calibration, and the description of a parameter that is estimated."""

from collections.abc import Mapping
from dataclasses import dataclass
from enum import StrEnum

import xarray as xr

from toolkit.calibration.settings import CalibrationSettings, ExperimentKind, prefix_test_name
from toolkit.estimation.experiment import Variant
from toolkit.estimation.parameters import FreeParameter
from toolkit.grid.case import Case
from toolkit.grid.events import Event
from toolkit.models.adjusted import RenamedModel
from toolkit.models.protocol import Array, Model, Parameter


class ParameterRole(StrEnum):
    """What a parameter belongs to. The last three are an experiment's nuisance parameters."""

    VALUE = "value"  # of the model on file
    IMPERFECTION = "imperfection"  # what a real plant has, and the model on file lacks
    SENSOR = "sensor"
    EVENT = "event"
    START = "start"


@dataclass(frozen=True)
class CalibrationParameter:
    """An unknown of a calibration.

    Attributes
    ----------
    prior : FreeParameter
        Its name, prior distribution and bounds.
    role : ParameterRole
    parameter : Parameter
        Its description in the model, with the value on file.
    start : float
        Where the search begins.
    listed : bool
        Whether the settings ask for it to be fitted.
    routine : bool
        Whether it is a nuisance parameter that is fitted even when the model is only validated.
    has_default_prior : bool
        Whether `prior` is the one that its device declares, and not the user's.
    is_widened : bool
        Whether the recordings contradicted that default, so that `prior` is now a wide one.
    """

    prior: FreeParameter
    role: ParameterRole
    parameter: Parameter
    start: float
    listed: bool = False
    routine: bool = False
    has_default_prior: bool = False
    is_widened: bool = False

    @property
    def is_plant_value(self) -> bool:
        """Whether it is a part of the plant's model, and not of an experiment."""
        return self.role in (ParameterRole.VALUE, ParameterRole.IMPERFECTION)

    @property
    def is_absent_deadband(self) -> bool:
        """Whether it is a deadband that the file lacks, and that the settings do not list.

        Its sensitivity at zero says little about one of a usual size. On a grid that is off its
        nominal frequency, a narrow one has no effect at all.
        """
        is_deadband = self.prior.kinked and self.parameter.unit != "s"
        is_absent = not (self.listed or self.start)
        return self.role is ParameterRole.IMPERFECTION and is_deadband and is_absent


@dataclass(frozen=True, eq=False)
class CalibrationExperiment:
    """One test: its recording as the model's signals, and the model that simulates it.

    Attributes
    ----------
    name : str
        The test's name. It is empty if the calibration has one recording.
    use : str
        "fit", or "check" for a test that is kept out of the fit.
    settings : CalibrationSettings
        The test's settings, with the defaults filled in.
    case : Case or None
        The case on file. A simulator has none.
    machine : str or None
        The name of the unit under test.
    raw : xarray.Dataset
        The recording as read, cut to the window.
    inputs : xarray.Dataset or None
        The played-in signals.
    unmasked_data : xarray.Dataset
        The fitted signals, with every sample.
    data : xarray.Dataset
        The same signals, with NaN for ignored samples and outliers.
    ignored : list of tuple
        The start and the end of each stretch that is left out, in seconds.
    outliers : dict of str to ndarray
        The times of the outliers, by signal.
    steady_until : float
        The end of the steady stretch, in seconds.
    response_lead : float
        How many seconds before the stated end of that stretch the signals begin to respond.
    events : list of Event
    notes : list of str
        What was taken from the data because the settings lack it.
    guessed_scales : dict of str to float
        The scale that was guessed for each signal, fitted or played in, whose channel has none. It
        is in the signal's unit for one of the channel's. The true scale is this over the gain.
    plant : Model
        The plant without sensors, under its own parameter names.
    model : Model
        The plant with its sensors. The test's own parameters are named ``<name>:event1.at``.
    parameter_names : dict of str to str
        The name in `model` of each of the test's own parameters.
    nuisances : dict of str to CalibrationParameter
        The nuisance parameters, by their names in `model`.
    imperfections : dict of str to float
        The prior standard deviation of each imperfection that `plant` has gained.
    variants : list of Variant
        `model` with a small error in each quantity of the stated operating point.
    field_level : xarray.Dataset or None
        The steady level of a played-in field voltage, as one sample.
    """

    name: str
    use: str
    settings: CalibrationSettings
    case: Case | None
    machine: str | None
    raw: xr.Dataset
    inputs: xr.Dataset | None
    unmasked_data: xr.Dataset
    data: xr.Dataset
    ignored: list[tuple[float, float]]
    outliers: dict[str, Array]
    steady_until: float
    response_lead: float
    events: list[Event]
    notes: list[str]
    guessed_scales: dict[str, float]
    plant: Model
    model: Model
    parameter_names: dict[str, str]
    nuisances: dict[str, CalibrationParameter]
    imperfections: dict[str, float]
    variants: list[Variant]
    field_level: xr.Dataset | None

    @property
    def kind(self) -> ExperimentKind:
        """How the experiment is simulated."""
        return self.settings.kind

    @property
    def prefix(self) -> str:
        """The prefix of the names of its own parameters and channels."""
        return f"{self.name}:" if self.name else ""

    @property
    def title(self) -> str:
        """The test's name, or "recording" for the only one."""
        return self.name or "recording"

    @property
    def mva(self) -> float:
        """The rating of the unit under test, or 0."""
        return self.case.machine(self.machine).mva if self.case and self.machine else 0.0

    @property
    def has_ambient_start(self) -> bool:
        """Whether the initial state is fitted, because the inputs move before the event."""
        return has_ambient_start(self.plant, self.settings)

    @property
    def exact_input_model(self) -> Model:
        """`model`, for quick fits that take the played-in signals as free of noise."""
        return RenamedModel(self.model, {}, exact=True)

    def format_message(self, text: str) -> str:
        """Return a message about this experiment, which names it if it is one of several."""
        return prefix_test_name(self.name, text)

    def select_values(self, values: Mapping[str, float]) -> dict[str, float]:
        """Return those of `values` that are parameters of `model`."""
        return {name: value for name, value in values.items() if name in self.model.parameters}


def has_ambient_start(plant: Model, settings: CalibrationSettings) -> bool:
    """Return whether the initial state of `plant` is fitted, because it was not at rest."""
    disturbances = getattr(plant, "disturbances", None)
    return bool(disturbances and disturbances.has_ambient_variation and settings.fit_start)


def get_event_name(event: Event, index: int) -> str:
    """Return the prefix of the parameters of the `event` at `index`, such as ``event1``."""
    return event.name or f"event{index + 1}"
