"""What holds each part of an exact solution in place, as its derivatives need to know."""

from functools import cached_property

import numpy as np

from trustdro.engines.exact.moves import FirstOrder
from trustdro.engines.exact.optimum import Optimum
from trustdro.engines.exact.samples import TIE, Cut
from trustdro.engines.exact.smoothing import Window
from trustdro.validation import Array

AT_BOUND = 1e-10  # of itself and its sample: an amount this near a bound is on it but for rounding
STEP = 1e-9  # a price or a mass that differs by more on the two sides of lambda has stepped there


class Roles:
    """A region is ``on_kink``, ``free`` in a tie, or on a bound. Its two pieces meet at the ``cut``.

    Lambda is held by the budget where the price has ``stepped``, or by a kink that is ``crossing`` a bound.
    Otherwise, at order 1, it can be held ``by_cost``.
    """

    def __init__(self, optimum: Optimum) -> None:
        self._optimum, self._state, self._regions = optimum, optimum.above, optimum.regions
        split, self.crossing = optimum.above.split, np.zeros(optimum.allocation.shape, bool)
        self.on_kink, self.free, self.stepped = optimum.above.on_kink, split.free, self.crossing[:, 0]
        self.cut: Cut | Window = split.cut
        if optimum.below is not optimum.above:
            self._across_the_jump()
        elif isinstance(self.cut, Window) and not self.by_cost.all():
            self.cut = optimum.samples.cut(np.where(self.on_kink, split.mass, self._state.oversupplied))

    def _across_the_jump(self) -> None:
        below, above, regions, samples = (
            self._optimum.below,
            self._state,
            self._regions,
            self._optimum.samples,
        )
        self.stepped = np.abs(below.split.price - above.split.price) > STEP * regions.top_price
        stepped, x = self.stepped[:, None], above.split.allocation
        mass = np.where(
            stepped, regions.covered((below.split.price + above.split.price) / 2), above.split.mass
        )
        margin, self.free = AT_BOUND * (np.abs(samples.cut(mass).sample) + x), self.free & ~stepped
        at_bounds = x <= regions.low + margin, x >= regions.high - margin
        inside = ~np.logical_or(*at_bounds) | (not regions.clipped)
        self.on_kink = np.where(stepped, mass > TIE, self.on_kink) & inside
        mass = np.where(self.on_kink, mass, above.oversupplied)
        for at_bound, first, second in zip(at_bounds, below.bound_masses, above.bound_masses, strict=True):
            crosses = (np.abs(first - second) > STEP) & at_bound & ~stepped & ~self.free
            mass, self.crossing = np.where(crosses, (first + second) / 2, mass), self.crossing | crosses
        self.cut = samples.cut(mass)

    @cached_property
    def by_cost(self) -> Array:
        if self._regions.order == 2 or self._regions.still:
            return np.full(len(self.stepped), self._regions.still)
        equal = self._regions.per_move == self._state.lambda_[:, None]
        return equal.any(-1) & ~self.stepped & ~self.crossing.any(-1)

    @property
    def held(self) -> Array:
        """The instances whose lambda does not follow from the radius or the budget."""
        idle = (self._optimum.radius == 0) | (self._state.lambda_ == 0)
        return self.by_cost | self.crossing.any(-1) | idle

    def queue(self, oversupplied: Array) -> tuple[Array, Array, Array]:
        """Order the costs that equal lambda, as if they differed a little. Shapes (B, 2 K), as `per_move`.

        Returns the costs whose samples move in full, the one that lambda follows, and how much of the radius
        each takes. A cost towards an infinite end comes first, and several of those share lambda.
        """
        state, regions = self._state, self._regions
        assert isinstance(state.moves, FirstOrder)
        equal = (regions.per_move == state.lambda_[:, None]) & self.by_cost[:, None]
        endless, spare = equal & regions.endless, state.slope[:, None]
        finite = equal & ~endless.any(-1, keepdims=True)
        room = finite * np.concatenate(state.moves.to_the_walls(self._optimum.samples, oversupplied), -1)
        ahead = finite & (room.cumsum(-1) < spare - TIE * np.abs(spare))
        waiting = finite & ~ahead
        marginal = endless | (waiting & (waiting.cumsum(-1) == 1))
        marginal = marginal / np.maximum(marginal.sum(-1, keepdims=True), 1)
        return ahead, marginal, ahead * room + marginal * (spare - (ahead * room).sum(-1, keepdims=True))
