"""Finds decisions that lie far from the forecasts and the outcomes that they rest on.

A source or a past outcome bears a decision out if it comes within a factor of three of it. One or two
sources may be wild together, and one outcome may be mistyped. So a source has one vote and an outcome two,
and a decision needs three votes, or all that there are.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from trustdro.data import Forecast
from trustdro.labels import amount, listing
from trustdro.validation import Array

FAR = 3.0
ENOUGH_VOTES, OUTCOME_VOTES = 3, 2
RECENT_EVENTS = 60
NEGLIGIBLE = 1e-3  # of the mean allocation: a smaller gap is not worth a flag

Outcomes = Sequence[tuple[str, Mapping[str, float]]]
"""Events with their known demand by region, the newest first."""


@dataclass(frozen=True)
class Side:
    """The test of whether decisions are too high (``sign`` 1) or too low (``sign`` -1)."""

    sign: int
    limit: Array  # (K,): what a source or an outcome has to reach
    said: Array  # (H, K): each source's quantile on this side, NaN where it is absent
    opening: str
    extreme: str


def flags_of(
    forecast: Forecast, allocation: Array, samples: Array, outcomes: Outcomes, *, critical: Array
) -> dict[str, str]:
    """The reason by flagged region.

    A budget or stock may rightly make an allocation small, so the low side judges the highest sample.
    """
    levels = [0.05, np.clip(critical.max(), 0.95, 0.999)]
    low, high = np.moveaxis(forecast.quantiles(levels), -1, 0)
    slack = NEGLIGIBLE * allocation.mean()
    too_high = np.where(allocation > slack, allocation / FAR, -np.inf)
    too_low = np.maximum(samples.max(0), 0) * FAR + slack
    sides = (
        Side(1, too_high, high, f"the allocation is over {FAR:g} times", "at most"),
        Side(-1, too_low, low, f"the whole forecast is under 1/{FAR:g} of", "at least"),
    )
    return {region: reason for side in sides for region, reason in _flagged(side, forecast, outcomes)}


def _flagged(side: Side, forecast: Forecast, outcomes: Outcomes) -> Iterator[tuple[str, str]]:
    near = side.sign * (side.said - side.limit) >= 0
    for k in np.flatnonzero(near.sum(0) < ENOUGH_VOTES):
        region, votes, events = forecast.regions[k], int(near[:, k].sum()), []
        against = side.said[forecast.present[:, k] & ~near[:, k], k].tolist()
        for event, demand in outcomes:
            if region in demand and side.sign * (demand[region] - side.limit[k]) >= 0:
                votes += OUTCOME_VOTES
                events.append(event)
            elif region in demand:
                against.append(demand[region])
            if votes >= ENOUGH_VOTES:
                break
        if votes < ENOUGH_VOTES and against:
            sources = [forecast.sources[h] for h in np.flatnonzero(near[:, k])]
            yield region, _reason(side, against, sources=sources, events=events)


def _reason(side: Side, against: list[float], *, sources: list[str], events: list[str]) -> str:
    nearest = f"{side.extreme} {amount(max(against) if side.sign > 0 else min(against))}"
    if not sources and not events:
        return f"{side.opening} what any source or recent outcome says ({nearest})"
    witness = listing(sources) if sources else f"the outcome of {events[0]}"
    return f"it rests on {witness} alone: {side.opening} what any other source or outcome says ({nearest})"
