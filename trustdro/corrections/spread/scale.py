"""The scale: how large a region's next error is expected to be. Three estimates of it compete."""

from typing import NamedTuple

import numpy as np

from trustdro.corrections.base import Situation
from trustdro.corrections.spread.limits import Miss
from trustdro.data.forecasts import median_of_sources
from trustdro.online import MEMORY, Memory, Shapes, add_regret, divide, ramp
from trustdro.validation import Array

DISAGREEMENT, AMOUNT = range(2)
RECENT, RECENCY = 0.8, 0.97  # what the recent mean error keeps, and what regret keeps
FALLBACK = 0.1  # of the recent error is added to a predictor, so that one of zero gives that error back
BLIND = 0.2  # with nothing else to go by, an error is taken to be this share of the amount
DECILES = (0.1, 0.5, 0.9)
DECILE_RANGE = 3.2  # of a Normal, in mean absolute deviations

SHARED: Shapes = {"errors": (), "predictors": (2,), "scale_regret": (3,)}
REGIONAL: Shapes = {"recent": (2,)}


class Said(NamedTuple):
    """What the sources say of each region."""

    predictors: Array  # (2, K): their mean distance from the consensus, and its size
    spread: Array  # the median of the mean absolute errors that they state
    largest: Array  # the median of the sizes of their outer deciles
    rounding: Array  # so much of a stated error is none

    @classmethod
    def of(cls, situation: Situation) -> "Said":
        low, median, high = situation.forecast.quantiles(DECILES).transpose(2, 0, 1)
        amount, apart = np.abs(situation.consensus), np.abs(median - situation.consensus)
        sizes, present = np.maximum(high, -low), situation.forecast.present
        spread, usually_apart, largest = median_of_sources(
            np.array([(high - low) / DECILE_RANGE, apart, sizes]).swapaxes(0, 1)
        )
        fence = amount + 3 * np.maximum(usually_apart, spread)  # for one wild source
        disagreement = np.minimum(apart, fence).sum(0, where=present) / present.sum(0)
        rounding = 1e-7 * np.fmax.reduce(sizes)
        return cls(np.array([disagreement, amount]), np.maximum(spread - rounding, 0), largest, rounding)


def estimates(memory: Memory, said: Said) -> Array:
    """The region's recent mean error, and for each predictor p the estimate ``p * sum(error) / sum(p)``.

    The sums span all regions. That of p is at least today's, so that past ones near zero blow nothing up.
    """
    if not memory["events"]:
        told, amount = np.maximum(said.predictors[DISAGREEMENT], said.spread), said.predictors[AMOUNT]
        return np.tile(told + (1 - ramp(told, 1e-6 * amount)) * BLIND * amount, (3, 1))
    recent = divide(*memory["recent"])
    today = said.predictors + FALLBACK * recent
    by_ratio = today * divide(memory["errors"], np.maximum(memory["predictors"], today.sum(1)))[:, None]
    return np.array([np.where(memory["count"] > 0, recent, by_ratio[AMOUNT]), *by_ratio])


def learn(memory: Memory, miss: Miss, *, predictors: Array, tried: Array) -> Memory:
    """An estimate s that was ``tried`` has the loss ``s + error**2 / s``, least at the error's size."""
    error = np.abs(miss.error)
    predictors = np.minimum(predictors, miss.most) + FALLBACK * error
    tried = tried + tried.sum(0) / (10 * len(tried))  # so that an estimate of zero has a bounded loss
    losses = (tried + divide(error**2, tried + error / 50)) @ miss.seen
    relative = divide(losses, losses.sum() / len(losses))
    return {
        "recent": RECENT**miss.seen * memory["recent"] + [error, miss.seen],  # a sum and its count
        "errors": MEMORY * memory["errors"] + error.sum(),
        "predictors": MEMORY * memory["predictors"] + predictors.sum(1),
        "scale_regret": add_regret(memory["scale_regret"], relative, recency=RECENCY),
    }
