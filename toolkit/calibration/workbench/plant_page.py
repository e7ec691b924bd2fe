"""The page on which the case and the unit are chosen."""

from functools import partial
from html import escape
from pathlib import Path
from typing import Any

import ipywidgets as ipw

from toolkit.calibration.report.formatting import describe_unit
from toolkit.calibration.workbench.checks import RATING_LABELS
from toolkit.calibration.workbench.draft import Draft, format_relative_path, list_nearby_files
from toolkit.calibration.workbench.form import LABEL_WIDTH, Form
from toolkit.errors import ErrorCode, InputError
from toolkit.io.psse.single_unit import read_dyr_units
from toolkit.studies.paths import resolve_input_path
from toolkit.studies.system import NO_GRID, RATINGS
from toolkit.views.widgets.controls import build_row

_FILE_OPTIONS = ("drop", "encoding", "swing")


class PlantPage:
    """Controls for the case of `draft`. Files are named from `directory`."""

    def __init__(self, form: Form, draft: Draft, directory: Path) -> None:
        self.draft, self.directory = draft, directory
        self._unit_settings: dict[tuple[str, str], dict[str, Any]] = {}  # by dyr file and unit
        list_models = partial(list_nearby_files, directory, (".dyr", ".yaml", ".yml"))
        list_raw_files = partial(list_nearby_files, directory, (".raw",))
        placeholder = "a dyr file or a plant's YAML file: click for those nearby, or type a path"
        self.model = form.build_file_box(
            "Plant model", self._format_model_name, self._set_model, list_models, placeholder
        )
        placeholder = "its raw file, if you have it"
        raw = partial(self._format_file_name, "raw")
        self.raw = form.build_file_box(
            "Power flow", raw, self._set_raw, list_raw_files, placeholder
        )
        self.unit = form.build_dropdown(
            "Unit", 260, self._list_units, lambda: draft.unit, self._set_unit
        )
        self.unit.style.description_width = LABEL_WIDTH
        self.drop = form.build_checkbox(
            "leave out what is not modelled", self._is_dropping, self._set_drop
        )
        self.ratings = {
            key: form.build_number_box(
                label,
                175,
                partial(self._get_rating, key),
                partial(self._set_rating, key),
                get_limits=lambda: (1e-6, 1e6),
            )
            for key, label in RATING_LABELS.items()
        }
        self.ratings["x"] = form.build_number_box(
            "Reactance to the grid (pu)",
            300,
            self._get_line_reactance,
            self._set_line_reactance,
            "optional",
            lambda: (1e-6, 10),
        )
        self.title = title = form.build_text_box(
            "Title", 620, lambda: draft.settings.get("title", ""), self._set_title
        )
        title.style.description_width, title.placeholder = LABEL_WIDTH, "for the top of the report"
        self.widget = ipw.VBox(
            [
                self.model,
                form.show_if(self._get_dyr_path, self.raw),
                form.show_if(self._list_units, self.unit),
                form.show_if(self._get_dyr_path, self.drop),
                form.show_if(
                    lambda: self._case_setting and "raw" not in self._case_setting,
                    build_row(*self.ratings.values()),
                ),
                form.build_html(self._render_description),
                title,
            ]
        )

    @property
    def _case_setting(self) -> dict[str, Any]:
        case = self.draft.settings.get("case")
        return case if isinstance(case, dict) else {}

    def _get_dyr_path(self) -> str:
        return str(self._case_setting.get("dyr", ""))

    @property
    def _is_dyr_alone(self) -> bool:
        """Whether the case is a dyr file that has no raw file."""
        return "dyr" in self._case_setting and "raw" not in self._case_setting

    def _format_file_name(self, key: str) -> str:
        path = self._case_setting.get(key)
        return format_relative_path(path, self.directory) if path else ""

    def _format_model_name(self) -> str:
        case = self.draft.settings.get("case")
        path = case if isinstance(case, str) else self._get_dyr_path()
        return format_relative_path(path, self.directory) if Path(path).is_absolute() else path

    def _find_file(self, name: str) -> Path:
        if not (path := resolve_input_path(name, self.directory)).is_file():
            raise InputError(f"There is no file {path}.", ErrorCode.FILE_NOT_FOUND)
        return path

    def _set_model(self, name: str) -> None:
        if name:
            self.draft.apply_guarded(partial(self._load_model, self._find_file(name)))

    def _load_model(self, path: Path) -> None:
        self.draft.clear_cache()
        if path.suffix.lower() in (".yaml", ".yml"):
            self._stash_unit_settings()  # they come back with the dyr file
            self._set_case(str(path))
        else:
            raw_paths = [p for p in map(path.with_suffix, (".raw", ".RAW")) if p.is_file()]
            self._set_psse_files(str(path), str(raw_paths[0]) if raw_paths else "")

    def _set_raw(self, name: str) -> None:
        self._set_psse_files(self._get_dyr_path(), str(self._find_file(name)) if name else "")

    def _set_psse_files(self, dyr: str, raw: str) -> None:
        if raw:
            options = (
                self._case_setting if "raw" in self._case_setting else self._stash_unit_settings()
            )
            self._set_case(options | {"raw": raw, "dyr": dyr})
        else:
            units = read_dyr_units(dyr)
            self._select_dyr_unit(
                dyr, self.draft.unit if self.draft.unit in units else next(iter(units))
            )

    def _select_dyr_unit(self, dyr: str, name: str) -> None:
        """Select a unit of a dyr file without a raw file, with its last typed ratings."""
        file_options = self._stash_unit_settings()
        self.draft.select_unit(name)
        unit_settings = self._unit_settings.get((dyr, name), {})
        case = self._case_setting
        if case.get("name") == name and not unit_settings:  # the same unit, perhaps in another file
            unit_settings = {key: case[key] for key in [*RATINGS, *NO_GRID] if key in case}
        self._set_case({"dyr": dyr, "name": name} | file_options | unit_settings)

    def _stash_unit_settings(self) -> dict[str, Any]:
        """Remember the selected unit's ratings, and return the options of the whole dyr file."""
        case = self._case_setting
        if self._is_dyr_alone:
            self._unit_settings[self._get_dyr_path(), case.get("name") or self.draft.unit] = {
                k: v for k, v in case.items() if k not in (*_FILE_OPTIONS, "dyr", "name")
            }
        return {key: case[key] for key in _FILE_OPTIONS if key in case}

    def _set_case(self, case: Any) -> None:
        self.draft.settings["case"] = case
        if self.draft.units and self.draft.unit not in self.draft.units:
            self.draft.select_unit(self.draft.units[0])

    def _list_units(self) -> dict[str, str]:
        if not self._is_dyr_alone:
            return {name: name for name in self.draft.units}
        file = self._get_dyr_path(), self._case_setting.get("encoding")
        result = self.draft.call_cached(lambda: read_dyr_units(*file), "dyr", file)
        return {name: name for name in result.value or ()}

    def _set_unit(self, name: str) -> None:
        if self._is_dyr_alone:
            self._select_dyr_unit(self._get_dyr_path(), name)
        else:
            self.draft.select_unit(name)

    def _is_dropping(self) -> bool:
        return bool(self._case_setting.get("drop"))

    def _set_drop(self, drop: bool) -> None:
        other_options = {key: value for key, value in self._case_setting.items() if key != "drop"}
        self._set_case(other_options | {"drop": "all"} if drop else other_options)

    def _get_rating(self, key: str) -> Any:
        return self._case_setting.get(key)

    def _set_rating(self, key: str, value: float | None) -> None:
        self._set_case({key: value} | self._case_setting | {key: value})

    def _get_line_reactance(self) -> Any:
        line = self._case_setting.get("line")
        return line.get("x") if isinstance(line, dict) else None

    def _set_line_reactance(self, x: float | None) -> None:
        data = self._case_setting | {"line": (self._case_setting.get("line") or {}) | {"x": x}}
        self._set_case(
            {key: value for key, value in data.items() if key != "line" or x is not None}
        )

    def _set_title(self, title: str) -> None:
        self.draft.settings["title"] = title

    def _render_description(self) -> str:
        case, unit = self.draft.case, self.draft.machine
        text = "The model is a simulator's." if self.draft.get("simulator") else ""
        text = describe_unit(case, unit) if case and unit else text
        return f'<div class="nfim-note">{escape(text)}</div>'
