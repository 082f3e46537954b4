"""What a planner says of the depot, and what the shipments have drawn from it."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from trustdro.book.calendar import iso
from trustdro.book.facts import Book
from trustdro.book.supply import Supply
from trustdro.errors import DataWarning, InputError
from trustdro.labels import amount, event_key, positions
from trustdro.stock.position import Schedule, departure_of
from trustdro.validation import Array

Usage = Mapping[str, float]


def supplied(
    book: Book,
    given: float | Mapping[str, float] | None,
    season_end: str | None,
    schedule: Schedule | None,
    *,
    delay: int,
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
            left = (departure_of(book, event, delay=delay) for event in rounds[:number])
            supply = replace(supply, first_round=sum(not e or event_key(iso(e)) < first for e in left))
    elif given is not None:
        now = schedule.leaves if schedule else _last_departure(book, delay)
        supply = replace(supply, count=given, first_round=number, counted_at=now and iso(now))
    if season_end is not None:
        supply = replace(supply, season_end=season_end, whole_rounds=False)
    if rounds:
        supply.check(iso(rounds[-1]))
    return supply


def _last_departure(book: Book, delay: int) -> str | None:
    return departure_of(book, book.calendar.rounds[-1], delay=delay) if book.calendar.rounds else None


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


def _left_since(
    book: Book, event: str, regions: Sequence[str], *, first: int, but: str | None
) -> tuple[str, ...]:
    """The regions whose shipment for an event left with the round of this number or after it."""
    calendar, round_of = book.calendar, book.rounds_behind(event)
    start = calendar.place[calendar.rounds[first - 1]] + 1 if first else calendar.place[calendar.rounds[0]]
    rounds = {region: round_of.get(region, event) for region in regions}
    return tuple(region for region, own in rounds.items() if own != but and calendar.place[own] >= start)


def balance(received: Array, taken: Array) -> Array:
    """By each of T departures, shape (..., T). The first is now, and an overdraft is taken from the next."""
    if (excess := np.max(taken - received[0])) > 1e-6 * received[-1]:
        message = f"{amount(excess)} more were shipped than the depot had; say what it has with --supply"
        warnings.warn(message, DataWarning, stacklevel=4)
    left = received - taken[..., None]
    return np.where(left > 1e-12 * received, left, 0.0)


def left_in_depot(book: Book, supply: Supply, usage: Usage, *, delay: int) -> float:
    """After the last round's shipment."""
    if not book.calendar.rounds:
        return supply.count
    now = _last_departure(book, delay)
    received = supply.received([now and iso(now)], iso(book.calendar.events[0]))
    return float(balance(received, drawn(book, usage))[0])


def reweighed(book: Book, supply: Supply, old: Usage, new: Usage) -> Supply:
    """With a count at which a new usage leaves the depot as it is."""
    return replace(supply, count=supply.count + float(drawn(book, new) - drawn(book, old)))
