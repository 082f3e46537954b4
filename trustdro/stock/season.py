"""The rounds that a depot still has to supply, and what it will have had by each."""

import warnings
from dataclasses import dataclass

import numpy as np

from trustdro.book.calendar import instant, iso, last_step
from trustdro.book.facts import Book
from trustdro.book.supply import Supply
from trustdro.book.upcoming import events_until
from trustdro.errors import DataWarning, InputError
from trustdro.labels import event_key
from trustdro.problem.base import RegionValues
from trustdro.stock.depot import Usage, balance, drawn
from trustdro.stock.position import Schedule
from trustdro.validation import Array


@dataclass(frozen=True)
class Season:
    """Over the T rounds from this one to the last. A simulation's policies lie on axes before these."""

    events: list[str]  # those that are shipped for, from this round's to the season's end
    review: int
    stride: int  # without stock, only every so many of a round's later events has a round of its own
    available: Array  # (T,): what the depot has now, plus what it receives until each round's shipment leaves
    supply: Supply

    @property
    def end(self) -> str:
        return self.supply.season_end or ""

    @property
    def is_over(self) -> bool:
        return event_key(self.events[0]) > event_key(self.end)

    @property
    def rounds(self) -> list[str]:
        return self.events[:: self.review]

    @property
    def even_share(self) -> Array:
        """The most that each round can take if all take the same."""
        return (self.available / np.arange(1, len(self.rounds) + 1)).min(-1)

    def within(self, values: RegionValues) -> Array:
        """The share of what each shipment is for that lies in the season, shape (T, K)."""
        late = values.extra_lead // self.stride * (not (self.supply.whole_rounds or self.is_over))
        to_go = len(self.events) - late - self.review * np.arange(len(self.rounds))[:, None]
        return np.clip(to_go / np.where(values.carry_over > 0, self.review, 1), 0, 1)


def season_of(book: Book, schedule: Schedule, usage: Usage, *, keeps_stock: bool) -> Season | None:
    if (supply := book.supply) is None:
        return None
    own, named = schedule.events[-1], [iso(event) for event in (*schedule.before, *schedule.events[-64:])]
    if book.calendar.number[own] < supply.first_round:
        raise InputError(f"the depot was counted after the shipment for {own!r} left; give --supply again")
    past, after, stride = named, list(map(iso, schedule.after)), 1
    rounds = list(map(iso, book.calendar.rounds[: book.calendar.number[own] + 1][-64:]))
    if not keeps_stock and (len(rounds) > 1 or len(supply.calendar) > 1):  # only the rounds are shipped for
        past, stride = rounds, _stride(rounds, supply, after)
    events = _until_the_end(supply, past, after[stride - 1 :: stride])
    before = [*[None] * schedule.lead_time, *named[:-1]]
    departures = [*before[len(before) - schedule.lead_time :], *events][: len(events) : schedule.review]
    available = balance(supply.received(departures, named[0]), drawn(book, usage, but=own))
    if (season := Season(events, schedule.review, stride, available, supply)).is_over:
        message = (
            f"the season ended at {season.end}, so nothing is held back for later; --season-end moves it"
        )
        warnings.warn(message, DataWarning, stacklevel=3)
    return season


def _stride(rounds: list[str], supply: Supply, after: list[str]) -> int:
    """The time between rounds, over that between the last one's horizons."""
    coming = [event for event in supply.calendar[:3] if event_key(event) > event_key(rounds[-1])]
    ratio = last_step(rounds + coming) / (instant(after[0]) - instant(rounds[-1])) if after else 1
    return round(ratio) if ratio > 1.5 else 1


def _until_the_end(supply: Supply, named: list[str], after: list[str]) -> list[str]:
    """The round's event, those that have been named after it, and then those of a regular calendar."""
    known, end = [*named, *after], supply.season_end or ""
    last = event_key(known[-1])
    known += [event for event in supply.calendar if event_key(event) > last]
    later = (*known[len(named) :], *events_until(known, end))
    return [named[-1], *(event for event in later if event_key(event) <= event_key(end))]
