"""The worst-case transport at a fixed lambda, the dual of the Wasserstein ball.

It moves a sample s up by the distance d that maximises ``U = under * d - lambda * (metric * d)**order``
within the support, or down for the like increment D. The sample's cost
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

INFINITE = 1e100  # times the costs: the lambda of order 2 at radius 0, where nothing moves


class Transport(ABC):
    """``lambda_`` has shape (B,), and the samples ``s`` in the methods have shape (..., B, K)."""

    def __init__(self, regions: Regions, lambda_: Array) -> None:
        self.regions, self.lambda_, self.price = regions, lambda_, lambda_[:, None] * regions.scale

    @abstractmethod
    def distances(self, s: Array) -> tuple[Array, Array]:
        """How far a sample moves on the under-cost piece, and on the over-cost piece."""

    @abstractmethod
    def slopes(self, s: Array) -> tuple[Array, Array]:
        """How fast the first piece rises with s and the second falls: the cost, unless an end blocks s."""

    @abstractmethod
    def blocked(self, distance: Array, *, down: bool) -> Array:
        """Whether a sample that moves so far is blocked by an end of the support."""

    @abstractmethod
    def parts(self, samples: Samples | Smoothed, overage: Array) -> tuple[Array, Array, Array]:
        """`cost` by region: of the samples that move freely up, freely down, and to an end."""

    @property
    def cutoffs(self) -> tuple[Array, ...]:
        """The samples whose move just reaches the upper end and the lower, if moves can stop short."""
        return ()

    def cost(self, samples: Samples | Smoothed, overage: Array) -> Array:
        """The transport cost ``E sum((metric * d)**order)``, if the least samples of this mass go down."""
        free_up, free_down, blocked = self.parts(samples, overage)
        return (free_up + free_down + blocked).sum(-1)

    @abstractmethod
    def best_lambda(self, samples: Samples | Smoothed, overage: Array, radius_p: Array) -> Array:
        """The lambda at which `cost` would equal ``radius**order``, were that mass to stay as it is."""

    @abstractmethod
    def increments(self, s: Array) -> tuple[Array, Array]:
        """U and D: what the transport adds to each piece of the loss, net of lambda times its cost."""

    def kink_slope(self, s: Array) -> Array:
        """The derivative of the kink in s."""
        return np.add(*self.slopes(s)) / self.regions.total

    def kink(self, s: Array) -> Array:
        up, down = self.increments(s)
        return s + (up - down) / self.regions.total

    def kink_rate(self, s: Array) -> Array:
        """The derivative of the kink in lambda."""
        (up, down), order = self.distances(s), self.regions.order
        return (down**order - up**order) * self.regions.scale / self.regions.total

    def inverse_kink(self, amount: Array) -> Array:
        """The sample whose kink is this amount, or an infinity if all kinks in the support lie to one side.

        The kink rises fastest between the cutoffs, so from there Newton's method never overshoots.
        """
        regions, finite = self.regions, np.isfinite(amount)
        amount = np.where(finite, amount, 0.0) + 0 * self.price
        s = np.clip(amount, np.minimum(*self.cutoffs), np.maximum(*self.cutoffs)) if self.cutoffs else amount
        s = np.clip(s, regions.lower, regions.upper)
        for _ in range(60):
            step = ratio(amount - self.kink(s), self.kink_slope(s))
            s, before = np.clip(s + step, regions.lower, regions.upper), s
            if (np.abs(s - before) <= 1e-14 * (np.abs(s) + np.abs(amount))).all():
                break
        s = np.where(self.kink_slope(s) == 0, np.where(amount > self.kink(s), np.inf, -np.inf), s)
        lowest, highest = map(self.kink, regions.ends)
        s = np.where(np.isfinite(regions.lower) & (amount <= lowest), -np.inf, s)
        return np.where(~finite | (np.isfinite(regions.upper) & (amount > highest)), np.inf, s)

    def losses(self, s: Array, allocation: Array) -> Array:
        """Each sample's worst-case loss, less lambda times its transport cost."""
        (up, down), regions = self.increments(s), self.regions
        return np.maximum(regions.under * (s - allocation) + up, regions.over * (allocation - s) + down)


class FirstOrder(Transport):
    """A sample goes all the way to the support's end if its cost exceeds lambda.

    ``from_below`` moves it at equality too.
    """

    def __init__(self, regions: Regions, lambda_: Array, *, from_below: bool = False) -> None:
        super().__init__(regions, lambda_)
        self._less = np.less_equal if from_below else np.less
        self._identity = not self._less(lambda_, regions.max_lambda).any()

    @cached_property
    def _moving(self) -> tuple[Array, Array]:
        moving = self._less(self.lambda_[:, None], self.regions.scaled_costs) & ~self.regions.infinite
        return _halves(moving)

    @cached_property
    def _line(self) -> tuple[Array, Array]:
        return self.kink_slope(np.zeros(1)), super().kink(np.zeros(1))

    def distances(self, s: Array) -> tuple[Array, Array]:
        (up, down), (lower, upper) = self._moving, self.regions.ends
        return up * (upper - s), down * (s - lower)

    def increments(self, s: Array) -> tuple[Array, Array]:
        if self._identity:
            return np.zeros(1), np.zeros(1)
        up, down = self.distances(s)
        return up * (self.regions.under - self.price), down * (self.regions.over - self.price)

    def slopes(self, s: Array) -> tuple[Array, Array]:
        return np.minimum(self.regions.under, self.price), np.minimum(self.regions.over, self.price)

    def kink(self, s: Array) -> Array:
        return s if self._identity else self._line[0] * s + self._line[1]

    def blocked(self, distance: Array, *, down: bool) -> Array:
        return self._moving[down]

    def parts(self, samples: Samples | Smoothed, overage: Array) -> tuple[Array, Array, Array]:
        none = np.zeros(overage.shape)
        if self._identity:
            return none, none, none
        (up, down), (upwards, downwards) = self._moving, self.to_the_ends(samples, overage)
        return none, none, up * upwards + down * downwards

    def best_lambda(self, samples: Samples | Smoothed, overage: Array, radius_p: Array) -> Array:
        breaks, order = self.regions.breaks
        distances = np.take_along_axis(np.concatenate(self.to_the_ends(samples, overage), -1), order, -1)
        beyond = (distances * (breaks > self.regions.min_lambda[:, None]))[:, ::-1].cumsum(-1) >= radius_p[
            :, None
        ]
        return np.maximum((breaks[:, ::-1] * beyond).max(-1), self.regions.min_lambda)

    def to_the_ends(self, samples: Samples | Smoothed, overage: Array) -> tuple[Array, Array]:
        """What moving up and moving down would add to `cost`, by region."""
        (lower, upper), low_sum = self.regions.ends, samples.integral(overage)
        upwards, downwards = (1 - overage) * upper - (samples.mean - low_sum), low_sum - overage * lower
        return upwards * self.regions.scale, downwards * self.regions.scale


class SecondOrder(Transport):
    """A sample moves by ``cost / (2 lambda metric**2)``, or to the support's end if that is nearer."""

    _last: tuple[Array, tuple[Array, Array, Array]] | None = None  # `parts` is asked for several times

    @cached_property
    def free_step(self) -> tuple[Array, Array]:
        """How far a sample moves up and down if no end of the support blocks it."""
        steepest, lambda_ = self.regions.max_lambda[:, None], self.lambda_[:, None]
        per_cost = 0.5 * (lambda_ < INFINITE * steepest) / np.maximum(lambda_, steepest / INFINITE)
        up, down = _halves(self.regions.scaled_costs)
        return up * per_cost, down * per_cost

    @cached_property
    def cutoffs(self) -> tuple[Array, ...]:
        return self.regions.upper - self.free_step[0], self.regions.lower + self.free_step[1]

    def blocked(self, distance: Array, *, down: bool) -> Array:
        return distance < self.free_step[down]

    def distances(self, s: Array) -> tuple[Array, Array]:
        (up, down), regions = self.free_step, self.regions
        up = np.minimum(up, regions.upper - s) if regions.has_upper_end else up
        return up, np.minimum(down, s - regions.lower)

    def increments(self, s: Array) -> tuple[Array, Array]:
        (up, down), regions = self.distances(s), self.regions
        return up * (regions.under - self.price * up), down * (regions.over - self.price * down)

    def slopes(self, s: Array) -> tuple[Array, Array]:
        (up, down), regions = self.distances(s), self.regions
        return np.where(up < self.free_step[0], 2 * self.price * up, regions.under), np.where(
            down < self.free_step[1], 2 * self.price * down, regions.over
        )

    def best_lambda(self, samples: Samples | Smoothed, overage: Array, radius_p: Array) -> Array:
        """The free part of `cost` goes as ``1 / lambda**2``."""
        free_up, free_down, blocked = (part.sum(-1) for part in self.parts(samples, overage))
        slack = np.maximum(radius_p - blocked, 1e-6 * radius_p)
        return self.lambda_ * np.sqrt((free_up + free_down) / np.where(slack > 0, slack, np.inf))

    def parts(self, samples: Samples | Smoothed, overage: Array) -> tuple[Array, Array, Array]:
        if self._last is None or self._last[0] is not overage:
            self._last = overage, self._parts(samples, overage)
        return self._last[1]

    def _parts(self, samples: Samples | Smoothed, overage: Array) -> tuple[Array, Array, Array]:
        (up, down), regions = self.free_step, self.regions
        mass_up = up_sum = np.zeros(1)
        if regions.has_upper_end:
            values, masses = samples.tail(overage, self.cutoffs[0], down=False)
            mass_up, up_sum = _blocked(regions.upper[..., None] - values, masses, up)
        values, masses = samples.tail(overage, self.cutoffs[1], down=True)
        mass_down, down_sum = _blocked(values - regions.lower[..., None], masses, down)
        free_up, free_down = (
            np.where(mass > 1e-13, mass, 0.0) for mass in (1 - overage - mass_up, overage - mass_down)
        )
        scale = regions.scale
        return free_up * up**2 * scale, free_down * down**2 * scale, (up_sum + down_sum) * scale


def _halves(by_side: Array) -> tuple[Array, Array]:
    regions = by_side.shape[-1] // 2
    return by_side[:, :regions], by_side[:, regions:]


def _blocked(gaps: Array, masses: Array, free_step: Array) -> tuple[Array, Array]:
    """The mass that an end of the support blocks, and its sum of squared distances."""
    if not gaps.size:
        return np.zeros(gaps.shape[:-1]), np.zeros(gaps.shape[:-1])
    near = gaps < free_step[..., None]
    return np.vecdot(near, masses), np.vecdot(np.where(near, gaps, 0.0) ** 2, masses)


def transport_at(regions: Regions, lambda_: Array) -> Transport:
    return FirstOrder(regions, lambda_) if regions.order == 1 else SecondOrder(regions, lambda_)
