"""The book of shipments and counts, from which the stock before each event follows."""

import bisect
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from trustdro.labels import event_key
from trustdro.online import padded
from trustdro.stock.net import leftover
from trustdro.validation import Array


@dataclass(frozen=True)
class Line:
    """One event. The regions run along the last axis, and those that joined later count as zero."""

    event: str
    shipped: Array = field(default_factory=lambda: np.zeros(0))
    expected: Array = field(default_factory=lambda: np.zeros(0))  # stands in for demand that is not known
    count: Array | None = None  # the stock found before the event; NaN where it was not counted


@dataclass
class Inventory:
    """Lines in the order of their events.

    Stocks are kept once worked out, until a line or its demand changes.
    """

    lines: list[Line] = field(default_factory=list)
    _stocks: list[Array] = field(default_factory=list)

    def copy(self) -> "Inventory":
        return Inventory(list(self.lines), list(self._stocks))

    def find(self, event: str) -> int | None:
        """The index of an event's line. Recent ones are found fastest."""
        return next((i for i in reversed(range(len(self.lines))) if self.lines[i].event == event), None)

    def append(self, event: str) -> int:
        """Give a decided event the last line."""
        self.lines.append(Line(event))
        return len(self.lines) - 1

    def insert(self, event: str) -> int:
        """Give an event without a decision a line at its place in time, unless it has one."""
        if (index := self.find(event)) is None:
            index = bisect.bisect(self.lines, event_key(event), key=lambda line: event_key(line.event))
            self.lines.insert(index, Line(event))
            self.forget(index)
        return index

    def write(self, index: int, **changes: Array) -> None:
        self.lines[index] = replace(self.lines[index], **changes)  # type: ignore[arg-type]
        self.forget(index)

    def forget(self, index: int) -> None:
        del self._stocks[index:]

    def stock(self, index: int, demand: Callable[[str], Array], share: Array) -> Array:
        """What is on hand before this line's shipment. ``demand(event)`` has NaN where it is not known."""
        regions = len(share)
        while (place := len(self._stocks)) <= index:
            level, count = np.zeros(regions), self.lines[place].count
            if place:
                before = self.lines[place - 1]
                used = np.where(
                    np.isnan(known := demand(before.event)), padded(before.expected, regions), known
                )
                level = leftover(
                    padded(self._stocks[-1], regions), padded(before.shipped, regions), used, share
                )
            if count is not None:
                count = np.append(count, np.full(regions - len(count), np.nan))
                level = np.where(np.isnan(count), level, count)
            self._stocks.append(level)
        return padded(self._stocks[index], regions)
