"""Every device that has been defined, by the name that files use for it.

Importing this module imports the rest of the package, and so defines the built-in devices.
"""

import importlib
import inspect
import pkgutil
from collections.abc import Iterable

from toolkit.errors import check_names
from toolkit.grid import devices
from toolkit.grid.devices.base import DEVICES, Device, is_built_in

for _module in pkgutil.iter_modules(devices.__path__, f"{devices.__name__}."):
    importlib.import_module(_module.name)

BUILT_IN: dict[str, type[Device]] = {
    model: DEVICES[model] for model in sorted(DEVICES) if is_built_in(DEVICES[model])
}


def get_role(model: str) -> str:
    """Return the role of the device `model` in a machine, such as "gen" or "avr"."""
    return DEVICES[model].role


def get_dyr_models() -> dict[str, type[Device]]:
    """Return the devices that have a dyr record, by each name that the record may have."""
    recorded = {model: cls for model, cls in DEVICES.items() if cls.dyr}
    aliases = {name: cls for cls in recorded.values() if cls.dyr for name in cls.dyr.aliases}
    return aliases | recorded


def device_reference(models: Iterable[str] | str | None = None) -> str:
    """Describe device models: their equations, dyr records and parameters.

    Parameters
    ----------
    models : str or iterable of str, optional
        Names such as ``"GENROU"``. By default all that have been defined, your own included.

    Returns
    -------
    str
        The description, as Markdown.
    """
    requested = (
        [models] if isinstance(models, str) else sorted(DEVICES) if models is None else models
    )
    names = [str(name).upper() for name in requested]
    check_names("model", names, DEVICES)
    roles: dict[str, list[str]] = {role: [] for role in ("gen", "avr", "comp", "gov", "lc", "pss")}
    for name in names:
        roles.setdefault(get_role(name), []).append(name)
    lines = ["| role | models |", "| --- | --- |"]
    lines += [
        f"| `{role}` | {', '.join(f'[{name}](#{name.lower()})' for name in members)} |"
        for role, members in roles.items()
        if members
    ]
    sections = [
        _format_section(name, DEVICES[name]) for members in roles.values() for name in members
    ]
    contents = ["\n".join(lines)] if len(names) > 1 else []
    return "\n\n".join(contents + sections) + "\n"


def _format_section(name: str, cls: type[Device]) -> str:
    sources = "Python" if cls.role == "load" else "YAML or Python"
    record = f"`{cls.dyr.fields}`" if cls.dyr else f"none; give it in {sources}"
    lines = [f"## {name}", "", (inspect.getdoc(cls) or "").replace("``", "`"), ""]
    lines += [f"Role: `{cls.role}`. Dyr record: {record}.", ""]
    lines += [
        "| name | unit | default | typical | kind | uncertainty | meaning |",
        "| --- " * 7 + "|",
    ]
    for key, p in cls.declared.items():
        typical = " to ".join(f"{end:g}" for end in p.typical or ())
        typical = ", ".join(map(str, getattr(p, "choices", ()))) or typical
        cells = [f"`{key}`", p.unit, f"{p.value:g}", typical, getattr(p, "kind", "value")]
        cells.append(f"{p.uncertainty:g}")
        lines.append("| " + " | ".join([*cells, p.description.replace("|", "\\|")]) + " |")
    return "\n".join(lines)
