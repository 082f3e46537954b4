"""The order of magnitude that a learner works at.

Learning has no unit, so it would learn as much from rounding dust as from real demand. The amounts of recent
events tell the two apart: they set the resolution, and what was learned at far smaller ones has no say.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from operator import attrgetter
from typing import NamedTuple

import numpy as np

from trustdro.validation import Array

RECENT_EVENTS = 60
RESOLUTION = 1e-6
UNCONFIRMED = 1e-3  # an amount that was only seen may be wild, so only this share of it sets the resolution
# Multiples of the usual amount. They are no round numbers, so that round data do not sit on them.
OUTLIER = math.exp(5)  # about 150
FOREIGN = math.exp(8)  # about 3,000
LEAP = math.exp(10)  # about 22,000


class Amounts(NamedTuple):
    """An event's size."""

    seen: float  # the largest demand or sample
    confirmed: float  # the most that a region's demand and consensus both reach; no wild number moves it

    @classmethod
    def of(cls, demand: Array, consensus: Array, samples: Array) -> "Amounts":
        """The ``samples`` are in ascending order."""
        demand = np.fmax(np.abs(demand), 0)
        seen = max(demand.max(), samples[-1].max(), -samples[0].min())
        return cls(float(seen), float(np.minimum(demand, np.abs(consensus)).max()))


@dataclass(frozen=True)
class Magnitude:
    events: tuple[Amounts, ...] = ()

    def including(self, event: Amounts) -> "Magnitude":
        return Magnitude((*self.events, event)[-RECENT_EVENTS:])

    @cached_property
    def usual(self) -> float | None:
        """The largest amount that was confirmed, or seen twice. There is none before the first outcome."""
        if not self.events:
            return None
        return max(sorted(map(attrgetter("seen"), self.events))[-2:][0], self.confirmed)

    @cached_property
    def confirmed(self) -> float:
        return max(map(attrgetter("confirmed"), self.events), default=0.0)

    def resolution(self, amount: float) -> float:
        """What is rounding at an event of this amount."""
        return RESOLUTION * max(self.confirmed, UNCONFIRMED * (self.usual or 0.0), amount)

    def dwarfs(self, usual: float | None) -> bool:
        """Whether all that was learned at another usual amount is dust beside this."""
        if usual is None or (now := self.usual) is None:
            return False
        return now > usual * OUTLIER and bool(now > usual * self._limit(np.array(now), LEAP))

    def is_outlier(self, amount: float) -> bool:
        """Whether an event is too large to learn from."""
        return self.usual is not None and amount > OUTLIER * self.usual

    def is_foreign(self, amounts: Array) -> Array:
        """Which regions are too large for anything that was learned to apply."""
        if self.usual is None or not self.is_outlier(amounts.max()):
            return np.zeros(len(amounts), bool)
        return amounts > self.usual * self._limit(amounts, FOREIGN)

    def _limit(self, amounts: Array, ordinarily: float) -> Array:
        """Dust may have grown by steps, so a smaller step counts where a recent event is mere rounding."""
        least = min(event.seen for event in self.events)
        return np.where(least < RESOLUTION * amounts, OUTLIER, ordinarily)
