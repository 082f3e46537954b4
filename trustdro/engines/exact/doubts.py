"""Finds the coincidences at which the derivatives of the exact solution describe one piece of several."""

from collections.abc import Collection
from functools import cached_property

import numpy as np

from trustdro.engines.base import Inputs
from trustdro.engines.exact.moves import SecondOrder
from trustdro.engines.exact.optimum import Optimum
from trustdro.engines.exact.roles import Roles
from trustdro.engines.exact.smoothing import Window
from trustdro.problem.inputs import BOUNDS
from trustdro.validation import Array

NEAR = 1e-9
NOWHERE = np.zeros((1, 1), bool)


def _near(first: Array, second: Array) -> Array:
    """For a finite ``first``."""
    return np.abs(first - second) <= NEAR * np.abs(first)


class Doubts:
    """A coincidence in the price or in lambda puts every input in doubt. Others concern a few entries."""

    def __init__(self, optimum: Optimum, roles: Roles) -> None:
        self.optimum, self.roles, self.regions = optimum, roles, optimum.regions
        self.state, self.x = optimum.above, optimum.allocation
        self._window = roles.cut if isinstance(roles.cut, Window) else None

    def of(self, names: Collection[str]) -> Inputs:
        """For each input, a mask that broadcasts against it."""
        snug, tangled = self._budget_is_snug(), NOWHERE[0]
        if not self.regions.still and self.optimum.radius.any():
            tangled = self._lambda_is_held_twice() | (snug & ~self.roles.held)
        if self._window:
            snug = snug | (self._on_knot.any(-1) & ((self.state.split.price > 0) | ~self.roles.held))
        shared = snug | tangled
        found = {
            name: shared if name in ("radius", "budget") else shared[:, None] | self._own(name)
            for name in names
            if name != "samples"
        }
        return found | (
            {"samples": tangled[:, None, None] | self._of_samples(snug)} if "samples" in names else {}
        )

    def _of_samples(self, snug: Array) -> Array:
        """A sample's move has one side on the piece at hand, unless its region has a coincidence too."""
        if not snug.any():
            return NOWHERE[None]
        samples, regions, free = self.optimum.samples, self.regions, self.roles.free
        sharing = free & (self.x > 0) & (free.sum(-1, keepdims=True) > 1)  # by means of all their samples
        if self._window:
            # The piece at hand lies below most knots, but above one at a lower wall or bound.
            astray = self._on_knot & (self._kink_on_bound | (self._window.sample == regions.lower))
            own = self._kink_on_bound | self._on_knot | astray.any(-1, keepdims=True)
            near = self._window.touching() & own[:, None]
        else:
            near = (self._has_kink_at(samples.unsorted) & self._kink_on_bound).swapaxes(0, 1)
        on_wall = (samples.unsorted == regions.lower) | (samples.unsorted == regions.upper)
        near = near | (on_wall & self._has_kink_at(samples.unsorted)).swapaxes(0, 1)
        return snug[:, None, None] & (near | sharing[:, None])

    def _own(self, name: str) -> Array:
        regions = self.regions
        if name == "under_cost":
            return (regions.under == 0) | self._equal_costs[0] | self._rivals
        if name == "over_cost":
            return (regions.over == 0) | self._equal_costs[1] | self._rivals
        if name == "metric":
            return np.logical_or(*self._equal_costs)
        if name == "weights":
            weightless = self.optimum.samples.weights[..., 0].T == 0
            unsettled = (
                self._undecided() | (self._on_knot | self._kink_on_bound).any(-1, keepdims=True)
                if weightless.any()
                else NOWHERE
            )
            return (weightless & unsettled) | self._parting()
        if name in BOUNDS:
            return self._kink_on_bound | (regions.low == regions.high) | self._on_knot
        return self._on_knot if name == "smoothing" else self._rivals

    @cached_property
    def _equal_costs(self) -> list[Array]:
        """The under and over costs that lambda equals at order 1, if there are several."""
        equal = _near(self.regions.per_move, self.state.lambda_[:, None]) & (self.regions.order == 1)
        return np.split(equal & (equal.sum(-1, keepdims=True) > 1), 2, -1)

    @cached_property
    def _rivals(self) -> Array:
        """The regions that are tied at the budget price, if there are several and the price moves others."""
        if self.state.split.choice is None or (self.roles.held.all() and not self._window):
            return NOWHERE
        tied = np.less(*self.state.split.choice)
        return tied & (tied.sum(-1, keepdims=True) > 1)

    def _parting(self) -> Array:
        """The samples whose weight would part the rivals, since it changes their prices unequally."""
        if not self._rivals.any():
            return NOWHERE
        mass = self.state.oversupplied
        change = (self.optimum.samples.share_below(mass) - mass) / self.regions.rate
        greatest, least = (np.max(sign * change, -1, where=self._rivals, initial=-np.inf) for sign in (1, -1))
        return (greatest + least > NEAR * self.regions.top_price).T

    def _undecided(self) -> Array:
        """Whether several allocations are optimal. One region that takes a budget's rest has no choice."""
        mass, cut = self.state.oversupplied, self.optimum.samples.cut
        first, second = cut(mass), cut(mass + NEAR)
        level = second.sample - first.sample > 2 * NEAR * np.maximum(first.steepness, second.steepness)
        covered = self.regions.covered(self.state.split.price)
        level |= (np.abs(covered) < NEAR) | (covered == 1)  # short of all samples, or beyond them
        return (level.sum(-1) > self.roles.free.any(-1))[:, None]

    def _has_kink_at(self, sample: Array) -> Array:
        """Whether each region's amount is the kink of this sample."""
        return np.abs(self.state.moves.kink(sample) - self.x) <= NEAR * (np.abs(sample) + self.x)

    @cached_property
    def _at_cut(self) -> Array:
        return self._has_kink_at(self.roles.cut.sample)

    @cached_property
    def _kink_on_bound(self) -> Array:
        on_bound = _near(self.x, self.regions.low) | _near(self.x, self.regions.high)
        following = self.optimum.samples.cut(self.state.oversupplied + NEAR).sample
        return on_bound & (self._at_cut | self._has_kink_at(following))

    @cached_property
    def _on_knot(self) -> Array:
        return self._window.on_knot & ~self.roles.free & self._at_cut if self._window else NOWHERE

    def _budget_is_snug(self) -> Array:
        """Whether the budget runs out just where a tied region starts or stops taking more of it."""
        budget, split, x = self.optimum.budget, self.state.split, self.x
        if budget is None:
            return np.zeros(len(x), bool)
        snug = ~self.roles.stepped
        if split.choice is not None:
            yielding = split.free & (np.minimum(x - split.choice[0], split.choice[1] - x) > NEAR * x)
            if self._window:
                yielding |= self.roles.on_kink & (self._window.steepness * x * split.price[:, None] > 0)
            snug &= ~yielding.any(-1) | (split.free & ~yielding).any(-1)
        return snug & _near(budget, np.vecdot(x, self.regions.usage)) if snug.any() else snug

    def _lambda_is_held_twice(self) -> Array:
        """Whether lambda has several causes to be where it is, or the cost is flat in it."""
        optimum, roles, state = self.optimum, self.roles, self.state
        slopes = np.array([optimum.below.slope, state.slope, state.slope_from_below])
        level = (np.abs(slopes) <= NEAR * state.instances.allowance).any(0)
        on_cost = self._equal_to_lambda() | (state.lambda_ == 0)
        moving = state.moves_from_below.kink_rate(roles.cut.sample) != 0
        on_bound = (self._kink_on_bound & moving) | roles.crossing if self.regions.clipped else roles.crossing
        causes = on_bound.sum(-1) + level + on_cost + roles.stepped
        if self.regions.order == 2:
            bends, reaches_wall = self._free_moves()
            causes += reaches_wall
        else:
            yielding = (
                (roles.cut.steepness > 0) & moving & (~roles.on_kink | (state.split.price > 0)[:, None])
            )
            bends = (yielding & self._at_cut).any(-1) & ~roles.free.any(-1) if self._window else NOWHERE[0]
        return (optimum.radius > 0) & ((causes > 1) | (level & ~bends))

    def _equal_to_lambda(self) -> Array:
        if self.regions.order == 2:
            return NOWHERE[0]
        return np.asarray(_near(self.regions.per_move, self.state.lambda_[:, None]).any(-1))

    def _free_moves(self) -> tuple[Array, Array]:
        """At order 2, whether some sample stops short of a wall, and whether one just reaches it."""
        samples, mass = self.optimum.samples, self.state.oversupplied
        smaller = SecondOrder(self.regions, self.state.lambda_ * (1 - 10 * NEAR))
        free, fewer = (
            np.add(*moves.parts(samples, mass)[:2]).sum(-1) for moves in (self.state.moves, smaller)
        )
        return fewer > 0, fewer < 0.9999 * free
