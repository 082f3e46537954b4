"""The book: what was needed, shipped and counted, and beside that what was advised."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np

from trustdro.book.calendar import Calendar
from trustdro.book.rounds import Issue
from trustdro.book.timeline import Moment
from trustdro.labels import positions
from trustdro.validation import Array

Kind = Literal["demand", "shipment", "count", "expected", "confirmed"]
# Notes, of which only the latest counts: the forecast that stands in for unknown demand, and the instant of
# the newest release that repeated a value.
NOTES = ("expected", "confirmed")
EVER = Moment()


@dataclass(frozen=True)
class Fact:
    """Values by region. A shipment arrives for the event, and a count was taken before it arrived."""

    kind: Kind
    event: str
    values: Mapping[str, float]
    as_of: str | None = None
    nominal: bool = False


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
    sources: tuple[str, ...] = ()
    trust: Array | None = None  # (H, K); a backtest keeps its own
    backtest: bool = False


@dataclass(frozen=True)
class Costs:
    """By region, for the events up to ``through``. ``carry_over`` is the share kept on the way into each."""

    regions: tuple[str, ...]
    under_cost: Array
    over_cost: Array
    carry_over: Array
    through: str | None = None

    def on(self, regions: tuple[str, ...]) -> "Costs":
        """A region that is not named costs nothing and keeps nothing."""
        parts = np.pad([self.under_cost, self.over_cost, self.carry_over], ((0, 0), (0, 1)))
        under_cost, over_cost, carry_over = parts[:, positions(regions, self.regions)]
        return Costs(regions, under_cost, over_cost, carry_over)


@dataclass
class Book:
    calendar: Calendar = field(default_factory=Calendar)
    log: list[Fact | Advice] = field(default_factory=list)
    facts: dict[Kind, dict[str, tuple[Fact, ...]]] = field(default_factory=dict)  # by kind and event
    advice: dict[str, Advice] = field(default_factory=dict)
    former_costs: tuple[Costs, ...] = ()

    def copy(self) -> "Book":
        """A draft to write in, which takes the book's place once a call has succeeded."""
        facts = {kind: by_event.copy() for kind, by_event in self.facts.items()}
        return Book(self.calendar.copy(), self.log.copy(), facts, self.advice.copy(), self.former_costs)

    def add(self, fact: Fact) -> None:
        if fact.values:
            kept = self.of(fact.kind).get(fact.event, ())
            if kept and fact.kind in NOTES:
                fact = replace(fact, values={**self.values(fact.kind, fact.event), **fact.values})
                kept = ()
            self.calendar.add(fact.event)
            self.facts.setdefault(fact.kind, {})[fact.event] = (*kept, fact)
            self.log.append(fact)

    def advise(self, advice: Advice) -> None:
        self.calendar.decide(advice.event)
        self.advice[advice.event] = advice
        self.log.append(advice)

    def amend(self, fact: Fact) -> None:
        """Add a shipment or a count, unless it says nothing new."""
        if not fact.values.items() <= self.values(fact.kind, fact.event).items():
            self.add(fact)

    def close_backtest(self) -> None:
        """Note that all advice so far was only a backtest's."""
        self.advice = {
            e: replace(item, sources=(), trust=None, backtest=True) for e, item in self.advice.items()
        }

    def supersede(self, costs: Costs) -> None:
        """Keep these costs for the events up to the last that was decided and has an outcome."""
        if through := next((e for e in reversed(self.calendar.rounds) if e in self.of("demand")), None):
            self.former_costs += (replace(costs, through=through),)

    def of(self, kind: Kind) -> Mapping[str, tuple[Fact, ...]]:
        return self.facts.get(kind, {})

    def knows(self, fact: Fact, moment: Moment) -> bool:
        return moment.knows(self.calendar.place[fact.event], fact.event, fact.as_of, nominal=fact.nominal)

    def values(self, kind: Kind, event: str, moment: Moment = EVER) -> Mapping[str, float]:
        """By region, the last value that is known at this moment."""
        known = [f.values for f in self.of(kind).get(event, ()) if moment is EVER or self.knows(f, moment)]
        return known[0] if len(known) == 1 else {r: value for part in known for r, value in part.items()}

    def row(self, kind: Kind, event: str, regions: tuple[str, ...], moment: Moment = EVER) -> Array:
        """`values` in this order, with NaN for the rest."""
        values = self.values(kind, event, moment)
        return (
            np.array([values.get(r, math.nan) for r in regions]) if values else np.full(len(regions), np.nan)
        )

    def advised(self, event: str, regions: tuple[str, ...]) -> Array:
        if (advice := self.advice.get(event)) is None:
            return np.zeros(len(regions))
        columns = positions(regions, advice.regions)
        return np.where(columns >= 0, advice.allocation[..., columns], 0.0)

    def shipped(self, event: str, regions: tuple[str, ...]) -> Array:
        sent = self.row("shipment", event, regions)
        return np.where(np.isnan(sent), self.advised(event, regions), sent)

    def missing(self, event: str) -> tuple[str, ...]:
        """The regions that were allocated to and have no outcome yet."""
        recorded = self.values("demand", event)
        return (
            tuple(r for r in self.advice[event].regions if r not in recorded) if event in self.advice else ()
        )
