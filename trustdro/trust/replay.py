"""Turns known outcomes into updates, and updates into memory.

The recent updates are made again from the settled memory whenever one of their values has changed. So a
revision teaches without counting its event twice, and the result does not depend on the versions in between.
"""

import bisect
import hashlib
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from trustdro.book.facts import Advice, Book, at_own_events
from trustdro.book.fold import Stock
from trustdro.book.rounds import Fact
from trustdro.labels import positions
from trustdro.trust.censoring import drawn_beyond, most_believed
from trustdro.trust.model import Learned, Model
from trustdro.trust.plan import FormerProblem, Plan
from trustdro.trust.roster import Roster
from trustdro.validation import Array

REVISABLE = 4  # for this many decisions, an update is made again when its outcome is revised
PATIENCE = 52  # after this many later updates, a decision still without its outcome gives up its plan


@dataclass(frozen=True)
class Open:
    """A decision that can still teach."""

    plan: Plan
    taught: frozenset[str] = frozenset()
    passed: int = 0  # how many updates from later events have been settled


class Made(NamedTuple):
    """An update as it was last made."""

    before: Learned
    outcomes: str  # a digest of their values
    after: Learned
    facts: list[Fact] | None = None  # those of its event, if it rests on no others


@dataclass
class Update:
    """From the outcome of one event in some regions, as it first became known."""

    event: str
    regions: frozenset[str]
    decided: int  # how many decisions had been made by then
    shape: tuple[int, ...]  # of the roster by then
    memo: Made | None = field(default=None, init=False)


@dataclass(frozen=True)
class Replay:
    """What has been learned is ``settled``, followed by the ``updates`` with their outcomes as now known."""

    settled: Learned = field(default_factory=Learned)
    updates: tuple[Update, ...] = ()
    open: dict[str, Open] = field(default_factory=dict)
    # The updates that `including` has added, so that what a look at the trust has made is not made again.
    _added: dict[tuple[object, ...], Update] = field(default_factory=dict, init=False)

    def including(self, known: Stock, *, decided: int, shape: tuple[int, ...]) -> "Replay":
        """With an update for each outcome that is known and has not taught yet. Stragglers come last."""
        book, new, still_open = known.book, [], self.open.copy()
        observed = book.of("demand").keys()
        sent_on = {own for event in book.senders.keys() & observed for own in book.senders[event]}
        events = [
            event
            for event in (self.open.keys() & observed) | (self.open.keys() & sent_on)
            if len(self.open[event].taught) < len(book.advice[event].regions)
        ]
        for event in sorted(events, key=lambda e: (bool(self.open[e].taught), book.calendar.number[e])):
            decision, advice = self.open[event], book.advice[event]
            if untaught := _reported(advice, known) - decision.taught:
                key = event, frozenset(untaught), decided, shape
                new.append(self._added.setdefault(key, Update(*key)))
                still_open[event] = Open(decision.plan, decision.taught | untaught, decision.passed)
        return Replay(self.settled, (*self.updates, *new), still_open)

    def made_with(self, former: FormerProblem) -> "Replay":
        """With the problem that is being replaced on each open plan that has none of its own."""
        kept = {
            event: replace(item, plan=replace(item.plan, former=item.plan.former or former))
            for event, item in self.open.items()
        }
        return replace(self, open=kept)

    def memories(self, model: Model, roster: Roster, known: Stock) -> list[Learned]:
        """The settled memory, and that after each update."""
        memories = [self.settled]
        for update in self.updates:
            memories.append(_made(update, self.open[update.event].plan, memories[-1], model, roster, known))
        return memories

    def settling(self, memories: list[Learned], known: Stock, *, up_to: float) -> "Replay":
        """With the updates from the first ``up_to`` decisions made final, less the plans that are done."""
        count = next((k for k, item in enumerate(self.updates) if item.decided > up_to), len(self.updates))
        number, needed = known.book.calendar.number, {update.event for update in self.updates[count:]}
        final, still_open = sorted(number[update.event] for update in self.updates[:count]), self.open.copy()
        for event in needed:
            _let_go(self.open[event], known.book)
        for event, decision in self.open.items() if final else ():
            if number[event] <= final[-1]:
                plan, passed = decision.plan, decision.passed + count - bisect.bisect(final, number[event])
                if event in needed:
                    still_open[event] = Open(plan, decision.taught, passed)
                elif passed >= PATIENCE or len(decision.taught) == len(plan.forecast.regions):
                    del still_open[event]
                else:
                    still_open[event] = Open(plan, decision.taught, passed)
                    plan.forget()
        return Replay(memories[count], self.updates[count:], still_open)


def _let_go(decision: Open, book: Book) -> None:
    """A decision that has taught all it can needs its solution again only for a revision."""
    if decision.plan.run is not None and len(decision.taught) == len(decision.plan.forecast.regions):
        is_likely = book.sell_outs or any(
            fact.as_of for fact in book.of("demand").get(decision.plan.event, ())
        )
        if not is_likely:
            decision.plan.forget()


def _reported(advice: Advice, known: Stock) -> set[str]:
    """The regions whose demand at their arrival is known."""
    if not advice.arrivals:
        return known.book.values("demand", advice.event, known.moment).keys() & advice.regions
    demand = {event: known.book.values("demand", event, known.moment) for event in set(advice.arrivals)}
    return {
        region
        for region, event in zip(advice.regions, advice.arrivals, strict=True)
        if region in demand[event]
    }


def _made(
    update: Update, plan: Plan, learned: Learned, model: Model, roster: Roster, known: Stock
) -> Learned:
    """Learning judges the advice, against demand less the stock that the facts had left."""
    book, regions = known.book, plan.forecast.regions
    facts = (
        None
        if plan.position or plan.horizons[-1].arrivals
        else book.known("demand", plan.event, known.moment)
    )
    if update.memo and update.memo.before is learned and facts and facts == update.memo.facts:
        return update.memo.after
    demands = list(_outcomes(plan, model, roster, known))
    if len(update.regions) < len(regions):
        is_taught = np.array([region in update.regions for region in regions])
        demands = [np.where(is_taught, demand, np.nan) for demand in demands]
    net, memo = demands[-1], update.memo
    if plan.position:
        columns = positions(regions, roster.regions)
        net = net - at_own_events(lambda event: known.on_hand(event)[columns], plan.horizons[-1].events)
    outcomes = hashlib.sha256(b"".join([row.tobytes() for row in (*demands, net)])).hexdigest()
    if memo is None or memo.before is not learned or memo.outcomes != outcomes:
        if np.isnan(demands[-1]).all():  # an earlier round is being decided again, or sell-outs say nothing
            return learned
        delay = update.decided - book.calendar.number[update.event] - 1
        new = model.learn(learned, plan, roster.first(*update.shape), demands=demands, net=net, delay=delay)
        memo = update.memo = Made(learned, outcomes, new, facts)
    return memo.after


def _outcomes(plan: Plan, model: Model, roster: Roster, known: Stock) -> Iterator[Array]:
    """The demand to learn from at each horizon."""
    book, regions = known.book, plan.forecast.regions
    for index, horizon in enumerate(plan.horizons):
        demand = at_own_events(
            partial(book.row, "demand", regions=regions, moment=known.moment), horizon.events
        )
        if not book.sell_outs.isdisjoint(horizon.events):
            sold_out = at_own_events(
                partial(book.sold_out, regions=regions, moment=known.moment), horizon.events
            )
            samples, turn = model.run(plan, roster).demands[index], book.calendar.number[plan.event]
            drawn = drawn_beyond(demand, sold_out, samples, turn=turn)
            demand = np.minimum(drawn, most_believed(demand, horizon.forecast))
        if plan.position and plan.position.passed_over is not None and horizon is not plan.horizons[-1]:
            demand = np.where(plan.position.passed_over[index], np.nan, demand)
        yield demand
