"""Identify power plant parameters with Fisher information.

The public names are listed in ``__init__.pyi``. Each loads on first use, so importing is quick.
"""

import lazy_loader

_load, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)


def __getattr__(name: str) -> object:
    if name.isupper() and name not in __all__:  # a device needs a line in the stub only for editors
        from toolkit.grid.devices.catalogue import BUILT_IN

        if name in BUILT_IN:
            return BUILT_IN[name]
    return _load(name)
