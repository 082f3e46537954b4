"""Turns known outcomes into updates, and updates into memory.

The recent updates are made again from the settled memory whenever one of their values has changed. So a
revision teaches without counting its event twice, and the result does not depend on the versions in between.
"""

import bisect
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from trustdro.book.facts import Advice, at_own_events
from trustdro.book.fold import Stock
from trustdro.labels import positions
from trustdro.trust.censoring import drawn_beyond, most_believed
from trustdro.trust.model import Learned, Model
from trustdro.trust.plan import Plan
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


@dataclass
class Update:
    """From the outcome of one event in some regions, as it first became known."""

    event: str
    regions: frozenset[str]
    decided: int  # how many decisions had been made by then
    shape: tuple[int, ...]  # of the roster by then
    memo: tuple[Learned, bytes, Learned] | None = field(default=None, init=False)  # from, by, to


@dataclass(frozen=True)
class Replay:
    """What has been learned is ``settled``, followed by the ``updates`` with their outcomes as now known."""

    settled: Learned = field(default_factory=Learned)
    updates: tuple[Update, ...] = ()
    open: dict[str, Open] = field(default_factory=dict)

    def including(self, known: Stock, *, decided: int, shape: tuple[int, ...]) -> "Replay":
        """With an update for each outcome that is known and has not taught yet. Stragglers come last."""
        book, new, still_open = known.book, [], self.open.copy()
        observed = book.of("demand").keys()
        events = self.open.keys() & {
            *observed,
            *(own for e in book.senders.keys() & observed for own in book.senders[e]),
        }
        for event in sorted(events, key=lambda e: (bool(self.open[e].taught), book.calendar.number[e])):
            decision, advice = self.open[event], book.advice[event]
            if len(decision.taught) == len(advice.regions):
                continue
            if untaught := _reported(advice, known) - decision.taught:
                new.append(Update(event, frozenset(untaught), decided, shape))
                still_open[event] = replace(decision, taught=decision.taught | untaught)
        return Replay(self.settled, (*self.updates, *new), still_open)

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
        for event, decision in self.open.items() if final else ():
            if number[event] <= final[-1]:
                plan = decision.plan if event in needed else replace(decision.plan)  # without its solution
                passed = decision.passed + count - bisect.bisect(final, number[event])
                still_open[event] = Open(plan, decision.taught, passed)
                done = passed >= PATIENCE or len(decision.taught) == len(plan.forecast.regions)
                if done and event not in needed:
                    del still_open[event]
        return Replay(memories[count], self.updates[count:], still_open)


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
    mask = np.where([region in update.regions for region in regions], 0.0, np.nan)
    demands = [demand + mask for demand in _outcomes(plan, model, roster, known)]
    if np.isnan(demands[-1]).all():  # an earlier round is being decided again, or sell-outs say nothing
        return learned
    columns, arrivals = positions(regions, roster.regions), plan.horizons[-1].events
    on_hand = at_own_events(lambda event: known.on_hand(event)[columns], arrivals) if plan.position else 0.0
    net, memo = demands[-1] - on_hand, update.memo
    values = np.array([*demands, net]).tobytes()
    if memo is None or memo[0] is not learned or memo[1] != values:
        delay = update.decided - book.calendar.number[update.event] - 1
        new = model.learn(learned, plan, roster.first(*update.shape), demands=demands, net=net, delay=delay)
        memo = update.memo = learned, values, new
    return memo[2]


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
