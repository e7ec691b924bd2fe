"""Choose where to measure, and see what each added measurement gains."""

from collections.abc import Mapping, Sequence
from functools import cache

import ipywidgets as ipw
import xarray as xr
from numpy.typing import ArrayLike

from toolkit.analysis.design_problem import CRITERIA, Criterion
from toolkit.analysis.selection import select_signals
from toolkit.analysis.uncertainty import Uncertainty
from toolkit.models.protocol import Model
from toolkit.views.designs import (
    build_selection_table,
    describe_limiting_values,
    is_ninebus_selection,
    plot_selection,
)
from toolkit.views.widgets.base import Widget
from toolkit.views.widgets.controls import build_checkbox, build_control, build_row

_MAX_COUNT = 8


class PlacementExplorer(Widget):
    """A widget that shows the best signals to record, as their number and the criterion change.

    On the 9-bus system it marks them on the one-line diagram.

    Parameters
    ----------
    model, time, parameters, noise_std, count, criterion, uncertainty, groups
        As in `select_signals`. `count` and `criterion` set where the controls start.

    Attributes
    ----------
    selection : xarray.Dataset
        The result of `select_signals` at the present position.
    messages : list of (bool or None, str)
        The findings, warnings and errors that are shown.
    """

    def __init__(
        self,
        model: Model,
        time: ArrayLike,
        parameters: Mapping[str, float],
        noise_std: Mapping[str, float],
        count: int = 2,
        criterion: Criterion = "D",
        uncertainty: Uncertainty = None,
        *,
        groups: Mapping[str, Sequence[str]] | None = None,
    ) -> None:
        @cache
        def select(count: int, criterion: Criterion, is_exact: bool) -> xr.Dataset:
            priors = 0 if is_exact else uncertainty
            return select_signals(
                model, time, parameters, noise_std, count, criterion, priors, groups=groups
            )

        self._select = select
        self.selection = select(count, criterion, False)  # a wrong argument raises here
        self._has_diagram = is_ninebus_selection(self.selection)
        super().__init__()

    def _build_controls(self) -> list[ipw.Widget]:
        sizes = self.selection.sizes
        self.count = build_control(
            ipw.IntSlider,
            "How many",
            value=sizes["signal"],
            min=1,
            max=max(sizes["signal"], min(sizes["candidate"], _MAX_COUNT)),
            continuous_update=False,
        )
        self.criterion = build_control(
            ipw.Dropdown,
            "Criterion",
            160,
            options=CRITERIA,
            value=self.selection.attrs["criterion"],
        )
        self.exact = build_checkbox("Take the other values as exact", False)
        self._observe([self.count, self.criterion, self.exact])
        return [build_row(self.count, self.criterion, self.exact)]

    def _compute(self) -> None:
        self.selection = self._select(self.count.value, self.criterion.value, self.exact.value)
        diagram = plot_selection(self.selection).data if self._has_diagram else ""
        self.table = diagram + build_selection_table(self.selection).data
        if self.selection["weak"][-1]:
            self.messages.append((False, "This design is too weak for the prediction to hold."))
        if text := describe_limiting_values(self.selection):
            self.messages.append((None, text))
