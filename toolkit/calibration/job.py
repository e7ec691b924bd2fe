"""A calibration: its settings, and the four steps from them to an outcome."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any, Self

from toolkit.calibration.assessment import assess
from toolkit.calibration.diagnosis import diagnose
from toolkit.calibration.estimation import estimate
from toolkit.calibration.experiments.experiment import CalibrationExperiment
from toolkit.calibration.outcome import Outcome
from toolkit.calibration.preparation import Setup, prepare
from toolkit.calibration.progress import Progress
from toolkit.calibration.settings import SEE_GUIDE, CalibrationSettings
from toolkit.errors import ErrorCode, InputError, check_names
from toolkit.io.yaml import read_yaml
from toolkit.studies.paths import get_bundled_directory


class Calibration(CalibrationSettings):
    """A fit of a plant's model to its recordings.

    Making one only checks the settings. `run` reads the files and does the work.

    Examples
    --------
    >>> import toolkit as tk
    >>> job = tk.Calibration.read("calibrate_plant")  # or the path of a params file
    >>> job.run().verdict
    'sound'
    """

    @classmethod
    def from_notebook(cls, namespace: Mapping[str, Any]) -> Self:
        """Take the settings from a notebook's variables.

        Parameters
        ----------
        namespace : mapping
            The notebook's ``globals()``.

        Returns
        -------
        Calibration
            Those settings. With no case and no recording, they change the shipped example's.
        """
        if any(namespace.get(name) for name in ("case", "simulator", "recording", "tests")):
            return super().from_notebook(namespace)
        overrides = {
            name: value
            for name, value in namespace.items()
            if name not in cls.model_fields or value != cls.model_fields[name].default
        }
        example = read_yaml(get_bundled_directory("params") / "calibrate_plant.yaml")
        return super().from_notebook(example | overrides)

    def _check(self) -> None:
        if not (self.case or self.simulator or any("simulator" in test for test in self.tests)):
            raise InputError(
                f"The setting case is missing. Add it: {SEE_GUIDE}.", ErrorCode.MISSING_VALUE
            )
        tests, _ = self.resolved_tests, self.listed  # both validate on first use
        if self.fit_on == "best" and len(tests) > 1:
            raise InputError(
                "fit_on: best chooses among one recording's signals. Remove it.",
                ErrorCode.CONFLICTING_VALUES,
            )
        signals = [name for test in tests for name in test.settings.signals]
        for key in ("offsets", "gains", "delays", "own_sensors", "tolerance"):
            if isinstance(names := getattr(self, key), list | dict):
                check_names(f"signal in {key}", names, signals)
        for key in ("offsets", "delays"):
            _check_adjustable_signals(key, [test.settings for test in tests])

    def run(self, progress: Progress = None) -> Outcome:
        """Do the four steps: `prepare`, `estimate`, `assess` and `diagnose`.

        Parameters
        ----------
        progress : Monitor or callable, optional
            Is told of each stage. A callable gets a line of text, and may raise to stop the run.

        Returns
        -------
        Outcome
            The verdict, the delivered values, and all that the report shows.
        """
        if "_setup" not in vars(self):
            vars(self)["_setup"] = prepare(self, progress)
        return diagnose(assess(estimate(self._setup, progress), progress), progress)

    @cached_property
    def _setup(self) -> Setup:
        return prepare(self)

    @property
    def trials(self) -> list[CalibrationExperiment]:
        """Each test, with its ``model``, its ``data`` and its own ``settings``."""
        return self._setup.experiments


def _check_adjustable_signals(key: str, tests: list[CalibrationSettings]) -> None:
    """Raise `InputError` if the setting `key` names a signal on which it can have no effect."""
    adjustable = {name for test in tests for name in test.channels}
    adjustable |= {
        name for test in tests if not test.only for name in test.signals if name.endswith(".efd")
    }
    for name in (name for test in tests if test.only for name in getattr(test, key)):
        if name not in adjustable:
            raise InputError(
                f"{key} has {name}, which is only played in. Of such signals, it takes only a "
                f"machine's field voltage. Name the controller's output in {key} instead.",
                ErrorCode.UNSUPPORTED,
            )
