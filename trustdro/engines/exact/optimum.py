"""The exact solution of a batch, with its cost and its budget price."""

from functools import cached_property

import numpy as np

from trustdro.engines.exact.multiplier import Instances, search
from trustdro.engines.exact.samples import ratio
from trustdro.validation import Array

PERTURBATION = 1e-9  # of what the regions could use


class Optimum:
    """Solves (7) for a batch."""

    def __init__(self, instances: Instances) -> None:
        self.regions, self.samples = instances.regions, instances.samples
        self.radius, self.budget = instances.radius, instances.budget
        self.below, self.above = search(instances)
        self.allocation = self.above.point.allocation

    @cached_property
    def weight_below(self) -> Array:
        """The optimal dual mixes those of the two sides, so that the slope in lambda is zero."""
        if self.below is self.above:
            return np.zeros(len(self.radius))
        below, above = self.below.slope, self.above.left_slope
        return np.clip(ratio(above, above - below), 0, 1) * (self.below.lambda_ != self.above.lambda_)

    @cached_property
    def overage(self) -> Array:
        """The mass on the over-cost piece, in that dual."""
        below, above = self.below.overage, self.above.overage
        return above + self.weight_below[:, None] * (below - above)

    @cached_property
    def price(self) -> Array:
        """The least optimal dual of the budget: its shadow price."""
        below, above = self.below.point.price, self.above.point.price
        price = above + self.weight_below * (below - above)
        floors = np.vecdot(self.regions.low, self.regions.usage)
        if self.budget is not None and (empty := (self.budget <= floors) & (below != above)).any():
            # At a kink on a lower bound, the bound and the budget are both active. Perturb the budget.
            regions, samples, radius = self.regions.take(empty), self.samples.take(empty), self.radius[empty]
            epsilon = PERTURBATION * np.vecdot(np.abs(samples.given).mean(1) + radius[:, None], regions.usage)
            price[empty] = Optimum(Instances(regions, samples, radius, self.budget[empty] + epsilon)).price
        return price

    def sample_costs(self) -> Array:
        """Each sample's cost over all regions, shape (N, B)."""
        return self.above.subproblem.sample_costs(self.allocation)

    def cost(self) -> Array:
        """``lambda * radius**order + sum(weights * sample costs)``."""
        return self.above.lambda_ * self.above.instances.radius_p + (
            self.samples.weights[..., 0] * self.sample_costs()
        ).sum(0)
