"""Decide whether stored work may be reused: cached runs, checkpoints and a sweep's runs.

Two tests apply to all three. A *fingerprint* hashes the inputs that are known, and so finds the
stored work. It cannot cover everything, such as an imported module or a file that a C library
reads. So a *probe* repeats a stored simulation, and the work is reused only if the output is
identical.
"""

import hashlib
import uuid
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from types import CodeType, FunctionType, ModuleType
from typing import Any, NamedTuple

import cloudpickle
import numpy as np

from toolkit.files import compute_checksum
from toolkit.models.protocol import Array, Model


def compute_model_fingerprint(model: Model) -> str:
    """Return a hash of `model`'s own ``fingerprint()``, or else of its pickle, and its defaults."""
    method = getattr(model, "fingerprint", None)
    content = method().encode() if method else cloudpickle.dumps(model)
    defaults = repr({name: parameter.value for name, parameter in model.parameters.items()})
    return hashlib.sha256(content + defaults.encode()).hexdigest()


def compute_code_fingerprint(function: Any) -> str:
    """Return a hash of a function's code, and of the values and functions that it refers to.

    Unlike a pickle of the function, it stays the same when a notebook cell is executed again.
    """
    return hashlib.sha256(_serialize(function, set()).encode()).hexdigest()


def _serialize(value: Any, visited: set[int]) -> str:
    if isinstance(value, FunctionType):
        if id(value) in visited:  # recursion
            return value.__name__
        visited.add(id(value))
        closure = [cell.cell_contents for cell in value.__closure__ or ()]
        referenced = [value.__globals__.get(name) for name in _list_names(value.__code__)]
        # Functions of other modules count by name only. A probe detects changes to them.
        module = value.__module__
        referenced = [item for item in referenced if getattr(item, "__module__", module) == module]
        defaults = value.__defaults__, value.__kwdefaults__
        return _serialize([value.__code__, *defaults, closure, referenced], visited)
    if isinstance(value, CodeType):
        return value.co_code.hex() + _serialize([value.co_consts, value.co_names], visited)
    if isinstance(value, list | tuple):
        return repr([_serialize(item, visited) for item in value])
    if isinstance(value, dict):
        return _serialize(list(value.items()), visited)
    if isinstance(value, set | frozenset):
        return repr(sorted(_serialize(item, visited) for item in value))
    if isinstance(value, ModuleType | type):
        return value.__name__
    if value is None or isinstance(value, str | bytes | int | float | complex | np.generic):
        return repr(value)
    return hashlib.sha256(cloudpickle.dumps(value)).hexdigest()


def _list_names(code: CodeType) -> list[str]:
    """Return the global and attribute names in `code` and in its nested functions."""
    nested = [item for item in code.co_consts if isinstance(item, CodeType)]
    return [*code.co_names, *(name for item in nested for name in _list_names(item))]


class Probe(NamedTuple):
    """One simulation whose output represents the behaviour of `model`."""

    model: Model
    time: Array
    signals: Sequence[str]
    parameters: Mapping[str, float]

    def compute_checksum(self) -> str:
        """Run the simulation, and return a hash of its output and of the model's fingerprint."""
        values = {name: np.array([value], float) for name, value in self.parameters.items()}
        output = self.model.run(self.time, list(self.signals), values).values
        return compute_checksum(compute_model_fingerprint(self.model), self.time, output)


class Stamp(NamedTuple):
    """The `checksum` of a stored output, and the `generation` in which it was computed."""

    generation: str
    checksum: str


class ReuseValidator:
    """Tracks which generations of stored outputs a probe has confirmed.

    A generation is a set of outputs that were computed by the same code from the same files, so
    one decision holds for all of them. New outputs are stored under `generation`. No probe is
    needed while nothing stored is requested.
    """

    def __init__(self) -> None:
        self.generation = uuid.uuid4().hex
        self._validity = {self.generation: True}

    def select_probes[Key](self, stamps: Mapping[Key, Stamp]) -> list[Key]:
        """Return the keys to recompute: the first of each generation that is not yet decided."""
        first_keys: dict[str, Key] = {}
        for key, stamp in stamps.items():
            if stamp.generation not in self._validity:
                first_keys.setdefault(stamp.generation, key)
        return list(first_keys.values())

    def record_probe(self, stamp: Stamp, checksum: str | None) -> None:
        """Record the `checksum` that the output under `stamp` has now; None rejects it."""
        self._validity[stamp.generation] = checksum == stamp.checksum
        if checksum == stamp.checksum:  # join that generation, so one probe serves next time too
            self.generation = stamp.generation

    def is_valid(self, stamp: Stamp) -> bool:
        """Return whether the output under `stamp` may be reused."""
        return self._validity.get(stamp.generation, False)


_VALIDATORS: ContextVar[dict[str, ReuseValidator] | None] = ContextVar("validators", default=None)


@contextmanager
def share_probes() -> Iterator[None]:
    """Probe each model once for the whole block, such as one fit, and not once for each batch."""
    outer_validators = _VALIDATORS.get()
    token = _VALIDATORS.set({} if outer_validators is None else outer_validators)
    try:
        yield
    finally:
        _VALIDATORS.reset(token)


def get_validator(fingerprint: str) -> ReuseValidator:
    """Return the validator of a model inside `share_probes`, or a new one outside of it."""
    validators = _VALIDATORS.get()
    if validators is None:
        return ReuseValidator()
    return validators.setdefault(fingerprint, ReuseValidator())
