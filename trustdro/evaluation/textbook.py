"""The planner's spreadsheet: the sources' median, plus safety stock from past errors."""

from collections import deque
from collections.abc import Iterator
from dataclasses import replace
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
import torch

from trustdro.book.calendar import Calendar
from trustdro.book.facts import Advice, Book, at_own_events
from trustdro.data import Forecast, Report
from trustdro.data.forecasts import median_of_sources
from trustdro.engines import DROLayer
from trustdro.evaluation.trial import Trial
from trustdro.labels import positions
from trustdro.online import divide
from trustdro.validation import Array

WINDOW = 60


class Limits(NamedTuple):
    """On one round of several rivals."""

    budget: Any  # None, a number or shape (rivals,)
    low: Array  # (K,) or (rivals, K)

    def of(self, rivals: slice) -> "Limits":
        budget = self.budget[rivals] if np.ndim(self.budget) else self.budget
        return Limits(budget, self.low[rivals] if self.low.ndim > 1 else self.low)


def stated_quantiles(forecast: Forecast, problem: Any) -> Array:
    """Each source's quantile at the critical ratio, shape (H, K)."""
    levels, which = np.unique(problem.per_region(len(forecast.regions)).critical, return_inverse=True)
    return forecast.quantiles(np.clip(levels, 1e-6, 1 - 1e-6))[:, np.arange(len(which)), which]


def critical_quantile(forecast: Forecast, problem: Any) -> Array:
    return median_of_sources(stated_quantiles(forecast, problem))


def safety_stock(errors: Array, problem: Any) -> Array:
    return error_quantiles(errors, problem.per_region(errors.shape[1]).critical)


def error_quantiles(errors: Array, levels: Array) -> Array:
    """Of each column's errors, less NaN, at ``levels`` (..., K), interpolated as a spreadsheet does."""
    errors = np.vstack([errors, np.full(errors.shape[1], np.nan)])
    ranked, count = np.sort(errors, 0), (errors == errors).sum(0)
    rank = levels * np.maximum(count - 1, 0)
    low, high = (ranked[end(rank).astype(int), np.arange(len(count))] for end in (np.floor, np.ceil))
    return np.nan_to_num(low + (rank - np.floor(rank)) * (high - low))


def within_limits(wanted: Array, problem: Any, limits: Limits | None = None) -> Array:
    """Keep amounts, shape (..., K), within the bounds, cut them to fit the budget, and meet constraints."""
    budget, low = limits or Limits(problem.budget, problem.min_shipment)
    wanted = np.minimum(np.maximum(wanted, low), problem.max_shipment)
    if budget is not None:
        low = low + 0 * wanted  # with NaN where nothing is allocated
        floors, extra = (np.nansum(problem.usage * part, -1) for part in (low, wanted - low))
        spare = np.maximum(budget - floors, 0)
        wanted = low + (wanted - low) * np.where(extra > spare, divide(spare, extra), 1.0)[..., None]
    if problem.constraints is None:
        return wanted
    layer = DROLayer(replace(problem.region_by_region, radius=0.0))
    return layer(torch.from_numpy(wanted[..., None, :])).numpy()


def median_as_stated(trial: Trial) -> Array:
    """The rule without safety stock, shape (M, K)."""
    problem = trial.problem
    return np.array([within_limits(critical_quantile(f, problem), problem) for f in trial.history.forecasts])


def allocate(trial: Trial) -> Array:
    """Shape (M, K). The errors are those of the last 60 events with a known outcome, as then known.

    An event that sold out has none below zero.
    """
    history, problem = trial.history, trial.problem
    row_of = {event: row for row, event in enumerate(history.events)}
    medians, known, allocations = (np.full(history.demand.shape, np.nan) for _ in range(3))
    recent: list[int] = []
    for item in trial.items:
        row = row_of[item.event]
        if isinstance(item, Report):
            known[row] = list(map(item.demand.get, history.regions, known[row].tolist()))
            sold_out = positions(history.regions, list(item.sold_out or ())) >= 0
            known[row] = np.where(sold_out, np.maximum(known[row], medians[row]), known[row])
            recent = sorted({*recent, row})[-WINDOW:] if item.demand else recent
        else:
            medians[row] = critical_quantile(item.forecast, problem)
            allocations[row] = within_limits(
                medians[row] + safety_stock(known[recent] - medians[recent], problem), problem
            )
    return allocations


class _Expected(NamedTuple):
    """What a round expected of the events before its arrival, the arrival, and any after it."""

    before: list[str]
    arrivals: tuple[str, ...]  # one for all regions, or one for each
    weights: Array  # (events, K)
    medians: Array


class PastErrors:
    """In a simulation: the errors of the last 60 rounds whose outcome is known, as they are known now."""

    def __init__(self, regions: tuple[str, ...], book: Book) -> None:
        self._regions, self._book, self._outcomes = regions, book, dict[str, Array]()
        self._rounds: deque[_Expected] = deque(maxlen=10 * WINDOW)

    def note(self, event: str) -> None:
        if event in self._book.of("demand"):
            demand, sold_out = (
                self._book.row("demand", event, self._regions),
                self._book.sold_out(event, self._regions),
            )
            self._outcomes[event] = np.column_stack([demand, np.where(sold_out, 0, -np.inf)])

    def expect(self, before: list[str], advice: Advice, weights: Array, medians: Array) -> None:
        wide = np.full((2, len(weights), len(self._regions)), np.nan)
        arrivals: tuple[str, ...] = (advice.event,)
        wide[..., positions(advice.regions, self._regions)] = weights, medians
        if advice.arrivals:
            own = dict(zip(advice.regions, advice.arrivals, strict=True))
            arrivals = tuple(own.get(region, advice.arrivals[0]) for region in self._regions)
        self._rounds.append(_Expected(before, arrivals, wide[0], wide[1]))

    def of_one_event(self, columns: Array) -> Array:
        """At the arrival."""
        known = (item for item in reversed(self._rounds) if self._outcomes.keys() >= set(item.arrivals))
        return self._latest(
            (self._error(item.arrivals, item.medians[len(item.before)]) for item in known), columns
        )

    def of_sums(self, columns: Array) -> Array:
        """Of the weighted sum over all the events that a round reckoned with."""
        return self._latest(self._summed(self._book.calendar), columns)

    def _summed(self, calendar: Calendar) -> Iterator[Array]:
        for before, arrivals, weights, medians in reversed(self._rounds):
            places, steps = [calendar.place[event] for event in arrivals], len(weights) - len(before)
            if max(places) + steps <= len(calendar.events):
                span: list[tuple[str, ...]] = [(event,) for event in before]
                span += [tuple(calendar.events[place + step] for place in places) for step in range(steps)]
                if self._outcomes.keys() >= set(span[-1]):
                    yield (weights * list(map(self._error, span, medians))).sum(0)

    def _error(self, events: tuple[str, ...], medians: Array) -> Array:
        """It is never below zero where it sold out."""
        if not self._outcomes.keys() >= set(events):
            return np.full(len(self._regions), np.nan)
        demand, least = at_own_events(self._outcomes.__getitem__, events).T
        return np.maximum(demand - medians, least)

    def _latest(self, errors: Iterator[Array], columns: Array) -> Array:
        return np.reshape(list(islice(errors, WINDOW)), (-1, len(self._regions)))[:, columns]
