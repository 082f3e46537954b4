"""The exact solution of a batch, with its cost and its budget price."""

from functools import cached_property

import numpy as np

from trustdro.engines.exact.multiplier import Instances, search
from trustdro.engines.exact.regions import Regions
from trustdro.engines.exact.samples import Samples, WeightedSamples
from trustdro.validation import Array

SLIVER = 1e-9  # of what the regions could use


def ratio(top: Array, bottom: Array) -> Array:
    return top / np.where(bottom != 0, bottom, np.inf)


class Optimum:
    """Solves (7) for samples (B, N, K), radii (B,), and any budgets (B,) and weights (B, N)."""

    def __init__(
        self,
        regions: Regions,
        samples: Array,
        radius: Array,
        budget: Array | None,
        weights: Array | None = None,
    ) -> None:
        self.regions, self.radius, self.budget, self._weights = regions, radius, budget, weights
        self.samples = Samples(samples) if weights is None else WeightedSamples(samples, weights)
        self.below, self.above = search(Instances(regions, self.samples, radius**regions.order, budget))
        self.allocation = self.above.split.allocation

    @cached_property
    def weight_below(self) -> Array:
        """The optimal dual mixes those of the two sides, so that the slope in lambda is zero."""
        if self.below is self.above:
            return np.zeros(len(self.radius))
        below, above = self.below.slope, self.above.slope_from_below
        return np.clip(ratio(above, above - below), 0, 1) * (self.below.lambda_ != self.above.lambda_)

    @cached_property
    def price(self) -> Array:
        """The least optimal dual of the budget: what more of it is worth."""
        below, above = self.below.split.price, self.above.split.price
        price = above + self.weight_below * (below - above)
        floors = np.vecdot(self.regions.low, self.regions.usage)
        if self.budget is not None and (empty := (self.budget <= floors) & (below != above)).any():
            # At a kink on a lower bound, that and the spent budget bind alike. A sliver more parts them.
            regions, samples, radius = self.regions.take(empty), self.samples.given[empty], self.radius[empty]
            sliver = SLIVER * np.vecdot(np.abs(samples).mean(1) + radius[:, None], regions.usage)
            sliver += self.budget[empty]
            price[empty] = Optimum(
                regions, samples, radius, sliver, None if self._weights is None else self._weights[empty]
            ).price
        return price

    def sample_costs(self) -> Array:
        """Each sample's cost over all regions, shape (N, B)."""
        return self.above.moves.costs(self.samples.unsorted, self.allocation).sum(-1)

    def cost(self) -> Array:
        """``lambda * radius**order + sum(weights * sample costs)``."""
        return self.above.lambda_ * self.above.instances.allowance + (
            self.samples.weights[..., 0] * self.sample_costs()
        ).sum(0)
