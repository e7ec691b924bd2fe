"""Right and wrong solutions of the final project, on plants drawn as for students."""

import random
import warnings

import numpy as np

import toolkit as tk
from toolkit.course import project
from toolkit.course.project_marking import POINTS_PER_PARAMETER, mark_estimates
from toolkit.course.register import draw_plant

GOOD_DESIGNS = [  # each meets the goals
    project.check_design(step="load", size=15, duration=75, signals=["SM1.speed", "SM1.v"]),
    project.check_design(step="load", size=15, duration=60, signals=["SM1.speed", "SM1.q"]),
    project.check_design(step="load", size=15, duration=120, signals=["SM1.p", "SM1.q"]),
]
POOR_DESIGN = project.check_design(
    step="voltage", size=0.01, duration=30, signals=["SM1.v", "SM1.q"]
)
MAX_POINTS = POINTS_PER_PARAMETER * len(project.GOALS)


def build_estimates(centres, half_widths):
    return project.check_estimates(
        {
            name: {"estimate": centre, "low": centre - half, "high": centre + half}
            for name, centre, half in zip(project.GOALS, centres, half_widths, strict=True)
        }
    )


def fit_recording(design, recording, std_count=1.96, nuisance=True):
    """Return estimates with intervals of `std_count` standard errors each way."""
    start = project.DATA_SHEET if nuisance else {n: project.DATA_SHEET[n] for n in project.GOALS}
    with warnings.catch_warnings(action="ignore", category=tk.TrustWarning):
        result = tk.fit(design.model, recording, start, priors=project.PRIORS if nuisance else None)
    result = result.sel(parameter=list(project.GOALS))
    return build_estimates(result["estimate"].values, std_count * result["std"].values)


def guess_estimates(design, recording, relative_width=None):
    """Return the data sheet's values, with wide intervals or with those of the plan."""
    sheet = np.array([project.DATA_SHEET[name] for name in project.GOALS])
    planned = np.array([*project.standard_errors(design, project.DATA_SHEET).values()])
    return build_estimates(sheet, relative_width * sheet if relative_width else 1.96 * planned)


def simulate_class(solve, student_count, designs=GOOD_DESIGNS, seed=0):
    """Return each student's marks, and the relative_width of intervals that cover the truth."""
    generator, marks, covered = random.Random(seed), [], []
    for index in range(student_count):
        design, plant = designs[index % len(designs)], draw_plant(generator)
        truth = plant.true_values
        answer = solve(design, project.record(design, truth, plant.noise_seed))
        marks.append(sum(mark.earned for mark in mark_estimates(design, truth, answer)))
        covered += [
            interval.low <= truth[name] <= interval.high
            for name, interval in answer.parameters.items()
        ]
    return np.array(marks), np.mean(covered)
