"""The planner's spreadsheet: the sources' median, plus safety stock from past errors."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch

from trustdro.data import Forecast, Report
from trustdro.data.forecasts import median_of_sources
from trustdro.engines import DROLayer
from trustdro.evaluation.trial import Trial
from trustdro.validation import Array

WINDOW = 60


def critical_quantile(forecast: Forecast, problem: Any) -> Array:
    """The median over the sources of their quantile at ``under / (under + over)``, shape (K,)."""
    levels, which = np.unique(problem.per_region(len(forecast.regions)).critical, return_inverse=True)
    quantiles = forecast.quantiles(np.clip(levels, 1e-6, 1 - 1e-6))
    return median_of_sources(quantiles[:, np.arange(len(which)), which])


def safety_stock(errors: Array, problem: Any) -> Array:
    """The critical quantile of each column's errors that are not NaN, interpolated as a spreadsheet does."""
    errors = np.vstack([errors, np.full(errors.shape[1], np.nan)])
    ranked, count = np.sort(errors, 0), (errors == errors).sum(0)
    rank = problem.per_region(len(count)).critical * np.maximum(count - 1, 0)
    low, high = (ranked[end(rank).astype(int), np.arange(len(count))] for end in (np.floor, np.ceil))
    return np.nan_to_num(low + (rank - np.floor(rank)) * (high - low))


def within_limits(wanted: Array, problem: Any) -> Array:
    """Keep amounts at zero or more, cut them in proportion to fit the budget, and meet any constraints."""
    wanted = np.maximum(wanted, 0)
    spent = np.nansum(problem.usage * wanted)
    if problem.budget is not None and spent > problem.budget:
        wanted *= problem.budget / spent
    if problem.constraints is None:
        return wanted
    return DROLayer(replace(problem, radius=0.0))(torch.from_numpy(wanted[None])).numpy()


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
