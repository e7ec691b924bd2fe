"""What the manual shows, and so what users' programs rely on. Run this file to rewrite surface.txt.

A line of surface.txt may be added, or gain an optional argument. Any other change needs an upgrade
step in CHANGELOG.md.
"""

import ast
import enum
import inspect
from pathlib import Path

import nbformat
from numpydoc.docscrape import NumpyDocString

from docs._site import api, executed
from toolkit.cli import build_parser
from toolkit.grid.devices.catalogue import BUILT_IN

PINNED = Path(__file__).with_name("surface.txt")


def format_signature(function):
    signature = inspect.signature(function)
    parameters = [p.replace(annotation=p.empty) for p in signature.parameters.values()]
    return str(signature.replace(parameters=parameters, return_annotation=signature.empty))


def describe_object(name, item):
    if hasattr(item, "model_fields"):
        yield f"{name}: {', '.join(item.model_fields)}"
    elif inspect.isclass(item) and issubclass(item, Exception | enum.Enum):
        yield name
    else:
        yield name + format_signature(item)
    for key, member in api.get_members(name).items():
        yield f"{name}.{key}" + ("" if api.is_attribute(member) else format_signature(member))
    if inspect.isclass(item):
        for attribute in NumpyDocString(inspect.getdoc(item))["Attributes"]:
            yield f"{name}.{attribute.name or attribute.type}"


def describe_notebook(path):
    for cell in nbformat.read(path, 4).cells:
        if "parameters" in cell.metadata.get("tags", []):
            assignments = [s for s in ast.parse(cell.source).body if isinstance(s, ast.Assign)]
            yield f"{path.name}: " + ", ".join(ast.unparse(s.targets[0]) for s in assignments)


def describe_surface():
    for name, item in sorted(api.get_public_objects().items()):
        yield from describe_object(name, item)
    for name, device in sorted(BUILT_IN.items()):
        yield f"{name}: {', '.join(device.declared)}"
    for name, command in build_parser()._subparsers._group_actions[0].choices.items():
        flags = [
            flag for action in command._actions for flag in action.option_strings or [action.dest]
        ]
        yield f"nfim {name}: {' '.join(flags)}"
    for path in sorted(executed.NOTEBOOK_DIRECTORY.glob("*.ipynb")):
        yield from describe_notebook(path)


def test_the_public_surface_is_as_pinned():
    assert list(describe_surface()) == PINNED.read_text(encoding="utf-8").splitlines()


if __name__ == "__main__":
    PINNED.write_text("\n".join(describe_surface()) + "\n", encoding="utf-8")
