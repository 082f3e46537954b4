"""Finds decisions that lie far from the forecasts and the outcomes that they rest on.

A source or a past outcome bears a decision out if it comes within a factor of three of it. Two sources may be
wild together, and so may two outcomes. So a decision needs three of either, or one of each.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import islice

import numpy as np

from trustdro.data import Forecast
from trustdro.data.forecasts import sample_at
from trustdro.labels import amount, listing
from trustdro.trust.magnitude import RESOLUTION
from trustdro.validation import Array

FAR, ENOUGH = 3.0, 3
COPY = 1e-5  # sources that agree to this share are copies of one model, and count as one

Outcomes = Callable[[], Sequence[tuple[str, Mapping[str, float]]]]
"""Gives events with their known demand by region, the newest first."""


@dataclass(frozen=True)
class Side:
    """The test of whether decisions are too high (``sign`` 1) or too low (``sign`` -1)."""

    sign: int
    limit: Array  # (K,): what a source or an outcome has to reach
    said: Array  # (H, K): each source's quantile on this side, NaN where it is absent
    blank: Array  # (K,): outcomes up to this say only that nothing has happened yet
    opening: str
    extreme: str


def flags_of(
    forecast: Forecast,
    allocation: Array,
    samples: Array,
    outcomes: Outcomes,
    *,
    latest: Array,
    critical: Array,
    usual: float,
) -> dict[str, str]:
    """The reason by flagged region. ``usual`` is the learner's usual amount.

    ``latest`` is the first of the ``outcomes`` as a row. It clears most regions, and spares looking further.

    A budget or stock may rightly make an allocation small, and may hide a wild forecast. So the high side
    also judges the sample at the critical ratio, and the low side only the highest one.
    """
    low, high = forecast.quantiles([0.05, min(max(critical.max(), 0.95), 0.999)]).transpose(2, 0, 1)
    need, rounding = np.maximum(allocation, sample_at(samples, critical)), RESOLUTION * usual
    too_high = np.where(need > rounding, need / FAR, -np.inf)
    too_low = np.maximum(samples[-1], 0) * FAR + rounding
    reached, undercut = np.minimum(latest, np.fmax.reduce(high)), np.maximum(latest, np.fmin.reduce(low))
    if not (doubtful := ~((reached >= too_high) & (undercut <= too_low))).any():  # one of each bears all out
        return {}
    blank = np.where(need <= FAR * usual, rounding, -np.inf)  # a slow seller, or a launch of ordinary size
    sides = (
        Side(1, too_high, high, blank, f"it calls for over {FAR:g} times", "at most"),
        Side(-1, too_low, low, blank, f"the whole forecast is under 1/{FAR:g} of", "at least"),
    )
    return {
        region: reason for side in sides for region, reason in _flagged(side, doubtful, forecast, outcomes)
    }


def _flagged(side: Side, doubtful: Array, forecast: Forecast, recent: Outcomes) -> Iterator[tuple[str, str]]:
    near = side.sign * (side.said - side.limit) >= 0
    ranked = np.sort(np.where(near, side.said, np.nan), 0)
    voices = near.sum(0) - (np.diff(ranked, axis=0) <= COPY * np.abs(ranked[1:])).sum(0)
    for k in np.flatnonzero(doubtful & (voices < ENOUGH)):
        region, needed, outcomes = forecast.regions[k], 1 if voices[k] else ENOUGH, recent()
        known = ((event, demand[region]) for event, demand in outcomes if region in demand)
        events = list(islice((e for e, value in known if side.sign * (value - side.limit[k]) >= 0), needed))
        if len(events) == needed:
            continue
        dissent = side.said[forecast.present[:, k] & ~near[:, k], k].tolist()
        past = [demand[region] for event, demand in outcomes if region in demand and event not in events]
        if (dissent and not events) or any(value > side.blank[k] for value in past):
            sources = [forecast.sources[h] for h in np.flatnonzero(near[:, k])]
            yield region, _reason(side, dissent + past, sources=sources, events=events)


def _reason(side: Side, against: list[float], *, sources: list[str], events: list[str]) -> str:
    nearest = f"{side.extreme} {amount(max(against) if side.sign > 0 else min(against))}"
    if not sources and not events:
        return f"{side.opening} what any source or recent outcome says ({nearest})"
    witness = listing(sources) if sources else f"the outcome of {' and '.join(events)}"
    return f"it rests on {witness} alone: {side.opening} what any other source or outcome says ({nearest})"
