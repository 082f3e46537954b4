"""Stock as a fold over the facts that are known."""

import math
import operator
import sys
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from trustdro.book.costs import Costs, costs_at
from trustdro.book.facts import EVER, Book, filled
from trustdro.book.timeline import Moment, known_at
from trustdro.validation import Array


def leftover(stock: Any, shipment: Any, demand: Any, carry_over: Any = 1.0) -> Any:
    """The stock at the next event, ``carry_over * max(stock + shipment - demand, 0)``."""
    return carry_over * (stock + shipment - demand).clip(min=0)


class Balance(NamedTuple):
    """After an event."""

    left: Array  # before any of it spoils
    expected: Array  # the latest forecast so far, which stands in for demand that is not known
    awaited: float  # no fact up to here that was unknown can be known before this instant


@dataclass
class Memo:
    """The balances of the last fold, with the inputs that they follow from."""

    regions_and_shares: tuple[Any, ...] = ()
    moment: Moment = EVER
    entries: int = 0
    last_entry: object = None
    balances: list[Balance] = field(default_factory=list)


@dataclass(frozen=True)
class Stock:
    """The stock in the regions of ``costs``, as it is known at a moment."""

    book: Book
    costs: Costs
    moment: Moment = EVER
    memo: Memo = field(default_factory=Memo)

    def costs_at(self, event: str) -> Costs:
        return costs_at(event, self.costs, self.book.former_costs, self.book.calendar)

    def carried(self, event: str, place: int) -> Array:
        """What the first ``place`` events of the calendar leave for the ``event`` after them."""
        balances = self._still_valid()
        while len(balances) < place:
            balances.append(self._next(balances))
        return self._kept(balances[place - 1 : place], event)

    def on_hand(self, event: str) -> Array:
        """Before an event's shipment arrives. A count replaces what was computed."""
        carried = self.carried(event, self.book.calendar.place[event])
        return filled(self.book.row("count", event, self.costs.regions), carried)

    def _kept(self, balances: list[Balance], event: str) -> Array:
        return self.costs_at(event).carry_over * (balances[-1].left if balances else 0.0)

    def _next(self, balances: list[Balance]) -> Balance:
        book, regions, event = self.book, self.costs.regions, self.book.calendar.events[len(balances)]
        before = balances[-1] if balances else Balance(np.zeros(0), np.zeros(len(regions)), math.inf)
        on_hand = filled(book.row("count", event, regions), self._kept(balances, event))
        expected = filled(book.row("expected", event, regions), before.expected)
        demand = filled(book.row("demand", event, regions, self.moment), expected)
        left = leftover(on_hand, book.shipped(event, regions), demand)
        left = left * ~book.sold_out(event, regions, self.moment)
        left = np.where(self.costs_at(event).carry_over > 0, left, 0.0)  # a later share cannot bring it back
        stamps = (
            f.as_of for f in book.of("demand").get(event, ()) if not self.moment.knows(f, book.calendar)
        )
        awaited = (known_at(as_of) if self.moment.awaits(as_of) else -math.inf for as_of in stamps)
        return Balance(left, expected, min([before.awaited, *awaited]))

    def _still_valid(self) -> list[Balance]:
        """The balances before the first event whose inputs differ from the memo's."""
        memo, log, moment = self.memo, self.book.log, self.moment
        key = (
            self.costs.regions,
            self.costs.carry_over.tobytes(),
            [old.kept for old in self.book.former_costs],
        )
        same_book = len(log) >= memo.entries > 0 and log[memo.entries - 1] is memo.last_entry
        not_earlier = all(map(operator.ge, moment, memo.moment))
        written = (self.book.calendar.place[entry.event] for entry in log[memo.entries :])
        valid = same_book and not_earlier and key == memo.regions_and_shares
        del memo.balances[min(written, default=len(memo.balances)) if valid else 0 :]
        now = min(moment.date, moment.number, sys.float_info.max)
        while moment != memo.moment and memo.balances and memo.balances[-1].awaited <= now:
            memo.balances.pop()
        memo.regions_and_shares, memo.moment = key, moment
        memo.entries, memo.last_entry = len(log), log[-1] if log else None
        return memo.balances
