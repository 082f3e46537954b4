"""From a solved plan to the advice, and to the `Decision` that explains it."""

import warnings
from typing import Any, NamedTuple

import numpy as np

from trustdro import engines
from trustdro.book.fold import Stock
from trustdro.errors import DataWarning, InputError
from trustdro.labels import listing
from trustdro.problem import Problem
from trustdro.stock import review
from trustdro.stock.counts import only_a_backtests
from trustdro.trust.decision import Decision
from trustdro.trust.flags import flags_of
from trustdro.trust.magnitude import RECENT_EVENTS
from trustdro.trust.model import Model
from trustdro.trust.plan import Plan
from trustdro.trust.roster import Roster
from trustdro.trust.run import Run
from trustdro.validation import Array

SPREAD_KNOWN_AFTER = 5  # events


class Need(NamedTuple):
    """What a shipment has to cover, as a single-event problem around samples."""

    problem: Problem
    samples: Array
    totals: Array | None = None  # the cumulative net demand, if it has to last for several events


def need_of(plan: Plan, run: Run) -> Need:
    if not plan.later:
        return Need(run.layer.problem, run.net)
    later = [run.samples_of(forecast) for forecast in plan.later]
    totals = review.cumulative(run.net, later, run.values, before=len(plan.horizons) - 1)
    return Need(*review.as_one_event(run.layer.problem, totals, run.values), totals)


def allocation_for(plan: Plan, run: Run, need: Need, *, whole_units: bool) -> Array:
    allocation = run.allocation.numpy().copy()
    if plan.later:
        allocation = need.problem.with_budget(plan.budget).solve(need.samples, run.layer.engine).allocation
    if not whole_units:
        return allocation
    if not need.problem.by_region:
        raise InputError("whole units are only available for an AllocationProblem")
    return engines.whole_units(need.problem.with_budget(plan.budget), need.samples, allocation)


def decision_of(plan: Plan, need: Need, model: Model, roster: Roster, known: Stock) -> Decision:
    """For a plan whose advice is in the book."""
    run, settings, advice = model.run(plan, roster), plan.horizons[-1].settings, known.book.advice[plan.event]
    included = set(advice.regions)
    named = dict.fromkeys((*(model.pipeline.regions or ()), *roster.regions, *advice.listed))
    corrected = np.ones(len(advice.regions), bool) if plan.uncorrected is None else ~plan.uncorrected
    factor = settings["level"].parameters["factor"] if "level" in settings else 1.0
    return Decision(
        event=plan.event,
        sources=plan.forecast.sources,
        regions=advice.regions,
        uncovered=tuple(region for region in named if region not in included),
        allocation=advice.allocation.copy(),
        trust=plan.proposal.trust[roster.cells(plan.forecast)],
        scale=np.where(corrected, factor, 1.0),
        samples=run.demand.copy(),
        budget=plan.budget,
        spread_known=bool(
            settings["spread"].notes["events"] >= SPREAD_KNOWN_AFTER and corrected.all()
            if "spread" in settings
            else (run.demand[0] != run.demand[-1]).any()
        ),
        flags=_flags(plan, run, known) if need.problem.by_region else {},
        problem=need.problem,
        net=need.samples.copy(),
        expected_shortage=_shortage(need, run, advice.allocation),
        **_stock(plan, known),
    )


def _shortage(need: Need, run: Run, allocation: Array) -> Array:
    if need.totals is not None:
        return review.expected_shortage(need.totals, allocation, run.values)
    return np.maximum(need.samples - allocation, 0).mean(0) if need.problem.by_region else np.zeros(0)


def _stock(plan: Plan, known: Stock) -> dict[str, Any]:
    if plan.position is None:
        return {}
    advice, (on_hand, on_order) = known.book.advice[plan.event], plan.position.since_count()
    return {
        "on_hand": on_hand,
        "on_the_way": on_order.sum(0),
        "assumed": only_a_backtests(known.book, plan.position, plan.event, advice.regions),
        "lead_time": advice.lead_time,
        "leaves": advice.leaves,
        "review": advice.review,
    }


def _flags(plan: Plan, run: Run, known: Stock) -> dict[str, str]:
    book, number = known.book, known.book.calendar.number[plan.event]
    recent = reversed(book.calendar.rounds[max(number - RECENT_EVENTS, 0) : number])
    outcomes = [(event, book.values("demand", event, known.moment)) for event in recent]
    usual = float(run.demand.max()) if plan.usual is None else plan.usual
    critical = run.layer.problem.per_region(len(plan.forecast.regions)).critical
    return flags_of(
        plan.forecast, run.allocation.numpy(), run.demand, outcomes, critical=critical, usual=usual
    )


def warn_of(decision: Decision) -> None:
    event, flags, messages = decision.event, decision.flags, []
    if flags:
        first = "in the first, " * (len(flags) > 1) + next(iter(flags.values()))
        messages.append(f"check the decision for {listing(flags)} at event {event!r}: {first}")
    if decision.uncovered:
        messages.append(
            f"no source covers {listing(decision.uncovered)} at event {event!r}; left out of the allocation"
        )
    for message in filter(None, (*messages, decision.assumption)):
        warnings.warn(message, DataWarning, stacklevel=3)
