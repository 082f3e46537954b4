"""The active set of an exact solution, which decides the equations that its derivatives follow."""

from functools import cached_property

import numpy as np

from trustdro.engines.exact.optimum import Optimum
from trustdro.engines.exact.samples import TIE, Quantile
from trustdro.engines.exact.smoothing import Window
from trustdro.engines.exact.transport import FirstOrder
from trustdro.validation import Array

AT_BOUND = 1e-10  # of itself and its sample: an amount this near a bound is on it but for round-off
JUMP = 1e-9  # a price or a mass that differs by more on the two sides of lambda jumps there


class ActiveSet:
    """A region is ``on_kink``, ``free`` in a tie, or on a bound. Its two pieces meet at the ``quantile``.

    The budget determines lambda where the price has ``jumped``, and so does a kink ``crossing`` a bound.
    Otherwise, at order 1, lambda can be determined ``by_cost``: it equals one of the scaled costs.
    """

    def __init__(self, optimum: Optimum) -> None:
        self._optimum, self._state, self._regions = optimum, optimum.above, optimum.regions
        point, self.crossing = optimum.above.point, np.zeros(optimum.allocation.shape, bool)
        self.on_kink, self.free, self.jumped = optimum.above.on_kink, point.free, self.crossing[:, 0]
        self.quantile: Quantile | Window = point.quantile
        if optimum.below is not optimum.above:
            self._across_the_jump()
        elif isinstance(self.quantile, Window) and not self.by_cost.all():
            self.quantile = optimum.samples.quantile(np.where(self.on_kink, point.mass, self._state.overage))

    def _across_the_jump(self) -> None:
        below, above = self._optimum.below, self._state
        regions, samples = self._regions, self._optimum.samples
        self.jumped = np.abs(below.point.price - above.point.price) > JUMP * regions.max_price
        jumped, x = self.jumped[:, None], above.point.allocation
        mass = np.where(
            jumped, regions.fractile((below.point.price + above.point.price) / 2), above.point.mass
        )
        margin, self.free = AT_BOUND * (np.abs(samples.quantile(mass).sample) + x), self.free & ~jumped
        at_bounds = x <= regions.low + margin, x >= regions.high - margin
        inside = ~np.logical_or(*at_bounds) | (not regions.clipped)
        self.on_kink = np.where(jumped, mass > TIE, self.on_kink) & inside
        mass = np.where(self.on_kink, mass, above.overage)
        for at_bound, first, second in zip(at_bounds, below.bound_masses, above.bound_masses, strict=True):
            crosses = (np.abs(first - second) > JUMP) & at_bound & ~jumped & ~self.free
            mass, self.crossing = np.where(crosses, (first + second) / 2, mass), self.crossing | crosses
        self.quantile = samples.quantile(mass)

    @cached_property
    def by_cost(self) -> Array:
        if self._regions.order == 2 or self._regions.fixed_kinks:
            return np.full(len(self.jumped), self._regions.fixed_kinks)
        equal = self._regions.scaled_costs == self._state.lambda_[:, None]
        return equal.any(-1) & ~self.jumped & ~self.crossing.any(-1)

    @property
    def pinned(self) -> Array:
        """The instances whose lambda does not follow from the radius or the budget."""
        trivial = (self._optimum.radius == 0) | (self._state.lambda_ == 0)
        return self.by_cost | self.crossing.any(-1) | trivial

    def priority(self, overage: Array) -> tuple[Array, Array, Array]:
        """Order the costs that equal lambda, as if perturbed. Shapes (B, 2 K), as `scaled_costs`.

        Returns the costs whose samples move in full, the one that lambda follows, and how much of the radius
        each takes. A cost towards an infinite end comes first, and several of those share lambda.
        """
        state, regions = self._state, self._regions
        assert isinstance(state.transport, FirstOrder)
        equal = (regions.scaled_costs == state.lambda_[:, None]) & self.by_cost[:, None]
        infinite, slack = equal & regions.infinite, state.slope[:, None]
        finite = equal & ~infinite.any(-1, keepdims=True)
        capacity = finite * np.concatenate(state.transport.to_the_ends(self._optimum.samples, overage), -1)
        saturated = finite & (capacity.cumsum(-1) < slack - TIE * np.abs(slack))
        remaining = finite & ~saturated
        marginal = infinite | (remaining & (remaining.cumsum(-1) == 1))
        marginal = marginal / np.maximum(marginal.sum(-1, keepdims=True), 1)
        used = saturated * capacity
        return saturated, marginal, used + marginal * (slack - used.sum(-1, keepdims=True))
