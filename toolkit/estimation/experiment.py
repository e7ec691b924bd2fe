"""An experiment: one model with its recording, converted to the model's units."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from itertools import accumulate, pairwise
from typing import Any, NamedTuple, Self

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from toolkit.errors import ErrorCode, InputError
from toolkit.estimation.batching.compression import CompressedSignal, Compression, get_compression
from toolkit.estimation.batching.pooling import SimulationRequest
from toolkit.estimation.channel import Channel, CosineBasis, build_channel
from toolkit.models.disturbances import Disturbances
from toolkit.models.protocol import (
    DEFAULT_PRECISION,
    Array,
    Batch,
    Model,
    check_signals,
    check_time,
)
from toolkit.models.units import get_conversion_factor

_MIN_COMPRESSION_RATIO = 3  # samples for each knot, under which compression saves no time


class Variant(NamedTuple):
    """The `model` with a small error in a condition of the experiment, such as its operating point.

    `scale` is the standard deviation of that condition, divided by the size of the error.
    """

    model: Model
    scale: float


class Experiment:
    """A `model` and the `data` that it should explain.

    The data may have realizations, and may be lazy. `channels` and the residuals need a single
    recording, which `select_realizations` gives.

    Parameters
    ----------
    model : Model
    data : xarray.Dataset
        The time and the signals are converted to seconds and to the model's units.
    steady_until : float, optional
        The time in seconds up to which the system is at rest.
    variants : list of Variant
        Nuisance parameters that enter linearly.
    noise_std : dict, optional
        By signal, a noise level in the data's unit, or one for each sample. It overrides the
        signal's attribute.
    """

    def __init__(
        self,
        model: Model,
        data: xr.Dataset,
        steady_until: float | None = None,
        variants: Sequence[Variant] = (),
        noise_std: Mapping[str, ArrayLike] | None = None,
    ) -> None:
        self.signals = _check_data(model, data)
        self.model, self.steady_until, self.variants = model, steady_until, list(variants)
        self.data, factors = convert_units(data, model.signals)
        self.noise_std = {
            name: factors.get(name, 1.0) * _check_noise_std(self.data, name, value)
            for name, value in (noise_std or {}).items()
        }
        self.compression = _find_compression(data)
        self.uses_cosine_basis = False
        self.time  # noqa: B018  (validates the times now)

    def _replace(self, **changes: Any) -> Self:
        """Return a copy with other attributes, and without the loaded samples."""
        other = object.__new__(type(self))
        stale = ("channels", "bases", "slices")
        vars(other).update({k: v for k, v in vars(self).items() if k not in stale} | changes)
        return other

    def __getstate__(self) -> dict[str, Any]:
        # The data hold the times too, and a long record's take megabytes.
        return {name: value for name, value in vars(self._replace()).items() if name != "time"}

    @cached_property
    def time(self) -> Array:
        """The sample times in seconds. Of data from `compress`, only the first and the last."""
        if "time" not in self.data.coords:
            assert self.compression
            return self.compression.time_range
        return check_time(self.data["time"].values, getattr(self.model, "any_order", False))

    @property
    def simulation_time(self) -> Array:
        """The times at which the model is run."""
        return self.compression.knots if self.compression else self.time

    @property
    def sample_count(self) -> int:
        """The number of samples in each signal, with the missing ones."""
        return self.compression.sample_count if self.compression else len(self.time)

    @property
    def output_size(self) -> int:
        """The number of values that one simulation gives."""
        return len(self.simulation_time) * len(self.signals)

    @property
    def precision(self) -> float:
        """The relative error of the model's output."""
        return getattr(self.model, "precision", DEFAULT_PRECISION)

    @property
    def lanes(self) -> int:
        """How many runs the model makes at the cost of one."""
        return getattr(self.model, "lanes", 1)

    @property
    def disturbances(self) -> Disturbances | None:
        """The errors of the model's measured inputs, if it has any."""
        return getattr(self.model, "disturbances", None)

    # Other views of the same experiment

    def with_data(self, data: xr.Dataset) -> Self:
        """Return the experiment with other samples at the same times, in the model's units."""
        return self._replace(data=data)

    def select_realizations(self, indices: int | slice) -> Self:
        """Return the experiment with one of its realizations, or a slice of them."""
        if "realization" not in self.data.dims:
            return self
        return self.with_data(self.data.isel(realization=indices))

    def to_cosine_basis(self) -> Self:
        """Return the experiment with each signal's residual in its `CosineBasis`."""
        return self._replace(uses_cosine_basis=True)

    def get_knots(self, names: Sequence[str]) -> list[Array] | None:
        """Return the grid behind the model's output while the parameters `names` vary, if any."""
        if self.disturbances or not hasattr(self.model, "knots"):
            return None
        return self.model.knots(self.time, self.signals, names)

    def compress(self, names: Sequence[str]) -> Self:
        """Return the experiment on the model's own grid, if that is exact and saves time."""
        levels: list[Any] = [self.data[name].attrs.get("noise_std") for name in self.signals]
        if self.compression or any(map(np.ndim, [*levels, *self.noise_std.values()])):
            return self
        pieces = self.get_knots(names)
        if pieces is None or len(self.time) < _MIN_COMPRESSION_RATIO * sum(map(len, pieces)):
            return self
        return self._replace(compression=get_compression(pieces, self.time))

    # Simulations

    def build_request(self, values: Mapping[str, float | Array]) -> SimulationRequest:
        """Return the request to simulate at `values`, less those that the model does not have."""
        run_count = max(map(np.size, values.values()), default=1)
        parameters = {
            name: np.full(run_count, value, float)
            for name, value in values.items()
            if name in self.model.parameters
        }
        return SimulationRequest(
            self.model, self.simulation_time, self.signals, parameters, run_count
        )

    def run(self, values: Mapping[str, float | Array], model: Model | None = None) -> Batch:
        """Simulate the model, or a variant of it, at once."""
        request = (self._replace(model=model) if model else self).build_request(values)
        return request.model.run(request.time, request.signals, request.parameters)

    # Residuals. Each is one vector, with the signals end to end.

    @cached_property
    def channels(self) -> list[Channel]:
        """The recorded signals. The first use loads their samples."""
        return [
            build_channel(
                name,
                self.data.variables[name].attrs,
                self.time,
                _load_samples(self.data.variables[name]),
                self.compression,
                self.noise_std.get(name),
            )
            for name in self.signals
        ]

    @cached_property
    def bases(self) -> list[CosineBasis]:
        """The cosine basis of each channel."""
        return [CosineBasis(channel) for channel in self.channels]

    @cached_property
    def slices(self) -> list[slice]:
        """The position of each signal in a residual."""
        if self.uses_cosine_basis:
            sizes = [basis.count for basis in self.bases]
        else:
            sizes = [len(channel.measured) for channel in self.channels]
        return [slice(*ends) for ends in pairwise(accumulate(sizes, initial=0))]

    def compute_sample_residuals(self, outputs: Array) -> list[Array]:
        """Return y − z of each signal, for `outputs` of shape (…, signals, time)."""
        return [c.compute_residual(outputs[..., k, :]) for k, c in enumerate(self.channels)]

    def compute_residual(self, outputs: Array) -> Array:
        """Return the residual vector, for `outputs` of shape (…, signals, time)."""
        with np.errstate(all="ignore"):  # a run may have diverged
            return self.join(self.compute_sample_residuals(outputs))

    def project(self, differences: Array) -> Array:
        """Return the change in the residual that these changes in the output cause."""
        return self.join([c.project(differences[..., k, :]) for k, c in enumerate(self.channels)])

    def join(self, arrays: Sequence[Array]) -> Array:
        """Return each channel's array in the residual's basis, joined along the last axis."""
        if self.uses_cosine_basis:
            arrays = [basis.transform(x) for basis, x in zip(self.bases, arrays, strict=True)]
        return arrays[0] if len(arrays) == 1 else np.concatenate(arrays, axis=-1)

    def split(self, joined: Array) -> list[Array]:
        """Return the part of `joined` that belongs to each signal."""
        return [joined[..., signal_slice] for signal_slice in self.slices]


def split_by_channel(experiments: Sequence[Experiment], arrays: Sequence[Array]) -> list[Array]:
    """Return an array for each channel, from an array for each of `experiments`."""
    pairs = zip(experiments, arrays, strict=True)
    return [part for experiment, array in pairs for part in experiment.split(array)]


def is_compressed(data: xr.Dataset) -> bool:
    """Return whether `data` came from `compress`."""
    return "time" not in data.coords and any(
        isinstance(item, CompressedSignal) for v in data.values() for item in v.values.flat[:1]
    )


def convert_units(
    data: xr.Dataset, signal_units: Mapping[str, str]
) -> tuple[xr.Dataset, dict[str, float]]:
    """Return `data` in seconds and in `signal_units`, and the factor of each converted variable.

    A variable without a unit is taken to be in the model's.
    """
    factors = {}
    for name, target in [("time", "s"), *((str(k), signal_units.get(str(k))) for k in data)]:
        variable = data.variables.get(name)
        source = str(variable.attrs.get("units") or "") if variable is not None else ""
        if variable is None or not source or not target:
            continue
        factor = get_conversion_factor(source, target)
        if factor is None or (factor != 1 and variable.dtype.kind not in "fiu"):
            raise InputError(
                f"{name} is in {source}, which cannot be converted to the model's {target}. "
                "Convert the values, for instance with map_channels, or correct the attribute "
                "units.",
                ErrorCode.INCOMPATIBLE_UNITS,
            )
        if factor != 1:
            attributes = variable.attrs | {"units": target}
            if attributes.get("noise_std") is not None:
                attributes["noise_std"] = factor * np.asarray(attributes["noise_std"], float)[()]
            converted = {name: (variable.dims, variable.data * factor, attributes)}
            data = data.assign_coords(converted) if name == "time" else data.assign(converted)
            factors[name] = factor
    return data, factors


def _check_data(model: Model, data: xr.Dataset) -> list[str]:
    """Return the names of the signals, or raise `InputError` if `data` do not suit `model`."""
    if not isinstance(model, Model):
        raise InputError(
            f"{type(model).__name__} is not a Model. Wrap a function in FunctionModel.",
            ErrorCode.INVALID_TYPE,
        )
    if not isinstance(data, xr.Dataset) or not ("time" in data.coords or is_compressed(data)):
        raise InputError(
            "data must be a Dataset with the coordinate time. For one signal, write data[[name]].",
            ErrorCode.INVALID_TYPE,
        )
    signals = [str(name) for name in data.data_vars]
    check_signals(model, signals)
    for name in signals:
        variable = data.variables[name]
        if set(variable.dims) - {"realization"} != {"time"} & set(data.coords):
            raise InputError(
                f"{name} has the dimensions {variable.dims}. Keep only time and realization.",
                ErrorCode.SHAPE_MISMATCH,
            )
        if variable.attrs.get("noise_std") is not None:
            _check_noise_std(data, name, variable.attrs["noise_std"])
    return signals


def _check_noise_std(data: xr.Dataset, name: str, noise_std: ArrayLike) -> Any:
    """Return a signal's noise level as a float, or as an array with a value for each sample."""
    levels = np.asarray(noise_std)
    if levels.dtype.kind not in "fiu":
        raise InputError(
            f"The noise_std of {name} must be a number or an array of numbers, got {noise_std!r}.",
            ErrorCode.INVALID_TYPE,
        )
    if levels.shape not in ((), (data.sizes.get("time"),)):
        raise InputError(
            f"The noise_std of {name} has the shape {levels.shape}. Give one number, or one for "
            "each sample of data that are not compressed.",
            ErrorCode.SHAPE_MISMATCH,
        )
    is_invalid = ~((levels > 0) & (levels < np.inf))
    if levels.ndim and is_invalid.any():  # a missing sample needs no level
        is_invalid &= np.isfinite(data[name].values).reshape(-1, len(levels)).any(axis=0)
    if is_invalid.any():
        raise InputError(
            f"The noise_std of {name} must be finite and > 0, got {levels[is_invalid][0]}.",
            ErrorCode.OUT_OF_RANGE,
        )
    return levels.astype(float) if levels.ndim else float(levels)


def _find_compression(data: xr.Dataset) -> Compression | None:
    """Return the compression that all the signals share, if `data` came from `compress`."""
    if not is_compressed(data):
        return None
    items = [item for signal in data.values() for item in signal.values.flat]
    if len({isinstance(item, CompressedSignal) and item.compression.key for item in items}) > 1:
        raise InputError(
            "These data were not compressed together. Join them, then compress.",
            ErrorCode.CONFLICTING_VALUES,
        )
    return items[0].compression


def _load_samples(variable: xr.Variable) -> Array | CompressedSignal:
    if not variable.dims:
        return variable.values.item()
    if isinstance(variable.data, np.ndarray):
        return np.ascontiguousarray(variable.data, float)
    # This may run inside a worker of a cluster, which must not submit work of its own.
    if getattr(variable.data, "npartitions", 0) == 1:  # computing the array would also copy it
        values = variable.data.to_delayed().item().compute(scheduler="synchronous")
    else:
        values = variable.compute(scheduler="synchronous").values
    return np.ascontiguousarray(values, float)
