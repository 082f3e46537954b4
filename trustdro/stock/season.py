"""The rounds that a depot still has to supply, and what it will have had by each."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from trustdro.book.facts import Book
from trustdro.book.supply import Supply
from trustdro.book.upcoming import events_until
from trustdro.errors import DataWarning, InputError
from trustdro.labels import amount, event_key, positions
from trustdro.stock.position import Schedule
from trustdro.validation import Array

Usage = Mapping[str, float]


@dataclass(frozen=True)
class Season:
    """Over the T rounds from this one to the last. A simulation's policies lie on axes before these."""

    events: list[str]  # from this round's to the season's end
    review: int
    available: Array  # (T,): what the depot has now, plus what it receives until each round's shipment leaves
    end: str

    @property
    def rounds(self) -> list[str]:
        return self.events[:: self.review]

    @property
    def even_share(self) -> Array:
        """The most that each round can take if all take the same."""
        return (self.available / np.arange(1, len(self.rounds) + 1)).min(-1)

    def within(self, extra_lead: Array) -> Array:
        """The share of each shipment's events that lie in the season, shape (T, K)."""
        to_go = len(self.events) - extra_lead - self.review * np.arange(len(self.rounds))[:, None]
        is_over = event_key(self.events[0]) > event_key(self.end)
        return np.ones(to_go.shape) if is_over else np.clip(to_go / self.review, 0, 1)


def supplied(
    book: Book, given: float | Mapping[str, float] | None, season_end: str | None, schedule: Schedule | None
) -> Supply | None:
    """The book's supply with a count or deliveries: at a round's ``schedule``, or after the last round."""
    if given is None and book.supply is None:
        if season_end is not None:
            raise InputError("a season's end goes with a supply; give --supply")
        return None
    supply, rounds = book.supply or Supply(), book.calendar.rounds
    number = len(rounds) if schedule is None else book.calendar.number[schedule.events[-1]]
    if isinstance(given, Mapping):
        supply = supply.delivering(given)
        if book.supply is None:  # the depot has served the rounds that left since its first delivery
            first = min(map(event_key, given), default=())
            left = (book.advice[event].leaves or event for event in rounds[:number])
            supply = replace(supply, first_round=sum(event_key(event) < first for event in left))
    elif given is not None:
        last = book.advice[rounds[-1]].leaves or rounds[-1] if rounds and not schedule else None
        supply = replace(
            supply, count=given, first_round=number, counted_at=schedule.leaves if schedule else last
        )
    supply = replace(supply, season_end=season_end or supply.season_end)
    if rounds:
        supply.check(rounds[-1])
    return supply


def season_of(book: Book, schedule: Schedule, usage: Usage) -> Season | None:
    if (supply := book.supply) is None:
        return None
    own, end = schedule.events[-1], supply.season_end or ""
    if book.calendar.number[own] < supply.first_round:
        raise InputError(f"the depot was counted after the shipment for {own!r} left; give --supply again")
    events = [own, *_until_the_end(supply, schedule)]
    if event_key(own) > event_key(end):
        message = f"the season ended at {end}, so nothing is held back for later; --season-end moves it"
        warnings.warn(message, DataWarning, stacklevel=3)
    known = schedule.before + schedule.events
    before = [*[None] * schedule.lead_time, *known[:-1]]
    departures = [*before[len(before) - schedule.lead_time :], *events][: len(events) : schedule.review]
    received, taken = supply.received(departures, known[0]), drawn(book, usage, but=own)
    if (excess := np.max(taken - received[0])) > 1e-6 * received[-1]:
        message = f"{amount(excess)} more were shipped than the depot had; say what it has with --supply"
        warnings.warn(message, DataWarning, stacklevel=3)
    available = received - taken[..., None]
    return Season(events, schedule.review, available * (available > 1e-12 * received), end)


def _until_the_end(supply: Supply, schedule: Schedule) -> list[str]:
    """The events that have been named, and then those of a regular calendar."""
    known, end = [*schedule.before, *schedule.events[-64:], *schedule.after], supply.season_end or ""
    own, last = len(known) - len(schedule.after), event_key(known[-1])
    known += [event for event in supply.calendar if event_key(event) > last]
    return [
        event for event in (*known[own:], *events_until(known, end)) if event_key(event) <= event_key(end)
    ]


def drawn(book: Book, usage: Usage, *, but: str | None = None) -> Array:
    """What has left the depot since its count, ``but`` for one round. Recorded shipments replace advice."""
    names, weights = tuple(usage), np.array(list(usage.values()))
    first = book.supply.first_round if book.supply else 0
    rounds = [book.advice[event] for event in book.calendar.rounds[first:] if event != but]
    total = sum((item.allocation @ weights[positions(item.regions, names)] for item in rounds), np.zeros(()))
    for event in sorted({*book.of("shipment"), *book.of("share")}):
        sent = book.sent(event)
        regions = _left_since(book, event, list(sent), first=first, but=but)
        differences = np.array([sent[region] for region in regions]) - book.advised(event, regions)
        total = total + differences @ weights[positions(regions, names)]
    return total


def left_in_depot(book: Book, usage: Usage) -> float:
    """After the last round's shipment."""
    supply, rounds = book.supply or Supply(), book.calendar.rounds
    if not rounds:
        return supply.count
    received = supply.received([book.advice[rounds[-1]].leaves or rounds[-1]], rounds[0])[0]
    return max(round(float(received - drawn(book, usage)), 9), 0.0)


def reweighed(book: Book, supply: Supply, old: Usage, new: Usage) -> Supply:
    """With a count at which a new usage leaves the depot as it is."""
    return replace(supply, count=supply.count + float(drawn(book, new) - drawn(book, old)))


def _left_since(
    book: Book, event: str, regions: Sequence[str], *, first: int, but: str | None
) -> tuple[str, ...]:
    """The regions whose shipment for an event left with the round of this number or after it."""
    calendar, round_of = book.calendar, book.rounds_behind(event)
    start = calendar.place[calendar.rounds[first - 1]] if first else -1
    opening = calendar.place[calendar.rounds[0]]
    rounds = (round_of.get(region, event) for region in regions)
    return tuple(
        region
        for region, own in zip(regions, rounds, strict=True)
        if own != but and calendar.place[own] > start and calendar.place[own] >= opening
    )
