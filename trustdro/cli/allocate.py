"""``trustdro allocate``."""

import warnings
from dataclasses import replace
from itertools import repeat
from pathlib import Path
from typing import Any

import click

from trustdro.cli.outputs import refresh
from trustdro.cli.terminal import say, show_json, show_table
from trustdro.data import Forecast
from trustdro.errors import DataWarning, InputError
from trustdro.io import hub
from trustdro.io import state as storage
from trustdro.io.csv_text import csv_text
from trustdro.io.next_round import known_regions, reach_of, read_next_round
from trustdro.io.options import ReadOptions
from trustdro.io.reading import warn_of_totals
from trustdro.io.regions import read_regions, read_stock
from trustdro.io.shipments import record_shipments
from trustdro.io.supply import read_supply
from trustdro.io.transfers import read_transfers
from trustdro.labels import amount, positions
from trustdro.problem.transfers import roads_among
from trustdro.stock.counts import Count
from trustdro.trust import Decision, TrustLearner
from trustdro.trust.text import AllocationText


def run(
    notes: list[str],
    *,
    state: Path,
    forecasts: Path,
    event: str | None,
    budget: float | None,
    whole_units: bool,
    stock: Path | None,
    shipments: Path | None,
    supply: str | None,
    season_end: str | None,
    review: int | None,
    regions: Path | None,
    transfers: Path | None,
    cvar: float | None,
    form: str,
    dry_run: bool,
    **reading: Any,
) -> None:
    for path in filter(None, (forecasts, stock, shipments, regions, transfers)):
        hub.locate(path)

    def redraw(saved: storage.State) -> None:
        refresh(state, saved, notes=notes, read=read)

    with storage.editing(state, write=not dry_run, then=redraw) as saved:
        learner, options = saved.learner, saved.options.updated(**reading)
        problem = learner.problem
        if problem.staggered and options.horizon != saved.options.horizon:
            raise InputError("each region has a lead_time of its own, which takes the place of --horizon")
        reach = reach_of(saved, options, regions=regions, supplied=bool(supply), review=review)
        current, found = read_next_round(forecasts, event, options, saved, reach=reach)
        event, again, read = current.event, current.event in learner.events, f"Read {found.describe()}."
        if regions or transfers or cvar or problem.transfer_cost.ndim:
            as_trained = replace(options, horizon=saved.options.horizon)
            _restate(learner, current.forecast, as_trained, regions=regions, transfers=transfers, cvar=cvar)
        if shipments is not None:
            record_shipments(learner, shipments, options)
        known = list(dict.fromkeys([*learner.roster.regions, *current.forecast.regions]))
        count = (
            read_stock(stock, known, options, [*learner.book.calendar.events, event]) if stock else Count()
        )
        counted: dict[str, Any] = {
            "stock": count.stock,
            "on_order": count.on_order,
            "counted_on": count.dates,
            **read_supply(supply, season_end, options, [*learner.book.calendar.events, event]),
        }
        (decision,) = learner.follow(
            [current], budget=budget, whole_units=whole_units, review=review or saved.review, **counted
        )
        assert isinstance(decision, Decision)
        _warn(decision, learner)
        table, price = decision.table(), decision.budget_price
    say(read, error=True)
    if not decision.spread_known:
        say(Decision.UNKNOWN_SPREAD, error=True)
    if again and not dry_run:
        say(f"This replaces the earlier decision for {event}.", error=True)
    for remark in decision.remarks if form != "table" else ():
        say(remark, error=True)
    if form == "csv":
        table.insert(0, "event", table.pop("arrives") if decision.arrivals else event)
        table.insert(len(table.columns) - ("flag" in table), "budget_price", price)
        click.echo(csv_text(table), nl=False)
    elif form == "json":
        _show_json(decision)
    else:
        _show(decision, saved.places)


def _warn(decision: Decision, learner: TrustLearner) -> None:
    warn_of_totals(decision.band[1:2], decision.regions, tolerance=0.1 if len(decision.regions) > 5 else 0.01)
    arrivals = zip(decision.regions, decision.arrivals or repeat(decision.event), strict=False)
    on_record = {event: learner.book.sent(event) for event in {decision.event, *decision.arrivals}}
    if sent := [on_record[event][region] for region, event in arrivals if region in on_record[event]]:
        message = (
            f"{amount(sum(sent))} are on record as shipped for {decision.event} already; this "
            "advice is the whole amount for it, and the record stands until --shipments corrects it"
        )
        warnings.warn(message, DataWarning, stacklevel=1)


def _restate(
    learner: TrustLearner,
    forecast: Forecast,
    options: ReadOptions,
    *,
    regions: Any,
    transfers: Any,
    cvar: Any,
) -> None:
    """Take costs, roads or a share from now on. What is left out stays, and a new region has no roads."""
    stated: Any = learner.problem
    problem, before = stated.region_by_region, learner.model.pipeline.regions or ()
    names = list(dict.fromkeys([*known_regions(learner), *forecast.regions]))
    if regions:
        leads = {} if options.horizon is None else {"lead_time": options.horizon + problem.extra_lead}
        names, arguments = read_regions(regions, names, problem.columns | leads, options)
        problem = replace(problem, **arguments)
    cost = roads_among(stated.transfer_cost, positions(names, before))
    cost = read_transfers(transfers, names, options) if transfers else cost
    names = names[: problem.dimensions]  # those that have costs
    cost = roads_among(cost, positions(names, names))
    learner.set_problem(replace(problem, transfer_cost=cost, cvar=cvar or stated.cvar), names)


def _show_json(decision: Decision) -> None:
    table = decision.table().set_index("region").drop(columns="flag", errors="ignore")
    show_json(
        {
            "event": decision.event,
            "budget": decision.budget,
            "budget_used": decision.budget_used,
            "budget_price": decision.budget_price,
            **table.to_dict(),
            **_journey(decision),
            **({"depot": vars(decision.depot)} if decision.depot else {}),
            "spread_known": decision.spread_known,
            "flags": decision.flags,
            "uncovered": decision.uncovered,
            "scale": dict(zip(decision.regions, decision.scale.tolist(), strict=True)),
            "trust": {
                source: dict(zip(decision.regions, row, strict=True))
                for source, row in zip(decision.sources, decision.trust.tolist(), strict=True)
            },
        }
    )


def _journey(decision: Decision) -> dict[str, Any]:
    if decision.assumed is None:
        return {}
    assumed = (dict(zip(decision.regions, part.tolist(), strict=True)) for part in decision.assumed)
    return {
        "leaves": decision.leaves,
        "lead_time": decision.lead_time,
        "review": decision.review,
        "assumed": dict(zip(("on_hand", "on_the_way"), assumed, strict=True)),
    }


def _show(decision: Decision, places: dict[str, str]) -> None:
    say(f"Allocation for {decision.event}" + " and later" * (len(set(decision.arrivals)) > 1))
    say()
    text = AllocationText(decision, places)
    show_table(text.header, text.rows, total=text.total)
    selection = text.selection and f"{text.selection} With --csv or --json, all regions are printed."
    for note in filter(None, (selection, *text.footnotes, *decision.remarks, text.spending)):
        say(note)
    if decision.budget is not None:
        worth = amount(float(f"{decision.budget_price:.3g}"))
        say(f"One more unit of budget would save {worth} in expected cost.")
