"""The costs and the support of a batch, as the exact engine needs them."""

from functools import cached_property

import numpy as np

from trustdro.problem.base import RegionValues
from trustdro.validation import Array

PLAIN = np.ones((1, 1))  # the metric of a call that gives none


class Regions:
    """Arrays have shape (B, K), or (1, K) if all instances share them."""

    def __init__(self, values: RegionValues, order: int, metric: Array = PLAIN) -> None:
        self.values, self.order, self.metric = values, order, metric
        self.scale = metric**order  # what a move of one unit takes of ``radius**order``
        self.under, self.over, self.usage, self.lower, self.upper = map(np.atleast_2d, values[:5])
        self.total = self.under + self.over
        self.low, self.high = np.atleast_2d(values.min_shipment, values.max_shipment)
        self.capped, self.has_upper_end = bool((self.high < np.inf).any()), bool((self.upper < np.inf).any())
        # Whether a kink can lie outside the bounds.
        self.clipped = self.capped or bool(self.low.any() or (self.lower < 0).any())
        # At budget price p, a region covers the share `critical - p * rate` of its samples.
        self.critical, self.rate = self.under / self.total, self.usage / self.total
        self.top_price = (self.under / self.usage).max(-1)
        # The under costs and then the over costs, per unit of transport, and whether their end is infinite.
        self.per_move = _side_by_side(self.under / self.scale, self.over / self.scale)
        self.endless = _side_by_side(np.isinf(self.upper), np.isinf(self.lower))
        self.top_lambda = self.per_move.max(-1)
        # Mass can run off towards an infinite end, so at order 1 lambda is at least the slope on that side.
        self.least_lambda = (self.per_move * self.endless).max(-1)
        self.still = order == 1 and bool((self.least_lambda == self.top_lambda).all())  # no kink can move

    def take(self, rows: Array) -> "Regions":
        values = RegionValues(*(part[rows] if part.ndim > 1 else part for part in self.values))
        return Regions(values, self.order, PLAIN if self.metric is PLAIN else self.metric[rows])

    def within(self, amounts: Array) -> Array:
        """Which amounts no bound holds."""
        return ((self.low < amounts) & (amounts < self.high)) | (not self.clipped)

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
        order = self.per_move.argsort(-1)
        return np.maximum(np.take_along_axis(self.per_move, order, -1), self.least_lambda[:, None]), order


def _side_by_side(first: Array, second: Array) -> Array:
    return np.concatenate(
        (first, second) if first.shape == second.shape else np.broadcast_arrays(first, second), -1
    )
