"""The order of magnitude that a learner works at.

Learning has no unit, so it would learn as much from rounding dust as from real demand. The usual amount
tells the two apart: it sets the resolution, and what was learned at a far smaller one has no say.
"""

import math
from dataclasses import dataclass

RECENT_EVENTS = 60
RESOLUTION = 1e-6  # of the usual amount
# These are no round numbers, so that round data do not sit on them.
LEAP = math.exp(5)  # about 150
FOREIGN = math.exp(8)  # about 3,000


@dataclass(frozen=True)
class Magnitude:
    """``amounts`` has the largest demand or sample of each recent event that had an outcome."""

    amounts: tuple[float, ...] = ()

    @property
    def usual(self) -> float | None:
        """The largest amount but for the top tenth, and but for one at least, which may be wild."""
        ranked = sorted(self.amounts, reverse=True)
        return ranked[min(max(len(ranked) // 10, 1), len(ranked) - 1)] if ranked else None

    def including(self, amount: float) -> "Magnitude":
        return Magnitude((*self.amounts, amount)[-RECENT_EVENTS:])

    def resolution(self, amount: float) -> float:
        """What is rounding at an event of this amount."""
        return RESOLUTION * max(self.usual or 0.0, amount)

    def has_leapt(self, before: float | None) -> bool:
        """Whether the usual amount is far from an earlier one, so that what was learned then is void."""
        now = self.usual
        return before is not None and now is not None and max(before, now) > LEAP * min(before, now)

    def is_outlier(self, amount: float) -> bool:
        """Whether an event is too large to learn from."""
        return self.usual is not None and amount > LEAP * self.usual

    def is_foreign(self, amount: float) -> bool:
        """Whether an event is too large for anything that was learned to apply."""
        return self.usual is not None and amount > FOREIGN * self.usual
