"""What a calibration delivers: the values, the verdict on them, results.nc and the dyr file."""

import warnings
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from toolkit.analysis.validation import get_worst_verdict
from toolkit.calibration.calibrated_case import write_calibrated_case
from toolkit.calibration.estimation import Estimate
from toolkit.calibration.experiments.experiment import CalibrationExperiment
from toolkit.calibration.findings import Finding, Note
from toolkit.calibration.preparation import Setup
from toolkit.calibration.settings import CalibrationSettings
from toolkit.errors import TrustWarning
from toolkit.estimation.dataset import describe
from toolkit.files import PathLike, write_atomically
from toolkit.io.psse import write_dyr
from toolkit.studies.paths import find_file
from toolkit.studies.storage import stage_outputs

_HEADLINES = {
    "sound": "because the model matches every recording to within its noise",
    "approximate": "because the model follows the recordings but is not shown to be right",
    "rejected": "so no value is delivered: the model does not follow the recordings",
}
_CHANNEL_VARIABLES = ("signal_verdict", "finding", "excess", "excess_samples", "miss", "miss_time")


class Check(NamedTuple):
    """How the model follows one test.

    Parameters
    ----------
    trial : CalibrationExperiment
        The test, with its ``name``, ``data`` and ``model``.
    before : xarray.Dataset
        The signals of the model on file, with its own best sensors.
    after : xarray.Dataset
        The signals of the model that is delivered.
    judged : xarray.Dataset
        The result of `judge` for the delivered model.
    share_before : xarray.DataArray
        The ``rms_share`` of the model on file.
    tolerance : dict of str to float
        The misfit at which each signal rejects. It is infinite for one that cannot.
    """

    trial: CalibrationExperiment
    before: xr.Dataset
    after: xr.Dataset
    judged: xr.Dataset
    share_before: xr.DataArray
    tolerance: dict[str, float]

    @property
    def verdict(self) -> str:
        """The verdict on this test."""
        return str(self.judged["verdict"].item())


class Cause(NamedTuple):
    """A change to the settings that fixes a misfit, or a part of it.

    Parameters
    ----------
    label : str
        The cause in a few words.
    test : str
        The name of the test that it is in, or "" for the plant.
    line : str
        The YAML that allows for it.
    where : str
        Where that line goes.
    share : float
        The share of the RMS misfit that it removes.
    verdict : str
        The verdict of the whole calibration with this change, or "" if the case itself must change.
    settings : dict
        The calibration's settings with this change and those before it. They are empty if the case
        itself must change.
    """

    label: str
    test: str
    line: str
    where: str
    share: float
    verdict: str
    settings: dict[str, Any]

    @property
    def sentence(self) -> str:
        """The cause in words, which lead up to the line."""
        label = f"{self.label} in the test {self.test!r}" if self.test else self.label
        if self.verdict == "sound":
            return (
                f"The likely cause is {label}. With this line {self.where}, the verdict is sound:"
            )
        text = f"Allowing for {label} removes {min(100 * self.share, 99):.0f} % of the misfit"
        if self.verdict:
            text += f", and the verdict is then {self.verdict}"
        return f"{text}. To try it, put this {self.where}:"


@dataclass(frozen=True, eq=False)
class Outcome:
    """The result of a calibration: what `assess`, `diagnose` and `Calibration.run` return.

    Parameters
    ----------
    estimate : Estimate
        The values that were estimated.
    checks : list of Check
        How the delivered model follows each test.
    findings : list of Finding
        All that a reader should know. A finding may lower the verdict.
    causes : list of Cause
        Where the verdict is not "sound", the changes that would help.
    tried : list of str
        The kinds of cause that were tried without success.
    """

    estimate: Estimate
    checks: list[Check]
    findings: list[Finding]
    causes: list[Cause] = field(default_factory=list)
    tried: list[str] = field(default_factory=list)

    @property
    def setup(self) -> Setup:
        """The tests and the unknowns."""
        return self.estimate.setup

    @property
    def job(self) -> CalibrationSettings:
        """The settings."""
        return self.setup.job

    @property
    def verdict(self) -> str:
        """The verdict: "sound", "approximate" or "rejected"."""
        return get_worst_verdict(
            [c.verdict for c in self.checks] + [finding.best_verdict for finding in self.findings]
        )

    @property
    def headline(self) -> str:
        """The verdict and its meaning, in one sentence."""
        return f"Verdict: {self.verdict}, {_HEADLINES[self.verdict]}."

    @property
    def delivered(self) -> dict[str, float]:
        """The plant's changed values, or none if the verdict is "rejected"."""
        return {} if self.verdict == "rejected" else self.estimate.changed

    @property
    def values(self) -> dict[str, float]:
        """All that was fitted for the judged model, with each test's sensors, times and start."""
        return self.estimate.values

    @property
    def fit(self) -> xr.Dataset | None:
        """The estimates and their intervals on ``parameter``, or None if nothing was fitted."""
        return self.estimate.fit

    @property
    def held(self) -> dict[str, str]:
        """The listed values that stay as on file, each with the reason."""
        return self.estimate.held

    @property
    def notes(self) -> list[Note]:
        """The causes and the findings, each as (False if it lowers the verdict, a sentence)."""
        notes: list[Note] = [(None, f"{cause.sentence} {cause.line}") for cause in self.causes]
        notes += [f.note for f in self.findings if not f.is_pre_fit]
        if self.tried:
            notes.append(
                (None, f"These causes were tried, and none fixes it: {', '.join(self.tried)}.")
            )
        return notes

    def write_dyr(self, path: PathLike) -> dict[str, float]:
        """Write the delivered values as a dyr file. A rejected model gets no records.

        Parameters
        ----------
        path : str or Path
            The file to write. It is a copy of the case's dyr file, if the case has one.

        Returns
        -------
        dict of str to float
            The delivered values that a dyr file cannot hold.
        """
        if self.verdict == "rejected":  # not even the old records, lest they be taken for checked
            write_atomically(path, "/ REJECTED: the model does not follow the plant. No records.\n")
            return {}
        comment = ""
        if self.verdict == "approximate":
            comment = (
                "APPROXIMATE: the model follows the recordings, but is not shown to be right."
                if self.delivered
                else "APPROXIMATE: no value was changed, and the model is not shown to be right."
            )
        return write_records(self.job, self.delivered, path, comment)

    @cached_property
    def results(self) -> xr.Dataset:
        """The Dataset that `save` writes. docs/reference/calibration-results.md describes it."""
        checks, estimate = self.checks, self.estimate
        empty = ("parameter", np.empty(0))
        result = xr.Dataset(dict.fromkeys(["estimate", "std", "low", "high"], empty))
        result = result.assign_coords(parameter=np.empty(0, str))
        if estimate.fit is not None:
            result = estimate.fit.copy()
            if self.verdict == "rejected":
                result["delivered"] = result["delivered"].where(False)
                result["status"] = result["status"].where(
                    result["status"] == "nuisance", "rejected"
                )
        result = result.assign_coords(
            test=[check.trial.title for check in checks],
            channel=[c.trial.prefix + str(name) for c in checks for name in c.trial.data],
            held=np.array(list(self.held), str),
        )
        by_channel = {key: [check.judged[key] for check in checks] for key in _CHANNEL_VARIABLES}
        by_channel["rms_share_before"] = [check.share_before for check in checks]
        by_channel["rms_share_after"] = [check.judged["rms_share"] for check in checks]
        for key, parts in by_channel.items():
            result[key] = ("channel", np.concatenate(parts), parts[0].attrs)
        tolerances = [limit for check in checks for limit in check.tolerance.values()]
        outliers = [len(c.trial.outliers.get(str(k), ())) for c in checks for k in c.trial.data]
        result = result.assign(
            verdict=self.verdict,
            tolerance=("channel", tolerances, {"units": "1"}),
            outliers=("channel", outliers, {"units": "1"}),
            test_verdict=("test", [check.verdict for check in checks]),
            test_passed=("test", [check.verdict != "rejected" for check in checks]),
            test_use=("test", [check.trial.use for check in checks]),
            steady_until=("test", [check.trial.steady_until for check in checks], {"units": "s"}),
            held_because=("held", np.array(list(self.held.values()), str)),
        )
        for part in (estimate.rated, estimate.ranges, self._tabulate_causes()):
            result = result if part is None else result.assign(part)
        warning_texts = [f.text for f in self.findings if f.is_pre_fit]
        notes = "\n".join([*(text for _, text in self.notes), *warning_texts])
        main = {} if estimate.fit is None else {"main": "rms_share_after"}  # for a sweep's index
        return describe(result, "verdict").assign_attrs(summary=self.headline, notes=notes, **main)

    def _tabulate_causes(self) -> xr.Dataset:
        """Return the variables on ``cause``, if there are any."""
        result = xr.Dataset()
        if self.causes:
            result["cause"] = [cause.label for cause in self.causes]
            for key in ("test", "line", "share", "verdict"):
                result[f"cause_{key}"] = ("cause", [getattr(cause, key) for cause in self.causes])
        return result

    def save(self, notebook: str = "calibrate_plant") -> None:
        """Write ``results.nc``, ``calibrated.dyr`` and ``calibrated.yaml``, and print a summary.

        Parameters
        ----------
        notebook : str
            The files go to ``results/<notebook>/``, or where ``nfim run`` puts them.
        """
        self.job.save(self.results, notebook)
        if self.job.case:
            with (
                stage_outputs(notebook) as directory,
                warnings.catch_warnings(action="ignore", category=TrustWarning),  # in the notes
            ):
                self.write_dyr(directory / "calibrated.dyr")
                if self.verdict != "rejected":
                    experiments = self.setup.experiments
                    write_calibrated_case(
                        directory, self.job, experiments, self.delivered, self.values
                    )
        lines = []
        if not self.job.parameters:  # a validation
            lines = [
                f"{check.trial.title}: {'fail' if check.verdict == 'rejected' else 'pass'}"
                for check in self.checks
            ]
        for name, value in self.delivered.items():
            old, interval, caveat = self.setup.known[name].value, "", ""
            if self.fit is not None and name in self.fit["parameter"]:
                low, high = (self.fit[key].sel(parameter=name).item() for key in ("low", "high"))
                interval = f" (95 %: {low:.4g} to {high:.4g})"
                if low <= old <= high:
                    caveat = ". The error may instead be in other values."
            lines.append(f"{name} = {value:.5g}{interval}, was {old:.5g}{caveat}")
        print(self.headline, *lines, *(text for _, text in self.notes), sep="\n  ")


def write_records(
    job: CalibrationSettings, values: dict[str, float], path: PathLike, comment: str = ""
) -> dict[str, float]:
    """Write the case of `job` with `values` as a dyr file. Return those that it cannot hold."""
    case, grid = job.case, job.grid_case
    source = find_file(case["dyr"]) if isinstance(case, dict) and "dyr" in case else None
    # The infinite bus behind a plant's YAML data is no unit of the user's.
    if grid_buses := [bus.number for bus in grid.buses if bus.kind == "free"]:
        grid = replace(grid, machines=[m for m in grid.machines if m.bus not in grid_buses])
    case_values = {
        name: value for name, value in values.items() if name in job.grid_case.parameters
    }
    unwritable = write_dyr(path, grid, case_values, source=source, comment=comment)
    return unwritable | {name: value for name, value in values.items() if name not in case_values}
