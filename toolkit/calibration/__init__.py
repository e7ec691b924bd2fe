"""Calibrate a plant from its recordings: the settings, the steps, the report and the workbench."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
