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
        low, median, high = np.moveaxis(situation.forecast.quantiles([0.1, 0.5, 0.9]), -1, 0)
        amount, apart = np.abs(situation.consensus), np.abs(median - situation.consensus)
        spread = median_of_sources(high - low) / DECILE_RANGE
        fence = amount + 3 * np.maximum(median_of_sources(apart), spread)  # for one wild source
        disagreement = np.nansum(np.minimum(apart, fence), 0) / situation.forecast.present.sum(0)
        sizes, predictors = np.maximum(high, -low), np.array([disagreement, amount])
        rounding = 1e-7 * np.nanmax(sizes, 0)
        return cls(predictors, np.maximum(spread - rounding, 0), median_of_sources(sizes), rounding)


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
    return np.vstack([np.where(memory["count"] > 0, recent, by_ratio[AMOUNT]), by_ratio])


def learn(memory: Memory, miss: Miss, *, predictors: Array, tried: Array) -> Memory:
    """An estimate s that was ``tried`` has the loss ``s + error**2 / s``, least at the error's size."""
    error = np.abs(miss.error)
    predictors = np.minimum(predictors, miss.most) + FALLBACK * error
    tried = tried + tried.mean(0) / 10  # so that an estimate of zero has a bounded loss
    losses = (tried + divide(error**2, tried + error / 50)) @ miss.seen
    return {
        "recent": RECENT**miss.seen * memory["recent"] + [error, miss.seen],  # a sum and its count
        "errors": MEMORY * memory["errors"] + error.sum(),
        "predictors": MEMORY * memory["predictors"] + predictors.sum(1),
        "scale_regret": add_regret(memory["scale_regret"], divide(losses, losses.mean()), recency=RECENCY),
    }
