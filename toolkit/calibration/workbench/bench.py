"""The workbench: its tabs, its messages, the fit in the background, and the params file."""

import copy
import io
import os
import threading
from collections.abc import Callable
from contextlib import redirect_stdout
from html import escape
from itertools import takewhile
from pathlib import Path
from typing import Any, NamedTuple

import ipywidgets as ipw
from IPython.display import display
from pydantic_core import to_jsonable_python

from toolkit.calibration.job import Calibration
from toolkit.calibration.outcome import Cause, Outcome
from toolkit.calibration.preparation import prepare
from toolkit.calibration.progress import Monitor, Stopped
from toolkit.calibration.report.page import render_report_page
from toolkit.calibration.workbench.checks import (
    Message,
    list_errors,
    list_remarks,
    list_warnings,
    translate_setting_names,
)
from toolkit.calibration.workbench.draft import (
    ConfirmationRequired,
    Draft,
    format_relative_path,
    list_nearby_files,
    try_call,
)
from toolkit.calibration.workbench.form import Form, build_note
from toolkit.calibration.workbench.parameter_page import ParameterPage
from toolkit.calibration.workbench.plant_page import PlantPage
from toolkit.calibration.workbench.recording_page import RecordingPage
from toolkit.errors import ErrorCode, InputError
from toolkit.files import PathLike, to_native_path, write_atomically
from toolkit.progress import call_periodically, format_duration
from toolkit.studies.paths import find_params_file, get_bundled_directory, get_output_directory
from toolkit.studies.storage import stage_outputs
from toolkit.views.text import verdicts
from toolkit.views.widgets.controls import (
    build_button,
    build_checkbox,
    build_column,
    build_control,
    build_row,
)

_CSS = """<style>
.nfim-bench .nfim-note {line-height: 1.4; margin-top: 6px; color: var(--jp-ui-font-color1)}
.nfim-bench .nfim-channel {width: 185px; overflow: hidden; white-space: nowrap}
.nfim-bench .nfim-channels {max-height: 300px; overflow-y: auto}
.nfim-bench .nfim-channels > * {flex-shrink: 0}
.nfim-bench .nfim-window {overflow: hidden; width: 840px; flex-shrink: 0}
.nfim-bench .nfim-window .widget-html {margin: 0}
.nfim-bench .nfim-window svg.nfim-plot {display: block}
.nfim-bench .nfim-window .widget-slider, .nfim-bench .nfim-window .slider-container
  {overflow: visible}
.nfim-bench .nfim-window .slider-container {margin: 0}
.nfim-bench .nfim-window .noUi-handle::before {content: ""; display: block; position: absolute;
  top: auto; bottom: 50%; left: calc(50% - 6px); width: 12px; height: 900px; cursor: ew-resize;
  background: linear-gradient(90deg, #0000 5px, #0072b2 5px 7px, #0000 7px)}
.nfim-bench .nfim-working {opacity: 0.35}
.nfim-bench .nfim-out-of-date {padding: 4px 10px; border-left: 6px solid #7d5400; line-height: 1.4;
  background: #fdf3dc; color: #7d5400}
.nfim-bench iframe {width: 100%; height: 680px; border: 1px solid #bbb; box-sizing: border-box}
.nfim-bench pre {line-height: 1.35; max-height: 420px; overflow: auto; white-space: pre-wrap}
</style>"""
_TAB_TITLES = ["1. Plant", "2. Tests", "3. Parameters", "4. Fit", "5. Save"]
_EXAMPLES = ("calibrate_plant", "staged_tests", "solar_plant")
_YAML_SUFFIXES = (".yaml", ".yml")
_OUT_OF_DATE_NOTE = (
    '<div class="nfim-out-of-date" role="status"><b>Out of date.</b> The settings have changed '
    "since this fit. Press Fit to replace it.</div>"
)


class _FitResult(NamedTuple):
    """A finished fit: its `settings`, its `outcome`, and its `report`, or "" if that failed."""

    settings: dict[str, Any]
    outcome: Outcome
    report: str = ""


class _BackgroundFit(threading.Thread):
    """Runs a calibration, calls `show_progress` often, and calls `on_end` once it has ended.

    `result` is set as soon as there is an outcome, so it survives an error in the report.
    """

    def __init__(
        self,
        settings: dict[str, Any],
        show_progress: Callable[[Monitor], None],
        on_end: Callable[[_BackgroundFit], None],
    ) -> None:
        super().__init__(daemon=True)
        self.result: _FitResult | None = None
        self.error = ""
        self._settings, self._on_end = copy.deepcopy(settings), on_end
        self._show_progress = lambda: show_progress(self.monitor)
        self.monitor: Monitor = Monitor(lambda _: self._show_progress())

    def run(self) -> None:
        try:
            with call_periodically(self._show_progress):
                self.error = try_call(self._calibrate).error
        except Stopped:
            pass
        finally:
            self._on_end(self)

    def _calibrate(self) -> None:
        self.result = _FitResult(self._settings, Calibration(**self._settings).run(self.monitor))
        report = render_report_page(self.result.outcome, self.monitor)
        self.result = self.result._replace(report=report)


class CalibrationWorkbench:
    """Set up a calibration with controls, fit it, and save its params file for ``nfim run``.

    The workbench shows itself as the last line of a notebook's cell.

    Parameters
    ----------
    path : str or Path, optional
        A params file to open, or the name of a shipped one, such as "staged_tests".
    folder : str or Path
        The directory whose files are offered, and at which relative paths start.

    Attributes
    ----------
    messages : list of tuple
        What the line above the tabs says, each as (whether it is good, a sentence).
    plant, tests, parameters
        The pages of the first three tabs, whose attributes are their ipywidgets.

    Examples
    --------
    >>> from toolkit import calibration
    >>> bench = calibration.CalibrationWorkbench("staged_tests")
    >>> bench.parameters.ticks["G1.avr.K"].value = True
    >>> bench.calibration().parameters
    ['all', 'G1.avr.K']
    """

    def __init__(self, path: PathLike | None = None, folder: PathLike = ".") -> None:
        self.folder = Path(folder).expanduser().absolute()
        if not self.folder.is_dir():
            raise InputError(f"There is no directory {self.folder}.", ErrorCode.FILE_NOT_FOUND)
        self.messages: list[Message] = []
        self._edit_messages: list[Message] = []  # from the last edit or fit
        self._confirmation: ConfirmationRequired | None = None
        self._fit: _BackgroundFit | None = None
        self._result: _FitResult | None = None
        self._is_editing, self._is_fitting, self._opened_name = False, False, ""
        self._banner = ipw.HTML(layout={"min_height": "58px"})
        self._body = ipw.VBox()
        style_sheet = ipw.HTML(_CSS, layout={"display": "none"})
        self.controls = build_column(style_sheet, self._body).add_class("nfim-bench")
        self._load_draft(self._read_draft(path), path)
        self._refresh()

    def open(self, path: PathLike, discard: bool = False) -> None:
        """Replace the settings by those of a params file.

        Parameters
        ----------
        path : str or Path
            The file, or the name of a shipped one.
        discard : bool
            Whether to drop edits that have not been saved. Otherwise they raise `InputError`.
        """
        if self._draft.has_unsaved_changes and not discard:
            raise InputError(
                "The settings have unsaved edits. Save them, or pass discard=True.",
                ErrorCode.CONFLICTING_VALUES,
            )
        self._load_draft(self._read_draft(path), path)
        self._refresh()

    def calibration(self) -> Calibration:
        """Return the present settings as a calibration.

        Returns
        -------
        Calibration
            The settings, checked. Its files are read when it is prepared or run.
        """
        return Calibration(**self._draft.settings)

    def save(self, path: PathLike, replace: bool = False) -> Path:
        """Write the params file, finished or not.

        Parameters
        ----------
        path : str or Path
            The file, which must end in ``.yaml`` or ``.yml``.
        replace : bool
            Whether to write over a file of that name.

        Returns
        -------
        Path
            The file that was written.
        """
        target = to_native_path(Path(path).expanduser(), self.folder)
        if target.suffix.lower() not in _YAML_SUFFIXES:
            raise InputError(f"“Params file” is {str(path)!r}. End it with .yaml.")
        if target.exists() and not replace:
            raise InputError(
                f"{target} exists. Choose another name, or tick “replace”.", ErrorCode.FILE_EXISTS
            )
        return self._draft.write_yaml(target)

    def wait(self) -> Outcome | None:
        """Wait until a fit has ended.

        Returns
        -------
        Outcome or None
            That fit's result, or None if it failed or was stopped.
        """
        if self._fit is None:
            return None
        self._fit.join()
        return self._fit.result.outcome if self._fit.result else None

    @property
    def outcome(self) -> Outcome | None:
        """The result of the last fit that finished. It stays until another one replaces it."""
        return self._result.outcome if self._result else None

    @property
    def is_out_of_date(self) -> bool:
        """Whether a setting has changed since the fit that gave `outcome`."""
        return self._result is not None and self._result.settings != self._draft.settings

    def _read_draft(self, name: PathLike | None) -> Draft:
        if name is None:
            return Draft()
        path = to_native_path(Path(name).expanduser(), self.folder)
        return Draft(path if path.is_file() else find_params_file(name).absolute())

    def _load_draft(self, draft: Draft, name: PathLike | None) -> None:
        """Rebuild all controls for `draft`, which was opened as `name`."""
        self._draft, self._confirmation = draft, None
        self._opened_name = "" if name is None else str(name)
        self._form = form = Form(self._apply_edit)
        self.plant = PlantPage(form, draft, self.folder)
        self.tests = RecordingPage(form, draft, self.folder)
        self.parameters = ParameterPage(form, draft)
        self.params_file = form.build_file_box(
            "Open",
            lambda: self._opened_name,
            self._open_params_file,
            lambda: [*list_nearby_files(self.folder, _YAML_SUFFIXES), *_EXAMPLES],
            "a saved params file or an example, if you are not starting anew",
        )
        remarks = form.build_html(
            lambda: self._render_messages([(None, text) for text in list_remarks(draft)])
        )
        pages = [
            self.plant.widget,
            ipw.VBox([self.tests.widget, remarks]),
            self.parameters.widget,
            self._build_fit_page(),
            self._build_save_page(),
        ]
        self.tabs = ipw.Tab(pages, titles=_TAB_TITLES)
        self._body.children = [
            self.params_file,
            self._banner,
            self._build_confirmation_row(),
            self.tabs,
        ]

    def _open_params_file(self, name: str) -> None:
        if not name:
            return
        draft = self._read_draft(name)
        if self._draft.has_unsaved_changes:
            question = f"Opening {name} discards edits that are not saved."
            raise ConfirmationRequired(question, lambda: self._load_draft(draft, name))
        self._load_draft(draft, name)

    def _build_confirmation_row(self) -> ipw.Widget:
        form = self._form
        self.discard_button = form.build_button("Discard", "Make the change", self._confirm_edit)
        self.cancel_button = form.build_button("Cancel", "Leave all as it is", lambda: None, True)
        row = build_row(self.discard_button, self.cancel_button)
        return form.show_if(lambda: self._confirmation, row)

    def _confirm_edit(self) -> None:
        if self._confirmation:
            self._confirmation.apply()

    def _build_fit_page(self) -> ipw.Widget:
        form = self._form
        self.fit_button = form.build_button(
            "Fit", "Fit the tests, and judge the result", self._start_fit, primary=True
        )
        self.stop_button = build_button("Stop", "End the fit, and keep the settings")
        self.stop_button.on_click(lambda _: self._stop_fit())
        self.keep_button = form.build_button(
            "Keep the results", "Write them to files", self._save_results
        )
        self.suggestion_button = form.build_button(
            "Take the suggestion", "Allow for the cause", self._apply_causes
        )
        self.progress_text = ipw.HTML()
        self.progress_bar = ipw.FloatProgress(max=1.0, layout={"width": "220px"})
        buttons = build_row(
            self.fit_button,
            self.stop_button,
            form.show_if(lambda: self._result, self.keep_button),
            form.show_if(self._list_applicable_causes, self.suggestion_button),
            form.show_if(
                lambda: self._is_fitting, ipw.HBox([self.progress_bar, self.progress_text])
            ),
        )
        self.out_of_date_note = form.show_if(
            lambda: self.is_out_of_date, ipw.HTML(_OUT_OF_DATE_NOTE)
        )
        self.report = form.build_html(self._render_report_frame)
        return ipw.VBox([buttons, self.out_of_date_note, self.report])

    def _render_report_frame(self) -> str:
        if not (self._result and self._result.report):
            return ""
        # Without the base, the report's links would lead to JupyterLab's own page.
        page = self._result.report.replace("<head>", '<head><base href="about:srcdoc">', 1)
        return f'<iframe sandbox title="Report" srcdoc="{escape(page)}"></iframe>'

    def _build_save_page(self) -> ipw.Widget:
        form, path, name = self._form, self._draft.path, "my_plant.yaml"
        if path and not path.is_relative_to(get_bundled_directory("params")):
            name = format_relative_path(path, self.folder)
        self.file = build_control(ipw.Text, "Params file", 420, value=name)
        self.replace = build_checkbox("replace", False, "Write over a file of this name")
        self.save_button = form.build_button(
            "Save", "Write this file", self._save_params_file, True
        )
        preview = form.build_html(
            lambda: f"<pre>{escape(self._draft.format_yaml(self.folder))}</pre>"
        )
        note = "Settings that have no control here are kept as they were read. Comments are not."
        return ipw.VBox(
            [build_row(self.file, self.save_button, self.replace), build_note(note), preview]
        )

    def _save_params_file(self) -> None:
        path = self.save(self.file.value.strip(), self.replace.value)
        self.replace.value = False
        if error := try_call(lambda: prepare(self.calibration())).error:
            text = f"Saved {path}, but it cannot run yet. {translate_setting_names(error)}"
            self._edit_messages.append((False, text))
        else:
            self._edit_messages.append((True, f'Saved. Run: nfim run calibrate_plant -f "{path}"'))

    def _save_results(self) -> None:
        assert self._result is not None
        with redirect_stdout(io.StringIO()):
            self._result.outcome.save("workbench")
        if self._result.report:
            with stage_outputs("workbench") as stage:
                write_atomically(stage / "report.html", self._result.report)
        directory = get_output_directory("workbench")
        self._edit_messages.append((True, f"The results are in {directory.absolute()}."))

    def _list_applicable_causes(self) -> list[Cause]:
        """Return the last fit's causes, up to one that needs a change in the case itself."""
        if self.outcome is None or self.is_out_of_date:
            return []
        return list(takewhile(lambda cause: cause.settings, self.outcome.causes))

    def _apply_causes(self) -> None:
        if not (self.outcome and (causes := self._list_applicable_causes())):
            return
        job = self.outcome.job
        changes = {k: value for k, value in causes[-1].settings.items() if value != getattr(job, k)}
        self._draft.settings |= to_jsonable_python(changes, exclude_none=True)
        labels = " and ".join(cause.label for cause in causes)
        self._edit_messages.append((True, f"The settings now allow for {labels}. Fit again."))

    def _start_fit(self) -> None:
        if any(list_errors(self._draft)):
            raise InputError("The fit cannot start yet.", ErrorCode.MISSING_VALUE)
        self._fit = _BackgroundFit(self._draft.settings, self._show_progress, self._finish_fit)
        self._is_fitting, self.progress_bar.value = True, 0.0

    def _show_progress(self, monitor: Monitor) -> None:
        self.progress_bar.value = monitor.share
        self.progress_text.value = (
            f"{format_duration(monitor.seconds)} &ensp; {escape(monitor.text)}"
        )

    def _stop_fit(self) -> None:
        if self._fit and self._is_fitting:
            self.stop_button.disabled = True
            self._fit.monitor.stop()

    def _finish_fit(self, fit: _BackgroundFit) -> None:
        self._is_fitting, self.progress_text.value = False, ""
        self._result = fit.result or self._result
        error = translate_setting_names(fit.error)
        if fit.result is None:
            self._edit_messages = [(False, error) if error else (None, "The fit was stopped.")]
        else:
            verdict = fit.result.outcome.verdict
            text = "The report is under Fit."
            if not fit.result.report:
                text = f"The report was not written, but you can keep the results. {error}".strip()
            is_good = {"sound": True, "rejected": False}.get(verdict)
            self._edit_messages = [(is_good, f"Verdict: {verdict}. {text}")]
        self._refresh()

    def _apply_edit(self, edit: Callable[[], Any]) -> None:
        """Run `edit`, and show its consequences. It replaces any edit that awaits confirmation."""
        if self._is_editing or self._is_fitting:
            return

        def run_edit() -> ConfirmationRequired | None:
            try:
                edit()
            except ConfirmationRequired as confirmation:
                return confirmation
            return None

        self._is_editing, self._edit_messages = True, []
        self._banner.add_class("nfim-working")  # another text would shift the controls below it
        try:
            result = try_call(run_edit)
            self._confirmation = result.value
            if self._confirmation:
                self._edit_messages.append((False, self._confirmation.question))
            elif result.error:
                self._edit_messages.append((False, translate_setting_names(result.error)))
            self._refresh()
        finally:
            self._is_editing = False
            self._banner.remove_class("nfim-working")
        if self._is_fitting and self._fit:  # only now, since threads share the warning filters
            self._fit.start()

    def _refresh(self) -> None:
        """Update the controls and the messages."""

        def collect_messages() -> list[Message]:
            self._form.refresh()
            errors = list(list_errors(self._draft))
            if not (errors or self._edit_messages):
                errors = [(True, self._describe_readiness())]
            return [*errors, *list_warnings(self._draft)]

        result = try_call(collect_messages)
        for widget in self._form.iterate_inputs():
            widget.disabled = self._is_fitting
        self.stop_button.disabled = not self._is_fitting
        messages = [(False, result.error)] if result.error else result.value
        self.messages = list(dict.fromkeys([*self._edit_messages, *messages]))
        html = self._render_messages(self.messages)
        self._banner.value = f'<div class="nfim-messages" role="status">{html}</div>'

    def _describe_readiness(self) -> str:
        names = self._draft.parameter_names
        if self._is_fitting:
            return "Fitting. The controls wait until it ends, or you press Stop."
        if not names:
            return "Ready to check the model as it stands. To change values, see Parameters."
        if "all" in names:
            listed = ", ".join(name for name in names if name != "all")
            return f"Ready to estimate every value{listed and f', with a wide prior on {listed}'}."
        return f"Ready to fit {', '.join(names)}."

    def _render_messages(self, messages: list[Message]) -> str:
        """Return `messages` as HTML. Paths become relative, except in a command that can be run."""
        prefix = f"{self.folder}{os.sep}"
        shortened = [(ok, text if ok else text.replace(prefix, "")) for ok, text in messages]
        return str(verdicts(shortened).data)

    def _ipython_display_(self) -> None:
        static = {"text/html": "<p><i>The workbench needs JupyterLab and a running kernel.</i></p>"}
        display(self.controls._repr_mimebundle_() | static, raw=True)
