"""The allocation LP at a fixed lambda: newsvendors that compete for one budget.

Region k's expected cost is piecewise linear in x_k, with one kink per sample. With j kinks below x_k
its slope is ``(under + over) * j / N - under``, whatever the samples and lambda are. So a budget price
fixes how many kinks each region covers, and the price is found by a search that needs no further sort.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from trustdro.problem import Problem
from trustdro.problem.allocation import smallest_mean
from trustdro.validation import Array

# Slopes that differ by less than this fraction of under + over are tied; it absorbs rounding only.
TIE = 1e-11
# Prices are tried in groups that fill about this many array entries, which amortises NumPy's call cost.
PROBE_ENTRIES = 640
LADDER_ENTRIES = 250_000


class Regions:
    """What depends only on the problem and the shape of the samples. Arrays have shape (K,)."""

    def __init__(self, problem: Problem, samples: int, regions: int) -> None:
        self.under, self.over, self.usage, lower, upper, _ = problem.per_region(regions)
        self.samples = samples
        self.total = self.under + self.over
        self.signed = bool((lower < 0).any())
        self.lower, self.upper = np.where(np.isinf(lower), 0, lower), np.where(np.isinf(upper), 0, upper)
        # At budget price p, a region covers `free_count - p * rate` of its kinks.
        self.free_count = samples * (self.under / self.total)
        self.rate = samples * self.usage / self.total
        self.tolerance = TIE * samples
        self.top_price = float((self.under / self.usage).max())
        # Mass can run off towards an infinite end, so lambda is at least the slope on that side.
        self.least_lambda = max(
            self.under[np.isinf(upper)].max(initial=0), self.over[np.isinf(lower)].max(initial=0)
        )
        self.top_lambda = max(self.under.max(), self.over.max())

    @cached_property
    def lambda_breaks(self) -> Array:
        """The values of lambda at which a region's worst case starts to move up or down."""
        return np.unique(np.maximum(np.concatenate([self.under, self.over, [0.0]]), self.least_lambda))

    @cached_property
    def _ladder(self) -> Array | None:
        """A price between each two neighbouring slopes. A large problem has too many to be worth listing."""
        if self.samples * len(self.rate) > LADDER_ENTRIES:
            return None
        slopes = (self.free_count - np.arange(self.samples)[:, None]) / self.rate
        slopes = np.unique(np.append(slopes[slopes > 0], 0.0))
        return np.append((slopes[:-1] + slopes[1:]) / 2, 2 * self.top_price)

    @cached_property
    def rungs(self) -> float:
        """How many prices the search chooses from. Between two of them, all slopes are tied."""
        if self._ladder is None:
            return self.top_price * self.rate.max() / self.tolerance
        return len(self._ladder)

    def price_at(self, rung: Array) -> Array:
        if self._ladder is None:
            return rung * (self.top_price / self.rungs)
        return self._ladder.take(rung.astype(np.intp), mode="clip")

    def covered(self, price: Array) -> Array:
        """How many kinks each region covers at a price: a real number, negative if it gets nothing."""
        return self.free_count - price[..., None] * self.rate

    def whole(self, count: Array) -> Array:
        return np.minimum(np.maximum(np.ceil(count), 0), self.samples).astype(np.intp)


class Sorted:
    """A batch of samples, sorted by region. ``values[b, k, j]`` is the j-th least, and 0 for j = 0."""

    def __init__(self, samples: Array) -> None:
        batch, count, regions = samples.shape
        self.values = np.empty((batch, regions, count + 1))
        self.values[..., 0] = 0.0
        self.values[..., 1:] = samples.transpose(0, 2, 1)
        self.values[..., 1:].sort()
        self.rows = np.arange(0, self.values.size, count + 1).reshape(batch, regions)

    def at(self, count: Array) -> Array:
        """The sample of rank ``count``, shape ``(..., B, K)``."""
        return self.values.take(self.rows + count)

    @cached_property
    def sums(self) -> Array:
        return self.values.cumsum(-1)

    @cached_property
    def mean(self) -> Array:
        return self.values.sum(-1) / (self.values.shape[-1] - 1)

    @cached_property
    def share(self) -> Array:
        """m in the tie rule."""
        return np.maximum(self.mean, smallest_mean(self.mean))


@dataclass
class Kinks:
    """The kink that sample xi causes lies at ``scale * xi + offset``. Shapes (B, K)."""

    scale: Array
    offset: Array

    @classmethod
    def at(cls, regions: Regions, lambda_: Array) -> "Kinks":
        up = np.maximum(regions.under - lambda_[:, None], 0) / regions.total
        down = np.maximum(regions.over - lambda_[:, None], 0) / regions.total
        scale = np.minimum(regions.under, lambda_[:, None]) + np.minimum(regions.over, lambda_[:, None])
        return cls(scale / regions.total, up * regions.upper + down * regions.lower)


@dataclass
class Split:
    """An optimal allocation, and what each entry of it hangs on. Shapes (B, K), and (B,) for two."""

    allocation: Array
    count: Array  # a region that is not free sits on the kink of this rank, or on 0
    free: Array  # regions between two kinks, which get `level` times their mean
    level: Array
    price: Array


class Market:
    """The regions, one batch of samples and one lambda per instance. ``kinks=None`` leaves them unmoved."""

    def __init__(self, regions: Regions, samples: Sorted, kinks: Kinks | None) -> None:
        self.regions, self.samples, self.kinks = regions, samples, kinks

    def amount(self, count: Array) -> Array:
        """The allocation that covers exactly ``count`` kinks."""
        amount = self.samples.at(count)
        if self.kinks is not None:
            amount = np.where(count > 0, self.kinks.scale * amount + self.kinks.offset, 0.0)
        return np.maximum(amount, 0) if self.regions.signed else amount

    def split(self, budget: Array | None) -> Split:
        """Solve every instance."""
        regions, shape = self.regions, self.samples.rows.shape
        count = regions.whole(regions.free_count - regions.tolerance) + np.zeros(shape, np.intp)
        wanted = self.amount(count)
        limit = None if budget is None else budget * (1 + 1e-14)  # a sum that meets the budget fits it
        if budget is None or limit is None or not (tight := wanted @ regions.usage > limit).any():
            return Split(wanted, count, np.zeros(shape, bool), np.zeros(shape[0]), np.zeros(shape[0]))

        low, high = self._bracket_price(limit)
        fewest = np.where(tight[:, None], regions.whole(regions.covered(high) - regions.tolerance), count)
        most = np.where(tight[:, None], regions.whole(regions.covered(low) + regions.tolerance), count)
        least, greatest = self.amount(fewest), self.amount(most)
        next_price = (regions.free_count - fewest) / regions.rate
        price = np.where(greatest > least, next_price, 0.0).max(-1)
        allocation, free, full, level = _fill(least, greatest, self.samples.share, regions.usage, budget)
        return Split(allocation, np.where(full, most, fewest), free, level, price)

    def _bracket_price(self, limit: Array) -> tuple[Array, Array]:
        """Narrow the price at which demand meets the budget until only tied slopes lie within."""
        regions = self.regions
        parts = min(max(PROBE_ENTRIES // self.samples.rows.size, 2), 256)
        steps = np.arange(1.0, parts)[:, None]
        low, width = np.zeros(len(limit)), parts ** math.ceil(math.log(regions.rungs, parts))
        while width > 1:
            width //= parts
            count = regions.covered(regions.price_at(low + width * steps))
            count = np.ceil(np.maximum(count, 0, out=count), out=count).astype(np.intp)
            low += float(width) * (self.amount(count) @ regions.usage > limit).sum(0)
        return regions.price_at(low), regions.price_at(low + 1)


def _fill(
    least: Array, greatest: Array, share: Array, usage: Array, budget: Array
) -> tuple[Array, Array, Array, Array]:
    """Apply the tie rule: spend the budget on ``clip(level * share, least, greatest)``.

    Returns the allocation, the regions strictly governed by the level, those at ``greatest``, and the level.
    """
    tied = greatest > least
    starts, ends = least / share, greatest / share
    weight = np.where(tied, usage * share, 0.0)
    points = np.concatenate([starts, ends], -1)
    rows = np.arange(len(points))
    order = points.argsort(-1) + rows[:, None] * points.shape[1]
    points = points.take(order)
    slope = np.concatenate([weight, -weight], -1).take(order).cumsum(-1)
    spent = (slope[:, :-1] * (points[:, 1:] - points[:, :-1])).cumsum(-1)
    spare = np.maximum(budget - least @ usage, 0)
    passed = points[rows, (spent <= spare[:, None]).sum(-1), None]
    full = tied & (ends <= passed)
    free = tied & (starts <= passed) & ~full
    fixed = np.where(full, greatest, least)
    # The running sum only locates the level. Its value comes from the free regions alone.
    room = (weight * free).sum(-1)
    level = (budget - (fixed * ~free) @ usage) / np.where(room > 0, room, np.inf)
    between = np.minimum(np.maximum(level[:, None] * share, least), greatest)
    return np.where(free, between, fixed), free, full, level
