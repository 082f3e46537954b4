"""One simulator for all policies. Each has its own copy of the shipments, along one axis of one book."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from trustdro.book.facts import Advice, Book
from trustdro.book.fold import Stock
from trustdro.book.recording import news_in
from trustdro.book.timeline import moment_of
from trustdro.data import Forecast, Report, Round
from trustdro.evaluation import policies, textbook
from trustdro.evaluation.policies import Beliefs
from trustdro.evaluation.trial import Trial
from trustdro.labels import positions
from trustdro.problem.base import newsvendor_loss
from trustdro.stock.position import Position, enter, position_of
from trustdro.trust.plan import forecasts_after, horizons_before
from trustdro.validation import Array

POLICIES = ("net demand", "order-up-to")


@dataclass(frozen=True)
class Runs:
    """At each scored event, shape (runs, events, K)."""

    shipments: Array
    stock: Array  # on hand before each shipment, by the newest demand
    policy: Array  # each run's place among the POLICIES


def best_runs(trial: Trial, book: Book | None, allocations: Array) -> Runs:
    """Each run under the policy that cost it least.

    The ``allocations``, shape (policies, runs, M, K), replace the advice in a copy of the learner's ``book``.
    Without stock there is none.
    """
    shipments = np.zeros((*allocations.shape[:2], *trial.demand.shape))
    shipments[:, :, trial.rounds] = np.nan_to_num(allocations)
    stock = np.zeros(shipments.shape) if book is None else _true_stock(trial, book, shipments)
    values = trial.problem.per_region(shipments.shape[-1])
    losses = newsvendor_loss(trial.demand - stock - shipments, values.under_cost, values.over_cost)
    totals = np.nansum(losses, (2, 3))
    policy = np.argmax(totals <= totals.min(0) * (1 + 1e-9), 0)  # rounding breaks no tie
    runs = np.arange(len(policy))
    return Runs(shipments[policy, runs], stock[policy, runs], policy)


def _true_stock(trial: Trial, book: Book, shipments: Array) -> Array:
    history = trial.history
    for event, place in zip(history.events, trial.rounds, strict=True):
        book.advise(Advice(event, history.regions, history.regions, shipments[:, :, place]))
    stock, shape = Stock(book, trial.pipeline.costs(history.regions)), shipments[:, :, 0].shape
    return np.stack([np.broadcast_to(stock.on_hand(event), shape) for event in trial.events], 2)


class Simulator:
    """Runs the textbook, the median, each trust, each source and any benchmark under both POLICIES."""

    def __init__(self, trial: Trial, trusts: list[Array]) -> None:
        self._trial, self._trusts = trial, trusts
        self._stock = Stock(Book(), trial.pipeline.costs(trial.history.regions))
        self._reference = trial.reference.rounds() if trial.reference else []
        self._errors = textbook.PastErrors(trial.history.regions)
        self._decided_on: tuple[dict[str, Forecast], ...] = {}, {}  # the sources' and the benchmark's

    def allocate(self) -> Array:
        """Shape (policies, runs, M, K). They know just what the learner knew."""
        allocations: list[Array] = []
        for item in self._trial.track(self._trial.items, "Comparing"):
            if isinstance(item, Report):
                for fact in news_in(self._stock.book, item, item.demand, revise=False).facts:
                    self._stock.book.add(fact)
                self._errors.note(item.event, self._stock.book)
            else:
                allocations.append(self._decide(item, len(allocations)))
        return np.stack(allocations, 2)

    def _decide(self, current: Round, row: int) -> Array:
        trial, book = self._trial, self._stock.book
        regions = trial.pipeline.covered(current.forecast).regions
        schedule = enter(book, current, delay=trial.delay)
        known = replace(
            self._stock, moment=moment_of(book.calendar, current.event, current.issue, delay=trial.delay)
        )
        position = position_of(known, schedule, regions, delay=trial.delay)
        views = [current] if trial.reference is None else [current, self._reference[row]]
        forecasts = [
            _forecasts(view, regions, position, decided_on, review=schedule.review)
            for view, decided_on in zip(views, self._decided_on, strict=False)
        ]
        columns, problem = positions(regions, trial.history.regions), trial.pipeline.layer(regions).problem
        trusts = [trust[row][:, columns] for trust in self._trusts]
        beliefs = Beliefs.of(trial.pipeline, trusts, self._errors.of_one_event(columns), *forecasts)
        shipped = self._shipments(current, beliefs, position, problem, columns)
        book.advise(Advice(current.event, regions, regions, shipped, lead_time=schedule.lead_time))
        wide = np.full((*shipped.shape[:-1], len(trial.history.regions)), np.nan)
        wide[..., columns] = shipped
        return wide

    def _shipments(
        self, current: Round, beliefs: Beliefs, position: Position, problem: Any, columns: Array
    ) -> Array:
        shape, lead = (len(POLICIES), *beliefs.quantiles.shape[1:]), len(position.events)
        on_hand, on_order = position.on_hand + np.zeros(shape), np.zeros((lead, *shape))
        on_order += position.on_order if position.on_hand.ndim > 1 else position.on_order[:, None, None]
        ours, theirs = (replace(position, on_hand=on_hand[p], on_order=on_order[:, p]) for p in range(2))
        weights = policies.weights(problem, beliefs.quantiles.shape, lead=lead)
        safety = textbook.safety_stock(self._errors.of_sums(columns, self._stock.book), problem)
        self._errors.expect([*position.events, current.event], weights, beliefs.quantiles[:, 0], columns)
        ordered = policies.order_up_to(problem, beliefs, theirs, textbook_safety=safety)
        return np.stack([policies.net_demand(problem, beliefs, ours), ordered])


def _forecasts(
    current: Round,
    regions: tuple[str, ...],
    position: Position,
    decided_on: dict[str, Forecast],
    *,
    review: int,
) -> list[Forecast]:
    """For each event from the first that is not known to the last that the shipment has to cover."""
    forecast = decided_on[current.event] = current.forecast.select(regions=regions)
    before = horizons_before(position.events, current, forecast, decided_on)
    return [*(item.forecast for item in before), forecast, *forecasts_after(current, forecast, review=review)]
