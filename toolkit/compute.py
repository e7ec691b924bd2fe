"""Use of the computer: compiled functions, and the number of cores."""

import os
from collections.abc import Callable
from typing import Any

from toolkit.errors import InputError


def compile_with_numba(function: Callable[..., Any], any_order: bool = False) -> Callable[..., Any]:
    """Compile `function` with numba, free of the GIL, and keep the result on disk if possible.

    numba's cache misses edits in other files, so `function` may call only its own file's code.
    If it may add in `any_order`, its sums become vector code.
    """
    import numba

    options: dict[str, Any] = {"nogil": True, "error_model": "numpy"}
    options |= {"fastmath": {"reassoc", "contract"}} if any_order else {}
    try:
        return numba.njit(function, cache=True, **options)
    except RuntimeError:  # no cache directory is writable
        return numba.njit(function, **options)


def get_core_count() -> int:
    """Return the number of cores to use: ``NFIM_CORES``, or all that this process may use."""
    setting = os.environ.get("NFIM_CORES", "")
    if setting and not (setting.isdecimal() and int(setting) > 0):
        raise InputError(f"NFIM_CORES is {setting!r}. Set it to a positive integer, or unset it.")
    if setting:
        return int(setting)
    return os.process_cpu_count() or 1
