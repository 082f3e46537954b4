"""The derivatives of the exact solution in its inputs.

Each region's amount is a bound, or a kink ``k(s, lambda, under, over)`` of one sample s, or in a tie
``level * mean``. The two numbers that the regions share follow from one equation each:

- the level from the budget, ``sum(usage * x) = budget``;
- lambda from the budget instead if the budget price steps there, or from ``k = bound`` if a kink crosses one
  there. Otherwise it equals one of the costs at order 1, and solves ``moved = radius**2`` at order 2.

A gradient g in x passes through each equation in turn, as the implicit function theorem has it.
"""

from collections.abc import Collection

import numpy as np

from trustdro.engines.base import BOUNDS, Inputs
from trustdro.engines.exact.moves import SecondOrder
from trustdro.engines.exact.optimum import Optimum, ratio
from trustdro.validation import Array

AT_BOUND = 1e-10  # of its sample: an amount this near a bound is on it but for the search's last digits
COSTS = {"under_cost", "over_cost"}


class Gradients:
    """Adds up the gradients in the inputs that are asked for."""

    def __init__(self, optimum: Optimum, names: Collection[str]) -> None:
        self.optimum, self.state, self.regions, self.samples = (
            optimum,
            optimum.above,
            optimum.regions,
            optimum.samples,
        )
        batch, count, regions = self.samples.given.shape
        shapes = {
            "samples": (batch, count, regions),
            "weights": (batch, count),
            "radius": (batch,),
            "budget": (batch,),
        }
        # Not `zeros`, whose untouched pages would fault twice, on the read and the write of `+=`.
        self.found: Inputs = {name: np.full(shapes.get(name, (batch, regions)), 0.0) for name in names}

    def add(self, name: str, values: Array) -> None:
        """Values by sample come with that axis first."""
        if name in self.found:
            self.found[name] += values.swapaxes(0, 1) if name in ("samples", "weights") else values

    def of_cost(self, upstream: Array) -> None:
        """By the envelope theorem: the cost's partial derivatives, with x, lambda and the duals held."""
        optimum, state, samples, scale = self.optimum, self.state, self.samples, upstream[:, None]
        order, s, x = self.regions.order, samples.unsorted, optimum.allocation
        self.add("radius", upstream * order * state.lambda_ * optimum.radius ** (order - 1))
        self.add("budget", -upstream * optimum.price)
        self.add("usage", scale * optimum.price[:, None] * x)
        if "weights" in self.found:
            self.add("weights", upstream * optimum.sample_costs())
        if not self.found.keys() & {"samples", *COSTS, *BOUNDS}:
            return
        mass = state.oversupplied + optimum.weight_below[:, None] * (
            optimum.below.oversupplied - state.oversupplied
        )
        if self.found.keys() & BOUNDS:  # a bound's dual is the slope that is left in x
            slope = self.regions.total * (mass - self.regions.covered(optimum.price))
            self.add("min_shipment", scale * np.maximum(slope, 0))
            self.add("max_shipment", scale * np.minimum(slope, 0))
        below = samples.share_below(mass)
        under, over = scale * samples.weights * (1 - below), scale * samples.weights * below
        rising, falling = state.moves.slopes(s)
        self.add("samples", under * rising - over * falling)
        if self.found.keys() & COSTS:
            up, down = state.moves.distances(s)
            self.add("under_cost", (under * (s + up - x)).sum(0))
            self.add("over_cost", (over * (x - s + down)).sum(0))
            self._to_equal_cost(upstream * state.slope * (optimum.below.lambda_ == state.lambda_))

    def of_allocation(self, upstream: Array) -> None:
        split, moves = self.state.split, self.state.moves
        sample, on_kink, free, stepped, crossing = self._roles()
        in_kinks, kink_rate = upstream * on_kink, None
        if stepped.any() or crossing.any() or self.regions.order == 2 or self.found.keys() & COSTS:
            kink_rate = moves.kink_rate(sample)
        if free.any() or stepped.any():
            # The level moves the tied regions in proportion to their means, and lambda moves the kinks.
            share = self.samples.share if free.sum(-1).max() > 1 else 1.0
            direction = (
                share * free
                if kink_rate is None
                else np.where(stepped[:, None], kink_rate * on_kink, share * free)
            )
            upstream = self._through_budget(upstream, direction)
            in_kinks = upstream * on_kink
            if free.sum(-1).max() > 1:
                self._through_means(upstream * free * split.allocation)
        if kink_rate is not None:
            in_lambda, held = np.vecdot(in_kinks, kink_rate) * ~stepped, crossing.any(-1)
            in_kinks = in_kinks - crossing * ratio(in_lambda, np.vecdot(kink_rate, crossing))[:, None]
            if isinstance(moves, SecondOrder):
                self._through_radius(in_lambda * ~held, moves)
            else:
                self._to_equal_cost(in_lambda * ~held)
        self._through_kinks(in_kinks, sample)
        if self.found.keys() & BOUNDS:
            self._to_bounds((upstream - in_kinks) * ~on_kink * ~free, sample)

    def _roles(self) -> tuple[Array, Array, Array, Array, Array]:
        """Each region's sample, whether it is on that kink or in a tie, and what holds lambda.

        That is the budget in the instances ``stepped``, and the kink of a region ``crossing`` a bound.
        """
        below, above = self.optimum.below, self.state
        split, none = above.split, np.zeros(above.split.rank.shape, bool)
        if below is above:
            return split.sample, above.on_kink, split.free, none[:, 0], none
        stepped = (below.split.price != split.price)[:, None]
        rank = np.where(stepped, above.market.rank((below.split.price + split.price) / 2), split.rank)
        margin, free = AT_BOUND * np.abs(self.samples.at(rank)), split.free & ~stepped
        at_bounds = (
            split.allocation <= self.regions.low + margin,
            split.allocation >= self.regions.high - margin,
        )
        inside = ~np.logical_or(*at_bounds) | (not self.regions.clipped)
        on_kink, crossing = np.where(stepped, rank > 0, above.on_kink) & inside, none
        for at_bound, *ranks in zip(at_bounds, below.bound_ranks, above.bound_ranks, strict=True):
            crosses = (ranks[0] != ranks[1]) & at_bound & ~stepped & ~free
            rank, crossing = np.where(crosses, np.maximum(*ranks), rank), crossing | crosses
        return self.samples.at(rank), on_kink, free, stepped[:, 0], crossing

    def _to_bounds(self, in_bounds: Array, sample: Array) -> None:
        """Where both bounds are one number, the upper holds a region that wants more."""
        low, high, state = self.regions.low, self.regions.high, self.state
        wants_more = (state.split.rank > 0) & (state.moves.kink(sample) > high)
        at_high = np.where(low == high, wants_more, 2 * self.optimum.allocation > low + high)
        self.add("min_shipment", in_bounds * ~at_high)
        self.add("max_shipment", in_bounds * at_high)

    def _through_budget(self, upstream: Array, direction: Array) -> Array:
        """x moves along ``direction`` d to spend the budget, so a unit is worth ``g . d / (usage . d)``.

        Returns the gradient in the other changes of x: g less that worth times their usage.
        """
        worth = ratio(np.vecdot(upstream, direction), np.vecdot(direction, self.regions.usage))
        self.add("budget", worth)
        self.add("usage", -worth[:, None] * self.optimum.allocation)
        return upstream - worth[:, None] * self.regions.usage

    def _through_means(self, in_log_means: Array) -> None:
        """A tied region gets ``level * mean``, where ``mean = sum(weights * samples)``."""
        samples = self.samples
        in_means = in_log_means / samples.share * (samples.share == samples.mean)
        self.add("samples", samples.weights * in_means)
        if "weights" in self.found:
            self.add("weights", np.vecdot(samples.unsorted, in_means))

    def _through_kinks(self, in_kinks: Array, sample: Array) -> None:
        """``k = s + (U - D) / (under + over)``: gains U and D grow with the costs by the distance moved."""
        moves, samples, scaled = self.state.moves, self.samples, in_kinks / self.regions.total
        if self.found.keys() & COSTS:
            (up, down), shift = moves.distances(sample), moves.kink(sample) - sample
            self.add("under_cost", scaled * (up - shift))
            self.add("over_cost", -scaled * (down + shift))
        if "samples" in self.found:  # those that equal the one on the kink share its gradient by weight
            hits = np.flatnonzero(samples.given == np.where(in_kinks != 0, sample, np.nan)[:, None])
            row, place, column = np.unravel_index(hits, samples.given.shape)
            region, weight = (
                row * in_kinks.shape[1] + column,
                samples.weights[place, row % samples.weights.shape[1], 0],
            )
            in_sample = scaled * sum(moves.slopes(sample))
            self.found["samples"].ravel()[hits] += in_sample.take(region) * ratio(
                weight, np.bincount(region, weight).take(region)
            )

    def _to_equal_cost(self, in_lambda: Array) -> None:
        """At order 1, lambda equals a cost and moves with it. Equal costs share the gradient."""
        if self.regions.order == 1 and self.found.keys() & COSTS:
            equal = [cost == self.state.lambda_[:, None] for cost in (self.regions.under, self.regions.over)]
            each = ratio(in_lambda, equal[0].sum(-1) + equal[1].sum(-1))[:, None]
            self.add("under_cost", each * equal[0])
            self.add("over_cost", each * equal[1])

    def _through_radius(self, in_lambda: Array, moves: SecondOrder) -> None:
        """``moved = radius**2``, where the part that no wall stops goes as ``(cost / lambda)**2``."""
        state, samples, regions = self.state, self.samples, self.regions
        free_up, free_down, stopped = moves.parts(samples, state.oversupplied)
        in_moved = (
            ratio(in_lambda * state.lambda_, 2 * (free_up + free_down).sum(-1))[:, None]
            * (self.optimum.radius > 0)[:, None]
        )
        self.add("radius", -2 * self.optimum.radius * in_moved[:, 0])
        self.add("under_cost", 2 * in_moved * ratio(free_up, regions.under))
        self.add("over_cost", 2 * in_moved * ratio(free_down, regions.over))
        by_mass = self.found.keys() - {"samples", "radius", "budget"}
        if by_mass or ("samples" in self.found and stopped.any()):
            below, (up, down) = samples.share_below(state.oversupplied), moves.distances(samples.unsorted)
            walled = below * down * (down < moves.reach[1]) - (1 - below) * up * (up < moves.reach[0])
            self.add("samples", 2 * in_moved * samples.weights * walled)
            if by_mass:
                self.add("weights", (in_moved * (below * down**2 + (1 - below) * up**2)).sum(-1))
                self._through_masses(in_moved, below)

    def _through_masses(self, in_moved: Array, below: Array) -> None:
        """On a kink, the over-cost piece has the mass ``m = (under - price * usage) / (under + over)``.

        Its kink's sample takes up any change. In a tied region the samples fix m, so there this gives the
        price.
        """
        state, regions, split = self.state, self.regions, self.state.split
        up, down = state.moves.distances(split.sample)
        in_mass = in_moved * (down**2 - up**2) * state.on_kink
        in_price = -np.vecdot(in_mass, regions.rate)
        in_mass += split.free * ratio(in_price, split.free.sum(-1))[:, None] / regions.rate
        self.add("weights", -np.vecdot(below, in_mass))
        self.add("under_cost", in_mass * (1 - state.oversupplied) / regions.total)
        self.add("over_cost", -in_mass * state.oversupplied / regions.total)
        self.add("usage", -in_mass * split.price[:, None] / regions.total)
