"""What the adversary does at a fixed lambda, the price of moving probability mass.

It moves a sample s up by the distance d that maximises ``U = under * d - lambda * (metric * d)**order``
within the support, or down for the like gain D. The sample's cost
``max(under * (s - x) + U, over * (x - s) + D)`` keeps its two slopes in x, and its kink
``s + (U - D) / (under + over)`` rises with s. So one sort serves every lambda.
"""

from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np

from trustdro.engines.exact.regions import Regions
from trustdro.engines.exact.samples import Samples, ratio
from trustdro.engines.exact.smoothing import Smoothed
from trustdro.validation import Array

STILL = 1e100  # times the costs: the lambda of order 2 at radius 0, where nothing moves


class Moves(ABC):
    """``lambda_`` has shape (B,), and the samples ``s`` in the methods have shape (..., B, K)."""

    def __init__(self, regions: Regions, lambda_: Array) -> None:
        self.regions, self.lambda_, self.price = regions, lambda_, lambda_[:, None] * regions.scale

    @abstractmethod
    def distances(self, s: Array) -> tuple[Array, Array]:
        """How far a sample moves on the under-cost piece, and on the over-cost piece."""

    @abstractmethod
    def slopes(self, s: Array) -> tuple[Array, Array]:
        """How fast the first piece rises with s and the second falls: the cost, unless a wall stops s."""

    @abstractmethod
    def stopped(self, distance: Array, *, down: bool) -> Array:
        """Whether a sample that moves so far has come to a wall."""

    @abstractmethod
    def parts(self, samples: Samples | Smoothed, oversupplied: Array) -> tuple[Array, Array, Array]:
        """`moved` by region: of the samples that move freely up, freely down, and to a wall."""

    @property
    def bends(self) -> tuple[Array, ...]:
        """The samples whose move just reaches the upper wall and the lower, if moves can stop short."""
        return ()

    def moved(self, samples: Samples | Smoothed, oversupplied: Array) -> Array:
        """The mean of ``(metric * d)**order`` in all regions, if the least samples of this mass go down."""
        free_up, free_down, stopped = self.parts(samples, oversupplied)
        return (free_up + free_down + stopped).sum(-1)

    @abstractmethod
    def best_lambda(self, samples: Samples | Smoothed, oversupplied: Array, allowance: Array) -> Array:
        """The lambda at which `moved` would meet the allowance, were that mass to stay as it is."""

    @abstractmethod
    def gains(self, s: Array) -> tuple[Array, Array]:
        """U and D."""

    def kink_slope(self, s: Array) -> Array:
        """The derivative of the kink in s."""
        return np.add(*self.slopes(s)) / self.regions.total

    def kink(self, s: Array) -> Array:
        up, down = self.gains(s)
        return s + (up - down) / self.regions.total

    def kink_rate(self, s: Array) -> Array:
        """The derivative of the kink in lambda."""
        (up, down), order = self.distances(s), self.regions.order
        return (down**order - up**order) * self.regions.scale / self.regions.total

    def threshold(self, amount: Array) -> Array:
        """The sample whose kink is this amount, or an infinity if all kinks in the support lie to one side.

        The kink rises fastest between the bends, so from there Newton's method never overshoots.
        """
        regions, finite = self.regions, np.isfinite(amount)
        amount = np.where(finite, amount, 0.0) + 0 * self.price
        s = np.clip(amount, np.minimum(*self.bends), np.maximum(*self.bends)) if self.bends else amount
        s = np.clip(s, regions.lower, regions.upper)
        for _ in range(60):
            step = ratio(amount - self.kink(s), self.kink_slope(s))
            s, before = np.clip(s + step, regions.lower, regions.upper), s
            if (np.abs(s - before) <= 1e-14 * (np.abs(s) + np.abs(amount))).all():
                break
        s = np.where(self.kink_slope(s) == 0, np.where(amount > self.kink(s), np.inf, -np.inf), s)
        lowest, highest = map(self.kink, regions.walls)
        s = np.where(np.isfinite(regions.lower) & (amount <= lowest), -np.inf, s)
        return np.where(~finite | (np.isfinite(regions.upper) & (amount > highest)), np.inf, s)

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
        moving = self._less(self.lambda_[:, None], self.regions.per_move) & ~self.regions.endless
        return _halves(moving)

    @cached_property
    def _line(self) -> tuple[Array, Array]:
        return self.kink_slope(np.zeros(1)), super().kink(np.zeros(1))

    def distances(self, s: Array) -> tuple[Array, Array]:
        (up, down), (lower, upper) = self._moving, self.regions.walls
        return up * (upper - s), down * (s - lower)

    def gains(self, s: Array) -> tuple[Array, Array]:
        if self._still:
            return np.zeros(1), np.zeros(1)
        up, down = self.distances(s)
        return up * (self.regions.under - self.price), down * (self.regions.over - self.price)

    def slopes(self, s: Array) -> tuple[Array, Array]:
        return np.minimum(self.regions.under, self.price), np.minimum(self.regions.over, self.price)

    def kink(self, s: Array) -> Array:
        return s if self._still else self._line[0] * s + self._line[1]

    def stopped(self, distance: Array, *, down: bool) -> Array:
        return self._moving[down]

    def parts(self, samples: Samples | Smoothed, oversupplied: Array) -> tuple[Array, Array, Array]:
        none = np.zeros(oversupplied.shape)
        if self._still:
            return none, none, none
        (up, down), (upwards, downwards) = self._moving, self.to_the_walls(samples, oversupplied)
        return none, none, up * upwards + down * downwards

    def best_lambda(self, samples: Samples | Smoothed, oversupplied: Array, allowance: Array) -> Array:
        breaks, order = self.regions.breaks
        distances = np.take_along_axis(
            np.concatenate(self.to_the_walls(samples, oversupplied), -1), order, -1
        )
        beyond = (distances * (breaks > self.regions.least_lambda[:, None]))[:, ::-1].cumsum(-1) >= allowance[
            :, None
        ]
        return np.maximum((breaks[:, ::-1] * beyond).max(-1), self.regions.least_lambda)

    def to_the_walls(self, samples: Samples | Smoothed, oversupplied: Array) -> tuple[Array, Array]:
        """What moving up and moving down would add to `moved`, by region."""
        (lower, upper), low_sum = self.regions.walls, samples.integral(oversupplied)
        upwards, downwards = (
            (1 - oversupplied) * upper - (samples.mean - low_sum),
            low_sum - oversupplied * lower,
        )
        return upwards * self.regions.scale, downwards * self.regions.scale


class SecondOrder(Moves):
    """A sample moves by ``cost / (2 lambda metric**2)``, or to the wall if that is nearer."""

    _last: tuple[Array, tuple[Array, Array, Array]] | None = None  # a state asks for its parts several times

    @cached_property
    def reach(self) -> tuple[Array, Array]:
        steepest, lambda_ = self.regions.top_lambda[:, None], self.lambda_[:, None]
        per_cost = 0.5 * (lambda_ < STILL * steepest) / np.maximum(lambda_, steepest / STILL)
        up, down = _halves(self.regions.per_move)
        return up * per_cost, down * per_cost

    @cached_property
    def bends(self) -> tuple[Array, ...]:
        return self.regions.upper - self.reach[0], self.regions.lower + self.reach[1]

    def stopped(self, distance: Array, *, down: bool) -> Array:
        return distance < self.reach[down]

    def distances(self, s: Array) -> tuple[Array, Array]:
        (up, down), regions = self.reach, self.regions
        up = np.minimum(up, regions.upper - s) if regions.has_upper_end else up
        return up, np.minimum(down, s - regions.lower)

    def gains(self, s: Array) -> tuple[Array, Array]:
        (up, down), regions = self.distances(s), self.regions
        return up * (regions.under - self.price * up), down * (regions.over - self.price * down)

    def slopes(self, s: Array) -> tuple[Array, Array]:
        (up, down), regions = self.distances(s), self.regions
        return np.where(up < self.reach[0], 2 * self.price * up, regions.under), np.where(
            down < self.reach[1], 2 * self.price * down, regions.over
        )

    def best_lambda(self, samples: Samples | Smoothed, oversupplied: Array, allowance: Array) -> Array:
        """The free part of `moved` goes as ``1 / lambda**2``."""
        free_up, free_down, stopped = (part.sum(-1) for part in self.parts(samples, oversupplied))
        room = np.maximum(allowance - stopped, 1e-6 * allowance)
        return self.lambda_ * np.sqrt((free_up + free_down) / np.where(room > 0, room, np.inf))

    def parts(self, samples: Samples | Smoothed, oversupplied: Array) -> tuple[Array, Array, Array]:
        if self._last is None or self._last[0] is not oversupplied:
            self._last = oversupplied, self._parts(samples, oversupplied)
        return self._last[1]

    def _parts(self, samples: Samples | Smoothed, oversupplied: Array) -> tuple[Array, Array, Array]:
        (up, down), regions = self.reach, self.regions
        mass_up = up_sum = np.zeros(1)
        if regions.has_upper_end:
            values, masses = samples.tail(oversupplied, self.bends[0], down=False)
            mass_up, up_sum = _stopped(regions.upper[..., None] - values, masses, up)
        values, masses = samples.tail(oversupplied, self.bends[1], down=True)
        mass_down, down_sum = _stopped(values - regions.lower[..., None], masses, down)
        free_up, free_down = (
            np.where(mass > 1e-13, mass, 0.0)
            for mass in (1 - oversupplied - mass_up, oversupplied - mass_down)
        )
        scale = regions.scale
        return free_up * up**2 * scale, free_down * down**2 * scale, (up_sum + down_sum) * scale


def _halves(by_side: Array) -> tuple[Array, Array]:
    regions = by_side.shape[-1] // 2
    return by_side[:, :regions], by_side[:, regions:]


def _stopped(gaps: Array, masses: Array, reach: Array) -> tuple[Array, Array]:
    """The mass that a wall stops, and its sum of squared distances."""
    if not gaps.size:
        return np.zeros(gaps.shape[:-1]), np.zeros(gaps.shape[:-1])
    near = gaps < reach[..., None]
    return np.vecdot(near, masses), np.vecdot(np.where(near, gaps, 0.0) ** 2, masses)


def moves_at(regions: Regions, lambda_: Array) -> Moves:
    return FirstOrder(regions, lambda_) if regions.order == 1 else SecondOrder(regions, lambda_)
