"""How often the intervals of `sample` hold the truth, and the speed of it and of `suspects`."""

import time
import warnings

import numpy as np

import toolkit as tk
from benchmarks.peer import andes_seconds, nine_bus
from tests.analysis import decay, plants

TRUTH_COUNT = 200


def time_call(work):
    start = time.perf_counter()
    return work(), time.perf_counter() - start


def measure():
    warnings.simplefilter("ignore", tk.TrustWarning)
    shares = 100 * decay.check_coverage(range(TRUTH_COUNT)).mean(axis=0)
    yield (
        f"a·exp(−t/τ): 90 % intervals that hold {TRUTH_COUNT} truths from the prior",
        ", ".join(f"{name} {share:.1f} %" for name, share in zip(decay.START, shares, strict=True)),
    )

    model, peer = nine_bus(), andes_seconds()
    data = tk.add_noise(tk.simulate(model, np.arange(0, 90, 0.02), "SM1.p"), 80, seed=0)
    result, seconds = time_call(
        lambda: tk.sample(model, data, tk.Study().parameters, progress=False)
    )
    assert result["mixed"].all()
    yield (
        f"the paper's five parameters, {result.attrs['runs']} runs",
        f"{seconds / peer:.2f} ANDES runs",
    )
    ratios = result["std"].values / np.sqrt(np.diag(result["covariance"]))
    yield (
        "their deviations over those of the Fisher matrix",
        f"{ratios.min():.2f} to {ratios.max():.2f}",
    )

    units = [plants.build_plant(seed) for seed in range(1000, 1010)]
    seconds = [
        time_call(lambda u=u: tk.suspects(u.models, u.data, plants.NAMES))[1] / peer for u in units
    ]
    yield (
        f"`suspects` on {len(plants.NAMES)} parameters and two tests, over 10 plants",
        f"median {np.median(seconds):.2f}, most {max(seconds):.2f} ANDES runs",
    )
