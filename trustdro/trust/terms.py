"""The stage that brings later needs to the single-event engine, as changed costs, samples and limits."""

import warnings
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from trustdro.errors import DataWarning
from trustdro.online import divide
from trustdro.problem.base import RegionValues
from trustdro.stock.ahead import Lots
from trustdro.stock.pricing import Depot, Ration, ration_of
from trustdro.stock.prospect import Later, Prospect, priced
from trustdro.stock.season import Season
from trustdro.validation import Array


@dataclass(frozen=True)
class Terms:
    """By region, but for the limit and the depot."""

    under_cost: Array
    over_cost: Array
    low: Array
    high: Array  # NaN for none, as a state file has no infinity
    limit: float | None  # the budget, or what the depot allows if that is less
    depot: Depot | None = None
    lots: Lots | None = None
    for_today: Array | None = None  # with lots: what would go without them

    def applied(self, problem: Any, net: Array) -> tuple[Any, Array]:
        """The problem and the samples for the engine."""
        bounds = {"min_shipment": self.low, "max_shipment": np.where(np.isnan(self.high), np.inf, self.high)}
        problem = replace(
            problem, under_cost=self.under_cost, over_cost=self.over_cost, budget=self.limit, **bounds
        )
        if self.lots is None:
            return problem, net
        values = problem.per_region(net.shape[1])
        support = values.lower, values.upper + self.lots.amounts.sum(0)
        return replace(problem, support=support), self.lots.added_to(net, values)


def looks_ahead(problem: Any) -> bool:
    """Whether a later round might not be able to ship what it needs, and stock could make up for it."""
    if not problem.keeps_stock or problem.constraints is not None:
        return False
    return problem.budget is not None or bool(np.isfinite(problem.max_shipment).any())


def terms_of(problem: Any, net: Array, later: Later, season: Season | None, *, until: str) -> Terms | None:
    """For a problem on net demand with this round's budget. Its forecasts reach ``until`` an event."""
    values, budget = problem.per_region(net.shape[1]), problem.budget
    within = None if season is None else season.within(values.extra_lead)
    prospect = Prospect(values, net, later, budget=budget, within=within)
    if season is None:
        terms, (_, lots) = _terms(values, budget), prospect.at(0.0)
        return None if lots is None else _with_lots(terms, lots, problem, net)
    ration = ration_of(prospect, season)
    values = _within_means(priced(values, ration.below, prospect.shares[0]), season, prospect.within[0] > 0)
    held, cut_short = float(season.available[0]), until in season.events[:-1]
    to_come = float(season.available[-1]) - held
    depot = Depot(
        held, held, to_come, ration.price, ration.runs_out, season.end, until if cut_short else None
    )
    terms = replace(_terms(values, _limit(values, ration, budget, held)), depot=depot)
    _, lots = prospect.at(ration.below)
    return terms if lots is None else _with_lots(terms, lots, problem, net)


def _terms(values: RegionValues, limit: float | None) -> Terms:
    high = np.where(np.isinf(values.max_shipment), np.nan, values.max_shipment)
    return Terms(values.under_cost, values.over_cost, values.min_shipment, high, limit)


def _with_lots(terms: Terms, lots: Lots, problem: Any, net: Array) -> Terms:
    today, _ = terms.applied(problem, net)
    for_today = today.solve(net, "exact").allocation
    return replace(
        terms, low=lots.floors(for_today, today.per_region(len(for_today))), lots=lots, for_today=for_today
    )


def _limit(values: RegionValues, ration: Ration, budget: float | None, held: float) -> float:
    """A ration may be rounded up by nearly a pack, or one that is less than a pack would never go."""
    rounding = (values.pack_size * values.usage).max() * (1 - 1e-6)
    wanted = max(ration.amount + rounding, values.min_shipment @ values.usage)
    return float(min(wanted, held, np.inf if budget is None else budget))


def _within_means(values: RegionValues, season: Season, in_season: Array) -> RegionValues:
    """With nothing for an arrival after the season, and the least shipments cut to what the depot has."""
    low, high = (np.where(in_season, end, 0.0) for end in (values.min_shipment, values.max_shipment))
    values = values._replace(min_shipment=low, max_shipment=high)
    if low @ values.usage > season.available[0] * (1 + 1e-9):
        message = "the depot has less than the least shipments take, so they are cut"
        warnings.warn(message, DataWarning, stacklevel=5)
    return values._replace(min_shipment=affordable_floors(values, season.available[0]))


def affordable_floors(values: RegionValues, held: Array) -> Array:
    """The least shipments, cut in proportion to what the depot holds, shape (...)."""
    taken = values.min_shipment @ values.usage
    share = np.where(taken > held * (1 + 1e-9), divide(held, taken), 1.0)
    return values.packed(share[..., None] * values.min_shipment, np.floor)
