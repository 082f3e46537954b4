"""The book: what was needed, shipped and counted, and beside that what was advised."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from trustdro.book.calendar import Calendar
from trustdro.book.costs import FormerCosts
from trustdro.book.rounds import Fact, Issue, Kind
from trustdro.book.timeline import Moment
from trustdro.labels import positions
from trustdro.validation import Array

# Notes, of which only the latest counts: the forecast that stands in for unknown demand, and the instant of
# the newest release that repeated a value.
NOTES = ("expected", "confirmed")
EVER = Moment()


def filled(values: Array, otherwise: Array) -> Array:
    return np.where(np.isnan(values), otherwise, values)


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


@dataclass
class Book:
    calendar: Calendar = field(default_factory=Calendar)
    log: list[Fact | Advice] = field(default_factory=list)
    facts: dict[Kind, dict[str, tuple[Fact, ...]]] = field(default_factory=dict)  # by kind and event
    advice: dict[str, Advice] = field(default_factory=dict)
    former_costs: tuple[FormerCosts, ...] = ()
    sell_outs: frozenset[str] = frozenset()  # the events at which any fact says so

    def copy(self) -> "Book":
        """A draft to write in, which takes the book's place once a call has succeeded."""
        facts = {kind: by_event.copy() for kind, by_event in self.facts.items()}
        return replace(
            self, calendar=self.calendar.copy(), log=self.log.copy(), facts=facts, advice=self.advice.copy()
        )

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
        self.advice[advice.event] = advice
        self.log.append(advice)

    def of(self, kind: Kind) -> Mapping[str, tuple[Fact, ...]]:
        return self.facts.get(kind, {})

    def values(self, kind: Kind, event: str, moment: Moment = EVER) -> Mapping[str, float]:
        """By region, the last value that is known at this moment."""
        known = [f.values for f in self.of(kind).get(event, ()) if moment.knows(f, self.calendar)]
        return known[0] if len(known) == 1 else {r: value for part in known for r, value in part.items()}

    def row(self, kind: Kind, event: str, regions: tuple[str, ...], moment: Moment = EVER) -> Array:
        """`values` in this order, with NaN for the rest."""
        values = self.values(kind, event, moment)
        return (
            np.array([values.get(r, math.nan) for r in regions]) if values else np.full(len(regions), np.nan)
        )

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
        if (advice := self.advice.get(event)) is None:
            return np.zeros(len(regions))
        columns = positions(regions, advice.regions)
        return np.where(columns >= 0, advice.allocation[..., columns], 0.0)

    def sent(self, event: str) -> dict[str, float]:
        """What is known to have gone, or to be on order."""
        return {**self.values("shipment", event), **self.values("share", event)}

    def shipped(self, event: str, regions: tuple[str, ...]) -> Array:
        sent = filled(self.row("share", event, regions), self.row("shipment", event, regions))
        return filled(sent, self.advised(event, regions))

    def missing(self, event: str) -> tuple[str, ...]:
        """The regions that were allocated to and have no outcome yet."""
        recorded = self.values("demand", event)
        return (
            tuple(r for r in self.advice[event].regions if r not in recorded) if event in self.advice else ()
        )
