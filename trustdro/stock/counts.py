"""What a planner says of the stock, as facts; and what is still taken on a backtest's word."""

import math
import warnings
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

import numpy as np

from trustdro.book.calendar import are_alike, count_until, instant, last_step
from trustdro.book.facts import Book
from trustdro.book.rounds import Fact
from trustdro.errors import DataWarning, InputError
from trustdro.labels import listing
from trustdro.stock.position import Position, Schedule
from trustdro.stock.stagger import Stagger
from trustdro.validation import Array


@dataclass(frozen=True)
class Count:
    """By region. A region without a date was counted when the round was made."""

    stock: Mapping[str, float] = field(default_factory=dict)
    on_order: Mapping[str, float] = field(default_factory=dict)
    dates: Mapping[str, str] = field(default_factory=dict)

    @property
    def regions(self) -> list[str]:
        return list({**self.stock, **self.on_order})


def record(book: Book, count: Count, schedule: Schedule, *, dated: bool, stagger: Stagger) -> None:
    """A count comes before the first event that had not happened. ``dated`` says if the round has a date."""
    events, lead_time = schedule.events, schedule.lead_time
    now = max(len(events) - 1 - (lead_time if dated else min(lead_time, schedule.unreported)), 0)
    if count.regions and lead_time >= len(events):
        _lacks_lead_time(count, schedule)
    groups: dict[tuple[str | None, int], list[str]] = {}
    for region, extra in zip(count.regions, stagger.of(count.regions).tolist(), strict=True):
        groups.setdefault((count.dates.get(region), extra), []).append(region)
    for (date, extra), regions in groups.items():
        first = now if date is None else _first_after(events, date)
        stock = {region: count.stock[region] for region in regions if region in count.stock}
        on_order = {region: count.on_order[region] for region in regions if region in count.on_order}
        if arrivals := (events + schedule.after)[first : min(first + lead_time, len(events) - 1) + extra]:
            _order(book, on_order, arrivals)
        else:
            stock = _with_orders(stock, on_order)
        _amend(book, Fact("count", events[first], stock))
        _withdraw(book, stock, events[max(first, now) + 1 :])
        if first > now:
            message = f"the count of {date} comes after the round, whose first event to come is {events[now]}"
            warnings.warn(message, DataWarning, stacklevel=4)


def _lacks_lead_time(count: Count, schedule: Schedule) -> None:
    cause = (
        f"the lead time is {schedule.lead_time}, but the events before {schedule.events[0]!r} are not known"
    )
    if any(count.on_order.values()):
        raise InputError(f"{cause}, so on_order has no time to arrive; give their forecasts as earlier")
    warnings.warn(f"{cause}, so the count is taken as the stock then", DataWarning, stacklevel=5)


def _withdraw(book: Book, regions: Iterable[str], events: list[str]) -> None:
    """Counts at events that are still to come were dated too late, by an earlier try at this round."""
    for event in events:
        book.add(Fact("count", event, dict.fromkeys(book.values("count", event).keys() & regions, math.nan)))


def record_shipment(book: Book, event: str, amounts: Mapping[str, float]) -> dict[str, float]:
    """Return what is news. Where that replaces a share of a total on order, the others make up for it."""
    recorded = book.values("shipment", event)
    news = {region: amount for region, amount in amounts.items() if recorded.get(region) != amount}
    book.add(Fact("shipment", event, news))
    for region in sorted(news.keys() & book.values("share", event)):
        count = _counted_at(book, event, region) or ""
        book.add(Fact("share", event, {region: news[region]}, count))
        _balance(book, count, region)
    return dict(news)


def _balance(book: Book, count: str, region: str) -> None:
    """Make the shares that are no recorded shipments add up with the rest to a count's total."""
    events = (event for event in book.of("share") if _counted_at(book, event, region) == count)
    shares = {event: book.values("share", event)[region] for event in events}
    guessed = [
        event for event, share in shares.items() if book.values("shipment", event).get(region) != share
    ]
    rest = book.values("on_order", count)[region] - math.fsum(shares[e] for e in shares.keys() - guessed)
    balanced = _shared(max(rest, 0), np.array([shares[event] for event in guessed]))
    for event, share in zip(guessed, balanced.tolist(), strict=True):
        _amend(book, Fact("share", event, {region: share}, count))


def _counted_at(book: Book, event: str, region: str) -> str | None:
    """The count whose total on order this arrival has a share of."""
    return next((fact.as_of for fact in book.of("share").get(event, ())[::-1] if region in fact.values), None)


def _amend(book: Book, fact: Fact) -> None:
    if not fact.values.items() <= book.values(fact.kind, fact.event).items():
        book.add(fact)


def _first_after(events: list[str], date: str) -> int:
    """The last event's date may be its first day, so a count within its step comes before its shipment."""
    if date in events:
        return events.index(date)
    if not are_alike(date, events[-1]) or instant(date) >= instant(events[-1]) + last_step(events):
        raise InputError(f"the date of a count must be an event or a date up to {events[-1]!r}, got {date!r}")
    if instant(events[0]) - instant(date) > last_step(events[:4]):
        raise InputError(f"the count of {date!r} is older than the first event, {events[0]!r}; count again")
    return count_until(events, len(events) - 1, instant(date))


def _order(book: Book, totals: Mapping[str, float], arrivals: list[str]) -> None:
    """Share each total among the arrivals. Recorded shipments stay if the others can make up the rest."""
    regions, count = tuple(totals), arrivals[0]
    shares = np.array([book.shipped(event, regions) for event in arrivals])
    recorded = np.array([book.row("shipment", event, regions) for event in arrivals]) == shares
    overruled = []
    for region, amounts, fixed in zip(regions, shares.T, recorded.T, strict=True):
        rest = totals[region] - amounts[fixed].sum()
        if abs(rest) > 1e-9 * totals[region] and (rest < 0 or fixed.all()):
            overruled.append(region)
            rest, fixed = totals[region], np.zeros_like(fixed)
        amounts[~fixed] = _shared(max(rest, 0), amounts[~fixed])
    _amend(book, Fact("on_order", count, totals))
    for event, amounts in zip(arrivals, shares.tolist(), strict=True):
        fact = Fact("share", event, dict(zip(regions, amounts, strict=True)), count)
        if fact not in book.of("share").get(event, ())[-1:]:
            book.add(fact)
    if overruled:
        message = f"on_order for {listing(overruled)} differs from the recorded shipments, and replaces them"
        warnings.warn(message, DataWarning, stacklevel=5)


def _shared(total: float, weights: Array) -> Array:
    """In proportion, or else evenly. Shares that add up already stay as they are."""
    if math.isclose(weights.sum(), total, rel_tol=1e-12):
        return weights
    weights = weights if weights.sum() > 0 else np.ones(len(weights))
    return total * (weights / weights.sum())


def _with_orders(stock: dict[str, float], on_order: Mapping[str, float]) -> dict[str, float]:
    """With no event to wait for, what is on its way arrives before the next one, as if it were on hand."""
    for region, amount in on_order.items():
        if amount and region not in stock:
            raise InputError(
                f"without a lead time, on_order is added to the stock; count that of {region!r} too"
            )
    if ordered := [region for region, amount in on_order.items() if amount]:
        message = f"without a lead time, on_order for {listing(ordered)} counts as on hand"
        warnings.warn(f"{message}; leave it out of this event's shipments", DataWarning, stacklevel=5)
    return {region: amount + on_order.get(region, 0.0) for region, amount in stock.items()}


def only_a_backtests(
    book: Book, position: Position, arrival: str, regions: tuple[str, ...]
) -> tuple[Array, Array]:
    """The part of the stock on hand, and of that on order, that rests on a backtest's advice and no fact."""

    def assumed(event: str) -> Array:
        sent, rounds = book.sent(event), book.rounds_behind(event)
        own = (book.advice.get(rounds.get(region, event)) for region in regions)
        return np.array(
            [
                bool(advice and advice.backtest) and r not in sent
                for r, advice in zip(regions, own, strict=True)
            ]
        )

    on_hand, on_order = position.since_count()
    first = next(book.calendar.place[e] for e in (*position.events, arrival) if e in book.calendar.place)
    last = next((e for e in reversed(book.calendar.events[:first]) if e in book.advice), "")
    uncounted = np.isnan([*position.counts, book.row("count", last, regions)]).all(0)
    shares = np.reshape(list(map(assumed, position.events)), on_order.shape)
    return on_hand * assumed(last) * uncounted, (on_order * shares).sum(0)
