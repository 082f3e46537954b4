"""The planner's spreadsheet: the sources' median, plus safety stock from past errors."""

from collections import deque
from collections.abc import Iterator
from dataclasses import replace
from itertools import islice
from typing import Any

import numpy as np
import torch

from trustdro.book.calendar import Calendar
from trustdro.book.facts import Book
from trustdro.data import Forecast, Report
from trustdro.data.forecasts import median_of_sources
from trustdro.engines import DROLayer
from trustdro.evaluation.trial import Trial
from trustdro.online import divide
from trustdro.validation import Array

WINDOW = 60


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


def within_limits(wanted: Array, problem: Any) -> Array:
    """Keep amounts, shape (..., K), at zero or more, cut them to fit the budget, and meet any constraints."""
    wanted = np.maximum(wanted, 0)
    if problem.budget is not None:
        spent = np.nansum(problem.usage * wanted, -1, keepdims=True)
        wanted *= np.where(spent > problem.budget, divide(problem.budget, spent), 1.0)
    if problem.constraints is None:
        return wanted
    return DROLayer(replace(problem, radius=0.0))(torch.from_numpy(wanted[..., None, :])).numpy()


def median_as_stated(trial: Trial) -> Array:
    """The rule without safety stock, shape (M, K)."""
    problem = trial.problem
    return np.array([within_limits(critical_quantile(f, problem), problem) for f in trial.history.forecasts])


def allocate(trial: Trial) -> Array:
    """Shape (M, K). The errors are those of the last 60 events with a known outcome, as then known."""
    history, problem = trial.history, trial.problem
    row_of = {event: row for row, event in enumerate(history.events)}
    medians, known, allocations = (np.full(history.demand.shape, np.nan) for _ in range(3))
    recent: list[int] = []
    for item in trial.items:
        row = row_of[item.event]
        if isinstance(item, Report):
            known[row] = [
                item.demand.get(region, old) for region, old in zip(history.regions, known[row], strict=True)
            ]
            recent = sorted({*recent, row})[-WINDOW:] if item.demand else recent
        else:
            medians[row] = critical_quantile(item.forecast, problem)
            allocations[row] = within_limits(
                medians[row] + safety_stock(known[recent] - medians[recent], problem), problem
            )
    return allocations


class PastErrors:
    """With stock: the errors of the last 60 rounds whose outcome is known, as they are known now."""

    def __init__(self, regions: tuple[str, ...]) -> None:
        self._regions, self._demand = regions, dict[str, Array]()
        self._rounds: deque[tuple[list[str], Array, Array]] = deque(maxlen=10 * WINDOW)

    def note(self, event: str, book: Book) -> None:
        if event in book.of("demand"):
            self._demand[event] = book.row("demand", event, self._regions)

    def expect(self, events: list[str], weights: Array, medians: Array, columns: Array) -> None:
        """A round's events up to the arrival, and its weights and medians for those and any after it."""
        wide = np.full((2, len(weights), len(self._regions)), np.nan)
        wide[..., columns] = weights, medians
        self._rounds.append((events, wide[0], wide[1]))

    def of_one_event(self, columns: Array) -> Array:
        """At the arrival."""
        known = (item for item in reversed(self._rounds) if item[0][-1] in self._demand)
        errors = (self._demand[events[-1]] - medians[len(events) - 1] for events, _, medians in known)
        return self._latest(errors, columns)

    def of_sums(self, columns: Array, book: Book) -> Array:
        """Of the weighted sum over all the events that a round reckoned with."""
        return self._latest(self._summed(book.calendar), columns)

    def _summed(self, calendar: Calendar) -> Iterator[Array]:
        unknown = np.full(len(self._regions), np.nan)
        for events, weights, medians in reversed(self._rounds):
            after, covered = calendar.place[events[-1]] + 1, len(weights) - len(events)
            span = events + calendar.events[after : after + covered]
            if len(span) == len(weights) and span[-1] in self._demand:
                yield (weights * ([self._demand.get(event, unknown) for event in span] - medians)).sum(0)

    def _latest(self, errors: Iterator[Array], columns: Array) -> Array:
        return np.reshape(list(islice(errors, WINDOW)), (-1, len(self._regions)))[:, columns]
