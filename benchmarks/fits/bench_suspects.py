"""What `suspects` finds on gas units with planted faults."""

import warnings
from collections import Counter

import toolkit as tk
from tests.analysis import plants

PLANT_COUNT, COLORED_PLANT_COUNT = 100, 20


def score_plant(seed, count, correlation):
    warnings.simplefilter("ignore", tk.TrustWarning)
    row = plants.score_suspects(plants.build_plant(seed, count, correlation))
    return row | {"accused": int(row["chosen"] > 0)}


def measure():
    for label, correlation, size in (
        ("white", 0, PLANT_COUNT),
        ("correlated by 0.8", 0.8, COLORED_PLANT_COUNT),
    ):
        faulty, right = Counter(), Counter()
        for seed in range(size):
            faulty.update(score_plant(1000 + seed, None, correlation))
            right.update(score_plant(2000 + seed, 0, correlation))
        share = f"{100 * faulty['named'] / faulty['detectable']:.1f} % of {faulty['detectable']}"
        yield f"{label}: detectable faults chosen or named as stand-ins", share
        outright = 100 * faulty["chosen outright"] / faulty["detectable"]
        yield f"{label}: those chosen themselves", f"{outright:.1f} %"
        for key in ("false", "not a fault", "stand-ins", "in doubt"):
            yield f"{label}: {key}, for each faulty plant", f"{faulty[key] / size:.2f}"
        yield f"{label}: right models with nothing chosen", f"{size - right['accused']} of {size}"
        yield f"{label}: right models put in doubt", f"{right['in doubt']} of {size}"
