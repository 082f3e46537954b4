"""The inventory position that a round has to reckon with: what is on hand, and what is on order."""

import math
from dataclasses import dataclass
from itertools import filterfalse
from operator import indexOf

import numpy as np

from trustdro.book import gaps
from trustdro.book.calendar import DAY, are_alike, count_until, instant, is_date, last_step
from trustdro.book.facts import Advice, Book, filled
from trustdro.book.fold import Stock
from trustdro.book.rounds import Fact
from trustdro.book.timeline import moment_of
from trustdro.data import Forecast, Issue, Round
from trustdro.labels import event_key, positions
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
    after: list[str]  # the later events that the round forecasts
    before: list[str]  # and the earlier ones that lie before the calendar


@dataclass(frozen=True)
class Position:
    """Over the L ``events`` before an arrival. A simulation's policies lie on an axis before the regions'."""

    events: tuple[str, ...]
    on_hand: Array  # (K,): carried into the first event
    on_order: Array  # (L, K): what arrives for each event
    counts: Array  # (L + 1, K): the stock found before each event and the arrival, or NaN
    passed_over: Array | None = None  # (L, K): the events that do not come before a region's own arrival

    def since_count(self) -> tuple[Array, Array]:
        """The stock at each region's last count, or else at the start, and the shipments from there on."""
        on_hand, on_order = self.on_hand, self.on_order.copy()
        for index, count in enumerate(self.counts):
            on_hand = filled(count, on_hand)
            on_order[:index] *= np.isnan(count)
        return on_hand, on_order


def enter_without_stock(book: Book, current: Round, *, delay: int, from_depot: bool) -> Schedule:
    """Only a depot needs to know when its shipment leaves."""
    book.calendar.decide(current.event)
    events, after = (
        book.calendar.events[: book.calendar.place[current.event] + 1],
        sorted(current.later, key=event_key),
    )
    if not from_depot:
        return Schedule(events, 0, 0, None, 1, after, [])
    earlier = _earlier(current)
    before = _before(events, earlier)
    return Schedule(
        events, 0, *_departure(before + events, earlier, current.issue, usual=delay), 1, after, before
    )


def departure_of(book: Book, event: str, *, delay: int) -> str | None:
    """The event that a round's shipment left before, also where nothing called for it at the time."""
    advice, events = book.advice[event], book.calendar.events[: book.calendar.place[event] + 1]
    return advice.leaves or _departure(events, [], advice.issue, usual=advice.lead_time or delay)[1]


def _before(events: list[str], earlier: list[str]) -> list[str]:
    return [event for event in earlier if event_key(event) < event_key(events[0])]


def _earlier(current: Round) -> list[str]:
    return sorted(
        (event for event in current.earlier if event_key(event) < event_key(current.event)), key=event_key
    )


def enter(book: Book, current: Round, *, delay: int, counted: bool = False, extra_lead: int = 0) -> Schedule:
    """Give a round its place in the book, and note what it expects of each event that it reckons with."""
    calendar, own = book.calendar, current.event
    calendar.decide(own)
    rounds = calendar.rounds[max(calendar.number[own] - gaps.REMEMBERED, 0) : calendar.number[own] + 1]
    previous = book.advice[rounds[-2]] if len(rounds) > 1 else None
    earlier, after = _earlier(current), sorted(current.later, key=event_key)
    _expect_up_to(book, current, earlier, previous, counted=counted)

    usual = previous.lead_time if previous else delay
    first = _first_unreported(book, current, delay=delay, reach=max(len(earlier), usual) + gaps.RHYTHM)
    if own == calendar.rounds[-1]:  # outcomes that it does not know must not put off a change of costs
        ends = {"priced": calendar.place[own], "kept": first}
        book.former_costs = tuple(old.ending_by(calendar, **ends) for old in book.former_costs)
    events = gaps.completed(calendar.events[: calendar.place[own] + 1], first)
    places = {event: first + index for index, event in enumerate(events[first:])}
    review = current.review or gaps.review_period([places.get(e, calendar.place[e]) for e in rounds])
    for event in after[: extra_lead + review - 1]:
        _expect(book, event, current.later[event])
    if previous and own not in book.advice:
        gaps.warn_of_gap(events, previous.event, review=max(review, previous.review))
    before = _before(events, earlier)
    lead_time, leaves = _departure(before + events, earlier, current.issue, usual=usual)
    return Schedule(events, len(events) - 1 - first, lead_time, leaves, review, after, before)


def _expect_up_to(
    book: Book, current: Round, earlier: list[str], previous: Advice | None, *, counted: bool
) -> None:
    """Stock starts at the first round or its count. An unnamed day may be a holiday, but a week counts."""
    calendar = book.calendar
    for event in earlier:
        if calendar.reaches(event) or (counted and not previous):
            _expect(book, event, current.earlier[event])
    _expect(book, current.event, current.forecast)
    events = calendar.events[: calendar.place[current.event] + 1]
    if previous and not (is_date(current.event) and last_step(events) <= DAY):
        since = calendar.place[previous.event] + 1
        for event in filterfalse(calendar.place.__contains__, gaps.completed(events, since)[since:]):
            _expect(book, event, current.forecast)


def _departure(
    events: list[str], earlier: list[str], issue: Issue | None, *, usual: int
) -> tuple[int, str | None]:
    """The lead time, and the first event that had not happened when the round was made."""
    lead_time = usual
    if issue is not None and are_alike(issue.date, events[0]):
        past = instant(issue.date) if issue.cutoff else math.nextafter(instant(issue.date), -math.inf)
        lead_time = len(events) - 1 - count_until(events, len(events) - 1, past)
    elif earlier and earlier[0] in events:
        lead_time = indexOf(reversed(events), earlier[0])
    return lead_time, events[-1 - lead_time] if lead_time < len(events) else None


def _first_unreported(book: Book, current: Round, *, delay: int, reach: int) -> int:
    moment = moment_of(book.calendar, current.event, current.issue, delay=delay)
    first = own = book.calendar.place[current.event]
    while first > max(own - reach, 0) and not book.values("demand", book.calendar.events[first - 1], moment):
        first -= 1
    return first


def _expect(book: Book, event: str, forecast: Forecast) -> None:
    medians = zip(forecast.regions, forecast.consensus()[:, 0].clip(0).tolist(), strict=True)
    book.add(Fact("expected", event, {region: median for region, median in medians if median == median}))


def position_of(
    stock: Stock, schedule: Schedule, regions: tuple[str, ...], *, delay: int, extra_lead: Array
) -> Position:
    """It reaches to the last of the regions' arrivals."""
    book, room = stock.book, max(schedule.lead_time, delay * schedule.review) + OVERDUE
    span = _uncertain(stock, schedule, regions, room=room) + schedule.after[: extra_lead.max()]
    events = span[:-1]
    place = next(book.calendar.place[event] for event in span if event in book.calendar.place)
    carried = stock.carried(span[0], place)[..., positions(regions, stock.costs.regions)]
    on_hand, *on_order = np.broadcast_arrays(carried, *(book.shipped(event, regions) for event in events))
    counts = np.array([book.row("count", event, regions) for event in span])
    orders = np.reshape(on_order, (len(events), *on_hand.shape))
    if not extra_lead.any():
        return Position(tuple(events), on_hand.copy(), orders, counts)
    passed_over = np.arange(len(events))[:, None] >= len(events) - extra_lead.max() + extra_lead
    orders = np.moveaxis(np.moveaxis(orders, 0, -2) * ~passed_over, -2, 0)
    return Position(tuple(events), on_hand.copy(), orders, counts, passed_over)


def _uncertain(stock: Stock, schedule: Schedule, regions: tuple[str, ...], *, room: int) -> list[str]:
    """The events up to the arrival, from the last known outcome or the last count of all regions."""
    span = schedule.events[-1:]
    for event in reversed(schedule.events[-1 - schedule.unreported : -1]):
        room -= event in stock.book.calendar.place
        counted = not np.isnan(stock.book.row("count", span[0], regions)).any()
        if room < 0 or counted:
            break
        span.insert(0, event)
    return span
