"""The costs and the support of a batch, as the exact engine needs them."""

from functools import cached_property

import numpy as np

from trustdro.problem.base import RegionValues
from trustdro.validation import Array

UNIT_METRIC = np.ones((1, 1))  # the metric of a call that gives none


class Regions:
    """Arrays have shape (B, K), or (1, K) if all instances share them."""

    def __init__(self, values: RegionValues, order: int, metric: Array = UNIT_METRIC) -> None:
        self.values, self.order, self.metric = values, order, metric
        self.scale = metric**order  # the transport cost of a unit distance
        self.under, self.over, self.usage, self.lower, self.upper = map(np.atleast_2d, values[:5])
        self.total = self.under + self.over
        self.low, self.high = np.atleast_2d(values.min_shipment, values.max_shipment)
        self.capped, self.has_upper_end = bool((self.high < np.inf).any()), bool((self.upper < np.inf).any())
        # Whether a kink can lie outside the bounds.
        self.clipped = self.capped or bool(self.low.any() or (self.lower < 0).any())
        # At budget price p, a region's critical fractile is `critical - p * rate`.
        self.critical, self.rate = self.under / self.total, self.usage / self.total
        self.max_price = (self.under / self.usage).max(-1)
        # The under costs and then the over costs, per unit of transport, and whether their end is infinite.
        self.scaled_costs = _side_by_side(self.under / self.scale, self.over / self.scale)
        self.infinite = _side_by_side(np.isinf(self.upper), np.isinf(self.lower))
        self.max_lambda = self.scaled_costs.max(-1)
        # Mass can escape towards an infinite end, so at order 1 lambda is at least the slope on that side.
        self.min_lambda = (self.scaled_costs * self.infinite).max(-1)
        self.fixed_kinks = order == 1 and bool((self.min_lambda == self.max_lambda).all())

    def take(self, rows: Array) -> "Regions":
        values = RegionValues(*(part[rows] if part.ndim > 1 else part for part in self.values))
        return Regions(values, self.order, UNIT_METRIC if self.metric is UNIT_METRIC else self.metric[rows])

    def within(self, amounts: Array) -> Array:
        """Which amounts lie strictly between their bounds."""
        return ((self.low < amounts) & (amounts < self.high)) | (not self.clipped)

    def fractile(self, price: Array) -> Array:
        """Each region's critical fractile at a budget price. It is negative if the region gets nothing."""
        return self.critical - price[..., None] * self.rate

    @cached_property
    def ends(self) -> tuple[Array, Array]:
        """The support's lower and upper end, with zero for an infinite one."""
        return np.where(np.isinf(self.lower), 0, self.lower), np.where(np.isinf(self.upper), 0, self.upper)

    @cached_property
    def breaks(self) -> tuple[Array, Array]:
        """The lambdas at which mass starts to move at order 1, ascending, and their places in the costs."""
        order = self.scaled_costs.argsort(-1)
        return np.maximum(np.take_along_axis(self.scaled_costs, order, -1), self.min_lambda[:, None]), order


def _side_by_side(first: Array, second: Array) -> Array:
    return np.concatenate(
        (first, second) if first.shape == second.shape else np.broadcast_arrays(first, second), -1
    )
