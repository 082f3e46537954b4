"""The costs and shares that held at one time, so that new ones do not rewrite the past."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from trustdro.book.calendar import Calendar
from trustdro.labels import positions
from trustdro.problem.transfers import roads_among
from trustdro.validation import Array


@dataclass(frozen=True)
class Costs:
    """By region. ``carry_over`` is the share that is kept on the way into an event."""

    regions: tuple[str, ...]
    under_cost: Array
    over_cost: Array
    carry_over: Array
    transfer_cost: Array = field(default_factory=lambda: np.array(np.inf))  # finite where there is a road

    @cached_property
    def has_transfers(self) -> bool:
        return bool(np.isfinite(self.transfer_cost).any())

    def on(self, regions: tuple[str, ...]) -> "Costs":
        """A region that is not named costs nothing and keeps nothing."""
        parts = np.pad([self.under_cost, self.over_cost, self.carry_over], ((0, 0), (0, 1)))
        under_cost, over_cost, carry_over = parts[:, (places := positions(regions, self.regions))]
        return Costs(regions, under_cost, over_cost, carry_over, roads_among(self.transfer_cost, places))


@dataclass(frozen=True)
class FormerCosts:
    """They held up to and including these events, or for none."""

    costs: Costs
    priced: str | None  # the under, over and transfer costs
    kept: str | None  # the share

    def ending_by(self, calendar: Calendar, *, priced: int, kept: int) -> "FormerCosts":
        """Cut short to the first so many events of the calendar."""

        def end(event: str | None, count: int) -> str | None:
            if event is None or calendar.place[event] < count:
                return event
            return calendar.events[count - 1] if count else None

        return FormerCosts(self.costs, end(self.priced, priced), end(self.kept, kept))


def costs_at(event: str, today: Costs, former: Sequence[FormerCosts], calendar: Calendar) -> Costs:
    costs, place = today, calendar.place.get(event, math.inf)
    for old in reversed(former):
        if old.priced is not None and place <= calendar.place[old.priced]:
            costs = replace(old.costs.on(today.regions), carry_over=costs.carry_over)
        if old.kept is not None and place <= calendar.place[old.kept]:
            costs = replace(costs, carry_over=old.costs.on(today.regions).carry_over)
    return costs
