"""The derivatives of the exact solution in its inputs.

Each region's amount is a bound, or in a tie ``level * mean``, or the kink ``k(t, lambda, under, over)`` of
the demand t at which the samples have the mass ``m = (under - price * usage) / (under + over)``. The numbers
that the regions share follow from two equations:

- ``sum(usage * x) = budget`` gives the level in a tie, and else the price;
- ``transport cost = radius**order`` gives lambda, unless a cost or a kink on a bound pins it.

A gradient g in x passes through them as the implicit function theorem has it. Without smoothing t does not
move with m, so that the budget's equation is left to give lambda where the price jumps.
"""

from collections.abc import Collection
from functools import cached_property

import numpy as np

from trustdro.engines.base import Inputs
from trustdro.engines.exact.active_set import ActiveSet
from trustdro.engines.exact.optimum import Optimum
from trustdro.engines.exact.samples import TIE, Nodes, Quantile, ratio
from trustdro.problem.inputs import BOUNDS, COSTS
from trustdro.validation import Array

OF_TRANSPORT = {*COSTS, "metric"}
OF_SAMPLES = {"samples", "smoothing"}
OF_MASS = {*COSTS, "usage", "weights"}


class Gradients:
    """Adds up the gradients in the inputs that are asked for."""

    def __init__(self, optimum: Optimum, active: ActiveSet, names: Collection[str]) -> None:
        self.optimum, self.state, self.names = optimum, optimum.above, set(names)
        self.regions, self.samples, self.transport = optimum.regions, optimum.samples, optimum.above.transport
        self.active, self._found = active, Inputs()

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
        """By the envelope theorem: the cost's partial derivatives, with x, lambda and the duals fixed."""
        optimum, regions, scale = self.optimum, self.regions, upstream[:, None]
        order, lambda_, x = regions.order, self.state.lambda_, optimum.allocation
        self.add("radius", upstream * order * lambda_ * optimum.radius ** (order - 1))
        self.add("budget", -upstream * optimum.price)
        self.add("usage", scale * optimum.price[:, None] * x)
        if "weights" in self.names:
            self.add("weights", scale * optimum.sample_costs().T)
        if self.names & {*BOUNDS}:  # a bound's dual is the slope that is left in x
            slope = regions.total * (optimum.overage - regions.fractile(optimum.price))
            self.add("min_shipment", scale * np.maximum(slope, 0))
            self.add("max_shipment", scale * np.minimum(slope, 0))
        if self.names & (OF_SAMPLES | OF_TRANSPORT):
            for nodes in self.state.subproblem.nodes(self.samples.share_below(optimum.overage)):
                self._of_sample_costs(nodes, scale * self.samples.weights * nodes.share)
        if order == 1 and self.names & OF_TRANSPORT:
            self._to_scaled_costs(scale * self.active.priority(optimum.overage)[2])

    def _of_sample_costs(self, nodes: Nodes, weight: Array) -> None:
        """A node costs ``cost * (|value - x| + d) - lambda * (metric * d)**order``, if it moves by d."""
        regions, sign = self.regions, -1 if nodes.down else 1
        self._to_nodes(nodes, weight * (sign * self.transport.slopes(nodes.value)[nodes.down]))
        if self.names & OF_TRANSPORT:
            distance = self.transport.distances(nodes.value)[nodes.down]
            excess = sign * (nodes.value - self.optimum.allocation) + distance
            self.add(COSTS[nodes.down], (weight * excess).sum(0))
            self._to_scale(-self.transport.price * (weight * distance**regions.order).sum(0))

    def of_allocation(self, upstream: Array) -> None:
        active, regions, x = self.active, self.regions, self.optimum.allocation
        if self.names == {"samples"} and not (self._lambda_matters or active.free.any() or self._is_smoothed):
            self._through_kinks(upstream * active.on_kink)  # nothing that the regions share moves
            return
        in_budget, in_transport = self._multipliers(upstream)
        self.add("budget", in_budget.copy())
        if "usage" in self.names:
            self.add("usage", -in_budget[:, None] * x)
        upstream = upstream - in_budget[:, None] * regions.usage  # with the budget kept spent
        if self._several_tied:
            self._through_means(upstream * active.free * x)
        in_kinks = upstream * active.on_kink
        if self.names & OF_MASS:
            self._through_masses(in_kinks * self._dx_dm + self._in_overage(in_transport) * active.on_kink)
        if self._lambda_matters:
            in_lambda = np.vecdot(in_kinks, self._kink_rate)
            self._through_radius(in_transport)
            self._through_costs_of_lambda(in_lambda, in_kinks)
            in_kinks -= self._in_overage(in_transport) * self._dm_dx
            if active.crossing.any():
                in_kinks -= (
                    active.crossing * ratio(in_lambda, np.vecdot(self._kink_rate, active.crossing))[:, None]
                )
        self._through_kinks(in_kinks)
        if self.names & {*BOUNDS}:
            self._to_bounds((upstream - in_kinks) * ~active.on_kink * ~active.free)

    def _in_overage(self, in_transport: Array) -> Array:
        """More mass on the over-cost piece trades the quantile's move up for its move down."""
        return in_transport[:, None] * self.regions.total * self._kink_rate

    @cached_property
    def _lambda_matters(self) -> bool:
        return bool(self.names & OF_TRANSPORT) or not self.active.by_cost.all()

    @property
    def _is_smoothed(self) -> bool:
        return not isinstance(self.active.quantile, Quantile)

    @cached_property
    def _several_tied(self) -> bool:
        return self.active.free.sum(-1).max() > 1

    @cached_property
    def _kink_rate(self) -> Array:
        return self.transport.kink_rate(self.active.quantile.sample)

    @cached_property
    def _kink_slope(self) -> Array:
        return self.transport.kink_slope(self.active.quantile.sample)

    @cached_property
    def _dx_dm(self) -> Array:
        """dx / dm."""
        return self._kink_slope * self.active.quantile.slope

    @cached_property
    def _dm_dx(self) -> Array:
        """dm / dx for a region whose active bound lies amid smoothed samples, and 0 for any other."""
        active, x = self.active, self.optimum.allocation
        if not self._dx_dm.any():
            return self._dx_dm
        amid = np.abs(self.transport.kink(active.quantile.sample) - x) <= 1e-9 * (np.abs(x) + self._dx_dm)
        return ratio(amid & ~active.on_kink & ~active.free, self._dx_dm)

    def _multipliers(self, upstream: Array) -> tuple[Array, Array]:
        """The adjoints w of the budget and v of the transport cost: no gradient is left in the duals.

        Spending falls by A as the price rises, and rises by B with lambda. The transport cost falls by B
        with the price, and by C with lambda. If x's own gradients in those two are ``-p`` and ``q``:

            A w - B v = p,    B w + C v = q

        In a tie the level takes the place of the price, and gives w alone. A pinned lambda has v = 0.
        """
        active, usage = self.active, self.regions.usage
        share = self.samples.share * active.free if self._several_tied else active.free
        in_budget = (
            ratio(np.vecdot(upstream, share), np.vecdot(share, usage))
            if share.any()
            else np.zeros(len(share))
        )
        if not (self._is_smoothed or self._lambda_matters):
            return in_budget, 0 * in_budget
        priced = ((self.state.point.price > 0) | active.jumped) & ~active.free.any(-1)
        by_price = self._dx_dm * self.regions.rate * active.on_kink
        by_lambda = self._kink_rate * active.on_kink
        a, p = np.vecdot(by_price, usage), np.vecdot(by_price, upstream)
        b, q = np.vecdot(by_lambda, usage), np.vecdot(by_lambda, upstream)
        in_budget, unpinned = np.where(priced, ratio(p, a), in_budget), ~active.pinned
        if not unpinned.any():
            return in_budget, 0 * in_budget
        c = self._curvature()
        both, determinant = priced & unpinned, a * c + b * b
        in_transport = np.where(both, ratio(a * q - b * p, determinant), ratio(q - b * in_budget, c))
        return np.where(both, ratio(c * p + b * q, determinant), in_budget), in_transport * unpinned

    def _curvature(self) -> Array:
        """C. Unblocked transport goes as ``1 / lambda**2``, and a bound trades a kink's move for mass."""
        at_bounds = (self.regions.total * self._kink_rate**2 * self._dm_dx).sum(-1)
        if self.regions.order == 1:
            return at_bounds
        free_up, free_down, _ = self.transport.parts(self.samples, self.state.overage)
        return at_bounds + ratio(2 * (free_up + free_down).sum(-1), self.state.lambda_)

    def _to_bounds(self, in_bounds: Array) -> None:
        """Where both bounds are one number, the upper is active if the region's kink lies above it."""
        low, high, point = self.regions.low, self.regions.high, self.state.point
        wants_more = (point.mass > 0) & (self.transport.kink(point.quantile.sample) > high)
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
        """``k = t + (U - D) / (under + over)``: U and D grow with the costs by the distance moved."""
        quantile = self.active.quantile
        if self.names & OF_TRANSPORT:
            up, down = self.transport.distances(quantile.sample)
            shift = self.transport.kink(quantile.sample) - quantile.sample
            self.add("under_cost", in_kinks * (up - shift) / self.regions.total)
            self.add("over_cost", -in_kinks * (down + shift) / self.regions.total)
            self._to_scale(in_kinks * self._kink_rate * self.state.lambda_[:, None])
        for name, values in quantile.vjp(in_kinks * self._kink_slope, self.names).items():
            self.add(name, values)

    def _through_costs_of_lambda(self, in_lambda: Array, in_kinks: Array) -> None:
        """At order 1 lambda follows one cost. A saturated cost's U or D grows with its gap to lambda."""
        if self.regions.order == 1 and self.names & OF_TRANSPORT:
            saturated, marginal, _ = self.active.priority(self.state.overage)
            up, down = self.state.left_transport.distances(self.active.quantile.sample)
            in_increment = in_kinks * self.regions.scale / self.regions.total
            in_gaps = saturated * np.concatenate([in_increment * up, -in_increment * down], -1)
            self._to_scaled_costs(in_gaps + marginal * (in_lambda - in_gaps.sum(-1))[:, None])

    def _through_radius(self, in_transport: Array) -> None:
        """The ball's equation at fixed masses. Its free part goes as ``(cost / lambda)**2 / scale``."""
        if not in_transport.any():
            return
        regions, order, each = self.regions, self.regions.order, in_transport[:, None]
        free_up, free_down, blocked = self.transport.parts(self.samples, self.state.overage)
        self.add("radius", -order * self.optimum.radius ** (order - 1) * in_transport)
        if self.names & OF_TRANSPORT:
            self.add("under_cost", 2 * each * ratio(free_up, regions.under))
            self.add("over_cost", 2 * each * ratio(free_down, regions.over))
            self._to_scale(each * (blocked - free_up - free_down))
        if "weights" in self.names or (self.names & OF_SAMPLES and blocked.any()):
            for nodes in self.state.subproblem.nodes(self._below):
                distance = self.transport.distances(nodes.value)[nodes.down]
                weight = nodes.share * (each * regions.scale)
                shorter = self.transport.blocked(distance, down=nodes.down) * distance ** (order - 1)
                self._to_nodes(
                    nodes, (order if nodes.down else -order) * self.samples.weights * weight * shorter
                )
                if "weights" in self.names:
                    self.add("weights", (weight * distance**order).sum(-1).T)

    def _through_masses(self, in_mass: Array) -> None:
        """The samples up to a quantile weigh ``m = (under - price * usage) / (under + over)``.

        On a kink, the quantile takes up any change. In a tie the samples fix m, so this gives the price.
        """
        if not in_mass.any():
            return
        regions, free, overage = self.regions, self.active.free, self.state.overage
        in_price = -np.vecdot(in_mass, regions.rate)
        in_mass = in_mass + free * ratio(in_price, free.sum(-1))[:, None] / regions.rate
        self.add("under_cost", in_mass * (1 - overage) / regions.total)
        self.add("over_cost", -in_mass * overage / regions.total)
        self.add("usage", -in_mass * self.state.point.price[:, None] / regions.total)
        if "weights" in self.names:
            self.add("weights", -np.vecdot(self._below, in_mass).T)

    @cached_property
    def _below(self) -> Array:
        """Each sample's share on the over-cost piece. The masses cannot place one that has no weight."""
        below, weightless = self.samples.share_below(self.state.overage), self.samples.weights <= TIE
        if not weightless.any():
            return below
        return np.where(weightless, self.state.subproblem.share_short_of(self.optimum.allocation), below)

    def _to_nodes(self, nodes: Nodes, in_values: Array) -> None:
        """A node is ``sample + h * offset``, unless it has been projected onto the support."""
        if nodes.inside:
            if "smoothing" in self.names:
                self.add("smoothing", (in_values * nodes.offset).sum(0))
            self.add("samples", in_values.swapaxes(0, 1))

    def _to_scale(self, in_log_scale: Array) -> None:
        self.add("metric", in_log_scale * self.regions.order / self.regions.metric)

    def _to_scaled_costs(self, in_scaled_costs: Array) -> None:
        """``scaled_costs = (under, over) / metric``, at order 1."""
        regions = self.regions
        for name, part, cost in zip(
            COSTS, np.split(in_scaled_costs, 2, -1), (regions.under, regions.over), strict=True
        ):
            self.add(name, part / regions.metric)
            self._to_scale(-part * cost / regions.metric)
