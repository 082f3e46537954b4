"""The distribution of errors: each region's own, all regions' in units of their scales, and its drift."""

import numpy as np
from scipy.special import expit

from trustdro.corrections.spread.limits import Miss
from trustdro.online import Memory, Shapes, bounded, divide
from trustdro.validation import Array

# The pooled errors are a histogram that is even in asinh(error): fine near zero, and reaching far.
BINS, END = 321, 5.0
STEP = 2 * END / (BINS - 1)
EDGES = np.sinh(np.linspace(-END - STEP / 2, END + STEP / 2, BINS + 1))
START = 50 * np.diff(expit(2 * np.log(2) * EDGES))  # 50 logistic errors of mean size 1, never forgotten
POOLED_ERRORS, POOLED_EVENTS = 300, 30  # the histogram remembers about this many, whichever is longer
OWN_EVENTS = 60
RATES = np.array([[1.0], [0.05]])  # what the drift's regressors take from a new scaled error
RIDGE, DRIFT_MEMORY, LARGEST = 30.0, 0.95, 2.0  # a scaled error counts up to 2, so that spikes do not rule

SHARED: Shapes = {"histogram": (BINS,), "gram": (2, 2), "moments": (2,)}
REGIONAL: Shapes = {"last_errors": (OWN_EVENTS,), "count": (), "regressors": (2,)}


def own(memory: Memory, levels: Array, *, start: Array) -> Array:
    """Quantiles of a region's last n errors, the i-th least at i / (n + 1). ``start`` counts as two more."""
    count = np.clip(memory["count"], 1, OWN_EVENTS)
    ranked = np.sort(np.where(np.arange(OWN_EVENTS)[:, None] < count, memory["last_errors"], np.inf), 0)
    rank = np.minimum(np.maximum(levels * (count + 1) - 1, 0), count - 1)
    low, high = (np.take_along_axis(ranked, end(rank).astype(np.intp), 0) for end in (np.floor, np.ceil))
    return (memory["count"] * (low + rank % 1 * (high - low)) + 2 * start) / (memory["count"] + 2)


def learn_own(memory: Memory, miss: Miss) -> Memory:
    errors = np.where(miss.seen, np.vstack([miss.error, memory["last_errors"][:-1]]), memory["last_errors"])
    return {"last_errors": errors, "count": memory["count"] + miss.seen}


def pooled(memory: Memory, levels: Array) -> tuple[Array, Array]:
    """Quantiles of the scaled errors less their median, and that median."""
    cumulative = np.append(0.0, np.cumsum(memory["histogram"] + START))
    quantiles, median = (np.interp(at * cumulative[-1], cumulative, EDGES) for at in (levels, np.array(0.5)))
    return quantiles - median, median


def learn_pooled(memory: Memory, error: Array, scale: Array, weight: Array) -> Memory:
    """The scale first takes in a larger error as one of n + 3 events, so a scaled error is under 53."""
    scale = scale + np.maximum(np.abs(error) - scale, 0) / (np.minimum(memory["count"], 50) + 3)
    below, part = np.divmod((np.arcsinh(divide(error, scale)) + END) / STEP, 1)
    bins = np.append(below, below + 1).astype(np.intp)
    added = np.bincount(bins, np.append(weight * (1 - part), weight * part), BINS)
    kept = 1 - min(weight.sum() / POOLED_ERRORS, 1 / POOLED_EVENTS)
    return {"histogram": kept * memory["histogram"] + added}


def drift(memory: Memory) -> Array:
    """A ridge regression of the next scaled error on the region's last one and on their running mean."""
    return np.linalg.solve(memory["gram"] + RIDGE * np.eye(2), memory["moments"]) @ memory["regressors"]


def learn_drift(memory: Memory, regressors: Array, scaled: Array, weight: Array) -> Memory:
    scaled = bounded(scaled, LARGEST)
    return {
        "gram": DRIFT_MEMORY * memory["gram"] + weight * regressors @ regressors.T,
        "moments": DRIFT_MEMORY * memory["moments"] + weight * regressors @ scaled,
        "regressors": memory["regressors"] + weight * RATES * (scaled - memory["regressors"]),
    }
