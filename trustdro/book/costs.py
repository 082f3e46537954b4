"""The costs and shares that held at one time, so that new ones do not rewrite the past."""

from dataclasses import dataclass

import numpy as np

from trustdro.labels import positions
from trustdro.validation import Array


@dataclass(frozen=True)
class Costs:
    """By region, for the events up to ``through``. ``carry_over`` is the share kept on the way into each."""

    regions: tuple[str, ...]
    under_cost: Array
    over_cost: Array
    carry_over: Array
    through: str | None = None

    def on(self, regions: tuple[str, ...]) -> "Costs":
        """A region that is not named costs nothing and keeps nothing."""
        parts = np.pad([self.under_cost, self.over_cost, self.carry_over], ((0, 0), (0, 1)))
        under_cost, over_cost, carry_over = parts[:, positions(regions, self.regions)]
        return Costs(regions, under_cost, over_cost, carry_over)
