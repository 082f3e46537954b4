"""The part of the next error that the region's last errors predict, in units of its scale.

It is a ridge regression, shared by all regions, on three running means of the scaled error.
"""

import numpy as np

from trustdro.contest import Memory, bounded
from trustdro.validation import Array

RATES = np.array([1.0, 0.3, 0.05])[:, None]  # what each running mean takes from a new error
RIDGE = 30.0  # it takes about this many errors to earn a coefficient
FADING = 0.995
LARGEST = 2.0  # a scaled error counts up to this, so that spikes do not set the coefficients

SHARED: dict[str, tuple[int, ...]] = {"gram": (3, 3), "moments": (3,)}
REGIONAL: dict[str, tuple[int, ...]] = {"means": (3,)}


def predict(memory: Memory) -> Array:
    return np.linalg.solve(memory["gram"] + RIDGE * np.eye(3), memory["moments"]) @ memory["means"]


def learn(memory: Memory, then: Array, scaled: Array, seen: Array) -> Memory:
    """``then`` are the running means that the decision was made with."""
    then, scaled = then * seen, bounded(scaled, LARGEST)
    return {
        "gram": FADING * memory["gram"] + then @ then.T,
        "moments": FADING * memory["moments"] + then @ scaled,
        "means": np.where(seen, memory["means"] + RATES * (scaled - memory["means"]), memory["means"]),
    }
