"""The settings of design_experiment."""

from functools import cached_property
from typing import Annotated, Any, Literal

import numpy as np
import xarray as xr
from pydantic import Field

from toolkit.analysis.identifiability import resolve_accuracy_goals
from toolkit.analysis.uncertainty import resolve_uncertainty
from toolkit.errors import ErrorCode, InputError, check_names
from toolkit.grid.model import GridModel
from toolkit.models.protocol import Model, check_signals
from toolkit.models.simulation import check_sample_count
from toolkit.studies.settings import (
    ONE_OR_MORE,
    Duration,
    NonNegativeInteger,
    Number,
    Positive,
    RealizationCount,
    SampleRate,
)
from toolkit.studies.system import ModelSettings

_NOT_EMPTY = Field(min_length=1)


def _get_first_event(model: Model) -> Any:
    return next(iter(getattr(model, "events", ())), None)


class DesignStudy(ModelSettings):
    """The settings of a comparison of possible tests. See docs/guides/plan-a-test.md.

    Each of `events` is a test of its own. So is each Model, if `model` is a dict of them by label.
    Every combination of a test with `signals`, `sample_rates` and `durations` is one design.

    Attributes
    ----------
    models : dict of str to Model
        The model of each test, under its label.
    values : dict
        The model's value of each of `parameters`.
    """

    parameters: Annotated[list[str], _NOT_EMPTY, ONE_OR_MORE] = Field(
        description="The parameters that are to be fitted together. The designs are rated at the "
        "model's values."
    )
    signals: Annotated[list[str | list[str]], _NOT_EMPTY, ONE_OR_MORE] = Field(
        description="The choices of what to record. Each is a signal, or a list of signals that "
        "are recorded together."
    )
    noise_std: dict[str, Positive] = Field(
        description="`signal: σn` for every signal: the standard deviation of its noise, in its "
        "own unit."
    )
    sample_rates: Annotated[list[SampleRate], _NOT_EMPTY] = Field(
        description="The sample rates to compare, in samples a second."
    )
    durations: Annotated[list[Duration], _NOT_EMPTY] = Field(
        description="The lengths of record to compare, in s."
    )
    limits: dict[str, Positive] = Field(
        {},
        description="`signal: departure`, the most that a test may move that signal from its "
        "start, in its own unit.",
    )
    criterion: Literal["D", "A", "E"] = Field(
        "D",
        description="What a good design keeps small, in the covariance of the relative errors: its "
        "determinant (`D`), its trace (`A`) or its largest eigenvalue (`E`).",
    )
    spread: Annotated[Number, Field(ge=0, lt=1)] = Field(
        0.1,
        description="The fraction by which the model's values may be off. The ranking is repeated "
        "with values drawn within it.",
    )
    uncertainty: Number | dict[str, Number] | None = Field(
        None,
        description="The priors of the model's other values, as standard deviations of the "
        'logarithm. By default each has the one that it declares. `{"SM2.*": 0}` overrides some, '
        "and `0` takes them all as exact.",
    )
    accuracy: Annotated[dict[str, Positive], _NOT_EMPTY] = Field(
        description="`name: fraction`, the relative standard error that the smallest step and the "
        "shortest record must reach."
    )
    realizations: Annotated[RealizationCount, Field(ge=2)] = Field(
        200, description="The number of noisy recordings in the Monte Carlo check."
    )
    seed: NonNegativeInteger = Field(
        0, description="The seed of the noise, and of the drawn values."
    )

    def _check(self) -> None:
        check_sample_count(max(self.durations), max(self.sample_rates))
        if not self.models:
            raise InputError(
                "The setting events is empty. List the tests to compare.", ErrorCode.MISSING_VALUE
            )
        for model in self.models.values():
            check_names("parameter", self.parameters, model.parameters)
            check_signals(model, [*self.noise_std, *self.limits])
            resolve_uncertainty(model.parameters, self.uncertainty)
        resolve_accuracy_goals(self.parameters, self.accuracy)

    def _get_built_models(self) -> list[Model]:
        return list(self.models.values())

    @cached_property
    def models(self) -> dict[str, Model]:
        """A model for each test, under a label that says what happens in it."""
        if self.own_model:
            return self._own_models
        if self.simulator is not None:
            return {"the simulator's event": self.make_model()}
        models: dict[str, Model] = {}
        for number, event in enumerate(self.make_events(), 1):
            label = event.name or str(event)
            label += f" ({number})" if label in models else ""
            models[label] = GridModel(self.grid_case, [event], self.engine, self.step)
        return models

    @property
    def values(self) -> dict[str, float]:
        """The model's value of each of `parameters`: the best guess before the test."""
        parameters = next(iter(self.models.values())).parameters
        return {name: parameters[name].value for name in self.parameters}

    def best_of_each_kind(self, ranking: xr.Dataset) -> np.ndarray:
        """Return the rank of the best feasible design for each kind of event.

        Parameters
        ----------
        ranking : xarray.Dataset
            The result of `rank`.

        Returns
        -------
        ndarray
            The ranks, counted from 1. Each Model of your own is a kind by itself.
        """
        ranks: dict[Any, int] = {}
        feasible = ranking["event"].isel(design=ranking["feasible"].values)
        for rank, label in feasible.to_series().items():
            event = _get_first_event(self.models[label])
            kind = (type(event), getattr(event, "kind", "")) if event else label
            ranks.setdefault(kind, rank)
        return np.array(list(ranks.values()), int)

    def size_of(self, model: Model) -> dict[str, Any]:
        """Return the arguments of `smallest_step` that say how large a test's event is.

        Parameters
        ----------
        model : Model
            One of `models`.

        Returns
        -------
        dict
            ``event`` and ``largest``. It is empty if the model has no event with a size.
        """
        event = _get_first_event(model)
        for key in {"mw", "size"} & set(getattr(event, "sizes", ())):
            name = f"{event.name or 'event1'}.{key}"
            if largest := model.parameters[name].value:
                return {"event": name, "largest": largest}
        return {}
