"""One simulator for all policies. Each has its own copy of the shipments, along one axis of one book."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from trustdro.book.accounts import least_shortage
from trustdro.book.facts import Advice, Book
from trustdro.book.fold import Stock
from trustdro.book.recording import news_in
from trustdro.book.timeline import moment_of
from trustdro.data import Forecast, Report, Round
from trustdro.engines.rounding import packable
from trustdro.evaluation import policies, textbook
from trustdro.evaluation.policies import Beliefs
from trustdro.evaluation.textbook import Limits
from trustdro.evaluation.trial import Trial
from trustdro.labels import positions
from trustdro.problem.base import newsvendor_loss
from trustdro.stock.position import Position, Schedule, enter, enter_without_stock, position_of
from trustdro.stock.season import season_of
from trustdro.trust.plan import forecasts_from, horizons_before
from trustdro.trust.terms import looks_ahead
from trustdro.validation import Array

NET_DEMAND = "net demand"
POLICIES = (NET_DEMAND, "order-up-to")
FIRST_COME, EVEN = "first come first served", "even split"


def rationing(trial: Trial) -> list[str]:
    """In a season that goes on, the first way would spend what the rest of it needs, and never pay for it."""
    return [EVEN] if trial.season_goes_on else [FIRST_COME, EVEN]


def policy_names(trial: Trial) -> list[str]:
    if trial.supply is None:
        return list(POLICIES)
    return [f"{policy}, {way}" for way in rationing(trial) for policy in POLICIES]


@dataclass(frozen=True)
class Runs:
    """At each scored event, shape (runs, events, K)."""

    shipments: Array
    stock: Array  # on hand before each shipment, by the newest demand
    policy: Array  # each run's place among the `policy_names`


def best_runs(trial: Trial, book: Book | None, allocations: Array) -> Runs:
    """Each run under the policy that cost it least.

    The ``allocations``, shape (policies, runs, M, K), replace the advice in a copy of the learner's ``book``.
    Without stock there is none.
    """
    shipments = trial.at_arrivals(allocations)
    stock = np.zeros(shipments.shape) if book is None else _true_stock(trial, book, shipments)
    shortage = least_shortage(trial.demand - stock - shipments, trial.sold_out)
    totals = np.nansum(newsvendor_loss(shortage, trial.values.under_cost, trial.values.over_cost), (2, 3))
    policy = np.argmax(totals <= totals.min(0) * (1 + 1e-9), 0)  # rounding breaks no tie
    runs = np.arange(len(policy))
    return Runs(shipments[policy, runs], stock[policy, runs], policy)


def _true_stock(trial: Trial, book: Book, shipments: Array) -> Array:
    regions = trial.history.regions
    book = replace(book, advice={}, arriving={}, senders={})
    for place, event in enumerate(trial.events):
        book.advise(Advice(event, regions, regions, shipments[:, :, place]))
    stock, shape = Stock(book, trial.pipeline.costs(regions)), shipments[:, :, 0].shape
    return np.stack([np.broadcast_to(stock.on_hand(event), shape) for event in trial.events], 2)


class Simulator:
    """Runs the textbook, the median, each trust, each source and any benchmark under all the policies."""

    def __init__(self, trial: Trial, trusts: list[Array]) -> None:
        self._trial, self._trusts = trial, trusts
        self._stock = Stock(Book(supply=trial.supply), trial.pipeline.costs(trial.history.regions))
        self._usage = trial.pipeline.usage(trial.history.regions)
        self._reference = trial.reference.rounds() if trial.reference else []
        self._errors = textbook.PastErrors(trial.history.regions, self._stock.book)
        self._decided_on: tuple[dict[str, Forecast], ...] = {}, {}  # the sources' and the benchmark's

    def allocate(self) -> Array:
        """Shape (policies, runs, M, K). They know just what the learner knew."""
        allocations: list[Array] = []
        for item in self._trial.track(self._trial.items, "Comparing"):
            if isinstance(item, Report):
                for fact in news_in(self._stock.book, item, item.demand, revise=False).facts:
                    self._stock.book.add(fact)
                self._errors.note(item.event)
            else:
                allocations.append(self._decide(item, len(allocations)))
        return np.stack(allocations, 2)

    def _decide(self, current: Round, row: int) -> Array:
        trial, book = self._trial, self._stock.book
        regions = trial.pipeline.covered(trial.history.forecasts[row]).regions
        columns, problem = (
            positions(regions, trial.history.regions),
            packable(trial.pipeline.layer(regions).problem),
        )
        schedule, position = self._entered(current, regions)
        views = [current] if trial.reference is None else [current, self._reference[row]]
        forecasts = [
            self._forecasts(view, regions, position, decided_on, review=schedule.review)
            for view, decided_on in zip(views, self._decided_on, strict=False)
        ]
        trusts = [trust[row][:, columns] for trust in self._trusts]
        errors, single_event = (
            self._errors.of_one_event(columns),
            len(forecasts[0]) == len(position.events) + 1,
        )
        beliefs = Beliefs.of(trial.pipeline, trusts, errors, *forecasts, single_event=single_event)
        shipped = self._shipments(beliefs, schedule, position, problem, columns)

        arrivals = trial.pipeline.stagger.arrivals(current, regions)
        advice = Advice(
            current.event, regions, regions, shipped, lead_time=schedule.lead_time, arrivals=arrivals
        )
        book.advise(advice)
        weights = policies.weights(problem.per_region(len(regions)), position, period=schedule.review)
        self._errors.expect(list(position.events), advice, weights, beliefs.quantiles[: len(weights), 0])
        wide = np.full((*shipped.shape[:-1], len(trial.history.regions)), np.nan)
        wide[..., columns] = shipped
        return wide

    def _entered(self, current: Round, regions: tuple[str, ...]) -> tuple[Schedule, Position]:
        trial, book, stagger = self._trial, self._stock.book, self._trial.pipeline.stagger
        if not trial.problem.keeps_stock:
            empty = Position(
                (), np.zeros(len(regions)), np.zeros((0, len(regions))), np.zeros((1, len(regions)))
            )
            return enter_without_stock(book, current, delay=trial.delay, from_depot=bool(trial.supply)), empty
        schedule = enter(book, current, delay=trial.delay, extra_lead=stagger.longest)
        known = replace(
            self._stock, moment=moment_of(book.calendar, current.event, current.issue, delay=trial.delay)
        )
        return schedule, position_of(
            known, schedule, regions, delay=trial.delay, extra_lead=stagger.of(regions)
        )

    def _forecasts(
        self,
        current: Round,
        regions: tuple[str, ...],
        position: Position,
        decided_on: dict[str, Forecast],
        *,
        review: int,
    ) -> list[Forecast]:
        """For each event from the first that is not known to the last that is looked ahead to."""
        count = len(current.later) + 1 if looks_ahead(self._trial.problem) else review
        own = self._trial.pipeline.stagger.forecasts(current, count)
        forecast = decided_on[current.event] = own[0].select(regions=regions)
        before = horizons_before(position.events, current, forecast, decided_on)
        return [*(item.forecast for item in before), *forecasts_from(own, forecast, review=review)]

    def _shipments(
        self, beliefs: Beliefs, schedule: Schedule, position: Position, problem: Any, columns: Array
    ) -> Array:
        names = policy_names(self._trial)
        shape = (len(names), *beliefs.quantiles.shape[1:])
        on_hand, on_order = position.on_hand + np.zeros(shape), np.zeros((len(position.events), *shape))
        on_order += position.on_order if position.on_hand.ndim > 1 else position.on_order[:, None, None]
        safety = textbook.safety_stock(self._errors.of_sums(columns), problem)
        shipments = []
        for index, limits in enumerate(self._limits(schedule, problem, shape)):
            own = replace(position, on_hand=on_hand[index], on_order=on_order[:, index])
            given = problem, beliefs, own, limits
            if names[index].startswith(NET_DEMAND):
                shipments.append(policies.net_demand(*given, period=schedule.review))
            else:
                shipments.append(policies.order_up_to(*given, period=schedule.review, textbook_safety=safety))
        return np.stack(shipments)

    def _limits(self, schedule: Schedule, problem: Any, shape: tuple[int, ...]) -> list[Limits]:
        """For each policy. An even split is of what is left, over the rounds to come."""
        trial, values = self._trial, problem.per_region(shape[-1])
        season = season_of(self._stock.book, schedule, self._usage, keeps_stock=trial.problem.keeps_stock)
        if season is None:
            return [Limits(problem.budget, values.min_shipment)] * len(POLICIES)
        held, even = (
            np.broadcast_to(part, shape[:2]) for part in (season.available[..., 0], season.even_share)
        )
        shares = np.where([[name.endswith(EVEN)] for name in policy_names(trial)], even, held)
        return [policies.rationed(problem.budget, *pair, values) for pair in zip(held, shares, strict=True)]
