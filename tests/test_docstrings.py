"""Each public parameter and setting is described, and the docstrings' examples run.

To test one name: ``pytest tests/test_docstrings.py -k read_recording``.
"""

import doctest
import inspect
from enum import Enum
from importlib import import_module
from pathlib import Path

import pytest
from numpydoc.docscrape import NumpyDocString

import toolkit as tk
from docs._site import api, reference
from toolkit.grid.devices.catalogue import BUILT_IN

ROOT = Path(__file__).parents[1]
DOCUMENTED = api.get_public_objects() | {
    f"{name}.{key}": member
    for name in api.get_public_objects()
    for key, member in api.get_members(name).items()
}
WITH_EXAMPLES = [
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")
    for path in sorted((ROOT / "toolkit").rglob("*.py"))
    if ">>> " in path.read_text("utf-8")
]


def get_argument_names(item):
    """Return the names that a caller can pass. Settings are described on their fields."""
    takes_none = inspect.isclass(item) and (issubclass(item, Exception | Enum) or item is tk.Model)
    if takes_none or api.is_attribute(item) or hasattr(item, "model_fields"):
        return set()
    return set(inspect.signature(item).parameters) - {"self", "cls"}


def find_faults(item):
    """Return what is wrong with the numpydoc docstring of a function, class or property."""
    if not inspect.getdoc(item):
        return ["it has no docstring"]
    doc = NumpyDocString(inspect.getdoc(item))

    def get_described_names(*sections):
        entries = [entry for section in sections for entry in doc[section] if entry.desc]
        return {name.strip(" *\\") for entry in entries for name in entry.name.split(",")}

    expected = get_argument_names(item)
    missing = expected - get_described_names("Parameters", "Other Parameters", "Attributes")
    faults = [f"{name} is not described" for name in sorted(missing)]
    if expected:
        signature = inspect.signature(item)
        if not any(p.kind == p.VAR_KEYWORD for p in signature.parameters.values()):
            faults += [
                f"{name} is no parameter" for name in get_described_names("Parameters") - expected
            ]
        returns_value = not inspect.isclass(item) and signature.return_annotation not in (
            None,
            "None",
        )
        if returns_value and not doc["Returns"] and not doc["Yields"]:
            faults.append("it has no section Returns")
    return faults


@pytest.mark.parametrize("name", DOCUMENTED)
def test_every_parameter_is_described(name):
    assert find_faults(DOCUMENTED[name]) == []


def test_a_parameter_left_out_or_misnamed_is_found():
    def compute_lag(gain, time_constant, delay) -> float:
        """Return a lag.

        Parameters
        ----------
        gain : float
            In pu.
        tau : float
            In seconds.
        delay : float
        """

    assert find_faults(compute_lag) == [
        "delay is not described",
        "time_constant is not described",
        "tau is no parameter",
        "it has no section Returns",
    ]


@pytest.mark.parametrize("name", reference.SETTINGS)
def test_every_setting_is_described(name):
    models = [("", getattr(tk, name)), *reference.iter_nested_settings(getattr(tk, name))]
    fields = {
        f"{path}.{key}".lstrip("."): field
        for path, model in models
        for key, field in model.model_fields.items()
    }
    assert [key for key, field in fields.items() if not field.description] == []


def test_every_parameter_of_a_device_is_described():
    declared = {
        f"{name}.{key}": parameter
        for name, device in BUILT_IN.items()
        for key, parameter in device.declared.items()
    }
    assert declared and [key for key, item in declared.items() if not item.description] == []


def test_the_reference_shows_each_public_name_once():
    shown = [name for group in api.GROUPS for name in api.list_names(group)]
    assert sorted(shown) == sorted(api.get_public_objects())


@pytest.mark.slow
@pytest.mark.parametrize("module", WITH_EXAMPLES)
def test_examples_give_what_they_show(module, tmp_path, monkeypatch):
    """An example starts in an empty directory, and has only the names that it imports."""
    monkeypatch.chdir(tmp_path)
    runner = doctest.DocTestRunner(
        optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE, verbose=False
    )
    report = []
    for example in doctest.DocTestFinder().find(import_module(module), globs={}):
        runner.run(example, out=report.append)
    assert runner.tries and not runner.failures, "".join(report)
