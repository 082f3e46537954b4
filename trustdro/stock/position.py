"""The inventory position that a round has to reckon with: what is on hand, and what is on order."""

import warnings
from dataclasses import dataclass

import numpy as np

from trustdro.book import gaps
from trustdro.book.facts import Book, Fact
from trustdro.book.fold import Stock, filled
from trustdro.book.rounds import Round
from trustdro.book.timeline import moment_of
from trustdro.errors import DataWarning
from trustdro.labels import event_key, listing, positions
from trustdro.validation import Array

OVERDUE = 3  # the paths reach this many unreported events further back than the lead time and the delay


@dataclass(frozen=True)
class Schedule:
    """The events up to a round's own, the last, with those that a regular calendar has in its gaps."""

    events: list[str]
    unreported: int  # how many of those before the last come after the last known outcome
    lead_time: int
    leaves: str | None  # the first event that had not happened, if it has a name
    review: int


@dataclass(frozen=True)
class Position:
    """Over the L ``events`` before an arrival. A simulation's policies lie on an axis before the regions'."""

    events: tuple[str, ...]
    on_hand: Array  # (K,): carried into the first event
    on_order: Array  # (L, K): what arrives for each event
    counts: Array  # (L + 1, K): the stock found before each event and the arrival, or NaN

    def since_count(self) -> tuple[Array, Array]:
        """The stock at each region's last count, or else at the start, and the shipments from there on."""
        on_hand, on_order = self.on_hand, self.on_order.copy()
        for index, count in enumerate(self.counts):
            on_hand = filled(count, on_hand)
            on_order[:index] *= np.isnan(count)
        return on_hand, on_order


def enter(book: Book, current: Round, *, delay: int, counted: bool = False) -> Schedule:
    """Give a round its place, and note what it expects. Stock starts at the first round, or at its count."""
    calendar, own = book.calendar, current.event
    calendar.decide(own)
    earlier = sorted((event for event in current.earlier if event_key(event) < event_key(own)), key=event_key)
    for event in (*earlier, own):
        if calendar.reaches(event) or (counted and len(calendar.rounds) == 1):
            expect(book, event, current)
    *rounds, _ = latest = calendar.rounds[max(calendar.number[own] - 3, 0) : calendar.number[own] + 1]
    usual = book.advice[rounds[-1]].lead_time if rounds else delay
    first = _first_unreported(book, current, delay=delay, reach=max(len(earlier), usual) + gaps.RHYTHM)
    events = gaps.completed(calendar.events[: calendar.place[own] + 1], first)
    recent = sorted({*events[first:-1], *earlier}, key=event_key) if earlier else events[first:-1]
    before, lead_time = events[:first] + recent, len(recent) - recent.index(earlier[0]) if earlier else usual
    if current.issue is not None:
        lead_time = gaps.still_to_come(before, current.issue)
    review = current.review or gaps.review_period(events, latest)
    for event in sorted(current.later, key=event_key)[: review - 1]:
        expect(book, event, current)
    leaves = [*before, own][-1 - lead_time] if lead_time <= len(before) else None
    return Schedule(events, len(events) - 1 - first, lead_time, leaves, review)


def _first_unreported(book: Book, current: Round, *, delay: int, reach: int) -> int:
    moment = moment_of(book.calendar, current.event, current.issue, delay=delay)
    first = own = book.calendar.place[current.event]
    while first > max(own - reach, 0) and not book.values("demand", book.calendar.events[first - 1], moment):
        first -= 1
    return first


def expect(book: Book, event: str, current: Round) -> None:
    """Note the median that a round forecasts for an event."""
    forecast = {**current.earlier, **current.later, current.event: current.forecast}[event]
    medians = zip(forecast.regions, forecast.consensus()[:, 0].clip(0).tolist(), strict=True)
    book.add(Fact("expected", event, {region: median for region, median in medians if median == median}))


def position_of(stock: Stock, schedule: Schedule, regions: tuple[str, ...], *, delay: int) -> Position:
    book, room = stock.book, max(schedule.lead_time, delay * schedule.review) + OVERDUE
    *events, _ = span = _uncertain(stock, schedule, regions, room=room)
    place = next(book.calendar.place[event] for event in span if event in book.calendar.place)
    carried = stock.carried(span[0], place)[..., positions(regions, stock.costs.regions)]
    on_hand, *on_order = np.broadcast_arrays(carried, *(book.shipped(event, regions) for event in events))
    counts = np.array([book.row("count", event, regions) for event in span])
    _warn_of_gap(book, schedule)
    return Position(
        tuple(events), on_hand.copy(), np.reshape(on_order, (len(events), *on_hand.shape)), counts
    )


def _uncertain(stock: Stock, schedule: Schedule, regions: tuple[str, ...], *, room: int) -> list[str]:
    """The events up to the arrival, from the last known outcome, count of all regions or change of share."""
    span = schedule.events[-1:]
    for event in reversed(schedule.events[-1 - schedule.unreported : -1]):
        room -= event in stock.book.calendar.place
        counted = stock.book.values("count", span[0]).keys() >= set(regions)
        if room < 0 or counted or (stock.costs_at(span[0]).carry_over != stock.costs.carry_over).any():
            break
        span.insert(0, event)
    return span


def _warn_of_gap(book: Book, schedule: Schedule) -> None:
    *before, arrival = schedule.events
    rounds = book.calendar.rounds
    if arrival in book.advice or len(rounds) < 2:
        return
    missed = before[len(before) - before[::-1].index(rounds[-2]) :] if rounds[-2] in before else []
    if gaps.is_gap(before, arrival):
        fact = (
            f"nothing is known between {before[-1]!r} and {arrival!r}, so the stock is taken to have stayed"
        )
        warnings.warn(f"{fact}; count it if not", DataWarning, stacklevel=4)
    elif len(missed) >= schedule.review:
        fact = f"the rounds have a gap before {arrival!r}: nothing was advised for {listing(missed, 3)}"
        warnings.warn(f"{fact}, where demand draws on the stock", DataWarning, stacklevel=4)
