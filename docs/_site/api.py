"""Which public names the API reference shows, and in which group."""

import inspect
from dataclasses import dataclass
from functools import cache
from importlib import import_module
from typing import Any

from toolkit.grid.devices.catalogue import BUILT_IN

MODULES = ("toolkit", "toolkit.calibration", "toolkit.views")  # an alias is shown under the first

HOOKS = {
    *("run", "fingerprint", "knots"),
    *("apply", "declared", "instants", "ramp"),
    "model_post_init",
}
"""Members that the toolkit calls on models, events and settings. `Model` describes a model's."""

WITH_PROPERTIES = {"Model", "calibration.Outcome"}
"""Other classes list the properties that users need under Attributes, in their own docstring."""


@dataclass(frozen=True)
class Group:
    """A page of the reference. It opens with `names`, and takes all else that is in `modules`."""

    page: str
    title: str
    description: str
    names: str = ""
    modules: str = ""


GROUPS = (
    Group(
        "core",
        "The core",
        "These are enough to use the method on a model of your own.",
        "OdeModel FunctionModel simulate add_noise fit fisher compute_sensitivities "
        "choose_alpha sse nfim "
        "identify by_name",
        "method",
    ),
    Group(
        "uncertainty",
        "Check a fit",
        "Identifiability, intervals for nonlinear models, other minima, and tests of the residual.",
        "identifiability profile multistart validate judge",
        "analysis estimation",
    ),
    Group(
        "design",
        "Plan a test",
        "Predict the accuracy of a test before it is made.",
        "rank_designs select_signals optimize_input fisher_over_time shortest_record "
        "smallest_step draw_recordings",
        "analysis.design analysis.requirements",
    ),
    Group(
        "diagnosis",
        "Diagnose a model",
        "Find the wrong parameters, select a model structure, and sample the posterior.",
        "suspects compare sample predict",
        "",
    ),
    Group(
        "calibration",
        "Calibrate a plant",
        "A whole calibration in one call, or its steps one at a time.",
        "Calibration calibration.prepare calibration.estimate calibration.assess "
        "calibration.diagnose calibration.Outcome",
        "calibration",
    ),
    Group(
        "grids",
        "Simulate a power system",
        "Models of a grid or of one plant, their events, and the parts of a case.",
        "GridModel PlayInModel ControllerModel ieee9 power_flow LoadStep ReferenceStep "
        "RecordedReference RecordedField Fault LineTrip GeneratorTrip Case Machine",
        "grid",
    ),
    Group(
        "files",
        "Read and write files",
        "Recordings, cases and results.",
        "read_recording map_channels to_phasors read_plant read_psse write_dyr dyr_records",
        "io",
    ),
    Group(
        "models",
        "Connect another model",
        "Other programs and FMUs as models, and the protocol that every model follows.",
        "CommandModel FmuModel AdjustedModel Model",
        "models external",
    ),
    Group(
        "controllers",
        "Write a device",
        "Subclass one of the first five, and declare its parameters.",
        "Exciter Governor Stabiliser VoltageSource DynamicLoad parameter switch",
        "grid.devices",
    ),
    Group(
        "studies",
        "Run studies",
        "Monte Carlo studies, their settings, sweeps, and parallel work.",
        "Study DesignStudy perturbation_study single_parameter_study multi_parameter_study sweep",
        "studies analysis.montecarlo estimation.compress estimation.realizations",
    ),
    Group(
        "views",
        "Plots and tables",
        "Import them with `from toolkit import views`, and call `views.setup()` in a notebook.",
        "views.setup views.save_figure views.plot_signals views.plot_residuals views.fit_table",
        "views plotting",
    ),
    Group("widgets", "Widgets", "Sliders over live plots, for any model.", "", "views.widgets"),
    Group("errors", "Errors and warnings", "What the toolkit raises.", "", "errors"),
)


@cache
def get_public_objects() -> dict[str, Any]:
    """Return the documented objects by name, such as "fit" and "views.table".

    The built-in devices are left out: the device reference is made from their declarations.
    """
    objects: dict[str, Any] = {}
    for path in MODULES:
        module = import_module(path)
        for key in module.__all__:
            name, item = f"{path}.{key}".removeprefix("toolkit."), getattr(module, key)
            alias = any(item is other for other in objects.values())
            if callable(item) and not alias and key not in BUILT_IN:
                objects[name] = item
    return objects


def get_members(name: str) -> dict[str, Any]:
    """Return the methods and properties that the reference shows for the class called `name`."""
    item = get_public_objects()[name]
    if not inspect.isclass(item):
        return {}
    bases = [base for base in item.__mro__ if base.__module__.startswith("toolkit")]
    keys = {key for base in bases for key in vars(base) if not key.startswith("_")}
    hidden = set() if name == "Model" else HOOKS
    if hasattr(item, "model_fields"):  # settings are no model: their `run` is for users
        hidden = {"model_post_init"}
    attributes = {key: getattr(item, key, None) for key in sorted(keys - hidden)}
    return {
        key: member
        for key, member in attributes.items()
        if (name in WITH_PROPERTIES if is_attribute(member) else inspect.isroutine(member))
    }


def is_attribute(member: Any) -> bool:
    """Return whether `member` is a property, cached or not."""
    return isinstance(member, property) or hasattr(member, "attrname")


def find_group(name: str) -> Group:
    """Return the group that lists `name`, or else the one that names its module most closely."""
    for group in GROUPS:
        if name in group.names.split():
            return group
    module = get_public_objects()[name].__module__.removeprefix("toolkit.") + "."
    groups_by_prefix = {
        prefix: group
        for group in GROUPS
        for prefix in group.modules.split()
        if module.startswith(prefix + ".")
    }
    if not groups_by_prefix:
        raise LookupError(f"{name} is in no group of the API reference. Add it in {__file__}.")
    return groups_by_prefix[max(groups_by_prefix, key=len)]


def list_names(group: Group) -> list[str]:
    """Return the names of `group`, in the order in which they are shown."""
    listed = [name for name in group.names.split() if name in get_public_objects()]
    others = [
        name for name in get_public_objects() if find_group(name) is group and name not in listed
    ]
    return listed + sorted(others, key=str.lower)
