"""Builders of the ipywidgets controls that the explorers and the workbench share."""

import math
from collections.abc import Mapping
from typing import Any

import ipywidgets as ipw

_MAX_WIDTH = 880  # pixels
_CSS = """<style>
.nfim-controls .widget-readout {min-width: 64px; max-width: none; margin-left: 0; text-align: left}
.nfim-controls .nfim-range .widget-readout {min-width: 90px}
.nfim-controls .widget-label {text-align: left}
.nfim-controls .widget-checkbox {align-items: center}
.nfim-controls .slider-container {min-width: 60px}
.nfim-controls .widget-tab-contents {padding: 4px !important}
.nfim-controls .widget-checkbox input {margin-right: 4px}
.nfim-controls .nfim-messages {line-height: 1.4}
.nfim-table table {table-layout: auto; white-space: nowrap}
</style>"""


def build_control(
    control_type: Any, label: str, width: int = 280, label_width: int = 0, **traits: Any
) -> Any:
    """Return an ipywidgets control whose label is never truncated. Widths are in pixels."""
    style = {"description_width": f"{label_width}px" if label_width else "initial"}
    return control_type(description=label, layout={"width": f"{width}px"}, style=style, **traits)


def build_slider(slider_type: Any, label: str, width: int = 280, **traits: Any) -> Any:
    """Return a slider whose readout shows four significant digits at any magnitude."""
    slider = build_control(slider_type, label, width, **traits)

    def update_format(_: Any = None) -> None:
        # The "g" format writes up to six leading zeros, which overflow the readout.
        values = slider.value if isinstance(slider.value, tuple) else [slider.value]
        slider.readout_format = ".3e" if 0 < max(map(abs, values)) < 0.001 else ".4g"

    update_format()
    slider.observe(update_format, "value")
    return slider


def build_checkbox(label: str, value: bool, tooltip: str = "") -> ipw.Checkbox:
    """Return a checkbox that is only as wide as its label."""
    layout = {
        "width": "auto" if label else "20px",
        "margin": "2px 10px 2px 2px" if label else "2px",
    }
    return ipw.Checkbox(value, description=label, indent=False, tooltip=tooltip, layout=layout)


def build_button(label: str, tooltip: str, primary: bool = False) -> ipw.Button:
    """Return a button that is only as wide as its label."""
    style = "primary" if primary else ""
    return ipw.Button(
        description=label, tooltip=tooltip, button_style=style, layout={"width": "auto"}
    )


def build_row(*children: ipw.Widget) -> ipw.HBox:
    """Return controls side by side. They wrap on a narrow screen."""
    return ipw.HBox(children, layout={"flex_flow": "row wrap", "align_items": "center"})


def build_tabs(pages: Mapping[str, ipw.Widget]) -> ipw.Tab:
    """Return `pages` as tabs, with the keys as titles."""
    return ipw.Tab(list(pages.values()), titles=list(pages))


def build_column(*children: ipw.Widget) -> ipw.VBox:
    """Return a widget's rows of controls, with the shared style sheet."""
    style_sheet = ipw.HTML(_CSS, layout={"display": "none"})
    box = ipw.VBox([style_sheet, *children], layout={"max_width": f"{_MAX_WIDTH}px"})
    return box.add_class("nfim-controls")


def choose_slider_step(step: float, minimum: float, value: float) -> float | None:
    """Return `step` if `value` lies on its grid from `minimum`; else None, to avoid rounding."""
    return step if abs(math.remainder(value - minimum, step)) < 1e-9 * step else None


def get_slider_value(slider: ipw.Widget, exact_value: float) -> float:
    """Return a slider's value without the browser's round-off: `exact_value`, if it is that."""
    value = float(f"{slider.value:.10g}")
    tolerance = 1e-13 * (slider.max - slider.min)
    is_exact = math.isclose(value, exact_value, rel_tol=1e-9, abs_tol=tolerance)
    return exact_value if is_exact else value
