"""The search for lambda, the price of moving probability mass.

The optimal cost is convex and piecewise linear in lambda. Its slope is the radius less the distance
that the worst case would move at that price. Breaks lie at the regions' costs, and at points between
them where the budget price steps or a kink crosses zero.
"""

from dataclasses import dataclass

import numpy as np

from trustdro.engines.exact.newsvendor import Kinks, Market, Regions, Sorted, Split
from trustdro.validation import Array


@dataclass
class State:
    """The optimal allocation at one lambda per instance."""

    regions: Regions
    samples: Sorted
    lambda_: Array
    kinks: Kinks | None
    split: Split

    @classmethod
    def at(cls, regions: Regions, samples: Sorted, lambda_: Array, budget: Array | None) -> "State":
        kinks = Kinks.at(regions, lambda_) if (lambda_ < regions.top_lambda).any() else None
        return cls(regions, samples, lambda_, kinks, Market(regions, samples, kinks).split(budget))

    def kink_values(self) -> Array:
        """All kinks in order, shape (B, K, N)."""
        values = self.samples.values[..., 1:]
        return (
            values
            if self.kinks is None
            else self.kinks.scale[..., None] * values + self.kinks.offset[..., None]
        )

    def negative_kinks(self) -> Array:
        return (self.kink_values() < 0).sum(-1) if self.regions.signed else np.zeros_like(self.split.count)

    def oversupplied(self) -> Array:
        """How many samples, counted from the least, the dual solution puts on the over-cost piece."""
        return np.clip(self.regions.covered(self.split.price), self.negative_kinks(), self.regions.samples)

    def moving(self, from_below: bool = False) -> tuple[Array, Array]:
        """Whether it pays to move mass up, and down, in each region."""
        less = np.less_equal if from_below else np.less
        return less(self.lambda_[:, None], self.regions.under), less(self.lambda_[:, None], self.regions.over)

    def drift(self, count: Array, from_below: bool = False) -> Array:
        """The derivative in lambda of the kinks of rank ``count``."""
        regions, value = self.regions, self.samples.at(count)
        up, down = self.moving(from_below)
        return (down * (value - regions.lower) - up * (regions.upper - value)) / regions.total

    def on_kink(self) -> Array:
        return (
            ~self.split.free
            & (self.split.count > 0)
            & ((self.split.allocation > 0) | (not self.regions.signed))
        )

    def slope(self, radius: Array, from_below: bool = False) -> Array:
        """A subgradient of the optimal cost in lambda."""
        regions, samples, count = self.regions, self.samples, self.oversupplied()
        rank = regions.whole(count)
        low_sum = samples.sums.take(samples.rows + rank) - (rank - count) * samples.at(rank)
        up, down = self.moving(from_below)
        upwards = (regions.samples - count) * regions.upper - (samples.sums[..., -1] - low_sum)
        return radius - (up * upwards + down * (low_sum - count * regions.lower)).sum(-1) / regions.samples

    def rising(self, radius: Array, from_below: bool = False) -> Array:
        """Whether a larger lambda is no better. Where the cost is flat, the tie rule decides."""
        slope = self.slope(radius, from_below)
        flat = np.abs(slope) <= 1e-12 * radius
        if flat.any():
            split = self.split
            pull = self.regions.usage * (split.allocation / self.samples.share - split.level[:, None])
            slope = np.where(
                flat, (pull * self.drift(split.count, from_below) * self.on_kink()).sum(-1), slope
            )
        return slope >= 0


def search(regions: Regions, samples: Sorted, radius: Array, budget: Array | None) -> tuple[State, State]:
    """Return the states on the two sides of the optimal lambda.

    They are one state where lambda is one of the regions' costs, and neighbouring floats apart otherwise.
    """

    def state(lambda_: Array) -> State:
        return State.at(regions, samples, lambda_, budget)

    if regions.least_lambda == regions.top_lambda or not radius.any():
        only = state(np.full(len(radius), regions.top_lambda))
        return only, only

    breaks = regions.lambda_breaks
    last = np.full(len(radius), len(breaks) - 1)
    first = np.where(radius > 0, 0, last)
    while (undecided := first < last).any():
        middle = (first + last) // 2
        rising = state(breaks[middle]).rising(radius) | ~undecided
        first, last = np.where(rising, first, middle + 1), np.where(rising, middle, last)
    high = breaks[last]
    found = state(high)
    between = (last > 0) & (radius > 0) & found.rising(radius, from_below=True)
    if not between.any():
        return found, found

    # Non-negative floats are ordered like their bit patterns, so this ends within 64 halvings.
    low_bits, high_bits = np.where(between, breaks[last - 1], high).view(np.int64), high.view(np.int64)
    while (undecided := high_bits - low_bits > 1).any():
        middle = low_bits + (high_bits - low_bits) // 2
        rising = state(middle.view(np.float64)).rising(radius)
        low_bits = np.where(undecided & ~rising, middle, low_bits)
        high_bits = np.where(undecided & rising, middle, high_bits)
    return state(low_bits.view(np.float64)), state(high_bits.view(np.float64))
