"""Two distributions of errors: that of all regions in units of their scales, and each region's own."""

import numpy as np
from scipy.special import expit

from trustdro.contest import Memory
from trustdro.validation import Array

# The pooled errors are a histogram that is even in asinh(error): fine near zero, and reaching far.
BINS, REACH = 321, 5.0
STEP = 2 * REACH / (BINS - 1)
EDGES = np.sinh(np.linspace(-REACH - STEP / 2, REACH + STEP / 2, BINS + 1))
START = 20 * np.diff(
    expit(2 * np.log(2) * EDGES)
)  # 20 logistic errors with a mean size of 1, never forgotten
POOLED_ERRORS, POOLED_EVENTS = 1000, 100  # the histogram remembers about this many, whichever is longer
OWN_EVENTS = 60

SHARED: dict[str, tuple[int, ...]] = {"histogram": (BINS,)}
REGIONAL: dict[str, tuple[int, ...]] = {"last_errors": (OWN_EVENTS,)}


def pooled(memory: Memory, levels: Array) -> Array:
    """Quantiles of the scaled errors."""
    cumulative = np.append(0.0, np.cumsum(memory["histogram"] + START))
    return np.interp(levels * cumulative[-1], cumulative, EDGES)


def own(last_errors: Array, count: Array, levels: Array) -> Array:
    """Quantiles of each region's last n errors, with the i-th least at level i / (n + 1).

    Shape (levels, K).
    """
    count = np.clip(count, 1, OWN_EVENTS)
    count = count[:1] if (count == count[0]).all() else count  # then one set of ranks serves all regions
    ranked = np.sort(np.where(np.arange(OWN_EVENTS)[:, None] < count, last_errors, np.inf), 0)
    rank = np.minimum(np.maximum(levels * (count + 1) - 1, 0), count - 1)
    below, above = rank.astype(np.intp), np.ceil(rank).astype(np.intp)
    low, high = (
        ranked[row[:, 0]] if len(count) == 1 else np.take_along_axis(ranked, row, 0) for row in (below, above)
    )
    return low + (rank - below) * (high - low)


def learn(memory: Memory, scaled: Array, error: Array, seen: Array) -> Memory:
    """Add scaled errors, each shared between its two nearest bins, and the errors of the regions ``seen``."""
    place = np.clip((np.arcsinh(scaled) + REACH) / STEP, 0, BINS - 1.001)
    below = place.astype(np.intp)
    added = np.bincount(below, below + 1 - place, BINS) + np.bincount(below + 1, place - below, BINS)
    kept = 1 - min(len(scaled) / POOLED_ERRORS, 1 / POOLED_EVENTS)
    last = memory["last_errors"]
    return {
        "histogram": kept * memory["histogram"] + added,
        "last_errors": np.where(seen, np.vstack([error, last[:-1]]), last),
    }
