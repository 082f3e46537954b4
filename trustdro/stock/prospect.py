"""What this round and the later ones are expected to ship, if a unit from the depot has a price.

At the price p, a region is a newsvendor with the costs ``under - p`` and ``over + p (1 - s)``, as the share s
of a leftover spares a later shipment. In the last round it spares none. Each round brings the stock up to
that newsvendor's level y, so it ships ``y_t - s E(y_{t-1} - demand)+`` on average.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from trustdro.online import divide
from trustdro.problem.base import RegionValues
from trustdro.stock import review
from trustdro.stock.ahead import TIE, Lots, handed_back
from trustdro.validation import Array


class Later(NamedTuple):
    """The rounds after this one, each as one event."""

    demand: list[Array]  # ascending samples, (..., N, K); the last stand in for all further rounds
    forecast: int  # how many of the rounds have a forecast of their own
    values: RegionValues
    budget: float | None
    own: Array  # (forecast, K): a longer lead time leaves a region fewer of them

    @classmethod
    def of(
        cls, events: Sequence[Array], values: RegionValues, *, period: int, budget: float | None
    ) -> "Later":
        """From the samples of this round's event and those after it. Rounds are ``period`` events apart."""
        forecast, last = (len(events) - 1) // period, [events[-1]] * period
        padded = [*events, *last]
        spans = [padded[start : start + period] for start in period * np.arange(1, forecast + 1)]
        demand = [review.total(span, values) for span in (*spans, last)]
        reached = period * np.arange(1, forecast + 1)[:, None] + values.extra_lead - values.extra_lead.min()
        return cls(demand, forecast, review.per_round(values, period), budget, reached < len(events))


def priced(values: RegionValues, price: float, share: Array) -> RegionValues:
    """The costs at a price for the budget's unit, where this ``share`` of a leftover is used later."""
    under = values.under_cost - price * values.usage
    over = values.over_cost + price * values.usage * (1 - share)
    return values._replace(under_cost=np.maximum(under, 0), over_cost=over - np.minimum(under, 0))


class Prospect:
    """Over T rounds. ``within``, shape (T, K), is the share of each shipment's events that count."""

    def __init__(
        self,
        today: RegionValues,
        net: Array,
        later: Later,
        *,
        budget: float | None,
        within: Array | None = None,
    ) -> None:
        count, regions = net.shape[-2:]
        self.within = np.ones((later.forecast + 1, regions)) if within is None else within
        self.today, self.later, self.count = today, later, count
        rounds = np.arange(len(self.within))[:, None]
        self.ahead = min(later.forecast, len(rounds) - 1) * bool(later.values.carry_over.any())
        self.budgets = np.where(rounds[:, 0], *(np.inf if b is None else b for b in (later.budget, budget)))
        self.shares = later.values.carry_over * (np.vstack([self.within[1:], np.zeros(regions)]) > 0)
        self._values = later.values._replace(
            over_cost=np.where(rounds, later.values.over_cost, today.over_cost)
        )
        self._rows, self._columns = np.minimum(rounds, len(later.demand)), np.arange(regions)
        self._ranked = np.zeros(
            (*net.shape[:-2], len(later.demand) + 1, count + 1, regions)
        )  # rank 0 is nothing
        self._ranked[..., 1:, :] = np.stack([np.sort(net, -2), *later.demand], -3)
        self._sums = self._ranked.cumsum(-2)

    def steps(self) -> Array:
        """The prices at which a level passes a sample, ascending."""
        kinds = np.unique(np.hstack([self._values.over_cost, self.shares]), axis=0)
        over, share = np.split(kinds[:, None], 2, -1)
        under, mass = self.today.under_cost, np.arange(self.count)[:, None] / self.count
        prices = np.unique((under - mass * (under + over)) / (self.today.usage * (1 - mass * share)))
        prices = prices[prices > 1e-9 * prices[-1]]
        return prices[np.diff(prices, prepend=0) > 1e-9 * prices]

    def at(self, price: float) -> tuple[Array, Lots | None]:
        """What each round takes of the supply, shape (..., T), and any lots that today sends for later."""
        values = self.later.values
        level, left, mean = self._stocked(priced(self._values, price, self.shares).critical)
        needs, lots = level - values.carry_over * _previous(left), None
        if self.ahead and (self.later.budget is not None or values.bounded):
            needs, lots = self._sent_ahead(needs, np.maximum(level - mean, 0), price)
        least = values.min_shipment * (self.within > 0)
        shipments = np.clip(_without_returns(needs, values), least, values.max_shipment)
        return np.minimum(shipments @ values.usage, self.budgets), lots

    def _stocked(self, critical: Array) -> list[Array]:
        """Each round's level, what it leaves on average, and the mean demand, shape (..., T, K)."""
        rank = np.ceil((critical - TIE) * self.count).astype(np.intp).clip(0)
        level, below = (part[..., self._rows, rank, self._columns] for part in (self._ranked, self._sums))
        mean = self._sums[..., self._rows, -1, self._columns] / self.count
        weight: Array = np.vstack([np.ceil(self.within[:1]), self.within[1:]])
        return [weight * part for part in (level, (rank * level - below) / self.count, mean)]

    def _sent_ahead(self, needs: Array, safety: Array, price: float) -> tuple[Array, Lots | None]:
        """The needs, with what a round cannot ship moved to those before it."""
        values, span = self.later.values, np.s_[..., 1 : self.ahead + 1, :]
        extra = _safety_of_sums(safety[..., : self.ahead + 1, :], values.carry_over)
        asked = needs[span] + (extra - values.carry_over * _previous(extra))[span]
        asked = _without_returns(asked, values) * self.later.own[: self.ahead]
        asked = np.maximum(asked, values.min_shipment)
        if (asked @ values.usage <= self.budgets[1]).all() and (asked <= values.max_shipment).all():
            return needs, None
        shipped, lots = handed_back(asked, priced(values, price, values.carry_over), self.budgets[1])
        moved = needs.copy()
        moved[span] += shipped - asked
        moved[..., 0, :] += lots.amounts.sum(-2)
        return moved, lots if lots.amounts.any() else None


def _previous(rows: Array) -> Array:
    return np.concatenate([np.zeros_like(rows[..., :1, :]), rows[..., :-1, :]], -2)


def _safety_of_sums(safety: Array, share: Array) -> Array:
    """What a round's safety stock lacks if the rounds before it cannot make up for their errors.

    These are taken as independent, so the whole is ``sqrt(safety_t**2 + (s whole_{t-1})**2)``.
    """
    whole = safety.copy()
    for step in range(1, safety.shape[-2]):
        whole[..., step, :] = np.hypot(safety[..., step, :], share * whole[..., step - 1, :])
    return whole - safety


def _without_returns(needs: Array, values: RegionValues) -> Array:
    """A need below zero is a surplus, which the rounds after it use up."""
    if (needs >= 0).all():
        return needs
    kept = review.survival(values, needs.shape[-2])
    shipped = np.maximum.accumulate(divide(needs, kept).cumsum(-2).clip(min=0), -2)
    return (shipped - _previous(shipped)) * kept
