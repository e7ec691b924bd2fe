"""The page on which the values to fit are selected."""

from collections.abc import Mapping
from functools import partial
from html import escape

import ipywidgets as ipw

from toolkit.calibration.report.formatting import format_number, label_devices
from toolkit.calibration.workbench.draft import Draft
from toolkit.calibration.workbench.form import Form, build_note
from toolkit.models.protocol import Parameter
from toolkit.views.widgets.controls import build_row

_NOTE_WITH_ALL = (
    "Nothing need be ticked below. Tick a value that may be far off, by a factor of 2 or so, to "
    "give it a wider prior. Rest the pointer on a name to see what it is."
)
_NOTE_WITHOUT_ALL = (
    "Only ticked values may change, and only where the tests require it. With nothing ticked, the "
    "model is only checked."
)


class ParameterPage:
    """A checkbox for each parameter of the unit, in `ticks` by name, and `all_checkbox`."""

    def __init__(self, form: Form, draft: Draft) -> None:
        self._draft = draft
        self._ever_selected: list[str] = []
        self.ticks: dict[str, ipw.Checkbox] = {}
        self.all_checkbox = form.build_checkbox(
            "Estimate every value, and change as few as the tests require",
            partial(self._is_selected, "all"),
            partial(draft.select_parameter, "all"),
        )
        self.widget = ipw.VBox(
            [
                self.all_checkbox,
                form.show_if(lambda: self._is_selected("all"), build_note(_NOTE_WITH_ALL)),
                form.show_if(lambda: not self._is_selected("all"), build_note(_NOTE_WITHOUT_ALL)),
                form.build_section(
                    lambda: (repr(draft.system_settings), draft.unit, self._list_other_names()),
                    self._build_rows,
                ),
            ]
        )

    def _is_selected(self, name: str) -> bool:
        return name in self._draft.parameter_names

    def _group_by_device(self) -> dict[str, dict[str, Parameter]]:
        if (unit := self._draft.machine) is None:
            return {}
        return {
            f"{label.role.capitalize()}: {label.model}": {
                f"{unit.name}.{role}.{key}": parameter
                for key, parameter in unit.devices[role].parameters.items()
                if getattr(parameter, "kind", "") not in ("switch", "rating")
            }
            for role, label in label_devices(unit).items()
        }

    def _list_other_names(self) -> list[str]:
        """Return the names beyond the unit's devices. One that is unticked stays on offer."""
        draft, case = self._draft, self._draft.case
        names = [*map(str, (draft.get("simulator") or {}).get("parameters") or ())]
        if case and any(bus.kind == "measured" for bus in case.buses):
            names.append(f"{case.branches[0].label()}.x")
        self._ever_selected = list(dict.fromkeys([*self._ever_selected, *draft.parameter_names]))
        # An unticked name with two dots is of a device that the unit no longer has.
        names += [k for k in self._ever_selected if k.count(".") != 2 or self._is_selected(k)]
        device_names = {name for group in self._group_by_device().values() for name in group}
        return [name for name in dict.fromkeys(names) if name not in {*device_names, "all"}]

    def _build_rows(self, form: Form) -> list[ipw.Widget]:
        case_parameters = self._draft.case.parameters if self._draft.case else {}
        groups: dict[str, Mapping[str, Parameter | None]] = {**self._group_by_device()}
        groups["Other"] = {name: case_parameters.get(name) for name in self._list_other_names()}
        rows, self.ticks = [], {}
        for title, group in groups.items():
            for name, parameter in group.items():
                label, tooltip = name if title == "Other" else name.rpartition(".")[2], name
                if parameter:
                    label += f" = {format_number(parameter.value, 4)} {parameter.unit}".rstrip()
                    tooltip += f": {parameter.description}"
                select = partial(self._draft.select_parameter, name)
                is_selected = partial(self._is_selected, name)
                self.ticks[name] = form.build_checkbox(label, is_selected, select, tooltip)
                self.ticks[name].layout.min_width = "156px"
            if group:
                rows.append(build_note(f"<b>{escape(title)}</b>"))
                rows.append(build_row(*(self.ticks[name] for name in group)))
        return rows
