"""How large a region's next error is expected to be.

Five signs each give an estimate ``sign * sum(abs(error)) / sum(sign)`` from the region's fading sums, and
the scale is their weighted mean. For the first two the sign is 1, so they are recent mean errors. The others
start from the ratio that all regions share.
"""

import numpy as np

from trustdro.contest import MEMORY, Memory, divide
from trustdro.corrections.base import Situation
from trustdro.data.forecasts import median_of_sources
from trustdro.validation import Array

SLOW, FAST, DISAGREEMENT, STATED, SIZE = range(SIGNS := 5)
WEIGHTS = np.array([1.0, 1.0, 2.0, 2.0, 1.0])[:, None]
FADING = np.array([MEMORY, 0.8, MEMORY, MEMORY, MEMORY])[:, None]
SHARED_EVENTS = 4.0  # what all regions share counts as this many of a region's own events
BLIND = 0.2  # with nothing else to go by, an error is taken to be this share of the amount
# An error or a sign counts up to this many times the amount, so that one wild number is soon forgotten.
WILD = 10.0
DECILE_RANGE = 3.2  # of a Normal, in mean absolute deviations

SHARED: dict[str, tuple[int, ...]] = {"pooled_error": (), "pooled_signs": (SIGNS,)}
REGIONAL: dict[str, tuple[int, ...]] = {"errors": (SIGNS,), "signs": (SIGNS,), "count": ()}


def signs(situation: Situation) -> Array:
    """What this event's forecasts say about the size of the error, shape (5, K)."""
    low, median, high = np.moveaxis(situation.forecast.quantiles([0.1, 0.5, 0.9]), -1, 0)
    size, apart = np.abs(situation.consensus), np.abs(median - situation.consensus)
    stated = median_of_sources(high - low) / DECILE_RANGE
    limit = size + 3 * np.maximum(median_of_sources(apart), stated)
    disagreement = np.nansum(np.minimum(apart, limit), 0) / situation.forecast.present.sum(0)
    return np.array([np.ones(len(size)), np.ones(len(size)), disagreement, stated, size])


def scale(memory: Memory, now: Array) -> Array:
    """The expected absolute error, shape (K,).

    Before any error, it is what the sources state or disagree by.
    """
    if not memory["pooled_signs"][SLOW]:
        told = np.maximum(now[DISAGREEMENT], now[STATED])
        return np.where(told > 0, told, BLIND * now[SIZE])
    shared_ratio = divide(memory["pooled_error"], memory["pooled_signs"])[:, None]
    usual = divide(memory["signs"], memory["signs"][SLOW])
    borrowed = SHARED_EVENTS * np.where(usual > 0, usual, now)
    borrowed[:DISAGREEMENT] = 0.0  # regions differ in size, so they share ratios only
    seen = memory["signs"] + borrowed
    weights = WEIGHTS * ((seen > 0) & (shared_ratio > 0))
    estimates = now * divide(memory["errors"] + borrowed * shared_ratio, seen)
    mean = divide((weights * estimates).sum(0), weights.sum(0))
    return np.where(mean > 0, mean, BLIND * shared_ratio[SLOW] / (1 + memory["count"]))


def limit(memory: Memory, demand: Array, centre: Array) -> Array:
    """The largest error that is believed, by region. It is infinite while all amounts have been zero."""
    usual = divide(memory["errors"][SLOW], memory["signs"][SLOW])
    amount = np.nan_to_num(np.maximum(np.minimum(np.abs(demand), np.abs(centre)), usual))
    return WILD * np.where(amount > 0, amount, amount.mean() or np.inf)


def learn(memory: Memory, then: Array, error: Array, seen: Array, most: Array) -> Memory:
    """Add the absolute errors of the regions ``seen``, and the signs as they were ``then``."""
    error, then = (
        np.minimum(error, most) * seen,
        np.vstack([then[:DISAGREEMENT], np.minimum(then[DISAGREEMENT:], most)]),
    )
    return {
        "errors": np.where(seen, FADING * memory["errors"] + error, memory["errors"]),
        "signs": np.where(seen, FADING * memory["signs"] + then, memory["signs"]),
        "count": memory["count"] + seen,
        "pooled_error": MEMORY * memory["pooled_error"] + error.sum(),
        "pooled_signs": MEMORY * memory["pooled_signs"] + then @ seen,
    }
