"""Recommend the standard test that would determine each value that a calibration left untested."""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from enum import StrEnum, auto
from typing import NamedTuple

import numpy as np

from toolkit.calibration.analysis.responses import find_voltage_dip
from toolkit.calibration.analysis.summaries import ParameterSummary, summarize_parameters
from toolkit.calibration.experiments.experiment import CalibrationExperiment, ParameterRole
from toolkit.calibration.experiments.nuisances import GAIN_STD, UNKNOWN_GAIN_STD
from toolkit.calibration.outcome import Outcome
from toolkit.calibration.progress import Reporter
from toolkit.calibration.settings import ExperimentKind
from toolkit.calibration.statistics import TESTED_SHRINKAGE
from toolkit.errors import InputError, SimulationError, TrustWarning
from toolkit.estimation.noise.discrepancy import EFFECTIVE_SAMPLE_COUNT
from toolkit.grid.case import Branch, Bus, Case, Machine
from toolkit.grid.devices.generators import GENCLS
from toolkit.grid.events import Event, Fault, GeneratorTrip, ReferenceStep
from toolkit.grid.model import GridModel
from toolkit.grid.recorded_events import RecordedReference
from toolkit.models.protocol import Array

# What a phasor meter records: its sample rate in Hz, and its white noise in pu.
_SAMPLE_RATE = 30
_NOISE_STDS = {"v": 1e-4, "p": 5e-4, "q": 5e-4, "omega": 5e-5, "efd": 5e-3, "ifd": 2e-3}

_STEP_SIZES = {"voltage": 0.02, "q": 0.05, "p": -0.05, "speed": -0.004, "frequency": 0.004}  # pu
_REFERENCE_NAMES = {"p": "power", "q": "reactive power"}
_DIFFERENCE_STEP = 1e-4  # in prior standard deviations
_TARGET_MARGIN = 0.7  # a test that only just reaches the target gives way to a stronger one
_UNREACHED_LIMIT_SHRINKAGE = 0.95  # a limit that no test reached keeps its prior


class RecommendationCode(StrEnum):
    """A standard test, or the reason why none is recommended."""

    VOLTAGE_STEP = auto()
    Q_STEP = auto()
    P_STEP = auto()
    SPEED_STEP = auto()
    FREQUENCY_STEP = auto()
    FREQUENCY_STEP_DOWN = auto()
    OPEN_CIRCUIT_STEP = auto()
    LOAD_REJECTION = auto()
    VOLTAGE_DIP = auto()
    REACH_LIMIT = auto()
    UNSUPPORTED_MODEL = auto()
    NO_TEST = auto()


class Recommendation(NamedTuple):
    """What to do about an untested value."""

    code: RecommendationCode
    text: str


_REACH_LIMIT = Recommendation(
    RecommendationCode.REACH_LIMIT, "An event that reaches the limit or the threshold."
)
_UNSUPPORTED_MODEL = Recommendation(
    RecommendationCode.UNSUPPORTED_MODEL,
    "A larger event, or a further signal. The standard tests do not cover this model.",
)
_NO_TEST = Recommendation(
    RecommendationCode.NO_TEST,
    "No further standard test determines these. Take them from the settings or the data sheet.",
)


@dataclass(frozen=True, eq=False)
class _StandardTest:
    """An `event` on `unit` in `case`, with `quantities` recorded for `duration` seconds."""

    code: RecommendationCode
    title: str
    case: Case
    unit: Machine
    event: Event
    duration: int
    quantities: Sequence[str]

    @property
    def recommendation(self) -> Recommendation:
        names = ["speed" if key == "omega" else key.capitalize() for key in self.quantities]
        text = f"{self.title}, recording {', '.join(names)} for {self.duration} s."
        return Recommendation(self.code, text)


def recommend_tests(
    outcome: Outcome, reporter: Reporter | None = None
) -> dict[str, Recommendation]:
    """Return a recommendation for each untested value of the model on file.

    Each standard test that has not been made adds its Fisher matrix ``JᵀJ / σ²`` to the present
    posterior. The mildest one that then brings the value's standard deviation well under half its
    prior's is recommended, or else the best that reaches that target.
    """
    entries = outcome.setup.entries
    summaries = [
        s for s in summarize_parameters(outcome) if entries[s.name].role is ParameterRole.VALUE
    ]
    untested = [summary.name for summary in summaries if summary.status == "untested"]
    if outcome.verdict == "rejected" or not untested:
        return {}
    rater = _TestRater(outcome, summaries, reporter or Reporter(None))
    recommendations = dict.fromkeys(untested, _UNSUPPORTED_MODEL)
    owners = {name: entries[name].parameter.owner for name in untested}
    for unit in outcome.job.grid_case.machines if outcome.job.case else ():
        if unit.name in owners.values():
            names = [name for name in untested if owners[name] in (unit.name, "")]
            recommendations |= _recommend_for_unit(outcome, unit, names, rater)
    return dict(sorted(recommendations.items(), key=lambda item: item[1] == _NO_TEST))


def _recommend_for_unit(
    outcome: Outcome, unit: Machine, names: Sequence[str], rater: _TestRater
) -> dict[str, Recommendation]:
    recommendations = {}
    for name in names:
        kind = getattr(outcome.setup.entries[name].parameter, "kind", "")
        is_unreached = rater.get_shrinkage(name) > _UNREACHED_LIMIT_SHRINKAGE
        is_unreached_limit = kind in ("limit", "threshold") and is_unreached
        recommendations[name] = _REACH_LIMIT if is_unreached_limit else _NO_TEST

    experiments = [e for e in outcome.setup.experiments if e.machine == unit.name]
    best_ratios = dict.fromkeys(names, 1.0)
    for test in _list_standard_tests(outcome.job.grid_case, unit):
        # A test with a controller switched off has not been made for that controller's values.
        repeats = [e for e in experiments if test.code in _classify_experiment(e)]
        pending = [
            name
            for name in names
            if best_ratios[name] > _TARGET_MARGIN
            and not any(name in experiment.model.parameters for experiment in repeats)
        ]
        if not pending:
            continue
        ratios = rater.compute_target_ratios(test)
        for name in pending:
            if ratios[name] < best_ratios[name]:
                best_ratios[name], recommendations[name] = ratios[name], test.recommendation
    return recommendations


def _classify_experiment(experiment: CalibrationExperiment) -> Iterator[RecommendationCode]:
    """Yield the standard tests that `experiment` amounts to, whatever its size and signals."""
    if experiment.kind not in (ExperimentKind.GRID, ExperimentKind.OFFLINE, ExperimentKind.PLAYED):
        return
    if len(find_voltage_dip(experiment)) or any(isinstance(e, Fault) for e in experiment.events):
        yield RecommendationCode.VOLTAGE_DIP
    for event in experiment.events:
        if getattr(event, "machine", "") != experiment.machine:
            continue
        if isinstance(event, GeneratorTrip):
            yield RecommendationCode.LOAD_REJECTION
        elif not isinstance(event, ReferenceStep | RecordedReference):
            continue
        elif experiment.kind is ExperimentKind.OFFLINE:
            if event.kind == "voltage":
                yield RecommendationCode.OPEN_CIRCUIT_STEP
        elif event.kind == "frequency" and getattr(event, "size", 0) < 0:
            yield RecommendationCode.FREQUENCY_STEP_DOWN
        else:
            yield RecommendationCode(f"{event.kind}_step")


class _TestRater:
    """Predicts what a further test adds. Each value is in units of its prior standard deviation."""

    def __init__(
        self, outcome: Outcome, summaries: Sequence[ParameterSummary], reporter: Reporter
    ) -> None:
        self._reporter = reporter
        self._names = [summary.name for summary in summaries]
        self._values = np.array([summary.delivered for summary in summaries])
        priors = [outcome.setup.entries[name].prior for name in self._names]
        self._scales = np.array([prior.std for prior in priors])
        self._scales *= np.where([prior.log for prior in priors], abs(self._values), 1)
        # A step towards the middle of the interval cannot cross a bound that the value is at.
        centres = np.array([np.mean(s.interval or s.prior or s.delivered) for s in summaries])
        self._steps = np.where(centres < self._values, -_DIFFERENCE_STEP, _DIFFERENCE_STEP)
        self._covariance = _get_scaled_covariance(outcome, self._names)
        self._discrepancy = _estimate_relative_discrepancy(outcome)
        self._unknown_gain_signals = {
            signal for e in outcome.setup.experiments for signal in e.settings.gains
        }
        self._targets = np.full(len(summaries), TESTED_SHRINKAGE)
        if accuracy := outcome.job.accuracy:
            accuracy_targets = np.minimum(
                TESTED_SHRINKAGE, accuracy * abs(self._values) / self._scales
            )
            is_held = np.isin(self._names, list(outcome.held))
            self._targets = np.where(is_held, accuracy_targets, self._targets)

    def get_shrinkage(self, name: str) -> float:
        """Return the present standard deviation of a value, over its prior's."""
        index = self._names.index(name)
        return float(np.sqrt(self._covariance[index, index]))

    def compute_target_ratios(self, test: _StandardTest) -> dict[str, float]:
        """Return each value's standard deviation after `test`, over its target."""
        information = self._compute_information(test)
        identity = np.eye(len(self._names))
        posterior = np.linalg.solve(identity + self._covariance @ information, self._covariance)
        # The test must show the value itself. One that only pins down a value that is correlated
        # with it would leave it resting on the model's structure.
        variances = np.maximum(abs(posterior.diagonal()), 1 / (1 + information.diagonal()))
        with np.errstate(divide="ignore"):
            return dict(zip(self._names, np.sqrt(variances) / self._targets, strict=True))

    def _compute_information(self, test: _StandardTest) -> Array:
        """Return the Fisher matrix of `test`, or zero if the unit cannot run it.

        Each sensor has an unknown offset and an uncertain gain. The model is taken to miss each
        signal as it misses the present ones, which counts as a few independent observations.
        """
        information = np.zeros((len(self._names), len(self._names)))
        signals = [f"{test.unit.name}.{quantity}" for quantity in test.quantities]
        try:
            with warnings.catch_warnings(action="ignore", category=TrustWarning):
                indices, runs = self._simulate_perturbations(test, signals)
        except InputError, SimulationError:
            return information
        for quantity, signal, values in zip(
            test.quantities, signals, runs.swapaxes(0, 1), strict=True
        ):
            nominal = values[0]
            noise_std = _NOISE_STDS[quantity] * (test.unit.mva if quantity in ("p", "q") else 1)
            bias_std = (
                self._discrepancy * np.ptp(nominal) * np.sqrt(len(nominal) / EFFECTIVE_SAMPLE_COUNT)
            )
            gain_std = UNKNOWN_GAIN_STD if signal in self._unknown_gain_signals else GAIN_STD
            rows = np.vstack(
                [(values[1:] - nominal) / self._steps[indices, None], gain_std * nominal]
            )
            rows -= rows.mean(axis=1, keepdims=True)  # marginalizes the offset
            rows = np.nan_to_num(rows / np.hypot(noise_std, bias_std))
            fisher = rows @ rows.T
            # The Schur complement marginalizes the gain, which is the last row.
            gain_part = np.outer(fisher[-1, :-1], fisher[-1, :-1]) / (1 + fisher[-1, -1])
            information[np.ix_(indices, indices)] += fisher[:-1, :-1] - gain_part
        return information

    def _simulate_perturbations(
        self, test: _StandardTest, signals: Sequence[str]
    ) -> tuple[Array, Array]:
        """Return the indices of the values that `test` has, and its nominal and perturbed runs."""
        model = GridModel(test.case, [replace(test.event, name="standard test")])
        indices = np.flatnonzero([name in model.parameters for name in self._names])
        perturbed = self._values + np.diag(self._steps * self._scales)
        points = np.vstack([self._values, perturbed[indices]])
        columns: Mapping[str, Array] = {self._names[index]: points[:, index] for index in indices}
        time = np.arange(test.duration * _SAMPLE_RATE) / _SAMPLE_RATE
        return indices, self._reporter.watch(model).run(time, signals, columns).values


def _get_scaled_covariance(outcome: Outcome, names: Sequence[str]) -> Array:
    """Return the posterior covariance, scaled so that each prior's variance is 1."""
    covariance = np.eye(len(names))
    if (fit := outcome.fit) is None or "shrinkage" not in fit:
        return covariance
    is_fitted = np.isin(names, fit["parameter"].values)
    fitted_names = np.array(names)[is_fitted]
    block = fit["covariance"].sel(parameter=fitted_names, parameter_2=fitted_names).values
    with np.errstate(divide="ignore", invalid="ignore"):
        factors = fit["shrinkage"].sel(parameter=fitted_names).values / np.sqrt(block.diagonal())
        block = block * np.outer(factors, factors)
    if np.isfinite(block).all():
        covariance[np.ix_(is_fitted, is_fitted)] = block
    return covariance


def _estimate_relative_discrepancy(outcome: Outcome) -> float:
    """Return the median misfit beyond the noise, as a fraction of a signal's range."""
    fractions = []
    for check in outcome.checks:
        rms, noise_std, swing = (check.judged[key].values for key in ("rms", "noise_std", "swing"))
        excess = np.sqrt(np.maximum(rms**2 - noise_std**2, 0)) / np.where(swing > 0, swing, np.inf)
        fractions += np.where(check.judged["pattern"].values, excess, 0).tolist()
    return float(np.median(fractions))


def _list_standard_tests(case: Case, unit: Machine) -> Iterator[_StandardTest]:
    """Yield the tests that suit `unit`, the mildest first."""
    name, code = unit.name, RecommendationCode
    is_entire_grid = not any(bus.kind == "measured" for bus in case.buses)
    if is_entire_grid or (len(case.buses) == 2 and not unit.mw):  # too slow, or without a load
        case = _isolate_unit(case, unit)
    # A stabiliser is switched off while the breaker is open, so those tests cannot show it.
    case_without_pss = case.with_machine(name, pss=None)
    field = ["efd", "ifd"] if "Td0p" in unit.gen.declared else []

    for kind in unit.references:
        size, is_excitation = _STEP_SIZES[kind], kind == "voltage" and not unit.is_inverter
        reference = _REFERENCE_NAMES.get(kind, kind)
        title = f"A step of {100 * abs(size):g} % in the {reference} reference, on the grid"
        step = ReferenceStep(name, size, 1.0, kind)
        duration, extra = (15, field) if is_excitation else (40, [])
        quantities = ["v", "p", "q", *extra]
        yield _StandardTest(code(f"{kind}_step"), title, case, unit, step, duration, quantities)
    if unit.avr:
        title = "A step of 10 % in the voltage reference, on open circuit"
        offline, step = case_without_pss.offline(name, 0.95), ReferenceStep(name, 0.1, 1.0)
        yield _StandardTest(code.OPEN_CIRCUIT_STEP, title, offline, unit, step, 15, ["v", *field])
    if "frequency" in unit.references:  # a plant controller has a droop for each direction
        title = "A step of 0.4 % down in the frequency reference, on the grid"
        step = ReferenceStep(name, -0.004, 1.0, "frequency")
        yield _StandardTest(code.FREQUENCY_STEP_DOWN, title, case, unit, step, 40, ["v", "p", "q"])
    if unit.is_inverter:
        title = "A dip of the grid's voltage by about a third, for 0.3 s"
        fault = Fault(case.machine(name).bus, 1.0, 0.3, 0, 2 * sum(b.x for b in case.branches))
        yield _StandardTest(code.VOLTAGE_DIP, title, case, unit, fault, 5, ["v", "p", "q"])
    else:
        trip, quantities = GeneratorTrip(name, 1.0), ["v", "omega", *field]
        title = "A load rejection"
        yield _StandardTest(
            code.LOAD_REJECTION, title, case_without_pss, unit, trip, 15, quantities
        )


def _isolate_unit(case: Case, unit: Machine) -> Case:
    """Return `unit` alone, at 70 % load, behind 0.2 pu to an infinite bus."""
    kv = case.buses[case.bus_index(unit.bus)].kv
    machines = [
        replace(unit, bus=1, mw=0.7 * unit.mva, mvar=0.1 * unit.mva, meter=None),
        Machine("the grid", 2, unit.mva, GENCLS(H=0, Xdpp=1e-7)),
    ]
    buses = [Bus(1, kv, "measured"), Bus(2, kv, "free")]
    line = Branch(1, 2, 0, 0.2, circuit="test")  # no parameter of the calibration has its name
    return Case(buses, [line], machines, (), (), unit.mva, case.frequency)
