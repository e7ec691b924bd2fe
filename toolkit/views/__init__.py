"""Plots, tables and widgets, for the screen and for print. Call `setup` once in a notebook."""

from importlib import import_module

import lazy_loader

_load_attribute, _, __all__ = lazy_loader.attach_stub(__name__, __file__)
__all__ = sorted([*__all__, "CalibrationWorkbench"])


def __getattr__(name: str) -> object:
    if name == "CalibrationWorkbench":  # a documented name for the calibration's widget
        return getattr(import_module("toolkit.calibration"), name)
    return _load_attribute(name)


def __dir__() -> list[str]:
    return list(__all__)
