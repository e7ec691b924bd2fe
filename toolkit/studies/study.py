"""The settings of the paper's three studies."""

import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Annotated, Any, Literal, Self

import numpy as np
import xarray as xr
from pydantic import AfterValidator, Field, WrapValidator

from toolkit.analysis.montecarlo import label_study
from toolkit.compute import get_core_count
from toolkit.errors import ErrorCode, InputError, check_names
from toolkit.estimation.parameters import build_parameter_space
from toolkit.estimation.realizations import get_chunk_size, running
from toolkit.models.adjusted import AdjustedModel, with_exact_inputs
from toolkit.models.protocol import Array, Model, check_signals
from toolkit.models.simulation import build_sample_times, check_sample_count
from toolkit.studies import paper
from toolkit.studies.paths import get_checkpoint_directory
from toolkit.studies.settings import (
    ONE_OR_MORE,
    Count,
    NonNegativeInteger,
    Number,
    OpenRange,
    Positive,
    Range,
    RealizationCount,
    limit_size,
)
from toolkit.studies.system import ModelSettings
from toolkit.studies.workers import prestart_workers, workers

MAX_ALPHA_COUNT = 1_000


def _parse_starts(value: Any, validate: Callable[[Any], dict[str, float]]) -> dict[str, float]:
    """Return the setting `parameters` as a start for each name. An omitted start is NaN."""
    entries = value if isinstance(value, list | tuple) else [value]
    if not all(isinstance(entry, str | dict) for entry in entries):
        raise ValueError("give a list of names, or 'name: start' for each parameter")
    starts: dict[str, Any] = {}
    for entry in entries:
        starts |= {entry: None} if isinstance(entry, str) else entry
    validated = validate({name: 0 if start is None else start for name, start in starts.items()})
    return {name: math.nan if starts[name] is None else validated[name] for name in validated}


def _reject_zero(alpha: float) -> float:
    if not alpha:
        raise ValueError("a perturbation of 0 gives no score, so give a number above or below it")
    return alpha


_Starts = Annotated[dict[str, Number], Field(min_length=1), WrapValidator(_parse_starts)]
_Alpha = Annotated[Number, AfterValidator(_reject_zero)]
_Alphas = Annotated[list[_Alpha], Field(min_length=1), limit_size(MAX_ALPHA_COUNT)]


class Study(ModelSettings):
    """The settings of a study on artificial measurements. The defaults are the paper's.

    A wrong setting raises an `InputError` that names it. See docs/guides/run-a-study.md.

    Attributes
    ----------
    model : Model
        The model that the settings describe, with the true values as its own.
    time : ndarray
        The sample times, in s.
    true_values : dict
        The true value of each of `parameters`.
    fit_bounds : dict
        The bounds of each of `parameters`.

    Examples
    --------
    >>> import toolkit as tk
    >>> study = tk.Study(signals="SM1.p", parameters=["SM1.avr.K"], sample_rate=50)
    >>> study.true_values, len(study.time)
    ({'SM1.avr.K': 20.0}, 4500)
    """

    signals: Annotated[list[str], Field(min_length=1), ONE_OR_MORE] = Field(
        ["SM1.speed", "SM1.p"],
        description="The candidate signals, or a single one. The studies of one signal use the "
        "first. With your own `model`, the default is all of its signals.",
    )
    parameters: _Starts = Field(
        paper.START,
        description="The parameters to fit: `name: start` for each, or a list of names, which "
        "start at the model's values. With your own `model`, the default is all of its parameters.",
    )
    truth: dict[str, Number] = Field(
        {}, description="`name: value` for each true value that differs from the model's."
    )
    bounds: dict[str, OpenRange] = Field(
        {}, description="`name: [low, high]` for each parameter that has bounds of its own."
    )
    bounds_fraction: Positive | None = Field(
        0.5,
        description="The other parameters' bounds lie this fraction either side of their start. "
        "None leaves only the physical limits.",
    )
    snr_db: Number | None = Field(
        80.0,
        description="The signal-to-noise ratio, in dB: the signal's mean over the standard "
        "deviation of its noise. A signal whose mean is near zero needs `noise_std`.",
    )
    noise_std: dict[str, Positive] = Field(
        {},
        description="`signal: σn`, the standard deviation of the noise in the signal's unit. It "
        "overrides `snr_db` for that signal.",
    )
    sample_rate: Positive = Field(20_000.0, description="Samples a second.")
    window: Range = Field(
        (0.0, 90.0),
        description="The start and the end of the record, in s. It may hold 20 million samples.",
    )
    realizations: RealizationCount = Field(
        100, description="The number of noisy recordings, at most 100,000."
    )
    seed: NonNegativeInteger = Field(0, description="The seed of the noise.")
    c: Annotated[Number, Field(ge=1)] = Field(
        1.05,
        description="The paper's C. The chosen α is the smallest that moves the signal by C·σn.",
    )
    alphas: _Alphas | None = Field(
        None,
        description="The relative perturbations α that the perturbation study tries, at most "
        "1,000. They may be negative. None gives 29 from 0.001 to 3.16.",
    )
    time_base: Positive = Field(
        0.02, description="The unit of Td, in s, in the comparison with the paper's numbers."
    )
    criterion: Annotated[str, Field(min_length=1)] = Field(
        "fisher",
        description="How Algorithm 1 ranks the signals: `fisher`, `nfim`, or the name of a "
        "criterion that you add to the notebook `multi_parameter_study`.",
    )
    stop: Literal["std", "paper"] = Field(
        "std",
        description="When a fit stops. `std`: when the next step is small beside the standard "
        "errors. `paper`: by the paper's rule. See docs/explanation/method.md.",
    )
    workers: Count | None = Field(
        None, description="The number of processes. None starts one for each core."
    )
    scheduler: str | None = Field(
        None,
        description="The address of a Dask cluster that runs the realizations, such as "
        "`tcp://127.0.0.1:8786`. See docs/guides/sweeps.md.",
    )

    @classmethod
    def from_notebook(cls, namespace: Mapping[str, Any]) -> Self:
        """Return the checked settings of the notebook that is running.

        Parameters
        ----------
        namespace : dict
            The notebook's ``globals()``. Any name in its parameters cell is a setting.

        Returns
        -------
        Study
            The settings. Those that a Study does not know are saved with the results too.
        """
        study = super().from_notebook(namespace)
        if not study.scheduler:
            prestart_workers(study._count_workers())
        return study

    def _check(self) -> None:
        base_model = with_exact_inputs(self.make_model())  # a study redraws only the outputs' noise
        self._fill_defaults(base_model)
        vars(self)["model"] = AdjustedModel(base_model, self.truth) if self.truth else base_model
        self._check_window()
        self._check_signals()
        self._check_bounds()

    def _fill_defaults(self, model: Model) -> None:
        """Replace the settings that default to values of `model`."""
        signals, starts = self.signals, self.parameters
        if self.own_model:
            if signals == Study.model_fields["signals"].default and signals[0] not in model.signals:
                signals = list(model.signals)
            if starts == paper.START and not starts.keys() & model.parameters.keys():
                starts = dict.fromkeys(model.parameters, math.nan)
            if not starts:
                raise InputError(
                    "The model has no parameter to fit. Give it at least one.",
                    ErrorCode.INVALID_MODEL,
                )
        check_names("parameter", starts, model.parameters)
        starts = {
            name: model.parameters[name].value if math.isnan(start) else start
            for name, start in starts.items()
        }
        vars(self).update(signals=signals, parameters=starts)  # the fields are frozen

    def _check_window(self) -> None:
        duration, min_count = self.window[1] - self.window[0], len(self.parameters) + 3
        check_sample_count(duration, self.sample_rate)
        if duration * self.sample_rate < min_count:
            raise InputError(
                f"The window {list(self.window)} s holds {duration * self.sample_rate:,.0f} "
                f"samples at a sample_rate of {self.sample_rate:g}, and {min_count} are needed. "
                "Lengthen the window, or raise the rate.",
                ErrorCode.INSUFFICIENT_DATA,
            )
        is_grid = self.simulator is None and not self.own_model
        if is_grid and all(self.window[1] <= event.instants()[0] for event in self.make_events()):
            raise InputError(
                f"No event occurs before the window ends at {self.window[1]:g} s. Add an earlier "
                "event, or lengthen the window.",
                ErrorCode.CONFLICTING_VALUES,
            )

    def _check_signals(self) -> None:
        check_signals(self.model, self.signals)
        if len(set(self.signals)) < len(self.signals):
            raise InputError(
                f"The setting signals names one twice: {self.signals}. Remove one.",
                ErrorCode.DUPLICATE_NAME,
            )
        check_names("signal in noise_std", self.noise_std, self.signals)
        if self.snr_db is None and len(self.noise_std) < len(self.signals):
            raise InputError(
                "Without snr_db, noise_std must give every signal's noise.", ErrorCode.MISSING_VALUE
            )

    def _check_bounds(self) -> None:
        check_names("parameter in bounds", self.bounds, self.parameters)
        space = build_parameter_space(self.model.parameters, self.parameters, self.fit_bounds)
        for name, low, high in zip(space.names, space.low, space.high, strict=True):
            if not low <= self.true_values[name] <= high:
                raise InputError(
                    f"The true {name} is {self.true_values[name]:g}, outside its bounds ({low:g}, "
                    f"{high:g}), so no fit could find it. Widen bounds or bounds_fraction.",
                    ErrorCode.OUT_OF_RANGE,
                )

    def _get_built_models(self) -> list[Model]:
        return [self.model]

    @property
    def time(self) -> Array:
        """The sample times in seconds, from the start of the window to just before its end."""
        return build_sample_times(self.window, self.sample_rate)

    @property
    def true_values(self) -> dict[str, float]:
        """The true value of each of `parameters`."""
        return {name: self.model.parameters[name].value for name in self.parameters}

    @property
    def fit_bounds(self) -> dict[str, tuple[float, float]]:
        """`bounds`; for the other parameters, `bounds_fraction` either side of a non-zero start."""
        fraction = self.bounds_fraction
        default_bounds = {
            name: (start - fraction * abs(start), start + fraction * abs(start))
            for name, start in self.parameters.items()
            if start and fraction
        }
        return default_bounds | self.bounds

    @property
    def scale(self) -> dict[str, float]:
        """The paper's per-unit scaling, for the paper's five parameters; else it is empty."""
        if self.parameters.keys() != paper.START.keys():
            return {}
        units = {name: self.model.parameters[name].unit for name in self.parameters}
        return {name: self.time_base for name, unit in units.items() if unit == "s"}

    @property
    def sweep(self) -> list[float]:
        """The α of the perturbation study."""
        return self.alphas or (10 ** np.linspace(-3, 0.5, 29)).tolist()

    @property
    def departures(self) -> list[str]:
        """The names of the settings that are not the paper's."""
        ignored_names = ("seed", "workers", "scheduler", "alphas", "criterion")
        return [
            name
            for name, field in type(self).model_fields.items()
            if name not in ignored_names and self._get_setting(name) != field.default
        ]

    def count_runs(self, notebook: str) -> int:
        """Return about how many simulations a study needs, if its fits start 10 % off.

        Parameters
        ----------
        notebook : str
            The name of one of the paper's three studies.

        Returns
        -------
        int
            The number of runs of the model.
        """

        def count_fit_runs(size: int) -> int:
            """Count the runs for a fit of `size` parameters: its steps, its errors and its nFIM."""
            step_count = min(size + 2, 10)  # as measured on the 9-bus case
            return step_count * (size + 1) + 2 * size + (size + 1)

        size, alpha_search_runs = len(self.parameters), 5
        runs_per_signal = self.realizations * count_fit_runs(size) + size * (
            2 * alpha_search_runs + 7
        )
        totals = {
            "perturbation_study": size
            * (count_fit_runs(1) + 4 * len(self.sweep) + alpha_search_runs),
            "single_parameter_study": size
            * (self.realizations * count_fit_runs(1) + alpha_search_runs + 4),
            "multi_parameter_study": len(self.signals) * runs_per_signal + count_fit_runs(size),
        }
        check_names("study", [notebook], totals)
        return totals[notebook]

    def _count_workers(self) -> int:
        chunk_count = math.ceil(self.realizations / get_chunk_size(getattr(self.model, "lanes", 1)))
        return min(self.workers or get_core_count(), chunk_count)

    @contextmanager
    def running(self, notebook: str) -> Iterator[dict[str, Any]]:
        """Run the block's realizations on the workers, with checkpoints and progress bars.

        Parameters
        ----------
        notebook : str
            The notebook's name, under which the checkpoints are kept.

        Yields
        ------
        dict
            The keyword arguments of the function of that name, such as `single_parameter_study`.
        """
        with workers(self._count_workers(), self.scheduler) as executor:
            options: dict[str, Any] = {
                "executor": executor,
                "checkpoint": get_checkpoint_directory(notebook),
                "progress": True,
            }
            with running(**options):
                yield {"c": self.c, "scale": self.scale, "stop": self.stop} | options

    def label(self, results: xr.Dataset, data: xr.Dataset) -> xr.Dataset:
        """Return a study's results with the labels that its tables and plots need.

        Parameters
        ----------
        results : xarray.Dataset
            The results, with the dimension ``parameter``.
        data : xarray.Dataset
            The recordings that they came from.

        Returns
        -------
        xarray.Dataset
            `results` with ``truth``, ``start``, ``scale``, the units and the method's settings.
        """
        method_settings = self.model_dump(include={"c", "stop", "criterion"})
        return label_study(
            results,
            self.model,
            data,
            self.parameters,
            self.fit_bounds,
            self.scale,
            **method_settings,
        )
