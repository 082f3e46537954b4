"""The Lagrangian subproblem for smoothed samples, by a search on the budget's dual.

A region's best response falls continuously as that price rises, and jumps only where its samples leave a gap.
Newton's method finds the price. Where that stalls, the prices at which a jump can lie are tried.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from trustdro.engines.exact.samples import TIE, Nodes, ratio
from trustdro.engines.exact.smoothing import Smoothed, Window
from trustdro.engines.exact.subproblem import PrimalDual, Subproblem, water_fill
from trustdro.engines.exact.transport import Transport
from trustdro.errors import SolveError
from trustdro.validation import Array

ROUND_OFF = 1e-13  # of the budget: a smaller excess is round-off
NO_GAP = 1e-9  # of an amount
MOST_STEPS = 300


class BestResponse(NamedTuple):
    """The regions' optimal amounts at a budget price: anything between ``least`` and ``greatest``."""

    window: Window
    least: Array
    greatest: Array
    slope: Array  # how fast they spend less as the price rises, shape (B,)


class SmoothSubproblem:
    """`Subproblem` for `Smoothed` samples."""

    def __init__(self, samples: Smoothed, transport: Transport) -> None:
        self.samples, self.transport, self.regions = samples, transport, transport.regions
        self._unsmoothed = Subproblem(samples.centres, transport)

    def respond(self, price: Array, near: BestResponse | None = None) -> BestResponse:
        samples, regions, fractile = self.samples, self.regions, self.regions.fractile(price)
        window = samples.quantile(fractile, near and near.window)
        least = greatest = self._unsmoothed.amount(window.rank, window.sample)
        if (tied := (beyond := self._unsmoothed.rank(price, 1.0)) != window.rank).any():
            start = samples.project(samples.centres.at(beyond) - samples.width)
            greatest = _across_gaps(least, np.where(tied, self._unsmoothed.amount(beyond, start), least))
        steep = window.slope * self.transport.kink_slope(window.sample) * regions.within(least)
        return BestResponse(window, least, greatest, np.vecdot(steep, regions.rate * regions.usage))

    def spent(self, price: Array) -> Array:
        return np.vecdot(self.respond(price).least, self.regions.usage)

    def solve(self, budget: Array | None, near: Array | None = None) -> PrimalDual:
        """Solve every instance. The price is looked for ``near`` a guess first."""
        if budget is None:
            price = np.zeros(len(self.samples.given))
            response = self.respond(price)
        else:
            start = np.mean(self._unsmoothed.bracket(budget, None), 0) if near is None else near
            price, response = self._search_price(budget, start)
        allocation, window, free = response.least, response.window, np.zeros(response.least.shape, bool)
        mass = self.regions.fractile(price) * (window.rank > 0)
        interval = response.least, _across_gaps(response.least, response.greatest)
        if budget is not None:
            short = np.vecdot(allocation, self.regions.usage) < budget * (1 - ROUND_OFF)
            buying = (price > 0) & (short | (response.slope == 0))  # at price 0 the least amount is taken
            if ((greatest := np.where(buying[:, None], response.greatest, allocation)) > allocation).any():
                allocation, *tied = water_fill(self.samples, self.regions.usage, allocation, greatest, budget)
                free, full = (regions & (interval[1] > interval[0]) for regions in tied)
                mass = np.where(full, np.maximum(mass, 0) + 3 * TIE, mass)
                window = self.samples.quantile(mass, window) if full.any() else window
        return PrimalDual(allocation, mass, window, free, price, interval)

    def _search_price(self, budget: Array, price: Array) -> tuple[Array, BestResponse]:
        """The least price at which the regions can keep to the budget, and their best response there."""
        usage, tolerance, response = self.regions.usage, ROUND_OFF * budget, None
        bracket = _PriceBracket(self.regions.max_price + np.zeros(len(budget)))
        for _ in range(MOST_STEPS):
            response = self.respond(price, response)
            excess, most = (np.vecdot(x, usage) - budget for x in (response.least, response.greatest))
            would_spend = (most > tolerance) | ((most >= -tolerance) & (response.slope > 0))
            optimal = (excess <= tolerance) & (would_spend | (price == 0))
            if bracket.narrow(price, np.where(excess > 0, excess, most) * ~optimal, optimal):
                break
            price = self._next_price(bracket, price, response.slope)
        else:
            raise SolveError(f"the search for the budget price did not end in {MOST_STEPS} steps")
        low, high = np.maximum(bracket.ends, 0)
        if (low == high).all():
            return high, response
        response = self.respond(high, response)
        greatest = np.maximum(response.least, self.respond(low, response).greatest)
        return high, response._replace(greatest=greatest)

    def _next_price(self, bracket: "_PriceBracket", price: Array, slope: Array) -> Array:
        guess, trusted = bracket.guess(price, slope)
        if trusted.all():
            return guess
        centres, regions, (low, high) = self.samples.centres, self.regions, bracket.ends
        rank = centres.rank(regions.fractile(guess))
        masses = centres.mass(np.stack([np.maximum(rank - 1, 0), rank]))
        jumps = np.concatenate((regions.critical - masses) / regions.rate, -1)
        inside = (np.maximum(low, 0)[:, None] < jumps) & (jumps < high[:, None])
        nearest = np.where(inside, np.abs(jumps - guess[:, None]), np.inf).argmin(-1)
        return np.where(trusted | ~inside.any(-1), guess, jumps[np.arange(len(guess)), nearest])

    def bound_masses(self) -> tuple[Array, Array]:
        transport, regions = self.transport, self.regions
        below = self.samples.mass_below(transport.inverse_kink(regions.low))
        if not regions.capped:
            return below, np.ones(below.shape)
        return below, self.samples.mass_below(transport.inverse_kink(np.nextafter(regions.high, np.inf)))

    def share_short_of(self, allocation: Array) -> Array:
        return self.samples.share_up_to(self.transport.inverse_kink(allocation), self.samples.unsorted)

    def nodes(self, below: Array) -> Iterator[Nodes]:
        return self.samples.nodes(below, self.transport.cutoffs)

    def sample_costs(self, allocation: Array) -> Array:
        nodes = self.nodes(self.share_short_of(allocation))
        return np.sum([np.vecdot(n.share, self.transport.losses(n.value, allocation)) for n in nodes], 0)


def _across_gaps(least: Array, greatest: Array) -> Array:
    return np.where(greatest - least > NO_GAP * np.abs(greatest), greatest, least)


class _PriceBracket:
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

    def narrow(self, price: Array, excess: Array, optimal: Array) -> bool:
        """Replace one end by this price. Returns whether every instance has converged."""
        sides = np.array([(excess > 0) | optimal, excess <= 0])
        self.ends, self._excesses = np.where(sides, price, self.ends), np.where(sides, excess, self._excesses)
        self._before, self._last = self._last, excess
        self._widths = [*self._widths[1:], self.ends[1] - self.ends[0]]
        return bool(self._converged.all())

    @property
    def _converged(self) -> Array:
        return self._widths[-1] <= 1e-15 * self._top

    def guess(self, price: Array, slope: Array) -> tuple[Array, Array]:
        """The next price, and whether to try just that: Newton's step while it works, or the price 0."""
        (low, high), (over, under) = self.ends, self._excesses
        newton = np.maximum(price + ratio(self._last, slope), 0)
        works = (low < newton) & (newton < high) & (np.abs(self._last) < np.abs(self._before) / 2)
        chord = (under < 0) & (over > 0) & (self._widths[-1] < self._widths[0] / 2)
        between = low + (high - low) * np.where(chord, ratio(over, over - under), 0.5)
        guess = np.where(works, newton, between * (low >= 0))
        return np.where(self._converged, high, guess), works | (low < 0) | self._converged
