"""The names in a notebook's parameters cells, each of which is a setting."""

import ast
import math
import re
from collections.abc import Collection, Iterator, Mapping
from contextlib import suppress
from os import PathLike, fspath
from types import FunctionType, ModuleType
from typing import Any

from toolkit.errors import check_names
from toolkit.models.fingerprint import compute_code_fingerprint, compute_model_fingerprint
from toolkit.models.protocol import Model
from toolkit.studies.paths import DECLARED_SETTINGS_GLOBAL

INJECTED_CELL_HEADER = "# Parameters\n"
"""The first line of a cell that overrides parameters, as papermill writes it."""

_SCOPES = ast.FunctionDef | ast.AsyncFunctionDef | ast.ClassDef | ast.Lambda | ast.comprehension


def find_assigned_names(source: str) -> list[str]:
    """Return the global names that the Python code `source` assigns, in order."""

    def visit(node: ast.AST) -> Iterator[str]:
        if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
            yield node.id
        elif not isinstance(node, _SCOPES):
            for child in ast.iter_child_nodes(node):
                yield from visit(child)

    return list(dict.fromkeys(visit(ast.parse(source))))


def format_literal(value: Any) -> str:
    """Return Python source for a value from YAML. papermill's own turns numeric keys into text."""
    if isinstance(value, dict):
        items = (f"{format_literal(key)}: {format_literal(item)}" for key, item in value.items())
        return f"{{{', '.join(items)}}}"
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(format_literal, value))}]"
    if isinstance(value, float) and not math.isfinite(value):
        return f"float('{value}')"
    return repr(value)


def get_extra_settings(namespace: Mapping[str, Any], fields: Collection[str]) -> dict[str, Any]:
    """Return the settings in a running notebook's parameters cell that are not in `fields`."""
    return {
        name: to_plain_data(namespace[name])
        for name in _find_declared_names(namespace, fields)
        if name not in fields and name in namespace and not isinstance(namespace[name], ModuleType)
    }


def check_injected_names(namespace: Mapping[str, Any], fields: Collection[str]) -> None:
    """Raise `InputError` for a name given to papermill that is neither in `fields` nor declared."""
    valid_names = [*fields, *_find_declared_names(namespace, fields)]
    for source, names in _read_cell_history(namespace):
        if source.startswith(INJECTED_CELL_HEADER):
            check_names("setting", names, valid_names)


def _read_cell_history(namespace: Mapping[str, Any]) -> list[tuple[str, list[str]]]:
    """Return the source of each executed cell, and the names that it assigns."""
    cells = []
    for source in namespace.get("In", ()):
        with suppress(SyntaxError):
            cells.append((source, find_assigned_names(source)))
    return cells


def _find_declared_names(namespace: Mapping[str, Any], fields: Collection[str]) -> list[str]:
    """Return the names in the parameters cell.

    ``nfim run`` provides them. Otherwise the cell is inferred from the kernel's history, as a
    kernel sees no tags: it precedes papermill's cell, or else is the first that assigns a name.
    """
    if DECLARED_SETTINGS_GLOBAL in namespace:
        return namespace[DECLARED_SETTINGS_GLOBAL]
    cells = [(source, names) for source, names in _read_cell_history(namespace) if names]
    if not cells:
        return []
    for index in range(len(cells) - 1, 0, -1):
        if cells[index][0].startswith(INJECTED_CELL_HEADER):
            return cells[index - 1][1]
    # A cell that assigns most of `fields` takes precedence over the first cell.
    overlaps = [len(set(names).intersection(fields)) for _, names in cells]
    declared = cells[overlaps.index(max(overlaps)) if 2 * max(overlaps) > len(fields) else 0][1]
    for _, names in cells:  # a later cell with mostly the same names is an edit of that cell
        if 2 * len(set(names).intersection(declared)) > max(len(declared), len(names)):
            declared = names
    return declared


def to_plain_data(value: Any) -> Any:
    """Convert `value` for JSON or YAML. Code becomes text that includes its fingerprint."""
    if isinstance(value, Mapping):
        return {_to_plain_key(key): to_plain_data(item) for key, item in value.items()}
    if isinstance(value, list | tuple | range):
        return [to_plain_data(item) for item in value]
    if isinstance(value, set | frozenset):
        return sorted(map(to_plain_data, value), key=str)
    if isinstance(value, type):
        return value.__name__
    if hasattr(value, "tolist"):
        return to_plain_data(value.tolist())
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, PathLike):
        return fspath(value)
    text, address_count = re.subn(r" at 0x[0-9a-fA-F]+", "", repr(value))
    with suppress(Exception):  # it refers to something that cannot be pickled
        if isinstance(value, FunctionType):
            return f"<function {value.__name__} {compute_code_fingerprint(value)[:12]}>"
        if isinstance(value, Model):
            return f"<{type(value).__name__} {compute_model_fingerprint(value)[:12]}>"
        if address_count or "\n" in text or "..." in text:  # the repr omits part of the value
            return f"<{type(value).__name__} {compute_code_fingerprint(value)[:12]}>"
    return text


def _to_plain_key(key: Any) -> int | float | str:
    plain_key = to_plain_data(key)
    return plain_key if isinstance(plain_key, int | float | str) else str(key)
