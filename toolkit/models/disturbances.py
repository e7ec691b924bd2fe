"""How a model that is driven by recordings tells a fit about the errors in them."""

from collections.abc import Callable, Mapping, Sequence
from typing import Literal, NamedTuple

from toolkit.models.protocol import Array, Model


class Recorded(NamedTuple):
    """The valid samples of an input, its stated noise `std`, and whether it may `drift` at rest."""

    time: Array
    samples: Array
    std: float | None
    drift: bool


class InputNoiseTerm(NamedTuple):
    """The `model` as it would be with a small error, of `size` in the unit of `source`.

    - "sample": in one sample of the input `source`, the one at `at` seconds.
    - "mean", "trend": in the starting value, or its rate per second, that was taken from the steady
      stretch of `source`, up to `at`. That is an input, or one of the model's signals.
    - "bridge": in the path between two samples, at a jump or a gap. `size` is in deviations.
    """

    kind: Literal["sample", "mean", "trend", "bridge"]
    source: str
    model: Model
    size: float
    at: float = 0.0


class Disturbances(NamedTuple):
    """A model's recorded `inputs`, their `spacing` in seconds, and the `errors` that they bring.

    The start was taken from the samples up to `steady_until`. With `has_ambient_variation`, the
    inputs move there too, and only their fast part is noise. With `has_unknown_start`, a fit
    allows for offsets of the parameters whose device is "start".
    """

    inputs: Mapping[str, Recorded]
    errors: Sequence[InputNoiseTerm]
    spacing: float
    steady_until: float
    has_ambient_variation: bool = False
    has_unknown_start: bool = False

    def wrap(self, wrapper: Callable[[Model], Model]) -> Disturbances:
        """Return the same for a model that `wrapper` makes of the inner one."""
        return self._replace(errors=[e._replace(model=wrapper(e.model)) for e in self.errors])
