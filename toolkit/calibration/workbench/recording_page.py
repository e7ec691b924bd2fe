"""The page of one test: its recording, its channels, its window, its events and its conditions."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from html import escape
from pathlib import Path
from typing import Any

import ipywidgets as ipw
import numpy as np
import yaml

from toolkit.calibration.report.formatting import format_to_precision, label_devices
from toolkit.calibration.report.plots import MEASURED_STYLE, READING_STYLE, STEADY_COLOR
from toolkit.calibration.workbench.channels import (
    CONTROLLER_OUTPUTS,
    CURVE_MODES,
    MODE_LABELS,
    guess_channels,
    list_meter_buses,
    list_modes,
)
from toolkit.calibration.workbench.draft import (
    ROLE_LABEL,
    Draft,
    format_relative_path,
    list_nearby_files,
)
from toolkit.calibration.workbench.editor import (
    SENSOR_SETTINGS,
    ExperimentEditor,
    remove_unsized_steps,
)
from toolkit.calibration.workbench.form import LABEL_WIDTH, Form, build_note
from toolkit.errors import ErrorCode, InputError
from toolkit.io.yaml import parse_yaml
from toolkit.plotting.charts import Axis, Chart, Series, Span
from toolkit.plotting.style import format_label
from toolkit.plotting.svg import LEFT_MARGIN, RIGHT_MARGIN, render_svg
from toolkit.studies.paths import resolve_input_path
from toolkit.views.widgets.controls import build_row

_RECORDING_SUFFIXES = [".csv", ".txt", ".tsv", ".cfg", ".cff", ".xls", ".xlsx", ".ods", ".mat"]
_RECORDING_SUFFIXES += [".inf", ".nc", ".tdms", ".parquet"]
_SENSOR_CHECKBOXES = {
    "gains": ("fit scale", "Fit this channel's scale, which is not known at all"),
    "offsets": ("offset", "Fit an offset that may be of any size"),
    "delays": ("delay", "Fit this channel's clock, which may be off by tenths of a second"),
    "own_sensors": ("own sensor", "This is not the transducer that the other tests have"),
}
_PLOT_WIDTH, _PLOT_HEIGHT, _MAX_PLOT_COUNT = 840, 120, 6
_MAX_TABLE_ROW_COUNT = 200  # of a file without times that is taken for a table of steady values
_MAX_STEP_PERCENTAGE = 100
_UNIT_COUNT_LABEL = "Identical units behind the meter"


class RecordingPage:
    """Controls for the selected test of `draft`. Files are named from `directory`.

    `roles`, `scales` and `sensors` hold the controls of each channel.
    """

    def __init__(self, form: Form, draft: Draft, directory: Path) -> None:
        self.draft, self.directory, self.editor = draft, directory, ExperimentEditor(draft)
        self.roles: dict[str, ipw.Dropdown] = {}
        self.scales: dict[str, ipw.Text] = {}
        self.sensors: dict[tuple[str, str], ipw.Checkbox] = {}
        list_files = partial(list_nearby_files, directory, _RECORDING_SUFFIXES)
        placeholder = "CSV, COMTRADE, Excel…: click for those nearby, or type a path"
        self.recording = form.build_file_box(
            "Recording", self._format_file_name, self._set_file, list_files, placeholder
        )
        placeholder = 'those that the message names, such as  decimal: ",", time: Stamp'
        self.options = form.build_text_box(
            "Read options", 620, self._format_read_options, self._set_read_options, placeholder
        )
        self.options.style.description_width = LABEL_WIDTH

        def needs_read_options() -> bool:
            return bool(draft.get("read_options") or draft.read_recording(draft.index).error)

        self.add_button = form.build_button(
            "Add a test", "Fit another recording too", draft.add_test
        )
        editor, has_unit = self.editor, lambda: draft.machine and self.editor.mode != "simulator"
        self.mode = form.build_dropdown(
            "The test is", 470, self._list_modes, lambda: editor.mode, self._set_mode
        )
        self.mode.style.description_width = LABEL_WIDTH
        self.meter = form.build_dropdown(
            "Metered at", 280, self._list_meters, lambda: editor.bus or 0, self._set_meter
        )
        mode_row = build_row(self.mode, form.show_if(lambda: editor.mode == "played", self.meter))
        self.conditions = _ConditionControls(form, editor, self._get_window)
        details = [
            form.build_section(self._describe_channels, self._build_channel_rows),
            form.show_if(
                lambda: editor.mode != "table",
                form.build_section(self._get_time_range, self._build_window_rows),
            ),
            form.build_html(self._render_table_plot),
            form.show_if(
                lambda: has_unit() and editor.mode not in CURVE_MODES, self.conditions.widget
            ),
        ]
        self.widget = ipw.VBox(
            [
                form.show_if(lambda: draft.settings.get("tests"), self._build_header(form)),
                build_row(self.recording, self.add_button),
                form.show_if(needs_read_options, self.options),
                form.show_if(lambda: has_unit() and draft.get("recording"), mode_row),
                form.show_if(lambda: draft.recording is not None, ipw.VBox(details)),
            ]
        )

    def _build_header(self, form: Form) -> ipw.Widget:
        draft = self.draft

        def set_use(is_check: bool) -> None:
            draft.tests[draft.index]["use"] = "check" if is_check else "fit"

        self.test = form.build_dropdown(
            "Test",
            340,
            lambda: {k: f"{k + 1}. {name}" for k, name in enumerate(draft.test_names)},
            lambda: draft.index,
            partial(setattr, draft, "index"),
        )
        self.test.style.description_width = LABEL_WIDTH
        self.name = form.build_text_box(
            "Name", 230, lambda: draft.test_names[draft.index], draft.rename_test
        )
        self.check_checkbox = form.build_checkbox(
            "only a check",
            lambda: draft.tests[draft.index].get("use") == "check",
            set_use,
            "Keep this test out of the fit, and judge the result on it",
        )
        self.remove_button = form.build_button(
            "Remove test", "Its files are not touched", draft.remove_test
        )
        return build_row(
            self.test,
            self.name,
            self.check_checkbox,
            form.show_if(lambda: draft.tests[1:], self.remove_button),
        )

    def _format_file_name(self) -> str:
        recording = self.draft.get("recording") or ""
        if isinstance(recording, list):
            return f"{len(recording)} files, as in the params file"
        return format_relative_path(recording, self.directory) if recording else ""

    def _set_file(self, name: str) -> None:
        draft = self.draft
        if not name:
            return
        if not (path := resolve_input_path(name, self.directory)).is_file():
            raise InputError(f"There is no file {path}.", ErrorCode.FILE_NOT_FOUND)
        if not (draft.machine or draft.get("simulator")):
            raise InputError(
                "Finish the page Plant first: the channels are matched to the unit.",
                ErrorCode.MISSING_VALUE,
            )
        draft.apply_guarded(lambda: self._load_recording(path))

    def _load_recording(self, path: Path) -> None:
        draft = self.draft
        is_first = not draft.get("recording")
        draft.clear_cache()
        draft.update(recording=str(path))
        if is_first and draft.recording is None and "table" in self._list_modes():
            self._try_reading_as_table()
        has_default_name = draft.test_names[draft.index].startswith("test ")
        if is_first and draft.settings.get("tests") and has_default_name:
            draft.rename_test(draft.find_unused_test_name(path.stem))
        self._suggest_mapping(always=is_first)

    def _try_reading_as_table(self) -> None:
        """Take a file that has no times for an open-circuit curve, if it looks like one."""
        draft, old_curve = self.draft, self.draft.get("curve")
        draft.update(curve="table")
        rows = draft.recording
        is_short = rows is not None and rows.sizes["time"] <= _MAX_TABLE_ROW_COUNT
        if not (is_short and {"v", "ifd"} <= guess_channels(rows).keys()):  # type: ignore[arg-type]
            draft.update(curve=old_curve)

    def _format_read_options(self) -> str:
        text = yaml.safe_dump(self.draft.get("read_options"), default_flow_style=True, width=1000)
        return text.strip()[1:-1]

    def _set_read_options(self, text: str) -> None:
        def set_options() -> None:
            self.draft.update(read_options=parse_yaml(f"{{{text}}}", "“Read options”"))
            self._suggest_mapping()

        self.draft.apply_guarded(set_options)

    def _suggest_mapping(self, always: bool = False) -> None:
        """Suggest a mapping, unless the recording has every channel of the present one."""
        entries = self.editor.get_entries()
        is_mapped = entries and all(map(self.editor.has_channels, entries))
        if self.draft.recording is not None and (always or not is_mapped):
            self.draft.update(window=None, steady_until=None, ignore=[])
            self.editor.suggest_setup()

    def _list_modes(self) -> dict[str, str]:
        current = {mode: text for mode, text in MODE_LABELS.items() if mode == self.editor.mode}
        return list_modes(self.draft.machine) | current

    def _list_meters(self) -> dict[int, str]:
        case, unit = self.draft.case, self.draft.machine
        if not (case and unit):
            return {}
        remote_buses = dict.fromkeys(
            filter(None, [*list_meter_buses(case, unit)[1:], self.editor.bus])
        )
        kv = {bus.number: f", {bus.kv:g} kV" for bus in case.buses}
        return {0: "the terminals"} | {bus: f"bus {bus}{kv.get(bus, '')}" for bus in remote_buses}

    def _set_mode(self, mode: str) -> None:
        self.draft.apply_guarded(lambda: self.editor.set_mode(mode))

    def _set_meter(self, bus: int) -> None:
        self.draft.apply_guarded(lambda: self.editor.set_mode("played", bus or None))

    def _describe_channels(self) -> list[tuple[str, str]]:
        """Return each channel's name, and its range in words."""
        recording, descriptions = self.draft.recording, []
        for name, channel in recording.data_vars.items() if recording is not None else ():
            values = channel.values[np.isfinite(channel.values)]
            ends = [values.min(), values.max()] if len(values) else []
            ends = [format_to_precision(end, np.ptp(values) / 10) for end in ends]
            descriptions.append(
                (str(name), f"{' to '.join(ends)} {channel.attrs.get('units', '')}")
            )
        return descriptions

    def _build_channel_rows(self, form: Form) -> list[ipw.Widget]:
        self.roles, self.scales, self.sensors = {}, {}, {}
        rows = [self._build_channel_row(form, *channel) for channel in self._describe_channels()]
        heading = build_note(
            "<b>Channels.</b> Check what each is taken for. A scale turns it into pu, MW, Mvar, "
            "degrees or Hz; −1 reverses it."
        )
        return [heading, ipw.VBox(rows).add_class("nfim-channels")]

    def _build_channel_row(self, form: Form, name: str, range_text: str) -> ipw.Widget:
        editor, get_target = self.editor, partial(self.editor.find_target, name)
        label = f'<div class="nfim-channel"><b>{escape(name)}</b> {escape(range_text)}</div>'
        self.roles[name] = form.build_dropdown(
            "is",
            205,
            lambda: {"": "not used"} | editor.list_targets(),
            get_target,
            lambda x: self.draft.apply_guarded(partial(editor.assign_channel, name, x), ROLE_LABEL),
        )
        self.scales[name] = form.build_number_box(
            "scale",
            115,
            lambda: editor.get_scale(get_target()),
            lambda x: editor.set_scale(get_target(), x),
        )
        for key, (text, tooltip) in _SENSOR_CHECKBOXES.items():
            self.sensors[name, key] = form.build_checkbox(
                text,
                partial(
                    lambda key: editor.get_signal_name(get_target()) in self.draft.get(key), key
                ),
                partial(lambda key, fitted: editor.set_sensor(key, get_target(), fitted), key),
                tooltip,
            )
            form.show_if(
                partial(lambda key: editor.has_sensor(key, get_target()), key),
                self.sensors[name, key],
            )
        checkboxes = ipw.HBox([self.sensors[name, key] for key in SENSOR_SETTINGS])
        return build_row(
            ipw.HTML(label),
            self.roles[name],
            form.show_if(get_target, self.scales[name]),
            checkboxes,
        )

    def _get_time_range(self) -> tuple[float, ...]:
        recording = self.draft.recording
        return () if recording is None else tuple(recording["time"].values[[0, -1]].tolist())

    def _get_window(self) -> tuple[float, ...]:
        ends = np.array(self.draft.get("window") or self._get_time_range(), float)
        return tuple(np.clip(ends, min(self._get_time_range()), max(self._get_time_range())))

    def _set_window(self, ends: list[float]) -> None:
        if not ends[0] < ends[1]:
            raise InputError("“From (s)” must be less than “Up to (s)”.", ErrorCode.OUT_OF_RANGE)
        first, last = self._get_time_range()
        is_entire_record = ends[0] <= first and ends[1] >= last
        self.draft.update(window=None if is_entire_record else [float(end) for end in ends])

    def _build_window_rows(self, form: Form) -> list[ipw.Widget]:
        if not (time_range := self._get_time_range()) or time_range[0] == time_range[1]:
            return []
        draft = self.draft
        decimal_count = 2 - math.floor(math.log10((time_range[1] - time_range[0]) / 3))

        def set_from_slider(ends: tuple[float, float]) -> None:
            is_close = partial(math.isclose, abs_tol=0.1**decimal_count / 2)
            self._set_window(
                [
                    next((end for end in exact_ends if is_close(x, end)), round(x, decimal_count))
                    for x, *exact_ends in zip(ends, self._get_window(), time_range, strict=True)
                ]
            )

        def set_end(side: int, value: float | None) -> None:
            ends = list(self._get_window())
            ends[side] = time_range[side] if value is None else value
            self._set_window(ends)

        margin = f"0 0 0 {LEFT_MARGIN}px"
        self.window = ipw.FloatRangeSlider(
            value=time_range,
            min=time_range[0],
            max=time_range[1],
            step=None,  # the browser would round the value to a step, and send that back
            readout=False,
            continuous_update=False,
            layout={"width": f"{_PLOT_WIDTH - LEFT_MARGIN - RIGHT_MARGIN}px", "margin": margin},
        )
        form.bind_value(self.window, self._get_window, set_from_slider)
        self.window_ends = [
            form.build_number_box(
                label, 170, partial(lambda k: self._get_window()[k], k), partial(set_end, k)
            )
            for k, label in enumerate(["From (s)", "Up to (s)"])
        ]
        self.steady_until = form.build_number_box(
            "Steady until (s)",
            230,
            lambda: draft.get("steady_until"),
            lambda value: draft.update(steady_until=value),
            "found in the data",
            self._get_window,
        )
        plot = ipw.VBox([form.build_html(self._render_window_plot), self.window]).add_class(
            "nfim-window"
        )
        advice = "<b>Window.</b> Drag its ends on the plot. "
        has_event = lambda: self.editor.mode not in CURVE_MODES  # noqa: E731
        return [
            form.show_if(
                has_event, build_note(f"{advice}Keep some steady seconds before the event.")
            ),
            form.show_if(
                lambda: not has_event(), build_note(f"{advice}Keep only the rise of the voltage.")
            ),
            plot,
            build_row(*self.window_ends, form.show_if(has_event, self.steady_until)),
        ]

    def _render_table_plot(self) -> str:
        """Return V against Ifd as they were recorded, if the test is a table of them."""
        editor, recording = self.editor, self.draft.recording
        names = [editor.get_channel(editor.get_target(key)) for key in ("ifd", "v")]
        if editor.mode != "table" or recording is None or not all(names):
            return ""
        ifd, v = (recording[name].values for name in names)
        x_label, y_label = (format_label(k, recording[k].attrs.get("units")) for k in names)
        readings = Series.from_samples(ifd, v, READING_STYLE._replace(marker_size=6))
        chart = Chart([readings], Axis(x_label, (0, None)), Axis(y_label), height=2 * _PLOT_HEIGHT)
        return render_svg([chart], _PLOT_WIDTH)

    def _render_window_plot(self) -> str:
        """Return the channels in use, with what lies outside the window shaded."""
        recording = self.draft.recording
        (first, last), (start, end) = self._get_time_range(), self._get_window()
        assert recording is not None
        used_names = list(filter(None, map(self.editor.get_channel, self.editor.get_entries())))
        names = list(dict.fromkeys(used_names or map(str, recording.data_vars)))[:_MAX_PLOT_COUNT]
        excluded = [(first, start), (end, last), *self.draft.get("ignore")]

        def render_charts() -> str:
            spans = [Span("x", low, high, STEADY_COLOR) for low, high in excluded]
            charts = [
                Chart(
                    [
                        *spans,
                        Series.from_samples(recording["time"], recording[name], MEASURED_STYLE),
                    ],
                    Axis("Time (s)", (first, last)),
                    Axis(format_label(name, recording[name].attrs.get("units"))),
                    height=_PLOT_HEIGHT,
                )
                for name in names
            ]
            return render_svg(charts, _PLOT_WIDTH)

        source = [self.draft.get(key) for key in ("recording", "read_options", "waveforms")]
        return self.draft.call_cached(render_charts, "plot", source, names, excluded).value or ""


class _ConditionControls:
    """Controls for the test behind `editor`. `events` holds those of each event, by name."""

    def __init__(
        self, form: Form, editor: ExperimentEditor, get_window: Callable[[], Sequence[float]]
    ) -> None:
        self._get_window = get_window
        self.draft, self.editor = editor.draft, editor
        self.events: list[dict[str, Any]] = []
        self.widget = ipw.VBox(self._build_rows(form))

    def _build_rows(self, form: Form) -> list[ipw.Widget]:
        draft, editor = self.draft, self.editor

        def set_point(key: str, value: float | None) -> None:
            point = (draft.get("terminal") or {}) | {key: value}
            draft.update(terminal={k: v for k, v in point.items() if v is not None} or None)

        def add_load_rejection() -> None:
            steps = remove_unsized_steps(draft.get("events"))
            draft.update(events=[*steps, {"type": "GeneratorTrip", "machine": draft.unit}])

        self.operating_point = {
            key: form.build_number_box(
                label,
                190,
                partial(lambda key: (draft.get("terminal") or {}).get(key), key),
                partial(set_point, key),
                "not stated",
                partial(self._get_point_limits, key),
            )
            for key, label in {"p": "Starting P (MW)", "q": "Q (Mvar)", "v": "V (pu)"}.items()
        }
        for key in "pq":
            form.show_if(lambda: editor.mode != "offline", self.operating_point[key])
        from_recording_button = form.build_button(
            "From the recording",
            "Take the window's first values",
            editor.set_operating_point_from_recording,
        )
        self.add_step_button = form.build_button(
            "Add a step", "A step of a reference", editor.add_step
        )
        self.add_trip_button = form.build_button(
            "Add a load rejection", "The breaker opened", add_load_rejection
        )

        def has_point() -> bool:
            if draft.get("terminal") or editor.mode in ("grid", "offline"):
                return True
            return editor.mode == "played" and len(editor.measure_levels()) < 3

        is_on_grid = lambda: editor.mode == "grid"  # noqa: E731
        return [
            build_note(
                "<b>What was done.</b> A disturbance that is played in needs no event here."
            ),
            form.build_section(
                lambda: [e.get("type") for e in draft.get("events")], self._build_event_rows
            ),
            build_row(
                form.show_if(editor.list_references, self.add_step_button),
                form.show_if(is_on_grid, self.add_trip_button),
            ),
            form.show_if(
                has_point,
                build_row(
                    *self.operating_point.values(), form.show_if(is_on_grid, from_recording_button)
                ),
            ),
            form.build_section(
                lambda: draft.machine and label_devices(draft.machine), self._build_switch_rows
            ),
        ]

    def _get_point_limits(self, key: str) -> tuple[float, float]:
        if key == "v":
            return 0.1, 1.5
        max_power = 2 * self.draft.machine.mva if self.draft.machine else math.inf
        return -max_power, max_power

    def _build_event_rows(self, form: Form) -> list[ipw.Widget]:
        self.events = [
            self._build_event_controls(form, k) for k in range(len(self.draft.get("events")))
        ]
        return [build_row(*controls.values()) for controls in self.events]

    def _build_event_controls(self, form: Form, index: int) -> dict[str, Any]:
        draft = self.draft

        def get_field(key: str) -> Any:
            return draft.get("events")[index].get(key)

        def replace_event(*new: dict[str, Any]) -> None:
            events = draft.get("events")
            draft.update(events=[*events[:index], *new, *events[index + 1 :]])

        def set_field(key: str, value: Any) -> None:
            event = draft.get("events")[index] | {key: value}
            replace_event({key: value for key, value in event.items() if value is not None})

        def list_kinds() -> dict[str, str]:
            kinds = [*self.editor.list_references(), get_field("kind") or "voltage"]
            return {kind: f"{kind.upper() if len(kind) == 1 else kind} reference" for kind in kinds}

        def describe_event() -> str:
            if get_field("type") == "GeneratorTrip":
                return escape(f"The breaker of {get_field('machine')} opens")
            fields = {
                key: value for key, value in draft.get("events")[index].items() if key != "at"
            }
            return escape(", ".join(f"{key}: {value}" for key, value in fields.items()))

        controls = {"what": form.build_html(describe_event)}
        if get_field("type") == "ReferenceStep":
            kind = form.build_dropdown(
                "Step of the",
                250,
                list_kinds,
                lambda: get_field("kind") or "voltage",
                partial(set_field, "kind"),
            )
            size = form.build_number_box(
                "Size (%)",
                150,
                lambda: (
                    100 * get_field("size") if isinstance(get_field("size"), int | float) else None
                ),
                lambda size: set_field(
                    "size", None if size is None else float(f"{size / 100:.12g}")
                ),
                "needed",
                lambda: (-_MAX_STEP_PERCENTAGE, _MAX_STEP_PERCENTAGE),
            )
            controls = {"kind": kind, "size": size}
        if get_field("type") != "RecordedReference":
            at = partial(get_field, "at")
            controls["at"] = form.build_number_box(
                "At (s)", 190, at, partial(set_field, "at"), "found in the data", self._get_window
            )
        return controls | {
            "remove": form.build_button("Remove", "Remove this event", replace_event)
        }

    def _build_switch_rows(self, form: Form) -> list[ipw.Widget]:
        draft, unit = self.draft, self.draft.machine

        def set_off(role: str, is_off: bool) -> None:
            others = [name for name in draft.get("without") if name != role]
            draft.update(without=[*others, role] if is_off else others)

        def set_unit_count(count: float | None) -> None:
            if count and count % 1:
                raise InputError(f"“{_UNIT_COUNT_LABEL}” must be a whole number, not {count:g}.")
            draft.update(units=int(count or 1))

        self.off_checkboxes = {
            role: form.build_checkbox(
                f"{role_name} off",
                partial(lambda role: role in draft.get("without"), role),
                partial(set_off, role),
            )
            for role, (role_name, _) in (label_devices(unit) if unit else {}).items()
            if role in ("pss", "gov", "avr", "comp", "ppc")
        }
        self.unit_count = form.build_number_box(
            _UNIT_COUNT_LABEL,
            270,
            lambda: draft.get("units"),
            set_unit_count,
            get_limits=lambda: (1, 10_000),
        )
        self.breaker = form.build_checkbox(
            "breaker open",
            lambda: draft.get("offline"),
            lambda opened: draft.update(offline=opened),
        )
        breaker = form.show_if(lambda: self.editor.mode in CONTROLLER_OUTPUTS, self.breaker)
        count = form.show_if(lambda: not draft.get("offline"), self.unit_count)
        return [build_row(*self.off_checkboxes.values(), breaker, count)]
