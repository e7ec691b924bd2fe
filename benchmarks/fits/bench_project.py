"""How the course's final project marks right and wrong solutions."""

from functools import partial

from tests.course.solutions import (
    GOOD_DESIGNS,
    MAX_POINTS,
    POOR_DESIGN,
    fit_recording,
    guess_estimates,
    simulate_class,
)


def measure():
    cases = {
        "a right solution": (fit_recording, 1000, GOOD_DESIGNS),
        "a right fit of a poor test": (fit_recording, 30, [POOR_DESIGN]),
        "one standard error each way": (partial(fit_recording, std_count=1), 30, GOOD_DESIGNS),
        "intervals three times too wide": (
            partial(fit_recording, std_count=5.88),
            30,
            GOOD_DESIGNS,
        ),
        "the data sheet taken as exact": (partial(fit_recording, nuisance=False), 30, GOOD_DESIGNS),
        "no fit: the data sheet ± 30 %": (
            partial(guess_estimates, relative_width=0.3),
            30,
            GOOD_DESIGNS,
        ),
        "no fit: the data sheet, with the planned widths": (guess_estimates, 30, GOOD_DESIGNS),
    }
    for label, case in cases.items():
        marks, coverage = simulate_class(*case, seed=2)
        yield (
            label,
            f"{marks.mean():.1f} of {MAX_POINTS:g} marks; "
            f"full marks for {sum(marks == MAX_POINTS)} of "
            f"{len(marks)} students; coverage {100 * coverage:.1f} %",
        )
