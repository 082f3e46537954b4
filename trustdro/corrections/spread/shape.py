"""The distribution of errors: each region's own, all regions' in units of their scales, and its drift."""

from functools import lru_cache

import numpy as np
from scipy.special import expit

from trustdro.corrections.spread.limits import Miss
from trustdro.data.forecasts import even_levels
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


def ranked(memory: Memory) -> tuple[Array, Array]:
    """Each region's last n errors in ascending order, with zeros after them, and n, which is 1 or more."""
    count = np.minimum(np.maximum(memory["count"], 1), OWN_EVENTS).astype(np.intp)
    errors = memory["last_errors"][: count.max()]
    if count.min() == len(errors):
        return np.sort(errors, 0), count
    is_known = np.arange(len(errors))[:, None] < count
    return np.where(is_known, np.sort(np.where(is_known, errors, np.inf), 0), 0.0), count


def quantiles(ranked: Array, count: Array, samples: int) -> Array:
    """Of `ranked` errors at even levels, shape (N, K). The i-th least of n has the level i / (n + 1)."""
    steps = np.concatenate([ranked[1:], ranked[-1:]]) - ranked
    if count.min() == len(ranked):  # whole rows are quicker to pick
        below, share = _common_places(len(ranked), samples)
    else:
        below, share = _places(count, samples)
    found = picked(steps, below)
    found *= share
    return np.add(found, picked(ranked, below), out=found)


def _places(count: Array | int, samples: int) -> tuple[Array, Array]:
    rank = np.minimum(np.maximum(even_levels(samples)[:, None] * (count + 1) - 1, 0), count - 1)
    return rank.astype(np.intp), rank % 1


_common_places = lru_cache(maxsize=2 * OWN_EVENTS)(_places)


def picked(values: Array, rows: Array) -> Array:
    """From shape (N, K), the ``rows`` of each region, shape (R, K), or the same ones of all, shape (R, 1)."""
    return values.take(rows[:, 0], 0) if rows.shape[1] == 1 else values[rows, np.arange(rows.shape[1])]


def learn_own(memory: Memory, miss: Miss) -> Memory:
    errors = np.where(
        miss.seen, np.concatenate([miss.error[None], memory["last_errors"][:-1]]), memory["last_errors"]
    )
    return {"last_errors": errors, "count": memory["count"] + miss.seen}


def pooled(memory: Memory, levels: Array) -> tuple[Array, Array]:
    """Quantiles of the scaled errors less their median, and that median."""
    cumulative = np.concatenate([[0.0], (memory["histogram"] + START).cumsum()])
    median = np.interp(cumulative[-1] / 2, cumulative, EDGES)
    return np.interp(levels * cumulative[-1], cumulative, EDGES) - median, median


def learn_pooled(memory: Memory, error: Array, scale: Array, weight: Array) -> Memory:
    """The scale first takes in a larger error as one of n + 3 events, so a scaled error is under 53."""
    scale = scale + np.maximum(np.abs(error) - scale, 0) / (np.minimum(memory["count"], 50) + 3)
    below, part = np.divmod((np.arcsinh(divide(error, scale)) + END) / STEP, 1)
    bins, upper = below.astype(np.intp), weight * part
    added = np.bincount(bins, weight - upper, BINS) + np.bincount(bins + 1, upper, BINS)
    kept = 1 - min(weight.sum() / POOLED_ERRORS, 1 / POOLED_EVENTS)
    return {"histogram": kept * memory["histogram"] + added}


def drift(memory: Memory) -> Array:
    """A ridge regression of the next scaled error on the region's last one and on their running mean."""
    (a, b), (_, d) = memory["gram"].tolist()
    adjugate, determinant = np.array([[d + RIDGE, -b], [-b, a + RIDGE]]), (a + RIDGE) * (d + RIDGE) - b * b
    return adjugate @ memory["moments"] @ memory["regressors"] / determinant


def learn_drift(memory: Memory, regressors: Array, scaled: Array, weight: Array) -> Memory:
    scaled, weighted = bounded(scaled, LARGEST), weight * regressors
    return {
        "gram": DRIFT_MEMORY * memory["gram"] + weighted @ regressors.T,
        "moments": DRIFT_MEMORY * memory["moments"] + weighted @ scaled,
        "regressors": memory["regressors"] + weight * RATES * (scaled - memory["regressors"]),
    }
