"""The first step of a calibration: build the experiments, and give every unknown its prior."""

import warnings
from dataclasses import dataclass, replace
from functools import cached_property

from toolkit.calibration.calibrated_case import apply_calibrated_case
from toolkit.calibration.experiments.build import build_experiment
from toolkit.calibration.experiments.checks import run_pre_fit_checks
from toolkit.calibration.experiments.experiment import CalibrationExperiment, CalibrationParameter
from toolkit.calibration.experiments.sensors import Transducers
from toolkit.calibration.findings import Finding, Note
from toolkit.calibration.priors import build_entries, collect_parameters, resolve_listed_names
from toolkit.calibration.progress import Progress, Reporter
from toolkit.calibration.settings import TEST_SETTING_NAMES, CalibrationSettings, prefix_test_name
from toolkit.errors import ErrorCode, InputError, TrustWarning
from toolkit.models.protocol import Parameter


@dataclass(frozen=True, eq=False)
class Setup:
    """A calibration that is ready to be fitted: what `prepare` returns.

    Parameters
    ----------
    job : Calibration
        The settings.
    experiments : list of CalibrationExperiment
        Each test, with its ``model``, its ``data`` and its own ``settings``.
    entries : dict of str to CalibrationParameter
        Every unknown by name, with its ``prior`` and its ``role``.
    switched_off : list of str
        The listed parameters of a controller that no test has.
    hints : list of Finding
        The warnings of the pre-fit checks, such as on a channel's sign or scale.
    transducers : Transducers
        Which tests share a transducer, and the scales that were guessed.
    """

    job: CalibrationSettings
    experiments: list[CalibrationExperiment]
    entries: dict[str, CalibrationParameter]
    switched_off: list[str]
    hints: list[Finding]
    transducers: Transducers

    @property
    def fitted(self) -> list[CalibrationExperiment]:
        """The experiments that are not kept back as checks."""
        return [experiment for experiment in self.experiments if experiment.use == "fit"]

    @cached_property
    def known(self) -> dict[str, Parameter]:
        """Every parameter of the experiments' models and of the unit, with its value on file."""
        parameters = {name: entry.parameter for name, entry in self.entries.items()}
        return parameters | collect_parameters(self.experiments)

    @property
    def start(self) -> dict[str, float]:
        """Where the search begins for all that the settings ask to have fitted."""
        return {name: entry.start for name, entry in self.entries.items() if entry.listed}

    @property
    def listed(self) -> list[str]:
        """The plant's parameters among those in `start`."""
        return [name for name in self.start if self.entries[name].is_plant_value]

    @property
    def notes(self) -> list[Note]:
        """What was taken from the data, and the `hints`, as `views.verdicts` takes them."""
        notes = [(None, e.format_message(text)) for e in self.experiments for text in e.notes]
        return [*notes, *((False, finding.text) for finding in self.hints)]


def prepare(job: CalibrationSettings, progress: Progress = None) -> Setup:
    """Read the recordings, build each test's model, and give every unknown its prior.

    A `TrustWarning` reports anything that suggests a wrong sign, scale or operating point.

    Parameters
    ----------
    job : Calibration
        The settings.
    progress : Monitor or callable, optional
        Is told of each stage. A callable gets a line of text, and may raise to stop the run.

    Returns
    -------
    Setup
        The input of `estimate`.
    """
    setup = run_preparation(job, Reporter(progress))
    for finding in setup.hints:
        warnings.warn(TrustWarning(finding.text, ErrorCode.IMPLAUSIBLE_VALUE), stacklevel=2)
    return setup


def run_preparation(job: CalibrationSettings, reporter: Reporter) -> Setup:
    """Return the result of `prepare`, without its warnings."""
    reporter.stage("Reading the recordings", 0.1)
    setup = build_setup(apply_calibrated_case(job), reporter)
    findings = [f for e in setup.experiments for f in run_pre_fit_checks(e, setup.start)]
    return replace(setup, hints=findings)


def build_setup(job: CalibrationSettings, reporter: Reporter, base: Setup | None = None) -> Setup:
    """Return the setup without pre-fit checks. Experiments that are as in `base` are reused."""
    transducers, reusable = Transducers(job), {}
    case = (base.job if base else job).grid_case if job.case else None
    if base is not None:
        transducers.copy_scales(base.transducers)
        reusable = {
            old.name: old
            for old, new in zip(base.experiments, job.resolved_tests, strict=True)
            if all(getattr(old.settings, k) == getattr(new.settings, k) for k in TEST_SETTING_NAMES)
        }
    experiments = []
    for test in job.resolved_tests:
        reporter.tick()
        try:
            experiments.append(reusable.get(test.name) or build_experiment(test, case, transducers))
        except InputError as error:
            raise InputError(prefix_test_name(test.name, str(error)), error.code) from None
    listed, switched_off = resolve_listed_names(job, experiments)
    entries = build_entries(job, experiments, listed)
    setup = Setup(job, experiments, entries, switched_off, [], transducers)
    _check_values_can_be_fitted(setup)
    return setup


def _check_values_can_be_fitted(setup: Setup) -> None:
    code = ErrorCode.CONFLICTING_VALUES
    if (setup.listed or setup.job.fits_all) and not setup.fitted:
        raise InputError("Every test has 'use: check'. Fit one, or give 'parameters: []'.", code)
    if setup.job.fits_all and not any(entry.is_plant_value for entry in setup.entries.values()):
        raise InputError(
            "parameters is all, but uncertainty takes every value as exact. Give some of them an "
            "uncertainty, or to check the model as it is, give 'parameters: []'.",
            code,
        )
    for name in setup.listed:
        if not any(name in experiment.model.parameters for experiment in setup.fitted):
            raise InputError(
                f"Only a test that is a check has {name}. Fit it, or drop {name}.", code
            )
