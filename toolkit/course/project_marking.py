"""Mark the final project. It is marked from data alone, so no student's code runs.

The feedback does not state the true values: it is a file, which a lesson's code could read.
"""

import math
from collections.abc import Mapping

from toolkit.course import project
from toolkit.course.feedback import Mark

POINTS_PER_PARAMETER = 10.0
# A right 95 % interval misses once in 20 times, which must cost no marks. A right estimate is this
# many standard errors off less than once in a million times.
MAX_Z_SCORE = 5.0
# The widths, relative to what the recording supports, that count as right. A right fit takes its
# sensitivities at the estimate, not at the truth, and so differs by a few percent.
MIN_WIDTH_RATIO, MAX_WIDTH_RATIO = 0.8, 1.25

type _Factor = tuple[float, str]  # a factor of the points, and its explanation


def build_zero_project_marks(reason: str) -> list[Mark]:
    """Return zero points for each parameter, with `reason`."""
    return [Mark(name, 0, POINTS_PER_PARAMETER, reason) for name in project.GOALS]


def mark_estimates(
    design: project.Design, true_values: Mapping[str, float], estimates: project.Estimates
) -> list[Mark]:
    """Return each parameter's points: the maximum times the factors test, width and accuracy."""
    planned_std = project.standard_errors(design, project.DATA_SHEET)  # what the student could know
    actual_std = project.standard_errors(design, true_values)
    marks = []
    for name, goal in project.GOALS.items():
        estimate = estimates.parameters[name]
        ratings = [
            _rate_design(project.Z95 * planned_std[name] / project.DATA_SHEET[name], goal),
            _rate_width((estimate.high - estimate.low) / 2, project.Z95 * actual_std[name]),
            _rate_accuracy(estimate, true_values[name], actual_std[name]),
        ]
        earned = round(POINTS_PER_PARAMETER * math.prod(factor for factor, _ in ratings), 1)
        marks.append(
            Mark(name, earned, POINTS_PER_PARAMETER, "\n".join(note for _, note in ratings))
        )
    return marks


def _rate_design(planned_half_width: float, goal: float) -> _Factor:
    note = f"Test: on the data sheet's plant it gives ±{100 * planned_half_width:.2f} %"
    if planned_half_width <= goal:
        return 1, f"{note}, which meets the goal of ±{100 * goal:g} %."
    advice = "Another step, duration or pair of signals tells more about this parameter."
    return goal / planned_half_width, f"{note}, and the goal is ±{100 * goal:g} %. {advice}"


def _rate_width(claimed: float, supported: float) -> _Factor:
    ratio = claimed / supported
    note = f"Width: you claim ±{claimed:.3g}, and your recording supports ±{supported:.3g}."
    if ratio < MIN_WIDTH_RATIO:
        note += " Your interval is too narrow."
        if math.isclose(ratio, 1 / project.Z95, rel_tol=0.03):
            note += " It reaches one standard error each way, where 95 % takes 1.96."
        return (ratio / MIN_WIDTH_RATIO) ** 2, note  # false confidence costs more than caution
    if ratio > MAX_WIDTH_RATIO:
        return MAX_WIDTH_RATIO / ratio, f"{note} Your interval is wider than it need be."
    return 1, note


def _rate_accuracy(estimate: project.ParameterEstimate, true_value: float, std: float) -> _Factor:
    note = f"Accuracy: you gave {estimate.estimate:.5g}"
    note += f" in [{estimate.low:.5g}, {estimate.high:.5g}]"
    centre = (estimate.low + estimate.high) / 2
    z_score = max(abs(estimate.estimate - true_value), abs(centre - true_value)) / std
    if z_score > MAX_Z_SCORE:
        return 0, f"{note}, which is over {MAX_Z_SCORE:g} standard errors from the truth."
    if not estimate.low <= true_value <= estimate.high:
        return 1, f"{note}, which misses the truth. Noise can explain that, so it costs no marks."
    return 1, f"{note}, which covers the truth."
