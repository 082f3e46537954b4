"""The stage that brings later needs to the single-event engine, as changed costs, samples and limits."""

import warnings
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from trustdro.engines.rounding import in_packs, spendable_budget
from trustdro.errors import DataWarning
from trustdro.labels import event_key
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
    values = problem.per_region(net.shape[1])
    within = None if season is None else season.within(values)
    prospect = Prospect(values, net, later, budget=spendable_budget(problem), within=within)
    if season is None:
        terms = _with_lots(_terms(values, problem.budget), prospect.at(0.0)[1], problem, net)
        return None if terms.lots is None else terms
    ration, held = ration_of(prospect, season), float(season.available[0])
    in_season = prospect.within[0] > 0
    values = _within_means(values, held, served=in_season | (ration.price == 0))

    def at(price: float, allowed: float) -> Terms:
        limit = min(max(allowed, float(values.min_shipment @ values.usage)), held)
        limit = limit if problem.budget is None else min(limit, problem.budget)
        terms = _terms(priced(values, price, prospect.shares[0]), float(limit))
        return _with_lots(terms, prospect.at(price)[1], problem, net)

    allowed = ration.amount if in_season.all() or ration.price else ration.most
    if problem.has_packs and ration.price:
        allowed = _in_packs(ration, values, *at(ration.above, held).applied(problem, net))
    depot = Depot(
        held=held,
        left=held,
        to_come=float(season.available[-1]) - held,
        price=ration.price,
        runs_out=ration.runs_out,
        season_end=season.end,
        rounds=0 if season.is_over else len(season.rounds),
        forecast_until=until if event_key(until) < event_key(season.events[-1]) else None,
    )
    return replace(at(ration.below, allowed), depot=depot)


def _terms(values: RegionValues, limit: float | None) -> Terms:
    high = np.where(np.isinf(values.max_shipment), np.nan, values.max_shipment)
    return Terms(values.under_cost, values.over_cost, values.min_shipment, high, limit)


def _with_lots(terms: Terms, lots: Lots | None, problem: Any, net: Array) -> Terms:
    if lots is None:
        return terms
    today, _ = terms.applied(problem, net)
    for_today = today.solve(net, "exact").allocation
    return replace(
        terms, low=lots.floors(for_today, today.per_region(len(for_today))), lots=lots, for_today=for_today
    )


def _in_packs(ration: Ration, values: RegionValues, dearer: Any, net: Array) -> float:
    """The ration, with room for every pack that pays in the ``dearer`` problem, just above the price.

    A region that is worth just the price may round its part up to a pack too, or a small part would never go,
    but only from what no dearer need will miss.
    """
    sure = in_packs(dearer, net, dearer.solve(net, "exact").allocation) @ values.usage
    at_stake = np.isclose(values.under_cost, ration.price * values.usage, rtol=1e-8, atol=0)
    pack = (values.pack_size * values.usage * at_stake).max() * (1 - 1e-6)
    return float(max(sure, min(ration.amount + pack, ration.most)))


def _within_means(values: RegionValues, held: float, *, served: Array) -> RegionValues:
    """With nothing for the other regions, and the least shipments cut to what the depot has."""
    low, high = (np.where(served, end, 0.0) for end in (values.min_shipment, values.max_shipment))
    values = values._replace(min_shipment=low, max_shipment=high)
    if low @ values.usage > held * (1 + 1e-9):
        message = "the depot has less than the least shipments take, so they are cut"
        warnings.warn(message, DataWarning, stacklevel=5)
    return values._replace(min_shipment=affordable_floors(values, np.array(held)))


def affordable_floors(values: RegionValues, held: Array) -> Array:
    """The least shipments, cut in proportion to what the depot holds, shape (...)."""
    taken = values.min_shipment @ values.usage
    share = np.where(taken > held * (1 + 1e-9), divide(held, taken), 1.0)
    return values.packed(share[..., None] * values.min_shipment, np.floor)
