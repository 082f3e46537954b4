"""From a solved plan to the advice, and to the `Decision` that explains it."""

import warnings
from dataclasses import replace
from functools import cache
from itertools import chain, filterfalse
from typing import Any, NamedTuple

import numpy as np

from trustdro.book.calendar import iso
from trustdro.book.facts import Advice
from trustdro.book.fold import Stock
from trustdro.data import Issue, Round
from trustdro.engines.rounding import in_packs, packable, spendable_budget
from trustdro.errors import DataWarning
from trustdro.labels import event_key, listing
from trustdro.problem import Problem
from trustdro.problem.transfers import best_transfers
from trustdro.stock import review
from trustdro.stock.counts import only_a_backtests
from trustdro.stock.position import Schedule
from trustdro.stock.prospect import Later
from trustdro.stock.season import Season
from trustdro.trust.decision import Decision
from trustdro.trust.flags import flags_of
from trustdro.trust.magnitude import RECENT_EVENTS
from trustdro.trust.model import Model
from trustdro.trust.pipeline import Pipeline
from trustdro.trust.plan import Plan, forecasts_from
from trustdro.trust.roster import Roster
from trustdro.trust.run import Run
from trustdro.trust.terms import looks_ahead, terms_of
from trustdro.validation import Array

SPREAD_KNOWN_AFTER = 5  # events


class Need(NamedTuple):
    """What a shipment has to cover, as a single-event problem around samples."""

    problem: Problem
    samples: Array
    totals: Array | None = None  # the cumulative net demand, if it has to last for several events


def need_of(plan: Plan, run: Run) -> Need:
    problem = (run.adviser or run.layer).problem.with_budget(plan.budget)
    if not plan.later:
        return Need(problem, run.net)
    later = [run.samples_of(forecast) for forecast in plan.later]
    totals = review.cumulative(run.net, later, run.values, before=len(plan.horizons) - 1)
    return Need(*review.as_one_event(problem, totals, run.values), totals)


def look_ahead(
    plan: Plan,
    run: Run,
    pipeline: Pipeline,
    current: Round,
    *,
    review: int,
    season: Season | None,
    whole_units: bool,
) -> Need:
    """Give the plan what the round says of later events, and return its need with bounds in whole packs."""
    far = season is not None or (looks_ahead(pipeline.problem) and len(current.later) >= review)
    own = pipeline.stagger.forecasts(current, len(current.later) + 1 if far else review)
    forecasts = forecasts_from(own, plan.forecast, review=review)
    plan.later = tuple(forecasts[1:review])
    need = need_of(plan, run)
    need = need._replace(problem=packable(need.problem, whole_units=whole_units))
    if far:
        stride = season.stride if season else 1
        events = [run.demand, *map(run.samples_of, forecasts[stride : len(own) : stride])]
        stated = packable(pipeline.layer(plan.forecast.regions).problem, whole_units=whole_units)
        values = stated.per_region(run.demand.shape[1])
        later = Later.of(events, values, period=review, budget=spendable_budget(stated))
        until = iso(max([current.event, *current.later], key=event_key))
        plan.terms = terms_of(need.problem, need.samples, later, season, until=until)
    return need


def advice_of(
    plan: Plan,
    allocation: Array,
    roster: Roster,
    listed: tuple[str, ...],
    issue: Issue | None,
    schedule: Schedule,
) -> Advice:
    forecast = plan.forecast
    return Advice(
        plan.event,
        listed,
        forecast.regions,
        allocation,
        issue,
        lead_time=schedule.lead_time,
        leaves=schedule.leaves,
        review=schedule.review,
        sources=forecast.sources,
        trust=plan.proposal.trust[roster.cells(forecast)],
        arrivals=plan.horizons[-1].arrivals,
        parameter_values=plan.parameter_values,
    )


def allocation_for(plan: Plan, run: Run, need: Need) -> Array:
    """The run has solved for the arrival alone, which is what learning judges."""
    problem, samples, allocation = need.problem, need.samples, run.allocation.copy()
    if plan.terms is not None:
        problem, samples = plan.terms.applied(problem, samples)
        allocation = problem.solve(samples, "exact").allocation
    elif run.adviser:
        allocation = run.adviser(samples, budget=plan.budget).numpy()
    elif plan.later:
        allocation = problem.solve(samples, run.layer.engine).allocation
    return in_packs(problem, samples, allocation) if problem.has_packs else allocation


def decision_of(plan: Plan, need: Need, model: Model, roster: Roster, known: Stock) -> Decision:
    """For a plan whose advice is in the book."""
    run, settings, advice = model.run(plan, roster), plan.horizons[-1].settings, known.book.advice[plan.event]
    corrected = np.ones(len(advice.regions), bool) if plan.uncorrected is None else ~plan.uncorrected
    factor = settings["level"].parameters["factor"] if "level" in settings else 1.0
    problem, net = plan.terms.applied(need.problem, need.samples) if plan.terms else need[:2]
    return Decision(
        event=plan.event,
        sources=plan.forecast.sources,
        regions=advice.regions,
        uncovered=_uncovered(advice, model.pipeline.regions or (), roster.regions),
        allocation=advice.allocation.copy(),
        trust=plan.proposal.trust[roster.cells(plan.forecast)].copy(),
        scale=np.where(corrected, factor, 1.0),
        samples=(run.net if need.problem.joint else run.demand).copy(),
        budget=plan.budget,
        spread_known=bool(
            settings["spread"].notes["events"] >= SPREAD_KNOWN_AFTER and corrected.all()
            if "spread" in settings
            else (run.demand[0] != run.demand[-1]).any()
        ),
        flags=_flags(plan, run, known) if need.problem.by_region else {},
        problem=problem,
        net=net.copy(),
        expected_shortage=_shortage(need, run, advice.allocation),
        arrivals=advice.arrivals,
        parameter_values=plan.parameter_values,
        **_stock(plan, known),
        **_later_needs(plan, advice.allocation, run),
    )


def _uncovered(advice: Advice, *known: tuple[str, ...]) -> tuple[str, ...]:
    others = [names for names in (*known, advice.listed) if names != advice.regions]
    return tuple(filterfalse(set(advice.regions).__contains__, dict.fromkeys(chain(*others))))


def _shortage(need: Need, run: Run, allocation: Array) -> Array:
    if need.totals is not None:
        return review.expected_shortage(need.totals, allocation, run.values)
    if need.problem.has_transfers:
        costs = {"under": run.values.under_cost, "over": run.values.over_cost}
        moved = best_transfers(need.problem.transfer_cost, allocation, need.samples, **costs)
        allocation = allocation + moved.received
    if need.problem.joint:  # or the solver's last digits would show as a shortage
        allocation = allocation * (1 + 1e-10)
    if not need.problem.by_region:
        return np.zeros(0)
    short = need.samples - allocation
    return np.einsum("nk->k", np.maximum(short, 0.0, out=short)) / len(short)


def _later_needs(plan: Plan, allocation: Array, run: Run) -> dict[str, Any]:
    found: dict[str, Any] = {}
    if plan.terms and (depot := plan.terms.depot):
        left = depot.held - float(allocation @ run.values.usage)
        found["depot"] = replace(depot, left=left * (left > 1e-12 * depot.held) + 0.0)
    if plan.terms and plan.terms.for_today is not None and plan.terms.lots:
        found["for_later"] = np.clip(allocation - plan.terms.for_today, 0, plan.terms.lots.amounts.sum(0))
    return found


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
    recent = book.calendar.rounds[max(number - RECENT_EVENTS, 0) : number][::-1]
    outcomes = cache(lambda: [(event, book.values("demand", event, known.moment)) for event in recent])
    latest = next((event for event in recent if book.values("demand", event, known.moment)), "")
    chosen = run.allocation * (
        run.allocation > run.layer_values.min_shipment
    )  # a least one is the planner's own word
    return flags_of(
        plan.forecast,
        chosen,
        run.demand,
        outcomes,
        latest=book.row("demand", latest, plan.forecast.regions, known.moment),
        critical=run.layer_values.critical,
        usual=float(run.demand.max()) if plan.usual is None else plan.usual,
    )


def warn_of(decision: Decision) -> None:
    event, flags, messages = decision.event, decision.flags, []
    if flags:
        first = "in the first, " * (len(flags) > 1) + next(iter(flags.values()))
        messages.append(f"check the decision for {listing(flags)} at event {event!r}: {first}")
    if decision.uncovered:
        when = f"at its lead time in the round for {event!r}" if decision.arrivals else f"at event {event!r}"
        plan = ", and the depot keeps nothing back for it" * (decision.depot is not None)
        messages.append(
            f"no source covers {listing(decision.uncovered)} {when}; left out of the allocation{plan}"
        )
    for message in filter(None, (*messages, decision.assumption)):
        warnings.warn(message, DataWarning, stacklevel=3)
