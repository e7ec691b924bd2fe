"""Controls that are bound to a value: each shows what a getter returns, and calls a setter."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import ipywidgets as ipw
import numpy as np

from toolkit.calibration.report.formatting import format_number
from toolkit.errors import ErrorCode, InputError
from toolkit.views.widgets.controls import build_button, build_checkbox, build_control

type Getter = Callable[[], Any]
type Setter = Callable[[Any], Any]

LABEL_WIDTH = "90px"
"""The width of the labels that line up at a page's left edge."""


class Form:
    """Builds bound controls. `apply_edit` runs each edit, and must then call `refresh`."""

    def __init__(self, apply_edit: Callable[[Getter], None]) -> None:
        self._apply_edit = apply_edit
        self._updates: list[Getter] = []
        self._inputs: list[ipw.Widget] = []
        self._subforms: dict[int, Form] = {}
        self._is_refreshing = False

    def refresh(self) -> None:
        """Bring every control up to date. One whose value has not changed is not touched."""
        self._is_refreshing = True
        try:
            for update in self._updates:
                update()
        finally:
            self._is_refreshing = False

    def iterate_inputs(self) -> Iterator[ipw.Widget]:
        """Yield every control that takes input."""
        yield from self._inputs
        for subform in self._subforms.values():
            yield from subform.iterate_inputs()

    def bind_traits(self, widget: Any, **getters: Getter) -> Any:
        """Return `widget`, whose traits now follow the `getters`, in the order given."""

        def update_traits() -> None:
            for name, get_value in getters.items():
                if getattr(widget, name) != (value := get_value()):
                    setattr(widget, name, value)

        self._updates.append(update_traits)
        return widget

    def show_if(self, is_visible: Getter, widget: Any) -> Any:
        """Return `widget`, which is hidden unless `is_visible`."""
        self.bind_traits(widget.layout, display=lambda: None if is_visible() else "none")
        return widget

    def bind_value(
        self, widget: Any, get_value: Getter, set_value: Setter, **getters: Getter
    ) -> Any:
        """Return `widget`, whose value is now bound in both directions."""

        def handle_change(change: Any) -> None:
            # The browser sends a slider's value back with its round-off error. That is no edit.
            is_echo = isinstance(change.new, tuple) and np.allclose(change.old, change.new, 1e-12)
            if not (self._is_refreshing or is_echo):
                self._apply_edit(lambda: set_value(change.new))

        widget.observe(handle_change, "value")
        self._inputs.append(widget)
        return self.bind_traits(widget, **getters, value=get_value)

    def build_text_box(
        self, label: str, width: int, get_value: Getter, set_value: Setter, placeholder: str = ""
    ) -> Any:
        """Return a box for a line of text, which takes effect on Enter or when the focus leaves."""
        box = build_control(
            ipw.Text, label, width, continuous_update=False, placeholder=placeholder
        )
        return self.bind_value(box, get_value, lambda text: set_value(text.strip()))

    def build_number_box(
        self,
        label: str,
        width: int,
        get_value: Getter,
        set_value: Setter,
        placeholder: str = "",
        get_limits: Callable[[], Sequence[float]] = lambda: (-math.inf, math.inf),
    ) -> Any:
        """Return a box for a number, which is None while the box is empty.

        A number beyond the limits is refused here, so that the message is in the label's unit.
        """

        def format_value() -> str:
            value = get_value()
            return f"{value:.10g}" if isinstance(value, int | float) else str(value or "")

        def parse_text(text: str) -> None:
            set_value(_parse_number(text, label, *get_limits()) if text else None)

        return self.build_text_box(label, width, format_value, parse_text, placeholder)

    def build_file_box(
        self, label: str, get_value: Getter, set_value: Setter, list_files: Getter, placeholder: str
    ) -> Any:
        """Return a box for a file's name, which offers those from `list_files`."""

        def set_unquoted(text: str) -> None:  # Windows copies a path with quotes
            set_value(text.strip().strip('"'))

        box = build_control(ipw.Combobox, label, 620, continuous_update=False)
        box.placeholder, box.style.description_width = placeholder, LABEL_WIDTH
        return self.bind_value(box, get_value, set_unquoted, options=lambda: tuple(list_files()))

    def build_dropdown(
        self, label: str, width: int, get_options: Getter, get_value: Getter, set_value: Setter
    ) -> Any:
        """Return a dropdown list. `get_options` returns the text of each value."""
        return self.bind_value(
            build_control(ipw.Dropdown, label, width),
            lambda: get_value() if get_value() in get_options() else None,
            set_value,
            options=lambda: tuple((text, value) for value, text in get_options().items()),
        )

    def build_checkbox(
        self, label: str, get_value: Getter, set_value: Setter, tooltip: str = ""
    ) -> Any:
        """Return a checkbox."""
        checkbox = build_checkbox(label, False, tooltip)
        return self.bind_value(checkbox, lambda: bool(get_value()), set_value)

    def build_button(self, label: str, tooltip: str, action: Getter, primary: bool = False) -> Any:
        """Return a button whose `action` is an edit."""
        button = build_button(label, tooltip, primary)
        button.on_click(lambda _: self._apply_edit(action))
        self._inputs.append(button)
        return button

    def build_html(self, get_html: Getter) -> Any:
        """Return an HTML widget. `get_html` must escape any text."""
        return self.bind_traits(ipw.HTML(), value=get_html)

    def build_section(
        self, get_key: Getter, build_rows: Callable[[Form], Sequence[ipw.Widget]]
    ) -> ipw.VBox:
        """Return a column of controls that is rebuilt whenever the result of `get_key` changes."""
        box, built_key = ipw.VBox(), object()

        def update_section() -> None:
            nonlocal built_key
            if built_key == (key := get_key()):
                self._subforms[id(box)].refresh()
                return
            built_key = key
            subform = self._subforms[id(box)] = Form(self._apply_edit)
            old_rows, rows = box.children, build_rows(subform)
            subform.refresh()
            box.children = rows
            close_widgets(old_rows)

        self._updates.append(update_section)
        return box


def _parse_number(text: str, label: str, low: float, high: float) -> float:
    try:
        value = float(text.replace("−", "-"))
    except ValueError:
        value = math.nan
    if not math.isfinite(value):
        raise InputError(
            f"“{label}” takes a number, such as -2.5, with a point. {text!r} is not one.",
            ErrorCode.INVALID_TYPE,
        )
    if not low <= value <= high:
        raise InputError(
            f"“{label}” must be from {format_number(low)} to {format_number(high)}, not {text}.",
            ErrorCode.OUT_OF_RANGE,
        )
    return value


def build_note(html: str) -> ipw.HTML:
    """Return a line of help."""
    return ipw.HTML(f'<div class="nfim-note">{html}</div>')


def close_widgets(widgets: Sequence[ipw.Widget]) -> None:
    """Close `widgets` and their descendants, which frees their models in the browser."""
    for widget in widgets:
        close_widgets(getattr(widget, "children", ()))
        for model in (widget, widget.layout, getattr(widget, "style", widget)):
            model.close()
