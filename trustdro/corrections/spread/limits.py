"""What one outcome may teach, and how far all that is learned may move the samples."""

from typing import NamedTuple

import numpy as np

from trustdro.online import MEMORY, Memory, Shapes, ramp
from trustdro.validation import Array

REACH, WILD = 2.0, 3.0
REGIONAL: Shapes = {"peak_demand": (), "last_median": ()}


def reach(memory: Memory, said: Array) -> Array:
    """No learned sample is further than this from the fused median."""
    return REACH * (said + memory["peak_demand"])


class Miss(NamedTuple):
    """Demand against the fused median, by region. All is zero where it was not ``seen``."""

    seen: Array
    demand: Array
    median: Array
    error: Array  # demand less the median; a wild one of either counts in full only when it comes again
    most: Array  # the largest forecast that is believed

    @classmethod
    def of(cls, memory: Memory, demand: Array, median: Array) -> "Miss":
        seen, peak = ~np.isnan(demand), memory["peak_demand"]
        error = np.where(seen, demand - median, 0.0)
        demand, median = np.where(seen, np.abs([demand, median]), 0.0)
        most = np.maximum(WILD * np.maximum(demand, peak), memory["last_median"]) * seen
        amount = np.maximum(median, peak)
        mean = amount.sum() / len(amount)
        amount += mean * (1 - ramp(amount, 1e-6 * mean))  # for a region with none so far
        return cls(seen, demand, median, np.minimum(np.maximum(error, -most), WILD * amount), most)


def learn(memory: Memory, miss: Miss) -> Memory:
    peak = np.maximum(MEMORY**miss.seen * memory["peak_demand"], miss.demand)
    return {"peak_demand": peak, "last_median": np.where(miss.seen, miss.median, memory["last_median"])}
