"""The report's section on one test: its conditions, its plots and its response metrics."""

import math
import re
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from toolkit.calibration.analysis.metrics import Metric
from toolkit.calibration.analysis.responses import compute_response_metrics
from toolkit.calibration.experiments.experiment import CalibrationExperiment
from toolkit.calibration.experiments.sensors import get_sensor_channels
from toolkit.calibration.outcome import Check, Outcome
from toolkit.calibration.report.formatting import (
    QUANTITY_NAMES,
    choose_display_unit,
    format_decimals,
    format_number,
    format_percentage,
    format_power,
    format_to_precision,
    join_words,
    label_devices,
)
from toolkit.calibration.report.plots import (
    build_input_charts,
    build_signal_charts,
    get_curve_voltage,
    get_simulations,
    render_legend,
)
from toolkit.calibration.settings import ExperimentKind
from toolkit.grid.events import Fault, GeneratorTrip, LineTrip, LoadStep, ReferenceStep
from toolkit.grid.recorded_events import RecordedReference
from toolkit.io.channels import find_channel
from toolkit.models.interpolation import estimate_sample_interval
from toolkit.models.units import get_primary_factor
from toolkit.plotting.style import format_signal_label
from toolkit.plotting.svg import render_svg

type Context = dict[str, Any]
"""Variables for the template."""

_MAX_LISTED_OUTLIER_COUNT = 5


def build_test_section(outcome: Outcome, check: Check) -> Context:
    """Return a test's line in the summary, its conditions, its plots and its response metrics."""
    experiment, simulations = check.trial, get_simulations(outcome, check)
    misfits = np.array([check.share_before.values, check.judged["rms_share"].values])
    misfits = misfits[-len(simulations) :]  # on (model, signal)
    is_deciding = np.isfinite([check.tolerance[str(name)] for name in experiment.data])
    stacks, input_charts = build_signal_charts(outcome, check), build_input_charts(experiment)
    signals = [
        _build_signal_context(check, index, misfits[:, index]) | {"plot": render_svg(stack)}
        for index, stack in enumerate(stacks)
    ]
    metrics, missing_metrics = _tabulate_metrics(outcome, check)
    return {
        "title": experiment.name,
        "kind": _describe_kind(experiment),
        "is_check": experiment.use == "check",
        "verdict": check.verdict,
        "deciding_signals": [signal["short_label"] for signal in signals if signal["tolerance"]],
        "worst_misfits": [format_percentage(row[is_deciding].max()) for row in misfits],
        "conditions": _describe_conditions(outcome, experiment),
        "input_plot": render_svg(input_charts) if input_charts else "",
        "has_angle": "angle" in (experiment.inputs or ()),
        "legend": render_legend(experiment, stacks),
        "models": list(simulations),
        "signals": signals,
        "metrics": metrics,
        "missing_metrics": missing_metrics,
    }


def _build_signal_context(check: Check, index: int, misfits: np.ndarray) -> Context:
    experiment, judged = check.trial, check.judged
    name = str(list(experiment.data)[index])
    verdict, tolerance = str(judged["signal_verdict"].values[index]), check.tolerance[name]
    finding = str(judged["finding"].values[index])
    if experiment.kind is ExperimentKind.CURVE:
        finding = _describe_curve_misfit(check)
    is_above_noise = judged["rms"].values[index] > 2 * judged["noise_std"].values[index]
    return {
        "label": format_signal_label(name),
        "short_label": format_signal_label(name).removeprefix(f"{experiment.machine} "),
        "misfit": misfits[-1],
        "misfit_texts": [format_percentage(misfit) for misfit in misfits],
        "tolerance": f"{format_number(100 * tolerance)}\xa0%" if math.isfinite(tolerance) else "",
        "verdict": verdict,
        "finding": finding,
        "summary_finding": experiment.format_message(finding),
        "is_sound_above_noise": verdict == "sound" and is_above_noise,
    }


def _describe_curve_misfit(check: Check) -> str:
    """Return where an open-circuit curve is missed most: at a voltage, and not at a time."""
    miss, time, misfit = (check.judged[key].item() for key in ("miss", "miss_time", "rms_share"))
    voltage = get_curve_voltage(check.trial, np.array(time))
    return (
        f"The RMS misfit of the field current is {format_percentage(misfit)} of its range. At "
        f"V = {voltage:.2f} pu the recording is {format_number(abs(miss), 2)} pu "
        f"{'above' if miss > 0 else 'below'} the model."
    )


def _tabulate_metrics(outcome: Outcome, check: Check) -> tuple[list[Any], list[str]]:
    """Return the rows of each subject, and a sentence on each metric that the data do not give."""
    simulations = list(get_simulations(outcome, check).values())
    power_factor, power_unit = choose_display_unit("MW", check.trial.mva)
    tables, sentences = [], []
    for subject, rows in compute_response_metrics(check.trial, simulations, outcome.values):
        reasons = {title: row[0].missing for title, row in rows.items() if row[0].missing}
        if len(reasons) == len(rows):
            sentences.append(f"{subject}: {next(iter(reasons.values()))}.")
            continue
        sentences += [f"{subject}, {title}: {reason}." for title, reason in reasons.items()]
        cells = {
            title.replace("MW", power_unit): _format_metrics(
                row, power_factor if "MW" in title else 1, 1 if title.endswith("(%)") else 2
            )
            for title, row in rows.items()
            if title not in reasons
        }
        tables.append((subject, cells))
    return tables, sentences


def _format_metrics(row: Sequence[Metric], factor: float, max_decimal_count: int) -> list[Context]:
    """Return the measurement's and the models' metrics, all with the same decimals."""
    largest = factor * max(abs(metric.value) for metric in row if not metric.missing)
    decimal_count = min(max(2 - math.floor(math.log10(max(largest, 1))), 0), max_decimal_count)
    texts = [format_decimals(factor * metric.value, decimal_count) for metric in row]
    if error := round(factor * row[0].error, decimal_count):
        prefix = f"{texts[0]} ± " if row[0].value else "under "
        texts[0] = prefix + format_decimals(error, decimal_count)
    return [{"text": text, "missing": m.missing} for text, m in zip(texts, row, strict=True)]


def _describe_kind(experiment: CalibrationExperiment) -> str:
    """Return the kind of test in a few words."""
    suffix = ", Efd played in" if "efd" in (experiment.inputs or ()) else ""
    match experiment.kind:
        case ExperimentKind.CONTROLLER:
            return f"{_get_role_name(experiment, str(experiment.settings.only))} alone"
        case ExperimentKind.CURVE:
            return "open-circuit curve"
        case ExperimentKind.SIMULATOR:
            return "another program"
        case ExperimentKind.PLAYED:
            return f"play-in{suffix}"
        case ExperimentKind.OFFLINE:
            return f"open circuit{suffix}"
    return f"simulated grid{suffix}"


def _describe_conditions(
    outcome: Outcome, experiment: CalibrationExperiment
) -> list[tuple[str, str]]:
    """Return how a test was made and recorded, as headings and their sentences."""
    events = [_describe_event(outcome, experiment, k) for k in range(len(experiment.events))]
    channels = [
        _describe_channel(outcome, experiment, k) for k in get_sensor_channels(experiment.settings)
    ]
    rows = [
        ("Recording", _describe_recording(experiment)),
        ("Conditions", " ".join(_describe_setup(experiment))),
        ("Events", " ".join(events)),
        ("Channels", "; ".join(channels) + "."),
        ("From the data", " ".join(experiment.notes)),
        ("Outliers", " ".join(_describe_outliers(experiment))),
        *(("On reading", text) for text in _list_reader_warnings(experiment)),
    ]
    return [(heading, text) for heading, text in rows if text]


def _get_role_name(experiment: CalibrationExperiment, role: str) -> str:
    assert experiment.case and experiment.machine
    return label_devices(experiment.case.machine(experiment.machine))[role].role


def _describe_recording(experiment: CalibrationExperiment) -> str:
    settings, attributes = experiment.settings, experiment.raw.attrs
    time, source = experiment.data["time"].values, str(attributes.get("source", settings.recording))
    if settings.curve == "table":
        return f"{source}, {len(time)} rows."
    intervals = [
        estimate_sample_interval(np.unique(time[np.isfinite(signal.values)]))
        for signal in experiment.unmasked_data.values()
    ]
    rates = " and ".join(dict.fromkeys(f"{1 / interval:.4g}" for interval in sorted(intervals)))
    parts = [source, f"{time[0]:.4g} to {time[-1]:.4g} s", f"{rates} samples a second"]
    if "start" in attributes:
        parts.append(f"from {attributes['start']}")
    if settings.waveforms is not None:
        parts.append("phasors taken from waveforms")
    sentences = [f"{', '.join(parts)}."]
    if experiment.kind is not ExperimentKind.CURVE:
        sentences.append(f"Steady up to {experiment.steady_until:.4g} s.")
    sentences += [f"{start:g} to {end:g} s is left out." for start, end in settings.ignore]
    return " ".join(sentences)


def _describe_setup(experiment: CalibrationExperiment) -> Iterator[str]:
    """Yield sentences on how the model is driven, and on the state that it starts from."""
    settings, inputs = experiment.settings, [str(name) for name in experiment.inputs or ()]
    engine = " on the EMT engine" if settings.engine == "emt" else ""
    match experiment.kind:
        case ExperimentKind.SIMULATOR:
            yield "Simulated by another program, whose own input holds the conditions."
            return
        case ExperimentKind.CURVE:
            source = "a table of steady values" if settings.curve == "table" else "a slow build-up"
            yield f"An open-circuit curve, from {source}."
            yield "The model gives the field current that each recorded voltage takes."
            return
        case ExperimentKind.CONTROLLER:
            names = join_words([QUANTITY_NAMES[name] for name in inputs])
            yield f"The {_describe_kind(experiment)}, driven by the recorded {names}."
            yield "The machine and the grid are not simulated."
        case ExperimentKind.PLAYED:
            assert settings.play_in is not None
            played = [QUANTITY_NAMES[name] for name in inputs if name != "efd"]
            bus = settings.play_in.bus
            location = "the terminals" if bus is None else f"bus {bus}"
            verb = "are" if len(played) > 1 else "is"
            yield f"On the grid. The recorded {join_words(played)} at {location} {verb} played in."
        case ExperimentKind.OFFLINE:
            yield f"Open circuit{engine}."
        case ExperimentKind.GRID:
            yield f"On the grid, as simulated{engine}."
    if "efd" in inputs:
        yield "The recorded field voltage is played in, in place of the exciter."
    is_entire_unit = experiment.machine and experiment.kind is not ExperimentKind.CONTROLLER
    if is_entire_unit and (levels := _format_operating_point(experiment)):
        yield f"The unit starts at {', '.join(levels)}."
    yield from (f"The {_get_role_name(experiment, role)} is off." for role in settings.without)
    if settings.units > 1:
        yield f"{settings.units} identical units share the meter; powers are those of one."


def _format_operating_point(experiment: CalibrationExperiment) -> list[str]:
    """Return the P, Q and V that the model starts from, as far as the test sets them."""
    play_in, units = experiment.settings.play_in, experiment.plant.signals
    quantities = "v" if experiment.kind is ExperimentKind.OFFLINE else "pqv"
    if experiment.kind is ExperimentKind.PLAYED and play_in and not play_in.v:
        quantities = "p"
    owner = f"bus{play_in.bus}" if play_in and play_in.bus is not None else experiment.machine
    names = [name for quantity in quantities if (name := f"{owner}.{quantity}") in units]
    if not names:
        return []
    values = experiment.plant.run(experiment.data["time"].values[:1], names, {}).values.ravel()
    return [
        f"{value:.3f}\xa0{units[name]}"
        if name.endswith(".v")
        else format_power(value, units[name], experiment.mva)
        for name, value in zip(names, values, strict=True)
    ]


def _describe_event(outcome: Outcome, experiment: CalibrationExperiment, index: int) -> str:
    """Return an event in words, and say where its time and any fitted numbers come from."""
    event = experiment.events[index]
    prefix = event.name or f"event{index + 1}"
    fitted = {
        key: outcome.values[name]
        for key in event.declared()
        if (name := experiment.parameter_names.get(f"{prefix}.{key}", "")) in outcome.values
    }
    fields = vars(event) | fitted
    match event:
        case ReferenceStep():
            size = f"{100 * fields['size']:+.3g}".replace("-", "−")
            text = f"Step of {size} % in the {event.kind} reference"
        case RecordedReference():
            text = f"The recorded {event.kind} reference, times {fields['scale']:.4g}, from"
            text += f" {fields['at'] + event.time[0]:.4g} s"
        case LoadStep():
            text = f"Load of {fields['mw']:.4g} MW and {fields['mvar']:.4g} Mvar at bus {event.bus}"
        case Fault():
            text = f"Fault at bus {event.bus} for {fields['duration']:.3g} s"
        case LineTrip():
            text = f"The line {event.from_bus}-{event.to_bus} opens"
        case GeneratorTrip():
            text = f"The breaker of {event.machine} opens"
        case _:
            text = str(event)
    notes = [f"{'time' if key == 'at' else key} fitted" for key in fitted]
    if not isinstance(event, RecordedReference):
        text += f" at {round(fields['at'], 3):g}\xa0s"
        if experiment.settings.events[index].get("at") is None:
            notes.append("found in the data")
        else:
            notes.append(f"stated as {vars(event)['at']:g}\xa0s" if "at" in fitted else "as stated")
    return f"{text} ({', '.join(notes)})." if notes else f"{text}."


def _describe_channel(outcome: Outcome, experiment: CalibrationExperiment, signal: str) -> str:
    """Return where a signal comes from, with its scale and any notable errors of its sensor."""
    entry = get_sensor_channels(experiment.settings)[signal]
    entry = {"channel": entry} if isinstance(entry, str) else entry
    samples = experiment.data.get(signal)
    if samples is None and experiment.inputs:
        samples = experiment.inputs.get(signal.removeprefix(f"{experiment.machine}."))
    unit = "pu" if samples is None else samples.attrs.get("units", "")
    channel = find_channel(experiment.raw, entry.get("channel") or entry["real"])
    channel_unit = entry.get("unit") or channel.attrs.get("units", "")
    conversion = get_primary_factor(channel, channel_unit, unit) or 1.0
    scale = entry.get("scale") or experiment.guessed_scales.get(signal, 1.0)
    display_factor, display_unit = choose_display_unit(unit, experiment.mva)
    gain, offset, delay, smoothing = (
        experiment.parameter_names.get(f"{signal}.{key}", "")
        for key in ("gain", "offset", "delay", "smoothing")
    )

    facts = []
    if _is_notable(outcome, gain):
        factor = 1 / (scale * conversion * display_factor)
        reading = _format_sensor_value(outcome, gain, factor, channel_unit)
        facts.append(f"1\xa0{display_unit or 'unit'} reads {reading}")
        facts.append(f"so its scale is {format_number(scale / outcome.values[gain], 4)}")
        if sum(gain in other.parameter_names.values() for other in outcome.setup.experiments) > 1:
            facts.append("shared with other tests")
    elif scale != 1:
        facts.append(f"scale {format_number(scale, 4)}")
    if _is_notable(outcome, offset):
        facts.append(
            f"offset {_format_sensor_value(outcome, offset, display_factor, display_unit)}"
        )
    if _is_notable(outcome, delay):
        facts.append(f"delay {_format_sensor_value(outcome, delay, 1000, 'ms')}")
    if _is_notable(outcome, smoothing):  # a moving mean over T has the variance T²/12
        width = f"{1000 * np.sqrt(12 * abs(outcome.values[smoothing])):.0f}\xa0ms"
        comparison = "smoother" if outcome.values[smoothing] > 0 else "sharper"
        facts.append(f"{comparison} than the model, as by a mean over {width}")
    label = entry.get("channel") or f"{entry['real']} + j {entry['imag']}"
    text = f"{format_signal_label(signal)} from “{label}”"
    return f"{text} ({', '.join(facts)})" if facts else text


def _get_interval(outcome: Outcome, name: str) -> tuple[float, float]:
    """Return the 95 % interval of a parameter, or NaN if it has none."""
    if (fit := outcome.fit) is None or name not in fit.indexes["parameter"]:
        return np.nan, np.nan
    index = fit.indexes["parameter"].get_loc(name)
    return fit["low"].values[index], fit["high"].values[index]


def _is_notable(outcome: Outcome, name: str) -> bool:
    """Return whether a sensor's error was asked for, or is both significant and unusually large."""
    entry = outcome.setup.entries.get(name)
    if entry is None or name not in outcome.values:
        return False
    ideal_value = entry.parameter.value
    low, high = _get_interval(outcome, name)
    is_large = entry.listed or abs(outcome.values[name] - ideal_value) > entry.prior.std
    return (entry.listed and not entry.routine) or (is_large and not low <= ideal_value <= high)


def _format_sensor_value(outcome: Outcome, name: str, factor: float, unit: str) -> str:
    """Return a sensor's parameter times `factor`, with the half-width of its interval."""
    low, high = _get_interval(outcome, name)
    half_width = abs(factor * (high - low)) / 2
    text = format_to_precision(factor * outcome.values[name], half_width)
    if not math.isnan(half_width):
        text += f"\xa0±\xa0{format_to_precision(half_width, half_width)}"
    return f"{text}\xa0{unit}".strip()


def _describe_outliers(experiment: CalibrationExperiment) -> Iterator[str]:
    for name, times in experiment.outliers.items():
        count = "1 sample" if len(times) == 1 else f"{len(times)} samples"
        label = QUANTITY_NAMES.get(name) or format_signal_label(name)
        listed_times = ", ".join(f"{time:.2f}" for time in times[:_MAX_LISTED_OUTLIER_COUNT])
        suffix = " and later" if len(times) > _MAX_LISTED_OUTLIER_COUNT else ""
        yield f"{count} of {label}, at {listed_times} s{suffix}."


def _list_reader_warnings(experiment: CalibrationExperiment) -> Iterator[str]:
    """Yield what the reader repaired or guessed, less the directory and the advice on options."""
    for warning in experiment.raw.attrs.get("warnings", "").splitlines():
        yield re.sub(r"^[^,]*?[/\\](?=[^/\\]*?[:,] )|(?<=\.) [^.]*`.*", "", warning)
