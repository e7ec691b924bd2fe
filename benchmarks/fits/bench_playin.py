"""What play-in recovers from EMT recordings, and what noise on its inputs does to the intervals."""

import warnings

import numpy as np

import toolkit as tk
from tests.estimation.play_in import score_fits
from tests.grid.playback.test_plant import TRUTH, build_play_in, simulate_recording
from toolkit.studies.paper import START

RECORDING_COUNT = 300


def measure():
    warnings.simplefilter("ignore", tk.TrustWarning)
    emt = simulate_recording("emt", np.arange(0, 90, 0.02))
    for label, bus, key in (
        ("terminals", 1, "angle"),
        ("230 kV bus", 4, "angle"),
        ("terminals", 1, "f"),
    ):
        model, clean = build_play_in(emt, bus, key)
        result = tk.fit(model, tk.add_noise(clean, 80, seed=0).drop_attrs(), START)
        errors = ", ".join(
            f"{error:+.2f}" for error in 100 * (result["estimate"].values / TRUTH - 1)
        )
        yield f"EMT recording, {key} at the {label}: errors of K, σ, δ, Kt, Td", f"{errors} %"

    cases = [(level, "auto", 0.0) for level in (0.1, 1, 3)] + [
        (1, "auto", 0.9),
    ]
    for level, noise, correlation in cases:
        _, is_covered = score_fits(
            range(RECORDING_COUNT), noise, level=level, correlation=correlation
        )
        yield (
            f"coverage of K, Tb, σ, δ, Td, H: noise × {level}, correlated by {correlation}, "
            f"{noise}",
            ", ".join(f"{share:.1f}" for share in 100 * is_covered.mean(axis=0)) + " %",
        )
