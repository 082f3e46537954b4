"""The book: what was needed, shipped and counted, and beside that what was advised."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import compress, filterfalse
from typing import Any

import numpy as np

from trustdro.book.calendar import Calendar
from trustdro.book.costs import FormerCosts
from trustdro.book.rounds import Fact, Issue, Kind
from trustdro.book.supply import Supply
from trustdro.book.timeline import Moment
from trustdro.labels import positions
from trustdro.validation import Array

# Notes, of which only the latest counts: the forecast that stands in for unknown demand, and the instant of
# the newest release that repeated a value.
NOTES = ("expected", "confirmed")
SENT: tuple[Kind, ...] = ("shipment", "share")  # the second goes first
EVER = Moment()


def filled(values: Array, otherwise: Array) -> Array:
    return np.where(np.isnan(values), otherwise, values)


def at_own_events(row_of: Callable[[str], Array], events: Sequence[str]) -> Array:
    """For each region, its entry in the row of its own event. A single event is that of all."""
    if len(events) == 1:
        return row_of(events[0])
    rows = {event: row_of(event) for event in dict.fromkeys(events)}
    if len(rows) == 1:
        return rows[events[0]]
    return np.array([rows[event][column] for column, event in enumerate(events)])


@dataclass(frozen=True)
class Advice:
    """A decision. It stands in for the shipment until a fact replaces it."""

    event: str
    listed: tuple[str, ...]  # the regions, as the forecast listed them
    regions: tuple[str, ...]  # those that were covered
    allocation: Array  # (..., K): a simulation has one for each policy
    issue: Issue | None = None
    lead_time: int = 0
    leaves: str | None = None  # the first event that it is on its way for
    review: int = 1
    sources: tuple[str, ...] = ()
    trust: Array | None = None  # (H, K); a backtest keeps its own
    backtest: bool = False
    arrivals: tuple[str, ...] = ()  # by region, if not all arrive for the event
    parameter_values: dict[str, Array] = field(default_factory=dict)  # for an outcome that outlasts the plan

    def arriving(self, event: str) -> Array:
        """Which regions' shipments arrive for this event."""
        return np.array(self.arrivals or [self.event] * len(self.regions)) == event


@dataclass
class Book:
    calendar: Calendar = field(default_factory=Calendar)
    log: list[Fact | Advice] = field(default_factory=list)
    facts: dict[Kind, dict[str, tuple[Fact, ...]]] = field(default_factory=dict)  # by kind and event
    advice: dict[str, Advice] = field(default_factory=dict)  # by the round's event
    arriving: dict[str, Advice] = field(default_factory=dict)  # the same, by the event that it arrives for
    senders: dict[str, tuple[str, ...]] = field(default_factory=dict)  # by arrival, the rounds before its own
    supply: Supply | None = None
    former_costs: tuple[FormerCosts, ...] = ()
    sell_outs: frozenset[str] = frozenset()  # the events at which any fact says so

    def copy(self) -> "Book":
        """A draft to write in, which takes the book's place once a call has succeeded."""
        facts = {kind: by_event.copy() for kind, by_event in self.facts.items()}
        by_event: dict[str, Any] = {
            name: getattr(self, name).copy() for name in ("advice", "arriving", "senders")
        }
        return replace(self, calendar=self.calendar.copy(), log=self.log.copy(), facts=facts, **by_event)

    def add(self, fact: Fact) -> None:
        if fact.values:
            kept = self.of(fact.kind).get(fact.event, ())
            if kept and fact.kind in NOTES:
                fact = replace(fact, values={**self.values(fact.kind, fact.event), **fact.values})
                kept = ()
            self.calendar.add(fact.event)
            self.facts.setdefault(fact.kind, {})[fact.event] = (*kept, fact)
            self.log.append(fact)
            if fact.sold_out:
                self.sell_outs |= {fact.event}

    def advise(self, advice: Advice) -> None:
        self.calendar.decide(advice.event)
        replaced = self.advice.get(advice.event, advice)
        self.advice[advice.event] = advice
        self.log.append(advice)
        for event in sorted({*advice.arrivals, *replaced.arrivals} - {advice.event}):
            self.calendar.add(event)
            self.senders[event] = tuple(dict.fromkeys([*self.senders.get(event, ()), advice.event]))
            self._gather(event)
        self._gather(advice.event)

    def _gather(self, event: str) -> None:
        parts = self._behind(event)
        if len(parts) == 1 and parts[0].event == event and not parts[0].arrivals:
            self.arriving[event] = parts[0]
        elif regions := tuple(r for part in parts for r in compress(part.regions, part.arriving(event))):
            allocation = np.concatenate([part.allocation[..., part.arriving(event)] for part in parts], -1)
            self.arriving[event] = Advice(event, parts[-1].listed, regions, allocation)
        else:
            self.arriving.pop(event, None)

    def _behind(self, event: str) -> list[Advice]:
        return [self.advice[own] for own in (*self.senders.get(event, ()), event) if own in self.advice]

    def rounds_behind(self, event: str) -> dict[str, str]:
        """By region, the round that advised its shipment for this event."""
        return {
            r: part.event
            for part in self._behind(event)
            for r in compress(part.regions, part.arriving(event))
        }

    def of(self, kind: Kind) -> Mapping[str, tuple[Fact, ...]]:
        return self.facts.get(kind, {})

    def values(self, kind: Kind, event: str, moment: Moment = EVER) -> Mapping[str, float]:
        """By region, the last value that is known at this moment."""
        known = self.known(kind, event, moment)
        return (
            known[0].values if len(known) == 1 else {r: v for fact in known for r, v in fact.values.items()}
        )

    def row(self, kind: Kind, event: str, regions: tuple[str, ...], moment: Moment = EVER) -> Array:
        """`values` in this order, with NaN for the rest."""
        if not (known := self.known(kind, event, moment)):
            return np.full(len(regions), np.nan)
        whole = known[0] if len(known) == 1 else Fact(kind, event, self.values(kind, event, moment))
        return whole.row(regions).copy()

    def known(self, kind: Kind, event: str, moment: Moment) -> list[Fact]:
        return [fact for fact in self.of(kind).get(event, ()) if moment.knows(fact, self.calendar)]

    def sold_out(self, event: str, regions: tuple[str, ...], moment: Moment = EVER) -> Array:
        """Where the demand that is known at this moment is a lower bound."""
        if event not in self.sell_outs:
            return np.zeros(len(regions), bool)
        marked: set[str] = set()
        for fact in self.of("demand")[event]:
            if moment.knows(fact, self.calendar):
                marked = marked.difference(fact.values).union(fact.sold_out)
        return np.array([region in marked for region in regions], bool)

    def advised(self, event: str, regions: tuple[str, ...]) -> Array:
        if (advice := self.arriving.get(event)) is None:
            return np.zeros(len(regions))
        if regions == advice.regions:
            return advice.allocation.copy()
        columns = positions(regions, advice.regions)
        return np.where(columns >= 0, advice.allocation[..., columns], 0.0)

    def sent(self, event: str) -> dict[str, float]:
        """What is known to have gone, or to be on order."""
        return {**self.values("shipment", event), **self.values("share", event)}

    def shipped(self, event: str, regions: tuple[str, ...]) -> Array:
        shipped = self.advised(event, regions)
        for kind in SENT:
            if event in self.of(kind):
                shipped = filled(self.row(kind, event, regions), shipped)
        return shipped

    def missing(self, event: str) -> tuple[str, ...]:
        """The regions that were allocated to and have no outcome yet."""
        if event not in self.arriving:
            return ()
        return tuple(filterfalse(self.values("demand", event).__contains__, self.arriving[event].regions))
