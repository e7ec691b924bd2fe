"""Realizations that are made only when they are needed, and quickly."""

import hashlib
from functools import partial
from typing import Any

import numpy as np

from toolkit.compute import compile_with_numba
from toolkit.models.protocol import Array

_MIN_COMPILED_COUNT = 100_000  # samples; fewer do not repay the loading of compiled code


def draw_standard_normal(generator: np.random.Generator, count: int) -> Array:
    """Return ``generator.standard_normal(count)``. numba draws the same numbers twice as fast."""
    if count < _MIN_COMPILED_COUNT:
        return generator.standard_normal(count)
    _fill_with_normals(generator, values := np.empty(count))
    return values


@compile_with_numba
def _fill_with_normals(generator: np.random.Generator, values: Array) -> None:
    for k in range(len(values)):
        values[k] = generator.standard_normal()


def build_lazy_realizations(draw: partial[Array], count: int) -> Any:
    """Return an array whose row k is ``draw(k)``. The first argument in `draw` is the clean row."""
    import dask.array as da

    clean, *settings = draw.args
    # Checkpoints identify a lazy recording by this name.
    name = hashlib.sha256(clean.tobytes() + repr((settings, count)).encode()).hexdigest()[:32]
    return da.arange(count, chunks=1).map_blocks(
        partial(_draw_row, draw),
        name=f"noise-{name}",
        new_axis=1,
        chunks=(1, len(clean)),
        meta=np.empty((0, 0)),
    )


def get_recipe(values: Any) -> str:
    """Return text that identifies `values`, if `build_lazy_realizations` made them as they are."""
    name = str(getattr(values, "name", ""))
    return name if name.startswith("noise-") else ""


def _draw_row(draw: partial[Array], indices: Array) -> Array:
    return draw(int(indices[0]))[None]
