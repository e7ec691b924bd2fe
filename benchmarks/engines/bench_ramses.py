"""Our 9-bus trajectory beside RAMSES's, and what each difference of convention does to it."""

from benchmarks.ramses_peer import build_common_case, compute_differences, run

CHANGES = {
    "the same windings, `full`, D = 0, trapezoidal": ({}, {}),
    "our swing equation `power`": ({"swing": "power"}, {}),
    "our swing equation `torque`": ({"swing": "torque"}, {}),
    "its backward Euler": ({}, {"method": "BE"}),
    "D = 0.5": ({"damping": 0.5}, {}),
    "its own reading of the time constants": ({}, {"as_data_sheet": True}),
    "`power` and the last three together": (
        {"swing": "power", "damping": 0.5},
        {"method": "BE", "as_data_sheet": True},
    ),
}


def measure():
    for label, (case_options, ramses_options) in CHANGES.items():
        case = build_common_case(**case_options)
        errors = compute_differences(case, run(case, **ramses_options))
        yield label, ", ".join(f"{key} {100 * fraction:.1f} %" for key, fraction in errors.items())
