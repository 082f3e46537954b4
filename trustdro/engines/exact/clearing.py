"""The market for smoothed samples.

A region's amount now falls steadily as the budget price rises, and jumps only where its samples leave a gap.
Newton's method finds the price. Where that stalls, the prices at which a jump can lie are tried.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from trustdro.engines.exact.market import Market, Split, fill
from trustdro.engines.exact.moves import Moves
from trustdro.engines.exact.samples import TIE, Nodes, ratio
from trustdro.engines.exact.smoothing import Smoothed, Window
from trustdro.errors import SolveError
from trustdro.validation import Array

SPENT = 1e-13  # of the budget: a smaller excess is rounding
NO_GAP = 1e-9  # of an amount
MOST_STEPS = 300


class Offer(NamedTuple):
    """What the regions would take at a price: anything between ``least`` and ``greatest``."""

    window: Window
    least: Array
    greatest: Array
    slope: Array  # how fast they spend less as the price rises, shape (B,)


class SmoothMarket:
    """`Market` for `Smoothed` samples."""

    def __init__(self, samples: Smoothed, moves: Moves) -> None:
        self.samples, self.moves, self.regions = samples, moves, moves.regions
        self._unsmoothed = Market(samples.centres, moves)

    def offer(self, price: Array, near: Offer | None = None) -> Offer:
        samples, regions, covered = self.samples, self.regions, self.regions.covered(price)
        window = samples.cut(covered, near and near.window)
        least = greatest = self._unsmoothed.amount(window.rank, window.sample)
        if (tied := (beyond := self._unsmoothed.rank(price, 1.0)) != window.rank).any():
            start = samples.kept(samples.centres.at(beyond) - samples.width)
            greatest = _across_gaps(least, np.where(tied, self._unsmoothed.amount(beyond, start), least))
        steep = window.steepness * self.moves.kink_slope(window.sample) * regions.within(least)
        return Offer(window, least, greatest, np.vecdot(steep, regions.rate * regions.usage))

    def spent(self, price: Array) -> Array:
        return np.vecdot(self.offer(price).least, self.regions.usage)

    def split(self, budget: Array | None, near: Array | None = None) -> Split:
        """Solve every instance. The price is looked for ``near`` a guess first."""
        if budget is None:
            price = np.zeros(len(self.samples.given))
            offer = self.offer(price)
        else:
            start = np.mean(self._unsmoothed.bracket(budget, None), 0) if near is None else near
            price, offer = self._clear(budget, start)
        allocation, window, free = offer.least, offer.window, np.zeros(offer.least.shape, bool)
        mass = self.regions.covered(price) * (window.rank > 0)
        choice = offer.least, _across_gaps(offer.least, offer.greatest)
        if budget is not None:
            short = np.vecdot(allocation, self.regions.usage) < budget * (1 - SPENT)
            buying = (price > 0) & (short | (offer.slope == 0))  # what is worth nothing is not bought
            if ((greatest := np.where(buying[:, None], offer.greatest, allocation)) > allocation).any():
                allocation, *tied = fill(self.samples, self.regions.usage, allocation, greatest, budget)
                free, full = (regions & (choice[1] > choice[0]) for regions in tied)
                mass = np.where(full, np.maximum(mass, 0) + 3 * TIE, mass)
                window = self.samples.cut(mass, window) if full.any() else window
        return Split(allocation, mass, window, free, price, choice)

    def _clear(self, budget: Array, price: Array) -> tuple[Array, Offer]:
        """The least price at which the regions can keep to the budget, and their offer there."""
        usage, rounding, offer = self.regions.usage, SPENT * budget, None
        bracket = _Prices(self.regions.top_price + np.zeros(len(budget)))
        for _ in range(MOST_STEPS):
            offer = self.offer(price, offer)
            excess, most = (np.vecdot(amounts, usage) - budget for amounts in (offer.least, offer.greatest))
            would_spend = (most > rounding) | ((most >= -rounding) & (offer.slope > 0))
            cleared = (excess <= rounding) & (would_spend | (price == 0))
            if bracket.narrow(price, np.where(excess > 0, excess, most) * ~cleared, cleared):
                break
            price = self._next_price(bracket, price, offer.slope)
        else:
            raise SolveError(f"the search for the budget price did not end in {MOST_STEPS} steps")
        low, high = np.maximum(bracket.ends, 0)
        if (low == high).all():
            return high, offer
        offer = self.offer(high, offer)
        return high, offer._replace(greatest=np.maximum(offer.least, self.offer(low, offer).greatest))

    def _next_price(self, bracket: "_Prices", price: Array, slope: Array) -> Array:
        guess, trusted = bracket.guess(price, slope)
        if trusted.all():
            return guess
        centres, regions, (low, high) = self.samples.centres, self.regions, bracket.ends
        rank = centres.rank(regions.covered(guess))
        masses = centres.mass(np.stack([np.maximum(rank - 1, 0), rank]))
        jumps = np.concatenate((regions.critical - masses) / regions.rate, -1)
        inside = (np.maximum(low, 0)[:, None] < jumps) & (jumps < high[:, None])
        nearest = np.where(inside, np.abs(jumps - guess[:, None]), np.inf).argmin(-1)
        return np.where(trusted | ~inside.any(-1), guess, jumps[np.arange(len(guess)), nearest])

    def bound_masses(self) -> tuple[Array, Array]:
        moves, regions = self.moves, self.regions
        below = self.samples.mass_below(moves.threshold(regions.low))
        if not regions.capped:
            return below, np.ones(below.shape)
        return below, self.samples.mass_below(moves.threshold(np.nextafter(regions.high, np.inf)))

    def share_short_of(self, allocation: Array) -> Array:
        return self.samples.share_up_to(self.moves.threshold(allocation), self.samples.unsorted)

    def nodes(self, below: Array) -> Iterator[Nodes]:
        return self.samples.nodes(below, self.moves.bends)

    def sample_costs(self, allocation: Array) -> Array:
        parts = self.nodes(self.share_short_of(allocation))
        return np.sum([np.vecdot(part.share, self.moves.costs(part.value, allocation)) for part in parts], 0)


def _across_gaps(least: Array, greatest: Array) -> Array:
    return np.where(greatest - least > NO_GAP * np.abs(greatest), greatest, least)


class _Prices:
    """For each instance, a price at which too much is spent and one at which it is not, with the excesses.

    The lower end is negative until one is known, since even the price 0 may do.
    """

    def __init__(self, top: Array) -> None:
        self.ends, self._top = np.array([-1 - top, top * (1 + 1e-9)]), top
        self._excesses, self._last, self._before = (
            np.full((2, len(top)), np.nan),
            *np.full((2, len(top)), np.inf),
        )
        self._widths = [np.full(len(top), np.inf)] * 3

    def narrow(self, price: Array, excess: Array, cleared: Array) -> bool:
        """Take a price in. Returns whether every instance is settled."""
        sides = np.array([(excess > 0) | cleared, excess <= 0])
        self.ends, self._excesses = np.where(sides, price, self.ends), np.where(sides, excess, self._excesses)
        self._before, self._last = self._last, excess
        self._widths = [*self._widths[1:], self.ends[1] - self.ends[0]]
        return bool(self._settled.all())

    @property
    def _settled(self) -> Array:
        return self._widths[-1] <= 1e-15 * self._top

    def guess(self, price: Array, slope: Array) -> tuple[Array, Array]:
        """The next price, and whether to try just that: Newton's step while it works, or the price 0."""
        (low, high), (over, under) = self.ends, self._excesses
        newton = np.maximum(price + ratio(self._last, slope), 0)
        works = (low < newton) & (newton < high) & (np.abs(self._last) < np.abs(self._before) / 2)
        chord = (under < 0) & (over > 0) & (self._widths[-1] < self._widths[0] / 2)
        between = low + (high - low) * np.where(chord, ratio(over, over - under), 0.5)
        guess = np.where(works, newton, between * (low >= 0))
        return np.where(self._settled, high, guess), works | (low < 0) | self._settled
