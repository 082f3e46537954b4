"""The exact solution of a batch, with its cost, its budget price and their derivatives."""

from functools import cached_property

import numpy as np

from trustdro.engines.exact.multiplier import search
from trustdro.engines.exact.newsvendor import Regions, Sorted
from trustdro.validation import Array


def _ratio(top: Array, bottom: Array) -> Array:
    return top / np.where(bottom != 0, bottom, np.inf)


class Optimum:
    """Solves (7) for samples ``(B, N, K)``, radii ``(B,)`` and budgets ``(B,)``."""

    def __init__(self, regions: Regions, samples: Array, radius: Array, budget: Array | None) -> None:
        self.regions, self.radius, self.budget, self.sorted = regions, radius, budget, Sorted(samples)
        self.below, self.above = search(regions, self.sorted, radius, budget)
        self.allocation = self.above.split.allocation

    @cached_property
    def weight_below(self) -> Array:
        """The optimal dual mixes those of the two sides, so that the slope in lambda is zero."""
        if self.below is self.above:
            return np.zeros(len(self.radius))
        below, above = self.below.slope(self.radius), self.above.slope(self.radius, from_below=True)
        return np.clip(_ratio(above, above - below), 0, 1)

    def price(self) -> Array:
        """The least optimal dual of the budget: what more of it is worth."""
        below, above = self.below.split.price, self.above.split.price
        price = above + self.weight_below * (below - above)
        if self.budget is not None and (empty := (self.budget == 0) & (below != above)).any():
            # At a kink on zero, x >= 0 and the empty budget bind alike. A sliver of budget tells them apart.
            samples, radius = self.sorted.values[empty, :, 1:], self.radius[empty]
            sliver = 1e-9 * (np.abs(samples).mean(-1) + radius[:, None]) @ self.regions.usage
            price[empty] = Optimum(self.regions, samples.transpose(0, 2, 1), radius, sliver).price()
        return price

    def cost(self) -> Array:
        regions, state = self.regions, self.above
        gap = state.kink_values() - self.allocation[..., None]
        short = np.maximum(gap, 0).sum(-1)
        cost = (regions.under * short - regions.over * np.minimum(gap, 0, out=gap).sum(-1)) / regions.samples
        if state.kinks is not None:
            up, down = (np.maximum(c - state.lambda_[:, None], 0) for c in (regions.under, regions.over))
            mean = self.sorted.mean
            moved = regions.over * up * (regions.upper - mean) + regions.under * down * (mean - regions.lower)
            cost += moved / regions.total
        return cost.sum(-1) + state.lambda_ * self.radius

    def cost_gradient(self, samples: Array) -> Array:
        """The derivative of the cost in the samples, by the envelope theorem."""
        regions, lambda_ = self.regions, self.above.lambda_[:, None, None]
        oversupplied = np.zeros(samples.shape)
        for state, weight in ((self.below, self.weight_below), (self.above, 1 - self.weight_below)):
            if weight.any():
                count = state.oversupplied()
                edge = self.sorted.at(np.maximum(regions.whole(count), 1))[:, None]
                less, equal = samples < edge, samples == edge
                part = (count - less.sum(1)) / equal.sum(1)
                oversupplied += weight[:, None, None] * (less + equal * part[:, None])
        up, down = np.minimum(regions.under, lambda_), np.minimum(regions.over, lambda_)
        return (up - (up + down) * oversupplied) / regions.samples

    def pull_back(self, samples: Array, upstream: Array) -> tuple[Array, Array]:
        """Carry a gradient in the allocation back to the samples and the budget.

        Each region sits on a kink, on zero, or in a tie. One quantity gives way so that the budget stays
        spent: the level of the tie rule, or lambda when the budget price steps at the optimal lambda.
        """
        regions, state, split = self.regions, self.above, self.above.split
        count, free, on_kink = split.count, split.free, state.on_kink()
        give = self.sorted.share * free if free.any() else None
        if self.below is not state:
            stepped = (self.below.split.price != split.price)[:, None]
            count = np.where(
                stepped, regions.whole(regions.covered((self.below.split.price + split.price) / 2)), count
            )
            free = free & ~stepped
            positive = self.allocation > 1e-12 * np.abs(self.sorted.at(count))
            on_kink = np.where(stepped, count > 0, on_kink) & positive
            drift = self.below.drift(count) * on_kink
            give = np.where(stepped, drift, self.sorted.share * free)
        shadow = (
            np.zeros(len(upstream))
            if give is None
            else _ratio((upstream * give).sum(-1), give @ regions.usage)
        )
        net = upstream - shadow[:, None] * regions.usage
        through_kink = net * on_kink
        if self.below is not state:
            # Otherwise lambda is held by the one kink that crosses zero there.
            negative_below, negative_above = self.below.negative_kinks(), state.negative_kinks()
            crossing = (negative_below != negative_above) & ~stepped & ~positive & ~free
            count = np.where(crossing, np.maximum(negative_below, negative_above), count)
            holding = (self.below.drift(count) * crossing).sum(-1)
            through_kink -= crossing * _ratio((net * drift).sum(-1), holding)[:, None]
        if state.kinks is not None:
            through_kink *= state.kinks.scale

        # Samples that are equal to the one on the kink share its gradient.
        hits = np.flatnonzero(samples == np.where(through_kink != 0, self.sorted.at(count), np.nan)[:, None])
        width = samples.shape[2]
        region = hits // samples[0].size * width + hits % width
        gradient = np.zeros(samples.shape)
        if free.any():
            through_mean = net * split.level[:, None] * (free & (self.sorted.share == self.sorted.mean))
            gradient[:] = (through_mean / regions.samples)[:, None]
        gradient.ravel()[hits] += through_kink.take(region) / np.bincount(region).take(region)
        return gradient, shadow
