"""The stock as a planner knows it: from shipments, counts, and the demand that has been reported."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from trustdro.data import Forecast, Round
from trustdro.data.calendar import Calendar, instant
from trustdro.data.forecasts import positions
from trustdro.data.records import Records
from trustdro.errors import DataWarning
from trustdro.labels import event_key
from trustdro.online import padded
from trustdro.stock.inventory import Inventory
from trustdro.trust.plan import Outlook, Supply
from trustdro.validation import Array


@dataclass
class Depot:
    """An inventory over ``regions``, read with the demand known in ``records``."""

    inventory: Inventory
    records: Records
    calendar: Calendar
    regions: tuple[str, ...]
    share: Array

    def stock(self, index: int) -> Array:
        return self.inventory.stock(index, self.demand, self.share)

    def stock_before(self, event: str, regions: tuple[str, ...]) -> Array:
        index = self.inventory.find(event)
        return (
            np.zeros(len(regions))
            if index is None
            else self.stock(index)[..., positions(regions, self.regions)]
        )

    def note(self, changed: list[str]) -> None:
        """Take in that more is known about these events. One that was skipped has drawn on the stock too."""
        for event in changed:
            index = (
                self.inventory.insert(event)
                if self.calendar.is_skipped(event)
                else self.inventory.find(event)
            )
            if index is not None:
                self.inventory.forget(index + 1)

    def with_all_reports(self) -> "Depot":
        """The stock as it looks with the reports that are still held back, too."""
        depot = replace(self, inventory=self.inventory.copy(), records=Records(self.records.latest))
        depot.note(list(self.records.held))
        return depot

    def open(
        self, current: Round, regions: tuple[str, ...], *, counted: Mapping[str, float], delay: int
    ) -> Supply:
        """Enter a round in the book, and return the stock and the shipments that it has to reckon with."""
        index = self._enter(current, counted=bool(counted))
        self._warn_of_gap(index)
        if counted:
            self._count(index, counted, current, delay)
        return self._supply(index, regions)

    def ship(self, outlooks: list[Outlook], allocation: Array) -> None:
        """Write down the shipment for the last outlook, and each event's latest expected demand."""
        columns = positions(outlooks[-1].forecast.regions, self.regions)
        for outlook in outlooks:
            index = self.inventory.find(outlook.event) or 0
            expected = padded(self.inventory.lines[index].expected, len(self.regions)).copy()
            expected[columns] = np.maximum(outlook.consensus, 0)
            self.inventory.write(index, expected=expected)
        shipped = np.zeros((*allocation.shape[:-1], len(self.regions)))
        shipped[..., columns] = allocation
        self.inventory.write(index, shipped=shipped)

    def close_books(self) -> None:
        """Fix the latest stock as a count, so that a new share of carry-over does not rewrite the past."""
        if self.inventory.lines:
            first = self._first_unknown(len(self.inventory.lines) - 1)
            self.inventory.write(first, count=self.stock(first))

    def _enter(self, current: Round, *, counted: bool) -> int:
        """Give a round its line, after those of the skipped events that it forecasts. Returns the index."""
        inventory = self.inventory
        for event in sorted(current.earlier, key=event_key):
            before = event_key(event) < event_key(current.event)
            if before and (self.calendar.is_skipped(event) or (counted and not len(self.calendar))):
                inventory.insert(event)
        if current.event in self.calendar.place and (index := inventory.find(current.event)) is not None:
            return index
        return inventory.append(current.event)

    def _count(self, index: int, counted: Mapping[str, float], current: Round, delay: int) -> None:
        """A count is taken when the round is made, so before the events that had not happened by then."""
        lines, first = self.inventory.lines, max(index - delay, 0)
        if (issue := current.issue) is not None:
            first = index
            while first and instant(lines[first - 1].event) - instant(issue.date) >= 1e-9 * issue.cutoff:
                first -= 1
        self.inventory.write(first, count=np.array([counted.get(region, np.nan) for region in self.regions]))

    def _first_unknown(self, index: int) -> int:
        """The first of the lines up to this one that come after the last known outcome or count."""
        lines, first = self.inventory.lines, index
        while first and not self.records.known(lines[first - 1].event):
            if (
                (count := lines[first].count) is not None
                and len(count) == len(self.regions)
                and not np.isnan(count).any()
            ):
                break
            first -= 1
        return first

    def _supply(self, index: int, regions: tuple[str, ...]) -> Supply:
        """The stock and the shipments on their way. A leading axis of the shipments is kept."""
        first, columns = self._first_unknown(index), positions(regions, self.regions)
        lines, on_hand = self.inventory.lines[first:index], self.stock(first)[..., columns]
        on_hand, *shipped = np.broadcast_arrays(
            on_hand, *(padded(line.shipped, len(self.regions))[..., columns] for line in lines)
        )
        return Supply(
            on_hand=on_hand.copy(),
            events=tuple(line.event for line in lines),
            on_the_way=np.reshape(shipped, (len(lines), *on_hand.shape)),
        )

    def _warn_of_gap(self, index: int) -> None:
        lines, step = self.inventory.lines, self.calendar.step_before(len(self.calendar))
        if not index or lines[index].event in self.calendar.place:
            return
        before, event = lines[index - 1].event, lines[index].event
        if instant(event) - instant(before) > 1.5 * step:
            message = (
                f"nothing is known between {before!r} and {event!r}, so the stock is taken to have stayed; "
                "count it if not"
            )
            warnings.warn(message, DataWarning, stacklevel=4)
        elif before not in self.calendar.place and len(self.calendar) and self.calendar.up_to(before):
            message = (
                f"the rounds have a gap before {event!r}: nothing was shipped in it, and its demand drew on "
                "the stock"
            )
            warnings.warn(message, DataWarning, stacklevel=4)

    def demand(self, event: str) -> Array:
        """As known, with NaN for the rest."""
        known = self.records.known(event)
        return np.array([known.get(region, np.nan) for region in self.regions])


def outlooks_before(
    supply: Supply, current: Round, covered: Forecast, decided_on: Mapping[str, Forecast]
) -> list[Outlook]:
    """The round's forecasts for the events before the arrival, on the sources and regions of ``covered``.

    Where the round has none, the forecast that the event was decided on stands in, and else that of the
    arrival.
    """
    outlooks, borrowed = [], []
    for ahead, event in zip(range(len(supply.events), 0, -1), supply.events, strict=True):
        own, older = (
            f and f.select(covered.sources, covered.regions)
            for f in (current.earlier.get(event), decided_on.get(event))
        )
        forecast = own or older or covered
        for spare in (older, covered):
            if spare is not None and not forecast.present.any(0).all():
                forecast = forecast.filled(spare)
        outlooks.append(
            Outlook(event, forecast, forecast.consensus()[:, 0], ahead if own else 0, teaches=own is not None)
        )
        borrowed += [] if own else [event]
    if borrowed:
        message = (
            "some rounds have no forecast for events before their shipment arrives, "
            "so the forecasts that those events were decided on stand in"
        )
        warnings.warn(message, DataWarning, stacklevel=4)
    return outlooks
