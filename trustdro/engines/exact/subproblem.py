"""The Lagrangian subproblem at a fixed lambda: a multi-item newsvendor problem with one budget.

Region k's expected cost is piecewise linear in x_k, with one kink per sample. With the mass m below x_k its
slope is ``(under + over) * m - under``, whatever the samples and lambda are. So the budget's dual, its price,
fixes each region's critical fractile, and equals the marginal value of the step on which the budget runs out.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from trustdro.engines.exact.samples import TIE, Nodes, Quantile, Samples
from trustdro.engines.exact.smoothing import Smoothed, Window
from trustdro.engines.exact.transport import Transport
from trustdro.validation import Array

PROBE_ENTRIES = 1000  # prices are tried in groups of about this many entries, to spare NumPy's call cost
MOST_ROUNDS = 60


@dataclass
class PrimalDual:
    """An optimal allocation, what determines each entry, and the price. Shapes (B, K), and (B,) for that."""

    allocation: Array
    mass: Array  # a region that is not free sits on the kink at this mass of its samples, or on a bound
    quantile: Quantile | Window  # at that mass
    free: Array  # regions between two kinks, which the tie rule gives one multiple of their means
    price: Array
    interval: tuple[Array, Array] | None = None  # the least and greatest amounts at that price, if any differ


class Subproblem:
    def __init__(self, samples: Samples, transport: Transport) -> None:
        self.samples, self.transport, self.regions = samples, transport, transport.regions

    def rank(self, price: Array, side: float = -1.0) -> Array:
        """The kinks that each region covers at a price.

        With ``side=1`` it covers those that are tied, too.
        """
        return self.samples.rank(self.regions.fractile(price) + side * TIE)

    def amount(self, rank: Array, sample: Array | None = None) -> Array:
        """The allocation that covers exactly this many kinks, kept within the bounds."""
        sample = self.samples.at(rank) if sample is None else sample
        kink = self.transport.kink(sample)
        amount = kink if kink is sample else kink * (rank > 0)
        regions = self.regions
        return np.minimum(np.maximum(amount, regions.low), regions.high) if regions.clipped else amount

    def spent(self, price: Array) -> Array:
        return np.vecdot(self.amount(self.rank(price)), self.regions.usage)

    def solve(self, budget: Array | None, near: Array | None = None) -> PrimalDual:
        """Solve every instance. The price is looked for ``near`` a guess first."""
        zeros = np.zeros(len(self.samples.rows))
        rank = self.rank(zeros)
        sample = self.samples.select(rank) if budget is None else self.samples.at(rank)
        unpriced = self.amount(rank, sample)
        limit = np.inf if budget is None else budget * (1 + 1e-14)  # a sum that meets the budget fits it
        if budget is None or not (binding := np.vecdot(unpriced, self.regions.usage) > limit).any():
            quantile = Quantile(self.samples, sample)
            return PrimalDual(unpriced, self.samples.mass(rank), quantile, np.zeros(rank.shape, bool), zeros)
        price = self._price(np.asarray(limit), near) * binding
        fewest = self.rank(price)
        most = np.where(binding[:, None], self.rank(price, 1.0), fewest)
        interval = self.amount(fewest), self.amount(most)
        allocation, free, full = water_fill(self.samples, self.regions.usage, *interval, budget)
        rank = np.where(full, most, fewest)
        quantile = Quantile(self.samples, self.samples.at(rank))
        return PrimalDual(allocation, self.samples.mass(rank), quantile, free, price, interval)

    def bound_masses(self) -> tuple[Array, Array]:
        """The mass of the kinks below the lower bound, and of those up to the upper."""
        samples, regions, kink = self.samples, self.regions, self.transport.kink
        below = samples.mass(samples.count_where(lambda s: kink(s) < regions.low, samples.rows))
        if not regions.capped:
            return below, np.ones(below.shape)
        return below, samples.mass(samples.count_where(lambda s: kink(s) <= regions.high, samples.rows))

    def share_short_of(self, allocation: Array) -> Array:
        """Each sample's share whose kink lies below the allocation."""
        return self.transport.kink(self.samples.unsorted) < allocation

    def nodes(self, below: Array) -> Iterator[Nodes]:
        """The samples by piece, given each one's share on the over-cost piece."""
        yield Nodes(self.samples.unsorted, below, True)
        yield Nodes(self.samples.unsorted, 1 - below, False)

    def sample_costs(self, allocation: Array) -> Array:
        """Each sample's cost over all regions, shape (N, B)."""
        return self.transport.losses(self.samples.unsorted, allocation).sum(-1)

    def _price(self, limit: Array, near: Array | None) -> Array:
        """List the steps between two prices by marginal value, and find the one that exceeds the limit."""
        regions, (low, high) = self.regions, self.bracket(limit, near)
        fewest, most = self.rank(high), self.rank(low)
        ranks = np.minimum(fewest + np.arange(max((most - fewest).max(), 1) + 1)[:, None, None], most)
        spending = self.amount(ranks) * regions.usage
        marginals = (regions.critical - self.samples.mass(ranks[:-1])) / regions.rate
        costs = spending[1:] - spending[:-1]
        marginals, costs = (steps.transpose(1, 0, 2).reshape(len(limit), -1) for steps in (marginals, costs))
        if len(limit) == 1:  # most steps are padding
            real = (costs[0] > 0) | (np.arange(costs.shape[1]) == 0)
            marginals, costs = marginals[:, real], costs[:, real]
        rows, order = np.arange(len(limit)), np.where(costs > 0, -marginals, np.inf).argsort(-1)
        affordable = (costs[rows[:, None], order].cumsum(-1) <= (limit - spending[0].sum(-1))[:, None]).sum(
            -1
        )
        return marginals[rows, order[rows, np.minimum(affordable, np.maximum((costs > 0).sum(-1) - 1, 0))]]

    def bracket(self, limit: Array, near: Array | None) -> tuple[Array, Array]:
        """A price at which too much is spent and one at which it is not, with few steps in between."""
        entries, rows = self.samples.rows.size, np.arange(len(limit))
        parts = min(max(PROBE_ENTRIES // entries, 2), 256)
        narrow = parts / 2 / (self.samples.count * self.regions.rate.max(-1))
        low, high = np.zeros(len(limit)), self.regions.max_price + np.zeros(len(limit))
        probes = None if near is None else np.clip(near + np.array([[-0.45], [0.45]]) * narrow, low, high)
        for _ in range(MOST_ROUNDS):
            if (high - low <= narrow).all():
                break
            probes = low + (high - low) * (np.arange(1, parts) / parts)[:, None] if probes is None else probes
            above, prices = (
                (self.spent(probes) > limit).sum(0),
                np.concatenate([low[None], probes, high[None]]),
            )
            low, high, probes = prices[above, rows], prices[above + 1, rows], None
        return low, high


def water_fill(
    samples: Samples | Smoothed, usage: Array, least: Array, greatest: Array, budget: Array
) -> tuple[Array, Array, Array]:
    """Apply the tie rule: spend the budget on ``clip(level * share, least, greatest)``.

    Returns the allocation, the regions strictly governed by the level, and those at ``greatest``.
    """
    tied = greatest > least
    if tied.sum(-1).max() <= 1:  # a single tied region takes the rest, whatever its share
        rest = (budget - np.vecdot(least * ~tied, usage))[:, None] / usage
        allocation = np.minimum(np.maximum(rest, least), greatest)
        full = tied & (allocation == greatest)
        return allocation, tied & ~full, full
    share = samples.share
    starts, ends, weight = least / share, greatest / share, tied * (usage * share)
    columns = np.flatnonzero(tied.any(0) | (np.arange(tied.shape[1]) == 0))
    passed = _last_passed(
        starts[:, columns], ends[:, columns], weight[:, columns], budget - np.vecdot(least, usage)
    )
    full = tied & (ends <= passed)
    free = tied & (starts <= passed) & ~full
    fixed = np.where(full, greatest, least)
    # The running sum only locates the level. Its value comes from the free regions alone.
    total = np.vecdot(weight, free)
    level = (budget - np.vecdot(fixed * ~free, usage)) / np.where(total > 0, total, np.inf)
    between = np.minimum(np.maximum(level[:, None] * share, least), greatest)
    return np.where(free, between, fixed), free, full


def _last_passed(starts: Array, ends: Array, weight: Array, slack: Array) -> Array:
    """The highest start or end that the level reaches before ``spare`` is spent, shape (B, 1)."""
    points, rows = np.concatenate([starts, ends], -1), np.arange(len(starts))
    order = points.argsort(-1) + rows[:, None] * points.shape[1]
    points, slope = points.take(order), np.concatenate([weight, -weight], -1).take(order).cumsum(-1)
    spent = (slope[:, :-1] * (points[:, 1:] - points[:, :-1])).cumsum(-1)
    return points[rows, (spent <= np.maximum(slack, 0)[:, None]).sum(-1), None]
