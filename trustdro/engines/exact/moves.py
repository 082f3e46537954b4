"""What the adversary does at a fixed lambda, the price of moving probability mass.

It moves a sample s up by the distance d that maximises the gain ``U = under * d - lambda * d**order`` within
the support, or down for the like gain D. The sample's cost ``max(under * (s - x) + U, over * (x - s) + D)``
keeps its two slopes in x, and its kink ``s + (U - D) / (under + over)`` rises with s. So one sort serves
every lambda.
"""

import bisect
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from trustdro.engines.exact.regions import Regions
from trustdro.engines.exact.samples import Samples
from trustdro.validation import Array

STILL = 1e100  # times the costs: the lambda of order 2 at radius 0, where nothing moves


class Moves(ABC):
    """``lambda_`` has shape (B,), and the samples ``s`` in the methods have shape (..., B, K)."""

    def __init__(self, regions: Regions, lambda_: Array) -> None:
        self.regions, self.lambda_, self.price = regions, lambda_, lambda_[:, None]

    @abstractmethod
    def distances(self, s: Array) -> tuple[Array, Array]:
        """How far a sample moves on the under-cost piece, and on the over-cost piece."""

    @abstractmethod
    def slopes(self, s: Array) -> tuple[Array, Array]:
        """How fast the first piece rises with s and the second falls: the cost, unless a wall stops s."""

    @abstractmethod
    def moved(self, samples: Samples, oversupplied: Array) -> Array:
        """The mean of ``d**order``, summed over the regions, if the least samples of this mass move down."""

    @abstractmethod
    def best_lambda(self, samples: Samples, oversupplied: Array, allowance: Array) -> Array:
        """The lambda at which `moved` would meet the allowance, were that mass to stay as it is."""

    def gains(self, s: Array) -> tuple[Array, Array]:
        (up, down), regions, power = self.distances(s), self.regions, self.regions.order - 1
        return up * (regions.under - self.price * up**power), down * (regions.over - self.price * down**power)

    def kink(self, s: Array) -> Array:
        up, down = self.gains(s)
        return s + (up - down) / self.regions.total

    def kink_rate(self, s: Array) -> Array:
        """The derivative of the kink in lambda."""
        (up, down), order = self.distances(s), self.regions.order
        return (down**order - up**order) / self.regions.total

    def costs(self, s: Array, allocation: Array) -> Array:
        """Each sample's worst-case cost less lambda times the distance."""
        (up, down), regions = self.gains(s), self.regions
        return np.maximum(regions.under * (s - allocation) + up, regions.over * (allocation - s) + down)


class FirstOrder(Moves):
    """A sample goes all the way to the wall if its cost exceeds lambda.

    ``from_below`` moves it at equality too.
    """

    def __init__(self, regions: Regions, lambda_: Array, *, from_below: bool = False) -> None:
        super().__init__(regions, lambda_)
        self._less = np.less_equal if from_below else np.less
        self._still = not self._less(lambda_, regions.top_lambda).any()

    @cached_property
    def _moving(self) -> tuple[Array, Array]:
        regions = self.regions
        return self._less(self.price, regions.under) & (regions.upper < np.inf), self._less(
            self.price, regions.over
        ) & (regions.lower > -np.inf)

    @cached_property
    def _line(self) -> tuple[Array, Array]:
        return sum(self.slopes(np.zeros(1))) / self.regions.total, super().kink(np.zeros(1))

    def distances(self, s: Array) -> tuple[Array, Array]:
        (up, down), (lower, upper) = self._moving, self.regions.walls
        return up * (upper - s), down * (s - lower)

    def gains(self, s: Array) -> tuple[Array, Array]:
        return (np.zeros(1), np.zeros(1)) if self._still else super().gains(s)

    def slopes(self, s: Array) -> tuple[Array, Array]:
        return np.minimum(self.regions.under, self.price), np.minimum(self.regions.over, self.price)

    def kink(self, s: Array) -> Array:
        return s if self._still else self._line[0] * s + self._line[1]

    def moved(self, samples: Samples, oversupplied: Array) -> Array:
        if self._still:
            return np.zeros(len(self.lambda_))
        (up, down), (upwards, downwards) = self._moving, self._to_the_walls(samples, oversupplied)
        return np.vecdot(up, upwards) + np.vecdot(down, downwards)

    def best_lambda(self, samples: Samples, oversupplied: Array, allowance: Array) -> Array:
        breaks, order = self.regions.breaks
        distances = np.take_along_axis(
            np.concatenate(self._to_the_walls(samples, oversupplied), -1), order, -1
        )
        beyond = (distances * (breaks > self.regions.least_lambda[:, None]))[:, ::-1].cumsum(-1) >= allowance[
            :, None
        ]
        return np.maximum((breaks[:, ::-1] * beyond).max(-1), self.regions.least_lambda)

    def _to_the_walls(self, samples: Samples, oversupplied: Array) -> tuple[Array, Array]:
        (lower, upper), low_sum = self.regions.walls, samples.integral(oversupplied)
        return (1 - oversupplied) * upper - (samples.mean - low_sum), low_sum - oversupplied * lower


class SecondOrder(Moves):
    """A sample moves by ``cost / (2 lambda)``, or to the wall if that is nearer."""

    _last: tuple[Array, tuple[Array, Array, Array]] | None = None  # a state asks for its parts several times

    @cached_property
    def reach(self) -> tuple[Array, Array]:
        steepest = self.regions.top_lambda[:, None]
        per_cost = 0.5 * (self.price < STILL * steepest) / np.maximum(self.price, steepest / STILL)
        return self.regions.under * per_cost, self.regions.over * per_cost

    def distances(self, s: Array) -> tuple[Array, Array]:
        return np.minimum(self.reach[0], self.regions.upper - s), np.minimum(
            self.reach[1], s - self.regions.lower
        )

    def slopes(self, s: Array) -> tuple[Array, Array]:
        (up, down), regions = self.distances(s), self.regions
        return np.where(up < self.reach[0], 2 * self.price * up, regions.under), np.where(
            down < self.reach[1], 2 * self.price * down, regions.over
        )

    def moved(self, samples: Samples, oversupplied: Array) -> Array:
        free_up, free_down, stopped = self.parts(samples, oversupplied)
        return (free_up + free_down + stopped).sum(-1)

    def best_lambda(self, samples: Samples, oversupplied: Array, allowance: Array) -> Array:
        """The free part of `moved` goes as ``1 / lambda**2``."""
        free_up, free_down, stopped = (part.sum(-1) for part in self.parts(samples, oversupplied))
        room = np.maximum(allowance - stopped, 1e-6 * allowance)
        return self.lambda_ * np.sqrt((free_up + free_down) / np.where(room > 0, room, np.inf))

    def parts(self, samples: Samples, oversupplied: Array) -> tuple[Array, Array, Array]:
        """`moved` by region: of the samples that move freely up, freely down, and to a wall."""
        if self._last is None or self._last[0] is not oversupplied:
            self._last = oversupplied, self._parts(samples, oversupplied)
        return self._last[1]

    def _parts(self, samples: Samples, oversupplied: Array) -> tuple[Array, Array, Array]:
        (up, down), regions, values, last = self.reach, self.regions, samples.values, samples.count
        low = _first(range(1, last + 1), lambda rank: (values[..., rank] - regions.lower >= down).all())
        high = _first(range(last, 0, -1), lambda rank: (regions.upper - values[..., rank] >= up).all())
        # Only the `low` least and the `high` greatest ranks reach a wall in any region.
        mass_down = down_sum = mass_up = up_sum = np.zeros(oversupplied.shape)
        if low:
            below = np.diff(np.minimum(samples.masses(slice(low + 1)), oversupplied[..., None]))
            mass_down, down_sum = _stopped(values[..., 1 : low + 1] - regions.lower[..., None], below, down)
        if high:
            above = np.diff(np.maximum(samples.masses(slice(last - high, None)), oversupplied[..., None]))
            mass_up, up_sum = _stopped(regions.upper[..., None] - values[..., last - high + 1 :], above, up)
        free_up, free_down = (
            np.where(mass > 1e-13, mass, 0.0)
            for mass in (1 - oversupplied - mass_up, oversupplied - mass_down)
        )
        return free_up * up**2, free_down * down**2, up_sum + down_sum


def _first(ranks: range, clear: Callable[[int], Any]) -> int:
    """How many of the ranks come before the first that is ``clear`` of the wall. Usually that is none."""
    return 0 if clear(ranks[0]) else bisect.bisect(ranks, False, lo=1, key=clear)


def _stopped(gaps: Array, masses: Array, reach: Array) -> tuple[Array, Array]:
    """The mass that a wall stops, and its sum of squared distances."""
    near = gaps < reach[..., None]
    return np.vecdot(near, masses), np.vecdot(np.where(near, gaps, 0.0) ** 2, masses)


def moves_at(regions: Regions, lambda_: Array) -> Moves:
    return FirstOrder(regions, lambda_) if regions.order == 1 else SecondOrder(regions, lambda_)
