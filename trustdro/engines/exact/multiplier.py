"""The search for lambda, the dual of the Wasserstein ball.

The optimal cost is convex in lambda. Its slope is ``radius**order`` less the cost of the worst-case
transport. The slope jumps at the regions' costs (at order 1), where the budget price jumps, and where a kink
crosses a bound. Between the jumps it is smooth, and without smoothing it is constant at order 1.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from trustdro.engines.exact.budget_dual import SmoothSubproblem
from trustdro.engines.exact.regions import Regions
from trustdro.engines.exact.samples import Samples
from trustdro.engines.exact.smoothing import Smoothed
from trustdro.engines.exact.subproblem import PrimalDual, Subproblem
from trustdro.engines.exact.transport import INFINITE, FirstOrder, Transport, transport_at
from trustdro.errors import SolveError
from trustdro.validation import Array

CLOSE = 1e-13  # the relative distance at which two values of lambda count as one
FLAT = 1e-12  # the share of ``radius**order`` below which a slope is round-off
MOST_STEPS = 400


@dataclass(frozen=True, eq=False)
class Instances:
    regions: Regions
    samples: Samples | Smoothed
    radius: Array
    budget: Array | None

    @cached_property
    def radius_p(self) -> Array:
        """The radius to the power p, the order: the limit on the transport cost."""
        return self.radius**self.regions.order

    def subproblem(self, lambda_: Array) -> Subproblem | SmoothSubproblem:
        samples, transport = self.samples, transport_at(self.regions, lambda_)
        if isinstance(samples, Smoothed):
            return SmoothSubproblem(samples, transport)
        return Subproblem(samples, transport)


class Iterate:
    """The optimal allocation at one lambda per instance."""

    def __init__(self, instances: Instances, lambda_: Array, near: Array | None = None) -> None:
        self.instances, self.lambda_, self.subproblem = instances, lambda_, instances.subproblem(lambda_)
        self.transport = self.subproblem.transport
        self.point: PrimalDual = self.subproblem.solve(instances.budget, near)

    @cached_property
    def bound_masses(self) -> tuple[Array, Array]:
        """The least and the greatest `overage` that the bounds allow."""
        return self.subproblem.bound_masses() if self.instances.regions.clipped else (np.zeros(1), np.ones(1))

    @cached_property
    def overage(self) -> Array:
        """The mass, counted from the least sample, that the dual solution puts on the over-cost piece."""
        least, most = self.bound_masses
        return np.minimum(np.maximum(self.instances.regions.fractile(self.point.price), least), most)

    @property
    def on_kink(self) -> Array:
        point = self.point
        return ~point.free & (point.mass > 0) & self.instances.regions.within(point.allocation)

    @cached_property
    def left_transport(self) -> Transport:
        regions = self.instances.regions
        return FirstOrder(regions, self.lambda_, from_below=True) if regions.order == 1 else self.transport

    @cached_property
    def slope(self) -> Array:
        """The right derivative of the optimal cost in lambda."""
        return self.instances.radius_p - self.transport.cost(self.instances.samples, self.overage)

    @cached_property
    def left_slope(self) -> Array:
        if self.left_transport is self.transport:
            return self.slope
        return self.instances.radius_p - self.left_transport.cost(self.instances.samples, self.overage)

    def rising(self, slope: Array, transport: Transport) -> Array:
        """Whether a larger lambda is no better. Where the cost is flat, the tie rule decides."""
        if (flat := np.abs(slope) <= FLAT * self.instances.radius_p).any():
            point, samples = self.point, self.instances.samples
            ratios = point.allocation / samples.share
            gradient = self.instances.regions.usage * (ratios - (ratios * point.free).max(-1, keepdims=True))
            rate = transport.kink_rate(point.quantile.sample)
            slope = np.where(flat, (gradient * rate * self.on_kink).sum(-1), slope)
        return slope >= 0

    def optimality(self) -> tuple[Array, Array]:
        """Whether the optimal lambda is this one or less, and whether it is this one."""
        regions, radius_p = self.instances.regions, self.instances.radius_p
        if regions.order == 2:
            return self.slope >= 0, (np.abs(self.slope) <= FLAT * radius_p) | (
                (self.lambda_ == 0) & (self.slope >= 0)
            ) | (radius_p == 0)
        rising = self.rising(self.slope, self.transport)
        lowest = (self.lambda_ <= regions.min_lambda) | ~self.rising(self.left_slope, self.left_transport)
        return rising, (rising & lowest) | (radius_p == 0)


def is_unbounded(instances: Instances) -> Array:
    """The instances without an optimum: their cost is least at lambda = 0, where an amount is infinite."""
    regions, none = instances.regions, np.zeros(len(instances.radius), bool)
    if regions.order == 1 or instances.budget is not None:
        return none
    if not (
        unlimited := ((regions.over == 0) & np.isinf(regions.upper) & np.isinf(regions.high)).any(-1)
    ).any():
        return none
    slope = Iterate(instances, regions.max_lambda / INFINITE + none).slope
    return unlimited & (slope > FLAT * instances.radius_p)


def search(instances: Instances) -> tuple[Iterate, Iterate]:
    """Return the iterates on the two sides of the optimal lambda.

    They are one, unless the slope jumps between them.
    """
    regions, radius_p = instances.regions, instances.radius_p
    state = Iterate(instances, _start(regions, radius_p))
    if not radius_p.any() or regions.fixed_kinks:
        return state, state
    bracket, states = _Bracket(instances), [state]
    for _ in range(MOST_STEPS):
        if bracket.narrow(state):
            break
        state = Iterate(instances, bracket.guess(state), state.point.price)
        states = [*states[-3:], state]
    else:
        raise SolveError(f"the search for lambda did not end in {MOST_STEPS} steps")

    def at(lambda_: Array) -> Iterate:
        known = (other for other in states if np.array_equal(other.lambda_, lambda_))
        return next(known, None) or Iterate(instances, lambda_, state.point.price)

    above = at(bracket.ends[1])
    return above if np.array_equal(*bracket.ends) else at(bracket.ends[0]), above


def _start(regions: Regions, radius_p: Array) -> Array:
    """At order 2 this is the optimum with an unbounded support and no budget."""
    if regions.order == 1:
        return regions.max_lambda + 0 * radius_p
    product = (regions.under * regions.over / regions.scale).sum(-1)
    free = np.where(product > 0, product, (regions.total**2 / regions.scale).max(-1)) / (
        4 * np.where(radius_p > 0, radius_p, np.inf)
    )
    return np.where(radius_p > 0, np.sqrt(free), INFINITE * regions.max_lambda)


class _Bracket:
    """For each instance, a lambda below the optimum and one above, each with its slope and budget price."""

    def __init__(self, instances: Instances) -> None:
        count, self._instances = len(instances.radius_p), instances
        self.ends, self._slopes, self._prices = np.full((3, 2, count), np.nan)
        self._widths, self._margin = [np.full(count, np.inf)] * 4, np.full(count, 0.4 * CLOSE)
        self._done = np.zeros(count, bool)

    def narrow(self, state: Iterate) -> bool:
        """Replace one end by this iterate. Returns whether every instance has converged."""
        rising, optimal = state.optimality()
        sides = np.array([~rising | optimal, rising | optimal]) & ~self._done
        self.ends = np.where(sides, state.lambda_, self.ends)
        self._slopes = np.where(sides, [state.slope, state.left_slope], self._slopes)
        self._prices = np.where(sides, state.point.price, self._prices)
        self._widths = [*self._widths[1:], np.nan_to_num(self.ends[1] - self.ends[0], nan=np.inf)]
        self._done = self._widths[-1] <= CLOSE * self.ends[1]
        return bool(self._done.all())

    def guess(self, state: Iterate) -> Array:
        """The lambda to try next.

        Keeping the iterate's budget price fixed overshoots, so it soon gives the other end.
        """
        instances, (low, high), width = self._instances, self.ends, self._widths[-1]
        own = state.transport.best_lambda(instances.samples, state.overage, instances.radius_p)
        with np.errstate(all="ignore"):  # an end that is not known yet is NaN
            inside = (low < own) & (own < high) & (np.abs(own - state.lambda_) < width / 2)
            guess = (
                np.where(inside, own, self._interpolated()) if not np.isnan(self.ends).any(0).all() else own
            )
            stalled = width > self._widths[0] / 2
            guess = np.where(
                stalled | np.isnan(guess),
                np.where((low > 0) & (high > 4 * low), np.sqrt(low * high), (low + high) / 2),
                guess,
            )
            guess = self._kept_inside(guess)
        return np.where(self._done, high, np.where(np.isinf(width), self._outward(own, state.lambda_), guess))

    def _outward(self, own: Array, last: Array) -> Array:
        """While one end is missing, go at least a little beyond the other, and further each time."""
        regions, downwards = self._instances.regions, np.isnan(self.ends[0])
        step = np.where(np.abs(own - last) <= self._margin * last, self._margin, 0.0)
        self._margin = np.where(
            np.isinf(self._widths[-1]) & (step > 0), np.minimum(8 * self._margin, 0.5), self._margin
        )
        if regions.order == 1:
            breaks = regions.breaks[0]
            below = np.maximum((breaks * (breaks < last[:, None])).max(-1), regions.min_lambda)
            return np.where(own < last, own, below)
        lowered = np.maximum(
            np.minimum(own, last * (1 - step)), np.where(regions.min_lambda > 0, 1e-3 * last, 0.0)
        )
        return np.where(
            downwards, lowered, np.maximum(own, last * np.where(own < last * (1 - CLOSE), 2.0, 1 + step))
        )

    def _interpolated(self) -> Array:
        """Where the price that zeroes the slope just spends the budget, or else the secant step."""
        instances, (low, high) = self._instances, self.ends
        share = self._slopes[0] / (self._slopes[0] - self._slopes[1])
        if instances.budget is not None and (self._prices[0] != self._prices[1]).any():
            price = np.nan_to_num(self._prices[0] + share * (self._prices[1] - self._prices[0]))
            subproblems = (instances.subproblem(np.nan_to_num(end, nan=1.0)) for end in self.ends)
            first, second = (each.spent(price) - instances.budget * (1 + 1e-14) for each in subproblems)
            share = np.where((first * second <= 0) & (first != second), first / (first - second), share)
        if instances.regions.order == 2:  # kinks move in proportion to 1 / lambda
            return np.where(low > 0, 1 / ((1 - share) / low + share / high), share * high)
        return low + share * (high - low)

    def _kept_inside(self, guess: Array) -> Array:
        """At order 1 the costs between the ends come first.

        A guess on an end steps off it, further each time.
        """
        (low, high), regions = self.ends, self._instances.regions
        step = np.minimum(self._margin * high, (high - low) / 2)
        clipped = np.clip(guess, low + step, high - step)
        self._margin = np.where(
            (clipped != guess) & np.isfinite(self._widths[-1]), 8 * self._margin, self._margin
        )
        if regions.order == 2:
            return clipped
        breaks = regions.breaks[0] + np.zeros((len(guess), 1))
        apart = np.where(
            (low[:, None] < breaks) & (breaks < high[:, None]), np.abs(breaks - guess[:, None]), np.inf
        )
        return np.where(np.isfinite(apart.min(-1)), breaks[np.arange(len(guess)), apart.argmin(-1)], clipped)
