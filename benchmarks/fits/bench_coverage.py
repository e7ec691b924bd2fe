"""How often the 95 % intervals hold the truth, on the 9-bus case at a PMU's rate."""

import warnings

import numpy as np

import toolkit as tk
from benchmarks.peer import nine_bus

REALIZATION_COUNT = 500


def format_coverage(result, truth):
    values = np.array(list(truth.values()))
    shares = 100 * ((result["low"] <= values) & (values <= result["high"])).mean("realization")
    return f"{shares.min().item():.1f} to {shares.max().item():.1f} %"


def measure():
    warnings.simplefilter("ignore", tk.TrustWarning)
    study, model = tk.Study(), nine_bus()
    clean = tk.simulate(model, np.arange(0, 90, 0.02), "SM1.p")
    with tk.workers() as executor:
        for correlation in (0, 0.9, 0.99):
            data = tk.add_noise(clean, 80, None, REALIZATION_COUNT, seed=0, correlation=correlation)
            for noise in ("colored", "white"):
                result = tk.fit(model, data, study.parameters, noise=noise, executor=executor)
                figure = format_coverage(result, study.true_values)
                warned = 100 * (~result["white"]).mean().item()
                yield f"correlation {correlation}, `{noise}`", f"{figure}; {warned:.0f} % warned"
