"""Finds degenerate optima, where the derivatives of the exact solution describe one piece of several."""

from collections.abc import Collection
from functools import cached_property

import numpy as np

from trustdro.engines.base import Inputs
from trustdro.engines.exact.active_set import ActiveSet
from trustdro.engines.exact.optimum import Optimum
from trustdro.engines.exact.smoothing import Window
from trustdro.engines.exact.transport import SecondOrder
from trustdro.problem.inputs import BOUNDS
from trustdro.validation import Array

NEAR = 1e-9
NOWHERE = np.zeros((1, 1), bool)


def _near(first: Array, second: Array) -> Array:
    """For a finite ``first``."""
    return np.abs(first - second) <= NEAR * np.abs(first)


class Degeneracy:
    """Degeneracy in the price or in lambda affects every input. Other kinds affect a few entries."""

    def __init__(self, optimum: Optimum, active: ActiveSet) -> None:
        self.optimum, self.active, self.regions = optimum, active, optimum.regions
        self.state, self.x = optimum.above, optimum.allocation
        self._window = active.quantile if isinstance(active.quantile, Window) else None

    def of(self, names: Collection[str]) -> Inputs:
        """For each input, a mask that broadcasts against it."""
        by_price, by_lambda = self._budget_is_degenerate(), NOWHERE[0]
        if not self.regions.fixed_kinks and self.optimum.radius.any():
            by_lambda = self._lambda_is_degenerate() | (by_price & ~self.active.pinned)
        if self._window:
            coupled = (self.state.point.price > 0) | ~self.active.pinned
            by_price = by_price | (self._on_knot.any(-1) & coupled)
        shared = by_price | by_lambda
        found = {
            name: shared if name in ("radius", "budget") else shared[:, None] | self._own(name)
            for name in names
            if name != "samples"
        }
        return found | (
            {"samples": by_lambda[:, None, None] | self._of_samples(by_price)} if "samples" in names else {}
        )

    def _of_samples(self, by_price: Array) -> Array:
        """A sample's move has one side on the piece at hand, unless its region is degenerate too."""
        if not by_price.any():
            return NOWHERE[None]
        samples, regions, free = self.optimum.samples, self.regions, self.active.free
        sharing = free & (self.x > 0) & (free.sum(-1, keepdims=True) > 1)  # by means of all their samples
        if self._window:
            # The piece at hand lies below most knots, but above one at a lower end or bound.
            other_side = self._on_knot & (self._kink_on_bound | (self._window.sample == regions.lower))
            own = self._kink_on_bound | self._on_knot | other_side.any(-1, keepdims=True)
            near = self._window.touching() & own[:, None]
        else:
            near = (self._has_kink_at(samples.unsorted) & self._kink_on_bound).swapaxes(0, 1)
        on_end = (samples.unsorted == regions.lower) | (samples.unsorted == regions.upper)
        near = near | (on_end & self._has_kink_at(samples.unsorted)).swapaxes(0, 1)
        return by_price[:, None, None] & (near | sharing[:, None])

    def _own(self, name: str) -> Array:
        regions = self.regions
        if name == "under_cost":
            return (regions.under == 0) | self._equal_costs[0] | self._tied
        if name == "over_cost":
            return (regions.over == 0) | self._equal_costs[1] | self._tied
        if name == "metric":
            return np.logical_or(*self._equal_costs)
        if name == "weights":
            weightless = self.optimum.samples.weights[..., 0].T == 0
            ambiguous = (
                self._not_unique() | (self._on_knot | self._kink_on_bound).any(-1, keepdims=True)
                if weightless.any()
                else NOWHERE
            )
            return (weightless & ambiguous) | self._tie_breaking()
        if name in BOUNDS:
            return self._kink_on_bound | (regions.low == regions.high) | self._on_knot
        return self._on_knot if name == "smoothing" else self._tied

    @cached_property
    def _equal_costs(self) -> list[Array]:
        """The under and over costs that lambda equals at order 1, if there are several."""
        equal = _near(self.regions.scaled_costs, self.state.lambda_[:, None]) & (self.regions.order == 1)
        return np.split(equal & (equal.sum(-1, keepdims=True) > 1), 2, -1)

    @cached_property
    def _tied(self) -> Array:
        """The regions that are tied at the budget price, if there are several and the price moves others."""
        if self.state.point.interval is None or (self.active.pinned.all() and not self._window):
            return NOWHERE
        tied = np.less(*self.state.point.interval)
        return tied & (tied.sum(-1, keepdims=True) > 1)

    def _tie_breaking(self) -> Array:
        """The samples whose weight would break the tie, since it changes the tied prices unequally."""
        if not self._tied.any():
            return NOWHERE
        mass = self.state.overage
        change = (self.optimum.samples.share_below(mass) - mass) / self.regions.rate
        greatest, least = (np.max(sign * change, -1, where=self._tied, initial=-np.inf) for sign in (1, -1))
        return (greatest + least > NEAR * self.regions.max_price).T

    def _not_unique(self) -> Array:
        """Whether several allocations are optimal. One region that takes a budget's rest has no choice."""
        mass, quantile = self.state.overage, self.optimum.samples.quantile
        first, second = quantile(mass), quantile(mass + NEAR)
        flat = second.sample - first.sample > 2 * NEAR * np.maximum(first.slope, second.slope)
        fractile = self.regions.fractile(self.state.point.price)
        flat |= (np.abs(fractile) < NEAR) | (fractile == 1)  # short of all samples, or beyond them
        return (flat.sum(-1) > self.active.free.any(-1))[:, None]

    def _has_kink_at(self, sample: Array) -> Array:
        """Whether each region's amount is the kink of this sample."""
        return np.abs(self.state.transport.kink(sample) - self.x) <= NEAR * (np.abs(sample) + self.x)

    @cached_property
    def _at_quantile(self) -> Array:
        return self._has_kink_at(self.active.quantile.sample)

    @cached_property
    def _kink_on_bound(self) -> Array:
        on_bound = _near(self.x, self.regions.low) | _near(self.x, self.regions.high)
        following = self.optimum.samples.quantile(self.state.overage + NEAR).sample
        return on_bound & (self._at_quantile | self._has_kink_at(following))

    @cached_property
    def _on_knot(self) -> Array:
        return self._window.on_knot & ~self.active.free & self._at_quantile if self._window else NOWHERE

    def _budget_is_degenerate(self) -> Array:
        """Whether the budget runs out just where a tied region starts or stops taking more of it."""
        budget, point, x = self.optimum.budget, self.state.point, self.x
        if budget is None:
            return np.zeros(len(x), bool)
        by_price = ~self.active.jumped
        if point.interval is not None:
            adjusts = point.free & (np.minimum(x - point.interval[0], point.interval[1] - x) > NEAR * x)
            if self._window:
                adjusts |= self.active.on_kink & (self._window.slope * x * point.price[:, None] > 0)
            by_price &= ~adjusts.any(-1) | (point.free & ~adjusts).any(-1)
        return by_price & _near(budget, np.vecdot(x, self.regions.usage)) if by_price.any() else by_price

    def _lambda_is_degenerate(self) -> Array:
        """Whether several active conditions determine lambda at once, or the cost is flat in it."""
        optimum, active, state = self.optimum, self.active, self.state
        slopes = np.array([optimum.below.slope, state.slope, state.left_slope])
        flat = (np.abs(slopes) <= NEAR * state.instances.radius_p).any(0)
        on_cost = self._equal_to_lambda() | (state.lambda_ == 0)
        moving = state.left_transport.kink_rate(active.quantile.sample) != 0
        on_bound = (
            (self._kink_on_bound & moving) | active.crossing if self.regions.clipped else active.crossing
        )
        causes = on_bound.sum(-1) + flat + on_cost + active.jumped
        if self.regions.order == 2:
            curved, reaches_end = self._unblocked()
            causes += reaches_end
        else:
            adjusts = (
                (active.quantile.slope > 0) & moving & (~active.on_kink | (state.point.price > 0)[:, None])
            )
            curved = (
                (adjusts & self._at_quantile).any(-1) & ~active.free.any(-1) if self._window else NOWHERE[0]
            )
        return (optimum.radius > 0) & ((causes > 1) | (flat & ~curved))

    def _equal_to_lambda(self) -> Array:
        if self.regions.order == 2:
            return NOWHERE[0]
        return np.asarray(_near(self.regions.scaled_costs, self.state.lambda_[:, None]).any(-1))

    def _unblocked(self) -> tuple[Array, Array]:
        """At order 2, whether some sample stops short of the ends, and whether one just reaches it."""
        samples, mass = self.optimum.samples, self.state.overage
        smaller = SecondOrder(self.regions, self.state.lambda_ * (1 - 10 * NEAR))
        free, fewer = (
            np.add(*transport.parts(samples, mass)[:2]).sum(-1)
            for transport in (self.state.transport, smaller)
        )
        return fewer > 0, fewer < 0.9999 * free
