"""What a planner says of the stock, as facts; and what is still taken on a backtest's word."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from trustdro.book.calendar import instant, is_date, last_step
from trustdro.book.facts import Book, Fact
from trustdro.errors import InputError
from trustdro.labels import event_key
from trustdro.stock.position import Position, Schedule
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


def record(book: Book, count: Count, schedule: Schedule, *, dated: bool) -> None:
    """A count comes before the first event that had not happened. ``dated`` says if the round has a date."""
    events, lead_time = schedule.events, schedule.lead_time
    now = max(len(events) - 1 - (lead_time if dated else min(lead_time, schedule.unreported)), 0)
    for date in dict.fromkeys(map(count.dates.get, count.regions)):
        regions = [region for region in count.regions if count.dates.get(region) == date]
        first = now if date is None else _first_after(events, date)
        stock = {region: count.stock[region] for region in regions if region in count.stock}
        on_order = {region: count.on_order[region] for region in regions if region in count.on_order}
        if arrivals := events[first : min(first + lead_time, len(events) - 1)]:
            for event, amounts in zip(arrivals, _spread(book, on_order, arrivals).tolist(), strict=True):
                book.amend(Fact("shipment", event, dict(zip(on_order, amounts, strict=True))))
        else:
            stock = _with_orders(stock, on_order)
        book.amend(Fact("count", events[first], stock))


def _first_after(events: list[str], date: str) -> int:
    if date in events:
        return events.index(date)
    if is_date(date) != is_date(events[-1]) or not instant(date) <= instant(events[-1]):
        raise InputError(f"the date of a count must be an event or a date up to {events[-1]!r}, got {date!r}")
    if instant(events[0]) - instant(date) > last_step(events[:4]):
        raise InputError(f"the count of {date!r} is older than the first event, {events[0]!r}; count again")
    return next(index for index, event in enumerate(events) if event_key(event) > event_key(date))


def _spread(book: Book, on_order: Mapping[str, float], arrivals: list[str]) -> Array:
    """Share each total among the arrivals, shape (L, K), in proportion to the advice or else evenly.

    Recorded shipments stay as they are if the rest can make up the total.
    """
    regions, total = tuple(on_order), np.array(list(on_order.values()))
    sent = np.array([book.row("shipment", event, regions) for event in arrivals])
    fixed = ~np.isnan(sent) & np.isnan(sent).any(0) & (np.nansum(sent, 0) <= total)
    weights = np.array([book.shipped(event, regions) for event in arrivals]) * ~fixed
    weights = np.where(weights.sum(0) > 0, weights, ~fixed)
    kept = np.where(fixed, sent, 0.0)
    return kept + (total - kept.sum(0)) * (weights / weights.sum(0))


def _with_orders(stock: dict[str, float], on_order: Mapping[str, float]) -> dict[str, float]:
    """With no event to wait for, what is on its way arrives before the next one, as if it were on hand."""
    for region, amount in on_order.items():
        if amount and region not in stock:
            raise InputError(
                f"without a lead time, on_order is added to the stock; count that of {region!r} too"
            )
    return {region: amount + on_order.get(region, 0.0) for region, amount in stock.items()}


def only_a_backtests(
    book: Book, position: Position, arrival: str, regions: tuple[str, ...]
) -> tuple[Array, Array]:
    """The part of the stock on hand, and of that on order, that rests on a backtest's advice and no fact."""

    def assumed(event: str) -> Array:
        return np.isnan(book.row("shipment", event, regions)) & (
            event in book.advice and book.advice[event].backtest
        )

    on_hand, on_order = position.since_count()
    first = next(book.calendar.place[e] for e in (*position.events, arrival) if e in book.calendar.place)
    last = next((e for e in reversed(book.calendar.events[:first]) if e in book.advice), "")
    uncounted = np.isnan([*position.counts, book.row("count", last, regions)]).all(0)
    shares = np.reshape(list(map(assumed, position.events)), on_order.shape)
    return on_hand * assumed(last) * uncounted, (on_order * shares).sum(0)
