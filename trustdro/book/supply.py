"""The depot: what it was said to have, what it receives, and how long that has to last.

Its amounts are in the budget's unit, so a shipment takes ``usage * amount``.
"""

import bisect
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import accumulate

import numpy as np

from trustdro.book.calendar import is_spelled_like
from trustdro.errors import DataWarning, InputError
from trustdro.labels import amount, event_key, listing
from trustdro.validation import Array


@dataclass(frozen=True)
class Supply:
    """Deliveries are planned, so they are known from the start. One serves what leaves from its event on."""

    season_end: str | None = None
    whole_rounds: bool = False  # whether it ends with the round for that event, whatever arrives later
    count: float = 0.0
    first_round: int = 0  # the number of the first round whose shipment left after the count
    counted_at: str | None = None  # the deliveries up to this event are part of the count
    deliveries: Mapping[str, float] = field(default_factory=dict)
    calendar: Sequence[str] = ()  # events that are known to come, where the past ones cannot tell

    def received(self, departures: Sequence[str | None], first_event: str) -> Array:
        """The count and all that has come in by each departure. None is one before the first event."""
        keys = sorted(map(event_key, self.deliveries))
        totals = [0.0, *accumulate(self.deliveries[key[-1]] for key in keys)]

        def by(event: str | None) -> float:
            if event is None:
                return totals[bisect.bisect_left(keys, event_key(first_event))]
            return totals[bisect.bisect(keys, event_key(event))]

        counted = 0.0 if self.counted_at is None else by(self.counted_at)
        return self.count + np.maximum(np.array(list(map(by, departures))) - counted, 0)

    def delivering(self, deliveries: Mapping[str, float]) -> "Supply":
        """With these in place of any that are on record for the same events."""
        first = min(map(event_key, deliveries), default=None)
        kept = [
            e
            for e, v in self.deliveries.items()
            if v and e not in deliveries and first and event_key(e) > first
        ]
        if kept:
            message = f"the deliveries for {listing(kept, 3)} stay on record; give them as 0 if they are off"
            warnings.warn(message, DataWarning, stacklevel=4)
        news = (event for event, value in deliveries.items() if self.deliveries.get(event) != value)
        if self.counted_at and (past := [e for e in news if event_key(e) <= event_key(self.counted_at)]):
            message = (
                f"the deliveries for {listing(past, 3)} are taken to be part of the {amount(self.count)} "
                f"that the depot was said to have at {self.counted_at}"
            )
            warnings.warn(message, DataWarning, stacklevel=4)
        return replace(self, deliveries={**self.deliveries, **deliveries})

    def check(self, event: str) -> None:
        """Refuse what cannot be set against this event of the calendar."""
        if self.season_end is None:
            raise InputError("a supply needs the last event that it has to cover; give --season-end")
        for what, label in (
            ("the season's end", self.season_end),
            *(("a delivery", e) for e in self.deliveries),
        ):
            if label not in self.calendar and not is_spelled_like(label, event):
                raise InputError(f"{what} is {label!r}, which is not spelled like the event {event!r}")
