"""The derivatives of the exact solution in its inputs.

Each region's amount is a bound, or in a tie ``level * mean``, or the kink ``k(t, lambda, under, over)`` of
the demand t at which the samples have the mass ``m = (under - price * usage) / (under + over)``. The numbers
that the regions share follow from two equations:

- ``sum(usage * x) = budget`` gives the level in a tie, and else the price;
- ``moved = radius**order`` gives lambda, unless that is held by a cost or by a kink on a bound.

A gradient g in x passes through them as the implicit function theorem has it. Without smoothing t does not
move with m, so that the budget's equation is left to give lambda where the price steps.
"""

from collections.abc import Collection
from functools import cached_property

import numpy as np

from trustdro.engines.base import Inputs
from trustdro.engines.exact.optimum import Optimum
from trustdro.engines.exact.roles import Roles
from trustdro.engines.exact.samples import TIE, Cut, Nodes, ratio
from trustdro.problem.inputs import BOUNDS, COSTS
from trustdro.validation import Array

PER_MOVE = {*COSTS, "metric"}
OF_SAMPLES = {"samples", "smoothing"}
OF_MASS = {*COSTS, "usage", "weights"}


class Gradients:
    """Adds up the gradients in the inputs that are asked for."""

    def __init__(self, optimum: Optimum, roles: Roles, names: Collection[str]) -> None:
        self.optimum, self.state, self.names = optimum, optimum.above, set(names)
        self.regions, self.samples, self.moves = optimum.regions, optimum.samples, optimum.above.moves
        self.roles, self._found = roles, Inputs()

    def total(self) -> Inputs:
        batch, count, regions = self.samples.given.shape
        own = {"samples": (count, regions), "weights": (count,), "radius": (), "budget": ()}
        unreached = self.names - self._found.keys()
        return self._found | {name: np.zeros((batch, *own.get(name, (regions,)))) for name in unreached}

    def add(self, name: str, values: Array) -> None:
        """Takes an array of the input's whole shape, and may keep it."""
        if name in self._found:
            self._found[name] += values
        elif name in self.names:
            self._found[name] = values

    def of_cost(self, upstream: Array) -> None:
        """By the envelope theorem: the cost's partial derivatives, with x, lambda and the duals held."""
        optimum, regions, scale = self.optimum, self.regions, upstream[:, None]
        order, lambda_, x = regions.order, self.state.lambda_, optimum.allocation
        self.add("radius", upstream * order * lambda_ * optimum.radius ** (order - 1))
        self.add("budget", -upstream * optimum.price)
        self.add("usage", scale * optimum.price[:, None] * x)
        if "weights" in self.names:
            self.add("weights", scale * optimum.sample_costs().T)
        if self.names & {*BOUNDS}:  # a bound's dual is the slope that is left in x
            slope = regions.total * (optimum.oversupplied - regions.covered(optimum.price))
            self.add("min_shipment", scale * np.maximum(slope, 0))
            self.add("max_shipment", scale * np.minimum(slope, 0))
        if self.names & (OF_SAMPLES | PER_MOVE):
            for nodes in self.state.market.nodes(self.samples.share_below(optimum.oversupplied)):
                self._of_sample_costs(nodes, scale * self.samples.weights * nodes.share)
        if order == 1 and self.names & PER_MOVE:
            self._to_per_move(scale * self.roles.queue(optimum.oversupplied)[2])

    def _of_sample_costs(self, nodes: Nodes, weight: Array) -> None:
        """A node costs ``cost * (|value - x| + d) - lambda * (metric * d)**order``, if it moves by d."""
        regions, sign = self.regions, -1 if nodes.down else 1
        self._to_nodes(nodes, weight * (sign * self.moves.slopes(nodes.value)[nodes.down]))
        if self.names & PER_MOVE:
            distance = self.moves.distances(nodes.value)[nodes.down]
            excess = sign * (nodes.value - self.optimum.allocation) + distance
            self.add(COSTS[nodes.down], (weight * excess).sum(0))
            self._to_scale(-self.moves.price * (weight * distance**regions.order).sum(0))

    def of_allocation(self, upstream: Array) -> None:
        roles, regions, x = self.roles, self.regions, self.optimum.allocation
        if self.names == {"samples"} and not (self._lambda_matters or roles.free.any() or self._is_smoothed):
            self._through_kinks(upstream * roles.on_kink)  # nothing that the regions share moves
            return
        worth, in_moved = self._multipliers(upstream)
        self.add("budget", worth.copy())
        if "usage" in self.names:
            self.add("usage", -worth[:, None] * x)
        upstream = upstream - worth[:, None] * regions.usage  # with the budget kept spent
        if self._several_tied:
            self._through_means(upstream * roles.free * x)
        in_kinks = upstream * roles.on_kink
        if self.names & OF_MASS:
            self._through_masses(in_kinks * self._stretch + self._in_oversupplied(in_moved) * roles.on_kink)
        if self._lambda_matters:
            in_lambda = np.vecdot(in_kinks, self._kink_rate)
            self._through_radius(in_moved)
            self._through_costs_of_lambda(in_lambda, in_kinks)
            in_kinks -= self._in_oversupplied(in_moved) * self._pressed
            if roles.crossing.any():
                in_kinks -= (
                    roles.crossing * ratio(in_lambda, np.vecdot(self._kink_rate, roles.crossing))[:, None]
                )
        self._through_kinks(in_kinks)
        if self.names & {*BOUNDS}:
            self._to_bounds((upstream - in_kinks) * ~roles.on_kink * ~roles.free)

    def _in_oversupplied(self, in_moved: Array) -> Array:
        """More mass on the over-cost piece trades the cut's move up for its move down."""
        return in_moved[:, None] * self.regions.total * self._kink_rate

    @cached_property
    def _lambda_matters(self) -> bool:
        return bool(self.names & PER_MOVE) or not self.roles.by_cost.all()

    @property
    def _is_smoothed(self) -> bool:
        return not isinstance(self.roles.cut, Cut)

    @cached_property
    def _several_tied(self) -> bool:
        return self.roles.free.sum(-1).max() > 1

    @cached_property
    def _kink_rate(self) -> Array:
        return self.moves.kink_rate(self.roles.cut.sample)

    @cached_property
    def _kink_slope(self) -> Array:
        return self.moves.kink_slope(self.roles.cut.sample)

    @cached_property
    def _stretch(self) -> Array:
        """dx / dm."""
        return self._kink_slope * self.roles.cut.steepness

    @cached_property
    def _pressed(self) -> Array:
        """dm / dx for a region that a bound holds amid smoothed samples, and 0 for any other."""
        roles, x = self.roles, self.optimum.allocation
        if not self._stretch.any():
            return self._stretch
        amid = np.abs(self.moves.kink(roles.cut.sample) - x) <= 1e-9 * (np.abs(x) + self._stretch)
        return ratio(amid & ~roles.on_kink & ~roles.free, self._stretch)

    def _multipliers(self, upstream: Array) -> tuple[Array, Array]:
        """The gradients w in the budget and v in `moved` that leave none in the price and in lambda.

        Spending falls by A as the price rises, and rises by B with lambda. `moved` falls by B with the
        price, and by C with lambda. If x's own gradients in the price and in lambda are ``-p`` and ``q``:

            A w - B v = p,    B w + C v = q

        In a tie the level takes the place of the price, and gives w alone. A lambda that is held has v = 0.
        """
        roles, usage = self.roles, self.regions.usage
        share = self.samples.share * roles.free if self._several_tied else roles.free
        worth = (
            ratio(np.vecdot(upstream, share), np.vecdot(share, usage))
            if share.any()
            else np.zeros(len(share))
        )
        if not (self._is_smoothed or self._lambda_matters):
            return worth, 0 * worth
        priced = ((self.state.split.price > 0) | roles.stepped) & ~roles.free.any(-1)
        by_price, by_lambda = (
            self._stretch * self.regions.rate * roles.on_kink,
            self._kink_rate * roles.on_kink,
        )
        a, p = np.vecdot(by_price, usage), np.vecdot(by_price, upstream)
        b, q = np.vecdot(by_lambda, usage), np.vecdot(by_lambda, upstream)
        worth, loose = np.where(priced, ratio(p, a), worth), ~roles.held
        if not loose.any():
            return worth, 0 * worth
        c = self._curvature()
        both, determinant = priced & loose, a * c + b * b
        in_moved = np.where(both, ratio(a * q - b * p, determinant), ratio(q - b * worth, c))
        return np.where(both, ratio(c * p + b * q, determinant), worth), in_moved * loose

    def _curvature(self) -> Array:
        """C. What no wall stops goes as ``1 / lambda**2``, and a bound trades a kink's move for mass."""
        pressed = (self.regions.total * self._kink_rate**2 * self._pressed).sum(-1)
        if self.regions.order == 1:
            return pressed
        free_up, free_down, _ = self.moves.parts(self.samples, self.state.oversupplied)
        return pressed + ratio(2 * (free_up + free_down).sum(-1), self.state.lambda_)

    def _to_bounds(self, in_bounds: Array) -> None:
        """Where both bounds are one number, the upper holds a region that wants more."""
        low, high, split = self.regions.low, self.regions.high, self.state.split
        wants_more = (split.mass > 0) & (self.moves.kink(split.cut.sample) > high)
        at_high = np.where(low == high, wants_more, 2 * self.optimum.allocation > low + high)
        self.add("min_shipment", in_bounds * ~at_high)
        self.add("max_shipment", in_bounds * at_high)

    def _through_means(self, in_log_means: Array) -> None:
        """A tied region gets ``level * mean``, where ``mean = sum(weights * samples)``."""
        samples = self.samples
        in_means = in_log_means / samples.share * (samples.share == samples.mean)
        for nodes in samples.mean_nodes():
            self._to_nodes(nodes, samples.weights * nodes.share * in_means)
            if "weights" in self.names:
                self.add("weights", np.vecdot(nodes.share * nodes.value, in_means).T)

    def _through_kinks(self, in_kinks: Array) -> None:
        """``k = t + (U - D) / (under + over)``: gains U and D grow with the costs by the distance moved."""
        cut = self.roles.cut
        if self.names & PER_MOVE:
            (up, down), shift = self.moves.distances(cut.sample), self.moves.kink(cut.sample) - cut.sample
            self.add("under_cost", in_kinks * (up - shift) / self.regions.total)
            self.add("over_cost", -in_kinks * (down + shift) / self.regions.total)
            self._to_scale(in_kinks * self._kink_rate * self.state.lambda_[:, None])
        for name, values in cut.vjp(in_kinks * self._kink_slope, self.names).items():
            self.add(name, values)

    def _through_costs_of_lambda(self, in_lambda: Array, in_kinks: Array) -> None:
        """At order 1 lambda follows one cost. The gains of those ahead grow as they draw away from it."""
        if self.regions.order == 1 and self.names & PER_MOVE:
            ahead, marginal, _ = self.roles.queue(self.state.oversupplied)
            up, down = self.state.moves_from_below.distances(self.roles.cut.sample)
            in_gain = in_kinks * self.regions.scale / self.regions.total
            in_gaps = ahead * np.concatenate([in_gain * up, -in_gain * down], -1)
            self._to_per_move(in_gaps + marginal * (in_lambda - in_gaps.sum(-1))[:, None])

    def _through_radius(self, in_moved: Array) -> None:
        """``moved = radius**order`` at fixed masses. Its free part goes as ``(cost / lambda)**2 / scale``."""
        if not in_moved.any():
            return
        regions, order, each = self.regions, self.regions.order, in_moved[:, None]
        free_up, free_down, stopped = self.moves.parts(self.samples, self.state.oversupplied)
        self.add("radius", -order * self.optimum.radius ** (order - 1) * in_moved)
        if self.names & PER_MOVE:
            self.add("under_cost", 2 * each * ratio(free_up, regions.under))
            self.add("over_cost", 2 * each * ratio(free_down, regions.over))
            self._to_scale(each * (stopped - free_up - free_down))
        if "weights" in self.names or (self.names & OF_SAMPLES and stopped.any()):
            for nodes in self.state.market.nodes(self._below):
                distance = self.moves.distances(nodes.value)[nodes.down]
                weight = nodes.share * (each * regions.scale)
                shorter = self.moves.stopped(distance, down=nodes.down) * distance ** (order - 1)
                self._to_nodes(
                    nodes, (order if nodes.down else -order) * self.samples.weights * weight * shorter
                )
                if "weights" in self.names:
                    self.add("weights", (weight * distance**order).sum(-1).T)

    def _through_masses(self, in_mass: Array) -> None:
        """The samples up to a cut weigh ``m = (under - price * usage) / (under + over)``.

        On a kink, the cut takes up any change. In a tie the samples fix m, so there this gives the price.
        """
        if not in_mass.any():
            return
        regions, free, oversupplied = self.regions, self.roles.free, self.state.oversupplied
        in_price = -np.vecdot(in_mass, regions.rate)
        in_mass = in_mass + free * ratio(in_price, free.sum(-1))[:, None] / regions.rate
        self.add("under_cost", in_mass * (1 - oversupplied) / regions.total)
        self.add("over_cost", -in_mass * oversupplied / regions.total)
        self.add("usage", -in_mass * self.state.split.price[:, None] / regions.total)
        if "weights" in self.names:
            self.add("weights", -np.vecdot(self._below, in_mass).T)

    @cached_property
    def _below(self) -> Array:
        """Each sample's share on the over-cost piece. The masses cannot place one that has no weight."""
        below, weightless = self.samples.share_below(self.state.oversupplied), self.samples.weights <= TIE
        if not weightless.any():
            return below
        return np.where(weightless, self.state.market.share_short_of(self.optimum.allocation), below)

    def _to_nodes(self, nodes: Nodes, in_values: Array) -> None:
        """A node is ``sample + h * offset``, unless it has been moved onto the support."""
        if nodes.inside:
            if "smoothing" in self.names:
                self.add("smoothing", (in_values * nodes.offset).sum(0))
            self.add("samples", in_values.swapaxes(0, 1))

    def _to_scale(self, in_log_scale: Array) -> None:
        self.add("metric", in_log_scale * self.regions.order / self.regions.metric)

    def _to_per_move(self, in_per_move: Array) -> None:
        """``per_move = (under, over) / metric``, at order 1."""
        regions = self.regions
        for name, part, cost in zip(
            COSTS, np.split(in_per_move, 2, -1), (regions.under, regions.over), strict=True
        ):
            self.add(name, part / regions.metric)
            self._to_scale(-part * cost / regions.metric)
