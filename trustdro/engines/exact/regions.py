"""The costs and the support of a batch, as the exact engine needs them."""

from functools import cached_property

import numpy as np

from trustdro.problem.base import RegionValues
from trustdro.validation import Array


class Regions:
    """Arrays have shape (B, K), or (1, K) if all instances share them."""

    def __init__(self, values: RegionValues, order: int) -> None:
        self.values, self.order = values, order
        self.under, self.over, self.usage, self.lower, self.upper = map(np.atleast_2d, values[:5])
        self.total = self.under + self.over
        self.low, self.high = np.atleast_2d(values.min_shipment, values.max_shipment)
        self.capped = bool((self.high < np.inf).any())
        # Whether a kink can lie outside the bounds.
        self.clipped = self.capped or bool(self.low.any() or (self.lower < 0).any())
        # At budget price p, a region covers the share `critical - p * rate` of its samples.
        self.critical, self.rate = self.under / self.total, self.usage / self.total
        self.top_price = (self.under / self.usage).max(-1)
        self.top_lambda = np.maximum(self.under, self.over).max(-1)
        # Mass can run off towards an infinite end, so at order 1 lambda is at least the slope on that side.
        endless = np.maximum(self.under * np.isinf(self.upper), self.over * np.isinf(self.lower))
        self.least_lambda = endless.max(-1)

    def take(self, rows: Array) -> "Regions":
        return Regions(
            RegionValues(*(part[rows] if part.ndim > 1 else part for part in self.values)), self.order
        )

    def covered(self, price: Array) -> Array:
        """The share of its samples that each region covers at a price. It is negative if it gets nothing."""
        return self.critical - price[..., None] * self.rate

    @cached_property
    def walls(self) -> tuple[Array, Array]:
        """The lower and upper end, with zero for an infinite one."""
        return np.where(np.isinf(self.lower), 0, self.lower), np.where(np.isinf(self.upper), 0, self.upper)

    @cached_property
    def breaks(self) -> tuple[Array, Array]:
        """The lambdas at which mass starts to move at order 1, ascending, and their places in the costs."""
        costs = np.concatenate(np.broadcast_arrays(self.under, self.over), -1)
        order = costs.argsort(-1)
        return np.maximum(np.take_along_axis(costs, order, -1), self.least_lambda[:, None]), order
