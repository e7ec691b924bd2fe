"""Load a user's device classes from a Python file."""

import sys
import traceback
from pathlib import Path
from types import ModuleType

from toolkit.errors import ErrorCode, InputError
from toolkit.files import PathLike
from toolkit.grid.devices.base import Device, is_built_in
from toolkit.grid.devices.catalogue import DEVICES
from toolkit.io.text import read_text

_MAX_SOURCE_BYTES = 1_000_000
_MODULE_NAME = "nfim_user_devices"


def define_devices(path: PathLike) -> list[type[Device]]:
    """Execute a Python file, which registers its device classes, and return those classes.

    The module is removed from ``sys.modules`` afterwards, so cloudpickle sends its classes to
    workers by value, as it does a notebook's.
    """
    if Path(path).suffix.lower() != ".py":
        raise InputError(f"devices is {path}. Give a Python file, whose name ends in .py.")
    source = read_text(path, max_bytes=_MAX_SOURCE_BYTES)
    module = sys.modules[_MODULE_NAME] = ModuleType(_MODULE_NAME)
    module.__file__ = str(path)
    try:
        exec(compile(source, str(path), "exec"), vars(module))
    except Exception as error:
        frames = traceback.extract_tb(error.__traceback__)
        lines = [frame.lineno for frame in frames if frame.filename == str(path)]
        line = lines[-1] if lines else getattr(error, "lineno", 1)  # a SyntaxError has no frame
        raise InputError(
            f"{path}, line {line}: {type(error).__name__}: {error}", ErrorCode.INVALID_MODEL
        ) from error
    finally:
        del sys.modules[_MODULE_NAME]
    classes = [item for item in vars(module).values() if isinstance(item, type)]
    devices = [cls for cls in DEVICES.values() if cls in classes and not is_built_in(cls)]
    if not devices:
        raise InputError(
            f"{path} defines no device. Subclass tk.Exciter, tk.Governor or tk.Stabiliser, give it "
            "equations, and give it a name that no built-in model has.",
            ErrorCode.INVALID_MODEL,
        )
    return devices
